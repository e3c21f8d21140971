"""The treatments of a price that is correlated with the demand shock."""

import re
from typing import final

from dchoice.data.formula.terms import Terms
from dchoice.errors import DchoiceError
from dchoice.spec import Spec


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
        for side in self._sides:
            Terms(side)

    @property
    def _sides(self) -> list[str]:
        return [side.strip() for side in re.split(r"~(?=(?:[^`]*`[^`]*`)*[^`]*$)", self.formula)]


@final
class ControlFunction(Endogenous):
    """Estimate the price equation with demand, and correlate their shocks (Guhl 2019, eq. 17)."""


@final
class FittedPrices(Endogenous):
    """Put least-squares fitted prices into utility (eq. 18), which is inconsistent."""


@final
class Instruments(Endogenous):
    """Estimate by GMM, with shocks that are uncorrelated with the instruments.

    The left side may list several terms, or none.
    """
