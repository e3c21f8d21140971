import itertools

import numpy as np
import pandas as pd
import pytest

import dchoice as dc
from tests.support import fit, held_at, long_table

from_long = dc.ChoicePanel.from_long
ROWS = long_table(people=200, occasions=8)
OUTSIDE = from_long(ROWS.query("brand != 'a'"), outside="none")
LOYAL = dc.Logit("0 + price", loyalty=dc.LastChoice())


@pytest.fixture(scope="module")
def plain():
    return fit(dc.Logit("price + feat"), from_long(ROWS))


@pytest.fixture(scope="module")
def loyal():
    return fit(LOYAL, LOYAL.simulate({"price": -0.6, "loyalty": 1.5}, OUTSIDE))


def exact_demand(result, price):
    """Expected choices by occasion, from the Markov chain of the last purchase.

    `price(rows)` gives the prices that choices respond to, and those that the state responds to.
    """
    slope, loyalty = result.params
    rows = OUTSIDE.to_long()
    grids = [
        rows.assign(u=(slope * each).fillna(0)).set_index(["id", "trip", "brand"]).u.unstack()
        for each in price(rows)
    ]
    totals = np.zeros((8, 3))
    for person in OUTSIDE.people:
        state = np.array([0, 0, 1.0])
        for turn, both in enumerate(
            zip(*(grid.loc[person].to_numpy() for grid in grids), strict=True)
        ):
            odds = [np.nan_to_num(np.exp(u + loyalty * np.diag([1, 1, 0]))) for u in both]
            now, moving = (each / each.sum(axis=1, keepdims=True) for each in odds)
            totals[turn] += state @ now
            state = state @ (moving * [1, 1, 0] + np.diag(moving[:, 2]))
    return totals


def test_observed_transitions_match_a_count_by_hand(plain):
    result = plain.transitions(paths=2)
    sequences = ROWS[ROWS.chosen == 1].groupby("id").brand.sum()
    for pattern, (last, now) in itertools.product(result.observed, ["ab", "cc"]):
        expected = sum(
            s[t] == now
            and all((s[t - 1 - k] == last) == (same == "1") for k, same in enumerate(pattern))
            for s in sequences
            for t in range(len(pattern), len(s))
        )
        assert result.observed[pattern].loc[last, now] == expected


def test_simulated_transitions_and_their_statistic(plain):
    result, predicted = plain.transitions(paths=400), plain.predict()
    expected = predicted.groupby("id").shift().fillna(0).T @ predicted
    np.testing.assert_allclose(result.simulated["1"], expected, atol=4 * np.sqrt(100 / 400))
    by_hand = (
        ((result.observed["11"] - result.simulated["11"]) ** 2 / result.simulated["11"]).sum().sum()
    )
    assert result.chi_squared["11"] == pytest.approx(by_hand)


def test_transitions_expose_a_model_without_loyalty(loyal):
    static = fit(dc.Logit("0 + price"), loyal._data).transitions()
    assert static.chi_squared["1"] > 5 * loyal.transitions().chi_squared["1"]
    assert "chi-squared" in repr(static)


def test_without_loyalty_a_promotion_leaves_exactly_no_trace(plain):
    result = plain.promotion("b", {"price": -0.5}, draws=0)
    pd.testing.assert_frame_equal(result.promoted.drop(2), result.baseline.drop(2))
    assert result.effects.estimate["carry_over"] == 0
    assert result.sources.estimate.sum() == pytest.approx(1)


def test_a_promotion_matches_the_exact_markov_chain(loyal):
    result = loyal.promotion(
        "b", {"price": lambda price: price - 1}, occasion=3, horizon=5, draws=60
    )
    before = exact_demand(loyal, lambda r: [r.price] * 2)
    after = exact_demand(loyal, lambda r: [r.price - ((r.brand == "b") & (r.trip == 2))] * 2)
    gain = after - before
    expansion = -gain[2, 2] / gain[2, 0]
    expected = [
        gain[2, 0] / before[2, 0],
        gain[3:, 0].sum() / before[3:, 0].sum(),
        1 - expansion,
        expansion,
    ]
    np.testing.assert_allclose(result.effects.estimate, expected, rtol=0.08)
    np.testing.assert_allclose(result.lift.estimate, (gain / before)[2:, 0], atol=0.015)
    assert (result.effects.lower < result.effects.estimate).all()
    assert (result.effects.estimate < result.effects.upper).all()
    # The lift is nearly proportional to the price coefficient, and so is its uncertainty.
    width = (result.effects.upper - result.effects.lower)["immediate_lift"] / expected[0]
    assert width == pytest.approx(
        3.92 * loyal.std_errors["price"] / -loyal.params["price"], rel=0.6
    )


def test_logit_elasticities_have_their_closed_form(plain):
    shares = plain.predict().to_numpy()
    prices = ROWS.pivot(index=["id", "trip"], columns="brand", values="price").fillna(0).to_numpy()
    slopes = np.diag((shares * prices).sum(axis=0)) - shares.T @ (shares * prices)
    expected = plain.params["price"] * slopes / shares.sum(axis=0)[:, None]
    np.testing.assert_allclose(plain.elasticities(), expected, rtol=1e-6)
    np.testing.assert_allclose(plain.elasticities(run="long"), expected, rtol=1e-6)


@pytest.mark.slow
def test_short_and_long_run_elasticities_match_the_markov_chain(loyal):
    def log_demand(step, lasting):
        def price(rows):
            changed = rows.price * np.exp(step * (rows.brand == "b"))
            return changed, changed if lasting else rows.price

        return np.log(exact_demand(loyal, price).sum(axis=0))

    for run in ("short", "long"):
        expected = (log_demand(1e-4, run == "long") - log_demand(-1e-4, run == "long")) / 2e-4
        np.testing.assert_allclose(loyal.elasticities(run=run)["b"], expected, rtol=0.04)


def test_choices_that_are_conditioned_on_do_not_dilute_demand():
    result = fit(dc.Logit("0 + price", loyalty=dc.LastChoice("observed")), from_long(ROWS))
    totals = result.promotion("b", {"price": -1}, draws=0, paths=10).baseline.sum(axis=1)
    np.testing.assert_allclose(totals[:2], [0, ROWS[ROWS.trip == 1].id.nunique()])


def test_parameter_draws_follow_the_loyalty_ridge():
    model = dc.Logit("0 + price", loyalty=dc.Smoothed())
    panel = model.simulate({"price": -1, "loyalty": 4, "loyalty_decay": 0.8}, from_long(ROWS))
    result = fit(model, panel)
    draws = np.array(result._theta_draws(4000, seed=0))
    impact = draws[:, 1] / (1 + np.exp(draws[:, 2]))
    _, loyalty, decay = result.params
    gradient = np.array([0, 1 - decay, -loyalty])
    expected = [loyalty * (1 - decay), np.sqrt(gradient @ result.vcov().to_numpy() @ gradient)]
    np.testing.assert_allclose([impact.mean(), impact.std()], expected, rtol=0.04)


def test_the_worth_of_a_purchase_fades_at_the_decay():
    result = fit(dc.Logit("0 + log(price)", loyalty=dc.Smoothed(0.6)), from_long(ROWS))
    slope, loyalty = result.params
    expected = loyalty * 0.4 * 0.6 ** np.arange(10) / -(slope / ROWS.price).mean()
    np.testing.assert_allclose(result.loyalty_path().estimate, expected, rtol=1e-6)


def test_plots_draw_the_numbers_they_are_given(loyal, tmp_path):
    promotion, path, table = (
        loyal.promotion("b", {"price": -1}, draws=5),
        loyal.loyalty_path(),
        loyal.elasticities(),
    )
    figures = [
        dc.plots.promotion(promotion),
        dc.plots.loyalty_path(path),
        dc.plots.elasticities(table),
    ]
    figures.append(dc.plots.transitions(loyal.transitions(), "11"))
    np.testing.assert_allclose(
        figures[0].axes[0].lines[-1].get_ydata(), 100 * promotion.lift.estimate[1:]
    )
    np.testing.assert_allclose(figures[1].axes[0].lines[-1].get_ydata(), path.estimate)
    np.testing.assert_allclose(figures[2].axes[0].images[0].get_array(), table)
    np.testing.assert_allclose(figures[3].axes[1].images[0].get_array().sum(axis=1), 1)
    for figure in figures:
        figure.savefig(tmp_path / "plot.png")


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda f: f.promotion("z", {"price": -1}), "Unknown alternative 'z'"),
        (lambda f: f.promotion("b", {"prise": -1}), "Did you mean 'price'"),
        (lambda f: f.promotion("b", {"income": 1}), "changes nothing"),
        (lambda f: f.promotion("b", {"price": -1}, occasion=50), "Nobody has an occasion 50"),
        (lambda f: f.elasticities("income"), "does not use 'income'"),
        (lambda f: f.loyalty_value(), "no loyalty"),
        (lambda f: f.variance_shares(), "Only a probit"),
        (lambda f: f.market_map(), "needs a probit"),
    ],
)
def test_bad_questions_name_the_cause(plain, ask, message):
    with pytest.raises(dc.DchoiceError, match=message):
        ask(plain)


def test_carry_over_begins_when_a_long_promotion_ends(plain):
    result = plain.promotion("b", {"price": -0.5}, duration=3, horizon=2, draws=0, paths=50)
    assert result.effects.estimate["carry_over"] == 0 < result.lift.estimate.iloc[2]
    with pytest.raises(dc.DchoiceError, match="number to add"):
        plain.promotion("b", {"price": "-0.5"})


def test_a_first_choice_that_the_model_conditions_on_is_not_scored_for_want_of_a_history():
    model = dc.Logit("price", loyalty=dc.LastChoice("observed"))
    result, later = fit(model, from_long(ROWS)), ROWS.query("trip >= 2")
    old, new = from_long(later.query("id < 50")), from_long(later.query("id >= 50"))
    history = from_long(ROWS.query("trip < 2 and id < 50"))
    parts = result.score(old, history=history), result.score(new)
    counts = old.n_occasions, new.n_occasions - new.n_people
    found = result.score(from_long(later), history=history)
    np.testing.assert_allclose(found, np.average(parts, axis=0, weights=counts))


def test_the_mean_is_no_quantile():
    result = held_at(
        dc.MixedLogit("0 + price", random={"price": "-lognormal"}),
        from_long(ROWS),
        {"price": 0, "sd[price]": 1},
    )
    with pytest.raises(dc.DchoiceError, match="`quantiles` must be 'median', a prob"):
        result.taste_quantiles("mean")
