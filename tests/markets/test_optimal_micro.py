"""The scores of a survey's respondents as micro moments."""

import dataclasses
import functools

import numpy as np
import pandas as pd
import pyblp
import pytest

import dchoice as dc
from tests.markets import oligopoly
from tests.markets.oligopoly import CASES, by_label, simulated, solved
from tests.support import assert_recovers, fit

pytestmark = pytest.mark.usefixtures("unoptimised")

MODEL = dataclasses.replace(CASES["mixed"], supply=None)
TRUTH = {k: v for k, v in oligopoly.truth_of("mixed").items() if "cost" not in k}


@functools.cache
def first():
    return fit(MODEL, simulated("mixed"), steps=1)


@functools.cache
def respondents():
    """Some of the panel's consumers, with their choices at the true parameters."""
    rows, rng = simulated("mixed").to_long(), np.random.default_rng(0)
    people = oligopoly.design()[1].sample(800, replace=True, random_state=0).reset_index(drop=True)
    delta = fit(MODEL, simulated("mixed"), fixed=TRUTH).residuals().mean_utility.to_numpy()
    offers = people.reset_index().merge(rows.assign(delta=delta), on="market_ids")
    utility = offers.eval("delta + nodes0 * x + 0.3 * income * prices") + rng.gumbel(
        size=len(offers)
    )
    best = utility.groupby(offers["index"]).idxmax()
    chosen = offers.product_ids[best].where(utility[best] > rng.gumbel(size=len(people)))
    return people[["market_ids", "income"]].assign(product_ids=chosen.to_numpy())


@pytest.mark.parametrize("among", [None, pytest.param("bought", marks=pytest.mark.recovery)])
def test_the_scores_the_estimates_and_their_errors_are_pyblps(among, tmp_path):
    markets, people = simulated("mixed"), respondents().dropna() if among else respondents()
    survey = first().optimal_micro_moments(people, among)
    ours = fit(dataclasses.replace(MODEL, micro=survey), markets, steps=1, start=first().params)
    assert_recovers(ours, TRUTH)

    problem, outside = oligopoly.problem_of(MODEL, markets), among is None
    early, rule = (
        solved(problem, MODEL, first().params, method="1s"),
        pyblp.Integration("product", 9),
    )
    dataset = pyblp.MicroDataset(
        "a", len(people), lambda t, p, a: np.ones((a.size, outside + p.size))
    )
    slots = markets.to_long().groupby("market_ids").product_ids.rank().to_numpy() - (not outside)
    slots = pd.Series(slots, markets.shares.stack().dropna().index)
    places = slots.reindex(list(zip(people.market_ids, people.product_ids, strict=True))).fillna(0)
    data = people.assign(choice_indices=places.to_numpy(int)).drop(columns="product_ids")
    theirs, tables = (
        early.compute_micro_scores(dataset, data, rule),
        early.compute_agent_scores(dataset, integration=rule),
    )
    moments = [
        pyblp.MicroMoment(
            str(k), scores.mean(), pyblp.MicroPart(str(k), dataset, lambda t, p, a, v=table: v[t])
        )
        for k, (scores, table) in enumerate(zip(theirs, tables, strict=True))
    ]
    options = {"method": "1s", "micro_moments": moments}
    end = solved(
        problem,
        MODEL,
        ours.params,
        W=solved(problem, MODEL, first().params, **options).W,
        **options,
    )
    assert ours.diagnostics["objective"] == pytest.approx(end.objective.item(), rel=1e-6)
    assert np.abs(end.gradient).max() < 1e-3
    np.testing.assert_allclose(
        ours.std_errors, by_label(end, MODEL, "_se")[ours.params.index], rtol=1e-5
    )
    ours.save(tmp_path / "fit")
    loaded = dc.load(tmp_path / "fit")
    gaps = loaded.micro_moments().eval("observed - predicted")
    np.testing.assert_allclose(gaps, end.micro[:, 0], rtol=1e-5)
    assert loaded.model == ours.model and list(gaps.index) == ["sd[x]", "prices:income"]


@pytest.mark.recovery
@pytest.mark.parametrize("name", ["nested", "lognormal"])
def test_the_scores_of_nests_and_of_two_unobserved_tastes_are_pyblps(name):
    model, people = CASES[name], respondents()
    result, rows = oligopoly.fitted(name), simulated(name).to_long()
    problem, rule = oligopoly.problem_of(model, simulated(name)), pyblp.Integration("product", 9)
    dataset = pyblp.MicroDataset("a", 800, lambda t, p, a: np.ones((a.size, 1 + p.size)))
    slots = rows.assign(choice_indices=rows.groupby("market_ids").cumcount() + 1)
    data = people.merge(slots, how="left")[["market_ids", "income", "choice_indices"]].fillna(0)
    theirs = solved(problem, model, result.params, method="1s")
    scores = theirs.compute_micro_scores(dataset, data.astype({"choice_indices": int}), rule)
    found = list(result.optimal_micro_moments(people).values.values())
    np.testing.assert_allclose(sorted(found), sorted(np.mean(scores, axis=1)[:4]), rtol=1e-6)


def test_respondents_are_read_in_any_form_and_those_that_do_not_fit_are_named(tmp_path):
    people, scores = respondents(), first().optimal_micro_moments
    people.to_csv(tmp_path / "people.csv", index=False)
    worded = people.astype({"product_ids": object}).fillna("outside")[::-1]
    for table in (tmp_path / "people.csv", worded):
        assert scores(table).values == pytest.approx(scores(people).values)
    cases = {
        "could not be in a survey among='bought'": (people, "bought"),
        "no market_ids 99": (people.assign(market_ids=99), None),
        "Unknown product '12'": (people.assign(product_ids=12), None),
        "is not on sale in market_ids": (people.assign(product_ids=1), None),
        "Unknown .*'income'": (people.drop(columns="income"), None),
        "empty for buying nothing": (people.drop(columns="product_ids"), None),
        "cannot read a second one": (people, "second(bought)"),
    }
    for words, arguments in cases.items():
        with pytest.raises(dc.DchoiceError, match=words):
            scores(*arguments)
    with pytest.warns(dc.DchoiceWarning, match="pass among='bought'"):
        survey = scores(people.dropna())
    other = dataclasses.replace(MODEL, micro=survey, shifts={"x": "income"})
    with pytest.raises(dc.DchoiceError, match="scores of another model"):
        fit(other, simulated("mixed"))
    with pytest.raises(dc.DchoiceError, match="Fit a model with `shifts`"):
        fit(oligopoly.PLAIN, simulated("mixed")).optimal_micro_moments(people)
