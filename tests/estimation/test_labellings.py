"""Restrictions that meet the order of classes and the signs of factors, and several maxima."""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
import pytest

import dchoice as dc
from dchoice.estimation import estimate
from tests.support import fit, small_panel

CLASSES = dc.LatentClass(dc.Logit("0 + price + feat"))
TASTES = {"price[class1]": -0.5, "feat[class1]": 2, "price[class2]": -3.5, "feat[class2]": -1}
FACTOR = dc.MixedLogit(
    "0 + price + feat",
    random={"price": "normal", "feat": "normal"},
    covariance=dc.Factors(1, unique=False),
)
OFFERS = small_panel(people=200, occasions=8, ragged=False)


@functools.cache
def free_classes(log_odds=-0.7):
    panel = CLASSES.simulate(TASTES | {"membership[class2]": log_odds}, OFFERS)
    return panel, fit(CLASSES, panel)


def exchanged(params):
    return [*params.iloc[[2, 3, 0, 1]], -params.iloc[4]]


@pytest.mark.parametrize("bounds", [{"price[class1]": (None, -2)}, {"membership[class2]": (0, 9)}])
def test_a_bound_on_a_class_only_names_it(bounds):
    panel, free = free_classes()
    bounded = fit(CLASSES, panel, bounds=bounds, starts=1)
    np.testing.assert_allclose(bounded.params, exchanged(free.params), atol=1e-4)
    np.testing.assert_allclose(bounded.std_errors, np.abs(exchanged(free.std_errors)), rtol=1e-3)


def test_bounds_that_all_classes_share_leave_them_in_order():
    panel, free = free_classes()
    bounds = dict.fromkeys(["price[class1]", "price[class2]"], (None, 0))
    bounded = fit(CLASSES, panel, bounds=bounds, starts=1, start={"price[class1]": -4})
    np.testing.assert_allclose(bounded.params, free.params, atol=1e-4)


@pytest.mark.parametrize("label", ["feat[class1]", "feat[class2]"])
@pytest.mark.parametrize("source", ["feat[class1]", "feat[class2]"])
def test_a_fixed_value_finds_its_class_from_one_start(label, source):
    panel, free = free_classes()
    held = fit(CLASSES, panel, fixed={label: free.params[source]}, starts=1)
    assert held.loglik == pytest.approx(free.loglik, abs=1e-5)


def test_classes_that_are_tied_alike_are_still_ordered_by_size():
    panel, tied = free_classes()[0], [["feat[class1]", "feat[class2]"]]
    starts = ({f"price[class{k}]": -4, f"price[class{3 - k}]": 0} for k in (1, 2))
    first, second = (fit(CLASSES, panel, tied=tied, starts=1, start=k).params for k in starts)
    np.testing.assert_allclose(first, second, atol=1e-4)
    assert first["membership[class2]"] < 0


def test_a_bootstrap_tells_of_classes_that_change_places_and_bounds_hold_them():
    panel, free = free_classes(0.0)
    with pytest.warns(dc.DchoiceWarning, match="changed places"):
        dc.bootstrap(free, 20, progress=False)
    bounded = fit(CLASSES, panel, bounds={"price[class1]": (None, -2)}, starts=1)
    drawn = dc.bootstrap(bounded, 20, progress=False)
    # Four Monte Carlo errors.
    np.testing.assert_allclose(drawn.std_errors, bounded.std_errors, rtol=4 / np.sqrt(40))


@pytest.mark.slow
def test_narrow_bounds_around_the_maximum_do_not_hide_it():
    model, panel = dc.LatentClass(dc.Logit("price + feat")), dc.datasets.catsup()
    free = fit(model, panel)
    for label, value in free.params.filter(like="feat").items():
        bounded = fit(model, panel, bounds={label: (value - 0.2, value + 0.2)})
        assert bounded.loglik == pytest.approx(free.loglik, abs=1e-5)


def test_a_bound_or_a_value_of_a_loading_only_chooses_the_factors_sign():
    truth = {"price": -1, "feat": 0.5, "loading[price,1]": -0.6, "loading[feat,1]": 1.5}
    panel = FACTOR.simulate(truth, OFFERS)
    free = fit(FACTOR, panel)
    for label, sign in (("loading[price,1]", -1), ("loading[feat,1]", -1), ("loading[price,1]", 1)):
        expected = free.params * [1, 1, sign, sign]
        ends = (0, None) if expected[label] > 0 else (None, 0)
        for options in ({"bounds": {label: ends}}, {"fixed": {label: expected[label]}}):
            gaps = fit(FACTOR, panel, **options).params - expected
            assert (gaps.abs() < 0.1 * free.std_errors).all()


def test_a_mixture_searches_on_until_enough_starts_agree(monkeypatch):
    panel, free = free_classes()
    assert free.diagnostics["starts_agreeing"] >= 3 and len(free.diagnostics["start_logliks"]) == 8

    turns, climb = itertools.count(), estimate.climb

    def mostly_stuck(objective, start, steps, *others):
        return climb(objective, start, steps * (next(turns) % 6 == 0), *others)

    monkeypatch.setattr(estimate, "climb", mostly_stuck)
    assert len(fit(CLASSES, panel).diagnostics["start_logliks"]) == 13
    turns = itertools.count()
    with pytest.warns(dc.DchoiceWarning, match="Only 2 of 8 starts"):
        fit(CLASSES, panel, starts=8)


def test_a_top_that_one_start_reached_is_doubted():
    def loglik(p, data):
        return jnp.cos(20 * p["a"]) - 0.05 * (p["a"] - data["x"]) ** 2

    model, data = dc.Custom(loglik, {"a": 0.0}), {"x": np.linspace(20, 40, 50)}
    with pytest.warns(dc.DchoiceWarning, match="Only 1 of 4 starts"):
        result = fit(model, data, starts=4)
    assert result.loglik == pytest.approx(max(result.diagnostics["start_logliks"]))
    assert "Only 1 of 4 starts" in " ".join(result.summary().split())


@pytest.mark.recovery
def test_four_classes_of_crackers_reach_their_best_maximum():
    model = dc.LatentClass(dc.Logit("price + disp + feat"), 4)
    with dc.errors.collected_warnings():
        assert fit(model, dc.datasets.cracker(), seed=2).loglik == pytest.approx(-1832.1, abs=0.1)
