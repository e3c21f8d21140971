"""`HierarchicalLogit`: the preset in which every coefficient varies, and `fit` samples."""

import functools
from collections.abc import Callable
from typing import final

import equinox as eqx
import numpy as np

from dchoice.choice.models.keywords import Keywords
from dchoice.choice.models.sampling import SampledModel
from dchoice.choice.tastes.covariances import Covariance, Full
from dchoice.choice.tastes.means import CoefficientNames
from dchoice.choice.terms.loyalty.first_choice import FADING, FAMILY
from dchoice.choice.terms.loyalty.specs import Loyalties, as_loyalties
from dchoice.data.choices.panel import ChoicePanel, grid_of
from dchoice.data.coding.design import Coding
from dchoice.errors import DchoiceError, listing
from dchoice.spec import as_names, given


@final
class HierarchicalLogit(Keywords):
    """The logit whose coefficients vary over households, estimated by MCMC.

    Its `likelihood`, `labels` and `simulate` are those of the `MixedLogit` with a full covariance.
    Its other arguments are those of `Model`. Parameters that are no coefficients, such as a decay
    or a `nest_scale`, are the same for all households.

    Args:
        components: How many normals the coefficients are a mixture of.
        random: For coefficients that are not "normal": "lognormal", "censored", either with a
            minus, "bounded(low, high)" or a function.
        common: The labels or families of coefficients that all households share.

    Examples:
        >>> posterior = dc.HierarchicalLogit("0 + price").fit(dc.datasets.catsup())
        >>> posterior.tastes().shape  # each household's coefficients
        (300, 1)
    """

    components: int = 1
    loyalty: Loyalties = eqx.field(default=None, converter=as_loyalties)
    covariance: Covariance = eqx.field(default=Full(), kw_only=True)
    common: tuple[str, ...] = eqx.field(default=(), kw_only=True, converter=as_names)

    fit = SampledModel.sample

    def __check_init__(self) -> None:
        for name in given(self).keys() & {"draws", "integration", "sequence"}:
            raise DchoiceError(
                f"`{name}` is for a simulated likelihood, and the sampler draws each household's "
                "tastes instead. Drop it; `fit(draws=)` sets the length of the chains."
            )

    def numpyro_model(self, panel: ChoicePanel) -> Callable[[], None]:
        """The NumPyro model of this panel, in JAX's current precision, to run or to extend.

        It takes no arguments. Its `means` are at the sample's mean traits.
        """
        from dchoice.estimation.sampling.hierarchy import hierarchical_model

        grid = grid_of(panel)
        coded, design = self._encode(grid)
        households, hierarchy, _ = self._pieces(grid, design, coded, "nuts", True)
        return functools.partial(hierarchical_model, households, hierarchy)

    @property
    def _kinds(self) -> dict[str, str]:
        return super()._kinds | {"sampler": "the sampler"}

    @property
    def _title(self) -> str:
        return f"Hierarchical {'nested ' * bool(self.nests)}logit"

    def _distributions(self, names: CoefficientNames, coding: Coding) -> dict[str, str]:
        named = names.assign(super()._distributions(names, coding), "random")
        is_common = np.array(names.assign(dict.fromkeys(self.common, "yes"), "common")) != ""
        later = slice(names.in_formula, None)
        is_common[later] |= np.isin(names.families[later], (FAMILY, FADING))
        for places in self._hybrid.interactions(names) if self._hybrid else ():
            is_common[places.effect] = not named[places.effect]
        if both := [names.labels[k] for k in np.flatnonzero(is_common) if named[k]]:
            raise DchoiceError(f"{listing(both)} is in both `random` and `common`. Keep one.")
        for column in self._formulas.controls(coding):
            is_common[column] = not named[column]
        if is_common.all():
            raise DchoiceError("Every coefficient is `common`, so nothing varies. Use dc.Logit.")
        return {names.labels[k]: named[k] or "normal" for k in np.flatnonzero(~is_common)}
