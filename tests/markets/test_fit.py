import dataclasses

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special

import dchoice as dc
from dchoice.cli import main
from dchoice.results.fit import repeat_of
from tests.markets import oligopoly
from tests.markets.made_up import MODEL, TRUTH, fitted, logit_shares, simulated
from tests.support import fit

NODES, WEIGHTS = special.roots_hermitenorm(24)


def share_function(result, week):
    """One week's shares as a function of prices, from the reported parameters and paths."""
    rows = simulated().to_long().query(f"week == {week}")
    state = result.paths()["estimate"].xs(week, level="week")
    rest = state[[f"asc[{b}]" for b in rows.brand]].to_numpy() + result.params["promo"] * rows.promo

    def shares(price):
        mu = np.outer(np.log(price), result.params["sd[log(price)]"] * NODES)
        delta = rest.to_numpy() + state["log(price)"] * np.log(price)
        return logit_shares(delta, mu, WEIGHTS / WEIGHTS.sum())[0]

    return rows, shares


def test_paths_cover_the_truth_and_fill_the_gaps():
    smoothed, filtered = fitted().paths(), fitted().paths("filtered")
    truth = simulated().true_paths.unstack().reindex(smoothed.index).dropna()
    inside = truth.between(*(smoothed.loc[truth.index, end] for end in ("lower", "upper")))
    assert inside.mean() > 0.85 and len(smoothed) == 4 * 200
    last = [table.xs(200, level="week") for table in (smoothed, filtered)]
    pd.testing.assert_frame_equal(*last)
    known = fitted().paths("filtered", parameter_error=False)
    assert (known["std_error"] <= filtered["std_error"]).all()
    gap = known.loc["log(price)"].loc[4:6]
    assert gap["estimate"].nunique() == 1
    step = fitted().params["walk_sd[log(price)]"] ** 2
    np.testing.assert_allclose(np.diff(gap["std_error"] ** 2), step)
    figure = dc.plots.paths({"smoothed": smoothed, "filtered": filtered})
    assert [len(axis.lines) for axis in figure.axes] == [2] * 4


def test_predictions_and_elasticities_follow_from_the_paths():
    result = fitted()
    np.testing.assert_allclose(result.predict(shocks=True), simulated().shares, rtol=1e-11)
    for week in (2, 150):
        rows, shares = share_function(result, week)
        price = rows.price.to_numpy()
        np.testing.assert_allclose(result.predict().loc[week].dropna(), shares(price), rtol=1e-9)
        moves = np.exp(1e-6 * np.eye(len(price)))
        slopes = [np.log(shares(price * by) / shares(price / by)) / 2e-6 for by in moves]
        table = result.elasticities(shocks=False).loc[week].dropna(axis=1)
        np.testing.assert_allclose(table, np.transpose(slopes), rtol=1e-5)


def test_optimal_prices_are_the_maximum_that_a_search_finds():
    result = fitted()
    with pytest.warns(dc.DchoiceWarning, match="Profit is unbounded"):
        best = result.optimal_prices(shocks=False)
    assert set(best.status) == {"local maximum"} and "unbounded" in best.summary()
    for week in (2, 150):
        rows, shares = share_function(result, week)
        cost = rows.cost.to_numpy()
        found = optimize.minimize(
            lambda p, cost=cost, shares=shares: -np.log((p - cost) @ shares(p)),
            1.2 * cost,
            method="Nelder-Mead",
            options={"xatol": 1e-9, "fatol": 1e-15},
        )
        np.testing.assert_allclose(best.prices.loc[week].dropna(), found.x, rtol=1e-5)
    policies = {"best": best, "dearer": best.prices * 1.05, "cheaper": best.prices * 0.95}
    assert result.compare_prices(policies, shocks=False).profit["mean"].idxmax() == "best"
    rows, actual = simulated().to_long(), result.compare_prices({})
    profit = ((rows.price - rows.cost) * rows.units).groupby(rows.week).sum()
    np.testing.assert_allclose(actual.profit.loc["actual"], [profit.mean(), profit.std()])
    assert "actual: c" in actual.summary()


def test_a_linear_price_gives_the_logits_markup_and_inelastic_demand_none():
    result = fit(dc.AggregateLogit("promo + price"), simulated())
    best = result.optimal_prices()
    assert set(best.status) == {"maximum"}
    rows = simulated().to_long().assign(price=best.prices.stack().dropna().to_numpy())
    outside = 1 - result.predict(dc.MarketPanel.from_long(rows), shocks=True).sum(axis=1)
    markup = -1 / (result.params["price"] * outside[rows.week])
    np.testing.assert_allclose(rows.price - rows.cost, markup, rtol=1e-9)
    inelastic = fit(
        dc.AggregateLogit("promo + log(price)"), simulated(), fixed={"log(price)": -0.8}
    )
    with pytest.warns(dc.DchoiceWarning, match="no maximum in 198 periods, first in week 1"):
        assert inelastic.optimal_prices().prices.isna().all(axis=None)
    with pytest.raises(dc.DchoiceError, match="must not jump"):
        fit(dc.AggregateLogit("promo + price + I(price > 1)"), simulated()).optimal_prices()


@pytest.mark.parametrize("term", ["exp(price) + scale(price)", "log(price + cost):brand"])
def test_any_smooth_function_of_price_has_its_maximum(term):
    markets = simulated(12).assign(cost=lambda rows: rows.cost / 2)
    model = dc.AggregateLogit(f"0 + {term}")
    slopes = {label: -3.0 for label in model.labels(markets) if "price" in label}
    result = fit(model, markets, method="gmm", fixed=slopes, steps=1)
    best = result.optimal_prices()
    assert set(best.status) == {"maximum"}
    policies = {k: best.prices * [1, k, 1] for k in (0.999, 1, 1.001)}
    low, top, high = result.compare_prices(policies).profit["mean"][list(policies)]
    assert top > max(low, high) and abs(high - low) < 0.05 * (top - low)


def test_updating_equals_filtering_everything_and_forecasts_cover(tmp_path):
    whole, periods = simulated(), simulated().periods
    fit(MODEL, whole.select(periods[:150]), fixed=fitted().params).save(tmp_path / "fit")
    early, later = dc.load(tmp_path / "fit"), whole.select(periods[150:])
    paths = [each.paths(parameter_error=False) for each in (early.update(later), fitted())]
    pd.testing.assert_frame_equal(*paths, atol=1e-8)
    rows = later.to_long()
    future = dc.MarketPanel.from_long(rows.drop(columns="units"), quantity=None)
    table = early.forecast(future)
    assert (
        rows.units.between(*(table[f"quantity_{e}"].to_numpy() for e in ("lower", "upper"))).mean()
        > 0.8
    )
    planned = early.forecast(future.assign(cost=np.nan), planned=True).xs("a", level="brand")
    widths = [np.log(each.upper / each.lower) for each in (planned, table.xs("a", level="brand"))]
    assert widths[0][:10].mean() < widths[0][-10:].mean() and widths[1].mean() < widths[0].mean()
    with pytest.raises(dc.DchoiceError, match="before the fit's first period"):
        early.predict(future.assign(week=lambda rows: rows.week - 160))


def test_a_forecast_is_the_mean_of_what_the_model_simulates():
    model = dataclasses.replace(MODEL, varying=(), endogenous=None)
    params = {label: TRUTH[label] for label in model.labels(simulated())}
    expected = fit(model, simulated(), fixed=params).forecast(simulated())
    drawn = pd.concat(
        model.simulate(params, simulated(), k).shares.stack().dropna() for k in range(8)
    )
    expected = expected.loc[drawn.index]
    assert (drawn / expected.share).mean() == pytest.approx(1, abs=0.025)
    assert drawn.between(expected.lower, expected.upper).mean() == pytest.approx(0.95, abs=0.015)


def test_a_fit_saved_without_its_data_asks_for_it(tmp_path):
    fitted().save(tmp_path / "fit", data=False)
    loaded = dc.load(tmp_path / "fit")
    assert loaded.summary() == fitted().summary()
    with pytest.raises(dc.DchoiceError, match="update"):
        loaded.predict(simulated())
    pd.testing.assert_frame_equal(loaded.update(simulated()).predict(), fitted().predict())


def test_the_first_stage_and_the_endogeneity_tests():
    rows, stage = simulated().to_long(), fitted().first_stage()
    z = np.column_stack([pd.get_dummies(rows.brand), rows.promo, np.log(rows.cost)])
    plain, robust = (sm.OLS(np.log(rows.price), z).fit(cov_type=k) for k in ("nonrobust", "HC1"))
    np.testing.assert_allclose(stage.coefficients.iloc[:, :2].T, [plain.params, plain.bse])
    expected = [plain.rsquared, plain.tvalues.iloc[-1] ** 2, robust.tvalues.iloc[-1] ** 2]
    np.testing.assert_allclose([stage.r_squared, stage.f, stage.robust_f], expected)
    tests = fitted().endogeneity_test()
    exogenous = fit(MODEL, simulated(), fixed={f"rho[{brand}]": 0 for brand in "abc"})
    assert tests.loc["joint", "statistic"] == pytest.approx(
        2 * (fitted().loglik - exogenous.loglik)
    )
    assert tests["df"].tolist() == [1, 1, 1, 3] and tests.loc["joint", "p_value"] < 0.01


def test_the_command_line_fits_markets(tmp_path, capsys):
    simulated().to_long().rename(columns={"week": "t"}).to_csv(tmp_path / "m.csv", index=False)
    command = [
        "fit",
        str(tmp_path / "m.csv"),
        "--period",
        "t",
        "--formula",
        MODEL.formula,
        "--quiet",
    ]
    command += [
        "--random",
        "log(price)",
        "--varying",
        "asc",
        "log(price)",
        "--shock-variance",
        "lent",
    ]
    command += ["--control-function", MODEL.endogenous.formula, "--draws", "24"]
    assert main([*command, "--integration", "quadrature"]) == 0
    assert f"{fitted().loglik:.3f}" in capsys.readouterr().out
    assert main([*command, "--loyalty", "last"]) == 2


def test_with_clusters_the_joint_endogeneity_test_is_a_wald_test():
    blocks = simulated().assign(block=lambda rows: rows.week // 4)
    result = fit(MODEL, blocks, cluster="block", start=fitted().params)
    wald = result.wald_test([f"rho[{brand}]" for brand in "abc"])
    joint = result.endogeneity_test().loc["joint", ["statistic", "df", "p_value"]]
    np.testing.assert_allclose(joint.astype(float), wald)


def test_the_command_line_fits_nests_and_a_supply_side(tmp_path):
    oligopoly.simulated("mixed").to_long().to_csv(tmp_path / "m.csv", index=False)
    model = dataclasses.replace(oligopoly.PLAIN, nests="nesting_ids", supply=oligopoly.FIRMS)
    flags = {"period": "market_ids", "product": "product_ids", "share": "share"}
    flags |= {"formula": model.formula, "instruments": model.endogenous.formula}
    flags |= {"nests": model.nests, "firms": "firm_ids", "costs": model.supply.costs}
    flags |= {"cost-instruments": model.supply.instruments, "save": tmp_path / "fit"}
    main(["fit", str(tmp_path / "m.csv"), "--quiet", *(f"--{k}={v}" for k, v in flags.items())])
    assert dc.load(tmp_path / "fit").model == model


def test_nothing_fits_again_on_a_history_that_is_no_longer_the_sample(tmp_path):
    revised = fitted().update(simulated().assign(price=lambda rows: 1.1 * rows.price))
    revised.save(tmp_path / "fit")
    for repeat in (
        revised.endogeneity_test,
        dc.load(tmp_path / "fit").endogeneity_test,
        lambda: dc.bootstrap(revised, 2, "parametric"),
    ):
        with pytest.raises(dc.DchoiceError, match="`update` has changed"):
            repeat()
    fitted().save(tmp_path / "bare", data=False)
    for same in (fitted(), dc.load(tmp_path / "bare")):
        assert repeat_of(same.update(simulated())).data.periods.equals(simulated().periods)


def test_price_is_the_endogenous_column_whatever_its_name():
    rows = simulated().to_long().rename(columns={"price": "prices"})
    model = dc.AggregateLogit("prices", endogenous=dc.Instruments("prices ~ cost"))
    result = fit(model, dc.MarketPanel.from_long(rows))
    pd.testing.assert_frame_equal(result.elasticities(), result.elasticities("prices"))
    with pytest.raises(dc.DchoiceError, match="called 'actual'"):
        result.compare_prices({"actual": result.predict()})
    with pytest.raises(dc.DchoiceError, match="GMM gives the shocks no distribution"):
        dc.bootstrap(result, 2, "parametric")


@pytest.mark.slow
def test_demand_with_varying_coefficients_follows_columns_and_refuses_parameters(x64):
    result = fitted()
    demand, dearer = result.demand(), simulated().assign(price=lambda k: k.price * 1.1)
    found = demand({"price": demand.columns["price"] * 1.1}).probabilities
    np.testing.assert_allclose(found, result.predict(dearer, shocks=True).fillna(0), rtol=1e-8)
    with pytest.raises(dc.DchoiceError, match="vary over time"):
        demand(params=result.params)
