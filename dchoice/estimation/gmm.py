"""Instrumental-variables GMM, in one step or two.

The linear parameters are solved for at each value of the others, which Gauss-Newton steps find.
Under a `Transform` none is linear.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dchoice import limits, runtime
from dchoice.errors import DchoiceError, check_count, listing, warn
from dchoice.estimation.conditions import Clusters, Conditions, Criterion, Trial
from dchoice.estimation.estimate import record_bounds
from dchoice.estimation.inference import verdict
from dchoice.estimation.inference.curvature import Curvature
from dchoice.estimation.inference.outcome import Ending, Estimate, conclude
from dchoice.estimation.search.bounds import ActiveSet, Bounds, Box, Mask
from dchoice.estimation.search.climb import Progress
from dchoice.estimation.search.gauss_newton import Squares, least_squares
from dchoice.estimation.search.restriction import Restriction, Space, Theta, Tied
from dchoice.estimation.search.starts import SAME_TOP, agreeing, doubts_of_starts, random_starts


class _Minimum(NamedTuple):
    """Where a search ended, with the spreads that ran to zero `pinned` there.

    Its criterion holds whatever is on a bound.
    """

    criterion: Criterion
    trial: Trial
    pinned: Mask
    iterations: int


def estimate_gmm(
    model: Conditions,
    *,
    steps: int,
    initial_update: bool,
    seed: int,
    progress: bool,
    start: Mapping[str, float] | None,
    fixed: Mapping[str, float] | None,
    tied: Tied,
    bounds: Bounds,
    starts: int,
    max_iterations: int,
    clusters: Clusters,
) -> Estimate:
    """Minimise the objective, judge the result, and warn of its faults.

    The first step has the weights of 2SLS, or after an `initial_update`, those efficient at the
    start.
    """
    check_count("starts", starts, most=limits.STARTS)
    check_count("max_iterations", max_iterations, least=0)
    if steps not in (1, 2):
        raise DchoiceError(f"`steps` must be 1 or 2, not {steps!r}.")
    parameters = model.parameters
    restriction = Restriction.of(parameters, {} if fixed is None else fixed, model.start, tied)
    restriction = (box := Box.of(restriction, bounds)).restriction
    first = model.start if start is None else parameters.unconstrained(start, model.start, "start")
    first = box.inside(restriction.canonical(first))
    with Progress(progress) as bar:
        criterion = Criterion.of(model, restriction)
        if model.transform is not None:
            # The coefficients start where the plain moments put them, unless they are better now.
            plain = Criterion.of(model._replace(transform=None), restriction).at(first)
            first = min(box.inside(plain.searched), first, key=lambda k: criterion.at(k).objective)
            if clusters is not None:
                clusters = np.unique(clusters[model.transform.rows], return_inverse=True)[1]
        opening = criterion.at(first)
        if not np.isfinite(opening.objective):
            raise DchoiceError(
                "The shares cannot be inverted at the start, or there are no markups there. Check "
                "the values in `start` and `fixed`, and the data for huge values."
            )
        # In units of the errors' sd, a change of one in the moments is about a standard error.
        unit = 1.0 if initial_update else opening.errors.std(axis=1).min() or 1.0
        if initial_update:
            criterion = criterion.efficient(opening, clusters)
        else:
            criterion = dataclasses.replace(criterion, root=np.eye(len(opening.moments)) / unit)
        firsts = random_starts(first, model.scale * ~restriction.held, starts, seed)
        ends = [_within(box, criterion, box.inside(point), max_iterations, bar) for point in firsts]
        end, unsettled = min(ends, key=lambda pair: pair[0].trial.objective)
        reached = [minimum.trial.objective * unit**2 for minimum, _ in ends]
        iterations, first_unit = end.iterations, unit
        if steps == 2:
            bar.stage("Second step")
            criterion, unit = end.criterion.efficient(end.trial, clusters), 1.0
            again = np.where(end.pinned, first, end.trial.searched)
            end, unsettled = _within(box, criterion, again, max_iterations - iterations, bar)
            iterations += end.iterations
    criterion, best, pinned, _ = end
    space = Space(criterion.restriction, model.scale, 1.0, runtime.working_dtype())
    information = best.slopes.T @ best.slopes
    gradient = -best.moments @ best.slopes
    curvature = Curvature.from_information(space.holding(pinned), information, gradient)
    kinds = criterion.covariances(best, best.slopes @ curvature.basis, clusters)
    replicas = [
        dataclasses.replace(criterion, model=model._replace(outcome=outcome)).at(best.searched)
        for outcome in model.replicas
    ]
    shifts = np.array([_shift(replica, best, curvature) for replica in replicas])
    shifts = shifts.reshape(len(replicas), curvature.basis.shape[1])
    # Two sets of draws differ by both their errors, and a finer grid has next to none.
    errors = len(shifts) * (2 if model.integration == "simulation" else 1) or 1
    changes = np.array([replica.objective - best.objective for replica in replicas])
    objective_error = float(np.sqrt(changes @ changes / errors))
    # The objective is about minus twice a log-likelihood.
    tolerance = 2 * SAME_TOP + 3 * objective_error
    agreed = agreeing([-value / first_unit**2 for value in reached], tolerance)
    nowhere, spent = np.zeros_like(pinned), iterations >= max_iterations
    result = conclude(
        Ending(space, best.searched, curvature, nowhere, pinned, iterations, spent),
        kinds,
        "sandwich" if clusters is None else "cluster",
        shifts.T @ shifts / errors,
        np.nan,
        clusters,
        method="gmm",
        integration=model.integration,
        simulation_error=objective_error * unit**2,
        objective=best.objective * unit**2,
        steps=steps,
        overidentification=len(best.moments) - int((~restriction.held).sum()),
        start_objectives=reached,
        starts_agreeing=agreed,
    )
    result.diagnostics.update({"initial_update": True} if initial_update else {})
    result.diagnostics.update({"tied": restriction.ties} if restriction.ties else {})
    record_bounds(result, box, criterion.restriction)
    result.diagnostics["warnings"] += doubts_of_starts(agreed, starts) * result.converged
    if unsettled.any():
        result = dataclasses.replace(result, converged=False)
        result.diagnostics["warnings"].append(
            "The fit did not converge: the objective falls inside the bound on "
            f"{listing(parameters.named(unsettled))}, but the search keeps coming back to it. "
            "Try more `starts` or another `start`."
        )
    for message in result.diagnostics["warnings"]:
        warn(message)
    return result


def _within(
    box: Box, criterion: Criterion, first: Theta, budget: int, bar: Progress
) -> tuple[_Minimum, Mask]:
    """Minimise within bounds; also return `ActiveSet.unsettled`."""
    end = _search(criterion, first, budget, bar)
    nudge = 10 * float(np.finfo(runtime.working_dtype()).eps) ** 0.5
    active = ActiveSet(box, criterion.model.scale, nudge)
    while box.given and np.isfinite(end.trial.objective):
        now, searched = end.criterion.restriction, end.trial.searched
        if (restriction := active.revised(now, searched, functools.partial(_pulls, end))) is None:
            break
        criterion = dataclasses.replace(criterion, restriction=restriction)
        # A spread cannot leave zero, and a search far beyond a bound may lead the others astray.
        starts = np.where(end.pinned, first, now.expand(searched)), first
        start = min(starts, key=lambda point: criterion.at(point).objective)
        end = _search(criterion, start, budget, bar)
    return end, active.unsettled


def _pulls(end: _Minimum, nudged: list[Restriction]) -> list[float]:
    """See `ActiveSet.revised`."""
    criteria = (dataclasses.replace(end.criterion, restriction=k) for k in nudged)
    changes = (other.at(end.trial.searched).moments - end.trial.moments for other in criteria)
    return [-end.trial.moments @ change / (np.linalg.norm(change) or 1) for change in changes]


def _search(criterion: Criterion, first: Theta, budget: int, bar: Progress) -> _Minimum:
    """Minimise, ending with standard signs, and with spreads that run to zero pinned there."""
    restriction, scale = criterion.restriction, criterion.model.scale
    spreads = restriction.parameters.spreads() & ~restriction.held
    pinned, spent = np.zeros_like(spreads), 0
    for _ in range(3):
        best, steps = _minimised(criterion, first, pinned, budget - spent, bar)
        first, spent = restriction.canonical(best.searched), spent + steps
        vanishing = spreads & ~pinned & (np.abs(first) < verdict.NEAR_ZERO * scale)
        if np.array_equal(first, best.searched) and not vanishing.any():
            break
        pinned = pinned | vanishing
        first = np.where(pinned, 0, first)
    return _Minimum(criterion, best, pinned, spent)


def _shift(replica: Trial, best: Trial, curvature: Curvature) -> Float[np.ndarray, " identified"]:
    """How far the estimate would move on other integration points."""
    slopes = best.slopes @ curvature.basis
    moved = np.linalg.lstsq(curvature.basis, replica.searched - best.searched)[0]
    return moved - (replica.moments - best.moments) @ slopes


def _minimised(
    criterion: Criterion, first: Theta, pinned: Mask, budget: int, bar: Progress
) -> tuple[Trial, int]:
    """Search over the free nonlinear parameters; also return the number of steps."""
    opening, scale = criterion.at(first), criterion.model.scale
    free = ~criterion.restriction.held & ~criterion.linear & ~pinned
    if not free.any() or not np.isfinite(opening.objective):
        return opening, 0
    basis = np.linalg.qr(opening.slopes[:, criterion.linear])[0]

    def squares(trial: Trial) -> Squares:
        slopes = trial.slopes[:, free] * scale[free]
        point = trial.searched[free] / scale[free]
        return Squares(point, trial.moments, slopes - basis @ (basis.T @ slopes), trial)

    def at(point: Float[np.ndarray, " free"]) -> Squares:
        searched = opening.searched.copy()
        searched[free] = point * scale[free]
        return squares(criterion.at(searched))

    tolerance = 1e-6 if runtime.working_dtype() == np.float64 else 5e-3
    best, steps = least_squares(at, squares(opening), tolerance, budget, bar)
    return best.kept, steps
