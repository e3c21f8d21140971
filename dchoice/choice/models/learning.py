"""`BayesianLearningLogit`: the myopic model of Erdem and Keane (Keane 2013, eqs. 27, 32 and 33)."""

from collections.abc import Mapping
from typing import Any, final

import equinox as eqx

from dchoice.choice.coded import CodedModel
from dchoice.choice.composition import Composition
from dchoice.choice.likelihood.person import PlainKernel
from dchoice.choice.models.base import as_shifts
from dchoice.choice.models.fitting import LikelihoodModel
from dchoice.choice.rules.extreme_value import Logit
from dchoice.choice.tastes.continuous import Tastes
from dchoice.choice.tastes.integration import Integration
from dchoice.choice.terms.learning import Learning
from dchoice.choice.utility.text import Utility
from dchoice.data.coding.design import Coding
from dchoice.errors import check_count, check_option
from dchoice.kernels.draws import SEQUENCES


@final
class BayesianLearningLogit(LikelihoodModel):  # type: ignore[misc]
    """The logit with `dc.Learning`, and no other memory or random tastes.

    Args:
        formula, base, shifts, scale, offset: As for `Logit`.
        advertising: A column that counts the advertisements seen since the last occasion.
        draws: Draws of the signals for each person.
        integration: "adaptive" centres the draws on each person's likely signals; "frequency"
            does not.
        sequence: "sobol", "halton" or "random".
    """

    formula: str | Utility
    base: Any = None
    advertising: str | None = None
    draws: int = 256
    integration: str = eqx.field(default="adaptive", kw_only=True)
    sequence: str = eqx.field(default="sobol", kw_only=True)
    shifts: Mapping[str, str] | None = eqx.field(default=None, kw_only=True, converter=as_shifts)
    scale: str | None = eqx.field(default=None, kw_only=True)
    offset: str | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        check_count("draws", self.draws, least=2)
        check_option("`integration`", self.integration, ("adaptive", "frequency"))
        check_option("`sequence`", self.sequence, SEQUENCES)

    @property  # type: ignore[misc]
    def loyalty(self) -> None:  # type: ignore[override]
        """Learning is this model's state dependence."""

    @property
    def _learning(self) -> Learning:
        return Learning(self.advertising)

    def _kernel(self, model: Composition, method: Integration | None) -> PlainKernel:
        """A seed's draws are part of the interface, so this preset's are only shifted."""
        return PlainKernel(model, method)

    def _compose(self, coding: Coding) -> CodedModel:
        columns = self._columns(coding)
        integration = Integration(self.integration, int(self.draws), self.sequence, 0)
        parts = Tastes.of(columns), Logit()
        return self._coded(coding, columns, parts, "Bayesian learning logit", integration)
