"""A finite mixture of one model, with parameters shared or by class (Keane 2013, eq. 18)."""

import dataclasses
import itertools
from collections.abc import Collection, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy import special

from dchoice.choice.part import Theta
from dchoice.data.coding.design import MEMBERSHIP, Coding
from dchoice.errors import DchoiceError, listing
from dchoice.estimation.parameters import Block, Each, Parameters
from dchoice.kernels.linalg import looked_up


@dataclasses.dataclass(frozen=True)
class Classes:
    """Where each class's parameters stand in theta. Membership's logit comes last, by class.

    Its traits are the last of a person's. Methods take NumPy arrays too. If each of the `rows` is
    itself the mixture `within`, a class is one component of one of them.
    """

    rows: tuple[tuple[int, ...], ...]
    traits: int
    within: "Classes | None" = None

    def __len__(self) -> int:
        return len(self.places)

    @property
    def places(self) -> Int[np.ndarray, "classes own"]:
        """Where each class's own theta stands."""
        rows = np.array(self.rows)
        return rows if self.within is None else np.concatenate(rows[:, self.within.places])

    def thetas(self, theta: Any) -> Any:
        """Each class's own theta, by rows."""
        places = self.places
        return theta[places] if isinstance(theta, np.ndarray) else looked_up(theta, places)

    def membership(self, theta: Any) -> Any:
        """Each class's constant and slopes; the first class's are zero."""
        rows, width = len(self.rows) - 1, 1 + self.traits
        table = theta[len(theta) - rows * width :].reshape(rows, width)
        return theta.__array_namespace__().concat([np.zeros((1, width), theta.dtype), table])

    def log_odds(self, theta: Any, traits: Float[Any, "*people traits"]) -> Any:
        """The classes' log odds, along a last axis."""
        table = self.membership(theta)
        odds = table[:, 0] + traits[..., traits.shape[-1] - self.traits :] @ table[:, 1:].T
        if self.within is None:
            return odds
        xp = odds.__array_namespace__()
        inner = xp.stack([self.within.log_odds(theta[np.array(k)], traits) for k in self.rows], -2)
        inner = (special if xp is np else jax.nn).log_softmax(inner, axis=-1)
        return (odds[..., None] + inner).reshape(*odds.shape[:-1], -1)


@dataclasses.dataclass(frozen=True)
class _BySize:
    """Put the largest class first, at the sample's mean traits."""

    classes: Classes
    traits: tuple[float, ...]

    def __call__(self, theta: Theta, held: np.ndarray) -> Theta:
        xp, classes = theta.__array_namespace__(), self.classes
        odds = classes.log_odds(theta, np.array(self.traits, theta.dtype))
        result = self._in_order(theta, xp.argsort(-odds, stable=True))
        # Values that the user fixed by class give the classes their meaning.
        return xp.where(((result != theta) & held).any(), theta, result)

    def swapped(self, theta: Theta) -> list[Theta]:
        """Theta with each pair of classes exchanged."""
        places = range(len(self.classes))
        swaps = ({j: k, k: j} for j, k in itertools.combinations(places, 2))
        return [self._in_order(theta, np.array([by.get(k, k) for k in places])) for by in swaps]

    def _in_order(self, theta: Theta, order: Int[Any, " classes"]) -> Theta:
        firsts = np.unique(self.classes.places, return_index=True)[1]
        ordered = self.classes.thetas(theta)[order].ravel()[firsts]
        table = self.classes.membership(theta)[order]
        return theta.__array_namespace__().concat([ordered, (table[1:] - table[0]).ravel()])


def mixture(
    inner: Parameters, coding: Coding, names: Sequence[str], shared: Collection[str]
) -> tuple[Classes, Parameters]:
    """A copy of the parameters for each name, but for the `shared` ones, which come first."""
    common = np.isin(inner.labels, list(shared))
    if common.all():
        raise DchoiceError("Every parameter is shared, so the classes could not differ.")
    labels = [label for label in inner.labels if label in shared]
    places = np.tile(np.cumsum(common) - 1, (len(names), 1))
    blocks = _blocks(inner, common)
    for row, name in zip(places, names, strict=True):
        row[~common] = len(labels) + np.arange((~common).sum())
        labels += [f"{label}[{name}]" for label in inner.labels if label not in shared]
        blocks += _blocks(inner, ~common)
    traits = coding.shifts[MEMBERSHIP]["names"] if MEMBERSHIP in coding.shifts else []
    for name in names[1:]:
        labels += [f"membership[{name}]", *(f"membership[{name}]:{trait}" for trait in traits)]
    blocks.append(Each("real", (len(names) - 1) * (1 + len(traits))))
    classes = Classes(tuple(map(tuple, places.tolist())), len(traits))
    order = _BySize(classes, tuple(coding.trait_means))
    return classes, Parameters(tuple(labels), tuple(blocks), symmetry=order)


def _blocks(parameters: Parameters, wanted: np.ndarray) -> list[Block]:
    """The transforms of some of the parameters."""
    blocks: list[Block] = []
    for block, span in parameters.spans():
        count = int(wanted[span].sum())
        if isinstance(block, Each):
            blocks.append(Each(block.kind, count))
        elif count == block.size:
            blocks.append(block)
        elif count:
            names: Sequence[str] = parameters.labels[span]
            raise DchoiceError(
                f"{listing(names)} are searched as one whole: share all of them or none."
            )
    return blocks
