"""The prices that a household faced, from what the other households in a log paid.

A household's own purchases are left out of its prices, unless nobody else paid for the item.
Otherwise the chosen product would have its paid price, coupons and all, while a rival had an
average, and that gap would predict the choice.

An alternative that pools items has an index with fixed weights. Spending over units would move
with the mix of items that happened to be bought.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from dchoice.errors import listing, warn
from dchoice.io.values import Label

# Where a price is looked for, in turn. The third and the fourth take the nearest week.
RULES = ("same store and week", "same week", "same store", "anywhere", "own purchases")
OTHER_WEEK, SHELF = 2, 5
SOURCES = (*RULES, "shelf")
# The column with the share of each price's weight that comes from other weeks.
STALE = "price_filled"
# The sd of log unit values within a store's week that coupons do not explain, and the fewest
# comparisons that can show it.
_MIXED, _FEWEST_PAIRS = 0.15, 20
# A rule is clearly better if its squared errors are below this share, over so many trials.
_CLEARLY, _FEWEST_TRIALS, _MOST_TRIED = 0.8, 100, 500_000
_NOBODY = -1

Codes = Int[np.ndarray, " rows"]
Amounts = Float[np.ndarray, " rows"]
# Each line's spending, and the units that this paid for.
Paid = Float[np.ndarray, "2 rows"]


class Visits(NamedTuple):
    """Who was where, in codes. Weeks are numbered in their order in time."""

    person: Codes
    store: Codes
    week: Codes

    @classmethod
    def of(cls, table: pd.DataFrame) -> Self:
        """From columns of those names."""
        return cls(*(table[name].to_numpy(np.int64) for name in cls._fields))

    def take(self, rows: np.ndarray) -> Self:
        """Some of them."""
        return type(self)(*(codes[rows] for codes in self))


class _Cells:
    """One item's spending and units in each week, either by store or in all stores together."""

    def __init__(self, sales: Visits, paid: Paid, times: Amounts, by_store: bool) -> None:
        self._times, self._stride = times, len(times) * by_store
        self._keys, cell = np.unique(self._key(sales), return_inverse=True)
        self._pairs, pair = np.unique(sales.person * len(self._keys) + cell, return_inverse=True)
        self._totals, self._own = (
            np.array([np.bincount(by, amounts) for amounts in paid]) for by in (cell, pair)
        )
        buyer, cell = np.divmod(self._pairs, len(self._keys))
        # A cell's only buyer, who must look past it and past any run of such cells.
        self._sole = np.full(len(self._keys), _NOBODY - 1)
        is_alone = np.bincount(cell)[cell] == 1
        self._sole[cell[is_alone]] = buyer[is_alone]
        begins = np.flatnonzero(np.diff(self._sole, prepend=_NOBODY))
        run = np.searchsorted(begins, np.arange(len(self._keys)), "right") - 1
        self._beyond = {-1: begins[run] - 1, 1: np.append(begins, len(self._keys))[run + 1]}

    def same_week(self, visits: Visits) -> Amounts:
        """What the others paid, or NaN."""
        keys = self._key(visits)
        cell = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        prices, is_known = np.full(len(keys), np.nan), self._keys[cell] == keys
        prices[is_known] = self._price(cell[is_known], visits.person[is_known])
        return prices

    def nearest_week(self, visits: Visits) -> Amounts:
        """The same in the nearest week that has a price; the mean of two that are equally near."""
        keys, last, weeks = self._key(visits), len(self._keys) - 1, len(self._times)
        after, prices, gaps = np.searchsorted(self._keys, keys), [], []
        for side, cell in ((-1, after - 1), (1, after)):
            cell = cell.clip(0, last)
            cell = np.where(self._sole[cell] == visits.person, self._beyond[side][cell], cell)
            found = self._keys[cell := cell.clip(0, last)]
            prices.append(self._price(cell, visits.person))
            is_known = (found // weeks == keys // weeks) & ~np.isnan(prices[-1])
            gap = np.abs(self._times[found % weeks] - self._times[visits.week])
            gaps.append(np.where(is_known, gap, np.inf))
        is_nearest = np.isfinite(gaps) & (gaps == np.minimum(*gaps))
        with np.errstate(invalid="ignore"):
            return np.where(is_nearest, prices, 0).sum(axis=0) / is_nearest.sum(axis=0)

    def _key(self, visits: Visits) -> Codes:
        return visits.store * self._stride + visits.week

    def _price(self, cell: Codes, person: Codes) -> Amounts:
        pairs = person * len(self._keys) + cell
        pair = np.searchsorted(self._pairs, pairs).clip(max=len(self._pairs) - 1)
        own = self._own.take(pair, axis=1) * (self._pairs[pair] == pairs)
        spend, units = self._totals.take(cell, axis=1) - own
        return spend / np.where(self._sole[cell] == person, np.nan, units)


class _Item:
    """What was paid for one item."""

    def __init__(self, sales: Visits, paid: Paid, times: Amounts, order: Sequence[int]) -> None:
        in_store, anywhere = (_Cells(sales, paid, times, by) for by in (True, False))
        rules: list[Callable] = [in_store.same_week, anywhere.same_week]
        rules += [in_store.nearest_week, anywhere.nearest_week, lambda _: np.divide(*paid.sum(1))]
        self._rules = [(source, rules[source]) for source in order]

    def faced(self, visits: Visits, listed: Amounts) -> tuple[Amounts, Codes]:
        """The price on each visit and its source. Those that a shelf has `listed` come first."""
        prices, sources = listed.copy(), np.full(len(listed), SHELF)
        for source, rule in self._rules:
            if len(open_ := np.flatnonzero(np.isnan(prices))):
                prices[open_], sources[open_] = rule(visits.take(open_)), source
        return prices, sources


class Priced(NamedTuple):
    """An item's paid lines and its share; at each place, any shelf price and if it is on offer."""

    sales: Visits
    paid: Paid
    share: float
    listed: Amounts
    offered: Bool[np.ndarray, " rows"]


class PriceIndex:
    """The prices on some occasions.

    Args:
        occasions: Who shopped where and when.
        places: The distinct stores and weeks, with anything for `person`.
        place: That of each occasion.
        times: When each week was.
        rules: The places of the `RULES`, in the order that they are tried.
    """

    def __init__(
        self, occasions: Visits, places: Visits, place: Codes, times: Amounts, rules: Sequence[int]
    ) -> None:
        self._occasions, self._place, self._times, self._rules = occasions, place, times, rules
        self._places = places._replace(person=np.full(len(places.week), _NOBODY))
        keys = occasions.person * len(times) + occasions.week
        self._order = np.argsort(keys, kind="stable")
        self._keys = keys[self._order]

    def of(self, items: Iterable[Priced]) -> tuple[Amounts, Codes, Amounts]:
        """An alternative's price on each occasion, its main source, and the share of other weeks.

        An item is priced once for each place, and again only where its own buyers could see
        their own purchases. One that is not on offer is taken to move with the others, since
        leaving it out would change the mix.
        """
        places, occasions = len(self._places.week), len(self._place)
        common, own, usual, level = np.zeros(places), np.zeros(occasions), np.zeros(places), 0.0
        weights, moved = (
            np.zeros((count, len(SOURCES)), np.float32) for count in (places, occasions)
        )
        for sales, paid, whole, shelf, offered in items:
            item, share = _Item(sales, paid, self._times, self._rules), whole * offered
            prices, sources = item.faced(self._places, shelf)
            mean = prices[offered | ~offered.any()].mean()
            common, usual, level = (
                common + share * prices,
                usual + share * mean,
                level + whole * mean,
            )
            weights[np.arange(places), sources] += share
            place = self._place[rows := self._may_see(sales, sources)]
            seen, rules = item.faced(self._occasions.take(rows), shelf[place])
            own[rows] += share[place] * (seen - prices[place])
            differs = rules != sources[place]
            rows, place, rules = rows[differs], place[differs], rules[differs]
            moved[rows, sources[place]] -= share[place]
            moved[rows, rules] += share[place]
        moved += weights.take(self._place, axis=0)
        stale = moved[:, OTHER_WEEK:SHELF].sum(axis=1) / weights.sum(axis=1)[self._place]
        index = (own + common[self._place]) * (level / usual)[self._place]
        # The subtraction's rounding would tell a household that bought from one that did not.
        return rounded(index), moved.argmax(axis=1), stale.round(4).clip(0, 1)

    def _may_see(self, sales: Visits, sources: Codes) -> Codes:
        """The buyers' occasions in the weeks of their purchases, or priced from another week."""
        weeks = len(self._times)
        bought = np.sort(pd.unique(sales.person * weeks + sales.week))
        rows = self._between(bought, bought + 1)
        is_far = (sources >= OTHER_WEEK) & (sources != SHELF)
        if not is_far.any():
            return rows
        buyers = pd.unique(bought // weeks) * weeks
        theirs = self._between(buyers, buyers + weeks)
        return pd.unique(np.concatenate([rows, theirs[is_far[self._place[theirs]]]]))

    def _between(self, lows: Codes, highs: Codes) -> Codes:
        # Each end is near its beginning, and a search gains from that.
        firsts, ends = np.searchsorted(self._keys, np.column_stack([lows, highs])).T
        counts = ends - firsts
        return self._order[np.arange(counts.sum()) + (ends - counts.cumsum()).repeat(counts)]


def order_of_rules(paid: pd.DataFrame) -> list[int]:
    """A store's own nearest week comes before other stores, if that is clearly the better guess.

    Both are tried on the prices that the log does show; in a long one, on those of some items.
    """
    paid = paid[paid["item"] % -(-len(paid) // _MOST_TRIED) == 0]
    cells = paid.groupby(["item", "store", "week"])[["spend", "priced"]].sum()
    rest = cells.groupby(["item", "week"]).transform("sum") - cells
    logs, rest = np.log(cells.spend / cells.priced), rest[rest.priced > 1e-9 * cells.priced]
    errors = logs.groupby(["item", "store"]).diff(), logs - np.log(rest.spend / rest.priced)
    in_time, in_space = (pd.concat(errors, axis=1).dropna() ** 2).to_numpy().T
    is_own = len(in_time) >= _FEWEST_TRIALS and in_time.sum() < _CLEARLY * in_space.sum()
    return [0, 2, 1, 3, 4] if is_own else [0, 1, 2, 3, 4]


def rounded(values: np.ndarray) -> np.ndarray:
    """To twelve digits."""
    digits = 10.0 ** (11 - np.floor(np.log10(np.abs(values) + (values == 0))))
    return (values * digits).round() / digits


def warn_of_mixes(paid: pd.DataFrame, labels: list[Label], has_items: bool) -> None:
    """Warn of alternatives whose items had very different prices in one store and week."""
    logs = np.log(paid.spend / paid.priced)
    cells = logs.groupby([paid["item"], paid.store, paid.week], sort=False)
    spread = pd.DataFrame({"squares": (logs - cells.transform("mean")) ** 2})
    spread = spread.assign(pairs=1 - 1 / cells.transform("size")).groupby(paid.choice).sum()
    sds = np.sqrt(spread.squares / spread.pairs)[spread.pairs >= _FEWEST_PAIRS]
    if len(mixed := sds[sds > _MIXED]):
        remedy = "Check that `item` tells packs apart, and that `quantity` counts them"
        if not has_items:
            remedy = "Name the column of packs or bar codes as `item`, and that of shops as `store`"
        warn(
            f"In one store and week, the prices paid for {listing(labels[k] for k in mixed.index)} "
            f"differ by about {mixed.mean():.0%}, as in a mix of packs. The price then moves with "
            f"the mix, which pulls its coefficient to zero. {remedy}."
        )
