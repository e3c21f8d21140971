"""A particle filter for terms with normal variables on each occasion, such as lasting shocks.

Paths that are drawn once and weighed by a whole past leave one of them with all the weight, so here
they are resampled as the choices come in. The weights' total stays an unbiased simulator of the
past's probability, and they carry its derivatives (Ścibior and Wood 2021).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from dchoice.choice.composition import Composition
from dchoice.choice.offers import ByTerm
from dchoice.choice.part import ChoiceSets, Theta
from dchoice.choice.rules.base import Offer, Points
from dchoice.choice.terms.bound import Normals
from dchoice.kernels.importance import Ancestry, systematic_parents


class Particles(NamedTuple):
    """On entering each occasion. The tastes' `z` and `log_weights` have a row after the last."""

    z: Points
    states: ByTerm
    log_weights: Float[Array, "occasions+1 points"]
    ancestry: Ancestry


def filtered(
    model: Composition,
    theta: Theta,
    sets: ChoiceSets,
    z: Points,
    normals: Normals,
    log_weights: Float[Array, " #points"],
    ancestry: Ancestry | None = None,
) -> Particles:
    """Follow a person's answers, from tastes at `z` with these importance weights.

    Resampling jumps as theta or the columns move, unless it repeats an earlier call's `ancestry`.
    """
    count, weights = normals.shape[-1], model.weights(theta, sets, z)
    seen = model.occasions(theta, sets, weights, normals)
    starts = model.starts(theta, weights, seen)
    starts = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (*leaf.shape[:-1], count)), starts)
    log_weights = jnp.broadcast_to(log_weights, count)
    # Tastes that were placed for later choices weigh little at first. So that they survive until
    # then, resampling overlooks their first weights, in proportion to the answers still to come.
    answered = sets.chosen.any(axis=1).astype(theta.dtype)
    to_come = 1 - answered.cumsum() / jnp.maximum(answered.sum(), 1)

    def step(carry: tuple, occasion: tuple) -> tuple[tuple, tuple]:
        z, states, first, log_weights = carry
        now, seen, offset, to_come, kept = occasion
        offer = _offer(model, theta, sets, z, now.x, states, seen)
        one = jax.tree.map(lambda leaf: leaf[None], now)
        weighed = log_weights + model.evidence(theta, offer, one)[0]
        weights = model.weights(theta, sets, z)
        moved = tuple(
            part.advance(theta, weights, state, x, now.bought[:, None])
            for part, state, x in zip(model.terms, states, seen, strict=True)
        )
        if kept is None:
            kept = _resampled(jax.lax.stop_gradient(weighed - to_come * first), offset)
        *after, weighed = jax.tree.map(lambda a: a[..., kept.parents], (z, moved, first, weighed))
        return (*after, weighed - kept.log_weights), (z, states, log_weights, kept)

    # The low digits of one normal place each occasion's comb.
    rows = sets._replace(traits=None, inputs=None), seen, normals[:, 0, 0] * 4096 % 1, to_come
    start = z, starts, log_weights, log_weights
    last, (every, states, before, kept) = jax.lax.scan(step, start, (*rows, ancestry))
    every, before = jnp.concatenate([every, last[0][None]]), jnp.vstack([before, last[3]])
    return Particles(every, states, before, kept)


def on_offers(
    function: Callable[..., PyTree],
    model: Composition,
    theta: Theta,
    sets: ChoiceSets,
    z: Points,
    states: ByTerm,
    seen: ByTerm,
    *rows: PyTree,
) -> PyTree:
    """`function(offer, *rows)`, where each occasion has tastes of its own."""

    def of_occasion(now: tuple, rows: tuple) -> PyTree:
        result = function(_offer(model, theta, sets, *now), *jax.tree.map(lambda k: k[None], rows))
        return jax.tree.map(lambda leaf: leaf[0], result)

    return jax.vmap(of_occasion)((z, sets.x, states, seen), rows)


def _offer(
    model: Composition,
    theta: Theta,
    sets: ChoiceSets,
    z: Points,
    x: Float[Array, "alternatives columns"],
    states: ByTerm,
    seen: ByTerm,
) -> Offer:
    """That of one occasion."""
    states, seen = jax.tree.map(lambda leaf: leaf[None], (states, seen))
    return model.offer(theta, x[None], model.weights(theta, sets, z), states, seen)


def _resampled(log_odds: Float[Array, " points"], offset: Float[Array, ""]) -> Ancestry:
    """Each resampling loses some tastes for good, so it waits until half the points are wasted."""
    count, logs = len(log_odds), jax.nn.log_softmax(log_odds)
    parents, is_due = systematic_parents(jnp.exp(logs), offset), jnp.exp(2 * logs).sum() > 2 / count
    copies = logs[parents] + float(np.log(count))
    return Ancestry(jnp.where(is_due, parents, np.arange(count, dtype=np.int32)), is_due * copies)
