"""A choice model's fits, staged for one compiled program."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from dchoice import runtime
from dchoice.choice.coded import CodedModel
from dchoice.choice.likelihood.panel import whole_kernel
from dchoice.choice.likelihood.person import ChoiceKernel
from dchoice.choice.likelihood.screening import doubts_of_sign, screen
from dchoice.choice.likelihood.starts import starting_point
from dchoice.choice.models.base import PendingChoices
from dchoice.choice.models.fitting import LikelihoodModel
from dchoice.choice.models.problem import Group, PanelProblem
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
from dchoice.estimation.panel import replica_seeds
from dchoice.estimation.search.compiled_fits import Found
from dchoice.estimation.staging import Stage, stage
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
    if "first stage" in model._kinds:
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
        of_class = self._model._kernel(coded, bool(self._options.get("shortcuts", True)))
        kernel, options = whole_kernel(coded, of_class, design), self._options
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
            report = FitBuilder(coded, whole, panel, of_class, seed, options.get("cluster"), signs)  # type: ignore[arg-type]
            estimate = record.estimate(end, options, report.clusters, report.advice)
            form = forms.name_of(of_class)
            return None if estimate is None else report.fit(estimate, of_data, form)

        return Attempt(posed.job(problem, seed, options, self._coarse_start), finish)


def _problem(
    coded: CodedModel,
    kernel: ChoiceKernel,
    design: Design,
    pending: PendingChoices | None,
    seed: int,
    record: Record,
) -> PanelProblem:
    model, cost = coded.composition, kernel.cost(len(design.alternatives))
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
    finer = kernel.refined() if kernel.integration == "quadrature" else None
    arrays = runtime.in_precision((model, kernel, finer))
    fields = groups, design.inside, record.scale, record.weights, tuple(batches), coded.parameters
    return PanelProblem(*arrays, *fields)  # type: ignore[call-arg]
