"""From a log of purchases, and the tables beside it, to a grid of choice occasions."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from dchoice import limits
from dchoice.data.choices.grid import Grid
from dchoice.data.choices.layouts import (
    alternative_column,
    positions,
    warn_of_availability,
    with_outside,
)
from dchoice.data.choices.occasions import index_occasions
from dchoice.data.purchases.log import Coded, Log, lines_of, netted, visits_of
from dchoice.data.purchases.shelf_prices import (
    OTHER_WEEK,
    RULES,
    SHELF,
    SOURCES,
    STALE,
    Priced,
    PriceIndex,
    Visits,
    order_of_rules,
    warn_of_mixes,
)
from dchoice.data.purchases.side_tables import ByItem, Shelves, traits_of
from dchoice.errors import DchoiceError, check_count, listing, unknown, warn
from dchoice.io.columns import visible
from dchoice.io.spelling import find
from dchoice.io.values import Label, as_label

OWN_COLUMNS = ("product", "chosen", "price", "units", "price_source", "week")
# The share of the purchase trips that `trips` may lack without a warning.
_STRAYS = 0.05
# The ratio of shelf prices to paid ones beyond which they seem to be in other units.
_OTHER_UNITS = 1.5

Table = Float[np.ndarray, "occasions alternatives"]


class Tables(NamedTuple):
    """What `ChoicePanel.from_purchases` was given. `shelves` are pairs of a name and a table."""

    purchases: pd.DataFrame
    trips: pd.DataFrame | None
    shelves: list[tuple[str, pd.DataFrame]]
    traits: pd.DataFrame | None
    fill: Mapping[str, Any]


def arrange_purchases(tables: Tables, log: Log) -> Grid:
    """The kept products on each occasion, with a report under the grid's notes."""
    check_count("min_purchases", log.min_purchases, least=0)
    if clash := {log.person, log.time, log.store} & set(OWN_COLUMNS[:-1]):
        raise DchoiceError(f"The panel makes its own column {listing(clash)}. Rename yours.")
    (visits, labels), heads = visits_of(tables.purchases, tables.trips, log)
    sales, items = lines_of(tables.purchases, visits.iloc[: len(tables.purchases)], log)
    sales, report = netted(sales)
    names, items, sales = _kept(sales, items, log)
    occasions = _occasions(visits, len(tables.purchases), sales, len(names), log, report)
    heads = heads.iloc[occasions.row].reset_index(drop=True)
    del visits

    keys = occasions.store.to_numpy(np.int64) * len(labels["week"]) + occasions.week
    place, keys = pd.factorize(keys, sort=True)
    store, week = np.divmod(keys.to_numpy(), len(labels["week"]))
    places = Coded(pd.DataFrame({"store": store, "week": week}), labels)
    shelves = [Shelves(t, name, log, places, items, tables.fill) for name, t in tables.shelves]
    traits: dict[str, pd.Series] = {}
    if tables.traits is not None:
        people = labels["person"], occasions.person.to_numpy()
        traits, lines = traits_of(tables.traits, log, *people, tables.fill)
        report += lines
    _check_names([*(k for table in shelves for k in table.names)], visible(traits), heads, tables)
    report += [line for table in shelves for line in table.report(place, names)]

    alternatives, outside = with_outside(names, log.outside, "product")
    chosen, count = occasions.choice.to_numpy() % len(alternatives), len(alternatives)

    def by_cell(table: np.ndarray, blank: Any = np.nan) -> np.ndarray:
        """From a table by place."""
        return np.pad(table, ((0, 0), (0, count - len(names))), constant_values=blank)[place]

    sources_of = {name: shelf for shelf in shelves for name in shelf.names}
    price, flag = find("price", sources_of), find("available", sources_of)
    listed = sources_of[price].prices(price) if price else None
    offered = sources_of[flag].offered(flag) if flag else None
    joined = {
        name: shelf.pooled(name, names, None if name == flag else offered)
        for name, shelf in sources_of.items()
        if name != price
    }
    available = np.ones((len(occasions), count), bool)
    if flag:
        joined[flag] = 1.0 * _offered(joined[flag] > 0, place, occasions.choice, names, report)
        available = by_cell(joined[flag] > 0, True)
    paid = sales[(sales.choice >= 0) & (sales.spend > 0)]
    del sales
    shown = (
        listed or (lambda _: np.full(len(keys), np.nan)),
        offered or (lambda _: np.ones(len(keys), bool)),
    )
    prices, sources, stale = _prices(paid, items, occasions, places, place, names, shown, count)
    if (sources == SHELF).sum() < (sources >= 0).sum() / 2:
        warn_of_mixes(paid, names, log.item is not None)
    report.append(_filled(sources[available & (sources >= 0)], log))

    columns = dict(heads.items()) | {
        "price": pd.Series(prices.ravel(), copy=False),
        "units": occasions.units.reset_index(drop=True),
        "price_source": pd.Series(
            pd.Categorical.from_codes(sources.ravel(), SOURCES if listed else RULES)
        ),
        "product": alternative_column(alternatives, len(occasions)),
    }
    for name, table in joined.items():
        columns[name] = pd.Series(by_cell(table).ravel(), copy=False).infer_objects()
    columns |= {name: traits.pop(name) for name in visible(traits)}
    unit = " times ".join(filter(None, (log.quantity, log.size))) or "line"
    notes = {"price": f"{log.spend} for one {unit}", "units": f"{unit}, over the kept products"}
    notes[""] = "\n".join(line for line in report if not line.startswith("0 "))
    index = index_occasions(heads, log.person, log.time, log.dayfirst)[0]
    hidden = traits | {STALE: pd.Series(stale.ravel(), copy=False)}
    roles = {"store": log.store, "week": log.week if isinstance(log.week, str) else "week"}
    grid = Grid(index, tuple(alternatives), outside, chosen, available, columns, hidden)
    grid = dataclasses.replace(grid, notes=notes, roles=roles, of_trips=(*heads, "units"))
    warn_of_availability(grid, flag)
    return grid


def _kept(sales: pd.DataFrame, items: Coded, log: Log) -> tuple[list[Label], Coded, pd.DataFrame]:
    """The alternatives; their items with weights; and the sales with their `choice`, or -1."""
    labels = list(map(as_label, items.labels["product"]))
    product = items.rows["product"].to_numpy()[sales["item"]]
    once = pd.DataFrame({"trip": sales.trip, "store": sales.store, "product": product})
    counts = np.bincount(product[~once.duplicated()], minlength=len(labels))
    wanted: Any = log.products
    if isinstance(wanted, str) or not isinstance(wanted, Iterable):
        check_count("products", wanted)
        leading = np.argsort(-counts, kind="stable")[:wanted]
        chosen = np.sort(leading[counts[leading] > 0])
    else:
        places = positions(pd.Series(wanted := list(wanted), dtype=object), labels)
        if (lacking := (places < 0) | (counts[places] == 0)).any():
            raise unknown("product", wanted[lacking.argmax()], np.array(labels, object)[counts > 0])
        chosen = np.unique(places)
    if not 0 < len(chosen) < limits.ALTERNATIVES:
        raise DchoiceError(f"`products` must keep from 1 to {limits.ALTERNATIVES - 1} products.")
    names, place = [labels[k] for k in chosen], np.full(len(labels), -1, np.int16)
    place[chosen] = np.arange(len(chosen))
    if log.other is not None and counts[place < 0].any():
        place[place < 0] = len(names)
        names.append(as_label(log.other))
    every = [str(k).casefold() for k in (*names, log.outside) if k is not None]
    if len(set(every)) < len(every):
        raise DchoiceError("`other` and `outside` need labels that no product has. Give others.")
    weights = np.bincount(sales["item"], sales.units, len(items.rows))
    rows = items.rows.assign(choice=place[items.rows["product"]].astype(int), weight=weights)
    kept = items._replace(rows=rows[(rows.choice >= 0) & (weights > 0)])
    return names, kept, sales.assign(choice=place[product])


def _occasions(
    visits: pd.DataFrame, lines: int, sales: pd.DataFrame, count: int, log: Log, report: list[str]
) -> pd.DataFrame:
    """By trip: who made it, where and when, its `choice` or -1, and its units.

    The first so many `lines` of the visits are the log's, and the rest are those of `trips`.
    """
    choices, several = _choices(sales[sales.choice >= 0], count)
    listed = visits.iloc[lines:].sort_values(["trip", "store"]).drop_duplicates("trip")
    idle = listed[~listed.trip.isin(sales.trip)].assign(choice=-1, units=0.0)
    occasions = pd.concat([choices, idle[choices.columns]]).sort_values("trip")
    bought = (occasions.choice >= 0).groupby(occasions.person.to_numpy()).transform("sum")
    occasions = occasions[bought.to_numpy() >= log.min_purchases]
    if occasions.empty:
        raise DchoiceError(f"Nobody has {log.min_purchases} purchases. Lower `min_purchases`.")
    elsewhere = sales.trip.nunique() - len(choices)
    report.append(
        f"{several:,} trips had several kept products: the choice is the one bought most."
    )
    report.append(f"{elsewhere:,} trips had only products that are not kept, and are left out.")
    if len(listed):
        strays = int((~choices.trip.isin(listed.trip)).sum())
        report.append(f"{strays:,} trips with a purchase were not in `trips`, and are added.")
        if (share := strays / len(choices)) > _STRAYS:
            warn(
                f"{share:.0%} of the trips with a purchase are not in `trips`, so some may now "
                f"count twice. Check that {log.time!r} is alike in both tables, as dates or as "
                "times of day."
            )
    return occasions.reset_index(drop=True)


def _choices(sales: pd.DataFrame, count: int) -> tuple[pd.DataFrame, int]:
    """By trip, the product that was bought most and the units of all; and how many had several."""
    trip, choice, units = (sales[name].to_numpy() for name in ("trip", "choice", "units"))
    order = np.lexsort((sales.store, choice, trip))
    trip, choice = trip[order], choice[order]
    firsts = np.flatnonzero(np.diff(trip * count + choice, prepend=-1))
    totals, is_new = np.add.reduceat(units[order], firsts), np.diff(trip[firsts], prepend=-1) > 0
    number, begins = is_new.cumsum() - 1, np.flatnonzero(is_new)
    # A tie goes round the products from trip to trip, since spending would favour the dearer.
    ranked = np.lexsort(((choice[firsts] + number) % count, totals, number))
    sizes = np.diff(begins, append=len(firsts))
    best = sales.iloc[order[firsts[ranked[begins + sizes - 1]]]]
    best = best[["trip", "person", "store", "week", "row", "choice"]]
    return best.assign(units=np.add.reduceat(totals, begins)), int((sizes > 1).sum())


def _check_names(listed: list[str], traits: list[str], heads: pd.DataFrame, tables: Tables) -> None:
    taken = [*heads, *(name for name in OWN_COLUMNS if name not in ("price", "week"))]
    for name in [*listed, *["price"] * (find("price", listed) is None), *traits]:
        if find(name, taken) is not None:
            raise DchoiceError(f"The panel would have two columns {name!r}. Rename or drop one.")
        taken.append(name)
    for name in tables.fill:
        if find(name, (k for k in [*listed, *traits] if not find(k, ["price"]))) is None:
            raise unknown("column in `fill`:", name, set(listed + traits) - {"price"})


def _offered(
    offered: Bool[np.ndarray, "places products"],
    place: Int[np.ndarray, " occasions"],
    choice: pd.Series,
    names: list[Label],
    report: list[str],
) -> Bool[np.ndarray, "places products"]:
    """What was bought was on offer, and for everyone, or else its offer would give it away."""
    sold = np.zeros_like(offered)
    sold[place[choice >= 0], choice[choice >= 0]] = True
    if count := int((wrong := sold & ~offered).sum()):
        which = listing(np.array(names, object)[wrong.any(axis=0)], 4)
        report.append(f"{count:,} times {which} sold in a store's week without being `available`.")
        warn(f"{report[-1]} It counts as on offer there. Check that the tables' weeks agree.")
    return offered | sold


def _prices(
    paid: pd.DataFrame,
    items: Coded,
    occasions: pd.DataFrame,
    places: Coded,
    place: Int[np.ndarray, " occasions"],
    names: list[Label],
    shown: tuple[ByItem, ByItem],
    count: int,
) -> tuple[Table, Int[np.ndarray, "occasions alternatives"], Table]:
    """See `PriceIndex.of`, and `Priced` for what is `shown`. An outside option has no price."""
    weeks = places.labels["week"]
    is_spaced = weeks.dtype.kind in "iufM" and weeks.is_monotonic_increasing
    times = np.asarray(pd.to_numeric(weeks) if is_spaced else range(len(weeks)), float)
    spots = Visits.of(places.rows.assign(person=0))
    index = PriceIndex(Visits.of(occasions), spots, place, times, order_of_rules(paid))
    lines, shape = paid.groupby("item").indices, (len(occasions), count)
    prices, sources = np.full(shape, np.nan), np.full(shape, -1, np.int8)
    amounts, stale = np.array([paid.spend, paid.priced]), np.zeros(shape, np.float32)
    sales = Visits.of(paid)
    for choice, label in enumerate(names):
        weights = items.rows.weight[(items.rows.choice == choice) & items.rows.index.isin(lines)]
        if weights.empty:
            raise DchoiceError(
                f"Nobody ever paid for {label!r}, so it has no price. Leave it out of `products`."
            )
        pooled = (
            Priced(sales.take(lines[k]), amounts[:, lines[k]], share, *(of(k) for of in shown))
            for k, share in (weights / weights.sum()).items()
        )
        prices[:, choice], sources[:, choice], stale[:, choice] = index.of(pooled)
    if (sources == SHELF).any():
        _check_units(paid, prices, names)
    return prices, sources, stale


def _check_units(paid: pd.DataFrame, prices: Table, names: list[Label]) -> None:
    totals = paid.groupby("choice")[["spend", "priced"]].sum()
    ratios = prices[:, : len(names)].mean(axis=0) / (totals.spend / totals.priced).to_numpy()
    if (odd := np.abs(np.log(ratios)) > np.log(_OTHER_UNITS)).any():
        warn(
            f"The shelf prices of {listing(np.array(names, object)[odd], 4)} are about "
            f"{np.median(ratios[odd]):.3g} times what people paid. Give them for one pack, in the "
            "money of `spend`."
        )


def _filled(sources: Int[np.ndarray, " offers"], log: Log) -> str:
    shares = np.array([np.count_nonzero(sources == k) for k in range(len(SOURCES))]) / len(sources)
    if (elsewhen := shares[OTHER_WEEK:SHELF].sum()) > 0.5:
        warn(
            f"{elsewhen:.0%} of the prices come from other weeks, so the price coefficient may be "
            "too near zero. Give prices in `shelves`, keep fewer `products`, or lengthen `week`, "
            f"as with week=7 if {log.time!r} counts days."
        )
    words = (f"{k} in the nearest week" if k in RULES[2:4] else k for k in SOURCES)
    parts = (f"{share:.1%} {rule}" for rule, share in zip(words, shares, strict=True) if share)
    return f"Prices come from: {', '.join(parts)}."
