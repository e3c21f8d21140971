import dataclasses
import warnings

import numpy as np
import pandas as pd
import pyblp
import pytest

import dchoice as dc
from dchoice.runtime import plans
from tests.markets import oligopoly
from tests.markets.oligopoly import (
    CASES,
    FIRMS,
    PLAIN,
    SHOCKS,
    by_label,
    fitted,
    simulated,
    solved,
    twin,
)
from tests.support import assert_recovers, cases, fit

SURVEY = {"income | bought": 0.1, "income * prices | bought": 0.2, "bought | income > 0": 0.6}
SECOND = {"second(x) * x": 1.3, "second(firm_ids) == firm_ids | income > 0": 0.2}


@pytest.mark.parametrize("name", cases(CASES, "lognormal"))
def test_demand_and_cost_are_recovered_and_are_pyblps(name):
    ours, theirs, model = fitted(name), twin(name), CASES[name]
    assert_recovers(ours, oligopoly.truth_of(name))
    assert ours.diagnostics["objective"] == pytest.approx(theirs.objective.item(), rel=1e-6)
    assert np.abs(theirs.gradient).max() < 1e-3
    for found, suffix in ((ours.params, ""), (ours.std_errors, "_se")):
        np.testing.assert_allclose(found, by_label(theirs, model, suffix)[found.index], rtol=1e-6)
    shocks = np.hstack([theirs.delta, theirs.xi, theirs.omega])
    np.testing.assert_allclose(ours.residuals(), shocks, atol=1e-7)
    assert "Bertrand by firm_ids" in ours.summary()


def test_simulated_prices_are_the_equilibrium_of_the_drawn_costs():
    truth, markets = oligopoly.truth_of("nested"), simulated("nested")
    theirs = solved(twin("nested").problem, CASES["nested"], truth, method="1s")
    rows = markets.to_long()
    omega = np.log(theirs.compute_costs()[:, 0]) - 0.4 - 0.2 * rows.x - 0.8 * rows.w
    xi = theirs.delta[:, 0] - 1 - rows.x + 2 * rows.prices
    found = [xi.std(), omega.std(), xi.corr(omega)]
    np.testing.assert_allclose(found, list(SHOCKS.values()), rtol=0.25)
    with pytest.raises(dc.DchoiceError, match="lacks 'shock_sd', 'cost_shock_sd'"):
        CASES["nested"].simulate(truth, markets)


@pytest.mark.parametrize("name", cases(["mixed", "demand alone", "nested"], "nested"))
def test_optimal_instruments_are_pyblps(name):
    if name == "demand alone":
        model = dataclasses.replace(CASES["mixed"], supply=None)
        first = fit(model, simulated("mixed"), steps=1)
        problem = oligopoly.problem_of(model, simulated("mixed"))
        early = solved(problem, model, first.params, method="1s")
    else:
        first, early = fitted(name), twin(name)
    model, markets = first.optimal_instruments()
    ours = fit(model, markets, steps=1, start=first.params)
    theirs = solved(
        early.compute_optimal_instruments().to_problem(), model, ours.params, method="1s"
    )
    assert np.abs(theirs.gradient).max() < 1e-3
    for found, suffix in ((ours.params, ""), (ours.std_errors, "_se")):
        np.testing.assert_allclose(found, by_label(theirs, model, suffix)[found.index], rtol=2e-5)


def pyblps_micro(values):
    """`SURVEY`, of everyone; and `SECOND`, of those with two products in the first markets."""
    everyone = pyblp.MicroDataset("a", 3000, lambda t, p, a: np.ones((a.size, 1 + p.size)))
    buyers = pyblp.MicroDataset(
        "b", 800, lambda t, p, a: np.ones((a.size, p.size, p.size)), market_ids=range(20)
    )

    def part(survey, trait, table):
        def compute(t, p, a):
            return np.multiply.outer(trait(a.demographics[:, -1]), table(p))

        return pyblp.MicroPart(str(next(names)), survey, compute)

    def ratio(value, *parts):
        slopes = {"compute_gradient": lambda v: [1 / v[1], -v[0] / v[1] ** 2]}
        return pyblp.MicroMoment(str(next(names)), value, parts, lambda v: v[0] / v[1], **slopes)

    names, one, rich = iter(range(99)), np.ones_like, lambda income: 1.0 * (income > 0)
    bought = part(everyone, one, lambda p: np.r_[0, np.ones(p.size)])
    return [
        ratio(values[0], part(everyone, np.positive, lambda p: np.r_[0, np.ones(p.size)]), bought),
        ratio(values[1], part(everyone, np.positive, lambda p: np.r_[0, p.prices[:, 0]]), bought),
        ratio(
            values[2],
            part(everyone, rich, lambda p: np.r_[0, np.ones(p.size)]),
            part(everyone, rich, lambda p: np.ones(1 + p.size)),
        ),
        pyblp.MicroMoment("x", values[3], part(buyers, one, lambda p: p.X2[:, :1] * p.X2[:, 0])),
        ratio(
            values[4],
            part(buyers, rich, lambda p: 1.0 * (p.firm_ids == p.firm_ids.T)),
            part(buyers, rich, lambda p: np.ones((p.size, p.size))),
        ),
    ]


def with_surveys(model, values):
    first, second = (
        dict(zip(k, v, strict=True)) for k, v in ((SURVEY, values[:3]), (SECOND, values[3:]))
    )
    later = dc.MicroMoments(second, 800, among="bought * second(bought)", periods=range(20))
    return dataclasses.replace(model, micro=[dc.MicroMoments(first, 3000), later])


@pytest.mark.parametrize("name", cases(["nested", "mixed"], "mixed"))
@pytest.mark.filterwarnings("ignore:The instruments for 'log.share of nest")
def test_micro_moments_their_weights_and_errors_are_pyblps(name, tmp_path):
    model, markets, truth = CASES[name], simulated(name), oligopoly.truth_of(name)
    if name == "nested":
        model, truth = (
            dataclasses.replace(model, supply=None),
            {k: truth[k] for k in truth if "cost" not in k},
        )
    exact = fit(with_surveys(model, [*SURVEY.values(), *SECOND.values()]), markets, fixed=truth)
    table = exact.micro_moments()
    values = list(table.predicted + table.sampling_error * np.random.default_rng(0).normal(size=5))
    ours = fit(with_surveys(model, values), markets, steps=1, start=truth)
    assert_recovers(ours, truth)
    problem, options = oligopoly.problem_of(model, markets), {"micro_moments": pyblps_micro(values)}
    start = solved(problem, model, truth, method="1s", **options)
    theirs = solved(problem, model, ours.params, method="1s", W=start.W, **options)
    assert ours.diagnostics["objective"] == pytest.approx(theirs.objective.item(), rel=1e-7)
    assert np.abs(theirs.gradient).max() < 1e-3
    found = ours.std_errors
    np.testing.assert_allclose(found, by_label(theirs, model, "_se")[found.index], rtol=1e-6)
    ours.save(tmp_path / "fit")
    loaded = dc.load(tmp_path / "fit")
    wanted = [theirs.micro_values[:, 0], np.sqrt(np.diag(theirs.micro_covariances))]
    np.testing.assert_allclose(loaded.micro_moments().iloc[:, 1:].T, wanted, rtol=1e-7)
    assert loaded.model == ours.model


@pytest.mark.parametrize("kind", ["sums", "local", "quadratic"])
def test_built_instruments_are_pyblps_in_any_order_of_rows(kind):
    rows, formula = simulated("mixed").to_long(), pyblp.Formulation("0 + x + w")
    shuffled = rows.sample(frac=1, random_state=0)
    markets = dc.MarketPanel.from_long(shuffled, "market_ids", "product_ids", share="share")
    for interact in [False, True][: 1 + (kind != "sums")]:
        if kind == "sums":
            wanted = pyblp.build_blp_instruments(formula, rows)
        else:
            wanted = pyblp.build_differentiation_instruments(formula, rows, kind, interact)
        found = markets.instruments("x + w", "firm_ids", kind, interact=interact)
        np.testing.assert_allclose(found, wanted, atol=1e-12)
    kin = markets.instruments("x", within="nesting_ids")
    np.testing.assert_allclose(kin["rival_x_in_nesting_ids"], rows.kin, atol=1e-12)


def test_instruments_that_cannot_tell_two_terms_apart_are_weak():
    noise = np.random.default_rng(0).normal(size=len(simulated("mixed").to_long()))
    markets = simulated("mixed").assign(other=lambda rows: 2 * rows.prices + noise / 5)
    model = dc.AggregateLogit(
        "0 + constant + x + prices + other",
        endogenous=dc.Instruments("prices + other ~ w + own_x + kin"),
    )
    with pytest.warns(dc.DchoiceWarning, match="weak .*given the other endogenous"):
        result = fit(model, markets)
    assert min(result.first_stage(term).robust_f for term in ("prices", "other")) > 100


def test_a_floor_and_absorbed_cost_effects_are_pyblps():
    supply = dataclasses.replace(FIRMS, log=True, floor=0.55, absorb="product_ids", costs="w")
    model, markets = dataclasses.replace(PLAIN, supply=supply), simulated("mixed")
    with pytest.warns(dc.DchoiceWarning, match="implied costs are at the `floor`"):
        ours = fit(model, markets, steps=1)
    rows = markets.to_long().rename(columns={"share": "shares"}).drop(columns="nesting_ids")
    data = dict(rows.items()) | {"demand_instruments": rows[oligopoly.DEMAND]}
    formulas = (
        pyblp.Formulation("1 + x + prices"),
        None,
        pyblp.Formulation("w", absorb="C(product_ids)"),
    )
    problem = pyblp.Problem(
        formulas, data | {"supply_instruments": rows[oligopoly.SUPPLY]}, costs_type="log"
    )
    theirs = problem.solve(
        beta=[np.nan, np.nan, ours.params["prices"]],
        method="1s",
        costs_bounds=(0.55, None),
        optimization=pyblp.Optimization("return"),
    )
    assert ours.diagnostics["objective"] == pytest.approx(theirs.objective.item())
    np.testing.assert_allclose(
        ours.std_errors, np.append(theirs.beta_se, theirs.gamma_se), rtol=1e-6
    )


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"nests": "nesting_ids", "endogenous": dc.Instruments("prices ~ w")}, "too few instr"),
        ({"nests": "segment"}, "Unknown `nests` column 'segment'"),
        ({"nests": {"a": [0, 1]}}, "name of a column"),
        ({"supply": dc.Bertrand("firm")}, "Unknown `firms` column 'firm'.*firm_ids"),
        ({"supply": dc.Bertrand("firm_ids", "w + I(2 * w)")}, "cost formula.*collinear"),
        ({"supply": dc.Bertrand("firm_ids", "w + log(share)", "1")}, "depends on sales"),
        ({"supply": dc.Bertrand("firm_ids", "w", "prices")}, "cannot also be an instrument"),
        ({"supply": FIRMS, "endogenous": dc.ControlFunction("prices ~ w")}, "are for GMM"),
        ({"micro": {"x | bought": 1.0}}, "`micro` must be"),
        ({"micro": dc.MicroMoments({"incom": 1}, 9)}, "Did you mean 'income'"),
        ({"micro": dc.MicroMoments({"income > prices": 1}, 9)}, "counts a choice of nothing"),
        ({"micro": dc.MicroMoments({"income > second(x)": 1}, 9)}, "mixes consumers' traits"),
        ({"micro": dc.MicroMoments({"income | bought": 1}, 9)}, "no taste depends"),
        ({"micro": dc.MicroMoments({"x | x > 9": 1}, 9)}, "Nobody is surveyed"),
        ({"micro": dc.MicroMoments({"x < 1": 1}, 9)}, "counts a choice of nothing"),
        ({"micro": dc.MicroMoments({"second(x) != x | bought": 1}, 9)}, "a choice of nothing"),
        ({"supply": dc.Bertrand("firm_ids", "prices")}, "Cost cannot depend on 'prices'"),
        ({"micro": dc.MicroMoments({"x": 1}, 9, periods=[99])}, "Unknown period"),
        ({"micro": dc.MicroMoments({"x": 1, "2 * x": 2}, 9)}, "micro moments have a singular"),
        ({"random": {"prices": "-lognormal"}, "varying": "all", "endogenous": None}, "random walk"),
    ],
)
def test_a_specification_that_cannot_work_says_why(changes, words):
    with pytest.raises(dc.DchoiceError, match=words), warnings.catch_warnings(action="ignore"):
        fit(dataclasses.replace(PLAIN, **changes), simulated("mixed"))


@pytest.mark.slow
def test_markets_of_unlike_sizes_are_grouped_without_changing_a_number(monkeypatch):
    from dchoice.markets import inverter
    from dchoice.markets.supply import curves

    usual = fitted("mixed")
    wanted = usual.costs()
    for module in (curves, inverter):
        monkeypatch.setattr(
            module, "group_by_width", lambda k, _: [np.flatnonzero(k > 5), np.flatnonzero(k <= 5)]
        )
    grouped = fit(usual.model, simulated("mixed"))
    pd.testing.assert_frame_equal(grouped.tidy(), usual.tidy(), rtol=1e-5)
    pd.testing.assert_frame_equal(usual.costs(), wanted, rtol=1e-10)


@pytest.mark.slow
def test_a_surveys_own_covariance_is_pyblps():
    model, markets = CASES["mixed"], simulated("mixed")
    truth, values = oligopoly.truth_of("mixed"), list(SURVEY.values())
    known = 0.01 * np.eye(3) + 0.002
    survey = dc.MicroMoments(SURVEY, 3000, covariance=known)
    ours = fit(dataclasses.replace(model, micro=survey), markets, steps=1, start=truth)
    problem = oligopoly.problem_of(model, markets)
    options = {"micro_moments": pyblps_micro(values * 2)[:3], "micro_sample_covariances": known}
    start = solved(problem, model, truth, method="1s", **options)
    theirs = solved(problem, model, ours.params, method="1s", W=start.W, **options)
    found = ours.std_errors
    np.testing.assert_allclose(found, by_label(theirs, model, "_se")[found.index], rtol=1e-6)


@pytest.mark.slow
def test_an_accelerators_plan_projects_log_costs_as_the_cpus_does():
    model = dataclasses.replace(PLAIN, supply=dataclasses.replace(FIRMS, log=True))
    usual = fit(model, simulated("mixed"))
    with plans.forced(plans.ACCELERATOR):
        projected = fit(model, simulated("mixed"))
    pd.testing.assert_frame_equal(projected.tidy(), usual.tidy(), rtol=1e-6)
