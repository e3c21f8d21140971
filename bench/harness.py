"""Run a case in a fresh process, and report its wall time, peak memory and results."""

import compileall
import json
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("DCHOICE_DATA", ROOT.parent / "shared" / "data"))


def data_file(name: str) -> Path:
    """A data file that is not redistributed."""
    if not (DATA / name).exists():
        sys.exit(f"{name} is needed. Set DCHOICE_DATA to the folder that holds it.")
    return DATA / name


def machine() -> str:
    """The hardware and the versions."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    return (
        f"{names[0] if names else platform.processor()}, {os.cpu_count()} cores; "
        f"Python {platform.python_version()}, JAX {metadata.version('jax')}"
    )


def fresh(
    module: str, case: str, *args: Any, repeats: int = 1, cached: bool = False, limit: float = 3600
) -> dict[str, Any]:
    """The median run of a case. `wall` runs from launching the interpreter to having the result.

    Each run has an empty cache of compiled programs; if `cached`, one that a first run has filled.
    A run that reaches the `limit` in seconds is stopped, and gives nothing.
    """
    runs, folder = [], tempfile.TemporaryDirectory()
    for turn in range(repeats + cached):
        command = [sys.executable, "-m", module, "--case", case, json.dumps(args)]
        environment = os.environ | {"DCHOICE_CACHE": f"{folder.name}/{0 if cached else turn}"}
        began = time.time()
        child = subprocess.Popen(
            command, cwd=ROOT, env=environment, stdout=subprocess.PIPE, text=True
        )
        (timer := threading.Timer(limit, child.kill)).start()
        output = child.stdout.read()
        timer.cancel()
        _, status, usage = os.wait4(child.pid, 0)
        if status and time.time() - began >= limit:
            return {}
        if status:
            sys.exit(f"The case {case} failed.")
        result = json.loads(output.splitlines()[-1])
        runs.append(result | {"wall": result["ended"] - began, "mb": usage.ru_maxrss / 1024})
    folder.cleanup()
    runs = runs[cached:]
    middle = statistics.median_low(run["wall"] for run in runs)
    return next(run for run in runs if run["wall"] == middle)


def dispatch(cases: Mapping[str, Any], sections: Mapping[str, Callable[[], None]]) -> None:
    """Run one case for `fresh`, or else the sections named on the command line (default: all)."""
    arguments = sys.argv[1:]
    if arguments[:1] == ["--case"]:
        result = cases[arguments[1]](*json.loads(arguments[2]))
        print(json.dumps(result | {"ended": time.time()}))
        return
    if set(arguments) - set(sections):
        sys.exit(f"The sections are: {', '.join(sections)}")
    # As pip does for the peers, and for dchoice unless it is installed as editable.
    compileall.compile_dir(ROOT / "dchoice", quiet=1)
    os.environ["DCHOICE_CACHE"] = "off"
    print(machine())
    for name in arguments or sections:
        print(f"\n{name}", flush=True)
        sections[name]()


def best_time(work: Callable[[], Any], repeats: int = 5) -> float:
    """The shortest of several timings, after a run that compiles."""
    times = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times[1:])
