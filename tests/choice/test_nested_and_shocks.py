import numpy as np
import pytest

import dchoice as dc
from tests.support import (
    assert_recovers,
    check_derivatives,
    check_predictions,
    dense_logit,
    fit,
    loglik_at,
    long_table,
    small_panel,
)

NESTED = dc.NestedLogit(
    "0 + price", nests={"x": ["a", "b"], "y": ["c", "d"]}, loyalty=dc.Smoothed()
)
PLAIN = {"price": -1.2, "loyalty": 1.5, "loyalty_decay": 0.5}
SCALES = {"nest_scale[x]": 2.0, "nest_scale[y]": 1.4}


def with_an_empty_nest(people):
    rows = long_table(people, brands=list("abcde"))
    gone = rows.brand.isin(["c", "d"]) & (rows.trip == 1)
    blank = dc.ChoicePanel.from_long(rows[~gone], choice=None)
    return NESTED.simulate(PLAIN | SCALES, blank)


def test_the_nested_logit_is_a_choice_of_nest_and_then_within_it():
    panel, total = with_an_empty_nest(15), 0
    rows = panel.to_long().assign(
        nest=lambda own: own.brand.astype(str).map(dict(zip("abcde", "xxyye", strict=True)))
    )
    rows["scale"] = rows.nest.map({"x": 2.0, "y": 1.4, "e": 1.0})
    rows["odds"] = np.exp(-1.2 * rows.price * rows.scale)
    for _, trip in rows.groupby(["id", "trip"]):
        sums, chosen = trip.groupby("nest").odds.sum(), trip[trip.chosen == 1].iloc[0]
        sizes = sums ** (1 / trip.groupby("nest").scale.first())
        total += np.log(chosen.odds / sums[chosen.nest] * sizes[chosen.nest] / sizes.sum())
    assert loglik_at(NESTED, panel, PLAIN | SCALES | {"loyalty": 0}).sum() == pytest.approx(total)
    plain = loglik_at(dc.Logit("0 + price", loyalty=dc.Smoothed()), panel, PLAIN)
    np.testing.assert_allclose(loglik_at(NESTED, panel, PLAIN | dict.fromkeys(SCALES, 1)), plain)


def test_the_nested_logit_recovers_and_warns_of_a_scale_below_one(x64, tmp_path):
    panel = with_an_empty_nest(1500)
    result = fit(NESTED, panel)
    assert_recovers(result, PLAIN | SCALES)
    check_derivatives(NESTED.likelihood(panel))
    check_predictions(result, panel, tmp_path)
    with pytest.warns(dc.DchoiceWarning, match=r"'nest_scale\[y\]' is below 1"):
        fit(NESTED, NESTED.simulate(PLAIN | SCALES | {"nest_scale[y]": 0.5}, panel))


@pytest.mark.parametrize(
    ("nests", "message"),
    [
        ({"x": ["a", "z"]}, "Unknown alternative"),
        ({"x": list("abc")}, "every alternative"),
        ({"x": "a"}, "lists of"),
    ],
)
def test_bad_nests_are_explained(nests, message):
    with pytest.raises(dc.DchoiceError, match=message):
        dc.NestedLogit("price", nests=nests).labels(small_panel())


def test_ar1_shocks_equal_a_dense_gaussian_and_vanish_with_their_sd():
    rows, rng = long_table(people=6, occasions=4), np.random.default_rng(0)
    law = 0.8**2 * 0.6 ** np.abs(np.subtract.outer(range(4), range(4)))
    shocks = dict(zip("abc", rng.multivariate_normal(np.zeros(4), law, (3, 200_000)), strict=True))
    slopes = rng.normal(-1.2, 0.5, 200_000)
    expected = dense_logit(
        rows, lambda row, _: slopes * row.price + shocks[row.brand][:, row.trip], -np.log(200_000)
    )
    model = dc.MixedLogit("0 + price", random={"price": "normal"}, ar1=True, draws=8192)
    panel, params = (
        dc.ChoicePanel.from_long(rows),
        {"price": -1.2, "sd[price]": 0.5, "shock_sd": 0.8, "rho": 0.6},
    )
    np.testing.assert_allclose(loglik_at(model, panel, params), expected, atol=0.02)
    off = loglik_at(model, panel, params | {"sd[price]": 0, "shock_sd": 0})
    np.testing.assert_allclose(off, loglik_at(dc.Logit("0 + price"), panel, {"price": -1.2}))


@pytest.mark.slow
def test_ar1_shocks_recover(x64, tmp_path):
    model, truth = (
        dc.MixedLogit("0 + price", ar1=True),
        {"price": -1.2, "shock_sd": 1.0, "rho": 0.8},
    )
    panel = model.simulate(
        truth, small_panel(people=800, occasions=5, ragged=False, brands=["a", "b"])
    )
    result = fit(model, panel)
    assert_recovers(result, truth)
    check_derivatives(model.likelihood(panel))
    check_predictions(result, panel, tmp_path, error=3)
    assert np.trace(result.transitions(paths=20).simulated["1"]) / 3200 > 0.52
