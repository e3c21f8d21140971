"""A logit among the alternatives that are considered, each apart from the others.

Alternative k is considered with probability pi_k, given that one is. If it is, let it arrive after
an exponential time at the rate exp(u_k). The first to arrive is then the logit's choice, so

    P(j) ~ pi_j integral exp(u_j - t exp(u_j)) prod_{k != j} (1 - pi_k + pi_k exp(-t exp(u_k))) dt

and minus the log of that first time is the best utility, shock included.
"""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dchoice.kernels.linalg import reduced
from dchoice.kernels.logit import ABSENT, softplus

Values = Float[Array, "alternatives #points"]
Offered = Bool[Array, "alternatives 1"]
Choice = tuple[Values, Float[Array, " #points"]]
# Up to so many alternatives, a sum over their sets is less work than the integral.
MOST_LISTED = 6
_NODES = 96
# The nodes begin so far before the first expected arrival, and end so far after the last.
_EARLY, _LATE = 3.2, 3.2
# A wide gap in utility decides the choice. It is narrowed to between these, to fit in the span.
_LEAST_WIDE, _WIDEST, _SPAN = 9.0, 25.0, 55.0


def chances(log_odds: Values, available: Offered) -> Values:
    """The probability that each alternative is considered, given that one is."""
    log_in, log_out = _logs(log_odds, available)
    return jnp.exp(log_in) / -jnp.expm1(log_out.sum(axis=0))


def choice(utility: Values, log_odds: Values, available: Offered) -> Choice:
    """Each alternative's probability, and the mean log-sum of those that are considered."""
    return (listed if len(utility) <= MOST_LISTED else integrated)(utility, log_odds, available)


def work(alternatives: int) -> int:
    """How many exponentials `choice` takes for each alternative."""
    return 2**alternatives if alternatives <= MOST_LISTED else _NODES


def listed(utility: Values, log_odds: Values, available: Offered) -> Choice:
    """`choice` by a sum over all the sets."""
    members = np.array([*itertools.product([False, True], repeat=len(utility))])[1:].T[..., None]
    log_in, log_out = _logs(log_odds, available)
    log_sets = reduced(jnp.add, jnp.sum, jnp.where(members, log_in[:, None], log_out[:, None]))
    sets = jax.nn.softmax(log_sets, axis=0)
    values = jnp.where(members, utility[:, None], ABSENT)
    peak = reduced(jnp.maximum, jnp.max, jax.lax.stop_gradient(values))
    odds = jnp.exp(values - peak)
    total = reduced(jnp.add, jnp.sum, odds)
    return (odds * (sets / total)).sum(axis=1), (sets * (peak + jnp.log(total))).sum(axis=0)


def integrated(utility: Values, log_odds: Values, available: Offered) -> Choice:
    """`choice` by the trapezoid rule in v, where log t = v - exp(-v) shortens the early tail.

    It has seven digits while the utilities span 40, once wide gaps are narrowed, and three at 90.
    """
    near = _narrowed(utility, available)
    log_in, log_out = _logs(log_odds, available)
    first, last = jax.lax.stop_gradient((-jax.nn.logsumexp(near, 0, where=available), -near.min(0)))
    steps = np.linspace(0, 1, _NODES, dtype=near.dtype)[:, None]
    v = (last - first + _EARLY + _LATE) * steps - _EARLY
    log_times, stretch = first + v - jnp.exp(-v), 1 + jnp.exp(-v)
    rates = jnp.exp(jnp.minimum(near[:, None] + log_times, 5))
    waiting = jnp.exp(log_in[:, None] - rates)
    not_yet = jnp.exp(log_out)[:, None] + waiting
    arrivals = rates * waiting / not_yet * (stretch * _product(not_yet))
    arrivals /= arrivals.sum(axis=(0, 1))
    probabilities = arrivals.sum(axis=1)
    best = -(arrivals.sum(axis=0) * log_times).sum(axis=0) - np.euler_gamma
    return probabilities, best + (probabilities * jnp.where(available, utility - near, 0)).sum(0)


def _product(factors: Array) -> Array:
    """Over the first axis. Eight at a time cannot underflow, which saves most of the logs."""
    size = 8 if factors.dtype == np.float64 else 1
    padding = [(0, -len(factors) % size)] + [(0, 0)] * (factors.ndim - 1)
    groups = jnp.pad(factors, padding, constant_values=1).reshape(size, -1, *factors.shape[1:])
    return jnp.exp(jnp.log(reduced(jnp.multiply, jnp.prod, groups)).sum(axis=0))


def _narrowed(utility: Values, available: Offered) -> Values:
    """The utilities less the highest, with the wide gaps between neighbours narrowed."""
    fixed = jax.lax.stop_gradient(utility)
    peak = fixed.max(axis=0, where=available, initial=ABSENT)
    fixed = jnp.where(available, fixed, peak)
    order = jnp.argsort(-fixed, axis=0)
    gaps = -jnp.diff(jnp.take_along_axis(fixed, order, 0), axis=0, prepend=peak[None])
    is_wide = gaps > _LEAST_WIDE
    room = (_SPAN - gaps.sum(axis=0, where=~is_wide)) / jnp.maximum(is_wide.sum(axis=0), 1)
    excess = jnp.maximum(gaps - jnp.clip(room, _LEAST_WIDE, _WIDEST), 0).cumsum(axis=0)
    lifts = jnp.take_along_axis(excess, jnp.argsort(order, axis=0), 0)
    return jnp.where(available, utility - peak + lifts, 0)


def _logs(log_odds: Values, available: Offered) -> tuple[Values, Values]:
    """Those of pi and of 1 - pi. Neither is below rounding, but for what is not on offer."""
    most = -math.log(jnp.finfo(log_odds.dtype).eps)
    odds = jnp.clip(log_odds, -most, most)
    return jnp.where(available, -softplus(-odds), ABSENT), jnp.where(available, -softplus(odds), 0)
