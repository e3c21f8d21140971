"""The search for a firm's better path, which may be a cycle of promotions."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import optimize

from dchoice.decisions.paths import Effects, Paths, Plans

# A trial has a promotion once in so many periods, with these regular and promoted margins.
_PERIODS, _DEPTHS = (2, 3, 4, 6, 8, 12), ((1.4, 0.4), (2.5, 0.8))
# Or it has all its margins at these multiples.
_LEVELS = 0.5, 2.0, 4.0
# How far prices may go from cost, in the dearest margin; a reply that goes so far is no peak.
_REACH = 8
# The steps of a first climb from each trial, and of the best one's.
_FIRST_STEPS, _LAST_STEPS = 12, 300


class Reply:
    """One firm's discounted profit as its own path moves, while the others keep theirs."""

    def __init__(
        self, plans: Plans, at: Callable[[Paths], Effects], prices: Paths, firm: int
    ) -> None:
        sellers = plans.asked.sellers
        self._at, self._prices, self._own = at, prices, sellers.owners[firm] > 0
        self._costs, self._units = sellers.costs[self._own], plans.units[self._own]
        self._weights = np.maximum(plans.discount ** np.arange(prices.shape[1]), 1e-12)[:, None]
        self.start = prices[0][:, self._own]
        self._margins = np.maximum(self.start - self._costs, self._units)
        reach = _REACH * self._margins.max(axis=0)
        self._is_open = sellers.high[self._own] > self._costs + reach
        self._low = np.maximum(sellers.low[self._own], self._costs - reach)
        self._high = np.maximum(np.minimum(sellers.high[self._own], self._costs + reach), self._low)
        shares = at(prices).sales.mean(axis=1)[0, :, : len(self._own)][:, self._own]
        self._size = (self._weights * shares * self._units).sum()
        # In these units, profit's curvature is about one in every direction.
        shares = np.maximum(shares, 1e-3 * shares.mean())
        self._scale = np.sqrt(self._weights * shares / self._units / self._size)

    def profit(self, path: Paths) -> tuple[float, Paths]:
        """In a unit that is about its size, with its gradient."""
        conditions, sales = (k.mean(axis=1)[0] for k in self._at(self.among_all(path)))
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

    def climbed(self, path: Paths, steps: int | None = None) -> tuple[float, Paths]:
        """The top that a path leads to, and its profit; or none if it leads out of reach."""
        if steps == 0:
            return self.profit(path)[0], path

        def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
            profit, slopes = self.profit(point.reshape(path.shape) / self._scale)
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
        tried = [
            max(((self.profit(k)[0], k) for k in paths), key=_first) for paths in self._trials()
        ]
        if is_thorough:
            tried = [self.climbed(path, _FIRST_STEPS) for _, path in tried]
        profit, path = max(tried, key=_first)
        is_promising = is_thorough or profit > self.profit(self.start)[0]
        return self.climbed(path) if is_promising else (profit, path)

    def _trials(self) -> Iterator[list[Paths]]:
        turns, products = np.indices(self.start.shape)
        families = [[np.full(turns.shape, level) for level in _LEVELS]]
        for period in (k for k in _PERIODS if k <= len(turns)):
            # Products are promoted together, or in turn.
            lags = [0, products * max(1, period // len(turns[0]))][: 1 + (len(turns[0]) > 1)]
            promoted = [(len(turns) - 1 - turns + lag) % period == 0 for lag in lags]
            families.append([np.where(k, low, high) for k in promoted for high, low in _DEPTHS])
        for family in families:
            yield [np.clip(self._costs + k * self._margins, self._low, self._high) for k in family]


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
