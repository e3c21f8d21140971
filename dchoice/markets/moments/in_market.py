"""What the device computes of one market for GMM."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dchoice.kernels.pricing import Point, markups
from dchoice.kernels.substitution import choose
from dchoice.markets.consumers import Agents
from dchoice.markets.inverter import Market, settle
from dchoice.markets.moments.micro import Survey
from dchoice.markets.moments.projection import Projection
from dchoice.markets.supply.ownership import Ownership
from dchoice.results.quantity import with_derivatives


class Firms(NamedTuple):
    """Each row's firm, and the slopes in price of its columns: mean utility's, and the tastes'."""

    firms: Int[Any, "rows 2"]
    means: Float[Any, "rows priced"]
    tastes: Float[Any, "rows tastes"]


class Extras(NamedTuple):
    """What GMM knows of a market besides its shares."""

    # The last solution with its derivatives, or NaN.
    last: Float[Any, "slots terms"]
    firms: Firms | None
    tables: list[Float[Any, "parts first second"]]


class Task(eqx.Module):
    """The `values` are the price coefficients in mean utility, and then the spreads."""

    agents: Agents
    values: Float[Any, " moving"]
    # A one, and then how far they have moved since the last solution.
    move: Float[Any, " terms"]
    conduct: Float[Any, "kinds kinds"] | None
    traits: list[Float[Any, "#periods parts #first #agents"]]


def _evaluated(task: Task, data: tuple[Market, Extras], values: Array, pairs: bool) -> tuple:
    market, (last, firms, tables) = data
    coefficients, spread = jnp.split(values, [0 if firms is None else firms.means.shape[1]])
    guess = last @ task.move
    delta, buyers, mu, nesting, fault = settle(task.agents, spread, market, guess)
    weights = buyers.weights
    choices, margins = choose(delta[:, None] + mu, market.present, nesting), delta[:0]
    if firms is not None:
        slope = jax.jvp(buyers.__call__, (market.tastes,), (firms.tastes,))[1]
        slope += (firms.means @ coefficients)[:, None]
        point = Point(choices, slope, 0.0, weights, market.present)
        margins = markups(point, Ownership(firms.firms, task.conduct).owners())
    surveys = map(Survey, task.traits, tables)
    totals = [survey.totals(choices, weights, market.position, pairs) for survey in surveys]
    return delta + fault, margins, totals


def solution(task: Task, data: tuple[Market, Extras]) -> tuple:
    """Its mean utilities, markups and surveys' totals, each with its derivatives."""
    sizes: list[int] = []

    def flat(values: Array) -> Array:
        delta, margins, totals = _evaluated(task, data, values, False)
        sizes[:] = map(len, (delta, margins, *totals))
        return jnp.concatenate([delta, margins, *totals])

    terms = with_derivatives(flat, task.values, len(task.values) > 0)
    delta, margins, *totals = jnp.split(terms, np.cumsum(sizes)[:-1])
    return delta, margins, totals


def survey_pairs(task: Task, data: tuple[Market, Extras]) -> list[Array]:
    """Its totals of the products of each survey's parts, for their sampling covariance."""
    return _evaluated(task, data, task.values, True)[2]


def with_sums(solutions: tuple, projection: Projection) -> tuple[tuple, tuple]:
    """Markets' solutions; and their projections, their surveys' totals and a count of failures."""
    delta, margins, totals = solutions
    projected = projection(*(each.reshape(-1, delta.shape[-1]) for each in (delta, margins)))
    failures = (~jnp.isfinite(delta)).sum()
    return solutions, (projected, [table.sum(axis=0) for table in totals], failures)
