"""`ChoicePanel`: people, their choice occasions, and what was on offer."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self, Unpack, final

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from dchoice.data.layouts import Grid, arrange_long, arrange_wide
from dchoice.data.reading import values
from dchoice.data.reading.spelling import find
from dchoice.data.reading.tables import Reading, as_frame
from dchoice.data.reading.values import Label, as_label
from dchoice.errors import DchoiceError, unknown


@final
class ChoicePanel:
    """An immutable panel of choices. Build one with `from_wide` or `from_long`.

    People, occasions and alternatives are sorted, so nothing depends on the order of the rows.
    """

    def __init__(self, grid: Grid, weight: str | None = None, counts: Any = 1) -> None:
        if not isinstance(grid, Grid):
            raise DchoiceError("Build a panel with dc.ChoicePanel.from_wide or from_long.")
        self._grid = grid
        # `counts` multiply the weights, as when people are resampled.
        self._weight = weight
        self._counts = np.broadcast_to(counts, len(grid.occasions.people))
        # The panel before any experiment that `_changed` made on it.
        self._origin: Self | None = None
        empty = ~grid.available.any(axis=1)
        if grid.chosen is not None:
            cells = np.arange(len(grid.chosen)) * len(grid.alternatives) + grid.chosen
            barred = cells[~grid.available.flat[cells]]
            if len(barred):
                raise DchoiceError(
                    f"The chosen alternative is unavailable for {grid.where(barred[0])}. "
                    "Correct its availability, or drop the occasion."
                )
        elif empty.any():
            where = grid.occasions.where(int(empty.argmax()))
            raise DchoiceError(f"No alternative is available for {where}. Drop the occasion.")
        self._weights = self._read_weights() * self._counts

    @classmethod
    def from_wide(
        cls,
        table: Any,
        choice: str | None = "choice",
        person: str | None = "id",
        occasion: str | None = None,
        sep: str = ".",
        alternatives: Sequence[Any] | None = None,
        available: str | None = None,
        weight: str | None = None,
        outside: Any = None,
        **reading: Unpack[Reading],
    ) -> Self:
        """Read a table with a row an occasion and columns such as `price.heinz`.

        Args:
            table: A pandas or polars frame, or the path of a file.
            choice: The column of chosen labels; None for data that is only predicted or simulated.
            person: The column of ids; None for a cross-section.
            occasion: The column that orders a person's rows; None if they are in time order.
            sep: What stands between a variable's stem and the alternative.
            alternatives: Their labels and order. By default they are read from the table.
            available: The stem of yes-or-no columns; an alternative without one is always offered.
            weight: A column with one weight a person.
            outside: The label of a no-purchase option of utility zero, which needs no columns.
            reading: `encoding`, `decimal`, `sheet` or `dayfirst`, to settle an ambiguous table.
        """
        outside = None if outside is None else as_label(outside)
        frame = as_frame(table, (choice, person, occasion), **reading)
        grid = arrange_wide(
            frame,
            choice,
            person,
            occasion,
            sep,
            alternatives,
            available,
            outside,
            reading.get("dayfirst"),
        )
        return cls(grid, weight)

    @classmethod
    def from_long(
        cls,
        table: Any,
        choice: str | None = "chosen",
        alternative: str = "brand",
        occasion: str = "trip",
        person: str | None = "id",
        available: str | None = None,
        weight: str | None = None,
        outside: Any = None,
        **reading: Unpack[Reading],
    ) -> Self:
        """Read a table with a row for each alternative on offer; a missing row is unavailable.

        Args:
            table: A pandas or polars frame, or the path of a file.
            choice: A yes-or-no column, or one that repeats the chosen label; None for no choices.
            alternative: The column of labels.
            occasion: The column that tells a person's occasions apart and orders them.
            person: The column of ids; None for a cross-section.
            available: A yes-or-no column, for rows that are present but not on offer.
            weight: A column with one weight a person.
            outside: The label of a no-purchase option of utility zero. It needs no rows: an
                occasion on which no row is chosen chose it.
            reading: As for `from_wide`.
        """
        outside = None if outside is None else as_label(outside)
        frame = as_frame(table, (choice, alternative, occasion, person), **reading)
        grid = arrange_long(
            frame,
            choice,
            alternative,
            occasion,
            person,
            available,
            outside,
            reading.get("dayfirst"),
        )
        return cls(grid, weight)

    @property
    def alternatives(self) -> tuple[Label, ...]:
        """The alternatives' labels, with the outside option last."""
        return self._grid.alternatives

    @property
    def outside(self) -> Label | None:
        """The label of the no-purchase option, if there is one."""
        return self._grid.outside

    @property
    def people(self) -> pd.Index:
        """The ids, in the order of a likelihood's terms."""
        return self._grid.occasions.people

    @property
    def n_people(self) -> int:
        """The number of people."""
        return len(self.people)

    @property
    def n_occasions(self) -> int:
        """The number of choice occasions."""
        return len(self._grid.occasions)

    @property
    def choices(self) -> pd.Series:
        """The chosen label on each occasion."""
        labels = pd.Index(self.alternatives)[self._chosen()]
        return pd.Series(labels, index=self._grid.occasions.index, name="choice")

    def assign(self, **columns: Callable[[pd.DataFrame], Any]) -> Self:
        """A copy with columns added or replaced, each computed from the frame of `to_long`.

        For example `panel.assign(price=lambda rows: rows.price * 1.1)`.
        """
        rows = self.to_long()
        cells = np.flatnonzero(self._grid.available)
        changed = dict(self._grid.columns)
        for name, computed in rows.assign(**columns)[list(columns)].items():
            everywhere = computed.set_axis(cells).reindex(range(self._grid.available.size))
            changed[find(name, changed) or str(name)] = everywhere.reset_index(drop=True)
        return self._with(columns=changed)

    def select(self, people: Iterable[Any]) -> Self:
        """The panel of some people only, given by id."""
        grid, ids = self._grid, pd.Index(list(people))
        found = self.people.get_indexer(ids)
        if (found < 0).any():
            raise DchoiceError(f"There is no person {ids[int(found.argmin())]} in this panel.")
        if not len(found):
            raise DchoiceError("`people` is empty. Select at least one person.")
        kept = np.unique(found)
        rows = np.isin(grid.occasions.person, kept)
        cells = np.repeat(rows, len(grid.alternatives))
        occasions = dataclasses.replace(
            grid.occasions,
            people=self.people[kept],
            person=np.searchsorted(kept, grid.occasions.person[rows]),
            labels=grid.occasions.labels[rows],
        )
        columns = {
            name: column[rows if len(column) == len(rows) else cells].reset_index(drop=True)
            for name, column in grid.columns.items()
        }
        chosen = None if grid.chosen is None else grid.chosen[rows]
        subset = dataclasses.replace(
            grid,
            occasions=occasions,
            chosen=chosen,
            available=grid.available[rows],
            columns=columns,
        )
        return type(self)(subset, self._weight, self._counts[kept])

    def to_long(self) -> pd.DataFrame:
        """A frame with a row for each available alternative, and `chosen` as 1 or 0."""
        grid = self._grid
        cells = np.flatnonzero(grid.available)
        occasion, alternative = np.divmod(cells, len(grid.alternatives))
        frame = grid.occasions.index[occasion].to_frame(index=False)
        for name in grid.columns:
            if name not in frame:
                frame[name] = self._at(name, cells)
        if grid.chosen is not None:
            frame["chosen"] = (grid.chosen[occasion] == alternative).astype(int)
        return frame

    def __repr__(self) -> str:
        labels = ", ".join(map(str, self.alternatives))
        return (
            f"ChoicePanel({self.n_people:,} people, {self.n_occasions:,} occasions; "
            f"alternatives: {labels}; columns: {', '.join(self._grid.columns)})"
        )

    def _chosen(self) -> Int[np.ndarray, " occasions"]:
        if self._grid.chosen is None:
            raise DchoiceError("This needs the choices, and the panel was built with choice=None.")
        return self._grid.chosen

    def _require_time_order(self) -> None:
        occasions = self._grid.occasions
        if not occasions.in_time_order:
            reason = values.unordered(occasions.labels)
            raise DchoiceError(f"This needs the occasions' order in time, and {reason}")

    def _changed(
        self,
        changes: Mapping[str, Callable[[np.ndarray], Any]],
        alternative: Label | None,
        occasions: Bool[np.ndarray, " occasions"] | None = None,
    ) -> Self:
        """A copy in which functions change one alternative's numbers, or everyone's."""
        target = self._grid.available
        if alternative is not None:
            target = self._inside() & np.array(
                [str(a) == str(alternative) for a in self.alternatives]
            )
        cells = np.flatnonzero(target if occasions is None else target & occasions[:, None])
        columns = dict(self._grid.columns)
        for name, change in changes.items():
            whole = pd.to_numeric(self._at(name, np.arange(target.size)), errors="coerce")
            numbers = whole.to_numpy(dtype=float, na_value=np.nan, copy=True)
            numbers[cells] = change(numbers[cells])
            columns[find(name, columns)] = pd.Series(numbers)
        result = self._with(columns=columns)
        result._origin = self._unchanged
        return result

    @property
    def _unchanged(self) -> Self:
        return self._origin or self

    def _with_choices(self, chosen: Int[np.ndarray, " occasions"] | None) -> Self:
        return self._with(chosen=chosen)

    def _with(self, **changes: Any) -> Self:
        return type(self)(dataclasses.replace(self._grid, **changes), self._weight, self._counts)

    def _reweighted(self, counts: Int[np.ndarray, " people"]) -> Self:
        return type(self)(self._grid, self._weight, self._counts * counts)

    def _inside(self) -> Bool[np.ndarray, "occasions alternatives"]:
        """The cells whose variables matter: available, and not the outside option."""
        return self._grid.available & np.array([a != self.outside for a in self.alternatives])

    def _at(self, name: str, cells: Int[np.ndarray, " cells"]) -> pd.Series:
        """A column's values in the given cells of the grid."""
        if (header := find(name, self._grid.columns)) is None:
            raise unknown("column", name, self._grid.columns)
        column = self._grid.columns[header]
        rows = cells // len(self.alternatives) if len(column) == self.n_occasions else cells
        return column.take(rows).reset_index(drop=True)

    def _by_person(self, name: str, role: str) -> pd.Series:
        """A column that must have one value a person; cells left empty are passed over."""
        cells = np.flatnonzero(self._grid.available)
        column = self._at(name, cells)
        owners = self._grid.occasions.person[cells // len(self.alternatives)]
        grouped = column.groupby(owners, observed=True)
        counts = grouped.nunique().to_numpy()
        if (counts != 1).any():
            first = int(np.argmax(counts != 1))
            fault = "varies within" if counts[first] else "is missing for"
            raise DchoiceError(
                f"Column {name!r} {fault} person {self.people[first]}, and {role} needs one value "
                "a person. Correct it, or pass person=None to treat occasions as separate people."
            )
        return grouped.first().reset_index(drop=True)

    def _person(self, position: int) -> str:
        return f"person {self.people[position]}"

    def _read_weights(self) -> Float[np.ndarray, " people"]:
        name = self._weight
        if name is None:
            return np.ones(self.n_people)
        weights = values.numbers(self._by_person(name, "a weight"), name, self._person)
        if (weights < 0).any() or not weights.any():
            raise DchoiceError(
                f"Column {name!r} holds {weights.min():g} for {self._person(int(weights.argmin()))}"
                ". Weights cannot be negative, and some must be positive."
            )
        return weights
