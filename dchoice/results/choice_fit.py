"""The fit of a model of a `ChoicePanel`."""

from typing import final

import numpy as np
import pandas as pd

from dchoice.data.choice_panel import ChoicePanel
from dchoice.results.choice_analysis import ChoiceAnalysis
from dchoice.results.fit import Fit


@final
class ChoiceFit(ChoiceAnalysis, Fit):
    """A `Fit` that predicts choices. Where `panel` is left out, it is the estimation sample."""

    def memberships(self, panel: ChoicePanel | None = None, posterior: bool = True) -> pd.DataFrame:
        """Each person's probability of each class, given their choices or only their traits."""
        return self._bound.memberships(
            self._theta, self._own_or(panel), posterior, self._sample["seed"]
        )

    def class_shares(self, panel: ChoicePanel | None = None, level: float = 0.95) -> pd.DataFrame:
        """The share of people in each class, as a table like `tidy`."""
        panel = self._own_or(panel)

        def shares(theta: np.ndarray) -> pd.Series:
            table = self._bound.memberships(theta, panel, False, 0)
            return panel._weights @ table / panel._weights.sum()

        return self._derived(
            lambda theta: shares(theta).to_numpy(), shares(self._theta).index, level
        )

    def error_covariance(self, panel: ChoicePanel | None = None) -> pd.DataFrame:
        """A probit's covariance of one occasion's errors less the base's, scaled like `params`."""
        labels, parts = self._bound.error_covariances(self._theta, lambda: self._own_or(panel))
        return pd.DataFrame(sum(parts.values()), labels, labels)

    def variance_shares(self, panel: ChoicePanel | None = None) -> pd.DataFrame:
        """For a probit, the share of each source in the variance of each error less the base's.

        Random slopes count at the panel's mean squared difference from the base.
        """
        labels, parts = self._bound.error_covariances(self._theta, lambda: self._own_or(panel))
        variances = pd.DataFrame({name: np.diag(part) for name, part in parts.items()}, labels)
        return variances.div(variances.sum(axis=1, skipna=False), axis=0)

    def market_map(self) -> pd.DataFrame:
        """A probit's loadings as positions: a row an alternative, with the base at the origin."""
        return self._bound.positions(self._theta)
