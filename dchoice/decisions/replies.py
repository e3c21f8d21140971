"""The search for a firm's better path, which may be a cycle of promotions."""

from collections.abc import Callable, Iterable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import optimize

from dchoice.decisions.bertrand import Asked, better_reply
from dchoice.decisions.motion import Motion
from dchoice.decisions.paths import Effects, Paths, Plans

# A trial has a promotion once in so many periods, with these regular and promoted margins.
_PERIODS, _DEPTHS = (2, 3, 4, 5, 6, 8, 12), ((1.4, 0.4), (2.5, 0.8), (4.5, 1.5))
# Or it has all its margins at these multiples.
_LEVELS = 0.5, 2.0, 4.0
# How far prices may go from cost, in the dearest margin; a reply that goes so far is no peak.
_REACH = 8
# The steps of a first climb from each trial, and of the best one's.
_FIRST_STEPS, _LAST_STEPS = 12, 300
# The most rounds in which a cycle's promotions are moved, and the moves that each climbs from.
_MOST_MOVES, _CLIMBED = 10, 4
# The share of a period's profit that a sample's noise would not explain.
_CLEAR_GAIN = 0.01


class Reply:
    """One firm's discounted profit as its own path moves, while the others keep theirs.

    `near(prices)` gives the function of effects that suits those prices.
    """

    def __init__(
        self, plans: Plans, near: Callable[[Paths], Callable], prices: Paths, firm: int
    ) -> None:
        sellers = plans.asked.sellers
        self._near, self._prices, self._own = near, prices, sellers.owners[firm] > 0
        self._costs, self._units = sellers.costs[self._own], plans.units[self._own]
        self._weights = np.maximum(plans.discount ** np.arange(prices.shape[1]), 1e-12)[:, None]
        self.start = prices[0][:, self._own]
        margins = np.maximum(self.start - self._costs, self._units)
        self._margins, reach = np.median(margins, axis=0), _REACH * margins.max(axis=0)
        self._is_open = sellers.high[self._own] > self._costs + reach
        self._low = np.maximum(sellers.low[self._own], self._costs - reach)
        self._high = np.maximum(np.minimum(sellers.high[self._own], self._costs + reach), self._low)
        shares = near(prices)(prices).sales.mean(axis=1)[0, :, : len(self._own)][:, self._own]
        self._size = (self._weights * shares * self._units).sum()
        # In these units, profit's curvature is about one in every direction.
        shares = np.maximum(shares, 1e-3 * shares.mean())
        self._scale = np.sqrt(self._weights * shares / self._units / self._size)

    def profit(self, path: Paths, at: Callable | None = None) -> tuple[float, Paths]:
        """In a unit that is about its size, with its gradient."""
        prices = self.among_all(path)
        conditions, sales = (k.mean(axis=1)[0] for k in (at or self._near(prices))(prices))
        earned = (path - self._costs) * sales[:, : len(self._own)][:, self._own]
        if not np.isfinite(conditions).all():
            return -1e10, 0 * path
        weights = self._weights / self._size
        return float((weights * earned).sum()), weights * conditions[:, self._own]

    def among_all(self, path: Paths) -> Paths:
        """Everyone's prices, when the firm takes this path."""
        prices = self._prices.copy()
        prices[..., self._own] = path
        return prices

    def climbed(
        self, path: Paths, steps: int | None = None, at: Callable | None = None
    ) -> tuple[float, Paths]:
        """The top that a path leads to, and its profit; or none if it leads out of reach."""
        if steps == 0:
            return self.profit(path)[0], path
        at = at or self._near(self.among_all(path))

        def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
            profit, slopes = self.profit(point.reshape(path.shape) / self._scale, at)
            return -profit, -(slopes / self._scale).ravel()

        start, *ends = ((k * self._scale).ravel() for k in (path, self._low, self._high))
        options = {"maxiter": steps or _LAST_STEPS, "ftol": 1e-9, "gtol": 1e-6, "maxcor": 20}
        top = optimize.minimize(
            loss, start, jac=True, method="L-BFGS-B", bounds=optimize.Bounds(*ends), options=options
        )
        path = top.x.reshape(path.shape) / self._scale
        is_lost = (self._is_open & np.isclose(path, self._high)).any()
        return -np.inf if is_lost else -top.fun, path

    def best(self, is_thorough: bool) -> tuple[float, Paths]:
        """The best top that the trials lead to.

        A `thorough` search climbs from a trial of each period. Any other climbs only from the best
        trial, and only if that already earns more than the present path.
        """
        levels = [np.full(self.start.shape, level) for level in _LEVELS]
        tried = self._best_of([levels, *self._cycles(_DEPTHS)])
        if is_thorough:
            return self._highest(tried)
        profit, path = max(tried, key=_first)
        return self.climbed(path) if profit > self.profit(self.start)[0] else (profit, path)

    def refined(self, path: Paths) -> Paths:
        """The nearest top. A cycle has many, so its promotions are added, dropped and moved."""
        if not swings(path, self._units):
            return self.climbed(path)[1]
        high, low = np.quantile(path, [0.9, 0.1], axis=0)
        depths = [(np.array([high, low]) - self._costs) / self._margins]
        path = max(
            self.climbed(path), self._highest(self._best_of(self._cycles(depths))), key=_first
        )[1]
        turns = np.arange(len(path))
        for _ in range(_MOST_MOVES):
            at = self._near(self.among_all(path))
            profit, path = self.climbed(path, None, at)
            other = np.where(path > (high + low) / 2, low, high)
            moves = [np.where((turns == k)[:, None], other, path) for k in turns]
            moves += [
                path[turns + (turns == k) - (turns == k + 1)]
                for k in turns[:-1]
                if (other[k] != other[k + 1]).any()
            ]
            moves.sort(key=lambda k: -self.profit(k, at)[0])
            best = max((self.climbed(k, _FIRST_STEPS, at) for k in moves[:_CLIMBED]), key=_first)
            if best[0] < profit + 1e-4:
                break
            path = best[1]
        return path

    def _highest(self, tried: list[tuple[float, Paths]]) -> tuple[float, Paths]:
        return self.climbed(max((self.climbed(k, _FIRST_STEPS) for _, k in tried), key=_first)[1])

    def _best_of(self, families: Iterable[list[Paths]]) -> list[tuple[float, Paths]]:
        """Of each family of multiples of the margins, the path that earns most."""
        paths = (
            np.clip(self._costs + np.array(k) * self._margins, self._low, self._high)
            for k in families
        )
        return [max(((self.profit(k)[0], k) for k in family), key=_first) for family in paths]

    def _cycles(self, depths: Iterable) -> Iterator[list[Paths]]:
        """For each period, cycles in which the products are promoted together or in turn."""
        turns, products = np.indices(self.start.shape)
        for period in (k for k in _PERIODS if k <= len(turns)):
            lags = [0, products * max(1, period // len(turns[0]))][: 1 + (len(turns[0]) > 1)]
            promoted = [(len(turns) - 1 - turns + lag) % period == 0 for lag in lags]
            yield [np.where(k, low, high) for k in promoted for high, low in depths]


def myopic_replies(motion: Motion, asked: Asked, prices: Array, takes: Array) -> Array:
    """Each period's prices, or a reply that earns more in it, which the seller perhaps `takes`."""
    sellers, shelf = asked

    def period(cells: tuple, now: tuple[Array, Array]) -> tuple[tuple, Array]:
        def profits(tried: Array) -> Array:
            sales = motion.sold(cells, shelf.at[0].set(tried))[: len(tried)]
            return sellers.owners @ ((tried - sellers.costs) * sales)

        is_beaten, reply = better_reply(profits, sellers, now[0], _CLEAR_GAIN)
        reply = jnp.where(is_beaten, reply, now[0])
        return motion.advanced(
            cells, shelf.at[0].set(jnp.where(takes, reply, now[0])), now[1]
        ), reply

    return jax.lax.scan(period, motion.first_cells, (prices, jnp.arange(len(prices))))[1]


def swings(path: Paths, units: np.ndarray) -> bool:
    """Whether some price goes up and down again and again."""
    return any(
        np.diff(k[np.abs(k) > 0.2] > 0).sum() >= 3 for k in (np.diff(path, axis=0) / units).T
    )


def is_top(plans: Plans, slopes: np.ndarray, prices: Paths, effects: Effects) -> bool:
    """Whether each firm's profit curves down in all the directions that its prices can take."""
    free = plans.free(prices, plans.residuals(effects)[0])
    turns = np.indices(prices.shape)[0].ravel()
    sizes = np.sqrt(effects.sales.mean(axis=1)[0, :, : prices.shape[1]] / plans.units).ravel()
    # The lower triangle, which is the effect of earlier prices, gives the whole Hessian.
    lags = np.maximum(turns[:, None] - turns, 0)
    hessian = plans.discount ** (lags / 2) * slopes * sizes[:, None] / np.maximum(sizes, 1e-300)
    masks = ((free * owned).ravel() > 0 for owned in plans.asked.sellers.owners)
    return all((np.linalg.eigvalsh(hessian[np.ix_(k, k)]) < 0.02).all() for k in masks)


def _first(pair: tuple[float, Paths]) -> float:
    return pair[0]
