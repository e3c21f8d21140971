"""Utility that is linear in a formula's columns, in utils or in money."""

from typing import Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dchoice.errors import DchoiceError
from dchoice.parts.part import About, Coefficients, Part, Utilities
from dchoice.parts.tastes.means import Columns


@final
class Linear(Part):
    """x @ weights over the formula's `columns`. Any later coefficient is memory's.

    In willingness-to-pay space `money` is the price column. Every other taste is then a money
    value, and is multiplied by minus the price coefficient.
    """

    columns: int = eqx.field(static=True)
    money: int | None = eqx.field(static=True, default=None)

    @classmethod
    def of(cls, columns: Columns, wtp: str | None = None) -> Self:
        """Utility in the units of the term `wtp`, if that is given."""
        if wtp is None:
            return cls(columns.in_formula)
        money = columns.matching(wtp, "wtp")
        if len(money) > 1:
            raise DchoiceError(f"`wtp` must name one coefficient, and {wtp!r} has several.")
        note = f"Other coefficients are willingness to pay, in units of {columns.labels[money[0]]}."
        return cls(columns.in_formula, money[0], about=About(notes=[note]))

    def weights(self, tastes: Coefficients) -> Coefficients:
        """The tastes in utils."""
        if self.money is None:
            return tastes
        return jnp.where(self._is_money(tastes), tastes, -tastes[..., [self.money], :] * tastes)

    def relative(self, tastes: Coefficients, shares: Float[Array, " points"]) -> Coefficients:
        """`weights` at the mean of any scale that they all share, which cancels from ratios."""
        if self.money is None:
            return tastes
        return self.weights(jnp.where(self._is_money(tastes), tastes[self.money] @ shares, tastes))

    def __call__(
        self, x: Float[Array, "occasions alternatives columns"], weights: Coefficients
    ) -> Utilities:
        """Each alternative's utility before memory and shocks."""
        return x[..., : self.columns] @ weights[..., : self.columns, :]

    def _is_money(self, tastes: Coefficients) -> np.ndarray:
        return np.arange(tastes.shape[-2])[:, None] == self.money
