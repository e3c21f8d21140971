"""A demand function on a table of people or of markets, and sums of measures over it."""

import abc
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int, PyTree

from dchoice import runtime
from dchoice.choice.demand import DemandAt, DemandFunction
from dchoice.choice.part import ChoiceSets, Theta
from dchoice.choice.tastes.continuous import Tastes
from dchoice.data.formula.variables import Variables
from dchoice.results.quantity import Thetas, Totals, with_derivatives
from dchoice.runtime.passes import Pass
from dchoice.runtime.progress import waiting

Members = Int[np.ndarray, " members"]
Rows = Int[np.ndarray, "members occasions"]


class Sample(abc.ABC):
    """Independent units, each with some occasions: people, or markets of one occasion.

    Attributes:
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
    tastes: Tastes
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

    @abc.abstractmethod
    def add_up(
        self, members: Members, tables: Float[np.ndarray, "members movers alternatives terms"]
    ) -> Float[np.ndarray, "brands outcomes terms"]:
        """The sum of some units' tables, by label; or with `pairs`, in one column."""

    def involved(self, columns: Bool[np.ndarray, " columns"]) -> list[int]:
        """The tastes through which these columns of x move utility."""
        return np.flatnonzero(columns[: self.tastes.means.columns]).tolist()

    def is_crossed(self, columns: Bool[np.ndarray, " columns"]) -> bool:
        """Whether one alternative's values of these columns may move another's utility."""
        return False


class Unit(NamedTuple):
    """What a measure knows of one unit. An occasion that is padding has no weight."""

    sets: ChoiceSets
    weights: Float[Array, " occasions"]
    inputs: PyTree


class Measure(eqx.Module):
    """Some numbers about one unit's demand."""

    @abc.abstractmethod
    def __call__(self, given: Callable[[ChoiceSets], DemandAt], unit: Unit) -> Array:
        """`given(past)` is demand in the states, and at the tastes, that a past leads to."""


class Aggregator:
    """A measure taken of every unit. `inputs(members, rows)` gives what else it needs of some.

    It evaluates demand so many `times`.
    """

    def __init__(
        self,
        sample: Sample,
        measure: Measure,
        inputs: Callable[[Members, Rows], PyTree],
        title: str,
        times: int = 1,
    ) -> None:
        self._sample, self._measure, self._inputs = sample, measure, inputs
        self._title, self._times = title, times

    def each(
        self, thetas: Thetas, slopes: bool, fresh_draws: bool = False
    ) -> Iterator[tuple[int, Members, np.ndarray]]:
        """Yield a theta's position, some units and their results; see `Quantity.measure`.

        With `fresh_draws`, each theta has points of its own, whose errors then average out.
        """
        sample = self._sample
        times = self._times * len(thetas) * (1 + slopes * thetas.shape[1])
        with (
            runtime.precision(),
            waiting(self._title, len(thetas) * len(sample.lengths)) as advance,
        ):
            units = Pass(sample.lengths, sample.work, self._group, times, sample.width)
            for place, theta in enumerate(thetas):
                task = _Task(
                    sample.demand(place if fresh_draws else 0), self._measure, theta, slopes
                )
                for members, found in units(_measured, task):
                    advance(len(members))
                    yield place, members, found

    def total(
        self,
        thetas: Thetas,
        slopes: bool,
        add_up: Callable[[Members, np.ndarray], np.ndarray] = lambda _, each: each.sum(axis=0),
        fresh_draws: bool = False,
    ) -> Totals:
        """The sum over the units at each theta."""
        totals: list[Any] = [0] * len(thetas)
        for place, members, found in self.each(thetas, slopes, fresh_draws):
            totals[place] = totals[place] + add_up(members, found)
        return np.array(totals)

    def _group(self, members: Members) -> tuple[Unit, PyTree]:
        rows, real = self._sample.rows_of(members)
        sets, draws = self._sample.unit(members)
        return Unit(sets, self._sample.weights[rows] * real, self._inputs(members, rows)), draws


class _Task(eqx.Module):
    demand: DemandFunction
    measure: Measure
    theta: Theta
    slopes: bool = eqx.field(static=True)


def _measured(task: _Task, own: tuple[Unit, PyTree]) -> Array:
    unit, draws = own

    def measure(theta: Theta) -> Array:
        return task.measure(functools.partial(task.demand, theta, draws=draws), unit)

    return with_derivatives(measure, task.theta, task.slopes)
