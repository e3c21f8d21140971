"""A sales tax and an entrant, against the logit's closed forms."""

import numpy as np
import pandas as pd

import dchoice as dc

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame({"week": np.arange(60) // 3, "brand": list("abc") * 20, "tax": 0.0})
ROWS["price"] = RNG.uniform(1, 2, 60)
ROWS["share"] = np.exp(-2 * ROWS.price + 0.1 * RNG.normal(size=60))
MARKETS = dc.MarketPanel.from_long(ROWS, share="share")


def fit(formula):
    return dc.AggregateLogit(formula).fit(MARKETS, progress=False, method="gmm")


def test_a_tax_in_the_formula_gives_prices_and_profit_net_of_it():
    taxable = fit("I(price * (1 + tax))")
    slope, rates = -taxable.params.iloc[-1], np.array([0.2, 0.2, 0.05])
    prices, shares = (ROWS[name].to_numpy().reshape(20, 3) for name in ("price", "share"))
    costs = prices - 1 / (slope * (1 - shares))
    quality, net = np.log(shares / (1 - shares.sum(axis=1, keepdims=True))) + slope * prices, prices
    for _ in range(200):
        odds = np.exp(quality - slope * net * (1 + rates))
        shares = odds / (1 + odds.sum(axis=1, keepdims=True))
        net = costs + 1 / (slope * (1 + rates) * (1 - shares))
    taxed = MARKETS.assign(tax=dict(zip("abc", rates, strict=True)))
    after = taxable.counterfactual("brand", changed=taxed, level=None).estimate.xs(
        "after", level="when"
    )
    expected = net.mean(), ((net - costs) * shares).sum() / 20
    np.testing.assert_allclose(after[["price", "profit"]], expected, rtol=1e-7)


def test_an_entrant_has_the_terms_that_name_its_model():
    entry = MARKETS.with_product("new", like="b")
    shares = fit("price + price:I(brand == 'b')").predict(entry, shocks=True)
    np.testing.assert_allclose(shares["new"], shares["b"])
