"""After Ctrl-C threads stop, and so can a chain however it is thinned."""

import threading

import numpy as np
import pytest

import dchoice as dc
from dchoice import runtime
from dchoice.estimation.sampling import mcmc
from dchoice.kernels.linalg import half_square
from dchoice.runtime import threads
from tests.support import small_panel


class Endless:
    """Work that only being stopped ends soon."""

    def __init__(self):
        self.begun, self.stopped = threading.Event(), threading.Event()

    def __call__(self, step):
        self.begun.set()
        try:
            for _ in range(1000):
                step()
                self.stopped.wait(0.01)
        except KeyboardInterrupt:
            self.stopped.set()
            raise

    def interrupt(self):
        assert self.begun.wait(10)
        raise KeyboardInterrupt


def program():
    runtime.compiled(half_square.fun, True)(np.ones((3, 2), np.float32))


def tasks():
    list(runtime.map_on_cores(abs, [1, 2]))


@pytest.mark.parametrize("step", [program, tasks])
def test_helpers_stop_with_their_caller(step, monkeypatch):
    monkeypatch.setattr(threads, "core_count", lambda: 2)
    work, caller = Endless(), threading.current_thread()

    def task(_):
        work.interrupt() if threading.current_thread() is caller else work(step)

    with pytest.raises(KeyboardInterrupt):
        list(runtime.map_on_cores(task, [0, 1]))
    assert work.stopped.wait(10)
    assert list(runtime.map_on_cores(abs, [-1, -2])) == [1, 2]


def test_a_sweeps_lanes_stop_with_it(monkeypatch):
    monkeypatch.setattr(runtime, "core_count", lambda: 2)
    work, first = Endless(), threading.Lock()

    def estimator(_):
        work(program) if first.acquire(blocking=False) else work.interrupt()

    with pytest.raises(KeyboardInterrupt):
        dc.sweep(lambda seed: seed, estimators=estimator, replications=2, progress=False)
    assert work.stopped.wait(10)


def test_a_heavily_thinned_stretch_is_cut_into_calls_that_each_take_a_moment(monkeypatch):
    now, calls = [0.0], []
    monkeypatch.setattr(mcmc.time, "perf_counter", lambda: now[0])
    for steps, count, is_kept in mcmc.Schedule("gibbs", 1, 10, 4, 100_003, 4).calls():
        now[0] += steps / 1000
        calls.append((count, is_kept))
    counts, kept = np.transpose(calls)
    assert counts.max() <= 251 and np.median(counts) >= 250
    assert counts.cumsum()[kept == 1].tolist() == [100_003 * k for k in (2, 3, 4, 5)]


@pytest.mark.slow
def test_cutting_a_stretch_leaves_the_chain_as_it_was(unoptimised, monkeypatch):
    model, panel, draws = dc.HierarchicalLogit("0 + price"), small_panel(people=8), []
    for stretch in (7, 6):
        monkeypatch.setattr(mcmc, "_STRETCH", stretch)
        monkeypatch.setattr(mcmc, "_MOMENT", 1e-9)
        with dc.errors.collected_warnings():
            options = {"chains": 1, "warmup": 7, "draws": 4, "thinning": 7}
            draws.append(model.sample(panel, progress=False, **options).draws)
    np.testing.assert_allclose(*draws, 1e-4)
