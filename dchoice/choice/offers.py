"""From parameters, data and tastes to states, utilities and the rule that meets them."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree, Shaped

from dchoice.choice.assembly import Assembly
from dchoice.choice.part import ChoiceSets, Coefficients, Theta, Utilities, with_rows
from dchoice.choice.rules.applied import Applied
from dchoice.choice.rules.averaged import Averaged
from dchoice.choice.rules.base import Offer, Points, RulePart
from dchoice.choice.rules.contract import Rule
from dchoice.choice.rules.extreme_value import ExtremeValue, Gumbel
from dchoice.choice.terms.base import Occasion
from dchoice.choice.terms.bound import Normals, by_occasion
from dchoice.choice.terms.within import Fluctuation

# One entry for each term.
ByTerm = tuple[PyTree, ...]
Purchases = Shaped[Array, "occasions alternatives #points"]
# An alternative whose log frequency is below this is never on offer.
_NEVER = -60


class Branches(NamedTuple):
    """The terms' first states. If those are unknown, the points are repeated for each of them."""

    starts: ByTerm
    log_law: Float[Array, "states #points"]

    def tiled(self, array: Array) -> Array:
        """An array's points, once for each first state."""
        return array if array.shape[-1] == 1 else jnp.tile(array, len(self.log_law))


class Offering(Assembly):
    """What its parts offer one person, at some points of their tastes."""

    def weights(
        self, theta: Theta, sets: ChoiceSets, z: Points, rounded: bool = False
    ) -> Coefficients:
        """The utility weight of each column, at each point of a person's normal variables.

        If `z` has rows beyond the tastes', the terms' `personal` variables follow.
        """
        once = self.tastes.normal.latent
        weights = self.utility.weights(self.tastes(theta, sets.traits, z[:once], rounded))
        return weights if len(z) == once else with_rows(weights, self.personal(theta, z[once:]))

    def personal(self, theta: Theta, z: Float[Array, "personal points"]) -> Array:
        """See `Term._of_person`."""
        ends = np.cumsum([part.term._personal for part in self.terms])
        pairs = zip(self.terms, jnp.split(z, ends), strict=False)
        return jnp.vstack([z[:0], *(part.at(theta)._of_person(own) for part, own in pairs)])

    def occasions(
        self, theta: Theta, sets: ChoiceSets, weights: Coefficients, normals: Normals | None = None
    ) -> tuple[Occasion, ...]:
        """What each term sees. Without `normals`, they are zero."""
        if normals is None:
            normals = jnp.zeros((len(sets.x), self.normals, 1), theta.dtype)
        ends = np.cumsum([part.normals for part in self.terms])
        return tuple(
            part.occasions(theta, weights, sets, normals[:, end - part.normals : end], inputs)
            for part, end, inputs in zip(self.terms, ends, sets.inputs, strict=False)
        )

    def starts(self, theta: Theta, weights: Coefficients, occasions: ByTerm) -> ByTerm:
        """Each term's own first state."""
        return tuple(k.start(theta, weights, x) for k, x in zip(self.terms, occasions, strict=True))

    def first_states(
        self, theta: Theta, sets: ChoiceSets, weights: Coefficients, starts: ByTerm
    ) -> tuple[int, PyTree, Float[Array, "states #points"]] | None:
        """The place of a term whose first state is unknown, and its `Term._first_states`.

        In the equilibrium that gives their law, the other terms stay at their `starts`.
        """
        kinds = [type(part.term) for part in self.terms[:1]]
        is_plain = (
            len(self.terms) == 1 and type(self.rule) is Gumbel and self.is_linear_with(*kinds)
        )
        for place, part in enumerate(self.terms):

            def probabilities(x: Array, log_offered: Array, state: PyTree, k: int = place) -> Array:
                waits = None if sets.waits is None else jnp.zeros(len(x), x.dtype)
                shelves = sets._replace(x=x, available=log_offered > _NEVER, waits=waits)
                states = jax.tree.map(
                    lambda leaf: jnp.broadcast_to(leaf, (len(x), *leaf.shape)),
                    (*starts[:k], state, *starts[k + 1 :]),
                )
                occasions = self.occasions(theta, shelves, weights)
                utility = self.utilities(theta, x, weights, states, occasions)
                utility += log_offered[..., None]
                return self.rule.probabilities(theta, utility, shelves.available, None)

            given = weights, sets.inputs[place], None if is_plain else probabilities
            if (unknown := part.at(theta)._first_states(*given)) is not None:
                return place, unknown[0], unknown[1]
        return None

    def branches(
        self, theta: Theta, sets: ChoiceSets, weights: Coefficients, occasions: ByTerm, points: int
    ) -> Branches:
        """The first states at so many points, with a branch for each value of an unknown one."""
        starts = self.starts(theta, weights, occasions)
        if (unknown := self.first_states(theta, sets, weights, starts)) is None:
            return Branches(starts, jnp.zeros((1, 1), theta.dtype))
        place, states, log_law = unknown
        branches = Branches((), jnp.broadcast_to(log_law, (len(log_law), points)))
        starts = jax.tree.map(branches.tiled, starts)
        states = jax.tree.map(lambda leaf: leaf.repeat(points, axis=-1), states)
        return branches._replace(starts=(*starts[:place], states, *starts[place + 1 :]))

    def states(
        self,
        theta: Theta,
        weights: Coefficients,
        starts: ByTerm,
        occasions: ByTerm,
        bought: Purchases,
    ) -> ByTerm:
        """Each term's state on entering each occasion."""
        triples = zip(self.terms, starts, occasions, strict=True)
        return tuple(part.states(theta, weights, start, x, bought) for part, start, x in triples)

    def utilities(
        self,
        theta: Theta,
        x: Float[Array, "occasions alternatives columns"],
        weights: Coefficients,
        states: ByTerm,
        occasions: ByTerm,
        formula: Utilities | None = None,
    ) -> Utilities:
        """What each alternative is worth before its shock; `formula` is its part, if known."""
        usual, weights = weights, self._on_occasions(theta, weights, occasions)
        if weights.ndim > 2:
            utility = by_occasion(lambda own, x: self.utility(x, own), weights, x)
            utility += 0 if formula is None else formula - self.utility(x, usual)
        else:
            utility = self.utility(x, weights) if formula is None else formula
        if self.premiums is not None:
            money = self.utility.money
            unit = 1 if money is None else -weights[..., money, None, :]
            utility += self.premiums[:, None] * unit
        for part, state, seen in zip(self.terms, states, occasions, strict=True):
            utility = part(theta, weights, utility, state, seen)
        return utility

    def offer(
        self,
        theta: Theta,
        x: Float[Array, "occasions alternatives columns"],
        weights: Coefficients,
        states: ByTerm,
        occasions: ByTerm,
        formula: Utilities | None = None,
    ) -> Offer:
        """`utilities`, with the rule that meets them."""
        utility = self.utilities(theta, x, weights, states, occasions, formula)
        weights = self._on_occasions(theta, weights, occasions)
        return Offer(utility, self.rule_at(weights, states, occasions))

    def averaged(
        self,
        theta: Theta,
        x: Float[Array, "occasions alternatives columns"],
        weights: Coefficients,
        states: ByTerm,
        occasions: ByTerm,
    ) -> Offer:
        """`offer`, whose rule takes the mean over any `nodes`."""
        if (nodes := self.nodes) is None:
            return self.offer(theta, x, weights, states, occasions)
        z, log_weights = (np.asarray(array, theta.dtype) for array in nodes)
        occasions = tuple(dataclasses.replace(seen, normals=None) for seen in occasions)
        points = max(leaf.shape[-1] for leaf in jax.tree.leaves((weights, states, occasions)))
        weights, states, occasions = jax.tree.map(
            lambda leaf: leaf if leaf.shape[-1] == 1 else jnp.tile(leaf, z.shape[1]),
            (weights, states, occasions),
        )
        weights = self._moved(theta, weights, z.repeat(points, axis=1))
        utility, rule = self.offer(theta, x, weights, states, occasions)
        return Offer(utility, Averaged(rule, log_weights))

    def _on_occasions(self, theta: Theta, weights: Coefficients, occasions: ByTerm) -> Array:
        """If tastes vary within people and their normals are given, each occasion's weights."""
        for part, seen in zip(self.terms, occasions, strict=True):
            if isinstance(part.term, Fluctuation) and seen.normals is not None:
                return self._moved(theta, weights, seen.normals)
        return weights

    def _moved(self, theta: Theta, weights: Coefficients, normals: Points) -> Array:
        part = self.term(Fluctuation)
        assert part is not None
        usual, personal = jnp.split(weights, [self.tastes.means.columns])
        moved = self.utility.weights(part.at(theta).moved(self.utility.tastes(usual), normals))
        return with_rows(moved, personal)

    def rule_at(self, weights: Coefficients, states: ByTerm, occasions: ByTerm) -> RulePart:
        """The rule, with whatever it reads besides utility."""
        if (part := self.term(Rule)) is None:
            return self.rule
        assert isinstance(self.rule, ExtremeValue)
        stocks = (k.term._stock(state) for k, state in zip(self.terms, states, strict=True))
        stock = next((stock for stock in stocks if stock is not None), None)
        seen = dataclasses.replace(occasions[-1], stock=stock)
        return Applied(part, self.rule, weights, states[-1], seen)

    def observed(
        self,
        theta: Theta,
        sets: ChoiceSets,
        weights: Coefficients,
        normals: Normals | None = None,
        formula: Utilities | None = None,
    ) -> Offer:
        """`offer` along a person's own purchases, from each term's own first state."""
        occasions = self.occasions(theta, sets, weights, normals)
        starts = self.starts(theta, weights, occasions)
        states = self.states(theta, weights, starts, occasions, sets.bought[..., None])
        if formula is None:
            return self.averaged(theta, sets.x, weights, states, occasions)
        return self.offer(theta, sets.x, weights, states, occasions, formula)
