"""Take a measure of each market's demand as a function of prices, with its derivatives."""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from dchoice import runtime
from dchoice.kernels.pricing import Curve, Owners
from dchoice.markets.consumers import Agents
from dchoice.markets.sample import MarketSample
from dchoice.markets.supply.ownership import Ownership
from dchoice.markets.supply.price_terms import PriceTerms
from dchoice.results.quantity import with_derivatives
from dchoice.runtime.batches import batch_size, gather_on_host
from dchoice.runtime.grouping import group_by_width


class Side(NamedTuple):
    """Markets before or after a change, with any other numbers by row that a measure needs."""

    sample: MarketSample
    terms: PriceTerms
    ownership: Ownership
    inputs: PyTree = ()


class PricedMarket(NamedTuple):
    """One market of a `Side`."""

    curve: Curve
    owners: Owners
    inputs: PyTree


class OfMarkets(eqx.Module):
    """Some numbers about the sides of one market."""

    @abc.abstractmethod
    def __call__(self, *sides: PricedMarket) -> Array:
        """An array whose leading axes are those of `measured`'s cells."""


class _Rows(NamedTuple):
    delta: Float[Any, "rows terms"]
    slopes: Float[Any, "rows powers terms"]
    random: Float[Any, "rows tastes"]
    random_slopes: Float[Any, "rows powers tastes"]
    nests: Float[Any, "rows nests"]
    present: Bool[Any, " rows"]
    prices: Float[Any, " rows"]
    firms: Int[Any, "rows 2"]
    inputs: PyTree


class _Task(eqx.Module):
    measure: OfMarkets
    spread: Float[Any, "spread terms"]
    buyers: tuple[Agents, ...]
    conducts: tuple[Float[Any, "kinds kinds"], ...]
    powers: tuple[tuple[float, ...], ...] = eqx.field(static=True)


def measured(
    measure: OfMarkets, sides: Sequence[Side], cells: Sequence[Int[np.ndarray, " cells"]]
) -> Float[np.ndarray, "cells *shape terms"]:
    """A measure at some cells, each a period and then places in its array; see `Linearised`."""
    linear = [side.sample.linearised() for side in sides]
    spread, designs = linear[0].spread, [side.sample.design for side in sides]
    # A parameter that the held shocks make up for, such as a product's constant, is passed over.
    matters, tables = spread.any(axis=0) | (np.arange(spread.shape[1]) == 0), []
    for (sample, terms, ownership, inputs), own in zip(sides, linear, strict=True):
        moving, random = terms.slopes.any(axis=(0, 1)), sample.random
        slopes = terms.slopes[..., moving] @ own.coefficients[:, moving][sample.design.period]
        sizes = np.abs(own.coefficients).max(axis=(0, 1), initial=0)
        matters |= slopes.any(axis=(0, 1)) | (np.abs(own.delta) > 1e-13 * sizes).any(axis=0)
        rest = terms.slopes[..., : random.shape[1]], sample.nests, np.ones(len(random), bool)
        tables.append(
            _Rows(own.delta, slopes, random, *rest, terms.prices, ownership.firms, inputs)
        )
    widths = np.max([np.bincount(design.period) for design in designs], axis=0)
    draws = max(side.sample.draws for side in sides)
    members, groups, batches = group_by_width(widths, draws), [], []
    with runtime.precision():
        for who in members:
            width = int(widths[who].max())
            blocks = tuple(_block(*pair, who, width, matters) for pair in zip(designs, tables))  # noqa: B905
            groups.append((blocks, who.astype(np.int32)))
            batches.append(batch_size(len(who), 4 * width * (draws + width)))
        task = _Task(
            measure,
            runtime.in_precision(spread[:, matters]),
            tuple(side.sample.buyers for side in sides),
            tuple(runtime.in_precision(side.ownership.conduct) for side in sides),
            tuple(side.terms.powers for side in sides),
        )
        found = gather_on_host(_of_market, task, groups, batches)
    result = np.zeros((len(cells[0]), *found[0].shape[len(cells) : -1], len(matters)))
    for who, each in zip(members, found, strict=True):
        here = np.flatnonzero(np.isin(cells[0], who))
        own = each[np.searchsorted(who, cells[0][here]), *(axis[here] for axis in cells[1:])]
        result[here] = own @ np.eye(len(matters))[matters] if own.shape[-1] < len(matters) else own
    return result


def _block(design: Any, rows: _Rows, who: np.ndarray, width: int, matters: np.ndarray) -> _Rows:
    rows = rows._replace(delta=rows.delta[:, matters], slopes=rows.slopes[..., matters])
    found = jax.tree.map(lambda each: design.block(who, width, runtime.in_precision(each)), rows)
    return found._replace(prices=found.prices + ~found.present)


def _of_market(task: _Task, data: tuple[tuple[_Rows, ...], Array]) -> Array:
    def values(move: Array) -> Array:
        mix, markets = jnp.append(1, move), []
        spread = task.spread @ mix
        for own, buyers, conduct, powers in zip(
            data[0], task.buyers, task.conducts, task.powers, strict=True
        ):
            offsets, weights = buyers.tastes(spread, data[1])
            utility = (own.delta @ mix)[:, None] + own.random @ offsets
            slopes = (own.slopes @ mix).T[..., None] + own.random_slopes.swapaxes(0, 1) @ offsets
            nesting = buyers.nesting(spread, own.nests)
            curve = Curve(utility, own.prices, slopes, weights, own.present, nesting, powers)
            markets.append(PricedMarket(curve, Ownership(own.firms, conduct).owners(), own.inputs))
        return task.measure(*markets)

    count = task.spread.shape[1] - 1
    return with_derivatives(values, jnp.zeros(count, task.spread.dtype), count > 0)
