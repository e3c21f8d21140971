"""Delimited text. Libraries find its encoding and its separator, and pandas parses it."""

import csv
import io
import itertools
import re
import sys
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dchoice.errors import DchoiceError, warn
from dchoice.io.columns import Table
from dchoice.io.headers import SAMPLE, Cells, find_header, hits, under_header
from dchoice.io.numerals import EITHER_MARK, MISSING

_ENCODINGS = "ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"
# A comma is also found in numbers, and a space in labels, so those come last.
_SEPARATORS = "\t;|, "
# Cells that a row may have beyond the first rows', so that a message can name it.
_SPARE = 3
# Before version 3.1, pandas' own parser may miss a float's last digit.
_VERSION = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT = {} if _VERSION >= (3, 1) else {"float_precision": "round_trip"}


def read_delimited(
    raw: bytes, path: Path, wanted: Collection[str], encoding: str | None, decimal: str | None
) -> Table:
    """Columns of plain decimals are parsed, and all others are left as text."""
    text = _decode(raw, encoding, path)
    lines = [k[0] for k in itertools.islice(re.finditer(r"[^\r\n]*(?:\r\n?|\n|\Z)", text), 5000)]
    try:
        separator = _separator([line for line in lines if line.strip()][:SAMPLE], wanted)
        spaced = (line.replace("\t", " ").strip() if separator == " " else line for line in lines)
        reader = csv.reader(spaced, delimiter=separator, skipinitialspace=True)
        rows = (([cell.strip() for cell in row], reader.line_num) for row in reader)
        if len(first_rows := list(itertools.islice((k for k in rows if any(k[0])), SAMPLE))) < 2:
            return Table(pd.DataFrame())
        top, ends = zip(*first_rows, strict=True)
        place, more = find_header(top, wanted)
        sample, width = top[place + 1 + more :], max(map(len, top[place:]))
        body = text[sum(map(len, lines[: ends[place + more]])) :].encode()
        del text
        # R writes its row names without a header.
        has_names = separator != "," and width == len(top[place]) + 1
        has_names &= all(any(row[width - 1 :]) for row in sample[:1])
        header = [""] * has_names + top[place]
        roles = {k for k, name in enumerate(header) if hits([name], wanted)}
        cells, marks = _parsed(body, separator, sample, roles, width + _SPARE, decimal)
    except (csv.Error, pd.errors.ParserError) as error:
        raise DchoiceError(
            f"Cannot read {str(path)!r} as a table: {str(error).strip()}. Is a quote left open, "
            "or does a value without quotes hold the separator?"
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


def _separator(lines: list[str], wanted: Collection[str]) -> str:
    """That of the header, which is the full line that names the most of the wanted columns."""
    names = "|".join(map(re.escape, sorted(wanted, key=len, reverse=True))) or "(?!)"
    named = re.compile(rf"(?=([^\w]{{0,3}})(?<!\w)({names})(?!\w)([^\w]{{0,3}}))", re.IGNORECASE)
    sizes = np.array([len(re.findall(f"[{_SEPARATORS}]+", line)) for line in lines] or [0])
    full = [line for line, size in zip(lines, sizes, strict=False) if size >= np.median(sizes) / 4]
    header = max(full, key=lambda line: len({k[1] for k in named.findall(line)}), default="")
    beside = set("".join(k[0] + k[2] for k in named.findall(header))) & set(_SEPARATORS)
    sniffer = csv.Sniffer()
    sniffer.preferred = list(_SEPARATORS)
    candidates = "".join(beside or set(header) & set(_SEPARATORS))
    return sniffer.sniff(header.strip("\r\n"), candidates).delimiter if candidates else ","


def _parsed(
    body: bytes, separator: str, sample: Cells, roles: set[int], width: int, decimal: str | None
) -> tuple[pd.DataFrame, str]:
    """The cells by position, and the decimal mark of any column that was parsed with one."""
    missing = {"", *MISSING} - {"None"}
    seen = [{row[k] for row in sample if k < len(row)} - missing for k in range(width)]

    def plain(mark: str) -> set[int]:
        """The columns that show this mark, and have nothing else but digits and signs."""
        fits = re.compile(rf"[-+]?\d*[{mark}]?\d+(?:[eE][-+]?\d+)?").fullmatch
        return {
            k
            for k, cells in enumerate(seen)
            if all(map(fits, cells))
            and any(mark in v and (decimal or not re.fullmatch(EITHER_MARK, v)) for v in cells)
        }

    def read(floats: set[int]) -> pd.DataFrame:
        return pd.read_csv(
            io.BytesIO(body),
            sep=r"\s+" if separator == " " else separator,
            names=range(width),
            dtype={k: float if k in floats else object for k in range(width)},
            na_values={k: missing if k in floats else {""} for k in range(width)},
            keep_default_na=False,
            skipinitialspace=True,
            decimal=mark if mark != separator else ".",
            **_EXACT,
        )

    # A comma may part a list, so among other separators it takes the whole column to tell.
    mark = decimal or ("," if separator == ";" and not plain(".") else ".")
    floats = plain(mark) - roles if mark != separator else set()
    try:
        return read(floats | set(range(width - _SPARE, width))), mark if floats else ""
    except ValueError:
        return read(set()), ""  # Some column is not as its first rows promised.


def _decode(raw: bytes, encoding: str | None, path: Path) -> str:
    import chardet

    options: dict[str, Any] = {"include_encodings": _ENCODINGS, "prefer_superset": False}
    name = (
        encoding
        or chardet.detect(raw.rstrip(b"\x1a"), max_bytes=sys.maxsize, **options)["encoding"]
    )
    try:
        # The five bytes that Windows-1252 lacks must stay distinct, and so must labels with them.
        text = raw.decode(name, "strict" if encoding else "backslashreplace") if name else "\0"
    except (UnicodeDecodeError, LookupError) as error:
        raise DchoiceError(f"Cannot read {str(path)!r} with that `encoding`: {error}.") from None
    if "\0" in text:
        raise DchoiceError(
            f"{str(path)!r} is not delimited text, nor an Excel, Parquet, Feather, Stata, SPSS, "
            "SAS or R file. Save it as one of those, name its `encoding`, or pass a pandas frame."
        )
    if not encoding and name == "Windows-1252":
        warn(
            f"{str(path)!r} is not in UTF-8, so it is read as Windows-1252. If its labels look "
            "wrong, name the code page, as in encoding='cp1251'."
        )
    return text.replace("\ufeff", "").rstrip("\x1a")
