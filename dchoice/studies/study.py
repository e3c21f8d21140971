"""What a sweep does in one replication: make data, run each estimator, and keep plain records."""

import dataclasses
import functools
import hashlib
import inspect
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from dchoice.errors import collected_warnings
from dchoice.estimation.search.many import starts_together
from dchoice.results.replications import VALUES, Record, as_table

Design = dict[str, Any]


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


class _Outcome(NamedTuple):
    """A result or the reason for there being none, and the warnings meanwhile."""

    value: Any
    failure: str | None
    warnings: list[str]


class _Sample(NamedTuple):
    """One replication's data and truth, as the value of `made`."""

    made: _Outcome
    fit_seed: int


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """See `sweep`. `width` is how many fits are vmapped together, or 0 for none."""

    model: Simulates | Callable
    params: Any
    panel: Any
    designs: list[Design]
    estimators: dict[str, Estimator]
    statistic: Callable | None
    seed: int
    level: float
    width: int = 0

    def run(self, chunk: Chunk) -> list[Record]:
        """One record for each replication and estimator."""
        design = self.designs[chunk.design]
        # Unless they are fitted together, only one replication's data is held at a time.
        samples: Iterable[_Sample] = (self._simulated(design, k) for k in chunk.replications)
        starts: dict[str, Sequence[Any]] = {}
        if self.width:
            samples = list(samples)
            starts = {name: self._starts(each, samples) for name, each in self.estimators.items()}
        records = []
        for place, sample in enumerate(samples):
            for name, estimator in self.estimators.items():
                start = starts[name][place] if starts else None
                outcome = self._fitted(estimator, sample, design, start)
                records.append(record(chunk.design, chunk.replications[place], name, *outcome))
        return records

    def seeds(self, design: Design, index: int) -> list[int]:
        """The seeds of the shelves, the choices and the fit. Nothing else enters them."""
        text = json.dumps([self.seed, design, index], sort_keys=True)
        return np.frombuffer(hashlib.sha256(text.encode()).digest()[:12], ">u4").tolist()

    def truth(self, design: Design) -> dict[str, float]:
        """The parameters; an entry of the design that is one of their labels replaces its value."""
        params = call(self.params, design) if callable(self.params) else self.params
        return {k: float(design.get(k, v)) for k, v in ({} if params is None else params).items()}

    def sample(self, design: Design, index: int, seeds: list[int]) -> tuple[Any, dict[str, float]]:
        """One replication's data, and the truth behind it."""
        truth = self.truth(design)
        known = design | {"replication": index}
        if not isinstance(self.model, Simulates):
            return call(self.model, known | {"seed": seeds[1], "params": truth}), truth
        panel = call(self.panel, known | {"seed": seeds[0]}) if callable(self.panel) else self.panel
        return self.model.simulate(truth, panel, seed=seeds[1]), truth

    def _simulated(self, design: Design, index: int) -> _Sample:
        seeds = self.seeds(design, index)
        return _Sample(_guarded(self.sample, design, index, seeds), seeds[2])

    def _fitted(
        self, estimator: Estimator, sample: _Sample, design: Design, start: Any
    ) -> _Outcome:
        made = sample.made
        noted = [f"Simulation: {message}" for message in made.warnings]
        if made.failure is not None:
            return _Outcome(None, f"Simulation: {made.failure}", noted)
        found = _guarded(self._estimate, estimator, *made.value, design, sample.fit_seed, start)
        return found._replace(warnings=found.warnings + noted)

    def _estimate(
        self,
        estimator: Estimator,
        data: Any,
        truth: dict[str, float],
        design: Design,
        seed: int,
        start: Any,
    ) -> tuple[pd.DataFrame, bool]:
        model, options = estimator
        if isinstance(model, Fits):
            own = {"seed": seed, "progress": False} | ({} if start is None else {"start": start})
            fit = model.fit(data, **own | dict(options))
        else:
            fit = call(model, design | {"seed": seed, "params": truth} | dict(options), data)
        table = as_table(fit, self.level)
        if self.statistic is not None:
            more = call(self.statistic, design | {"seed": seed, "params": truth, "data": data}, fit)
            table = pd.concat([table, as_table(more, self.level)])
        table["truth"] = table["truth"].fillna(pd.Series(truth, dtype=float).reindex(table.index))
        # A table of scores says in its `attrs` whether the fit behind it converged.
        converged = getattr(fit, "converged", getattr(fit, "attrs", {}).get("converged", True))
        return table, bool(converged)

    def _starts(self, estimator: Estimator, samples: list[_Sample]) -> list[Any]:
        """Each sample's maximum, found under `vmap`; None where the fit must find its own."""
        if (build := _batched_likelihood(*estimator)) is None:
            return [None] * len(samples)

        def likelihood(sample: _Sample) -> Any:
            if sample.made.failure is not None:
                return None
            return _guarded(build, sample.made.value[0], sample.fit_seed).value

        builders = [functools.partial(likelihood, sample) for sample in samples]
        return starts_together(builders, self.width, estimator.options.get("dtype", "float64"))


def record(
    design: int,
    index: int,
    estimator: str,
    found: tuple[pd.DataFrame, bool] | None,
    failure: str | None,
    warnings: Sequence[str] = (),
) -> Record:
    """An outcome as plain data. A fit that did not converge keeps its values, and has a failure."""
    table, converged = found or (pd.DataFrame(columns=VALUES), False)
    if failure is None and not converged:
        failure = "Not converged: " + " ".join(warnings)
    values = table[VALUES].to_numpy(float)
    return {
        "design": design,
        "replication": index,
        "estimator": estimator,
        "failure": failure,
        "warnings": list(warnings),
        "parameters": [str(label) for label in table.index],
        "values": [[v if np.isfinite(v) else None for v in row] for row in values.tolist()],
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


def _batched_likelihood(model: Fits | Callable, options: Mapping[str, Any]) -> Callable | None:
    """What builds a model's likelihood, if its fits can be started together."""
    can_start = isinstance(model, Fits) and "start" in inspect.signature(model.fit).parameters
    return (
        getattr(model, "likelihood", None)
        if can_start and set(options) <= {"dtype", "cluster"}
        else None
    )


def _guarded(work: Callable, *args: Any) -> _Outcome:
    with collected_warnings() as warnings:
        try:
            return _Outcome(work(*args), None, warnings)
        except Exception as error:
            return _Outcome(None, f"{type(error).__name__}: {error}", warnings)
