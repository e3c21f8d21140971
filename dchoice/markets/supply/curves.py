"""Take a measure of each market's demand as a function of prices, with its derivatives."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from dchoice import runtime
from dchoice.data.formula.recoding import Recoding, recoded
from dchoice.data.formula.trees import Tree
from dchoice.kernels.pricing import Curve, Owners
from dchoice.markets.demand import Held, MarketDemand, along_periods
from dchoice.markets.sample import MarketSample
from dchoice.markets.supply.ownership import Bertrand, Ownership
from dchoice.markets.supply.price_terms import needs_positive_prices, price_recoding
from dchoice.results.quantity import with_derivatives
from dchoice.runtime.batches import batch_size, gather_on_host
from dchoice.runtime.grouping import group_by_width

# A period for each cell, and then its places in the array of a measure.
Cells = Sequence[Int[np.ndarray, " cells"]]


class Side(NamedTuple):
    """Markets before or after a change, with any other numbers by row that a measure needs."""

    sample: MarketSample
    moved: Recoding
    stays_positive: bool
    ownership: Ownership
    inputs: PyTree = ()

    @classmethod
    def of(
        cls,
        sample: MarketSample,
        price: str,
        firms: Bertrand | None,
        is_moved: bool,
        in_logs: bool = False,
    ) -> Self:
        """A sample as a function of the column `price`; see `price_recoding`."""
        moved = price_recoding(sample.variables, price, is_moved, in_logs)
        stays_positive = is_moved and needs_positive_prices(moved)
        return cls(sample, moved, stays_positive, Ownership.of(sample.design, firms))

    @property
    def prices(self) -> Float[np.ndarray, " rows"]:
        """The observed prices."""
        return self.moved.leaves[:, 0]


class PricedMarket(NamedTuple):
    """One market of a `Side`."""

    curve: Curve
    owners: Owners
    inputs: PyTree


# A pytree that maps the sides of one market to an array.
OfMarkets = Callable[..., Array]


class _Rows(NamedTuple):
    """A side by rows. x has the tastes' columns and those that move; `level` has the rest."""

    x: Float[Any, "rows columns"]
    level: Float[Any, "rows terms"]
    nests: Float[Any, "rows nests"]
    present: Bool[Any, " rows"]
    leaves: Float[Any, "rows leaves"]
    firms: Int[Any, "rows 2"]
    inputs: PyTree


class _Priced(eqx.Module):
    """What a side's markets share. `places` are those of the trees among the columns of x."""

    demand: MarketDemand
    conduct: Float[Any, "kinds kinds"]
    tables: list[PyTree]
    trees: tuple[Tree, ...] = eqx.field(static=True)
    places: tuple[int, ...] = eqx.field(static=True)
    stays_positive: bool = eqx.field(static=True)

    def __call__(self, move: Array, rows: _Rows, means: Array, position: Array) -> PricedMarket:
        inputs = Held(means, rows.level), rows.nests
        utility, tastes, weights, nesting = self.demand.buyers(move, rows.x, inputs, position)
        # An empty slot borrows the first product's variables, at which every tree is finite.
        leaves = jnp.where(rows.present[:, None], rows.leaves, rows.leaves[0])

        def columns(prices: Float[Array, " slots"]) -> Float[Array, "slots trees"]:
            moved = jnp.column_stack([prices, leaves[:, 1:]])
            return recoded(self.trees, self.tables, moved, jax.lax.stop_gradient)

        arrays = utility, leaves[:, 0], jnp.stack([tastes[k] for k in self.places]), weights
        curve = Curve(*arrays, rows.present, nesting, columns, self.stays_positive)
        return PricedMarket(curve, Ownership(rows.firms, self.conduct).owners(), rows.inputs)


def measured(
    measure: OfMarkets, sides: Sequence[Side], cells: Cells
) -> Float[np.ndarray, "cells *shape terms"]:
    """A measure at some cells, with the derivatives that the samples' `History` has."""
    history, reduced = sides[0].sample.history, [_reduced(side) for side in sides]
    spread = history.coded.space.pieces(history.terms).spread
    # A parameter that the held shocks make up for, such as a product's constant, is passed over.
    matters = spread.any(axis=0) | (np.arange(spread.shape[1]) == 0)
    for side, (rows, means, _) in zip(sides, reduced, strict=True):
        sizes = np.abs(side.sample.held.coefficients).max(axis=(0, 1), initial=0)
        matters |= means.any(axis=(0, 1)) | (np.abs(rows.level) > 1e-13 * sizes).any(axis=0)
    widths = np.max([np.bincount(side.sample.design.period) for side in sides], axis=0)
    draws = max(side.sample.agents.draws for side in sides)
    members, shared = group_by_width(widths, draws), []
    groups: list = [([], periods.astype(np.int32)) for periods in members]
    with runtime.precision():
        for (sample, moved, positive, owned, _), (rows, means, places) in zip(sides, reduced):  # noqa: B905
            demand = MarketDemand(np.zeros(matters.sum() - 1), spread[:, matters], sample.agents)
            shared.append(
                _Priced(demand, owned.conduct, moved.tables, moved.trees, places, positive)
            )
            by_row = rows._replace(level=rows.level[:, matters])
            for blocks, periods in groups:
                block = functools.partial(sample.design.block, periods, widths[periods].max())
                blocks.append((jax.tree.map(block, by_row), means[periods][..., matters]))
        sizes = [(len(periods), int(widths[periods].max())) for periods in members]
        batches = [batch_size(count, 4 * width * (draws + width)) for count, width in sizes]
        task, groups = runtime.in_precision(((measure, shared), groups))
        tables = gather_on_host(_of_market, task, groups, batches)
    result = np.zeros((len(cells[0]), *tables[0].shape[len(cells) : -1], len(matters)))
    for periods, table in zip(members, tables, strict=True):
        here = np.flatnonzero(np.isin(cells[0], periods))
        terms = table[np.searchsorted(periods, cells[0][here]), *(k[here] for k in cells[1:])]
        result[here] = terms if matters.all() else terms @ np.eye(len(matters))[matters]
    return result


def _reduced(side: Side) -> tuple[_Rows, Float[np.ndarray, "periods columns terms"], tuple]:
    """A side's rows, the mean coefficients of their columns, and the places of those that move."""
    sample, (coefficients, level) = side.sample, side.sample.held
    moves = np.isin(range(sample.x.shape[1]), side.moved.places)
    kept = moves | (np.arange(len(moves)) < sample.agents.heterogeneity.part.means.columns)
    level = level + along_periods(sample.x * ~moves, coefficients, sample.design.period)
    rest = np.ones(len(level), bool), side.moved.leaves, side.ownership.firms, side.inputs
    rows = _Rows(sample.x[:, kept], level, sample.nests, *rest)
    return (
        rows,
        (coefficients * moves[:, None])[:, kept],
        tuple(np.flatnonzero(moves[kept]).tolist()),
    )


def _of_market(task: tuple[OfMarkets, list[_Priced]], data: tuple[list[tuple], Array]) -> Array:
    (measure, sides), (blocks, position) = task, data

    def values(move: Array) -> Array:
        pairs = zip(sides, blocks, strict=True)
        return measure(*(side(move, rows, means, position) for side, (rows, means) in pairs))

    origin = sides[0].demand.estimate
    return with_derivatives(values, origin, len(origin) > 0)
