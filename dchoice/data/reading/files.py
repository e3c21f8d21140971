"""Read a data file as people save it: delimited text, Excel, Parquet, Feather, Stata or R."""

import codecs
import csv
import gzip
import io
import itertools
import warnings
from collections import Counter
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import pandas as pd

from dchoice.data.reading.spelling import fold, typed_columns
from dchoice.errors import DchoiceError, listing, require, unknown, warn

_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# How many rows are searched for the separator and the header.
_SAMPLE = 200


def read_file(
    path: Path,
    wanted: Collection[str],
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """The file's table. `wanted` are headers that it should have, which hold labels or flags."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise DchoiceError(f"Cannot read {str(path)!r}: {error.strerror}.") from error
    suffix, separator = path.suffix.lower(), ""
    if suffix in (".rds", ".rda", ".rdata"):
        tables = {k: v for k, v in read_r(path).items() if isinstance(v, pd.DataFrame)}
        return _one_of(tables, wanted, sheet, path)
    if raw.startswith((b"PAR1", b"ARROW1")):
        require("pyarrow", "io")
        return _by_library(pd.read_parquet if raw[0] == ord("P") else pd.read_feather, raw, path)
    if suffix == ".dta":
        return _by_library(pd.read_stata, raw, path)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        require("openpyxl" if raw[0] == ord("P") else "xlrd", "io")
        options = {"sheet_name": None, "header": None, "dtype": object, "na_filter": False}
        sheets = _by_library(lambda file: pd.read_excel(file, **options), raw, path)
        tables = {
            name: _under_header(cells.map(str), wanted, path) for name, cells in sheets.items()
        }
        cells = _one_of(tables, wanted, sheet, path)
    else:
        if raw.startswith(b"\x1f\x8b"):
            raw = _by_library(lambda file: gzip.decompress(file.read()), raw, path)
        grid, separator = _split(_decode(raw, encoding, path), path)
        cells = _under_header(grid, wanted, path, separator)
    return typed_columns(cells, wanted, decimal, separator)


def read_r(path: Path) -> dict[str, Any]:
    """The objects of an R data file, by name."""
    reader = require("rdata", "io")
    is_single = path.suffix.lower() == ".rds"
    converters = dict(reader.conversion.DEFAULT_CLASS_MAP)
    for kind, unit in (("Date", "D"), ("POSIXct", "s")):
        converters[kind] = lambda numbers, _, unit=unit: pd.to_datetime(numbers, unit=unit)
    read = reader.read_rds if is_single else reader.read_rda
    found = _by_library(lambda _: read(path, constructor_dict=converters), b"", path)
    return {path.stem: found} if is_single else {str(name): each for name, each in found.items()}


def _by_library(read: Callable[[io.BytesIO], Any], raw: bytes, path: Path) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return read(io.BytesIO(raw))
    except Exception as error:
        raise DchoiceError(
            f"Cannot read {str(path)!r}, which is damaged or of another kind than it seems: {error}"
        ) from error


def _one_of(
    tables: dict[str, pd.DataFrame], wanted: Collection[str], sheet: str | None, path: Path
) -> pd.DataFrame:
    """The table that was named, or else the only one with the most wanted headers."""
    if sheet is not None:
        if sheet not in tables:
            raise unknown("`sheet`", sheet, tables)
        return tables[sheet]
    scores = {name: _hits(table.columns, wanted) for name, table in tables.items() if len(table)}
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) != 1:
        remedy = f"the tables {listing(best)}. Name one with `sheet=`." if best else "no table."
        raise DchoiceError(f"{str(path)!r} holds {remedy}")
    return tables[best[0]]


def _hits(headers: Any, wanted: Collection[str]) -> int:
    return len(set(map(fold, headers)) & set(map(fold, wanted)))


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
            f"{str(path)!r} is not delimited text, nor an Excel, Parquet, Feather, Stata or R "
            "file. Save it as one of those, or read it with pandas and pass the frame."
        )
    return text.replace("\ufeff", "").rstrip("\x1a")


def _split(text: str, path: Path) -> tuple[pd.DataFrame, str]:
    """The cells, with None beyond the end of a short line, and their separator."""

    def rows(separator: str) -> Any:
        source = text.replace("\t", " ") if separator == " " else text
        lines = io.StringIO(source, newline=None)
        own = map(str.strip, lines) if separator == " " else lines
        return (
            row for row in csv.reader(own, delimiter=separator, skipinitialspace=True) if any(row)
        )

    def regularity(separator: str) -> float:
        """The share of lines that have the commonest number of cells, if that is above one."""
        widths = Counter(map(len, itertools.islice(rows(separator), _SAMPLE))) or Counter([1])
        width, count = max(widths.items(), key=lambda item: (item[0] > 1, item[1]))
        return count / widths.total() * (width > 1)

    try:
        # A comma is also found in numbers, and a space in labels, so either must be clearly better.
        handicaps = {"\t": 1, ";": 1, "|": 1, ",": 0.9, " ": 0.3}
        separator = max(handicaps, key=lambda each: regularity(each) * handicaps[each])
        found = list(rows(separator))
        width = max(map(len, found), default=0)
        padded = [[*row, *[None] * (width - len(row))] for row in found]
        return pd.DataFrame(padded, dtype=object), separator
    except csv.Error as error:
        raise DchoiceError(
            f"Cannot read {str(path)!r} as a table: {error}. Is a quote left open?"
        ) from None


def _under_header(
    grid: pd.DataFrame, wanted: Collection[str], path: Path, separator: str = ""
) -> pd.DataFrame:
    """The rows below the header, without titles, empty rows and columns, or a closing note."""
    lengths = grid.notna().sum(axis=1)
    grid = grid.fillna("").apply(lambda cells: cells.astype(str).str.strip())
    grid = grid[(grid != "").any(axis=1)]
    if grid.empty:
        return pd.DataFrame()
    filled = (grid != "").sum(axis=1)
    top = grid.iloc[:_SAMPLE].to_numpy()
    wide = filled.to_numpy()[:_SAMPLE] >= 0.6 * filled.median()
    place = max(range(len(top)), key=lambda row: (bool(wide[row]), _hits(top[row], wanted), -row))
    header = list(top[place])
    body = grid.iloc[place + 1 :]
    width = lengths[grid.index[place]]
    beyond = (body.iloc[:, width:] != "").any(axis=1)
    if beyond.any():
        # R writes its row names without a header.
        if separator == "," or len(header) != width + 1 or not body.iloc[:, 0].is_unique:
            raise DchoiceError(
                f"Data row {beyond.argmax() + 1} of {str(path)!r} has more cells than the header's "
                f"{width}. Put quotes around any value that holds {separator!r}."
            )
        header = ["", *header[:-1]]
    body = body[(body != header).any(axis=1)]
    while (
        len(body)
        and filled.median() > 2
        and filled[body.index[-1]] == 1
        and " " in body.iloc[-1, 0]
    ):
        body = body.iloc[:-1]
    kept = [k for k, name in enumerate(header) if name or (body.iloc[:, k] != "").any()]
    return body.iloc[:, kept].set_axis([header[k] or f"column {k + 1}" for k in kept], axis=1)
