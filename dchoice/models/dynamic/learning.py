"""`BayesianLearningLogit`: the myopic model of Erdem and Keane (Keane 2013, eqs. 27, 32 and 33)."""

import dataclasses
from collections.abc import Mapping
from typing import Any, final

import equinox as eqx

from dchoice.data.choice_formulas import ADVERTISING, Formulas
from dchoice.data.design import Coding
from dchoice.errors import check_count, check_option, check_part
from dchoice.kernels.draws import SEQUENCES
from dchoice.models.choice.model import LikelihoodModel, as_shifts
from dchoice.parts.coded import CodedModel
from dchoice.parts.memory.beliefs import Beliefs
from dchoice.parts.rules.extreme_value import Logit
from dchoice.parts.tastes.continuous import Tastes
from dchoice.parts.tastes.integration import Integration
from dchoice.parts.utility.text import Utility


@final
class BayesianLearningLogit(LikelihoodModel):  # type: ignore[misc]
    """People learn each brand's quality from use and from advertising, and dislike uncertainty.

    Utility is the formula's, plus the belief's move from its prior mean, less `risk_aversion` / 2
    times the belief's variance. A brand's constant is its prior mean, and its true quality is that
    plus its `surprise`. The surprises sum to zero, or risk aversion could not be told from them.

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
        check_part("advertising", self.advertising, str, "'ads'")
        check_count("draws", self.draws, least=2)
        check_option("`integration`", self.integration, ("adaptive", "frequency"))
        check_option("`sequence`", self.sequence, SEQUENCES)

    @property  # type: ignore[misc]
    def loyalty(self) -> None:  # type: ignore[override]
        """Learning is this model's state dependence."""

    @property
    def _kinds(self) -> set[str]:
        return super()._kinds | {"learning"}

    @property
    def _formulas(self) -> Formulas:
        own, column = super()._formulas, "" if self.advertising is None else f"`{self.advertising}`"
        return dataclasses.replace(own, others={**own.others, ADVERTISING: column})

    def _compose(self, coding: Coding) -> CodedModel:
        columns = self._columns(coding)
        integration = Integration(self.integration, int(self.draws), self.sequence, 0)
        parts = Tastes.of(columns), Beliefs.of(coding, self.advertising), Logit()
        return self._coded(coding, columns, parts, "Bayesian learning logit", integration)
