"""A plain logit's likelihood in NumPy, whose closed forms take less time than compiling would."""

from typing import Any, final

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from dchoice.choice.likelihood.linear_logit import LinearLogit
from dchoice.estimation.likelihood import Evaluation, HostLikelihood, Theta
from dchoice.estimation.parameters import Parameters

_MOST_NEWTON = 32


@final
class LinearLikelihood(HostLikelihood):
    """`person` says whose each occasion is."""

    logit: LinearLogit = eqx.field(static=True)
    person: Int[np.ndarray, " occasions"]
    start: Theta
    scale: Theta
    weights: Float[Any, " terms"]
    parameters: Parameters = eqx.field(static=True)

    def terms_and_scores(self, theta: Theta) -> tuple[Any, Any]:
        totals = np.zeros((len(self.weights), 1 + len(theta)))
        for rows, logs, scores in self.logit.terms_and_scores(theta):
            person = self.person[rows]
            firsts = np.flatnonzero(np.diff(person, prepend=-1))
            totals[person[firsts]] += np.add.reduceat(np.vstack([logs, scores]), firsts, axis=1).T
        totals *= self.weights[:, None]
        return totals[:, 0], totals[:, 1:]

    def hessian(self, theta: Theta) -> Float[Any, "size size"]:
        return -self.logit.information(theta, self.weights[self.person])

    def _evaluated(self, theta: Theta) -> Evaluation:
        """Where it is cheap, the exact Hessian takes the search there in a few steps."""
        point = super()._evaluated(theta)
        if len(theta) > _MOST_NEWTON or not np.isfinite(point.loglik):
            return point
        exact = -self.hessian(theta)
        # A weak direction, as under separation or beside huge values, needs the usual search.
        scaled = exact * np.outer(self.scale, self.scale) / self.weights.mean()
        if not np.isfinite(scaled).all() or np.linalg.eigvalsh(scaled)[0] < 10:
            return point
        return point._replace(information=exact, is_exact=True)
