"""Numbers that are easy to get wrong, each against a value that is worked out here."""

import functools
import math

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special

import dchoice as dc
from tests.support import fit, held_at, long_table

ROWS = long_table(people=150, occasions=6, ragged=False)
PANEL = dc.ChoicePanel.from_long(ROWS)
SIMPLE = dc.Logit("price + feat")


@functools.cache
def simple():
    return fit(SIMPLE, PANEL)


def shoppers(likes, loyalty, trips, rng, unseen=0, outside=False):
    """People with a price coefficient of -1.5, and the choice probabilities that they truly had."""
    people, brands = likes.shape
    labels, loyal_to, tables, chances = [*"abc"[:brands], "none"], np.full(people, -1), [], []
    for trip in range(-unseen, trips):
        prices = rng.uniform(0.5, 1.5, likes.shape)
        worth = likes - 1.5 * prices + loyalty * (loyal_to[:, None] == np.arange(brands))
        worth = np.pad(worth, ((0, 0), (0, int(outside))))
        taken = np.argmax(worth + rng.gumbel(size=worth.shape), axis=1)
        loyal_to = np.where(taken < brands, taken, loyal_to)
        if trip >= 0:
            wide = {f"price.{label}": each for label, each in zip(labels, prices.T, strict=False)}
            tables.append(pd.DataFrame(wide | {"choice": np.take(labels, taken), "trip": trip}))
            chances.append(special.softmax(worth, axis=1))
    table = pd.concat(tables).rename_axis("id").reset_index()
    panel = dc.ChoicePanel.from_wide(table, occasion="trip", outside="none" if outside else None)
    return panel, np.array(chances)


def test_an_opt_out_does_not_dilute_the_marginal_utility_of_money():
    buy = 1 * (ROWS.brand != "c")
    rows = ROWS.assign(buy=buy, price=ROWS.price * buy, feat=ROWS.feat * buy)
    result = fit(dc.Logit("price:buy + feat"), dc.ChoicePanel.from_long(rows))
    expected = result.params["feat"] / -result.params["price:buy"]
    assert result.willingness_to_pay().estimate["feat"] == pytest.approx(expected)


@pytest.mark.parametrize("price", ["price", "center(price)"])
def test_a_feature_that_interacts_with_price_is_valued_at_the_mean_price(price):
    plain = fit(dc.Logit("price * feat"), PANEL).params
    gain = plain["feat"] + plain["price:feat"] * ROWS.price.mean()
    money = -plain["price"] - plain["price:feat"] * ROWS.feat.mean()
    found = fit(dc.Logit(f"{price} * feat"), PANEL).willingness_to_pay()
    assert found.estimate["feat"] == pytest.approx(gain / money, rel=1e-3)


def two_classes(second_price):
    """Three quarters of people would pay 5 for the feature."""
    params = {"price[class1]": -0.3, "feat[class1]": 1.5, "membership[class2]": -math.log(3)}
    params |= {"price[class2]": second_price, "feat[class2]": 0.4}
    return held_at(dc.LatentClass(dc.Logit("0 + price + feat"), 2), PANEL, params)


def test_classes_have_their_own_values_and_the_overall_one_is_their_mean():
    found = two_classes(-2.0).willingness_to_pay().estimate
    expected = {"feat": 0.75 * 5 + 0.25 * 0.2, "feat[class1]": 5, "feat[class2]": 0.2}
    assert found.to_dict() == pytest.approx(expected)


def test_a_class_that_likes_higher_prices_has_no_value_and_the_means_are_divided():
    with pytest.warns(dc.DchoiceWarning, match="higher prices"):
        found = two_classes(0.1).willingness_to_pay().estimate
    overall = (0.75 * 1.5 + 0.25 * 0.4) / (0.75 * 0.3 - 0.25 * 0.1)
    expected = {"feat": overall, "feat[class1]": 5, "feat[class2]": np.nan}
    assert found.to_dict() == pytest.approx(expected, nan_ok=True)


def test_the_loyal_are_those_who_like_the_brand_so_a_price_moves_them_less():
    rng, means = np.random.default_rng(0), [0, 0.4, -0.6]
    panel, chances = shoppers(rng.normal(means, [0, 2.2, 2.2], (2500, 3)), 1.6, 8, rng)
    params = {"asc[b]": 0.4, "asc[c]": -0.6, "price": -1.5, "loyalty": 1.6}
    params |= {"sd[asc[b]]": 2.2, "sd[asc[c]]": 2.2}
    model = dc.MixedLogit("price", random={"asc": "normal"}, loyalty=dc.LastChoice(), draws=64)
    found = held_at(model, panel, params).marginal_effects("price").estimate
    for k, brand in enumerate("abc"):
        slopes = (-1.5 * chances[..., k] * (1 - chances[..., k])).mean(axis=0)
        # The effect is these slopes' expectation given the past, so it errs less than their mean.
        limit = 4.5 * slopes.std() / len(slopes) ** 0.5
        assert limit < 0.1 * -slopes.mean()
        assert found[brand, brand] == pytest.approx(slopes.mean(), abs=limit)


def test_featuring_every_cracker_is_a_gain_though_one_class_likes_higher_prices():
    labels = ["asc[nabisco]", "asc[private]", "asc[sunshine]", "price", "disp", "feat"]
    labels += ["loyalty", "loyalty_decay"]
    # The estimates, rounded.
    classes = np.array(
        [
            [0.334, -1.820, -0.917, -0.0546, 0.415, 0.711, 3.85, 0.807],
            [2.252, 2.166, -0.197, 0.0215, -0.141, 0.662, 3.85, 0.705],
        ]
    )
    params = {f"{labels[k]}[class{c + 1}]": value for (c, k), value in np.ndenumerate(classes)}
    panel = dc.datasets.cracker()
    model = dc.LatentClass(dc.Logit("price + disp + feat", loyalty=dc.Smoothed()), 2)
    result = held_at(model, panel, params | {"membership[class2]": -0.386})

    constants, slopes, (loyalty, decay) = classes[:, :3], classes[:, 3:6], classes.T[6:, :, None]
    gain = money = 0.0
    for _, own in panel.to_long().groupby("id"):
        shelves = own[["price", "disp", "feat"]].to_numpy(float).reshape(-1, 4, 3)
        belief, state = special.softmax([0, -0.386]), np.zeros((2, 4))
        for shelf, bought in zip(shelves, own.chosen.to_numpy().reshape(-1, 4), strict=True):
            before = np.pad(constants, ((0, 0), (1, 0))) + slopes @ shelf.T + loyalty * state
            after = before + np.outer(slopes[:, 2], 1 - shelf[:, 2])
            gain += belief @ np.log(np.exp(after).sum(axis=1) / np.exp(before).sum(axis=1))
            money -= special.softmax([0, -0.386]) @ slopes[:, 0]
            belief = belief * (special.softmax(before, axis=1) @ bought)
            belief, state = belief / belief.sum(), decay * state + (1 - decay) * bought

    with pytest.warns(dc.DchoiceWarning, match="higher prices"):
        found = result.consumer_surplus(panel.assign(feat=1)).estimate
    assert found == pytest.approx(gain / money, rel=1e-6)
    assert found == pytest.approx(26.3, abs=0.1)


def test_ten_more_of_a_payment_received_is_worth_ten():
    panel = PANEL.assign(wage=lambda rows: 400 - 100 * rows.price)
    result = fit(dc.Logit("wage + feat"), panel)
    surplus = functools.partial(
        result.consumer_surplus, panel.assign(wage=lambda rows: rows.wage + 10), price="wage"
    )
    assert surplus(received=True).estimate == pytest.approx(10)
    with pytest.warns(dc.DchoiceWarning, match="received"):
        assert surplus().estimate == pytest.approx(10)
    with pytest.warns(dc.DchoiceWarning, match="higher prices"):
        assert np.isnan(surplus(received=False).estimate)
    worth = result.willingness_to_pay("wage", received=True).estimate["feat"]
    assert worth == pytest.approx(result.params["feat"] / result.params["wage"])


def test_a_delisted_brand_gives_its_share_to_the_others():
    panel = dc.ChoicePanel.from_long(ROWS.assign(listed=1), available="listed")
    others = simple().predict(panel).assign(b=0.0)
    expected = others.div(others.sum(axis=1), axis=0)
    for scenario in (panel.assign(listed=lambda rows: rows.brand != "b"), panel.without("b")):
        pd.testing.assert_frame_equal(simple().predict(scenario), expected)


@pytest.mark.parametrize("library", [math, np, jnp], ids=lambda library: library.__name__)
def test_a_derived_number_has_its_error_whichever_library_computes_it(library):
    result = simple()
    found = result.derived(lambda p: 1 + library.exp(p["asc[b]"] + 9 * p["price"]))
    value = math.exp(result.params["asc[b]"] + 9 * result.params["price"])
    gradient = pd.Series({"asc[b]": value, "price": 9 * value})
    variance = gradient @ result.vcov().loc[gradient.index, gradient.index] @ gradient
    assert found.estimate.item() - 1 == pytest.approx(value, rel=1e-6)
    assert found.std_error.item() == pytest.approx(variance**0.5, rel=1e-4)


def test_bic_compares_models_alike_in_any_unit_of_survey_weights():
    weights = np.random.default_rng(0).uniform(0.4, 2.5, PANEL.n_people)[ROWS.id]
    gaps = []
    for unit in (1, 1000, 0.001):
        panel = dc.ChoicePanel.from_long(ROWS.assign(w=unit * weights), weight="w")
        small, large = fit(SIMPLE, panel), fit(dc.Logit("price + feat + price:income"), panel)
        gaps.append(large.bic - small.bic)
    # With weights that average one over the occasions, the extra parameter costs their log count.
    better = (large.loglik - small.loglik) / (unit * weights.mean())
    expected = math.log(PANEL.n_occasions) - 2 * better
    np.testing.assert_allclose(gaps, expected, atol=1e-3)


@functools.cache
def long_established():
    """Strong likings and a little loyalty, seen for four trips after many that are not."""
    rng = np.random.default_rng(0)
    return shoppers(rng.normal(0, 3.5, (400, 3)), 0.2, 4, rng, unseen=30, outside=True)[0]


def bounds(**options):
    model = dc.MixedLogit("price", random={"asc": "normal"}, draws=64)
    return dc.loyalty_bounds(model, long_established(), progress=False, **options)


def test_bounds_far_apart_need_the_correction_though_the_lower_one_could_be_zero():
    found = bounds(level=0.999)
    assert found.table.lower["lower"] < 0 < found.table.upper["lower"]
    assert found.table.lower["difference"] > 1
    assert found.correction_needed is True
    assert "not needed" not in found.verdict


def test_bounds_that_did_not_converge_give_no_verdict():
    with pytest.warns(dc.DchoiceWarning):
        found = bounds(max_iterations=1)
    assert found.correction_needed is None


def test_a_lognormal_of_the_wrong_sign_warns_and_names_the_other():
    model = dc.MixedLogit("price + feat", random={"price": "lognormal"}, draws=32)
    with pytest.warns(dc.DchoiceWarning) as issued:
        result = fit(model, PANEL)
    assert result.loglik < simple().loglik
    for messages in ([str(each.message) for each in issued], result.diagnostics["warnings"]):
        assert any("-lognormal" in message for message in messages)


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_a_likelihood_ratio_of_a_logit_and_a_probit_is_refused():
    pairs = ROWS[ROWS.id < 60].query("brand != 'c'")
    panel = dc.ChoicePanel.from_long(pairs[pairs.groupby(["id", "trip"]).chosen.transform("any")])
    probit = fit(dc.Probit("price + feat", draws=8, integration="ghk"), panel)
    with pytest.raises(dc.DchoiceError, match="nested|special case"):
        dc.likelihood_ratio_test(fit(dc.Logit("price"), panel), probit)
