"""What any estimate of a model of a `ChoicePanel` predicts."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from dchoice.choice.analysis import effects, prediction
from dchoice.choice.analysis.people import People, scenario_of
from dchoice.choice.analysis.population import Population, class_shares
from dchoice.choice.analysis.promotion import Deal, Promotion, run_promotion
from dchoice.choice.analysis.surplus import consumer_surplus
from dchoice.choice.analysis.transitions import Transitions, count_transitions
from dchoice.choice.analysis.willingness import Consumers, Valuation
from dchoice.choice.results.conjoint import ConjointAnalysis
from dchoice.choice.terms.loyalty.state import LOYALTY
from dchoice.data.choices.grid import Grid
from dchoice.data.choices.panel import ChoicePanel, grid_of
from dchoice.data.coding.design import Design
from dchoice.errors import DchoiceError, check_count, check_option, check_seed
from dchoice.results.result import in_own_precision

_ANSWERS = {
    "ranks": "Each observation is a ranking.",
    "best-worst": "Each observation is a best and a worst choice.",
    "maxdiff": "Each observation is a best and worst pair.",
    "counts": "Observations are the choices in {} sets of counts.",
}


class ChoiceAnalysis(ConjointAnalysis):
    """A result that predicts choices. Where `panel` is left out, it is the estimation sample."""

    @in_own_precision
    def predict(
        self,
        panel: ChoicePanel | None = None,
        *,
        conditional: bool = False,
        history: ChoicePanel | None = None,
        baseline: ChoicePanel | None = None,
    ) -> pd.DataFrame:
        """Choice probabilities: a row an occasion, a column an alternative.

        Loyalty follows the panel's own earlier choices, or those of `baseline`.

        Args:
            panel: Any panel with the model's columns.
            conditional: Whether each person's tastes are updated on their earlier choices. By
                default they are the population's.
            history: Occasions of the same people that came before the panel's, such as the
                estimation sample before a holdout. It implies `conditional`.
            baseline: The panel that `panel` is a scenario of. States and tastes are then those
                that its choices, made from its own choice sets, lead to.

        Examples:
            >>> panel = dc.datasets.catsup()
            >>> fit = dc.Logit("price").fit(panel)
            >>> fit.predict(panel.without("hunts32")).mean().round(2).to_dict()
            {'heinz28': 0.34, 'heinz32': 0.58, 'heinz41': 0.07, 'hunts32': 0.0}
        """
        others = (None if each is None else grid_of(each) for each in (history, baseline))
        own = self._coded, self._thetas, self._grid(panel), self._sample["seed"]
        return prediction.predict(*own, conditional, *others)

    def score(
        self, panel: ChoicePanel | None = None, *, history: ChoicePanel | None = None
    ) -> pd.Series:
        """The mean `log_score` and the `hit_rate` of the choices' conditional predictions."""
        return scored(self, self._own_or(panel), history)

    @in_own_precision
    def held_out_loglik(
        self, panel: ChoicePanel, *, history: ChoicePanel | None = None
    ) -> pd.Series:
        """The log probability of each person's answers, with their tastes integrated out.

        A posterior averages the probability over its draws. With a `history` of the same people,
        it is conditional on their answers there. The values are not weighted.
        """
        own = self._coded, self._thetas, grid_of(panel), self._sample["seed"]
        return prediction.held_out(*own, None if history is None else grid_of(history))

    @in_own_precision
    def tastes(self, panel: ChoicePanel | None = None, statistic: str = "mean") -> pd.DataFrame:
        """Each person's random coefficients given their choices: the posterior "mean" or "sd"."""
        check_option("`statistic`", statistic, ("mean", "sd"))
        if not prediction.random_labels(self._coded):
            remedy = "each class's" if self._coded.class_names else "everyone's"
            raise DchoiceError(f"This model has no random tastes, so {remedy} are `fit.params`.")
        own = self._coded, self._thetas, self._grid(panel), self._sample["seed"]
        return getattr(prediction.individuals(*own), statistic)

    @in_own_precision
    def class_shares(self, panel: ChoicePanel | None = None, level: float = 0.95) -> pd.DataFrame:
        """The share of people in each class or component, as a table like `tidy`."""
        names = self._classes
        return self._table(class_shares(self._consumers(panel)[0], names), level)

    @in_own_precision
    def loyalty_value(
        self,
        price: str = "price",
        panel: ChoicePanel | None = None,
        level: float = 0.95,
        *,
        statistic: str | float | Sequence[float] | None = None,
        received: bool | None = None,
        by_class: bool = False,
    ) -> pd.Series | pd.DataFrame:
        """The price cut that is worth as much as having bought the brand last time.

        It is the `willingness_to_pay`, with the same arguments, for loyalty * (1 - decay). The
        result is a row like those of `tidy`; `by_class`, or for several quantiles, a table.
        """
        valuation = self._loyalty(panel, price, received)
        table = self._table(
            valuation.loyalty(pd.Index(["loyalty_value"]), statistic, by_class), level
        )
        return table if by_class or table.index.nlevels > 1 else table.iloc[0]

    @in_own_precision
    def loyalty_path(
        self,
        price: str = "price",
        panel: ChoicePanel | None = None,
        level: float = 0.95,
        purchases: int = 10,
        *,
        statistic: str | float | Sequence[float] | None = None,
        received: bool | None = None,
    ) -> pd.DataFrame:
        """`loyalty_value` for a purchase that lies 1, 2, ... `purchases` back."""
        check_count("purchases", purchases)
        ago = pd.RangeIndex(1, purchases + 1, name="purchases ago")
        return self._table(
            self._loyalty(panel, price, received).loyalty(ago, statistic, False), level
        )

    @in_own_precision
    def marginal_effects(
        self, variable: str, panel: ChoicePanel | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The average effect of a variable on each choice probability, with the past as observed.

        An attribute is changed for one alternative at a time, and a trait for all at once. A
        variable of zeros and ones goes from zero to one, and a category from its first level.
        """
        people = self._people_in(self._grid(panel), None)
        return self._table(effects.marginal_effects(people, variable), level)

    @in_own_precision
    def consumer_surplus(
        self,
        changed: ChoicePanel | None = None,
        panel: ChoicePanel | None = None,
        price: str = "price",
        level: float = 0.95,
        *,
        received: bool | None = None,
        by_class: bool = False,
    ) -> pd.Series | pd.DataFrame:
        """The mean gain on an occasion from `changed`, in units of `price`, as a row like `tidy`'s.

        `changed` has the panel's occasions with other prices, attributes or alternatives. Without
        it, the result is the log-sum's level, which is a surplus only against an outside option.
        `received` is as for `willingness_to_pay`. `by_class` gives a table with each class's too.
        """
        self._require_myopia("Consumer surplus")
        grid = self._grid(panel)
        designs = [None] if changed is None else scenario_of(self._coded, grid, grid_of(changed))
        people = self._people_in(grid, designs[0])
        after = None if designs[-1] is None else functools.partial(people.sets, designs[-1])
        table = self._table(consumer_surplus(people, after, price, received, by_class), level)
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
        change: Mapping[str, float | Callable[[np.ndarray], Any]],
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
                {"price": -0.5} or {"price": lambda price: 0.8 * price, "disp": lambda _: 1}.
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
        check_count("draws", draws, least=0)
        check_seed(seed)
        plan = Deal(alternative, change, occasion, horizon, duration, margins, price)
        thetas = self._thetas, self._theta_draws(draws, seed)
        return run_promotion(self._coded, *thetas, self._grid(panel), plan, paths, level, seed)

    @in_own_precision
    def elasticities(
        self,
        price: str = "price",
        panel: ChoicePanel | None = None,
        *,
        run: str = "short",
        seed: int = 0,
        level: float | None = None,
    ) -> pd.DataFrame:
        """The elasticity of each row's total demand in each column's `price`.

        The "short" run holds loyalty where it was. In the "long" run the change is permanent and
        loyalty adjusts over the panel's occasions. Without loyalty the two are equal. With a
        `level`, the result is a table like `tidy`, with a row for each entry.

        Examples:
            >>> fit = dc.Logit("price + feat").fit(dc.datasets.catsup())
            >>> fit.elasticities("price").loc["hunts32"].round(1).to_dict()
            {'heinz28': 1.7, 'heinz32': 2.3, 'heinz41': 0.5, 'hunts32': -3.9}
        """
        check_option("`run`", run, ("short", "long"))
        if run == "long":
            self._require_myopia("The long run")
        coded, grid, thetas = self._coded, self._grid(panel), self._thetas
        has_memory = coded.composition.has_memory
        whose = "paths" if has_memory else "population"
        passes = len(thetas) if level is None else self._passes
        people = People(coded, grid, coded.design(grid), whose, check_seed(seed), passes=passes)
        found = effects.elasticities(people, price, has_memory and run == "long", level is None)
        if level is not None:
            return self._table(found, level)
        rows, columns = (found.index.unique(k) for k in (0, 1))
        return pd.DataFrame(found.at(thetas).mean(axis=0).reshape(len(rows), -1), rows, columns)

    def _grid(self, panel: ChoicePanel | None) -> Grid:
        return grid_of(self._own_or(panel))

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

    def _people_in(self, grid: Grid, design: Design | None) -> People:
        return People.observed(self._coded, grid, self._sample["seed"], design, self._passes)

    def _consumers(self, panel: Any) -> Consumers:
        coded, grid = self._coded, self._grid(panel)
        design, places = coded.design(grid), np.arange(len(coded.parameters.labels))
        named = coded.columns.labels, coded.class_names, places
        population = Population.of(coded.composition, design.traits, design.weights, *named)
        return Consumers(
            population, coded.variables(grid, design), coded.demand_weights(design), design
        )

    def _loyalty(self, panel: ChoicePanel | None, price: str, received: bool | None) -> Valuation:
        if LOYALTY not in self._coded.columns.labels:
            raise DchoiceError("This model has no loyalty. Fit one with loyalty=dc.Smoothed().")
        return Valuation(*self._consumers(panel), price, received)

    def _sample_facts(self) -> dict[str, str]:
        sample = self._sample
        kind = "sets of counts" if self._coded.coding.response == "counts" else "choices"
        size = f"{sample['people']:,} people, {sample['occasions']:,} {kind}"
        return {"Sample": f"{size}, weighted" if sample["weighted"] else size}

    @property
    def _sample_notes(self) -> list[str]:
        sample, coding, labels = self._sample, self._coded.coding, self._coded.parameters.labels
        is_relative = any(f"[{each}]" in label for each in coding.rivals for label in labels)
        notes = [f"The base alternative is {coding.base}."] * is_relative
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


@in_own_precision
def scored(
    result: ChoiceAnalysis,
    panel: ChoicePanel,
    history: ChoicePanel | None = None,
    among: Bool[np.ndarray, " occasions"] | bool = True,
) -> pd.Series:
    """`result.score`, over the occasions `among` these."""
    own = result._coded, result._thetas, grid_of(panel), result._sample["seed"]
    return prediction.score(*own, None if history is None else grid_of(history), among)
