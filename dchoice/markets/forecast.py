"""Shares in coming periods, over the demand shocks and the walk."""

from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PyTree

from dchoice import limits, runtime
from dchoice.choice.demand import DemandFunction
from dchoice.choice.part import ChoiceSets, Theta
from dchoice.markets.sample import MarketSample
from dchoice.markets.state_space import Table


def forecast_shares(
    samples: Sequence[MarketSample], planned: bool, paths: int, level: float, seed: int
) -> pd.DataFrame:
    """The mean and the quantiles of each row's share; the samples differ in theta alone."""
    slots = samples[0].design.present.shape[1]
    limits.check_memory(f"{paths:,} paths", "Lower `paths`.", 4, paths, slots)
    rng, pairs, rows = np.random.default_rng(seed), -(-paths // (2 * len(samples))), []
    with runtime.precision():
        for each in zip(*(_outcomes(k, planned, pairs, rng) for k in samples), strict=True):
            ends = np.quantile(
                shares := np.vstack(each), [(1 - level) / 2, (1 + level) / 2], axis=0
            )
            rows.append(np.column_stack([shares.mean(axis=0), *ends]))
    index = samples[0].design.markets.index
    return pd.DataFrame(np.vstack(rows), index, ["share", "lower", "upper"])


def _outcomes(
    sample: MarketSample, planned: bool, pairs: int, rng: np.random.Generator
) -> Iterator[Float[np.ndarray, "paths products"]]:
    """Period by period, the shares after some pairs of opposite shocks; the sample has none."""
    history, design, varying = sample.history, sample.design, sample.history.coded.names.varying
    means, variances = _shock_law(sample, planned)
    loadings = design.grid(sample.regressors.means.matrix[:, varying])
    states = np.zeros((len(loadings), 0, 0))
    if varying:
        states = history.paths(design.markets.periods).covariances
    markets, program = sample.unit(np.arange(len(states))), runtime.compiled(_shares_after, False)
    demand = runtime.in_precision((sample.demand(0), history.theta))
    for period, here in enumerate(design.present):
        mean, variance, x = (table[period, here] for table in (means, variances, loadings))
        root = np.linalg.cholesky(x @ states[period] @ x.T + np.diag(variance))
        normal = rng.normal(size=(pairs, len(mean))) @ root.T
        slots, shocks = np.flatnonzero(here), np.zeros((2 * len(normal), len(here) + 1))
        shocks[:, slots] = mean + np.vstack([normal, -normal])
        market = jax.tree.map(lambda table, period=period: np.asarray(table[period]), markets)
        shares = program(*demand, *runtime.in_precision((*market, shocks)))
        yield np.asarray(shares, float)[:, slots]


def _shock_law(sample: MarketSample, planned: bool) -> tuple[Table, Table]:
    """The demand shocks' means and variances. Prices that are not `planned` tell of them."""
    history, coded, design = sample.history, sample.history.coded, sample.design
    if coded.is_gmm:
        shocks, kept, source = history.shocks[0][:, 0], 0.0 * design.period, 0 * design.period
        if coded.model.ar1:
            lags = coded.lags(design.markets, history.past.design.markets)
            kept, source = lags.kept(np.tanh(coded.space.pieces(history.theta).ar1[0])), lags.source
        return design.grid(kept * shocks[source]), design.grid((1 - kept**2) * shocks.var())
    with runtime.precision():
        series = coded.series(sample.regressors, priced=not planned)
    law = coded.space.shocks(history.theta, series)
    return (0 * law.sd, law.sd**2) if planned else law.given(series.price)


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
