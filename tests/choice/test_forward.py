import dataclasses
import functools
import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special

import dchoice as dc
from dchoice.kernels import planning
from tests.support import (
    BRANDS,
    assert_recovers,
    check_derivatives,
    check_predictions,
    fit,
    loglik_at,
    long_table,
    small_panel,
)

TRUTH = {"asc[b]": 0.3, "asc[c]": -0.2, "price": -1.2, "reward[b]": 1.5, "reward[c]": 2.0}
TRUTH |= {f"update[{b},1]": 0.4 for b in BRANDS} | {f"reward_update[{b},1]": 1.0 for b in BRANDS}


def by_recursion(utility, reward, g, horizon, counts=None, policy=None):
    """Each choice's value, over the whole tree; later choices are optimal or follow `policy`."""
    counts = np.zeros(len(utility), int) if counts is None else counts
    values = utility + reward * (1 - g**counts) / (1 - g)
    for j in np.flatnonzero(np.isfinite(utility)) if horizon > 1 else ():
        after = counts + np.eye(len(counts), dtype=int)[j]
        later = by_recursion(utility, reward, g, horizon - 1, after, policy)
        here = np.isfinite(later)
        p = special.softmax(later[here]) if policy is None else policy(after)[here]
        values[j] += 0.9 * p @ (later[here] + np.euler_gamma - np.log(p / p.sum())) / p.sum()
    return values


def dense_loglik(rows, p, horizon, policy=None):
    """With one update. `policy(state)` gives the first stage's probabilities."""
    total = 0

    def of(label):
        return np.array(
            [{"reward[a]": np.e}.get(k, p.get(k, 0)) for k in map(label.format, BRANDS)]
        )

    for _, person in rows.groupby("id"):
        state = np.zeros(3, int)
        for _, trip in person.groupby("trip"):
            trip = trip.set_index("brand").reindex(BRANDS)
            utility = (
                of("asc[{}]") + p["price"] * trip.price.to_numpy() + of("update[{},1]") * state
            )
            reward = of("reward[{}]") - of("reward_update[{},1]") * state
            own = policy and (lambda counts, state=state: policy(np.minimum(state + counts, 1)))
            utility = np.nan_to_num(utility, nan=-np.inf, neginf=-np.inf)
            values = by_recursion(utility, reward, of("reduction[{}]"), horizon, policy=own)
            total += special.log_softmax(values)[trip.chosen.argmax()]
            state = np.maximum(state, trip.chosen == 1).to_numpy()
    return total


@pytest.mark.parametrize("horizon", [2, 4])
def test_with_the_true_probabilities_hotz_miller_is_backward_induction(x64, horizon):
    utility, reward, g = (
        np.array([0.2, -0.5, 1.0]),
        np.array([2.0, 0.5, 1.0]),
        np.array([0.3, 0.6, 0.1]),
    )
    solved = planning.solved_values(
        utility[:, None], reward[:, None], g, np.ones((3, 1), bool), 0.9, horizon
    )
    true = [
        special.softmax(
            [by_recursion(utility, reward, g, horizon - depth, m) for m in level.counts], 1
        )[None]
        for depth, level in enumerate(planning.levels(3, horizon), start=1)
    ]
    expected = planning.expectations(
        planning.all_plans(true, 3, horizon), np.eye(3)[None], 0.9, horizon
    )
    np.testing.assert_allclose(
        expected.values(utility[:, None], reward[:, None], g), solved, rtol=0, atol=1e-10
    )
    np.testing.assert_allclose(solved[:, 0], by_recursion(utility, reward, g, horizon), atol=1e-10)


def test_each_estimators_likelihood_equals_a_recursion_over_the_tree():
    rows, params = long_table(people=12), TRUTH | {f"reduction[{b}]": 0.4 for b in BRANDS}
    panel, model = dc.ChoicePanel.from_long(rows), dc.ForwardLookingLogit("price", horizon=3)
    assert loglik_at(model, panel, params).sum() == pytest.approx(dense_loglik(rows, params, 3))
    bought = rows.pivot(index=["id", "trip"], columns="brand", values="chosen").fillna(0)
    states = np.minimum(bought.groupby("id").cumsum() - bought, 1).to_numpy()

    def policy(state, frequency):
        distance = ((states - state) ** 2).sum(axis=1)
        near = np.exp((distance.min() - distance) / 2) @ bought.to_numpy() + 1e-3
        return near / near.sum() + frequency * bought.to_numpy()[distance == 0].sum(axis=0)

    for kind in ("kernel", "frequency"):
        expected = dense_loglik(
            rows, params, 3, functools.partial(policy, frequency=kind == "frequency")
        )
        model = dataclasses.replace(model, estimator="hotz-miller", probabilities=kind)
        assert loglik_at(model, panel, params).sum() == pytest.approx(expected)
    drawn = dataclasses.replace(model, estimator="simulation", draws=4096)
    assert loglik_at(drawn, panel, params).sum() == pytest.approx(expected, abs=0.02)


@pytest.mark.recovery
def test_the_full_solution_recovers_predicts_and_shows_perceptions(x64, tmp_path):
    model = dc.ForwardLookingLogit("price")
    panel = model.simulate(TRUTH, small_panel(people=4000, occasions=6))
    result = fit(model, panel)
    assert_recovers(result, TRUTH)
    check_derivatives(model.likelihood(panel))
    check_predictions(result, panel, tmp_path)
    p, table = result.params, result.quality(experience=0, risk_aversion=2)
    assert table.loc["b", "mean"] == pytest.approx(p["asc[b]"] + p["reward[b]"])
    assert table.loc["a", "sd"] == pytest.approx(np.e**0.5)
    assert len(dc.plots.quality(table).axes[0].lines) == 3
    lift = result.promotion("b", {"price": -1}, draws=0, paths=4).effects["estimate"]
    assert lift["immediate_lift"] > abs(lift["carry_over"]) > 0


@pytest.mark.recovery
def test_hotz_miller_recovers_and_its_errors_allow_for_the_first_stage():
    model = dc.ForwardLookingLogit("price", estimator="hotz-miller")
    panel = model.simulate(TRUTH, small_panel(people=3000, occasions=6))
    held = {
        label: value for label, value in TRUTH.items() if label.startswith(("reward_", "reward[c"))
    }
    result = fit(model, panel, fixed=held)
    assert ((result.params - pd.Series(TRUTH)) / result.std_errors).abs().max() < 4
    # A cluster's influence is how the two steps move as its weight does.
    rows = panel.to_long().assign(half=lambda own: own.id % 2)
    with pytest.warns(dc.DchoiceWarning, match="only 2 clusters"):
        clustered = fit(model, dc.ChoicePanel.from_long(rows), fixed=held, cluster="half")
    up, down = (
        fit(
            model,
            dc.ChoicePanel.from_long(rows.assign(w=1 + by * (rows.half - 0.5)), weight="w"),
            fixed=held,
        )
        for by in (0.02, -0.02)
    )
    influence = ((up.params - down.params) / 0.04).abs().drop(list(held))
    np.testing.assert_allclose(clustered.std_errors.dropna(), 2 * influence, rtol=0.02)


@pytest.mark.slow
def test_the_simulation_estimator_takes_a_long_horizon():
    model, panel = dc.ForwardLookingLogit("price", horizon=6), small_panel(people=300)
    held = {label: 0.5 for label in model.labels(panel) if label.startswith(("re", "update"))}
    exact = fit(model, panel, method="hotz-miller", fixed=held)
    drawn = fit(dataclasses.replace(model, draws=256), panel, method="simulation", fixed=held)
    assert ((exact.params - drawn.params) / exact.std_errors).abs().max() < 0.15
    np.testing.assert_allclose(drawn.std_errors, exact.std_errors, rtol=0.05)


@pytest.mark.parametrize(
    "options", [{"updates": 0, "horizon": 1}, {"base_reward": 0}, {"discount": 0}]
)
def test_with_its_extra_parts_off_it_is_the_logit(options):
    model, panel = dc.ForwardLookingLogit("price", **options), small_panel()
    plain = {"asc[b]": 0.3, "asc[c]": -0.2, "price": -1.2}
    params = dict.fromkeys(model.labels(panel), 0.0) | plain
    np.testing.assert_allclose(
        loglik_at(model, panel, params), loglik_at(dc.Logit("price"), panel, plain)
    )


def test_many_brands_build_only_reachable_states_and_too_many_plans_are_refused():
    panel = small_panel(brands=["".join(pair) for pair in itertools.product("abcde", repeat=2)])
    model = dc.ForwardLookingLogit("price", updates=3, estimator="hotz-miller")
    assert np.isfinite(loglik_at(model, panel, dict.fromkeys(model.labels(panel), 0.1))).all()
    with pytest.raises(dc.DchoiceError, match="above the limit.*`horizon`"):
        dc.ForwardLookingLogit("price", horizon=12).labels(panel)


@pytest.mark.slow
def test_random_tastes_and_classes_integrate_the_plain_likelihood():
    panel = dc.ChoicePanel.from_long(long_table(people=12, brands=["a", "b"]))
    plain = dc.ForwardLookingLogit("price")
    params = {label: 0.3 * k - 1 for k, label in enumerate(plain.labels(panel))}
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    each = np.exp([loglik_at(plain, panel, params | {"price": -1 + 0.6 * z}) for z in nodes])
    mixed = dc.ForwardLookingLogit("price", random={"price": "normal"}, draws=1024)
    found = loglik_at(mixed, panel, params | {"price": -1, "sd[price]": 0.6})
    np.testing.assert_allclose(found, np.log(weights @ each / weights.sum()), atol=3e-3)
    shared = {k: v for k, v in params.items() if k != "price"}
    own = {f"price[class{k + 1}]": -1 + 0.6 * nodes[10 + 4 * k] for k in (0, 1)}
    found = loglik_at(
        dc.LatentClass(plain, shared=list(shared)), panel, shared | own | {"membership[class2]": 0}
    )
    np.testing.assert_allclose(found, np.log(each[[10, 14]].mean(axis=0)))
    with pytest.raises(dc.DchoiceError, match="A first stage pools"):
        dc.ForwardLookingLogit("price", random={"price": "normal"}, estimator="hotz-miller")


def test_a_solved_plan_without_finite_rewards_names_the_estimator_that_has_them():
    panel = dc.datasets.catsup()
    with dc.errors.collected_warnings() as warnings:
        assert not fit(dc.ForwardLookingLogit("price"), panel).converged
    assert "estimator='hotz-miller'" in warnings[-1]
