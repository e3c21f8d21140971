"""A store resumes the same sweep, and refuses or doubts one whose code reads anything new."""

import collections
import dataclasses
import functools
import importlib
import json
import os
import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import stats

import dchoice as dc
from dchoice.studies.dependencies import Dependencies


def run(function, store, replications=2):
    options = {"replications": replications, "store": store, "progress": False}
    return dc.sweep(function, estimators=lambda data: {"m": data}, **options).table()["mean"].item()


@dataclasses.dataclass
class Settings:
    size: float

    def __call__(self, seed):
        return self.size


class Slotted:
    __slots__ = ("size",)

    def __init__(self, size):
        self.size = size


def kind_with(value):
    class Kind:
        size = value

        @property
        def doubled(self):
            return 2 * value

        @staticmethod
        def given():
            return value

    return Kind


def chain(value, depth):
    inner = chain(value, depth - 1) if depth else lambda: value
    return lambda: inner()


READS = {
    "jax": (lambda v: jnp.array([v]), lambda k: k[0]),
    "key": (lambda v: jax.random.key(int(v)), lambda k: jax.random.key_data(k)[1]),
    "namespace": (lambda v: types.SimpleNamespace(n=v), lambda k: k.n),
    "dictionary": (lambda v: {"a": [v]}, lambda k: k["a"][0]),
    "mask": (lambda v: np.ma.array([1, 2], mask=[v == 1, v != 1]), lambda k: k.sum()),
    "deque": (lambda v: collections.deque([v]), lambda k: k[0]),
    "index": (lambda v: pd.DataFrame({"a": [0]}, [v]), lambda k: k.index[0]),
    "object": (Settings, lambda k: k.size),
    "method": (lambda v: Settings(v).__call__, lambda k: k(0)),
    "slots": (Slotted, lambda k: k.size),
    "class": (kind_with, lambda k: k.size),
    "property": (lambda v: kind_with(v)(), lambda k: k.doubled),
    "partial": (lambda v: functools.partial(max, v), lambda k: k(0)),
    "closures": (lambda v: chain(v, 6), lambda k: k()),
    "cached": (lambda v: functools.cache(chain([v], 0)), lambda k: k()[0]),
    "jitted": (lambda v: jax.jit(functools.partial(jnp.add, v)), lambda k: k(0.0)),
    "mapped": (lambda v: jax.vmap(lambda x: x + v), lambda k: k(np.zeros(1))[0]),
    "library": (lambda v: np.min if v == 1 else np.max, lambda k: k([1, 2])),
    "generator": (lambda v: np.random.SeedSequence(int(v)), lambda k: k.entropy),
}


@pytest.mark.parametrize("kind", READS)
def test_a_change_in_what_a_function_reads_is_refused(kind, tmp_path):
    make, read = READS[kind]

    def source(value):
        setting = make(value)
        return lambda seed: float(read(setting))

    assert run(source(1.0), tmp_path) == run(source(1.0), tmp_path, 3)
    with pytest.raises(dc.DchoiceError, match="different sweep"):
        run(source(100.0), tmp_path)


def test_a_variable_in_a_query_is_read(tmp_path, monkeypatch):
    def count(seed):
        return len(pd.DataFrame({"a": [1, 2]}).query("a < @LIMIT"))

    monkeypatch.setitem(globals(), "LIMIT", 2)
    assert run(count, tmp_path) == 1
    monkeypatch.setitem(globals(), "LIMIT", 3)
    with pytest.raises(dc.DchoiceError, match="different sweep"):
        run(count, tmp_path)


def test_a_callable_object_is_known_by_its_attributes(tmp_path):
    assert run(Settings(1), tmp_path) == run(Settings(1), tmp_path) == 1
    with pytest.raises(dc.DchoiceError, match="its 'model' differed"):
        run(Settings(2), tmp_path)


def test_an_edit_to_ones_own_module_is_refused_unless_nothing_reads_it(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def edited(size, unused):
        text = (
            f"UNUSED = {unused}\ndef inner():\n    return {size}\ndef outer():\n    return inner()"
        )
        (tmp_path / "own_helpers.py").write_text(text)
        monkeypatch.delitem(sys.modules, "own_helpers", raising=False)
        importlib.invalidate_caches()
        helpers = importlib.import_module("own_helpers")

        def importing(seed):
            from own_helpers import outer

            return outer()

        return {"named": lambda seed: helpers.outer(), "imported": importing}

    for name in ("named", "imported"):
        assert run(edited(1, 0)[name], tmp_path / name) == run(edited(1, 5)[name], tmp_path / name)
        with pytest.raises(dc.DchoiceError, match="its 'inner' differed|'own_helpers"):
            run(edited(2, 0)[name], tmp_path / name)


def test_a_named_file_is_checked_and_any_other_is_doubted(tmp_path, monkeypatch):
    monkeypatch.setenv("SIZE", "1")
    (tmp_path / "size0.txt").write_text("1")
    sources = {
        "named": lambda: float(np.loadtxt(tmp_path / "size0.txt")),
        "built": lambda replication: float(np.loadtxt(tmp_path / f"size{0 * replication}.txt")),
        "environment": lambda: float(os.environ["SIZE"]),
    }
    for name, source in sources.items():
        run(source, tmp_path / name)
    assert run(sources.pop("named"), tmp_path / "named") == 1
    (tmp_path / "size0.txt").write_text("2")
    with pytest.raises(dc.DchoiceError, match=r"size0\.txt' differed"):
        run(lambda: float(np.loadtxt(tmp_path / "size0.txt")), tmp_path / "named")
    for name, source in sources.items():
        with pytest.warns(dc.DchoiceWarning, match="cannot tell"):
            run(source, tmp_path / name)


def test_a_log_that_the_sweep_fills_is_no_edit(tmp_path):
    log = []

    def source(seed):
        log.append(seed)
        return 1.0

    run(source, tmp_path, 3)
    run(source, tmp_path, 5)
    assert len(log) == 5
    log.clear()
    run(source, tmp_path, 6)
    log.append("by hand")
    with pytest.warns(dc.DchoiceWarning, match="cannot check 'log'"):
        run(source, tmp_path)


@pytest.mark.parametrize("make", [stats.norm, optax.adam])
def test_a_change_within_a_librarys_object_is_doubted(make, tmp_path):
    def source(value):
        setting = [make(value)]
        return lambda: float(setting is not None)

    assert run(source(1.0), tmp_path) == run(source(1.0), tmp_path)
    with pytest.warns(dc.DchoiceWarning, match="cannot tell"):
        run(source(2.0), tmp_path)


def test_an_earlier_releases_store_resumes_and_says_what_it_could_not_check(tmp_path):
    setting, size = {"n": 1.0}, 1.0
    for name, source in {"deep": lambda: setting["n"], "plain": lambda: np.sqrt(size)}.items():
        run(source, tmp_path / name)
        manifest = json.loads((file := tmp_path / name / "sweep.json").read_text())
        file.write_text(json.dumps({k: v for k, v in manifest.items() if k != "reads"}))
    assert run(lambda: np.sqrt(size), tmp_path / "plain", 3) == 1
    with pytest.warns(dc.DchoiceWarning, match="an earlier release did not record"):
        assert run(lambda: setting["n"], tmp_path / "deep", 3) == 1
    setting["n"] = 2.0
    with pytest.raises(dc.DchoiceError, match="'setting' differed"):
        run(lambda: setting["n"], tmp_path / "deep")


class Fading(dc.Term):
    fade: float = dc.parameter(0.5, "unit")

    def __call__(self, utility, beta, state, x):
        return self.fade * utility


def digests():
    parts = {kind: make(1.0) for kind, (make, _) in READS.items()}
    parts |= {"set": {"a", "b", "c"}, "law": stats.norm(1), "optimizer": optax.adam(0.1)}
    parts |= {"drawing": np.random.default_rng(0).normal, "maker": np.random.default_rng}
    reads = Dependencies(parts | {"model": dc.Logit("price", terms=[Fading()])})
    return [reads.digests, reads.unseen]


@pytest.mark.slow
def test_another_process_has_the_same_digests():
    code = f"import json, {__name__} as tests; print(json.dumps(tests.digests()))"
    output = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
    assert json.loads(output) == [digests()[0], []]
