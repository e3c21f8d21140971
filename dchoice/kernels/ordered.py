"""An ordered answer: the level between whose thresholds an index and its error fall.

    P(level k) = F((threshold[k] - index) / spread) - F((threshold[k - 1] - index) / spread)

F is the logistic distribution function under the link "logit", and the normal under "probit".
"""

import itertools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped
from scipy import special

from dchoice.kernels.normal import log_cdf

# By link, the standard deviation of the error.
LINKS = {"logit": math.pi / math.sqrt(3), "probit": 1.0}
# It stands for the outer ends, since an infinite one would have no derivative.
_FAR = 1e6

Values = Float[Array, "*#answers"]
Thresholds = Float[Array, "*#answers levels-1"]


def log_probability(
    link: str,
    level: Shaped[Array, "*#answers levels"],
    thresholds: Thresholds,
    index: Values,
    spread: Values | float = 1.0,
) -> Values:
    """That of each one-hot `level`, or if none is marked, of the lowest.

    It keeps its digits far out in either tail.
    """
    below, above = ((ends * thresholds).sum(axis=-1) for ends in (level[..., 1:], level[..., :-1]))
    is_lowest, is_highest = ~level[..., 1:].any(axis=-1), level[..., -1] > 0
    lower = jnp.where(is_lowest, -_FAR, (below - index) / spread)
    upper = jnp.where(is_highest, _FAR, (above - index) / spread)
    if link == "logit":
        width = jnp.where(is_lowest | is_highest, _FAR, (above - below) / spread)
        (first, one), (second, other) = _logistic(upper), _logistic(-lower)
        return first + second - jnp.log(one * other) + _log_complement(-width)
    # In the upper tail both probabilities round to one, so the interval is mirrored.
    ends = jnp.stack([upper, lower])
    whole, beyond = log_cdf(jnp.where(lower + upper > 0, -ends[::-1], ends))
    return whole + _log_complement(beyond - whole)


def level_at(
    link: str, uniform: Values, thresholds: Thresholds, index: Values, spread: Values | float = 1.0
) -> Int[Array, "*answers"]:
    """The place of the level that is drawn at a uniform variable."""
    error = (jax.scipy.special.logit if link == "logit" else jax.scipy.special.ndtri)(uniform)
    return ((index + spread * error)[..., None] > thresholds).sum(axis=-1)


def matching(link: str, counts: Float[np.ndarray, " levels"]) -> Float[np.ndarray, " levels-1"]:
    """The thresholds that give about these counts at an index of zero."""
    counts = counts / (counts.sum() or 1) + 1e-3 / len(counts)
    return (special.logit if link == "logit" else special.ndtri)(
        counts.cumsum()[:-1] / counts.sum()
    )


def boundaries(levels: Sequence[object]) -> list[str]:
    """The name of each threshold, from the levels that it parts."""
    return [f"{low}|{high}" for low, high in itertools.pairwise(levels)]


def _logistic(end: Values) -> tuple[Values, Values]:
    """F(end) as exp(first) / second, neither of which overflows."""
    is_low = end < 0
    return jnp.where(is_low, end, 0), 1 + jnp.exp(jnp.where(is_low, end, -end))


def _log_complement(log_p: Values) -> Values:
    return jnp.log(-jnp.expm1(log_p))
