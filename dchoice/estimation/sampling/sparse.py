"""The moves of a sparse mixture, which has more components than its households need.

A small Dirichlet concentration leaves the spare ones empty (Malsiner-Walli, Frühwirth-Schnatter and
Grün 2016). Gibbs seldom fills an empty component, whose mean comes from a wide prior, so components
are also split and merged. That, and the draw of the concentration, integrate out their parameters.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from dchoice.estimation.sampling.hierarchy import (
    Hierarchy,
    Households,
    HouseholdTastes,
    PopulationDraw,
    updated,
)
from dchoice.estimation.sampling.interweaving import Position, surrogate_gradient
from dchoice.kernels.linalg import cholesky_and_inverse

Members = Float[Array, "components people"]
# Each round of a split deals out so many times the households that are dealt already.
_GROWTH = 0.3
# For these parts of the warm-up, the concentration and the precision of the means are these.
_FILLED, _NEAR, _EVEN, _FIRM = 0.4, 0.8, 5, 0.5


def draw_concentration(key: PRNGKeyArray, hierarchy: Hierarchy, members: Members) -> Hierarchy:
    """The hierarchy at a draw of its concentration, given who is in which component."""
    assert hierarchy.sparse is not None
    values, log_prior = hierarchy.sparse
    sizes = hierarchy.weighed(members).sum(axis=1)
    logs = (gammaln(values + sizes[:, None]) - gammaln(values)).sum(axis=0)
    logs += gammaln(len(sizes) * values) - gammaln(len(sizes) * values + sizes.sum())
    drawn = values[jax.random.categorical(key, log_prior + logs)]
    return hierarchy._replace(concentration=jnp.full_like(sizes, drawn))


def eased(hierarchy: Hierarchy, unshifted: HouseholdTastes, elapsed: Float[Array, ""]) -> Hierarchy:
    """The prior once this part of the warm-up has passed.

    A component is easier lost than found, so at first all are kept filled while groups take shape.
    Until the spare ones have emptied, their means are held near the households'.
    """
    is_near = elapsed < _NEAR
    return hierarchy._replace(
        concentration=hierarchy.concentration + _EVEN * (elapsed < _FILLED),
        mean=jnp.where(is_near, unshifted.mean(axis=1), hierarchy.mean),
        mean_precision=jnp.where(is_near, _FIRM, hierarchy.mean_precision),
    )


def jump(
    key: PRNGKeyArray,
    households: Households,
    hierarchy: Hierarchy,
    population: PopulationDraw,
    members: Members,
    start: Position,
) -> tuple[Members, Position]:
    """Each household tries any component that has a share, together with tastes drawn from it.

    One whose choices are all but certain can drift far out with a component of its own, and given
    its tastes it would then never come back.
    """
    for_members, for_tastes, for_verdicts = jax.random.split(key, 3)
    people, dtype = members.shape[1], members.dtype
    chances = jnp.minimum(population.shares, 1 / people)
    drawn = jax.random.categorical(for_members, jnp.log(chances), shape=(people,))
    others = jax.nn.one_hot(drawn, len(members), dtype=dtype, axis=0)
    normals = jax.random.normal(for_tastes, start.tastes.shape, dtype)
    tastes = ((population.means[..., None] + population.factors @ normals) * others[:, None]).sum(0)
    tastes += hierarchy.moved(population.shifts)
    end = Position(tastes, *households(tastes), surrogate_gradient(households.rough(), tastes))
    gain = jnp.log(jnp.maximum(people * population.shares, 1)) @ (others - members)
    accept = jnp.log(jax.random.uniform(for_verdicts, (people,), dtype)) < (
        gain + end.loglik - start.loglik
    )
    accept &= jnp.isfinite(end.gradient).all(axis=0)
    return jax.tree.map(lambda *two: jnp.where(accept, *two), (others, end), (members, start))


def split_or_merge(
    key: PRNGKeyArray, hierarchy: Hierarchy, unshifted: HouseholdTastes, members: Members
) -> Members:
    """One Metropolis step. Two households are drawn: their components merge, or their one splits.

    A split deals the other households to the two in a random order, by their predictive densities
    given those dealt so far (Dahl's sequential allocation), but many at a time.
    """
    for_order, for_sides, for_verdict = jax.random.split(key, 3)
    people, dtype = members.shape[1], members.dtype
    counts = hierarchy.weighed(members)
    is_empty = ~counts.any(axis=1)
    order = jnp.argsort(jax.random.uniform(for_order, (people,)) + ~counts.any(axis=0))
    ours, theirs = members.argmax(axis=0)[order[:2]]
    is_split = ours == theirs
    theirs = jnp.where(is_split, is_empty.argmax(), theirs)
    pooled = (counts[ours] + counts[theirs])[order]
    tastes, turns = unshifted[:, order], pooled.cumsum() * pooled
    # A merge asks how likely a split would have been to deal the households as they are.
    thresholds = jnp.where(
        is_split,
        jax.random.logistic(for_sides, (people,), dtype),
        jnp.where(members[theirs, order] > 0, -jnp.inf, jnp.inf),
    )
    sides, log_chance = _dealt(hierarchy, tastes, turns, thresholds)
    evidence = _log_evidence(hierarchy, tastes, jnp.vstack([sides, pooled]))
    # The second side could have had any of the components that are empty after a merge.
    gain = evidence[0] + evidence[1] - evidence[2] + jnp.log(is_empty.sum() + ~is_split)
    gain = jnp.where(is_split, 1, -1) * (gain - log_chance)
    accept = jnp.log(jax.random.uniform(for_verdict, dtype=dtype)) < gain
    accept &= ~is_split | is_empty.any()
    sides = jnp.where(is_split, sides, jnp.stack([pooled, 0 * pooled]))[:, jnp.argsort(order)]
    placed = jax.nn.one_hot(jnp.stack([ours, theirs]), len(members), dtype=dtype, axis=0) @ sides
    return jnp.where(accept & sides.any(axis=0), placed, members)


def _dealt(
    hierarchy: Hierarchy,
    tastes: HouseholdTastes,
    turns: Float[Array, " people"],
    thresholds: Float[Array, " people"],
) -> tuple[Float[Array, "2 people"], Float[Array, ""]]:
    """Two sides, which begin with the first two turns, and the log chance of dealing them so.

    A household goes to the second if its log odds exceed its threshold. A turn of zero sits out.
    """

    def deal(state: tuple, span: Int[Any, " 2"]) -> tuple[tuple, None]:
        sides, log_chance = state
        odds = jnp.diff(_log_predictive(hierarchy, tastes, sides), axis=0)[0]
        is_due, is_second = (turns > span[0]) & (turns <= span[1]), odds > thresholds
        chances = jax.nn.log_sigmoid(jnp.where(is_second, odds, -odds))
        sides += is_due & jnp.stack([~is_second, is_second])
        return (sides, log_chance + jnp.where(is_due, chances, 0).sum()), None

    ends = [2]
    while ends[-1] < len(turns):
        ends.append(ends[-1] + max(1, int(_GROWTH * ends[-1])))
    first: Bool[Array, "2 people"] = turns == np.array([[1], [2]])
    start = first.astype(tastes.dtype), jnp.zeros((), tastes.dtype)
    return jax.lax.scan(deal, start, np.column_stack([ends[:-1], ends[1:]]))[0]


def _log_predictive(hierarchy: Hierarchy, tastes: HouseholdTastes, members: Members) -> Members:
    """Less a constant, the log of each component's size times about its Student density."""
    sizes, centres, scales = updated(hierarchy, tastes, members)
    weights = sizes + hierarchy.mean_precision
    inverse = jax.vmap(cholesky_and_inverse)(scales * (1 + 1 / weights)[:, None, None])[1]
    squares = ((inverse @ (tastes - centres[..., None])) ** 2).sum(axis=1)
    power = (hierarchy.df + sizes + 1) / 2
    level = gammaln(power) - gammaln(power - len(tastes) / 2) + _log_determinant(inverse)
    return (jnp.log(sizes) + level)[:, None] - power[:, None] * jnp.log1p(squares)


def _log_evidence(
    hierarchy: Hierarchy, tastes: HouseholdTastes, members: Members
) -> Float[Array, " components"]:
    """Each component's factor in the joint law of the members and their tastes; zero if empty."""
    sizes, _, scales = updated(hierarchy, tastes, members)
    freedom, weight = hierarchy.freedom(), hierarchy.mean_precision
    logs = (gammaln((freedom + sizes[:, None]) / 2) - gammaln(freedom / 2)).sum(axis=1)
    logs += freedom[0] * jnp.log(hierarchy.scale).sum() / 2
    logs -= (freedom[0] + sizes) * _log_determinant(jax.vmap(cholesky_and_inverse)(scales)[0])
    logs -= len(tastes) * (jnp.log1p(sizes / weight) + sizes * float(np.log(np.pi))) / 2
    return logs + gammaln(hierarchy.concentration[0] + sizes) - gammaln(hierarchy.concentration[0])


def _log_determinant(
    triangles: Float[Array, "components columns columns"],
) -> Float[Array, " components"]:
    return jnp.log(jnp.diagonal(triangles, axis1=1, axis2=2)).sum(axis=1)
