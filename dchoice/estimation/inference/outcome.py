"""What an estimator returns."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from dchoice import runtime
from dchoice.estimation.inference import verdict
from dchoice.estimation.inference.covariance import error_ratios
from dchoice.estimation.inference.curvature import Curvature
from dchoice.estimation.parameters import complex_step
from dchoice.estimation.search.restriction import Space, Theta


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
        self, jacobian: Float[np.ndarray, "values size"], kind: str
    ) -> Float[np.ndarray, "values values"]:
        """The covariance of functions of theta; NaN for one that moves in a flat direction."""
        lost = self._is_lost(jacobian)
        covariance = jacobian @ self.covariances[kind] @ jacobian.T
        return np.where(lost | lost[:, None], np.nan, covariance)

    def variances(self, jacobian: Float[np.ndarray, "values size"]) -> Float[np.ndarray, " values"]:
        """The diagonal of `delta_method`, for any number of functions."""
        found = (jacobian @ self.covariances[self.default_kind] * jacobian).sum(axis=1)
        return np.where(self._is_lost(jacobian), np.nan, np.maximum(found, 0))

    def _is_lost(self, jacobian: Float[np.ndarray, "values size"]) -> Bool[np.ndarray, " values"]:
        along = np.linalg.norm(jacobian @ self.flat, axis=1)
        return along > 1e-3 * np.linalg.norm(jacobian * self.scale, axis=1)


@dataclasses.dataclass(frozen=True, eq=False)
class Ending:
    """Where a search ended. `escaping` entries head for infinity; `pinned` ones sit at zero."""

    space: Space
    searched: Theta
    curvature: Curvature
    escaping: Bool[np.ndarray, " size"]
    pinned: Bool[np.ndarray, " size"]
    iterations: int
    out_of_steps: bool


def conclude(
    ending: Ending,
    kinds: dict[str, Float[np.ndarray, "identified identified"]],
    default_kind: str,
    noise: Float[np.ndarray, "identified identified"],
    loglik: float,
    clusters: Int[np.ndarray, " terms"] | None,
    advice: verdict.Advice = verdict.Advice(),  # noqa: B008
    **facts: Any,
) -> Estimate:
    """Judge an estimate, carry it to theta, and attach the labels.

    `kinds` are its sampling covariances, and `noise` the mean square of its simulation error, in
    the coordinates of `curvature.basis`. `facts` are the estimator's own diagnostics.
    """
    space = ending.space
    searched = ending.searched
    curvature = ending.curvature
    restriction, basis = space.restriction, curvature.basis
    parameters = restriction.parameters
    covariances = {kind: basis @ matrix @ basis.T for kind, matrix in kinds.items()}
    ratios = error_ratios(basis @ noise @ basis.T, covariances[default_kind])
    ratios[curvature.involved(~curvature.identified)] = 0
    flat = curvature.involved(~curvature.identified & ~curvature.convex) & ~ending.escaping
    diagnostics = {
        "iterations": ending.iterations,
        "scaled_gradient": curvature.scaled_gradient,
        "hessian_eigenvalues": curvature.eigenvalues.tolist(),
        "flat": parameters.named(flat),
        "not_maximum": parameters.named(curvature.involved(curvature.convex)),
        **verdict.edges(restriction, searched, ending.escaping, ending.pinned),
        "settled": True,
        "simulation_error_ratio": float(ratios.max()),
        "simulation_error_worst": parameters.labels[ratios.argmax()] if ratios.any() else None,
        "clusters": None if clusters is None else int(clusters.max() + 1),
        "dtype": space.dtype.name,
        "device": runtime.device_name(),
    } | facts
    converged, diagnostics["warnings"] = verdict.judge(
        diagnostics, ending.out_of_steps, bool(np.isfinite(kinds[default_kind]).all()), advice
    )
    edges = np.eye(len(searched))[:, ending.pinned]
    lost = space.scale[:, None] * np.hstack([curvature.directions[:, ~curvature.identified], edges])
    theta = restriction.expand(searched)
    to_theta = restriction.jacobian(searched)
    jacobian = complex_step(parameters.natural, theta)
    return Estimate(
        labels=list(parameters.labels),
        values=restriction.natural(searched),
        theta=theta,
        fixed=restriction.fixed,
        scale=space.scale,
        jacobian=np.where(restriction.fixed[:, None], 0, jacobian),
        covariances={kind: to_theta @ each @ to_theta.T for kind, each in covariances.items()},
        flat=to_theta @ lost,
        default_kind=default_kind,
        loglik=loglik,
        converged=converged,
        diagnostics=diagnostics,
    )
