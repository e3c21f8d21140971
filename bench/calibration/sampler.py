"""Simulation-based calibration (Talts et al. 2018).

If the truth is drawn from the prior and the data from it, then its rank among independent draws of
the posterior is uniform. The prior is drawn here by SciPy, apart from dchoice's own code for it.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

import dchoice as dc
from bench.calibration.families import Offers

# The posterior draws that a truth is ranked among.
KEPT = 99
# Few households, so that the prior matters too.
_OFFERS = Offers(60, 8)
_PRIOR = dc.Prior(mean=0.0, mean_precision=2.0, df=8, sd=0.7)


@dataclasses.dataclass(frozen=True)
class Sampler:
    """A method, with chains so long that the kept draws are about independent."""

    title: str
    options: Mapping[str, Any]
    model: Any = dataclasses.field(
        default_factory=lambda: dc.HierarchicalLogit("price + x", common="asc", prior=_PRIOR)
    )


SAMPLERS = {
    "gibbs": Sampler("Gibbs", {"chains": 2, "warmup": 300, "draws": 500, "thinning": 4}),
    "nuts": Sampler("NUTS", {"method": "nuts", "chains": 1, "warmup": 250, "draws": 500}),
}


def ranks(sampler: Sampler, replication: int) -> dict[str, Any]:
    """By label, how many kept draws are below the truth. Every chain counts, converged or not."""
    truth = _from_prior(np.random.default_rng([1, replication]))
    data = sampler.model.simulate(truth, _OFFERS.panel(), replication)
    posterior = sampler.model.fit(data, replication, False, **sampler.options)
    draws = posterior.draws
    kept = draws.iloc[np.linspace(0, len(draws) - 1, KEPT).round().astype(int)]
    return {
        "converged": bool(posterior.converged),
        "ranks": {label: int((kept[label] < value).sum()) for label, value in truth.items()},
        "effective_draws": posterior.diagnostics["effective_draws"],
    }


def _from_prior(rng: np.random.Generator) -> dict[str, float]:
    scale = _PRIOR.df * _PRIOR.sd**2 * np.eye(2)
    covariance = stats.invwishart.rvs(_PRIOR.df, scale, random_state=rng)
    means = rng.multivariate_normal([_PRIOR.mean] * 2, covariance / _PRIOR.mean_precision)
    constants = rng.normal(_PRIOR.mean, _PRIOR.sd / np.sqrt(_PRIOR.mean_precision), 2)
    sds = np.sqrt(np.diag(covariance))
    labels = "asc[b]", "asc[c]", "price", "x", "sd[price]", "sd[x]", "corr[price,x]"
    return dict(zip(labels, [*constants, *means, *sds, covariance[0, 1] / sds.prod()], strict=True))
