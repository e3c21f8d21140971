"""The prices at which one seller of all products maximises profit (Guhl 2019, eqs. 37-40).

    utility[j, r] = base[j, r] + slope[j, r] * g(price[j]),    g the identity or the logarithm

The first-order condition is iterated in the form of Morrow and Skerlos (2011), which has the fixed
points of eq. 40 and needs no inverse. It starts at cost, and so climbs to the nearest maximum.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from dchoice.kernels.linalg import cholesky_and_inverse
from dchoice.kernels.shares import Deviations, Present, Products, Weights, probabilities

_MOST_ITERATIONS = 5000
# Prices that pass this multiple of the first markup's are taken to rise for ever.
_RUNAWAY = 1e3


def best_prices(
    base: Deviations,
    slope: Deviations,
    weights: Weights,
    cost: Products,
    present: Present,
    logged: Bool[Array, ""],
) -> tuple[Products, Bool[Array, ""]]:
    """The prices, and whether profit has a strict local maximum there."""

    def each(price: Products) -> Deviations:
        level = jnp.where(logged, jnp.log(jnp.where(logged, price, 1)), price)
        return probabilities(jnp.zeros_like(price), base + slope * level[:, None], present)

    def update(price: Products) -> Products:
        chosen = each(price)
        pull = chosen * slope * weights / jnp.where(logged, price, 1)[:, None]
        own = jnp.where(present, pull.sum(axis=1), -1)
        markup = (pull @ ((price - cost) @ chosen) - chosen @ weights) / own
        return jnp.where(own < 0, cost + markup, jnp.nan)

    first = update(cost)
    tolerance = 100 * jnp.finfo(cost.dtype).eps

    def moving(state: tuple) -> Array:
        count, before, price = state
        sane = (price <= _RUNAWAY * jnp.abs(first).max()).all() & (count < _MOST_ITERATIONS)
        return sane & (jnp.abs(price - before) > tolerance * jnp.abs(price)).any()

    _, before, price = jax.lax.while_loop(
        moving, lambda state: (state[0] + 1, state[2], update(state[2])), (0, cost, first)
    )
    curvature: Float[Array, "products products"] = -jax.hessian(
        lambda at: (at - cost) @ each(at) @ weights
    )(price)
    concave = jnp.isfinite(cholesky_and_inverse(curvature + jnp.diag(~present))[1]).all()
    return price, concave & (jnp.abs(price - before) <= 1e4 * tolerance * jnp.abs(price)).all()
