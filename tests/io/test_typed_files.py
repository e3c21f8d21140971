"""One table of choices in every format and layout is one panel, and no number changes."""

import concurrent.futures
import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata

import dchoice as dc
from tests.support import design_of, fit

MODES = ["car", "bus", "train"]
long, from_wide = dc.ChoicePanel.from_long, dc.ChoicePanel.from_wide
WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "tsv": lambda table, path: table.to_csv(path, index=False, sep="\t"),
    "txt": lambda table, path: table.to_csv(path, index=False, sep=";", decimal=","),
    "xlsx": lambda table, path: table.to_excel(path, index=False),
    "parquet": lambda table, path: table.to_parquet(path),
    "feather": lambda table, path: table.to_feather(path),
    "dta": lambda table, path, labels=None: table.to_stata(
        path, write_index=False, value_labels=labels
    ),
    "sav": lambda table, path, labels=None: pyreadstat.write_sav(
        table, path, variable_value_labels=labels
    ),
    "xpt": pyreadstat.write_xport,
    "rds": lambda table, path: rdata.write_rds(
        path, table.astype({k: "category" for k in table if table[k].dtype.kind == "O"})
    ),
}


class Choices:
    """Random prices, discounts and choices, which it lays out in tables."""

    def __init__(self, seed):
        rng, count = np.random.default_rng(seed), 40
        self.price = rng.choice([1.299, 2.0, 3.499, 1234.5, rng.uniform(0, 9)], (count, 3))
        self.disc = rng.choice([0, 5, 10, 20], (count, 3))
        self.choice, self.person = np.arange(count) * 7 % 3, np.sort(rng.integers(0, 9, count))
        rng.shuffle(self.choice)
        self.long = pd.DataFrame(
            {
                "id": self.person.repeat(3),
                "trip": np.arange(count).repeat(3),
                "brand": MODES * count,
                "price": self.price.ravel(),
                "disc": self.disc.ravel(),
                "chosen": 1 * (self.choice[:, None] == range(3)).ravel(),
            }
        )

    def wide(self, pattern="{}.{}", labels=MODES, chosen=None, **more):
        chosen = np.array(labels)[self.choice] if chosen is None else chosen
        columns = {
            pattern.format(stem, label): values[:, j]
            for stem, values in ({"price": self.price, "disc": self.disc} | more).items()
            for j, label in enumerate(labels)
        }
        return pd.DataFrame({"id": self.person, "choice": chosen} | columns)

    def check(self, panel, labels=MODES):
        design = design_of(panel, "0 + price + disc")
        order = [design.alternatives.index(label) for label in labels]
        assert len(design.alternatives) == 3 and design.available.all()
        expected = np.stack([self.price, self.disc], axis=-1)
        np.testing.assert_allclose(design.x[:, order], expected, rtol=1e-15)
        np.testing.assert_array_equal(design.chosen, np.array(order)[self.choice])
        np.testing.assert_array_equal(design.lengths, np.unique(self.person, return_counts=True)[1])


DATA = Choices(0)
LONG, NUMBERS = DATA.long, [1, 2, 3]


@pytest.fixture
def saved(tmp_path):
    def save(table, kind="csv", *labels):
        WRITERS[kind](table, tmp_path / f"table.{kind}", *labels)
        return tmp_path / f"table.{kind}"

    return save


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("kind", WRITERS)
def test_a_random_table_is_the_same_panel_in_every_format_and_layout(kind, seed, saved):
    data, rng = Choices(seed), np.random.default_rng(seed)
    data.check(long(saved(data.long.sample(frac=1, random_state=seed, ignore_index=True), kind)))
    data.check(long(saved(data.long.drop(columns="brand"), kind), alternative=None), NUMBERS)
    layouts = [("{}_{}", MODES), ("{1}_{0}", MODES), ("{}{}", NUMBERS), ("{}_{:02}", NUMBERS)]
    # Stata and SAS allow no point in a name.
    for pattern, labels in layouts + [("{}.{}", MODES)] * (kind not in ("dta", "xpt")):
        table = data.wide(pattern, labels)
        data.check(from_wide(saved(table[rng.permutation(table.columns)], kind)), labels)
    coded = saved(data.wide("{1}_{0}", chosen=data.choice + 1), kind)
    data.check(from_wide(coded, alternatives=dict(enumerate(MODES, 1))))


@pytest.mark.parametrize("decimal", [None, ",", "."])
@pytest.mark.parametrize("kind", ["xlsx", "parquet", "dta", "sav"])
def test_a_typed_number_is_never_guessed_at(kind, decimal, saved):
    DATA.check(long(saved(LONG.assign(stores=["1,2", "3", "4,5"] * 40), kind), decimal=decimal))


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_value_labels_name_things_and_leave_quantities_alone(kind, saved):
    labels = {"disc": {0: "no discount", 20: "20 or more"}, "chosen": {0: "Passed", 1: "Chosen"}}
    labels["brand"] = dict(enumerate(MODES, 1))
    panel = long(saved(LONG.assign(brand=NUMBERS * 40), kind, labels))
    DATA.check(panel)
    assert "not their labels" in repr(panel)
    assert "C(disc)[T.20 or more]" in dc.Logit("C(disc)").labels(panel)
    raised = panel.assign(disc=lambda rows: rows.disc.replace(10, 20))
    assert "C(disc)[T.20 or more]" in dc.Logit("C(disc)").labels(raised)
    for pattern, keys in (("{}{}", NUMBERS), ("{}_{}", MODES)):
        table = DATA.wide(pattern, keys, DATA.choice + 1)
        DATA.check(from_wide(saved(table, kind, {"choice": labels["brand"]})))
    sizes = saved(LONG.assign(size=LONG.disc // 10), kind, {"size": {0: "S", 1: "M", 2: "L"}})
    assert dc.Logit("0 + size").labels(long(sizes)) == ["size[T.M]", "size[T.L]"]


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
@pytest.mark.parametrize("form", ["{} EUR", "R$ {}", "\xa5{}", "{}%", "${}/month"])
def test_a_unit_that_a_column_shares_gives_numbers_and_is_described(form, kind, saved):
    panel = long(saved(LONG.assign(price=LONG.price.map(form.format)), kind))
    DATA.check(panel)
    assert f"numbers in {form.format('').strip()}" in repr(panel)


@pytest.mark.parametrize(
    ("kind", "values", "options", "message"),
    [
        ("xlsx", [0.2, "30%", 0.5], {}, "holds '30%'"),
        ("csv", ["1.200 EUR", "950 EUR", "1.100 EUR"], {}, "decimal="),
        ("txt", ["1.200", "950", "1.100"], {}, "decimal="),
        ("txt", ["1.200", "2.500", "1.100"], {}, "decimal="),
        ("csv", ["$1,200", "$950", "$20"], {}, "decimal="),
        ("csv", ["4,096 MB", "512 MB", "8 MB"], {"numbers": "x"}, "decimal="),
    ],
)
def test_a_number_that_could_be_read_two_ways_is_refused(kind, values, options, message, saved):
    table = LONG.drop(columns="price").assign(x=values * 40)
    with pytest.raises(dc.DchoiceError, match=message):
        design_of(long(saved(table, kind), **options), "x")


def test_wide_columns_in_different_units_warn_and_a_percent_share_is_a_fraction(saved):
    table = DATA.wide().assign(**{"disc.car": "20%"})
    with pytest.warns(dc.DchoiceWarning, match="'disc' differ in their units"):
        from_wide(saved(table))
    rows = pd.DataFrame({"week": [1, 1], "brand": ["a", "b"], "share": ["0.5%", "25%"]})
    assert list(dc.MarketPanel.from_long(saved(rows), share="share").shares.loc[1]) == [0.005, 0.25]


def test_a_first_row_of_words_is_data_if_its_choice_is_one(saved):
    table = DATA.wide().astype(object).assign(id=[f"R{k}" for k in range(40)])
    table.iloc[0, 2:] = "Free"
    assert from_wide(saved(table)).n_occasions == 40


def test_accountants_parentheses_are_negative(saved):
    text = [f"(${1 - k:,.2f})" if k < 1 else f"${k - 1:,.2f}" for k in LONG.disc]
    np.testing.assert_array_equal(
        design_of(long(saved(LONG.assign(disc=text))), "0 + disc").x[..., 0],
        DATA.disc[:, [1, 0, 2]] - 1,
    )


def test_labels_that_look_like_numbers_stay_labels_unless_asked_and_the_fit_says_so(saved):
    path = saved(LONG.assign(disc=LONG.disc.map("{} GB".format)))
    with pytest.warns(dc.DchoiceWarning, match="look like numbers"):
        result = fit(dc.Logit("0 + disc"), long(path))
    assert len(result.params) == 3 and "numbers=['disc']" in result.summary()
    DATA.check(long(path, numbers="disc"))
    codes = LONG.assign(disc=LONG.disc // 5)
    path = saved(codes, "sav", {"disc": {k: str(5 * k) for k in range(5)}})
    with pytest.warns(dc.DchoiceWarning, match="look like numbers"):
        design_of(long(path), "disc")
    DATA.check(long(path, numbers="disc"))


def test_none_is_a_level(saved):
    panel = long(saved(LONG.assign(disc=LONG.disc.astype(object).replace(0, "None"))))
    assert len(dc.Logit("0 + C(disc)").labels(panel)) == 3


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
def test_a_survey_tools_extra_headings_are_skipped_and_home_is_found(kind, saved, monkeypatch):
    table = DATA.wide()
    more = [[f"Question about {k}" for k in table], [f'{{"ImportId":"{k}"}}' for k in table]]
    path = saved(pd.concat([pd.DataFrame(more, columns=table.columns), table]), kind)
    monkeypatch.setenv("HOME", str(path.parent))
    DATA.check(panel := from_wide(f"~/{path.name}"))
    assert "2 more row(s) of headings" in repr(panel)


def test_a_column_may_change_its_kind_far_down_a_file(saved):
    count = 200_000
    table = pd.DataFrame({"id": range(count), "choice": "a", "x.a": 1, "x.b": "2", "note": None})
    for late in ("2.5", "2.5 EUR"):
        table.loc[count - 1, ["x.b", "note"]] = late, "late"
        last = from_wide(saved(table)).select([count - 1]).to_long()
        assert list(last.x) == [1, 2.5] and list(last.note) == ["late"] * 2


def test_results_are_saved_at_home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    result = fit(dc.Logit("0 + disc"), long(LONG))
    result.save("~/fit")
    assert (tmp_path / "fit").is_file() and dc.load("~/fit").loglik == result.loglik


def test_threads_leave_the_warning_filters_alone(saved):
    paths, before = [saved(LONG, kind) for kind in ("csv", "dta", "rds")], list(warnings.filters)
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda path: design_of(long(path), "price + C(disc)"), paths * 10))
    assert warnings.filters == before
