"""How many of a mixture's components have households, and the doubts that this raises."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from dchoice.choice.hierarchical.places import Draws

Sizes = Float[np.ndarray, "chains draws components"]
Occupied = Int[np.ndarray, "chains draws"]
# A component is empty with fewer households than this, which matters in such a share of the draws.
_FEWEST_MEMBERS, _OFTEN = 2, 0.05
# The share that an empty component is left with, so that its log odds are finite.
_NEGLIGIBLE = 1e-12
# The largest simulation error of a probability at which chains agree on the number.
_LARGE_ERROR = 0.1


def without_empty(draws: Draws) -> Draws:
    """A sparse mixture's draws, whose empty components are the largest one's copies with no share.

    They would otherwise bring in tastes from the prior alone.
    """
    is_empty = draws["sizes"] == 0
    source = np.where(
        is_empty, draws["sizes"].argmax(axis=-1)[..., None], range(is_empty.shape[-1])
    )
    shares = np.where(is_empty, _NEGLIGIBLE, draws["shares"])
    return draws | {
        "shares": shares / shares.sum(axis=-1, keepdims=True),
        "means": np.take_along_axis(draws["means"], source[..., None], 2),
        "factors": np.take_along_axis(draws["factors"], source[..., None, None], 2),
    }


def of_likeliest_number(draws: Draws) -> Draws:
    """As one chain, the draws with the commonest number of occupied components, and only those."""
    occupied = np.count_nonzero(sizes := draws["sizes"], axis=-1)
    is_kept = occupied == (count := np.bincount(occupied.ravel()).argmax())
    some = {name: draws[name][is_kept] for name in ("shifts", "common")}
    for name in ("shares", "means", "factors"):
        site = draws[name][is_kept][sizes[is_kept] > 0]
        some[name] = site.reshape(-1, count, *site.shape[1:])
    return {name: site[None] for name, site in some.items()}


def probabilities_of(occupied: Occupied, most: int) -> pd.Series:
    """The posterior of the number. Its error is from how the chains' halves differ."""
    half, numbers = occupied.shape[1] // 2, pd.RangeIndex(1, most + 1, name="components")
    is_number = occupied[..., None] == numbers.to_numpy()
    halves = np.concatenate([is_number[:, :half], is_number[:, -half:]]).mean(axis=1)
    series = pd.Series(is_number.mean(axis=(0, 1)), numbers, name="probability")
    series.attrs["simulation_error"] = float(halves.std(axis=0, ddof=1).max() / len(halves) ** 0.5)
    return series


def doubts_of_number(probabilities: pd.Series) -> list[str]:
    """Warnings if a sparse mixture runs out of components, or its chains disagree on them."""
    full, error = probabilities.iloc[-1], probabilities.attrs["simulation_error"]
    doubts = {
        f"In {full:.0%} of the draws all {len(probabilities)} components have households, so the "
        "data may want more. Raise `components`.": full > _OFTEN,
        "The chains disagree on the number of components, whose probabilities have an error of up "
        f"to {error:.2f}. Raise `warmup` and `thinning`. A few households can keep a far-off "
        "component for long, which a larger `mean_precision` prevents.": error > _LARGE_ERROR,
    }
    return [message for message, applies in doubts.items() if applies]


def doubts_of_components(sizes: Sizes) -> list[str]:
    """A warning if a component of an ordinary mixture often has next to none of the households."""
    if sizes.shape[-1] < 2 or (often := (sizes.min(axis=-1) < _FEWEST_MEMBERS).mean()) <= _OFTEN:
        return []
    return [
        f"In {often:.0%} of the draws a component has next to no households. It keeps a share, "
        "with tastes from the prior alone, and these sway the population's means, spreads, money "
        "values and shares. Use fewer `components`, or let the data settle their number with "
        "dc.Prior(concentration='sparse')."
    ]
