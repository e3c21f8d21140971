"""The errors of quoted numbers, against differences of the numbers themselves; and markets'."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import special

import dchoice as dc
from tests.markets import made_up as markets
from tests.support import fit, held_at, small_panel

pytestmark = pytest.mark.usefixtures("unoptimised")
PANEL = small_panel(people=200)
DEARER = PANEL.assign(price=lambda rows: rows.price * (1 + 0.2 * (rows.brand == "a")))


def check_errors(result, data, quantities, rtol):
    """A quantity's error is its change along the principal axes of the estimates' covariance."""
    variances, axes = np.linalg.eigh(result.vcov())
    moves = [
        0.05 * np.sqrt(v) * axis for v, axis in zip(variances, axes.T, strict=True) if v > 1e-14
    ]
    ends = [
        [held_at(result.model, data, result.params + k * move) for k in (-1, 1)] for move in moves
    ]
    for name, quantity in quantities.items():
        slopes = [(quantity(up).estimate - quantity(down).estimate) / 0.1 for down, up in ends]
        expected = np.sqrt(np.square(slopes).sum(axis=0))
        np.testing.assert_allclose(quantity(result).std_error, expected, rtol=rtol, err_msg=name)


@pytest.mark.slow
def test_errors_with_memory_and_random_tastes_are_those_of_finite_differences(few_points):
    model = dc.MixedLogit(
        "0 + price + feat", random={"price": "-lognormal"}, loyalty=dc.Smoothed(0.5), draws=32
    )
    quantities = {
        "effects": lambda own: own.marginal_effects("price"),
        "surplus": lambda own: own.consumer_surplus(DEARER),
        "a quantile": lambda own: own.willingness_to_pay(statistic=0.8),
        "the mean": lambda own: own.loyalty_value(statistic="mean"),
        "moments": lambda own: own.taste_moments(),
    }
    check_errors(fit(model, PANEL), PANEL, quantities, rtol=0.01)


def test_a_lognormals_moments_and_mean_ratio_have_their_closed_forms():
    model = dc.MixedLogit("0 + price + feat", random={"price": "-lognormal"}, draws=2)
    result = held_at(model, PANEL, {"price": 0.2, "feat": 0.7, "sd[price]": 0.9})
    mean = np.exp(0.2 + 0.9**2 / 2)
    expected = [-mean, mean * np.expm1(0.9**2) ** 0.5]
    np.testing.assert_allclose(result.taste_moments().estimate["price"], expected)
    for statistic, name, shift in [(None, "median", 0), ("mean", "mean", 0.9**2 / 2)]:
        table = result.willingness_to_pay(statistic=statistic)
        assert table.columns.name == name
        assert table.estimate["feat"] == pytest.approx(0.7 * np.exp(shift - 0.2))


AGENTS = pd.DataFrame({"income": [0.5, 1.0, 3.0], "weight": [2, 1, 1]})
MARKET = dc.AggregateLogit(
    "promo + price",
    random=["price"],
    shifts={"promo": "income"},
    pooled=True,
    draws=12,
    integration="quadrature",
)
PARAMS = {"asc[a]": -1.0, "asc[b]": -1.5, "asc[c]": -2.0, "promo": 0.2, "price": -3.0}
PARAMS |= {"sd[price]": 0.5, "promo:income": 0.3, "shock_sd": 0.1}


@functools.cache
def sales():
    rows = markets.shelves(40).assign(price=lambda own: 2 * own.cost)
    blank = dc.MarketPanel.from_long(
        rows, quantity=None, agents=AGENTS, agent_weight="weight", rescale_weights=True
    )
    return MARKET.simulate(PARAMS, blank)


@pytest.mark.slow
def test_a_markets_quantities_are_those_of_its_consumers():
    nodes, weights = special.roots_hermitenorm(12)
    weights = np.outer([0.5, 0.25, 0.25], weights / weights.sum()).ravel()
    money, liking = np.tile(3 - 0.5 * nodes, 3), (0.2 + 0.3 * AGENTS.income.to_numpy()).repeat(12)
    slope = contrast = loss = 0
    for _, week in sales().to_long().groupby("week"):
        mu = np.outer(week.promo, liking) - np.outer(week.price, money)
        shock, shares = np.zeros(len(week)), week.share.to_numpy()
        for _ in range(300):
            shock += np.log(shares / markets.logit_shares(shock, mu, weights)[0])
        odds = np.exp(shock[:, None] + mu)
        total = 1 + odds.sum(axis=0)
        slope += money * odds[0] * odds[1] / total**2 @ weights / 38
        own = odds[0] * np.exp(np.outer(np.array([0, 1]) - week.promo.iloc[0], liking))
        contrast += np.diff(own / (total - odds[0] + own) @ weights).item() / 38
        loss += np.log1p(-odds[0] / total) / money @ weights / 38
    result, rows = held_at(MARKET, sales(), PARAMS), sales().to_long().query("brand != 'a'")
    fewer = dc.MarketPanel.from_long(
        rows, quantity=None, agents=AGENTS, agent_weight="weight", rescale_weights=True
    )
    assert result.marginal_effects("price").estimate["a", "b"] == pytest.approx(slope)
    assert result.marginal_effects("promo").estimate["a", "a"] == pytest.approx(contrast)
    assert result.consumer_surplus(fewer).estimate == pytest.approx(loss)
    assert result.willingness_to_pay().estimate["promo"] == pytest.approx(liking @ weights / 3)
    moments = [-3, 0.5, liking @ weights, np.cov(liking, aweights=weights, ddof=0) ** 0.5]
    np.testing.assert_allclose(result.taste_moments().estimate[["price", "promo"]], moments)


@pytest.mark.slow
def test_a_markets_errors_allow_for_the_shocks_that_each_estimate_implies():
    held = {label: PARAMS[label] for label in ("asc[b]", "asc[c]", "promo:income", "shock_sd")}
    cheaper = sales().assign(price=lambda rows: 0.9 * rows.price)
    quantities = {
        "effects": lambda own: own.marginal_effects("price"),
        "surplus": lambda own: own.consumer_surplus(cheaper),
    }
    with dc.errors.collected_warnings():
        check_errors(fit(MARKET, sales(), fixed=held), sales(), quantities, rtol=2e-3)
