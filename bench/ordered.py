"""Ordered models with a random effect, beside R's `clmm` at 25 nodes.

python -m bench.ordered [wine large]
"""

import resource
import shutil
import signal
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bench.harness import data_file, dispatch, fresh

# The CPU seconds that R is given for a fit.
LIMIT = 150
_CLMM = """
arguments <- commandArgs(TRUE)
table <- read.csv(arguments[1])
formula <- as.formula(paste("ordered(rating) ~", arguments[2], "+ (1 | judge)"))
fit <- ordinal::clmm(formula, data = table, link = arguments[3], nAGQ = 25)
cat(logLik(fit), coef(summary(fit))[, 1:2], sum(proc.time()[1:2]))
"""


def ratings(judges: int, each: int) -> pd.DataFrame:
    """Answers on five levels, with four variables and a normal effect a judge."""
    rng, count = np.random.default_rng(0), judges * each
    table = pd.DataFrame(rng.normal(size=(count, 4)), columns=list("abcd"))
    table = table.assign(judge=np.arange(count) // each, c=1 * (table.c > 0))
    index = table[list("abcd")] @ [0.8, -0.5, 1.0, 0.2] + rng.normal(0, 1.2, judges)[table.judge]
    return table.assign(rating=1 + np.digitize(index + rng.logistic(size=count), [-2, -0.5, 1, 3]))


def fitted(path: str, formula: str, link: str) -> dict[str, Any]:
    """The log-likelihood, and the estimates and errors in `clmm`'s order."""
    import dchoice as dc

    panel = dc.ChoicePanel.from_wide(path, "rating", "judge", response="ordered")
    model = dc.Model(formula, rule=dc.rules.Ordered(link), random={"constant": "normal"})
    fit = model.fit(panel, progress=False)
    table = fit.tidy().drop("sd[constant]")[["estimate", "std_error"]]
    table = table.sort_index(key=lambda labels: ~labels.str.startswith("threshold"), kind="stable")
    return {"loglik": fit.loglik, "table": table.to_numpy().tolist(), "cpu": time.process_time()}


def _limited() -> None:
    resource.setrlimit(resource.RLIMIT_CPU, (LIMIT, 2 * LIMIT))


def _beside_clmm(path: Path, formula: str) -> None:
    for link in ("logit", "probit"):
        ours = fresh(__spec__.name, "fitted", str(path), formula, link)
        times = f"{ours['wall']:6.1f} s from launch, {ours['cpu']:6.1f} of CPU"
        print(f"  {link:6} dchoice {times}, log-likelihood {ours['loglik']:.5f}", flush=True)
        if not shutil.which("Rscript"):
            print("  Rscript was not found, so clmm is left out.")
            continue
        began, command = time.time(), ["Rscript", "-e", _CLMM, str(path), formula, link]
        done = subprocess.run(command, capture_output=True, text=True, preexec_fn=_limited)
        if done.returncode == -signal.SIGXCPU:
            print(f"  {link:6} clmm    was stopped after {LIMIT} s of CPU", flush=True)
            continue
        done.check_returncode()
        wall, (loglik, *numbers, cpu) = time.time() - began, map(float, done.stdout.split())
        gaps = np.abs(np.reshape(numbers, (2, -1)).T - ours["table"]).max(axis=0)
        print(
            f"  {link:6} clmm    {wall:6.1f} s from launch, {cpu:6.1f} of CPU, log-likelihood "
            f"{loglik:.5f}; {wall / ours['wall']:.1f} times as long. Estimates differ by up to "
            f"{gaps[0]:.1g}, and errors by {gaps[1]:.1g}",
            flush=True,
        )


def wine() -> None:
    _beside_clmm(data_file("ordinal_wine.csv"), "temp + contact")


def large() -> None:
    for judges, each in ((200, 10), (2000, 10)):
        print(f"  {judges:,} judges with {each} answers each")
        with tempfile.TemporaryDirectory() as folder:
            ratings(judges, each).to_csv(path := Path(folder, "ratings.csv"), index=False)
            _beside_clmm(path, "a + b + c + d")


if __name__ == "__main__":
    dispatch({"fitted": fitted}, {"wine": wine, "large": large})
