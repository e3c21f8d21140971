"""The loyalty state of Guadagni and Little (1983).

    state[t + 1] = decay * state[t] + (1 - decay) * bought[t]      (Keane 2013, eq. 31)

It starts at zero, and an occasion without a purchase leaves it as it was. A decay of zero
gives the last purchase.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


def loyalty_states(
    bought: Bool[Array, "occasions alternatives"],
    decay: Float[Array, " *occasions"],
    ends: Bool[Array, " occasions"] | None = None,
) -> Float[Array, "occasions alternatives"]:
    """The state on entering each occasion; zero again after any `ends`.

    A row of `bought` is one-hot, or empty.
    """

    def step(state: Array, own: tuple) -> tuple[Array, Array]:
        after = advance_loyalty(state, *own[:2])
        return after if own[2] is None else after * ~own[2], state

    inputs = bought, jnp.broadcast_to(decay, len(bought)), ends
    return jax.lax.scan(step, jnp.zeros(bought.shape[1], decay.dtype), inputs)[1]


def advance_loyalty(
    state: Float[Array, "alternatives *paths"],
    bought: Bool[Array, "alternatives *paths"],
    decay: Float[Array, ""],
) -> Float[Array, "alternatives *paths"]:
    """The state after one occasion."""
    purchase = bought.astype(state.dtype)
    return state + (1 - decay) * (purchase - purchase.sum(axis=0) * state)
