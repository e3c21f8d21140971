"""The treatments of a price that is correlated with the demand shock."""

import re
from typing import final

import equinox as eqx

from dchoice.data.formula.terms import Terms
from dchoice.errors import DchoiceError
from dchoice.spec import Spec, as_names

WEAK_F = 10
# The label of the control for prices that a log filled from other weeks.
FILLED = "control[filled]"


class Endogenous(Spec):
    """A formula "endogenous ~ instruments". Demand's exogenous terms are instruments too."""

    formula: str

    def __check_init__(self) -> None:
        if not isinstance(self.formula, str) or len(self._sides) != 2:
            raise DchoiceError(
                f"{type(self).__name__} takes a formula with the endogenous term on its left and "
                "the instruments on its right, as in 'log(price) ~ log(cost)'; "
                f"got {self.formula!r}."
            )
        _ = self._terms  # Faulty ones are refused now.

    @property
    def _sides(self) -> list[str]:
        return [side.strip() for side in re.split(r"~(?=(?:[^`]*`[^`]*`)*[^`]*$)", self.formula)]

    @property
    def _terms(self) -> list[Terms]:
        return list(map(Terms, self._sides))

    @property
    def _names(self) -> list[str]:
        """The endogenous terms."""
        return [":".join(term.factors) for term in self._terms[0].terms]

    @property
    def _labels(self) -> list[str]:
        """The coefficients of their controls, in a model of choices."""
        return [f"control[{name}]" for name in self._names]


@final
class ControlFunction(Endogenous):
    """Let the price equation's residual stand for the demand shock.

    Markets estimate that equation with demand, and correlate their shocks (Guhl 2019, eq. 17). A
    model of choices puts the residual into utility as `control[price]` (Petrin and Train 2010).

    Args:
        formula: "price ~ cost". Demand's exogenous terms are instruments too.
        market: For choices, the columns that say which occasions share a demand shock, such as
            ["store", "week"]. By default they are those with the same instruments.

    Examples:
        >>> model = dc.Logit("price", endogenous=dc.ControlFunction("price ~ lag(price)"))
        >>> model.labels(dc.datasets.catsup())[-2:]
        ['price', 'control[price]']
    """

    market: tuple[str, ...] = eqx.field(default=(), kw_only=True, converter=as_names)


@final
class Copula(Endogenous):
    """Correct for an endogenous price without an instrument (Park and Gupta 2012).

    The shock is taken to be normal and to go with the normal score of an alternative's price. That
    enters the utility of choices as `control[price]`, and markets estimate its correlation `rho`.
    Prices that are too near normal are refused.

    Args:
        formula: The endogenous terms, such as "price".
        market: As for `ControlFunction`. By default it is a log's week, in each store if these
            set their own prices; or else the occasions with the same prices.
    """

    market: tuple[str, ...] = eqx.field(default=(), kw_only=True, converter=as_names)

    @property
    def _sides(self) -> list[str]:
        if len(super()._sides) > 1:
            raise DchoiceError(
                f"Copula takes the endogenous term alone, as in 'price'; got {self.formula!r}. For "
                "instruments, use dc.ControlFunction."
            )
        return [self.formula.strip(), ""]


@final
class FittedPrices(Endogenous):
    """Put least-squares fitted prices into utility (eq. 18), which is inconsistent."""


@final
class Instruments(Endogenous):
    """Estimate by GMM, with shocks that are uncorrelated with the instruments.

    The left side may list several terms, or none.
    """


def sides_of(spec: Endogenous) -> list[str]:
    """The text of the endogenous terms, and that of the instruments."""
    return spec._sides


def weak(term: str, strength: float, terms: int) -> str:
    """The warning for one of so many endogenous terms, whose instruments have this robust F."""
    given = ", given the other endogenous terms" * (terms > 1)
    return (
        f"The instruments for {term!r} are weak (robust F = {strength:.2g}{given}), so estimates "
        "may be biased and their intervals too narrow. Find stronger instruments."
    )
