"""Let the programs that compile or run on an accelerator share its memory without exceeding it."""

import collections
import contextlib
import threading
from collections.abc import Iterator

import jax

from dchoice.runtime.plans import plan

# The bytes of each device that are spoken for.
_TAKEN: collections.Counter[jax.Device] = collections.Counter()
_CHANGED = threading.Condition()


@contextlib.contextmanager
def reserved(device: jax.Device, size: int) -> Iterator[None]:
    """Wait until so many bytes of the device are free, or all of it is, and hold them."""
    room = plan().room
    with _CHANGED:
        _CHANGED.wait_for(lambda: not _TAKEN[device] or not size or _TAKEN[device] + size <= room)
        _TAKEN[device] += size
    try:
        yield
    finally:
        with _CHANGED:
            _TAKEN[device] -= size
            _CHANGED.notify_all()
