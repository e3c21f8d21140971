"""A probit's first fit on a small panel, and its memory among many alternatives."""

import resource
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd

import dchoice as dc
from bench.harness import dispatch, fresh

MODELS: dict[str, dict[str, Any]] = {
    "independent errors": {},
    "full covariance": {"shocks": dc.Full()},
    "person effects": {"person_effects": dc.Independent()},
    "effects and AR(1)": {"person_effects": dc.Independent(), "ar1": True},
    "loyalty": {"loyalty": dc.Smoothed()},
    "a random taste": {"random": {"price": "normal"}},
    "correlated tastes": {"random": {"price": "normal", "disp": "normal"}, "covariance": dc.Full()},
}


def _peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def small_fit(name: str) -> dict[str, Any]:
    panel = dc.datasets.catsup().select(range(1, 51))
    model = dc.Probit("price + disp + feat", base="hunts32", **MODELS[name])
    began, cpu = time.perf_counter(), time.process_time()
    fit = model.fit(panel, progress=False)
    taken = {"seconds": time.perf_counter() - began, "cpu": time.process_time() - cpu}
    return taken | {"price": fit.params["price"], "error": fit.std_errors["price"]}


def first() -> None:
    print("  Catsup's first 50 households, with errors and nothing compiled beforehand")
    for name in MODELS:
        run = fresh("bench.probit", "small_fit", name)
        print(
            f"  {name:20} {run['seconds']:5.1f} s, {run['cpu']:5.1f} CPU s; price "
            f"{run['price']:.9f} ({run['error']:.9f})",
            flush=True,
        )


def _wide(alternatives: int, people: int = 12, occasions: int = 10) -> dc.ChoicePanel:
    """People with lasting tastes. Each alternative is chosen at least once."""
    rng, shape = np.random.default_rng(0), (people * occasions, alternatives)
    price, display = rng.normal(size=shape), rng.random(shape)
    effects = 0.7 * rng.normal(size=(people, alternatives)).repeat(occasions, axis=0)
    chosen = (display - 0.5 * price + effects + rng.normal(size=shape)).argmax(axis=1)
    chosen[rng.permutation(len(chosen))[:alternatives]] = np.arange(alternatives)
    occasion, brand = np.indices(shape)
    columns = {"id": occasion // occasions, "occasion": occasion, "brand": brand}
    columns |= {"price": price, "display": display, "choice": chosen[:, None] == brand}
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return dc.ChoicePanel.from_long(table, "choice", "brand", "occasion", "id")


def wide_jobs(alternatives: int) -> dict[str, Any]:
    """Memory depends on neither the number of people nor that of steps, so both are few."""
    warnings.simplefilter("ignore", dc.DchoiceWarning)
    panel, model = _wide(alternatives), dc.Probit("price + display", **MODELS["person effects"])
    some, floor, found, jobs = panel.select([0, 1]), _peak(), {}, {}
    for name, job in {
        "fit": lambda: model.fit(panel, progress=False, max_iterations=8),
        "predict": lambda: found["fit"].predict(some),
        "conditional": lambda: found["fit"].predict(some, conditional=True),
        "shares": lambda: found["fit"].shares(some),
    }.items():
        cpu = time.process_time()
        found[name] = job()
        jobs[name] = _peak() - floor, time.process_time() - cpu
    return {"jobs": jobs}


def memory() -> None:
    print("  the peak so far above the data and the imports, with the compiler's own memory")
    for alternatives in (4, 10, 20, 40):
        jobs = fresh("bench.probit", "wide_jobs", alternatives)["jobs"].items()
        shown = "; ".join(f"{name} {mb:.0f} MB, {cpu:.1f} CPU s" for name, (mb, cpu) in jobs)
        print(f"  {alternatives:2} alternatives: {shown}", flush=True)


if __name__ == "__main__":
    dispatch(globals(), {each.__name__: each for each in (first, memory)})
