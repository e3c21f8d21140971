"""Draw markets from an aggregate logit."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from dchoice import runtime
from dchoice.data.formula.terms import Terms, plain
from dchoice.data.markets.table import MarketTable
from dchoice.errors import DchoiceError
from dchoice.estimation.parameters import Each, Parameters
from dchoice.kernels.draws import simulation_rng
from dchoice.kernels.pricing import Status
from dchoice.markets.demand import Held
from dchoice.markets.sample import MarketSample
from dchoice.markets.structure import Structure, Theta
from dchoice.markets.supply.curves import Side
from dchoice.markets.supply.equilibrium import ByRow, equilibrium, limits_of
from dchoice.markets.supply.ownership import Ownership
from dchoice.markets.supply.price_terms import whole_terms


def from_moments(
    coded: Structure, params: Mapping[str, float], markets: MarketTable, seed: int
) -> tuple[MarketTable, pd.DataFrame]:
    """Draw a GMM model's shocks, any equilibrium prices, and shares. See `from_likelihood`."""
    model, own, supply = coded.model, coded.regressors(markets), coded.model.supply
    if model.absorb or (supply and (supply.absorb or own.cost_shifters.labels != own.costs.labels)):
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
    pieces = coded.space.pieces(theta)
    coefficients = np.tile(pieces.means, (len(markets.periods), 1))
    held = Held(coefficients[..., None], (law[0] * first + markets.bonus)[:, None])
    sample = MarketSample(coded, theta, markets, held, seed)
    paths = pd.DataFrame(coefficients, markets.periods, coded.names.means)
    if supply is None:
        return markets.with_sales(sample.shares()), paths
    shocks = law[1] * (law[2] * first + np.sqrt(1 - law[2] ** 2) * second)
    return priced(coded, sample, own.costs.matrix @ pieces.cost + shocks), paths


def priced(
    coded: Structure, sample: MarketSample, level: ByRow, start: ByRow | None = None
) -> MarketTable:
    """The markets in equilibrium, given the left side of the cost equation."""
    supply, markets, price = coded.model.supply, sample.design.markets, coded.price_name()
    assert supply is not None
    costs = np.exp(level) if supply.log else level
    side = Side(sample, whole_terms(sample.variables, price), Ownership.of(sample.design, supply))
    start = np.maximum(costs, 0.01 * np.abs(costs).mean()) if start is None else start
    found = equilibrium(side, costs, start, *limits_of(None, markets))
    if (failed := found.status != Status.FOUND).any():
        raise DchoiceError(
            f"At these parameters {failed.sum()} periods have no equilibrium, first "
            f"{markets.when(int(failed.argmax()))}. Demand must be elastic: check the price "
            "effect, or give it a '-lognormal' taste."
        )
    return markets.assign(**{price: found.prices}).with_sales(found.shares)


def from_likelihood(
    coded: Structure, theta: Theta, markets: MarketTable, seed: int
) -> tuple[MarketTable, pd.DataFrame]:
    """Draw the walk, the shocks, prices if there is a price equation, and then shares.

    The coefficients of each period are returned too.
    """
    rng = simulation_rng(seed)
    own = coded.regressors(markets)
    design, pieces = own.design, coded.space.pieces(theta)
    with runtime.precision():
        series = coded.series(own)
    shocks = coded.space.shocks(theta, series)
    demand_shock, price_shock = rng.normal(size=(2, *design.present.shape))
    price = shocks.fitted_price + shocks.price_sd * price_shock
    if coded.space.sizes.gamma:
        name, undo = _price_column(coded)
        markets = markets.assign(**{name: undo(design.rows(price))})
    mean, variance = shocks.given(price)
    moves = rng.normal(size=(len(series.steps), len(coded.names.varying)))
    moves *= np.sqrt(series.steps)[:, None] * pieces.walk[list(coded.space.walks)]
    coefficients = np.tile(pieces.means, (len(moves), 1))
    coefficients[:, coded.names.varying] += moves.cumsum(axis=0)
    level = design.rows(mean + np.sqrt(variance) * demand_shock) + markets.bonus
    held = Held(coefficients[..., None], level[:, None])
    shares = MarketSample(coded, theta, markets, held, seed).shares()
    paths = pd.DataFrame(coefficients, markets.periods, coded.names.means)
    return markets.with_sales(shares), paths


def _price_column(coded: Structure) -> tuple[str, np.ufunc]:
    """The column behind the price equation's left side, and the function that recovers it."""
    assert coded.model.endogenous is not None
    left = coded.model.endogenous._sides[0]
    name = next(iter(Terms(left).columns))
    forms = {"{}": np.positive, "log({})": np.exp, "np.log({})": np.exp}
    for form, undo in forms.items():
        if plain(left) == plain(form.format(name)):
            return name, undo
    raise DchoiceError(f"To simulate prices, {left!r} must be a column or its log.")
