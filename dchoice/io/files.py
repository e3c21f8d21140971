"""Read a data file as it ships. A format that has types keeps them."""

import dataclasses
import gzip
import io
import os
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dchoice.errors import DchoiceError, listing, require, unknown
from dchoice.io.columns import Table
from dchoice.io.delimited import read_delimited
from dchoice.io.headers import SAMPLE, find_header, heading_note, hits, under_header

# The reader in pyreadstat of each kind of SPSS or SAS file.
_READSTAT = {".sav": "sav", ".zsav": "sav", ".por": "por", ".sas7bdat": "sas7bdat", ".xpt": "xport"}


def as_path(path: str | os.PathLike[str]) -> Path:
    """A user's path, in which `~` is their home folder."""
    return Path(os.path.expanduser(path))


def read_file(
    path: Path,
    wanted: Collection[str],
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Table:
    """The file's table. `wanted` are headers that it should have, which hold labels or flags."""
    try:
        with path.open("rb", buffering=0) as file:
            opening = file.read(8)
            is_columnar = opening.startswith((b"PAR1", b"ARROW1"))
            if file.seekable():
                file.seek(0)
            raw = b"" if is_columnar else opening * (not file.seekable()) + file.read()
    except OSError as error:
        raise DchoiceError(f"Cannot read {str(path)!r}: {error.strerror}.") from error
    suffix = path.suffix.lower()
    if suffix in (".rds", ".rda", ".rdata"):
        frames = {k: v for k, v in read_r(path, encoding).items() if isinstance(v, pd.DataFrame)}
        return _one_of({k: _from_r(v) for k, v in frames.items()}, wanted, sheet, path)
    if is_columnar:
        require("pyarrow", "io")
        read = pd.read_parquet if opening.startswith(b"PAR1") else pd.read_feather
        return Table(_by_library(lambda: read(path), path))
    if suffix == ".dta":
        return _by_library(lambda: _stata(raw), path)
    if suffix in _READSTAT:
        return _spss_or_sas(path, encoding)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        require("openpyxl" if raw[0] == ord("P") else "xlrd", "io")
        options = {"sheet_name": None, "header": None, "dtype": object, "na_filter": False}
        sheets = _by_library(lambda: pd.read_excel(io.BytesIO(raw), **options), path)
        return _one_of({k: _sheet(v, wanted) for k, v in sheets.items()}, wanted, sheet, path)
    text = _by_library(lambda: gzip.decompress(raw), path) if raw.startswith(b"\x1f\x8b") else raw
    return read_delimited(text, path, wanted, encoding, decimal)


def read_r(path: Path, encoding: str | None = None) -> dict[str, Any]:
    """The objects of an R data file, by name."""
    reader = require("rdata", "io")
    is_single = path.suffix.lower() == ".rds"
    converters = dict(reader.conversion.DEFAULT_CLASS_MAP)
    converters |= dict.fromkeys(
        ("spec_tbl_df", "grouped_df", "tbl_df", "data.table"), converters["data.frame"]
    )
    for kind, unit in (("Date", "D"), ("POSIXct", "s")):
        converters[kind] = lambda numbers, _, unit=unit: pd.to_datetime(numbers, unit=unit)
    converters |= dict.fromkeys(("haven_labelled", "haven_labelled_spss"), _with_labels)
    read = reader.read_rds if is_single else reader.read_rda
    found = _by_library(
        lambda: read(path, constructor_dict=converters, default_encoding=encoding or "utf_8"), path
    )
    return {path.stem: found} if is_single else {str(name): each for name, each in found.items()}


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
            codes = pd.Series([each.code for each in column.cat.categories])
            frame[name], labels[str(name)] = (
                codes.reindex(column.cat.codes).to_numpy(),
                first.labels,
            )
    return Table(frame, value_labels=labels)


def _stata(raw: bytes) -> Table:
    with pd.read_stata(io.BytesIO(raw), convert_categoricals=False, iterator=True) as reader:
        frame, sets = reader.read(), reader.value_labels()
        # Only this list says which set of labels each column has.
        names = zip(frame.columns, reader._lbllist, strict=True)
    return Table(frame, value_labels={column: sets[name] for column, name in names if name in sets})


def _spss_or_sas(path: Path, encoding: str | None) -> Table:
    kind = _READSTAT[path.suffix.lower()]
    read = getattr(require("pyreadstat", "io"), f"read_{kind}")
    options: dict[str, Any] = {"dates_as_pandas_datetime": True}
    options |= {"encoding": encoding} if encoding and kind != "por" else {}
    # SAS keeps its value labels in a catalogue beside the data.
    catalogues = (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))
    frame, about = _by_library(lambda: read(str(path), **options), path)
    labels = dict(about.variable_value_labels)
    if kind == "sas7bdat" and (file := next(filter(Path.is_file, catalogues), None)):
        catalogue = require("pyreadstat", "io").read_sas7bcat
        sets = _by_library(lambda: catalogue(str(file)), file)[1].value_labels
        labels |= {
            column: sets[name] for column, name in about.variable_to_label.items() if name in sets
        }
    return Table(frame, value_labels=labels)


def _sheet(cells: pd.DataFrame, wanted: Collection[str]) -> Table:
    cells = cells.mask(cells == "").dropna(how="all")
    top = cells.iloc[:SAMPLE].fillna("").map(lambda each: str(each).strip()).to_numpy().tolist()
    if len(top) < 2:
        return Table(pd.DataFrame())
    place, more = find_header(top, wanted)
    return Table(
        under_header(cells.iloc[place + 1 + more :], top[place]), heading_note(more), {}, ""
    )


def _by_library(read: Callable[[], Any], path: Path) -> Any:
    try:
        return read()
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
    scores = {name: hits(each.frame, wanted) for name, each in tables.items() if len(each.frame)}
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) != 1:
        remedy = f"the tables {listing(best)}. Name one with `sheet=`." if best else "no table."
        raise DchoiceError(f"{str(path)!r} holds {remedy}")
    return tables[best[0]]
