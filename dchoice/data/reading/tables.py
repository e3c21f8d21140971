"""Turn whatever the user passed as a table into a pandas frame."""

import os
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypedDict

import pandas as pd

from dchoice.data.reading.files import read_file
from dchoice.data.reading.spelling import find, one_spelling
from dchoice.errors import DchoiceError, check_option, listing, unknown


class Reading(TypedDict, total=False):
    """What settles an ambiguous table.

    Attributes:
        encoding: A text file's code page.
        decimal: Its decimal mark, "." or ",".
        sheet: The sheet of a workbook, or the object of an R file.
        dayfirst: Whether 03/04/2020 is the third of April.
    """

    encoding: str | None
    decimal: str | None
    sheet: str | None
    dayfirst: bool | None


def as_frame(table: Any, roles: Iterable[str | None] = (), **reading: Any) -> pd.DataFrame:
    """A frame with text headers and a plain row index, from a pandas or polars frame or a path.

    A header that differs from one of `roles` in case or spacing alone takes its name.
    """
    for option in reading:
        check_option("argument", option, Reading.__annotations__)
    wanted = [name for name in roles if name is not None]
    if isinstance(table, str | os.PathLike):
        options = {name: value for name, value in reading.items() if name != "dayfirst"}
        table = read_file(Path(table), wanted, **options)
    if isinstance(table, pd.DataFrame):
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
    frame = frame.reset_index(drop=True).rename(columns=lambda name: str(name).strip())
    repeated = [name for name, count in Counter(frame.columns).items() if count > 1]
    if repeated:
        raise DchoiceError(f"More than one column is called {listing(repeated)}. Rename them.")
    if frame.empty:
        raise DchoiceError("The table has no rows.")
    return frame.rename(columns={find(name, frame.columns): name for name in wanted})


def column(frame: pd.DataFrame, name: str, argument: str, remedy: str = "") -> pd.Series:
    """The column that `argument=` names, in any letter case."""
    if (header := find(name, frame.columns)) is None:
        raise unknown(f"`{argument}` column", name, frame.columns, remedy)
    return frame[header]


def with_one_spelling(
    frame: pd.DataFrame, name: str | None, keys: Iterable[str | None] = ()
) -> pd.DataFrame:
    """The frame with a column's labels spelled alike, unless `keys` show that they differ."""
    if name not in frame or not (frame[name].dtype == object or frame[name].dtype == "string"):
        return frame
    result = frame.copy(deep=False)
    shared = [k for k in keys if k in frame]
    result[name] = one_spelling(frame[name])
    if not shared or result[name].nunique() == frame[name].nunique():
        return result
    clash = result.duplicated([name, *shared]).sum() > frame.duplicated([name, *shared]).sum()
    return frame if clash else result
