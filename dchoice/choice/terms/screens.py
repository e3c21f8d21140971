"""Conjunctive screening (Gilbride and Allenby 2004).

A person rules out every product that has a level which they screen, or a price above their
threshold, and chooses among the rest. Each level is screened by a share of people, apart from the
others and from tastes, and thresholds are lognormal. A person's screens never change, so they
follow the coefficients in the weights.
"""

from typing import Any, ClassVar, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float

from dchoice import limits
from dchoice.choice.part import Description
from dchoice.choice.terms import base
from dchoice.choice.terms.base import Beta, Occasion, Term, Values, declared
from dchoice.choice.terms.bound import Bound, Mechanism, Setting
from dchoice.data.choices.grid import Grid
from dchoice.data.coding.design import Design
from dchoice.data.coding.formulas import SCREENED
from dchoice.data.formula.terms import Terms
from dchoice.errors import DchoiceError, check_part, unknown
from dchoice.spec import Spec, as_names

# What a product that is ruled out loses. It is finite, so that every rule has derivatives.
_RULED_OUT = 200.0
_FIRST_SHARE, _USUAL_SPREAD = 0.1, 0.5


@final
class Screening(Spec, Mechanism):
    """Each person may rule out products for a level of an attribute, or for their price.

    The posterior has `screen[attribute=level]`, the share of people who rule a level out; and
    `threshold[price]` and `threshold_sd[price]`, the median of the highest price that people
    consider and the sd of its log. Its `tastes()` has each person's chance of screening each level,
    and their threshold. Choices need an outside option.

    Args:
        attributes: Columns, each of whose values is a level.
        price: The column that has a threshold, if any.

    Examples:
        >>> import pandas as pd
        >>> tasks = pd.DataFrame({"size.a": "S", "size.b": "L", "price.a": [2, 3], "price.b": 2})
        >>> panel = dc.ChoicePanel.from_wide(tasks, None, None, outside="none")
        >>> dc.Model("price", screening=dc.Screening("size", "price")).labels(panel)[-4:]
        ['screen[size=L]', 'screen[size=S]', 'threshold[price]', 'threshold_sd[price]']
    """

    attributes: tuple[str, ...] = eqx.field(default=(), converter=as_names)
    price: str | None = None

    def __check_init__(self) -> None:
        check_part("price", self.price, str, "'price'")
        if not self._names or len(set(self._names)) < len(self._names):
            raise DchoiceError(
                "Screening takes some columns, each once, as in dc.Screening(['brand'], 'price')."
            )

    @property
    def _names(self) -> list[str]:
        return [*self.attributes, *filter(None, [self.price])]

    @property
    def _kinds(self) -> dict[str, str]:
        return {"screening": "`screening`"}

    @property
    def _roles(self) -> dict[str, list[str]]:
        terms = [f"C(`{name}`)" for name in self.attributes]
        return {SCREENED: terms + [f"`{self.price}`"] * bool(self.price)}

    def _check_columns(self, grid: Grid) -> None:
        for name in (name for name in self._names if not grid.has(name)):
            raise unknown("column in `screening`:", name, grid.columns)

    def _learn(self, design: Design, grid: Grid) -> dict[str, Any]:
        if self.price is None:
            return {}
        prices = grid.at(self.price, np.flatnonzero(grid.inside))
        if prices.dtype.kind not in "iuf" or not prices.max() > 0:
            raise DchoiceError(
                f"A threshold needs prices that are positive numbers, and {self.price!r} has none. "
                "Name the column of the prices themselves."
            )
        return {"highest_price": float(prices.max())}

    def _bind(self, setting: Setting) -> list[Bound]:
        formulas, coding = setting[:2]
        if formulas.constants != "all" and coding.outside is None:
            raise DchoiceError(
                "A person may screen out all that is on offer, so `screening` needs an outside "
                "option, and this panel has none. Name the opt-out with `outside=`."
            )
        known = formulas.memory(coding, SCREENED)["levels"]
        factors = [term.factors[0] for term in Terms(formulas.others[SCREENED]).terms]
        levels = {
            name: known[factor] for name, factor in zip(self.attributes, factors, strict=False)
        }
        shares = [f"screen[{name}={level}]" for name in levels for level in levels[name]]
        if len(shares) > limits.SCREENS:
            raise DchoiceError(
                f"`screening` has {len(shares):,} levels, above the limit of {limits.SCREENS}. "
                "For a price, use dc.Screening(price=...)."
            )
        law = [] if self.price is None else [coding.learned["highest_price"], _USUAL_SPREAD]
        ends = [f"{word}[{self.price}]" for word in ("threshold", "threshold_sd")][: len(law)]
        notes = ["A screen row is the share of people who rule out that level."] * bool(shares)
        notes += ["The threshold is the median person's, and its sd is in logs."] * bool(law)
        about = Description(
            shares + ends,
            notes=notes,
            features={"screening": []},
            jumps=[self.price] if self.price else [],
            prior=(np.append(np.zeros(len(shares)), np.log(law)), [1.0, 0.5][: len(law)]),
        )
        sizes = tuple(map(len, levels.values()))
        term = Screens(np.full(len(shares), _FIRST_SHARE), np.array(law), sizes, bool(law))
        first = len(setting.names.labels)
        rows = range(first, first + term._personal)
        setting = setting._replace(varying=setting.varying.union(rows))
        given = {SCREENED: rows}, {SCREENED: formulas.span(coding, SCREENED)}
        return [setting.bind(term, about, *given, has_state=False, follows_choices=False, work=1)]


@final
class Screens(Term):
    """A person has a flag for each level, and then any threshold.

    Attributes:
        law: The thresholds' median and the sd of their log, if it `has_threshold`.
        sizes: How many levels each attribute has.
    """

    shares: Float[Any, " levels"] = declared("unit")
    law: Float[Any, " 2"] = declared("positive")
    sizes: tuple[int, ...] = declared("static")
    has_threshold: bool = declared("static")
    _broadcasts: ClassVar[bool] = True
    _stage: ClassVar[int] = base.SCREENS

    @property
    def _personal(self) -> int:
        return sum(self.sizes) + self.has_threshold

    def _of_person(self, z: Float[Array, "personal points"]) -> Float[Array, "personal points"]:
        flags = (ndtr(z[: len(self.shares)]) < self.shares[:, None]).astype(z.dtype)
        if not self.has_threshold:
            return flags
        return jnp.vstack([flags, self.law[0] * jnp.exp(self.law[1] * z[-1])])

    def __call__(self, utility: Values, beta: Beta, state: None, x: Occasion) -> Values:
        if not len(screens := beta[SCREENED]):
            return utility
        columns = x[SCREENED][..., 0]
        is_out = self.levels(columns).astype(screens.dtype) @ screens[: sum(self.sizes)] > 0.5
        if self.has_threshold:
            is_out |= columns[:, -1:] > screens[-1]
        return utility - _RULED_OUT * (is_out & x.inside)

    def levels(self, columns: Float[Any, "*cells columns"]) -> Bool[Any, "*cells levels"]:
        """Which levels some products have. An attribute's columns leave out its first."""
        xp, first, flags = columns.__array_namespace__(), 0, [columns[..., :0] > 0]
        for size in self.sizes:
            others = columns[..., first : (first := first + size - 1)] > 0.5
            flags += [~others.any(axis=-1, keepdims=True), others]
        return xp.concat(flags, axis=-1)
