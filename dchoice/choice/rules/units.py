"""Whether to buy, which brand, and how many units of it.

The brand, or the outside option, is a logit's choice under any nests. The units beyond the first
are then a count, whose log mean is linear in the brand's columns and in the household's stock.
"""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from dchoice.choice.part import Description
from dchoice.choice.rules.contract import Rule, Scalar
from dchoice.choice.rules.specs import RuleSpec
from dchoice.choice.rules.spending import check_all_bought
from dchoice.choice.terms.base import Beta, Occasion, Values, declared
from dchoice.choice.terms.bound import Bound, Mechanism, Setting
from dchoice.data.choices.grid import Grid
from dchoice.data.coding.design import Coding, Design
from dchoice.data.coding.formulas import OF_RULE
from dchoice.data.formula.terms import Terms
from dchoice.errors import DchoiceError, check_option, check_part
from dchoice.kernels import counts

CONSTANT, STOCK = "units[constant]", "units[inventory]"
_LAWS = "negative binomial", "poisson"


@final
class Units(RuleSpec, Mechanism):
    """At most one brand is bought on a trip, in a whole number of units.

    The model's formula and any nests give the choice. The units beyond the first have a log mean
    with the coefficients `units[constant]` and `units[term]`, which `random` and `shifts` may
    name. With `dc.Inventory()` the units fill the stock, and `units[inventory]` is its effect on
    them. The panel needs response="quantities".

    Args:
        formula: The terms of that log mean, such as "log(price) + display".
        law: "negative binomial", whose variance is mean + `dispersion` * mean^2; or "poisson".

    Examples:
        >>> panel = dc.datasets.complete_journey("TUNA", response="quantities")
        >>> dc.Model("price", rule=dc.rules.Units("price")).labels(panel)[-4:]
        ['price', 'units[constant]', 'units[price]', 'dispersion']
    """

    formula: str = ""
    law: str = eqx.field(default=_LAWS[0], kw_only=True)

    def __check_init__(self) -> None:
        check_part("formula", 0 if self.formula is None else self.formula, str, "'price'")
        check_option("`law`", self.law, _LAWS)
        Terms(self.formula)

    @property
    def _kinds(self) -> dict[str, str]:
        return dict.fromkeys(("written rule", "quantities"), "Choice and units")

    @property
    def _roles(self) -> dict[str, list[str]]:
        return {OF_RULE: [self.formula]} if Terms(self.formula).terms else {}

    def _learn(self, design: Design, grid: Grid) -> dict[str, Any]:
        further = design.bought[design.purchases] - 1
        return {"further_units": float(max(further.mean(), 0.01)) if len(further) else 1.0}

    def _coefficients(self, coding: Coding) -> list[str]:
        # The rule's formula is the last that is coded.
        terms = coding.parts[-1]["names"] if self._roles else []
        stock = [STOCK] * ("log_rate" in coding.learned)
        return [CONSTANT, *(f"units[{name}]" for name in terms), *stock]

    def _bind(self, setting: Setting) -> list[Bound]:
        formulas, coding, names = setting[:3]
        labels, span = self._coefficients(coding), formulas.span(coding, OF_RULE)
        first = names.labels.index(CONSTANT)
        places = range(first, first + len(labels))
        coefficients: dict[str, int | range] = {CONSTANT: first}
        coefficients |= {OF_RULE: range(first + 1, first + 1 + len(span))} if span else {}
        coefficients |= {STOCK: places[-1]} if STOCK in labels else {}
        about = Description(
            facts={"Units": f"one, and a {self.law.replace('p', 'P')} count"},
            notes=["The units' coefficients move the log of the mean units beyond the first."],
            features={"units": []} | ({} if self.law == "poisson" else {"dispersed units": []}),
            guesses=dict.fromkeys(places, 0.0) | {first: np.log(coding.learned["further_units"])},
            rates=tuple(places),
            remedy=(("dispersion",), "If units vary no more than a Poisson's, use law='poisson'."),
        )
        rule = BrandAndUnits(None if self.law == "poisson" else 0.5)
        fields: Any = {"has_state": False, "follows_choices": False, "work": 2}
        return [setting.bind(rule, about, coefficients, {OF_RULE: span} if span else {}, **fields)]


@final
class BrandAndUnits(Rule):
    """Without a `dispersion`, the count is a Poisson's."""

    dispersion: Float[Array, ""] | float | None = declared("positive")
    response = "quantities"

    def log_probabilities(self, utility: Values, beta: Beta, state: PyTree, x: Occasion) -> Values:
        return utility - self.expected_best(utility, beta, state, x)

    def log_likelihood(
        self, answer: Values, utility: Values, beta: Beta, state: PyTree, x: Occasion
    ) -> Scalar:
        is_bought = answer > 0
        chosen = jnp.where(is_bought.any(), is_bought, ~x.inside)
        further = jnp.maximum(answer.sum() - 1, 0)
        log_mean = self._log_means(beta, x).sum(where=is_bought)
        of_units = is_bought.any() * counts.log_mass(further, log_mean, self.dispersion)
        return self.log_probabilities(utility, beta, state, x).sum(where=chosen) + of_units

    def draw(self, utility: Values, beta: Beta, state: PyTree, x: Occasion) -> Values:
        assert x.uniforms is not None
        values = utility - jnp.log(-jnp.log(x.uniforms[:-1]))
        chosen = jnp.arange(len(values)) == jnp.where(x.available, values, -jnp.inf).argmax()
        log_mean = self._log_means(beta, x).sum(where=chosen & x.inside)
        share = x.uniforms[-1] * (chosen & x.inside).any()
        return chosen * (1 + counts.quantile(share, log_mean, self.dispersion))

    def expected(self, utility: Values, beta: Beta, state: PyTree, x: Occasion) -> Values:
        logs = jnp.where(x.available, self.log_probabilities(utility, beta, state, x), 0)
        return jnp.exp(logs) + x.inside * jnp.exp(logs + self._log_means(beta, x))

    def expected_best(self, utility: Values, beta: Beta, state: PyTree, x: Occasion) -> Scalar:
        return jax.nn.logsumexp(utility, where=x.available)

    def _smooth_units(self, utility: Values, beta: Beta, state: PyTree, x: Occasion) -> Values:
        assert x.uniforms is not None
        normal = jax.scipy.special.ndtri(x.uniforms[-1])
        return 1 + counts.smoothed(normal, self._log_means(beta, x), self.dispersion)

    def _log_means(self, beta: Beta, x: Occasion) -> Values:
        logs = beta[CONSTANT] + jnp.zeros(x.available.shape)
        logs += x[OF_RULE] @ beta[OF_RULE] if OF_RULE in x else 0
        return logs + (0 if x.stock is None else beta[STOCK] * x.stock)

    def _check(self, grid: Grid) -> None:
        if (units := grid.answers) is None:
            return
        faults = {
            "Units must be whole, and {} has {:g}. Count packs, and let `size` go into the price "
            "alone; for amounts, use dc.rules.MDCEV.": units % 1 > 0,
            "One brand is bought on a trip, and {} is a second. Keep one, make each a trip of its "
            "own, or use dc.rules.MDCEV.": (units > 0) & ((units > 0).cumsum(axis=1) > 1),
            "Nothing is bought where {} is on offer. Name that choice with `outside=`, or drop the "
            "occasion.": grid.available
            & ~units.any(axis=1, keepdims=True)
            & (grid.outside is None),
        }
        for fault, cells in ((fault, cells) for fault, cells in faults.items() if cells.any()):
            raise DchoiceError(fault.format(grid.where(cells.argmax()), units[cells][0]))

    def _check_identified(self, design: Design) -> None:
        if design.bought.max() <= 1:
            raise DchoiceError("Nobody buys more than one unit. Fit the choices with a logit.")
        if design.coding.has_constants:
            brands = design.inside
            bought = design.purchases[:, brands] & (design.weights[design.person, None] > 0)
            check_all_bought(bought, design.coding.brands, design.available[:, brands])
