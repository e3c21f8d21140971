"""Delimited text. Its first rows settle how to read it, and pandas' parser reads the rest."""

import csv
import functools
import io
import itertools
import os
import re
import sys
from collections import Counter
from collections.abc import Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dchoice.errors import DchoiceError, warn
from dchoice.io.columns import Table
from dchoice.io.headers import SAMPLE, Cells, find_header, hits, under_header
from dchoice.io.numerals import EITHER_MARK, MISSING

_ENCODINGS = "ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"
# A comma is also found in numbers, and a space in labels, so either must be clearly better.
_HANDICAPS = {"\t": 1, ";": 1, "|": 1, ",": 0.9, " ": 0.3}
# Before version 3.1, pandas' own parser may miss a float's last digit.
_IS_EXACT = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)


def read_delimited(
    raw: bytes, path: Path, wanted: Collection[str], encoding: str | None, decimal: str | None
) -> Table:
    """Columns of plain numbers are parsed, and all others are left as text."""
    text = _decode(raw, encoding, path)
    try:
        separator = max(_HANDICAPS, key=lambda sep: _regularity(text, sep) * _HANDICAPS[sep])
        if len(first_rows := list(itertools.islice(_rows(text, separator), SAMPLE))) < 2:
            return Table(pd.DataFrame())
        top, ends = zip(*first_rows, strict=True)
        place, more = find_header(top, wanted)
        sample, body = top[place + 1 + more :], text[ends[place + more] :]
        width = max(map(len, top[place:]))
        # R writes its row names without a header.
        has_names = separator != "," and width == len(top[place]) + 1
        has_names &= all(any(row[width - 1 :]) for row in sample[:1])
        header = [""] * has_names + top[place]
        roles = {k for k, name in enumerate(header) if hits([name], wanted)}
        try:
            cells, marks = _parsed(body.encode(), separator, sample, roles, width, decimal)
        except pd.errors.ParserError:
            width = max(len(row) for row, _ in _rows(body, separator))
            cells, marks = _parsed(body.encode(), separator, sample, roles, width, decimal)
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
    return under_header(cells, header, more, separator, marks)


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
    body: bytes, separator: str, sample: Cells, roles: set[int], width: int, decimal: str | None
) -> tuple[pd.DataFrame, str]:
    """The cells by position, and the decimal mark of any column that was parsed with one."""
    missing = [{""} if k in roles else {"", *MISSING} - {"None"} for k in range(width)]
    seen = [{row[k] for row in sample if k < len(row)} - missing[k] for k in range(width)]

    def matching(pattern: str) -> set[int]:
        fits = re.compile(pattern).fullmatch
        return {k for k, cells in enumerate(seen) if cells and all(map(fits, cells))}

    def plain(mark: str) -> set[int]:
        """The columns that show this mark, and have nothing else but digits and signs."""
        return {
            k
            for k in matching(rf"[-+]?\d*[{mark}]?\d+(?:[eE][-+]?\d+)?")
            if any(mark in v and (decimal or not re.fullmatch(EITHER_MARK, v)) for v in seen[k])
        }

    def read(numeric: set[int]) -> pd.DataFrame:
        parse = functools.partial(
            pd.read_csv,
            sep=r"\s+" if separator == " " else separator,
            names=range(width),
            dtype={k: float if k in numeric else str for k in range(width)},
            na_values={k: missing[k] if k in numeric else {""} for k in range(width)},
            keep_default_na=False,
            skipinitialspace=b" " in body,
            decimal=mark if mark != separator else ".",
            **({} if _IS_EXACT else {"float_precision": "round_trip"}),
        )
        with ThreadPoolExecutor() as pool:
            return pd.concat(pool.map(parse, _pieces(body)), ignore_index=True)

    # A comma may part a list, so among other separators it takes the whole column to tell.
    mark = decimal or ("," if separator == ";" and not plain(".") else ".")
    floats = plain(mark) - roles if mark != separator else set()
    # A code such as 007, anywhere in the file, must not lose its zeros.
    has_codes = re.search(rf'0\d(?<![^\s"{separator}]..)\d*(?![^\s"{separator}])'.encode(), body)
    whole = set() if has_codes else matching(r"[-+]?\d+")
    try:
        cells = read(floats | whole)
    except ValueError:
        return read(set()), ""  # Some column is not as its first rows promised.
    # Codes with more digits than a float holds stay text, and so do decimals that come after the
    # first rows, whose mark has yet to be judged.
    if odd := {k for k in whole if not _is_whole(cells[k].to_numpy())}:
        cells = read(floats | whole - odd)
    complete = [k for k in whole - odd if not cells[k].hasnans]
    return cells.astype(dict.fromkeys(complete, "int64")), mark if floats else ""


def _pieces(body: bytes) -> list[io.BytesIO]:
    """A large file's lines in a piece for each core, unless a quote could hold a line break."""
    count = 1 if b'"' in body else min(os.cpu_count() or 1, 8, 1 + len(body) // 2**22)
    cuts = {body.find(b"\n", k * len(body) // count) + 1 for k in range(1, count)}
    pieces = (body[a:b] for a, b in itertools.pairwise(sorted({0, *cuts, len(body)})))
    return [io.BytesIO(piece) for piece in pieces if not piece.isspace()] or [io.BytesIO(body)]


def _is_whole(values: np.ndarray) -> bool:
    return not ((np.floor(values) < values) | (np.abs(values) >= 10**15)).any()


def _decode(raw: bytes, encoding: str | None, path: Path) -> str:
    import chardet

    options: dict[str, Any] = {"include_encodings": _ENCODINGS, "prefer_superset": False}
    name = encoding or chardet.detect(raw, max_bytes=sys.maxsize, **options)["encoding"]
    is_guess = not encoding and name == "Windows-1252"
    not_text = (
        f"{str(path)!r} is not delimited text, nor an Excel, Parquet, Feather, Stata, SPSS, SAS or "
        "R file. Save it as one of those, name its `encoding`, or pass a frame from pandas."
    )
    try:
        # The five bytes that Windows-1252 lacks must stay distinct, and so must labels with them.
        text = raw.decode(name or "utf-8", "backslashreplace" if is_guess else "strict")
    except (UnicodeDecodeError, LookupError) as error:
        misnamed = f"Cannot read {str(path)!r} with that `encoding`: {error}."
        raise DchoiceError(misnamed if encoding else not_text) from None
    if "\0" in text:
        raise DchoiceError(not_text)
    if is_guess:
        warn(
            f"{str(path)!r} is not in UTF-8, so it is read as Windows-1252. If its labels look "
            "wrong, name the code page, as in encoding='cp1251'."
        )
    return text.replace("\ufeff", "").rstrip("\x1a")
