"""Hierarchical Bayes: beside bayesm, and the initial conditions of Simonov et al. (2019).

python -m bench.hierarchical [bayesm camera nuts timing table1 bounds margarine]
"""

import subprocess
import tempfile
import time
from typing import Any

import numpy as np

from bench.harness import data_file, dispatch, fresh

TREATMENTS = ("zero", "observed", "stationary", "markov")
_PRODUCTS = ["Pk_Stk", "BB_Stk", "Fl_Stk", "Hse_Stk", "Gen_Stk", "SS_Tub"]
_CAMERA = "canon + sony + nikon + panasonic + pixels + zoom + video + swivel + wifi + price"
_PEOPLE = {
    "margarine": """rows <- read.csv(file.path(folder, "rows.csv"))
people <- lapply(split(rows, rows$id), function(own) list(
  y = own$choice, X = createX(6, 1, NULL, log(as.matrix(own[, 3:8])), NULL, base = 1)))
given <- list(p = 6, lgtdata = unname(people))""",
    "camera": "data(camera); given <- list(p = 5, lgtdata = camera)",
}
_BAYESM = """
library(bayesm); set.seed(1); folder <- commandArgs(TRUE)[1]
%s
invisible(capture.output(out <- rhierMnlRwMixture(given, list(ncomp = 1),
  list(R = %d, keep = 10, nprint = 0))))
draws <- t(sapply(out$nmix$compdraw, function(draw) {
  sigma <- solve(tcrossprod(draw[[1]]$rooti))
  c(draw[[1]]$mu, sqrt(diag(sigma)), cov2cor(sigma)[lower.tri(sigma)])}))
write.table(draws[-(1:400), ], file.path(folder, "draws.txt"), row.names = FALSE, col.names = FALSE)
"""


def margarine_table() -> Any:
    """Six products, and the households with five or more purchases of them."""
    import dchoice as dc

    rows = dc.datasets.table("margarine", data_file("margarine.csv"))
    rows = rows[rows.choice.isin(_PRODUCTS)]
    rows = rows[rows.groupby("id").id.transform("size") >= 5]
    return rows[["id", "choice", *(f"price.{name}" for name in _PRODUCTS)]]


def margarine_panel() -> Any:
    import dchoice as dc

    return dc.ChoicePanel.from_wide(margarine_table(), alternatives=_PRODUCTS)


def posterior_case(name: str, options: dict[str, Any]) -> dict[str, Any]:
    import dchoice as dc

    if name == "camera":
        path, formula = data_file("bayesm_camera_long.csv"), f"0 + {_CAMERA}"
        panel = dc.ChoicePanel.from_long(path, "chosen", "alternative", "task", outside=5)
    else:
        panel, formula = margarine_panel(), "log(price)"
    table = dc.HierarchicalLogit(formula).fit(panel, progress=False, **options).tidy()
    return {"table": table.to_dict("list"), "labels": list(table.index)}


def table1_case(initial: str) -> dict[str, Any]:
    import dchoice as dc
    from bench import simonov_design

    model = dc.HierarchicalLogit("price", loyalty=dc.LastChoice(initial))
    draws = 600 if initial == "markov" else 750
    posterior = model.fit(
        simonov_design.panel(0), progress=False, chains=2, draws=draws, warmup=400
    )
    return {"table": posterior.tidy().loc[["loyalty", "sd[loyalty]"]].round(3).to_string()}


def _rate(name: str, effective: Any, seconds: float) -> float:
    print(f"{name}: {min(effective):.0f} effective draws of the worst in {seconds:.1f} s")
    return min(effective) / seconds


def _beside_bayesm(name: str, iterations: int, options: dict[str, Any]) -> None:
    import pandas as pd
    from numpyro.diagnostics import effective_sample_size

    with tempfile.TemporaryDirectory() as folder:
        rows = margarine_table()
        rows["choice"] = rows.choice.map(_PRODUCTS.index) + 1
        rows.to_csv(f"{folder}/rows.csv", index=False)
        began = time.time()
        subprocess.run(["Rscript", "-e", _BAYESM % (_PEOPLE[name], iterations), folder], check=True)
        seconds, draws = time.time() - began, np.loadtxt(f"{folder}/draws.txt")
    run, effective = (
        fresh(__spec__.name, "posterior", name, options),
        effective_sample_size(draws[None]),
    )
    ours = pd.DataFrame(run["table"], run["labels"])
    errors = np.sqrt(draws.var(axis=0) / effective + ours.std_error**2 / ours.effective_draws)
    ours = ours.assign(bayesm=draws.mean(axis=0), z=(ours.estimate - draws.mean(axis=0)) / errors)
    print(
        ours[["estimate", "bayesm", "z"]].iloc[:12].round(2),
        f"largest |z|: {ours.z.abs().max():.1f}",
        sep="\n",
    )
    theirs = _rate("bayesm", effective, seconds)
    print(
        f"{_rate('dchoice', ours.effective_draws, run['wall']) / theirs:.0f} times as many a second"
    )


def bayesm() -> None:
    _beside_bayesm("margarine", 100_000, {"thinning": 25})


def camera() -> None:
    _beside_bayesm("camera", 40_000, {"thinning": 10})


def nuts() -> None:
    for options in ({}, {"method": "nuts", "chains": 2, "warmup": 300}):
        run = fresh(__spec__.name, "posterior", "margarine", options)
        _rate(options.get("method", "gibbs"), run["table"]["effective_draws"], run["wall"])


def timing() -> None:
    run = fresh(__spec__.name, "table1", "markov")
    print(f"markov: {run['wall']:.0f} s, {run['mb']:.0f} MB\n{run['table']}")


def table1() -> None:
    from bench import simonov_design

    shares = simonov_design.panel(0).choices.value_counts(normalize=True).sort_index()
    print("shares", shares.round(2).tolist(), "against", simonov_design.SHARES)
    for initial in TREATMENTS[:3]:
        print(initial, table1_case(initial)["table"], sep="\n", flush=True)
    timing()


def bounds() -> None:
    import dchoice as dc
    from bench import simonov_design

    panel = simonov_design.panel(0, loyal=False)
    print(dc.loyalty_bounds(dc.HierarchicalLogit("price"), panel, progress=False, chains=2))


def margarine() -> None:
    import dchoice as dc

    for initial in TREATMENTS:
        model = dc.HierarchicalLogit("log(price)", loyalty=dc.LastChoice(initial))
        posterior = model.fit(margarine_panel(), progress=False, chains=2, draws=1500)
        table = posterior.tidy().loc[["loyalty", "sd[loyalty]", "log(price)"]].round(2)
        print(f"{initial}, converged: {posterior.converged}\n{table}", flush=True)


if __name__ == "__main__":
    cases = {"posterior": posterior_case, "table1": table1_case}
    dispatch(
        cases, {f.__name__: f for f in (bayesm, camera, nuts, timing, table1, bounds, margarine)}
    )
