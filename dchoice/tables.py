"""Reports for a terminal and a notebook. Users' labels stay text in them."""

import abc
import dataclasses
import html
import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import final

import pandas as pd

# The scales that a parameter may be on, other than its coefficient's.
INDEX, MONEY = "normal index", "money"


@final
@dataclasses.dataclass(frozen=True)
class Note:
    """A note that says how to read some rows of a table.

    Attributes:
        text: Its words, in which {} is the `subject`: a label, which a table may rename.
        scale, coefficients: The scale that those coefficients' rows are on.
        null: The value that the subject's rows have in the plainer model, if that is not zero.
    """

    text: str
    subject: str
    scale: str = ""
    coefficients: tuple[str, ...] = ()
    null: float | None = None

    def __str__(self) -> str:
        return self.text.format(self.subject)


Notes = Sequence[str | Note]


@final
class Summary(str):
    """A report: text when printed, and a table in a notebook."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def summary_of(title: str, facts: Mapping[str, str], cells: pd.DataFrame, notes: Notes) -> Summary:
    """Lay out a title, facts, a frame of formatted cells, and notes."""
    width = max(map(len, facts), default=0) + 1
    head = [f"{name + ':':<{width}} {value}" for name, value in facts.items()]
    body = cells.rename_axis(None).to_string(col_space=10).splitlines()
    rule = "-" * max(map(len, body))
    foot = [textwrap.fill(str(note), max(len(rule), 80), subsequent_indent="  ") for note in notes]
    summary = Summary("\n".join([title, *head, rule, *body, rule, *foot]))
    shown = "<br>".join(f"<b>{html.escape(k)}:</b> {html.escape(v)}" for k, v in facts.items())
    summary._html = "".join(
        [
            f'<div class="tex2jax_ignore mathjax_ignore"><h4>{html.escape(title)}</h4>',
            f"<p>{shown}</p>",
            cells.rename_axis(None).to_html(escape=True, border=0),
            *(f"<p>{html.escape(str(note))}</p>" for note in notes),
            "</div>",
        ]
    )
    return summary


class Report(abc.ABC):
    """A result that shows itself as its summary, in a terminal and in a notebook."""

    @abc.abstractmethod
    def summary(self) -> Summary:
        """The result as a report."""

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def number(value: float, digits: int = 4) -> str:
    """`digits` decimals, or as many significant digits where decimals would hide the value."""
    if not math.isfinite(value):
        return "-" if math.isnan(value) else str(value)
    if value == 0 or 10 ** (2 - digits) <= abs(value) < 1e7:
        return f"{value:.{digits}f}"
    return f"{value:#.{max(digits - 1, 2)}g}"
