"""Find the table on a page of cells: its header, and the rows that are data."""

import re
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dchoice.io.columns import Table
from dchoice.io.numerals import MISSING, NUMBER
from dchoice.io.spelling import fold

# How many rows are searched for the separator and the header.
SAMPLE = 200
_MOST_HEADERS = 3
Cells = Sequence[Sequence[str]]


def hits(headers: Iterable[Any], wanted: Collection[str]) -> int:
    """How many of the wanted headers are among these."""
    return len(set(map(fold, headers)) & set(map(fold, wanted)))


def find_header(top: Cells, wanted: Collection[str]) -> tuple[int, int]:
    """Which of the first rows is the header, and how many more rows of headings follow it.

    Survey tools put the questions there. Such a row has words, and no number, where every column
    of numbers has its numbers.
    """
    filled = np.array([sum(map(bool, row)) for row in top])
    wide = filled >= 0.6 * np.median(filled)
    place = max(range(len(top)), key=lambda row: (bool(wide[row]), hits(top[row], wanted), -row))
    width = max(map(len, top))
    below = pd.DataFrame([[*row, *[""] * (width - len(row))] for row in top[place + 1 :]])
    if len(below) <= _MOST_HEADERS:
        return place, 0
    is_number = below.map(re.compile(NUMBER).fullmatch).notna()
    is_word = ~is_number & ~below.isin(("", *MISSING))
    numeric = is_number[_MOST_HEADERS:].sum() > 9 * is_word[_MOST_HEADERS:].sum()
    is_heading = ~is_number.loc[:, numeric].any(axis=1)
    is_heading &= is_word.loc[:, numeric].sum(axis=1) >= max(2, numeric.sum() / 2)
    # A choice or an id that comes up again is data.
    for k, name in enumerate(top[place]):
        if hits([name], wanted):
            is_heading &= ~below[k].isin(set(below[k][_MOST_HEADERS:]) - {name, ""})
    return place, int(is_heading[:_MOST_HEADERS].cumprod().sum())


def under_header(
    body: pd.DataFrame, header: Sequence[str], skipped: int, separator: str = "", marks: str = ""
) -> Table:
    """The named columns of the data, without an empty row, a repeated header or a closing note.

    An empty cell is NaN or blank text. So many rows of headings were `skipped` above the body.
    """
    header = [*header, *[""] * (body.shape[1] - len(header))]
    kept = [k for k, name in enumerate(header) if name or body.iloc[:, k].notna().any()]
    body, header = body.iloc[:, kept], [header[k] for k in kept]
    # For speed, only rows without a number are looked at, or else those that one column points to.
    if (numeric := body.select_dtypes("number")).shape[1]:
        odd = as_text(body[numeric.isna().all(axis=1)])
    else:
        last = max((k for k, name in enumerate(header) if name), default=0)
        codes, distinct = pd.factorize(body.iloc[:, last], use_na_sentinel=False)
        odd = as_text(body[as_text(distinct).isin(("", header[last]))[codes]])
    dropped = odd.index[(odd == "").all(axis=1) | (odd == header).all(axis=1)]
    body = body.drop(dropped) if len(dropped) else body
    while len(body) > 1 and len(header) > 2:
        first, *rest = as_text(body.iloc[-1])
        if any(rest) or " " not in first:
            break
        body = body.iloc[:-1]
    names = [name or f"column {k + 1}" for k, name in zip(body.columns, header, strict=True)]
    note = f"{skipped} more row(s) of headings below the header were skipped."
    return Table(body.set_axis(names, axis=1), {"": note} if skipped else {}, {}, separator, marks)


def as_text(cells: pd.DataFrame) -> pd.DataFrame:
    """Cells as stripped text, which is empty for those that are missing."""
    return cells.astype(object).map(lambda cell: "" if pd.isna(cell) else str(cell).strip())
