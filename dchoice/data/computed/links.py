"""Which of a model's columns were computed from which, and what to say when they stay still."""

import functools
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from dchoice.data.choices.grid import Grid
from dchoice.data.computed.relations import Pair, Relation, follows_choices
from dchoice.data.computed.rows import Rows
from dchoice.data.markets.table import MarketTable
from dchoice.errors import warn
from dchoice.io.spelling import find


class Link(NamedTuple):
    """A column of the model, and the one that it was computed from."""

    column: str
    source: str
    relation: Relation

    @property
    def warning(self) -> str:
        """For a result in which the source moves and the column does not."""
        remedy = "Write it in the formula if you can, or compute both anew for each scenario."
        if (term := self.relation.term) is not None:
            remedy = f"Fit with a term such as {term} in its place."
        return (
            f"Column {self.column!r} is a function of {self.source!r} in the data, but stays as it "
            f"is when {self.source!r} changes, so this result misses part of the effect. {remedy}"
        )


class Links:
    """The links among a panel's columns, for a model that reads these variables."""

    def __init__(self, table: Grid | MarketTable | pd.DataFrame, variables: Sequence[str]) -> None:
        self._table, self._variables = table, variables
        self._links: dict[str, list[Link]] = {}
        self._warned: set[frozenset[str]] = set()

    def __reduce__(self) -> tuple:
        return type(self), (self._table, self._variables)

    @functools.cached_property
    def _rows(self) -> Rows:
        return Rows.of(self._table, self._variables)

    def of(self, name: str) -> list[Link]:
        """Those from one column."""
        rows = self._rows
        if (source := find(name, rows.headers)) is None:
            return []
        if source not in self._links:
            others = (k for k in rows.used if k != source)
            relations = {k: Pair(rows.sample, k, source).relation() for k in others}
            links = (Link(k, source, v) for k, v in relations.items() if v)
            self._links[source] = [
                k for k in links if not k.relation.holds or k.relation.holds(rows)
            ]
        return self._links[source]

    def still(self, moving: Collection[str]) -> list[Link]:
        """Those that break when only these columns move. A market's past stays as it was."""
        links = (link for name in moving for link in self.of(name))
        links = (link for link in links if find(link.column, moving) is None)
        return [k for k in links if not (k.relation.is_lagged and self._rows.is_markets)]

    def warn_of_moving(self, names: Collection[str]) -> None:
        """Warn of the columns that stay still when all of these move."""
        for link in self.still(names):
            warn(link.warning)

    def warn_of(self, names: Iterable[str]) -> None:
        """Warn, once, of the columns that stay still when any one of these moves."""
        for link in (link for name in names for link in self.still([name])):
            if (pair := frozenset(link[:2])) not in self._warned:
                self._warned.add(pair)
                warn(link.warning)

    def warn_of_scenario(self, scenario: Grid | MarketTable | pd.DataFrame) -> None:
        """Warn of the links that another panel, or a frame of products, breaks."""
        if scenario is self._table:
            return
        old, new = self._rows, Rows.of(scenario, self._variables)

        def is_same(name: str) -> bool:
            return np.array_equal(old[name], new[name], equal_nan=True)

        still = [name for name in old.used if is_same(name)]
        sources = dict.fromkeys(old.used + old.headers * bool(still))
        pairs: set[frozenset[str]] = set()
        for source in (k for k in sources if find(k, new.headers) and not is_same(k)):
            for link in self.of(source):
                if link.column not in still and (source not in old.used or not link.relation.holds):
                    continue
                if link.relation.holds is None:
                    is_broken = ((old[source] != new[source]) & (old[link.column] != 0)).any()
                else:
                    is_broken = not link.relation.holds(new)
                if is_broken and (pair := frozenset(link[:2])) not in pairs:
                    pairs.add(pair)
                    warn(link.warning)

    def warn_of_choices(self) -> None:
        """Warn of the columns that stay still when other choices are drawn."""
        for name in (k for k in self._rows.used if follows_choices(self._rows, k)):
            warn(
                f"Column {name!r} follows the panel's own choices, but stays as it is when others "
                "are simulated, so they have no carry-over through it. Fit with "
                "loyalty=dc.LastChoice(), dc.Smoothed() or a dc.Term in its place."
            )

    def warn_of_logarithm(self, price: str) -> None:
        """Warn of a price that is a logarithm, from which no profit follows."""
        rows = self._rows
        if len(np.unique(rows[price])) < 3:
            return
        with np.errstate(all="ignore"):
            for other in rows.headers:
                slack = min(1e-4, 1e-2 * np.ptp(rows[price]))
                if np.allclose(rows[price], np.log(rows[other]), rtol=1e-5, atol=slack):
                    warn(
                        f"{price!r} is taken as the price, but it is the logarithm of {other!r}, "
                        f"so costs and markups are wrong. Fit with log({other}) in the formulas."
                    )
