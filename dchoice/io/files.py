"""Read a data file as it ships. A format that has types keeps them."""

import bz2
import contextlib
import dataclasses
import gzip
import io
import lzma
import os
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dchoice import limits
from dchoice.errors import DchoiceError, listing, require, unknown
from dchoice.io.columns import Table
from dchoice.io.delimited import read_delimited
from dchoice.io.headers import SAMPLE, as_text, find_header, hits, under_header

_OF_R = ".rds", ".rda", ".rdata"
# The reader in pyreadstat of each kind of SPSS or SAS file.
_READSTAT = {".sav": "sav", ".zsav": "sav", ".por": "por", ".sas7bdat": "sas7bdat", ".xpt": "xport"}


def as_path(path: str | os.PathLike[str]) -> Path:
    """A user's path, in which `~` is their home folder."""
    return Path(os.path.expanduser(path))


def read_file(
    path: Path,
    wanted: Collection[str],
    encoding: str | None,
    decimal: str | None,
    sheet: str | None,
) -> Table:
    """The file's table. `wanted` are headers that it should have, which hold labels or flags."""
    try:
        _check_size(path, path.stat().st_size)
        raw, suffix = path.read_bytes(), path.suffix.lower()
    except OSError as error:
        raise DchoiceError(f"Cannot read {str(path)!r}: {error.strerror}.") from error
    if suffix in _OF_R:
        frames = {k: v for k, v in read_r(path, encoding).items() if isinstance(v, pd.DataFrame)}
        table = _one_of({k: _from_r(v) for k, v in frames.items()}, wanted, sheet, path)
        return dataclasses.replace(table, takes=("sheet", "encoding"))
    with _naming_damage(path):
        raw, suffix = _unpacked(raw, suffix, path)
        if raw.startswith((b"PAR1", b"ARROW1")):
            require("pyarrow", "io")
            read = pd.read_parquet if raw.startswith(b"PAR1") else pd.read_feather
            return Table(read(io.BytesIO(raw)))
        if suffix == ".dta":
            return _stata(raw)
        if suffix in _READSTAT:
            return _spss_or_sas(path, encoding)
        if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            require("openpyxl" if raw.startswith(b"PK") else "xlrd", "io")
            with pd.ExcelFile(io.BytesIO(raw)) as book:
                if sheet not in (None, *(names := list(map(str, book.sheet_names)))):
                    raise unknown("`sheet`", sheet, names)
                tables = {k: _sheet(_cells(book, k), wanted) for k in names if sheet in (None, k)}
            table = _one_of(tables, wanted, sheet, path)
            return dataclasses.replace(table, takes=("sheet",))
    return dataclasses.replace(
        read_delimited(raw, path, wanted, encoding, decimal), takes=("encoding",)
    )


def _unpacked(raw: bytes, suffix: str, path: Path) -> tuple[bytes, str]:
    """A compressed file's bytes, and the suffix of what it holds. A workbook stays as it is."""
    for magic, module in {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}.items():
        if raw.startswith(magic):
            # Such a file does not state its size, which shows only in unpacking it.
            with module.open(io.BytesIO(raw)) as stream:
                held = io.BytesIO()
                while held.write(stream.read(2**24)):
                    _check_size(path, held.tell())
            return held.getvalue(), ".dta" * (Path(path.stem).suffix.lower() == ".dta")
    archive = zipfile.ZipFile(io.BytesIO(raw)) if raw.startswith(b"PK\x03\x04") else None
    for part in archive.infolist() if archive else ():
        # Of a workbook only the text is held whole; its sheets are read a row at a time.
        _check_size(path, part.file_size * ("worksheets/" not in part.filename))
    if archive is None or {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        return raw, suffix
    names = [k for k in archive.namelist() if not k.endswith("/") and "__MACOSX" not in k]
    if len(names) != 1 or (suffix := Path(names[0]).suffix.lower()) in (*_READSTAT, *_OF_R):
        raise DchoiceError(f"{str(path)!r} is an archive of {listing(names)}. Unzip it first.")
    with archive.open(names[0]) as member:
        return member.read(archive.getinfo(names[0]).file_size), suffix


def _check_size(path: Path, size: int) -> None:
    """A table is held twice at least: as bytes, and as a frame."""
    limits.check_memory(f"Reading {str(path)!r}", "Keep fewer rows or columns.", size, each=2)


def read_r(path: Path, encoding: str | None = None) -> dict[str, Any]:
    """The objects of an R data file, by name."""
    rdata = require("rdata", "io")
    converters = dict(rdata.conversion.DEFAULT_CLASS_MAP)
    for kind in ("spec_tbl_df", "grouped_df", "tbl_df", "data.table"):
        converters[kind] = converters["data.frame"]
    for kind, unit in (("Date", "D"), ("POSIXct", "s")):
        converters[kind] = lambda numbers, _, unit=unit: pd.to_datetime(numbers, unit=unit)
    converters |= dict.fromkeys(("haven_labelled", "haven_labelled_spss"), _with_labels)
    options = {"constructor_dict": converters, "default_encoding": encoding or "utf_8"}
    with _naming_damage(path):
        if path.suffix.lower() == ".rds":
            return {path.stem: rdata.read_rds(path, **options)}
        return {str(name): value for name, value in rdata.read_rda(path, **options).items()}


@dataclasses.dataclass(eq=False)
class _Labelled:
    """A value of a column that R's haven has labelled, and all that column's labels."""

    code: Any
    labels: dict[Any, str]


def _with_labels(values: Any, attributes: dict[str, Any]) -> Any:
    labels: Any = attributes.get("labels")
    named: dict[Any, str] = {}
    if hasattr(labels, "coords"):
        words = labels.coords[labels.dims[0]].values.tolist()
        named = dict(zip(np.asarray(labels).tolist(), words, strict=True))
    codes, distinct = pd.factorize(pd.Series(values))
    return pd.Categorical.from_codes(codes, [_Labelled(code, named) for code in distinct])


def _from_r(frame: pd.DataFrame) -> Table:
    labels = {}
    for name, column in frame.select_dtypes("category").items():
        if isinstance(first := next(iter(column.cat.categories), None), _Labelled):
            codes = pd.Series([value.code for value in column.cat.categories])
            frame[name] = codes.reindex(column.cat.codes).to_numpy()
            labels[str(name)] = first.labels
    return Table(frame, value_labels=labels)


def _stata(raw: bytes) -> Table:
    with pd.read_stata(io.BytesIO(raw), convert_categoricals=False, iterator=True) as reader:
        frame, sets = reader.read(), reader.value_labels()
        # Only this list says which set of labels each column has.
        names = zip(frame.columns, reader._lbllist, strict=True)
    return Table(frame, value_labels={column: sets[name] for column, name in names if name in sets})


def _spss_or_sas(path: Path, encoding: str | None) -> Table:
    pyreadstat, kind = require("pyreadstat", "io"), _READSTAT[path.suffix.lower()]
    options = {"encoding": encoding} if encoding and kind != "por" else {}
    read = getattr(pyreadstat, f"read_{kind}")
    frame, metadata = read(str(path), dates_as_pandas_datetime=True, **options)
    labels = dict(metadata.variable_value_labels)
    # SAS keeps its value labels in a catalogue beside the data.
    catalogues = (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))
    if kind == "sas7bdat" and (file := next(filter(Path.is_file, catalogues), None)):
        with _naming_damage(file):
            sets = pyreadstat.read_sas7bcat(str(file))[1].value_labels
        labels |= {k: sets[name] for k, name in metadata.variable_to_label.items() if name in sets}
    return Table(frame, value_labels=labels, takes=tuple(options))


def _cells(book: pd.ExcelFile, name: str) -> pd.DataFrame:
    """A sheet's rows and columns that hold anything, labelled by their places.

    pandas would fill in the whole rectangle, of which one stray cell can make billions.
    """
    if book.engine != "openpyxl":
        return book.parse(name, header=None, dtype=object, na_filter=False)
    (sheet := book.book[name]).reset_dimensions()
    rows, columns, values = [], [], []
    for cell in (cell for row in sheet.rows for cell in row):
        if (value := cell.value) is not None and cell.data_type != "e":
            rows.append(cell.row - 1)
            columns.append(cell.column - 1)
            values.append(int(value) if isinstance(value, float) and value.is_integer() else value)
    (index, down), (header, across) = (np.unique(k, return_inverse=True) for k in (rows, columns))
    what = f"The {len(index):,} rows by {len(header):,} columns of the sheet {name!r}"
    limits.check_memory(what, "Clear the cells outside its table.", 3, len(index), len(header))
    cells = np.full((len(index), len(header)), np.nan, object)
    cells[down, across] = np.array(values, object)
    return pd.DataFrame(cells, index, header, dtype=object)


def _sheet(cells: pd.DataFrame, wanted: Collection[str]) -> Table:
    cells = cells.mask(cells == "").dropna(how="all")
    if len(top := as_text(cells.iloc[:SAMPLE]).to_numpy().tolist()) < 2:
        return Table(pd.DataFrame())
    place, more = find_header(top, wanted)
    return under_header(cells.iloc[place + 1 + more :], top[place], more)


@contextlib.contextmanager
def _naming_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (DchoiceError, ImportError):
        raise
    except Exception as error:
        raise DchoiceError(
            f"Cannot read {str(path)!r}, which is damaged or of another kind than it seems: {error}"
        ) from error


def _one_of(
    tables: dict[str, Table], wanted: Collection[str], sheet: str | None, path: Path
) -> Table:
    """The table that was named, or else the only one with the most wanted headers."""
    if sheet is not None:
        if sheet not in tables:
            raise unknown("`sheet`", sheet, tables)
        return tables[sheet]
    scores = {name: hits(t.frame, wanted) for name, t in tables.items() if len(t.frame)}
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) != 1:
        remedy = f"the tables {listing(best)}. Name one with `sheet=`." if best else "no table."
        raise DchoiceError(f"{str(path)!r} holds {remedy}")
    return tables[best[0]]
