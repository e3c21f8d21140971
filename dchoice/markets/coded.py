"""An aggregate logit coded on its estimation sample: what a fit keeps and works through."""

import functools
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from dchoice import runtime
from dchoice.choice.analysis.population import Population
from dchoice.data.formula.variables import Variables
from dchoice.data.markets.table import MarketTable
from dchoice.errors import DchoiceError, listing
from dchoice.io.spelling import find
from dchoice.markets.demand import (
    Held,
    along_periods,
    population_of,
    variables_of,
)
from dchoice.markets.first_stage import Regression
from dchoice.markets.forecast import Outlook
from dchoice.markets.inverter import Solved
from dchoice.markets.likelihood import moved
from dchoice.markets.moments.optimal import cost_shocks, with_optimal_instruments
from dchoice.markets.regressors import Regressors, Specification
from dchoice.markets.sample import History, MarketSample
from dchoice.markets.state_space import Series, StateSpace, root_of, smoothed_errors
from dchoice.markets.structure import Structure, Theta
from dchoice.results.protocols import UtilityColumns


class CoefficientPaths(NamedTuple):
    """Varying coefficients, their variances given theta, and their derivatives in it."""

    periods: pd.Index
    labels: list[str]
    means: Float[np.ndarray, "periods states"]
    variances: Float[np.ndarray, "periods states"]
    slopes: Float[np.ndarray, "periods states size"]


class CodedAggregate(Structure):
    """A `history` is the sample that states and shocks come from."""

    @property
    def correlations(self) -> list[str]:
        """The labels of the correlations between the shocks to demand and to price."""
        return self.labels.rho

    def paths(
        self, theta: Theta, history: MarketTable, smoothed: bool, seed: int, with_slopes: bool
    ) -> CoefficientPaths:
        """The varying coefficients on every step of the calendar."""
        if self.calendar is None:
            raise DchoiceError("No coefficient of this model varies. Fit one with `varying=`.")
        periods = self.calendar.filled(history.periods)
        labels = self.names.means
        own = self.regressors(history)
        means, covariances, slopes = self._states(theta, own, periods, smoothed, seed, with_slopes)
        variances = np.diagonal(covariances, axis1=1, axis2=2)
        return CoefficientPaths(
            periods, [labels[k] for k in self.names.varying], means, variances, slopes
        )

    def demand(
        self,
        theta: Theta,
        history: MarketTable | None,
        markets: MarketTable,
        shocks: bool,
        seed: int,
        with_slopes: bool = False,
    ) -> MarketSample:
        """Demand in these markets. It has derivatives in theta only `with_slopes`."""
        own, absorb, varying = self.regressors(markets), self.model.absorb, self.names.varying
        past = self.regressors(_needed(history)) if varying or absorb or shocks else own
        source = past.design.markets.index.get_indexer(markets.kin)
        is_known = (source >= 0)[:, None] & shocks

        def held(at: Theta, with_slopes: bool = False) -> Held:
            coefficients = self._coefficients(at, past, markets.periods, seed, with_slopes)[0]
            level = np.outer(markets.bonus, np.arange(coefficients.shape[-1]) == 0)
            if absorb or shocks:
                errors, effects = self._errors(at, past, seed, with_slopes)
                for name, effect in zip(absorb, effects, strict=True):
                    level += effect[_levels(past, own, name)]
                level += errors[source] * is_known
            return Held(coefficients, level)

        errors = functools.partial(self._state_errors, theta, past, markets.periods, seed)
        known = History(held, errors, past.means.matrix[:, varying][source] * is_known)
        return MarketSample(self, theta, markets, held(theta, with_slopes), seed, known)

    def residuals(self, theta: Theta, history: MarketTable, seed: int) -> pd.DataFrame:
        """See `MarketFit.residuals`."""
        own = self.regressors(history)
        found = {"mean_utility": own.design.rows(self._inverted(theta, own, seed)[0].delta)}
        found["demand_shock"] = self._errors(theta, own, seed)[0][:, 0]
        if self.model.supply is not None:
            found["cost_shock"] = cost_shocks(self, theta, own, seed)[0]
        return pd.DataFrame(found, history.index, dtype=float)

    def with_optimal_instruments(
        self, theta: Theta, free: np.ndarray, history: MarketTable, seed: int
    ) -> tuple[Specification, MarketTable]:
        """See `MarketFit.optimal_instruments`."""
        own = self.regressors(history)
        demand = functools.partial(self.demand, theta, history, shocks=False, seed=seed)
        shocks = self._errors(theta, own, seed)[0][:, 0]
        return with_optimal_instruments(self, theta, free, own, shocks, demand, seed)

    def consumers(self, markets: MarketTable) -> tuple[Population, Variables]:
        """The distribution of tastes, and the variables of the columns that they are for."""
        if self.names.varying:
            raise DchoiceError("These coefficients vary over time. Take them from `paths()`.")
        design = self.regressors(markets).design
        return population_of(self, design), variables_of(self, design)

    def columns(self, markets: MarketTable) -> UtilityColumns:
        """The columns on these markets."""
        own = self.regressors(markets)
        means, random = own.formula, own.tastes.take(range(self.names.random))
        return pd.DataFrame(means.matrix, None, means.labels), pd.DataFrame(
            random.matrix, None, random.labels
        )

    def outlook(
        self,
        theta: Theta,
        history: MarketTable | None,
        markets: MarketTable,
        planned: bool,
        seed: int,
    ) -> Outlook:
        """The law of mean utility in these markets, less that of `demand` without shocks."""
        own = self.regressors(markets)
        varying = self.names.varying
        design = own.design
        covariances = np.zeros((len(markets.periods), 0, 0))
        if self.is_gmm:
            errors = self._errors(theta, self.regressors(_needed(history)), seed)[0]
            mean = 0.0 * design.present
            variance = errors.var() * design.present
        else:
            with runtime.precision():
                series = self.series(own, priced=not planned)
            shocks = self.space.shocks(theta, series)
            mean, variance = (
                (0 * shocks.sd, shocks.sd**2) if planned else shocks.given(series.price)
            )
        if varying:
            past = self.regressors(_needed(history))
            covariances = self._coefficients(theta, past, markets.periods, seed)[1]
        return Outlook(mean, variance, design.grid(own.means.matrix[:, varying]), covariances)

    def price_regressions(self, markets: MarketTable) -> dict[str, Regression]:
        """For each endogenous term, its regression on the instruments."""
        own = self.regressors(markets)
        exogenous = self.names.exogenous
        endogenous = set(range(len(own.formula.labels))) - set(exogenous)
        left = own.formula.take(sorted(endogenous)).beside(own.tastes.take(self.names.priced))
        left = left.beside(own.within_nests) if self.is_gmm else own.price
        instruments = own.instruments(exogenous)
        z, y = (own.absorbed(each.matrix)[0] for each in (instruments, left))
        lost = sum(own.design.groups(name, "absorb")[0].max() for name in self.model.absorb)
        return {
            label: Regression(
                y[:, k], z, instruments.labels, len(exogenous), lost + bool(self.model.absorb)
            )
            for k, label in enumerate(left.labels)
        }

    def _errors(
        self, theta: Theta, past: Regressors, seed: int, with_slopes: bool = False
    ) -> tuple[Float[np.ndarray, "rows terms"], list[np.ndarray]]:
        """The demand shocks that the shares imply, and the absorbed effects; see `Held`."""
        design = past.design
        coefficients = self._coefficients(theta, past, design.markets.periods, seed, with_slopes)[0]
        explained = along_periods(past.means.matrix, coefficients, design.period)
        delta, slopes = (design.rows(each.delta) for each in self._inverted(theta, past, seed))
        moves = self.space.pieces(np.eye(len(theta), len(theta) * with_slopes)).spread
        return past.absorbed(np.column_stack([delta, slopes @ moves]) - explained)

    def _inverted(self, theta: Theta, past: Regressors, seed: int) -> tuple[Solved, Solved]:
        with runtime.precision():
            found = self.inverter(past, seed).solve_with_slopes(self.space.pieces(theta).spread)
        failed = np.isnan(found[0].delta).any(axis=1)
        if failed.any():
            raise DchoiceError(
                f"The shares of {past.design.markets.when(int(failed.argmax()))} cannot be "
                "inverted at these parameters. Check its rows for extreme values."
            )
        return found

    def _coefficients(
        self,
        theta: Theta,
        past: Regressors,
        periods: pd.Index,
        seed: int,
        with_slopes: bool = False,
    ) -> tuple[Float[np.ndarray, "periods means terms"], Float[np.ndarray, "periods *varying"]]:
        """The coefficients in any periods given the whole history (see `Held`), and covariances."""
        terms = np.column_stack([theta, np.eye(len(theta), len(theta) * with_slopes)])
        table = np.tile(self.space.pieces(terms).means, (len(periods), 1, 1))
        if not (varying := self.names.varying):
            return table, np.zeros((len(periods), 0, 0))
        means, covariances, slopes = self._states(theta, past, periods, True, seed, with_slopes)
        table[:, varying] = np.dstack([means, slopes][: 1 + with_slopes])
        return table, covariances

    def _state_errors(
        self, theta: Theta, past: Regressors, periods: pd.Index, seed: int, jointly: bool
    ) -> Float[np.ndarray, "periods varying errors"]:
        """See `MarketSample.state_errors`."""
        if not self.names.varying:
            return np.zeros((len(periods), 0, 0))
        if not jointly:
            return root_of(self._states(theta, past, periods, True, seed)[1])
        every = periods.union(past.design.markets.periods)
        drift = self.space.pieces(theta).walk[list(self.space.walks)] ** 2
        filtered = self._states(theta, past, every, False, seed)[1]
        steps = np.diff(self.times(every))[:, None] * drift
        return smoothed_errors(filtered, steps)[every.get_indexer(periods)]

    def _states(
        self,
        theta: Theta,
        past: Regressors,
        periods: pd.Index,
        smoothed: bool,
        seed: int,
        with_slopes: bool = False,
    ) -> tuple:
        """Run the filter on the history, with an empty period wherever another is wanted."""
        seen = self.times(past.design.markets.periods)
        wanted = self.times(periods)
        times = np.union1d(seen, wanted)
        past = past.as_estimated(self.names.exogenous, self.names.price_fit)

        def spread_out(array: np.ndarray) -> np.ndarray:
            result = np.zeros((len(times), *array.shape[1:]), array.dtype)
            result[np.searchsorted(times, seen)] = array
            return result

        with runtime.precision():
            inputs = self.series(past), *self._inverted(theta, past, seed)
            series, solved, slopes = jax.tree.map(spread_out, inputs)
            series = series._replace(steps=np.diff(times, prepend=0))
            run = runtime.compiled(_track, True, "space", "smoothed", "with_slopes")
            found = run(self.space, series, theta, solved, slopes, smoothed, with_slopes)
        return jax.tree.map(
            lambda each: np.asarray(each, float)[np.searchsorted(times, wanted)], found
        )


def _needed(history: MarketTable | None) -> MarketTable:
    if history is None:
        raise DchoiceError(
            "This needs the estimation sample, and the fit was saved without it. Restore it with "
            "`fit = fit.update(markets)`."
        )
    return history


def _levels(past: Regressors, new: Regressors, name: str) -> np.ndarray:
    """Where each new row's level of an absorbed column stands among the sample's."""
    codes, labels = new.design.groups(name, "absorb")
    if find(name, [new.design.markets.roles.product]):
        codes, labels = new.design.markets.kin.get_level_values(1).factorize()
    places = past.design.groups(name, "absorb")[1].get_indexer(labels)
    if (places < 0).any():
        raise DchoiceError(
            f"The fit absorbed no effect for {name} {listing(labels[places < 0])}. A product added "
            "by `markets.with_product` borrows another's."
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
) -> tuple[Array, Array, Array | None]:
    """The states' means and covariances, and the means' derivatives in theta."""

    def means(move: Theta) -> tuple[Array, tuple[Array, Array]]:
        found = space.states(
            theta + move, moved(space, solved, slopes, move).delta, series, smoothed
        )
        return found.means, found[1:]

    if not with_slopes:
        return *means(0 * theta)[1], None
    derivatives, found = jax.jacfwd(means, has_aux=True)(0 * theta)
    return *found, derivatives
