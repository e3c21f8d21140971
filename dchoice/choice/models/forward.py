"""`ForwardLookingLogit`: the model of Prakhya (2005)."""

import functools
import math
import numbers
from collections.abc import Callable
from typing import Any, Self, final

import equinox as eqx

from dchoice import limits
from dchoice.choice.coded import CodedModel
from dchoice.choice.models.base import replaced
from dchoice.choice.models.model import Model
from dchoice.choice.models.two_step import first_stage_errors, in_equilibrium
from dchoice.choice.part import Theta
from dchoice.choice.rules.base import RulePart
from dchoice.choice.rules.extreme_value import Gumbel
from dchoice.choice.tastes.continuous import Tastes
from dchoice.choice.tastes.means import CoefficientNames
from dchoice.choice.terms.plans.experience import Planning
from dchoice.choice.terms.plans.first_stage import Planner
from dchoice.data.coding.design import Coding, Design
from dchoice.errors import DchoiceError, check_count, check_option

_ESTIMATORS = ("full", "hotz-miller", "simulation")


@final
class ForwardLookingLogit(Model):
    """Using a brand changes its utility, and people value what sampling it now will teach them.

    The parameters are `update[j,k]`, the gain in utility from the kth purchase (gamma);
    `reward[j]`, what sampling adds to the brand's utility next time (c), less `reward_update[j,k]`
    after the kth purchase; and beyond two periods `reduction[j]`, the share of uncertainty that a
    sample leaves (g).

    Args:
        formula, base: As for `Model`, whose other keywords it takes.
        updates: How many purchases of a brand change it.
        horizon: The periods that a plan covers, today's included; 1 is myopic.
        discount: The discount factor.
        estimator: "full" solves each plan by backward induction. "hotz-miller" follows plans under
            choice probabilities from a first stage, and "simulation" draws plans under them.
        probabilities: The first stage: "frequency" or "kernel".
        bandwidth: That of the Gaussian kernel over states.
        draws: Simulated plans for each state and first choice; or a person's draws of tastes.
        base_reward: The base brand's `reward`, as the paper fixes it; None estimates it.

    Examples:
        >>> model = dc.ForwardLookingLogit("price", estimator="hotz-miller")
        >>> model.fit(dc.datasets.catsup()).params[["price"]].round(2).to_dict()
        {'price': -1.48}
    """

    updates: int = 1
    horizon: int = 2
    discount: float = 0.9
    estimator: str = eqx.field(default="full", kw_only=True)
    probabilities: str = eqx.field(default="frequency", kw_only=True)
    bandwidth: float = eqx.field(default=1.0, kw_only=True)
    draws: int = eqx.field(default=128, kw_only=True)
    base_reward: float | None = eqx.field(default=math.e, kw_only=True)

    def __check_init__(self) -> None:
        check_count("updates", self.updates, least=0, most=limits.UPDATES)
        check_count("horizon", self.horizon)
        check_option("`estimator`", self.estimator, _ESTIMATORS)
        check_option("`probabilities`", self.probabilities, ("frequency", "kernel"))
        if not isinstance(self.discount, numbers.Real) or not 0 <= float(self.discount) <= 1:
            raise DchoiceError(f"`discount` must lie between 0 and 1, not {self.discount!r}.")
        if not isinstance(self.bandwidth, numbers.Real) or not float(self.bandwidth) > 0:
            raise DchoiceError(f"`bandwidth` must be positive, not {self.bandwidth!r}.")

    @property
    def _idle(self) -> dict[str, str]:
        reasons = {
            k: v for k, v in super()._idle.items() if k != "draws" or self.estimator != "simulation"
        }
        unused = ("probabilities", "bandwidth") * (self.estimator == "full")
        reasons |= dict.fromkeys(unused, "estimator='full' has no first stage")
        return reasons | ({"discount": "a `horizon` of 1 is myopic"} if self.horizon == 1 else {})

    @property
    def _planner(self) -> Planner:
        plan = int(self.updates), int(self.horizon), self.discount
        return Planner(*plan, self.estimator, self.probabilities, self.bandwidth, int(self.draws))

    @property
    def _plans(self) -> Planning:
        return Planning(self._planner, self.base_reward)

    @property
    def _title(self) -> str:
        return "Forward-looking logit"

    def _rule(self, coding: Coding, names: CoefficientNames, tastes: Tastes) -> RulePart:
        return super()._rule(coding, names, tastes) if self.nests else Gumbel(stream=None)

    def _for_method(self, method: str) -> tuple[Self, str]:
        is_named = method in _ESTIMATORS
        return (replaced(self, estimator=method), "msl") if is_named else (self, method)

    def _first_stage(self, coded: CodedModel, design: Design) -> Callable[[Theta], Any] | None:
        if not self._planner.has_first_stage:
            return None
        return functools.partial(first_stage_errors, coded.composition, design)

    def _generating(self, coded: CodedModel, theta: Theta, design: Design, seed: int) -> Design:
        if not self._planner.has_first_stage:
            return design
        return in_equilibrium(coded.composition, theta, design, seed)
