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
    utility: Float[Array, "shelves occasions alternatives paths"],
    loyalty: Float[Array, "#paths"],
    decay: Float[Array, ""],
    inside: Bool[Array, " alternatives"],
    given: Int[Array, " occasions"],
) -> Int[Array, "scenarios occasions paths"]:
    """Choose the best alternative on each occasion, feeding each path's choices into its state.

    `utility` holds everything but loyalty, shocks included. Where `given` is not negative it is
    taken as the choice. Each shelf is a scenario; every shelf but the first then gives one more,
    in which the state follows the first shelf's choices.
    """
    alternatives = jnp.arange(len(inside))[:, None]

    def step(states: Array, occasion: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, forced = occasion
        totals = jnp.concatenate([rest + loyalty * states, rest[1:] + loyalty * states[0]])
        choices = jnp.where(forced >= 0, forced, jnp.argmax(totals, axis=1))
        bought = (alternatives == choices[: len(rest), None]) & inside[:, None]
        return jax.vmap(_advance, (0, 0, None))(states, bought, decay), choices

    start = jnp.zeros_like(utility[:, 0])
    return jax.lax.scan(step, start, (utility.swapaxes(0, 1), given))[1].swapaxes(0, 1)


def _advance(
    state: Float[Array, "alternatives *paths"],
    bought: Bool[Array, "alternatives *paths"],
    decay: Float[Array, ""],
) -> Float[Array, "alternatives *paths"]:
    purchase = bought.astype(state.dtype)
    return state + (1 - decay) * (purchase - purchase.sum(axis=0) * state)
