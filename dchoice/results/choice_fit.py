"""The fit of a model of a `ChoicePanel`."""

from collections.abc import Callable
from typing import final

import numpy as np
import pandas as pd

from dchoice.data.choice_panel import ChoicePanel
from dchoice.errors import DchoiceError, check_count
from dchoice.results.choice_analysis import ChoiceAnalysis
from dchoice.results.fit import Fit

# Analyses that only some models have.
_NEEDS = {
    "memberships": "This model has no classes. Fit dc.LatentClass.",
    "error_covariances": "Only a probit has normal errors to decompose. Fit dc.Probit.",
    "positions": "A market map needs a probit with factors, such as dc.Factors(1).",
    "quality": "Quality perceptions come from dc.ForwardLookingLogit.",
    "beliefs": "Beliefs come from dc.BayesianLearningLogit.",
}


@final
class ChoiceFit(ChoiceAnalysis, Fit):
    """A `Fit` that predicts choices. Where `panel` is left out, it is the estimation sample."""

    def memberships(self, panel: ChoicePanel | None = None, posterior: bool = True) -> pd.DataFrame:
        """Each person's probability of each class, given their choices or only their traits."""
        return self._own("memberships")(
            self._theta, self._own_or(panel), posterior, self._sample["seed"]
        )

    def class_shares(self, panel: ChoicePanel | None = None, level: float = 0.95) -> pd.DataFrame:
        """The share of people in each class, as a table like `tidy`."""
        panel = self._own_or(panel)

        def shares(theta: np.ndarray) -> pd.Series:
            table = self._own("memberships")(theta, panel, False, 0)
            return panel._weights @ table / panel._weights.sum()

        return self._derived(shares, level)

    def error_covariance(self, panel: ChoicePanel | None = None) -> pd.DataFrame:
        """A probit's covariance of one occasion's errors less the base's, scaled like `params`."""
        labels, parts = self._own("error_covariances")(self._theta, lambda: self._own_or(panel))
        return pd.DataFrame(sum(parts.values()), labels, labels)

    def variance_shares(self, panel: ChoicePanel | None = None) -> pd.DataFrame:
        """For a probit, the share of each source in the variance of each error less the base's.

        Random slopes count at the panel's mean squared difference from the base.
        """
        labels, parts = self._own("error_covariances")(self._theta, lambda: self._own_or(panel))
        variances = pd.DataFrame({name: np.diag(part) for name, part in parts.items()}, labels)
        return variances.div(variances.sum(axis=1, skipna=False), axis=0)

    def market_map(self) -> pd.DataFrame:
        """A probit's loadings as positions: a row an alternative, with the base at the origin."""
        return self._own("positions")(self._theta)

    def quality(self, experience: int | None = None, risk_aversion: float = 1.0) -> pd.DataFrame:
        """Perceived quality's `mean`, `sd` and coefficient of `variation` (Prakhya 2005, Table 7).

        Args:
            experience: After how many purchases; by default after every update.
            risk_aversion: K. The data give only its product with the variance.
        """
        check_count("experience", experience or 0, least=0)
        if not risk_aversion > 0:
            raise DchoiceError(f"`risk_aversion` must be positive, not {risk_aversion!r}.")
        return self._own("quality")(self._theta, experience, risk_aversion)

    def beliefs(self, purchases: int = 15) -> pd.DataFrame:
        """How beliefs about each brand evolve with its purchases, without advertising.

        `mean` and `spread` are those of perceived quality over people, and `uncertainty` is each
        person's own standard deviation.
        """
        check_count("purchases", purchases)
        return self._own("beliefs")(self._theta, purchases)

    def _own(self, analysis: str) -> Callable:
        if not hasattr(self._bound, analysis):
            raise DchoiceError(_NEEDS[analysis])
        return getattr(self._bound, analysis)
