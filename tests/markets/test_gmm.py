import dataclasses
import functools
import inspect

import numpy as np
import optax
import pandas as pd
import pyblp
import pytest

import dchoice as dc
from dchoice.markets.inverter import Inverter
from tests.markets.made_up import shelves
from tests.support import assert_recovers, fit

pyblp.options.verbose = False
INSTRUMENTS = dc.Instruments("prices ~ " + " + ".join(f"demand_instruments{k}" for k in range(20)))
TASTES = ["constant", "prices", "sugar", "mushy"]
TRAITS = ["income", "income_squared", "age", "child"]
NEVO = dc.AggregateLogit(
    "prices",
    random=TASTES,
    shifts=dict.fromkeys(TASTES, "income + age") | {"prices": "income + income_squared + child"},
    endogenous=INSTRUMENTS,
    absorb="product_ids",
    nodes=[f"nodes{k}" for k in range(4)],
)


@pytest.fixture(scope="module")
def cereal():
    products = pd.read_csv(pyblp.data.NEVO_PRODUCTS_LOCATION)
    agents = pd.read_csv(pyblp.data.NEVO_AGENTS_LOCATION)
    markets = dc.MarketPanel.from_long(
        products, "market_ids", "product_ids", share="shares", agents=agents, agent_weight="weights"
    )
    return markets, products.assign(clustering_ids=products.city_ids), agents


def test_nevos_estimates_errors_and_elasticities_equal_pyblps(cereal, tmp_path):
    markets, products, agents = cereal
    ours = fit(NEVO, markets, steps=1)
    assert ours.converged and ours.diagnostics["objective"] == pytest.approx(4.5615, abs=5e-5)
    assert ours.params["prices"] == pytest.approx(-62.730, abs=5e-4)
    assert ours.std_errors["prices"] == pytest.approx(14.803, abs=5e-4)
    np.testing.assert_allclose(ours.params[1:5], [0.5581, 3.3125, -0.0058, 0.0934], atol=5e-5)

    formulas = ("0 + prices", "C(product_ids)"), ("1 + prices + sugar + mushy",)
    demographics = pyblp.Formulation("0 + " + " + ".join(TRAITS))
    problem = pyblp.Problem(
        [pyblp.Formulation(*f) for f in formulas], products, demographics, agents
    )
    pi = np.array([[ours.params.get(f"{row}:{trait}", 0) for trait in TRAITS] for row in TASTES])
    still = pyblp.Optimization("return")
    theirs = problem.solve(
        np.diag(ours.params[1:5]), pi, optimization=still, method="1s", check_optimality="gradient"
    )
    assert np.abs(theirs.gradient).max() < 1e-3
    errors = [*theirs.beta_se[0], *np.diag(theirs.sigma_se), *theirs.pi_se[pi != 0]]
    np.testing.assert_allclose(ours.std_errors, errors, rtol=1e-6)
    ours.save(tmp_path / "fit")
    order = products.product_ids[products.market_ids == "C01Q1"]
    table = dc.load(tmp_path / "fit").elasticities("prices").loc["C01Q1"].loc[order, order]
    np.testing.assert_allclose(table, theirs.compute_elasticities(market_id="C01Q1"), rtol=1e-6)
    assert "one-step GMM" in ours.summary() and np.isnan(ours.loglik)


@pytest.mark.parametrize("cluster", [None, "city_ids"])
@pytest.mark.parametrize("absorb", [["product_ids"], ["product_ids", "quarter"]])
def test_two_steps_clusters_and_several_effects_equal_pyblps(cereal, cluster, absorb):
    kept = np.random.default_rng(0).random(len(cereal[1])) < 0.9
    products = cereal[1][kept].reset_index(drop=True)
    markets = dc.MarketPanel.from_long(products, "market_ids", "product_ids", share="shares")
    model = dc.AggregateLogit("prices", endogenous=INSTRUMENTS, absorb=absorb)
    ours = fit(model, markets, cluster=cluster)
    effects = pyblp.Formulation("0 + prices", absorb=" + ".join(f"C({name})" for name in absorb))
    kind = "robust" if cluster is None else "clustered"
    theirs = pyblp.Problem(effects, products).solve(W_type=kind, se_type=kind)
    found = ours.params["prices"], ours.std_errors["prices"], ours.diagnostics["objective"]
    expected = theirs.beta.item(), theirs.beta_se.item(), theirs.objective.item()
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    np.testing.assert_allclose(ours.predict(shocks=True), markets.shares, rtol=1e-10)


def test_absorbed_effects_equal_constants(cereal):
    model = dc.AggregateLogit("prices", endogenous=INSTRUMENTS)
    spelled, absorbed = (
        fit(dataclasses.replace(model, absorb=effects), cereal[0], steps=1)
        for effects in (None, "product_ids")
    )
    pd.testing.assert_series_equal(spelled.tidy().loc["prices"], absorbed.tidy().loc["prices"])
    pd.testing.assert_frame_equal(spelled.predict(), absorbed.predict())
    assert spelled.first_stage().robust_f == pytest.approx(absorbed.first_stage().robust_f)


def design_and_models():
    rng, rows = np.random.default_rng(0), shelves(400)
    agents = pd.DataFrame({"week": rows.week.unique().repeat(8)})
    agents["income"] = rng.normal(size=len(agents)) + np.sin(agents.week)
    rows = rows.assign(x=rng.normal(size=len(rows)), mean=np.sin(rows.week))
    rows["rivals"] = rows.groupby("week").x.transform("sum") - rows.x
    design = dc.MarketPanel.from_long(rows, quantity=None, agents=agents)
    control = dc.ControlFunction("price ~ cost")
    truth = dc.AggregateLogit(
        "x + price", "x", endogenous=control, shifts={"x": "income"}, pooled=True, draws=128
    )
    instruments = dc.Instruments("price ~ cost + I(x ** 2) + x:rivals + x:mean + rivals")
    return design, truth, dataclasses.replace(truth, endogenous=instruments)


def simulate(design, model, sd):
    params = dict.fromkeys(model.labels(design.assign(price=lambda rows: rows.cost * 2)), 0.0)
    params |= {"x": 1, "price": -2, "sd[x]": sd, "x:income": 0.5, "shock_sd": 0.3, "rho": 0.6}
    params |= {"first_stage[cost]": 2, "first_stage_sd": 0.3}
    return params, model.simulate(params, design, seed=3)


def test_gmm_recovers_random_tastes_and_demographics_on_its_own_draws():
    design, truth, model = design_and_models()
    params, markets = simulate(design, truth, sd=1.0)
    result = fit(model, markets, starts=2)
    assert_recovers(result, {label: params[label] for label in result.params.index})
    assert "Hansen's J on 2 degrees" in result.summary()
    held = fit(model, markets, fixed={"sd[x]": 1.0, "price": -2.0})
    assert held.converged and held.params["price"] == -2 and np.isnan(held.std_errors["sd[x]"])
    with pytest.warns(dc.DchoiceWarning, match="did not converge.*max_iterations"):
        assert not fit(model, markets, max_iterations=1).converged


def test_a_spread_that_the_moments_want_negative_is_reported_at_its_edge():
    design, truth, model = design_and_models()
    markets = simulate(design, truth, sd=0.0)[1]
    thinner = markets.assign(share=lambda rows: rows.share * np.exp(-0.1 * rows.x**2))
    with pytest.warns(dc.DchoiceWarning, match=r"'sd\[x\]' is at the edge"):
        result = fit(model, thinner)
    assert result.converged and result.params["sd[x]"] == 0
    assert result.std_errors.isna().tolist() == (result.params.index == "sd[x]").tolist()


@pytest.mark.parametrize("form", ["small markets", "nested"])
def test_a_shortcut_gives_the_general_forms_numbers(cereal, form, monkeypatch):
    nested = dc.AggregateLogit("0 + prices", endogenous=INSTRUMENTS, nests="mushy")
    model = nested if form == "nested" else NEVO
    with dc.errors.collected_warnings():
        quick = fit(model, cereal[0], steps=1)
        for name in ("_on_host", "_plain"):
            monkeypatch.delattr(Inverter, name)
        general = fit(model, cereal[0], steps=1, shortcuts=False)
    assert (quick.diagnostics["form"], general.diagnostics["form"]) == (form, "general")
    pd.testing.assert_frame_equal(quick.tidy(), general.tidy(), rtol=1e-6)


def test_markets_know_every_keyword_of_a_choice_fit(cereal):
    for method in ("fit", "likelihood"):
        ours, theirs = (
            inspect.signature(getattr(kind, method)).parameters
            for kind in (dc.AggregateLogit, dc.Logit)
        )
        assert set(theirs) - set(ours) == {"panel"}
    model = dc.AggregateLogit("prices", endogenous=INSTRUMENTS)
    assert fit(model, cereal[0], starts=None).converged
    with pytest.raises(dc.DchoiceError, match="minibatches of independent people"):
        fit(model, cereal[0], optimizer=optax.adam(0.1), minibatch=8, epochs=1)


def test_a_nest_rho_beyond_one_is_no_converged_fit_in_the_general_form_and_can_be_bounded(cereal):
    model = dc.AggregateLogit("prices", endogenous=INSTRUMENTS, absorb="product_ids", nests="mushy")
    refit = functools.partial(fit, model, cereal[0])
    with dc.errors.collected_warnings():
        assert refit().params["nest_rho"] > 1 and not refit(shortcuts=False).converged
        held = refit(fixed={"nest_rho": 0.9})
        for shortcuts in (True, False):
            bounded = refit(bounds={"nest_rho": (0, 0.9)}, shortcuts=shortcuts)
            assert bounded.converged
            pd.testing.assert_frame_equal(bounded.tidy(), held.tidy(), rtol=1e-8)
