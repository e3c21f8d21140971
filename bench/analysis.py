"""What follows a fit: effects, elasticities, shares and predictions, in time and memory.

python -m bench.analysis [electricity brands households uneven]
"""

import time
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bench.harness import data_file, dispatch, fresh
from bench.mixed_logit import ATTRIBUTES

HOUSEHOLDS = 70


def _timed(calls: Mapping[str, Callable[[], Any]], is_warm: bool = False) -> dict[str, Any]:
    """Each call's seconds, CPU seconds and simulation error; if it `is_warm`, the second time."""
    figures = {}
    for name, call in calls.items():
        for _ in range(1 + is_warm):
            began = time.perf_counter(), time.process_time()
            error = getattr(call(), "attrs", {}).get("simulation_error")
        error = max(error.values()) if isinstance(error, dict) else error
        figures[name] = time.perf_counter() - began[0], time.process_time() - began[1], error
    return {"figures": figures}


def _show(run: dict[str, Any], remark: Callable[[float], str] = lambda _: "") -> None:
    for name, (seconds, cpu, error) in run["figures"].items():
        noise = "" if error is None else f"; simulation error {error:.1g}"
        print(f"  {name:44} {seconds:5.2f} s, {cpu:5.2f} of CPU{remark(seconds)}{noise}")


def purchases(lengths: np.ndarray, brands: int) -> Any:
    """People with so many occasions, and normal tastes for price and features."""
    import dchoice as dc

    rng, who = np.random.default_rng(0), np.arange(len(lengths)).repeat(lengths)
    price, feat = rng.uniform(1, 3, (2, len(who), brands))
    tastes = rng.normal([-1, 0.5], 0.5, (len(lengths), 2))[who]
    utility = tastes[:, :1] * price + tastes[:, 1:] * feat + rng.gumbel(size=price.shape)
    columns = {"id": who.repeat(brands), "trip": np.arange(len(who)).repeat(brands)}
    columns |= {"brand": np.resize([f"b{k}" for k in range(brands)], price.size)}
    columns |= {"price": price.ravel(), "feat": feat.ravel()}
    columns["chosen"] = 1 * (utility == utility.max(axis=1, keepdims=True)).ravel()
    return dc.ChoicePanel.from_long(pd.DataFrame(columns))


def electricity_case() -> dict[str, Any]:
    import dchoice as dc

    panel = dc.ChoicePanel.from_long(data_file("electricity_long.csv"), "choice", "alt", "chid")
    model = dc.MixedLogit(
        "0 + " + " + ".join(ATTRIBUTES), random=dict.fromkeys(ATTRIBUTES, "normal")
    )
    fits = []
    calls = {
        "the first fit": lambda: fits.append(model.fit(panel, progress=False)),
        "marginal effects of price, with errors": lambda: fits[0].marginal_effects("pf"),
        "the same of a 0/1 variable": lambda: fits[0].marginal_effects("loc"),
        "elasticities": lambda: fits[0].elasticities("pf"),
        "willingness to pay, with errors": lambda: fits[0].willingness_to_pay("pf"),
    }
    return _timed(calls)


def electricity() -> None:
    run = fresh("bench.analysis", "electricity_case", repeats=5)
    _show(run, lambda seconds: f" ({seconds / run['figures']['the first fit'][0]:.2f} of the fit)")


def brands_case(count: int) -> dict[str, Any]:
    import dchoice as dc

    model = dc.MixedLogit("price + feat", random={"price": "normal", "feat": "normal"})
    fit = model.fit(purchases(np.full(500, 10), count), progress=False)
    calls = {
        f"elasticities among {count} brands": fit.elasticities,
        "the same with errors": lambda: fit.elasticities(level=0.95),
    }
    return _timed(calls, True)


def brands() -> None:
    for count in (12, 40):
        _show(fresh("bench.analysis", "brands_case", count))


def households_case(initial: str) -> dict[str, Any]:
    import dchoice as dc

    warnings.simplefilter("ignore", dc.DchoiceWarning)
    panel = dc.datasets.catsup()
    panel = panel.select(panel.people[:HOUSEHOLDS])
    tastes = {"asc": "normal", "price": "normal"}
    model = dc.MixedLogit("price + disp + feat", random=tastes, loyalty=dc.LastChoice(initial))
    fit = model.fit(panel, progress=False)
    frame = panel.to_long().groupby("alternative")[["price", "disp", "feat"]].mean()
    calls = {
        f"shares, {initial}": lambda: fit.shares(frame),
        "a price response": lambda: fit.price_response(frame, "hunts32", np.linspace(2, 5, 7), 2),
    }
    return _timed(calls, True)


def households() -> None:
    for initial in ("stationary", "zero"):
        run = fresh("bench.analysis", "households_case", initial)
        _show(run, lambda seconds: f" ({seconds / HOUSEHOLDS:.3f} s a household)")


def uneven_case(longest: int, method: str) -> dict[str, Any]:
    import dchoice as dc

    model = dc.MixedLogit("0 + price + feat", random={"price": "normal", "feat": "normal"})
    fit = model.fit(purchases(np.full(100, 10), 4), progress=False)
    panel = purchases(np.array([longest, *[10] * ((7000 - longest) // 10)]), 4)
    return _timed({method: lambda: getattr(fit, method)(panel)})


def uneven() -> None:
    for method in ("predict", "tastes"):
        for longest in (10, 5000):
            run = fresh("bench.analysis", "uneven_case", longest, method)
            more = f"; the longest of 7,000 occasions has {longest:,}: {run['mb']:.0f} MB"
            _show(run, lambda _, more=more: more)


if __name__ == "__main__":
    sections = electricity, brands, households, uneven
    dispatch(globals(), {section.__name__: section for section in sections})
