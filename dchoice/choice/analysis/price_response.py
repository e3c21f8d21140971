"""Share and profit along a grid of one product's prices, and the price that earns most."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple, final

import numpy as np
import pandas as pd
from jaxtyping import Float

from dchoice import runtime
from dchoice.data.coding.products import Products
from dchoice.errors import DchoiceError, warn
from dchoice.io import values
from dchoice.io.tables import column
from dchoice.results.quantity import Quantity, Thetas, Totals, Values
from dchoice.tables import Report, Summary, number, summary_of

Prices = Float[np.ndarray, " prices"]
Measuring = Callable[[Thetas, bool], Totals]
_COARSE, _BEST = 17, ["price", "share", "profit"]
# The most peaks of profit that are searched.
_PEAKS = 3
_MYOPIC = (
    "This model has memory, so today's price also moves later sales, which this profit leaves out. "
    "For a price that looks ahead, see `price_path`, or `equilibrium` with a `discount`."
)


class Best(NamedTuple):
    """The price with the highest mean profit over some thetas, and each theta's own best.

    If the price is free to move, a `step` to either side gives the derivatives of profit.
    """

    price: float
    by_theta: Prices
    step: float | None = None


@final
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class PriceResponse(Report):
    """What a product's price does. Each table has estimates, errors and intervals.

    Attributes:
        product: Whose price moves.
        shares: Every product's share, by price.
        profit: The profit on one consumer's occasion, by price.
        best: The `price` that earns most within the grid's range, and its `share` and `profit`.
            For a posterior, it has the highest expected profit, and its interval is that of the
            price that would be best if the parameters were known.
        is_myopic: Whether the model has memory, whose later profit `best` leaves out.
        in_units: Whether the answers are quantities, so that each "share" is a buyer's units.
    """

    product: Any
    shares: pd.DataFrame
    profit: pd.DataFrame
    best: pd.DataFrame
    is_myopic: bool = False
    in_units: bool = False

    def summary(self) -> Summary:
        """The product's share and the profit at each price, and at the best."""
        sales = "units" if self.in_units else "share"
        share = self.shares.xs(self.product, level="product")
        columns = [k[name] for k in (share, self.profit) for name in ("estimate", "std_error")]
        cells = pd.concat(columns, axis=1, keys=[sales, "its error", "profit", "its error "])
        best = (f"{number(k.estimate)} ({number(k.std_error)})" for k in self.best.itertuples())
        names = "Best price" + " for one occasion" * self.is_myopic, f"Its {sales}", "Its profit"
        facts = dict(zip(names, best, strict=True))
        title = f"The price of {self.product}"
        return summary_of(
            title, facts, cells.map(number).rename(number), [_MYOPIC] * self.is_myopic
        )


class PriceGrid:
    """A product's prices in a scenario, and the margins of the firm's other products."""

    def __init__(
        self, products: Products, product: Any, prices: Any, price: str, cost: Any, in_units: bool
    ) -> None:
        self._in_units = in_units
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

    @property
    def coarse(self) -> Prices:
        """The prices that a search starts with."""
        low, high = self.prices[[0, -1]]
        even = np.linspace(low, high, _COARSE)
        if len(self.prices) <= _COARSE:
            return even
        return np.union1d(even.round(12), self.prices.round(12)).clip(low, high)

    def cases(self, prices: Prices) -> list[pd.DataFrame]:
        """The scenario at each price."""
        frame, name = self._products.frame, self._column
        is_moved = np.arange(len(frame)) == self._row
        return [frame.assign(**{name: np.where(is_moved, k, frame[name])}) for k in prices]

    def search(
        self, measuring: Callable[[Prices], Measuring], thetas: Thetas, is_free: bool
    ) -> Best:
        """The best of the grid, or if the price `is_free`, of its whole range.

        Finer and finer grids close in on each peak. They assume nothing of its shape, which has
        a kink wherever utility does.
        """

        def profits_at(prices: Prices) -> Values:
            return self._profits(measuring(prices)(thetas, False)[..., 0], prices)[1]

        if not is_free:
            profits = profits_at(self.prices)
            return Best(
                self.prices[profits.mean(axis=0).argmax()], self.prices[profits.argmax(axis=1)]
            )
        coarse, (low, high) = self.coarse, self.prices[[0, -1]]
        with runtime.precision():
            step = (high - low) * float(np.finfo(runtime.working_dtype()).eps) ** 0.25
        profits = profits_at(coarse)
        means, by_theta, tops = profits.mean(axis=0), _peaks(coarse, profits), {}
        is_peak = np.diff((np.diff([-np.inf, *means, -np.inf]) > 0).astype(int)) < 0
        for peak in sorted(np.flatnonzero(is_peak), key=lambda k: -means[k])[:_PEAKS]:
            prices = coarse
            while True:
                left, right = prices.take([peak - 1, peak + 1], mode="clip")
                prices = np.linspace(left, right, _COARSE)
                profits = profits_at(prices)
                peak = profits.mean(axis=0).argmax()
                is_within = (prices[0] <= by_theta) & (by_theta <= prices[-1])
                by_theta = np.where(is_within, _peaks(prices, profits), by_theta)
                if prices[1] - prices[0] < step / 4:
                    break
            tops[prices[peak]] = profits[:, peak].mean()
        price = max(tops, key=tops.__getitem__)
        by_theta = by_theta if len(by_theta) > 1 else np.array([price])
        return Best(price, by_theta, step if low + 2 * step < price < high - 2 * step else None)

    def quantity(self, measuring: Callable[[Prices], Measuring], best: Best) -> Quantity:
        """All the shares, then the profits, then the best's numbers, at the thetas of `search`."""
        around = best.price + (best.step * np.arange(-2, 3) if best.step else np.zeros(1))
        count, every = len(self.prices), np.append(self.prices, around)

        def finish(totals: Totals) -> Values:
            shares, profits = self._profits(totals, every)
            ours, middle = shares[..., self._row], count + len(around) // 2
            price, share = best.by_theta + 0 * profits[:, 0], ours[:, middle]
            if len(best.by_theta) == 1 and best.step:
                # A fit's derivatives, which the complex step carries.
                move = _implicit_move(profits[:, count:])
                price = price + move * best.step
                share = share + move * (ours[:, middle + 1] - ours[:, middle - 1]).real / 2
            columns = shares[:, :count].reshape(len(totals), -1), profits[:, :count]
            return np.column_stack([*columns, price, share, profits[:, middle]])

        size, margins = count * len(self._products.labels), [0, *self._margins, *every - self._cost]
        low, high = np.full((2, size + count + len(_BEST)), [[min(margins)], [max(margins)]], float)
        low[:size], high[:size] = 0, 1
        low[-3:-1], high[-3:-1] = [self.prices[0], 0], [self.prices[-1], 1]
        if self._in_units:
            low[size:-3] = low[-1] = -np.inf
            high[:-3] = high[-2:] = np.inf
        return Quantity(pd.RangeIndex(len(low)), measuring(every), finish, None, (low, high))

    def report(self, table: pd.DataFrame, found: Best, is_myopic: bool) -> PriceResponse:
        """The table of `quantity`, cut up."""
        prices = pd.Index(self.prices, name="price")
        products = pd.Index(self._products.labels, dtype=object, name="product")
        pairs = pd.MultiIndex.from_product([prices, products])
        shares, profit = table[: len(pairs)], table[len(pairs) : -3]
        best, top = table[-3:].set_axis(_BEST), int(profit["estimate"].to_numpy().argmax())
        best.loc["price", "estimate"] = found.price
        if profit["estimate"].iloc[top] > best.loc["profit", "estimate"] + 1e-12:
            # The search missed a narrow peak, or the two differ by simulation error.
            best.loc["share"] = shares.iloc[top * len(products) + self._row]
            best.loc["profit"] = profit.iloc[top]
            best.loc["price", "estimate"] = prices[top]
            if len(found.by_theta) == 1 and abs(prices[top] - found.price) > (found.step or 0):
                best.loc["price", "std_error"] = 0
        if (price := best.loc["price", "estimate"]) in (prices[0], prices[-1]):
            warn(
                f"Profit is highest at {price:g}, the end of `prices`, so the best may lie beyond."
            )
        if not best.loc["price", "std_error"] > 0:
            best.loc["price", best.columns[1:]] = np.nan
        return PriceResponse(
            self.product,
            shares.set_axis(pairs),
            profit.set_axis(prices),
            best,
            is_myopic,
            self._in_units,
        )

    def _profits(self, totals: Totals, prices: Prices) -> tuple[Totals, Values]:
        shares = totals[:, :, self._products.places]
        return shares, shares[..., self._row] * (prices - self._cost) + shares @ self._margins


def _peaks(prices: Prices, profits: Values) -> Prices:
    """Each row's best price: the top of the parabola through its highest profit's neighbours."""
    peak = profits.argmax(axis=1)
    near = peak.clip(1, len(prices) - 2)[:, None] + np.arange(-1, 2)
    slopes = np.diff(np.take_along_axis(profits, near, 1)) / np.diff(prices[near])
    (rise, fall), (left, right) = slopes.T, (prices[near[:, :2]] + prices[near[:, 1:]]).T / 2
    with np.errstate(all="ignore"):
        top = np.where(rise > fall, left + (right - left) * rise / (rise - fall), prices[peak])
    return top.clip(prices[0], prices[-1])


def _implicit_move(profits: Float[np.ndarray, "rows 5"]) -> np.ndarray:
    """The imaginary part of Newton's step from the middle of five even prices, in their spacing.

    It is zero at a kink, which the best price does not leave. There the second difference grows
    with the spacing, and not with its square.
    """
    near, far = (profits[0].real[[2 - k, 2, 2 + k]] @ [1, -2, 1] for k in (1, 2))
    if not (np.iscomplexobj(profits) and near < 0 and 3.5 < far / near < 4.5):
        return np.zeros(len(profits))
    return -1j * (profits[:, 3] - profits[:, 1]).imag / 2 / near
