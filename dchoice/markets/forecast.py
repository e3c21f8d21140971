"""Shares in coming periods, over the demand shocks and the walk."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PyTree

from dchoice import runtime
from dchoice.choice.demand import DemandFunction
from dchoice.choice.part import ChoiceSets, Theta
from dchoice.markets.sample import MarketSample


class Outlook(NamedTuple):
    """What is unknown in mean utility: shocks, and the walk's state times its `loadings`."""

    shock_mean: Float[np.ndarray, "periods slots"]
    shock_variance: Float[np.ndarray, "periods slots"]
    loadings: Float[np.ndarray, "periods slots states"]
    covariances: Float[np.ndarray, "periods states states"]


def forecast_shares(
    sample: MarketSample, theta: Theta, outlook: Outlook, paths: int, level: float, seed: int
) -> pd.DataFrame:
    """The mean and the quantiles of each row's share."""
    rng, rows, present = np.random.default_rng(seed), [], sample.design.present
    markets, program = sample.unit(np.arange(len(present))), runtime.compiled(_shares_after, False)
    with runtime.precision():
        demand = runtime.in_precision((sample.demand(0), theta))
        for period, here in enumerate(present):
            mean, variance, loadings = (table[period, here] for table in outlook[:3])
            covariance = loadings @ outlook.covariances[period] @ loadings.T + np.diag(variance)
            normal = rng.normal(size=(-(-paths // 2), len(mean))) @ np.linalg.cholesky(covariance).T
            slots, shocks = np.flatnonzero(here), np.zeros((2 * len(normal), len(here) + 1))
            shocks[:, slots] = mean + np.vstack([normal, -normal])
            market = jax.tree.map(lambda table, period=period: np.asarray(table[period]), markets)
            shares = program(*demand, *runtime.in_precision((*market, shocks)))
            shares = np.asarray(shares, float)[:, slots]
            ends = np.quantile(shares, [(1 - level) / 2, (1 + level) / 2], axis=0)
            rows.append(np.column_stack([shares.mean(axis=0), *ends]))
    return pd.DataFrame(np.vstack(rows), sample.design.markets.index, ["share", "lower", "upper"])


def _shares_after(
    demand: DemandFunction,
    theta: Theta,
    sets: ChoiceSets,
    position: PyTree,
    shocks: Float[Array, "paths alternatives"],
) -> Float[Array, "paths alternatives"]:
    """One market's shares, for each of several additions to mean utility."""
    at, (held, nests) = demand(theta, sets, position), sets.inputs

    def shares(shock: Float[Array, " alternatives"]) -> Float[Array, " alternatives"]:
        shocked = held._replace(level=held.level + shock[:, None])
        return at(sets._replace(inputs=(shocked, nests))).probabilities[0]

    if nests.shape[1]:
        return jax.lax.map(shares, shocks, batch_size=50)
    # Without nests a shock multiplies everyone's odds alike, so the paths share one exponential.
    usual, factors = at(sets), jnp.exp(shocks)
    odds = jax.nn.softmax(usual.utilities[0, 0], axis=0, where=sets.available[0, :, None])
    with jax.default_matmul_precision("highest"):
        return factors * ((usual.weights[0, 0] / (factors @ odds)) @ odds.T)
