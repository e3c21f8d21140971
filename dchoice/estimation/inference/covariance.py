"""Sampling covariances of an estimate, and the error that integration adds to it.

All are in the coordinates of `Curvature.basis`, where the inverse Hessian is the identity.
"""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from dchoice.data.weights import are_counts
from dchoice.estimation.inference.verdict import LARGE_SIMULATION_ERROR
from dchoice.estimation.search.objective import Objective, Point

_MANY_PEOPLE = 400

Matrix = Float[np.ndarray, "identified identified"]
Basis = Float[np.ndarray, "size identified"]


def sampling_covariances(
    scores: Float[np.ndarray, "terms identified"],
    weights: Float[np.ndarray, " terms"],
    clusters: Int[np.ndarray, " terms"] | None,
) -> dict[str, Matrix]:
    """The covariance of each kind, from weighted scores.

    "hessian" and "opg" read a weight as a count of identical people, and "sandwich" and "cluster"
    as a survey weight, whose scale does not matter. "counted" is the sandwich of whole counts.
    """
    size = scores.shape[1]
    unknown = np.full((size, size), np.nan)
    information = (scores / np.where(weights > 0, weights, 1)[:, None]).T @ scores
    # Scores sum to zero, so it takes more terms than parameters to span them all.
    enough = np.count_nonzero(scores.any(axis=1)) > size
    invertible = enough and size > 0 and np.linalg.eigvalsh(information)[0] > 0
    kinds = {
        "hessian": np.eye(size),
        "opg": np.linalg.inv(information) if invertible else unknown,
        "sandwich": scores.T @ scores if enough else unknown,
    }
    if robust_kind(weights) == "counted":
        kinds["counted"] = information if enough else unknown
    if clusters is not None:
        totals = sum_by(clusters, scores, clusters.max() + 1)
        kinds["cluster"] = totals.T @ totals * len(totals) / (len(totals) - 1)
    return kinds


def robust_kind(weights: Float[np.ndarray, " people"]) -> str:
    """The sandwich that suits these weights."""
    return "counted" if are_counts(weights) and weights.max() > 1 else "sandwich"


def with_floor(
    covariance: Matrix, directions: Float[np.ndarray, "some identified"], weights: np.ndarray
) -> Matrix:
    """A sandwich that is no smaller than the inverse Hessian along these rows of the basis.

    Everyone's score in a standard deviation vanishes at zero, and the sandwich would with it.
    """
    least = weights @ weights / weights.sum()
    for row in directions:
        unit = row / np.linalg.norm(row)
        covariance = covariance + max(0, least - unit @ covariance @ unit) * np.outer(unit, unit)
    return covariance


def sum_by(
    owners: Int[np.ndarray, " rows"], values: Float[np.ndarray, "rows size"], count: int
) -> Float[np.ndarray, "count size"]:
    """Add up the rows of each owner."""
    totals = np.zeros((count, values.shape[1]))
    np.add.at(totals, owners, values)
    return totals


def error_ratios(noise: Matrix, sampling: Matrix, basis: Basis) -> Float[np.ndarray, " size"]:
    """Simulation error over standard error. In theta it stays meaningful for a variance at zero."""
    top = np.maximum(np.diag(basis @ noise @ basis.T), 0)
    bottom = np.diag(basis @ sampling @ basis.T)
    return np.sqrt(np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0))


class IntegrationError(NamedTuple):
    """How far other integration points would move the log-likelihood, and the estimate."""

    loglik: float
    mean_square: Matrix


class Replica(NamedTuple):
    """The objective on other integration points, and its value at the estimate."""

    objective: Objective
    point: Point


def replicas_at(objective: Objective, point: Point) -> Iterator[Replica]:
    """Each is evaluated only when it is asked for."""
    for likelihood in objective.likelihood._replicas():
        other = dataclasses.replace(objective, likelihood=likelihood)
        yield Replica(other, other.at(point.searched))


class FirstStage(NamedTuple):
    """What estimates that were made beforehand bring to the errors.

    Attributes:
        scores: What each term adds to the sample's score through them.
        redrawn: If they are simulated, the sample's log-likelihood and score on each set of draws.
        excess: If the model gives it, the covariance of that score less the information.
    """

    scores: Float[np.ndarray, "terms size"]
    redrawn: tuple[Float[np.ndarray, " sets"], Float[np.ndarray, "sets size"]] | None = None
    excess: Float[np.ndarray, "size size"] | None = None


def shared_error(
    logliks: Float[np.ndarray, " sets"], scores: Float[np.ndarray, "sets identified"]
) -> IntegrationError:
    """The error of draws that everyone shares, from the sample's totals on several sets of them."""
    shifts = scores - scores.mean(axis=0)
    return IntegrationError(float(logliks.std(ddof=1)), shifts.T @ shifts / (len(shifts) - 1))


def integration_error(
    objective: Objective,
    point: Point,
    replicas: Iterable[Replica],
    basis: Basis,
    sampling: Matrix | None = None,
) -> IntegrationError:
    """Compare the likelihood at the estimate with its replicas.

    People's draws are independent, so one or two replicas give a variance with as many degrees of
    freedom as there are people. A few people can dominate it, so more are taken while it is large
    beside any `sampling` covariance.
    """
    likelihood, points = objective.likelihood, [point]
    fewest = fewest_replicas(int(np.count_nonzero(objective.weights)))
    for replica in replicas:
        points.append(replica.point)
        if len(points) > fewest and not likelihood._shares_draws:
            noise = _compared(objective, points, basis).mean_square
            ratios = 0 if sampling is None else error_ratios(noise, sampling, basis)
            if not np.max(ratios) > LARGE_SIMULATION_ERROR:
                break
    error = _compared(objective, points, basis)
    if (finer := likelihood._finer()) is None:
        return error
    bias = _moved(point, dataclasses.replace(objective, likelihood=finer).at(point.searched), basis)
    loglik = float(np.hypot(error.loglik, bias.loglik))
    return IntegrationError(loglik, error.mean_square + bias.mean_square)


def fewest_replicas(people: int) -> int:
    """How many other sets of draws measure a simulation error that is not large."""
    return 1 if people >= _MANY_PEOPLE else 2


def _moved(coarse: Point, fine: Point, basis: Basis) -> IntegrationError:
    """The error of a quadrature, from the same on a finer grid."""
    gain, shift = ((b - a).sum(axis=0) for a, b in zip(coarse.each[:2], fine.each, strict=False))
    return IntegrationError(float(abs(gain)), np.outer(shift @ basis, shift @ basis))


def _compared(objective: Objective, points: list[Point], basis: Basis) -> IntegrationError:
    """The log of a simulated probability is too low by half its variance.

    That bias, and the pull of its gradient on the estimate, count as error too.
    """
    terms = np.stack([point.each[0] for point in points])
    scores = np.stack([point.each[1] for point in points]) @ basis
    if objective.likelihood._shares_draws:
        return shared_error(terms.sum(axis=1), scores.sum(axis=1))
    if objective.likelihood.integration != "simulation":
        return _moved(points[0], points[-1], basis)
    terms = terms - terms.mean(axis=0)
    scores = scores - scores.mean(axis=0)
    freedom = len(points) - 1
    unweighted = terms / np.where(objective.weights > 0, objective.weights, 1)
    loglik_bias = (unweighted * terms).sum() / (2 * freedom)
    pull = np.einsum("rn,rni->i", unweighted, scores) / freedom
    return IntegrationError(
        float(np.sqrt((terms**2).sum() / freedom + loglik_bias**2)),
        np.einsum("rni,rnj->ij", scores, scores) / freedom + np.outer(pull, pull),
    )
