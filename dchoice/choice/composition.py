"""A choice model as a composition: from parameters, data and tastes to utilities."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self, TypeVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from dchoice import runtime
from dchoice.choice.part import ChoiceSets, Coefficients, Part, Theta, Utilities
from dchoice.choice.rules.answers import Answer, ByStage, Taken
from dchoice.choice.rules.base import ByPoint, Points, Rule
from dchoice.choice.rules.extreme_value import ExtremeValue
from dchoice.choice.tastes.classes import Classes
from dchoice.choice.tastes.continuous import Tastes
from dchoice.choice.terms.base import Memory, Normals
from dchoice.choice.terms.scaling import Scaling
from dchoice.choice.utility.base import BaseUtility
from dchoice.choice.utility.linear import Linear
from dchoice.data.coding.design import Design
from dchoice.data.coding.indexed import Indexed
from dchoice.kernels.linalg import reduced

Kind = TypeVar("Kind", bound=Part)
# One entry for each kind of memory.
ByMemory = tuple[PyTree, ...]


@final
class Composition(eqx.Module):
    """The parts, without their labels. With `classes`, they describe each class's own theta.

    `premiums` are constants that a scenario gives its alternatives, in the units of the tastes.
    """

    utility: BaseUtility
    tastes: Tastes
    memory: tuple[Memory, ...]
    rule: Rule
    classes: Classes | None = eqx.field(static=True, default=None)
    scaling: Scaling | None = None
    answer: Answer | None = None
    premiums: Float[Any, " alternatives"] | None = None

    @property
    def parts(self) -> tuple[Part, ...]:
        """All of them."""
        optional = (each for each in (self.scaling, self.answer) if each is not None)
        return self.tastes, self.utility, *self.memory, self.rule, *optional

    @property
    def is_linear(self) -> bool:
        """Whether it is of one choice, by columns that are only weighed and summed."""
        return isinstance(self.utility, Linear) and self.scaling is None and self.answer is None

    def find(self, kind: type[Kind]) -> Kind | None:
        """Its part of a kind, if it has one."""
        return next((part for part in self.parts if isinstance(part, kind)), None)

    @property
    def has_memory(self) -> bool:
        """Whether a choice changes later ones."""
        return any(each.follows_choices for each in self.memory)

    @property
    def foresees_prices(self) -> bool:
        """See `Memory.foresees_prices`."""
        return any(each.foresees_prices for each in self.memory)

    @property
    def normals(self) -> int:
        """How many standard normal variables an occasion has."""
        return sum(each.normals for each in self.memory)

    def weights(
        self, theta: Theta, sets: ChoiceSets, z: Points, rounded: bool = False
    ) -> Coefficients:
        """The utility weight of each column, at each point of the tastes' normal variables."""
        return self.utility.weights(self.tastes(theta, sets.traits, z, rounded))

    def news(self, theta: Theta, sets: ChoiceSets, normals: Normals) -> ByMemory:
        """See `Memory.news`."""
        ends = np.cumsum([each.normals for each in self.memory])
        return tuple(
            each.news(theta, sets, normals[:, end - each.normals : end])
            for each, end in zip(self.memory, ends, strict=True)
        )

    def starts(
        self, theta: Theta, weights: Coefficients, sets: ChoiceSets
    ) -> tuple[ByMemory, Float[Array, "states #points"] | None]:
        """See `Memory.start`. At most one kind of memory has several."""
        pairs = zip(self.memory, sets.inputs, strict=True)
        found = [each.start(theta, weights, sets, inputs) for each, inputs in pairs]
        laws = [law for _, law in found if law is not None]
        return tuple(start for start, _ in found), laws[0] if laws else None

    def branch(
        self, theta: Theta, sets: ChoiceSets, z: Points, normals: Normals, rounded: bool = False
    ) -> tuple[Points, Normals, ByMemory, Float[Array, "states points"]]:
        """Repeat the points for each first state; also give the states and their log law."""
        starts, log_law = self.starts(theta, self.weights(theta, sets, z, rounded), sets)
        points = z.shape[-1]
        if log_law is None:
            return z, normals, starts, jnp.zeros((1, points), theta.dtype)
        count = len(log_law)
        starts = jax.tree.map(lambda a: a.repeat(points, -1) if a.shape[-1] > 1 else a, starts)
        log_law = jnp.broadcast_to(log_law, (count, points))
        return jnp.tile(z, count), jnp.tile(normals, count), starts, log_law

    def states(
        self,
        theta: Theta,
        starts: ByMemory,
        bought: Bool[Array, "occasions alternatives #points"],
        news: ByMemory,
    ) -> ByMemory:
        """See `Memory.states`."""
        triples = zip(self.memory, starts, news, strict=True)
        return tuple(each.states(theta, start, bought, new) for each, start, new in triples)

    def utilities(
        self,
        theta: Theta,
        sets: ChoiceSets,
        weights: Coefficients,
        states: ByMemory,
        news: ByMemory,
        formula: Utilities | None = None,
    ) -> Utilities:
        """What each alternative is worth before its shock; `formula` is its part, if known."""
        utility = self.utility(sets.x, weights) if formula is None else formula
        if self.premiums is not None:
            money = self.utility.money
            utility += self.premiums[:, None] * (1 if money is None else -weights[money])
        for each, state, new, inputs in zip(self.memory, states, news, sets.inputs, strict=True):
            utility = each.utility(theta, utility, weights, state, new, sets, inputs)
        return utility if self.scaling is None else self.scaling(theta, sets.x, utility)

    def observed(self, theta: Theta, sets: ChoiceSets, weights: Coefficients) -> Utilities:
        """`utilities` along a person's own purchases, if they alone make the states."""
        news = self.news(theta, sets, jnp.zeros((len(sets.x), self.normals, 1), theta.dtype))
        starts = self.starts(theta, weights, sets)[0]
        states = self.states(theta, starts, sets.bought[..., None], news)
        return self.utilities(theta, sets, weights, states, news)

    def state_columns(self, design: Design, decay: float | None = None) -> Indexed:
        """The columns of memory's coefficients; see `Memory.columns`."""
        blank = np.zeros((*design.available.shape, 0))
        found = [each.columns(design, decay) for each in self.memory]
        return Indexed.of(np.concatenate([blank, *found], axis=-1))

    def with_states(self, design: Design, decay: float | None = None) -> Design:
        """The design with those columns after the formula's, if there are any."""
        if not len((states := self.state_columns(design, decay)).sources):
            return design
        formula = design.columns.only(slice(len(design.coding.labels)))
        return dataclasses.replace(design, columns=formula.beside(states))

    def stages(self, theta: Theta, utility: Utilities, sets: ChoiceSets) -> tuple[Taken, ByStage]:
        """The answers that count, and their stages' log probabilities, under extreme values."""
        rule = self.rule
        assert isinstance(rule, ExtremeValue)
        if self.answer is None:
            logs = rule.log_probabilities(theta, utility, sets.available)
            return sets.chosen[:, None].astype(logs.dtype), logs[:, None]
        taken = sets.answers
        return taken, self.answer.log_probabilities(theta, rule, utility, sets.available, taken)

    def evidence(self, theta: Theta, utility: Utilities, sets: ChoiceSets) -> ByPoint:
        """The log probability of each occasion's answer, or zero if that does not count."""
        if self.answer is None:
            chosen = sets.chosen[..., None]
            return self.rule.retrace(theta, utility, sets.available, chosen, None, None)[0]
        taken, logs = self.stages(theta, utility, sets)
        return reduced(
            jnp.add, jnp.sum, (taken[..., None] * logs).reshape(len(logs), -1, logs.shape[-1]), 1
        )

    def by_class(self, function: Any, theta: Theta, *each: PyTree) -> PyTree:
        """`function` of each class's theta and its row of `each`, along a leading axis."""
        if self.classes is not None:
            return jax.vmap(function)(self.classes.thetas(theta), *each)
        found = function(theta, *jax.tree.map(lambda leaf: leaf[0], each))
        return jax.tree.map(lambda leaf: leaf[None], found)

    def log_shares(self, theta: Theta, traits: Float[Array, "*people traits"]) -> Array:
        """The log probability of each class, along a last axis."""
        if self.classes is None:
            return jnp.zeros((*traits.shape[:-1], 1), theta.dtype)
        return jax.nn.log_softmax(self.classes.log_odds(theta, traits))

    def given(self, design: Design) -> Bool[np.ndarray, " occasions"]:
        """The occasions whose known choice the model takes as it is."""
        if not self.memory:
            return np.zeros(len(design.chosen), bool)
        bought = (design.chosen >= 0) & design.inside[design.chosen]
        earlier = np.cumsum(bought) - bought
        return self._taken(earlier - earlier[design.firsts][design.person], design.chosen)

    def with_choices(
        self, sets: ChoiceSets, choices: Int[Array, " occasions"], inside: Bool[Array, " _"]
    ) -> ChoiceSets:
        """One person's `choice_sets` after other choices, which are -1 on padding."""
        taken = choices[:, None] == np.arange(len(inside))
        bought = (taken & inside).any(axis=1)
        given = self._taken(jnp.cumsum(bought) - bought, choices)
        chosen, given = taken & ~given[:, None], jnp.where(given, choices, -1)
        return sets._replace(chosen=chosen, bought=taken & inside, given=given)

    def _taken(self, earlier: Any, choices: Any) -> Any:
        return (sum(each.conditioned_on(earlier) for each in self.memory) > 0) & (choices >= 0)

    def counted(self, design: Design) -> Bool[np.ndarray, " occasions"]:
        """The occasions whose choice is known and enters the likelihood."""
        return design.possible & ~self.given(design)

    def choice_sets(self, design: Design, members: Int[np.ndarray, " people"]) -> ChoiceSets:
        """A group's arrays."""
        rows, real = design.rows_of(members)
        taken = design.chosen[:, None] == np.arange(len(design.alternatives))
        flags = (taken & self.counted(design)[:, None], design.purchases)
        chosen, bought = (each[rows] & real[..., None] for each in flags)
        given = np.where(self.given(design) & design.possible, design.chosen, -1).astype(np.int32)
        inputs = tuple(each.inputs(design, members) for each in self.memory)
        x, traits = runtime.in_precision((design.columns.at(rows), design.traits[members]))
        sets = ChoiceSets(x, design.available[rows], traits, inputs, chosen, bought, given[rows])
        if (waits := design.waits) is not None:
            sets = sets._replace(waits=runtime.in_precision(waits[rows]))
        if self.answer is None or design.answers is None:
            return sets
        answers = design.answers[rows] * (sets.available & chosen.any(axis=-1, keepdims=True))
        return sets._replace(answers=runtime.in_precision(self.answer.taken(design, answers)))

    def extended(self, kin: Sequence[int | None], premiums: Float[np.ndarray, " _"]) -> Self:
        """See `Part.extended`; `premiums` are for all the alternatives."""
        return dataclasses.replace(
            self,
            utility=self.utility.extended(kin),
            memory=tuple(each.extended(kin) for each in self.memory),
            rule=self.rule.extended(kin),
            premiums=premiums if premiums.any() else None,
        )

    def of_one_class(self) -> Self:
        """The model that each class follows."""
        return dataclasses.replace(self, classes=None)

    def for_any_path(self, design: Design) -> Self:
        """See `Memory.for_any_path`."""
        memory = tuple(each.for_any_path(design) for each in self.memory)
        return dataclasses.replace(self, memory=memory)
