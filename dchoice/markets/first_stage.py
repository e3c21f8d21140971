"""The regression of an endogenous term on its instruments, and their strength."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple, final

import numpy as np
import pandas as pd
from jaxtyping import Float

from dchoice.estimation.inference.intervals import wald_table
from dchoice.tables import Report, Summary, number, summary_of


class Regression(NamedTuple):
    """The first `included` columns of `z` are in demand too; absorbed effects cost `lost` rows."""

    y: Float[np.ndarray, " rows"]
    z: Float[np.ndarray, "rows columns"]
    labels: list[str]
    included: int
    lost: int


@final
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FirstStage(Report):
    """A pooled least-squares regression, as in Guhl (2019), eq. 36.

    Attributes:
        term: What is explained.
        coefficients: A table like `Fit.tidy`, with classical standard errors.
        r_squared, sd: The fit, within any absorbed effects, and the residuals' standard deviation.
        partial_r_squared: The share of what demand's own terms leave that the others explain.
        f, robust_f: The tests that they explain nothing, classical and robust to
            heteroskedasticity. Below about 10, instruments are weak.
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


def regress(term: str, regression: Regression) -> FirstStage:
    """Run a first stage. A redundant instrument does no harm."""
    y, z, labels, _, lost = regression
    norms, own, others = _spans(regression)
    inverse = np.linalg.pinv(z / norms, rtol=1e-8) / norms[:, None]
    errors = y - z @ (inverse @ y)
    freedom = max(1, len(y) - own.shape[1] - others.shape[1] - lost)
    variance = errors @ errors / freedom
    explained = y @ others
    spread = (others.T * errors**2) @ others * len(y) / freedom
    errors_by_label = pd.Series(np.sqrt(variance * (inverse**2).sum(axis=1)), labels)
    with np.errstate(divide="ignore", invalid="ignore"):
        return FirstStage(
            term=term,
            coefficients=wald_table(pd.Series(inverse @ y, labels), errors_by_label, 0.95),
            r_squared=float(1 - errors @ errors / (len(y) * y.var())),
            sd=float(np.sqrt(variance)),
            partial_r_squared=float(1 / (1 + errors @ errors / (explained @ explained))),
            f=float(explained @ explained / (len(explained) * variance)),
            robust_f=float(explained @ np.linalg.pinv(spread) @ explained / len(explained)),
        )


def strengths(regressions: Mapping[str, Regression]) -> dict[str, float]:
    """Each term's robust F, given the other terms (Sanderson and Windmeijer 2016).

    With several, instruments may explain each of them and still not tell them apart.
    """
    found = {}
    for term, own in regressions.items():
        excluded = _spans(own)[2]
        others = np.array([k.y for name, k in regressions.items() if name != term]).T
        others = others.reshape(len(own.z), len(regressions) - 1)
        if (spare := excluded.shape[1] - others.shape[1]) > 0:
            rest = own.y - others @ np.linalg.lstsq(excluded.T @ others, own.y @ excluded)[0]
            found[term] = regress(term, own._replace(y=rest)).robust_f * excluded.shape[1] / spare
    return found


def _spans(regression: Regression) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The columns' norms; a basis of the included ones, and of what the excluded ones add."""
    norms = np.linalg.norm(regression.z, axis=0)
    norms[norms == 0] = 1
    z = regression.z / norms
    included = _span(z[:, : regression.included])
    return norms, included, _span(z - included @ (included.T @ z))


def _span(matrix: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, "rows rank"]:
    left, sizes, _ = np.linalg.svd(matrix, full_matrices=False)
    return left[:, sizes > 1e-8]
