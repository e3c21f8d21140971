"""What one product of a market does to another: elasticities, diversion and pass-through."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from scipy import sparse

from dchoice.choice.analysis.sample import Measure
from dchoice.data.markets.table import OUTSIDE
from dchoice.errors import DchoiceError
from dchoice.kernels import pricing
from dchoice.kernels.substitution import first_and_second, responses
from dchoice.markets.supply.curves import PricedMarket, Side, measured
from dchoice.markets.supply.sums import summed
from dchoice.results.quantity import Quantity


def _pairs(market: PricedMarket, kind: str) -> Float[Array, "slots others"]:
    """A row for each product, and a column for each; diversion's first column is buying nothing."""
    curve, owners, _ = market
    point = curve.at()
    if kind == "pass-through":
        return pricing.pass_through(point, owners, pricing.markups(point, owners))
    shares = jnp.where(curve.present, point.shares, 1)
    if kind == "removal":
        return first_and_second(point.choices)(curve.weights)[1:] / shares[:, None]
    slopes = responses(point.choices, point.pull)
    if kind == "elasticity":
        return slopes.T * curve.prices / shares[:, None]
    lost = jnp.where(curve.present, jnp.diagonal(slopes), 1)
    return jnp.column_stack([point.pull @ point.choices.outside, -slopes]) / lost[:, None]


class Pairs:
    """One number for each two products of a period. `header` names the second of them."""

    def __init__(self, kind: str, side: Side, header: str) -> None:
        design = side.sample.design
        markets, leaves = design.markets, kind in ("diversion", "removal")
        if leaves and OUTSIDE in markets.products:
            raise DchoiceError(f"A product is called {OUTSIDE!r}, like buying nothing. Rename it.")
        widths = np.bincount(design.period)[design.period] + leaves
        rows = np.arange(len(widths)).repeat(widths)
        others = np.arange(len(rows)) - (widths.cumsum() - widths)[rows]
        kept = (others != design.slot[rows] + 1) | (not leaves)
        self._rows, others = rows[kept], others[kept]
        second = markets.product[self._rows - design.slot[self._rows] + others - leaves]
        self._columns = np.where(others < leaves, len(markets.products), second)
        labels = pd.Index([*markets.products, OUTSIDE]) if leaves else markets.products
        self._markets, self._labels = markets, labels.rename(header)
        cells = design.period[self._rows], design.slot[self._rows], others
        self._task = Measure(_pairs, kind=kind), [side], cells
        self._values = measured(*self._task)

    def table(self, long: bool) -> pd.DataFrame:
        """A row for each pair if `long`; or one for each of the panel's, and a column a product."""
        if long:
            return pd.DataFrame({"estimate": self._values[:, 0]}, self._index())
        table = np.full((len(self._markets.period), len(self._labels)), np.nan)
        table[self._rows, self._columns] = self._values[:, 0]
        return pd.DataFrame(table, self._markets.index, self._labels, copy=False)

    def quantity(self) -> Quantity:
        """A number for each pair."""
        weights = sparse.eye_array(len(self._rows), format="csr")
        return summed(self._task, self._values, weights, self._index())

    def _index(self) -> pd.MultiIndex:
        markets = self._markets
        levels = [markets.periods, markets.products, self._labels]
        codes = [markets.period[self._rows], markets.product[self._rows], self._columns]
        return pd.MultiIndex(levels, codes, names=[level.name for level in levels])
