"""The proposal for an integral over tastes alone: points that are placed on their posterior."""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from dchoice.choice.likelihood.person import ChoiceKernel, Cost, Placed
from dchoice.choice.likelihood.trials import MOST_MEASURED
from dchoice.choice.part import ChoiceSets, Coefficients, Theta
from dchoice.choice.tastes.integration import Nodes, Recipe
from dchoice.estimation.panel import Person
from dchoice.kernels import importance


class TasteKernel(ChoiceKernel):
    """`points`, if given, are shared by everyone; otherwise each person brings their own.

    The points follow an index: the random columns' locations, the other columns', and the rest.
    """

    points: Nodes | None

    def placed(self, theta: Theta, person: Person) -> Placed:
        values, log_weights = self._tastes(theta, person)
        location = self.model.tastes.means.location(theta, person.data.traits)
        return Placed(self._weights(location, values), log_weights)

    def cost(self, alternatives: int) -> Cost:
        assert self.method is not None
        answer = self.model.answer
        cells = alternatives * (1 if answer is None else answer.work(alternatives))
        cells *= (1 + self.model.work // 2) * self.model.repeats
        work = cells * 2 * self.method.count
        return Cost(work, 3 * cells, lambda length: work * length)

    @property
    def _others(self) -> int:
        """The length of `_rest_of_index`."""
        return len(self._places)

    @property
    def _places(self) -> Int[np.ndarray, " others"]:
        """The rest of theta that the points follow. A network's weights would be too many."""
        networks = [k for k in self.model.terms if k.pin and k.size > MOST_MEASURED]
        parts = [k for k in self.model.parts[1:] if all(k is not net for net in networks)]
        return np.array([part.first + k for part in parts for k in range(part.size)], int)

    def _rest_of_index(self, theta: Theta) -> Float[Array, " others"]:
        return theta[self._places]

    def _expanded_at(self, theta: Theta, data: ChoiceSets, coefficients: Callable) -> Callable:
        """`proposal_at_mode`'s `expand`; `coefficients(index)` gives the location and values."""

        def weights_at(index: Array) -> tuple[Theta, Coefficients]:
            at = jnp.asarray(theta).at[self._places].set(index[len(index) - self._others :])
            return at, self._weights(*coefficients(index))

        count = len(self.model.tastes.random)
        return lambda index: self.model.expanded(weights_at, data, index, count)

    def proposal(self, theta: Theta, person: Person) -> importance.Proposal:
        tastes, centre = self.model.tastes, self._index(theta, person.data)
        count, factor = len(tastes.random), tastes.factor(theta)

        def coefficients(index: Array) -> tuple[Array, Array]:
            moved = index[:count] - centre[:count]
            location = jnp.concatenate([centre[:count], index[count:]])
            location = location[np.argsort(self._random_first)]
            return location, tastes.values(location, factor, moved[:, None], rounded=True)

        expand = self._expanded_at(theta, person.data, coefficients)
        proposal, mode = importance.proposal_at_mode(expand, centre, factor)
        # Beyond its kink a censored taste's likelihood is flat, which no quadratic can follow.
        for entry, column in enumerate(tastes.random):
            if tastes.distributions[column].endswith("censored"):
                proposal = importance.ignoring(proposal, mode, entry, factor[entry] @ factor[entry])
        return proposal

    def blank_proposal(self, data: PyTree) -> importance.Proposal | None:
        if not self.is_adaptive:
            return None
        shape = (len(data.x), len(self.model.tastes.random))
        shapes = (shape, (*shape, self.model.tastes.means.columns + self._others))
        return importance.Proposal(*(np.zeros(axes, data.x.dtype) for axes in shapes))  # type: ignore[arg-type]

    def recipe(self, occasions: int) -> Recipe | None:
        return None if self.method is None else self.method.recipe

    def refined(self) -> Self:
        assert self.method is not None
        return dataclasses.replace(super().refined(), points=self.method.finer().grid())

    @property
    def _random_first(self) -> Int[np.ndarray, " columns"]:
        return np.argsort([not name for name in self.model.tastes.distributions], kind="stable")

    def _index(self, theta: Theta, data: PyTree) -> Float[Array, " index"]:
        """At z = 0."""
        location = self.model.tastes.means.location(theta, data.traits)[self._random_first]
        return jnp.append(location, self._rest_of_index(theta)) if self._others else location

    def _tastes(
        self, theta: Theta, person: Person
    ) -> tuple[Float[Array, "random draws"], Float[Array, "#draws"]]:
        """The random tastes at each integration point, and the points' log weights."""
        if self.method is None:
            return jnp.zeros((0, 1), theta.dtype), jnp.zeros(1, theta.dtype)
        z, log_weights = person.draws if self.points is None else self.points
        z = z.astype(theta.dtype)
        factor = self.model.tastes.factor(theta)
        if log_weights is None:
            log_weights = jnp.full(1, -np.log(z.shape[1]), theta.dtype)
        if person.proposal is not None:
            centre = self._index(theta, person.data)
            z, log_weights = importance.recentre(person.proposal, centre, factor, z, log_weights)
        location = self.model.tastes.means.location(theta, person.data.traits)
        offsets = self.model.tastes.normal.times(factor, z)
        return self.model.tastes.values(location, factor, offsets, rounded=True), log_weights

    def _weights(self, location: Float[Array, " columns"], values: Array) -> Coefficients:
        return self.model.utility.weights(self.model.tastes.among_all(location, values))
