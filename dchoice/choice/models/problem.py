"""A panel's likelihood as a device builds it: with its draws, and perhaps with its choices."""

import dataclasses
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from dchoice.choice.composition import Composition
from dchoice.choice.likelihood.person import ChoiceKernel
from dchoice.choice.simulation import PendingDraws
from dchoice.estimation.likelihood import Likelihood, Theta
from dchoice.estimation.panel import PanelLikelihood, Person
from dchoice.estimation.parameters import Parameters
from dchoice.estimation.search.compiled_fits import Problem
from dchoice.kernels.draws import Codes


class Group(NamedTuple):
    """`data` are the kernel's, or with a `source` the choice sets that await its choices."""

    data: PyTree
    members: Int[Any, " people"]
    # For the fit, and then for each replica.
    codes: list[Codes]
    source: PendingDraws | None
    real: Bool[Any, "people occasions"]


@final
class PanelProblem(Problem):
    """`finer` is the kernel of a quadrature's replica.

    `batches` are the CPU's, or as many people as an accelerator holds for their Hessian.
    """

    model: Composition
    kernel: ChoiceKernel
    finer: ChoiceKernel | None
    groups: list[Group]
    inside: Bool[Any, " alternatives"]
    scale: Theta
    weights: Float[Any, " people"]
    batches: tuple[int, ...] = eqx.field(static=True)
    parameters: Parameters = eqx.field(static=True)

    @property
    def units(self) -> int:
        return max(len(group.members) for group in self.groups)

    @property
    def capacity(self) -> float:
        return min(self.batches)

    def built(self, batch: int | None) -> tuple[PanelLikelihood, list[Array | None]]:
        people, simulated = [], []
        for group in self.groups:
            data, choices = group.data, None
            if group.source is not None:
                choices = jnp.where(group.real, group.source.choices(), -1)
                data = jax.vmap(self._arranged)(data, choices)
            proposal = jax.tree.map(jnp.zeros_like, self.kernel.blank_proposal(data))
            people.append(Person(data, self._draws(group, 0), proposal))
            simulated.append(choices)
        likelihood = PanelLikelihood(
            kernel=self.kernel,
            groups=tuple(people),
            members=tuple(group.members for group in self.groups),
            seed=jnp.zeros((), int),
            start=self.scale,
            scale=self.scale,
            weights=self.weights,
            batches=self.batches if batch is None else (batch,) * len(people),
            widenings=(1,) * len(people),
            light=(False, False),
            parameters=self.parameters,
        )
        return likelihood, simulated

    def replicas(self, likelihood: Likelihood) -> list[Likelihood]:
        assert isinstance(likelihood, PanelLikelihood)
        if self.finer is not None:
            return [dataclasses.replace(likelihood, kernel=self.finer)]
        pairs = list(zip(likelihood.groups, self.groups, strict=True))

        def redrawn(which: int) -> Likelihood:
            groups = (people._replace(draws=self._draws(group, which)) for people, group in pairs)
            return dataclasses.replace(likelihood, groups=tuple(groups))

        return list(map(redrawn, range(1, len(self.groups[0].codes))))

    def _arranged(self, sets: PyTree, choices: Int[Array, " occasions"]) -> PyTree:
        return self.kernel.arranged(self.model.with_choices(sets, choices, self.inside), choices)

    def _draws(self, group: Group, which: int) -> PyTree:
        recipe = self.kernel.recipe(group.real.shape[1])
        return recipe and recipe.on_device(group.codes[which])
