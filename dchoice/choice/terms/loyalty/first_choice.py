"""Wooldridge's (2005) initial conditions: tastes given each person's first purchase.

The first purchase tells of two things that the data do not show. Lasting tastes are the one: the
brand gains `first_choice[j]` for good. Under smoothed loyalty, the purchases before the sample are
the other: it also gains `first_loyalty`, which fades with each later purchase as they do.
"""

from typing import Any, Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

from dchoice.choice.part import ChoiceSets, Coefficients, Description, Theta, Utilities
from dchoice.choice.terms.base import Bought, Memory
from dchoice.choice.terms.loyalty.state import START_DECAY, Loyalty, Smoothed
from dchoice.data.coding.design import Coding, Design

FAMILY, FADING = "first_choice", "first_loyalty"


def first_choice_labels(loyalty: Loyalty | None, coding: Coding) -> list[str]:
    """The coefficients that a specification of loyalty has for the first purchase."""
    if loyalty is None or loyalty.initial != "conditioned":
        return []
    own = [f"{FAMILY}[{coding.alternatives[k]}]" for k in _owners(coding)]
    return own + [FADING] * (_decay(loyalty) > 0)


def _owners(coding: Coding) -> tuple[int, ...]:
    """Between just two alternatives, the base's shift would be the other's constant."""
    without = coding.base if len(coding.alternatives) == 2 else coding.outside
    return tuple(k for k, label in enumerate(coding.alternatives) if label != without)


def _decay(loyalty: Loyalty) -> float:
    """If the decay is estimated, any fading profile will do, and a fixed one keeps it linear."""
    decay = loyalty.decay if isinstance(loyalty, Smoothed) else 0.0
    return START_DECAY if decay is None else float(decay)


@final
class FirstChoice(Memory):
    """The state is the first purchase, and the same as it fades. Loyalty's coefficient follows."""

    owners: tuple[int, ...] = eqx.field(static=True)
    decay: float = eqx.field(static=True)

    @classmethod
    def of(cls, loyalty: Loyalty, coding: Coding) -> Self:
        """The part of a loyalty whose `initial` is "conditioned"."""
        about = Description(
            facts={"First state": "conditioned on the first purchase"},
            notes=["A brand's first_choice is added to its constant for those who began with it."],
            features={"tastes given the first purchase": first_choice_labels(loyalty, coding)},
        )
        return cls(_owners(coding), _decay(loyalty), about=about)

    def start(
        self, theta: Theta, weights: Coefficients, sets: ChoiceSets, inputs: PyTree
    ) -> tuple[tuple, None]:
        return (jnp.zeros((sets.available.shape[1], 1), theta.dtype),) * 2, None

    def advance(self, theta: Theta, state: tuple, bought: Bought, news: None) -> tuple:
        first, fading = state
        new = bought * (1 - first.sum(axis=0))
        return first + new, jnp.where(bought.any(axis=0), self.decay * fading, fading) + new

    def utility(
        self,
        theta: Theta,
        utility: Utilities,
        weights: Coefficients,
        states: tuple,
        news: None,
        sets: ChoiceSets,
        inputs: PyTree,
    ) -> Utilities:
        own = weights[..., -1 - len(self.owners) - (self.decay > 0) : -1, :]
        spread = np.eye(utility.shape[1], dtype=theta.dtype)[:, self.owners]
        utility += spread @ own[..., : len(self.owners), :] * states[0]
        return utility + own[..., -1:, :] * states[1] if self.decay else utility

    def columns(self, design: Design, decay: float | None) -> np.ndarray:
        return self.along(design.purchases, design.firsts[design.person])

    def along(
        self, bought: Bool[Any, "occasions alternatives"], firsts: Any
    ) -> Float[Any, "occasions alternatives columns"]:
        """Its columns, where each occasion's person begins at `firsts`. NumPy arrays work too."""
        xp = bought.__array_namespace__()

        def before(rows: Any) -> Any:
            totals = xp.cumsum(rows, axis=0) - rows
            return totals - totals[firsts]

        earlier = before(1 * bought.any(axis=1, keepdims=True))
        first = before(1 * (bought & (earlier == 0)))[..., None]
        own = [first * np.eye(bought.shape[1])[:, self.owners]]
        fading = first * self.decay ** xp.maximum(earlier - 1, 0)[..., None]
        return xp.concat(own + [fading] * (self.decay > 0), axis=-1)
