"""A fit with too many parameters for a Hessian, by an optax optimiser alone."""

import math
from collections.abc import Mapping

import numpy as np

from dchoice import runtime
from dchoice.errors import DchoiceError, warn
from dchoice.estimation.estimate import searched_from
from dchoice.estimation.inference.outcome import Estimate
from dchoice.estimation.likelihood import Likelihood
from dchoice.estimation.search.minibatch import Minibatches
from dchoice.estimation.search.objective import Objective
from dchoice.estimation.search.restriction import Tied

# Adam's steps, its first learning rate, and the people in each of its minibatches.
_STEPS, _RATE, _PEOPLE = 2000, 0.02, 256
_LACKS = (
    "With {:,} parameters, this model was fitted by optax without a Hessian. So it has no standard "
    "errors, intervals or tests, no measure of its simulation error, and no check that it reached "
    "a maximum. Judge it on held-out people with `held_out_loglik`, and take errors from "
    "dc.bootstrap."
)


def descended(
    likelihood: Likelihood,
    minibatches: Minibatches | None,
    seed: int,
    start: Mapping[str, float] | None,
    fixed: Mapping[str, float] | None,
    tied: Tied,
    refused: Mapping[str, object],
) -> Estimate:
    """The estimate, which has no covariance. It cannot honour the `refused` options."""
    import optax

    for name in (name for name, value in refused.items() if value):
        raise DchoiceError(f"A network of this size is fitted by optax alone. Drop `{name}`.")
    if minibatches is None:
        epochs = math.ceil(_STEPS / math.ceil(len(likelihood.weights) / _PEOPLE))
        adam = optax.adam(optax.cosine_decay_schedule(_RATE, _STEPS))
        minibatches = Minibatches(adam, _PEOPLE, epochs)
    restriction, first = searched_from(likelihood.parameters, likelihood.start, start, fixed, tied)
    objective = Objective(likelihood, restriction)
    searched = restriction.canonical(minibatches.descend(objective, first, seed))
    terms = objective.adapt(searched).likelihood._terms_alone(objective.theta(searched))
    warn(lacks := _LACKS.format(len(first)))
    diagnostics: dict = {kind: [] for kind in ("flat", "not_maximum", "boundary", "separation")}
    diagnostics |= {
        "iterations": minibatches.epochs * math.ceil(len(terms) / minibatches.size),
        "method": "msl",
        "integration": likelihood.integration,
        "simulation_error": np.nan,
        "scaled_gradient": np.nan,
        "clusters": None,
        "dtype": objective.dtype.name,
        "device": runtime.device_name(),
        "warnings": [lacks],
    }
    return Estimate(
        labels=list(likelihood.parameters.labels),
        values=restriction.natural(searched),
        theta=restriction.expand(searched),
        fixed=restriction.fixed,
        scale=objective.scale,
        jacobian=np.zeros((0, 0)),
        covariances={},
        flat=np.zeros((0, 0)),
        default_kind="none",
        loglik=float(np.sum(terms, dtype=float)),
        converged=False,
        diagnostics=diagnostics | ({"tied": restriction.ties} if restriction.ties else {}),
    )
