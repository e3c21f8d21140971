"""The effects, money values and experiments of any estimate of a model of a `ChoicePanel`."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from dchoice import limits
from dchoice.choice.analysis import effects
from dchoice.choice.analysis.people import scenario_of
from dchoice.choice.analysis.population import class_shares
from dchoice.choice.analysis.promotion import Deal, Promotion
from dchoice.choice.analysis.surplus import consumer_surplus
from dchoice.choice.analysis.transitions import Transitions, count_transitions
from dchoice.choice.analysis.willingness import Statistic, Valuation
from dchoice.choice.results.decisions import Decisions
from dchoice.choice.results.predictions import checked_draws
from dchoice.data.choices.panel import ChoicePanel, grid_of
from dchoice.errors import DchoiceError, check_count, check_option, check_seed
from dchoice.estimation.inference.intervals import wald_table
from dchoice.results.first_stage import FirstStage
from dchoice.results.quantity import with_simulation_error
from dchoice.results.result import in_own_precision

_ANSWERS = {
    "ranks": "Each observation is a ranking.",
    "best-worst": "Each observation is a best and a worst choice.",
    "maxdiff": "Each observation is a best and worst pair.",
    "quantities": "Each observation is an occasion's quantities.",
    "counts": "Observations are the choices in {} sets of counts.",
    "shares": "Each observation is a set of shares, fitted by quasi-likelihood.",
}


class ChoiceAnalysis(Decisions):
    """A result that predicts choices. Where `panel` is left out, it is the estimation sample."""

    @in_own_precision
    def class_shares(
        self, panel: ChoicePanel | None = None, level: float | None = 0.95
    ) -> pd.DataFrame:
        """The share of people in each class or component, as a table like `tidy`."""
        names = self._classes
        return self._table(class_shares(self._consumers(panel).population, names), level)

    @in_own_precision
    def loyalty_value(
        self,
        price: str = "price",
        panel: ChoicePanel | None = None,
        level: float | None = 0.95,
        *,
        statistic: Statistic = None,
        received: bool | None = None,
        by_class: bool = False,
        by: str | None = None,
    ) -> pd.Series | pd.DataFrame:
        """The price cut that is worth as much as having bought the brand last time.

        It is the `willingness_to_pay`, with the same arguments, for loyalty * (1 - decay). The
        result is a row like those of `tidy`; `by_class`, or for several quantiles, a table. Among
        several loyalties, `by` names the attribute of one.
        """
        valuation = Valuation(self._consumers(panel), price, received)
        index = pd.Index(["loyalty_value"])
        table = self._table(valuation.loyalty(index, statistic, by_class, by), level)
        return table if by_class or table.index.nlevels > 1 else table.iloc[0]

    @in_own_precision
    def loyalty_path(
        self,
        price: str = "price",
        panel: ChoicePanel | None = None,
        level: float | None = 0.95,
        purchases: int = 10,
        *,
        statistic: Statistic = None,
        received: bool | None = None,
        by: str | None = None,
    ) -> pd.DataFrame:
        """`loyalty_value` for a purchase that lies 1, 2, ... `purchases` back."""
        check_count("purchases", purchases, most=limits.PURCHASES)
        ago = pd.RangeIndex(1, purchases + 1, name="purchases ago")
        valuation = Valuation(self._consumers(panel), price, received)
        return self._table(valuation.loyalty(ago, statistic, False, by), level)

    @in_own_precision
    def marginal_effects(
        self,
        variable: str,
        panel: ChoicePanel | None = None,
        level: float | None = 0.95,
        *,
        draws: int | None = None,
    ) -> pd.DataFrame:
        """The average effect of a variable on each choice probability, with the past as observed.

        An attribute is changed for one alternative at a time, and a trait for all at once. A
        variable of zeros and ones goes from zero to one, and a category from its first level.
        `level` and `draws` are as for `shares`.
        """
        design = self._coded.design(grid := self._grid(panel))
        people = self._people(grid, design, None, points=checked_draws(draws))
        return self._table(effects.marginal_effects(people, variable), level)

    @in_own_precision
    def consumer_surplus(
        self,
        changed: ChoicePanel | None = None,
        panel: ChoicePanel | None = None,
        price: str = "price",
        level: float | None = 0.95,
        *,
        received: bool | None = None,
        by_class: bool = False,
        draws: int | None = None,
    ) -> pd.Series | pd.DataFrame:
        """The mean gain on an occasion from `changed`, in units of `price`, as a row like `tidy`'s.

        `changed` has the panel's occasions with other prices, attributes or alternatives. Without
        it, the result is the log-sum's level, which is a surplus only against an outside option.
        `received` is as for `willingness_to_pay`. `by_class` gives a table with each class's too.
        `level` and `draws` are as for `shares`.
        """
        self._require_myopia("Consumer surplus")
        self._refuse_levels("Consumer surplus")
        coded, grid, after, withdraws = self._coded, self._grid(panel), None, False
        if changed is None:
            design = coded.design(grid)
        else:
            design, scenario = scenario_of(coded, grid, grid_of(changed))
            self._check_scenario(grid_of(changed), panel, keeps_past=True)
            withdraws = bool((design.available & ~scenario.available).any())
            after = functools.partial(coded.composition.choice_sets, scenario)
        people = self._people(grid, design, None, points=checked_draws(draws))
        surplus = consumer_surplus(people, after, price, received, by_class, withdraws)
        table = self._table(surplus, level)
        return table if by_class else table.iloc[0]

    @in_own_precision
    def transitions(
        self, panel: ChoicePanel | None = None, *, paths: int = 200, seed: int = 0
    ) -> Transitions:
        """Observed and simulated transitions over one to three periods (Keane 1997, section 6).

        Each person's whole sequence is simulated `paths` times, not conditioned on their choices.
        """
        return count_transitions(self._coded, self._thetas, self._grid(panel), paths, seed)

    @in_own_precision
    def promotion(
        self,
        alternative: Any,
        change: Mapping[str, float | Sequence[float] | np.ndarray | Callable[[np.ndarray], Any]],
        panel: ChoicePanel | None = None,
        *,
        occasion: int = 2,
        horizon: int = 8,
        duration: int | None = 1,
        margins: float | Mapping[Any, float] | None = None,
        price: str = "price",
        draws: int = 100,
        paths: int | None = None,
        level: float = 0.95,
        seed: int = 0,
    ) -> Promotion:
        """Simulate a promotion that everyone meets, and its aftermath (Keane 1997, section 7).

        Args:
            alternative: The promoted brand.
            change: For each column, an amount to add or a function of its values, such as
                {"price": -0.5} or {"price": lambda price: 0.8 * price, "disp": lambda _: 1}. A
                list, such as {"price": [-0.5, -0.2]}, has an amount for each occasion of the
                `duration`; a series has one for each person, by id.
            panel: The people and their choice sets.
            occasion: Which of each person's occasions has the promotion, counting from 1.
            horizon: How many later occasions to follow.
            duration: How many occasions it lasts; None is for good.
            margins: For `profit`: the brand's margin on a purchase at regular prices, or by
                alternative those of all that the seller sells.
            price: The column whose change comes out of the margin.
            draws: Draws of the parameters from their distribution, for the intervals.
            paths: Simulated sequences a person; by default about 100,000 in all.
            level: The intervals' coverage.
            seed: Fixes the random numbers, which the two scenarios share.

        Examples:
            >>> fit = dc.Logit("price", loyalty=dc.Smoothed(0.8)).fit(dc.datasets.catsup())
            >>> promotion = fit.promotion("hunts32", {"price": -0.5}, draws=0)
            >>> promotion.split["estimate"].round(1).to_dict()
            {'switching': 1.5, 'category_expansion': 0.0, 'cannibalisation': -0.5}
        """
        self._refuse_levels("A promotion")
        check_count("draws", draws, least=0, most=limits.PARAMETER_DRAWS)
        check_seed(seed)
        coded, grid = self._coded, self._grid(panel)
        deal = Deal(coded, grid, alternative, change, occasion, horizon, duration, margins, price)
        return deal.run(self._thetas, self._theta_draws(draws, seed), paths, level, seed)

    @in_own_precision
    def elasticities(
        self,
        price: str = "price",
        panel: ChoicePanel | None = None,
        *,
        run: str = "short",
        seed: int = 0,
        level: float | None = None,
        draws: int | None = None,
    ) -> pd.DataFrame:
        """The elasticity of each row's total demand in each column's `price`.

        The "short" run holds loyalty where it was. In the "long" run the change is permanent and
        loyalty adjusts over the panel's occasions. Without loyalty the two are equal. With a
        `level`, the result is a table like `tidy`, with a row for each entry. `draws` is as for
        `shares`.

        Examples:
            >>> fit = dc.Logit("price + feat").fit(dc.datasets.catsup())
            >>> fit.elasticities("price").loc["hunts32"].round(1).to_dict()
            {'heinz28': 1.7, 'heinz32': 2.3, 'heinz41': 0.5, 'hunts32': -3.9}
        """
        check_option("`run`", run, ("short", "long"))
        if run == "long":
            self._require_myopia("The long run")
        coded, grid, thetas = self._coded, self._grid(panel), self._thetas
        if run == "long":
            coded.formulas.links(grid).warn_of_choices()
        has_memory, rule = coded.composition.has_memory, coded.composition.written_rule
        if run == "long" and has_memory and rule is not None and rule._spends_all:
            raise DchoiceError(
                "Without a numeraire, other prices rule out the quantities that the long run "
                "follows. Simulate a lasting change with `promotion(..., duration=None)`."
            )
        whose = "paths" if has_memory else "population"
        passes = len(thetas) if level is None else self._passes
        options = {"seed": check_seed(seed), "passes": passes, "points": checked_draws(draws)}
        people = self._people(grid, coded.design(grid), whose, **options)
        quantity = effects.elasticities(people, price, has_memory and run == "long", level is None)
        if level is not None:
            return self._table(quantity, level)
        rows, columns = (quantity.index.unique(k) for k in (0, 1))
        plain, errors = quantity.watched()
        values = self._centre(plain.at(thetas), quantity.index)
        table = pd.DataFrame(values.reshape(len(rows), -1), rows, columns)
        return with_simulation_error(table, errors, values) if quantity.is_simulated else table

    def first_stage(self, term: str | None = None) -> FirstStage:
        """The regression of an endogenous term, by default the first, on the instruments.

        Under a copula it is that of the term's normal scores on the exogenous columns.
        """
        stages = self._first_stages
        term = next(iter(stages)) if term is None else term
        check_option("endogenous term", term, stages)
        fields = {name: value for name, value in stages[term].items() if name != "strength"}
        names = fields.pop("names")
        estimates, errors = (pd.Series(fields.pop(k), names) for k in ("estimates", "errors"))
        return FirstStage(term, wald_table(estimates, errors, 0.95), **fields)

    def endogeneity_test(self) -> pd.DataFrame:
        """Wald tests that the terms are exogenous: z for each control, and then all jointly.

        A posterior's draws are taken for normal.
        """
        result: Any = self
        table, prefixes = result.tidy(), tuple(f"control[{term}]" for term in self._first_stages)
        table = table[table.index.str.startswith(prefixes) & (table["std_error"] > 0)]
        if table.empty:
            raise DchoiceError("No control has a standard error. See the summary, or free one.")
        table = table[["estimate", "std_error"]]
        covariance = result.vcov().loc[table.index, table.index].to_numpy()
        z = table["estimate"] / table["std_error"]
        table = table.assign(statistic=z, p_value=2 * special.ndtr(-z.abs()), df=1)
        correlations = covariance / np.outer(*[np.sqrt(np.diag(covariance))] * 2)
        df = np.linalg.matrix_rank(correlations, 1e-9)
        joint = z @ np.linalg.pinv(correlations, rtol=1e-9) @ z
        table.loc["joint"] = [np.nan, np.nan, joint, special.chdtrc(df, joint), df]
        return table.astype({"df": int})

    @property
    def _first_stages(self) -> dict[str, dict[str, Any]]:
        if "first_stage" not in self._sample:
            raise DchoiceError("This model has no endogenous term. Fit one with `endogenous=`.")
        return self._sample["first_stage"]["terms"]

    @property
    def _classes(self) -> list[str]:
        if not self._coded.memberships:
            raise DchoiceError("This model has no classes. Fit dc.LatentClass, or `components`.")
        return list(self._coded.memberships)

    def _require_myopia(self, quantity: str) -> None:
        if self._coded.composition.foresees_prices:
            raise DchoiceError(
                f"{quantity} would leave out what these households expect of later prices. "
                "Simulate a lasting change with `promotion(..., duration=None)`."
            )

    def _sample_facts(self) -> dict[str, str]:
        sample = self._sample
        response = self._coded.coding.response
        kind = (
            f"sets of {response}" if response in ("counts", "shares", "quantities") else "choices"
        )
        occasions = sample.get("counted_occasions", sample["occasions"])
        size = f"{sample['people']:,} people, {occasions:,} {kind}"
        return {"Sample": f"{size}, weighted" if sample["weighted"] else size}

    @property
    def _sample_notes(self) -> list[str]:
        sample, coding, labels = self._sample, self._coded.coding, self._coded.parameters.labels
        is_relative = any(f"[{rival}]" in label for rival in coding.rivals for label in labels)
        notes = [f"The base alternative is {coding.base}."] * (
            is_relative and coding.base is not None
        )
        sets = f"{sample['occasions']:,}"
        if coding.response != "choice":
            notes.append(_ANSWERS[coding.response].format(sets))
        if sample["weighted"] and sample.get("weight_unit", 1) != 1:
            notes.append("Weighted. The BIC has the weights scaled to average one.")
        elif sample["weighted"] and sample["observations"] != sample["occasions"]:
            notes.append(f"Weighted: Observations is the weighted total of {sets} choice sets.")
        elif sample["weighted"]:
            notes.append("Weighted.")
        return notes
