"""What one product of a market does to another: elasticities, diversion and pass-through."""

from typing import final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from scipy import sparse

from dchoice.errors import DchoiceError
from dchoice.kernels import pricing
from dchoice.kernels.substitution import first_and_second, responses
from dchoice.markets.supply.curves import OfMarkets, PricedMarket, Side
from dchoice.markets.supply.estimands import Estimand, Summing

OUTSIDE = "outside"


@final
class _Pairs(OfMarkets):
    """A row for each product, and a column for each; diversion's first column is buying nothing."""

    kind: str = eqx.field(static=True)

    def __call__(self, *sides: PricedMarket) -> Float[Array, "slots others"]:
        curve, owners, _ = sides[0]
        point = curve.at()
        if self.kind == "pass-through":
            return pricing.pass_through(point, owners, pricing.markups(point, owners))
        shares = jnp.where(curve.present, point.shares, 1)
        if self.kind == "removal":
            return first_and_second(point.choices)(curve.weights)[1:] / shares[:, None]
        slopes = responses(point.choices, point.pull)
        if self.kind == "elasticity":
            return slopes.T / shares[:, None]
        lost = jnp.where(curve.present, jnp.diagonal(slopes), 1)
        return jnp.column_stack([point.pull @ point.choices.outside, -slopes]) / lost[:, None]


class Pairs:
    """One number for each two products of a period. `header` names the second of them."""

    def __init__(self, kind: str, side: Side, header: str) -> None:
        design = side.sample.design
        markets, counts = design.markets, np.bincount(design.period)
        leaves = kind in ("diversion", "removal")
        if leaves and OUTSIDE in markets.products:
            raise DchoiceError(f"A product is called {OUTSIDE!r}, like buying nothing. Rename it.")
        widths = counts[design.period] + leaves
        rows = np.arange(len(widths)).repeat(widths)
        others = np.arange(len(rows)) - (widths.cumsum() - widths)[rows]
        kept = (others != design.slot[rows] + 1) | (not leaves)
        self._rows, others = rows[kept], others[kept]
        second = markets.product[self._rows - design.slot[self._rows] + others - leaves]
        self._columns = np.where(others < leaves, len(markets.products), second)
        labels = pd.Index([*markets.products, OUTSIDE]) if leaves else markets.products
        self._markets, self._labels = markets, labels.rename(header)
        cells = design.period[self._rows], design.slot[self._rows], others
        self.estimand = Estimand.of(_Pairs(kind), [side], cells)

    def wide(self) -> pd.DataFrame:
        """A row for each of the panel's, and a column for each product."""
        table = np.full((len(self._markets.period), len(self._labels)), np.nan)
        table[self._rows, self._columns] = self.estimand.found[:, 0]
        return pd.DataFrame(table, self._markets.index, self._labels, copy=False)

    @property
    def summing(self) -> Summing:
        """A number for each pair."""
        markets = self._markets
        levels = [markets.periods, markets.products, self._labels]
        codes = [markets.period[self._rows], markets.product[self._rows], self._columns]
        index = pd.MultiIndex(levels, codes, names=[each.name for each in levels])
        each = sparse.eye_array(len(index), format="csr")
        return Summing(index, lambda cells, total: total(each, cells), False)
