"""Hybrid choice: the two models of the Optima survey, and whether intervals cover.

python -m bench.hybrid [optima coverage]
"""

import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bench.harness import data_file, dispatch, fresh

SAMPLES = 200
QUESTIONS = "Envir01 Envir02 Envir06 Mobil03 Mobil05 Mobil08 Mobil09 Mobil10 LifSty07"
_KEPT = (
    "Choice != -1 and OccupStat in (1, 2) and NbTrajects != 1 and NbCar != -1 and TimePT != 0 and "
    "TimeCar != 0 and distance_km != 0 and not (Choice == 1 and CarAvail == 3)"
)
_CAUSES = (
    "I(SocioProfCat == 1) + I(FreqCarPar == 4) + I(Education >= 6) + I(Education <= 3) + "
    "I(ModeToSchool == 1)"
)
_UTILITY = (
    "cost + only(TimePT / 60, 'pt') + only(TimeCar / 60, 'car') + "
    "only(distance_km * (TripPurpose == 1), 'slow') + "
    "only(distance_km * (TripPurpose != 1), 'slow')"
)


def optima_study(path: Path, kind: str) -> tuple[Any, Any]:
    """The model with "normal" or "probit" indicators, and the panel."""
    import dchoice as dc

    table = pd.read_csv(path).query(_KEPT).copy()
    table = table.rename(columns={"MarginalCostPT": "cost.pt", "CostCarCHF": "cost.car"})
    table = table.assign(**{"cost.slow": 0, "offered.car": table.CarAvail != 3})
    modes = {0: "pt", 1: "car", 2: "slow"}
    panel = dc.ChoicePanel.from_wide(table, "Choice", None, None, ".", modes, "offered")
    options: dict[str, Any] = {"missing": [-2, -1, 6], "anchor": -1}
    options |= {} if kind == "normal" else {"thresholds": "symmetric"}
    indicators = dict.fromkeys(QUESTIONS.split(), kind)
    latent = dc.Latent("car_lover", indicators, _CAUSES, "asc[car]", **options)
    return dc.Model(_UTILITY, base="slow", wtp="cost", latent=latent), panel


def fitted(kind: str) -> dict[str, Any]:
    model, panel = optima_study(data_file("biogeme_optima.csv"), kind)
    fit = model.fit(panel, progress=False)
    effect = fit.tidy().loc["asc[car]:car_lover", ["estimate", "std_error"]].tolist()
    return {
        "loglik": fit.loglik,
        "size": fit.n_params,
        "effect": effect,
        "cpu": time.process_time(),
    }


def optima() -> None:
    for kind in ("normal", "probit"):
        run = fresh(__spec__.name, "fitted", kind)
        print(
            f"  {kind} indicators, {run['size']} parameters: {run['wall']:.1f} s from launch, "
            f"{run['cpu']:.1f} of CPU, {run['mb']:.0f} MB; log-likelihood {run['loglik']:.3f}; "
            "the effect on the car is {:.2f} ({:.2f})".format(*run["effect"]),
            flush=True,
        )


def coverage() -> None:
    """Of 95% intervals, with 500 people, four choices each, and an indicator of each kind."""
    import dchoice as dc

    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(1, 3, (2000, 2)), columns=["price.a", "price.b"])
    table = table.assign(id=table.index // 4, age=rng.normal(size=500).repeat(4))
    panel = dc.ChoicePanel.from_wide(table, choice=None)
    indicators = {"q1": "normal", "q2": "probit", "q3": "logit"}
    latent = dc.Latent("green", indicators, "age", ["asc", "price"], levels=[1, 2, 3])
    truth = {"asc[b]": -0.5, "price": -1.5, "green": 0.5, "green:age": 0.4, "sd[green]": 1.0}
    truth |= {"asc[b]:green": 0.8, "price:green": 0.3, "error_sd[q1]": 0.7}
    truth |= {"loading[q2,green]": 0.8, "threshold[q2,1|2]": -0.3, "threshold[q2,2|3]": 1.0}
    truth |= {"loading[q3,green]": -1.2, "threshold[q3,1|2]": -1.5, "threshold[q3,2|3]": 0.5}
    model, covered = dc.Logit("price", latent=latent), []
    for seed in range(SAMPLES):
        ends = model.fit(model.simulate(truth, panel, seed), progress=False).conf_int()
        covered.append((ends.sub(pd.Series(truth), axis=0).prod(axis=1)) <= 0)
    print(pd.DataFrame(covered).mean().round(3).to_string())


if __name__ == "__main__":
    dispatch({"fitted": fitted}, {"optima": optima, "coverage": coverage})
