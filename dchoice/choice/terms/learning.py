"""Bayesian beliefs about quality, from use and advertising (Keane 2013, eqs. 27, 32 and 33)."""

from typing import Any, ClassVar, final

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from dchoice.choice.part import Description
from dchoice.choice.terms.base import Beta, Bought, Occasion, Term, Values, by_alternative, declared
from dchoice.choice.terms.bound import Bound, Mechanism, Setting
from dchoice.data.choices.grid import Grid
from dchoice.data.coding.design import Design
from dchoice.data.coding.formulas import ADVERTISING
from dchoice.errors import DchoiceError, check_part
from dchoice.spec import Spec


@final
class Learning(Spec, Mechanism):
    """People learn each brand's quality from use and from advertising, and dislike uncertainty.

    Utility gains the belief's move from its prior mean, less `risk_aversion` / 2 times the belief's
    variance. A brand's constant is its prior mean, and its true quality is that plus its
    `surprise`. The surprises sum to zero, or risk aversion could not be told from them.

    Args:
        advertising: A column that counts the advertisements seen since the last occasion.

    Examples:
        >>> dc.Logit("price", learning=dc.Learning()).labels(dc.datasets.catsup())[-3:]
        ['prior_sd', 'risk_aversion', 'experience_sd']
    """

    advertising: str | None = None

    def __check_init__(self) -> None:
        check_part("advertising", self.advertising, str, "'ads'")

    @property
    def _kinds(self) -> dict[str, str]:
        return dict.fromkeys(("memory", "normals"), "learning")

    @property
    def _roles(self) -> dict[str, list[str]]:
        return {ADVERTISING: [f"`{self.advertising}`"]} if self.advertising else {}

    def _bind(self, setting: Setting) -> list[Bound]:
        coding, span = setting.coding, setting.formulas.span(setting.coding, ADVERTISING)
        sds = ["experience_sd", "advertising_sd"][: 1 + len(span)]
        surprises = [f"surprise[{brand}]" for brand in coding.brands[1:]]
        about = Description(
            [*surprises, "prior_sd", "risk_aversion", *sds],
            features={"Bayesian learning": ["prior_sd"]},
            lacks="quality",
            remedy=(
                ("surprise", "prior_sd", "risk_aversion", *sds),
                "Without a prior's spread, learning's other parameters mean nothing. Test for "
                "learning with dc.mechanism_tests, or hold the signals' sds with `fixed=`.",
            ),
        )
        starts = np.zeros(len(surprises)), 1.5, 0.5, np.full(len(sds), np.exp(0.5))
        beliefs = Beliefs(*starts, self.advertising, 1 + len(coding.alternatives) * len(span))
        columns = {ADVERTISING: span.start} if span else {}
        return [setting.bind(beliefs, about, (), columns, follows_columns=bool(span))]


@final
class Beliefs(Term):
    """The state is the precision of the signals so far, and their weighted sum less the prior.

    An occasion has a normal for the brand that is used, and one for each brand's advertising. The
    `signal_sds` are in that order too.
    """

    later_surprises: Float[Any, " brands-1"] = declared("real")
    prior_sd: Float[Any, ""] = declared("scale")
    risk_aversion: Float[Any, ""] = declared("real")
    signal_sds: Float[Any, " kinds"] = declared("positive")
    advertising: str | None = declared("static")
    normals: int = declared("static")
    _broadcasts: ClassVar[bool] = True
    _stream: ClassVar[int] = 0
    _has_signals: ClassVar[bool] = True

    def surprises(self, alternatives: int) -> Float[Any, " alternatives"]:
        """Each alternative's; those of the brands sum to zero. NumPy arrays work too."""
        later = len(self.later_surprises)
        spread = np.eye(alternatives, later, -1, dtype=self.later_surprises.dtype)
        spread[0] = -1
        return spread @ self.later_surprises

    def variance(self, precision: Float[Any, "*cells"]) -> Float[Any, "*cells"]:
        """That of a belief, after signals of this total precision."""
        return self.prior_sd**2 / (1 + self.prior_sd**2 * precision)

    def init(self, beta: Beta, x: Occasion) -> tuple[Values, Values]:
        return (jnp.zeros(x.available.shape),) * 2

    def __call__(self, utility: Values, beta: Beta, state: tuple, x: Occasion) -> Values:
        """Eqs. 32 and 33, as the change in utility since the prior."""
        precision, total = self._advertised(state, x)
        variance = self.variance(precision)
        return utility + variance * total + self.risk_aversion * (self.prior_sd**2 - variance) / 2

    def update(self, beta: Beta, state: tuple, x: Occasion, bought: Bought) -> tuple:
        uses = bought.astype(state[0].dtype)
        return self._received(self._advertised(state, x), 0, uses, x.normals[:1])

    def _advertised(self, state: tuple, x: Occasion) -> tuple[Values, Values]:
        if self.advertising is None:
            return state
        return self._received(state, 1, x[ADVERTISING], x.normals[1:])

    def _received(self, state: tuple, kind: int, counts: Values, normals: Array) -> tuple:
        sd, surprises = self.signal_sds[kind], by_alternative(self.surprises(len(counts)), counts)
        precision = counts / sd**2
        # The root of no signals has no derivative.
        noise = jnp.sqrt(jnp.where(counts > 0, counts, 1)) * (counts > 0) / sd * normals
        return state[0] + precision, state[1] + (precision * surprises + noise)

    def _check(self, grid: Grid) -> None:
        if (name := self.advertising) is not None:
            cells = np.flatnonzero(grid.inside)
            wrong = ~(pd.to_numeric(grid.at(name, cells), errors="coerce") >= 0).to_numpy()
            if wrong.any():
                where = grid.where(cells[wrong.argmax()])
                raise DchoiceError(
                    f"Column {name!r} must count advertisements, and does not for {where}."
                )

    def _check_identified(self, design: Design) -> None:
        if design.lengths.max() < 2:
            raise DchoiceError("Learning needs people with two occasions or more. Check `person=`.")
