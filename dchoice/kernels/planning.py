"""Values to someone who plans a few purchases ahead (Prakhya 2005, eqs. 3, 38-41).

Today's utilities hold throughout a plan, and a brand that the plan has sampled m times earns a
reward of c (1 + g + ... + g^(m - 1)). So a plan's state is its counts, and only the counts that
fit within the horizon are ever built.
"""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dchoice.kernels.logit import ABSENT

Table = Float[Array, "alternatives cases"]


class Level(NamedTuple):
    """The plans of one length: their counts, and which longer plan each choice leads to."""

    counts: Int[np.ndarray, "plans alternatives"]
    children: Int[np.ndarray, "plans alternatives"]


@functools.cache
def levels(alternatives: int, horizon: int) -> list[Level]:
    """The plans of 1 to horizon - 1 purchases; plan j of the first level is to buy j."""
    plans = [
        list(itertools.combinations_with_replacement(range(alternatives), length))
        for length in range(1, horizon)
    ]
    found = []
    for own, longer in itertools.pairwise([*plans, []]):
        place = {plan: k for k, plan in enumerate(longer)}
        children = [
            [place.get(tuple(sorted((*p, j))), 0) for j in range(alternatives)] for p in own
        ]
        counts = [np.bincount(plan, minlength=alternatives) for plan in own]
        found.append(Level(np.array(counts, np.int32), np.array(children, np.int32)))
    return found


def powers(
    reduction: Float[Array, " alternatives"], horizon: int
) -> Float[Array, "alternatives _"]:
    """g^0 to g^(horizon - 2), by products, whose derivatives are finite at zero."""
    factors = [jnp.ones_like(reduction)] + [reduction] * (horizon - 2)
    return jnp.stack(list(itertools.accumulate(factors, jnp.multiply)), axis=1)


def solved_values(
    utility: Table,
    reward: Table,
    reduction: Float[Array, " alternatives"],
    available: Bool[Array, "alternatives #cases"],
    discount: Any,
    horizon: int,
) -> Table:
    """Each choice's value, by backward induction over the plans."""
    series = powers(reduction, horizon)
    later: Any = None
    for counts, children in reversed(levels(len(utility), horizon)):
        earned = (series * (counts[..., None] > np.arange(horizon - 1))).sum(axis=-1)
        values = utility + reward * earned[..., None]
        if later is not None:
            copies = jnp.broadcast_to(later[:, None], (len(later), len(utility), later.shape[1]))
            values += discount * copies[_by_choice(children)]
        later = np.euler_gamma + jax.nn.logsumexp(jnp.where(available, values, ABSENT), axis=1)
    return utility + discount * later


def _by_choice(children: Int[np.ndarray, "plans alternatives"]) -> tuple[np.ndarray, np.ndarray]:
    """An index of each child, apart for each choice that leads to it.

    Several plans share a child, and a GPU would add up what they send to one place in any order.
    """
    return children, np.arange(children.shape[1])


class Expectations(NamedTuple):
    """Discounted sums over a plan, by today's choice. They do not involve the parameters."""

    # Of each later purchase; then of those that follow more than 0, 1, ... of the same brand.
    purchases: Float[Any, "*cases first alternatives horizon"]
    # Of the shock of the alternative chosen, Euler's constant - log probability (eq. 39).
    shocks: Float[Any, "*cases first"]

    def values(
        self, utility: Table, reward: Table, reduction: Float[Array, " alternatives"]
    ) -> Table:
        """Each choice's value (eq. 40)."""
        rewards = reward.T[..., None] * powers(reduction, self.purchases.shape[-1])
        worth = jnp.concatenate([utility.T[..., None], rewards], axis=-1)
        return utility + ((self.purchases * worth[:, None]).sum(axis=(-2, -1)) + self.shocks).T


class Step(NamedTuple):
    """The plans at one depth, or for simulated plans the paths, with their choice probabilities."""

    probabilities: Float[Any, "cases #first plans alternatives"]
    counts: Int[Any, "#cases #first plans alternatives"]
    # From the flows, the chance of reaching each plan at the next depth.
    onward: Callable[[Array], Array]


def expectations(
    steps: Iterable[Step], reach: Float[Any, "#cases first plans"], discount: float, horizon: int
) -> Expectations:
    """Follow the plans forward under given choice probabilities (Hotz and Miller 1993)."""
    purchases: Any = 0
    shocks: Any = 0
    for depth, (probabilities, counts, onward) in enumerate(steps, start=1):
        flows = reach[..., None] * probabilities
        surprise = np.euler_gamma - jnp.log(jnp.where(probabilities > 0, probabilities, 1))
        shocks += discount**depth * (flows * surprise).sum(axis=(-2, -1))
        repeats = counts[..., None] >= np.arange(horizon)
        purchases += discount**depth * (flows[..., None] * repeats).sum(-3)
        reach = onward(flows)
    return Expectations(purchases, shocks)


def all_plans(probabilities: Iterable[Array], alternatives: int, horizon: int) -> Iterable[Step]:
    """The steps over every plan, from each level's probabilities by case, plan and alternative."""
    for own, (counts, children) in zip(probabilities, levels(alternatives, horizon), strict=True):

        def onward(flows: Array, children: np.ndarray = children) -> Array:
            blank = jnp.zeros((*flows.shape[:2], children.max() + 1, alternatives), flows.dtype)
            return blank.at[:, :, *_by_choice(children)].add(flows).sum(axis=-1)

        yield Step(own[:, None], counts, onward)
