"""Columns computed beforehand are found, sound designs are left alone, and results warn."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest

import dchoice as dc
from dchoice.data.choices.panel import grid_of
from dchoice.data.computed.links import Links
from dchoice.errors import collected_warnings
from tests.support import shared


def table(levels=None, people=40, seed=0):
    rng = np.random.default_rng(seed)
    index = pd.MultiIndex.from_product([range(people), range(6), list("abc")])
    rows = index.to_frame(index=False, name=["id", "trip", "brand"])
    count = len(rows)
    rows["price"] = rng.choice(levels, count) if levels else rng.uniform(1, 9, count).round(2)
    rows = rows.assign(feat=rng.integers(2, size=count), x=rng.normal(size=count))
    rows = rows.assign(
        size=rng.choice([2, 3, 5], count), income=rng.uniform(20, 60, people)[rows.id]
    )
    utility = rows.feat - 0.4 * rows.price + rng.gumbel(size=count)
    return rows.assign(
        chosen=1 * (utility == utility.groupby([rows.id, rows.trip]).transform("max"))
    )


def links(rows, *used):
    return Links(grid_of(dc.ChoicePanel.from_long(rows)), used)


def along(rows, name="price"):
    return rows.groupby(["id", "brand"])[name]


def across(rows, statistic):
    return rows.groupby(["id", "trip"]).price.transform(statistic)


def smoothed(rows, name):
    return along(rows, name).transform(lambda k: k.ewm(alpha=0.3, adjust=False).mean().shift())


OF_PRICE = {
    "I(price ** 2)": lambda k: k.price**2 / 100,
    "log(price)": lambda k: np.log(k.price).round(4),
    "sqrt(price)": lambda k: np.sqrt(k.price).astype("float32"),
    "maximum(price - 5, 0)": lambda k: np.maximum(k.price - 5, 0),
    "maximum(price - 7, 0)": lambda k: np.maximum(k.price - 7, 0),
    "maximum(4 - price, 0)": lambda k: np.minimum(k.price, 4),
    "poly(price, 2)": lambda k: (k.price - k.price.mean()) ** 2,
    "price:feat": lambda k: k.price * k.feat,
    "price:x": lambda k: k.price * k.x,
    "price:income": lambda k: (k.price - 5) * (k.income - k.income.mean()),
    "price:I(1 / income)": lambda k: k.price / k.income,
    "price:I(1 / size)": lambda k: k.price / k["size"],
    "log(income - price)": lambda k: np.log(k.income - k.price),
    "price:dummy": lambda k: k.price * (k.brand == "b"),
    "log(price):dummy": lambda k: np.log(k.price) * (k.x > 0.5),
    "as lag(price)": lambda k: along(k).shift().fillna(0),
    "maximum(price - lag(price), 0)": lambda k: np.maximum(k.price - along(k).shift().fillna(9), 0),
    "reference(price, 0.7)": lambda k: smoothed(k, "price").fillna(5),
    "Write it": lambda k: k.price / across(k, "mean"),
    "in the formula": lambda k: k.price - across(k, "min"),
    "if you can": lambda k: (across(k, "sum") - k.price) / 2,
    "compute both": lambda k: k.price / k.groupby("brand").price.transform("mean"),
    "each scenario": lambda k: k.price * np.cos(k.id),
}


@pytest.mark.parametrize("levels", [None, (1.0, 3.0, 5.0, 7.0, 9.0)])
@pytest.mark.parametrize("words", OF_PRICE)
def test_a_function_of_price_is_found_and_a_scenario_must_follow_it(words, levels):
    rows = table(levels).assign(computed=OF_PRICE[words])
    known = links(rows, "price", "computed")
    assert [words in link.warning for link in known.of("price")] == [True]
    if known.of("price")[0].relation.holds and words not in ("poly(price, 2)", "price:income"):
        other = table(levels, seed=1).assign(computed=OF_PRICE[words])
        known.warn_of_scenario(grid_of(dc.ChoicePanel.from_long(other)))
    stale = rows.assign(price=rows.price * np.where(rows.brand == "b", 1.5, 1))
    with pytest.warns(dc.DchoiceWarning, match="'computed' is a function of 'price'"):
        known.warn_of_scenario(grid_of(dc.ChoicePanel.from_long(stale)))


@pytest.mark.parametrize("function", [lambda p: p**0.37, lambda p: p > 4.2, lambda p: p.rank()])
def test_any_function_that_turns_at_most_once_is_found_among_many_prices(function):
    rows = table().assign(computed=lambda k: function(k.price))
    assert len(links(rows, "price", "computed").of("price")) == 1


def test_three_levels_show_a_square_and_two_dummies_their_product():
    rows = table((1, 2, 3)).assign(squared=lambda k: k.price**2, disp=lambda k: 1 * (k.x > 0))
    known = links(
        rows.assign(both=rows.feat * rows.disp), "price", "squared", "feat", "disp", "both"
    )
    assert [link.column for link in known.of("price") + known.of("feat")] == ["squared", "both"]


def test_columns_that_only_correlate_have_no_link():
    rows, rng = table(), np.random.default_rng(1)
    rows = rows.assign(
        close=rows.price + 0.01 * rng.normal(size=len(rows)),
        usual=rows.groupby("id").price.transform("mean"),
        trend=rows.trip,
        # Spare columns tie the model's to price, but are themselves the ones computed.
        unit_price=rows.price / rows["size"],
        total=rows.price + rows.x,
        burden=rows.price / rows.income,
    )
    used = "price", "close", "usual", "trend", "size", "x", "income", "feat"
    known = links(rows, *used)
    known.warn_of(used)
    known.warn_of_choices()
    assert not links(rows, "total", "x").of("total")
    tiers = rows.assign(price=rows.price + 12 * rows.feat)
    assert not links(tiers, "price", "feat").of("price")


def test_the_prices_of_two_makers_have_no_link():
    names = {"occasion": "trip", "alternative": "brand"}
    rows = dc.datasets.catsup().to_long().rename(columns=names)
    is_hunts = rows.brand == "hunts32"
    rows = rows.assign(hunts=rows.price * is_hunts, heinz=rows.price * ~is_hunts)
    assert not links(rows, "hunts", "heinz").of("hunts")


def test_a_spare_ratio_of_two_attributes_does_not_link_them():
    wide = pd.read_csv(shared("apollo_swissRouteChoiceData.csv")).reset_index(names="trip")
    rows = pd.wide_to_long(wide, ["tt", "tc"], "trip", "brand").reset_index()
    rows = rows.eval("chosen = brand == choice")[["ID", "trip", "brand", "chosen", "tt", "tc"]]
    assert not links(rows.eval("rate = tc / tt"), "tt", "tc").of("tt")


def test_designed_experiments_have_no_link():
    a, b = np.array(list(itertools.product(range(3), repeat=2))).T
    one, two = np.array(list(itertools.product((-1, 1), repeat=2))).T
    effects = np.vstack([np.eye(3), -np.ones(3)])
    designs = [
        np.column_stack([a, b, (a + b) % 3, (a + 2 * b) % 3]) + 1,
        np.column_stack([one, two, one * two]),
        np.column_stack([one > 0, two > 0, one * two > 0]),
        effects,
        effects[1:, 1:],
        np.eye(4)[:, 1:],
    ]
    rng = np.random.default_rng(0)
    designs += [rng.integers(1, 6, (cards, 4)) for cards in (4, 6, 9, 12) for _ in range(10)]
    for cards in designs:
        rows = table(people=12)[["id", "trip", "brand", "chosen"]]
        dealt = pd.DataFrame(1.0 * cards[np.arange(len(rows)) % len(cards)]).add_prefix("x")
        if np.linalg.matrix_rank(dealt - dealt.mean()) == dealt.shape[1]:
            links(rows.join(dealt), *dealt).warn_of(dealt)


@pytest.mark.parametrize("name", ["catsup", "cracker", "yogurt", "fishing", "mode"])
def test_real_data_have_no_link(name):
    grid = grid_of(getattr(dc.datasets, name)())
    known = Links(grid, list(grid.columns))
    assert not [link.warning for name in grid.columns for link in known.of(name)]
    known.warn_of_choices()


@pytest.mark.parametrize(
    "function",
    [
        lambda k: k.chosen,
        lambda k: k.chosen * k["size"],
        lambda k: along(k, "chosen").shift().fillna(0),
        lambda k: along(k, "chosen").shift(2).fillna(0),
        lambda k: smoothed(k, "chosen").fillna(1 / 3).round(3),
        lambda k: (along(k, "chosen").cumsum() - k.chosen) / k.trip.clip(lower=1),
        lambda k: k.brand.where(k.chosen == 1).groupby([k.id, k.trip]).transform("first").shift(3),
    ],
)
def test_a_column_that_follows_the_choices_is_found(function):
    with pytest.warns(dc.DchoiceWarning, match="'past' follows the panel's own choices"):
        links(table().assign(past=function), "price", "past").warn_of_choices()


PANEL = dc.ChoicePanel.from_long(
    table().assign(
        squared=lambda k: k.price**2, last=lambda k: along(k, "chosen").shift().fillna(0)
    )
)
DEARER = PANEL.assign(price=lambda rows: rows.price + (rows.brand == "a"))
PRODUCTS = pd.DataFrame({"price": [2.0, 4, 6], "squared": [4.0, 16, 36], "feat": 0}, list("abc"))


@pytest.fixture(scope="module")
def fit():
    return dc.Logit("price + squared + feat").fit(PANEL, progress=False)


@pytest.mark.parametrize(
    "result",
    [
        lambda fit: fit.willingness_to_pay(),
        lambda fit: fit.elasticities(),
        lambda fit: fit.marginal_effects("price"),
        lambda fit: fit.consumer_surplus(),
        lambda fit: fit.importance(),
        lambda fit: fit.predict(DEARER),
        lambda fit: fit.shares(DEARER),
        lambda fit: fit.shares(PRODUCTS.assign(price=3.0)),
        lambda fit: fit.price_response(PRODUCTS, "a", [1, 9]),
        lambda fit: fit.demand(PRODUCTS)({"price": 3.0}),
        lambda fit: fit.promotion("a", {"price": -0.5}, draws=0, paths=20),
    ],
)
def test_each_result_that_moves_price_warns_once(fit, result):
    with collected_warnings() as said:
        result(fit)
    assert sum("stays as it is" in text for text in said) == 1


def test_moving_both_columns_is_silent_and_equals_the_formula(fit, tmp_path):
    followed = DEARER.assign(squared=lambda rows: rows.price**2)
    written = dc.Logit("price + I(price ** 2) + feat").fit(PANEL, progress=False)
    np.testing.assert_allclose(fit.predict(followed), written.predict(DEARER), atol=1e-8)
    fit.demand(PRODUCTS)({"price": 3.0, "squared": 9.0})
    fit.predict(PANEL.assign(feat=1).without("a").select(range(20)))
    assert pickle.loads(pickle.dumps(fit._links)).of("price")
    fit.save(tmp_path / "fit")
    dc.load(tmp_path / "fit").predict(followed)
    with pytest.warns(dc.DchoiceWarning, match="stays as it is"):
        dc.load(tmp_path / "fit").predict(DEARER)


def test_a_scenario_warns_of_a_column_that_the_model_reads_only_through_another():
    fit = dc.Logit("squared + feat").fit(PANEL, progress=False)
    with pytest.warns(dc.DchoiceWarning, match="'squared' is a function of 'price'"):
        fit.predict(DEARER)
    fit.predict(PANEL.assign(squared=lambda rows: rows.squared + 1))


def test_simulated_sequences_warn_of_a_lagged_choice():
    model = dc.Logit("price + last")
    fit = model.fit(PANEL, progress=False)
    fit.elasticities()
    with pytest.warns(dc.DchoiceWarning, match="no carry-over"):
        assert "carry-over" in fit.promotion("a", {"price": -1}, draws=0, paths=20).notes[-1]
    for result in (
        lambda: model.simulate(fit.params, PANEL),
        lambda: fit.transitions(paths=20),
        lambda: fit.elasticities(run="long"),
    ):
        with pytest.warns(dc.DchoiceWarning, match="no carry-over"):
            result()


def test_markets_warn_alike_but_hold_their_past():
    rows = table(people=8).assign(week=lambda k: 6 * k.id + k.trip)
    rows["share"] = np.exp(-0.3 * rows.price + 0.1 * rows.x) / 9
    rows = rows.assign(hinge=np.maximum(rows.price - 5, 0), old=rows.price.shift(3).fillna(5))
    markets = dc.MarketPanel.from_long(rows, share="share")
    dearer = markets.assign(price=lambda k: k.price + 1)
    bent, lagged = (
        dc.AggregateLogit(f"price + {name}").fit(markets, progress=False, method="gmm")
        for name in ("hinge", "old")
    )
    lagged.willingness_to_pay()
    for result in (bent.elasticities, lambda: bent.predict(dearer), lambda: lagged.predict(dearer)):
        with pytest.warns(dc.DchoiceWarning, match="stays as it is"):
            result()
