"""`dc.Custom` against closed forms, SciPy and the built-in logit."""

import dataclasses
from typing import NamedTuple
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm

import dchoice as dc
from dchoice.runtime import pins
from tests.support import answered, fit, long_table

QUIET = {"progress": False}
RNG = np.random.default_rng(0)
X = RNG.normal(size=(80, 2))
DATA = {"x": X, "y": X @ [1.0, -2.0] + 0.5 * RNG.normal(size=80)}
SLOPES = np.linalg.lstsq(X, DATA["y"], rcond=None)[0]
RESIDUALS = DATA["y"] - X @ SLOPES
SD, BREAD = np.sqrt(np.mean(RESIDUALS**2)), np.linalg.inv(X.T @ X)
ROWS = long_table(people=60).assign(
    town=lambda rows: "town " + (rows.id % 20).astype(str),
    count=lambda rows: rows.id % 3,
    survey=lambda rows: 100.5 + 40 * (rows.id % 4),
    gaps=lambda rows: rows.price.mask(rows.index == 4),
)
PANEL = dc.ChoicePanel.from_long(ROWS)


class Regression(eqx.Module):
    slopes: np.ndarray
    sd: float = dc.parameter(1.0, "positive")
    unit: np.ndarray = dc.parameter(np.ones(2), "fixed")
    power: int = 1


class Pair(NamedTuple):
    slopes: np.ndarray
    sd: float


def of_module(p, data):
    return norm.logpdf(data["y"], data["x"] ** p.power @ (p.slopes * p.unit), p.sd)


def simulator(p, data, rng):
    return data | {"y": rng.normal(data["x"] @ p.slopes, p.sd)}


def squares(p, data):
    return -((data["y"] - data["x"] @ p) ** 2) / 2


def logit(p, data):
    utility = jnp.where(data.available, p["price"] * data["price"] + p["feat"] * data["feat"], -1e9)
    return (jax.nn.log_softmax(utility) * data.chosen).sum(axis=(1, 2))


MODULE = dc.Custom(of_module, Regression(np.zeros(2)), simulator=simulator)
SQUARES, LOGIT = dc.Custom(squares, np.zeros(2)), dc.Custom(logit, {"price": 0.0, "feat": 0.0})
PYTREES = {
    "module": (MODULE, ["slopes[0]", "slopes[1]", "sd"]),
    "nested": (
        dc.Custom(
            lambda p, data: norm.logpdf(data["y"], data["x"] @ p["mean"]["b"], p["noise"][0]),
            {"noise": [1], "mean": {"b": np.array([0, 0])}},
            {"noise[0]": "positive"},
        ),
        ["mean.b[0]", "mean.b[1]", "noise[0]"],
    ),
    "module in a dictionary": (
        dc.Custom(lambda p, data: of_module(p["m"], data), {"m": Regression(np.zeros(2))}),
        ["m.slopes[0]", "m.slopes[1]", "m.sd"],
    ),
    "named tuple": (
        dc.Custom(
            lambda p, data: norm.logpdf(data["y"], data["x"] @ p.slopes, p.sd),
            Pair(np.zeros(2), 1.0),
            {"sd": "positive"},
        ),
        ["slopes[0]", "slopes[1]", "sd"],
    ),
}


@pytest.mark.parametrize(("model", "labels"), PYTREES.values(), ids=PYTREES)
def test_a_pytree_of_parameters_gives_least_squares(model, labels):
    result = fit(model, DATA)
    assert list(result.params.index) == labels
    np.testing.assert_allclose(result.params, [*SLOPES, SD], rtol=1e-6)
    np.testing.assert_allclose(result.std_errors, SD * np.sqrt([*np.diag(BREAD), 1 / 160]), 1e-5)


def test_a_lone_array_is_labelled_and_works_in_float32():
    result = fit(SQUARES, DATA, dtype="float32")
    assert list(result.params.index) == ["value[0]", "value[1]"] and "start=" in repr(SQUARES)
    np.testing.assert_allclose(SQUARES.pytree(result.params), SLOPES, rtol=1e-3)


def test_a_flat_dictionary_keeps_its_order():
    model = dc.Custom(lambda p, data: squares(jnp.stack(list(p.values())), data), {"z": 0, "a": 0})
    result = fit(model, DATA)
    assert list(result.params.index) == ["z", "a"]
    np.testing.assert_allclose(result.params, SLOPES, rtol=1e-6)


@pytest.mark.parametrize(
    ("weight", "cluster"), [(None, None), ("count", None), ("survey", None), ("survey", "town")]
)
def test_a_logit_by_hand_is_the_built_in_one(weight, cluster):
    panel = dc.ChoicePanel.from_long(ROWS, weight=weight)
    ours, theirs = (fit(k, panel, cluster=cluster) for k in (LOGIT, dc.Logit("0 + price + feat")))
    pd.testing.assert_frame_equal(ours.tidy(), theirs.tidy(), rtol=1e-5)
    for kind in ("hessian", "opg", "sandwich"):
        np.testing.assert_allclose(ours.vcov(kind), theirs.vcov(kind), rtol=1e-5)
    for name in ("loglik", "aic", "bic"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name), rel=1e-9)
    assert ("clustered by town" in ours.summary()) == bool(cluster)


@pytest.mark.parametrize("batched", [False, True])
def test_a_panel_is_bootstrapped_as_for_the_built_in_logit(batched):
    ours, theirs = (
        dc.bootstrap(fit(model, PANEL), 3, batched=own, **QUIET).replications.estimate
        for model, own in ((LOGIT, batched), (dc.Logit("0 + price + feat"), False))
    )
    np.testing.assert_allclose(ours, theirs, rtol=1e-5)


def test_a_panel_becomes_padded_arrays():
    rows = pd.DataFrame(
        [(7, 1, "a", 1, 2.0), (7, 1, "b", 0, 3.0), (7, 2, "b", 0, 4.0), (9, 1, "b", 1, 5.0)],
        columns=["id", "trip", "brand", "chosen", "price"],
    )
    panel = dc.ChoicePanel.from_long(rows.assign(age=10 * rows.id), outside="none")
    model = dc.Custom(lambda p, data: p["a"] * data.traits["age"], {"a": 0.0})
    data = model.likelihood(panel).data
    np.testing.assert_array_equal(data["price"], [[[2, 3, 0], [0, 4, 0]], [[0, 5, 0], [0, 0, 0]]])
    np.testing.assert_array_equal(data.available, [[[1, 1, 1], [0, 1, 1]], [[0, 1, 1], [1, 0, 0]]])
    np.testing.assert_array_equal(data.chosen, [[[1, 0, 0], [0, 0, 1]], [[0, 1, 0], [1, 0, 0]]])
    np.testing.assert_array_equal(data.mask, [[1, 1], [1, 0]])
    np.testing.assert_array_equal(data.traits["age"], [70, 90])
    assert "price" not in data.traits and data.answers is None


def test_counts_of_choices_are_the_answers():
    def counted(p, data):
        utility = jnp.where(data.available, p["price"] * data["price"], -1e9)
        return (jax.nn.log_softmax(utility) * data.answers).sum(axis=(1, 2))

    panel = dc.ChoicePanel.from_long(answered(), "count", response="counts")
    ours, theirs = fit(dc.Custom(counted, {"price": 0.0}), panel), fit(dc.Logit("0 + price"), panel)
    pd.testing.assert_frame_equal(ours.tidy(), theirs.tidy(), rtol=1e-5)
    assert ours.bic == pytest.approx(theirs.bic, rel=1e-9)


@pytest.mark.parametrize("form", [dict, pd.DataFrame])
def test_clustered_errors_are_liang_and_zegers(form):
    def loglik(p, data):
        return -((data["y"] - p["a"] * data["u"] - p["b"] * data["v"]) ** 2) / 2

    firms = np.arange(80) // 4
    data = form({"y": DATA["y"], "u": X[:, 0], "v": X[:, 1], "firm": firms.astype(str)})
    result = fit(dc.Custom(loglik, {"a": 0.0, "b": 0.0}), data, cluster="firm")
    totals = (X * RESIDUALS[:, None]).reshape(20, 4, 2).sum(axis=1)
    np.testing.assert_allclose(result.vcov(), BREAD @ totals.T @ totals @ BREAD * 20 / 19, 1e-5)


@pytest.mark.parametrize("batched", [False, True])
def test_a_new_fit_or_sweep_reads_an_edited_variable(batched):
    shift, y = np.zeros(3), np.array([1.0, 2.0, 6.0])
    model = dc.Custom(
        lambda p, y: -((y - shift - p["m"]) ** 2) / 2, {"m": 0.0}, simulator=lambda p, y, rng: y
    )
    for value in (0.0, 10.0, 0.0):
        shift = np.full(3, value)
        swept = dc.sweep(model, {"m": 0.0}, y, replications=1, batched=batched, **QUIET)
        assert swept.replications.estimate.item() == pytest.approx(3 - value)
        assert fit(model, y).params["m"] == pytest.approx(3 - value)


def test_a_likelihood_never_mixes_two_values_of_a_variable(x64):
    factor, y = 1.0, np.array([1.0, 2.0, 6.0])
    model = dc.Custom(lambda p, y: -factor * (y - p["m"]) ** 2 / 2, {"m": 0.0})
    likelihood = model.likelihood(y)
    factor = 5.0
    assert likelihood.hessian(np.zeros(1)).item() == -3
    assert model.likelihood(y).hessian(np.zeros(1)).item() == -15


def test_a_fit_checks_its_function_once_however_many_programs_trace_it():
    model = dc.Custom(lambda p, y: -((y - p["m"]) ** 2) / 2, {"m": 0.0})
    with mock.patch.object(pins, "_digest", wraps=pins._digest) as digest:
        fit(model, np.array([1.0, 2.0, 6.0]))
    assert digest.call_count == 2


def test_a_callable_object_that_is_edited_gives_a_new_fit():
    @dataclasses.dataclass
    class Shifted:
        shift: np.ndarray

        def __call__(self, p, y):
            return -((y - self.shift - p["m"]) ** 2) / 2

    model, y = dc.Custom(Shifted(np.zeros(3)), {"m": 0.0}), np.array([1.0, 2.0, 6.0])
    assert fit(model, y).params["m"] == pytest.approx(3)
    model.loglik.shift = np.full(3, 10.0)
    assert fit(model, y).params["m"] == pytest.approx(-7)


def test_a_fitted_network_can_be_called():
    def loglik(net, data):
        return -((data["y"] - jax.vmap(net)(data["x"])) ** 2) / 2

    net = eqx.nn.MLP(2, "scalar", 1, 0, use_final_bias=False, key=jax.random.key(0))
    model = dc.Custom(loglik, net)
    fitted = model.pytree(fit(model, DATA).params)
    np.testing.assert_allclose(jax.vmap(fitted)(X), X @ SLOPES, rtol=1e-4, atol=1e-5)


def test_a_function_with_a_callback_is_fitted():
    def loglik(p, y):
        logs = jax.pure_callback(np.log, jax.ShapeDtypeStruct(y.shape, y.dtype), y)
        return -((logs - p["m"]) ** 2) / 2

    result = fit(dc.Custom(loglik, {"m": 0.0}), np.float32([1, 2, 4]))
    assert result.params["m"] == pytest.approx(np.log(2))


def test_a_saved_pytree_opens_without_code_and_like_gives_it_back(tmp_path):
    result = fit(MODULE, DATA)
    result.save(tmp_path / "fit")
    bare, whole = dc.load(tmp_path / "fit"), dc.load(tmp_path / "fit", like=MODULE)
    assert bare.summary() == whole.summary() == result.summary()
    pd.testing.assert_frame_equal(
        *(k.derived(lambda p: p["sd"], method="simulation") for k in (bare, result))
    )
    with pytest.raises(dc.DchoiceError, match="like=model"):
        fit(bare.model, DATA)
    pd.testing.assert_series_equal(fit(whole.model, DATA).params, result.params)
    simulated = whole.model.simulate({"slopes[0]": 2, "slopes[1]": 3, "sd": 1e-9}, DATA)
    np.testing.assert_allclose(simulated["y"], X @ [2, 3], atol=1e-7)
    for other in (SQUARES, dc.Logit("price"), dc.Custom(of_module, Pair(np.zeros(2), 1.0))):
        with pytest.raises(dc.DchoiceError, match="`like` has other parameters"):
            dc.load(tmp_path / "fit", like=other)


@pytest.mark.parametrize("model", [MODULE, dc.Custom(squares, np.zeros(2), None, lambda *_: DATA)])
def test_a_pytree_is_swept_into_a_store(model, tmp_path):
    options = {"replications": 2, "store": tmp_path / "store", "batched": True, **QUIET}
    truth = fit(model, DATA).params
    table = dc.sweep(model, truth, DATA, **options).replications
    assert len(table) == 2 * len(truth) and (abs(table.estimate - table.truth) < 0.25).all()


@pytest.mark.parametrize(
    ("start", "domains", "message"),
    [
        ({}, None, "must give each parameter a value"),
        (None, None, "must give each parameter a value"),
        (eqx.nn.Identity(), None, "dc.parameter"),
        ({"a": "one"}, None, "gives 'a' the value 'one'"),
        ({"a": {"b": "one"}}, None, "start of 'a.b' must be a number"),
        ({"a": pd.Series([1.0, 2.0])}, None, "start of 'a' must be a number"),
        ({"a": np.array([1.0, np.nan])}, None, r"'a\[1\]' must be a finite"),
        ({"a": np.zeros(2)}, {"a": "positive"}, "must be positive"),
        ({"a": np.ones(2)}, {"b": "positive"}, "parameter in `domains`: 'b'"),
        ({"a": np.ones(2)}, {"a": "postive"}, "Did you mean 'positive'"),
        ({"a": 1.0}, "positive", "`domains` must give"),
        ({"a": np.ones(1), "a[0]": 1.0}, None, "both be called"),
    ],
)
def test_a_wrong_start_is_explained(start, domains, message):
    with pytest.raises(dc.DchoiceError, match=message):
        dc.Custom(squares, start, domains)


@pytest.mark.parametrize(
    ("loglik", "data", "message"),
    [
        (lambda p, data: p["a"] * data["y"].sum(), DATA, "Do not sum"),
        (lambda p, data: [p["a"]], DATA, "not a list"),
        (lambda p, data: p["b"] * data["y"], DATA, "KeyError: 'b'"),
        (lambda p, data: np.exp(p["a"]) * data["y"], DATA, "Compute with jax.numpy"),
        (lambda p, data: p["a"] * RNG.normal(size=3), DATA, "random numbers beforehand"),
        (lambda p, data: p["a"] * data, "file.csv", "must be a ChoicePanel, a frame"),
        (lambda p, data: p["a"] * data.mask, PANEL, "Sum within each unit"),
        (lambda p, data: p["a"] * data.mask.ravel(), PANEL, "each of the panel's 60 people"),
        (lambda p, data: data["prise"], PANEL, "Did you mean 'price'"),
        (lambda p, data: data["gaps"], PANEL, "'gaps' .* for person 0, occasion 1"),
        (lambda p, data: data["town"], PANEL, "'town' .* finite number"),
        (logit, dc.ChoicePanel.from_long(ROWS, None), "needs the choices"),
    ],
)
def test_a_wrong_function_or_wrong_data_are_explained(loglik, data, message):
    with pytest.raises(dc.DchoiceError, match=message):
        fit(dc.Custom(loglik, {"a": 0.0}), data)


@pytest.mark.parametrize(
    ("cluster", "labels", "message"),
    [
        ("frim", np.arange(80), "Did you mean 'firm'"),
        (np.arange(80), np.arange(80), "must name a column"),
        ("firm", np.arange(8), "each of the 80 terms"),
        ("firm", np.zeros(80), "single value"),
        ("firm", np.r_[1, 2, np.nan, np.ones(77)], "missing for term 2"),
    ],
)
def test_wrong_clusters_are_explained(cluster, labels, message):
    with pytest.raises(dc.DchoiceError, match=message):
        fit(SQUARES, DATA | {"firm": labels}, cluster=cluster)
