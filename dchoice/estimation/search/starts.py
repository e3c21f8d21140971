"""Several starts: where they lie, and whether enough of them agree on the best."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from dchoice.estimation.search.restriction import Theta

# Unless the user gave their number, starts go on to so many times the usual one.
MOST_ROUNDS = 4
# Log-likelihoods that differ by less than this, besides their error, are of the same maximum.
SAME_TOP = 0.05


def random_starts(
    first: Theta, scale: Theta, starts: int, seed: int
) -> Float[np.ndarray, "starts _"]:
    """The first start, and then others at random around it."""
    jumps = np.random.default_rng(seed).normal(0, 0.7, (starts, len(first))) * scale
    return first + jumps * (np.arange(starts) > 0)[:, None]


def agreeing(heights: Sequence[float], tolerance: float) -> int:
    """How many starts reached the greatest height."""
    return int((np.array(heights) >= np.nanmax(heights) - tolerance).sum())


def are_enough(agreed: int, starts: int) -> bool:
    """A top that few starts reach has a small basin, and one as small may have been missed."""
    return agreed >= min(starts, 2 if starts < 8 else 3)


def doubts_of_starts(agreed: int, starts: int) -> list[str]:
    """A warning if too few agree."""
    return [
        f"Only {agreed} of {starts} starts reached the best optimum, so a better one may have been "
        "missed. Raise `starts`, or try a simpler model."
    ] * (not are_enough(agreed, starts))
