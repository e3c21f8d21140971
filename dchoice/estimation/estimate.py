"""Maximum likelihood from start to standard errors, written once for every model."""

import itertools
from collections.abc import Callable, Mapping

import numpy as np
from jaxtyping import Int

from dchoice import limits
from dchoice.data.weights import are_counts, unit_weight
from dchoice.errors import DchoiceError, check_count, listing, warn
from dchoice.estimation.inference import verdict
from dchoice.estimation.inference.covariance import (
    FirstStage,
    integration_error,
    replicas_at,
    robust_kind,
    sampling_covariances,
    shared_error,
    with_floor,
)
from dchoice.estimation.inference.curvature import Curvature, runaway
from dchoice.estimation.inference.flatness import flat_but_for_noise
from dchoice.estimation.inference.outcome import Ending, Estimate, conclude
from dchoice.estimation.likelihood import Likelihood
from dchoice.estimation.parameters import Parameters
from dchoice.estimation.search.bounds import Bounds, Box
from dchoice.estimation.search.climb import Optimum, Progress, climb
from dchoice.estimation.search.minibatch import Minibatches
from dchoice.estimation.search.objective import Objective
from dchoice.estimation.search.restriction import Restriction, Theta, Tied
from dchoice.estimation.search.starts import (
    MOST_ROUNDS,
    SAME_TOP,
    agreeing,
    are_enough,
    doubts_of_starts,
    random_starts,
)
from dchoice.estimation.simulated_moments import Predictions, match_moments

_MOST_HESSIANS = 6


def estimate(
    likelihood: Likelihood,
    *,
    seed: int = 0,
    progress: bool = True,
    start: Mapping[str, float] | None = None,
    fixed: Mapping[str, float] | None = None,
    tied: Tied = None,
    bounds: Bounds = None,
    starts: int = 1,
    search_on: bool = False,
    max_iterations: int = 500,
    clusters: Int[np.ndarray, " terms"] | None = None,
    minibatches: Minibatches | None = None,
    moments: Predictions | None = None,
    first_stage: Callable[[Theta], FirstStage] | None = None,
    advice: verdict.Advice = verdict.Advice(),  # noqa: B008
    coarse_start: bool = False,
    is_quasi: bool = False,
) -> Estimate:
    """Maximise `likelihood`, judge the result, and warn of whatever is wrong with it.

    With `moments`, the maximum is only the first stage of the method of simulated moments.
    With `search_on`, more than `starts` are tried while too few of them agree on the best.
    With `coarse_start`, a search that has no `start` begins on a few of the draws.
    If it `is_quasi`, it is no law of the data, and only sandwich errors hold.
    """
    check_count("starts", starts, most=limits.STARTS)
    check_count("max_iterations", max_iterations, least=0)
    restriction, first = searched_from(likelihood.parameters, likelihood.start, start, fixed, tied)
    box = Box.of(restriction, bounds)
    if box.given and moments is not None:
        raise DchoiceError("`bounds` are for fits by likelihood. Use `fixed=`, or method='msl'.")
    objective, rough = Objective(likelihood, restriction := box.restriction), None
    if not restriction.held.all():
        if coarse_start and start is None and minibatches is None and max_iterations:
            rough = Objective(likelihood._with_fewer_draws(), restriction)
            rough.likelihood._precompile(hessian=False)
        likelihood._precompile(hessian=moments is None and not objective.takes_differences)
    with Progress(progress) as bar:
        if minibatches is not None:
            bar.stage("Minibatches")
            first = minibatches.descend(objective, first, seed)

        def search(point: Theta) -> Optimum:
            inside = box.inside(point)
            # Classes that bounds had moved to one value would start alike.
            is_free = search_on and inside is not point and np.isfinite(objective.at(point).loglik)
            optimum = climb(objective, point if is_free else inside, max_iterations, bar, rough)
            return box.settle(optimum, inside, max_iterations, bar)

        best, reached, agreed = None, [], 0
        most = starts * (MOST_ROUNDS if search_on and max_iterations else 1)
        for count, point in enumerate(random_starts(first, objective.scale, most, seed), 1):
            bar.stage("Fitting" if starts == 1 else f"Start {count} of {max(starts, count)}")
            reached.append((optimum := search(point)).point.loglik)
            if _is_finite(optimum) and (best is None or reached[-1] > best.point.loglik):
                best = optimum
            if count < starts or best is None:
                continue
            if are_enough(agreed := starts_agreeing(best, reached), count):
                break
        if best is None:
            raise DchoiceError(
                f"The log-likelihood or its gradient is not finite at the start"
                f"{likelihood._fault(objective.theta(first))}. Check the values in `start` and "
                "`fixed`, and the data for huge values."
            )
        if start is None and max_iterations:
            best = _best_labelling(best, search)
        if moments is None:
            bar.stage("Standard errors", best.point.loglik)
            optimum, curvature = _finish(best, max_iterations, bar)
            # The last steps may cross a bound too.
            within = box.settle(optimum, box.inside(first), max_iterations, bar)
            if within is not optimum:
                optimum, curvature = within, Curvature.of(within.objective, within.point)
            result = reported(
                optimum, curvature, clusters, max_iterations, first_stage, advice, is_quasi
            )
            record_bounds(result, box, optimum.objective.restriction)
        else:
            bar.stage("Matching moments", best.point.loglik)
            result = match_moments(best, moments, clusters, max_iterations)
        record_starts(result, reached, agreed)
        result.diagnostics.update({"tied": restriction.ties} if restriction.ties else {})
    for message in result.diagnostics["warnings"]:
        warn(message)
    return result


def searched_from(
    parameters: Parameters,
    default: Theta,
    start: Mapping[str, float] | None,
    fixed: Mapping[str, float] | None,
    tied: Tied = None,
) -> tuple[Restriction, Theta]:
    """The coordinates of a search, and where in them it begins."""
    default = np.asarray(default, float)
    first = default if start is None else parameters.unconstrained(start, default, "start")
    restriction = Restriction.of(parameters, {} if fixed is None else fixed, default, tied)
    return restriction, restriction.searched(first)


def starts_agreeing(best: Optimum, reached: list[float]) -> int:
    """How many starts reached the best, up to the error of its integration."""
    objective, point = best.objective, best.point
    weights = objective.weights
    tolerance = SAME_TOP * weights[weights > 0].mean() + objective.rounding(point)
    if are_enough(agreed := agreeing(reached, tolerance), len(reached)):
        return agreed
    replicas, nowhere = replicas_at(objective, point), np.zeros((len(point.searched), 0))
    error = integration_error(objective, point, replicas, nowhere).loglik
    return agreeing(reached, tolerance + 3 * np.nan_to_num(error))


def record_starts(result: Estimate, reached: list[float], agreed: int) -> list[str]:
    """Note in the diagnostics where the starts ended; also return any warning that this adds."""
    result.diagnostics.update(start_logliks=reached, starts_agreeing=agreed)
    doubts = doubts_of_starts(agreed, len(reached)) * result.converged
    result.diagnostics["warnings"] += doubts
    return doubts


def _best_labelling(best: Optimum, search: Callable[[Theta], Optimum]) -> Optimum:
    """Fixed values, ties and active bounds can hold a search to the wrong class or sign."""
    while True:
        objective, point = best.objective, best.point
        level = point.loglik + SAME_TOP * objective.space.mean_weight + objective.rounding(point)
        ends = filter(_is_finite, map(search, objective.restriction.rivals(point.searched)))
        rival = max(ends, key=lambda end: end.point.loglik, default=best)
        if rival.point.loglik <= level:
            return best
        best = rival


def record_bounds(result: Estimate, box: Box, ended: Restriction) -> None:
    """Note any bounds in the diagnostics, with a warning of estimates that are on one."""
    if not box.given:
        return
    active = ended.parameters.named(box.active(ended))
    result.diagnostics.update(bounds=box.given, at_bounds=active)
    if active:
        result.diagnostics["warnings"].append(
            f"The estimate of {listing(active)} is on its bound, where a standard error does not "
            "apply. The other errors hold it there; fix it to say so, or widen `bounds`."
        )


def _is_finite(optimum: Optimum) -> bool:
    return bool(np.isfinite(optimum.point.loglik) and np.isfinite(optimum.point.gradient).all())


def _finish(optimum: Optimum, max_iterations: int, bar: Progress) -> tuple[Optimum, Curvature]:
    """Check the optimum with the exact Hessian; leave a saddle, and polish a doubtful top."""
    curvature, is_polished = Curvature.of(optimum.objective, optimum.point), False
    for _ in range(_MOST_HESSIANS - 1):
        objective, point, iterations, _ = optimum
        near = curvature.scaled_gradient <= verdict.tolerance(objective.dtype)
        if iterations >= max_iterations:
            break
        if curvature.convex.any():
            left = max_iterations - iterations
            better = climb(objective, point.searched + curvature.escape(), left, bar)
            better = better._replace(iterations=iterations + better.iterations)
        elif not near or (curvature.weak.any() and not is_polished):
            # A leftover gradient curves a flat ridge slightly, so it is removed before judging.
            moved = objective.at(point.searched + curvature.newton_step(point.gradient))
            better = optimum._replace(point=moved, iterations=iterations + 1)
            is_polished = True
        else:
            break
        level = point.loglik - objective.rounding(point)
        if not (_is_finite(better) and better.point.loglik >= level):
            break
        optimum = better
        curvature = Curvature.of(better.objective, better.point)
    return optimum, curvature


def reported(
    optimum: Optimum,
    curvature: Curvature,
    clusters: Int[np.ndarray, " terms"] | None,
    max_iterations: int,
    first_stage: Callable[[Theta], FirstStage] | None,
    advice: verdict.Advice,
    is_quasi: bool,
) -> Estimate:
    """The estimate at an optimum, with its errors and its verdict."""
    objective, point, steps, settled = optimum
    restriction, weights = objective.restriction, objective.weights
    parameters = restriction.parameters
    escaping = runaway(objective, point, curvature)
    curvature = curvature.without_weak() if escaping.any() else curvature
    replica = next(replicas := replicas_at(objective, point), None)
    flat = flat_but_for_noise(objective, point, replica, curvature)
    curvature, scores, redrawn, excess = curvature.without(flat), point.each[1], None, None
    if first_stage is not None:
        to_theta = restriction.jacobian(point.searched)
        added, redrawn, excess = first_stage(restriction.expand(point.searched))
        scores = scores + added @ to_theta
    kinds = sampling_covariances(scores @ curvature.basis, weights, clusters)
    errors = np.linalg.norm(curvature.basis, axis=1) * np.sqrt(unit_weight(weights))
    near_zero = curvature.basis[parameters.spreads() & (np.abs(point.searched) < errors / 2)]
    for name in {"sandwich", "counted", "cluster"} & set(kinds):
        heads = np.sign(weights) if name != "sandwich" and are_counts(weights) else weights
        kinds[name] = with_floor(kinds[name], near_zero, heads)
    if first_stage is not None or is_quasi:
        del kinds["hessian"], kinds["opg"]
        if excess is not None:
            along = to_theta @ curvature.basis
            kinds["hessian"] = np.eye(along.shape[1]) + along.T @ excess @ along
    robust = not are_counts(weights) or "hessian" not in kinds
    kind = "cluster" if clusters is not None else robust_kind(weights) if robust else "hessian"
    # The delta method would give a variance at zero a standard error of zero.
    is_small = np.abs(point.searched) < verdict.NEAR_ZERO * objective.scale
    at_zero = parameters.variances() & ~restriction.held & is_small
    if redrawn is None:
        replicas = itertools.chain(filter(None, [replica]), replicas)
        error = integration_error(objective, point, replicas, curvature.basis, kinds[kind])
    else:
        error = shared_error(redrawn[0], redrawn[1] @ to_theta @ curvature.basis)
    is_spent = steps >= max_iterations
    return conclude(
        Ending(objective.space, point.searched, curvature, escaping, at_zero, steps, is_spent),
        kinds,
        kind,
        error.mean_square,
        point.loglik,
        clusters,
        advice,
        method="msl",
        integration=objective.likelihood.integration if redrawn is None else "simulation",
        settled=settled,
        simulation_error=error.loglik,
        curved_by_noise=bool(flat.size),
    )
