"""Wooldridge's (2005) initial conditions: tastes given each person's first purchase.

The first purchase tells of two things that the data do not show. Lasting tastes are the one: the
brand gains `first_choice[j]` for good. Under smoothed loyalty, the purchases before the sample are
the other: it also gains `first_loyalty`, which fades with each later purchase as they do.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from dchoice.choice.part import Description
from dchoice.choice.terms.base import Beta, Bought, Occasion, Term, Values
from dchoice.choice.terms.bound import Bound, Setting
from dchoice.choice.terms.loyalty.attribute import Attribute, marked
from dchoice.data.coding.design import Coding, Design

FAMILY, FADING = "first_choice", "first_loyalty"


@final
class FirstChoice(Term):
    """The state is the first purchase, and the same as it fades.

    Where loyalty's decay is estimated, any fading profile will do, and a fixed one keeps it linear.
    A scenario's new alternatives come last, and have the lasting taste for their `kin`.
    """

    # The alternatives, or the attribute's levels, that have a coefficient.
    owners: tuple[int, ...] = eqx.field(static=True)
    decay: float = eqx.field(static=True)
    attribute: Attribute | None = eqx.field(static=True)
    kin: tuple[int | None, ...] = eqx.field(static=True, default=())
    _broadcasts: ClassVar[bool] = True

    @classmethod
    def of(cls, coding: Coding, decay: float, attribute: Attribute | None) -> Self:
        """Between just two alternatives or levels, the base's shift would be a constant."""
        codes = attribute.codes if attribute else range(len(coding.alternatives))
        without = coding.base if len(set(codes)) == 2 else coding.outside
        left_out = [
            k for k, label in zip(codes, coding.alternatives, strict=True) if label == without
        ]
        return cls(tuple(sorted(set(codes) - set(left_out))), decay, attribute)

    def labels(self, coding: Coding, tag: str) -> list[str]:
        """Its coefficients, for a loyalty whose own label ends in `tag`."""
        names = self.attribute.levels if self.attribute else coding.alternatives
        lasting = [f"{FAMILY}{tag}[{names[k]}]" for k in self.owners]
        return lasting + [FADING + tag] * (self.decay > 0)

    def bound(self, setting: Setting, tag: str) -> Bound:
        """The part of a loyalty whose `initial` is "conditioned"."""
        labels, count = self.labels(setting.coding, tag), len(self.owners)
        about = Description(
            facts={"First state": "conditioned on the first purchase"},
            notes=["A brand's first_choice is added to its constant for those who began with it."],
            features={f"tastes given the first purchase{tag}": labels},
        )
        first = setting.names.labels.index(labels[0])
        places: dict[str, int | range] = {FAMILY: range(first, first + count)}
        places |= {FADING: first + count} if self.decay else {}
        return setting.bind(self, about, places)

    def init(self, beta: Beta, x: Occasion) -> tuple[Values, Values]:
        return (jnp.zeros(x.available.shape),) * 2

    def __call__(self, utility: Values, beta: Beta, state: tuple, x: Occasion) -> Values:
        first, fading = state
        tastes = self._spread(len(utility)) @ beta[FAMILY] * first
        if self.kin:
            rows = [0 * tastes[0] if k is None else tastes[k] for k in self.kin]
            tastes = jnp.concatenate([tastes[: -len(rows)], jnp.stack(rows)])
        utility += tastes
        return utility + beta[FADING] * fading if self.decay else utility

    def update(self, beta: Beta, state: tuple, x: Occasion, bought: Bought) -> tuple:
        first, fading = state
        new = marked(self.attribute, bought, 0) * (1 - first.max(axis=0))
        return first + new, jnp.where(bought.any(axis=0), self.decay * fading, fading) + new

    def _extended(self, kin: Sequence[int | None]) -> Self:
        return self if self.attribute else dataclasses.replace(self, kin=tuple(kin))

    def _described(self, count: int, column: Callable[[str], Mapping[int, Any]]) -> Self:
        by = self.attribute
        return dataclasses.replace(self, attribute=by and by.described(count, column(by.name)))

    def _spread(self, count: int) -> Float[np.ndarray, "alternatives owners"]:
        members = self.attribute.members if self.attribute else np.eye(count, dtype=np.float32)
        return members[:, self.owners]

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
        first = before(1 * (marked(self.attribute, bought) & (earlier == 0)))[..., None]
        lasting = [first * self._spread(bought.shape[1])]
        fading = first * self.decay ** xp.maximum(earlier - 1, 0)[..., None]
        return xp.concat(lasting + [fading] * (self.decay > 0), axis=-1)
