"""Delimited text. Its first rows settle how to read it, and pandas' parser reads the rest."""

import codecs
import csv
import functools
import io
import itertools
import os
import re
from collections import Counter
from collections.abc import Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dchoice.errors import DchoiceError, warn
from dchoice.io.columns import Table
from dchoice.io.headers import SAMPLE, find_header, heading_note, under_header
from dchoice.io.numerals import EITHER_MARK, MISSING
from dchoice.io.spelling import fold

_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A comma is also found in numbers, and a space in labels, so either must be clearly better.
_HANDICAPS = {"\t": 1, ";": 1, "|": 1, ",": 0.9, " ": 0.3}
# Bytes that stay in the processor's cache.
_BLOCK = 2**18
# Before version 3.1, pandas' own parser may miss a float's last digit.
_EXACT = (
    {}
    if tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
    else {"float_precision": "round_trip"}
)


def read_delimited(
    raw: bytes, path: Path, wanted: Collection[str], encoding: str | None, decimal: str | None
) -> Table:
    """Columns of plain numbers are parsed, and all others are left as text."""
    text = _decode(raw, encoding, path)
    try:
        separator = max(_HANDICAPS, key=lambda each: _regularity(text, each) * _HANDICAPS[each])
        top, ends = [], []
        for row, end in itertools.islice(_rows(text, separator), SAMPLE):
            top.append(row)
            ends.append(end)
        if len(top) < 2:
            return Table(pd.DataFrame())
        place, more = find_header(top, wanted)
        header, sample = top[place], top[place + 1 + more :]
        width = max(map(len, top[place:]))
        # R writes its row names without a header.
        has_names = (
            separator != ","
            and width == len(header) + 1
            and all(any(r[width - 1 :]) for r in sample[:1])
        )
        header = [""] * has_names + header
        start = ends[place + more]
        # Where the text is the file's own bytes, they need no encoding again.
        body = raw[start:] if len(text) == len(raw) and text.isascii() else text[start:].encode()
        try:
            cells, marks = _parsed(body, separator, header, sample, width, wanted, decimal)
        except pd.errors.ParserError:
            width = max(len(row) for row, _ in _rows(text[start:], separator))
            cells, marks = _parsed(body, separator, header, sample, width, wanted, decimal)
    except (csv.Error, pd.errors.ParserError) as error:
        raise DchoiceError(
            f"Cannot read {str(path)!r} as a table: {error}. Is a quote left open?"
        ) from None
    beyond = cells.iloc[:, len(header) :].notna().any(axis=1)
    if has_names and not cells[0].dropna().is_unique:
        beyond = cells[width - 1].notna()
    if beyond.any():
        raise DchoiceError(
            f"Data row {beyond.argmax() + 1} of {str(path)!r} has more cells than the header's "
            f"{len(top[place])}. Put quotes around any value that holds {separator!r}."
        )
    return Table(under_header(cells, header), heading_note(more), {}, separator, marks)


def _rows(text: str, separator: str) -> Iterator[tuple[list[str], int]]:
    """The cells of each row that has any, and where in the text it ends."""
    end = 0

    def lines() -> Iterator[str]:
        nonlocal end
        for line in re.finditer(r"[^\r\n]*(?:\r\n|[\r\n]|\Z)", text):
            end = line.end()
            yield line[0].replace("\t", " ").strip() if separator == " " else line[0]

    for row in csv.reader(lines(), delimiter=separator, skipinitialspace=True):
        if any(cells := [cell.strip() for cell in row]):
            yield cells, end


def _regularity(text: str, separator: str) -> float:
    """The share of lines that have the commonest number of cells, if that is above one."""
    rows = itertools.islice(_rows(text, separator), SAMPLE)
    widths = Counter(len(row) for row, _ in rows) or Counter([1])
    width, count = max(widths.items(), key=lambda item: (item[0] > 1, item[1]))
    return count / widths.total() * (width > 1)


def _parsed(
    body: bytes,
    separator: str,
    header: list[str],
    sample: list[list[str]],
    width: int,
    wanted: Collection[str],
    decimal: str | None,
) -> tuple[pd.DataFrame, str]:
    """The cells by position, and the decimal mark of any column that was parsed with one."""
    roles = {k for k, name in enumerate(header) if fold(name) in set(map(fold, wanted))}
    missing = {k: [""] if k in roles else ["", *set(MISSING) - {"None"}] for k in range(width)}
    seen = [{row[k] for row in sample if k < len(row)} - set(missing[k]) for k in range(width)]

    def plain(mark: str) -> set[int]:
        """The columns that show this mark, and have nothing else but digits and signs."""
        number = re.compile(rf"[-+]?\d*[{mark}]?\d+(?:[eE][-+]?\d+)?")
        return {
            k
            for k, values in enumerate(seen)
            if all(map(number.fullmatch, values))
            and any(
                mark in each and (decimal or not re.fullmatch(EITHER_MARK, each)) for each in values
            )
        }

    # A comma may part a list, so among other separators it takes the whole column to tell.
    mark = decimal or ("," if separator == ";" and not plain(".") else ".")
    floats = plain(mark) - roles
    whole = {
        k for k, own in enumerate(seen) if own and all(re.fullmatch(r"[-+]?\d+", v) for v in own)
    }
    if _has_leading_zeros(body, separator):
        whole = set()

    pieces = _pieces(body)

    def read(as_text: set[int], **more: Any) -> pd.DataFrame:
        parse = functools.partial(
            pd.read_csv,
            sep=r"\s+" if separator == " " else separator,
            header=None,
            names=range(width),
            dtype={k: object if k in as_text else float for k in range(width)},
            na_values={k: [""] if k in as_text else own for k, own in missing.items()},
            keep_default_na=False,
            skipinitialspace=b" " in body,
            decimal=mark if mark != separator else ".",
            **_EXACT,
            **more,
        )
        with ThreadPoolExecutor(len(pieces)) as pool:
            return pd.concat(pool.map(parse, map(io.BytesIO, pieces)), ignore_index=True)

    floats = floats if mark != separator else set()
    try:
        cells = read(set(range(width)) - floats - whole)
    except ValueError as error:
        if isinstance(error, pd.errors.ParserError):
            raise
        return read(set(range(width))), ""  # Some column is not as its first rows promised.
    # Codes with more digits than a float holds stay text, and so do decimals that come after the
    # first rows, whose mark has yet to be judged.
    again = set()
    for k in whole:
        with np.errstate(invalid="ignore"):
            rounded = (own := cells[k].to_numpy()).astype(np.int64)
        is_whole = rounded == own
        if np.fmax.reduce(own) >= 10**15 or not (is_whole | np.isnan(own)).all():
            again.add(k)
        elif is_whole.all():
            cells[k] = pd.Series(rounded, copy=False)
    if again:
        cells[sorted(again)] = read(again, usecols=sorted(again))
    return cells, mark if floats else ""


def _pieces(body: bytes) -> list[bytes]:
    """A large file's lines in a piece for each core, unless a quote could hold a line break."""
    count = 1 if b'"' in body else min(os.cpu_count() or 1, 8, 1 + len(body) // 2**22)
    cuts = {body.find(b"\n", k * len(body) // count) + 1 for k in range(1, count)}
    pieces = (body[a:b] for a, b in itertools.pairwise(sorted({0, *cuts, len(body)})))
    return [each for each in pieces if not each.isspace()] or [body]


def _has_leading_zeros(body: bytes, separator: str) -> bool:
    """Whether any cell may be a code such as 007."""
    data = np.frombuffer(body if body.endswith(b"\n") else body + b"\n", np.uint8)
    ends = list(f'{separator}\n\r\t "'.encode())
    for first in range(0, len(data), _BLOCK):
        block = data[first : first + _BLOCK + 1]
        at = first + np.flatnonzero((block[:-1] == ord("0")) & _is_digit(block[1:]))
        at = at[np.isin(data[at - 1], ends)]
        while len(at := at[_is_digit(data[at])] + 1):
            if np.isin(data[at], ends).any():
                return True
    return False


def _is_digit(data: np.ndarray) -> np.ndarray:
    return data - np.uint8(ord("0")) < 10


def _decode(raw: bytes, encoding: str | None, path: Path) -> str:
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    for first, name in enumerate(("utf-16-be", "utf-16-le")):
        if not marked and raw[first:400:2].count(0) > 0.6 * len(raw[first:400:2]):
            marked = name
    try:
        text = raw.decode(encoding or marked or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding or marked:
            raise DchoiceError(
                f"Cannot read {str(path)!r} with that `encoding`: {error}."
            ) from None
        # The five bytes that Windows-1252 lacks must stay distinct, and so must labels with them.
        text = raw.decode("cp1252", "backslashreplace")
        if "\0" not in text:
            warn(
                f"{str(path)!r} is not in UTF-8, so it is read as Windows-1252. If its labels look "
                "wrong, name the code page, as in encoding='cp1251'."
            )
    if "\0" in text:
        raise DchoiceError(
            f"{str(path)!r} is not delimited text, nor an Excel, Parquet, Feather, Stata, SPSS, "
            "SAS or R file. Save it as one of those, or pass a frame from pandas."
        )
    return text.replace("\ufeff", "").rstrip("\x1a")
