"""How a budget is best spent on goods that satiate (Bhat 2008; Pinjari and Bhat 2011).

    utility = sum_k gamma_k psi_k ((x_k / gamma_k + 1)^alpha_k - 1) / alpha_k

A numeraire has x in place of x / gamma + 1, and so is always bought. The goods that are bought are
those whose psi / price exceeds the marginal utility of money, and that number fixes how much of
each. Pinjari and Bhat find it by adding goods in their order and bisecting. Spending and utility
are convex in minus its logarithm, here called `ease`, so Newton's steps find it without a sort.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

Scalar = Float[Array, ""]
ByGood = Float[Array, " goods"]
_MOST_STEPS = 200


class Goods(NamedTuple):
    """A numeraire has a price and a gamma of one. Those not `present` need finite values.

    Attributes:
        rounding: Within so much of the log psi at which a good is first bought, its kink is
            rounded off, so that a mean over shocks has the right second derivatives.
    """

    log_psi: ByGood
    gamma: ByGood
    alpha: ByGood
    price: ByGood
    present: Bool[Array, " goods"]
    is_numeraire: Bool[Array, " goods"]
    rounding: Scalar | float | None = None

    def demand(self, budget: Scalar) -> ByGood:
        """The units that a budget is best spent on."""
        return self._units(self._ease(budget))

    def best(self, budget: Scalar) -> Scalar:
        """Their utility."""
        return self._utility(self._ease(budget))

    def expenditure(self, level: Scalar, near: Scalar) -> Scalar:
        """The least budget that gives a level of utility. The search starts from one `near` it."""
        return self._spending(self._solved(Goods._utility, level, self._ease(near)))

    def satiated(self, units: ByGood) -> ByGood:
        """The log of units / gamma + 1, or of a numeraire's units."""
        return jnp.log(units / self.gamma + ~self.is_numeraire)

    def _ease(self, budget: Scalar) -> Scalar:
        alone = self.satiated(budget / self.price) * (1 - self.alpha) - self._first_worths
        start = jnp.min(alone, where=self.present, initial=jnp.inf)
        return self._solved(Goods._spending, budget, jnp.where(self.present.any(), start, 0))

    @property
    def _first_worths(self) -> ByGood:
        return self.log_psi - jnp.log(self.price)

    def _satiation(self, ease: Scalar) -> ByGood:
        excess = self._first_worths + ease
        bought = jnp.where(excess > 0, excess, 0)
        if (width := self.rounding) is not None:
            bought = jnp.where(abs(excess) < width, (excess + width) ** 2 / (4 * width), bought)
        logs = jnp.where(self.is_numeraire, excess, bought) / (1 - self.alpha)
        return jnp.where(self.present, logs, 0)

    def _units(self, ease: Scalar) -> ByGood:
        powers = jnp.exp(self._satiation(ease))
        return self.present * self.gamma * (powers - ~self.is_numeraire)

    def _spending(self, ease: Scalar) -> Scalar:
        return (self.price * self._units(ease)).sum()

    def _utility(self, ease: Scalar) -> Scalar:
        logs, is_log = self._satiation(ease), self.alpha == 0
        powers = jnp.expm1(self.alpha * logs) / jnp.where(is_log, 1, self.alpha)
        return (self.gamma * jnp.exp(self.log_psi) * jnp.where(is_log, logs, powers)).sum()

    def _solved(self, rising: Callable, target: Scalar, start: Scalar) -> Scalar:
        """Where a convex function of the goods and the ease meets a target.

        Two last steps from the solution give its first and second derivatives.
        """

        ease, rate = _root(rising, *jax.lax.stop_gradient((self, target, start)))
        for _ in range(2):
            ease += rate * (target - rising(self, ease))
        return ease


# Jitted, its loop is traced once for all the calls and transformations that meet it.
@functools.partial(jax.jit, static_argnums=0)
def _root(rising: Callable, goods: Goods, target: Scalar, start: Scalar) -> tuple[Scalar, Scalar]:
    """Newton's solution, and one over the slope there."""
    # From below, a full step could overflow.
    longest = 3 * (1 - goods.alpha.max())
    tolerance = longest * jnp.finfo(start.dtype).eps ** 0.6

    def advanced(state: tuple) -> tuple:
        count, ease = state[:2]
        value, slope = jax.jvp(lambda at: rising(goods, at), (ease,), (jnp.ones_like(ease),))
        rate = jnp.where(slope > 0, 1 / slope, 0)
        move = jnp.minimum(rate * (target - value), longest)
        return count + 1, ease + move, rate, (abs(move) > tolerance) & (count < _MOST_STEPS)

    return jax.lax.while_loop(lambda k: k[3], advanced, (0, start, 0 * start, jnp.isfinite(start)))[
        1:3
    ]
