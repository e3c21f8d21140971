"""Compile for a short wait."""

import functools
import inspect
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
from jaxtyping import PyTree

from dchoice import limits
from dchoice.runtime import cache
from dchoice.runtime.options import options_for
from dchoice.runtime.plans import plan
from dchoice.runtime.settings import device_of, is_confined, is_traced
from dchoice.runtime.threads import check_wanted
from dchoice.runtime.turns import reserved

_LOCK = threading.Lock()
# Threads that trace one function with a custom derivative at once can trip over its shared rule.
_TRACING = threading.RLock()
_PLANS: "weakref.WeakKeyDictionary[Any, Planned]" = weakref.WeakKeyDictionary()
# The first two are for debugging, which needs JAX's own dispatch. The rest change a program.
_SETTINGS = ["jax_disable_jit", "jax_debug_nans", "jax_enable_x64", "jax_default_matmul_precision"]
_SETTINGS += ["jax_default_prng_impl", "jax_threefry_partitionable"]


def compiled(
    function: Callable[..., Any], light: bool, *static: str, one_core: bool = False
) -> "Program":
    """`jax.jit` for calls from the host, tuned for a short wait. `light` work is not optimised.

    With `one_core`, XLA leaves the other cores to the caller's own threads.
    """
    with _LOCK:
        return _program(function, static, light, one_core or is_confined())


def outline(tree: PyTree) -> Hashable:
    """All that a program depends on in its arguments."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(map(_kind, leaves))


class Planned(NamedTuple):
    """The bytes that the compiler plans for a call: its arguments, and the rest."""

    given: int
    working: int


class Program:
    """A jitted function that looks for its compiled form on disk before it is traced."""

    def __init__(
        self, function: Callable, static: tuple[str, ...], light: bool, one_core: bool
    ) -> None:
        self._jitted = jax.jit(function, static_argnames=static)
        names = list(inspect.signature(function).parameters)
        self._static = [names.index(name) for name in static]
        self._function, self._tuning = function, (light, one_core)

    def __call__(self, *arguments: Any) -> Any:
        check_wanted()
        form, dynamic = self.form(arguments)
        if form is None:
            return self._jitted(*arguments)
        if not plan().is_accelerator:  # The system would end the process without a word.
            remedy = "Lower `draws`, `paths` or `batch_size`, or use a smaller model."
            limits.check_memory("One step of this work", remedy, _planned(form).working, each=1)
        return form(*dynamic)

    def planned(self, *arguments: Any) -> Planned:
        """The memory of such a call, which is compiled for that."""
        return _planned(self.form(arguments)[0] or self._jitted.lower(*arguments).compile())

    def form(self, arguments: tuple) -> tuple[Any, tuple]:
        """The compiled program, or None where JAX must dispatch; and the arguments it takes."""
        static = tuple(arguments[k] for k in self._static)
        dynamic = tuple(value for k, value in enumerate(arguments) if k not in self._static)
        leaves, structure = jax.tree.flatten(dynamic)
        settings = (*(getattr(jax.config, name) for name in _SETTINGS), plan())
        if is_traced(leaves) or any(settings[:2]):
            return None, dynamic
        device, kinds = device_of(leaves), tuple(map(_kind, leaves))
        with _LOCK:
            slot = _slot(self, static, structure, kinds, settings, device)
        with slot[0]:
            if slot[1] is None:
                options = options_for(device, *self._tuning)
                # A compiled program names its device, so each of a machine's GPUs has its own.
                machine = device.id, device.device_kind, device.client.platform_version
                shapes = jax.tree.unflatten(structure, kinds)
                path = cache.path_of((self._function, options, static, shapes, settings, machine))
                slot[1] = path and cache.load(path, dynamic, device)
                if slot[1] is None:
                    slot[1] = self._compile(arguments, options)
                    if path is not None:
                        cache.store(path, slot[1])
        return slot[1], dynamic

    def _compile(self, arguments: tuple, options: dict[str, Any]) -> Any:
        # JAX's caches then let go of the program, along with this copy of the function.
        copy = functools.wraps(self._function)(lambda *given: self._function(*given))
        jitted = jax.jit(copy, static_argnums=self._static, compiler_options=options)
        with _TRACING:
            traced = jitted.trace(*arguments)
        lowered = traced.lower()
        # Compiling for a GPU tries kernels out on arrays of full size.
        with reserved(device_of(arguments), plan().budget):
            return lowered.compile()


_program = functools.cache(Program)


# A program takes up to some hundreds of memory maps, and Linux ends a process at 65,530.
@functools.lru_cache(maxsize=64)
def _slot(*_: Any) -> list[Any]:
    """A lock, and room for one compiled form."""
    return [threading.Lock(), None]


def _planned(form: Any) -> Planned:
    # XLA works it out anew each time, which takes longer than most calls on a card.
    if form not in _PLANS:
        about = form.memory_analysis()
        given, results, temporary = (
            getattr(about, f"{kind}_size_in_bytes", 0) for kind in ("argument", "output", "temp")
        )
        _PLANS[form] = Planned(given, results + temporary)
    return _PLANS[form]


def _kind(leaf: Any) -> Any:
    if not hasattr(leaf, "dtype"):
        return type(leaf)
    return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)
