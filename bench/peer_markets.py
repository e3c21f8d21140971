"""The standard examples of market demand, on the data that PyBLP distributes.

Nevo's (2000) cereal, the automobiles of Berry, Levinsohn and Pakes (1995), and Petrin's (2002).
Each function gives a model, its panel and the options of its fit.
"""

import importlib.util
from pathlib import Path
from typing import Any

import pandas as pd

import dchoice as dc

Example = tuple[dc.AggregateLogit, dc.MarketPanel, dict[str, Any]]
FOLDER = Path(importlib.util.find_spec("pyblp").origin).parent / "data"


def numbered(name: str, count: int) -> str:
    return " + ".join(f"{name}_instruments{k}" for k in range(count))


def panel(name: str, product: str, **options: Any) -> dc.MarketPanel:
    rows = pd.read_csv(FOLDER / f"{name}_products.csv").rename_axis("row").reset_index()
    agents = {"agents": FOLDER / f"{name}_agents.csv", "agent_weight": "weights"}
    return dc.MarketPanel.from_long(
        rows, "market_ids", product, share="shares", **agents, **options
    )


def cereal() -> Example:
    start = {"sd[constant]": 0.3302, "sd[prices]": 2.4526, "sd[sugar]": 0.0163, "sd[mushy]": 0.2441}
    shifts = {
        "constant": {"income": 5.4819, "age": 0.2037},
        "prices": {"income": 15.8935, "income_squared": -1.2, "child": 2.6342},
        "sugar": {"income": -0.2506, "age": 0.0511},
        "mushy": {"income": 1.265, "age": -0.8091},
    }
    start |= {f"{taste}:{k}": v for taste, own in shifts.items() for k, v in own.items()}
    model = dc.AggregateLogit(
        "prices",
        list(shifts),
        endogenous=dc.Instruments("prices ~ " + numbered("demand", 20)),
        shifts={taste: " + ".join(own) for taste, own in shifts.items()},
        absorb="product_ids",
        nodes=[f"nodes{k}" for k in range(4)],
    )
    return model, panel("nevo", "product_ids"), {"steps": 1, "start": start}


def automobiles() -> Example:
    sds = {"constant": 3.612, "hpwt": 4.628, "air": 1.818, "mpd": 1.05, "space": 2.056}
    costs = "log(hpwt) + air + log(mpg) + log(space) + trend"
    model = dc.AggregateLogit(
        "0 + " + " + ".join(sds),
        list(sds),
        endogenous=dc.Instruments("prices ~ " + numbered("demand", 8)),
        shifts={"prices": "I(1 / income)"},
        nodes=[f"nodes{k}" for k in range(5)],
        supply=dc.Bertrand("firm_ids", costs, numbered("supply", 12), log=True, floor=0.001),
    )
    start = {f"sd[{name}]": sd for name, sd in sds.items()} | {"prices:I(1 / income)": -43.501}
    options = {"start": start, "cluster": "clustering_ids", "initial_update": True}
    return model, panel("blp", "car_ids", rescale_weights=False), options


def minivans() -> Example:
    sds = {"constant": 3.23, "hpwt": 4.43, "space": 0.46, "air": 0.01, "mpd": 2.58, "fwd": 4.42}
    incomes = {"I(low / income)": -7.52, "I(mid / income)": -31.13, "I(high / income)": -34.49}
    kinds, family = {"mi": 0.57, "sw": 0.28, "su": 0.31, "pv": 0.42}, "I(log(fs) * fv)"
    survey = pd.read_csv(FOLDER / "petrin_values.csv", index_col=0)["value"]
    survey.index = survey.index.str[2:-1].str.replace("new", "bought")
    costs = "log(hpwt) + log(wt) + log(mpg) + air + fwd + trend * (jp + eu) + log(q)"
    model = dc.AggregateLogit(
        " + ".join(["0", *sds, *kinds, "pgnp + trend + trend2"]),
        list(sds),
        endogenous=dc.Instruments("prices ~ " + numbered("demand", 22)),
        shifts={"prices": " + ".join(incomes)} | dict.fromkeys(kinds, family),
        nodes=[f"nodes{k}" for k in range(6)],
        supply=dc.Bertrand("firm_ids", costs, numbered("supply", 16), log=True),
        micro=dc.MicroMoments(survey, 29125),
    )
    start = {f"sd[{name}]": sd for name, sd in sds.items()}
    start |= {f"prices:{name}": value for name, value in incomes.items()}
    start |= {f"{name}:{family}": value for name, value in kinds.items()}
    return model, panel("petrin", "row"), {"start": start, "cluster": "clustering_ids"}
