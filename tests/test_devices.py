"""The choice of a device, and what could go wrong on a GPU, tried with stand-ins for one."""

import json
import os
import subprocess
import sys
import threading
import traceback
import types
from unittest import mock

import jax
import numpy as np
import pytest
from jax.extend.core.primitives import scatter_add_p

import dchoice as dc
from bench import gpu
from dchoice import runtime
from dchoice.cli import check, main
from dchoice.cli.families import FAMILIES
from dchoice.kernels.linalg import half_square
from dchoice.runtime import batches, compilation, options, placement, plans, settings, turns
from dchoice.studies import cards
from tests.markets import made_up as markets
from tests.support import cases, counted, fit, fitted_likelihood, long_table, small_panel

pytestmark = pytest.mark.usefixtures("unoptimised")
CARD = types.SimpleNamespace(platform="gpu", device_kind="A card", memory_stats=lambda: None)
PANEL, NORMAL = small_panel(), {"price": "normal"}
MIXED = dc.MixedLogit("0 + price", random=NORMAL, draws=32)


@pytest.fixture
def card(monkeypatch):
    """JAX's default device seems to be a GPU, though the CPU does its work."""

    def devices():
        return settings.devices() if jax.config.jax_default_device == "cpu" else [CARD]

    for module in (plans, placement):
        monkeypatch.setattr(module, "devices", devices)


def test_a_small_fit_takes_the_cpus_quick_form_and_a_large_one_the_card(card, monkeypatch):
    assert type(fitted_likelihood(MIXED, PANEL)).__name__ == "OpenLikelihood"
    small = fit(MIXED, PANEL)
    monkeypatch.setattr(placement, "WORTH_AN_ACCELERATOR", 100)
    large, overruled = fit(MIXED, PANEL), fit(MIXED, PANEL, device="cpu")
    assert [k.diagnostics["device"] for k in (small, large, overruled)] == ["cpu", "A card", "cpu"]
    np.testing.assert_allclose(large.params, small.params, atol=1e-4)


def test_the_user_can_ask_for_the_card_however_small_the_fit(card):
    model = dc.Logit("0 + price")
    with jax.default_device(jax.devices()[0]):  # Any device but "cpu" stands for the card.
        by_jax = fit(model, PANEL)
    asked = fit(model, PANEL, device=jax.devices()[0]), fit(model, PANEL, devices=1), by_jax
    assert {each.diagnostics["device"] for each in asked} == {"A card"}


def test_every_estimator_says_where_it_ran_and_its_analysis_stays_there(card, tmp_path):
    aggregate, short = dc.AggregateLogit("log(price)"), {"chains": 1, "warmup": 0, "draws": 4}
    with dc.errors.collected_warnings(), mock.patch.object(batches, "on_device") as on_card:
        results = [fit(aggregate, markets.simulated(20), method=k) for k in ("msl", "gmm")]
        results += [fit(dc.HierarchicalLogit("0 + price"), PANEL, **short), fit(MIXED, PANEL)]
        results[-1].predict()
        MIXED.simulate(results[-1].params, PANEL)
    assert not on_card.called
    for result in results:
        result.save(tmp_path / "fit")
        assert dc.load(tmp_path / "fit").diagnostics["device"] == "cpu"


@pytest.mark.parametrize(
    ("device", "message"),
    [
        ("tpu", "JAX has none here. Install"),
        ("cuda:0", "choices are 'cpu'"),
        ("cuda", r"'cuda'\. The choices .* write 'gpu'"),
        (np.array([1, 2]), "one of jax.devices.*their number as `devices`"),
        (0, "one of jax.devices"),
    ],
)
def test_a_device_that_is_not_there_is_refused(device, message):
    with pytest.raises(dc.DchoiceError, match=message):
        fit(MIXED, PANEL, device=device)


def test_one_named_device_cannot_be_several():
    with pytest.raises(dc.DchoiceError, match="`devices` is 2, but this fit is held to the one"):
        fit(MIXED, PANEL, device=jax.devices()[0], devices=2)
    with pytest.raises(dc.DchoiceError, match="`devices` is 99, and there are"):
        fit(MIXED, PANEL, device="cpu", devices=99)


def test_numpy_has_the_hosts_cores_beside_a_card(card):
    meeting = threading.Barrier(runtime.core_count(), timeout=30)
    arrivals = runtime.map_on_cores(lambda _: meeting.wait(), range(meeting.parties))
    assert runtime.plan().is_accelerator and sorted(arrivals) == list(range(meeting.parties))


def test_an_option_that_jax_lacks_is_dropped_and_the_users_flags_stand(monkeypatch):
    known = {"xla_cpu_prefer_vector_width": 256, "xla_backend_optimization_level": 1}
    monkeypatch.setattr(options, "GPU_OPTIONS", {"xla_gpu_no_such_option": True} | known)
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=2")
    assert options._on_gpu.__wrapped__(jax.devices()[0]) == {"xla_cpu_prefer_vector_width": 256}


def test_compiling_waits_for_the_memory_that_a_running_program_holds(monkeypatch):
    monkeypatch.setenv("DCHOICE_CACHE", "off")
    program, done = compilation.Program(half_square.fun, (), False, False), threading.Event()

    def compile_it():
        with plans.forced(plans.ACCELERATOR):
            program.planned(np.ones((3, 2)))
        done.set()

    with plans.forced(plans.ACCELERATOR), turns.reserved(jax.devices()[0], 2**30):
        threading.Thread(target=compile_it).start()
        assert not done.wait(1)
    assert done.wait(60)


def test_a_batch_starts_from_the_budget_and_exceeds_it_only_when_asked(monkeypatch, x64):
    monkeypatch.setattr(plans, "MOST_BYTES", 10**7)
    model, panel = dc.MixedLogit("price", random=NORMAL), small_panel(people=900, ragged=False)

    def planned(**given):
        spy = mock.patch.object(compilation.Program, "_compile", autospec=True)
        compile_ = compilation.Program._compile
        with counted(memory=2**34 + len(given), run=False) as totals:
            likelihood = fitted_likelihood(model, panel, **given)
            with spy as compiled:
                compiled.side_effect = compile_
                likelihood._evaluated(np.asarray(likelihood.start))
        return totals["planned"], [call.args[1][3] for call in compiled.call_args_list]

    (usual, tried), (asked, whole) = planned(), planned(batch_size=900)
    assert usual <= 10**7 < asked and max(tried) < 450 and whole == [900]


def test_gmm_fetches_each_markets_results_only_for_its_errors():
    def fetched(periods, steps):
        trial = FAMILIES["gmm"](periods)
        with counted() as totals:
            trial(max_iterations=steps, steps=1, start={"sd[size]": 4.0})
        return totals["fetched"]

    step = [fetched(periods, 3) - fetched(periods, 2) for periods in (50, 200)]
    assert 0 < step[0] == step[1] < 500


OUTSIDE = dc.ChoicePanel.from_long(long_table(people=20, ragged=False), outside="c")
REPEATING = {
    "probit": (dc.Probit("price", loyalty=dc.Smoothed(), draws=4), PANEL),
    "plans": (dc.ForwardLookingLogit("price", horizon=4), PANEL),
    "classes": (dc.LatentClass(dc.Logit("price + feat"), 3, shared="price"), PANEL),
    "indexed": (dc.Logit("price | income"), small_panel(brands=list("abcdefghijklmn"))),
    "crossed": (
        dc.NestedLogit("price", nests=dc.CrossNests({"x": ["a", "b"], "y": ["a", "c"]})),
        PANEL,
    ),
    "stockpiling": (dc.StockpilingLogit("price", capacity=3, states=3), OUTSIDE),
}


@pytest.mark.parametrize("name", cases([*REPEATING, "markets"], "probit", "stockpiling", "markets"))
def test_no_gradient_adds_two_numbers_to_one_place_by_a_scatter(name, monkeypatch, x64):
    """A GPU would add them in either order, and a refit would then differ."""
    monkeypatch.setenv("DCHOICE_CACHE", "off")
    bind, most = scatter_add_p.bind, [1]

    def spy(operand, indices, updates, **settings):
        # Only those that transpose a gather; a tangent's own scatter ends up as a gather.
        if any("transpose" in frame.name for frame in traceback.extract_stack(limit=12)):
            hits = bind(0 * operand, indices, (updates != 0).astype(operand.dtype), **settings)
            jax.debug.callback(lambda count: most.append(count), hits.max())
        return bind(operand, indices, updates, **settings)

    monkeypatch.setattr(scatter_add_p, "bind", spy)
    with plans.forced(plans.Plan(True, 2**30 + 1)):
        jax.jit(jax.grad(lambda table: table[np.array([0, 1, 1])].sum()))(np.ones(2))
        jax.effects_barrier()
        assert most.pop() == 2
        if name == "markets":
            model, panel = FAMILIES["aggregate"](30).args
            likelihood = model.likelihood(panel)
            slopes = jax.jit(jax.grad(lambda theta: likelihood(theta).sum()))(likelihood.start)
            assert np.isfinite(slopes).all()
        else:
            likelihood = fitted_likelihood(*REPEATING[name])
            assert np.isfinite(likelihood._evaluated(np.asarray(likelihood.start) + 0.1).loglik)
        jax.effects_barrier()
    assert max(most) == 1


def test_workers_that_claim_more_than_a_card_has_are_named(monkeypatch):
    monkeypatch.setattr(runtime, "devices", lambda: [CARD])

    def warnings(*workers):
        def run(function, **_):
            claims = {}
            for k, (process, environment) in enumerate(workers):
                with mock.patch.dict(os.environ, environment, clear=True):
                    claims[k] = (found := function()) and found._replace(process=process)
            return claims

        with dc.errors.collected_warnings() as said:
            cards.warn_of_shared_cards(types.SimpleNamespace(run=run))
        return said

    (said,) = warnings((1, {}), (2, {"CUDA_VISIBLE_DEVICES": "0,1"}))
    assert "2 workers" in said and "CUDA_VISIBLE_DEVICES" in said
    assert not warnings((1, {}), (1, {}), (2, {"CUDA_VISIBLE_DEVICES": "1"}))
    assert not warnings((1, {"SLURM_JOB_ID": "7"}), (2, {"SLURM_JOB_ID": "8"}))
    for polite in {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}, {"XLA_CLIENT_MEM_FRACTION": ".4"}:
        assert not warnings((1, polite), (2, polite))


SECOND = """
import jax, numpy as np
from dchoice import runtime
from dchoice.kernels.linalg import half_square
events, values, second = [], np.ones((3, 2), np.float32), jax.devices()[1]
tied, untied = jax.device_put(values, second), jax.device_put(values[:2])
jax.monitoring.register_event_duration_secs_listener(lambda *_, **about: events.append(about))
program = runtime.compiled(half_square.fun, False)
with runtime.confined(second):
    found = [program(untied)]
found += [program(tied), program(values)]
# An unknown version of JAX also compiles a trial of its options.
print([each.device.id for each in found], np.sum(found), "half_square" in str(events))
"""


def test_a_second_device_has_the_disk_cache_too(tmp_path):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "DCHOICE_CACHE": str(tmp_path)}
    command = [sys.executable, "-c", SECOND]
    printed = [subprocess.check_output(command, env=environment, text=True) for _ in range(2)]
    assert printed == ["[1, 1, 0] 8.0 True\n", "[1, 1, 0] 8.0 False\n"]


def test_the_check_adds_the_cpu_to_a_list_of_platforms_or_says_how_to(capsys):
    def devices(platform=None):
        if platform == "cpu" and not is_in_time:
            raise RuntimeError("Unknown backend cpu")

    config = mock.Mock(values={"jax_platforms": "cuda"})
    with mock.patch.object(check, "jax", types.SimpleNamespace(config=config, devices=devices)):
        is_in_time = True
        check.admit_cpu()
        config.update.assert_called_once_with("jax_platforms", "cuda,cpu")
        is_in_time = False
        assert main(["check"]) == 2 and "JAX_PLATFORMS=cuda,cpu" in capsys.readouterr().err


@pytest.mark.slow
def test_the_cards_benchmark_outlasts_a_stage_that_fails_or_overruns(tmp_path):
    path, first = tmp_path / "gpu.json", gpu.Stage("families", "wrong", 60, "family", ("nothing",))
    stages = [first, gpu.Stage("families", "slow", 0.1, "family", ("probit",))]
    stages.append(gpu.Stage("families", "gmm", 120, "family", ("gmm",)))
    assert not gpu.run(stages, path, 9, resume=True)
    wrong, slow, sound = json.loads(path.read_text())
    assert [k["status"] for k in (wrong, slow, sound)] == ["failed", "stopped", "done"]
    assert "KeyError" in wrong["error"] and sound["agrees"] and sound["repeats"]
    assert sound["machine"]["rehearsal"] == (jax.default_backend() == "cpu")
