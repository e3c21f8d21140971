import numpy as np
import pandas as pd
import pytest

import dchoice as dc
from tests.support import fit

COLUMNS = ["id", "date", "store", "brand", "quantity", "spend"]
LINES = [
    (1, "2024-01-01", "x", "a", 2, 4.0),
    (2, "2024-01-02", "x", "a", 1, 3.0),
    (2, "2024-01-02", "x", "b", 3, 3.0),
    (3, "2024-01-03", "y", "b", 1, 2.0),
    (3, "2024-01-03", "y", "a", 2, 9.0),
    (3, "2024-01-03", "y", "a", -2, -9.0),
    (4, "2024-01-04", "y", "a", 1, 0.0),
    (4, "2024-01-05", "y", "b", 0, 1.0),
    (1, "2024-01-06", "x", "b", 1, -2.0),
    (2, "2024-01-07", "x", "c", 1, 5.0),
    (3, "2024-01-08", "x", "a", 1, 7.0),
]
LOG = pd.DataFrame(LINES, columns=COLUMNS)


def build(log=LOG, **options):
    return dc.ChoicePanel.from_purchases(log, **{"store": "store", "products": 2} | options)


def test_each_rule_gives_the_price_that_was_worked_out_by_hand():
    panel = build()
    rows = panel.to_long()
    assert panel.choices.tolist() == ["a", "b", "b", "a", "a"]
    np.testing.assert_allclose(
        rows.price.to_numpy().reshape(-1, 2),
        [[3, 1], [2, 2], [7 / 3, 1], [7 / 3, 1], [7 / 3, 2]],
    )
    assert rows.price_source.cat.codes.tolist() == [0, 0, 0, 1, 1, 1, 2, 2, 1, 0]
    assert rows.units[::2].tolist() == [2, 4, 1, 1, 1]
    for words in (
        "1 lines had no",
        "2 returns",
        "1 free",
        "1 trips had several",
        "1 trips had only",
    ):
        assert words in repr(panel)
    assert "40.0% same store and week, 40.0% same week, 20.0% same store in the nearest" in repr(
        panel
    )


def test_trips_add_occasions_without_a_purchase_and_other_products_are_not_those():
    panel = build(trips=LOG)
    assert panel.choices.tolist() == ["a", "none", "b", "b", "a", "a", "none"]
    assert build(trips=LOG, other="rest").choices.tolist()[3] == "rest"
    assert build(trips=LOG, min_purchases=2).people.tolist() == [3]
    with pytest.warns(dc.DchoiceWarning, match="not in `trips`"):
        build(trips=LOG.assign(date=pd.to_datetime(LOG.date) + pd.Timedelta(hours=9)))


def test_row_order_files_and_units_change_nothing(tmp_path):
    expected = build(trips=LOG).to_long()
    mixed = LOG.sample(frac=1, random_state=0)
    mixed.to_csv(tmp_path / "log.csv", index=False)
    for log in (mixed, tmp_path / "log.csv"):
        pd.testing.assert_frame_equal(build(log, trips=log).to_long(), expected, check_dtype=False)
    ounces = build(LOG.assign(oz=16), trips=LOG, size="oz").to_long()
    np.testing.assert_allclose(ounces.price * 16, expected.price)
    np.testing.assert_allclose(ounces.units / 16, expected.units)


def test_a_return_takes_units_from_any_store_of_the_trip_and_moves_no_price():
    refunds = [(1, "2024-01-01", "y", "a", -1, -3.9), (3, "2024-01-08", "y", "a", -1, -7.0)]
    rows = build(pd.DataFrame(LINES + refunds, columns=COLUMNS)).to_long()
    assert rows.units[::2].tolist() == [1, 4, 1, 1]
    np.testing.assert_allclose(rows.price[::2], [3, 2, 7 / 3, 7 / 3])


def test_dates_written_as_numbers_warn():
    days = pd.to_datetime(LOG.date) + pd.Timedelta(days=28)
    with dc.errors.collected_warnings() as warnings:
        build(LOG.assign(date=days.dt.strftime("%Y%m%d").astype(int)))
    assert "dates written as numbers" in warnings[0]


def till_roll(slope, people, seed=0):
    """Shelf prices by store and week; a third of the lines are paid partly with a coupon."""
    rng = np.random.default_rng(seed)
    shelves = 2 - 0.8 * (rng.random((20, 26, 3)) < 0.3)
    trips = pd.MultiIndex.from_product([range(people), range(26)], names=["id", "week"])
    trips = trips.to_frame(index=False).assign(store=lambda rows: rows.id % 20)
    prices = shelves[trips.store, trips.week]
    utility = np.pad(slope * (prices - 2) - 1, ((0, 0), (0, 1)))
    choice = (utility + rng.gumbel(size=utility.shape)).argmax(axis=1)
    paid = np.pad(prices, ((0, 0), (0, 1)))[np.arange(len(trips)), choice]
    paid -= 0.3 * (rng.random(len(paid)) < 1 / 3)
    return trips.assign(brand=choice, quantity=1, spend=paid)[choice < 3], trips


def test_the_way_that_prices_are_built_does_not_predict_the_choice():
    log, trips = till_roll(0.0, 100)
    panel = dc.ChoicePanel.from_purchases(log, time="week", store="store", trips=trips)
    rows = panel.to_long().query("product != 'none'")
    rows["filled"] = 1 * (rows.price_source != "same store and week")

    def z(table):
        table = table.drop(columns="price_source")
        own = dc.ChoicePanel.from_long(table, "chosen", "product", "week", outside="none")
        result = fit(dc.Logit("price + I(price < 1.3) + filled"), own)
        return (result.params / result.std_errors).iloc[3:].abs().max()

    assert z(rows) < 3
    # The usual script gives the chosen brand its paid price, and is found out by the same check.
    paid = rows.merge(log, on=["id", "week"], how="left").spend.to_numpy()
    assert z(rows.assign(price=np.where(rows.chosen == 1, paid, rows.price))) > 6


def test_a_full_log_gives_back_the_taste_for_price():
    log, trips = till_roll(-1.0, 1000)
    panel = dc.ChoicePanel.from_purchases(log, time="week", store="store", trips=trips)
    assert fit(dc.Logit("price"), panel).params["price"] == pytest.approx(-1, abs=0.08)


@pytest.mark.parametrize(
    ("log", "options", "message"),
    [
        (LOG, {"products": ["a", "z"]}, "Unknown product 'z'"),
        (LOG, {"spend": "paid"}, "Unknown `spend` column"),
        (LOG, {"trips": LOG.drop(columns="store")}, "trips' store"),
        (LOG, {"trips": LOG.assign(date=1)}, "hold 'date' as"),
        (LOG, {"trips": LOG, "outside": "a"}, "labels that no product has"),
        (LOG, {"min_purchases": 9}, "Nobody has 9"),
        (LOG, {"week": 0}, "positive length"),
        (LOG.assign(spend=LOG.spend.shift()), {}, "'spend' is missing for data row 1"),
        (LOG.assign(spend=LOG.spend * (LOG.brand != "b")), {}, "Nobody ever paid for 'b'"),
        (LOG.assign(oz=0), {"size": "oz"}, "size must be positive"),
        (LOG.assign(quantity=0), {}, "no purchase"),
    ],
)
def test_a_faulty_log_is_refused_with_its_cause(log, options, message):
    with pytest.raises(dc.DchoiceError, match=message):
        build(log, **options)


def test_prices_that_are_mostly_of_other_weeks_warn():
    with pytest.warns(dc.DchoiceWarning, match="come from other weeks"):
        build(week=1)


@pytest.mark.slow
def test_the_complete_journey_keeps_each_purchase_of_a_kept_household():
    log, panel = (
        dc.datasets.table("complete_journey"),
        dc.datasets.complete_journey("TOILET TISSUE"),
    )
    log = log[log.household_id.isin(panel.people)]
    days = log.groupby(["household_id", "date"])
    assert panel.n_occasions == days.ngroups
    lines = log[(log.product_type == "TOILET TISSUE") & (log.quantity > 0)]
    assert (panel.choices != "none").sum() == lines.groupby(["household_id", "date"]).ngroups


def test_a_store_that_is_spelled_two_ways_warns():
    with pytest.warns(dc.DchoiceWarning, match="'store' holds both"):
        build(LOG.assign(store=["x.", *LOG.store[1:]]))
