"""What effects, elasticities and money values cost, beside the fit that they come from."""

import time
from typing import Any

from bench.harness import data_file, dispatch, fresh
from bench.mixed_logit import ATTRIBUTES


def electricity_case() -> dict[str, Any]:
    import dchoice as dc

    panel = dc.ChoicePanel.from_long(data_file("electricity_long.csv"), "choice", "alt", "chid")
    model = dc.MixedLogit(
        "0 + " + " + ".join(ATTRIBUTES), random=dict.fromkeys(ATTRIBUTES, "normal")
    )
    began = time.perf_counter()
    fit = model.fit(panel, progress=False)
    seconds = {"the first fit": time.perf_counter() - began}
    calls = {
        "marginal effects of price, with errors": lambda: fit.marginal_effects("pf"),
        "the same of a 0/1 variable": lambda: fit.marginal_effects("loc"),
        "elasticities": lambda: fit.elasticities("pf"),
        "willingness to pay, with errors": lambda: fit.willingness_to_pay("pf"),
    }
    for name, call in calls.items():
        began = time.perf_counter()
        call()
        seconds[name] = time.perf_counter() - began
    return {"seconds": seconds}


def electricity() -> None:
    seconds = fresh("bench.analysis", "electricity_case", repeats=5)["seconds"]
    for name, each in seconds.items():
        print(f"  {name:40} {each:5.2f} s ({each / seconds['the first fit']:.2f} of the fit)")


if __name__ == "__main__":
    dispatch(globals(), {"electricity": electricity})
