"""A choice model as a composition: the likelihood of a person's answers, and their arrays."""

from collections.abc import Callable
from typing import Any, Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from dchoice import runtime
from dchoice.choice.offers import ByTerm, Offering
from dchoice.choice.part import ChoiceSets, Coefficients, Theta
from dchoice.choice.rules.answers import ByStage, Taken
from dchoice.choice.rules.applied import Applied
from dchoice.choice.rules.averaged import Averaged
from dchoice.choice.rules.base import ByPoint, Offer
from dchoice.choice.rules.extreme_value import ExtremeValue
from dchoice.choice.terms.bound import Normals
from dchoice.choice.utility.indexed import IndexedLinear
from dchoice.data.coding.design import Design
from dchoice.kernels.importance import expansion
from dchoice.kernels.linalg import reduced
from dchoice.kernels.logit import fisher

# The elements of a person's utilities at their nodes, beyond which occasions are taken in turn.
_AT_ONCE = 2**18


@final
class Composition(Offering):
    """The whole of a choice model, without its labels. `Assembly` describes its fields."""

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

    def refined(self) -> Self:
        """See `Term._refined`."""
        return self.with_terms(lambda term: term._refined())
