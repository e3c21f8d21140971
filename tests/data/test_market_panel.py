import numpy as np
import pandas as pd
import polars as pl
import pytest
from dateutil import tz

import dchoice as dc
from dchoice.data.calendar import Calendar
from dchoice.data.markets.panel import table_of
from tests.markets.made_up import shelves
from tests.support import held_at, shared


@pytest.fixture
def rows():
    table = shelves(8)
    return table.assign(units=100.0 + table.index, price=table.cost * 1.5)


def test_shares_are_the_same_from_any_layout(rows, tmp_path):
    expected = rows.assign(s=rows.units / rows.customers).pivot(index="week", columns="brand").s
    rows.sample(frac=1, random_state=0).to_csv(tmp_path / "rows.csv", index=False)
    given = rows.assign(s=rows.units / rows.customers).drop(columns=["units", "customers"])
    for markets in (
        dc.MarketPanel.from_long(tmp_path / "rows.csv"),
        dc.MarketPanel.from_long(pl.DataFrame(rows.to_dict("list"))),
        dc.MarketPanel.from_long(given, share="s"),
    ):
        np.testing.assert_allclose(markets.shares, expected)
        assert list(markets.periods) == [1, 2, 3, 4, 7, 8]


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("units", 0, "holds 0 for week 4, brand 'b'.*always positive"),
        ("units", -3, "holds -3 for week 4, brand 'b'"),
        ("units", np.nan, "'units' is missing for week 4, brand 'b'"),
        ("units", 2e5, "sum to 1.9.* in week 4 .*brand 'b'"),
        ("customers", 5, "week 4, brand 'b'.*same for every product"),
        ("brand", "a", "duplicate rows for week 4, brand 'a'"),
        ("price", 0, r"'log\(price\)' is not finite for week 4, brand 'b'"),
    ],
)
def test_a_bad_cell_is_named(rows, column, value, message):
    rows.loc[(rows.week == 4) & (rows.brand == "b"), column] = value
    with pytest.raises(dc.DchoiceError, match=message):
        dc.AggregateLogit("log(price)").labels(dc.MarketPanel.from_long(rows))


def test_shares_of_the_inside_goods_alone_are_refused(rows):
    rows["s"] = rows.units / rows.groupby("week").units.transform("sum")
    with pytest.raises(dc.DchoiceError, match="sum to 1 in week 1"):
        dc.MarketPanel.from_long(rows, share="s")


@pytest.mark.parametrize(
    "every",
    [
        pd.Index(range(40, 48)),
        pd.Index(2019 + np.arange(8) / 4),
        pd.date_range("2020-12-17", periods=8, freq="W-THU"),
        pd.date_range("2020-03-01", periods=8, freq="D", tz="America/Chicago"),
        pd.date_range("2020-01-31", periods=8, freq="ME"),
        pd.date_range("2020-01-01", periods=8, freq="QS"),
        pd.period_range("2020-11", periods=8, freq="M"),
    ],
    ids=lambda index: str(index[1]),
)
def test_a_gap_in_the_calendar_is_a_gap_in_the_walk(every):
    seen = every.delete([4, 5])
    calendar = Calendar.of(seen)
    assert calendar.times(seen).tolist() == [1, 2, 3, 4, 7, 8]
    assert calendar.filled(seen).equals(every)


def test_periods_that_cannot_be_timed_are_pointed_out(rows):
    model = dc.AggregateLogit("price", varying="all")
    with pytest.raises(dc.DchoiceError, match="numbers or dates.*'w1'"):
        model.labels(dc.MarketPanel.from_long(rows.assign(week="w" + rows.week.astype(str))))
    with pytest.warns(dc.DchoiceWarning, match="dates written as numbers"):
        coded = np.where(rows.week < 4, 202049 + rows.week, 202097 + rows.week)
        model.labels(dc.MarketPanel.from_long(rows.assign(week=coded)))


def test_the_tuna_table_is_built_from_bayesm():
    expected = pd.read_csv(shared("dominicks_tuna.csv"))
    try:
        table = dc.datasets.table("dominicks_tuna")
    except dc.DchoiceError:
        pytest.skip("the R package bayesm is not installed")
    pd.testing.assert_frame_equal(table, expected, check_dtype=False, rtol=1e-8)


def test_the_tuna_table_comes_from_a_path_or_says_how_to_get_it(tmp_path):
    stems = {"MOVE": 600, "NSALE": 0.5, "LPRICE": np.log(1.3), "LWHPRIC": 0.0}
    raw = {f"{stem}{k}": value for stem, value in stems.items() for k in range(1, 8)}
    pd.DataFrame(raw | {"WEEK": [29, 30, 76], "FULLCUST": 1e6}).to_csv(tmp_path / "tuna.csv")
    rows = dc.datasets.dominicks_tuna(tmp_path / "tuna.csv").to_long()
    own = rows[rows.brand == "HeritageHouse"]
    assert own.lent.tolist() == [1, 0]
    np.testing.assert_allclose(own[["units", "price"]], [[650, 1.2]] * 2)
    with pytest.raises(dc.DchoiceError, match=r"install.packages\('bayesm'\)"):
        dc.datasets.dominicks_tuna(tmp_path)


def test_two_columns_may_name_a_market(rows):
    named = rows.assign(city=np.where(rows.week % 2, "Oslo", "Rome"), quarter=rows.week // 2)
    ours = dc.MarketPanel.from_long(named.drop(columns="week"), ["city", "quarter"])
    plain = dc.MarketPanel.from_long(rows).shares
    assert len(ours.periods) == len(plain)
    np.testing.assert_array_equal(ours.select([("Oslo", 1)]).shares, plain.loc[[3]])


def test_agents_weights_are_rescaled_aloud_or_left_alone(rows):
    options = {"agents": pd.DataFrame({"z": [1, 3], "w": [0.1, 0.3]}), "agent_weight": "w"}
    with pytest.warns(dc.DchoiceWarning, match=r"sum to 0.4.*rescale_weights=False"):
        dc.MarketPanel.from_long(rows, **options)
    model = dc.AggregateLogit("0 + price", shifts={"price": "z"}, pooled=True)
    small = rows.assign(units=rows.units / 10)
    params = {"price": -0.5, "price:z": 0.2, "shock_sd": 1}
    scaled, kept = (
        held_at(model, dc.MarketPanel.from_long(small, rescale_weights=flag, **options), params)
        for flag in (True, False)
    )
    np.testing.assert_allclose(kept.predict(), 0.4 * scaled.predict())
    np.testing.assert_allclose(kept.predict(shocks=True), scaled.predict(shocks=True))


@pytest.mark.parametrize("zone", [tz.gettz("Europe/Oslo"), tz.tzutc(), tz.tzoffset(None, 3600)])
def test_a_dateutil_time_zone_survives_saving(rows, zone, tmp_path):
    weeks = pd.date_range("2020-01-06", periods=rows.week.max() + 1, freq="7D", tz=zone)
    markets = dc.MarketPanel.from_long(rows.assign(week=weeks[rows.week]))
    model = dc.AggregateLogit("0 + price", pooled=True)
    result = held_at(model, markets, {"price": -0.5, "shock_sd": 1})
    result.save(tmp_path / "fit")
    loaded = dc.load(tmp_path / "fit").predict()
    assert list(loaded.index) == list(markets.periods)
    np.testing.assert_array_equal(loaded, result.predict())


def test_names_and_labels_come_in_any_collection(rows):
    assert dc.AggregateLogit("price", absorb=(k for k in ["brand"])).absorb == ("brand",)
    markets = dc.MarketPanel.from_long(rows)
    assert list(markets.without("b", "c").products) == list(markets.without(["b", "c"]).products)
    assert list(markets.select(3).periods) == [3]


def test_an_entrant_has_no_sales_until_it_is_given_some(rows):
    entered = dc.MarketPanel.from_long(rows).with_product("d", like="a")
    assert entered.assign(units=lambda own: 2 * own.units).shares["d"].isna().all()
    given = entered.assign(units=lambda own: own.units.fillna(own.customers / 100))
    np.testing.assert_allclose(given.shares["d"], 0.01)


def test_the_agents_file_is_read_as_the_markets_are(rows, tmp_path):
    (tmp_path / "agents.csv").write_bytes("доход;n\n1,250;1\n2,500;2\n".encode("cp1251"))
    own = {"agents": tmp_path / "agents.csv", "encoding": "cp1251", "decimal": ","}
    assert table_of(dc.MarketPanel.from_long(rows, **own)).agents["доход"].tolist() == [1.25, 2.5]


def test_a_simulated_entrant_has_its_added_utility(rows):
    model = dc.AggregateLogit("0 + price", pooled=True)
    entered = dc.MarketPanel.from_long(rows).with_product("d", like="a", utility=2)
    shares = model.simulate({"price": -3, "shock_sd": 1e-8}, entered).shares
    np.testing.assert_allclose(np.log(shares["d"] / shares["a"]), 2, atol=1e-6)
