"""Prices when utility has a kink in price, against a search of a fine grid."""

import numpy as np
import pandas as pd
import pytest

import dchoice as dc
from tests.support import fit

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame({"week": np.arange(60) // 2, "brand": list("ab") * 30})
ROWS = ROWS.assign(price=RNG.uniform(0.6, 1.6, 60), cost=RNG.uniform(0.3, 0.9, 60))
PRICES, COSTS = (ROWS[name].to_numpy().reshape(30, 2) for name in ("price", "cost"))
GRID = np.linspace(0.3, 4.3, 401)
# What the slope gains above a price of one: profit has two peaks, or often one on the kink.
kinks = pytest.mark.parametrize("change", [2.5, -5.0])


def solved(change):
    """A fit, and the products' profits at any prices, with the weeks on the last axis but one."""
    quality = 1.5 + 0.02 * np.random.default_rng(1).normal(size=(30, 2))

    def shares(prices, slopes=(-4, change), quality=quality):
        odds = np.exp(quality + slopes[0] * prices + slopes[1] * np.maximum(prices - 1, 0))
        return odds / (1 + odds.sum(axis=-1, keepdims=True))

    markets = dc.MarketPanel.from_long(ROWS.assign(share=shares(PRICES).ravel()), share="share")
    result = fit(dc.AggregateLogit("price + maximum(price - 1, 0)"), markets, method="gmm")
    slopes = result.params.to_numpy()[-2:]
    rest = quality + (-4 - slopes[0]) * PRICES + (change - slopes[1]) * np.maximum(PRICES - 1, 0)
    return result, lambda prices: (prices - COSTS) * shares(prices, slopes, rest)


@kinks
def test_a_retailers_prices_earn_no_less_than_any_on_a_grid(change):
    result, profits = solved(change)
    best = result.optimal_prices()
    assert (best.status == "maximum").all()
    tried = np.stack(np.meshgrid(GRID, GRID), axis=-1).reshape(-1, 1, 2)
    most = profits(tried).sum(axis=-1).max(axis=0)
    np.testing.assert_array_less(most - 1e-10, profits(best.prices.to_numpy()).sum(axis=-1))


@kinks
def test_no_firm_has_a_better_reply(change):
    result, profits = solved(change)
    after = result.equilibrium("brand", "cost")
    assert (after.status == "equilibrium").all()
    prices = after.to_long().price.to_numpy().reshape(30, 2)
    assert (prices < 0.99).any()
    assert (prices > 1.01).any()
    for firm in range(2):
        tried = np.where(np.arange(2) == firm, GRID[:, None, None], prices)
        most = profits(tried)[..., firm].max(axis=0)
        np.testing.assert_array_less(most - 1e-10, profits(prices)[:, firm])


@kinks
def test_nothing_changes_without_a_change(change):
    with pytest.warns(dc.DchoiceWarning, match="may jump to another peak"):
        table = solved(change)[0].counterfactual("brand", only="price")
    np.testing.assert_allclose(table.loc[("price", "change")].iloc[:2], 0, atol=1e-6)
