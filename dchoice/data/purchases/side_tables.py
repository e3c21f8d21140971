"""The tables beside a log: shelves by store and week, products' attributes, households' traits."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Shaped

from dchoice.data.choices.layouts import positions
from dchoice.data.purchases.log import Coded, Log
from dchoice.data.purchases.shelf_prices import rounded
from dchoice.errors import DchoiceError, listing, warn
from dchoice.io import values
from dchoice.io.columns import owner_of
from dchoice.io.spelling import find
from dchoice.io.tables import as_labelled
from dchoice.io.values import Label

Codes = Int[np.ndarray, " rows"]
ByItem = Callable[[int], Shaped[np.ndarray, " places"]]
# Below this share of a column, words seem to be faults among numbers.
_FEW_WORDS = 0.05


class Keyed:
    """The rows of a table that match the log, by whichever of some roles it has columns for.

    Attributes:
        keys: Those rows' codes, by role.
        frame: Their other columns.
        report: What did not match, in words.
    """

    def __init__(
        self, table: pd.DataFrame, name: str, log: Log, labels: Mapping[str, pd.Index]
    ) -> None:
        self.name, self._log = name, log
        self.report: list[str] = []
        weeks = [log.week] if isinstance(log.week, str) else [log.time, "week"]
        named = {role: weeks if role == "week" else [getattr(log, role)] for role in labels}
        headers = {k: [h for h in v if h in table] for k, v in named.items()}
        self._headers = {role: found[0] for role, found in headers.items() if found}
        if not self._headers:
            wanted = listing(h for v in named.values() for h in v if h)
            raise DchoiceError(f"`{name}` needs a column that the log has too: {wanted}.")
        codes = {k: self._matched(table, h, k, labels[k]) for k, h in self._headers.items()}
        keys, dropped = pd.DataFrame(codes), [h for v in headers.values() for h in v]
        dropped += [log.time] * ("week" in self._headers)
        is_known = (keys >= 0).all(axis=1)
        self.keys = keys[is_known]
        self.frame = table.loc[is_known, [k for k in table if owner_of(k) not in dropped]]
        if (is_repeated := self.keys.duplicated(keep=False)).any():
            self._drop_repeats(table, is_repeated)

    def _matched(self, table: pd.DataFrame, header: str, role: str, labels: pd.Index) -> Codes:
        written = as_labelled(table, header)[header]
        values.refuse_gaps(written.isna().to_numpy(), f"{self.name}' {header}")
        if role == "week":
            places = self._weeks(written, header, labels)
        else:
            places = positions(written, labels)
        if len(strays := written[places < 0]):
            examples = listing(map(values.period_text, strays.unique()), 3)
            if len(strays) == len(written):
                remedy = ", or give both a column of weeks and name it as `week`" * (role == "week")
                raise DchoiceError(
                    f"No {header!r} of `{self.name}`, such as {examples}, is among the log's, such "
                    f"as {listing(map(values.period_text, labels), 3)}. Write them alike{remedy}."
                )
            self.report.append(
                f"{len(strays):,} rows of `{self.name}` have a {header!r} that the log lacks: "
                f"{examples}."
            )
        return places

    def _weeks(self, written: pd.Series, header: str, weeks: pd.Index) -> Codes:
        log = self._log
        codes, times = pd.factorize(values.as_times(written, header, log.dayfirst))
        is_dated = isinstance(times, pd.DatetimeIndex)
        if not isinstance(log.week, str) and (header == log.time or is_dated):
            dates, times = times, log.weeks_of(times)
            is_late = is_dated and times.is_unique and (dates.normalize().date != times.date).any()
            if is_late:
                warn(
                    f"The dates of `{self.name}`, such as {dates[0]:%A %Y-%m-%d}, are taken for "
                    f"the log's weeks that hold them, which begin on a {times[0]:%A}. If the "
                    "stores' weeks differ, give both tables a column of those and name it `week`."
                )
        known = pd.Index(values.as_times(pd.Series(weeks), header, log.dayfirst))
        spelled = (pd.Series(list(map(values.period_text, k))) for k in (times, known))
        return positions(*spelled)[codes]

    def _drop_repeats(self, table: pd.DataFrame, is_repeated: pd.Series) -> None:
        """Rows may share their keys only if they agree."""
        both = pd.concat([self.keys, self.frame], axis=1, ignore_index=True)[is_repeated]
        if (clash := self.keys.loc[both.drop_duplicates().index].duplicated()).any():
            row = table.loc[clash.idxmax()]
            where = ", ".join(f"{k} {values.period_text(row[k])}" for k in self._headers.values())
            raise DchoiceError(
                f"`{self.name}` has rows that differ for {where}. Keep one, or add the column that "
                "tells them apart under the log's name for it. Values by day need week=1."
            )
        is_first = ~self.keys.duplicated()
        self.keys, self.frame = self.keys[is_first], self.frame[is_first]

    def tell_of_gaps(self, count: int, what: str, example: str, fill: Mapping[str, Any]) -> None:
        """Report what has no row, with a warning if that leaves values missing."""
        if not count:
            return
        self.report.append(
            text := f"{count:,} {what} have no row in `{self.name}`, such as {example}."
        )
        is_open = (k for k in self.frame if k == owner_of(k) and not find(k, [*fill, "price"]))
        if names := list(is_open):
            warn(
                f"{text} So {listing(names, 4)} is missing there, and a model cannot use it. Check "
                f"the keys, or say what no row means, as in fill={{{names[0]!r}: 0}}."
            )


def traits_of(
    table: pd.DataFrame, log: Log, people: pd.Index, person: Codes, fill: Mapping[str, Any]
) -> tuple[dict[str, pd.Series], list[str]]:
    """The columns of a table of households on each occasion, and a report."""
    keyed = Keyed(table, "traits", log, {"person": people})
    lacking = np.setdiff1d(person, keyed.keys.person)
    keyed.tell_of_gaps(len(lacking), "households", listing(people[lacking[:3]]), fill)
    frame = keyed.frame.set_axis(keyed.keys.person).reindex(np.arange(len(people)))
    for name in (k for k in frame if find(k, fill) is not None):
        frame[name] = frame[name].astype(object).where(frame[name].notna(), fill[find(name, fill)])
    frame = frame.infer_objects().take(person).reset_index(drop=True)
    return dict(frame.items()), keyed.report


class Shelves:
    """A table by any of store, week, product and item, pooled into the alternatives.

    A part is what one row describes: an item, a product, or a whole alternative.

    Args:
        table, name: The table, and its argument.
        places, items: The stores and weeks of the occasions. The kept items, each with its
            `choice` among the alternatives and its `weight` there.
        fill: By column, what no row means.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        name: str,
        log: Log,
        places: Coded,
        items: Coded,
        fill: Mapping[str, Any],
    ) -> None:
        labels = {k: places.labels[k] for k in ("store", "week")} | items.labels
        self._keyed = keyed = Keyed(table, name, log, labels)
        self._fill, self._places, self._items = {"available": 1, **fill}, places, items
        where, what = ([k for k in keys if k in keyed.keys] for keys in (places.rows, items.labels))
        spots, parts = (
            rows.assign(_=0).groupby([*by, "_"], as_index=False)
            for rows, by in ((places.rows, where), (items.rows, [*what, "choice"]))
        )
        self._spot, self._part = spots.ngroup().to_numpy(), parts.ngroup()
        self._parts = parts.weight.sum()
        rows = keyed.keys.assign(_=0, row=np.arange(len(keyed.keys)))
        rows = rows.merge(spots.size().reset_index(names="spot"))
        self._rows = rows.merge(self._parts.reset_index(names="part")).sort_values("part")
        self._shape = spots.ngroups, int(items.rows.choice.max()) + 1
        self._cell = np.ravel_multi_index((self._rows.spot, self._rows.choice), self._shape)
        self.names = [k for k in keyed.frame if k == owner_of(k)]

    def report(self, place: Codes, alternatives: list[Label]) -> list[str]:
        """What did not match, on the occasions at these places. It warns of missing values."""
        is_bare = np.bincount(self._cell, minlength=np.prod(self._shape)) == 0
        is_bare = is_bare.reshape(self._shape)[self._spot[place]]
        occasion, choice = np.unravel_index(is_bare.argmax(), is_bare.shape)
        at, labels = self._places.rows.iloc[place[occasion]], self._places.labels
        where = (k for k in ("store", "week") if k in self._keyed.keys)
        example = [f"{k} {values.period_text(labels[k][at[k]])}" for k in where]
        example = ", ".join([repr(alternatives[choice]), *example])  # type: ignore[assignment]
        self._keyed.tell_of_gaps(int(is_bare.sum()), "offers", str(example), self._fill)
        if unlisted := len(self._parts) - self._rows.part.nunique():
            name = self._keyed.name
            return [
                *self._keyed.report,
                f"{unlisted:,} kept items or products are never in `{name}`.",
            ]
        return self._keyed.report

    def pooled(
        self, name: str, alternatives: list[Label], offered: ByItem | None = None
    ) -> np.ndarray:
        """A column by place and alternative: for numbers, a mean over the items that are `offered`.

        An item without a row has any `fill`, or else its own mean, unless none of its alternative's
        has a row. Text is kept where the items agree, and is otherwise the alternative's label.
        """
        column, fill = self._column(name)
        if not pd.api.types.is_numeric_dtype(column):
            return self._shared(column.astype(object), fill, alternatives)[self._spot]
        of_item, shape = self._by_item(column), (self._shape[1], len(self._spot))
        means, total, is_known = np.zeros(shape), np.zeros(shape), np.zeros(shape, bool)
        usual = column.groupby(self._rows.part.to_numpy()).mean()
        for item, choice, share in self._items.rows[["choice", "weight"]].itertuples():
            if not np.isnan(blank := usual.get(self._part[item], np.nan) if fill is None else fill):
                seen, weight = of_item(item), share * (offered(item) if offered else 1)
                total[choice] += weight
                gap = np.where(np.isnan(seen), blank, seen) - means[choice]
                means[choice] += gap * (weight / (total[choice] + (total[choice] == 0)))
                is_known[choice] |= ~np.isnan(seen)
        means = np.where(np.bincount(self._parts.choice) > 1, rounded(means.T), means.T)
        return np.where(is_known.T | (fill is not None), means, np.nan)

    def offered(self, name: str) -> ByItem:
        """Where an item is on offer; or none of its alternative's is, so that they all count."""
        column, fill = self._column(name)
        of_item, choices = self._by_item(column), self._items.rows.choice
        is_bare = self.pooled(name, []) == 0
        return lambda item: (np.nan_to_num(of_item(item), nan=fill) > 0) | is_bare[:, choices[item]]

    def prices(self, name: str) -> ByItem:
        """An item's price for one unit at each place, or NaN where it has none."""
        column = self._keyed.frame[name].iloc[self._rows.row]
        if flag := find("available", self.names):
            column = column.mask(self._column(flag)[0].to_numpy() == 0)
        listed = column.dropna()

        def where(position: int) -> str:
            return f"{values.table_row(listed.index[position])} of `{self._keyed.name}`"

        if ((numbers := values.numbers(listed, name, where)) <= 0).any():
            raise DchoiceError(
                f"Column {name!r} holds {numbers.min():g} for {where(int(numbers.argmin()))}. A "
                "price must be positive; leave it blank if it is not known."
            )
        prices = np.full(len(column), np.nan)
        prices[column.notna()] = numbers
        of_item = self._by_item(pd.Series(prices))
        return lambda item: of_item(item) / self._items.rows["size"][item]

    def _column(self, name: str) -> tuple[pd.Series, Any]:
        """Its values on the matched rows and its `fill`, as numbers if they are flags."""
        column = self._keyed.frame[name].iloc[self._rows.row].reset_index(drop=True)
        fill, flags = self._fill.get(find(name, self._fill)), values.read_flags(column)
        if find(name, ["available"]):
            values.flags(column.dropna(), name, lambda _: f"a row of `{self._keyed.name}`")
        is_flag, is_known = (np.isnan(flags) == column.isna()).all(), column.notna()
        if not (is_flag or pd.api.types.is_numeric_dtype(column)):
            is_word = pd.to_numeric(column.astype(object), errors="coerce").isna() & is_known
            if 0 < is_word.sum() < _FEW_WORDS * is_known.sum():
                warn(
                    f"Column {name!r} of `{self._keyed.name}` holds {column[is_word].iloc[0]!r} "
                    "among numbers, so it is read as text. Correct that, or leave it blank."
                )
            return column, fill
        if fill is not None:
            flag = values.read_flags(written := pd.Series([fill]))[0]
            fill = values.numbers(written, name, lambda _: "`fill`")[0] if np.isnan(flag) else flag
        return pd.Series(flags if is_flag else column.to_numpy(float, na_value=np.nan)), fill

    def _by_item(self, column: pd.Series) -> ByItem:
        part, spot, numbers = (
            self._rows.part.to_numpy(),
            self._rows.spot.to_numpy(),
            column.to_numpy(),
        )

        def of_item(item: int) -> Float[np.ndarray, " places"]:
            some = slice(*np.searchsorted(part, self._part[item] + np.arange(2)))
            by_spot = np.full(self._shape[0], np.nan)
            by_spot[spot[some]] = numbers[some]
            return by_spot[self._spot]

        return of_item

    def _shared(self, column: pd.Series, fill: Any, alternatives: list[Label]) -> np.ndarray:
        cells = column.groupby(self._cell)
        first, is_mixed = cells.first().dropna(), cells.nunique() > 1
        if fill is not None:
            whole = np.bincount(self._parts.choice)[is_mixed.index % self._shape[1]]
            is_mixed |= (cells.count() < whole) & (
                first.reindex(is_mixed.index, fill_value=fill) != fill
            )
        table = np.full(np.prod(self._shape), np.nan if fill is None else fill, object)
        table[first.index] = first
        mixed = is_mixed.index[is_mixed]
        table[mixed] = np.array(list(map(str, alternatives)), object)[mixed % self._shape[1]]
        return table.reshape(self._shape)
