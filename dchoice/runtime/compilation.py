"""Compile for a short wait."""

import functools
import inspect
import threading
from collections.abc import Callable
from typing import Any

import jax

from dchoice.runtime import cache
from dchoice.runtime.settings import devices, is_confined, is_traced

_LOCK = threading.Lock()
# The first two are for debugging, which needs JAX's own dispatch. The rest change a program.
_SETTINGS = ["jax_disable_jit", "jax_debug_nans", "jax_enable_x64", "jax_default_matmul_precision"]
_SETTINGS += ["jax_default_prng_impl", "jax_threefry_partitionable"]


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
    return _Program(function, static, options)


class _Program:
    """A jitted function that looks for its compiled form on disk before it is traced."""

    def __init__(self, function: Callable, static: tuple[str, ...], options: dict) -> None:
        self._jitted = jax.jit(function, static_argnames=static, compiler_options=options)
        names = list(inspect.signature(function).parameters)
        self._static = [names.index(name) for name in static]
        self._function, self._options = function, options

    def __call__(self, *arguments: Any) -> Any:
        static = tuple(arguments[k] for k in self._static)
        dynamic = tuple(each for k, each in enumerate(arguments) if k not in self._static)
        leaves, structure = jax.tree.flatten(dynamic)
        device, settings = devices()[0], tuple(getattr(jax.config, name) for name in _SETTINGS)
        if is_traced(leaves) or any(settings[:2]) or not _is_on_first(device, leaves):
            return self._jitted(*arguments)
        kinds = tuple(map(_kind, leaves))
        with _LOCK:
            form = _slot(self, static, structure, kinds, settings)
        with form[0]:
            if form[1] is None:
                machine = device.device_kind, device.client.platform_version
                outline = jax.tree.unflatten(structure, kinds)
                path = cache.path_of(
                    (self._function, self._options, static, outline, settings, machine)
                )
                form[1] = path and cache.load(path, dynamic, device)
                if form[1] is None:
                    form[1] = self._compile(arguments)
                    if path is not None:
                        cache.store(path, form[1])
        return form[1](*dynamic)

    def _compile(self, arguments: tuple) -> Any:
        # JAX's caches then let go of the program, along with this copy of the function.
        own = functools.wraps(self._function)(lambda *each: self._function(*each))
        jitted = jax.jit(own, static_argnums=self._static, compiler_options=self._options)
        return jitted.lower(*arguments).compile()


# A program takes up to some hundreds of memory maps, and Linux ends a process at 65,530.
@functools.lru_cache(maxsize=64)
def _slot(*_: Any) -> list[Any]:
    """A lock, and room for one compiled form."""
    return [threading.Lock(), None]


def _is_on_first(device: Any, leaves: list) -> bool:
    tied = {each.device for each in leaves if getattr(each, "committed", False)}
    return tied | {device} == {jax.local_devices()[0]}


def _kind(leaf: Any) -> Any:
    if not hasattr(leaf, "dtype"):
        return type(leaf)
    return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)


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
