"""Tied ranks, against the sum over every order that they allow."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special

import dchoice as dc
from dchoice.kernels.ties import over_time
from tests.support import (
    answered,
    assert_recovers,
    check_derivatives,
    fit,
    held_at,
    loglik_at,
    panel_of,
)

KEYS, NESTS = ["id", "trip"], {"ab": ["a", "b"]}


def tied(rows, method="min", first=0):
    """The ranks from `first` on are put in bands of a width that changes with the occasion."""
    bands = np.floor((rows["rank"] - 1 - first) / (1 + (rows.id + rows.trip) % 5))
    bands = bands.where(rows["rank"] > first, rows["rank"] - 99)
    return rows.assign(rank=bands.groupby([rows.id, rows.trip]).rank(method=method))


ROWS = tied(answered(brands=list("abcd")))


def summed_over_orders(trip, utility, scale=1.0):
    """`utility` has a row an alternative; a and b are in a nest with this scale."""
    ranks, in_nest = trip["rank"].to_numpy(), trip.brand.isin(NESTS["ab"]).to_numpy()

    def chance(pick, left):
        inner = np.exp(scale * utility[[k for k in left if in_nest[k]]]).sum(axis=0)
        total = inner ** (1 / scale) + np.exp(utility[[k for k in left if not in_nest[k]]]).sum(0)
        if in_nest[pick]:
            return np.exp(scale * utility[pick]) * inner ** (1 / scale - 1) / total
        return np.exp(utility[pick]) / total

    groups = [
        itertools.permutations(np.flatnonzero(ranks == k)) for k in np.unique(ranks[ranks > 0])
    ]
    orders = (sum(parts, ()) for parts in itertools.product(*groups))
    return sum(
        np.prod([chance(j, {*range(len(trip))} - {*order[:k]}) for k, j in enumerate(order)], 0)
        for order in orders
    )


def expected(rows, slopes, weights, scale=1.0):
    chances = rows.groupby(KEYS).apply(
        lambda trip: summed_over_orders(trip, np.outer(trip.price, slopes), scale)
    )
    return [np.log(np.prod([*each], axis=0) @ weights) for _, each in chances.groupby("id")]


@pytest.mark.parametrize("scale", [None, 1.8])
def test_large_ties_and_partial_rankings_sum_over_their_orders(scale, x64):
    rows = tied(answered(people=6, brands=list("abcdef")))
    assert rows.groupby([*KEYS, "rank"]).size().max() == 5
    model = dc.Model("0 + price", nests=scale and NESTS)
    params = {"price": -1.3} | ({"nest_scale[ab]": scale} if scale else {})
    found = loglik_at(model, panel_of("ranks", rows), params)
    np.testing.assert_allclose(found, expected(rows, [-1.3], [1], scale or 1), atol=1e-6)
    if not scale:
        check_derivatives(model.likelihood(panel_of("ranks", rows)))


@pytest.mark.parametrize("size", [5, 60])
def test_the_integral_holds_for_any_rates(size, x64):
    rng, times = np.random.default_rng(0), np.linspace(-50, 8, 6000)
    rates = rng.normal(size=(60, size)) * rng.choice([0, 1, 5], (60, 1))
    rates += rng.uniform(-40, 20, (60, 1))
    logs = np.log(-np.expm1(-np.exp(rates[..., None] + times))).sum(axis=1) + times - np.exp(times)
    peak = logs.max(axis=1)
    exact = peak + np.log(integrate.simpson(np.exp(logs - peak[:, None]), x=times))
    every = np.eye(size + 1, dtype=bool)
    found = jax.jit(over_time)(np.vstack([rates.T, np.zeros(60)]), every[None, :-1], every[-1:])[0]
    np.testing.assert_allclose(found, exact, atol=1e-6, rtol=0)


@pytest.mark.slow
def test_ties_meet_random_tastes():
    model = dc.MixedLogit("0 + price", random={"price": "normal"}, integration="quadrature")
    params, panel = {"price": -1, "sd[price]": 0.7}, panel_of("ranks", ROWS)
    points, weights = special.roots_hermitenorm(60)
    exact = expected(ROWS, 0.7 * points - 1, weights / weights.sum())
    np.testing.assert_allclose(loglik_at(model, panel, params), exact, atol=1e-6)


@pytest.mark.recovery
def test_ties_meet_classes_and_conditional_analyses(x64):
    panel, points = panel_of("ranks", ROWS), special.roots_hermitenorm(60)
    classes = dc.LatentClass(dc.Logit("0 + price"), 2)
    params = dict(zip(classes.labels(panel), [-2, 0.5, 0], strict=True))
    exact = expected(ROWS, [-2, 0.5], [0.5, 0.5])
    np.testing.assert_allclose(loglik_at(classes, panel, params), exact, atol=1e-8)
    model = dc.MixedLogit("0 + price", random={"price": "normal"})
    check_derivatives(model.likelihood(panel))
    # The fit's own sample has no ties.
    held = held_at(
        model, panel_of("ranks", answered(brands=[*"abcd"])), {"price": -1, "sd[price]": 0.7}
    )
    slopes, weights = 0.7 * points[0] - 1, points[1] / points[1].sum()
    exact = np.array(expected(ROWS, slopes, weights))
    np.testing.assert_allclose(held.held_out_loglik(panel), exact, atol=5e-3)
    means = np.exp(expected(ROWS, slopes, weights * (20 + slopes)) - exact) - 20
    np.testing.assert_allclose(held.tastes(panel)["price"], means, atol=0.01)


@pytest.mark.parametrize("method", ["dense", "average", "max"])
def test_every_way_to_write_a_tie_gives_one_panel(method):
    panel = panel_of("ranks", tied(answered(brands=list("abcd")), method))
    np.testing.assert_array_equal(panel.to_long()["rank"], ROWS["rank"])


def test_a_tie_for_first_is_no_first_choice():
    panel = panel_of("ranks", ROWS)
    firsts = (ROWS["rank"] == 1).groupby([ROWS.id, ROWS.trip])
    np.testing.assert_array_equal(panel.choices.isna(), firsts.sum() > 1)
    np.testing.assert_array_equal(panel.to_long().chosen, ROWS["rank"] == 1)
    with pytest.raises(dc.DchoiceError, match="person 0, occasion 1.*memory"):
        fit(dc.Logit("price", loyalty=dc.LastChoice()), panel)
    result = fit(dc.Logit("0 + price"), panel)
    with pytest.raises(dc.DchoiceError, match="no first choice for a transition"):
        result.transitions()
    with pytest.warns(dc.DchoiceWarning, match="leaves out the occasions"):
        score = result.score()
    alone = dc.ChoicePanel.from_long(ROWS[firsts.transform("sum") == 1])
    pd.testing.assert_series_equal(score, result.score(alone))
    with pytest.raises(dc.DchoiceError, match="no first choice for a fit of 'choice'"):
        fit(dc.Logit("0 + price"), alone).score(panel)


def test_what_ties_refuse():
    with pytest.raises(dc.DchoiceError, match="ties all the alternatives"):
        panel_of("ranks", ROWS.assign(rank=1))
    with pytest.raises(dc.DchoiceError, match=r"\[2, 2\] for person 0, occasion 0"):
        panel_of(
            "ranks", ROWS.assign(rank=ROWS["rank"].mask((ROWS.index < 4) & (ROWS["rank"] > 0), 2))
        )
    rows = pd.DataFrame({"id": 0, "trip": 0, "brand": [*"abcdefghij"], "price": range(10)})
    panel = panel_of("ranks", rows.assign(rank=1 + (rows.price == 4)))
    with pytest.raises(dc.DchoiceError, match="9 alternatives are tied for person 0"):
        fit(dc.Model("0 + price", nests=NESTS), panel)


@pytest.mark.recovery
@pytest.mark.parametrize("estimator", ["likelihood", "nested, loyal", "sampler"])
def test_ties_are_simulated_and_recovered(estimator, tmp_path):
    options = {"nests": NESTS, "loyalty": dc.LastChoice()} if "loyal" in estimator else {}
    model = dc.MixedLogit("0 + price + feat", random={"price": "normal"}, draws=32, **options)
    panel = panel_of(
        "ranks",
        tied(
            answered(people=150, brands=[*"abcdef"[: 4 + (estimator == "likelihood")]]),
            first=bool(options),
        ),
    )
    every = {"price": -1, "feat": 0.6, "sd[price]": 1.0, "nest_scale[ab]": 1.7, "loyalty": 0.8}
    truth = {label: every[label] for label in model.labels(panel)}
    drawn = model.simulate(truth, panel)
    before, after = (each.to_long().groupby([*KEYS, "rank"]).size() for each in (panel, drawn))
    pd.testing.assert_series_equal(before, after)
    if estimator == "sampler":
        model = dc.HierarchicalLogit("0 + price + feat", common="feat")
    fit(model, drawn, **{"chains": 2, "draws": 400} if estimator == "sampler" else {}).save(
        tmp_path / "fit"
    )
    assert_recovers(dc.load(tmp_path / "fit"), truth)
