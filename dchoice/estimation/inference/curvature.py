"""What the exact Hessian says about the point where a search ended."""

import dataclasses
from typing import Self

import numpy as np
from jaxtyping import Bool, Float

from dchoice.estimation.search.objective import Objective, Point
from dchoice.estimation.search.restriction import Space, Theta

# A direction is weak when its standard error is ten times the parameters' `scale`.
_WEAK = 1e-2


@dataclasses.dataclass(frozen=True, eq=False)
class Curvature:
    """The eigensystem of minus the Hessian over the free parameters, in units of their scale.

    Each direction is identified, flat, or convex (the point is then no maximum).
    """

    eigenvalues: Float[np.ndarray, " free"]
    directions: Float[np.ndarray, "size free"]
    scale: Theta
    mean_weight: float
    slopes: Float[np.ndarray, " free"]
    # Below this size an eigenvalue could be rounding, or the residue of an unfinished search.
    floor: float

    @classmethod
    def of(cls, objective: Objective, point: Point) -> Self:
        """Take the Hessian at `point`."""
        return cls.from_information(objective.space, -objective.hessian(point), point.gradient)

    @classmethod
    def from_information(
        cls, space: Space, information: Float[np.ndarray, "size size"], gradient: Theta
    ) -> Self:
        """Decompose a matrix. If it is not finite, every direction counts as flat."""
        scale, mean_weight, free = space.scale, space.mean_weight, ~space.restriction.held
        scaled = (information * np.outer(scale, scale) / mean_weight)[free][:, free]
        if not np.isfinite(scaled).all():
            scaled = np.zeros_like(scaled)
        eigenvalues, vectors = np.linalg.eigh(scaled)
        directions = np.eye(len(scale))[:, free] @ vectors
        slopes = (gradient * scale / mean_weight) @ directions
        rounding = 50 * np.finfo(space.dtype).eps * np.abs(eigenvalues).max(initial=0)
        floor = max(1e-7, float(rounding), min(_WEAK, 10 * float(np.linalg.norm(slopes))))
        return cls(eigenvalues, directions, scale, mean_weight, slopes, floor)

    @property
    def identified(self) -> Bool[np.ndarray, " free"]:
        """The directions in which the log-likelihood clearly falls away."""
        return self.eigenvalues > self.floor

    @property
    def convex(self) -> Bool[np.ndarray, " free"]:
        """The directions in which it clearly rises."""
        return self.eigenvalues < -max(self.floor, _WEAK)

    @property
    def weak(self) -> Bool[np.ndarray, " free"]:
        """The directions that may turn out flat."""
        return ~self.convex & (self.eigenvalues <= max(self.floor, _WEAK))

    @property
    def scaled_gradient(self) -> float:
        """sqrt(g' H^-1 g) over the identified directions: the standard errors left to go."""
        kept = self.identified
        return float(np.sqrt((self.slopes[kept] ** 2 / self.eigenvalues[kept]).sum()))

    @property
    def basis(self) -> Float[np.ndarray, "size identified"]:
        """The identified directions, sized so that basis @ basis.T inverts minus the Hessian."""
        sizes = np.sqrt(self.eigenvalues[self.identified] * self.mean_weight)
        return self.scale[:, None] * self.directions[:, self.identified] / sizes

    def newton_step(self, gradient: Theta) -> Theta:
        """The step to the top of the identified directions."""
        return self.basis @ (gradient @ self.basis)

    def escape(self) -> Theta:
        """A step off a saddle, uphill along its most convex direction."""
        return 0.3 * self.scale * self.directions[:, 0] * (1 if self.slopes[0] >= 0 else -1)

    def involved(self, which: Bool[np.ndarray, " free"]) -> Bool[np.ndarray, " size"]:
        """The parameters that make up the given directions."""
        share = np.linalg.norm(self.directions[:, which], axis=1)
        return share > 0.05 * share.max()

    def without(self, flat: Float[np.ndarray, "size flat"]) -> Self:
        """The same, with no curvature along these moves of the searched vector."""
        if not flat.size:
            return self
        axes = np.linalg.qr(self.directions.T @ (flat / self.scale[:, None]))[0]
        across = np.eye(len(axes)) - axes @ axes.T
        eigenvalues, turn = np.linalg.eigh((across * self.eigenvalues) @ across)
        directions, slopes = self.directions @ turn, self.slopes @ turn
        return dataclasses.replace(
            self, eigenvalues=eigenvalues, directions=directions, slopes=slopes
        )

    def without_weak(self) -> Self:
        """The same, with every weak direction counted as flat."""
        return dataclasses.replace(self, floor=max(self.floor, _WEAK))


def long_way(objective: Objective, point: Point, curvature: Curvature) -> Theta | None:
    """How far the search has come along the weak directions, if that is suspiciously far."""
    weak = curvature.directions[:, curvature.weak]
    start = np.asarray(objective.likelihood.start, float)
    along = (point.searched - start) / curvature.scale @ weak
    # A few huge values make a scale tiny, and so a well-determined direction look weak.
    squared_z = np.maximum(curvature.eigenvalues[curvature.weak], 0) @ along**2
    return weak @ along if np.linalg.norm(along) > 1 and squared_z < 1 else None


def runaway(objective: Objective, point: Point, curvature: Curvature) -> Bool[np.ndarray, " size"]:
    """The parameters that are heading for infinity, as under separation.

    The search has come a long way along the weak directions. If going on costs nothing
    while going back does, there is no top to find there.
    """
    if (travelled := long_way(objective, point, curvature)) is not None:
        level = point.loglik - (1e-3 + objective.rounding(point)) * curvature.mean_weight
        onward, back = (
            objective.at(point.searched + share * travelled * curvature.scale).loglik
            for share in (min(1, 3 / np.abs(travelled).max()), -1)
        )
        if onward > level and not back > level:
            return np.abs(travelled) > 0.05 * np.abs(travelled).max()
    return np.zeros(len(point.searched), bool)
