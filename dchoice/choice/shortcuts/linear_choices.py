"""A group of households' choices by a linear utility, tuned for the many passes of a sampler."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dchoice import runtime
from dchoice.choice.terms.loyalty.first_state import weigh
from dchoice.choice.terms.price_process import split_columns
from dchoice.data.coding.design import Design
from dchoice.estimation.sampling.hierarchy import HouseholdTastes
from dchoice.kernels.linalg import sum_leading
from dchoice.kernels.logit import ABSENT

Cells = Float[Array, "alternatives occasions people"]
# From utilities and what is on offer to the rule's values.
Link = Callable[[Cells, Array], Cells]


class LinearChoices(eqx.Module):
    """Columns that never change within a household, such as constants, are held once."""

    steady: Float[Any, "steady alternatives people"]
    moving: Float[Any, "moving alternatives occasions people"]
    # Zero for an alternative on offer, and `ABSENT` for any other.
    offsets: Float[Any, "alternatives occasions people"]
    counted: Bool[Any, "occasions people"]
    chosen: Bool[Any, "alternatives occasions people"]
    # The chosen alternatives' columns, summed over occasions.
    totals: Float[Any, "columns people"]
    # Where the steady columns, and then the moving ones, stand among the coefficients.
    order: tuple[int, ...] = eqx.field(static=True)
    # Whether tastes can be huge, as lognormal ones are.
    has_tails: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls, design: Design, counted: Bool[np.ndarray, " occasions"], has_tails: bool
    ) -> Callable:
        """A function from members to their group's arrays."""
        means, moves = split_columns(design)
        centres = design.x.sum(axis=1) / design.available.sum(axis=1, keepdims=True)
        x = design.x - (centres * moves)[:, None]
        chosen = x[np.arange(len(counted)), design.chosen] * counted[:, None]
        totals = np.add.reduceat(chosen, design.firsts)
        dtype = runtime.working_dtype()

        def group(members: Int[np.ndarray, " people"]) -> "LinearChoices":
            rows, real = design.rows_of(members)
            offsets = np.where(design.available[rows], 0, ABSENT)
            arrays = means[members][..., ~moves], x[rows][..., moves], offsets
            steady, moving, absent, total = (
                np.array(array.T, dtype, order="C") for array in (*arrays, totals[members])
            )
            order = tuple(np.argsort(moves, kind="stable").tolist())
            counts = (counted[rows] & real).T
            taken = (np.arange(absent.shape[0])[:, None, None] == design.chosen[rows].T) & counts
            return cls(steady, moving, absent, counts, taken, total, order, has_tails)

        return group

    def expand(self, tastes: HouseholdTastes) -> tuple[Float[Array, " people"], HouseholdTastes]:
        """A logit's log-likelihood and its gradient."""
        log_sums, shares = self._shares(tastes)
        steady = (self.steady * jnp.stack([sum_leading(share) for share in shares])).sum(axis=1)
        moving = [
            sum_leading(functools.reduce(jnp.add, list(column * shares))) for column in self.moving
        ]
        expected = jnp.vstack([steady, *moving])[np.argsort(self.order)]
        return (self.totals * tastes).sum(axis=0) - log_sums, self.totals - expected

    def log_probabilities(self, link: Link, tastes: HouseholdTastes) -> Cells:
        """Under any extreme-value rule."""
        steady, moving = jnp.split(tastes[np.array(self.order)], [len(self.steady)])
        utility = weigh(self.steady, steady)[:, None] + weigh(self.moving, moving) + self.offsets
        return jax.nn.log_softmax(link(utility, self.offsets == 0), axis=0)

    def loglik(self, link: Link, tastes: HouseholdTastes) -> Float[Array, " people"]:
        """Under any extreme-value rule."""
        return jnp.where(self.chosen, self.log_probabilities(link, tastes), 0).sum(axis=(0, 1))

    def information(
        self, link: Link, tastes: HouseholdTastes
    ) -> Float[Array, "columns columns people"]:
        """The expectation of minus the Hessian."""
        logs, along = jax.linearize(functools.partial(self.log_probabilities, link), tastes)
        steps = np.eye(len(tastes), dtype=tastes.dtype)[..., None] + 0 * tastes
        slopes = jax.vmap(along)(steps)
        return jnp.einsum("kjth,ljth->klh", slopes * jnp.exp(logs) * self.counted, slopes)

    def _shares(
        self, tastes: HouseholdTastes
    ) -> tuple[Float[Array, " people"], Float[Array, "alternatives occasions people"]]:
        steady, moving = jnp.split(tastes[np.array(self.order)], [len(self.steady)])
        level = weigh(self.steady, steady)
        peak = level.max(axis=0)
        utility = (level - peak)[:, None] + weigh(self.moving, moving) + self.offsets
        # The moving columns are centred, so moderate tastes need no more against overflow.
        if self.has_tails:
            top = functools.reduce(jnp.maximum, list(utility))
            utility, peak = utility - top, peak + top
        odds = jnp.exp(utility)
        total = functools.reduce(jnp.add, list(odds))
        logs = sum_leading(jnp.where(self.counted, peak, 0))
        logs += _log_of_product(jnp.where(self.counted, total, 1))
        return logs, odds * (self.counted / total)


def _log_of_product(factors: Float[Array, "occasions people"]) -> Float[Array, " people"]:
    """A CPU takes float64 logarithms one by one, so there is only one for each household."""
    if factors.dtype != np.float64 or len(factors) > 1000 or runtime.plan().is_accelerator:
        return sum_leading(jnp.log(factors))
    fractions, powers = jnp.frexp(factors)
    return jnp.log(fractions.prod(axis=0)) + np.log(2) * sum_leading(powers.astype(float))


@jax.custom_jvp
def logit_loglik(choices: LinearChoices, tastes: HouseholdTastes) -> Float[Array, " people"]:
    return choices.expand(tastes)[0]


@logit_loglik.defjvp
def logit_loglik_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, gradient = primals[0].expand(primals[1])
    return value, (gradient * tangents[1]).sum(axis=0)
