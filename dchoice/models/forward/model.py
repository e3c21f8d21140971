"""`ForwardLookingLogit`: the specification."""

import math
import numbers
from collections.abc import Mapping
from typing import Any, final

import equinox as eqx

from dchoice.data.choice_panel import ChoicePanel
from dchoice.data.design import Coding, Design
from dchoice.errors import DchoiceError, check_count, check_option
from dchoice.models.base import LikelihoodModel, as_shifts
from dchoice.models.bound import Bound, Theta
from dchoice.models.forward.bound import BoundForward
from dchoice.models.forward.first_stage import count_choices, states_of
from dchoice.models.loyalty import Loyalty

_ESTIMATORS = ("full", "hotz-miller", "simulation")


@final
class ForwardLookingLogit(LikelihoodModel):
    """Using a brand changes its utility, and people value what sampling it now will teach them.

    The parameters are `update[j,k]`, the gain in utility from the kth purchase (gamma);
    `reward[j]`, what sampling adds to the brand's utility next time (c), less `reward_update[j,k]`
    after the kth purchase; and beyond two periods `reduction[j]`, the share of uncertainty that a
    sample leaves (g).

    Args:
        formula, base, shifts: As for `Logit`.
        updates: How many purchases of a brand change it.
        horizon: The periods that a plan covers, today's included; 1 is myopic.
        discount: The discount factor.
        loyalty: As for `Logit`, when the horizon is 1.
        estimator: "full" solves each plan by backward induction. "hotz-miller" follows plans under
            choice probabilities from a first stage, and "simulation" draws plans under them.
        probabilities: The first stage: "frequency" or "kernel".
        bandwidth: That of the Gaussian kernel over states.
        draws: Simulated plans for each state and first choice.
        base_reward: The base brand's `reward`, as the paper fixes it; None estimates it.
    """

    formula: str
    base: Any = None
    updates: int = 1
    horizon: int = 2
    discount: float = 0.9
    loyalty: Loyalty | None = eqx.field(default=None, kw_only=True)
    estimator: str = eqx.field(default="full", kw_only=True)
    probabilities: str = eqx.field(default="frequency", kw_only=True)
    bandwidth: float = eqx.field(default=1.0, kw_only=True)
    draws: int = eqx.field(default=128, kw_only=True)
    base_reward: float | None = eqx.field(default=math.e, kw_only=True)
    shifts: Mapping[str, str] | None = eqx.field(default=None, kw_only=True, converter=as_shifts)

    def __check_init__(self) -> None:
        self._refuse_summed_first_state()
        check_count("updates", self.updates, least=0)
        check_count("horizon", self.horizon)
        check_count("draws", self.draws, least=2)
        check_option("`estimator`", self.estimator, _ESTIMATORS)
        check_option("`probabilities`", self.probabilities, ("frequency", "kernel"))
        if not isinstance(self.discount, numbers.Real) or not 0 <= float(self.discount) <= 1:
            raise DchoiceError(f"`discount` must lie between 0 and 1, not {self.discount!r}.")
        if not isinstance(self.bandwidth, numbers.Real) or not float(self.bandwidth) > 0:
            raise DchoiceError(f"`bandwidth` must be positive, not {self.bandwidth!r}.")
        if self.loyalty is not None and self.horizon > 1:
            raise DchoiceError("Plans do not follow `loyalty`. Use it with horizon=1, or drop it.")

    @property
    def _is_dynamic(self) -> bool:
        return self.loyalty is not None or self.updates > 0

    @property
    def _has_first_stage(self) -> bool:
        return self.estimator != "full" and self.horizon > 1

    def _plans(self, alternatives: int) -> int:
        """How many plans of 1 to horizon - 1 purchases there are."""
        return math.comb(alternatives + self.horizon - 1, alternatives) - 1

    def _learn(self, design: Design) -> dict[str, Any]:
        if not self._has_first_stage:
            return {}
        return count_choices(
            states_of(design, self.updates), design.chosen, design.weights[design.person]
        )

    def _bind(self, coding: Coding) -> Bound:
        return BoundForward(self, coding)

    def _for_method(self, method: str) -> tuple[Any, str]:
        return (
            (self._replaced(estimator=method), "msl") if method in _ESTIMATORS else (self, method)
        )

    def _generating(
        self, bound: Any, theta: Theta, design: Design, panel: ChoicePanel, seed: int
    ) -> Bound:
        if not self._has_first_stage:
            return bound
        # The search starts from a panel without choices, so that those in `panel` do not matter.
        blank = self._meet(panel._with_choices(None))[0]
        return blank.in_equilibrium(theta, design, seed)  # type: ignore[attr-defined]
