"""Approximate optimal instruments (Berry, Levinsohn and Pakes 1999; Conlon and Gortmaker 2020)."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from dchoice import runtime
from dchoice.data.formula.terms import Terms
from dchoice.data.markets.design import Columns
from dchoice.data.markets.table import MarketTable
from dchoice.markets.endogeneity import Instruments
from dchoice.markets.moments.equations import Equations
from dchoice.markets.regressors import Regressors, Specification
from dchoice.markets.sample import MarketSample
from dchoice.markets.simulation import priced
from dchoice.markets.structure import Structure, Theta
from dchoice.markets.supply.equilibrium import ByRow


def cost_shocks(coded: Structure, theta: Theta, own: Regressors, seed: int) -> tuple[ByRow, ByRow]:
    """The shocks of the cost equation, and its left side."""
    with runtime.precision():
        equations = Equations(coded, own, coded.inverter(own, seed))
        level = equations.levels(equations.at(theta))[1][:, 0]
    errors = level - own.costs.matrix @ coded.space.pieces(theta).cost
    return own.absorbed(errors[:, None], 1)[0][:, 0], level


def with_optimal_instruments(
    coded: Structure,
    theta: Theta,
    free: Bool[np.ndarray, " size"],
    own: Regressors,
    demand_shocks: ByRow,
    demand: Callable[[MarketTable], MarketSample],
    seed: int,
) -> tuple[Specification, MarketTable]:
    """The model and the panel. `demand` is that without shocks."""
    model, markets, shocks = coded.model, own.design.markets, [demand_shocks]
    supply, shifters = model.supply, own.cost_shifters
    assert model.endogenous is not None
    if supply is not None:
        errors, level = cost_shocks(coded, theta, own, seed)
        shocks.append(errors)
    if supply is not None and shifters.labels == own.costs.labels:
        expected = priced(
            coded, demand(markets), level - errors, markets.numbers(model._price, "price")
        )
    else:
        expected = markets.assign(**_fitted(coded, own))
        expected = expected.with_sales(demand(expected).shares())
    there, places = coded.regressors(expected), coded.space.pieces(np.arange(len(theta)))
    with runtime.precision():
        equations = Equations(coded, there, coded.inverter(there, seed))
        levels = equations.levels(equations.at(theta))
    slopes = np.zeros((len(levels), len(markets.period), len(theta)))
    slopes[..., equations.moving] = np.array(levels)[..., 1:]
    slopes[0][:, places.means] -= there.means.matrix
    slopes[-1][:, places.cost] -= there.costs.matrix
    # An exogenous term is its own instrument already.
    exogenous = own.formula.take(coded.names.exogenous)
    wanted = free.copy()
    wanted[places.means[exogenous.places(own.means) >= 0]] = False
    wanted[places.cost[shifters.places(own.costs) >= 0]] = False
    best = np.tensordot(np.linalg.inv(np.atleast_2d(np.cov(shocks))), slopes[..., wanted], 1)
    sides = [("demand", best[0], _beyond(shifters, exogenous))]
    sides += [("cost", best[1], _beyond(exogenous, shifters))] if supply else []
    texts = []
    for name, *blocks in sides:
        columns = {f"optimal_{name}_{k}": each for k, each in enumerate(np.hstack(blocks).T)}
        markets = markets.assign(**columns)
        texts.append(" + ".join(columns) or "1")
    instruments = Instruments(f"{model.endogenous._sides[0]} ~ {texts[0]}")
    supply = supply and dataclasses.replace(supply, instruments=texts[1])
    return dataclasses.replace(model, endogenous=instruments, supply=supply), markets


def _fitted(coded: Structure, own: Regressors) -> dict[str, ByRow]:
    """Each endogenous column's least-squares fit; of its log, if that is how it was named."""
    model, markets, found = coded.model, own.design.markets, {}
    assert model.endogenous is not None
    z = own.absorbed(own.instruments(coded.names.exogenous).matrix)[0]
    z = z / np.maximum(np.linalg.norm(z, axis=0), 1e-8 * np.abs(z).max(initial=0))
    terms = Terms(model.endogenous._sides[0])
    for name in {*terms.columns, *([model._price] if model.supply else [])}:
        is_logged = any(k.factors in ((f"log({name})",), (f"np.log({name})",)) for k in terms.terms)
        y = markets.numbers(name, "endogenous")
        y = np.log(y) if is_logged else y
        within = own.absorbed(y[:, None])[0][:, 0]
        y = y - within + z @ np.linalg.lstsq(z, within, rcond=1e-8)[0]
        found[name] = np.exp(y) if is_logged else y
    return found


def _beyond(own: Columns, other: Columns) -> Float[np.ndarray, "rows columns"]:
    """One equation's exogenous terms that the other lacks, but for the constant."""
    return own.matrix[:, (other.places(own) < 0) & (np.array(own.labels, object) != "constant")]
