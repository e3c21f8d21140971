"""Habit, learning and inventory: telling them apart, and two real categories.

python -m bench.mechanisms [speed sweep journey rust]
"""

import os
import re
import tempfile
import time
import warnings
from typing import Any

import pandas as pd

from bench import mechanisms_design as design
from bench.harness import ROOT, data_file, dispatch, fresh

TRIPS, CUT, OCCASION = 50, 0.6, 20
WORLDS = {name: [name] for name in design.MECHANISMS} | {"all": list(design.MECHANISMS)}


def nesting(**options: Any) -> Any:
    import dchoice as dc

    parts = {
        "loyalty": dc.Smoothed(),
        "learning": dc.Learning(),
        "inventory": dc.Inventory("units"),
    }
    return dc.MixedLogit("price", random={"asc": "normal"}, **parts, **options)


def sample(world: str, households: int, seed: int) -> Any:
    import dchoice as dc

    rows = design.table(
        design.truth(WORLDS[world]), design.choice_sets(households, TRIPS, seed), seed
    )
    return dc.ChoicePanel.from_wide(rows, occasion="day", outside="none")


def fit_case(draws: int) -> dict[str, Any]:
    fit = nesting(draws=draws).fit(sample("all", 1000, 0), progress=False)
    return {"converged": fit.converged, "error": fit.diagnostics["simulation_error_ratio"]}


def speed() -> None:
    """1,000 households of 50 trips with all three, from launch to standard errors."""
    for draws in (256, 64):
        run = fresh(__spec__.name, "fit", draws)
        print(
            f"{draws} draws: {run['wall']:.0f} s, {run['mb']:.0f} MB, converged "
            f"{run['converged']}, simulation error {run['error']:.2f} standard errors"
        )


def replicate(data: Any, world: str, households: int, seed: int) -> dict[str, float]:
    """Each test's verdict, the largest |z| of a true parameter, and the split less the truth's."""
    import dchoice as dc

    truth, options = design.truth(WORLDS[world]), {"progress": False, "max_iterations": 60}
    fit = nesting(draws=32).fit(data, **options)
    tests = dc.mechanism_tests(fit, **options)
    z = ((fit.params - pd.Series(truth)) / fit.std_errors).dropna()
    plan = {"occasion": OCCASION, "horizon": TRIPS - OCCASION, "draws": 0}
    found = fit.promotion("a", {"price": -CUT}, paths=50_000 // households, **plan).split.estimate
    offers = design.choice_sets(households, TRIPS, seed)
    expected = design.split(truth, offers, CUT, OCCASION, 50_000 // households)
    return {
        **(tests.p_value < 0.05).rename("finds {}".format),
        "all right": ((tests.p_value < 0.05) == tests.index.isin(WORLDS[world])).all(),
        "covered": (z.abs() < 1.96).mean(),
        "with errors": len(z) / len(truth),
        "cannibalisation": found["cannibalisation"],
        "true cannibalisation": expected["cannibalisation"],
        "switching": found["switching"],
        "true switching": expected["switching"],
    }


def sweep() -> None:
    """REPLICATIONS for each world and number of HOUSEHOLDS, kept in a store."""
    import dchoice as dc

    sizes = [int(each) for each in os.environ.get("HOUSEHOLDS", "32 128").split()]
    for count in range(1, 1 + int(os.environ.get("REPLICATIONS", 10))):
        with warnings.catch_warnings(action="ignore"):
            result = dc.sweep(
                sample,
                estimators={"nesting": replicate},
                designs={"households": sizes, "world": list(WORLDS)},
                replications=count,
                store=f"mechanisms-{'-'.join(map(str, sizes))}.sweep",
                progress=False,
            )
        table = result.table()
        print(f"{count} replications", table["mean"].unstack().round(2).to_string(), sep="\n")
        print(table["sd"].unstack()[["cannibalisation", "switching"]].round(2), flush=True)


def ladder() -> dict[str, Any]:
    import dchoice as dc

    # The tastes share a factor, since households differ most in how often they buy at all.
    tastes = {"random": {"asc": "normal"}, "covariance": dc.Factors(1), "draws": 64}
    habit, stock = {"loyalty": dc.Smoothed()}, {"inventory": dc.Inventory("units")}
    return {
        "logit": dc.Logit("price"),
        "tastes": dc.MixedLogit("price", **tastes),
        "habit": dc.MixedLogit("price", **tastes, **habit),
        "inventory": dc.MixedLogit("price", **tastes, **habit, **stock),
        "learning": dc.MixedLogit("price", **tastes, **habit, **stock, learning=dc.Learning()),
        "buying ahead": dc.LatentClass(dc.StockpilingLogit("price"), shared=["price"]),
    }


def journey() -> None:
    """Each rung adds to the last, but for buying ahead."""
    climb(ladder(), "CATSUP,TOILET TISSUE", "choice")


def climb(models: dict[str, Any], categories: str, response: str, iterations: int = 120) -> None:
    """Fit each model to The Complete Journey. The leading brand takes 30% off once."""
    import dchoice as dc

    for category in os.environ.get("CATEGORIES", categories).split(","):
        panel = dc.datasets.complete_journey(category, response=response)
        counts = panel.choices.groupby(level=0).size()
        panel = panel.select(counts.index[counts.between(40, 150)])
        brand = panel.choices[panel.choices != "none"].mode()[0]
        print(f"{category}: {panel.n_people} households, {panel.n_occasions} trips; {brand}")
        for name, model in models.items():
            began = time.perf_counter()
            with warnings.catch_warnings(action="ignore"):
                fit = model.fit(panel, progress=False, starts=1, max_iterations=iterations)
                seconds, plan = time.perf_counter() - began, {"occasion": 10, "horizon": 30}
                cut = {"price": lambda price: 0.7 * price}
                split = fit.promotion(brand, cut, draws=20 * fit.converged, **plan).split
            print(
                f"{name}: {fit.loglik:.1f}, BIC {fit.bic:.0f}, converged {fit.converged}, "
                f"{seconds:.0f} s"
            )
            shown = fit.tidy().iloc[:, :2].filter(regex=r"^(?!asc|sd\[|loading)", axis=0)
            print("  ", *(f"{k} {v:.3g} ({e:.2g});" for k, v, e in shown.itertuples()))
            print("  ", *(f"{k} {v:.2f} ({a:.2f}, {b:.2f});" for k, v, a, b in split.itertuples()))
            print("  ", *(each[:110] for each in fit.diagnostics["warnings"]), flush=True)


def rust_case() -> dict[str, Any]:
    """The manual's own example."""
    page, names = (ROOT / "docs" / "bellman.md").read_text("utf-8"), {}
    os.chdir(folder := tempfile.mkdtemp())
    os.symlink(data_file("rust_bus_groups1to4.csv"), f"{folder}/rust_bus_groups1to4.csv")
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    return {"params": names["fit"].params.round(3).tolist(), "loglik": names["fit"].loglik}


def rust() -> None:
    run = fresh(__spec__.name, "rust", repeats=3)
    print(f"{run['wall']:.1f} s from cold: {run['params']}, log-likelihood {run['loglik']:.3f}")


if __name__ == "__main__":
    dispatch(
        {"fit": fit_case, "rust": rust_case},
        {f.__name__: f for f in (speed, sweep, journey, rust)},
    )
