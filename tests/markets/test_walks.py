"""Coefficients that revert to a mean or move together, against one dense Gaussian."""

import dataclasses
import functools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dchoice as dc
from dchoice.runtime import plans
from tests.markets.made_up import logit_utilities, shelves
from tests.support import BRANDS, assert_recovers, check_derivatives, fit, held_at, loglik_at

pytestmark = pytest.mark.usefixtures("unoptimised")

STATES = ["promo", "log(price)", "lent"]
MODEL = dc.AggregateLogit(
    "promo + log(price) + lent",
    varying="lent",
    reverting=["promo", "log(price)"],
    walk_covariance=dc.Full(),
    pooled=True,
)
TRUTH = {f"asc[{brand}]": -5.0 for brand in BRANDS} | {"promo": 0.5, "log(price)": -2, "lent": 0.3}
TRUTH |= {"walk_sd[promo]": 0.3, "walk_sd[log(price)]": 0.2, "walk_sd[lent]": 0.05}
TRUTH |= {"walk_corr[promo,log(price)]": -0.6, "walk_corr[promo,lent]": 0.3}
TRUTH |= {"walk_corr[log(price),lent]": 0.2, "shock_sd": 0.1}
TRUTH |= {"persistence[promo]": 0.6, "persistence[log(price)]": 0.9}


@functools.cache
def simulated(weeks=30):
    rows = shelves(weeks).assign(units=1.0).eval("price = 3 * cost")
    return MODEL.simulate(TRUTH, dc.MarketPanel.from_long(rows), seed=1)


@functools.cache
def held():
    return held_at(MODEL, simulated(), TRUTH)


def law_of_states(weeks):
    """The covariance of weeks 1, 2, ... by states, from a long run of single steps."""
    sds, corr = np.array([TRUTH[f"walk_sd[{k}]"] for k in STATES]), np.eye(3)
    corr[0, 1:], corr[1, 2] = (-0.6, 0.3), 0.2
    step, kept = np.outer(sds, sds) * (corr + np.triu(corr, 1).T), np.diag([0.6, 0.9, 1])
    now, whole = np.zeros((3, 3)), np.zeros((weeks, 3, weeks, 3))
    for _ in range(500):
        now = kept @ now @ kept + step
    now[2], now[:, 2] = 0, 0
    for first in range(weeks):
        now = kept @ now @ kept + step
        for later in range(first, weeks):
            whole[later, :, first] = kept ** (later - first) * np.eye(3) @ now
            whole[first, :, later] = whole[later, :, first].T
    return whole.reshape(3 * weeks, -1)


def dense(rows, weeks):
    """The density of the mean utilities, and the states' means and covariance given them."""
    x = np.column_stack([rows.promo, np.log(rows.price), rows.lent])
    means, prior = np.array([TRUTH[k] for k in STATES]), law_of_states(weeks)
    loadings = (np.eye(weeks)[rows.week - 1][..., None] * x[:, None]).reshape(len(x), -1)
    errors = logit_utilities(rows) + 5 - x @ means
    total = loadings @ prior @ loadings.T + 0.01 * np.eye(len(x))
    gain = prior @ loadings.T @ np.linalg.inv(total)
    loglik = stats.multivariate_normal(cov=total).logpdf(errors)
    return loglik, (gain @ errors).reshape(-1, 3) + means, prior - gain @ loadings @ prior


def test_the_likelihood_and_the_paths_are_the_dense_ones(tmp_path):
    loglik, means, covariance = dense(simulated().to_long(), 30)
    held().save(tmp_path / "fit")
    result = dc.load(tmp_path / "fit")
    assert result.loglik_parts["demand"] == pytest.approx(loglik, abs=1e-8)
    paths = result.paths(parameter_error=False).loc[STATES]
    np.testing.assert_allclose(paths.estimate, means.T.ravel(), atol=1e-9)
    sds = np.sqrt(np.diag(covariance)).reshape(-1, 3)
    np.testing.assert_allclose(paths.std_error, sds.T.ravel(), atol=1e-9)
    # Outcomes that span periods take their errors from this root.
    root = result._history().state_errors(pd.Index(range(1, 34)), jointly=True).reshape(99, -1)
    np.testing.assert_allclose(root @ root.T, dense(simulated().to_long(), 33)[2], atol=1e-9)
    assert "mean that it reverts to" in result.summary()


def test_simulated_paths_have_that_law():
    history = held()._history()
    motion = history.coded.space.motion(history.theta, np.array([1.0, 1, 3, 1]))
    root = np.column_stack([motion.drawn(k.reshape(4, 3)).ravel() for k in np.eye(12)])
    kept = np.repeat([True, True, False, False, True, True], 3)
    np.testing.assert_allclose(root @ root.T, law_of_states(6)[kept][:, kept], atol=1e-12)


@pytest.mark.recovery
def test_a_forecast_reverts():
    future = simulated(40).select([33]).without("b", "c")
    row, (_, means, covariance) = future.to_long().iloc[0], dense(simulated().to_long(), 33)
    x = np.array([row.promo, np.log(row.price), row.lent])
    law = stats.norm(x @ means[-1] - 5, np.sqrt(x @ covariance[-3:, -3:] @ x + 0.01))
    found = held().forecast(future, paths=100_000).iloc[0][["lower", "upper"]]
    np.testing.assert_allclose(np.log(found / (1 - found)), law.interval(0.95), atol=0.02)


@pytest.mark.recovery
def test_derivatives_match_differences_under_both_plans(x64):
    check_derivatives(MODEL.likelihood(simulated()))
    wanted = loglik_at(MODEL, simulated(), TRUTH)
    with plans.forced(plans.ACCELERATOR):
        np.testing.assert_allclose(loglik_at(MODEL, simulated(), TRUTH), wanted, rtol=1e-9)
        check_derivatives(MODEL.likelihood(simulated()))


@pytest.mark.recovery
def test_they_are_recovered_in_either_precision_and_are_tested_against_simpler_laws():
    markets = simulated(1500)
    result = fit(MODEL, markets)
    assert_recovers(result, TRUTH)
    gaps = fit(MODEL, markets, dtype="float32").params - result.params
    assert (gaps / result.std_errors).abs().max() < 0.1
    apart = dataclasses.replace(MODEL, walk_covariance=dc.Independent())
    assert dc.likelihood_ratio_test(fit(apart, markets), result).p_value < 1e-3
    walks = dataclasses.replace(apart, varying=STATES, reverting=())
    with pytest.raises(dc.DchoiceError, match="not nested: the first has a random walk"):
        dc.likelihood_ratio_test(fit(walks, markets), result)


@pytest.mark.recovery
def test_a_factor_and_pooled_persistence_are_recovered_with_random_tastes_in_a_sweep():
    model = dc.AggregateLogit(
        "log(price)",
        "log(price)",
        reverting="asc",
        walk_covariance=dc.Factors(1, unique=False),
        pooled=True,
        draws=12,
        integration="quadrature",
    )
    truth = {f"asc[{k}]": -3 for k in BRANDS} | {f"walk_loading[asc[{k}],1]": 0.2 for k in BRANDS}
    truth |= {"log(price)": -2, "sd[log(price)]": 1, "shock_sd": 0.1, "persistence[asc]": 0.8}
    for batched in (False, True):
        study = dc.sweep(
            model, truth, simulated(200), replications=4, batched=batched, progress=False
        )
        rows = study.replications
        assert rows.failure.isna().all() and set(rows.parameter) == set(truth)
        assert ((rows.estimate - rows.truth) / rows.std_error).abs().max() < 4


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"reverting": "prise"}, "Unknown coefficient in `reverting`"),
        ({"walk_covariance": "full"}, "`walk_covariance` must be"),
        ({"walk_covariance": dc.Factors(2)}, "is not identified"),
        ({"varying": (), "endogenous": dc.Instruments("price ~ cost")}, "constant coefficients"),
        ({"random": {"promo": "lognormal"}}, "in `reverting`, or make it normal"),
        ({}, "week 30.5 is no whole number of steps"),
    ],
)
def test_a_law_that_cannot_work_says_why(changes, words):
    rows = simulated().to_long().replace({"week": {30: 30.5}})
    with pytest.raises(dc.DchoiceError, match=words):
        fit(dataclasses.replace(MODEL, **changes), dc.MarketPanel.from_long(rows))
