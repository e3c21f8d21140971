"""Markets' utilities at fixed parameters, on the host, for forecasts and simulation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from dchoice.data.markets.design import MarketDesign
from dchoice.data.markets.table import MarketTable

Table = Float[np.ndarray, "periods slots"]


class MarketUtilities(NamedTuple):
    """A consumer's utility is delta + tastes @ offsets, on the grid of `design`."""

    design: MarketDesign
    delta: Table
    tastes: Float[np.ndarray, "periods slots tastes"]
    offsets: Float[np.ndarray, "periods tastes draws"]
    weights: Float[np.ndarray, "periods draws"]
    # Each slot's nest, one-hot, and the nests' scales; without nests there are none.
    nests: Float[np.ndarray, "periods slots nests"]
    scales: Float[np.ndarray, " nests"]

    def utility(self, period: int) -> Float[np.ndarray, "present draws"]:
        """Each consumer's utility of the products on sale."""
        here = self.design.present[period]
        return self.delta[period, here, None] + self.tastes[period, here] @ self.offsets[period]

    def odds(self, period: int) -> tuple[Float[np.ndarray, "present draws"], np.ndarray]:
        """exp(utility) of the products and of buying nothing, scaled so that none overflows."""
        utility = self.utility(period)
        peak = np.maximum(utility.max(axis=0), 0)
        return np.exp(utility - peak), np.exp(-peak)

    def shares_after(
        self, period: int, shocks: Float[np.ndarray, "paths present"]
    ) -> Float[np.ndarray, "paths present"]:
        """One period's shares, for each of several additions to mean utility."""
        if len(self.scales):
            batches = np.array_split(shocks, -(-len(shocks) // 256))
            return np.vstack([self._nested_shares(period, each) for each in batches])
        odds, outside = self.odds(period)
        factors = np.exp(shocks)
        return factors * ((self.weights[period] / (outside + factors @ odds)) @ odds.T)

    def shares(self) -> Table:
        """Every period's shares."""
        result = np.zeros(self.delta.shape)
        for period, here in enumerate(self.design.present):
            result[period, here] = self.shares_after(period, np.zeros((1, here.sum())))[0]
        return result

    def _nested_shares(
        self, period: int, shocks: Float[np.ndarray, "paths present"]
    ) -> Float[np.ndarray, "paths present"]:
        utility, members = self.utility(period), self.nests[period, self.design.present[period]]
        nests, values = [], [np.zeros((len(shocks), utility.shape[1]))]
        for inside, scale in zip(members.T > 0, self.scales, strict=True):
            if inside.any():
                peak, lift = utility[inside].max(axis=0), shocks[:, inside].max(axis=1)[:, None]
                odds = np.exp(scale * (utility[inside] - peak))
                factors = np.exp(scale * (shocks[:, inside] - lift))
                totals = np.maximum(factors @ odds, np.finfo(float).tiny)
                nests.append((inside, odds, factors, totals))
                values.append(peak + lift + np.log(totals) / scale)
        result, chances = np.zeros(shocks.shape), special.softmax(values, axis=0)[1:]
        for (inside, odds, factors, totals), chance in zip(nests, chances, strict=True):
            result[:, inside] = factors * ((self.weights[period] * chance / totals) @ odds.T)
        return result


# Utilities on the same rows, for any values of their columns.
UtilitiesAt = Callable[[MarketTable], MarketUtilities]


class Outlook(NamedTuple):
    """What is unknown in mean utility: shocks, and the walk's state times its `loadings`."""

    shock_mean: Table
    shock_variance: Table
    loadings: Float[np.ndarray, "periods slots states"]
    covariances: Float[np.ndarray, "periods states states"]


def forecast_shares(
    demand: MarketUtilities, outlook: Outlook, paths: int, level: float, seed: int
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
    index = demand.design.markets.index
    return pd.DataFrame(np.vstack(found), index, ["share", "lower", "upper"])
