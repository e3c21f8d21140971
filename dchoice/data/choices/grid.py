"""What a `ChoicePanel` holds: a table arranged by occasion and alternative."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from dchoice import limits
from dchoice.data.choices.occasions import Occasions
from dchoice.data.matching import TableRows
from dchoice.errors import DchoiceError, unknown
from dchoice.io import values
from dchoice.io.columns import labels_of, owner_of
from dchoice.io.spelling import find, fold
from dchoice.io.values import Label

# The name of a column of ones, unless the table has its own.
CONSTANT = "constant"


@dataclasses.dataclass(frozen=True, eq=False)
class Grid:
    """A column has one value an occasion, or one a cell with the alternative running fastest.

    The outside option, if there is one, comes last. A scenario may withdraw what was chosen.
    """

    occasions: Occasions
    alternatives: tuple[Label, ...]
    outside: Label | None
    chosen: Int[np.ndarray, " occasions"] | None
    available: Bool[np.ndarray, "occasions alternatives"]
    columns: dict[str, pd.Series]
    # Columns that a formula may name but `to_long` leaves out: other readings of the table's own.
    hidden: Mapping[str, pd.Series] = dataclasses.field(default_factory=dict)
    # By wide header, its attribute and its alternative.
    sources: Mapping[str, tuple[str, Label]] = dataclasses.field(default_factory=dict)
    # By attribute and alternative, the wide headers that the table lacks, which count as zeros.
    lacking: Mapping[str, Mapping[Label, str]] = dataclasses.field(default_factory=dict)
    # By column, how it was read; and by attribute, why its wide columns matched no alternative.
    notes: Mapping[str, str] = dataclasses.field(default_factory=dict)
    hints: Mapping[str, str] = dataclasses.field(default_factory=dict)
    # Whether the alternatives are only places, which mean nothing from one occasion to the next.
    unlabelled: bool = False
    # By role, such as "choice" or "weight", the column that was named.
    roles: Mapping[str, str | None] = dataclasses.field(default_factory=dict)
    # Weights that take the place of the column's, as when people are resampled.
    resampled: Float[np.ndarray, " people"] | None = None
    # The grid before any experiment that `changed` made on it.
    origin: "Grid | None" = None
    # Where each cell stood in the user's table.
    table: TableRows | None = None
    # Each cell's row in `to_long` of the panels that this one was cut from, by their lengths.
    earlier: Mapping[int, Int[np.ndarray, "occasions alternatives"]] = dataclasses.field(
        default_factory=dict
    )
    # The grid before `assign` replaced some of its columns.
    before: "Grid | None" = None
    # For any response but a single choice: each rank; 1 for the best and 2 for the worst; or each
    # count or share. Zero is no answer, and `chosen` is a first, the best or the commonest.
    response: str = "choice"
    answers: Int[np.ndarray, "occasions alternatives"] | None = None
    # Columns of the occasion that `to_long` leaves blank on the outside option's rows.
    of_trips: tuple[str, ...] = ()
    # Whether each occasion is only a row of a scenario's frame of products.
    is_of_products: bool = False
    # Whether the alternatives are the levels of a scale, from the lowest.
    is_ordered: bool = False

    @functools.cached_property
    def weights(self) -> Float[np.ndarray, " people"]:
        """Each person's weight."""
        if self.origin is not None:
            return self.origin.weights
        return self.given_weights if self.resampled is None else self.resampled

    @functools.cached_property
    def given_weights(self) -> Float[np.ndarray, " people"]:
        """The weights before any resampling, which so leaves the units of parameters alone."""
        if self.origin is not None:
            return self.origin.given_weights
        if (name := self.roles.get("weight")) is None:
            return np.ones(len(self.occasions.people))
        weights = values.numbers(self.by_person(name, "a weight"), name, self.who)
        if (weights < 0).any() or not weights.any():
            raise DchoiceError(
                f"Column {name!r} holds {weights.min():g} for {self.who(int(weights.argmin()))}"
                ". Weights cannot be negative, and some must be positive."
            )
        return np.asarray(weights, float)

    @property
    def inside(self) -> Bool[np.ndarray, "occasions alternatives"]:
        """The cells whose variables matter: available, and not the outside option."""
        return self.available & np.array([a != self.outside for a in self.alternatives])

    def choices(self, possible: bool = True) -> Int[np.ndarray, " occasions"]:
        """The choices, which must be known and, if `possible`, on offer."""
        if self.chosen is None:
            raise DchoiceError("This needs the choices, and the panel was built with choice=None.")
        cells = np.arange(len(self.chosen)) * len(self.alternatives) + self.chosen
        if possible and len(barred := cells[~self.available.flat[cells]]):
            raise DchoiceError(
                f"The chosen alternative is unavailable for {self.where(barred[0])}. "
                "Correct its availability, or drop the occasion."
            )
        return self.chosen

    def require_time_order(self) -> None:
        """Refuse occasions whose labels do not say which came first."""
        if not self.occasions.in_time_order:
            reason = values.unordered(self.occasions.labels)
            raise DchoiceError(f"This needs the occasions' order in time, and {reason}")

    def require_labels(self, needing: str) -> None:
        """Refuse alternatives that cannot be followed from one occasion to the next."""
        if self.unlabelled:
            raise DchoiceError(
                f"{needing} follows each alternative through time, and this panel's are only "
                f"places in an occasion. It takes a column of at most {limits.ALTERNATIVES:,} "
                "labels."
            )

    def at(self, name: str, cells: Int[np.ndarray, " cells"], as_labels: bool = False) -> pd.Series:
        """A column's values in the given cells; `as_labels`, in the table's own words."""
        if (header := find(name, self.columns) or find(name, self.hidden)) is None:
            if name == CONSTANT:
                return pd.Series(np.ones(len(cells)))
            if hint := self.hints.get(find(name, self.hints)):
                raise DchoiceError(f"Unknown column {name!r}. {hint}")
            raise unknown("column", name, self.columns)
        every = {**self.hidden, **self.columns}
        column = every[labels_of(header) if as_labels and labels_of(header) in every else header]
        rows = cells // len(self.alternatives) if len(column) == len(self.occasions) else cells
        return column.take(rows).reset_index(drop=True)

    def has(self, name: str) -> bool:
        """Whether `at` knows a column."""
        return name == CONSTANT or bool(find(name, self.columns) or find(name, self.hidden))

    def by_person(self, name: str, role: str, as_labels: bool = False) -> pd.Series:
        """A column that must have one value a person; cells left empty are passed over."""
        # A scenario may leave someone only the outside option, whose rows can be empty.
        served = np.bincount(self.occasions.person, self.inside.any(axis=1)) > 0
        cells = np.flatnonzero(self.available | ~served[self.occasions.person, None])
        owners = self.occasions.person[cells // len(self.alternatives)]
        grouped = self.at(name, cells, as_labels).groupby(owners, observed=True)
        counts = grouped.nunique().to_numpy()
        if (counts != 1).any():
            first = int(np.argmax(counts != 1))
            fault = "varies within" if counts[first] else "is missing for"
            remedy = ", or pass person=None to treat occasions as separate people"
            raise DchoiceError(
                f"Column {name!r} {fault} {self.who(first)}, and {role} needs one value a person. "
                f"Correct it{'' if self.occasions.cross_section else remedy}."
            )
        return grouped.first().reset_index(drop=True)

    def with_columns(self, columns: Mapping[str, Any], cells: Int[np.ndarray, " cells"]) -> Self:
        """A copy with columns that have these values in the given cells, and no others."""
        merged = dict(self.columns)
        for name, column in columns.items():
            everywhere = pd.Series(column).set_axis(cells).reindex(range(self.available.size))
            merged[find(name, merged) or str(name)] = everywhere.reset_index(drop=True)
        return dataclasses.replace(self.without_columns(columns), columns=merged)

    def without_columns(self, names: Iterable[str]) -> Self:
        """A copy without these columns, their other readings and what is noted of them."""
        stale, kept = set(map(fold, names)), {}
        for field in ("columns", "hidden", "lacking", "notes"):
            by_name = getattr(self, field)
            kept[field] = {k: v for k, v in by_name.items() if fold(owner_of(k)) not in stale}
        return dataclasses.replace(self, **kept)  # type: ignore[arg-type]

    def of_people(self, kept: Int[np.ndarray, " kept"]) -> Self:
        """The grid of some people, given by their sorted positions."""
        rows = np.isin(self.occasions.person, kept)
        return self.of_rows(np.flatnonzero(rows), self.occasions.only(rows), kept)

    def of_rows(
        self, rows: Int[np.ndarray, " rows"], occasions: Occasions, who: Int[np.ndarray, " kept"]
    ) -> Self:
        """The grid of all the `rows` of the people `who`, as these `occasions`."""
        cells = np.arange(self.available.size).reshape(self.available.shape)[rows].ravel()

        def taken(column: pd.Series) -> pd.Series:
            places = rows if len(column) == len(self.occasions) else cells
            return column.take(places).reset_index(drop=True)

        return dataclasses.replace(
            self,
            occasions=occasions,
            chosen=None if self.chosen is None else self.chosen[rows],
            answers=None if self.answers is None else self.answers[rows],
            available=self.available[rows],
            columns={name: taken(column) for name, column in self.columns.items()},
            hidden={name: taken(column) for name, column in self.hidden.items()},
            table=self.table and self.table._replace(places=self.table.places[rows]),
            earlier={count: places[rows] for count, places in self.earlier.items()},
            before=self.before and self.before.of_rows(rows, occasions, who),
            resampled=None if self.resampled is None else self.resampled[who],
        )

    def to_be_cut(self) -> Self:
        """A copy that remembers its rows' numbers when some of them go."""
        places = self.available.cumsum(dtype=np.int32).reshape(self.available.shape) - 1
        return dataclasses.replace(self, earlier={**self.earlier, int(places.max()) + 1: places})

    def changed(self, columns: Mapping[str, Any]) -> Self:
        """An experiment: other values for the `inside` cells, among the same people."""
        result = self.with_columns(columns, np.flatnonzero(self.inside))
        return dataclasses.replace(result, origin=self.origin or self)

    def reweighted(self, weights: Float[np.ndarray, " people"]) -> Self:
        """A copy in which people have these weights."""
        return dataclasses.replace(self, resampled=np.asarray(weights, float))

    def where(self, cell: int | np.integer) -> str:
        """A cell in words, for messages."""
        occasion, alternative = divmod(int(cell), len(self.alternatives))
        return f"{self.occasions.where(occasion)}, alternative {self.alternatives[alternative]!r}"

    def who(self, position: int) -> str:
        """A person in words, for messages."""
        return f"person {self.occasions.people[position]}"
