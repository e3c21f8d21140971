"""How the columns of markets' utility move with a price, in a form that JAX can evaluate."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from dchoice.data.formula.variables import Variables
from dchoice.data.markets.table import MarketTable
from dchoice.errors import DchoiceError, warn
from dchoice.io.columns import visible
from dchoice.io.spelling import find

_POWERS = (1, 0, 2, 3, 0.5, -1)
# Multiples of the mean price at which the formula is tried.
_PROBES = np.array([1.0, 0.5, 2.0, 1.3, 0.1, 7.0])


class PriceTerms(NamedTuple):
    """Each column's coefficients on some `powers` of price, of which 0 is the logarithm."""

    prices: Float[np.ndarray, " rows"]
    slopes: Float[np.ndarray, "rows powers columns"]
    powers: tuple[float, ...]


def local_terms(variables: Variables, name: str, proportional: bool = False) -> PriceTerms:
    """The tangents at the observed values, in the variable or its log; any formula has them."""
    slopes = variables.slopes(name, proportional).x[variables.cells]
    return PriceTerms(variables.values(name).to_numpy(float), slopes[:, None], (1,))


def whole_terms(variables: Variables, name: str) -> PriceTerms:
    """The fewest powers that give the columns at any price."""
    prices, is_worded = variables.values(name), variables.is_worded(name)
    refusal = DchoiceError(
        f"To find prices, demand must depend on {name!r} through {name} or log({name}), its "
        "square, cube, root or reciprocal, alone or times other variables. Name the price column, "
        "or fit such a model."
    )
    if is_worded or prices.dtype.kind not in "fiub":
        raise refusal
    prices = prices.to_numpy(float)
    points = (np.abs(prices).mean() or 1) * _PROBES
    try:
        first, *others = (variables.at({name: each}).x[variables.cells] for each in points)
    except DchoiceError:
        raise refusal from None
    moves, seen = np.array(others) - first, variables.unchanged.x[variables.cells] - first
    room = 1e-9 * np.abs(moves).max(axis=(0, 1)) + 1e-13 * np.abs(first).max(axis=0)
    for powers in (k for n in (1, 2, 3) for k in itertools.combinations(_POWERS, n) if moves.any()):
        with np.errstate(all="ignore"):
            tried, observed = (_rise(each, points[0], powers) for each in (points[1:], prices))
        sizes = np.abs(tried).max(axis=0)
        slopes = np.tensordot(np.linalg.pinv(tried / sizes) / sizes[:, None], moves, 1)
        gaps = (
            np.tensordot(tried, slopes, 1) - moves,
            np.einsum("nb,bnk->nk", observed, slopes) - seen,
        )
        if all((np.abs(each) <= room).all() for each in gaps):
            return PriceTerms(prices, slopes.swapaxes(0, 1), powers)
    raise refusal


def _rise(
    prices: Float[np.ndarray, " rows"], origin: float, powers: tuple[float, ...]
) -> Float[np.ndarray, "rows powers"]:
    return np.column_stack(
        [prices**k - origin**k if k else np.log(prices / origin) for k in powers]
    )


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
            if term := next((k for k, own in forms.items() if is_copy(values, own)), None):
                warn(
                    f"Column {other!r} equals {term}, but stays as it is when {name!r} changes, so "
                    f"costs and prices are wrong. Fit with {term} in its place."
                )
