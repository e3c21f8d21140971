"""Small matrices, one for each household, with households on the last axis."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dchoice.estimation.sampling.hierarchy import HouseholdTastes

ByHousehold = Float[Array, "columns columns people"]


def times(matrices: ByHousehold, vectors: HouseholdTastes) -> HouseholdTastes:
    """Each household's matrix times its vector."""
    # Fused with the next product, this one would be computed again for each of its rows.
    return jax.lax.optimization_barrier(sum(matrices[:, k] * row for k, row in enumerate(vectors)))


def solved(whiten: ByHousehold, vectors: HouseholdTastes) -> HouseholdTastes:
    """Each vector times the inverse of the matrix whose `inverse_root` is `whiten`."""
    return times(whiten.swapaxes(0, 1), times(whiten, vectors))


def inverse_root(matrices: Float[Array, "columns columns *people"]) -> ByHousehold:
    """For each household, the inverse of the Cholesky factor; see `kernels.linalg`."""
    size = len(matrices)
    columns = np.arange(size).reshape(size, *[1] * (matrices.ndim - 2))
    rows = columns[:, None]

    # Each column, once eliminated, makes room for that of the inverse.
    def eliminate(k: Array, both: Array) -> Array:
        row = jnp.where(columns == k, 1, both[k]) * jax.lax.rsqrt(both[k, k])
        below = jnp.where(columns == k, 0, both) - row[:, None] * row
        return jnp.where(rows == k, row, jnp.where(rows > k, below, both))

    return jax.lax.fori_loop(0, size, eliminate, matrices) * (rows >= columns)
