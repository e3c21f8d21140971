"""The loyalty state of Guadagni and Little (1983), along observed or simulated choices.

    state[t + 1] = decay * state[t] + (1 - decay) * bought[t]      (Keane 2013, eq. 31)

It starts at zero, and an occasion without a purchase leaves it as it was. A decay of zero
gives the last purchase.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int


def loyalty_states(
    bought: Bool[Array, "occasions alternatives"], decay: Float[Array, ""]
) -> Float[Array, "occasions alternatives"]:
    """The state on entering each occasion. A row of `bought` is one-hot, or empty."""

    def step(state: Array, row: Array) -> tuple[Array, Array]:
        return _advance(state, row, decay), state

    return jax.lax.scan(step, jnp.zeros(bought.shape[1], decay.dtype), bought)[1]


def choose_in_turn(
    utility: Float[Array, "occasions alternatives paths"],
    loyalty: Float[Array, "#paths"],
    decay: Float[Array, ""],
    inside: Bool[Array, " alternatives"],
    given: Int[Array, " occasions"],
) -> Int[Array, "occasions paths"]:
    """Choose the best alternative on each occasion, feeding each path's choices into its state.

    `utility` holds everything but loyalty, shocks included. Where `given` is not negative it is
    taken as the choice.
    """
    alternatives = jnp.arange(len(inside))[:, None]

    def step(state: Array, occasion: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, forced = occasion
        choice = jnp.where(forced >= 0, forced, jnp.argmax(rest + loyalty * state, axis=0))
        return _advance(state, (alternatives == choice) & inside[:, None], decay), choice

    return jax.lax.scan(step, jnp.zeros_like(utility[0]), (utility, given))[1]


def _advance(
    state: Float[Array, "alternatives *paths"],
    bought: Bool[Array, "alternatives *paths"],
    decay: Float[Array, ""],
) -> Float[Array, "alternatives *paths"]:
    purchase = bought.astype(state.dtype)
    return state + (1 - decay) * (purchase - purchase.sum(axis=0) * state)
