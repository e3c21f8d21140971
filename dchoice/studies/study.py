"""What a sweep does in one replication: make data, run each estimator, and keep plain records."""

import dataclasses
import hashlib
import inspect
import json
import math
import threading
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from jaxtyping import Float

from dchoice import runtime
from dchoice.choice.models.base import ChoiceModel, pending
from dchoice.choice.models.pending import PendingChoices
from dchoice.estimation.staging import Stage, can_stage, stage
from dchoice.results.fit import Fit, intervals_of
from dchoice.spec import Spec
from dchoice.studies.replications import Record, as_table
from dchoice.studies.together import AfterFit, Guarded, fitted_together, guarded

DesignPoint = dict[str, Any]
# Labels, and for each the `results.replications.VALUES`.
Table = tuple[list[Any], Float[np.ndarray, "labels values"]]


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
    """One replication's data and truth, as the value of `made`. Its choices may be pending."""

    made: Guarded
    fit_seed: int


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
            indices = chunk.replications[first : first + step]
            samples = [self._simulated(design, index) for index in indices]
            fits = {name: self._together(own, name, samples) for name, own in stages.items()}
            for place, (index, sample) in enumerate(zip(indices, samples, strict=True)):
                for name, estimator in self.estimators.items():
                    early = fits[name][place] if name in fits else Guarded(None, None, [])
                    outcome = self._fitted(estimator, sample, design, early)
                    records.append(record(chunk.design, index, name, *outcome))
        return records

    @property
    def may_batch(self) -> list[str]:
        """The estimators whose fits a compiled program might take."""
        own = {name: self._model_of(each) for name, each in self.estimators.items()}
        return [name for name in own if self.batched is not False and can_stage(*own[name])]

    def stages(self, design: DesignPoint) -> dict[str, Stage]:
        """What prepares each of those, going by the design's first replication."""
        pilot = self._simulated(design, 0).made if self.may_batch else None
        found, wanted = {}, self.batched or runtime.plan().is_accelerator
        for name in self.may_batch if pilot and pilot.failure is None else ():
            estimator = self.estimators[name]
            data = _fitted_part(estimator, pilot.value[0])  # type: ignore[union-attr]
            found[name] = guarded(stage, *self._model_of(estimator), data, wanted).value
        return {name: each for name, each in found.items() if each is not None}

    def seeds(self, design: DesignPoint, index: int) -> list[int]:
        """The seeds of the choice sets, the choices and the fit. Nothing else enters them."""
        text = json.dumps([self.seed, design, index], sort_keys=True)
        return np.frombuffer(hashlib.sha256(text.encode()).digest()[:12], ">u4").tolist()

    def truth(self, design: DesignPoint) -> dict[str, float]:
        """The parameters; an entry of the design that is one of their labels replaces its value."""
        params = call(self.params, design) if callable(self.params) else self.params
        return {k: float(design.get(k, v)) for k, v in ({} if params is None else params).items()}

    def sample(
        self, design: DesignPoint, index: int, seeds: list[int]
    ) -> tuple[Any, dict[str, float]]:
        """One replication's data, and the truth behind it."""
        truth = self.truth(design)
        known = design | {"replication": index}
        if not isinstance(self.model, Simulates):
            own = {} if self.dtype == "float64" else {"dtype": self.dtype}
            return call(self.model, known | {"seed": seeds[1], "params": truth} | own), truth
        panel = call(self.panel, known | {"seed": seeds[0]}) if callable(self.panel) else self.panel
        if isinstance(self.model, ChoiceModel):
            return pending(self.model, truth, panel, seeds[1], self.dtype), truth
        return self.model.simulate(truth, panel, seed=seeds[1]), truth

    def _simulated(self, design: DesignPoint, index: int) -> _Sample:
        seeds = self.seeds(design, index)
        return _Sample(guarded(self.sample, design, index, seeds), seeds[2])

    def _model_of(self, estimator: Estimator) -> tuple[Any, Mapping[str, Any]]:
        """What an estimator fits, and with which options."""
        model, options = (
            estimator.model.args if isinstance(estimator.model, AfterFit) else estimator
        )
        if self.dtype == "float64" or not isinstance(model, Spec):
            return model, options
        return model, {"dtype": self.dtype, **options}

    def _together(self, staged: Stage, name: str, samples: list[_Sample]) -> list[Guarded]:
        estimator = self.estimators[name]
        pairs = [(made.value and _fitted_part(estimator, made.value[0]), s) for made, s in samples]
        return fitted_together(staged, self._model_of(estimator)[1], pairs, self.width)

    def _fitted(
        self, estimator: Estimator, sample: _Sample, design: DesignPoint, early: Guarded
    ) -> Guarded:
        made = sample.made
        noted = [f"Simulation: {message}" for message in made.warnings]
        if made.failure is None and isinstance(made.value[0], PendingChoices):
            drawn = guarded(made.value[0].panel)
            made = drawn._replace(value=(drawn.value, made.value[1]))
        if made.failure is not None:
            return Guarded(None, f"Simulation: {made.failure}", noted)
        found = guarded(
            self._estimate, estimator, *made.value, design, sample.fit_seed, early.value
        )
        return found._replace(warnings=early.warnings + found.warnings + noted)

    def _estimate(
        self,
        estimator: Estimator,
        data: Any,
        truth: dict[str, float],
        design: DesignPoint,
        seed: int,
        fit: Any,
    ) -> tuple[Table, bool]:
        """`fit` is the model's, if it is known already."""
        model, options = self._model_of(estimator)
        if isinstance(own := estimator.model, AfterFit):
            fit = own.func(model, options, data, seed, fit=fit, **own.keywords)
        elif not isinstance(model, Fits):
            fit = call(model, design | {"seed": seed, "params": truth} | dict(options), data)
        elif fit is None:
            fit = model.fit(data, **{"seed": seed, "progress": False} | dict(options))
        labels, values = _numbers(fit, self.level)
        if self.statistic is not None:
            more = call(self.statistic, design | {"seed": seed, "params": truth, "data": data}, fit)
            others = _numbers(more, self.level)
            labels, values = labels + others[0], np.vstack([values, others[1]])
        known = [truth.get(label, np.nan) for label in labels]
        values[:, -1] = np.where(np.isnan(values[:, -1]), known, values[:, -1])
        # A table of scores says in its `attrs` whether the fit behind it converged.
        converged = getattr(fit, "converged", getattr(fit, "attrs", {}).get("converged", True))
        return (labels, values), bool(converged)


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


def _fitted_part(estimator: Estimator, data: Any) -> Any:
    return estimator.model.sample(data) if isinstance(estimator.model, AfterFit) else data


def _numbers(found: Any, level: float) -> Table:
    if isinstance(found, Fit):
        labels, values = intervals_of(found, level)
        return labels, np.column_stack([values, np.full(len(labels), np.nan)])
    table = as_table(found, level)
    return list(table.index), table.to_numpy(float, copy=True)


def record(
    design: int,
    index: int,
    estimator: str,
    found: tuple[Table, bool] | None,
    failure: str | None,
    warnings: Sequence[str] = (),
) -> Record:
    """An outcome as plain data. A fit that did not converge keeps its values, and has a failure."""
    (labels, values), converged = found or (([], np.zeros((0, 0))), False)
    if failure is None and not converged:
        failure = "Not converged: " + " ".join(warnings)
    return {
        "design": design,
        "replication": index,
        "estimator": estimator,
        "failure": failure,
        "warnings": list(warnings),
        "parameters": [str(label) for label in labels],
        "values": [
            [v if math.isfinite(v) else None for v in row] for row in map(np.ndarray.tolist, values)
        ],
    }


def call(function: Callable, offered: Mapping[str, Any], *first: Any) -> Any:
    """Call with `first`, and with whichever of the offered keywords the function names."""
    parameters = list(inspect.signature(function).parameters.values())
    takes_all = any(each.kind is each.VAR_KEYWORD for each in parameters)
    names = {each.name for each in parameters[len(first) :]}
    taken = {each.name for each in parameters[: len(first)]}
    return function(
        *first, **{k: v for k, v in offered.items() if k in names or (takes_all and k not in taken)}
    )
