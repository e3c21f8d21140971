"""A model of each family with simulated data, for comparing devices."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import dchoice as dc
from dchoice.choice.models.fitting import LikelihoodModel
from dchoice.studies.study import Fits

# Given the options of a fit, it returns the estimates with their standard errors.
Trial = Callable[..., pd.DataFrame]

_FORMULA = "0 + price + size + feat"
_TASTES = {"price": -1.0, "size": 0.8, "feat": 0.5}
_SPREADS = {"sd[price]": 0.6, "sd[size]": 0.8, "sd[feat]": 0.5}
_MIXED = dc.MixedLogit(_FORMULA, random=dict.fromkeys(_TASTES, "normal"))
_REPLICATIONS = 16


def gap_between(results: pd.DataFrame, usual: pd.DataFrame) -> float:
    """The largest difference in an estimate or its error, in standard errors of `usual`."""
    columns = ["estimate", "std_error"]
    gaps = (results[columns] - usual[columns]).abs().div(usual["std_error"], axis=0)
    # A parameter that is held, or on its boundary, has no error on either device.
    lacks_error = results["std_error"].isna() & usual["std_error"].isna()
    return float(np.max(gaps[~lacks_error].to_numpy()))


def offers(
    people: int, occasions: int = 10, alternatives: Iterable[str] = "abcd"
) -> dc.ChoicePanel:
    """Choice sets with a normal price, size and feature, and no choices yet."""
    rng, rows = np.random.default_rng(0), occasions * people
    table = {f"{x}.{j}": rng.normal(size=rows) for x in _TASTES for j in alternatives}
    frame = pd.DataFrame(table).assign(id=np.arange(people).repeat(occasions))
    return dc.ChoicePanel.from_wide(frame, choice=None)


def _estimates(model: Fits, data: object, **options: Any) -> pd.DataFrame:
    return model.fit(data, progress=False, **options).tidy()


def _on_mixed_choices(model: Fits) -> Callable[[int], Trial]:
    return lambda people: partial(
        _estimates, model, _MIXED.simulate(_TASTES | _SPREADS, offers(people))
    )


def _on_own_choices(
    model: LikelihoodModel, truth: Mapping[str, float], *held: str
) -> Callable[[int], Trial]:
    def trial(people: int) -> Trial:
        panel = offers(people)
        params = dict.fromkeys(model.labels(panel), 0.5) | _TASTES | dict(truth)
        fixed = {label: value for label, value in params.items() if label.startswith(held)}
        return partial(_estimates, model, model.simulate(params, panel), fixed=fixed or None)

    return trial


def _weeks(periods: int) -> dc.MarketPanel:
    rng, count = np.random.default_rng(0), 3 * periods
    rows = pd.DataFrame({"week": np.arange(count) // 3, "brand": [1, 2, 3] * periods})
    rows = rows.assign(price=rng.uniform(1, 2, count), size=rng.normal(size=count))
    rows["rivals"] = rows.groupby("week")["size"].transform("sum") - rows["size"]
    return dc.MarketPanel.from_long(rows, quantity=None)


def _aggregate(periods: int) -> Trial:
    model = dc.AggregateLogit("price", ("price",), ("price",), draws=64, pooled=True)
    truth = {"price": -2, "sd[price]": 1.0, "walk_sd[price]": 0.05, "shock_sd": 0.2}
    truth |= {f"asc[{brand}]": 0 for brand in (1, 2, 3)}
    return partial(_estimates, model, model.simulate(truth, _weeks(periods)))


def _gmm(periods: int) -> Trial:
    instruments = dc.Instruments("~ I(size ** 2) + size:rivals + rivals")
    model = dc.AggregateLogit("price + size", ("size",), endogenous=instruments, draws=64)
    truth = {"price": -2, "size": 1.0, "sd[size]": 1.0, "shock_sd": 0.2}
    truth |= {f"asc[{brand}]": 1 for brand in (1, 2, 3)}
    return partial(_estimates, model, model.simulate(truth, _weeks(periods)))


def _sweep(people: int) -> Trial:
    model, panel = dataclasses.replace(_MIXED, draws=128), offers(people)
    # The data are the same in either precision, which those of `simulate` are not.
    samples = [model.simulate(_TASTES | _SPREADS, panel, seed) for seed in range(_REPLICATIONS)]

    def trial(**options: Any) -> pd.DataFrame:
        options |= {"estimators": model, "replications": _REPLICATIONS, "progress": False}
        return dc.sweep(lambda replication: samples[replication], **options).replications

    return trial


# Each makes its data for about so many people or markets, and gives the trial on them.
FAMILIES: dict[str, Callable[[int], Trial]] = {
    "mixed logit": _on_mixed_choices(_MIXED),
    "latent class": _on_mixed_choices(dc.LatentClass(dc.Logit(_FORMULA))),  # type: ignore[call-arg, arg-type]
    "probit": _on_mixed_choices(dc.Probit(_FORMULA, random={"price": "normal"}, draws=64)),
    "hierarchical": _on_mixed_choices(dc.HierarchicalLogit(_FORMULA)),
    "aggregate": _aggregate,
    "gmm": _gmm,
    "nested logit": _on_own_choices(
        dc.NestedLogit(_FORMULA, nests={"x": ["a", "b"]}, loyalty=dc.Smoothed()),
        {"nest_scale[x]": 2.0, "loyalty": 1.5},
    ),
    "learning": _on_own_choices(
        dc.BayesianLearningLogit(_FORMULA, draws=64),  # type: ignore[call-arg]
        {"prior_sd": 1.0, "experience_sd": 1.0, "surprise[c]": -0.5},
        "prior_sd",
        "experience_sd",
    ),
    "forward-looking": _on_own_choices(dc.ForwardLookingLogit(_FORMULA), {}, "reward_update"),
    "sweep": _sweep,
}
