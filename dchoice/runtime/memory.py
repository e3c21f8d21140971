"""Take as much at once as an accelerator's memory holds."""

import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax

from dchoice.errors import DchoiceError
from dchoice.runtime.compilation import Program
from dchoice.runtime.plans import plan
from dchoice.runtime.settings import devices

# The share of memory that one program may plan for. The rest holds data between programs.
_SHARE = 0.7

# A program's arguments, when it takes so many units of work at once.
Arguments = Callable[[int], tuple]


def largest_size(program: Program, key: Hashable, most: int, arguments: Arguments) -> int:
    """The size, up to `most`, for which the compiler plans no more memory than there is.

    It is remembered by `key`, which must tell apart all that differs in the arguments but values.
    """
    known, room = _size(program, key, most, plan()), _SHARE * plan().memory
    size = known[0] or most
    while not known[0]:
        try:
            needed: float = program.planned(*arguments(size))
        except Exception as error:
            if not _is_out_of_memory(error):
                raise
            needed = 2 * room  # Compiling for a GPU tries kernels out on arrays of full size.
        if needed <= room or size == 1:
            known[0] = size
        size = known[0] or max(1, int(0.9 * size * room / needed))
    return size


def run_sized(program: Program, key: Hashable, most: int, arguments: Arguments) -> Any:
    """Run at the `largest_size`, and at half of it for as long as memory runs out."""
    while True:
        size = largest_size(program, key, most, arguments)
        try:
            own = arguments(size)
            with _turn(next(iter(_tied(own)), devices()[0])):
                return jax.block_until_ready(program(*own))
        except Exception as error:
            if not _is_out_of_memory(error):
                raise
            if size == 1:
                raise DchoiceError(
                    "The device ran out of memory on one person or market. Lower `draws`, use "
                    "dtype='float32', or stop the other processes that use the device."
                ) from error
            _size(program, key, most, plan())[0] = size // 2


@functools.lru_cache(maxsize=256)
def _size(*_: Any) -> list[int]:
    """Room for one size; zero until it is known."""
    return [0]


@functools.cache
def _turn(device: Any) -> threading.Lock:
    """Programs that are each sized for the whole of a device's memory must take turns."""
    return threading.Lock()


def _tied(arguments: tuple) -> list[Any]:
    return [each.device for each in jax.tree.leaves(arguments) if getattr(each, "committed", 0)]


def _is_out_of_memory(error: Exception) -> bool:
    text = str(error).casefold()
    return isinstance(error, MemoryError) or "resource_exhausted" in text or "out of memory" in text
