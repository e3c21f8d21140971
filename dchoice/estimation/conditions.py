"""The moment conditions of GMM, and their weights.

    error[e] = outcome[e](theta) - x[e] @ theta,    E[z[e] * error[e]] = 0    for each equation e,

and any statistics from other samples, which the model must match.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.linalg import block_diag

from dchoice.errors import DchoiceError
from dchoice.estimation.inference.covariance import sum_by
from dchoice.estimation.parameters import Parameters
from dchoice.estimation.search.restriction import Restriction, Theta

Matrix = Float[np.ndarray, "rows columns"]
Clusters = Int[np.ndarray, " rows"] | None


class Equation(NamedTuple):
    """Its regressors, the places of their coefficients in theta, and `orthonormal` instruments."""

    x: Matrix
    places: Int[np.ndarray, " columns"]
    z: Matrix


class Outcome(NamedTuple):
    """Values in a first column, and then their derivatives in the `moving` parameters."""

    # The products of each equation's instruments with its outcome.
    projected: Sequence[Matrix]
    # The predicted statistics less the observed ones.
    gaps: Matrix
    # It gives each row's outcome, which an accelerator sends only when it is asked.
    levels: Callable[[], Float[np.ndarray, "equations rows"]]


class Conditions(NamedTuple):
    """A model for GMM.

    `noise` gives the observed statistics' covariance, and `replicas` the outcome on other
    integration points.
    """

    parameters: Parameters
    start: Theta
    scale: Theta
    equations: Sequence[Equation]
    moving: Int[np.ndarray, " moving"]
    outcome: Callable[[Theta], Outcome]
    noise: Callable[[Theta], Matrix]
    replicas: Iterator[Callable[[Theta], Outcome]]
    integration: str


@dataclasses.dataclass(eq=False)
class Trial:
    """The weighted moments at a point, whose squares sum to the objective."""

    searched: Theta
    moments: Float[np.ndarray, " moments"]
    slopes: Float[np.ndarray, "moments size"]
    _errors: Callable[[], Float[np.ndarray, "equations rows"]]

    @functools.cached_property
    def errors(self) -> Float[np.ndarray, "equations rows"]:
        """Each row's, which the search itself does not need."""
        return self._errors()

    @property
    def objective(self) -> float:
        """Infinite where the outcome failed."""
        return float(np.nan_to_num(self.moments @ self.moments, nan=np.inf))


@dataclasses.dataclass(frozen=True, eq=False)
class Criterion:
    """The objective for one weighting matrix, of which `root` is a root.

    Attributes:
        bases: Each equation's instruments.
        crossed: Their products with its regressors.
    """

    model: Conditions
    restriction: Restriction
    bases: Sequence[Matrix]
    crossed: Sequence[Matrix]
    root: Matrix | None = None

    @classmethod
    def of(cls, model: Conditions, restriction: Restriction) -> Self:
        """With the weights of two-stage least squares, and none for the statistics."""
        bases = [each.z for each in model.equations]
        crossed = [z.T @ each.x for z, each in zip(bases, model.equations, strict=True)]
        return cls(model, restriction, bases, crossed)

    @property
    def linear(self) -> Bool[np.ndarray, " size"]:
        """The free parameters that have a closed form."""
        held = self.restriction.held
        return ~held & ~np.isin(np.arange(len(held)), self.model.moving)

    def at(self, searched: Theta) -> Trial:
        """Evaluate, with the free linear parameters at their best."""
        model, scale, linear = self.model, self.model.scale, self.linear
        theta = self.restriction.expand(searched)
        projected, gaps, levels = model.outcome(theta)
        outcomes = np.vstack([*projected, gaps])
        explained = np.zeros((len(outcomes), len(theta)))
        for rows, each, crossed in zip(self._split(explained), model.equations, self.crossed):  # noqa: B905
            rows[:, each.places] = crossed
        moments, slopes = outcomes[:, 0] - explained @ theta, -explained
        slopes[:, model.moving] += outcomes[:, 1:]
        root = np.eye(len(moments) - len(gaps), len(moments)) if self.root is None else self.root
        moments, slopes = root @ moments, root @ slopes @ self.restriction.jacobian(searched)
        move = np.zeros(len(theta))
        if np.isfinite(moments).all() and np.isfinite(slopes).all():
            scaled = slopes[:, linear] * scale[linear]
            move[linear] = -np.linalg.lstsq(scaled, moments)[0] * scale[linear]
        solved, moments = theta + move, moments + slopes @ move
        return Trial(searched + move, moments, slopes, lambda: levels() - self._explained(solved))

    def efficient(self, trial: Trial, clusters: Clusters) -> Self:
        """With the inverse of the centred moments' covariance at a trial as weights."""
        each = self._centred(np.hstack([z * e[:, None] for z, e in self._pairs(trial)]), clusters)
        sizes = np.repeat(trial.errors.std(axis=1), [z.shape[1] for z in self.bases])
        root = _inverse_root(each.T @ each, sizes)
        if root is None:
            raise DchoiceError(
                f"The {len(sizes)} moments have a singular covariance, which cannot be inverted "
                f"for their weights; it takes more {'rows' if clusters is None else 'clusters'} "
                "than instruments. Use steps=1, or fewer instruments and constants."
            )
        noise = self.noise(trial)
        if (own := _inverse_root(noise, np.sqrt(np.abs(np.diag(noise))))) is None:
            raise DchoiceError(
                "The micro moments have a singular covariance, which cannot be inverted for their "
                "weights: one of them cannot vary, or follows from the others, as when shares add "
                "up to one. Drop it."
            )
        return dataclasses.replace(self, root=block_diag(root, own) if len(own) else root)

    def noise(self, trial: Trial) -> Matrix:
        """The covariance of the observed statistics."""
        return self.model.noise(self.restriction.expand(trial.searched))

    def covariances(self, trial: Trial, along: Matrix, clusters: Clusters) -> dict[str, Matrix]:
        """By kind, the sampling covariance of the weighted moments times a matrix."""
        assert self.root is not None
        *own, rest = self._split(self.root.T @ along)
        reach = np.array([z @ each for z, each in zip(self.bases, own, strict=True)])
        scores = np.einsum("enk,en->nk", reach, trial.errors)
        spread = np.atleast_2d(np.cov(trial.errors, bias=True))
        sums = {"sandwich": self._centred(scores, None)}
        sums |= {} if clusters is None else {"cluster": self._centred(scores, clusters)}
        kinds = {kind: each.T @ each for kind, each in sums.items()}
        kinds["homoskedastic"] = np.tensordot(reach, np.tensordot(spread, reach, 1), ([0, 1],) * 2)
        surveyed = rest.T @ self.noise(trial) @ rest
        return {kind: each + surveyed for kind, each in kinds.items()}

    def _explained(self, theta: Theta) -> Float[np.ndarray, "equations rows"]:
        return np.array([each.x @ theta[each.places] for each in self.model.equations])

    def _pairs(self, trial: Trial) -> Iterator[tuple[Matrix, np.ndarray]]:
        return zip(self.bases, trial.errors, strict=True)

    def _split(self, by_moment: np.ndarray) -> list[np.ndarray]:
        """Views of each equation's rows, and then of the statistics'."""
        return np.split(by_moment, np.cumsum([z.shape[1] for z in self.bases]))

    @staticmethod
    def _centred(each: Matrix, clusters: Clusters) -> Matrix:
        each = each - each.mean(axis=0)
        return each if clusters is None else sum_by(clusters, each, clusters.max() + 1)


def orthonormal(z: Matrix) -> Matrix:
    """A basis of the span of some instruments."""
    norms = np.linalg.norm(z, axis=0)
    left, sizes, _ = np.linalg.svd(z / np.where(norms > 0, norms, 1), full_matrices=False)
    return left[:, sizes > 1e-8]


def _inverse_root(covariance: Matrix, sizes: Float[np.ndarray, " rows"]) -> Matrix | None:
    """None if it is singular in these units."""
    if not (sizes > 0).all() or not np.isfinite(covariance).all():
        return None
    variances, directions = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    if (variances <= 1e-12 * variances.max(initial=0)).any():
        return None
    return (directions / np.sqrt(variances)).T / sizes
