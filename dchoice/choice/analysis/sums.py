"""Sums of a measure over a sample, on as many points as their precision calls for."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from dchoice import runtime
from dchoice.choice.analysis.sample import Measure, Members, Rows, Sample, Unit
from dchoice.choice.demand import DemandFunction
from dchoice.choice.part import Theta
from dchoice.results.quantity import CHECKED, Thetas, Totals, with_derivatives
from dchoice.runtime.passes import Pass
from dchoice.runtime.progress import waiting

AddUp = Callable[[Members, np.ndarray], np.ndarray]

# A sum of up to so many elements takes all its points at once. A larger one starts with fewer.
_QUICK = 4e7
# The simulation errors, relative to a sum, that it aims at, and beyond which its derivatives are
# worked out again too. Those only make its standard error.
_PRECISE, _ROUGH = 1e-3, 1e-2
# The turn whose points check the first's.
_OTHER = 999_983


@dataclasses.dataclass
class Aggregator:
    """`measure(unit, *inputs)` of every unit.

    Attributes:
        inputs: Gives the measure's further arguments for some units and their rows.
        times: How often the measure evaluates demand.
        fresh_draws: Whether each theta has points of its own, whose errors then average out.
        are_shares: Whether small sums need only be as precise as the average one.
        points: How many the last total took. If they are given, it takes those.
    """

    sample: Sample
    title: str
    measure: Measure
    inputs: Callable[[Members, Rows], tuple] = lambda members, rows: ()
    times: int = 1
    fresh_draws: bool = False
    are_shares: bool = False
    points: int | None = None

    def total(self, thetas: Thetas, slopes: bool, add_up: AddUp | None = None) -> Totals:
        """The sum over the units, or that of `add_up(members, results)`; see `Quantity.measure`.

        A large sum starts with few points, and its values are worked out again with as many as
        their simulation error calls for, up to the sample's.
        """
        sample, add_up = self.sample, add_up or (lambda _, results: results.sum(axis=0))
        most = self.points or sample.points

        def sums(job: tuple[int, bool]) -> Totals:
            return self._sums(sample.at_points(job[0]), thetas, job[1], add_up)

        # The values compile beside the derivatives, if it is known how many points they take.
        points = self._first_points(thetas, slopes)
        is_known = points < most and self._first_points(thetas, False) == most
        jobs = [(points, slopes), (most, False)][: 1 + is_known]
        totals, *values = runtime.map_in_threads(sums, jobs)
        while points < most and ((error := self._relative_error(totals)) > _PRECISE or values):
            wanted = most if values else min(most, points * (1.2 * error / _PRECISE) ** 1.5)
            points = most if 4 * wanted > most else 2 ** int(np.ceil(np.log2(wanted)))
            is_rough = slopes and error > _ROUGH
            finer = values[0] if values and not is_rough else sums((points, is_rough))
            totals[..., : finer.shape[-1] - CHECKED] = finer[..., :-CHECKED]
            totals[..., -CHECKED:] = finer[..., -CHECKED:]
        self.points = points
        return totals

    def is_refined(self, thetas: Thetas) -> bool:
        """Whether the values' total may settle for fewer points than the sample has."""
        return self._first_points(thetas, False) < self.sample.points

    def _first_points(self, thetas: Thetas, slopes: bool) -> int:
        sample, most = self.sample, self.points or self.sample.points
        work = sample.work / sample.points * sample.lengths.sum() * self._times(thetas, slopes)
        points = max(sample.fewest, 2 ** int(np.log2(max(1, _QUICK / work))))
        # Another number of points is another program to compile.
        is_worth = 2 * points <= most if slopes else 8 * points <= most and not self.points
        return points if is_worth and sample.is_checked else most

    def _relative_error(self, totals: Totals) -> float:
        """The largest, each relative to the largest sum in its column."""
        sizes = abs(totals[..., 0].mean(axis=0))
        sizes = np.maximum(sizes.max(axis=0), self.are_shares * sizes.mean())
        errors = np.linalg.norm(totals[0, ..., -CHECKED:], axis=-1) / np.maximum(sizes, 1e-300)
        return float(np.nan_to_num(errors, nan=1).max())

    def _sums(self, sample: Sample, thetas: Thetas, slopes: bool, add_up: AddUp) -> Totals:
        """The simulation error is told from some units' results at other points."""
        totals: list[Any] = [0] * len(thetas)
        checked, both = sample.checked() if sample.is_checked else {}, {}
        for turn, members, results in self._results(sample, thetas, slopes, [*checked]):
            if turn != _OTHER:
                totals[turn] += add_up(members, results)
            for k in np.flatnonzero(np.isin(members, [*checked] if turn in (0, _OTHER) else [])):
                both[members[k], turn] = add_up(members[[k]], results[[k], ..., :1])[..., 0]
        sums = np.array(totals)
        if not checked:
            return sums
        noise = np.zeros((*sums.shape[:-1], CHECKED))
        for place, (who, count) in enumerate(checked.items()):
            share = count / 2 / (len(thetas) if self.fresh_draws else 1)
            noise[..., place] = (both[who, _OTHER] - both[who, 0]) * share**0.5
        return np.concatenate([sums, noise], axis=-1)

    def by_unit(self, thetas: Thetas) -> Float[np.ndarray, "draws units *shape"]:
        """Each unit's result at each theta."""
        turns, members, results = zip(*self._results(self.sample, thetas), strict=True)
        order = np.lexsort([np.concatenate(members), np.repeat(turns, [*map(len, members)])])
        return np.stack(np.split(np.concatenate(results)[order, ..., 0], len(thetas)))

    def by_occasion(self, thetas: Thetas) -> Float[np.ndarray, "occasions *shape"]:
        """The mean over the thetas of a measure that has a row for each occasion."""
        table: np.ndarray = np.zeros(0)
        for _, members, results in self._results(self.sample, thetas):
            rows, real = self.sample.rows_of(members)
            table = table if len(table) else np.zeros(self.sample.weights.shape + results.shape[2:])
            table[rows[real]] += results[:, : rows.shape[1]][real] / len(thetas)
        return table[..., 0]

    def error_by_occasion(self, thetas: Thetas, first: int) -> float:
        """The root mean square simulation error of `by_occasion`, from a `first` column on."""
        sample, checked, both = self.sample, self.sample.checked(), {}
        turns = [_OTHER + k for k in range(3)]
        for turn, members, results in self._results(sample, thetas, False, [*checked], turns):
            for k in np.flatnonzero(np.isin(members, [*checked])):
                both[members[k], turn] = results[k, : sample.lengths[members[k]], first:]
        variances = [np.var([both[who, k] for k in turns], 0, ddof=1).mean() for who in checked]
        return float(np.sqrt(np.mean(variances) / (len(thetas) if self.fresh_draws else 1)))

    def _times(self, thetas: Thetas, slopes: bool) -> int:
        return self.times * len(thetas) * (1 + slopes * thetas.shape[1])

    def _results(
        self,
        sample: Sample,
        thetas: Thetas,
        slopes: bool = False,
        checked: Sequence[int] = (),
        only: Sequence[int] = (),
    ) -> Iterator[tuple[int, Members, np.ndarray]]:
        """Yield a theta's position, some units and their results.

        Then come at least the `checked` units at the first theta, with the points of another turn.
        If `only` some such turns are wanted, there is nothing else.
        """
        lengths, times = sample.lengths, self._times(thetas, slopes)

        def group(members: Members) -> tuple:
            rows, real = sample.rows_of(members)
            return *sample.unit(members), sample.weights[rows] * real, self.inputs(members, rows)

        turns = only or [*range(len(thetas)), *[_OTHER] * bool(checked)]
        with runtime.precision(), waiting(self.title, len(thetas) * len(lengths)) as advance:
            units = Pass(lengths, sample.work, group, times, sample.width)
            for turn in turns:
                theta, among = (thetas[0], checked) if turn >= _OTHER else (thetas[turn], None)
                function = sample.demand(turn if among else turn * self.fresh_draws)
                task = Measure(_of_unit, self.measure, function, theta, slopes=slopes)
                for members, results in units(Measure.__call__, task, among):
                    advance(0 if among else len(members))
                    yield turn, members, results


def _of_unit(
    unit: tuple, measure: Measure, function: DemandFunction, theta: Theta, slopes: bool
) -> Array:
    *arrays, inputs = unit
    return with_derivatives(lambda at: measure(Unit(function, at, *arrays), *inputs), theta, slopes)
