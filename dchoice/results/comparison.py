"""Several results together: the likelihood-ratio test, and a table of them side by side."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, final

import numpy as np
import pandas as pd
from scipy import special

from dchoice.errors import DchoiceError, listing, warn
from dchoice.results.fit import Fit
from dchoice.results.result import Result
from dchoice.results.tables import Report, Summary, latex_table, number

_CLASSES = "membership["


def likelihood_ratio_test(restricted: Fit, full: Fit) -> pd.Series:
    """The `statistic`, `df` and `p_value` of a fit against one that contains it.

    A standard deviation that the restricted fit lacks, or holds at zero, is on the edge of its
    range, and `on_boundary` counts those. The reference is then the even mixture of chi-squared
    laws on df and df - 1 degrees of freedom, which is exact for one and conservative for more.
    """
    for fit in (restricted, full):
        if not isinstance(fit, Fit) or fit.diagnostics["method"] != "msl":
            raise DchoiceError("A likelihood ratio needs two fits by likelihood. Try `wald_test`.")
    df = full.n_params - restricted.n_params
    if restricted._sample["observations"] != full._sample["observations"] or df < 1:
        raise DchoiceError(
            "The two fits must have the same sample, and the second more parameters."
        )
    if len({fit._sample.get("parts", [0] * 3)[2] == 0 for fit in (restricted, full)}) > 1:
        raise DchoiceError("Only one of the fits has a price equation. Use `endogeneity_test`.")
    estimated = restricted.params[~restricted._estimate.fixed].index
    added = ~full._estimate.fixed & ~full.params.index.isin(estimated)
    was_zero = restricted.params.reindex(full.params.index, fill_value=0).to_numpy() == 0
    edges = int((added & was_zero & full._bound.parameters.spreads()).sum())
    statistic = 2 * (full.loglik - restricted.loglik)
    for message in _doubts(restricted, full, list(full.params.index[added]), statistic):
        warn(message)
    statistic = max(statistic, 0.0)
    tails = [
        special.chdtrc(k, statistic) if k else float(statistic == 0) for k in (df, df - bool(edges))
    ]
    return pd.Series(
        {"statistic": statistic, "df": df, "p_value": np.mean(tails), "on_boundary": edges}
    )


def _doubts(restricted: Fit, full: Fit, added: list[str], statistic: float) -> list[str]:
    fits = restricted, full
    noise = 2 * np.hypot(*(fit.diagnostics["simulation_error"] for fit in fits))
    pairs = [{"loyalty", "loyalty_decay"}, {"shock_sd", "rho"}]
    vanishing = any(k.startswith(_CLASSES) for k in added) or any(
        pair <= set(added) for pair in pairs
    )
    lacking = set(restricted.params.index) - set(full.params.index)
    doubts = [
        (
            not all(fit.converged for fit in fits),
            "A fit did not converge, so the ratio means little.",
        ),
        (
            statistic < -1e-4 - 3 * noise,
            "The full fit has the lower likelihood: it missed its maximum, or is not the larger.",
        ),
        (
            noise > max(0.5, 0.1 * statistic),
            f"Simulation moves the ratio by {noise:.2g}. Raise `draws`.",
        ),
        (
            any(fit._estimate.default_kind != "hessian" for fit in fits),
            "With survey weights, clusters or a first stage the ratio is not chi-squared. Use "
            "`wald_test`.",
        ),
        (
            vanishing,
            "Some added parameters mean nothing under the restriction, so the ratio is not "
            "chi-squared. Compare BIC, or simulate its law with dc.sweep.",
        ),
        (
            lacking and not vanishing,
            f"The full fit lacks {listing(sorted(lacking))}. Are the models nested?",
        ),
    ]
    return [message for applies, message in doubts if applies]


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
