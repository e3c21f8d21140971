"""Record what a release offers and stores, for later releases to be tested against.

With the release installed: python -m tests.released.record tests/released/NAME
"""

import inspect
import json
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import dchoice as dc
from bench import mechanisms_design
from dchoice.cli.commands import build_parser
from tests.markets import made_up as markets
from tests.support import answered, fit, long_table, panel_of

NORMAL = {"price": "normal"}
CHOICE_MODELS = {
    "logit": dc.Logit("price + feat | income", loyalty=dc.Smoothed(0.5)),
    "money": dc.Logit("price + feat", wtp="price", shifts={"feat": "income"}),
    "mixed": dc.MixedLogit(
        "price + feat",
        random={"feat": "normal", "price": "-lognormal"},
        covariance=dc.Full(),
        loyalty=dc.Smoothed(),
        draws=32,
    ),
    "components": dc.MixedLogit("0 + price", random=NORMAL, components=2, draws=16),
    "first_state": dc.Logit("price", loyalty=dc.LastChoice("markov", states=4)),
    "shocks": dc.MixedLogit("0 + price", random=NORMAL, ar1=True, draws=16),
    "nested": dc.NestedLogit("price", nests={"x": ["a", "b"]}, loyalty=dc.LastChoice("observed")),
    "classes": dc.LatentClass(dc.Logit("price + feat"), 2, "income", shared=["asc"]),
    "probit": dc.Probit(
        "price",
        person_effects=dc.Independent(),
        ar1=True,
        random=NORMAL,
        loyalty=dc.LastChoice(),
        draws=16,
    ),
    "learning": dc.BayesianLearningLogit("price", advertising="feat", draws=16),
    "forward": dc.ForwardLookingLogit("price", horizon=3),
    "hotz_miller": dc.ForwardLookingLogit("price", estimator="hotz-miller"),
    "hierarchical": dc.HierarchicalLogit("0 + price", components=2, loyalty=dc.LastChoice()),
    "scaled": dc.Logit("price", scale="income", offset="feat", loyalty=dc.Smoothed()),
    "conditioned": dc.Logit("price", loyalty=dc.Smoothed(0.6, initial="conditioned")),
    "curved": dc.MixedLogit(
        dc.Utility("b * price ** k", {"b": -1, "k": 1}), random={"b": "normal"}, draws=16
    ),
    "crossed": dc.NestedLogit("price", nests=dc.CrossNests({"x": ["a", "b"], "y": ["b", "c"]})),
    "common": dc.HierarchicalLogit(
        "price", random={"price": "-lognormal"}, common=["asc"], loyalty=dc.Smoothed()
    ),
}
RANK_MODELS = {"ranks": dc.MixedLogit("price", random=NORMAL, draws=16)}
TRIP_MODELS = {
    "mechanisms": dc.MixedLogit(
        "price",
        random={"inventory": "normal"},
        loyalty=dc.Smoothed(),
        learning=dc.Learning(),
        inventory=dc.Inventory("units"),
        draws=16,
    ),
    "calendar": dc.MixedLogit("price", ar1=True, clock="calendar", draws=16),
    "stockpiling": dc.StockpilingLogit("price", capacity=2, states=3),
}
MARKET_MODELS = {
    "kalman": markets.MODEL,
    "gmm": dc.AggregateLogit(
        "promo + log(price)",
        random=["log(price)"],
        endogenous=dc.Instruments("log(price) ~ log(cost) + cost + lent"),
        absorb=["brand"],
        draws=32,
    ),
}
MODELS = CHOICE_MODELS | RANK_MODELS | TRIP_MODELS | MARKET_MODELS
RESULTS = ("logit", "kalman", "hierarchical")


def signature(function):
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
        if each.name not in ("self", "cls")
    ]


def surface(results, with_fields=False):
    """Each public name's arguments, or None for an attribute; `results` are those of `RESULTS`."""
    found = {}
    modules = {"dc": dc} | {
        k: getattr(dc, k) for k in ("plots", "datasets", "kernels", "estimation")
    }
    owners = {
        f"{k}.{name}": getattr(own, name) for k, own in modules.items() for name in own.__all__
    }
    for path, value in (owners | {name: type(each) for name, each in results.items()}).items():
        is_class = inspect.isclass(value)
        is_built = hasattr(value, "__dataclass_fields__") and path != "dc.estimation.Likelihood"
        found[path] = signature(value) if (is_built if is_class else callable(value)) else None
        for name in getattr(value, "__dataclass_fields__", ()) if with_fields else ():
            found[f"{path}.{name}"] = None
        for name in dir(value) if is_class and not issubclass(value, Exception) else ():
            member = inspect.getattr_static(value, name)
            is_method = inspect.isfunction(member) or isinstance(member, classmethod)
            if not name.startswith("_") and (is_method or isinstance(member, property)):
                found[f"{path}.{name}"] = signature(getattr(value, name)) if is_method else None
    return found


def flags():
    """For each command and flag: how many values it takes, its default and its choices."""
    (commands,) = (
        each.choices for each in build_parser()._actions if isinstance(each.choices, dict)
    )
    return {
        f"{command} {flag}": [str(each.nargs), repr(each.default), list(each.choices or ())]
        for command, parser in commands.items()
        for each in parser._actions
        for flag in each.option_strings or [each.dest]
    }


def data(folder, name):
    """What a model of that name was fitted to."""
    if name in MARKET_MODELS:
        return dc.MarketPanel.from_long(pd.read_csv(folder / "markets.csv"))
    if name in TRIP_MODELS:
        rows = pd.read_csv(folder / "trips.csv")
        return dc.ChoicePanel.from_wide(rows, occasion="day", outside="none")
    if name in RANK_MODELS:
        return panel_of("ranks", pd.read_csv(folder / "ranks.csv"))
    return dc.ChoicePanel.from_long(pd.read_csv(folder / "choices.csv")) if name in MODELS else None


def studies(panel, folder, replications):
    """A sweep, a bootstrap and a cross-validation, each with a store in the folder."""
    model, quiet = dc.Logit("0 + price"), {"progress": False}
    held = fit(model, panel, fixed={"price": -1.0})
    return {
        "sweep": dc.sweep(
            model, held.params, panel, replications=replications, store=folder / "sweep", **quiet
        ),
        "bootstrap": dc.bootstrap(held, replications, store=folder / "bootstrap", **quiet),
        "folds": dc.cross_validate(model, panel, 2, store=folder / "folds", **quiet),
    }


def numbers(result, panel):
    """What a stored result gives."""
    found = {"params": result.params, "std_errors": result.std_errors}
    if isinstance(panel, dc.MarketPanel):
        found["predict"] = result.predict(shocks=True).iloc[-2:]
        found["elasticities"] = result.elasticities().iloc[-3:]
    elif panel is not None:
        found["predict"] = result.predict(panel).iloc[:6]
    if isinstance(panel, dc.ChoicePanel) and isinstance(result, dc.Fit):
        drawn = result.model.simulate(result.params, panel, seed=3)
        found["simulate"] = pd.Index(panel.alternatives).get_indexer(drawn.choices)
    if panel is not None and getattr(result.model, "absorb", ()) == ():
        found["terms"], found["scores"] = (each[:6] for each in terms_and_scores(result, panel))
    return {name: np.asarray(values, float).ravel().tolist() for name, values in found.items()}


@jax.enable_x64(True)
def terms_and_scores(result, panel):
    likelihood = result.model.likelihood(panel)
    is_whole = list(result.params.index) == list(likelihood.parameters.labels)
    theta = likelihood.parameters.unconstrained(result.params) if is_whole else likelihood.start
    return jax.device_get(likelihood.adapt(theta).terms_and_scores(theta))


def record(folder):
    folder.mkdir()
    long_table(people=60).round(3).to_csv(folder / "choices.csv", index=False)
    markets.simulated(40).to_long().round(4).to_csv(folder / "markets.csv", index=False)
    answered(people=30).round(3).to_csv(folder / "ranks.csv", index=False)
    truth = mechanisms_design.truth(mechanisms_design.MECHANISMS)
    trips = mechanisms_design.table(truth, mechanisms_design.choice_sets(30, 8, 0), 0)
    trips.round(3).to_csv(folder / "trips.csv", index=False)
    results, expected = {}, {}
    normal = dc.Custom(lambda p, y: -((y - p["mean"]) ** 2) / 2, {"mean": 0.0})
    for name, model in (MODELS | {"custom": normal}).items():
        options, sample = {"starts": 1, "max_iterations": 5}, data(folder, name)
        if isinstance(model, dc.HierarchicalLogit):
            options = {"chains": 2, "warmup": 100, "draws": 16, "household_draws": 2}
        results[name] = fit(model, np.arange(5.0) if sample is None else sample, **options)
        results[name].save(folder / f"{name}.fit")
        loaded = dc.load(folder / f"{name}.fit")
        expected[name] = {"labels": list(loaded.params.index)} | numbers(loaded, sample)
        expected[name]["head"] = loaded.summary().partition("\n---")[0]
    studies(data(folder, "logit"), folder, 2)
    about = {"surface": surface({k: results[k] for k in RESULTS}), "flags": flags()}
    for name, table in (about | {"expected": expected}).items():
        lines = ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in table.items())
        (folder / f"{name}.json").write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    with dc.errors.collected_warnings():
        record(Path(sys.argv[1]))
