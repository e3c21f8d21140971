"""The accelerator's plan, forced on a CPU: its numbers, its counts and its memory."""

import types

import jax
import numpy as np
import pandas as pd
import pytest

import dchoice as dc
from bench.hlo import Module
from dchoice import runtime
from dchoice.choice.tastes.integration import Recipe
from dchoice.cli import check, main
from dchoice.kernels.kalman_scan import scanned_states
from dchoice.runtime import plans, settings
from dchoice.runtime.compilation import Program
from tests.families import MODELS, NORMAL, data_of, fit_of, options_of, usual_fit
from tests.markets import made_up as markets
from tests.support import cases, counted, fit, fitted_likelihood, small_panel

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unoptimised")]
slow = pytest.mark.slow
QUIET, PANEL = {"progress": False}, data_of("mixed")
FAMILIES = [name for name in MODELS if name not in ("hotz-miller", "hierarchical")]


def wide():
    return plans.forced(plans.ACCELERATOR)


def assert_alike(found, usual, share=0.02):
    gaps = (found[["estimate", "std_error"]] - usual[["estimate", "std_error"]]).abs()
    assert found.std_error.isna().equals(usual.std_error.isna()) and usual.std_error.notna().any()
    assert gaps.div(usual.std_error, axis=0).max().max() < share


@pytest.mark.parametrize("name", cases(FAMILIES, *FAMILIES[1:]))
def test_a_fit_its_predictions_and_its_sweep_are_those_of_the_cpu(name, monkeypatch):
    model, usual = MODELS[name], usual_fit(name)

    def swept(chunk_size):
        options = {"estimators": (model, options_of(name)), "chunk_size": chunk_size} | QUIET
        return dc.sweep(model, usual.params, data_of(name), replications=3, **options).replications

    with dc.errors.collected_warnings():
        # A lone chunk runs the fit's own programs. Of the two below, the second is a short one.
        predicted, singly = usual.predict(), swept(3)
        with wide():
            found = fit_of(name)
            np.testing.assert_allclose(usual.predict(), predicted, rtol=1e-8)
            if singly.failure.isna().all():
                monkeypatch.setattr(type(model), "fit", None)  # No fit may fall to the host.
            together = swept(2)
    assert_alike(found.tidy(kind="sandwich"), usual.tidy(kind="sandwich"))
    assert found.loglik == pytest.approx(usual.loglik, abs=0.02)
    assert together.failure.isna().equals(singly.failure.isna())
    assert_alike(together[singly.failure.isna()], singly[singly.failure.isna()])


@pytest.mark.slow
def test_bootstraps_and_folds_are_fitted_together(monkeypatch):
    model = dc.Logit("0 + price + feat")
    result = fit(model, PANEL, cluster="id")

    def studies(**options):
        options |= QUIET
        both = [dc.bootstrap(result, 4, kind, **options) for kind in ("household", "parametric")]
        both.append(dc.cross_validate(model, PANEL, 4, **options))
        return pd.concat(each.replications for each in both)

    usual = studies()
    monkeypatch.setattr(dc.Logit, "fit", None)
    with wide():
        pd.testing.assert_frame_equal(studies(chunk_size=4), usual, atol=1e-6)


@slow
@pytest.mark.optimised
def test_many_short_chains_give_the_posterior_in_few_launches():
    usual = usual_fit("hierarchical")
    with counted() as totals:
        found = fit_of("hierarchical")
    errors = np.hypot(*(k.std_errors / k.tidy().effective_draws ** 0.5 for k in (usual, found)))
    assert ((found.params - usual.params).abs() < 4 * errors).all()
    assert found.draws.shape == usual.draws.shape and totals["kernels"] < 1.5e6
    np.testing.assert_allclose(found.tastes(), usual.tastes(), atol=0.15)


@pytest.mark.parametrize("smoothed", [False, True])
def test_the_scan_is_the_sequential_filter(smoothed, x64):
    rng = np.random.default_rng(0)
    present = rng.random((37, 3)) > 0.3
    present[5] = False
    drift = rng.uniform(0, 2, (37, 3)) * [1, 0, 0.01]
    data = rng.normal(size=(37, 3)), rng.normal(size=(37, 3, 3)), rng.uniform(1e-3, 1, (37, 3))
    roots, kept = (
        np.sqrt(drift)[..., None] * rng.normal(size=(3, 3)),
        rng.random((37, 3)) ** [1, 0, 1],
    )
    plain = dc.kernels.kalman_smoother if smoothed else dc.kernels.kalman_filter
    found = jax.jit(scanned_states, static_argnums=5)(
        *data, roots @ roots.mT, present, smoothed, kept
    )
    wanted = jax.jit(plain)(*data, roots @ roots.mT, np.zeros(3), present, kept)
    for ours, theirs in zip(found, wanted, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("sequence", ["sobol", "halton", "random"])
def test_the_device_makes_the_hosts_draws(sequence, x64):
    for kind in ("uniform", "heavy-tailed"):
        recipe, who = Recipe(kind, sequence, (3,), 200), np.array([4, 9])
        with wide():
            found = jax.tree.leaves(recipe.drawn(who, 7))
        for ours, theirs in zip(found, jax.tree.leaves(recipe.on_host(who, 7)), strict=True):
            assert isinstance(ours, jax.Array) and ours.dtype == theirs.dtype
            np.testing.assert_allclose(ours, theirs, atol=2e-5)


def test_kernels_and_bytes_are_counted_for_each_trip():
    def looped(trips):
        run = jax.jit(lambda x: jax.lax.fori_loop(0, trips, lambda _, y: jax.numpy.sin(y), x))
        return Module(run.lower(np.ones(1000, np.float32)).compile().as_text()).totals()

    more = looped(300) - looped(200)
    # A trip reads and writes the array, and counts itself.
    assert more["kernels"] == 200 and more["moved"] == pytest.approx(100 * 8000, rel=0.01)


def test_the_kalman_gradient_is_shallow_and_only_its_scores_come_back(x64):
    with wide():
        likelihood = MODELS["aggregate"].likelihood(markets.simulated(300))
    with counted(run=False) as totals:
        likelihood._evaluated(np.asarray(likelihood.start))
    assert totals["kernels"] < 2000 and totals["fetches"] == 1


@slow
def test_the_probits_hessian_takes_a_few_kernels_for_each_rival_and_occasion(x64):
    model = dc.Probit("price + feat | income", person_effects=dc.Independent(), ar1=True, draws=8)

    def kernels(occasions):
        with counted(run=False) as totals:
            likelihood = fitted_likelihood(model, small_panel(occasions=occasions, ragged=False))
            likelihood.hessian(likelihood.start)
        return totals["kernels"]

    assert (kernels(16) - kernels(12)) / (4 * 2) < 300


def test_a_search_fetches_sums_and_batches_follow_the_planned_memory(monkeypatch, x64):
    model = MODELS["quadrature"]
    usual = model.likelihood(PANEL)
    theta, expected = np.asarray(usual.start), usual._evaluated(np.asarray(usual.start))

    def evaluated(memory):
        with counted(memory) as totals:
            found = usual._evaluated(theta)
        np.testing.assert_allclose(found.information, expected.information)
        assert totals["fetched"] == 8 * (1 + 2 + 4)
        np.testing.assert_allclose(found.each()[1], expected.each()[1])
        return totals["planned"]

    usual = type(usual)(**vars(usual) | {"batches": (PANEL.n_people,)})
    whole = evaluated(2**30)
    assert evaluated(whole // 2) <= 0.7 * whole // 2

    call, batches = Program.__call__, []

    def short_of_memory(program, *arguments):
        batches.append(arguments[3])
        if batches[-1] > 80:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return call(program, *arguments)

    monkeypatch.setattr(Program, "__call__", short_of_memory)
    with plans.forced(plans.Plan(True, 2**30)):
        for _ in range(2):
            assert usual._evaluated(theta).loglik == pytest.approx(expected.loglik)
    assert batches == [150, 75, 75]


def test_a_card_without_a_memory_figure_is_no_cpu_and_slow_float64_is_said_once(monkeypatch):
    def card(kind):
        own = types.SimpleNamespace(platform="gpu", device_kind=kind, memory_stats=lambda: None)
        for module in (plans, settings):
            monkeypatch.setattr(module, "devices", lambda: [own])
        with dc.errors.collected_warnings() as said, runtime.precision("float64"):
            return len(said)

    kinds = "NVIDIA GeForce RTX 4090", "NVIDIA A10", "NVIDIA A100-SXM4-40GB", "NVIDIA A10"
    assert [card(kind) for kind in kinds] == [1, 1, 0, 0]
    assert plans.plan().is_accelerator and plans.plan().memory > 0


@pytest.mark.parametrize("name", FAMILIES[:3])
@pytest.mark.slow
def test_nothing_of_a_float32_fit_lowers_with_float64(name, monkeypatch):
    model, data = MODELS[name], data_of(name)
    texts, call = [], Program.__call__

    def recorded(program, *arguments):
        if jax.config.jax_default_device != "cpu":  # What is kept on the host may have it.
            texts.append(program.form(arguments)[0].as_text())
        return call(program, *arguments)

    def numbers(result):
        if name == "aggregate":
            return [result.predict(), result.paths(), result.elasticities()]
        return [result.predict(conditional=True), result.willingness_to_pay().iloc[:, :2]]

    with dc.errors.collected_warnings():
        expected = numbers(usual_fit(name))
        monkeypatch.setattr(Program, "__call__", recorded)
        result = fit(model, data, dtype="float32")
        found = numbers(result)
        dc.sweep(model, result.params, data, replications=1, dtype="float32", **QUIET)
    assert len(texts) > 5 and not any("f64[" in text for text in texts)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0.02, atol=0.01)


def test_a_users_own_products_keep_their_precision():
    model = dc.Custom(lambda p, x: -(((x @ x) * p["a"] - 1).sum(axis=0) ** 2), {"a": 1.0})
    likelihood = model.likelihood(np.eye(3))
    assert "HIGHEST" in jax.jit(lambda own: own(own.start)).lower(likelihood).as_text()


@slow
def test_the_check_compares_the_plans(capsys, monkeypatch):
    monkeypatch.setattr("dchoice.cli.families._REPLICATIONS", 2)
    assert main(["check", "--people", "30", "--families", "mixed logit", "sweep"]) == 0
    assert capsys.readouterr().out.count("agrees") == 2


def test_a_family_that_fails_does_not_cost_the_check_the_later_ones(monkeypatch, capsys):
    def table(error):
        return pd.DataFrame({"estimate": [1.0, 0.0], "std_error": [error, np.nan]})

    def by_plan(on_cpu, on_accelerator):
        return lambda _: lambda dtype: table(on_accelerator if plans.plan()[0] else on_cpu)

    own = {"probit": lambda _: 1 / 0, "gmm": by_plan(1, np.nan), "sweep": by_plan(1, 1.001)}
    monkeypatch.setattr(check, "FAMILIES", own)
    assert main(["check"]) == 3
    failed, differs, agrees = capsys.readouterr().out.splitlines()[-3:]
    assert "FAILED with ZeroDivisionError" in failed and "DIFFERS" in differs and "agrees" in agrees


PROBITS = {
    "tilted": dc.Probit(
        "price + feat",
        person_effects=dc.Independent(),
        ar1="by_alternative",
        random=NORMAL,
        loyalty=dc.Smoothed(),
        draws=8,
    ),
    "plain": dc.Probit("price", shocks=dc.Full(), integration="ghk", draws=8),
}
LOGITS = {
    "decay": dc.MixedLogit(
        "price + feat", random={"loyalty": "normal"} | NORMAL, loyalty=dc.Smoothed(), draws=16
    ),
    "money": dc.MixedLogit(
        "price + feat", random={"price": "-lognormal", "feat": "triangular"}, wtp="price", draws=16
    ),
    "indexed": dc.MixedLogit(
        "price | income", random=NORMAL, loyalty=dc.Smoothed(), shifts={"price": "income"}, draws=16
    ),
    "long": dc.MixedLogit("0 + price + feat", random=NORMAL, integration="quadrature", draws=5),
}
SHAPES = {
    "indexed": {"brands": list("abcdefghijklmn"), "people": 60},
    "long": {"people": 8, "occasions": 40},
}


@pytest.mark.parametrize("name", cases(PROBITS | LOGITS, *PROBITS))
def test_the_accelerators_forms_have_the_terms_scores_and_hessian_of_the_cpus(name, x64):
    model, panel = (PROBITS | LOGITS)[name], small_panel(**SHAPES.get(name, {"people": 30}))
    usual = fitted_likelihood(model, panel) if name in PROBITS else model.likelihood(panel)
    usual = usual.adapt(usual.start) if name in PROBITS else usual
    noise = np.random.default_rng(0).normal(0, 0.2, len(usual.start))
    theta = np.asarray(usual.start + noise * usual.scale)
    expected = *usual.terms_and_scores(theta), usual.hessian(theta)
    with wide():
        likelihood = model.likelihood(panel)
        found = *likelihood.terms_and_scores(theta), likelihood.hessian(theta)
    assert name != "indexed" or likelihood.kernel.owned is not None
    # The devices round their draws to float32 in different ways.
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-5 * np.abs(theirs).max())


@pytest.mark.parametrize("name", cases(["decay", "tilted"], "tilted"))
def test_a_users_own_derivatives_go_through_those_forms_in_several_batches(name, x64):
    with plans.forced(plans.Plan(True, 2**17)):
        likelihood = (PROBITS | LOGITS)[name].likelihood(small_panel(people=30))
        theta = likelihood.start
        direction = np.random.default_rng(0).normal(size=len(theta))
        gradient = jax.jit(jax.grad(lambda at: likelihood(at).sum()))
        slope, bend = jax.jit(lambda at: jax.jvp(gradient, (at,), (direction,)))(theta)
        terms, scores = likelihood.terms_and_scores(theta)
        np.testing.assert_allclose(jax.jit(likelihood)(theta), terms, rtol=1e-10)
        np.testing.assert_allclose(slope, scores.sum(axis=0), rtol=1e-8)
        np.testing.assert_allclose(bend, likelihood.hessian(theta) @ direction, rtol=1e-7)


@slow
def test_a_probit_that_is_not_packed_takes_the_one_pass_hessian(x64):
    model, panel = PROBITS["tilted"], small_panel(people=30, ragged=False)
    with wide():
        packed, padded = (model.likelihood(panel, batch_size=size) for size in (None, 16))
        assert type(packed) is not type(padded)
        np.testing.assert_allclose(*(k.hessian(packed.start) for k in (packed, padded)), rtol=1e-7)
