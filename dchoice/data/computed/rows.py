"""A panel of choices or of markets as plain rows of numbers."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from pandas.api.types import is_numeric_dtype

from dchoice.data.choices.grid import Grid
from dchoice.data.choices.layouts import positions
from dchoice.data.markets.table import MarketTable
from dchoice.io.columns import visible
from dchoice.io.spelling import find
from dchoice.io.values import read_flags

Column = Float[np.ndarray, " rows"]
_MANY = 4000


@dataclasses.dataclass(frozen=True, eq=False)
class Rows:
    """A row for each product on offer on each occasion. Markets are one person's occasions.

    Attributes:
        used: The headers of the columns that a model reads.
        labels: Those of the products.
        bought: Whether each row was chosen, if there are choices.
    """

    headers: list[str]
    used: list[str]
    read: Callable[[str], pd.Series]
    labels: Sequence
    occasion: Int[np.ndarray, " rows"]
    person: Int[np.ndarray, " rows"]
    product: Int[np.ndarray, " rows"]
    bought: Bool[np.ndarray, " rows"] | None = None
    is_markets: bool = False
    _numbers: dict[str, Column] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, table: Grid | MarketTable | pd.DataFrame, variables: Sequence[str]) -> Self:
        """Those of a panel or of a frame of products, for a model that reads these variables."""
        if not isinstance(table, Grid):
            frame = table.rows if isinstance(table, MarketTable) else table
            used = [k for name in variables if (k := find(name, frame))]
            columns, zeros = (visible(frame), used, frame.__getitem__), np.zeros(len(frame), int)
            if isinstance(table, MarketTable):
                return cls(
                    *columns, [*table.products], table.period, zeros, table.product, None, True
                )
            return cls(*columns, range(len(frame)), zeros, zeros, np.arange(len(frame)))
        cells, wide = np.flatnonzero(table.inside), visible(table.hidden)
        used = [k for name in variables if (k := find(name, table.columns) or find(name, wide))]
        occasion, product = np.divmod(cells, len(table.alternatives))
        return cls(
            list(dict.fromkeys([*table.columns, *used])),
            used,
            functools.partial(table.at, cells=cells),
            table.alternatives,
            occasion,
            table.occasions.person[occasion],
            product,
            None if table.chosen is None else table.chosen[occasion] == product,
        )

    def __getitem__(self, name: str) -> Column:
        """A column, with NaN where it has no number. One that names a product marks its row."""
        if name not in self._numbers:
            if (header := find(name, self.headers)) is None:
                return np.full(len(self.occasion), np.nan)
            if is_numeric_dtype(column := self.read(header)):
                numbers = column.to_numpy(float, na_value=np.nan)
            elif column.dtype.kind != "O" or column.nunique() > len(self.labels) + 1:
                numbers = np.full(len(column), np.nan)
            elif ((named := positions(column, self.labels)) >= 0).any():
                numbers = 1.0 * (named == self.product)
            else:
                numbers = read_flags(column)
            self._numbers[name] = numbers
        return self._numbers[name]

    @functools.cached_property
    def series(self) -> Int[np.ndarray, " rows"]:
        """A number for each person and product."""
        return pd.factorize(self.person * len(self.labels) + self.product)[0]

    @functools.cached_property
    def earlier(self) -> Int[np.ndarray, " rows"]:
        """The same product's row on the person's occasion just before, or -1."""
        order, result = np.argsort(self.series, kind="stable"), np.full(len(self.series), -1)
        follows = (np.diff(self.series[order]) == 0) & (np.diff(self.occasion[order]) == 1)
        result[order[1:][follows]] = order[:-1][follows]
        return result

    def lag(self, values: Column, occasions: int = 1) -> Column:
        """The values so many occasions before."""
        for _ in range(occasions):
            values = np.where(self.earlier < 0, np.nan, values[self.earlier])
        return values

    def among_rivals(self, name: str, statistic: str) -> Column:
        """A statistic of a column over each occasion, on each of its rows."""
        if (key := f"{name}\0{statistic}") not in self._numbers:
            grouped = pd.Series(self[name]).groupby(self.occasion)
            self._numbers[key] = grouped.transform(statistic).to_numpy(float)
        return self._numbers[key]

    @functools.cached_property
    def sample(self) -> Self:
        """Some people's rows, or the first markets', if there are many."""
        if len(self.person) <= _MANY:
            return self
        order = np.random.default_rng(0).permutation(self.person.max() + 1)
        kept = np.argsort(order[self.person], kind="stable")
        kept = np.flatnonzero(np.isin(self.occasion, self.occasion[kept[:_MANY]]))
        places = {k: getattr(self, k)[kept] for k in ("occasion", "person", "product")}
        return dataclasses.replace(
            self, read=lambda name: self.read(name).take(kept), bought=None, _numbers={}, **places
        )

    def is_fixed_within(self, groups: Int[np.ndarray, " rows"], values: Column) -> bool:
        """Whether values never differ within a group."""
        grouped = pd.Series(values).groupby(groups)
        return not (grouped.max() > grouped.min()).any()
