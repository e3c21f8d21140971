"""The filter and smoother of `kalman`, in a number of steps that grows as the log of the periods.

A run of periods is summed up by the law of its last state given the state before it, and by what
its observations tell of that earlier state. Joining two runs is associative (Särkkä and
García-Fernández 2021), so runs of 1, 2, 4, ... periods are formed for all periods at once. The
observations' variances must be positive.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dchoice.kernels.kalman import Drift, Kept, Loadings, Present, States, Table, per_period

Square = Float[Array, "*periods states states"]
Column = Float[Array, "*periods states 1"]
# The fields of a `_Run` side by side, so that one operation serves them all.
Packed = Float[Array, "periods states 3*states+2"]


class _Run(NamedTuple):
    """From a state x before it, its last is N(carry @ x + mean, covariance).

    The log-likelihood of its observations is score' x - x' information x / 2.
    """

    carry: Square
    mean: Column
    covariance: Square
    information: Square
    score: Column

    @classmethod
    def of(cls, packed: Packed) -> "_Run":
        size = packed.shape[-2]
        return cls(*jnp.split(packed, np.cumsum([size, 1, size, size]), axis=-1))


def _beside(*blocks: Array) -> Array:
    return jnp.concatenate(blocks, axis=-1)


@jax.default_matmul_precision("highest")
def scanned_states(
    y: Table,
    loadings: Loadings,
    noise: Table,
    drift: Drift,
    present: Present,
    smoothed: bool,
    persistence: Kept | None = None,
) -> States:
    """`kalman_filter` or `kalman_smoother`, for a state that starts at zero."""
    y, noise = jnp.where(present, y, 0)[..., None], jnp.where(present, noise, 1)[..., None]
    rows = jnp.where(present[..., None], loadings, 0)
    identity, weighted = np.eye(rows.shape[2], dtype=y.dtype), (rows / noise).mT
    steps, kept = per_period(drift, persistence, len(y), len(identity))
    information, kept = weighted @ rows, kept[..., None]
    keep = _inverse(identity + steps @ information)[0]
    score, carry = keep.mT @ weighted @ y, keep * kept.mT
    periods = _beside(
        carry, steps @ score, keep @ steps, kept * (information @ carry), kept * score
    )

    so_far = _accumulated(periods, backward=False)
    before = _Run.of(_moved(so_far, 1))
    ahead, errors = kept * before.covariance * kept.mT + steps, y - rows @ (kept * before.mean)
    keep, log_size = _inverse(identity + ahead @ information)
    pull = keep.mT @ weighted @ errors
    # The quadratic form as two positive parts, which loses nothing to cancellation.
    squares = ((errors - rows @ ahead @ pull) ** 2 / noise).sum(axis=(1, 2))
    squares += (pull * (ahead @ pull)).sum(axis=(1, 2))
    log_size += (jnp.log(2 * np.pi * noise[..., 0]) * present).sum(axis=1)
    mean, covariance = _Run.of(so_far)[1:3]
    if smoothed:
        later = _Run.of(_moved(_accumulated(periods, backward=True), -1))
        keep = _inverse(identity + covariance @ later.information)[0]
        mean, covariance = keep @ (mean + covariance @ later.score), keep @ covariance
    return States(-0.5 * (squares + log_size), mean[..., 0], (covariance + covariance.mT) / 2)


def _joined(earlier: Packed, later: Packed) -> Packed:
    first, second, size = _Run.of(earlier), _Run.of(later), earlier.shape[-2]
    seen = first.covariance @ _beside(second.information, second.score)
    keep = _inverse(np.eye(size, dtype=seen.dtype) + seen[..., :size])[0]
    # The law of the state between the two runs, given the observations of both.
    between = keep @ _beside(first.carry, first.mean + seen[..., size:], first.covariance)
    both = jnp.concatenate([second.carry, second.information], axis=-2) @ between
    onward, back = both[:, :size], both[:, size:]
    told = first.carry.mT @ _beside(back[..., :size], second.score - back[..., size, None])
    return _beside(
        onward[..., :size],
        onward[..., size, None] + second.mean,
        onward[..., size + 1 :] @ second.carry.mT + second.covariance,
        told + _beside(first.information, first.score),
    )


def _moved(runs: Packed, by: Any) -> Packed:
    """The run of `by` periods earlier, and beyond the ends one of no periods."""
    empty = jnp.broadcast_to(np.eye(*runs.shape[1:], dtype=runs.dtype), runs.shape)
    padded = jnp.concatenate([empty, runs, empty])
    return jax.lax.dynamic_slice_in_dim(
        padded, len(runs) - by, len(runs), allow_negative_indices=False
    )


def _accumulated(periods: Packed, backward: bool) -> Packed:
    """For each period, the run from the first to it, or from it to the last."""

    def double(runs: Packed, span: Any) -> tuple[Packed, None]:
        pair = (runs, _moved(runs, -span)) if backward else (_moved(runs, span), runs)
        return _joined(*pair), None

    spans = 2 ** np.arange((len(periods) - 1).bit_length(), dtype=np.int32)
    return jax.lax.scan(double, periods, spans)[0]


@jax.custom_jvp
def _inverse(matrix: Square) -> tuple[Square, Float[Array, " *periods"]]:
    """The inverse and the log of the determinant, which is positive, by Gauss-Jordan steps."""
    size = matrix.shape[-1]
    places = np.arange(size)[:, None]

    def eliminate(state: tuple[Array, Array], k: Any) -> tuple[tuple[Array, Array], None]:
        both, log_size = state
        column = jax.lax.dynamic_slice_in_dim(both, k, 1, -1, allow_negative_indices=False)
        largest = jnp.argmax(jnp.where(places >= k, jnp.abs(column), -1), axis=-2, keepdims=True)
        own, top = ((both * (places == at)).sum(-2, keepdims=True) for at in (k, largest))
        both = jnp.where(places == largest, own, both)
        column, pivot = (
            jax.lax.dynamic_slice_in_dim(each, k, 1, -1, allow_negative_indices=False)
            for each in (both, top)
        )
        both = jnp.where(places == k, top / pivot, both - column * (top / pivot))
        return (both, log_size + jnp.log(jnp.abs(pivot[..., 0, 0]))), None

    identity = jnp.broadcast_to(np.eye(size, dtype=matrix.dtype), matrix.shape)
    start = jnp.concatenate([matrix, identity], axis=-1), jnp.zeros_like(matrix[..., 0, 0])
    columns = np.arange(size, dtype=np.int32)
    both, log_size = jax.lax.scan(eliminate, start, columns, unroll=size <= 8)[0]
    return both[..., size:], log_size


@_inverse.defjvp
def _inverse_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple:
    inverse, _ = found = _inverse(*primals)
    change = inverse @ tangents[0]
    return found, (-change @ inverse, jnp.trace(change, axis1=-2, axis2=-1))
