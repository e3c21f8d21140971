"""`MarketPanel`: products' sales, period by period."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, Self, Unpack, final

import numpy as np
import pandas as pd
from jaxtyping import Float

from dchoice.data.reading import values
from dchoice.data.reading.spelling import find
from dchoice.data.reading.tables import Reading, as_frame, column, with_one_spelling
from dchoice.errors import DchoiceError


@dataclasses.dataclass(frozen=True)
class Roles:
    """The columns that `from_long` was given."""

    period: str
    product: str
    quantity: str | None
    size: str | None
    share: str | None
    agent_weight: str | None


@final
class MarketPanel:
    """An immutable table of markets: a period is one market. Build one with `from_long`.

    Periods and products are sorted, so nothing depends on the order of the rows.

    Attributes:
        periods: The periods that have rows.
        products: The products' labels.
        true_paths: In a panel from `model.simulate`, the coefficients that generated it.
    """

    def __init__(self, rows: pd.DataFrame, roles: Roles, agents: pd.DataFrame | None) -> None:
        self._roles = roles
        self._agents = agents
        self.true_paths = None
        stamps = values.as_times(column(rows, roles.period, "period"), roles.period)
        period, periods = values.ranks(stamps, roles.period)
        product, labels = values.ranks(column(rows, roles.product, "product"), roles.product)
        values.warn_of_lookalikes(labels, roles.product)
        self.periods = periods.rename(roles.period)
        self.products = pd.Index([values.as_label(each) for each in labels], name=roles.product)
        order = np.lexsort((product, period))
        self._period = period[order]
        self._product = product[order]
        self._rows = rows.assign(**{roles.period: stamps}).take(order).reset_index(drop=True)
        twice = (np.diff(self._period) == 0) & (np.diff(self._product) == 0)
        if twice.any():
            raise DchoiceError(
                f"There are duplicate rows for {self._where(int(twice.argmax()))}. Drop them, or "
                "add them up. With several stores, give each store and period a `period` label."
            )
        self._sizes = None if roles.size is None else self._read_sizes(roles.size)
        self._shares = self._read_shares()

    @classmethod
    def from_long(
        cls,
        table: Any,
        period: str = "week",
        product: str = "brand",
        quantity: str | None = "units",
        size: str | None = "customers",
        share: str | None = None,
        *,
        agents: Any = None,
        agent_weight: str | None = None,
        **reading: Unpack[Reading],
    ) -> Self:
        """Read a table with a row for each product on sale in each period.

        Args:
            table: A pandas or polars frame, or a path.
            period: The column of whole numbers or dates; for markets in no order, of any labels.
            product: The column of labels.
            quantity: The column of sales; None for data that is only predicted or simulated.
            size: The column of market sizes, in the units of `quantity`. Without `quantity` it is
                optional, and scales forecasts and profits.
            share: The column of market shares, between 0 and 1, in place of `quantity`.
            agents: A table of consumers' demographics, with a `period` column if it differs by
                market.
            agent_weight: Its column of weights, which are rescaled to sum to one in each market.
            reading: `encoding`, `decimal`, `sheet` or `dayfirst`, to settle an ambiguous table.
        """

        def read(source: Any, *names: str | None, **options: Any) -> pd.DataFrame:
            frame = as_frame(source, (period, *names), **options)
            if period in frame:
                frame[period] = values.as_times(frame[period], period, reading.get("dayfirst"))
            return frame

        rows = with_one_spelling(read(table, product, **reading), product, [period])
        rows = as_frame(rows, (quantity, size, share))
        quantity = None if share else quantity
        if quantity is not None:
            remedy = "Or pass share= for market shares, or quantity=None for data without sales."
            column(rows, quantity, "quantity", remedy)
            column(rows, str(size), "size", "Shares are quantities over the market's size.")
        elif size == "customers" and size not in rows:
            size = None
        roles = Roles(period, product, quantity, size, share, agent_weight)
        return cls(rows, roles, None if agents is None else read(agents))

    @property
    def shares(self) -> pd.DataFrame:
        """Market shares: a row a period, a column a product, and NaN where it is not on sale."""
        return self._wide(self._observed())

    def assign(self, **columns: Any | Callable[[pd.DataFrame], Any]) -> Self:
        """A copy with columns added or replaced, each computed from the frame of `to_long`.

        For example `markets.assign(price=lambda rows: rows.price * 1.1)`.
        """
        columns = {find(name, self._rows.columns) or name: each for name, each in columns.items()}
        return type(self)(self._rows.assign(**columns), self._roles, self._agents)

    def select(self, periods: Iterable[Any]) -> Self:
        """The panel of some periods only, such as `markets.periods[:300]`."""
        wanted = pd.Index(list(periods))
        found = self.periods.get_indexer(wanted)
        if (found < 0).any():
            raise DchoiceError(f"There is no {self.periods.name} {wanted[int(found.argmin())]}.")
        if not len(found):
            raise DchoiceError("`periods` is empty. Select at least one.")
        return type(self)(self._rows[np.isin(self._period, found)], self._roles, self._agents)

    def to_long(self) -> pd.DataFrame:
        """The table, sorted by period and product."""
        return self._rows.copy()

    def __repr__(self) -> str:
        return (
            f"MarketPanel({len(self.periods):,} periods, {len(self.products):,} products, "
            f"{len(self._rows):,} rows; columns: {', '.join(self._rows.columns)})"
        )

    @property
    def _index(self) -> pd.MultiIndex:
        """The index of a frame with the panel's rows."""
        return pd.MultiIndex.from_arrays([self.periods[self._period], self.products[self._product]])

    def _wide(self, by_row: Float[np.ndarray, " rows"]) -> pd.DataFrame:
        table = np.full((len(self.periods), len(self.products)), np.nan)
        table[self._period, self._product] = by_row
        return pd.DataFrame(table, self.periods, self.products)

    def _where(self, row: int) -> str:
        return f"{self._when(self._period[row])}, {self._which(self._product[row])}"

    def _when(self, period: int) -> str:
        return f"{self.periods.name} {str(self.periods[period]).removesuffix(' 00:00:00')}"

    def _which(self, product: int) -> str:
        return f"{self.products.name} {values.as_label(self.products[product])!r}"

    def _numbers(self, name: str, argument: str) -> Float[np.ndarray, " rows"]:
        return values.numbers(column(self._rows, name, argument), name, self._where)

    def _observed(self) -> Float[np.ndarray, " rows"]:
        if self._shares is None:
            raise DchoiceError("This needs the sales, and the panel was built with quantity=None.")
        return self._shares

    def _with_sales(self, shares: Float[np.ndarray, " rows"]) -> Self:
        roles = self._roles
        if roles.quantity is None or self._sizes is None:
            roles = dataclasses.replace(roles, share=roles.share or "share")
            return type(self)(self._rows.assign(**{str(roles.share): shares}), roles, self._agents)
        return self.assign(**{roles.quantity: shares * self._sizes[self._period]})

    def _followed_by(self, new: "MarketPanel") -> Self:
        """Both panels' periods; where they share one, the new rows replace the old."""
        new._observed()
        if new._roles != self._roles:
            raise DchoiceError(
                "The new periods must come with the same columns for period, product and sales as "
                f"the fit's: {dataclasses.asdict(self._roles)}."
            )
        name, agents = self._roles.period, new._agents
        kept = self._rows[~self._rows[name].isin(new.periods)]
        if agents is None:
            agents = self._agents
        elif self._agents is not None and name in agents and name in self._agents:
            agents = pd.concat([self._agents[~self._agents[name].isin(agents[name])], agents])
        return type(self)(pd.concat([kept, new._rows], ignore_index=True), self._roles, agents)

    def _read_sizes(self, name: str) -> Float[np.ndarray, " periods"]:
        by_row = self._numbers(name, "size")
        sizes = by_row[np.searchsorted(self._period, np.arange(len(self.periods)))]
        wrong = (by_row <= 0) | ~np.isclose(by_row, sizes[self._period], rtol=1e-9, atol=0)
        if wrong.any():
            row = int(wrong.argmax())
            raise DchoiceError(
                f"Column {name!r} holds {by_row[row]:g} for {self._where(row)}. The market's size "
                "must be positive, and the same for every product of a period."
            )
        return sizes

    def _read_shares(self) -> Float[np.ndarray, " rows"] | None:
        roles = self._roles
        name = roles.share or roles.quantity
        if name is None:
            return None
        sales = self._numbers(name, "share" if roles.share else "quantity")
        if (sales <= 0).any():
            row = int(np.argmax(sales <= 0))
            raise DchoiceError(
                f"Column {name!r} holds {sales[row]:g} for {self._where(row)}. A logit share is "
                "always positive: drop the row if the product was not on sale, or pool periods."
            )
        shares = sales if roles.share or self._sizes is None else sales / self._sizes[self._period]
        totals = np.bincount(self._period, shares)
        # Shares of the inside goods alone sum to one but for rounding.
        if (totals >= 1 - 1e-9).any():
            period = int(np.argmax(totals >= 1 - 1e-9))
            rows = np.flatnonzero(self._period == period)
            largest = self._which(self._product[rows[shares[rows].argmax()]])
            raise DchoiceError(
                f"The shares sum to {totals[period]:.4g} in {self._when(period)} (the largest is "
                f"that of {largest}), which leaves none for buying nothing. They must be fractions "
                "of the whole market and sum to less than one: check its size."
            )
        return shares
