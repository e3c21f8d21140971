"""How work is laid out on each kind of device. This is the one place that decides.

The CPU's plan takes a few people at a time, so that they stay in its cache, and fills the cores
with threads. An accelerator launches every operation from the host, so its plan is wide and
shallow: as much at once as its budget of memory holds, and as few steps in turn as possible.
"""

import os
from collections.abc import Callable
from typing import NamedTuple

import jax
from jaxtyping import PyTree

from dchoice.runtime.settings import devices

# For a device that reports none, and for a CPU that follows the accelerator's plan.
_ASSUMED_MEMORY, _BORROWED_MEMORY = 2**33, 2**31
# The share of a device's memory that programs may plan for. The rest holds data between them.
_SHARE = 0.7
# The most that one program plans unless asked. So much work fills the largest card.
MOST_BYTES = 8 * 10**9
# What each core of a CPU may work in.
_CORE_BYTES = 2**27


class Plan(NamedTuple):
    """Whether it is the accelerator's, and if so the device's bytes."""

    is_accelerator: bool
    memory: int = 0

    @property
    def room(self) -> int:
        """The bytes that all the programs on the device may plan together."""
        return int(_SHARE * self.memory)

    @property
    def budget(self) -> int:
        """The bytes that one of them plans, unless the user asks for a larger batch."""
        return min(self.room, MOST_BYTES)

    @property
    def working(self) -> int:
        """The bytes beyond which one person's work is taken in pieces."""
        return self.budget or _CORE_BYTES


CPU, ACCELERATOR = Plan(False), Plan(True, _BORROWED_MEMORY)
# `with forced(plan)` follows a plan whatever the device, and None leaves it to the device. JAX
# traces a function anew for each value.
forced = jax.make_user_context(ACCELERATOR if os.getenv("DCHOICE_PLAN") == "accelerator" else None)


def plan() -> Plan:
    """The plan of the device in use."""
    if (device := devices()[0]).platform == "cpu" or forced.value is not None:
        return forced.value or CPU
    return Plan(True, (device.memory_stats() or {}).get("bytes_limit") or _ASSUMED_MEMORY)


def map_rows(function: Callable[[PyTree], PyTree], rows: PyTree, bytes_each: int = 0) -> PyTree:
    """A function of each row, such as a Hessian's: on the CPU one at a time.

    An accelerator takes them all at once, or as many as its budget holds at `bytes_each`.
    """
    if not plan().is_accelerator:
        return jax.lax.map(function, rows)
    at_once = max(1, plan().budget // max(1, bytes_each))
    if at_once >= len(jax.tree.leaves(rows)[0]):
        return jax.vmap(function)(rows)
    return jax.lax.map(function, rows, batch_size=at_once)
