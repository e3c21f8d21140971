"""What an estimator returns."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from dchoice.estimation.objective import Objective
from dchoice.estimation.parameters import complex_step
from dchoice.estimation.restriction import Theta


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


def conclude(
    objective: Objective,
    searched: Theta,
    covariances: dict[str, Float[np.ndarray, "size size"]],
    flat: Float[np.ndarray, "size flat"],
    **verdict: Any,
) -> Estimate:
    """Carry results from the searched vector to theta, and attach the labels."""
    restriction = objective.restriction
    theta, to_theta = restriction.expand(searched), restriction.jacobian(searched)
    jacobian = complex_step(restriction.parameters.natural, theta)
    return Estimate(
        labels=list(restriction.parameters.labels),
        values=restriction.natural(searched),
        theta=theta,
        fixed=restriction.held,
        scale=objective.scale,
        jacobian=np.where(restriction.held[:, None], 0, jacobian),
        covariances={kind: to_theta @ each @ to_theta.T for kind, each in covariances.items()},
        flat=to_theta @ flat,
        **verdict,
    )
