"""What each family asks of an accelerator, counted on any device under the accelerator's plan.

python -m bench.launches [families kalman probit hierarchical host]

Launches are the operations of the optimised HLO times their loops' trips, and steps are those
trips. A loop whose trips depend on the data is taken to make `OPEN_TRIPS`, and a conditional to
run the mean of its branches. These are counts for the device at hand, and not timings.
"""

import collections
import contextlib
import functools
import re
import threading
import time
import warnings
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np

import dchoice as dc
from bench.harness import dispatch
from dchoice import runtime
from dchoice.runtime import plans
from dchoice.runtime.compilation import Program

OPEN_TRIPS = 10
CARD = plans.Plan(True, 11 * 2**30)
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}


def hlo_counts(text: str) -> np.ndarray:
    """A compiled program's launches and steps."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%?([\w.-]+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))

    @functools.cache
    def of(name: str) -> np.ndarray:
        total = np.zeros(2)
        for line in bodies[name].splitlines():
            kind = re.search(r" = .*?[\]})] ([a-z-]+)\(", line)[1]
            called = [
                of(k) for k in re.findall(r"%([\w.-]+)", line.partition("), ")[2]) if k in bodies
            ]
            # The CPU's compiler turns a scatter into a loop.
            if kind == "while" and not re.search(r'op_name="[^"]*/scatter[a-z-]*"', line):
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                total += (int(known[1]) if known else OPEN_TRIPS) * (sum(called) + np.array([0, 1]))
            elif kind in ("call", "conditional"):
                total += np.mean(called, axis=0)
            else:
                total[0] += kind not in _FREE
        return total

    return of(re.search(r"^ENTRY %?([\w.-]+)", text, re.M)[1])


@contextlib.contextmanager
def counted(plan: plans.Plan = CARD, run: bool = True) -> Iterator[collections.Counter]:
    """The totals of the programs that run meanwhile. Unless they `run`, their results are zeros."""
    totals, lock = collections.Counter(), threading.Lock()
    call, fetch = Program.__call__, jax.device_get
    known = functools.cache(lambda form: hlo_counts(form.as_text()))

    def calling(program: Program, *arguments: Any) -> Any:
        form, dynamic = program.form(arguments)
        if form is None:
            return call(program, *arguments)
        sent = sum(k.nbytes for k in jax.tree.leaves(dynamic) if isinstance(k, np.ndarray))
        with lock:
            launches, steps = known(form)
            totals.update(programs=1, launches=launches, steps=steps, sent=sent)
            totals["planned"] = max(totals["planned"], program.planned(*arguments))
        if run:
            return form(*dynamic)
        return jax.tree.map(lambda each: jax.numpy.zeros(each.shape, each.dtype), form.out_info)

    def fetching(tree: Any) -> Any:
        size = sum(k.nbytes for k in jax.tree.leaves(tree) if isinstance(k, jax.Array))
        with lock:
            totals.update(fetches=size > 0, fetched=size)
        return fetch(tree)

    with (
        plans.forced(plan),
        mock.patch.object(Program, "__call__", calling),
        mock.patch.object(jax, "device_get", fetching),
        warnings.catch_warnings(action="ignore", category=dc.DchoiceWarning),
    ):
        yield totals


def _show(name: str, totals: collections.Counter) -> None:
    print(
        f"  {name:32}{totals['launches']:11,.0f} launches{totals['steps']:10,.0f} steps"
        f"{totals['programs']:5} programs{totals['sent'] / 2**20:7.1f} MB sent"
        f"{totals['fetched'] / 2**20:7.2f} MB fetched in{totals['fetches']:4}"
        f"{totals['planned'] / 2**20:8,.0f} MB planned",
        flush=True,
    )


def families() -> None:
    from dchoice.cli.families import FAMILIES

    for name, family in FAMILIES.items():
        trial = family(300)
        with counted() as totals:
            trial()
        _show(f"{name}: a fit", totals)


def _derivatives(name: str, likelihood: Any) -> None:
    """They are counted and not run, since they are sized for a card."""
    for part, function in ("gradient", likelihood._evaluated), ("Hessian", likelihood.hessian):
        with counted(run=False) as totals:
            function(np.asarray(likelihood.start))
        _show(f"{name}: {part}", totals)


def kalman() -> None:
    from bench.aggregate import tuna_model

    model, markets = tuna_model()
    with runtime.precision(), plans.forced(CARD):
        _derivatives("tuna", model.likelihood(markets))


def quickest(model: Any, panel: Any) -> Any:
    """The form of a probit's likelihood that `fit` takes."""
    from dchoice.models.choice.model import encode
    from dchoice.models.choice.screening import screen

    coded, design = encode(model, panel)
    kernel = model._kernel(coded.composition, coded.integration)
    return model._fast_form(coded, kernel, design, screen(coded, design, ()), 0)


def probit() -> None:
    from bench.keane_design import model_16_panel, specification

    panel = model_16_panel(0)
    with runtime.precision(), plans.forced(CARD):
        _derivatives("Model 16", quickest(specification(16), panel))


def hierarchical() -> None:
    model, panel = dc.HierarchicalLogit("price + disp + feat"), dc.datasets.catsup()
    usual = model.fit(panel, progress=False).tidy().effective_draws
    with counted() as totals:
        wide = model.fit(panel, progress=False).tidy().effective_draws
    _show("Catsup: a posterior", totals)
    for name, each in ("the CPU's plan", usual), ("the accelerator's", wide):
        print(f"  effective draws under {name}: least {each.min():.0f}, median {each.median():.0f}")


def host(replications: int = 16) -> None:
    """The time of the threads that run Python, outside compiled programs. Your data count too."""
    from bench.sweeps import mixed_sweep
    from dchoice.studies.study import Study

    spent, run, call = [0.0], Study.run, Program.__call__

    def timed(function: Any, sign: int) -> Any:
        def own(*arguments: Any) -> Any:
            began = time.thread_time()
            found = jax.block_until_ready(function(*arguments))
            spent.append(sign * (time.thread_time() - began))
            return found

        return own

    with plans.forced(plans.ACCELERATOR), warnings.catch_warnings(action="ignore"):
        mixed_sweep(8, chunk_size=4)
        with (
            mock.patch.object(Study, "run", timed(run, 1)),
            mock.patch.object(Program, "__call__", timed(call, -1)),
        ):
            mixed_sweep(replications, chunk_size=4)
    print(f"  the host's work a replication: {1e3 * sum(spent) / replications:.0f} ms")


if __name__ == "__main__":
    dispatch({}, {each.__name__: each for each in (families, kalman, probit, hierarchical, host)})
