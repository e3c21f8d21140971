"""How the columns of markets' utility move with a price, and the mistakes that hide it."""

import numpy as np
import pandas as pd

from dchoice.data.formula.recoding import Recoding, recoded, recoding
from dchoice.data.formula.variables import Variables
from dchoice.data.markets.table import MarketTable
from dchoice.errors import DchoiceError, warn
from dchoice.io.columns import visible
from dchoice.io.spelling import find


def price_recoding(variables: Variables, name: str, is_moved: bool, in_logs: bool) -> Recoding:
    """The columns that a price moves, as trees. If it `is_moved` to a maximum, none may jump."""
    if is_moved and any(find(name, source.term.jumps) for source in variables.sources):
        raise DchoiceError(
            f"To find prices, demand must not jump as {name!r} changes, as it does with a "
            "comparison or rounding. Name the price column, or fit a smooth model."
        )
    variables.slopes(name, in_logs)  # It refuses a variable that has no slope, or none in its log.
    return recoding(variables, [name])


def needs_positive_prices(moved: Recoding) -> bool:
    """Whether utility has a function of price that fails at zero or below, as a log or a root."""
    leaves = np.vstack([moved.leaves] * 2)
    leaves[:, 0] = np.repeat([0, -np.finfo(float).eps], len(moved.leaves))
    return not np.isfinite(recoded(moved.trees, moved.tables, leaves)).all()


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
