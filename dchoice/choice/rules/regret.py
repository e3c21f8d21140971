"""Random regret, with a scale mu.

    regret_i = sum over rivals j and attributes m of  mu log(1 + exp(beta_m (x_jm - x_im) / mu))

An attribute with several columns, such as a category, is compared by the sum of their utilities,
which does not depend on its coding.

Each term is taken less mu log 2, its value at a tie. That changes no choice among products, and
gives an outside option, which has no attributes to compare, a regret of zero.
"""

import math
import numbers
from typing import Any, ClassVar, final

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from dchoice.choice.part import Description
from dchoice.choice.rules.contract import Rule
from dchoice.choice.rules.specs import RuleSpec
from dchoice.choice.terms.base import Beta, Occasion, Values, declared
from dchoice.choice.terms.bound import Bound, Mechanism, Setting
from dchoice.data.choices.grid import CONSTANT
from dchoice.data.coding.design import Design
from dchoice.errors import DchoiceError, listing
from dchoice.kernels.logit import softplus
from dchoice.spec import as_names


@final
class Regret(RuleSpec, Mechanism):
    """People choose the least regret, which comes from each attribute on which a rival is better.

    Constants, loyalty and the terms of the formula's later parts add to utility as in a logit.

    Args:
        attributes: The terms that are compared, by default all those of the formula's first part.
            The others add to utility.
        mu: The lower it is, the more a loss outweighs a gain. At zero only losses count, and as it
            grows the model becomes a logit. None estimates it, as `mu`.

    Examples:
        >>> dc.Model("cost + time", rule=dc.rules.Regret(mu=None)).labels(dc.datasets.mode())[-3:]
        ['cost', 'time', 'mu']
    """

    attributes: tuple[str, ...] = eqx.field(default=(), converter=as_names)
    mu: float | None = 1.0

    def __check_init__(self) -> None:
        mu = 0 if self.mu is None else self.mu
        if not isinstance(mu, numbers.Real) or not 0 <= float(mu) < math.inf:
            raise DchoiceError(f"`mu` must be zero or more, or None to estimate it, not {mu!r}.")

    @property
    def _kinds(self) -> dict[str, str]:
        return dict.fromkeys(("written rule", "unnested rule", "regret"), "Regret")

    def _bind(self, setting: Setting) -> list[Bound]:
        (formulas, coding, names), is_free = setting[:3], self.mu is None
        places = [k for name in self.attributes for k in names.matching(name, "attributes")]
        pairs = zip(
            coding.labels, coding.families, formulas.variables_by_column(coding), strict=True
        )
        generic = [
            k
            for k, (label, family, variables) in enumerate(pairs)
            if label == family and variables and CONSTANT not in variables
        ]
        if strays := [names.labels[k] for k in places if k not in generic]:
            raise DchoiceError(
                f"Regret compares the columns of the formula's first part, not {listing(strays)}."
            )
        if not (columns := {names.labels[k]: k for k in sorted(places or generic)}):
            raise DchoiceError("Regret compares attributes, and the formula's first part has none.")
        count, coded = len(coding.brands), coding.parts[0]["names"]
        terms: dict[Any, list[str]] = {}
        for label, name in zip(formulas.labels or coded, coded, strict=True):
            if label in columns:
                terms.setdefault(formulas.parts[0].owner(name).factors, []).append(label)
        about = Description(
            ["mu"] * is_free,
            facts={"Regret in": ", ".join(columns)} | ({} if is_free else {"mu": f"{self.mu:g}"}),
            features={f"regret in {', '.join(columns)}": []},
            implied={} if self.mu is None else {"mu": float(self.mu)},
            # Near a tie, regret is the logit's utility times half the number of alternatives.
            damping=min(1, 2 / count),
            remedy=(
                ("mu",),
                "As mu grows the model becomes a logit, and at zero only losses count. Compare "
                "dc.Logit and dc.rules.Regret(mu=0).",
            ),
        )
        attributes = tuple(map(tuple, terms.values()))
        rule = Regretting(1.0 if is_free else None, self.mu and float(self.mu), attributes)
        work = 2 * count * len(columns)
        return [
            setting.bind(
                rule, about, columns, columns, has_state=False, follows_choices=False, work=work
            )
        ]


@final
class Regretting(Rule):
    """Each column has the name of its coefficient. Mu is either `estimated` or `known`."""

    estimated: Float[Array, ""] | float | None = declared("positive")
    known: float | None = declared("static")
    attributes: tuple[tuple[str, ...], ...] = declared("static")
    _broadcasts: ClassVar[bool] = True
    _doubt_of_money: ClassVar[str] = (
        "Under regret, what an attribute is worth depends on the rivals. These ratios hold for an "
        "alternative that ties with its rivals; for any other, compare slopes of `fit.demand`."
    )

    def log_probabilities(self, utility: Values, beta: Beta, state: PyTree, x: Occasion) -> Values:
        is_product = x.available & x.inside
        for names in self.attributes:
            losses: Any = sum(beta[k] * (x[k][:, None] - x[k]) for k in names)
            regrets = self._regret(losses)
            regret = jnp.where(is_product[:, None] & is_product, regrets, 0).sum(axis=0)
            utility = utility - sum(beta[k] * x[k] for k in names) - regret
        return utility

    def _regret(self, losses: Array) -> Array:
        if self.known == 0:
            return jnp.maximum(losses, 0)
        mu: Any = self.estimated if self.known is None else self.known
        return mu * (softplus(losses / mu) - math.log(2))

    def _check_identified(self, design: Design) -> None:
        if self.known is None and design.available.sum(axis=1).max() < 3:
            raise DchoiceError(
                "Between two alternatives regret is a logit, so `mu` has no estimate. Use dc.Logit."
            )
