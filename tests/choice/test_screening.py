"""Screening by attribute, against a sum over every set of screens."""

import dataclasses
import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import dchoice as dc
from tests.support import assert_recovers, fit

LEVELS, PRICES = [*"LMS"], np.array([1.0, 2.0, 3.0])
SCREENS = [f"screen[size={level}]" for level in LEVELS]
MODEL = dc.HierarchicalLogit("0 + constant", screening=dc.Screening("size", "price"))
TRUTH = {"constant": 1.0, "sd[constant]": 0.0} | dict(zip(SCREENS, [0.4, 0.1, 0.2], strict=True))
TRUTH |= {"threshold[price]": 2.5, "threshold_sd[price]": 0.4}
# Every set of screens, with each number of prices that pass.
KINDS = np.array([*itertools.product([0, 1], [0, 1], [0, 1], range(4))])


def tasks(people, count):
    rng, cells = np.random.default_rng(0), itertools.product(range(people), range(count), "abc")
    rows = pd.DataFrame(cells, columns=["id", "trip", "brand"])
    return rows.assign(size=rng.choice(LEVELS, len(rows)), price=rng.choice(PRICES, len(rows)))


def chances_by_kind(rows):
    """By occasion, alternative and kind of person, where every product is worth one."""
    is_out = KINDS.T[rows["size"].map(LEVELS.index)] | (
        rows.price.to_numpy()[:, None] > KINDS[:, 3]
    )
    odds = (np.e * (1 - is_out)).reshape(-1, 3, len(KINDS))
    odds = np.pad(odds, [(0, 0), (0, 1), (0, 0)], constant_values=1)
    return odds / odds.sum(axis=1, keepdims=True)


def law(values):
    """Each kind's share, for rows of the three shares, the median threshold and its sd."""
    flags = np.where(KINDS[:, :3], values[:, None, :3], 1 - values[:, None, :3]).prod(axis=2)
    below = stats.norm.cdf(np.log(PRICES / values[:, [3]]) / values[:, [4]])
    return flags * np.diff(below, prepend=0, append=1)[:, KINDS[:, 3]]


def test_simulated_people_keep_their_screens():
    rows = tasks(4000, 2)
    panel = MODEL.simulate(TRUTH, dc.ChoicePanel.from_long(rows, None, outside="none"))
    buys = 1 - chances_by_kind(rows)[:, 3].reshape(4000, 2, -1)
    shares = law(np.array([[*TRUTH.values()][2:]]))[0]
    bought = (panel.choices != "none").to_numpy().reshape(4000, 2)
    assert bought.mean() == pytest.approx((buys @ shares).mean(), abs=0.02)
    assert bought.all(axis=1).mean() == pytest.approx(
        (buys.prod(axis=1) @ shares).mean(), abs=0.025
    )


@pytest.mark.slow
def test_the_posterior_is_that_of_a_sum_over_all_screens(tmp_path):
    """The prior pins the tastes, so draws from the rest of it, weighted, are the posterior."""
    model = dataclasses.replace(MODEL, prior=dc.Prior(1.0, 1e4, 1e4, 0.05))
    rows = tasks(24, 4)
    panel = model.simulate(TRUTH, dc.ChoicePanel.from_long(rows, None, outside="none"))
    with dc.errors.collected_warnings():
        fit(model, panel, chains=1, warmup=100, draws=2000).save(tmp_path / "posterior")
    posterior = dc.load(tmp_path / "posterior")
    z = special.ndtri(stats.qmc.Sobol(5, seed=0).random(2**18))
    values = np.hstack([special.expit(1.7 * z[:, :3]), [3, 0.5] * np.exp([1, 0.5] * z[:, 3:])])
    picks = pd.Index([*"abc", "none"]).get_indexer(panel.choices)
    by_kind = chances_by_kind(rows)[np.arange(96), picks].reshape(24, 4, -1).prod(axis=1)
    likelihoods = law(values) @ by_kind.T
    weights = likelihoods.prod(axis=1) / likelihoods.prod(axis=1).sum()
    mean = weights @ values
    sd, draws = np.sqrt(weights @ (values - mean) ** 2), posterior.draws.iloc[:, 2:]
    np.testing.assert_array_less(abs(draws.mean() - mean), 0.15 * sd)
    np.testing.assert_allclose(draws.std(), sd, rtol=0.15)
    kinds = by_kind * (weights / (likelihoods.T + 1e-300) @ law(values))
    np.testing.assert_allclose(posterior.tastes()[SCREENS], kinds @ KINDS[:, :3], atol=0.05)
    shelf = pd.DataFrame({"size": LEVELS, "price": [1.0, 2.0, 3.0]}, [*"abc"])
    with pytest.raises(dc.DchoiceError, match="`price_response`"):
        posterior.equilibrium(None, 0.5, shelf, panel=panel)
    shares = posterior.shares(shelf, panel, tastes="individual")["estimate"]
    np.testing.assert_allclose(shares, chances_by_kind(shelf)[0] @ kinds.mean(axis=0), atol=0.01)


@pytest.mark.recovery
@pytest.mark.parametrize("rule", [dc.rules.Logit(), dc.rules.Volumetric()], ids=repr)
def test_screeners_are_recovered(rule):
    is_logit, rows = rule == dc.rules.Logit(), tasks(200, 12)
    model = dataclasses.replace(MODEL, formula="0 + constant" + " + price" * is_logit, rule=rule)
    model = dataclasses.replace(model, covariance=dc.Independent())
    means = {"constant": 2, "price": -0.5}
    means = means if is_logit else {"constant": -2, "log_sigma": 0, "log_gamma": 0, "log_budget": 3}
    truth = TRUTH | means | {f"sd[{label}]": 0.6 for label in means}
    panel = dc.ChoicePanel.from_long(rows, None, outside="none" if is_logit else None)
    with dc.errors.collected_warnings():
        posterior = fit(model, panel := model.simulate(truth, panel), chains=2, thinning=6)
    assert_recovers(posterior, truth)
    chances = posterior.tastes()[SCREENS]
    np.testing.assert_allclose(chances.mean(), posterior.params[SCREENS], atol=0.01)
    with dc.errors.collected_warnings() as said:
        again = posterior.tastes(panel.select(range(10)))[SCREENS]
    assert "mode without screens" in str(said)
    assert (again - chances.iloc[:10]).abs().median().max() < 0.05
    with pytest.warns(dc.DchoiceWarning, match="Screening' may jump"):
        posterior.elasticities("price", panel.select(range(10)))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda panel: MODEL.likelihood(panel), "the sampler draws them"),
        (lambda panel: fit(dc.Logit("price", screening=MODEL.screening), panel), "`model.sample`"),
        (lambda panel: fit(MODEL, panel, method="nuts"), "method='gibbs'"),
        (lambda panel: dc.Screening(), "some columns"),
        (lambda panel: dc.Model("1", screening=dc.Screening("colour")).labels(panel), "colour"),
        (lambda panel: dc.Model("1", screening=dc.Screening((), "size")).labels(panel), "numbers"),
        (lambda _: MODEL.labels(dc.ChoicePanel.from_long(tasks(2, 2), None)), "outside option"),
    ],
)
def test_refusals(attempt, message):
    rows = tasks(4, 3).assign(chosen=lambda rows: 1 * (rows.brand == "a"))
    with pytest.raises(dc.DchoiceError, match=message):
        attempt(dc.ChoicePanel.from_long(rows, outside="none"))
