"""Precision and devices: the settings that dchoice applies in its own scope only."""

import contextlib
import contextvars
import re
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from dchoice.errors import DchoiceError, check_count, warn

_CONFINED: contextvars.ContextVar[Any] = contextvars.ContextVar("device", default=None)
_CHOSEN = contextvars.ContextVar("dtype", default="float64")
# The users' functions that were seen to be unchanged in this call of dchoice, by their ids.
CHECKED: contextvars.ContextVar[dict[int, Any]] = contextvars.ContextVar("checked")
# The GPUs whose float64 runs at half the speed of their float32. Others' is far slower.
_FULL_RATE = re.compile(r"\b(G?[PVH]100|A[18]00|A30|G?H[28]00|G?B[12]00|TITAN V|MI\d+)(?!\d)", re.I)
_ADVISED: set[str] = set()
# Below this work, compiling for every device costs more than sharing the work saves.
_WORTH_SHARING = 2e6


@contextlib.contextmanager
def precision(dtype: Any = None) -> Iterator[None]:
    """Run JAX in float64 or float32, whatever its global setting.

    By default it is the precision of the enclosing call, or else float64.
    """
    name = _CHOSEN.get() if dtype is None else dtype_name(dtype)
    if dtype is not None and name == "float64":
        _advise_on_float64(devices()[0])
    chosen, checked = _CHOSEN.set(name), CHECKED.set({})
    try:
        with jax.enable_x64(name == "float64"):
            yield
    finally:
        _CHOSEN.reset(chosen)
        CHECKED.reset(checked)


def dtype_name(dtype: Any) -> str:
    """The name of a precision that dchoice works in."""
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = ""
    if name not in ("float32", "float64"):
        raise DchoiceError(f"`dtype` must be 'float64' or 'float32', not {dtype!r}.")
    return name


def _advise_on_float64(device: Any) -> None:
    kind = device.device_kind
    if device.platform != "cpu" and not _FULL_RATE.search(kind) and kind not in _ADVISED:
        _ADVISED.add(kind)
        warn(
            f"The {kind} has little or no hardware for float64. Pass dtype='float32' to fits and "
            "sweeps; `dchoice check` shows what that changes."
        )


def working_dtype() -> np.dtype:
    """The float type that JAX is using now."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def in_precision(tree: PyTree) -> PyTree:
    """The arrays, with those of floats in the type that JAX is using now."""
    dtype = working_dtype()
    return jax.tree.map(lambda leaf: leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf, tree)


def is_traced(tree: PyTree) -> bool:
    """Whether we are under a JAX transformation of some array in `tree`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


@contextlib.contextmanager
def confined(device: Any) -> Iterator[None]:
    """Work on one device and one thread, because other work has the rest."""
    token = _CONFINED.set(device)
    try:
        with jax.default_device(device):
            yield
    finally:
        _CONFINED.reset(token)


def is_confined() -> bool:
    """Whether this work is one of several that share the machine."""
    return _CONFINED.get() is not None


def devices() -> list[Any]:
    """The devices that work may use."""
    chosen = jax.config.values["jax_default_device"]
    return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)


def devices_for(work: float, count: int | None) -> list[Any]:
    """The devices of one fit: `count` of them, or by default all if the work is large."""
    usable = devices()
    if count is None:
        return usable if work >= _WORTH_SHARING else usable[:1]
    check_count("devices", count)
    if count > 1 and isinstance(jax.config.values["jax_default_device"], jax.Device):
        raise DchoiceError(
            f"`devices` is {count}, but this fit is held to the one device {usable[0]}, by "
            "`device`, jax.default_device or a sweep. Leave `devices` out, or give `device` as a "
            "kind, such as 'gpu'."
        )
    if count > len(usable):
        raise DchoiceError(
            f"`devices` is {count}, and there are {len(usable)}. See `dchoice info`."
        )
    return usable[:count]


def device_of(tree: PyTree) -> jax.Device:
    """Where a program on these arrays runs: the device that they are tied to, or else the first."""
    tied = (leaf.device for leaf in jax.tree.leaves(tree) if getattr(leaf, "committed", False))
    return next(tied, None) or devices()[0]


def beside(tree: PyTree, other: PyTree) -> PyTree:
    """Put arrays on the device to which `other` is tied, if any."""
    leaf = jax.tree.leaves(other)[0]
    return jax.device_put(tree, leaf.device if getattr(leaf, "committed", False) else None)
