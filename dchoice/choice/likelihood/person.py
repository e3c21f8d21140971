"""One person's likelihood: the contract of its tuned forms, its plain form, and its mixture."""

import abc
import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from dchoice.choice.composition import Composition
from dchoice.choice.part import ChoiceSets, Theta
from dchoice.choice.tastes.classes import Classes
from dchoice.choice.tastes.integration import Integration
from dchoice.choice.tastes.recipes import Recipe
from dchoice.data.coding.design import Design
from dchoice.estimation.panel import Kernel, Person
from dchoice.kernels.importance import climb_to_mode

Members = Int[np.ndarray, " people"]
# One person's, with -1 for padding.
Choices = Int[Array, " occasions"]


class Cost(NamedTuple):
    """The work of one occasion, in units of a logit's array element, and how to batch it."""

    evaluation: int
    centring: int
    # The elements that a person of a given length adds to a batch.
    footprint: Callable[[int], int]
    # The work of one person, whatever their length.
    overhead: int = 0
    # The smallest batch that is faster on the CPU than its people one by one.
    fewest: int = 1
    # For so many parameters and occasions: the Hessian's memory over the gradient's, on a GPU.
    widening: Callable[[int, int], float] = lambda size, _: size


class ChoiceKernel(Kernel):
    """A kernel that lays out its own data."""

    @abc.abstractmethod
    def layout(self, design: Design) -> Callable[[Members], PyTree]:
        """A function from some people to their arrays, which include their `traits`."""

    @abc.abstractmethod
    def cost(self, alternatives: int) -> Cost:
        """The work of one occasion among so many alternatives, by which people are batched."""

    @abc.abstractmethod
    def recipe(self, occasions: int) -> Recipe | None:
        """That of the draws of people with so many occasions, if it has any."""

    @abc.abstractmethod
    def arranged(self, sets: ChoiceSets, choices: Choices) -> PyTree:
        """One person's `layout`, made on the device; only if it `can_arrange`."""

    @property
    def can_arrange(self) -> bool:
        """Whether its data take nothing from the choices but what `ChoiceSets` hold."""
        return True

    def draw(self, data: PyTree, members: Members, seed: int) -> PyTree:
        recipe = self.recipe(data.bought.shape[1])
        return recipe and recipe.drawn(members, seed)

    def suited_to(self, design: Design) -> Self:
        """An equivalent kernel that lays this design out in less room."""
        return self


class DrawKernel(ChoiceKernel):
    """log of the mean over draws of the product of a person's choice probabilities.

    It takes any composition whose extreme-value errors are new on each occasion, and is the smooth
    frequency simulator (Keane 2013, eq. 21). A proposal is the posterior mode of all the person's
    normals.
    """

    model: eqx.AbstractVar[Composition]
    method: eqx.AbstractVar[Integration | None]

    @abc.abstractmethod
    def _log_prob(
        self, theta: Theta, sets: ChoiceSets, z: Float[Array, "latent draws"]
    ) -> Float[Array, " draws"]:
        """That of the person's choices at each draw."""

    @property
    def integration(self) -> str:
        return "exact" if self.method is None else "simulation"

    @property
    def is_adaptive(self) -> bool:
        return self.method is not None and self.method.method == "adaptive"

    def proposal(self, theta: Theta, person: Person) -> Float[Array, " latent"]:
        return climb_to_mode(
            lambda z: self._log_prob(theta, person.data, z[:, None])[0], 0 * person.proposal
        )

    def blank_proposal(self, data: ChoiceSets) -> Float[np.ndarray, "people latent"] | None:
        shape = len(data.x), self._latent(data.x.shape[1])
        return np.zeros(shape, data.x.dtype) if self.is_adaptive else None

    def recipe(self, occasions: int) -> Recipe | None:
        if (method := self.method) is None:
            return None
        return Recipe("normal", method.sequence, (self._latent(occasions),), method.size)

    def arranged(self, sets: ChoiceSets, choices: Choices) -> ChoiceSets:
        return sets

    @property
    def can_arrange(self) -> bool:
        return self.model.answer is None

    def layout(self, design: Design) -> Callable[[Members], ChoiceSets]:
        return lambda members: self.model.choice_sets(design, members)

    def cost(self, alternatives: int) -> Cost:
        each = max(2, sum(part.work for part in self.model.memory))
        columns = self.model.tastes.means.columns
        work = alternatives * (columns + each if self.method is None else self.method.size * each)
        work *= 1 if self.model.answer is None else self.model.answer.work(alternatives)
        return Cost(work, 30 * alternatives, lambda length: work * length)

    def _latent(self, occasions: int) -> int:
        return self.model.tastes.normal.latent + occasions * self.model.normals


@final
class PlainKernel(DrawKernel):
    """Adaptive draws are shifted to the mode and weighted back."""

    model: Composition
    method: Integration | None = eqx.field(static=True)

    def term(self, theta: Theta, person: Person) -> Float[Array, ""]:
        if self.method is None:
            return self._log_prob(theta, person.data, jnp.zeros((0, 1), theta.dtype))[0]
        z, log_weights = person.draws.astype(theta.dtype), 0.0
        if (mode := person.proposal) is not None:
            z, log_weights = z + mode[:, None], -mode @ z - mode @ mode / 2
        total = jax.nn.logsumexp(self._log_prob(theta, person.data, z) + log_weights)
        return total - float(np.log(z.shape[1]))

    def _log_prob(
        self, theta: Theta, sets: ChoiceSets, z: Float[Array, "latent draws"]
    ) -> Float[Array, " draws"]:
        model, once = self.model, self.model.tastes.normal.latent
        normals = z[once:].reshape(len(sets.x), model.normals, z.shape[1])
        z, normals, starts, log_law = model.branch(theta, sets, z[:once], normals, rounded=True)
        news = model.news(theta, sets, normals)
        states = model.states(theta, starts, sets.bought[..., None], news)
        weights = model.weights(theta, sets, z, rounded=True)
        utility = model.utilities(theta, sets, weights, states, news)
        total = model.evidence(theta, utility, sets).sum(axis=0)
        if len(log_law) == 1:
            return total
        return jax.nn.logsumexp(total.reshape(log_law.shape) + log_law, axis=0)


@final
class ClassKernel(ChoiceKernel):
    """log sum_c P(class c) P(the choices | class c)."""

    inner: ChoiceKernel
    classes: Classes = eqx.field(static=True)

    def term(self, theta: Theta, person: Person) -> Float[Array, ""]:
        log_shares = jax.nn.log_softmax(self.classes.log_odds(theta, person.data.traits))
        return jax.nn.logsumexp(self._by_class(self.inner.term, theta, person) + log_shares)

    @property
    def integration(self) -> str:
        return self.inner.integration

    @property
    def is_adaptive(self) -> bool:
        return self.inner.is_adaptive

    def proposal(self, theta: Theta, person: Person) -> PyTree:
        return self._by_class(self.inner.proposal, theta, person)

    def blank_proposal(self, data: PyTree) -> PyTree:
        count = len(self.classes)
        return jax.tree.map(
            lambda each: np.stack([each] * count, 1), self.inner.blank_proposal(data)
        )

    def recipe(self, occasions: int) -> Recipe | None:
        return self.inner.recipe(occasions)

    def arranged(self, sets: ChoiceSets, choices: Choices) -> PyTree:
        return self.inner.arranged(sets, choices)

    @property
    def can_arrange(self) -> bool:
        return self.inner.can_arrange

    def refined(self) -> Self:
        return dataclasses.replace(self, inner=self.inner.refined())

    def layout(self, design: Design) -> Callable[[Members], PyTree]:
        return self.inner.layout(design)

    def cost(self, alternatives: int) -> Cost:
        count, inner = len(self.classes), self.inner.cost(alternatives)
        return Cost(
            count * inner.evaluation,
            count * inner.centring,
            lambda length: count * inner.footprint(length),
            count * inner.overhead,
            widening=lambda size, _: 3 * size,
        )

    def _by_class(self, function: Callable, theta: Theta, person: Person) -> PyTree:
        def one(own: Array, proposal: PyTree) -> PyTree:
            return function(own, person._replace(proposal=proposal))

        return jax.vmap(one)(self.classes.thetas(theta), person.proposal)
