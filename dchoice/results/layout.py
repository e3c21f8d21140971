"""How estimates are laid out for a paper: their names, their order, their marks and their notes."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypedDict

import numpy as np
import pandas as pd

from dchoice.errors import DchoiceError, check_count, check_option, check_part, unknown
from dchoice.parts.tastes.continuous import OF_INDEX
from dchoice.results.exhibit import DAGGER, Cell, Number
from dchoice.spec import as_names
from dchoice.tables import number

_STARS = (0.1, 0.05, 0.01)
_FACTS = {"Log-likelihood": ".2f", "BIC": ".1f", "People": ",.0f", "Observations": ",.0f"}


class Layout(TypedDict, total=False):
    """How to show a table.

    Attributes:
        rename: What to call some labels.
        order: The labels, or families such as "asc", that come first; the rest keep their order.
        stars: Whether to mark p-values below 0.1, 0.05 and 0.01; or the levels themselves.
    """

    rename: Mapping[str, str] | None
    order: Sequence[str] | None
    stars: bool | Sequence[float]


class Column(NamedTuple):
    """One result: a table like `tidy`, what stands in for some errors, its facts and its notes."""

    table: pd.DataFrame
    status: Mapping[str, str]
    facts: Mapping[str, float]
    notes: Sequence[str]

    def is_index(self, label: str) -> bool:
        """Whether a row describes a taste's normal index, and so is not on the taste's scale."""
        tastes = [note.rpartition(" is ")[0] for note in self.notes if OF_INDEX in note]
        forms = ("{}[", "{}:", "sd[{}]", "unique_sd[{}]")
        return any((label + "[").startswith(k.format(own)) for own in tastes for k in forms)


class Arranger:
    """A layout, checked against the labels that it is for."""

    def __init__(self, labels: Iterable[str], layout: Layout) -> None:
        for option in layout:
            check_option("argument", option, Layout.__annotations__)
        known, self._names = list(dict.fromkeys(labels)), layout.get("rename") or {}
        check_part("rename", self._names, Mapping, "{'feat': 'Featured'}")
        for label in self._names:
            check_option("label in `rename`:", label, known)
        first = []
        for name in as_names(layout.get("order")):
            family = [label for label in known if label.startswith(name + "[")]
            if name not in known and not family:
                raise unknown("label in `order`:", name, known)
            first += [name] if name in known else family
        self.labels = list(dict.fromkeys(first + known))
        stars = layout.get("stars") or ()
        self._levels = sorted(_STARS if stars is True else np.ravel(stars), reverse=True)
        if not all(isinstance(level, float) and 0 < level < 1 for level in self._levels):
            raise DchoiceError(
                f"`stars` must be True or levels such as [0.05, 0.01], not {stars!r}."
            )

    def name(self, label: str) -> str:
        """What a label is shown as."""
        return str(self._names.get(label, label))

    def cells(self, column: Column, label: str, digits: int) -> tuple[Cell, Cell]:
        """An estimate, and its standard error or else its interval."""
        check_count("digits", digits, least=0)
        if label not in column.table.index:
            return "", ""
        row = column.table.loc[label]
        marks = "*" * sum(row.get("p_value", np.nan) < level for level in self._levels)
        marks += DAGGER * column.is_index(label)
        estimate = Number(row["estimate"], number(row["estimate"], digits), marks=marks)
        if "std_error" not in row:
            ends = row[["lower", "upper"]]
            return (
                estimate,
                "" if ends.isna().any() else f"[{', '.join(number(k, digits) for k in ends)}]",
            )
        error = Number(row["std_error"], number(row["std_error"], digits), "({})")
        return estimate, column.status.get(label, "(-)" if np.isnan(error.value) else error)

    def facts(self, columns: Sequence[Column], width: int) -> list[list[Cell]]:
        """A row for each fact that some column has, filled out to the table's width."""
        rows: list[list[Cell]] = []
        for name, shape in _FACTS.items():
            values = [column.facts.get(name, np.nan) for column in columns]
            if np.isfinite(values).any():
                rows.append(
                    [name, *(Number(k, format(k, shape)) if np.isfinite(k) else "" for k in values)]
                )
        verdicts = [column.facts.get("Converged") for column in columns]
        if None not in verdicts:
            rows.append(["Converged", *("yes" if each else "NO" for each in verdicts)])
        return [row + [""] * (width - len(row)) for row in rows]

    def notes(self, columns: Mapping[str, Column]) -> list[str]:
        """Each note once, after the names of the columns that have it, unless all do."""
        notes = []
        for note in dict.fromkeys(note for column in columns.values() for note in column.notes):
            owners = [name for name, column in columns.items() if note in column.notes]
            subject, verb, rest = note.partition(" is ")
            prefix = f"{', '.join(owners)}: " * (len(owners) < len(columns))
            notes.append(
                f"{DAGGER} " * (OF_INDEX in note) + prefix + self.name(subject) + verb + rest
            )
        if self._levels:
            keys = (f"{'*' * count} p < {level:g}" for count, level in enumerate(self._levels, 1))
            untested = any("p_value" not in column.table for column in columns.values())
            notes.append(", ".join(keys) + ", against zero." + " Only fits have stars." * untested)
        return notes
