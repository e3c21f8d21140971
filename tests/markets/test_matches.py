"""Terms that read both the consumer and the product, and micro moments of such terms."""

import dataclasses
import functools

import jax
import numpy as np
import pandas as pd
import pyblp
import pytest
from scipy import optimize

import dchoice as dc
from tests.markets import oligopoly
from tests.support import assert_recovers, check_derivatives, differences, fit, held_at

pytestmark = pytest.mark.usefixtures("unoptimised")

DISTANCE, BUDGET = "constant:abs(home - site)", "constant:log(income - prices)"
INSTRUMENTS = ["w", "far", "near", "rich", "rival_x"]
ENDOGENOUS = dc.Instruments("prices ~ " + " + ".join(INSTRUMENTS))
# Price enters only with income, as in Berry, Levinsohn and Pakes (1995).
MODEL = dc.AggregateLogit(
    "0 + constant + x",
    shifts={"constant": "abs(home - site) + log(income - prices)", "x": "home"},
    endogenous=ENDOGENOUS,
    supply=dc.Bertrand("firm_ids", "w"),
)
TRUTH = {"constant": -11.0, "x": 1.0, "x:home": 0.3, DISTANCE: -1.0, BUDGET: 8.0}
TRUTH |= {"cost[constant]": 0.4, "cost[w]": 0.8}


@functools.cache
def tables():
    """Markets of unlike numbers of products and of consumers."""
    rng = np.random.default_rng(0)
    rows = oligopoly.design(40)[0].to_long()
    rows = rows.assign(site=rng.uniform(-2, 2, len(rows)))
    market = np.repeat(range(40), rng.integers(8, 12, 40))
    wealth = rows.groupby("market_ids").rich.first().to_numpy()[market]
    agents = pd.DataFrame({"market_ids": market, "home": rng.normal(size=len(market))})
    agents["income"] = 6 + wealth + rng.random(len(market))
    centre = agents.groupby("market_ids").home.mean().to_numpy()[rows.market_ids]
    return rows.assign(far=abs(rows.site - centre), near=rows.x * centre), agents


def panel(rows, agents, share="share"):
    return dc.MarketPanel.from_long(
        rows, "market_ids", "product_ids", None, share=share, agents=agents
    )


@functools.cache
def simulated():
    shocks = {"shock_sd": 0.1, "cost_shock_sd": 0.05}
    return MODEL.simulate(TRUTH | shocks, panel(*tables(), None), seed=1)


@functools.cache
def fitted():
    return fit(MODEL, simulated())


class Town:
    """One market by brute force, at the shocks that its shares imply."""

    def __init__(self, market, params):
        self.rows = simulated().to_long().query("market_ids == @market")
        self.agents, self.p = tables()[1].query("market_ids == @market"), params
        self.prices = self.rows.prices.to_numpy()

        def gaps(delta):
            self.delta = delta
            return np.log(self.rows.share.to_numpy() / self.shares(self.prices))

        self.delta = optimize.root(gaps, params["constant"] + self.rows.x, tol=1e-12).x

    def odds(self, prices, moved=0.0):
        x, site = self.rows[["x", "site"]].to_numpy().T[..., None]
        home, income = self.agents[["home", "income"]].to_numpy().T
        mu = self.p["x:home"] * x * home + self.p[DISTANCE] * abs(home - site - np.c_[moved])
        return np.exp(self.delta[:, None] + mu) * (income - prices[:, None]) ** self.p[BUDGET]

    def shares(self, prices, moved=0.0):
        odds = self.odds(prices, moved)
        return (odds / (1 + odds.sum(axis=0))).mean(axis=1)

    def markups(self, prices, firms):
        owner = self.rows[firms].to_numpy()
        slopes = (owner[:, None] == owner) * differences(self.shares, prices)
        return -np.linalg.solve(slopes, self.shares(prices))

    def merger(self):
        """The costs, the new prices, and the change in surplus."""
        costs = self.prices - self.markups(self.prices, "firm_ids")
        new = optimize.fsolve(lambda p: p - costs - self.markups(p, "merged"), self.prices)
        money = (self.p[BUDGET] / (self.agents.income.to_numpy() - self.prices[:, None])).mean(0)
        before, after = (np.log1p(self.odds(p).sum(axis=0)) for p in (self.prices, new))
        return costs, new, ((after - before) / money).mean()


def test_distance_and_an_income_effect_are_recovered_with_costs():
    assert_recovers(fitted(), TRUTH)


def test_elasticities_costs_and_a_merger_are_those_of_brute_force(tmp_path):
    fitted().save(tmp_path / "fit")
    result, town = dc.load(tmp_path / "fit"), Town(3, fitted().params)
    wanted = differences(town.shares, town.prices).T * town.prices / np.c_[town.rows.share]
    np.testing.assert_allclose(result.elasticities().loc[3].dropna(axis=1), wanted, rtol=1e-6)
    costs, new, _ = town.merger()
    np.testing.assert_allclose(result.costs().loc[3].dropna(), costs, rtol=1e-6)
    after = result.equilibrium("merged").to_long().query("market_ids == 3")
    np.testing.assert_allclose(after.prices, new, rtol=1e-6)


@pytest.mark.recovery
def test_a_mergers_errors_and_surplus_are_those_of_brute_force():
    result, one = fitted(), simulated().select([3])

    def outcomes(params):
        town = Town(3, params)
        _, new, surplus = town.merger()
        return np.array([(new - town.prices).mean(), surplus])

    table = result.counterfactual(new_firms="merged", markets=one).xs("change", level="when")
    found = table.loc[["price", "consumer_surplus"], ["estimate", "std_error"]]
    slopes = differences(outcomes, result.params, 1e-3)
    errors = np.sqrt(np.diag(slopes.T @ result.vcov().to_numpy() @ slopes))
    np.testing.assert_allclose(found.T, [outcomes(result.params), errors], rtol=1e-4)
    after = one.assign(prices=Town(3, result.params).merger()[1])
    gain = result.consumer_surplus(after, one, "prices").estimate
    assert gain == pytest.approx(found.estimate.iloc[1], rel=1e-5)


@pytest.mark.recovery
def test_demand_and_marginal_effects_follow_both_terms(x64):
    result, one = fitted(), simulated().select([3])
    params = result.params + 0.2
    town, demand = Town(3, params), result.demand(one)
    columns = {"prices": town.prices * 1.1, "site": town.rows.site.to_numpy() + 0.3}
    wanted = town.shares(town.prices * 1.1, 0.3)
    np.testing.assert_allclose(demand(columns, params).shares, wanted, rtol=1e-8)
    slopes = jax.jacrev(lambda p: demand({"prices": p}, params).shares)(town.prices)
    np.testing.assert_allclose(slopes.T, differences(town.shares, town.prices), rtol=1e-6)
    town = Town(3, result.params)
    wanted = differences(functools.partial(town.shares, town.prices), 0 * town.prices)
    found = result.marginal_effects("site", one).estimate
    np.testing.assert_allclose(found, wanted.ravel(), rtol=1e-6)


@pytest.mark.recovery
def test_the_likelihood_takes_them_with_exact_derivatives(x64):
    model = dataclasses.replace(MODEL, endogenous=None, supply=None, pooled=True)
    check_derivatives(model.likelihood(simulated()))
    truth = {k: v for k, v in TRUTH.items() if "cost" not in k} | {"shock_sd": 0.1}
    assert_recovers(fit(model, model.simulate(truth, simulated())), truth)


def in_pyblp():
    """Distance as a demographic for each product, and income as a taste for price."""
    rows, agents = simulated().to_long(), tables()[1]
    sites = rows.groupby("market_ids").site.apply(np.array)
    width = sites.map(len).max()
    sites = np.array([np.resize(k, width) for k in sites])[agents.market_ids]
    distances = {f"distance{j}": abs(agents.home - sites[:, j]) for j in range(width)}
    weights = 1 / agents.groupby("market_ids").home.transform("size")
    data = {k: rows[k].to_numpy() for k in ("market_ids", "x", "prices")}
    return pyblp.Problem(
        (pyblp.Formulation("1 + x + prices"), pyblp.Formulation("1 + prices")),
        data | {"shares": rows.share, "demand_instruments": rows[INSTRUMENTS]},
        pyblp.Formulation("0 + distance + income"),
        agents.assign(**distances, weights=weights, nodes0=0.0),
    )


def pyblps_survey(values):
    buyers = pyblp.MicroDataset("a", 2000, lambda t, p, a: np.ones((a.size, p.size, 1 + p.size)))

    def part(name, function):
        def compute(t, p, a):
            distance, income = a.demographics[:, 0, : p.size], a.demographics[:, 1, : p.size]
            cells = function(distance[..., None], income[..., None], p.prices, p.X1[:, 1])
            return np.broadcast_to(cells, (a.size, p.size, 1 + p.size))

        return pyblp.MicroPart(name, buyers, compute)

    parts = [part("both", lambda d, y, p, x: y * p), part("y", lambda d, y, p, x: y)]
    parts.append(part("p", lambda d, y, p, x: p))
    covariance = lambda v: v[0] - v[1] * v[2], lambda v: [1, -v[2], -v[1]]
    return [
        pyblp.MicroMoment("d", values[0], part("d", lambda d, y, p, x: d)),
        pyblp.MicroMoment("cov", values[1], parts, *covariance),
        pyblp.MicroMoment("dx", values[2], part("dx", lambda d, y, p, x: d * np.append(0, x))),
    ]


@pytest.mark.parametrize("count", [2, pytest.param(3, marks=pytest.mark.recovery)])
def test_a_mean_distance_and_a_covariance_as_micro_moments_are_pyblps(count):
    texts = ["abs(home - site)", "cov(income, prices)", "abs(home - site) * second(x)"][:count]
    values = [0.83, 0.015, 0.6]
    model = dc.AggregateLogit(
        "0 + constant + x + prices",
        shifts={"constant": "abs(home - site)", "prices": "income"},
        endogenous=ENDOGENOUS,
        micro=dc.MicroMoments(dict(zip(texts, values, strict=False)), 2000, among="bought"),
    )
    start = {DISTANCE: -1.0, "prices:income": 0.3}
    ours, problem = fit(model, simulated(), steps=1, start=start), in_pyblp()

    def solved(params, **options):
        pi, moments = np.diag([params[k] for k in start]), pyblps_survey(values)[:count]
        how = {"optimization": pyblp.Optimization("return"), "check_optimality": "gradient"}
        return problem.solve(0 * pi, pi, method="1s", micro_moments=moments, **how, **options)

    theirs = solved(ours.params, W=solved(start).W)
    assert ours.diagnostics["objective"] == pytest.approx(theirs.objective.item(), rel=1e-7)
    assert np.abs(theirs.gradient).max() < 1e-3
    errors = np.append(theirs.beta_se, np.diag(theirs.pi_se)[::-1])
    np.testing.assert_allclose(ours.std_errors, errors, rtol=1e-6)
    wanted = [theirs.micro_values[:, 0], np.sqrt(np.diag(theirs.micro_covariances))]
    np.testing.assert_allclose(ours.micro_moments().iloc[:, 1:].T, wanted, rtol=1e-7)


@pytest.mark.recovery
@pytest.mark.filterwarnings(
    "ignore:.*(costs are negative|no equilibrium in 1 of|like higher prices)"
)
def test_a_product_of_a_trait_and_a_column_is_the_plain_shift():
    plain = dataclasses.replace(oligopoly.PLAIN, endogenous=ENDOGENOUS, shifts={"prices": "income"})
    wanted = fit(plain, simulated())
    for term in ("income:prices", "I(prices * income)"):
        found = fit(dataclasses.replace(plain, shifts={"constant": term}), simulated())
        np.testing.assert_allclose(found.tidy(), wanted.tidy(), rtol=1e-4, atol=1e-9)
    tables = (k.counterfactual("firm_ids", "merged").iloc[:, :2] for k in (found, wanted))
    np.testing.assert_allclose(*tables, rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"shifts": {"x": "site"}}, "same for all consumers"),
        ({"shifts": {"x": "log(home - site)"}}, "not finite for some consumer and market_ids 0"),
        ({"shifts": {"x": "center(home - site)"}}, "cannot join consumers and products"),
        ({"shifts": {"x": "I(home == nesting_ids)"}}, "'nesting_ids' must be one number"),
        ({"shifts": {"x": "abs(home - sight)"}}, "Unknown .*'sight'"),
        (
            {"shifts": {"x": "home:prices"}, "random": {"x": "lognormal"}},
            "index of its distribution",
        ),
        ({"micro": "1 + cov(home, x)"}, "cov takes two arguments"),
        ({"micro": "cov(home, abs(home - site))"}, "counts a choice of nothing"),
    ],
)
def test_a_term_that_cannot_work_says_why(changes, words):
    with pytest.raises(dc.DchoiceError, match=words):
        micro = {"micro": dc.MicroMoments({changes["micro"]: 1}, 9)} if "micro" in changes else {}
        fit(dataclasses.replace(MODEL, **changes | micro), simulated())


def test_what_such_a_term_rules_out_is_refused():
    with pytest.raises(dc.DchoiceError, match="differs between products"):
        fitted().willingness_to_pay("prices")
    with pytest.raises(dc.DchoiceError, match="log.income - prices.' is not finite"):
        fitted().predict(simulated().assign(prices=9.0))


@pytest.mark.recovery
def test_a_jump_or_a_kink_in_price_is_noticed():
    def held(term):
        model = dataclasses.replace(oligopoly.PLAIN, endogenous=None, shifts={"constant": term})
        values = {"constant": 1, "x": 1, "prices": -2, f"constant:{term}": -0.2, "shock_sd": 1}
        return held_at(dataclasses.replace(model, pooled=True), simulated(), values)

    with pytest.raises(dc.DchoiceError, match="must not jump"):
        held("I(prices > income / 4)").counterfactual("firm_ids", "merged")
    with dc.errors.collected_warnings() as said:
        held("abs(prices - income / 4)").counterfactual(
            "firm_ids", "merged", markets=simulated().select([3])
        )
    assert any("has a kink" in message for message in said)


def test_a_name_in_both_tables_is_doubted():
    rows, agents = tables()
    markets = panel(rows.assign(share=0.01, prices=1 + rows.w), agents.assign(site=agents.home / 2))
    with pytest.warns(dc.DchoiceWarning, match="the products have a column 'site'"):
        MODEL.labels(markets)
