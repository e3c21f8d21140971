"""State dependence: how past purchases enter utility, through the coefficient `loyalty`."""

import abc
import dataclasses
import numbers
from typing import Any, final

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from dchoice.data.design import Design
from dchoice.errors import DchoiceError, check_count, check_option
from dchoice.models.price_process import estimate_process
from dchoice.spec import Spec

_MOST_STATES = 2000


class Loyalty(Spec):
    """A state for each alternative that purchases move. The outside option leaves it unchanged."""

    @property
    @abc.abstractmethod
    def _known_decay(self) -> float | None:
        """The state's decay, or None if it is estimated."""

    @property
    def _conditions_on_first(self) -> bool:
        """Whether the occasions up to the first purchase only set the state."""
        return False

    @property
    def _sums_out_first(self) -> bool:
        """Whether the first state is drawn from its equilibrium law."""
        return False

    def _learn(self, design: Design) -> dict[str, Any]:
        """See `Coding.learned`."""
        return {}


@final
class LastChoice(Loyalty):
    """The state is 1 for the alternative bought last, and 0 for the others.

    Args:
        initial: "zero" starts everyone with no loyalty. "observed" conditions on each person's
            first purchase, leaving it and any occasions before it out of the likelihood.
            "stationary" sums the first state out over its equilibrium law, with prices that are
            independent over occasions; "markov" lets them be a chain, and conditions on the first.
        price: For those two, the variable whose values make the price states. By default it is
            `price`, or else the formula's first term.
        states: The most price states; k-means finds them.
        steps: For "markov", how many occasions back to follow prices; by default their memory
            decides.
    """

    initial: str = "zero"
    price: str | None = eqx.field(default=None, kw_only=True)
    states: int = eqx.field(default=100, kw_only=True)
    steps: int | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        check_option("`initial` state", self.initial, ("zero", "observed", "stationary", "markov"))
        check_count("states", self.states)
        check_count("steps", 1 if self.steps is None else self.steps)
        if self.states > _MOST_STATES:
            raise DchoiceError(f"`states` may be at most {_MOST_STATES:,}, not {self.states:,}.")

    @property
    def _sums_out_first(self) -> bool:
        return self.initial in ("stationary", "markov")

    def _learn(self, design: Design) -> dict[str, Any]:
        if not self._sums_out_first:
            return {}
        markov = self.initial == "markov"
        return {"prices": estimate_process(design, markov, self.price, self.states, self.steps)}

    @property
    def _known_decay(self) -> float:
        return 0.0

    @property
    def _conditions_on_first(self) -> bool:
        return self.initial == "observed"


@final
class Smoothed(Loyalty):
    """Guadagni and Little's (1983) exponentially smoothed purchases, starting from zero.

    Args:
        decay: The weight on the old state (theta in Keane 2013, eq. 31), from 0 up to but not
            including 1. None estimates it, as `loyalty_decay`.
    """

    decay: float | None = None

    def __check_init__(self) -> None:
        known = isinstance(self.decay, numbers.Real) and 0 <= float(self.decay) < 1
        if self.decay is not None and not known:
            raise DchoiceError(
                f"`decay` must be at least 0 and below 1, or None to estimate it; "
                f"got {self.decay!r}."
            )

    @property
    def _known_decay(self) -> float | None:
        return None if self.decay is None else float(self.decay)


def purchases(design: Design) -> Bool[np.ndarray, "occasions alternatives"]:
    """What was bought: nothing, where the outside option was chosen or the choice is unknown."""
    return (design.chosen[:, None] == np.arange(len(design.alternatives))) & design.inside


def with_loyalty(design: Design, decay: float) -> Design:
    """The design with the state as one more column (see `kernels.loyalty` for the recursion)."""
    bought, firsts = purchases(design), design.firsts
    state: Float[np.ndarray, "occasions alternatives"] = np.zeros(bought.shape)
    for turn in range(1, design.lengths.max()):
        rows = firsts[design.lengths > turn] + turn
        before, last = state[rows - 1], bought[rows - 1]
        state[rows] = before + (1 - decay) * (last - last.any(axis=1, keepdims=True) * before)
    return dataclasses.replace(design, x=np.concatenate([design.x, state[..., None]], axis=-1))


def given(design: Design, loyalty: Loyalty | None) -> Bool[np.ndarray, " occasions"]:
    """The occasions whose known choice the model takes as it is."""
    return (design.chosen >= 0) & ~modelled(design, loyalty)


def modelled(design: Design, loyalty: Loyalty | None) -> Bool[np.ndarray, " occasions"]:
    """The occasions whose choice is known and enters the likelihood."""
    known = design.chosen >= 0
    if loyalty is None or not loyalty._conditions_on_first:
        return known
    bought = purchases(design).any(axis=1)
    earlier: np.ndarray = np.cumsum(bought) - bought
    return known & (earlier > earlier[design.firsts][design.person])
