"""A likelihood as the host sees it: NumPy in and out, with some parameters held fixed."""

import dataclasses
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from dchoice.estimation.likelihood import Likelihood
from dchoice.estimation.search.restriction import Restriction, Space, Theta

# With more parameters than this, the scores' outer product is worth a call to BLAS.
_MANY = 50


class Point(NamedTuple):
    """The likelihood at one value of the searched vector, in float64."""

    searched: Theta
    terms: Float[np.ndarray, " terms"]
    scores: Float[np.ndarray, "terms size"]
    # The gradient in the likelihood's own theta, held entries included.
    full_gradient: Theta

    @property
    def loglik(self) -> float:
        """The sum of the terms."""
        return float(self.terms.sum())

    @property
    def gradient(self) -> Theta:
        """The sum of the scores."""
        return self.scores.sum(axis=0)


@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    """A likelihood and its restriction."""

    likelihood: Likelihood
    restriction: Restriction

    @property
    def scale(self) -> Theta:
        """See `Likelihood.scale`."""
        return np.asarray(self.likelihood.scale, float)

    @property
    def weights(self) -> Float[np.ndarray, " terms"]:
        """See `Likelihood.weights`."""
        return np.asarray(self.likelihood.weights, float)

    @property
    def dtype(self) -> np.dtype:
        """The precision in which the likelihood is computed."""
        return self.likelihood.start.dtype

    @property
    def space(self) -> Space:
        """The coordinates and units of the search."""
        return Space(self.restriction, self.scale, float(self.weights.mean()), self.dtype)

    def theta(self, searched: Theta) -> Theta:
        """The likelihood's own argument."""
        with np.errstate(all="ignore"):
            return self.restriction.expand(np.asarray(searched, float)).astype(self.dtype)

    def at(self, searched: Theta) -> Point:
        """Evaluate the terms and scores."""
        searched = np.asarray(searched, float)
        if self.restriction.held.all():
            terms = np.asarray(self.likelihood._terms_alone(self.theta(searched)), float)
            return Point(searched, terms, np.zeros((len(terms), len(searched))), 0 * searched)
        evaluated = self.likelihood.terms_and_scores(self.theta(searched))
        terms, scores = (np.asarray(each, float) for each in evaluated)
        with np.errstate(all="ignore"):
            if self.restriction.is_linear:
                restricted = np.where(self.restriction.held, 0, scores)
            else:
                restricted = scores @ self.restriction.jacobian(searched)
            return Point(searched, terms, restricted, scores.sum(axis=0))

    def information(self, point: Point) -> Float[np.ndarray, "size size"]:
        """The outer product of the scores, with each weight counted as that many people."""
        weights = self.weights
        with np.errstate(all="ignore"):
            each = point.scores / np.where(weights > 0, weights, 1)[:, None]
            if each.shape[1] > _MANY:
                return each.T @ point.scores
            # Not BLAS, whose threads would go on spinning on the cores that XLA needs next.
            return np.einsum("ni,nj->ij", each, point.scores)

    def hessian(self, point: Point) -> Float[np.ndarray, "size size"]:
        """The exact Hessian in the searched vector."""
        held = self.restriction.held
        if held.all():
            return np.zeros((len(held),) * 2)
        full = np.array(self.likelihood.hessian(self.theta(point.searched)), np.float64)
        full = (full + full.T) / 2
        if self.restriction.is_linear:
            return np.where(held | held[:, None], 0, full)
        jacobian = self.restriction.jacobian(point.searched)
        bend = self.restriction.bend(point.searched, point.full_gradient, self.scale)
        return jacobian.T @ full @ jacobian + bend

    def adapt(self, searched: Theta) -> Self:
        """The objective with its integration points re-centred."""
        return dataclasses.replace(self, likelihood=self.likelihood.adapt(self.theta(searched)))
