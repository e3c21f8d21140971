"""Read single columns as labels, identifiers, flags or numbers."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from pandas.api import types

from dchoice.errors import DchoiceError, unknown, warn
from dchoice.io import numerals, spelling
from dchoice.io.spelling import is_text

Label = str | int
Where = Callable[[int], str]

_FLAGS = {
    **dict.fromkeys(("1", "1.0", "true", "t", "yes", "y"), 1.0),
    **dict.fromkeys(("0", "0.0", "false", "f", "no", "n"), 0.0),
}
_WORDS = {"true", "false", "yes", "no"}


def table_row(position: int) -> str:
    """Where a value stands, for tables whose people and occasions are not known yet."""
    return f"data row {position + 1}"


def as_label(value: Any) -> Label:
    """An alternative's label: a whole number stays one (2.0 is 2), the rest become text."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, int | float) and float(value).is_integer():
        return int(value)
    return str(value)


def place_of(kind: str, name: Any, labels: Sequence[Label]) -> int:
    """The position of a label, however it is spelled. `kind` is its word in an error."""
    if (label := spelling.find(as_label(name), labels)) is None:
        raise unknown(kind, name, labels)
    return labels.index(label)


def refuse_gaps(is_missing: Bool[np.ndarray, " rows"], name: str) -> None:
    """Refuse a column that must be complete."""
    if is_missing.any():
        raise DchoiceError(
            f"Column {name!r} is missing in {table_row(int(is_missing.argmax()))}. "
            "Fill it in or drop the row."
        )


def ranks(values: pd.Series, name: str) -> tuple[Int[np.ndarray, " rows"], pd.Index]:
    """Number the distinct values in an order that does not depend on the order of the rows.

    Numbers, dates and categories keep their own order; in text, "h2" comes before "h10".
    """
    codes, distinct = pd.factorize(values)
    refuse_gaps(codes < 0, name)
    if is_text(values):
        order = np.array(sorted(range(len(distinct)), key=lambda i: _natural(distinct[i])), int)
    else:
        order = distinct.argsort()
    labels = distinct[order]
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.astype(labels.categories.dtype)
    return np.argsort(order)[codes], labels


def time_ranks(
    values: pd.Series, name: str, dayfirst: bool | None
) -> tuple[Int[np.ndarray, " rows"], pd.Index, bool]:
    """`ranks` for occasions, and whether their order is known to be the order in time."""
    if isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered:
        return *ranks(values, name), True
    values = as_times(values, name, dayfirst)
    codes, labels = ranks(values, name)
    if not is_text(values):
        return codes, labels, True
    text = pd.Series([str(label) for label in labels])
    if orders := [np.argsort(dates.to_numpy()) for dates in spelling.read_times(text, dayfirst)]:
        # Day and month could be either way round, which is harmless if the order is the same.
        order = orders[0]
        return np.argsort(order)[codes], labels[order], np.array_equal(order, orders[-1])
    if spelling.are_dotted(text):
        # They count on after the point, as in 2020.9 and 2020.10, unless that leaves wide gaps.
        counts = pd.to_numeric(text.str.partition(".").iloc[:, -1], errors="coerce")
        return codes, labels, counts.notna().all() and counts.max() <= 3 * counts.nunique()
    # One counter in a fixed frame, as in "week 12", or a year and then a counter, as in "2020-P7".
    frames = text.str.replace(r"^\d{4}(?=\D+\d+$)", "", regex=True)
    frames = frames.str.replace(r"\d+", "0", n=1, regex=True)
    return codes, labels, frames.nunique() == 1 or len(labels) == 1


def as_times(values: pd.Series, name: str, dayfirst: bool | None = None) -> pd.Series:
    """A column in which text that clearly spells numbers or dates is turned into them."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(values.cat.categories.dtype if values.notna().all() else object)
    if not is_text(values):
        refuse_gaps(values.isna().to_numpy(), name)
        is_whole = types.is_float_dtype(values) and not (values % 1).any()
        return values.astype(int) if is_whole else values
    codes, labels = ranks(values, name)
    text = pd.Series([str(label).strip() for label in labels])
    readings = spelling.read_times(text, dayfirst)
    if readings and spelling.are_half_converted(text):
        warn(
            f"Column {name!r} has dates up to the 12th of a month, and text such as "
            f"{text[text.str.match(spelling.DAY_OR_MONTH)].iloc[0]!r} for the later ones. A "
            "spreadsheet that expects the other order leaves that, with the dates' days and months "
            "exchanged. Export the column again from its source."
        )
    return readings[0].take(codes).set_axis(values.index) if len(readings) == 1 else values


def unordered(labels: pd.Index) -> str:
    """Why text gives no order in time, and the remedy."""
    example = f"column {labels.name!r} holds text such as {str(labels[0])!r}"
    if re.fullmatch(spelling.DAY_OR_MONTH, str(labels[0])):
        return (
            f"{example}, in which day and month could be either way round. Pass dayfirst=True or "
            "dayfirst=False with the table (on the command line, --dayfirst or --no-dayfirst)."
        )
    if spelling.are_dotted(pd.Series(labels.unique()).astype(str)):
        example += ", which could be decimals or, like 1.9 and 1.10, two counters"
    return f"{example}. Convert it to numbers, or to dates with pandas.to_datetime."


def read_flags(values: pd.Series) -> Float[np.ndarray, " rows"]:
    """1 for yes and 0 for no, in the usual spellings; NaN for anything else."""
    codes, distinct = pd.factorize(values)
    meanings = [_FLAGS.get(str(value).strip().casefold(), np.nan) for value in distinct]
    return np.array([*meanings, np.nan])[codes]


def flags(values: pd.Series, name: str, where: Where) -> Bool[np.ndarray, " rows"]:
    """A yes-or-no column."""
    meanings = read_flags(values)
    if np.isnan(meanings).any():
        row = int(np.argmax(np.isnan(meanings)))
        raise DchoiceError(
            f"Column {name!r} {_holds(values.iloc[row])} for {where(row)}. "
            "It must hold 1 or 0, true or false, or yes or no."
            + " If -1 marks the worst, pass response='best-worst'."
            * (as_label(values.iloc[row]) == -1)
        )
    return meanings == 1


def numbers(values: pd.Series, name: str, where: Where) -> Float[np.ndarray, " rows"]:
    """A column of finite numbers."""
    parsed = pd.to_numeric(values, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    is_clear = np.isfinite(parsed)
    if values.dtype == object:
        is_clear &= ~values.map(type).isin([numerals.Unclear]).to_numpy()
    if is_clear.all():
        return parsed
    value = values.iloc[row := int(np.argmin(is_clear))]
    if isinstance(value, numerals.Unclear) or re.fullmatch(numerals.NUMBER, str(value)):
        raise DchoiceError(
            f"Column {name!r}, for {where(row)}: {str(value)!r} could have a decimal mark or a "
            "mark between thousands. Say which the file's decimals have, with decimal=',' or "
            "decimal='.' (on the command line, --decimal)."
        )
    raise DchoiceError(
        f"Column {name!r} {_holds(value)} for {where(row)}, where a finite number is needed. "
        "Correct the value or drop the row."
    )


def variable(values: pd.Series, name: str, where: Where, categorical: bool) -> pd.Series:
    """A column that a formula uses: finite floats, or categories without gaps.

    Text in which some cells are numbers is taken for a numeric column with faulty cells, so that
    one "n/a" or "1,50" among prices cannot turn them into hundreds of dummies. `categorical` says
    that the formula itself treats the column as labels.
    """
    if values.isna().any():
        row = int(np.argmax(values.isna().to_numpy()))
        raise DchoiceError(
            f"Column {name!r} is missing for {where(row)}. Fill it in, drop the occasion, or mark "
            "the alternative as unavailable there."
        )
    is_worded = is_text(values) or isinstance(values.dtype, pd.CategoricalDtype)
    if is_worded and not categorical and set(map(spelling.fold, values.unique())) <= _WORDS:
        return pd.Series(read_flags(values))
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_unused_categories()
    if categorical and not types.is_bool_dtype(values):
        if types.is_numeric_dtype(values):
            parsed = numbers(values, name, where)
            return pd.Series(parsed.astype(int) if (parsed % 1 == 0).all() else parsed)
        return spelling.one_spelling(values.astype(str))
    if is_text(values) and types.infer_dtype(values) != "boolean":
        distinct = pd.Series(values.unique()).astype(str)
        distinct = distinct[~distinct.isin(numerals.MISSING)]
        numeric = distinct.str.fullmatch(r"\W{0,3}\d[\d.,'\s]*(?:[eE][-+]?\d+)?\W{0,2}")
        numeric &= ~distinct.str.fullmatch(
            r"[(\[].+, .+[)\]]"
        )  # Bins, as `pandas.cut` writes them.
        is_unclear = isinstance(values.iloc[0], numerals.Unclear)
        if len(distinct) and numeric.mean() < 0.5 and not is_unclear:
            return spelling.one_spelling(values.astype(str))
        try:
            return pd.Series(numbers(values, name, where))
        except DchoiceError as error:
            raise DchoiceError(f"{error} If these are categories, write C({name}).") from None
    if not (types.is_numeric_dtype(values) or is_text(values)):
        raise DchoiceError(
            f"Column {name!r} holds {values.dtype} values. Convert it to numbers, or write "
            f"C({name}) to treat it as categories."
        )
    return pd.Series(numbers(values, name, where))


def warn_of_lookalikes(labels: Iterable[Any], name: str) -> None:
    """Warn of labels that differ only in case, spacing, a final stop or how a letter is encoded."""
    seen: dict[str, Any] = {}
    for label in labels:
        plain = unicodedata.normalize("NFKC", re.sub(r"\x1b\[[\d;]*m", "", str(label)))
        other = seen.setdefault(" ".join(plain.casefold().split()).rstrip("."), label)
        if other != label:
            warn(
                f"Column {name!r} holds both {other!a} and {label!a}, which count as different. "
                "If they are the same thing, spell them alike."
            )


def _holds(value: Any) -> str:
    return "is missing" if pd.isna(value) else f"holds {str(value)!r}"


def _natural(value: Any) -> tuple[list[Any], str]:
    pieces = re.split(r"(\d+)", str(value).casefold())
    return [int(piece) if i % 2 else piece for i, piece in enumerate(pieces)], str(value)


def period_text(period: Any) -> str:
    """A period as a person would write it: a date has no midnight."""
    return str(as_label(period)).removesuffix(" 00:00:00")


def as_labels(given: Any) -> list:
    """One label, or a collection of them, as a list."""
    return list(given) if types.is_list_like(given) else [given]
