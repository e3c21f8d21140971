"""From markets' mean utilities and markups to the sums that GMM needs, in NumPy or in JAX."""

from typing import Any, NamedTuple, Self, final

import equinox as eqx
import numpy as np
from jaxtyping import Float

from dchoice.markets.supply.ownership import Bertrand

# Values in a first column, and then their derivatives.
Terms = Float[Any, "rows terms"]
# Below this share of its price, the logarithm of a cost is continued so that the search can go on.
_LEAST_COST = 1e-4


@final
class Costs(eqx.Module):
    """The left side of the cost equation, as a function of markups.

    Attributes:
        least: The costs below which it has something else in their place.
        has_floor: Whether that is `least` itself. Otherwise a logarithm is continued below it.
    """

    prices: Float[Any, " rows"]
    least: Float[Any, " rows"]
    has_floor: bool = eqx.field(static=True)
    log: bool = eqx.field(static=True)

    @classmethod
    def of(cls, supply: Bertrand, prices: Float[np.ndarray, " rows"]) -> Self:
        """That of a supply side at these prices."""
        least = _LEAST_COST * np.abs(prices) if supply.floor is None else supply.floor + 0 * prices
        return cls(prices, least, supply.floor is not None, supply.log)

    def __call__(self, markups: Terms) -> Terms:
        xp, least = markups.__array_namespace__(), self.least[:, None]
        costs, slopes = self.prices[:, None] - markups[:, :1], -markups[:, 1:]
        if self.has_floor:
            costs, slopes = xp.maximum(costs, least), slopes * (costs > least)
        if self.log:
            mirrored = xp.where(costs < least, 2 * least - costs, costs)
            costs = xp.log(xp.where(costs < least, least**2 / mirrored, costs))
            slopes = slopes / mirrored
        return xp.concat([costs, slopes], axis=1)


class Projection(NamedTuple):
    """Each equation's instruments, and any cost equation's left side."""

    bases: list[Float[Any, "rows instruments"]]
    costs: Costs | None

    def __call__(self, delta: Terms, markups: Terms) -> list[Float[Any, "instruments terms"]]:
        """The products of each equation's instruments with its left side."""
        return [z.T @ y for z, y in zip(self.bases, self.levels(delta, markups), strict=True)]

    def levels(self, delta: Terms, markups: Terms) -> list[Terms]:
        """Mean utility, and the left side of any cost equation."""
        return [delta] if self.costs is None else [delta, self.costs(markups)]
