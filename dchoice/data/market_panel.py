"""`MarketPanel`: products' sales, period by period."""

from collections.abc import Callable, Iterable
from typing import Any, Self, Unpack, final

import numpy as np
import pandas as pd

from dchoice.data.market_table import MarketTable, Roles
from dchoice.data.reading import values
from dchoice.data.reading.tables import Reading, as_frame, column, with_one_spelling
from dchoice.errors import DchoiceError


@final
class MarketPanel:
    """An immutable table of markets: a period is one market. Build one with `from_long`.

    Periods and products are sorted, so nothing depends on the order of the rows.

    Attributes:
        periods: The periods that have rows.
        products: The products' labels.
        true_paths: In a panel from `model.simulate`, the coefficients that generated it.
    """

    def __init__(self, table: MarketTable, true_paths: pd.DataFrame | None = None) -> None:
        if not isinstance(table, MarketTable):
            raise DchoiceError("Build a panel with dc.MarketPanel.from_long.")
        self._table = table
        self.periods, self.products = table.periods, table.products
        self.true_paths = true_paths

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
        return cls(MarketTable(rows, roles, None if agents is None else read(agents)))

    @property
    def shares(self) -> pd.DataFrame:
        """Market shares: a row a period, a column a product, and NaN where it is not on sale."""
        return self._table.wide(self._table.observed())

    def assign(self, **columns: Any | Callable[[pd.DataFrame], Any]) -> Self:
        """A copy with columns added or replaced, each computed from the frame of `to_long`.

        For example `markets.assign(price=lambda rows: rows.price * 1.1)`.
        """
        return type(self)(self._table.assign(**columns))

    def select(self, periods: Iterable[Any]) -> Self:
        """The panel of some periods only, such as `markets.periods[:300]`."""
        wanted = pd.Index(list(periods))
        found = self.periods.get_indexer(wanted)
        if (found < 0).any():
            raise DchoiceError(f"There is no {self.periods.name} {wanted[int(found.argmin())]}.")
        if not len(found):
            raise DchoiceError("`periods` is empty. Select at least one.")
        table = self._table
        rows = table.rows[np.isin(table.period, found)]
        return type(self)(MarketTable(rows, table.roles, table.agents))

    def to_long(self) -> pd.DataFrame:
        """The table, sorted by period and product."""
        return self._table.rows.copy()

    def __repr__(self) -> str:
        return (
            f"MarketPanel({len(self.periods):,} periods, {len(self.products):,} products, "
            f"{len(self._table.rows):,} rows; columns: {', '.join(self._table.rows.columns)})"
        )


def table_of(markets: Any) -> MarketTable:
    """The contents of what a user passed as a panel of markets."""
    if not isinstance(markets, MarketPanel):
        raise DchoiceError(
            f"Expected a MarketPanel, not {type(markets).__name__}. Build one with "
            "dc.MarketPanel.from_long."
        )
    return markets._table
