import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import dchoice as dc
from bench import keane_design
from dchoice.runtime import plans
from tests.support import (
    assert_recovers,
    check_derivatives,
    fit,
    fitted_likelihood,
    held_at,
    loglik_at,
    long_table,
    small_panel,
    without_optimising,
)

pytestmark = pytest.mark.usefixtures("unoptimised")
from_long = dc.ChoicePanel.from_long
FOUR = ["a", "b", "c", "d"]


@pytest.mark.slow
def test_fishing_with_a_full_covariance():
    table = dc.datasets.table("fishing").query("choice != 'charter'")
    panel = dc.ChoicePanel.from_wide(table, person=None, alternatives=["beach", "boat", "pier"])
    result = fit(dc.Probit("price | income | catch", "beach", shocks=dc.Full(), draws=256), panel)
    assert result.converged and result.loglik == pytest.approx(-479.552, abs=0.02)
    estimates = result.params[["price", "asc[boat]", "asc[pier]"]]
    np.testing.assert_allclose(estimates, [-0.012212, 0.7212, 0.6195], rtol=3e-3)
    lower = np.linalg.cholesky(result.error_covariance())
    np.testing.assert_allclose(lower, [[1, 0], [0.5456, 0.7122]], atol=3e-3)


@pytest.mark.slow
def test_ohio_with_a_person_effect():
    model = dc.Probit("0 | age * smoke", person_effects=dc.Independent(), draws=256)
    result = fit(model, dc.datasets.ohio())
    kappa = result.params["kappa"]
    assert result.converged and result.loglik == pytest.approx(-797.667, abs=0.05)
    on_their_scale = [np.sqrt(kappa), result.params["asc[1]"] * np.sqrt(1 + kappa)]
    np.testing.assert_allclose(on_their_scale, [1.2212, -1.7668], atol=3e-3)


@pytest.mark.slow
def test_ohio_with_ar1_shocks():
    result = fit(dc.Probit("0 | age * smoke", ar1=True, draws=256), dc.datasets.ohio())
    assert result.converged and result.loglik == pytest.approx(-803.744, abs=0.05)
    np.testing.assert_allclose(result.params[["rho", "asc[1]"]], [0.6746, -1.1306], atol=1e-3)


@pytest.mark.slow
def test_both_estimators_are_statsmodels_binary_probit():
    rows = long_table(people=300, occasions=1, brands=["a", "b"])
    first, second = (rows[rows.brand == brand].reset_index() for brand in "ab")
    x = sm.add_constant(second.price - first.price)
    peer = sm.Probit(second.chosen, x).fit(disp=False)
    likelihood, moments = (
        fit(dc.Probit("price", draws=2), from_long(rows), method=m) for m in ("msl", "msm")
    )
    np.testing.assert_allclose([likelihood.params, moments.params], [peer.params] * 2, atol=1e-4)
    np.testing.assert_allclose(likelihood.std_errors, peer.bse, rtol=1e-4)
    index = x.to_numpy() @ peer.params.to_numpy()
    weights = stats.norm.pdf(index) ** 2 / (stats.norm.cdf(index) * stats.norm.sf(index))
    bread, scores = np.linalg.inv((x.T * weights) @ x), peer.model.score_obs(peer.params.to_numpy())
    np.testing.assert_allclose(moments.vcov(), bread @ scores.T @ scores @ bread, rtol=1e-3)
    np.testing.assert_allclose(likelihood.predict()["b"], peer.predict(), atol=1e-5)


RICH = dc.Probit(
    "0 + price + feat",
    base="b",
    person_effects=dc.Factors(1),
    shocks=dc.Factors(1),
    ar1="by_alternative",
    random={"price": "normal"},
    loyalty=dc.Smoothed(),
    shifts={"price": "income"},
    draws=128,
)
L, P, RHO = np.array([0.8, -0.6, 1.2]), np.array([0.4, 1.5, -0.7]), np.array([0.2, 0.5, 0.35])
TRUTH = {"price": -0.8, "feat": 0.5, "loyalty": 1.0, "price:income": 0.2, "loyalty_decay": 0.6}
TRUTH |= {"kappa": 0.6, "sd[price]": 0.4}
for pattern, values in (("effect_loading[{},1]", L), ("shock_loading[{},1]", P), ("rho[{}]", RHO)):
    TRUTH |= {pattern.format(brand): value for brand, value in zip("acd", values, strict=True)}


def keane_probability(person):
    """Equations 1 to 4 and section 2.1, as one dense normal orthant."""
    effect = 0.6 * (np.eye(3) + 1) + np.outer(L, L)
    shock = (np.eye(3) + 1 + np.outer(P, P)) / (1 - np.outer(RHO, RHO))
    state, gaps = pd.Series(0.0, FOUR), []
    for turn, (_, trip) in enumerate(person.groupby("trip")):
        trip = trip.set_index("brand")
        best = trip.chosen.idxmax()
        mean = (-0.8 + 0.2 * trip.income) * trip.price + 0.5 * trip.feat + state[trip.index]
        for rival in trip.index.drop(best):
            contrast = np.array([(brand == rival) - (brand == best) for brand in "acd"])
            gaps.append(
                (turn, contrast, trip.price[rival] - trip.price[best], mean[rival] - mean[best])
            )
        state = 0.6 * state + 0.4 * (state.index == best)

    def entry(one, other):
        (t, first, p, _), (s, second, q, _) = (one, other) if one[0] >= other[0] else (other, one)
        lagged = effect + RHO[:, None] ** (t - s) * shock
        return first @ lagged @ second / (effect[0, 0] + shock[0, 0]) + 0.16 * p * q

    covariance = [[entry(one, other) for other in gaps] for one in gaps]
    normal = stats.multivariate_normal(cov=covariance, seed=0, abseps=1e-7, maxpts=100_000)
    return normal.cdf([-gap[-1] for gap in gaps])


def test_the_likelihood_is_the_orthant_of_keanes_covariance():
    rows = long_table(people=8, occasions=3, brands=FOUR)
    expected = np.log([keane_probability(person) for _, person in rows.groupby("id")])
    terms = [loglik_at(RICH, from_long(rows), TRUTH, seed) for seed in range(16)]
    np.testing.assert_allclose(np.mean(terms, axis=0), expected, atol=0.015)


@pytest.fixture(scope="module")
def rich_panel():
    return RICH.simulate(TRUTH, small_panel(people=200, occasions=8, ragged=False, brands=FOUR))


@pytest.fixture(scope="module")
def rich_fit(rich_panel):
    with without_optimising():
        return held_at(RICH, rich_panel, TRUTH)


@pytest.mark.recovery
def test_simulated_likelihood_and_moments_recover_the_truth_about_as_precisely():
    panel = RICH.simulate(TRUTH, small_panel(people=500, occasions=8, ragged=False, brands=FOUR))
    likelihood, moments = fit(RICH, panel), fit(RICH, panel, method="msm")
    assert_recovers(likelihood, TRUTH)
    assert_recovers(moments, TRUTH)
    assert ((moments.params - likelihood.params).abs() < likelihood.std_errors).all()
    assert np.median(moments.std_errors / likelihood.std_errors) == pytest.approx(1, abs=0.2)
    assert "simulated moments" in moments.summary()


def test_derivatives(rich_panel, x64):
    check_derivatives(RICH.likelihood(rich_panel.select(range(6))))


def test_many_alternatives_have_the_simulator_of_a_few(x64):
    """Fourteen brands take the covariances an occasion at a time. Ten are never on offer."""
    brands, model = list("abcdefghijklmn"), dc.Probit("0 + price", "a", ar1=True, draws=2048)
    rows = long_table(people=4, occasions=3, brands=FOUR)
    others = [rows[rows.brand == "a"].assign(brand=name, chosen=False) for name in brands[4:]]
    every = pd.concat([rows, *others]).eval("available = brand < 'e'")
    values, panels = {"price": -1.0, "rho": 0.6}, [from_long(rows)]
    panels.append(from_long(every, available="available"))
    few, many = (loglik_at(model, panel, values) for panel in panels)
    np.testing.assert_allclose(many, few, atol=0.005)


@pytest.mark.slow
def test_short_memory_changes_no_hessian_and_no_prediction(x64, few_points):
    model = dc.Probit("price", person_effects=dc.Independent(), draws=8)
    panel = small_panel(people=30, occasions=4, ragged=False)
    result, likelihood = fit(model, panel), fitted_likelihood(model, panel)
    likelihood = likelihood.adapt(theta := likelihood.start)

    def answers():
        return likelihood.hessian(theta), result.predict(panel, conditional=True)

    usual = answers()
    # There is room for the one pass, but for only some of its directions at once; then for neither.
    with plans.forced(plans.Plan(False, 40_000)):
        assert likelihood.kernel.takes_one_pass(theta, 4)
        np.testing.assert_allclose(likelihood.hessian(theta), usual[0], rtol=1e-9)
    with plans.forced(plans.Plan(False, 100)):
        for found, expected in zip(answers(), usual, strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.slow
def test_units_and_row_order_change_nothing_else():
    model = dc.Probit("0 + price + feat", random={"price": "normal"}, draws=32)
    rows = long_table(people=100)
    usual = fit(model, from_long(rows))
    other = fit(
        model, from_long(rows.assign(price=100 * rows.price).sample(frac=1, random_state=0))
    )
    np.testing.assert_allclose(other.params * [100, 1, 100], usual.params, rtol=1e-6)
    np.testing.assert_allclose(other.std_errors * [100, 1, 100], usual.std_errors, rtol=1e-6)


@pytest.mark.slow
def test_padding_and_batches_change_no_term():
    panel, model = small_panel(), dc.Probit("0 + price", person_effects=dc.Independent(), ar1=True)
    rows = long_table()
    longer = pd.concat([rows, long_table(occasions=9).query("id == 0").assign(id=99)])
    theta = np.array([-0.5, 0.8, 0.3])
    usual = model.likelihood(panel).adapt(theta)(theta)
    padded = model.likelihood(from_long(longer), batch_size=7).adapt(theta)(theta)
    np.testing.assert_allclose(padded[:-1], usual, atol=2e-3)


@pytest.mark.slow
@pytest.mark.optimised
def test_predictions_and_posterior_effects(rich_panel, rich_fit, tmp_path):
    rich_fit.save(tmp_path / "fit")
    loaded = dc.load(tmp_path / "fit")
    predicted = loaded.predict(rich_panel, conditional=True)
    picked = predicted.to_numpy()[
        np.arange(len(predicted)), predicted.columns.get_indexer(rich_panel.choices)
    ]
    assert np.log(picked).sum() == pytest.approx(rich_fit.loglik, abs=1.2)
    # The law of total variance.
    total = (
        rich_fit.tastes()["price"].var() + (rich_fit.tastes(statistic="sd")["price"] ** 2).mean()
    )
    expected = rich_fit.params[["sd[price]", "price:income"]].pow(2).sum()
    assert total == pytest.approx(expected, rel=0.1)


@pytest.mark.slow
@pytest.mark.optimised
def test_unconditional_predictions_are_the_simulated_first_choices(rich_panel, rich_fit):
    expected = rich_fit.predict().xs(0, level="trip").sum()
    simulated = rich_fit.promotion("a", {"price": -1}, draws=0, paths=400).baseline.loc[1]
    np.testing.assert_allclose(simulated, expected, atol=4 * np.sqrt(50 / 400))


@pytest.mark.slow
def test_the_market_map_and_variance_shares(rich_fit):
    p, positions, shares = rich_fit.params, rich_fit.market_map(), rich_fit.variance_shares()
    assert positions.loc["b"].tolist() == [0, 0]
    assert positions.loc["c"].tolist() == p[["effect_loading[c,1]", "shock_loading[c,1]"]].tolist()
    np.testing.assert_allclose(shares.sum(axis=1), 1)
    ratio = p["shock_loading[c,1]"] ** 2 / (1 - p["rho[c]"] ** 2) / (2 * p["kappa"])
    assert shares.common_shock["c"] / shares.unique_effect["c"] == pytest.approx(ratio)
    label = dc.plots.market_map(positions).axes[0].get_ylabel()
    assert label == "loading on factor 1 of passing shocks"
    assert len(dc.plots.variance_shares(shares).axes[0].patches) == 15


@pytest.mark.parametrize(("kappa", "share"), [(0.915, 0.478), (0.444, 0.307)])
@pytest.mark.slow
def test_keanes_variance_shares(kappa, share):
    model = dc.Probit("0 + price", person_effects=dc.Independent())
    result = fit(model, small_panel(), fixed={"kappa": kappa, "price": -1})
    np.testing.assert_allclose(result.variance_shares().unique_effect, share, atol=5e-4)


@pytest.mark.parametrize("method", ["msl", "msm"])
@pytest.mark.slow
def test_a_variance_at_zero_is_an_edge_without_a_standard_error(method):
    rows = long_table(people=200, occasions=4, ragged=False, brands=["a", "b"])
    switching = rows.assign(chosen=(rows.trip + rows.id + (rows.brand == "a")) % 2)
    model = dc.Probit("price", person_effects=dc.Independent(), draws=32)
    with pytest.warns(dc.DchoiceWarning, match="'kappa' is at the edge"):
        result = fit(model, from_long(switching), method=method)
    assert result.converged and result.params["kappa"] < 1e-6
    assert result.std_errors.isna().tolist() == [False, False, True]


def test_all_nineteen_specifications_have_the_papers_parameter_counts():
    panel = keane_design.choice_sets(0, np.full(10, 3))
    counts = [len(keane_design.specification(number).labels(panel)) for number in range(1, 20)]
    assert counts == [11, 10, 12, 18, 16, 22, 23, 29, 31, 32, 18, 24, 25, 31, 33, 34, 39, 39, 34]


@pytest.mark.parametrize(
    ("options", "shape", "message"),
    [
        (
            {"person_effects": dc.Independent()},
            {"occasions": 1},
            "`person_effects` is not identified",
        ),
        ({"ar1": True}, {"occasions": 1}, "`ar1` is not identified"),
        ({"person_effects": dc.Full(), "ar1": True}, {"occasions": 2}, "it takes 3"),
        ({"person_effects": dc.Factors(1)}, {"brands": ["a", "b"]}, "not identified"),
        ({"shocks": dc.Factors(2)}, {}, "not identified"),
        ({"shocks": dc.Factors(1, unique=False)}, {}, "sets the scale"),
        ({"person_effects": dc.Full(), "random": {"asc": "normal"}}, {}, "same thing"),
        ({"random": {"price": "lognormal"}}, {}, "'normal' slopes"),
        ({"ar1": "yes"}, {}, "by_alternative"),
    ],
)
def test_unidentified_specifications_are_refused_with_the_reason(options, shape, message):
    with pytest.raises(dc.DchoiceError, match=message):
        fit(dc.Probit("price", **options), small_panel(**shape))
