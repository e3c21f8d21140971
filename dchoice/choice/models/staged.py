"""A choice model's fits, staged for one compiled program, which builds their likelihood."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from dchoice import runtime
from dchoice.choice.coded import CodedModel
from dchoice.choice.composition import Composition
from dchoice.choice.likelihood.panel import AnyKernel, whole_kernel
from dchoice.choice.likelihood.person import ChoiceKernel, WholeKernel
from dchoice.choice.likelihood.screening import doubts_of_sign, screen
from dchoice.choice.likelihood.starts import starting_point
from dchoice.choice.models.base import PendingChoices
from dchoice.choice.models.fitting import LikelihoodModel
from dchoice.choice.models.reporting import FitBuilder, usual_starts
from dchoice.choice.results.fit import ChoiceFit
from dchoice.choice.shortcuts import forms
from dchoice.choice.shortcuts.gap_kernel import GapKernel
from dchoice.choice.simulation import PendingDraws
from dchoice.choice.tastes.distributions import sign_of
from dchoice.data.choices.panel import ChoicePanel, grid_of
from dchoice.data.coding.design import Design
from dchoice.errors import kept_warnings
from dchoice.estimation.attempts import Attempt, Record
from dchoice.estimation.inference.covariance import fewest_replicas
from dchoice.estimation.likelihood import Likelihood, Theta
from dchoice.estimation.panel import PanelLikelihood, Person, replica_seeds
from dchoice.estimation.parameters import Parameters
from dchoice.estimation.search.compiled_fits import Found, Problem
from dchoice.estimation.staging import Stage, stage
from dchoice.kernels.draws import Codes
from dchoice.runtime.batches import narrowed, steady_batch
from dchoice.runtime.compilation import outline
from dchoice.runtime.grouping import group_by_length

# The elements of one evaluation from which a CPU gains by such a program, and by a thin start.
_HEAVY = 1e6

Data = ChoicePanel | PendingChoices


@stage.register
def _stage(
    model: LikelihoodModel, options: Mapping[str, Any], pilot: Any, wanted: bool
) -> Stage | None:
    if {"first stage", "controls", "within"} & model._kinds.keys():
        return None  # Its standard errors need the host.
    staged = _Staged(model, options, pilot)
    return staged if wanted or staged.pays_on_cpu else None


class _Staged:
    """Every search starts where the pilot's does, so the host need not look at the choices."""

    def __init__(self, model: LikelihoodModel, options: Mapping[str, Any], pilot: Data) -> None:
        self._model, self._pilot = model, pilot
        self._coded, design = self._encoded(pilot)
        kernel = model._kernel(self._coded, options.get("shortcuts", True))
        work = len(design.chosen) * kernel.cost(len(design.alternatives)).evaluation
        is_heavy = kernel.integration == "simulation" and work >= _HEAVY
        is_single = not self._coded.class_names
        self.pays_on_cpu = is_heavy and is_single and isinstance(kernel, GapKernel)
        self._coarse_start = forms.starts_coarse(self._coded, kernel, design)
        self._options = {"starts": usual_starts(self._coded, kernel)}
        self._options |= {name: value for name, value in options.items() if value is not None}

    def __call__(self, data: Data, seed: int) -> Attempt | None:
        attempt = self._attempt(data, seed)
        if attempt is None or runtime.plan().is_accelerator:
            return attempt
        # On a CPU, another shape would not repay its compilation.
        return attempt if outline(attempt.job) == self._outline else None

    @functools.cached_property
    def _outline(self) -> Any:
        attempt = self._attempt(self._pilot, 0)
        return attempt and outline(attempt.job)

    @functools.cached_property
    def _units(self) -> tuple[np.ndarray, np.ndarray]:
        pilot = self._pilot
        panel = pilot.panel() if isinstance(pilot, PendingChoices) else pilot
        coded, design = self._encoded(panel)
        return starting_point(coded, screen(coded, design, grid_of(panel), self._held))

    @property
    def _held(self) -> list[str]:
        return self._coded.parameters.among(self._options.get("fixed"), "fixed")  # type: ignore[arg-type]

    def _encoded(self, data: Data) -> tuple[CodedModel, Design]:
        if not isinstance(data, PendingChoices):
            grid_of(data).choices()
            return self._model._encode(grid_of(data))
        if data.coded.model == self._model:
            return data.coded, data.design
        return self._model._encode(data.grid)

    def _attempt(self, data: Data, seed: int) -> Attempt | None:
        with kept_warnings() as of_data:
            coded, design = self._encoded(data)
        is_alike = coded.parameters.labels == self._coded.parameters.labels
        if coded.composition.has_network or not is_alike:
            return None
        options = self._options
        kernel = self._model._kernel(coded, bool(options.get("shortcuts", True))).suited_to(design)
        pending = data if isinstance(data, PendingChoices) else None
        if pending and not (kernel.can_arrange and pending.dtype == runtime.working_dtype()):
            return self._attempt(pending.panel(), seed)
        units = runtime.in_precision((*self._units, design.weights))
        record = Record(coded.parameters, *units, kernel.integration)  # type: ignore[call-arg]
        problem = _problem(coded, kernel, design, pending, seed, record)
        # The program orders classes by the pilot's traits, so that all samples can share it.
        problem = dataclasses.replace(problem, parameters=self._coded.parameters)
        posed = dataclasses.replace(record, parameters=self._coded.parameters)

        def finish(end: Found) -> ChoiceFit | None:
            panel: Any = data
            whole, signs = design, {}
            if pending is not None:
                choices = np.empty(len(design.chosen), np.int16)
                for group, drawn in zip(problem.groups, end.simulated, strict=True):
                    choices[design.rows_of(group.members)[0][group.real]] = drawn[group.real]
                panel, whole = pending.settle(choices), dataclasses.replace(design, chosen=choices)
            if any(map(sign_of, coded.composition.tastes.distributions)):
                screened = screen(coded, whole, grid_of(panel), self._held)
                signs = doubts_of_sign(coded, screened, self._held)
            report = FitBuilder(coded, whole, panel, kernel, seed, options.get("cluster"), signs)  # type: ignore[arg-type]
            estimate = record.estimate(
                end, options, report.clusters, report.advice, report.is_quasi
            )
            form = forms.name_of(kernel)
            return None if estimate is None else report.fit(estimate, of_data, form)

        return Attempt(posed.job(problem, seed, options, self._coarse_start), finish)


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
    kernel: AnyKernel
    finer: AnyKernel | None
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

    @property
    def _of_class(self) -> ChoiceKernel:
        return self.kernel.inner if isinstance(self.kernel, WholeKernel) else self.kernel

    def _arranged(self, sets: PyTree, choices: Int[Array, " occasions"]) -> PyTree:
        return self._of_class.arranged(self.model.with_choices(sets, choices, self.inside), choices)

    def _draws(self, group: Group, which: int) -> PyTree:
        recipe = self._of_class.recipe(group.real.shape[1])
        return recipe and recipe.on_device(group.codes[which])


def _problem(
    coded: CodedModel,
    kernel: ChoiceKernel,
    design: Design,
    pending: PendingChoices | None,
    seed: int,
    record: Record,
) -> PanelProblem:
    whole = whole_kernel(coded, kernel, design)
    model, cost = coded.composition, whole.cost(len(design.alternatives))
    seeds = [seed, *replica_seeds(seed)[: fewest_replicas(len(design.lengths))]]
    layout: Any = None if pending else kernel.layout(design)
    groups, batches = [], []
    for who in group_by_length(design.lengths, cost.evaluation):
        real, source = design.rows_of(who)[1], None
        if pending is None:
            data = layout(who)
        else:
            truth = pending.coded.composition, pending.design, pending.theta, pending.seed
            source = PendingDraws.of(*truth, who)
            data = source.sets if pending.design is design else model.choice_sets(design, who)
        recipe = kernel.recipe(real.shape[1])
        codes = [] if recipe is None else [recipe.codes(who, replica) for replica in seeds]
        groups.append(Group(data, who.astype(np.int32), codes, source, real))
        batch = steady_batch(len(who), cost.footprint(real.shape[1]), None, cost.fewest)
        batches.append(int(narrowed(batch, cost.widening(len(record.scale), real.shape[1]))))
    finer = whole.refined() if kernel.integration == "quadrature" else None
    arrays = runtime.in_precision((model, whole, finer))
    fields = groups, design.inside, record.scale, record.weights, tuple(batches), coded.parameters
    return PanelProblem(*arrays, *fields)  # type: ignore[call-arg]
