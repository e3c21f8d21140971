"""A frame of products as the `Demand` that a decision takes."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from dchoice.choice.analysis.buyers import Arrivals, Choosing
from dchoice.choice.analysis.money import Money
from dchoice.choice.analysis.people import People
from dchoice.choice.analysis.simulator import Scenario
from dchoice.data.choices.grid import Grid
from dchoice.data.coding.design import Design
from dchoice.data.coding.formulas import QUANTITY
from dchoice.data.coding.indexed import Indexed
from dchoice.data.coding.products import Products
from dchoice.data.formula.recoding import Recoding, recoding
from dchoice.data.formula.variables import Variables
from dchoice.decisions.buyers import Demand
from dchoice.errors import DchoiceError, unknown, warn
from dchoice.io.spelling import find, fold
from dchoice.results.quantity import Thetas

# The points of all the people together, for a few products; and the fewest that one person has,
# where their past weighs them and where it does not.
_POINTS, _FEWEST = 2**16, {"person": 128, "population": 4}
# A draw of the parameters has fewer by this factor, since the draws' errors average out.
_FOR_DRAW = 32
_SOLVED = 2**13


class Cases(NamedTuple):
    """The parameters that a decision is taken at; see `Demand`.

    Attributes:
        thetas: Gives so many draws, or else the estimate and then the nudges to it.
        wanted, usual: How many draws the user wants, and how many otherwise; None for all.
        each: If the cases are draws: how many draws of each person's tastes go with one.
    """

    thetas: Callable[[int | None], Thetas]
    wanted: int | None
    usual: int | None
    each: int | None


class Needs(NamedTuple):
    """What a decision asks of demand.

    Attributes:
        names: The variables that it moves, with price first.
        lasts: Whether it looks beyond one occasion.
        conditions: Whether tastes must go with any past.
    """

    names: Sequence[str]
    lasts: bool
    conditions: bool
    seed: int


class Seen(NamedTuple):
    """The prices of the products on offer in a panel."""

    lowest: float
    highest: float
    mean: float

    @classmethod
    def of(cls, grid: Grid, price: str) -> Self | None:
        """None if it has none."""
        if not grid.has(price):
            return None
        cells, weights = np.flatnonzero(grid.inside), grid.weights[grid.occasions.person]
        if grid.response == "counts" and grid.answers is not None:
            weights = weights * grid.answers.sum(axis=1)
        prices = pd.to_numeric(grid.at(price, cells), errors="coerce").to_numpy(
            float, na_value=np.nan
        )
        weights = weights[cells // len(grid.alternatives)] * np.isfinite(prices)
        prices, weights = prices[weights > 0], weights[weights > 0]
        return (
            cls(prices.min(), prices.max(), np.average(prices, weights=weights))
            if len(prices)
            else None
        )


def demand_of(
    market: Scenario,
    products: Products,
    people: Grid | None,
    seen: Seen | None,
    needs: Needs,
    cases: Cases,
    table: Callable[..., pd.DataFrame],
) -> Demand:
    """That of a scenario, whose `people` have any traits."""
    coded, (names, lasts, conditions, seed) = market.coded, needs
    design = coded.design(grid := products.grid(people, [products.frame]))
    moved, size = _moved(coded.variables(grid, design), names), len(products.frame)
    leaves = moved.leaves.reshape(len(design.lengths), size, -1)
    sample = _people(
        market,
        _with_own_quantities(market, products),
        seed,
        conditions,
        size**2 * (1 if cases.each is None else _FOR_DRAW),
        lasts,
    )
    choosing = Choosing.of(sample, products.places, moved, products.lacking(design), lasts)
    shelf = leaves[0, :, : len(names)].T
    usual = np.vstack([np.full(size, seen.mean if seen else shelf[0].mean()), shelf[1:]])
    model, drawn = coded.composition, market.drawn if conditions else None
    is_moved = np.isin(np.arange(design.x.shape[-1]), moved.places)
    pools = Money(names[0], None, model.tastes, model.involved(is_moved)).may_vanish
    leaves = leaves[np.arange(len(sample.lengths)) % len(leaves)]
    arrivals = Arrivals(sample, choosing, market.traits, leaves, drawn, usual, lasts, pools)
    if cases.each is None:
        theta, *nudges = cases.thetas(None)
        nudged = arrivals.nudged(theta, np.vstack([0 * theta, 0 * theta + 1e-3, *nudges]))
        count, buyers = 1 + len(nudges), lambda case: nudged(case + (case > 0))
    elif drawn is None:
        thetas, each = (
            cases.thetas(cases.wanted or cases.usual),
            cases.each if sample.is_conditioned else None,
        )
        count, buyers = len(thetas), lambda case: arrivals.at(thetas[case], case, each)
    else:
        kept = len(drawn.thetas)
        if (cases.wanted or 0) > kept:
            warn(f"The sampler kept only {kept} draws of each household. Raise `household_draws`.")
        turns = np.linspace(0, kept - 1, min(kept, cases.wanted or cases.usual or kept)).astype(int)
        count, buyers = len(turns), lambda case: arrivals.drawn(turns[case])
    first = functools.cache(lambda: buyers(0))

    @functools.cache
    def util() -> float:
        has_surplus = model.has_best and not model.foresees_prices
        return float((first().weights * first().tastes[1]).sum() * has_surplus)

    return Demand(
        buyers=lambda case: buyers(case) if case else first(),
        other=functools.cache(lambda: nudged(1) if cases.each is None else buyers(count - 1)),
        cases=count,
        are_draws=cases.each is not None,
        table=table,
        source=(count, drawn is None),
        notes=[],
        util=util,
        frame=products.written,
        labels=products.labels,
        offered=choosing.available[products.places[:size]],
        variables=list(moved.names),
        shelf=shelf,
        seen=seen[:2] if seen else (-np.inf, np.inf),
        is_kinked=moved.is_kinked or not coded.formulas.is_smooth_in(names[0]),
        stays_positive=moved.stays_positive,
    )


def _moved(variables: Variables, names: Sequence[str]) -> Recoding:
    known = [find(name, variables.names) for name in names]
    for name, found in zip(names, known, strict=True):
        if found is None:
            raise unknown("column of the model:", name, variables.names)
    numbers = [name for name in known if name and variables.is_number(name)]
    moved = recoding(variables, numbers)
    if held := [
        name for name in known if name and (name not in numbers or fold(name) in moved.steps)
    ]:
        raise DchoiceError(
            f"The model takes {held[0]!r} as categories, so demand is no function of its number. "
            "Let it enter the formula as a number, or compare scenarios with `shares`."
        )
    if max(moved.places, default=0) >= variables.unchanged.x.shape[-1]:
        raise DchoiceError("A decision moves the products' columns, and not the people's traits.")
    return moved


def _with_own_quantities(market: Scenario, products: Products) -> Design:
    """Its design, in which a purchase adds to a stock what that product did for that person.

    A new product adds the person's mean, and a column of the frame decides for everyone.
    """
    design, formulas = market.design, market.coded.formulas
    if not formulas.quantity or design.lengths.min() < 2:
        return design
    x, place = design.x.copy(), formulas.span(design.coding, QUANTITY).start
    lasts = design.firsts + design.lengths - 1
    x[lasts, :, place] = 0
    totals, counts = (
        np.add.reduceat(k, design.firsts) for k in (x[..., place], 1 * (x[..., place] > 0))
    )
    usual = totals.sum(axis=1, keepdims=True) / counts.sum(axis=1, keepdims=True)
    own = np.where(counts > 0, totals / np.maximum(counts, 1), usual)
    for new, kin in enumerate(products.kin, len(design.coding.alternatives)):
        own[:, new] = own[:, new if kin is None else kin]
    for product, given in products.column(formulas.quantity).items():
        own[:, product] = (
            design.x[lasts, product, place] if pd.notna(given) and given else own[:, product]
        )
    x[lasts, :, place] = own * design.inside
    return dataclasses.replace(design, columns=Indexed.of(x))


def _people(
    market: Scenario, design: Design, seed: int, conditions: bool, work: int, lasts: bool
) -> People:
    """There are fewer points in all where each takes more `work`."""
    whose = "person" if conditions and market.follows_past else "population"
    coded = market.coded
    if lasts:
        coded = dataclasses.replace(coded, composition=coded.composition.for_any_path(design))
    work *= (1 + coded.composition.work) * max(1, 3 * coded.composition.rule.uniforms) ** 2
    wanted = np.clip(_POINTS * 64 / work, _POINTS / 64, _POINTS) / len(design.lengths)
    if coded.composition.has_budget:  # Each point solves a consumer's problem.
        wanted = _SOLVED / len(design.lengths)
    return People(
        coded, None, design, whose, seed, points=int(np.clip(wanted, _FEWEST[whose], 4096))
    )
