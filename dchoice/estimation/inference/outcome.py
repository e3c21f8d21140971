"""What an estimator returns."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dchoice import runtime
from dchoice.estimation.inference import verdict
from dchoice.estimation.inference.covariance import error_ratios
from dchoice.estimation.inference.curvature import Curvature
from dchoice.estimation.parameters import Parameters, complex_step
from dchoice.estimation.search.restriction import Restriction, Space, Theta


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
        variances = (jacobian @ self.covariances[self.default_kind] * jacobian).sum(axis=1)
        return np.where(self._is_lost(jacobian), np.nan, np.maximum(variances, 0))

    def draws(self, parameters: Parameters, count: int, seed: int) -> Float[np.ndarray, "_ size"]:
        """Draws of theta from its normal approximation."""
        covariance = self.covariances[self.default_kind] / np.outer(self.scale, self.scale)
        variances, directions = np.linalg.eigh(np.nan_to_num(covariance))
        normal = np.random.default_rng(seed).normal(size=(count, len(variances)))
        moves = (normal * np.sqrt(np.maximum(variances, 0))) @ directions.T
        # The estimate is nearest to normal in the search's coordinates, where ridges are straight.
        search = Restriction(parameters, self.fixed, self.values, self.theta)
        slopes = search.jacobian(self.theta) * self.scale / self.scale[:, None]
        steps = moves @ np.linalg.pinv(slopes).T * self.scale
        return np.array([search.expand(self.theta + step) for step in steps])

    def _is_lost(self, jacobian: Float[np.ndarray, "values size"]) -> Bool[np.ndarray, " values"]:
        along = np.linalg.norm(jacobian @ self.flat, axis=1)
        return along > 1e-3 * np.linalg.norm(jacobian * self.scale, axis=1)


class Ending(NamedTuple):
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
    space, searched, curvature, escaping, pinned, iterations, out_of_steps = ending
    restriction, basis = space.restriction, curvature.basis
    parameters = restriction.parameters
    ratios = error_ratios(noise, kinds[default_kind], basis)
    ratios[curvature.involved(~curvature.identified)] = 0
    flat = curvature.involved(~curvature.identified & ~curvature.convex) & ~escaping
    running_up = [k for k in parameters.ridges if escaping[k.decay] and searched[k.decay] > 0]
    diagnostics = {
        "iterations": iterations,
        "scaled_gradient": curvature.scaled_gradient,
        "hessian_eigenvalues": curvature.eigenvalues.tolist(),
        "flat": parameters.named(flat),
        "not_maximum": parameters.named(curvature.involved(curvature.convex)),
        "separation": parameters.named(escaping & ~parameters.bounded()),
        "boundary": parameters.named(pinned | (escaping & parameters.bounded())),
        "unbounded": parameters.named(restriction.along(running_up)),
        "settled": True,
        "simulation_error_ratio": float(ratios.max()),
        "simulation_error_worst": parameters.labels[ratios.argmax()] if ratios.any() else None,
        "clusters": None if clusters is None else int(clusters.max() + 1),
        "dtype": space.dtype.name,
        "device": runtime.device_name(),
    } | facts
    has_errors = bool(np.isfinite(kinds[default_kind]).all())
    converged, warnings = verdict.judge(diagnostics, out_of_steps, has_errors, advice)
    edges = np.eye(len(searched))[:, pinned]
    lost = space.scale[:, None] * np.hstack([curvature.directions[:, ~curvature.identified], edges])
    theta, to_theta = restriction.expand(searched), restriction.jacobian(searched)
    jacobian = complex_step(parameters.natural, theta)
    return Estimate(
        labels=list(parameters.labels),
        values=restriction.natural(searched),
        theta=theta,
        fixed=restriction.fixed,
        scale=space.scale,
        jacobian=np.where(restriction.fixed[:, None], 0, jacobian),
        covariances={k: to_theta @ (basis @ v @ basis.T) @ to_theta.T for k, v in kinds.items()},
        flat=to_theta @ lost,
        default_kind=default_kind,
        loglik=loglik,
        converged=converged,
        diagnostics=diagnostics | {"warnings": warnings},
    )
