"""What a researcher waits for in a live process: refits, edits, and many alternatives."""

import functools
import itertools
import statistics
import time
import warnings
from typing import Any

from bench.harness import best_time, dispatch, fresh
from bench.mixed_logit import table, xlogit_fit

MODULE = "bench.waiting"


def edits_case(name: str) -> dict[str, Any]:
    import dchoice as dc

    warnings.simplefilter("ignore", dc.DchoiceWarning)
    rows, columns, _ = table(name)
    rows["odd"] = rows["id"] % 2
    panel = dc.ChoicePanel.from_long(rows, "choice", "alt", "chid")
    price, last = "pf" if name == "electricity" else "price", columns[-1]
    normal = dict.fromkeys(columns, "normal")

    def seconds(terms: list[str] = columns, data: Any = panel, **options: Any) -> float:
        began = time.perf_counter()
        dc.MixedLogit("0 + " + " + ".join(terms), **{"random": normal} | options).fit(
            data, 0, False
        )
        return time.perf_counter() - began

    refit = min(seconds() for _ in range(4))
    fewer = dict.fromkeys(columns[:-1], "normal")
    edits = {
        "a taste fewer": seconds(random=fewer),
        "a lognormal": seconds(random=normal | {price: "-lognormal"}),
        "a triangular": seconds(random=normal | {last: "triangular"}),
        "a full covariance": seconds(covariance=dc.Full()),
        "a person fewer": seconds(data=panel.select(panel.people[1:])),
        "a term fewer": seconds(columns[:-1], random=fewer),
        "an interaction": seconds([*columns, f"{price}:{columns[2]}"]),
        "a shift": seconds(shifts={price: "odd"}),
        "loyalty": seconds(loyalty=dc.LastChoice()),
        "money space": seconds(random=normal | {price: "-lognormal"}, wtp=price),
    }
    return {"refit": refit, "edits": edits}


def edits() -> None:
    for name in ("electricity", "yogurt mixed"):
        run = fresh(MODULE, "edits_case", name)
        median = statistics.median(run["edits"].values())
        print(f"  {name}: a refit {run['refit']:.2f} s, the median edit {median:.2f} s")
        print("   ", ", ".join(f"{edit} {each:.2f}" for edit, each in run["edits"].items()))


def logit() -> None:
    import dchoice as dc

    rows, columns, _ = data = table("yogurt")
    panel = dc.ChoicePanel.from_long(rows, "choice", "alt", "chid")
    model = dc.Logit("0 + " + " + ".join(columns))
    ours = best_time(lambda: model.fit(panel, progress=False), 15)
    theirs = best_time(lambda: xlogit_fit(data, 0), 15)
    print(f"  Yogurt's plain logit again: {ours:.3f} s; xlogit {theirs:.3f} s")


def texts() -> None:
    """A linear model as a formula, and as a `dc.Utility` for all alternatives and for each."""
    import dchoice as dc
    from bench.peers import swissmetro_table

    panel = dc.ChoicePanel.from_wide(swissmetro_table(), sep="_", available="av")
    text, own = "time_taste * time + c * cost", {1: "0 + train + ", 2: "", 3: "car + "}
    start = {"time_taste": 0, "c": 0}
    spellings = {
        "formula": "time + cost",
        "one text": dc.Utility(text, start),
        "a text each": dc.Utility(
            {k: v + text for k, v in own.items()}, start | {"train": 0, "car": 0}
        ),
    }
    for name, utility in spellings.items():
        random = {"time" if name == "formula" else "time_taste": "normal"}
        models = dc.Logit(utility, 2), dc.MixedLogit(utility, 2, random)
        times = [best_time(functools.partial(k.fit, panel, progress=False)) for k in models]
        print(f"  Swissmetro by {name}: logit {times[0]:.3f} s, mixed {times[1]:.2f} s")


def constants_case(alternatives: int, nested: bool) -> dict[str, Any]:
    import numpy as np
    import pandas as pd

    import dchoice as dc

    warnings.filterwarnings("ignore", ".*nest_scale.* is below 1")
    rng, choices = np.random.default_rng(0), 2000
    price = rng.uniform(1, 3, (choices, alternatives))
    picks = (rng.gumbel(size=price.shape) - price).argmax(axis=1)
    picks[:alternatives] = range(alternatives)  # A constant needs a choice.
    trip, brand = np.indices(price.shape).reshape(2, -1)
    rows = pd.DataFrame({"trip": trip, "brand": brand, "price": price.ravel()})
    began = time.perf_counter()
    panel = dc.ChoicePanel.from_long(rows.assign(chosen=picks[trip] == brand), person=None)
    nests = {"even": list(range(0, alternatives, 2))}
    model = dc.NestedLogit("price", nests=nests) if nested else dc.Logit("price")
    fit = model.fit(panel, progress=False)
    return {"seconds": time.perf_counter() - began, "converged": fit.converged}


def constants() -> None:
    for nested, count in itertools.product((False, True), (50, 500)):
        run = fresh(MODULE, "constants_case", count, nested, repeats=1 if nested else 3)
        print(
            f"  {count} alternatives{', nested' * nested}: {run['seconds']:.2f} s after imports, "
            f"{run['wall']:.1f} s from launch, {run['mb']:.0f} MB, converged {run['converged']}"
        )


if __name__ == "__main__":
    dispatch(globals(), {each.__name__: each for each in (edits, logit, texts, constants)})
