"""The regression of an endogenous term on its instruments, and their strength."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from dchoice.estimation.inference.intervals import wald_table
from dchoice.markets.regressors import Regressors
from dchoice.results.first_stage import FirstStage


class FirstStages:
    """The regressions of a panel's endogenous `terms` on its instruments.

    A redundant instrument does no harm.
    """

    def __init__(self, regressors: Regressors, priced: list[int]) -> None:
        """`priced` are the places of the tastes whose columns are endogenous."""
        model, instruments = regressors.model, regressors.instruments
        left = regressors.endogenous(priced) if model._is_gmm else regressors.explained
        included = len(regressors.exogenous)
        z, y = (regressors.absorbed(columns.matrix)[0] for columns in (instruments, left))
        self.terms, self._labels = dict(zip(left.labels, y.T, strict=True)), instruments.labels
        self._norms = np.linalg.norm(z, axis=0) + ~z.any(axis=0)
        self._z = z / self._norms
        # A basis of the instruments that are in demand too, and one of what the others add.
        inside = _span(self._z[:, :included])
        self._excluded = _span(self._z - inside @ (inside.T @ self._z))
        effects = sum(regressors.design.groups(name, "absorb")[0].max() for name in model.absorb)
        used = inside.shape[1] + self._excluded.shape[1] + effects + bool(model.absorb)
        self._freedom = max(1, len(z) - used)

    def regress(self, term: str, y: Float[np.ndarray, " rows"]) -> FirstStage:
        """The regression of these values of a term."""
        inverse = np.linalg.pinv(self._z, rtol=1e-8)
        errors, explained = y - self._z @ (inverse @ y), y @ self._excluded
        variance = errors @ errors / self._freedom
        spread = (self._excluded.T * errors**2) @ self._excluded * len(y) / self._freedom
        columns = inverse @ y, np.sqrt(variance * (inverse**2).sum(axis=1))
        estimates, sds = (pd.Series(column / self._norms, self._labels) for column in columns)
        with np.errstate(divide="ignore", invalid="ignore"):
            return FirstStage(
                term=term,
                coefficients=wald_table(estimates, sds, 0.95),
                r_squared=float(1 - errors @ errors / (len(y) * y.var())),
                sd=float(np.sqrt(variance)),
                partial_r_squared=float(1 / (1 + errors @ errors / (explained @ explained))),
                f=float(explained @ explained / (len(explained) * variance)),
                robust_f=float(explained @ np.linalg.pinv(spread) @ explained / len(explained)),
            )

    def strengths(self) -> dict[str, float]:
        """Each term's robust F, given the other terms (Sanderson and Windmeijer 2016).

        With several, instruments may explain each of them and still not tell them apart.
        """
        excluded, strengths = self._excluded, {}
        spare = excluded.shape[1] - len(self.terms) + 1
        for place, (term, y) in enumerate(self.terms.items() if spare > 0 else ()):
            others = np.delete([*self.terms.values()], place, axis=0).T
            rest = y - others @ np.linalg.lstsq(excluded.T @ others, y @ excluded)[0]
            strengths[term] = self.regress(term, rest).robust_f * excluded.shape[1] / spare
        return strengths


def _span(matrix: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, "rows rank"]:
    left, sizes, _ = np.linalg.svd(matrix, full_matrices=False)
    return left[:, sizes > 1e-8]
