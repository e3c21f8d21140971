"""A copula in the likelihood of markets, with the Kalman filter."""

import dataclasses
import functools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import dchoice as dc
from tests.markets.made_up import logit_utilities, shelves
from tests.support import BRANDS, assert_recovers, differences, fit

pytestmark = pytest.mark.usefixtures("unoptimised")

MODEL = dc.AggregateLogit("price", varying="price", endogenous=dc.Copula("price"), pooled=True)
TRUTH = {f"asc[{k}]": -3.0 for k in BRANDS} | {f"first_stage[asc[{k}]]": 0.0 for k in BRANDS}
TRUTH |= {"price": -1.0, "walk_sd[price]": 0.02, "shock_sd": 0.3, "rho": 0.7, "first_stage_sd": 1.0}


def design(weeks):
    rows = shelves(weeks).assign(units=1.0)
    rows["price"] = 1 + np.random.default_rng(1).exponential(0.5, len(rows))
    return dc.MarketPanel.from_long(rows)


@functools.cache
def simulated():
    return MODEL.simulate(TRUTH, design(150), seed=1)


@functools.cache
def fitted():
    return fit(MODEL, simulated())


def dense(rows, p, weights=None):
    """Park and Gupta's likelihood, with the ranks of weeks that have these weights."""
    weights = np.ones(len(rows)) if weights is None else weights[rows.week]
    price, same = rows.price.to_numpy(), rows.brand.to_numpy()[:, None] == rows.brand.to_numpy()
    below = (price < price[:, None]) + (price == price[:, None]) / 2
    scores = special.ndtri((below * same) @ weights / (same @ weights))
    news = (scores - p[[f"first_stage[asc[{k}]]" for k in rows.brand]].to_numpy()) / p[
        "first_stage_sd"
    ]
    mean = p[[f"asc[{k}]" for k in rows.brand]].to_numpy() + p["price"] * price
    walk = np.minimum.outer(*[rows.week.to_numpy()] * 2) * np.outer(price, price)
    noise = (1 - p["rho"] ** 2) * p["shock_sd"] ** 2 * np.eye(len(rows))
    root = np.linalg.cholesky(walk * p["walk_sd[price]"] ** 2 + noise)
    errors = np.linalg.solve(root, logit_utilities(rows) - mean - p["rho"] * p["shock_sd"] * news)
    demand = stats.norm.logpdf(errors) - np.log(np.diag(root))
    terms = demand, stats.norm.logpdf(news) - np.log(p["first_stage_sd"])
    return np.array([np.bincount(rows.week, k) for k in terms])


def test_it_is_the_dense_likelihood_and_recovers_the_price_effect(tmp_path):
    result = fitted()
    wanted = dense(simulated().to_long(), result.params).sum(axis=1)
    np.testing.assert_allclose(result.loglik_parts[["demand", "price"]], wanted, atol=1e-7)
    scored = [label for label in TRUTH if label.startswith("first_stage")]
    assert_recovers(result, TRUTH | result.params[scored].to_dict())
    result.save(tmp_path / "fit")
    assert dc.load(tmp_path / "fit").summary() == result.summary()


@pytest.mark.recovery
def test_the_errors_add_each_weeks_effect_on_the_ranks():
    markets = MODEL.simulate(TRUTH, design(40), seed=1)
    result, rows, ones = fit(MODEL, markets), markets.to_long(), np.ones(41)

    def scores(params, weights):
        return differences(lambda p: dense(rows, p, weights), params, 1e-4)

    hessian = differences(lambda p: scores(p, ones).sum(axis=2), result.params, 1e-4)
    ranks = differences(lambda k: scores(result.params, k).sum(axis=(1, 2)), ones, 1e-3)
    own, inverse = scores(result.params, ones), np.linalg.inv(hessian.sum(axis=-1))
    total, of_prices = own.sum(axis=1) + ranks.T, own[:, 1] + ranks.T
    spreads = {"sandwich": total @ total.T, None: of_prices @ of_prices.T - hessian[..., 0]}
    for kind, spread in spreads.items():
        wanted = np.sqrt(np.diag(inverse @ spread @ inverse))
        np.testing.assert_allclose(result.tidy(kind=kind).std_error, wanted, rtol=0.02)


@pytest.mark.recovery
@pytest.mark.optimised
def test_its_intervals_cover_where_the_plain_models_do_not():
    plain = dataclasses.replace(MODEL, endogenous=None)
    estimators = {"copula": MODEL, "plain": plain}
    study = dc.sweep(
        MODEL, TRUTH, design(300), estimators=estimators, replications=100, progress=False
    )
    rows = study.replications.query("parameter in ['price', 'rho']")
    covered = rows.eval("lower < truth < upper").groupby([rows.estimator, rows.parameter]).mean()
    assert covered["copula"].between(0.87, 1).all() and covered["plain", "price"] < 0.1


@pytest.mark.recovery
def test_a_loaded_fit_scores_new_prices_as_it_did_its_own(tmp_path):
    result = fitted()
    result.save(tmp_path / "fit")
    assert result.endogeneity_test().p_value.max() < 1e-3
    rows, p = simulated().to_long(), result.params
    last = rows.query("brand == 'a'").sort_values("price").iloc[[120]].assign(week=151)
    score = special.ndtri(120.5 / (rows.brand == "a").sum())
    news = (score - p["first_stage[asc[a]]"]) / p["first_stage_sd"]
    loaded, future = dc.load(tmp_path / "fit"), dc.MarketPanel.from_long(last)
    ends = (loaded.forecast(future, planned=k)[["lower", "upper"]] for k in (False, True))
    told, planned = (special.logit(k.to_numpy()).mean() for k in ends)
    assert told - planned == pytest.approx(p["rho"] * p["shock_sd"] * news)


def test_what_a_copula_cannot_do_is_refused():
    normal = special.ndtri(np.random.default_rng(0).random(len(simulated().to_long())))
    # The ranks are those of price, and what counts is the shape of the term in utility.
    logged = dataclasses.replace(MODEL, formula="log(price)", varying=())
    with pytest.raises(dc.DchoiceError, match=r"'log\(price\)' is too near normal"):
        fit(logged, simulated().assign(price=pd.Series(np.exp(normal)).to_numpy()))
    with pytest.raises(dc.DchoiceError, match="is for the likelihood"):
        fit(MODEL, simulated(), method="gmm")
    with pytest.raises(dc.DchoiceError, match="leaves out the ranks"):
        MODEL.sample(simulated())
    with pytest.raises(dc.DchoiceError, match="`market` is for people's choices"):
        dataclasses.replace(MODEL, endogenous=dc.Copula("price", market="week"))
