"""Consideration sets, regret and samples drawn by choice, against plain loops and the peers."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special

import dchoice as dc
from dchoice.kernels import consideration
from tests.choice.test_references import assert_published, swissmetro
from tests.support import (
    assert_recovers,
    check_derivatives,
    check_predictions,
    fit,
    held_at,
    loglik_at,
    long_table,
    shared,
)

pytestmark = pytest.mark.usefixtures("unoptimised")
Consideration, Regret, Sampled = dc.rules.Consideration, dc.rules.Regret, dc.rules.SampledByChoice
ROWS = long_table(people=10, occasions=4)
# Some trips have no purchase.
ROWS = ROWS.assign(chosen=ROWS.chosen * ((ROWS.id + ROWS.trip) % 4 > 0))
PANEL = dc.ChoicePanel.from_long(ROWS, outside="none")
RATES = {"a": 1, "b": 3, "c": 0.5, "none": 2}


def by_sets(utility, chances):
    """The probabilities of being chosen and of being considered, and the mean log-sum."""
    sets = np.array([*itertools.product([False, True], repeat=len(utility))])[1:]
    weights = np.where(sets, chances, 1 - chances).prod(axis=1)
    weights, values = weights / weights.sum(), np.where(sets, utility, -np.inf)
    return (
        weights @ special.softmax(values, 1),
        weights @ sets,
        weights @ special.logsumexp(values, 1),
    )


def trips(rows=ROWS):
    """Each trip's rows, which of them was bought last, and the place of its choice."""
    for _, person in rows.groupby("id"):
        last = None
        for _, trip in person.groupby("trip"):
            yield trip, (trip.brand == last).to_numpy(), np.append(trip.chosen, 1).argmax()
            last = trip.brand[trip.chosen == 1].item() if trip.chosen.any() else last


def offered(table):
    return table.to_numpy()[table.to_numpy() > 0]


@pytest.mark.parametrize(
    ("count", "spread", "error"), [(5, 300, 1e-12), (10, 3, 1e-9), (10, 300, 1e-3)]
)
def test_the_sum_and_the_integral_are_those_over_all_sets(x64, count, spread, error):
    rng = np.random.default_rng(0)
    utility, odds = rng.normal(0, spread, (count, 20)), rng.normal(0, 3, (count, 20))
    utility[1], odds[2, :10], is_offered = utility[0], np.inf, np.arange(count) != 3
    chances, best = jax.jit(consideration.choice)(utility, odds, is_offered[:, None])
    for k in range(20):
        expected = by_sets(utility[:, k], is_offered * special.expit(odds[:, k]))
        np.testing.assert_allclose(chances[:, k], expected[0], atol=error)
        assert best[k] == pytest.approx(expected[2], abs=error * 10 * spread)


def test_consideration_gives_its_probabilities_and_its_surplus(x64, tmp_path):
    model = dc.Model("0 + price", rule=Consideration("feat", last_purchase=True))
    result = held_at(model, PANEL, dict(zip(model.labels(PANEL), [-0.7, -0.5, 1, 2], strict=True)))

    def expected(feat):
        for trip, last, _ in trips():
            chances = special.expit(-0.5 + feat(trip) + 2 * last)
            yield by_sets(np.append(-0.7 * trip.price, 0), np.append(chances, 1))

    chosen, considered, before = zip(*expected(lambda trip: trip.feat), strict=True)
    logs = [np.log(k[pick]) for k, (_, _, pick) in zip(chosen, trips(), strict=True)]
    assert result.loglik == pytest.approx(sum(logs))
    np.testing.assert_allclose(offered(result.consideration()), np.hstack(considered))
    after = [best for *_, best in expected(lambda _: 1)]
    gain = result.consumer_surplus(PANEL.assign(feat=1))["estimate"]
    assert gain == pytest.approx((np.mean(after) - np.mean(before)) / 0.7)


@pytest.mark.recovery
@pytest.mark.parametrize(
    ("rule", "brands"),
    [
        (Consideration("feat"), "abcdefgh"),
        (Consideration("feat", True), "abc"),
        (Regret(mu=None), "abc"),
        (Sampled({"a": 1, "b": 3, "c": 2}), "abc"),
    ],
)
def test_derivatives(x64, rule, brands):
    panel = dc.ChoicePanel.from_long(long_table(people=6, occasions=2, brands=[*brands]))
    check_derivatives(dc.Model("0 + price", rule=rule).likelihood(panel))


@pytest.mark.parametrize(("mu", "given"), [(0.6, None), (1e-12, 0)])
def test_regret_is_of_the_rivals_on_offer(x64, mu, given):
    model = dc.Model("0 + constant + price + feat", rule=Regret(mu=given))
    values = {"constant": 0.4, "price": -0.8, "feat": 0.5} | ({"mu": mu} if given is None else {})
    total = 0
    for trip, _, pick in trips():
        worths = trip[["price", "feat"]].to_numpy() * [-0.8, 0.5]
        regret = mu * (np.logaddexp(0, (worths - worths[:, None]) / mu) - np.log(2))
        total += special.log_softmax(np.append(0.4 - regret.sum(axis=(1, 2)), 0))[pick]
    assert loglik_at(model, PANEL, values).sum() == pytest.approx(total)


def test_regret_of_a_category_does_not_depend_on_its_first_level(x64):
    rows = ROWS.assign(size=np.array([*"LMS"])[np.arange(len(ROWS)) ** 2 % 5 % 3 - ROWS.id % 3])
    worth, total = {"L": 0, "M": 0.9, "S": -1.4}, 0
    for trip, _, pick in trips(rows):
        worths = trip["size"].map(worth).to_numpy()
        regret = (np.logaddexp(0, worths - worths[:, None]) - np.log(2)).sum(axis=1)
        total += special.log_softmax(np.append(0.4 - regret, 0))[pick]
    model = dc.Model("0 + constant + size", rule=Regret())
    for renamed, slopes in (({}, [0.9, -1.4]), ({"M": "A"}, [-0.9, -2.3])):
        panel = dc.ChoicePanel.from_long(rows.replace({"size": renamed}), outside="none")
        values = dict(zip(model.labels(panel), [0.4, *slopes], strict=True))
        assert loglik_at(model, panel, values).sum() == pytest.approx(total)


def test_rates_enter_the_likelihood_after_the_nests_and_no_prediction(x64):
    nests, values = {"x": ["a", "b"]}, {"price": -0.7, "nest_scale[x]": 2.0}
    model = dc.NestedLogit("0 + price", nests=nests, rule=Sampled(RATES))
    result = held_at(model, PANEL, values)
    chances = held_at(dc.NestedLogit("0 + price", nests=nests), PANEL, values).predict()
    pd.testing.assert_frame_equal(result.predict(), chances)
    sampled, picks = (chances * RATES).to_numpy(), chances.columns.get_indexer(PANEL.choices)
    total = np.log(sampled[np.arange(len(picks)), picks] / sampled.sum(axis=1)).sum()
    assert result.loglik == pytest.approx(total)
    shares = np.average(chances, 0, 1 / pd.Series(RATES)[PANEL.choices])
    np.testing.assert_allclose(result.shares()["estimate"], shares)
    assert result.score()["log_score"] == pytest.approx(total / len(picks))
    with pytest.raises(dc.DchoiceError, match="simulates and then samples"):
        dc.bootstrap(result, 2, "parametric")
    with pytest.raises(dc.DchoiceError, match="simulates and then samples"):
        dc.sweep(model, values, PANEL, replications=2)


def test_weights_that_undo_the_sampling_already_are_doubted():
    table = pd.DataFrame({"choice": [*"aabb"], "price.a": [1, 2, 3, 1], "price.b": [2, 1, 1, 3]})
    panel = dc.ChoicePanel.from_wide(table.assign(w=[3, 3, 1, 1]), "choice", None, weight="w")
    with pytest.warns(dc.DchoiceWarning, match="corrects it again"):
        dc.Model("price", rule=Sampled({"a": 1, "b": 3})).likelihood(panel)


@pytest.mark.recovery
def test_a_sample_drawn_by_choice_gives_the_populations_parameters_and_shares():
    rows, nests = long_table(people=60_000, occasions=1, ragged=False), {"x": ["a", "b"]}
    truth = {"asc[b]": -1, "asc[c]": 0.5, "income[b]": 1, "income[c]": -1, "price": -1}
    truth["nest_scale[x]"] = 2
    population = dc.NestedLogit("price | income", nests=nests)
    everyone = population.simulate(truth, dc.ChoicePanel.from_long(rows))
    rates = {"a": 0.1, "b": 0.6, "c": 0.05}
    is_kept = np.random.default_rng(0).random(60_000) < everyone.choices.map(rates).to_numpy(float)
    model = dc.NestedLogit("price | income", nests=nests, rule=Sampled(rates))
    assert_recovers(result := fit(model, everyone.select(np.flatnonzero(is_kept))), truth)
    exact, shelf = held_at(population, everyone, truth), pd.DataFrame({"price": 2}, [*"abc"])
    for scenario in (None, shelf):
        ours, theirs = (k.shares(scenario)["estimate"] for k in (result, exact))
        np.testing.assert_allclose(ours, theirs, atol=0.02)


@pytest.mark.recovery
@pytest.mark.parametrize(
    ("rule", "more"),
    [
        (Regret(mu=None), {"feat": 0.7, "mu": 0.5}),
        (Consideration("feat"), {"consider[constant]": -2, "consider[feat]": 2}),
    ],
    ids=["regret", "consideration"],
)
def test_a_rule_is_recovered_with_random_tastes_by_both_estimators(rule, more, tmp_path):
    formula = "0 + price" + " + feat" * ("feat" in more)
    model = dc.Model(
        formula, rule=rule, random={"price": "normal"}, integration="quadrature", draws=7
    )
    truth = {"price": -2, "sd[price]": 0.8} | more
    rows = long_table(people=160, occasions=8, ragged=False, brands=[*"abcd"])
    panel = model.simulate(truth, dc.ChoicePanel.from_long(rows))
    assert_recovers(result := fit(model, panel), truth)
    check_predictions(result, panel, tmp_path, 1.0)
    with dc.errors.collected_warnings():
        posterior = model.sample(panel, 0, False, chains=1, warmup=150, draws=100)
    assert ((posterior.params - result.params).abs() < 2 * result.std_errors).all()


@pytest.mark.recovery
def test_consideration_is_recovered_among_many():
    model = dc.Model("0 + price", rule=Consideration("feat", last_purchase=True))
    truth = dict(zip(model.labels(PANEL), [-2, -2, 1, 1.5], strict=True))
    rows = long_table(people=300, occasions=8, ragged=False, brands=[*"abcdefghijkl"])
    assert_recovers(fit(model, model.simulate(truth, dc.ChoicePanel.from_long(rows))), truth)


@pytest.mark.recovery
def test_regret_on_routes():
    panel = dc.ChoicePanel.from_wide(shared("randregret_vot.csv"), "choice", "id", sep="")
    free, held = (fit(dc.Model("0 + tc + tt", rule=Regret(mu=mu)), panel) for mu in (None, 1))
    assert_published(held, "-1118.4784", {})
    assert_published(free, "-1118.3965", {"mu": "1.186 0.5105"})
    assert dc.likelihood_ratio_test(held, free)["df"] == 1
    with pytest.raises(dc.DchoiceError, match="not nested"):
        dc.likelihood_ratio_test(fit(dc.Logit("0 + tc + tt"), panel), free)
    with pytest.raises(dc.DchoiceError, match="no surplus"):
        free.consumer_surplus(price="tc")
    with pytest.warns(dc.DchoiceWarning, match="depends on the rivals"):
        free.willingness_to_pay("tc")


@pytest.mark.recovery
def test_consideration_of_crackers():
    model = dc.Model("I(price / 100) + disp + feat", rule=Consideration(last_purchase=True))
    values = {"I(price / 100)": "-5.7206 0.688", "consider[constant]": "-0.9495"}
    values["consider[last purchase]"] = "4.564"
    assert_published(fit(model, dc.datasets.cracker()), "-2300.9842", values)


@pytest.mark.recovery
def test_swissmetro_sampled_by_choice():
    rule = Sampled({"train": 0.0442, "sm": 0.00336, "car": 0.0075})
    model = dc.NestedLogit("time + cost", "sm", {"old": ["train", "car"]}, rule=rule)
    values = {"nest_scale[old]": "1.6310 0.05410"}
    assert_published(fit(model, swissmetro()), "-5202.9161", values)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dc.Model("price", rule=Sampled(RATES), random={"price": "normal"}), "`weight`"),
        (lambda: dc.LatentClass(dc.Model("price", rule=Sampled(RATES))), "`weight`"),
        (lambda: dc.Model("price", rule=Sampled(RATES), loyalty=dc.Smoothed()), "`weight`"),
        (lambda: dc.Model("price", rule=Sampled({"a": 1, "b": 2})), "none for 'c'"),
        (lambda: Sampled({"a": 0}), "positive number"),
        (lambda: Sampled([1, 2]), "`rates`"),
        (lambda: Regret(mu=-1), "zero or more"),
        (lambda: dc.Model("1", rule=Regret()), "has none"),
        (lambda: dc.Model("price", rule=Regret(), scale="income"), "cannot follow `scale`"),
        (lambda: dc.Model("price", rule=Regret("loyalty"), loyalty=dc.Smoothed()), "columns"),
        (lambda: Consideration("0"), "no terms"),
        (lambda: Consideration("feat | income"), "one part"),
        (lambda: dc.Model("price", rule=Consideration("I(0 * feat)")), "always zero"),
        (lambda: dc.Model("price", rule=Consideration(), nests={"x": ["a", "b"]}), "no nests"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(dc.DchoiceError, match=message):
        build().labels(PANEL)
