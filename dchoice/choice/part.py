"""What every part of a choice model has: some of theta, and a description for the host."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree, Shaped
from numpy.typing import ArrayLike

from dchoice.data.choices.grid import Grid
from dchoice.data.coding.design import Design
from dchoice.errors import DchoiceError
from dchoice.estimation.parameters import Block
from dchoice.tables import Note

Theta = Float[Any, " size"]  # A JAX or NumPy vector.
Utilities = Float[Array, "occasions alternatives #points"]
Available = Bool[Array, "occasions alternatives"]
# The utility weight of each column.
Coefficients = Float[Array, "columns #points"]


def with_rows(weights: Float[Array, "*occasions columns #points"], rows: Coefficients) -> Array:
    """Some weights, and then any further rows."""
    if not len(rows):
        return weights
    points = max(weights.shape[-1], rows.shape[-1])
    parts = (
        jnp.broadcast_to(k, (*weights.shape[:-2], k.shape[-2], points)) for k in (weights, rows)
    )
    return jnp.concatenate([*parts], axis=-2)


class ChoiceSets(NamedTuple):
    """One person's occasions; in a group, every array has a leading axis of people."""

    x: Float[Any, "occasions alternatives columns"]
    available: Bool[Any, "occasions alternatives"]
    traits: Float[Any, " traits"]
    # What each term needs besides.
    inputs: PyTree
    # One-hot on the occasions that enter the likelihood, and on those with a purchase. If answers
    # are quantities, `bought` has their units.
    chosen: Bool[Any, "occasions alternatives"] = None
    bought: Shaped[Any, "occasions alternatives"] = None
    # The choices that the model takes as they are; -1 for any other.
    given: Int[Any, " occasions"] = None
    # If answers are more than one choice: how often each stage chose what, where they count.
    answers: Float[Any, "occasions stages alternatives"] = None
    # If the model has a calendar: the time until the next occasion.
    waits: Float[Any, " occasions"] = None
    # If any ranks are tied: their `Ties`.
    ties: PyTree = None


def _unseen(default: Any) -> Any:
    return dataclasses.field(default_factory=lambda: default, compare=False)


@dataclasses.dataclass(frozen=True)
class Description:
    """A part's parameters and its words. Only `blocks` is compared, so labels compile nothing.

    Attributes:
        labels, blocks, start: Its parameters, their transforms, and their first theta.
        scale: The unit of each, if that is not one; `start` is in it.
        rows: Or for each, the coefficient whose unit it has.
        facts, notes: For the head and the foot of a summary.
        features: What a model must also have in order to contain this one, each with the labels
            that would switch it off if they were all fixed.
        implied: The values that it gives to parameters of a larger model.
        lacks: What it would not have for a new alternative, if anything.
        units: The size of its coefficients against a logit's.
        damping: What else the first guess at those is multiplied by.
        remedy: The families of some labels, and what to do when a fit fails in one of them.
        guesses: By position, where a search starts for coefficients that it adds, in utils.
        sizes: The units of those among them that belong to no column.
        rates: Those of its coefficients that are no utilities, and so are never in money.
        valued: Those that have a money value, each with the variables that it works by.
        reads, jumps: For a user's term, the variables that it depends on, and those it jumps in.
        is_additive: Whether it only adds to the utility that it is given.
        tells_apart: Whether past choices, or their places, part alternatives that are alike.
        ridge: The coefficient that trades off with its first parameter, if that is a decay.
        prior: The mean and the sd of its theta in a posterior, in its `scale`, if not the usual.
    """

    labels: Sequence[str] = _unseen(())
    blocks: tuple[Block, ...] = ()
    start: Sequence[float] = _unseen(())
    facts: Mapping[str, str] = _unseen({})
    notes: Sequence[str | Note] = _unseen(())
    features: Mapping[str, Sequence[str]] = _unseen({})
    implied: Mapping[str, float] = _unseen({})
    lacks: str = _unseen("")
    units: float = _unseen(1.0)
    damping: float = _unseen(1.0)
    scale: Sequence[float] = _unseen(())
    rows: Sequence[int] = _unseen(())
    remedy: tuple[Sequence[str], str] = _unseen(((), ""))
    guesses: Mapping[int, float] = _unseen({})
    sizes: Mapping[int, float] = _unseen({})
    rates: tuple[int, ...] = _unseen(())
    valued: Mapping[int, Sequence[str]] = _unseen({})
    reads: Sequence[str] = _unseen(())
    jumps: Sequence[str] = _unseen(())
    is_additive: bool = _unseen(True)
    tells_apart: bool = _unseen(False)
    ridge: int | None = _unseen(None)
    prior: tuple[ArrayLike, ArrayLike] | None = _unseen(None)


class Part(eqx.Module):
    """Its methods take a whole class's theta, in which its own parameters begin at `first`."""

    about: Description = eqx.field(static=True, kw_only=True, default=Description())
    first: int = eqx.field(static=True, kw_only=True, default=0)

    @property
    def size(self) -> int:
        """The number of its parameters."""
        return sum(block.size for block in self.about.blocks)

    def own(self, theta: Theta) -> Theta:
        """Its parameters, unconstrained."""
        return theta[self.first : self.first + self.size]

    def check(self, grid: Grid) -> None:
        """Refuse a panel that it cannot be used on."""

    def extended(self, kin: Sequence[int | None]) -> Self:
        """Itself among more alternatives, each of which is like one that it knows, or like none."""
        if kin and self.about.lacks:
            raise DchoiceError(f"The fit has no {self.about.lacks} for a new alternative.")
        return self

    def check_identified(self, design: Design, counted: Bool[np.ndarray, " occasions"]) -> None:
        """Refuse a sample from which it cannot be estimated."""

    def caveats(self, estimates: Mapping[str, float]) -> list[str]:
        """Warnings about what its estimates mean."""
        return []
