import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import dchoice as dc
from dchoice.estimation.estimate import estimate
from dchoice.estimation.parameters import Each, Parameters
from dchoice.runtime.grouping import group_by_length
from tests.support import fit, long_table, small_panel

from_long = dc.ChoicePanel.from_long
MODEL = dc.Logit("price + feat")


def test_the_maximiser_vmaps_over_data_sets_and_agrees_with_fit(x64):
    panels = [small_panel(seed=seed) for seed in range(3)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *map(MODEL.likelihood, panels))
    found = jax.jit(jax.vmap(dc.estimation.maximize))(stacked)
    assert found.converged.all()
    for theta, loglik, panel in zip(found.theta, found.loglik, panels, strict=True):
        result = fit(MODEL, panel)
        np.testing.assert_allclose([*theta, loglik], [*result.params, result.loglik], atol=1e-6)


def test_far_starts_and_several_starts_reach_the_same_top():
    usual = fit(MODEL, small_panel())
    far = fit(MODEL, small_panel(), start={"price": 300, "feat": -200})
    several = fit(MODEL, small_panel(), starts=3)
    np.testing.assert_allclose(far.params, usual.params, atol=1e-5)
    np.testing.assert_allclose(several.diagnostics["start_logliks"], [usual.loglik] * 3)


def test_a_start_on_a_saddle_is_left():
    model = dc.MixedLogit("0 + price", random={"price": "normal"}, integration="quadrature")
    panel = small_panel(people=150)
    usual, from_zero = fit(model, panel), fit(model, panel, start={"sd[price]": 0})
    assert usual.params["sd[price]"] > 0.3
    np.testing.assert_allclose(from_zero.params, usual.params, atol=1e-4)


def test_fixing_a_parameter_is_the_smaller_model():
    held, smaller = (
        fit(MODEL, small_panel(), fixed={"feat": 0}),
        fit(dc.Logit("price"), small_panel()),
    )
    np.testing.assert_allclose(held.std_errors.drop("feat"), smaller.std_errors, rtol=1e-5)
    assert held.aic == pytest.approx(smaller.aic) and np.isnan(held.std_errors["feat"])
    assert "fixed" in held.summary()
    assert fit(MODEL, small_panel(), fixed=held.params).loglik == pytest.approx(held.loglik)


def test_minibatches_get_near_the_top_and_the_finish_reaches_it():
    panel = small_panel(people=600)
    usual, options = (
        fit(MODEL, panel),
        {"optimizer": optax.adam(0.05), "minibatch": 50, "epochs": 8},
    )
    with pytest.warns(dc.DchoiceWarning, match="did not converge"):
        alone = fit(MODEL, panel, max_iterations=0, **options)
    assert ((alone.params - usual.params).abs() < 2 * usual.std_errors).all()
    np.testing.assert_allclose(fit(MODEL, panel, **options).params, usual.params, atol=1e-6)


def test_running_out_of_iterations_is_reported():
    with pytest.warns(
        dc.DchoiceWarning, match="did not converge.*Raise `max_iterations`"
    ) as caught:
        result = fit(MODEL, small_panel(), max_iterations=1)
    assert not result.converged and "NO" in result.summary()
    assert caught[0].filename.endswith("support.py")


def test_a_flat_direction_is_named_and_spares_the_other_errors():
    with pytest.warns(dc.DchoiceWarning, match="flat in 'loyalty_decay'"):
        result = fit(
            dc.Logit("price + feat", loyalty=dc.Smoothed()), small_panel(), fixed={"loyalty": 0}
        )
    assert not result.converged and np.isnan(result.std_errors["loyalty_decay"])
    np.testing.assert_allclose(
        result.std_errors[:4], fit(MODEL, small_panel()).std_errors, rtol=1e-5
    )


def test_a_curved_ridge_is_flat_too():
    # With two alternatives and only constants, mean and spread trade off exactly.
    panel = small_panel(people=200, occasions=1, brands=["a", "b"])
    with pytest.warns(dc.DchoiceWarning, match="flat in .*sd.asc"):
        result = fit(dc.MixedLogit("1", random={"asc": "normal"}, integration="quadrature"), panel)
    assert not result.converged and np.isnan(result.std_errors["sd[asc[b]]"])


@pytest.mark.parametrize(
    ("change", "culprit"),
    [
        (lambda r: r.assign(feat=r.chosen * (r.id < 3)), "feat"),
        (lambda r: r.assign(feat=r.chosen), "feat"),
        (
            lambda r: r[
                r.chosen.where(r.brand == "c", 0).groupby([r.id, r.trip]).transform("max") == 0
            ],
            "asc[c]",
        ),
    ],
)
def test_separation_is_recognised(change, culprit):
    with pytest.warns(dc.DchoiceWarning) as caught:
        result = fit(MODEL, from_long(change(long_table())))
    assert "separation" in str(caught[0].message) and culprit in result.diagnostics["separation"]
    assert not result.converged and np.isnan(result.std_errors[culprit])


def test_a_decay_at_zero_is_a_boundary_and_not_a_failure():
    # Liking the last purchase but not the one before it asks for a negative decay.
    rows = long_table(people=100, occasions=12, ragged=False)
    utility = np.random.default_rng(0).gumbel(size=(100, 12, 3))
    bought = np.zeros((100, 14, 3))
    for t in range(12):
        best = (utility[:, t] + 2.5 * bought[:, t + 1] - bought[:, t]).argmax(axis=1)
        bought[np.arange(100), t + 2, best] = 1
    panel = from_long(rows.assign(chosen=bought[:, 2:].ravel()))
    with pytest.warns(dc.DchoiceWarning, match="'loyalty_decay' is at the edge"):
        result = fit(dc.Logit("0 + price", loyalty=dc.Smoothed()), panel)
    last = fit(dc.Logit("0 + price", loyalty=dc.LastChoice()), panel)
    assert result.converged
    np.testing.assert_allclose(result.std_errors[:2], last.std_errors, rtol=1e-3)


def test_a_decay_that_runs_to_one_is_explained():
    # Tastes that never change, in a model without them, make old purchases as telling as new.
    tastes = dc.MixedLogit("price", random={"asc": "normal"})
    shelf = small_panel(people=300, occasions=4, ragged=False)
    panel = tastes.simulate(dict.fromkeys(tastes.labels(shelf), 1.0), shelf)
    rows = panel.to_long()
    favourite = rows.brand[(rows.trip == 0) & (rows.chosen == 1)].to_numpy()[rows.id]
    rows["chosen"] = rows.chosen.where(
        (rows.trip < 3) | (rows.id % 2 == 0), 1 * (rows.brand == favourite)
    )
    with pytest.warns(dc.DchoiceWarning, match="decay runs to 1, where 'loyalty'"):
        result = fit(dc.Logit("price", loyalty=dc.Smoothed()), from_long(rows))
    # It stops by itself, far short of the limit of 500; just where depends on rounding.
    assert not result.converged and result.diagnostics["iterations"] < 100
    assert result.std_errors.isna().tolist() == [False] * 3 + [True] * 2


def test_errors_along_the_loyalty_ridge_are_those_of_theta(x64):
    model, truth = (
        dc.Logit("0 + price", loyalty=dc.Smoothed()),
        {"price": -1, "loyalty": 3, "loyalty_decay": 0.8},
    )
    panel = model.simulate(truth, small_panel(people=300, occasions=15))
    result, likelihood = fit(model, panel, start=truth), model.likelihood(panel)
    hessian = likelihood.hessian(likelihood.parameters.unconstrained(result.params))
    decay = result.params["loyalty_decay"]
    expected = np.sqrt(np.diag(np.linalg.inv(-hessian))) * [1, 1, decay * (1 - decay)]
    np.testing.assert_allclose(result.std_errors, expected, rtol=1e-5)


def test_few_clusters_warn():
    with pytest.warns(dc.DchoiceWarning, match="only 4 clusters"):
        fit(MODEL, from_long(long_table().assign(town=lambda r: r.id % 4)), cluster="town")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"prise": 1}}, "Did you mean 'price'"),
        ({"start": {"price": np.nan}}, "not a number"),
        ({"start": {"loyalty_decay": 2}}, "between 0 and 1"),
        ({"start": [1, 2]}, "must map labels"),
        ({"dtype": "float16"}, "float64"),
        ({"cluster": "price"}, "varies within person"),
        ({"seed": -1}, "`seed`"),
        ({"optimizer": "adam"}, "optax"),
    ],
)
def test_bad_options_name_the_cause(options, message):
    with pytest.raises(dc.DchoiceError, match=message):
        fit(dc.Logit("price", loyalty=dc.Smoothed()), small_panel(), **options)


def test_groups_are_split_only_where_padding_costs_more_than_compiling():
    lengths = np.array([2] * 5000 + [3] * 5000 + [200] * 10)
    assert len(group_by_length(lengths, 1)) == 1
    groups = group_by_length(lengths, 1000)
    assert sorted(map(len, groups)) == [10, 10_000]


def test_a_huge_price_that_is_never_paid_is_no_separation():
    rows = long_table(people=200)
    absent = (rows.chosen == 0) & (rows.index % 7 == 0)
    coded, dropped = (
        fit(dc.Logit("price + feat"), dc.ChoicePanel.from_long(each))
        for each in (rows.assign(price=rows.price.mask(absent, 9999)), rows[~absent])
    )
    pd.testing.assert_frame_equal(coded.tidy(), dropped.tidy(), rtol=1e-4, atol=1e-6)


def test_a_sandwich_does_not_vanish_with_a_standard_deviation():
    data = np.tile([-0.5, 0.5], 50) + np.linspace(0, 0.1, 100)
    likelihood = dc.Custom(
        lambda p, y: -0.5 * (jnp.log1p(p["sd"] ** 2) + (y - p["mean"]) ** 2 / (1 + p["sd"] ** 2)),
        {"mean": 0.0, "sd": 0.5},
    )
    with jax.enable_x64(True):
        own = likelihood.likelihood(data)
        signed = Parameters(("mean", "sd"), (Each("real"), Each("scale")))
        found = estimate(dataclasses.replace(own, parameters=signed), progress=False)
    sandwich, hessian = (np.diag(found.covariances[kind]) for kind in ("sandwich", "hessian"))
    assert found.values[1] < 1e-4
    np.testing.assert_allclose(sandwich, [data.var() / 100, hessian[1]], rtol=1e-4)
