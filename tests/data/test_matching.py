"""Values by row, person, product or market reach the right rows of a sorted panel."""

import numpy as np
import pandas as pd
import pytest

import dchoice as dc
from dchoice.markets.moments.micro import sampling_covariance

RNG = np.random.default_rng(0)
SORTED = pd.DataFrame({"id": np.arange(120) // 12 + 1, "trip": np.arange(120) // 4 + 1})
SORTED = SORTED.assign(brand=[1, 2, 3, 4] * 30, price=RNG.uniform(1, 2, 120), chosen=0)
SORTED.loc[4 * np.arange(30) + RNG.integers(4, size=30), "chosen"] = 1
SORTED["share"] = np.exp(-2 * SORTED.price + 0.1 * RNG.normal(size=120))
SHUFFLED = SORTED.sample(frac=1, random_state=0)
TABLES = {
    "counted": SHUFFLED.reset_index(drop=True),
    "permuted": SHUFFLED.set_axis(RNG.permutation(120)),
    "with gaps": SHUFFLED.set_axis(3 * np.arange(120)),
    "repeated": SHUFFLED.set_axis(np.arange(120) % 7),
    "keyed": SHUFFLED.set_index(["trip", "brand"]),
}


def choices(rows):
    return dc.ChoicePanel.from_long(rows)


def markets(rows, **options):
    return dc.MarketPanel.from_long(rows, "trip", "brand", share="share", **options)


@pytest.mark.parametrize("build", [choices, markets])
@pytest.mark.parametrize("kind", TABLES)
def test_a_series_of_the_table_or_of_the_panel_reaches_its_own_rows(build, kind):
    table = TABLES[kind]
    whole = build(table)
    for panel in (whole, (fewer := whole.without(2)).select([3, 4, 9])):
        rows = panel.assign(
            theirs=np.log(table.price),
            returned=lambda _: np.log(table.price),
            ours=np.log(panel.to_long().price),
            whole=np.log(whole.to_long().price),
            parent=np.log((whole if panel is whole else fewer).to_long().price),
            array=lambda rows: np.log(rows.price.to_numpy()),
        ).to_long()
        for name in ("theirs", "returned", "ours", "whole", "parent", "array"):
            np.testing.assert_array_equal(rows[name], np.log(rows.price))


@pytest.mark.parametrize("build", [choices, markets])
def test_a_series_of_an_unrelated_panel_warns(build):
    whole = build(TABLES["counted"])
    with pytest.warns(dc.DchoiceWarning, match="another panel"):
        whole.select([3, 4]).assign(other=whole.select([5, 6, 7]).to_long().price)


@pytest.mark.parametrize("build", [choices, markets])
def test_an_index_named_after_columns_is_matched_by_them(build):
    table = TABLES["counted"]
    means = {k: table.groupby(k).price.mean()[::-1] for k in ("id", "trip", "brand")}
    both = table.set_index(["brand", "trip"]).price
    rows = build(table).assign(**{f"by_{k}": v for k, v in means.items()}, both=both).to_long()
    for name in means:
        np.testing.assert_allclose(rows[f"by_{name}"], rows.groupby(name).price.transform("mean"))
    np.testing.assert_array_equal(rows.both, rows.price)
    with pytest.raises(dc.DchoiceError, match="several values"):
        build(table).assign(x=table.set_index("id").price)


def test_a_wide_tables_series_a_larger_frames_and_a_mapping_are_matched():
    wide = dc.datasets.table("catsup")[:200].assign(trip=range(200)).sample(frac=1, random_state=0)
    panel = dc.ChoicePanel.from_wide(wide[wide.id > 2], occasion="trip")
    rows = panel.assign(again=wide.trip, big={"heinz41": 1, "hunts32": 0}).to_long()
    np.testing.assert_array_equal(rows.again, rows.trip)
    assert rows.groupby("alternative", observed=True).big.sum().heinz41 == panel.n_occasions
    demand = dc.Logit("price").fit(panel, progress=False).demand()
    prices = wide[wide.id > 2].filter(like="price.").rename(columns=lambda k: k[6:])
    for frame in (
        prices,
        prices.set_axis(pd.MultiIndex.from_frame(wide[wide.id > 2][["id", "trip"]])),
    ):
        np.testing.assert_allclose(
            demand({"price": frame})[0], demand({"price": demand.columns["price"]})[0]
        )


@pytest.mark.parametrize("build", [choices, markets])
def test_values_that_could_follow_either_order_warn_only_if_the_orders_differ(build):
    table = TABLES["counted"]
    for values in (table.price.to_numpy(), pd.Series(table.price.to_numpy())):
        with pytest.warns(dc.DchoiceWarning, match="another order"):
            build(table).assign(x=values)
        np.testing.assert_array_equal(build(SORTED).assign(x=values).to_long().x, values)
    build(table).assign(x=np.ones(120))
    with pytest.raises(dc.DchoiceError, match="has 3 values"):
        build(table).assign(x=[1, 2, 3])


def test_a_mask_is_not_read_as_labels():
    table = TABLES["counted"]
    left = markets(table).without(table.brand.eq(2) & table.price.gt(1.5)).to_long()
    assert set(left.price) == set(table.query("brand != 2 or price <= 1.5").price)
    for method in (choices(table).without, choices(table).select, markets(table).select):
        with pytest.raises(dc.DchoiceError, match="takes"):
            method(table.price > 1.5)


def test_costs_in_every_form_give_the_observed_prices_back():
    table = TABLES["counted"].copy()
    panel = markets(table)
    fit = dc.AggregateLogit("0 + constant + price").fit(panel, progress=False, method="gmm")
    table["cost"] = table.price + 1 / (fit.params["price"] * (1 - table.share))
    wide = table.pivot(index="trip", columns="brand", values="cost")
    for costs in (table.cost, wide, wide.T, wide.stack(), wide.T.stack()):
        prices = fit.equilibrium("brand", costs).to_long().price
        np.testing.assert_allclose(prices, SORTED.price, atol=1e-7)
    by_period = pd.Series(np.linspace(0.5, 1, 30), panel.periods)
    in_column = panel.assign(c=lambda rows: rows.trip.map(by_period))
    expected = fit.equilibrium("brand", "c", in_column).to_long().price
    np.testing.assert_allclose(fit.equilibrium("brand", by_period).to_long().price, expected)
    for unlabelled in (wide.reset_index(drop=True), pd.Series([1.0, 1, 1, 1])):
        with pytest.raises(dc.DchoiceError, match="once as a label"):
            fit.equilibrium("brand", unlabelled)
    entry = panel.with_product(5, like=2, price=table.price / 2).to_long()
    np.testing.assert_array_equal(entry.price[entry.brand == 5], entry.price[entry.brand == 2] / 2)


def test_agents_whose_markets_have_another_name_are_not_pooled():
    agents = pd.DataFrame({"town": np.repeat(range(1, 31), 20), "age": RNG.integers(1, 90, 600)})
    with pytest.raises(dc.DchoiceError, match="its 'town' holds the markets"):
        markets(SORTED, agents=agents)
    with pytest.warns(dc.DchoiceWarning, match="its 'town' holds the markets"):
        markets(SORTED[:12], agents=agents)
    markets(SORTED[:12], agents=agents[["age"]].assign(kids=RNG.integers(1, 4, 600)))
    markets(SORTED, agents=agents.rename(columns={"town": "Trip"}))


def test_agents_whose_markets_are_in_the_index_or_have_other_labels_are_not_pooled_silently():
    agents = pd.DataFrame({"age": RNG.integers(1, 90, 600)}, np.repeat(range(1, 31), 20))
    with pytest.raises(dc.DchoiceError, match="its 'index' holds the markets"):
        markets(SORTED, agents=agents)
    with pytest.warns(dc.DchoiceWarning, match="its 'town' has one value for each market"):
        markets(SORTED, agents=agents.rename("w{}".format).reset_index(names="town"))


def test_a_surveys_covariance_is_read_by_its_labels():
    labels = ["age | bought", "bought"]
    frame = pd.DataFrame([[4, 0.1], [0.1, 1]], labels, labels)
    survey = dc.MicroMoments(dict.fromkeys(labels, 0.5), 9, covariance=frame.iloc[::-1, ::-1])
    np.testing.assert_array_equal(sampling_covariance(survey, None, None), frame)


def test_a_promotions_changes_are_matched_to_people_by_id():
    fit = dc.Logit("price").fit(choices(SORTED), progress=False)
    cuts = pd.Series(-np.linspace(0, 2, 10), range(1, 11))
    by_id, in_order = (
        fit.promotion(1, {"price": change}, draws=0, paths=50).promoted
        for change in (cuts[::-1], cuts.to_numpy())
    )
    pd.testing.assert_frame_equal(by_id, in_order)
