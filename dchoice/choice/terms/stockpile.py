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
from jaxtyping import Array, Float, Int, PyTree

from dchoice.choice.part import Description
from dchoice.choice.terms.base import PLANS, Beta, Bought, Occasion, Term, Values, declared
from dchoice.choice.terms.bound import Bound, Mechanism, Setting
from dchoice.choice.terms.inventory import RATE, buying_rate, require_outside, unit_of_time
from dchoice.choice.terms.price_process import (
    estimate_process,
    forward_of,
    price_states_of,
    split_columns,
)
from dchoice.data.calendar import waits_of
from dchoice.data.choices.grid import Grid
from dchoice.data.coding.design import Design
from dchoice.errors import DchoiceError, listing, unknown
from dchoice.io.spelling import find
from dchoice.io.values import as_label
from dchoice.kernels import stockpiling
from dchoice.kernels.linalg import looked_up
from dchoice.kernels.logit import ABSENT

_LABELS = RATE, "holding_cost"
# It keeps a choice that a scenario has withdrawn from emptying the stock's law.
_FLOOR = 1e-12
_FORMULA = "formula"


def _expectations(design: Design, price: str | None, states: int) -> dict[str, Any]:
    """What households know of prices and of the time between trips, as plain data."""
    process = estimate_process(design, False, price, states, None)
    means, moving = split_columns(design)
    seen = np.add.reduceat(design.available, design.firsts) > 0
    differs = (~np.isclose(means, process["pooled"]) & seen[..., None]).any(axis=(0, 1)) & ~moving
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


@dataclasses.dataclass(frozen=True)
class Stockpiling(Mechanism):
    """The arguments of `StockpilingLogit` that are its own."""

    discount: float
    capacity: int
    packs: Mapping[Any, int]
    price: str | None
    states: int

    @property
    def _kinds(self) -> dict[str, str]:
        kinds = "values", "updates", "plans", "common plans", "calendar"
        return dict.fromkeys(kinds, "stockpiling")

    def _learn(self, design: Design, grid: Grid) -> dict[str, Any]:
        require_outside(design.coding)
        return _expectations(design, self.price, self.states)

    def _bind(self, setting: Setting) -> list[Bound]:
        coding, expected = setting.coding, setting.coding.learned["expected"]
        sizes = {label: int(label != coding.outside) for label in coding.alternatives}
        for name, count in self.packs.items():
            if (label := find(as_label(name), coding.brands)) is None:
                raise unknown("alternative in `packs`:", name, coding.brands)
            sizes[label] = int(count)
        packs, levels = tuple(sizes.values()), self.capacity + 1
        states = len(expected["x"])
        plans = f"up to {self.capacity} packs, {states} price states, discount {self.discount}"
        about = Description(
            facts={"Plans": plans},
            notes=[
                f"Households use exp({RATE}) packs a {unit_of_time(coding)}.",
                "Standard errors take the process of prices as known; dc.bootstrap does not.",
            ],
            features={f"plans for {plans}, in packs of {packs}": []},
            lacks="plans",
            remedy=(
                _LABELS,
                "The rate of use and the cost of holding show only in the timing of purchases, so "
                "they need many. Share them between classes, or hold one with `fixed=`.",
            ),
        )
        tables = (expected[name] for name in ("log_available", "forward", "waits", "chances"))
        shelves = _Shelves(expected["x"][None], *tables)
        log_rate = coding.learned["log_rate"]
        term = Stockpile(log_rate, 0.2, shelves, packs, levels, float(self.discount))
        formula = {_FORMULA: range(len(coding.labels))}
        return [setting.bind(term, about, formula, formula, work=levels)]


class _Shelves(NamedTuple):
    """What households expect. `x` is by price state: at first, and after a lasting change."""

    x: Float[Any, "regimes prices alternatives columns"]
    log_available: Float[Any, "prices alternatives"]
    forward: Float[Any, "prices prices"]
    waits: Float[Any, " waits"]
    chances: Float[Any, " waits"]


@final
class Stockpile(Term):
    """Any lasting change in what households expect holds from turn `since`."""

    log_use_rate: Float[Any, ""] = declared("real")
    holding_cost: Float[Any, ""] = declared("real")
    shelves: _Shelves = declared("fixed")
    packs: tuple[int, ...] = declared("static")
    levels: int = declared("static")
    discount: float = declared("static")
    since: int = eqx.field(static=True, default=0)
    calendar = True
    _broadcasts: ClassVar[bool] = True
    _stage: ClassVar[int] = PLANS
    _foresees_prices: ClassVar[bool] = True

    def _news(self, beta: Beta, occasions: Occasion, inputs: Array) -> _Trip:
        x, log_available, forward, waits, chances = self.shelves
        weights, rate = beta[_FORMULA][:, 0], jnp.exp(jnp.clip(self.log_use_rate, -30, 30))
        usual = jnp.tensordot(chances, stockpiling.drained(rate * waits, self.levels), 1)
        given = self.packs, forward, usual, self.holding_cost, self.discount
        plans = jax.vmap(lambda x: stockpiling.plan(x @ weights + log_available, *given))(x)
        case = (np.arange(len(inputs)) >= self.since) * (len(x) - 1) * len(forward) + inputs
        worth, first = (looked_up(plan.reshape(-1, *plan.shape[2:]), case) for plan in plans)
        reached = np.minimum(np.arange(self.levels)[:, None] + self.packs, self.levels - 1)
        worth = jnp.moveaxis(looked_up(worth.T, reached), -1, 0)
        worth += stockpiling.overflow(self.packs, self.levels)
        utility, waits = occasions[_FORMULA][..., 0] @ weights[:, None], occasions.wait[:, 0]
        shares = jax.vmap(_shares)(utility, worth[..., None], occasions.available)
        # A scenario's cases take no time, and tell nothing of the stock.
        shares = jnp.where(waits[:, None, None, None] > 0, shares, 1)
        left = stockpiling.drained(rate * waits + _FLOOR, self.levels)
        return _Trip(worth[..., None], shares, first[..., None], left[..., None])

    def init(self, beta: Beta, x: Occasion) -> Float[Array, "levels 1"]:
        return x.news.first

    def update(self, beta: Beta, state: Array, x: Occasion, bought: Bought) -> Array:
        packs = np.array(self.packs)[:, None]
        taken = (bought | ((packs == 0) & ~bought.any(axis=0))).astype(state.dtype)
        law = state * (x.news.shares[..., 0] @ taken + _FLOOR)
        after = sum(
            (taken * (packs == size)).sum(axis=0) * (stockpiling.filled(size, self.levels).T @ law)
            for size in sorted(set(self.packs))
        )
        return x.news.left[..., 0].T @ after / law.sum(axis=0)

    def __call__(self, utility: Values, beta: Beta, state: Array, x: Occasion) -> Values:
        # Tastes do not vary within a class, so all the points have one formula's utility.
        shares = _shares(utility[:, :1], x.news.worth, x.available)[..., 0]
        return jnp.log(shares.T @ state + jnp.finfo(state.dtype).tiny ** 0.25)

    def _inputs(self, design: Design, members: Int[np.ndarray, " people"]) -> PyTree:
        states = price_states_of(design, design.coding.learned["expected"])
        return states[design.rows_of(members)[0]].astype(np.int32)

    def _foreseeing(self, design: Design, changed: Design, since: int) -> Self:
        later = design.turn >= since
        states = price_states_of(design, design.coding.learned["expected"])[later]
        weights = (design.available * design.weights[design.person, None])[later, :, None]
        totals, counts = np.zeros((2, *self.shelves.x.shape[1:]))
        np.add.at(totals, states, (changed.x - design.x)[later] * weights)
        np.add.at(counts, states, weights)
        usual = totals.sum(axis=0) / np.maximum(counts.sum(axis=0), 1e-300)
        moves = np.where(counts > 0, totals / np.maximum(counts, 1e-300), usual)
        x = np.stack([self.shelves.x[0], self.shelves.x[0] + moves])
        return dataclasses.replace(self, shelves=self.shelves._replace(x=x), since=since)

    def _caveats(self, estimates: Mapping[str, float]) -> list[str]:
        return [
            "`holding_cost` is negative, so a full cupboard would make buying likelier. That "
            "usually stands in for households that differ in how often they buy. Add classes."
        ] * bool(estimates["holding_cost"] < 0)


def _shares(
    utility: Values, worth: Array, available: Bought
) -> Float[Array, "levels alternatives 1"]:
    return jax.nn.softmax(jnp.where(available, utility + worth, ABSENT), axis=1)
