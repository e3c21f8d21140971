"""The ways that people spell one label or one date."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

DAY_OR_MONTH = r"(\d{1,2})([/.-])(\d{1,2})\2(\d{4}|\d\d)(?!\d)(.*)"
_ZONE = r"(\d:\d\d(?:\.\d+)?) ?(?:Z|UTC|[-+]\d\d(?::?\d\d)?)$"
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"


def fold(label: Any) -> str:
    """A label without its letter case, its stray spaces or the way its accents are encoded."""
    text = unicodedata.normalize("NFC", str(label)).replace("\u200b", "")
    return " ".join(text.casefold().split())


def find(name: Any, known: Iterable[Any]) -> Any:
    """The one of `known` that is spelled so, or else the only one that folds alike; or None."""
    known = list(known)
    matches = [label for label in known if str(label) == str(name)]
    matches = matches or [label for label in known if fold(label) == fold(name)]
    return matches[0] if len(matches) == 1 else None


def one_spelling(labels: pd.Series) -> pd.Series:
    """Text in which labels that fold alike all take their commonest spelling."""
    codes, distinct = pd.factorize(labels)
    is_tidy = all(str(label) == str(label).strip() for label in distinct)
    if is_tidy and len(set(map(fold, distinct))) == len(distinct):
        return labels
    commonest: dict[str, Any] = {}
    counts = np.bincount(codes[codes >= 0], minlength=len(distinct))
    for _, label in sorted(zip(-counts, map(str, distinct), strict=True)):
        commonest.setdefault(fold(label), label.strip())
    spelled = [commonest[fold(k)] if isinstance(k, str) else k for k in distinct]
    return pd.Series(np.array([*spelled, None], object)[codes], labels.index)


def read_times(text: pd.Series, dayfirst: bool | None) -> list[pd.Series]:
    """Each way to read all of the text as numbers or as dates: none, one, or for 03/04/2020 two."""
    numbers = pd.to_numeric(text, errors="coerce")
    if numbers.notna().all():
        return [] if are_dotted(text) else [numbers]
    # A time counts as the clock showed it, as it does in a frame that has a zone.
    text = text.str.replace(_ZONE, r"\1", regex=True)
    readings: list[pd.Series] = []
    for order in (True, False) if dayfirst is None else (dayfirst,):
        spelled = pd.Series([_year_first(date, order, dayfirst is None) for date in text])
        dates = pd.to_datetime(spelled, format="ISO8601", errors="coerce", utc=True)
        if dates.isna().any() and spelled.notna().all():
            dates = pd.to_datetime(spelled, format="mixed", errors="coerce", utc=True)
        if dates.notna().all() and not any(dates.dt.tz_convert(None).equals(r) for r in readings):
            readings.append(dates.dt.tz_convert(None))
    return readings


def are_dotted(text: pd.Series) -> bool:
    """Whether these only look like decimals, as 1.10 does beside 1.9."""
    if not text.str.fullmatch(r"\d+(\.\d+)?").all():
        return False
    tails = text.str.partition(".").iloc[:, -1]
    return tails.str.fullmatch(r"[1-9]\d*0").any() and tails[tails != ""].str.len().nunique() > 1


def are_half_converted(text: pd.Series) -> bool:
    """Whether just those dates are in ISO form that a spreadsheet could have turned round."""
    days = text.str.extract(r"^\d{4}-\d\d-(\d\d)")[0].dropna().astype(int)
    others = text.str.extract(f"^{DAY_OR_MONTH}")[[0, 2]].dropna().astype(int).max(axis=1)
    return bool(len(days) and len(others) and days.max() <= 12 < others.min())


def _year_first(text: str, dayfirst: bool, guessing: bool) -> str | None:
    """A date in a spelling that can be read in one way only, or None if it is no date."""
    if match := re.fullmatch(DAY_OR_MONTH, text):
        first, mark, second, year, rest = match.groups()
        # With dots, the day always comes first.
        day, month = (first, second) if dayfirst or (guessing and mark == ".") else (second, first)
        year = year if len(year) == 4 else ("20" if year < "69" else "19") + year
        return f"{year}-{month:0>2}-{day:0>2}{rest}" if int(month) <= 12 else None
    if match := re.fullmatch(r"(\d{4})-?[Ww](\d\d?)", text):
        year, week = map(int, match.groups())
        monday = pd.Timestamp.fromisocalendar(year, 1, 1) + pd.Timedelta(weeks=week - 1)
        return str(monday) if monday.isocalendar()[:2] == (year, week) else None
    has_year = re.search(r"\d{4}|\d\W*[a-z]+\W*\d\d", text.lower())
    if re.match(r"\d{4}[-/.]\d\d?(\D|$)", text) or (has_year and re.search(_MONTHS, text.lower())):
        return re.sub(r"(?<=[A-Za-z]{3})(\d\d|\d{4}):", r"\1 ", text)  # SAS has 01APR2020:14:30.
    return None


def is_text(column: pd.Series) -> bool:
    """Whether a column has a type that holds words."""
    return column.dtype == object or isinstance(column.dtype, pd.StringDtype)
