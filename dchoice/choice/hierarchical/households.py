"""Every household's likelihood at once, with households on the last axis."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from dchoice import runtime
from dchoice.choice.composition import Composition
from dchoice.choice.hierarchical.places import Places
from dchoice.choice.part import ChoiceSets, Coefficients, Theta
from dchoice.choice.rules.extreme_value import ExtremeValue, Logit
from dchoice.choice.shortcuts.linear_choices import Cells, LinearChoices, logit_loglik
from dchoice.choice.tastes.continuous import of_index, sign_of
from dchoice.choice.terms.loyalty.first_state import (
    FirstOccasions,
    FirstState,
    OwnColumns,
    early_lengths,
    homes,
    openings,
)
from dchoice.choice.terms.loyalty.state import LoyaltyState
from dchoice.data.coding.design import Design
from dchoice.estimation.sampling.hierarchy import Households, HouseholdTastes
from dchoice.kernels.logit import fisher
from dchoice.runtime.batches import batch_size
from dchoice.runtime.grouping import group_by_length

# A sampler passes over the data this many times as often as a fit does.
_PASSES = 2500
# Groups are padded to whole vectors of households, since a remainder is computed one by one.
_VECTOR = 32
_ROUGH_MEMORY = 1e-3

Group = LinearChoices | ChoiceSets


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

    def map(
        self, function: Callable[[PyTree, HouseholdTastes], Array], tastes: HouseholdTastes
    ) -> Array:
        """Each group's result, joined along the last axis."""
        pairs = zip(self.data, self.members, strict=True)
        parts = [function(data, _pick(tastes, who)) for data, who in pairs]
        return _pick(jnp.concatenate(parts, axis=-1), self.order)


@final
class ChoiceHouseholds(Households):
    """The sampler's tastes are the normal indexes. The hidden state is any first loyalty state.

    `choices` are `LinearChoices` where those apply, and otherwise `ChoiceSets`.
    """

    choices: Groups
    model: Composition
    common: Float[Any, " common"]
    traits: Float[Any, "people traits"]
    openings: Groups | None = None
    homes: OwnColumns | None = None
    law: FirstState | None = None

    @classmethod
    def of(cls, model: Composition, design: Design) -> Self:
        """The households of a design."""
        loyalty, work = model.find(LoyaltyState), len(design.alternatives)
        build: Callable = functools.partial(model.choice_sets, design)
        if model.is_linear and not any(each.size for each in model.memory):
            whole = model.with_states(design)
            has_tails = model.utility.money is not None or any(
                map(sign_of, model.tastes.distributions)
            )
            build = LinearChoices.of(whole, model.counted(design), has_tails)
        arrays = runtime.in_precision((np.zeros(len(Places.of(model).common)), design.traits))
        bare = dataclasses.replace(
            model, memory=model.memory * (loyalty is None or not loyalty.law), classes=None
        )
        own: Any = Groups.of(design.lengths, work, build), bare, *arrays
        if loyalty is None or loyalty.law is None:
            return cls(*own)
        early = Groups.of(early_lengths(design), work, lambda who: _last(openings(design, who)))
        prices = design.coding.learned["prices"]
        # Where the law is cut short anyway, float32 halves its cost and adds nothing to its error.
        cut_short = prices.get("memory", 0) > _ROUGH_MEMORY
        with runtime.precision(np.float32 if cut_short else runtime.working_dtype()):
            law = runtime.in_precision(loyalty.law)
            return cls(*own, openings=early, homes=_last(homes(design, prices)), law=law)  # type: ignore[misc]

    def given(self, common: Float[Array, " common"]) -> Self:
        return dataclasses.replace(self, common=common)

    def coefficients(self, tastes: HouseholdTastes) -> HouseholdTastes:
        names = [name for name in self.model.tastes.distributions if name]
        if set(names) == {"normal"}:
            return tastes
        return jnp.stack([of_index(*pair) for pair in zip(names, tastes, strict=True)])

    def __call__(
        self, tastes: HouseholdTastes
    ) -> tuple[Float[Array, " people"], Float[Array, "states people"]]:
        tastes = self._weights(tastes)
        loglik = self.choices.map(self._loglik, tastes)
        if self.law is None or self.openings is None:
            return loglik, tastes[:0]
        log_law = self._log_law(self.law, tastes.astype(self.law.attributes.dtype))
        joint = log_law + self.openings.map(FirstOccasions.log_evidence, tastes)
        return loglik + jax.nn.logsumexp(joint, axis=0), jax.nn.softmax(joint, axis=0)

    def rough(self) -> Self:
        own = self if self.law is None else dataclasses.replace(self, law=self.law.rough())
        return jax.tree.map(
            lambda each: each.astype(np.float32) if each.dtype.kind == "f" else each, own
        )

    def information(self, tastes: HouseholdTastes) -> Float[Array, "columns columns people"]:
        weights, along = jax.linearize(self._weights, tastes)
        information = self.choices.map(self._information, weights).astype(tastes.dtype)
        if set(self.model.tastes.distributions) == {"normal"} and self.model.utility.money is None:
            return information
        slopes = jax.vmap(along)(np.eye(len(tastes), dtype=tastes.dtype)[..., None] + 0 * tastes)
        return jnp.einsum("kch,cdh,ldh->klh", slopes, information, slopes)

    @property
    def _theta(self) -> Theta:
        """With zeros for the population's parameters."""
        places = Places.of(self.model)
        return jnp.zeros(places.size, self.common.dtype).at[places.common].set(self.common)

    def _weights(self, tastes: HouseholdTastes) -> Coefficients:
        own, values = self.model.tastes, self.coefficients(tastes)
        if len(own.random) < own.means.columns:
            locations = jax.vmap(own.means.location, (None, 0), 1)(self._theta, self.traits)
            values = locations.at[np.array(own.random)].set(values)
        return self.model.utility.weights(values)

    def _loglik(self, data: Group, weights: Coefficients) -> Float[Array, " people"]:
        if isinstance(data, LinearChoices):
            is_logit = isinstance(self.model.rule, Logit)
            return logit_loglik(data, weights) if is_logit else data.loglik(self._link, weights)

        def of_household(sets: ChoiceSets, own: Array) -> Array:
            utility = self.model.observed(self._theta, sets, own[:, None])
            return self.model.evidence(self._theta, utility, sets).sum()

        return jax.vmap(of_household, (0, 1))(data, weights)

    def _information(self, data: Group, weights: Coefficients) -> Array:
        if isinstance(data, LinearChoices):
            return data.information(self._link, weights)

        def of_household(sets: ChoiceSets, own: Array) -> Array:
            def stages(at: Array) -> tuple[Array, Array]:
                utility = self.model.observed(self._theta, sets, at[:, None])
                return self.model.stages(self._theta, utility, sets)

            return fisher(stages, own, len(own))[2]

        return jax.vmap(of_household, (0, 1), 2)(data, weights)

    def _link(self, utility: Cells, available: Array) -> Cells:
        rule, places = self.model.rule, np.arange(len(utility))[:, None, None]
        assert isinstance(rule, ExtremeValue)
        return rule.link(self._theta, utility, available, places, 0)

    def _log_law(self, law: FirstState, tastes: HouseholdTastes) -> Float[Array, "brands people"]:
        people = tastes.shape[1]
        batch = batch_size(people, law.log_available.size)
        if batch >= people:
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
