"""From a log of purchases to a long table of choice occasions."""

import numbers
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from dchoice.data.calendar import warn_of_codes
from dchoice.data.choices.grid import MOST_ALTERNATIVES
from dchoice.data.choices.layouts import positions
from dchoice.data.purchases.shelf_prices import RULES, shelf_prices
from dchoice.errors import DchoiceError, check_count, listing, unknown, warn
from dchoice.io import values
from dchoice.io.columns import Table
from dchoice.io.tables import as_labelled, column, with_one_spelling
from dchoice.io.values import Label, as_label

OWN_COLUMNS = ("product", "chosen", "price", "units", "price_source", "week")
# The share of the purchase trips that `trips` may lack without a warning.
_STRAYS = 0.05


class Log(NamedTuple):
    """The columns of a log, and what to keep of it; see `ChoicePanel.from_purchases`."""

    person: str
    time: str
    product: str
    quantity: str | None
    spend: str
    store: str | None
    size: str | None
    week: str | float | None
    products: int | Sequence[Any]
    other: Any
    outside: Any
    min_purchases: int

    @property
    def keys(self) -> list[str]:
        """The columns that say who shopped, when and where."""
        week = self.week if isinstance(self.week, str) else None
        return list(dict.fromkeys(k for k in (self.person, self.time, self.store, week) if k))


def arrange_purchases(
    purchases: pd.DataFrame, trips: pd.DataFrame | None, log: Log, dayfirst: bool | None
) -> Table:
    """A row for each kept product on each occasion, with a report under the table's notes."""
    check_count("min_purchases", log.min_purchases, least=0)
    if clash := {log.person, log.time, log.store} & set(OWN_COLUMNS[:-1]):
        raise DchoiceError(f"The panel makes its own column {listing(clash)}. Rename yours.")
    visits, heads = _visits(purchases, trips, log, dayfirst)
    lines, labels = _lines(purchases, visits.iloc[: len(purchases)], log)
    sales, report = _netted(lines)
    labels, place = _kept(sales, labels, log)
    sales = sales.assign(product=place[sales["product"]])
    kept = sales[sales["product"] >= 0]
    choices, several = _choices(kept, len(labels))

    occasions = visits.sort_values(["trip", "store"]).drop_duplicates("trip").set_index("trip")
    occasions = occasions.assign(product=-1, units=0.0)
    occasions.loc[choices.index, choices.columns] = choices
    is_elsewhere = occasions.index.isin(sales.trip) & (occasions["product"] < 0)
    is_listed = occasions.index.isin(listed := visits.trip.iloc[len(purchases) :])
    occasions = occasions[(occasions["product"] >= 0) | (is_listed & ~is_elsewhere)]
    bought = (occasions["product"] >= 0).groupby(occasions.person).transform("sum")
    occasions = occasions[bought >= log.min_purchases]
    if occasions.empty:
        raise DchoiceError(f"Nobody has {log.min_purchases} purchases. Lower `min_purchases`.")

    prices, sources = shelf_prices(kept, occasions, labels)
    report += [
        f"{several:,} trips had several kept products: the choice is the one bought most.",
        f"{is_elsewhere.sum():,} trips had only products that are not kept, and are left out.",
    ]
    if trips is not None:
        strays = len(choices.index.difference(listed))
        report += [f"{strays:,} trips with a purchase were not in `trips`, and are added."]
        _warn_of_strays(strays / len(choices), log)
    report += [_filled(sources, log)]
    rows = np.arange(len(occasions)).repeat(len(labels))
    frame = heads.iloc[occasions.row.to_numpy()[rows]].reset_index(drop=True)
    product = np.tile(np.arange(len(labels)), len(occasions))
    frame = frame.assign(
        product=pd.Categorical.from_codes(product, pd.Index(labels, dtype=object)),
        chosen=1 * (occasions["product"].to_numpy()[rows] == product),
        price=prices.ravel(),
        units=occasions.units.to_numpy()[rows],
        price_source=pd.Categorical.from_codes(sources.ravel(), RULES),
    )
    unit = " times ".join(filter(None, (log.quantity, log.size))) or "line"
    notes = {"price": f"{log.spend} for one {unit}", "units": f"{unit}, over the kept products"}
    notes[""] = "\n".join(line for line in report if not line.startswith("0 "))
    return Table(frame, notes, dayfirst=dayfirst)


def _visits(
    purchases: pd.DataFrame, trips: pd.DataFrame | None, log: Log, dayfirst: bool | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows of both tables in turn: as codes of trip, person, store and week, and as written."""
    roles = {log.person: "person", log.time: "time", log.store: "store"}
    tables = []
    for frame, prefix in ((purchases, ""), (trips, "trips' ")):
        if frame is not None:
            keys = {k: column(frame, k, prefix + roles.get(k, "week")) for k in log.keys}
            keys[log.time] = values.as_times(keys[log.time], log.time, dayfirst)
            for name, key in keys.items():
                values.ranks(key, prefix + name)  # A gap is named in its own table.
            tables.append(pd.DataFrame(keys))
    for name in log.keys:
        if len({"n" if (k := table[name].dtype.kind) in "iuf" else k for table in tables}) > 1:
            kinds = " and ".join(str(table[name].dtype) for table in tables)
            raise DchoiceError(f"The purchases and `trips` hold {name!r} as {kinds}. Convert one.")
    heads = pd.concat(tables, ignore_index=True)
    for name in filter(None, (log.person, log.store)):
        heads = with_one_spelling(heads, name)
    person = values.ranks(heads[log.person], log.person)[0]
    when, times, is_ordered = values.time_ranks(heads[log.time], log.time, dayfirst)
    if not is_ordered:
        raise DchoiceError(f"A log needs its order in time, and {values.unordered(times)}")
    weeks = heads[log.week] if isinstance(log.week, str) else _weeks(times, log)[when]
    if not isinstance(log.week, str) and log.time != "week":
        heads = heads.assign(week=weeks)
    store, stores = (0, ()) if log.store is None else values.ranks(heads[log.store], log.store)
    values.warn_of_lookalikes(stores, str(log.store))
    codes = {
        "trip": person.astype(np.int64) * len(times) + when,
        "person": person,
        "store": store,
        "week": pd.factorize(weeks)[0],
        "row": np.arange(len(heads)),
    }
    return pd.DataFrame(codes), heads


def _weeks(times: pd.Index, log: Log) -> pd.Index:
    """The period of prices that each time lies in."""
    length: Any = log.week
    if length is not None and not (isinstance(length, numbers.Real) and float(length) > 0):
        raise DchoiceError(f"`week` must be a column or a positive length, not {length!r}.")
    if isinstance(times, pd.DatetimeIndex):
        monday, step = pd.Timestamp("1970-01-05"), pd.Timedelta(days=length or 7)
        return monday + (times.tz_localize(None) - monday) // step * step
    if is_number := pd.api.types.is_numeric_dtype(times):
        warn_of_codes(times.to_numpy(float), log.time)
    if length is None:
        return times
    if not is_number:
        raise DchoiceError(f"A length of `week` needs numbers or dates in {log.time!r}.")
    return times // length


def _lines(
    purchases: pd.DataFrame, visits: pd.DataFrame, log: Log
) -> tuple[pd.DataFrame, list[Label]]:
    """Each line's visit, product, units and spending; and the products' labels."""

    def read(name: str | None, role: str) -> np.ndarray:
        if name is None:
            return np.ones(len(purchases))
        return values.numbers(column(purchases, name, role), name, values.table_row)

    frame = with_one_spelling(as_labelled(purchases, log.product), log.product)
    product, labels = values.ranks(column(frame, log.product, "product"), log.product)
    quantity, size, spend = (read(getattr(log, k), k) for k in ("quantity", "size", "spend"))
    if (size <= 0).any():
        raise DchoiceError(
            f"Column {log.size!r} holds {size.min():g} in {values.table_row(int(size.argmin()))}. "
            "A size must be positive: correct it, or drop the row."
        )
    # A till marks a return in its quantity, its spending or both.
    sign = np.where((quantity < 0) | (spend < 0), -1, 1)
    units, spend = sign * np.abs(quantity) * size, sign * np.abs(spend)
    return visits.assign(product=product, units=units, spend=spend), list(map(as_label, labels))


def _netted(lines: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """What was bought of each product on each trip; `priced` units are those that were paid for."""
    counted, paid = lines.units != 0, lines.spend != 0
    net = lines.groupby(["trip", "product"]).units.transform("sum")
    bought = lines[lines.units > 0].assign(priced=lambda rows: rows.units * (rows.spend != 0))
    # A refund need not be what was paid, so it takes units away and leaves the price.
    left = net[bought.index] / bought.groupby(["trip", "product"]).units.transform("sum")
    how = dict.fromkeys(("units", "priced", "spend"), "sum")
    how |= dict.fromkeys(("person", "week", "row"), "first")
    bought = bought.assign(units=bought.units * left)[left > 1e-9]
    sales = bought.groupby(["trip", "store", "product"], as_index=False).agg(how)
    if sales.empty:
        raise DchoiceError("The log has no purchase: every quantity is zero or is returned.")
    return sales, [
        f"{(~counted).sum():,} lines had no quantity, and are left out.",
        f"{(lines.units < 0).sum():,} returns cancel the same trip's purchase, or are left out.",
        f"{(counted & ~paid).sum():,} free lines are purchases, but give no price.",
    ]


def _kept(
    sales: pd.DataFrame, labels: list[Label], log: Log
) -> tuple[list[Label], Int[np.ndarray, " products"]]:
    """The alternatives, and which of them each product is; -1 if it is not kept."""
    counts = np.bincount(sales["product"], minlength=len(labels))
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
    if not 0 < len(chosen) < MOST_ALTERNATIVES:
        raise DchoiceError(f"`products` must keep from 1 to {MOST_ALTERNATIVES - 1} products.")
    names, place = [labels[k] for k in chosen], np.full(len(labels), -1)
    place[chosen] = np.arange(len(chosen))
    if log.other is not None and counts[place < 0].any():
        place[place < 0] = len(names)
        names.append(as_label(log.other))
    every = [str(k).casefold() for k in (*names, log.outside) if k is not None]
    if len(set(every)) < len(every):
        raise DchoiceError("`other` and `outside` need labels that no product has. Give others.")
    return names, place


def _choices(sales: pd.DataFrame, count: int) -> tuple[pd.DataFrame, int]:
    """By trip, the product that was bought most and the units of all; and how many had several."""
    how = {"units": "sum", "store": "first", "week": "first", "row": "first"}
    totals = sales.groupby(["trip", "product"], as_index=False).agg(how)
    # A tie goes round the products from trip to trip, since spending would favour the dearer.
    totals["turn"] = (totals["product"] + pd.factorize(totals.trip)[0]) % count
    best = totals.sort_values(["trip", "units", "turn"]).drop_duplicates("trip", keep="last")
    by_trip = totals.groupby("trip").units
    choices = best.set_index("trip")[["product", "store", "week", "row"]]
    return choices.assign(units=by_trip.sum()), int((by_trip.size() > 1).sum())


def _warn_of_strays(share: float, log: Log) -> None:
    if share > _STRAYS:
        warn(
            f"{share:.0%} of the trips with a purchase are not in `trips`, so some may now count "
            f"twice. Check that {log.time!r} is alike in both tables, as dates or as times of day."
        )


def _filled(sources: Int[np.ndarray, "occasions products"], log: Log) -> str:
    shares = np.bincount(sources.ravel(), minlength=len(RULES)) / sources.size
    if (timeless := shares[2:].sum()) > 0.5:
        warn(
            f"{timeless:.0%} of the prices are averages over all weeks, so they hardly vary and "
            "the price coefficient means little. Keep fewer `products`, pool items into brands, "
            f"or lengthen `week`, as with week=7 if {log.time!r} counts days."
        )
    parts = (f"{share:.1%} {rule}" for rule, share in zip(RULES, shares, strict=True) if share)
    return f"Prices come from: {', '.join(parts)}."
