"""Compile for a short wait."""

import functools
import inspect
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
from jaxtyping import PyTree

from dchoice.runtime import cache
from dchoice.runtime.plans import plan
from dchoice.runtime.settings import devices, is_confined, is_traced

_TESTED = "0.10.2", "0.12.1"
_LOCK = threading.Lock()
# The first two are for debugging, which needs JAX's own dispatch. The rest change a program.
_SETTINGS = ["jax_disable_jit", "jax_debug_nans", "jax_enable_x64", "jax_default_matmul_precision"]
_SETTINGS += ["jax_default_prng_impl", "jax_threefry_partitionable"]


def compiled(
    function: Callable[..., Any], light: bool, *static: str, one_core: bool = False
) -> "Program":
    """`jax.jit` for calls from the host, tuned for a short wait. `light` work is not optimised.

    With `one_core`, XLA leaves the other cores to the caller's own threads.
    """
    is_cpu, one_core = devices()[0].platform == "cpu", one_core or is_confined()
    with _LOCK:
        return _compiled(function, is_cpu, light and is_cpu, static, one_core and is_cpu)


@functools.cache
def _compiled(
    function: Callable[..., Any], is_cpu: bool, light: bool, static: tuple[str, ...], one_core: bool
) -> "Program":
    return Program(function, static, _tuning(light, one_core) if is_cpu else {})


def outline(tree: PyTree) -> Hashable:
    """All that a program depends on in its arguments."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(map(_kind, leaves))


class Program:
    """A jitted function that looks for its compiled form on disk before it is traced."""

    def __init__(self, function: Callable, static: tuple[str, ...], options: dict) -> None:
        self._jitted = jax.jit(function, static_argnames=static, compiler_options=options)
        names = list(inspect.signature(function).parameters)
        self._static = [names.index(name) for name in static]
        self._function, self._options = function, options

    def __call__(self, *arguments: Any) -> Any:
        form, dynamic = self.form(arguments)
        return self._jitted(*arguments) if form is None else form(*dynamic)

    def planned(self, *arguments: Any) -> int:
        """The bytes that the compiler plans for such a call: arguments, results and temporaries."""
        form = self.form(arguments)[0] or self._jitted.lower(*arguments).compile()
        about = form.memory_analysis()
        kinds = "argument", "output", "temp"
        return sum(getattr(about, f"{kind}_size_in_bytes", 0) for kind in kinds)

    def form(self, arguments: tuple) -> tuple[Any, tuple]:
        """The compiled program, or None where JAX must dispatch; and the arguments it takes."""
        static = tuple(arguments[k] for k in self._static)
        dynamic = tuple(each for k, each in enumerate(arguments) if k not in self._static)
        leaves, structure = jax.tree.flatten(dynamic)
        device = devices()[0]
        settings = (*(getattr(jax.config, name) for name in _SETTINGS), plan())
        if is_traced(leaves) or any(settings[:2]) or not _is_on_first(device, leaves):
            return None, dynamic
        kinds = tuple(map(_kind, leaves))
        with _LOCK:
            slot = _slot(self, static, structure, kinds, settings)
        with slot[0]:
            if slot[1] is None:
                machine = device.device_kind, device.client.platform_version
                shapes = jax.tree.unflatten(structure, kinds)
                path = cache.path_of(
                    (self._function, self._options, static, shapes, settings, machine)
                )
                slot[1] = path and cache.load(path, dynamic, device)
                if slot[1] is None:
                    slot[1] = self._compile(arguments)
                    if path is not None:
                        cache.store(path, slot[1])
        return slot[1], dynamic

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
def _tuning(light: bool, one_core: bool) -> dict[str, Any]:
    """XLA options for the CPU. They come and go, so an untested JAX is asked if it knows each."""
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
    return {k: v for k, v in options.items() if jax.__version__ in _TESTED or _is_known(k, v)}


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({option: value})
    except Exception:
        return False
    return True
