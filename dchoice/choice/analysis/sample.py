"""A demand function on a table of people or of markets, and sums of measures over it."""

import abc
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, Generic, NamedTuple, TypeVar, final

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int, PyTree

from dchoice import runtime
from dchoice.choice.composition import Composition
from dchoice.choice.demand import DemandAt, DemandFunction
from dchoice.choice.part import ChoiceSets, Theta
from dchoice.data.formula.variables import Variables
from dchoice.results.quantity import Thetas, Totals, with_derivatives
from dchoice.runtime.passes import Pass
from dchoice.runtime.progress import waiting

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


@dataclasses.dataclass(frozen=True)
class Aggregator:
    """`measure(unit, *inputs)` of every unit.

    Attributes:
        inputs: Gives the measure's further arguments for some units and their rows.
        times: How often the measure evaluates demand.
        fresh_draws: Whether each theta has points of its own, whose errors then average out.
    """

    sample: Sample
    title: str
    measure: Measure
    inputs: Callable[[Members, Rows], tuple] = lambda members, rows: ()
    times: int = 1
    fresh_draws: bool = False

    def total(self, thetas: Thetas, slopes: bool, add_up: Callable | None = None) -> Totals:
        """The sum over the units, or that of `add_up(members, results)`; see `Quantity.measure`."""
        totals: list[Any] = [0] * len(thetas)
        for turn, members, results in self._results(thetas, slopes):
            totals[turn] += add_up(members, results) if add_up else results.sum(axis=0)
        return np.array(totals)

    def by_unit(self, thetas: Thetas) -> Float[np.ndarray, "draws units *shape"]:
        """Each unit's result at each theta."""
        turns, members, results = zip(*self._results(thetas, False), strict=True)
        order = np.lexsort([np.concatenate(members), np.repeat(turns, [*map(len, members)])])
        return np.stack(np.split(np.concatenate(results)[order, ..., 0], len(thetas)))

    def by_occasion(self, thetas: Thetas) -> Float[np.ndarray, "occasions *shape"]:
        """The mean over the thetas of a measure that has a row for each occasion."""
        table: np.ndarray = np.zeros(0)
        for _, members, results in self._results(thetas, False):
            rows, real = self.sample.rows_of(members)
            table = table if len(table) else np.zeros(self.sample.weights.shape + results.shape[2:])
            table[rows[real]] += results[:, : rows.shape[1]][real] / len(thetas)
        return table[..., 0]

    def _results(self, thetas: Thetas, slopes: bool) -> Iterator[tuple[int, Members, np.ndarray]]:
        """Yield a theta's position, some units and their results."""
        sample, lengths = self.sample, self.sample.lengths

        def group(members: Members) -> tuple:
            rows, real = sample.rows_of(members)
            return *sample.unit(members), sample.weights[rows] * real, self.inputs(members, rows)

        times = self.times * len(thetas) * (1 + slopes * thetas.shape[1])
        with runtime.precision(), waiting(self.title, len(thetas) * len(lengths)) as advance:
            units = Pass(lengths, sample.work, group, times, sample.width)
            for turn, theta in enumerate(thetas):
                function = sample.demand(turn * self.fresh_draws)
                task = Measure(_of_unit, self.measure, function, theta, slopes=slopes)
                for members, results in units(Measure.__call__, task):
                    advance(len(members))
                    yield turn, members, results


def _of_unit(
    unit: tuple, measure: Measure, function: DemandFunction, theta: Theta, slopes: bool
) -> Array:
    *arrays, inputs = unit
    return with_derivatives(lambda at: measure(Unit(function, at, *arrays), *inputs), theta, slopes)
