"""A household that buys ahead: its plans, and what its purchases tell of its hidden stock.

The stock is a whole number of packs, which a Poisson process uses up. A trip's state is the stock
and the state of prices. Brands of one size differ only in today's utility, so the plan chooses
among sizes by their inclusive values (Hendel and Nevo 2006).

Running out has no cost of its own. A loss of k for each pack that is lacking gives the same choices
as k / discount more utility for each pack bought, and k / discount - k more cost of holding one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special

from dchoice.kernels.bellman import long_run_law, solve_bellman
from dchoice.kernels.logit import ABSENT


class StockPolicy(NamedTuple):
    """By price state: the worth of each stock on leaving the store, and its long-run law."""

    worth: Float[Array, "prices levels"]
    law: Float[Array, "prices levels"]


def drained(use: Float[Array, "*cases"], levels: int) -> Float[Array, "*cases levels levels"]:
    """P(the column's stock is left of the row's), when `use` packs are wanted on average."""
    packs = np.arange(levels, dtype=use.dtype)
    use = use[..., None]
    wanted = jnp.exp(packs * jnp.log(use) - use - special.gammaln(packs + 1).astype(use.dtype))
    taken = np.arange(levels)[:, None] - np.arange(1, levels)
    some = (wanted @ (packs[:, None] == taken.ravel()).astype(use.dtype)).reshape(
        *use.shape[:-1], *taken.shape
    )
    return jnp.concatenate([jnp.maximum(1 - some.sum(axis=-1, keepdims=True), 0), some], axis=-1)


def filled(size: int, levels: int) -> Float[np.ndarray, "levels levels"]:
    """The stock after buying so many packs, as a transition."""
    return np.eye(levels, dtype=np.float32)[np.minimum(np.arange(levels) + size, levels - 1)]


def overflow(packs: Sequence[int], levels: int) -> Float[np.ndarray, "levels choices"]:
    """What to add to utility, so that nobody buys more than fits."""
    return np.where(np.arange(levels)[:, None] + packs < levels, 0, ABSENT).astype(np.float32)


def plan(
    utility: Float[Array, "prices alternatives"],
    packs: Sequence[int],
    forward: Float[Array, "prices prices"],
    left: Float[Array, "levels levels"],
    holding: Float[Array, ""],
    discount: float,
) -> StockPolicy:
    """Solve the household's problem; NaN if that fails.

    Args:
        utility: Each alternative's in each price state.
        packs: What each alternative adds to the stock; the outside option adds none.
        forward: The price states' transitions from one trip to the next.
        left: The stock's transitions until the next trip, over the times that it may take.
        holding, discount: The cost of taking a pack into the next period, and its weight.
    """
    levels = len(left)
    sizes, stocks = sorted(set(packs)), np.arange(levels, dtype=utility.dtype)
    fills = np.stack([filled(size, levels) for size in sizes])
    inclusive = [jax.nn.logsumexp(utility[:, np.equal(packs, size)], axis=1) for size in sizes]
    payoffs = (
        jnp.stack(inclusive, axis=1)[:, None]
        - holding * (fills @ stocks).T
        + overflow(sizes, levels)
    )
    moves = jnp.stack([jnp.kron(forward, each) for each in fills @ left])
    values, solution = solve_bellman(payoffs.reshape(-1, len(sizes)), moves, discount)
    shares = jax.nn.softmax(values, axis=1)
    law = long_run_law((shares.T[..., None] * moves).sum(axis=0)).reshape(-1, levels)
    law = jnp.maximum(law, 1e-12)
    worth = values[:, 0].reshape(-1, levels)
    worth = jnp.where(solution.converged, worth - worth[:, :1], jnp.nan)
    return StockPolicy(worth, law / law.sum(axis=1, keepdims=True))
