"""Sweeps: the papers' Monte Carlo tables, and speed beside a loop over xlogit.

python -m bench.sweeps [guhl simonov balanced xlogit workers memory vmap]
"""

import os
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd

from bench.harness import dispatch, fresh

TASTES = {"x1": -1.0, "x2": 0.8, "x3": 0.5, "sd[x1]": 0.6, "sd[x2]": 0.8, "sd[x3]": 0.5}


def choice_sets(seed: int, people: int = 500) -> pd.DataFrame:
    index = pd.MultiIndex.from_product(
        [range(people), range(10), range(4)], names=["id", "trip", "brand"]
    )
    values = np.random.default_rng(seed).normal(size=(len(index), 3))
    return pd.DataFrame(values, index, ["x1", "x2", "x3"]).reset_index()


def panel(seed: int, people: int = 500) -> Any:
    import dchoice as dc

    return dc.ChoicePanel.from_long(choice_sets(seed, people), choice=None)


def mixed_sweep(replications: int, people: int = 500, draws: int = 500, **options: Any) -> Any:
    import dchoice as dc

    random = dict.fromkeys(("x1", "x2", "x3"), "normal")
    model = dc.MixedLogit("0 + x1 + x2 + x3", random=random, draws=draws, integration="frequency")
    designs = {"people": [people]}
    return dc.sweep(
        model, TASTES, panel, designs=designs, replications=replications, progress=False, **options
    )


def dchoice_case(
    replications: int, people: int = 500, draws: int = 500, batched: bool | None = None
) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore"):
        result = mixed_sweep(replications, people, draws, batched=batched)
    return {"coverage": result.table()["coverage"].mean(), "failures": len(result.failures)}


def xlogit_case(replications: int) -> dict[str, Any]:
    from xlogit import MixedLogit

    names, truth, began = ["x1", "x2", "x3"], np.array(list(TASTES.values())), time.perf_counter()
    for seed in range(replications):
        rows, rng = choice_sets(seed), np.random.default_rng([seed, 1])
        tastes = truth[:3] + truth[3:] * rng.normal(size=(500, 3))
        utility = (rows[names] * tastes[rows.id]).sum(axis=1) + rng.gumbel(size=len(rows))
        occasion = 10 * rows.id + rows.trip
        chosen = (utility == utility.groupby(occasion).transform("max")).astype(int)
        random = dict.fromkeys(names, "n")
        MixedLogit().fit(
            rows[names],
            chosen,
            names,
            rows.brand,
            occasion,
            random,
            panels=rows.id,
            n_draws=500,
            verbose=0,
        )
    return {"each": (time.perf_counter() - began) / replications}


def pin(dask_worker: Any) -> None:
    for thread in os.listdir("/proc/self/task"):
        os.sched_setaffinity(int(thread), {int(dask_worker.name)})


def workers_case(count: int, replications: int) -> dict[str, Any]:
    from distributed import Client, LocalCluster

    cluster = LocalCluster(
        n_workers=count, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        client.run(pin)
        began = time.perf_counter()
        mixed_sweep(replications, client=client)
        return {"seconds": time.perf_counter() - began}


def weeks(seed: int) -> Any:
    import dchoice as dc

    rows = pd.DataFrame({"week": np.repeat(range(1, 301), 3), "brand": [1, 2, 3] * 300})
    rows["cost"] = np.exp(np.random.default_rng(seed).uniform(-1, -0.2, len(rows)))
    return dc.MarketPanel.from_long(rows, quantity=None)


def path_errors(fit: Any, data: Any) -> dict[str, float]:
    """The measures of Guhl's Table 3."""
    paths, found = fit.paths(parameter_error=False)["estimate"].unstack(0), {}
    for label, truth in data.true_paths.items():
        error = paths[label] - truth
        found[f"ME {label}"], found[f"RMSE {label}"] = error.mean(), np.sqrt((error**2).mean())
        found[f"Cor {label}"], found[f"MXAD {label}"] = paths[label].corr(truth), error.abs().max()
    return found


def guhl() -> None:
    import dchoice as dc

    began, price = time.perf_counter(), "log(price) ~ log(cost)"
    models = {
        name: dc.AggregateLogit("log(price)", "log(price)", "all", None, each, 250, pooled=True)
        for name, each in {
            "control": dc.ControlFunction(price),
            "fitted": dc.FittedPrices(price),
            "none": None,
        }.items()
    }
    truth = {
        "log(price)": -5,
        "sd[log(price)]": 2**0.5,
        "walk_sd[asc]": 0.05,
        "walk_sd[log(price)]": 0.1,
    }
    truth |= {"shock_sd": 0.5, "rho": 0.4, "first_stage[log(cost)]": 0.6, "first_stage_sd": 0.2}
    for brand, (constant, level) in enumerate([(-5, 0.2), (-6, 0.1), (-6, 0.1)], start=1):
        truth |= {f"asc[{brand}]": constant, f"first_stage[asc[{brand}]]": level}
    result = dc.sweep(
        models["control"], truth, weeks, estimators=models, statistic=path_errors, progress=False
    )
    print(f"{time.perf_counter() - began:.0f} s, {len(result.failures)} of 300 fits failed")
    table = result.table()[["mean", "sd", "coverage"]].unstack(0, sort=False)
    print(table.round(3).to_string())


def _simonov_for(minutes: float, store: str, make: Any, estimators: dict, **options: Any) -> None:
    """Add replications to a store while another round fits in MINUTES, and print the table."""
    import dchoice as dc

    truth, began, count = {"loyalty": 1, "sd[loyalty]": 1}, time.time(), 0
    step = 1 if "designs" in options else os.cpu_count() or 1
    limit = 60 * float(os.environ.get("MINUTES", minutes))
    while (time.time() - began) * (1 + 0.5 * step / max(count, 1)) < limit:
        count += step
        with warnings.catch_warnings(action="ignore"):
            own = {"replications": count, "store": store, "progress": False} | options
            result = dc.sweep(make, truth, estimators=estimators, **own)
        table = result.table(unconverged=True).query("parameter in @truth")
        print(f"{count} replications in {(time.time() - began) / 60:.0f} minutes")
        print(table.round(3).to_string(), flush=True)


def simonov() -> None:
    """Their Table 1, by the sampler."""
    import dchoice as dc
    from bench import simonov_design
    from bench.hierarchical import TREATMENTS

    # One short chain leaves a Monte Carlo error near 0.007, against a spread of 0.05.
    chain = {"chains": 1, "warmup": 300, "draws": 300}
    estimators = {
        name: (dc.HierarchicalLogit("price", loyalty=dc.LastChoice(name)), chain)
        for name in TREATMENTS
    }
    _simonov_for(60, "simonov.sweep", simonov_design.panel, estimators)


def balanced() -> None:
    """Their Table 3 for 500 households, by simulated likelihood."""
    import dchoice as dc
    from bench import simonov_design
    from bench.hierarchical import TREATMENTS

    random = dict.fromkeys(("asc", "price", "loyalty"), "normal")
    laws = {"stationary": {"states": 12}, "markov": {"states": 12, "steps": 8}}
    estimators = {
        name: dc.MixedLogit(
            "price", random=random, loyalty=dc.LastChoice(name, **laws.get(name, {})), draws=64
        )
        for name in TREATMENTS
    }
    options = {"designs": {"purchases": [5, 10, 25, 100]}, "dtype": "float32", "batched": False}
    _simonov_for(30, "balanced.sweep", simonov_design.balanced, estimators, **options)


def xlogit() -> None:
    theirs, ours = fresh(__spec__.name, "xlogit", 10), fresh(__spec__.name, "dchoice", 200)
    print(f"xlogit: {theirs['each']:.1f} s a replication, over 10")
    print(f"dchoice: {ours['wall']:.0f} s for 200, coverage {ours['coverage']:.3f}")
    print(f"{200 * theirs['each'] / ours['wall']:.1f} times faster")


def workers() -> None:
    one, two = (fresh(__spec__.name, "workers", count, 160)["seconds"] for count in (1, 2))
    print(f"160 replications: {one:.0f} s on one worker, {two:.0f} s on two, {one / two:.2f} times")


def memory() -> None:
    few, many = (fresh(__spec__.name, "dchoice", count, 50, 50) for count in (200, 2000))
    print(f"{few['mb']:.0f} MB at 200 and {many['mb']:.0f} MB at 2,000, in {many['wall']:.0f} s")


def vmap() -> None:
    for batched in (False, True):
        run = fresh(__spec__.name, "dchoice", 200, 50, 50, batched)
        print(f"batched={batched}: {run['wall']:.1f} s")


if __name__ == "__main__":
    cases = {"dchoice": dchoice_case, "xlogit": xlogit_case, "workers": workers_case}
    sections = guhl, simonov, balanced, xlogit, workers, memory, vmap
    dispatch(cases, {f.__name__: f for f in sections})
