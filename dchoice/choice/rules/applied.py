"""A `dc.Rule` on a person's occasions, as the part that likelihoods and demand call."""

import dataclasses
from typing import final

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from dchoice.choice.part import Available, ChoiceSets, Coefficients, Theta, Utilities
from dchoice.choice.rules.base import ByPoint, RulePart, Uniforms
from dchoice.choice.rules.contract import Rule
from dchoice.choice.rules.extreme_value import ExtremeValue, Gumbel
from dchoice.choice.terms.base import Beta, Occasion
from dchoice.choice.terms.bound import Bound


@final
class Applied(RulePart):
    """The rule, with all that it reads besides utility. Its `errors` are its `x.uniforms`.

    Attributes:
        nests: What links the utilities before the rule meets them.
    """

    part: Bound[Rule]
    nests: ExtremeValue
    weights: Coefficients
    states: PyTree
    seen: Occasion

    def log_probabilities(
        self, theta: Theta, utility: Utilities, available: Available
    ) -> Utilities:
        """Those of a rule for choices."""
        logs = self._each("log_probabilities", theta, utility, available)
        return Gumbel().log_probabilities(theta, logs, available)

    def probabilities(
        self, theta: Theta, utility: Utilities, available: Available, errors: Uniforms | None
    ) -> Utilities:
        if self.part.term.response == "choice":
            return jnp.exp(self.log_probabilities(theta, utility, available))
        units = self._each("expected", theta, utility, available, errors)
        return jnp.where(available[..., None], units, 0)

    def expected_best(
        self, theta: Theta, utility: Utilities, available: Available, errors: Uniforms | None
    ) -> ByPoint:
        return self._each("expected_best", theta, utility, available, errors)

    def considered(self, theta: Theta, utility: Utilities, available: Available) -> Utilities:
        """See `Rule._considered`."""
        return self._each("_considered", theta, utility, available)

    def expenditure(
        self,
        theta: Theta,
        utility: Utilities,
        available: Available,
        errors: Uniforms | None,
        levels: ByPoint,
    ) -> ByPoint:
        """See `Rule.expenditure`."""
        return self._each("expenditure", theta, utility, available, errors, levels)

    def surplus(
        self, theta: Theta, utility: Utilities, available: Available, uniforms: Uniforms
    ) -> ByPoint:
        """Under a budget, the compensating variation of having no goods at all."""
        given, nothing = (theta, utility, available, uniforms), jnp.zeros_like(self.seen.available)
        bare = dataclasses.replace(self, seen=dataclasses.replace(self.seen, available=nothing))
        levels = self.expected_best(*given), bare.expected_best(*given)
        return jnp.subtract(*(self.expenditure(*given, level) for level in levels))

    def branches(
        self, theta: Theta, utility: Utilities, available: Available, uniforms: Uniforms
    ) -> tuple[Float[Array, "alternatives #points"], Float[Array, "alternatives #points"]]:
        """For one occasion's quantities: the chance that each alone is bought, and its units.

        Where no state follows them, any chances will do.
        """
        if not self.part.term._defines("_smooth_units") or not uniforms.shape[1]:
            return available.T / available.sum(), jnp.zeros(available.T.shape, theta.dtype)
        chances = jnp.exp(self.log_probabilities(theta, utility, available))
        return chances[0], self._each("_smooth_units", theta, utility, available, uniforms)[0]

    def evidence(self, theta: Theta, utility: Utilities, sets: ChoiceSets) -> ByPoint:
        answers = sets.chosen if self.part.term.response == "choice" else sets.bought
        counts = sets.chosen.any(axis=1, keepdims=True)
        if self.part.term._defines("log_likelihood"):
            return self._of(answers[..., None], counts, theta, utility, sets.available)
        return self.retrace(theta, utility, sets.available, answers[..., None], None, None)[0]

    def shocks(
        self, theta: Theta, key: PRNGKeyArray, shape: tuple[int, int, int]
    ) -> tuple[Utilities, None]:
        return self.nests.shocks(theta, key, shape)

    def linked(self, theta: Theta, utility: Utilities, available: Available) -> Utilities:
        return self._each("log_probabilities", theta, utility, available)

    def drawn(
        self, theta: Theta, utility: Utilities, available: Available, shocks: Uniforms
    ) -> Utilities:
        """The units of a rule for quantities; the outside option has none."""
        units = self._each("draw", theta, utility, available, shocks)
        return jnp.where(available[..., None] & self.seen.inside, units, 0)

    def retrace(
        self,
        theta: Theta,
        utility: Utilities,
        available: Available,
        chosen: Float[Array, "occasions alternatives #points"],
        sources: None,
        uniforms: Uniforms | None,
    ) -> tuple[ByPoint, Uniforms | None]:
        if self.part.term.response == "choice":
            logs = self.log_probabilities(theta, utility, available)
            return jnp.where(chosen, logs, 0).sum(axis=1), None
        counts = jnp.ones((len(available), 1), bool)
        errors = None if uniforms is None else self.errors(theta, uniforms)
        return self._of(chosen, counts, theta, utility, available), errors

    def _of(
        self,
        answers: Float[Array, "occasions alternatives #points"],
        counts: Bool[Array, "occasions 1"],
        theta: Theta,
        utility: Utilities,
        available: Available,
    ) -> ByPoint:
        """The likelihood of each answer that counts. No NaN of another reaches the gradient."""
        rule = self.part.at(theta)

        def at_point(beta: Beta, *occasions: PyTree) -> Array:
            def of_occasion(counts: Array, answer: Array, *rest: PyTree) -> Array:
                def guarded(leaf: PyTree) -> PyTree:
                    is_number = isinstance(leaf, jax.Array) and leaf.dtype.kind == "f"
                    return (
                        jnp.where(counts, leaf, jax.lax.stop_gradient(leaf)) if is_number else leaf
                    )

                own, tastes, (utility, *others) = jax.tree.map(guarded, (rule, dict(beta), rest))
                return jnp.where(counts, own.log_likelihood(answer, utility, tastes, *others), 0)

            return jax.vmap(of_occasion)(*occasions)

        given = answers.astype(theta.dtype), self.nests.linked(theta, utility, available)
        return self.part.at_points(
            at_point, self.weights, counts, *given, self.states, self.seen, differs=True
        )

    def _each(
        self,
        method: str,
        theta: Theta,
        utility: Utilities,
        available: Available,
        uniforms: Uniforms | None = None,
        *first: Array,
    ) -> Array:
        """A method of the rule on every occasion and at every point."""
        function, seen = getattr(self.part.at(theta), method), self.seen
        if uniforms is not None:
            every = jnp.broadcast_to(uniforms, (len(available), *uniforms.shape[1:]))
            seen = dataclasses.replace(seen, uniforms=every)

        def at_point(beta: Beta, *occasions: PyTree) -> Array:
            def of_occasion(first: tuple, utility: Array, state: PyTree, x: Occasion) -> Array:
                return jnp.asarray(function(*first, utility, beta, state, x), theta.dtype)

            return jax.vmap(of_occasion)(*occasions)

        linked = self.nests.linked(theta, utility, available)
        return self.part.at_points(
            at_point, self.weights, first, linked, self.states, seen, differs=True
        )
