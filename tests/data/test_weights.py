"""Whole weights give what the people written out give, and a weight of zero what dropping does."""

import numpy as np
import pandas as pd
import pytest

import dchoice as dc
from dchoice.choice.models.base import encode
from dchoice.studies import resampling
from tests.support import fit, long_table

MODEL = dc.Logit("0 + price + feat", shifts={"price": "income"})
ROWS = long_table(people=90).assign(town=lambda rows: rows.id // 3)
PEOPLE = np.arange(90)
# Five whole towns have no weight.
COUNTS = np.where(PEOPLE < 15, 0, PEOPLE % 5)
SURVEY = np.where(COUNTS > 0, 0.3 + COUNTS, 0)


def weighted(weights, rows=ROWS, **options):
    return dc.ChoicePanel.from_long(rows.assign(w=weights[rows.id]), weight="w", **options)


def written_out(counts=COUNTS, rows=ROWS, **options):
    copies = [rows[counts[rows.id] > k].eval(f"id = 100 * id + {k}") for k in range(counts.max())]
    return dc.ChoicePanel.from_long(pd.concat(copies), **options)


PAIRS = {
    "counts": (weighted(COUNTS), written_out()),
    "survey": (weighted(SURVEY), weighted(SURVEY, ROWS[SURVEY[ROWS.id] > 0])),
}
both = pytest.mark.parametrize("panels", PAIRS.values(), ids=PAIRS)


@both
@pytest.mark.parametrize("cluster", [None, "town"])
def test_errors_criteria_and_counts(panels, cluster):
    ours, theirs = (fit(MODEL, panel, cluster=cluster) for panel in panels)
    for kind in (None, "hessian", "opg"):
        np.testing.assert_allclose(ours.vcov(kind), theirs.vcov(kind), rtol=1e-5)
    assert ours.diagnostics["clusters"] == theirs.diagnostics["clusters"] == (cluster and 25)
    facts = dc.compare([ours, theirs]).facts.astype(float)
    np.testing.assert_allclose(facts.iloc[:, 0], facts.iloc[:, 1])
    assert theirs._sample_facts()["Sample"] in ours.summary()


def test_clusters_without_weight_do_not_make_few_into_many():
    with pytest.warns(dc.DchoiceWarning, match="only 10 clusters"):
        fit(MODEL, weighted(1 * (PEOPLE < 30)), cluster="town")
    with pytest.raises(dc.DchoiceError, match="single value"):
        fit(MODEL, weighted(1 * (PEOPLE < 3)), cluster="town")


def test_a_sandwich_takes_whole_weights_for_a_surveys():
    whole, survey = (fit(MODEL, weighted(unit * COUNTS)) for unit in (900, 0.3))
    np.testing.assert_allclose(whole.vcov("sandwich"), survey.vcov(), rtol=1e-4)


@both
@pytest.mark.parametrize("cluster", [None, "town"])
def test_a_bootstrap_draws_the_same_people(panels, cluster):
    fits = [fit(MODEL, panel, cluster=cluster) for panel in panels]
    ours, theirs = (dc.bootstrap(k, 3, progress=False).replications.estimate for k in fits)
    np.testing.assert_allclose(ours, theirs, rtol=1e-4)


@both
def test_folds_hold_the_same_people(panels):
    ours, theirs = (dc.cross_validate(MODEL, k, 3, progress=False).replications for k in panels)
    np.testing.assert_allclose(ours.estimate, theirs.estimate, rtol=1e-5)


def test_millions_of_people_are_resampled_without_writing_them_out():
    heads = 10**7 * COUNTS
    drawn = np.array([resampling._drawn(heads, np.random.default_rng(k)) for k in range(200)])
    shares = heads / heads.sum()
    assert (drawn.sum(axis=1) == heads.sum()).all() and not drawn[:, heads == 0].any()
    assert drawn.var(axis=0).sum() == pytest.approx(heads @ (1 - shares), rel=0.06)
    folds = resampling._dealt(heads, 4, 0)
    np.testing.assert_array_equal(folds.sum(axis=1), heads)
    np.testing.assert_allclose(folds[:, 0], heads / 4, rtol=0.005)


def test_a_parametric_bootstrap_lets_each_copy_choose():
    result = fit(MODEL, weighted(5 * COUNTS))
    drawn = dc.bootstrap(result, 40, "parametric", progress=False)
    # Four Monte Carlo errors. Copies that chose alike would give four times the fit's errors.
    np.testing.assert_allclose(drawn.std_errors, result.std_errors, rtol=4 / np.sqrt(80))


@pytest.mark.parametrize(
    "ids", [lambda rows: rows.id, lambda rows: "h" + (rows.id + 100).astype(str)]
)
def test_simulated_copies_follow_everyone_else(ids):
    truth = dict(zip(MODEL.labels(PAIRS["counts"][0]), [-1, 0.5, 0.2], strict=True))
    rows = ROWS.assign(w=COUNTS[ROWS.id], id=ids)
    made = MODEL.simulate(truth, dc.ChoicePanel.from_long(rows, weight="w"), copies=True)
    plain = MODEL.simulate(truth, dc.ChoicePanel.from_long(rows))
    assert made.choices[: plain.n_occasions].tolist() == plain.choices.tolist()
    table = made.to_long()
    assert made.people.is_unique and set(table.w) == {0, 1}
    assert table.w @ table.price == pytest.approx(rows.w @ rows.price)
    again = dc.ChoicePanel.from_long(table, weight="w")
    assert fit(MODEL, again).loglik == pytest.approx(fit(MODEL, made).loglik)


def test_a_counted_cross_section_is_simulated_as_its_people():
    rows = ROWS[ROWS.trip == 0].assign(w=3)
    panel = dc.ChoicePanel.from_long(rows, "chosen", "brand", "id", None, weight="w")
    made = dc.Logit("0 + price").simulate({"price": -1}, panel, copies=True)
    assert made.n_people == made.n_occasions == 270 and made.choices.index.is_unique


@pytest.mark.parametrize(
    ("formula", "unit", "why"), [("0 + price", 10**4, "too many"), ("0 + price:w", 1, "reads 'w'")]
)
def test_copies_that_cannot_be_written_out_warn(formula, unit, why):
    model, panel = dc.Logit(formula), weighted(unit * COUNTS)
    with pytest.warns(dc.DchoiceWarning, match=why):
        made = model.simulate(dict.fromkeys(model.labels(panel), -0.1), panel, copies=True)
    assert made.n_people == 90


def test_a_simulation_keeps_its_rows_unless_it_is_told_otherwise():
    model, panel = dc.Logit("0 + price"), weighted(COUNTS)
    with pytest.warns(dc.DchoiceWarning, match="copies=True"):
        made = model.simulate({"price": -1}, panel)
    assert made.people.equals(panel.people)
    assert made.choices.equals(model.simulate({"price": -1}, panel, copies=False).choices)


def test_a_formula_learns_from_the_counted_people():
    model = dc.Logit("0 + scale(price) + feat", shifts={"feat": "center(income)"})
    ours, theirs = (fit(model, panel).params for panel in PAIRS["counts"])
    np.testing.assert_allclose(ours, theirs, rtol=1e-5)


def test_what_a_model_learns_of_the_sample_is_weighted():
    rng = np.random.default_rng(0)
    gaps = np.where(COUNTS > 2, 9.5, 2.0) + PEOPLE / 100
    rows = ROWS.assign(trip=ROWS.trip * gaps[ROWS.id], packs=rng.integers(1, 4, 90)[ROWS.id])
    rows = rows.assign(chosen=rows.chosen * (rows.brand != "a"))
    model = dc.Logit("price", shifts={"price": "income"}, inventory=dc.Inventory(quantity="packs"))
    panels = weighted(COUNTS, rows, outside="none"), written_out(COUNTS, rows, outside="none")
    ours, theirs = (encode(model, panel)[0].coding for panel in panels)
    assert ours.learned["clock"] == theirs.learned["clock"]
    assert ours.learned["log_rate"] == pytest.approx(theirs.learned["log_rate"])
    assert ours.parts[-1]["usual"] == pytest.approx(theirs.parts[-1]["usual"])
    assert ours.trait_means + ours.trait_sds == pytest.approx(theirs.trait_means + theirs.trait_sds)


def test_tests_of_loyalty_count_the_same_people():
    model = dc.Logit("0 + price", loyalty=dc.LastChoice())
    ours, theirs = (dc.mechanism_tests(model, k, progress=False) for k in PAIRS["counts"])
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-5)
    ours, theirs = (dc.loyalty_bounds(model, k, progress=False).table for k in PAIRS["counts"])
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-4)


def test_the_samplers_prior_and_households_are_those_of_the_people_written_out():
    model = dc.HierarchicalLogit(
        "0 + price", shifts={"price": "income"}, prior=dc.Prior(standardize=True)
    )
    counts = COUNTS + 1
    panels = weighted(counts), written_out(counts)
    ours, theirs = (model.numpyro_model(panel).args[1] for panel in panels)
    np.testing.assert_allclose(ours.scale, theirs.scale, rtol=1e-5)
    np.testing.assert_allclose(ours.shift_precision, theirs.shift_precision, rtol=1e-5)
    np.testing.assert_allclose(np.sort(ours.traits), np.sort(theirs.traits), atol=1e-5)
