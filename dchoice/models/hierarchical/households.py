"""Every household's likelihood at once, with households on the last axis."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from dchoice import runtime
from dchoice.data.design import Design
from dchoice.estimation.sampling.hierarchy import Households, Tastes
from dchoice.kernels.linalg import sum_leading
from dchoice.kernels.logit import ABSENT
from dchoice.parts.composition import Composition
from dchoice.parts.memory.first_state import (
    FirstState,
    Home,
    Opening,
    early_lengths,
    homes,
    openings,
    weigh,
)
from dchoice.parts.memory.loyalty import LoyaltyState
from dchoice.parts.memory.price_process import split_columns
from dchoice.parts.rules.extreme_value import ExtremeValue, Logit
from dchoice.runtime.batches import batch_size
from dchoice.runtime.grouping import group_by_length

# A sampler passes over the data this many times as often as a fit does.
_PASSES = 2500
# Groups are padded to whole vectors of households, since a remainder is computed one by one.
_VECTOR = 32
_ROUGH_MEMORY = 1e-3

Cells = Float[Array, "alternatives occasions people"]
# From utilities and what is on offer to the rule's values.
Link = Callable[[Cells, Array], Cells]


class Groups(NamedTuple):
    """Households in a few padded groups, and what restores their order."""

    data: tuple[PyTree, ...]
    members: tuple[Int[Any, " _"], ...]
    order: Int[Any, " people"]

    @classmethod
    def of(cls, lengths: Int[np.ndarray, " people"], work: int, build: Callable) -> Self:
        """Group by `lengths`; `build(members)` gives a group's arrays."""
        groups = []
        order = np.zeros(len(lengths), np.int32)
        first = 0
        for who in group_by_length(lengths, work * _PASSES):
            order[who] = first + np.arange(len(who))
            groups.append(np.resize(who, len(who) + -len(who) % _VECTOR).astype(np.int32))
            first += len(groups[-1])
        return cls(tuple(map(build, groups)), tuple(groups), order)

    def map(self, function: Callable[[PyTree, Tastes], Array], tastes: Tastes) -> Array:
        """Each group's result, joined along the last axis."""
        pairs = zip(self.data, self.members, strict=True)
        parts = [function(data, _pick(tastes, who)) for data, who in pairs]
        return _pick(jnp.concatenate(parts, axis=-1), self.order)


class _Choices(eqx.Module):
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

    @classmethod
    def of(cls, design: Design, counted: Bool[np.ndarray, " occasions"]) -> Callable:
        """A function from members to their group's arrays."""
        own, moves = split_columns(design)
        centres = design.x.sum(axis=1) / design.available.sum(axis=1, keepdims=True)
        x = design.x - (centres * moves)[:, None]
        chosen = x[np.arange(len(counted)), design.chosen] * counted[:, None]
        totals = np.add.reduceat(chosen, design.firsts)
        dtype = runtime.working_dtype()

        def group(members: Int[np.ndarray, " people"]) -> "_Choices":
            rows, real = design.rows_of(members)
            offsets = np.where(design.available[rows], 0, ABSENT)
            arrays = own[members][..., ~moves], x[rows][..., moves], offsets
            steady, moving, absent, total = (
                np.array(each.T, dtype, order="C") for each in (*arrays, totals[members])
            )
            order = tuple(np.argsort(moves, kind="stable").tolist())
            own_counted = (counted[rows] & real).T
            taken = np.arange(absent.shape[0])[:, None, None] == design.chosen[rows].T
            return cls(steady, moving, absent, own_counted, taken & own_counted, total, order)  # type: ignore[arg-type]

        return group

    def expand(self, tastes: Tastes) -> tuple[Float[Array, " people"], Tastes]:
        """A logit's log-likelihood and its gradient."""
        log_sums, shares = self._shares(tastes)
        steady = (self.steady * jnp.stack([sum_leading(own) for own in shares])).sum(axis=1)
        moving = [
            sum_leading(functools.reduce(jnp.add, list(column * shares))) for column in self.moving
        ]
        expected = jnp.vstack([steady, *moving])[np.argsort(self.order)]
        return (self.totals * tastes).sum(axis=0) - log_sums, self.totals - expected

    def log_probabilities(self, link: Link, tastes: Tastes) -> Cells:
        """Under any extreme-value rule."""
        steady, moving = jnp.split(tastes[np.array(self.order)], [len(self.steady)])
        utility = weigh(self.steady, steady)[:, None] + weigh(self.moving, moving) + self.offsets
        return jax.nn.log_softmax(link(utility, self.offsets == 0), axis=0)

    def loglik(self, link: Link, tastes: Tastes) -> Float[Array, " people"]:
        """Under any extreme-value rule."""
        return jnp.where(self.chosen, self.log_probabilities(link, tastes), 0).sum(axis=(0, 1))

    def information(self, link: Link, tastes: Tastes) -> Float[Array, "columns columns people"]:
        """The expectation of minus the Hessian."""
        logs, along = jax.linearize(functools.partial(self.log_probabilities, link), tastes)
        steps = np.eye(len(tastes), dtype=tastes.dtype)[..., None] + 0 * tastes
        slopes = jax.vmap(along)(steps)
        return jnp.einsum("kjth,ljth->klh", slopes * jnp.exp(logs) * self.counted, slopes)

    def _shares(
        self, tastes: Tastes
    ) -> tuple[Float[Array, " people"], Float[Array, "alternatives occasions people"]]:
        steady, moving = jnp.split(tastes[np.array(self.order)], [len(self.steady)])
        level = weigh(self.steady, steady)
        peak = level.max(axis=0)
        # The moving columns are centred, so no more is needed against overflow.
        odds = jnp.exp((level - peak)[:, None] + weigh(self.moving, moving) + self.offsets)
        total = functools.reduce(jnp.add, list(odds))
        logs = sum_leading(jnp.where(self.counted, peak + jnp.log(total), 0))
        return logs, odds * (self.counted / total)


@jax.custom_jvp
def _loglik(choices: _Choices, tastes: Tastes) -> Float[Array, " people"]:
    return choices.expand(tastes)[0]


@_loglik.defjvp
def _loglik_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, gradient = primals[0].expand(primals[1])
    return value, (gradient * tangents[1]).sum(axis=0)


@final
class ChoiceHouseholds(Households):
    """The `common` parameters are the rule's. The hidden state is any first loyalty state."""

    choices: Groups
    rule: ExtremeValue
    common: Float[Any, " common"]
    openings: Groups | None = None
    homes: Home | None = None
    law: FirstState | None = None

    @classmethod
    def of(cls, model: Composition, design: Design) -> Self:
        """The households of a design."""
        assert isinstance(model.rule, ExtremeValue)
        loyalty, work = model.find(LoyaltyState), len(design.alternatives)
        whole = design if loyalty is None else loyalty.as_column(design)
        choices = Groups.of(design.lengths, work, _Choices.of(whole, model.counted(design)))
        rule = dataclasses.replace(model.rule, first=0)
        common = np.zeros(rule.size, runtime.working_dtype())
        if loyalty is None or loyalty.law is None:
            return cls(choices, rule, common)
        early = Groups.of(early_lengths(design), work, lambda who: _last(openings(design, who)))
        prices = design.coding.learned["prices"]
        # Where the law is cut short anyway, float32 halves its cost and adds nothing to its error.
        cut_short = prices.get("memory", 0) > _ROUGH_MEMORY
        with runtime.precision(np.float32 if cut_short else runtime.working_dtype()):
            law = runtime.in_precision(loyalty.law)
            return cls(choices, rule, common, early, _last(homes(design, prices)), law)

    def given(self, common: Float[Array, " common"]) -> Self:
        return dataclasses.replace(self, common=common)

    def __call__(
        self, tastes: Tastes
    ) -> tuple[Float[Array, " people"], Float[Array, "states people"]]:
        if isinstance(self.rule, Logit):
            loglik = self.choices.map(_loglik, tastes)
        else:
            loglik = self.choices.map(lambda own, at: own.loglik(self._link, at), tastes)
        if self.law is None or self.openings is None:
            return loglik, tastes[:0]
        log_law = self._log_law(self.law, tastes.astype(self.law.shelves.dtype))
        joint = log_law + self.openings.map(Opening.log_evidence, tastes)
        return loglik + jax.nn.logsumexp(joint, axis=0), jax.nn.softmax(joint, axis=0)

    def rough(self) -> Self:
        own = self if self.law is None else dataclasses.replace(self, law=self.law.rough())
        return jax.tree.map(
            lambda each: each.astype(np.float32) if each.dtype.kind == "f" else each, own
        )

    def information(self, tastes: Tastes) -> Float[Array, "columns columns people"]:
        return self.choices.map(lambda own, at: own.information(self._link, at), tastes)

    def _link(self, utility: Cells, available: Array) -> Cells:
        places = np.arange(len(utility))[:, None, None]
        return self.rule.link(self.common, utility, available, places, 0)

    def _log_law(self, law: FirstState, tastes: Tastes) -> Float[Array, "brands people"]:
        people = tastes.shape[1]
        batch = batch_size(people, law.log_available.size)
        if batch == people:
            return law.log_law(tastes, self.homes)  # type: ignore[arg-type]
        batch += -batch % _VECTOR
        picks = np.resize(np.arange(people), (-(-people // batch), batch))
        batches = jax.tree.map(
            lambda each: jnp.moveaxis(each[..., picks], -2, 0), (tastes, self.homes)
        )
        found = jax.lax.map(lambda own: law.log_law(*own), batches)
        return found.swapaxes(0, 1).reshape(law.brands, -1)[:, :people]


def _last(arrays: PyTree) -> PyTree:
    """Move households from the first axis to the last, which had length one."""
    return jax.tree.map(lambda each: np.ascontiguousarray(np.moveaxis(each[..., 0], 0, -1)), arrays)


def _pick(array: Array, which: Int[Array, " _"]) -> Array:
    return jnp.take(array, which, axis=-1, mode="clip")
