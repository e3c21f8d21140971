"""Bayesian beliefs about quality, from use and advertising (Keane 2013, eqs. 27, 32 and 33)."""

from typing import Any, ClassVar, NamedTuple, Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, PyTree

from dchoice.choice.part import ChoiceSets, Coefficients, Description, Theta, Utilities
from dchoice.choice.rules.extreme_value import running_totals
from dchoice.choice.terms.base import Bought, Memory, Normals
from dchoice.data.choices.grid import Grid
from dchoice.data.coding.design import Coding, Design
from dchoice.errors import DchoiceError, check_part
from dchoice.estimation.parameters import Each
from dchoice.spec import Spec


@final
class Learning(Spec):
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


class Signals(NamedTuple):
    """The parameters of learning. The sds are in the order of experience, then advertising."""

    surprise: Any
    prior_variance: Any
    risk_aversion: Any
    sds: Any

    def received(self, kind: int, counts: Array, normals: Array) -> tuple[Array, Array]:
        """The precision of so many signals, and their precision-weighted sum less the prior."""
        precision = counts / self.sds[kind] ** 2
        # The root of no signals has no derivative.
        noise = jnp.sqrt(jnp.where(counts > 0, counts, 1)) * (counts > 0) / self.sds[kind] * normals
        return precision, precision * self.surprise[:, None] + noise

    def worth(self, precision: Array, total: Array) -> Array:
        """Eqs. 32 and 33, as the change in utility since the prior."""
        variance = self.prior_variance / (1 + self.prior_variance * precision)
        return variance * total + self.risk_aversion * (self.prior_variance - variance) / 2


@final
class Beliefs(Memory):
    """The state is the precision of the signals from use, and their weighted sum.

    An occasion has a normal for the brand that is used, and one for each brand's advertising, whose
    counts are the last column of x.
    """

    brands: int = eqx.field(static=True)
    alternatives: int = eqx.field(static=True)
    advertising: str | None = eqx.field(static=True)
    stream: ClassVar[int] = 0

    @classmethod
    def of(cls, coding: Coding, advertising: str | None) -> Self:
        """Beliefs about a sample's brands."""
        sds = ["experience_sd", "advertising_sd"][: 1 + (advertising is not None)]
        surprises = [f"surprise[{brand}]" for brand in coding.brands[1:]]
        about = Description(
            [*surprises, "prior_sd", "risk_aversion", *sds],
            (Each("real", len(surprises)), Each("scale"), Each("real"), Each("positive", len(sds))),
            [0] * len(surprises) + [1.5, 0.5] + [0.5] * len(sds),
            features={"Bayesian learning": ["prior_sd"]},
            lacks="quality",
            remedy=(
                ("surprise", "prior_sd", "risk_aversion", *sds),
                "Without a prior's spread, learning's other parameters mean nothing. Test for "
                "learning with dc.mechanism_tests, or hold the signals' sds with `fixed=`.",
            ),
        )
        return cls(len(coding.brands), len(coding.alternatives), advertising, about=about)

    @property
    def normals(self) -> int:
        return 1 + self.alternatives * (self.advertising is not None)

    def signals(self, theta: Theta) -> Signals:
        """Its parameters by role. NumPy arrays work too."""
        xp, own = theta.__array_namespace__(), self.own(theta)
        spread = np.eye(self.alternatives, self.brands - 1, -1, dtype=theta.dtype)
        spread[0], spread[self.brands :] = -1, 0
        prior_sd, risk_aversion = own[self.brands - 1 :][:2]
        surprise = spread @ own[: self.brands - 1]
        return Signals(surprise, prior_sd**2, risk_aversion, xp.exp(own[self.brands + 1 :]))

    def news(self, theta: Theta, sets: ChoiceSets, normals: Normals) -> tuple:
        if self.advertising is None:
            return normals, None
        seen = self.signals(theta).received(1, sets.x[..., -1:], normals[:, 1:])
        return normals[:, :1], tuple(each.cumsum(axis=0) for each in seen)

    def start(
        self, theta: Theta, weights: Coefficients, sets: ChoiceSets, inputs: None
    ) -> tuple[tuple, None]:
        return (jnp.zeros((self.alternatives, 1), theta.dtype),) * 2, None

    def advance(self, theta: Theta, state: tuple, bought: Bought, news: tuple) -> tuple:
        used = self.signals(theta).received(0, bought.astype(theta.dtype), news[0])
        return tuple(map(jnp.add, state, used))

    def states(self, theta: Theta, start: tuple, bought: Array, news: tuple) -> tuple:
        used = self.signals(theta).received(0, bought.astype(theta.dtype), news[0])
        return tuple(running_totals(own)[:-1] for own in used)

    def utility(
        self,
        theta: Theta,
        utility: Utilities,
        weights: Coefficients,
        states: tuple,
        news: tuple,
        sets: ChoiceSets,
        inputs: PyTree,
    ) -> Utilities:
        known = states if news[1] is None else map(jnp.add, states, news[1])
        return utility + self.signals(theta).worth(*known)

    def check(self, grid: Grid) -> None:
        super().check(grid)
        if (name := self.advertising) is not None:
            cells = np.flatnonzero(grid.inside)
            wrong = ~(pd.to_numeric(grid.at(name, cells), errors="coerce") >= 0).to_numpy()
            if wrong.any():
                where = grid.where(cells[wrong.argmax()])
                raise DchoiceError(
                    f"Column {name!r} must count advertisements, and does not for {where}."
                )

    def check_identified(self, design: Design, counted: Bool[np.ndarray, " occasions"]) -> None:
        if design.lengths.max() < 2:
            raise DchoiceError("Learning needs people with two occasions or more. Check `person=`.")
