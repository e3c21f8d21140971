"""Offers, and what each adds to the profit from each household."""

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from dchoice.decisions.bertrand import in_groups
from dchoice.decisions.buyers import Batch, Demand
from dchoice.decisions.crowds import Crowd
from dchoice.decisions.motion import Cloud, Motion, moves_of
from dchoice.decisions.sellers import amounts
from dchoice.errors import DchoiceError, listing, warn
from dchoice.io.spelling import find
from dchoice.io.values import place_of

NONE = "none"
ByDraw = Float[np.ndarray, "draws people offers"]


def variables_of(offers: Any, price: str) -> list[str]:
    """Price, and any other columns that some offers change."""
    changes = offers.values() if isinstance(offers, Mapping) else ()
    if not changes or not all(isinstance(k, Mapping) for k in changes) or NONE in offers:
        raise DchoiceError(
            "`offers` must map names other than 'none' to changes of columns, as in "
            "{'coupon': {'price': -0.5}}."
        )
    names = [price]
    for name in (name for change in changes for name in change):
        names += [name] * (find(name, names) is None)
    return names


class _Plan(NamedTuple):
    """Each period's shelf, and what a sale then adds to discounted profit and to spending."""

    shelves: Float[Any, "*offers periods variables products"]
    worth: Float[Any, "*offers 2 periods products"]


class Offers(NamedTuple):
    """The first of the `plans` is that without any offer."""

    labels: pd.Index
    plans: _Plan
    fees: Float[np.ndarray, " offers"]
    notes: list[str]

    @classmethod
    def of(
        cls,
        demand: Demand,
        changes: Mapping[Any, Mapping[str, Any]],
        costs: Any,
        fees: Any,
        horizon: int,
        duration: int,
        discount: float,
    ) -> Self:
        """Those of a user's arguments; see `ChoiceFit.targeting`."""
        demand.require_prices(demand.offered)
        costs = amounts(demand, costs, "costs")
        if not (is_sold := np.isfinite(costs)).any():
            raise DchoiceError("`costs` must give the unit cost of each product that you sell.")
        shelves = np.tile(demand.shelf, (1 + len(changes), horizon, 1, 1))
        for shelf, (offer, change) in zip(shelves[1:], changes.items(), strict=True):
            for name, given in change.items():
                row = demand.variables.index(find(name, demand.variables))
                shelf[:duration, row] = _changed(demand, demand.shelf[row], given, is_sold, name)
            if not (moved := (shelf != shelves[0]).any(axis=0) & demand.offered).any():
                raise DchoiceError(
                    f"The offer {offer!r} changes nothing on offer. Give it an amount to add."
                )
            if (unpaid := moved[0] & ~is_sold).any():
                raise DchoiceError(
                    f"The offer {offer!r} changes the price of {listing(demand.products[unpaid])}, "
                    "which has no cost. Add it to `costs`."
                )
        prices = shelves[:, :, 0]
        if demand.stays_positive and (prices <= 0).any():
            raise DchoiceError(
                "An offer takes a price to zero or below, where demand has no value."
            )
        lowest, highest = prices[1:, 0, is_sold].min(), prices[1:, 0, is_sold].max()
        notes = []
        if lowest < demand.seen[0] or highest > demand.seen[1]:
            notes.append(
                f"An offer's price lies outside the data's range, {demand.seen[0]:.4g} to "
                f"{demand.seen[1]:.4g}, so its effect rests on the model's form alone."
            )
            warn(notes[0])
        margins = np.where(is_sold, prices - costs, 0) * discount ** np.arange(horizon)[:, None]
        plans = _Plan(shelves, np.stack([margins, prices[0] - prices], axis=1))
        labels = pd.Index([*changes], dtype=object, name="offer", tupleize_cols=False)
        return cls(labels, plans, _fees(fees, [*changes]), notes)

    def effects(self, demand: Demand, people: int) -> tuple[ByDraw, ByDraw]:
        """Incremental profit and spending. A case may have several draws of each person."""
        moves = moves_of(demand.buyers(0), demand.other(), demand.shelf, demand.is_possible)
        drawn = []
        for group in in_groups(demand, "Offers"):
            motions = [Crowd.everyone(k).motion(k, moves, case) for case, k in group.items()]
            results = Batch(motions, demand.cases)(_incremental, [self.plans] * len(group))
            for buyers, result in zip(group.values(), results, strict=True):
                who, weights = buyers.who.ravel(), buyers.weights.ravel()
                sums = [np.bincount(who, weights * k) for k in result.reshape(-1, len(who))]
                means = sums / np.bincount(who, weights)
                drawn.append(means.reshape(len(self.fees), 2, people, -1).T)
        gains, spending = np.moveaxis(np.concatenate(drawn), 2, 0)
        return gains - self.fees, spending + self.fees


def _fees(fees: Any, offers: list[Any]) -> Float[np.ndarray, " offers"]:
    paid = np.zeros(len(offers))
    for offer, fee in fees.items() if hasattr(fees, "items") else ((k, fees) for k in offers):
        if not isinstance(fee, numbers.Real) or not 0 <= float(fee) < np.inf:
            raise DchoiceError(
                f"A fee must be a number of at least 0, in units of price, not {fee!r}."
            )
        paid[place_of("offer in `fees`:", offer, offers)] = fee
    return paid


def _changed(demand: Demand, before: np.ndarray, given: Any, is_sold: np.ndarray, name: str) -> Any:
    """A variable's values after an amount or a function, for the seller's products or by label."""
    labels, after = demand.labels[: len(before)], before.copy()
    pairs = (
        given.items()
        if isinstance(given, Mapping | pd.Series)
        else ((k, given) for k in demand.products[is_sold])
    )
    for label, change in pairs:
        place = place_of("product in an offer:", label, labels)
        try:
            after[place] = change(before[place]) if callable(change) else before[place] + change
        except (TypeError, ValueError):
            after[place] = np.nan
        if not np.isfinite(after[place]):
            raise DchoiceError(
                f"The change in {name!r} must be a number to add, or a function, not {change!r}."
            )
    return after


def _incremental(motion: Motion, offers: _Plan) -> Float[Array, "offers 2 kinds points"]:
    """Each buyer's gain in profit from each offer, and what its price cuts come to.

    A cloud is centred midway, so that the two sides share their noise.
    """

    def earned(motion: Motion, shelves: Array, worth: Array) -> Array:
        sales = motion.sales(shelves, jnp.zeros(()))[:, :, : worth.shape[-1]]
        return jnp.einsum("wtj,tkjp->wkp", worth, sales)

    def of_offer(offer: _Plan) -> Array:
        midway = (offer.shelves + offers.shelves[0]) / 2
        centred = motion.centred(midway)[0] if isinstance(motion, Cloud) else motion
        both = jax.tree.map(lambda every, own: jnp.stack([every[0], own]), offers, offer)
        return jnp.diff(jax.lax.map(lambda k: earned(centred, *k), both), axis=0)[0]

    return jax.lax.map(of_offer, jax.tree.map(lambda leaf: leaf[1:], offers))
