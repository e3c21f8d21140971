import dataclasses
import functools

import arviz
import jax
import numpy as np
import pandas as pd
import pytest

import dchoice as dc
from dchoice import runtime
from dchoice.runtime import plans
from tests.choice.test_first_state import panel_of, table
from tests.support import (
    assert_recovers,
    compilations,
    fit,
    held_at,
    loglik_at,
    shared,
    small_panel,
)

MODEL = dc.HierarchicalLogit(
    "price", loyalty=dc.LastChoice("stationary"), shifts={"price": "income"}
)
TRUTH = {"asc[a]": 2.0, "asc[b]": 1.5, "price": -2.0, "loyalty": 1.0, "price:income": 0.5}
SHORT = {"chains": 2, "warmup": 200, "draws": 500}


@functools.cache
def sampled():
    rows = table(250, trips=12)
    rows = rows[rows.trip < 4 + rows.id % 9].assign(income=lambda own: own.income + 2)
    shelves = panel_of(rows)
    truth = {label: float(label.startswith("sd")) for label in MODEL.labels(shelves)} | TRUTH
    panel = MODEL.simulate(truth, shelves)
    return fit(MODEL, panel, **SHORT | {"thinning": 10}), panel, truth


@pytest.mark.recovery
def test_it_recovers_its_parameters_with_the_first_state_summed_out():
    posterior, _, truth = sampled()
    assert_recovers(posterior, truth)
    assert (
        "Converged:   yes" in posterior.summary() and r"price:income & $0." in posterior.to_latex()
    )
    assert (
        posterior.conf_int(0.5).diff(axis=1).upper < posterior.conf_int().diff(axis=1).upper
    ).all()


@pytest.mark.slow
def test_households_likelihoods_and_first_states_are_those_of_the_plain_logit():
    posterior, panel, _ = sampled()
    data, draws = posterior.to_arviz(), posterior.taste_draws()
    pointwise = data.log_likelihood["choices"]
    assert pointwise.shape == (2, 500, 250) and list(pointwise.household) == list(panel.people)
    assert arviz.ess(data)["price"] == pytest.approx(
        posterior.tidy().effective_draws["price"], rel=0.1
    )
    last = draws.loc[draws.index.get_level_values("draw").max()]
    for person in (0, 7):
        terms = loglik_at(dc.Logit("price", loyalty=MODEL.loyalty), panel, last.loc[person])
        assert float(pointwise[-1, -1, person]) == pytest.approx(terms[person], rel=1e-5)
    np.testing.assert_allclose(draws.groupby("id").mean(), posterior.tastes(), atol=0.35)
    chances, states = posterior.first_states(), posterior.first_state_draws()
    np.testing.assert_allclose((states == "a").mean(), chances["a"], atol=0.12)
    first = panel.choices[panel.choices != "none"].groupby("id").first()
    assert chances["a"][first.index].groupby(first).mean().diff().iloc[-1] < -0.3


@pytest.mark.slow
# The posterior's share of such people is that at which the warning begins.
@pytest.mark.filterwarnings("ignore:5% of people like higher prices:dchoice.DchoiceWarning")
def test_a_saved_posterior_predicts_and_experiments_like_a_fit(tmp_path):
    posterior, panel, truth = sampled()
    posterior.save(tmp_path / "posterior")
    loaded = dc.load(tmp_path / "posterior")
    assert isinstance(loaded, dc.Posterior) and loaded.summary() == posterior.summary()
    pd.testing.assert_frame_equal(loaded.first_states(), posterior.first_states())
    random = dict.fromkeys(["asc", "price", "loyalty"], "normal")
    options = {"shifts": MODEL.shifts, "draws": 8}
    twin = dc.MixedLogit("price", None, random, dc.Full(), MODEL.loyalty, **options)
    plugged, few = held_at(twin, panel, posterior.params), panel.select(panel.people[:32])
    np.testing.assert_allclose(loaded.predict(few), plugged.predict(few), atol=0.03)
    assert np.corrcoef(posterior.tastes().price[:32], plugged.tastes(few).price)[0, 1] > 0.99
    tables = loaded.transitions(panel, paths=64)
    np.testing.assert_allclose(tables.simulated["1"], tables.observed["1"], rtol=0.35)
    lift = loaded.promotion("a", {"price": -0.5}, panel, draws=20, paths=64).effects.iloc[0]
    assert 0 < lift["lower"] < lift["estimate"] < lift["upper"]
    worth = loaded.loyalty_value(panel=panel)
    assert abs(worth["estimate"] - truth["loyalty"]) < 4 * worth["std_error"]
    assert len(dc.plots.traces(loaded).axes) == 9
    assert len(dc.plots.densities(loaded, "price").axes[0].lines) == 2


@pytest.mark.slow
def test_a_short_run_says_so_repeats_itself_and_compiles_nothing_new():
    panel, runs = sampled()[1], []
    for _ in range(2):
        with compilations() as names, pytest.warns(dc.DchoiceWarning) as caught:
            runs.append(fit(MODEL, panel, chains=2, warmup=0, draws=13, thinning=10))
        assert not names and "effective draws" in " ".join(str(each.message) for each in caught)
    assert not runs[0].converged and len(runs[0].draws) == 26
    pd.testing.assert_frame_equal(runs[0].draws, runs[1].draws)


def differ_by_monte_carlo_error(*posteriors):
    tables = [each.tidy() for each in posteriors]
    errors = np.sqrt(sum(each.std_error**2 / each.effective_draws for each in tables))
    return ((tables[0].estimate - tables[1].estimate) / errors).abs().max() < 4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The prior decides:dchoice.DchoiceWarning")
def test_nuts_vmapped_chains_and_other_units_give_the_same_posterior(monkeypatch):
    panel = small_panel(people=60, occasions=8, brands=["a", "b"])
    model = dc.HierarchicalLogit("price", shifts="income", prior=dc.Prior(standardize=True))
    gibbs = fit(model, panel, **SHORT)
    assert differ_by_monte_carlo_error(gibbs, fit(model, panel, method="nuts", **SHORT))
    cents = panel.assign(price=lambda rows: 100 * rows.price)
    scaled = fit(model, cents, **SHORT)
    assert 100 * scaled.params["sd[price]"] == pytest.approx(gibbs.params["sd[price]"], rel=0.05)
    with pytest.warns(dc.DchoiceWarning) as caught:
        fit(dataclasses.replace(model, prior=dc.Prior()), cents, **SHORT)
    assert "prior spreads 'price'" in str(caught[-1].message)
    monkeypatch.setattr(runtime, "plan", lambda: plans.ACCELERATOR)
    assert differ_by_monte_carlo_error(gibbs, fit(model, panel, dtype="float32", **SHORT))


@pytest.mark.recovery
def test_a_mixture_finds_two_kinds_of_household():
    model = dc.HierarchicalLogit("0 + price", components=2)
    truth = {"price[component1]": -4, "price[component2]": 3, "membership[component2]": -0.8}
    truth |= {"sd[price][component1]": 0.7, "sd[price][component2]": 0.7}
    panel = model.simulate(truth, small_panel(people=300, occasions=12))
    posterior, second = fit(model, panel, **SHORT), jax.nn.sigmoid(-0.8).item()
    spread = np.sqrt(0.49 + 49 * second * (1 - second))
    assert_recovers(posterior, {"price": 7 * second - 4, "sd[price]": spread})
    assert posterior.tastes().price.between(-1.5, 0.5).mean() < 0.06
    chosen = posterior.predict(conditional=True).idxmax(axis=1) == panel.choices
    assert chosen.mean() > 0.65


@pytest.mark.recovery
def test_margarine_agrees_with_bayesm():
    products = ["Pk_Stk", "BB_Stk", "Fl_Stk", "Hse_Stk", "Gen_Stk", "SS_Tub"]
    rows = dc.datasets.table("margarine", shared("margarine.csv")).query("choice in @products")
    rows = rows[rows.groupby("id").id.transform("size") >= 5]
    posterior = fit(
        dc.HierarchicalLogit("log(price)"), dc.ChoicePanel.from_wide(rows, alternatives=products)
    )
    expected = [-1.1, -3.3, -2.4, -4.9, -1.8, -3.95, 1.44]
    table = posterior.tidy().iloc[[0, 1, 2, 3, 4, 5, 11]]
    # Rounding, and both samplers' errors; bayesm's had at least 75 effective draws.
    limits = 0.05 + 3 * table.std_error * np.sqrt(1 / 75 + 1 / table.effective_draws)
    assert posterior.converged and ((table.estimate - expected).abs() < limits).all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dc.Prior(sd={"price": -1}), "positive number"),
        (
            lambda: fit(dc.HierarchicalLogit("price", prior=dc.Prior(df=1)), small_panel()),
            "exceed 2",
        ),
        (lambda: fit(dc.HierarchicalLogit("price"), small_panel(), chains=0), "`chains`"),
    ],
)
def test_bad_settings_are_explained(build, message):
    with pytest.raises(dc.DchoiceError, match=message):
        build()
