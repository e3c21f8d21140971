import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import dchoice as dc
from dchoice.kernels import counts
from tests.choice.quantities.oracle import GOODS, baskets, drawn, shelves
from tests.support import assert_recovers, check_derivatives, fit, held_at, loglik_at

pytestmark = pytest.mark.usefixtures("unoptimised")
MODEL = dc.Model("price", rule=dc.rules.Units("price"), inventory=dc.Inventory())
TRUTH = {"asc[a]": 1.0, "asc[b]": 0.8, "asc[c]": 0.5, "price": -1.0, "inventory": -0.4}
TRUTH |= {"log_use_rate": -1.0, "first_stock": 1.0, "dispersion": 0.4}
TRUTH |= {"units[constant]": 1.2, "units[price]": -0.6, "units[inventory]": -0.2}
CONSTANTS = np.array([TRUTH[f"asc[{k}]"] for k in GOODS])
FRAME = pd.DataFrame({"price": [2.0, 2.2, 1.8]}, GOODS)


def laws(prices, stock):
    """The chances of a, b, c and none, and each brand's mean of further units."""
    stock = np.asarray(stock)[..., None]
    utility = CONSTANTS - prices - 0.4 * stock
    chances = special.softmax(np.concatenate([utility, 0 * stock], axis=-1), axis=-1)
    return chances, np.exp(1.2 - 0.6 * prices - 0.2 * stock)


def followed(prices, stock=1.0):
    """Each period's expected units and purchases, with the stock's law on a fine grid."""
    grid, further = np.linspace(0, 30, 1501), np.arange(25)
    stocks, mass, periods = np.array([stock]), np.ones(1), []
    for shelf in prices:
        chances, means = laws(shelf, stocks)
        periods.append([*mass @ (chances[:, :3] * (1 + means)), 1 - mass @ chances[:, 3]])
        sizes = stats.nbinom.pmf(further, 2.5, 1 / (1 + 0.4 * means[..., None]))
        flows = mass[:, None] * np.c_[chances[:, 3], (chances[:, :3, None] * sizes).sum(axis=1)]
        after = ((stocks[:, None] + np.arange(26)) * np.exp(-np.exp(-1)) / 0.02).clip(0, 1499)
        low, part = np.divmod(after.ravel(), 1)
        moved = zip((0, 1), (1 - part, part), strict=True)
        mass = sum(np.bincount(low.astype(int) + k, flows.ravel() * w, 1501) for k, w in moved)
        stocks = grid
    return np.array(periods)


@pytest.fixture(scope="module")
def rows():
    return drawn(MODEL, TRUTH, shelves(10, 5), outside="none")


@pytest.fixture(scope="module")
def steady():
    """A fit to one household that always meets the same shelf."""
    shelf = shelves(20, 6, ragged=False)
    shelf["price"] = FRAME.price[shelf.brand].to_numpy()
    with dc.errors.collected_warnings():
        return held_at(
            MODEL, baskets(drawn(MODEL, TRUTH, shelf, outside="none"), outside="none"), TRUTH
        )


@pytest.mark.parametrize("dispersion", [None, 0.0, 1e-9, 3e-5, 0.5, 8.0])
def test_counts_against_scipy(x64, dispersion):
    mean, numbers, shares = 3.7, np.arange(40.0), np.linspace(0.001, 0.999, 200)
    is_poisson = (dispersion or 0) < 1e-8
    law = (
        stats.poisson(mean)
        if is_poisson
        else stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean))
    )
    logs = jax.jit(jax.vmap(lambda k: counts.log_mass(k, np.log(mean), dispersion)))(numbers)
    np.testing.assert_allclose(logs, law.logpmf(numbers), atol=1e-6)
    drawn = jax.jit(jax.vmap(lambda k: counts.quantile(k, np.log(mean), dispersion)))(shares)
    np.testing.assert_array_equal(drawn, law.ppf(shares))


def test_a_vanishing_dispersion_leaves_the_curvature_of_a_poissons_count(x64):
    curvature = jax.hessian(lambda at: counts.log_mass(2.0, at[0], jax.numpy.exp(at[1])))
    np.testing.assert_allclose(curvature(np.array([0, -354.0])), [[-1, 0], [0, 0]], atol=1e-12)


def test_units_that_vary_less_than_a_poissons_give_its_fit():
    model, poisson = (
        dc.Model("price", rule=dc.rules.Units(law=law)) for law in ("negative binomial", "poisson")
    )
    truth = {k: TRUTH[k] for k in ("asc[a]", "asc[b]", "asc[c]", "price", "units[constant]")}
    rows = drawn(poisson, truth, shelves(40, 5), outside="none")
    panel = baskets(rows.assign(quantity=rows.quantity.clip(0, 3)), outside="none")
    with pytest.warns(dc.DchoiceWarning, match="edge|law='poisson'"):
        found = fit(model, panel)
    assert found.converged
    columns = ["estimate", "std_error"]
    expected = fit(poisson, panel).tidy()[columns]
    np.testing.assert_allclose(found.tidy().loc[expected.index, columns], expected, atol=1e-3)


def test_likelihood_and_predictions_by_plain_loops(rows, x64):
    logs, expected = dict.fromkeys(rows.id, 0.0), []
    for person, own in rows[rows.brand != "none"].groupby("id"):
        stock = 1.0
        for _, trip in own.groupby("trip"):
            shelf = trip.set_index("brand").reindex(GOODS)
            chances, means = laws(shelf.price.fillna(1e3).to_numpy(), stock)
            units = shelf.quantity.fillna(0).to_numpy()
            pick = units.argmax() if units.any() else 3
            logs[person] += np.log(chances[pick])
            if units.any():
                logs[person] += stats.nbinom.logpmf(
                    units.sum() - 1, 2.5, 1 / (1 + 0.4 * means[pick])
                )
            expected.append(chances * np.append(1 + means, 1))
            stock = (stock + units.sum()) * np.exp(-np.exp(-1))
    panel = baskets(rows, outside="none")
    np.testing.assert_allclose(loglik_at(MODEL, panel, TRUTH), [*logs.values()])
    np.testing.assert_allclose(held_at(MODEL, panel, TRUTH).predict(), expected, atol=1e-12)
    check_derivatives(MODEL.likelihood(panel))


@pytest.mark.slow
def test_a_promotion_counts_units(steady):
    regular = np.tile(FRAME.price, (6, 1))
    before, after = (
        followed(regular),
        followed(regular - 0.8 * np.outer(np.arange(6) == 1, [1, 0, 0])),
    )
    with dc.errors.collected_warnings():
        found = steady.promotion(
            "a", {"price": -0.8}, horizon=4, margins=1.5, draws=0, paths=10_000
        )
    np.testing.assert_allclose(found.promoted[GOODS] / 20, after[:, :3], atol=0.01)
    gain, size = (after - before)[1:], before[1:, :3].sum() / before[1:, 3].sum()
    expansion = gain[:, 3].sum() * size
    split = [-gain[:, 1:3].sum(), expansion, -gain[1:, 0].sum(), gain[:, :3].sum() - expansion]
    assert found.split.index[-1] == "larger_purchases"
    np.testing.assert_allclose(found.split.estimate, np.array(split) / gain[0, 0], atol=0.015)
    np.testing.assert_allclose([found.split.estimate.sum(), found.sources.estimate.sum()], 1)
    profit = 1.5 * gain[:, 0].sum() - 0.8 * after[1, 0]
    assert found.profit.estimate["total"] / 20 == pytest.approx(profit, abs=0.01)


@pytest.mark.recovery
def test_prices_and_offers_count_units_and_follow_the_stock(steady):
    own = steady._data.select([0])
    units = own.to_long().groupby("trip").quantity.sum()
    stock = 1.0
    for bought in units:
        stock = (stock + bought) * np.exp(-np.exp(-1))

    def earned(path):
        prices = np.tile(FRAME.price, (len(path), 1)).copy()
        prices[:, 0] = path
        return (np.asarray(path) - 0.5) @ followed(prices, stock)[:, 0]

    with dc.errors.collected_warnings():
        ours = {"a": "us"}, {"a": 0.5}, FRAME
        now = steady.equilibrium(*ours, panel=own)
        path = steady.price_path(*ours, horizon=3, discount=1, panel=own, households=8192)
        offers = {"cut": {"price": -0.6}}
        aimed = steady.targeting(
            offers, {"a": 0.5}, FRAME, panel=own, horizon=4, discount=1, draws=1024
        )
    best = optimize.minimize_scalar(lambda price: -earned([price]), bounds=(0.5, 4))
    assert now.prices.estimate["a"] == pytest.approx(best.x, abs=1e-3)
    best = optimize.minimize(lambda path: -earned(path), [1.5] * 3)
    np.testing.assert_allclose(path.prices.estimate.xs("a", level=-1), best.x, atol=0.02)
    gain = earned([1.4, 2, 2, 2]) - earned([2] * 4)
    assert aimed.households.estimate.iloc[0] == pytest.approx(gain, abs=0.005)


def test_a_log_of_purchases_gives_its_units():
    log = pd.DataFrame({"id": [1, 2, 3, 4], "date": 1, "brand": list("aabb"), "spend": 6.0})
    trips = pd.DataFrame({"id": [1, 2, 3, 4, 4], "date": [1, 1, 1, 1, 2]})
    panel = dc.ChoicePanel.from_purchases(
        log.assign(quantity=[1, 2, 3, 2]), trips=trips, response="quantities"
    )
    table = panel.to_long().pivot(index=["id", "date"], columns="product", values="quantity")
    assert table[["a", "b"]].to_numpy().tolist() == [[1, 0], [2, 0], [0, 3], [0, 2], [0, 0]]
    assert panel.choices.tolist() == [*"aabb", "none"]


@pytest.mark.parametrize(
    ("quantity", "outside", "words"),
    [
        ([2, 0, 0, 1.5], "none", "must be whole, and person 1.*'b' has 1.5"),
        ([2, 0, 1, 1], "none", "One brand is bought on a trip, and person 1.*'b'"),
        ([2, 0, 0, 0], None, "Name that choice with `outside=`"),
        ([1, 0, 0, 1], "none", "Nobody buys more than one unit"),
        ([2, 0, 3, 0], "none", "Nobody buys 'b' on any of the 2 occasions"),
    ],
)
def test_refusals(quantity, outside, words):
    rows = pd.DataFrame(
        {"id": [0, 0, 1, 1], "trip": 1, "brand": list("abab"), "quantity": quantity}
    )
    with pytest.raises(dc.DchoiceError, match=words):
        fit(dc.Model("1", rule=dc.rules.Units()), baskets(rows, outside=outside))
    with pytest.raises(dc.DchoiceError, match=r"Write dc.Inventory\(\)"):
        dc.Model("1", rule=dc.rules.Units(), inventory=dc.Inventory("units"))


@pytest.mark.recovery
def test_recovery_with_nests_tastes_and_loyalty():
    parts = {"nests": {"brands": GOODS}, "random": {"units[constant]": "normal", "price": "normal"}}
    parts |= {"loyalty": dc.LastChoice(), "inventory": dc.Inventory(), "draws": 64}
    model = dc.Model("price", rule=MODEL.rule, **parts)
    truth = TRUTH | {"sd[price]": 0.3, "sd[units[constant]]": 0.5, "loyalty": 0.4}
    truth["nest_scale[brands]"] = 1.6
    rows = drawn(model, truth, shelves(500, 15), outside="none")
    assert_recovers(fit(model, baskets(rows, outside="none")), truth)
