"""The likelihood of any utility and any answer under extreme values, with observed memory."""

from collections.abc import Callable
from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dchoice.choice.composition import Composition
from dchoice.choice.likelihood.person import Choices, Cost, Members
from dchoice.choice.likelihood.taste_kernel import TasteKernel
from dchoice.choice.part import ChoiceSets, Theta, Utilities
from dchoice.choice.tastes.integration import Integration
from dchoice.choice.tastes.recipes import Nodes
from dchoice.data.coding.design import Design
from dchoice.estimation.panel import Person
from dchoice.kernels.logit import fisher, log_sum


@final
class LevelKernel(TasteKernel):
    """It works on the composition's own utilities, where `GapKernel` needs their differences."""

    model: Composition
    method: Integration | None = eqx.field(static=True)
    points: Nodes | None

    def term(self, theta: Theta, person: Person) -> Float[Array, ""]:
        sets, (values, log_weights) = person.data, self._tastes(theta, person)
        location = self.model.tastes.means.location(theta, sets.traits)
        utility = self._utilities(theta, sets, location, values)
        logs = self.model.evidence(theta, utility, sets).sum(axis=0) + log_weights
        return logs[0] if self.method is None else log_sum(logs)

    def arranged(self, sets: ChoiceSets, choices: Choices) -> ChoiceSets:
        return sets

    @property
    def can_arrange(self) -> bool:
        return self.model.answer is None

    def layout(self, design: Design) -> Callable[[Members], ChoiceSets]:
        return lambda members: self.model.choice_sets(design, members)

    def cost(self, alternatives: int) -> Cost:
        answer, columns = self.model.answer, self.model.tastes.means.columns
        cells = alternatives * (1 if answer is None else answer.work(alternatives))
        cells *= 1 + sum(part.work for part in self.model.memory) // 2
        work = cells * (columns + 2 if self.method is None else 2 * self.method.count)
        return Cost(work, 3 * cells, lambda length: work * length)

    @property
    def _others(self) -> int:
        return len(self._places)

    @property
    def _places(self) -> Int[np.ndarray, " others"]:
        others = (part for part in self.model.parts if part is not self.model.tastes)
        return np.array([part.first + k for part in others for k in range(part.size)], int)

    def _rest_of_index(self, theta: Theta) -> Float[Array, " others"]:
        return theta[self._places]

    def _expanded_at(self, theta: Theta, data: ChoiceSets, coefficients: Callable) -> Callable:
        def stages(index: Array) -> tuple[Array, Array]:
            own = jnp.asarray(theta).at[self._places].set(index[len(index) - self._others :])
            return self.model.stages(own, self._utilities(own, data, *coefficients(index)), data)

        return lambda index: fisher(stages, index, len(self.model.tastes.random))

    def _utilities(
        self, theta: Theta, sets: ChoiceSets, location: Array, values: Array
    ) -> Utilities:
        return self.model.observed(theta, sets, self._weights(location, values))
