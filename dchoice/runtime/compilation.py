"""Compile for a short wait."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import jax

from dchoice.runtime.settings import is_confined

_LOCK = threading.Lock()


def compiled(
    function: Callable[..., Any], light: bool, *static: str, one_core: bool = False
) -> Callable[..., Any]:
    """`jax.jit` for calls from the host, tuned for a short wait. `light` work is not optimised.

    With `one_core`, XLA leaves the other cores to the caller's own threads.
    """
    with _LOCK:
        return _compiled(function, light, static, one_core or is_confined())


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
