"""Traits are averaged over people and attributes over rows, however the model is spelled."""

import functools

import numpy as np
import pandas as pd
import pytest

import dchoice as dc
from tests.support import held_at

LEVELS = np.array([1.0, 2.0, 4.0])


@functools.cache
def rows():
    """The rich shop more, pay more, and more often have c on offer. Only c has a fee."""
    rng = np.random.default_rng(0)
    income, male = rng.uniform(0.5, 3, 30), rng.integers(2, size=30)
    cells = [(i, t, k) for i in range(30) for t in range(int(income[i] ** 2) + 1) for k in "abc"]
    table = pd.DataFrame(cells, columns=["id", "trip", "brand"])
    table = table.assign(income=income[table.id], male=male[table.id], w=1 + table.id % 3)
    dearer = table.income > 2
    table["price"] = LEVELS[np.where(dearer, rng.integers(1, 3, len(table)), table.index % 7 % 3)]
    table["x"], table["fee"] = rng.integers(2, size=len(table)), rng.integers(2, 5, len(table))
    table["zero_fee"] = table.fee * (table.brand == "c")
    table["n"] = rng.poisson(table.income) + (table.brand == "a")
    table["chosen"] = 1 * (table.brand == np.where(table.trip % 2 == table.id % 2, "a", "b"))
    return table[(table.brand != "c") | (rng.random(len(table)) < table.income / 3)]


def at(model, values, counts=False):
    """The result at these values, in the order of the model's parameters."""
    answers = {"choice": "n", "response": "counts"} if counts else {}
    panel = dc.ChoicePanel.from_long(rows(), weight="w", **answers)
    labels = model.likelihood(panel).parameters.labels
    return held_at(model, panel, dict(zip(labels, values, strict=True)))


def over_people(values):
    people = rows().groupby("id").first()
    return np.average(values(people), weights=people.w)


def over_rows(values, counts=False, only="abc"):
    table = rows().assign(total=rows().groupby(["id", "trip"]).n.transform("sum"))
    table = table[table.brand.isin(list(only))]
    return np.average(values(table), weights=table.w * (table.total if counts else 1))


def text(utility, names):
    return dc.Logit(dc.Utility(utility, dict.fromkeys(names.split(), 0.5)))


SHIFTED = {
    "formula": (dc.Logit("0 + log(price) + x + log(price):income + x:male"), -2),
    "shifts": (dc.Logit("0 + log(price) + x", shifts={"log(price)": "income", "x": "male"}), -2),
    "products": (dc.Logit("0 + log(price) + x + I(income * log(price)) + I(x * male)"), -2),
    "text": (
        text("0 + (c * income - exp(a)) * log(price) + where(male, b + d, b) * x", "a b c d"),
        np.log(2),
    ),
}


@pytest.mark.parametrize(
    ("spelling", "counts"), [("formula", True), *((name, False) for name in SHIFTED)]
)
def test_each_persons_traits_meet_all_the_rows(spelling, counts):
    model, first = SHIFTED[spelling]
    result = at(model, [first, -0.5, 0.4, 1.5], counts)
    money = over_people(lambda k: 2 - 0.4 * k.income) * over_rows(lambda k: 1 / k.price, counts)
    expected = over_people(lambda k: 1.5 * k.male - 0.5) / money
    assert result.willingness_to_pay().estimate["x"] == pytest.approx(expected, rel=1e-9)

    def share(people):
        feature = abs(1.5 * people.male - 0.5)
        return feature / (feature + (2 - 0.4 * people.income) * np.log(4))

    assert result.importance().estimate["x"] == pytest.approx(over_people(share), rel=1e-9)


def test_a_trait_within_a_function_of_parameters_is_at_its_mean():
    result = at(text("0 + b * x - exp(c * income) * price", "b c"), [1, 0.7])
    expected = np.exp(-0.7 * over_people(lambda k: k.income))
    assert result.willingness_to_pay().estimate["x"] == pytest.approx(expected, rel=1e-9)


def test_a_trait_that_is_compared_with_an_attribute_stays_with_its_own_rows():
    result = at(dc.Logit("0 + price + x + x:I(1.0 * (fee * price > 3 * income))"), [-1, 0.5, 1])
    with pytest.warns(dc.DchoiceWarning, match="may jump"):
        worth = result.willingness_to_pay().estimate["x"]
    assert worth == pytest.approx(0.5 + over_rows(lambda k: k.fee * k.price > 3 * k.income))


BY_BRAND = {
    "a": "0 + a * price",
    "b": "0 + kb + b * price + r * income",
    "c": "0 + kc + c * price + f * fee",
}
SLOPES = {
    "parts": (
        dc.Logit("only(fee, 'c') | income | price"),
        [1, 2, -0.3, 0.5, 0, -0.2, -0.6, -1],
    ),
    "zeros and shifts": (
        dc.Logit("zero_fee | 1 | price", shifts={"asc[b]": "income"}),
        [1, 2, -0.3, -0.2, -0.6, -1, 0.5],
    ),
    "the column of labels": (
        dc.Logit("only(fee, 'c') + price:brand + income:I(brand == 'b')"),
        [1, 2, -0.3, -0.2, -0.6, -1, 0.5],
    ),
    "linear text": (text(BY_BRAND, "kb kc f r a b c"), [1, 2, -0.3, 0.5, -0.2, -0.6, -1]),
    "nonlinear text": (
        text(BY_BRAND | {"a": "0 + -exp(a) * price"}, "kb kc f r a b c"),
        [1, 2, -0.3, 0.5, np.log(0.2), -0.6, -1],
    ),
}


@pytest.mark.parametrize("spelling", SLOPES)
def test_brands_are_compared_on_the_same_rows_and_a_fee_only_where_there_is_one(spelling):
    model, values = SLOPES[spelling]
    result, price = at(model, values), over_rows(lambda k: k.price)
    slope = over_rows(lambda k: k.brand.map({"a": 0.2, "b": 0.6, "c": 1.0}))

    def share(people):
        brands = np.broadcast_arrays(-0.2 * price, 1 + 0.5 * people.income - 0.6 * price, 2 - price)
        span = np.ptp(brands, axis=0)
        return span / (span + 3 * slope + 2 * 0.3)

    assert result.importance().estimate["asc"] == pytest.approx(over_people(share), rel=1e-9)
    fee = result.part_worths().estimate["zero_fee" if "zeros" in spelling else "fee"]
    assert fee.to_dict() == pytest.approx({2: 0.3, 3: 0, 4: -0.3})


@pytest.mark.parametrize(
    "terms", ["only(fee, 'c') + only(fee ** 2, 'c')", "zero_fee + I(zero_fee**2)"]
)
def test_a_slope_is_the_mean_over_the_rows_that_have_the_attribute(terms):
    worth = at(dc.Logit(f"0 + price + {terms}"), [-2, -1, 0.1]).willingness_to_pay().estimate
    assert worth.iloc[0] == pytest.approx(over_rows(lambda k: 0.2 * k.fee - 1, only="c") / 2)


def test_the_quartiles_of_a_weighted_panel_are_those_of_its_copies():
    model, table = dc.Logit("0 + I(cost)"), rows().assign(cost=lambda k: k.price + k.index / 999)
    panel = dc.ChoicePanel.from_long(table.assign(w=table.w - 1), weight="w")
    levels = held_at(model, panel, {"I(cost)": -1}).part_worths().index.get_level_values(1)
    expected = np.quantile(table.cost.repeat(table.w - 1), np.arange(5) / 4)
    np.testing.assert_allclose(levels, expected)


def test_an_occasion_without_a_product_has_its_persons_own_value_of_money():
    table = rows()[(rows().brand != "c") & (rows().income > 1)]
    panel = dc.ChoicePanel.from_long(table, outside="none")
    none = table[table.brand == "a"].assign(brand="none", chosen=1)
    bare = pd.concat([table[table.trip > 0].assign(chosen=0), none])
    bare = dc.ChoicePanel.from_long(bare, outside="none")
    models = dc.Logit("0 + price + price:income"), dc.Logit("0 + price", shifts={"price": "income"})
    results = [held_at(k, panel, {"price": -2, "price:income": 0.5}) for k in models]
    restored = dc.ChoicePanel.from_long(table, None, outside="none")
    first = table[table.trip == 0].assign(slope=lambda k: 2 - 0.5 * k.income)
    people = first.assign(odds=np.exp(-first.slope * first.price)).groupby("id")
    expected = (np.log1p(people.odds.sum()) / people.slope.first()).sum() / len(panel.choices)
    for result in results:
        assert result.consumer_surplus(restored, bare).estimate == pytest.approx(expected)
