"""Prices under memory, against reference values, every sequence of choices, and simulation."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import dchoice as dc
from bench.decisions import estimates_of_steady_state
from dchoice.errors import collected_warnings
from dchoice.runtime import plans
from tests.decisions import oracle
from tests.decisions.oracle import BASE, LOYAL, SHELF, delta_errors, estimates, known, nash, trips
from tests.decisions.test_bertrand import Sticker
from tests.support import fit, held_at

TRUTH = BASE | {"loyalty": 1.5}
STOCK = BASE | {"asc[a]": 3, "inventory": -2.0, "log_use_rate": -1.2, "first_stock": 0.5}
ONE = ["x", "x"]


@pytest.fixture(scope="module")
def loyal():
    panel = LOYAL.simulate(TRUTH, trips())
    return fit(LOYAL, panel), panel


def with_many_states(kind):
    if kind == "loyalty":
        given, panel = known(
            dc.Logit("price", loyalty=dc.Smoothed(0.7)), truth := BASE | {"loyalty": 3.0}
        )
        memory = oracle.loyalty(truth, 0.7)
    else:
        given, panel = known(dc.Logit("price", inventory=dc.Inventory()), STOCK)
        memory = oracle.inventory(STOCK)
    return given, panel, memory


def profit_of(memory, states, discount=1.0):
    """A function from a path to each product's discounted profit, at a cost of one."""
    states, counts = np.unique(states, axis=0, return_counts=True)

    def profit(path):
        shares = np.average(memory.shares(states, path), axis=1, weights=counts)
        return discount ** np.arange(len(path)) @ ((path - 1) * shares)

    return profit


def test_the_reference_steady_states():
    given, _ = known(LOYAL, {"asc[a]": 1, "asc[b]": 1, "price": -1, "loyalty": 1})
    rivals, alone = (given.equilibrium(firms, 1, SHELF, discount=0.998) for firms in (None, ONE))
    assert (rivals.concept, alone.concept, rivals.status) == (
        "Markov-perfect",
        "one seller",
        "equilibrium",
    )
    for found, price in (rivals.myopic, 2.40686), (rivals, 2.14534), (alone, 2.68769):
        assert_allclose(estimates(found.prices), price, atol=1e-5)
    assert (rivals.loss.estimate < 0).all()


@pytest.mark.parametrize("firms", [ONE, pytest.param(None, marks=pytest.mark.slow)])
def test_a_path_is_the_best_over_every_sequence_of_choices(loyal, firms):
    result, panel = loyal
    owners = [[0, 1]] if firms else [[0], [1]]

    def best(p):
        profit = profit_of(memory := oracle.loyalty(p), memory.today(panel), 0.9)
        path = nash(profit, np.full((4, 2), 2.5), owners)
        return np.append(path, [profit(path)[own].sum() for own in owners])

    found = result.price_path(firms, 1, SHELF, 4, discount=0.9, strategies="open-loop")
    table = found.tidy().filter(regex="^(price|profit)", axis=0)
    assert_allclose(table.estimate, best(dict(result.params)), atol=1e-5)
    assert found.simulation_error == 0 and found.concept == (
        "one seller" if firms else "open-loop Nash"
    )
    if firms:
        assert_allclose(table.std_error, delta_errors(result, best), 5e-3)
        today = result.equilibrium(firms, 1, SHELF).prices
        assert_allclose(found.myopic.prices.loc[1], today, 1e-4)
        assert found.loss.estimate.item() > 0


@pytest.mark.slow
def test_a_steady_state_is_where_a_long_path_stays(loyal):
    result, _ = loyal
    for firms, strategies in ({"a": 1}, None), (None, "open-loop"), (None, "markov"):
        options = {"discount": 0.9, "strategies": strategies}
        steady = result.equilibrium(firms, 1, SHELF, **options)
        path = result.price_path(firms, 1, SHELF, 120, **options)
        for name in "prices", "shares":
            assert_allclose(getattr(path, name).loc[80], getattr(steady, name), 2e-3)
        shelf = SHELF.assign(price=steady.prices.estimate)
        assert_allclose(result.costs(firms, shelf, **options).estimate, 1, 1e-6)
        with plans.forced(plans.ACCELERATOR):
            assert_allclose(
                result.equilibrium(firms, 1, SHELF, **options).tidy(), steady.tidy(), 1e-3, 1e-7
            )
    merger = result.merger(None, ONE, SHELF, 1.0, discount=0.9).loc["price"]
    assert_allclose(merger.before, estimates(steady.prices))
    assert (merger.lower > 0).all()


@pytest.mark.slow
def test_markov_perfect_prices_are_those_of_backward_induction():
    """Two classes of buyers, all of whom have bought, and two periods."""
    model, labels = dc.LatentClass(LOYAL), [f"{k}[class{c}]" for c in (1, 2) for k in TRUTH]
    other = {"asc[a]": 2.0, "asc[b]": 3.0, "price": -2.0, "loyalty": 0.5}
    truth = dict(zip(labels, [*TRUTH.values(), *other.values()], strict=True)) | {
        "membership[class2]": 0.4
    }
    panel = LOYAL.simulate(TRUTH | {"asc[a]": 9, "asc[b]": 9}, trips(30, 2))
    given, memories = held_at(model, panel, truth), [oracle.loyalty(k) for k in (TRUTH, other)]
    today = given.memberships().to_numpy().T @ memories[0].today(panel) / 30

    def period(mass, prices):
        flows = mass[..., None] * np.array([k.chances(np.eye(2), prices) for k in memories])
        return (prices - 1) * flows.sum(axis=(0, 1)), mass - flows.sum(axis=2) + flows.sum(axis=1)

    def solved(value):
        def slopes(prices):
            return [(value(prices + h) - value(prices - h)) @ h * 1e6 for h in 1e-3 * np.eye(2)]

        return optimize.fsolve(slopes, [2.0, 2.0], xtol=1e-11, full_output=True)[0]

    def total(prices):
        profits, mass = period(today, prices)
        return profits + period(mass, solved(lambda k: period(mass, k)[0]))[0]

    found = given.price_path(None, 1, SHELF, 2)
    assert found.concept == "Markov-perfect"
    assert_allclose(estimates(found.prices)[0], solved(total), atol=5e-5)
    assert_allclose(estimates(found.profits), total(solved(total)), atol=5e-5)


@pytest.mark.parametrize("kind", ["loyalty", pytest.param("inventory", marks=pytest.mark.slow)])
def test_cells_stand_in_for_states_that_are_many(kind):
    given, panel, memory = with_many_states(kind)
    profit = profit_of(memory, memory.today(panel))
    best = nash(profit, np.full((6, 2), 2.5), [[0]])
    found = given.price_path({"a": 1}, 1, SHELF, 6)
    assert_allclose(estimates(found.prices), best, atol=0.01)
    assert np.abs(estimates(found.myopic.prices) - best).max() > 0.3
    earned = found.profits.iloc[0]
    assert abs(earned.estimate - profit(best)[0]) < 3 * earned.std_error < 0.015 * earned.estimate
    assert 0 < found.simulation_error < 0.01


@pytest.mark.slow
def test_a_cycle_of_promotions_is_found():
    """Thrifty households stock up on a deal, and the others buy anyway."""
    thrifty = STOCK | {"asc[a]": 12.0, "price": -6.0, "inventory": -12.0, "log_use_rate": -1.0}
    others = STOCK | {"asc[a]": 12.0, "price": -3.0, "inventory": 0.0, "log_use_rate": -1.0}
    truth = {f"{k}[class{c + 1}]": v for c, p in enumerate((thrifty, others)) for k, v in p.items()}
    model = dc.LatentClass(dc.Logit("price", inventory=dc.Inventory()))
    given, panel = known(model, truth | {"membership[class2]": -2.2})
    shelf, chances = SHELF.assign(price=[2.5, 20]), given.memberships().to_numpy().T
    found = given.price_path({"a": 1}, 0.5, shelf, 24)
    path = estimates(found.prices)

    def earned(path):
        total = 0
        for p, weights in zip((thrifty, others), chances, strict=True):
            states = (
                (memory := oracle.inventory(p))
                .today(panel)
                .repeat((400 * weights).round().astype(int), axis=0)
            )
            total += weights.mean() * (path[:, 0] - 0.5) @ memory.simulated(states, path)[:, 0]
        return total

    assert (
        (path[:, 0] < 2).sum() >= 3
        and (path[:, 0] > 2.5).sum() >= 8
        and found.status == "equilibrium"
    )
    assert earned(path) == pytest.approx(found.profits.estimate.item(), rel=0.01)
    assert earned(path) > 1.08 * max(
        earned(np.tile([k, 20], (24, 1))) for k in np.arange(1.2, 3.5, 0.15)
    )
    # A myopic seller's profit has two peaks too, and it takes the higher.
    today = given.equilibrium({"a": 1}, 0.5, shelf).prices.estimate["a"]
    assert estimates(found.myopic.prices)[0, 0] == pytest.approx(today, abs=0.02)
    with collected_warnings() as warnings:
        steady = given.equilibrium({"a": 1}, 0.5, shelf, discount=0.99, households=128)
    assert "cycle" in steady.status and any("cycle of promotions" in k for k in warnings)


@pytest.mark.slow
def test_a_users_state_that_follows_prices():
    given, panel = known(dc.Logit("price", terms=[Sticker()]), BASE | {"sticker": -0.4})
    seen = panel.to_long().query("brand != 'none'").price.to_numpy().reshape(120, 6, 2)
    today = seen[:, 0] / 2**6 + 0.5 ** np.arange(6, 0, -1) @ seen

    def profit(path):
        references, total = today, 0
        for prices in path:
            chances = oracle.logit([1, 0.5] - prices - 0.4 * np.tanh(prices - references))
            total, references = (
                total + (prices - 1) * chances.mean(axis=0),
                (references + prices) / 2,
            )
        return total

    best = nash(profit, np.full((5, 2), 2.5), [[0, 1]])
    assert_allclose(estimates(given.price_path(ONE, 1, SHELF, 5).prices), best, atol=0.01)


class Loss(Sticker):
    def __call__(self, utility, beta, state, x):
        return utility + beta["sticker"] * jax.nn.relu(x["price"] - state)


@pytest.mark.slow
def test_a_kink_at_the_reference_price_shows_in_the_status():
    given, _ = known(dc.Logit("price", terms=[Loss()]), BASE | {"sticker": -1.0})
    with collected_warnings() as warnings:
        steady = given.equilibrium({"a": 1}, 1, SHELF, discount=0.9, households=128)
        path = given.price_path({"a": 1}, 1, SHELF, 6, households=128)
    assert (steady.status, path.status, len(warnings)) == ("several", "not settled", 2)
    assert path.prices.estimate.notna().all()


@pytest.mark.slow
def test_a_path_does_not_depend_on_where_its_search_starts(loyal):
    near, far = (loyal[0].price_path(ONE, 1, SHELF.assign(price=k), 4) for k in (2.5, [0, 90]))
    assert_allclose(far.prices, near.prices, 1e-3)


@pytest.mark.slow
def test_random_tastes_go_with_todays_states():
    model = dc.MixedLogit("price", random={"asc": "normal"}, loyalty=dc.LastChoice(), draws=8)
    given, panel = known(model, TRUTH | {"sd[asc[a]]": 1.5, "sd[asc[b]]": 1.0})
    nodes, weights = np.polynomial.hermite_e.hermegauss(16)
    memory, bought = oracle.loyalty(TRUTH), oracle.purchases(panel)
    memory.base = (memory.base + np.stack(np.meshgrid(1.5 * nodes, nodes), -1)).reshape(-1, 1, 2)
    prices = panel.to_long().query("brand != 'none'").price.to_numpy().reshape(bought.shape)
    states, posterior = 0 * bought[:, 0], np.outer(weights, weights).reshape(-1, 1)
    for offer, taken in zip(prices.swapaxes(0, 1), bought.swapaxes(0, 1), strict=True):
        chances = memory.chances(states, offer)
        posterior = posterior * np.where(
            taken.any(axis=1), (chances * taken).sum(-1), 1 - chances.sum(-1)
        )
        states = memory.moved(states, taken)
    every, which = np.unique(states, axis=0, return_inverse=True)
    mass = (posterior / posterior.sum(axis=0)) @ np.eye(len(every))[which.ravel()] / 120
    memory.base = memory.base.repeat(len(every), axis=1).reshape(-1, 2)

    def profit(path):
        return ((path - 1) * (mass.ravel() @ memory.shares(np.tile(every, (256, 1)), path))).sum(
            axis=0
        )

    found, best = given.price_path(ONE, 1, SHELF, 3), nash(profit, np.full((3, 2), 3.0), [[0, 1]])
    assert_allclose(estimates(found.prices), best, atol=0.02)
    assert_allclose(estimates(found.profits), profit(best).sum(), 0.01)


@pytest.mark.slow
def test_a_probits_lasting_errors_are_followed():
    """The oracle is the package's simulator of whole sequences, which shares no code with cells."""
    model = dc.Probit(
        "price", ar1=True, person_effects=dc.Independent(), loyalty=dc.LastChoice(), draws=8
    )
    truth = BASE | {"price": -0.7, "loyalty": 1.0, "kappa": 0.5, "rho": 0.6}
    given, _ = known(model, truth, people=16, occasions=4)
    found = given.equilibrium({"a": 1}, 1, SHELF, discount=0.0, households=2048)
    prices = dict(found.prices.estimate)
    long = trips(3000, 80).assign(price=lambda rows: rows.brand.map(prices).astype(float))
    bought = oracle.purchases(model.simulate(truth, long))[:, 40:]
    assert_allclose(estimates(found.shares)[:2], bought.mean(axis=(0, 1)), atol=0.025)
    rule, theta = given._coded.composition.rule, given._theta
    with jax.enable_x64(True):
        rng, utility = np.random.default_rng(0), np.array([[[0.3], [-0.2], [0.0]]])
        covariance, offer = rule._moves(rule.roots(theta))[1], np.ones((1, 3), bool)
        errors = np.zeros((4, 1)), covariance, rng.random((1, 2, 40_000))
        chances, _, after = map(np.asarray, rule.outcomes(theta, utility, offer, *errors))
        shocks = rng.multivariate_normal([0, 0], covariance, 400_000)
        picks = (utility[0, :, 0] + shocks @ np.asarray(rule.basis(theta.dtype)).T).argmax(axis=1)
    expected = [0.6 * shocks[picks == j].sum(axis=0) / len(shocks) for j in range(3)]
    assert_allclose((chances[:, None] * after[:, 2:]).mean(axis=-1), expected, atol=3e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dchoice.DchoiceWarning")
def test_a_posteriors_path_earns_most_on_average_over_its_draws():
    model = dc.HierarchicalLogit("price", random={"price": "-lognormal"}, loyalty=dc.LastChoice())
    panel = LOYAL.simulate(TRUTH, trips())
    posterior = fit(model, panel, chains=2, warmup=50, draws=8)
    tastes, found = posterior.taste_draws(), posterior.price_path({"a": 1}, 1, SHELF, 3)
    memory = oracle.loyalty({k: tastes[[k]].to_numpy() for k in TRUTH})
    memory.base, states = (
        tastes[["asc[a]", "asc[b]"]].to_numpy(),
        np.tile(memory.today(panel), (16, 1)),
    )
    best = nash(
        lambda k: ((k - 1) * memory.shares(states, k).mean(axis=1)).sum(0),
        np.full((3, 2), 2.5),
        [[0]],
    )
    assert_allclose(estimates(found.prices), best, atol=0.04)
    ours = found.prices.xs("a", level="product")
    assert ((ours.lower < ours.estimate) & (ours.estimate < ours.upper)).all()


@pytest.mark.slow
def test_three_brands_settle_although_their_polynomials_round():
    result = fit(dc.Logit("price + feat", loyalty=dc.LastChoice()), dc.datasets.catsup())
    shelf = pd.DataFrame({"price": 3.5, "feat": 0}, ["heinz28", "heinz32", "hunts32"])
    steady, now = (
        result.equilibrium([1, 1, 2], [2.5, 1.5, 2.2], shelf, discount=k) for k in (0.98, None)
    )
    # These are from a value iteration of degree 10 that shares no code with the package.
    assert_allclose(estimates(steady.prices), [4.52336, 3.47664, 2.98394], atol=1e-4)
    assert (steady.prices.std_error > 0.01).all() and list(steady.loss.index) == [1, 2]
    assert (steady.change_from(now).loc["price", "upper"] < 0).all()


@pytest.mark.slow
def test_a_purchase_adds_the_households_own_quantity_of_that_product():
    model, sizes = dc.Logit("price", inventory=dc.Inventory("units")), np.array([1, 3])
    weeks = trips().assign(units=lambda rows: (1 + rows.rich) * np.where(rows.brand == "a", *sizes))
    given = held_at(
        model, panel := model.simulate(truth := STOCK | {"inventory": -1}, weeks), truth
    )
    memory, units = oracle.inventory(truth), (1 + (np.arange(120) % 3 == 0))[:, None] * sizes
    by_packs = memory.moved
    memory.moved = lambda stock, bought: by_packs(stock, bought * units)
    shelves = np.full((2, 5, 2), 2.5)
    shelves[1, 0, 0] = 2.0
    usual, cut = ((k[:, 0] - 1) @ memory.shares(memory.today(panel), k)[..., 0] for k in shelves)
    offers = {"cut": {"price": -0.5}}, {"a": 1}
    assert_allclose(
        given.targeting(*offers, SHELF, 5, draws=8).households.estimate, cut - usual, atol=4e-3
    )
    singly = given.targeting(*offers, SHELF.assign(units=0.1), 5, draws=8).households.estimate
    assert singly.mean() > (cut - usual).mean() + 0.02


@pytest.mark.slow
def test_what_cannot_be_done_is_refused(loyal):
    smoothed, _ = known(dc.Logit("price", loyalty=dc.Smoothed(0.7)), TRUTH)
    with pytest.raises(dc.DchoiceError, match="need a small state"):
        smoothed.price_path(None, 1, SHELF, 6, strategies="markov")
    with pytest.raises(dc.DchoiceError, match="limit of 1,000"):
        loyal[0].price_path(None, 1, SHELF, 10**9)
    with pytest.raises(dc.DchoiceError, match="no past for terms such as lag"):
        fit(dc.Logit("price + lag(price)"), loyal[1]).equilibrium(None, 1, SHELF)
    with pytest.warns(dc.DchoiceWarning, match="has no memory"):
        assert (
            fit(dc.Logit("price"), loyal[1]).equilibrium(None, 1, SHELF, discount=0.9).myopic
            is None
        )


@pytest.mark.slow
def test_a_price_response_says_that_it_ignores_the_future(loyal):
    response = loyal[0].price_response(SHELF, "a", [1, 5], cost=1)
    assert "price_path" in str(response) and "Best price for one occasion" in str(response)
    alone = loyal[0].equilibrium({"a": 1}, 1, SHELF).prices.loc["a"]
    assert_allclose(response.best.loc["price"], alone, 2e-3)


@pytest.mark.recovery
@pytest.mark.parametrize("design", ["Markov-perfect", "random tastes"])
def test_intervals_cover_the_true_prices(design):
    covers = estimates_of_steady_state(design, 100).groupby(level=0).covers.mean()
    assert covers.min() > 0.87 and covers.mean() > 0.91
