"""Match a user's values to a panel's rows, which are sorted and so are not those of their table."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from dchoice.errors import DchoiceError, listing, warn
from dchoice.io.spelling import find

Places = Int[np.ndarray, " rows"]


class TableRows(NamedTuple):
    """The index of the table that a panel was built from, and places in it; -1 for none."""

    labels: pd.Index
    places: Int[np.ndarray, "*cells"]


@functools.lru_cache(maxsize=64)
def _numbering(count: int) -> pd.Index:
    return pd.RangeIndex(count)


def numbered(rows: pd.DataFrame) -> pd.DataFrame:
    """A panel's rows, with an index by which the series that are computed from them are known."""
    return rows.set_axis(_numbering(len(rows)).view())


def is_mask(given: Any) -> bool:
    """Whether it is several truth values, which would pass for the labels 0 and 1."""
    return np.ndim(given) == 1 and len(given) > 2 and pd.api.types.infer_dtype(given) == "boolean"


@dataclasses.dataclass(frozen=True)
class Matcher:
    """A panel's `rows`, their places in the user's `table`, and each one's product.

    `earlier` has their places in each panel that this one was cut from, by its number of rows.
    """

    rows: pd.DataFrame
    table: TableRows | None
    products: pd.Index | None = None
    earlier: Mapping[int, Places] = dataclasses.field(default_factory=dict)

    def columns(self, given: Mapping[str, Any]) -> dict[str, Callable[[pd.DataFrame], Any]]:
        """The arguments of `assign`, as functions of the rows that give values in their order."""

        def column(name: str, value: Any, rows: pd.DataFrame) -> Any:
            matcher = dataclasses.replace(self, rows=rows)
            return matcher.values(value(rows) if callable(value) else value, name, callable(value))

        return {name: functools.partial(column, name, value) for name, value in given.items()}

    def values(self, given: Any, name: str, is_computed: bool = False) -> Any:
        """A value for each row, or one for all. Those computed from the rows are trusted."""
        given = pd.Series(given) if isinstance(given, Mapping) else given
        if isinstance(given, pd.Series):
            places = self.places(given, name, is_computed)
            return given.reset_index(drop=True).reindex(places).set_axis(self.rows.index)
        if pd.api.types.is_list_like(given) and hasattr(given, "__len__"):
            if len(given) != len(self.rows):
                raise DchoiceError(
                    f"{name!r} has {len(given):,} values, and `to_long()` has {len(self.rows):,} "
                    "rows. Give a series with the index of the panel's table, or a function."
                )
            if not is_computed and np.ndim(given) == 1:
                self._warn_if_reordered(pd.Series(given), name)
        return given

    def is_by_row(self, index: pd.Index) -> bool:
        """Whether an index is surely that of some panel's rows or of this one's table's."""
        return index.is_(_numbering(len(index))) or self._is_table(index)

    def headers(self, index: pd.Index) -> list[str]:
        """The columns that an index's levels are named after, if they all are."""
        headers = [None if name is None else find(name, self.rows) for name in index.names]
        return [] if None in headers else headers  # type: ignore[return-value]

    def places(self, given: pd.Series | pd.DataFrame, name: str, is_computed: bool) -> Places:
        """For each row, its place among the given values; -1 if they have none for it."""
        index, table, ours = given.index, self.table, pd.RangeIndex(len(self.rows))
        is_ours = index.is_(_numbering(len(ours)))
        is_another = not is_ours and index.is_(_numbering(len(index)))
        is_another &= table is None or not index.is_(table.labels)
        if is_another and len(index) in self.earlier:
            return self.earlier[len(index)]
        if table is not None and self._is_table(index) and not is_ours:
            return table.places
        if is_another and (table is None or isinstance(table.labels, pd.RangeIndex)):
            warn(
                f"{name!r} comes from `to_long()` of another panel, with {len(index):,} rows "
                f"for this one's {len(ours):,}, and may now be on the wrong rows. Compute it "
                "from this panel's `to_long()`, or index it by the columns that name a row."
            )
        if headers := self.headers(index):
            return _looked_up(given, pd.MultiIndex.from_frame(self.rows[headers]), name)
        if (
            index.dtype.kind == "O"
            and self.products is not None
            and index.isin(self.products).any()
        ):
            return _looked_up(given, self.products, name)
        if table is not None and not (is_computed or index.equals(ours)) and table.labels.is_unique:
            needed = table.labels[table.places[table.places >= 0]]
            is_permuted = len(index) == len(ours) and index.isin(ours).all()
            if needed.isin(index).all() and not is_permuted:
                places = _looked_up(given, table.labels, name)
                return np.where(table.places < 0, -1, places[table.places])
        places = _looked_up(given, ours, name)
        if not is_computed and (not is_ours or self._is_table(index)):
            self._warn_if_reordered(given, name)
        return places

    def _is_table(self, index: pd.Index) -> bool:
        if self.table is None:
            return False
        is_plain = index.equals(pd.RangeIndex(len(self.rows)))
        return index.is_(self.table.labels) or (not is_plain and index.equals(self.table.labels))

    def _warn_if_reordered(self, given: pd.Series | pd.DataFrame, name: str) -> None:
        """Warn of values that could as well be in the table's order, and would then differ."""
        if self.table is None or len(given) != len(self.table.labels):
            return
        values = given.reset_index(drop=True)
        if not values.reindex(self.table.places).reset_index(drop=True).equals(values):
            warn(
                f"The values of {name!r} are taken as those of the panel's sorted rows, as in "
                "`to_long()`, but its table had another order. If they follow that table, they are "
                "now on the wrong rows: pass a series of the table itself. If not, pass a series "
                "of `to_long()`, or to `assign` a function."
            )


def _looked_up(given: pd.Series | pd.DataFrame, keys: pd.Index, name: str) -> Places:
    """The place of each key among values whose labels may come again with the same value."""
    index, keys = given.index, keys.get_level_values(0) if keys.nlevels == 1 else keys
    firsts = np.flatnonzero(~index.duplicated())
    again = firsts[index[firsts].get_indexer(index)]
    if not given.take(again).reset_index(drop=True).equals(given.reset_index(drop=True)):
        twice = listing(index[index.duplicated()].unique(), 3)
        raise DchoiceError(f"{name!r} has several values for {twice}. Give each label one.")
    places = index[firsts].get_indexer(keys) if index.nlevels == keys.nlevels else [-1]
    if np.max(places) < 0:
        raise DchoiceError(
            f"The labels of {name!r}, such as {listing(index[:3])}, match no row of the panel. "
            "Name its index after the panel's columns that it holds."
        )
    return np.where(np.array(places) < 0, -1, firsts[places])
