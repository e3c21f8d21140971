"""The designs. A family's regressors are the same in every replication, so it compiles once."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

import dchoice as dc


@dataclasses.dataclass(frozen=True)
class Offers:
    """Choice sets with a normal `x`, and a price that is regular or on a deal."""

    people: int
    occasions: int
    brands: str = "abc"
    outside: str | None = None
    is_ranked: bool = False

    def panel(self) -> dc.ChoicePanel:
        axes = {"id": range(self.people), "trip": range(self.occasions), "brand": list(self.brands)}
        rows = pd.MultiIndex.from_product(axes.values(), names=axes).to_frame(index=False)
        rng = np.random.default_rng(0)
        rows["price"], rows["x"] = rng.choice([1.0, 2.0], len(rows)), rng.normal(size=len(rows))
        if not self.is_ranked:
            return dc.ChoicePanel.from_long(rows, choice=None, outside=self.outside)
        # Simulated ranks go as deep as these.
        rows["rank"] = 1 + rows.index % len(self.brands)
        return dc.ChoicePanel.from_long(rows, choice="rank", response="ranks")


@dataclasses.dataclass(frozen=True)
class Weeks:
    """Markets of three brands, with a normal `x`, its sum over rivals, and a cost."""

    weeks: int

    def panel(self) -> dc.MarketPanel:
        rng, count = np.random.default_rng(0), 3 * self.weeks
        rows = pd.DataFrame({"week": np.arange(count) // 3, "brand": list("abc") * self.weeks})
        rows["x"], rows["cost"] = rng.normal(size=count), rng.random(count)
        rows["rivals"] = rows.groupby("week").x.transform("sum") - rows.x
        return dc.MarketPanel.from_long(rows.assign(price=4 + rows.cost), quantity=None)


@dataclasses.dataclass(frozen=True)
class Family:
    """A model and its truth. The data come from `source`, if that is another model."""

    title: str
    model: Any
    truth: Mapping[str, float]
    design: Offers | Weeks
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    source: Any = None
    # Whether its estimate depends on a seed.
    simulates: bool = False


_BRANDS = {"price": -1.0, "x": 0.5, "asc[b]": 0.3, "asc[c]": -0.2}
_RANDOM = {"price": "normal", "x": "normal"}

_PROBIT = Family(
    "probit by likelihood",
    dc.Probit("price + x", person_effects=dc.Independent(), ar1=True, draws=32),
    _BRANDS | {"kappa": 0.5, "rho": 0.4},
    Offers(300, 5),
    simulates=True,
)
_MARKETS = Family(
    "aggregate logit by likelihood",
    dc.AggregateLogit(
        "price + x", "x", endogenous=dc.ControlFunction("price ~ cost"), pooled=True, draws=128
    ),
    {"asc[a]": 5.5, "asc[b]": 5.8, "asc[c]": 5.3, "price": -2.0, "x": 0.5, "sd[x]": 1.0}
    | {f"first_stage[asc[{brand}]]": 4.0 for brand in "abc"}
    | {"first_stage[cost]": 1.0, "first_stage[x]": 0.1, "first_stage_sd": 0.2}
    | {"shock_sd": 0.3, "rho": 0.5},
    Weeks(200),
    simulates=True,
)
_INSTRUMENTS = dc.Instruments("price ~ cost + I(x ** 2) + x:rivals + rivals")

FAMILIES = {
    "logit": Family("logit", dc.Logit("price + x"), _BRANDS, Offers(300, 6)),
    "nested": Family(
        "nested logit",
        dc.NestedLogit("price + x", nests={"pair": ["a", "b"]}),
        _BRANDS | {"nest_scale[pair]": 1.6},
        Offers(500, 6),
    ),
    "mixed": Family(
        "mixed logit",
        dc.MixedLogit("price + x", random=_RANDOM | {"price": "-lognormal"}, draws=128),
        _BRANDS | {"price": 0.0, "sd[price]": 0.6, "sd[x]": 0.5},
        Offers(400, 8),
        simulates=True,
    ),
    "classes": Family(
        "latent classes",
        dc.LatentClass(dc.Logit("price + x"), shared="asc"),
        {"asc[b]": 0.3, "asc[c]": -0.2, "membership[class2]": -0.7}
        | {"price[class1]": -1.0, "x[class1]": 1.0, "price[class2]": -2.5, "x[class2]": -0.5},
        Offers(400, 8),
    ),
    "loyalty": Family(
        "loyalty with a first state",
        dc.MixedLogit(
            "price + x", random={"x": "normal"}, loyalty=dc.LastChoice("stationary"), draws=32
        ),
        _BRANDS | {"sd[x]": 0.5, "loyalty": 1.0},
        Offers(300, 6),
        simulates=True,
    ),
    "learning": Family(
        "learning",
        dc.Logit("price + x", learning=dc.Learning(), draws=32),
        _BRANDS
        | {"surprise[b]": 0.5, "surprise[c]": -0.5}
        | {"prior_sd": 1.5, "risk_aversion": 0.5, "experience_sd": 1.0},
        Offers(300, 8),
        simulates=True,
    ),
    "inventory": Family(
        "inventory",
        dc.Logit("price + x", inventory=dc.Inventory()),
        _BRANDS | {"asc[a]": 1.0, "inventory": -1.0, "log_use_rate": -1.0, "first_stock": 1.0},
        Offers(300, 15, outside="none"),
    ),
    "probit": _PROBIT,
    "moments": dataclasses.replace(
        _PROBIT,
        title="probit by simulated moments",
        model=dataclasses.replace(_PROBIT.model, draws=64),
        options={"method": "msm"},
    ),
    "ranks": Family(
        "ranks",
        dc.Logit("price + x"),
        _BRANDS | {"asc[d]": 0.1},
        Offers(300, 3, "abcd", is_ranked=True),
    ),
    "aggregate": _MARKETS,
    "gmm": dataclasses.replace(
        _MARKETS,
        title="aggregate logit by GMM",
        model=dataclasses.replace(_MARKETS.model, endogenous=_INSTRUMENTS),
        source=_MARKETS.model,
    ),
    "hierarchical": Family(
        "hierarchical logit",
        dc.HierarchicalLogit("0 + price + x"),
        {"price": -2.5, "x": 0.5, "sd[price]": 0.8, "sd[x]": 0.8, "corr[price,x]": 0.3},
        Offers(300, 10),
        {"chains": 2, "warmup": 500, "draws": 500, "thinning": 8},
        dc.MixedLogit("0 + price + x", random=_RANDOM, covariance=dc.Full()),
        simulates=True,
    ),
}
