"""The logit probability of a sequence of choices, for many draws of tastes at once.

Utilities enter as gaps, rival minus chosen, which drops one alternative from every array. Draws
lie on the last axis, where the hardware vectorises.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# The gap of a rival that is unavailable or is padding. Finite, so that 0 * gap is 0.
ABSENT = -1e30

Gaps = Float[Array, "rivals occasions draws"]


@jax.custom_jvp
def sequence_log_prob(gaps: Gaps) -> Float[Array, " draws"]:
    """Return -sum_t log(1 + sum_j exp(gaps[j, t])).

    The derivative reuses the probabilities of the forward pass, so that value and gradient
    together take one exponential a gap.
    """
    return log_prob_and_rivals(gaps)[0]


@sequence_log_prob.defjvp
def _sequence_log_prob_jvp(
    primals: tuple[Gaps], tangents: tuple[Gaps]
) -> tuple[Float[Array, " draws"], Float[Array, " draws"]]:
    value, rivals = log_prob_and_rivals(*primals)
    return value, -_over_rivals(jnp.add, jnp.sum, rivals * tangents[0]).sum(axis=0)


@jax.custom_jvp
def log_prob_and_rivals(gaps: Gaps) -> tuple[Float[Array, " draws"], Gaps]:
    """`sequence_log_prob`, and each rival's choice probability."""
    peak = jnp.maximum(_over_rivals(jnp.maximum, jnp.max, gaps), 0)
    # Otherwise XLA recomputes the maximum for each rival, and may then fail to vectorise.
    peak = jax.lax.optimization_barrier(peak)
    odds = jnp.exp(gaps - peak)
    total = jnp.exp(-peak) + _over_rivals(jnp.add, jnp.sum, odds)
    return -peak.sum(axis=0) - _sum_of_logs(total, len(gaps) + 1), odds * (1 / total)


@log_prob_and_rivals.defjvp
def _log_prob_and_rivals_jvp(
    primals: tuple[Gaps], tangents: tuple[Gaps]
) -> tuple[tuple[Float[Array, " draws"], Gaps], tuple[Float[Array, " draws"], Gaps]]:
    value, rivals = log_prob_and_rivals(*primals)
    mean = _over_rivals(jnp.add, jnp.sum, rivals * tangents[0])
    return (value, rivals), (-mean.sum(axis=0), rivals * (tangents[0] - mean))


def _over_rivals(
    combine: Callable[[Array, Array], Array], reduce: Callable[..., Array], values: Gaps
) -> Float[Array, "occasions draws"]:
    # XLA's CPU reductions over a short leading axis are several times slower than spelling
    # them out; for many rivals, spelling them out would slow compilation instead.
    return functools.reduce(combine, list(values)) if len(values) <= 12 else reduce(values, axis=0)


def _sum_of_logs(values: Float[Array, "occasions draws"], bound: int) -> Float[Array, " draws"]:
    """Sum the logs of values in [1, bound], as logs of the longest products that cannot overflow.

    A float64 logarithm costs as much as all the rest of an occasion.
    """
    run = int(math.log(jnp.finfo(values.dtype).max) / math.log(bound + 1))
    if len(values) <= run:
        return jnp.log(values.prod(axis=0))
    padded = jnp.pad(values, ((0, -len(values) % run), (0, 0)), constant_values=1)
    return jnp.log(padded.reshape(-1, run, values.shape[1]).prod(axis=1)).sum(axis=0)
