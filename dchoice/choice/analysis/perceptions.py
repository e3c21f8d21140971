"""What people believe of each brand's quality, in models of learning."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from dchoice.choice.coded import CodedModel
from dchoice.choice.part import Theta
from dchoice.choice.terms.learning import Beliefs
from dchoice.choice.terms.plans.experience import Experience
from dchoice.errors import DchoiceError, warn


def quality(
    coded: CodedModel, theta: Theta, experience: int | None, risk_aversion: float
) -> pd.DataFrame:
    """See `ChoiceFit.quality`."""
    part, brands = coded.composition.term(Experience), coded.coding.brands
    if part is None:
        raise DchoiceError("Quality perceptions come from dc.ForwardLookingLogit.")
    if part.term.planner.horizon == 1:
        raise DchoiceError("Only the reward for sampling tells of uncertainty. Raise `horizon`.")
    gains, rewards, reduction = (table[: len(brands)] for table in part.at(theta).perceptions())
    updates = part.term.planner.updates
    state = updates if experience is None else min(experience, updates)
    with np.errstate(all="ignore"):
        offset = rewards[:, state] / (1 - reduction)
        mean = _constants(coded, theta) + gains[:, state] + offset
        sd = np.sqrt(2 * offset / risk_aversion)
    if (offset < 0).any():
        warn(f"The reward of {brands[offset.argmin()]!r} is negative, so it has no sd.")
    columns = {"mean": mean, "sd": sd, "variation": sd / mean}
    return pd.DataFrame(columns, pd.Index(brands, name="brand"))


def beliefs(coded: CodedModel, theta: Theta, purchases: int) -> pd.DataFrame:
    """See `ChoiceFit.beliefs`."""
    if (part := coded.composition.term(Beliefs)) is None:
        raise DchoiceError("Beliefs come from a model with dc.Learning().")
    if coded.composition.utility.money is not None:
        raise DchoiceError("Beliefs are in utils, and with `wtp` the constants are not. Drop it.")
    signals, brands = part.at(theta), coded.coding.brands
    precision = np.arange(purchases + 1) / signals.signal_sds[0] ** 2
    variance = signals.variance(precision)
    learned = np.outer(signals.surprises(len(brands)), variance * precision)
    sds = {"spread": variance * np.sqrt(precision), "uncertainty": np.sqrt(variance)}
    tables = [pd.DataFrame({"mean": k} | sds) for k in _constants(coded, theta)[:, None] + learned]
    return pd.concat(tables, keys=brands, names=["brand", "purchases"])


def _constants(coded: CodedModel, theta: Theta) -> Float[np.ndarray, " brands"]:
    """Each brand's constant; zero where it has none."""
    known = dict(zip(coded.columns.labels, theta, strict=False))
    return np.array([known.get(f"asc[{brand}]", 0.0) for brand in coded.coding.brands])
