"""Arrange wide and long tables on one grid of occasions by alternatives."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from dchoice.data.grid import Grid
from dchoice.data.occasions import index_occasions
from dchoice.data.reading import values
from dchoice.data.reading.spelling import find, fold
from dchoice.data.reading.tables import column, with_one_spelling
from dchoice.data.reading.values import Label, as_label
from dchoice.errors import DchoiceError, listing, unknown

MOST_ALTERNATIVES = 1000


def arrange_wide(
    frame: pd.DataFrame,
    choice: str | None,
    person: str | None,
    occasion: str | None,
    sep: str,
    alternatives: Sequence[Any] | None,
    available: str | None,
    outside: Label | None,
    dayfirst: bool | None,
) -> Grid:
    """Arrange a table with a row an occasion and columns such as `price.heinz`."""
    if choice is not None:
        column(frame, choice, "choice", "Pass choice=None for data without choices.")
    occasions, position = index_occasions(frame, person, occasion, dayfirst)
    if len(occasions) < len(frame):
        twice = occasions.where(int(np.argmax(np.bincount(position) > 1)))
        raise DchoiceError(
            f"There are duplicate rows for {twice}. A wide table has one row an occasion: drop "
            "the duplicates, or use `from_long` if each row is an alternative."
        )
    frame = frame.take(np.argsort(position)).reset_index(drop=True)
    headers = [name for name in frame.columns if name not in (choice, person, occasion)]
    if choice is not None and frame[choice].isna().any():
        raise DchoiceError(
            f"There is no choice for {occasions.where(int(frame[choice].isna().argmax()))}: column "
            f"{choice!r} is missing. Drop the row, or give it the label of an `outside` option."
        )
    if len(set(map(fold, headers))) == len(headers):
        frame = with_one_spelling(frame, choice)
    if alternatives is None:
        labels = _infer_alternatives(headers, sep, None if choice is None else frame[choice])
    else:
        labels = [as_label(each) for each in alternatives]
    labels, outside = _with_outside(labels, outside, choice or "alternatives")
    stems = _stems(headers, sep, labels)
    used = {header for headers_of in stems.values() for header in headers_of.values()}
    columns = {name: frame[name] for name in frame.columns if name not in used and name != choice}
    cells = np.arange(len(frame) * len(labels)).reshape(len(labels), -1).T.ravel()
    lacking: dict[tuple[str, Label], str] = {}
    for stem, headers_of in stems.items():
        blank = frame[next(iter(headers_of.values()))].iloc[:0].reindex(frame.index)
        pieces = [frame[headers_of[label]] if label in headers_of else blank for label in labels]
        columns[stem] = pd.concat(pieces, ignore_index=True).take(cells).reset_index(drop=True)
        lacking |= {(stem, a): f"{stem}{sep}{a}" for a in labels if a not in headers_of}
    columns.setdefault("alternative", _alternative_column(labels, len(frame)))

    offered = np.ones((len(frame), len(labels)), bool)
    if available is not None:
        if (stem := find(available, stems)) is None:
            raise unknown("`available` stem", available, stems)
        for label, header in stems[stem].items():
            offered[:, labels.index(label)] = values.flags(frame[header], header, occasions.where)
    chosen = None
    if choice is not None:
        chosen = _positions(frame[choice], labels)
        if (chosen < 0).any():
            row = int(np.argmin(chosen))
            raise DchoiceError(
                f"Column {choice!r} holds {str(frame[choice][row])!r} for {occasions.where(row)}, "
                f"which is not among the alternatives ({listing(labels)}). Add it to "
                "`alternatives`, name it as `outside`, or drop the row."
            )
    return Grid(occasions, tuple(labels), outside, chosen, offered, columns, lacking)


def arrange_long(
    frame: pd.DataFrame,
    choice: str | None,
    alternative: str,
    occasion: str,
    person: str | None,
    available: str | None,
    outside: Label | None,
    dayfirst: bool | None,
) -> Grid:
    """Arrange a table with a row for each alternative of each occasion."""
    column(frame, occasion, "occasion")
    if alternative in (person, occasion):
        raise DchoiceError(
            f"Column {alternative!r} is an identifier, so it cannot be the `alternative`."
        )
    occasions, position = index_occasions(frame, person, occasion, dayfirst)
    frame = with_one_spelling(frame, alternative, (person, occasion))
    names = column(frame, alternative, "alternative")
    labels = [as_label(each) for each in values.ranks(names, alternative)[1]]
    labels, outside = _with_outside(labels, outside, alternative)
    cell = position * len(labels) + _positions(names, labels)
    row_of = np.full(len(occasions) * len(labels), -1)
    row_of[cell] = np.arange(len(frame))
    grid = Grid(occasions, tuple(labels), outside, None, (row_of >= 0).reshape(-1, len(labels)), {})
    if grid.available.sum() < len(frame):
        raise DchoiceError(
            f"There are duplicate rows for {grid.where(int(np.argmax(np.bincount(cell) > 1)))}. "
            f"Drop them, or check that {occasion!r} tells a person's occasions apart."
        )

    def where(row: int) -> str:
        return grid.where(cell[row])

    offered = grid.available.copy()
    if outside is not None:
        offered[:, -1] = True
    if available is not None:
        offered.flat[cell] = values.flags(column(frame, available, "available"), available, where)
    chosen = None
    if choice is not None:
        answers = column(frame, choice, "choice", "Pass choice=None for data without choices.")
        chosen = read_choices(grid, cell, answers, choice)
    columns = {
        name: frame[name].reindex(row_of).reset_index(drop=True)
        for name in frame.columns
        if name not in (choice, alternative)
    }
    columns[alternative] = _alternative_column(labels, len(occasions))
    return dataclasses.replace(grid, chosen=chosen, available=offered, columns=columns)


def read_choices(
    grid: Grid, cells: Int[np.ndarray, " rows"], answers: pd.Series, choice: str
) -> Int[np.ndarray, " occasions"]:
    """The choices, from a column with a value for each of the given cells."""
    count = len(grid.alternatives)
    named = _positions(answers, list(grid.alternatives))
    if (named >= 0).all() and np.isnan(values.read_flags(answers)).any():
        # The column repeats the label of the chosen alternative on each row of an occasion.
        picked = np.unique(cells - cells % count + named)
    else:
        picked = cells[values.flags(answers, choice, lambda row: grid.where(cells[row]))]
    return _one_choice_each(grid, picked, choice)


def _one_choice_each(
    grid: Grid, picked: Int[np.ndarray, " picks"], choice: str
) -> Int[np.ndarray, " occasions"]:
    occasion, alternative = np.divmod(picked, len(grid.alternatives))
    counts = np.bincount(occasion, minlength=len(grid.occasions))
    if (counts > 1).any():
        first = int(np.argmax(counts > 1))
        both = listing(grid.alternatives[each] for each in alternative[occasion == first])
        raise DchoiceError(
            f"Column {choice!r} marks more than one choice ({both}) for "
            f"{grid.occasions.where(first)}. Keep one, or make each an occasion of its own."
        )
    if grid.outside is None and (counts == 0).any():
        raise DchoiceError(
            f"Column {choice!r} marks no choice for {grid.occasions.where(int(counts.argmin()))}. "
            "Drop the occasion, or pass `outside=` if it means that nothing was bought."
        )
    chosen = np.full(len(grid.occasions), len(grid.alternatives) - 1)
    chosen[occasion] = alternative
    return chosen


def _with_outside(
    labels: list[Label], outside: Label | None, source: str
) -> tuple[list[Label], Label | None]:
    if outside is not None:
        found = find(outside, labels)
        outside = outside if found is None else found
        labels = [*(label for label in labels if label != outside), outside]
    if len({str(label) for label in labels}) < len(labels):
        raise DchoiceError(f"{source!r} lists an alternative twice: {listing(labels)}.")
    if len(labels) < 2:
        raise DchoiceError(
            f"A choice needs two alternatives or more, and {source!r} gives only "
            f"{listing(labels) or 'none'}. Check that argument, or name an `outside` option."
        )
    if len(labels) > MOST_ALTERNATIVES:
        raise DchoiceError(
            f"{source!r} gives {len(labels):,} alternatives, above the limit of "
            f"{MOST_ALTERNATIVES:,}. Is it an identifier? Name the column of alternatives."
        )
    values.warn_of_lookalikes(labels, source)
    return labels, outside


def _positions(names: pd.Series, labels: list[Label]) -> Int[np.ndarray, " rows"]:
    """Where each name stands among the labels, or -1."""
    place = {spell(label): k for spell in (fold, str) for k, label in enumerate(labels)}
    codes, distinct = pd.factorize(names)
    spelled = (str(as_label(each)) for each in distinct)
    return np.array([*(place.get(each, place.get(fold(each), -1)) for each in spelled), -1])[codes]


def _alternative_column(labels: list[Label], occasions: int) -> pd.Series:
    codes = np.tile(np.arange(len(labels)), occasions)
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(labels)))


def _stems(headers: list[str], sep: str, labels: list[Label]) -> dict[str, dict[Label, str]]:
    """For each stem, the header that holds it for each alternative."""
    stems: dict[str, dict[Label, str]] = {}
    longest_first = sorted(labels, key=lambda label: -len(str(label)))
    for header in headers:
        for spell, label in itertools.product((str, fold), longest_first):
            ending = spell(f"{sep}{label}")
            if spell(header).endswith(ending) and len(header) > len(ending):
                stem = header[: -len(ending)].strip()
                # `Price` joins `price`, unless that has this alternative already.
                twin = find(stem, stems)
                if twin is not None and label not in stems[twin]:
                    stem = twin
                stems.setdefault(stem, {})[label] = header
                break
    return stems


def _infer_alternatives(headers: list[str], sep: str, choices: pd.Series | None) -> list[Label]:
    """The chosen labels, and any that nobody chose but that has the same columns as they do."""
    if choices is None:
        endings = {header.rpartition(sep)[2] for header in headers if sep and sep in header[1:]}
        found: list[Label] = sorted(endings - {""})
    else:
        found = [as_label(each) for each in values.ranks(choices, str(choices.name))[1]]
        if len(found) > MOST_ALTERNATIVES:
            return found
        stems = _stems(headers, sep, found)
        used = {header for headers_of in stems.values() for header in headers_of.values()}
        widest = max(map(len, stems.values()), default=0)
        spare = [
            {
                h[len(stem + sep) :]
                for h in headers
                if h not in used and fold(h).startswith(fold(stem + sep))
            }
            for stem, headers_of in stems.items()
            if len(headers_of) == widest
        ]
        unchosen = (set.intersection(*spare) if spare and sep else set()) - {""}
        if not unchosen:
            return found
        found += sorted(unchosen)
    if all(str(label).isdecimal() and str(int(label)) == str(label) for label in found):
        found = [int(label) for label in found]
    return list(map(as_label, values.ranks(pd.Series(found), "alternatives")[1]))
