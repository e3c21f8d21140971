"""What a search for prices gives, before it has labels and intervals."""

import enum
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float


class Doubt(enum.Enum):
    """What may be wrong with some prices, in the words of a result's `status`."""

    NOT_FOUND = "not found"
    NOT_SETTLED = "not settled"
    UNBOUNDED = "unbounded"
    SEVERAL = "several"
    CYCLE = "cycle"
    SLOW = "slow states"
    IMPRECISE = "imprecise"
    BEYOND_DATA = "beyond the data"
    AT_BOUND = "at bound"


class Solution(NamedTuple):
    """Prices and sales in each case. A case without an equilibrium has NaN.

    Attributes:
        doubts: How much each holds, in the first case or in every draw.
        concept: What the prices are.
        error: The largest that simulation or approximation leaves in a price.
        has_centre: Whether the first case stands before the draws, as the decision to take.
    """

    prices: Float[np.ndarray, "cases periods products"]
    sales: Float[np.ndarray, "cases periods outcomes+1"]
    doubts: dict[Doubt, np.ndarray]
    concept: str
    error: float = 0.0
    has_centre: bool = False

    def without(self, failed: Bool[np.ndarray, " #cases"]) -> Self:
        """Itself with no numbers in the cases that failed."""
        prices, sales = (np.where(np.reshape(failed, (-1, 1, 1)), np.nan, k) for k in self[:2])
        return self._replace(prices=prices, sales=sales)
