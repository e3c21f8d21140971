import dataclasses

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
)

MODEL = dc.BayesianLearningLogit("price", advertising="ads", draws=64)
PLAIN = {"asc[b]": 0.3, "price": -1.2}
TRUTH = PLAIN | {"surprise[b]": 0.5, "prior_sd": 1.5, "risk_aversion": 0.6}
TRUTH |= {"experience_sd": 1.2, "advertising_sd": 2.5}


def table(**options):
    rows = long_table(brands=["a", "b"], **options)
    return rows.assign(ads=np.random.default_rng(1).poisson(0.5, len(rows)))


def test_the_likelihood_is_that_of_updating_signal_by_signal():
    rows, rng, count, expected = table(people=6), np.random.default_rng(0), 200_000, []
    quality = np.array([0 - 0.5, 0.3 + 0.5])
    for _, person in rows.groupby("id"):
        mean, variance, total = np.repeat([[0], [0.3]], count, axis=1), np.full(2, 1.5**2), 1

        def learn(j, sd, mean=mean, variance=variance):
            gain = variance[j] / (variance[j] + sd**2)
            mean[j] += gain * (rng.normal(quality[j], sd, count) - mean[j])
            variance[j] *= 1 - gain

        for _, trip in person.groupby("trip"):
            for j in np.repeat([0, 1], trip.ads):
                learn(j, 2.5)
            utility = mean + (-1.2 * trip.price.to_numpy() - 0.3 * variance)[:, None]
            total = total * special.softmax(utility, axis=0)[trip.chosen.argmax()]
            learn(trip.chosen.argmax(), 1.2)
        expected.append(np.log(total.mean()))
    for integration in ("adaptive", "frequency"):
        model = dataclasses.replace(MODEL, draws=8192, integration=integration)
        found = loglik_at(model, dc.ChoicePanel.from_long(rows), TRUTH)
        np.testing.assert_allclose(found, expected, atol=0.03)


def test_without_uncertainty_it_is_the_logit():
    panel = dc.ChoicePanel.from_long(table())
    certain = loglik_at(MODEL, panel, TRUTH | {"prior_sd": 0})
    np.testing.assert_allclose(certain, loglik_at(dc.Logit("price"), panel, PLAIN))


@pytest.mark.recovery
def test_it_recovers_predicts_and_shows_beliefs(x64, tmp_path):
    model = dataclasses.replace(MODEL, draws=256)
    panel = model.simulate(
        TRUTH, dc.ChoicePanel.from_long(table(people=800, occasions=8, ragged=False))
    )
    result = fit(model, panel)
    assert_recovers(result, TRUTH)
    check_predictions(result, panel, tmp_path, error=5)
    beliefs, p = result.beliefs(2000).loc["b"], result.params
    np.testing.assert_allclose(
        beliefs["mean"].iloc[[0, -1]], [p["asc[b]"], p["asc[b]"] + p["surprise[b]"]], atol=2e-3
    )
    np.testing.assert_allclose(
        beliefs.spread**2 / beliefs.uncertainty**2 + beliefs.uncertainty**2 / p["prior_sd"] ** 2, 1
    )
    assert len(dc.plots.beliefs(result.beliefs()).axes[0].lines) == 2
    lift = result.promotion("b", {"ads": 5}, draws=0, paths=20).effects["estimate"]
    assert lift["immediate_lift"] > lift["carry_over"] > 0
    check_derivatives(model.likelihood(panel.select(range(20))))


def test_advertising_must_be_a_count():
    with pytest.raises(dc.DchoiceError, match="'ads' must count.*person 0"):
        MODEL.labels(dc.ChoicePanel.from_long(table().assign(ads=-1)))
