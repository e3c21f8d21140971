"""Quantiles of weighted points, with the derivatives of the distribution that they stand for."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# The mass on each side of a quantile whose points give its derivative.
_WINDOW = 0.01


def quantiles(
    values: Float[Array, " points"],
    weights: Float[Array, " points"],
    levels: Float[Array, " levels"],
) -> Float[Array, " levels"]:
    """The weights sum to one. A level that falls between two points gives their mean.

    One point's derivative would be noise. That of a quantile is the mean derivative of the values
    near it, less the change in the mass below it over the density there.
    """
    fixed, mass = jax.lax.stop_gradient((values, weights))
    ordered, masses = jax.lax.sort((fixed, mass), num_keys=1)
    below = jnp.cumsum(masses)

    def at(level: Array) -> Array:
        slack = jnp.finfo(mass.dtype).eps ** 0.6
        places = (below[:, None] < level + jnp.array([-slack, slack])).sum(axis=0)
        return ordered[jnp.minimum(places, len(ordered) - 1)].mean()

    def one(level: Array) -> Array:
        centre, reach = at(level), jnp.minimum(_WINDOW, jnp.minimum(level, 1 - level) / 4)
        # At an atom this is zero, and only the atom's own points count.
        width = jnp.minimum(at(level + reach) - centre, centre - at(level - reach))
        width += jnp.finfo(mass.dtype).eps * jnp.abs(centre) + jnp.finfo(mass.dtype).tiny ** 0.25
        distance = jnp.clip((centre - fixed) / width, -1e6, 1e6)
        log_kernel = jnp.log(mass) - distance**2 / 2
        density = jnp.exp(jax.nn.logsumexp(log_kernel)) / (2 * jnp.pi) ** 0.5
        gained = (weights - mass) @ jax.scipy.special.ndtr(distance)
        shift = gained * jnp.where(density > 1e-12, width / density, 0)
        return centre + jax.nn.softmax(log_kernel) @ (values - fixed) - shift

    return jax.vmap(one)(levels)
