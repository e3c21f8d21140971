"""From markets' mean utilities and markups to the sums that GMM needs, in NumPy or in JAX."""

from typing import Any, final

import equinox as eqx
from jaxtyping import Float

# Values in a first column, and then their derivatives.
Terms = Float[Any, "rows terms"]


@final
class Projection(eqx.Module):
    """Each equation's instruments; and with a cost equation, what its left side is made from.

    Attributes:
        least: The costs below which that equation has something else in their place.
        has_floor: Whether that is `least` itself. Otherwise a logarithm is continued below it.
    """

    bases: list[Float[Any, "rows instruments"]]
    prices: Float[Any, " rows"] | None = None
    least: Float[Any, " rows"] | None = None
    has_floor: bool = eqx.field(default=False, static=True)
    log: bool = eqx.field(default=False, static=True)

    def __call__(self, delta: Terms, markups: Terms) -> list[Float[Any, "instruments terms"]]:
        """The products of each equation's instruments with its left side."""
        return [
            z.T @ level for z, level in zip(self.bases, self.levels(delta, markups), strict=False)
        ]

    def levels(self, delta: Terms, markups: Terms) -> list[Terms]:
        """Mean utility, and the left side of any cost equation."""
        if self.prices is None or self.least is None:
            return [delta]
        xp, least = delta.__array_namespace__(), self.least[:, None]
        costs, slopes = self.prices[:, None] - markups[:, :1], -markups[:, 1:]
        if self.has_floor:
            costs, slopes = xp.maximum(costs, least), slopes * (costs > least)
        if self.log:
            mirrored = xp.where(costs < least, 2 * least - costs, costs)
            costs = xp.log(xp.where(costs < least, least**2 / mirrored, costs))
            slopes = slopes / mirrored
        return [delta, xp.concat([costs, slopes], axis=1)]
