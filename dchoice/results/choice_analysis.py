"""What any estimate of a model of a `ChoicePanel` predicts."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from dchoice.data.choice_panel import ChoicePanel
from dchoice.errors import check_count, check_option, check_seed
from dchoice.results.effects import choice_effects, surplus_function
from dchoice.results.elasticities import elasticities
from dchoice.results.promotion import Plan, Promotion, run_promotion
from dchoice.results.protocols import BoundChoiceModel
from dchoice.results.result import Result
from dchoice.results.transitions import Transitions, count_transitions

# A posterior evaluates so many draws of a function that passes over the data.
_COSTLY_DRAWS = 100


class ChoiceAnalysis(Result):
    """A result that predicts choices. Where `panel` is left out, it is the estimation sample."""

    _bound: BoundChoiceModel

    def predict(
        self,
        panel: ChoicePanel | None = None,
        *,
        conditional: bool = False,
        history: ChoicePanel | None = None,
    ) -> pd.DataFrame:
        """Choice probabilities: a row an occasion, a column an alternative.

        Loyalty always follows the panel's own earlier choices.

        Args:
            panel: Any panel with the model's columns.
            conditional: Whether each person's tastes are updated on their earlier choices. By
                default they are the population's.
            history: Occasions of the same people that came before the panel's, such as the
                estimation sample before a holdout. It implies `conditional`.
        """
        conditional = conditional or history is not None
        theta, seed = self._theta, self._sample["seed"]
        return self._bound.probabilities(theta, self._own_or(panel), conditional, history, seed)

    def score(
        self, panel: ChoicePanel | None = None, *, history: ChoicePanel | None = None
    ) -> pd.Series:
        """The mean `log_score` and the `hit_rate` of the choices' conditional predictions."""
        panel = self._own_or(panel)
        design = self._bound.design(panel)
        predicted = self.predict(panel, conditional=True, history=history)
        panel._chosen()
        weights = (
            self._bound.demand_weights(design) if history is None else design.weights[design.person]
        )
        table = predicted.to_numpy()[weights > 0]
        chosen = design.chosen[weights > 0]
        each = {
            "log_score": np.log(table[np.arange(len(table)), chosen]),
            "hit_rate": table.argmax(axis=1) == chosen,
        }
        return pd.Series({k: np.average(v, weights=weights[weights > 0]) for k, v in each.items()})

    def tastes(self, panel: ChoicePanel | None = None, statistic: str = "mean") -> pd.DataFrame:
        """Each person's random coefficients given their choices: the posterior "mean" or "sd"."""
        check_option("`statistic`", statistic, ("mean", "sd"))
        theta, seed = self._theta, self._sample["seed"]
        return self._bound.tastes(theta, self._own_or(panel), seed)[statistic == "sd"]

    def loyalty_value(
        self, price: str = "price", panel: ChoicePanel | None = None, level: float = 0.95
    ) -> pd.Series:
        """The price cut that is worth as much as having bought the brand last time.

        It is loyalty * (1 - decay) over the marginal disutility of `price`, in that column's
        units, for a person with average traits and median tastes. The result is a row like those
        of `tidy`.
        """
        value = self._bound.loyalty_value(self._own_or(panel), price)
        return self._derived(lambda theta: {"loyalty_value": value(theta)[0]}, level).iloc[0]

    def loyalty_path(
        self,
        price: str = "price",
        panel: ChoicePanel | None = None,
        level: float = 0.95,
        purchases: int = 10,
    ) -> pd.DataFrame:
        """`loyalty_value` for a purchase that lies 1, 2, ... `purchases` back."""
        check_count("purchases", purchases)
        value = self._bound.loyalty_value(self._own_or(panel), price)

        def path(theta: np.ndarray) -> pd.Series:
            last, decay = value(theta)
            ago = pd.RangeIndex(1, purchases + 1, name="purchases ago")
            return pd.Series(last * decay ** np.arange(purchases), ago)

        return self._derived(path, level)

    def marginal_effects(
        self, variable: str, panel: ChoicePanel | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The average effect of a variable on each choice probability, with loyalty as observed.

        An attribute is changed for one alternative at a time, and a trait for all at once. A
        variable of zeros and ones goes from zero to one.
        """
        effects = choice_effects(self._bound, self._own_or(panel), variable, self._sample["seed"])
        return self._derived(effects, level, draws=_COSTLY_DRAWS)

    def consumer_surplus(
        self,
        changed: ChoicePanel | None = None,
        panel: ChoicePanel | None = None,
        price: str = "price",
        level: float = 0.95,
    ) -> pd.Series:
        """The mean gain on an occasion from `changed`, in units of `price`, as a row like `tidy`'s.

        `changed` has the panel's occasions with other prices, attributes or alternatives. Without
        it, the result is the log-sum's level, which is a surplus only against an outside option.
        """
        value = self._bound.consumer_surplus(
            self._own_or(panel), changed, price, self._sample["seed"]
        )
        return self._derived(
            surplus_function(value, np.atleast_2d(self._theta)[0]), level, draws=_COSTLY_DRAWS
        ).iloc[0]

    def transitions(
        self, panel: ChoicePanel | None = None, *, paths: int = 200, seed: int = 0
    ) -> Transitions:
        """Observed and simulated transitions over one to three periods (Keane 1997, section 6).

        Each person's whole sequence is simulated `paths` times, not conditioned on their choices.
        """
        return count_transitions(self._bound, self._theta, self._own_or(panel), paths, seed)

    def promotion(
        self,
        alternative: Any,
        change: Mapping[str, float | Callable[[np.ndarray], Any]],
        panel: ChoicePanel | None = None,
        *,
        occasion: int = 2,
        horizon: int = 8,
        draws: int = 100,
        paths: int | None = None,
        level: float = 0.95,
        seed: int = 0,
    ) -> Promotion:
        """Simulate a promotion that everyone meets once, and its aftermath (Keane 1997, section 7).

        Args:
            alternative: The promoted brand.
            change: For each column, an amount to add or a function of its values, such as
                {"price": -0.5} or {"price": lambda price: 0.8 * price, "disp": lambda _: 1}.
            panel: The people and their shelves.
            occasion: Which of each person's occasions has the promotion, counting from 1.
            horizon: How many later occasions to follow.
            draws: Draws of the parameters from their distribution, for the intervals.
            paths: Simulated sequences a person; by default about 100,000 in all.
            level: The intervals' coverage.
            seed: Fixes the random numbers, which the two scenarios share.
        """
        check_count("draws", draws, least=0)
        check_seed(seed)
        plan = Plan(alternative, change, occasion, horizon)
        thetas = [self._theta, *self._theta_draws(draws, seed)]
        return run_promotion(self._bound, thetas, self._own_or(panel), plan, paths, level, seed)

    def elasticities(
        self,
        price: str = "price",
        panel: ChoicePanel | None = None,
        *,
        run: str = "short",
        seed: int = 0,
    ) -> pd.DataFrame:
        """The elasticity of each row's total demand in each column's `price`.

        The "short" run holds loyalty where it was. In the "long" run the change is permanent and
        loyalty adjusts over the panel's occasions. Without loyalty the two are equal.
        """
        check_option("`run`", run, ("short", "long"))
        theta, panel = self._theta, self._own_or(panel)
        return elasticities(self._bound, theta, panel, price, run == "long", seed)

    def _sample_facts(self) -> dict[str, str]:
        sample = self._sample
        size = f"{sample['people']:,} people, {sample['occasions']:,} choices"
        return {"Sample": f"{size}, weighted" if sample["weighted"] else size}
