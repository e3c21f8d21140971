"""The sampler's households under a linear utility whose only memory is a known loyalty."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from dchoice import runtime
from dchoice.choice.composition import Composition
from dchoice.choice.hierarchical.households import VECTOR, ChoiceHouseholds, Groups
from dchoice.choice.part import Coefficients
from dchoice.choice.rules.extreme_value import ExtremeValue, Gumbel
from dchoice.choice.rules.nests import Crossed, Nests
from dchoice.choice.shortcuts.gaps import has_only_habits
from dchoice.choice.tastes.distributions import Transform, sign_of
from dchoice.choice.terms.loyalty.first_state import (
    FirstOccasions,
    FirstState,
    OwnColumns,
    early_lengths,
    homes,
    openings,
    weigh,
)
from dchoice.choice.terms.loyalty.state import LoyaltyState
from dchoice.choice.terms.price_process import split_columns
from dchoice.data.coding.design import Design
from dchoice.estimation.sampling.hierarchy import HouseholdTastes
from dchoice.kernels.linalg import sum_leading
from dchoice.kernels.logit import ABSENT
from dchoice.runtime.batches import batch_size

Cells = Float[Array, "alternatives occasions people"]

_ROUGH_MEMORY = 1e-3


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

    def utilities(self, tastes: HouseholdTastes) -> Cells:
        """Each alternative's, which is `ABSENT` if it is not on offer."""
        steady, moving = jnp.split(tastes[np.array(self.order)], [len(self.steady)])
        return weigh(self.steady, steady)[:, None] + weigh(self.moving, moving) + self.offsets

    def _shares(self, tastes: HouseholdTastes) -> tuple[Float[Array, " people"], Cells]:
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


@final
class LinearHouseholds(ChoiceHouseholds):
    """`choices` are `LinearChoices`. Any first state's law is a term apart; see `first_state`."""

    openings: Groups | None = None
    homes: OwnColumns | None = None
    law: FirstState | None = None

    @classmethod
    def of(cls, model: Composition, design: Design) -> Self | None:  # type: ignore[override]
        """The households of a design, if the model has only parts that this form knows."""
        law = (loyalty := model.term(LoyaltyState)) and loyalty.term.law
        rules = (Gumbel,) if law else (Gumbel, Nests, Crossed)
        is_known = has_only_habits(model) and type(model.rule) in rules
        if not is_known or any(part.size for part in model.terms):
            return None
        names, work = model.tastes.distributions, len(design.alternatives)
        has_tails = any(sign_of(name) or isinstance(name, Transform) for name in names)
        has_tails |= model.utility.money is not None
        build = LinearChoices.of(model.with_states(design), model.counted(design), has_tails)
        bare = dataclasses.replace(model, terms=model.terms * (not law))
        fields = cls._fields(bare, design, build)
        if not law:
            return cls(*fields)
        early = Groups.of(early_lengths(design), work, lambda who: _last(openings(design, who)))
        prices = design.coding.learned["prices"]
        # Where the law is cut short anyway, float32 halves its cost and adds nothing to its error.
        cut_short = prices.get("memory", 0) > _ROUGH_MEMORY
        with runtime.precision(np.float32 if cut_short else runtime.working_dtype()):
            law = runtime.in_precision(law)
            return cls(*fields, openings=early, homes=_last(homes(design, prices)), law=law)  # type: ignore[misc]

    def __call__(
        self, tastes: HouseholdTastes
    ) -> tuple[Float[Array, " people"], Float[Array, "states people"]]:
        tastes = self._weights(tastes)
        loglik = self.choices.map(self._loglik, tastes)
        if self.law is None or self.openings is None:
            return loglik, tastes[:0]
        log_law = self._log_law(self.law, tastes.astype(self.law.attributes.dtype))
        evidence = functools.partial(FirstOccasions.log_evidence, law=self.law)
        joint = log_law + self.openings.map(evidence, tastes)
        return loglik + jax.nn.logsumexp(joint, axis=0), jax.nn.softmax(joint, axis=0)

    @property
    def leaps(self) -> int:
        return super().leaps + bool(self.law and self.law.rounds)

    def rough(self) -> Self:
        return ChoiceHouseholds.rough(dataclasses.replace(self, law=self.law and self.law.rough()))

    def _loglik(self, data: LinearChoices, weights: Coefficients) -> Float[Array, " people"]:
        if isinstance(self.model.rule, Gumbel):
            return logit_loglik(data, weights)
        return jnp.where(data.chosen, self._log_probabilities(data, weights), 0).sum(axis=(0, 1))

    def _information(self, data: LinearChoices, weights: Coefficients) -> Array:
        """The expectation of minus the Hessian."""
        logs, along = jax.linearize(functools.partial(self._log_probabilities, data), weights)
        slopes = jax.vmap(along)(np.eye(len(weights), dtype=weights.dtype)[..., None] + 0 * weights)
        return jnp.einsum("kjth,ljth->klh", slopes * jnp.exp(logs) * data.counted, slopes)

    def _log_probabilities(self, data: LinearChoices, weights: Coefficients) -> Cells:
        rule, places = self.model.rule, np.arange(len(data.offsets))[:, None, None]
        assert isinstance(rule, ExtremeValue)
        values = rule.link(self._theta, data.utilities(weights), data.offsets == 0, places, 0)
        return jax.nn.log_softmax(values, axis=0)

    def _log_law(self, law: FirstState, tastes: HouseholdTastes) -> Float[Array, "brands people"]:
        people = tastes.shape[1]
        batch = batch_size(people, law.log_available.size)
        if batch >= people:
            return law.logit_log_law(tastes, self.homes)  # type: ignore[arg-type]
        batch += -batch % VECTOR
        picks = np.resize(np.arange(people), (-(-people // batch), batch))
        batches = jax.tree.map(lambda a: jnp.moveaxis(a[..., picks], -2, 0), (tastes, self.homes))
        logs = jax.lax.map(lambda some: law.logit_log_law(*some), batches)
        return logs.swapaxes(0, 1).reshape(logs.shape[1], -1)[:, :people]


def _last(arrays: PyTree) -> PyTree:
    """Move households from the first axis to the last, which had length one."""
    return jax.tree.map(lambda leaf: np.ascontiguousarray(np.moveaxis(leaf[..., 0], 0, -1)), arrays)
