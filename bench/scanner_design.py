"""A simulated till roll with all that scanner data gets wrong."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import dchoice as dc

# Three brands have two packs each, and four small ones have one.
BRAND = np.array([0, 0, 1, 1, 2, 2, 3, 4, 5, 6])
REGULAR = np.array([2.0, 4.5, 2.5, 5.0, 1.5, 3.5, 2.0, 3.0, 4.0, 2.5])
POPULARITY = np.log([0.09, 0.05, 0.06, 0.04, 0.06, 0.03, 0.012, 0.01, 0.01, 0.008])
ALTERNATIVE = np.minimum(BRAND, 3)
STORES, WEEKS, SPELL = 6, 156, 3
TRUTH = {"price": -2.0, "display": 0.5, "loyalty": 1.0, "sd[display]": 0.6}
MODEL = {"formula": "price + display", "random": {"display": "normal"}, "draws": 32}
MODEL |= {"loyalty": dc.LastChoice()}  # type: ignore[dict-item]


class Roll(NamedTuple):
    """The lines of the receipts, every shopping trip, and the shelves by store, week and pack."""

    log: pd.DataFrame
    trips: pd.DataFrame
    shelves: pd.DataFrame

    def panel(self, has_prices: bool = False, **options: Any) -> dc.ChoicePanel:
        """With the shelves' costs and displays, and perhaps their prices."""
        shelves = self.shelves if has_prices else self.shelves.drop(columns="price")
        options = {"item": "pack", "products": 3, "other": "other", "shelves": shelves} | options
        return dc.ChoicePanel.from_purchases(
            self.log, time="week", store="store", trips=self.trips, **options
        )


def till_roll(seed: int, people: int = 400, by_store: bool = False, skewed: bool = False) -> Roll:
    """Costs, prices and demand shocks last for three weeks, in all stores or `by_store`.

    A price rises with the cost and with one part of the shock; a second part leaves it alone. A
    `skewed` price has no cost, and is exponential in the first part's rank.
    """
    from scipy import special

    rng, spells = np.random.default_rng(seed), (STORES if by_store else 1, WEEKS // SPELL, 4)
    drawn = rng.normal(size=(4, *spells)).repeat(SPELL, axis=2)[..., ALTERNATIVE]
    cost, seen, unseen, shown = np.broadcast_to(drawn, (4, STORES, WEEKS, len(BRAND)))
    change = -0.3 * np.log(special.ndtr(-seen)) - 0.3 if skewed else 0.2 * cost + 0.15 * seen
    shock, display = 0.25 * seen + 0.15 * unseen, 1 * (shown > 0.7)
    taste = TRUTH["display"] + TRUTH["sd[display]"] * rng.normal(size=(people, 1))
    store, last, trips = np.arange(people) % STORES, np.full((people, 1), -1), []
    for week in range(WEEKS):
        utility = POPULARITY + TRUTH["price"] * change[store, week] + shock[store, week]
        utility += taste * display[store, week] + TRUTH["loyalty"] * (last == ALTERNATIVE)
        utility = np.pad(utility, ((0, 0), (0, 1))) + rng.gumbel(size=(people, len(BRAND) + 1))
        who = np.flatnonzero(rng.random(people) < 0.3)
        pack = utility.argmax(axis=1)[who]
        last[who[pack < len(BRAND)], 0] = ALTERNATIVE[pack[pack < len(BRAND)]]
        trips.append(pd.DataFrame({"id": who, "week": week, "store": store[who], "pack": pack}))
    every, prices = pd.concat(trips, ignore_index=True), REGULAR + change
    log = every[every.pack < len(BRAND)]
    log = log.assign(brand=BRAND[log.pack], quantity=1, spend=prices[log.store, log.week, log.pack])
    keys = dict(zip(("store", "week", "pack"), np.indices(prices.shape), strict=True))
    columns = keys | {"price": prices, "cost": cost, "display": display}
    shelves = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return Roll(log, every.drop(columns="pack"), shelves.assign(spell=shelves.week // SPELL))
