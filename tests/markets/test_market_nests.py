import dataclasses

import numpy as np
import pytest
from scipy import optimize, special, stats

import dchoice as dc
from tests.markets import made_up as weekly
from tests.support import assert_recovers, cases, fit

pytestmark = pytest.mark.usefixtures("unoptimised")
NODES, WEIGHTS = special.roots_hermitenorm(40)
TASTES = {
    "normal": lambda p: p["price"] + p["sd[price]"] * NODES,
    "-lognormal": lambda p: -np.exp(p["price"] + p["sd[price]"] * NODES),
    "bounded(-6, -1)": lambda p: -6 + 5 * special.expit(p["price"] + p["sd[price]"] * NODES),
    "none": lambda p: p["price"] + 0 * NODES,
}


def case_of(name, weeks):
    random = {} if name == "none" else {"price": name}
    options = {"nests": "kind", "pooled": True}
    options |= {"integration": "quadrature", "draws": 40} if random else {}
    model = dc.AggregateLogit("promo + price", random, "asc", **options)
    rows = weekly.shelves(weeks).assign(price=lambda k: 2 * k.cost, kind=lambda k: k.brand == "a")
    design = dc.MarketPanel.from_long(rows, quantity=None)
    truth = {"promo": 0.4, "price": -3.0 if name in ("normal", "none") else 1.0, "sd[price]": 0.5}
    truth |= {"nest_rho": 0.5, "walk_sd[asc]": 0.05, "shock_sd": 0.1}
    truth = {label: truth.get(label, -0.5) for label in model.labels(design)}
    return model, truth, model.simulate(truth, design, seed=2)


def shares_of(utility, nest, rho):
    odds = np.exp(utility / (1 - rho))
    top = odds * ((nest[:, None] == nest) @ odds + 1e-300) ** -rho
    return top / (1 + top.sum(axis=0)) @ WEIGHTS / WEIGHTS.sum()


def dense_loglik(rows, p, name):
    deltas, jacobian = [], 0.0
    for _, week in rows.groupby("week"):

        def logs(delta, week=week):
            utility = delta[:, None] + np.outer(week.price, TASTES[name](p))
            return np.log(shares_of(utility, week.kind.to_numpy(), p["nest_rho"]))

        wanted = np.log(week.share.to_numpy())
        delta = optimize.fsolve(lambda at, to=wanted: logs(at) - to, 0 * wanted, xtol=1e-12)
        slopes = [logs(delta + 1e-20j * unit).imag * 1e20 for unit in np.eye(len(delta))]
        jacobian -= np.linalg.slogdet(slopes)[1] + wanted.sum()
        deltas.append(delta)
    week, brand = rows.week.to_numpy(), rows.brand.to_numpy()
    mean = [p[f"asc[{k}]"] for k in brand] + p["promo"] * rows.promo
    covariance = np.minimum.outer(week, week) * (brand[:, None] == brand) * p["walk_sd[asc]"] ** 2
    covariance += np.eye(len(rows)) * p["shock_sd"] ** 2
    return stats.multivariate_normal(mean, covariance).logpdf(np.concatenate(deltas)) + jacobian


@pytest.mark.parametrize("name", cases(TASTES, "normal", "bounded", "-lognormal"))
def test_the_nested_likelihood_and_its_errors_are_a_dense_ones_and_it_recovers(name):
    model, truth, markets = case_of(name, 60)
    result, rows = fit(model, markets), markets.to_long()
    assert_recovers(result, truth)
    assert result.loglik == pytest.approx(dense_loglik(rows, result.params, name), abs=1e-6)
    # Along its column of the covariance, the likelihood falls by z ** 2 / 2 on either side.
    step = 0.02 * result.vcov()["nest_rho"] / result.std_errors["nest_rho"]
    falls = [result.loglik - dense_loglik(rows, result.params + k * step, name) for k in (1, -1)]
    assert sum(falls) == pytest.approx(0.02**2, rel=0.01) and abs(np.subtract(*falls)) < 5e-5
    np.testing.assert_allclose(result.predict(shocks=True), markets.shares, rtol=1e-10)
    if name != "none":
        mean = TASTES[name](result.params) @ WEIGHTS / WEIGHTS.sum()
        held = result.params.drop("walk_sd[asc]")
        steady = fit(dataclasses.replace(model, varying=()), markets, fixed=held)
        assert steady.taste_moments().estimate["price", "mean"] == pytest.approx(mean)


def test_a_nested_forecast_is_the_mean_over_the_shocks():
    model, truth, markets = case_of("-lognormal", 12)
    del truth["walk_sd[asc]"]
    truth["shock_sd"] = 0.4
    result = fit(dataclasses.replace(model, varying=()), markets, fixed=truth)
    week = markets.to_long().query("week == 12")
    utility = (
        np.outer(week.price, TASTES["-lognormal"](truth))
        + (0.4 * week.promo.to_numpy() - 0.5)[:, None]
    )
    shocks = 0.4 * special.ndtri(stats.qmc.Sobol(3, seed=0).random(2048))
    wanted = np.mean(
        [shares_of(utility + k[:, None], week.kind.to_numpy(), 0.5) for k in shocks], 0
    )
    np.testing.assert_allclose(result.forecast(markets.select([12])).share, wanted, rtol=0.02)


@pytest.mark.slow
def test_no_correlation_is_the_plain_logit_and_a_wrong_one_warns():
    model, _, markets = case_of("none", 60)
    plain = fit(dataclasses.replace(model, nests=None), markets)
    held = fit(model, markets, fixed={"nest_rho": 0})
    np.testing.assert_allclose(held.tidy().drop("nest_rho"), plain.tidy(), rtol=2e-3, atol=1e-8)
    assert dc.likelihood_ratio_test(plain, fit(model, markets))["df"] == 1
    linear = dataclasses.replace(model, varying=())
    with pytest.warns(dc.DchoiceWarning, match="'nest_rho' is not between 0 and 1"):
        beyond = fit(linear, markets, method="gmm", fixed={"nest_rho": 1.2})
    with pytest.raises(dc.DchoiceError, match="no valid demand"):
        beyond.elasticities()
