"""Arrange a table that has a row an occasion."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from dchoice.data.choices.grid import MOST_ALTERNATIVES, Grid
from dchoice.data.choices.layouts import (
    Roles,
    alternative_column,
    positions,
    warn_of_availability,
    with_outside,
)
from dchoice.data.choices.occasions import Occasions, index_occasions
from dchoice.data.choices.patterns import DOTTED, Stems, candidates, size
from dchoice.data.choices.wide_alternatives import Alternatives, Matched, match_alternatives
from dchoice.errors import DchoiceError, listing, unknown, warn
from dchoice.io import values
from dchoice.io.columns import Table, codes_of, labels_of, visible
from dchoice.io.numerals import goes_without_saying
from dchoice.io.spelling import find, fold
from dchoice.io.tables import as_labelled, column, flags_or_codes, with_one_spelling
from dchoice.io.values import Label, as_label

# So rare a code that a mapping leaves out is taken for no answer.
_RARE = 0.01


class Headers(NamedTuple):
    """The arguments of `from_wide` that say what its headers and choices mean."""

    sep: str | None
    columns: str | None
    alternatives: Alternatives
    missing: Any


def arrange_wide(table: Table, roles: Roles, given: Headers, dayfirst: bool | None) -> Grid:
    """The grid of a table with columns such as `price.heinz`."""
    choice, notes = roles.choice, dict(table.notes)
    frame = as_labelled(table.frame, choice)
    if choice is not None:
        column(frame, choice, "choice", "Pass choice=None for data without choices.")
    frame, occasions = _in_order(frame, roles, dayfirst)
    headers = [k for k in visible(frame) if k not in (choice, roles.person, roles.occasion)]
    chosen = None
    if choice is not None:
        if len(set(map(fold, headers))) == len(headers):
            frame = with_one_spelling(frame, choice)
        if (blank := _unanswered(frame, roles, given, occasions)).any():
            frame, occasions = frame[~blank].reset_index(drop=True), occasions.only(~blank)
            notes[""] = f"{notes.get('', '')} {blank.sum():,} rows without an answer were dropped."
        chosen = [as_label(each) for each in values.ranks(frame[choice], choice)[1]]
        if given.alternatives is None and len(chosen) > MOST_ALTERNATIVES:
            with_outside(chosen, roles.outside, choice)
    codes = table.value_labels.get(str(choice), {})
    open_patterns = candidates(given.sep, given.columns)
    matched = match_alternatives(
        headers, open_patterns, chosen, codes, given.alternatives, roles.outside
    )
    labels, outside = with_outside(matched.labels, roles.outside, choice or "alternatives")
    grid = Grid(
        occasions, tuple(labels), outside, None, np.ones((len(frame), len(labels)), bool), {}
    )
    offered, stems = grid.available.copy(), matched.stems
    stems = {k: {find(a, labels): h for a, h in own.items()} for k, own in stems.items()}
    if (available := roles.available) is not None:
        if (available := find(available, stems)) is None:
            raise unknown(
                "`available` stem", roles.available, stems, *list(matched.hints.values())[:1]
            )
        for label, header in stems[available].items():
            flags = flags_or_codes(frame, header, "available")
            offered[:, labels.index(label)] = values.flags(flags, header, occasions.where)
    picks = None if choice is None else _choices(frame, choice, given.alternatives, grid)
    grid = dataclasses.replace(grid, chosen=picks, available=offered, notes=notes)
    grid = _with_columns(grid, frame, choice, matched._replace(stems=stems), available)
    for stem, own in stems.items():
        _warn_of_units(
            stem, {k: table.units.get(k, "") for k in own.values() if _is_nonzero(frame[k])}
        )
    warn_of_availability(grid, available)
    return grid


def _is_nonzero(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) and bool(column.any())


def _warn_of_units(stem: str, units: Mapping[str, str]) -> None:
    named = {fold(each) for each in units.values()}
    if len(named - {""}) > 1 or (len(named) > 1 and not all(map(goes_without_saying, named))):
        told = ", ".join(f"{k!r} in {unit or 'no unit'}" for k, unit in units.items())
        warn(
            f"The columns of {stem!r} differ in their units ({told}), and their numbers are taken "
            "as they stand. Convert them to one unit before a model uses it."
        )


def _in_order(
    frame: pd.DataFrame, roles: Roles, dayfirst: bool | None
) -> tuple[pd.DataFrame, Occasions]:
    occasions, position = index_occasions(frame, roles.person, roles.occasion, dayfirst)
    if len(occasions) < len(frame):
        twice = occasions.where(int(np.argmax(np.bincount(position) > 1)))
        raise DchoiceError(
            f"There are duplicate rows for {twice}. A wide table has one row an occasion: drop "
            "the duplicates, or use `from_long` if each row is an alternative."
        )
    return frame.take(np.argsort(position)).reset_index(drop=True), occasions


def _views(frame: pd.DataFrame, choice: str) -> list[pd.Series]:
    return [frame[name] for name in (choice, codes_of(choice)) if name in frame]


def _unanswered(
    frame: pd.DataFrame, roles: Roles, given: Headers, occasions: Occasions
) -> np.ndarray:
    """The rows whose choice is a code for no answer."""
    choice = str(roles.choice)
    answers, views = frame[choice], _views(frame, choice)

    def among(labels: Any) -> np.ndarray:
        known = [as_label(each) for each in labels if each is not None]
        return np.any([positions(each, known) >= 0 for each in views], axis=0)

    codes = given.missing if isinstance(given.missing, list | tuple | set) else [given.missing]
    blank = among(codes) | (answers.isna().to_numpy() & (given.missing is not None))
    if (empty := answers.isna().to_numpy() & ~blank).any():
        raise DchoiceError(
            f"There is no choice for {occasions.where(int(empty.argmax()))}: column {choice!r} is "
            "missing. Drop such rows with missing='', or give them an `outside` option's label."
        )
    if isinstance(given.alternatives, Mapping):
        odd = ~among([*given.alternatives, *given.alternatives.values(), roles.outside]) & ~blank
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
    labels, views = list(grid.alternatives), _views(frame, choice)
    if isinstance(listed, Mapping):
        codes = [as_label(code) for code in listed]
        places = [labels.index(find(as_label(name), labels)) for name in listed.values()]
        if grid.outside is not None and find(grid.outside, codes) is None:
            codes, places = [*codes, grid.outside], [*places, len(labels) - 1]
        tries = [np.array([*places, -1])[positions(each, codes)] for each in views]
    else:
        tries = []
    # Codes and names are never mixed, since one alternative's code may be another's name.
    chosen = max([*tries, *(positions(k, labels) for k in views)], key=lambda own: (own >= 0).sum())
    if (chosen < 0).any():
        row = int(np.argmin(chosen))
        remedy = (
            "Add it to `alternatives`, name it as `outside`, or drop such rows with `missing=`."
        )
        if (chosen < 0).all():
            remedy = "If the choices are codes, map each to its name: alternatives={code: name}."
        raise DchoiceError(
            f"Column {choice!r} holds {str(frame[choice][row])!r} for {grid.occasions.where(row)}, "
            f"which is not among the alternatives ({listing(labels)}). {remedy}"
        )
    return chosen


def _with_columns(
    grid: Grid, frame: pd.DataFrame, choice: str | None, matched: Matched, available: str | None
) -> Grid:
    """A header that only one alternative has may be a trait, so it is kept in both ways."""
    stems: Stems = matched.stems
    notes = dict(grid.notes)
    shown = {
        stem: own
        for stem, own in stems.items()
        if len(own) > 1 or stem == available or (matched.pattern == DOTTED and stem not in frame)
    }
    used = {choice, *(header for own in shown.values() for header in own.values())}
    columns = {name: frame[name] for name in visible(frame) if name not in used}
    hidden = {name: frame[name] for name in frame if name not in columns and name != choice}
    lacking = {}
    for stem, own in stems.items():
        if stem not in shown and find(stem, [*frame, *shown]) is not None:
            continue
        pieces = {label: frame[header] for label, header in own.items()}
        words = {k: frame.get(labels_of(header), frame[header]) for k, header in own.items()}
        if any(map(pd.api.types.is_numeric_dtype, pieces.values())):
            pieces = {k: frame.get(codes_of(header), frame[header]) for k, header in own.items()}
        (columns if stem in shown else hidden)[stem] = _stacked(grid, pieces, stem == available)
        hidden.pop(labels_of(stem), None)
        if any(labels_of(header) in frame for header in own.values()):
            hidden[labels_of(stem)] = _stacked(
                grid, {k: v.astype(object).map(str, "ignore") for k, v in words.items()}, False
            )
        how = list(dict.fromkeys(notes[header] for header in own.values() if header in notes))
        absent = [k for k in grid.alternatives if k not in own and k != grid.outside]
        if absent and stem != available:
            lacking[stem] = {k: matched.pattern.header(stem, k) for k in absent}
            how.append(f"zero for {listing(absent)}, which has no such column")
        notes |= {stem: "; ".join(how)} if how else {}
        if stem not in shown:
            notes[next(iter(own.values()))] = (
                f"or the attribute {stem!r} of {next(iter(own))!r} alone"
            )
    columns.setdefault("alternative", alternative_column(list(grid.alternatives), len(frame)))
    if size(stems):
        notes[""] = f"{notes.get('', '')} Headers are read as {matched.pattern.header()}."
    sources = {
        h: (stem, k)
        for stem, own in stems.items()
        for k, h in own.items()
        if stem not in frame or stem in shown
    }
    return dataclasses.replace(
        grid,
        sources=sources,
        columns=columns,
        hidden=hidden,
        lacking=lacking,
        notes=notes,
        hints=matched.hints,
    )


def _stacked(grid: Grid, pieces: Mapping[Label, pd.Series], is_availability: bool) -> pd.Series:
    """One value a cell. An alternative without a column has zero, or a category's first level."""
    first = next(iter(pieces.values()))
    blank = zero = first.iloc[:0].reindex(first.index)
    if set(grid.alternatives) - {*pieces, grid.outside}:
        known = pd.concat(pieces.values()).dropna()
        is_number = (
            pd.to_numeric(known, errors="coerce").notna().all() and known.dtype != "category"
        )
        fill = 1 if is_availability else 0 if is_number else values.ranks(known, "")[1][0]
        zero = pd.Series(
            fill,
            first.index,
            first.dtype if first.dtype in (bool, "category") and not is_availability else None,
        )
    each = [pieces.get(k, blank if k == grid.outside else zero) for k in grid.alternatives]
    cells = np.arange(grid.available.size).reshape(len(each), -1).T.ravel()
    return pd.concat(each, ignore_index=True).take(cells).reset_index(drop=True)
