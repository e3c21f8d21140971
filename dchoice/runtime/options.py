"""XLA's options for dchoice's own programs. The process's settings are never changed.

Options come and go between versions of JAX, so one is tried before it is used. One that the user
has set in `XLA_FLAGS` for a GPU stays theirs.
"""

import functools
import os
import threading
from typing import Any

import jax
import numpy as np

_TESTED_ON_CPU = "0.10.2", "0.11.2", "0.12.1"
_TRYING = threading.Lock()
GPU_OPTIONS: dict[str, Any] = {
    # This pass takes most of a Hessian's compilation, in a search for fusions that we do not have.
    "xla_disable_hlo_passes": "triton-softmax-rewriter",
    # Each of our many tiny matrix products would be compiled and timed in dozens of variants.
    "xla_gpu_enable_triton_gemm": False,
}


def options_for(device: jax.Device, light: bool, one_core: bool) -> dict[str, Any]:
    """The options on a device. On a CPU, `light` work is not optimised."""
    if device.platform == "cpu":
        return _on_cpu(device, light, one_core)
    with _TRYING:
        return _on_gpu(device) if device.platform == "gpu" else {}


@functools.cache
def _on_gpu(device: jax.Device) -> dict[str, Any]:
    flags = os.environ.get("XLA_FLAGS", "")
    return _working({k: v for k, v in GPU_OPTIONS.items() if f"--{k}" not in flags}, device)


@functools.cache
def _on_cpu(device: jax.Device, light: bool, one_core: bool) -> dict[str, Any]:
    options: dict[str, Any] = {
        # Level 1 vectorises our loops as well as the default, and on JAX 0.12 more reliably.
        "xla_backend_optimization_level": 0 if light else 1,
        "xla_cpu_prefer_vector_width": 512,
        # Several programs compile at once already, so cutting each into many only adds work.
        "xla_cpu_parallel_codegen_split_count": 2,
    }
    if one_core:
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
        options["xla_cpu_experimental_ynn_fusion_type"] = ""
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False  # This halves compile time.
    return options if jax.__version__ in _TESTED_ON_CPU else _working(options, device)


def _working(options: dict[str, Any], device: jax.Device) -> dict[str, Any]:
    """All of them if they work together, and otherwise as many as do."""
    if _runs_with(options, device):
        return options
    kept: dict[str, Any] = {}
    for name, value in options.items():
        kept |= {name: value} if _runs_with(kept | {name: value}, device) else {}
    return kept


def _runs_with(options: dict[str, Any], device: jax.Device) -> bool:
    """Whether a loop of matrix products compiles with these options, and gives the right result."""

    def squared_until_large(matrix: jax.Array) -> jax.Array:
        return jax.lax.while_loop(lambda m: m[0, 0] < 100, lambda m: m @ m, matrix)

    identity = np.eye(16, dtype=np.float32)
    try:
        lowered = jax.jit(squared_until_large).lower(start := jax.device_put(2 * identity, device))
        return np.array_equal(lowered.compile(options)(start), 256 * identity)
    except Exception:
        return False
