"""Every kind of part, crossed with every quantity, against the brute-force oracle.

A new part joins with a row of `CASES`. All rows share one small panel, which has an outside option,
choice sets that vary, people of unequal lengths, weights and traits.
"""

import functools

import numpy as np
import pandas as pd
import pytest

import dchoice as dc
from tests.choice.analysis import oracle
from tests.choice.analysis.oracle import Truth
from tests.support import cases, held_at

pytestmark = pytest.mark.slow
PANEL = dc.ChoicePanel.from_long(oracle.table(), weight="weight", outside="none")
FORMULA, DRAWS = "price + feat + size", 64
NESTS = {"ab": ["a", "b"]}
CROSSED = {"ab": {"a": 0.7, "b": 1}, "ac": {"a": 0.3, "c": 1}}
TREE = {"nests": NESTS | {"all": ["a", "b", "c"]}, "outer": {"ab": "all"}}
CONSTANTS = {"asc[a]": 1.9, "asc[b]": 1.4, "asc[c]": 1.2}
SIZES = {"size[T.medium]": 0.5, "size[T.small]": -0.6}
MEANS = CONSTANTS | SIZES | {"price": -1.2, "feat": 0.8}
INCOME = {"income[a]": 0.7, "income[b]": -0.4, "income[c]": 0.1}


def by_class(word, values):
    return {
        f"{label}[{word}{k}]": value
        for label, each in values.items()
        for k, value in enumerate(each, start=1)
    }


def mixed(formula, params, random, truth=(), **options):
    model = dc.MixedLogit(formula, random=random, draws=DRAWS, **options)
    return model, Truth(params, random, **dict(truth))


LOYAL = {"memories": ("loyalty",)}
NESTED = {"shocks": ("nested",), "settings": {"nests": NESTS}}
BOUNDED = {"asc[b]": "triangular", "asc[c]": "uniform", "price": "-lognormal", "feat": "censored"}
BOUNDED |= {"size[T.medium]": "lognormal", "size[T.small]": "-censored"}

CASES = {
    "every distribution, correlated": mixed(
        FORMULA,
        MEANS
        | {"price": 0.3, "feat": 0.6, "size[T.medium]": -0.9, "price:income": -0.3}
        | {f"corr[{a},{b}]": 0.0 for k, a in enumerate(BOUNDED) for b in [*BOUNDED][k + 1 :]}
        | dict(zip(map("sd[{}]".format, BOUNDED), [1.3, 1.1, 0.4, 0.9, 0.7, 0.8], strict=True))
        | {"corr[asc[b],asc[c]]": 0.6, "corr[price,feat]": -0.5, "corr[asc[c],price]": 0.3},
        BOUNDED,
        covariance=dc.Full(),
        shifts={"price": "income"},
    ),
    "money space, a factor, nests, observed first state": mixed(
        f"{FORMULA} | income",
        MEANS
        | INCOME
        | {"asc[a]": 1.3, "asc[b]": 1.1, "asc[c]": 0.9, "price": 0.1, "loyalty": 1.1}
        | {"loading[asc[a],1]": 1.1, "loading[price,1]": 0.3, "loading[feat,1]": -0.4}
        | {
            "unique_sd[asc[a]]": 0.6,
            "unique_sd[price]": 0.25,
            "unique_sd[feat]": 0.5,
            "nest_scale[ab]": 1.5,
        },
        {"asc[a]": "normal", "price": "-lognormal", "feat": "normal"},
        LOYAL | NESTED | {"money_space": True, "first_state": "observed"},
        covariance=dc.Factors(1),
        loyalty=dc.LastChoice("observed"),
        wtp="price",
        nests=NESTS,
    ),
    "components, stationary first state": mixed(
        f"{FORMULA} | income",
        {k: v for k, v in MEANS.items() if k not in ("asc[b]", "price")}
        | INCOME
        | by_class("component", {"asc[b]": [0.8, 2.6], "sd[asc[b]]": [0.9, 0.6]})
        | by_class("component", {"price": [0.4, -0.2], "sd[price]": [0.2, 0.35]})
        | {"loyalty": 1.1, "membership[component2]": -0.5},
        {"asc[b]": "normal", "price": "-lognormal"},
        LOYAL | {"first_state": "stationary"},
        components=2,
        loyalty=dc.LastChoice("stationary"),
    ),
    "classes of nests with loyalty, a curved formula": (
        dc.LatentClass(
            dc.NestedLogit(
                "log(price) + lag(price) + price:feat + feat + size",
                nests=NESTS,
                loyalty=dc.Smoothed(),
                shifts={"asc[a]": "income"},
            ),
            2,
            "kids",
            shared=["size", "lag(price)", "price:feat", "asc[a]:income"],
        ),
        Truth(
            SIZES
            | {"lag(price)": 0.25, "price:feat": -0.5, "asc[a]:income": 0.7}
            | by_class("class", {"asc[a]": [0.8, -1.4], "asc[b]": [-0.8, 0.6], "asc[c]": [-1, 0]})
            | by_class("class", {"log(price)": [-2.2, -1.2], "feat": [1.2, 1.8]})
            | by_class("class", {"loyalty": [2.5, 1.2], "loyalty_decay": [0.6, 0.3]})
            | by_class("class", {"nest_scale[ab]": [1.2, 1.6]})
            | {"membership[class2]": -1.2, "membership[class2]:kids": 0.5},
            **LOYAL | NESTED,
        ),
    ),
    "lasting shocks and the last choice": mixed(
        f"{FORMULA} | income",
        MEANS | INCOME | {"sd[feat]": 0.7, "loyalty": 1.0, "shock_sd": 1.3, "rho": 0.75},
        {"feat": "normal"},
        LOYAL | {"shocks": ("gumbel", "ar1")},
        loyalty=dc.LastChoice(),
        ar1=True,
    ),
    "a text with a random power, a scale, crossed nests": mixed(
        dc.Utility(
            "`log(price)` * (price ** power - 1) / power + `price:feat` * price * feat"
            " + `size[T.medium]` * (size == 'medium') + `size[T.small]` * (size == 'small')",
            {"log(price)": -1, "power": 1, "price:feat": 0} | SIZES,
        ),
        SIZES
        | {"asc[a]": 0.6, "asc[b]": 0.1, "asc[c]": -0.1, "log(price)": -1.5, "price:feat": 0.3}
        | {"power": 1.2, "sd[power]": 0.3, "loyalty": 1.0, "scale[income]": 0.3}
        | {"nest_scale[ab]": 1.6, "nest_scale[ac]": 1.3, "allocation[a,ab]": 0.7},
        {"power": "uniform"},
        LOYAL | {"shocks": ("crossed",), "settings": {"nests": CROSSED}},
        loyalty=dc.LastChoice(),
        scale="income",
        nests=dc.CrossNests({name: list(shares) for name, shares in CROSSED.items()}),
    ),
    "nests in nests, an offset, bounded tastes": mixed(
        f"{FORMULA} | income",
        MEANS
        | INCOME
        | {
            "size[T.small]": 0.2,
            "sd[size[T.small]]": 1.0,
            "nest_scale[ab]": 1.6,
            "nest_scale[all]": 1.25,
        },
        {"price": "zero-triangular", "size[T.small]": "bounded(-1, 0)"},
        {"shocks": ("nested",), "settings": TREE | {"offset": -0.3 * oracle.DATA["ads"]}},
        offset="-0.3 * ads",
        nests={"all": [NESTS, "c"]},
    ),
    "learning from use and advertising": (
        dc.BayesianLearningLogit(f"{FORMULA} | income", advertising="ads", draws=DRAWS),
        Truth(
            MEANS
            | INCOME
            | {"surprise[b]": 0.8, "surprise[c]": -0.3, "prior_sd": 1.4, "risk_aversion": 0.7}
            | {"experience_sd": 0.9, "advertising_sd": 2.0},
            memories=("beliefs",),
        ),
    ),
    "looking ahead": (
        dc.ForwardLookingLogit(f"{FORMULA} | income", updates=2, horizon=3, discount=0.5),
        Truth(
            MEANS
            | INCOME
            | {"asc[a]": 0.7, "reward[b]": 1.5, "reward[c]": 1.0}
            | {
                f"update[{b},{k}]": v / k
                for b, v in zip("abc", [1.2, 0.9, 1.0], strict=True)
                for k in (1, 2)
            }
            | {
                f"reward_update[{b},{k}]": v
                for b, v in zip("abc", [1, 0.4, 0.3], strict=True)
                for k in (1, 2)
            }
            | {"reduction[a]": 0.3, "reduction[b]": 0.6, "reduction[c]": 0.8},
            memories=("plans",),
            settings={"updates": 2, "horizon": 3, "discount": 0.5},
        ),
    ),
    "probit, and some like higher prices": (
        dc.Probit(
            f"{FORMULA} | income",
            person_effects=dc.Factors(1),
            shocks=dc.Factors(1),
            ar1="by_alternative",
            random={"price": "normal"},
            loyalty=dc.Smoothed(),
        ),
        Truth(
            {label: 0.5 * value for label, value in (MEANS | INCOME).items()}
            | {"sd[price]": 0.45, "loyalty": 0.9, "loyalty_decay": 0.4, "kappa": 0.4}
            | {"effect_loading[a,1]": 0.9, "effect_loading[b,1]": -0.6, "effect_loading[c,1]": 0.3}
            | {"shock_loading[a,1]": 0.4, "shock_loading[b,1]": 1.0, "shock_loading[c,1]": -0.5}
            | {"rho[a]": 0.5, "rho[b]": 0.2, "rho[c]": 0.4},
            {"price": "normal"},
            shocks=("probit",),
            **LOYAL,
        ),
    ),
}


# The oracle's money values take utility as linear; `test_utility` has those of a text.
LINEAR = [name for name in CASES if not name.startswith("a text")]


@functools.cache
def result_of(case):
    model, truth = CASES[case]
    return held_at(model, PANEL, truth.params)


def effect(variable):
    return lambda result: result.marginal_effects(variable).estimate


def surplus(changed):
    def by_class(result):
        table = result.consumer_surplus(changed, by_class=True).estimate
        return table.rename(lambda label: label.removeprefix("consumer_surplus").strip("[]"))

    return by_class


@functools.cache
def promotion(result):
    change = {"price": -oracle.PRICE_CUT}
    return result.promotion(
        oracle.PROMOTED, change, occasion=oracle.PROMOTED_TRIP, draws=0, paths=PATHS
    )


DEARER = PANEL.assign(
    price=lambda rows: rows.price * np.where(rows.brand == oracle.DEARER, oracle.PRICE_RISE, 1)
)
PATHS = oracle.COPIES * oracle.RUNS // 2
# Each quantity, and the share of its size by which the oracle's finite steps may miss it.
QUANTITIES = {
    "predict": (lambda result: result.predict().stack(), 0),
    "conditional": (lambda result: result.predict(conditional=True).stack(), 0),
    "effect of price": (effect("price"), oracle.STEP_BIAS),
    "effect of feat": (effect("feat"), 0),
    "effect of size": (effect("size"), 0),
    "effect of income": (effect("income"), oracle.STEP_BIAS),
    "short run": (lambda result: result.elasticities().stack(), oracle.STEP_BIAS),
    "long run": (lambda result: result.elasticities(run="long").stack(), oracle.STEP_BIAS),
    "promotion": (lambda result: promotion(result).effects.estimate, 0),
    "lift": (lambda result: promotion(result).lift.estimate, 0),
    "transitions": (lambda result: pd.concat(result.transitions(paths=PATHS).simulated).stack(), 0),
    "surplus": (surplus(None), 0),
    "surplus of a rise": (surplus(DEARER), 0),
    "surplus of a loss": (surplus(PANEL.without(oracle.DROPPED)), 0),
}
# The package's own simulation errs too: by about this many times the oracle's error.
NOISE = {"predict": 1.5, "conditional": 2, "promotion": 1.5, "lift": 1.5, "transitions": 1.5}


def assert_agrees(found, expected, bias=0.0, noise=1.0):
    """Within five standard errors of the difference, on a comparison that is sharp."""
    found = pd.Series(found.to_dict())[expected.index].to_numpy(float)
    size = expected["mean"].abs()
    allowed = 5 * np.hypot(1, noise) * expected["error"] + bias * size + 1e-4 * size.max() + 1e-6
    table = expected.assign(found=found, off=(found - expected["mean"]) / allowed)
    assert (table.off.abs() <= 1).all(), table[~(table.off.abs() <= 1)]
    assert allowed.median() < 0.25 * size.max()


@pytest.mark.filterwarnings("ignore:.*like higher prices:dchoice.DchoiceWarning")
@pytest.mark.parametrize("quantity", QUANTITIES)
@pytest.mark.parametrize(
    "case", cases(CASES, "components", "looking", "probit", "nests in", "a text")
)
def test_demand_is_what_counting_finds(case, quantity):
    function, bias = QUANTITIES[quantity]
    expected = oracle.answers(CASES[case][1])[quantity]
    assert_agrees(function(result_of(case)), expected, bias, NOISE.get(quantity, 1))


@pytest.mark.parametrize("case", cases(LINEAR, "components", "money space", "probit", "nests in"))
def test_money_values_and_moments_are_those_of_drawn_tastes(case):
    result, truth = result_of(case), CASES[case][1]
    answers = oracle.answers(truth)
    some_like_prices = answers["like higher prices"]["mean"].item() > 0

    def by_class(values):
        keys = [(label, "") for label in values.index]
        for name in truth.classes:
            keys = [(k.removesuffix(f"[{name}]"), name) if name in k else (k, c) for k, c in keys]
        return pd.Series(values.to_numpy(), keys)

    with dc.errors.collected_warnings() as said:
        several = result.willingness_to_pay(statistic=oracle.QUANTILES).estimate
        worth = {each: by_class(several.xs(each, level=1)) for each in oracle.QUANTILES}
        worth |= {
            k: by_class(result.willingness_to_pay(statistic=k).estimate) for k in ("mean", None)
        }
        path = (
            result.loyalty_path(purchases=3).estimate if "loyalty" in truth.coefficients else None
        )
    assert any("mean does not exist" in str(each) for each in said) == some_like_prices
    if some_like_prices:
        assert worth.pop("mean").isna().all()
    for statistic, found in worth.items():
        assert set(found.index) >= set(answers["wtp", statistic].index)
        assert_agrees(found, answers["wtp", statistic])
    if path is not None:
        expected = answers["loyalty path", None]
        assert_agrees(
            path.rename(lambda ago: (ago, "")), expected[[not k[1] for k in expected.index]]
        )
    if truth.random or truth.classes:
        moments, expected = result.taste_moments().estimate, answers["taste moments"]
        varying = [key for key in expected.index if expected["mean"].to_dict()[key[0], "sd"] > 1e-6]
        assert_agrees(moments, expected.loc[varying])
