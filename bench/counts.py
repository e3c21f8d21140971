"""What dchoice's programs ask of an H100, counted by XLA's GPU compiler without a card.

python -m bench.counts [electricity logit probit gibbs families likelihoods ...]

It needs the `cuda13` extra; `make counts` gives that an environment of its own. `bench.hlo` says
what counts as a kernel and as a byte moved. They are not timings. The only time here is the
compiler's, in CPU seconds and without the trials by which it tunes kernels on a real card.
With TOP=n in the environment, each program's n heaviest kernels are listed.
"""

import os

os.environ["JAX_PLATFORMS"] = "cpu"

import collections
import dataclasses
import functools
import re
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np
import pandas as pd

import dchoice as dc
from bench import h100, workloads
from bench.decisions import design, weeks
from bench.harness import dispatch
from bench.sweeps import mixed_sweep
from dchoice import runtime
from dchoice.choice.models import fitting
from dchoice.cli.families import FAMILIES, offers
from dchoice.estimation.panel import PanelLikelihood
from dchoice.estimation.sampling import mcmc
from dchoice.runtime import plans
from dchoice.studies import together


class _Caught(BaseException):
    """It carries the arguments of a call out of a fit, which so goes no further."""


def arguments_of(module: Any, name: str, work: Callable[[], Any]) -> tuple:
    """Those with which some work first calls a function."""

    def catch(*arguments: Any, **_: Any) -> None:
        raise _Caught(*arguments)

    try:
        with mock.patch.object(module, name, catch):
            work()
    except _Caught as caught:
        return caught.args
    raise LookupError(f"{name} was not called.")


def show(title: str, programs: list[h100.Counted], per: float = 1) -> None:
    """A line for each program. Kernels and bytes moved are those of one call, over `per`."""
    print(f"  {title}: compiling takes {sum(p.seconds for p in programs):.1f} CPU s")
    for program in programs:
        totals = program.totals()
        print(
            f"    {program.name:26}{program.calls or 'no':>4} calls"
            f"{totals['kernels'] / per:10,.0f} kernels{totals['moved'] / per / 1e9:9.2f} GB moved"
            f"{totals['temporary'] / 1e9:7.2f} GB temporary{totals['planned'] / 1e9:7.2f} planned"
            f"{program.seconds:6.1f} CPU s",
            flush=True,
        )
        if top := int(os.environ.get("TOP", "0")):
            _show_heaviest(program, top)


def _show_heaviest(program: h100.Counted, count: int) -> None:
    # A launch costs about as much as moving 10 MB.
    loops = collections.Counter(kernel.times for kernel in program.module.kernels())
    print("      " + " + ".join(f"{kernels} x {times:g}" for times, kernels in loops.items()))
    kernels = sorted(program.module.kernels(), key=lambda k: -k.times * max(k.bytes, 1e7))
    for instruction, times, moved in kernels[:count]:
        shape = re.sub(r"\{[^}]*\}", "", instruction.shape)[:60]
        source = re.search(r'op_name="([^"]*)|$', instruction.attributes)[1] or ""
        print(
            f"      {times:6g} x {moved / 1e6:9.1f} MB  {instruction.name[:36]:36} {shape:60} "
            f"{source[-50:]}"
        )


def derivatives(title: str, job: workloads.Job) -> None:
    """The programs of a job's fit, which are too large for a CPU to run under this plan."""
    with h100.counted(runs=False) as programs, runtime.precision():
        (likelihood,) = arguments_of(fitting, "estimate", lambda: job.model.fit(job.data))
        theta = np.asarray(likelihood.start)
        likelihood.adapt(theta)
        likelihood._evaluated(theta)
        likelihood.hessian(theta)
    show(title, programs)


def in_a_users_program(title: str, job: workloads.Job, hessian: bool = False) -> None:
    """`model.likelihood` under the user's own `jit`, and so without dchoice's compiler options."""
    functions = {"gradient": jax.value_and_grad(lambda theta, terms: terms(theta).sum())}
    functions |= {"hessian": lambda theta, terms: terms.hessian(theta)} if hessian else {}
    with plans.forced(h100.PLAN), runtime.precision():
        # Centring the draws changes no shape.
        with mock.patch.object(PanelLikelihood, "_is_adaptive", False):
            likelihood = job.model.likelihood(job.data)
        arguments = likelihood.start, likelihood
        programs = [h100.Counted(f, arguments, {}, name) for name, f in functions.items()]
    for program in programs:
        program.calls = 1
    show(f"{title}, model.likelihood", programs)


def electricity() -> None:
    job = workloads.electricity()
    with h100.counted(runs=True) as programs:
        fit = job.model.fit(job.data, progress=False)
    show(f"Electricity's default fit, to a log-likelihood of {fit.loglik:.3f}", programs)


def logit() -> None:
    job = workloads.mixed_logit(20_000, 50, 500)
    derivatives("20,000 people, 50 choices, 500 draws", job)
    in_a_users_program("the same", job, hessian=True)


def loyalty() -> None:
    model, panel, _ = workloads.mixed_logit(20_000, 50, 500)
    model = dataclasses.replace(model, loyalty=dc.Smoothed())
    derivatives("the large logit with an estimated decay", workloads.Job(model, panel))


def constants() -> None:
    model = dc.MixedLogit("price + size + feat", random={"price": "normal"}, draws=500)
    panel = offers(4000, 20, [f"b{k:02}" for k in range(30)])
    panel = model.simulate(dict.fromkeys(model.labels(panel), 0.5), panel)
    derivatives("4,000 people, 20 choices among 30, 500 draws", workloads.Job(model, panel))


def millions() -> None:
    derivatives("a million households", workloads.mixed_logit(10**6, 10, 256))
    derivatives("a plain logit of a million choices", workloads.plain_logit(10**6))


def probit() -> None:
    job = workloads.model_16()
    derivatives("Model 16", job)
    in_a_users_program("Model 16", job, hessian=True)


def gibbs() -> None:
    model, panel = dc.HierarchicalLogit("price + disp + feat"), dc.datasets.catsup()
    with h100.counted(runs=False) as programs:
        arguments_of(mcmc._Tally, "add", lambda: model.fit(panel, progress=False))
    sweeps = mcmc.Schedule("gibbs", 4, 500, 1000, 4, 400).plan[2]
    show("Catsup's posterior, for each sweep of 32 chains", programs, sweeps)


def sweep() -> None:
    with h100.counted(runs=False) as programs, runtime.precision():
        work = functools.partial(mixed_sweep, 128, chunk_size=128)
        jobs, width = arguments_of(together, "solve_all", work)
        together.solve_all(jobs, width)
    show(f"{len(jobs)} replications of the sweep", programs)


def decisions() -> None:
    model, truth = design("random tastes", "abcd")
    shelf, panel = (
        pd.DataFrame({"price": 2.5}, [*"abcd"]),
        model.simulate(truth, weeks(64, 6, "abcd")),
    )
    posterior = model.sample(panel, progress=False, chains=2, warmup=50, draws=16)
    plain, smoothed = (
        dc.Logit("price", loyalty=k).fit(panel, progress=False)
        for k in (dc.LastChoice(), dc.Smoothed(0.7))
    )
    jobs = {
        "an equilibrium over 32 draws": lambda: posterior.equilibrium(None, 1, shelf),
        "a path over 32 draws": lambda: posterior.price_path([1] * 4, 1, shelf, 8),
        "offers over 32 draws": lambda: posterior.targeting({1: {"price": -0.5}}, {"a": 1}, shelf),
        "a Markov-perfect duopoly": lambda: plain.equilibrium(None, 1, shelf[:2], discount=0.9),
        "a steady state in cells": lambda: smoothed.equilibrium({"a": 1}, 1, shelf, discount=0.9),
    }
    for title, job in jobs.items():
        with h100.counted(runs=True) as programs:
            job()
        show(title, programs)


def designs() -> None:
    levels = {"size": [1, 2, 3], "price": [1, 2, 3, 4]}
    draws = np.random.default_rng(0).normal([0.5, 1, -1, 1], 0.1, (32, 4))
    prior = dict(zip(["C(size)[T.2]", "C(size)[T.3]", "price", "sd[price]"], draws.T, strict=True))
    model = dc.MixedLogit("0 + C(size) + price", random={"price": "normal"})
    with h100.counted(runs=True) as programs:
        dc.score_design(model, prior, dc.design(model, prior, levels, 8, effort=0.1))
    show("a mixed logit's design and its score, at 32 draws", programs)


def families() -> None:
    for name, family in FAMILIES.items():
        trial = family(300)
        with h100.counted(runs=True) as programs:
            trial()
        show(name, programs)


def likelihoods() -> None:
    for name, family in FAMILIES.items():
        if name not in ("gmm", "sweep"):
            in_a_users_program(name, workloads.Job(*family(300).args))


if __name__ == "__main__":
    warnings.simplefilter("ignore", dc.DchoiceWarning)
    sections = (
        electricity,
        logit,
        loyalty,
        constants,
        millions,
        probit,
        gibbs,
        sweep,
        decisions,
        designs,
    )
    dispatch({}, {section.__name__: section for section in (*sections, families, likelihoods)})
