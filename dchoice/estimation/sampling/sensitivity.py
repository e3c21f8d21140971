"""How much of a posterior is its prior's, from the draws already made.

Raise the prior to a power a (Kallioinen, Paananen, Bürkner and Vehtari 2024). In a normal
posterior, a number's mean and variance then change at the rates

    d mean / d a = sd * slope,        d log variance / d a = -share,

where `slope` and `-share` are the log prior's first two derivatives along the line on which the
parameters follow that number, in steps of its sd. `share` is the prior's part of the precision. At
a = 0 only the data are left, and the mean has moved by -sd * slope / (1 - share). The slope alone
would miss a prior that outweighs the data, since the posterior then rests at its peak.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy import optimize, special

from dchoice.estimation.sampling.hierarchy import Hierarchy

Draws = dict[str, np.ndarray]
Numbers = Float[np.ndarray, " numbers"]
# The draws that the derivatives are averaged over.
_AVERAGED = 32


def slopes_and_shares(
    hierarchy: Hierarchy, draws: Draws, numbers: Float[np.ndarray, "draws numbers"]
) -> tuple[Numbers, Numbers]:
    """Those of some functions of the draws, whose sites have axes of chains and draws."""
    names = "shares", "means", "factors", "shifts", "common"
    draws = {name: np.concatenate(draws[name]) for name in names}
    order = _matched(draws["means"])
    shares, means, factors = (
        draws[name][np.arange(len(order))[:, None], order] for name in names[:3]
    )
    # A covariance is root @ exp(A) @ root.T, where a posterior is near normal in A, in any units.
    covariances = factors @ factors.mT
    unroot = np.linalg.inv(np.linalg.cholesky(covariances.mean(axis=0)))
    logs = _of_eigenvalues(np.log, unroot @ covariances @ unroot.mT)
    sites = np.log(shares), means, logs, draws["shifts"], draws["common"]
    df = hierarchy.df - (hierarchy.independent is not None) * (len(hierarchy.mean) - 1)

    def log_prior(
        odds: np.ndarray,
        means: np.ndarray,
        logs: np.ndarray,
        shifts: np.ndarray,
        common: Any,
    ) -> float:
        precisions = unroot.mT @ _of_eigenvalues(np.exp, -logs) @ unroot
        gaps = means - hierarchy.mean
        squares = hierarchy.mean_precision * np.einsum("dck,dckl,dcl->", gaps, precisions, gaps)
        squares += np.einsum("dckk,k->", precisions, hierarchy.scale)
        squares += (df + 1) * np.einsum("dckk->", logs)
        squares += (shifts**2 * hierarchy.shift_precision).sum()
        squares += ((hierarchy.centred(common) / hierarchy.common_sd) ** 2).sum()
        mixing = special.log_softmax(odds, axis=1) @ hierarchy.concentration
        return mixing.mean() - squares / 2 / len(odds)

    scores = (numbers - numbers.mean(axis=0)) / np.maximum(numbers.std(axis=0), 1e-300)
    steps = [np.tensordot(scores, site, (0, 0)) / len(site) for site in sites]
    some = [site[:: -(-len(site) // _AVERAGED)] for site in sites]
    some = [
        few - few.mean(axis=0) + site.mean(axis=0) for few, site in zip(some, sites, strict=True)
    ]

    def log_priors(sign: int) -> Numbers:
        moved = (
            (a + sign * b for a, b in zip(some, step, strict=True))
            for step in zip(*steps, strict=True)
        )
        return np.array([log_prior(*point) for point in moved])

    before, after = log_priors(-1), log_priors(1)
    return (after - before) / 2, 2 * log_prior(*some) - before - after


def _matched(
    means: Float[np.ndarray, "draws components columns"],
) -> Int[np.ndarray, "draws components"]:
    """Each draw's components, in the order that brings their means nearest to the others'.

    An order by size would jump between components of like sizes, which would pass for uncertainty.
    """
    means = means / np.maximum(means.std(axis=(0, 1)), 1e-300)
    centres = means[-1]
    for _ in range(2):
        costs = ((centres[:, None] - means[:, None]) ** 2).sum(axis=-1)
        order = np.array([optimize.linear_sum_assignment(cost)[1] for cost in costs])
        centres = np.take_along_axis(means, order[..., None], 1).mean(axis=0)
    return order


def _of_eigenvalues(function: Callable, matrices: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrices)
    return vectors * function(values)[..., None, :] @ vectors.mT
