"""`Fit`: an estimate, its uncertainty, its tables and its file."""

import copy
import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import special

from dchoice.errors import (
    DchoiceError,
    check_level,
    check_option,
    collected_warnings,
    listing,
    warn,
)
from dchoice.estimation.inference.differences import slopes_of
from dchoice.estimation.inference.intervals import as_numbers, draws_table, wald_ends, wald_table
from dchoice.estimation.inference.outcome import Estimate
from dchoice.estimation.search.restriction import Theta
from dchoice.results.layout import Column
from dchoice.results.protocols import CodedSpec, UtilityColumns
from dchoice.results.quantity import Quantity, Thetas
from dchoice.results.result import Result
from dchoice.spec import as_names
from dchoice.tables import Notes, Summary, number, summary_of

UPDATED = "This needs the estimation sample, which `update` has changed. Use the fit from before."
_DRAWS, _MOST_LISTED = 2000, 16
_ERRORS = {
    "hessian": "exact Hessian",
    "opg": "outer product of scores",
    "sandwich": "sandwich, by {term}",
    "counted": "sandwich, by counted {term}",
    "cluster": "clustered by {cluster}",
}


class Fit(Result):
    """The result of `model.fit`. Every value is on the natural scale, by label.

    Methods that take `kind` choose the covariance: "hessian", "opg", "sandwich", or "cluster" if
    the fit was given one. By default it is "cluster" if given, "sandwich" if any weight is not a
    whole number or the answers are shares, and otherwise "hessian". "sandwich" takes any weights
    for a survey's, and "counted" is the sandwich of the people that whole weights count.
    """

    # What a term of the likelihood belongs to.
    _term: ClassVar[str] = "person"

    _arrays = "estimate", Estimate

    def __init__(
        self, coded: CodedSpec, estimate: Estimate, sample: dict[str, Any], data: Any = None
    ) -> None:
        super().__init__(coded, sample, data)
        self._estimate = estimate

    @property
    def params(self) -> pd.Series:
        """The estimates, fixed parameters included."""
        return pd.Series(self._estimate.values, self._estimate.labels, name="estimate", copy=True)

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors; NaN for a parameter that is fixed or not identified."""
        return pd.Series(self._errors(None), self._estimate.labels, name="std_error")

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
        """The number of parameters that were estimated, with a group of tied ones as one."""
        copies = sum(len(group) - 1 for group in self._estimate.diagnostics.get("tied", []))
        return int((~self._held).sum()) - copies

    @property
    def aic(self) -> float:
        """Akaike's information criterion. Survey weights are rescaled to average one."""
        if self._is_quasi:
            warn(
                "Shares have only a quasi-likelihood, so AIC and BIC do not apply. Use "
                "`wald_test` or dc.cross_validate."
            )
        return 2 * self.n_params - 2 * self.loglik / self._weight_unit

    @property
    def bic(self) -> float:
        """Schwarz's criterion, like `aic`, with the number of choices as the sample size."""
        return self.aic + self.n_params * (math.log(self._sample["observations"]) - 2)

    def vcov(self, kind: str | None = None) -> pd.DataFrame:
        """The covariance of `params`, by the delta method. A fixed parameter has zeros."""
        estimate = self._estimate
        matrix = estimate.delta_method(estimate.jacobian, self._kind(kind))
        return pd.DataFrame(matrix, estimate.labels, estimate.labels)

    def conf_int(self, level: float = 0.95, kind: str | None = None) -> pd.DataFrame:
        """Wald intervals cut to the parameters' ranges, in columns `lower` and `upper`."""
        return self.tidy(level, kind)[["lower", "upper"]]

    def tidy(self, level: float = 0.95, kind: str | None = None) -> pd.DataFrame:
        """A row a parameter: `estimate`, `std_error`, `z`, `p_value`, `lower`, `upper`.

        Examples:
            >>> fit = dc.Logit("price + feat").fit(dc.datasets.catsup())
            >>> fit.tidy(kind="sandwich").loc[["price"], ["estimate", "std_error"]].round(2)
                       estimate  std_error
            parameter
            price         -1.55       0.08
        """
        table = wald_table(self.params, self._errors(kind), level, self._limits)
        return table.rename_axis("parameter")

    def derived(
        self, function: Callable[[pd.Series], Any], level: float = 0.95, *, method: str = "delta"
    ) -> pd.DataFrame:
        """Any smooth function of `params`, with its error and interval.

        Args:
            function: From a series like `params` to a number, or to numbers by label. It may
                use plain Python, NumPy or jax.numpy, which runs in float64 here.
            level: The intervals' coverage.
            method: "delta", or "simulation" for the quantiles over 2,000 draws of the parameters
                (Krinsky and Robb 1986), which suits a ratio.

        Examples:
            >>> fit = dc.Logit("price + feat").fit(dc.datasets.catsup())
            >>> worth = fit.derived(lambda p: -p["feat"] / p["price"])
            >>> worth[["estimate", "lower", "upper"]].round(2)
                   estimate  lower  upper
            value      0.69   0.54   0.84
        """
        check_level(level)
        check_option("`method`", method, ("delta", "simulation"))
        estimate, parameters = self._estimate, self._coded.parameters

        @jax.enable_x64(True)
        def at(values: Theta) -> pd.Series:
            return as_numbers(function(pd.Series(values, estimate.labels, copy=True)))

        values = at(estimate.values)
        if not estimate.covariances:
            return wald_table(values, values * np.nan, level)
        if method == "simulation":
            drawn = [at(parameters.natural(theta)) for theta in self._theta_draws(_DRAWS, 0)]
            table = draws_table(pd.DataFrame(drawn, columns=values.index, dtype=float), level)
            return table.assign(estimate=values)
        errors, (low, high) = self._errors(None), parameters.limits()
        sizes = np.where(errors > 0, errors, np.abs(estimate.jacobian) @ estimate.scale / 10)
        room = np.minimum(estimate.values - low, high - estimate.values)
        slopes = slopes_of(at, estimate.values, sizes, room)
        return self._wald(values, slopes @ estimate.jacobian, level)

    def wald_test(
        self, hypothesis: str | Iterable[str] | Mapping[str, float], kind: str | None = None
    ) -> pd.Series:
        """The `statistic`, `df` and `p_value` of a test that labels are zero, or as given.

        For any other restriction, see `derived`.
        """
        if not isinstance(hypothesis, Mapping):
            hypothesis = dict.fromkeys(as_names(hypothesis), 0.0)
        parameters = self._coded.parameters
        values = parameters.read(hypothesis, "hypothesis")
        tested = ~np.isnan(values)
        if not tested.any() or self._estimate.fixed[tested].any():
            raise DchoiceError("A test needs one or more parameters, none of them fixed.")
        low, high = parameters.limits()
        if (beyond := (values < low) | (values > high)).any():
            raise DchoiceError(f"{listing(parameters.named(beyond))} cannot take that value.")
        if (edge := (values == low) | (values == high)).any():
            warn(
                f"That value is the edge of the range of {listing(parameters.named(edge))}, where "
                "a Wald test is only a rough guide. Use dc.likelihood_ratio_test."
            )
        gaps = (self._estimate.values - values)[tested]
        covariance = self.vcov(kind).to_numpy()[tested][:, tested]
        clusters = self._estimate.diagnostics["clusters"]
        if self._kind(kind) == "cluster" and len(gaps) >= clusters:
            raise DchoiceError(
                f"{clusters} clusters can test at most {clusters - 1} restrictions at once, and "
                f"this has {len(gaps)}. Test fewer, or cluster at a finer level."
            )
        statistic = np.nan
        if np.isfinite(covariance).all():
            sds = np.sqrt(np.diag(covariance))
            if not sds.all() or np.linalg.eigvalsh(covariance / np.outer(sds, sds))[0] < 1e-12:
                raise DchoiceError("These parameters' covariance is singular. Test fewer at once.")
            statistic = gaps @ np.linalg.solve(covariance, gaps)
        p_value = special.chdtrc(len(gaps), statistic)
        return pd.Series({"statistic": statistic, "df": len(gaps), "p_value": p_value})

    def summary(self, kind: str | None = None) -> Summary:
        """The fit as a report: print it, or leave it as a notebook cell's value."""
        diagnostics, column = self._estimate.diagnostics, self._column(0.95, kind)
        table = column.table
        cells = pd.DataFrame(
            {
                "estimate": table["estimate"].map(number),
                "std. error": {**table["std_error"].map(number), **column.status},
                "z": table["z"].map("{:.2f}".format),
                "p": table["p_value"].map("{:.3f}".format),
                "2.5%": table["lower"].map(number),
                "97.5%": table["upper"].map(number),
            }
        ).replace("nan", "-")
        # A network's weights are left to `tidy`.
        arrays = cells.index.str.extract(r"^(\w+\..*)\[[\d,]+\]$")[0]
        cells = cells[(arrays.isna() | (arrays.count() <= _MOST_LISTED)).to_numpy()]
        verdict = "yes" if self.converged else "NO"
        facts = self._coded.describe()[1] | self._sample_facts() | self._fit_facts()
        facts["Standard errors"] = self._errors_in_words(kind)
        facts["Converged"] = f"{verdict}, after {diagnostics['iterations']} iterations"
        return summary_of(self._title, facts, cells, self._notes)

    def _column(self, level: float, kind: str | None) -> Column:
        status = np.where(self._held, "fixed", "at bound")
        notes = [f"Standard errors: {self._errors_in_words(kind)}.", *self._sample_notes]
        held = pd.Series(status, self._estimate.labels)[self._estimate.fixed].to_dict()
        criteria = {} if self._is_quasi else {"Log-likelihood": self.loglik, "BIC": self.bic}
        facts = criteria | self._counts
        return Column(self.tidy(level, kind), held, facts, [*notes, *self._notes])

    @property
    def _notes(self) -> Notes:
        diagnostics = self._estimate.diagnostics
        tied = (f"{listing(group)} are tied." for group in diagnostics.get("tied", []))
        warnings = (f"Warning: {message}" for message in diagnostics["warnings"])
        return [*self._coded.describe()[2], *self._sample.get("notes", []), *tied, *warnings]

    def _errors_in_words(self, kind: str | None) -> str:
        if not self._estimate.covariances:
            return "none"
        term = "row" if self._estimate.diagnostics["method"] == "gmm" else self._term
        words = _ERRORS.get(self._kind(kind), self._kind(kind))
        return words.format(term=term, cluster=self._sample["cluster"])

    @property
    def _setting(self) -> dict[str, Any]:
        return self._estimate.diagnostics

    @property
    def _theta(self) -> Theta:
        return self._estimate.theta

    @property
    def _thetas(self) -> Thetas:
        return self._estimate.theta[None]

    @property
    def _held(self) -> Bool[np.ndarray, " size"]:
        """The parameters that the user fixed."""
        estimate = self._estimate
        return estimate.fixed & ~np.isin(estimate.labels, estimate.diagnostics.get("at_bounds", []))

    @property
    def _limits(self) -> tuple[Theta, Theta]:
        """Each parameter's range, within any bounds."""
        estimate, (low, high) = self._estimate, self._coded.parameters.limits()
        bounds = estimate.diagnostics.get("bounds", {})
        ends = np.array([bounds.get(label, [None, None]) for label in estimate.labels], float)
        return np.fmax(low, ends[:, 0]), np.fmin(high, ends[:, 1])

    @property
    def _is_quasi(self) -> bool:
        """Whether what was maximised is no law of the answers."""
        return "quasi" in self._sample

    @property
    def _weight_unit(self) -> float:
        sample = self._sample
        is_old = sample.get("weighted") and "weight_unit" not in sample
        if is_old and sample["observations"] == sample["occasions"]:
            warn(
                "This file does not record the unit of its survey weights, so AIC and BIC hold "
                "only if they average one. Fit again to be sure."
            )
        return sample.get("weight_unit", 1.0)

    def _columns(self) -> UtilityColumns | None:
        """Those of the estimation sample, if it is at hand."""
        return None

    def _body(self) -> dict[str, Any]:
        return super()._body() | {"estimate": dataclasses.asdict(self._estimate)}

    @classmethod
    def _from_body(cls, coded: Any, body: dict[str, Any]) -> Self:
        return cls(coded, Estimate(**body["estimate"]), body["sample"])

    def _fit_facts(self) -> dict[str, str]:
        diagnostics = self._estimate.diagnostics
        loglik = f"{self.loglik:.3f}"
        if diagnostics["integration"] != "exact":
            loglik += f" ({diagnostics['integration']} error {diagnostics['simulation_error']:.2g})"
        if diagnostics["method"] == "msm":
            return {"Estimator": "simulated moments", "Log-likelihood": loglik}
        if self._is_quasi:
            return {"Quasi-log-likelihood": loglik}
        return {"Log-likelihood": loglik, "AIC, BIC": f"{self.aic:.1f}, {self.bic:.1f}"}

    def _kind(self, kind: str | None) -> str:
        if not self._estimate.covariances:
            raise DchoiceError("This fit has no Hessian, and so no covariance. Use dc.bootstrap.")
        if kind == "cluster" and kind not in self._estimate.covariances:
            raise DchoiceError("This fit has no clusters. Fit again with cluster='column'.")
        if kind is not None:
            check_option("`kind` of covariance", kind, self._estimate.covariances)
        return kind or self._estimate.default_kind

    def _errors(self, kind: str | None) -> Theta:
        estimate = self._estimate
        if not estimate.covariances:
            return estimate.values * np.nan
        variances = np.diag(estimate.delta_method(estimate.jacobian, self._kind(kind)))
        return np.where(estimate.fixed, np.nan, np.sqrt(np.maximum(variances, 0)))

    def _uncertain(self, quantity: Quantity, level: float, method: str | None) -> pd.DataFrame:
        index, theta = quantity.index, self._theta
        if not (method and self._estimate.covariances):
            estimates = pd.Series(quantity.at(self._thetas)[0], index)
            return wald_table(estimates, estimates * np.nan, level)
        if method == "simulation":
            values, drawn = quantity.at(self._thetas)[0], self._theta_draws(_DRAWS, 0)
            with collected_warnings():  # The estimate has given them.
                numbers = quantity.at(drawn) if len(drawn) else None
            table = draws_table(pd.DataFrame(numbers, columns=index, dtype=float), level)
            return table.assign(estimate=values)
        if quantity.drawn or not self._estimate.fixed.all():
            values, slopes = quantity.with_slopes(theta)
        else:
            values, slopes = quantity.at(self._thetas)[0], np.zeros((len(index), len(theta)))
        return self._wald(pd.Series(values, index), slopes, level, quantity.limits)

    def _wald(
        self, values: pd.Series, slopes: Float[np.ndarray, "rows size"], level: float, *limits: Any
    ) -> pd.DataFrame:
        slopes, noise = np.hsplit(slopes, [len(self._theta)])
        errors = np.sqrt(self._estimate.variances(slopes) + (noise**2).sum(axis=1))
        # What cannot vary, such as an observed share, is left with rounding.
        errors[errors < 1e-9 * np.abs(values.to_numpy())] = 0
        return wald_table(values, np.where(values.isna(), np.nan, errors), level, *limits)

    def _theta_draws(self, count: int, seed: int) -> Thetas:
        covariance = self._estimate.covariances.get(self._estimate.default_kind, np.nan)
        if count and self.converged and np.isfinite(covariance).all():
            return self._estimate.draws(self._coded.parameters, count, seed)
        if count:
            warn(
                "This fit has no valid standard errors, so there are no intervals. See its summary."
            )
        return self._thetas[:0]


def intervals_of(fit: Fit, level: float) -> tuple[list[str], Float[np.ndarray, "size 4"]]:
    """The labels, and the estimates, errors and interval ends of `tidy`, without its frames."""
    values, errors = fit._estimate.values, fit._errors(None)
    ends = wald_ends(values, errors, level, fit._limits)
    return fit._estimate.labels, np.column_stack([values, errors, *ends])


def relabellings_of(fit: Fit) -> pd.DataFrame:
    """By rows, the estimates with one factor's sign changed or two classes exchanged."""
    parameters = fit._coded.parameters
    rows = [parameters.natural(theta) for theta in parameters.relabellings(fit._theta)]
    return pd.DataFrame(rows, columns=fit.params.index, dtype=float)


class Repeat(NamedTuple):
    """The data of a fit, and the arguments of `model.fit` that repeat it from its estimates."""

    data: Any
    options: dict[str, Any]


def repeat_of(fit: Fit, data: Any = None) -> Repeat:
    """How to repeat a fit; `data` stands in for the data that a loaded one lacks."""
    if data is None and fit._sample.get("updated"):
        raise DchoiceError(UPDATED)
    diagnostics, params = fit._estimate.diagnostics, fit.params
    inside = params.drop(diagnostics["boundary"] + diagnostics["separation"])
    options = {"start": inside.to_dict(), "fixed": params[fit._held].to_dict(), "starts": 1}
    kept = "dtype", "steps", "initial_update", "tied", "bounds"
    options |= {name: diagnostics[name] for name in kept if name in diagnostics}
    if diagnostics["method"] == "msm":
        options["method"] = "msm"
    options |= {"cluster": fit._sample["cluster"]} if fit._sample["cluster"] else {}
    return Repeat(fit._own_or(data), options)
