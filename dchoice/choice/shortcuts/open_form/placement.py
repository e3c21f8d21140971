"""Where each person's draws fall, and the derivatives of that, in NumPy.

This is `kernels.importance.recentre` for everyone at once. With a proposal's slope s and curvature
K, the sampler M = [R, m] takes a point q = (z, 1) to the person's posterior, and U = F M + [0,
index] takes it on to their tastes' indexes. M solves

    R'R + U_R' K U_R = I,  with R upper triangular,        m + F'(K u_m - s) = 0.

With multipliers S and lambda for those constraints, a function of (U, M) has the gradient of its
Lagrangian in (F, index), and the Hessian of its Lagrangian along the first-order changes of M.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dchoice.kernels.importance import Proposal

Indexes = Float[np.ndarray, "people index latent+1"]
Sampler = Float[np.ndarray, "people latent latent+1"]


class Adjoints(NamedTuple):
    """The multipliers, and the Lagrangian's gradient in U."""

    of_root: Float[np.ndarray, "people latent latent"]
    of_mean: Float[np.ndarray, "people latent 1"]
    of_indexes: Indexes


class Changes(NamedTuple):
    """The derivatives of F, U and M along each of some directions."""

    factor: Float[np.ndarray, "size index latent"]
    indexes: Float[np.ndarray, "people size index latent+1"]
    sampler: Float[np.ndarray, "people size latent latent+1"]


class Placement:
    """Its derivatives are those of a given function plus `log_size`, the log determinant of R."""

    def __init__(
        self,
        proposal: Proposal,
        index: Float[np.ndarray, "people index"],
        factor: Float[np.ndarray, "index latent"],
    ) -> None:
        slope, self._curvature = np.asarray(proposal.slope), np.asarray(proposal.curvature)
        self._factor, self._bent = factor, self._curvature @ factor
        self._root = root = _inverse_root(np.eye(factor.shape[1]) + factor.T @ self._bent)
        pull = (slope @ factor)[:, None] - index[:, None] @ self._bent
        self.sampler: Sampler = np.concatenate([root, root @ (pull @ root).mT], axis=-1)
        self.indexes: Indexes = factor @ self.sampler
        self.indexes[..., -1] += index
        self._diagonal = np.diagonal(root, axis1=1, axis2=2)
        self.log_size: Float[np.ndarray, " people"] = np.log(self._diagonal).sum(axis=1)
        self._residual = self._curvature @ self.indexes[..., -1:] - slope[..., None]

    def adjoints(self, of_indexes: Indexes, of_sampler: Sampler) -> Adjoints:
        """From the function's gradient in U and M."""
        root = self._root
        total = root.mT @ (of_sampler + self._factor.T @ of_indexes)
        upper, identity = total[..., :-1], np.eye(root.shape[1])
        of_root = np.where(np.tri(len(identity), dtype=bool), upper.mT, upper) + identity
        of_mean = root @ total[..., -1:]
        held = self._bent @ np.concatenate([root @ of_root, of_mean], axis=-1)
        return Adjoints(of_root, of_mean, of_indexes - held)

    def gradient(
        self, adjoints: Adjoints
    ) -> tuple[Float[np.ndarray, "people index"], Float[np.ndarray, "people index latent"]]:
        """In the index, and in F."""
        of_factor = adjoints.of_indexes @ self.sampler.mT - self._residual * adjoints.of_mean.mT
        return adjoints.of_indexes[..., -1], of_factor

    def changes(
        self,
        index: Float[np.ndarray, "people size index"],
        factor: Float[np.ndarray, "size index latent"],
    ) -> Changes:
        """Along these changes of the index and of F."""
        root, latent = self._root[:, None], factor.shape[-1]
        direct = factor @ self.sampler[:, None]
        direct[..., -1] += index
        broken = (self._bent @ self._root).mT[:, None] @ direct
        upper = np.tri(latent).T - np.eye(latent) / 2
        broken[..., :-1] = (broken[..., :-1] + broken[..., :-1].mT) * upper
        broken[..., -1:] += root.mT @ (factor.mT @ self._residual[:, None])
        sampler = -root @ broken
        return Changes(factor, direct + self._factor @ sampler, sampler)

    def bend(self, adjoints: Adjoints, changes: Changes) -> Float[np.ndarray, "people size size"]:
        """The Hessian, were the function linear in U and M."""
        of_root, of_mean, of_indexes = (array[:, None] for array in adjoints)
        roots, bent = changes.sampler[..., :-1], self._curvature[:, None] @ changes.indexes
        across = paired(changes.factor.mT @ of_indexes, changes.sampler)
        across -= paired(changes.factor @ of_mean, bent[..., -1])
        logs = np.diagonal(roots, axis1=2, axis2=3) / self._diagonal[:, None]
        squares = paired(logs, logs) + paired(roots @ of_root, roots)
        squares += paired(bent[..., :-1] @ of_root, changes.indexes[..., :-1])
        return across + across.mT - squares


def paired(
    left: Float[np.ndarray, "people size ..."], right: Float[np.ndarray, "people size ..."]
) -> Float[np.ndarray, "people size size"]:
    """The inner product of each direction's array on the left with each one's on the right."""
    left, right = (side.reshape(*side.shape[:2], -1) for side in (left, right))
    return left @ right.mT


def _inverse_root(precision: Float[np.ndarray, "people latent latent"]) -> Any:
    """As `kernels.linalg.cholesky_and_inverse`, so NaN for a person whose matrix is unsound."""
    size = precision.shape[1]
    both = np.zeros((size, 2 * size, len(precision)))
    both[:, :size], both[:, size:] = precision.T, np.eye(size)[..., None]
    for k in range(size):
        both[k] /= np.sqrt(both[k, k])
        both[k + 1 :] -= both[k, k + 1 : size, None] * both[k]
    return np.ascontiguousarray(both[:, size:].T)
