"""A hidden stock, and plans that foresee prices (Erdem, Imai and Keane 2003).

The state is the law of the stock given the household's earlier choices, so the likelihood sums the
stock out exactly. Utility becomes the log of each choice's probability under that law.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from dchoice.choice.part import ChoiceSets, Coefficients, Description, Theta, Utilities
from dchoice.choice.terms.base import Bought, Memory, Normals
from dchoice.choice.terms.inventory import RATE, buying_rate, unit_of_time
from dchoice.choice.terms.price_process import (
    estimate_process,
    forward_of,
    price_states_of,
    split_columns,
)
from dchoice.data.calendar import waits_of
from dchoice.data.coding.design import Coding, Design
from dchoice.errors import DchoiceError, listing
from dchoice.estimation.parameters import Each
from dchoice.kernels import stockpiling
from dchoice.kernels.linalg import looked_up
from dchoice.kernels.logit import ABSENT

_LABELS = RATE, "holding_cost"
# It keeps a choice that a scenario has withdrawn from emptying the stock's law.
_FLOOR = 1e-12


def price_expectations(design: Design, price: str | None, states: int) -> dict[str, Any]:
    """What households know of prices and of the time between trips, as plain data."""
    process = estimate_process(design, False, price, states, None)
    own, moving = split_columns(design)
    seen = np.add.reduceat(design.available, design.firsts) > 0
    differs = (~np.isclose(own, process["pooled"]) & seen[..., None]).any(axis=(0, 1)) & ~moving
    if differs.any():
        raise DchoiceError(
            f"{listing(np.array(design.coding.labels)[differs])} describes the household, and "
            "plans are solved once for all. Put it in the `membership` of dc.LatentClass."
        )
    x = np.tile(process["pooled"], (len(process["centres"]), 1, 1))
    x[..., process["moving"]] = process["shelves"]
    forward = forward_of(design, process)
    assert design.times is not None
    waits = waits_of(design.times, design.person)
    is_known = ~np.isnan(waits)
    weights, waits = np.maximum(design.weights[design.person][is_known], 1e-12), waits[is_known]
    # Waits within 2% of each other are stood for by their mean.
    kind = np.unique(np.log(waits) // 0.02, return_inverse=True)[1]
    totals = np.bincount(kind, weights)
    times = {"waits": np.bincount(kind, weights * waits) / totals, "chances": totals / totals.sum()}
    kept = {name: process[name] for name in ("columns", "spacing", "centres", "log_available")}
    return {"expected": kept | times | {"x": x, "forward": forward}} | buying_rate(design)


class _Trip(NamedTuple):
    """What a trip brings, whatever is chosen. Each array ends in an axis of one point."""

    # By stock and alternative: the worth of the stock after that choice, and its probability.
    worth: Array
    shares: Array
    # The stock's law if this is the first trip, and its transition until the next.
    first: Array
    left: Array


@final
class Stockpile(Memory):
    """Its parameters are the log of the rate of use, and the cost of holding a pack.

    Attributes:
        x: The columns that households expect in each price state: at first, and from turn `since`.
    """

    packs: tuple[int, ...] = eqx.field(static=True)
    levels: int = eqx.field(static=True)
    discount: float = eqx.field(static=True)
    x: Float[Any, "regimes prices alternatives columns"]
    log_available: Float[Any, "prices alternatives"]
    forward: Float[Any, "prices prices"]
    waits: Float[Any, " waits"]
    chances: Float[Any, " waits"]
    since: int = eqx.field(static=True, default=0)
    foresees_prices: ClassVar[bool] = True

    @classmethod
    def of(cls, coding: Coding, packs: tuple[int, ...], capacity: int, discount: float) -> Self:
        """The plans of a sample's households; `packs` has an entry for each alternative."""
        own = coding.learned["expected"]
        plans = f"up to {capacity} packs, {len(own['x'])} price states, discount {discount}"
        about = Description(
            _LABELS,
            (Each("real", 2),),
            [coding.learned["log_rate"], 0.2],
            {"Plans": plans},
            [
                f"Households use exp({RATE}) packs a {unit_of_time(coding)}.",
                "Standard errors take the process of prices as known; dc.bootstrap does not.",
            ],
            {f"plans for {plans}, in packs of {packs}": []},
            lacks="plans",
            remedy=(
                _LABELS,
                "The rate of use and the cost of holding show only in the timing of purchases, so "
                "they need many. Share them between classes, or hold one with `fixed=`.",
            ),
        )
        arrays = own["x"][None], *(own[k] for k in ("log_available", "forward", "waits", "chances"))
        return cls(packs, capacity + 1, float(discount), *arrays, about=about)

    @property
    def work(self) -> int:
        return self.levels

    def news(self, theta: Theta, sets: ChoiceSets, normals: Normals) -> _Trip:
        (log_rate, holding), beta = self.own(theta), theta[: self.x.shape[-1]]
        rate = jnp.exp(jnp.clip(log_rate, -30, 30))
        usual = jnp.tensordot(self.chances, stockpiling.drained(rate * self.waits, self.levels), 1)
        given = self.packs, self.forward, usual, holding, self.discount
        plans = jax.vmap(lambda x: stockpiling.plan(x @ beta + self.log_available, *given))(self.x)
        regime = (np.arange(len(sets.x)) >= self.since) * (len(self.x) - 1)
        case = regime * len(self.forward) + sets.inputs[0]
        worth, first = (looked_up(each.reshape(-1, *each.shape[2:]), case) for each in plans)
        reached = np.minimum(np.arange(self.levels)[:, None] + self.packs, self.levels - 1)
        worth = jnp.moveaxis(looked_up(worth.T, reached), -1, 0)
        worth += stockpiling.overflow(self.packs, self.levels)
        shares = _shares((sets.x @ beta)[..., None], worth[..., None], sets.available)
        # A scenario's cases take no time, and tell nothing of the stock.
        shares = jnp.where(sets.waits[:, None, None, None] > 0, shares, 1)
        left = stockpiling.drained(rate * sets.waits + _FLOOR, self.levels)
        return _Trip(worth[..., None], shares, first[..., None], left[..., None])

    def start(
        self, theta: Theta, weights: Coefficients, sets: ChoiceSets, inputs: PyTree
    ) -> tuple[Array, None]:
        # An empty law stands for the first trip's, so that plans are solved only once.
        return jnp.zeros((self.levels, 1), theta.dtype), None

    def advance(self, theta: Theta, state: Array, bought: Bought, news: _Trip) -> Array:
        packs = np.array(self.packs)[:, None]
        taken = (bought | ((packs == 0) & ~bought.any(axis=0))).astype(theta.dtype)
        law = _law(state, news) * (news.shares[..., 0] @ taken + _FLOOR)
        after = sum(
            (taken * (packs == size)).sum(axis=0) * (stockpiling.filled(size, self.levels).T @ law)
            for size in sorted(set(self.packs))
        )
        return news.left[..., 0].T @ after / law.sum(axis=0)

    def utility(
        self,
        theta: Theta,
        utility: Utilities,
        weights: Coefficients,
        states: Float[Array, "occasions levels #points"],
        news: _Trip,
        sets: ChoiceSets,
        inputs: PyTree,
    ) -> Utilities:
        # Tastes do not vary within a class, so all the points have one formula's utility.
        shares = _shares(utility[..., :1], news.worth, sets.available)[..., 0]
        return jnp.log(shares.mT @ _law(states, news) + jnp.finfo(theta.dtype).tiny ** 0.25)

    def inputs(self, design: Design, members: Int[np.ndarray, " people"]) -> PyTree:
        states = price_states_of(design, design.coding.learned["expected"])
        return states[design.rows_of(members)[0]].astype(np.int32)

    def foreseeing(self, design: Design, changed: Design, since: int) -> Self:
        later = design.turn >= since
        states = price_states_of(design, design.coding.learned["expected"])[later]
        weights = (design.available * design.weights[design.person, None])[later, :, None]
        totals, counts = np.zeros((2, *self.x.shape[1:]))
        np.add.at(totals, states, (changed.x - design.x)[later] * weights)
        np.add.at(counts, states, weights)
        usual = totals.sum(axis=0) / np.maximum(counts.sum(axis=0), 1e-300)
        moves = np.where(counts > 0, totals / np.maximum(counts, 1e-300), usual)
        return dataclasses.replace(self, x=np.stack([self.x[0], self.x[0] + moves]), since=since)

    def caveats(self, estimates: Mapping[str, float]) -> list[str]:
        return [
            "`holding_cost` is negative, so a full cupboard would make buying likelier. That "
            "usually stands in for households that differ in how often they buy. Add classes."
        ] * bool(estimates["holding_cost"] < 0)


def _law(states: Float[Array, "*occasions levels points"], news: _Trip) -> Array:
    return jnp.where(states.sum(axis=-2, keepdims=True) > 0, states, news.first)


def _shares(
    utility: Utilities, worth: Array, available: Bool[Array, "occasions alternatives"]
) -> Float[Array, "occasions levels alternatives 1"]:
    values = jnp.where(available[:, None, :, None], utility[:, None] + worth, ABSENT)
    return jax.nn.softmax(values, axis=2)
