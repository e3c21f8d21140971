"""Truth values count as 0 and 1 wherever a formula is read, as they do in a `dc.Utility`."""

import numpy as np
import pandas as pd
import pytest

import dchoice as dc
from dchoice.choice.models.base import encode
from dchoice.data.formula.terms import Terms
from dchoice.data.markets.design import MarketDesign
from dchoice.data.markets.panel import table_of
from dchoice.markets.moments.survey_terms import evaluated

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame({"id": np.arange(600) // 6, "trip": np.arange(600) // 3})
ROWS = ROWS.assign(brand=list("abc") * 200, x=RNG.normal(size=600), price=RNG.uniform(1, 3, 600))
ROWS = ROWS.assign(chosen=np.eye(3)[RNG.integers(3, size=200)].ravel(), age=ROWS.id % 7)
A, B = 1.0 * (ROWS.x > 0), 1.0 * (ROWS.price > 2)
PANEL = dc.ChoicePanel.from_long(ROWS.assign(both=A + B, older=1 * (ROWS.age > 1) + (ROWS.age > 4)))
SUM = "(x > 0) + (price > 2)"


def fit(model):
    return model.fit(PANEL, progress=False)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("A + B", A + B),
        ("A - B", A - B),
        ("-A", -A),
        ("A * B + A", A * B + A),
        ("(A | B) + ~A", np.maximum(A, B) + 1 - A),
        ("(A + B) & A", A),
        ("(A ^ B) + A", abs(A - B) + A),
        ("I(A) + I(B)", A + B),
        ("A ** B + B ** A", A**B + B**A),
        ("A / (price > 0)", A),
        ("exp(A) + np.sqrt(B)", np.exp(A) + B),
        ("maximum(A, B) + abs(A) + sign(B)", np.maximum(A, B) + A + B),
        ("where(A, B, A) + B", A * B + B),
        ("isin(brand, ['a']) + (brand == 'a')", 2.0 * (ROWS.brand == "a")),
        ("(1.5 < price < 2) + A", ROWS.price.between(1.5, 2) + A),
        ("center(A + B)", A + B - (A + B).mean()),
    ],
)
def test_a_formula_and_a_utility_compute_what_numbers_would(text, expected):
    text = text.replace("A", "(x > 0)").replace("B", "(price > 2)")
    terms = Terms(f"I({text})")
    matrix, memory = terms.evaluate(lambda name, _: ROWS[name], len(ROWS), str)
    np.testing.assert_allclose(matrix[:, 0], expected, atol=1e-14)
    assert memory["names"] == list(terms.terms[0].factors)
    again = terms.evaluate(lambda name, _: ROWS[name][:5], 5, str, memory)[0]
    np.testing.assert_allclose(again, matrix[:5])
    if "^" not in text and "center" not in text:
        design = encode(dc.Logit(dc.Utility(f"0 + b * ({text})", {"b": 0})), PANEL)[1]
        np.testing.assert_allclose(design.x.ravel(), expected, atol=1e-14)


def test_levels_shifts_offsets_and_demand_have_the_sum():
    pairs = [
        (dc.Logit(f"C({SUM}):x"), dc.Logit("C(both):x")),
        (dc.Logit("x", offset=SUM), dc.Logit("x", offset="both")),
        (
            dc.Logit("x", shifts={"x": "I((age > 1) + (age > 4))"}),
            dc.Logit("x", shifts={"x": "older"}),
        ),
    ]
    for written, computed in pairs:
        np.testing.assert_allclose(fit(written).params, fit(computed).params, atol=1e-6)
    assert pairs[0][0].labels(PANEL)[-1] == f"C({SUM})[2]:x"
    summed = fit(dc.Logit(f"I({SUM}):price"))
    moved = summed.demand()({"x": 1.0}).probabilities
    np.testing.assert_allclose(moved, summed.predict(PANEL.assign(x=1.0)), atol=1e-6)


def test_markets_and_micro_moments_have_the_sum():
    markets = dc.MarketPanel.from_long(ROWS, "trip", quantity=None)
    design = MarketDesign(table_of(markets))
    np.testing.assert_array_equal(design.columns(f"I({SUM})").matrix[:, 0], A + B)
    np.testing.assert_array_equal(evaluated(design, SUM).table[:, 1:].ravel(), A + B)
