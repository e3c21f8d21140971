"""Shares and points, whose errors do not depend on the total that was split."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import dchoice as dc
from tests.support import assert_recovers, fit

MODEL, TRUTH = dc.Logit("0 + price + feat"), np.array([-1.0, 0.6])


def survey(rng, people=40, precision=8):
    """Shares with the logit's mean. Each person leans the same way in all five tasks."""
    x = rng.normal(size=(people, 5, 3, 2))
    means = special.softmax(x @ TRUTH, axis=-1)
    gammas = rng.gamma(precision * means)
    lean = means * (x[..., 0] - (means * x[..., 0]).sum(axis=-1, keepdims=True))
    shares = means + rng.choice([-1, 1], (people, 1, 1)) * lean / np.ptp(x[..., :1], 2)
    shares = (shares + gammas / gammas.sum(axis=-1, keepdims=True)) / 2
    cells = pd.MultiIndex.from_product(map(range, shares.shape), names=["id", "trip", "brand"])
    rows = pd.DataFrame(x.reshape(-1, 2), cells, ["price", "feat"]).assign(share=shares.ravel())
    return rows.reset_index(), x, shares


def read(rows, total=1, response="shares", **options):
    return dc.ChoicePanel.from_long(
        rows.assign(n=rows.share * total), "n", response=response, **options
    )


ROWS, X, SHARES = survey(np.random.default_rng(0))


@pytest.mark.parametrize(
    ("total", "response"), [(1, "shares"), (1 + ROWS.trip, "shares"), (100, "counts")]
)
def test_estimates_and_errors_are_the_fractional_logits_for_any_total(total, response):
    def scores(beta):
        return np.einsum("htj,htjk->hk", SHARES - special.softmax(X @ beta, axis=-1), X)

    beta = optimize.fsolve(lambda beta: scores(beta).sum(axis=0), TRUTH)
    bread = np.linalg.inv(optimize.approx_fprime(beta, lambda beta: scores(beta).sum(axis=0)))
    result = fit(MODEL, read(ROWS, total, response))
    np.testing.assert_allclose(result.params, beta, atol=1e-5)
    np.testing.assert_allclose(result.vcov(), bread @ scores(beta).T @ scores(beta) @ bread, 1e-3)
    logs = special.log_softmax(X @ beta, axis=-1)
    assert result.score()["log_score"] == pytest.approx((SHARES * logs).sum(axis=-1).mean())


def test_what_assumes_a_likelihood_says_so(tmp_path):
    fit(MODEL, panel := read(ROWS)).save(tmp_path / "fit")
    result = dc.load(tmp_path / "fit")
    assert "Quasi-log-likelihood" in str(result.summary()) and "AIC" not in str(result.summary())
    assert dc.compare([result]).facts.loc["BIC"].isna().all()
    with pytest.warns(dc.DchoiceWarning, match="AIC and BIC do not apply"):
        _ = result.bic
    with pytest.warns(dc.DchoiceWarning, match="shares.*not chi-squared"):
        dc.likelihood_ratio_test(fit(MODEL, panel, fixed={"feat": 0}), result)
    with pytest.raises(dc.DchoiceError, match="sandwich"):
        result.vcov("hessian")


def test_whole_points_are_shares_only_if_the_user_says_so():
    points = np.random.default_rng(0).multinomial(100, SHARES)
    rows = ROWS.assign(share=points.ravel())
    with pytest.warns(dc.DchoiceWarning, match="add up to 100.*response='shares'"):
        counted = fit(MODEL, read(rows, response="counts"))
    shared = fit(MODEL, panel := read(rows))
    np.testing.assert_allclose(shared.tidy(), counted.tidy(kind="sandwich"), 1e-3, 1e-6)
    np.testing.assert_allclose(panel.to_long()["share"], rows.share / 100)


@pytest.mark.parametrize(
    ("total", "response", "model", "message"),
    [
        (1 + ROWS.trip, "counts", None, "is no count.*response='shares'"),
        (ROWS.trip, "shares", None, "zero throughout for person 0, occasion 0"),
        (1 - ROWS.brand, "shares", None, "cannot be negative"),
        (1, "shares", dc.Logit("price", loyalty=dc.LastChoice()), "no one purchase"),
        (1, "shares", dc.Probit("price"), "need a logit"),
    ],
)
def test_faulty_shares_name_their_fault(total, response, model, message):
    with pytest.raises(dc.DchoiceError, match=message):
        fit(model, read(ROWS, total, response))


@pytest.mark.recovery
def test_intervals_cover_whatever_the_noise():
    rng = np.random.default_rng(1)
    for precision in (1, 100):
        panels = (read(survey(rng, 100, precision)[0]) for _ in range(500))
        ends = np.array([fit(MODEL, panel).conf_int() for panel in panels])
        coverage = ((ends[..., 0] < TRUTH) & (ends[..., 1] > TRUTH)).mean(axis=0)
        np.testing.assert_allclose(coverage, 0.95, atol=0.03)


@pytest.mark.recovery
@pytest.mark.parametrize("estimator", ["fit", "sample"])
def test_with_random_tastes_the_total_is_a_number_of_choices(estimator):
    model = dc.MixedLogit("0 + price + feat", random={"price": "normal"})
    truth = {"price": -1, "feat": 0.6, "sd[price]": 1.0}
    drawn = model.simulate(truth, read(survey(np.random.default_rng(0), 200)[0], 5, "counts"))
    np.testing.assert_allclose(drawn.to_long().groupby(["id", "trip"])["share"].sum(), 5)
    with pytest.warns(dc.DchoiceWarning, match="counts as 5 choices"):
        assert_recovers(getattr(model, estimator)(drawn, progress=False), truth)


def test_shares_have_no_parametric_bootstrap():
    table = pd.DataFrame(
        {"n.a": [0.2, 0.7, 0.5], "n.b": [0.8, 0.3, 0.5], "x.a": [1, 3, 0], "x.b": 1}
    )
    panel = dc.ChoicePanel.from_wide(table, "n", None, response="shares", alternatives=[*"ab"])
    with dc.errors.collected_warnings():
        result = dc.Logit("0 + x").fit(panel, progress=False)
    with pytest.raises(dc.DchoiceError, match="not their spread"):
        dc.bootstrap(result, 2, "parametric")
