"""Drive the maximiser from the host, where it can show progress and re-centre its draws."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import numpy as np

from dchoice.estimation.search.objective import Objective, Point
from dchoice.estimation.search.quasi_newton import Search, advance, begin, default_tolerance, resume
from dchoice.estimation.search.restriction import Theta
from dchoice.runtime.progress import progress_bar

# Draws are re-centred until doing so moves the estimate by less than this many standard errors.
SETTLED = 0.1
# A search on a few of the draws ends so many standard errors from its top, or after so many steps.
ROUGH, ROUGH_ITERATIONS = 0.3, 60
MOST_ROUNDS = 25
# Far from the top, steps soon outrun the centres; these many are taken between re-centrings.
ROUND_ITERATIONS = 4


class Optimum(NamedTuple):
    """Where a climb ended."""

    objective: Objective
    point: Point
    iterations: int
    settled: bool


class Progress:
    """A bar that fills as the scaled gradient falls toward its tolerance, on a log scale."""

    def __init__(self, shown: bool) -> None:
        layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
        self._bar = progress_bar("Fitting", 100, shown, bar_format=layout)
        self._first: float | None = None

    def stage(self, name: str, loglik: float | None = None) -> None:
        """Name the work under way, and any log-likelihood that it goes on from."""
        if loglik is not None:
            self._bar.set_postfix_str(f"log-likelihood {loglik:.2f}", refresh=False)
        self._bar.set_description_str(name)

    def step(self, state: str, distance: float, tolerance: float) -> None:
        """Show a new best point."""
        remaining = math.log(max(distance / tolerance, 1.0001))
        self._first = max(self._first or 0.0, remaining)
        self._bar.set_postfix_str(state, refresh=False)
        self._bar.update(max(0, int(90 * (1 - remaining / self._first)) - self._bar.n))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type | None, *_: object) -> None:
        if failure is None:
            self._bar.update(100 - self._bar.n)
            self.stage("Fitted")
        self._bar.close()


@dataclasses.dataclass
class _Climber:
    objective: Objective
    search: Search
    progress: Progress
    point: Point | None = None

    def run(self, tolerance: float, last_iteration: int) -> None:
        """Step until the search converges, stalls or reaches `last_iteration`."""
        objective = self.objective
        unit = objective.weights.mean()
        self.search = self.search._replace(converged=self.search.scaled_gradient <= tolerance)
        while not (self.search.converged or self.search.stalled):
            if self.search.iterations >= last_iteration and np.isfinite(self.search.loglik):
                return
            trial = objective.at(np.asarray(self.search.trial))
            totals = (trial.loglik, trial.gradient, trial.information)
            with np.errstate(all="ignore"):
                inputs: Any = [np.asarray(each / unit, objective.dtype) for each in totals]
                scale = objective.scale.astype(objective.dtype)
                self.search = advance(self.search, *inputs, scale, tolerance, trial.is_exact)  # type: ignore[call-arg]
            if self.search.backtracks == 0:
                self.point = trial
                distance = float(np.nan_to_num(self.search.scaled_gradient))
                state = f"log-likelihood {trial.loglik:.2f}"
                self.progress.step(state, distance, default_tolerance(objective.likelihood))
            elif self.point is None:
                self.point = trial

    def restart(self, searched: Theta) -> None:
        """Forget the curvature and go on from `searched`."""
        fresh = begin(searched.astype(self.objective.dtype))
        self.search = fresh._replace(iterations=self.search.iterations)

    def standardise(self) -> bool:
        """Give the scales their standard signs, and say whether any was flipped."""
        ended = np.asarray(self.search.theta, float)
        standard = self.objective.restriction.canonical(ended)
        if np.array_equal(standard, ended):
            return False
        signs = np.where(standard == ended, 1, -1).astype(self.objective.dtype)
        moves, turns = self.search.moves * signs, self.search.turns * signs
        self.restart(standard)
        self.search = self.search._replace(moves=moves, turns=turns)
        return True


def climb(
    objective: Objective,
    start: Theta,
    max_iterations: int,
    progress: Progress,
    rough: Objective | None = None,
) -> Optimum:
    """Maximise from `start`, ending with standard signs and draws centred on the estimate.

    The first steps are taken on any `rough` form of the objective.
    """
    climber = _Climber(objective, begin(start.astype(objective.dtype)), progress)
    adaptive = objective.likelihood._is_adaptive
    if rough is not None:
        early, budget = (
            _Climber(rough, climber.search, progress),
            min(ROUGH_ITERATIONS, max_iterations // 2),
        )
        if adaptive:
            _recentre_until_settled(early, budget, ROUGH, rounds=1)
        else:
            early.run(ROUGH, budget)
        early.standardise()
        climber.search = resume(early.search)
    settled = _recentre_until_settled(climber, max_iterations) if adaptive else True
    tolerance = default_tolerance(objective.likelihood)
    climber.run(tolerance, max_iterations)
    # Flipping the sign of a scale gives the same model but other draws, so the search goes on
    # from there; a stalled search gets one fresh start too.
    stalled = climber.search.stalled
    if climber.standardise() or stalled:
        if stalled:
            climber.restart(np.asarray(climber.search.theta))
        climber.objective = climber.objective.adapt(np.asarray(climber.search.theta, float))
        climber.run(tolerance, max_iterations)
    assert climber.point is not None
    return Optimum(climber.objective, climber.point, int(climber.search.iterations), settled)


def _recentre_until_settled(
    climber: _Climber, max_iterations: int, tolerance: float = SETTLED, rounds: int = MOST_ROUNDS
) -> bool:
    """A round ends when the search converges on the draws that it has."""
    while rounds:
        climber.objective = climber.objective.adapt(np.asarray(climber.search.theta))
        climber.search = resume(climber.search)
        climber.run(tolerance, 0)
        if climber.search.converged:
            return True
        if climber.search.stalled or climber.search.iterations >= max_iterations:
            return False
        last = min(max_iterations, int(climber.search.iterations) + ROUND_ITERATIONS)
        climber.run(tolerance / 2, last)
        rounds -= bool(climber.search.converged or climber.search.stalled)
    return False
