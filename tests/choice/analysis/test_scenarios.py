"""Scenarios take effect or are refused."""

import functools

import numpy as np
import pandas as pd
import pytest

import dchoice as dc
from tests.support import held_at, loglik_at, long_table

ROWS = long_table(people=30, ragged=False).assign(w=lambda rows: 1 + rows.id % 3)
PANEL = dc.ChoicePanel.from_long(ROWS, weight="w")
PARAMS = {"price": -1.2, "feat": 0.7, "loyalty": 1.5}


@functools.cache
def loyal():
    return held_at(dc.Logit("0 + price + feat", loyalty=dc.LastChoice()), PANEL, PARAMS)


def with_an_entrant(rows):
    entrant = rows[rows.brand == "a"].assign(brand="new", price=1.5, feat=0, chosen=0)
    return pd.concat([rows, entrant])


def odds(rows):
    """exp(utility), with loyalty to the last purchase."""
    rows = rows.sort_values(["id", "trip", "brand"])
    last = rows.groupby(["id", "brand"]).chosen.shift(fill_value=0)
    values = np.exp(-1.2 * rows.price + 0.7 * rows.feat + 1.5 * last)
    return rows.assign(odds=values).pivot(index=["id", "trip"], columns="brand", values="odds")


def test_surplus_takes_an_alternative_more_or_fewer():
    wider, weights = odds(with_an_entrant(ROWS)), ROWS.groupby(["id", "trip"]).w.first()
    before = wider.drop(columns="new").sum(axis=1)
    scenarios = [
        (dc.ChoicePanel.from_long(with_an_entrant(ROWS)), wider.sum(axis=1)),
        (PANEL.without("b"), before - wider.b),
        (dc.ChoicePanel.from_long(ROWS[ROWS.brand != "b"], choice=None), before - wider.b),
    ]
    for scenario, after in scenarios:
        expected = np.average(np.log(after / before), weights=weights) / 1.2
        assert loyal().consumer_surplus(scenario).estimate == pytest.approx(expected)


def test_a_holdout_may_have_an_alternative_more_or_fewer_than_its_history():
    early, late = dc.ChoicePanel.from_long(ROWS[ROWS.trip < 5]), ROWS[ROWS.trip == 5]
    wider = odds(with_an_entrant(ROWS)).xs(5, level="trip")
    for rows, own in [(with_an_entrant(late), wider), (late[late.brand != "b"], wider[["a", "c"]])]:
        found = loyal().predict(dc.ChoicePanel.from_long(rows, None), history=early)
        np.testing.assert_allclose(found[own.columns], own.div(own.sum(axis=1), axis=0))


def test_held_out_likelihoods_do_not_inherit_a_fits_few_plain_draws():
    model = dc.MixedLogit("0 + price", random={"price": "normal"}, integration="frequency", draws=4)
    panel, params = dc.ChoicePanel.from_long(ROWS), {"price": -1.2, "sd[price]": 0.8}
    found = held_at(model, panel, params).held_out_loglik(panel)
    exact = dc.MixedLogit("0 + price", random={"price": "normal"}, integration="quadrature")
    np.testing.assert_allclose(found, loglik_at(exact, panel, params), atol=2e-3)


def test_assigned_weights_and_choices_take_effect():
    even = dc.ChoicePanel.from_long(ROWS)
    pd.testing.assert_series_equal(loyal().score(PANEL.assign(w=1)), loyal().score(even))
    assert loyal().score(even).log_score != pytest.approx(loyal().score().log_score)
    assert set(PANEL.assign(chosen=lambda rows: 1 * (rows.brand == "b")).choices) == {"b"}


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        (lambda: PANEL.assign(w=2), "other weights"),
        (lambda: PANEL.assign(chosen=lambda rows: 1 * (rows.brand == "b")), "other choices"),
        (lambda: PANEL.select(range(10)), "same people"),
        (lambda: PANEL.without("z"), "Unknown alternative"),
        (lambda: PANEL.without("a", "b", "c"), "withdraws every"),
    ],
)
def test_a_scenario_that_has_no_meaning_is_refused(scenario, message):
    with pytest.raises(dc.DchoiceError, match=message):
        loyal().consumer_surplus(scenario())


def test_a_history_that_is_not_earlier_warns():
    for history in (PANEL, dc.ChoicePanel.from_long(ROWS[ROWS.trip > 2])):
        with pytest.warns(dc.DchoiceWarning, match="not before"):
            loyal().predict(dc.ChoicePanel.from_long(ROWS[ROWS.trip == 1]), history=history)


def test_a_person_may_be_left_with_the_outside_option_alone():
    rows = ROWS[(ROWS.id > 0) | (ROWS.brand == "b")]
    panel = dc.ChoicePanel.from_long(rows, weight="w", outside="none")
    assert panel.without("b")._grid.weights[0] == 1


@pytest.mark.parametrize(("name", "value"), [("price", 1.0), ("price", 2.0), ("feat", 0)])
def test_a_variable_keeps_its_kind_in_a_scenario_that_makes_it_constant(name, value):
    rows = ROWS.assign(**{name: value})
    found = loyal().marginal_effects(name, dc.ChoicePanel.from_long(rows)).estimate["a", "a"]

    def share(own):
        table = odds(rows.assign(**{name: np.where(rows.brand == "a", own, value)}))
        return (table.a / table.sum(axis=1)).mean()

    step = 1e-6 if name == "price" else 1
    assert found == pytest.approx((share(value + step) - share(value)) / step, rel=1e-4)


def test_money_has_a_slope_up_to_the_ends_of_its_range():
    rows = ROWS.assign(price=np.where(ROWS.brand == "c", 0, ROWS.price))
    panel = dc.ChoicePanel.from_long(rows)
    root = held_at(dc.Logit("0 + sqrt(price) + feat"), panel, {"sqrt(price)": -2, "feat": 0.7})
    slope = (rows.price[rows.brand != "c"] ** -0.5).mean()
    assert root.willingness_to_pay().estimate["feat"] == pytest.approx(0.7 / slope)
    with pytest.raises(dc.DchoiceError, match="no finite slope"):
        root.marginal_effects("price")
    # A spline of the first degree without knots is a line.
    model = dc.Logit("0 + bs(price, degree=1) + feat")
    line = held_at(model, panel, dict(zip(model.labels(panel), (-3, 0.7), strict=True)))
    assert line.willingness_to_pay().estimate["feat"] == pytest.approx(0.7 * rows.price.max() / 3)


def test_a_quantile_among_people_who_ignore_price_is_no_number():
    model = dc.MixedLogit("0 + price + feat", random={"price": "-censored"}, draws=4)
    result = held_at(model, PANEL, {"price": 0.5, "feat": 0.7, "sd[price]": 1.0})
    with dc.errors.collected_warnings() as said:
        assert result.willingness_to_pay().estimate.isna().all()
    assert any("any sum" in each for each in said)


def test_an_interaction_is_valued_beside_an_offset():
    panel = PANEL.assign(nothing=0.0)
    plain, offset = (
        dc.Logit("price * feat", offset=text).fit(panel).willingness_to_pay("price")["estimate"]
        for text in (None, "nothing")
    )
    assert offset.to_dict() == pytest.approx(plain.to_dict(), rel=1e-4)


def test_a_promotion_takes_a_path_of_changes():
    def promoted(change, panel=PANEL):
        options = {"occasion": 2, "duration": 3, "horizon": 1, "draws": 0, "paths": 8}
        return loyal().promotion("a", {"price": change}, panel, **options)

    cuts = {1: -0.9, 2: 0.0, 3: 0.4}
    cut = ROWS.assign(price=ROWS.price + ROWS.trip.map(cuts).fillna(0) * (ROWS.brand == "a"))
    expected = promoted(-1, dc.ChoicePanel.from_long(cut, weight="w")).baseline
    for form in (list, np.array):
        pd.testing.assert_frame_equal(promoted(form([*cuts.values()])).promoted, expected)
    by_row = ROWS.trip.map(cuts)[ROWS.brand == "a"].dropna().to_numpy()
    pd.testing.assert_frame_equal(promoted(by_row).promoted, expected)
    wrong = {
        "pass duration=2": [[-1, -1]],
        "3 by 3 amounts": [np.eye(3)],
        "must be a number": [[-1, [0], 1], [-1, np.nan, 0], "-10%", None, {2: -1}],
        "must return": [lambda _: None, lambda _: "low", lambda _: [1, 2], lambda p: p * np.inf],
    }
    for words, changes in wrong.items():
        for change in changes:
            with pytest.raises(dc.DchoiceError, match=words):
                promoted(change)
