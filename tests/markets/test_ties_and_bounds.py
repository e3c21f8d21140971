"""Tied and bounded parameters of markets, against summed columns, fixed values and SciPy."""

import dataclasses
import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import dchoice as dc
from tests.markets import oligopoly
from tests.markets.made_up import CONTROL, shelves
from tests.markets.test_gmm import design_and_models, simulate
from tests.support import BRANDS, fit

ON_BOUND = functools.partial(pytest.warns, dc.DchoiceWarning, match="is on its bound")
LIKELIHOOD = dc.AggregateLogit("display + feature + price", pooled=True)
GMM = dataclasses.replace(LIKELIHOOD, endogenous=dc.Instruments("price ~ cost + I(cost ** 2)"))
TIE = [["display", "feature"]]


@functools.cache
def promoted():
    rng, rows = np.random.default_rng(1), shelves(120)
    display, other, noise = rng.normal(size=(3, len(rows)))
    rows = rows.assign(display=display, feature=0.9 * display + 0.4 * other)
    rows = rows.assign(price=2 * rows.cost + 0.1 * noise, both=rows.display + rows.feature)
    truth = {f"asc[{brand}]": -1.0 for brand in BRANDS}
    truth |= {"display": 0.3, "feature": 0.3, "price": -2.0, "shock_sd": 0.3}
    design = dc.MarketPanel.from_long(rows.assign(month=rows.week // 3), quantity=None)
    return LIKELIHOOD.simulate(truth, design, seed=2)


@functools.cache
def mixed():
    design, truth, model = design_and_models()
    return model, simulate(design, truth, sd=1.0)[1]


def assert_same(ours, theirs, rtol=1e-5):
    table = theirs.tidy().rename({"both": "display"})[["estimate", "std_error"]]
    np.testing.assert_allclose(ours.tidy().loc[table.index, table.columns], table, rtol=rtol)
    assert ours.converged and ours.loglik == pytest.approx(theirs.loglik, nan_ok=True)
    assert ours.diagnostics.get("objective") == pytest.approx(theirs.diagnostics.get("objective"))


def test_a_tie_in_the_likelihood_is_a_summed_column(tmp_path):
    fit(LIKELIHOOD, promoted(), tied=TIE).save(tmp_path / "fit")
    tied = dc.load(tmp_path / "fit")
    summed = fit(dataclasses.replace(LIKELIHOOD, formula="both + price"), promoted())
    assert_same(tied, summed)
    assert tied.n_params == summed.n_params and tied.params["feature"] == tied.params["display"]
    ours, theirs = (dc.bootstrap(k, 3, "parametric", progress=False) for k in (tied, summed))
    expected = theirs.std_errors[["both", "both", "price"]]
    np.testing.assert_allclose(ours.std_errors[["display", "feature", "price"]], expected, 1e-3)


@pytest.mark.parametrize(
    "options", [{"steps": 1}, {}, {"cluster": "month", "initial_update": True}]
)
def test_a_tie_in_gmm_is_a_summed_column_with_both_terms_as_instruments(options, tmp_path):
    fit(GMM, promoted(), tied=TIE, **options).save(tmp_path / "fit")
    tied = dc.load(tmp_path / "fit")
    instruments = dc.Instruments("price ~ cost + I(cost ** 2) + feature")
    model = dc.AggregateLogit("both + price", endogenous=instruments)
    summed = fit(model, promoted(), **options)
    assert_same(tied, summed, 1e-9)
    assert tied.diagnostics["overidentification"] == summed.diagnostics["overidentification"] == 2
    assert tied.n_params == summed.n_params and "are tied" in tied.summary()
    pd.testing.assert_frame_equal(tied.residuals(), summed.residuals())
    pd.testing.assert_frame_equal(*(k.elasticities(level=0.9) for k in (tied, summed)))


def test_identification_is_judged_on_the_tied_columns():
    twins = promoted().assign(feature=lambda rows: rows.display)
    with pytest.raises(dc.DchoiceError, match="collinear"):
        fit(GMM, twins)
    alone = fit(dataclasses.replace(GMM, formula="display + price"), twins)
    assert 2 * fit(GMM, twins, tied=TIE).params["feature"] == pytest.approx(alone.params["display"])
    with pytest.raises(dc.DchoiceError, match="collinear"):
        fit(GMM, promoted().assign(feature=lambda rows: -rows.display), tied=TIE)
    short = dataclasses.replace(GMM, endogenous=dc.Instruments("price + feature ~ cost"))
    with pytest.raises(dc.DchoiceError, match="too few instruments"):
        fit(short, promoted())
    with warnings.catch_warnings(action="ignore"):
        assert fit(short, promoted(), tied=TIE).diagnostics["overidentification"] == 0


def assert_minimises_along_the_tie(model, markets, group):
    tied = fit(model, markets, tied=[group], steps=1)
    value, error = tied.params[group[0]], tied.std_errors[group[0]]
    assert tied.converged and tied.tidy().loc[group[1]].equals(tied.tidy().loc[group[0]])
    left, middle, right = (
        fit(model, markets, fixed=dict.fromkeys(group, value + step), steps=1)
        for step in error * np.array([-0.01, 0, 0.01])
    )
    np.testing.assert_allclose(middle.params, tied.params, atol=1e-5)
    low, least, high = (k.diagnostics["objective"] for k in (left, middle, right))
    assert least == pytest.approx(tied.diagnostics["objective"]) and least < min(low, high)


def test_gmm_ties_a_mean_to_a_parameter_that_has_no_closed_form():
    assert_minimises_along_the_tie(*mixed(), ["x", "x:income"])


def test_gmm_ties_demand_to_cost():
    model = dataclasses.replace(oligopoly.PLAIN, supply=oligopoly.FIRMS)
    assert_minimises_along_the_tie(model, oligopoly.simulated("mixed"), ["x", "cost[w]"])


@pytest.mark.parametrize("model", [LIKELIHOOD, GMM])
def test_an_active_bound_is_a_fixed_value_and_an_idle_one_is_nothing(model, tmp_path):
    with ON_BOUND():
        bounded = fit(model, promoted(), bounds={"price": (None, -2.5), "display": (0, None)})
    bounded.save(tmp_path / "fit")
    bounded, free = dc.load(tmp_path / "fit"), fit(model, promoted())
    assert_same(bounded, fit(model, promoted(), fixed={"price": -2.5}))
    assert bounded.diagnostics["at_bounds"] == ["price"] and bounded.n_params == free.n_params
    assert_same(fit(model, promoted(), bounds={"price": (-5, 0)}), free)
    with ON_BOUND():
        both = fit(model, promoted(), tied=TIE, bounds={"feature": (0.4, 1)})
    assert_same(both, fit(model, promoted(), fixed={"display": 0.4, "feature": 0.4}))


@pytest.mark.parametrize(
    "bounds", [{"sd[x]": (1.5, None)}, {"sd[x]": (0, 0.5), "x:income": (1, 2)}]
)
def test_gmm_bounds_the_parameters_that_it_searches_over(bounds):
    with ON_BOUND():
        bounded = fit(*mixed(), bounds=bounds, starts=2)
    assert bounded.diagnostics["at_bounds"] == list(bounds)
    assert all(bounded.params[label] in ends for label, ends in bounds.items())
    assert_same(bounded, fit(*mixed(), fixed=bounded.params[list(bounds)]))


def test_bounded_two_stage_least_squares_equals_scipys():
    markets, labels = promoted(), GMM.labels(promoted())
    rows, free = markets.to_long(), fit(GMM, markets, steps=1)
    exogenous = np.column_stack([pd.get_dummies(rows.brand), rows.display, rows.feature])
    z = np.linalg.qr(np.column_stack([exogenous, rows.cost, rows.cost**2]).astype(float))[0]
    x, delta = np.column_stack([exogenous, rows.price]), free.residuals().mean_utility.to_numpy()
    for seed in range(12):
        ends = np.sort(np.random.default_rng(seed).normal(0, 2, (2, len(labels))), axis=0)
        low, high = free.params.to_numpy() + ends * free.std_errors.to_numpy()
        with warnings.catch_warnings(action="ignore"):
            ours = fit(GMM, markets, steps=1, bounds=dict(zip(labels, zip(low, high))))  # noqa: B905
        theirs = optimize.lsq_linear(z.T @ x, z.T @ delta, (low, high), "bvls", 1e-14)
        assert ours.converged
        np.testing.assert_allclose(ours.params, theirs.x, rtol=1e-8)


@pytest.mark.parametrize("model", [LIKELIHOOD, GMM])
def test_a_sweep_keeps_ties_and_bounds(model):
    options = {"tied": TIE, "bounds": {"price": (None, -2.5)}}
    result = dc.sweep(
        lambda seed: promoted(),
        estimators={"fit": (model, options)},
        replications=2,
        progress=False,
    )
    with ON_BOUND():
        expected = fit(model, promoted(), **options).params
    estimates = result.replications.groupby("parameter").estimate.mean()
    np.testing.assert_allclose(estimates[expected.index], expected, rtol=1e-6)


def test_tied_correlations_are_one_restriction_in_the_test_of_endogeneity():
    model = dc.AggregateLogit("display + log(price)", endogenous=CONTROL)
    rhos = [f"rho[{brand}]" for brand in BRANDS]
    tied = fit(model, promoted(), tied=[rhos])
    ratio = 2 * (tied.loglik - fit(model, promoted(), fixed=dict.fromkeys(rhos, 0)).loglik)
    joint = tied.endogeneity_test().loc["joint", ["statistic", "p_value", "df"]]
    np.testing.assert_allclose(joint, [ratio, stats.chi2.sf(ratio, 1), 1], rtol=1e-5)
    table = fit(model, promoted(), tied=[rhos], cluster="month").endogeneity_test()
    assert table.statistic["joint"] == pytest.approx(table.statistic[rhos[0]] ** 2)
    with warnings.catch_warnings(action="ignore"):
        signed = fit(model, promoted(), bounds={rhos[0]: (0, None)})
    with pytest.raises(dc.DchoiceError, match="strictly within"):
        signed.endogeneity_test()


@pytest.mark.parametrize("model", [LIKELIHOOD, GMM])
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"tied": ["display", "feature"]}, "list of groups"),
        ({"tied": [["display", "featur"]]}, "featur"),
        ({"tied": TIE, "fixed": {"display": 0, "feature": 1}}, "different values"),
        ({"bounds": {"price": (0, -1)}}, "no range"),
        ({"bounds": {"price": (-1, 0)}, "fixed": {"price": -2}}, "out of `bounds`"),
    ],
)
def test_a_restriction_that_cannot_hold_says_why(model, options, words):
    with pytest.raises(dc.DchoiceError, match=words):
        fit(model, promoted(), **options)
