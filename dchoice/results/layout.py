"""How estimates are laid out for a paper: their names, their order, their marks and their notes."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypedDict

import numpy as np
import pandas as pd
from scipy import special

from dchoice import limits
from dchoice.errors import DchoiceError, check_count, check_option, check_part, unknown
from dchoice.results.exhibit import DAGGER, DOUBLE_DAGGER, Cell, Number
from dchoice.spec import as_names
from dchoice.tables import INDEX, MONEY, Note, Notes, number

_STARS = (0.1, 0.05, 0.01)
_MARKS = {INDEX: DAGGER, MONEY: DOUBLE_DAGGER}
# The families whose brackets hold coefficients.
_OF_TASTES = ("sd", "unique_sd", "walk_sd", "loading", "corr", "walk_corr", "persistence")
_FACTS = {"Log-likelihood": ".2f", "BIC": ".1f", "People": ",.0f", "Observations": ",.0f"}


class Layout(TypedDict, total=False):
    """How to show a table.

    Attributes:
        rename: What to call some labels, or families such as "asc".
        order: The labels, or families such as "asc", that come first; the rest keep their order.
        drop: The labels, or families such as "corr", to leave out. A note names them.
        stars: Whether to mark p-values below 0.1, 0.05 and 0.01; or the levels themselves.
    """

    rename: Mapping[str, str] | None
    order: Sequence[str] | None
    drop: Sequence[str] | None
    stars: bool | Sequence[float]


class Column(NamedTuple):
    """One result: a table like `tidy`, what stands in for some errors, its facts and its notes."""

    table: pd.DataFrame
    status: Mapping[str, str]
    facts: Mapping[str, float]
    notes: Notes

    def scale_of(self, label: str) -> str:
        """The scale of a row, if that is not the coefficient's own; an index is no money."""
        forms = ("{}[", "{}:", "sd[{}]", "unique_sd[{}]", "loading[{},")
        scales = [
            note.scale
            for note in self._about
            for name in note.coefficients
            if (label + "[").startswith(tuple(form.format(name) for form in forms))
        ]
        return INDEX if INDEX in scales else next(iter(scales), "")

    def p_value(self, label: str) -> float:
        """That against the plainer model, which is at zero unless a note says otherwise."""
        row = self.table.loc[label]
        for note in self.nulls if "p_value" in row else ():
            if label.startswith(note.subject + "["):
                return 2 * special.ndtr(-abs(row["estimate"] - note.null) / row["std_error"])
        return row.get("p_value", np.nan)

    @property
    def nulls(self) -> list[Note]:
        """The notes of the families that are not tested against zero."""
        return [note for note in self._about if note.null is not None]

    @property
    def _about(self) -> list[Note]:
        return [note for note in self.notes if isinstance(note, Note)]


class Arranger:
    """A layout, checked against the labels that it is for."""

    def __init__(self, labels: Iterable[str], layout: Layout) -> None:
        for option in layout:
            check_option("argument", option, Layout.__annotations__)
        known, self._names = list(dict.fromkeys(labels)), layout.get("rename") or {}
        check_part("rename", self._names, Mapping, "{'feat': 'Featured'}")
        for label in self._names:
            if not any(f"[{label}[" in f"[{other}" for other in known):
                check_option("label in `rename`:", label, known)

        def named(name: str, option: str) -> list[str]:
            family = [label for label in known if label.startswith(name + "[")]
            if name not in known and not family:
                raise unknown(f"label in `{option}`:", name, known)
            return [name] if name in known else family

        first = [label for name in as_names(layout.get("order")) for label in named(name, "order")]
        self._dropped = {name: named(name, "drop") for name in as_names(layout.get("drop"))}
        dropped = {label for labels in self._dropped.values() for label in labels}
        self.labels = [label for label in dict.fromkeys(first + known) if label not in dropped]
        stars = layout.get("stars") or ()
        self._levels = sorted(_STARS if stars is True else np.ravel(stars), reverse=True)
        if not all(isinstance(level, float) and 0 < level < 1 for level in self._levels):
            raise DchoiceError(
                f"`stars` must be True or levels such as [0.05, 0.01], not {stars!r}."
            )

    def name(self, label: str) -> str:
        """What a label is shown as. A new name holds for its family, and within its spreads."""
        if label in self._names or not self._names:
            return str(self._names.get(label, label))
        family, bracket, rest = label.partition("[")
        if family in _OF_TASTES:
            names = "|".join(map(re.escape, sorted(self._names, key=len, reverse=True)))
            rest = re.sub(rf"(?<![^,])(?:{names})(?=[],[])", lambda k: self.name(k[0]), rest)
        return str(self._names.get(family, family)) + bracket + rest

    def cells(self, column: Column, label: str, digits: int) -> tuple[Cell, Cell]:
        """An estimate, and its standard error or else its interval."""
        if isinstance(digits, str | os.PathLike):
            raise DchoiceError(
                f"`digits` is a number, not {digits!r}. to_latex and to_html return text, which "
                "pathlib.Path(name).write_text(text, 'utf-8') saves."
            )
        check_count("digits", digits, least=0, most=limits.DIGITS)
        if label not in column.table.index:
            return "", ""
        row = column.table.loc[label]
        marks = "*" * sum(column.p_value(label) < level for level in self._levels)
        marks += _MARKS.get(column.scale_of(label), "")
        estimate = Number(row["estimate"], number(row["estimate"], digits), marks=marks)
        if "std_error" not in row:
            ends = row[["lower", "upper"]]
            interval = f"[{', '.join(number(end, digits) for end in ends)}]"
            return estimate, "" if ends.isna().any() else interval
        error = Number(row["std_error"], number(row["std_error"], digits), "({})")
        return estimate, column.status.get(label, "(-)" if np.isnan(error.value) else error)

    def facts(self, columns: Sequence[Column], width: int) -> list[list[Cell]]:
        """A row for each fact that some column has, filled out to the table's width."""
        rows: list[list[Cell]] = []
        for name, shape in _FACTS.items():
            values = [column.facts.get(name, np.nan) for column in columns]
            if np.isfinite(values).any():
                cells = (Number(k, format(k, shape)) if np.isfinite(k) else "" for k in values)
                rows.append([name, *cells])
        verdicts = [column.facts.get("Converged") for column in columns]
        if None not in verdicts:
            rows.append(["Converged", *("yes" if verdict else "NO" for verdict in verdicts)])
        return [row + [""] * (width - len(row)) for row in rows]

    def notes(self, columns: Mapping[str, Column]) -> list[str]:
        """Each note once, after the names of the columns that have it, unless all do."""
        owners: dict[tuple[str, str], list[str]] = {}
        for name, column in columns.items():
            for note in dict.fromkeys(column.notes):
                key = "", str(note)
                if isinstance(note, Note):
                    key = _MARKS.get(note.scale, ""), note.text.format(self.name(note.subject))
                owners.setdefault(key, []).append(name)
        notes = [
            f"{mark} " * bool(mark) + f"{', '.join(names)}: " * (len(names) < len(columns)) + text
            for (mark, text), names in owners.items()
        ]
        if self._dropped:
            parts = (
                self.name(name) + f" ({len(labels)} rows)" * (len(labels) > 1)
                for name, labels in self._dropped.items()
            )
            notes.append(f"Not shown: {', '.join(parts)}.")
        if self._levels:
            keys = (f"{'*' * count} p < {level:g}" for count, level in enumerate(self._levels, 1))
            nulls = {k.subject: k.null for column in columns.values() for k in column.nulls}
            others = "".join(f"; {self.name(k)} against {null:g}" for k, null in nulls.items())
            untested = any("p_value" not in column.table for column in columns.values())
            legend = f"{', '.join(keys)}, against zero{others}."
            notes.append(legend + " Only fits have stars." * untested)
        return notes
