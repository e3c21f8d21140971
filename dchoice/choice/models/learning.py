"""`BayesianLearningLogit`: the myopic model of Erdem and Keane (Keane 2013, eqs. 27, 32 and 33)."""

from typing import Any, ClassVar, final

import equinox as eqx

from dchoice.choice.models.model import Model
from dchoice.choice.terms.learning import Learning
from dchoice.choice.utility.text import Utility
from dchoice.errors import DchoiceError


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
