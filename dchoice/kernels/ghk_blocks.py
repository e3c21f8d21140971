"""The part of the panel GHK that touches no draws, an occasion at a time.

`panel_ghk` and `tilting` take one gap after another, which is quickest on a CPU if they are few.
These functions give the same numbers from matrix products over all of an occasion's gaps, and
mostly over all the occasions at once, so an accelerator launches far fewer operations.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dchoice.kernels import riccati, tilting
from dchoice.kernels.linalg import diagonals
from dchoice.kernels.panel_ghk import Chain, Dynamics, Rows, Tilt
from dchoice.kernels.riccati import Among
from dchoice.kernels.tilting import Approximations


def filter_chain(
    dynamics: Dynamics,
    loadings: Rows,
    means: Float[Array, "occasions rivals"],
    present: Bool[Array, "occasions rivals"],
) -> Chain:
    """See `panel_ghk.filter_chain`."""
    persistence, innovation = dynamics.by_occasion(len(means))
    rows, absent = loadings * present[..., None], ~present[:, None] & _identity(means)
    system = riccati.System(rows, persistence, absent.astype(rows.dtype), 0 * rows, innovation)
    lower, inverse, with_state = riccati.observed(dynamics.initial, system)
    return Chain.of(loadings, means, inverse @ with_state, diagonals(lower), present, persistence)


def look_ahead(chain: Chain, approximations: Approximations) -> Tilt:
    """See `tilting.look_ahead`."""
    precision, shift = (each * chain.present for each in approximations)
    root, _, cross = _given_all(chain, approximations)
    pivots = diagonals(root)
    # An innovation's own approximation is taken out again, since its exact constraint stands in.
    one = np.eye(cross.shape[-1], dtype=cross.dtype)[-1]
    own = chain.sds[..., None] * (precision[..., None] * chain.rows - shift[..., None] * one)
    curvatures = pivots**2 - precision * chain.sds**2
    centres = (own - pivots[..., None] * cross) / curvatures[..., None]
    return tilting.widened(Tilt(centres, jax.lax.rsqrt(curvatures)))


def _given_all(chain: Chain, approximations: Approximations) -> tuple[Among, Among, Rows]:
    """The law of each occasion's innovations z, given its first mean and all the approximations.

    Under it, root.T @ z + cross @ mean is standard normal. This gives that root, which is upper
    triangular, its inverse, and `cross`.
    """
    precision, shift = (each * chain.present for each in approximations)
    # Occasions, and the innovations within each, are integrated out from the last to the first.
    effects, rows = _effects(chain)[..., ::-1], chain.rows
    one = np.eye(rows.shape[-1], dtype=rows.dtype)[-1]
    targets = precision[..., None] * rows - shift[..., None] * one
    system = riccati.System(
        rows=chain.gains[:, ::-1] * chain.persistence[:, None],
        kept=chain.persistence,
        among=effects.mT @ (precision[..., None] * effects) + _identity(precision),
        between=effects.mT @ targets,
        added=rows.mT @ targets - one[:, None] * (shift[:, None] @ rows),
    )
    system = jax.tree.map(lambda array: array[::-1], system)
    factor = riccati.observed(jnp.zeros_like(system.added[0]), system)
    root, inverse = (each[::-1, ::-1, ::-1] for each in factor[:2])
    return root, inverse, factor.cross(system)[::-1, ::-1]


def _identity(by_gap: Float[Array, "occasions rivals"]) -> Bool[np.ndarray, "rivals rivals"]:
    return np.eye(by_gap.shape[1], dtype=bool)


def _effects(chain: Chain) -> Float[Array, "occasions rivals rivals"]:
    """How each gap moves with its own innovation, and with the occasion's earlier ones."""
    return chain.rows @ chain.gains.mT * np.tri(chain.rows.shape[1], dtype=bool)


def marginals(
    chain: Chain, approximations: Approximations
) -> tuple[Float[Array, "occasions rivals"], Float[Array, "occasions rivals"]]:
    """See `tilting.fit_approximations`."""
    state, dtype = chain.rows.shape[-1], chain.rows.dtype
    _, inverse, cross = _given_all(chain, approximations)
    # The gaps and the next mean, each as a map of the first mean plus one of standard normals.
    noise, moves = _effects(chain) @ inverse.mT, chain.gains.mT @ inverse.mT
    rows = chain.rows - noise @ cross
    onward = chain.persistence[..., None] * (np.eye(state, dtype=dtype) - moves @ cross)
    moves *= chain.persistence[..., None]
    first = np.eye(state, dtype=dtype)[-1]
    means = jax.lax.scan(lambda mean, maps: (maps @ mean, mean), first, onward)[1]
    covariances = riccati.propagated(jnp.zeros_like(onward[0]), onward, moves @ moves.mT)
    variance = (rows @ covariances * rows).sum(axis=-1) + (noise**2).sum(axis=-1)
    return (rows * means[:, None]).sum(axis=-1), jnp.where(chain.present, variance, 1)
