"""What a `MarketPanel` holds: checked rows, sorted by period and product."""

import dataclasses
import numbers
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Self, final

import numpy as np
import pandas as pd
from jaxtyping import Float

from dchoice.data.matching import Matcher, TableRows
from dchoice.errors import DchoiceError, listing, warn
from dchoice.io import values
from dchoice.io.columns import codes_of, labels_of
from dchoice.io.spelling import find
from dchoice.io.tables import column

# Hidden columns: the rows whose sales are not known; and for an entrant, the product whose
# constant and shocks it has, and what it adds to that one's utility.
_UNKNOWN, _LIKE, _BONUS = "\0unknown", "\0like", "\0bonus"
# One more marks prices that a fit has solved for.
SOLVED = "\0solved"
# What joins the columns that name a market, and their labels.
JOINT = " | "
# The label of buying nothing.
OUTSIDE = "outside"


@dataclasses.dataclass(frozen=True)
class MarketRoles:
    """The columns that `from_long` was given."""

    period: str
    product: str
    quantity: str | None
    size: str | None
    share: str | None
    agent_weight: str | None
    rescale_weights: bool = True


class GivenRows(NamedTuple):
    """The index of the user's table, and the period and product of each of its rows.

    `sorted` has those of the rows of each panel since, by their number.
    """

    labels: pd.Index
    keys: pd.MultiIndex
    sorted: Mapping[int, pd.MultiIndex] = {}


@final
class MarketTable:
    """`period` and `product` give each row's place among `periods` and `products`."""

    def __init__(
        self,
        rows: pd.DataFrame,
        roles: MarketRoles,
        agents: pd.DataFrame | None,
        given: GivenRows | pd.Index | None = None,
    ) -> None:
        """`given` is that of the panel that the rows came from, or the index of a user's table."""
        self.roles = roles
        self.agents = agents
        stamps = values.as_times(column(rows, roles.period, "period"), roles.period)
        period, periods = values.ranks(stamps, roles.period)
        product, labels = values.ranks(column(rows, roles.product, "product"), roles.product)
        values.warn_of_lookalikes(labels, roles.product)
        self.periods = periods.rename(roles.period)
        self.products = pd.Index([values.as_label(each) for each in labels], name=roles.product)
        order = np.lexsort((product, period))
        self.period = period[order]
        self.product = product[order]
        self.rows = rows.assign(**{roles.period: stamps}).take(order).reset_index(drop=True)
        twice = (np.diff(self.period) == 0) & (np.diff(self.product) == 0)
        if twice.any():
            raise DchoiceError(
                f"There are duplicate rows for {self.where(int(twice.argmax()))}. Drop them, or "
                "add them up. With several stores, name both columns: period=['store', 'week']."
            )
        if isinstance(given, pd.Index):
            given = GivenRows(given, self.index[np.argsort(order)])
        if given is not None:
            given = given._replace(sorted={**given.sorted, len(rows): self.index})
        self.given: GivenRows | None = given
        self.sizes = None if roles.size is None else self._read_sizes(roles.size)
        self._shares = self._read_shares()

    def assign(self, **columns: Any) -> Self:
        """See `MarketPanel.assign`."""
        columns = {find(name, self.rows.columns) or name: each for name, each in columns.items()}
        rows = _without_twins(self.rows.assign(**columns), columns)
        if _UNKNOWN in rows and (sales := self.roles.share or self.roles.quantity) in columns:
            rows[_UNKNOWN] = (rows[_UNKNOWN] == 1) & rows[sales].isna()
        return type(self)(rows, self.roles, self.agents, self.given)

    @property
    def keys(self) -> list[str]:
        """The columns that name a market."""
        keys = self.roles.period.split(JOINT)
        return keys if all(key in self.rows for key in keys) else [self.roles.period]

    @property
    def index(self) -> pd.MultiIndex:
        """The index of a frame with the panel's rows."""
        return pd.MultiIndex.from_arrays([self.periods[self.period], self.products[self.product]])

    def wide(self, by_row: Float[np.ndarray, " rows"]) -> pd.DataFrame:
        """Values by row as a frame of periods by products."""
        table = np.full((len(self.periods), len(self.products)), np.nan)
        table[self.period, self.product] = by_row
        return pd.DataFrame(table, self.periods, self.products)

    def where(self, row: int) -> str:
        """A row in words, for messages."""
        return f"{self.when(self.period[row])}, {self.which(self.product[row])}"

    def when(self, period: int) -> str:
        """A period in words."""
        return f"{self.periods.name} {values.period_text(self.periods[period])}"

    def which(self, product: int) -> str:
        """A product in words."""
        return f"{self.products.name} {values.as_label(self.products[product])!r}"

    def numbers(self, name: str, argument: str) -> Float[np.ndarray, " rows"]:
        """A column of finite numbers, which `argument` named."""
        return values.numbers(column(self.rows, name, argument), name, self.where)

    @property
    def matcher(self) -> Matcher:
        """What matches a user's values to its rows."""
        if (given := self.given) is None:
            return Matcher(self.rows, None, self.products[self.product])
        table = TableRows(given.labels, given.keys.get_indexer(index := self.index))
        earlier = {count: keys.get_indexer(index) for count, keys in given.sorted.items()}
        return Matcher(self.rows, table, self.products[self.product], earlier)

    def by_row(
        self, given: Any, argument: str, may_miss: bool = False
    ) -> Float[np.ndarray, " rows"]:
        """Numbers in any of the forms that an argument may take, with NaN where there are none.

        Unless they `may_miss`, some must be for these markets.
        """
        if isinstance(given, str):
            raw = column(self.rows, given, argument)
            return np.where(raw.isna(), np.nan, values.numbers(raw.fillna(0), given, self.where))
        if given is None or isinstance(given, numbers.Real):
            return np.full(len(self.period), given, float)
        if isinstance(given, pd.Series) and self._is_by_row(given.index):
            return self.matcher.values(given, argument).to_numpy(float, na_value=np.nan)
        if isinstance(given, pd.Series) and given.index.nlevels == 2:
            given = given.unstack()
        elif isinstance(given, Mapping | pd.Series):
            if isinstance(given, pd.Series):
                self._check_labels(given.index, self.products, argument)
            # Costs may well be for more products than these markets have.
            strays = [name for name in dict(given) if name not in self.products]
            if strays and argument != "costs" and len(strays) < len(given):
                warn(f"`{argument}` names {listing(strays)}, which is no product here. Check it.")
            given = pd.DataFrame(dict(given), self.periods)
        if not isinstance(given, pd.DataFrame):
            raise DchoiceError(
                f"`{argument}` must be a number, a column's name, numbers by product, or a frame "
                f"with a row a period and a column a product; got {type(given).__name__}."
            )
        given = self.upright(given)
        self._check_labels(given.index, self.periods, argument)
        self._check_labels(given.columns, self.products, argument)
        meets = given.index.isin(self.periods).any() and given.columns.isin(self.products).any()
        if not (meets or may_miss):
            raise DchoiceError(
                f"`{argument}` has none of the panel's periods, or none of its products, such as "
                f"{self.where(0)}. A frame has a row a period and a column a product."
            )
        table = given.reindex(index=self.periods, columns=self.products)
        return table.to_numpy(dtype=float)[self.period, self.product]

    def upright(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A frame with a row a period, if the names of its axes say that it has one a product."""
        is_turned = (
            frame.index.name == self.products.name or frame.columns.name == self.periods.name
        )
        return frame.T if is_turned else frame

    def _is_by_row(self, index: pd.Index) -> bool:
        """Whether a series is of anything but products, or pairs of a period and a product."""
        matcher, roles = self.matcher, self.roles
        if matcher.is_by_row(index):
            return True
        if headers := matcher.headers(index):
            return set(headers) not in ({roles.product}, {roles.period, roles.product})
        counts = [len(self.period)] + ([] if self.given is None else [len(self.given.labels)])
        is_long = len(index) >= min(counts) and not index.isin(self.products).all()
        return index.nlevels == 1 and index.dtype.kind == "i" and is_long

    def _check_labels(self, given: pd.Index, known: pd.Index, argument: str) -> None:
        is_counted = given.name is None and given.equals(pd.RangeIndex(len(known)))
        if not given.is_unique or (is_counted and not known.isin(given).all()):
            raise DchoiceError(
                f"`{argument}` must have each {known.name} once as a label, such as "
                f"{listing(known[:3])}, and has {listing(given[:3])}. Set its index or its columns."
            )

    @property
    def kin(self) -> pd.MultiIndex:
        """`index`, but for an entrant that of the product that it is like."""
        if _LIKE not in self.rows:
            return self.index
        pairs = zip(self.rows[_LIKE], self.products[self.product], strict=True)
        labels = [label if pd.isna(like) else like for like, label in pairs]
        return pd.MultiIndex.from_arrays([self.periods[self.period], labels])

    @property
    def bonus(self) -> Float[np.ndarray, " rows"]:
        """What an entrant adds to the utility of the product that it is like."""
        return np.nan_to_num(np.asarray(self.rows.get(_BONUS, 0.0 * self.period), float))

    def observed(self, gaps: bool = False) -> Float[np.ndarray, " rows"]:
        """The shares, which must be known unless `gaps` are allowed."""
        if self._shares is None:
            raise DchoiceError("This needs the sales, and the panel was built with quantity=None.")
        if not gaps and (unknown := np.isnan(self._shares)).any():
            raise DchoiceError(
                "This needs the sales, and there are none for "
                f"{self.where(int(unknown.argmax()))}. Select the periods that have an equilibrium."
            )
        return self._shares

    def with_sales(self, shares: Float[np.ndarray, " rows"]) -> Self:
        """A copy with these shares, of which some may be NaN."""
        roles, rows = self.roles, self.rows.drop(columns=_UNKNOWN, errors="ignore")
        if roles.quantity is None or self.sizes is None:
            roles = dataclasses.replace(roles, share=roles.share or "share")
        name = str(roles.share or roles.quantity)
        sales = shares if roles.share or self.sizes is None else shares * self.sizes[self.period]
        unknown = {_UNKNOWN: np.isnan(shares)} if np.isnan(shares).any() else {}
        rows = _without_twins(rows.assign(**{name: sales}, **unknown), [name])
        return type(self)(rows, roles, self.agents, self.given)

    def with_entrant(self, label: Any, like: int, bonus: float, changes: Mapping[str, Any]) -> Self:
        """See `MarketPanel.with_product`; `like` is a place among the products."""
        mine = self.product == like
        changes, matcher = dict(changes), self.matcher
        for name, value in changes.items():
            column(self.rows, name, "with_product")
            if isinstance(value, pd.Series) and (
                matcher.headers(value.index) or len(value) > sum(mine)
            ):
                changes[name] = matcher.values(value, name)[mine].to_numpy()
        new = type(self)(self.rows[mine], self.roles, None).assign(**changes).rows
        sales = self.roles.share or self.roles.quantity
        blanks = {self.roles.product: label} | ({sales: np.nan} if sales else {})
        new = new.assign(**blanks, **{_UNKNOWN: True, _BONUS: self.bonus[mine] + bonus})
        new[_LIKE] = self.kin.get_level_values(1)[mine].astype(object)
        rows = pd.concat([self.rows, new], ignore_index=True)
        rows = _without_twins(rows, [*changes, *blanks])
        return type(self)(rows, self.roles, self.agents, self.given)

    def followed_by(self, new: "MarketTable") -> Self:
        """Both panels' periods; where they share one, the new rows replace the old."""
        new.observed()
        if new.roles != self.roles:
            raise DchoiceError(
                "The new periods must come with the same columns for period, product and sales as "
                f"the fit's: {dataclasses.asdict(self.roles)}."
            )
        name, agents = self.roles.period, new.agents
        kept = self.rows[~self.rows[name].isin(new.periods)]
        if agents is None:
            agents = self.agents
        elif self.agents is not None and name in agents and name in self.agents:
            agents = pd.concat([self.agents[~self.agents[name].isin(agents[name])], agents])
        return type(self)(pd.concat([kept, new.rows], ignore_index=True), self.roles, agents)

    def require_scenario(self, changed: "MarketTable") -> None:
        """Refuse a scenario that is not of these periods and these consumers."""
        if not changed.periods.equals(self.periods):
            raise DchoiceError("`changed` must have the same periods as the panel.")
        agents = changed.agents
        if agents is not None and self.agents is not None and not agents.equals(self.agents):
            raise DchoiceError("`changed` must have the same `agents` as the panel.")

    def _read_sizes(self, name: str) -> Float[np.ndarray, " periods"]:
        by_row = self.numbers(name, "size")
        sizes = by_row[np.searchsorted(self.period, np.arange(len(self.periods)))]
        wrong = (by_row <= 0) | ~np.isclose(by_row, sizes[self.period], rtol=1e-9, atol=0)
        if wrong.any():
            row = int(wrong.argmax())
            raise DchoiceError(
                f"Column {name!r} holds {by_row[row]:g} for {self.where(row)}. The market's size "
                "must be positive, and the same for every product of a period."
            )
        return sizes

    def _read_shares(self) -> Float[np.ndarray, " rows"] | None:
        roles = self.roles
        name = roles.share or roles.quantity
        if name is None:
            return None
        sales = column(self.rows, name, "share" if roles.share else "quantity")
        unknown = np.asarray(self.rows.get(_UNKNOWN, 0 * self.period) == 1)
        sales = values.numbers(sales.mask(unknown, 1), name, self.where)
        sales = np.where(unknown, np.nan, sales)
        if (sales <= 0).any():
            row = int(np.argmax(sales <= 0))
            raise DchoiceError(
                f"Column {name!r} holds {sales[row]:g} for {self.where(row)}. A logit share is "
                "always positive: drop the row if the product was not on sale, or pool periods."
            )
        shares = sales if roles.share or self.sizes is None else sales / self.sizes[self.period]
        totals = np.bincount(self.period, shares)
        # Shares of the inside goods alone sum to one but for rounding.
        if (totals >= 1 - 1e-9).any():
            period = int(np.argmax(totals >= 1 - 1e-9))
            rows = np.flatnonzero(self.period == period)
            largest = self.which(self.product[rows[shares[rows].argmax()]])
            raise DchoiceError(
                f"The shares sum to {totals[period]:.4g} in {self.when(period)} (the largest is "
                f"that of {largest}), which leaves none for buying nothing. They must be fractions "
                "of the whole market and sum to less than one: check its size."
            )
        return shares


def _without_twins(rows: pd.DataFrame, changed: Iterable[str]) -> pd.DataFrame:
    """The rows without the hidden readings of some columns, which a change has made stale."""
    stale = [view(name) for name in changed for view in (labels_of, codes_of)]
    return rows.drop(columns=stale, errors="ignore")
