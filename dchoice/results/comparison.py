"""Several results side by side."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, final

import numpy as np
import pandas as pd

from dchoice.errors import DchoiceError
from dchoice.results.result import Result
from dchoice.tables import Report, Summary, latex_table, number


@final
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison(Report):
    """Results side by side.

    Attributes:
        estimates, std_errors: A row a parameter, a column a result.
        facts: Each result's log-likelihood, BIC, observations, and whether it converged.
    """

    estimates: pd.DataFrame
    std_errors: pd.DataFrame
    facts: pd.DataFrame

    def summary(self, digits: int = 3) -> Summary:
        """The table, with standard errors in brackets."""
        rows = [row for section in self._rows(digits, "{}") for row in section]
        cells = pd.DataFrame(
            [row[1:] for row in rows], [row[0] for row in rows], self.estimates.columns
        )
        return Summary.of("Estimates, with standard errors in brackets", {}, cells, [])

    def to_html(self, digits: int = 3) -> str:
        """The table in HTML."""
        return self.summary(digits)._repr_html_()

    def to_latex(self, digits: int = 3) -> str:
        """The table in booktabs."""
        return latex_table(["", *self.estimates.columns], *self._rows(digits, "${}$"))

    def _rows(self, digits: int, layout: str) -> list[list[list[str]]]:
        def cell(value: float, text: str) -> str:
            return "" if pd.isna(value) else layout.format(text)

        body = []
        for label, values in self.estimates.iterrows():
            body.append([str(label), *(cell(v, number(v, digits)) for v in values)])
            body.append(
                ["", *(cell(e, f"({number(e, digits)})") for e in self.std_errors.loc[label])]
            )
        shapes = {"Log-likelihood": ".2f", "BIC": ".1f", "Observations": ".0f"}
        foot = [
            [name, *(cell(v, format(v, shape)) for v in self.facts.loc[name])]
            for name, shape in shapes.items()
        ]
        return [
            body,
            [*foot, ["Converged", *("yes" if v else "NO" for v in self.facts.loc["Converged"])]],
        ]


def compare(results: Mapping[str, Any] | Sequence[Any]) -> Comparison:
    """Fits or posteriors side by side, by name or in a list, for text, HTML or LaTeX."""
    if isinstance(results, list | tuple):
        results = {f"({k + 1})": each for k, each in enumerate(results)}
    if (
        not isinstance(results, Mapping)
        or not results
        or not all(isinstance(r, Result) for r in results.values())
    ):
        raise DchoiceError(
            "`compare` takes fits, as in dc.compare({'plain': first, 'mixed': second})."
        )
    named = {str(name): each for name, each in results.items()}
    facts = {
        name: {
            "Log-likelihood": getattr(each, "loglik", np.nan),
            "BIC": getattr(each, "bic", np.nan),
            "Observations": each._sample["observations"],
            "Converged": each.converged,
        }
        for name, each in named.items()
    }
    estimates, errors = (
        pd.concat({name: getattr(each, table) for name, each in named.items()}, axis=1, sort=False)
        for table in ("params", "std_errors")
    )
    return Comparison(estimates, errors, pd.DataFrame(facts))
