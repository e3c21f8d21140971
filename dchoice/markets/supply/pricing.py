"""The retailer's optimal prices, and price policies compared (Guhl 2019, section 5.4)."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, final

import numpy as np
import pandas as pd

from dchoice.data.formula.recoding import slopes_in
from dchoice.data.markets.table import MarketTable
from dchoice.errors import DchoiceError, warn
from dchoice.kernels.nash import Status
from dchoice.markets.sample import MarketSample
from dchoice.markets.supply.curves import Side
from dchoice.markets.supply.equilibrium import ByRow, equilibrium, limits_of
from dchoice.tables import Report, Summary, number, summary_of


@final
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Pricing(Report):
    """Profit-maximising prices, period by period.

    Attributes:
        prices: A row a period, a column a product; NaN where there is no maximum.
        status: "maximum"; "local maximum" where profit grows without limit at far higher prices;
            "at bound"; or "no maximum" where it rises all the way from cost.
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
        return summary_of("Optimal prices", facts, cells, self.notes)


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
        return summary_of(f"Price policies over {len(self.periods)} periods", facts, table, [])


def optimal_prices(sample: MarketSample, price: str, cost: str, bounds: Any) -> Pricing:
    """See `MarketFit.optimal_prices`."""
    markets = sample.design.markets
    costs, side = markets.numbers(cost, "cost"), Side.of(sample, price, None, "search")
    sample.variables.links.warn_of_logarithm(price)
    low, high = limits_of(bounds, markets)
    logged, period = side.stays_positive, markets.period
    if logged and (free := np.maximum(costs, low) <= 0).any():
        raise DchoiceError(
            f"Column {cost!r} is not positive for {markets.where(int(free.argmax()))}. "
            "With a log or a root of price there is then no optimal price: correct the cost, or "
            "drop the period."
        )
    best, shares, ends, inelastic = equilibrium(side, costs, costs, low, high)
    is_capped = np.bincount(period, np.isinf(high)) == 0
    if is_capped.any():
        # Profit may fall from the maximum nearest to cost, and yet be higher at the bounds.
        other = equilibrium(side, costs, np.where(np.isinf(high), costs, high), low, high)
        near, far = (np.bincount(period, (p - costs) * s) for p, s in ((best, shares), other[:2]))
        is_better = is_capped & (far > np.nan_to_num(near, nan=-np.inf) + 1e-9 * np.abs(far))
        best = np.where(is_better[period], other.prices, best)
        ends = np.where(is_better, other.status, ends)
    slopes = slopes_in(sample.variables, price).x
    is_normal = slopes[..., np.flatnonzero(sample.unlimited)].any(axis=(1, 2))
    unbounded = ((inelastic > 0) | is_normal) & ~is_capped
    is_top = ends <= Status.AT_BOUND
    kinds = {"no maximum": ~is_top, "at bound": ends == Status.AT_BOUND, "local maximum": unbounded}
    status = np.select(list(kinds.values()), list(kinds), "maximum")
    notes = []
    if (is_top & unbounded).any():
        notes.append(
            f"Profit is unbounded in {(is_top & unbounded).sum()} periods that have a price here: "
            f"some consumers ({inelastic[is_top & unbounded].mean():.2g} of them on average) are "
            "so inelastic that selling to them alone at ever higher prices would pay without "
            "limit. These prices are the local maximum nearest to cost; trust them within the "
            "range of the data."
        )
    if not is_top.all():
        notes.append(
            f"Profit has no maximum in {(~is_top).sum()} periods, first in "
            f"{markets.when(int(is_top.argmin()))}: demand is inelastic, so profit rises with "
            "price all the way from cost. Their prices are NaN. Check the price effect there, "
            f"{'let price enter linearly, ' * logged}or give `bounds`."
        )
    for note in notes:
        warn(note)
    return Pricing(
        markets.wide(best),
        pd.Series(status, markets.periods, name="status"),
        pd.Series(inelastic, markets.periods, name="inelastic"),
        notes,
    )


def compare_prices(
    markets: MarketTable,
    shares_in: Callable[[MarketTable], ByRow],
    policies: Mapping[str, Pricing | pd.DataFrame],
    price: str,
    cost: str,
) -> PriceComparison:
    """See `MarketFit.compare_prices`."""
    if "actual" in policies:
        raise DchoiceError("The observed prices are called 'actual'. Give the policy another name.")
    actual, costs = markets.numbers(price, "price"), markets.numbers(cost, "cost")
    lists = {"actual": actual}
    for name, policy in policies.items():
        table = policy.prices if isinstance(policy, Pricing) else policy
        lists[name] = markets.by_row(table, "policies")
    period = markets.period
    covered = np.bincount(period, np.isnan(np.array([*lists.values()])).any(axis=0)) == 0
    if not covered.any():
        raise DchoiceError("No period has a price for every product under every policy.")
    products, profits = {}, {}
    for name, prices in lists.items():
        prices = np.where(covered[period], prices, actual)
        shares = shares_in(markets.assign(**{price: prices}))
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
