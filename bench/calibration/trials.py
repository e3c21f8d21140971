"""One replication of a family: its intervals beside the truth, or its estimate on other draws."""

import functools
from typing import Any

import numpy as np
import pandas as pd

import dchoice as dc
from bench.calibration.families import Family, Offers, Weeks
from dchoice.errors import collected_warnings

Record = dict[str, Any]
QUANTITIES = "elasticity", "money value", "share"
# The people whose demand is analysed. Each gets many draws, so more would cost more than the fit.
_ANALYSED = 2


def coverage(family: Family, replication: int) -> Record:
    """By row: the truth, the estimate, its error and its interval, on a new sample.

    A quantity's truth is its value at the true parameters in that sample, on other draws.
    """
    data = _sample(family, replication)
    fit = family.model.fit(data, replication, False, **family.options)
    if not fit.converged:
        return {"converged": False}
    source = family.source or family.model
    with collected_warnings():
        true = source.fit(data, replication + 2**31, False, fixed=family.truth, starts=1)
        truth = pd.concat([true.params, _quantities(true, data)["estimate"]])
    table = pd.concat([fit.tidy(), _quantities(fit, data)]).assign(truth=truth)
    columns = ["truth", "estimate", "std_error", "lower", "upper"]
    return {"converged": True, "rows": table[columns].T.to_dict("list")}


def seeds(family: Family, seed: int) -> Record:
    """The estimates on the first sample, and the simulation error that their fit reports."""
    fit = family.model.fit(_sample(family, 0), seed, False, **family.options)
    diagnostics = fit.diagnostics
    if isinstance(fit, dc.Posterior):
        ratio, criterion, error = min(diagnostics["effective_draws"].values()) ** -0.5, None, None
    else:
        ratio, error = diagnostics["simulation_error_ratio"], diagnostics["simulation_error"]
        criterion = diagnostics.get("objective", fit.loglik)
    return {
        "converged": bool(fit.converged),
        "estimates": fit.params.tolist(),
        "std_errors": fit.std_errors.tolist(),
        "ratio": ratio,
        "criterion": criterion,
        "criterion_error": error,
    }


def _sample(family: Family, seed: int) -> Any:
    return (family.source or family.model).simulate(family.truth, _panel(family.design), seed)


@functools.cache
def _panel(design: Offers | Weeks) -> Any:
    return design.panel()


def _quantities(fit: Any, data: Any) -> pd.DataFrame:
    """Brand b's elasticity in its own price, what `x` is worth, and b's share after a change.

    People see b's price a fifth higher. In markets its cost is, and all prices follow.
    """
    if isinstance(data, dc.ChoicePanel):
        data = data.select(data.people[:_ANALYSED])
        dearer = data.assign(price=lambda rows: rows.price * np.where(rows.brand == "b", 1.2, 1))
        elasticity = fit.elasticities("price", data, level=0.95).loc["b", "b"]
        share = fit.shares(dearer).loc["b"]
    else:
        elasticity = fit.outcomes("brand", by="brand", only="own_elasticity")
        elasticity = elasticity.xs("b", level="brand").iloc[0]
        factors = {"a": 1, "b": 1.2, "c": 1}
        shares = fit.counterfactual("brand", cost_factor=factors, by="brand", only="share")
        share = shares.xs("b", level="brand").loc["share", "after"]
    money = fit.willingness_to_pay()
    # Classes have a row each, beside that of everyone.
    rows = elasticity, money.loc[["x"]].iloc[0], share
    return pd.DataFrame(list(rows), QUANTITIES)
