"""How the columns of markets' utility move with a price, in a form that JAX can evaluate."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from dchoice.data.variables import Variables
from dchoice.errors import DchoiceError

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
