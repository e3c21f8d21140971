"""Importance sampling around a person's posterior mode.

A person's likelihood depends on an index v, which is `location` plus factor @ z in its leading,
random entries, with z standard normal.

A `Proposal` is a quadratic (Laplace) approximation of the log-likelihood in v, taken at the mode.
With it held fixed, the posterior of z is Gaussian and known in closed form for *any* location
and factor, so the draws follow the posterior smoothly as the parameters move. Draws that stayed
put would leave the Hessian as the small difference of two large simulated numbers when a panel
is long; these do not.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dchoice.kernels.linalg import cholesky_and_inverse, half_square, positive_projector

Index = Float[Array, " index"]
Factor = Float[Array, "random latent"]
# The search for a mode: its most steps, the move at which it ends, and what a bad step is cut to.
MODE_STEPS, MODE_TOLERANCE, RETREAT = 50, 1e-4, 0.4


class Proposal(NamedTuple):
    """The log-likelihood's gradient in the random entries is near slope - curvature @ v."""

    slope: Float[Array, " random"]
    curvature: Float[Array, "random index"]


class Ancestry(NamedTuple):
    """The draws that each resampling kept, and the log weights that it took from them."""

    parents: Int[Array, "*occasions draws"]
    log_weights: Float[Array, "*occasions draws"]


def systematic_parents(
    weights: Float[Array, " draws"], offset: Float[Array, ""]
) -> Int[Array, " draws"]:
    """The draws that an even comb meets, moved by a uniform `offset`. The weights sum to one."""
    draws = len(weights)
    # The weights of low-discrepancy points repeat along their own order, so a comb would meet
    # them in step, and err by an amount that more draws do not shrink.
    order = jnp.asarray(np.random.default_rng(0).permutation(draws), jnp.int32)
    marks = (offset + jnp.arange(draws)) / draws
    return order[jnp.minimum(jnp.searchsorted(weights[order].cumsum(), marks), draws - 1)]


def gaussian_posterior(
    proposal: Proposal, location: Index, factor: Factor
) -> tuple[Float[Array, " latent"], Float[Array, "latent latent"]]:
    """The mean of z under the proposal, and an upper-triangular root of its covariance."""
    identity = np.eye(factor.shape[1], dtype=factor.dtype)
    precision = identity + factor.T @ proposal.curvature[:, : len(factor)] @ factor
    root = cholesky_and_inverse(precision)[1].T
    pull = (proposal.slope - proposal.curvature @ location) @ factor
    return root @ (pull @ root), root


def recentre(
    proposal: Proposal,
    location: Index,
    factor: Factor,
    points: Float[Array, "latent draws"],
    log_weights: Float[Array, " draws"],
) -> tuple[Float[Array, "latent draws"], Float[Array, " draws"]]:
    """Move a rule for the standard normal onto the posterior, keeping it a rule for the prior."""
    mean, root = gaussian_posterior(proposal, location, factor)
    moved = mean[:, None] + root @ points
    ratio = half_square(points) - half_square(moved)
    return moved, log_weights + ratio + jnp.log(jnp.diagonal(root)).sum()


def mixture_rule(
    proposals: Proposal, points: Float[Array, "latent draws"]
) -> tuple[Float[Array, "latent draws"], Float[Array, " draws"]]:
    """A rule for the standard normal that stays accurate under each of several likelihoods.

    Equal blocks of standard normal `points` go to the posteriors of the `proposals`, which lie
    along a leading axis, and each point is weighted against the mixture of them all. The weights
    sum to one on average.
    """
    origin, identity = (
        jnp.zeros(len(points), points.dtype),
        jnp.eye(len(points), dtype=points.dtype),
    )
    means, roots = jax.vmap(lambda one: gaussian_posterior(one, origin, identity))(proposals)
    roots = 1.25 * roots
    blocks = points.reshape(len(points), len(means), -1)
    moved = means.T[..., None] + jnp.einsum("bkl,lbr->kbr", roots, blocks)
    moved = moved.reshape(points.shape)

    def log_density(mean: Array, root: Array) -> Array:
        whitened = cholesky_and_inverse(root @ root.T)[1] @ (moved - mean[:, None])
        return -0.5 * (whitened**2).sum(axis=0) - jnp.log(jnp.diagonal(root)).sum()

    mixture = jax.nn.logsumexp(jax.vmap(log_density)(means, roots), axis=0)
    return moved, -0.5 * (moved**2).sum(axis=0) - mixture - float(np.log(blocks.shape[-1]))


def proposal_at_mode(
    expand: Callable[[Index], tuple[Float[Array, ""], Array, Array]],
    location: Index,
    factor: Factor,
) -> tuple[Proposal, Index]:
    """Find the posterior mode by damped Newton steps; return the proposal and the index there.

    `expand(v)` gives the log-likelihood, its gradient in the random entries, and their rows of a
    positive semi-definite curvature. The mode need not be exact: any proposal gives a valid
    sampler.
    """

    def index_at(z: Array) -> Index:
        return location + jnp.pad(factor @ z, (0, len(location) - len(factor)))

    def step(state: tuple) -> tuple:
        count, best, best_value, proposal, trial = state
        index = index_at(trial)
        value, gradient, curvature = expand(index)
        value = value - 0.5 * trial @ trial
        fresh = Proposal(gradient + curvature @ index, curvature)
        newton = gaussian_posterior(fresh, location, factor)[0]
        better = (value >= best_value) & jnp.isfinite(newton.sum())
        return jax.tree.map(
            lambda accepted, refused: jnp.where(better, accepted, refused),
            (count + 1, trial, value, fresh, newton),
            (count + 1, best, best_value, proposal, best + RETREAT * (trial - best)),
        )

    def unsettled(state: tuple) -> Array:
        count, best, _, _, trial = state
        return (count == 0) | (
            (count < MODE_STEPS) & (jnp.abs(trial - best).max() > MODE_TOLERANCE)
        )

    zeros = functools.partial(jnp.zeros, dtype=factor.dtype)
    origin = zeros(factor.shape[1])
    flat = Proposal(zeros(len(factor)), zeros((len(factor), len(location))))
    start = (0, origin, zeros(()) - jnp.inf, flat, origin)
    _, mode, _, proposal, _ = jax.lax.while_loop(unsettled, step, start)
    return proposal, index_at(mode)


def expansion(
    log_likelihood: Callable[[Index], Float[Array, ""]], index: Index, count: int
) -> tuple[Float[Array, ""], Float[Array, " count"], Float[Array, "count index"]]:
    """`proposal_at_mode`'s `expand` for any likelihood, by the concave part of its Hessian."""
    (value, gradient), along = jax.linearize(jax.value_and_grad(log_likelihood), index)
    rows = -jax.vmap(along)(np.eye(count, len(index), dtype=index.dtype))[1]
    return value, gradient[:count], positive_projector(rows[:, :count]) @ rows


def ignoring(proposal: Proposal, mode: Index, entry: int, variance: Float[Array, ""]) -> Proposal:
    """The proposal with one random entry integrated out, so that its draws follow the prior."""
    gradient = proposal.slope - proposal.curvature @ mode
    column = proposal.curvature[:, entry]
    row = proposal.curvature[entry]
    curvature = proposal.curvature - jnp.outer(column, row) * variance / (1 + variance * row[entry])
    curvature = curvature.at[entry].set(0).at[:, entry].set(0)
    return Proposal(gradient.at[entry].set(0) + curvature @ mode, curvature)


def climb_to_mode(
    log_likelihood: Callable[[Index], Float[Array, ""]], start: Index
) -> Float[Array, " index"]:
    """Near the posterior mode of many standard normal variables, by Barzilai-Borwein steps."""
    expand = jax.value_and_grad(lambda z: log_likelihood(z) - z @ z / 2)

    def step(_: int, state: tuple) -> tuple:
        z, value, gradient, length = state
        trial = z + length * gradient
        reached, slope = expand(trial)
        bend = length * (gradient @ gradient) / ((gradient - slope) @ gradient)
        accepted = trial, reached, slope, jnp.where(bend > 0, jnp.minimum(bend, 1), 1)
        better = (reached >= value) & jnp.isfinite(slope.sum())
        return jax.tree.map(
            lambda yes, no: jnp.where(better, yes, no), accepted, (*state[:3], length / 4)
        )

    one = jnp.ones((), start.dtype)
    return jax.lax.fori_loop(0, 30, step, (start, -jnp.inf * one, 0 * start, one))[0]
