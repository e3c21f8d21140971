"""Nests within nests and crossed nests, against the derivative of their generating function."""

import numpy as np
import pandas as pd
import pytest

import dchoice as dc
from tests.support import (
    assert_recovers,
    check_derivatives,
    fit,
    held_at,
    loglik_at,
    long_table,
    small_panel,
)

BRANDS = list("abcde")
ROWS = long_table(brands=BRANDS)
# Some occasions have an empty nest.
ROWS = ROWS[~ROWS.brand.isin(["a", "b"]) | (ROWS.trip != 2) | (ROWS.chosen == 1)]
PANEL = dc.ChoicePanel.from_long(ROWS)
TREE = {"big": [{"small": ["a", "b"]}, "c"], "other": ["d", "e"]}
SCALES = {"nest_scale[big]": 1.5, "nest_scale[small]": 2.5, "nest_scale[other]": 1.8}
CROSSED = dc.CrossNests({"x": {"a": None, "b": 0.3}, "y": ["a", "b", "c"], "z": ["a", "b", "d"]})
SHARES = {"allocation[a,x]": 0.2, "allocation[a,y]": 0.5, "allocation[b,y]": 0.45}
SHARES |= {"nest_scale[x]": 2.0, "nest_scale[y]": 1.5, "nest_scale[z]": 3.0}


def nest(scale, *members):
    return sum(each**scale for each in members) ** (1 / scale)


def tree(a, b, c, d, e):
    return nest(1.5, nest(2.5, a, b), c) + nest(1.8, d, e)


def crossed(a, b, c, d, e):
    parts = (
        nest(2, 0.2 * a, 0.3 * b),
        nest(1.5, 0.5 * a, 0.45 * b, c),
        nest(3, 0.3 * a, 0.25 * b, d),
    )
    return sum(parts) + e


CASES = [(TREE, SCALES, tree), (CROSSED, SHARES, crossed)]


@pytest.mark.parametrize(("nests", "params", "generator"), CASES)
def test_probabilities_are_the_generating_functions_elasticities(nests, params, generator, x64):
    model, params = dc.NestedLogit("0 + price", nests=nests), {"price": -1.0, **params}
    table = ROWS.pivot(index=["id", "trip"], columns="brand")
    odds = np.exp(-table.price.fillna(60).to_numpy().T)
    moved = [generator(*(odds * (1 + 1e-20j * row[:, None]))) for row in np.eye(5)]
    expected = np.log(moved).imag.T * 1e20
    np.testing.assert_allclose(held_at(model, PANEL, params).predict(), expected, atol=1e-10)
    logs = pd.Series(np.log(expected[table.chosen == 1]), table.index).groupby("id").sum()
    np.testing.assert_allclose(loglik_at(model, PANEL, params), logs, atol=1e-9)
    check_derivatives(model.likelihood(PANEL))


@pytest.mark.parametrize(("nests", "params", "_"), CASES)
def test_scales_of_one_are_the_logit_and_huge_ones_are_finite(nests, params, _, x64):
    model = dc.NestedLogit("0 + price", nests=nests)
    at = [{"price": -1, **params, **{k: v for k in params if "scale" in k}} for v in (1, 1e8)]
    plain = loglik_at(dc.Logit("0 + price"), PANEL, {"price": -1})
    np.testing.assert_allclose(loglik_at(model, PANEL, at[0]), plain, atol=1e-12)
    likelihood = model.likelihood(PANEL)
    found = likelihood.terms_and_scores(likelihood.parameters.unconstrained(at[1]))
    assert all(np.isfinite(each).all() for each in found)
    np.testing.assert_allclose(held_at(model, PANEL, at[1]).predict().sum(axis=1), 1)


@pytest.mark.parametrize(
    ("nests", "params"),
    [
        (TREE, SCALES),
        (
            dc.CrossNests({"x": ["a", "b"], "y": ["a", "c"], "z": ["a", "d"]}),
            {f"nest_scale[{k}]": 3.0 for k in "xyz"}
            | {"allocation[a,x]": 0.5, "allocation[a,y]": 0.3},
        ),
    ],
)
def test_nests_are_recovered(nests, params, tmp_path):
    model, truth = dc.NestedLogit("0 + price + feat", nests=nests), {"price": -1.2, "feat": 0.8}
    panel = small_panel(people=1500, brands=BRANDS, ragged=False)
    fit(model, model.simulate(truth | params, panel)).save(tmp_path / "fit")
    assert_recovers(dc.load(tmp_path / "fit"), truth | params)
    assert dc.load(tmp_path / "fit").model == model


def test_equivalent_spellings_and_the_warning_of_an_inner_scale_below_its_outer():
    flat = {"x": ["a", "b"], "y": ["c", "d"]}
    params = {"price": -1.0, "nest_scale[x]": 2.0, "nest_scale[y]": 1.4}
    spellings = [
        flat,
        {"only": {"x": ["b", "a"]}, "y": ["c", {"one": ["d"]}]},
        dc.CrossNests(flat),
        dc.CrossNests({"x": {"a": 1, "b": 1, "c": 0}, "y": ["c", "d"]}),
    ]
    first, *rest = (
        loglik_at(dc.NestedLogit("0 + price", nests=k), PANEL, params) for k in spellings
    )
    np.testing.assert_allclose(rest, [first] * 3, atol=1e-12)
    with pytest.warns(dc.DchoiceWarning, match=r"\[small\]' is below 'nest_scale\[big"):
        fit(dc.NestedLogit("price", nests=TREE), PANEL, fixed=SCALES | {"nest_scale[big]": 3})


@pytest.mark.parametrize(
    ("nests", "fixed", "message"),
    [
        (lambda: {"x": {"x": ["a", "b"], "y": ["c"]}}, {}, "'x' is listed twice"),
        (lambda: {"x": ["a", "b"], "y": ["a", "c"]}, {}, "dc.CrossNests"),
        (lambda: {"x": {"y": ["a", "b"], "z": ["c", "d", "e"]}}, {}, "every alternative"),
        (lambda: dc.CrossNests({"x": {"a": 0.5, "b": 1}, "y": {"a": 0.6}}), {}, "sum to 1.1"),
        (lambda: dc.CrossNests({"x": {"a": 2}}), {}, "from 0 to 1"),
        (lambda: dc.CrossNests({"x": ["a", "q"]}), {}, "'q'"),
        (lambda: CROSSED, {"allocation[a,x]": 0.2}, "share one total"),
    ],
)
def test_faulty_nests_name_their_fault(nests, fixed, message):
    with pytest.raises(dc.DchoiceError, match=message):
        fit(dc.NestedLogit("price", nests=nests()), PANEL, fixed=fixed)
