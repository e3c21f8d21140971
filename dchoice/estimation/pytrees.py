"""Parameters as a pytree: from its leaves to labels and theta, and back."""

import dataclasses
import math
import numbers
from collections.abc import Mapping
from typing import Annotated, Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, PyTree

from dchoice.errors import DchoiceError, listing
from dchoice.estimation.parameters import Parameters, Vector, block_of

Tree = TypeVar("Tree")
# A pytree whose parameters, and whose leaves that are no arrays, have become static.
Slotted = Annotated[Tree, "slotted"]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Slot:
    """Where an array of parameters belongs; or, with no `domain`, a leaf that is no array."""

    domain: str | None
    shape: tuple[int, ...] = ()
    value: Any = None


def slotted(
    tree: Tree, domains: Mapping[str, str] | None = None
) -> tuple[Slotted[Tree], Parameters, Float[np.ndarray, " size"]]:
    """The pytree without its parameters, those parameters, and the theta of their values.

    A leaf's domain is that which `domains` gives its path, or else that of the nearest field of a
    dataclass whose metadata has one. Of the rest, a module's float arrays are real and its other
    leaves are settings. Outside a module, every leaf must be numbers, and is real.
    """
    pairs, structure = jax.tree.flatten_with_path(tree)
    leaves, labels, blocks, theta = [], [], [], [np.zeros(0)]
    for path, leaf in pairs:
        name, is_array = label_of(path), isinstance(leaf, np.ndarray | np.generic | jax.Array)
        declared, in_module = _declared_domain(tree, path)
        is_number = isinstance(leaf, numbers.Real) and not isinstance(leaf, bool)
        is_float = is_array and jax.dtypes.issubdtype(leaf.dtype, np.floating)
        is_whole = is_array and jax.dtypes.issubdtype(leaf.dtype, np.integer)
        if not (in_module or is_number or is_float or is_whole):
            raise DchoiceError(
                f"The start of {name!r} must be a number or an array of numbers, not {leaf!r}."
            )
        usual = "real" if is_float or not in_module else None
        domain = (domains or {}).get(name) or declared or usual
        if domain in (None, "fixed") or not (is_array or is_number):
            leaves.append(leaf if is_array else Slot(None, value=leaf))
            continue
        values, block = np.asarray(leaf, float), block_of(domain, np.size(leaf))
        names = [
            f"{name}[{','.join(map(str, at))}]" if at else name for at in np.ndindex(values.shape)
        ]
        with np.errstate(all="ignore"):
            theta.append(block.unconstrained(values.ravel()))
        if (invalid := ~np.isfinite(theta[-1])).any():
            raise DchoiceError(
                f"The start of {listing(np.array(names)[invalid])} must be {block.domain}."
            )
        leaves.append(Slot(domain, values.shape))
        labels += names
        blocks.append(block)
    parameters = Parameters(tuple(labels), tuple(blocks))
    return jax.tree.unflatten(structure, leaves), parameters, np.concatenate(theta)


def filled(template: Slotted[Tree], theta: Vector) -> Tree:
    """The pytree with the natural values of a theta. NumPy arrays work too."""
    first = 0

    def fill(slot: Any) -> Any:
        nonlocal first
        if not isinstance(slot, Slot) or slot.domain is None:
            return slot.value if isinstance(slot, Slot) else slot
        piece = theta[first : (first := first + math.prod(slot.shape))].reshape(slot.shape)
        # A scale keeps its sign, or a simulated likelihood would have a kink at zero.
        return piece if slot.domain == "scale" else block_of(slot.domain, piece.size).natural(piece)

    return jax.tree.map(fill, template, is_leaf=lambda node: isinstance(node, Slot))


def label_of(path: tuple) -> str:
    """A leaf's path, as in `net.layers[0].weight`."""
    steps = (
        f"[{key.idx}]" if hasattr(key, "idx") else f".{getattr(key, 'name', None) or key.key}"
        for key in path
    )
    return "".join(steps).removeprefix(".") or "value"


def _declared_domain(node: PyTree, path: tuple) -> tuple[str | None, bool]:
    """Any domain that a leaf's fields give it, and whether it lies in a module."""
    domain, in_module = None, False
    for key in path:
        in_module |= isinstance(node, eqx.Module)
        if isinstance(key, jax.tree_util.GetAttrKey):
            field = getattr(node, "__dataclass_fields__", {}).get(key.name)
            domain = (field and field.metadata.get("domain")) or domain
            node = getattr(node, key.name, None)
        elif isinstance(node, list | tuple | dict):
            node = node[key.idx if hasattr(key, "idx") else key.key]
    return domain, in_module
