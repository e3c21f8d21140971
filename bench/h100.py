"""Compile dchoice's programs for an H100 by XLA's own GPU compiler, which needs no card."""

import collections
import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

from bench.hlo import Module
from dchoice import runtime
from dchoice.runtime import compilation, plans
from dchoice.runtime.options import GPU_OPTIONS

# An H100 SXM of 80 GB, by the figures that XLA publishes among its target configurations.
_CARD = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 84_942_979_072,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "cuda_compute_capability": "{major: 9 feature_extension: ACCELERATED_FEATURES}",
    "name": '"NVIDIA H100 80GB HBM3"',
    "dnn_version": '"9.10.0"',
    "cub_version": '"3.1.2"',
}
for _axis, _blocks, _threads in ("x", 2**31 - 1, 1024), ("y", 65535, 1024), ("z", 65535, 64):
    _CARD |= {f"block_dim_limit_{_axis}": _blocks, f"thread_dim_limit_{_axis}": _threads}
for _part in "driver", "runtime", "compile_time_toolkit":
    _CARD[f"{_part}_version"] = '"13.0.0"'
# JAX takes three quarters of a card's memory.
PLAN = plans.Plan(True, int(0.75 * _CARD["device_memory_size"]))
# Nothing can be timed without a card, so matrix products go to cuBLAS, which needs no trial.
_WITHOUT_CARD = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}
_ONE_AT_A_TIME = threading.Lock()


@functools.cache
def _placement() -> jax.sharding.Sharding:
    fields = " ".join(f"{name}: {value}" for name, value in _CARD.items())
    target = (
        f'platform_name: "CUDA" device_description_str: {_CARD["name"]} '
        f"dnn_version_info {{major: 9 minor: 10}} gpu_device_info {{{fields}}}"
    )
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


class Counted:
    """A function's program for the card. It stands in for a compiled one, and counts its calls.

    If it `runs`, the CPU computes its results. Otherwise they are zeros.
    """

    def __init__(
        self, function: Callable, arguments: tuple, options: dict, name: str, runs: bool = False
    ) -> None:
        def shaped(leaf: Any) -> jax.ShapeDtypeStruct:
            kind = jax.typeof(leaf)
            return jax.ShapeDtypeStruct(
                kind.shape, kind.dtype, sharding=_placement(), weak_type=kind.weak_type
            )

        self.name, self.calls, self._on_cpu = name, 0, jax.jit(function) if runs else None
        self._options = options | _WITHOUT_CARD
        with _ONE_AT_A_TIME:
            self._lowered = jax.jit(function).lower(*jax.tree.map(shaped, arguments))
            began = sum(os.times()[:4])
            self._compiled = self._lowered.compile(self._options)
            self.seconds = sum(os.times()[:4]) - began
        self.module = Module(self._compiled.as_text())

    def __call__(self, *arguments: Any) -> Any:
        self.calls += 1
        if self._on_cpu is not None:
            return self._on_cpu(*arguments)
        results = self._compiled.out_info
        return jax.tree.map(lambda each: jax.device_put(np.zeros(each.shape, each.dtype)), results)

    def memory_analysis(self) -> Any:
        return self._compiled.memory_analysis()

    def totals(self) -> collections.Counter:
        """Those of one call, with the bytes that it plans."""
        memory, totals = self.memory_analysis(), self.module.totals()
        totals["temporary"] = memory.temp_size_in_bytes
        held = memory.argument_size_in_bytes + memory.output_size_in_bytes
        totals["planned"] = totals["temporary"] + held
        return totals


@contextlib.contextmanager
def counted(runs: bool) -> Iterator[list[Counted]]:
    """The programs that dchoice compiles meanwhile, as it would on the card."""
    programs: list[Counted] = []

    def compile_(program: compilation.Program, arguments: tuple, _: dict) -> Counted:
        static = {k: arguments[k] for k in program._static}

        def function(*dynamic: Any) -> Any:
            rest = iter(dynamic)
            return program._function(
                *(static[k] if k in static else next(rest) for k in range(len(arguments)))
            )

        dynamic = tuple(each for k, each in enumerate(arguments) if k not in static)
        named = [each for each in static.values() if hasattr(each, "__name__")]
        name = [*named, program._function][0].__name__.strip("_").replace("_", " ")
        programs.append(Counted(function, dynamic, GPU_OPTIONS, name, runs))
        return programs[-1]

    compilation._slot.cache_clear()
    with (
        plans.forced(PLAN),
        mock.patch.object(compilation.Program, "_compile", compile_),
        # Other work meanwhile would count as the compiler's.
        mock.patch.object(runtime, "in_background", lambda work, *arguments: work(*arguments)),
    ):
        yield programs
