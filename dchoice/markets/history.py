"""What the observed shares imply at one theta: shocks, absorbed effects and varying coefficients.

A last axis of `terms` has values, and if they are asked for, then derivatives: in theta, and then
in the varying coefficients of the same period, which the data leave uncertain even given theta.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from dchoice import runtime
from dchoice.errors import DchoiceError, listing
from dchoice.io.spelling import find
from dchoice.markets.coded import CodedAggregate, Theta
from dchoice.markets.demand import Held, along_periods
from dchoice.markets.inverter import Solved
from dchoice.markets.likelihood import moved
from dchoice.markets.regressors import Regressors
from dchoice.markets.state_space import Series, StateSpace
from dchoice.markets.walk import root_of

Terms = Float[np.ndarray, "rows terms"]


class Paths(NamedTuple):
    """The varying coefficients, their covariances given theta, and any derivatives in it."""

    means: Float[Any, "periods states"]
    covariances: Float[Any, "periods states states"]
    slopes: Float[Any, "periods states size"]


@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """A fit's own markets at one theta. `saved` is None if the fit was stored without them."""

    coded: CodedAggregate
    saved: Regressors | None
    theta: Theta
    seed: int
    with_slopes: bool = False

    @property
    def past(self) -> Regressors:
        """The regressors of those markets."""
        if self.saved is None:
            raise DchoiceError(
                "This needs the estimation sample, and the fit was saved without it. Restore it "
                "with `fit = fit.update(markets)`."
            )
        return self.saved

    @property
    def terms(self) -> Float[np.ndarray, "size terms"]:
        """Theta with its own derivatives."""
        count = self.with_slopes * (len(self.theta) + len(self.coded.names.varying))
        return np.column_stack([self.theta, np.eye(len(self.theta), count)])

    @functools.cached_property
    def solved(self) -> tuple[Solved, Solved]:
        """The inversion of the shares, and its derivatives in the spreads."""
        spread = self.coded.space.pieces(self.theta).spread
        with runtime.precision():
            solved, slopes = self.coded.inverter(self.past, self.seed).solve_with_slopes(spread)
        if (failed := np.isnan(solved.delta).any(axis=1)).any():
            raise DchoiceError(
                f"The shares of {self.past.design.markets.when(int(failed.argmax()))} cannot be "
                "inverted at these parameters. Check its rows for extreme values."
            )
        return solved, slopes

    @functools.cached_property
    def shocks(self) -> tuple[Terms, list[Terms]]:
        """The demand shocks that the shares imply, and the absorbed effects."""
        design, moves = self.past.design, self.coded.space.pieces(self.terms).spread[:, 1:]
        coefficients = self.coefficients(design.markets.periods)
        explained = along_periods(self.past.means.matrix, coefficients, design.period)
        delta, slopes = (design.rows(solved.delta) for solved in self.solved)
        return self.past.absorbed(np.column_stack([delta, slopes @ moves]) - explained)

    def coefficients(self, periods: pd.Index) -> Float[np.ndarray, "periods means terms"]:
        """The mean coefficients in any periods, given the whole history."""
        table = np.tile(self.coded.space.pieces(self.terms).means, (len(periods), 1, 1))
        if varying := self.coded.names.varying:
            means, covariances, slopes = self.paths(periods)
            identity = np.broadcast_to(np.eye(len(varying)), covariances.shape)
            table[:, varying] = np.dstack([means, slopes, identity][: 1 + 2 * self.with_slopes])
        return table

    def held(
        self,
        new: Regressors,
        shocks: bool,
        errors: Float[np.ndarray, "periods states"] | None = None,
    ) -> Held:
        """What demand in some markets holds. Known rows keep their `shocks` if that is set.

        `errors` move the varying coefficients, and the shocks make up for them.
        """
        markets, absorb, varying = new.design.markets, new.model.absorb, self.coded.names.varying
        coefficients = self.coefficients(markets.periods)
        level = np.outer(markets.bonus, np.arange(coefficients.shape[-1]) == 0)
        for place, name in enumerate(absorb):
            level += self.shocks[1][place][self._levels(new, name)]
        if errors is not None:
            coefficients[:, varying, 0] += errors
        if shocks:
            source = self.past.design.markets.index.get_indexer(markets.kin)
            implied = self.shocks[0][source]
            if errors is not None:
                x = self.past.means.matrix[:, varying][source]
                implied[:, 0] -= (x * errors[markets.period]).sum(axis=1)
            level += implied * (source >= 0)[:, None]
        return Held(coefficients, level)

    def paths(self, periods: pd.Index, smoothed: bool = True) -> Paths:
        """Run the filter or the smoother, with an empty period wherever another is wanted."""
        coded, past = self.coded, self.past
        seen, wanted = coded.times(past.design.markets.periods), coded.times(periods)
        times = np.union1d(seen, wanted)
        estimated = past.as_estimated(coded.names.price_fit)
        # Fitted prices change the columns of the random tastes, and so the inversion.
        inverted = self if estimated is past else dataclasses.replace(self, saved=estimated)

        def spread_out(array: np.ndarray) -> np.ndarray:
            result = np.zeros((len(times), *array.shape[1:]), array.dtype)
            result[np.searchsorted(times, seen)] = array
            return result

        with runtime.precision():
            series, solved = jax.tree.map(spread_out, (coded.series(estimated), inverted.solved))
            series = series._replace(steps=np.diff(times, prepend=0))
            run = runtime.compiled(_track, True, "space", "smoothed", "with_slopes")
            paths = run(coded.space, series, self.theta, *solved, smoothed, self.with_slopes)
        return jax.tree.map(lambda k: np.asarray(k, float)[np.searchsorted(times, wanted)], paths)

    def state_errors(
        self, periods: pd.Index, jointly: bool
    ) -> Float[np.ndarray, "periods states errors"]:
        """A root of the varying coefficients' covariance: across periods, or only within each."""
        space, plain = self.coded.space, dataclasses.replace(self, with_slopes=False)
        if not space.varying:
            return np.zeros((len(periods), 0, 0))
        if not jointly:
            return root_of(plain.paths(periods).covariances)
        every = periods.union(self.past.design.markets.periods)
        motion = space.motion(self.theta, np.diff(self.coded.times(every), prepend=0))
        filtered = plain.paths(every, smoothed=False).covariances
        return motion.smoothed_errors(filtered)[every.get_indexer(periods)]

    def _levels(self, new: Regressors, name: str) -> Int[np.ndarray, " rows"]:
        """Where each new row's level of an absorbed column stands among the history's."""
        codes, labels = new.design.groups(name, "absorb")
        if find(name, [new.design.markets.roles.product]):
            codes, labels = new.design.markets.kin.get_level_values(1).factorize()
        places = self.past.design.groups(name, "absorb")[1].get_indexer(labels)
        if (places < 0).any():
            raise DchoiceError(
                f"The fit absorbed no effect for {name} {listing(labels[places < 0])}. A product "
                "added by `markets.with_product` borrows another's."
            )
        return places[codes]


def _track(
    space: StateSpace,
    series: Series,
    theta: Theta,
    solved: Solved,
    slopes: Solved,
    smoothed: bool,
    with_slopes: bool,
) -> Paths:
    def means(move: Theta) -> tuple[Array, Paths]:
        delta = moved(space, solved, slopes, move).delta
        states = space.states(theta + move, delta, series, smoothed)
        return states.means, Paths(states.means, states.covariances, None)

    if not with_slopes:
        return means(0 * theta)[1]
    derivatives, paths = jax.jacfwd(means, has_aux=True)(0 * theta)
    return paths._replace(slopes=derivatives)
