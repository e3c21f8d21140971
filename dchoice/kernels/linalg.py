"""Linear algebra for small matrices, in plain array operations.

jaxlib's batched LAPACK calls on the CPU wait for the thread pool that they run on, and deadlock
when as many run at once as there are cores. Code that is vmapped over people uses this Cholesky
factor instead, whose derivative also compiles faster than triangular solves.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

Matrix = Float[Array, "size size"]
# Above twice this size, a matrix is inverted so many rows at a time, by matrix products.
BLOCK = 16


@jax.custom_jvp
def cholesky_and_inverse(matrix: Matrix) -> tuple[Matrix, Matrix]:
    """The lower-triangular L with L L' = matrix, and L^-1. NaN if it is not positive definite."""
    size = len(matrix)
    rows = np.arange(size)[:, None]

    def eliminate(k: Array, both: Array) -> Array:
        row = jax.lax.dynamic_index_in_dim(both, k, keepdims=False, allow_negative_indices=False)
        row /= jnp.sqrt(jax.lax.dynamic_index_in_dim(row, k, allow_negative_indices=False))
        return jnp.where(rows == k, row, jnp.where(rows > k, both - row[:size, None] * row, both))

    # Gaussian elimination turns [matrix | I] into [L' | L^-1].
    both = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    both = jax.lax.fori_loop(0, size, eliminate, both)
    return both[:, :size].T * jnp.tri(size, dtype=matrix.dtype), both[:, size:]


@cholesky_and_inverse.defjvp
def _cholesky_and_inverse_jvp(
    primals: tuple[Matrix], tangents: tuple[Matrix]
) -> tuple[tuple[Matrix, Matrix], tuple[Matrix, Matrix]]:
    lower, inverse = cholesky_and_inverse(*primals)
    half = (np.tri(len(lower)) - np.eye(len(lower)) / 2).astype(lower.dtype)
    change = (inverse @ tangents[0] @ inverse.T) * half
    return (lower, inverse), (lower @ change, -change @ inverse)


@jax.custom_jvp
def inverse(matrix: Matrix) -> Matrix:
    """The inverse by Gauss-Jordan steps in order, which suit a strong diagonal near one."""
    size = len(matrix)
    if size <= 2 * BLOCK:
        return _swept(matrix, 1, jnp.reciprocal)
    rest = np.arange(size + -size % BLOCK) >= size
    padded = jnp.pad(matrix, (0, -size % BLOCK)) + np.diag(rest).astype(matrix.dtype)
    return _swept(padded, BLOCK, inverse)[:size, :size]


inverse.defjvps(lambda change, found, _: -found @ change @ found)


def _swept(matrix: Matrix, block: int, invert: Callable[[Array], Array]) -> Matrix:
    offsets = np.arange(len(matrix), dtype=np.int32) - np.arange(block, dtype=np.int32)[:, None]

    def sweep(step: Array, whole: Matrix) -> Matrix:
        first = step * block
        take = functools.partial(
            jax.lax.dynamic_slice_in_dim,
            start_index=first,
            slice_size=block,
            allow_negative_indices=False,
        )
        rows, unit = take(whole), offsets == first
        left, pivot = take(whole, axis=1) - unit.T, invert(take(rows, axis=1))
        times = jnp.multiply if block == 1 else jnp.matmul
        return whole - times(left, times(pivot, rows + unit))

    return jax.lax.fori_loop(0, len(matrix) // block, sweep, matrix)


def positive_projector(matrix: Matrix) -> Matrix:
    """P such that P @ matrix is the positive part of a symmetric matrix, whatever its units.

    The matrix's sign comes from Newton-Schulz steps, which take the tiniest eigenvalues for zero.
    """
    squares = jnp.abs(jnp.diagonal(matrix))
    units = jnp.sqrt(jnp.where(squares > 0, squares, 1))
    scaled = matrix / jnp.outer(units, units)
    sign = scaled / (jnp.linalg.norm(scaled) + jnp.finfo(matrix.dtype).eps)
    sign = jax.lax.fori_loop(0, 30, lambda _, s: 1.5 * s - 0.5 * s @ s @ s, sign)
    return units[:, None] * (sign @ sign + sign) / (2 * units)


def diagonals(matrices: Float[Array, "*each size size"]) -> Float[Array, "*each size"]:
    """Their diagonals, by a mask, whose derivative needs no scatter."""
    return (matrices * np.eye(matrices.shape[-1], dtype=matrices.dtype)).sum(axis=-1)


def looked_up(table: Float[Array, "rows *shape"], index: Int[Any, "*picks"]) -> Array:
    """table[index], for a short table whose rows are picked many times.

    The gradient of plain indexing is a scatter, which a GPU adds up in another order every time.
    This one's is a matrix product, so that a refit repeats exactly.
    """
    return _looked_up(jnp.asarray(table), jnp.asarray(index))


@jax.custom_jvp
def _looked_up(table: Array, index: Array) -> Array:
    return table[index]


@_looked_up.defjvp
def _looked_up_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    table, index = primals
    picks = jax.nn.one_hot(index % len(table), len(table), dtype=table.dtype)
    return _looked_up(table, index), jnp.tensordot(picks, tangents[0], 1, precision="highest")


def sum_leading(values: Float[Array, "rows *shape"]) -> Float[Array, "*shape"]:
    """The sum over the first axis, as a product, which on the CPU is several times faster."""
    ones: Any = np.ones(len(values), values.dtype)
    return (ones @ values.reshape(len(values), -1)).reshape(values.shape[1:])


def halved(combine: Callable[[Array, Array], Array], values: Array) -> Array:
    """Reduce the first axis by combining its halves, which on the CPU is twice as fast."""
    while len(values) > 1:
        half = len(values) // 2
        pairs = combine(values[:half], values[half : 2 * half])
        values = jnp.concatenate([pairs, values[-1:]]) if len(values) % 2 else pairs
    return values[0]


@jax.custom_jvp
def half_square(values: Float[Array, "rows *shape"]) -> Float[Array, "*shape"]:
    """Half the sum of squares over the first axis. Spelled out, it fuses with what follows."""
    return 0.5 * functools.reduce(jnp.add, list(values * values))


# The transpose of a plain sum is a broadcast, where that of one spelled out pads every row.
half_square.defjvps(lambda change, _, values: (values * change).sum(axis=0))


def reduced(
    combine: Callable[[Array, Array], Array],
    reduce: Callable[..., Array],
    values: Array,
    axis: int = 0,
) -> Array:
    """`reduce` over an axis of alternatives, or if they are few, `combine` of one after another.

    XLA's CPU reductions over a short leading axis are several times slower than spelling them out;
    for many alternatives, spelling them out would slow compilation instead.
    """
    count = values.shape[axis]
    if count > 12:
        return reduce(values, axis=axis)
    return functools.reduce(
        combine, [jax.lax.index_in_dim(values, k, axis, False) for k in range(count)]
    )


def pair_places(size: int) -> Int[np.ndarray, "size size"]:
    """Where each entry of a symmetric matrix stands among its `np.triu_indices`."""
    row, column = np.triu_indices(size)
    places = np.zeros((size, size), int)
    places[row, column] = places[column, row] = np.arange(len(row))
    return places
