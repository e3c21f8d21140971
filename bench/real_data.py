"""A model of each family on each real data set that suits it, at the default settings.

python -m bench.real_data [panels sections markets]
"""

import time
import warnings
from typing import Any

import pandas as pd

import dchoice as dc
from bench.harness import data_file, dispatch
from bench.hierarchical import margarine_panel


def report(data: str, family: str, model: Any, panel: Any) -> None:
    began = time.perf_counter()
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            fit = model.fit(panel, progress=False)
            outcome = f"converged {fit.converged}, {fit.std_errors.isna().sum()} without an error"
        except dc.DchoiceError as error:
            outcome = f"refused: {error}"
    said = "".join(f"\n    {str(each.message)[:150]}" for each in caught)
    print(f"{data}, {family}: {outcome}, {time.perf_counter() - began:.0f} s{said}", flush=True)


def static(formula: str, taste: str, panel: Any, is_panel: bool = True) -> dict[str, Any]:
    effects = {"person_effects": dc.Independent()} if is_panel and "0 +" not in formula else {}
    models = {
        "logit": dc.Logit(formula),
        "nested": dc.NestedLogit(formula, nests={"pair": list(panel.alternatives[:2])}),
        "mixed": dc.MixedLogit(formula, random={taste: "normal"}),
        "classes": dc.LatentClass(dc.Logit(formula)),
        "probit": dc.Probit(formula, **effects),
    }
    return models | ({"hierarchical": dc.HierarchicalLogit(formula)} if is_panel else {})


def panels() -> None:
    electricity = dc.ChoicePanel.from_long(
        data_file("electricity_long.csv"), "choice", "alt", "chid"
    )
    ordered = {
        "catsup": "price + disp + feat",
        "cracker": "price + disp + feat",
        "yogurt": "price + feat",
    }
    cases = {
        name: (formula, "price", getattr(dc.datasets, name)()) for name, formula in ordered.items()
    }
    cases |= {
        name: ("price", "price", getattr(dc.datasets, name)()) for name in ("ketchup", "tuna")
    }
    cases["margarine"] = "log(price)", "log(price)", margarine_panel()
    cases["electricity"] = "0 + pf + cl + loc + wk + tod + seas", "pf", electricity
    for name, (formula, taste, panel) in cases.items():
        models = static(formula, taste, panel)
        if name in (*ordered, "margarine"):
            models["forward"] = dc.ForwardLookingLogit(formula, estimator="hotz-miller")
            models["learning"] = dc.BayesianLearningLogit(formula)
        for family, model in models.items():
            report(name, family, model, panel)


def sections() -> None:
    raw = pd.read_csv(data_file("swissmetro.dat"), sep="\t").query(
        "PURPOSE in (1, 3) and CHOICE != 0"
    )
    table = pd.DataFrame({"choice": raw.CHOICE.map({1: "train", 2: "sm", 3: "car"})})
    for mode in ("train", "sm", "car"):
        for stem, end in {"time": "TT", "cost": "CO", "av": "AV"}.items():
            table[f"{stem}.{mode}"] = raw[f"{mode.upper()}_{end}"]
    swissmetro = dc.ChoicePanel.from_wide(
        table, person=None, available="av", alternatives=["train", "car", "sm"]
    )
    cases = {
        "fishing": ("price + catch", "price", dc.datasets.fishing()),
        "mode": ("cost + time", "time", dc.datasets.mode()),
        "swissmetro": ("time + cost", "time", swissmetro),
    }
    for name, (formula, taste, panel) in cases.items():
        for family, model in static(formula, taste, panel, is_panel=False).items():
            report(name, family, model, panel)
    formula, ohio = "0 | age * smoke", dc.datasets.ohio()
    report("ohio", "mixed", dc.MixedLogit(formula, random={"asc": "normal"}), ohio)
    report("ohio", "probit", dc.Probit(formula, person_effects=dc.Independent()), ohio)


def markets() -> None:
    import pyblp

    tuna, price = (
        dc.MarketPanel.from_long(data_file("dominicks_tuna.csv")),
        "log(price) ~ log(cost) * promo",
    )
    cereal = dc.MarketPanel.from_long(
        pyblp.data.NEVO_PRODUCTS_LOCATION, "market_ids", "product_ids", share="shares"
    )
    instruments = "prices ~ " + " + ".join(f"demand_instruments{k}" for k in range(20))
    for family, treatment in (("likelihood", dc.ControlFunction), ("GMM", dc.Instruments)):
        model = dc.AggregateLogit("promo + log(price)", "log(price)", endogenous=treatment(price))
        report("Dominick's tuna", family, model, tuna)
        report(
            "Nevo's cereal",
            family,
            dc.AggregateLogit("prices", "prices", endogenous=treatment(instruments)),
            cereal,
        )


if __name__ == "__main__":
    dispatch({}, {f.__name__: f for f in (panels, sections, markets)})
