import itertools
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special

import dchoice as dc
from bench import designs as idefix
from dchoice.decisions.design_blocks import balanced
from dchoice.decisions.design_space import Space
from tests.support import answered as ranked
from tests.support import fit, long_table, panel_of, shared, small_panel

LEVELS = {"brand": ["a", "b"], "price": [1.0, 2.0, 4.0]}
LOGIT = dc.Logit("0 + constant + brand + price")
PRIOR = {"constant": 1.5, "brand[T.b]": 0.5, "price": -0.8}
MIXED = dc.MixedLogit("0 + size + price + wifi", random={"size": "normal", "price": "-lognormal"})
SPREADS = {"size": 1.5, "price": 0.2, "wifi": 1.0, "sd[size]": 2.0, "sd[price]": 0.7}
OF_MIXED = {"model": MIXED, "levels": dict.fromkeys(["size", "price", "wifi"], (1, 2))}


def logit_information(x, beta):
    """The axes of x are tasks, alternatives and columns."""
    p = special.softmax(x @ beta, axis=-1)
    gaps = x - np.einsum("tj,tjk->tk", p, x)[:, None]
    return np.einsum("tj,tjk,tjl->kl", p, gaps, gaps)


def d_error(information):
    return np.linalg.det(information) ** (-1 / len(information))


def by_differences(probabilities, values):
    """The information in an outcome with these probabilities."""
    steps = 1e-6 * np.eye(len(values))
    slopes = np.array([probabilities(values + k) - probabilities(values - k) for k in steps]) / 2e-6
    return slopes / probabilities(values) @ slopes.T


def columns(panel, count):
    """Those of `LOGIT`; the opt-out's are zero."""
    rows = panel.to_long()
    x = np.column_stack([rows.price.notna(), rows.brand == "b", rows.price.fillna(0)])
    return x.reshape(-1, count, 3)


def mixed_information(x, values):
    """That of `MIXED`, over every sequence of answers, with tastes by quadrature."""
    nodes, weights = special.roots_hermitenorm(40)
    z, weights = np.reshape(np.meshgrid(nodes, nodes), (2, -1)), np.outer(weights, weights).ravel()

    def sequences(at):
        tastes = np.stack([at[0] + at[3] * z[0], -np.exp(at[1] + at[4] * z[1]), at[2] + 0 * z[0]])
        joint = weights[None] / weights.sum()
        for task in special.softmax(x @ tastes, axis=1):
            joint = (joint[:, None] * task).reshape(-1, len(weights))
        return joint.sum(axis=1)

    return by_differences(sequences, np.array(values))


def as_panel(rows, **options):
    return dc.ChoicePanel.from_long(rows, None, "alternative", "task", **options)


@pytest.fixture(scope="module")
def study():
    """Two blocks, an opt-out and a forbidden card."""
    options = {"outside": "none", "blocks": 2, "forbidden": {"brand": "b", "price": 1}}
    return lambda prior=PRIOR, model=LOGIT, **more: dc.design(
        model, prior, LEVELS, 6, **options | {"effort": 0.1} | more
    )


@pytest.mark.parametrize("kind", idefix.TARGETS)
def test_idefixs_designs_are_met_or_beaten(kind):
    draws = np.array([[-1, -1.5, -1, -1.5, 0.5, 1]])
    if kind == "draws":
        draws = pd.read_csv(shared("idefix_prior_draws.csv")).to_numpy()
    model, prior = dc.Logit("0 + C(a) + C(b) + C(c)"), pd.DataFrame(draws, columns=idefix.LABELS)
    panel = dc.design(model, prior, idefix.LEVELS, 8, 2)
    x = (panel.to_long()[["a", "b", "c"]].to_numpy()[..., None] == [2, 3]).reshape(8, 2, 6) * 1.0
    error = np.mean([d_error(logit_information(x, beta)) for beta in draws])
    assert error <= idefix.TARGETS[kind]
    assert dc.score_design(model, prior, panel).d_error == pytest.approx(error, 1e-10)


def test_a_small_design_is_the_best_of_all_that_are_allowed(study):
    cards = [[1, b, p] for b in (0, 1) for p in LEVELS["price"] if (b, p) != (1, 1)]
    tasks = [np.array([[*pair, [0, 0, 0]]]) for pair in itertools.combinations(cards, 2)]
    each = [logit_information(task, np.array([*PRIOR.values()])) for task in tasks]
    blocks = np.array([sum(block) for block in itertools.combinations(each, 3)])
    best = np.linalg.det((blocks[:, None] + blocks) / 2).max() ** (-1 / 3)
    panel = study()
    assert dc.score_design(LOGIT, PRIOR, panel).d_error == pytest.approx(best, 1e-10)
    assert (panel.n_people, panel.n_occasions, panel.alternatives) == (2, 6, (1, 2, "none"))
    assert panel.to_long().block.tolist() == [1] * 9 + [2] * 9
    assert panel.to_long().query("brand == 'b'").price.min() == 2


def test_spellings_of_one_request_give_one_design(study):
    spellings = [
        study(pd.Series(PRIOR)[::-1], forbidden=lambda k: (k.brand == "b") & (k.price < 2)),
        study(pd.DataFrame([PRIOR]), dc.Model("0 + constant + brand + price")),
        study({k: [v] for k, v in PRIOR.items()}, forbidden=[{"price": ["1"], "brand": ["b"]}]),
        study(respondents=7).select([1, 2]),
    ]
    for panel in spellings:
        pd.testing.assert_frame_equal(panel.to_long(), study().to_long())


def test_blocks_are_dealt_evenly_and_without_a_repeat():
    space, rng = Space.of({"a": [1, 2], "b": [1, 2, 3]}, 2, None), np.random.default_rng(0)
    tasks = np.array(list(itertools.combinations(range(6), 2)))

    def squares(blocks):
        codes = np.unravel_index(np.reshape(blocks, (2, -1)), (2, 3))
        return sum((np.bincount(row) ** 2).sum() for code in codes for row in code)

    dealt = balanced(tasks[:8].reshape(2, 4, 2), space)
    halves = ([*k, *set(range(8)) - set(k)] for k in itertools.combinations(range(8), 4))
    assert squares(dealt) == min(squares(tasks[k]) for k in halves) < squares(tasks[:8])
    assert sorted(dealt.reshape(8, 2).tolist()) == tasks[:8].tolist()
    twice = balanced(rng.permuted(tasks[:6].repeat(2, axis=0), axis=1).reshape(2, 6, 2), space)
    assert all(sorted(np.sort(block).tolist()) == tasks[:6].tolist() for block in twice)


class Cheapest(dc.Term):
    coefficients, reads = {"cheapest": 0.0}, ("price",)

    def __call__(self, utility, beta, state, x):
        return utility + beta["cheapest"] * jnp.exp(x["price"].min() - x["price"])


def test_labels_nests_and_a_users_term_have_the_information_of_their_probabilities():
    model = dc.NestedLogit("log(price)", nests={"road": ["car", "bus"]}, terms=[Cheapest()])
    prior = {"asc[car]": 0.3, "asc[rail]": -0.2, "log(price)": -1, "cheapest": 0.6}
    prior |= {"nest_scale[road]": 1.6}
    forbidden = {"alternative": "bus", "price": 8}
    given = {"price": [1, 2, 4, 8]}, 6, ["rail", "car", "bus"]
    panel = dc.design(model, prior, *given, forbidden=forbidden, effort=0.05)
    prices = panel.to_long().pivot(index="task", columns="alternative", values="price")
    assert prices["bus"].max() < 8 == prices.max(axis=None)

    def information(prices):
        def probabilities(at):
            worth = [0, *at[:2]] + at[2] * np.log(prices)
            worth += at[3] * np.exp(prices.min(axis=1, keepdims=True) - prices)
            road = special.logsumexp(at[4] * worth[:, :2], axis=1) / at[4]
            upper = special.softmax([road, worth[:, 2]], axis=0)
            return np.r_[upper[1], *upper[0] * special.softmax(at[4] * worth[:, :2], axis=1).T]

        return by_differences(probabilities, np.array([*prior.values()]))

    expected = information(prices[["bus", "car", "rail"]].to_numpy())
    score, rng = dc.score_design(model, prior, panel), np.random.default_rng(0)
    assert score.d_error == pytest.approx(d_error(expected), 1e-6)
    errors = np.sqrt(np.diag(np.linalg.inv(expected)))
    np.testing.assert_allclose(score.tidy(1).std_error[list(prior)], errors, 1e-6)
    others = (information(2.0 ** rng.integers([3, 4, 4], size=(6, 3))) for _ in range(300))
    assert np.linalg.det(expected) > max(map(np.linalg.det, others))


def test_any_panel_is_scored_with_its_weights_traits_and_gaps():
    rows = long_table(people=9).assign(weight=lambda k: 1 + k.id % 3)
    panel = dc.ChoicePanel.from_long(rows, weight="weight")
    model = dc.Logit("0 + price + feat", shifts={"price": "income"})
    draws = np.random.default_rng(0).normal([-1, 0.5, 0.2], 0.3, (5, 3))
    score = dc.score_design(model, pd.DataFrame(draws, columns=model.labels(panel)), panel)
    rows["both"], total = rows.price * rows.income, rows.groupby("id").weight.first().sum()
    tasks = [
        (k.weight.iloc[0] / total, k[["price", "feat", "both"]].to_numpy()[None])
        for _, k in rows.groupby(["id", "trip"])
    ]
    each = np.array([sum(w * logit_information(x, beta) for w, x in tasks) for beta in draws])
    assert score.d_error == pytest.approx(np.mean([*map(d_error, each)]), 1e-10)
    errors = np.sort(np.sqrt(np.einsum("dkk->dk", np.linalg.inv(each)) / 50), axis=0)
    np.testing.assert_allclose(score.tidy(50).std_error, errors[2])
    np.testing.assert_allclose(score.tidy(50, chance=0.9).std_error, errors[4])
    by_task = rows.groupby(["id", "trip"]).agg({"feat": "max", "weight": "first"})
    expected = np.average(1 - rows.feat, weights=rows.weight)
    expected = [expected, np.average(by_task.feat == 0, weights=by_task.weight)]
    np.testing.assert_allclose(score.balance.loc["feat", 0], expected)


def test_so_many_respondents_give_a_fit_the_wanted_errors(study):
    score = dc.score_design(LOGIT, PRIOR, study())
    count = score.respondents({"brand[T.b]": 0.02}, "price")
    assert score.tidy(count, "price").std_error["brand[T.b]"] <= 0.02
    assert score.tidy(count - 1, "price").std_error["brand[T.b]"] > 0.02
    found = fit(LOGIT, LOGIT.simulate(PRIOR, study(respondents=count)))
    np.testing.assert_allclose(found.std_errors, score.tidy(count).std_error, 0.04)
    assert found.willingness_to_pay().std_error["brand[T.b]"] == pytest.approx(0.02, 0.06)
    assert score.respondents(found.std_errors) == pytest.approx(count, 0.08)
    covariance = np.linalg.inv(logit_information(columns(study(), 3), [1.5, 0.5, -0.8]) / 2)
    slopes = np.array([0, 1 / 0.8, 0.5 / 0.8**2])
    assert count == np.ceil(slopes @ covariance @ slopes / 0.02**2)
    assert score.respondents(0.1) == np.ceil(np.diag(covariance).max() / 0.1**2)
    with pytest.warns(dc.DchoiceWarning, match="too few for a large sample"):
        score.respondents(1.0)


def test_a_mixed_logits_design_beats_the_logits_and_its_score_is_that_of_all_answers(monkeypatch):
    levels, values = {"size": [0, 1, 2], "price": [1, 2, 3], "wifi": [0, 1]}, [*SPREADS.values()]
    panel = dc.design(MIXED, SPREADS, levels, 14, blocks=2, effort=0.2)
    blocks = panel.to_long()[list(levels)].to_numpy().reshape(2, 7, 2, 3)
    expected = np.mean([mixed_information(x, values) for x in blocks], axis=0)
    score = dc.score_design(MIXED, SPREADS, panel)
    assert score.d_error == pytest.approx(d_error(expected), 0.015)
    errors = np.sqrt(np.diag(np.linalg.inv(expected)))
    np.testing.assert_allclose(score.tidy(1).std_error, errors, 0.03)
    tasks = np.array(list(itertools.combinations(itertools.product(*levels.values()), 2)))
    each = np.array([logit_information(task[None], [1.5, -1.5, 1]) for task in tasks])
    best = list(range(0, 140, 20))
    for _ in range(30):
        gains = np.linalg.det(each[best[1:]].sum(axis=0) + each)
        gains[best[1:]] = 0
        best = [*best[1:], gains.argmax()]
    assert d_error(expected) < 0.95 * d_error(mixed_information(tasks[best], values))
    monkeypatch.setattr("dchoice.decisions.design_search._STRETCHES", 1)
    with pytest.warns(dc.DchoiceWarning, match="did not settle"):
        for seed in range(8):
            dc.design(MIXED, SPREADS, levels, 14, blocks=2, effort=1e-9, seed=seed)


@pytest.mark.recovery
def test_a_mixed_logits_sample_size_holds_over_simulated_studies():
    model = dc.MixedLogit(
        "0 + constant + brand + price",
        random={"constant": "normal", "brand": "normal"},
        covariance=dc.Full(),
        draws=64,
    )
    prior = PRIOR | {"sd[constant]": 1.5, "sd[brand[T.b]]": 1.0, "corr[constant,brand[T.b]]": 0.3}
    given = model, prior, {"brand": ["a", "b"], "price": [1, 2, 3, 4]}, 10
    score = dc.score_design(model, prior, dc.design(*given, outside="none"))
    count = score.respondents({"brand[T.b]": 0.1}, "price")
    panel = dc.design(*given, outside="none", respondents=count)
    fits = [fit(model, model.simulate(prior, panel, seed)) for seed in range(200)]
    expected = score.tidy(count).std_error
    np.testing.assert_allclose(np.median([k.std_errors for k in fits], axis=0), expected, 0.04)
    np.testing.assert_allclose(np.std([k.params for k in fits], axis=0), expected, 0.17)
    worths = [-k.params["brand[T.b]"] / k.params["price"] for k in fits]
    assert np.std(worths) == pytest.approx(0.1, 0.17)


def test_a_fit_keeps_its_own_scale_and_its_uncertainty():
    rows, model = long_table(people=400), dc.Logit("0 + scale(price) + feat")
    pilot = fit(model, dc.ChoicePanel.from_long(rows))
    cards = long_table(people=1, ragged=False).assign(price=lambda k: 3 * k.price)
    score = dc.score_design(model, pilot, dc.ChoicePanel.from_long(cards))
    x = np.reshape(cards[["price", "feat"]] / [rows.price.std(), 1], (6, 3, 2))
    draws = np.random.default_rng(1).multivariate_normal(pilot.params, pilot.vcov(), 2000)
    errors = [d_error(logit_information(x, beta)) for beta in draws]
    assert abs(score.d_error - np.mean(errors)) < 4 * np.std(errors) * np.sqrt(1 / 500 + 1 / 2000)
    spread = score.tidy(chance=0.9).std_error / score.tidy(chance=0.1).std_error
    assert (spread > 1.05).all()
    with pytest.raises(dc.DchoiceError, match="do not have 'price', 'scale.price.' alike"):
        dc.design(dc.Logit("0 + price + feat"), pilot, {"price": [1, 2], "feat": [0, 1]})


def test_a_posterior_gives_a_logit_its_draws_of_the_means():
    posterior = dc.load(Path(__file__).parents[1] / "results" / "version_1" / "posterior.fit")
    model, panel = dc.Logit(posterior.model.formula), small_panel()
    draws = posterior.draws[model.labels(panel)]
    assert draws.shape[1] < posterior.draws.shape[1]
    with pytest.warns(dc.DchoiceWarning, match="did not converge"):
        score = dc.score_design(model, posterior, panel)
    assert score.d_error == dc.score_design(model, draws, panel).d_error and score.warnings


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_a_file_keeps_text_and_its_answers_join_back(suffix, tmp_path, recwarn):
    words, path = ["=1+1", "007", "None", 'a, "b"'], tmp_path / f"design{suffix}"
    rows = pd.MultiIndex.from_product([range(60), [1, 2], [1, 2]]).to_frame(index=False)
    rows.columns = ["id", "task", "alternative"]
    rows = rows.assign(block=rows.id % 2, text=words * 60, size=[1, 2, 3, 1, 3, 2, 2, 3] * 30)
    rows["price"] = ["$1.50", "$2.00", "$2.00", "$1.50"] * 60
    panel, model = as_panel(rows, outside="none"), dc.Logit("0 + constant + size + price")
    prior = {"constant": 1, "size": 0.3, "price": -1}
    score = dc.score_design(model, prior, panel)
    score.save(path)
    read = pd.read_csv if suffix == ".csv" else pd.read_excel
    written = read(path, dtype=str, keep_default_na=False)
    expected = rows[:8][written.columns].astype(str)
    if suffix == ".csv":
        expected = expected.replace("=1+1", "'=1+1")
        recwarn.pop(dc.DchoiceWarning)
    pd.testing.assert_frame_equal(written, expected)
    assert list(written) == ["block", "task", "alternative", "text", "size", "price"]
    truth = model.simulate(prior, panel)
    answers = truth.choices.reset_index().assign(block=lambda k: k.id % 2)[::-1]
    joined = answers.merge(score.cards)
    joined = dc.ChoicePanel.from_long(joined, "choice", "alternative", "task", outside="none")
    pd.testing.assert_series_equal(fit(model, joined).params, fit(model, truth).params)


def test_a_design_goes_into_a_sweep_and_a_plot_as_it_is(study):
    panel = study(respondents=200)
    table = dc.sweep(LOGIT, PRIOR, panel, replications=2, progress=False).table()
    score = dc.score_design(LOGIT, PRIOR, panel)
    np.testing.assert_allclose(table["mean"], [*PRIOR.values()], atol=0.5)
    left, right = dc.plots.design(score, 200).axes
    np.testing.assert_allclose([k.get_width() for k in left.patches], 100 * score.balance.share)
    widths = [np.ptp(line[:, 0]) for line in right.collections[0].get_segments()]
    np.testing.assert_allclose(widths, 2 * 1.959964 * score.tidy(200).std_error, 1e-6)


def test_doubts_are_warned_of_and_kept(study):
    panel = study().assign(price=lambda rows: 1.0 + (rows.brand == "b"))
    with pytest.warns(dc.DchoiceWarning, match="do not identify 'constant', 'brand.T.b.', 'price'"):
        score = dc.score_design(LOGIT, PRIOR, panel)
    assert score.d_error == np.inf and "do not identify" in score.summary()
    with pytest.raises(dc.DchoiceError, match="No number of people gives 'price'"):
        score.respondents({"price": 0.1})
    draws = pd.DataFrame([PRIOR] * 40).assign(price=[-5, *np.linspace(-1, -0.5, 39)])
    with pytest.warns(dc.DchoiceWarning, match="A few of the prior's draws rule"):
        assert dc.score_design(LOGIT, draws, study()).warnings
    with pytest.warns(dc.DchoiceWarning, match="A block repeats a task"):
        dc.design(LOGIT, PRIOR, LEVELS, 16, outside="none", effort=0.02)


class Fading(dc.Term):
    def __call__(self, utility, beta, state, x):
        return utility + state

    def init(self, beta, x):
        return jnp.ones(x.available.shape)


REFUSED = {
    "leaves no profile\\.": {"forbidden": lambda cards: cards.price > 0},
    "no profile for '2'": {"forbidden": {"alternative": 2}},
    "'brand' is 'b', so that can never": {"forbidden": [{"brand": "b", "price": [1, 2, 4]}]},
    "Unknown level of 'price'": {"forbidden": {"price": 3}},
    "the opt-out's label": {"outside": True},
    "Did you mean 'brand'": {"forbidden": {"brnd": "a"}},
    "True or False for each row": {"forbidden": lambda cards: cards.price},
    "needs 7 different profiles": {"alternatives": 7},
    "too few to identify 3 parameters. Ask for at least 2": {"tasks": 1},
    "too few to identify 5": OF_MIXED | {"prior": SPREADS, "tasks": 2, "blocks": 2},
    "do not divide into 3": {"blocks": 3},
    "`respondents` must be .* at least 2": {"blocks": 2, "respondents": 1},
    "'constant' cannot be identified by any": {"outside": None},
    "'price' cannot be identified by any": {
        "levels": LEVELS | {"price": [1234.567]},
        "model": dc.Logit("brand + price"),
        "prior": {"brand[T.b]": 0.1, "price": -1},
        "outside": None,
        "tasks": 2,
    },
    "Unknown attribute 'price'": {"levels": {"brand": ["a", "b"]}},
    "a blank or a repeat": {"levels": LEVELS | {"price": [1, 2, 2]}},
    "must be a list": {"levels": LEVELS | {"brand": "ab"}},
    "its own column 'Block'": {"levels": LEVELS | {"Block": [1, 2]}},
    "one of the `alternatives` too": {"alternatives": ["x", "none"]},
    "above the limit of 1,000,000": {"levels": LEVELS | {"size": range(10**12)}},
    "above the limit of 500": {"tasks": 10**9},
    "may have 20 alternatives": {"alternatives": 10**9},
    "the limit is 10,000,000": {"respondents": 10**9},
    "`prior` lacks 'price'": {"prior": {"constant": 1, "brand[T.b]": 0}},
    "`prior` must be values by label": {"prior": np.zeros((4, 3))},
    "'sd.price.' is zero": OF_MIXED | {"prior": SPREADS | {"sd[price]": 0}},
    "a probit's errors, which has no closed form": {"model": dc.Probit("price")},
    "with classes": {"model": dc.LatentClass(LOGIT)},
    "with loyalty": {"model": dc.Logit("price", loyalty=dc.Smoothed())},
    "such as lag": {"model": dc.Logit("price + lag(price)")},
    "state of Fading": {
        "model": dc.Logit("price + brand", terms=[Fading()]),
        "alternatives": [1, 2],
    },
    "reads 'income' of a person": {"model": dc.Logit("price", shifts="income")},
    "must be a choice model": {"model": "price"},
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_impossible_is_refused_with_its_cause(message):
    given = {"model": LOGIT, "prior": PRIOR, "levels": LEVELS, "outside": "none"}
    with pytest.raises(dc.DchoiceError, match=message):
        dc.design(**given | REFUSED[message])


def test_a_score_refuses_what_it_cannot_answer(study, tmp_path):
    with pytest.raises(dc.DchoiceError, match="single choices"):
        dc.score_design(dc.Logit("0 + price"), {"price": -1}, panel_of("ranks", ranked()))
    score = dc.score_design(LOGIT, PRIOR, study())
    for message, call in {
        "Did you mean 'price'": lambda: score.respondents({"prize": 0.1}),
        "must be positive": lambda: score.respondents(0),
        "`chance` must lie": lambda: score.tidy(chance=90),
        "as .csv or .xlsx": lambda: score.save(tmp_path / "design.doc"),
    }.items():
        with pytest.raises(dc.DchoiceError, match=message):
            call()
