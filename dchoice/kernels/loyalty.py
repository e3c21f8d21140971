"""The loyalty state of Guadagni and Little (1983).

    state[t + 1] = decay * state[t] + (1 - decay) * bought[t]      (Keane 2013, eq. 31)

It starts at zero, and an occasion without a purchase leaves it as it was. A decay of zero
gives the last purchase.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


def loyalty_states(
    bought: Bool[Array, "occasions alternatives"], decay: Float[Array, ""]
) -> Float[Array, "occasions alternatives"]:
    """The state on entering each occasion. A row of `bought` is one-hot, or empty."""

    def step(state: Array, row: Array) -> tuple[Array, Array]:
        return advance_loyalty(state, row, decay), state

    return jax.lax.scan(step, jnp.zeros(bought.shape[1], decay.dtype), bought)[1]


def advance_loyalty(
    state: Float[Array, "alternatives *paths"],
    bought: Bool[Array, "alternatives *paths"],
    decay: Float[Array, ""],
) -> Float[Array, "alternatives *paths"]:
    """The state after one occasion."""
    purchase = bought.astype(state.dtype)
    return state + (1 - decay) * (purchase - purchase.sum(axis=0) * state)
