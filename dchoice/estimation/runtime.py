"""Precision, compilation and threads: the settings that dchoice applies in its own scope only."""

import collections
import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from dchoice.errors import DchoiceError, check_count

_LOCK = threading.Lock()
_CONFINED: contextvars.ContextVar[Any] = contextvars.ContextVar("device", default=None)
# Below this work, compiling for every device costs more than sharing the work saves.
_WORTH_SHARING = 2e6


@contextlib.contextmanager
def precision(dtype: Any = "float64") -> Iterator[None]:
    """Run JAX in float64 or float32, whatever its global setting."""
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = ""
    if name not in ("float32", "float64"):
        raise DchoiceError(f"`dtype` must be 'float64' or 'float32', not {dtype!r}.")
    with jax.enable_x64(name == "float64"):
        yield


def working_dtype() -> np.dtype:
    """The float type that JAX is using now."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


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


def devices() -> list[Any]:
    """The devices that work may use."""
    own = _CONFINED.get() or jax.config.values["jax_default_device"]
    if own is None:
        return jax.local_devices()
    return [own] if isinstance(own, jax.Device) else jax.local_devices(backend=own)


def devices_for(work: float, count: int | None) -> list[Any]:
    """The devices of one fit: `count` of them, or by default all if the work is large."""
    usable = devices()
    if count is None:
        return usable if work >= _WORTH_SHARING else usable[:1]
    check_count("devices", count)
    if count > len(usable):
        raise DchoiceError(
            f"`devices` is {count}, and there are {len(usable)}. See `dchoice info`."
        )
    return usable[:count]


def device_memory() -> int | None:
    """The bytes that JAX may use on an accelerator; None on the CPU."""
    return (devices()[0].memory_stats() or {}).get("bytes_limit")


def beside(tree: PyTree, other: PyTree) -> PyTree:
    """Put arrays on the device to which `other` is tied, if any."""
    leaf = jax.tree.leaves(other)[0]
    return jax.device_put(tree, leaf.device if getattr(leaf, "committed", False) else None)


def thread_count() -> int:
    """How many slices of a computation to run at once.

    XLA runs a loop over small batches on one CPU core, so the cores are filled from Python.
    """
    if _CONFINED.get() is not None or jax.default_backend() != "cpu":
        return len(devices())
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_thread(pool: ThreadPoolExecutor, work: Callable[..., Any], *args: Any) -> Future:
    """Submit work under the caller's JAX settings, which are local to a thread."""
    wide = working_dtype() == np.float64
    device = jax.config.values["jax_default_device"]

    def run() -> Any:
        with jax.enable_x64(wide), jax.default_device(device):
            return work(*args)

    return pool.submit(contextvars.copy_context().run, run)


def map_in_threads(work: Callable[[Any], Any], tasks: Sequence[Any]) -> Iterator[Any]:
    """Each task's result in order, computed on all the threads that the caller may use."""
    threads = min(thread_count(), len(tasks))
    if threads <= 1:
        # Handing work to another thread means waiting twice for the interpreter's lock.
        yield from map(work, tasks)
        return
    with ThreadPoolExecutor(threads) as pool:
        pending = collections.deque(in_thread(pool, work, task) for task in tasks)
        try:
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


def in_background(work: Callable[..., Any], *args: Any) -> None:
    """Start work that is done only for the compilation it leaves in JAX's cache."""
    if _CONFINED.get() is not None:
        return  # No core is free to do it sooner.
    pool = ThreadPoolExecutor(1)
    in_thread(pool, work, *args)
    pool.shutdown(wait=False)


def compiled(
    function: Callable[..., Any], light: bool, *static: str, one_core: bool = False
) -> Callable[..., Any]:
    """`jax.jit` for calls from the host, tuned for a short wait. `light` work is not optimised.

    With `one_core`, XLA leaves the other cores to the caller's own threads.
    """
    with _LOCK:
        return _compiled(function, light, static, one_core or _CONFINED.get() is not None)


@functools.cache
def _compiled(
    function: Callable[..., Any], light: bool, static: tuple[str, ...], one_core: bool
) -> Callable:
    options: dict[str, Any] = {}
    if jax.default_backend() == "cpu":
        # Level 1 vectorises our loops as well as the default, and on JAX 0.12 more reliably.
        options = {"xla_backend_optimization_level": 0 if light else 1}
        options |= _tuning(one_core)
    return jax.jit(function, static_argnames=static, compiler_options=options)


@functools.cache
def _tuning(one_core: bool) -> dict[str, Any]:
    """XLA options for the CPU. They come and go, so a later JAX is asked if it knows them."""
    # Several programs compile at once already, so cutting each into many modules only adds work.
    options: dict[str, Any] = {
        "xla_cpu_prefer_vector_width": 512,
        "xla_cpu_parallel_codegen_split_count": 2,
    }
    if one_core:
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
        options["xla_cpu_experimental_ynn_fusion_type"] = ""
    if jax.__version_info__ < (0, 11):
        return options | {"xla_cpu_use_fusion_emitters": False}  # This halves compile time.
    if jax.__version_info__[:2] != (0, 12):
        try:
            jax.jit(lambda: None).lower().compile(options)  # type: ignore[arg-type]
        except Exception:
            return {}
    return options


def fill_in_slices(fill: Callable[[slice], None], rows: int, elements_each: int) -> None:
    """Run NumPy work over slices of rows on all the cores, with small temporaries."""
    step = max(1, 2**17 // max(1, elements_each))
    list(map_in_threads(fill, [slice(first, first + step) for first in range(0, rows, step)]))
