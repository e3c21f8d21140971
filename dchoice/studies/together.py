"""Fit several replications of one estimator by compiled programs, where the model allows it."""

import collections
import functools
from collections.abc import Callable, Mapping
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
    """An estimator function(model, options, data, seed, fit=None) that fits `data.training`."""


def fitted_together(
    stage: Stage, dtype: str, samples: Mapping[int, tuple[Any, int]], width: int
) -> dict[int, Guarded]:
    """By replication, the fit to its data with its seed. Any that is lacking needs `model.fit`."""
    outcomes = {}
    alike: dict[Any, list[tuple[int, Attempt, list[str]]]] = collections.defaultdict(list)
    with runtime.precision(dtype):
        for index, sample in samples.items():
            attempt, _, warnings = guarded(stage, *sample)
            if attempt is not None:
                alike[outline(attempt.job)].append((index, attempt, warnings))
        for members in alike.values():
            solved = guarded(solve_all, [attempt.job for _, attempt, _ in members], width)
            for turn, (index, attempt, warnings) in enumerate(members):
                if solved.failure is not None:
                    note = f"The batched fit failed, so this one ran alone. {solved.failure}"
                    outcomes[index] = Guarded(None, None, [note])
                elif (fitted := guarded(attempt.finish, solved.value[turn])).value is not None:
                    outcomes[index] = fitted._replace(warnings=warnings + fitted.warnings)
    return outcomes
