"""The log probability that some alternatives come before all the rest, in any order."""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dchoice.kernels.linalg import looked_up, reduced
from dchoice.kernels.logit import ABSENT

# Each member of a tie is one-hot, and the real ones come before any padding.
Members = Bool[Array, "ties size alternatives"]
Rest = Bool[Array, "ties alternatives"]
Logs = Float[Array, "ties points"]
# Beyond these logs of a rate times a time, the chance of an arrival is that product, or one.
_RARE, _SURE = -30.0, 5.0


def over_subsets(
    log_probabilities: Callable[
        [Bool[Array, "sets ties alternatives"]], Float[Array, "sets ties alternatives points"]
    ],
    members: Members,
    rest: Rest,
) -> Logs:
    """Under any rule that picks one at a time from the sets that are left.

        P(S first) = sum over j in S of P(j | S and the rest) P(S less j first)

    So a tie of m takes 2^m sets, and not m! orders.
    """
    size, count = members.shape[1], members.any(axis=2).sum(axis=1)
    levels = [list(itertools.combinations(range(size), k)) for k in range(size + 1)]
    holds = np.array([np.isin(range(size), subset) for level in levels[1:] for subset in level])
    logs = log_probabilities((holds[:, None, :, None] & members).any(axis=2) | rest)
    result = jnp.zeros_like(logs[0, :, 0])
    first, by_size = result[None], jnp.split(logs, np.cumsum([*map(len, levels[1:-1])]))
    for k, of_sets in enumerate(by_size, start=1):
        picks = members[:, np.array(levels[k]).T].transpose(1, 2, 0, 3)
        picked = reduced(jnp.add, jnp.sum, jnp.where(picks[..., None], of_sets, 0), 3)
        fewer = [[levels[k - 1].index(s[:j] + s[j + 1 :]) for s in levels[k]] for j in range(k)]
        first = jax.nn.logsumexp(picked + looked_up(first, np.array(fewer)), axis=0)
        result = jnp.where((count == k)[:, None], first[0], result)
    return result


def over_time(utility: Float[Array, "alternatives points"], members: Members, rest: Rest) -> Logs:
    """Under the plain logit, for the ties of one ranking.

    A ranking is the order of exponential arrivals. With each member's rate taken against the sum
    of the rest's, the first of which comes at a time t,

        P = integral of exp(-t) * product over members of (1 - exp(-rate * t)) dt
    """
    count, size, alternatives = members.shape
    log_times, log_weights = (k.astype(utility.dtype)[:, None] for k in nodes(size))
    # No alternative is in two ties, so they are packed into slots with little padding.
    is_tied = (within := members.any(axis=1)).any(axis=0)
    slots = is_tied.cumsum() * is_tied == 1 + np.arange(min(count * size, alternatives))[:, None]
    belongs = (within[:, None] & slots).any(axis=2).astype(utility.dtype)
    beaten = jax.nn.logsumexp(jnp.where(rest[..., None], utility, ABSENT), axis=1)
    log_rates = jnp.where(slots[..., None], utility, 0).sum(axis=1)
    log_rates -= jnp.matmul(belongs.T, beaten, precision="highest")
    logs = log_rates[:, None] + log_times
    arrived = jnp.log(-jnp.expm1(-jnp.exp(jnp.clip(logs, _RARE, _SURE))))
    arrived += jnp.minimum(logs - _RARE, 0)
    everyone = jnp.tensordot(belongs, arrived, 1, precision="highest")
    return jax.nn.logsumexp(everyone + log_weights, axis=1)


def nodes(size: int) -> tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, " nodes"]]:
    """The log times and log weights of `over_time`, for ties of up to this size.

    It is the trapezoid rule in log time, whose long left tail is drawn in exponentially. The
    integrand is narrowest and latest for small rates, when it is a gamma density of that shape.
    """
    steps = np.arange(-8, np.log(size + 25 + 8 * size**0.5), 0.7 / (size + 5) ** 0.5)
    log_times = steps - (pull := np.exp(-steps - 5))
    log_weights = log_times - np.exp(log_times) + np.log1p(pull)
    return log_times, log_weights - np.logaddexp.reduce(log_weights)
