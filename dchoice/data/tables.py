"""Turn whatever the user passed as a table into a pandas frame."""

import codecs
import csv
import io
import os
from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd

from dchoice.errors import DchoiceError, listing, unknown

_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# These mean "missing" only in a column of numbers: a brand may well be called "NA" or "None".
MISSING_NUMBERS = ("NA", "N/A", "#N/A", "n/a", "NaN", "nan", "NULL", "null", "None", ".")


def as_frame(table: Any) -> pd.DataFrame:
    """A frame with text headers and a plain row index, from a pandas or polars frame or a path."""
    if isinstance(table, str | os.PathLike):
        frame = _read_delimited(Path(table))
    elif isinstance(table, pd.DataFrame):
        named = [name for name in table.index.names if name and name not in table.columns]
        frame = table.reset_index(named) if named else table
    elif type(table).__module__.startswith("polars"):
        # Column by column, because `to_pandas` would need pyarrow.
        eager = table.collect() if hasattr(table, "collect") else table
        frame = pd.DataFrame({name: eager[name].to_numpy() for name in eager.columns})
    else:
        raise DchoiceError(
            f"A table must be a pandas or polars frame or a path, not {type(table).__name__}."
        )
    frame = frame.reset_index(drop=True).rename(columns=str)
    repeated = [name for name, count in Counter(frame.columns).items() if count > 1]
    if repeated:
        raise DchoiceError(f"More than one column is called {listing(repeated)}. Rename them.")
    if frame.empty:
        raise DchoiceError("The table has no rows.")
    return frame


def column(frame: pd.DataFrame, name: str, argument: str, remedy: str = "") -> pd.Series:
    """The column that `argument=` names."""
    if name not in frame.columns:
        raise unknown(f"`{argument}` column", name, frame.columns, remedy)
    return frame[name]


def _read_delimited(path: Path) -> pd.DataFrame:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise DchoiceError(f"Cannot read {str(path)!r}: {error.strerror}.") from error
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise DchoiceError(
            f"{str(path)!r} is not delimited text in UTF-8. Save it as CSV in UTF-8, or read it "
            "with pandas and pass the frame."
        )
    header = text.lstrip().partition("\n")[0]
    separator = max(",\t;|", key=header.count)
    try:
        cells = pd.read_csv(
            io.StringIO(text),
            sep=separator if separator in header else r"\s+",
            header=None,
            dtype=str,
            na_filter=False,
            skipinitialspace=True,
        )
    except (pd.errors.ParserError, pd.errors.EmptyDataError, csv.Error) as error:
        raise DchoiceError(
            f"Cannot read {str(path)!r} as a table whose first line is its header: {error}"
        ) from error
    cells = cells.apply(lambda values: values.str.strip())
    cells = cells.loc[(cells != "").any(axis=1), (cells != "").any(axis=0)]
    if cells.empty:
        return cells
    frame = cells.iloc[1:].apply(_typed)
    frame.columns = [name or f"column {place + 1}" for place, name in enumerate(cells.iloc[0])]
    return frame


def _typed(text: pd.Series) -> pd.Series:
    """Numbers where every cell is one and no two spellings would merge; text otherwise."""
    text = text.mask(text == "")
    present = text.mask(text.isin(MISSING_NUMBERS))
    try:
        numbers = pd.to_numeric(present)
    except ValueError:
        return text
    # "007" and "7" may be two people, and so may ids with more digits than a float holds.
    coded = present.str.fullmatch(r"0\d+|\d{16,}", na=False).any()
    return text if coded or numbers.isna().all() else numbers
