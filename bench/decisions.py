"""Decisions: their times after a fit, whether their intervals cover, and initial conditions.

python -m bench.decisions [times coverage initial]
"""

import pickle
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bench.harness import data_file, dispatch, fresh

SAMPLES = 200
_CAMERAS = ["canon", "sony", "nikon", "panasonic"]
_FEATURES = ["pixels", "zoom", "video", "swivel", "wifi", "price"]
JOBS = {
    "camera": "the camera study's equilibrium, 1,000 draws of 332 respondents",
    "path": "a 52-week path, four brands of one seller, 500 households with random tastes",
    "rivals": "the same for four firms",
    "smoothed": "one seller's under smoothed loyalty",
    "duopoly": "a Markov-perfect duopoly",
}


def weeks(households: int, count: int, brands: str) -> Any:
    """A panel of prices without choices."""
    import dchoice as dc

    prices = np.random.default_rng(0).uniform(1, 4.5, (households * count, len(brands)))
    table = pd.DataFrame(prices, columns=[f"price.{brand}" for brand in brands])
    table["id"] = table.index // count
    return dc.ChoicePanel.from_wide(table, choice=None, outside="none")


def design(name: str, brands: str) -> tuple[Any, dict[str, float]]:
    """A model with loyalty, and its true values."""
    import dchoice as dc

    truth = {f"asc[{k}]": 1 - 0.2 * n for n, k in enumerate(brands)} | {"price": -1, "loyalty": 1}
    if name == "Markov-perfect":
        return dc.Logit("price", loyalty=dc.LastChoice()), truth
    loyalty = dc.Smoothed(0.7) if name == "smoothed" else dc.LastChoice()
    model = dc.MixedLogit("price", random={"asc": "normal", "price": "-lognormal"}, loyalty=loyalty)
    return model, truth | {f"sd[asc[{k}]]": 1 for k in brands} | {"price": 0, "sd[price]": 0.2}


def fitted(job: str, path: str) -> dict[str, Any]:
    import dchoice as dc

    if job == "camera":
        table = data_file("bayesm_camera_long.csv")
        panel = dc.ChoicePanel.from_long(table, "chosen", "alternative", "task", outside=5)
        model = dc.HierarchicalLogit(
            "0 + " + " + ".join(_CAMERAS + _FEATURES), random={"price": "-lognormal"}
        )
        fit = model.fit(panel, progress=False, household_draws=1000)
    else:
        brands = "ab" if job == "duopoly" else "abcd"
        model, truth = design("Markov-perfect" if job == "duopoly" else job, brands)
        fit = model.fit(panel := model.simulate(truth, weeks(500, 20, brands)), progress=False)
    fit.save(path + ".fit")
    Path(path).write_bytes(pickle.dumps(panel))
    return {}


def decided(job: str, path: str) -> dict[str, Any]:
    import dchoice as dc

    fit, panel = dc.load(path + ".fit"), pickle.loads(Path(path).read_bytes())
    began, shelf = time.perf_counter(), pd.DataFrame({"price": 2.5}, [*"abcd"])
    if job == "camera":
        cameras = pd.DataFrame(np.eye(4, 10), _CAMERAS, _CAMERAS + _FEATURES).assign(
            pixels=1, price=1.5
        )
        found = fit.equilibrium(None, 0.75, cameras, panel=panel, tastes="individual", draws=1000)
    elif job == "duopoly":
        found = fit.equilibrium(None, 1, shelf[:2], discount=0.998, panel=panel)
    else:
        found = fit.price_path(None if job == "rivals" else [1] * 4, 1, shelf, panel=panel)
    facts = {"concept": found.concept, "status": found.status, "error": found.simulation_error}
    return facts | {"seconds": time.perf_counter() - began}


def times() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for job, title in JOBS.items():
            fresh("bench.decisions", "fitted", job, path := f"{folder}/{job}")
            run = fresh("bench.decisions", "decided", job, path)
            print(
                f"  {title}: {run['wall']:.1f} s from launch, {run['mb']:.0f} MB; "
                f"{run['concept']}, {run['status']}, simulation error {run['error']:.2g}",
                flush=True,
            )


def _steady_state(fit: Any) -> pd.DataFrame:
    shelf = pd.DataFrame({"price": 2.5}, [*"ab"])
    return fit.equilibrium(None, 1, shelf, discount=0.98).tidy()


def estimates_of_steady_state(name: str, samples: int) -> pd.DataFrame:
    """By sample and quantity: the estimate, its error, and whether it covers the truth."""
    model, values = design(name, "ab")
    trips, tables = weeks(300, 15, "ab"), []
    for seed in range(samples):
        fit = model.fit(panel := model.simulate(values, trips, seed), progress=False)
        if not seed:
            truth = _steady_state(model.fit(panel, progress=False, fixed=values)).estimate
        table = _steady_state(fit).assign(truth=truth)
        tables.append(table.assign(covers=(table.lower < truth) & (truth < table.upper)))
    return pd.concat(tables)


def coverage() -> None:
    for name in ("Markov-perfect", "random tastes"):
        groups = estimates_of_steady_state(name, SAMPLES).groupby(level=0, sort=False)
        table = groups[["truth", "estimate", "std_error", "covers"]].mean()
        print(f"  {name}\n{table.assign(sd=groups.estimate.std()).round(3)}", flush=True)


def initial() -> None:
    """One brand's steady-state price against fixed rivals, by treatment of the first state.

    A fifth of Simonov et al.'s households like higher prices, so no price is best for them. Here
    all have their mean price coefficient.
    """
    import dchoice as dc
    from bench import simonov_design

    names = [*(f"asc[{k}]" for k in "abcd"), "price", "loyalty"]
    variances = pd.Series(simonov_design.VARIANCES * (np.array(names) != "price"), names)
    panel = simonov_design.panel(0, variances=variances.to_numpy())
    shelf = pd.DataFrame({"price": simonov_design.price_chain()[0].mean(axis=0)}, [*"abcd"])
    truth = dict(zip(names, simonov_design.MEANS, strict=True))
    truth |= {f"sd[{k}]": v**0.5 for k, v in variances.items() if v}
    random = dict.fromkeys(variances.index[variances > 0], "normal")
    exact = dc.MixedLogit("price", random=random, loyalty=dc.LastChoice())
    firsts = {k: dc.LastChoice(k) for k in ("zero", "observed")}
    firsts["stationary"] = dc.LastChoice("stationary", states=20)
    for name, first in {"truth": None, **firsts}.items():
        if first is None:
            fit = exact.fit(panel, progress=False, fixed=truth)
        else:
            model = dc.HierarchicalLogit("price", common=["price"], loyalty=first)
            fit = model.fit(panel, progress=False, chains=2)
        size = {"households": 2**17} if first is None else {"draws": 200}
        found = fit.equilibrium({"b": 1}, 0, shelf, discount=0.998, **size)
        table = pd.concat(
            {"price": found.prices, "cut": found.change_from(found.myopic).loc["price"]}
        )
        print(f"  {name}: {fit.params[['price', 'loyalty']].round(2).to_dict()}, {found.status}")
        print(table.xs("b", level=1).iloc[:, :4].round(3), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    cases = {"fitted": fitted, "decided": decided}
    dispatch(cases, {"times": times, "coverage": coverage, "initial": initial})
