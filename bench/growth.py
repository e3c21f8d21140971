"""How each job grows with ten times the people, the occasions and the alternatives.

python -m bench.growth [fits analyses markets]

JOBS="logit,predict" takes only some, and CLOCK=cpu counts CPU seconds.
A cell has the seconds of a second call, and the MB by which
the two calls raised the process's peak memory, compiling included.
"""

import os
import resource
import tempfile
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import dchoice as dc
from bench.analysis import purchases
from bench.harness import dispatch, fresh

SIZES = {"usual": (200, 10, 4), "people": (2000, 10, 4)}
SIZES |= {"occasions": (200, 100, 4), "alternatives": (200, 10, 40)}
# Markets, products in each, and consumers in each.
MARKETS = {"usual": (100, 10, 100), "markets": (1000, 10, 100)}
MARKETS |= {"consumers": (100, 10, 1000), "products": (100, 100, 100)}
FORMULA, TASTES = "price + feat", {"price": "normal", "feat": "normal"}
_LIMIT = 150


def _fit(model: Any, **options: Any) -> Callable[[Any], Any]:
    return lambda panel: model(panel).fit(panel, progress=False, **options)


def _halves(panel: Any) -> dict[str, list[str]]:
    return {"even": list(panel.alternatives[::2]), "odd": list(panel.alternatives[1::2])}


def _gradient(fit: Any, panel: Any, frame: Any) -> Any:
    import jax

    demand = fit.demand(panel)
    slope = jax.grad(lambda prices: demand({"price": prices}).shares[0])
    return slope(frame.price.to_numpy()).block_until_ready()


FITS = {
    "reading a long table": lambda panel: dc.ChoicePanel.from_long(panel.to_long()),
    "logit": _fit(lambda _: dc.Logit(FORMULA)),
    "nested logit": _fit(lambda panel: dc.NestedLogit(FORMULA, nests=_halves(panel))),
    "mixed logit": _fit(lambda _: dc.MixedLogit(FORMULA, random=TASTES)),
    "with loyalty": _fit(lambda _: dc.MixedLogit(FORMULA, random=TASTES, loyalty=dc.Smoothed(0.7))),
    "latent classes": _fit(lambda _: dc.LatentClass(dc.Logit("0 + " + FORMULA), 2), starts=1),
    "probit": _fit(lambda _: dc.Probit("0 + " + FORMULA, draws=50)),
    "posterior": _fit(lambda _: dc.HierarchicalLogit("0 + " + FORMULA), warmup=100, draws=100),
}
# Those of the mixed logit, with errors where they have any.
ANALYSES = {
    "predict": lambda fit, panel, _: fit.predict(panel),
    "conditional predict": lambda fit, panel, _: fit.predict(panel, conditional=True),
    "tastes": lambda fit, panel, _: fit.tastes(panel),
    "marginal effects": lambda fit, panel, _: fit.marginal_effects("price", panel),
    "elasticities": lambda fit, panel, _: fit.elasticities("price", panel),
    "willingness to pay": lambda fit, panel, _: fit.willingness_to_pay("price", panel),
    "consumer surplus": lambda fit, panel, _: fit.consumer_surplus(panel.without("b0"), panel),
    "individual shares": lambda fit, panel, frame: fit.shares(frame, panel, tastes="individual"),
    "promotion": lambda fit, panel, _: fit.promotion("b0", {"price": -0.5}, panel, draws=10),
    "transitions": lambda fit, panel, _: fit.transitions(panel),
    "equilibrium": lambda fit, panel, frame: fit.equilibrium(
        list(frame.index), 1, frame, bounds=(None, 10), panel=panel
    ),
    "demand's gradient": _gradient,
}


def _measured(call: Callable[[], Any]) -> dict[str, float]:
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    for _ in range(2):
        began = time.perf_counter(), time.process_time()
        call()
    return {
        "seconds": time.perf_counter() - began[0],
        "cpu": time.process_time() - began[1],
        "before": before,
    }


def _panel(size: str) -> Any:
    people, occasions, alternatives = SIZES[size]
    return purchases(np.full(people, occasions), alternatives)


def fit_case(job: str, size: str) -> dict[str, float]:
    panel = _panel(size)
    return _measured(lambda: FITS[job](panel))


def saved_case(size: str, folder: str) -> dict[str, float]:
    FITS["mixed logit"](_panel(size)).save(f"{folder}/{size}")
    return {}


def analysis_case(job: str, size: str, folder: str) -> dict[str, float]:
    fit, panel = dc.load(f"{folder}/{size}"), _panel(size)
    frame = pd.DataFrame({"price": 2.0, "feat": 2.0}, panel.alternatives)
    return _measured(lambda: ANALYSES[job](fit, panel, frame))


def market_case(job: str, size: str) -> dict[str, float]:
    (periods, products, consumers), rng = MARKETS[size], np.random.default_rng(0)
    rows = pd.MultiIndex.from_product([range(periods), range(products)]).to_frame(index=False)
    rows = rows.set_axis(["market", "product"], axis=1).assign(firm=lambda k: k["product"] % 5)
    rows[["x", "cost", "shock"]] = rng.normal(size=(len(rows), 3))
    rows = rows.assign(price=4 + rows.cost / 2 + rows.shock / 4, merged=rows.firm.clip(1))
    rows["rivals"] = (rows.x**2).groupby(rows.market).transform("mean")
    utility = (rows.x - rows.price + 3 + rows.shock / 2).to_numpy()[:, None]
    odds = pd.DataFrame(np.exp(utility + np.outer(rows.x, rng.normal(size=200))) / products)
    rows["share"] = (odds / (1 + odds.groupby(rows.market).transform("sum"))).mean(axis=1)
    markets = dc.MarketPanel.from_long(rows, "market", "product", share="share")
    instruments = dc.Instruments("price ~ cost + rivals + I(x ** 2)")
    model = dc.AggregateLogit(
        "0 + constant + x + price", "x", endogenous=instruments, draws=consumers
    )
    if job == "GMM":
        return _measured(lambda: model.fit(markets, progress=False))
    fit = model.fit(markets, progress=False)
    return _measured(lambda: fit.counterfactual("firm", "merged"))


def _table(case: str, jobs: Any, sizes: Any, *arguments: Any) -> None:
    print(f"| job | {' | '.join(sizes)} |\n{'| --- ' * (1 + len(sizes))}|")
    clock, wanted = os.environ.get("CLOCK", "seconds"), os.environ.get("JOBS")
    for job in (job for job in jobs if not wanted or job in wanted.split(",")):
        runs = (fresh("bench.growth", case, job, size, *arguments, limit=_LIMIT) for size in sizes)
        cells = (
            f"{k[clock]:.2g} s, {k['mb'] - k['before']:.0f} MB" if k else f"over {_LIMIT} s"
            for k in runs
        )
        print(f"| {job} | {' | '.join(cells)} |", flush=True)


def fits() -> None:
    _table("fit_case", FITS, SIZES)


def analyses() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for size in SIZES:
            fresh("bench.growth", "saved_case", size, folder)
        _table("analysis_case", ANALYSES, SIZES, folder)


def markets() -> None:
    _table("market_case", ["GMM", "merger"], MARKETS)


if __name__ == "__main__":
    warnings.simplefilter("ignore", dc.DchoiceWarning)
    dispatch(globals(), {section.__name__: section for section in (fits, analyses, markets)})
