"""Tastes that vary between one person's occasions, against plain quadrature."""

import dataclasses
import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special

import dchoice as dc
from dchoice.choice import composition
from dchoice.choice.hierarchical.households import doubts_of_nodes
from dchoice.choice.models.base import encode
from tests.support import (
    answered,
    assert_recovers,
    check_derivatives,
    check_predictions,
    fit,
    held_at,
    loglik_at,
    long_table,
    panel_of,
    shared,
)

pytestmark = pytest.mark.usefixtures("unoptimised")
ROWS = answered(people=10, occasions=3, ragged=False)
PANEL = dc.ChoicePanel.from_long(ROWS)
PRICE, FEAT, CHOSEN = (
    ROWS[k].to_numpy(float).reshape(10, 3, 3) for k in ("price", "feat", "chosen")
)
Z, W = special.roots_hermitenorm(41)
W = W / W.sum()
LOGGED = {"price": "-lognormal"}
MODEL = dc.Model("0 + price + feat", random=LOGGED, within=LOGGED)
VALUES = {"price": 0.1, "feat": 0.6, "sd[price]": 0.4, "within_sd[price]": 0.5}
# By the person's node and then the occasion's.
SLOPES = -np.exp(0.1 + 0.4 * Z[:, None] + 0.5 * Z)


def utilities(price=PRICE, slopes=SLOPES, feat=0.6):
    return price[..., None, None] * slopes + FEAT[..., None, None] * feat


def logliks(utility, inner=W, outer=W):
    chances = (special.softmax(utility, axis=2) * CHOSEN[..., None, None]).sum(axis=2)
    return np.log((chances @ inner).prod(axis=1) @ outer)


def test_the_likelihood_integrates_each_occasion_within_each_person():
    np.testing.assert_allclose(loglik_at(MODEL, PANEL, VALUES), logliks(utilities()), atol=2e-5)


@pytest.mark.recovery
def test_derivatives_where_occasions_are_taken_in_turn(x64, monkeypatch):
    monkeypatch.setattr(composition, "_AT_ONCE", 0)
    check_derivatives(dataclasses.replace(MODEL, within_draws=8).likelihood(PANEL))


def test_two_tastes_in_money_need_no_random_one():
    model = dc.Model("0 + price + feat", wtp="price", within=LOGGED | {"feat": "normal"})
    values = {"price": 0.1, "feat": 0.6, "within_sd[price]": 0.5, "within_sd[feat]": 1.2}
    money, worth = (k.ravel() for k in np.meshgrid(np.exp(0.1 + 0.5 * Z), 0.6 + 1.2 * Z))
    expected = logliks(utilities(slopes=-money, feat=money * worth), np.outer(W, W).ravel(), [1])
    np.testing.assert_allclose(loglik_at(model, PANEL, values), expected, atol=1e-3)


def test_a_ranking_has_one_taste_for_all_its_stages():
    model = dc.Model("0 + price", within={"price": "normal"})
    odds = np.exp(PRICE[..., None] * (-1 + 1.5 * Z))
    ranks, chances = ROWS["rank"].fillna(3).to_numpy().reshape(*PRICE.shape, 1), 1
    for stage in (1, 2):
        chances *= (odds * (ranks == stage)).sum(axis=2) / (odds * (ranks >= stage)).sum(axis=2)
    found = loglik_at(model, panel_of("ranks", ROWS), {"price": -1, "within_sd[price]": 1.5})
    np.testing.assert_allclose(found, np.log(chances @ W).sum(axis=1), atol=1e-4)


@pytest.mark.slow
def test_predictions_and_surplus_follow_each_occasions_taste(tmp_path):
    result = held_at(MODEL, PANEL, VALUES)
    chances = special.softmax(utilities(), axis=2) @ W @ W
    np.testing.assert_allclose(result.predict(), chances.reshape(-1, 3), atol=1e-3)
    rise = 0.5 * (np.arange(3) == 1)
    gain = special.logsumexp(utilities(PRICE + rise), 2) - special.logsumexp(utilities(), 2)
    dearer = PANEL.assign(price=lambda rows: rows.price + 0.5 * (rows.brand == "b"))
    expected = (gain / -SLOPES @ W @ W).mean()
    assert result.consumer_surplus(dearer)["estimate"] == pytest.approx(expected, rel=2e-3)


@pytest.mark.recovery
@pytest.mark.parametrize(
    "options",
    [
        {"loyalty": dc.Smoothed(0.5), "within": LOGGED | {"loyalty": "normal"}},
        {"nests": {"x": ["a", "b"]}, "scale": "income"},
        {"rule": dc.rules.Regret()},
        {"rule": dc.rules.Consideration("feat", True)},
        {"ar1": True, "draws": 4096},
        {"within": LOGGED | {"feat": "normal", "asc": "normal"}, "formula": "price + feat"},
        {"formula": dc.Utility("price * b - exp(c) * feat", {"b": -1, "c": 0})}
        | {"random": {"b": "normal"}, "within": {"c": "normal"}},
    ],
)
def test_it_meets_other_parts(options, tmp_path):
    """The likelihood's nodes agree with the draws of predictions and of simulations."""
    model = dataclasses.replace(MODEL, **options)
    values = dict.fromkeys(model.labels(PANEL), 0.6)
    check_predictions(held_at(model, PANEL, values), PANEL, tmp_path, 0.1)
    many = dc.ChoicePanel.from_long(long_table(people=2000, occasions=3, ragged=False))
    model = dataclasses.replace(model, draws=256 if model.ar1 else None)
    with jax.enable_x64(True):
        likelihood = model.likelihood(model.simulate(values, many))
        theta = likelihood.parameters.unconstrained(values)
        scores = np.asarray(likelihood.adapt(theta).terms_and_scores(theta)[1])
    assert np.abs(scores.sum(axis=0) / np.sqrt((scores**2).sum(axis=0))).max() < 4


@pytest.mark.recovery
@pytest.mark.parametrize("draws", [None, 64])
def test_a_coarse_grid_shows_in_the_error(draws):
    normal, truth = {"price": "normal"}, {"price": -3, "sd[price]": 1, "within_sd[price]": 4}
    model = dc.Model("0 + price", random=normal, within=normal, draws=draws)
    panel = model.simulate(truth, dc.ChoicePanel.from_long(long_table(600, 8, ragged=False)))
    assert_recovers(fine := fit(model, panel), truth)
    with pytest.warns(dc.DchoiceWarning, match="raise `within_draws`"):
        coarse = fit(dataclasses.replace(model, within_draws=4), panel)
    exact = held_at(model, panel, coarse.params.to_dict()).loglik
    assert coarse.diagnostics["simulation_error"] > abs(coarse.loglik - exact) / 2
    assert fine.diagnostics["simulation_error"] < 0.2


@pytest.mark.recovery
def test_the_sampler_recovers_it_and_judges_its_grid():
    normal, truth = {"price": "normal"}, {"price": -2, "sd[price]": 1, "within_sd[price]": 2}
    model = dc.Model("0 + price", random=normal, within=normal, within_draws=12)
    rows = long_table(128, 8, ragged=False, brands=["a", "b"])
    panel = model.simulate(truth, dc.ChoicePanel.from_long(rows))
    with dc.errors.collected_warnings():
        posterior = model.sample(panel, 0, False, chains=1, warmup=200, draws=400)
    assert ((posterior.params - pd.Series(truth)).abs() < 4 * posterior.std_errors).all()
    assert "within_draws" not in str(posterior.diagnostics["warnings"])
    slopes = posterior.params @ np.array([*itertools.product([1], Z, Z)]).T
    shares = posterior.shares(pd.DataFrame({"price": [1, 2]}, [*"ab"]), tastes="individual")
    expected = np.outer(W, W).ravel() @ special.expit(-slopes)
    assert shares["estimate"]["a"] == pytest.approx(expected, abs=0.02)
    coded, design = encode(dataclasses.replace(model, within_draws=4), panel)
    drawn = {"shares": np.ones((1, 1, 1)), "means": np.full((1, 1, 1, 1), -2.0)}
    assert doubts_of_nodes(coded.composition, design, drawn | {"common": np.full((1, 1, 1), 9.0)})


@pytest.mark.recovery
def test_classes_may_differ_in_it():
    model = dc.LatentClass(dc.Model("0 + price", within={"price": "normal"}))
    values = dict(zip(model.labels(PANEL), [-1, 1.5, 0.5, 0.4, 0.0], strict=True))
    classes = [
        logliks(utilities(slopes=(b + s * Z)[None], feat=0), W, [1])
        for b, s in [(-1, 1.5), (0.5, 0.4)]
    ]
    expected = np.logaddexp(*classes) - np.log(2)
    np.testing.assert_allclose(loglik_at(model, PANEL, values), expected, atol=1e-4)


@pytest.mark.recovery
def test_swiss_routes():
    table = pd.read_csv(shared("apollo_swissRouteChoiceData.csv")).iloc[:, :10]
    panel, normal = dc.ChoicePanel.from_wide(table, "choice", "ID", sep=""), {"tt": "normal"}
    result = fit(dc.Model("1 + tt + tc + hw + ch", random=normal, within=normal), panel)
    assert result.converged and result.loglik == pytest.approx(-1567.027, abs=0.002)
    found = *result.params[["tt", "sd[tt]", "within_sd[tt]"]], result.std_errors["tt"]
    np.testing.assert_allclose(found, [-0.1044, 0.0904, 0.0759, 0.0114], atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"within": {"price": "normal"}}, "one normal index"),
        ({"within": {"feat": "uniform"}}, "distribution in `within`"),
        ({"within": {"size": "normal"}}, "coefficient in `within`"),
        ({"within": "price"}, "`within`"),
        ({"within_draws": 10**6}, "above the limit"),
        ({"loyalty": dc.LastChoice("stationary")}, "no closed-form law"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(dc.DchoiceError, match=message):
        dataclasses.replace(MODEL, **options).labels(PANEL)


def test_it_needs_occasions_to_tell_apart():
    with pytest.raises(dc.DchoiceError, match="two occasions"):
        fit(MODEL, dc.ChoicePanel.from_long(ROWS[ROWS.trip == 0]))
    with pytest.raises(dc.DchoiceError, match="an occasion of its own"):
        fit(MODEL, panel_of("counts", ROWS))
