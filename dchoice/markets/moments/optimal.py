"""Approximate optimal instruments (Berry, Levinsohn and Pakes 1999; Conlon and Gortmaker 2020)."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from dchoice import runtime
from dchoice.data.endogeneity import Instruments, sides_of
from dchoice.data.formula.terms import Terms
from dchoice.data.markets.design import Columns
from dchoice.data.markets.table import MarketTable
from dchoice.markets.history import History
from dchoice.markets.moments.equations import Equations
from dchoice.markets.regressors import Regressors
from dchoice.markets.sample import MarketSample
from dchoice.markets.simulation import priced
from dchoice.markets.specification import Specification
from dchoice.markets.supply.equilibrium import ByRow


def cost_shocks(history: History) -> tuple[ByRow, ByRow]:
    """The shocks of the cost equation, and its left side."""
    level, past = _levels(history, history.past)[1][:, 0], history.past
    errors = level - past.costs.matrix @ history.coded.space.pieces(history.theta).cost
    return past.absorbed(errors[:, None], 1)[0][:, 0], level


def with_optimal_instruments(
    history: History, free: Bool[np.ndarray, " size"]
) -> tuple[Specification, MarketTable]:
    """The model and the panel with instruments for the `free` parameters."""
    coded, past, shocks = history.coded, history.past, [history.shocks[0][:, 0]]
    model, markets = coded.model, past.design.markets
    supply, shifters = model.supply, past.cost_shifters
    assert model.endogenous is not None
    if supply is not None:
        errors, level = cost_shocks(history)
        shocks.append(errors)
    if supply is not None and shifters.labels == past.costs.labels:
        prices = markets.numbers(model._price, "price")
        expected = priced(MarketSample.of(history, markets, False), level - errors, prices)
    else:
        expected = markets.assign(**_fitted(past))
        expected = expected.with_sales(MarketSample.of(history, expected, False).shares())
    there, places = coded.regressors(expected), coded.space.pieces(np.arange(len(free)))
    slopes = _levels(history, there)[..., 1:]
    slopes[0][:, places.means] -= there.means.matrix
    slopes[-1][:, places.cost] -= there.costs.matrix
    # An exogenous term is its own instrument already.
    exogenous, wanted = past.formula.take(past.exogenous), free.copy()
    wanted[places.means[exogenous.places(past.means) >= 0]] = False
    wanted[places.cost[shifters.places(past.costs) >= 0]] = False
    best = np.tensordot(np.linalg.inv(np.atleast_2d(np.cov(shocks))), slopes[..., wanted], 1)
    sides = [("demand", best[0], _beyond(shifters, exogenous))]
    sides += [("cost", best[1], _beyond(exogenous, shifters))] if supply else []
    texts = []
    for name, *blocks in sides:
        columns = {f"optimal_{name}_{k}": each for k, each in enumerate(np.hstack(blocks).T)}
        markets = markets.assign(**columns)
        texts.append(" + ".join(columns) or "1")
    instruments = Instruments(f"{sides_of(model.endogenous)[0]} ~ {texts[0]}")
    supply = supply and dataclasses.replace(supply, instruments=texts[1])
    return dataclasses.replace(model, endogenous=instruments, supply=supply), markets


def _levels(at: History, regressors: Regressors) -> Float[np.ndarray, "equations rows 1+size"]:
    """The equations' left sides on a panel, and then their derivatives in theta."""
    with runtime.precision():
        equations = Equations(at.coded, regressors, at.coded.inverter(regressors, at.seed))
        levels = np.array(equations.levels(at.theta))
    return levels @ np.eye(1 + len(at.theta))[np.append(0, 1 + equations.moving)]


def _fitted(past: Regressors) -> dict[str, ByRow]:
    """Each endogenous column's least-squares fit; of its log, if that is how it was named."""
    model, markets, fitted = past.model, past.design.markets, {}
    assert model.endogenous is not None
    z = past.absorbed(past.instruments.matrix)[0]
    z = z / np.maximum(np.linalg.norm(z, axis=0), 1e-8 * np.abs(z).max(initial=0))
    terms = Terms(sides_of(model.endogenous)[0])
    for name in {*terms.columns, *([model._price] if model.supply else [])}:
        is_logged = any(k.factors in ((f"log({name})",), (f"np.log({name})",)) for k in terms.terms)
        y = markets.numbers(name, "endogenous")
        y = np.log(y) if is_logged else y
        within = past.absorbed(y[:, None])[0][:, 0]
        y = y - within + z @ np.linalg.lstsq(z, within, rcond=1e-8)[0]
        fitted[name] = np.exp(y) if is_logged else y
    return fitted


def _beyond(x: Columns, other: Columns) -> Float[np.ndarray, "rows columns"]:
    """One equation's exogenous terms that the other lacks, but for the constant."""
    return x.matrix[:, (other.places(x) < 0) & (np.array(x.labels, object) != "constant")]
