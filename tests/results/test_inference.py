import functools
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import integrate, special, stats

import dchoice as dc
from tests.markets import made_up as markets
from tests.support import fit, long_table, small_panel

PANEL = small_panel(people=200)


@functools.cache
def logit():
    return fit(dc.Logit("price + feat"), PANEL)


def test_willingness_to_pay_and_any_function_have_both_kinds_of_interval():
    result = logit()
    (b, f), v = (
        result.params[["price", "feat"]],
        result.vcov().loc[["price", "feat"], ["price", "feat"]],
    )
    slope, row = np.array([f / b**2, -1 / b]), result.willingness_to_pay().loc["feat"]
    np.testing.assert_allclose(
        row[["estimate", "std_error"]], [-f / b, np.sqrt(slope @ v @ slope)], rtol=1e-6
    )
    ratio = result.derived(lambda p: -p["feat"] / p["price"], method="simulation").iloc[0]
    drawn = np.random.default_rng(1).multivariate_normal([b, f], v, 100_000)
    ends = np.quantile(-drawn[:, 1] / drawn[:, 0], [0.025, 0.975])
    np.testing.assert_allclose(ratio[["lower", "upper"]], ends, atol=0.25 * row.std_error)
    logged = fit(dc.Logit("log(price) + feat"), PANEL)
    marginal = logged.params["log(price)"] * (1 / PANEL.to_long().price).mean()
    assert logged.willingness_to_pay().estimate["feat"] == pytest.approx(
        -logged.params["feat"] / marginal
    )


def test_marginal_effects_equal_statsmodels():
    rows = long_table(people=400, brands=["a", "b"]).query("brand == 'a'")
    result = fit(dc.Logit("price + feat | income"), dc.ChoicePanel.from_long(rows, outside="none"))
    peer = sm.Logit(rows.chosen, sm.add_constant(rows[["price", "feat", "income"]])).fit(disp=0)
    expected = peer.get_margeff(dummy=True).summary_frame().iloc[:, :2]
    for name, row in expected.iterrows():
        np.testing.assert_allclose(result.marginal_effects(name).iloc[0, :2], row, rtol=1e-4)
    table = logit().marginal_effects("price").estimate.unstack()
    np.testing.assert_allclose(table, table.T, atol=1e-9)
    np.testing.assert_allclose(table.sum(axis=1), 0, atol=1e-9)


@pytest.mark.parametrize(
    ("model", "params"),
    [
        (dc.Logit("0 + price", loyalty=dc.LastChoice()), {"price": -1.2, "loyalty": 1}),
        (
            dc.MixedLogit("0 + price", random={"price": "-lognormal"}),
            {"price": 0, "sd[price]": 0.6},
        ),
        (dc.NestedLogit("0 + price", nests={"x": ["a", "b"]}), {"price": -1.2, "nest_scale[x]": 2}),
        (dc.Probit("0 + price", draws=2), {"price": -0.8}),
        (
            dc.LatentClass(dc.Logit("0 + price")),
            {"price[class1]": -1, "price[class2]": -3, "membership[class2]": 0},
        ),
    ],
    ids=lambda each: type(each).__name__,
)
@pytest.mark.slow
def test_the_surplus_lost_to_a_price_rise_is_the_area_under_demand(model, params):
    panel = PANEL.select(range(60))
    with dc.errors.collected_warnings():
        result = fit(model, panel, fixed=params, starts=1)

    def dearer(by):
        return panel.assign(price=lambda rows: rows.price + by * (rows.brand == "a"))

    area = integrate.fixed_quad(
        np.vectorize(lambda by: result.predict(dearer(by))["a"].mean()), 0, 0.5, n=3
    )[0]
    tolerance = {"Probit": 0.02, "MixedLogit": 2e-3}.get(type(model).__name__, 1e-5)
    assert result.consumer_surplus(dearer(0.5)).estimate == pytest.approx(-area, rel=tolerance)


def test_a_normal_price_taste_has_no_mean_surplus():
    result = fit(
        dc.MixedLogit("0 + price", random={"price": "normal"}),
        PANEL,
        fixed={"price": -1, "sd[price]": 1},
    )
    with pytest.warns(dc.DchoiceWarning, match="does not exist"):
        result.consumer_surplus()


def test_markets_have_the_logits_closed_forms():
    data = markets.simulated(30)
    result, shares = (
        fit(dc.AggregateLogit("promo + price", pooled=True), data),
        data.shares.fillna(0),
    )
    b, outside = result.params["price"], 1 - shares.sum(axis=1)
    assert result.consumer_surplus().estimate == pytest.approx(np.log(outside).mean() / b)
    own = result.marginal_effects("price").estimate["a", "a"]
    assert own == pytest.approx(b * (shares.a * (1 - shares.a)).mean(), rel=1e-5)
    assert result.willingness_to_pay().estimate["promo"] == pytest.approx(
        -result.params["promo"] / b
    )


def test_the_wald_and_likelihood_ratio_tests_mind_the_boundary():
    full, restricted = (
        logit(),
        fit(dc.Logit("price + feat"), PANEL, fixed={"asc[b]": 0, "asc[c]": 0}),
    )
    ratio, wald = dc.likelihood_ratio_test(restricted, full), full.wald_test(["asc[b]", "asc[c]"])
    assert ratio.p_value == pytest.approx(stats.chi2(2).sf(2 * (full.loglik - restricted.loglik)))
    assert wald.statistic == pytest.approx(ratio.statistic, rel=0.02) and wald.df == 2
    assert full.wald_test("feat").p_value == pytest.approx(full.tidy().p_value["feat"])
    mixed = fit(
        dc.MixedLogit("price + feat", random={"price": "normal"}, integration="quadrature"), PANEL
    )
    edge = dc.likelihood_ratio_test(full, mixed)
    assert edge.on_boundary == 1 and edge.p_value == pytest.approx(
        special.ndtr(-(edge.statistic**0.5))
    )
    with pytest.warns(dc.DchoiceWarning, match="edge of the range"):
        mixed.wald_test("sd[price]")
    with pytest.raises(dc.DchoiceError, match="must have more parameters"):
        dc.likelihood_ratio_test(mixed, full)


def test_fits_side_by_side_keep_labels_as_text():
    rows = long_table(people=200).replace({"brand": {"b": "<b>&_50%"}})
    other = fit(dc.Logit("price + feat", base="a"), dc.ChoicePanel.from_long(rows))
    table = dc.compare({"plain": logit(), "<i>$": other})
    assert table.estimates.loc["price"].tolist() == [logit().params["price"], other.params["price"]]
    assert f"({logit().std_errors['price']:.3f})" in table.summary()
    assert "asc[&lt;b&gt;&amp;_50%]" in table.to_html() and "<i>" not in table.to_html()
    assert r"\&\_50\%" in table.to_latex() and r"\textgreater{}\$ \\" in table.to_latex()


@pytest.mark.parametrize("name", ["choice.fit", "market.fit", "posterior.fit", "sweep"])
def test_what_format_version_1_stored_opens_whole(name):
    folder = Path(__file__).parent / "version_1"
    stored, expected = (
        dc.load(folder / name),
        pd.read_json(folder / "expected.json", typ="series")[name],
    )
    if name == "sweep":
        found = stored.table()["mean"]
    else:
        found = [
            *stored.params,
            *stored.std_errors,
            *stored.predict(None if name == "market.fit" else small_panel()).iloc[1, :2],
        ]
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_a_store_of_format_version_1_resumes(tmp_path):
    store = shutil.copytree(Path(__file__).parent / "version_1" / "sweep", tmp_path / "sweep")
    before = dc.load(store).replications
    study = dc.Logit("0 + price"), {"price": -1.0}, small_panel()
    after = dc.sweep(*study, replications=5, store=store, progress=False).replications
    assert len(after) == 5 and len(list(store.glob("chunk-*"))) == 5
    pd.testing.assert_frame_equal(after.iloc[:4], before)
