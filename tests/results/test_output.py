"""Tables for a paper, and what every plot must have."""

import functools
import io
import re
from pathlib import Path

import docx
import matplotlib.pyplot as plt
import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import special

import dchoice as dc
from dchoice.cli import main
from dchoice.runtime.progress import progress_bar
from tests.released import record
from tests.support import answered, fit, long_table, panel_of, small_panel

FOLDER = Path(record.__file__).parent / "cdebaf9"
PANEL = record.data(FOLDER, "logit")

ODD = "=1+1<b>&_$\x07"


@functools.cache
def fits():
    rows = long_table(people=150).replace({"brand": {"b": ODD}})
    panel = dc.ChoicePanel.from_long(rows.assign(cents=lambda own: 1e6 * own.feat))
    mixed = dc.MixedLogit("price + feat", "a", random={"price": "-lognormal"})
    return {"plain": fit(dc.Logit("price + cents", "a"), panel), "=mixed": fit(mixed, panel)}


def word_rows(path):
    document = docx.Document(path)
    rows = [[cell.text for cell in row.cells] for row in document.tables[0].rows]
    return rows, [each.text for each in document.paragraphs]


def test_every_format_has_the_same_rows_marks_and_notes(tmp_path):
    plain, mixed = fits().values()
    table = dc.compare(fits(), order=["price", "asc"], rename={"price": "=Price"}, stars=True)
    table.to_word(tmp_path / "t.docx")
    table.to_excel(tmp_path / "t.xlsx")
    rows, paragraphs = word_rows(tmp_path / "t.docx")
    stars = "*" * sum(mixed.tidy().p_value["price"] < level for level in (0.1, 0.05, 0.01))
    assert rows[:3] == [
        ["", "plain", "=mixed"],
        ["=Price", f"{plain.params['price']:.3f}***", f"{mixed.params['price']:.3f}{stars}†"],
        ["", *(f"({each.std_errors['price']:.3f})" for each in (plain, mixed))],
    ]
    assert rows[3][0] == f"asc[{ODD[:-1]}\ufffd]" and ["People", "150", "150"] in rows
    assert ["Observations", *[str(plain._data.n_occasions)] * 2] in rows

    sheet = openpyxl.load_workbook(tmp_path / "t.xlsx").active
    cells = [cell for row in sheet for cell in row]
    assert [cell.value or "" for cell in sheet["A"]][: len(rows)] == [row[0] for row in rows]
    assert all(cell.data_type != "f" for cell in cells)
    assert sheet["B2"].value == pytest.approx(plain.params["price"], rel=1e-14)
    assert sheet["B2"].number_format == '0.000"***";-0.000"***"'
    assert sheet["B3"].number_format.startswith('"("0.000")"')

    texts = [table.summary(), table.to_html(), table.to_latex(), " ".join(paragraphs)]
    texts.append(" ".join(str(cell.value) for cell in cells))
    for text in (" ".join(each.split()) for each in texts):
        assert (
            "=mixed: =Price is negative lognormal" in text
            and "exact Hessian" in text
            and "0.05" in text
        )
    assert re.search(r"cents & \$\d\.\d+ \\times 10\^\{-7\}", table.to_latex())
    assert r"^{***}$ & $" in table.to_latex() and r"\dagger}$" in table.to_latex()


def test_one_fit_shows_what_was_held_and_that_it_did_not_converge(tmp_path):
    with pytest.warns(dc.DchoiceWarning):
        cut = fit(
            dc.Logit("price + feat"), fits()["plain"]._data, fixed={"feat": 1}, max_iterations=0
        )
    cut.to_word(tmp_path / "t.docx", digits=1, order="feat", stars=[0.5])
    rows, paragraphs = word_rows(tmp_path / "t.docx")
    assert rows[1] == ["feat", "1.0", "fixed"] and ["Converged", "NO", ""] in rows
    for text in (" ".join(paragraphs), cut.to_latex(), cut.to_html(), dc.compare([cut]).to_latex()):
        assert "Warning: The fit did not converge" in text


@pytest.mark.parametrize("name", ["gmm", "kalman", "hierarchical", "custom"])
def test_every_kind_of_result_exports(name, tmp_path):
    result = dc.load(FOLDER / f"{name}.fit")
    result.to_excel(tmp_path / "t.xlsx", stars=True)
    found = pd.read_excel(tmp_path / "t.xlsx", index_col=0).iloc[: len(result.params)]
    np.testing.assert_allclose(found.iloc[:, 0].astype(float), result.params)
    assert list(dc.compare([result, fits()["plain"]]).estimates.index[:1]) == [
        result.params.index[0]
    ]


@pytest.mark.parametrize(
    ("layout", "message"),
    [
        ({"rename": {"prize": "P"}}, "Did you mean 'price'"),
        ({"order": ["cost"]}, "label in `order`"),
        ({"stars": [5]}, "levels such as"),
        ({"star": True}, "Did you mean 'stars'"),
    ],
)
def test_a_faulty_layout_is_refused(layout, message):
    with pytest.raises(dc.DchoiceError, match=message):
        dc.compare(fits(), **layout)


def test_notes_say_what_rows_and_counts_mean():
    rows = answered(people=60).assign(twice=2, survey=lambda own: 0.5 + own.id % 3)
    panel, model = dc.ChoicePanel.from_long(rows), dc.Logit("price + feat")
    results = {
        "A": fit(model, dc.ChoicePanel.from_long(rows, weight="twice")),
        "B": fit(dc.Logit("price + feat", "c"), dc.ChoicePanel.from_long(rows, weight="survey")),
        "C": fit(dc.Logit("0 + price + feat", wtp="price"), panel_of("ranks", rows)),
    }
    table = dc.compare(results, kind="opg", rename={"price": "Price"})
    text = " ".join(table.summary().split())
    for note in (
        "A: The base alternative is a. ",
        "B: The base alternative is c. ",
        f"A: Weighted: Observations is the weighted total of {panel.n_occasions} choice sets.",
        "B: Weighted. The BIC",
        "C: Each observation is a ranking.",
        "‡ C: Other coefficients are willingness to pay, in units of Price.",
        f"{results['C'].params['feat']:.3f}‡",
    ):
        assert note in text
    assert text.count("‡") == 2
    assert table.std_errors["A"]["feat"] == results["A"].tidy(kind="opg").std_error["feat"]


def test_a_nests_scale_has_stars_against_the_plain_logit():
    model = dc.NestedLogit("0 + price", nests={"n": ["a", "b"]})
    nested = fit(model, model.simulate({"price": -1, "nest_scale[n]": 1.5}, small_panel(people=99)))
    row = nested.tidy().loc["nest_scale[n]"]
    chance = 2 * special.ndtr(-abs(row.estimate - 1) / row.std_error)
    text = dc.compare([nested], stars=[0.99 * chance, 1.01 * chance]).summary()
    assert re.search(rf"{row.estimate:.3f}\*\n", text) and "nest_scale against 1" in text


def test_a_name_holds_within_spreads_and_prints_in_latex():
    names = {"price": 'β ≥ 12" -- x', "asc": "Constant"}
    latex = fits()["=mixed"].to_latex(rename=names)
    assert r'sd[$\beta$ $\geq$ 12\texttt{"} -{}- x]' in latex and "Constant[c]" in latex
    with pytest.raises(dc.DchoiceError, match="return text"):
        fits()["plain"].to_latex("table.tex")


def test_word_gives_labels_their_room_and_turns_the_page_for_many_fits(tmp_path):
    for count, is_wide in ((1, False), (9, True)):
        dc.compare([fits()["=mixed"]] * count).to_word(tmp_path / "t.docx")
        document = docx.Document(tmp_path / "t.docx")
        page, widths = document.sections[0], [k.width for k in document.tables[0].rows[1].cells]
        assert (page.page_width > page.page_height) == is_wide and widths[0] > 1.3 * widths[1]
        assert sum(widths) <= 1.01 * (page.page_width - page.left_margin - page.right_margin)


def test_markets_elasticities_are_drawn_as_their_mean():
    result = loaded("kalman")
    expected = result.elasticities().groupby(level=1).mean()
    for table in (result.elasticities(), result.elasticities(long=True)):
        np.testing.assert_allclose(
            dc.plots.elasticities(table).axes[0].images[0].get_array(), expected
        )


def test_the_command_line_writes_the_same_tables(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    long_table().to_csv("rows.csv", index=False)
    command = ["fit", "rows.csv", "--alternative", "brand", "--quiet", "--formula"]
    layout = ["--order", "price", "--rename", "price=Price", "--stars", "--digits", "2"]
    assert main([*command, "price", "--save", "a.fit", "--table", "a.docx", *layout]) == 0
    assert main([*command, "price + feat", "--save", "b.fit"]) == 0
    shown = ["Price", f"{dc.load('a.fit').params['price']:.2f}***"]
    assert word_rows("a.docx")[0][1][:2] == shown
    for suffix in ("docx", "xlsx", "tex", "html", "csv", "json"):
        assert main(["compare", "a.fit", "b.fit", "--table", f"both.{suffix}", *layout]) == 0
    assert (
        word_rows("both.docx")[0][0] == ["", "a", "b"] and word_rows("both.docx")[0][1][:2] == shown
    )
    assert pd.read_csv("both.csv").iloc[0].tolist()[:2] == ["a", "Price"]
    capsys.readouterr()
    assert main([*command, "price", "--table", "c.tex", "--order", "prize"]) == 2
    assert not capsys.readouterr().out
    assert main([*command, "price", "--table", "c.html", "--rename", "price==1", "asc=C"]) == 0
    assert re.match('<meta charset="utf-8">.*>C.b.<.*>=1<', Path("c.html").read_text(), re.S)


def test_progress_in_a_log_has_no_carriage_returns(monkeypatch):
    monkeypatch.setattr("sys.stderr", log := io.StringIO())
    with progress_bar("Outer", 2, True) as outer, progress_bar("Inner", 2, True) as inner:
        outer.update(2)
        inner.set_description_str("Renamed")
    assert "Renamed" in log.getvalue() and "100%" in log.getvalue()
    assert not set(log.getvalue()) & {"\r", "\x1b"}


@functools.cache
def loaded(name):
    return dc.load(FOLDER / f"{name}.fit")


def ends(index, level=0.9):
    table = pd.DataFrame({"estimate": np.linspace(0.1, 0.5, len(index))}, index)
    table = table.assign(lower=table.estimate - 0.05, upper=table.estimate + 0.05)
    table.attrs["level"] = level
    return table


def decided(method, *arguments, **options):
    return getattr(fits()["plain"], method)(*arguments, level=0.9, **options)


SHELF = pd.DataFrame({"price": 2.0, "cents": 0}, ["a", "c"])
PLOTS = {
    "beliefs": lambda: [loaded("learning").beliefs()],
    "coefficients": lambda: [fits(), ["price", "feat"], 0.9],
    "densities": lambda: [loaded("hierarchical"), ["price", "sd[price]"]],
    "design": lambda: [
        dc.score_design(
            dc.Logit("0 + price"),
            {"price": -1},
            PANEL.assign(price=lambda rows: rows.price.round()),
        )
    ],
    "distributions": lambda: [fits()["=mixed"].taste_quantiles(level=0.9)],
    "elasticities": lambda: [loaded("logit").elasticities(panel=PANEL)],
    "importance": lambda: [ends(["price", "size"])],
    "loyalty_path": lambda: [ends(pd.RangeIndex(1, 5, name="purchases ago"))],
    "market_map": lambda: [pd.DataFrame({"effect 1": [0, 0.5, 0.52]}, list("abc"))],
    "part_worths": lambda: [ends(pd.MultiIndex.from_product([["size"], ["small", "large"]]))],
    "paths": lambda: [{k: loaded("kalman").paths(k, 0.9) for k in ("smoothed", "filtered")}],
    "price_response": lambda: [
        fits()["plain"].price_response(
            SHELF,
            "a",
            [1, 2, 3, 4],
            cost=0.5,
            level=0.9,
        )
    ],
    "prices": lambda: [decided("price_path", None, 0.5, SHELF, 3, bounds=(1, 2))],
    "promotion": lambda: [
        fits()["plain"].promotion("a", {"price": -1}, draws=3, paths=16, horizon=2, level=0.9)
    ],
    "quality": lambda: [pd.DataFrame({"mean": [1.0, 2.0], "sd": 1.0}, ["a", "_b"])],
    "shares": lambda: [fits()["plain"].shares(level=0.9)],
    "sweep": lambda: [dc.load(FOLDER / "sweep"), "price"],
    "targeting": lambda: [
        decided("targeting", {"$cut$": {"price": -0.1}}, {"a": 1}, SHELF, 2, draws=4)
    ],
    "traces": lambda: [loaded("hierarchical"), ["price", "sd[price]"]],
    "transitions": lambda: [fits()["plain"].transitions(paths=5), "110"],
    "variance_shares": lambda: [loaded("probit").variance_shares(PANEL)],
}
WITH_BANDS = "coefficients distributions importance loyalty_path part_worths paths price_response"


@pytest.mark.parametrize("name", dc.plots.__all__)
def test_a_plot_labels_its_axes_and_bands_and_keeps_its_legend_off_the_data(name):
    arguments, plot = PLOTS[name](), getattr(dc.plots, name)
    figure = plot(*arguments)
    figure.draw_without_rendering()
    for axis in (each for each in figure.axes if each.xaxis.get_visible()):
        assert axis.get_xlabel() and (axis.get_ylabel() or not axis.yaxis.get_visible())
        assert axis.get_title() and "Pattern" not in axis.get_title()
        assert ("90% interval" in axis.get_title()) == (
            name in f"{WITH_BANDS} prices promotion shares".split()
            or "Policies" in axis.get_title()
        )
        if legend := axis.get_legend():
            boxes = [each.get_window_extent() for each in (*figure.axes, axis.xaxis.label)]
            assert not any(map(legend.get_window_extent().overlaps, boxes))
    if name in ("traces", "densities"):
        assert len(figure.axes[-1].get_legend().texts) == len(figure.axes[-1].lines)
    if name == "market_map":
        assert not np.asarray(figure.axes[0].collections[0].get_offsets())[:, 1].any()
    own, (mine, other) = plt.subplots(1, 2)
    assert plot(*arguments, ax=mine) is own and mine.has_data() and not other.has_data()
    assert len(own.axes) == len(figure.axes) + 1 and len(plt.get_fignums()) == 2
    own.draw_without_rendering()
    assert all(k.get_legend().get_window_extent().y0 >= 0 for k in own.axes if k.get_legend())


def test_coefficients_are_drawn_where_they_are_and_an_index_has_its_own_row():
    axis = dc.plots.coefficients(fits(), ["price"], rename={"price": "Price"}).axes[0]
    assert [each.get_text() for each in axis.get_yticklabels()] == ["Price", "Price (normal index)"]
    for line, reach, own in zip(axis.lines, axis.collections, fits().values(), strict=False):
        np.testing.assert_allclose(line.get_xdata(), own.params["price"])
        np.testing.assert_allclose(reach.get_segments()[0][:, 0], own.conf_int().loc["price"])
    with pytest.raises(dc.DchoiceError, match="1 panel.*has 2"):
        dc.plots.coefficients(fits(), ax=plt.subplots(2)[1])


def test_a_table_drops_labels_and_families_and_says_so():
    text = str(dc.compare(fits(), drop=["asc", "price"], rename={"asc": "Constants"}).summary())
    body, _, note = text.partition("Not shown: ")
    assert "asc[" not in body and "Constants" not in body and "\nprice" not in body
    assert note.startswith("Constants (2 rows), price.") and "\nfeat" in body
    with pytest.raises(dc.DchoiceError, match="label in `drop`"):
        dc.compare(fits(), drop="corr").summary()
