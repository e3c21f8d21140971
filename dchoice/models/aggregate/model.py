"""`AggregateLogit`: the specification, and its two estimators."""

import dataclasses
from collections.abc import Mapping
from typing import Any, final

import equinox as eqx
import numpy as np
from jaxtyping import Int

from dchoice import runtime
from dchoice.analysis.first_stage import regress
from dchoice.data.formula import Terms, split_parts
from dchoice.data.market_design import MarketCoding, MarketDesign
from dchoice.data.market_panel import MarketPanel, table_of
from dchoice.data.market_table import MarketTable
from dchoice.data.reading.spelling import find
from dchoice.errors import (
    DchoiceError,
    check_count,
    check_option,
    check_part,
    check_seed,
    kept_warnings,
    warn,
)
from dchoice.estimation.attempts import Attempt, Given, Record
from dchoice.estimation.estimate import estimate
from dchoice.estimation.gmm import LinearMoments, Outcome, estimate_gmm
from dchoice.estimation.inference.outcome import Estimate
from dchoice.estimation.likelihood import Likelihood
from dchoice.estimation.search.compiled_fits import Found
from dchoice.kernels.draws import SEQUENCES
from dchoice.models.aggregate.coded import CodedAggregate
from dchoice.models.aggregate.endogeneity import Endogenous, FittedPrices, Instruments
from dchoice.models.aggregate.inverter import Inverter
from dchoice.models.aggregate.regressors import Names, Regressors, Specification
from dchoice.models.staging import Stage, stage
from dchoice.parts.tastes.covariances import Covariance, Independent
from dchoice.results.market_fit import MarketFit
from dchoice.results.result import restore
from dchoice.spec import as_names, own_copy

_WEAK_F = 10


def _normal_names(value: Any) -> tuple[str, ...]:
    if isinstance(value, Mapping) and set(value.values()) - {"normal"}:
        raise DchoiceError("An aggregate logit's random tastes are normal. List their names.")
    return as_names(value)


@final
class AggregateLogit(Specification):
    """The random-coefficients logit for market shares.

    Args:
        formula: Mean utility. Each product has a constant; "0 + ..." drops them, and the term
            `constant` is one for all.
        random: Coefficients that are normal over consumers: labels, "asc", or any other term.
        varying: Coefficients whose mean follows a random walk: labels, "asc", or "all".
        shock_variance: A formula that moves the log variance of the demand shock, by `tau`.
        endogenous: `dc.ControlFunction` or `dc.FittedPrices`; `dc.Instruments` for GMM.
        draws: Simulated consumers (1,024 by default); for quadrature, nodes a dimension.
        covariance: Of the random tastes: `dc.Independent()`, `dc.Factors(k)` or `dc.Full()`.
        pooled: Whether products share one `shock_sd`, `rho`, `first_stage_sd` and `walk_sd[asc]`.
        shifts: For a coefficient, a formula of demographics in the panel's `agents`.
        absorb: For GMM, columns whose fixed effects replace the products' constants.
        nodes: Columns of `agents` that hold standard normal draws, to use in place of dchoice's.
        integration: "importance" draws reach into the tails, where small shares come from;
            "frequency" draws are plain; "quadrature" is Gauss-Hermite.
        sequence: "sobol", "halton" or "random".
    """

    formula: str
    random: tuple[str, ...] = eqx.field(default=(), converter=_normal_names)
    varying: tuple[str, ...] = eqx.field(default=(), converter=as_names)
    shock_variance: str | None = None
    endogenous: Endogenous | None = None
    draws: int | None = None
    covariance: Covariance = eqx.field(default=Independent(), kw_only=True)
    pooled: bool = eqx.field(default=False, kw_only=True)
    shifts: Mapping[str, str] | None = eqx.field(default=None, kw_only=True, converter=own_copy)
    absorb: tuple[str, ...] = eqx.field(default=(), kw_only=True, converter=as_names)
    nodes: tuple[str, ...] = eqx.field(default=(), kw_only=True, converter=as_names)
    integration: str = eqx.field(default="importance", kw_only=True)
    sequence: str = eqx.field(default="sobol", kw_only=True)

    def __check_init__(self) -> None:
        check_part("shifts", self.shifts, Mapping, "{'price': 'income + age'}")
        for text in (self.formula, self.shock_variance or "", *(self.shifts or {}).values()):
            if len(split_parts(text)) > 1:
                raise DchoiceError(f"An aggregate logit's formulas have no `|`; got {text!r}.")
            Terms(text)
        example = "dc.ControlFunction('log(price) ~ log(cost)')"
        check_part("endogenous", self.endogenous, Endogenous, example)
        check_part("covariance", self.covariance or "None", Covariance, "dc.Full()")
        check_option("`integration`", self.integration, ("importance", "frequency", "quadrature"))
        check_option("`sequence`", self.sequence, SEQUENCES)
        if self.draws is not None:
            check_count("draws", self.draws, least=2)
        if isinstance(self.endogenous, Instruments) and (self.varying or self.shock_variance):
            raise DchoiceError(
                "GMM needs constant coefficients and does not model the shocks' variance. Drop "
                "`varying` and `shock_variance`, or use dc.ControlFunction."
            )

    def labels(self, markets: MarketPanel) -> list[str]:
        """The labels of the parameters that the model has on this panel, in the order of theta."""
        return list(self._meet(markets)[0].parameters.labels)

    def likelihood(
        self, markets: MarketPanel, seed: int = 0, *, batch_size: int | None = None
    ) -> Likelihood:
        """The log-likelihood as a pure function of theta, with one term a period."""
        self._require_likelihood()
        coded, own = self._meet(markets)
        coded.check_identified(own, ())
        return coded.likelihood(own, check_seed(seed), batch_size)

    def fit(
        self,
        markets: MarketPanel,
        seed: int = 0,
        progress: bool = True,
        *,
        method: str | None = None,
        start: Mapping[str, float] | None = None,
        fixed: Mapping[str, float] | None = None,
        starts: int = 1,
        dtype: str = "float64",
        cluster: str | None = None,
        max_iterations: int = 500,
        batch_size: int | None = None,
        devices: int | None = None,
        steps: int = 2,
    ) -> MarketFit:
        """Estimate the model.

        Args:
            markets: The data.
            seed, progress, start, fixed, starts, dtype, max_iterations: As for `Logit.fit`.
            method: "msl" for the likelihood, or "gmm", the default with `dc.Instruments`.
            cluster: A column by which standard errors are clustered. For the likelihood it must
                have one value a period.
            batch_size: How many markets are computed at once; by default it suits the device.
            devices: Over how many devices the markets are shared; by default all, for a large fit.
            steps: For GMM, 1 weights the moments as 2SLS does, and 2 then reweights efficiently.
        """
        method = method or ("gmm" if isinstance(self.endogenous, Instruments) else "msl")
        check_option("`method`", method, ("msl", "gmm"))
        model, is_gmm = self, method == "gmm"
        if is_gmm:
            instruments = Instruments("~ 1" if self.endogenous is None else self.endogenous.formula)
            model = dataclasses.replace(self, endogenous=instruments)
        else:
            self._require_likelihood()
        with kept_warnings() as of_data:
            coded, own = model._meet(markets)
        coded.check_identified(own, coded.parameters.among(fixed, "fixed"))
        options: dict[str, Any] = {
            "seed": check_seed(seed),
            "progress": progress,
            "start": start,
            "fixed": fixed,
            "starts": starts,
            "max_iterations": max_iterations,
            "clusters": None if cluster is None else _clusters(own.design, cluster, is_gmm),
        }
        caveats, parts = _caveats(coded, own.design.markets), None
        with runtime.precision(dtype):
            if is_gmm:
                inverter = coded.inverter(own, seed, batch_size, devices)
                found = estimate_gmm(_moments(coded, own, inverter), steps=steps, **options)
            else:
                likelihood = coded.likelihood(own, seed, batch_size, devices)
                found = estimate(likelihood, **options)
                inverter = likelihood.inverter
                parts = likelihood.parts(found.theta)
        found.diagnostics["devices"] = len(inverter.parts)
        return _fit(coded, found, markets, seed, cluster, parts, of_data + caveats)

    def simulate(
        self, params: Mapping[str, float], markets: MarketPanel, seed: int = 0
    ) -> MarketPanel:
        """The panel with its sales drawn from the model at `params`, given by label.

        With a price equation, prices are drawn too. The result's `true_paths` holds the
        coefficients of each period.
        """
        self._require_likelihood()
        if self.endogenous is not None:
            # Prices are about to be drawn, so any that differ will do for a missing column.
            absent = [
                k
                for k in Terms(self.endogenous._sides[0]).columns
                if not find(k, table_of(markets).rows)
            ]
            markets = markets.assign(**dict.fromkeys(absent, lambda rows: 1.0 + rows.index))
        coded = self._meet(markets)[0]
        theta = coded.parameters.unconstrained(params)
        return MarketPanel(*coded.simulate(theta, table_of(markets), check_seed(seed)))

    def _meet(self, markets: MarketPanel) -> tuple[CodedAggregate, Regressors]:
        design = MarketDesign(table_of(markets))
        return CodedAggregate(self, design.coding, Names.of(self, design)), Regressors(self, design)

    def _require_likelihood(self) -> None:
        if isinstance(self.endogenous, Instruments) or self.absorb:
            raise DchoiceError(
                "`absorb` and dc.Instruments are for GMM, which gives the shocks no distribution. "
                "Fit with method='gmm', or use dc.ControlFunction without `absorb`."
            )


@restore.register
def _restore(model: AggregateLogit, state: dict) -> CodedAggregate:
    return CodedAggregate(model, MarketCoding(**state["coding"]), Names(**state["names"]))


@stage.register
def _stage(
    model: AggregateLogit, options: Mapping[str, Any], pilot: Any, wanted: bool
) -> Stage | None:
    def attempt(markets: MarketPanel, seed: int) -> Attempt:
        with kept_warnings() as of_data:
            coded, own = model._meet(markets)
        coded.check_identified(own, coded.parameters.among(options.get("fixed"), "fixed"))
        cluster, caveats = options.get("cluster"), _caveats(coded, own.design.markets)
        clusters = None if cluster is None else _clusters(own.design, cluster, False)
        likelihood = coded.likelihood(own, seed, None)
        record = Record.of(likelihood)

        def finish(found: Found) -> MarketFit | None:
            if (result := record.estimate(found, options, clusters)) is None:
                return None
            result.diagnostics["devices"] = 1
            return _fit(coded, result, markets, seed, cluster, found.parts, of_data + caveats)

        return Attempt(record.job(Given.of(likelihood), seed, options), finish)

    is_gmm = isinstance(model.endogenous, Instruments) or model.absorb
    return attempt if wanted and not is_gmm else None


def _fit(
    coded: CodedAggregate,
    found: Estimate,
    markets: MarketPanel,
    seed: int,
    cluster: str | None,
    parts: Any,
    issued: list[str],
) -> MarketFit:
    found.diagnostics["warnings"] += issued
    table = table_of(markets)
    sample = {
        "periods": len(markets.periods),
        "products": len(markets.products),
        "observations": len(table.period),
        "seed": int(seed),
        "cluster": cluster,
        "parts": None if parts is None else np.asarray(parts, float).sum(axis=1).tolist(),
        "tally": [[float(np.log(table.observed()).sum())]],
    }
    return MarketFit(coded, found, sample, markets)


def _moments(coded: CodedAggregate, own: Regressors, inverter: Inverter) -> LinearMoments:
    dtype = runtime.working_dtype()
    start, scale = coded.starting_point(own)
    inverter.precompile(coded.space.pieces(start).spread.astype(dtype), curvature=False)

    def outcome_of(inverter: Inverter) -> Outcome:
        def outcome(spread: np.ndarray) -> np.ndarray:
            solved, slopes = inverter.solve_with_slopes(spread.astype(dtype))
            both = np.concatenate([solved.delta[..., None], slopes.delta], axis=-1, dtype=float)
            return own.absorbed(own.design.rows(both))[0]

        return outcome

    x, z = (own.absorbed(c.matrix)[0] for c in (own.means, own.instruments(coded.names.exogenous)))
    outcome = outcome_of(inverter)
    replicas = map(outcome_of, inverter.replicas())
    return LinearMoments(
        coded.parameters, start, scale, x, z, outcome, replicas, inverter.integration
    )


def _clusters(design: MarketDesign, name: str, by_row: bool) -> Int[np.ndarray, " terms"]:
    codes = design.groups(name, "cluster")[0]
    if not codes.any():
        raise DchoiceError(f"Column {name!r} has a single value; clustering needs many.")
    by_period = design.grid(codes)[:, 0]
    if not by_row and (codes != by_period[design.period]).any():
        raise DchoiceError(
            f"Column {name!r} varies within a period, and the likelihood has one term a period. "
            "Cluster by blocks of periods, or fit by GMM."
        )
    return codes if by_row else by_period


def _caveats(coded: CodedAggregate, markets: MarketTable) -> list[str]:
    """Warn, before a long fit, of what is doubtful in the treatment of price."""
    caveats = []
    if isinstance(coded.model.endogenous, FittedPrices):
        caveats.append(
            "Fitted prices are inconsistent here: the price residual, times a coefficient that "
            "differs over time or consumers, stays in the error and inflates it. Use "
            "dc.ControlFunction for estimates, and this fit only for comparison."
        )
    for label, regression in coded.price_regressions(markets).items():
        if (strength := regress(label, regression).robust_f) < _WEAK_F:
            caveats.append(
                f"The instruments for {label!r} are weak (robust F = {strength:.2g}), so estimates "
                "may be biased and their intervals too narrow. Find stronger instruments."
            )
    for message in caveats:
        warn(message)
    return caveats
