"""The logit probability of a sequence of choices, for many draws of tastes at once.

Utilities enter as gaps, rival minus chosen, which drops one alternative from every array. Draws
lie on the last axis, where the hardware vectorises.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from dchoice.kernels.linalg import halved, pair_places, reduced

# The gap of a rival that is unavailable or is padding. Finite, so that 0 * gap is 0.
ABSENT = -1e30
# Up to so many rivals, a product over all their pairs is the quickest way to a Hessian.
MOST_PAIRED = 8

Gaps = Float[Array, "rivals occasions draws"]
Totals = Float[Array, "occasions draws"]


@jax.custom_jvp
def log_prob_and_rivals(gaps: Gaps) -> tuple[Float[Array, " draws"], Gaps]:
    """Return -sum_t log(1 + sum_j exp(gaps[j, t])), and each rival's choice probability.

    The derivative reuses the probabilities of the forward pass, so that value and gradient
    together take one exponential a gap.
    """
    # Gaps are shifted only beyond `cap`, where the chosen alternative's odds are lost in rounding.
    # Those odds can then stay at 1 throughout, which saves their exponential.
    cap = 1 - math.log(jnp.finfo(gaps.dtype).eps)
    peak = reduced(_larger, jnp.max, gaps)
    beyond = peak > cap
    # In two steps, since `peak - cap` rounds to `peak` when that is huge.
    odds = jnp.exp(jnp.where(beyond, (gaps - peak) + cap, gaps))
    total = 1 + reduced(jnp.add, jnp.sum, odds)
    logs = _sum_of_logs(total, 1 + len(gaps) * math.exp(cap))
    excess = halved(jnp.add, jnp.where(beyond, peak - cap, 0))
    return -excess - logs, odds * jax.lax.optimization_barrier(1 / total)


@log_prob_and_rivals.defjvp
def _log_prob_and_rivals_jvp(
    primals: tuple[Gaps], tangents: tuple[Gaps]
) -> tuple[tuple[Float[Array, " draws"], Gaps], tuple[Float[Array, " draws"], Gaps]]:
    value, rivals = log_prob_and_rivals(*primals)
    mean = reduced(jnp.add, jnp.sum, rivals * tangents[0])
    return (value, rivals), (-mean.sum(axis=0), rivals * (tangents[0] - mean))


class Factored(NamedTuple):
    """The gaps common + x @ weights, not yet multiplied out over the draws."""

    common: Float[Array, "rivals occasions"]
    x: Float[Array, "rivals occasions varying"]
    weights: Float[Array, "varying draws"]

    def multiplied(self) -> Gaps:
        """The gaps, by one matrix product."""
        if not len(self.weights):
            return self.common[..., None]
        # The common part goes in as one more column. Added afterwards, XLA would work it out
        # again inside every loop over the draws.
        x = jnp.concatenate([self.x, self.common[..., None]], axis=-1)
        weights = jnp.concatenate([self.weights, jnp.ones_like(self.weights[:1])])
        return (x.reshape(-1, len(weights)) @ weights).reshape(*self.common.shape, -1)

    def less(self, level: Totals | float) -> Gaps:
        """The gaps less a level, spelled out so that they fuse with whatever reads them."""
        columns = (self.x[..., k, None] * row for k, row in enumerate(self.weights))
        return sum(columns, start=self.common[..., None] - level)


@jax.custom_jvp
def fused_log_prob(gaps: Factored) -> tuple[Float[Array, " draws"], Totals]:
    """The log probability, and each occasion's log(1 + sum_j exp(gaps[j, t])).

    This is the form for an accelerator, where memory is slower than exponentials. Each thread
    works out its own gaps, so the value stores none of them and the gradient one array.
    """
    chosen = ((0, 1), (0, 0), (0, 0))
    every = Factored(jnp.pad(gaps.common, chosen[:2]), jnp.pad(gaps.x, chosen), gaps.weights)
    totals = jax.lax.reduce(every.less(0), np.asarray(ABSENT, gaps.x.dtype), _log_add, (0,))
    return -_over_occasions(totals), totals


@functools.partial(fused_log_prob.defjvp, symbolic_zeros=True)
def _fused_log_prob_jvp(primals: tuple[Factored], tangents: tuple[Factored]) -> tuple:
    (gaps,), (change,) = primals, tangents
    moves = []
    if not isinstance(change.common, SymbolicZero):
        moves.append(change.common[..., None])
    if not isinstance(change.x, SymbolicZero):
        moves.append(change.x @ gaps.weights)
    if not isinstance(change.weights, SymbolicZero):
        moves.append(gaps.x @ change.weights)
    value, totals = fused_log_prob(gaps)
    mean = (rivals_given(gaps, totals) * functools.reduce(jnp.add, moves)).sum(axis=0)
    return (value, totals), (-mean.sum(axis=0), mean)


def rivals_given(gaps: Factored, totals: Totals) -> Gaps:
    """Each rival's choice probability, given the totals of `fused_log_prob`."""
    # Beside a huge gap, rounding could leave a logarithm that overflows.
    return jnp.exp(jnp.minimum(gaps.less(totals), 1))


def expansion(
    rivals: Gaps, x: Float[Array, "rivals occasions columns"], fused: bool = False
) -> tuple[Float[Array, "columns draws"], Float[Array, "columns columns draws"]]:
    """The log probability's gradient and minus its Hessian, in the weights of the columns `x`.

    The second is the covariance of x under the `rivals`' probabilities, summed over occasions. The
    `fused` form is for an accelerator.
    """
    columns, draws = x.shape[-1], rivals.shape[-1]
    row, column = np.triu_indices(columns)
    left, right = x[..., row], x[..., column]
    both = jnp.concatenate([x, left * right], axis=-1).reshape(-1, columns + len(row))
    moments = both.T @ rivals.reshape(-1, draws)
    if fused and len(x) <= MOST_PAIRED:
        # Each thread forms the two means that it multiplies, which so are never stored.
        one, other = (_spelled_means(side, rivals) for side in (left, right))
        squares = _over_occasions(one * other)
    elif fused:
        means = (x.transpose(0, 2, 1)[..., None] * rivals[:, None]).sum(axis=0)
        squares = _over_occasions(means[row] * means[column])
    elif len(x) <= MOST_PAIRED:
        crossed, pairs = left[:, None] * right, rivals[:, None] * rivals
        squares = crossed.reshape(-1, len(row)).T @ pairs.reshape(-1, draws)
    else:
        means = jnp.einsum("jtc,jtr->tcr", x, rivals)
        squares = halved(jnp.add, means[:, row] * means[:, column])
    return -moments[:columns], (moments[columns:] - squares)[pair_places(columns)]


def gauss_newton(
    gaps_at: Callable[[Array], Float[Array, "rivals occasions 1"]],
    index: Float[Array, " index"],
    count: int,
) -> tuple[Float[Array, ""], Float[Array, " count"], Float[Array, "count index"]]:
    """The log probability at an index, its gradient in the first entries, and their curvature.

    The curvature leaves out the gaps' own, so it stays positive for lognormal and bounded tastes.
    """
    slopes, gaps = jax.jacfwd(lambda at: ((own := gaps_at(at))[..., 0], own), has_aux=True)(index)
    value, rivals = log_prob_and_rivals(gaps)
    weighted = rivals * slopes
    mean = weighted.sum(axis=0)
    flat = slopes.reshape(-1, len(index))
    second = weighted.reshape(flat.shape)[:, :count].T @ flat
    return value[0], -mean.sum(axis=0)[:count], second - mean[:, :count].T @ mean


def fisher(
    stages_at: Callable[[Array], tuple[Array, Array]], index: Float[Array, " index"], count: int
) -> tuple[Float[Array, ""], Float[Array, " count"], Float[Array, "count index"]]:
    """As `gauss_newton`, for any choices: `stages_at` gives their counts and log probabilities.

    Alternatives lie along the last axis of the first, and the second has one more of length one.
    """

    def logs_at(at: Array) -> tuple[Array, tuple[Array, Array]]:
        taken, logs = stages_at(at)
        return logs.ravel(), (taken, logs[..., 0])

    slopes, (taken, logs) = jax.jacfwd(logs_at, has_aux=True)(index)
    expected = (taken.sum(axis=-1, keepdims=True) * jnp.exp(logs)).reshape(-1, 1)
    own = slopes[:, :count]
    return (taken * logs).sum(), taken.ravel() @ own, (expected * own).T @ slopes


def log_sum(log_probs: Float[Array, " draws"]) -> Float[Array, ""]:
    """The log of the sum of the probabilities."""
    peak = jax.lax.stop_gradient(log_probs.max())
    return peak + jnp.log(jnp.exp(log_probs - peak).sum())


def softplus(values: Array) -> Array:
    """log(1 + exp(values)). JAX's own has a rule that threads cannot trace at the same time."""
    return _log_add(values, jnp.zeros_like(values))


def _log_add(one: Array, other: Array) -> Array:
    # One comparison decides both parts, so that the derivative is right at a tie.
    is_larger = one > other
    high, low = jnp.where(is_larger, one, other), jnp.where(is_larger, other, one)
    return high + jnp.log1p(jnp.exp(low - high))


def _spelled_means(
    x: Float[Array, "rivals occasions columns"], rivals: Gaps
) -> Float[Array, "columns occasions draws"]:
    return functools.reduce(jnp.add, [x[j].T[..., None] * rivals[j] for j in range(len(x))])


def _over_occasions(values: Float[Array, "*rows occasions draws"]) -> Float[Array, "*rows draws"]:
    """Their sum. For a sum of 32 terms or more, XLA would transpose a GPU's arrays first."""
    *rows, occasions, draws = values.shape
    if occasions < 32:
        return values.sum(axis=-2)
    blocks = -(-occasions // 31)
    padded = jnp.pad(values, [(0, 0)] * len(rows) + [(0, -occasions % blocks), (0, 0)])
    sums = padded.reshape(*rows, blocks, -1, draws).sum(axis=-2)
    return _over_occasions(jax.lax.optimization_barrier(sums))


def _larger(one: Array, other: Array) -> Array:
    # `jnp.maximum` is slower for its care of NaN, which reaches the result through the odds anyway.
    return jnp.where(one > other, one, other)


def _sum_of_logs(values: Float[Array, "occasions draws"], bound: float) -> Float[Array, " draws"]:
    """Sum the logs of values in [1, bound], as logs of the longest products that cannot overflow.

    A float64 logarithm costs as much as all the rest of an occasion.
    """
    run = int(math.log(jnp.finfo(values.dtype).max) / math.log(bound + 1))
    if len(values) <= run:
        return jnp.log(halved(jnp.multiply, values))
    padded = jnp.pad(values, ((0, -len(values) % run), (0, 0)), constant_values=1)
    return halved(jnp.add, jnp.log(halved(jnp.multiply, padded.reshape(run, -1, values.shape[1]))))
