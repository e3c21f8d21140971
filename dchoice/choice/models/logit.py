"""`Logit`, `MixedLogit` and `NestedLogit` (Keane 2013, eqs. 16, 17 and 31)."""

from typing import final

import equinox as eqx

from dchoice.choice.models.model import Distributions, Model, NestsByName, as_nests
from dchoice.choice.rules.nests import checked_tree
from dchoice.choice.tastes.covariances import Covariance, Independent
from dchoice.choice.tastes.distributions import as_distributions
from dchoice.choice.terms.loyalty.state import Loyalty
from dchoice.errors import DchoiceError


@final
class Logit(Model):
    """The multinomial logit. Its arguments are those of `Model`.

    Examples:
        >>> fit = dc.Logit("price + feat").fit(dc.datasets.catsup())
        >>> fit.params[["price", "feat"]].round(2).to_dict()
        {'price': -1.55, 'feat': 1.07}
    """

    loyalty: Loyalty | None = None


@final
class MixedLogit(Model):
    """The panel mixed logit: each person draws their tastes once. Its arguments are `Model`'s.

    Examples:
        >>> model = dc.MixedLogit("price + feat", random={"price": "normal"})
        >>> model.fit(dc.datasets.catsup()).params[["price", "sd[price]"]].round(1).to_dict()
        {'price': -1.8, 'sd[price]': 1.3}
    """

    random: Distributions | None = eqx.field(default=None, converter=as_distributions)
    covariance: Covariance = Independent()
    loyalty: Loyalty | None = None
    draws: int | None = None
    integration: str = "adaptive"

    def __check_init__(self) -> None:
        if not (self.random or self.ar1 or self.learning or any(k.normals for k in self.terms)):
            raise DchoiceError(
                "`random` must name at least one coefficient and its distribution, as in "
                f"{{'price': 'normal'}}. With none, use dc.{'Nested' * bool(self.nests)}Logit."
            )

    @property
    def _is_mixed(self) -> bool:
        return True


@final
class NestedLogit(Model):
    """The nested or cross-nested logit. Its other arguments are those of `Model`.

    Args:
        nests: Each nest's alternatives; any other is alone. A nest of two or more has a
            `nest_scale`, which multiplies utilities within it: 1 is the logit, and its inverse is
            the log-sum coefficient. A mapping in place of a list, or within one, holds inner nests.
            `dc.CrossNests` lets nests overlap.

    Examples:
        >>> model = dc.NestedLogit("cost + time", nests={"transit": ["bus", "rail"]})
        >>> model.labels(dc.datasets.mode())[-3:]
        ['cost', 'time', 'nest_scale[transit]']
    """

    nests: NestsByName = eqx.field(default=None, converter=lambda v: as_nests(v) or checked_tree(v))
    loyalty: Loyalty | None = None
