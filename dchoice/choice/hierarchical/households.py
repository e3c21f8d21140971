"""Every household's likelihood at once, with households on the last axis."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from dchoice import runtime
from dchoice.choice.composition import Composition
from dchoice.choice.hierarchical.places import Draws, Places
from dchoice.choice.part import ChoiceSets, Coefficients, Theta
from dchoice.choice.tastes.distributions import of_index
from dchoice.data.coding.design import Design
from dchoice.estimation.sampling.floors import Floors
from dchoice.estimation.sampling.hierarchy import Households, HouseholdTastes
from dchoice.runtime.grouping import group_by_length

# A sampler passes over the data this many times as often as a fit does.
_PASSES = 2500
# Groups are padded to whole vectors of households, since a remainder is computed one by one.
VECTOR = 32
# An error in the log-likelihood from which a posterior may shift by a part of its sd.
_COARSE = 0.5


class Groups(NamedTuple):
    """Households in a few padded groups, and what restores their order."""

    data: tuple[PyTree, ...]
    members: tuple[Int[Any, " _"], ...]
    order: Int[Any, " people"]

    @classmethod
    def of(cls, lengths: Int[np.ndarray, " people"], work: int, build: Callable) -> Self:
        """Group by `lengths`; `build(members)` gives a group's arrays."""
        groups, order, first = [], np.zeros(len(lengths), np.int32), 0
        for who in group_by_length(lengths, work * _PASSES):
            order[who] = first + np.arange(len(who))
            groups.append(np.resize(who, len(who) + -len(who) % VECTOR).astype(np.int32))
            first += len(groups[-1])
        return cls(tuple(map(build, groups)), tuple(groups), order)

    def map(
        self, function: Callable[[PyTree, HouseholdTastes], Array], tastes: HouseholdTastes
    ) -> Array:
        """Each group's result, joined along the last axis."""
        pairs = zip(self.data, self.members, strict=True)
        parts = [function(data, _pick(tastes, who)) for data, who in pairs]
        return _pick(jnp.concatenate(parts, axis=-1), self.order)


class ChoiceHouseholds(Households):
    """The sampler's tastes are the normal indexes. The hidden state is any unknown first state."""

    choices: Groups
    model: Composition
    common: Float[Any, " common"]
    traits: Float[Any, "people traits"]

    @classmethod
    def of(cls, model: Composition, design: Design) -> Self:
        """The households of a design."""
        lowest = np.full((model.tastes.means.columns, len(design.lengths)), -np.inf)
        for part in model.terms:
            for name, floor in part.term._floors(design).items():
                column: Any = dict(part.coefficients)[name]
                if model.tastes.distributions[column] == "normal":
                    lowest[column] = floor
        floors = Floors(lowest[model.tastes.random] if np.isfinite(lowest).any() else None)
        fields = cls._fields(model, design, functools.partial(model.choice_sets, design))
        return cls(*fields, floors=runtime.in_precision(floors))

    @staticmethod
    def _fields(model: Composition, design: Design, build: Callable) -> tuple:
        arrays = model.of_one_class(), np.zeros(len(Places.of(model).common)), design.traits
        groups = Groups.of(design.lengths, len(design.alternatives), build)
        return groups, *runtime.in_precision(arrays)

    def given(self, common: Float[Array, " common"]) -> Self:
        return dataclasses.replace(self, common=common)

    def coefficients(self, tastes: HouseholdTastes) -> HouseholdTastes:
        names = [name for name in self.model.tastes.distributions if name]
        if set(names) <= {"normal"}:
            return tastes
        return jnp.stack([of_index(*pair) for pair in zip(names, tastes, strict=True)])

    def __call__(
        self, tastes: HouseholdTastes
    ) -> tuple[Float[Array, " people"], Float[Array, "states people"]]:
        def of_household(sets: ChoiceSets, weights: Array) -> Float[Array, " states"]:
            return self.model.log_joint(self._theta, sets, weights[:, None])[:, 0]

        joint = self.choices.map(jax.vmap(of_household, (0, 1), 1), self._weights(tastes))
        if len(joint) == 1:
            return joint[0], joint[:0]
        return jax.nn.logsumexp(joint, axis=0), jax.nn.softmax(joint, axis=0)

    def penalty(self) -> Float[Array, ""]:
        return self.model.penalty(self._theta)

    def rough(self) -> Self:
        cheap = dataclasses.replace(self, model=self.model.with_terms(lambda term: term._rough()))
        return jax.tree.map(lambda a: a.astype(np.float32) if a.dtype.kind == "f" else a, cheap)

    def information(self, tastes: HouseholdTastes) -> Float[Array, "columns columns people"]:
        weights, along = jax.linearize(self._weights, tastes)
        information = self.choices.map(self._information, weights).astype(tastes.dtype)
        is_direct = self.model.utility.money is None and not self.model.utility.interactions
        if set(self.model.tastes.distributions) == {"normal"} and is_direct:
            return information
        slopes = jax.vmap(along)(np.eye(len(tastes), dtype=tastes.dtype)[..., None] + 0 * tastes)
        return jnp.einsum("kch,cdh,ldh->klh", slopes, information, slopes)

    @property
    def _theta(self) -> Theta:
        """With zeros for the population's parameters."""
        places = Places.of(self.model)
        return jnp.zeros(places.size, self.common.dtype).at[places.common].set(self.common)

    def _weights(self, tastes: HouseholdTastes) -> Coefficients:
        law, values = self.model.tastes, self.coefficients(tastes)
        if len(law.random) < law.means.columns:
            locations = jax.vmap(law.means.location, (None, 0), 1)(self._theta, self.traits)
            values = jax.vmap(law.usual, 1, 1)(locations).at[np.array(law.random, int)].set(values)
        return self.model.utility.weights(values)

    def _information(self, data: PyTree, weights: Coefficients) -> Array:
        def of_household(sets: ChoiceSets, weights: Array) -> Array:
            def weights_at(at: Array) -> tuple[Theta, Coefficients]:
                return self._theta, at[:, None]

            return self.model.expanded(weights_at, sets, weights, len(weights))[2]

        return jax.vmap(of_household, (0, 1), 2)(data, weights)


def doubts_of_nodes(model: Composition, design: Design, drawn: Draws) -> list[str]:
    """A warning if more nodes on each occasion would move the log-likelihood at the mean tastes."""
    if model.nodes is None:
        return []
    means = (drawn["shares"][..., None] * drawn["means"]).sum(axis=2)[0, -1]
    tastes = np.repeat(means[:, None], len(design.lengths), axis=1)
    common, tastes = runtime.in_precision((drawn["common"][0, -1], tastes))
    both = [ChoiceHouseholds.of(k, design).given(common) for k in (model, model.refined())]
    error = abs(float(jax.jit(lambda one, two: (one(tastes)[0] - two(tastes)[0]).sum())(*both)))
    text = (
        f"The integral on each occasion is coarse: twice the points would move the log-likelihood "
        f"by {error:.2g}. Raise `within_draws`."
    )
    return [text] * (not error <= _COARSE)


def _pick(array: Array, which: Int[Array, " _"]) -> Array:
    return jnp.take(array, which, axis=-1, mode="clip")
