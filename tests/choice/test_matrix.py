"""Every preset with every keyword either works or is refused with a reason."""

import dataclasses

import jax
import numpy as np
import pytest

import dchoice as dc
from dchoice.data.choices.panel import grid_of
from dchoice.errors import collected_warnings
from tests.choice.test_terms import Habit
from tests.support import held_at, long_table

ROWS = long_table(people=12, occasions=4, ragged=False)
# Some trips have no purchase, as a stock needs.
ROWS = ROWS.assign(chosen=ROWS.chosen * ((ROWS.id + ROWS.trip) % 4 > 0))
ROWS = ROWS.assign(cost=ROWS.price + np.random.default_rng(0).normal(0, 0.1, len(ROWS)))
PANEL = dc.ChoicePanel.from_long(ROWS, outside="none")
KEYWORDS = {
    "person_effects": dc.Independent(),
    "shocks": dc.Factors(1),
    "ar1": True,
    "nests": {"x": ["a", "b"]},
    "random": {"feat": "normal"},
    "within": {"price": "normal"},
    "screening": dc.Screening("feat", "price"),
    "loyalty": dc.Smoothed(),
    "loyalty by law": dc.LastChoice("stationary", states=2),
    "shifts": {"feat": "income"},
    "wtp": "price",
    "scale": "income",
    "offset": "0.3 * feat",
    "learning": dc.Learning(),
    "inventory": dc.Inventory(),
    "terms": [Habit()],
    "endogenous": dc.ControlFunction("price ~ cost"),
    "latent": dc.Latent("thrift", ["saves", "compares"], "income", "price"),
    "formula": dc.Utility("b * price**k + c * feat", {"b": -1, "k": 1, "c": 1}),
}
# These only shape what another keyword brings.
DETAILS = (
    "base",
    "components",
    "covariance",
    "draws",
    "integration",
    "sequence",
    "clock",
    "prior",
    "rule",
    "within_draws",
)
PLANS = (
    "ar1",
    "nests",
    "loyalty",
    "loyalty by law",
    "scale",
    "offset",
    "learning",
    "inventory",
    "terms",
    "within",
    "screening",
)
ERRORS = "person_effects", "shocks"
REFUSED = {
    "Model": ERRORS,
    "Logit": ERRORS,
    "MixedLogit": ERRORS,
    "NestedLogit": ERRORS,
    "Probit": ("nests", "loyalty by law", "learning", "latent", "within", "screening"),
    "HierarchicalLogit": (*ERRORS, "ar1", "learning"),
    "BayesianLearningLogit": (*ERRORS, "loyalty by law"),
    "ForwardLookingLogit": (*ERRORS, *PLANS),
    "StockpilingLogit": (*ERRORS, *PLANS, "random", "shifts", "formula", "latent"),
}
NEEDED = {"NestedLogit": {"nests": KEYWORDS["nests"]}, "MixedLogit": {"random": {"asc": "normal"}}}


def model_of(preset, *keywords, **others):
    given = {name.split()[0]: KEYWORDS[name] for name in keywords}
    return getattr(dc, preset)(
        **{"formula": "price + feat"} | NEEDED.get(preset, {}) | others | given
    )


def test_the_matrix_has_every_keyword():
    assert {field.name for field in dataclasses.fields(dc.Model)} == {*KEYWORDS, *DETAILS} - {
        "loyalty by law"
    }


@pytest.mark.parametrize("preset", REFUSED)
def test_a_preset_takes_each_keyword_or_says_why_not(preset):
    for keyword in KEYWORDS:
        if keyword in REFUSED[preset]:
            with pytest.raises(dc.DchoiceError) as refusal:
                model_of(preset, keyword).labels(PANEL)
            assert not str(refusal.value).startswith("Unknown"), keyword
            continue
        model = model_of(preset, keyword)
        if preset != "HierarchicalLogit":
            assert len(dc.LatentClass(model).labels(PANEL)) > 2 * len(model.labels(PANEL))
        # Tracing finds what compiling would, in a small part of the time.
        coded, design = model._encode(grid_of(PANEL))
        sets = jax.tree.map(
            lambda leaf: leaf[0], coded.composition.choice_sets(design, np.arange(1))
        )
        parts = coded.composition

        def utility(theta, sets, parts=parts):
            z = np.ones((parts.latent, 2), theta.dtype)
            return parts.observed(theta, sets, parts.weights(theta, sets, z)).utility

        theta = np.zeros(len(coded.parameters.labels), np.float32)
        assert jax.eval_shape(utility, theta, sets).shape[:2] == (4, 4), keyword


def values_of(model):
    labels = model.labels(PANEL)
    values = dict(zip(labels, np.random.default_rng(0).uniform(0.2, 0.6, len(labels)), strict=True))
    return values | {
        k: v for k, v in {"price": -0.8, "b": -0.8, "nest_scale[x]": 1.5}.items() if k in values
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    "preset, keywords",
    [
        ("Probit", ("scale", "offset", "inventory", "formula")),
        ("Logit", ("loyalty by law", "nests", "scale", "inventory")),
    ],
)
def test_a_likelihood_is_the_product_of_its_predictions_and_suits_its_simulations(preset, keywords):
    model = model_of(preset, *keywords, **({"draws": 1024} if preset == "Probit" else {}))
    result = held_at(model, PANEL, values := values_of(model))
    assert result.score()["log_score"] * 48 == pytest.approx(result.loglik, abs=0.05)
    rows = long_table(people=1500, occasions=4, ragged=False)
    model = dataclasses.replace(model, draws=32 if preset == "Probit" else None)
    panel = model.simulate(values, dc.ChoicePanel.from_long(rows, outside="none"))
    with jax.enable_x64(True):
        likelihood = model.likelihood(panel)
        theta = likelihood.parameters.unconstrained(values)
        scores = np.asarray(likelihood.adapt(theta).terms_and_scores(theta)[1])
    assert np.abs(scores.sum(axis=0) / np.sqrt((scores**2).sum(axis=0))).max() < 4


@pytest.mark.slow
def test_the_sampler_takes_inventory_and_its_components_have_shares():
    truth = {
        "price": -0.5,
        "sd[price]": 0.4,
        "inventory": -1.0,
        "log_use_rate": -1.0,
        "first_stock": 1.0,
    }
    model = dc.Model("0 + price", random={"price": "normal"}, inventory=dc.Inventory())
    rows = long_table(people=200, occasions=10, ragged=False)
    panel = model.simulate(truth, dc.ChoicePanel.from_long(rows, outside="none"))
    options = {"chains": 2, "warmup": 200, "draws": 300, "progress": False}
    with collected_warnings():
        posterior = dataclasses.replace(model, components=2).sample(panel, **options)
    common = ["inventory", "log_use_rate", "first_stock"]
    assert (
        (posterior.params[common] - [truth[k] for k in common]) / posterior.std_errors[common]
    ).abs().max() < 4
    assert posterior.class_shares()["estimate"].sum() == pytest.approx(1)


@pytest.mark.parametrize(
    "method, model",
    [
        ("beliefs", dc.Logit("price", learning=dc.Learning(), draws=4)),
        ("market_map", dc.Probit("price", shocks=dc.Factors(1), ar1=False, draws=4)),
    ],
)
@pytest.mark.slow
def test_each_class_has_the_table_of_its_own_model(method, model):
    values = values_of(classes := dc.LatentClass(model))
    second = {k.replace("[class2]", ""): v for k, v in values.items() if k.endswith("[class2]")}
    del second["membership"]
    table = getattr(held_at(classes, PANEL, values), method)()
    np.testing.assert_allclose(
        table.loc["class2"], getattr(held_at(model, PANEL, second), method)()
    )
