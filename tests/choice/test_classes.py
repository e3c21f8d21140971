import numpy as np
import pytest
from scipy import special

import dchoice as dc
from tests.support import (
    assert_recovers,
    check_derivatives,
    check_predictions,
    fit,
    loglik_at,
    long_table,
    small_panel,
)

MODEL = dc.LatentClass(dc.Logit("price + feat"), 2, "income", shared=["asc", "feat"])
SHARED = {"asc[b]": 0.3, "asc[c]": -0.2, "feat": 0.7}
TRUTH = SHARED | {"price[class1]": -0.5, "price[class2]": -3.5}
TRUTH |= {"membership[class2]": -0.7, "membership[class2]:income": 1.0}


def test_it_recovers_in_a_stable_order_with_bayes_memberships(x64, tmp_path):
    panel = MODEL.simulate(TRUTH, small_panel(people=800, occasions=8))
    result = fit(MODEL, panel)
    assert_recovers(result, TRUTH)
    assert len(result.diagnostics["start_logliks"]) == 8
    swapped = fit(MODEL, panel, starts=1, start={"price[class1]": -4, "price[class2]": 0})
    np.testing.assert_allclose(swapped.params, result.params, atol=1e-5)
    p, income = result.params, panel.to_long().groupby("id").income.first().to_numpy()
    second = special.expit(p["membership[class2]"] + p["membership[class2]:income"] * income)
    own = [dict(p[list(SHARED)], price=p[f"price[class{k}]"]) for k in (1, 2)]
    joint = np.exp([loglik_at(MODEL.model, panel, each) for each in own]) * [1 - second, second]
    assert result.loglik == pytest.approx(np.log(joint.sum(axis=0)).sum())
    np.testing.assert_allclose(result.memberships().T, joint / joint.sum(axis=0), atol=1e-10)
    assert result.class_shares()["estimate"]["class2"] == pytest.approx(second.mean())
    check_derivatives(MODEL.likelihood(panel))
    check_predictions(result, panel, tmp_path)


def test_equal_classes_or_one_are_the_logit():
    panel, plain = small_panel(), SHARED | {"price": -0.5}
    expected = loglik_at(MODEL.model, panel, plain)
    np.testing.assert_allclose(loglik_at(MODEL, panel, TRUTH | {"price[class2]": -0.5}), expected)
    alone = {f"{label}[class1]": value for label, value in plain.items()}
    np.testing.assert_allclose(loglik_at(dc.LatentClass(MODEL.model, 1), panel, alone), expected)


@pytest.mark.recovery
def test_classes_of_a_probit_recover():
    model = dc.LatentClass(dc.Probit("0 + price", draws=2), 2)
    truth = {"price[class1]": -0.3, "price[class2]": -2.5, "membership[class2]": -0.6}
    panel = model.simulate(truth, small_panel(people=600, occasions=8, brands=["a", "b"]))
    assert_recovers(fit(model, panel, starts=1), truth)


@pytest.mark.recovery
def test_a_mixture_of_normals_recovers(tmp_path):
    model = dc.MixedLogit("0 + price + feat", random={"price": "normal"}, components=2, draws=32)
    truth = {"feat": 0.7, "price[component1]": -3, "price[component2]": 2}
    truth |= {
        "sd[price][component1]": 1,
        "sd[price][component2]": 0.8,
        "membership[component2]": -0.6,
    }
    panel = model.simulate(truth, small_panel(people=600, occasions=12, ragged=False))
    result = fit(model, panel, starts=1)
    assert_recovers(result, truth)
    check_predictions(result, panel, tmp_path, error=2)
    tastes, second = result.tastes().price, result.memberships().component2
    assert tastes[second > 0.9].min() > tastes[second < 0.1].max()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: dc.LatentClass("logit"), "`model` must be"),
        (lambda: dc.LatentClass(MODEL), "other classes"),
        (lambda: dc.LatentClass(MODEL.model, shared="prise"), "Did you mean 'price'"),
        (lambda: dc.LatentClass(dc.Logit("0 + price"), shared="price"), "could not differ"),
        (lambda: dc.LatentClass(MODEL.model, membership="price"), "varies within person"),
    ],
)
def test_a_bad_mixture_is_explained(model, message):
    with pytest.raises(dc.DchoiceError, match=message):
        model().labels(small_panel())


def test_simulated_classes_ignore_covariates_that_were_drawn_with_the_same_seed():
    rows = long_table(people=400, occasions=1, ragged=False, brands=["a", "b"])
    rows["income"] = np.random.default_rng(0).random(400)[rows.id]
    model = dc.LatentClass(dc.Logit("1"))
    apart = {"asc[b][class1]": -30, "asc[b][class2]": 30, "membership[class2]": 0}
    made = model.simulate(apart, dc.ChoicePanel.from_long(rows), seed=0).to_long()
    assert abs(made.query("brand == 'b'")[["chosen", "income"]].corr().iloc[0, 1]) < 0.2


def test_each_class_warns_of_its_own_nest_scale():
    model = dc.LatentClass(dc.NestedLogit("0 + price", nests={"n": ["a", "b"]}), shared=["price"])
    held = {"price": -1, "nest_scale[n][class1]": 2, "nest_scale[n][class2]": 0.5}
    with pytest.warns(dc.DchoiceWarning, match="In class2, 'nest_scale") as caught:
        fit(model, small_panel(), fixed=held | {"membership[class2]": 0}, starts=1)
    assert len(caught) == 1


def test_a_class_that_empties_advises_more_starts():
    panel = MODEL.simulate(TRUTH, small_panel(people=60, occasions=20, ragged=False))
    # Nobody buys the dearest brand twenty times.
    nobody = {"price[class2]": 40, "membership[class2]:income": 0}
    with pytest.warns(dc.DchoiceWarning) as caught:
        result = fit(MODEL, panel, starts=1, fixed=nobody)
    assert not result.converged and result.class_shares().estimate["class2"] < 1e-3
    assert sum("may have emptied" in str(each.message) for each in caught) == 1


def test_separation_by_a_trait_does_not_blame_the_classes():
    rows = long_table(people=60, occasions=20, ragged=False)
    rows["income"] = (rows.id < 10).astype(int)
    truth = TRUTH | {"price[class1]": 2, "membership[class2]:income": 30}
    panel = MODEL.simulate(truth, dc.ChoicePanel.from_long(rows))
    with pytest.warns(dc.DchoiceWarning) as caught:
        result = fit(MODEL, panel, starts=1, start=truth | {"membership[class2]:income": 1})
    assert not result.converged and "membership[class2]:income" in str(caught[0].message)
    assert not any("may have emptied" in str(each.message) for each in caught)


def test_a_variable_called_membership_is_no_class():
    rows = long_table(ragged=False)
    takers = rows.query("brand == 'b' and chosen == 1").head(5).set_index(["id", "trip"]).index
    rows["membership"] = rows.set_index(["id", "trip"]).index.isin(takers).astype(int)
    with pytest.warns(dc.DchoiceWarning) as caught:
        result = fit(dc.Logit("price | membership"), dc.ChoicePanel.from_long(rows))
    assert "membership[b]" in result.diagnostics["separation"] + result.diagnostics["flat"]
    assert not any("may have emptied" in str(each.message) for each in caught)
