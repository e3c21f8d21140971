"""The best price is one that the model has been asked about, whatever the shape of profit."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import dchoice as dc
from tests.support import fit, held_at, small_panel

PANEL = small_panel(people=300)
SHELF = pd.DataFrame({"price": 2.0, "feat": 0}, ["a", "b"])
KINKED = dc.Logit("0 + price + np.maximum(price - 2.13, 0) + np.maximum(price - 2.6, 0)")


def profit_at(params, price):
    def utility(price):
        return params @ np.array([price, np.maximum(price - 2.13, 0), np.maximum(price - 2.6, 0)])

    return special.expit(utility(price) - utility(2.0)) * (price - 0.5)


@pytest.mark.parametrize(
    "slopes",
    [(-0.3, -4, 0), (-0.3, -1.5, 1.55), (-1.4, -0.5, 0)],
    ids=["kink", "two peaks", "near"],
)
@pytest.mark.parametrize("grid", [[1, 2.13, 9], np.linspace(1, 9, 30)], ids=["few", "many"])
def test_it_is_the_maximum_of_a_kinked_profit(slopes, grid):
    result = held_at(KINKED, PANEL, dict(zip(KINKED.labels(PANEL), slopes, strict=True)))
    response = result.price_response(SHELF, "a", grid, 0.5)
    best, fine = response.best.estimate, np.linspace(1, 9, 80_001)
    profits = profit_at(np.array(slopes), fine)
    assert best["price"] == pytest.approx(fine[profits.argmax()], abs=1e-3)
    assert best["profit"] == pytest.approx(profit_at(np.array(slopes), best["price"]), abs=1e-12)
    assert best["profit"] >= response.profit.estimate.max() - 1e-12


def test_at_a_kink_the_price_has_no_error_and_the_rest_have_those_of_that_price():
    truth = dict(zip(KINKED.labels(PANEL), (-0.3, -4, 0), strict=True))
    result = fit(KINKED, KINKED.simulate(truth, PANEL))
    best = result.price_response(SHELF, "a", [1, 2, 3], 0.5).best
    assert best.estimate["price"] == pytest.approx(2.13, abs=1e-4) and np.isnan(
        best.std_error["price"]
    )
    there = result.shares(SHELF.assign(price=[best.estimate["price"], 2])).loc["a"]
    np.testing.assert_allclose(best.loc["share"], there)
