"""The stages of `bench.gpu`. Each runs in a process of its own, and yields what it has measured."""

import contextlib
import hashlib
import json
import os
import resource
import sys
import time
import warnings
from collections.abc import Callable, Generator, Iterator
from typing import Any
from unittest import mock

import jax
import pandas as pd

import dchoice as dc
from bench import harness, workloads
from dchoice.choice.rules import ghk as probit
from dchoice.choice.shortcuts.gap_kernel import GapKernel
from dchoice.cli import check
from dchoice.cli.families import FAMILIES, gap_between
from dchoice.runtime import options, plans
from dchoice.runtime.placement import WORTH_AN_ACCELERATOR

Record = dict[str, Any]


def is_rehearsal() -> bool:
    return jax.default_backend() == "cpu"


def machine() -> Iterator[Record]:
    sources = sorted((harness.ROOT / "dchoice").rglob("*.py"))
    yield {
        "card": jax.devices()[0].device_kind,
        "cards": jax.device_count(),
        "host": harness.machine(),
        "source": hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:8],
        "rehearsal": is_rehearsal(),
    }


@contextlib.contextmanager
def compiling() -> Iterator[dict[str, float]]:
    """The seconds that all threads spend meanwhile on lowering and on compiling."""
    totals = {"programs": 0, "lowering": 0.0, "compiling": 0.0}

    def listen(event: str, seconds: float, **_: Any) -> None:
        if event.endswith("backend_compile_duration"):
            totals["programs"] += 1
            totals["compiling"] += seconds
        elif event.endswith("jaxpr_to_mlir_module_duration"):
            totals["lowering"] += seconds

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield totals
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def cold_and_warm(
    trial: Callable[[], pd.DataFrame], prefix: str = ""
) -> Generator[Record, None, pd.DataFrame]:
    """Yield the figures of a first run and of a second, and return the first's estimates."""
    began = time.perf_counter()
    with compiling() as totals:
        first = trial()
    cold = {"cold": time.perf_counter() - began} | totals
    yield {prefix + name: value for name, value in cold.items()}
    began = time.perf_counter()
    second = trial()
    yield {f"{prefix}warm": time.perf_counter() - began, f"{prefix}repeats": first.equals(second)}
    return first


def peak_memory() -> Record:
    card = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    host = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {"card GB": card and card / 1e9, "host GB": host / 1e9}


def family(name: str) -> Iterator[Record]:
    """On the card and on the CPU, with the difference between their results."""
    with check.on_cpu():
        trial = FAMILIES[name](200 if is_rehearsal() else 1000)
    with check.on_accelerator():
        found = yield from cold_and_warm(trial)
    yield peak_memory()
    with check.on_cpu():
        usual = yield from cold_and_warm(trial, "cpu ")
    gap = gap_between(found, usual)
    yield {"gap": gap, "agrees": gap <= check.allowed_gap(name, "float64")}


def fitted(job: workloads.Job) -> Iterator[Record]:
    """A job's fit with standard errors, twice, and whether its estimates are sound."""
    fits = []

    def trial() -> pd.DataFrame:
        fits.append((job.model.fit(job.data, progress=False), time.time()))
        return fits[-1][0].tidy()

    yield from cold_and_warm(trial)
    fit, ended = fits[0]
    yield {
        "from launch": ended - float(os.environ.get("BENCH_LAUNCHED", "nan")),
        "loglik": f"{fit.loglik:.4f}",
        "converged": bool(fit.converged),
        "device": fit.diagnostics.get("device"),
    }
    if job.truth:
        yield {"largest z": ((fit.params - pd.Series(job.truth)) / fit.std_errors).abs().max()}
    yield peak_memory()


def electricity(plain_draws: int | None, where: str) -> Iterator[Record]:
    yield {"real data": workloads.electricity_rows()[1]}
    with {"card": check.on_accelerator, "cpu": check.on_cpu}.get(where, contextlib.nullcontext)():
        yield from fitted(workloads.electricity(plain_draws and _draws(plain_draws)))


def xlogit(draws: int) -> Iterator[Record]:
    """It takes the card wherever CuPy is installed."""
    from xlogit import device

    from bench.mixed_logit import ATTRIBUTES, xlogit_fit

    rows, is_real = workloads.electricity_rows()
    if not (device.using_gpu or is_rehearsal()):
        raise ImportError("xlogit needs CuPy in order to use the card.")
    yield {"real data": is_real, "on cupy": device.using_gpu}
    for run in ("cold", "warm"):
        began = time.perf_counter()
        found = xlogit_fit((rows, ATTRIBUTES, ATTRIBUTES), _draws(draws))
        yield {run: time.perf_counter() - began} | found | {"loglik": f"{found['loglik']:.4f}"}


def _draws(count: int) -> int:
    return count // 10 if is_rehearsal() else count


def target(name: str) -> Iterator[Record]:
    share = 100 if is_rehearsal() else 1
    jobs = {
        "20,000 by 50": lambda: workloads.mixed_logit(20_000 // share, 50, 500),
        "a million households": lambda: workloads.mixed_logit(10**6 // share**2, 10, 256),
        "a million choices": lambda: workloads.plain_logit(10**6 // share),
        "model 16": lambda: workloads.model_16(200 if is_rehearsal() else 1150),
    }
    with check.on_accelerator():
        yield from fitted(jobs[name]())


def sweep() -> Iterator[Record]:
    from bench.sweeps import mixed_sweep

    replications, people, draws = (8, 100, 128) if is_rehearsal() else (1000, 500, 500)
    results = []

    def trial() -> pd.DataFrame:
        results.append(mixed_sweep(replications, people, draws))
        return results[-1].replications

    with check.on_accelerator():
        yield from cold_and_warm(trial)
    coverage = results[0].table()["coverage"].mean()
    yield {"coverage": coverage, "failures": len(results[0].failures)} | peak_memory()


def _without(*names: str) -> contextlib.AbstractContextManager:
    kept = {name: value for name, value in options.GPU_OPTIONS.items() if name not in names}
    return mock.patch.object(options, "GPU_OPTIONS", kept)


_VARIANTS: dict[str, contextlib.AbstractContextManager] = {
    "as it is": contextlib.nullcontext(),
    "with the softmax pass": _without("xla_disable_hlo_passes"),
    "with Triton products": _without("xla_gpu_enable_triton_gemm"),
    "with graphs of loops": mock.patch.dict(
        options.GPU_OPTIONS,
        xla_gpu_enable_command_buffer="FUSION,CUBLAS,CUBLASLT,CUSTOM_CALL,CONDITIONAL,WHILE",
        xla_gpu_graph_min_graph_size=1,
    ),
    "not fused": mock.patch.object(GapKernel, "is_fused", False),
    "a budget of 40 GB": mock.patch.object(plans, "MOST_BYTES", 40 * 10**9),
    "one gap at a time": mock.patch.object(probit, "BY_OCCASION", probit.BY_GAP),
}


def choice(job: str, variant: str) -> Iterator[Record]:
    """A job on the card, with one of dchoice's choices for it changed."""
    with check.on_cpu():
        trial = FAMILIES[job](200 if is_rehearsal() else 1000) if job in FAMILIES else None
    with _VARIANTS[variant], check.on_accelerator():
        if job == "electricity":
            yield from fitted(workloads.electricity(_draws(1500)))
        elif job == "long logit":
            yield from fitted(workloads.mixed_logit(100 if is_rehearsal() else 10_000, 50, 500))
        elif trial is None:
            yield from _derivatives(workloads.model_16(60 if is_rehearsal() else 1150))
        else:
            yield from cold_and_warm(trial)


def _derivatives(job: workloads.Job) -> Iterator[Record]:
    with jax.enable_x64(True):
        likelihood = job.model.likelihood(job.data)
        theta = jax.device_get(likelihood.start)
        yield from cold_and_warm(
            lambda: pd.DataFrame(likelihood._evaluated(theta).gradient), "gradient "
        )
        yield from cold_and_warm(lambda: pd.DataFrame(likelihood.hessian(theta)), "Hessian ")


def crossover(people: int) -> Iterator[Record]:
    """A mixed logit on either side of the work from which dchoice takes the card."""
    with check.on_cpu():
        model, panel, _ = workloads.mixed_logit(people // (20 if is_rehearsal() else 1), 10, 256)
    yield {"work over the threshold": panel.n_occasions * 4 * 256 / WORTH_AN_ACCELERATOR}
    for prefix, where in ("", check.on_accelerator), ("cpu ", check.on_cpu):
        with where():
            yield from cold_and_warm(lambda: model.fit(panel, progress=False).tidy(), prefix)


if __name__ == "__main__":
    warnings.simplefilter("ignore", dc.DchoiceWarning)
    check.admit_cpu()
    for measured in globals()[sys.argv[1]](*map(json.loads, sys.argv[2:])):
        print(json.dumps(measured), flush=True)
