"""Latent variables with indicators, against plain sums and the Optima survey."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import dchoice as dc
from bench.hybrid import optima_study
from tests.support import (
    answered,
    assert_recovers,
    check_derivatives,
    fit,
    held_at,
    loglik_at,
    long_table,
    shared,
)

pytestmark = pytest.mark.usefixtures("unoptimised")
KINDS = {"q1": "normal", "q2": "probit", "q3": "probit", "q4": "logit"}
GREEN = dc.Latent("green", KINDS, "income", ["asc[b]", "price"], missing=-9, anchor=-1)
MODEL = dc.Logit("price", latent=GREEN)
VALUES = {"asc[b]": -0.5, "asc[c]": 0.2, "price": -1.2, "asc[b]:green": 0.8, "price:green": 0.3}
VALUES |= {"green": 0.5, "green:income": 0.4, "sd[green]": 0.9, "error_sd[q1]": 0.7}
VALUES |= {"loading[q2,green]": 0.8, "threshold[q2,1|2]": -0.3, "threshold[q2,2|3]": 1.0}
VALUES |= {"loading[q3,green]": 0.6, "threshold[q3,0|1]": 0.2}
VALUES |= {"loading[q4,green]": -1.2, "threshold[q4,1|2]": -1.5, "threshold[q4,2|3]": 0.5}


def surveyed(people=12, occasions=3):
    rows, rng = long_table(people, occasions), np.random.default_rng(1)
    said = pd.DataFrame({"q1": rng.normal(size=people), "q2": np.arange(people) % 3 + 1})
    said = said.assign(q3=rng.integers(2, size=people), q4=rng.permutation(said.q2))
    said.loc[1, "q1"], said.loc[2, "q2"], said.loc[3] = np.nan, -9, -9
    return rows.join(said, on="id")


ROWS = surveyed()
PANEL = dc.ChoicePanel.from_long(ROWS)
GRID = np.linspace(-8, 8, 321)


def between(law, ends, place, index, spread=1):
    ends = np.r_[-np.inf, ends, np.inf]
    return law.cdf(ends[place + 1], index, spread) - law.cdf(ends[place], index, spread)


def by_hand(rows):
    """On a grid: the latent variable, its weights with the indicators, and each trip's chances."""
    said, v = rows.iloc[0].replace(-9, np.nan), VALUES
    z, weights = 0.5 + 0.4 * said.income + 0.9 * GRID, stats.norm.pdf(GRID) * 0.05
    if pd.notna(said.q1):
        weights = weights * stats.norm.pdf(said.q1, -z, 0.7)
    for name, law, lowest in (
        ("q2", stats.norm, 1),
        ("q3", stats.norm, 0),
        ("q4", stats.logistic, 1),
    ):
        if pd.notna(said[name]):
            ends = [value for label, value in v.items() if label.startswith(f"threshold[{name}")]
            index = v[f"loading[{name},green]"] * z
            weights = weights * between(law, ends, int(said[name]) - lowest, index)
    utility = [
        v.get(f"asc[{k.brand}]", 0) + 0.8 * z * (k.brand == "b") + (0.3 * z - 1.2) * k.price
        for k in rows.itertuples()
    ]
    odds = pd.DataFrame(np.exp(utility), rows.index)
    return z, weights, odds / odds.groupby(rows.trip).transform("sum")


def joint_by_hand():
    for _, rows in ROWS.groupby("id"):
        z, weights, chances = by_hand(rows)
        yield z, weights * chances[rows.chosen == 1].prod().to_numpy()


def test_the_likelihood_is_the_plain_sum():
    expected = np.log([joint.sum() for _, joint in joint_by_hand()])
    np.testing.assert_allclose(loglik_at(MODEL, PANEL, VALUES), expected, atol=1e-8)


@pytest.mark.recovery
def test_scores_and_predictions_are_the_plain_sums(tmp_path):
    held_at(MODEL, PANEL, VALUES).save(tmp_path / "fit")
    result = dc.load(tmp_path / "fit")
    means = [z @ joint / joint.sum() for z, joint in joint_by_hand()]
    np.testing.assert_allclose(result.tastes(PANEL, draws=1024).green, means, atol=0.02)
    firsts = ROWS[ROWS.trip == 0]
    with_them, without = [], []
    for _, rows in firsts.groupby("id"):
        _, weights, chances = by_hand(rows)
        chances = chances.set_axis(rows.brand).reindex([*"abc"], fill_value=0)
        with_them.append(chances @ weights / weights.sum())
        without.append(chances @ special.softmax(-(GRID**2) / 2))
    panel = dc.ChoicePanel.from_long(firsts, None)
    np.testing.assert_allclose(result.predict(panel, draws=1024), without, atol=0.005)
    found = result.predict(panel, conditional=True, draws=1024)
    np.testing.assert_allclose(found, with_them, atol=0.005)


@pytest.mark.recovery
def test_a_shelf_is_priced_and_valued_at_each_persons_latent_variable():
    shelf = pd.DataFrame({"brand": [*"abc"], "price": [1.0, 2.0, 1.5], "trip": 0})
    result, frame = held_at(MODEL, PANEL, VALUES), shelf.set_index("brand")[["price"]]
    own, everyones = [], []
    for (_, rows), (_, joint) in zip(ROWS.groupby("id"), joint_by_hand(), strict=True):
        chances = by_hand(shelf.assign(**rows.iloc[0][["income", *KINDS]]))[2]
        own.append(chances @ joint / joint.sum())
        everyones.append(chances @ special.softmax(-(GRID**2) / 2))
    for tastes, expected in (("individual", own), ("population", everyones)):
        found = result.shares(frame, tastes=tastes).estimate
        np.testing.assert_allclose(found, np.mean(expected, axis=0), atol=0.002)
    prices = result.equilibrium([*"PQR"], 0.5, frame, bounds=(0.5, 5)).prices.estimate
    demand = result.demand(frame)
    for place, price in enumerate(prices.to_numpy()):
        trials = prices.to_numpy() + np.outer([-0.05, 0, 0.05], np.eye(3)[place])
        profits = [(k[place] - 0.5) * demand({"price": k}).shares[place] for k in trials]
        assert np.argmax(profits) == 1, price
    z = 0.5 + 0.4 * ROWS.groupby("id").income.first().mean()
    median = result.willingness_to_pay().estimate["asc[b]"]
    assert median == pytest.approx((0.8 * z - 0.5) / (1.2 - 0.3 * z), abs=0.005)
    unasked = PANEL.assign(**dict.fromkeys(KINDS, np.nan))
    firsts = (
        k.groupby("id").head(1)
        for k in (result.predict(unasked, conditional=True), result.predict())
    )
    np.testing.assert_allclose(*firsts, atol=0.005)


def test_simulated_indicators_keep_their_blanks_and_follow_their_laws():
    rows = surveyed(3000, 1).drop(columns="q1").assign(income=0.0)
    said = MODEL.simulate(VALUES, dc.ChoicePanel.from_long(rows), 1).to_long().groupby("id").first()
    assert said.q1.notna().all() and list(said.index[said.q2.isna()]) == [2, 3]
    np.testing.assert_allclose(
        [said.q1.mean(), said.q1.std()], [-0.5, np.hypot(0.9, 0.7)], atol=0.08
    )
    shares = stats.norm.cdf([-0.3, 1.0], 0.8 * 0.5, np.hypot(1, 0.8 * 0.9))
    np.testing.assert_allclose([(said.q2 <= k).mean() for k in (1, 2)], shares, atol=0.035)
    assert set(said.q3.dropna()) == {0, 1}
    assert said.q1.corr(said.q4.astype(float)) > 0.2


def test_the_first_indicator_gives_the_origin_and_the_unit():
    def labels(indicators, **options):
        latent = dc.Latent("z", indicators, missing=-9, **options)
        return dc.Logit("0 + price", latent=latent).labels(PANEL)[3:]

    assert labels(["q1", "q2"]) == [
        "loading[q2,z]",
        "intercept[q2]",
        "error_sd[q1]",
        "error_sd[q2]",
    ]
    assert dc.Latent("z", ["q1", "q2"]) != dc.Latent("z", ["q2", "q1"])
    ordered = {"q2": "probit", "q4": "probit"}
    own = ["threshold[q2,2|3]", "threshold[q4,1|2]", "threshold[q4,2|3]"]
    assert labels(ordered) == ["loading[q4,z]", *own]
    common = ["intercept[q4]", "error_sd[q4]", "threshold[z,2|3]"]
    assert labels(ordered, thresholds="symmetric") == ["loading[q4,z]", *common]


def test_an_effect_is_not_random_because_its_coefficient_is():
    labels = dc.MixedLogit("price", random={"asc": "normal"}, latent=GREEN).labels(PANEL)
    assert [k for k in labels if k.startswith("sd[")] == ["sd[asc[b]]", "sd[asc[c]]", "sd[green]"]


def fitted(rows=ROWS, indicators=KINDS, name="z", **options):
    latent = dc.Latent(name, indicators, **{"missing": -9} | options)
    return fit(dc.Logit("price", latent=latent), dc.ChoicePanel.from_long(rows))


REFUSALS = {
    "'q1' varies within person 0": lambda: fitted(ROWS.assign(q1=ROWS.price)),
    "Nobody answered the indicator 'q5'": lambda: fitted(indicators=["q1", "q5"]),
    "same answer to the indicator 'q1'": lambda: fitted(ROWS.assign(q1=2)),
    "holds '3' for person": lambda: fitted(indicators={"q2": "logit"}, levels=[1, 2]),
    "level '4' of the indicator 'q2'": lambda: fitted(
        indicators={"q2": "logit"}, levels=range(1, 5)
    ),
    "order is not known": lambda: fitted(ROWS.assign(q3=np.where(ROWS.q3, "lots", "some"))),
    "need one scale": lambda: fitted(thresholds="symmetric"),
    "also a term of the model": lambda: fitted(name="price"),
    "coefficient in `interacts`": lambda: fitted(interacts="feat"),
    "needs `indicators`": lambda: dc.Latent("z", []),
    "kind of the indicator": lambda: dc.Latent("z", {"q1": "ordered"}),
    "cannot give either its unit": lambda: dc.Logit("1", latent=[GREEN, dc.Latent("z", "q2")]),
    "its `causes` shift it": lambda: dc.Logit("price", latent=GREEN, shifts={"green": "income"}),
    "cannot be in `interacts`": lambda: dc.Logit("1", latent=dc.Latent("z", "q1", None, "z")),
    "a probit's errors cannot follow": lambda: dc.Probit("price", latent=GREEN),
    "has indicators too": lambda: dc.design(MODEL, VALUES, levels={"price": [1, 2]}),
}


@pytest.mark.parametrize("words", REFUSALS)
def test_what_has_no_meaning_is_refused(words):
    with pytest.raises(dc.DchoiceError, match=words):
        REFUSALS[words]()


@pytest.mark.recovery
def test_derivatives(x64):
    check_derivatives(MODEL.likelihood(PANEL))


@pytest.mark.recovery
@pytest.mark.parametrize(("kind", "loglik"), [("normal", -11152.341), ("probit", -10520.9955)])
def test_optima(kind, loglik):
    result = fit(*optima_study(shared("biogeme_optima.csv"), kind))
    assert result.converged and result.loglik == pytest.approx(loglik, abs=1e-3)
    if kind == "normal":
        assert result.n_params == 40 and result.params["cost"] == pytest.approx(-0.064, abs=1e-3)
    else:
        gaps = np.diff(result.params.iloc[-2:], prepend=0)
        np.testing.assert_allclose(np.log(gaps), [-0.968, 0.037], atol=1e-3)


@pytest.mark.recovery
def test_recovery_of_two_correlated_latent_variables_beside_loyalty():
    scale = {"levels": range(1, 5), "thresholds": "symmetric"}
    kinds = {"r1": "probit", "r2": "probit", "both": "normal"}
    latents = (
        dc.Latent("a", ["p1", "p2", "both"], "income", "price"),
        dc.Latent("b", kinds, None, "loyalty", **scale),
    )
    model = dc.Logit("0 + price", latent=latents, covariance=dc.Full(), loyalty=dc.LastChoice())
    truth = {"price": -1.5, "loyalty": 0.8, "price:a": 0.4, "loyalty:b": 0.6, "corr[a,b]": 0.4}
    truth |= {"a": 0.3, "a:income": 0.5, "sd[a]": 1.0, "b": -0.2, "sd[b]": 1.2}
    truth |= {"loading[p2,a]": -0.8, "loading[both,a]": 0.5, "loading[both,b]": 0.7}
    truth |= {"loading[r2,b]": 0.9, "threshold[b,3|4]": 1.1}
    truth |= {f"intercept[{name}]": 0.4 for name in ("p2", "both", "r2")}
    truth |= {f"error_sd[{name}]": 0.8 for name in ("p1", "p2", "both", "r2")}
    panel = model.simulate(truth, dc.ChoicePanel.from_long(long_table(800, 6)), 1)
    assert_recovers(fit(model, panel), truth)


@pytest.mark.recovery
def test_recovery_in_a_text_under_an_ordered_rule_and_in_classes():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.arange(3000) // 5, "price": rng.normal(size=3000)})
    blank = dc.ChoicePanel.from_wide(table, None, alternatives=[1, 2, 3], response="ordered")
    text = dc.Utility("b * exp(k * z) * price", {"b": -1, "k": 0, "z": 0})
    latent = dc.Latent("z", ["p1", "p2"], interacts="constant")
    model = dc.Model(text, rule=dc.rules.Ordered(), latent=latent)
    measured = {"z": 0.2, "sd[z]": 1.0, "loading[p2,z]": 0.8, "intercept[p2]": 1.0}
    measured |= {"error_sd[p1]": 0.6, "error_sd[p2]": 0.7, "constant:z": 0.7}
    measured |= {"threshold[1|2]": -0.5, "threshold[2|3]": 1.0}
    truth = measured | {"b": -1.0, "k": 0.4}
    assert_recovers(fit(model, model.simulate(truth, blank, 1)), truth)
    model = dc.LatentClass(dc.Model("price", rule=model.rule, latent=latent), shared=[*measured])
    truth = measured | {"price[class1]": -2.0, "price[class2]": 1.0, "membership[class2]": -0.7}
    assert_recovers(fit(model, model.simulate(truth, blank, 1), starts=1), truth)


@pytest.mark.recovery
def test_the_posterior_and_a_sweep_agree_with_the_fit():
    truth = {"price": -1.5, "z": 0.5, "price:z": 0.7, "z:income": 0.6, "sd[z]": 0.8}
    truth |= {"loading[p2,z]": 0.8, "intercept[p2]": 0.3, "error_sd[p1]": 0.7, "error_sd[p2]": 0.7}
    model = dc.Logit("0 + price", latent=dc.Latent("z", ["p1", "p2"], "income", "price"))
    panel = model.simulate(
        truth, blank := dc.ChoicePanel.from_long(long_table(250, 4, 0, False)), 1
    )
    result = fit(model, panel)
    with dc.errors.collected_warnings():  # The chains are short.
        posterior = model.sample(panel, progress=False, chains=2, warmup=300, draws=500)
    assert ((posterior.params - result.params) / result.std_errors).abs().max() < 1
    assert (posterior.tastes() - result.tastes(draws=256)).abs().max().item() < 0.3
    swept = dc.sweep(model, truth, blank, replications=3, batched=True, progress=False).table()
    assert (swept["bias"].abs().to_numpy() < 3 * result.std_errors.to_numpy()).all()


@pytest.mark.recovery
@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("ranks", {"nests": {"n": ["a", "b"]}}),
        ("quantities", {"rule": dc.rules.MDCEV(price="price")}),
    ],
)
def test_given_a_normal_indicator_the_model_is_one_of_random_tastes(response, options):
    rows, said = answered(people=6, occasions=3, ragged=False), np.linspace(-1, 2, 6)
    rows = rows.assign(q=said[rows.id], quantities=rows["count"] + rows.chosen, ranks=rows["rank"])
    panel = dc.ChoicePanel.from_long(rows, response, response=response)
    values = dict.fromkeys(dc.Model("price", **options).labels(panel), 1.5)
    hybrid = dc.Model("price", latent=dc.Latent("z", "q", interacts="price"), **options)
    found = loglik_at(
        hybrid, panel, values | {"z": 0, "sd[z]": 0.8, "error_sd[q]": 0.6, "price:z": 0.3}
    )
    # Given q, z has the mean 0.64 q and the sd 0.48.
    tastes = {"random": {"price": "normal"}, "shifts": {"price": "q"}, "integration": "quadrature"}
    values |= {"price:q": 0.3 * 0.64, "sd[price]": 0.3 * 0.48}
    given = loglik_at(dc.Model("price", **tastes, **options), panel, values)
    np.testing.assert_allclose(found, stats.norm.logpdf(said) + given, atol=1e-9)


@pytest.mark.parametrize(
    ("answers", "codes"),
    [
        ([-2, -1, 1, 2, 3, 4, 5], "'-2', '-1'"),
        ([0.3, -1.2, 2.5, 99], "'99'"),
        ([-2, -1, 1, 2], None),
        ([1, 3, 4, 5], None),
    ],
)
def test_codes_for_no_answer_in_a_normal_indicator_are_doubted(answers, codes):
    panel = dc.ChoicePanel.from_long(ROWS.assign(q1=np.take(answers, ROWS.id, mode="wrap")))
    with dc.errors.collected_warnings() as doubts:
        MODEL.labels(panel)
    assert [f"but for {codes}." in str(k) for k in doubts] == [True] * bool(codes)


def test_an_indicator_is_no_cause():
    with pytest.raises(dc.DchoiceError, match="both cause"):
        dc.Latent("green", KINDS, "income + log(q1)")
