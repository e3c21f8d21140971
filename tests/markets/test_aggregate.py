import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest

import dchoice as dc
from tests.markets.made_up import CONTROL, MODEL, TRUTH, dense_parts, fitted, simulated
from tests.support import assert_recovers, check_derivatives, compilations, fit, loglik_at, shared


def refit(rows, model=MODEL, **options):
    return fit(model, dc.MarketPanel.from_long(rows), **options)


def test_the_likelihood_equals_a_dense_one():
    result = fitted()
    expected = dense_parts(simulated().to_long(), result.params)
    np.testing.assert_allclose(result.loglik_parts, expected, rtol=0, atol=1e-6)
    assert result.loglik == pytest.approx(sum(expected), abs=1e-6)


def test_it_recovers_its_parameters():
    assert_recovers(fitted(), TRUTH)


def test_derivatives_match_differences(x64):
    check_derivatives(MODEL.likelihood(simulated()))


@pytest.mark.slow
def test_the_likelihood_is_a_pure_function_under_transformations(x64):
    model = dc.AggregateLogit(
        "log(price)", ["constant", "log(price)"], "asc", covariance=dc.Full(), draws=32, pooled=True
    )
    likelihood = model.likelihood(simulated().select(range(7, 20)), batch_size=4)
    theta = np.asarray(likelihood.start)

    def expand(at, own, direction):
        gradient = jax.value_and_grad(lambda point: own(point).sum())
        return jax.jvp(gradient, (at,), (direction,))

    axes = np.eye(len(theta))
    first, second = jax.jit(jax.vmap(expand, (None, None, 0)))(theta, likelihood, axes)
    terms, scores = likelihood.terms_and_scores(theta)
    np.testing.assert_allclose(first[0], terms.sum(), rtol=1e-12)
    np.testing.assert_allclose(first[1][0], scores.sum(axis=0), rtol=1e-8, atol=1e-9)
    np.testing.assert_allclose(second[1], likelihood.hessian(theta), rtol=1e-7, atol=1e-8)


def test_order_labels_dates_and_units_do_not_matter_and_compile_nothing():
    expected, rows = fitted(), simulated().to_long().sample(frac=1, random_state=0)
    dates = pd.Timestamp("2020-01-02") + pd.to_timedelta(7 * rows.week, unit="D")
    rows = rows.assign(week=dates.dt.strftime("%Y-%m-%d"), promo=100 * rows.promo)
    with compilations() as names:
        result = refit(rows.assign(brand=rows.brand.map({"a": "z", "b": "y", "c": "x"})))
    assert not names
    assert result.loglik == pytest.approx(expected.loglik, abs=1e-7)
    for table in ("params", "std_errors"):
        ours, theirs = getattr(result, table), getattr(expected, table)
        assert ours["rho[z]"] == pytest.approx(theirs["rho[a]"], rel=1e-4)
        assert 100 * ours["promo"] == pytest.approx(theirs["promo"], rel=1e-4)


def test_draws_agree_with_quadrature_and_few_plain_ones_warn():
    drawn = dataclasses.replace(MODEL, draws=256, integration="importance")
    exact = loglik_at(MODEL, simulated(), TRUTH).sum()
    for seed in range(3):
        assert loglik_at(drawn, simulated(), TRUTH, seed).sum() == pytest.approx(exact, abs=0.1)
    crude = dataclasses.replace(MODEL, integration="frequency", sequence="random")
    with pytest.warns(dc.DchoiceWarning, match="simulation error is large"):
        fit(crude, simulated())


@pytest.mark.slow
def test_float32_gives_the_same_estimates():
    gaps = fit(MODEL, simulated(), dtype="float32").params - fitted().params
    assert (gaps / fitted().std_errors).abs().max() < 0.1


def test_with_nothing_extra_it_is_least_squares_and_with_a_control_function_2sls():
    rows = simulated().to_long()
    shares = rows.units / rows.customers
    y = np.log(shares / (1 - shares.groupby(rows.week).transform("sum")))
    x, z = (
        np.column_stack([pd.get_dummies(rows.brand), np.log(rows[k])]) for k in ("price", "cost")
    )
    for endogenous, by in ((None, x), (CONTROL, z)):
        result = refit(rows, dc.AggregateLogit("log(price)", endogenous=endogenous, pooled=True))
        np.testing.assert_allclose(
            result.params[:4], np.linalg.solve(by.T @ x, by.T @ y), rtol=1e-5
        )


def test_fitted_prices_warn_and_inflate_the_shock():
    model = dc.AggregateLogit(
        "promo + log(price)", varying="asc", endogenous=dc.FittedPrices(CONTROL.formula)
    )
    with pytest.warns(dc.DchoiceWarning, match="inconsistent"):
        result = fit(model, simulated())
    assert result.params["shock_sd[a]"] > 2 * TRUTH["shock_sd[a]"]
    assert "inconsistent" in result.summary()


@pytest.mark.parametrize("option", [{"steps": 1}, {"initial_update": True}])
def test_an_option_of_gmm_warns_that_the_likelihood_ignores_it(option):
    with pytest.warns(dc.DchoiceWarning, match="are for GMM"):
        result = fit(MODEL, simulated(), **option)
    pd.testing.assert_series_equal(result.params, fitted().params)


def test_weak_instruments_warn():
    markets = simulated().assign(cost=lambda rows: 2 + np.sin(rows.index))
    with pytest.warns(dc.DchoiceWarning, match="instruments for 'log.price.' are weak"):
        fit(dc.AggregateLogit("log(price)", endogenous=CONTROL), markets, method="gmm", steps=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"endogenous": dc.ControlFunction("log(price) ~ promo")}, "too few instruments"),
        ({"endogenous": dc.ControlFunction("log(price) ~ price")}, "cannot also be an instrument"),
        ({"endogenous": dc.ControlFunction("cost ~ lent")}, "must enter demand"),
        ({"endogenous": dc.Instruments("price ~ cost"), "random": "promo"}, "gives 1 .* takes 2"),
        ({"endogenous": dc.Instruments("price ~ cost"), "varying": "all"}, "constant coefficients"),
        ({"varying": ["prise"]}, "Unknown coefficient in `varying`"),
        ({"random": {"promo": "gamma"}}, "Unknown distribution"),
        ({"shifts": {"promo": "income"}}, "agents="),
        ({"absorb": "brand"}, "for GMM"),
        ({"formula": "promo + I(2 * promo)"}, "collinear"),
    ],
)
def test_a_bad_specification_is_explained(options, message):
    with pytest.raises(dc.DchoiceError, match=message):
        fit(dc.AggregateLogit(**{"formula": "promo + log(price)"} | options), simulated())


def test_a_failed_inversion_is_named():
    with pytest.raises(dc.DchoiceError, match="could not be inverted"):
        fit(MODEL, simulated(), start={"sd[log(price)]": 1e200})


@pytest.mark.recovery
def test_guhls_tuna():
    markets = dc.MarketPanel.from_long(shared("dominicks_tuna.csv"))
    plain = dc.AggregateLogit("promo + log(price)", ["log(price)"], "all", "lent", draws=1000)
    control = dc.ControlFunction("log(price) ~ log(cost) * promo")
    first, second = (
        fit(dataclasses.replace(plain, endogenous=e), markets) for e in (None, control)
    )
    assert first.loglik == pytest.approx(6476.62, abs=0.3)
    assert second.loglik == pytest.approx(7750.53, abs=0.3)
    assert second.loglik_parts[["demand", "jacobian"]].sum() == pytest.approx(6483.81, abs=0.3)
    np.testing.assert_allclose(
        second.params.filter(like="rho"), [-0.416, -0.2, 0.127, -0.133], atol=3e-3
    )
    stage = second.first_stage()
    expected = [0.027, 0.055, -0.048, 0.061, -0.117, 0.397, 0.111]
    assert stage.coefficients["estimate"].round(3).tolist() == expected
    assert (round(stage.sd, 3), round(stage.r_squared, 3)) == (0.096, 0.548)


def test_simulated_shocks_ignore_covariates_that_were_drawn_with_the_same_seed():
    rows = pd.DataFrame({"week": np.repeat(range(200), 2), "brand": ["a", "b"] * 200})
    rows["x"] = np.random.default_rng(0).normal(size=400)
    model = dc.AggregateLogit("0 + constant + x", pooled=True)
    truth = {"constant": -4, "x": 0, "shock_sd": 0.5}
    markets = model.simulate(truth, dc.MarketPanel.from_long(rows, quantity=None), seed=0)
    assert_recovers(fit(model, markets), truth)
