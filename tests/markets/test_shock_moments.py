"""GMM with a known covariance of the two shocks, and with AR(1) shocks."""

import dataclasses
import functools

import numpy as np
import pandas as pd
import pyblp
import pytest
from scipy import optimize

import dchoice as dc
from bench import peer_markets
from tests.markets import oligopoly
from tests.markets.oligopoly import CASES, DEMAND, FIRMS, PLAIN, SUPPLY
from tests.support import assert_recovers, differences, fit, held_at

pytestmark = pytest.mark.usefixtures("unoptimised")

LASTING = dataclasses.replace(PLAIN, ar1=True, clock="quarter")
TRUTH = {"constant": 1.0, "x": 1.0, "prices": -2.0, "shock_ar1": 0.7}
COSTS = {"cost[constant]": 0.4, "cost[x]": 0.2, "cost[w]": 0.8, "cost_shock_ar1": -0.3}
STILL = {"optimization": pyblp.Optimization("return"), "check_optimality": "gradient"}


@functools.cache
def lasting():
    """Two cities, in which products come and go."""
    rows = oligopoly.design(120)[0].to_long()
    rows = rows.assign(city=rows.market_ids % 2, quarter=rows.market_ids // 2)
    design = dc.MarketPanel.from_long(rows, ["city", "quarter"], "product_ids", None)
    model = dataclasses.replace(LASTING, supply=FIRMS)
    return model.simulate(TRUTH | COSTS | oligopoly.SHOCKS, design, seed=1)


def predecessors(rows):
    """Each row's, or its own place if it has none."""
    keys = [rows.city, rows.product_ids]
    known = pd.MultiIndex.from_arrays([*keys, rows.quarter])
    before = known.get_indexer(pd.MultiIndex.from_arrays([*keys, rows.quarter - 1]))
    return np.where(before < 0, np.arange(len(rows)), before)


def test_cereals_price_effect_without_an_instrument():
    supply = dc.Bertrand("firm_ids", "sugar + mushy", shock_covariance=0)
    model = dc.AggregateLogit("0 + constant + sugar + mushy + prices", supply=supply)
    with dc.errors.collected_warnings():
        result = fit(model, peer_markets.cereal()[1], steps=1)
    assert result.converged and "Covariance of the shocks" in result.summary()
    found = result.tidy().loc["prices", ["estimate", "std_error"]]
    np.testing.assert_allclose(found, [-13.490204, 0.733745], rtol=1e-6)
    with pytest.raises(dc.DchoiceError, match="too few instruments"):
        fit(
            dataclasses.replace(model, supply=dc.Bertrand("firm_ids", "sugar + mushy")),
            peer_markets.cereal()[1],
        )


@pytest.mark.recovery
def test_a_known_covariance_alone_recovers_the_price_effect_in_a_sweep():
    supply = dc.Bertrand("firm_ids", "x", shock_covariance=0.4 * 0.2 * 0.1)
    model = dc.AggregateLogit("0 + constant + x + prices", supply=supply)
    truth = {"constant": 1, "x": 1, "prices": -2, "cost[constant]": 1, "cost[x]": 0.2}
    study = dc.sweep(
        model, truth | oligopoly.SHOCKS, oligopoly.design()[0], replications=40, progress=False
    )
    rows = study.replications.query("parameter == 'prices'")
    assert rows.failure.isna().all() and rows.eval("lower < truth < upper").mean() > 0.8
    assert abs(rows.estimate.mean() + 2) < 4 * rows.std_error.mean() / 40**0.5


@pytest.mark.recovery
def test_a_known_covariance_with_random_tastes_is_pyblps_criterion():
    """PyBLP solves for the linear parameters without that moment, so it is given all of ours."""
    supply, markets = (
        dataclasses.replace(FIRMS, shock_covariance=0.008),
        oligopoly.simulated("mixed"),
    )
    model, usual = dataclasses.replace(CASES["mixed"], supply=supply), oligopoly.fitted("mixed")
    first, second = (fit(model, markets, steps=k, cluster="market_ids") for k in (1, 2))
    assert_recovers(second, oligopoly.truth_of("mixed"))
    assert second.diagnostics["overidentification"] == usual.diagnostics["overidentification"] + 1
    problem = oligopoly.problem_of(model, markets.assign(covariance_instruments0=1.0))
    options = {"method": "1s", "W_type": "clustered", "se_type": "clustered"}
    for ours in (first, second):
        values = oligopoly.in_pyblps_terms(ours.params, model)
        values |= {"beta": ours.params[:3], "gamma": ours.params.filter(like="cost")}
        theirs = problem.solve(**values, covariance_moments_mean=0.008, **STILL, **options)
        assert ours.diagnostics["objective"] == pytest.approx(theirs.objective.item(), rel=1e-6)
        assert np.abs(theirs.gradient).max() < 1e-3
        wanted = oligopoly.by_label(theirs, model, "_se")[ours.params.index]
        np.testing.assert_allclose(ours.std_errors, wanted, rtol=1e-5)
        options["W"] = theirs.updated_W


@pytest.mark.parametrize("supply", [None, FIRMS], ids=["demand", "both"])
def test_ar1_shocks_are_recovered_and_are_pyblps(supply, tmp_path):
    model, rows = dataclasses.replace(LASTING, supply=supply), lasting().to_long()
    ours = fit(model, lasting(), steps=1)
    assert_recovers(ours, TRUTH | (COSTS if supply else {}))
    before, p = predecessors(rows), ours.params
    logit = np.log(rows.share / (1 - rows.groupby("market_ids").share.transform("sum")))

    def instruments(names):
        z = rows[names].to_numpy()
        both = np.column_stack(
            [np.ones(len(z)), z, np.column_stack([z, rows.prices, logit])[before]]
        )
        return both * (before != np.arange(len(z)))[:, None]

    data = {k: rows[k].to_numpy() for k in ("market_ids", "firm_ids", "x", "w", "prices")}
    data |= {"shares": rows.share, "lag_indices": before}
    data["demand_instruments"] = instruments(["x", *DEMAND])
    data["supply_instruments"] = instruments(["x", "w", *SUPPLY])
    texts = ["1 + x + prices", *[None, "1 + x + w"] * bool(supply)]
    problem = pyblp.Problem([k and pyblp.Formulation(k) for k in texts], data, add_exogenous=False)
    options = {"phi": np.diag(p.filter(like="ar1")), "demand_moment_types": "innovations"}
    if supply:
        options |= {"beta": [np.nan, np.nan, p["prices"]], "supply_moment_types": "innovations"}
    theirs = problem.solve(method="1s", **STILL, **options)
    assert ours.diagnostics["objective"] == pytest.approx(theirs.objective.item(), rel=1e-7)
    assert np.abs(theirs.gradient).max() < 1e-4
    for found, end in ((p, ""), (ours.std_errors, "_se")):
        beta, gamma, phi = (getattr(theirs, name + end) for name in ("beta", "gamma", "phi"))
        np.testing.assert_allclose(found, [*beta.flat, *gamma.flat, *np.diag(phi)], rtol=1e-5)
    ours.save(tmp_path / "fit")
    assert dc.load(tmp_path / "fit").summary() == ours.summary()


@pytest.mark.recovery
def test_both_together_minimise_the_criterion_of_the_innovations():
    """The innovations' covariance is that of their correlation and sds."""
    known = 0.4 * 0.2 * 0.1 * np.sqrt((1 - 0.7**2) * (1 - 0.3**2))
    model = dataclasses.replace(LASTING, supply=dataclasses.replace(FIRMS, shock_covariance=known))
    assert_recovers(fit(model, lasting(), cluster="market_ids"), TRUTH | COSTS)
    ours, rows = fit(model, lasting(), steps=1), lasting().to_long()
    before = predecessors(rows)
    kept, firm = before != np.arange(len(rows)), [rows.market_ids, rows.firm_ids]
    logit = np.log(rows.share / (1 - rows.groupby("market_ids").share.transform("sum"))).to_numpy()
    x, w, prices = rows[["x", "w", "prices"]].to_numpy().T
    markups = 1 / (1 - rows.share.groupby(firm).transform("sum").to_numpy())
    bases = []
    for names in (["x", *DEMAND], ["x", "w", *SUPPLY]):
        z = rows[names].to_numpy()
        both = np.column_stack([kept, z, np.column_stack([z, prices, logit])[before]])
        bases.append(np.linalg.qr(both[kept])[0])

    def moments(p):
        xi = logit - p[0] - p[1] * x - p[2] * prices
        omega = prices + markups / p[2] - p[3] - p[4] * x - p[5] * w
        xi, omega = (xi - p[6] * xi[before])[kept], (omega - p[7] * omega[before])[kept]
        return np.r_[xi @ bases[0], omega @ bases[1], (xi * omega - known).sum() / len(xi) ** 0.5]

    wanted = optimize.least_squares(moments, ours.params + 0.05, xtol=1e-14, ftol=1e-14).x
    np.testing.assert_allclose(ours.params, wanted, rtol=1e-5)
    assert np.abs(differences(moments, ours.params.to_numpy()) @ moments(wanted)).max() < 1e-5


def test_a_forecast_keeps_part_of_the_last_shock():
    rows = lasting().to_long()
    quarters = rows.groupby("city | quarter").quarter.first()
    past, future = (lasting().select(quarters.index[k]) for k in (quarters < 58, quarters == 59))
    result = held_at(LASTING, past, TRUTH)
    known = past.to_long().assign(xi=result.residuals().demand_shock.to_numpy())
    last = known.sort_values("quarter").groupby(["city", "product_ids"]).last()
    new = future.to_long().join(
        last.eval("then = quarter")[["xi", "then"]], ["city", "product_ids"]
    )
    kept = 0.7 ** (59 - new.then.to_numpy())[:, None]
    noise = np.random.default_rng(0).normal(size=(len(new), 50_000)) * known.xi.std(ddof=0)
    utility = (
        np.c_[1 + new.x - 2 * new.prices] + kept * np.c_[new.xi] + (1 - kept**2) ** 0.5 * noise
    )
    odds = pd.DataFrame(np.exp(utility))
    shares = odds.to_numpy() / (1 + odds.groupby(new.city).sum().to_numpy()[new.city])
    wanted = np.column_stack([shares.mean(axis=1), *np.quantile(shares, [0.025, 0.975], axis=1)])
    np.testing.assert_allclose(result.forecast(future, paths=20_000), wanted, rtol=0.02)
    with pytest.raises(dc.DchoiceError, match="optimal for independent shocks"):
        result.optimal_instruments()


def test_short_series_with_constants_warn_of_their_bias():
    rows = pd.DataFrame({"week": np.repeat(range(12), 100), "brand": np.tile(range(100), 12)})
    rows["x"] = np.random.default_rng(0).normal(size=len(rows))
    model = dc.AggregateLogit("x", ar1=True)
    truth = {f"asc[{j}]": -6 for j in range(100)} | {"x": 0.5, "shock_ar1": 0.5, "shock_sd": 0.3}
    markets = model.simulate(truth, dc.MarketPanel.from_long(rows, quantity=None))
    with pytest.warns(dc.DchoiceWarning, match="'shock_ar1' is too low by about 0.1"):
        found = fit(model, markets, steps=1).params["shock_ar1"]
    assert found == pytest.approx(0.5 - 1.5 / 11, abs=0.1)


@pytest.mark.parametrize(
    ("changes", "period", "words"),
    [
        ({"clock": None}, ["city", "quarter"], "Say which of them is time"),
        ({"clock": "year"}, ["city", "quarter"], "Unknown `clock` 'year'"),
        ({"clock": None}, "name", "neither numbers nor dates"),
        ({"clock": None}, "doubled", "one step of 'doubled' apart"),
        ({"ar1": False}, "market_ids", "Add ar1=True"),
        ({"ar1": "by_alternative"}, "market_ids", "`ar1` must be"),
        ({"absorb": "product_ids"}, "market_ids", "cannot go with `absorb`"),
        ({"endogenous": dc.ControlFunction("prices ~ w")}, "market_ids", "reverting='asc'"),
    ],
)
def test_an_ar1_that_cannot_work_says_why(changes, period, words):
    rows = lasting().to_long().eval("doubled = 2 * market_ids")
    rows["name"] = "m" + rows.market_ids.astype(str)
    markets = dc.MarketPanel.from_long(rows, period, "product_ids", share="share")
    with pytest.raises(dc.DchoiceError, match=words):
        fit(dataclasses.replace(LASTING, **changes), markets)


@pytest.mark.parametrize("value", [True, "0", np.nan])
def test_a_covariance_is_a_number(value):
    with pytest.raises(dc.DchoiceError, match="is a number"):
        dc.Bertrand("firm", shock_covariance=value)


def test_quarters_written_as_numbers_are_doubted():
    quarters = np.repeat([20193, 20194, 20201, 20202], 2)
    rows = pd.DataFrame({"quarter": quarters, "brand": [*"ab"] * 4, "share": 0.1})
    rows = rows.assign(price=np.arange(8) ** 2, cost=np.arange(8) % 3)
    model = dc.AggregateLogit("price", endogenous=dc.Instruments("price ~ cost"), ar1=True)
    with pytest.warns(dc.DchoiceWarning, match="dates written as numbers"):
        model.labels(dc.MarketPanel.from_long(rows, "quarter", "brand", share="share"))
