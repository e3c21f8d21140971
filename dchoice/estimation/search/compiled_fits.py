"""Whole fits inside one program: their data, the search, and the exact Hessian.

On an accelerator many are vmapped together. The host only judges what comes back.
"""

import abc
import functools
from collections.abc import Sequence
from operator import itemgetter
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from dchoice import runtime
from dchoice.estimation.inference import verdict
from dchoice.estimation.likelihood import Likelihood, Theta, sums
from dchoice.estimation.parameters import Parameters
from dchoice.estimation.search.climb import Ascent, Driver
from dchoice.estimation.search.objective import Objective
from dchoice.estimation.search.quasi_newton import Search, advance, default_tolerance
from dchoice.estimation.search.restriction import Restriction
from dchoice.kernels.linalg import cholesky_and_inverse
from dchoice.runtime.compilation import outline
from dchoice.runtime.memory import run_sized

# The slowest fit holds up its batch, so one that needs more steps is left to the host.
MOST_ITERATIONS, _MOST_HESSIANS = 150, 3
# The last step starts within so many standard errors of the top, and the Hessian's pass checks it.
_LAST_STEP = {"simulation": 3e-3, "quadrature": 1e-4, "exact": 1e-4}


class Problem(eqx.Module):
    """What a device needs in order to build a likelihood."""

    @property
    def units(self) -> int:
        """The most people that `built` can take at once."""
        return 1

    @property
    def capacity(self) -> float:
        """About how many people, of all the fits together, an accelerator's budget holds."""
        return np.inf

    @abc.abstractmethod
    def built(self, batch: int | None) -> tuple[Likelihood, PyTree]:
        """The likelihood, and any data that it simulated. None leaves batches to the problem."""

    @abc.abstractmethod
    def replicas(self, likelihood: Likelihood) -> list[Likelihood]:
        """See `Likelihood._replicas`."""

    def parts(self, likelihood: Likelihood, theta: Theta) -> PyTree:
        """Whatever else the fit reports."""
        return None


@final
class Job(eqx.Module):
    """A problem with the starts of its search, and the fields of its `Restriction`."""

    problem: Problem
    firsts: Float[Any, "starts size"]
    values: Theta
    template: Theta
    held: tuple[bool, ...] = eqx.field(static=True)
    parameters: Parameters = eqx.field(static=True)
    max_iterations: int = eqx.field(static=True)
    coarse_start: bool = eqx.field(static=True)


class Found(NamedTuple):
    """The best optimum. Derivatives are in theta, and replicas lie along a leading axis."""

    searched: Theta
    converged: Bool[Any, ""]
    iterations: Int[Any, ""]
    each: tuple[Float[Any, " terms"], Float[Any, "terms size"]]
    hessian: Float[Any, "size size"]
    replicas: tuple[Float[Any, "replicas terms"], Float[Any, "replicas terms size"]] | None
    reached: Float[Any, " starts"]
    simulated: PyTree
    parts: PyTree


def solve_all(jobs: Sequence[Job], width: int) -> list[Found]:
    """Jobs of one `outline`. An accelerator takes `width` at once, or as many as memory holds."""
    if not runtime.plan().is_accelerator:
        program = runtime.compiled(_solve, False, "batch", one_core=runtime.is_confined())
        return [jax.device_get(program(job, None)) for job in jobs]
    results: list[Found] = []
    program, units = runtime.compiled(_solve_together, False, "batch"), jobs[0].problem.units

    def arguments(size: int) -> tuple:
        # A short batch is filled up, so that it needs no program of its own.
        places = np.minimum(len(results) + np.arange(max(1, size // units)), len(jobs) - 1)
        return jax.tree.map(_stacked, *(jobs[k] for k in places.tolist())), min(size, units)

    most = int(max(1, min(width * units, jobs[0].problem.capacity / len(jobs[0].firsts))))
    while len(results) < len(jobs):
        batch = jax.device_get(run_sized(program, outline(jobs[0]), most, arguments))
        results += [jax.tree.map(itemgetter(k), batch) for k in range(len(batch.searched))]
    return results[: len(jobs)]


def _stacked(*leaves: Any) -> Any:
    return (jnp if isinstance(leaves[0], jax.Array) else np).stack(leaves)


def _solve_together(jobs: Job, batch: int) -> Found:
    return jax.vmap(lambda job: _solve(job, batch))(jobs)


@jax.default_matmul_precision("highest")
def _solve(job: Job, batch: int | None) -> Found:
    likelihood, simulated = job.problem.built(batch)
    restriction = Restriction(job.parameters, np.array(job.held), job.values, job.template)  # type: ignore[arg-type]
    budget = min(job.max_iterations, MOST_ITERATIONS)
    tolerance = max(default_tolerance(likelihood), _LAST_STEP[likelihood.integration])
    objective = Objective(likelihood, restriction)
    rough = Objective(likelihood._with_fewer_draws(), restriction) if job.coarse_start else None

    def from_start(first: Theta) -> Ascent:
        driver = Driver(jax.lax.while_loop, _step)
        return driver.ascend(objective, rough, restriction.canonical(first), tolerance, budget)

    if len(job.firsts) == 1:
        best = from_start(job.firsts[0])
        reached = best.search.loglik[None]
    else:
        ends = runtime.map_rows(from_start, job.firsts)
        reached = ends.search.loglik
        best = jax.tree.map(itemgetter(jnp.argmax(reached)), ends)
    search, likelihood = best.search, likelihood._centred(best.centres)
    searched, each, hessian = _polished(likelihood, restriction, search.trial)
    theta, replicas, others = restriction.expand(searched), job.problem.replicas(likelihood), None
    if replicas:
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *replicas)
        others = runtime.map_rows(lambda replica: replica.terms_and_scores(theta), stacked)
    return Found(
        searched,
        search.converged & best.settled,
        search.iterations + 1,
        each,
        hessian,
        others,
        reached * likelihood.weights.mean(),
        simulated,
        job.problem.parts(likelihood, theta),
    )


def _step(objective: Objective, search: Search, tolerance: float) -> Search:
    likelihood, trial = objective.likelihood, search.trial
    terms, scores = likelihood.terms_and_scores(objective.theta(trial))
    totals = sums(terms, objective.restriction.pull_back(trial)(scores), likelihood.weights)
    unit = likelihood.weights.mean()
    return advance(search, (total / unit for total in totals), likelihood.scale, tolerance)


def _polished(likelihood: Likelihood, restriction: Restriction, first: Theta) -> tuple:
    """Newton's steps until the exact Hessian finds the top near; with that point's derivatives."""
    unit, size = likelihood.weights.mean(), len(first)

    def expand(state: tuple) -> tuple:
        searched, count = state[0] + state[3], state[-1]
        each, hessian = likelihood._expanded(restriction.expand(searched))
        chain = restriction.pull_back(searched)
        information = np.diag(restriction.held) - chain(chain(hessian).T) / unit
        inverse = cholesky_and_inverse(information)[1]
        pull = inverse @ chain(each[1].sum(axis=0)) / unit
        return searched, each, hessian, pull @ inverse, jnp.linalg.norm(pull), count + 1

    def is_far(state: tuple) -> Array:
        distance, count = state[-2:]
        return (
            (count < _MOST_HESSIANS) & (distance > verdict.tolerance(first.dtype)) & (distance < 1)
        )

    zeros = functools.partial(jnp.zeros, dtype=first.dtype)
    each = zeros(len(likelihood.weights)), zeros((len(likelihood.weights), size))
    blank = first, each, zeros((size, size)), zeros(size), zeros(()) + 0.5, 0
    return jax.lax.while_loop(is_far, expand, blank)[:3]
