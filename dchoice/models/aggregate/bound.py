"""An aggregate logit bound to its estimation sample: what a fit keeps and works through."""

from collections.abc import Callable

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from dchoice import runtime
from dchoice.data.formula import Terms, plain
from dchoice.data.market_panel import MarketPanel
from dchoice.errors import DchoiceError, listing
from dchoice.kernels.draws import simulation_rng
from dchoice.models.aggregate.inverter import Solved
from dchoice.models.aggregate.likelihood import moved
from dchoice.models.aggregate.regressors import Regressors
from dchoice.models.aggregate.state_space import Series, StateSpace
from dchoice.models.aggregate.structure import Structure, Theta
from dchoice.models.money import in_money
from dchoice.results.demand import Demand, Outlook
from dchoice.results.first_stage import Regression
from dchoice.results.protocols import Paths

Rows = Float[np.ndarray, " rows"]


class BoundAggregate(Structure):
    """See `results.protocols.BoundMarketModel`."""

    def paths(
        self, theta: Theta, history: MarketPanel, smoothed: bool, seed: int, with_slopes: bool
    ) -> Paths:
        """The varying coefficients on every step of the calendar."""
        if self.calendar is None:
            raise DchoiceError("No coefficient of this model varies. Fit one with `varying=`.")
        periods = self.calendar.filled(history.periods)
        labels = self.names.means
        own = self.regressors(history)
        means, covariances, slopes = self._states(theta, own, periods, smoothed, seed, with_slopes)
        variances = np.diagonal(covariances, axis1=1, axis2=2)
        return Paths(periods, [labels[k] for k in self.names.varying], means, variances, slopes)

    def demand(
        self,
        theta: Theta,
        history: MarketPanel | None,
        markets: MarketPanel,
        shocks: bool,
        seed: int,
    ) -> "DemandCurve":
        """Demand in these markets' periods, as a function of their regressors."""
        coefficients = np.tile(self.space.pieces(theta).means, (len(markets.periods), 1))
        level = np.zeros(len(markets._period))
        if self.names.varying or self.model.absorb or shocks:
            past = self.regressors(_needed(history))
            coefficients = self._coefficients(theta, past, markets.periods, seed)[0]
        if self.model.absorb or shocks:
            errors, effects = self._errors(theta, past, seed)
            for name, effect in zip(self.model.absorb, effects, strict=True):
                level += effect[_levels(past, self.regressors(markets), name), 0]
            if shocks:
                known = pd.Series(errors, past.design.markets._index)
                level += known.reindex(markets._index, fill_value=0).to_numpy()
        return DemandCurve(self, theta, markets, coefficients, level, seed)

    def outlook(
        self,
        theta: Theta,
        history: MarketPanel | None,
        markets: MarketPanel,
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

    def price_regressions(self, markets: MarketPanel) -> dict[str, Regression]:
        """For each endogenous term, its regression on the instruments."""
        own = self.regressors(markets)
        exogenous = self.names.exogenous
        endogenous = set(range(len(self.names.means))) - set(exogenous)
        left = own.means.take(sorted(endogenous)) if self.is_gmm else own.price
        instruments = own.instruments(exogenous)
        z, y = (own.absorbed(each.matrix)[0] for each in (instruments, left))
        lost = sum(own.design.groups(name, "absorb")[0].max() for name in self.model.absorb)
        return {
            label: Regression(
                y[:, k], z, instruments.labels, len(exogenous), lost + bool(self.model.absorb)
            )
            for k, label in enumerate(left.labels)
        }

    def money_values(
        self, panel: Callable[[], MarketPanel], price: str
    ) -> Callable[[Theta], pd.Series]:
        """As a function of theta: the coefficients that do not involve `price`, in its units."""
        if self.names.varying:
            raise DchoiceError(
                "These coefficients vary over time. Take their ratios from `paths()`."
            )
        markets = panel()
        values = markets._numbers(price, "price")
        up, down = (
            self.regressors(markets.assign(**{price: values * by})).means.matrix
            for by in (1 + 1e-6, 1 - 1e-6)
        )
        slope = ((up - down) / (2e-6 * values[:, None])).mean(axis=0)
        return lambda theta: in_money(
            self.space.pieces(theta).means, slope, self.names.means, price
        )

    def simulate(self, theta: Theta, markets: MarketPanel, seed: int) -> MarketPanel:
        """Draw the walk, the shocks, prices if there is a price equation, and then shares."""
        rng = simulation_rng(seed)
        own = self.regressors(markets)
        design, pieces = own.design, self.space.pieces(theta)
        with runtime.precision():
            series = self.series(own)
        shocks = self.space.shocks(theta, series)
        demand_shock, price_shock = rng.normal(size=(2, *design.present.shape))
        price = shocks.fitted_price + shocks.price_sd * price_shock
        if self.space.sizes.gamma:
            name, undo = self.price_column()
            markets = markets.assign(**{name: undo(design.rows(price))})
        mean, variance = shocks.given(price)
        moves = rng.normal(size=(len(series.steps), len(self.names.varying)))
        moves *= np.sqrt(series.steps)[:, None] * pieces.walk[list(self.space.walks)]
        coefficients = np.tile(pieces.means, (len(moves), 1))
        coefficients[:, self.names.varying] += moves.cumsum(axis=0)
        level = design.rows(mean + np.sqrt(variance) * demand_shock)
        curve = DemandCurve(self, theta, markets, coefficients, level, seed)
        result = markets._with_sales(design.rows(curve(markets).shares()))
        result.true_paths = pd.DataFrame(coefficients, markets.periods, self.names.means)
        return result

    def price_column(self) -> tuple[str, np.ufunc]:
        """The column behind the price equation's left side, and the function that recovers it."""
        left = self.model.endogenous._sides[0]
        name = next(iter(Terms(left).columns))
        forms = {"{}": np.positive, "log({})": np.exp, "np.log({})": np.exp}
        for form, undo in forms.items():
            if plain(left) == plain(form.format(name)):
                return name, undo
        raise DchoiceError(f"To simulate prices, {left!r} must be a column or its log.")

    def _errors(self, theta: Theta, past: Regressors, seed: int) -> tuple[Rows, list[np.ndarray]]:
        """The demand shocks that the observed shares imply, and the absorbed effects."""
        design = past.design
        coefficients = self._coefficients(theta, past, design.markets.periods, seed)[0]
        explained = (past.means.matrix * coefficients[design.period]).sum(axis=1)
        rest = design.rows(self._inverted(theta, past, seed)[0].delta) - explained
        errors, effects = past.absorbed(rest[:, None])
        return errors[:, 0], effects

    def _inverted(self, theta: Theta, past: Regressors, seed: int) -> tuple[Solved, Solved]:
        with runtime.precision():
            found = self.inverter(past, seed).solve_with_slopes(self.space.pieces(theta).spread)
        failed = np.isnan(found[0].delta).any(axis=1)
        if failed.any():
            raise DchoiceError(
                f"The shares of {past.design.markets._when(int(failed.argmax()))} cannot be "
                "inverted at these parameters. Check its rows for extreme values."
            )
        return found

    def _coefficients(
        self, theta: Theta, past: Regressors, periods: pd.Index, seed: int
    ) -> tuple[Float[np.ndarray, "periods means"], Float[np.ndarray, "periods varying varying"]]:
        """All the coefficients in any periods given the whole history, and their covariances."""
        means = np.tile(self.space.pieces(theta).means, (len(periods), 1))
        if not self.names.varying:
            return means, np.zeros((len(periods), 0, 0))
        means[:, self.names.varying], covariances, _ = self._states(
            theta, past, periods, True, seed
        )
        return means, covariances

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
        past = past.as_estimated(self.names)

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
        return jax.tree.map(lambda each: np.asarray(each)[np.searchsorted(times, wanted)], found)


class DemandCurve:
    """Demand at given coefficients and shocks, for any regressors on the same rows."""

    def __init__(
        self,
        bound: Structure,
        theta: Theta,
        markets: MarketPanel,
        coefficients: Float[np.ndarray, "periods means"],
        level: Rows,
        seed: int,
    ) -> None:
        self._bound = bound
        self._coefficients = coefficients
        self._level = level
        spread = bound.space.pieces(theta).spread
        with runtime.precision():
            z, traits, weights = bound.agents(bound.regressors(markets).design).crossed(
                bound.rule, seed
            )
            offsets = [
                np.asarray(bound.heterogeneity.offsets(spread, *each))
                for each in zip(z, traits, strict=True)
            ]
        count = len(markets.periods)
        self._offsets = np.broadcast_to(offsets, (count, *offsets[0].shape))
        self._weights = np.broadcast_to(weights, (count, weights.shape[1]))
        normal = np.arange(len(offsets[0])) < bound.names.random * (bound.rule is not None)
        self._normal = normal & offsets[0].any(axis=1)

    def __call__(self, markets: MarketPanel) -> Demand:
        own = self._bound.regressors(markets)
        design = own.design
        delta = (own.means.matrix * self._coefficients[design.period]).sum(axis=1) + self._level
        arrays = design.grid(delta), design.grid(own.tastes.matrix), self._offsets, self._weights
        return Demand(design, *arrays, self._normal)


def _needed(history: MarketPanel | None) -> MarketPanel:
    if history is None:
        raise DchoiceError(
            "This needs the estimation sample, and the fit was saved without it. Restore it with "
            "`fit = fit.update(markets)`."
        )
    return history


def _levels(past: Regressors, new: Regressors, name: str) -> np.ndarray:
    """Where each new row's level of an absorbed column stands among the sample's."""
    codes, labels = new.design.groups(name, "absorb")
    places = past.design.groups(name, "absorb")[1].get_indexer(labels)
    if (places < 0).any():
        raise DchoiceError(f"The fit absorbed no effect for {name} {listing(labels[places < 0])}.")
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
