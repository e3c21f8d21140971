"""Utility that is linear in a formula's columns, in utils or in money."""

from collections.abc import Sequence
from typing import Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dchoice.choice.part import Coefficients, Description, Utilities
from dchoice.choice.tastes.means import CoefficientNames
from dchoice.choice.utility.base import BaseUtility
from dchoice.errors import DchoiceError
from dchoice.tables import MONEY, Note


@final
class Linear(BaseUtility):
    """x @ weights over the formula's `columns`. Any later coefficient is memory's.

    In willingness-to-pay space `money` is the price column. Every other taste is then a money
    value, and is multiplied by minus the price coefficient; but a `rate` of use is no utility.
    """

    columns: int = eqx.field(static=True)
    money: int | None = eqx.field(static=True, default=None)
    rate: int | None = eqx.field(static=True, default=None)

    @classmethod
    def of(
        cls,
        columns: CoefficientNames,
        wtp: str | None = None,
        lacks: str = "",
        rate: int | None = None,
    ) -> Self:
        """Utility in the units of the term `wtp`, if that is given."""
        if wtp is None:
            return cls(columns.in_formula, about=Description(lacks=lacks))
        money = columns.matching(wtp, "wtp")
        if len(money) > 1:
            raise DchoiceError(f"`wtp` must name one coefficient, and {wtp!r} has several.")
        others = tuple(each for k, each in enumerate(columns.labels) if k not in (money[0], rate))
        text = "Other coefficients are willingness to pay, in units of {}."
        note = Note(text, columns.labels[money[0]], MONEY, others)
        return cls(columns.in_formula, money[0], rate, about=Description(notes=[note], lacks=lacks))

    def weights(self, tastes: Coefficients) -> Coefficients:
        if self.money is None:
            return tastes
        is_kept = self._is_money(tastes) | (np.arange(tastes.shape[-2])[:, None] == self.rate)
        return jnp.where(is_kept, tastes, -tastes[..., [self.money], :] * tastes)

    def relative(self, tastes: Coefficients, shares: Float[Array, " points"]) -> Coefficients:
        if self.money is None:
            return tastes
        return self.weights(jnp.where(self._is_money(tastes), tastes[self.money] @ shares, tastes))

    def __call__(
        self, x: Float[Array, "occasions alternatives columns"], weights: Coefficients
    ) -> Utilities:
        return x[..., : self.columns] @ weights[..., : self.columns, :]

    def extended(self, kin: Sequence[int | None]) -> Self:
        return super().extended(kin) if None in kin else self

    def _is_money(self, tastes: Coefficients) -> np.ndarray:
        return np.arange(tastes.shape[-2])[:, None] == self.money
