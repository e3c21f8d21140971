"""Maximum likelihood from start to standard errors, written once for every model."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from dchoice.errors import DchoiceError, check_count, warn
from dchoice.estimation import verdict
from dchoice.estimation.climb import Progress, Summit, climb, precompile_steps
from dchoice.estimation.covariance import integration_error, sampling_covariances
from dchoice.estimation.curvature import Curvature, runaway
from dchoice.estimation.likelihood import Likelihood
from dchoice.estimation.minibatch import Minibatches
from dchoice.estimation.objective import Objective
from dchoice.estimation.parameters import complex_step
from dchoice.estimation.restriction import Restriction, Theta

_MOST_HESSIANS = 6


@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """An estimate as plain data.

    `covariances` are those of `theta`, by kind, over the directions that the data determine;
    `flat` spans the others. `jacobian` carries both to the natural scale.
    """

    labels: list[str]
    values: Theta
    theta: Theta
    fixed: Bool[np.ndarray, " size"]
    scale: Theta
    jacobian: Float[np.ndarray, "size size"]
    covariances: dict[str, Float[np.ndarray, "size size"]]
    flat: Float[np.ndarray, "size flat"]
    default_kind: str
    loglik: float
    converged: bool
    diagnostics: dict[str, Any]

    def delta_method(
        self, jacobian: Float[np.ndarray, "values size"], kind: str | None = None
    ) -> Float[np.ndarray, "values values"]:
        """The covariance of functions of theta; NaN for one that moves in a flat direction."""
        along = np.linalg.norm(jacobian @ self.flat, axis=1)
        lost = along > 1e-3 * np.linalg.norm(jacobian * self.scale, axis=1)
        covariance = jacobian @ self.covariances[kind or self.default_kind] @ jacobian.T
        return np.where(lost | lost[:, None], np.nan, covariance)


def estimate(
    likelihood: Likelihood,
    *,
    seed: int = 0,
    progress: bool = True,
    start: Mapping[str, float] | None = None,
    fixed: Mapping[str, float] | None = None,
    starts: int = 1,
    max_iterations: int = 500,
    clusters: Int[np.ndarray, " terms"] | None = None,
    minibatches: Minibatches | None = None,
) -> Estimate:
    """Maximise `likelihood`, judge the result, and warn of whatever is wrong with it."""
    check_count("starts", starts)
    check_count("max_iterations", max_iterations, least=0)
    parameters, default = likelihood.parameters, np.asarray(likelihood.start, float)
    first = default if start is None else parameters.unconstrained(start, default, "start")
    objective = Objective(
        likelihood, Restriction.of(parameters, {} if fixed is None else fixed, default)
    )
    likelihood.precompile()
    precompile_steps(objective)
    bar, finished = Progress(progress), False
    try:
        if minibatches is not None:
            bar.stage("Minibatches")
            first = minibatches.descend(objective, first, seed)
        jumps = np.random.default_rng(seed).normal(0, 0.7, (starts, len(first))) * objective.scale
        best, reached = None, []
        for attempt, jump in enumerate(jumps):
            bar.stage("Fitting" if starts == 1 else f"Start {attempt + 1} of {starts}")
            summit = climb(objective, first + jump * (attempt > 0), max_iterations, bar)
            reached.append(summit.point.loglik)
            if _is_finite(summit) and (best is None or reached[-1] > best.point.loglik):
                best = summit
        if best is None:
            raise DchoiceError(
                "The log-likelihood or its gradient is not finite at the start. Check the values "
                "in `start` and `fixed`, and the data for huge values."
            )
        bar.stage("Standard errors")
        summit, curvature = _finish(best, max_iterations, bar)
        result = _report(summit, curvature, clusters, reached, max_iterations)
        finished = True
    finally:
        bar.close(finished)
    for message in result.diagnostics["warnings"]:
        warn(message)
    return result


def _is_finite(summit: Summit) -> bool:
    return bool(np.isfinite(summit.point.loglik) and np.isfinite(summit.point.scores).all())


def _finish(summit: Summit, max_iterations: int, bar: Progress) -> tuple[Summit, Curvature]:
    """Check the summit with the exact Hessian; leave a saddle, and polish a doubtful top."""
    curvature, polished = Curvature.of(summit.objective, summit.point), 0
    for _ in range(_MOST_HESSIANS - 1):
        objective, point, iterations, _ = summit
        near = curvature.scaled_gradient <= verdict.tolerance(objective.dtype)
        if iterations >= max_iterations:
            break
        if curvature.convex.any():
            left = max_iterations - iterations
            better = climb(objective, point.searched + curvature.escape(), left, bar)
            better = better._replace(iterations=iterations + better.iterations)
        elif not near or (curvature.weak.any() and not polished):
            # A leftover gradient curves a flat ridge slightly, so it is removed before judging.
            moved = objective.at(point.searched + curvature.newton_step(point.gradient))
            better, polished = summit._replace(point=moved, iterations=iterations + 1), polished + 1
        else:
            break
        noise = 16 * np.finfo(objective.dtype).eps * abs(point.loglik)
        if not (_is_finite(better) and better.point.loglik >= point.loglik - noise):
            break
        summit, curvature = better, Curvature.of(better.objective, better.point)
    return summit, curvature


def _report(
    summit: Summit,
    curvature: Curvature,
    clusters: Int[np.ndarray, " terms"] | None,
    reached: list[float],
    max_iterations: int,
) -> Estimate:
    objective, point = summit.objective, summit.point
    restriction, weights = objective.restriction, objective.weights
    parameters = restriction.parameters
    escaping = runaway(objective, point, curvature)
    curvature = curvature.without_weak() if escaping.any() else curvature
    kinds = sampling_covariances(point.scores @ curvature.basis, weights, clusters)
    # Fractions cannot be counts of people, so they are survey weights.
    kind = "cluster" if clusters is not None else "sandwich" if (weights % 1).any() else "hessian"
    theta = restriction.expand(point.searched)
    to_theta = restriction.jacobian(point.searched)
    basis = to_theta @ curvature.basis
    jacobian = np.where(restriction.held[:, None], 0, complex_step(parameters.natural, theta))

    # The ratio is taken in theta, where it stays meaningful for a variance at zero.
    error = integration_error(objective, point, curvature.basis)
    noise, spread = (np.diag(basis @ m @ basis.T) for m in (error.mean_square, kinds[kind]))
    ratios = np.sqrt(np.divide(noise, spread, out=np.zeros_like(noise), where=spread > 0))
    ratios[restriction.held | curvature.involved(~curvature.firm)] = 0
    at_edge = escaping & parameters.bounded()
    flat = curvature.involved(~curvature.firm & ~curvature.convex) & ~escaping
    diagnostics: dict[str, Any] = {
        "iterations": summit.iterations,
        "scaled_gradient": curvature.scaled_gradient,
        "hessian_eigenvalues": curvature.eigenvalues.tolist(),
        "flat": parameters.named(flat),
        "not_maximum": parameters.named(curvature.involved(curvature.convex)),
        "separation": parameters.named(escaping & ~at_edge),
        "boundary": parameters.named(at_edge),
        "integration": objective.likelihood.integration,
        "settled": summit.settled,
        "simulation_error": error.loglik,
        "simulation_error_ratio": float(ratios.max()),
        "simulation_error_worst": parameters.labels[ratios.argmax()] if ratios.any() else None,
        "start_logliks": reached,
        "clusters": None if clusters is None else int(clusters.max() + 1),
        "dtype": objective.dtype.name,
    }
    converged, diagnostics["warnings"] = verdict.judge(
        diagnostics, summit.iterations >= max_iterations, bool(np.isfinite(kinds[kind]).all())
    )
    return Estimate(
        labels=list(parameters.labels),
        values=restriction.natural(point.searched),
        theta=theta,
        fixed=restriction.held,
        scale=objective.scale,
        jacobian=jacobian,
        covariances={name: basis @ matrix @ basis.T for name, matrix in kinds.items()},
        flat=to_theta @ (objective.scale[:, None] * curvature.directions[:, ~curvature.firm]),
        default_kind=kind,
        loglik=point.loglik,
        converged=converged,
        diagnostics=diagnostics,
    )
