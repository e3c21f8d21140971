"""Tastes that vary within people: the Swiss routes' fit, its time, and the error of its integrals.

python -m bench.within [times errors]
"""

import time
from typing import Any

import pandas as pd

from bench.harness import data_file, dispatch, fresh

# The maximum by plain quadrature, from code that shares nothing with dchoice.
LOGLIK = -1567.027
TASTES = {
    "time": {"tt": "normal"},
    "lognormal time": {"tt": "-lognormal"},
}


def fitted(tastes: str, options: dict[str, Any]) -> dict[str, Any]:
    import dchoice as dc

    table = pd.read_csv(data_file("apollo_swissRouteChoiceData.csv")).iloc[:, :10]
    panel, named = dc.ChoicePanel.from_wide(table, "choice", "ID", sep=""), TASTES[tastes]
    model = dc.Model("1 + tt + tc + hw + ch", random=named, within=named, **options)
    fit = model.fit(panel, progress=False)
    rows = fit.tidy().loc[["tt", "sd[tt]", "within_sd[tt]"]].itertuples()
    return {
        "estimates": ", ".join(f"{k.Index} {k.estimate:.4f} ({k.std_error:.4f})" for k in rows),
        "loglik": fit.loglik,
        "error": fit.diagnostics["simulation_error"],
        "cpu": time.process_time(),
    }


def times() -> None:
    for tastes in TASTES:
        run = fresh("bench.within", "fitted", tastes, {}, repeats=3)
        print(
            f"  {tastes}: {run['wall']:.1f} s from launch with errors, {run['cpu']:.1f} CPU s, "
            f"{run['mb']:.0f} MB; log-likelihood {run['loglik']:.3f}; {run['estimates']}",
            flush=True,
        )


def errors() -> None:
    for options in ({"within_draws": 6}, {"within_draws": 12}, {}, {"draws": 128}):
        run = fresh("bench.within", "fitted", "time", options)
        print(
            f"  {options or 'defaults'}: off by {abs(run['loglik'] - LOGLIK):.3f}, and reports "
            f"an error of {run['error']:.3f}",
            flush=True,
        )


if __name__ == "__main__":
    dispatch({"fitted": fitted}, {"times": times, "errors": errors})
