"""What is conditional on a long past, against grids and filters that share nothing with ours."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import dchoice as dc
from tests.choice.test_terms import Shocks
from tests.support import held_at, long_table

PEOPLE, TRIPS = 12, 40
ROWS = long_table(PEOPLE, TRIPS, ragged=False, brands=["a", "b"]).drop(columns="chosen")
SHOCKS = {"price": -1.0, "sd[price]": 0.8, "shock_sd": 2.0, "rho": 0.8}
RANDOM = {"price": "normal"}


def simulated(model, truth, rows=ROWS):
    panel = model.simulate(truth, dc.ChoicePanel.from_long(rows, None))
    return held_at(model, panel, truth), panel


def by_trip(panel, column):
    return panel.to_long()[column].to_numpy(float).reshape(panel.n_people, -1, 2)


def part(panel, is_kept):
    return dc.ChoicePanel.from_long(panel.to_long()[is_kept(panel.to_long().trip)])


@functools.cache
def with_shocks():
    return simulated(dc.MixedLogit("0 + price", random=RANDOM, ar1=True, draws=8), SHOCKS)


def on_a_grid(panel):
    """Two brands' shocks matter only by their difference, so with the taste it is a plane."""
    taste, shock = -1 + 0.8 * np.linspace(-5, 5, 61), 8**0.5 * np.linspace(-5, 5, 81)
    moves = special.softmax(stats.norm.logpdf(shock, 0.8 * shock[:, None], 0.6 * 8**0.5), axis=1)
    mass = np.outer(stats.norm.pdf(taste, -1, 0.8), stats.norm.pdf(shock, 0, 8**0.5))[None]
    gaps, took_b = np.diff(by_trip(panel, "price")), by_trip(panel, "chosen")[..., 1]
    chances = np.zeros(took_b.shape)
    for trip in range(TRIPS):
        mass = mass / mass.sum(axis=(1, 2), keepdims=True)
        b = special.expit(gaps[:, trip, None] * taste[:, None] + shock)
        chances[:, trip] = (mass * b).sum(axis=(1, 2))
        mass = (mass * np.where(took_b[:, trip, None, None], b, 1 - b)) @ moves
    weights = mass.sum(axis=2) / mass.sum(axis=(1, 2))[:, None]
    mean = weights @ taste
    logs = np.log(np.where(took_b, chances, 1 - chances))
    return chances, logs, mean, np.sqrt(weights @ taste**2 - mean**2)


def assert_within_its_error(found, expected, most):
    """The reported error is small, and is the size of the real one."""
    error = found.attrs["simulation_error"]
    misses = (found - expected).to_numpy()
    assert 0 < error < most and abs(misses.sum()) < 4 * error
    assert 1 / 3 < np.sqrt((misses**2).sum()) / error < 3


def test_held_out_likelihoods_follow_lasting_shocks():
    result, panel = with_shocks()
    logs = on_a_grid(panel)[1]
    assert_within_its_error(result.held_out_loglik(panel), logs.sum(axis=1), 0.5)
    early, late = part(panel, lambda trip: trip < 30), part(panel, lambda trip: trip >= 30)
    assert_within_its_error(result.held_out_loglik(late, history=early), logs[:, 30:].sum(1), 0.5)


@pytest.mark.slow
def test_predictions_scores_and_tastes_follow_lasting_shocks():
    result, panel = with_shocks()
    chances, logs, mean, sd = on_a_grid(panel)
    predicted = result.predict(conditional=True)
    miss = np.sqrt(((predicted["b"] - chances.ravel()) ** 2).mean())
    assert miss < 0.02 and 0.5 < miss / predicted.attrs["simulation_error"] < 2
    score = result.score()
    assert abs(score["log_score"] - logs.mean()) < 4 * score.attrs["simulation_error"] < 0.015
    np.testing.assert_allclose((result.tastes()["price"] - mean) / sd, 0, atol=0.3)
    np.testing.assert_allclose(result.tastes(statistic="sd")["price"], sd, rtol=0.25)


def test_too_few_draws_are_reported():
    result, panel = with_shocks()
    with pytest.warns(dc.DchoiceWarning, match="noisy.*more `draws`"):
        found = result.held_out_loglik(panel, draws=16)
    assert found.attrs["simulation_error"] > 0.7
    with pytest.raises(dc.DchoiceError, match="`draws`"):
        result.score(draws=4)


@pytest.mark.recovery
def test_a_users_term_with_normals_is_filtered_too():
    class TwoShocks(Shocks):
        normals = 2

    panel = with_shocks()[1]
    model = dc.Model("0 + price", random=RANDOM, terms=[TwoShocks()], draws=8)
    found = held_at(model, panel, SHOCKS).held_out_loglik(panel)
    assert_within_its_error(found, on_a_grid(panel)[1].sum(axis=1), 0.5)


LEARNING = {"price": -1.0, "surprise[b]": 0.4, "prior_sd": 2.5, "risk_aversion": 0.3}
LEARNING |= {"experience_sd": 2.0, "advertising_sd": 3.0}


def learners_chances(panel, ads, count=20_000):
    """A bootstrap filter of beliefs: the chances of "b", and the same had each seen other `ads`."""
    rng, quality = np.random.default_rng(0), np.array([-0.4, 0.4])
    prices, chosen = by_trip(panel, "price"), by_trip(panel, "chosen")
    seen, chances = np.stack([by_trip(panel, "feat"), ads]), np.zeros((2, *chosen.shape[:2]))

    def told(mean, variance, signal, noise, has):
        gain = has * variance / (variance + noise**2)
        return mean + gain * (quality + noise * signal - mean), (1 - gain) * variance

    for who in range(len(prices)):
        mean, variance = np.zeros((2, count, 2)), np.full((2, 1, 2), 2.5**2)
        for trip, took in enumerate(chosen[who]):
            normals = rng.normal(size=(2, count, 2))
            mean, variance = told(mean, variance, normals[0], 3, seen[:, who, trip, None])
            b = special.expit((mean - 0.3 * variance / 2 - prices[who, trip]) @ [-1, 1])
            chances[:, who, trip] = b.mean(axis=1)
            weights = b[0] if took[1] else 1 - b[0]
            mean = mean[
                :,
                rng.multinomial(count, weights / weights.sum())
                .cumsum()
                .searchsorted(np.arange(count), "right"),
            ]
            mean, variance = told(mean, variance, normals[1], 2, took)
    return chances


@pytest.mark.slow
def test_a_learners_signals_are_filtered_and_stay_in_a_scenario():
    model = dc.Logit("0 + price", learning=dc.Learning("feat"), draws=8)
    result, panel = simulated(model, LEARNING, ROWS[ROWS.id < 6])
    scenario = panel.assign(feat=lambda rows: 1 * (rows.brand == "b"))
    same, other = learners_chances(panel, by_trip(scenario, "feat"))
    logs = np.log(np.where(by_trip(panel, "chosen")[..., 1], same, 1 - same)).sum(axis=1)
    np.testing.assert_allclose(result.held_out_loglik(panel), logs, atol=0.3)
    found = result.predict(scenario, baseline=panel)["b"]
    assert np.abs(found - other.ravel()).mean() < 0.01 < 0.02 < np.abs(other - same).mean()


@pytest.mark.slow
def test_demand_is_smooth_through_the_filter(x64):
    result, _ = simulated(dc.Logit("0 + price", learning=dc.Learning("feat"), draws=8), LEARNING)
    demand = result.demand(draws=64)
    share = jax.jit(lambda sd: demand(None, {"prior_sd": sd}).shares[1])
    slope = float(share(2.5 + 1e-5) - share(2.5 - 1e-5)) / 2e-5
    assert float(jax.jacfwd(share)(2.5)) == pytest.approx(slope, rel=1e-5) and slope != 0


@pytest.mark.recovery
def test_a_long_past_with_many_random_tastes():
    rng, names = np.random.default_rng(0), [f"x{k}" for k in range(10)]
    rows = long_table(6, 120, ragged=False, brands=["a", "b"])[["id", "trip", "brand"]]
    rows = rows.join(pd.DataFrame(rng.normal(size=(len(rows), 10)), columns=names))
    model = dc.MixedLogit(
        "0 + " + " + ".join(names), random=dict.fromkeys(names, "normal"), draws=8
    )
    result, panel = simulated(
        model, {k: float("sd" in k) for k in names + [f"sd[{k}]" for k in names]}, rows
    )
    leads = np.stack([np.diff(by_trip(panel, k))[..., 0] for k in names], axis=-1)
    leads *= np.diff(by_trip(panel, "chosen"))

    def loglik(x):
        """By a Student's t around this very history's mode."""

        def density(z):
            return special.log_expit(z @ x.T).sum(axis=-1) + stats.norm.logpdf(z).sum(axis=-1)

        mode = optimize.minimize(lambda z: -density(z), np.zeros(10)).x
        spread = np.linalg.inv(np.eye(10) + x.T * stats.logistic.pdf(x @ mode) @ x)
        proposal = stats.multivariate_t(mode, spread, 6)
        z = proposal.rvs(20_000, rng)
        return special.logsumexp(density(z) - proposal.logpdf(z)) - np.log(len(z))

    early, late = part(panel, lambda trip: trip < 25), part(panel, lambda trip: trip >= 25)
    expected = [loglik(x) - loglik(x[:25]) for x in leads]
    np.testing.assert_allclose(result.held_out_loglik(late, history=early), expected, atol=0.3)
