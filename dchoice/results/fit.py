"""`Fit`: an estimate, its uncertainty, its tables and its file."""

import copy
import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import special

from dchoice.errors import DchoiceError, check_level, check_option, listing, warn
from dchoice.estimation.inference.outcome import Estimate
from dchoice.estimation.search.restriction import Restriction
from dchoice.results.protocols import BoundModel, Theta
from dchoice.results.result import Result, as_numbers, draws_table
from dchoice.results.tables import Summary, number
from dchoice.spec import as_names

_ERRORS = {
    "hessian": "exact Hessian",
    "opg": "outer product of scores",
    "sandwich": "sandwich, by {term}",
    "cluster": "clustered by {cluster}",
}


class Fit(Result):
    """The result of `model.fit`. Every value is on the natural scale, by label.

    Methods that take `kind` choose the covariance: "hessian", "opg", "sandwich", or "cluster" if
    the fit was given one. By default it is "cluster" if given, "sandwich" if any weight is not a
    whole number, and otherwise "hessian".
    """

    # What a term of the likelihood belongs to.
    _term: ClassVar[str] = "person"

    def __init__(
        self, bound: BoundModel, estimate: Estimate, sample: dict[str, Any], data: Any = None
    ) -> None:
        super().__init__(bound, sample, data)
        self._estimate = estimate

    @property
    def params(self) -> pd.Series:
        """The estimates, fixed parameters included."""
        return pd.Series(self._estimate.values, self._estimate.labels, name="estimate", copy=True)

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors; NaN for a parameter that is fixed or not identified."""
        return self._std_errors(None)

    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimate."""
        return self._estimate.loglik

    @property
    def converged(self) -> bool:
        """Whether the estimate is a finite, locally unique maximum."""
        return self._estimate.converged

    @property
    def diagnostics(self) -> dict[str, Any]:
        """The scaled gradient, flat directions, simulation error, warnings and the like."""
        return copy.deepcopy(self._estimate.diagnostics)

    @property
    def n_params(self) -> int:
        """The number of parameters that were estimated."""
        return int((~self._estimate.fixed).sum())

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * self.n_params - 2 * self.loglik

    @property
    def bic(self) -> float:
        """Schwarz's information criterion, with the number of choices as the sample size."""
        return self.n_params * math.log(self._sample["observations"]) - 2 * self.loglik

    def vcov(self, kind: str | None = None) -> pd.DataFrame:
        """The covariance of `params`, by the delta method. A fixed parameter has zeros."""
        found = self._estimate
        matrix = found.delta_method(found.jacobian, self._kind(kind))
        return pd.DataFrame(matrix, found.labels, found.labels)

    def conf_int(self, level: float = 0.95, kind: str | None = None) -> pd.DataFrame:
        """Wald intervals, in columns `lower` and `upper`."""
        return self.tidy(level, kind)[["lower", "upper"]]

    def tidy(self, level: float = 0.95, kind: str | None = None) -> pd.DataFrame:
        """A row a parameter: `estimate`, `std_error`, `z`, `p_value`, `lower`, `upper`."""
        return wald_table(self.params, self._std_errors(kind), level).rename_axis("parameter")

    def derived(
        self, function: Callable[[pd.Series], Any], level: float = 0.95, *, method: str = "delta"
    ) -> pd.DataFrame:
        """Any smooth function of `params`, with its error and interval.

        Args:
            function: From a series like `params` to a number, or to numbers by label.
            level: The intervals' coverage.
            method: "delta", or "simulation" for the quantiles over 2,000 draws of the parameters
                (Krinsky and Robb 1986), which suits a ratio.
        """
        natural = self._bound.parameters.natural
        labels = self._estimate.labels
        return self._derived(
            lambda theta: function(pd.Series(natural(theta), labels)), level, method
        )

    def wald_test(
        self, hypothesis: str | Iterable[str] | Mapping[str, float], kind: str | None = None
    ) -> pd.Series:
        """The `statistic`, `df` and `p_value` of a test that labels are zero, or as given.

        For any other restriction, see `derived`.
        """
        if not isinstance(hypothesis, Mapping):
            hypothesis = dict.fromkeys(as_names(hypothesis), 0.0)
        parameters = self._bound.parameters
        values = parameters.read(hypothesis, "hypothesis")
        tested = ~np.isnan(values)
        if not tested.any() or self._estimate.fixed[tested].any():
            raise DchoiceError("A test needs one or more parameters, none of them fixed.")
        if (edge := tested & parameters.spreads() & (values == 0)).any():
            warn(
                f"Zero is the edge of the range of {listing(parameters.named(edge))}, where a Wald "
                "test is only a rough guide. Use dc.likelihood_ratio_test."
            )
        gaps = (self._estimate.values - values)[tested]
        covariance = self.vcov(kind).to_numpy()[tested][:, tested]
        statistic = np.nan
        if np.isfinite(covariance).all():
            statistic = gaps @ np.linalg.solve(covariance, gaps)
        return pd.Series(
            {
                "statistic": statistic,
                "df": len(gaps),
                "p_value": special.chdtrc(len(gaps), statistic),
            }
        )

    def summary(self, kind: str | None = None) -> Summary:
        """The fit as a report: print it, or leave it as a notebook cell's value."""
        title, about, notes = self._bound.describe()
        found = self._estimate.diagnostics
        table = self.tidy(kind=kind)
        cells = pd.DataFrame(
            {
                "estimate": table["estimate"].map(number),
                "std. error": table["std_error"].map(number).mask(self._estimate.fixed, "fixed"),
                "z": table["z"].map("{:.2f}".format),
                "p": table["p_value"].map("{:.3f}".format),
                "2.5%": table["lower"].map(number),
                "97.5%": table["upper"].map(number),
            }
        ).replace("nan", "-")
        verdict = "yes" if self.converged else "NO"
        facts = about | self._sample_facts() | self._fit_facts()
        term = "row" if found["method"] == "gmm" else self._term
        errors = _ERRORS.get(self._kind(kind), self._kind(kind))
        facts["Standard errors"] = errors.format(term=term, cluster=self._sample["cluster"])
        facts["Converged"] = f"{verdict}, after {found['iterations']} iterations"
        warnings = [f"Warning: {message}" for message in found["warnings"]]
        title += f": {self.model.formula}" if hasattr(self.model, "formula") else ""
        return Summary.of(title, facts, cells, notes + warnings)

    def to_latex(self, digits: int = 3, kind: str | None = None) -> str:
        """A booktabs table of estimates and standard errors."""
        foot = (
            [["Log-likelihood", f"${self.loglik:.2f}$", ""]] if math.isfinite(self.loglik) else []
        )
        fixed = self.params.index[self._estimate.fixed]
        return self._latex(self.tidy(kind=kind), digits, ["Estimate", "Std. error"], fixed, foot)

    @property
    def _theta(self) -> Theta:
        return self._estimate.theta

    def _options(self) -> dict[str, Any]:
        """The arguments of `fit` that repeat this one from its estimates."""
        found, params = self._estimate.diagnostics, self.params
        inside = params.drop(found["boundary"] + found["separation"])
        options = {
            "start": inside.to_dict(),
            "fixed": params[self._estimate.fixed].to_dict(),
            "starts": 1,
        }
        options |= {name: found[name] for name in ("dtype", "steps") if name in found}
        if found["method"] == "msm":
            options["method"] = "msm"
        return options | ({"cluster": self._sample["cluster"]} if self._sample["cluster"] else {})

    def _body(self) -> dict[str, Any]:
        return super()._body() | {"estimate": dataclasses.asdict(self._estimate)}

    @classmethod
    def _from_body(cls, bound: Any, body: dict[str, Any]) -> Self:
        return cls(bound, Estimate(**body["estimate"]), body["sample"])

    def _fit_facts(self) -> dict[str, str]:
        found = self._estimate.diagnostics
        loglik = f"{self.loglik:.3f}"
        if found["integration"] != "exact":
            loglik += f" ({found['integration']} error {found['simulation_error']:.2g})"
        if found["method"] == "msm":
            return {"Estimator": "simulated moments", "Log-likelihood": loglik}
        return {"Log-likelihood": loglik, "AIC, BIC": f"{self.aic:.1f}, {self.bic:.1f}"}

    def _kind(self, kind: str | None) -> str:
        if kind == "cluster" and kind not in self._estimate.covariances:
            raise DchoiceError("This fit has no clusters. Fit again with cluster='column'.")
        if kind is not None:
            check_option("`kind` of covariance", kind, self._estimate.covariances)
        return kind or self._estimate.default_kind

    def _std_errors(self, kind: str | None) -> pd.Series:
        errors = np.sqrt(np.maximum(np.diag(self.vcov(kind)), 0))
        errors[self._estimate.fixed] = np.nan
        return pd.Series(errors, self._estimate.labels, name="std_error")

    def _derived(
        self,
        function: Callable[[Theta], Any],
        level: float,
        method: str = "delta",
        draws: int = 2000,
    ) -> pd.DataFrame:
        check_option("`method`", method, ("delta", "simulation"))
        found = self._estimate
        values = as_numbers(function(self._estimate.theta))
        if method == "simulation":
            drawn = [as_numbers(function(theta)) for theta in self._theta_draws(draws, 0)]
            return draws_table(pd.DataFrame(drawn, columns=values.index), level).assign(
                estimate=values
            )
        slopes = np.zeros((len(values), len(found.theta)))
        for place in np.flatnonzero(
            found.covariances[found.default_kind].any(axis=0) | ~found.fixed
        ):
            move = 1e-5 * found.scale * (np.arange(len(found.theta)) == place)
            up, down = (as_numbers(function(found.theta + by)).to_numpy() for by in (move, -move))
            slopes[:, place] = (up - down) / (2 * move[place])
        errors = np.sqrt(np.maximum(np.diag(found.delta_method(slopes)), 0))
        return wald_table(values, pd.Series(errors, values.index), level)

    def _theta_draws(self, count: int, seed: int) -> list[Theta]:
        found = self._estimate
        covariance = found.covariances[found.default_kind] / np.outer(found.scale, found.scale)
        if count and not (self.converged and np.isfinite(covariance).all()):
            warn(
                "This fit has no valid standard errors, so there are no intervals. See its summary."
            )
            return []
        variances, directions = np.linalg.eigh(np.nan_to_num(covariance))
        normal = np.random.default_rng(seed).normal(size=(count, len(variances)))
        moves = (normal * np.sqrt(np.maximum(variances, 0))) @ directions.T
        # The estimate is nearest to normal in the search's coordinates, where ridges are straight.
        search = Restriction(self._bound.parameters, found.fixed, found.values, found.theta)
        slopes = search.jacobian(found.theta) * found.scale / found.scale[:, None]
        steps = moves @ np.linalg.pinv(slopes).T * found.scale
        return [search.expand(found.theta + step) for step in steps]


def wald_table(values: pd.Series, errors: pd.Series, level: float) -> pd.DataFrame:
    """Estimates with their tests against zero and their intervals."""
    check_level(level)
    z = values / errors
    reach = special.ndtri((1 + level) / 2) * errors
    return pd.DataFrame(
        {
            "estimate": values,
            "std_error": errors,
            "z": z,
            "p_value": 2 * special.ndtr(-z.abs()),
            "lower": values - reach,
            "upper": values + reach,
        }
    )
