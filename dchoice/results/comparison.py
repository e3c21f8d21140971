"""Several results side by side."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Unpack, final

import numpy as np
import pandas as pd

from dchoice.errors import DchoiceError
from dchoice.results.exhibit import Exhibit, Row
from dchoice.results.fit import Fit
from dchoice.results.layout import Arranger, Column, Layout
from dchoice.results.result import Result
from dchoice.results.storage import PathLike
from dchoice.tables import Report, Summary

_FACTS = ["Log-likelihood", "BIC", "Observations", "Converged", "People"]


@final
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison(Report):
    """Results side by side. Every format has the same rows and the same notes.

    Attributes:
        estimates, std_errors: A row a parameter, a column a result.
        facts: Each result's log-likelihood, BIC, observations and people, and whether it converged.
    """

    estimates: pd.DataFrame
    std_errors: pd.DataFrame
    facts: pd.DataFrame
    _columns: dict[str, Column]
    _arranger: Arranger

    def summary(self, digits: int = 3) -> Summary:
        """The table, with standard errors in brackets."""
        return self._exhibit(digits).summary()

    def to_html(self, digits: int = 3) -> str:
        """The table in HTML."""
        return self.summary(digits)._repr_html_()

    def to_latex(self, digits: int = 3) -> str:
        """The table in booktabs."""
        return self._exhibit(digits).latex()

    def to_word(self, path: PathLike, digits: int = 3) -> None:
        """Write the table to a .docx file. It needs the `io` extra."""
        self._exhibit(digits).write_word(path)

    def to_excel(self, path: PathLike, digits: int = 3) -> None:
        """Write the table to an .xlsx file, with numbers as numbers. It needs the `io` extra."""
        self._exhibit(digits).write_excel(path)

    def _exhibit(self, digits: int) -> Exhibit:
        arranger, columns = self._arranger, list(self._columns.values())
        body: list[Row] = []
        for label in arranger.labels:
            upper, lower = zip(*(arranger.cells(k, label, digits) for k in columns), strict=True)
            body += [[arranger.name(label), *upper], ["", *lower]]
        sections = [rows for rows in (body, arranger.facts(columns, 0)) if rows]
        spread = "standard errors" if "std_error" in columns[0].table else "intervals"
        title = f"Estimates, with {spread} in brackets"
        return Exhibit(title, ["", *self._columns], sections, arranger.notes(self._columns))


def compare(
    results: Mapping[str, Any] | Sequence[Any], *, kind: str | None = None, **layout: Unpack[Layout]
) -> Comparison:
    """Fits and posteriors side by side, or else promotions; for text, HTML, LaTeX, Word or Excel.

    Args:
        results: By name, or in a list.
        kind: The fits' kind of standard error, as for `Fit.tidy`.
        layout: `rename` maps labels or families to what the table calls them. `order` lists those
            that come first. `stars` is True for p-values below 0.1, 0.05 and 0.01, or a
            list of levels.

    Examples:
        >>> panel = dc.datasets.catsup()
        >>> fits = {text: dc.Logit(text).fit(panel) for text in ("price", "price + feat")}
        >>> table = dc.compare(fits, order=["price", "feat"], rename={"feat": "Feature"})
        >>> table.estimates.head(2).round(2)
               price  price + feat
        price  -1.56         -1.55
        feat     NaN          1.07
        >>> table.to_word("table.docx")
    """
    columns = columns_of(results, kind=kind)
    arranger = Arranger((k for column in columns.values() for k in column.table.index), layout)
    keys = ["estimate", "std_error"]
    tables = {name: k.table.reindex(arranger.labels, columns=keys) for name, k in columns.items()}
    both = pd.concat(tables, axis=1).rename_axis(None)
    estimates, errors = (both.xs(key, axis=1, level=1) for key in keys)
    facts = {name: {k: v.facts.get(k, np.nan) for k in _FACTS} for name, v in columns.items()}
    return Comparison(estimates, errors, pd.DataFrame(facts), columns, arranger)


def columns_of(results: Any, level: float = 0.95, kind: str | None = None) -> dict[str, Column]:
    """The argument of `compare`, checked and by name."""
    if isinstance(results, list | tuple):
        results = {f"({k + 1})": result for k, result in enumerate(results)}
    if isinstance(results, Mapping) and results:
        if all(isinstance(result, Result) for result in results.values()):
            return {
                str(name): result._column(level, kind if isinstance(result, Fit) else None)
                for name, result in results.items()
            }
        if all(hasattr(result, "tidy") and hasattr(result, "notes") for result in results.values()):
            return {str(k): Column(v.tidy(), {}, {}, v.notes) for k, v in results.items()}
    raise DchoiceError(
        "This takes fits, as in {'plain': first, 'mixed': second}, or else only promotions."
    )
