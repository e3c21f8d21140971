"""GHK for a panel whose errors follow a small linear state, at a cost linear in its length.

The state starts at N(0, initial) and moves between occasions as

    state <- persistence * state + noise,        noise ~ N(0, innovation).

On occasion t, rival j's utility exceeds the chosen alternative's by

    gap[t, j] = means[t, j] + loadings[t, j] @ state,

and the event is that every gap that is `present` is negative. Taking the gaps one at a time, a
Kalman filter turns each into a standard normal innovation that moves the state's conditional
mean along a gain. Those innovations are exactly the z of the Cholesky factor of all the gaps, so
drawing them in turn is the dense GHK simulator. A last entry of the state that is always 1
carries the means.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from dchoice.kernels.ghk import draw_in_turn, log_mean_exp

Rows = Float[Array, "occasions rivals state"]


class Dynamics(NamedTuple):
    """The law of the state."""

    initial: Float[Array, "state state"]
    persistence: Float[Array, " state"]
    innovation: Float[Array, "state state"]


class Chain(NamedTuple):
    """The filtered form: innovation k adds gains[k] to the mean; gap k is then rows[k] @ mean."""

    rows: Rows
    gains: Rows
    # The standard deviation of each gap given the earlier ones; 1 where it is absent.
    sds: Float[Array, "occasions rivals"]
    present: Bool[Array, "occasions rivals"]
    persistence: Float[Array, " state"]


class Tilt(NamedTuple):
    """Draw innovation k around centres[k] @ mean, with sd spreads[k], before truncating it."""

    centres: Rows
    spreads: Float[Array, "occasions rivals"]


def filter_chain(
    dynamics: Dynamics,
    loadings: Rows,
    means: Float[Array, "occasions rivals"],
    present: Bool[Array, "occasions rivals"],
) -> Chain:
    """Run the part of the filter that does not depend on the draws."""

    def occasion(covariance: Array, own: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        covariance, filtered = _observe(covariance, *own)
        return _move(dynamics, covariance), filtered

    gains, sds = jax.lax.scan(occasion, dynamics.initial, (loadings, present))[1]
    return _chain(dynamics, loadings, means, present, gains, sds)


def panel_log_prob(
    chain: Chain, uniforms: Float[Array, "occasions rivals draws"], tilt: Tilt | None = None
) -> Float[Array, ""]:
    """Simulate the log-probability that every gap is negative."""
    forms, effects = _forms(chain, tilt)

    def occasion(mean: Array, own: tuple) -> tuple[Array, Array]:
        forms, effects, gains, present, uniforms, spreads = own
        values = (forms.reshape(-1, len(mean)) @ mean).reshape(*forms.shape[:2], -1)
        draws, log_weights = draw_in_turn(values, effects, uniforms, spreads)
        mean = chain.persistence[:, None] * (mean + gains.T @ draws)
        return mean, present.astype(mean.dtype) @ log_weights

    spreads = None if tilt is None else tilt.spreads
    inputs = (forms, effects, chain.gains, chain.present, uniforms, spreads)
    start = _start(len(chain.persistence), uniforms)
    total = log_mean_exp(jax.lax.scan(occasion, start, inputs)[1].sum(axis=0))
    return total if spreads is None else total + jnp.log(spreads).sum()


class Transitions(NamedTuple):
    """Each occasion's choice probabilities given the history, and the draws that they rest on."""

    probabilities: Float[Array, "occasions alternatives"]
    effective_draws: Float[Array, " occasions"]
    # The state's mean and variance given the whole history.
    mean: Float[Array, " state"]
    variance: Float[Array, " state"]


def transition_probabilities(
    dynamics: Dynamics,
    loadings: Float[Array, "occasions alternatives rivals state"],
    means: Float[Array, "occasions alternatives rivals"],
    present: Bool[Array, "occasions alternatives rivals"],
    available: Bool[Array, "occasions alternatives"],
    chosen: Bool[Array, "occasions alternatives"],
    uniforms: Float[Array, "occasions rivals draws"],
    resample: PRNGKeyArray | None = None,
) -> Transitions:
    """P(j on occasion t | earlier choices) as ratios of GHK simulators (Keane 1997, section 2.2).

    The gaps are given for each alternative as if it were chosen. A row of `chosen` is one-hot, or
    empty for a choice that is not conditioned on. With a key, the draws are resampled after each
    occasion, which keeps long histories accurate but is not differentiable.
    """
    draws = uniforms.shape[-1]

    def occasion(carry: tuple, own: tuple) -> tuple[tuple, tuple[Array, Array]]:
        covariance, mean, log_weights = carry
        loadings, means, present, available, chosen, uniforms, offset = own

        def if_chosen(loadings: Array, means: Array, present: Array) -> tuple:
            gains, sds = _observe(covariance, loadings, present)[1]
            chain = _chain(dynamics, loadings, means, present, gains, sds)
            forms, effects = _forms(chain, None)
            variables, logs = draw_in_turn((forms[:, 0] @ mean)[:, None], effects, uniforms)
            return chain.gains, variables, present.astype(mean.dtype) @ logs

        every = jax.vmap(if_chosen)(loadings, means, present)
        joint = jnp.where(available[:, None], every[2] + log_weights, -jnp.inf)
        odds = jnp.exp(joint - jax.lax.stop_gradient(joint.max())).sum(axis=1)
        weights = jax.nn.softmax(log_weights)
        effective = 1 / (weights @ weights)

        gains, variables, logs = (each[chosen.argmax()] for each in every)
        gains, log_weights = gains * chosen.any(), log_weights + logs * chosen.any()
        mean = mean + gains.T @ variables
        covariance = covariance - (gains.T @ gains)[:-1, :-1]
        if offset is not None:
            marks = (offset + jnp.arange(draws)) / draws
            picks = jnp.searchsorted(jnp.cumsum(jax.nn.softmax(log_weights)), marks)
            mean, log_weights = mean[:, jnp.minimum(picks, draws - 1)], jnp.zeros_like(log_weights)
        mean = jnp.append(dynamics.persistence, 1)[:, None] * mean
        return (_move(dynamics, covariance), mean, log_weights), (odds / odds.sum(), effective)

    offsets = None if resample is None else jax.random.uniform(resample, (len(means),), means.dtype)
    start = _start(len(dynamics.initial) + 1, uniforms)
    (covariance, mean, log_weights), (probabilities, effective) = jax.lax.scan(
        occasion,
        (dynamics.initial, start, jnp.zeros(draws, means.dtype)),
        (loadings, means, present, available, chosen, uniforms, offsets),
    )
    weights = jax.nn.softmax(log_weights)
    centre = mean[:-1] @ weights
    variance = jnp.diagonal(covariance) + (mean[:-1] - centre[:, None]) ** 2 @ weights
    return Transitions(probabilities, effective, centre, variance)


def _observe(
    covariance: Float[Array, "state state"],
    loadings: Float[Array, "rivals state"],
    present: Bool[Array, " rivals"],
) -> tuple[Array, tuple[Float[Array, "rivals state"], Float[Array, " rivals"]]]:
    """Condition the covariance on one occasion's gaps; also return their gains and sds."""

    def gap(covariance: Array, own: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        row, absent = own
        along = covariance @ row
        sd = jnp.sqrt(row @ along + absent)
        gain = along / sd
        return covariance - gain[:, None] * gain, (gain, sd)

    absent = 1 - present.astype(loadings.dtype)
    return jax.lax.scan(gap, covariance, (loadings * present[:, None], absent))


def _move(
    dynamics: Dynamics, covariance: Float[Array, "state state"]
) -> Float[Array, "state state"]:
    return dynamics.persistence[:, None] * covariance * dynamics.persistence + dynamics.innovation


def _chain(
    dynamics: Dynamics, loadings: Array, means: Array, present: Array, gains: Array, sds: Array
) -> Chain:
    rows = jnp.concatenate([loadings, means[..., None]], axis=-1) * present[..., None]
    gains = jnp.concatenate([gains, jnp.zeros_like(gains[..., :1])], axis=-1)
    return Chain(rows, gains, sds, present, jnp.append(dynamics.persistence, 1))


def _forms(chain: Chain, tilt: Tilt | None) -> tuple[Array, Array]:
    """The bounds and centres for `draw_in_turn`, as linear forms in the occasion's first mean."""
    bounds = -chain.rows / chain.sds[..., None]
    if tilt is None:
        forms = bounds[..., None, :]
    else:
        forms = jnp.stack(
            [(bounds - tilt.centres) / tilt.spreads[..., None], tilt.centres], axis=-2
        )
    return forms, jnp.einsum("...jfs,...ks->...jfk", forms, chain.gains)


def _start(size: int, uniforms: Array) -> Float[Array, "state draws"]:
    return jnp.zeros((size, uniforms.shape[-1]), uniforms.dtype).at[-1].set(1)
