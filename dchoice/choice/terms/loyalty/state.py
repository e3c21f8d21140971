"""State dependence: how past purchases enter utility, through the coefficient `loyalty`.

    state[t + 1] = decay * state[t] + (1 - decay) * bought[t]      (Keane 2013, eq. 31)

It starts at zero, and an occasion without a purchase leaves it as it was. A decay of zero gives
the last purchase. Where loyalty is to an attribute, a purchase counts for every alternative that
has the same level of it (Guadagni and Little 1983).
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from dchoice.choice.terms.base import Beta, Bought, Occasion, Term, Values, declared
from dchoice.choice.terms.loyalty.attribute import Attribute, marked
from dchoice.choice.terms.loyalty.first_state import FirstState, homes
from dchoice.data.choices.grid import Grid
from dchoice.data.coding.design import Design

LOYALTY = "loyalty"
START_DECAY = 0.7


@final
class LoyaltyState(Term):
    """Utility gains `loyalty` times the state.

    The decay is either `estimated` or `known`. With a `law`, the first state is summed out.
    """

    estimated: Float[Array, ""] | float | None = declared("unit")
    known: float | None = declared("static")
    conditions_on_first: bool = declared("static")
    law: FirstState | None = declared("fixed")
    attribute: Attribute | None = declared("static")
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
        return _advanced(state, marked(self.attribute, bought, 0), self.decay)

    def _first_states(
        self, weights: Array, inputs: PyTree, probabilities: Callable | None
    ) -> tuple[Array, Array] | None:
        if (law := self.law) is None:
            return None
        states = jnp.asarray(law.members, weights.dtype)
        if probabilities is None:
            return states, law.logit_log_law(weights, inputs)
        return states, law.log_law(probabilities, states, inputs)

    @property
    def _first_work(self) -> int:
        return 0 if self.law is None else self.law.work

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

    def _check(self, grid: Grid) -> None:
        if self.attribute is not None:
            self.attribute.check(grid)

    def _described(self, count: int, column: Callable[[str], Mapping[int, Any]]) -> Self:
        by = self.attribute
        return dataclasses.replace(self, attribute=by and by.described(count, column(by.name)))

    def observed(
        self, design: Design, decay: float, orders: int = 1
    ) -> Float[np.ndarray, "orders occasions alternatives"]:
        """The state on entering each occasion, and then its derivatives in the decay."""
        bought, firsts = marked(self.attribute, design.purchases), design.firsts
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
    """The state on entering each occasion, from `marked` purchases; zero after any `ends`."""

    def step(state: Array, now: tuple) -> tuple[Array, Array]:
        after = _advanced(state, *now[:2])
        return after if now[2] is None else after * ~now[2], state

    inputs = bought, jnp.broadcast_to(decay, len(bought)), ends
    return jax.lax.scan(step, jnp.zeros(bought.shape[1], decay.dtype), inputs)[1]


def _advanced(state: Values, bought: Bought, decay: Float[Array, ""]) -> Values:
    purchase = bought.astype(state.dtype)
    return state + (1 - decay) * (purchase - purchase.max(axis=0) * state)
