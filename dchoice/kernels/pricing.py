"""Bertrand-Nash prices in one market. A retailer of everything is the case of one firm.

Product j's seller gives the weight O[j, k] to the profit on k, so with markups e = price - cost,

    F[j] = share[j] + sum_k O[j, k] * e[k] * d share[k] / d price[j] = 0.

Markups and prices are found without derivatives, and then take one Newton step with them. That
gives them the exact first derivatives of the root, and no higher ones.
"""

import enum
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dchoice.kernels.linalg import cholesky_and_inverse, inverse
from dchoice.kernels.substitution import (
    Choices,
    Deviations,
    Nesting,
    Present,
    Products,
    Square,
    Weights,
    choose,
    overlap,
    responses,
)

_MOST_ITERATIONS = 5000
# Prices that pass this multiple of the first step's are taken to rise for ever.
_RUNAWAY = 1e3
# Best replies: the points of the first grid and of each finer one, and the rounds over products.
_WIDE, _FINE, _MOST_ROUNDS = 129, 9, 200


class Status(enum.IntEnum):
    """How the search for an equilibrium ended."""

    FOUND, AT_BOUND, NO_MAXIMUM, NOT_FOUND = range(4)


class Owners(NamedTuple):
    """The weights O, and which products have one seller."""

    weights: Square
    same: Bool[Array, "products products"]


class Point(NamedTuple):
    """Demand at some prices, with the first and second derivatives of each utility in its own."""

    choices: Choices
    slope: Deviations
    bend: Deviations | float
    weights: Weights
    present: Present

    @property
    def shares(self) -> Products:
        """The products' shares."""
        return self.choices.each @ self.weights

    @property
    def pull(self) -> Deviations:
        """See `substitution.responses`."""
        return self.choices.each * self.slope * self.weights


class Curve(NamedTuple):
    """Demand as a function of prices.

    Attributes:
        utility, prices: Utility is known at these prices.
        tastes: Each consumer's coefficients of the `columns`.
        columns: From prices to the columns of utility that they move, each product's by its own.
        stays_positive: Whether those exist only at positive prices.
        is_kinked: Whether their slopes jump.
    """

    utility: Deviations
    prices: Products
    tastes: Float[Array, "columns draws"]
    weights: Weights
    present: Present
    nesting: Nesting | None
    columns: Callable[[Products], Float[Array, "products columns"]]
    stays_positive: bool
    is_kinked: bool = False

    def at(self, prices: Products | None = None) -> Point:
        """Demand at other prices, or at its own."""

        def with_slopes(function: Callable, at: Products) -> tuple:
            return jax.jvp(function, (at,), (jnp.ones_like(at),))

        at, utility = self.prices if prices is None else prices, self.utility
        (x, slope), (_, bend) = with_slopes(functools.partial(with_slopes, self.columns), at)
        if prices is not None:
            utility = utility + (x - self.columns(self.prices)) @ self.tastes
        choices = choose(utility, self.present, self.nesting)
        return Point(choices, slope @ self.tastes, bend @ self.tastes, self.weights, self.present)


def conditions(point: Point, owners: Owners, margins: Products) -> Products:
    """F, at these markups."""
    gain = _gains(point.choices, owners, margins)[0]
    return (point.choices.each * (1 + point.slope * gain)) @ point.weights


def markups(point: Point, owners: Owners) -> Products:
    """The markups at which the prices are an equilibrium."""
    held = jax.lax.stop_gradient(point)
    solve = _solver(owners.weights * responses(held.choices, held.pull), point.present)
    margins = -solve(held.shares)
    return margins - solve(conditions(point, owners, margins))


def price_jacobian(point: Point, owners: Owners, margins: Products) -> Square:
    """The derivative of F[j] in price[l], with costs held."""
    choices, slope, pull = point.choices, point.slope, point.pull
    gain, earned, nested = _gains(choices, owners, margins)
    bought, moved = choices.each * point.weights, choices.each * slope
    marginal, valued = bought * (1 + slope * gain), owners.weights * margins
    own = (choices.scale[:, None] * marginal * slope + bought * point.bend * gain).sum(axis=1)
    # Price l moves its markup, the probability of j, and what j's seller earns of each consumer.
    result = owners.weights * responses(choices, pull)
    result += jnp.diag(own) - overlap(choices, marginal, slope)
    result -= valued * choices.scale * (pull @ moved.T) - (pull * earned) @ moved.T
    nesting, within = choices.nesting, choices.within
    if nesting is None or within is None:
        return result
    inner = valued * (pull @ (within * slope).T) - (pull * nested) @ (within * slope).T
    result -= nesting.excess[:, None] * nesting.same * choices.scale * inner

    def add_nest(total: Square, members: Products) -> tuple[Square, None]:
        through = (pull * ((valued * members) @ within)) @ moved.T
        return total + through * (members * nesting.excess), None

    return jax.lax.scan(add_nest, result, nesting.members.T)[0]


def pass_through(point: Point, owners: Owners, margins: Products) -> Square:
    """The derivative of price[j] in cost[k] at an equilibrium."""
    direct = owners.weights * responses(point.choices, point.pull)
    return _solver(price_jacobian(point, owners, margins), point.present)(direct.T).T


def equilibrium(
    curve: Curve, owners: Owners, costs: Products, start: Products, low: Products, high: Products
) -> tuple[Products, Int[Array, ""]]:
    """The equilibrium that `start` leads to, within bounds on prices, and its `Status`.

    The iteration is that of Morrow and Skerlos (2011), which needs no inverse and, unlike Newton's,
    is not drawn to minima of profit or to endless prices. It would miss a top at a kink or beyond
    one, so there it only polishes the best replies.
    """
    held = Curve._make([*jax.lax.stop_gradient(curve[:-3]), *curve[-3:]])
    start, low, high = (jnp.where(curve.present, k, curve.prices) for k in (start, low, high))
    fixed = jax.lax.stop_gradient((costs, start))
    tolerance = max(1e-10, 30 * float(jnp.finfo(costs.dtype).eps))
    limits, is_settled = (low, high), jnp.array(True)
    if curve.is_kinked:
        replies, on_kink, is_settled = _best_replies(held, owners, *fixed, low, high)
        fixed, (low, high) = (fixed[0], replies), (jnp.where(on_kink, replies, k) for k in limits)
    prices = _iterated(held, owners, *fixed, low, high, tolerance)
    free = curve.present & (prices > low) & (prices < high)
    point = curve.at(prices)
    slopes = price_jacobian(jax.lax.stop_gradient(point), owners, prices - fixed[0])
    step = _solver(slopes, free)(conditions(point, owners, prices - costs))
    size = jnp.abs(prices) + jnp.abs(fixed[0])
    is_found = (jnp.abs(step) <= tolerance**0.6 * size).all() & jnp.isfinite(prices).all()
    # Each firm's block of the slopes is the Hessian of its profit.
    unit = jax.lax.rsqrt(jnp.abs(jnp.diagonal(slopes)))
    hessian = (slopes + slopes.T) / 2 * unit * unit[:, None]
    blocks = jnp.where(owners.same & free & free[:, None], -hessian, np.eye(len(free), dtype=bool))
    is_top = jnp.isfinite(cholesky_and_inverse(blocks)[1]).all()
    is_bound = curve.present & ((prices <= limits[0]) | (prices >= limits[1]))
    faults = [~(is_found & is_settled), ~is_top, is_bound.any()]
    return prices - step, jnp.select(faults, [*map(int, Status)][:0:-1], int(Status.FOUND))


def _gains(choices: Choices, owners: Owners, margins: Products) -> tuple[Deviations, ...]:
    """What j's seller gains from a consumer as j's utility rises, over the probability of j.

    What it earns of that consumer follows, and the same given a purchase in j's nest.
    """
    valued, scale = owners.weights * margins, choices.scale[:, None]
    earned = nested = valued @ choices.each
    gain = scale * margins[:, None] - earned
    if choices.nesting is not None and choices.within is not None:
        nested = (valued * choices.nesting.same) @ choices.within
        gain -= (scale - 1) * nested
    return gain, earned, nested


def _solver(matrix: Square, free: Present) -> Callable[[Array], Array]:
    """Solve along a last axis for the `free` products; the others get zero."""
    unit = 1 / jnp.where(free, jnp.diagonal(matrix), 1)
    scaled = jnp.where(free & free[:, None], matrix * unit[:, None], np.eye(len(free), dtype=bool))
    found = inverse(scaled)
    return lambda values: jnp.where(free, unit * values, 0) @ found.T


def _best_replies(
    curve: Curve, owners: Owners, costs: Products, start: Products, low: Products, high: Products
) -> tuple[Products, Present, Bool[Array, ""]]:
    """Prices of which no one can be bettered alone, those on a kink, and whether they settled.

    Each goes in turn to the highest peak of its seller's profit, from its cost to its bound or else
    to three times the dearest price.
    """
    eps, base = float(jnp.finfo(costs.dtype).eps), curve.columns(curve.prices)
    tops = jnp.where(
        high < jnp.inf, high, 3 * jnp.maximum(jnp.maximum(curve.prices, costs), low).max()
    )
    least = 1e-6 * tops if curve.stays_positive else -jnp.inf
    bottoms = jnp.clip(jnp.maximum(costs, least), low, high)

    def reply(j: Array, prices: Products) -> Products:
        def profit(price: Array) -> Array:
            tried = prices.at[j].set(price)
            utility = curve.utility + (curve.columns(tried) - base) @ curve.tastes
            shares = choose(utility, curve.present, curve.nesting).each @ curve.weights
            return owners.weights[j] @ ((tried - costs) * shares)

        def finer(_: Array, around: tuple[Array, Array]) -> tuple[Array, Array]:
            grid = around[0] + around[1] * jnp.linspace(-1, 1, _FINE, dtype=costs.dtype)
            grid = jnp.clip(grid, bottoms[j], tops[j])
            return grid[jax.lax.map(profit, grid).argmax()], 2 * around[1] / (_FINE - 1)

        grid = jnp.linspace(bottoms[j], tops[j], _WIDE)
        profits = jax.lax.map(profit, grid)
        # Profit that still rises at the end of the grid has no peak there.
        after = jnp.append(profits[1:], jnp.where(high[j] < jnp.inf, -jnp.inf, jnp.inf))
        is_peak = (profits > jnp.append(-jnp.inf, profits[:-1])) & (profits >= after)
        best = grid[jnp.where(is_peak, profits, -jnp.inf).argmax()], grid[1] - grid[0]
        price = jax.lax.fori_loop(0, int(-np.log2(eps) / 2) - 2, finer, best)[0]
        return prices.at[j].set(jnp.where(is_peak.any() & curve.present[j], price, prices[j]))

    def is_moving(state: tuple) -> Array:
        return (jnp.abs(state[1] - state[2]) > 30 * eps**0.5 * jnp.abs(tops)).any()

    def advance(state: tuple) -> tuple:
        return state[0] + 1, jax.lax.fori_loop(0, len(costs), reply, state[1]), state[1]

    first = np.int32(0), jnp.clip(start, low, high), jnp.full_like(start, jnp.inf)
    last = jax.lax.while_loop(lambda k: is_moving(k) & (k[0] < _MOST_ROUNDS), advance, first)
    below, above = (curve.at(last[1] + k * eps**0.6 * jnp.abs(tops)).slope for k in (-1, 1))
    on_kink = (jnp.abs(above - below) > eps**0.25 * jnp.abs(above + below)).any(axis=1)
    return last[1], on_kink, ~is_moving(last)


def _iterated(
    curve: Curve,
    owners: Owners,
    costs: Products,
    start: Products,
    low: Products,
    high: Products,
    tolerance: float,
) -> Products:
    def advance(state: tuple) -> tuple:
        count, prices, last, length, limit = state
        point = curve.at(prices)
        own = point.choices.scale * point.pull.sum(axis=1)
        wanted = prices - conditions(point, owners, prices - costs) / own
        wanted = jnp.where(own > 0, jnp.inf, wanted)
        wanted = jnp.maximum(wanted, prices / 4) if curve.stays_positive else wanted
        wanted = jnp.where(curve.present, jnp.clip(wanted, low, high), prices)
        step = wanted - prices
        # Steps that swing back and forth without dying down are shortened.
        length = jnp.where(step @ last < -0.9 * last @ last, length / 2, length)
        is_edge = (wanted == low) | (wanted == high)
        reach = _RUNAWAY * jnp.maximum(jnp.abs(wanted), jnp.abs(prices)).max()
        moved = jnp.where(is_edge & (length > 0.3), wanted, prices + length * step)
        return count + 1, moved, step, length, jnp.where(count == 0, reach, limit)

    def is_moving(state: tuple) -> Array:
        count, prices, step, _, limit = state
        is_far = (jnp.abs(step) > tolerance * (jnp.abs(prices) + jnp.abs(costs))).any()
        is_sane = jnp.isfinite(prices).all() & ((prices <= limit) | (high < jnp.inf)).all()
        return (count == 0) | (is_far & is_sane & (count < _MOST_ITERATIONS))

    one = jnp.ones((), costs.dtype)
    first = np.int32(0), jnp.clip(start, low, high), jnp.zeros_like(costs), one, one
    prices = jax.lax.while_loop(is_moving, advance, first)[1]
    near = 10 * tolerance * jnp.abs(prices)
    return jnp.where(prices - low <= near, low, jnp.where(high - prices <= near, high, prices))
