"""How one market's consumers choose, and where they go instead.

Consumer r's probability P[j] of product j is a logit or a nested logit, against zero for buying
nothing. With q[k] the probability of k within its nest, and s the scale of j's nest,

    d P[k] / d utility[j] = P[j] * (s * (j is k) - (s - 1) * (k in j's nest) * q[k] - P[k]).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dchoice.kernels.linalg import reduced
from dchoice.kernels.logit import ABSENT

Products = Float[Array, " products"]
Deviations = Float[Array, "products draws"]
Weights = Float[Array, " draws"]
Present = Bool[Array, " products"]
Square = Float[Array, "products products"]


class Nesting(NamedTuple):
    """Each product's nest, one-hot or none; and each nest's scale, 1 / (1 - rho)."""

    members: Float[Array, "products nests"]
    scales: Float[Array, " nests"]

    @property
    def excess(self) -> Products:
        """The scale of each product's nest, less one."""
        return self.members @ (self.scales - 1)

    @property
    def same(self) -> Square:
        """1 for two products of one nest."""
        return self.members @ self.members.T


class Choices(NamedTuple):
    """Each consumer's probabilities, and expected best utility.

    They are the softmax of `values` and zero. Without nests, nothing is `within` one.
    """

    each: Deviations
    outside: Weights
    best: Weights
    values: Deviations
    within: Deviations | None
    nesting: Nesting | None

    @property
    def scale(self) -> Products:
        """That of each product's nest."""
        ones = np.ones(len(self.each), self.each.dtype)
        return ones if self.nesting is None else ones + self.nesting.excess  # type: ignore[return-value]


def linked(utility: Deviations, nesting: Nesting) -> tuple[Deviations, Deviations]:
    """Values whose plain logit is the nested logit, and the probabilities within nests.

    Utilities are measured from their nest's highest before they are scaled, so no scale overflows.
    """
    members, scales = nesting
    inside = members.any(axis=1)[:, None]
    masked = jax.lax.stop_gradient(jnp.where(inside, utility, ABSENT))
    peaks = jax.ops.segment_max(masked, members.argmax(axis=1), len(scales))
    is_empty = ~members.any(axis=0)[:, None]
    gaps = jnp.where(inside, utility - members @ jnp.where(is_empty, 0, peaks), 0)
    odds = jnp.exp((1 + nesting.excess)[:, None] * gaps)
    totals = members.T @ odds + is_empty
    crowding = members @ (jnp.log(totals) * (1 - 1 / scales)[:, None])
    return utility + nesting.excess[:, None] * gaps - crowding, odds * (members @ (1 / totals))


def choose(utility: Deviations, present: Present, nesting: Nesting | None = None) -> Choices:
    """The choices at these utilities. A product that is not `present` must be in no nest."""
    values, within = (utility, None) if nesting is None else linked(utility, nesting)
    values = jnp.where(present[:, None], values, ABSENT)
    peak = jax.lax.stop_gradient(jnp.maximum(reduced(jnp.maximum, jnp.max, values), 0))
    odds, nothing = jnp.exp(values - peak), jnp.exp(-peak)
    total = nothing + reduced(jnp.add, jnp.sum, odds)
    return Choices(
        odds * (1 / total), nothing / total, peak + jnp.log(total), values, within, nesting
    )


def overlap(choices: Choices, left: Deviations, right: Deviations | float = 1.0) -> Square:
    """The sum over consumers of left[j] * right[k] * ((s - 1) * (k in j's nest) * q[k] + P[k])."""
    result, nesting = left @ (choices.each * right).T, choices.nesting
    if nesting is None or choices.within is None:
        return result
    return result + nesting.excess[:, None] * nesting.same * (left @ (choices.within * right).T)


def responses(choices: Choices, pull: Deviations) -> Square:
    """The derivative of k's share in j's price, at [j, k].

    `pull` is a consumer's weight, times the probability of j, times the slope of its utility.
    """
    return jnp.diag(choices.scale * pull.sum(axis=1)) - overlap(choices, pull)


def own_responses(choices: Choices, pull: Deviations) -> Products:
    """The diagonal of `responses`."""
    scale = choices.scale[:, None]
    nested = 0 if choices.within is None else (scale - 1) * choices.within
    return (pull * (scale - nested - choices.each)).sum(axis=1)


def first_and_second(
    choices: Choices,
) -> Callable[[Float[Array, "*#first draws"]], Float[Array, "1+products 1+products"]]:
    """For any weights, how many rank j first and k second. Buying nothing has the first place.

    That is what k would gain if j were withdrawn. The weights may differ with the first choice.
    """
    each, outside, _, values, within, nesting = choices
    others = 1 - np.eye(len(each), dtype=each.dtype)
    least = jnp.finfo(each.dtype).tiny ** 0.4
    # Complements are sums of the other terms, which keeps them exact near a probability of one.
    if nesting is None or within is None:
        anywhere, nearby = each / jnp.maximum(outside + others @ each, least), None
    else:
        kin = nesting.same * others
        rest, nest = kin @ within, nesting.same @ each
        is_alone = rest < least**2
        logs = jnp.where(
            within < 0.5,
            jnp.log1p(-jnp.minimum(within, 0.5)),
            jnp.log(jnp.where(is_alone, 1, rest)),
        )
        is_alone &= within >= 0.5
        shrunk = jnp.where(is_alone, ABSENT, logs / choices.scale[:, None])
        left = jnp.maximum(outside + (others - kin) @ each + nest * jnp.exp(shrunk), least)
        anywhere = -nest * jnp.expm1(shrunk) / left
        nearby = jnp.where(is_alone, 0, jnp.expm1(shrunk - logs)) / left
    among_products = jax.nn.softmax(values, axis=0)

    def counted(weights: Float[Array, "*#first draws"]) -> Array:
        weights = jnp.atleast_2d(weights)
        idle, weights = weights[0], weights[-len(each) :]
        table = others * ((anywhere * weights) @ each.T)
        if nearby is not None:
            table += kin * ((nearby * weights) @ each.T)
        top = jnp.append(0, among_products @ (idle * outside))
        return jnp.vstack([top, jnp.column_stack([(anywhere * weights) @ outside, table])])

    return counted
