"""A negative binomial count, whose variance is mean + dispersion * mean^2; None is a Poisson's."""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

Scalar = Float[Array, ""]
Dispersion = Scalar | float | None
MOST_DRAWN = 100_000
# Below this dispersion, two terms of a series are nearer than a difference of log-gammas.
_SMALL = 1e-5


def log_mass(count: Scalar, log_mean: Scalar, dispersion: Dispersion) -> Scalar:
    """The log probability of a count."""
    shared = count * log_mean - gammaln(count + 1)
    if dispersion is None:
        return shared - jnp.exp(log_mean)
    size = 1 / jnp.maximum(dispersion, _SMALL)
    exact = gammaln(count + size) - gammaln(size) - count * jnp.log(size)
    series = count * (count - 1) * dispersion * (1 / 2 - (2 * count - 1) * dispersion / 12)
    rising = jnp.where(dispersion > _SMALL, exact, series)
    return shared + rising - (count + 1 / dispersion) * jnp.log1p(dispersion * jnp.exp(log_mean))


def quantile(share: Scalar, log_mean: Scalar, dispersion: Dispersion) -> Scalar:
    """The least count whose distribution function reaches a share. It has no derivative."""
    share, log_mean, dispersion = jax.lax.stop_gradient((share, log_mean, dispersion))
    mean, spread = jnp.exp(log_mean), 0.0 if dispersion is None else dispersion

    def is_short(state: tuple) -> Array:
        count, log_chance, total = state
        # Rounding may leave the whole sum short of a share that is nearly one.
        is_spent = (count > mean) & (total + jnp.exp(log_chance) == total)
        return (total < share) & ~is_spent & (count < MOST_DRAWN)

    def advanced(state: tuple) -> tuple:
        count, log_chance, total = state
        log_chance += jnp.log(mean * (1 + spread * count) / ((count + 1) * (1 + spread * mean)))
        return count + 1, log_chance, total + jnp.exp(log_chance)

    first = log_mass(zero := jnp.zeros_like(mean), log_mean, dispersion)
    return jax.lax.while_loop(is_short, advanced, (zero, first, jnp.exp(first)))[0]


def smoothed(normal: Scalar, log_mean: Array, dispersion: Dispersion) -> Array:
    """A stand-in that is smooth in the mean: a lognormal with the count's mean and variance."""
    variance = jnp.log1p(jnp.exp(-log_mean) + (0 if dispersion is None else dispersion))
    return jnp.exp(log_mean + jnp.sqrt(variance) * normal - variance / 2)
