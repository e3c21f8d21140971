"""How weights are read: whole ones count identical people, and any others are a survey's.

Either way, a person of weight zero is not in the sample.
"""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from dchoice import limits
from dchoice.errors import DchoiceError

Weights = Float[np.ndarray, " people"]
# The most people that counts are written out to.


def are_counts(weights: Weights) -> bool:
    """Whether the weights count people."""
    return not (weights % 1).any()


def head_counts(weights: Weights) -> Int[np.ndarray, " people"]:
    """How many of the sampled people each one stands for."""
    return (weights if are_counts(weights) else weights > 0).astype(np.int64)


def unit_weight(weights: Weights) -> float:
    """The weight of a typical sampled person."""
    return float(weights.sum() / head_counts(weights).sum())


def written_out(weights: Weights) -> Int[np.ndarray, " copies"] | None:
    """Everyone's position, and then again for each further copy; None if those are too many."""
    everyone, further = np.arange(len(weights)), np.maximum(head_counts(weights) - 1, 0)
    if further.any() and weights.sum() > limits.COPIES:
        return None
    return np.append(everyone, everyone.repeat(further))


def cluster_codes(labels: Any, weights: Weights, column: str) -> Int[np.ndarray, " people"]:
    """Number the clusters that have any weight. People without one add nothing to the first."""
    codes = np.zeros(len(weights), int)
    codes[weights > 0], distinct = pd.factorize(np.asarray(labels)[weights > 0])
    if codes.min() < 0:
        raise DchoiceError(f"Column {column!r} is missing for term {codes.argmin()}. Fill it in.")
    if len(distinct) < 2:
        raise DchoiceError(f"Column {column!r} has a single value; clustering needs many.")
    return codes
