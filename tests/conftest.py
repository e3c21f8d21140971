import contextlib
import gc
import os
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

import pytest

# The workers fill the cores, on which idle BLAS threads would spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The tests' own programs compile as quickly as the package's; see `runtime.compilation`.
FLAGS = "--xla_backend_optimization_level=1"
FLAGS += " --xla_cpu_use_fusion_emitters=false" * version("jax").startswith("0.10.")
os.environ.setdefault("XLA_FLAGS", FLAGS)

# The workers and their subprocesses share a cache, apart from the user's own. CI names one for
# both of its runs.
if "PYTEST_XDIST_WORKER" not in os.environ:
    CACHE = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    os.environ["DCHOICE_CACHE"] = os.getenv("DCHOICE_TEST_CACHE", CACHE.name)

import jax  # noqa: E402

# Tracing makes many objects and little garbage, and records a traceback for each operation.
gc.set_threshold(100_000, 50, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    repeated = set(Path(__file__).with_name("repeated.txt").read_text("utf-8").splitlines())
    for item in (item for item in items if item.nodeid in repeated):
        item.add_marker(pytest.mark.recovery)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def unoptimised(request):
    """Programs compile about three times as fast and run four times as slowly."""
    from tests.support import without_optimising

    runs_long = any(map(request.node.get_closest_marker, ("optimised", "recovery")))
    with contextlib.nullcontext() if runs_long else without_optimising():
        yield


@pytest.fixture
def few_points(monkeypatch):
    """Demand is integrated roughly, which will do where two results share their points."""
    from dchoice.choice.analysis import people

    for name in ("_POINTS", "_POINTS_BY_OCCASION", "_PATHS"):
        monkeypatch.setattr(people, name, 256)
    monkeypatch.setattr(people, "_ALL_POINTS", dict.fromkeys(people._ALL_POINTS, 1))


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
