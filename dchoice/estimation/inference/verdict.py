"""From a fit's diagnostics to whether it converged, and to warnings that say what to do."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from dchoice.errors import listing
from dchoice.estimation.search.restriction import Restriction, Theta

# Simulation noise of 0.3 standard errors makes the true error 4% larger than the reported one.
LARGE_SIMULATION_ERROR = 0.3
_FEW_CLUSTERS = 20
# A ratio is biased by about the relative variance of its denominator.
_NOISY_DENOMINATORS = 0.05
_SEPARATION = (
    "This is separation: a variable predicts some choices perfectly, an alternative is never "
    "chosen, or a lognormal taste is near zero. Drop or fix it, or merge the rare alternative or "
    "category."
)
# A spread below this share of its scale counts as zero.
NEAR_ZERO = 1e-2


class Advice(NamedTuple):
    """Remedies that only the model knows to be open to it, by the fault that they mend."""

    separation: str = ""
    decay: str = ""
    simulation: str = ""


def tolerance(dtype: Any) -> float:
    """How many standard errors from the top still count as converged."""
    return 0.05 if np.dtype(dtype) == np.float32 else 1e-3


def edges(
    restriction: Restriction,
    searched: Theta,
    escaping: Bool[np.ndarray, " size"],
    pinned: Bool[np.ndarray, " size"],
) -> dict[str, list[str]]:
    """Sort the parameters that ran away by what that means for each."""
    parameters = restriction.parameters
    ridge = restriction.parameters.ridge
    lasting = ridge is not None and bool(escaping[ridge.decay] and searched[ridge.decay] > 0)
    return {
        "separation": parameters.named(escaping & ~parameters.bounded()),
        "boundary": parameters.named(pinned | (escaping & parameters.bounded())),
        "unbounded": parameters.named(restriction.on_ridge & lasting),
    }


def judge(
    found: dict[str, Any], out_of_steps: bool, has_errors: bool, advice: Advice
) -> tuple[bool, list[str]]:
    """Whether the fit converged, and a message for each fault or caveat."""
    faults, caveats = [], []
    criterion = "objective" if found["method"] == "gmm" else "log-likelihood"
    if found["separation"]:
        faults.append(
            f"No finite estimate exists for {listing(found['separation'])}: the fit keeps "
            "improving as it grows without limit, so its value means nothing and it has no "
            f"standard error. {advice.separation or _SEPARATION}"
        )
    if found["unbounded"]:
        faults.append(
            f"The decay runs to 1, where {listing(found['unbounded'])} has no finite estimate: old "
            "purchases count as much as new ones, and only its product with 1 - decay is known. "
            f"Fix the decay, as in dc.Smoothed(0.9). {advice.decay}"
        )
    if found["flat"]:
        faults.append(
            f"The Hessian is singular: the {criterion} is flat in {listing(found['flat'])}, so the "
            "data do not identify these parameters and they have no standard errors. Drop one, "
            "or hold it with `fixed=`."
        )
    if found["not_maximum"]:
        faults.append(
            "The fit did not converge to a maximum: the likelihood still curves upward in "
            f"{listing(found['not_maximum'])}. Try more `starts` or another `start`"
            f"{', or raise `max_iterations`' * out_of_steps}."
        )
    elif not found["scaled_gradient"] <= tolerance(found["dtype"]):
        remedy = (
            "Raise `max_iterations`" if out_of_steps else "Try more `starts`, or a simpler model"
        )
        faults.append(
            f"The fit did not converge: after {found['iterations']} iterations it is about "
            f"{found['scaled_gradient']:.2g} standard errors from the maximum. {remedy}."
        )
    elif not found["settled"] and not faults and not out_of_steps:
        faults.append(
            "The fit did not converge: the estimate kept moving as the draws were re-centred. "
            "Raise `draws`."
        )
    if faults and found["dtype"] == "float32":
        faults.append("float32 may be too coarse for this fit. Compare it with dtype='float64'.")
    if found["boundary"] and not found["unbounded"]:
        caveats.append(
            f"The estimate of {listing(found['boundary'])} is at the edge of its range, where a "
            "standard error does not apply. The other errors hold it there; fix it to say so."
        )
    if found["simulation_error_ratio"] > LARGE_SIMULATION_ERROR:
        caveats.append(
            "The simulation error is large: other draws would move "
            f"{found['simulation_error_worst']!r} by about {found['simulation_error_ratio']:.2g} "
            f"standard errors, and the {criterion} by {found['simulation_error']:.2g}. Raise "
            f"`draws`. {advice.simulation}"
        )
    if found.get("denominator_variance", 0) > _NOISY_DENOMINATORS:
        caveats.append(
            "The transition probabilities have noisy denominators (relative variance "
            f"{found['denominator_variance']:.2g}), which biases them. Raise `draws`, or use "
            "method='msl'."
        )
    if found["clusters"] is not None and found["clusters"] < _FEW_CLUSTERS:
        caveats.append(
            f"With only {found['clusters']} clusters, clustered standard errors are unreliable "
            "and usually too small. Cluster at a finer level."
        )
    if not has_errors:
        caveats.append(
            "Sandwich standard errors need more people than parameters, so there are none. "
            "Use vcov('hessian') if the weights count people."
        )
    return not faults, [message.strip() for message in faults + caveats]
