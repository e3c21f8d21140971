"""Let the programs that compile or run on an accelerator share its memory without exceeding it."""

import contextlib
import threading
from collections.abc import Iterator

import jax

from dchoice.runtime.plans import plan


class _Ledger:
    """The bytes of one device that are spoken for."""

    def __init__(self) -> None:
        self.taken, self.changed = 0, threading.Condition()


_LEDGERS: dict[jax.Device, _Ledger] = {}


@contextlib.contextmanager
def reserved(device: jax.Device, size: int) -> Iterator[None]:
    """Wait until so many bytes of the device are free, or all of it is, and hold them."""
    ledger, room = _LEDGERS.setdefault(device, _Ledger()), plan().room
    with ledger.changed:
        ledger.changed.wait_for(lambda: not ledger.taken or not size or ledger.taken + size <= room)
        ledger.taken += size
    try:
        yield
    finally:
        with ledger.changed:
            ledger.taken -= size
            ledger.changed.notify_all()
