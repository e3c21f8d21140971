"""Formula terms that need a panel: `only`, and those that look along a person's occasions."""

import functools
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from dchoice import limits
from dchoice.data.choices.grid import Grid
from dchoice.data.formula.expressions import HISTORIES
from dchoice.data.formula.terms import masked
from dchoice.data.formula.trees import History
from dchoice.errors import DchoiceError, check_count, unknown
from dchoice.io.spelling import find
from dchoice.io.values import as_label, as_labels

Table = Float[np.ndarray, "occasions alternatives"]


def only_on(
    alternatives: Sequence[Any], places: Int[np.ndarray, " rows"], is_strict: bool = False
) -> Callable:
    """The formula's `only`, for rows that belong to the alternatives at these places."""

    def only(values: Any, *labels: Any) -> Any:
        listed = [label for given in labels for label in as_labels(given)]
        owners = [find(as_label(label), alternatives) for label in listed]
        if is_strict and None in owners:
            raise unknown("alternative", listed[owners.index(None)], alternatives)
        is_owner = np.array([not listed or label in owners for label in alternatives])
        return masked(values, is_owner[places])

    return only


class Histories:
    """`only` and the `HISTORIES` on the given cells of a panel, for each alternative apart.

    Lags skip where a brand is not on offer. If it `is_strict`, as in estimation, `only` refuses an
    alternative that the panel lacks.

    `mundlak` and `chamberlain` stand for who a person is, so an experiment must not move them.
    Their results are kept in `traits`, and are taken from `held` if that has any.
    """

    def __init__(
        self,
        grid: Grid,
        cells: Int[np.ndarray, " cells"],
        held: Sequence[Any] = (),
        is_strict: bool = False,
    ) -> None:
        self._grid, self._occasions, self._cells = grid, grid.occasions, cells
        self._held, self._is_strict = list(held), is_strict
        self.traits: list[Any] = []

    @property
    def functions(self) -> dict[str, Callable]:
        """By their names in a formula."""
        return {name: getattr(self, name) for name in (*HISTORIES, "only")}

    def only(self, values: Any, *labels: Any) -> Any:
        """The values on these alternatives' rows, and zero on the others."""
        alternatives = self._grid.alternatives
        places = self._cells % len(alternatives)
        return only_on(alternatives, places, self._is_strict)(values, *labels)

    def lag(self, values: Any, k: int = 1, fill: float | None = None) -> np.ndarray:
        """The value k occasions before; before the first, `fill` or else the first value."""
        check_count("k", k)
        seen = self._by_person(self._by_person(self._table(values)).ffill())
        first = seen.transform("first") if fill is None else fill
        return self._at_cells(seen.shift(k).fillna(first))

    def stock(self, values: Any, decay: float) -> np.ndarray:
        """stock[t] = decay * stock[t - 1] + (1 - decay) * value[t], from zero."""
        table = np.nan_to_num(self._table(values))
        return self._at_cells(self._smoothed(table, decay, 0 * table))

    def reference(self, values: Any, decay: float = 0.0) -> np.ndarray:
        """The same average of the earlier values only, starting from the first (Winer 1986)."""
        earlier = self._table(self.lag(values))
        first = self._by_person(earlier).transform("first").to_numpy()
        return self._at_cells(self._smoothed(earlier, decay, first))

    def mundlak(self, values: Any) -> np.ndarray:
        """The person's mean over all their occasions."""
        means = self._by_person(self._table(values, False)).transform("mean")
        return self._trait(self._at_cells(means))

    def chamberlain(self, values: Any, periods: int | None = None) -> dict[int, np.ndarray]:
        """The value on each of the person's first `periods` occasions (Keane 2013, eq. 30).

        Their mean stands in on an occasion that they do not have.
        """
        table, occasions = self._table(values), self._occasions
        periods = int(occasions.lengths.max()) if periods is None else periods
        check_count("periods", periods)
        if periods > limits.CHAMBERLAIN_PERIODS:
            raise DchoiceError(
                f"chamberlain() would make {periods} columns, above the limit of "
                f"{limits.CHAMBERLAIN_PERIODS}. "
                "Give it fewer, as in chamberlain(price, 5), or use mundlak()."
            )
        mean = self._by_person(table).transform("mean").to_numpy()
        columns = {}
        for turn in range(periods):
            rows = occasions.firsts + np.minimum(turn, occasions.lengths - 1)
            value = table[rows[occasions.person]]
            lacking = np.isnan(value) | (occasions.lengths <= turn)[occasions.person, None]
            columns[turn + 1] = self._at_cells(np.where(lacking, mean, value))
        return self._trait(columns)

    def form(self, name: str, *arguments: Any, **keywords: Any) -> History:
        """What `lag`, `stock` or `reference` does to any values, given its other arguments."""
        call = functools.partial(getattr(self, name), **keywords)
        rows = np.arange(len(self._cells))
        level, before = call(0.0 * rows, *arguments), self.lag(rows, 1, -1).astype(int)
        if name == "lag":
            source = np.rint(call(rows + 1.0, *arguments) - level).astype(int) - 1
            weight, carry = 1.0 * (source >= 0), 0.0 * rows
        else:
            decay = next(iter((*arguments, *keywords.values())), 0.0)
            waits = (self._cells - self._cells[before]) // self._grid.available.shape[1]
            is_stock, is_later = name == "stock", before >= 0
            source = rows if is_stock else np.where(is_later, before, rows)
            weight = 1 - decay * (is_later | is_stock)
            carry = is_later * decay ** np.where(is_later & is_stock, waits, 1)
        carries, befores = [carry], [before]
        while (carry := carry * carry[before]).any():
            carries.append(carry)
            befores.append(before := before[before])
        doublings = np.array(carries)[..., None], np.array(befores)
        return History(level[:, None], weight[:, None], source, *doublings)

    def _trait(self, value: Any) -> Any:
        self.traits.append(self._held.pop(0) if self._held else value)
        return self.traits[-1]

    def _table(self, values: Any, ordered: bool = True) -> Table:
        if ordered:
            self._grid.require_time_order()
        table = np.full(self._grid.available.shape, np.nan)
        table.flat[self._cells] = np.asarray(values, float)
        return table

    def _at_cells(self, table: Any) -> np.ndarray:
        return np.asarray(table).ravel()[self._cells]

    def _by_person(self, table: Any) -> Any:
        return pd.DataFrame(table).groupby(self._occasions.person)

    def _smoothed(self, table: Table, decay: float, start: Table) -> Table:
        if not isinstance(decay, numbers.Real) or not 0 <= float(decay) < 1:
            raise DchoiceError(f"A term's decay must be at least 0 and below 1, not {decay!r}.")
        occasions, result = self._occasions, np.zeros_like(table)
        for turn in range(occasions.lengths.max()):
            rows = occasions.firsts[occasions.lengths > turn] + turn
            before = result[rows - 1] if turn else start[rows]
            result[rows] = before + (1 - decay) * np.nan_to_num(table[rows] - before)
        return result
