"""How work is laid out on each kind of device. This is the one place that decides.

The CPU's plan takes a few people at a time, so that they stay in its cache, and fills the cores
with threads. An accelerator launches every operation from the host, so its plan is wide and
shallow: as much at once as memory holds, and as few steps in turn as possible.
"""

import contextlib
import os
from collections.abc import Callable
from typing import NamedTuple

import jax
from jaxtyping import PyTree

from dchoice.runtime.settings import devices

# For a device that reports none, and for a CPU that follows the accelerator's plan.
_ASSUMED_MEMORY, _BORROWED_MEMORY = 2**33, 2**31


class Plan(NamedTuple):
    """Whether it is the accelerator's, and if so the device's bytes."""

    is_accelerator: bool
    memory: int = 0


CPU, ACCELERATOR = Plan(False), Plan(True, _BORROWED_MEMORY)
# JAX traces a function anew for each value of this.
_FORCED = jax.make_user_context(ACCELERATOR if os.getenv("DCHOICE_PLAN") == "accelerator" else None)


def plan() -> Plan:
    """The plan of the device in use."""
    if (device := devices()[0]).platform == "cpu" or _FORCED.value is not None:
        return _FORCED.value or CPU
    return Plan(True, (device.memory_stats() or {}).get("bytes_limit") or _ASSUMED_MEMORY)


def forced(chosen: Plan | None) -> contextlib.AbstractContextManager:
    """Follow a plan whatever the device; None leaves it to the device."""
    return _FORCED(chosen)


def forced_plan() -> Plan | None:
    """The argument of the `forced` in effect."""
    return _FORCED.value


def map_rows(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """A function of each row, such as a Hessian's: all at once, or on the CPU one at a time."""
    return jax.vmap(function)(rows) if plan().is_accelerator else jax.lax.map(function, rows)
