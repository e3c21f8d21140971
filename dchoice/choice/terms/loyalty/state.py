"""State dependence: how past purchases enter utility, through the coefficient `loyalty`."""

import dataclasses
import numbers
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree
from scipy import special

from dchoice.choice.part import ChoiceSets, Coefficients, Description, Theta, Utilities
from dchoice.choice.terms.base import Bought, Memory
from dchoice.choice.terms.loyalty.first_state import FirstState, homes
from dchoice.choice.terms.price_process import estimate_process
from dchoice.data.coding.design import Coding, Design
from dchoice.errors import DchoiceError, check_count, check_option
from dchoice.estimation.parameters import Each
from dchoice.kernels.loyalty import advance_loyalty
from dchoice.spec import Spec

START_DECAY = 0.7
_MOST_STATES = 2000
_STARTS = ("zero", "observed", "conditioned")


class Loyalty(Spec):
    """A state for each alternative that purchases move. The outside option leaves it unchanged."""

    initial: eqx.AbstractVar[str]


@final
class LastChoice(Loyalty):
    """The state is 1 for the alternative bought last, and 0 for the others.

    Args:
        initial: "zero" starts everyone with no loyalty. "observed" conditions on each person's
            first purchase, leaving it and any occasions before it out of the likelihood.
            "conditioned" also lets that purchase shift the taste for its brand (Wooldridge 2005).
            "stationary" sums the first state out over its equilibrium law, with prices that are
            independent over occasions; "markov" lets them be a chain, and conditions on the first.
        price: For those two, the variable whose values make the price states. By default it is
            `price`, or else the formula's first term.
        states: The most price states; k-means finds them.
        steps: For "markov", how many occasions back to follow prices; by default their memory
            decides.

    Examples:
        >>> fit = dc.Logit("price", loyalty=dc.LastChoice("observed")).fit(dc.datasets.catsup())
        >>> bool(fit.params["loyalty"] > 0)
        True
    """

    initial: str = "zero"
    price: str | None = eqx.field(default=None, kw_only=True)
    states: int = eqx.field(default=100, kw_only=True)
    steps: int | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        check_option("`initial` state", self.initial, (*_STARTS, "stationary", "markov"))
        check_count("states", self.states)
        check_count("steps", 1 if self.steps is None else self.steps)
        if self.states > _MOST_STATES:
            raise DchoiceError(f"`states` may be at most {_MOST_STATES:,}, not {self.states:,}.")


@final
class Smoothed(Loyalty):
    """Guadagni and Little's (1983) exponentially smoothed purchases.

    Args:
        decay: The weight on the old state (theta in Keane 2013, eq. 31), from 0 up to but not
            including 1. None estimates it, as `loyalty_decay`.
        initial: "zero", "observed" or "conditioned", as for `LastChoice`.

    Examples:
        >>> fit = dc.Logit("price", loyalty=dc.Smoothed()).fit(dc.datasets.catsup())
        >>> fit.params[["loyalty", "loyalty_decay"]].round(2).to_dict()
        {'loyalty': 3.17, 'loyalty_decay': 0.8}
    """

    decay: float | None = None
    initial: str = eqx.field(default="zero", kw_only=True)

    def __check_init__(self) -> None:
        check_option("`initial` state of smoothed loyalty", self.initial, _STARTS)
        known = isinstance(self.decay, numbers.Real) and 0 <= float(self.decay) < 1
        if self.decay is not None and not known:
            raise DchoiceError(
                f"`decay` must be at least 0 and below 1, or None to estimate it; "
                f"got {self.decay!r}."
            )


def sums_out_first_state(loyalty: Loyalty | None) -> bool:
    """Whether the first state is drawn from its equilibrium law."""
    return isinstance(loyalty, LastChoice) and loyalty.initial in ("stationary", "markov")


def learned_for(loyalty: Loyalty | None, design: Design) -> dict[str, Any]:
    """See `Coding.learned`."""
    if not isinstance(loyalty, LastChoice) or not sums_out_first_state(loyalty):
        return {}
    markov = loyalty.initial == "markov"
    process = estimate_process(design, markov, loyalty.price, loyalty.states, loyalty.steps)
    return {"prices": process}


@final
class LoyaltyState(Memory):
    """Utility gains the last coefficient times the state; see `kernels.loyalty`.

    Its parameter is the decay, unless that is `known`. With a `law`, the first state is summed out.
    """

    known: float | None = eqx.field(static=True)
    conditions_on_first: bool = eqx.field(static=True)
    law: FirstState | None

    @classmethod
    def of(cls, loyalty: Loyalty, coding: Coding) -> Self:
        """The part that a user's specification stands for."""
        initial = loyalty.initial.replace("conditioned", "observed")
        decay = loyalty.decay if isinstance(loyalty, Smoothed) else 0.0
        features = {f"loyalty with initial={initial!r}": ["loyalty"]}
        if decay is None:
            start = [special.logit(START_DECAY)]
            about = Description(["loyalty_decay"], (Each("unit"),), start, features=features)
            return cls(None, initial == "observed", None, about=about)
        about = Description(features=features, implied={"loyalty_decay": float(decay)})
        if (process := coding.learned.get("prices")) is None:
            return cls(float(decay), initial == "observed", None, about=about)
        facts = {"First state": f"{initial}, on {len(process['centres'])} price states"}
        about = dataclasses.replace(about, facts=facts, lacks="process of prices")
        return cls(0.0, False, FirstState.of(process, len(coding.brands)), about=about)

    def decay(self, theta: Theta) -> Any:
        """The weight on the old state. NumPy arrays work too."""
        if self.known is not None:
            return theta.__array_namespace__().asarray(self.known, dtype=theta.dtype)
        return Each("unit").natural(theta[self.first])

    @property
    def first_decay(self) -> float:
        """The known decay, or that which a search starts at."""
        return START_DECAY if self.known is None else self.known

    def start(
        self, theta: Theta, weights: Coefficients, sets: ChoiceSets, inputs: PyTree
    ) -> tuple[Array, Array | None]:
        count = sets.available.shape[1]
        if self.law is None:
            return jnp.zeros((count, 1), theta.dtype), None
        return jnp.eye(count, self.law.brands, dtype=theta.dtype), self.law.log_law(weights, inputs)

    def advance(self, theta: Theta, state: Array, bought: Bought, news: None) -> Array:
        return advance_loyalty(state, bought, self.decay(theta))

    def utility(
        self,
        theta: Theta,
        utility: Utilities,
        weights: Coefficients,
        states: Utilities,
        news: None,
        sets: ChoiceSets,
        inputs: PyTree,
    ) -> Utilities:
        return utility + weights[..., -1:, :] * states

    def inputs(self, design: Design, members: Int[np.ndarray, " people"]) -> PyTree:
        if self.law is None:
            return None
        every = homes(design, design.coding.learned["prices"])
        return jax.tree.map(lambda each: each[members], every)

    def conditioned_on(self, earlier: Int[Any, " occasions"]) -> Bool[Any, " occasions"]:
        return (earlier == 0) & self.conditions_on_first

    def columns(self, design: Design, decay: float | None) -> np.ndarray:
        return self.observed(design, self.first_decay if decay is None else decay)[0, ..., None]

    @staticmethod
    def observed(
        design: Design, decay: float, orders: int = 1
    ) -> Float[np.ndarray, "orders occasions alternatives"]:
        """The state on entering each occasion, and then its derivatives in the decay."""
        bought, firsts = design.purchases, design.firsts
        states = np.zeros((orders, *bought.shape))
        for turn in range(1, design.lengths.max()):
            rows = firsts[design.lengths > turn] + turn
            before, last = states[:, rows - 1], bought[rows - 1]
            news = -1.0 * last.any(axis=1, keepdims=True) * before
            news[0] += last
            states[:, rows] = before + (1 - decay) * news
            states[1:, rows] -= np.arange(1, orders)[:, None, None] * news[:-1]
        return states
