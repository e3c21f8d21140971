"""Instrumental-variables GMM for an error that is linear in some of its parameters.

    error = outcome(theta[k:]) - x @ theta[:k],    E[z * error] = 0

The linear parameters are solved for at each value of the others, which Gauss-Newton steps find.
"""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dchoice import runtime
from dchoice.errors import DchoiceError, check_count, warn
from dchoice.estimation.estimate import scattered
from dchoice.estimation.inference.covariance import sum_by
from dchoice.estimation.inference.curvature import Curvature
from dchoice.estimation.inference.outcome import Ending, Estimate, conclude
from dchoice.estimation.parameters import Parameters
from dchoice.estimation.search.climb import Progress
from dchoice.estimation.search.restriction import Restriction, Space, Theta

Matrix = Float[np.ndarray, "rows columns"]
# The outcome in a first column, and then its derivatives.
Outcome = Callable[[np.ndarray], Matrix]


class LinearMoments(NamedTuple):
    """A model for GMM. `replicas` are the outcome on other integration points."""

    parameters: Parameters
    start: Theta
    scale: Theta
    x: Matrix
    z: Matrix
    outcome: Outcome
    replicas: Iterator[Outcome]
    integration: str


class _Trial(NamedTuple):
    searched: Theta
    errors: Float[np.ndarray, " rows"]
    # The weighted moments, whose squares sum to the objective, and their derivatives.
    moments: Float[np.ndarray, " moments"]
    slopes: Float[np.ndarray, "moments size"]

    @property
    def objective(self) -> float:
        return float(np.nan_to_num(self.moments @ self.moments, nan=np.inf))


@dataclasses.dataclass(frozen=True, eq=False)
class _Criterion:
    """`instruments` are already multiplied by a root of the weighting matrix."""

    model: LinearMoments
    restriction: Restriction
    instruments: Matrix

    def at(self, searched: Theta) -> _Trial:
        """Evaluate, with the free linear parameters at their best."""
        x = self.model.x
        restriction = self.restriction
        scale = self.model.scale
        theta, count = restriction.expand(searched), x.shape[1]
        outcome = self.model.outcome(theta[count:])
        errors = outcome[:, 0] - x @ theta[:count]
        linear = self._linear
        slopes = (
            self.instruments.T @ np.hstack([-x, outcome[:, 1:]]) @ restriction.jacobian(searched)
        )
        move = np.zeros(len(theta))
        if np.isfinite(errors).all():
            scaled = slopes[:, linear] * scale[linear]
            move[linear] = -np.linalg.lstsq(scaled, errors @ self.instruments)[0] * scale[linear]
        errors = errors - x @ move[:count]
        return _Trial(searched + move, errors, errors @ self.instruments, slopes)

    def minimise(
        self, first: Theta, pinned: Bool[np.ndarray, " size"], budget: int, bar: Progress
    ) -> tuple[_Trial, int]:
        """Levenberg-Marquardt steps in the free nonlinear parameters; also return their number."""
        best, scale = self.at(first), self.model.scale
        free = ~self.restriction.held & ~self._linear & ~pinned
        basis = (
            np.linalg.qr(best.slopes[:, self._linear])[0] if np.isfinite(best.objective) else None
        )
        tolerance = 1e-6 if runtime.working_dtype() == np.float64 else 5e-3
        damping, steps = 1.0, 0
        while basis is not None and free.any() and steps < budget and damping < 1e12:
            slopes = best.slopes[:, free] * scale[free]
            left, sizes, right = np.linalg.svd(
                slopes - basis @ (basis.T @ slopes), full_matrices=False
            )
            pull = best.moments @ left * (sizes > 1e-7)
            bar.step("", float(np.linalg.norm(pull)), tolerance)
            if np.linalg.norm(pull) <= tolerance:
                break
            move = np.zeros(len(first))
            move[free] = -(pull * sizes / (sizes**2 + damping)) @ right * scale[free]
            trial, steps = self.at(best.searched + move), steps + 1
            promised = (pull**2 * (1 - (damping / (sizes**2 + damping)) ** 2)).sum()
            ratio = (best.objective - trial.objective) / promised
            if ratio > 0 and np.isfinite(trial.slopes).all():
                best = trial
                damping = damping * max(0.2, 1 - (2 * min(ratio, 1) - 1) ** 3)
            else:
                damping *= 5
        return best, steps

    @property
    def _linear(self) -> Bool[np.ndarray, " size"]:
        held = self.restriction.held
        return ~held & (np.arange(len(held)) < self.model.x.shape[1])


def estimate_gmm(
    model: LinearMoments,
    *,
    steps: int,
    seed: int,
    progress: bool,
    start: Mapping[str, float] | None,
    fixed: Mapping[str, float] | None,
    starts: int,
    max_iterations: int,
    clusters: Int[np.ndarray, " rows"] | None,
) -> Estimate:
    """Minimise the objective in one step or two, judge the result, and warn of its faults."""
    check_count("starts", starts)
    check_count("max_iterations", max_iterations, least=0)
    if steps not in (1, 2):
        raise DchoiceError(f"`steps` must be 1 or 2, not {steps!r}.")
    parameters = model.parameters
    restriction = Restriction.of(parameters, {} if fixed is None else fixed, model.start)
    first = model.start if start is None else parameters.unconstrained(start, model.start, "start")
    first = restriction.canonical(first)
    norms = np.linalg.norm(model.z, axis=0)
    left, sizes, _ = np.linalg.svd(model.z / np.where(norms > 0, norms, 1), full_matrices=False)
    instruments = left[:, sizes > 1e-8]
    with Progress(progress) as bar:
        unit = _Criterion(model, restriction, instruments).at(first).errors.std()
        if not np.isfinite(unit):
            raise DchoiceError(
                "The shares cannot be inverted at the start. Check the values in `start` and "
                "`fixed`, and the data for huge values."
            )
        # In units of the error's sd, a change of one in the moments is about a standard error.
        criterion = _Criterion(model, restriction, instruments / unit)
        firsts = scattered(first, model.scale * ~restriction.held, starts, seed)
        ends = [_search(criterion, own, max_iterations, bar) for own in firsts]
        best, pinned, iterations = min(ends, key=lambda end: end[0].objective)
        reached = [end[0].objective * unit**2 for end in ends]
        if steps == 2:
            bar.stage("Second step")
            weighted = _efficient(instruments, best.errors, clusters)
            criterion = _Criterion(model, restriction, weighted)
            unit = 1.0
            again = np.where(pinned, first, best.searched)
            best, pinned, more = _search(criterion, again, max_iterations - iterations, bar)
            iterations += more
    space = Space(restriction, model.scale, 1.0, runtime.working_dtype())
    information = best.slopes.T @ best.slopes
    gradient = -best.moments @ best.slopes
    curvature = Curvature.from_information(space.holding(pinned), information, gradient)
    reach = criterion.instruments @ best.slopes @ curvature.basis
    scores = reach * best.errors[:, None]
    kinds = {"sandwich": scores.T @ scores, "homoskedastic": reach.T @ reach * best.errors.var()}
    if clusters is not None:
        totals = sum_by(clusters, scores, clusters.max() + 1)
        kinds["cluster"] = totals.T @ totals
    trials = [best] + [
        dataclasses.replace(criterion, model=model._replace(outcome=each)).at(best.searched)
        for each in model.replicas
    ]
    shifts = np.array([_shift(trial, best, curvature) for trial in trials[1:]])
    shifts = shifts.reshape(len(trials) - 1, reach.shape[1])
    nowhere = np.zeros_like(pinned)
    spent = iterations >= max_iterations
    result = conclude(
        Ending(space, best.searched, curvature, nowhere, pinned, iterations, spent),
        kinds,
        "sandwich" if clusters is None else "cluster",
        shifts.T @ shifts / max(1, 2 * len(shifts)),
        np.nan,
        clusters,
        method="gmm",
        integration=model.integration,
        simulation_error=float(np.std([trial.objective for trial in trials]) * unit**2),
        objective=best.objective * unit**2,
        steps=steps,
        overidentification=instruments.shape[1] - int((~restriction.held).sum()),
        start_objectives=reached,
    )
    for message in result.diagnostics["warnings"]:
        warn(message)
    return result


def _search(
    criterion: _Criterion, first: Theta, budget: int, bar: Progress
) -> tuple[_Trial, Bool[np.ndarray, " size"], int]:
    """Minimise, ending with standard signs, and with spreads that run to zero pinned there."""
    restriction = criterion.restriction
    scale = criterion.model.scale
    spreads = restriction.parameters.spreads() & ~restriction.held
    pinned, spent = np.zeros_like(spreads), 0
    for _ in range(3):
        best, steps = criterion.minimise(first, pinned, budget - spent, bar)
        first = restriction.canonical(best.searched)
        spent = spent + steps
        vanishing = spreads & ~pinned & (np.abs(first) < 1e-2 * scale)
        if np.array_equal(first, best.searched) and not vanishing.any():
            break
        pinned = pinned | vanishing
        first = np.where(pinned, 0, first)
    return best, pinned, spent


def _shift(replica: _Trial, best: _Trial, curvature: Curvature) -> Float[np.ndarray, " firm"]:
    """How far the estimate would move on other integration points."""
    slopes = best.slopes @ curvature.basis
    moved = np.linalg.lstsq(curvature.basis, replica.searched - best.searched)[0]
    return moved - (replica.moments - best.moments) @ slopes


def _efficient(
    instruments: Matrix,
    errors: Float[np.ndarray, " rows"],
    clusters: Int[np.ndarray, " rows"] | None,
) -> Matrix:
    """Instruments whose centred moments are uncorrelated, with variance one."""
    each = instruments * errors[:, None]
    each -= each.mean(axis=0)
    each = each if clusters is None else sum_by(clusters, each, clusters.max() + 1)
    variances, directions = np.linalg.eigh(each.T @ each)
    if variances[0] <= 1e-12 * variances[-1]:
        raise DchoiceError(
            f"The {len(variances)} moments have a singular covariance, which a second step cannot "
            f"invert; it takes more {'rows' if clusters is None else 'clusters'} than instruments. "
            "Use steps=1, or fewer instruments and constants."
        )
    return instruments @ directions / np.sqrt(variances)
