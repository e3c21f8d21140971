"""Each row's predecessor: the same product in the same place, at the latest earlier time."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from dchoice.data.calendar import Calendar
from dchoice.data.markets.table import MarketTable
from dchoice.errors import DchoiceError, listing, unknown
from dchoice.io import values
from dchoice.io.spelling import find


class Lags(NamedTuple):
    """The predecessors' rows and the steps since; -1 and infinity where there is none."""

    source: Int[np.ndarray, " rows"]
    steps: Float[np.ndarray, " rows"]

    @classmethod
    def of(
        cls, markets: MarketTable, past: MarketTable, clock: str | None, calendar: Calendar
    ) -> Self:
        """Those of some markets among the rows of a `past`, which may be themselves."""

        def keyed(table: MarketTable) -> pd.DataFrame:
            name = _clock(table, clock)
            places = [table.rows[k].map(values.period_text) for k in table.keys if k != name]
            series = zip(table.kin.get_level_values(1).astype(str), *places, strict=True)
            codes, stamps = values.ranks(table.rows[name], name)
            columns = {"time": calendar.times(stamps.rename(name))[codes]}
            frame = pd.DataFrame(columns | {"series": ["\0".join(k) for k in series]})
            return frame.reset_index(names="row").sort_values("time")

        earlier = keyed(past).rename(columns={"row": "source"}).assign(then=lambda k: k["time"])
        joined = pd.merge_asof(
            keyed(markets), earlier, "time", by="series", allow_exact_matches=False
        )
        joined = joined.sort_values("row")
        steps = (joined["time"] - joined["then"]).round(6).fillna(np.inf)
        return cls(joined["source"].fillna(-1).to_numpy(int), steps.to_numpy(float))

    @property
    def following(self) -> Int[np.ndarray, " some"]:
        """The rows that are one step after their predecessor."""
        return np.flatnonzero(self.steps == 1)

    def kept(self, ar1: float) -> Float[np.ndarray, " rows"]:
        """The part of its predecessor's shock that each row keeps."""
        turns = np.where(self.source < 0, 0, self.steps).round()
        return abs(ar1) ** self.steps * np.sign(ar1) ** turns


def calendar_of(markets: MarketTable, clock: str | None) -> Calendar:
    """That of the column of time, which must give some row a predecessor one step before."""
    name = _clock(markets, clock)
    stamps = values.ranks(markets.rows[name], name)[1].rename(name)
    if not isinstance(stamps, pd.DatetimeIndex | pd.PeriodIndex) and stamps.dtype.kind not in "iuf":
        raise DchoiceError(
            f"`ar1` follows each product through time, and column {name!r} holds neither numbers "
            "nor dates. Where a market is a place at a time, name it by both, as in "
            "period=['city', 'quarter'], and pass clock='quarter'."
        )
    calendar = Calendar.of(stamps)
    if not len(Lags.of(markets, markets, clock, calendar).following):
        raise DchoiceError(
            f"`ar1` needs products that are on sale one step of {name!r} apart, and there are "
            "none. Whole numbers step by 1, so number the periods 1, 2, 3 and so on."
        )
    return calendar


def _clock(markets: MarketTable, given: str | None) -> str:
    keys = markets.keys
    if given is None and keys[1:]:
        raise DchoiceError(
            f"A market is named by {listing(keys)}. Say which of them is time for `ar1`, as in "
            f"clock={keys[-1]!r}."
        )
    if (name := find(given or keys[0], keys)) is None:
        raise unknown("`clock`", given, keys, "It is one of the panel's columns of `period`.")
    return name
