"""The fit of a model of a `MarketPanel`."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self, final

import numpy as np
import pandas as pd
from scipy import special

from dchoice import runtime
from dchoice.choice.analysis import effects
from dchoice.choice.analysis.differentiable import DifferentiableDemand
from dchoice.choice.analysis.surplus import consumer_surplus
from dchoice.data.markets.panel import MarketPanel, table_of
from dchoice.data.markets.table import MarketTable
from dchoice.errors import DchoiceError, check_option, listing
from dchoice.estimation.inference.intervals import wald_table
from dchoice.estimation.search.restriction import Theta, followers
from dchoice.markets.coded import CodedAggregate
from dchoice.markets.differentiable import market_demand
from dchoice.markets.first_stage import FirstStages
from dchoice.markets.moments import optimal
from dchoice.markets.moments.micro import MicroMoments
from dchoice.markets.moments.scores import optimal_survey
from dchoice.markets.outcomes import MarketOutcomes, warn_if_solved
from dchoice.markets.sample import MarketSample
from dchoice.markets.supply import pricing
from dchoice.markets.supply.equilibrium import ByRow
from dchoice.results import storage
from dchoice.results.first_stage import FirstStage
from dchoice.results.fit import UPDATED, Fit, repeat_of
from dchoice.results.protocols import UtilityColumns
from dchoice.results.result import in_own_precision


@final
class MarketFit(MarketOutcomes, Fit):
    """A `Fit` of market demand. Where `markets` is left out, it is the fit's own history.

    Varying coefficients are those of the smoother, and after the last period its last values.
    With `shocks`, each row that the history has keeps the demand shock that its share implies, so
    that unchanged regressors give the observed shares; other rows' shocks are zero.

    `firms` is a column or a `dc.Bertrand`, by default the model's `supply`; and `price` is by
    default the endogenous column. Numbers for each row, such as costs, may be one number, a
    column's name, a series as for `assign`, numbers by product, or a frame of periods by products.
    """

    _coded: CodedAggregate
    _term = "period"

    @property
    def loglik_parts(self) -> pd.Series:
        """The `demand`, `jacobian` and `price` parts, which sum to `loglik`."""
        if self._sample["parts"] is None:
            raise DchoiceError("A GMM fit has no likelihood. See `fit.diagnostics['objective']`.")
        return pd.Series(self._sample["parts"], ["demand", "jacobian", "price"], name="loglik")

    @in_own_precision
    def paths(
        self, kind: str = "smoothed", level: float = 0.95, *, parameter_error: bool = True
    ) -> pd.DataFrame:
        """The varying coefficients with their bands, by coefficient and period, gaps included.

        Args:
            kind: "smoothed" uses all the periods; "filtered" only those up to each one.
            level: The bands' pointwise coverage.
            parameter_error: Whether the bands allow for the error in `params`, by the delta method.
                Without it they are the filter's own, and close to nothing at the first period.
        """
        (periods, index), history = self._path_index(kind), self._history(parameter_error)
        means, covariances, slopes = history.paths(periods, kind == "smoothed")
        variances = np.diagonal(covariances, axis1=1, axis2=2)
        if parameter_error:
            # A walk_sd at zero, or any other flat direction, is held where it is.
            covariance = self._estimate.covariances[self._estimate.default_kind]
            variances = variances + (slopes @ covariance * slopes).sum(axis=-1)
        errors = pd.Series(np.sqrt(np.maximum(variances, 0)).T.ravel(), index)
        table = wald_table(pd.Series(means.T.ravel(), index), errors, level)
        return table.drop(columns=["z", "p_value"])

    @in_own_precision
    def update(self, markets: MarketPanel) -> "MarketFit":
        """The same estimates, with new periods added to the history that paths and forecasts use.

        A period that the history has already is replaced.
        """
        history = table_of(markets)
        history = history if self._data is None else self._markets(None).followed_by(history)
        sample = self._sample | ({} if self._is_sample(history) else {"updated": True})
        result = MarketFit(self._coded, self._estimate, sample, MarketPanel(history))
        result._demand(None, shocks=True)  # Refuses now what could not be filtered later.
        return result

    def demand(
        self, markets: MarketPanel | None = None, *, shocks: bool = True
    ) -> DifferentiableDemand:
        """Demand as a function of raw columns and of parameters, which JAX can transform.

        It is that of `ChoiceFit.demand`, with periods for occasions and products for alternatives.
        With `shocks`, each known row keeps the shock that its observed share implies, so that
        other `params` reproduce the observed shares too.
        """
        with runtime.precision("float64"):
            return market_demand(self._demand(markets, shocks), shocks)

    @in_own_precision
    def marginal_effects(
        self, variable: str, markets: MarketPanel | None = None, level: float | None = 0.95
    ) -> pd.DataFrame:
        """The average effect of each product's variable on each share, with the shocks held."""
        warn_if_solved(markets)
        sample = self._demand(markets, True, True)
        return self._table(effects.marginal_effects(sample, variable), level)

    @in_own_precision
    def consumer_surplus(
        self,
        changed: MarketPanel | None = None,
        markets: MarketPanel | None = None,
        price: str = "price",
        level: float | None = 0.95,
        *,
        received: bool | None = None,
    ) -> pd.Series:
        """A consumer's mean surplus in a period, or gain from `changed`, in units of `price`."""
        price = self._named(price, markets)
        if changed is not None and markets is None and not received:
            self._markets(None).require_scenario(table_of(changed))
            if (gain := self._gain_in_equilibrium(changed, price, level)) is not None:
                return gain
        warn_if_solved(changed, markets)
        before, after = self._demand(markets, True, True), None
        if changed is not None:
            before.design.markets.require_scenario(table_of(changed))
            after = self._demand(changed, True, True).sets
        return self._table(consumer_surplus(before, after, price, received), level).iloc[0]

    @in_own_precision
    def optimal_prices(
        self,
        markets: MarketPanel | None = None,
        price: str = "price",
        cost: str = "cost",
        *,
        shocks: bool = True,
        bounds: tuple[Any, Any] | None = None,
    ) -> pricing.Pricing:
        """The prices at which a retailer of all the products maximises each period's profit.

        `bounds` are as for `equilibrium`.
        """
        price = self._named(price, markets)
        return pricing.optimal_prices(self._demand(markets, shocks), price, cost, bounds)

    @in_own_precision
    def compare_prices(
        self,
        policies: Mapping[str, pricing.Pricing | pd.DataFrame],
        markets: MarketPanel | None = None,
        price: str = "price",
        cost: str = "cost",
        *,
        shocks: bool = True,
    ) -> pricing.PriceComparison:
        """The actual prices and each named policy, all under this fit (Guhl 2019, Table 6).

        A policy is the result of `optimal_prices`, or prices for each row.
        """
        if not isinstance(policies, Mapping):
            raise DchoiceError("`policies` must map names to prices, as in {'optimal': prices}.")
        history, price = self._history(), self._named(price, markets)
        self._demand(markets, shocks).variables.links.warn_of([price])

        def shares(table: MarketTable) -> ByRow:
            return MarketSample.of(history, table, shocks).shares()

        return pricing.compare_prices(self._markets(markets), shares, policies, price, cost)

    @in_own_precision
    def residuals(self) -> pd.DataFrame:
        """Each row's `mean_utility` and `demand_shock`; with a supply side, its `cost_shock`."""
        index, history = self._markets(None).index, self._history()
        columns = {"mean_utility": history.past.design.rows(history.solved[0].delta)}
        columns["demand_shock"] = history.shocks[0][:, 0]
        if self.model.supply is not None:
            columns["cost_shock"] = optimal.cost_shocks(history)[0]
        return pd.DataFrame(columns, index, dtype=float)

    def micro_moments(self) -> pd.DataFrame:
        """Each statistic's `observed` and `predicted` value, and the survey's `sampling_error`."""
        if not self._sample.get("micro"):
            raise DchoiceError("This model has no micro moments. Fit one with `micro=`.")
        columns = ["statistic", "observed", "predicted", "sampling_error"]
        return pd.DataFrame(self._sample["micro"], columns=columns).set_index("statistic")

    @in_own_precision
    def optimal_instruments(self) -> tuple[Any, MarketPanel]:
        """A GMM fit's model and panel, with approximate optimal instruments in place of its own.

        They are the errors' derivatives where the shocks are zero (Berry, Levinsohn and Pakes
        1999). Fit the one on the other, with `start=fit.params`.
        """
        if self._estimate.diagnostics["method"] != "gmm":
            raise DchoiceError("Optimal instruments are for GMM. Fit with dc.Instruments first.")
        if self.model.ar1:
            raise DchoiceError(
                "These instruments are optimal for independent shocks, and with `ar1` the moments "
                "are of innovations. Take them from a fit without it, and then add ar1=True."
            )
        history = dataclasses.replace(self._history(), theta=self._off_zero)
        model, table = optimal.with_optimal_instruments(history, ~self._held)
        return model, MarketPanel(table)

    @in_own_precision
    def optimal_micro_moments(self, respondents: Any, among: str | None = None) -> MicroMoments:
        """The statistics that get the most from a survey's own rows (Conlon and Gortmaker 2023).

        They are the mean scores of the respondents' choices at these estimates, one for each free
        parameter of heterogeneity. Fit again with them as `micro`, and `start=fit.params`.

        Args:
            respondents: A table with the panel's columns of period and product, and the traits
                that `shifts` reads. The product is empty, or "outside", for buying nothing.
            among: Who was surveyed, as for `dc.MicroMoments`.
        """
        coded, labels = self._coded, self.params.index
        values = pd.Series(coded.parameters.natural(self._off_zero), labels)[coded.labels.spread]
        given = values.to_dict(), list(values.index.intersection(labels[~self._held]))
        return optimal_survey(coded, self._history().past, *given, respondents, among)

    def first_stage(self, term: str | None = None) -> FirstStage:
        """The regression of an endogenous term, by default the first, on the instruments."""
        stages = FirstStages(self._coded.regressors(self._markets(None)), self._coded.names.priced)
        if not stages.terms:
            raise DchoiceError("This model has no endogenous term. Fit one with `endogenous=`.")
        term = next(iter(stages.terms)) if term is None else term
        check_option("endogenous term", term, stages.terms)
        return stages.regress(term, stages.terms[term])

    def endogeneity_test(self) -> pd.DataFrame:
        """Tests that price is exogenous: z for each `rho`, and the likelihood ratio for all.

        The "joint" row takes one more fit, with every `rho` at zero. With clusters the ratio is
        not chi-squared, and the row is a Wald test. Tied `rho` count as one restriction.
        """
        held, diagnostics = self.params[self._held].to_dict(), self._estimate.diagnostics
        rhos = [name for name in self._coded.labels.rho if name not in held]
        if not rhos:
            raise DchoiceError("The test needs a fit with dc.ControlFunction or dc.Copula.")
        low, high = self._limits
        labels = self.params.index
        if (bound := labels.isin(rhos) & (self._estimate.fixed | (low >= 0) | (high <= 0))).any():
            raise DchoiceError(
                f"The test needs zero and the estimate of {listing(labels[bound])} strictly within "
                "its `bounds`. Fit again without that bound."
            )
        result = self.tidy().loc[rhos, ["estimate", "std_error", "z", "p_value"]].assign(df=1)
        result = result.rename(columns={"z": "statistic"})
        copies = followers(self._coded.parameters, diagnostics.get("tied"))
        tested = [name for name in rhos if name not in copies]
        if self._sample["cluster"]:
            joint = self.wald_test(tested)["statistic"]
        else:
            joint = self._ratio_against(held | dict.fromkeys(rhos, 0))
        df = len(tested)
        result.loc["joint"] = [np.nan, np.nan, joint, special.chdtrc(df, joint), df]
        return result.astype({"df": int})

    def save(self, path: storage.PathLike, data: bool = True) -> None:
        """Write the fit to one file that `dc.load` reads.

        Paths and forecasts need the history, so the file holds the panel unless `data` is False.
        """
        (MarketOutcomes if data else Fit).save(self, path)

    @classmethod
    def _from_body(cls, coded: Any, body: dict[str, Any]) -> Self:
        result = super()._from_body(coded, body)
        result._data = cls._panel_in(body)
        return result

    @property
    def _off_zero(self) -> Theta:
        """A spread of zero has no slope, but one that is nearly zero has the right direction."""
        is_zero = np.isin(self._estimate.labels, self._estimate.diagnostics["boundary"])
        return self._theta + 0.01 * self._estimate.scale * is_zero

    def _ratio_against(self, fixed: Mapping[str, float]) -> float:
        """The likelihood ratio against a fit that holds these values."""
        history, options = repeat_of(self)
        if len(table_of(history).period) != self._sample["observations"]:
            raise DchoiceError(UPDATED)  # An older file does not record its updates.
        options["fixed"] = fixed
        restricted = self.model.fit(history, self._sample["seed"], False, **options)
        return max(0.0, 2 * (self.loglik - restricted.loglik))

    def _is_sample(self, history: MarketTable) -> bool:
        """Whether a history is the old one; or if that was not saved, has the sample's sales."""
        if self._data is not None:
            return history.rows.equals(self._markets(None).rows)
        total = np.log(history.observed()).sum()
        is_alike = np.allclose(self._sample.get("tally") or total, total, rtol=1e-9, atol=0)
        return is_alike and len(history.period) == self._sample["observations"]

    def _columns(self) -> UtilityColumns | None:
        if (past := self._history().saved) is None:
            return None
        both = past.formula, past.tastes.take(range(self._coded.names.random))
        return tuple(pd.DataFrame(x.matrix, None, x.labels) for x in both)

    def _fit_facts(self) -> dict[str, str]:
        about = self._estimate.diagnostics
        if about["method"] != "gmm":
            parts = ", ".join(f"{name} {value:.3f}" for name, value in self.loglik_parts.items())
            return super()._fit_facts() | {"Its parts": parts}
        objective = f"{about['objective']:.5g}"
        extra = about["overidentification"]
        if about["steps"] == 2 and extra:
            chance = special.chdtrc(extra, about["objective"])
            objective += f" (Hansen's J on {extra} degrees of freedom, p = {chance:.3f})"
        weights = ", first weighted at the start" * about.get("initial_update", False)
        return {
            "Estimator": f"{('one', 'two')[about['steps'] - 1]}-step GMM{weights}",
            "Objective": objective,
        }
