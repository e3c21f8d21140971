"""Know a user's function by what it computes.

JAX knows a function by its identity, so it would go on using an old program after a variable that
the function reads has changed.
"""

import dataclasses
import hashlib
import uuid
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Self

import jax
from jaxtyping import PyTree

from dchoice.errors import DchoiceError
from dchoice.runtime.settings import CHECKED

# JAX traces a function anew for each value of this, also one that a user's code scans or jits.
_VERSION = jax.make_user_context(None)


@dataclasses.dataclass(frozen=True)
class Pin:
    """The digest of a function's program on some arguments. As a static field, it keys programs."""

    digest: str
    name: str = dataclasses.field(compare=False)
    function: Callable = dataclasses.field(compare=False)
    shapes: PyTree = dataclasses.field(compare=False)

    @classmethod
    def of(cls, name: str, function: Callable, *arguments: PyTree) -> Self:
        """That of the function as it is now."""
        shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), arguments)
        return cls(_digest(function, shapes), name, function, shapes)

    def tracing(self) -> AbstractContextManager:
        """A context in which to call the function, where no older trace of its parts is used."""
        return _VERSION(self.digest)

    def check(self) -> None:
        """Refuse to trace a function that no longer computes what it did.

        No variable is edited during one call of dchoice, so within its `precision` once is enough.
        """
        checked = CHECKED.get({})
        if id(self) not in checked and _digest(self.function, self.shapes) != self.digest:
            raise DchoiceError(
                f"{self.name} no longer computes what it did when this was fitted, because a "
                "variable that it reads has changed. Restore that, or fit again. A value that is a "
                "field of a term stays with its model. Draw any random numbers beforehand."
            )
        checked[id(self)] = self


def _digest(function: Callable, shapes: PyTree) -> str:
    is_double = any(leaf.dtype == "float64" for leaf in jax.tree.leaves(shapes))
    with _VERSION(uuid.uuid4().hex), jax.enable_x64(is_double), jax.default_matmul_precision(None):
        # Without its unused arguments, the program would not say which ones it reads.
        traced = jax.jit(lambda *arguments: function(*arguments), keep_unused=True).trace(*shapes)
        text = traced.lower(lowering_platforms=("cpu",)).as_text()
    return hashlib.sha256(text.encode()).hexdigest()[:32]
