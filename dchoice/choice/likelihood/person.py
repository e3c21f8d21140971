"""One person's likelihood: its definition, its plainest proposal, and its mixtures."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from dchoice.choice.composition import Composition
from dchoice.choice.part import ChoiceSets, Coefficients, Theta
from dchoice.choice.tastes.integration import Integration, Members, Recipe
from dchoice.choice.terms.bound import Normals
from dchoice.choice.utility.indexed import IndexedLinear
from dchoice.choice.utility.linear import Linear
from dchoice.data.coding.design import Design
from dchoice.data.coding.indexed import EVERY_ALTERNATIVE, FEWEST_INDEXED
from dchoice.estimation.panel import Kernel, Person
from dchoice.kernels.importance import climb_to_mode
from dchoice.kernels.logit import log_sum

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


class Placed(NamedTuple):
    """Where a proposal has put a person's draws; see `Composition.log_joint`."""

    weights: Coefficients
    log_weights: Float[Array, "#points"] | float
    normals: Normals | None = None
    simulator: PyTree = None


class ChoiceKernel(Kernel):
    """The log of the weighted sum over draws of `Composition.log_joint` (Keane 2013, eq. 17).

    Its subclasses differ in the proposal that places the draws.
    """

    model: Composition
    method: Integration | None = eqx.field(static=True)

    def term(self, theta: Theta, person: Person) -> Float[Array, ""]:
        return self._log_sum(theta, person.data, self.placed(theta, person))

    @abc.abstractmethod
    def placed(self, theta: Theta, person: Person) -> Placed:
        """The person's draws."""

    @abc.abstractmethod
    def cost(self, alternatives: int) -> Cost:
        """The work of one occasion among so many alternatives, by which people are batched."""

    @abc.abstractmethod
    def recipe(self, occasions: int) -> Recipe | None:
        """That of the draws of people with so many occasions, if it has any."""

    @property
    def integration(self) -> str:
        if self.method is None:
            return "quadrature" if self.has_inner_grid else "exact"
        return "quadrature" if self.method.method == "quadrature" else "simulation"

    @property
    def is_adaptive(self) -> bool:
        return self.method is not None and self.method.is_adaptive

    @property
    def has_inner_grid(self) -> bool:
        return self.model.nodes is not None

    def refined(self) -> Self:
        return dataclasses.replace(self, model=self.model.refined())

    @property
    def can_arrange(self) -> bool:
        """Whether its data take nothing from the choices but what `ChoiceSets` hold."""
        model = self.model
        is_single = model.answer is None and not (model.counts_units or model.has_indicators)
        return is_single and not isinstance(model.utility, IndexedLinear)

    def layout(self, design: Design) -> Callable[[Members], PyTree]:
        """A function from some people to their arrays, which include their `traits`."""
        return lambda members: self.model.choice_sets(design, members)

    def arranged(self, sets: ChoiceSets, choices: Choices) -> PyTree:
        """One person's `layout`, made on the device; only if it `can_arrange`."""
        return sets

    def draw(self, data: PyTree, members: Members, seed: int) -> PyTree:
        recipe = self.recipe(data.bought.shape[1])
        return recipe and recipe.drawn(members, seed)

    @property
    def has_quick_hessian(self) -> bool:
        """Whether an accelerator takes little longer for its Hessian than for its gradient."""
        return False

    def suited_to(self, design: Design) -> Self:
        """An equivalent kernel that lays this design out in less room."""
        model, owned = self.model, (design.columns.owners != EVERY_ALTERNATIVE).sum()
        if (
            model.written_rule is None
            or type(model.utility) is not Linear
            or owned < FEWEST_INDEXED
        ):
            return self
        return dataclasses.replace(self, model=model.indexed(design.columns))

    def _log_sum(self, theta: Theta, sets: ChoiceSets, draws: Placed) -> Float[Array, ""]:
        logs = self.model.log_joint(theta, sets, draws.weights, draws.normals, draws.simulator)
        logs = (logs + draws.log_weights).ravel()
        return logs[0] if len(logs) == 1 else log_sum(logs)


class PlainKernel(ChoiceKernel):
    """Draws of all of a person's normals, if they have any (Keane 2013, eq. 21).

    Adaptive draws are shifted to the posterior mode, and weighted back.
    """

    def placed(self, theta: Theta, person: Person) -> Placed:
        if self.method is None:
            return self._at(theta, person.data, jnp.zeros((0, 1), theta.dtype))
        z = person.draws.astype(theta.dtype)
        log_weights = -float(np.log(z.shape[1]))
        if (mode := person.proposal) is not None:
            z, log_weights = z + mode[:, None], log_weights - mode @ z - mode @ mode / 2
        return self._at(theta, person.data, z)._replace(log_weights=log_weights)

    def proposal(self, theta: Theta, person: Person) -> Float[Array, " latent"]:
        def log_likelihood(z: Array) -> Array:
            return self._log_sum(theta, person.data, self._at(theta, person.data, z[:, None]))

        return climb_to_mode(log_likelihood, 0 * person.proposal)

    def blank_proposal(self, data: ChoiceSets) -> Float[np.ndarray, "people latent"] | None:
        shape = len(data.x), self._latent(data.x.shape[1])
        return np.zeros(shape, data.x.dtype) if self.is_adaptive else None

    def recipe(self, occasions: int) -> Recipe | None:
        if (method := self.method) is None:
            return None
        return Recipe("normal", method.sequence, (self._latent(occasions),), method.size)

    def cost(self, alternatives: int) -> Cost:
        cell, columns = max(2, self.model.work), self.model.tastes.means.columns
        if isinstance(utility := self.model.utility, IndexedLinear):
            columns = len(set(utility.sources))
        work = alternatives * (columns + cell if self.method is None else self.method.size * cell)
        work *= 1 if self.model.answer is None else self.model.answer.work(alternatives)
        work *= self.model.repeats
        return Cost(work, 30 * alternatives, lambda length: work * length)

    def _latent(self, occasions: int) -> int:
        return self.model.tastes.normal.latent + occasions * self.model.normals

    def _at(self, theta: Theta, sets: ChoiceSets, z: Float[Array, "latent draws"]) -> Placed:
        model, once = self.model, self.model.tastes.normal.latent
        normals = z[once:].reshape(len(sets.x), model.lasting_normals, z.shape[1])
        return Placed(model.weights(theta, sets, z[:once], rounded=True), 0.0, normals)


@final
class WholeKernel(Kernel):
    """log sum_c P(class c) P(the choices | class c), less a share of any penalty.

    Attributes:
        inner: The kernel of one class, whose data and draws it has.
        share: That of the model's penalty which each unit of weight bears, if there is one.
    """

    inner: ChoiceKernel
    model: Composition
    share: Float[Any, ""] | None

    def term(self, theta: Theta, person: Person) -> Float[Array, ""]:
        log_shares = self.model.log_shares(theta, person.data.traits)
        loglik = jax.nn.logsumexp(self._by_class(self.inner.term, theta, person) + log_shares)
        return loglik if self.share is None else loglik - self.share * self.model.penalty(theta)

    def proposal(self, theta: Theta, person: Person) -> PyTree:
        return self._by_class(self.inner.proposal, theta, person)

    def blank_proposal(self, data: PyTree) -> PyTree:
        blank, count = self.inner.blank_proposal(data), len(self.model.classes or [None])
        return jax.tree.map(lambda leaf: np.stack([leaf] * count, 1), blank)

    def cost(self, alternatives: int) -> Cost:
        """See `ChoiceKernel.cost`."""
        count, inner = len(self.model.classes or [None]), self.inner.cost(alternatives)
        return Cost(
            count * inner.evaluation,
            count * inner.centring,
            lambda length: count * inner.footprint(length),
            count * inner.overhead,
            widening=inner.widening if self.model.classes is None else lambda size, _: 3 * size,
        )

    def for_weights(self, weights: Float[Any, " terms"]) -> Self:
        return self if self.share is None else dataclasses.replace(self, share=1 / weights.sum())

    def refined(self) -> Self:
        return dataclasses.replace(self, inner=self.inner.refined())

    @property
    def integration(self) -> str:
        return self.inner.integration

    @property
    def is_adaptive(self) -> bool:
        return self.inner.is_adaptive

    @property
    def has_inner_grid(self) -> bool:
        return self.inner.has_inner_grid

    def draw(self, data: PyTree, members: Members, seed: int) -> PyTree:
        return self.inner.draw(data, members, seed)

    def _by_class(self, function: Callable, theta: Theta, person: Person) -> PyTree:
        def of_class(class_theta: Array, proposal: PyTree) -> PyTree:
            return function(class_theta, person._replace(proposal=proposal))

        return self.model.by_class(of_class, theta, person.proposal)
