"""Arrange a long table on a grid of occasions by alternatives; wide tables share some steps."""

import dataclasses
import itertools
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from dchoice import limits
from dchoice.data.choices.grid import Grid
from dchoice.data.choices.occasions import index_occasions
from dchoice.data.matching import TableRows
from dchoice.errors import DchoiceError, listing, warn
from dchoice.io import values
from dchoice.io.columns import Table, codes_of, labels_of, owner_of, visible
from dchoice.io.spelling import find, fold
from dchoice.io.tables import as_labelled, column, flags_or_codes, with_one_spelling
from dchoice.io.values import Label, as_label


class Roles(NamedTuple):
    """The columns that a constructor was given, and the outside option's label."""

    choice: str | None
    person: str | None
    occasion: str | None
    alternative: str | None
    available: str | None
    weight: str | None
    outside: Label | None


def arrange_long(table: Table, roles: Roles) -> Grid:
    """Arrange a table with a row for each alternative of each occasion."""
    choice, person, occasion, alternative, available, *_ = roles
    frame = as_labelled(table.frame, alternative)
    column(frame, str(occasion), "occasion")
    if alternative is not None and alternative in (person, occasion):
        raise DchoiceError(
            f"Column {alternative!r} is an identifier, so it cannot be the `alternative`."
        )
    occasions, position = index_occasions(frame, person, occasion, table.dayfirst)
    frame = with_one_spelling(frame, alternative, (person, occasion))
    labels, labelled, is_placed = _places(frame, roles, position)
    labels, outside = with_outside(labels, roles.outside, alternative or str(occasion))
    what = f"A grid of {len(occasions):,} occasions by {len(labels):,} alternatives"
    remedy = "Keep fewer of them, or pass alternative=None if each occasion has its own."
    limits.check_memory(what, remedy, len(occasions), len(labels), 1 + frame.shape[1], each=4)
    cell = position * len(labels) + positions(labelled, labels)
    row_of = np.full(len(occasions) * len(labels), -1)
    row_of[cell] = np.arange(len(frame))
    grid = Grid(occasions, tuple(labels), outside, None, (row_of >= 0).reshape(-1, len(labels)), {})
    if grid.available.sum() < len(frame):
        raise DchoiceError(
            f"There are duplicate rows for {grid.where(int(np.argmax(np.bincount(cell) > 1)))}. "
            f"Drop them, or check that {occasion!r} tells a person's occasions apart."
        )
    offered = grid.available.copy()
    if outside is not None:
        offered[:, -1] = True
    if available is not None:
        flags = flags_or_codes(frame, available, "available")
        offered.flat[cell] = values.flags(flags, available, lambda row: grid.where(cell[row]))
    chosen = None
    if choice is not None:
        chosen = read_choices(grid, cell, _answers(frame, roles, is_placed), choice)
    in_order = len(row_of) == len(frame) and bool((np.diff(cell) == 1).all())
    dropped = (choice, None if is_placed else alternative)
    arranged = {
        name: frame[name].copy() if in_order else frame[name].reindex(row_of).reset_index(drop=True)
        for name in frame.columns
        if owner_of(name) not in dropped
    }
    columns = {name: arranged.pop(name) for name in visible(arranged)}
    header = "alternative" if is_placed else str(alternative)
    columns.setdefault(header, alternative_column(labels, len(occasions)))
    grid = dataclasses.replace(grid, chosen=chosen, available=offered, columns=columns)
    warn_of_availability(grid, available)
    grid = dataclasses.replace(grid, table=TableRows(table.index, row_of.reshape(offered.shape)))
    return dataclasses.replace(grid, hidden=arranged, notes=table.notes, unlabelled=is_placed)


def _places(
    frame: pd.DataFrame, roles: Roles, position: Int[np.ndarray, " rows"]
) -> tuple[list[Label], pd.Series, bool]:
    """The alternatives and each row's; and whether those are only places within each occasion.

    So they are if rows have no labels, or are sampled from more than a grid could hold.
    """
    order, is_outside = np.arange(len(frame)), np.zeros(len(frame), bool)
    if (name := roles.alternative) is not None:
        remedy = "Pass alternative=None if the rows have no labels."
        order, labels = values.ranks(column(frame, name, "alternative", remedy), name)
        if len(labels) <= limits.ALTERNATIVES or np.bincount(position).max() > limits.ALTERNATIVES:
            labelled = pd.Series(pd.Categorical.from_codes(order, labels))
            return list(map(as_label, labels)), labelled, False
        if (twice := pd.DataFrame({0: position, 1: order}).duplicated()).any():
            raise DchoiceError(
                f"There are duplicate rows for {name} {str(frame[name][twice.argmax()])!r}, as in "
                f"{values.table_row(int(twice.argmax()))}. Drop them, or pass alternative=None."
            )
        is_outside = positions(frame[name], [roles.outside]) == 0
    place = pd.Series(order).mask(is_outside).groupby(position).rank().fillna(0).astype(int)
    labelled = place.astype(object).mask(is_outside, roles.outside) if is_outside.any() else place
    return list(range(1, place.max() + 1)), labelled, True


def _answers(frame: pd.DataFrame, roles: Roles, is_placed: bool) -> pd.Series:
    """The column of choices, in flags or in the alternatives' own labels."""
    choice = str(roles.choice)
    answers = column(frame, choice, "choice", "Pass choice=None for data without choices.")
    # Either column may have value labels that the other lacks.
    pairs = list(itertools.product(readings(frame, choice), readings(frame, roles.alternative)))
    if (is_placed or len(pairs) > 1) and not _are_flags(answers):
        for chosen, alternatives in pairs:
            codes, labels = pd.factorize(alternatives)
            if ((named := positions(chosen, labels)) >= 0).all() and not _are_flags(chosen):
                return pd.Series(named == codes)
    return flags_or_codes(frame, choice, "choice")


def readings(frame: pd.DataFrame, name: str | None) -> list[pd.Series]:
    """A column, and then its value labels or its codes if it has those."""
    headers = () if name is None else (name, labels_of(name), codes_of(name))
    return [frame[header] for header in headers if header in frame]


def _are_flags(column: pd.Series) -> bool:
    return not np.isnan(values.read_flags(column)).any()


def warn_of_availability(grid: Grid, named: str | None) -> None:
    """Warn of columns that look as if they say what is on offer, besides any `named` one."""
    suspects = []
    for name in filter(looks_like_availability, grid.columns):
        cells = np.flatnonzero(grid.inside)
        ruled_out = cells[values.read_flags(grid.at(name, cells)) == 0]
        occasion, alternative = np.divmod(ruled_out, len(grid.alternatives))
        if not len(ruled_out):
            continue
        # What is often chosen where a column says no is not unavailable.
        is_by_cell = grid.chosen is not None and len(grid.columns[name]) > len(grid.occasions)
        if not is_by_cell or (grid.choices(False)[occasion] == alternative).mean() <= 0.02:
            suspects.append(name)
    if suspects:
        remedy = f"merge it into {named!r}" if named else f"name it: available={suspects[0]!r}"
        warn(
            f"{listing(suspects)} looks like availability, but is not used as such, so those "
            f"alternatives count as on offer. If it is, {remedy}."
        )


def looks_like_availability(name: str) -> bool:
    """Whether a header has such a word in it."""
    words = set(re.findall(r"[^\W\d_]+", fold(name)))
    return bool(words & {"av", "avl", "avail", "available", "availability", "offered"})


def read_choices(
    grid: Grid, cells: Int[np.ndarray, " rows"], answers: pd.Series, choice: str
) -> Int[np.ndarray, " occasions"]:
    """The choices, from a column with a value for each of the given cells."""
    count = len(grid.alternatives)
    if not _are_flags(answers) and ((named := positions(answers, grid.alternatives)) >= 0).all():
        # The column repeats the label of the chosen alternative on each row of an occasion.
        picked = np.unique(cells - cells % count + named)
    else:
        picked = cells[values.flags(answers, choice, lambda row: grid.where(cells[row]))]
    occasion, alternative = np.divmod(picked, count)
    counts = np.bincount(occasion, minlength=len(grid.occasions))
    if (counts > 1).any():
        first = int(np.argmax(counts > 1))
        both = listing(grid.alternatives[k] for k in alternative[occasion == first])
        raise DchoiceError(
            f"Column {choice!r} marks more than one choice ({both}) for "
            f"{grid.occasions.where(first)}. Keep one, or make each an occasion of its own."
        )
    if grid.outside is None and (counts == 0).any():
        raise DchoiceError(
            f"Column {choice!r} marks no choice for {grid.occasions.where(int(counts.argmin()))}. "
            "Drop the occasion, or pass `outside=` if it means that nothing was bought."
        )
    chosen = np.full(len(grid.occasions), count - 1)
    chosen[occasion] = alternative
    return chosen


def with_outside(
    labels: list[Label], outside: Label | None, source: str
) -> tuple[list[Label], Label | None]:
    """The checked labels with the outside option last, and that as they spell it."""
    if outside is not None:
        outside = outside if (spelled := find(outside, labels)) is None else spelled
        labels = [*(label for label in labels if label != outside), outside]
    if len({str(label) for label in labels}) < len(labels):
        raise DchoiceError(f"{source!r} lists an alternative twice: {listing(labels)}.")
    if len(labels) < 2:
        raise DchoiceError(
            f"A choice needs two alternatives or more, and {source!r} gives only "
            f"{listing(labels) or 'none'}. Check that argument, or name an `outside` option."
        )
    if len(labels) > limits.ALTERNATIVES:
        raise DchoiceError(
            f"{source!r} gives {len(labels):,} alternatives, above the limit of "
            f"{limits.ALTERNATIVES:,}. Is it an identifier? Name the column of alternatives."
        )
    values.warn_of_lookalikes(labels, source)
    return labels, outside


def positions(names: pd.Series, labels: Iterable[Any]) -> Int[np.ndarray, " rows"]:
    """Where each name stands among the labels, or -1. A label that is None matches nothing."""
    known = {k: as_label(label) for k, label in enumerate(labels) if label is not None}
    place = {spell(label): k for spell in (fold, str) for k, label in known.items()}
    codes, distinct = pd.factorize(names)
    spelled = (str(as_label(name)) for name in distinct)
    return np.array([*(place.get(name, place.get(fold(name), -1)) for name in spelled), -1])[codes]


def named_alternatives(grid: Grid, views: list[pd.Series], codes: Any) -> Int[np.ndarray, " rows"]:
    """The alternative that each row names, or -1, by the view of a column that names the most.

    A mapping of `codes` to labels is tried first. Codes and labels are never mixed, since one
    alternative's code may be another's label.
    """
    tries = [positions(view, grid.alternatives) for view in views]
    if isinstance(codes, Mapping):
        names = {grid.outside: grid.outside} | dict(codes)
        places = np.append(
            positions(pd.Series([*names.values()], dtype=object), grid.alternatives), -1
        )
        tries = [places[positions(view, names)] for view in views] + tries
    return max(tries, key=lambda places: (places >= 0).sum())


def alternative_column(labels: list[Label], occasions: int) -> pd.Series:
    """Each cell's label."""
    codes = np.tile(np.arange(len(labels), dtype=np.int16), occasions)
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(labels)))
