"""Points in time: markets' periods in steps of a random walk, and people's occasions."""

import dataclasses
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Float

from dchoice.data.choices.occasions import Occasions
from dchoice.data.weights import Weights
from dchoice.errors import DchoiceError, warn
from dchoice.io import values

Times = Float[np.ndarray, " periods"]
_MOST_FILLED = 100_000


@dataclasses.dataclass(frozen=True)
class Calendar:
    """The sample's first period is time 1, and a step is `unit` "numbers", "days" or "months".

    The unit is 1 for whole numbers, and otherwise the commonest gap between periods.
    """

    kind: str
    first: float
    unit: float

    @classmethod
    def of(cls, periods: pd.Index) -> Self:
        """The calendar of some sorted periods."""
        kind = _kind(periods)
        if kind == "days":
            dates = _dates(periods)
            monthly = dates.day.nunique() == 1 or dates.is_month_end.all()
            if monthly and dates.to_period("M").is_unique and len(dates) > 1:
                kind = "months"
        points = _points(periods, kind)
        if len(points) < 2 or (kind == "numbers" and not (points % 1).any()):
            warn_of_codes(points, periods.name)
            return cls(kind, float(points[0]), 1.0)
        gaps, counts = np.unique(np.diff(points).round(9), return_counts=True)
        return cls(kind, float(points[0]), float(gaps[counts.argmax()]))

    def times(self, periods: pd.Index) -> Times:
        """The time of each period."""
        if (_kind(periods) == "numbers") != (self.kind == "numbers"):
            wanted = "numbers" if self.kind == "numbers" else "dates"
            raise DchoiceError(f"Column {periods.name!r} must hold {wanted}, as it did in the fit.")
        times = 1 + ((_points(periods, self.kind) - self.first) / self.unit).round(6)
        if times.min() < 1:
            raise DchoiceError(
                f"{periods.name} {periods[times.argmin()]} lies before the fit's first period, "
                "where the coefficients' walk begins. Drop it, or fit again."
            )
        return times

    def filled(self, periods: pd.Index) -> pd.Index:
        """The periods with those between them that are missing, if all lie on whole steps."""
        steps = self.times(periods) - self.times(periods[:1])
        if (steps % 1).any() or not len(periods) <= steps[-1] < _MOST_FILLED:
            return periods
        offsets = np.arange(steps[-1] + 1) * self.unit
        if self.kind == "numbers":
            return pd.Index((periods[0] + offsets).astype(periods.dtype), name=periods.name)
        dates = _dates(periods)
        if self.kind == "days":
            every = dates[0] + pd.to_timedelta(offsets, unit="D")
        else:
            every = pd.DatetimeIndex([dates[0] + pd.DateOffset(months=int(k)) for k in offsets])
            every = every + pd.offsets.MonthEnd(0) if dates.is_month_end.all() else every
        if isinstance(periods, pd.PeriodIndex):
            return every.to_period(periods.freq).rename(periods.name)
        return every.as_unit(periods.unit).tz_localize(periods.tz).rename(periods.name)


def times_of(occasions: Occasions) -> Float[np.ndarray, " occasions"]:
    """Their numbers, or the days of their dates; NaN for text."""
    kind = _clock_kind(occasions.labels)
    return _points(occasions.labels, kind) if kind else np.full(len(occasions), np.nan)


def waits_of(times: Float[np.ndarray, " occasions"], person: np.ndarray) -> np.ndarray:
    """The time until the person's next occasion; NaN if there is none, or it is not known."""
    waits = np.append(np.diff(times), np.nan)
    return np.where((waits > 0) & (person == np.roll(person, -1)), waits, np.nan)


def clock_of(occasions: Occasions, weights: Weights) -> dict[str, Any]:
    """A sample's calendar as plain data: its `kind`, its median `wait`, and an AR(1)'s `step`."""
    kind, times = check_clock(occasions, None), times_of(occasions)
    if kind == "numbers":
        warn_of_codes(np.unique(times), occasions.labels.name)
    waits = waits_of(times, occasions.person)
    known = np.flatnonzero(~np.isnan(waits) & (weights[occasions.person] > 0))
    known = known[np.argsort(waits[known])]
    totals, wait = weights[occasions.person[known]].cumsum(), 1.0
    if len(known):
        middle = [np.searchsorted(totals, totals[-1] / 2, side) for side in ("left", "right")]
        wait = float(waits[known[middle]].mean())
    is_whole = kind == "numbers" and not (times % 1).any()
    return {"kind": kind, "wait": wait, "step": 1.0 if is_whole else wait}


def check_clock(occasions: Occasions, fitted: str | None) -> str:
    """Whether occasions are in "days" or "numbers", which must be as they were in any fit."""
    labels = occasions.labels
    if not (kind := _clock_kind(labels)):
        raise DchoiceError(f"This model follows calendar time, and {values.unordered(labels)}")
    if kind != (fitted or kind) and occasions.lengths.max() > 1 and not occasions.cross_section:
        wanted = "numbers" if fitted == "numbers" else "dates"
        raise DchoiceError(f"Column {labels.name!r} must hold {wanted}, as it did in the fit.")
    return kind


def warn_of_uneven(occasions: Occasions) -> None:
    """Warn that an AR(1) takes gaps of different lengths for equal. Months count as even."""
    waits = waits_of(times_of(occasions), occasions.person)
    if len(waits := waits[~np.isnan(waits)]) and waits.max() > 1.15 * waits.min():
        warn(
            f"The gaps in {occasions.labels.name!r} run from {waits.min():g} to {waits.max():g}, "
            "and the AR(1) shocks take each as one step. Pass clock='calendar' to follow the gaps, "
            "or clock='occasions' if one step is meant."
        )


def _clock_kind(labels: pd.Index) -> str:
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
        return "days"
    return "numbers" if pd.api.types.is_numeric_dtype(labels) else ""


def _kind(periods: pd.Index) -> str:
    if kind := _clock_kind(periods):
        return kind
    reason = values.unordered(periods)
    raise DchoiceError(
        f"Coefficients that vary need periods that are numbers or dates, and {reason}"
    )


def _dates(periods: pd.Index) -> pd.DatetimeIndex:
    is_period = isinstance(periods, pd.PeriodIndex)
    return periods.to_timestamp() if is_period else periods.tz_localize(None)


def _points(periods: pd.Index, kind: str) -> Times:
    if kind == "numbers":
        return periods.to_numpy(dtype=float)
    dates = _dates(periods)
    if kind == "months":
        return np.asarray(12 * dates.year + dates.month, float)
    return np.asarray((dates - pd.Timestamp(0)) / pd.Timedelta(days=1), float)


def warn_of_codes(points: Times, name: str) -> None:
    """Warn of numbers such as 20201, 202001 or 20200131, which jump at a new year or month."""
    for digits, most in ((10, 4), (100, 53), (10_000, 1231)):
        years, rest = np.divmod(points, digits)
        is_coded = (years > 1900) & (years < 2100) & (rest <= most) & (rest >= (digits == 10))
        if is_coded.all() and np.ptp(points // min(digits, 100)):
            warn(
                f"Column {name!r} looks like dates written as numbers, such as {points[0]:.0f}, so "
                "each new month or year would be a long gap. Convert it to dates, or to a count."
            )
