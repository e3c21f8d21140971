"""A negative binomial count, whose variance is mean + dispersion * mean^2; None is a Poisson's."""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

Scalar = Float[Array, ""]
Dispersion = Scalar | float | None
_MOST_DRAWN, _NEVER = 100_000, -40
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
    mean = jnp.exp(log_mean)
    return shared + rising + (1 + count * dispersion) * _log_chance_of_none(mean, dispersion)


def _log_chance_of_none(mean: Scalar, dispersion: Scalar | float) -> Scalar:
    """A series stands in for -log(1 + dispersion * mean) / dispersion where that nears 0 / 0."""
    excess, edge = dispersion * mean, 10 * _SMALL
    large, small = jnp.maximum(excess, edge), jnp.minimum(excess, edge)
    return -mean * jnp.where(excess > edge, jnp.log1p(large) / large, 1 - small / 2 + small**2 / 3)


def quantile(share: Scalar, log_mean: Scalar, dispersion: Dispersion) -> Scalar:
    """The least count whose distribution function reaches a share. It has no derivative."""
    share, log_mean, dispersion = jax.lax.stop_gradient((share, log_mean, dispersion))
    mean, spread = jnp.exp(log_mean), 0.0 if dispersion is None else dispersion

    def is_short(state: tuple) -> Array:
        count, log_chance, total = state
        # Rounding may leave the whole sum short of a share that is nearly one.
        return (total < share) & ((count < mean) | (log_chance > _NEVER)) & (count < _MOST_DRAWN)

    def advanced(state: tuple) -> tuple:
        count, log_chance, total = state
        log_chance += jnp.log(mean * (1 + spread * count) / ((count + 1) * (1 + spread * mean)))
        return count + 1, log_chance, total + jnp.exp(log_chance)

    first = _log_chance_of_none(mean, spread)
    return jax.lax.while_loop(is_short, advanced, (0 * mean, first, jnp.exp(first)))[0]


def smoothed(normal: Scalar, log_mean: Array, dispersion: Dispersion) -> Array:
    """A stand-in that is smooth in the mean: a lognormal with the count's mean and variance."""
    variance = jnp.log1p(jnp.exp(-log_mean) + (0 if dispersion is None else dispersion))
    return jnp.exp(log_mean + jnp.sqrt(variance) * normal - variance / 2)
