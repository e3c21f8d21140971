"""Instrumental-variables GMM, in one step or two.

The linear parameters are solved for at each value of the others, which Gauss-Newton steps find.
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple, final

import numpy as np
from jaxtyping import Bool, Float

from dchoice import runtime
from dchoice.errors import DchoiceError, check_count, listing, warn
from dchoice.estimation.conditions import Clusters, Conditions, Criterion, Trial
from dchoice.estimation.estimate import random_starts, record_bounds
from dchoice.estimation.inference import verdict
from dchoice.estimation.inference.curvature import Curvature
from dchoice.estimation.inference.outcome import Ending, Estimate, conclude
from dchoice.estimation.search.bounds import Bounds, Box, Mask
from dchoice.estimation.search.climb import Progress
from dchoice.estimation.search.gauss_newton import Squares, least_squares
from dchoice.estimation.search.restriction import Restriction, Space, Theta, Tied


@final
class _TiedCriterion(Criterion):
    """A group of tied parameters has a closed form only if each of them would have."""

    @property
    def linear(self) -> Mask:
        if (leaders := self.restriction.leaders) is None:
            return super().linear
        return super().linear & ~np.isin(leaders, leaders[self.model.moving])

    def _explained(self, theta: Theta) -> Float[np.ndarray, "equations rows"]:
        leaders = self.restriction.leaders
        return super()._explained(theta if leaders is None else theta[leaders])


class _Minimum(NamedTuple):
    """Where a search ended. Its criterion holds whatever is on a bound.

    Attributes:
        pinned: The spreads that ran to zero.
        unsettled: The parameters on a bound that would leave it, but come back when let go.
    """

    criterion: Criterion
    trial: Trial
    pinned: Mask
    iterations: int
    unsettled: Mask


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
    check_count("starts", starts)
    check_count("max_iterations", max_iterations, least=0)
    if steps not in (1, 2):
        raise DchoiceError(f"`steps` must be 1 or 2, not {steps!r}.")
    parameters = model.parameters
    restriction = Restriction.of(parameters, {} if fixed is None else fixed, model.start, tied)
    box = Box.of(restriction, bounds)
    first = model.start if start is None else parameters.unconstrained(start, model.start, "start")
    first = box.inside(restriction.canonical(first))
    with Progress(progress) as bar:
        criterion: Criterion = _TiedCriterion.of(model, restriction)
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
        end = min(ends, key=lambda minimum: minimum.trial.objective)
        reached, iterations = (
            [minimum.trial.objective * unit**2 for minimum in ends],
            end.iterations,
        )
        if steps == 2:
            bar.stage("Second step")
            criterion, unit = end.criterion.efficient(end.trial, clusters), 1.0
            again = np.where(end.pinned, first, end.trial.searched)
            end = _within(box, criterion, again, max_iterations - iterations, bar)
            iterations += end.iterations
    criterion, best, pinned = end.criterion, end.trial, end.pinned
    space = Space(criterion.restriction, model.scale, 1.0, runtime.working_dtype())
    information = best.slopes.T @ best.slopes
    gradient = -best.moments @ best.slopes
    curvature = Curvature.from_information(space.holding(pinned), information, gradient)
    kinds = criterion.covariances(best, best.slopes @ curvature.basis, clusters)
    trials = [best] + [
        dataclasses.replace(criterion, model=model._replace(outcome=each)).at(best.searched)
        for each in model.replicas
    ]
    shifts = np.array([_shift(trial, best, curvature) for trial in trials[1:]])
    shifts = shifts.reshape(len(trials) - 1, curvature.basis.shape[1])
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
        overidentification=len(best.moments) - int((~restriction.held).sum()),
        start_objectives=reached,
    )
    result.diagnostics.update({"initial_update": True} if initial_update else {})
    result.diagnostics.update({"tied": restriction.ties} if restriction.ties else {})
    record_bounds(result, box, criterion.restriction)
    if end.unsettled.any():
        result = dataclasses.replace(result, converged=False)
        result.diagnostics["warnings"].append(
            "The fit did not converge: the objective falls inside the bound on "
            f"{listing(parameters.named(end.unsettled))}, but the search keeps coming back to it. "
            "Try more `starts` or another `start`."
        )
    for message in result.diagnostics["warnings"]:
        warn(message)
    return result


def _within(box: Box, criterion: Criterion, first: Theta, budget: int, bar: Progress) -> _Minimum:
    """Minimise within bounds, by an active set.

    If a search ends beyond some bounds, the one that is met first on the way there is held. If it
    ends within them, the parameter that is pulled inward the most is let go.
    """
    inside = np.clip(criterion.restriction.natural(first), box.low, box.high)
    trial, pinned, iterations = _search(criterion, first, budget, bar)
    unsettled, visited = np.zeros_like(pinned), set()
    while box.given and np.isfinite(trial.objective):
        restriction = criterion.restriction
        values, theta = restriction.natural(trial.searched), restriction.expand(trial.searched)
        active = box.active(restriction) & ~box.restriction.held
        if (beyond := box.beyond(restriction, trial.searched)).any():
            nearest, way = np.clip(values, box.low, box.high), values - inside
            reach = np.divide(nearest - inside, way, out=np.ones_like(way), where=beyond)
            met = beyond & (reach == reach.min())
            inside = np.clip(inside + reach.min() * way, box.low, box.high)
            inside, active = np.where(met, nearest, inside), active | met
        else:
            inside, pulls = values, _inward_pulls(box, criterion, trial, active)
            # A pull of less than a thousandth of its own noise is none.
            if not (pulled := pulls > 1e-3).any():
                break
            if (corner := (active.tobytes(), values[active].tobytes())) in visited:
                unsettled = pulled
                break
            visited.add(corner)
            active[pulls.argmax()] = False
        restriction = box.holding(active, inside, theta)
        criterion = dataclasses.replace(criterion, restriction=restriction)
        # A spread cannot leave zero, and a search far beyond a bound may lead the others astray.
        starts = np.where(pinned, first, theta), first
        start = min(starts, key=lambda searched: criterion.at(searched).objective)
        trial, pinned, iterations = _search(criterion, start, budget, bar)
    return _Minimum(criterion, trial, pinned, iterations, unsettled)


def _inward_pulls(box: Box, criterion: Criterion, trial: Trial, active: Mask) -> Theta:
    """For each parameter on a bound, about how many standard errors inside it the minimum is."""
    restriction, pulls = criterion.restriction, np.zeros(len(active))
    values, theta = restriction.natural(trial.searched), restriction.expand(trial.searched)
    widths = np.minimum(criterion.model.scale, box.high - box.low)
    steps = 10 * np.finfo(runtime.working_dtype()).eps ** 0.5 * widths
    for place in np.flatnonzero(active):
        moved = values.copy()
        moved[place] += steps[place] if values[place] == box.low[place] else -steps[place]
        nudged = dataclasses.replace(criterion, restriction=box.holding(active, moved, theta))
        change = nudged.at(trial.searched).moments - trial.moments
        pulls[place] = -trial.moments @ change / (np.linalg.norm(change) or 1)
    return np.nan_to_num(pulls)


def _search(
    criterion: Criterion, first: Theta, budget: int, bar: Progress
) -> tuple[Trial, Bool[np.ndarray, " size"], int]:
    """Minimise, ending with standard signs, and with spreads that run to zero pinned there."""
    restriction = criterion.restriction
    scale = criterion.model.scale
    spreads = restriction.parameters.spreads() & ~restriction.held
    pinned, spent = np.zeros_like(spreads), 0
    for _ in range(3):
        best, steps = _minimised(criterion, first, pinned, budget - spent, bar)
        first = restriction.canonical(best.searched)
        spent = spent + steps
        vanishing = spreads & ~pinned & (np.abs(first) < verdict.NEAR_ZERO * scale)
        if np.array_equal(first, best.searched) and not vanishing.any():
            break
        pinned = pinned | vanishing
        first = np.where(pinned, 0, first)
    return best, pinned, spent


def _shift(replica: Trial, best: Trial, curvature: Curvature) -> Float[np.ndarray, " identified"]:
    """How far the estimate would move on other integration points."""
    slopes = best.slopes @ curvature.basis
    moved = np.linalg.lstsq(curvature.basis, replica.searched - best.searched)[0]
    return moved - (replica.moments - best.moments) @ slopes


def _minimised(
    criterion: Criterion,
    first: Theta,
    pinned: Bool[np.ndarray, " size"],
    budget: int,
    bar: Progress,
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
