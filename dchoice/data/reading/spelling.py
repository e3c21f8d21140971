"""The ways that people spell one label, one number or one date."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from dchoice.errors import DchoiceError

# These mean "missing" only in a column of numbers: a brand may well be called "NA" or "None".
MISSING_NUMBERS = ("NA", "N/A", "#N/A", "n/a", "NaN", "nan", "NULL", "null", "None", ".")
EITHER_MARK = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
DAY_OR_MONTH = r"(\d{1,2})([/.-])(\d{1,2})\2(\d{4}|\d\d)(?!\d)(.*)"
# A number with a point, or with a comma, for its decimals.
_NUMBER = r"[-+]?(?:(?:\d+|[1-9]\d{0,2}(?:G\d{3})+)(?:D\d*)?|D\d+)(?:[eE][-+]?\d+)?"
_WITH = {
    mark: _NUMBER.replace("D", f"[{mark}]").replace("G", f"[{group} ']")
    for mark, group in (".,", ",.")
}
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"


def fold(label: Any) -> str:
    """A label without its letter case, its stray spaces or the way its accents are encoded."""
    text = unicodedata.normalize("NFC", str(label)).replace("\u200b", "")
    return " ".join(text.casefold().split())


def find(name: Any, known: Iterable[Any]) -> Any:
    """The one of `known` that is spelled so, or else the only one that folds alike; or None."""
    known = list(known)
    found = [each for each in known if str(each) == str(name)]
    found = found or [each for each in known if fold(each) == fold(name)]
    return found[0] if len(found) == 1 else None


def one_spelling(labels: pd.Series) -> pd.Series:
    """Text in which labels that fold alike all take their commonest spelling."""
    codes, distinct = pd.factorize(labels)
    commonest: dict[str, Any] = {}
    counts = np.bincount(codes[codes >= 0], minlength=len(distinct))
    for _, label in sorted(zip(-counts, map(str, distinct), strict=True)):
        commonest.setdefault(fold(label), label.strip())
    spelled = [commonest[fold(each)] if isinstance(each, str) else each for each in distinct]
    return pd.Series(np.array([*spelled, None], object)[codes], labels.index)


def typed_columns(
    cells: pd.DataFrame, labels: Collection[str], decimal: str | None, separator: str
) -> pd.DataFrame:
    """Text cells as numbers, in each column where all are numbers and no two spellings would merge.

    The decimal mark is the one that the column shows, or else the one that the file shows. A column
    that leaves it open, as 1,234 does, stays text, and is refused only if a model uses it.
    """
    if decimal not in (None, ".", ","):
        raise DchoiceError(f"`decimal` must be '.' or ',', not {decimal!r}.")
    named, columns = set(map(fold, labels)), []
    for place, name in enumerate(cells.columns):
        codes, distinct = pd.factorize(cells.iloc[:, place].to_numpy(object))
        text = pd.Series(distinct, dtype=object)
        text = text.mask(text == "")
        bare = text if fold(name) in named else text.mask(text.isin(MISSING_NUMBERS))
        bare = bare.dropna().str.replace(r"\s*[$€£]\s*", "", regex=True).str.replace("\u2212", "-")
        bare = bare.str.replace("[\xa0\u202f\u2019]", " ", regex=True)
        # "007" and "7" may be two people, and so may ids with more digits than a float holds.
        coded = bare.empty or bare.str.fullmatch(r"0\d+|\d{16,}").any()
        marks = [m for m in decimal or _WITH if not coded and bare.str.fullmatch(_WITH[m]).all()]
        columns.append((codes, text, bare, marks))
    shown = {marks[0] for *_, marks in columns if len(marks) == 1}
    result = {}
    for place, (codes, text, bare, marks) in enumerate(columns):
        if len(marks) == 2 and bare.str.fullmatch(EITHER_MARK).any():
            if len(shown) == 1:
                marks = list(shown)
            else:
                marks = [] if bare.str.contains(",").any() else ["."]
            if marks and len(shown) != 1 and separator == ";":
                raise DchoiceError(f"Column {cells.columns[place]!r}: {unclear_mark(bare.iloc[0])}")
        if marks:
            digits = bare.str.replace(f"[{'.,'.replace(marks[0], '')} ']", "", regex=True)
            text = pd.to_numeric(digits.str.replace(",", ".")).reindex(text.index)
        result[place] = text.to_numpy()[codes]
    return pd.DataFrame(result).set_axis(cells.columns, axis=1)


def unclear_mark(value: Any) -> str:
    """What to say of a number that could have either decimal mark."""
    return (
        f"{str(value)!r} could have a decimal mark or a mark between thousands. Say which "
        "the file's decimals have, with decimal=',' or decimal='.' (on the command line, "
        "--decimal)."
    )


def read_times(text: pd.Series, dayfirst: bool | None) -> list[pd.Series]:
    """Each way to read all of the text as numbers or as dates: none, one, or for 03/04/2020 two."""
    numbers = pd.to_numeric(text, errors="coerce")
    if numbers.notna().all():
        return [numbers]
    orders = [dayfirst] if dayfirst is not None else [True, False]
    readings: list[pd.Series] = []
    for order in orders:
        spelled = pd.Series([_year_first(each, order, dayfirst is None) for each in text])
        dates = pd.to_datetime(spelled, format="ISO8601", errors="coerce", utc=True)
        if dates.isna().any() and spelled.notna().all():
            dates = pd.to_datetime(spelled, format="mixed", errors="coerce", utc=True)
        if dates.notna().all() and not any(dates.dt.tz_convert(None).equals(r) for r in readings):
            readings.append(dates.dt.tz_convert(None))
    return readings


def _year_first(text: str, dayfirst: bool, guessing: bool) -> str | None:
    """A date in a spelling that can be read in one way only, or None if it is no date."""
    if found := re.fullmatch(DAY_OR_MONTH, text):
        first, mark, second, year, rest = found.groups()
        # With dots, the day always comes first.
        day, month = (first, second) if dayfirst or (guessing and mark == ".") else (second, first)
        year = year if len(year) == 4 else ("20" if year < "69" else "19") + year
        return f"{year}-{month:0>2}-{day:0>2}{rest}" if int(month) <= 12 else None
    if found := re.fullmatch(r"(\d{4})-?[Ww](\d\d?)", text):
        year, week = map(int, found.groups())
        monday = pd.Timestamp.fromisocalendar(year, 1, 1) + pd.Timedelta(weeks=week - 1)
        return str(monday) if monday.isocalendar()[:2] == (year, week) else None
    has_year = re.search(r"\d{4}|\d\W*[a-z]+\W*\d\d", text.lower())
    if re.match(r"\d{4}[-/.]\d\d?(\D|$)", text) or (has_year and re.search(_MONTHS, text.lower())):
        return text
    return None
