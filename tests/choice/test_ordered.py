"""Ordered logit and probit, against R's ordinal package and plain sums."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dchoice as dc
from tests.support import assert_recovers, check_derivatives, fit, held_at, loglik_at, shared

pytestmark = pytest.mark.usefixtures("unoptimised")
RANDOM = {"constant": "normal"}
THRESHOLDS = {"threshold[1|2]": -1.0, "threshold[2|3]": 0.2, "threshold[3|4]": 1.5}
TRUTH = {"price": -0.7, "feat": 0.9, "sd[constant]": 1.1} | THRESHOLDS


class Last(dc.Term):
    """The last answer's place, from zero."""

    coefficients = {"last": 0.0}

    def init(self, beta, x):
        return 0.0

    def __call__(self, utility, beta, state, x):
        return utility + beta["last"] * state

    def update(self, beta, state, x, bought):
        return bought @ np.arange(len(bought), dtype=float)


class Repeat(dc.Term):
    def __call__(self, utility, beta, state, x):
        return utility + state

    def update(self, beta, state, x, bought):
        return 1.0 * bought


def ratings(people=12, each=4):
    rng, count = np.random.default_rng(0), people * each
    table = pd.DataFrame({"id": np.arange(count) // each, "price": rng.normal(size=count)})
    table = table.assign(feat=rng.integers(2, size=count), stars=rng.integers(1, 5, count))
    return table.assign(age=rng.normal(1, 1, people)[table.id]).drop([2, 3])


def panel_of(table, choice="stars", **options):
    return dc.ChoicePanel.from_wide(table, choice, response="ordered", **options)


def model_of(formula="price + feat", link="logit", **options):
    return dc.Model(formula, rule=dc.rules.Ordered(link), **options)


TABLE = ratings()
PANEL = panel_of(TABLE)
RICH = {"random": RANDOM, "shifts": {"constant": "age"}, "scale": "feat", "offset": "0.3 * price"}
VALUES = TRUTH | {"constant:age": 0.4, "scale[feat]": 0.5}


def by_hand(table, law, last=0.0):
    """Each level's probability on each row at each constant of a grid, and the grid's weights."""
    grid = np.linspace(-8, 8, 401)
    before = (table.groupby("id").stars.shift() - 1).fillna(0)
    index = -0.4 * table.price + 0.9 * table.feat + 0.4 * table.age + last * before
    gaps = np.r_[-np.inf, *THRESHOLDS.values(), np.inf][:, None] - 1.1 * grid
    gaps = (gaps - index.to_numpy()[:, None, None]) / np.exp(0.5 * table.feat.to_numpy())[
        :, None, None
    ]
    return np.diff(law.cdf(gaps), axis=1), stats.norm.pdf(grid) * 0.04


def logliks_by_hand(law, last=0.0):
    chances, weights = by_hand(TABLE, law, last)
    own = pd.DataFrame(chances[np.arange(len(TABLE)), TABLE.stars - 1])
    return np.log(own.groupby(TABLE.id.to_numpy()).prod() @ weights)


@pytest.fixture(scope="module")
def wine():
    return dc.ChoicePanel.from_wide(
        shared("ordinal_wine.csv"), "rating", "judge", response="ordered"
    )


@pytest.mark.recovery
def test_wine_is_clmms(wine):
    result = fit(model_of("temp + contact", random=RANDOM), wine)
    expected = [3.06189, 1.83343, 1.13478, -1.62349, 1.51280, 4.22705, 6.08615]
    assert result.loglik == pytest.approx(-81.532461, abs=2e-6)
    np.testing.assert_allclose(result.params, expected, atol=2e-4)
    assert result.std_errors.iloc[0] == pytest.approx(0.59508, abs=1e-4)


@pytest.mark.recovery
def test_wine_is_clmms_under_a_probit_and_clms_with_a_scale(wine):
    result = fit(model_of("temp + contact", "probit", random=RANDOM), wine)
    assert result.loglik == pytest.approx(-80.931295, abs=2e-6)
    found = [*result.tidy().iloc[0, :2], result.params["sd[constant]"]]
    np.testing.assert_allclose(found, [1.79987, 0.32691, 0.66303], atol=1e-4)
    # clm(rating ~ temp + contact, scale = ~ temp, data = wine)
    result = fit(model_of("temp + contact", scale="temp"), wine)
    assert result.loglik == pytest.approx(-86.43946288, abs=1e-6)
    table = [[2.629418, 0.685971], [5.298236, 1.202658], [0.095359, 0.294143]]
    np.testing.assert_allclose(result.tidy().iloc[[0, -2, -1], :2], table, atol=2e-4)


def test_the_likelihood_is_the_plain_sum_with_the_last_answer_in_it():
    model = model_of(link="probit", terms=[Last()], **RICH)
    found = loglik_at(model, PANEL, VALUES | {"last": 0.3})
    np.testing.assert_allclose(found, logliks_by_hand(stats.norm, 0.3), atol=1e-9)


@pytest.mark.recovery
@pytest.mark.parametrize("link", ["logit", "probit"])
def test_derivatives(link, x64):
    check_derivatives(model_of(link=link, terms=[Last()], **RICH).likelihood(PANEL))


@pytest.mark.recovery
def test_predictions_and_effects_are_the_plain_sums(tmp_path):
    def expected(**changes):
        chances, weights = by_hand(TABLE.assign(**changes), stats.logistic)
        return chances @ weights

    held_at(model_of(**RICH), PANEL, VALUES).save(tmp_path / "fit")
    result = dc.load(tmp_path / "fit")
    np.testing.assert_allclose(result.predict(PANEL), expected(), atol=1e-3)
    np.testing.assert_allclose(
        result.held_out_loglik(PANEL), logliks_by_hand(stats.logistic), atol=0.01
    )
    slope = (expected(price=TABLE.price + 1e-5) - expected()).mean(axis=0) / 1e-5
    np.testing.assert_allclose(result.marginal_effects("price", PANEL).estimate, slope, atol=2e-4)
    contrast = (expected(feat=1) - expected(feat=0)).mean(axis=0)
    np.testing.assert_allclose(result.marginal_effects("feat", PANEL).estimate, contrast, atol=2e-4)
    demand, prices = result.demand(PANEL), TABLE.price.to_numpy()[:, None]
    found = jax.jacfwd(lambda step: demand({"price": prices + step}).shares)(0.0)
    np.testing.assert_allclose(found, slope, atol=2e-4)


def test_a_panel_that_shows_only_some_levels_is_predicted_among_all():
    values = {"price": -0.7} | THRESHOLDS
    result = held_at(model_of("price"), PANEL, values)
    ends = np.r_[-np.inf, *THRESHOLDS.values(), np.inf] + 0.7 * TABLE.price.to_numpy()[:, None]
    expected, is_high = np.diff(stats.logistic.cdf(ends)), (TABLE.stars > 2).to_numpy()
    unanswered = panel_of(TABLE.assign(price=0.0), None).assign(price=TABLE.price)
    np.testing.assert_allclose(result.predict(unanswered), expected)
    scored = result.score(panel_of(TABLE[is_high]))["log_score"]
    assert scored == pytest.approx(np.log(expected[is_high, TABLE.stars[is_high] - 1]).mean())
    shelf = pd.DataFrame({"price": [1, 2]})
    for words, call in {
        "is 9, and the fit's levels": lambda: result.predict(panel_of(TABLE.assign(stars=9))),
        "is withdrawn": lambda: result.predict(PANEL.without(2)),
        "A frame of products needs": lambda: result.shares(shelf),
        "A promotion needs": lambda: result.promotion(1, {"price": -1}),
        "surplus needs": result.consumer_surplus,
    }.items():
        with pytest.raises(dc.DchoiceError, match=words):
            call()


def test_levels_are_in_their_own_order():
    words = ["poor", "fair", "good", "best"]
    table = TABLE.assign(stars=np.array(words)[TABLE.stars - 1], **{"q.poor": 1, "q.fair": 2})
    listed = panel_of(table, alternatives=words)
    typed = panel_of(table.astype({"stars": pd.CategoricalDtype(words, ordered=True)}))
    coded = panel_of(TABLE, alternatives=dict(enumerate(words, 1)))
    for panel in (listed, typed, coded):
        assert panel.alternatives == tuple(words) and list(panel.choices) == list(table.stars)
    assert "q.poor" in listed.to_long()
    assert panel_of(TABLE.assign(stars=TABLE.stars * 4.5 - 6)).alternatives == (
        "-1.5",
        3,
        "7.5",
        12,
    )
    assert panel_of(TABLE, missing=4).alternatives == (1, 2, 3)
    with pytest.raises(dc.DchoiceError, match="order is not known"):
        panel_of(table)
    with pytest.warns(dc.DchoiceWarning, match="No answer in column 'stars' is 3,"):
        panel_of(TABLE[TABLE.stars != 3])


def test_value_labels_go_by_their_codes(tmp_path):
    words = {1: "poor", 2: "fair", 3: "good", 9: "refused"}
    table = TABLE.assign(stars=TABLE.stars.replace(4, 9).astype("int8"))
    table.to_stata(path := tmp_path / "stars.dta", value_labels={"stars": words})
    with pytest.warns(dc.DchoiceWarning, match="is 4 to 8, so that is no level"):
        panel_of(path)
    for code in (9, "refused"):
        assert panel_of(path, missing=code).alternatives == ("poor", "fair", "good")


REFUSALS = {
    "Nobody answered the level '5'": lambda: fit(
        model_of(), panel_of(TABLE, alternatives=range(1, 6))
    ),
    "thresholds are the constants": lambda: fit(model_of("constant + price"), PANEL),
    "response='ordered'": lambda: model_of().labels(dc.ChoicePanel.from_wide(TABLE, "stars")),
    "two levels or more": lambda: model_of().labels(panel_of(TABLE, None)),
    "above the limit of 200": lambda: panel_of(ratings(60), "price"),
    "`outside` does not go": lambda: panel_of(TABLE, outside=1),
    "with `from_wide`": lambda: dc.ChoicePanel.from_long(TABLE, response="ordered"),
    "differs across alternatives": lambda: model_of("only(price, 2)").labels(PANEL),
    "coefficients of its own": lambda: model_of("price | age"),
    "loyalty would give each": lambda: model_of(loyalty=dc.LastChoice()),
    "learning would give each": lambda: model_of(learning=dc.Learning()),
    "Repeat would give each": lambda: model_of(terms=[Repeat()]).labels(PANEL),
    "has no nests": lambda: model_of(nests={"low": [1, 2]}),
    "can only be 'normal'": lambda: model_of(random={"constant": "lognormal"}),
    "dc.LatentClass": lambda: model_of(random=RANDOM, components=2),
    "above the threshold before": lambda: model_of().simulate(
        {"price": 0, "feat": 0} | THRESHOLDS | {"threshold[2|3]": -2}, PANEL
    ),
}


@pytest.mark.parametrize("words", REFUSALS)
def test_what_has_no_meaning_is_refused(words):
    with pytest.raises(dc.DchoiceError, match=words):
        REFUSALS[words]()


def blank(people, each):
    return panel_of(ratings(people, each), None, alternatives=range(1, 5))


@pytest.mark.recovery
def test_recovery_with_a_random_slope_and_the_last_answer():
    options = RICH | {"random": RANDOM | {"price": "normal"}, "covariance": dc.Full()}
    model = model_of(link="probit", terms=[Last()], **options)
    truth = VALUES | {"last": 0.3, "sd[price]": 0.5, "corr[price,constant]": 0.4}
    assert_recovers(fit(model, model.simulate(truth, blank(400, 8), 1)), truth)


@pytest.mark.recovery
def test_recovery_of_classes_of_thresholds_alone_and_in_a_sweep():
    model = dc.LatentClass(model_of("price"), shared="threshold")
    truth = {"price[class1]": -1.5, "price[class2]": 1.0, "membership[class2]": -0.8} | THRESHOLDS
    assert_recovers(fit(model, model.simulate(truth, blank(400, 8), 1), starts=2), truth)
    shares = TABLE.stars.value_counts(normalize=True).sort_index().cumsum()[:-1]
    np.testing.assert_allclose(
        fit(model_of("1"), PANEL).params, stats.logistic.ppf(shares), atol=1e-4
    )
    options = {"replications": 3, "progress": False}
    swept = [
        dc.sweep(model_of(random=RANDOM), TRUTH, blank(100, 4), batched=k, **options)
        for k in (True, False)
    ]
    np.testing.assert_allclose(*(k.table()["mean"] for k in swept), atol=1e-3)


@pytest.mark.recovery
def test_the_posterior_agrees_with_the_likelihood():
    model = model_of(random=RANDOM, shifts={"constant": "age"})
    panel = model.simulate(TRUTH | {"constant:age": 0.8}, blank(300, 6), 1)
    result, posterior = fit(model, panel), model.sample(panel, progress=False, chains=2)
    assert posterior.converged
    assert ((posterior.params - result.params) / result.std_errors).abs().max() < 0.4
    np.testing.assert_allclose(posterior.std_errors, result.std_errors, rtol=0.15)
    assert (posterior.tastes() - result.tastes()).abs().max().item() < 0.15
    shares = (k.shares(tastes="individual").estimate for k in (posterior, result))
    np.testing.assert_allclose(*shares, atol=0.005)


def test_a_random_constant_has_a_mean_of_exactly_zero_and_levels_no_part_worths():
    model = model_of(random={"constant": "normal"})
    values = dict(zip(model.labels(PANEL), [-0.5, 0.2, 0.663, -1, 0, 1], strict=True))
    moments = (result := held_at(model, PANEL, values)).taste_moments()["estimate"]
    assert moments.tolist() == [0, pytest.approx(0.663)]
    with pytest.raises(dc.DchoiceError, match="levels of a scale"):
        result.part_worths()


def test_a_threshold_is_held_beyond_its_neighbours_starts():
    free = fit(model_of(), PANEL)
    # An offset moves all the thresholds alike.
    panel = panel_of(TABLE.assign(shift=6.0))
    fixed = {"threshold[1|2]": free.params["threshold[1|2]"] + 6}
    held = fit(model_of(offset="shift"), panel, fixed=fixed)
    assert held.loglik == pytest.approx(free.loglik)
    assert fit(model_of(), PANEL, fixed=fixed).params.iloc[2:].is_monotonic_increasing
