"""Give a table's text its types, a column at a time. What has a type already keeps it."""

import dataclasses
import numbers
import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from dchoice.errors import DchoiceError, warn
from dchoice.io.numerals import (
    CODE,
    MISSING,
    Numerals,
    Unclear,
    goes_without_saying,
    numerals,
)
from dchoice.io.spelling import is_text

_MARKS = {".": "a decimal point", ",": "a decimal comma"}


def labels_of(name: str) -> str:
    """The header under which a column of numbers keeps its words, for `C(name)`."""
    return f"{name}\0labels"


def owner_of(header: str) -> str:
    """The column that a header belongs to: its own, or the one whose words or codes it keeps."""
    return header.partition("\0")[0]


def codes_of(name: str) -> str:
    """The header under which a column of value labels keeps its codes."""
    return f"{name}\0codes"


def visible(headers: Any) -> list[str]:
    """The headers that are neither of those."""
    return [each for each in headers if "\0" not in each]


@dataclasses.dataclass
class Table:
    """A table as it is being read.

    Attributes:
        notes: By header, how a column was read, if that was not plain; under "", the table.
        units: By header, what stood beside a column's numbers.
        value_labels: By header, each code's label.
        separator: If its cells have no types, what stood between them; "" for a spreadsheet.
        marks: The decimal marks of the columns that are numbers already.
    """

    frame: pd.DataFrame
    notes: dict[str, str] = dataclasses.field(default_factory=dict)
    value_labels: Mapping[str, Mapping[Any, str]] = dataclasses.field(default_factory=dict)
    separator: str | None = None
    marks: str = ""
    units: dict[str, str] = dataclasses.field(default_factory=dict)


class _Text(NamedTuple):
    """A column's distinct values, with NaN for those that are missing if it is of numbers."""

    codes: Int[np.ndarray, " rows"]
    distinct: pd.Series
    found: Numerals | None

    def rows(self, by_value: pd.Series) -> Any:
        """Each row's value."""
        known = by_value.reindex(self.distinct.index)
        return pd.api.extensions.take(
            known.array if known.dtype == "string" else known.to_numpy(),
            self.codes,
            allow_fill=True,
        )


def apply_value_labels(table: Table, as_numbers: Collection[str]) -> None:
    """A column whose every value has a label is a category. Any other stays a quantity."""
    frame = table.frame
    for name, labels in table.value_labels.items():
        codes, distinct = pd.factorize(frame[name], sort=True)
        if not (named := {code: labels[code] for code in distinct if code in labels}):
            continue
        words = [
            named.get(k, int(k) if isinstance(k, float) and k.is_integer() else k) for k in distinct
        ]
        # Two codes with one label are still two categories.
        words = [
            w if words.count(w) == 1 else f"{w} ({k})" for w, k in zip(words, distinct, strict=True)
        ]
        worded = pd.Categorical.from_codes(codes, words, ordered=True)
        # As in 0 "0", 1 "1", 2 "2 or more".
        counts = sum(
            str(label) == f"{code:g}" for code, label in named.items() if not isinstance(code, str)
        )
        is_quantity = len(named) < len(distinct) or 2 * counts > len(named)
        asked = name in as_numbers
        if asked and len(named) == len(distinct) and numerals(pd.Series(words), any_unit=True):
            frame[name] = np.asarray(worded, object)
        elif (is_quantity or asked) and pd.api.types.is_numeric_dtype(frame[name]):
            frame[labels_of(name)] = worded
            table.notes[name] = (
                f"its numbers, not their labels such as {next(iter(named.values()))!r}"
            )
        else:
            frame[codes_of(name)], frame[name] = frame[name], worded
            table.notes[name] = "its value labels"


def type_text(
    table: Table, roles: Collection[str], decimal: str | None, as_numbers: Collection[str]
) -> None:
    """Turn text into numbers where all of a column spells them, and no two labels would merge.

    In a table that has types, that takes a currency or a percent sign, or the user's word. Text
    that could be read in two ways stays text, and is refused only if a model uses it.
    """
    frame, has_types = table.frame, table.separator is None
    texts = {
        name: _text(frame[name], name in roles, decimal, name in as_numbers)
        for name in visible(frame)
        if name in as_numbers or _is_worth_a_look(frame[name], has_types, name in roles)
    }
    found = [each.found for each in texts.values() if each and each.found]
    evidence = [each for each in found if len(each.marks) == 1]
    for name, text in filter(lambda pair: pair[1], texts.items()):
        assert text is not None
        own = text.found
        if own is None and name in as_numbers and not _are_numbers(text.distinct.dropna()):
            raise DchoiceError(
                f"`numbers` names {name!r}, whose values are not all a number with the same unit: "
                f"it holds {', '.join(map(repr, text.distinct.dropna()[:6]))}. Correct them."
            )
        if has_types and not (own and (own.unit or decimal or name in as_numbers)):
            continue
        mark = own and _mark(name, own, evidence, table)
        if own and mark:
            _convert(table, name, text, own, mark)
        elif own:
            unclear = [Unclear(each) if pd.notna(each) else np.nan for each in text.distinct]
            rows = np.array([*unclear, np.nan], object)[text.codes]
            frame[name] = pd.Series(rows, frame.index, object)
            table.notes[name] = "numbers, once `decimal` names their decimal mark"
        else:
            frame[name] = text.rows(_plain(text.distinct))


def _is_worth_a_look(column: pd.Series, has_types: bool, is_role: bool) -> bool:
    has_words = is_text(column)
    return has_words and not (has_types and is_role)


def _text(column: pd.Series, is_role: bool, decimal: str | None, any_unit: bool) -> _Text | None:
    try:
        codes, values = pd.factorize(column)
    except TypeError:
        return None  # Its cells are lists or the like.
    distinct = pd.Series(np.asarray(values, object), dtype=object)
    has_words = distinct.map(type).isin((str, np.str_)).to_numpy()
    words = distinct[has_words].astype(str).str.strip()
    distinct[has_words] = words.mask(words == "")
    words = words[~words.isin(("",) if is_role else ("", *MISSING))]
    if not _are_numbers(distinct[~has_words]):
        return _Text(codes, distinct, None)
    found = numerals(words, decimal or ".,", any_unit)
    if found and distinct[~has_words].any() and not goes_without_saying(found.unit):
        found = None  # A typed 0.2 beside "30%" might be a fifth.
    if words.empty and not has_words.all():
        found = Numerals(words, ".,")
    if found and (found.digits.str.fullmatch(CODE).any() or (is_role and found.unit)):
        found = found if found.unit and not is_role else None
    return _Text(codes, distinct, found)


def _are_numbers(values: pd.Series) -> bool:
    return all(isinstance(each, numbers.Real) and not isinstance(each, bool) for each in values)


def _plain(distinct: pd.Series) -> pd.Series:
    """Values of one kind, such as dates, as they are; a mixture as text."""
    kinds = set(map(type, distinct.dropna()))
    return (distinct.dropna() if len(kinds) == 1 else distinct.dropna().map(str)).infer_objects()


def _mark(name: str, own: Numerals, evidence: list[Numerals], table: Table) -> str | None:
    """The mark that the column shows, or else the one that the rest of the table shows."""
    if not own.is_unclear:
        return own.marks[0]
    shown = {*table.marks, *(each.marks for each in evidence)}
    has_points = not own.digits.str.contains(",").any()
    if shown != {","} and has_points and own.seems_grouped and (own.unit or table.separator == ";"):
        return None
    if len(shown) != 1:
        return "." if has_points and table.separator != ";" else None
    if shown == {"."}:
        return "."
    is_firm = "," in table.marks or not all(each.may_be_lists for each in evidence)
    if table.separator == ";" and is_firm:
        return ","
    mark = "," if is_firm or table.separator == ";" or not has_points else "."
    if has_points or not is_firm:
        example = own.digits[own.digits.str.contains("[.,]")].iloc[:1]
        warn(
            f"In column {name!r}, {example.item()!r} is read as "
            f"{own._replace(digits=example).numbers(mark).item():g}, but the file leaves its "
            "decimal mark in doubt. Say which it is, with decimal=',' or decimal='.'."
        )
    return mark


def _convert(table: Table, name: str, text: _Text, found: Numerals, mark: str) -> None:
    frame, distinct = table.frame, text.distinct.dropna()
    typed = distinct[~distinct.map(type).isin((str, np.str_))]
    parts = [found.numbers(mark), pd.to_numeric(typed)]
    values = pd.concat([each for each in parts if len(each)])
    # A file's dollars, euros and pounds are numbers even in `C(...)`.
    is_plain = table.separator is not None and re.fullmatch("[$\u20ac\xa3]?", found.unit)
    if not is_plain or (distinct == "None").any():
        words = distinct[distinct.index.isin(values.index) | (distinct == "None")]
        frame[labels_of(name)] = text.rows(words.map(str))
    frame[name], table.units[name] = (
        text.rows(values),
        found.unit.partition("with negatives")[0].strip(),
    )
    how = [f"in {found.unit}".replace("in with", "with")] if found.unit else []
    how += [f"with {_MARKS[mark]}"] if found.is_unclear or found.marks == "," else []
    if how:
        table.notes[name] = f"numbers {', '.join(how)}"
