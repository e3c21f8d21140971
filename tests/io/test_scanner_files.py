"""Files and labels from tills and survey tools give the clean result, or name the cause."""

import datetime
import zipfile

import numpy as np
import pandas as pd
import pytest
from scipy import special

import dchoice as dc
from tests.support import fit, long_table


def till(people=12, trips=20):
    rng = np.random.default_rng(0)
    days = np.concatenate([rng.choice(120, trips, replace=False) for _ in range(people)])
    log = {"id": np.arange(people).repeat(trips), "brand": rng.choice(list("ab"), len(days))}
    log["date"] = pd.Timestamp("2020-02-01 20:00") + pd.to_timedelta(days, "D")
    return pd.DataFrame(log).assign(quantity=1, spend=rng.uniform(1.9, 2.1, len(days)).round(2))


def prices(source, **options):
    return dc.ChoicePanel.from_purchases(source, **options).to_long().price.tolist()


def saved(table, path, **options):
    table.to_csv(path, index=False, **options)
    return path


def test_ids_that_look_like_decimals_stay_apart(tmp_path):
    log = till().assign(id=lambda rows: [f"1.{k + 1}" for k in rows.id])
    assert prices(saved(log, tmp_path / "log.csv")) == prices(till())


@pytest.mark.parametrize("pattern", ["2020.{}", "3.{}"])
def test_times_that_look_like_decimals_count_on_after_the_point(pattern, tmp_path):
    rows = long_table(people=5, occasions=12, ragged=False)
    model, dotted = dc.Logit("price", loyalty=dc.LastChoice()), (rows.trip + 1).map(pattern.format)
    expected = fit(model, dc.ChoicePanel.from_long(rows)).loglik
    for source in (rows.assign(trip=dotted), saved(rows.assign(trip=dotted), tmp_path / "a.csv")):
        assert fit(model, dc.ChoicePanel.from_long(source)).loglik == expected
    unclear = rows[rows.trip < 3].replace({"trip": {0: "1.25", 1: "1.50", 2: "1.7"}})
    with pytest.raises(dc.DchoiceError, match="decimals or, like 1.9 and 1.10, two counters"):
        model.labels(dc.ChoicePanel.from_long(unclear))


@pytest.mark.parametrize("zone", ["America/Chicago", "Asia/Kolkata", "UTC"])
def test_a_time_zone_moves_no_purchase_into_another_week(zone, tmp_path):
    zoned = till().assign(date=lambda rows: rows.date.dt.tz_localize(zone))
    assert prices(saved(zoned, tmp_path / "log.csv")) == prices(zoned) == prices(till())


def test_the_times_of_sas_are_read_and_other_text_is_refused_by_its_column(tmp_path):
    log = till()
    written = log.date.dt.strftime("%d%b%Y:%H:%M:%S").str.upper()
    assert prices(saved(log.assign(date=written), tmp_path / "log.csv")) == prices(log)
    with pytest.raises(dc.DchoiceError, match="column 'date' holds text"):
        prices(log.assign(date=log.date.dt.day_name()))


def test_dates_that_a_spreadsheet_half_converted_warn(tmp_path):
    log = till()
    cells = [
        datetime.datetime(k.year, k.day, k.month) if k.day <= 12 else f"{k:%d/%m/%Y}"
        for k in log.date
    ]
    log.assign(date=cells).to_excel(tmp_path / "log.xlsx", index=False)
    with dc.errors.collected_warnings() as said:
        prices(tmp_path / "log.xlsx", dayfirst=True)
    assert "days and months exchanged" in said[0]


@pytest.mark.parametrize("suffix", ["zip", "gz", "bz2", "xz"])
def test_a_compressed_file_is_read(suffix, tmp_path):
    assert prices(saved(till(), tmp_path / f"log.csv.{suffix}")) == prices(till())


def test_an_archive_of_several_files_names_them(tmp_path):
    with zipfile.ZipFile(saved(till(), tmp_path / "log.csv.zip"), "a") as archive:
        archive.writestr("notes.txt", "")
    with pytest.raises(dc.DchoiceError, match="archive of 'log.csv', 'notes.txt'. Unzip"):
        prices(tmp_path / "log.csv.zip")


@pytest.mark.parametrize("separator", "\t;|, ")
def test_a_header_may_hold_other_separators_than_its_own(separator, tmp_path):
    log = till().assign(**{"why; or | what, else": "a|b;c, d"})
    path = saved(log, tmp_path / "log.csv", sep=separator)
    path.write_text("Till roll, by id; unedited\n" + path.read_text() + "\x1a")
    assert prices(path) == prices(till())


@pytest.mark.parametrize("label", ["(5, 10]", "[5, 10)", "1) Heinz", "d`Or", "{a", "Hunt's \"32"])
def test_a_quoted_label_is_text(label):
    rows = long_table(people=30)
    rows["kind"] = np.where(rows.index % 5 < 2, "b", "c")
    odd = rows.replace({"brand": {"b": label}, "kind": {"b": label}})

    def loglik(table, name):
        formulas = [f"price + only(price, {name!r}) + I(kind == {name!r})"]
        formulas += [f"price + C(kind, contr.treatment({name!r}))"]
        formulas += [dc.Utility({"a": "k * price", name: "m * price", "c": "0"}, {"k": 0, "m": 0})]
        panel = dc.ChoicePanel.from_long(table)
        fits = [fit(dc.Logit(formula), panel) for formula in formulas]
        return [(k.loglik, k.elasticities().to_numpy().trace()) for k in fits]

    np.testing.assert_allclose(loglik(odd, label), loglik(rows, "b"), rtol=1e-5)
    model = dc.MixedLogit("kind", random={"kind": "normal"})
    assert len(model.labels(dc.ChoicePanel.from_long(odd.replace({"kind": {"c": "!"}})))) == 4


def test_a_blank_is_refused_only_where_the_formula_reads_it():
    rows = long_table(people=40)
    rows["fee"] = (1 + rows.index % 7).where(rows.feat == 1)
    model = dc.Logit("price + feat + where(feat == 1, log(fee), 0)")
    ours = fit(model, dc.ChoicePanel.from_long(rows))
    assert ours.loglik == fit(model, dc.ChoicePanel.from_long(rows.fillna({"fee": 1}))).loglik
    assert np.isfinite(ours.elasticities("price")).all(axis=None)
    with pytest.raises(dc.DchoiceError, match="'fee' is missing for person 0.*formula reads it"):
        fit(dc.Logit("where(feat == 0, fee, 0)"), dc.ChoicePanel.from_long(rows))


def test_a_scenario_may_be_bare_names():
    result = fit(dc.Logit("1"), dc.ChoicePanel.from_long(long_table(people=30)))
    for names in (pd.DataFrame(index=["a", "c"]), ["a", "c"]):
        expected = special.softmax([0, result.params["asc[c]"]])
        np.testing.assert_allclose(result.shares(names).estimate, expected)


def ranked():
    rows = long_table(people=20, brands=list("abcd"), ragged=False).drop(columns="chosen")
    noise = pd.Series(np.random.default_rng(0).gumbel(size=len(rows))) - rows.price
    return rows.assign(rank=noise.groupby([rows.id, rows.trip]).rank(ascending=False))


@pytest.mark.parametrize("response", ["best-worst", "maxdiff"])
def test_best_and_worst_may_share_a_column(response):
    rows = ranked().assign(
        best=lambda k: 1 * (k["rank"] == 1), worst=lambda k: 1 * (k["rank"] == 4)
    )
    signed = rows.assign(both=rows.best - rows.worst).drop(columns=["best", "worst", "rank"])
    apart = dc.ChoicePanel.from_long(
        rows.drop(columns="rank"), "best", worst="worst", response=response
    )
    wide = signed.pivot(index=["id", "trip"], columns="brand", values=["both", "price"])
    wide = wide.set_axis(wide.columns.map(".".join), axis=1).reset_index()
    for panel in (
        dc.ChoicePanel.from_long(signed, "both", response=response),
        dc.ChoicePanel.from_wide(wide, "both", response=response),
    ):
        columns = ["price", "chosen", "worst"]
        pd.testing.assert_frame_equal(panel.to_long()[columns], apart.to_long()[columns])
    with pytest.raises(dc.DchoiceError, match="If -1 marks the worst"):
        dc.ChoicePanel.from_long(signed, "both")
    with pytest.raises(dc.DchoiceError, match="second best"):
        dc.ChoicePanel.from_long(signed.assign(both=signed.both.abs()), "both", response=response)


def test_zero_is_unranked_unless_ranks_may_count_from_it():
    rows = ranked()

    def read(ranks):
        return dc.ChoicePanel.from_long(rows.assign(rank=ranks), "rank", response="ranks").to_long()

    top = rows["rank"].where(rows["rank"] < 3)
    pd.testing.assert_frame_equal(read(top.fillna(0)), read(top))
    with pytest.raises(dc.DchoiceError, match="one 0 on every occasion"):
        read(rows["rank"] - 1)


def test_bins_that_were_saved_as_text_are_categories(tmp_path):
    rows = long_table().assign(bin=lambda rows: pd.cut(rows.index % 15, [-1, 5, 10, 15]))
    sources = rows, saved(rows, tmp_path / "rows.csv")
    first, second = (fit(dc.Logit("bin"), dc.ChoicePanel.from_long(k)).loglik for k in sources)
    assert first == pytest.approx(second)
