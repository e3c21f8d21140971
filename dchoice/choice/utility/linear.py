"""Utility that is linear in a formula's columns, in utils or in money."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dchoice.choice.part import Coefficients, Description, Part, Utilities
from dchoice.choice.tastes.means import CoefficientNames
from dchoice.data.choices.grid import Grid
from dchoice.data.coding.design import Design
from dchoice.tables import MONEY, Note


class Interaction(NamedTuple):
    """The places of a coefficient, and of the two whose product is added to it."""

    target: int
    effect: int
    latent: int


class Linear(Part):
    """x @ weights over the formula's `columns`. Terms or a text have any later coefficients.

    In willingness-to-pay space `money` is the price column. Every other taste is then a money
    value, and is multiplied by minus the price coefficient; but `rates` are no utilities.
    """

    columns: int = eqx.field(static=True)
    money: int | None = eqx.field(static=True, default=None, kw_only=True)
    rates: tuple[int, ...] = eqx.field(static=True, default=(), kw_only=True)
    interactions: tuple[Interaction, ...] = eqx.field(static=True, default=(), kw_only=True)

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
        about = Description(notes=[note], lacks=lacks)
        return cls(columns.in_formula, money=money, rates=rates, about=about)

    def weights(self, tastes: Coefficients) -> Coefficients:
        """The tastes in utils, with what latent variables add to them."""
        return self._in_utils(self._moved(tastes))

    def tastes(self, weights: Coefficients) -> Coefficients:
        """The inverse of `weights`."""
        if self.money is None:
            return weights
        money = jnp.where(weights[self.money] == 0, 1, weights[self.money])
        return jnp.where(self._is_kept(weights), weights, -weights / money)

    def relative(self, tastes: Coefficients, shares: Float[Array, " points"]) -> Coefficients:
        """`weights` at the mean of any scale that they all share, which cancels from ratios."""
        tastes = self._moved(tastes)
        if self.money is None:
            return tastes
        mean = tastes[self.money] @ shares
        return self._in_utils(jnp.where(self._is_money(tastes), mean, tastes))

    def __call__(
        self, x: Float[Array, "occasions alternatives columns"], weights: Coefficients
    ) -> Utilities:
        """Each alternative's utility before its terms and shocks."""
        return x[..., : self.columns] @ weights[: self.columns]

    def involved(self, columns: Bool[np.ndarray, " columns"]) -> list[int]:
        """The coefficients through which these columns of x move utility."""
        return np.flatnonzero(columns[: self.columns]).tolist()

    def check_values(self, design: Design, grid: Grid, given: Mapping[str, float]) -> None:
        """Refuse a panel on which it is no number at its start, where some values are `given`."""

    def extended(self, kin: Sequence[int | None]) -> Self:
        return super().extended(kin) if None in kin else self

    def _moved(self, tastes: Coefficients) -> Coefficients:
        moved, rows = tastes, np.arange(len(tastes))[:, None]
        for target, effect, latent in self.interactions:
            moved += jnp.where(rows == target, tastes[effect] * tastes[latent], 0)
        return moved

    def _in_utils(self, tastes: Coefficients) -> Coefficients:
        if self.money is None:
            return tastes
        return jnp.where(self._is_kept(tastes), tastes, -tastes[..., self.money, None, :] * tastes)

    def _is_kept(self, tastes: Coefficients) -> np.ndarray:
        return np.array([[k == self.money or k in self.rates] for k in range(tastes.shape[-2])])

    def _is_money(self, tastes: Coefficients) -> np.ndarray:
        return np.arange(len(tastes))[:, None] == self.money
