"""A demand function on a table of people or of markets, and measures of one of them."""

import abc
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Self, TypeVar, final

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int, PyTree

from dchoice.choice.composition import Composition
from dchoice.choice.demand import DemandAt, DemandFunction
from dchoice.choice.part import ChoiceSets, Theta
from dchoice.data.formula.variables import Variables
from dchoice.results.quantity import CHECKED

Members = Int[np.ndarray, " members"]
Rows = Int[np.ndarray, "members occasions"]
Function = TypeVar("Function", bound=DemandFunction)


class Sample(abc.ABC):
    """Independent units, each with some occasions: people, or markets of one occasion.

    Attributes:
        model: Its tastes, and how the columns of x meet them in utility.
        lengths: How many occasions each unit has.
        weights: Each occasion's weight in an average.
        outcomes: The labels of whatever has a probability, and `brands` of what has variables.
        outcome: The word for its probability.
        pairs: If few brands meet, the places of the brand and the outcome in each pair that does.
        follows_past: Whether tastes are conditioned on the observed choices.
        work, width: The elements of one occasion's demand, and of its data.
        points: How many a unit's demand is integrated over; a sum may make do with the `fewest`.
        is_checked: Whether sums come with their simulation errors; see `Quantity.is_simulated`.
    """

    lengths: Int[np.ndarray, " units"]
    weights: Float[np.ndarray, " occasions"]
    outcomes: pd.Index
    brands: pd.Index
    outcome: str
    class_names: list[str]
    model: Composition
    pairs: Int[np.ndarray, "2 pairs"] | None = None
    follows_past: bool = False
    work: int
    width: int = 0
    points: int = 1
    fewest: int = 1
    is_checked: bool = False

    def at_points(self, points: int) -> Self:
        """The same units with fewer points."""
        return self

    def checked(self) -> dict[int, float]:
        """Some units that stand for all in a simulation's error, with how many each stands for."""
        count = len(self.lengths)
        if count <= CHECKED:
            return dict.fromkeys(range(count), 1.0)
        mass = np.add.reduceat(self.weights, self.lengths.cumsum() - self.lengths)
        mass = CHECKED * mass / mass.sum()
        picks = np.unique(np.searchsorted(mass.cumsum(), np.arange(CHECKED) + 0.5))
        return dict(zip(picks.tolist(), 1 / np.minimum(mass[picks], 1), strict=True))

    @property
    @abc.abstractmethod
    def variables(self) -> Variables:
        """The table's variables."""

    @abc.abstractmethod
    def demand(self, turn: int) -> DemandFunction:
        """The demand function; each `turn` may integrate over other points."""

    @abc.abstractmethod
    def unit(self, members: Members) -> tuple[ChoiceSets, PyTree]:
        """Some units' pasts and draws."""

    @abc.abstractmethod
    def rows_of(self, members: Members) -> tuple[Rows, Bool[np.ndarray, "members occasions"]]:
        """Their occasions, padded by repeating the last, and which of those are real."""

    @abc.abstractmethod
    def movers(self, as_trait: bool) -> Bool[np.ndarray, "movers alternatives"]:
        """The alternatives whose variable moves together: one at a time, or a trait's all."""

    def add_up(
        self, members: Members, tables: Float[np.ndarray, "members movers alternatives terms"]
    ) -> Float[np.ndarray, "brands outcomes terms"]:
        """The sum of some units' tables, by label; or with `pairs`, in one column."""
        return tables.sum(axis=0)


class Unit(NamedTuple, Generic[Function]):
    """What a measure knows of one unit. An occasion that is padding has no weight."""

    function: Function
    theta: Theta
    sets: ChoiceSets
    draws: PyTree
    weights: Float[Array, " occasions"]

    def after(self, past: ChoiceSets) -> DemandAt:
        """Demand in the states, and at the tastes, that a past leads to."""
        return self.function(self.theta, past, self.draws)


@final
class Measure(eqx.Module):
    """A function with its last arguments filled in: traced `arrays`, and static `settings`."""

    function: Callable[..., PyTree] = eqx.field(static=True)
    arrays: tuple[PyTree, ...]
    settings: tuple[tuple[str, Any], ...] = eqx.field(static=True)

    def __init__(self, function: Callable[..., PyTree], *arrays: PyTree, **settings: Any) -> None:
        self.function, self.arrays, self.settings = function, arrays, tuple(settings.items())

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.function(*arguments, *self.arrays, **dict(self.settings))
