"""The presets that change little but `Model`'s defaults and the order of its arguments.

The logits are those of Keane (2013, eqs. 16, 17 and 31), learning is the myopic model of Erdem and
Keane (eqs. 27, 32 and 33 there), and the multiperiod probit is that of Keane (1997).
"""

from typing import Any, ClassVar, final

import equinox as eqx

from dchoice.choice.models.keywords import Distributions, NestsByName, as_nests
from dchoice.choice.models.model import Model
from dchoice.choice.rules import specs
from dchoice.choice.rules.nests import checked_tree
from dchoice.choice.tastes.covariances import Covariance, Independent
from dchoice.choice.tastes.distributions import as_distributions
from dchoice.choice.terms.learning import Learning
from dchoice.choice.terms.loyalty.specs import Loyalties, as_loyalties
from dchoice.choice.utility.text import Utility
from dchoice.errors import DchoiceError


@final
class Logit(Model):
    """The multinomial logit. Its arguments are those of `Model`.

    Examples:
        >>> fit = dc.Logit("price + feat").fit(dc.datasets.catsup())
        >>> fit.params[["price", "feat"]].round(2).to_dict()
        {'price': -1.55, 'feat': 1.07}
    """

    loyalty: Loyalties = eqx.field(default=None, converter=as_loyalties)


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
    loyalty: Loyalties = eqx.field(default=None, converter=as_loyalties)
    draws: int | None = None
    integration: str = "adaptive"

    def __check_init__(self) -> None:
        has_normals = self.ar1 or self.learning or any(k.normals for k in self.terms)
        if not (self.random or self.within or self.latent or has_normals):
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
    loyalty: Loyalties = eqx.field(default=None, converter=as_loyalties)


@final
class Probit(Model):
    """The binary or multinomial probit, on a cross-section or a panel, simulated by GHK.

    Coefficients are in standard deviations of the error of the first alternative that is not the
    base, relative to the base. Its other arguments are those of `Model`.

    Args:
        person_effects: Tastes for alternatives that never change. `dc.Independent()` gives each
            alternative a unique effect of variance `kappa`; `dc.Factors(k)` adds common factors
            `effect_loading[j,k]` (Keane's L); `dc.Full()` has `effect_sd` and `effect_corr`.
        shocks: The errors of one occasion. They are independent with variance 1 by default;
            `dc.Factors(k)` adds `shock_loading[j,k]` (P); `dc.Full()` has `shock_sd` and
            `shock_corr`.
        ar1: True makes the shocks an AR(1) with one `rho`; "by_alternative" gives `rho[j]`.
        random: Coefficients with "normal" slopes, in which utility must be linear.
        draws: GHK draws a person.
        integration: "adaptive" tilts each draw toward the person's later choices; "ghk" does not.

    Examples:
        >>> model = dc.Probit("0 | age + smoke", person_effects=dc.Independent())
        >>> model.fit(dc.datasets.ohio()).params[["kappa"]].round(1).to_dict()
        {'kappa': 1.5}
    """

    person_effects: Covariance | None = None
    shocks: Covariance | None = None
    ar1: bool | str = False
    random: Distributions | None = eqx.field(default=None, converter=as_distributions)
    loyalty: Loyalties = eqx.field(default=None, converter=as_loyalties)
    draws: int = 200
    rule: specs.RuleSpec = eqx.field(default=specs.Probit(), kw_only=True)


class _Advertised(eqx.Module):
    """As a last base, it puts `advertising` before `draws` among the positional arguments."""

    formula: str | Utility
    base: Any = None
    advertising: str | None = None


@final
class BayesianLearningLogit(Model, _Advertised):
    """The logit with `dc.Learning`. Its other arguments are those of `Model`.

    Args:
        advertising: A column that counts the advertisements seen since the last occasion.
        draws: Draws of the signals for each person.
    """

    draws: int = 256
    # A seed's draws are part of the interface, so this preset's are only shifted.
    _centres_signals: ClassVar[bool] = False

    def __check_init__(self) -> None:
        if self.learning is not None and self.advertising is not None:
            raise DchoiceError("Give `advertising` or `learning`, not both.")

    @property
    def _learning(self) -> Learning:
        return self.learning or Learning(self.advertising)

    @property
    def _title(self) -> str:
        return "Bayesian learning logit"
