"""What integration error must not hide, and what its reported size must include."""

import numpy as np
import pandas as pd
import pytest

import dchoice as dc
from tests.support import fit, long_table, small_panel

ROWS = long_table(people=200, occasions=8, ragged=False)
PANEL = dc.ChoicePanel.from_long(ROWS)


def assert_flat(model, panel, labels, **options):
    with pytest.warns(dc.DchoiceWarning) as caught:
        result = fit(model, panel, **options)
    assert "flat in" in str(caught[0].message) and not result.converged
    assert set(result.diagnostics["flat"]) == set(labels)
    assert result.std_errors[labels].isna().all()
    return result


@pytest.mark.slow
def test_a_random_scale_without_a_normalisation_is_flat():
    utility = dc.Utility("0 + exp(s) * (a * feat + b * price)", start={"s": 0, "a": 0, "b": 0})
    model = dc.MixedLogit(utility, random={"s": "normal"}, draws=64)
    for seed in range(2):
        flat = assert_flat(model, PANEL, ["s", "a", "b"], seed=seed)
    held = fit(model, PANEL, fixed={"s": 0}, seed=seed)
    assert flat.std_errors["sd[s]"] == pytest.approx(held.std_errors["sd[s]"], rel=0.05)


@pytest.mark.slow
def test_a_ridge_is_flat_even_where_its_scores_are_too_small_to_see():
    # The search ends near s = 0, where the adaptive draws are all but exact.
    utility = dc.Utility("0 + exp(s) * (a * feat + b * price)", start={"s": 0, "a": 0, "b": 0})
    model = dc.MixedLogit(utility, random={"s": "normal"})
    panel = model.simulate({"s": 0, "a": 0.8, "b": -1, "sd[s]": 0.7}, PANEL)
    for seed in range(4):
        with pytest.warns(dc.DchoiceWarning):
            result = fit(model, panel, seed=seed)
        assert not result.converged and result.std_errors[["s", "a", "b"]].isna().all()


@pytest.mark.parametrize("integration", ["adaptive", "frequency"])
def test_two_spreads_of_one_taste_are_flat(integration):
    # With two alternatives, only the difference between their constants varies a choice.
    rows = long_table(people=200, occasions=8, ragged=False, brands=["a", "b"])
    rows = rows.assign(a=1.0 * (rows.brand == "a"), b=1.0 * (rows.brand == "b"))
    random = dict.fromkeys("ab", "normal")
    model = dc.MixedLogit("0 + price + a + b", random=random, integration=integration)
    truth = {"price": -1, "a": 0, "b": 0.3, "sd[a]": 1, "sd[b]": 1}
    panel = model.simulate(truth, dc.ChoicePanel.from_long(rows))
    flat = assert_flat(model, panel, ["sd[a]", "sd[b]"], fixed={"a": 0})
    held = fit(model, panel, fixed={"a": 0, "sd[a]": 0})
    assert flat.std_errors["price"] == pytest.approx(held.std_errors["price"], rel=0.02)


@pytest.mark.parametrize("integration", ["adaptive", "frequency"])
def test_a_spread_at_zero_is_not_flat(integration):
    random = {"price": "normal", "feat": "normal"}
    model = dc.MixedLogit("0 + price + feat", random=random, integration=integration)
    truth = {"price": -1, "feat": 0.5, "sd[price]": 0, "sd[feat]": 0}
    fits = [fit(model, model.simulate(truth, PANEL, seed)) for seed in range(3)]
    assert all(result.converged for result in fits)
    assert min(result.params.iloc[2:].min() for result in fits) < 0.01


@pytest.mark.recovery
def test_the_error_of_simulated_moments_is_that_between_seeds():
    rng, shape = np.random.default_rng(0), (300, 10)
    effects, x, y = 0.7 * rng.normal(size=300), rng.normal(size=shape), np.zeros(shape, int)
    for t in range(10):  # The model lacks this habit, which makes the instruments matter more.
        y[:, t] = 0.8 * x[:, t] + 2 * y[:, t - 1] + effects + rng.normal(size=300) > 1
    rows = pd.DataFrame({"id": np.repeat(range(300), 10), "x": x.ravel(), "y": y.ravel()})
    panel = dc.ChoicePanel.from_wide(rows, "y", "id")
    model = dc.Probit("0 | x", person_effects=dc.Independent(), draws=64)
    with dc.errors.collected_warnings():
        fits = [fit(model, panel, seed=seed, method="msm") for seed in range(12)]
    real = (pd.DataFrame([k.params for k in fits]).std() / fits[0].std_errors).max()
    reported = np.sqrt(np.mean([k.diagnostics["simulation_error_ratio"] ** 2 for k in fits]))
    assert 0.5 < real / reported < 2


@pytest.mark.slow
def test_simulated_plans_report_their_distance_from_the_exact_ones():
    model, panel = dc.ForwardLookingLogit("price", horizon=4, draws=4), small_panel(people=300)
    held = {label: 0.5 for label in model.labels(panel) if label.startswith(("re", "update"))}
    with dc.errors.collected_warnings():
        exact = fit(model, panel, method="hotz-miller", fixed=held)
        drawn = fit(model, panel, method="simulation", fixed=held)
    real = ((exact.params - drawn.params) / exact.std_errors).abs().max()
    assert real / 3 < drawn.diagnostics["simulation_error_ratio"] < 10 * real
    assert abs(exact.loglik - drawn.loglik) < 3 * drawn.diagnostics["simulation_error"]
    assert exact.diagnostics["simulation_error"] == 0
