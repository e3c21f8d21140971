"""The fit of a model of a `ChoicePanel`."""

from typing import final

import pandas as pd

from dchoice.data.choice_panel import ChoicePanel
from dchoice.errors import check_option
from dchoice.results.fit import Fit
from dchoice.results.protocols import BoundChoiceModel


@final
class ChoiceFit(Fit):
    """A `Fit` that predicts choices. Where `panel` is left out, it is the estimation sample."""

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
        theta, seed = self._estimate.theta, self._sample["seed"]
        return self._bound.probabilities(theta, self._own_or(panel), conditional, history, seed)

    def tastes(self, panel: ChoicePanel | None = None, statistic: str = "mean") -> pd.DataFrame:
        """Each person's random coefficients given their choices: the posterior "mean" or "sd"."""
        check_option("`statistic`", statistic, ("mean", "sd"))
        theta, seed = self._estimate.theta, self._sample["seed"]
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
        return self._derived(value, ["loyalty_value"], level).iloc[0]

    def _sample_facts(self) -> dict[str, str]:
        sample = self._sample
        size = f"{sample['people']:,} people, {sample['occasions']:,} choices"
        return {"Sample": size + ", weighted" * sample["weighted"]}
