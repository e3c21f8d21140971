"""A choice model as a composition: from parameters, data and tastes to utilities."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree, Shaped

from dchoice import runtime
from dchoice.choice.part import ChoiceSets, Coefficients, Part, Theta, Utilities, with_rows
from dchoice.choice.rules.answers import Answer, ByStage, Taken
from dchoice.choice.rules.applied import Applied
from dchoice.choice.rules.averaged import Averaged
from dchoice.choice.rules.base import ByPoint, Offer, Points, RulePart
from dchoice.choice.rules.contract import Rule
from dchoice.choice.rules.extreme_value import ExtremeValue, Gumbel
from dchoice.choice.tastes.classes import Classes
from dchoice.choice.tastes.continuous import Tastes
from dchoice.choice.tastes.integration import Nodes
from dchoice.choice.terms.base import FLOW, Occasion, Term
from dchoice.choice.terms.bound import Bound, Kind, Normals, by_occasion
from dchoice.choice.terms.within import Fluctuation
from dchoice.choice.utility.indexed import IndexedLinear
from dchoice.choice.utility.linear import Linear
from dchoice.data.coding.design import Design
from dchoice.data.coding.indexed import Indexed
from dchoice.kernels.importance import expansion
from dchoice.kernels.linalg import reduced
from dchoice.kernels.logit import fisher

# One entry for each term.
ByTerm = tuple[PyTree, ...]
Purchases = Shaped[Array, "occasions alternatives #points"]
# An alternative whose log frequency is below this is never on offer.
_NEVER = -60
MOST_CURVED = 500
# The elements of a person's utilities at their nodes, beyond which occasions are taken in turn.
_AT_ONCE = 2**18


class Branches(NamedTuple):
    """The terms' first states. If those are unknown, the points are repeated for each of them."""

    starts: ByTerm
    log_law: Float[Array, "states #points"]

    def tiled(self, array: Array) -> Array:
        """An array's points, once for each first state."""
        return array if array.shape[-1] == 1 else jnp.tile(array, len(self.log_law))


@final
class Composition(eqx.Module):
    """The parts, without their labels. With `classes`, they describe each class's own theta.

    The `terms` meet utility in their order. If the last is a `dc.Rule`, it takes over from `rule`,
    which then has only any nests. `premiums` are constants that a scenario gives its
    alternatives, in the units of the tastes.
    """

    utility: Linear
    tastes: Tastes
    terms: tuple[Bound, ...]
    rule: RulePart
    classes: Classes | None = eqx.field(static=True, default=None)
    answer: Answer | None = None
    premiums: Float[Any, " alternatives"] | None = None

    @property
    def parts(self) -> tuple[Part, ...]:
        """All of them."""
        return self.tastes, self.utility, *self.terms, self.rule, *filter(None, [self.answer])

    def is_linear_with(self, *kinds: type[Term]) -> bool:
        """Whether it is of one choice by a linear utility, with terms of exactly these types."""
        is_linear = type(self.utility) is Linear and self.answer is None
        return is_linear and all(type(part.term) in kinds for part in self.terms)

    def term(self, kind: type[Kind]) -> Bound[Kind] | None:
        """Its term of a kind, if it has one."""
        return next((part for part in self.terms if isinstance(part.term, kind)), None)

    @property
    def written_rule(self) -> Rule | None:
        """Its `dc.Rule` without the parameters, if it has one."""
        part = self.term(Rule)
        return part and part.term

    @property
    def counts_units(self) -> bool:
        """Whether its answers are quantities."""
        return (rule := self.written_rule) is not None and rule.response == "quantities"

    @property
    def has_best(self) -> bool:
        """Whether its rule gives the utility of the answer."""
        return (rule := self.written_rule) is None or rule._defines("expected_best")

    @property
    def has_budget(self) -> bool:
        """Whether its rule gives the spending that a level of utility takes."""
        return (rule := self.written_rule) is not None and rule._defines("expenditure")

    def uniforms(self, alternatives: int) -> int:
        """How many uniform variables an occasion's demand is simulated with."""
        if (rule := self.written_rule) is None:
            return self.rule.uniforms
        return (alternatives + 1) * rule._is_simulated

    def readers(self, columns: Bool[np.ndarray, " columns"]) -> list[Bound]:
        """The users' terms that depend on any of these columns of x."""
        return [part for part in self.terms if part.reads(columns)]

    def involved(self, columns: Bool[np.ndarray, " columns"]) -> list[int]:
        """The coefficients through which these columns of x may move utility."""
        direct = self.utility.involved(columns) + [
            column
            for part in self.readers(columns)
            for column in part.about.guesses
            if part.reads(columns) & set(part.about.valued.get(column, part.about.reads))
        ]
        moving = (places for places in self.utility.interactions if places.target in direct)
        return direct + [column for places in moving for column in places[1:]]

    @property
    def has_indicators(self) -> bool:
        """Whether it explains answers of the person besides the choices."""
        return any(part.term._has_indicators for part in self.terms)

    @property
    def has_memory(self) -> bool:
        """Whether a choice changes later ones."""
        return any(part.follows_choices for part in self.terms)

    @property
    def has_own_state(self) -> bool:
        """Whether a user's term carries anything from one occasion to the next."""
        return any(part.has_state for part in self.terms if part.pin)

    @property
    def foresees_prices(self) -> bool:
        """See `Term._foresees_prices`."""
        return any(part.term._foresees_prices for part in self.terms)

    @property
    def has_penalty(self) -> bool:
        """Whether any term has one."""
        return any(type(part.term).penalty is not Term.penalty for part in self.terms)

    @property
    def has_network(self) -> bool:
        """Whether users' terms have too many parameters for a Hessian."""
        return sum(part.size for part in self.terms if part.pin) > MOST_CURVED

    @property
    def latent(self) -> int:
        """How many standard normal variables a person has: the tastes', and then the terms'."""
        return self.tastes.normal.latent + sum(part.term._personal for part in self.terms)

    @property
    def normals(self) -> int:
        """How many standard normal variables an occasion has."""
        return sum(part.normals for part in self.terms)

    @property
    def nodes(self) -> Nodes | None:
        """If its only normals are those of tastes within people, the points of their integral."""
        part = self.term(Fluctuation)
        return part.term.nodes if part and part.normals == self.normals else None

    @property
    def lasting_normals(self) -> int:
        """The `normals`, unless the probability of an answer integrates them over `nodes`."""
        return self.normals if self.nodes is None else 0

    @property
    def repeats(self) -> int:
        """How many `nodes` the probability of an answer is taken at."""
        return 1 if self.nodes is None else self.nodes.z.shape[1]

    @property
    def work(self) -> int:
        """See `Bound.work`."""
        return sum(part.work for part in self.terms)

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

    def log_joint(
        self,
        theta: Theta,
        sets: ChoiceSets,
        weights: Coefficients,
        normals: Normals | None = None,
        simulator: PyTree = None,
    ) -> Float[Array, "states #points"]:
        """The log probability of each first state and of the person's answers, at each point.

        This defines every choice model's likelihood. `simulator` is that of `RulePart.log_prob`.
        """
        occasions = self.occasions(theta, sets, weights, normals)
        branches = self.branches(theta, sets, weights, occasions, weights.shape[-1])
        weights = branches.tiled(weights)
        states = self.states(theta, weights, branches.starts, occasions, sets.bought[..., None])
        if self.answer is None and self.nodes is None:
            utility, rule = self.offer(theta, sets.x, weights, states, occasions)
            log_probs = rule.log_prob(theta, utility, sets, simulator)
        else:
            log_probs = self.evidence_in(theta, sets, weights, states, occasions).sum(axis=0)
        if self.has_indicators:
            log_probs += self.log_indicators(theta, sets, weights)
        return log_probs.reshape(len(branches.log_law), -1) + branches.log_law

    def log_indicators(
        self, theta: Theta, sets: ChoiceSets, weights: Coefficients
    ) -> Float[Array, "#points"]:
        """The log-likelihood of the person's answers other than choices, at each point."""
        total = jnp.zeros(1, theta.dtype)
        for part, answers in zip(self.terms, sets.inputs, strict=False):
            if part.term._has_indicators:
                total += part.at_points(part.at(theta)._log_indicators, weights, answers[:, None])
        return total

    def penalty(self, theta: Theta) -> Float[Array, ""]:
        """The terms' penalties. One whose parameters all classes share counts once."""
        total = jnp.zeros((), theta.dtype)
        rows = np.arange(len(theta))[None] if self.classes is None else self.classes.places
        for part in self.terms:
            for places in np.unique([part.own(row) for row in rows], axis=0):
                with part.tracing():
                    total += dataclasses.replace(part, first=0).at(theta[places]).penalty()
        return total

    def state_columns(self, design: Design, decay: float | None = None) -> Indexed:
        """The columns of the terms' coefficients; see `Bound.slopes`."""
        blank = np.zeros((*design.available.shape, 0))
        slopes = [part.slopes(design, decay) for part in self.terms]
        return Indexed.of(np.concatenate([blank, *slopes], axis=-1))

    def with_states(self, design: Design, decay: float | None = None) -> Design:
        """The design with those columns after the formula's, if there are any."""
        if not len((states := self.state_columns(design, decay)).sources):
            return design
        formula = design.columns.only(slice(len(design.coding.labels)))
        return dataclasses.replace(design, columns=formula.beside(states))

    def stages(self, theta: Theta, offer: Offer, sets: ChoiceSets) -> tuple[Taken, ByStage]:
        """The answers that count, and their stages' log probabilities, if those have a formula."""
        utility, rule = offer
        if isinstance(rule, Averaged):
            taken, logs = self.stages(theta, Offer(utility, rule.inner), sets)
            return taken, rule.stages(taken, logs)
        if self.answer is None:
            assert isinstance(rule, ExtremeValue | Applied)
            logs = rule.log_probabilities(theta, utility, sets.available)
            return sets.chosen[:, None].astype(logs.dtype), logs[:, None]
        assert isinstance(rule, ExtremeValue)
        taken = sets.answers
        return taken, self.answer.log_probabilities(theta, rule, utility, sets.available, taken)

    def expanded(
        self,
        weights_at: Callable[[Array], tuple[Theta, Coefficients]],
        sets: ChoiceSets,
        index: Float[Array, " index"],
        count: int,
        shares: Float[Array, " occasions"] | None = None,
    ) -> tuple[Float[Array, ""], Float[Array, " count"], Float[Array, "count index"]]:
        """A person's log-likelihood at an index, with each occasion counted at its share.

        With it come its gradient in the first entries, and their rows of a positive curvature.
        """

        def offer_at(at: Array) -> tuple[Theta, Offer]:
            theta, weights = weights_at(at)
            return theta, self.observed(theta, sets, weights)

        def log_indicators(at: Array) -> Array:
            theta, weights = weights_at(at)
            return self.log_indicators(theta, sets, weights)[0]

        choices = self._expanded_choices(offer_at, sets, index, count, shares)
        if not self.has_indicators:
            return choices
        return jax.tree.map(jnp.add, choices, expansion(log_indicators, index, count))

    def _expanded_choices(
        self, offer_at: Callable, sets: ChoiceSets, index: Array, count: int, shares: Array | None
    ) -> tuple[Array, Array, Array]:
        if self.counts_units or sets.ties is not None:

            def log_likelihood(at: Array) -> Array:
                theta, offer = offer_at(at)
                logs = self.evidence(theta, offer, sets)[:, 0]
                return logs.sum() if shares is None else logs @ shares

            return expansion(log_likelihood, index, count)

        def stages(at: Array) -> tuple[Taken, ByStage]:
            theta, offer = offer_at(at)
            taken, logs = self.stages(theta, offer, sets)
            return taken if shares is None else taken * shares[:, None, None], logs

        return fisher(stages, index, count)

    def evidence(self, theta: Theta, offer: Offer, sets: ChoiceSets) -> ByPoint:
        """The log probability of each occasion's answer, or zero if that does not count."""
        utility, rule = offer
        if isinstance(rule, Averaged):
            return rule.log_mean(self.evidence(theta, Offer(utility, rule.inner), sets))
        if self.answer is None:
            return rule.evidence(theta, utility, sets)
        taken, logs = self.stages(theta, offer, sets)
        tied = 0
        if sets.ties is not None:
            taken = taken * (taken.sum(axis=-1, keepdims=True) == 1)
            tied = sets.ties.log_probability(theta, offer.rule, offer.utility)
        cells = (taken[..., None] * logs).reshape(len(logs), -1, logs.shape[-1])
        return reduced(jnp.add, jnp.sum, cells, 1) + tied

    def evidence_in(
        self, theta: Theta, sets: ChoiceSets, weights: Coefficients, *memory: ByTerm
    ) -> ByPoint:
        """`evidence` in these states and occasions, a few at a time if `nodes` make them large."""

        def of_some(sets: ChoiceSets, memory: tuple) -> ByPoint:
            return self.evidence(theta, self.averaged(theta, sets.x, weights, *memory), sets)

        size = sets.available.shape[1] * weights.shape[-1] * self.repeats * (1 + self.work // 2)
        if self.nodes is None or size * len(sets.x) <= _AT_ONCE:
            return of_some(sets, memory)

        @jax.checkpoint
        def of_one(rows: tuple) -> Array:
            return of_some(*jax.tree.map(lambda leaf: leaf[None], rows))[0]

        return jax.lax.map(of_one, (sets._replace(traits=None, inputs=None), memory))

    def by_class(self, function: Callable, theta: Theta, *rows: PyTree) -> PyTree:
        """`function` of each class's theta and its row of `each`, along a leading axis."""
        if self.classes is not None:
            return jax.vmap(function)(self.classes.thetas(theta), *rows)
        result = function(theta, *jax.tree.map(lambda leaf: leaf[0], rows))
        return jax.tree.map(lambda leaf: leaf[None], result)

    def log_shares(self, theta: Theta, traits: Float[Array, "*people traits"]) -> Array:
        """The log probability of each class, along a last axis."""
        if self.classes is None:
            return jnp.zeros((*traits.shape[:-1], 1), theta.dtype)
        return jax.nn.log_softmax(self.classes.log_odds(theta, traits))

    def given(self, design: Design) -> Bool[np.ndarray, " occasions"]:
        """The occasions whose known choice the model takes as it is."""
        if not self.terms:
            return np.zeros(len(design.chosen), bool)
        bought: Any = design.purchases.any(axis=1)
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
        return (sum(part.term._given(earlier) for part in self.terms) > 0) & (choices >= 0)

    def counted(self, design: Design) -> Bool[np.ndarray, " occasions"]:
        """The occasions whose choice is known and enters the likelihood."""
        return design.possible & ~self.given(design)

    def choice_sets(self, design: Design, members: Int[np.ndarray, " people"]) -> ChoiceSets:
        """A group's arrays."""
        rows, real = design.rows_of(members)
        picks, possible, is_given = (
            design.chosen[rows],
            design.possible[rows],
            self.given(design)[rows],
        )
        taken = (picks[..., None] == np.arange(len(design.alternatives))) & real[..., None]
        chosen, bought = taken & (possible & ~is_given)[..., None], taken & design.inside
        if self.counts_units:
            bought = runtime.in_precision(design.bought[rows] * real[..., None])
        given = np.where(is_given & possible, picks, -1).astype(np.int32)
        inputs = tuple(part.term._inputs(design, members) for part in self.terms)
        is_indexed = isinstance(self.utility, IndexedLinear)
        x = design.columns.values[rows] if is_indexed else design.columns.at(rows)
        x, traits = runtime.in_precision((x, design.traits[members]))
        sets = ChoiceSets(x, design.available[rows], traits, inputs, chosen, bought, given)
        if (waits := design.waits) is not None:
            sets = sets._replace(waits=runtime.in_precision(waits[rows]))
        if self.answer is None or design.answers is None:
            return sets
        answers = design.answers[rows] * (sets.available & chosen.any(axis=-1, keepdims=True))
        return self.answer.entered(design, sets, answers)

    def extended(self, kin: Sequence[int | None], premiums: Float[np.ndarray, " _"]) -> Self:
        """See `Part.extended`; `premiums` are for all the alternatives."""
        return dataclasses.replace(
            self,
            utility=self.utility.extended(kin),
            terms=tuple(part.extended(kin) for part in self.terms),
            rule=self.rule.extended(kin),
            premiums=premiums if premiums.any() else None,
        )

    def indexed(self, columns: Indexed) -> Self:
        """The model whose `choice_sets` do not write these columns out. It is for likelihoods."""
        terms = tuple(part.moved(columns.sources) for part in self.terms)
        utility = IndexedLinear.like(self.utility, columns)
        return dataclasses.replace(self, utility=utility, terms=terms)

    def of_one_class(self) -> Self:
        """The model that each class follows."""
        return dataclasses.replace(self, classes=None)

    def with_terms(self, change: Callable[[Term], Term]) -> Self:
        """The model after one of the terms' hooks has changed each."""
        terms = (dataclasses.replace(part, term=change(part.term)) for part in self.terms)
        return dataclasses.replace(self, terms=tuple(terms))

    def refined(self) -> Self:
        """See `Term._refined`."""
        return self.with_terms(lambda term: term._refined())

    def for_any_path(self, design: Design) -> Self:
        """See `Term._for_any_path`."""
        return self.with_terms(lambda term: term._for_any_path(design))

    def flow(self) -> Self:
        """The model without its plans and its scale, which money values leave out."""
        terms = tuple(part for part in self.terms if part.term._stage == FLOW)
        return dataclasses.replace(self, terms=terms)
