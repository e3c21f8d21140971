"""What a sweep does in one replication: make data, run each estimator, and keep plain records."""

import dataclasses
import hashlib
import inspect
import itertools
import json
import math
import threading
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from jaxtyping import Float

from dchoice import runtime
from dchoice.choice.models.base import ChoiceModel, PendingChoices, pending, simulated_people
from dchoice.data.choices.panel import ChoicePanel
from dchoice.estimation.staging import Stage, can_stage, stage
from dchoice.results.fit import Fit, intervals_of
from dchoice.spec import Spec
from dchoice.studies.replications import Record, as_table
from dchoice.studies.together import AfterFit, Guarded, fitted_together, guarded

DesignPoint = dict[str, Any]
# Labels, and for each the `replications.VALUES`.
Table = tuple[list[Any], Float[np.ndarray, "labels values"]]
# The same, and whether the fit converged.
Outcome = tuple[list[Any], Float[np.ndarray, "labels values"], bool]


@runtime_checkable
class Fits(Protocol):
    """Any model, ours or a user's."""

    def fit(self, data: Any, *arguments: Any, **options: Any) -> Any:
        """Its result on some data."""


@runtime_checkable
class Simulates(Protocol):
    """A model that draws data."""

    def simulate(self, params: Mapping[str, float], panel: Any, /, seed: int) -> Any:
        """The panel with new outcomes."""


class Estimator(NamedTuple):
    """A model with the options of its `fit`, or a function of the data."""

    model: Fits | Callable
    options: Mapping[str, Any]


class Chunk(NamedTuple):
    """Some replications of one design, by position."""

    design: int
    replications: tuple[int, ...]


class _Sample(NamedTuple):
    """One replication's data, whose choices may be pending; its truth; and its fits' seed."""

    data: Any
    truth: dict[str, float]
    seed: int


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """See `sweep`. An accelerator takes up to `width` fits at once."""

    model: Simulates | Callable
    params: Any
    panel: Any
    designs: list[DesignPoint]
    estimators: dict[str, Estimator]
    statistic: Callable | None
    seed: int
    level: float
    dtype: str = "float64"
    batched: bool | None = None
    width: int = 1

    def run(self, chunk: Chunk) -> list[Record]:
        """One record for each replication and estimator."""
        stages = _stages(self, chunk.design)
        # Unless they are fitted together, only one replication's data is held at a time.
        step = len(chunk.replications) if stages and runtime.plan().is_accelerator else 1
        design, records = self.designs[chunk.design], []
        for first in range(0, len(chunk.replications), step):
            runtime.check_wanted()
            indices = chunk.replications[first : first + step]
            samples = {index: guarded(self._sample, design, index) for index in indices}
            fits = {name: self._together(name, staged, samples) for name, staged in stages.items()}
            for index, name in itertools.product(indices, self.estimators):
                early = fits.get(name, {}).get(index, Guarded(None, None, []))
                outcome = self._fitted(name, design, samples[index], early)
                records.append(record(chunk.design, index, name, *outcome))
        return records

    @property
    def may_batch(self) -> list[str]:
        """The estimators whose fits a compiled program might take."""
        names = () if self.batched is False else self.estimators
        return [name for name in names if can_stage(*self._model_of(name))]

    def stages(self, design: DesignPoint) -> dict[str, Stage]:
        """What prepares each of those, going by the design's first replication."""
        if not self.may_batch or (pilot := guarded(self._sample, design, 0).value) is None:
            return {}
        stages, wanted = {}, self.batched or runtime.plan().is_accelerator
        for name in self.may_batch:
            data = self._training(name, pilot)
            stages[name] = guarded(stage, *self._model_of(name), data, wanted).value
        return {name: staged for name, staged in stages.items() if staged is not None}

    def truth(self, design: DesignPoint) -> dict[str, float]:
        """The parameters; an entry of the design that is one of their labels replaces its value."""
        params = call(self.params, design) if callable(self.params) else self.params
        return {k: float(design.get(k, v)) for k, v in ({} if params is None else params).items()}

    def _sample(self, design: DesignPoint, index: int) -> _Sample:
        """Nothing enters a replication's seeds but the sweep's, the design and the index."""
        digest = hashlib.sha256(json.dumps([self.seed, design, index], sort_keys=True).encode())
        for_panel, seed, for_fits = np.frombuffer(digest.digest()[:12], ">u4").tolist()
        truth, known = self.truth(design), design | {"replication": index, "seed": for_panel}
        if not isinstance(self.model, Simulates):
            offered = known | {"seed": seed, "params": truth} | self._precision
            return _Sample(call(self.model, offered), truth, for_fits)
        panel = call(self.panel, known) if callable(self.panel) else self.panel
        if isinstance(self.model, ChoiceModel):
            return _Sample(pending(self.model, truth, panel, seed, self.dtype), truth, for_fits)
        panel = simulated_people(self.model, panel) if isinstance(panel, ChoicePanel) else panel
        return _Sample(self.model.simulate(truth, panel, seed=seed), truth, for_fits)

    @property
    def _precision(self) -> dict[str, str]:
        return {} if self.dtype == "float64" else {"dtype": self.dtype}

    def _model_of(self, name: str) -> tuple[Any, Mapping[str, Any]]:
        """What an estimator fits, and with which options."""
        method, options = self.estimators[name]
        model, options = method.args if isinstance(method, AfterFit) else (method, options)
        return model, {**self._precision, **options} if isinstance(model, Spec) else options

    def _training(self, name: str, sample: _Sample) -> Any:
        """The data that it fits."""
        is_part = isinstance(self.estimators[name].model, AfterFit)
        return sample.data.training if is_part else sample.data

    def _together(self, name: str, staged: Stage, made: dict[int, Guarded]) -> dict[int, Guarded]:
        samples = {index: sample for index, (sample, *_) in made.items() if sample}
        pairs = {index: (self._training(name, k), k.seed) for index, k in samples.items()}
        dtype = self._model_of(name)[1].get("dtype", "float64")
        return fitted_together(staged, dtype, pairs, self.width)

    def _fitted(self, name: str, design: DesignPoint, made: Guarded, early: Guarded) -> Guarded:
        """An estimator's outcome on a `made` sample, given any fit that was made `early`."""
        sample, failure, warnings = made
        noted = [f"Simulation: {message}" for message in warnings]
        if failure is None and isinstance(sample.data, PendingChoices):
            panel, failure, _ = guarded(sample.data.panel)
            sample = sample._replace(data=panel)
        if failure is not None:
            return Guarded(None, f"Simulation: {failure}", noted)
        outcome = guarded(self._estimate, name, design, sample, early.value)
        return outcome._replace(warnings=early.warnings + outcome.warnings + noted)

    def _estimate(self, name: str, design: DesignPoint, sample: _Sample, fit: Any) -> Outcome:
        (model, options), (data, truth, seed) = self._model_of(name), sample
        offered = design | {"seed": seed, "params": truth}
        if isinstance(method := self.estimators[name].model, AfterFit):
            fit = method.func(model, options, data, seed, fit=fit, **method.keywords)
        elif not isinstance(model, Fits):
            fit = call(model, offered | dict(options), data)
        elif fit is None:
            fit = model.fit(data, **{"seed": seed, "progress": False} | dict(options))
        labels, values = _numbers(fit, self.level)
        if self.statistic is not None:
            others = _numbers(call(self.statistic, offered | {"data": data}, fit), self.level)
            labels, values = labels + others[0], np.vstack([values, others[1]])
        known = [truth.get(label, np.nan) for label in labels]
        values[:, -1] = np.where(np.isnan(values[:, -1]), known, values[:, -1])
        # A table of scores says in its `attrs` whether the fit behind it converged.
        converged = getattr(fit, "converged", getattr(fit, "attrs", {}).get("converged", True))
        return labels, values, bool(converged)


_STAGES: weakref.WeakKeyDictionary[Study, dict[Any, dict[str, Stage]]] = weakref.WeakKeyDictionary()
_LOCK = threading.Lock()


def _stages(study: Study, design: int) -> dict[str, Stage]:
    """Each process keeps them for the last designs that it met."""
    with _LOCK:
        known, key = _STAGES.setdefault(study, {}), (design, runtime.plan())
        if key not in known:
            for old in list(known)[:-1]:
                del known[old]
            known[key] = study.stages(study.designs[design])
        return known[key]


def _numbers(result: Any, level: float) -> Table:
    if isinstance(result, Fit):
        labels, values = intervals_of(result, level)
        return labels, np.column_stack([values, np.full(len(labels), np.nan)])
    table = as_table(result, level)
    return list(table.index), table.to_numpy(float, copy=True)


def record(
    design: int,
    index: int,
    estimator: str,
    outcome: Outcome | None,
    failure: str | None,
    warnings: Sequence[str] = (),
) -> Record:
    """An outcome as plain data. A fit that did not converge keeps its values, and has a failure."""
    labels, values, converged = outcome or ([], np.zeros((0, 0)), False)
    if failure is None and not converged:
        failure = "Not converged: " + " ".join(warnings)
    return {
        "design": design,
        "replication": index,
        "estimator": estimator,
        "failure": failure,
        "warnings": list(warnings),
        "parameters": [str(label) for label in labels],
        "values": [[v if math.isfinite(v) else None for v in row] for row in values.tolist()],
    }


def call(function: Callable, offered: Mapping[str, Any], *first: Any) -> Any:
    """Call with `first`, and with whichever of the offered keywords the function names."""
    parameters = list(inspect.signature(function).parameters.values())
    takes_all = any(argument.kind is argument.VAR_KEYWORD for argument in parameters)
    names = {argument.name for argument in parameters[len(first) :]}
    taken = {argument.name for argument in parameters[: len(first)]}
    wanted = {k: v for k, v in offered.items() if k in names or (takes_all and k not in taken)}
    return function(*first, **wanted)
