"""Tied and bounded parameters, against SciPy and against models that are spelled so."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import dchoice as dc
from tests.support import fit, long_table, small_panel

ROWS = long_table(people=150)
PANEL = dc.ChoicePanel.from_long(ROWS)
BY_BRAND = dc.Logit("feat | 1 | price")
PRICES = ["price[a]", "price[b]", "price[c]"]
ON_BOUND = pytest.mark.filterwarnings("ignore:.*on its bound:dchoice.DchoiceWarning")


@pytest.mark.parametrize("tied", [[PRICES], [PRICES[1:], PRICES[:2]]])
def test_tied_coefficients_are_one_generic_coefficient(tied, tmp_path):
    generic = fit(dc.Logit("feat + price"), PANEL)
    fit(BY_BRAND, PANEL, tied=tied).save(tmp_path / "fit")
    result = dc.load(tmp_path / "fit")
    assert (result.n_params, result.bic) == (generic.n_params, pytest.approx(generic.bic))
    for kind in ("hessian", "sandwich", "opg"):
        expected = generic.tidy(kind=kind).loc[["feat", *["price"] * 3]]
        np.testing.assert_allclose(result.tidy(kind=kind).loc[["feat", *PRICES]], expected, 1e-4)
    for method in ("delta", "simulation"):
        ours, theirs = (
            each.willingness_to_pay(panel=PANEL, method=method) for each in (result, generic)
        )
        np.testing.assert_allclose(ours.std_error, theirs.std_error, rtol=0.1)
    assert "are tied" in result.summary()


def test_a_ratio_tests_ties_and_a_bootstrap_keeps_them():
    tied, free = fit(BY_BRAND, PANEL, tied=[PRICES]), fit(BY_BRAND, PANEL)
    assert dc.likelihood_ratio_test(tied, free)["df"] == 2
    larger = fit(dc.Logit("feat | income | price"), PANEL, tied=[PRICES[:2]])
    with pytest.raises(dc.DchoiceError, match="different values"):
        dc.likelihood_ratio_test(free, larger)
    rows = dc.bootstrap(tied, 3, progress=False).replications
    table = rows.pivot(index="replication", columns="parameter", values="estimate")
    assert (table[PRICES].nunique(axis=1) == 1).all() and table["feat"].nunique() == 3


def test_fixing_one_fixes_its_ties():
    result = fit(BY_BRAND, PANEL, tied=[PRICES], fixed={"price[b]": -1})
    assert (result.params[PRICES] == -1).all() and result.n_params == 3


def test_tied_spreads_have_the_curvature_of_their_profile():
    model = dc.MixedLogit("0 + price + feat", random={"price": "normal", "feat": "normal"})
    spreads = ["sd[price]", "sd[feat]"]
    result = fit(model, PANEL, tied=[spreads])
    value, step = result.params[spreads[0]], 0.1 * result.std_errors[spreads[1]]
    near = [fit(model, PANEL, fixed=dict.fromkeys(spreads, value + k * step)) for k in (-1, 1)]
    assert [result.loglik - each.loglik for each in near] == pytest.approx([0.005] * 2, rel=0.2)


@ON_BOUND
@pytest.mark.parametrize(
    "bounds",
    [
        {"price": (-0.5, None)},
        {"price": (-5, 0), "feat": (0, 5)},
        {"price": (-0.2, 1), "feat": (0.58, 0.6)},
        {"price": (None, -3), "feat": (0.9, None)},
    ],
)
def test_bounds_give_the_maximum_that_scipy_finds(bounds):
    rows = ROWS[ROWS.id < 25]
    result = fit(dc.Logit("0 + price + feat"), dc.ChoicePanel.from_long(rows), bounds=bounds)

    def loss(b):
        utility = b[0] * rows.price + b[1] * rows.feat
        log_sums = np.log(np.exp(utility).groupby([rows.id, rows.trip]).sum())
        return log_sums.sum() - utility @ rows.chosen

    box = [bounds.get(label, (None, None)) for label in ("price", "feat")]
    best = optimize.minimize(loss, result.params + 0.05, bounds=box, method="L-BFGS-B")
    np.testing.assert_allclose(result.params, best.x, atol=1e-3)
    assert result.converged and result.n_params == 2
    on_edge = [
        np.isclose(value, np.array(ends, float)).any()
        for value, ends in zip(best.x, box, strict=True)
    ]
    assert result.std_errors.isna().tolist() == on_edge


def test_an_estimate_on_its_bound_says_so_and_intervals_stay_within():
    bounds = {"price": (-0.5, None), "feat": (0.3, None)}
    with pytest.warns(dc.DchoiceWarning, match="'price' is on its bound"):
        result = fit(dc.Logit("price + feat"), PANEL, bounds=bounds)
    held = fit(result.model, PANEL, fixed={"price": -0.5})
    pd.testing.assert_series_equal(result.std_errors, held.std_errors, rtol=1e-4)
    assert result.conf_int(0.999).loc["feat", "lower"] == 0.3 and "at bound" in result.summary()


@ON_BOUND
def test_a_bound_lets_go_when_another_takes_the_strain():
    def loglik(params, data):
        a, b = params["a"] - data - 1, params["b"] - data - 1
        return -(a**2 + b**2 - 1.8 * a * b)

    model = dc.Custom(loglik, {"a": 0.0, "b": 0.0})
    result = fit(model, np.linspace(-1, 1, 9), bounds={"a": (None, 0), "b": (None, 0.9)})
    assert result.params.tolist() == pytest.approx([0, 0.1], abs=1e-4)
    assert result.diagnostics["at_bounds"] == ["a"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tied": ["price", "feat"]}, "list of groups"),
        ({"tied": [["price", "faet"]]}, "Did you mean 'feat'"),
        ({"tied": [["price", "sd[price]"]]}, "same range"),
        ({"tied": [["price", "feat"]], "fixed": {"price": 0, "feat": 1}}, "different values"),
        ({"bounds": {"price": 0}}, "Give a pair"),
        ({"bounds": {"price": (1, 0)}}, "no range"),
        ({"bounds": {"sd[price]": (None, -1)}}, "no range"),
        ({"bounds": {"price": (0, 1)}, "fixed": {"price": 2}}, "out of `bounds`"),
    ],
)
def test_bad_restrictions_name_their_fault(options, message):
    with pytest.raises(dc.DchoiceError, match=message):
        fit(dc.MixedLogit("price + feat", random={"price": "normal"}), small_panel(), **options)
