"""Small made-up oligopolies, each with its twin in PyBLP."""

import dataclasses
import functools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyblp

import dchoice as dc
from tests.support import fit

pyblp.options.verbose = False
FOLDER = Path(pyblp.data.NEVO_PRODUCTS_LOCATION).parent
SHOCKS = {"shock_sd": 0.2, "cost_shock_sd": 0.1, "shock_corr": 0.4}
DEMAND = ["w", "own_x", "rival_x", "rival_constant", "rival_squared_x", "rival_w", "kin", "rich"]
SUPPLY = ["own_x", "rival_x", "own_constant", "rival_constant", "rival_w", "rich"]
PLAIN = dc.AggregateLogit(
    "0 + constant + x + prices", endogenous=dc.Instruments("prices ~ " + " + ".join(DEMAND))
)
FIRMS = dc.Bertrand("firm_ids", "x + w", " + ".join(SUPPLY))
TRUTH = {"constant": 1.0, "x": 1.0, "prices": -2.0, "sd[x]": 1.0, "prices:income": 0.3}
TRUTH |= {"cost[constant]": 0.4, "cost[x]": 0.2, "cost[w]": 0.8, "nest_rho": 0.4}
TRUTH |= {"nest_rho[a]": 0.3, "nest_rho[b]": 0.5, "x:income": 0.5}
CASES = {
    "mixed": dataclasses.replace(
        PLAIN, random="x", shifts={"prices": "income"}, nodes="nodes0", supply=FIRMS
    ),
    "nested": dataclasses.replace(
        PLAIN,
        random="x",
        shifts={"prices": "income"},
        nodes="nodes0",
        nests="nesting_ids",
        rho_by_nest=True,
        supply=dataclasses.replace(FIRMS, log=True, conduct={0: {1: 0.3}, 2: {0: 0.1}}),
    ),
    "lognormal": dataclasses.replace(
        PLAIN,
        random={"x": "normal", "prices": "-lognormal"},
        shifts={"x": "income"},
        nodes=["nodes0", "nodes1"],
        supply=FIRMS,
    ),
}


def design(periods=60, seed=0):
    """Markets of four to seven products, of which firms 0 and 1 may merge."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(
        [(t, j) for t in range(periods) for j in sorted(rng.permutation(8)[: rng.integers(4, 8)])],
        columns=["market_ids", "product_ids"],
    )
    wealth = rng.normal(size=periods) / 2
    rows = rows.assign(x=rng.uniform(0, 2, len(rows)), w=rng.random(len(rows)))
    rows = rows.assign(firm_ids=rows.product_ids % 3, rich=wealth[rows.market_ids])
    rows["nesting_ids"] = np.where(rows.product_ids < 4, "a", "b")
    rows["merged"] = np.maximum(rows.firm_ids, 1)
    rows["clustering_ids"] = rows.market_ids
    rows["kin"] = rows.groupby(["market_ids", "nesting_ids"]).x.transform("sum") - rows.x
    agents = pd.DataFrame({"market_ids": np.repeat(range(periods), 20), "weights": 1 / 20})
    agents[["nodes0", "nodes1", "income"]] = rng.normal(size=(len(agents), 3))
    agents["income"] = agents.income.clip(-2, 2) + wealth[agents.market_ids]
    markets = dc.MarketPanel.from_long(
        rows, "market_ids", "product_ids", None, agents=agents, agent_weight="weights"
    )
    built = markets.instruments("constant + x + w", "firm_ids")
    return markets.assign(**built, **markets.instruments("x", "firm_ids", "quadratic")), agents


def truth_of(name):
    own = TRUTH | ({"prices": 0.7, "sd[prices]": 0.3} if name == "lognormal" else {})
    labels = CASES[name].labels(design(8)[0].assign(prices=lambda rows: rows.w))
    return {label: own[label] for label in labels}


@functools.cache
def simulated(name):
    return CASES[name].simulate(truth_of(name) | SHOCKS, design()[0], seed=1)


@functools.cache
def fitted(name):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The instruments for 'log.share of nest")
        return fit(CASES[name], simulated(name), cluster="market_ids" if name == "nested" else None)


def ownership(rows, model, firms="firm_ids"):
    conduct = (model.supply and model.supply.conduct) or {}
    return pyblp.build_ownership(
        rows.assign(firm_ids=rows[firms]),
        lambda f, g: 1 if f == g else conduct.get(str(f), {}).get(str(g), 0),
    )


def problem_of(model, markets):
    rows = markets.to_long().rename(columns={"share": "shares"})
    data = {name: rows[name].to_numpy() for name in rows if name != "nesting_ids" or model.nests}
    data["demand_instruments"], data["supply_instruments"] = rows[DEMAND], rows[SUPPLY]
    data["ownership"] = ownership(rows, model)
    is_log = isinstance(model.random, dict)
    texts = ("1 + x", "0 + x + I(-prices)") if is_log else ("1 + x + prices", "0 + x + prices")
    return pyblp.Problem(
        [*map(pyblp.Formulation, texts + ("1 + x + w",) * bool(model.supply))],
        data,
        pyblp.Formulation("1 + income" if is_log else "0 + income"),
        design()[1],
        rc_types=["linear", "log" if is_log else "linear"],
        costs_type="log" if model.supply and model.supply.log else "linear",
    )


def in_pyblps_terms(values, model):
    """Labelled numbers as the arguments of `solve`."""
    get = dict(values).get
    if isinstance(model.random, dict):
        pi = [[0, get("x:income")], [get("prices"), 0]]
        return {"sigma": np.diag([get("sd[x]"), get("sd[prices]")]), "pi": pi}
    own = {"sigma": np.diag([get("sd[x]"), 0]), "pi": [[0], [get("prices:income")]]}
    own |= {"beta": [np.nan, np.nan, get("prices")]} if model.supply else {}
    rho = [get("nest_rho[a]"), get("nest_rho[b]")] if model.rho_by_nest else get("nest_rho")
    return own | ({"rho": rho} if model.nests else {})


def by_label(results, model, suffix=""):
    """PyBLP's estimates, or with "_se" its errors."""
    beta, sigma, pi, rho, gamma = (
        getattr(results, name + suffix) for name in ("beta", "sigma", "pi", "rho", "gamma")
    )
    found = dict(zip(["constant", "x", "prices"], beta[:, 0], strict=False))
    found |= dict(zip(["cost[constant]", "cost[x]", "cost[w]"], gamma[:, 0], strict=False))
    names = ["nest_rho[a]", "nest_rho[b]"] if model.rho_by_nest else ["nest_rho"]
    found |= dict(zip(names, rho.ravel(), strict=False)) | {"sd[x]": sigma[0, 0]}
    if isinstance(model.random, dict):
        return pd.Series(
            found | {"prices": pi[1, 0], "sd[prices]": sigma[1, 1], "x:income": pi[0, 1]}
        )
    return pd.Series(found | {"prices:income": pi[1, 0]})


def solved(problem, model, values, search=False, **options):
    """PyBLP's results at these values, or its own search from them."""
    how = pyblp.Optimization("bfgs", {"gtol": 1e-7}) if search else pyblp.Optimization("return")
    options = {"optimization": how, "check_optimality": "gradient"} | options
    return problem.solve(**in_pyblps_terms(values, model), **options)


@functools.cache
def twin(name):
    """PyBLP's second step, at our estimate and with the weights of our first step."""
    model, markets = CASES[name], simulated(name)
    kind = "clustered" if name == "nested" else "robust"
    with warnings.catch_warnings(action="ignore"):
        first = fit(model, markets, steps=1, start=fitted(name).params)
    options = {"method": "1s", "W_type": kind, "se_type": kind}
    problem = problem_of(model, markets)
    early = solved(problem, model, first.params, **options)
    assert np.abs(early.gradient).max() < 1e-4
    return solved(problem, model, fitted(name).params, W=early.updated_W, **options)


def by_row(wide):
    return wide.stack().dropna().to_numpy()


def packed(table):
    """A table with a column for each product, as PyBLP's with one for each of a market's."""
    rows = [row[~np.isnan(row)] for row in table.to_numpy()]
    width = max(map(len, rows))
    return np.array([np.pad(row, (0, width - len(row)), constant_values=np.nan) for row in rows])
