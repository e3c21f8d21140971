"""Compiled programs on disk: they skip tracing, and a bad cache never changes a number."""

import functools
import gc
import os
import shutil
import subprocess
import sys

import jax
import numpy as np
import pytest

from dchoice.errors import collected_warnings
from dchoice.kernels.linalg import half_square
from dchoice.runtime import cache, compilation
from tests.support import compilations

VALUES = np.arange(6, dtype=np.float32).reshape(3, 2)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("DCHOICE_CACHE", str(tmp_path))
    monkeypatch.setattr(cache, "_IMPORTED", np.inf)
    return tmp_path / "programs"


def compiles(values=VALUES, function=half_square.fun):
    """Whether a new process would have to compile this call."""
    program = compilation.Program(function, (), False, False)
    with compilations() as names:
        np.testing.assert_array_equal(program(values), (values**2).sum(axis=0) / 2)
    return bool(names)


def test_a_program_is_kept_for_its_own_shapes_and_privately(folder):
    assert [compiles(), compiles(), compiles(VALUES.T), compiles(VALUES.T)] == [1, 0, 1, 0]
    assert all(not each.stat().st_mode & 0o077 for each in (folder, *folder.iterdir()))


@pytest.mark.parametrize("fault", ["cut", "flipped", "swapped", "stale", "shared", "edited"])
def test_a_faulty_cache_only_costs_time(folder, fault, monkeypatch):
    compiles()
    (file,) = folder.iterdir()
    stored = file.read_bytes()
    if fault in ("cut", "flipped"):
        file.write_bytes(stored[:-99] + bytes([stored[-99] ^ 1]) + stored[-98:] * (fault != "cut"))
    elif fault == "swapped":
        compiles(VALUES.T)
        shutil.copy(*set(folder.iterdir()) - {file}, file)
    elif fault == "stale":
        monkeypatch.setattr(cache, "_origin", lambda: "another release")
    elif fault == "shared":
        folder.chmod(0o777)
    else:
        monkeypatch.setattr(cache, "_IMPORTED", 0)
    assert compiles()


def test_nothing_is_kept_when_it_is_off_unwritable_or_not_ours(folder, monkeypatch):
    assert compiles(function=lambda each: (each**2).sum(axis=0) / 2)
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        assert compiles()
    finally:
        jax.config.update("jax_enable_compilation_cache", True)
    monkeypatch.chdir(folder)
    for named in ("off", os.devnull):
        monkeypatch.setenv("DCHOICE_CACHE", named)
        assert compiles() and compiles()
    assert not list(folder.iterdir())


def test_without_platformdirs_a_named_folder_is_used_and_otherwise_that_is_said(
    folder, monkeypatch
):
    monkeypatch.setitem(sys.modules, "platformdirs", None)
    monkeypatch.setattr(cache, "_usual_folder", functools.cache(cache._usual_folder.__wrapped__))
    assert [compiles(), compiles()] == [1, 0]
    monkeypatch.delenv("DCHOICE_CACHE")
    with collected_warnings() as said:
        assert compiles() and compiles()
    assert len(said) == 1 and "platformdirs" in said[0]


def test_the_longest_unused_programs_go_first(folder, monkeypatch):
    compiles(), compiles(VALUES.T)
    for file in folder.iterdir():
        os.utime(file, (0, 0))
    monkeypatch.setattr(cache, "_MOST_BYTES", 2.5 * file.stat().st_size)
    assert [compiles(), compiles(VALUES[:2]), compiles(), compiles(VALUES.T)] == [0, 1, 0, 1]


def test_a_program_that_is_dropped_leaves_memory(monkeypatch):
    monkeypatch.setenv("DCHOICE_CACHE", "off")

    def alive():
        compilation._slot.cache_clear()
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    before = alive()
    assert compiles() and alive() == before


SCRIPT = """
import jax, dchoice as dc, numpy as np, pandas as pd
rng, events = np.random.default_rng(0), []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
rows = pd.DataFrame(rng.normal(size=(200, 2)), columns=["x.a", "x.b"]).assign(id=range(200))
panel = dc.ChoicePanel.from_wide(rows.assign(choice=rng.choice(["a", "b"], 200)))
print(dc.Logit("x").fit(panel, progress=False, devices=1).params["x"], len(events) > 0)
"""


@pytest.mark.slow
def test_a_second_process_traces_nothing(folder):
    first, second = (subprocess.check_output([sys.executable, "-c", SCRIPT]).split() for _ in "12")
    assert first[0] == second[0] and (first[1], second[1]) == (b"True", b"False")


def test_a_failed_write_leaves_nothing(folder, monkeypatch):
    def full(path, body):
        path.write_text("a part")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(cache.Path, "write_bytes", full)
    assert compiles() and not list(folder.iterdir())
