"""Find the table on a page of cells: its header, and the rows that are data."""

import re
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dchoice.io.numerals import MISSING, WITH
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
    is_number = below.map(re.compile("|".join(WITH.values())).fullmatch).notna()
    is_word = ~is_number & ~below.isin(("", *MISSING))
    numeric = is_number[_MOST_HEADERS:].sum() > 9 * is_word[_MOST_HEADERS:].sum()
    is_heading = ~is_number.loc[:, numeric].any(axis=1)
    is_heading &= is_word.loc[:, numeric].sum(axis=1) >= max(2, numeric.sum() / 2)
    # A choice or an id that comes up again is data.
    for column in (k for k, name in enumerate(top[place]) if hits([name], wanted)):
        is_heading &= ~(
            below[column].isin(below[column][_MOST_HEADERS:])
            & (below[column] != top[place][column])
            & (below[column] != "")
        )
    return place, int(is_heading[:_MOST_HEADERS].cumprod().sum())


def heading_note(count: int) -> dict[str, str]:
    """What a description says of so many more rows of headings."""
    return {"": f"{count} more row(s) of headings below the header were skipped."} if count else {}


def under_header(body: pd.DataFrame, header: Sequence[str]) -> pd.DataFrame:
    """The named columns of the data: no empty row, repeated header or closing note.

    An empty cell is NaN or blank text.
    """

    def cells(rows: pd.DataFrame) -> pd.DataFrame:
        return rows.astype(object).map(lambda each: "" if pd.isna(each) else str(each).strip())

    header = [*header, *[""] * (body.shape[1] - len(header))]
    kept = [k for k, name in enumerate(header) if name or body.iloc[:, k].notna().any()]
    body, header = body.iloc[:, kept], [header[k] for k in kept]
    # A row that is no data has no number, so only those are looked at.
    numeric = body.select_dtypes("number")
    odd = cells(body[numeric.isna().all(axis=1)] if numeric.shape[1] else _suspects(body, header))
    dropped = odd.index[(odd == "").all(axis=1) | (odd == header).all(axis=1)]
    body = body.drop(dropped) if len(dropped) else body
    while len(body) > 1 and len(header) > 2:
        first, *rest = cells(body.iloc[-1:]).iloc[0]
        if any(rest) or " " not in first:
            break
        body = body.iloc[:-1]
    names = [name or f"column {k + 1}" for k, name in zip(kept, header, strict=True)]
    return body.set_axis(names, axis=1)


def _suspects(body: pd.DataFrame, header: Sequence[str]) -> pd.DataFrame:
    """The rows whose last named cell is empty or repeats its header."""
    place = max((k for k, name in enumerate(header) if name), default=0)
    codes, distinct = pd.factorize(body.iloc[:, place])
    return body[np.array([*(str(v).strip() in ("", header[place]) for v in distinct), True])[codes]]
