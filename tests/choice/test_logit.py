import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import dchoice as dc
from tests.support import (
    assert_recovers,
    check_derivatives,
    compilations,
    dense_logit,
    fit,
    loglik_at,
    long_table,
    small_panel,
)

from_long = dc.ChoicePanel.from_long
MODEL = dc.Logit("price + feat")


def test_every_covariance_matches_statsmodels_on_a_binary_logit():
    rows = long_table(people=300, occasions=1, brands=["a", "b"]).assign(town=lambda r: r.id % 30)
    ours = fit(MODEL, from_long(rows), cluster="town")
    first, second = (rows[rows.brand == brand].reset_index() for brand in "ab")
    peer = sm.Logit(
        second.chosen, sm.add_constant(second[["price", "feat"]] - first[["price", "feat"]])
    )
    plain = peer.fit(disp=False)
    scores = peer.score_obs(plain.params.to_numpy())
    grouped = {"groups": first.town, "use_correction": False}
    expected = {
        "hessian": plain.cov_params(),
        "opg": np.linalg.inv(scores.T @ scores),
        "sandwich": peer.fit(disp=False, cov_type="HC0").cov_params(),
        "cluster": peer.fit(disp=False, cov_type="cluster", cov_kwds=grouped).cov_params()
        * 30
        / 29,
    }
    np.testing.assert_allclose(ours.params, plain.params, atol=1e-6)
    for kind, covariance in expected.items():
        np.testing.assert_allclose(ours.vcov(kind), covariance, rtol=1e-5)
    np.testing.assert_allclose(ours.std_errors**2, np.diag(expected["cluster"]), rtol=1e-5)
    np.testing.assert_allclose([ours.aic, ours.bic], [plain.aic, plain.bic])
    np.testing.assert_allclose(ours.conf_int(0.9, "hessian"), plain.conf_int(0.1), atol=1e-5)


@pytest.mark.parametrize(
    ("loyalty", "decay", "extra"),
    [
        (dc.LastChoice(), 0, {}),
        (dc.Smoothed(0.3), 0.3, {}),
        (dc.Smoothed(), 0.8, {"loyalty_decay": 0.8}),
    ],
)
def test_loyalty_matches_a_loop_and_survives_the_outside_option(loyalty, decay, extra):
    rows = long_table().query("brand != 'a'")
    params = {"price": -0.5, "loyalty": 1.3, **extra}
    ours = loglik_at(
        dc.Logit("0 + price", loyalty=loyalty), from_long(rows, outside="none"), params
    )
    expected = dense_logit(rows, lambda row, state: 1.3 * state - 0.5 * row.price, 0, decay, True)
    np.testing.assert_allclose(ours, expected, rtol=1e-12)


def test_an_observed_start_drops_the_occasions_up_to_the_first_purchase():
    rows = long_table().query("brand != 'a'")
    bought = rows.groupby(["id", "trip"]).chosen.transform("max")
    first = rows.trip.where(bought == 1).groupby(rows.id).transform("min").fillna(99)

    def total(part):
        return dense_logit(part, lambda row, state: state - 0.5 * row.price, 0, 0, True)

    model, params = (
        dc.Logit("0 + price", loyalty=dc.LastChoice("observed")),
        {"price": -0.5, "loyalty": 1},
    )
    panel = from_long(rows, outside="none")
    expected = total(rows) - total(rows[rows.trip <= first])
    np.testing.assert_allclose(loglik_at(model, panel, params), expected, atol=1e-12)
    kept = (rows.trip <= first).groupby([rows.id, rows.trip]).first().to_numpy()
    simulated = model.simulate(params, panel).choices
    assert (simulated == panel.choices)[kept].all() and (simulated != panel.choices).any()


def test_smoothed_loyalty_is_recovered_with_its_value_as_a_price_cut():
    model = dc.Logit("0 + price", loyalty=dc.Smoothed(), shifts={"price": "income"})
    truth = {"price": -1.5, "price:income": 0.3, "loyalty": 2.5, "loyalty_decay": 0.7}
    panel = model.simulate(truth, small_panel(people=400, occasions=15))
    result = fit(model, panel)
    assert_recovers(result, truth)
    price, loyalty, shift, decay = result.params
    income = panel.to_long().groupby("id").income.first().mean()
    slope = -(price + shift * income)
    value = loyalty * (1 - decay) / slope
    gradient = np.array([value / slope, value / loyalty, value * income / slope, -loyalty / slope])
    expected = [value, np.sqrt(gradient @ result.vcov().to_numpy() @ gradient)]
    np.testing.assert_allclose(
        result.loyalty_value()[["estimate", "std_error"]], expected, rtol=1e-6
    )


def test_willingness_to_pay_space_is_the_same_logit():
    plain, money = (
        fit(MODEL, small_panel()),
        fit(dc.Logit("price + feat", wtp="price"), small_panel()),
    )
    assert money.loglik == pytest.approx(plain.loglik, abs=1e-9)
    price, feat = plain.params[["price", "feat"]]
    gradient = np.array([0, 0, feat / price**2, -1 / price])
    assert money.params["feat"] == pytest.approx(-feat / price, rel=1e-5)
    assert money.std_errors["feat"] ** 2 == pytest.approx(
        gradient @ plain.vcov() @ gradient, rel=1e-4
    )


@pytest.mark.parametrize("unit", [1e-6, 100.0, 1e8])
def test_units_change_nothing_else(unit):
    rows, model = long_table(), dc.Logit("price + feat | income")
    usual = fit(model, from_long(rows))
    other = fit(model, from_long(rows.assign(price=rows.price * unit, income=rows.income / unit)))
    factor = np.array([1, 1, unit, 1, 1 / unit, 1 / unit])
    np.testing.assert_allclose(other.params * factor, usual.params, rtol=1e-6)
    np.testing.assert_allclose(other.std_errors * factor, usual.std_errors, rtol=1e-6)
    assert other.diagnostics["iterations"] == usual.diagnostics["iterations"]


def test_whole_weights_count_people_and_fractions_are_survey_weights():
    rows = long_table().assign(w=lambda r: r.id % 3)
    copies = pd.concat([rows[rows.w > k].assign(id=lambda r, k=k: r.id + 100 * k) for k in (0, 1)])
    weighted, repeated = fit(MODEL, from_long(rows, weight="w")), fit(MODEL, from_long(copies))
    np.testing.assert_allclose([weighted.loglik, weighted.bic], [repeated.loglik, repeated.bic])
    np.testing.assert_allclose(weighted.vcov("counted"), repeated.vcov("sandwich"), rtol=1e-5)
    for kind in (None, "opg"):
        np.testing.assert_allclose(weighted.vcov(kind), repeated.vcov(kind), rtol=1e-5)
    survey = fit(MODEL, from_long(rows.assign(w=rows.w / 1e4), weight="w"))
    np.testing.assert_allclose(survey.vcov(), weighted.vcov("sandwich"), rtol=1e-5)
    assert "sandwich" in survey.summary()


def test_a_second_fit_of_the_same_shapes_compiles_nothing():
    fit(MODEL, small_panel(), devices=1)
    rows = long_table(people=23, seed=1).rename(columns={"feat": "display"})
    with compilations() as names:
        other = dc.Logit("price + display", base="c")
        fit(other, from_long(rows), seed=5, fixed={"price": -1}, devices=1)
        fit(MODEL, small_panel(occasions=17))
        assert names == []
        fit(MODEL, small_panel(occasions=17), devices=1)
        assert names


def test_derivatives(x64):
    model = dc.Logit("price + feat", loyalty=dc.Smoothed(), shifts={"price": "income"}, wtp="price")
    check_derivatives(model.likelihood(small_panel()))


def test_precision_is_scoped():
    assert MODEL.likelihood(small_panel()).start.dtype == np.float32
    wide, narrow = fit(MODEL, small_panel()), fit(MODEL, small_panel(), dtype="float32")
    assert not jax.config.jax_enable_x64
    assert (wide.diagnostics["dtype"], narrow.diagnostics["dtype"]) == ("float64", "float32")
    assert ((wide.params - narrow.params).abs() < 0.05 * wide.std_errors).all()
