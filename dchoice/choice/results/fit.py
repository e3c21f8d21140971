"""The fit of a model of a `ChoicePanel`."""

from collections.abc import Callable
from typing import final

import numpy as np
import pandas as pd
from scipy import special

from dchoice import limits
from dchoice.choice.analysis import perceptions, variance
from dchoice.choice.part import Theta
from dchoice.choice.results.analysis import ChoiceAnalysis
from dchoice.choice.terms.scaling import Scaling
from dchoice.choice.utility.linear import Linear
from dchoice.data.choices.panel import ChoicePanel
from dchoice.data.coding.formulas import OFFSET, SCALE
from dchoice.errors import DchoiceError, check_count
from dchoice.results.fit import Fit
from dchoice.results.protocols import OFFSET_COLUMN, UtilityColumns
from dchoice.results.quantity import Thetas
from dchoice.results.result import in_own_precision

_MOST_CELLS = 2**18
# The step by which a decision's derivatives are taken, in each theta's own scale.
_NUDGE = 1e-5


@final
class ChoiceFit(ChoiceAnalysis, Fit):
    """A `Fit` that predicts choices. Where `panel` is left out, it is the estimation sample."""

    @in_own_precision
    def memberships(self, panel: ChoicePanel | None = None, posterior: bool = True) -> pd.DataFrame:
        """Each person's probability of each class, given their choices or only their traits."""
        grid, names = self._grid(panel), self._classes
        if posterior:
            chances = self._posteriors(grid)[0].values
        else:
            classes, traits = self._coded.composition.classes, self._coded.design(grid).traits
            assert classes is not None
            chances = special.softmax(classes.log_odds(self._theta, traits), axis=1)
        table = chances.reshape(len(chances), len(names), -1).sum(axis=-1)
        return pd.DataFrame(table, grid.occasions.people, names)

    @in_own_precision
    def error_covariance(self, panel: ChoicePanel | None = None) -> pd.DataFrame:
        """A probit's covariance of one occasion's errors less the base's, scaled like `params`."""
        parts = variance.error_covariances(self._coded, self._theta, lambda: self._grid(panel))
        return sum(parts.values())

    @in_own_precision
    def variance_shares(self, panel: ChoicePanel | None = None) -> pd.DataFrame:
        """For a probit, the share of each source in the variance of each error less the base's.

        Random slopes count at the panel's mean squared difference from the base.
        """
        parts = variance.error_covariances(self._coded, self._theta, lambda: self._grid(panel))
        variances = pd.DataFrame({name: np.diag(part) for name, part in parts.items()})
        variances.index = parts["unique_shock"].index
        return variances.div(variances.sum(axis=1, skipna=False), axis=0)

    def market_map(self) -> pd.DataFrame:
        """A probit's loadings as positions: a row an alternative, with the base at the origin.

        With classes, the rows are by class first.
        """
        return self._by_class(lambda theta: variance.positions(self._coded, theta))

    def quality(self, experience: int | None = None, risk_aversion: float = 1.0) -> pd.DataFrame:
        """Perceived quality's `mean`, `sd` and coefficient of `variation` (Prakhya 2005, Table 7).

        Args:
            experience: After how many purchases; by default after every update.
            risk_aversion: K. The data give only its product with the variance.
        """
        check_count("experience", experience or 0, least=0)
        if not risk_aversion > 0:
            raise DchoiceError(f"`risk_aversion` must be positive, not {risk_aversion!r}.")
        return self._by_class(
            lambda theta: perceptions.quality(self._coded, theta, experience, risk_aversion)
        )

    def beliefs(self, purchases: int = 15) -> pd.DataFrame:
        """How beliefs about each brand evolve with its purchases, without advertising.

        `mean` and `spread` are those of perceived quality over people, and `uncertainty` is each
        person's own standard deviation. With classes, the rows are by class first.
        """
        check_count("purchases", purchases, most=limits.PURCHASES)
        return self._by_class(lambda theta: perceptions.beliefs(self._coded, theta, purchases))

    def _nudges(self) -> Thetas:
        estimate = self._estimate
        covariance = estimate.covariances.get(
            estimate.default_kind, np.zeros((len(self._theta),) * 2)
        )
        return np.diag(_NUDGE * estimate.scale)[np.diag(covariance) != 0]

    def _by_class(self, table: Callable[[Theta], pd.DataFrame]) -> pd.DataFrame:
        if (classes := self._coded.composition.classes) is None:
            return table(self._theta)
        tables = map(table, classes.thetas(self._theta))
        return pd.concat(tables, keys=self._coded.class_names, names=["class"])

    def _columns(self) -> UtilityColumns | None:
        model = self._coded.composition
        has_own = any(part.pin for part in model.terms)
        has_own |= self._coded.formulas.is_ordered or model.has_indicators
        if self._data is None or has_own or type(model.utility) is not Linear:
            return None
        design, tastes = self._coded.design(self._grid(None)), model.tastes
        whole, scaling = design, model.term(Scaling)
        # The decay is compared apart.
        design = model.with_states(design, 0.0)
        some = slice(None, None, -(-design.available.size // _MOST_CELLS))
        order = np.argsort([str(label) for label in design.alternatives])
        offered = design.available[some][:, order]

        def gaps(x: np.ndarray) -> np.ndarray:
            x = x[some][:, order]
            return x - x[np.arange(len(x)), offered.argmax(axis=1)][:, None]

        x = gaps(design.x[..., : tastes.means.columns])
        targets, sources = np.array(tastes.means.shifts, int).reshape(-1, 2).T
        shifted = x[..., targets] * design.traits[design.person[some]][:, None, sources]
        labels = self._coded.columns.labels + self._coded.columns.shift_labels
        columns = pd.DataFrame(np.concatenate([x, shifted], axis=-1)[offered], columns=labels)
        if scaling is None:
            return columns, columns.iloc[:, tastes.random], columns.iloc[:, :0]
        spans = (self._coded.formulas.span(design.coding, role) for role in (SCALE, OFFSET))
        scaled, offsets = map(list, spans)
        if offsets:
            columns[OFFSET_COLUMN] = gaps(whole.x[..., offsets])[offered]
        # The scale's terms are the same for all of an occasion's brands.
        traits = whole.x[some][np.arange(len(x)), whole.available[some].argmax(axis=1)]
        traits = traits[:, scaled][np.nonzero(offered)[0]]
        scales = pd.DataFrame(traits - traits[0], columns=scaling.about.labels)
        return columns, columns.iloc[:, tastes.random], scales
