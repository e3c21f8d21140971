"""Tastes that a household's own answers bound from below, as its spending does its budget.

A likelihood may be unbounded at such a floor, and steps that suit it there would be too short
elsewhere. So households move in free coordinates, which are their tastes far above the floor and
the log of the gap near it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

ByHousehold = Float[Array, "columns people"]
# The gap at which the one turns into the other.
_BEND = 0.4


class Floors(NamedTuple):
    """`lowest` is minus infinity where there is no floor, or None if there is none at all."""

    lowest: Float[Any, "columns people"] | None = None

    def freed(self, tastes: ByHousehold) -> ByHousehold:
        """The free coordinates."""
        if self.lowest is None:
            return tastes
        return tastes + _BEND * jnp.log(self.slopes(tastes))

    def tastes(self, free: ByHousehold) -> ByHousehold:
        """The inverse of `freed`."""
        if self.lowest is None:
            return free
        above = self.lowest + _BEND * jax.nn.softplus((free - self.lowest) / _BEND)
        return jnp.where(jnp.isfinite(self.lowest), above, free)

    def slopes(self, tastes: ByHousehold) -> ByHousehold:
        """Those of the tastes in the free coordinates."""
        if self.lowest is None:
            return jnp.ones_like(tastes)
        return -jnp.expm1((self.lowest - tastes) / _BEND)

    def gradient(self, tastes: ByHousehold, gradient: ByHousehold) -> ByHousehold:
        """From a log density's gradient in the tastes, that of the free coordinates' own."""
        slopes = self.slopes(tastes).astype(gradient.dtype)
        return gradient * slopes + (1 - slopes) / _BEND
