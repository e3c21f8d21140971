"""Keane (1997): recovery of Model 16 at his sample size, and his ladder of models on Catsup."""

import dataclasses
import multiprocessing
import os
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd

import dchoice as dc
from bench.harness import dispatch, fresh
from bench.keane_design import MODEL_16, model_16_panel, specification

REPLICATIONS = int(os.environ.get("REPLICATIONS", "20"))
DRAWS = int(os.environ.get("DRAWS", "200"))
DTYPE = os.environ.get("DTYPE", "float64")


def model_16_fit() -> dict[str, Any]:
    fit = specification(16).fit(model_16_panel(0), progress=False)
    return {"converged": fit.converged} | fit.diagnostics


def timing() -> None:
    run = fresh("bench.keane", "model_16_fit")
    print(
        f"  one Model 16 fit with standard errors: {run['wall']:.0f} s, {run['mb']:.0f} MB, "
        f"{run['iterations']} iterations, converged {run['converged']}, simulation error "
        f"{run['simulation_error']:.2f}"
    )


def _replicate(seeds: range, core: int) -> dict[tuple[str, int], pd.DataFrame]:
    """MSL starts from the truth, and MSM's first stage from the MSL estimate."""
    os.sched_setaffinity(0, {core})
    truth, model, tables = pd.Series(MODEL_16), specification(16, draws=DRAWS), {}
    for seed in seeds:
        panel, start = model_16_panel(seed), truth
        for method in ("msl", "msm"):
            began = time.perf_counter()
            fit = model.fit(panel, seed, progress=False, method=method, start=start, dtype=DTYPE)
            start = fit.params
            tables[method, seed] = fit.tidy().assign(truth=truth, converged=fit.converged)
            shown = ", ".join(
                f"{label} {fit.params[label]:.2f} ({fit.std_errors[label]:.2f})"
                for label in ("loyalty", "loyalty_decay", "price")
            )
            taken = time.perf_counter() - began
            print(
                f"  {seed} {method}: {shown}, converged {fit.converged}, {taken:.0f} s", flush=True
            )
    return tables


def recovery() -> None:
    cores, truth = sorted(os.sched_getaffinity(0))[:REPLICATIONS], pd.Series(MODEL_16)
    shares = [(range(k, REPLICATIONS, len(cores)), core) for k, core in enumerate(cores)]
    with multiprocessing.get_context("spawn").Pool(len(cores)) as pool:
        tables = {
            key: table for part in pool.starmap(_replicate, shares) for key, table in part.items()
        }
    every = pd.concat(tables, names=["method", "seed"])
    every["covered"] = (every.lower <= every.truth) & (every.truth <= every.upper)
    summary = every.groupby(["parameter", "method"], sort=False).agg(
        truth=("truth", "first"),
        mean=("estimate", "mean"),
        median=("estimate", "median"),
        sd=("estimate", "std"),
        median_se=("std_error", "median"),
        coverage=("covered", "mean"),
    )
    print(summary.loc[truth.index].round(3).to_string())
    print(every.groupby("method")[["covered", "converged"]].mean().round(3).to_string())


def spurious() -> None:
    """Tastes differ as in Model 16 but purchases have no effect, and Model 1 finds one."""
    panel = specification(16).simulate(MODEL_16 | {"loyalty": 0}, model_16_panel(0))
    fit = specification(1).fit(panel, progress=False)
    print(fit.tidy().loc[["loyalty", "loyalty_decay"], ["estimate", "std_error"]].round(3))


def ladder() -> None:
    """Catsup has no household traits, so Models 14 and 15 would repeat 13."""
    panel, rows = dc.datasets.catsup(), {}
    for number in (1, 2, 3, 4, 11, 12, 13, 16):
        model = dataclasses.replace(
            specification(number, base="hunts32"), formula="price + disp + feat", shifts=None
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", dc.DchoiceWarning)
            fit = model.fit(panel, progress=False)
        shown = fit.params.reindex(["price", "kappa", "rho", "loyalty", "loyalty_decay"])
        rows[number] = {
            "loglik": fit.loglik,
            **shown,
            "loyalty_se": fit.std_errors.get("loyalty", np.nan),
            "price_cut": fit.loyalty_value()["estimate"] if model.loyalty else np.nan,
            "chi2[111]": fit.transitions().chi_squared["111"],
            "converged": fit.converged,
        }
        print(f"  Model {number}: log-likelihood {fit.loglik:.1f}", flush=True)
        for warning in caught:
            print(f"  Model {number}: {warning.message}", flush=True)
    print(pd.DataFrame.from_dict(rows, orient="index").round(3).to_string())


if __name__ == "__main__":
    dispatch(globals(), {each.__name__: each for each in (timing, recovery, spurious, ladder)})
