"""Give a table's text its types, a column at a time. What has a type already keeps it."""

import dataclasses
import numbers
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int
from pandas.api.extensions import ExtensionArray, take
from pandas.api.types import is_numeric_dtype

from dchoice.errors import DchoiceError, warn
from dchoice.io.numerals import CODE, MISSING, Numerals, Unclear, goes_without_saying, numerals
from dchoice.io.spelling import are_dotted, is_text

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


def visible(headers: Iterable[str]) -> list[str]:
    """The headers that keep neither words nor codes for another column."""
    return [header for header in headers if "\0" not in header]


@dataclasses.dataclass
class Table:
    """A table as it is being read.

    Attributes:
        notes: By header, how a column was read, if that was not plain; under "", the table.
        units: By header, what stood beside a column's numbers.
        value_labels: By header, each code's label.
        separator: If its cells have no types, what stood between them; "" for a spreadsheet.
        marks: The decimal marks of the columns that are numbers already.
        dayfirst: Whether 03/04/2020 is the third of April, if the user has said.
        takes: Which of the options `sheet` and `encoding` its format has a use for.
        index: That of the frame that the user passed; a file's rows are counted.
    """

    frame: pd.DataFrame
    notes: dict[str, str] = dataclasses.field(default_factory=dict)
    value_labels: Mapping[str, Mapping[Any, str]] = dataclasses.field(default_factory=dict)
    separator: str | None = None
    marks: str = ""
    takes: tuple[str, ...] = ()
    index: pd.Index = dataclasses.field(default_factory=lambda: pd.RangeIndex(0))
    units: dict[str, str] = dataclasses.field(default_factory=dict)
    dayfirst: bool | None = None


class _Text(NamedTuple):
    """A column as each row's place among its distinct values, and any numbers that those spell."""

    codes: Int[np.ndarray, " rows"]
    distinct: pd.Series
    spelled: Numerals | None

    def rows(self, by_value: pd.Series) -> np.ndarray | ExtensionArray:
        """Each row's value, or NaN for one that `by_value` lacks."""
        known = by_value.reindex(self.distinct.index)
        array = known.array if known.dtype == "string" else known.to_numpy()
        return take(array, self.codes, allow_fill=True)


def apply_value_labels(table: Table, as_numbers: Collection[str]) -> None:
    """A column whose every value has a label is a category. Any other stays a quantity."""
    frame = table.frame
    for name, labels in table.value_labels.items():
        codes, distinct = pd.factorize(frame[name], sort=True)
        if not (named := {code: labels[code] for code in distinct if code in labels}):
            continue
        bare = {k: int(k) if isinstance(k, float) and k.is_integer() else k for k in distinct}
        words = bare | named
        # Two codes with one label are still two categories.
        uses = Counter(words.values())
        levels = [word if uses[word] == 1 else f"{word} ({k})" for k, word in words.items()]
        worded = pd.Categorical.from_codes(codes, levels, ordered=True)
        # As in 0 "0", 1 "1", 2 "2 or more".
        counts = sum(str(word) == f"{k:g}" for k, word in named.items() if not isinstance(k, str))
        is_quantity = len(named) < len(distinct) or 2 * counts > len(named)
        asked = name in as_numbers
        if asked and len(named) == len(distinct) and numerals(pd.Series(levels), any_unit=True):
            frame[name] = np.asarray(worded, object)
        elif (is_quantity or asked) and is_numeric_dtype(frame[name]):
            frame[labels_of(name)], example = worded, next(iter(named.values()))
            table.notes[name] = f"its numbers, not their labels such as {example!r}"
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
    frame, has_types, texts = table.frame, table.separator is None, {}
    for name in visible(frame):
        column, is_role, asked = frame[name], name in roles, name in as_numbers
        is_open = is_text(column) and not is_role if has_types else not is_numeric_dtype(column)
        if (asked or is_open) and (text := _text(column, is_role, decimal, asked)):
            texts[name] = text
    evidence = [k.spelled for k in texts.values() if k.spelled and len(k.spelled.marks) == 1]
    for name, text in texts.items():
        spelled, distinct = text.spelled, text.distinct.dropna()
        if spelled is None and name in as_numbers and not _are_numbers(distinct):
            raise DchoiceError(
                f"`numbers` names {name!r}, whose values are not all a number with the same unit: "
                f"it holds {', '.join(map(repr, distinct[:6]))}. Correct them."
            )
        if has_types and not (spelled and (spelled.unit or decimal or name in as_numbers)):
            continue
        if spelled is None:
            # Values of one kind, such as dates, stay as they are; a mixture becomes text.
            is_uniform = len(set(map(type, distinct))) == 1
            frame[name] = text.rows((distinct if is_uniform else distinct.map(str)).infer_objects())
        elif mark := _mark(name, spelled, evidence, table):
            _convert(table, name, text, spelled, mark)
        else:
            unclear = pd.Series(map(Unclear, distinct), distinct.index, object)
            frame[name] = pd.Series(text.rows(unclear), frame.index, object)
            table.notes[name] = "numbers, once `decimal` names their decimal mark"


def _text(column: pd.Series, is_role: bool, decimal: str | None, any_unit: bool) -> _Text | None:
    try:
        codes, values = pd.factorize(column)
    except TypeError:
        return None  # Its cells are lists or the like.
    distinct = pd.Series(np.asarray(values, object), dtype=object)
    is_word = distinct.map(type).isin((str, np.str_)).to_numpy()
    words, typed = distinct[is_word].astype(str).str.strip(), distinct[~is_word]
    distinct[is_word] = words.mask(words == "")
    words = words[~words.isin(("",) if is_role else ("", *MISSING))]
    if not _are_numbers(typed):
        return _Text(codes, distinct, None)
    if words.empty and len(typed):
        return _Text(codes, distinct, Numerals(words, ".,"))
    if spelled := numerals(words, decimal or ".,", any_unit):
        is_label = is_role if spelled.unit else spelled.digits.str.fullmatch(CODE).any()
        is_label = is_label or (is_role and are_dotted(words))
        # A typed 0.2 beside "30%" might be a fifth.
        if is_label or (typed.any() and not goes_without_saying(spelled.unit)):
            spelled = None
    return _Text(codes, distinct, spelled)


def _are_numbers(values: pd.Series) -> bool:
    return all(isinstance(value, numbers.Real) and not isinstance(value, bool) for value in values)


def _mark(name: str, spelled: Numerals, evidence: list[Numerals], table: Table) -> str | None:
    """The mark that the column shows, or else the one that the rest of the table shows."""
    if not spelled.is_unclear:
        return spelled.marks[0]
    shown = {*table.marks, *(other.marks for other in evidence)}
    has_points, has_semicolons = not spelled.digits.str.contains(",").any(), table.separator == ";"
    if shown != {","} and has_points and spelled.seems_grouped and (spelled.unit or has_semicolons):
        return None
    if len(shown) != 1:
        return "." if has_points and not has_semicolons else None
    if shown == {"."}:
        return "."
    is_firm = "," in table.marks or not all(other.may_be_lists for other in evidence)
    mark = "," if is_firm or has_semicolons or not has_points else "."
    if not is_firm or (has_points and not has_semicolons):
        example = spelled.digits[spelled.digits.str.contains("[.,]")].iloc[:1]
        warn(
            f"In column {name!r}, {example.item()!r} is read as "
            f"{spelled._replace(digits=example).numbers(mark).item():g}, but the file leaves its "
            "decimal mark in doubt. Say which it is, with decimal=',' or decimal='.'."
        )
    return mark


def _convert(table: Table, name: str, text: _Text, spelled: Numerals, mark: str) -> None:
    frame, distinct, unit = table.frame, text.distinct.dropna(), spelled.unit
    typed = distinct[~distinct.map(type).isin((str, np.str_))]
    values = pd.concat(filter(len, [spelled.numbers(mark), pd.to_numeric(typed)]))
    # A file's dollars, euros and pounds are numbers even in `C(...)`.
    is_plain = table.separator is not None and re.fullmatch("[$\u20ac\xa3]?", unit)
    if not is_plain or (distinct == "None").any():
        words = distinct[distinct.index.isin(values.index) | (distinct == "None")]
        frame[labels_of(name)] = text.rows(words.map(str))
    frame[name], table.units[name] = text.rows(values), unit.partition("with negatives")[0].strip()
    how = [f"in {unit}".replace("in with", "with")] if unit else []
    how += [f"with {_MARKS[mark]}"] if spelled.is_unclear or spelled.marks == "," else []
    if how:
        table.notes[name] = f"numbers {', '.join(how)}"
