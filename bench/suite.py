"""One fit of each family on whatever devices JAX has, with the hardware, as JSON.

python -m bench.suite [float32] > results.json
"""

import json
import sys
import time
import warnings
from typing import Any

import dchoice as dc
from bench import sweeps
from bench.harness import machine
from dchoice.cli.info import facts


def cases() -> dict[str, tuple[Any, Any]]:
    """Each model with simulated data, so that no file is needed."""
    formula, random = "0 + x1 + x2 + x3", dict.fromkeys(("x1", "x2", "x3"), "normal")
    mixed = dc.MixedLogit(formula, random=random)
    choices = mixed.simulate(sweeps.TASTES, sweeps.panel(0, people=1000))
    aggregate = dc.AggregateLogit("log(cost)", "log(cost)", "all", pooled=True)
    truth = {"log(cost)": -5, "sd[log(cost)]": 1.4, "walk_sd[asc]": 0.05, "walk_sd[log(cost)]": 0.1}
    truth |= {"shock_sd": 0.3} | {f"asc[{brand}]": -6 for brand in (1, 2, 3)}
    return {
        "mixed logit": (mixed, choices),
        "latent class": (dc.LatentClass(dc.Logit(formula)), choices),
        "probit": (dc.Probit(formula, random={"x1": "normal"}, draws=32), choices),
        "hierarchical": (dc.HierarchicalLogit(formula), choices),
        "aggregate": (aggregate, aggregate.simulate(truth, sweeps.weeks(0))),
    }


def main() -> None:
    dtype, results = (sys.argv[1:] or ["float64"])[0], {}
    for name, (model, data) in cases().items():
        seconds = []
        for _ in range(2):
            began = time.perf_counter()
            with warnings.catch_warnings(action="ignore"):
                fit = model.fit(data, progress=False, dtype=dtype)
            seconds.append(round(time.perf_counter() - began, 2))
        results[name] = {"first": seconds[0], "second": seconds[1], "converged": fit.converged}
    print(json.dumps({"host": machine(), **facts(), "dtype": dtype, "seconds": results}, indent=1))


if __name__ == "__main__":
    main()
