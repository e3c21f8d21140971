"""Fit several replications of one estimator by compiled programs, where the model allows it."""

import abc
import collections
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import dchoice.choice.models.staged  # noqa: F401 (It registers how choice models are staged.)
from dchoice import runtime
from dchoice.errors import collected_warnings
from dchoice.estimation.attempts import Attempt
from dchoice.estimation.search.compiled_fits import solve_all
from dchoice.estimation.staging import Stage
from dchoice.runtime.compilation import outline


class Guarded(NamedTuple):
    """A result or the reason for there being none, and the warnings meanwhile."""

    value: Any
    failure: str | None
    warnings: list[str]


def guarded(work: Callable, *args: Any) -> Guarded:
    """Run work that may fail."""
    with collected_warnings() as warnings:
        try:
            return Guarded(work(*args), None, warnings)
        except Exception as error:
            return Guarded(None, f"{type(error).__name__}: {error}", warnings)


class AfterFit(functools.partial):
    """An estimator function(model, options, data, seed, fit=None) that begins with a fit."""

    @abc.abstractmethod
    def sample(self, data: Any) -> Any:
        """The data that the model is fitted to."""


def fitted_together(
    stage: Stage, options: Mapping[str, Any], samples: Sequence[tuple[Any, int]], width: int
) -> list[Guarded]:
    """For each pair of data and seed, its fit. Where the value is None, it needs `model.fit`."""
    outcomes = [Guarded(None, None, [])] * len(samples)
    alike: dict[Any, list[tuple[int, Attempt, list[str]]]] = collections.defaultdict(list)
    with runtime.precision(options.get("dtype", "float64")):
        for place, sample in enumerate(samples):
            attempt, _, warnings = guarded(stage, *sample)
            if attempt is not None:
                alike[outline(attempt.job)].append((place, attempt, warnings))
        for members in alike.values():
            solved = guarded(solve_all, [attempt.job for _, attempt, _ in members], width)
            for turn, (place, attempt, warnings) in enumerate(members):
                if solved.failure is not None:
                    note = f"The batched fit failed, so this one ran alone. {solved.failure}"
                    outcomes[place] = Guarded(None, None, [note])
                elif (found := guarded(attempt.finish, solved.value[turn])).value is not None:
                    outcomes[place] = found._replace(warnings=warnings + found.warnings)
    return outcomes
