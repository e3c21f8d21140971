"""A mixed logit's simulated log-likelihood, with closed-form derivatives in what places its draws.

A matrix `moves` takes a person's fixed points q = (z, 1) to u = moves @ q. The first entries of u
are the tastes' normal indexes. Any others are the points after an importance sampler has moved
them, whose prior density then enters. With a(u) the log of a point's contribution and p its share
of the total, the gradient in `moves` is sum p a' q' and the Hessian is
sum p (a'' + a' a') x q q' less the gradient's square: products over the draws, which are fast.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dchoice.kernels.linalg import half_square, halved
from dchoice.kernels.logit import ABSENT, Factored, expansion, log_prob_and_rivals, log_sum

ByColumn = Float[Array, "columns draws"]
Square = Float[Array, "columns columns draws"]
# A person with more than twice so many occasions has them taken in blocks of this size.
BLOCK = 8


def lognormal(index: Array) -> Array:
    """exp(index). A cap keeps an absurd draw finite; its probability is zero either way."""
    xp = index.__array_namespace__()
    return xp.exp(xp.minimum(index, 0.25 * math.log(xp.finfo(index.dtype).max)))


class Shapes(NamedTuple):
    """How indexes become utility weights. NumPy arrays work too, but for a Hessian.

    Attributes:
        signs: A lognormal taste's sign; otherwise 0.
        money: 1 for the column whose units the others have, if any has.
    """

    signs: Float[Array, " columns"]
    money: Float[Array, " columns"] | None

    def tastes(self, indexes: ByColumn) -> ByColumn:
        """Each index through its distribution."""
        signs = self.signs[:, None]
        return indexes.__array_namespace__().where(signs == 0, indexes, signs * lognormal(indexes))

    def weights(self, tastes: ByColumn) -> ByColumn:
        """The tastes in utils."""
        if self.money is None:
            return tastes
        own = self.money[:, None]
        return tastes * (own - (1 - own) * (self.money @ tastes))

    def pulled_back(
        self, tastes: ByColumn, slopes: ByColumn, bends: Square | None
    ) -> tuple[ByColumn, Square | None]:
        """A gradient and a Hessian in the weights, as those in the indexes."""
        if self.money is not None:
            own = self.money[:, None]
            scales, across = own - (1 - own) * (self.money @ tastes), (own - 1) * tastes
            if bends is not None:
                along = halved(jnp.add, bends * across[:, None])
                edge = scales * along + own * halved(jnp.add, across * along) / 2
                edge = own[:, None] * (edge + (own - 1) * slopes)
                bends = scales[:, None] * bends * scales + edge + edge.swapaxes(0, 1)
            slopes = scales * slopes + own * sum(across * slopes)
        is_curved = self.signs[:, None] != 0
        scales = tastes.__array_namespace__().where(is_curved, tastes, 1)
        slopes = scales * slopes
        if bends is not None:
            diagonal = np.eye(len(tastes), dtype=bool)[..., None] & is_curved
            bends = scales[:, None] * bends * scales + jnp.where(diagonal, slopes, 0)
        return slopes, bends


def expanded(
    moves: Float[Array, "rows latent+1"],
    shapes: Shapes,
    x: Float[Array, "rivals occasions columns"],
    offsets: Float[Array, "rivals occasions"],
    z: Float[Array, "latent draws"],
    log_weights: Float[Array, " draws"] | None,
    second: bool,
) -> tuple[Float[Array, ""], Float[Array, "rows latent+1"], Float[Array, "..."] | None]:
    """The log-likelihood, its gradient in `moves`, and if `second`, the Hessian's first term.

    That has a row for each pair of rows of `moves`, and a column for each pair of columns; see
    `pair_places`. Without `log_weights` the points weigh the same.
    """
    width, points = x.shape[-1], jnp.vstack([z, jnp.ones_like(z[:1])]).astype(moves.dtype)
    indexes, moved = jnp.split(moves @ points, [width])
    if log_weights is None:
        log_weights = jnp.full(1, -math.log(z.shape[1]), moves.dtype)
    if len(moved):
        log_weights = log_weights + half_square(points[:-1]) - half_square(moved)
    tastes = shapes.tastes(indexes)
    logs, slopes, bends = _over_occasions(x, offsets, shapes.weights(tastes), second)
    slopes, bends = shapes.pulled_back(tastes, slopes, bends)
    logs = jax.lax.optimization_barrier(logs + log_weights)
    value = log_sum(logs)
    shares, slopes = jax.lax.optimization_barrier(
        (jnp.exp(logs - value), jnp.vstack([slopes, -moved]))
    )
    gradient = slopes @ (shares * points).T
    if bends is None:
        return value, gradient, None
    row, column = np.triu_indices(len(points))
    products = (shares * points[row] * points[column]).T
    row, column = np.triu_indices(len(moves))
    prior = ((row == column) & (row >= width)).astype(moves.dtype)[:, None]
    bends = jnp.pad(bends, ((0, len(moved)), (0, len(moved)), (0, 0)))[row, column]
    return value, gradient, (bends - prior + slopes[row] * slopes[column]) @ products


def _over_occasions(
    x: Array, offsets: Array, weights: ByColumn, second: bool
) -> tuple[Float[Array, " draws"], ByColumn, Square | None]:
    """Each draw's log probability and its derivatives in the weights, without the padding."""

    def of(x: Array, offsets: Array) -> tuple:
        logs, rivals = log_prob_and_rivals(Factored(offsets, x, weights).multiplied())
        if second:
            logs, slopes, information = jax.lax.optimization_barrier((logs, *expansion(rivals, x)))
            return logs, slopes, -information
        return logs, -x.reshape(offsets.size, -1).T @ rivals.reshape(offsets.size, -1), None

    def add(block: Array, totals: tuple) -> tuple:
        own = (jax.lax.dynamic_slice_in_dim(each, block * BLOCK, BLOCK, 1) for each in (x, offsets))
        return jax.tree.map(jnp.add, totals, of(*own))

    occasions = x.shape[1]
    if occasions <= 2 * BLOCK:
        return of(x, offsets)
    assert occasions % BLOCK == 0
    blocks = ((offsets > ABSENT).any(axis=0) * (np.arange(occasions) // BLOCK + 1)).max()
    bends = jnp.zeros((len(weights), *weights.shape), weights.dtype) if second else None
    totals = jnp.zeros_like(weights[0]), jnp.zeros_like(weights), bends
    return jax.lax.fori_loop(0, blocks, add, totals)
