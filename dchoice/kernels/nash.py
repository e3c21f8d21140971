"""The search for prices that are each seller's best reply to the others', under any demand."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dchoice.kernels.linalg import cholesky_and_inverse, inverse
from dchoice.kernels.substitution import Present, Products, Square

_MOST_ITERATIONS = 5000
# Prices that pass this multiple of the first step's are taken to rise for ever.
_RUNAWAY = 1e3
# Best replies: the points of the first grid and of each finer one, and the rounds over products.
_WIDE, _FINE, _MOST_ROUNDS = 129, 9, 200


class Status(enum.IntEnum):
    """How the search for an equilibrium ended."""

    FOUND, AT_BOUND, NO_MAXIMUM, NOT_FOUND = range(4)


class Game(NamedTuple):
    """Sellers' profits as functions of prices.

    Attributes:
        conditions: Each price's effect on its seller's profit. With it comes the effect that the
            price would have on its product's sales if its rivals' did not give way.
        slopes: The derivative of condition j in price l.
        profit: That of product j's seller.
        on_kink: Which prices are where profit has a corner, given a small step for each. It is None
            if profit is smooth.
        same: Which products have one seller.
        present: Which prices may move.
        usual: Prices that give the range of the search its size.
        stays_positive: Whether demand exists only at positive prices.
    """

    conditions: Callable[[Products], tuple[Products, Products]]
    slopes: Callable[[Products], Square]
    profit: Callable[[Array, Products], Float[Array, ""]]
    on_kink: Callable[[Products, Products], Present] | None
    same: Bool[Array, "products products"]
    present: Present
    costs: Products
    low: Products
    high: Products
    usual: Products
    stays_positive: bool

    @property
    def range(self) -> tuple[Products, Products]:
        """Where replies are sought: from cost to any bound, or to three times the dearest price."""
        dearest = jnp.maximum(jnp.maximum(self.usual, self.costs), self.low).max()
        tops = jnp.where(self.high < jnp.inf, self.high, 3 * dearest)
        least = 1e-6 * tops if self.stays_positive else -jnp.inf
        return jnp.clip(jnp.maximum(self.costs, least), self.low, self.high), tops


class Found(NamedTuple):
    """Where a search ended. Prices that are not `free` are held by a bound or a kink."""

    prices: Products
    status: Int[Array, ""]
    free: Present
    slopes: Square

    def polished(self, conditions: Products) -> Products:
        """The prices after Newton's step. It carries the first derivatives of the root."""
        return self.prices - solver(self.slopes, self.free)(conditions)


def search(game: Game, start: Products, tolerance: Any = 1e-10) -> Found:
    """The equilibrium that `start` leads to.

    The iteration is that of Morrow and Skerlos (2011), which needs no inverse and, unlike Newton's,
    is not drawn to minima of profit or to endless prices. It would miss a top at a kink or beyond
    one, so there it only polishes the best replies.
    """
    low, high, eps = game.low, game.high, float(jnp.finfo(start.dtype).eps)
    tolerance, is_settled = jnp.maximum(tolerance, 30 * eps), jnp.array(True)
    if game.on_kink is not None:
        start, is_settled = _best_replies(game, start)
        on_kink = game.on_kink(start, eps**0.6 * jnp.abs(game.range[1]))
        low, high = (jnp.where(on_kink, start, end) for end in (low, high))
    prices = _iterated(game, start, low, high, tolerance)
    free, slopes = game.present & (prices > low) & (prices < high), game.slopes(prices)
    step = solver(slopes, free)(game.conditions(prices)[0])
    size = jnp.abs(prices) + jnp.abs(game.costs)
    is_found = (jnp.abs(step) <= tolerance**0.6 * size).all() & jnp.isfinite(prices).all()
    # Each firm's block of the slopes is the Hessian of its profit.
    unit = jax.lax.rsqrt(jnp.abs(jnp.diagonal(slopes)))
    hessian = (slopes + slopes.T) / 2 * unit * unit[:, None]
    blocks = jnp.where(game.same & free & free[:, None], -hessian, np.eye(len(free), dtype=bool))
    is_top = jnp.isfinite(cholesky_and_inverse(blocks)[1]).all()
    is_bound = game.present & ((prices <= game.low) | (prices >= game.high))
    faults = [~(is_found & is_settled), ~is_top, is_bound.any()]
    status = jnp.select(faults, [*map(int, Status)][:0:-1], int(Status.FOUND))
    return Found(prices, status, free, slopes)


def solver(matrix: Square, free: Present) -> Callable[[Array], Array]:
    """Solve along a last axis for the `free` products; the others get zero."""
    unit = 1 / jnp.where(free, jnp.diagonal(matrix), 1)
    scaled = jnp.where(free & free[:, None], matrix * unit[:, None], np.eye(len(free), dtype=bool))
    found = inverse(scaled)
    return lambda values: jnp.where(free, unit * values, 0) @ found.T


def highest_peak(profits: Float[Array, " grid"], is_capped: Array) -> tuple[Array, Array]:
    """Its place, and its height. Profit that still rises where an open range ends has none."""
    after = jnp.append(profits[1:], jnp.where(is_capped, -jnp.inf, jnp.inf))
    is_peak = (profits > jnp.append(-jnp.inf, profits[:-1])) & (profits >= after)
    peaks = jnp.where(is_peak, profits, -jnp.inf)
    return peaks.argmax(), peaks.max()


def _best_replies(game: Game, start: Products) -> tuple[Products, Bool[Array, ""]]:
    """Prices of which no one can be bettered alone, and whether they settled.

    Each goes in turn to the highest peak of its seller's profit.
    """
    eps, (bottoms, tops) = float(jnp.finfo(start.dtype).eps), game.range

    def reply(j: Array, prices: Products) -> Products:
        def profit(price: Array) -> Array:
            return game.profit(j, prices.at[j].set(price))

        def finer(_: Array, around: tuple[Array, Array]) -> tuple[Array, Array]:
            grid = around[0] + around[1] * jnp.linspace(-1, 1, _FINE, dtype=start.dtype)
            grid = jnp.clip(grid, bottoms[j], tops[j])
            return grid[jax.lax.map(profit, grid).argmax()], 2 * around[1] / (_FINE - 1)

        grid = jnp.linspace(bottoms[j], tops[j], _WIDE)
        place, height = highest_peak(jax.lax.map(profit, grid), game.high[j] < jnp.inf)
        best = grid[place], grid[1] - grid[0]
        price = jax.lax.fori_loop(0, int(-np.log2(eps) / 2) - 2, finer, best)[0]
        return prices.at[j].set(jnp.where((height > -jnp.inf) & game.present[j], price, prices[j]))

    def is_moving(state: tuple) -> Array:
        return (jnp.abs(state[1] - state[2]) > 30 * eps**0.5 * jnp.abs(tops)).any()

    def advance(state: tuple) -> tuple:
        return state[0] + 1, jax.lax.fori_loop(0, len(start), reply, state[1]), state[1]

    first = np.int32(0), jnp.clip(start, game.low, game.high), jnp.full_like(start, jnp.inf)
    last = jax.lax.while_loop(lambda k: is_moving(k) & (k[0] < _MOST_ROUNDS), advance, first)
    return last[1], ~is_moving(last)


def _iterated(
    game: Game, start: Products, low: Products, high: Products, tolerance: float
) -> Products:
    def advance(state: tuple) -> tuple:
        count, prices, last, length, limit = state
        conditions, own = game.conditions(prices)
        wanted = jnp.where(own > 0, jnp.inf, prices - conditions / own)
        wanted = jnp.maximum(wanted, prices / 4) if game.stays_positive else wanted
        wanted = jnp.where(game.present, jnp.clip(wanted, low, high), prices)
        step = wanted - prices
        # Steps that swing back and forth without dying down are shortened.
        length = jnp.where(step @ last < -0.9 * last @ last, length / 2, length)
        is_edge = (wanted == low) | (wanted == high)
        reach = _RUNAWAY * jnp.maximum(jnp.abs(wanted), jnp.abs(prices)).max()
        moved = jnp.where(is_edge & (length > 0.3), wanted, prices + length * step)
        return count + 1, moved, step, length, jnp.where(count == 0, reach, limit)

    def is_moving(state: tuple) -> Array:
        count, prices, step, _, limit = state
        is_far = (jnp.abs(step) > tolerance * (jnp.abs(prices) + jnp.abs(game.costs))).any()
        is_sane = jnp.isfinite(prices).all() & ((prices <= limit) | (high < jnp.inf)).all()
        return (count == 0) | (is_far & is_sane & (count < _MOST_ITERATIONS))

    one = jnp.ones((), start.dtype)
    first = np.int32(0), jnp.clip(start, low, high), jnp.zeros_like(start), one, one
    prices = jax.lax.while_loop(is_moving, advance, first)[1]
    near = 10 * tolerance * jnp.abs(prices)
    return jnp.where(prices - low <= near, low, jnp.where(high - prices <= near, high, prices))
