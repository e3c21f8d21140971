import jax
import numpy as np
import pytest
from scipy import special, stats

import dchoice as dc
from tests.support import (
    assert_recovers,
    check_derivatives,
    dense_logit,
    differences,
    fit,
    loglik_at,
    long_table,
    small_panel,
)

from_long = dc.ChoicePanel.from_long
ROWS = long_table()
# Midpoints in probability: slow, but it makes no assumption about the integrand.
U = (np.arange(20_000) + 0.5) / 20_000
Z, LOG_WEIGHT = special.ndtri(U), -np.log(len(U))
TASTES = {
    "normal": lambda mean, sd: mean + sd * Z,
    "lognormal": lambda mean, sd: np.exp(mean + sd * Z),
    "-lognormal": lambda mean, sd: -np.exp(mean + sd * Z),
    "censored": lambda mean, sd: np.maximum(mean + sd * Z, 0),
    "-censored": lambda mean, sd: np.minimum(mean + sd * Z, 0),
    "uniform": lambda mean, sd: mean + sd * np.sqrt(3) * (2 * U - 1),
    "triangular": lambda mean, sd: mean + sd * np.sqrt(6) * stats.triang(0.5, -1, 2).ppf(U),
}


def normal_grid(dimensions, nodes):
    axis, weights = np.polynomial.hermite_e.hermegauss(nodes)
    picks = np.indices([nodes] * dimensions).reshape(dimensions, -1)
    return axis[picks], np.log(weights[picks] / weights.sum()).sum(axis=0)


@pytest.mark.parametrize("name", TASTES)
def test_each_distribution_matches_a_dense_integral(name):
    model = dc.MixedLogit("0 + price + feat", random={"price": name}, shifts={"price": "income"})
    ours = loglik_at(
        model, from_long(ROWS), {"price": -0.4, "feat": 0.7, "price:income": 0.2, "sd[price]": 0.9}
    )
    tastes = {income: TASTES[name](-0.4 + 0.2 * income, 0.9) for income in set(ROWS.income)}
    expected = dense_logit(ROWS, lambda r, _: tastes[r.income] * r.price + 0.7 * r.feat, LOG_WEIGHT)
    np.testing.assert_allclose(ours, expected, atol=0.01)


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({}, 0.02),
        ({"integration": "quadrature"}, 1e-4),
        ({"integration": "frequency", "draws": 4096}, 0.02),
        ({"integration": "frequency", "draws": 4096, "sequence": "halton"}, 0.03),
        ({"integration": "frequency", "draws": 4096, "sequence": "random"}, 0.2),
    ],
)
def test_each_rule_matches_a_dense_integral_with_correlated_random_loyalty(options, tolerance):
    random = {"price": "normal", "loyalty": "normal"}
    model = dc.MixedLogit("0 + price", None, random, dc.Full(), dc.Smoothed(), **options)
    params = {"price": -1, "loyalty": 0.8, "loyalty_decay": 0.6, "sd[price]": 0.7}
    params |= {"sd[loyalty]": 1.2, "corr[price,loyalty]": -0.6}
    z, log_weights = normal_grid(2, 50)
    price, loyalty = -1 + 0.7 * z[0], 0.8 + 1.2 * (-0.6 * z[0] + 0.8 * z[1])
    expected = dense_logit(
        ROWS, lambda r, state: price * r.price + loyalty * state, log_weights, 0.6
    )
    np.testing.assert_allclose(loglik_at(model, from_long(ROWS), params), expected, atol=tolerance)


def test_factors_give_the_covariance_that_they_stand_for():
    random, loadings, unique = (
        {"asc": "normal", "price": "normal"},
        [0.8, -0.5, 0.4],
        [0.3, 0.6, 0.5],
    )
    names, means = ["asc[b]", "asc[c]", "price"], [0.2, -0.1, -1.0]
    params = dict(zip(names, means, strict=True))
    for name, loading, sd in zip(names, loadings, unique, strict=True):
        params |= {f"loading[{name},1]": loading, f"unique_sd[{name}]": sd}
    z, log_weights = normal_grid(3, 16)
    root = np.linalg.cholesky(np.outer(loadings, loadings) + np.diag(unique) ** 2)
    b, c, price = np.array(means)[:, None] + root @ z
    expected = dense_logit(
        ROWS, lambda r, _: {"a": 0, "b": b, "c": c}[r.brand] + price * r.price, log_weights
    )
    model = dc.MixedLogit("price", random=random, covariance=dc.Factors(1), draws=1024)
    np.testing.assert_allclose(loglik_at(model, from_long(ROWS), params), expected, atol=0.02)


@pytest.mark.parametrize("random_price", [True, False])
def test_willingness_to_pay_space_matches_a_dense_integral(random_price):
    z, log_weights = normal_grid(2, 60)
    random, params = {"feat": "normal"}, {"asc[b]": 0.3, "asc[c]": 0, "feat": 0.6, "sd[feat]": 0.5}
    random |= {"price": "-lognormal"} if random_price else {}
    params |= {"price": 0.1, "sd[price]": 0.4} if random_price else {"price": -1.3}
    scale = np.exp(0.1 + 0.4 * z[0]) if random_price else 1.3
    expected = dense_logit(
        ROWS,
        lambda r, _: scale * (0.3 * (r.brand == "b") + (0.6 + 0.5 * z[1]) * r.feat - r.price),
        log_weights,
    )
    model = dc.MixedLogit("price + feat", random=random, wtp="price")
    np.testing.assert_allclose(loglik_at(model, from_long(ROWS), params), expected, atol=0.02)


def test_skewed_posteriors_of_people_who_never_switch():
    rows = long_table(people=10, occasions=60, ragged=False, brands=["a", "b"])
    rows["chosen"] = (rows.brand == np.where(rows.id % 2, "a", "b")).astype(int)
    model = dc.MixedLogit("price", random={"asc": "normal"})
    ours = loglik_at(model, from_long(rows), {"asc[b]": 1, "price": -1, "sd[asc[b]]": 6})
    expected = dense_logit(rows, lambda r, _: (r.brand == "b") * (1 + 6 * Z) - r.price, LOG_WEIGHT)
    np.testing.assert_allclose(ours, expected, atol=0.02)


@pytest.mark.slow
def test_people_with_2000_choices_get_the_standard_errors_of_observed_tastes():
    rows = long_table(people=12, occasions=2000, ragged=False, brands=["a", "b"])
    result = fit(dc.MixedLogit("0 + price + feat", random={"price": "normal"}), from_long(rows))
    assert result.converged and result.loglik / 12 < np.log(np.finfo(float).tiny)
    tastes, sd = result.tastes()["price"], result.params["sd[price]"]
    np.testing.assert_allclose(
        [result.params["price"], sd], [tastes.mean(), tastes.std(ddof=0)], rtol=0.02
    )
    expected = [sd / np.sqrt(12), sd / np.sqrt(24)]
    np.testing.assert_allclose(result.std_errors[["price", "sd[price]"]], expected, rtol=0.03)


def test_a_censored_taste_has_the_curvature_of_its_exact_likelihood(x64):
    model = dc.MixedLogit("0 + price", random={"price": "-censored"}, draws=4096)
    theta = np.array([-0.5, 1.5])

    def exact(at):
        price = TASTES["-censored"](*at)
        return dense_logit(ROWS, lambda r, _: price * r.price, LOG_WEIGHT).sum()

    step = np.array([0.05, 0])
    expected = (exact(theta + step) - 2 * exact(theta) + exact(theta - step)) / 0.05**2
    ours = model.likelihood(from_long(ROWS)).adapt(theta).hessian(theta)[0, 0]
    assert ours == pytest.approx(expected, rel=0.01)


def test_no_spread_is_the_plain_logit_and_a_spread_of_zero_converges():
    panel = dc.Logit("0 + price + feat").simulate(
        {"price": -1, "feat": 0.5}, small_panel(people=200)
    )
    plain, model = (
        fit(dc.Logit("0 + price + feat"), panel),
        dc.MixedLogit("0 + price + feat", random={"price": "normal", "feat": "normal"}),
    )
    held = fit(model, panel, fixed={"sd[price]": 0, "sd[feat]": 0})
    assert held.loglik == pytest.approx(plain.loglik, abs=1e-8)
    np.testing.assert_allclose(held.std_errors[:2], plain.std_errors, rtol=1e-4)
    for seed in range(5):
        free = fit(
            model, dc.Logit("0 + price + feat").simulate(plain.params, panel, seed), seed=seed
        )
        assert free.converged and (free.params[2:] >= 0).all() and free.std_errors.notna().all()


RICH = dc.MixedLogit(
    "price + feat",
    random={"price": "-lognormal", "feat": "triangular", "loyalty": "normal"},
    covariance=dc.Full(),
    loyalty=dc.Smoothed(),
    shifts={"price": "income"},
    draws=128,
)


@pytest.mark.recovery
def test_a_rich_model_is_recovered_and_has_the_right_derivatives(x64):
    values = [0.3, -0.3, 0.3, 1.0, 2.0, 0.2, 0.6, 0.5, 1.0, 1.2, 0.3, -0.3, 0.0]
    shelf = small_panel(people=400, occasions=12, ragged=False)
    truth = dict(zip(RICH.labels(shelf), values, strict=True))
    panel = RICH.simulate(truth, shelf)
    assert_recovers(fit(RICH, panel), truth)
    check_derivatives(RICH.likelihood(panel))


@pytest.mark.parametrize(
    "options",
    [
        {"random": {"price": "-lognormal", "feat": "uniform"}, "shifts": {"price": "income"}},
        {"random": {"price": "-lognormal"}, "wtp": "price", "integration": "frequency"},
        {"random": {"asc": "normal"}, "covariance": dc.Full(), "loyalty": dc.LastChoice()},
    ],
)
def test_the_hessian_by_way_of_the_weights_matches_finite_differences(x64, options):
    model = dc.MixedLogit("price + feat", draws=256, **options)
    likelihood = model.likelihood(small_panel(people=12, occasions=20))
    (group,) = likelihood.groups
    assert likelihood.kernel._expansion_pays(*group.data.present.shape[1:])
    check_derivatives(likelihood.adapt(likelihood.start))


@pytest.mark.slow
def test_a_correlation_can_be_fixed_and_errors_follow_the_natural_scale(x64):
    random = {"price": "normal", "feat": "normal"}
    model = dc.MixedLogit(
        "0 + price + feat", None, random, dc.Full(), integration="quadrature", draws=8
    )
    truth = {"price": -1, "feat": 1, "sd[price]": 1, "sd[feat]": 1.5, "corr[price,feat]": 0.4}
    panel = model.simulate(truth, small_panel(people=300, occasions=8, ragged=False))
    likelihood = model.likelihood(panel)
    for fixed in ({}, {"corr[price,feat]": -0.2}, {"sd[feat]": 2.0}):
        result = fit(model, panel, fixed=fixed)
        free = result.params.drop(list(fixed))
        centred = likelihood.adapt(likelihood.parameters.unconstrained(result.params))

        def total(values, free=free, fixed=fixed, centred=centred):
            params = dict(zip(free.index, values, strict=True)) | fixed
            return float(
                centred.terms_and_scores(centred.parameters.unconstrained(params))[0].sum()
            )

        hessian = differences(lambda at: differences(total, at, 1e-3), free.to_numpy(), 1e-3)
        assert result.converged and result.params[list(fixed)].to_dict() == fixed
        assert np.abs(differences(total, free.to_numpy())).max() < 1e-2
        expected = np.sqrt(np.diag(np.linalg.inv(-hessian)))
        np.testing.assert_allclose(result.std_errors[free.index], expected, rtol=1e-3)


SIMPLE = dc.MixedLogit("0 + price + feat", random={"price": "normal"}, draws=64)


def test_units_labels_and_row_order_do_not_move_a_simulated_fit():
    usual = fit(SIMPLE, from_long(ROWS))
    changed = ROWS.assign(
        price=100 * ROWS.price, brand=ROWS.brand.map({"a": "z", "b": "y", "c": "x"})
    )
    other = fit(SIMPLE, from_long(changed.sample(frac=1, random_state=0)))
    np.testing.assert_allclose(other.params * [100, 1, 100], usual.params, rtol=1e-6)
    np.testing.assert_allclose(other.std_errors * [100, 1, 100], usual.std_errors, rtol=1e-6)


@pytest.mark.slow
def test_batches_groups_and_padding_do_not_move_a_term(x64, monkeypatch):
    panel = from_long(ROWS)
    usual = SIMPLE.likelihood(panel)
    theta = np.asarray(usual.start)
    monkeypatch.setattr(
        "dchoice.choice.likelihood.panel.group_by_length",
        lambda lengths, _: [np.flatnonzero(lengths > 2), np.flatnonzero(lengths <= 2)],
    )
    for other in (SIMPLE.likelihood(panel, batch_size=size) for size in (1, 7)):
        np.testing.assert_allclose(other(theta), usual(theta), rtol=1e-9)
    np.testing.assert_allclose(other.hessian(theta), usual.hessian(theta), rtol=1e-8)
    np.testing.assert_allclose(jax.jit(other)(theta), usual(theta), rtol=1e-9)


def test_the_likelihood_is_a_jax_function(x64):
    likelihood = SIMPLE.likelihood(from_long(ROWS))
    theta = likelihood.start

    def total(at):
        return likelihood(at).sum()

    terms, scores = likelihood.terms_and_scores(theta)
    np.testing.assert_allclose(jax.jit(lambda f, at: f(at))(likelihood, theta), terms)
    np.testing.assert_allclose(jax.vmap(likelihood)(np.stack([theta, theta + 1]))[0], terms)
    np.testing.assert_allclose(jax.grad(total)(theta), scores.sum(axis=0))
    np.testing.assert_allclose(jax.jit(jax.hessian(total))(theta), likelihood.hessian(theta))
    with pytest.raises(dc.DchoiceError, match="takes a vector of 3"):
        likelihood(np.zeros(4))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"random": {}}, "use dc.Logit"),
        ({"random": {"prise": "normal"}}, "Did you mean 'price'"),
        ({"random": {"price": "log-normal"}}, "Did you mean"),
        ({"covariance": "full"}, "dc.Full"),
        ({"covariance": dc.Factors(1)}, "not identified"),
        ({"loyalty": dc.Smoothed}, "dc.Smoothed"),
        ({"draws": 0}, "at least 2"),
        ({"base": "d"}, "Unknown `base`"),
        ({"shifts": {"price": "feat"}}, "'feat' varies within person"),
        (
            {"random": {"asc": "normal"}, "integration": "quadrature", "draws": 900},
            "810,000 points",
        ),
    ],
)
def test_bad_specifications_name_the_cause(options, message):
    with pytest.raises(dc.DchoiceError, match=message):
        dc.MixedLogit("price", **{"random": {"price": "normal"}} | options).labels(from_long(ROWS))
