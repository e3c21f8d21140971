"""Whether chains can be trusted."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from dchoice.errors import listing

_R_HAT, _EFFECTIVE = 1.05, 100
# The share of moves that may diverge: Gibbs makes one a household, and simply refuses a bad one.
DIVERGENT = {"nuts": 0.0, "gibbs": 1e-3}


def diagnosed(
    labels: list[str],
    values: Float[np.ndarray, "chains draws labels"],
    diverging: Float[np.ndarray, "chains draws"],
    method: str,
    moves: int = 1,
    remedies: tuple[str, str] = ("", ""),
) -> dict[str, Any]:
    """Split R-hat and effective sizes on normal scores (Vehtari et al. 2021), and the verdict.

    `diverging` is the share of a draw's `moves` that did. A model may have further `remedies`: for
    chains that disagree, and for divergences.
    """
    from numpyro.diagnostics import effective_sample_size, gelman_rubin

    half = values.shape[1] // 2
    halves = np.concatenate([values[:, :half], values[:, -half:]])
    ranks = pd.DataFrame(halves.reshape(-1, halves.shape[-1])).rank().to_numpy()
    scores = special.ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(halves.shape)
    with np.errstate(all="ignore"):
        r_hat = pd.Series(gelman_rubin(scores), labels)
        effective = pd.Series(effective_sample_size(scores), labels)
    effective = effective.where(effective > 0, 0)
    divergences = round(float(diverging.sum()) * moves)
    faults = []
    if (apart := ~(r_hat <= _R_HAT)).any():
        faults.append(
            f"The chains did not converge: they disagree on {listing(r_hat.index[apart], 4)} "
            f"(R-hat up to {r_hat.max():.2f}). Raise `warmup` and `thinning`{remedies[0]}."
        )
    if effective.min() < _EFFECTIVE:
        faults.append(
            f"There are only {effective.min():.0f} effective draws of {effective.idxmin()!r}, too "
            f"few for its interval. Raise `draws` or `thinning` until there are {_EFFECTIVE}."
        )
    if diverging.mean() > DIVERGENT[method]:
        faults.append(
            f"{divergences:,} moves diverged, so the draws may miss part of the posterior. Raise "
            f"`warmup`{remedies[1]}, or use a tighter prior."
        )
    return {
        "method": method,
        "r_hat": r_hat.to_dict(),
        "effective_draws": effective.to_dict(),
        "divergences": divergences,
        "converged": not faults,
        "warnings": faults,
    }
