"""From a `MarketPanel` and formulas to the arrays of an aggregate demand model."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from dchoice import limits
from dchoice.data.copula import normal_scores
from dchoice.data.formula.terms import FormulaState, Terms, matching, plain
from dchoice.data.formula.trees import evaluate
from dchoice.data.markets.matches import Match
from dchoice.data.markets.table import MarketTable
from dchoice.errors import DchoiceError, listing, warn
from dchoice.io import values
from dchoice.io.spelling import find
from dchoice.io.tables import column
from dchoice.io.values import Label


@dataclasses.dataclass(frozen=True)
class MarketCoding:
    """How the estimation sample was coded, as plain data. `memories` is keyed by formula."""

    products: list[Label]
    memories: dict[str, FormulaState]
    # The products' columns that formulas of consumers read.
    matched: list[str] = dataclasses.field(default_factory=list)
    # Under a copula, each product's `normal_scores` of price.
    scores: list[list[Any]] = dataclasses.field(default_factory=list)

    @classmethod
    def of(cls, markets: MarketTable, shifts: Iterable[str] = ()) -> Self:
        """One that has learned no formula yet. In `shifts`, a column of both tables is a trait."""
        agents, names = markets.agents, {name for text in shifts for name in Terms(text).columns}
        others = [] if agents is None else sorted(k for k in names if not find(k, agents))
        for name in sorted(names - set(others)) if agents is not None else ():
            header = find(name, markets.rows)
            if header and markets.rows[header].groupby(markets.period).nunique().max() > 1:
                warn(
                    f"Both `agents` and the products have a column {name!r}, and `shifts` reads "
                    "that of `agents`. Rename one of them."
                )
        products = list(map(values.as_label, markets.products))
        return cls(products, {}, [name for name in others if find(name, markets.rows)])


class Columns(NamedTuple):
    """Regressors, a row for each row of the panel."""

    matrix: Float[np.ndarray, "rows columns"]
    labels: list[str]
    # The name that a label shares with its kin: "asc[heinz]" has "asc".
    families: list[str]

    def take(self, which: Iterable[int]) -> "Columns":
        """Some of the columns."""
        places = list(which)
        labels, families = ([names[k] for k in places] for names in self[1:])
        return Columns(self.matrix[:, places], labels, families)

    def places(self, other: "Columns") -> Int[np.ndarray, " other"]:
        """Where each of the other's columns stands among these; -1 if it does not."""
        ours = {frozenset(plain(label).split(":")): k for k, label in enumerate(self.labels)}
        return np.array([ours.get(frozenset(plain(k).split(":")), -1) for k in other.labels], int)

    def beside(self, other: "Columns") -> "Columns":
        """These columns, and those of the other that are not among them."""
        new = other.take(np.flatnonzero(self.places(other) < 0))
        matrix = np.hstack([self.matrix, new.matrix])
        return Columns(matrix, self.labels + new.labels, self.families + new.families)


class AgentTable(NamedTuple):
    """Each market's consumers, padded with some of weight zero; one market may stand for all."""

    weights: Float[np.ndarray, "#periods agents"]
    values: Float[np.ndarray, "#periods agents columns"]
    labels: list[list[str]]


class MarketDesign:
    """A panel that codes formulas on demand, so that new data needs only the columns in use.

    On the grid, a period's products fill its first slots.
    """

    def __init__(self, markets: MarketTable, coding: MarketCoding | None = None) -> None:
        """Without a `coding` it learns one."""
        self.markets, self.period = markets, markets.period
        self.coding = coding or MarketCoding.of(markets)
        self.slot = np.arange(len(self.period)) - np.searchsorted(self.period, self.period)
        if self.slot.max() >= limits.PRODUCTS:
            raise DchoiceError(
                f"{markets.when(self.period[self.slot.argmax()])} has more than "
                f"{limits.PRODUCTS:,} products, the limit. Is {markets.products.name!r} the column "
                "of products?"
            )
        self._evaluated: dict[str, Columns] = {}
        self._groups: dict[str, tuple[Int[np.ndarray, " rows"], pd.Index]] = {}

    @functools.cached_property
    def present(self) -> Bool[np.ndarray, "periods slots"]:
        """The slots that hold a product."""
        return self.grid(np.ones(len(self.period), bool))

    @functools.cached_property
    def product(self) -> Int[np.ndarray, " rows"]:
        """Each row's place among the fit's products."""
        known = pd.Index([str(label) for label in self.coding.products])
        codes, labels = self.markets.kin.get_level_values(1).factorize()
        places = known.get_indexer([str(label) for label in labels])
        if (places < 0).any():
            raise DchoiceError(
                f"The fit has no parameters for {listing(labels[places < 0])}; it knows "
                f"{listing(known)}. Drop the new product, add it by `markets.with_product`, or fit "
                "again."
            )
        return places[codes]

    @property
    def formulas(self) -> list[str]:
        """Those that it has coded so far."""
        return list(self._evaluated)

    def assign(self, **columns: Any) -> "MarketDesign":
        """The design with some columns changed, coded in the same way."""
        return MarketDesign(self.markets.assign(**columns), self.coding)

    def grid(self, by_row: np.ndarray) -> Any:
        """Values by row as an array of periods by slots."""
        shape = (len(self.markets.periods), self.slot.max() + 1, *by_row.shape[1:])
        result = np.zeros(shape, by_row.dtype)
        result[self.period, self.slot] = by_row
        return result

    def block(self, periods: Int[np.ndarray, " some"], width: int, by_row: np.ndarray) -> Any:
        """Some periods' part of `grid`, with so many slots."""
        place = np.full(len(self.markets.periods), -1)
        place[periods] = np.arange(len(periods))
        kept = place[self.period] >= 0
        result = np.zeros((len(periods), width, *by_row.shape[1:]), by_row.dtype)
        result[place[self.period[kept]], self.slot[kept]] = by_row[kept]
        return result

    def rows(self, on_grid: np.ndarray) -> Any:
        """The inverse of `grid`."""
        return on_grid[self.period, self.slot]

    def columns(self, formula: str, constants: bool = False) -> Columns:
        """A formula's columns, after one constant for each product if `constants`."""
        if formula not in self._evaluated:
            rows = len(self.period)
            self._evaluated[formula] = self._evaluate(formula, self._read, rows, self.markets.where)
        columns = self._evaluated[formula]
        return self._constants().beside(columns) if constants else columns

    def named(self, names: Iterable[str], among: Columns) -> Columns:
        """The columns that names stand for: some of `among`, or else terms of their own."""
        result = among.take([])
        for name in names:
            if places := matching(name, among.labels, among.families):
                columns = among.take(places)
            elif name == "asc":
                columns = self._constants()
            else:
                columns = self.columns("constant" if name == "1" else name)
            result = result.beside(columns)
        return result

    def scored(
        self, prices: Float[np.ndarray, " rows"], inverse: bool = False
    ) -> Float[np.ndarray, " rows"]:
        """Prices' normal scores among each product's own in estimation, or the `inverse`."""
        tables, result = self.coding.scores, np.zeros(len(prices))
        for place in range(len(self.coding.products)):
            mine = self.product == place
            if place == len(tables):
                tables.append(normal_scores(prices[mine], np.ones(mine.sum())))
            result[mine] = np.interp(prices[mine], *tables[place][:: -1 if inverse else 1])
        return result

    def groups(self, name: str, argument: str) -> tuple[Int[np.ndarray, " rows"], pd.Index]:
        """Number the rows by the values of a column."""
        if name not in self._groups:
            self._groups[name] = values.ranks(column(self.markets.rows, name, argument), name)
            if not find(name, [self.markets.roles.period, self.markets.roles.product]):
                values.warn_of_lookalikes(self._groups[name][1], name)
        return self._groups[name]

    def agents(self, formulas: Iterable[str]) -> AgentTable:
        """Formulas evaluated on the panel's table of consumers."""
        table = self.markets.agents
        roles = self.markets.roles
        if table is None:
            raise DchoiceError(
                "`shifts` and `nodes` read a table of consumers. Pass it to MarketPanel.from_long "
                "as `agents=`."
            )

        def where(row: int) -> str:
            return f"{values.table_row(row)} of `agents`"

        def read(name: str, as_labels: bool) -> pd.Series:
            return column(table, name, "agents", "", as_labels)

        parts = [self._evaluate(text, read, len(table), where, "@") for text in formulas]
        weights = np.ones(len(table))
        market = np.zeros(len(table), int)
        if (name := roles.agent_weight) is not None:
            weights = values.numbers(column(table, name, "agent_weight"), name, where)
        if roles.period in table:
            stamps = values.as_times(table[roles.period], roles.period)
            market = self.markets.periods.get_indexer(stamps)
        kept = np.flatnonzero(market >= 0)
        count = len(self.markets.periods) if roles.period in table else 1
        totals = np.bincount(market[kept], weights[kept], minlength=count)
        if not (totals > 0).all():
            raise DchoiceError(
                f"`agents` has no consumers of positive weight for "
                f"{self.markets.when(int(np.argmin(totals > 0)))}. Add some, or drop the period."
            )
        place = market[kept], pd.Series(kept).groupby(market[kept]).cumcount().to_numpy()
        weights = weights / totals[market] if roles.rescale_weights else weights
        matrix = np.column_stack([weights, *(part.matrix for part in parts)])
        padded = np.zeros((count, place[1].max() + 1, matrix.shape[1]))
        padded[place] = matrix[kept]
        return AgentTable(padded[..., 0], padded[..., 1:], [part.labels for part in parts])

    def pieces(self, match: Match) -> tuple[list[Columns], AgentTable]:
        """What a term reads of the products, and of the consumers."""
        products, agents = [*map(self.columns, match.products)], self.agents(match.traits)
        labels = [*(columns.labels for columns in products), *agents.labels]
        for text, coded in zip(match.products + match.traits, labels, strict=True):
            if len(coded) != 1 or coded[0].endswith("]"):
                raise DchoiceError(
                    f"In {match.label!r}, {text!r} must be one number, and it is labels or several "
                    "columns. Compare it with a label, as in region == 'north', or number the "
                    "labels alike in both tables."
                )
        return products, agents

    def matched(self, match: Match) -> Iterator[Float[np.ndarray, "products agents"]]:
        """Period by period, a term's values; zero for consumers who have no weight."""
        products, (weights, traits, _) = self.pieces(match)
        x, firsts = np.hstack([k.matrix for k in products]), np.flatnonzero(self.slot == 0)
        for period, rows in enumerate(np.split(x, firsts[1:])):
            here = period if len(weights) > 1 else 0
            with np.errstate(all="ignore"):
                table = evaluate(match.tree, traits[here].T, rows, np.True_)
            table = np.where(weights[here] != 0, table, 0)
            if (odd := ~np.isfinite(table).all(axis=1)).any():
                raise DchoiceError(
                    f"The term {match.label!r} is not finite for some consumer and "
                    f"{self.markets.where(int(firsts[period] + odd.argmax()))}. Check for the log "
                    "of a value that is not positive, or a division by zero; `maximum` can keep "
                    "a value above a floor."
                )
            yield table

    def _read(self, name: str, as_labels: bool) -> pd.Series:
        rows = self.markets.rows
        if name == "constant" and name not in rows:
            return pd.Series(np.ones(len(rows)))
        read, markets = column(rows, name, "formula", as_labels=as_labels), self.markets
        if read.name == markets.roles.product and not markets.kin.equals(markets.index):
            return pd.Series(markets.kin.get_level_values(1))  # An entrant has its model's terms.
        return read

    def _evaluate(self, formula: str, read: Any, rows: int, where: Any, table: str = "") -> Columns:
        memories = self.coding.memories
        matrix, memory = Terms(formula).evaluate(read, rows, where, memories.get(table + formula))
        memories[table + formula] = memory
        return Columns(matrix, memory["names"], memory["names"])

    def _constants(self) -> Columns:
        products = self.coding.products
        if len(products) > limits.LEVELS:
            raise DchoiceError(
                f"{len(products):,} products would each get a constant, above the limit of "
                f"{limits.LEVELS}. Write '0 + constant + ...' for a common one, or use `absorb=`."
            )
        matrix = 1.0 * (self.product[:, None] == np.arange(len(products)))
        return Columns(matrix, [f"asc[{label}]" for label in products], ["asc"] * len(products))
