"""Control functions and copulas for choices, against two steps done by hand."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import dchoice as dc
from dchoice.errors import collected_warnings
from tests.support import fit

CONTROL = dc.ControlFunction("price ~ cost + tax")
MODEL = dc.Logit("price + feat", endogenous=CONTROL)
BRANDS = ["a", "b", "c"]


def table(people=300, trips=6, markets=None, seed=0, strength=0.5, spread=0.0, skewed=False):
    """The shock is 1.5 times the price's residual; or if `skewed`, 0.6 times its normal score."""
    rng, count = np.random.default_rng(seed), people * trips
    market = np.arange(count) if markets is None else rng.integers(markets, size=count)
    cost, tax, noise = rng.normal(size=(3, market.max() + 1, 3))[:, market]
    feat = rng.integers(2, size=(count, 3))
    price, shock = 2 + strength * (cost + 0.5 * tax) + 0.2 * feat + 0.5 * noise, 0.75 * noise
    if skewed:
        price, shock = 1 + stats.expon.ppf(special.ndtr(noise)), 0.6 * noise
    slope = (-1.5 + spread * rng.normal(size=people)).repeat(trips)[:, None]
    utility = np.array([2, 2.3, 1.8]) + slope * price + 0.5 * feat + shock
    pick = (np.pad(utility, ((0, 0), (0, 1))) + rng.gumbel(size=(count, 4))).argmax(axis=1)
    rows = pd.MultiIndex.from_product([range(people), range(trips), BRANDS]).to_frame(index=False)
    columns = {"price": price, "cost": cost, "tax": tax, "feat": feat}
    columns["chosen"] = 1 * (pick[:, None] == range(3))
    rows = rows.set_axis(["id", "trip", "brand"], axis=1).assign(market=market.repeat(3))
    return rows.assign(**{name: values.ravel() for name, values in columns.items()})


def read(rows, **options):
    return dc.ChoicePanel.from_long(rows, outside="none", **options)


def regressors(rows, *names):
    return np.column_stack([*(rows.brand == k for k in BRANDS), *(rows[k] for k in names)]) * 1.0


def with_residual(rows):
    z = regressors(rows, "feat", "cost", "tax")
    return rows.assign(residual=rows.price - z @ np.linalg.lstsq(z, rows.price)[0])


@functools.cache
def both():
    """The fit, and that of the residual as a column of the table."""
    rows = with_residual(table())
    return fit(MODEL, read(rows)), fit(dc.Logit("price + feat + residual"), read(rows)), rows


def test_the_control_is_the_residual_and_removes_the_bias():
    ours, by_hand, rows = both()
    np.testing.assert_allclose(ours.params, by_hand.params, atol=1e-8)
    assert abs(ours.params["price"] + 1.5) < 3 * ours.std_errors["price"] < 0.3
    assert fit(dc.Logit("price + feat"), read(rows)).params["price"] > -1
    test = ours.endogeneity_test()
    assert (
        test.p_value["joint"] == pytest.approx(test.p_value["control[price]"])
        and test.statistic["joint"] > 50
    )


def stacked_errors(rows, beta, groups):
    """The sandwich of both steps' moments together, by differences."""
    z = regressors(rows, "feat", "cost", "tax")

    def moments(theta):
        residual = rows.price.to_numpy() - z @ theta[:6]
        x = np.column_stack([regressors(rows, "price", "feat"), residual])
        odds = np.exp(x @ theta[6:]).reshape(-1, 3)
        surprise = rows.chosen.to_numpy() - (odds / (1 + odds.sum(axis=1, keepdims=True))).ravel()
        return pd.DataFrame(np.hstack([z * residual[:, None], x * surprise[:, None]]))

    theta = np.r_[np.linalg.lstsq(z, rows.price)[0], beta]
    slopes = [(moments(theta + h) - moments(theta - h)).sum() / 2e-6 for h in 1e-6 * np.eye(12)]
    influence = moments(theta).groupby(rows[groups]).sum().to_numpy() @ np.linalg.inv(slopes)
    return np.sqrt((influence**2).sum(axis=0))


@pytest.mark.parametrize(("markets", "groups"), [(None, "id"), (300, "market")])
def test_errors_are_those_of_both_steps_stacked(markets, groups):
    rows = table(1500, markets=markets, strength=0.25)
    result = fit(MODEL, read(rows))
    expected = stacked_errors(rows, result.params, groups)
    naive = fit(dc.Logit("price + feat + residual"), read(with_residual(rows)))
    gaps = [(k.tidy(kind="sandwich").std_error / expected[6:] - 1).abs() for k in (result, naive)]
    assert gaps[0].max() < (0.08 if markets else 0.02) < gaps[1].max()
    stage = result.first_stage().coefficients.std_error
    np.testing.assert_allclose(stage[["cost", "tax"]], expected[4:6], rtol=0.05)


def test_the_first_stage_is_that_of_statsmodels_and_counts_markets_not_people():
    import statsmodels.api as sm

    rows = table(2000, markets=40, strength=0.06)
    with pytest.warns(dc.DchoiceWarning, match="instruments for 'price' are weak"):
        stage = fit(MODEL, read(rows)).first_stage()
    plain = sm.OLS(rows.price, regressors(rows, "feat", "cost", "tax"))
    robust = plain.fit(cov_type="cluster", cov_kwds={"groups": rows.market})
    np.testing.assert_allclose(stage.coefficients.estimate[-3:], robust.params[-3:])
    assert stage.r_squared == pytest.approx(robust.rsquared)
    assert stage.f == pytest.approx(plain.fit().f_test(np.eye(6)[4:]).fvalue) and stage.f > 100
    assert stage.robust_f == pytest.approx(robust.f_test(np.eye(6)[4:]).fvalue, rel=0.02)


def test_every_scenario_holds_the_residual(tmp_path, x64):
    ours, by_hand, rows = both()
    ours.save(tmp_path / "fit")
    panel, dearer = read(rows), rows.assign(price=rows.price + 0.3 * (rows.brand == "b"))
    assigned = panel.assign(price=lambda rows: rows.price * 1.1, cost=lambda rows: rows.cost + 1)
    questions = [
        lambda k: k.predict(assigned),
        lambda k: k.predict(assigned.select(range(20)).without("c")),
        lambda k: k.predict(read(dearer.query("brand != 'a'").assign(chosen=0), choice=None)),
        lambda k: (
            k.shares(read(dearer), panel if k is not ours and k is not by_hand else None).estimate
        ),
        lambda k: k.consumer_surplus(assigned, panel)[["estimate"]],
        lambda k: k.elasticities(panel=panel),
        lambda k: k.marginal_effects("feat", panel).estimate,
        lambda k: k.demand(panel)({"price": 2.0}).shares,
        lambda k: (
            k.promotion("a", {"price": -0.5}, panel, horizon=2, draws=0, paths=20).effects.estimate
        ),
        lambda k: k.willingness_to_pay(panel=panel).estimate.drop("residual", errors="ignore"),
    ]
    for question in questions:
        for result in (ours, dc.load(tmp_path / "fit")):
            np.testing.assert_allclose(question(result), question(by_hand), atol=1e-7)
    products = pd.DataFrame({"price": [2.0, 3.0], "feat": 0}, ["a", "b"])
    expected = by_hand.shares(products.assign(residual=0.0)).estimate
    np.testing.assert_allclose(ours.shares(products).estimate, expected)
    assert list(ours.importance().index) == ["asc", "price", "feat"]


def test_new_occasions_have_residuals_of_their_own():
    ours, by_hand, _ = both()
    slopes = ours.first_stage().coefficients.estimate
    # These have the sample's ids and trips, and those have not.
    for new in (table(50, seed=1), table(50, seed=1).assign(id=lambda rows: rows.id + 1000)):
        constants = slopes["constant"] + ("asc[" + new.brand + "]").map(slopes)
        fitted = constants + new[["feat", "cost", "tax"]] @ slopes[["feat", "cost", "tax"]]
        panel = read(new := new.assign(residual=new.price - fitted))
        np.testing.assert_allclose(ours.predict(panel), by_hand.predict(panel), atol=1e-7)
        with pytest.warns(dc.DchoiceWarning, match="taken for a sign of demand"):
            np.testing.assert_allclose(
                ours.predict(read(new, choice=None)), by_hand.predict(panel), atol=1e-7
            )
        dearer = panel.assign(price=lambda rows: rows.price + 1)
        expected = by_hand.predict(dearer)
        np.testing.assert_allclose(ours.predict(dearer, baseline=panel), expected, atol=1e-7)
        with pytest.warns(dc.DchoiceWarning, match="taken for a scenario"):
            np.testing.assert_allclose(ours.predict(dearer), expected, atol=1e-7)


SPELLINGS = {
    "money": (lambda **k: dc.Logit("price + feat", wtp="price", **k), lambda p: p["price"]),
    "text": (
        lambda **k: dc.Logit(dc.Utility("-exp(k) * price + b * feat", {"k": 0, "b": 0}), **k),
        lambda p: -np.exp(p["k"]),
    ),
}


@pytest.mark.parametrize(("model", "slope"), SPELLINGS.values(), ids=SPELLINGS)
def test_other_spellings_have_the_same_errors(model, slope):
    panel = read(table(markets=60))
    expected = fit(MODEL, panel).tidy().loc["price", ["estimate", "std_error"]]
    found = fit(model(endogenous=CONTROL), panel).derived(slope).iloc[0]
    np.testing.assert_allclose(found[expected.index], expected, rtol=2e-3)


def test_whole_weights_are_people_written_out():
    rows = table(150, markets=60).assign(n=lambda rows: 1 + rows.id % 3)
    copies = rows.loc[rows.index.repeat(rows.n)]
    copies = copies.assign(id=copies.id + 1000 * copies.groupby(level=0).cumcount())
    tables = [fit(MODEL, k).tidy() for k in (read(rows, weight="n"), read(copies))]
    np.testing.assert_allclose(*(k.iloc[:, :2] for k in tables), rtol=1e-6)


def test_two_terms_have_a_control_each():
    rows = table()
    rows["feat"] += 0.5 * rows.tax
    with collected_warnings():
        result = fit(
            dc.Logit("price + feat", endogenous=dc.ControlFunction("price + feat ~ cost + tax")),
            read(rows),
        )
    z = regressors(rows, "cost", "tax")
    rows[["u", "v"]] = rows[["price", "feat"]] - z @ np.linalg.lstsq(z, rows[["price", "feat"]])[0]
    expected = fit(dc.Logit("price + feat + u + v"), read(rows))
    np.testing.assert_allclose(result.params, expected.params, atol=1e-7)
    assert result.endogeneity_test().df["joint"] == 2


RULES = {
    "mixed": lambda **k: fit(
        dc.MixedLogit(random={"price": "normal"}, draws=64, **k["model"]), k["panel"]
    ),
    "nested": lambda **k: fit(dc.NestedLogit(nests={"x": ["a", "b"]}, **k["model"]), k["panel"]),
    "classes": lambda **k: fit(dc.LatentClass(dc.Logit(**k["model"]), shared=["asc"]), k["panel"]),
    "moments": lambda **k: fit(dc.Probit(draws=16, **k["model"]), k["panel"], method="msm"),
    "posterior": lambda **k: fit(
        dc.HierarchicalLogit(
            common=["asc", "feat", *["residual"] * (len(k["model"]) == 1)], **k["model"]
        ),
        k["panel"],
        chains=2,
        warmup=200,
        draws=400,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("estimate", RULES.values(), ids=RULES)
def test_every_rule_and_estimator_adds_the_first_stages_share_of_the_error(estimate):
    """With one instrument, its slope's relative error passes whole into the control's."""
    rows = table(300, 10, markets=35, spread=0.4, strength=0.3).assign(tax=0.0)
    panel = read(with_residual(rows))
    with collected_warnings():
        control = dc.ControlFunction("price ~ cost")
        ours = estimate(model={"formula": "price + feat", "endogenous": control}, panel=panel)
        by_hand = estimate(model={"formula": "price + feat + residual"}, panel=panel)
    np.testing.assert_allclose(ours.params, by_hand.params, atol=0.02)
    slope, label = (
        ours.first_stage().coefficients.loc["cost"],
        by_hand.params.filter(like="residual").index[0],
    )
    known = np.hypot(
        by_hand.std_errors[label], by_hand.params[label] * slope.std_error / slope.estimate
    )
    found = ours.std_errors[label.replace("residual", "control[price]")]
    assert 0.93 * known < found < 1.3 * known and known > 1.2 * by_hand.std_errors[label]


def test_a_copula_is_park_and_guptas_regressor_and_needs_no_instrument():
    rows = table(800, skewed=True)
    result = fit(dc.Logit("price + feat", endogenous=dc.Copula("price")), read(rows))
    ranks = rows.groupby("brand").price.rank() - 0.5
    by_hand = fit(
        dc.Logit("price + feat + score"), read(rows.assign(score=special.ndtri(ranks / 4800)))
    )
    assert result.loglik == pytest.approx(by_hand.loglik)
    assert result.params["price"] == pytest.approx(by_hand.params["price"])
    assert abs(result.params["price"] + 1.5) < 3 * result.std_errors["price"] < 0.4
    assert fit(dc.Logit("price + feat"), read(rows)).params["price"] > -1


def test_a_copulas_errors_match_a_jackknife_over_markets():
    rows = table(600, markets=80, skewed=True)
    model = dc.Logit("price + feat", endogenous=dc.Copula("price"))
    with collected_warnings():
        others = pd.DataFrame([fit(model, read(rows[rows.market != k])).params for k in range(80)])
    errors = fit(model, read(rows)).std_errors
    np.testing.assert_allclose(errors, others.std() * 79 / np.sqrt(80), rtol=0.25)


@pytest.mark.parametrize(
    ("endogenous", "message"),
    [
        (lambda: dc.Copula("price"), "too near normal"),
        (lambda: dc.Copula("feat"), "too near normal"),
        (lambda: dc.Copula("price ~ cost"), "endogenous term alone"),
        (lambda: dc.ControlFunction("price ~ feat"), "has 0 instrument"),
        (lambda: dc.ControlFunction("price + feat ~ cost"), "has 1 instrument.* for 2"),
        (lambda: dc.ControlFunction("price ~ I(2 * price)"), "explains 'price' exactly"),
        (lambda: dc.ControlFunction("tax ~ cost"), "'tax', which utility does not use"),
        (lambda: dc.ControlFunction("price ~ costs"), "Did you mean 'cost'"),
        (lambda: dc.ControlFunction("~ cost"), "names no term"),
        (lambda: dc.ControlFunction("poly(price, 2) ~ cost + tax"), "is one number"),
        (lambda: dc.ControlFunction("price ~ cost", market="town"), "Unknown column 'town'"),
        (lambda: dc.Instruments("price ~ cost"), "something like dc.ControlFunction"),
    ],
)
def test_a_faulty_first_stage_is_refused_with_its_cause(endogenous, message):
    with pytest.raises(dc.DchoiceError, match=message):
        fit(dc.Logit("price + feat", endogenous=endogenous()), read(table(100)))


@pytest.mark.parametrize("instruments", ["cost + cost:income", "wheat:brand + wheat:brand:income"])
def test_peoples_traits_do_not_split_a_market(instruments):
    rows = table(markets=50).assign(income=lambda rows: np.sin(rows.id))
    rows["wheat"] = rows.groupby("market").price.transform("mean").round(6)
    found, expected = (
        fit(
            dc.Logit("price", endogenous=dc.ControlFunction(f"price ~ {instruments}", market=k)),
            read(rows),
        )
        for k in ((), "market")
    )
    np.testing.assert_allclose(found.std_errors, expected.std_errors)
