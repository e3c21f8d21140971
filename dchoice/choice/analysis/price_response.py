"""Share and profit along a grid of one product's prices, and the price that earns most."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, final

import numpy as np
import pandas as pd
from jaxtyping import Float

from dchoice.data.coding.products import Products
from dchoice.errors import DchoiceError, warn
from dchoice.io import values
from dchoice.io.tables import column
from dchoice.results.quantity import Quantity, Thetas, Totals, Values, typical
from dchoice.tables import Report, Summary, number, summary_of

Prices = Float[np.ndarray, " prices"]
Measuring = Callable[[Thetas, bool], Totals]
_COARSE, _BEST = 17, ["price", "share", "profit"]


@final
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class PriceResponse(Report):
    """What a product's price does. Each table has estimates, errors and intervals.

    Attributes:
        product: Whose price moves.
        shares: Every product's share, by price.
        profit: The profit on one consumer's occasion, by price.
        best: The `price` that earns most within the grid's range, and its `share` and `profit`.
    """

    product: Any
    shares: pd.DataFrame
    profit: pd.DataFrame
    best: pd.DataFrame

    def summary(self) -> Summary:
        """The product's share and the profit at each price, and at the best."""
        share = self.shares.xs(self.product, level="product")
        columns = [k[name] for k in (share, self.profit) for name in ("estimate", "std_error")]
        cells = pd.concat(columns, axis=1, keys=["share", "its error", "profit", "its error "])
        best = (f"{number(k.estimate)} ({number(k.std_error)})" for k in self.best.itertuples())
        facts = dict(zip(("Best price", "Its share", "Its profit"), best, strict=True))
        title = f"The price of {self.product}"
        return summary_of(title, facts, cells.map(number).rename(number), [])


class PriceGrid:
    """A product's prices in a scenario, and the margins of the firm's other products."""

    def __init__(
        self, products: Products, product: Any, prices: Any, price: str, cost: Any
    ) -> None:
        labels = products.labels[: len(products.frame)]
        self._products, self._row = products, values.place_of("product", product, labels)
        present = column(products.frame, price, "price")
        self._column, self.product = str(present.name), labels[self._row]
        grid = [*prices] if isinstance(prices, Sequence | np.ndarray | pd.Series | pd.Index) else []
        costs = dict(cost) if isinstance(cost, Mapping | pd.Series) else {self.product: cost}
        is_finite = all(isinstance(k, Real) and math.isfinite(k) for k in [*grid, *costs.values()])
        if not is_finite or len(set(grid)) < 2:
            raise DchoiceError("`prices` must be two numbers or more, and each `cost` a number.")
        self.prices: Prices = np.unique(np.array(grid, float))
        by_row = {values.place_of("product", k, labels): float(c) for k, c in costs.items()}
        if self._row not in by_row:
            raise DchoiceError(f"`cost` lacks {self.product!r}, whose price moves.")
        self._cost, self._margins = by_row.pop(self._row), np.zeros(len(products.labels))
        for row, unit_cost in by_row.items():
            now = values.numbers(present.iloc[[row]], price, lambda _: "the scenario")
            self._margins[row] = now[0] - unit_cost

    def cases(self, prices: Prices) -> list[pd.DataFrame]:
        """The scenario at each price."""
        frame, name = self._products.frame, self._column
        is_moved = np.arange(len(frame)) == self._row
        return [frame.assign(**{name: np.where(is_moved, k, frame[name])}) for k in prices]

    def quantity(
        self, measuring: Callable[[Prices], Measuring], thetas: Thetas, is_smooth: bool
    ) -> Quantity:
        """All the shares, then the profits, then the best's numbers.

        If demand `is_smooth` in price, the best lies on a local quartic through finer prices.
        """
        fine = self.prices
        if is_smooth:
            coarse = np.linspace(self.prices[0], self.prices[-1], _COARSE)
            profits = self._profits(measuring(coarse)(thetas, False)[..., 0], coarse)[1]
            steps = np.append(np.arange(_COARSE), typical(profits).argmax() + np.arange(-4, 5) / 4)
            fine = np.interp(np.unique(np.clip(steps, 0, _COARSE - 1)), np.arange(_COARSE), coarse)
        count, every = len(self.prices), np.append(self.prices, fine)

        def finish(totals: Totals) -> Values:
            shares, profits = self._profits(totals, every)
            best = _best(fine, shares[:, count:, self._row], profits[:, count:], is_smooth)
            return np.hstack([shares[:, :count].reshape(len(totals), -1), profits[:, :count], best])

        size = count * len(self._products.labels)
        low, high = np.full((2, size + count + len(_BEST)), [[-np.inf], [np.inf]])
        low[:size], high[:size], low[-3:-1], high[-3:-1] = 0, 1, [fine[0], 0], [fine[-1], 1]
        return Quantity(pd.RangeIndex(len(low)), measuring(every), finish, None, (low, high))

    def report(self, table: pd.DataFrame) -> PriceResponse:
        """The table of `quantity`, cut up."""
        prices = pd.Index(self.prices, name="price")
        products = pd.Index(self._products.labels, dtype=object, name="product")
        pairs = pd.MultiIndex.from_product([prices, products])
        shares, profit = table[: len(pairs)], table[len(pairs) : -3]
        best = table[-3:].set_axis(_BEST)
        if (price := best.loc["price", "estimate"]) in (prices[0], prices[-1]):
            warn(
                f"Profit is highest at {price:g}, the end of `prices`, so the best may lie beyond."
            )
        if not best.loc["price", "std_error"] > 0:
            best.loc["price", best.columns[1:]] = np.nan
        return PriceResponse(self.product, shares.set_axis(pairs), profit.set_axis(prices), best)

    def _profits(self, totals: Totals, prices: Prices) -> tuple[Totals, Values]:
        shares = totals[:, :, self._products.places]
        return shares, shares[..., self._row] * (prices - self._cost) + shares @ self._margins


def _best(prices: Prices, shares: Values, profits: Values, is_smooth: bool) -> Values:
    """Each draw's best price, with its share and profit."""
    peak, draws = profits.real.argmax(axis=1), np.arange(len(profits))
    if not is_smooth:
        return np.column_stack([prices[peak], shares[draws, peak], profits[draws, peak]])
    near = np.clip(peak - 2, 0, len(prices) - 5)[:, None] + np.arange(5)
    step, powers = np.diff(prices).min(), np.arange(5)
    nodes = (prices[near] - prices[peak, None]) / step
    heights = np.stack([np.take_along_axis(k, near, 1) for k in (shares, profits)], axis=-1)
    share, profit = (np.linalg.inv(nodes[..., None] ** powers) @ heights).transpose(2, 0, 1)
    low, high = (prices.take(peak + np.array([[-1], [1]]), mode="clip") - prices[peak]) / step

    def at(terms: Values, place: np.ndarray) -> np.ndarray:
        return np.polynomial.polynomial.polyval(place, terms.T, tensor=False)

    slope, place = profit[:, 1:] * powers[1:], np.zeros(len(draws), profits.dtype)
    for _ in range(8):
        bend = at(slope[:, 1:] * powers[1:-1], place)
        place = place - np.where(bend.real < 0, at(slope, place) / bend, 0)
        place = np.where(place.real < low, low, np.where(place.real > high, high, place))
    return np.column_stack([prices[peak] + step * place, at(share, place), at(profit, place)])
