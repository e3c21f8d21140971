"""Values from xlogit, logitr and Biogeme on public data."""

import numpy as np
import pandas as pd
import pytest

import dchoice as dc
from tests.support import fit, shared

ATTRIBUTES = ["pf", "cl", "loc", "wk", "tod", "seas"]
ELECTRICITY = "0 + " + " + ".join(ATTRIBUTES)


def electricity():
    path = shared("electricity_long.csv")
    return dc.ChoicePanel.from_long(path, choice="choice", alternative="alt", occasion="chid")


def swissmetro():
    raw = pd.read_csv(shared("swissmetro.dat"), sep="\t").query("PURPOSE in (1, 3) and CHOICE != 0")
    table = pd.DataFrame({"choice": raw.CHOICE.map({1: "train", 2: "sm", 3: "car"})})
    for mode in ("train", "sm", "car"):
        time, cost, offered = (raw[f"{mode.upper()}_{end}"] for end in ("TT", "CO", "AV"))
        table[f"time.{mode}"], table[f"av.{mode}"] = time / 100, offered
        table[f"cost.{mode}"] = cost / 100 * ((raw.GA == 0) | (mode == "car"))
    return dc.ChoicePanel.from_wide(table, person=None, available="av")


def test_swissmetro_nested():
    model = dc.NestedLogit("time + cost", "sm", {"existing": ["train", "car"]})
    result, theirs = (
        fit(model, swissmetro(), fixed=held) for held in ({}, {"nest_scale[existing]": 2.0539})
    )
    assert_digits(result.loglik, "-5236.900")
    # Biogeme stopped 0.002 standard errors short of the top.
    assert 0 < result.loglik - theirs.loglik < 2e-6


def test_swissmetro_with_a_class_that_ignores_time():
    model = dc.LatentClass(dc.Logit("time + cost", "sm"), 2, shared=["asc", "cost"])
    result = fit(model, swissmetro(), fixed={"time[class1]": 0})
    assert_digits(result.loglik, "-5208.498")
    assert_digits(result.class_shares()["estimate"]["class1"], "0.2508")


def assert_digits(value, printed):
    # The peers stop within a unit of their last digit, not half of one.
    assert value == pytest.approx(float(printed), abs=10.0 ** -len(printed.partition(".")[2]))


@pytest.mark.parametrize(
    ("load", "model", "loglik", "estimates", "errors"),
    [
        (
            dc.datasets.yogurt,
            dc.Logit("price + feat", base="dannon"),
            "-2656.8879",
            {
                "price": "-0.36658",
                "feat": "0.49143",
                "asc[hiland]": "-3.71560",
                "asc[weight]": "-0.64118",
                "asc[yoplait]": "0.73457",
            },
            {"price": "0.02437", "feat": "0.12006"},
        ),
        (
            dc.datasets.ketchup,
            dc.Logit("price", base="stb"),
            "-4896.7468",
            {"price": "-4.32112"},
            {"price": "0.11228"},
        ),
        (
            dc.datasets.catsup,
            dc.Logit("price + disp + feat"),
            "-2517.8772",
            {"price": "-1.40240", "disp": "0.87559", "feat": "0.90856"},
            {},
        ),
        (
            dc.datasets.fishing,
            dc.Logit("price + catch | income"),
            "-1215.138",
            {"price": "-0.025116"},
            {},
        ),
        (electricity, dc.Logit(ELECTRICITY), "-4958.6491", {}, {}),
        (
            swissmetro,
            dc.Logit("time + cost", base="sm"),
            "-5331.252",
            {"time": "-1.27786", "cost": "-1.08379"},
            {},
        ),
    ],
)
def test_logits(load, model, loglik, estimates, errors):
    result = fit(model, load())
    assert result.converged
    assert_digits(result.loglik, loglik)
    for label, printed in estimates.items():
        assert_digits(result.params[label], printed)
    for label, printed in errors.items():
        assert_digits(result.std_errors[label], printed)


def test_electricity_mixed_logit_with_default_settings_and_its_reported_error():
    model, panel = (
        dc.MixedLogit(ELECTRICITY, random=dict.fromkeys(ATTRIBUTES, "normal")),
        electricity(),
    )
    fits = [fit(model, panel, seed=seed) for seed in range(6)]
    assert all(each.converged for each in fits)
    logliks = np.array([each.loglik for each in fits])
    np.testing.assert_allclose(logliks, -3878.7, atol=1.5)
    np.testing.assert_allclose(
        fits[0].params[ATTRIBUTES], [-1, -0.22, 2.3, 1.7, -9.7, -9.7], rtol=0.08
    )
    reported = np.mean([each.diagnostics["simulation_error"] for each in fits])
    assert 1 / 3 < logliks.std(ddof=1) / reported < 2


def test_plain_draws_warn_of_their_error_on_electricity():
    random = dict.fromkeys(ATTRIBUTES, "normal")
    with pytest.warns(dc.DchoiceWarning, match="simulation error is large.*Raise `draws`"):
        result = fit(
            dc.MixedLogit(ELECTRICITY, random=random, integration="frequency", draws=64),
            electricity(),
        )
    assert result.diagnostics["simulation_error"] > 10


def test_purchases_that_are_sorted_by_brand_are_pointed_out():
    with pytest.warns(dc.DchoiceWarning, match="sorted by the choice"):
        fit(dc.Logit("price", loyalty=dc.LastChoice()), dc.datasets.ketchup())
