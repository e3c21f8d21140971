"""The search from a start to a top, written once for the host and for a compiled program.

It goes in rounds, each of which centres the draws and takes a few steps. Once centring hardly moves
the top, the round goes on to the tolerance. Flipping the sign of a scale gives the same model but
other draws, so a top whose signs are not standard gets one more round, as does a stalled search.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Int, PyTree

from dchoice.estimation.search.objective import Objective, Point
from dchoice.estimation.search.quasi_newton import Search, advance, begin, default_tolerance, resume
from dchoice.estimation.search.restriction import Restriction, Theta
from dchoice.runtime.progress import progress_bar

# Draws are re-centred until doing so moves the estimate by less than this many standard errors.
SETTLED = 0.1
# A search on a few of the draws ends so many standard errors from its top, or after so many steps.
_ROUGH, _ROUGH_ITERATIONS = 0.3, 60
_MOST_ROUNDS = 25
# Far from the top, steps soon outrun the centres; these many are taken between re-centrings.
_ROUND_ITERATIONS = 4


class Ascent(NamedTuple):
    """The state between rounds. Only those that get near their top count against `rounds_left`."""

    search: Search
    centres: PyTree
    settled: Bool[Any, ""]
    rounds_left: Int[Any, ""]
    is_retry: Bool[Any, ""] = np.False_
    is_done: Bool[Any, ""] = np.False_


class Driver(NamedTuple):
    """`loop` is like JAX's `while_loop`; `step` evaluates a search's trial and calls `advance`."""

    loop: Callable[[Callable, Callable, Any], Any]
    step: Callable[[Objective, Search, float], Search]

    def ascend(
        self, full: Objective, rough: Objective | None, start: Theta, tolerance: float, budget: int
    ) -> Ascent:
        """Maximise in at most `budget` steps, of which the first are on any `rough` objective."""
        search = begin(start)
        if rough is not None:
            early = self._rounds(rough, search, _ROUGH, min(_ROUGH_ITERATIONS, budget // 2), True)
            search = _standardised(early.search, rough.restriction)
        return self._rounds(full, search, tolerance, budget, False)

    def _rounds(
        self, objective: Objective, start: Search, tolerance: float, budget: int, is_rough: bool
    ) -> Ascent:
        xp, near = start.theta.__array_namespace__(), max(tolerance, SETTLED)
        likelihood, restriction = objective.likelihood, objective.restriction

        def one_round(before: Ascent) -> Ascent:
            either = _standardised(before.search, restriction), resume(before.search)
            first = jax.tree.map(lambda yes, no: xp.where(before.is_retry, yes, no), *either)
            centred = objective.centred(before.centres).adapt(first.theta)

            def goes_on(state: tuple[Search, Any]) -> Bool[Any, ""]:
                search, settled = state
                is_near = search.scaled_gradient <= near / 2
                is_last = settled | before.is_retry | (is_near & (before.rounds_left == 1))
                is_early = search.iterations < first.iterations + _ROUND_ITERATIONS
                is_short = xp.where(is_last, ~search.converged, is_early & ~is_near)
                is_new = xp.isneginf(search.loglik)
                return ~search.stalled & (is_new | (is_short & (search.iterations < budget)))

            def stepped(state: tuple[Search, Any]) -> tuple[Search, Any]:
                search = self.step(centred, state[0], tolerance)
                is_test = xp.isneginf(state[0].loglik) & ~before.is_retry
                return search, state[1] | (is_test & (search.scaled_gradient <= near))

            search, settled = self.loop(goes_on, stepped, (first, before.settled))
            left = before.rounds_left - ((search.scaled_gradient <= near / 2) | search.stalled)
            is_stuck = xp.isneginf(search.loglik) | (first.iterations >= budget)
            ends = settled | before.is_retry | (left == 0) | is_stuck
            is_faulty = search.stalled | (restriction.canonical(search.theta) != search.theta).any()
            retries = ends & is_faulty & ~before.is_retry & (not is_rough)
            centres = centred.likelihood._centres()
            return Ascent(search, centres, settled, left, retries, ends & ~retries)

        settled, rounds = np.bool_(not likelihood._is_adaptive), 1 if is_rough else _MOST_ROUNDS
        ascent = Ascent(start, likelihood._centres(), settled, np.int32(rounds))
        return self.loop(lambda state: ~state.is_done, one_round, ascent)


def _standardised(search: Search, restriction: Restriction) -> Search:
    """Resume the search from its best point, with the scales' standard signs."""
    ended, standard = search.theta, restriction.canonical(search.theta)
    # The curvature survives a change of signs, but neither one of the classes' order nor a stall.
    survives = ((abs(standard) == abs(ended)) | restriction.held).all() & ~search.stalled
    signs = ((2 * (standard == ended) - 1) * survives).astype(ended.dtype)
    moves, turns = search.moves * signs, search.turns * signs
    return resume(search._replace(theta=standard.astype(ended.dtype), moves=moves, turns=turns))


class Optimum(NamedTuple):
    """Where a climb on the host ended."""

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


@np.errstate(all="ignore")
def climb(
    objective: Objective,
    start: Theta,
    max_iterations: int,
    progress: Progress,
    rough: Objective | None = None,
) -> Optimum:
    """Ascend from the host, which shows progress and keeps the best point's scores."""
    tolerance, dtype = default_tolerance(objective.likelihood), objective.dtype
    unit, scale = objective.weights.mean(), objective.scale.astype(dtype)
    best: dict[float, Point] = {}  # By tolerance, which keeps the rough points apart.

    def step(centred: Objective, search: Search, goal: float) -> Search:
        trial = centred.at(np.asarray(search.trial))
        totals = trial.loglik, trial.gradient, trial.information
        inputs = (np.asarray(total / unit, dtype) for total in totals)
        search = advance(search, inputs, scale, goal, trial.is_exact)
        best.setdefault(goal, trial)
        if search.backtracks == 0:
            best[goal], distance = trial, float(np.nan_to_num(search.scaled_gradient))
            progress.step(f"log-likelihood {trial.loglik:.2f}", distance, tolerance)
        return search

    driver = Driver(_while_loop, step)
    end = driver.ascend(objective, rough, start.astype(dtype), tolerance, max_iterations)
    iterations = int(end.search.iterations)
    return Optimum(objective.centred(end.centres), best[tolerance], iterations, bool(end.settled))


def _while_loop(goes_on: Callable, body: Callable, state: Any) -> Any:
    while goes_on(state):
        state = body(state)
    return state
