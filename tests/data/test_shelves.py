"""Price indexes and the tables beside a log, against loops over their definitions."""

import itertools

import numpy as np
import pandas as pd
import pytest

import dchoice as dc
from dchoice.errors import collected_warnings
from tests.support import fit

BRANDS = {1: "a", 2: "a", 3: "b", 4: "c", 5: "d", 6: "d"}
POOLS = {"a": [1, 2], "b": [3], "rest": [4, 5, 6]}


def thin_log(seed, lines=90):
    rng = np.random.default_rng(seed)
    log = pd.DataFrame({"id": rng.integers(5, size=lines), "day": rng.integers(60, size=lines)})
    log["store"] = (log.id + log.day) % 3
    log["upc"] = rng.choice(6, lines, p=[0.35, 0.2, 0.25, 0.1, 0.06, 0.04]) + 1
    log["quantity"] = rng.integers(1, 4, lines)
    return log.assign(brand=log.upc.map(BRANDS), spend=log.quantity * rng.uniform(1.9, 2.1, lines))


def build(log, **options):
    usual = {"time": "day", "store": "store", "week": 4, "item": "upc", "other": "rest"}
    with collected_warnings() as said:
        panel = dc.ChoicePanel.from_purchases(log, products=["a", "b"], **usual | options)
    return panel, " ".join(said)


def by_the_rules(log, person, store, week, upc):
    sold = log[log.upc == upc].assign(week=log.day // 4)
    others = sold[sold.id != person]
    here = others[others.store == store]
    for lines in (here[here.week == week], others[others.week == week], here, others):
        if len(lines):
            gaps = (lines.week - week).abs()
            totals = lines[gaps == gaps.min()].groupby("week")[["spend", "quantity"]].sum()
            return (totals.spend / totals.quantity).mean()
    return sold.spend.sum() / sold.quantity.sum()


def shares_of(log, label):
    units = log[log.upc.isin(POOLS[label])].groupby("upc").quantity.sum()
    return units / units.sum()


@pytest.mark.parametrize("seed", range(4))
def test_each_price_is_the_index_of_what_others_paid_nearest_in_time(seed):
    log = thin_log(seed, 40 + 20 * seed)
    rows = build(log)[0].to_long()
    expected = [
        sum(
            share * by_the_rules(log, row.id, row.store, row.week, upc)
            for upc, share in shares_of(log, row.product).items()
        )
        for row in rows.itertuples()
    ]
    np.testing.assert_allclose(rows.price, expected, rtol=1e-10)


def packs(people=400, weeks=30):
    """Each of three brands has a small and a large pack, whose deals come apart."""
    rng = np.random.default_rng(0)
    regular = np.tile([1.5, 4.0], 3)
    prices = regular - 0.4 * (rng.random((weeks, 6)) < 0.3)
    who, week = np.indices((people, weeks)).reshape(2, -1)
    # The packs' popularity swings from week to week, and each brand's does not.
    small = rng.uniform(0.2, 0.8, (weeks, 3))
    levels = np.log(np.dstack([small, 1 - small]).reshape(weeks, 6)) - 2 * (prices - regular) - 1.5
    pick = (np.c_[levels[week], 0 * week] + rng.gumbel(size=(len(week), 7))).argmax(axis=1)
    trips = pd.DataFrame({"id": who, "date": week, "upc": pick, "brand": pick // 2})
    log = trips[pick < 6]
    return log.assign(quantity=1, spend=prices[log.date, log.upc]), trips


def test_a_mix_of_packs_warns_and_an_index_gives_back_the_taste():
    log, trips = packs()
    with pytest.warns(dc.DchoiceWarning, match="mix of packs.*`item`"):
        mixed = dc.ChoicePanel.from_purchases(log, trips=trips)
    assert fit(dc.Logit("price"), mixed).params["price"] > -0.7
    result = fit(dc.Logit("price"), dc.ChoicePanel.from_purchases(log, trips=trips, item="upc"))
    assert abs(result.params["price"] + 2) < 3 * result.std_errors["price"] < 0.4


def shelves(seed=0):
    rng = np.random.default_rng(seed)
    keys = itertools.product(range(3), range(15), BRANDS)
    table = pd.DataFrame(keys, columns=["store", "week", "upc"])
    count = len(table)
    return table.assign(price=rng.uniform(1.5, 2.5, count), display=rng.integers(2, size=count))


def pooled(log, table, rows, name):
    values = table.set_index(["store", "week", "upc"])[name]
    return [
        sum(w * values[row.store, row.week, k] for k, w in shares_of(log, row.product).items())
        for row in rows.itertuples()
    ]


def test_shelves_give_prices_and_displays_with_the_same_weights(tmp_path):
    log, table = thin_log(0), shelves()
    panel, said = build(log, shelves=table)
    rows = panel.to_long()
    assert not said and set(rows.price_source) == {"shelf"}
    for name in ("price", "display"):
        np.testing.assert_allclose(rows[name], pooled(log, table, rows, name))
    written = table.assign(display=table.display.map({0: "no", 1: "Yes"}), day=4 * table.week + 1)
    written.drop(columns="week").rename(columns=str.upper).sample(frac=1, random_state=0).to_csv(
        tmp_path / "shelves.csv", index=False
    )
    apart = [table.drop(columns="display"), pd.concat([table.drop(columns="price")] * 2)]
    for other in (tmp_path / "shelves.csv", apart):
        same = build(log, shelves=other)[0].to_long().rename(columns=str.lower)
        pd.testing.assert_frame_equal(same, rows)
    ounces = build(log.assign(oz=8), shelves=table, size="oz")[0].to_long()
    np.testing.assert_allclose(ounces.price * 8, rows.price)


def test_a_table_of_deals_alone_warns_until_it_is_told_what_no_row_means():
    log, table = thin_log(0), shelves().drop(columns="price")
    panel, said = build(log, shelves=table[table.display == 1])
    assert "no row in `shelves`" in said and "fill={'display': 0}" in said
    with pytest.raises(dc.DchoiceError, match="'display' is missing"):
        dc.Logit("price + display").labels(panel)
    panel, said = build(log, shelves=table[table.display == 1], fill={"display": 0})
    rows = panel.to_long()
    assert "no row" not in said
    np.testing.assert_allclose(rows.display, pooled(log, table, rows, "display"), atol=1e-12)


def test_a_price_that_a_shelf_lacks_comes_from_the_log():
    log, table = thin_log(0), shelves()
    rows, whole, plain = (
        build(log, shelves=k)[0].to_long() for k in (table[table.store > 0], table, None)
    )
    np.testing.assert_allclose(rows.price, np.where(rows.store > 0, whole.price, plain.price))
    assert "times what people paid" in build(log, shelves=table.assign(price=200))[1]


def test_what_is_not_on_a_shelf_is_not_on_offer_unless_it_was_sold_there():
    log = thin_log(0)
    table = pd.DataFrame({"store": [0], "brand": "b", "available": False})
    panel, said = build(log[(log.store > 0) | (log.brand != "b")], shelves=table)
    assert "available" not in said
    assert set(panel.to_long().query("product == 'b'").store) == {1, 2}
    panel, said = build(log, shelves=table)
    rows, sold = panel.to_long().query("product == 'b' and store == 0"), log.query("upc == 3")
    assert "without being `available`" in said
    assert set(rows.week) <= set(sold.day[sold.store == 0] // 4) and not rows.chosen.all()


def test_traits_and_attributes_join_and_their_unmatched_keys_are_reported():
    log = thin_log(0)
    traits = pd.DataFrame({"id": ["0", "1", "2", "3", "9"], "income": [1.0, 2, 3, 4, 5]})
    sizes = pd.DataFrame({"upc": range(1, 8), "oz": [8, 16, 12, 10, 10, 10, 5]})
    panel, said = build(log, traits=traits, attributes=sizes.assign(maker=list("xxyzwwv")))
    rows = panel.to_long()
    assert "1 households have no row in `traits`, such as '4'" in said
    for words in ("`traits` have a 'id' that the log lacks: '9'", "'upc' that the log lacks: '7'"):
        assert words in repr(panel)
    np.testing.assert_allclose(rows.income, (rows.id + 1).where(rows.id < 4))
    first = rows.groupby("product", observed=True).first()
    assert first.maker.tolist() == ["x", "y", "rest"]
    np.testing.assert_allclose(first.oz, [shares_of(log, "a") @ [8, 16], 12, 10])
    filled = build(log, traits=traits, fill={"income": 0})[0].to_long()
    np.testing.assert_allclose(filled.income, rows.income.fillna(0))


def test_weeks_that_may_begin_on_another_day_warn():
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(thin_log(0).day, "D")
    log, mondays = thin_log(0).assign(day=days), pd.date_range("2024-01-01", periods=9, freq="7D")
    table = pd.DataFrame({"day": mondays.astype(str), "heat": range(9)})
    panel, said = build(log, week=None, shelves=table)
    rows = panel.to_long()
    assert "Monday" not in said and (rows.heat == (rows.day - mondays[0]).dt.days // 7).all()
    later = table.assign(day=mondays + pd.Timedelta(days=2))
    assert "Wednesday 2024-01-03" in build(log, week=None, shelves=later)[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shelves": pd.DataFrame({"shop": [1], "x": 1})}, "needs a column that the log has"),
        ({"shelves": shelves().drop(columns="store")}, "rows that differ for week 0, upc 1"),
        ({"shelves": shelves().assign(store="north")}, "No 'store' of `shelves`, such as 'north'"),
        ({"shelves": shelves().assign(price=0)}, "price must be positive"),
        ({"shelves": shelves().assign(available=2)}, "'available' holds '2'"),
        ({"shelves": [shelves(), shelves()]}, "two columns 'price'"),
        ({"traits": pd.DataFrame({"id": [1], "units": 1})}, "two columns 'units'"),
        ({"traits": pd.DataFrame({"id": 1, "age": [1, 2]})}, "rows that differ for id 1"),
        ({"shelves": shelves(), "fill": {"dispaly": 0}}, "Did you mean 'display'"),
        ({"item": "code"}, "Unknown `item` column"),
    ],
)
def test_a_faulty_table_is_refused_with_its_cause(options, message):
    with pytest.raises(dc.DchoiceError, match=message):
        build(thin_log(0), **options)


@pytest.mark.parametrize("placeholder", [0, 9.99, np.nan])
def test_an_item_that_is_not_on_offer_leaves_the_index_and_its_level(placeholder):
    log, table = thin_log(0), shelves()
    table["price"] = table.upc * (1.9 + table.week / 100)  # All items move together.
    whole = build(log, shelves=table)[0].to_long()
    is_out = (table.upc == 2) & (table.store == 0)
    table = table.assign(available=~is_out, price=table.price.mask(is_out, placeholder))
    apart = [
        table.drop(columns="available").query("price > 0"),
        table[["store", "week", "upc", "available"]],
    ]
    for given in (table, apart):
        rows = build(log, shelves=given)[0].to_long()
        np.testing.assert_allclose(rows.price, whole.price, rtol=2e-3)
        assert set(rows.price_source) == {"shelf"}
        alone, shown = (
            rows.query("store == 0 and product == 'a'"),
            table.query("upc == store + 1 == 1"),
        )
        assert alone.display.tolist() == shown.set_index("week").display[alone.week].tolist()


@pytest.mark.parametrize("kind", ["timestamp[ns]", "date32", "timestamp[s, tz=Asia/Tokyo]"])
def test_arrows_dates_have_calendar_weeks(kind):
    log = thin_log(0)
    log["day"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(log.day, "D")
    arrow = log.convert_dtypes(dtype_backend="pyarrow").astype({"day": f"{kind}[pyarrow]"})
    found, expected = (build(k, week=None)[0].to_long() for k in (arrow, log))
    assert found.week.nunique() == 9
    np.testing.assert_allclose(found.price, expected.price)


def test_a_word_among_a_shelfs_numbers_is_named():
    table = shelves().astype({"display": object})
    table.loc[7, "display"] = "?"
    assert "'display' of `shelves` holds '?' among numbers" in build(thin_log(0), shelves=table)[1]
