"""Intervals and tests that know their limits, and advice that can be followed."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import special

import dchoice as dc
from dchoice.studies.loyalty_bounds import _util
from tests.support import fit, held_at, long_table

ROWS = long_table(people=200).assign(region=lambda rows: rows.id % 3)
PANEL = dc.ChoicePanel.from_long(ROWS)


@functools.cache
def logit(formula="price + feat", loyalty=None, panel=PANEL, **fixed):
    return fit(dc.Logit(formula, loyalty=loyalty), panel, fixed=fixed)


@functools.cache
def loyal():
    model = dc.Logit("0 + price", loyalty=dc.Smoothed())
    return model.simulate({"price": -1.2, "loyalty": 1.0, "loyalty_decay": 0.2}, PANEL)


def test_a_decays_interval_stops_at_zero_which_its_tests_know_for_an_edge():
    last, smoothed = (
        logit("0 + price", each, loyal()) for each in (dc.LastChoice(), dc.Smoothed())
    )
    row = smoothed.tidy(0.999).loc["loyalty_decay"]
    assert row.estimate - 3.29 * row.std_error < 0 and row.lower == 0
    ratio = dc.likelihood_ratio_test(last, smoothed)
    assert ratio.on_boundary == 1
    assert ratio.p_value == pytest.approx(special.ndtr(-(ratio.statistic**0.5)))
    with pytest.warns(dc.DchoiceWarning, match="edge of the range"):
        smoothed.wald_test("loyalty_decay")
    with pytest.raises(dc.DchoiceError, match="cannot take"):
        smoothed.wald_test({"loyalty_decay": 1.5})


def test_a_ratio_takes_any_spelling_of_a_nested_model():
    plain, centred = (
        dc.likelihood_ratio_test(logit("price"), logit(f"{price} + feat"))
        for price in ("price", "scale(price)")
    )
    np.testing.assert_allclose(plain, centred, atol=1e-5)


def test_a_ratio_takes_the_alternatives_in_any_order():
    rows = ROWS.assign(brand=pd.Categorical(ROWS.brand, ["c", "a", "b"]))
    other = dc.ChoicePanel.from_long(rows)
    assert other.alternatives != PANEL.alternatives
    plain, turned = (
        dc.likelihood_ratio_test(logit("price"), logit(panel=each)) for each in (PANEL, other)
    )
    np.testing.assert_allclose(plain, turned, atol=1e-5)


def test_a_spread_with_another_label_is_no_boundary():
    restricted, full = (
        fit(dc.MixedLogit(f"0 + {price} + feat", random={price: "normal"}), PANEL, fixed=fixed)
        for price, fixed in (("price", {"feat": 0}), ("center(price)", {}))
    )
    assert dc.likelihood_ratio_test(restricted, full).on_boundary == 0


@pytest.mark.parametrize(
    ("restricted", "full", "message"),
    [
        ({"formula": "log(price)"}, {}, r"not nested.*log\(price\)"),
        ({"formula": "0 + price + feat"}, {"feat": 0.5}, "not nested.*free 'feat'"),
        ({"formula": "0 + price + feat", "feat": 0.1}, {"feat": 0.5}, "not nested.*feat = 0.1"),
        ({"formula": "0 + price", "loyalty": dc.LastChoice()}, {}, "not nested.*loyalty"),
        ({"formula": "0 + price"}, {"feat": 0.5}, "not nested.*value of 'feat'"),
        ({"formula": "price", "panel": loyal}, {}, "same sample"),
    ],
)
def test_a_ratio_refuses_what_it_cannot_test(restricted, full, message):
    restricted = {k: v() if k == "panel" else v for k, v in restricted.items()}
    with pytest.raises(dc.DchoiceError, match=message):
        dc.likelihood_ratio_test(logit(**restricted), logit(**full))


def test_three_clusters_test_two_restrictions_at_most():
    with pytest.warns(dc.DchoiceWarning, match="only 3 clusters"):
        result = fit(dc.Logit("price + feat"), PANEL, cluster="region")
    assert result.wald_test(["price", "feat"]).statistic > 0
    with pytest.raises(dc.DchoiceError, match="at most 2 restrictions"):
        result.wald_test(["price", "feat", "asc[b]"])


def test_a_derived_number_that_jumps_at_the_estimate_warns():
    here = logit().params["feat"]
    with pytest.warns(dc.DchoiceWarning, match="not smooth"):
        logit().derived(lambda p: float(p["feat"] > here))
    with pytest.warns(dc.DchoiceWarning, match="no value in some draws"):
        logit().derived(lambda p: 1 if p["feat"] > here else np.nan, method="simulation")
    with pytest.raises(dc.DchoiceError, match="must return a number"):
        logit().derived(lambda p: None)


def test_the_bounds_verdict_in_money_does_not_depend_on_its_unit():
    model = dc.MixedLogit("0 + price", random={"price": "-lognormal"}, wtp="price", draws=16)
    panels = (PANEL.assign(price=lambda rows, unit=unit: rows.price / unit) for unit in (1, 100))
    one, other = (dc.loyalty_bounds(model, panel, progress=False) for panel in panels)
    assert one.correction_needed is None and other.correction_needed is None


def test_cross_validation_scores_all_models_on_the_occasions_that_none_conditions_on():
    models = {
        "plain": (dc.Logit("0 + price"), {"fixed": {"price": -1}}),
        "observed": (
            dc.Logit("0 + price", loyalty=dc.LastChoice("observed")),
            {"fixed": {"price": -1, "loyalty": 0}},
        ),
    }
    scores = dc.cross_validate(models, PANEL, 2, progress=False).replications
    plain, observed = (scores.estimate[scores.estimator == name] for name in models)
    assert len(plain) == 4
    np.testing.assert_allclose(plain, observed)


@pytest.mark.parametrize("integration", ["adaptive", "frequency"])
def test_a_warning_does_not_advise_the_integration_that_is_in_use(integration):
    random = dict.fromkeys(["price", "feat"], "lognormal") | {"price": "-lognormal"}
    model = dc.MixedLogit("0 + price + feat", random=random, draws=2, integration=integration)
    with dc.errors.collected_warnings() as said:
        fit(model, PANEL, fixed={"sd[price]": 3, "sd[feat]": 3})
    (message,) = (each for each in said if "simulation error" in each)
    assert ("default `integration`" in message) == (integration == "frequency")


def test_the_bounds_know_a_util_in_money_under_classes():
    model = dc.LatentClass(dc.Logit("0 + price + feat", wtp="price"), 2, shared="feat")
    values = dict.fromkeys(model.labels(PANEL), 0.0) | {"price[class1]": -1, "price[class2]": -3}
    assert _util(held_at(model, PANEL, values)) == pytest.approx(0.5)
