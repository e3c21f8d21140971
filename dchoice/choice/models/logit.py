"""`Logit` and `MixedLogit` (Keane 2013, eqs. 16, 17 and 31)."""

from collections.abc import Mapping
from typing import Any, final

import equinox as eqx

from dchoice.choice.coded import CodedModel
from dchoice.choice.models.base import as_shifts
from dchoice.choice.models.fitting import LikelihoodModel
from dchoice.choice.models.nested import NestsByName, optional_nests, rule_of
from dchoice.choice.tastes.continuous import Tastes, as_distributions, check_distribution
from dchoice.choice.tastes.covariances import Covariance, Independent
from dchoice.choice.tastes.integration import METHODS, Integration
from dchoice.choice.terms.inventory import Inventory
from dchoice.choice.terms.learning import Learning
from dchoice.choice.terms.loyalty.state import Loyalty
from dchoice.choice.terms.shocks import TasteShocks
from dchoice.choice.utility.text import Utility
from dchoice.data.coding.design import Coding
from dchoice.errors import DchoiceError, check_count, check_option, check_part
from dchoice.kernels.draws import SEQUENCES


@final
class Logit(LikelihoodModel):
    """The multinomial logit.

    Args:
        formula: "generic | person-specific | alternative-specific", as in R's mlogit.
            Constants are included; "0 + ..." drops them. Or a `dc.Utility`.
        base: The alternative without a constant: by default the outside option, or else the first.
        loyalty: `dc.Smoothed()` or `dc.LastChoice()`.
        shifts: For a coefficient, a formula of person traits that move it. A lone formula moves
            them all.
        wtp: The price term. The other coefficients are then willingness to pay, in its units.
        scale: A formula of traits of the occasion, such as "C(survey)". Utility is multiplied by
            its exponential, with a coefficient `scale[term]` for each term and no constant.
        offset: An expression that is then added to utility, such as "-log(chance)" for
            alternatives that were sampled with those chances.
        learning: `dc.Learning()`.
        inventory: `dc.Inventory("units")`. It, learning and loyalty combine freely.

    Examples:
        >>> fit = dc.Logit("price + feat").fit(dc.datasets.catsup())
        >>> fit.params[["price", "feat"]].round(2).to_dict()
        {'price': -1.55, 'feat': 1.07}
    """

    formula: str | Utility
    base: Any = None
    loyalty: Loyalty | None = None
    shifts: Mapping[str, str] | None = eqx.field(default=None, kw_only=True, converter=as_shifts)
    wtp: str | None = eqx.field(default=None, kw_only=True)
    scale: str | None = eqx.field(default=None, kw_only=True)
    offset: str | None = eqx.field(default=None, kw_only=True)
    learning: Learning | None = eqx.field(default=None, kw_only=True)
    inventory: Inventory | None = eqx.field(default=None, kw_only=True)

    def _compose(self, coding: Coding) -> CodedModel:
        columns = self._columns(coding)
        parts = Tastes.of(columns), rule_of(coding, None)
        return self._coded(coding, columns, parts, "Logit")


@final
class MixedLogit(LikelihoodModel):
    """The panel mixed logit: each person draws their tastes once.

    Args:
        formula, base, loyalty, shifts, wtp, scale, offset, learning, inventory: As for `Logit`;
            `shifts` moves a taste's mean.
        random: The distribution of each random coefficient: "normal", "lognormal", "-lognormal",
            "censored" (at zero, from below), "-censored", "triangular", "uniform",
            "zero-triangular" (from zero to twice its mean) or "bounded(low, high)". A key is a
            label, or a family such as "asc"; "loyalty", "inventory" and "log_use_rate" may be.
        covariance: `dc.Independent()`, `dc.Factors(k)` or `dc.Full()`.
        draws: Draws a person (256 by default); for quadrature, nodes a dimension.
        integration: "adaptive" draws around each person's posterior mode; "frequency" draws from
            the population; "quadrature" is Gauss-Hermite around the mode.
        sequence: "sobol", "halton" or "random".
        components: Above 1, the tastes' normal indexes are a mixture of so many normals.
        ar1: Whether each brand's utility also has a normal AR(1) shock, with `shock_sd` and `rho`.
        nests: As for `NestedLogit`.
        clock: What one step of the AR(1) is: "occasions", or "calendar" time in the column of
            occasions. By default it is occasions, with a warning if their gaps are uneven.

    Examples:
        >>> model = dc.MixedLogit("price + feat", random={"price": "normal"})
        >>> model.fit(dc.datasets.catsup()).params[["price", "sd[price]"]].round(1).to_dict()
        {'price': -1.8, 'sd[price]': 1.3}
    """

    formula: str | Utility
    base: Any = None
    random: Mapping[str, str] | None = eqx.field(default=None, converter=as_distributions)
    covariance: Covariance = Independent()
    loyalty: Loyalty | None = None
    draws: int | None = None
    integration: str = "adaptive"
    sequence: str = eqx.field(default="sobol", kw_only=True)
    shifts: Mapping[str, str] | None = eqx.field(default=None, kw_only=True, converter=as_shifts)
    wtp: str | None = eqx.field(default=None, kw_only=True)
    scale: str | None = eqx.field(default=None, kw_only=True)
    offset: str | None = eqx.field(default=None, kw_only=True)
    components: int = eqx.field(default=1, kw_only=True)
    ar1: bool = eqx.field(default=False, kw_only=True)
    nests: NestsByName | None = eqx.field(default=None, kw_only=True, converter=optional_nests)
    learning: Learning | None = eqx.field(default=None, kw_only=True)
    inventory: Inventory | None = eqx.field(default=None, kw_only=True)
    clock: str | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        is_mixed = self.random or self.ar1 or self.learning
        if not is_mixed or not isinstance(self.random or {}, Mapping):
            raise DchoiceError(
                "`random` must name at least one coefficient and its distribution, as in "
                f"{{'price': 'normal'}}. With none, use dc.{'Nested' * bool(self.nests)}Logit."
            )
        for name in (self.random or {}).values():
            check_distribution(name)
        example = "dc.Independent(), dc.Factors(1) or dc.Full()"
        check_part("covariance", self.covariance or "None", Covariance, example)
        check_option("`integration`", self.integration, METHODS)
        check_option("`sequence`", self.sequence, SEQUENCES)
        if self.ar1 or self.learning:
            check_option(
                "`integration` for AR(1) shocks or learning:", self.integration, METHODS[:2]
            )
        if self.ar1 not in (True, False):
            raise DchoiceError(f"A mixed logit's `ar1` is True or False, not {self.ar1!r}.")
        check_count("components", self.components)
        if self.draws is not None:
            check_count("draws", self.draws, least=2)

    @property
    def _kinds(self) -> set[str]:
        own = {"nests": self.nests, "taste shocks": self.ar1}
        return super()._kinds | {kind for kind, present in own.items() if present}

    def _compose(self, coding: Coding) -> CodedModel:
        columns = self._columns(coding)
        tastes = Tastes.of(columns, self.random, self.covariance)
        shocks = [TasteShocks.of(coding, self.clock)] if self.ar1 else []
        parts = tastes, *shocks, rule_of(coding, self.nests)
        method = Integration.of(self.integration, self.draws, self.sequence, tastes.normal.latent)
        title = f"Mixed {'nested ' * bool(self.nests)}logit{' with AR(1) shocks' * self.ar1}"
        return self._coded(coding, columns, parts, title, method).with_components(self.components)
