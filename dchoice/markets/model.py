"""`AggregateLogit`: the specification, and its estimators."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, final

import numpy as np
from jaxtyping import Float

from dchoice import runtime
from dchoice.data.endogeneity import Instruments, sides_of
from dchoice.data.formula.terms import Terms
from dchoice.data.markets.design import MarketCoding, MarketDesign
from dchoice.data.markets.panel import MarketPanel, table_of
from dchoice.errors import DchoiceError, check_option, check_seed, kept_warnings, warn_of_ignored
from dchoice.estimation.attempts import Attempt, Given, Record
from dchoice.estimation.conditions import Clusters
from dchoice.estimation.estimate import estimate
from dchoice.estimation.gmm import estimate_gmm
from dchoice.estimation.inference.outcome import Estimate
from dchoice.estimation.likelihood import Likelihood
from dchoice.estimation.search.bounds import Bounds
from dchoice.estimation.search.compiled_fits import Found
from dchoice.estimation.search.restriction import Tied
from dchoice.estimation.staging import Stage, stage
from dchoice.io.spelling import find
from dchoice.markets import caveats, simulation
from dchoice.markets.coded import CodedAggregate
from dchoice.markets.copula import of_ranks
from dchoice.markets.fit import MarketFit
from dchoice.markets.moments.equations import Equations
from dchoice.markets.names import Names
from dchoice.markets.posterior import MarketPosterior
from dchoice.markets.regressors import Regressors
from dchoice.markets.specification import Specification
from dchoice.results.result import restore
from dchoice.spec import warn_of_idle

if TYPE_CHECKING:
    import optax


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
        endogenous: `dc.ControlFunction`, `dc.Copula` or `dc.FittedPrices`; `dc.Instruments` for
            GMM.
        draws: Simulated consumers (1,024 by default); for quadrature, nodes a dimension.
        covariance: Of the random tastes: `dc.Independent()`, `dc.Factors(k)` or `dc.Full()`.
        pooled: Whether products share one `shock_sd`, `rho`, `first_stage_sd` and `walk_sd[asc]`.
        shifts: For a coefficient, a formula of demographics in the panel's `agents`. A term may
            read the product too, as in {"constant": "abs(home - site)"}.
        absorb: For GMM, columns whose fixed effects replace the products' constants.
        nodes: Columns of `agents` that hold standard normal draws, to use in place of dchoice's.
        integration: "importance" draws reach into the tails, where small shares come from;
            "frequency" draws are plain; "quadrature" is Gauss-Hermite.
        sequence: "sobol", "halton" or "random".
        nests: The column of products' nests, within which shocks are correlated by `nest_rho`.
        rho_by_nest: Whether each nest has its own.
        supply: For GMM, a `dc.Bertrand`, whose cost equation is estimated with demand.
        micro: For GMM, a `dc.MicroMoments` for each survey of consumers.
        ar1: For GMM, whether each product's shocks follow an AR(1), by `shock_ar1` and
            `cost_shock_ar1`. The moments are then those of their innovations.
        clock: For `ar1`, the column of time, where several columns name a market.
        reverting: Coefficients that vary and revert to a mean, by `persistence`; as for `varying`.
        walk_covariance: Of the steps of all that vary; as for `covariance`.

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
        coded, regressors = self._encode(markets)
        coded.check_identified(regressors)
        return coded.likelihood(regressors, check_seed(seed), batch=batch_size)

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
                `supply`, `micro` or `ar1`.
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
        warn_of_ignored(
            "markets have no minibatches", minibatch=minibatch != 256, epochs=epochs != 5
        )
        method = method or ("gmm" if self._needs_gmm else "msl")
        check_option("`method`", method, ("msl", "gmm"))
        model = self._for_gmm() if method == "gmm" else self
        if method == "msl":
            self._require_likelihood()
        coded, regressors, clusters, doubts = model._checked(markets, fixed, tied, cluster)
        options: dict[str, Any] = {"seed": check_seed(seed), "progress": progress, "start": start}
        options |= {"fixed": fixed, "tied": tied, "bounds": bounds, "clusters": clusters}
        options |= {"starts": 1 if starts is None else starts, "max_iterations": max_iterations}
        work = coded.fit_work(regressors.design) if devices is None else np.inf
        facts: dict[str, Any] = {"first_stage": "ranks"} if self._is_copula else {}
        layout = {"batch": batch_size, "devices": devices, "shortcuts": shortcuts}
        with runtime.placed(device, work), runtime.precision(dtype):
            if method == "gmm":
                inverter = coded.inverter(regressors, seed, **layout)
                with kept_warnings() as of_supply:
                    equations = Equations(coded, regressors, inverter)
                doubts += of_supply
                options |= {"steps": steps, "initial_update": bool(initial_update or self.micro)}
                result, parts = estimate_gmm(equations.conditions(), **options), None
                facts |= {"micro": equations.statistics(result.theta)} if self.micro else {}
                with kept_warnings() as said:
                    equations.judge_costs(result.theta)
                    caveats.of_ar1(coded, regressors, result)
            else:
                with kept_warnings() as said:
                    caveats.of_unused(steps, initial_update)
                likelihood = coded.likelihood(regressors, seed, **layout)
                if self._is_copula:
                    options["first_stage"] = functools.partial(of_ranks, likelihood, regressors)
                result, inverter = estimate(likelihood, **options), likelihood.inverter
                parts = likelihood.parts(result.theta)
        result.diagnostics.update(devices=inverter.devices, form=inverter.form)
        return _fit(coded, result, markets, seed, cluster, parts, doubts + said, **facts)

    def sample(
        self,
        markets: MarketPanel,
        seed: int = 0,
        progress: bool = True,
        *,
        prior: Mapping[str, tuple[float, float]] | None = None,
        chains: int = 4,
        warmup: int = 300,
        draws: int = 500,
        thinning: int = 1,
        dtype: str = "float64",
        device: runtime.Device = None,
    ) -> MarketPosterior:
        """Sample the posterior by NUTS. The filter sums out the coefficients that vary.

        Args:
            markets: The data.
            prior: By label, the mean and the sd of a normal law, which is cut to that parameter's
                range. The others have flat or wide priors.
            seed, progress, chains, warmup, draws, thinning, dtype, device: As for `Model.sample`.
        """
        # NumPyro is imported only here, so that fits do not wait for it.
        from dchoice.estimation.sampling.mcmc import Schedule
        from dchoice.markets.sampling import run_sampler

        if self._needs_gmm or self.absorb or self._is_copula:
            raise DchoiceError(
                "A posterior needs the likelihood of all that is estimated. GMM (`supply`, "
                "`micro`, `ar1`, `absorb` and dc.Instruments) has none, and a copula's leaves out "
                "the ranks of prices. Use `fit`, or dc.ControlFunction."
            )
        schedule = Schedule("nuts", chains, warmup, draws, thinning, 1)
        coded, regressors, _, doubts = self._checked(markets, None, None, None)
        work = (
            coded.fit_work(regressors.design)
            * chains
            * (warmup + draws * thinning)
            / runtime.PASSES
        )
        with runtime.placed(device, work), runtime.precision(dtype):
            likelihood = coded.likelihood(regressors, check_seed(seed))
            sampled, facts = run_sampler(coded, likelihood, prior, schedule, seed, progress)
        facts["diagnostics"]["warnings"] += doubts
        return MarketPosterior(coded, sampled, _facts(markets, seed) | facts, markets)

    def simulate(
        self, params: Mapping[str, float], markets: MarketPanel, seed: int = 0
    ) -> MarketPanel:
        """The panel with its sales drawn from the model at `params`, given by label.

        With a price equation, prices are drawn too; under a copula, from each product's own in the
        panel. With `supply` they are the equilibrium's. A model for GMM also takes `shock_sd`;
        with `supply`, `cost_shock_sd` and any `shock_corr`. The result's `true_paths` holds the
        coefficients of each period.
        """
        drawn = [self._price] if self.supply else []
        if self.endogenous is not None and not self._is_gmm and not self._is_copula:
            drawn = list(Terms(sides_of(self.endogenous)[0]).columns)
        # Prices are about to be drawn, so any that differ will do for a missing column.
        if absent := [name for name in drawn if not find(name, table_of(markets).rows)]:
            markets = markets.assign(
                **dict.fromkeys(absent, lambda rows: 1 + rows.index / len(rows))
            )
        coded, regressors = self._encode(markets)
        draw = simulation.from_likelihood
        if self._needs_gmm or self.absorb:
            draw = simulation.from_moments
        with runtime.placed(None, coded.fit_work(regressors.design) / runtime.PASSES):
            return MarketPanel(*draw(coded, params, regressors, check_seed(seed)))

    def _for_gmm(self) -> "AggregateLogit":
        if self._is_copula:
            raise DchoiceError(
                "A copula rests on normal shocks and has no instruments, so it is for the "
                "likelihood. Drop method='gmm', or give dc.Instruments."
            )
        instruments = Instruments("~ 1" if self.endogenous is None else self.endogenous.formula)
        return dataclasses.replace(self, endogenous=instruments)

    def _encode(self, markets: MarketPanel) -> tuple[CodedAggregate, Regressors]:
        model = self._for_gmm() if self._needs_gmm else self
        table = table_of(markets)
        design = MarketDesign(table, MarketCoding.of(table, (self.shifts or {}).values()))
        coded = CodedAggregate(model, design.coding, Names.of(model, design))
        return coded, Regressors(model, design, coded.names.exogenous)

    def _checked(
        self,
        markets: MarketPanel,
        fixed: Mapping[str, float] | None,
        tied: Tied,
        cluster: str | None,
    ) -> tuple[CodedAggregate, Regressors, Clusters, list[str]]:
        """The coded sample, if it can be fitted; its clusters; and the warnings that it gave."""
        with kept_warnings() as said:
            coded, regressors = self._encode(markets)
            coded.check_identified(regressors, fixed, tied)
            warn_of_idle(self)
            clusters = _clusters(regressors.design, cluster, coded.is_gmm)
            caveats.of_prices(regressors, coded.names.priced)
        return coded, regressors, clusters, said

    def _require_likelihood(self) -> None:
        if self._needs_gmm or self.absorb:
            raise DchoiceError(
                "`supply`, `micro`, `ar1`, `absorb` and dc.Instruments are for GMM, which gives "
                "the shocks no distribution. Fit with method='gmm', or use dc.ControlFunction "
                "without `absorb`."
            )


@restore.register
def _restore(model: AggregateLogit, state: dict) -> CodedAggregate:
    return CodedAggregate(model, MarketCoding(**state["coding"]), Names(**state["names"]))


@stage.register
def _stage(
    model: AggregateLogit, options: Mapping[str, Any], pilot: Any, wanted: bool
) -> Stage | None:
    def attempt(markets: MarketPanel, seed: int) -> Attempt:
        cluster = options.get("cluster")
        coded, regressors, clusters, doubts = model._checked(
            markets, options.get("fixed"), None, cluster
        )
        likelihood = coded.likelihood(regressors, seed)
        record = Record.of(likelihood)

        def finish(found: Found) -> MarketFit | None:
            if (result := record.estimate(found, options, clusters)) is None:
                return None
            result.diagnostics.update(devices=1, form=likelihood.inverter.form)
            return _fit(coded, result, markets, seed, cluster, found.parts, doubts)

        return Attempt(record.job(Given.of(likelihood), seed, options), finish)

    is_for_host = model._needs_gmm or model.absorb or model._is_copula
    return attempt if wanted and not is_for_host else None


def _fit(
    coded: CodedAggregate,
    result: Estimate,
    markets: MarketPanel,
    seed: int,
    cluster: str | None,
    parts: Float[Any, "3 periods"] | None,
    issued: list[str],
    **facts: Any,
) -> MarketFit:
    with kept_warnings() as said:
        caveats.of_nests(result.labels, result.values)
    result.diagnostics["warnings"] += issued + said
    facts["parts"] = None if parts is None else np.asarray(parts, float).sum(axis=1).tolist()
    return MarketFit(coded, result, _facts(markets, seed) | {"cluster": cluster} | facts, markets)


def _facts(markets: MarketPanel, seed: int) -> dict[str, Any]:
    """What any result records of its sample."""
    table = table_of(markets)
    return {
        "periods": len(markets.periods),
        "products": len(markets.products),
        "observations": len(table.period),
        "seed": int(seed),
        "tally": [[float(np.log(table.observed()).sum())]],
    }


def _clusters(design: MarketDesign, name: str | None, by_row: bool) -> Clusters:
    if name is None:
        return None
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
