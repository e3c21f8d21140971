"""How many points an analysis takes, what it says of its error, and how it saves work."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special

import dchoice as dc
from dchoice.choice import demand
from dchoice.choice.analysis import differentiable, effects, sums
from tests.support import fit

pytestmark = pytest.mark.usefixtures("unoptimised")
BRANDS, PEOPLE, TRIPS = list("abcd"), 60, 4
FRAME = pd.DataFrame({"price": [1.5, 2.0, 2.5, 2.0]}, BRANDS)


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product([range(PEOPLE), range(TRIPS), BRANDS])
    rows = index.to_frame(index=False, name=["id", "trip", "brand"])
    rows = rows.assign(price=rng.uniform(1, 3, len(rows)), weight=1 + rows.id % 3)
    rows = rows[(rows.brand != "d") | (rng.random(len(rows)) < 0.7)]
    utility = rng.normal(-1.5, 1, PEOPLE)[rows.id] * rows.price + rng.gumbel(size=len(rows))
    return rows.assign(
        chosen=1 * (utility == utility.groupby([rows.id, rows.trip]).transform("max"))
    )


@pytest.fixture(scope="module")
def panel(rows):
    return dc.ChoicePanel.from_long(rows, "chosen", "brand", "trip", "id", weight="weight")


@pytest.fixture(scope="module")
def mixed(panel):
    return fit(dc.MixedLogit("0 + price", random={"price": "normal"}), panel)


def by_quadrature(rows, mean, sd):
    """Each occasion's probabilities, and the elasticities."""
    nodes, weights = special.roots_hermitenorm(80)
    prices = rows.pivot(index=["id", "trip"], columns="brand", values="price")
    counts = rows.groupby(["id", "trip"]).weight.first().to_numpy()

    def chances(factors):
        utility = (prices.to_numpy() * factors)[..., None] * (mean + sd * nodes)
        return (
            special.softmax(np.nan_to_num(utility, nan=-np.inf), axis=1) @ weights / weights.sum()
        )

    logs = [np.log(counts @ chances(1 + k * 1e-5)) for k in (*np.eye(4), *-np.eye(4))]
    return chances(1), (np.array(logs[:4]) - logs[4:]).T / 2e-5


def test_the_matrix_product_is_the_derivative(panel, monkeypatch):
    model = dc.LatentClass(dc.Logit("log(price)", loyalty=dc.LastChoice()), 2)
    with dc.errors.collected_warnings():
        found = fit(model, panel, starts=1)
        quick = found.marginal_effects("price")
        monkeypatch.setattr(effects, "is_crossed", lambda *_: True)
        monkeypatch.setattr(effects, "_logit_slopes", None)
        general = found.marginal_effects("price")
    assert general.std_error.min() > 0
    pd.testing.assert_frame_equal(quick, general, rtol=1e-8)


def test_the_reported_simulation_error_is_the_real_one(rows, mixed):
    chances, exact = by_quadrature(rows, *mixed.params)
    with dc.errors.collected_warnings():
        tables = [mixed.elasticities(draws=8, seed=seed) for seed in range(30)]
    real = np.sqrt(np.mean((np.array(tables) - exact) ** 2, axis=0)).max()
    assert 0.7 < np.mean([k.attrs["simulation_error"] for k in tables]) / real < 1.5
    predicted = mixed.predict(draws=64)
    real = np.sqrt(np.mean((predicted.to_numpy() - chances) ** 2))
    assert 0.7 < predicted.attrs["simulation_error"] / real < 1.4


@pytest.mark.parametrize("quick", [1, 4e6])
def test_a_large_sum_takes_the_points_that_it_needs(rows, mixed, monkeypatch, quick):
    whole, taken, usual = mixed.elasticities(level=0.95), [], sums.Aggregator._sums

    def counted(self, people, thetas, slopes, add_up):
        taken.append((people.points, slopes))
        return usual(self, people, thetas, slopes, add_up)

    monkeypatch.setattr(sums, "_QUICK", quick)
    monkeypatch.setattr(sums.Aggregator, "_sums", counted)
    table = mixed.elasticities(level=0.95)
    assert max(points for points, slopes in taken if slopes) < 4096
    exact = by_quadrature(rows, *mixed.params)[1].ravel()
    assert table.attrs["simulation_error"] < 1.5e-3 * abs(exact).max()
    np.testing.assert_allclose(table.estimate, exact, atol=4 * table.attrs["simulation_error"])
    np.testing.assert_allclose(table.std_error, whole.std_error, rtol=0.02)


def test_noisy_numbers_warn(mixed, panel):
    with pytest.warns(dc.DchoiceWarning, match="more `draws`"):
        mixed.elasticities(panel=panel.select([0, 1]), draws=2)


def test_a_long_history_in_pieces_gives_the_same(mixed, panel, monkeypatch):
    def answers(people):
        some = panel.select(range(people))
        tables = mixed.predict(some, draws=256), mixed.predict(some, conditional=True, draws=256)
        tastes = mixed.tastes(some, draws=256), mixed.tastes(some, "sd", draws=256)
        return [k.loc[:1] for k in (*tables, *tastes, mixed.held_out_loglik(some, draws=256))]

    whole, counts, stand = answers(2), [], demand.ChoiceDemand._stand

    def counted(self, *arguments):
        counts.append(self.points.shape[1])
        return stand(self, *arguments)

    monkeypatch.setattr(demand, "_AT_ONCE", 2**10)
    monkeypatch.setattr(demand.ChoiceDemand, "_stand", counted)
    monkeypatch.setenv("DCHOICE_CACHE", "off")
    # Another number of people is another program.
    for ours, theirs in zip(answers(3), whole, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9)
    assert set(counts) == {64}


def test_demand_of_an_uneven_panel_goes_by_groups_and_pieces(rows, mixed, monkeypatch, x64):
    uneven = rows[(rows.trip == 0) | (rows.id % 20 == 7)]
    panel = dc.ChoicePanel.from_long(uneven, "chosen", "brand", "trip", "id", weight="weight")
    monkeypatch.setattr(differentiable, "_PER_GROUP", 1e-3)
    monkeypatch.setattr(demand, "_AT_ONCE", 2**14)
    function = mixed.demand(panel)
    assert len(function._groups) == 2
    chances, exact = by_quadrature(uneven, *mixed.params)
    np.testing.assert_allclose(function().probabilities, chances, atol=3e-4)
    prices = function.columns["price"]
    slopes = jax.jacrev(lambda k: jax.numpy.log(function({"price": k * prices}).shares))
    np.testing.assert_allclose(slopes(np.ones(4)), exact, atol=2e-3)


def test_without_a_level_there_are_only_the_estimates(panel):
    found = fit(dc.Logit("price"), panel)
    calls = [
        lambda level: found.marginal_effects("price", level=level),
        lambda level: found.willingness_to_pay(level=level),
        lambda level: found.shares(FRAME, level=level),
        lambda level: found.price_response(FRAME, "a", [1, 2, 5], 1, level=level).best,
        lambda level: found.equilibrium(list("PQRS"), 1, FRAME, level=level).prices,
    ]
    for call in calls:
        plain, whole = call(None), call(0.95)
        np.testing.assert_allclose(plain.estimate, whole.estimate, rtol=1e-9)
        assert list(plain) == list(whole)
        assert plain.drop(columns="estimate").isna().all(axis=None)
        assert whole.std_error.notna().all()
