"""Consideration sets: a logit among the alternatives that come to mind."""

from typing import Any, ClassVar, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from dchoice.choice.part import Description
from dchoice.choice.rules.contract import Rule, Scalar
from dchoice.choice.rules.specs import RuleSpec
from dchoice.choice.terms.base import Beta, Bought, Occasion, Values, declared
from dchoice.choice.terms.bound import Bound, Mechanism, Setting
from dchoice.data.choices.grid import Grid
from dchoice.data.coding.design import Coding, Design
from dchoice.data.coding.formulas import OF_RULE
from dchoice.data.formula.terms import Terms, split_parts
from dchoice.errors import DchoiceError, check_part, listing
from dchoice.kernels import consideration

FAMILY = "consider"
CONSTANT, LAST = f"{FAMILY}[constant]", f"{FAMILY}[last purchase]"
_NOTE = "The consider rows are effects on the log odds that an alternative is considered."


@final
class Consideration(RuleSpec, Mechanism):
    """A logit among the alternatives that are considered, given that one is.

    Each is considered apart from the others, with log odds that are linear in `consider[constant]`
    and a `consider[term]` for each term. These are coefficients, so `random` and `shifts` may name
    them. An outside option is always considered. `fit.consideration()` gives the probabilities.

    Args:
        formula: Attributes or traits that move consideration; "0 + ..." drops the constant.
        last_purchase: Whether having been bought last time moves it, by `consider[last purchase]`.

    Examples:
        >>> rule = dc.rules.Consideration("disp", last_purchase=True)
        >>> dc.Model("price", rule=rule).labels(dc.datasets.cracker())[-3:]
        ['consider[constant]', 'consider[disp]', 'consider[last purchase]']
    """

    formula: str = "1"
    last_purchase: bool = False

    def __check_init__(self) -> None:
        check_part("last_purchase", self.last_purchase, bool, "True")
        if len(split_parts(self.formula)) > 1:
            raise DchoiceError(
                f"Consideration's formula has one part, and {self.formula!r} has several. For a "
                "term of one alternative, write only(income, 'car')."
            )
        terms = Terms(self.formula)
        if terms.is_empty and not (terms.has_constant or self.last_purchase):
            raise DchoiceError("Consideration's formula has no terms and no constant.")

    @property
    def _kinds(self) -> dict[str, str]:
        kinds = "written rule", "unnested rule", *["memory"] * self.last_purchase
        return dict.fromkeys(kinds, "Consideration")

    @property
    def _roles(self) -> dict[str, list[str]]:
        return {} if Terms(self.formula).is_empty else {OF_RULE: [self.formula]}

    def _names(self, coding: Coding) -> list[str]:
        """Those of the formula's columns, which are the last of x."""
        return coding.parts[-1]["names"] if self._roles else []

    def _learn(self, design: Design, grid: Grid) -> dict[str, Any]:
        first = len(design.columns.sources) - len(names := self._names(design.coding))
        x = design.columns.only(slice(first, None)).dense[design.available & design.inside]
        sizes = np.sqrt((x**2).mean(axis=0))
        if not sizes.all():
            raise DchoiceError(
                f"In Consideration's formula, {listing(np.array(names)[sizes == 0])} is always "
                "zero. Drop it."
            )
        return {"consider_sizes": sizes.tolist()}

    def _coefficients(self, coding: Coding) -> list[str]:
        labels = [f"{FAMILY}[{name}]" for name in self._names(coding)]
        if CONSTANT in labels:
            raise DchoiceError("Consideration has a constant of its own. Drop the term `constant`.")
        return [CONSTANT] * Terms(self.formula).has_constant + labels + [LAST] * self.last_purchase

    def _bind(self, setting: Setting) -> list[Bound]:
        formulas, coding = setting[:2]
        places = {label: setting.names.labels.index(label) for label in self._coefficients(coding)}
        terms = [label for label in places if label not in (CONSTANT, LAST)]
        sizes = zip(terms, coding.learned["consider_sizes"], strict=True)
        about = Description(
            notes=[_NOTE],
            features={"consideration sets": []} | {f"the term {k}": [k] for k in places},
            guesses={at: float(label not in terms) for label, at in places.items()},
            rates=tuple(places.values()),
            sizes={places[label]: 1 / size for label, size in sizes},
            remedy=(
                (FAMILY,),
                "Log odds that grow without limit say that something is always considered, or "
                "never. Consideration is told from utility best by a variable that moves "
                "only one of them.",
            ),
        )
        columns = dict(zip(terms, formulas.span(coding, OF_RULE), strict=True))
        fields: Any = dict.fromkeys(("has_state", "follows_choices"), self.last_purchase)
        work = consideration.work(len(coding.alternatives))
        rule = Considering(self.last_purchase)
        return [setting.bind(rule, about, places, columns, work=work, **fields)]


@final
class Considering(Rule):
    """Each column has the name of its coefficient. The state marks the last purchase."""

    follows_purchases: bool = declared("static")
    _broadcasts: ClassVar[bool] = True

    def update(self, beta: Beta, state: Values, x: Occasion, bought: Bought) -> Values:
        return jnp.where(bought.any(axis=0), bought, state)

    def log_probabilities(self, utility: Values, beta: Beta, state: PyTree, x: Occasion) -> Values:
        chances = consideration.choice(utility, self._log_odds(beta, state, x), x.available)[0]
        return jnp.log(chances + jnp.finfo(chances.dtype).tiny ** 0.3)

    def expected_best(self, utility: Values, beta: Beta, state: PyTree, x: Occasion) -> Scalar:
        return consideration.choice(utility, self._log_odds(beta, state, x), x.available)[1]

    def _considered(self, utility: Values, beta: Beta, state: PyTree, x: Occasion) -> Values:
        return consideration.chances(self._log_odds(beta, state, x), x.available)

    def _log_odds(self, beta: Beta, state: PyTree, x: Occasion) -> Array:
        columns = {CONSTANT: 1, LAST: state, **x}
        return jnp.where(x.inside, sum(beta[label] * columns[label] for label in beta), jnp.inf)

    def _check_identified(self, design: Design) -> None:
        if self.follows_purchases and design.lengths.max() < 2:
            raise DchoiceError(
                "`last_purchase` needs people with two occasions or more. Check `person=`."
            )
