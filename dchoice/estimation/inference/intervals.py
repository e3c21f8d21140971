"""Tables of estimates with their intervals."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from dchoice.errors import DchoiceError, check_level, listing, warn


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


def with_level(table: pd.DataFrame, level: float) -> pd.DataFrame:
    """The table with its intervals' coverage in `attrs`, where a plot finds it."""
    table.attrs["level"] = float(level)
    return table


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
