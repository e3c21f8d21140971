import dataclasses
import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import dchoice as dc
from tests.markets import made_up as weekly
from tests.markets import oligopoly
from tests.markets.oligopoly import CASES, PLAIN, by_row, fitted, packed, simulated, twin
from tests.support import cases, differences, fit

pytestmark = pytest.mark.usefixtures("unoptimised")
EACH = pytest.mark.parametrize("name", cases(CASES, "mixed", "lognormal"))
ROWS = ["market_ids", "product_ids"]


def held_at(result, values):
    with warnings.catch_warnings(action="ignore"):
        return fit(result.model, result._data, fixed=values)


def differenced(result, numbers):
    """The delta method, with slopes from fits that hold other parameters."""
    steps = np.diag(result.std_errors * 1e-4)
    slopes = np.array(
        [
            numbers(held_at(result, result.params + h))
            - numbers(held_at(result, result.params - h))
            for h in steps
        ]
    ).T / (2 * np.diag(steps))
    return np.sqrt((slopes @ result.vcov().to_numpy() * slopes).sum(axis=1))


@pytest.mark.slow
def test_demand_as_a_function_is_that_of_fits_held_elsewhere(x64):
    result = fitted("nested")
    demand, moved = result.demand(), result.params * 0.9
    dearer, prices = result._data.assign(prices=lambda k: k.prices * 1.1), demand.columns["prices"]
    for other, params in (result, None), (held_at(result, moved), moved):
        expected = other.predict(dearer, shocks=True).fillna(0)
        found = demand({"prices": prices * 1.1}, params).probabilities
        np.testing.assert_allclose(found, expected, rtol=1e-8)

    def share(at):
        return demand({"prices": prices * at[0]}, {label: at[1]}).shares[0]

    @jax.jit
    def expanded(at):
        hessian, (value, gradient) = jax.jacfwd(
            lambda k: ((both := jax.value_and_grad(share)(k))[1], both), has_aux=True
        )(at)
        return value, gradient, hessian

    label = next(k for k in result.params.index if k.startswith(("sd[", "nest_rho")))
    at = np.array([1.1, moved[label]])
    for order in (1, 2):
        wanted = differences(lambda k, order=order: expanded(k)[order - 1], at)
        np.testing.assert_allclose(expanded(at)[order], wanted, 1e-5)


@EACH
def test_costs_diversion_and_pass_through_are_pyblps(name):
    ours, theirs = fitted(name), twin(name)
    costs = theirs.compute_costs()
    np.testing.assert_allclose(by_row(ours.costs()), costs[:, 0], rtol=1e-7)
    np.testing.assert_allclose(
        packed(ours.elasticities("prices")), theirs.compute_elasticities(), rtol=1e-7
    )
    np.testing.assert_allclose(packed(ours.pass_through()), theirs.compute_passthrough(), atol=1e-7)
    ratios = theirs.compute_diversion_ratios(), theirs.compute_long_run_diversion_ratios()
    for removal, wanted in zip((False, True), ratios, strict=True):
        table = ours.diversion_ratios(removal=removal)
        # PyBLP has buying nothing on the diagonal.
        own = table.index.get_level_values(1).to_numpy()[:, None] == np.arange(8)
        merged = table.drop(columns="outside").mask(own, table["outside"], axis=0)
        np.testing.assert_allclose(packed(merged), wanted, rtol=1e-7)
    table = ours.outcomes(by=ROWS).estimate
    wanted = {"cost": costs, "margin": theirs.compute_markups(), "profit": theirs.compute_profits()}
    wanted["own_elasticity"] = theirs.extract_diagonals(theirs.compute_elasticities())
    wanted["outside_diversion"] = theirs.extract_diagonals(ratios[0])
    for outcome, values in wanted.items():
        np.testing.assert_allclose(table[outcome], values[:, 0], rtol=1e-7)
    table = ours.outcomes(by="market_ids").estimate
    np.testing.assert_allclose(table["hhi"], theirs.compute_hhi()[:, 0])
    np.testing.assert_allclose(table["consumer_surplus"], theirs.compute_consumer_surpluses()[:, 0])


@EACH
def test_a_merger_with_savings_is_pyblps_and_its_errors_are_those_of_differences(name):
    ours, theirs, rows = fitted(name), twin(name), simulated(name).to_long()
    savings = pd.Series(np.where(np.arange(8) % 3 < 2, 0.95, 1))
    costs = theirs.compute_costs() * savings[rows.product_ids].to_numpy()[:, None]
    owners = oligopoly.ownership(rows, ours.model, "merged")
    prices = theirs.compute_prices(ownership=owners, costs=costs)
    shares, merged = (
        theirs.compute_shares(prices),
        dataclasses.replace(ours.model.supply, firms="merged"),
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "`conduct` names '0'")
        after = ours.equilibrium("merged", ours.costs() * savings)
        table = ours.counterfactual(new_firms=merged, cost_factor=savings)
    np.testing.assert_allclose(
        after.to_long()[["prices", "share"]], np.hstack([prices, shares]), rtol=1e-7
    )
    assert set(after.status) == {"equilibrium"} == set(table.attrs["status"].values())
    gain = theirs.compute_consumer_surpluses(prices) - theirs.compute_consumer_surpluses()
    wanted = {
        ("price", "percent"): 100 * (prices[:, 0] / rows.prices - 1).mean(),
        ("profit", "after"): theirs.compute_profits(prices, shares, costs).sum() / 60,
        ("hhi", "after"): theirs.compute_hhi(rows.merged, shares).mean(),
        ("consumer_surplus", "change"): gain.mean(),
    }
    np.testing.assert_allclose(table.estimate[list(wanted)], list(wanted.values()), rtol=1e-6)
    with pytest.warns(dc.DchoiceWarning, match="came from `fit.equilibrium`"):
        same = ours.consumer_surplus(after, price="prices").estimate
    assert same == pytest.approx(gain.mean(), rel=1e-6)

    def numbers(result):
        with warnings.catch_warnings(action="ignore"):
            return result.counterfactual(new_firms=merged, cost_factor=savings).estimate.to_numpy()

    np.testing.assert_allclose(table.std_error, differenced(ours, numbers), rtol=1e-4, atol=1e-7)


@pytest.mark.slow
def test_errors_of_pairs_are_those_of_differences():
    result = fit(dataclasses.replace(PLAIN, nests="nesting_ids"), simulated("nested"), steps=1)
    some = simulated("nested").select([0, 1])

    def tables(own, **options):
        found = [
            own.pass_through("firm_ids", some, **options),
            own.elasticities("prices", some, **options),
        ]
        return pd.concat([*found, own.diversion_ratios(None, some, removal=True, **options)])

    wanted = differenced(result, lambda own: tables(own, long=True).estimate.to_numpy())
    np.testing.assert_allclose(tables(result, level=0.9).std_error, wanted, rtol=1e-4, atol=1e-9)


@pytest.fixture(scope="module")
def logit():
    return fit(dataclasses.replace(PLAIN, formula="x + prices"), simulated("mixed"))


@pytest.mark.slow
def test_the_logits_entry_and_exit_have_its_closed_form(logit):
    markets, slope = simulated("mixed"), -logit.params["prices"]
    changed = markets.without([7]).with_product("new", like=2, utility=0.5, firm_ids=9, x=1.0)
    costs = logit.costs("firm_ids")
    after = logit.equilibrium("firm_ids", costs, changed).to_long()
    model = after.product_ids.replace("new", 2).astype(int)
    source = pd.MultiIndex.from_arrays([after.market_ids, model])
    own = after.groupby(["market_ids", "firm_ids"]).share.transform("sum")
    np.testing.assert_allclose(
        after.prices - costs.stack()[source].to_numpy(), 1 / (slope * (1 - own))
    )
    old = markets.to_long().set_index(ROWS).loc[source].reset_index()
    rise = np.log(after.share / (1 - after.groupby("market_ids").share.transform("sum")))
    rise -= logit.residuals().mean_utility[source].to_numpy()
    bonus = 0.5 * (after.product_ids == "new") + logit.params["x"] * (after.x - old.x)
    np.testing.assert_allclose(rise, bonus - slope * (after.prices - old.prices), atol=1e-10)
    table = logit.counterfactual("firm_ids", changed=changed, by="product_ids").estimate
    entrant = after[after.product_ids == "new"]
    assert table["share", "change", "new"] == pytest.approx(entrant.share.sum() / 60)
    assert table["price", "after", "new"] == pytest.approx(entrant.prices.mean())
    assert table["share", "change", 7] == pytest.approx(-markets.shares[7].sum() / 60)
    whole = logit.counterfactual("firm_ids", changed=changed).estimate
    assert table["profit", "change"].sum() == pytest.approx(whole["profit", "change"])
    assert np.isnan([table["price", "change", "new"], table["price", "after", 7]]).all()


@pytest.mark.slow
def test_draws_agree_with_the_delta_method_and_nothing_changes_without_a_change(logit):
    options = {
        "only": ["price", "consumer_surplus"],
        "markets": simulated("mixed").select(range(5)),
    }
    delta, drawn = (
        logit.counterfactual("firm_ids", "merged", **method, **options)
        for method in ({}, {"method": "simulation", "draws": 150})
    )
    np.testing.assert_allclose(drawn.estimate, delta.estimate)
    np.testing.assert_allclose(drawn.std_error, delta.std_error, rtol=0.2, atol=1e-12)
    still = logit.counterfactual("firm_ids", **options).xs("change", level="when")
    np.testing.assert_allclose(still[["estimate", "std_error"]], 0, atol=1e-10)


def test_ownership_is_the_same_however_it_is_spelled(logit):
    markets = simulated("mixed").assign(
        one="all", word=lambda rows: "f" + rows.firm_ids.astype(str)
    )
    ones = pd.DataFrame(1.0, range(3), range(3))
    spellings = ["one", dc.Bertrand("word", conduct=1), dc.Bertrand("firm_ids", conduct=ones)]
    with pytest.warns(dc.DchoiceWarning, match="implied costs are negative, first for market_ids"):
        first, *others = (logit.costs(firms, markets) for firms in spellings)
    for each in others:
        pd.testing.assert_frame_equal(each, first)
    with pytest.warns(dc.DchoiceWarning, match="holds both 'F0' and 'f0'"):
        logit.costs("word", markets.assign(word=lambda k: k.word.mask(k.product_ids == 3, "F0")))
    retailer = logit.optimal_prices(markets, "prices", "w").prices
    np.testing.assert_allclose(
        logit.equilibrium("one", "w", markets).to_long().prices, by_row(retailer)
    )


@pytest.mark.slow
def test_a_market_without_an_equilibrium_is_reported_and_bounds_give_it_one():
    markets = weekly.simulated(40).assign(firm=1, soft=lambda rows: 1 * (rows.week == 9))
    model = dc.AggregateLogit("log(price) + log(price):soft")
    result = fit(model, markets, fixed={"log(price)": -4, "log(price):soft": 3.5})
    with pytest.warns(
        dc.DchoiceWarning, match="no equilibrium in 1 of 38 periods, first in week 9"
    ):
        after = result.equilibrium("firm", "cost")
        table = result.counterfactual("firm", costs="cost", only="price")
    assert after.status[9] == "not found" == table.attrs["status"][9]
    assert after.shares.isna().all(axis=1).equals(after.status != "equilibrium")
    assert table.estimate["price", "after"] == pytest.approx(after.to_long().price.mean())
    with pytest.raises(dc.DchoiceError, match="none for week 9"):
        fit(dc.AggregateLogit("promo"), after)
    capped = result.optimal_prices(bounds=(None, 5))
    assert capped.status[9] == "at bound" and (capped.prices.loc[9] == 5).all()
    np.testing.assert_allclose(by_row(capped.prices.drop(9)), after.to_long().price.dropna())


@pytest.mark.slow
def test_a_drifting_price_effect_adds_its_own_error():
    model = dc.AggregateLogit("price", varying="price", pooled=True)
    truth = {"price": -4, "walk_sd[price]": 0.1, "shock_sd": 0.3} | {f"asc[{k}]": 0 for k in "abc"}
    markets = model.simulate(truth, weekly.simulated(40))
    result, rows = held_at(fit(model, markets), truth), markets.to_long()
    # The price effect's posterior, from the dense formula.
    weeks, week = np.unique(rows.week, return_inverse=True)
    x, prior = (
        np.eye(len(weeks))[week] * rows.price.to_numpy()[:, None],
        np.minimum.outer(weeks, weeks),
    )
    covariance = np.linalg.inv(np.linalg.inv(0.01 * prior) + x.T @ x / 0.09)
    slopes = x * (1 - by_row(markets.shares))[:, None]
    options = {"costs": "cost", "only": "own_elasticity"}
    for by, weights in ((None, slopes.mean(axis=0)[None]), (["week", "brand"], slopes)):
        wanted = np.sqrt((weights @ covariance * weights).sum(axis=1))
        np.testing.assert_allclose(
            result.outcomes("brand", by=by, **options).std_error, wanted, rtol=1e-6
        )
    drawn = result.outcomes("brand", method="simulation", draws=100, **options).std_error
    np.testing.assert_allclose(drawn, result.outcomes("brand", **options).std_error, rtol=0.25)


def test_what_cannot_be_answered_says_why(logit):
    markets, costs = simulated("mixed"), logit.costs("firm_ids")
    refusals = {
        "Name the column of `firms`": logit.costs,
        "Give `costs`": lambda: logit.equilibrium("merged"),
        "no cost for market_ids .*product_ids 3": lambda: logit.equilibrium(
            "merged", costs.drop(columns=3)
        ),
        "none of the panel's periods": lambda: logit.equilibrium(
            "merged", costs.set_axis(list("abcdefgh"), axis=1)
        ),
        "belongs to a whole market": lambda: logit.outcomes("firm_ids", by="firm_ids", only="hhi"),
        "leave no price": lambda: logit.equilibrium("merged", costs, bounds=(2, 1)),
        "same periods": lambda: logit.counterfactual("firm_ids", changed=markets.select([1])),
        "Unknown product '11'": lambda: markets.without([11]),
        "own profit must be 1": lambda: dc.Bertrand("firm_ids", conduct={0: {0: 0.5}}),
    }
    for words, call in refusals.items():
        with pytest.raises(dc.DchoiceError, match=words):
            call()
    with pytest.warns(dc.DchoiceWarning, match="taken as known"):
        logit.outcomes("firm_ids", costs=costs * 0.9)
    with pytest.warns(dc.DchoiceWarning, match="`bounds` names '11', which is no product"):
        logit.equilibrium("merged", costs, bounds=(None, {1: 2.0, 11: 2.0}))


def test_products_that_all_differ_have_rows_only_for_those_that_meet():
    rows = simulated("mixed").to_long().rename_axis("car").reset_index()
    result = fit(PLAIN, dc.MarketPanel.from_long(rows, "market_ids", "car", share="share"))
    pairs = result.elasticities("prices", long=True).estimate.droplevel(0)
    assert len(pairs) == (rows.groupby("market_ids").size() ** 2).sum()
    share, price = (pairs.index.get_level_values(k) for k in (0, 1))
    wanted = pairs * rows.share[share].to_numpy() / rows.prices[price].to_numpy() / 60
    effects = result.marginal_effects("prices").estimate.swaplevel()
    assert len(effects) == len(pairs)
    np.testing.assert_allclose(effects[pairs.index], wanted, rtol=1e-7)


def test_an_equilibriums_surplus_has_the_error_of_its_prices(logit):
    after = logit.equilibrium("merged", logit.costs("firm_ids"))
    wanted = logit.counterfactual("firm_ids", "merged").loc[("consumer_surplus", "change")]
    np.testing.assert_allclose(logit.consumer_surplus(after, price="prices"), wanted)
    with pytest.warns(dc.DchoiceWarning, match="came from `fit.equilibrium`"):
        logit.outcomes("merged", after.select(range(60)))


def test_known_costs_compare_two_equilibria(logit):
    table = logit.counterfactual("firm_ids", "merged", costs="w").estimate["price"]
    old, new = (logit.equilibrium(k, "w").to_long().prices.mean() for k in ("firm_ids", "merged"))
    np.testing.assert_allclose(table[:3], [old, new, new - old])
    with pytest.warns(dc.DchoiceWarning, match="`costs` has none for"):
        logit.outcomes("firm_ids", costs={0: 1.0, "1": 1.0})


def test_other_shares_and_functions_of_price_computed_beforehand_warn(logit):
    markets = simulated("mixed")
    with pytest.warns(dc.DchoiceWarning, match="have other shares there"):
        logit.costs("firm_ids", markets.assign(share=lambda rows: rows.share / 2))
    markets = markets.assign(lp=lambda k: np.log(k.prices), both=lambda k: k.prices * k.x)
    for formula, price, words in (
        ("lp", "lp", "logarithm of 'prices'"),
        ("prices + both", "prices", "such as prices:x"),
    ):
        with dc.errors.collected_warnings() as said:
            fit(dc.AggregateLogit(formula), markets, method="gmm").costs("firm_ids", price=price)
        assert words in " ".join(said)
