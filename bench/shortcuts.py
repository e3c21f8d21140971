"""Each shortcut beside the likelihood's definition, and a user's term beside the built-in one."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import dchoice as dc
from bench import workloads
from bench.harness import dispatch, fresh

MODULE = "bench.shortcuts"
TASTES = {"price": "normal", "disp": "normal", "feat": "normal", "loyalty": "normal"}


def habit() -> Any:
    """`dc.Smoothed()` as a user would write it."""

    class Habit(dc.Term):
        coefficients = {"loyalty": 0.0}  # noqa: RUF012
        loyalty_decay: float = dc.parameter(0.7, "unit")

        def __call__(self, utility: Any, beta: Any, state: Any, x: Any) -> Any:
            return utility + beta["loyalty"] * state

        def update(self, beta: Any, state: Any, x: Any, bought: Any) -> Any:
            return state + (1 - self.loyalty_decay) * (bought - state)

    return Habit()


def catsup(kind: Any, **parts: Any) -> workloads.Job:
    return workloads.Job(kind("price + disp + feat", **parts), dc.datasets.catsup())


JOBS: dict[str, Callable[[], workloads.Job]] = {
    "linear": lambda: workloads.Job(dc.Logit("price + feat"), dc.datasets.yogurt()),
    "open": workloads.electricity,
    "gaps": lambda: catsup(dc.MixedLogit, random=TASTES, loyalty=dc.Smoothed(), wtp="price"),
    "packed": lambda: catsup(dc.Probit, draws=50),
    "sampler": lambda: catsup(dc.HierarchicalLogit, loyalty=dc.LastChoice()),
    "loyalty": lambda: catsup(dc.MixedLogit, random=TASTES, loyalty=dc.Smoothed()),
    "term": lambda: catsup(dc.MixedLogit, random=TASTES, terms=[habit()]),
}


def fit_case(name: str, shortcuts: bool) -> dict[str, Any]:
    warnings.simplefilter("ignore", dc.DchoiceWarning)
    job, seconds = JOBS[name](), []
    options: dict[str, Any] = {} if shortcuts else {"shortcuts": False}
    options |= {"warmup": 100, "draws": 200} if name == "sampler" else {}
    for _ in range(3):
        began = time.process_time()
        job.model.fit(job.data, progress=False, **options)
        seconds.append(time.process_time() - began)
    return {"first": seconds[0], "refit": min(seconds[1:])}


def show(name: str, shortcuts: bool) -> None:
    run = fresh(MODULE, "fit_case", name, shortcuts)
    times = f"first {run['first']:.2f} CPU s, refit {run['refit']:.2f}"
    print(f"  {name}, shortcuts={shortcuts}: {times}", flush=True)


def forms() -> None:
    for name in ("linear", "open", "gaps", "packed", "sampler"):
        show(name, True)
        show(name, False)


def term() -> None:
    show("loyalty", False)
    show("term", True)


if __name__ == "__main__":
    dispatch({"fit_case": fit_case}, {"forms": forms, "term": term})
