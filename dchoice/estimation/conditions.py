"""The moment conditions of GMM, and their weights.

    error[e] = outcome[e](theta) - x[e] @ theta,    E[z[e] * error[e]] = 0    for each equation e,

and any statistics from other samples, which the model must match. A `Transform` puts functions of
the errors in their place.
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
    # It gives so many terms of each row's outcome, which an accelerator sends only when asked.
    levels: Callable[[int], Float[np.ndarray, "equations rows terms"]]


class Transform(NamedTuple):
    """Errors that are functions of the equations', on some rows, with `orthonormal` instruments.

    `errors` takes theta and the equations' errors. A last axis has values, and then derivatives.
    """

    rows: Int[np.ndarray, " some"]
    instruments: Sequence[Matrix]
    errors: Callable[
        [Theta, Float[np.ndarray, "equations rows 1+size"]], Float[np.ndarray, "errors some 1+size"]
    ]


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
    transform: Transform | None = None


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

    `crossed` has the products of all the instruments with the regressors, in the places of theta.
    """

    model: Conditions
    restriction: Restriction
    crossed: Float[np.ndarray, "instruments size"]
    root: Matrix | None = None

    @classmethod
    def of(cls, model: Conditions, restriction: Restriction) -> Self:
        """With the weights of two-stage least squares, and none for the statistics."""
        identity = np.eye(len(model.start))
        crossed = [z.T @ x @ identity[places] for x, places, z in model.equations]
        return cls(model, restriction, np.vstack(crossed))

    @property
    def linear(self) -> Bool[np.ndarray, " size"]:
        """The free parameters that have a closed form. Tied ones have it only if all would."""
        is_moving = np.isin(self._leaders, self._leaders[self.model.moving])
        return ~self.restriction.held & ~is_moving & (self.model.transform is None)

    def at(self, searched: Theta) -> Trial:
        """Evaluate, with the free linear parameters at their best."""
        model, scale, linear = self.model, self.model.scale, self.linear
        theta = self.restriction.expand(searched)
        projected, gaps, levels = model.outcome(theta)

        def less(outcomes: Matrix, x: Matrix, places: Int[np.ndarray, " columns"]) -> Matrix:
            """Outcomes less x @ theta[places], and then the derivatives in all of theta."""
            terms = np.zeros((len(outcomes), 1 + len(theta)))
            terms[:, np.append(0, 1 + model.moving)] = outcomes
            terms[:, np.append(0, 1 + places)] -= np.column_stack([x @ theta[places], x])
            return terms

        every = np.arange(len(theta))
        if model.transform is None:
            sums = less(np.vstack(projected), self.crossed, every)
        else:
            sides = zip(levels(1 + len(model.moving)), model.equations, strict=True)
            table = model.transform.errors(theta, np.array([less(y, *k[:2]) for y, k in sides]))
            sums = np.vstack([z.T @ y for z, y in zip(self._instruments, table, strict=True)])
        sums = np.vstack([sums, less(gaps, gaps[:, :0], every[:0])])
        moments, slopes = sums[:, 0], sums[:, 1:]
        root = np.eye(len(moments) - len(gaps), len(moments)) if self.root is None else self.root
        moments, slopes = root @ moments, root @ slopes @ self.restriction.jacobian(searched)
        move = np.zeros(len(theta))
        if np.isfinite(moments).all() and np.isfinite(slopes).all():
            scaled = slopes[:, linear] * scale[linear]
            move[linear] = -np.linalg.lstsq(scaled, moments)[0] * scale[linear]
        solved = theta + move[self._leaders]

        def errors() -> Float[np.ndarray, "equations rows"]:
            if model.transform is not None:
                return table[..., 0]
            return levels(1)[..., 0] - [x @ solved[places] for x, places, _ in model.equations]

        return Trial(searched + move, moments + slopes @ move, slopes, errors)

    def efficient(self, trial: Trial, clusters: Clusters) -> Self:
        """With the inverse of the centred moments' covariance at a trial as weights."""
        pairs = zip(self._instruments, trial.errors, strict=True)
        scores = np.hstack([z * errors[:, None] for z, errors in pairs])
        sizes = np.repeat(trial.errors.std(axis=1), self._counts)
        root = _inverse_root(_covariance(scores, clusters), sizes)
        if root is None:
            raise DchoiceError(
                f"The {len(sizes)} moments have a singular covariance, which cannot be inverted "
                f"for their weights; it takes more {'rows' if clusters is None else 'clusters'} "
                "than instruments. Use steps=1, or fewer instruments and constants."
            )
        noise = self.noise(trial)
        if (micro := _inverse_root(noise, np.sqrt(np.abs(np.diag(noise))))) is None:
            raise DchoiceError(
                "The micro moments have a singular covariance, which cannot be inverted for their "
                "weights: one of them cannot vary, or follows from the others, as when shares add "
                "up to one. Drop it."
            )
        return dataclasses.replace(self, root=block_diag(root, micro) if len(micro) else root)

    def noise(self, trial: Trial) -> Matrix:
        """The covariance of the observed statistics."""
        return self.model.noise(self.restriction.expand(trial.searched))

    def covariances(self, trial: Trial, along: Matrix, clusters: Clusters) -> dict[str, Matrix]:
        """By kind, the sampling covariance of the weighted moments times a matrix."""
        assert self.root is not None
        *blocks, rest = np.split(self.root.T @ along, np.cumsum(self._counts))
        reach = np.array([self._instruments[k] @ block for k, block in enumerate(blocks)])
        scores = np.einsum("enk,en->nk", reach, trial.errors)
        spread = np.atleast_2d(np.cov(trial.errors, bias=True))
        kinds = {"sandwich": _covariance(scores, None)}
        kinds |= {} if clusters is None else {"cluster": _covariance(scores, clusters)}
        kinds["homoskedastic"] = np.tensordot(reach, np.tensordot(spread, reach, 1), ([0, 1],) * 2)
        surveyed = rest.T @ self.noise(trial) @ rest
        return {kind: covariance + surveyed for kind, covariance in kinds.items()}

    @property
    def _leaders(self) -> Int[np.ndarray, " size"]:
        leaders = self.restriction.leaders
        return np.arange(len(self.model.start)) if leaders is None else leaders

    @property
    def _instruments(self) -> Sequence[Matrix]:
        model = self.model
        return model.transform.instruments if model.transform else [k.z for k in model.equations]

    @property
    def _counts(self) -> list[int]:
        return [z.shape[1] for z in self._instruments]


def _covariance(scores: Matrix, clusters: Clusters) -> Matrix:
    """That of the sum of some rows' centred scores."""
    scores = scores - scores.mean(axis=0)
    sums = scores if clusters is None else sum_by(clusters, scores, clusters.max() + 1)
    return sums.T @ sums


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
