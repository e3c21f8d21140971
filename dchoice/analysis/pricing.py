"""The retailer's optimal prices, and price policies compared (Guhl 2019, section 5.4)."""

import dataclasses
from collections.abc import Mapping
from typing import final

import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from dchoice import runtime
from dchoice.analysis.market_utilities import MarketUtilities, UtilitiesAt
from dchoice.data.market_table import MarketTable
from dchoice.errors import DchoiceError, warn
from dchoice.kernels.pricing import best_prices
from dchoice.runtime.batches import batch_size, gather_on_host
from dchoice.tables import Report, Summary, number


@final
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Pricing(Report):
    """Profit-maximising prices, period by period.

    Attributes:
        prices: A row a period, a column a product; NaN where there is no maximum.
        status: "maximum"; "local maximum" where profit grows without limit at far higher prices;
            or "no maximum" where it rises all the way from cost.
        inelastic: The share of consumers from whom profit grows without limit as a price rises.
        notes: What the statuses mean for these prices.
    """

    prices: pd.DataFrame
    status: pd.Series
    inelastic: pd.Series
    notes: list[str]

    def summary(self) -> Summary:
        """The prices' mean and range, and the periods by status."""
        cells = self.prices.agg(["mean", "std", "min", "max"]).T.map(number)
        facts = {str(k).capitalize(): f"{v} periods" for k, v in self.status.value_counts().items()}
        return Summary.of("Optimal prices", facts, cells, self.notes)


@final
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class PriceComparison(Report):
    """Price policies under one model, as means and sds over the periods that all of them cover.

    Attributes:
        products: By policy and product: `price`, `inside_share`, `share` and `margin`.
        profit: By policy. It is a consumer's where the panel has no market size.
        periods: The periods compared.
    """

    products: pd.DataFrame
    profit: pd.DataFrame
    periods: pd.Index

    def summary(self) -> Summary:
        """The table, with sds in brackets."""

        def cells(table: pd.DataFrame) -> pd.Series:
            return table["mean"].map(number) + " (" + table["std"].map(number) + ")"

        names = self.products.columns.unique(0)
        table = pd.DataFrame({name: cells(self.products[name]) for name in names})
        table.index = pd.Index([f"{policy}: {product}" for policy, product in table.index])
        facts = {f"Profit, {name}": text for name, text in cells(self.profit).items()}
        return Summary.of(f"Price policies over {len(self.periods)} periods", facts, table, [])


def optimal_prices(utilities: UtilitiesAt, markets: MarketTable, price: str, cost: str) -> Pricing:
    """See `MarketFit.optimal_prices`."""
    costs = markets.numbers(cost, "cost")
    base, slope, logged = _linear_form(utilities, markets, price)
    design = base.design
    if logged and (costs <= 0).any():
        raise DchoiceError(
            f"Column {cost!r} is not positive for {markets.where(int(np.argmax(costs <= 0)))}. "
            "With log price there is then no optimal price: correct the cost, or drop the period."
        )
    arrays = (
        base[1:3],
        slope[1:3],
        base.offsets,
        base.weights,
        design.grid(costs, 1),
        design.present,
    )
    batch = batch_size(len(base.delta), 4 * base.delta.shape[1] * base.weights.shape[1])
    with runtime.precision():
        found, is_top = gather_on_host(_solve, np.bool_(logged), [arrays], [batch])[0]
    inelastic = np.array(
        [(slope.utility(t).max(axis=0) >= -1.0 * logged) @ w for t, w in enumerate(base.weights)]
    )
    unbounded = (inelastic > 0) | slope.tastes[..., base.unlimited].any(axis=(1, 2))
    status = np.where(is_top, np.where(unbounded, "local maximum", "maximum"), "no maximum")
    notes = []
    if (is_top & unbounded).any():
        notes.append(
            f"Profit is unbounded in {(is_top & unbounded).sum()} periods that have a price here: "
            f"some consumers ({inelastic[is_top].mean():.2g} of them on average) are so inelastic "
            "that selling to them alone at ever higher prices would pay without limit. These "
            "prices are the local maximum nearest to cost; trust them within the range of the data."
        )
    if not is_top.all():
        notes.append(
            f"Profit has no maximum in {(~is_top).sum()} periods, first in "
            f"{markets.when(int(is_top.argmin()))}: demand is inelastic, so profit rises with "
            "price all the way from cost. Their prices are NaN. Check the price effect there"
            f"{', or let price enter linearly' if logged else ''}."
        )
    for note in notes:
        warn(note)
    return Pricing(
        markets.wide(design.rows(np.where(is_top[:, None], found, np.nan))),
        pd.Series(status, markets.periods, name="status"),
        pd.Series(inelastic, markets.periods, name="inelastic"),
        notes,
    )


def compare_prices(
    utilities: UtilitiesAt,
    markets: MarketTable,
    policies: Mapping[str, Pricing | pd.DataFrame],
    price: str,
    cost: str,
) -> PriceComparison:
    """See `MarketFit.compare_prices`."""
    actual = markets.numbers(price, "price")
    costs = markets.numbers(cost, "cost")
    lists = {"actual": actual} | {name: _by_row(each, markets) for name, each in policies.items()}
    period = markets.period
    covered = np.bincount(period, np.isnan(list(lists.values())).any(axis=0)) == 0
    if not covered.any():
        raise DchoiceError("No period has a price for every product under every policy.")
    products, profits = {}, {}
    for name, prices in lists.items():
        prices = np.where(covered[period], prices, actual)
        demand = utilities(markets.assign(**{price: prices}))
        shares = demand.design.rows(demand.shares())
        measures = {
            "price": prices,
            "inside_share": shares / np.bincount(period, shares)[period],
            "share": shares,
            "margin": 1 - costs / prices,
        }
        rows = pd.DataFrame(measures, markets.index)[covered[period]]
        products[name] = rows.groupby(level=1, sort=False).agg(["mean", "std"])
        profit = np.bincount(period, (prices - costs) * shares)
        profits[name] = (profit if markets.sizes is None else profit * markets.sizes)[covered]
    return PriceComparison(
        pd.concat(products, names=["policy"]),
        pd.DataFrame(profits).agg(["mean", "std"]).T.rename_axis("policy"),
        markets.periods[covered],
    )


def _by_row(policy: Pricing | pd.DataFrame, markets: MarketTable) -> Float[np.ndarray, " rows"]:
    table = policy.prices if isinstance(policy, Pricing) else policy
    if not isinstance(table, pd.DataFrame):
        raise DchoiceError(
            "A policy is the result of `optimal_prices`, or a frame of prices with a row a period "
            f"and a column a product; got {type(policy).__name__}."
        )
    table = table.reindex(index=markets.periods, columns=markets.products)
    return table.to_numpy(dtype=float)[markets.period, markets.product]


def _linear_form(
    utilities: UtilitiesAt, markets: MarketTable, price: str
) -> tuple[MarketUtilities, MarketUtilities, bool]:
    """Utility as base + slope * g(price), and whether g is the logarithm."""
    unit = float(np.abs(markets.numbers(price, "price")).mean())
    points = unit * np.array([1.0, 0.5, 2.0, 1.3])
    at = [utilities(markets.assign(**{price: value})) for value in points]
    for logged, levels in ((True, np.log(points)), (False, points)):
        slope, *others = (
            each.less(at[0], level - levels[0])
            for each, level in zip(at[1:], levels[1:], strict=True)
        )
        size = max(np.abs(each).max(initial=0) for each in slope[1:3])
        if size and all(
            np.allclose(found, wanted, rtol=0, atol=1e-9 * size)
            for other in others
            for found, wanted in zip(other[1:3], slope[1:3], strict=True)
        ):
            shift = slope._replace(delta=slope.delta * levels[0], tastes=slope.tastes * levels[0])
            return at[0].less(shift, 1.0), slope, logged
    raise DchoiceError(
        f"Optimal prices need demand to depend on {price!r} through {price} or log({price}), alone "
        "or times other variables. Name the price column, or fit such a model."
    )


def _solve(logged: Array, market: tuple) -> tuple[Array, Array]:
    base, slope, offsets, weights, cost, present = market
    base, slope = (delta[:, None] + tastes @ offsets for delta, tastes in (base, slope))
    return best_prices(base, slope, weights, cost, present, logged)
