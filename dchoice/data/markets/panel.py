"""`MarketPanel`: products' sales, period by period."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self, Unpack, final

import numpy as np
import pandas as pd

from dchoice.data.description import describe_markets
from dchoice.data.markets.instruments import built_instruments
from dchoice.data.markets.table import JOINT, MarketRoles, MarketTable
from dchoice.data.matching import is_mask, numbered
from dchoice.errors import DchoiceError, warn, warn_of_ignored
from dchoice.io import values
from dchoice.io.columns import visible
from dchoice.io.spelling import find
from dchoice.io.tables import (
    Reading,
    as_labelled,
    column,
    of_any_table,
    read_table,
    with_one_spelling,
)
from dchoice.spec import as_names


@final
class MarketPanel:
    """An immutable table of markets: a period is one market. Build one with `from_long`.

    Periods and products are sorted, so nothing depends on the order of the rows.

    Attributes:
        periods: The periods that have rows.
        products: The products' labels.
        true_paths: In a panel from `model.simulate`, the coefficients that generated it.
        status: In a panel from `fit.equilibrium`, what was found in each period.
    """

    def __init__(self, table: MarketTable, true_paths: pd.DataFrame | None = None) -> None:
        if not isinstance(table, MarketTable):
            raise DchoiceError("Build a panel with dc.MarketPanel.from_long.")
        self._table = table
        self._notes: Mapping[str, str] = {}
        self.periods, self.products = table.periods, table.products
        self.true_paths = true_paths
        self.status: pd.Series | None = None

    @classmethod
    def from_long(
        cls,
        table: Any,
        period: str | Sequence[str] = "week",
        product: str = "brand",
        quantity: str | None = "units",
        size: str | None = "customers",
        share: str | None = None,
        *,
        agents: Any = None,
        agent_weight: str | None = None,
        rescale_weights: bool | None = None,
        **reading: Unpack[Reading],
    ) -> Self:
        """Read a table with a row for each product on sale in each period.

        Args:
            table: A pandas or polars frame, or a path.
            period: The column of whole numbers or dates; for markets in no order, of any labels.
                A list of columns names a market by all of them, as in "Boston | 3".
            product: The column of labels.
            quantity: The column of sales; None for data that is only predicted or simulated.
            size: The column of market sizes, in the units of `quantity`. Without `quantity` it is
                optional, and scales forecasts and profits.
            share: The column of market shares, between 0 and 1, in place of `quantity`.
            agents: A table of consumers' demographics, with a `period` column if it differs by
                market.
            agent_weight: Its column of weights.
            rescale_weights: Whether those are made to sum to one in each market. By default they
                are, with a warning if that changes them.
            reading: As for `ChoicePanel.from_wide`.

        Examples:
            >>> import pandas as pd
            >>> rows = pd.DataFrame({"week": [1, 1, 2, 2, 3, 3], "brand": ["a", "b"] * 3})
            >>> rows["price"] = [1.0, 1.2, 0.8, 1.3, 1.1, 0.9]
            >>> rows["share"] = [0.20, 0.12, 0.31, 0.09, 0.16, 0.22]
            >>> markets = dc.MarketPanel.from_long(rows, "week", "brand", share="share")
            >>> len(markets.periods)
            3
        """
        warn_of_ignored(
            "`share` gives the sales", quantity=share and quantity not in ("units", None)
        )
        is_rescaled = rescale_weights is not None and (agents is None or agent_weight is None)
        warn_of_ignored("there are no `agents`", agent_weight=agent_weight and agents is None)
        warn_of_ignored("no agents have an `agent_weight`", rescale_weights=is_rescaled)
        keys = as_names(period)
        period, dayfirst = JOINT.join(keys), reading.get("dayfirst")
        read = read_table(table, (*keys, product), agents is None, **reading)
        rows = as_labelled(with_period(read.frame, keys, dayfirst), product)
        rows = with_one_spelling(rows, product, [period])
        rows = rows.rename(columns={find(k, rows): k for k in (quantity, size, share) if k})
        quantity = None if share else quantity
        if share and read.units.get(find(share, read.units)) in ("%", "percent"):
            rows[share], read.notes[share] = rows[share] / 100, "percentages, divided by 100"
        if quantity is not None:
            remedy = "Or pass share= for market shares, or quantity=None for data without sales."
            column(rows, quantity, "quantity", remedy)
            column(rows, str(size), "size", "Shares are quantities over the market's size.")
        elif size == "customers" and size not in rows:
            size = None
        rescales = rescale_weights is not False or agent_weight is None
        roles = MarketRoles(period, product, quantity, size, share, agent_weight, rescales)
        if agents is not None:
            agents = (read_agents := read_table(agents, keys, False, **of_any_table(reading))).frame
            if any(key in agents for key in keys):
                agents = with_period(agents, keys, dayfirst)
            else:
                labels = read_agents.index.get_level_values(0)
                _check_pooled(pd.DataFrame({"index": labels, **agents}), rows, keys, dayfirst)
            if agent_weight is not None and rescale_weights is None:
                _warn_of_rescaling(agents, agent_weight, period)
        panel = cls(MarketTable(rows, roles, agents, read.index))
        panel._notes = read.notes
        return panel

    @property
    def shares(self) -> pd.DataFrame:
        """Market shares: a row a period, a column a product, and NaN where it is not on sale."""
        return self._table.wide(self._table.observed(gaps=True))

    def assign(self, **columns: Any | Callable[[pd.DataFrame], Any]) -> Self:
        """A copy with columns added or replaced, each computed from the frame of `to_long`.

        For example `markets.assign(price=lambda rows: rows.price * 1.1)`. A series or an array is
        matched to the rows as in `ChoicePanel.assign`.
        """
        return type(self)(self._table.assign(**self._table.matcher.columns(columns)))

    def select(self, periods: Iterable[Any]) -> Self:
        """The panel of some periods only, such as `markets.periods[:300]`."""
        if is_mask(periods):
            raise DchoiceError(
                "`select` takes periods, as in markets.select(markets.periods[mask])."
            )
        labels = values.as_labels(periods)
        wanted = pd.Index([_joined(k) if isinstance(k, tuple) else k for k in labels])
        places = self.periods.get_indexer(wanted)
        if (places < 0).any():
            raise DchoiceError(f"There is no {self.periods.name} {wanted[int(places.argmin())]}.")
        if not len(places):
            raise DchoiceError("`periods` is empty. Select at least one.")
        table = self._table
        rows = table.rows[np.isin(table.period, places)]
        return type(self)(MarketTable(rows, table.roles, table.agents, table.given))

    def without(self, *products: Any) -> Self:
        """The panel after an exit: of these products, or of rows that a function or a mask marks.

        The other rows keep their sales, until `fit.equilibrium` finds new ones.
        """
        table = self._table
        if len(products) == 1 and (callable(products[0]) or is_mask(products[0])):
            (mask,) = table.matcher.columns({"without": products[0]}).values()
            gone = np.asarray(pd.Series(mask(self.to_long())).fillna(False), bool)
        else:
            labels = [label for each in products for label in values.as_labels(each)]
            gone = np.isin(table.product, [self._place(label) for label in labels])
        if not (left := np.bincount(table.period, ~gone)).all():
            raise DchoiceError(f"No product would be left in {table.when(int(left.argmin()))}.")
        return type(self)(MarketTable(table.rows[~gone], table.roles, table.agents, table.given))

    def with_product(self, label: Any, like: Any, utility: float = 0.0, **columns: Any) -> Self:
        """The panel after an entry, in each period in which the product `like` is on sale.

        The entrant has that product's columns, constant, demand shocks and cost, and no sales yet.

        Args:
            label: Its name.
            like: The product that it copies.
            utility: What it adds to that product's mean utility.
            columns: Those that differ, such as its firm or an attribute, as for `assign`.
        """
        if str(label) in map(str, self.products):
            raise DchoiceError(f"The panel has a product {label!r} already. Choose another name.")
        return type(self)(self._table.with_entrant(label, self._place(like), utility, columns))

    def instruments(
        self,
        formula: str,
        firms: str | None = None,
        kind: str = "sums",
        *,
        interact: bool = False,
        within: str | None = None,
    ) -> pd.DataFrame:
        """Instruments from the other products of each market, with the rows of `to_long`.

        Each comes twice: over the firm's `own` other products, and over those of each `rival`.

        Args:
            formula: Exogenous attributes. The term `constant` counts products.
            firms: The column of firms. Without it, every other product is a rival.
            kind: The attributes' "sums" (Berry, Levinsohn and Pakes 1995); or Gandhi and Houde's
                (2019) "quadratic" sums of squared differences, or their "local" counts of the
                products within one sd of the differences.
            interact: Whether to add the products of two attributes' differences.
            within: A column, such as the nest, that the other products must share.
        """
        return built_instruments(self._table, formula, firms, kind, interact, within)

    def to_long(self) -> pd.DataFrame:
        """The table, sorted by period and product."""
        return numbered(self._table.rows[visible(self._table.rows)].copy())

    def __repr__(self) -> str:
        return describe_markets(self._table, self._notes)

    def _place(self, label: Any) -> int:
        return values.place_of("product", label, list(self.products))


def table_of(markets: Any) -> MarketTable:
    """The contents of what a user passed as a panel of markets."""
    if not isinstance(markets, MarketPanel):
        raise DchoiceError(
            f"Expected a MarketPanel, not {type(markets).__name__}. Build one with "
            "dc.MarketPanel.from_long."
        )
    return markets._table


def _joined(keys: Iterable[Any]) -> str:
    return JOINT.join(map(values.period_text, keys))


def with_period(frame: pd.DataFrame, keys: Sequence[str], dayfirst: bool | None) -> pd.DataFrame:
    """The frame with its column of periods, which joins the `keys` if there are several."""
    times = {key: values.as_times(column(frame, key, "period"), key, dayfirst) for key in keys}
    if len(keys) > 1:
        codes, distinct = pd.MultiIndex.from_arrays(list(times.values())).factorize()
        times[JOINT.join(keys)] = np.array([*map(_joined, distinct)], object)[codes]
    return frame.assign(**times)


def _check_pooled(
    agents: pd.DataFrame, rows: pd.DataFrame, keys: Sequence[str], dayfirst: bool | None
) -> None:
    """Refuse to pool agents who have their market under another name; or warn, if in doubt."""
    for key, name in itertools.product(keys, visible(agents)):
        markets = pd.Index(rows[key].unique())
        if (
            len(markets) < 2
            or agents[name].isna().any()
            or agents[name].nunique() > len(agents) / 2
        ):
            continue
        sizes = values.as_times(agents[name], name, dayfirst).value_counts()
        is_even, is_whole = sizes.nunique() == 1, len(sizes) == len(markets)
        if not markets.isin(sizes.index).all():
            blocks = (agents[name] != agents[name].shift()).sum()
            if is_even and blocks == len(sizes) == len(markets) >= 8:
                warn(
                    f"`agents` has no column {key!r}, so all its rows are the consumers of every "
                    f"market, but its {name!r} has one value for each market. If it names them, "
                    f"make it a column {key!r} with the panel's labels."
                )
            continue
        message = (
            f"`agents` has no column {key!r}, so all its rows would be the consumers of every "
            f"market, but its {name!r} holds the markets' labels. Rename that to {key!r}; to pool "
            "them, drop it, or give a trait other codes."
        )
        # A trait such as the number of children may share a few small numbers with them.
        if markets.dtype.kind not in "iuf" or (len(markets) >= 8 and is_whole):
            raise DchoiceError(message)
        if is_even:
            warn(message)


def _warn_of_rescaling(agents: pd.DataFrame, name: str, period: str) -> None:
    weights = values.numbers(column(agents, name, "agent_weight"), name, values.table_row)
    totals = pd.Series(weights).groupby(agents.get(period, 0 * weights), observed=True).sum()
    if (off := (totals - 1).abs()).max() > 1e-3:
        warn(
            f"The agents' weights sum to {totals[off.idxmax()]:.4g} in a market, and are rescaled "
            "to sum to one. If they are importance weights, as in BLP's automobile data, that "
            "changes the estimates: pass rescale_weights=False. If not, pass rescale_weights=True."
        )
