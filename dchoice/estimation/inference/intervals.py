"""Tables of estimates with their intervals."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import special

from dchoice.errors import DchoiceError, check_level, listing, warn

# A mean is ruled by a few draws if this share of them has that share of the variance, and the sd is
# so many interquartile ranges. For a normal the last two are 0.15 and 0.74.
_FEW, _RULING, _WIDE = 0.02, 0.7, 3


def wald_ends(values: Any, errors: Any, level: float, limits: tuple[Any, Any]) -> tuple[Any, Any]:
    """The ends of the estimates' intervals, cut to their `limits`."""
    reach = special.ndtri((1 + level) / 2) * errors
    return np.maximum(values - reach, limits[0]), np.minimum(values + reach, limits[1])


def wald_table(
    values: pd.Series, errors: Any, level: float, limits: tuple[Any, Any] = (-np.inf, np.inf)
) -> pd.DataFrame:
    """Estimates with their tests against zero, and their intervals cut to the values' `limits`."""
    check_level(level)
    z, (lower, upper) = values / errors, wald_ends(values, errors, level, limits)
    test = {"estimate": values, "std_error": errors, "z": z, "p_value": 2 * special.ndtr(-z.abs())}
    return with_level(pd.DataFrame(test | {"lower": lower, "upper": upper}), level)


def draws_table(draws: pd.DataFrame, level: float) -> pd.DataFrame:
    """Each column's mean, standard deviation and equal-tailed interval."""
    check_level(level)
    if (partly := draws.isna().any() & draws.notna().any()).any():
        warn(
            f"{listing(draws.columns[partly])} has no value in some draws, which are left out. "
            "Check for a logarithm or a root of a parameter that can be negative."
        )
    ends = {"lower": draws.quantile((1 - level) / 2), "upper": draws.quantile((1 + level) / 2)}
    table = pd.DataFrame({"estimate": draws.mean(), "std_error": draws.std(), **ends})
    return with_level(table, level)


def posterior_table(draws: pd.DataFrame, level: float, is_bounded: Any = False) -> pd.DataFrame:
    """`draws_table`, in which the median stands for a mean that a few draws rule.

    Such a row's `std_error` is half its central 68% interval, and `attrs["medians"]` lists it.
    """
    with np.errstate(all="ignore"):
        table = draws_table(draws, level)
        if (is_ruled := is_ruled_by_few(draws.to_numpy(float)) & ~np.asarray(is_bounded)).any():
            ends = special.ndtr([-1, 0, 1])
            low, median, high = np.nanquantile(draws.loc[:, is_ruled], ends, axis=0)
            table.loc[is_ruled, "estimate"] = median
            table.loc[is_ruled, "std_error"] = (high - low) / 2
            table.attrs["medians"] = list(table.index[is_ruled])
    return table


def is_ruled_by_few(draws: Float[np.ndarray, "draws *shape"]) -> Bool[np.ndarray, "*shape"]:
    """Whether a few draws make most of a variance that is far beyond the rest's.

    So it is where a posterior has no mean, as for a ratio whose denominator may be near zero. A
    number that is mostly one value, such as an indicator, is never so.
    """
    with np.errstate(all="ignore"):
        low, median, high = (
            pd.DataFrame(draws.reshape(len(draws), -1))
            .quantile([0.25, 0.5, 0.75])
            .to_numpy()
            .reshape(3, *draws.shape[1:])
        )
        distances = np.nan_to_num(abs(draws - median) / (high - low)).clip(max=1e100)
    squares = np.sort(distances**2, axis=0)
    few = squares[-max(2, round(_FEW * len(draws))) :].sum(axis=0)
    is_wide = (squares.mean(axis=0) > _WIDE**2) & (high - low > 1e-9 * abs(median))
    return is_wide & (few > _RULING * squares.sum(axis=0))


def of_medians(labels: Any) -> str:
    """The warning about rows that `is_ruled_by_few`."""
    return (
        f"A few draws rule the posterior mean of {listing(labels, 4)}, which may not exist, so the "
        "estimate is the median of the draws. Report it with its interval. The usual causes are a "
        "ratio to a number that may be near zero, and a lognormal taste in a small component."
    )


def with_level(table: pd.DataFrame, level: float) -> pd.DataFrame:
    """The table with its intervals' coverage in `attrs`, where a plot finds it."""
    table.attrs["level"] = float(level)
    return table


def estimates_only(table: pd.DataFrame) -> pd.DataFrame:
    """The table with nothing in its other columns."""
    return table.assign(**dict.fromkeys(table.columns.drop("estimate"), np.nan))


def as_numbers(value: Any) -> pd.Series:
    """What a user's function gave, a number or numbers by label, as a series."""
    try:
        if isinstance(value, Mapping):
            return pd.Series({label: float(number) for label, number in value.items()}, dtype=float)
        if np.ndim(value):
            return pd.Series(value, dtype=float)
        return pd.Series({"value": float(value)})
    except (TypeError, ValueError):
        raise DchoiceError(
            f"The function must return a number, or a list or a dict of numbers, not {value!r}."
        ) from None
