"""A small fit of each family. The files that use these share their compiled programs."""

import functools

import dchoice as dc
from tests.markets import made_up as markets
from tests.support import fit, long_table, small_panel

NORMAL = {"price": "normal"}
MODELS = {
    "mixed": dc.MixedLogit("0 + price + feat", random=NORMAL, loyalty=dc.LastChoice("observed")),
    "aggregate": dc.AggregateLogit("log(price)", "log(price)", "log(price)", draws=16, pooled=True),
    "probit": dc.Probit("0 + price + feat", random=NORMAL, draws=32),
    "classes": dc.LatentClass(dc.Logit("0 + price")),
    "nested": dc.NestedLogit("price", nests={"x": ["a", "b"]}, loyalty=dc.Smoothed(0.5)),
    "quadrature": dc.MixedLogit("0 + price", random=NORMAL, integration="quadrature"),
    "shocks": dc.MixedLogit("0 + price", ar1=True, draws=32),
    "learning": dc.BayesianLearningLogit("price", draws=32),
    "forward": dc.ForwardLookingLogit("price"),
    "hotz-miller": dc.ForwardLookingLogit("price", estimator="hotz-miller"),
    "hierarchical": dc.HierarchicalLogit("0 + price + feat"),
}
# What is held, so that so small a sample determines the rest.
_HELD = {"rho": 0.5, "shock_sd": 0.5, "prior_sd": 1, "experience_sd": 1}
_HELD |= {"reward": 1, "reward_update": 0}


@functools.cache
def data_of(name):
    if name == "aggregate":
        return markets.simulated(60)
    if name == "hierarchical":
        return small_panel(people=100, ragged=False)
    rows = long_table(people=150, brands=list("ab" if name == "probit" else "abc"))
    return dc.ChoicePanel.from_long(rows.assign(w=1 + rows.id % 3), weight="w")


def options_of(name):
    if name in ("aggregate", "hierarchical"):
        return {}
    families = {label: label.partition("[")[0] for label in MODELS[name].labels(data_of(name))}
    return {"fixed": {label: _HELD[k] for label, k in families.items() if k in _HELD}}


def fit_of(name, **options):
    with dc.errors.collected_warnings():
        return fit(MODELS[name], data_of(name), **options_of(name) | options)


@functools.cache
def usual_fit(name):
    """The fit under the CPU's plan, in float64."""
    return fit_of(name)
