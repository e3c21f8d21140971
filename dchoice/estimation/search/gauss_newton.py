"""Minimise a sum of squares, from its terms and their derivatives.

The steps are Levenberg and Marquardt's. Where the terms stay large, as in an overidentified model,
those converge slowly, so the curvature that they leave out is learned from the steps taken, and
used whenever it predicted the last one better (Dennis, Gay and Welsch 1981).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dchoice.estimation.search.climb import Progress

Vector = Float[np.ndarray, " free"]
Square = Float[np.ndarray, "free free"]


class Squares(NamedTuple):
    """The terms at a point, their derivatives, and whatever else the caller keeps of it."""

    point: Vector
    terms: Float[np.ndarray, " terms"]
    slopes: Float[np.ndarray, "terms free"]
    kept: Any

    @property
    def total(self) -> float:
        """The sum of squares; infinite where anything failed."""
        is_sound = np.isfinite(self.terms).all() and np.isfinite(self.slopes).all()
        return float(self.terms @ self.terms) if is_sound else np.inf


def least_squares(
    at: Callable[[Vector], Squares], best: Squares, tolerance: float, budget: int, bar: Progress
) -> tuple[Squares, int]:
    """The point at which a full step would change the terms by less than `tolerance`; the steps."""
    learned = np.zeros((len(best.point),) * 2)
    damping, steps, trusts, idle = 1.0, 0, False, 0
    while np.isfinite(best.total) and steps < budget and damping < 1e12 and idle < 3:
        pull, sizes, directions = _decomposed(best)
        bar.step("", left := float(np.linalg.norm(pull)), tolerance)
        if left <= tolerance:
            break
        bend = np.diag(sizes**2) + trusts * directions @ learned @ directions.T
        values, vectors = np.linalg.eigh(bend) if trusts else (sizes**2, np.eye(len(sizes)))
        step = -((pull * sizes) @ vectors / (np.abs(values) + damping)) @ vectors.T @ directions
        trial, steps = at(best.point + step), steps + 1
        along, gained = best.slopes @ step, best.total - trial.total
        plain = -(2 * best.terms + along) @ along
        promises = np.array([plain, plain - step @ learned @ step])
        ratio = gained / promises[int(trusts)]
        # Too small a gain is lost in rounding, and the distance from the minimum has to judge.
        if np.isfinite(gained) and abs(promises).max() < tolerance**2 * 1e2 * (1 + best.total):
            ratio = 1.0 if np.linalg.norm(_decomposed(trial)[0]) < left else -1.0
            idle += ratio < 0
        elif np.isfinite(gained):
            trusts = steps > 3 and bool(np.abs(promises - gained).argmin())
        if ratio > 0 and np.isfinite(gained):
            learned, best = _updated(learned, best, trial), trial
            damping *= max(0.2, 1 - (2 * min(ratio, 1) - 1) ** 3)
        else:
            damping = 5 * max(damping, 0.05 * (along @ along) / (step @ step))
    return best, steps


def _decomposed(at: Squares) -> tuple[Vector, Vector, Square]:
    """The terms' parts that a step could remove, and the slopes' singular values and directions."""
    left, sizes, directions = np.linalg.svd(at.slopes, full_matrices=False)
    return at.terms @ left * (sizes > 1e-7), sizes, directions


def _updated(learned: Square, old: Squares, new: Squares) -> Square:
    """The least change that agrees with the step, after shrinking what has been too large."""
    step, wanted = new.point - old.point, new.terms @ (new.slopes - old.slopes)
    change = new.terms @ new.slopes - old.terms @ old.slopes
    if change @ step <= 0:
        return learned
    learned = learned * min(1, abs(step @ wanted) / (abs(step @ learned @ step) or 1))
    miss, axis = wanted - learned @ step, change / (change @ step)
    return (
        learned + np.outer(miss, axis) + np.outer(axis, miss) - miss @ step * np.outer(axis, axis)
    )
