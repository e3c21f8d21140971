"""The recursion of a Kalman filter's covariance X, with a few observations at each step.

The observations are `rows @ state` and the next state is `kept * state`, each plus noise. The next
X is the covariance of that state given those observations. Run backward on precisions, the same
recursion integrates variables out.

Only X is carried from step to step, and its derivative follows a linear recursion. Everything else
is done for all the steps at once, which leaves an accelerator few operations to launch in turn.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dchoice.kernels.linalg import cholesky_and_inverse

Square = Float[Array, "state state"]
Squares = Float[Array, "steps state state"]
Rows = Float[Array, "steps observed state"]
Among = Float[Array, "steps observed observed"]
# Up to so many observations are eliminated without a loop.
_MOST_UNROLLED = 12


class System(NamedTuple):
    """The noise has the covariance [[among, between], [between.T, added]]."""

    rows: Rows
    kept: Float[Array, "steps state"]
    among: Among
    between: Rows
    added: Squares


class Observed(NamedTuple):
    """The Cholesky factor of the observations' covariance, its inverse, and rows @ X."""

    lower: Among
    inverse: Among
    with_state: Rows

    def cross(self, system: System) -> Rows:
        """The covariance of the whitened observations with the next state."""
        return self.inverse @ (self.with_state * system.kept[:, None] + system.between)


def observed(first: Square, system: System) -> Observed:
    """Run the recursion from the `first` X."""
    return _observed(_carried(first, system), system)


def propagated(first: Square, maps: Squares, added: Squares) -> Squares:
    """X before each step of the linear recursion X <- maps @ X @ maps.T + added."""

    def step(carried: Square, inputs: tuple[Square, Square]) -> tuple[Square, Square]:
        return jnp.inner(inputs[0] @ carried, inputs[0]) + inputs[1], carried

    return jax.lax.scan(step, first, (maps, added))[1]


@jax.custom_jvp
def _carried(first: Square, system: System) -> Squares:
    """X before each step."""
    count = system.rows.shape[1]
    maps = jnp.concatenate([system.rows, _diagonal(system.kept)], axis=1)
    noise = jnp.block([[system.among, system.between], [system.between.mT, system.added]])

    def eliminate(k: int, joint: Array) -> Array:
        row = jax.lax.dynamic_index_in_dim(joint, k, keepdims=False)
        return joint - row[:, None] * row / jax.lax.dynamic_index_in_dim(row, k)

    def step(carried: Square, inputs: tuple[Array, Array]) -> tuple[Square, Square]:
        joint = jnp.inner(inputs[0] @ carried, inputs[0]) + inputs[1]
        if count <= _MOST_UNROLLED:
            joint = functools.reduce(lambda left, k: eliminate(k, left), range(count), joint)
        else:
            joint = jax.lax.fori_loop(0, count, eliminate, joint)
        rest = joint[count:, count:]
        return (rest + rest.T) / 2, carried

    return jax.lax.scan(step, first, (maps, noise))[1]


@_carried.defjvp
def _carried_jvp(primals: tuple[Square, System], tangents: tuple[Square, System]) -> tuple:
    (_, system), (d_first, change) = primals, tangents
    carried = _carried(*primals)
    factor = _observed(carried, system)
    gain = factor.cross(system).mT @ factor.inverse
    closed = _diagonal(system.kept) - gain @ system.rows
    onward = carried @ closed.mT
    moved = change.among @ gain.mT / 2 - change.rows @ onward - change.between
    half = change.kept[..., None] * onward + gain @ moved
    return carried, propagated(d_first, closed, half + half.mT + change.added)


def _observed(carried: Squares, system: System) -> Observed:
    with_state = system.rows @ carried
    covariances = with_state @ system.rows.mT + system.among
    return Observed(*jax.vmap(cholesky_and_inverse)(covariances), with_state)


def _diagonal(entries: Float[Array, "steps state"]) -> Squares:
    return entries[:, None] * np.eye(entries.shape[1], dtype=entries.dtype)
