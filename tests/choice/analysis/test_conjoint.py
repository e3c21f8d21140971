"""The market simulator, part-worths and importance, against direct sums over drawn people."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import dchoice as dc
from tests.support import differences, fit, held_at, loglik_at, long_table

ROWS = long_table(people=120, brands=["a", "b", "c", "none"], ragged=False)
ROWS["size"] = np.random.default_rng(3).choice(["large", "medium", "small"], len(ROWS))
ROWS["weight"] = 1.0 + (ROWS.income > 0)
PANEL = dc.ChoicePanel.from_long(ROWS, outside="none", weight="weight")
PEOPLE = ROWS.groupby("id").first()
SHELF = pd.DataFrame({"product": list("abc"), "price": [1.5, 2, 2.5], "feat": [0, 1, 1]})
MEANS = {"asc[a]": 1.9, "asc[b]": 1.4, "asc[c]": 2.2, "price": -1.2, "feat": 0.8}
MIXED = dc.MixedLogit("price + feat", random={"price": "normal"}, shifts={"feat": "income"})
SLOW = pytest.mark.slow
Z = special.ndtri((np.arange(2000) + 0.5) / 2000)


@functools.cache
def logit():
    return fit(dc.Logit("price + feat"), PANEL)


def logit_shares(b, prices=SHELF.price):
    return special.softmax([*(b[:3] + b[3] * np.array(prices) + b[4] * SHELF.feat), 0])


def assert_delta_method(table, function, result, tolerance=1e-5):
    slopes = differences(function, result.params.to_numpy())
    np.testing.assert_allclose(table.estimate, function(result.params.to_numpy()), rtol=tolerance)
    errors = np.sqrt(np.diag(slopes.T @ result.vcov().to_numpy() @ slopes))
    np.testing.assert_allclose(table.std_error, errors, rtol=100 * tolerance)


def test_shares_and_their_errors_from_a_frame_a_panel_and_a_loaded_fit(tmp_path):
    table = logit().shares(SHELF)
    assert table.index.tolist() == ["a", "b", "c", "none"]
    assert_delta_method(table, logit_shares, logit())
    logit().save(tmp_path / "fit")
    rows = SHELF.assign(id=0, trip=0)
    for same in (
        SHELF.set_index("product"),
        dc.ChoicePanel.from_long(rows, None, "product", outside="none"),
    ):
        pd.testing.assert_frame_equal(dc.load(tmp_path / "fit").shares(same), table)
    forced = logit().shares(SHELF[::-1], outside=False).estimate
    np.testing.assert_allclose(forced[::-1], table.estimate[:3] / table.estimate[:3].sum())


@pytest.mark.slow
def test_a_scenarios_traits_leave_the_past_as_it_was():
    params = MEANS | {"feat:income": 0.5, "sd[price]": 0.9}
    models = MIXED, dc.MixedLogit("price + feat + feat:income", random={"price": "normal"})
    rich = SHELF.assign(income=3)
    found = [held_at(k, PANEL, params).shares(rich, tastes="individual").estimate for k in models]
    np.testing.assert_allclose(*found, atol=1e-4)
    with pytest.raises(dc.DchoiceError, match="differs between"):
        fit(dc.Logit("price", scale="income"), PANEL).shares(SHELF.assign(income=[0, 1, 1]))


def test_numbered_products_keep_their_numbers_and_a_new_level_its_base():
    model = dc.Logit("0 + price + C(size, contr.treatment('small'))")
    result = held_at(model, PANEL, dict(zip(model.labels(PANEL), [-1, 0.5, 0.2], strict=True)))
    shelf = pd.DataFrame({"price": [1, 2], "size": ["huge", "large"]}, [7, 3])
    found = result.shares(shelf, constants={"huge": 0.1}).estimate
    np.testing.assert_allclose(found[[7, 3, "none"]], special.softmax([-0.9, -1.5, 0]))


def test_a_frame_is_checked_as_a_panel_would_be():
    panel = dc.ChoicePanel.from_long(ROWS.assign(av=1), outside="none", available="av")
    result = held_at(dc.Logit(dc.Utility("0 + -price ** k", {"k": 1})), panel, {"k": 1})
    found = result.shares(SHELF.assign(av=[1, 0, 1])).estimate
    np.testing.assert_allclose(found, special.softmax([-1.5, -np.inf, -2.5, 0]))
    with pytest.raises(dc.DchoiceError, match="not a finite number.*product b"):
        result.shares(SHELF.assign(price=[1, -1, 1]))
    with pytest.warns(dc.DchoiceWarning, match="withdraws nothing"):
        logit().shares(SHELF.assign(av=[1, 0, 1]))


def test_a_row_is_the_opt_out_only_if_it_has_no_attributes():
    result = held_at(dc.Logit("0 + price"), PANEL, {"price": -1})
    for price, labels in {0: ["a", "none"], 2: ["a", "none", "outside"]}.items():
        found = result.shares({"product": ["a", "none"], "price": [1, price]}).estimate
        assert found.index.tolist() == labels
        np.testing.assert_allclose(found, special.softmax([-1, -price, 0][: len(labels)]))


@pytest.mark.parametrize(
    "model",
    [
        dc.LatentClass(dc.Logit("0 + price", loyalty=dc.LastChoice("observed"))),
        pytest.param(dc.LatentClass(dc.Probit("0 + price", ar1=True)), marks=SLOW),
        pytest.param(dc.MixedLogit("0 + price", ar1=True, draws=2048), marks=SLOW),
    ],
)
def test_held_out_likelihoods_of_other_families_are_their_own(model):
    panel = PANEL.select(range(20))
    labels = model.labels(panel)
    params = dict(zip(labels, np.linspace(0.2, 0.6, len(labels)), strict=True))
    found = held_at(model, panel, params).held_out_loglik(panel) * PEOPLE.weight[:20]
    np.testing.assert_allclose(found, loglik_at(model, panel, params), atol=0.15)


@pytest.mark.slow
def test_shares_from_the_population_and_from_each_persons_answers():
    result = held_at(MIXED, PANEL, MEANS | {"feat:income": 0.5, "sd[price]": 0.9})

    def chances(rows):
        constants = rows.brand.map(lambda k: MEANS.get(f"asc[{k}]", 0)).to_numpy()[:, None]
        feat = (rows.feat * (0.8 + 0.5 * rows.income)).to_numpy()[:, None]
        utility = constants + feat + np.outer(rows.price, -1.2 + 0.9 * Z)
        utility *= (rows.brand != "none").to_numpy()[:, None]
        return special.softmax(utility.reshape(len(PEOPLE), -1, 4, len(Z)), axis=2)

    shelf = SHELF.rename(columns={"product": "brand"}).reindex(range(4)).fillna({"brand": "none"})
    new = chances(PEOPLE[["income"]].merge(shelf.fillna(0), how="cross"))[:, 0]
    evidence = (chances(ROWS) ** ROWS.chosen.to_numpy().reshape(len(PEOPLE), -1, 4, 1)).prod((1, 2))
    for tastes, weights in {"population": 1 + 0 * evidence, "individual": evidence}.items():
        each = np.einsum("njr,nr->nj", new, weights / weights.sum(axis=1, keepdims=True))
        expected = np.average(each, axis=0, weights=PEOPLE.weight)
        np.testing.assert_allclose(
            result.shares(SHELF, tastes=tastes).estimate, expected, atol=3e-4
        )
    np.testing.assert_allclose(
        result.held_out_loglik(PANEL), np.log(evidence.mean(axis=1)), atol=0.01
    )
    early, late = (
        dc.ChoicePanel.from_long(ROWS[k], outside="none") for k in (ROWS.trip < 4, ROWS.trip >= 4)
    )
    parts = result.held_out_loglik(early) + result.held_out_loglik(late, history=early)
    np.testing.assert_allclose(parts, np.log(evidence.mean(axis=1)), atol=0.02)


@pytest.mark.parametrize(("given", "constant"), [(0.7, 0.7), ("b", 1.4), (("b", -0.5), 0.9)])
def test_a_new_brand_takes_a_constant_or_borrows_one(given, constant):
    result = held_at(dc.Logit("price + feat"), PANEL, MEANS)
    shelf = pd.concat([SHELF, pd.DataFrame({"product": ["new", "a"], "price": [1, 3], "feat": 0})])
    found = result.shares(shelf, constants={"new": given}).estimate
    utility = np.array([1.9, 1.4, 2.2, constant, 1.9]) - 1.2 * shelf.price + 0.8 * shelf.feat
    assert found.index.tolist() == ["a", "b", "c", "new", "a (2)", "none"]
    np.testing.assert_allclose(found, special.softmax([*utility, 0]))


def test_a_borrowed_brand_joins_its_nest_and_a_new_level_borrows_too():
    model = dc.NestedLogit("0 + constant + price + size", nests={"ab": ["a", "b"]})
    params = {"constant": 2, "price": -1, "size[T.medium]": 0.3, "size[T.small]": -0.4}
    result = held_at(model, PANEL, params | {"nest_scale[ab]": 50})
    shelf = pd.DataFrame({"price": 2, "size": ["large", "small", "huge"]}, ["a", "c", "new"])
    found = result.shares(shelf, constants={"new": "a", "huge": ("medium", -0.3)}).estimate
    with pytest.raises(dc.DchoiceError, match="no nest for 'new'"):
        result.shares(shelf, constants={"huge": "small"})
    alone = result.shares(shelf, constants={"new": 0, "huge": "large"}).estimate
    np.testing.assert_allclose(alone, special.softmax([0, -0.4, 0, 0]))
    nests = special.softmax([np.log(2) / 50, -0.4, 0])
    np.testing.assert_allclose(found, [nests[0] / 2, nests[1], nests[0] / 2, nests[2]])


def test_a_new_level_borrows_from_one_that_a_comparison_names():
    model = dc.Logit("0 + constant + price + I(size == 'small')")
    result = held_at(model, PANEL, dict(zip(model.labels(PANEL), [2, -1, -0.4], strict=True)))
    shelf = pd.DataFrame({"price": 2, "size": ["large", "small", "tiny"]}, list("abc"))
    found = result.shares(shelf, constants={"tiny": ("small", -0.3)}).estimate
    np.testing.assert_allclose(found, special.softmax([0, -0.4, -0.7, 0]))


def test_with_loyalty_a_scenario_follows_each_persons_last_purchase():
    result = held_at(
        dc.Logit("price + feat", loyalty=dc.LastChoice()), PANEL, MEANS | {"loyalty": 1}
    )
    last = ROWS.query("chosen == 1 and brand != 'none'").groupby("id").brand.last()
    state = last.reindex(PEOPLE.index).to_numpy()[:, None] == SHELF["product"].to_numpy()
    each = [logit_shares(np.array([*MEANS.values()]) + np.pad(1 * own, (0, 2))) for own in state]
    expected = np.average(each, axis=0, weights=PEOPLE.weight)
    np.testing.assert_allclose(result.shares(SHELF).estimate, expected)
    shelf = SHELF.replace("a", "new")
    borrowed, given = (result.shares(shelf, constants={"new": k}).estimate for k in ("b", 1.4))
    np.testing.assert_allclose(borrowed, given)
    with pytest.raises(dc.DchoiceError, match="comes twice"):
        result.shares(SHELF.replace("a", "b"))


def test_the_best_price_and_its_error_are_those_of_a_numerical_maximum():
    def best(b):
        def loss(price):
            shares = logit_shares(b, [1.5, price, 2.5])
            return -(shares[1] * (price - 0.8) + shares[0] * (1.5 - 1))

        price = optimize.brentq(lambda p: loss(p + 1e-4) - loss(p - 1e-4), 1, 6, xtol=1e-13)
        return np.array([price, logit_shares(b, [1.5, price, 2.5])[1], -loss(price)])

    response = logit().price_response(SHELF, "b", [1, 2, 6], {"b": 0.8, "a": 1})
    assert_delta_method(response.best, best, logit(), tolerance=1e-4)
    np.testing.assert_allclose(response.shares.loc[2], logit().shares(SHELF))
    assert "Best price" in response.summary() and len(dc.plots.price_response(response).axes) == 2
    with pytest.warns(dc.DchoiceWarning, match="may lie beyond"):
        assert logit().price_response(SHELF, "b", [0.9, 1], 0.8).best.estimate["price"] == 1


def test_part_worths_do_not_depend_on_the_coding_and_have_their_errors():
    rows = ROWS.join(pd.get_dummies(ROWS["size"], dtype=int))
    panel = dc.ChoicePanel.from_long(rows, outside="none")
    first = fit(dc.Logit("0 + constant + size + feat"), panel)
    table = first.part_worths()

    def centred(b):
        return np.array([*(np.array([0, *b[1:3]]) - b[1:3].sum() / 3), -b[3] / 2, b[3] / 2])

    assert_delta_method(table, centred, first)
    summed = fit(dc.Logit("0 + constant + C(size, contr.sum) + feat"), panel)
    np.testing.assert_allclose(summed.part_worths(), table, atol=1e-5)
    dummies = fit(dc.Logit("0 + constant + large + medium + feat"), panel)
    grouped = dummies.part_worths(groups={"size": ["large", "medium"]})
    np.testing.assert_allclose(grouped, table, atol=1e-5)
    assert grouped.loc["size"].index.tolist() == ["large", "medium", "none"]
    assert dc.plots.part_worths(table).axes and dc.plots.shares(logit().shares()).axes


def test_importance_and_quantiles_are_those_of_drawn_people():
    result = held_at(MIXED, PANEL, MEANS | {"feat:income": 0.5, "sd[price]": 0.9})
    price = abs(-1.2 + 0.9 * Z) * np.ptp(ROWS.price[ROWS.brand != "none"])
    ranges = np.array(
        np.broadcast_arrays(0.8, price, abs(0.8 + 0.5 * PEOPLE.income.to_numpy())[:, None])
    )
    expected = np.average((ranges / ranges.sum(axis=0)).mean(axis=2), axis=1, weights=PEOPLE.weight)
    table = result.importance()
    np.testing.assert_allclose(table.estimate[["asc", "price", "feat"]], expected, atol=2e-3)
    found = result.taste_quantiles([0.1, 0.5, 0.9])
    np.testing.assert_allclose(
        found.estimate["price"], stats.norm.ppf([0.1, 0.5, 0.9], -1.2, 0.9), atol=5e-3
    )
    feat = np.repeat(0.8 + 0.5 * PEOPLE.income, PEOPLE.weight.astype(int))
    np.testing.assert_allclose(
        found.estimate["feat"], np.quantile(feat, [0.1, 0.5, 0.9], method="averaged_inverted_cdf")
    )
    assert dc.plots.importance(table).axes and len(dc.plots.distributions(found).axes) == 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.shares(SHELF.drop(columns="feat")), "scenario: 'feat'"),
        (lambda f: f.shares(SHELF.replace("c", "new")), "constants={'new': 'a'}"),
        (lambda f: f.shares(SHELF.drop(columns="product")), "column `product`"),
        (lambda f: f.shares(SHELF, constants={"new": 1}), "scenario has not"),
        (lambda f: f.shares(SHELF, constants={"a": 1}), "has a constant"),
        (lambda f: f.shares(SHELF.assign(price=[1, None, 2])), "'price' is missing.*product b"),
        (lambda f: f.price_response(SHELF, "d", [1, 2]), "Unknown product 'd'"),
        (lambda f: f.price_response(SHELF, "a", [1]), "two numbers or more"),
        (lambda f: f.importance(groups={"x": ["price"]}), "zeros and ones"),
        (lambda f: f.taste_quantiles(), "no random tastes"),
    ],
)
def test_faulty_requests_name_their_fault(call, message):
    with pytest.raises(dc.DchoiceError, match=message):
        call(logit())
