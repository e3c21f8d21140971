"""Offers, against every sequence of choices and every assignment."""

import itertools
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dchoice as dc
from dchoice.decisions.targeting import assigned, targeted
from tests.decisions import oracle
from tests.decisions.oracle import LOYAL, SHELF, delta_errors, known, trips
from tests.decisions.test_dynamic import TRUTH, with_many_states
from tests.support import fit

OFFERS = {"=small": {"price": -0.3}, "large": {"price": {"a": lambda price: 0.6 * price}}}


def exact(memory, panel, horizon=5, duration=1, discount=1.0, states=None):
    """People by offers: the gain in profit on `a` at a cost of one, and the spending."""
    states, results = memory.today(panel) if states is None else states, []
    for cut in 0, 0.3, 1.0:
        path = np.full((horizon, 2), 2.5)
        path[:duration, 0] -= cut
        sales = memory.shares(states, path)[..., 0]
        results.append(
            [discount ** np.arange(horizon) * (path[:, 0] - 1) @ sales, (2.5 - path[:, 0]) @ sales]
        )
    return np.moveaxis(np.array(results[1:]) - results[0], 0, -1)


def test_each_households_gain_and_its_error():
    panel = LOYAL.simulate(TRUTH, trips())
    result = fit(LOYAL, panel)
    options = {"fees": {"large": 0.01}, "duration": 2, "discount": 0.9, "draws": 800}
    found = result.targeting(OFFERS, {"a": 1}, SHELF, 5, 8.0, **options)
    gains, spending = exact(oracle.loyalty(result.params), panel, 5, 2, 0.9)
    gains[:, 1] -= 0.01
    spending[:, 1] += 0.01
    errors = delta_errors(result, lambda p: exact(oracle.loyalty(p), panel, 5, 2, 0.9)[0])
    table = found.households
    assert (np.abs(table.estimate - gains.ravel()) < 0.1 * errors).all()
    assert_allclose(table.std_error, errors, 0.15)
    assert_allclose(table.spending, spending.ravel(), 0.02)
    taken = table.loc[[*found.assignment[found.assignment != "none"].items()]]
    assert (
        taken.spending.sum() == pytest.approx(found.profit.spending["targeted"])
        and taken.spending.sum() <= 8
    )
    assert found.profit.estimate["targeted"] == pytest.approx(taken.estimate.sum(), rel=0.03)
    # Those who are loyal already would buy anyway.
    is_loyal = oracle.loyalty(TRUTH).today(panel)[:, 0] > 0
    assert (found.assignment[is_loyal] == "none").all() and found.profit.lower["gain"] > 0
    assert 0 < found.simulation_error < 0.1 * found.profit.std_error.max()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["loyalty", "inventory"])
def test_gains_under_many_states(kind):
    given, panel, memory = with_many_states(kind)
    table, gains = (
        given.targeting(OFFERS, {"a": 1}, SHELF, 7, draws=8).households,
        exact(memory, panel, 7)[0],
    )
    assert_allclose(table.estimate, gains.ravel(), atol=0.02 * np.abs(gains).max())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dchoice.DchoiceWarning")
@pytest.mark.parametrize("initial", ["zero", "stationary"])
def test_a_posterior_uses_each_households_own_draws(initial):
    loyalty = dc.LastChoice(initial, **{"states": 2} if initial == "stationary" else {})
    panel = LOYAL.simulate(TRUTH, trips())
    posterior = fit(
        dc.HierarchicalLogit("price", loyalty=loyalty), panel, chains=2, warmup=50, draws=8
    )
    tastes = posterior.taste_draws()
    memory = oracle.loyalty({k: tastes[[k]].to_numpy() for k in TRUTH})
    memory.base, states = (
        tastes[["asc[a]", "asc[b]"]].to_numpy(),
        np.tile(memory.today(panel), (16, 1)),
    )
    gains = exact(memory, panel, states=states)[0].reshape(16, -1)
    table = posterior.targeting(OFFERS, {"a": 1}, SHELF, 5).households
    has_bought = states[:120].any(axis=1).repeat(2) | (initial == "zero")
    assert_allclose(table.estimate[has_bought], gains.mean(axis=0)[has_bought], atol=1e-6)
    assert_allclose(table.std_error[has_bought], gains.std(axis=0, ddof=1)[has_bought], atol=1e-6)
    if initial == "stationary":
        firsts = np.concatenate(posterior._sampled.hidden).swapaxes(1, 2).reshape(-1, 2)
        firsts = np.where(states.any(axis=1, keepdims=True), states, firsts)
        shares = sum(firsts[:, [k]] * memory.chances(np.eye(2)[k], 2.5) for k in range(2))
        assert_allclose(posterior.shares(SHELF).estimate[:2], shares.mean(axis=0), 1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_the_assignment_is_the_best_of_all(seed):
    rng = np.random.default_rng(seed)
    gains, spending = (
        np.pad(rng.normal(0.5, 1, (6, 3)), [(0, 0), (1, 0)]),
        np.pad(rng.random((6, 3)), [(0, 0), (1, 0)]),
    )
    budget, rows = [0, 0.3, 1, 10][seed % 4], np.arange(6)
    every = np.array([*itertools.product(range(4), repeat=6)])
    best = gains[rows, every].sum(axis=1)[spending[rows, every].sum(axis=1) <= budget].max()
    picks = assigned(gains[:, 1:], spending[:, 1:], budget)
    assert gains[rows, picks].sum() == pytest.approx(best) and spending[rows, picks].sum() <= budget


def test_noise_is_no_gain():
    noise = np.random.default_rng(0).normal(size=(40, 500, 2))
    offers = SimpleNamespace(
        labels=pd.Index(["x", "y"]), notes=[], effects=lambda *_: (noise, 0 * noise)
    )
    found = targeted(SimpleNamespace(notes=[]), offers, pd.Series(np.ones(500)), None, 0.95)
    gain, seeming = found.profit.loc["gain"], float(found.notes[0].split()[-1].rstrip("."))
    assert abs(gain.estimate) < 3 * gain.std_error / 20**0.5 < seeming / 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"offers": {"price": -0.5}}, "must map names"),
        ({"offers": {"none": {"price": -0.5}}}, "other than 'none'"),
        ({"offers": {"ad": {"advert": 1}}}, "Unknown column of the model"),
        ({"offers": {"cut": {"price": 0}}}, "changes nothing"),
        ({"offers": {"cut": {"price": "half"}}}, "number to add"),
        ({"offers": {"cut": {"price": {"b": -1}}}}, "'b', which has no cost"),
        ({"fees": {"huge": 1}}, "Unknown offer"),
        ({"fees": -1}, "at least 0"),
        ({"duration": 9}, "limit of 8"),
        ({"budget": -1}, "at least 0"),
        ({"costs": None}, "unit cost of each"),
    ],
)
def test_bad_offers_are_refused_by_name(arguments, message):
    given, _ = known(LOYAL, TRUTH)
    with pytest.raises(dc.DchoiceError, match=message):
        given.targeting(**{"offers": OFFERS, "costs": {"a": 1}, "products": SHELF} | arguments)
