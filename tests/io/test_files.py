import gzip

import numpy as np
import pandas as pd
import pytest
import rdata

import dchoice as dc
from dchoice.cli import main
from dchoice.data.choices.panel import grid_of
from dchoice.io.tables import as_frame
from tests.support import design_of, long_table

ROWS = long_table(people=12, occasions=4).round(2)
ROWS["brand"] = ROWS.brand.map({"a": "café", "b": "NA", "c": "None"})
ROWS["trip"] = pd.Timestamp("2020-12-29") + pd.to_timedelta(5 * ROWS.trip, unit="D")
TEXT = ROWS.to_csv(index=False)


def arrays(table, build=dc.ChoicePanel.from_long, **options):
    panel = build(table, **options)
    grid_of(panel).require_time_order()
    design = design_of(panel, "price + feat | income", "na")
    return design.x, design.chosen, design.available, design.lengths


def same(found, expected=None):
    for own, wanted in zip(found, expected or arrays(ROWS), strict=True):
        np.testing.assert_array_equal(own, wanted)


def csv(rows=ROWS, **options):
    return rows.to_csv(index=False, **options).encode()


def dated(layout):
    return csv(ROWS.assign(trip=ROWS.trip.dt.strftime(layout)))


SAVED = {
    "a byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16 tabs": ROWS.to_csv(index=False, sep="\t").encode("utf-16"),
    "UTF-16 without a mark": TEXT.encode("utf-16-le"),
    "decimal commas": csv(sep=";", decimal=","),
    "quoted decimal commas": csv(decimal=","),
    "a title and a note": b"Scanner data, id list\nsep=;\n\n"
    + csv(sep=";")
    + b"\nSource: our panel\n",
    "empty rows": TEXT.replace("\n", "\r\n,,,,,,\r\n\r\n", 5).encode(),
    "old Mac lines": TEXT.replace("\n", "\r").encode(),
    "stray spaces": TEXT.replace(",", " , ").encode(),
    "upper case": TEXT.upper().encode(),
    "mixed case": TEXT.replace("café", "Café ", 3).replace("price", "Price").encode(),
    "words for flags": csv(
        ROWS.replace({"chosen": {1: "Yes", 0: "no"}, "feat": {1: "TRUE", 0: "FALSE"}})
    ),
    "leading zeros": csv(ROWS.assign(id=ROWS.id.map("{:04}".format))),
    "currency": csv(ROWS.assign(price=ROWS.price.map("${:.2f}".format))),
    "R's row names": ROWS.to_csv(sep=" ", index_label=False).encode(),
    "two files joined": csv(ROWS[:9]) + csv(ROWS[9:]),
    "gzip": gzip.compress(TEXT.encode()),
} | {
    layout: dated(layout)
    for layout in ("%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d%b%Y", "%B %d, %Y", "%Y/%m/%d %H:%M")
}


@pytest.mark.parametrize("name", SAVED)
def test_text_as_people_save_it_is_the_clean_table(name, tmp_path):
    (tmp_path / "rows").write_bytes(SAVED[name])
    same(arrays(tmp_path / "rows"))


def test_a_code_page_is_guessed_aloud_or_given(tmp_path):
    (tmp_path / "rows").write_bytes(TEXT.encode("cp1252"))
    with pytest.warns(dc.DchoiceWarning, match="encoding="):
        same(arrays(tmp_path / "rows"))
    (tmp_path / "rows").write_bytes(TEXT.replace("café", "кофе").encode("cp1251"))
    assert "кофе" in dc.ChoicePanel.from_long(tmp_path / "rows", encoding="cp1251").alternatives


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16-be", "utf-32"])
def test_an_accent_and_a_leading_zero_count_on_a_long_files_last_line(encoding, tmp_path):
    (tmp_path / "rows").write_bytes(("code,name\n" + "7,a\n" * 60_000 + "07,€uro").encode(encoding))
    assert list(as_frame(tmp_path / "rows").iloc[-1]) == ["07", "€uro"]


def test_bytes_that_are_no_text_are_refused(tmp_path):
    for raw in (bytes(range(256)), b"id,name\n1,\x0b\x01\xe9\n"):
        (tmp_path / "rows").write_bytes(raw)
        with pytest.raises(dc.DchoiceError, match="not delimited text.*`encoding`"):
            as_frame(tmp_path / "rows")


def test_excel_parquet_stata_and_r_files(tmp_path):
    with pd.ExcelWriter(tmp_path / "rows.xlsx") as book:
        pd.DataFrame({"About": ["Our panel"]}).to_excel(book, sheet_name="notes")
        ROWS.to_excel(book, sheet_name="data", index=False, startrow=2, startcol=1)
    ROWS.to_parquet(tmp_path / "rows.parquet")
    ROWS.astype({"brand": "category"}).sort_values("brand").to_stata(
        tmp_path / "rows.dta", write_index=False, version=118
    )
    plain = ROWS.assign(trip=ROWS.trip.astype(str)).astype({"brand": object, "trip": object})
    rdata.write_rds(tmp_path / "rows.rds", plain)
    rdata.write_rda(tmp_path / "two.rda", {"first": plain, "second": plain})
    for name in ("xlsx", "parquet", "rds"):
        same(arrays(tmp_path / f"rows.{name}"))
    assert dc.ChoicePanel.from_long(tmp_path / "rows.dta").choices.equals(
        dc.ChoicePanel.from_long(ROWS).choices
    )
    with pytest.raises(dc.DchoiceError, match="'first', 'second'.*sheet="):
        arrays(tmp_path / "two.rda")
    same(arrays(tmp_path / "two.rda", sheet="second"))
    (tmp_path / "cut.xlsx").write_bytes((tmp_path / "rows.xlsx").read_bytes()[:900])
    with pytest.raises(dc.DchoiceError, match="damaged"):
        arrays(tmp_path / "cut.xlsx")


def test_wide_headers_and_choices_in_any_case(tmp_path):
    rows = long_table(people=12, ragged=False).replace({"brand": {"a": "na"}})
    wide = rows.pivot(index=["id", "trip", "income"], columns="brand", values=["price", "feat"])
    wide.columns = [f"{stem}.{brand}" for stem, brand in wide.columns]
    wide = wide.reset_index().assign(choice=rows.brand[rows.chosen == 1].to_numpy()).round(3)
    messy = wide.rename(columns={"price.b": " PRICE.B", "feat.na": "Feat.NA", "id": "ID"})
    messy.loc[::2, "choice"] = messy.choice.str.upper()
    messy.to_csv(tmp_path / "wide.csv", index=False)
    same(*(arrays(each, dc.ChoicePanel.from_wide) for each in (tmp_path / "wide.csv", wide)))


def test_what_is_ambiguous_names_the_option_that_settles_it(tmp_path, capsys):
    path, whole = (
        tmp_path / "rows.csv",
        ROWS.assign(price=(1000 * ROWS.price).round(), income=ROWS.id),
    )
    path.write_bytes(csv(whole.assign(price=whole.price.map("{:,.0f}".format))))
    with pytest.raises(dc.DchoiceError, match="'price'.*decimal=','"):
        arrays(path)
    same(arrays(path, decimal="."), arrays(whole))
    same(arrays(path, decimal=","), arrays(whole.assign(price=whole.price / 1000)))
    turn = ROWS.trip.rank(method="dense").astype(int) - 1
    path.write_bytes(
        csv(
            ROWS.assign(
                trip=np.array(["03/04/2020", "01/05/2020", "02/05/2020", "01/06/2020"])[turn]
            )
        )
    )
    with pytest.raises(dc.DchoiceError, match="either way round.*dayfirst=True"):
        arrays(path)
    same(arrays(path, dayfirst=True))
    command = ["fit", str(path), "--alternative", "brand", "--formula", "0 + price", "--quiet"]
    statuses = [
        main(command + more)
        for more in ([], ["--loyalty", "last"], ["--loyalty", "last", "--dayfirst"])
    ]
    assert statuses == [0, 2, 0] and "--dayfirst" in capsys.readouterr().err


def test_unquoted_decimal_commas_are_refused(tmp_path):
    (tmp_path / "rows.csv").write_text(
        ROWS.drop(columns="income").to_csv(index=False).replace(".", ",")
    )
    with pytest.raises(dc.DchoiceError, match="more cells than the header"):
        dc.ChoicePanel.from_long(tmp_path / "rows.csv")


def test_an_identifier_in_the_wrong_place_is_named():
    rows = long_table(people=300, occasions=1)
    with pytest.raises(dc.DchoiceError, match=r"'C\(id\)' would have 598 coefficients"):
        dc.Logit("price | C(id)").labels(dc.ChoicePanel.from_long(rows))
    with pytest.raises(dc.DchoiceError, match="'id' is an identifier"):
        dc.ChoicePanel.from_long(rows, alternative="id")
