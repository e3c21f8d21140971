import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import dchoice as dc
from tests.support import (
    assert_recovers,
    check_derivatives,
    check_predictions,
    fit,
    held_at,
    loglik_at,
)

SHELVES = np.array([[2.0, 3.4], [1.3, 3.4], [2.0, 2.4]])
CHAIN = np.array([[0.7, 0.15, 0.15], [0.6, 0.3, 0.1], [0.8, 0.1, 0.1]])
PACKS, LEVELS, DISCOUNT = np.array([1, 2, 0]), 5, 0.95
TRUTH = {"asc[a]": 4.5, "asc[b]": 9.0, "price": -2.0, "log_use_rate": -1.6, "holding_cost": 0.36}
# These households also lose by running out, which the model holds in its constants.
STOCKOUT = 4.0
MODEL = dc.StockpilingLogit("price", discount=DISCOUNT, capacity=LEVELS - 1, packs={"b": 2})


class Households:
    """The model by value iteration over stock, shelf and choice, with a stock that is seen."""

    def __init__(self, people, trips):
        rng = np.random.default_rng(0)
        self.shelf = np.zeros((trips, people), int)
        for t in range(trips):
            odds = CHAIN.cumsum(axis=1)[self.shelf[t - 1], :-1]
            self.shelf[t] = (rng.random((people, 1)) > odds).sum(axis=1)
        # The model takes the chain and the waits from the panel; a few of those are long.
        self.waits = rng.permutation(
            np.resize([1, 3] * 23 + [1, 60], (trips - 1) * people)
        ).reshape(-1, people)
        counts = pd.crosstab(self.shelf[:-1].ravel(), self.shelf[1:].ravel()).to_numpy()
        self.chain = counts / counts.sum(axis=1, keepdims=True)

    @staticmethod
    def use(p, wait):
        wanted, left = stats.poisson(np.exp(p["log_use_rate"]) * wait), np.zeros((LEVELS, LEVELS))
        lacking = np.zeros(LEVELS)
        for stock, count in itertools.product(range(LEVELS), range(100)):
            left[stock, max(stock - count, 0)] += wanted.pmf(count)
            lacking[stock] += wanted.pmf(count) * max(count - stock, 0)
        return left, lacking

    @staticmethod
    def utility(p, prices):
        constants = [p["asc[a]"], p["asc[b]"]] - PACKS[:2] * STOCKOUT / DISCOUNT
        return np.pad(constants + p["price"] * prices, ((0, 0), (0, 1)))

    def solve(self, p, shelves=SHELVES):
        """By shelf, stock and choice, its worth from then on; and the long-run law."""
        uses = [[np.mean(self.waits == k) * each for each in self.use(p, k)] for k in (1, 3, 60)]
        left, lacking = map(sum, zip(*uses, strict=True))
        after = np.minimum(np.arange(LEVELS)[:, None] + PACKS, LEVELS - 1)
        holding = p["holding_cost"] - STOCKOUT / DISCOUNT + STOCKOUT
        flow = -STOCKOUT * lacking - holding * np.arange(LEVELS)
        best = np.zeros((3, LEVELS))
        for _ in range(700):
            worth = (flow + DISCOUNT * self.chain @ best @ left.T)[:, after]
            worth[:, np.arange(LEVELS)[:, None] + PACKS >= LEVELS] = -np.inf
            best = special.logsumexp(worth + self.utility(p, shelves)[:, None], axis=2)
        shares = special.softmax(worth + self.utility(p, shelves)[:, None], axis=2)
        law = np.full((3, LEVELS), 1.0)
        for _ in range(700):
            law = self.chain.T @ np.einsum("ns,nsj,sju->nu", law, shares, left[after])
        return worth, law / law.sum(axis=1, keepdims=True)

    def choices(self, p, copies=1, cut=0.0, turns=(), foreseen=False):
        rng, shelf = np.random.default_rng(1), np.tile(self.shelf, copies)
        (worth, law), move = self.solve(p), np.array([cut, 0])
        later = self.solve(p, SHELVES - move)[0] if foreseen else worth
        stock = (rng.random((shelf.shape[1], 1)) > law.cumsum(axis=1)[shelf[0], :-1]).sum(axis=1)
        found = []
        for t, wait in enumerate([*np.tile(self.waits, copies), 1]):
            values = (later if t in turns else worth)[shelf[t], stock]
            values = values + self.utility(p, SHELVES[shelf[t]] - move * (t in turns))
            found.append((values + rng.gumbel(size=values.shape)).argmax(axis=1))
            used = rng.poisson(np.exp(p["log_use_rate"]) * wait, len(stock))
            stock = np.maximum(np.minimum(stock + PACKS[found[-1]], LEVELS - 1) - used, 0)
        return np.array(found)

    def panel(self, choices):
        trips, people = self.shelf.shape
        rows = pd.DataFrame(SHELVES[self.shelf.ravel()], columns=["price.a", "price.b"]).assign(
            id=np.tile(np.arange(people), trips),
            week=np.pad(self.waits, ((1, 0), (0, 0))).cumsum(axis=0).ravel(),
            choice=np.array(["a", "b", "none"])[choices.ravel()],
        )
        return dc.ChoicePanel.from_wide(rows, occasion="week", outside="none")


def test_the_likelihood_sums_over_every_path_of_the_stock(x64):
    homes = Households(32, 4)
    choices, (worth, law), expected = homes.choices(TRUTH), homes.solve(TRUTH), []
    shares = special.softmax(worth + homes.utility(TRUTH, SHELVES)[:, None], axis=2)
    lefts = {wait: homes.use(TRUTH, wait)[0] for wait in (1, 3, 60)}
    paths = np.array(list(itertools.product(range(LEVELS), repeat=4)))
    for shelf, waits, chosen in zip(homes.shelf.T, homes.waits.T, choices.T, strict=True):
        chances = law[shelf[0], paths[:, 0]] * shares[shelf, paths, chosen].prod(axis=1)
        for t, wait in enumerate(waits):
            held = np.minimum(paths[:, t] + PACKS[chosen[t]], LEVELS - 1)
            chances *= lefts[wait][held, paths[:, t + 1]]
        expected.append(np.log(chances.sum()))
    np.testing.assert_allclose(loglik_at(MODEL, homes.panel(choices), TRUTH), expected, rtol=1e-8)
    check_derivatives(MODEL.likelihood(homes.panel(choices)))


@pytest.mark.parametrize("duration", [1, pytest.param(None, marks=pytest.mark.slow)])
def test_promotions_are_those_of_households_whose_stock_is_seen(duration):
    homes = Households(64, 21)
    result = held_at(MODEL, homes.panel(homes.choices(TRUTH)), TRUTH)
    found = result.promotion(
        "a", {"price": -0.6}, occasion=3, horizon=18, duration=duration, draws=0
    )
    turns = range(2, 3 if duration else 21)
    before, after = (homes.choices(TRUTH, 1500, k, turns, not duration) for k in (0, 0.6))
    counts = [(each[..., None] == np.arange(3)).sum(axis=1) / 1500 for each in (before, after)]
    np.testing.assert_allclose(found.baseline, counts[0], atol=0.6)
    np.testing.assert_allclose(found.promoted, counts[1], atol=0.6)
    gain = counts[1] - counts[0]
    lost = np.array([gain[:, 1].sum(), gain[:, 2].sum(), gain[turns.stop :, 0].sum()])
    np.testing.assert_allclose(found.split.estimate, -lost / gain[turns, 0].sum(), atol=0.03)
    assert (found.split.estimate["cannibalisation"] > 0.1) == bool(duration)


@pytest.mark.recovery
def test_it_recovers_the_truth_and_its_classes(tmp_path):
    homes = Households(1600, 41)
    panel = homes.panel(homes.choices(TRUTH))
    result = fit(MODEL, panel)
    assert_recovers(result, TRUTH)
    check_predictions(result, panel, tmp_path, error=1e-4)
    heavy = TRUTH | {"log_use_rate": -0.5, "price": -2.6}
    mixed = np.where(np.arange(1600) % 3, homes.choices(TRUTH), homes.choices(heavy))
    shared = [k for k in TRUTH if heavy[k] == TRUTH[k]]
    truth = {k: TRUTH[k] for k in shared} | {"membership[class2]": np.log(0.5)}
    for name, own in {"class1": TRUTH, "class2": heavy}.items():
        truth |= {f"{k}[{name}]": v for k, v in own.items() if k not in shared}
    assert_recovers(fit(dc.LatentClass(MODEL, shared=shared), homes.panel(mixed)), truth)


@pytest.mark.slow
def test_the_cases_of_a_scenario_meet_the_same_stock():
    homes = Households(32, 4)
    result = held_at(MODEL, homes.panel(homes.choices(TRUTH)), TRUTH)
    products = pd.DataFrame({"price": [2.0, 3.4]}, ["a", "b"])
    curve = result.price_response(products, "a", [0.6, 1.0, 2.0], cost=0.2).shares
    np.testing.assert_allclose(curve.estimate.loc[2.0], result.shares(products).estimate)


def test_what_it_cannot_do_is_refused():
    homes = Households(32, 4)
    panel = homes.panel(homes.choices(TRUTH))
    result = held_at(MODEL, panel, TRUTH)
    for call in (result.consumer_surplus, lambda: result.elasticities(run="long")):
        with pytest.raises(dc.DchoiceError, match="expect of later prices"):
            call()
    with pytest.warns(dc.DchoiceWarning, match="baseline=panel"):
        result.predict(panel.without("b"))
    with pytest.raises(dc.DchoiceError, match="describes the household"):
        dc.StockpilingLogit("price | size").labels(panel.assign(size=lambda rows: rows.id % 3))
    with pytest.raises(dc.DchoiceError, match="alternative in `packs`: 'x'"):
        dc.StockpilingLogit("price", packs={"x": 2}).labels(panel)
    with pytest.raises(dc.DchoiceError, match="below 1"):
        dc.StockpilingLogit("price", discount=1)
