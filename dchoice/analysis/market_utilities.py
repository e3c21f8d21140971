"""Markets' utilities at fixed parameters, on the host, for forecasts and optimal prices."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from dchoice.analysis.sample import Members, Sample
from dchoice.data.market_design import MarketDesign
from dchoice.data.market_table import MarketTable
from dchoice.parts.part import ChoiceSets

Table = Float[np.ndarray, "periods slots"]


class MarketUtilities(NamedTuple):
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

    def less(self, other: "MarketUtilities", divisor: float | Table) -> "MarketUtilities":
        """The difference of two sets of utilities, over a divisor."""
        divisor = np.asarray(divisor)
        tastes = (self.tastes - other.tastes) / divisor[..., None]
        return self._replace(delta=(self.delta - other.delta) / divisor, tastes=tastes)


# Utilities on the same rows, for any values of their columns.
UtilitiesAt = Callable[[MarketTable], MarketUtilities]


class Outlook(NamedTuple):
    """What is unknown in mean utility: shocks, and the walk's state times its `loadings`."""

    shock_mean: Table
    shock_variance: Table
    loadings: Float[np.ndarray, "periods slots states"]
    covariances: Float[np.ndarray, "periods states states"]


class MarketSample(Sample):
    """Demand in some markets: a unit is a period, and its alternatives are slots and nothing."""

    outcome = "share"
    design: MarketDesign

    def sets(self, members: Members) -> ChoiceSets:
        """Some markets' choice sets."""
        return self.unit(members)[0]

    @abc.abstractmethod
    def utilities(self) -> UtilitiesAt:
        """The same demand on the host."""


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
