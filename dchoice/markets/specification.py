"""The arguments of an aggregate logit, checked before any data is seen."""

import itertools
import re
from collections.abc import Mapping
from typing import Any

import equinox as eqx

from dchoice import limits
from dchoice.choice.tastes.covariances import Covariance, Independent
from dchoice.choice.tastes.distributions import as_distributions, check_distribution
from dchoice.choice.tastes.integration import NO_DRAWS
from dchoice.data.endogeneity import Copula, Endogenous, Instruments, sides_of
from dchoice.data.formula.terms import Terms, split_parts
from dchoice.errors import DchoiceError, check_count, check_option, check_part
from dchoice.kernels.draws import SEQUENCES
from dchoice.markets.moments.micro import MicroMoments
from dchoice.markets.supply.ownership import Bertrand
from dchoice.spec import Spec, as_names, own_copy


def _tastes(value: Any) -> tuple[str, ...] | dict[str, str]:
    """Names, unless some taste is not normal."""
    if isinstance(value, Mapping) and set(value.values()) - {"normal"}:
        return as_distributions(value)
    return as_names(value)


def _surveys(value: Any) -> tuple[MicroMoments, ...]:
    surveys = value if isinstance(value, list | tuple) else () if value is None else (value,)
    for k in surveys:
        check_part("micro", k or 0, MicroMoments, "[dc.MicroMoments({'age | bought': 41}, 500)]")
    return tuple(surveys)


class Specification(Spec):
    """The arguments of `AggregateLogit`, which documents them."""

    formula: str
    random: tuple[str, ...] | Mapping[str, str] = eqx.field(default=(), converter=_tastes)
    varying: tuple[str, ...] = eqx.field(default=(), converter=as_names)
    shock_variance: str | None = None
    endogenous: Endogenous | None = None
    draws: int | None = None
    covariance: Covariance = eqx.field(default=Independent(), kw_only=True)
    pooled: bool = eqx.field(default=False, kw_only=True)
    shifts: Mapping[str, str] | None = eqx.field(default=None, kw_only=True, converter=own_copy)
    absorb: tuple[str, ...] = eqx.field(default=(), kw_only=True, converter=as_names)
    nodes: tuple[str, ...] = eqx.field(default=(), kw_only=True, converter=as_names)
    integration: str = eqx.field(default="importance", kw_only=True)
    sequence: str = eqx.field(default="sobol", kw_only=True)
    nests: str | None = eqx.field(default=None, kw_only=True)
    rho_by_nest: bool = eqx.field(default=False, kw_only=True)
    supply: Bertrand | None = eqx.field(default=None, kw_only=True)
    micro: tuple[MicroMoments, ...] = eqx.field(default=(), kw_only=True, converter=_surveys)
    ar1: bool = eqx.field(default=False, kw_only=True)
    clock: str | None = eqx.field(default=None, kw_only=True)
    reverting: tuple[str, ...] = eqx.field(default=(), kw_only=True, converter=as_names)
    walk_covariance: Covariance = eqx.field(default=Independent(), kw_only=True)

    def __check_init__(self) -> None:
        check_part("shifts", self.shifts, Mapping, "{'price': 'income + age'}")
        for text in (self.formula, self.shock_variance or "", *(self.shifts or {}).values()):
            if len(split_parts(text)) > 1:
                raise DchoiceError(f"An aggregate logit's formulas have no `|`; got {text!r}.")
            Terms(text)
        example = "dc.ControlFunction('log(price) ~ log(cost)')"
        check_part("endogenous", self.endogenous, Endogenous, example)
        if getattr(self.endogenous, "market", ()):
            raise DchoiceError("`market` is for people's choices; here a period is one. Drop it.")
        check_part("walk_covariance", self.walk_covariance or "None", Covariance, "dc.Full()")
        check_part("covariance", self.covariance or "None", Covariance, "dc.Full()")
        check_option("`integration`", self.integration, ("importance", "frequency", "quadrature"))
        check_option("`sequence`", self.sequence, SEQUENCES)
        if self.draws is not None:
            check_count("draws", self.draws, least=2, most=limits.DRAWS)
        for name in self.random.values() if isinstance(self.random, Mapping) else ():
            check_distribution(name)
        check_part("nests", self.nests, str, "'segment', the name of a column")
        check_part("supply", self.supply, Bertrand, "dc.Bertrand('firm', costs='wage')")
        if self.rho_by_nest and self.nests is None:
            raise DchoiceError("`rho_by_nest` needs `nests`, the column of products' nests.")
        check_part("ar1", self.ar1, bool, "True")
        check_part("clock", self.clock, str, "'quarter', the name of a column")
        if self.clock is not None and not self.ar1:
            raise DchoiceError(
                "`clock` names the column of time for `ar1`. Add ar1=True, or drop it."
            )
        if self.ar1 and (self.absorb or (self.supply and self.supply.absorb)):
            raise DchoiceError(
                "`ar1` cannot go with `absorb`, which would mix each shock with later ones. Put "
                "the effects in the formula, with C(...)."
            )
        if self._needs_gmm and self.endogenous is not None and not self._is_gmm:
            raise DchoiceError(
                "`supply`, `micro` and `ar1` are for GMM. Give dc.Instruments for price."
                + " In the likelihood, reverting='asc' gives demand shocks that last." * self.ar1
            )
        if self._needs_gmm and (self.varying or self.reverting or self.shock_variance):
            raise DchoiceError(
                "GMM needs constant coefficients and does not model the shocks' variance. Drop "
                "`varying`, `reverting` and `shock_variance`, or use dc.ControlFunction."
            )

    @property
    def _idle(self) -> dict[str, str]:
        names = "draws", "integration", "sequence"
        idle = {} if self.varying or self.reverting else {"walk_covariance": "nothing is `varying`"}
        if not self.random:
            return idle | dict.fromkeys((*names, "covariance"), "no taste is `random`")
        if self.nodes:
            return idle | dict.fromkeys(names, "`nodes` gives the consumers' draws")
        return idle | ({"sequence": NO_DRAWS} if self.integration == "quadrature" else {})

    @property
    def _needs_gmm(self) -> bool:
        return self._is_gmm or bool(self.supply or self.micro or self.ar1)

    @property
    def _is_gmm(self) -> bool:
        return isinstance(self.endogenous, Instruments)

    @property
    def _is_copula(self) -> bool:
        return isinstance(self.endogenous, Copula)

    @property
    def _price(self) -> str:
        """The supply side's price, or the one endogenous column, or one that is called price."""
        if self.supply is not None and self.supply.price:
            return self.supply.price
        left = list(Terms(sides_of(self.endogenous)[0]).columns) if self.endogenous else []
        texts = [self.formula, *self.random, *itertools.chain(*(self.shifts or {}).items())]
        named = [k for k in ("price", "prices") if re.search(rf"(?i)\b{k}\b", " ".join(texts))]
        if len(left) != 1 and not named:
            raise DchoiceError("Name the column of prices, with `price=`.")
        return left[0] if len(left) == 1 else named[0]
