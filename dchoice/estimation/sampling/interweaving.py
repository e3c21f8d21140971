"""A non-centred move of the population and its households together (Yu and Meng 2011).

Where each household's choices say little, the population and the households pin each other down,
and Gibbs creeps. This move changes one component's mean and covariance along such a direction v
and carries its households with it:

    tastes[h] += v * (d + a'(tastes[h] - its mean))

The log-likelihood is then a regression in (d, a), and a Newton step proposes them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dchoice.estimation.sampling.hierarchy import (
    Hierarchy,
    Households,
    HouseholdTastes,
    Matrices,
    PopulationDraw,
)
from dchoice.kernels.linalg import cholesky_and_inverse

Vector = Float[Array, " columns"]


class Position(NamedTuple):
    """The households' tastes, and what is known of their likelihood there."""

    tastes: HouseholdTastes
    loglik: Float[Array, " people"]
    hidden: Float[Array, "states people"]
    # That of the approximation, in float32.
    gradient: HouseholdTastes


# The population, its precisions' roots, and the households.
Current = tuple[PopulationDraw, Matrices, Position]


def surrogate_gradient(surrogate: Households, tastes: HouseholdTastes) -> HouseholdTastes:
    """The gradient of each household's approximation."""
    return jax.grad(lambda at: surrogate(at)[0].sum())(tastes.astype(np.float32))


def weak_direction(
    normal: Vector,
    information: Float[Array, "columns columns people"],
    root: Float[Array, "columns columns"],
) -> tuple[Vector, Float[Array, " people"]]:
    """A random direction, likelier the less the households know of it, and what each knows.

    Its length is one under the precision root @ root.T.
    """
    precision = root @ root.T
    inverse = cholesky_and_inverse(information.mean(axis=-1) + 1e-3 * precision)[1]
    direction = (inverse @ root @ normal) @ inverse
    direction /= jnp.linalg.norm(direction @ root)
    return direction, jnp.einsum("k,klh,l->h", direction, information, direction)


def interweave(
    randoms: tuple[Float[Array, " columns+1"], Float[Array, ""]],
    households: Households,
    hierarchy: Hierarchy,
    direction: tuple[Vector, Float[Array, " people"]],
    component: Int[Array, ""],
    members: Float[Array, "components people"],
    current: Current,
) -> Current:
    """One Metropolis step."""
    v, known = direction
    population, roots, position = current
    inside = members[component]
    mean, size = population.means[component], len(v)
    gaps = position.tastes - hierarchy.moved(population.shifts) - mean[:, None]
    regressors = jnp.vstack([jnp.ones_like(inside), gaps]) * inside
    weights = known + (hierarchy.df + 1) / (inside.sum() + 1)
    lower, inverse = cholesky_and_inverse((regressors * weights) @ regressors.T)

    def root_after(move: Array) -> Array:
        return roots[component] - jnp.outer(move[1:], v @ roots[component]) / (1 + move[1:] @ v)

    def log_prior(move: Array) -> Array:
        """The normal-inverse-Wishart density, with the Jacobian of the move."""
        root = root_after(move)
        pull = mean + v * move[0] - hierarchy.mean
        squares = hierarchy.scale @ (root**2).sum(axis=1)
        squares += hierarchy.mean_precision * ((pull @ root) ** 2).sum()
        return -(hierarchy.df + size + 1) * jnp.log1p(move[1:] @ v) - 0.5 * squares

    def drift(move: Array, gradient: HouseholdTastes) -> Array:
        return inverse @ (regressors @ (v @ gradient) + jax.grad(log_prior)(move))

    normal, uniform = randoms
    origin = jnp.zeros(size + 1, mean.dtype)
    move = (drift(origin, position.gradient) + normal) @ inverse
    tastes = position.tastes + jnp.outer(v, move @ regressors)
    proposed = Position(tastes, *households(tastes), surrogate_gradient(households.rough(), tastes))
    back = move @ lower + drift(move, proposed.gradient)
    gain = (proposed.loglik - position.loglik).sum() + log_prior(move) - log_prior(origin)
    accept = jnp.log(uniform) < gain + 0.5 * (normal @ normal - back @ back)
    factor = population.factors[component]
    moved = population._replace(
        means=population.means.at[component].add(v * move[0]),
        factors=population.factors.at[component].add(jnp.outer(v, move[1:] @ factor)),
    )
    new = moved, roots.at[component].set(root_after(move)), proposed
    return jax.tree.map(lambda yes, no: jnp.where(accept, yes, no), new, current)
