"""`AggregateLogit`: the specification, and its two estimators."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, final

import equinox as eqx
import numpy as np
from jaxtyping import Int

from dchoice import runtime
from dchoice.choice.tastes.covariances import Covariance, Independent
from dchoice.choice.tastes.distributions import as_distributions, check_distribution
from dchoice.data.formula.terms import Terms, split_parts
from dchoice.data.markets.design import MarketCoding, MarketDesign
from dchoice.data.markets.panel import MarketPanel, table_of
from dchoice.errors import (
    DchoiceError,
    check_count,
    check_option,
    check_part,
    check_seed,
    kept_warnings,
)
from dchoice.estimation.attempts import Attempt, Given, Record
from dchoice.estimation.estimate import estimate
from dchoice.estimation.gmm import estimate_gmm
from dchoice.estimation.inference.outcome import Estimate
from dchoice.estimation.likelihood import Likelihood
from dchoice.estimation.search.bounds import Bounds
from dchoice.estimation.search.compiled_fits import Found
from dchoice.estimation.search.restriction import Tied
from dchoice.estimation.staging import Stage, stage
from dchoice.io.spelling import find
from dchoice.kernels.draws import SEQUENCES
from dchoice.markets import caveats, simulation
from dchoice.markets.coded import CodedAggregate
from dchoice.markets.endogeneity import Endogenous, Instruments
from dchoice.markets.fit import MarketFit
from dchoice.markets.moments.equations import Equations
from dchoice.markets.moments.micro import MicroMoments
from dchoice.markets.names import Names
from dchoice.markets.regressors import Regressors, Specification
from dchoice.markets.supply.ownership import Bertrand
from dchoice.results.result import restore
from dchoice.spec import as_names, own_copy

if TYPE_CHECKING:
    import optax


def _tastes(value: Any) -> tuple[str, ...] | dict[str, str]:
    """Names, unless some taste is not normal."""
    if isinstance(value, Mapping) and set(value.values()) - {"normal"}:
        return as_distributions(value)
    return as_names(value)


def _surveys(value: Any) -> tuple[MicroMoments, ...]:
    each = tuple(value) if isinstance(value, list | tuple) else () if value is None else (value,)
    for own in each:
        check_part("micro", own or 0, MicroMoments, "[dc.MicroMoments({'age | bought': 41}, 500)]")
    return each


@final
class AggregateLogit(Specification):
    """The random-coefficients logit for market shares.

    Args:
        formula: Mean utility. Each product has a constant; "0 + ..." drops them, and the term
            `constant` is one for all.
        random: Coefficients that are normal over consumers: labels, "asc", or any other term. A
            mapping gives each a distribution, as in `MixedLogit`.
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
        nests: The column of products' nests, within which shocks are correlated by `nest_rho`.
        rho_by_nest: Whether each nest has its own.
        supply: For GMM, a `dc.Bertrand`, whose cost equation is estimated with demand.
        micro: For GMM, a `dc.MicroMoments` for each survey of consumers.

    Examples:
        >>> import pandas as pd
        >>> rows = pd.DataFrame({"week": [1, 1, 2, 2, 3, 3], "brand": ["a", "b"] * 3})
        >>> rows["price"] = [1.0, 1.2, 0.8, 1.3, 1.1, 0.9]
        >>> rows["share"] = [0.20, 0.12, 0.31, 0.09, 0.16, 0.22]
        >>> markets = dc.MarketPanel.from_long(rows, "week", "brand", share="share")
        >>> fit = dc.AggregateLogit("price", pooled=True).fit(markets)
        >>> fit.params[["price"]].round(1).to_dict()
        {'price': -2.3}
    """

    formula: str
    random: tuple[str, ...] | Mapping[str, str] = eqx.field(default=(), converter=_tastes)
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
    nests: str | None = eqx.field(default=None, kw_only=True)
    rho_by_nest: bool = eqx.field(default=False, kw_only=True)
    supply: Bertrand | None = eqx.field(default=None, kw_only=True)
    micro: tuple[MicroMoments, ...] = eqx.field(default=(), kw_only=True, converter=_surveys)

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
        for name in self.random.values() if isinstance(self.random, Mapping) else ():
            check_distribution(name)
        check_part("nests", self.nests, str, "'segment', the name of a column")
        check_part("supply", self.supply, Bertrand, "dc.Bertrand('firm', costs='wage')")
        if self.rho_by_nest and self.nests is None:
            raise DchoiceError("`rho_by_nest` needs `nests`, the column of products' nests.")
        if (self.supply or self.micro) and self.endogenous is not None and not self._is_gmm:
            raise DchoiceError("`supply` and `micro` are for GMM. Give dc.Instruments for price.")
        if self._needs_gmm and (self.varying or self.shock_variance):
            raise DchoiceError(
                "GMM needs constant coefficients and does not model the shocks' variance. Drop "
                "`varying` and `shock_variance`, or use dc.ControlFunction."
            )

    def labels(self, markets: MarketPanel) -> list[str]:
        """The labels of the parameters that the model has on this panel, in the order of theta."""
        return list(self._encode(markets)[0].parameters.labels)

    def likelihood(
        self,
        markets: MarketPanel,
        seed: int = 0,
        *,
        batch_size: int | None = None,
        shortcuts: bool = True,
    ) -> Likelihood:
        """The log-likelihood as a pure function of theta, with one term a period.

        It has only its general form, whatever `shortcuts` is.
        """
        self._require_likelihood()
        coded, own = self._encode(markets)
        coded.check_identified(own)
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
        tied: Tied = None,
        bounds: Bounds = None,
        starts: int | None = 1,
        dtype: str = "float64",
        cluster: str | None = None,
        max_iterations: int = 500,
        batch_size: int | None = None,
        device: runtime.Device = None,
        devices: int | None = None,
        steps: int = 2,
        initial_update: bool = False,
        optimizer: "optax.GradientTransformation | None" = None,
        minibatch: int = 256,
        epochs: int = 5,
        shortcuts: bool = True,
    ) -> MarketFit:
        """Estimate the model.

        Args:
            markets: The data.
            seed, progress, start, fixed, tied, bounds, starts: As for `Logit.fit`.
            dtype, max_iterations, device: As for `Logit.fit`.
            method: "msl" for the likelihood, or "gmm", the default with `dc.Instruments`,
                `supply` or `micro`.
            cluster: A column by which standard errors are clustered. For the likelihood it must
                have one value a period.
            batch_size: How many markets are computed at once; by default it suits the device.
            devices: Over how many devices the markets are shared; by default all, for a large fit.
            steps: For GMM, 1 weights the moments as 2SLS does, and 2 then reweights efficiently.
            initial_update: Whether the first step has instead the weights that are efficient at the
                start. With micro moments it always does.
            optimizer, minibatch, epochs: Markets have no minibatches, so an `optimizer` is refused.
            shortcuts: Whether GMM may invert the shares without compiling, which gives the same
                numbers. `diagnostics["form"]` says which form it took.
        """
        if optimizer is not None:
            raise DchoiceError(
                "An `optimizer` runs on minibatches of independent people. Markets have none: GMM "
                "squares sums over all of them, and the likelihood filters periods in order. Leave "
                "it out; `batch_size` limits how many markets are computed at once."
            )
        method = method or ("gmm" if self._needs_gmm else "msl")
        check_option("`method`", method, ("msl", "gmm"))
        model, is_gmm = self, method == "gmm"
        if is_gmm:
            model = self._for_gmm()
        else:
            self._require_likelihood()
        with kept_warnings() as of_data:
            coded, own = model._encode(markets)
        coded.check_identified(own, fixed, tied)
        options: dict[str, Any] = {
            "seed": check_seed(seed),
            "progress": progress,
            "start": start,
            "fixed": fixed,
            "tied": tied,
            "bounds": bounds,
            "starts": 1 if starts is None else starts,
            "max_iterations": max_iterations,
            "clusters": None if cluster is None else _clusters(own.design, cluster, is_gmm),
        }
        doubts, facts = caveats.of_prices(coded, own.design.markets), {}
        work = coded.fit_work(own.design) if devices is None else np.inf
        with runtime.placed(device, work), runtime.precision(dtype):
            if is_gmm:
                inverter = coded.inverter(own, seed, batch_size, devices)
                inverter = dataclasses.replace(inverter, shortcuts=shortcuts)
                equations = Equations(coded, own, inverter)
                options |= {"steps": steps, "initial_update": bool(initial_update or self.micro)}
                found = estimate_gmm(equations.conditions(*coded.starting_point(own)), **options)
                facts = {"micro": equations.statistics(found.theta)} if self.micro else {}
                doubts += (
                    caveats.of_costs(coded, equations, own, found.theta) if self.supply else []
                )
                parts = None
            else:
                doubts += caveats.of_unused(steps, initial_update)
                likelihood = coded.likelihood(own, seed, batch_size, devices)
                found = estimate(likelihood, **options)
                inverter = likelihood.inverter
                parts = likelihood.parts(found.theta)
        found.diagnostics.update(devices=inverter.devices, form=inverter.form)
        return _fit(coded, found, markets, seed, cluster, parts, of_data + doubts, **facts)

    def simulate(
        self, params: Mapping[str, float], markets: MarketPanel, seed: int = 0
    ) -> MarketPanel:
        """The panel with its sales drawn from the model at `params`, given by label.

        With a price equation, prices are drawn too, and with `supply` they are the equilibrium's. A
        model for GMM also takes `shock_sd`; with `supply`, `cost_shock_sd` and any `shock_corr`.
        The result's `true_paths` holds the coefficients of each period.
        """
        drawn = [self._price] if self.supply else []
        if self.endogenous is not None and not self._is_gmm:
            drawn = list(Terms(self.endogenous._sides[0]).columns)
        # Prices are about to be drawn, so any that differ will do for a missing column.
        if absent := [name for name in drawn if not find(name, table_of(markets).rows)]:
            markets = markets.assign(
                **dict.fromkeys(absent, lambda rows: 1 + rows.index / len(rows))
            )
        (coded, regressors), rest = self._encode(markets), (table_of(markets), check_seed(seed))
        with runtime.placed(None, coded.fit_work(regressors.design) / runtime.PASSES):
            if self._needs_gmm or self.absorb:
                return MarketPanel(*simulation.from_moments(coded, params, *rest))
            theta = coded.parameters.unconstrained(params)
            return MarketPanel(*simulation.from_likelihood(coded, theta, *rest))

    @property
    def _needs_gmm(self) -> bool:
        return self._is_gmm or bool(self.supply or self.micro)

    def _for_gmm(self) -> "AggregateLogit":
        instruments = Instruments("~ 1" if self.endogenous is None else self.endogenous.formula)
        return dataclasses.replace(self, endogenous=instruments)

    def _encode(self, markets: MarketPanel) -> tuple[CodedAggregate, Regressors]:
        model = self._for_gmm() if self._needs_gmm else self
        design = MarketDesign(table_of(markets))
        coded = CodedAggregate(model, design.coding, Names.of(model, design))
        return coded, Regressors(model, design)

    def _require_likelihood(self) -> None:
        if self._needs_gmm or self.absorb:
            raise DchoiceError(
                "`supply`, `micro`, `absorb` and dc.Instruments are for GMM, which gives the "
                "shocks no distribution. Fit with method='gmm', or use dc.ControlFunction without "
                "`absorb`."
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
            coded, own = model._encode(markets)
        coded.check_identified(own, options.get("fixed"))
        cluster, doubts = options.get("cluster"), caveats.of_prices(coded, own.design.markets)
        clusters = None if cluster is None else _clusters(own.design, cluster, False)
        likelihood = coded.likelihood(own, seed, None)
        record = Record.of(likelihood)

        def finish(found: Found) -> MarketFit | None:
            if (result := record.estimate(found, options, clusters)) is None:
                return None
            result.diagnostics.update(devices=1, form=likelihood.inverter.form)
            return _fit(coded, result, markets, seed, cluster, found.parts, of_data + doubts)

        return Attempt(record.job(Given.of(likelihood), seed, options), finish)

    is_gmm = model._needs_gmm or model.absorb
    return attempt if wanted and not is_gmm else None


def _fit(
    coded: CodedAggregate,
    found: Estimate,
    markets: MarketPanel,
    seed: int,
    cluster: str | None,
    parts: Any,
    issued: list[str],
    **facts: Any,
) -> MarketFit:
    found.diagnostics["warnings"] += issued + caveats.of_nests(found)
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
    return MarketFit(coded, found, sample | facts, markets)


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
