"""`AggregateLogit.sample`, against posteriors that are known in closed form or on a grid."""

import dataclasses
import functools
import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import dchoice as dc
from tests.markets import made_up
from tests.markets.made_up import logit_utilities, shelves
from tests.support import BRANDS, assert_recovers, fit

PLAIN = dc.AggregateLogit("price", pooled=True)
TRUTH = {f"asc[{brand}]": 1.0 for brand in BRANDS} | {"price": -2.0, "shock_sd": 0.3}
QUIET = {"progress": False, "chains": 2, "warmup": 150}


def design(weeks):
    return dc.MarketPanel.from_long(shelves(weeks).assign(units=1.0).eval("price = 1 + cost"))


@functools.cache
def simulated():
    return PLAIN.simulate(TRUTH, design(10), seed=1)


@functools.cache
def sampled():
    return PLAIN.sample(simulated(), draws=1500, **QUIET)


def regression(rows):
    return np.column_stack([pd.get_dummies(rows.brand), rows.price]), logit_utilities(rows)


def assert_near(posterior, means, sds):
    """Within four of the sampler's own errors."""
    table = posterior.tidy().loc[list(means.index)]
    error = 4 / np.sqrt(table.effective_draws)
    assert posterior.converged and (abs(table.estimate - means) < error * sds).all(), table
    assert (abs(table.std_error / sds - 1) < 1.5 * error).all(), table


@pytest.mark.slow
def test_a_plain_logits_posterior_is_students():
    x, y = regression(simulated().to_long())
    beta, (squares,) = np.linalg.lstsq(x, y)[:2]
    # The prior is flat in the sd, which costs one more degree of freedom.
    df, labels = len(y) - 5, list(TRUTH)
    sds = np.sqrt(squares / (df - 2) * np.diag(np.linalg.inv(x.T @ x)))
    shock = np.sqrt(squares / 2) * np.exp(special.gammaln((df - 1) / 2) - special.gammaln(df / 2))
    spread = np.sqrt(squares / (df - 2) - shock**2)
    assert_near(sampled(), pd.Series([*beta, shock], labels), np.append(sds, spread))


@pytest.mark.slow
def test_a_prior_of_ones_own_gives_the_posterior_of_a_grid():
    posterior = PLAIN.sample(
        simulated(), prior={"price": (-1, 0.2), "shock_sd": (0.2, 0.05)}, draws=1500, **QUIET
    )
    x, y = regression(simulated().to_long())
    x, y = (k - x[:, :3] @ np.linalg.lstsq(x[:, :3], k)[0] for k in (x[:, 3], y))
    price, sd = np.meshgrid(np.linspace(-3, 0, 300), np.linspace(0.05, 0.7, 300))
    squares = ((y - price[..., None] * x) ** 2).sum(axis=-1)
    logs = -(len(y) - 3) * np.log(sd) - squares / (2 * sd**2)
    weights = special.softmax(
        logs + stats.norm.logpdf(price, -1, 0.2) + stats.norm.logpdf(sd, 0.2, 0.05)
    )
    means, seconds = (np.array([(weights * k**n).sum() for k in (price, sd)]) for n in (1, 2))
    assert_near(posterior, pd.Series(means, ["price", "shock_sd"]), np.sqrt(seconds - means**2))
    assert "prior of price is normal, with mean -1" in posterior.summary()


@pytest.mark.slow
def test_it_is_saved_shown_and_judged_like_any_posterior(tmp_path):
    sampled().save(tmp_path / "posterior")
    loaded = dc.load(tmp_path / "posterior")
    assert loaded.summary() == sampled().summary() and "nuts, 2 chains of 1,500" in loaded.summary()
    assert "Posterior means" in loaded.to_latex()
    table = dc.compare({"nuts": loaded}).estimates
    pd.testing.assert_series_equal(table["nuts"], loaded.params, check_names=False)
    assert len(dc.plots.traces(loaded).axes) == len(TRUTH)
    with pytest.warns(dc.DchoiceWarning, match="effective draws|did not converge"):
        assert not PLAIN.sample(simulated(), draws=10, **QUIET).converged


@pytest.mark.recovery
def test_its_analyses_are_those_of_each_draw():
    posterior, rows = sampled(), simulated().to_long()
    slopes, shares = posterior.draws.price, rows.units / rows.customers
    own = posterior.elasticities(level=0.9).query("brand == `price of`")
    some = slopes.iloc[np.linspace(0, len(slopes) - 1, 500).astype(int)]
    wanted = np.outer(rows.price * (1 - shares), [some.mean(), *some.quantile([0.05, 0.95])])
    np.testing.assert_allclose(own[["estimate", "lower", "upper"]], wanted, rtol=1e-8)
    markup = posterior.outcomes("brand", only="markup").iloc[0]
    wanted = (-1 / some).quantile([0.025, 0.975]) * (1 / (1 - shares)).mean()
    np.testing.assert_allclose(markup[["lower", "upper"]], wanted, rtol=1e-8)
    costs = rows.price + 1 / (slopes.median() * (1 - shares))
    np.testing.assert_allclose(posterior.costs("brand").stack().dropna(), costs, rtol=1e-8)
    worth = posterior.willingness_to_pay().loc["asc[a]"]
    assert worth.estimate == pytest.approx((-posterior.draws["asc[a]"] / slopes).mean())
    # Alone on the shelf, a product's log odds have Student's predictive law.
    future, (x, y) = design(12).select([12]).without("b", "c"), regression(rows)
    new, (beta, (squares,)) = (
        np.array([1, 0, 0, future.to_long().price[0]]),
        np.linalg.lstsq(x, y)[:2],
    )
    scale = np.sqrt(squares / (len(y) - 5) * (1 + new @ np.linalg.solve(x.T @ x, new)))
    found = posterior.forecast(future, paths=20_000)[["lower", "upper"]]
    wanted = stats.t(len(y) - 5, new @ beta, scale).interval(0.95)
    np.testing.assert_allclose(special.logit(found.to_numpy()[0]), wanted, atol=0.08)
    assert special.logit(posterior.predict(future).iloc[0, 0]) == pytest.approx(
        new @ beta, abs=0.05
    )
    assert set(posterior.to_arviz().posterior.data_vars) == set(TRUTH)


@pytest.mark.recovery
def test_a_reverting_price_effect_and_its_path_have_the_posterior_of_a_grid():
    model = dataclasses.replace(PLAIN, reverting="price")
    labels = ["walk_sd[price]", "shock_sd", "persistence[price]"]
    markets = model.simulate(TRUTH | dict(zip(labels, [0.2, 0.2, 0.5], strict=True)), design(60))
    posterior, rows = model.sample(markets, draws=2000, **QUIET), markets.to_long()
    (x, y), week = regression(rows), rows.week.to_numpy()
    grid = np.array(
        [
            *itertools.product(
                np.linspace(0.08, 0.36, 10),
                np.linspace(0.13, 0.29, 10),
                np.arange(0.02, 1, 0.04),
            )
        ]
    )
    logs, paths = [], []
    for walk, shock, kept in grid:
        states = (
            walk**2 / (1 - kept**2) * kept ** abs(week - np.append(week, 30)[:, None]) * x[:, 3]
        )
        inverse = np.linalg.inv(x[:, [3]] * states[:-1] + shock**2 * np.eye(len(y)))
        precision = x.T @ inverse @ x
        beta = np.linalg.solve(precision, x.T @ inverse @ y)
        errors, gain = y - x @ beta, states[-1] @ inverse
        dets = np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(precision)[1]
        logs.append((dets - errors @ inverse @ errors) / 2)
        rest = np.eye(4)[3] - gain @ x
        variance = (
            walk**2 / (1 - kept**2) - gain @ states[-1] + rest @ np.linalg.solve(precision, rest)
        )
        paths.append([beta[3] + gain @ errors, variance**0.5])
    weights, (means, sds) = special.softmax(logs), np.transpose(paths)
    assert_near(
        posterior,
        pd.Series(weights @ grid, labels),
        np.sqrt(np.diag(np.cov(grid.T, aweights=weights))),
    )
    found = posterior.paths().loc["price", 30]
    assert found.estimate == pytest.approx(weights @ means, abs=found.std_error / 4)
    chances = [weights @ special.ndtr((found[k] - means) / sds) for k in ("lower", "upper")]
    np.testing.assert_allclose(chances, [0.025, 0.975], atol=0.015)


@pytest.mark.recovery
def test_guhls_whole_model_is_recovered_and_is_near_its_fit():
    model = dataclasses.replace(made_up.MODEL, draws=12)
    posterior, result = (
        model.sample(made_up.simulated(), draws=400, **QUIET),
        fit(model, made_up.simulated()),
    )
    assert_recovers(posterior, made_up.TRUTH)
    assert (abs(posterior.params - result.params) < posterior.std_errors).all()
    assert (posterior.std_errors / result.std_errors).between(0.75, 1.4).all()


@pytest.mark.recovery
def test_few_draws_and_a_prior_that_decides_warn():
    crude = dataclasses.replace(
        PLAIN, random="price", integration="frequency", sequence="random", draws=8
    )
    markets = crude.simulate(TRUTH | {"sd[price]": 2.0, "shock_sd": 0.05}, design(60))
    with dc.errors.collected_warnings() as said:
        crude.sample(markets, draws=100, **QUIET)
    assert any("simulation error is large" in message for message in said)
    rare = simulated().assign(event=lambda rows: 1.0 * (rows.index == 5))
    with dc.errors.collected_warnings() as said:
        dataclasses.replace(PLAIN, shock_variance="event").sample(rare, draws=200, **QUIET)
    assert any("say little about 'tau[event]'" in message for message in said)


@pytest.mark.parametrize(
    ("changes", "options", "words"),
    [
        ({"endogenous": dc.Instruments("price ~ cost")}, {}, "GMM .* has none"),
        ({}, {"prior": {"prise": (0, 1)}}, "Unknown parameter in `prior`"),
        ({}, {"prior": {"price": -2}}, "a mean and a positive sd"),
        ({}, {"prior": dc.Prior()}, "`prior` must be something like"),
        ({}, {"chains": 0}, "`chains` must be"),
        (
            {"varying": "all", "walk_covariance": dc.Full()},
            {"prior": {"walk_sd[price]": (0, 1)}},
            "belongs to a covariance",
        ),
    ],
)
def test_what_cannot_be_sampled_says_why(changes, options, words):
    with pytest.raises(dc.DchoiceError, match=words):
        dataclasses.replace(PLAIN, **changes).sample(simulated(), **options)
