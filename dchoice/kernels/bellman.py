"""The infinite-horizon dynamic logit (Rust 1987).

    values[s, a] = payoffs[s, a] + discount * transitions[a, s] @ logsumexp(values, axis=1)

Near a discount of one, all states' values share a huge level, and the equations are nearly
singular in it. So the unknowns are the values less that level, whose equations stay well
conditioned.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dchoice.kernels.linalg import inverse

States = Float[Array, " states"]
Square = Float[Array, "states states"]
Table = Float[Array, "states actions"]


class Solution(NamedTuple):
    """How the search ended. `residual` is the largest error left in a state's equation."""

    converged: Bool[Array, ""]
    residual: Float[Array, ""]
    iterations: Int[Array, ""]


def solve_bellman(
    payoffs: Table,
    transitions: Float[Array, "actions states states"],
    discount: Any,
    max_iterations: int = 100,
) -> tuple[Table, Solution]:
    """Each action's value in each state under logit shocks of mean zero, and whether it was found.

    The softmax of a row of values gives the choice probabilities. The steps are Newton's, which
    here is policy iteration, so their number hardly depends on the discount. First and second
    derivatives, in all three arguments, are those of the exact solution. The second result has
    `converged`, `residual` and `iterations`.

    Args:
        payoffs: Each action's payoff in each state; minus infinity where it cannot be taken.
        transitions: For each action, the probability of going from the row's state to the
            column's. What a row lacks of one is the chance that the problem ends. A negative
            entry or a row above one is a failure.
        discount: At least 0 and below 1; any other is a failure.
        max_iterations: The most steps to try.

    Examples:
        >>> import numpy as np
        >>> moves = np.array([[[0, 1], [0, 1]], [[1, 0], [1, 0]]])  # wear out, or renew
        >>> payoffs = np.array([[0, -2], [-1, -2]])
        >>> values, info = dc.kernels.solve_bellman(payoffs, moves, 0.9)
        >>> values.shape, bool(info.converged)
        ((2, 2), True)
    """
    payoffs, transitions = jnp.asarray(payoffs), jnp.asarray(transitions)
    if payoffs.ndim != 2 or transitions.shape != (*payoffs.shape[::-1], len(payoffs)):
        raise ValueError(
            "`payoffs` must be (states, actions) and `transitions` (actions, states, states), "
            f"not {payoffs.shape} and {transitions.shape}."
        )
    dtype = jnp.result_type(float, payoffs, transitions)
    arrays = (jnp.asarray(each, dtype) for each in (payoffs, transitions, discount))
    with jax.default_matmul_precision("highest"):
        return _solved(*arrays, max_iterations)


def long_run_law(moves: Square) -> States:
    """The stationary law of a chain that has just one, with exact first and second derivatives."""
    count = len(moves)
    frozen = inverse(jnp.eye(count, dtype=moves.dtype) - jax.lax.stop_gradient(moves) + 1 / count)
    return _refined(
        lambda law: (law @ moves - law + (1 - law.sum()) / count) @ frozen, frozen.mean(axis=0)
    )


def _refined(step: Callable[[States], States], solution: States) -> States:
    """Newton's steps with the slopes frozen: each makes one more order of derivative exact.

    They need no custom rule, and a gradient for each of many people costs a product by a vector.
    """
    solution += step(solution)
    return solution + step(solution)


class _Problem(NamedTuple):
    payoffs: Table
    transitions: Float[Array, "actions states states"]
    discount: Float[Array, ""]
    ending: Table

    def values(self, relative: States) -> tuple[Table, Array]:
        """The values less their level, and that level."""
        level = self.discount**2 * relative.mean() / (1 - self.discount)
        later = self.discount * (self.transitions @ relative).T - level * self.ending
        return self.payoffs + later, level

    def gap(self, relative: States) -> States:
        best = jax.nn.logsumexp(self.values(relative)[0], axis=1)
        return best - self.discount * relative.mean() - relative

    def inverse_slopes(self, relative: States) -> Square:
        """Its leading minors are positive, so it needs no pivoting."""
        shares, count = jax.nn.softmax(self.values(relative)[0], axis=1), len(relative)
        moves = (shares.T[..., None] * self.transitions).sum(axis=0)
        ending = (shares * self.ending).sum(axis=1, keepdims=True)
        through_level = (1 + self.discount / (1 - self.discount) * ending) / count
        return inverse(jnp.eye(count, dtype=moves.dtype) + self.discount * (through_level - moves))


@functools.partial(jax.jit, static_argnums=3)
def _solved(
    payoffs: Table, transitions: Array, discount: Array, max_iterations: int
) -> tuple[Table, Solution]:
    eps = jnp.finfo(payoffs.dtype).eps
    ending = 1 - transitions.sum(axis=2).T
    # The level would magnify the rounding of a row's sum.
    ending -= jax.lax.stop_gradient(jnp.where(jnp.abs(ending) < 16 * eps, ending, 0))
    problem = _Problem(payoffs, transitions, discount, ending)
    held: _Problem = jax.lax.stop_gradient(problem)

    def error(relative: States) -> tuple[Array, Array]:
        return jnp.abs(held.gap(relative)).max(), 1 + jnp.abs(relative).max()

    def unsettled(state: tuple) -> Array:
        residual, size = error(state[1])
        return (state[0] < max_iterations) & (residual > 128 * eps * size)

    def step(state: tuple) -> tuple:
        return state[0] + 1, state[1] + held.inverse_slopes(state[1]) @ held.gap(state[1])

    start = jnp.zeros((), np.int32), jnp.zeros_like(held.ending[:, 0])
    count, relative = jax.lax.while_loop(unsettled, step, start)
    residual, size = error(relative)
    frozen = held.inverse_slopes(relative)
    values, level = problem.values(_refined(lambda at: frozen @ problem.gap(at), relative))
    # Probabilities that were typed or computed in single precision pass.
    is_posed = (transitions.min() > -1e-6) & (ending.min() > -1e-6)
    is_posed &= (discount >= 0) & (discount < 1)
    return values + level, Solution(is_posed & (residual <= 1024 * eps * size), residual, count)
