"""Normal scores, by which a copula finds the demand shock in price (Park and Gupta 2012)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from dchoice.errors import DchoiceError, warn

Values = Float[np.ndarray, " offers"]
# The least share of a term's variance that its normal scores must leave. A skewness of 0.3 does.
_LEAST_SHARE = 0.005
_FEW_VALUES = 10


def normal_scores(values: Values, weights: Values) -> list[Float[np.ndarray, " distinct"]]:
    """The distinct values and their scores, with ties at their middle."""
    counts = pd.Series(weights).groupby(values).sum()
    counts = counts[counts > 0]
    middles = (counts.cumsum() - counts / 2).to_numpy() / counts.sum()
    return [counts.index.to_numpy(), special.ndtri(middles)]


def check_shapes(label: str, shapes: Sequence[Sequence[float]]) -> None:
    """Refuse a term that is nearly a multiple of its normal scores, which a copula rests on.

    For each alternative in which it varies, `shapes` has the share of its variance that the scores
    leave, the number of markets, and the number of its values.
    """
    share, count, distinct = np.mean(shapes or [[0, 0, 0]], axis=0)
    # A normal term leaves under 2 / markets, give or take one (Shapiro and Francia 1972).
    if share * count < 2 + 4 / np.sqrt(len(shapes) or 1) or share < _LEAST_SHARE:
        raise DchoiceError(
            f"{label!r} is too near normal for a copula: within an alternative, its normal "
            f"scores explain {1 - share:.1%} of its variance over {count:,.0f} markets, so its "
            "effect cannot be told from the shock's. Use dc.ControlFunction."
        )
    if distinct < _FEW_VALUES:
        warn(
            f"An alternative has about {distinct:.0f} values of {label!r}, and a copula takes "
            "it for continuous, so the correction is unreliable. Use dc.ControlFunction."
        )


def through_ranks(
    scores: Values, weights: Values, amounts: Float[np.ndarray, "offers size"]
) -> Float[np.ndarray, "offers size"]:
    """What each offer adds to the sum of the amounts times the scores, by moving the ranks."""
    distinct, rank = np.unique(scores, return_inverse=True)
    totals = np.zeros((len(distinct), amounts.shape[1]))
    np.add.at(totals, rank, amounts * (weights > 0)[:, None])
    totals /= np.exp(-(distinct[:, None] ** 2) / 2) / np.sqrt(2 * np.pi)
    above = totals[::-1].cumsum(axis=0)[::-1] - totals / 2
    return (above[rank] - special.ndtr(distinct) @ totals) * (weights / weights.sum())[:, None]
