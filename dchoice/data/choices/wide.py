"""Arrange a table that has a row an occasion."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int
from pandas.api.types import is_numeric_dtype

from dchoice import limits
from dchoice.data.choices.grid import Grid
from dchoice.data.choices.layouts import (
    Roles,
    alternative_column,
    named_alternatives,
    positions,
    readings,
    warn_of_availability,
    with_outside,
)
from dchoice.data.choices.levels import panel_levels
from dchoice.data.choices.occasions import Occasions, index_occasions
from dchoice.data.choices.patterns import DOTTED, Pattern, Stems, size
from dchoice.data.choices.wide_alternatives import Alternatives, match_alternatives
from dchoice.data.matching import TableRows
from dchoice.errors import DchoiceError, listing, unknown, warn
from dchoice.io import values
from dchoice.io.columns import Table, codes_of, labels_of, visible
from dchoice.io.numerals import goes_without_saying
from dchoice.io.spelling import find, fold
from dchoice.io.tables import as_labelled, column, flags_or_codes, with_one_spelling
from dchoice.io.values import Label, as_label, as_labels

# So rare a code that a mapping leaves out is taken for no answer.
_RARE = 0.01


def arrange_wide(
    table: Table, roles: Roles, patterns: list[Pattern] | None, listed: Alternatives, missing: Any
) -> Grid:
    """The grid of a table with columns such as `price.heinz`; see `ChoicePanel.from_wide`.

    Without `patterns` the alternatives are levels, and no column belongs to one.
    """
    choice, notes = roles.choice, dict(table.notes)
    frame = as_labelled(table.frame, choice)
    if choice is not None:
        column(frame, choice, "choice", "Pass choice=None for data without choices.")
    occasions, position = index_occasions(frame, roles.person, roles.occasion, table.dayfirst)
    if len(occasions) < len(frame):
        twice = occasions.where(int(np.argmax(np.bincount(position) > 1)))
        raise DchoiceError(
            f"There are duplicate rows for {twice}. A wide table has one row an occasion: drop "
            "the duplicates, or use `from_long` if each row is an alternative."
        )
    frame = frame.take(order := np.argsort(position)).reset_index(drop=True)
    headers = [k for k in visible(frame) if k not in (choice, roles.person, roles.occasion)]
    chosen = None
    if choice is not None:
        if len(set(map(fold, headers))) == len(headers):
            frame = with_one_spelling(frame, choice)
        if (blank := _unanswered(frame, roles, listed, missing, occasions)).any():
            frame, occasions = frame[~blank].reset_index(drop=True), occasions.only(~blank)
            order = order[~blank]
            notes[""] = f"{notes.get('', '')} {blank.sum():,} rows without an answer were dropped."
        chosen = list(map(as_label, values.ranks(frame[choice], choice)[1]))
        if listed is None and len(chosen) > limits.ALTERNATIVES:
            with_outside(chosen, roles.outside, choice)
    codes = table.value_labels.get(str(choice), {})
    if patterns is None:
        labels = panel_levels(readings(frame, choice), choice, listed, missing)
        outside, pattern, stems, hints = None, DOTTED, Stems(), dict[str, str]()
    else:
        labels, pattern, stems, hints = match_alternatives(
            headers, patterns, chosen, codes, listed, roles.outside
        )
        labels, outside = with_outside(labels, roles.outside, choice or "alternatives")
    stems = {k: {find(a, labels): h for a, h in headed.items()} for k, headed in stems.items()}
    offered = np.ones((len(frame), len(labels)), bool)
    if (available := roles.available) is not None:
        if (available := find(available, stems)) is None:
            raise unknown("`available` stem", roles.available, stems, *list(hints.values())[:1])
        for label, header in stems[available].items():
            flags = flags_or_codes(frame, header, "available")
            offered[:, labels.index(label)] = values.flags(flags, header, occasions.where)
    grid = Grid(occasions, tuple(labels), outside, None, offered, {}, notes=notes, hints=hints)
    places = np.broadcast_to(order[:, None], offered.shape)
    grid = dataclasses.replace(
        grid, table=TableRows(table.index, places), is_ordered=patterns is None
    )
    if choice is not None:
        grid = dataclasses.replace(grid, chosen=_choices(frame, choice, listed, grid))
    grid = _with_columns(grid, frame, choice, pattern, stems, available)
    for stem, headed in stems.items():
        counted = [k for k in headed.values() if is_numeric_dtype(frame[k]) and frame[k].any()]
        _warn_of_units(stem, {header: table.units.get(header, "") for header in counted})
    warn_of_availability(grid, available)
    return grid


def _warn_of_units(stem: str, units: Mapping[str, str]) -> None:
    named = set(map(fold, units.values()))
    if len(named - {""}) > 1 or (len(named) > 1 and not all(map(goes_without_saying, named))):
        told = ", ".join(f"{k!r} in {unit or 'no unit'}" for k, unit in units.items())
        warn(
            f"The columns of {stem!r} differ in their units ({told}), and their numbers are taken "
            "as they stand. Convert them to one unit before a model uses it."
        )


def _unanswered(
    frame: pd.DataFrame, roles: Roles, listed: Alternatives, missing: Any, occasions: Occasions
) -> Bool[np.ndarray, " rows"]:
    """The rows whose choice is a code for no answer."""
    answers = frame[choice := str(roles.choice)]

    def among(labels: list[Any]) -> Bool[np.ndarray, " rows"]:
        return np.any([positions(view, labels) >= 0 for view in readings(frame, choice)], axis=0)

    blank = among(as_labels(missing)) | (answers.isna().to_numpy() & (missing is not None))
    if (empty := answers.isna().to_numpy() & ~blank).any():
        raise DchoiceError(
            f"There is no choice for {occasions.where(int(empty.argmax()))}: column {choice!r} is "
            "missing. Drop such rows with missing='', or if nothing was bought, give them an "
            "`outside` option's label."
        )
    if isinstance(listed, Mapping):
        odd = ~among([*listed, *listed.values(), roles.outside]) & ~blank
        if 0 < odd.mean() <= _RARE:
            warn(
                f"Column {choice!r} holds {listing(map(as_label, answers[odd].unique()))} in "
                f"{odd.sum()} rows. `alternatives` lacks that, so they are dropped as unanswered. "
                "Say so with `missing=`, or add it to `alternatives`."
            )
            blank |= odd
    if blank.all():
        raise DchoiceError(f"`missing` leaves no row: every choice in {choice!r} is such a code.")
    return blank


def _choices(
    frame: pd.DataFrame, choice: str, listed: Alternatives, grid: Grid
) -> Int[np.ndarray, " occasions"]:
    chosen = named_alternatives(grid, readings(frame, choice), listed)
    if (chosen < 0).any():
        row = int(np.argmin(chosen))
        remedy = (
            "Add it to `alternatives`, name it as `outside`, or drop such rows with `missing=`."
        )
        if (chosen < 0).all():
            remedy = "If the choices are codes, map each to its name: alternatives={code: name}."
        raise DchoiceError(
            f"Column {choice!r} holds {str(frame[choice][row])!r} for {grid.occasions.where(row)}, "
            f"which is not among the alternatives ({listing(grid.alternatives)}). {remedy}"
        )
    return chosen


def _with_columns(
    grid: Grid,
    frame: pd.DataFrame,
    choice: str | None,
    pattern: Pattern,
    stems: Stems,
    available: str | None,
) -> Grid:
    """A header that only one alternative has may be a trait, so it is kept in both ways."""
    shown = [
        stem
        for stem, headers in stems.items()
        if len(headers) > 1 or stem == available or (pattern == DOTTED and stem not in frame)
    ]
    used = {choice, *(header for stem in shown for header in stems[stem].values())}
    columns = {name: frame[name] for name in visible(frame) if name not in used}
    hidden = {name: frame[name] for name in frame if name not in columns and name != choice}
    notes, lacking = dict(grid.notes), {}
    sources: dict[str, tuple[str, Label]] = {}
    for stem, headers in stems.items():
        if stem in shown or stem not in frame:
            sources |= {header: (stem, label) for label, header in headers.items()}
        if stem not in shown and find(stem, [*frame, *shown]) is not None:
            continue
        pieces = {k: frame[header] for k, header in headers.items()}
        if any(map(is_numeric_dtype, pieces.values())):
            pieces = {k: frame.get(codes_of(header), pieces[k]) for k, header in headers.items()}
        (columns if stem in shown else hidden)[stem] = _stacked(grid, pieces, stem == available)
        hidden.pop(labels_of(stem), None)
        if any(labels_of(header) in frame for header in headers.values()):
            words = {
                k: frame.get(labels_of(header), frame[header]) for k, header in headers.items()
            }
            words = {k: piece.astype(object).map(str, "ignore") for k, piece in words.items()}
            hidden[labels_of(stem)] = _stacked(grid, words, False)
        how = list(dict.fromkeys(notes[header] for header in headers.values() if header in notes))
        absent = [k for k in grid.alternatives if k not in headers and k != grid.outside]
        if absent and stem != available:
            lacking[stem] = {k: pattern.header(stem, k) for k in absent}
            how.append(f"zero for {listing(absent)}, which has no such column")
        notes |= {stem: "; ".join(how)} if how else {}
        if stem not in shown:
            ((label, header),) = headers.items()
            notes[header] = f"or the attribute {stem!r} of {label!r} alone"
    columns.setdefault("alternative", alternative_column(list(grid.alternatives), len(frame)))
    if size(stems):
        notes[""] = f"{notes.get('', '')} Headers are read as {pattern.header()}."
    return dataclasses.replace(
        grid, columns=columns, hidden=hidden, sources=sources, lacking=lacking, notes=notes
    )


def _stacked(grid: Grid, pieces: Mapping[Label, pd.Series], is_availability: bool) -> pd.Series:
    """One value a cell. An alternative without a column has zero, or a category's first level."""
    first = next(iter(pieces.values()))
    blank = zero = first.iloc[:0].reindex(first.index)
    if is_availability:
        zero = pd.Series(1, first.index)
    elif set(grid.alternatives) - {*pieces, grid.outside}:
        known = pd.concat(pieces.values()).dropna()
        is_number = known.dtype != "category" and pd.to_numeric(known, "coerce").notna().all()
        dtype = first.dtype if first.dtype in (bool, "category") else None
        zero = pd.Series(0 if is_number else values.ranks(known, "")[1][0], first.index, dtype)
    columns = [pieces.get(k, blank if k == grid.outside else zero) for k in grid.alternatives]
    cells = np.arange(grid.available.size).reshape(len(columns), -1).T.ravel()
    return pd.concat(columns, ignore_index=True).take(cells).reset_index(drop=True)
