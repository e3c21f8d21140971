"""Let GHK look ahead, so that its weights do not degenerate on a long panel.

Plain GHK draws each innovation knowing only the bounds so far. Most paths then commit early to a
person effect that later choices contradict, and a few paths carry all the weight. Here each
constraint "gap < 0" gets a Gaussian approximation exp(shift * gap - precision * gap^2 / 2), fitted
by expectation propagation (Minka 2001). A backward pass folds the approximations of all *later*
constraints into a quadratic in the state, and each innovation is drawn from its prior times that
quadratic, truncated by its own exact constraint. The weights correct for the tilt, so the
simulator is unbiased whatever the approximations are. They are held fixed while the parameters
move, which keeps it smooth.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dchoice.kernels.normal import upper_truncated_moments
from dchoice.kernels.panel_ghk import Chain, Tilt

_DAMPING = 0.6


class Approximations(NamedTuple):
    """One Gaussian factor for each gap. Zeros give plain GHK."""

    precision: Float[Array, "occasions rivals"]
    shift: Float[Array, "occasions rivals"]


def look_ahead(chain: Chain, approximations: Approximations) -> Tilt:
    """How to draw each innovation."""
    return widened(_given_later(chain, approximations))


def widened(law: Tilt) -> Tilt:
    """The tilt for innovations that have this law under the approximations.

    The true look-ahead is flat on one side where the quadratic falls off, so the draws are kept
    a little wider than it suggests. That about halves the variance of the weights.
    """
    return Tilt(law.centres, jnp.sqrt(law.spreads * jnp.sqrt(law.spreads)))


def _given_later(chain: Chain, approximations: Approximations) -> Tilt:
    """The law of each innovation given the past and the approximations of the later gaps."""
    size = chain.rows.shape[-1]
    one = jnp.zeros(size, chain.rows.dtype).at[-1].set(1)

    # The future contributes exp(-mean @ quadratic @ mean / 2). The row of the constant is never
    # used, so the quadratic is kept right in its other rows only.
    def gap(quadratic: Array, own: tuple) -> tuple[Array, tuple[Array, Array]]:
        row, gain, sd, precision, target = own
        pull = gain @ quadratic
        curvature = 1 + pull @ gain
        joint = pull + sd * target
        quadratic += row[:, None] * target - joint[:, None] * (
            joint / (curvature + precision * sd**2)
        )
        return quadratic, (pull, curvature)

    def occasion(quadratic: Array, own: tuple) -> tuple[Array, tuple[Array, Array]]:
        keep = own[0]
        return jax.lax.scan(gap, keep[:, None] * quadratic * keep, own[1:], reverse=True)

    precision, shift = (each * chain.present for each in approximations)
    targets = precision[..., None] * chain.rows - shift[..., None] * one
    inputs = (chain.persistence, chain.rows, chain.gains, chain.sds, precision, targets)
    start = jnp.zeros((size, size), one.dtype)
    pulls, curvatures = jax.lax.scan(occasion, start, inputs, reverse=True)[1]
    return Tilt(-pulls / curvatures[..., None], jax.lax.rsqrt(curvatures))


def fit_approximations(
    chain: Chain, approximations: Approximations, marginals: Callable | None = None
) -> Approximations:
    """Improve the approximations by damped parallel expectation propagation, until they settle.

    `marginals` may give another form of `_marginals`.
    """

    def sweep(state: tuple) -> tuple:
        count, _, old = state
        mean, variance = (marginals or _marginals)(chain, old)
        # The gap's law without its own approximation, then with its exact constraint instead.
        cavity = 1 / jnp.maximum(1 / variance - old.precision, 1e-3 / variance)
        centre = cavity * (mean / variance - old.shift)
        sd = jnp.sqrt(cavity)
        offset, shrink = upper_truncated_moments(-centre / sd)
        target = centre + sd * offset
        precision = (1 / shrink - 1) / cavity
        fresh = Approximations(precision, target * precision + offset / sd)
        usable = chain.present & jnp.isfinite(fresh.precision + fresh.shift)
        new = jax.tree.map(lambda a, b: jnp.where(usable, a + _DAMPING * (b - a), 0), old, fresh)
        moved = jnp.where(usable, jnp.abs(target - mean) / jnp.sqrt(variance), 0).max()
        return count + 1, moved, new

    def unsettled(state: tuple) -> Array:
        return (state[0] < 30) & (state[1] > 0.02)

    start = (0, jnp.ones((), chain.rows.dtype), approximations)
    return jax.lax.while_loop(unsettled, sweep, start)[2]


def _marginals(
    chain: Chain, approximations: Approximations
) -> tuple[Float[Array, "occasions rivals"], Float[Array, "occasions rivals"]]:
    """The mean and the variance of each gap, given all the approximations."""
    size = chain.rows.shape[-1]
    tilt = _given_later(chain, approximations)
    one = jnp.zeros(size, chain.rows.dtype).at[-1].set(1)
    precision, shift = (each * chain.present for each in approximations)
    variances = 1 / (tilt.spreads**-2 + precision * chain.sds**2)
    own = chain.sds[..., None] * (shift[..., None] * one - precision[..., None] * chain.rows)
    centres = variances[..., None] * (tilt.centres / tilt.spreads[..., None] ** 2 + own)

    def gap(moments: tuple[Array, Array], own: tuple) -> tuple[tuple, tuple[Array, Array]]:
        mean, covariance = moments
        row, gain, centre, variance = own
        cross = covariance @ centre
        half = cross + 0.5 * (centre @ cross + variance) * gain
        mean = mean + gain * (centre @ mean)
        covariance = covariance + gain[:, None] * half + half[:, None] * gain
        return (mean, covariance), (row @ mean, row @ covariance @ row)

    def occasion(moments: tuple[Array, Array], own: tuple) -> tuple[tuple, tuple[Array, Array]]:
        (mean, covariance), results = jax.lax.scan(gap, moments, own[1:])
        keep = own[0]
        return (keep * mean, keep[:, None] * covariance * keep), results

    start = (one, jnp.zeros((size, size), one.dtype))
    inputs = chain.persistence, chain.rows, chain.gains, centres, variances
    mean, variance = jax.lax.scan(occasion, start, inputs)[1]
    return mean, jnp.where(chain.present, variance, 1)
