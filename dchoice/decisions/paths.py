"""Prices that firms commit to when demand has memory: a path, or one price for ever.

Each price's effect on its firm's discounted profit is zero. With one firm that is the best plan,
and with several an open-loop Nash equilibrium.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dchoice.decisions.bertrand import Asked
from dchoice.decisions.buyers import Batch
from dchoice.decisions.motion import ByBuyer, Cloud, Motion

Paths = Float[np.ndarray, "*cases periods products"]
# The steps that Anderson's method remembers, and the most that it takes.
_MEMORY, _MOST_STEPS = 8, 80


class Effects(NamedTuple):
    """By sample: each price's effect on its firm's profit from then on, and the sales."""

    conditions: Float[np.ndarray, "cases samples periods products"]
    sales: Float[np.ndarray, "cases samples periods outcomes+1"]


def _pulled(
    motion: Motion, asked: Asked, prices: Array, sales_on: Callable[[Array], ByBuyer]
) -> tuple[Array, Array]:
    sellers, shelf = asked

    def totals(prices: Array) -> Array:
        shelves = jnp.broadcast_to(shelf, (len(prices), *shelf.shape)).at[:, 0].set(prices)
        return (sales_on(shelves) * motion.buyers.weights[:, None]).sum(axis=(1, 3))

    sales, pull = jax.vjp(totals, prices)
    margins = sellers.owners[:, None] * (prices - sellers.costs)
    margins = jnp.pad(margins, [(0, 0), (0, 0), (0, sales.shape[1] - len(shelf[0]))])
    through_sales = (jax.vmap(pull)(margins)[0] * sellers.owners[:, None]).sum(axis=0)
    return sales[:, : len(shelf[0])] * sellers.is_set + through_sales, sales


def _on_path(motion: Motion, asked: Asked, prices: Array, discount: Array) -> tuple[Array, Array]:
    return _pulled(motion, asked, prices, lambda shelves: motion.sales(shelves, discount))


def _for_ever(motion: Motion, asked: Asked, prices: Array, discount: Array) -> tuple[Array, Array]:
    (length, whole), held = motion.window, asked.shelf.at[0].set(prices[0])
    prices = jnp.repeat(prices, length, axis=0)
    both = _pulled(motion, asked, prices, lambda k: motion.settled(held, k, discount))
    return both[0][:whole].mean(axis=0)[None], both[1][:whole].mean(axis=0)[None]


def _centred(cloud: Cloud, shelves: Array) -> tuple[Array | None, Array | None]:
    cloud = cloud.centred(shelves)[0]
    return cloud.parents, cloud.offsets


@dataclasses.dataclass(frozen=True)
class Plans:
    """A problem's first-order conditions, and how to step towards their root.

    Attributes:
        units: See `Survey`.
        settling: For a steady state, the periods in which a cloud's states settle; else None.
    """

    asked: Asked
    discount: float
    units: Float[np.ndarray, " products"]
    settling: int | None

    def prepared(self, cases: Sequence[Sequence[Motion]], prices: Paths) -> list[list[Motion]]:
        """Each case's samples, with any clouds centred on its prices."""
        flat = [motion for case in cases for motion in case]
        if isinstance(flat[0], Cloud):
            length = prices.shape[1] if self.settling is None else 2 * self.settling
            shelves = np.tile(self.asked.shelf, (len(flat), length, 1, 1))
            shelves[:, :, 0] = prices.repeat(len(cases[0]), axis=0)
            plain = [dataclasses.replace(k, parents=None, offsets=None) for k in flat]  # type: ignore[call-arg]
            plans = zip(plain, *Batch(plain)(_centred, shelves), strict=True)
            flat = [dataclasses.replace(k, parents=a, offsets=b) for k, a, b in plans]  # type: ignore[call-arg]
        return [flat[k : k + len(cases[0])] for k in range(0, len(flat), len(cases[0]))]

    def effects(
        self, cases: Sequence[Sequence[Motion]], costs: np.ndarray | None = None
    ) -> Callable[[Paths], Effects]:
        """The function of each case's prices, at its own `costs` if those differ."""
        batch, count = Batch([motion for case in cases for motion in case]), len(cases[0])
        sellers, shelf = self.asked
        costs = np.tile(sellers.costs, (len(cases), 1)) if costs is None else costs
        asked = [Asked(sellers._replace(costs=k), shelf) for k in costs.repeat(count, axis=0)]
        function = _on_path if self.settling is None else _for_ever

        def at(prices: Paths) -> Effects:
            discounts = np.full(len(asked), self.discount, float)
            results = batch(function, asked, prices.repeat(count, axis=0), discounts)
            return Effects(*(k.reshape(len(cases), count, *k.shape[1:]) for k in results))

        return at

    def residuals(self, effects: Effects) -> Paths:
        """About the step that each price should take."""
        conditions, sales = (k.mean(axis=1) for k in effects)
        return conditions * self.units / np.maximum(sales[..., : len(self.units)], 1e-300)

    def slopes(self, motion: Motion, prices: Paths) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of the flattened `residuals` and sales in the flattened prices."""
        moving = np.flatnonzero(np.resize(self.asked.sellers.is_set, prices.size))
        steps = 1e-6 * np.resize(self.units, prices.size)
        tried = prices.ravel() + np.vstack([0 * steps, np.diag(steps)[moving]])
        width = min(len(tried), 8)
        at = self.effects([[jax.device_put(motion)]] * width)
        padded = np.resize(tried, (-(-len(tried) // width), width, *prices.shape))
        effects = Effects(
            *(np.concatenate(k)[: len(tried)] for k in zip(*map(at, padded), strict=True))
        )
        results = []
        for values in (self.residuals(effects), effects.sales):
            values = values.reshape(len(tried), -1)
            results.append(np.zeros((values.shape[1], prices.size)))
            results[-1][:, moving] = (values[1:] - values[0]).T / steps[moving]
        return results[0], results[1]

    def free(
        self, prices: Paths, residuals: Paths | float = 0.0
    ) -> Bool[np.ndarray, "*cases periods products"]:
        """The prices that no bound holds."""
        sellers = self.asked.sellers
        is_held = (prices <= sellers.low) & (residuals <= 0)
        return sellers.is_set & ~is_held & ~((prices >= sellers.high) & (residuals >= 0))

    def newton(self, slopes: np.ndarray, free: np.ndarray, residuals: Paths) -> Paths:
        """Newton's step for each case's `free` prices."""
        steps, frees = np.zeros(residuals.shape), np.broadcast_to(free, residuals.shape)
        for step, residual, moving in zip(steps, residuals, frees, strict=True):
            try:
                step[moving] = -np.linalg.solve(
                    slopes[np.ix_(*[moving.ravel()] * 2)], residual[moving]
                )
            except np.linalg.LinAlgError:  # Some price moves no sales, so it has no best value.
                step[moving] = np.nan
        return steps

    def root(
        self,
        at: Callable[[Paths], Effects],
        prices: Paths,
        tolerance: float,
        slopes: np.ndarray | None = None,
    ) -> tuple[Paths, Bool[np.ndarray, " cases"], Effects]:
        """Each case's prices, whether they settled, and the effects there."""
        last: list[Effects] = []

        def step(prices: Paths) -> Paths:
            last[:] = [at(prices)]
            residuals = self.residuals(last[0])
            if slopes is None or not np.isfinite(slopes).all():
                return residuals
            return self.newton(slopes, self.free(prices, residuals), residuals)

        limits = self.asked.sellers.low, self.asked.sellers.high
        return *fixed_point(step, prices, *limits, self.units, tolerance), last[0]


def fixed_point(
    step: Callable[[Paths], Paths],
    start: Paths,
    low: Any,
    high: Any,
    units: np.ndarray,
    tolerance: float,
) -> tuple[Paths, Bool[np.ndarray, " cases"]]:
    """Where each case's step is zero, by Anderson's method, and whether it got there."""
    point = np.clip(start, low, high)
    points: list[np.ndarray] = []
    moves: list[np.ndarray] = []
    for turn in range(_MOST_STEPS):
        move = (np.clip(point + step(point), low, high) - point) / units
        sizes = np.abs(move).max(axis=(1, 2))
        if not (is_going := sizes > tolerance).any() or turn == _MOST_STEPS - 1:
            break
        # Far from the root, plain steps are safer: they are not drawn to minima of profit.
        is_near = np.nan_to_num(sizes) < 0.5
        move = np.nan_to_num(move).reshape(len(point), -1)
        points = [*points[-_MEMORY:], (point / units).reshape(move.shape)]
        moves = [*moves[-_MEMORY:], move]
        ahead, turned = (np.diff(np.stack(k, axis=-1), axis=-1) for k in (points, moves))
        weights = np.linalg.pinv(turned, 1e-10) @ move[..., None]
        move = move - is_near[:, None] * ((ahead + turned) @ weights)[..., 0]
        move = np.clip(move, -0.5, 1).reshape(point.shape) * units
        point = np.clip(point + move * is_going[:, None, None], low, high)
    return point, sizes <= tolerance
