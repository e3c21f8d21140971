"""`Rule`: the contract of a rule, for users' own and for those that are written like them."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from dchoice.choice.terms import base
from dchoice.choice.terms.base import Beta, Occasion, Term, Values
from dchoice.data.choices.grid import Grid
from dchoice.data.coding.design import Design
from dchoice.data.coding.indexed import Indexed

Scalar = Float[Array, ""]


class StandIn(NamedTuple):
    """A plain logit's data, by which a model's columns are checked and its search is started.

    Attributes:
        levels: What utility needs, beyond that logit's, to give answers like the sample's.
    """

    design: Design
    columns: Indexed
    levels: Float[np.ndarray, "occasions alternatives"] | None = None


class Rule(Term):
    """How utility becomes an answer, written in JAX for one person, occasion and draw of tastes.

    Pass an instance as a model's `rule`. Like a `dc.Term`, it may have `coefficients`, `reads`,
    parameters as fields, a `penalty`, and a state with `init` and `update`. A rule for choices
    defines `log_probabilities`. A rule for quantities defines `log_likelihood` and `draw`.

    Attributes:
        response: The panel's answers that it explains: "choice" or "quantities".
        relative: Whether only differences in utility matter, so that one alternative has no
            constant.

    Examples:
        >>> import jax.numpy as jnp
        >>> class Lapse(dc.Rule):  # Some choices are made at random.
        ...     lapse: float = dc.parameter(0.1, "unit")
        ...
        ...     def log_probabilities(self, utility, beta, state, x):
        ...         odds = x.available * jnp.exp(utility)
        ...         chance = self.lapse / x.available.sum()
        ...         return jnp.log(chance + (1 - self.lapse) * odds / odds.sum())
        >>> dc.Model("price", rule=Lapse()).labels(dc.datasets.catsup())[-2:]
        ['price', 'lapse']
    """

    response = "choice"
    relative = True

    def log_probabilities(self, utility: Values, beta: Beta, state: PyTree, x: Occasion) -> Values:
        """The log of each alternative's probability, up to a constant that they share.

        Those that are not `x.available` are ignored, but must be finite.
        """
        raise NotImplementedError("a rule for choices must define it")

    def log_likelihood(
        self, answer: Values, utility: Values, beta: Beta, state: PyTree, x: Occasion
    ) -> Scalar:
        """The log probability, or log density, of an answer: the units of each alternative.

        A choice is one unit, and by default its likelihood is its probability.
        """
        raise NotImplementedError("a rule for quantities must define it")

    def draw(self, utility: Values, beta: Beta, state: PyTree, x: Occasion) -> Values:
        """The units bought at `x.uniforms`, which has one for each alternative and one more."""
        raise NotImplementedError("a rule for quantities must define it")

    def expected(self, utility: Values, beta: Beta, state: PyTree, x: Occasion) -> Values:
        """The expected units, if they have a closed form. By default they are the mean of `draw`.

        Elasticities are its slopes, so whole units need it.
        """
        return self.draw(utility, beta, state, x)

    def expected_best(self, utility: Values, beta: Beta, state: PyTree, x: Occasion) -> Scalar:
        """The utility of the answer, shocks included, for consumer surplus.

        It is the mean over the shocks, or if `expected` is not defined, that at `x.uniforms`.
        """
        return jnp.zeros(utility.shape[1:])

    def expenditure(
        self, level: Scalar, utility: Values, beta: Beta, state: PyTree, x: Occasion
    ) -> Scalar:
        """For a rule with a budget: the least spending whose `expected_best` is this level."""
        raise NotImplementedError

    def __call__(self, utility: Values, beta: Beta, state: PyTree, x: Occasion) -> Values:
        return utility

    # The rest are hooks for the built-in rules, and are no part of the public contract.

    _stage: ClassVar[int] = base.RULE
    # A warning that goes with money values, if the ratios of coefficients are not quite those.
    _doubt_of_money: ClassVar[str] = ""

    def _defines(self, method: str) -> bool:
        """Whether it has a method of its own by this name."""
        return getattr(type(self), method) is not getattr(Rule, method)

    @property
    def _is_simulated(self) -> bool:
        """Whether its `expected` units take `x.uniforms`."""
        return self.response == "quantities" and not self._defines("expected")

    @property
    def _spends_all(self) -> bool:
        """Whether its columns decide which quantities are possible at all."""
        return False

    def _smooth_units(self, utility: Values, beta: Beta, state: PyTree, x: Occasion) -> Values:
        """Where one alternative is bought, at its `log_probabilities`: its units, if it is.

        They are smooth in the columns, so that a decision can follow a stock through time.
        """
        raise NotImplementedError

    def _check_answers(self, grid: Grid) -> None:
        """Refuse a panel whose answers are impossible. A scenario's need not be."""

    def _check_scenario(self, before: Grid, after: Grid) -> None:
        """Warn of a change that it cannot follow."""

    def _considered(self, utility: Values, beta: Beta, state: PyTree, x: Occasion) -> Values:
        """The probability that each alternative is considered."""
        raise NotImplementedError

    def _stands_for(self, design: Design) -> Float[np.ndarray, " occasions"]:
        """How many of the population's occasions each of a sample's stands for, in proportion."""
        return np.ones(len(design.chosen))

    def _as_sampled(self, chances: Float[np.ndarray, "*rows alternatives"]) -> np.ndarray:
        """The population's probabilities as they are in a sample."""
        return chances

    def _stand_in(self, design: Design, columns: Indexed) -> StandIn:
        """Quantities stand as the choice of a good that was bought, or of an outside one."""
        if self.response != "quantities":
            return StandIn(design, columns)
        taken: Any = design.purchases | (design.chosen[:, None] == np.arange(len(design.inside)))
        available, values = design.available, columns.values
        if not self.relative and design.inside.all():
            always = np.ones(len(taken), bool)
            taken, available = (np.column_stack([k, always]) for k in (design.purchases, available))
            values = np.pad(values, [(0, 0), (0, 1), (0, 0)])
        chosen = (taken * np.random.default_rng(0).uniform(1, 2, taken.shape)).argmax(axis=1)
        design = dataclasses.replace(design, available=available, chosen=chosen)
        return StandIn(design, Indexed(values, columns.sources, columns.owners))
