"""Wooldridge's (2005) initial conditions: tastes given each person's first purchase.

The first purchase tells of two things that the data do not show. Lasting tastes are the one: the
brand gains `first_choice[j]` for good. Under smoothed loyalty, the purchases before the sample are
the other: it also gains `first_loyalty`, which fades with each later purchase as they do.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from dchoice.choice.part import Description
from dchoice.choice.terms.base import Beta, Bought, Occasion, Term, Values
from dchoice.choice.terms.bound import Bound, Setting
from dchoice.data.coding.design import Coding, Design

FAMILY, FADING = "first_choice", "first_loyalty"


def first_choice_labels(coding: Coding, decay: float) -> list[str]:
    """The coefficients of the first purchase."""
    return [f"{FAMILY}[{coding.alternatives[k]}]" for k in _owners(coding)] + [FADING] * (decay > 0)


def _owners(coding: Coding) -> tuple[int, ...]:
    """Between just two alternatives, the base's shift would be the other's constant."""
    without = coding.base if len(coding.alternatives) == 2 else coding.outside
    return tuple(k for k, label in enumerate(coding.alternatives) if label != without)


@final
class FirstChoice(Term):
    """The state is the first purchase, and the same as it fades.

    Where loyalty's decay is estimated, any fading profile will do, and a fixed one keeps it linear.
    A scenario's new alternatives come last, and have the lasting taste for their `kin`.
    """

    owners: tuple[int, ...] = eqx.field(static=True)
    decay: float = eqx.field(static=True)
    kin: tuple[int | None, ...] = eqx.field(static=True, default=())
    _broadcasts: ClassVar[bool] = True

    @classmethod
    def of(cls, setting: Setting, decay: float) -> Bound:
        """The part of a loyalty whose `initial` is "conditioned"."""
        labels, owners = first_choice_labels(setting.coding, decay), _owners(setting.coding)
        about = Description(
            facts={"First state": "conditioned on the first purchase"},
            notes=["A brand's first_choice is added to its constant for those who began with it."],
            features={"tastes given the first purchase": labels},
        )
        first = setting.names.labels.index(labels[0])
        places: dict[str, int | range] = {FAMILY: range(first, first + len(owners))}
        places |= {FADING: first + len(owners)} if decay else {}
        return setting.bind(cls(owners, decay), about, places)

    def init(self, beta: Beta, x: Occasion) -> tuple[Values, Values]:
        return (jnp.zeros(x.available.shape),) * 2

    def __call__(self, utility: Values, beta: Beta, state: tuple, x: Occasion) -> Values:
        (first, fading), spread = state, np.eye(len(utility), dtype=utility.dtype)[:, self.owners]
        tastes = spread @ beta[FAMILY] * first
        if self.kin:
            rows = [0 * tastes[0] if k is None else tastes[k] for k in self.kin]
            tastes = jnp.concatenate([tastes[: -len(rows)], jnp.stack(rows)])
        utility += tastes
        return utility + beta[FADING] * fading if self.decay else utility

    def update(self, beta: Beta, state: tuple, x: Occasion, bought: Bought) -> tuple:
        first, fading = state
        new = bought * (1 - first.sum(axis=0))
        return first + new, jnp.where(bought.any(axis=0), self.decay * fading, fading) + new

    def _extended(self, kin: Sequence[int | None]) -> Self:
        return dataclasses.replace(self, kin=tuple(kin))

    def _slopes(self, design: Design, decay: float | None) -> np.ndarray:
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
        lasting = [first * np.eye(bought.shape[1])[:, self.owners]]
        fading = first * self.decay ** xp.maximum(earlier - 1, 0)[..., None]
        return xp.concat(lasting + [fading] * (self.decay > 0), axis=-1)
