"""The contract of utility: what an alternative is worth, given a person's coefficients."""

import abc
from collections.abc import Mapping

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from dchoice.choice.part import Coefficients, Part, Utilities
from dchoice.data.choices.grid import Grid
from dchoice.data.coding.design import Design


class BaseUtility(Part):
    """The first coefficients weigh the first `columns` of x; terms or a text have any others.

    `money` is the price column, if the other tastes are in its units.
    """

    columns: eqx.AbstractVar[int]
    money: eqx.AbstractVar[int | None]

    @abc.abstractmethod
    def __call__(
        self, x: Float[Array, "occasions alternatives columns"], weights: Coefficients
    ) -> Utilities:
        """Each alternative's utility before its terms and shocks."""

    def weights(self, tastes: Coefficients) -> Coefficients:
        """The tastes in utils."""
        return tastes

    def relative(self, tastes: Coefficients, shares: Float[Array, " points"]) -> Coefficients:
        """`weights` at the mean of any scale that they all share, which cancels from ratios."""
        return tastes

    def involved(self, columns: Bool[np.ndarray, " columns"]) -> list[int]:
        """The coefficients through which these columns of x move utility."""
        return np.flatnonzero(columns[: self.columns]).tolist()

    def check_values(self, design: Design, grid: Grid, given: Mapping[str, float]) -> None:
        """Refuse a panel on which it is no number at its start, where some values are `given`."""
