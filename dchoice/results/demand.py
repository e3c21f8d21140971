"""Market demand at fixed parameters: shares, elasticities and forecasts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from dchoice.data.market_design import MarketDesign
from dchoice.data.market_panel import MarketPanel
from dchoice.errors import DchoiceError

Table = Float[np.ndarray, "periods slots"]
_STEP = 1e-5


class Demand(NamedTuple):
    """A consumer's utility is delta + tastes @ offsets, on the grid of `design`."""

    design: MarketDesign
    delta: Table
    tastes: Float[np.ndarray, "periods slots tastes"]
    offsets: Float[np.ndarray, "periods tastes draws"]
    weights: Float[np.ndarray, "periods draws"]
    # The tastes that are normal, and so take every value.
    unlimited: Bool[np.ndarray, " tastes"]

    def utility(self, period: int) -> Float[np.ndarray, "present draws"]:
        """Each consumer's utility of the products on sale."""
        here = self.design.present[period]
        return self.delta[period, here, None] + self.tastes[period, here] @ self.offsets[period]

    def odds(self, period: int) -> tuple[Float[np.ndarray, "present draws"], np.ndarray]:
        """exp(utility) of the products and of buying nothing, scaled so that none overflows."""
        utility = self.utility(period)
        peak = np.maximum(utility.max(axis=0), 0)
        return np.exp(utility - peak), np.exp(-peak)

    def log_sums(self, period: int) -> Float[np.ndarray, " draws"]:
        """Each consumer's expected best utility, less that of buying nothing."""
        return np.logaddexp.reduce(self.utility(period), axis=0, initial=0)

    def shares_after(
        self, period: int, shocks: Float[np.ndarray, "paths present"]
    ) -> Float[np.ndarray, "paths present"]:
        """One period's shares, for each of several additions to mean utility."""
        odds, outside = self.odds(period)
        factors = np.exp(shocks)
        return factors * ((self.weights[period] / (outside + factors @ odds)) @ odds.T)

    def shares(self) -> Table:
        """Every period's shares."""
        result = np.zeros(self.delta.shape)
        for period, here in enumerate(self.design.present):
            result[period, here] = self.shares_after(period, np.zeros((1, here.sum())))[0]
        return result

    def less(self, other: "Demand", divisor: float | Table) -> "Demand":
        """The difference of two sets of utilities, over a divisor."""
        divisor = np.asarray(divisor)
        tastes = (self.tastes - other.tastes) / divisor[..., None]
        return self._replace(delta=(self.delta - other.delta) / divisor, tastes=tastes)


# Demand on the same rows, for any values of their columns.
Curve = Callable[[MarketPanel], Demand]


def price_slopes(curve: Curve, markets: MarketPanel, price: str, around: float = 1.0) -> Demand:
    """The derivative of utility in the log of a column, at `around` times its values."""
    values = markets._numbers(price, "price") * around
    up, down = (curve(markets.assign(**{price: values * np.exp(by)})) for by in (_STEP, -_STEP))
    slopes = up.less(down, 2 * _STEP)
    if not slopes.delta.any() and not slopes.tastes.any():
        raise DchoiceError(f"Demand does not depend on {price!r}. Name the price column.")
    return slopes


def share_elasticities(curve: Curve, markets: MarketPanel, price: str) -> pd.DataFrame:
    """For each row of the panel, the elasticity of its share in each product's price."""
    demand = curve(markets)
    slopes = price_slopes(curve, markets, price)
    table = np.full((len(markets._period), len(markets.products)), np.nan)
    for period, weights in enumerate(demand.weights):
        odds, outside = demand.odds(period)
        each = odds / (outside + odds.sum(axis=0))
        pull = each * slopes.utility(period) * weights
        rows = np.flatnonzero(markets._period == period)
        change = np.diag(pull.sum(axis=1)) - each @ pull.T
        table[rows[:, None], markets._product[rows]] = change / (each @ weights)[:, None]
    return pd.DataFrame(table, markets._index, markets.products.rename(f"{price} of"))


class Outlook(NamedTuple):
    """What is unknown in mean utility: shocks, and the walk's state times its `loadings`."""

    shock_mean: Table
    shock_variance: Table
    loadings: Float[np.ndarray, "periods slots states"]
    covariances: Float[np.ndarray, "periods states states"]


def forecast_shares(
    demand: Demand, outlook: Outlook, paths: int, level: float, seed: int
) -> pd.DataFrame:
    """The mean and the quantiles of each row's share."""
    rng, found = np.random.default_rng(seed), []
    for period, here in enumerate(demand.design.present):
        mean, variance, loadings = (each[period, here] for each in outlook[:3])
        covariance = loadings @ outlook.covariances[period] @ loadings.T + np.diag(variance)
        normal = rng.normal(size=(-(-paths // 2), len(mean))) @ np.linalg.cholesky(covariance).T
        shares = demand.shares_after(period, mean + np.vstack([normal, -normal]))
        ends = np.quantile(shares, [(1 - level) / 2, (1 + level) / 2], axis=0)
        found.append(np.column_stack([shares.mean(axis=0), *ends]))
    index = demand.design.markets._index
    return pd.DataFrame(np.vstack(found), index, ["share", "lower", "upper"])
