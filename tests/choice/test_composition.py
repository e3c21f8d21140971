"""Parts that meet with no code of their own, and the tuned kernel against the plain one."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import dchoice as dc
from dchoice.estimation.sampling.common import move_common
from dchoice.estimation.sampling.interweaving import Position
from tests.support import (
    assert_recovers,
    check_derivatives,
    fit,
    held_at,
    loglik_at,
    long_table,
    small_panel,
)

NESTS, SCALE = {"x": ["a", "b"]}, "nest_scale[x]"
ROWS = long_table(people=12)
PANEL = dc.ChoicePanel.from_long(ROWS)
MIXED = dc.MixedLogit("0 + price + feat", random={"price": "normal"}, nests=NESTS, draws=64)
TRUTH = {"price": -1.2, "feat": 0.7, "sd[price]": 0.8, SCALE: 2.0}


def nested(price, feat, scale):
    """Each person's log-likelihood, a choice of nest and then within it; arguments broadcast."""
    total = [0] * PANEL.n_people
    for (person, _), trip in ROWS.groupby(["id", "trip"]):
        utility = {row.brand: price * row.price + feat * row.feat for row in trip.itertuples()}
        within = np.logaddexp(scale * utility["a"], scale * utility["b"])
        best = np.logaddexp(within / scale, utility.get("c", -np.inf))
        (brand,) = trip.brand[trip.chosen == 1]
        own = utility["c"] if brand == "c" else scale * utility[brand] - within + within / scale
        total[person] = total[person] + own - best
    return np.array(total)


@pytest.mark.slow
def test_nests_with_random_tastes_equal_quadrature_and_recover(x64):
    nodes, weights = special.roots_hermitenorm(80)
    expected = np.log(np.exp(nested(-1.2 + 0.8 * nodes, 0.7, 2.0)) @ weights / weights.sum())
    np.testing.assert_allclose(loglik_at(MIXED, PANEL, TRUTH), expected, atol=0.02)
    panel = MIXED.simulate(TRUTH, small_panel(people=600))
    assert_recovers(fit(MIXED, panel), TRUTH)
    check_derivatives(MIXED.likelihood(panel))


def test_classes_of_nested_logits_equal_their_mixture_and_recover():
    model = dc.LatentClass(dc.NestedLogit("0 + price + feat", nests=NESTS), shared="feat")
    truth = {"feat": 0.7, "price[class1]": -2.0, f"{SCALE}[class1]": 1.3}
    truth |= {"price[class2]": -0.3, f"{SCALE}[class2]": 3.0, "membership[class2]": -0.6}
    each = np.exp([nested(-2.0, 0.7, 1.3), nested(-0.3, 0.7, 3.0)])
    expected = np.log(special.softmax([0, -0.6]) @ each)
    np.testing.assert_allclose(loglik_at(model, PANEL, truth), expected)
    assert_recovers(fit(model, model.simulate(truth, small_panel(people=900)), starts=2), truth)


def test_classes_of_components_are_a_mixture_of_them_all():
    inner = dc.MixedLogit("0 + price", random={"price": "normal"}, components=2, draws=4)
    model, means = dc.LatentClass(inner), np.array([[-2.0, -1.0], [-0.5, -3.0]])
    params = dict.fromkeys(model.labels(PANEL), 0.0) | {"membership[class2]": -0.7}
    params |= {"membership[component2][class1]": 0.4, "membership[component2][class2]": -1.0}
    params |= {f"price[component{k + 1}][class{c + 1}]": v for (c, k), v in np.ndenumerate(means)}
    classes = special.softmax([0, -0.7])
    shares = classes[:, None] * special.softmax([[0, 0.4], [0, -1]], axis=1)
    joint = np.exp(nested(means, 0, 1)) * shares
    result = held_at(model, PANEL, params)
    assert result.loglik == pytest.approx(np.log(joint.sum(axis=(1, 2))).sum())
    np.testing.assert_allclose(result.class_shares().estimate, classes)
    expected = joint.sum(axis=2) / joint.sum(axis=(1, 2))[:, None]
    np.testing.assert_allclose(result.memberships(), expected, atol=1e-3)


def test_the_move_of_a_nests_scale_keeps_its_posterior_given_the_tastes(x64):
    model = dc.HierarchicalLogit("0 + price + feat", nests=NESTS, prior=dc.Prior(nest_sd=0.7))
    households, hierarchy = jax.device_put(model.numpyro_model(PANEL).args)
    tastes = np.array([[-1.2], [0.7]]).repeat(PANEL.n_people, axis=1)
    grid = np.linspace(-4, 3, 1401)
    logs = nested(-1.2, 0.7, np.exp(grid)).sum(axis=0) + stats.norm.logpdf(grid, scale=0.7)
    law = special.softmax(logs).cumsum() - special.softmax(logs) / 2

    def chain(key):
        common = np.array([1.5])
        start = Position(tastes, *households.given(common)(tastes), tastes.astype("float32"))

        def step(state, own):
            return move_common(own, households, hierarchy, *state, False), None

        return jax.lax.scan(step, (common, start), jax.random.split(key, 40))[0]

    ends, there = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 1500))
    np.testing.assert_allclose(there.loglik[0], nested(-1.2, 0.7, np.exp(ends[0, 0])))
    assert stats.kstest(ends[:, 0], lambda at: np.interp(at, grid, law)).pvalue > 1e-3


@pytest.mark.recovery
def test_a_hierarchical_nested_logit_recovers_and_predicts_with_its_nests():
    model = dc.HierarchicalLogit("0 + price + feat", nests=NESTS)
    truth = TRUTH | {"sd[feat]": 0.8, "corr[price,feat]": 0.0}
    panel = model.simulate(truth, small_panel(people=150, occasions=10, ragged=False))
    result = fit(model, panel, chains=2, draws=600)
    assert_recovers(result, truth)
    assert result.conf_int().lower[SCALE] > 1
    few = panel.select(range(10))
    at_means = held_at(
        dc.MixedLogit(
            model.formula, None, dict.fromkeys(["price", "feat"], "normal"), dc.Full(), nests=NESTS
        ),
        few,
        result.params,
    )
    pd.testing.assert_frame_equal(result.predict(few), at_means.predict(), atol=0.02)


PLAIN_DRAWS = {"integration": "frequency", "draws": 8}


@pytest.mark.parametrize(
    "model",
    [
        dc.MixedLogit(
            "price + feat",
            random={"price": "-lognormal", "feat": "censored", "loyalty": "normal"},
            covariance=dc.Full(),
            loyalty=dc.Smoothed(),
            shifts={"price": "income"},
            wtp="price",
            nests=NESTS,
            **PLAIN_DRAWS,
        ),
        dc.MixedLogit(
            "price",
            random={"asc": "normal"},
            loyalty=dc.LastChoice("markov", states=3),
            **PLAIN_DRAWS,
        ),
    ],
    ids=["money, nests and a decay", "a first state"],
)
def test_the_tuned_kernel_equals_the_plain_one(model, x64):
    with dc.errors.collected_warnings():
        tuned = model.likelihood(PANEL)
        plain = model.likelihood(PANEL, shortcuts=False)
    theta = tuned.start + np.random.default_rng(0).normal(0, 0.3, len(tuned.start))
    assert type(plain.kernel) is not type(tuned.kernel)
    np.testing.assert_allclose(tuned(theta), plain(theta), rtol=1e-10)


def test_the_first_state_under_nests_and_a_scale_is_the_eigenvector_of_their_chain():
    rows = long_table(people=6, occasions=2, ragged=False).assign(wave=1.0)
    rows["price"] = rows.brand.map({"a": 1.0, "b": 2.0, "c": 1.5})
    law = dc.LastChoice("stationary", states=1)
    model = dc.NestedLogit("0 + price", nests=NESTS, loyalty=law, scale="wave")
    values = {"price": -0.7, "loyalty": 1.4, SCALE: 2.0, "scale[wave]": 0.3}
    utility = np.exp(0.3) * (-0.7 * np.array([1.0, 2.0, 1.5]) + 1.4 * np.eye(3))
    within = special.logsumexp(2 * utility[:, :2], axis=1, keepdims=True)
    chain = special.softmax(np.hstack([2 * utility[:, :2] - within / 2, utility[:, 2:]]), axis=1)
    first, second = np.reshape(rows.index[rows.chosen == 1] % 3, (-1, 2)).T
    expected = np.log(np.linalg.matrix_power(chain, 500)[0, first] * chain[first, second])
    np.testing.assert_allclose(loglik_at(model, dc.ChoicePanel.from_long(rows), values), expected)
