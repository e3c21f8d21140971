"""From a fit's diagnostics to whether it converged, and to warnings that say what to do."""

from typing import Any, NamedTuple

import numpy as np

from dchoice.errors import listing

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
_NOISY_CURVATURE = (
    " What curvature there is changes with the draws; if the model is identified, raise `draws`."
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


def judge(
    facts: dict[str, Any], out_of_steps: bool, has_errors: bool, advice: Advice
) -> tuple[bool, list[str]]:
    """Whether the fit converged, and a message for each fault or caveat."""
    faults, caveats = [], []
    criterion = "objective" if facts["method"] == "gmm" else "log-likelihood"
    if facts["separation"]:
        faults.append(
            f"No finite estimate exists for {listing(facts['separation'])}: the fit keeps "
            "improving as it grows without limit, so its value means nothing and it has no "
            f"standard error. {advice.separation or _SEPARATION}"
        )
    if facts["unbounded"]:
        faults.append(
            f"The decay runs to 1, where {listing(facts['unbounded'])} has no finite estimate: old "
            "purchases count as much as new ones, and only its product with 1 - decay is known. "
            f"Fix the decay, as in dc.Smoothed(0.9). {advice.decay}"
        )
    if facts["flat"]:
        faults.append(
            f"The Hessian is singular: the {criterion} is flat in {listing(facts['flat'])}, so the "
            "data do not identify these parameters and they have no standard errors. Drop one, "
            "or hold it with `fixed=`." + _NOISY_CURVATURE * facts.get("curved_by_noise", False)
        )
    if facts["not_maximum"]:
        faults.append(
            "The fit did not converge to a maximum: the likelihood still curves upward in "
            f"{listing(facts['not_maximum'])}. Try more `starts` or another `start`"
            f"{', or raise `max_iterations`' * out_of_steps}."
        )
    elif not facts["scaled_gradient"] <= tolerance(facts["dtype"]):
        remedy = (
            "Raise `max_iterations`" if out_of_steps else "Try more `starts`, or a simpler model"
        )
        faults.append(
            f"The fit did not converge: after {facts['iterations']} iterations it is about "
            f"{facts['scaled_gradient']:.2g} standard errors from the maximum. {remedy}."
        )
    elif not facts["settled"] and not faults and not out_of_steps:
        faults.append(
            "The fit did not converge: the estimate kept moving as the draws were re-centred. "
            "Raise `draws`."
        )
    if faults and facts["dtype"] == "float32":
        faults.append("float32 may be too coarse for this fit. Compare it with dtype='float64'.")
    if facts["boundary"] and not facts["unbounded"]:
        caveats.append(
            f"The estimate of {listing(facts['boundary'])} is at the edge of its range, where a "
            "standard error does not apply. The other errors hold it there; fix it to say so."
        )
    if facts["simulation_error_ratio"] > LARGE_SIMULATION_ERROR:
        caveats.append(
            "The simulation error is large: other draws would move "
            f"{facts['simulation_error_worst']!r} by about {facts['simulation_error_ratio']:.2g} "
            f"standard errors, and the {criterion} by {facts['simulation_error']:.2g}. Raise "
            f"`draws`. {advice.simulation}"
        )
    if facts.get("denominator_variance", 0) > _NOISY_DENOMINATORS:
        caveats.append(
            "The transition probabilities have noisy denominators (relative variance "
            f"{facts['denominator_variance']:.2g}), which biases them. Raise `draws`, or use "
            "method='msl'."
        )
    if facts["clusters"] is not None and facts["clusters"] < _FEW_CLUSTERS:
        caveats.append(
            f"With only {facts['clusters']} clusters, clustered standard errors are unreliable "
            "and usually too small. Cluster at a finer level."
        )
    if not has_errors:
        caveats.append(
            "Sandwich standard errors need more people than parameters, so there are none. "
            "Use vcov('hessian') if the weights count people."
        )
    return not faults, [message.strip() for message in faults + caveats]
