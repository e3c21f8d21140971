"""Take a measure of each market's demand as a function of prices, with its derivatives."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from dchoice import runtime
from dchoice.choice.analysis.sample import Measure
from dchoice.data.formula.recoding import Recoding, recoded, recoding, slopes_in
from dchoice.data.formula.trees import Tree, is_kinked
from dchoice.errors import DchoiceError
from dchoice.io.spelling import find
from dchoice.kernels.pricing import Curve, Owners
from dchoice.kernels.substitution import Deviations
from dchoice.markets.consumers import MarketConsumers
from dchoice.markets.demand import Held, MarketDemand, along_periods
from dchoice.markets.sample import MarketSample
from dchoice.markets.supply.ownership import Bertrand, Ownership
from dchoice.results.quantity import with_derivatives
from dchoice.runtime.batches import batch_size, gather_on_host
from dchoice.runtime.grouping import group_by_width

# A period for each cell, and then its places in the array of a measure.
Cells = Sequence[Int[np.ndarray, " cells"]]
_LIGHT = 4e6


class Side(NamedTuple):
    """Markets before or after a change, with any other numbers by row that a measure needs."""

    sample: MarketSample
    moved: Recoding
    ownership: Ownership
    inputs: PyTree = ()

    @classmethod
    def of(cls, sample: MarketSample, price: str, firms: Bertrand | None, use: str) -> Self:
        """A sample as a function of `price`, for its "slopes", its "elasticities" or a "search"."""
        variables = sample.variables
        jumps = [*(k.term.jumps for k in variables.sources), *variables.jumps.values()]
        if use == "search" and any(find(price, names) for names in jumps):
            raise DchoiceError(
                f"To find prices, demand must not jump as {price!r} changes, as it does with a "
                "comparison or rounding. Name the price column, or fit a smooth model."
            )
        slopes_in(variables, price, use == "elasticities")  # It refuses a variable that has none.
        return cls(sample, recoding(variables, [price]), Ownership.of(sample.design, firms))

    @property
    def prices(self) -> Float[np.ndarray, " rows"]:
        """The observed prices."""
        return self.moved.leaves[:, 0]

    @property
    def is_kinked(self) -> bool:
        """Whether the slope of some consumer's utility in price may jump."""
        places, terms = self.moved.places, self.sample.agents.heterogeneity.matches
        moved = (
            (term.tree, k) for term in terms for k, j in enumerate(term.columns) if j in places
        )
        return self.moved.is_kinked or any(itertools.starmap(is_kinked, moved))

    @property
    def stays_positive(self) -> bool:
        """Whether utility fails at a price just below zero, as it does with a log."""
        moved, consumers = self.moved, self.sample.agents.consumers
        x, leaves = self.sample.x[:1].copy(), moved.leaves[:1].copy()
        leaves[:, 0] = -np.finfo(float).eps
        x[:, moved.places] = recoded(moved.trees, moved.tables, leaves)
        given = x, consumers.traits[0], consumers.weights[0] != 0
        values = [term(*given) for term in self.sample.agents.heterogeneity.matches]
        return moved.stays_positive or not np.isfinite(values).all()


class PricedMarket(NamedTuple):
    """One market of a `Side`."""

    curve: Curve
    owners: Owners
    inputs: PyTree


class _Rows(NamedTuple):
    """A side by rows. x has the tastes' columns and those that move; `level` has the rest."""

    x: Float[Any, "rows columns"]
    level: Float[Any, "rows terms"]
    nests: Float[Any, "rows nests"]
    present: Bool[Any, " rows"]
    leaves: Float[Any, "rows leaves"]
    firms: Int[Any, "rows 2"]
    inputs: PyTree


def measured(
    measure: Measure, sides: Sequence[Side], cells: Cells
) -> Float[np.ndarray, "cells *shape terms"]:
    """A measure of one market's sides at some cells, with the derivatives that `History` has."""
    history, reduced = sides[0].sample.history, [_reduced(side) for side in sides]
    spread = history.coded.space.pieces(history.terms).spread
    # A parameter that the held shocks make up for, such as a product's constant, is passed over.
    matters = spread.any(axis=0) | (np.arange(spread.shape[1]) == 0)
    sizes = np.abs(sides[0].sample.held.coefficients).max(axis=(0, 1), initial=0)
    for rows, means, _ in reduced:
        matters |= means.any(axis=(0, 1)) | (np.abs(rows.level) > 1e-13 * sizes).any(axis=0)
    widths = np.max([np.bincount(side.sample.design.period) for side in sides], axis=0)
    draws, origin = max(side.sample.agents.draws for side in sides), np.zeros(matters.sum() - 1)
    members, pricers = group_by_width(widths, draws), []
    groups: list = [([], periods.astype(np.int32)) for periods in members]
    for side, (rows, means, places) in zip(sides, reduced, strict=True):
        demand = MarketDemand(origin, spread[:, matters], side.sample.agents)
        shared = demand, side.ownership.conduct, side.moved.tables
        form = side.moved.trees, places, side.stays_positive, side.is_kinked
        pricers.append(Measure(_priced, *shared, form=form))
        by_row = rows._replace(level=rows.level[:, matters])
        for blocks, periods in groups:
            block = functools.partial(side.sample.design.block, periods, widths[periods].max())
            blocks.append((jax.tree.map(block, by_row), means[periods][..., matters]))
    with runtime.precision():
        shapes = ((len(periods), int(widths[periods].max())) for periods in members)
        batches = [batch_size(count, 4 * width * (draws + width)) for count, width in shapes]
        # A program with derivatives runs once, so on few markets its code is not optimised.
        is_light = 0 < len(origin) * (widths * (draws + widths)).sum() < _LIGHT
        is_light &= not (runtime.plan().is_accelerator or runtime.is_confined())
        batches = [1] * len(batches) if is_light else batches
        task, groups = runtime.in_precision(((measure, pricers, origin), groups))
        tables = gather_on_host(_of_market, task, groups, batches, bool(is_light))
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
    kept = moves | (np.arange(len(moves)) < len(sample.history.coded.names.tastes))
    level = level + along_periods(sample.x * ~moves, coefficients, sample.design.period)
    rest = np.ones(len(level), bool), side.moved.leaves, side.ownership.firms, side.inputs
    means, places = coefficients[:, kept] * moves[kept, None], np.flatnonzero(moves[kept]).tolist()
    return _Rows(sample.x[:, kept], level, sample.nests, *rest), means, tuple(places)


def _of_market(task: tuple[Measure, list[Measure], Array], data: tuple[list, Array]) -> Array:
    (measure, pricers, origin), (blocks, position) = task, data

    def values(move: Array) -> Array:
        pairs = zip(pricers, blocks, strict=True)
        return measure(*(priced(move, (*block, position)) for priced, block in pairs))

    return with_derivatives(values, origin, len(origin) > 0)


def _priced(
    move: Float[Array, " moving"],
    market: tuple[_Rows, Float[Array, "columns terms"], Int[Array, ""]],
    demand: MarketDemand,
    conduct: Float[Array, "kinds kinds"],
    tables: list[PyTree],
    form: tuple[tuple[Tree, ...], tuple[int, ...], bool, bool],
) -> PricedMarket:
    """One market of a side, after a move in the parameters that matter."""
    (rows, means, position), (trees, places, *shape) = market, form
    inputs = Held(means, rows.level), rows.nests
    utility, tastes, buyers, nesting = demand.market(move, rows.x, rows.present, inputs, position)
    # An empty slot borrows the first product's variables, at which every tree is finite.
    leaves = jnp.where(rows.present[:, None], rows.leaves, rows.leaves[0])

    def columns(prices: Float[Array, " slots"]) -> Float[Array, "slots trees"]:
        moved = jnp.column_stack([prices, leaves[:, 1:]])
        return recoded(trees, tables, moved, jax.lax.stop_gradient)

    worth = Measure(_worth, jnp.stack([tastes[k] for k in places]), buyers, rows.x, places=places)
    curve = Curve(
        utility, leaves[:, 0], worth, buyers.weights, rows.present, nesting, columns, *shape
    )
    return PricedMarket(curve, Ownership(rows.firms, conduct).owners(), rows.inputs)


def _worth(
    columns: Float[Array, "slots moved"],
    tastes: Float[Array, "moved draws"],
    buyers: MarketConsumers,
    x: Float[Array, "slots columns"],
    places: tuple[int, ...],
) -> Deviations:
    """See `Curve.worth`. The columns stand at these `places` of x."""
    order = [x.shape[1] + places.index(k) if k in places else k for k in range(x.shape[1])]
    return columns @ tastes + buyers.matched(jnp.hstack([x, columns])[:, np.array(order)])
