"""State dependence: how past purchases enter utility, through the coefficient `loyalty`.

    state[t + 1] = decay * state[t] + (1 - decay) * bought[t]      (Keane 2013, eq. 31)

It starts at zero, and an occasion without a purchase leaves it as it was. A decay of zero gives
the last purchase.
"""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, ClassVar, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from dchoice.choice.part import Description
from dchoice.choice.terms.base import Beta, Bought, Occasion, Term, Values, declared
from dchoice.choice.terms.bound import Bound, Mechanism, Setting
from dchoice.choice.terms.loyalty.first_choice import FirstChoice, first_choice_labels
from dchoice.choice.terms.loyalty.first_state import FirstState, homes
from dchoice.choice.terms.price_process import estimate_process
from dchoice.data.coding.design import Coding, Design
from dchoice.errors import DchoiceError, check_count, check_option
from dchoice.spec import Spec

LOYALTY = "loyalty"
START_DECAY = 0.7
_MOST_STATES = 2000
_STARTS = ("zero", "observed", "conditioned")


class Loyalty(Spec, Mechanism):
    """A state for each alternative that purchases move. The outside option leaves it unchanged."""

    initial: eqx.AbstractVar[str]

    @property
    def _decay(self) -> float | None:
        """None if it is estimated."""
        return 0.0

    @property
    def _first_decay(self) -> float:
        return START_DECAY if self._decay is None else self._decay

    @property
    def _kinds(self) -> dict[str, str]:
        has_law = self.initial not in _STARTS
        return {"loyalty": "loyalty"} | ({"first-state law": self.initial} if has_law else {})

    def _coefficients(self, coding: Coding) -> list[str]:
        is_conditioned = self.initial == "conditioned"
        return [*(first_choice_labels(coding, self._first_decay) * is_conditioned), LOYALTY]

    def _bind(self, setting: Setting) -> list[Bound]:
        coding, decay, column = setting.coding, self._decay, setting.names.labels.index(LOYALTY)
        initial = self.initial.replace("conditioned", "observed")
        about = Description(
            ["loyalty_decay"] * (decay is None),
            features={f"loyalty with initial={initial!r}": [LOYALTY]},
            implied={} if decay is None else {"loyalty_decay": decay},
            valued={column: ()},
            ridge=column if decay is None else None,
        )
        law = None
        if (process := coding.learned.get("prices")) is not None:
            facts = {"First state": f"{initial}, on {len(process['centres'])} price states"}
            about = dataclasses.replace(about, facts=facts, lacks="process of prices")
            law = FirstState.of(process, len(coding.brands))
        estimated = START_DECAY if decay is None else None
        state = LoyaltyState(estimated, decay, initial == "observed", law)
        first = [FirstChoice.of(setting, self._first_decay)] if self.initial != initial else []
        return [*first, setting.bind(state, about, [LOYALTY])]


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

    @property
    def _idle(self) -> dict[str, str]:
        names = ("price", "states") * (self.initial in _STARTS) + ("steps",) * (
            self.initial != "markov"
        )
        return dict.fromkeys(names, f"loyalty has initial={self.initial!r}")

    def _learn(self, design: Design) -> dict[str, Any]:
        if self.initial in _STARTS:
            return {}
        markov = self.initial == "markov"
        return {"prices": estimate_process(design, markov, self.price, self.states, self.steps)}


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

    @property
    def _decay(self) -> float | None:
        return None if self.decay is None else float(self.decay)


@final
class LoyaltyState(Term):
    """Utility gains `loyalty` times the state.

    The decay is either `estimated` or `known`. With a `law`, the first state is summed out.
    """

    estimated: Float[Array, ""] | float | None = declared("unit")
    known: float | None = declared("static")
    conditions_on_first: bool = declared("static")
    law: FirstState | None = declared("fixed")
    _broadcasts: ClassVar[bool] = True

    @property
    def decay(self) -> Any:
        """The weight on the old state."""
        return self.estimated if self.known is None else self.known

    @property
    def first_decay(self) -> float:
        """The known decay, or that which a search starts at."""
        return START_DECAY if self.known is None else self.known

    def __call__(self, utility: Values, beta: Beta, state: Values, x: Occasion) -> Values:
        return utility + beta[LOYALTY] * state

    def update(self, beta: Beta, state: Values, x: Occasion, bought: Bought) -> Values:
        return _advanced(state, bought, self.decay)

    def _first_states(
        self, weights: Array, inputs: PyTree, probabilities: Callable | None
    ) -> tuple[Array, Array] | None:
        if (law := self.law) is None:
            return None
        states = jnp.eye(law.log_available.shape[1], law.brands, dtype=weights.dtype)
        if probabilities is None:
            return states, law.logit_log_law(weights, inputs)
        return states, law.log_law(probabilities, states, inputs)

    def _inputs(self, design: Design, members: Int[np.ndarray, " people"]) -> PyTree:
        if self.law is None:
            return None
        everyone = homes(design, design.coding.learned["prices"])
        return jax.tree.map(lambda array: array[members], everyone)

    def _rough(self) -> Self:
        return dataclasses.replace(self, law=self.law and self.law.rough())

    def _given(self, purchases: Int[Any, " occasions"]) -> Bool[Any, " occasions"]:
        return (purchases == 0) & self.conditions_on_first

    def _slopes(self, design: Design, decay: float | None) -> np.ndarray:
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


def loyalty_states(
    bought: Bool[Array, "occasions alternatives"],
    decay: Float[Array, " *occasions"],
    ends: Bool[Array, " occasions"] | None = None,
) -> Float[Array, "occasions alternatives"]:
    """The state on entering each occasion; zero again after any `ends`."""

    def step(state: Array, now: tuple) -> tuple[Array, Array]:
        after = _advanced(state, *now[:2])
        return after if now[2] is None else after * ~now[2], state

    inputs = bought, jnp.broadcast_to(decay, len(bought)), ends
    return jax.lax.scan(step, jnp.zeros(bought.shape[1], decay.dtype), inputs)[1]


def _advanced(state: Values, bought: Bought, decay: Float[Array, ""]) -> Values:
    purchase = bought.astype(state.dtype)
    return state + (1 - decay) * (purchase - purchase.sum(axis=0) * state)
