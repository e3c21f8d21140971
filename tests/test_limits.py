"""Past a limit the refusal comes before anything large is built, and short of one, things work."""

import contextlib
import functools
import io
import re
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import dchoice as dc
from dchoice import limits
from dchoice.choice.models.base import encode
from dchoice.data.formula.terms import Terms
from dchoice.kernels.linalg import half_square
from dchoice.runtime import compilation
from tests.released import record
from tests.support import design_of, long_table

RELEASE = Path(record.__file__).with_name("c29ce3d")
ROWS = long_table(people=300, ragged=False).assign(
    row=lambda rows: rows.index, shop=lambda rows: rows.id % 60, day=lambda rows: rows.index % 59
)
PANEL, FEW = (dc.ChoicePanel.from_long(rows) for rows in (ROWS, ROWS[:18]))
HUGE, QUIET = 10**12, {"progress": False}
SHELF = pd.DataFrame({"price": 2.0, "feat": 0}, list("abc"))


@contextlib.contextmanager
def within(megabytes):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < megabytes * 1e6
    finally:
        tracemalloc.stop()


@functools.cache
def saved(name):
    return dc.load(RELEASE / f"{name}.fit")


@functools.cache
def data(name="logit"):
    return record.data(RELEASE, name)


def mixed(**options):
    return dc.MixedLogit("price", random={"price": "normal"}, **options)


def names(count, between):
    return between.join(f"x{k}" for k in range(count))


def test_the_manual_states_every_limit():
    page = (Path(__file__).parents[1] / "docs" / "limits.md").read_text("utf-8")
    stated = [int(k.replace(",", "")) for k in re.findall(r"\| ([\d,]+) \|$", page, re.M)]
    assert stated == [value for name, value in vars(limits).items() if re.match("[A-Z]{2}", name)]


FORMULAS = [
    ("C(row + 1)", 500),
    ("C(shop):C(day)", 500),
    ("price | C(id)", 500),
    ("poly(price, 10**9)", 500),
    ("bs(price, df=5000)", 500),
    ("bs(price, degree=5000)", 500),
    ("cr(price, 5000)", 500),
    ("poly(price, 30):bs(income, 30)", 500),
    (names(40, "*"), 5000),
    (names(21, ":"), 20),
    (f"({names(30, '+')})**9", 10**6),
    ("log(" * 101 + "price" + ")" * 101, 100),
    ("log(" * 999 + "price" + ")" * 999, 100),
    (f"I({names(1001, '+')})", 1000),
    (f"I({names(9000, '+')})", 100),
    ("x" * 500_001, 500_000),
]


@pytest.mark.parametrize(("formula", "most"), FORMULAS, ids=[k[:20] for k, _ in FORMULAS])
def test_a_formula_is_refused_before_it_is_coded(formula, most):
    with within(20), pytest.raises(dc.DchoiceError, match=f"limit of {most:,}\\b"):
        dc.Logit(formula).labels(PANEL)


def test_only_a_choice_models_utility_has_the_lower_limit_on_a_term():
    def coded(text):
        return Terms(text).evaluate(lambda name, _: ROWS[name][:600], 600, str)[0]

    assert coded("C(row + 1)").shape == (600, 599)
    with within(20), pytest.raises(dc.DchoiceError, match="limit of 20,000"):
        coded("C(row + 1):C(day)")
    assert len(dc.Logit("0 + C(row % 21):C(row % 25)").labels(PANEL)) == 21 * 25 - 1


COUNTS = {
    "classes": lambda: dc.LatentClass(dc.Logit("price"), HUGE),
    "components": lambda: mixed(components=HUGE),
    "both": lambda: dc.LatentClass(mixed(components=40), 40).labels(FEW),
    "draws": lambda: mixed(draws=HUGE),
    "updates": lambda: dc.ForwardLookingLogit("price", updates=HUGE),
    "starts": lambda: dc.Logit("price").fit(FEW, starts=HUGE, **QUIET),
    "chains": lambda: mixed().sample(FEW, chains=HUGE),
    "thinning": lambda: mixed().sample(FEW, thinning=10**7),
    "predict": lambda: saved("mixed").predict(data(), draws=HUGE),
    "unconditional": lambda: saved("mixed").predict(data(), conditional=False, draws=HUGE),
    "demand": lambda: saved("mixed").demand(data(), draws=HUGE),
    "promotion": lambda: saved("logit").promotion("a", {"price": -1}, data(), draws=HUGE),
    "paths": lambda: saved("logit").promotion("a", {"price": -1}, data(), paths=HUGE),
    "transitions": lambda: saved("logit").transitions(data(), paths=HUGE),
    "beliefs": lambda: saved("learning").beliefs(HUGE),
    "equilibrium": lambda: saved("hierarchical").equilibrium(None, 1, SHELF, draws=HUGE),
    "horizon": lambda: saved("mixed").price_path(None, 1, SHELF, HUGE),
    "consumers": lambda: dc.AggregateLogit("price", random="price", draws=HUGE),
    "forecast": lambda: saved("kalman").forecast(data("kalman"), paths=HUGE),
    "outcomes": lambda: saved("gmm").outcomes(method="simulation", draws=HUGE),
    "replications": lambda: dc.sweep(mixed(), {}, FEW, replications=HUGE),
    "designs": lambda: dc.sweep(mixed(), {}, FEW, designs=dict.fromkeys("ab", range(10**6))),
}


@pytest.mark.parametrize("name", COUNTS)
def test_a_count_is_refused_above_its_limit(name):
    with pytest.raises(dc.DchoiceError, match=r"above the limit of [\d,]+\. \w"):
        COUNTS[name]()


LARGE = {
    "columns": lambda: dc.Logit("C(id)").labels(PANEL),
    "grid": lambda: dc.ChoicePanel.from_long(ROWS.assign(brand=ROWS.row % 999)),
    "classes": lambda: dc.LatentClass(dc.Logit("price"), 900).labels(FEW),
    "draws": lambda: mixed(draws=10**5).fit(PANEL, **QUIET),
    "probit": lambda: dc.Probit("price", draws=10**5).fit(PANEL, **QUIET),
    "posterior": lambda: mixed().sample(PANEL, draws=10**5),
    "predict": lambda: saved("mixed").predict(data(), draws=2**20),
    "promotion": lambda: saved("logit").promotion("a", {"price": -1}, data(), paths=10**6),
    "transitions": lambda: saved("logit").transitions(data(), paths=10**5),
    "forecast": lambda: saved("kalman").forecast(data("kalman"), paths=10**6),
}


@pytest.mark.parametrize("name", LARGE)
def test_what_memory_could_not_hold_is_refused(name, monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 10**7)
    with pytest.raises(dc.DchoiceError, match="this machine's 0.0 GB of memory. \\w"):
        LARGE[name]()


def sort_of_outer(values):
    return half_square.fun((values[:, None] * values).sort())


def test_a_program_that_would_not_fit_does_not_run(monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 10**5)
    with pytest.raises(dc.DchoiceError, match="One step"):
        compilation.Program(sort_of_outer, (), True, False)(np.ones(1000, np.float32))


def test_a_container_may_have_less_memory_than_its_machine(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "_CGROUP", [tmp_path / "none", file := tmp_path / "memory.max"])
    file.write_text("max\n")
    assert limits.memory.__wrapped__() > 10**9
    file.write_text("123456\n")
    assert limits.memory.__wrapped__() == 123456


def test_long_sums_and_products_have_their_values():
    rng, price = np.random.default_rng(0), ROWS.price[:18].to_numpy()
    signs, cuts = rng.choice([1, -1], 499), rng.uniform(1, 3, 499)
    steps = [f"{' +-'[sign]} (price > {cut})" for sign, cut in zip(signs, cuts, strict=True)]
    ratios = [f"{' */'[sign]} (price + {cut})" for sign, cut in zip(signs, cuts, strict=True)]
    found = design_of(FEW, f"0 + I(0 {' '.join(steps)}) + log(1 {' '.join(ratios)})").x
    expected = [(price[:, None] > cuts) @ signs, np.log(price[:, None] + cuts) @ signs]
    np.testing.assert_allclose(found.reshape(-1, 2).T, expected, 1e-9)

    text = "0 " + " ".join(step.replace("(", f"b{k} * (") for k, step in enumerate(steps))
    start = {f"b{k}": 0.0 for k in range(499)}
    design = encode(dc.Logit(dc.Utility(text, start)), FEW)[1]
    np.testing.assert_array_equal(
        design.x[..., -499:].reshape(18, -1), (price[:, None] > cuts) * signs
    )

    text = "0 " + " ".join(step.replace("(", "(b * ") for step in steps)
    coded, design = encode(dc.Logit(dc.Utility(text, {"b": 1})), FEW)
    found = coded.composition.utility.curved(design.x, [1.1])
    np.testing.assert_array_equal(found.ravel(), (1.1 * price[:, None] > cuts) @ signs)


def test_a_stray_cell_costs_nothing_on_any_sheet(tmp_path):
    ROWS[:18].to_excel(path := tmp_path / "book.xlsx", index=False, sheet_name="trips")
    book = openpyxl.load_workbook(path)
    book["trips"]["XFD9000"] = " "
    book.create_sheet("notes")["XFD9000"] = "a note"
    book.save(path)
    for options in ({}, {"sheet": "trips"}):
        with within(10):
            found = dc.ChoicePanel.from_long(path, **options).to_long()
        pd.testing.assert_frame_equal(found[list(FEW.to_long())], FEW.to_long(), check_dtype=False)


@pytest.mark.parametrize("suffix", ["zip", "gz"])
def test_a_file_that_unpacks_to_more_than_memory_is_refused(suffix, tmp_path, monkeypatch):
    ROWS.to_csv(path := tmp_path / f"rows.csv.{suffix}")
    monkeypatch.setattr(limits, "memory", lambda: 3 * path.stat().st_size)
    with pytest.raises(dc.DchoiceError, match="Reading .* of memory"):
        dc.ChoicePanel.from_long(path)


@pytest.mark.parametrize("name", ["logit", "hierarchical", "gmm"])
def test_no_array_of_a_saved_fit_is_read_unless_it_has_its_shape(name, tmp_path):
    np.save(large := io.BytesIO(), np.zeros(2**24, np.int8))
    lying = large.getvalue()[:200]
    with zipfile.ZipFile(RELEASE / f"{name}.fit") as old:
        members = {member: old.read(member) for member in old.namelist()}
    for place, member in enumerate(list(members)[1:]):
        with zipfile.ZipFile(tmp_path / "fit", "w") as new:
            for each, raw in (members | {member: [large.getvalue(), lying][place % 2]}).items():
                new.writestr(each, raw)
        with within(5), pytest.raises(dc.DchoiceError, match="damaged"):
            dc.load(tmp_path / "fit")
