"""Read a log of purchases: who shopped where and when, and what they bought."""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dchoice.data.calendar import warn_of_codes
from dchoice.errors import DchoiceError
from dchoice.io import values
from dchoice.io.tables import as_labelled, column, with_one_spelling


class Log(NamedTuple):
    """The columns of a log, and what to keep of it; see `ChoicePanel.from_purchases`."""

    person: str
    time: str
    product: str
    quantity: str | None
    spend: str
    store: str | None
    item: str | None
    size: str | None
    week: str | float | None
    products: int | Sequence[Any]
    other: Any
    outside: Any
    min_purchases: int
    dayfirst: bool | None

    @property
    def keys(self) -> list[str]:
        """The columns that say who shopped, when and where."""
        week = self.week if isinstance(self.week, str) else None
        return list(dict.fromkeys(k for k in (self.person, self.time, self.store, week) if k))

    def weeks_of(self, times: pd.Index) -> pd.Index:
        """The period of prices that each time lies in, unless `week` is a column."""
        length: Any = self.week
        if length is not None and not (isinstance(length, numbers.Real) and float(length) > 0):
            raise DchoiceError(f"`week` must be a column or a positive length, not {length!r}.")
        if isinstance(times, pd.DatetimeIndex):
            monday, step = pd.Timestamp("1970-01-05"), pd.Timedelta(days=length or 7)
            return monday + (times.tz_localize(None) - monday) // step * step
        if length is None:
            return times
        if not pd.api.types.is_numeric_dtype(times):
            raise DchoiceError(f"A length of `week` needs numbers or dates in {self.time!r}.")
        return times // length


class Coded(NamedTuple):
    """Rows as codes, and by role the labels that those stand for."""

    rows: pd.DataFrame
    labels: dict[str, pd.Index]


def visits_of(
    purchases: pd.DataFrame, trips: pd.DataFrame | None, log: Log
) -> tuple[Coded, pd.DataFrame]:
    """The rows of both tables in turn: as codes of trip, person, store and week, and as written."""
    roles = {log.person: "person", log.time: "time", log.store: "store"}
    tables = []
    for frame, prefix in ((purchases, ""), (trips, "trips' ")):
        if frame is not None:
            keys = {k: column(frame, k, prefix + roles.get(k, "week")) for k in log.keys}
            keys[log.time] = values.as_times(keys[log.time], log.time, log.dayfirst)
            for name, key in keys.items():
                values.refuse_gaps(key.isna().to_numpy(), prefix + name)
            tables.append(pd.DataFrame(keys, copy=False))
    for name in log.keys:
        types = (table[name].dtype for table in tables)
        if len({("n" if k.kind in "iuf" else k.kind, getattr(k, "tz", None)) for k in types}) > 1:
            kinds = " and ".join(str(table[name].dtype) for table in tables)
            raise DchoiceError(f"The purchases and `trips` hold {name!r} as {kinds}. Convert one.")
    heads = pd.concat(tables, ignore_index=True)
    for name in filter(None, (log.person, log.store)):
        heads = with_one_spelling(heads, name)
    person, people = values.ranks(heads[log.person], log.person)
    when, times, is_ordered = values.time_ranks(heads[log.time], log.time, log.dayfirst)
    if not is_ordered:
        reason = values.unordered(times.rename(log.time))
        raise DchoiceError(f"A log needs its order in time, and {reason}")
    if pd.api.types.is_numeric_dtype(times) and not isinstance(log.week, str):
        warn_of_codes(times.to_numpy(float), log.time)
    weeks = heads[log.week] if isinstance(log.week, str) else log.weeks_of(times)[when]
    if not isinstance(log.week, str) and log.time != "week":
        heads = heads.assign(week=weeks)
    week, weeks = pd.factorize(weeks)
    order = np.argsort(pd.Series(when).groupby(week).min().to_numpy(), kind="stable")
    store, stores = np.zeros(len(heads), int), pd.Index([0])
    if log.store is not None:
        store, stores = values.ranks(heads[log.store], log.store)
        values.warn_of_lookalikes(stores, log.store)
    codes = {"person": person, "store": store, "week": np.argsort(order)[week]}
    rows = pd.DataFrame(codes | {"row": np.arange(len(heads))}, dtype=np.int32)
    rows["trip"] = person.astype(np.int64) * len(times) + when
    return Coded(rows, {"person": people, "store": stores, "week": weeks[order]}), heads


def lines_of(purchases: pd.DataFrame, visits: pd.DataFrame, log: Log) -> tuple[pd.DataFrame, Coded]:
    """Each line's visit, item, units and spending; and each item's product, name and size."""

    def read(name: str | None, role: str) -> np.ndarray:
        if name is None:
            return np.ones(len(purchases))
        return values.numbers(column(purchases, name, role), name, values.table_row)

    def named(name: str, role: str) -> tuple[np.ndarray, pd.Index]:
        frame = with_one_spelling(as_labelled(purchases, name), name)
        return values.ranks(column(frame, name, role), name)

    product, products = named(log.product, "product")
    name, names = (0, pd.Index([0])) if log.item is None else named(log.item, "item")
    item, pairs = pd.factorize(product.astype(np.int64) * len(names) + name, sort=True)
    quantity, size, spend = (read(getattr(log, k), k) for k in ("quantity", "size", "spend"))
    if (size <= 0).any():
        raise DchoiceError(
            f"Column {log.size!r} holds {size.min():g} in {values.table_row(int(size.argmin()))}. "
            "A size must be positive: correct it, or drop the row."
        )
    items = pd.DataFrame(dict(zip(("product", "item"), np.divmod(pairs, len(names)), strict=True)))
    items["size"] = np.bincount(item, size) / np.bincount(item)
    # A till marks a return in its quantity, its spending or both.
    sign = np.where((quantity < 0) | (spend < 0), -1, 1)
    units, spend = sign * np.abs(quantity) * size, sign * np.abs(spend)
    lines = visits.assign(item=item.astype(np.int32), units=units, spend=spend)
    return lines, Coded(items, {"product": products, "item": names})


def netted(lines: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """The lines that stand after returns. `priced` units are those that were paid for."""
    counted, paid, is_return = lines.units != 0, lines.spend != 0, lines.units < 0
    # A refund need not be what was paid, so it takes units away and leaves the price.
    touched, left = lines[lines.trip.isin(lines.trip[is_return])], 1.0 * counted
    keys = [touched.trip, touched["item"]]
    net, gross = (k.groupby(keys).transform("sum") for k in (touched.units, touched.units.clip(0)))
    left[touched.index] = net / gross.where(gross > 0)
    sales = lines.assign(priced=lines.units * paid, units=lines.units * left)
    sales = sales[(lines.units > 0) & (left > 1e-9)]
    if sales.empty:
        raise DchoiceError("The log has no purchase: every quantity is zero or is returned.")
    return sales, [
        f"{(~counted).sum():,} lines had no quantity, and are left out.",
        f"{is_return.sum():,} returns cancel the same trip's purchase, or are left out.",
        f"{(counted & ~paid).sum():,} free lines are purchases, but give no price.",
    ]
