"""`Likelihood.weighted` against the likelihoods and fits of weighted panels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dchoice as dc
from dchoice.choice.shortcuts.packed import PackedLikelihood
from dchoice.runtime import plans
from tests.markets import made_up as markets
from tests.support import fit, long_table

pytestmark = pytest.mark.usefixtures("x64")
ROWS, SURVEY = long_table(people=30, occasions=4), 1.5 + np.arange(30) % 2
COUNTS = np.random.default_rng(0).multinomial(30, np.full(30, 1 / 30), 2)


class Shrunk(dc.Term):
    reads = ("feat",)
    slope: float = dc.parameter(0.5)

    def __call__(self, utility, beta, state, x):
        return utility + self.slope * x["feat"]

    def penalty(self):
        return 3 * self.slope**2


def logit(p, data):
    utility = jnp.where(data.available, p["price"] * data["price"], -1e9)
    return (jax.nn.log_softmax(utility) * data.chosen).sum(axis=(1, 2))


def panel(weights):
    return dc.ChoicePanel.from_long(ROWS.assign(w=weights[ROWS.id]), weight="w")


MODELS = {
    "logit": dc.Logit("0 + price + feat"),
    "penalised": dc.Logit("0 + price", terms=[Shrunk()]),
    "custom": dc.Custom(logit, {"price": 0.0}),
}


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_fits_vmapped_over_weights_are_those_of_weighted_panels(model):
    likelihood, counts = model.likelihood(panel(SURVEY)), COUNTS * np.array([[1], [3]])
    maxima = jax.vmap(lambda weights: dc.estimation.maximize(likelihood.weighted(weights)))(counts)
    assert maxima.converged.all()
    for theta, weights in zip(maxima.theta, counts, strict=True):
        expected = fit(model, panel(SURVEY * weights)).params
        np.testing.assert_allclose(likelihood.parameters.natural(theta), expected, atol=1e-5)


@pytest.mark.parametrize("form", ["mixed", "packed"])
def test_terms_scores_and_hessians_are_those_of_a_weighted_panel(form):
    # Adaptive draws would be centred at each panel's own start.
    kind, integration = (dc.MixedLogit, "frequency") if form == "mixed" else (dc.Probit, "ghk")
    model = kind("0 + price", random={"price": "normal"}, draws=16, integration=integration)
    with plans.forced(plans.ACCELERATOR if form == "packed" else plans.plan()):
        likelihood, other = (model.likelihood(panel(SURVEY * k)) for k in (1, COUNTS[0]))
        assert isinstance(likelihood, PackedLikelihood) == (form == "packed")
        theta = np.asarray(likelihood.start)

        def derivatives(own):
            return own(theta), own.terms_and_scores(theta)[1], own.hessian(theta)

        expected = derivatives(other)
        jitted = jax.jit(lambda own, weights: own.weighted(weights))(likelihood, COUNTS[0])
        for weighted in (likelihood.weighted(COUNTS[0]), jitted):
            for result, wanted in zip(derivatives(weighted), expected, strict=True):
                np.testing.assert_allclose(result, wanted, rtol=1e-8, atol=1e-10)
        terms = jax.vmap(lambda weights: likelihood.weighted(weights)(theta))(COUNTS)
        np.testing.assert_allclose(terms[0], expected[0], rtol=1e-8)


@pytest.mark.parametrize("name", ["logit", "custom"])
def test_the_slope_in_a_weight_is_that_persons_term(name):
    likelihood = MODELS[name].likelihood(panel(SURVEY))
    theta = np.asarray(likelihood.start) - 0.5
    slopes = jax.grad(lambda weights: likelihood.weighted(weights)(theta).sum())(np.ones(30))
    np.testing.assert_allclose(slopes, likelihood(theta), rtol=1e-12)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (COUNTS, "has 30 terms. Use jax.vmap"),
        (COUNTS[0] - 1, "not negative"),
        (np.zeros(30), "some positive"),
        (np.full(30, np.inf), "finite"),
        ("count", "must be numbers"),
    ],
)
def test_wrong_weights_are_refused(weights, message):
    with pytest.raises(dc.DchoiceError, match=message):
        MODELS["logit"].likelihood(panel(SURVEY)).weighted(weights)


def test_the_periods_of_a_market_take_no_weights():
    likelihood = markets.MODEL.likelihood(markets.simulated(20))
    with pytest.raises(dc.DchoiceError, match="not independent people"):
        likelihood.weighted(np.ones(len(likelihood.weights)))
