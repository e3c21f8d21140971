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

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dchoice.kernels.ghk import draw_in_turn
from dchoice.kernels.importance import Ancestry, systematic_parents
from dchoice.kernels.linalg import cholesky_and_inverse

Rows = Float[Array, "occasions rivals state"]


class Dynamics(NamedTuple):
    """The law of the state. How it moves may differ after each occasion."""

    initial: Float[Array, "state state"]
    persistence: Float[Array, "*occasions state"]
    innovation: Float[Array, "*occasions state state"]

    def by_occasion(self, count: int) -> tuple[Array, Array]:
        """The persistence and the innovation after each of so many."""
        size = len(self.initial)
        persistence = jnp.broadcast_to(self.persistence, (count, size))
        return persistence, jnp.broadcast_to(self.innovation, (count, size, size))


class Chain(NamedTuple):
    """The filtered form: innovation k adds gains[k] to the mean; gap k is then rows[k] @ mean."""

    rows: Rows
    gains: Rows
    # The standard deviation of each gap given the earlier ones; 1 where it is absent.
    sds: Float[Array, "occasions rivals"]
    present: Bool[Array, "occasions rivals"]
    persistence: Float[Array, "occasions state"]

    @classmethod
    def of(
        cls,
        loadings: Rows,
        means: Float[Array, "occasions rivals"],
        gains: Rows,
        sds: Float[Array, "occasions rivals"],
        present: Bool[Array, "occasions rivals"],
        persistence: Float[Array, "occasions state"],
    ) -> "Chain":
        """The chain of a filter's results, with the entry of the state that is always 1."""
        rows = jnp.concatenate([loadings, means[..., None]], axis=-1) * present[..., None]
        gains = jnp.concatenate([gains, jnp.zeros_like(gains[..., :1])], axis=-1)
        kept = jnp.pad(persistence, ((0, 0), (0, 1)), constant_values=1)
        return cls(rows, gains, sds, present, kept)


class Tilt(NamedTuple):
    """Draw innovation k around centres[k] @ mean, with sd spreads[k], before truncating it."""

    centres: Rows
    spreads: Float[Array, "occasions rivals"]


class Steps(NamedTuple):
    """What each occasion does to a draw's mean of the state; see `draw_in_turn`."""

    forms: Float[Array, "occasions rivals forms state"]
    effects: Float[Array, "occasions rivals forms rivals"]
    gains: Rows
    persistence: Float[Array, "occasions state"]
    spreads: Float[Array, "occasions rivals"] | None
    log_spread: Float[Array, " occasions"]


class Perturbations(NamedTuple):
    """Zeros to add to what an occasion computes. A gradient in them is the adjoint of each."""

    values: Float[Array, "occasions rivals forms draws"]
    mean: Float[Array, "occasions state draws"]
    log_weights: Float[Array, "occasions draws"]


class Paths(NamedTuple):
    """Each draw's mean of the state on entering each occasion, and its innovations there."""

    means: Float[Array, "occasions state draws"]
    variables: Float[Array, "occasions rivals draws"]
    # Up to and with each occasion, counted afresh after each end.
    log_weights: Float[Array, "occasions draws"]


class Recursions(NamedTuple):
    """The functions of these names here, in `tilting` and in `ghk`, or their equals."""

    filter_chain: Callable
    look_ahead: Callable
    fit_approximations: Callable
    draw_paths: Callable
    substitute: Callable


def filter_chain(
    dynamics: Dynamics,
    loadings: Rows,
    means: Float[Array, "occasions rivals"],
    present: Bool[Array, "occasions rivals"],
) -> Chain:
    """Run the part of the filter that does not depend on the draws."""

    def gap(covariance: Array, own: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        row, absent = own
        along = covariance @ row
        sd = jnp.sqrt(row @ along + absent)
        gain = along / sd
        return covariance - gain[:, None] * gain, (gain, sd)

    def occasion(covariance: Array, own: tuple) -> tuple[Array, tuple[Array, Array]]:
        covariance, filtered = jax.lax.scan(gap, covariance, own[2:])
        return _move(own[0], own[1], covariance), filtered

    persistence, innovation = dynamics.by_occasion(len(means))
    absent = 1 - present.astype(means.dtype)
    inputs = persistence, innovation, loadings * present[..., None], absent
    gains, sds = jax.lax.scan(occasion, dynamics.initial, inputs)[1]
    return Chain.of(loadings, means, gains, sds, present, persistence)


def draw_paths(
    steps: Steps,
    present: Bool[Array, "occasions rivals"],
    ends: Bool[Array, " occasions"],
    uniforms: Float[Array, "occasions rivals draws"],
    perturbations: Perturbations | None,
) -> Paths:
    """Simulate the occasions in turn. After each of the `ends`, another person's begin."""

    def occasion(carry: tuple[Array, Array], own: tuple) -> tuple[tuple, Paths]:
        (mean, total), (step, present, end, uniforms, nudge) = carry, own
        values = (step.forms.reshape(-1, len(mean)) @ mean).reshape(*step.forms.shape[:2], -1)
        values = values if nudge is None else values + nudge.values
        draws, log_weights = draw_in_turn(values, step.effects, uniforms, step.spreads)
        mean = step.persistence[:, None] * (mean + step.gains.T @ draws)
        total += present.astype(mean.dtype) @ log_weights + step.log_spread
        if nudge is not None:
            mean, total = mean + nudge.mean, total + nudge.log_weights
        return (mean, total * ~end), Paths(carry[0], draws, total)

    blank = jnp.zeros((steps.persistence.shape[1], uniforms.shape[-1]), uniforms.dtype)
    inputs = steps, present, ends, uniforms, perturbations
    return jax.lax.scan(occasion, (blank.at[-1].set(1), blank[0]), inputs)[1]


class Transitions(NamedTuple):
    """Each occasion's choice probabilities given the history, and the draws that they rest on."""

    probabilities: Float[Array, "occasions alternatives"]
    # The relative variance of the mean weight after each occasion.
    noise: Float[Array, " occasions"]
    ancestry: Ancestry
    # On entering each occasion and after the last: the state's covariance, and each draw's mean
    # of it and log weight.
    covariances: Float[Array, "occasions+1 state state"]
    means: Float[Array, "occasions+1 state draws"]
    log_weights: Float[Array, "occasions+1 draws"]


def transition_probabilities(
    dynamics: Dynamics,
    loadings: Float[Array, "occasions alternatives state"],
    means: Float[Array, "occasions alternatives"],
    available: Bool[Array, "occasions alternatives"],
    chosen: Bool[Array, "occasions alternatives"],
    uniforms: Float[Array, "occasions rivals draws"],
    ancestry: Ancestry | None = None,
    mapped: Callable = jax.vmap,
) -> Transitions:
    """P(j on occasion t | earlier choices) as ratios of GHK simulators (Keane 1997, section 2.2).

    Utilities are `means + loadings @ state`. A row of `chosen` is one-hot, or empty for a choice
    that is not conditioned on.

    The draws are resampled after each occasion. Without that, a long history's weight falls on a
    few of them and the ratios are biased toward too little learning about the person. Resampling
    jumps as the parameters move, so an earlier call's `ancestry` can be passed to keep its choices
    (where its parents are not negative); the weights then correct for it, smoothly.
    """
    draws = uniforms.shape[-1]
    dtype = means.dtype

    def occasion(carry: tuple, own: tuple) -> tuple[tuple, tuple]:
        covariance, mean, log_weights = carry
        loadings, means, available, chosen, uniforms, old, moves = own
        levels = means[:, None] + loadings @ mean
        cross = loadings @ covariance
        among = cross @ loadings.T

        every = if_chosen(levels, among, available, uniforms, mapped)
        joint = jnp.where(available[:, None], every[2] + log_weights, -jnp.inf)
        odds = jnp.exp(joint - jax.lax.stop_gradient(joint.max())).sum(axis=1)

        whiten, variables, logs = (each[chosen.argmax()] for each in every)
        gains = whiten @ cross * chosen.any()
        mean = mean + gains.T @ variables
        covariance = covariance - gains.T @ gains
        log_weights = jax.nn.log_softmax(log_weights + logs * chosen.any())
        weights = jax.lax.stop_gradient(jnp.exp(log_weights))
        # The low bits of one uniform place the comb.
        parents = systematic_parents(weights, uniforms[0, 0] * 4096 % 1)
        kept = Ancestry(parents, jax.lax.stop_gradient(log_weights)[parents])
        if old is not None:
            kept = jax.tree.map(lambda new, was: jnp.where(old.parents < 0, new, was), kept, old)
        mean = moves[0][:, None] * mean[:, kept.parents]
        log_weights = log_weights[kept.parents] - kept.log_weights
        after = _move(moves[0], moves[1], covariance), mean, log_weights
        return after, ((odds / odds.sum(), weights @ weights - 1 / draws, kept), carry)

    blank = jnp.zeros((len(dynamics.initial), draws), dtype)
    last, (results, before) = jax.lax.scan(
        occasion,
        (dynamics.initial, blank, blank[0]),
        (loadings, means, available, chosen, uniforms, ancestry, dynamics.by_occasion(len(means))),
    )
    states = (jnp.concatenate([own, end[None]]) for own, end in zip(before, last, strict=True))
    return Transitions(*results, *states)


def choice_probabilities(
    means: Float[Array, "alternatives draws"],
    covariance: Float[Array, "alternatives alternatives"],
    available: Bool[Array, " alternatives"],
    uniforms: Float[Array, "rivals draws"],
    mapped: Callable = jax.vmap,
) -> Float[Array, "alternatives draws"]:
    """For each draw, the GHK simulator of each alternative's having the highest normal utility."""
    logs = if_chosen(means, covariance, available, uniforms, mapped)[2]
    return jnp.exp(logs) * available[:, None]


def if_chosen(
    levels: Float[Array, "alternatives draws"],
    covariance: Float[Array, "alternatives alternatives"],
    available: Bool[Array, " alternatives"],
    uniforms: Float[Array, "rivals draws"],
    mapped: Callable = jax.vmap,
) -> tuple[Array, Array, Array]:
    """For each choice: what whitens its gaps, their truncated draws, and the log probability.

    `mapped` is what takes a function over the choices.
    """
    count, dtype = len(levels), levels.dtype
    rivals = np.array([np.delete(np.arange(count), j) for j in range(count)])
    contrasts = np.eye(count, dtype=dtype)[rivals] - np.eye(count, dtype=dtype)[:, None]

    def one(contrast: Array, present: Array) -> tuple[Array, Array, Array]:
        contrast = contrast * present[:, None]
        lower, inverse = cholesky_and_inverse(
            contrast @ covariance @ contrast.T + jnp.diag(1 - present)
        )
        scale = -1 / jnp.diagonal(lower)[:, None]
        bounds = jnp.broadcast_to((scale * contrast) @ levels, uniforms.shape)
        effects = scale * lower
        variables, logs = draw_in_turn(bounds[:, None], effects[:, None], uniforms)
        return inverse @ contrast, variables, present @ logs

    return mapped(one)(jnp.asarray(contrasts), available[rivals].astype(dtype))


def _move(persistence: Array, innovation: Array, covariance: Array) -> Float[Array, "state state"]:
    return persistence[:, None] * covariance * persistence + innovation


def steps_of(chain: Chain, tilt: Tilt | None) -> Steps:
    """The bounds and centres for `draw_in_turn`, as linear forms in the occasion's first mean."""
    bounds = -chain.rows / chain.sds[..., None]
    forms, spreads, log_spread = bounds[..., None, :], None, jnp.zeros_like(chain.sds[:, 0])
    if tilt is not None:
        spreads, log_spread = tilt.spreads, jnp.log(tilt.spreads).sum(axis=1)
        forms = jnp.stack([(bounds - tilt.centres) / spreads[..., None], tilt.centres], axis=-2)
    effects = jnp.einsum("...jfs,...ks->...jfk", forms, chain.gains)
    return Steps(forms, effects, chain.gains, chain.persistence, spreads, log_spread)
