import numpy as np
import pandas as pd
import polars as pl
import pytest

import dchoice as dc
from tests.support import design_of, long_table

from_long, from_wide = dc.ChoicePanel.from_long, dc.ChoicePanel.from_wide


def widen(rows):
    wide = rows.assign(av=1).pivot(
        index=["id", "trip"], columns="brand", values=["price", "feat", "av"]
    )
    wide.columns = [f"{stem}.{brand}" for stem, brand in wide.columns]
    chosen = rows[rows.chosen == 1].set_index(["id", "trip"])
    wide = wide.fillna({name: 0 for name in wide if name.startswith("av")})
    return wide.assign(choice=chosen.brand, income=chosen.income).reset_index()


def assert_same(first, second, formula="price + feat | income"):
    one, two = design_of(first, formula), design_of(second, formula)
    for name in ("x", "available", "chosen", "lengths"):
        np.testing.assert_allclose(getattr(one, name), getattr(two, name), rtol=1e-12)


def test_layout_row_order_and_frame_library_do_not_matter():
    rows = long_table()
    panel = from_long(rows)
    assert (panel.n_people, panel.alternatives) == (40, ("a", "b", "c"))
    assert_same(panel, from_long(rows.sample(frac=1, random_state=0)))
    assert_same(panel, from_long(rows.set_index(["id", "trip"])))
    assert_same(panel, from_long(pl.DataFrame(rows.to_dict("list"))))
    assert_same(panel, from_long(panel.to_long()))
    assert_same(panel, from_wide(widen(rows), available="av"))
    shuffled = widen(rows).sample(frac=1, random_state=1)
    assert_same(panel, from_wide(shuffled, occasion="trip", available="av"))


@pytest.mark.parametrize(
    "change",
    [
        lambda r: r.assign(id="house " + r.id.astype(str)),
        lambda r: r.assign(brand=r.brand.map({"a": 2, "b": 10, "c": 11})),
        lambda r: r.assign(brand=r.brand.astype("category"), id=r.id.astype("category")),
        lambda r: r.assign(chosen=r.chosen.map({1: "Yes", 0: "no"})),
        lambda r: r.assign(chosen=r.chosen == 1, feat=r.feat == 1),
        lambda r: r.assign(
            chosen=r.brand.where(r.chosen == 1).groupby([r.id, r.trip]).transform("first")
        ),
        lambda r: r.assign(trip=pd.Timestamp("2020-12-20") + pd.to_timedelta(r.trip * 9, "D")),
        lambda r: r.assign(trip="week " + (r.trip + 7).astype(str)),
        lambda r: r.assign(price=r.price.astype(str)),
        lambda r: r.convert_dtypes(),
    ],
)
def test_any_spelling_of_ids_labels_and_flags(change):
    assert_same(from_long(long_table()), from_long(change(long_table())))


@pytest.mark.parametrize(
    ("encoding", "sep"), [("utf-8-sig", ","), ("utf-16", "\t"), ("utf-8", ";")]
)
def test_files_keep_a_brand_called_na_and_ids_with_leading_zeros(tmp_path, encoding, sep):
    rows = long_table(people=3)
    renamed = rows.assign(
        brand=rows.brand.map({"a": "NA", "b": "None", "c": "é"}),
        id=rows.id.map({0: "007", 1: "07", 2: "7"}),
    )
    renamed.to_csv(tmp_path / "rows.csv", sep=sep, encoding=encoding, index=False)
    panel = from_long(tmp_path / "rows.csv")
    assert panel.alternatives == ("NA", "None", "é")
    assert_same(panel, from_long(rows))


def test_the_outside_option_needs_no_rows_or_columns():
    rows = long_table(ragged=False)
    inside = from_long(rows[rows.brand != "a"], outside="none")
    assert inside.alternatives == ("b", "c", "none")
    assert (inside.choices == "none").sum() == rows.chosen[rows.brand == "a"].sum()
    assert not design_of(inside, "price | income").x[:, -1].any()
    assert_same(inside, from_long(rows, outside="a"))
    assert_same(inside, from_wide(widen(rows).drop(columns=["price.a", "feat.a"]), outside="a"))


def test_wide_headers_with_awkward_labels_and_an_alternative_nobody_chose():
    table = pd.DataFrame({"id": [1, 1], "choice": ["x_1", "1"], "price_index": 1.0})
    for place, label in enumerate(["1", "x_1", "never"]):
        table[f"price_{label}"] = table[f"unit_size_{label}"] = place
    with pytest.warns(dc.DchoiceWarning, match="'price_index' looks like a column of 'price'"):
        panel = from_wide(table, sep="_")
    assert set(panel.alternatives) == {"1", "x_1", "never"}
    prices = panel.to_long().groupby("alternative").price.first()
    assert prices.to_dict() == {"1": 0, "x_1": 1, "never": 2}


def test_a_value_on_an_unavailable_alternative_is_harmless():
    rows = long_table(ragged=False)
    rows["av"] = ((rows.brand != "c") | (rows.chosen == 1)).astype(int)
    spoiled = rows.assign(price=rows.price.where(rows.av == 1, np.inf), unused=np.nan)
    assert_same(from_long(spoiled, available="av"), from_long(rows[rows.av == 1]), "log(price)")


def test_select_and_assign_leave_the_panel_as_it_was():
    rows = long_table()
    panel = from_long(rows)
    assert_same(panel.select([5, 2]), from_long(rows[rows.id.isin([2, 5])]))
    doubled = panel.assign(price=lambda r: 2 * r.price)
    assert_same(doubled, from_long(rows.assign(price=2 * rows.price)))
    rows.loc[:, "price"] = 0.0
    assert_same(panel, from_long(long_table()))


def first_trip(rows, column, value):
    return rows.assign(**{column: rows[column].mask((rows.id == 0) & (rows.trip == 1), value)})


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda r: first_trip(r, "chosen", 0), {}, "no choice for person 0, occasion 1.*outside"),
        (lambda r: first_trip(r, "chosen", 1), {}, "more than one choice.*person 0, occasion 1"),
        (lambda r: first_trip(r, "chosen", 2), {}, "'chosen' holds '2' for person 0"),
        (lambda r: first_trip(r, "id", np.nan), {}, "'id' is missing in data row"),
        (lambda r: pd.concat([r, r.iloc[[0]]]), {}, "duplicate rows for person 0, occasion 0"),
        (lambda r: first_trip(r.assign(av=1), "av", 0), {"available": "av"}, "is unavailable"),
        (lambda r: r, {"person": "ids"}, "Did you mean 'id'"),
        (lambda r: r.assign(w=r.trip), {"weight": "w"}, "'w' varies within person 0"),
        (lambda r: r.assign(w=-1), {"weight": "w"}, "cannot be negative"),
        (lambda r: r.iloc[:0], {}, "no rows"),
        (lambda r: r.to_numpy(), {}, "pandas or polars frame or a path"),
        (lambda r: "absent.csv", {}, "Cannot read 'absent.csv'"),
    ],
)
def test_bad_long_tables_name_the_cause(change, options, message):
    with pytest.raises(dc.DchoiceError, match=message):
        from_long(change(long_table()), **options)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda w: first_trip(w, "choice", None), {}, "no choice for person 0"),
        (lambda w: w, {"alternatives": ["a", "b"]}, "holds 'c'.*not among"),
        (lambda w: pd.concat([w, w.iloc[[0]]]), {"occasion": "trip"}, "duplicate rows"),
        (lambda w: w, {"available": "avv"}, "Did you mean 'av'"),
    ],
)
def test_bad_wide_tables_name_the_cause(change, options, message):
    with pytest.raises(dc.DchoiceError, match=message):
        design_of(from_wide(change(widen(long_table())), **options), "price")


@pytest.mark.parametrize("slip", ["a.", "\uff41"])
def test_a_label_spelled_two_ways_is_pointed_out(slip):
    rows = long_table()
    with pytest.warns(dc.DchoiceWarning, match="'brand' holds both"):
        from_long(rows.assign(brand=rows.brand.mask(rows.index == 0, slip)))


@pytest.mark.parametrize("spelling", ["{:.2f}-", "~{:.2f}", "1,{:.0f}"])
def test_numbers_in_another_spelling_never_become_categories(spelling):
    rows = long_table()
    with pytest.raises(dc.DchoiceError, match="'price'.*(finite number|decimal=)"):
        design_of(from_long(rows.assign(price=rows.price.map(spelling.format))), "price")


def test_loyalty_refuses_occasions_whose_order_is_a_guess():
    rows = long_table()
    panel = from_long(rows.assign(trip=rows.trip.map(lambda t: f"{t + 1}/{12 - t}/2020")))
    assert dc.Logit("price").labels(panel) == ["asc[b]", "asc[c]", "price"]
    with pytest.raises(dc.DchoiceError, match="order in time.*'trip'"):
        dc.Logit("price", loyalty=dc.LastChoice()).labels(panel)


ELSEWHERE = {"credit", "table", "dominicks_tuna", "margarine", "complete_journey"}


@pytest.mark.parametrize("name", sorted(set(dc.datasets.__all__) - ELSEWHERE))
def test_data_sets_load_with_their_credits(name):
    assert getattr(dc.datasets, name)().n_occasions == len(dc.datasets.table(name))
    assert "R package" in dc.datasets.credit(name)


def test_margarine_is_read_from_the_users_copy_of_bayesm(tmp_path):
    raw = {"hhid": [7, 7, 9], "choice": [2, 1, 2], "PPk_Stk": [0.6, 0.5, 0.7], "PHse_Tub": 0.55}
    pd.DataFrame(raw).to_csv(tmp_path / "margarine.csv", index=False)
    rows = dc.datasets.margarine(tmp_path / "margarine.csv").to_long()
    bought = rows[rows.chosen == 1]
    assert bought.alternative.tolist() == ["Hse_Tub", "Pk_Stk", "Hse_Tub"]
    assert bought.price.tolist() == [0.55, 0.5, 0.55]
    assert "R package" in dc.datasets.credit("margarine")


def test_one_label_and_a_list_of_them_mean_the_same():
    rows = long_table()
    panel = from_long(rows.assign(id=rows.id.astype(str)))
    assert list(panel.select("12").people) == ["12"]
    assert panel.without(["a"]).to_long().equals(panel.without("a").to_long())
    with pytest.warns(dc.DchoiceWarning, match="Only formulas see the new 'trip'"):
        panel.assign(trip=lambda own: -own.trip)
