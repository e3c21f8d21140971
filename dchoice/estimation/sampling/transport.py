"""A Hamiltonian move of one normal population, which each household follows as far as it should.

Given the population's precision P, a household with information H is about normal, with precision
P + H, around some centre. When the population moves, the household keeps its place in that law:

    d (tastes - centre) = -(P + H)^-1 dP (tastes - centre) / 2

So one whose choices say nothing is carried along, and one whose choices say much stays. Neither
holds the population back, as the first does in a centred move and the second in a non-centred one.
The normal law only guides the move: a Metropolis step on the exact likelihood accepts it.
"""

import functools
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from dchoice.estimation.sampling.hierarchy import Hierarchy, Households, HouseholdTastes
from dchoice.estimation.sampling.interweaving import Current, Position, Vector, surrogate_gradient
from dchoice.estimation.sampling.metric import ByHousehold, inverse_root, solved
from dchoice.kernels.linalg import cholesky_and_inverse

# The means, and then the entries of the precision's triangular root, with logs on its diagonal.
Point = Float[Array, " parameters"]
Square = Float[Array, "columns columns"]
_LEAPFROG_STEPS, _ACCEPTANCE, _LONGEST_STEP = 3, 0.75, 0.7


class Guide(NamedTuple):
    """What warm-up learns: a quadratic for each household's log-likelihood, and a metric."""

    # Each household's mean tastes, its mean gradient, and its curvature.
    tastes: HouseholdTastes
    gradient: HouseholdTastes
    information: ByHousehold
    # The mean outer product of the households' scores, and the inverse of its Cholesky factor.
    mass: Float[Array, "parameters parameters"]
    whiten: Float[Array, "parameters parameters"]
    log_step: Float[Array, ""]

    @classmethod
    def first(cls, hierarchy: Hierarchy, tastes: HouseholdTastes) -> Self:
        """Before anything is learned."""
        count = len(tastes) + len(_entries(hierarchy)[0])
        shapes = tastes.shape, (len(tastes), *tastes.shape), (count, count), (count, count)
        blanks: Any = (np.zeros(shape, tastes.dtype) for shape in shapes)
        return cls(tastes, *blanks, np.array(-1, tastes.dtype))  # type: ignore[call-arg]

    def followed(self, at: Position, turn: Int[Array, ""], adapting: Bool[Array, ""]) -> Self:
        """With one more draw in the households' means, in which late draws count most."""
        rate = adapting * jnp.minimum(4 / (1 + turn), 1).astype(self.tastes.dtype)
        return self._replace(
            tastes=self.tastes + rate * (at.tastes - self.tastes),
            gradient=self.gradient + rate * (at.gradient - self.gradient),
        )

    def learned(
        self, information: ByHousehold, rate: Array, hierarchy: Hierarchy, current: Current
    ) -> Self:
        """With this information, and one more draw in the mass."""
        population, (root,), at = current
        guide = self._replace(information=information.astype(root.dtype))
        mean, moved = population.means[0], hierarchy.moved(population.shifts)
        whiten = inverse_root((root @ root.T)[..., None] + guide.information)
        given = at.tastes - moved, at.gradient, guide.centres(moved, mean, root, whiten), whiten
        of_each = jax.vmap(functools.partial(_score, hierarchy, mean, root), -2, 1)
        scores = of_each(*(array[..., None] for array in given))
        rows, columns = _entries(hierarchy)
        bends = hierarchy.scale[rows] * jnp.where(rows == columns, 2 * root[rows, columns] ** 2, 1)
        bends = jnp.append(hierarchy.mean_precision * (root**2).sum(axis=1), bends)
        mass = self.mass + rate * (scores @ scores.T + jnp.diag(bends) - self.mass)
        return guide._replace(mass=mass, whiten=cholesky_and_inverse(mass)[1])

    def centres(
        self, moved: HouseholdTastes, mean: Vector, root: Square, whiten: ByHousehold
    ) -> HouseholdTastes:
        """Those of the households' normal laws, less what their traits have `moved` them."""
        usual = self.tastes - moved
        return usual + solved(whiten, self.gradient - root @ root.T @ (usual - mean[:, None]))


def transport(
    key: PRNGKeyArray,
    households: Households,
    hierarchy: Hierarchy,
    guide: Guide,
    rate: Float[Array, ""],
    current: Current,
) -> tuple[Current, Guide]:
    """One Metropolis step, and the guide with its step size adapted at this rate."""
    population, roots, start = current
    moved, surrogate = hierarchy.moved(population.shifts), households.rough()
    uniforms = jax.random.uniform(key, (len(guide.mass) + 2,), moved.dtype, 2**-24)
    first = 2**0.5 * jax.lax.erf_inv(2 * uniforms[2:] - 1)
    step = jnp.exp(guide.log_step) * (0.6 + 0.8 * uniforms[0])

    def log_prior(point: Point) -> Array:
        mean, root = _unpacked(hierarchy, point)
        squares = hierarchy.scale @ (root**2).sum(axis=1)
        squares += hierarchy.mean_precision * (((mean - hierarchy.mean) @ root) ** 2).sum()
        return (hierarchy.freedom() + 1) @ jnp.log(jnp.diagonal(root)) - squares / 2

    def log_densities(point: Point, unshifted: HouseholdTastes) -> Float[Array, " people"]:
        mean, root = _unpacked(hierarchy, point)
        squares = ((root.T @ (unshifted - mean[:, None])) ** 2).sum(axis=0)
        return jnp.log(jnp.diagonal(root)).sum() - squares / 2

    # Turn zero goes nowhere, and only finds the first force.
    def leap(turn: Array, state: tuple) -> tuple:
        point, momentum, old, tastes, known, centres, log_volume = state
        point += (turn > 0) * step * momentum @ guide.whiten
        mean, root = _unpacked(hierarchy, point)
        new = root @ root.T
        # By the midpoint rule, so that the opposite step comes back exactly.
        blends = jnp.stack([(3 * old + new) / 4, (old + 3 * new) / 4, new], axis=-1)
        three = inverse_root(blends[..., None] + guide.information[:, :, None])
        before, after, whiten = jnp.moveaxis(three, 2, 0)
        onward = guide.centres(moved, mean, root, whiten)
        tastes += solved(after, (old - new) @ (tastes - centres) / 2)
        tastes += (turn > 0) * (onward - centres)
        ratios = math.prod(after[k, k] / before[k, k] for k in range(len(root)))
        log_volume += 2 * jnp.log(ratios).sum()
        gradient = jax.lax.cond(
            turn > 0, lambda: surrogate_gradient(surrogate, tastes + moved), lambda: known
        )
        force = _score(hierarchy, mean, root, tastes, gradient, onward, whiten)
        force += jax.grad(log_prior)(point)
        momentum += jnp.where(turn % _LEAPFROG_STEPS, step, step / 2) * guide.whiten @ force
        return point, momentum, new, tastes, gradient, onward, log_volume

    origin, unshifted = _packed(hierarchy, population.means[0], roots[0]), start.tastes - moved
    state = origin, first, roots[0] @ roots[0].T, unshifted, start.gradient, unshifted, 0 * step
    point, last, precision, tastes, gradient, _, gain = jax.lax.fori_loop(
        0, _LEAPFROG_STEPS + 1, leap, state
    )
    end = Position(tastes + moved, *households(tastes + moved), gradient)
    gains = log_densities(point, tastes) - log_densities(origin, unshifted)
    gain += (gains + end.loglik - start.loglik).sum() + log_prior(point) - log_prior(origin)
    gain += (first @ first - last @ last) / 2
    chance = jnp.where(jnp.isnan(gain), 0, jnp.exp(jnp.minimum(gain, 0)))
    mean, root = _unpacked(hierarchy, point)
    factors = cholesky_and_inverse(precision)[1].T
    proposed = population._replace(means=mean[None], factors=factors[None]), root[None], end
    current = jax.tree.map(lambda *two: jnp.where(uniforms[1] < chance, *two), proposed, current)
    log_step = guide.log_step + 2 * rate * (chance - _ACCEPTANCE)
    return current, guide._replace(log_step=jnp.minimum(log_step, math.log(_LONGEST_STEP)))


def _score(
    hierarchy: Hierarchy,
    mean: Vector,
    root: Square,
    unshifted: HouseholdTastes,
    gradient: HouseholdTastes,
    centres: HouseholdTastes,
    whiten: ByHousehold,
) -> Point:
    """The slope of the households' joint log density and log volume, as they follow the move."""
    precision, gaps = root @ root.T, unshifted - mean[:, None]
    newton = solved(whiten, gradient - precision @ gaps)
    arms = (unshifted + centres) / 2 - mean[:, None]
    cross = newton @ arms.T
    squares = gaps @ gaps.T + cross + cross.T + (whiten @ whiten.mT).sum(axis=0)
    slopes = -squares @ root
    of_logs = slopes * root + gaps.shape[1]
    slopes = jnp.where(np.eye(len(root), dtype=bool), of_logs, slopes)
    return jnp.append(precision @ (gaps + newton).sum(axis=1), slopes[_entries(hierarchy)])


def _entries(hierarchy: Hierarchy) -> tuple[Any, ...]:
    """The rows and columns of a root's free entries."""
    size = len(hierarchy.mean)
    return np.nonzero(hierarchy.kept(np.tri(size)))  # type: ignore[arg-type]


def _packed(hierarchy: Hierarchy, mean: Vector, root: Square) -> Point:
    logs = jnp.where(np.eye(len(mean), dtype=bool), jnp.log(jnp.diagonal(root)), root)
    return jnp.append(mean, logs[_entries(hierarchy)])


def _unpacked(hierarchy: Hierarchy, point: Point) -> tuple[Vector, Square]:
    size = len(hierarchy.mean)
    places, identity = np.full((size, size), -1, np.int32), np.eye(size, dtype=point.dtype)
    places[_entries(hierarchy)] = np.arange(size, len(point))
    logs = jax.nn.one_hot(places, len(point), dtype=point.dtype) @ point
    return point[:size], jnp.where(identity > 0, jnp.exp(logs * identity), logs)
