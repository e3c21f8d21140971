"""Parameters as a pytree: from its leaves to labels and theta, and back."""

import dataclasses
import math
import numbers
from collections.abc import Mapping
from typing import Annotated, Any, TypeVar

import jax
import numpy as np
from jaxtyping import Float, PyTree

from dchoice.errors import DchoiceError, listing
from dchoice.estimation.parameters import Each, Parameters, Vector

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
    dataclass whose metadata has one. Float arrays that have none are real. So are plain numbers,
    but only if there are `domains`: in a module they are settings.
    """
    pairs, structure = jax.tree.flatten_with_path(tree)
    leaves, labels, blocks, theta = [], [], [], [np.zeros(0)]
    for path, leaf in pairs:
        name, is_array = label_of(path), isinstance(leaf, np.ndarray | np.generic | jax.Array)
        domain = (domains or {}).get(name) or _declared_domain(tree, path)
        is_number = isinstance(leaf, numbers.Real) and not isinstance(leaf, bool)
        if domain is None and is_number and not is_array:
            domain = None if domains is None else "real"
        elif domain is None and is_array and jax.dtypes.issubdtype(leaf.dtype, np.floating):
            domain = "real"
        if domain in (None, "fixed") or not (is_array or is_number):
            leaves.append(leaf if is_array else Slot(None, value=leaf))
            continue
        values, block = np.asarray(leaf, float), Each(domain, np.size(leaf))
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
    return (
        jax.tree.unflatten(structure, leaves),
        Parameters(tuple(labels), tuple(blocks)),
        np.concatenate(theta),
    )


def filled(template: Slotted[Tree], theta: Vector) -> Tree:
    """The pytree with the natural values of a theta. NumPy arrays work too."""
    leaves, structure = jax.tree.flatten(template, lambda node: isinstance(node, Slot))
    first = 0
    for place, slot in enumerate(leaves):
        if not isinstance(slot, Slot):
            continue
        if slot.domain is None:
            leaves[place] = slot.value
            continue
        piece = theta[first : (first := first + math.prod(slot.shape))].reshape(slot.shape)
        # A scale keeps its sign, or a simulated likelihood would have a kink at zero.
        leaves[place] = piece if slot.domain == "scale" else Each(slot.domain).natural(piece)
    return jax.tree.unflatten(structure, leaves)


def label_of(path: tuple) -> str:
    """A leaf's path, as in `net.layers[0].weight`."""
    steps = (
        f"[{key.idx}]" if hasattr(key, "idx") else f".{getattr(key, 'name', None) or key.key}"
        for key in path
    )
    return "".join(steps).removeprefix(".") or "value"


def _declared_domain(node: PyTree, path: tuple) -> str | None:
    domain = None
    for key in path:
        if isinstance(key, jax.tree_util.GetAttrKey):
            field = getattr(node, "__dataclass_fields__", {}).get(key.name)
            domain = (field and field.metadata.get("domain")) or domain
            node = getattr(node, key.name, None)
        elif isinstance(node, list | tuple | dict):
            node = node[key.idx if hasattr(key, "idx") else key.key]
    return domain
