"""The method of simulated moments on transition probabilities (Keane 1997, section 2.2).

It solves  sum_i sum_t sum_j W[i,t,j] (d[i,t,j] - P[i,t,j](theta)) = 0,  where P is the simulated
probability of j given the person's earlier choices. The instruments W are the efficient ones,
d log P / d theta, taken at the simulated-likelihood estimate on draws of their own. There are as
many moments as parameters. The covariance is the sandwich G^-1 S G^-T, with G the Jacobian of the
moments by autodiff, on a third set of draws, and S the spread of people's own moments, which
includes their simulation noise.
"""

import dataclasses
from typing import Protocol

import numpy as np
from jaxtyping import Bool, Float, Int

from dchoice.estimation.inference import verdict
from dchoice.estimation.inference.covariance import (
    integration_error,
    replicas_at,
    robust_kind,
    sampling_covariances,
    sum_by,
)
from dchoice.estimation.inference.curvature import Curvature, runaway
from dchoice.estimation.inference.flatness import flat_but_for_noise
from dchoice.estimation.inference.outcome import Ending, Estimate, conclude
from dchoice.estimation.search.climb import Optimum
from dchoice.estimation.search.objective import Objective
from dchoice.estimation.search.restriction import Theta

Table = Float[np.ndarray, "occasions alternatives"]
Slopes = Float[np.ndarray, "occasions alternatives size"]
_MOST_JACOBIANS = 8
_MOMENTS, _INSTRUMENTS, _JACOBIAN, _REPLICA, _OTHER_INSTRUMENTS = range(5)


class Predictions(Protocol):
    """Simulated probabilities of the modelled occasions. Each `stream` has draws of its own."""

    observed: Bool[np.ndarray, "occasions alternatives"]
    person: Int[np.ndarray, " occasions"]

    def probabilities(
        self, theta: Theta, stream: int
    ) -> tuple[Table, Float[np.ndarray, " occasions"]]:
        """The probabilities, and the relative variance that each occasion adds to the weights."""

    def slopes(self, theta: Theta, stream: int) -> tuple[Table, Slopes]:
        """The probabilities and their derivatives."""


@dataclasses.dataclass(eq=False)
class _System:
    """The moments as a function of the searched vector."""

    objective: Objective
    predictions: Predictions
    instruments: Slopes
    # That of the last evaluation.
    noise: np.ndarray = dataclasses.field(init=False)

    def by_person(self, searched: Theta, stream: int = _MOMENTS) -> Float[np.ndarray, "_ size"]:
        """Each person's moments, on the draws of a stream."""
        fitted, self.noise = self.predictions.probabilities(self.objective.theta(searched), stream)
        moments = np.einsum("njk,nj->nk", self.instruments, self.predictions.observed - fitted)
        return sum_by(self.predictions.person, moments, len(self.objective.weights))

    def sensitivity(self, searched: Theta) -> Float[np.ndarray, "size size"]:
        """Minus the Jacobian of the summed moments."""
        slopes = self.predictions.slopes(self.objective.theta(searched), _JACOBIAN)[1]
        product = np.tensordot(self.instruments, slopes, axes=([0, 1], [0, 1]))
        return product @ self.objective.restriction.jacobian(searched)


def match_moments(
    optimum: Optimum,
    predictions: Predictions,
    clusters: Int[np.ndarray, " terms"] | None,
    max_iterations: int,
) -> Estimate:
    """Solve the moment conditions, starting from the likelihood's maximum."""
    objective, searched = optimum.objective, optimum.point.searched
    instruments, slopes = _instruments(optimum, predictions, _INSTRUMENTS)
    system = _System(objective, predictions, instruments)
    information = np.tensordot(instruments, slopes, axes=([0, 1], [0, 1]))

    def curvature_without(pinned: Bool[np.ndarray, " size"]) -> Curvature:
        within = objective.space.holding(pinned)
        return Curvature.from_information(within, information, 0 * searched).without_weak()

    # A spread that the moments want negative stays at zero, and loses its moment.
    spreads = objective.restriction.parameters.spreads() & ~objective.restriction.held
    pinned = spreads & (np.abs(searched) < verdict.NEAR_ZERO * objective.scale)
    iterations = 0
    escaping = runaway(objective, optimum.point, curvature_without(pinned))
    replica = next(replicas_at(objective, optimum.point), None)
    flat = flat_but_for_noise(objective, optimum.point, replica, curvature_without(pinned))
    while True:
        curvature = curvature_without(pinned).without(flat)
        # Not exactly zero, where the delta method could not tell that a variance depends on it.
        searched = np.where(pinned, 1e-9 * objective.scale, searched)
        free, left = spreads & ~pinned, max_iterations - iterations
        searched, moments, slope, steps, crossed = _solve(system, searched, curvature, free, left)
        iterations, pinned = iterations + steps, pinned | crossed
        if not crossed.any():
            break

    influence = curvature.basis @ np.linalg.pinv(slope).T
    kinds = sampling_covariances(moments @ influence, objective.weights, clusters)
    # Another seed would change the instruments as well as the probabilities.
    system.instruments = _instruments(optimum, predictions, _OTHER_INSTRUMENTS)[0]
    change = (system.by_person(searched, _REPLICA) - moments) @ influence
    noise = float(system.noise.mean())
    centred = objective.adapt(searched)
    point = centred.at(searched)
    error = integration_error(centred, point, replicas_at(centred, point), curvature.basis)
    spent = iterations >= max_iterations
    return conclude(
        Ending(objective.space, searched, curvature, escaping, pinned, iterations, spent),
        {kind: kinds[kind] for kind in ("sandwich", "counted", "cluster") if kind in kinds},
        robust_kind(objective.weights) if clusters is None else "cluster",
        change.T @ change / 2,
        point.loglik,
        clusters,
        method="msm",
        scaled_gradient=float(np.linalg.norm(moments.sum(axis=0) @ influence)),
        integration=objective.likelihood.integration,
        simulation_error=error.loglik,
        curved_by_noise=bool(flat.size),
        denominator_variance=noise,
    )


def _instruments(optimum: Optimum, predictions: Predictions, stream: int) -> tuple[Slopes, Slopes]:
    """The weighted instruments on a stream's draws, and the probabilities' slopes."""
    objective, searched = optimum.objective, optimum.point.searched
    fitted, slopes = predictions.slopes(objective.theta(searched), stream)
    slopes = slopes @ objective.restriction.jacobian(searched)
    weights = objective.weights[predictions.person, None]
    return slopes * (weights / np.maximum(fitted, 1e-10))[..., None], slopes


def _solve(
    system: _System,
    searched: Theta,
    curvature: Curvature,
    watched: Bool[np.ndarray, " size"],
    max_iterations: int,
) -> tuple[Theta, np.ndarray, np.ndarray, int, Bool[np.ndarray, " size"]]:
    """Broyden's method in the coordinates of `curvature.basis`, where the slope is near I.

    Returns the root, people's moments and a fresh slope there, and the steps taken; or stops
    early with the `watched` spreads that a step drove through zero.
    """
    basis = curvature.basis
    unit = np.sqrt(curvature.mean_weight)
    moments = system.by_person(searched)
    slope = np.eye(basis.shape[1])
    target = verdict.tolerance(system.objective.dtype) / 3
    steps, jacobians, exact = 0, 0, False
    while True:
        residual = moments.sum(axis=0) @ basis
        step = np.linalg.pinv(slope) @ residual
        done = np.linalg.norm(step) <= target * unit or steps >= max_iterations
        step /= max(1.0, np.abs(basis @ step / curvature.scale).max() * 2)
        moved = False
        for length in () if done else (1, 0.3, 0.1, 0.02) if exact else (1, 0.3):
            trial = searched + length * basis @ step
            crossed = watched & (trial * searched < 0)
            if crossed.any() and exact:
                return searched, moments, slope, steps, crossed
            if crossed.any():
                continue
            fresh = system.by_person(trial)
            left = fresh.sum(axis=0) @ basis
            if moved := bool(np.linalg.norm(left) < (1 - 0.02 * length) * np.linalg.norm(residual)):
                miss = (residual - left) / length - slope @ step
                slope = slope + np.outer(miss, step) / (step @ step)
                searched = trial
                moments = fresh
                steps = steps + 1
                exact = False
                break
        if not moved:
            if exact:
                return searched, moments, slope, steps, np.zeros_like(watched)
            slope = basis.T @ system.sensitivity(searched) @ basis
            exact = True
            jacobians += 1
            max_iterations = steps if jacobians >= _MOST_JACOBIANS else max_iterations
