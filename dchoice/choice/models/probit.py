"""`Probit`: the multinomial multiperiod probit of Keane (1997)."""

from typing import final

import equinox as eqx

from dchoice.choice.models.model import Distributions, Model
from dchoice.choice.rules import specs
from dchoice.choice.tastes.covariances import Covariance
from dchoice.choice.tastes.distributions import as_distributions
from dchoice.choice.terms.loyalty.state import Loyalty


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
    loyalty: Loyalty | None = None
    draws: int = 200
    rule: specs.RuleSpec = eqx.field(default=specs.Probit(), kw_only=True)
