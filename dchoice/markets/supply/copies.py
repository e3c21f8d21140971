"""Warn of functions of price that a table holds as columns of their own."""

import numpy as np
import pandas as pd

from dchoice.data.formula.variables import Variables
from dchoice.data.markets.table import MarketTable
from dchoice.errors import warn
from dchoice.io.columns import visible
from dchoice.io.spelling import find


def warn_of_copies(markets: MarketTable, variables: Variables, name: str) -> None:
    """Warn of functions of price that were computed beforehand, and so do not move with it."""
    rows = markets.rows[visible(markets.rows)].select_dtypes("number")
    table = dict(rows.iloc[:: 1 + len(rows) // 300].astype(float).items())
    if (price := table.pop(find(name, table), None)) is None or price.nunique() < 3:
        return

    def is_copy(values: pd.Series, of: pd.Series) -> bool:
        return values.nunique() > 2 and np.allclose(values, of, rtol=1e-5, atol=1e-6)

    with np.errstate(all="ignore"):
        for other, values in table.items():
            if is_copy(price, np.log(values)):
                warn(
                    f"{name!r} is taken as the price, but it is the logarithm of {other!r}, so "
                    f"costs and markups are wrong. Fit with log({other}) in the formulas."
                )
            if not find(other, variables.names):
                continue
            forms = {f"log({name})": np.log(price), f"I({name} ** 2)": price**2}
            forms |= {f"{name}:{k}": price * v for k, v in table.items() if k != other}
            forms |= {f"log({name}):{k}": np.log(price) * v for k, v in table.items() if k != other}
            if term := next((k for k, form in forms.items() if is_copy(values, form)), None):
                warn(
                    f"Column {other!r} equals {term}, but stays as it is when {name!r} changes, so "
                    f"costs and prices are wrong. Fit with {term} in its place."
                )
