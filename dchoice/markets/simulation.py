"""Draw markets from an aggregate logit."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float

from dchoice import runtime
from dchoice.data.endogeneity import sides_of
from dchoice.data.formula.terms import Terms, plain
from dchoice.data.markets.lags import Lags
from dchoice.data.markets.table import MarketTable
from dchoice.errors import DchoiceError
from dchoice.estimation.parameters import Each, Parameters
from dchoice.kernels.draws import simulation_rng
from dchoice.kernels.nash import Status
from dchoice.markets.coded import CodedAggregate
from dchoice.markets.demand import Held
from dchoice.markets.history import History
from dchoice.markets.regressors import Regressors
from dchoice.markets.sample import MarketSample
from dchoice.markets.supply.curves import Side
from dchoice.markets.supply.equilibrium import ByRow, equilibrium, limits_of


def from_moments(
    coded: CodedAggregate, params: Mapping[str, float], regressors: Regressors, seed: int
) -> tuple[MarketTable, pd.DataFrame]:
    """Draw a GMM model's shocks, any equilibrium prices, and shares. See `from_likelihood`."""
    model, markets, supply = coded.model, regressors.design.markets, coded.model.supply
    costs, shifters = regressors.costs, regressors.cost_shifters
    if model.absorb or (supply and (supply.absorb or shifters.labels != costs.labels)):
        raise DchoiceError(
            "Absorbed effects, and costs that depend on sales, cannot be simulated. Simulate a "
            "model with the effects in its formula, and constant marginal costs."
        )
    names = ("shock_sd", "cost_shock_sd", "shock_corr")[: 3 if supply else 1]
    blocks = Each("scale", min(2, len(names))), Each("correlation", len(names) // 3)
    every = Parameters(coded.parameters.labels + names, coded.parameters.blocks + blocks)
    every.read(params, "params")
    whole = every.unconstrained(dict.fromkeys(names[2:], 0.0) | dict(params))
    theta, law = whole[: -len(names)], every.natural(whole)[-len(names) :]
    first, second = simulation_rng(seed).normal(size=(2, len(markets.period)))
    pieces, corr = coded.space.pieces(theta), law[2] if supply else 0.0
    shocks = np.stack([first, corr * first + np.sqrt(1 - corr**2) * second])
    if model.ar1:
        shocks = _lasting(first, second, corr, np.tanh(pieces.ar1), coded.lags(markets, markets))
    coefficients = np.tile(pieces.means, (len(markets.periods), 1))
    sample, paths = _demand(
        History(coded, None, theta, seed), markets, coefficients, law[0] * shocks[0]
    )
    if supply is None:
        return _sold(markets, sample), paths
    return priced(sample, costs.matrix @ pieces.cost + law[1] * shocks[1]), paths


def _lasting(
    first: ByRow, second: ByRow, corr: float, ar1: Float[np.ndarray, " sides"], lags: Lags
) -> Float[np.ndarray, "2 rows"]:
    """Stationary AR(1) shocks of unit variance, from independent ones.

    The innovations of one step have the correlation `corr`; those of several have less.
    """
    ar1 = np.resize(ar1, 2)
    kept = np.array([lags.kept(k) for k in ar1])
    fresh = np.sqrt(1 - kept**2)
    together = corr * np.sqrt(np.prod(1 - ar1**2)) * (1 - kept.prod(axis=0)) / (1 - ar1.prod())
    together = np.clip(together / fresh.prod(axis=0), -1, 1)
    shocks = fresh * [first, together * first + np.sqrt(1 - together**2) * second]
    is_done = lags.source < 0
    while (is_next := ~is_done & is_done[lags.source]).any():
        shocks[:, is_next] += kept[:, is_next] * shocks[:, lags.source[is_next]]
        is_done |= is_next
    return shocks


def priced(sample: MarketSample, level: ByRow, start: ByRow | None = None) -> MarketTable:
    """The markets in equilibrium, given the left side of the cost equation."""
    model, markets = sample.regressors.model, sample.design.markets
    supply, price = model.supply, model._price
    assert supply is not None
    costs = np.exp(level) if supply.log else level
    side = Side.of(sample, price, supply, "search")
    start = np.maximum(costs, 0.01 * np.abs(costs).mean()) if start is None else start
    prices, shares, status, _ = equilibrium(side, costs, start, *limits_of(None, markets))
    if (failed := status != Status.FOUND).any():
        raise DchoiceError(
            f"At these parameters {failed.sum()} periods have no equilibrium, first "
            f"{markets.when(int(failed.argmax()))}. Demand must be elastic: check the price "
            "effect, or give it a '-lognormal' taste."
        )
    return markets.assign(**{price: prices}).with_sales(shares)


def from_likelihood(
    coded: CodedAggregate, params: Mapping[str, float], regressors: Regressors, seed: int
) -> tuple[MarketTable, pd.DataFrame]:
    """Draw the walk, the shocks, prices if there is a price equation, and then shares.

    The coefficients of each period are returned too.
    """
    rng, theta = simulation_rng(seed), coded.parameters.unconstrained(params)
    design, pieces = regressors.design, coded.space.pieces(theta)
    markets = design.markets
    with runtime.precision():
        series = coded.series(regressors)
    shocks = coded.space.shocks(theta, series)
    demand_shock, price_shock = rng.normal(size=(2, *design.present.shape))
    price = shocks.fitted_price + shocks.price_sd * price_shock
    if coded.space.sizes.gamma:
        name, undo = _price_column(coded)
        drawn = design.rows(price)
        drawn = design.scored(drawn, inverse=True) if coded.model._is_copula else drawn
        markets = markets.assign(**{name: undo(drawn)})
    mean, variance = shocks.given(price)
    moves = rng.normal(size=(len(series.steps), len(coded.names.varying)))
    coefficients = np.tile(pieces.means, (len(moves), 1))
    coefficients[:, coded.names.varying] += coded.space.motion(theta, series.steps).drawn(moves)
    level = design.rows(mean + np.sqrt(variance) * demand_shock)
    sample, paths = _demand(History(coded, None, theta, seed), markets, coefficients, level)
    return _sold(markets, sample), paths


def _sold(markets: MarketTable, sample: MarketSample) -> MarketTable:
    """A seed's shares are in float64 even in a float32 sweep, so they are left to the CPU."""
    with runtime.on_host():
        return markets.with_sales(sample.shares())


def _demand(
    at: History, markets: MarketTable, paths: Float[np.ndarray, "periods means"], shocks: ByRow
) -> tuple[MarketSample, pd.DataFrame]:
    """Demand at drawn coefficients and shocks, and those coefficients as a frame."""
    held = Held(paths[..., None], (shocks + markets.bonus)[:, None])
    sample = MarketSample(at, at.coded.regressors(markets), held)
    return sample, pd.DataFrame(paths, markets.periods, at.coded.names.means)


def _price_column(coded: CodedAggregate) -> tuple[str, np.ufunc]:
    """The column behind the price equation's left side, and the function that recovers it."""
    assert coded.model.endogenous is not None
    left = sides_of(coded.model.endogenous)[0]
    name = next(iter(Terms(left).columns))
    forms = {"{}": np.positive, "log({})": np.exp, "np.log({})": np.exp}
    for form, undo in forms.items():
        if plain(left) == plain(form.format(name)):
            return name, undo
    raise DchoiceError(f"To simulate prices, {left!r} must be a column or its log.")
