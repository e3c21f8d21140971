"""Supply, mergers and micro moments beside PyBLP, and the coverage of a merger's intervals.

python -m bench.outcomes [automobiles merger petrin scaling coverage]
"""

import time
import warnings
from typing import Any

import numpy as np

from bench.aggregate import nevo_in_pyblp
from bench.harness import dispatch, fresh


def automobiles_dchoice_case() -> dict[str, Any]:
    from bench import peer_markets

    model, markets, options = peer_markets.automobiles()
    fit = model.fit(markets, progress=False, **options)
    price = fit.tidy().loc["prices:I(1 / income)"]
    return {"found": [fit.diagnostics["objective"], price.estimate, price.std_error]}


def automobiles_pyblp_case() -> dict[str, Any]:
    import pandas as pd
    import pyblp

    pyblp.options.verbose = False
    texts = "hpwt + air + mpd + space", "prices + hpwt + air + mpd + space"
    texts += ("log(hpwt) + air + log(mpg) + log(space) + trend",)
    problem = pyblp.Problem(
        [pyblp.Formulation(text) for text in texts],
        pd.read_csv(pyblp.data.BLP_PRODUCTS_LOCATION),
        pyblp.Formulation("0 + I(1 / income)"),
        pd.read_csv(pyblp.data.BLP_AGENTS_LOCATION),
        costs_type="log",
    )
    start = np.diag([3.612, 0, 4.628, 1.818, 1.05, 2.056]), -43.501 * np.eye(6)[:, [1]]
    kinds = dict.fromkeys(("W_type", "se_type"), "clustered")
    fit = problem.solve(*start, costs_bounds=(0.001, None), initial_update=True, **kinds)
    return {"found": [fit.objective.item(), fit.pi[1, 0], fit.pi_se[1, 0]]}


def merger_dchoice_case() -> dict[str, Any]:
    from bench import peer_markets

    model, markets, options = peer_markets.cereal()
    markets = markets.assign(merged=lambda rows: rows.firm_ids.replace(2, 1))
    fit, began = model.fit(markets, progress=False, **options), time.perf_counter()
    table = fit.counterfactual("firm_ids", "merged")
    found = [table.estimate["cost", "before"], *table.loc[("price", "percent")].iloc[:2]]
    return {"found": found, "after": time.perf_counter() - began}


def merger_pyblp_case() -> dict[str, Any]:
    fit, began = nevo_in_pyblp(), time.perf_counter()
    products, costs = fit.problem.products, fit.compute_costs()
    merged = np.where(products.firm_ids == 2, 1, products.firm_ids)
    prices = fit.compute_prices(firm_ids=merged, costs=costs)
    fit.compute_shares(prices), fit.compute_consumer_surpluses(prices)
    found = [costs.mean(), 100 * (prices / products.prices - 1).mean()]
    return {"found": found, "after": time.perf_counter() - began}


def petrin_case() -> dict[str, Any]:
    from bench import peer_markets

    model, markets, options = peer_markets.minivans()
    fit, year = model.fit(markets, progress=False, **options), markets.select([1984])
    ended = time.time()
    options = {"markets": year, "only": "consumer_surplus"}
    lost = fit.counterfactual(changed=year.without(lambda rows: rows.mi == 1), **options)
    value = -lost.iloc[-1, :2] * year.to_long().households[0] * [1, -1]
    text = f"{fit.summary()}\n{fit.micro_moments()}\nthe minivan in 1984, $ million:\n{value}"
    return {"text": text, "fitted": ended}


def oligopolies(periods: int, seed: int = 0) -> tuple[Any, dict[str, float], Any]:
    """A model with a random taste and a supply side, its truth, and markets of 5 to 10 products."""
    import pandas as pd

    import dchoice as dc

    rng = np.random.default_rng(seed)
    counts = rng.integers(5, 11, periods)
    rows = pd.DataFrame({"market": np.repeat(range(periods), counts)})
    rows = rows.assign(product=rows.index, firm=rows.groupby("market").cumcount() % 4)
    rows = rows.assign(x=rng.uniform(0, 2, len(rows)), w=rng.random(len(rows)))
    rows["merged"] = np.maximum(rows.firm, 1)
    design = dc.MarketPanel.from_long(rows, "market", "product", None)
    built = design.instruments("constant + x + w", "firm")
    built = built.join(design.instruments("x", "firm", "quadratic"))
    model = dc.AggregateLogit(
        "0 + constant + x + price",
        "x",
        endogenous=dc.Instruments("price ~ w + " + " + ".join(built)),
        draws=15,
        integration="quadrature",
        supply=dc.Bertrand("firm", "x + w"),
    )
    truth = {"constant": 0.5, "x": 1, "price": -2, "sd[x]": 1}
    truth |= {"cost[constant]": 0.6, "cost[x]": 0.2, "cost[w]": 0.8}
    truth |= {"shock_sd": 0.3, "cost_shock_sd": 0.1, "shock_corr": 0.5}
    return model, truth, design.assign(**built)


def scaling_case(periods: int) -> dict[str, Any]:
    model, truth, design = oligopolies(periods)
    markets, times = model.simulate(truth, design), []
    for _ in range(2):
        began = time.perf_counter()
        model.fit(markets, progress=False).counterfactual(new_firms="merged")
        times.append(time.perf_counter() - began)
    return {"times": times}


def _beside(name: str) -> tuple[dict[str, Any], dict[str, Any]]:
    runs = fresh(__spec__.name, f"{name}_pyblp"), fresh(__spec__.name, f"{name}_dchoice", repeats=3)
    for package, run in zip(("PyBLP", "dchoice"), runs, strict=True):
        print(f"{package}: {run['wall']:.1f} s, {run['mb']:.0f} MB; {np.round(run['found'], 6)}")
    print(f"{runs[0]['wall'] / runs[1]['wall']:.1f} times faster")
    return runs


def automobiles() -> None:
    _beside("automobiles")


def merger() -> None:
    theirs, ours = _beside("merger")
    print(f"after the fit: PyBLP {theirs['after']:.2f} s, dchoice {ours['after']:.2f} s")


def petrin() -> None:
    run = fresh(__spec__.name, "petrin")
    print(
        f"{run['text']}\nthe fit: {run['wall'] - run['ended'] + run['fitted']:.0f} s, "
        f"{run['mb']:.0f} MB"
    )


def scaling() -> None:
    for periods in (500, 5000):
        first, second = fresh(__spec__.name, "scaling", periods)["times"]
        print(
            f"{periods} markets, a fit and a merger with errors: {first:.1f} s, then {second:.2f} s"
        )


def coverage() -> None:
    """The truth is the merger's effect in each sample's own markets, at the true parameters."""
    import dchoice as dc

    model, truth, design = oligopolies(200)

    def effects(fit: Any, data: Any) -> Any:
        exact = model.fit(
            data, progress=False, fixed={k: truth[k] for k in fit.params.index}, steps=1
        )
        ours, true = (
            each.counterfactual(new_firms="merged", only=["price", "consumer_surplus"]).iloc[[3, 6]]
            for each in (fit, exact)
        )
        return ours.assign(truth=true.estimate).set_axis(["price, percent", "surplus, change"])

    print(dc.sweep(model, truth, design, replications=200, statistic=effects, progress=False))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    cases = {k.removesuffix("_case"): f for k, f in globals().items() if k.endswith("_case")}
    dispatch(cases, {f.__name__: f for f in (automobiles, merger, petrin, scaling, coverage)})
