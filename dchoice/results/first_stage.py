"""The report of a first stage."""

import dataclasses
from typing import final

import pandas as pd

from dchoice.tables import Report, Summary, number, summary_of


@final
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FirstStage(Report):
    """A pooled least-squares regression, as in Guhl (2019), eq. 36.

    Attributes:
        term: What is explained.
        coefficients: A table like `Fit.tidy`, with classical standard errors for markets, and for
            choices those that are clustered by market and person.
        r_squared, sd: The fit, within any absorbed effects, and the residuals' standard deviation.
        partial_r_squared: The share of what demand's own terms leave that the others explain.
        f, robust_f: The tests that they explain nothing, classical and robust to
            heteroskedasticity and to any such clusters. Below about 10, instruments are weak.
    """

    term: str
    coefficients: pd.DataFrame
    r_squared: float
    sd: float
    partial_r_squared: float
    f: float
    robust_f: float

    def summary(self) -> Summary:
        """The regression as a report."""
        facts = {
            "R-squared": f"{self.r_squared:.3f}, partial {self.partial_r_squared:.3f}",
            "Residual sd": number(self.sd),
            "F of the instruments": f"{self.f:.1f}, robust {self.robust_f:.1f}",
        }
        cells = self.coefficients[["estimate", "std_error"]].map(number)
        return summary_of(f"First stage: {self.term}", facts, cells, [])
