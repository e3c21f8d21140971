"""Quantities: MDCEV with many goods, the pizza posterior, and the Complete Journey in units.

python -m bench.quantities [mdcev pizza journey]
"""

import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bench.harness import data_file, dispatch, fresh
from bench.mechanisms import climb

PEOPLE, GOODS = 5000, 100
# Each attribute of a pizza, with its base level.
BASES = {"brand": "DiGi", "size": "forOne", "crust": "Thin", "topping": "Pepperoni"}
BASES |= {"coverage": "densetop", "cheese": "NoInfo"}
# The posterior means in echoice2's vignette.
VIGNETTE = {"constant": -2.87, "brand[T.Tony]": -1.02, "log_sigma": -0.557, "log_gamma": -0.525}
VIGNETTE |= {"log_budget": 3.57}


def _many_goods() -> tuple[Any, dict[str, float]]:
    import dchoice as dc

    rng = np.random.default_rng(0)
    truth = {"quality": 0.5, "sigma": 0.7}
    for good in range(GOODS):
        truth |= {f"asc[{good}]": rng.uniform(-8, -7), f"gamma[{good}]": rng.uniform(2, 10)}
    return dc.Model("quality", rule=dc.rules.MDCEV("price", "income")), truth


def simulated(path: str) -> dict[str, Any]:
    import dchoice as dc

    rng, index = np.random.default_rng(1), pd.MultiIndex.from_product([range(PEOPLE), range(GOODS)])
    rows = index.to_frame(index=False, name=["id", "good"]).assign(year=1)
    rows = rows.assign(price=rng.uniform(20, 120, len(rows)), quality=rng.normal(size=len(rows)))
    rows["income"] = rng.uniform(3e4, 1.5e5, PEOPLE)[rows.id]
    model, truth = _many_goods()
    panel = model.simulate(truth, dc.ChoicePanel.from_long(rows, None, "good", "year"))
    panel.to_long().drop(columns="chosen").to_csv(path, index=False)
    return {}


def fitted(path: str) -> dict[str, Any]:
    import dchoice as dc

    model, truth = _many_goods()
    panel = dc.ChoicePanel.from_long(path, "quantity", "good", "year", response="quantities")
    fit = model.fit(panel, progress=False)
    z = (fit.params - pd.Series(truth)) / fit.std_errors
    return {"converged": fit.converged, "count": len(z), "z": float((z**2).mean() ** 0.5)}


def mdcev() -> None:
    with tempfile.TemporaryDirectory() as folder:
        fresh("bench.quantities", "simulated", path := str(Path(folder) / "goods.csv"))
        run = fresh("bench.quantities", "fitted", path, repeats=3)
    print(
        f"  {PEOPLE:,} people, {GOODS} goods, {run['count']} parameters: {run['wall']:.1f} s from "
        f"launch, {run['mb']:.0f} MB; converged {run['converged']}; misses of {run['z']:.2f} errors"
    )


def pizza_panels(seed: int = 0) -> tuple[Any, Any]:
    """Each person's tasks but a random one, and that one."""
    import dchoice as dc

    rows, rng = pd.read_csv(data_file("echoice2_pizza.csv")), np.random.default_rng(seed)
    for name, base in BASES.items():
        rows[name] = pd.Categorical(rows[name], [base, *sorted(set(rows[name]) - {base})])
    is_held = rows.task == rows.groupby("id").task.transform(lambda k: rng.choice(k.unique()))
    return tuple(
        dc.ChoicePanel.from_long(rows[some], "x", "alt", "task", response="quantities")
        for some in (~is_held, is_held)
    )


def pizza_model() -> Any:
    import dchoice as dc

    formula, rule = "0 + constant + " + " + ".join(BASES), dc.rules.Volumetric("p")
    return dc.HierarchicalLogit(formula, rule=rule, prior=dc.Prior(df=26))


def sampled(path: str) -> dict[str, Any]:
    warnings.filterwarnings("ignore", "The prior decides")
    posterior = pizza_model().fit(pizza_panels()[0], progress=False, draws=1500)
    posterior.save(path)
    return {"fewest": posterior.tidy().effective_draws.min(), "converged": posterior.converged}


def pizza() -> None:
    import dchoice as dc

    with tempfile.TemporaryDirectory() as folder:
        run = fresh("bench.quantities", "sampled", path := str(Path(folder) / "pizza.dchoice"))
        posterior = dc.load(path)
    print(
        f"  {run['wall']:.0f} s from launch; {run['fewest']:.0f} effective draws of the slowest of "
        f"{len(posterior.params)} parameters; converged {run['converged']}"
    )
    table = posterior.tidy().loc[list(VIGNETTE), ["estimate", "std_error"]]
    print(table.assign(vignette=VIGNETTE).round(3).to_string())
    sample, held = pizza_panels()
    units = held.to_long().quantity
    error = ((posterior.predict(held, history=sample).to_numpy().ravel() - units) ** 2).mean()
    print(
        f"  held-out mean squared error {error:.3f}, of units with a variance of {units.var():.3f}"
    )


def ladder() -> dict[str, Any]:
    import dchoice as dc

    rule = {"rule": dc.rules.Units("price")}
    # The tastes share a factor, since households differ most in how often they buy at all.
    tastes = {"random": {"asc": "normal", "units[constant]": "normal"}, "draws": 64, **rule}
    tastes["covariance"] = dc.Factors(1)
    habit, stock = {"loyalty": dc.Smoothed()}, {"inventory": dc.Inventory()}
    return {
        "logit": dc.Logit("price", **rule),
        "tastes": dc.MixedLogit("price", **tastes),
        "habit": dc.MixedLogit("price", **tastes, **habit),
        "inventory": dc.MixedLogit("price", **tastes, **habit, **stock),
        "learning": dc.MixedLogit("price", **tastes, **habit, **stock, learning=dc.Learning()),
    }


def journey() -> None:
    climb(ladder(), "CATSUP,TOILET TISSUE,TUNA", "quantities", 250)


if __name__ == "__main__":
    cases = {case.__name__: case for case in (simulated, fitted, sampled)}
    dispatch(cases, {"mdcev": mdcev, "pizza": pizza, "journey": journey})
