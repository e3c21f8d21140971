"""The ordered logit and probit, with the thresholds and the scale of R's `ordinal` package."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, final

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dchoice.choice.part import Description
from dchoice.choice.rules.contract import Rule, Scalar, StandIn
from dchoice.choice.rules.specs import RuleSpec
from dchoice.choice.terms.base import Beta, Occasion, Values, declared
from dchoice.choice.terms.bound import Bound, Mechanism, Setting
from dchoice.choice.terms.scaling import scale_terms
from dchoice.choice.utility.text import Utility
from dchoice.data.choices.grid import CONSTANT, Grid
from dchoice.data.coding.design import Coding, Design
from dchoice.data.coding.formulas import LEVELS, SCALE, utility_parts
from dchoice.data.coding.indexed import Indexed
from dchoice.errors import DchoiceError, check_option, listing
from dchoice.kernels import ordered
from dchoice.kernels.linalg import reduced


@final
class Ordered(RuleSpec):
    """A level on a scale, for a panel with response="ordered".

    The answer is at most level k if utility plus an error is below `threshold[k|k+1]`. The
    thresholds take the place of constants, so "constant" may be `random` but has a mean of zero.
    The model's `scale` is the logarithm of the error's spread.

    Args:
        link: "logit" for a logistic error, or "probit" for a normal one.

    Examples:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"id": 1, "stars": [1, 2, 3], "price": [3.0, 1.0, 2.0]})
        >>> panel = dc.ChoicePanel.from_wide(table, "stars", response="ordered")
        >>> dc.Model("price", rule=dc.rules.Ordered()).labels(panel)
        ['price', 'threshold[1|2]', 'threshold[2|3]']
    """

    link: str = "logit"

    def __check_init__(self) -> None:
        check_option("`link`", self.link, ordered.LINKS)


def check_for_levels(formula: str | Utility, random: Mapping[str, Any], components: int) -> None:
    """Refuse the arguments of a model that have no meaning under an ordered rule."""
    if isinstance(formula, Utility):
        is_apart = isinstance(formula.text, Mapping)
    else:
        is_apart = not all(part.is_empty for part in utility_parts(formula)[1:])
    if is_apart:
        raise DchoiceError(
            "Under an ordered rule all levels have one utility, so none has coefficients of its "
            "own. Write one formula without '|', or one text."
        )
    if random.get(CONSTANT, "normal") != "normal":
        raise DchoiceError("The thresholds set the mean of 'constant', so it can only be 'normal'.")
    if CONSTANT in random and components > 1:
        raise DchoiceError(
            "'constant' has a mean of zero in every one of the `components`. For a mixture use "
            "dc.LatentClass, whose classes have thresholds of their own."
        )


@dataclasses.dataclass(frozen=True)
class OrderedRule(Mechanism):
    """`Ordered` with its model's `scale`, and whether the constant differs between people."""

    link: str
    scale: str | None
    has_constant: bool

    @property
    def _kinds(self) -> dict[str, str]:
        return dict.fromkeys(("written rule", "unnested rule", "ordered"), f"Ordered {self.link}")

    @property
    def _roles(self) -> dict[str, list[str]]:
        return {SCALE: [self.scale]} if self.scale else {}

    @property
    def _constants(self) -> str:
        return LEVELS

    def _learn(self, design: Design, grid: Grid) -> dict[str, Any]:
        return {"counts": _counts(design).tolist()}

    def _coefficients(self, coding: Coding) -> list[str]:
        return [CONSTANT] * (self.has_constant and CONSTANT not in coding.labels)

    def _centred(self, coding: Coding) -> int:
        return len(self._coefficients(coding))

    def _bind(self, setting: Setting) -> list[Bound]:
        formulas, coding, names = setting[:3]
        slopes, units = scale_terms(formulas, coding)
        labels = [f"threshold[{name}]" for name in ordered.boundaries(coding.alternatives)]
        first = ordered.matching(self.link, np.array(coding.learned["counts"]))
        rule = Thresholds(self.link, first, np.zeros(len(slopes)))
        constants = [names.labels.index(name) for name in self._coefficients(coding)]
        about = Description(
            labels + slopes,
            notes=["The error's spread is the exponential of the scale terms."] * bool(slopes),
            features={f"an ordered {self.link}": []} | ({"a scale": slopes} if slopes else {}),
            units=ordered.LINKS[self.link] / ordered.LINKS["logit"],
            # The first thresholds are those of a utility of zero.
            damping=0.0,
            scale=[1.0] * len(labels) + units,
            guesses=dict.fromkeys(constants, 0.0),
            rates=tuple(constants),
            prior=(np.zeros(len(labels + slopes)), 10.0),
        )
        columns = {SCALE: formulas.span(coding, SCALE)} if slopes else {}
        stateless = {"has_state": False, "follows_choices": False}
        return [setting.bind(rule, about, self._coefficients(coding), columns, **stateless)]


def _counts(design: Design) -> Float[np.ndarray, " levels"]:
    """How often each level was answered."""
    known = design.chosen >= 0
    weights = design.weights[design.person][known]
    return np.bincount(design.chosen[known], weights, len(design.alternatives))


@final
class Thresholds(Rule):
    """Every level has the same utility, which is the index. Any constant comes on top of it."""

    link: str = declared("static")
    thresholds: Float[Any, " levels-1"] = declared("increasing")
    slopes: Float[Any, " scales"] = declared("real")
    _broadcasts: ClassVar[bool] = True

    def log_probabilities(self, utility: Values, beta: Beta, state: None, x: Occasion) -> Values:
        return self._of(np.eye(len(utility), dtype=bool)[:, None], utility, beta, x)

    def log_likelihood(
        self, answer: Values, utility: Values, beta: Beta, state: None, x: Occasion
    ) -> Scalar:
        return self._of(answer.T, utility, beta, x)

    def _of(self, level: Any, utility: Values, beta: Beta, x: Occasion) -> Array:
        # With the mean, a derivative in a column does not depend on which level's value moves.
        index = reduced(jnp.add, jnp.sum, utility, 0) / len(utility) + beta.get(CONSTANT, 0)
        spread = jnp.exp(self.slopes @ x[SCALE].mean(axis=0)) if SCALE in x else 1.0
        return ordered.log_probability(self.link, level, self.thresholds, index, spread)

    def _stand_in(self, design: Design, columns: Indexed) -> StandIn:
        """The logit of an answer above the median, in columns that are centred."""
        x, weights = columns.of_alternative(0), design.weights[design.person]
        varies = np.ptp(x[weights > 0], axis=0) > 0
        x = (x - weights @ x / weights.sum()) * varies
        shares = _counts(design).cumsum()[:-1] / weights.sum()
        is_high = design.chosen > np.abs(shares - 0.5).argmin()
        design = dataclasses.replace(
            design, available=np.ones((len(x), 2), bool), chosen=1 * is_high
        )
        return StandIn(design, Indexed.of(np.stack([0 * x, x], axis=1)))

    def _check_identified(self, design: Design) -> None:
        counts = _counts(design)
        if empty := [k for k, count in zip(design.alternatives, counts, strict=True) if not count]:
            raise DchoiceError(
                f"Nobody answered the level {listing(empty)}, so no threshold can part it from its "
                "neighbours. Leave it out of `alternatives`, or of the column's categories."
            )
