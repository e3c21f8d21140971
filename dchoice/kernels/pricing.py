"""Bertrand-Nash prices in one market. A retailer of everything is the case of one firm.

Product j's seller gives the weight O[j, k] to the profit on k, so with markups e = price - cost,

    F[j] = share[j] + sum_k O[j, k] * e[k] * d share[k] / d price[j] = 0.

Markups and prices are found without derivatives, and then take one Newton step with them. That
gives them the exact first derivatives of the root, and no higher ones.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from dchoice.kernels.nash import Game, search, solver
from dchoice.kernels.substitution import (
    Choices,
    Deviations,
    Nesting,
    Present,
    Products,
    Square,
    Weights,
    choose,
    overlap,
    responses,
)


class Owners(NamedTuple):
    """The weights O, and which products have one seller."""

    weights: Square
    same: Bool[Array, "products products"]


class Point(NamedTuple):
    """Demand at some prices, with the first and second derivatives of each utility in its own."""

    choices: Choices
    slope: Deviations
    bend: Deviations | float
    weights: Weights
    present: Present

    @property
    def shares(self) -> Products:
        """The products' shares."""
        return self.choices.each @ self.weights

    @property
    def pull(self) -> Deviations:
        """See `substitution.responses`."""
        return self.choices.each * self.slope * self.weights


class Curve(NamedTuple):
    """Demand as a function of prices.

    Attributes:
        utility, prices: Utility is known at these prices.
        worth: From the `columns` to their part of each consumer's utility. It is a pytree.
        columns: From prices to the columns of utility that they move, each product's by its own.
        stays_positive: Whether those exist only at positive prices.
        is_kinked: Whether their slopes jump.
    """

    utility: Deviations
    prices: Products
    worth: Callable[[Float[Array, "products columns"]], Deviations]
    weights: Weights
    present: Present
    nesting: Nesting | None
    columns: Callable[[Products], Float[Array, "products columns"]]
    stays_positive: bool
    is_kinked: bool = False

    def at(self, prices: Products | None = None) -> Point:
        """Demand at other prices, or at its own."""

        def with_slopes(function: Callable, at: Products) -> tuple:
            return jax.jvp(function, (at,), (jnp.ones_like(at),))

        at, utility = self.prices if prices is None else prices, self.utility
        (part, slope), (_, bend) = with_slopes(functools.partial(with_slopes, self.priced), at)
        if prices is not None:
            utility = utility + (part - self.priced(self.prices))
        choices = choose(utility, self.present, self.nesting)
        return Point(choices, slope, bend, self.weights, self.present)

    def priced(self, prices: Products) -> Deviations:
        """The part of utility that prices move."""
        return self.worth(self.columns(prices))


def conditions(point: Point, owners: Owners, margins: Products) -> Products:
    """F, at these markups."""
    gain = _gains(point.choices, owners, margins)[0]
    return (point.choices.each * (1 + point.slope * gain)) @ point.weights


def markups(point: Point, owners: Owners) -> Products:
    """The markups at which the prices are an equilibrium."""
    held = jax.lax.stop_gradient(point)
    solve = solver(owners.weights * responses(held.choices, held.pull), point.present)
    margins = -solve(held.shares)
    return margins - solve(conditions(point, owners, margins))


def price_jacobian(point: Point, owners: Owners, margins: Products) -> Square:
    """The derivative of F[j] in price[l], with costs held."""
    choices, slope, pull = point.choices, point.slope, point.pull
    gain, earned, nested = _gains(choices, owners, margins)
    bought, moved = choices.each * point.weights, choices.each * slope
    marginal, valued = bought * (1 + slope * gain), owners.weights * margins
    own = (choices.scale[:, None] * marginal * slope + bought * point.bend * gain).sum(axis=1)
    # Price l moves its markup, the probability of j, and what j's seller earns of each consumer.
    result = owners.weights * responses(choices, pull)
    result += jnp.diag(own) - overlap(choices, marginal, slope)
    result -= valued * choices.scale * (pull @ moved.T) - (pull * earned) @ moved.T
    nesting, within = choices.nesting, choices.within
    if nesting is None or within is None:
        return result
    inner = valued * (pull @ (within * slope).T) - (pull * nested) @ (within * slope).T
    result -= nesting.excess[:, None] * nesting.same * choices.scale * inner

    def add_nest(total: Square, members: Products) -> tuple[Square, None]:
        through = (pull * ((valued * members) @ within)) @ moved.T
        return total + through * (members * nesting.excess), None

    return jax.lax.scan(add_nest, result, nesting.members.T)[0]


def pass_through(point: Point, owners: Owners, margins: Products) -> Square:
    """The derivative of price[j] in cost[k] at an equilibrium."""
    direct = owners.weights * responses(point.choices, point.pull)
    return solver(price_jacobian(point, owners, margins), point.present)(direct.T).T


def equilibrium(
    curve: Curve, owners: Owners, costs: Products, start: Products, low: Products, high: Products
) -> tuple[Products, Int[Array, ""]]:
    """The equilibrium that `start` leads to, within bounds on prices, and its `nash.Status`."""
    held = Curve._make([*jax.lax.stop_gradient(curve[:-3]), *curve[-3:]])
    start, low, high = (jnp.where(curve.present, k, curve.prices) for k in (start, low, high))
    known, start, low, high = jax.lax.stop_gradient((costs, start, low, high))
    base = held.priced(held.prices)

    def with_own(prices: Products) -> tuple[Products, Products]:
        point = held.at(prices)
        own = point.choices.scale * point.pull.sum(axis=1)
        return conditions(point, owners, prices - known), own

    def slopes(prices: Products) -> Square:
        return price_jacobian(held.at(prices), owners, prices - known)

    def profit(j: Array, prices: Products) -> Array:
        utility = held.utility + (held.priced(prices) - base)
        shares = choose(utility, held.present, held.nesting).each @ held.weights
        return owners.weights[j] @ ((prices - known) * shares)

    def on_kink(prices: Products, step: Products) -> Present:
        below, above = (held.at(prices + side * step).slope for side in (-1, 1))
        eps = float(jnp.finfo(costs.dtype).eps)
        return (jnp.abs(above - below) > eps**0.25 * jnp.abs(above + below)).any(axis=1)

    functions = with_own, slopes, profit, on_kink if curve.is_kinked else None
    sellers = owners.same, held.present, known, low, high, held.prices
    found = search(Game(*functions, *sellers, curve.stays_positive), start)
    residuals = conditions(curve.at(found.prices), owners, found.prices - costs)
    return found.polished(residuals), found.status


def _gains(choices: Choices, owners: Owners, margins: Products) -> tuple[Deviations, ...]:
    """What j's seller gains from a consumer as j's utility rises, over the probability of j.

    What it earns of that consumer follows, and the same given a purchase in j's nest.
    """
    valued, scale = owners.weights * margins, choices.scale[:, None]
    earned = nested = valued @ choices.each
    gain = scale * margins[:, None] - earned
    if choices.nesting is not None and choices.within is not None:
        nested = (valued * choices.nesting.same) @ choices.within
        gain -= (scale - 1) * nested
    return gain, earned, nested
