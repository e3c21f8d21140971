"""From a simulated till roll to the truth behind it."""

import numpy as np
import pandas as pd
import pytest

import dchoice as dc
from bench.scanner import estimates
from bench.scanner_design import TRUTH, till_roll
from dchoice.errors import collected_warnings
from tests.support import fit


def corrected(panel):
    model = dc.Logit(
        "price + display", loyalty=dc.LastChoice(), endogenous=dc.ControlFunction("price ~ cost")
    )
    return fit(model, panel)


def test_filled_prices_do_not_inflate_a_corrected_coefficient():
    panel = till_roll(0, by_store=True).panel()
    assert "same store in the nearest week" in repr(panel) and "same week" not in repr(panel)
    result = corrected(panel)
    assert abs(result.params["price"] - TRUTH["price"]) < 3 * result.std_errors["price"] < 0.4
    # A panel that is built again from its rows no longer knows which prices were filled.
    rows = panel.to_long().query("product != 'none'")
    bare = dc.ChoicePanel.from_long(rows, "chosen", "product", "week", outside="none")
    assert corrected(bare).params["price"] < -2.4
    np.testing.assert_allclose(result.predict(panel.select([0, 1])), result.predict().loc[[0, 1]])


def test_the_report_on_filled_prices_is_the_fit_without_their_occasions():
    panel = till_roll(1, people=150).panel()
    with collected_warnings():
        result = fit(dc.Logit("price + display"), panel)
    report = pd.DataFrame(result.diagnostics["filled_prices"]).T
    rows = panel.to_long().query("product != 'none'")
    is_stale = rows.price_source.isin(["same store", "anywhere", "own purchases"])
    kept = rows[~is_stale.groupby([rows.id, rows.week]).transform("any")]
    fresh = dc.ChoicePanel.from_long(
        kept.drop(columns="price_source"), "chosen", "product", "week", outside="none"
    )
    for name, expected in (
        ("all occasions", result),
        ("without other weeks", fit(dc.Logit("price + display"), fresh)),
    ):
        found = report.loc[name, ["estimate", "std_error"]]
        np.testing.assert_allclose(found, expected.tidy().loc["price", found.index], rtol=1e-3)
    assert report.share["without other weeks"] == pytest.approx(len(kept) / len(rows))
    assert "without other weeks" in " ".join(str(result.summary()).split())


def test_filled_prices_that_move_the_estimate_warn():
    """Each day has prices of its own, so the nearest day's say nothing."""
    rng = np.random.default_rng(0)
    shelf = 2 - 0.5 * (rng.random((1500, 2)) < 0.5)
    trips = pd.DataFrame(np.argwhere(rng.random((100, 1500)) < 0.12), columns=["id", "date"])
    utility = np.pad(1.5 - 2 * shelf[trips.date], ((0, 0), (0, 1)))
    trips["brand"] = (utility + rng.gumbel(size=utility.shape)).argmax(axis=1)
    log = trips[trips.brand < 2].assign(quantity=1, spend=lambda k: shelf[k.date, k.brand])
    with pytest.warns(dc.DchoiceWarning, match="Filled prices move"):
        fit(dc.Logit("price"), dc.ChoicePanel.from_purchases(log, trips=trips))


@pytest.mark.recovery
@pytest.mark.parametrize(
    "design", ["an index and a control function", "prices by store, from the log"]
)
def test_intervals_cover_the_truth(design):
    table = estimates(design, 30)
    by_label = table.groupby(level=0)
    assert ((by_label.estimate.mean() - pd.Series(TRUTH)).abs() < by_label.std_error.mean()).all()
    assert table.covers.mean() > 0.85


@pytest.mark.parametrize("by_store", [False, True])
def test_a_logs_markets_are_its_weeks_unless_stores_set_their_own_prices(by_store):
    panel = till_roll(0, 100, by_store, skewed=True).panel(has_prices=True)
    found, expected = (
        fit(dc.Logit("price", endogenous=dc.Copula("price", market=market)), panel).std_errors
        for market in ((), ["week", *["store"] * by_store])
    )
    np.testing.assert_allclose(found, expected)
