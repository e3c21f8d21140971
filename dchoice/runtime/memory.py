"""Take as much at once as an accelerator's budget of memory holds."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
from jaxtyping import PyTree

from dchoice.errors import DchoiceError
from dchoice.runtime.compilation import Planned, Program
from dchoice.runtime.plans import plan
from dchoice.runtime.settings import device_of
from dchoice.runtime.turns import reserved

# A program's arguments, when it takes so many units of work at once.
Arguments = Callable[[int], tuple]


def left_of(limit: int, given: int) -> int:
    """The bytes to work in beside the data. Data that nearly fill the limit still need some."""
    return max(limit - given, limit // 4)


def bytes_of(tree: PyTree) -> int:
    """Those of all its arrays."""
    return sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(tree))


def largest_size(
    program: Program, key: Hashable, most: int, arguments: Arguments, asked: bool = False
) -> int:
    """The size, up to `most`, for which the compiler plans no more memory than the budget.

    A size that the user `asked` for may take all the room there is. The result is remembered by
    `key`, which must tell apart all that differs in the arguments but values.
    """
    known = _size(program, key, most, asked, plan())
    size = known[0] or most
    while not known[0]:
        try:
            planned = program.planned(*arguments(size))
        except Exception as error:
            if not _is_out_of_memory(error):
                raise
            planned = Planned(0, 2 * plan().room)
        free = left_of(plan().room if asked else plan().budget, planned.given)
        if planned.working <= free or size == 1:
            known[0] = size
        size = known[0] or max(1, int(0.9 * size * free / planned.working))
    return size


def run_sized(
    program: Program, key: Hashable, most: int, arguments: Arguments, asked: bool = False
) -> Any:
    """Run at the `largest_size`, and at half of it for as long as memory runs out."""
    while True:
        size = largest_size(program, key, most, arguments, asked)
        try:
            given = arguments(size)
            with reserved(device_of(given), sum(program.planned(*given))):
                return jax.block_until_ready(program(*given))
        except Exception as error:
            if not _is_out_of_memory(error):
                raise
            if size == 1:
                raise DchoiceError(
                    "The device ran out of memory on one person or market. Lower `draws`, use "
                    "dtype='float32', or stop the other processes that use the device."
                ) from error
            _size(program, key, most, asked, plan())[0] = size // 2


@functools.lru_cache(maxsize=256)
def _size(*_: Any) -> list[int]:
    """Room for one size; zero until it is known."""
    return [0]


def _is_out_of_memory(error: Exception) -> bool:
    text = str(error).casefold()
    return isinstance(error, MemoryError) or "resource_exhausted" in text or "out of memory" in text
