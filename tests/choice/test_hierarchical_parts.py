"""Signed and common tastes, money, answers, texts and weights in the sampler."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special

import dchoice as dc
from tests.support import answered, fit, loglik_at, long_table, panel_of, shared, small_panel

SIGNED = {"price": "-lognormal"}
TEXT = dc.Utility("0 + b * (price ** k - 1) / k + f * feat", {"b": -1, "k": 1, "f": 0})
PRIOR = dc.Prior(sd=0.6)
MODELS = {
    "signed and common": (
        {"random": SIGNED, "common": "feat", "shifts": "income"},
        {"price": 0.3, "feat": 0.8, "price:income": 0.2, "feat:income": -0.4, "sd[price]": 0.5},
    ),
    "money and a decay": (
        {"random": SIGNED, "wtp": "price", "common": "loyalty", "loyalty": dc.Smoothed()},
        {"price": 0.3, "feat": 0.6, "loyalty": 1.2, "loyalty_decay": 0.5}
        | {"sd[price]": 0.5, "sd[feat]": 0.6, "corr[price,feat]": 0.0},
    ),
    "text, scale and the worst": (
        {"random": {"b": "bounded(-4, 0)"}, "common": ["k", "f"], "scale": "I(trip % 2)"},
        {"b": 0.2, "k": 0.5, "f": 0.7, "sd[b]": 0.7, "scale[I(trip % 2)]": 0.4, "worst_scale": 0.7},
    ),
}


def case_of(name, people):
    options, truth = MODELS[name]
    rows, is_text = answered(people=people, occasions=10, ragged=False), name.startswith("text")
    panel = panel_of("best-worst", rows) if is_text else dc.ChoicePanel.from_long(rows)
    model = dc.HierarchicalLogit(TEXT if is_text else "0 + price + feat", prior=PRIOR, **options)
    return model, model.simulate(truth, panel), truth


@pytest.mark.parametrize("name", MODELS)
def test_a_households_likelihood_is_the_mixed_logits_without_spread(name, x64):
    model, panel, truth = case_of(name, 12)
    households, hierarchy = model.numpyro_model(panel).args
    truth = {k: 1e-9 if k.startswith("sd[") else value for k, value in truth.items()}
    random = [label[3:-1] for label in truth if label.startswith("sd[")]
    income = panel.to_long().groupby("id").income.first().to_numpy()
    tastes = np.array([truth[k] + truth.get(f"{k}:income", 0) * income for k in random])
    theta = pd.Series(model.likelihood(panel).parameters.unconstrained(truth), model.labels(panel))
    is_own = [k.split(":")[0] in random or k.startswith(("sd[", "corr[")) for k in theta.index]
    common = theta[~np.array(is_own)].to_numpy()
    assert len(common) == len(hierarchy.common_sd)
    found = jax.jit(lambda own: own.given(common)(tastes)[0])(households)
    np.testing.assert_allclose(found, loglik_at(model, panel, truth), atol=1e-6)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.recovery
def test_the_sampler_recovers_them_and_simulates_from_its_households(name, tmp_path):
    model, panel, truth = case_of(name, 300)
    posterior = fit(model, panel, chains=2, thinning=4 if name.startswith("signed") else 12)
    z = (posterior.params - pd.Series(truth)) / posterior.std_errors
    assert posterior.converged and z.abs().max(skipna=False) < 3.5, z
    assert (posterior.taste_draws().iloc[:, 0] < 0).all()
    shelf = pd.DataFrame({"price": [1.0, 2, 3], "feat": [0, 1, 1], "trip": 1}, list("abc"))
    own = posterior.shares(shelf, tastes="individual")
    posterior.save(tmp_path / "fit")
    loaded = dc.load(tmp_path / "fit").shares(shelf, panel, tastes="individual")
    pd.testing.assert_frame_equal(own, loaded)
    assert (own.std_error > 0.002).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The prior decides:dchoice.DchoiceWarning")
def test_gibbs_and_nuts_agree_on_common_and_signed_tastes():
    model, panel, _ = case_of("signed and common", 40)
    gibbs, nuts = (fit(model, panel, chains=2, method=k).tidy() for k in ("gibbs", "nuts"))
    errors = np.sqrt(sum(each.std_error**2 / each.effective_draws for each in (gibbs, nuts)))
    assert ((gibbs.estimate - nuts.estimate) / errors).abs().max() < 4
    np.testing.assert_allclose(gibbs.std_error, nuts.std_error, rtol=0.15)


@pytest.mark.filterwarnings("ignore:With survey weights:dchoice.DchoiceWarning")
@pytest.mark.parametrize("unit", [1, 0.37])
@pytest.mark.recovery
def test_weights_give_the_weighted_populations_tastes_and_errors(unit):
    model = dc.HierarchicalLogit("0 + price + feat", common="feat", shifts={"price": "income"})
    truth = {"price": -1.2, "feat": 0.7, "price:income": 0.8, "sd[price]": 0.7}
    rows = model.simulate(truth, small_panel(people=300, occasions=10, ragged=False)).to_long()
    panel = dc.ChoicePanel.from_long(rows.assign(w=unit * (1 + 3 * (rows.income > 0))), weight="w")
    posterior = fit(dc.HierarchicalLogit("0 + price + feat", common="feat"), panel, chains=2)
    likelihood = fit(dc.MixedLogit("0 + price + feat", random={"price": "normal"}), panel)
    assert ((posterior.params - likelihood.params) / likelihood.std_errors).abs().max() < 0.6
    np.testing.assert_allclose(posterior.std_errors, likelihood.std_errors, rtol=0.2)
    assert len(posterior.tastes()) == 300
    assert any("pseudo-posterior" in k for k in posterior.diagnostics["warnings"]) == (unit != 1)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1, 0.37])
@pytest.mark.usefixtures("unoptimised")
def test_a_short_chain_warns_of_its_prior_and_weights_and_simulates_from_its_households(unit):
    rows = long_table(people=12)
    rows["w"] = unit * (1 + (rows.income > 0))
    model = dc.HierarchicalLogit("0 + price + I(feat / 1000)", common="I(feat / 1000)")
    with dc.errors.collected_warnings() as said:
        posterior = fit(
            model, dc.ChoicePanel.from_long(rows, weight="w"), chains=1, draws=4, warmup=0
        )
    assert any("'I(feat / 1000)' far more narrowly" in each for each in said)
    assert any("pseudo-posterior" in each for each in said) == (unit != 1)
    shelf = pd.DataFrame({"price": [1.0, 2, 3], "feat": 0}, list("abc"))
    tastes = posterior.taste_draws().price.unstack().to_numpy(float)
    shares = special.softmax(tastes[..., None] * shelf.price.to_numpy(), axis=-1).mean(axis=0)
    expected = np.average(shares, axis=0, weights=rows.groupby("id").w.first())
    if unit == 1:
        # Each of the people that a whole weight counts has tastes of their own.
        second = rows[rows.w == 2].assign(id=lambda table: table.id + 100)
        copies = dc.ChoicePanel.from_long(pd.concat([rows, second]))
        expected = posterior.shares(shelf, copies, tastes="individual").estimate
    np.testing.assert_allclose(posterior.shares(shelf, tastes="individual").estimate, expected)


@pytest.mark.slow
def test_a_posteriors_held_out_likelihood_integrates_tastes_and_averages_draws():
    rows = long_table(people=60)
    seen, new = (dc.ChoicePanel.from_long(rows[k]) for k in (rows.id < 50, rows.id >= 50))
    posterior = fit(dc.HierarchicalLogit("0 + price"), seen, chains=2)
    draws = posterior.draws.sample(400, random_state=0).to_numpy()
    taste = (draws[:, :1] + draws[:, 1:] * special.ndtri((np.arange(100) + 0.5) / 100)).ravel()
    rows = rows[rows.id >= 50]
    odds = pd.DataFrame(
        np.exp(np.outer(rows.price, taste)), pd.MultiIndex.from_frame(rows[["id", "trip"]])
    )
    chances = odds[rows.chosen.to_numpy() == 1] / odds.groupby(["id", "trip"]).sum()
    expected = np.log(chances.groupby("id").prod().mean(axis=1))
    np.testing.assert_allclose(posterior.held_out_loglik(new), expected, atol=0.1)


@pytest.mark.recovery
@pytest.mark.parametrize(
    ("random", "expected"),
    [
        (
            None,
            {
                "canon": (1.96, 0.37),
                "pixels": (1.39, 0.14),
                "price": (-3.49, 0.18),
                "sd[price]": (2.5, None),
            },
        ),
        (SIGNED, {"price": (0.968, 0.06), "sd[price]": (0.919, None)}),
    ],
)
def test_the_camera_study_is_bayesms(random, expected):
    path = shared("bayesm_camera_long.csv")
    panel = dc.ChoicePanel.from_long(path, "chosen", "alternative", "task", outside=5)
    terms = "canon + sony + nikon + panasonic + pixels + zoom + video + swivel + wifi + price"
    table = fit(dc.HierarchicalLogit(f"0 + {terms}", random=random), panel).tidy()
    for label, (mean, sd) in expected.items():
        # bayesm's own Monte Carlo error is up to about a tenth of the posterior sd.
        assert table.estimate[label] == pytest.approx(mean, abs=0.4 * table.std_error[label])
        assert sd is None or table.std_error[label] == pytest.approx(sd, rel=0.12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"random": {"price": "uniform"}}, "bounded"),
        ({"random": SIGNED, "common": "price"}, "both `random` and `common`"),
        ({"common": ["asc", "price"]}, "nothing varies"),
        ({"common": "prise"}, "Did you mean 'price'"),
    ],
)
def test_faulty_tastes_name_their_fault(options, message):
    with pytest.raises(dc.DchoiceError, match=message):
        fit(dc.HierarchicalLogit("price", **options), small_panel())
