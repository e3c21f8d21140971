"""Ranks, best-worst answers, MaxDiff pairs and counts, against the single choices that they are."""

import itertools

import numpy as np
import pandas as pd
import pytest

import dchoice as dc
from tests.support import (
    READINGS,
    answered,
    assert_recovers,
    cases,
    check_derivatives,
    fit,
    held_at,
    loglik_at,
    panel_of,
)

KEYS, BRANDS = ["id", "trip"], list("abcd")
MIXED = dc.MixedLogit("price + feat", random={"price": "normal"}, integration="quadrature")
PARAMS = {"asc[b]": 0.3, "asc[c]": -0.2, "asc[d]": 0.1, "price": -1, "feat": 0.6, "sd[price]": 0.7}
ROWS = answered(brands=BRANDS)


def as_choices(stages):
    rows = pd.concat([each.assign(trip=100 * each.trip + k) for k, each in enumerate(stages)])
    return dc.ChoicePanel.from_long(rows[rows.groupby(KEYS).chosen.transform("sum") == 1])


def test_ranks_are_choices_from_what_is_left(x64):
    stages = [
        ROWS[~(ROWS["rank"] < k)].assign(chosen=lambda r, k=k: 1 * (r["rank"] == k))
        for k in (1, 2, 3)
    ]
    expected = loglik_at(MIXED, as_choices(stages), PARAMS)
    np.testing.assert_allclose(
        loglik_at(MIXED, panel_of("ranks", ROWS), PARAMS), expected, atol=1e-8
    )
    held_out = held_at(MIXED, PANEL := panel_of("ranks", ROWS), PARAMS).held_out_loglik(PANEL)
    np.testing.assert_allclose(held_out, expected, atol=5e-3)
    check_derivatives(MIXED.likelihood(PANEL))


def test_counts_are_repeated_choices_in_every_number():
    stages = [
        ROWS.assign(chosen=1 * ((ROWS.brand == brand) & (ROWS["count"] > k)))
        for brand in BRANDS
        for k in range(ROWS["count"].max())
    ]
    ours, theirs = (
        fit(dc.Logit("price + feat"), k) for k in (panel_of("counts", ROWS), as_choices(stages))
    )
    np.testing.assert_allclose(ours.tidy(kind="sandwich"), theirs.tidy(kind="sandwich"), atol=1e-5)
    assert ours.bic == pytest.approx(theirs.bic)
    for name in ("elasticities", "score", "shares", "consumer_surplus"):
        np.testing.assert_allclose(getattr(ours, name)(), getattr(theirs, name)(), atol=1e-4)


@pytest.mark.parametrize("response", ["best-worst", "maxdiff"])
def test_a_pair_has_its_probability_among_all_pairs(response):
    terms = []
    for _, trip in ROWS.groupby(KEYS):
        good, bad = np.exp(-trip.price.to_numpy()), np.exp(0.6 * trip.price.to_numpy())
        odds = {
            (i, j): good[i] * bad[j] / (1 if response == "maxdiff" else bad.sum() - bad[i])
            for i, j in itertools.permutations(range(len(trip)), 2)
        }
        terms.append(np.log(odds[trip.chosen.argmax(), trip.worst.argmax()] / sum(odds.values())))
    found = loglik_at(
        dc.Logit("0 + price"), panel_of(response, ROWS), {"price": -1, "worst_scale": 0.6}
    )
    assert found.sum() == pytest.approx(sum(terms))


@pytest.mark.parametrize("response", cases(READINGS, "best-worst"))
@pytest.mark.recovery
def test_answers_are_simulated_and_recovered(response, tmp_path):
    options = {"nests": {"ab": ["a", "b"]}} if response != "maxdiff" else {}
    options |= {"loyalty": dc.LastChoice()} if response in ("ranks", "best-worst") else {}
    model = dc.MixedLogit("price + feat", random={"price": "normal"}, draws=32, **options)
    panel = panel_of(response, answered(people=500, brands=BRANDS))
    every = PARAMS | {"nest_scale[ab]": 1.7, "loyalty": 0.8, "worst_scale": 0.6}
    truth = {label: every[label] for label in model.labels(panel)}
    drawn = model.simulate(truth, panel)
    name = READINGS[response].get("choice", "worst")
    before, after = (each.to_long().groupby(KEYS)[name] for each in (panel, drawn))
    pd.testing.assert_series_equal(before.sum(), after.sum())
    fit(model, drawn).save(tmp_path / "fit")
    assert_recovers(dc.load(tmp_path / "fit"), truth)


@pytest.mark.parametrize("response", READINGS)
def test_wide_and_long_tables_and_any_order_of_rows_give_one_panel(response):
    panel, name = panel_of(response, ROWS), READINGS[response].get("choice", "worst")
    wide = ROWS.assign(av=1).pivot(index=KEYS, columns="brand", values=["price", "av", name])
    wide = wide.set_axis([f"{k}.{brand}" for k, brand in wide], axis=1).fillna({"av.d": 0})
    options = dict(READINGS[response])
    if name == "worst":
        wide = wide.filter(regex="price|av")
        for new, old in {"choice": "chosen", "worst": "worst"}.items():
            wide[new] = ROWS[ROWS[old] == 1].set_index(KEYS).brand
    others = [
        dc.ChoicePanel.from_wide(wide.reset_index(), occasion="trip", available="av", **options),
        panel_of(response, ROWS.sample(frac=1, random_state=0)),
        panel_of(response, panel.to_long()),
        panel.select(panel.people),
    ]
    for other in others:
        columns = [*KEYS, "price", "chosen", name]
        pd.testing.assert_frame_equal(
            other.to_long()[columns], panel.to_long()[columns], check_dtype=False
        )


def test_ranks_may_be_columns_of_labels_or_codes():
    table = pd.DataFrame({"first": [2, 1], "second": [3, 9], "p.x": 1, "p.y": 2, "p.z": 3})
    names = {1: "x", 2: "y", 3: "z"}
    panel = dc.ChoicePanel.from_wide(
        table, ["first", "second"], None, alternatives=names, missing=9
    )
    np.testing.assert_array_equal(panel.to_long()["rank"], [np.nan, 1, 2, 1, np.nan, np.nan])


def test_other_answers_are_another_sample():
    plain = fit(dc.Logit("price"), dc.ChoicePanel.from_long(ROWS))
    ranked = fit(dc.Logit("price + feat"), panel_of("ranks", ROWS))
    with pytest.raises(dc.DchoiceError, match="same sample"):
        dc.likelihood_ratio_test(plain, ranked)
    assert ranked.score(dc.ChoicePanel.from_long(ROWS)).equals(ranked.score())
    with pytest.raises(dc.DchoiceError, match="panel of first choices"):
        plain.held_out_loglik(panel_of("ranks", ROWS))
    with pytest.raises(dc.DchoiceError, match="holds 'counts'"):
        plain.score(panel_of("counts", ROWS))


@pytest.mark.parametrize(
    ("response", "change", "model", "message"),
    [
        ("ranks", lambda r: r["rank"] + 1, None, "person 0, occasion 0.*no gap"),
        ("ranks", lambda r: r["rank"].replace(2, 9), None, "no gap"),
        ("ranks", lambda r: r["rank"].fillna(-1), None, "leave the unranked blank"),
        ("counts", lambda r: r["count"] / 7, None, "is no count"),
        ("counts", lambda r: r["count"].mask(r.index == 5), None, "is missing"),
        ("best-worst", lambda r: r.chosen, None, "repeats an earlier answer"),
        ("best-worst", lambda r: 1 - r.chosen, None, "second worst"),
        ("maxdiff", lambda r: 0, None, "marks no worst"),
        ("ranks", None, dc.Probit("price"), "need a logit"),
        ("counts", None, dc.Logit("price", loyalty=dc.LastChoice()), "no one purchase"),
        ("maxdiff", None, dc.NestedLogit("price", nests={"x": ["a", "b"]}), "no nests"),
    ],
)
def test_faulty_answers_name_their_fault(response, change, model, message):
    rows = ROWS.assign(**{READINGS[response].get("choice", "worst"): change} if change else {})
    with pytest.raises(dc.DchoiceError, match=message):
        fit(model, panel_of(response, rows))
