"""`ForwardLookingLogit`: the model of Prakhya (2005)."""

import functools
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any, Self, final

import equinox as eqx

from dchoice.choice.coded import CodedModel
from dchoice.choice.models.base import as_shifts
from dchoice.choice.models.fitting import LikelihoodModel
from dchoice.choice.models.two_step import first_stage_scores, in_equilibrium
from dchoice.choice.part import Theta
from dchoice.choice.rules.extreme_value import Logit
from dchoice.choice.tastes.continuous import Tastes, as_distributions, check_distribution
from dchoice.choice.tastes.covariances import Covariance, Independent
from dchoice.choice.tastes.integration import Integration
from dchoice.choice.terms.loyalty.state import Loyalty
from dchoice.choice.terms.plans.experience import Experience
from dchoice.choice.terms.plans.first_stage import Planner, count_choices, states_of
from dchoice.choice.utility.text import Utility
from dchoice.data.coding.design import Coding, Design
from dchoice.errors import DchoiceError, check_count, check_option, check_part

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
        draws: Simulated plans for each state and first choice; or a person's draws of tastes.
        base_reward: The base brand's `reward`, as the paper fixes it; None estimates it.
        random, covariance: As for `MixedLogit`, when plans are solved.

    Examples:
        >>> model = dc.ForwardLookingLogit("price", estimator="hotz-miller")
        >>> model.fit(dc.datasets.catsup()).params[["price"]].round(2).to_dict()
        {'price': -1.48}
    """

    formula: str | Utility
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
    random: Mapping[str, str] | None = eqx.field(
        default=None, kw_only=True, converter=as_distributions
    )
    covariance: Covariance = eqx.field(default=Independent(), kw_only=True)

    def __check_init__(self) -> None:
        check_count("updates", self.updates, least=0)
        check_part("random", self.random, Mapping, "{'price': 'normal'}")
        for name in (self.random or {}).values():
            check_distribution(name)
        check_part("covariance", self.covariance or "None", Covariance, "dc.Full()")
        check_count("horizon", self.horizon)
        check_count("draws", self.draws, least=2)
        check_option("`estimator`", self.estimator, _ESTIMATORS)
        check_option("`probabilities`", self.probabilities, ("frequency", "kernel"))
        if not isinstance(self.discount, numbers.Real) or not 0 <= float(self.discount) <= 1:
            raise DchoiceError(f"`discount` must lie between 0 and 1, not {self.discount!r}.")
        if not isinstance(self.bandwidth, numbers.Real) or not float(self.bandwidth) > 0:
            raise DchoiceError(f"`bandwidth` must be positive, not {self.bandwidth!r}.")

    @property
    def _planner(self) -> Planner:
        plan = int(self.updates), int(self.horizon), self.discount
        return Planner(*plan, self.estimator, self.probabilities, self.bandwidth, int(self.draws))

    @property
    def _kinds(self) -> set[str]:
        own = {
            "experience": True,
            "learning": self.updates > 0,
            "random tastes": self.random,
            "plans": self.horizon > 1,
            "first stage": self._planner.has_first_stage,
        }
        return super()._kinds | {kind for kind, present in own.items() if present}

    def _learn(self, design: Design) -> dict[str, Any]:
        if not self._planner.has_first_stage:
            return {}
        return count_choices(
            states_of(design, self.updates), design.chosen, design.weights[design.person]
        )

    def _compose(self, coding: Coding) -> CodedModel:
        columns = self._columns(coding)
        experience = Experience.of(coding, self._planner, self.base_reward)
        tastes = Tastes.of(columns, self.random, self.covariance)
        parts, latent = (tastes, experience, Logit(stream=None)), tastes.normal.latent
        method = Integration.of("adaptive", self.draws, "sobol", latent) if self.random else None
        return self._coded(coding, columns, parts, "Forward-looking logit", method)

    def _for_method(self, method: str) -> tuple[Self, str]:
        return (
            (self._replaced(estimator=method), "msl") if method in _ESTIMATORS else (self, method)
        )

    def _first_stage(self, coded: CodedModel, design: Design) -> Callable[[Theta], Any] | None:
        if not self._planner.has_first_stage:
            return None
        return functools.partial(first_stage_scores, coded.composition, design)

    def _generating(self, coded: CodedModel, theta: Theta, design: Design, seed: int) -> Design:
        if not self._planner.has_first_stage:
            return design
        return in_equilibrium(coded.composition, theta, design, seed)
