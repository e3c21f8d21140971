"""Sampling an aggregate logit's posterior: its priors, and the verdict on its chains."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dchoice import runtime
from dchoice.errors import kept_warnings, listing, warn
from dchoice.estimation.sampling.diagnostics import diagnosed
from dchoice.estimation.sampling.mcmc import Schedule
from dchoice.estimation.sampling.nuts import sample_likelihood
from dchoice.estimation.sampling.priors import NormalPriors
from dchoice.markets import caveats
from dchoice.markets.coded import CodedAggregate
from dchoice.markets.likelihood import MarketLikelihood
from dchoice.markets.posterior import MarketChains

# A default prior's sd, in changes that move utility by about one.
_WIDTH = 10


def run_sampler(
    coded: CodedAggregate,
    likelihood: MarketLikelihood,
    prior: Mapping[str, tuple[float, float]] | None,
    schedule: Schedule,
    seed: int,
    progress: bool,
) -> tuple[MarketChains, dict[str, Any]]:
    """The chains and the facts about them, after a warning of whatever is wrong."""
    priors, given = _default_priors(coded, likelihood).replaced(prior), dict(prior or {})
    thetas, diverging, doubts = sample_likelihood(likelihood, priors, schedule, seed, progress)
    sampled = MarketChains.of(coded, thetas, diverging)
    if felt := [label for label in priors.felt(np.concatenate(thetas)) if label not in given]:
        doubts.append(
            f"The data say little about {listing(felt)}, so the default prior shapes the result. "
            "Give a `prior` that you believe, or drop the term."
        )
    diagnostics = diagnosed(sampled.labels, sampled.values, diverging, "nuts")
    diagnostics["warnings"] += doubts
    for message in diagnostics["warnings"]:
        warn(message)
    with kept_warnings() as said:
        caveats.of_nests(sampled.labels, np.median(sampled.values, axis=(0, 1)))
    diagnostics["warnings"] += said
    setting = {"dtype": np.dtype(runtime.working_dtype()).name, "device": runtime.device_name()}
    facts = {"method": "nuts", "warmup": schedule.warmup, "thinning": schedule.thinning, **setting}
    notes = [
        f"The prior of {k} is normal, with mean {m:g} and sd {s:g}." for k, (m, s) in given.items()
    ]
    return sampled, facts | {"diagnostics": diagnostics | setting, "notes": notes}


def _default_priors(coded: CodedAggregate, likelihood: MarketLikelihood) -> NormalPriors:
    """Flat for the regressions' coefficients and within bounded ranges, and otherwise wide."""
    start, scale = (np.asarray(k, float) for k in (likelihood.start, likelihood.scale))
    places = coded.space.pieces(np.arange(len(start)))
    means, sds = np.zeros(len(start)), _WIDTH * scale
    locations, shocks = (
        coded.heterogeneity.split(places.spread).locations,
        [*places.shock, *places.price_sd],
    )
    means[locations], sds[shocks] = start[locations], _WIDTH * np.exp(start[shocks])
    sds[[*places.means, *places.gamma, *places.rho, *places.persistence]] = np.inf
    return NormalPriors(coded.parameters, means, sds)
