"""A regression whose coefficients follow random walks (Guhl 2019, eqs. 20-21, 25-29, 34-35).

    y[t] = loadings[t] @ state[t] + e[t],    e[t] ~ N(0, diag(noise[t]))
    state[t] = state[t - 1] + eta[t],        eta[t] ~ N(0, drift[t])

A `persistence` multiplies state[t - 1], so that the states revert to zero.

The state before the first period is known. A period's observations are taken one at a time, so
nothing is inverted, any of them may be missing, and a state that never moves does no harm.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

Table = Float[Array, "periods products"]
Loadings = Float[Array, "periods products states"]
Drift = Float[Array, "periods states"] | Float[Array, "periods states states"]
Kept = Float[Array, "#periods states"]
State = Float[Array, " states"]
Present = Bool[Array, "periods products"]


class States(NamedTuple):
    """Each period's log-density given the earlier ones, and the law of its state."""

    loglik: Float[Array, " periods"]
    means: Float[Array, "periods states"]
    covariances: Float[Array, "periods states states"]


class _Surprises(NamedTuple):
    errors: Table
    variances: Table
    gains: Loadings


def kalman_filter(
    y: Table,
    loadings: Loadings,
    noise: Table,
    drift: Drift,
    initial: State,
    present: Present | None = None,
    persistence: Kept | None = None,
) -> States:
    """The prediction-error likelihood, and each state given the data up to its period.

    `noise` and `drift` are variances; with three axes, `drift` is each period's covariance. An
    observation is missing where `present` is false, or by default where `y` is NaN. `persistence`
    multiplies the last state. The result has `loglik`, `means` and `covariances`, by period.
    """
    present = ~jnp.isnan(y) if present is None else present
    motion = per_period(drift, persistence, len(y), len(initial))
    return _filter(y, loadings, noise, *motion, initial, present)[0]


def kalman_smoother(
    y: Table,
    loadings: Loadings,
    noise: Table,
    drift: Drift,
    initial: State,
    present: Present | None = None,
    persistence: Kept | None = None,
) -> States:
    """`kalman_filter`, with each state given all the data.

    The backward pass carries the later data's score and information (Durbin and Koopman 2012,
    section 6.4), which equals eqs. 34 and 35 without their inverse.
    """
    present = ~jnp.isnan(y) if present is None else present
    drift, kept = per_period(drift, persistence, len(y), len(initial))
    filtered, surprises = _filter(y, loadings, noise, drift, kept, initial, present)

    def absorb(later: tuple, observation: tuple) -> tuple:
        score, information = later
        row, (error, variance, gain) = observation
        score = score + row * (error / variance - (gain * score).sum())
        return (score, _project(information, row, gain) + jnp.outer(row, row) / variance), None

    def period(later: Any, data: Any) -> tuple[Any, Any]:
        score, information = jax.lax.scan(absorb, later, data[1:], reverse=True)[0]
        return (data[0] * score, jnp.outer(data[0], data[0]) * information), later

    nothing = jnp.zeros_like(filtered.means[0]), jnp.zeros_like(filtered.covariances[0])
    rows = jnp.where(present[..., None], loadings, 0).astype(filtered.means.dtype)
    data = kept.astype(rows.dtype), rows, surprises
    scores, informations = jax.lax.scan(period, nothing, data, reverse=True)[1]
    spread = filtered.covariances
    with jax.default_matmul_precision("highest"):
        means = filtered.means + (spread @ scores[..., None])[..., 0]
        return States(filtered.loglik, means, spread - spread @ informations @ spread)


def per_period(
    drift: Drift, persistence: Kept | None, periods: int, size: int
) -> tuple[Float[Array, "periods states states"], Float[Array, "periods states"]]:
    """Each period's covariance of the step, and its persistence."""
    if jnp.ndim(drift) < 3:
        drift = jnp.broadcast_to(drift, (periods, size))[..., None] * np.eye(size, dtype=bool)
    kept = jnp.broadcast_to(True if persistence is None else persistence, (periods, size))
    return jnp.broadcast_to(drift, (periods, size, size)), kept


def _filter(
    y: Table,
    loadings: Loadings,
    noise: Table,
    drift: Drift,
    kept: Kept,
    initial: State,
    present: Present,
) -> tuple[States, _Surprises]:
    dtype = jnp.result_type(y, loadings, noise, drift, initial, float)
    identity = np.eye(len(initial), dtype=dtype)

    def observe(belief: Any, observation: Any) -> tuple[Any, Any]:
        mean, covariance = belief
        value, row, noise = observation
        shared = (covariance * row).sum(axis=1)
        variance = (shared * row).sum() + noise
        error = value - (mean * row).sum()
        gain = shared / variance
        # Joseph's form, a sum of two positive parts, which rounding cannot make indefinite.
        covariance = _project(covariance, gain, row) + noise * jnp.outer(gain, gain)
        return (mean + gain * error, covariance), _Surprises(error, variance, gain)

    def period(belief: Any, data: Any) -> tuple[Any, Any]:
        (drift, kept), (mean, covariance) = data[:2], belief
        ahead = kept * mean, jnp.outer(kept, kept) * covariance + drift
        belief, surprises = jax.lax.scan(observe, ahead, data[2:])
        return belief, (belief, surprises)

    data = (
        drift,
        kept,
        jnp.where(present, y, 0),
        jnp.where(present[..., None], loadings, 0),
        jnp.where(present, noise, 1),
    )
    start = jnp.asarray(initial, dtype), 0 * identity
    beliefs, surprises = jax.lax.scan(period, start, [each.astype(dtype) for each in data])[1]
    errors, variances, _ = surprises
    densities = -0.5 * (jnp.log(2 * np.pi * variances) + errors**2 / variances)
    return States(jnp.where(present, densities, 0).sum(axis=1), *beliefs), surprises


def _project(matrix: Array, left: State, right: State) -> Array:
    """(I - left right') matrix (I - left right')', exactly symmetric."""
    once = matrix - jnp.outer(left, (matrix * right).sum(axis=1))
    twice = once - jnp.outer((once * right).sum(axis=1), left)
    return (twice + twice.T) / 2
