"""Utilities as text, scales, offsets and terms of some alternatives, against plain loops."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import dchoice as dc
from tests.support import (
    assert_recovers,
    check_derivatives,
    check_predictions,
    dense_logit,
    fit,
    held_at,
    loglik_at,
    long_table,
    small_panel,
)

ROWS = long_table().assign(survey=lambda rows: rows.trip % 2)
PANEL = dc.ChoicePanel.from_long(ROWS)
BOX_COX = dc.Utility("0 + b * (price ** k - 1) / k + f * feat", {"b": -1, "k": 1, "f": 0})
NODES, WEIGHTS = special.roots_hermitenorm(60)
LOG_WEIGHTS = np.log(WEIGHTS / WEIGHTS.sum())


@pytest.mark.parametrize(
    ("text", "formula"),
    [
        ("p * price + f * feat", "price + feat"),
        ("0 + (price * p - -feat * f * 2 / 2)", "0 + price + feat"),
        (
            "p * log(price) + f * ((feat == 1) + (price > 2))",
            "log(price) + I(feat + 1 * (price > 2))",
        ),
        (
            {"a": "p * price", "b": "p * price + f * feat", "c": "f * feat + p * price"},
            "price + only(feat, 'b', 'c')",
        ),
        (
            "p * price + f * (1.5 < price > 2 and feat or not trip)",
            "price + I(((price > 2) & (feat == 1)) | (trip == 0))",
        ),
        ("p * price + f * feat * exp(0 * p)", "price + feat"),
    ],
)
def test_a_text_is_the_formula_that_it_spells(text, formula):
    ours = fit(dc.Logit(dc.Utility(text, {"p": 0, "f": 0})), PANEL)
    theirs = fit(dc.Logit(formula), PANEL)
    np.testing.assert_allclose(ours.tidy(), theirs.tidy(), atol=1e-4)
    if "price > 2" not in formula:
        np.testing.assert_allclose(
            ours.willingness_to_pay(), theirs.willingness_to_pay(), atol=1e-4
        )
        np.testing.assert_allclose(ours.part_worths(), theirs.part_worths(), atol=1e-3)
        np.testing.assert_allclose(ours.elasticities(), theirs.elasticities(), atol=1e-5)


@pytest.mark.slow
def test_a_random_power_with_loyalty_a_scale_and_an_offset_is_the_dense_integral(x64):
    options = {"loyalty": dc.Smoothed(), "scale": "survey + income", "offset": "-log(price) + feat"}
    model = dc.MixedLogit(BOX_COX, random={"k": "normal"}, integration="quadrature", **options)
    params = {"b": -1.1, "k": 0.6, "f": 0.4, "loyalty": 0.8, "loyalty_decay": 0.3, "sd[k]": 0.35}
    params |= {"scale[survey]": 0.5, "scale[income]": -0.2}
    k = 0.6 + 0.35 * NODES

    def utility(row, state):
        inner = -1.1 * (row.price**k - 1) / k + 0.4 * row.feat + 0.8 * state
        return inner * np.exp(0.5 * row.survey - 0.2 * row.income) - np.log(row.price) + row.feat

    expected = dense_logit(ROWS, utility, LOG_WEIGHTS, decay=0.3)
    np.testing.assert_allclose(loglik_at(model, PANEL, params), expected, atol=1e-6)
    check_derivatives(model.likelihood(PANEL))


def test_values_that_are_not_on_offer_or_not_used_never_reach_the_gradient(x64):
    rows = ROWS.assign(wait=np.where(ROWS.brand == "a", ROWS.price * ROWS.feat, np.nan))
    texts = {
        "a": "b * log(k * price) + w * wait ** k",
        "b": "where(price > 2, b * log(k * (price - 2)), 0)",
        "c": "b * k / price",
    }
    model = dc.Logit(dc.Utility(texts, {"b": -0.5, "k": 0.7, "w": 0.1}))
    with np.errstate(all="ignore"):
        likelihood = model.likelihood(dc.ChoicePanel.from_long(rows))
    assert np.isfinite(likelihood.terms_and_scores(likelihood.start)[1]).all()
    check_derivatives(likelihood)


def test_box_cox_is_the_logarithm_at_zero_and_smooth_through_it(x64):
    model = dc.Logit(dc.Utility("0 + b * boxcox(price, k) + f * feat", {"b": -1, "k": 0, "f": 0}))
    logs = fit(dc.Logit("0 + log(price) + feat"), PANEL)
    assert fit(model, PANEL, fixed={"k": 0}).loglik == pytest.approx(logs.loglik)
    np.testing.assert_allclose(
        fit(model, PANEL).tidy(), fit(dc.Logit(BOX_COX), PANEL).tidy(), atol=1e-3
    )
    check_derivatives(model.likelihood(PANEL))
    with pytest.raises(dc.DchoiceError, match="'k': 0.0.*boxcox"):
        fit(dc.Logit(BOX_COX), PANEL, fixed={"k": 0})


@pytest.mark.parametrize("factor", ["size", "C(size)"])
def test_a_category_may_belong_to_some_alternatives(factor):
    sizes = np.random.default_rng(0).choice(["L", "M", "S"], len(ROWS))
    rows = ROWS.assign(size=np.where(ROWS.brand == "b", sizes, None))
    panel = dc.ChoicePanel.from_long(rows)
    ours = fit(dc.Logit(f"price + only({factor}, 'b')"), panel)
    theirs = fit(dc.Logit("price + only(size == 'M', 'b') + only(size == 'S', 'b')"), panel)
    np.testing.assert_allclose(ours.tidy(), theirs.tidy(), atol=1e-8)
    small = panel.assign(size="S")
    np.testing.assert_allclose(ours.predict(small), theirs.predict(small))
    np.testing.assert_allclose(
        ours.marginal_effects("size"), theirs.marginal_effects("size"), atol=1e-8
    )
    with pytest.raises(dc.DchoiceError, match="'XL'"):
        ours.predict(panel.assign(size="XL"))


@pytest.mark.recovery
def test_a_generalised_logit_is_recovered_and_saved(tmp_path):
    text = "0 + exp(e) * (b * price * exp(eta * income) + f * feat)"
    utility = dc.Utility(text, {"e": 0, "b": -1, "eta": 0, "f": 0})
    model = dc.MixedLogit(utility, random={"e": "normal"}, draws=64, scale="I(trip % 2)")
    truth = {"e": 0, "b": -1.5, "eta": -0.3, "f": 1.0, "sd[e]": 0.6, "scale[I(trip % 2)]": 0.4}
    panel = model.simulate(truth, small_panel(people=500, occasions=8, ragged=False))
    result = fit(model, panel, fixed={"e": 0})
    assert (
        result.converged
        and ((result.params - pd.Series(truth)) / result.std_errors).abs().max() < 4
    )
    check_predictions(result, panel, tmp_path, error=1.0)


@pytest.mark.parametrize("statistic", [None, "mean", 0.9])
@pytest.mark.slow
def test_money_space_in_a_text_has_the_values_of_the_formula(statistic):
    text = dc.Utility("0 + b * (log(price) - w * feat)", {"b": -1, "w": 0})
    ours = dc.MixedLogit(text, random={"b": "-lognormal", "w": "normal"})
    random = {"log(price)": "-lognormal", "feat": "normal"}
    theirs = dc.MixedLogit("0 + log(price) + feat", random=random, wtp="log(price)")
    fits = [
        held_at(model, PANEL, dict(zip(model.labels(PANEL), [0.2, 0.6, 0.4, 0.5], strict=True)))
        for model in (ours, theirs)
    ]
    worth = [each.willingness_to_pay(statistic=statistic).estimate["feat"] for each in fits]
    assert worth[0] == pytest.approx(worth[1], rel=2e-3)
    np.testing.assert_allclose(*(each.importance().estimate for each in fits), atol=2e-3)


def test_willingness_to_pay_under_a_random_power_is_the_median_of_mean_slopes():
    model = dc.MixedLogit(BOX_COX, random={"k": "normal"})
    result = held_at(model, PANEL, {"b": -1.1, "k": 0.5, "f": 0.4, "sd[k]": 0.3})
    values = 0.4 / (1.1 * ROWS.price.to_numpy() ** (0.3 * NODES[:, None] - 0.5)).mean(axis=1)
    mean = result.willingness_to_pay(statistic="mean").estimate["feat"]
    assert mean == pytest.approx(values @ np.exp(LOG_WEIGHTS), rel=1e-4)
    median = 0.4 / (1.1 * ROWS.price**-0.5).mean()
    assert result.willingness_to_pay().estimate["feat"] == pytest.approx(median, rel=1e-3)


def test_an_offset_corrects_for_sampled_alternatives():
    rng, people, count = np.random.default_rng(0), 4000, 30
    price = rng.uniform(0, 2, (people, count))
    chosen = (-1.5 * price + rng.gumbel(size=price.shape)).argmax(axis=1)[:, None] == np.arange(
        count
    )
    chance = 0.5 * np.exp(-price)
    rows = pd.DataFrame(
        {"price": price.ravel(), "chosen": chosen.ravel(), "chance": chance.ravel()}
    )
    rows = rows.assign(trip=rows.index // count)[
        (chosen | (rng.random(price.shape) < chance)).ravel()
    ]
    panel = dc.ChoicePanel.from_long(rows, alternative=None, person=None)
    assert_recovers(fit(dc.Logit("price", offset="-log(chance)"), panel), {"price": -1.5})
    assert fit(dc.Logit("price"), panel).params["price"] > -0.7


def test_ratios_know_scales_and_offsets():
    plain, scaled = (fit(dc.Logit("price", scale=each), PANEL) for each in (None, "C(survey)"))
    assert dc.likelihood_ratio_test(plain, scaled)["df"] == 1
    assert held_at(scaled.model, PANEL, {**plain.params, "scale[C(survey)[T.1]]": 0}).loglik == (
        pytest.approx(plain.loglik)
    )
    offset = fit(dc.Logit("price", offset="feat"), PANEL)
    assert dc.likelihood_ratio_test(offset, fit(dc.Logit("price + feat"), PANEL))["df"] == 1
    other = fit(dc.Logit("price + feat", scale="income"), PANEL)
    for first, second in ((offset, scaled), (scaled, other)):
        with pytest.raises(dc.DchoiceError, match="not nested"):
            dc.likelihood_ratio_test(first, second)


def test_constant_stands_for_an_opt_out_whose_dummy_is_refused_with_that_advice():
    rows = ROWS.assign(none=1 * (ROWS.brand == "a"))
    rows.loc[rows.none == 1, ["price", "feat"]] = 0
    panel = dc.ChoicePanel.from_long(rows, outside="a")
    with pytest.raises(dc.DchoiceError, match="write `constant`"):
        fit(dc.Logit("0 + none + price"), panel)
    ours = fit(dc.Logit("0 + constant + price"), panel)
    theirs = fit(dc.Logit("0 + none + price"), dc.ChoicePanel.from_long(rows))
    np.testing.assert_allclose(ours.params, theirs.params * [-1, 1], atol=1e-6)
    worth = ours.willingness_to_pay().estimate["constant"]
    assert worth == pytest.approx(-ours.params["constant"] / ours.params["price"])


def test_tastes_from_zero_and_between_bounds_are_their_dense_integrals():
    z = special.ndtri((np.arange(4000) + 0.5) / 4000)
    triangle = np.sign(z) * (1 - np.sqrt(2 * special.ndtr(-abs(z))))
    for name, spread, taste in [
        ("zero-triangular", {}, -1.2 * (1 + triangle)),
        ("bounded(-3, 0.5)", {"sd[price]": 0.8}, -3 + 3.5 * special.expit(-1.2 + 0.8 * z)),
    ]:
        model = dc.MixedLogit("0 + price", random={"price": name}, draws=1024)
        expected = dense_logit(ROWS, lambda row, _, b=taste: b * row.price, -np.log(len(z)))
        found = loglik_at(model, PANEL, {"price": -1.2, **spread})
        np.testing.assert_allclose(found, expected, atol=2e-3)


def test_a_price_taste_that_is_bounded_at_zero_has_a_mean_money_value():
    model = dc.MixedLogit("0 + price + feat", random={"price": "bounded(-3, 0)"})
    result = held_at(model, PANEL, {"price": 0.2, "feat": 0.8, "sd[price]": 1})
    mean = result.willingness_to_pay(statistic="mean").estimate["feat"]
    assert mean == pytest.approx(0.8 * (1 + np.exp(0.2 + 0.5)) / 3)


@pytest.mark.recovery
@pytest.mark.parametrize("name", ["zero-triangular", "bounded(-4, 0)"])
def test_those_tastes_are_recovered_beside_correlated_ones(name):
    random = {"asc": "normal", "price": name}
    model = dc.MixedLogit("price + feat", random=random, covariance=dc.Full(), draws=128)
    panel = small_panel(people=600, occasions=8, ragged=False)
    truth = {k: 0.8 if k.startswith("sd") else 0.2 for k in model.labels(panel)} | {"price": -0.9}
    assert_recovers(fit(model, model.simulate(truth, panel)), truth)


def test_state_dependence_is_tested_alike_in_a_text():
    def tests(formula):
        with dc.errors.collected_warnings():
            return dc.state_dependence_tests(dc.Logit(formula), PANEL, progress=False)

    text = dc.Utility("p * price", {"p": 0})
    pd.testing.assert_frame_equal(tests(text), tests("price"), atol=1e-5)


@pytest.mark.parametrize(
    ("text", "start", "options", "message"),
    [
        ("b * prise", {"b": 0}, {}, "'prise'. Did you mean 'price'"),
        ("b * price ** k", {"b": 0}, {}, "'k'.*value in `start`"),
        ("b * price", {"b": 0, "k": 1}, {}, "'k', which the utility never uses"),
        ("b * price ^ 2", {"b": 0}, {}, r"written \*\*"),
        ("b * (price ** k - 1) / k", {"b": 1, "k": 0}, {}, "not a finite number for person 0"),
        ("b * log(feat)", {"b": 1}, {}, r"log\(feat\).*not finite"),
        ("b * income ** k", {"b": 1, "k": 0.5}, {}, "power of a negative"),
        ("stock(price, k)", {"k": 0.5}, {}, "cannot compute"),
        ("b * __import__('os')", {"b": 1}, {}, "Unknown formula function"),
        ("b * brand", {"b": 1}, {}, "is text"),
        ({"a": "b * price", "b": "0"}, {"b": 1}, {}, "no text for 'c'"),
        ({"a": "b * price", "z": "0"}, {"b": 1}, {}, "alternative in the utility: 'z'"),
        ("b * price", {"b": np.nan}, {}, "`start` must"),
        ("exp(b) * price", {"b": 0}, {"wtp": "b"}, "money space in the text"),
        ("b * price", {"b": 0}, {"scale": "feat"}, "differs across alternatives"),
        ("b * price", {"b": 0}, {"scale": "1"}, "needs groups"),
        ("b * only(price, 'z')", {"b": 0}, {}, "alternative 'z'"),
    ],
)
def test_faults_name_themselves(text, start, options, message):
    with pytest.raises(dc.DchoiceError, match=message):
        fit(dc.Logit(dc.Utility(text, start), **options), PANEL)
