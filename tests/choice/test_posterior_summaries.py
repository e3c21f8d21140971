"""A posterior's summaries, decisions and prior, on one small study whose draws are reused."""

import dataclasses
import functools

import numpy as np
import pandas as pd
import pytest
from scipy import special

import dchoice as dc
from tests.support import fit, long_table

pytestmark = pytest.mark.slow
SIGNED = {"price": "-lognormal"}
MODEL = dc.HierarchicalLogit("0 + price + feat", random=SIGNED, prior=dc.Prior(sd={"price": 0.6}))
TRUTH = {"price": 0.3, "feat": 0.8, "sd[price]": 0.6, "sd[feat]": 1.5, "corr[price,feat]": 0.0}
SHELF = pd.DataFrame({"price": [2.0, 2.0], "feat": [1, 0]}, ["a", "b"])
SHORT = {"chains": 2, "warmup": 200, "draws": 500}


@functools.cache
def panel_of(**changes):
    rows = long_table(people=96, occasions=16, ragged=False)
    return MODEL.simulate(TRUTH | changes, dc.ChoicePanel.from_long(rows))


@functools.cache
def posterior():
    return fit(MODEL, panel_of(), **SHORT)


def test_a_loaded_posterior_and_a_panel_read_again_give_the_same(tmp_path):
    posterior().save(tmp_path / "posterior")
    loaded, again = dc.load(tmp_path / "posterior"), dc.ChoicePanel.from_long(panel_of().to_long())
    own = posterior().shares(SHELF, tastes="individual")
    for result in posterior(), loaded:
        pd.testing.assert_frame_equal(result.shares(SHELF, again, tastes="individual"), own)
    pd.testing.assert_frame_equal(loaded.prior_influence(), posterior().prior_influence())
    assert loaded.summary() == posterior().summary()
    shares = special.expit(posterior().taste_draws()["feat"].astype(float)).groupby("draw").mean()
    np.testing.assert_allclose(own.loc["a"].iloc[:2], [shares.mean(), shares.std()])


@pytest.mark.recovery
def test_people_that_the_sampler_did_not_see_have_intervals_as_wide():
    rows = panel_of().to_long().query("id < 8")
    own, drawn = (
        posterior().shares(SHELF, dc.ChoicePanel.from_long(table), tastes="individual").loc["a"]
        for table in (rows, rows.assign(id=rows.id + 1000))
    )
    # There are 100 draws.
    assert drawn.estimate == pytest.approx(own.estimate, abs=0.4 * own.std_error)
    assert drawn.std_error == pytest.approx(own.std_error, rel=0.25)
    others = panel_of(feat=-2.0).select(range(8))
    assert posterior().shares(SHELF, others, tastes="individual").estimate["a"] < 0.5 < own.estimate


def test_counted_people_have_the_intervals_of_those_written_out():
    rows = panel_of().to_long().query("id < 3").eval("id = id + 1000")
    counted = dc.ChoicePanel.from_long(rows.assign(w=9), weight="w")
    copies = dc.ChoicePanel.from_long(pd.concat(rows.eval(f"id = 9 * id + {k}") for k in range(9)))
    ours, theirs = (posterior().shares(SHELF, k, tastes="individual") for k in (counted, copies))
    np.testing.assert_allclose(ours.estimate, theirs.estimate, atol=0.01)
    np.testing.assert_allclose(ours.std_error, theirs.std_error, rtol=0.2)


def test_the_best_price_has_the_highest_expected_profit():
    best = posterior().price_response(SHELF, "a", [1, 2, 5], 1, tastes="individual").best
    tastes, prices = posterior().taste_draws().astype(float), np.linspace(2, 4, 401)
    shares = special.expit(np.outer(tastes.price, prices - 2) + tastes[["feat"]].to_numpy())
    profits = shares.reshape(-1, 96, len(prices)).mean(axis=1) * (prices - 1)
    peak, own = profits.mean(axis=0).argmax(), prices[profits.argmax(axis=1)]
    assert best.estimate["price"] == pytest.approx(prices[peak], abs=0.005)
    assert best.estimate["profit"] == pytest.approx(profits.mean(axis=0).max(), rel=1e-5)
    assert best.std_error["profit"] == pytest.approx(profits[:, peak].std(ddof=1), rel=0.01)
    assert best.lower["price"] == pytest.approx(np.quantile(own, 0.025), abs=0.02)


def test_a_ratio_without_a_mean_has_its_median():
    centre = posterior().params["feat"]
    with pytest.warns(dc.DchoiceWarning, match="few draws rule.*'ratio'"):
        table = posterior().derived(lambda p: {"ratio": 1 / (p["feat"] - centre), "f": p["feat"]})
    expected = (1 / (posterior().draws["feat"] - centre)).median(), centre
    np.testing.assert_allclose(table.estimate, expected)


def test_a_prior_that_holds_a_spread_says_so_and_its_remedy_works():
    panel = panel_of(**{"sd[feat]": 2.5})
    likelihood = fit(
        dc.MixedLogit("0 + price + feat", None, SIGNED | {"feat": "normal"}, dc.Full()), panel
    )
    tight = dataclasses.replace(MODEL, prior=dc.Prior(df=60, sd={"price": 0.6}))
    with pytest.warns(dc.DchoiceWarning, match=r"prior decides.*'sd\[feat\]'.*sd=\{'feat'"):
        row = fit(tight, panel, **SHORT).prior_influence().loc["sd[feat]"]
    alone = likelihood.params["sd[feat]"]
    assert row.decides and row.prior == pytest.approx(1)
    assert abs(row.without_prior - alone) < abs(row.estimate - alone) / 2
    mended = dataclasses.replace(
        MODEL, prior=dc.Prior(sd={"price": 0.6, "feat": row.without_prior})
    )
    assert not fit(mended, panel, **SHORT).prior_influence().decides.any()


def test_a_signed_tastes_default_prior_is_doubted_where_it_holds_another_spread_near_one():
    default = dataclasses.replace(MODEL, prior=dc.Prior())
    with pytest.warns(dc.DchoiceWarning, match=r"prior decides 'sd\[feat\]'"):
        table = fit(default, panel_of(**{"sd[feat]": 0.3}), **SHORT).prior_influence()
    assert table.without_prior["sd[feat]"] < 0.5 < table.estimate["sd[feat]"]
    assert table.prior_share["feat"] < 0.05


def test_a_signed_taste_in_another_currency_is_doubted():
    with dc.errors.collected_warnings() as said:
        cents = panel_of().assign(price=lambda rows: 100 * rows.price)
        result = fit(dataclasses.replace(MODEL, prior=dc.Prior()), cents, **SHORT)
    assert any("`mean` of 'price'" in k and "standardize=True" in k for k in said)
    assert result.diagnostics["warnings"] == said


@pytest.mark.recovery
def test_an_empty_component_is_named_and_does_not_rule_the_moments():
    model = dataclasses.replace(MODEL, components=2, prior=dc.Prior(sd=1.5))
    panel = panel_of(**{"sd[price]": 0.1, "sd[feat]": 0.1})
    with dc.errors.collected_warnings() as said:
        result = fit(model, panel, **SHORT, thinning=8)
    assert any("next to no households" in k for k in said)
    with pytest.warns(dc.DchoiceWarning, match="few draws rule"):
        moments = result.taste_moments().estimate
    assert moments["price", "mean"] == pytest.approx(-np.exp(0.3), rel=0.25)
    with dc.errors.collected_warnings():
        assert result.tastes()["price"].between(-10, -0.3).all()
