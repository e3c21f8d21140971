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
from dchoice.tables import MONEY, Note


@final
class Linear(BaseUtility):
    """x @ weights over the formula's `columns`. Any later coefficient is a term's.

    In willingness-to-pay space `money` is the price column. Every other taste is then a money
    value, and is multiplied by minus the price coefficient; but `rates` are no utilities.
    """

    columns: int = eqx.field(static=True)
    money: int | None = eqx.field(static=True, default=None)
    rates: tuple[int, ...] = eqx.field(static=True, default=())

    @classmethod
    def of(
        cls, columns: CoefficientNames, money: int | None, lacks: str, rates: tuple[int, ...]
    ) -> Self:
        """That of a model with these coefficients."""
        if money is None:
            return cls(columns.in_formula, about=Description(lacks=lacks))
        others = tuple(label for k, label in enumerate(columns.labels) if k not in (money, *rates))
        text = "Other coefficients are willingness to pay, in units of {}."
        note = Note(text, columns.labels[money], MONEY, others)
        return cls(columns.in_formula, money, rates, about=Description(notes=[note], lacks=lacks))

    def weights(self, tastes: Coefficients) -> Coefficients:
        if self.money is None:
            return tastes
        is_kept = self._is_money(tastes) | np.isin(np.arange(len(tastes)), self.rates)[:, None]
        return jnp.where(is_kept, tastes, -tastes[self.money] * tastes)

    def relative(self, tastes: Coefficients, shares: Float[Array, " points"]) -> Coefficients:
        if self.money is None:
            return tastes
        return self.weights(jnp.where(self._is_money(tastes), tastes[self.money] @ shares, tastes))

    def __call__(
        self, x: Float[Array, "occasions alternatives columns"], weights: Coefficients
    ) -> Utilities:
        return x[..., : self.columns] @ weights[: self.columns]

    def extended(self, kin: Sequence[int | None]) -> Self:
        return super().extended(kin) if None in kin else self

    def _is_money(self, tastes: Coefficients) -> np.ndarray:
        return np.arange(len(tastes))[:, None] == self.money
