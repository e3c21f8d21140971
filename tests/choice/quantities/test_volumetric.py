import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import dchoice as dc
from tests.choice.quantities.oracle import Consumer, baskets, drawn, gumbels, shelves
from tests.support import assert_recovers, check_derivatives, fit, held_at, loglik_at, shared

pytestmark = pytest.mark.usefixtures("unoptimised")
RULE = dc.rules.Volumetric()
MODEL = dc.Model("0 + constant + feat", rule=RULE)
TRUTH = {"constant": -2.0, "feat": 0.6, "log_sigma": -0.7, "log_gamma": -0.5, "log_budget": 3.0}
FRAME = pd.DataFrame({"feat": [1, 0], "price": [2.0, 1.5]}, ["ours", "theirs"])


def loglik(trip, b):
    """The formula of echoice2, at any number of budgets along a leading axis."""
    sigma, gamma, budget = (np.exp(b[f"log_{k}"]) for k in ("sigma", "gamma", "budget"))
    x, p, feat = trip[["quantity", "price", "feat"]].to_numpy().T
    left = np.asarray(budget)[..., None] - p @ x
    g = (np.log(p * (gamma * x + 1) / left) - b["constant"] - b["feat"] * feat) / sigma
    each = (x > 0) * (np.log(gamma / (gamma * x + 1) / sigma) - g) - np.exp(-g)
    return each.sum(axis=-1) + np.log1p(((x > 0) * (gamma * x + 1) * p / gamma / left).sum(axis=-1))


def units_at(b, frame, power=14):
    sigma, gamma, budget = (np.exp(b[f"log_{k}"]) for k in ("sigma", "gamma", "budget"))
    psi = np.exp(b["constant"] + b["feat"] * frame.feat.values + sigma * gumbels(len(frame), power))
    return Consumer(psi, 1 / gamma, 0, frame.price.values, 1, 0).demand(budget).mean(axis=0)


def test_likelihood_and_its_derivatives(x64):
    rows = drawn(MODEL, TRUTH, shelves(8))
    logs = rows.groupby(["id", "trip"]).apply(lambda trip: float(loglik(trip, TRUTH)))
    np.testing.assert_allclose(loglik_at(MODEL, baskets(rows), TRUTH), logs.groupby("id").sum())
    check_derivatives(MODEL.likelihood(baskets(rows)))


def test_one_product_alone_stays_within_its_budget_at_any_scale():
    """A sampler's tails reach such scales."""
    result = held_at(MODEL, baskets(drawn(MODEL, TRUTH, shelves(8))), TRUTH)
    demand = result.demand(FRAME[:1], draws=1024)
    np.testing.assert_allclose(demand().mean_units, units_at(TRUTH, FRAME[:1]), rtol=0.01)
    # The good then takes all of the budget if its shock is positive, and otherwise none.
    units = demand(params=pd.Series(TRUTH | {"log_sigma": 9.0})).mean_units
    np.testing.assert_allclose(units, (1 - np.exp(-1)) * np.exp(3) / 2, rtol=0.01)


@pytest.mark.recovery
def test_the_simulator_and_prices_count_units():
    result = held_at(MODEL, baskets(drawn(MODEL, TRUTH, shelves(8))), TRUTH)
    np.testing.assert_allclose(result.units(FRAME).estimate, units_at(TRUTH, FRAME), rtol=0.003)

    def loss(price):
        return (1 - price) * units_at(TRUTH, FRAME.assign(price=[price, 1.5]), 12)[0]

    best = optimize.minimize_scalar(loss, bounds=(1, 6))
    with dc.errors.collected_warnings():
        found = result.equilibrium({"ours": "us"}, {"ours": 1}, FRAME)
    assert found.prices.estimate["ours"] == pytest.approx(best.x, rel=0.03)
    assert found.profits.estimate["us"] == pytest.approx(-best.fun, rel=0.01)
    assert found.shares.upper.max() > 1
    with pytest.raises(dc.DchoiceError, match="budget"):
        result.willingness_to_pay()


@pytest.mark.recovery
def test_budgets_with_a_floor_have_their_posterior_by_quadrature():
    """The prior all but fixes the rest. With so wide a scale, budgets pile up at the floor."""
    truth = TRUTH | {"log_sigma": 0.4}
    rows = drawn(MODEL, truth, shelves(12, 2, ragged=False))
    prior = dc.Prior(mean=truth, mean_precision=1e8, df=1e6, sd={"log_budget": 0.5})
    model = dc.Model(MODEL.formula, rule=RULE, random={"log_budget": "normal"}, prior=prior)
    with dc.errors.collected_warnings():
        posterior = model.sample(baskets(rows), progress=False, chains=2, draws=3000)
    for person, own in rows.groupby("id"):
        floor = np.log((own.price * own.quantity).groupby(own.trip).sum().max() + 1e-9)
        grid = np.linspace(max(floor, 0) + 1e-9, 6, 200_001)
        density = stats.norm.pdf(grid, 3, 0.5)
        for _, trip in own.groupby("trip"):
            left = 1 - trip.price @ trip.quantity / np.exp(grid)
            least = np.minimum(left / 0.005, 1) if trip.quantity.any() else 1
            density *= np.exp(loglik(trip, truth | {"log_budget": grid})) * least
        mean = np.average(grid, weights=density)
        assert posterior.tastes().log_budget[person] == pytest.approx(mean, abs=0.03)


@pytest.mark.recovery
def test_recovery_by_likelihood_and_by_the_sampler():
    assert_recovers(fit(MODEL, baskets(drawn(MODEL, TRUTH, shelves(600)))), TRUTH)
    model = dc.HierarchicalLogit(
        MODEL.formula, rule=RULE, covariance=dc.Independent(), prior=dc.Prior(sd=0.4)
    )
    truth = TRUTH | {f"sd[{label}]": 0.4 for label in TRUTH}
    rows = drawn(model, truth, shelves(300, 13, ragged=False))
    sample, held = baskets(rows[rows.trip < 12]), baskets(rows[rows.trip == 12])
    posterior = fit(model, sample, thinning=8)
    assert_recovers(posterior, truth)
    found = posterior.predict(held, history=sample)
    for person in range(5):
        trip = rows[(rows.id == person) & (rows.trip == 12)]
        tastes = posterior.taste_draws().xs(person, level="id")
        expected = np.mean([units_at(b, trip, 7) for _, b in tastes.iterrows()], axis=0)
        np.testing.assert_allclose(found.iloc[person], expected, rtol=0.03, atol=0.02)


@pytest.mark.recovery
def test_pizza():
    """A plain random-walk sampler of this posterior also puts Tony's mean near -1.3."""
    shared("echoice2_pizza.csv")
    from bench.quantities import VIGNETTE, pizza_model, pizza_panels

    with pytest.warns(dc.DchoiceWarning, match="The prior decides"):
        posterior = fit(pizza_model(), pizza_panels()[0])
    assert posterior.converged
    misses = ((posterior.params - pd.Series(VIGNETTE)) / posterior.std_errors).dropna().abs()
    assert misses.drop("brand[T.Tony]").max() < 1
    assert misses["brand[T.Tony]"] < 3
