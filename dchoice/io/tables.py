"""Turn whatever the user passed as a table into a pandas frame."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from dchoice.errors import DchoiceError, check_option, listing, unknown, warn_of_ignored
from dchoice.io.columns import Table, apply_value_labels, codes_of, labels_of, type_text, visible
from dchoice.io.files import as_path, read_file
from dchoice.io.spelling import find, fold, is_text, one_spelling
from dchoice.io.values import read_flags
from dchoice.spec import as_names


class Reading(TypedDict, total=False):
    """What settles an ambiguous table.

    Attributes:
        encoding: The code page of a text, R, SPSS or SAS file.
        decimal: The decimal mark of numbers that are text, "." or ",".
        sheet: The sheet of a workbook, or the object of an R file.
        dayfirst: Whether 03/04/2020 is the third of April.
        numbers: Columns or wide attributes to read as numbers, though they hold labels such as
            "4 GB" or have value labels.
    """

    encoding: str | None
    decimal: str | None
    sheet: str | None
    dayfirst: bool | None
    numbers: str | Sequence[str] | None


def read_table(
    source: Any, roles: Iterable[str | None] = (), is_alone: bool = True, /, **reading: Any
) -> Table:
    """A table with text headers and a plain row index, from a pandas or polars frame or a path.

    `roles` are the columns of labels or flags. A header that differs from one of them in case or
    spacing alone takes its name. Unless the table `is_alone`, an encoding may be another's.
    """
    for option in reading:
        check_option("argument", option, Reading.__annotations__)
    if (decimal := reading.get("decimal")) not in (None, ".", ","):
        raise DchoiceError(f"`decimal` must be '.' or ',', not {decimal!r}.")
    if isinstance(source, Table):
        return source
    wanted = [name for name in roles if name is not None]
    if isinstance(source, str | os.PathLike):
        encoding, sheet = reading.get("encoding"), reading.get("sheet")
        table = read_file(as_path(source), wanted, encoding, decimal, sheet)
    else:
        table = Table(_frame(source))
    idle = {k for k in ("sheet", "encoding") if reading.get(k) is not None and k not in table.takes}
    warn_of_ignored("the table is no workbook or R file", sheet="sheet" in idle)
    warn_of_ignored("the table states its own", encoding="encoding" in idle and is_alone)
    frame, table.dayfirst = table.frame, reading.get("dayfirst")
    table.index = frame.index if source is frame else pd.RangeIndex(len(frame))
    named = [name for name in frame.index.names if name and name not in frame.columns]
    frame = (frame.reset_index(named) if named else frame).reset_index(drop=True)
    headers = [str(name).strip() for name in frame.columns]
    if repeated := [name for name, count in Counter(headers).items() if count > 1]:
        raise DchoiceError(f"More than one column is called {listing(repeated)}. Rename them.")
    if not len(frame):
        raise DchoiceError("The table has no rows.")
    names = {header: header for header in headers} | {find(name, headers): name for name in wanted}
    table.frame = frame.set_axis([names[header] for header in headers], axis=1)
    for name, kind in table.frame.dtypes.items():
        if isinstance(kind, pd.ArrowDtype) and kind.kind == "M":  # No DatetimeIndex holds these.
            times = table.frame[name].array.__arrow_array__().to_pandas(date_as_object=False)
            table.frame[name] = times
    table.value_labels = {names[k.strip()]: labels for k, labels in table.value_labels.items()}
    asked = [k for name in as_names(reading.get("numbers")) for k in _holding(name, table.frame)]
    apply_value_labels(table, asked)
    type_text(table, wanted, decimal, asked)
    return table


def of_any_table(reading: Mapping[str, Any]) -> dict[str, Any]:
    """The options of reading that hold for a second table too."""
    return {name: value for name, value in reading.items() if name not in ("numbers", "sheet")}


def as_frame(source: Any, roles: Iterable[str | None] = (), **reading: Any) -> pd.DataFrame:
    """The frame of `read_table`."""
    return read_table(source, roles, **reading).frame


def _frame(source: Any) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    if not type(source).__module__.startswith("polars"):
        raise DchoiceError(
            f"A table must be a pandas or polars frame or a path, not {type(source).__name__}."
        )
    # Column by column, because `to_pandas` would need pyarrow.
    eager = source.collect() if hasattr(source, "collect") else source
    return pd.DataFrame({name: eager[name].to_numpy() for name in eager.columns})


def _holding(name: str, frame: pd.DataFrame) -> list[str]:
    """The column of this name, or else those of a wide attribute."""
    if (header := find(name, frame.columns)) is not None:
        return [header]
    stem = re.escape(fold(name))
    headers = [k for k in frame if re.fullmatch(rf"{stem}[\W_\d].*|.*[\W_\d]{stem}", fold(k))]
    if not headers:
        raise unknown("column in `numbers`:", name, frame.columns)
    return headers


def column(
    frame: pd.DataFrame, name: str, argument: str, remedy: str = "", as_labels: bool = False
) -> pd.Series:
    """The column that `argument=` names, in any letter case; `as_labels`, in its own words."""
    if (header := find(name, frame.columns)) is None:
        raise unknown(f"`{argument}` column", name, visible(frame), remedy)
    return frame[labels_of(header) if as_labels and labels_of(header) in frame else header]


def as_labelled(frame: pd.DataFrame, name: str | None) -> pd.DataFrame:
    """The frame in which a column that names things has its value labels, however few they are."""
    if name is None or labels_of(name) not in frame:
        return frame
    named = frame.assign(**{name: frame[labels_of(name)], codes_of(name): frame[name]})
    return named.drop(columns=labels_of(name))


def flags_or_codes(frame: pd.DataFrame, name: str, argument: str, remedy: str = "") -> pd.Series:
    """A yes-or-no column. If it has value labels that say neither, their codes may."""
    flags = column(frame, name, argument, remedy)
    codes = frame.get(codes_of(str(flags.name)))
    is_coded = codes is not None and codes.dropna().isin((0, 1)).all()
    return codes if is_coded and np.isnan(read_flags(flags.dropna())).any() else flags


def with_one_spelling(
    frame: pd.DataFrame, name: str | None, keys: Iterable[str | None] = ()
) -> pd.DataFrame:
    """The frame with a column's labels spelled alike, unless `keys` show that they differ."""
    if name not in frame or not is_text(frame[name]):
        return frame
    if (labels := one_spelling(written := frame[name])) is written:
        return frame
    result, shared = frame.assign(**{str(name): labels}), [k for k in keys if k in frame]
    before, after = (k.duplicated([name, *shared]).sum() for k in (frame, result))
    return frame if shared and after > before else result
