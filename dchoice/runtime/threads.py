"""Fill the CPU's cores from Python, under the caller's JAX settings."""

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

from dchoice.runtime.plans import forced, plan
from dchoice.runtime.settings import devices, is_confined, working_dtype

_CARRIED = ("default_device", "default_matmul_precision", "debug_nans")
# For each piece of work that this thread's is a part of, what is set once nobody waits for it.
_STOPS: contextvars.ContextVar[tuple[threading.Event, ...]] = contextvars.ContextVar(
    "stops", default=()
)


def check_wanted() -> None:
    """Interrupt a thread whose caller was. Only the main one hears Ctrl-C itself."""
    if any(stop.is_set() for stop in _STOPS.get()):
        raise KeyboardInterrupt


def core_count() -> int:
    """How many cores NumPy may use, whatever the device."""
    if is_confined():
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count() -> int:
    """How many slices of a compiled computation to run at once.

    XLA runs a loop over small batches on one CPU core, so the cores are filled from Python.
    """
    return len(devices()) if plan().is_accelerator else core_count()


def in_thread(
    pool: ThreadPoolExecutor,
    work: Callable[..., Any],
    *args: Any,
    stop: threading.Event | None = None,
) -> Future:
    """Submit work under the caller's plan, precision and `_CARRIED`, which are a thread's own.

    Once `stop` is set, the work and any that it has handed on end at their next task or program.
    """
    x64, chosen = working_dtype() == np.float64, forced.value
    settings = {name: getattr(jax.config, f"jax_{name}") for name in _CARRIED}

    def run() -> Any:
        _STOPS.set((*_STOPS.get(), *filter(None, [stop])))
        with jax.enable_x64(x64), forced(chosen), contextlib.ExitStack() as stack:
            for name, value in settings.items():
                stack.enter_context(getattr(jax, name)(value))
            return work(*args)

    return pool.submit(contextvars.copy_context().run, run)


def map_in_threads(work: Callable[[Any], Any], tasks: Sequence[Any]) -> Iterator[Any]:
    """Each task's result in order, from as many threads as keep the devices busy."""
    return _mapped(work, tasks, thread_count())


def map_on_cores(work: Callable[[Any], Any], tasks: Sequence[Any]) -> Iterator[Any]:
    """The same for work in NumPy, which has all the host's cores beside an accelerator too."""
    return _mapped(work, tasks, core_count())


def _mapped(work: Callable[[Any], Any], tasks: Sequence[Any], threads: int) -> Iterator[Any]:
    def run(task: Any) -> Any:
        check_wanted()
        return work(task)

    if min(threads, len(tasks)) <= 1:
        yield from map(run, tasks)
        return
    # The caller takes any task that no helper has begun, so nested calls cannot deadlock.
    pool, stop, unclaimed = _helpers(threads - 1), threading.Event(), iter(range(len(tasks)))
    pending: dict[int, Future] = {}
    done = {}
    try:
        pending |= {k: in_thread(pool, run, task, stop=stop) for k, task in enumerate(tasks)}
        for place in range(len(tasks)):
            while place not in done and not pending[place].done():
                taken = next((k for k in unclaimed if k in pending and pending[k].cancel()), None)
                if taken is None:
                    break
                done[taken] = run(tasks[taken])
            future = pending.pop(place)
            yield done.pop(place) if place in done else future.result()
    except BaseException:
        stop.set()
        for future in pending.values():
            future.cancel()
        raise


@functools.cache
def _helpers(count: int) -> ThreadPoolExecutor:
    """They are kept, since starting a thread takes as long as a small task."""
    return ThreadPoolExecutor(count)


def in_background(work: Callable[..., Any], *args: Any) -> None:
    """Start work that is done only for the compiled program that it leaves."""
    if is_confined():
        return  # No core is free to do it sooner.
    pool = ThreadPoolExecutor(1)
    in_thread(pool, work, *args)
    pool.shutdown(wait=False)


def fill_in_slices(fill: Callable[[slice], None], rows: int, elements_each: int) -> None:
    """Run NumPy work over slices of rows on all the cores, with small temporaries."""
    step = max(1, 2**17 // max(1, elements_each))
    list(map_on_cores(fill, [slice(first, first + step) for first in range(0, rows, step)]))
