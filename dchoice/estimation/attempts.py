"""The host's part of a fit that one program carries out: posing it, and judging what it found."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from dchoice import limits, runtime
from dchoice.errors import check_count, warn
from dchoice.estimation.estimate import record_starts, reported, searched_from, starts_agreeing
from dchoice.estimation.inference import verdict
from dchoice.estimation.inference.covariance import replicas_at
from dchoice.estimation.inference.curvature import Curvature, long_way
from dchoice.estimation.inference.flatness import unreproduced
from dchoice.estimation.inference.outcome import Estimate
from dchoice.estimation.likelihood import HostLikelihood, Likelihood, Theta
from dchoice.estimation.parameters import Parameters
from dchoice.estimation.search.climb import Optimum
from dchoice.estimation.search.compiled_fits import Found, Job, Problem
from dchoice.estimation.search.objective import Objective
from dchoice.estimation.search.starts import are_enough, random_starts

# The options of `model.fit` that such a fit can follow.
OPTIONS = frozenset({"dtype", "cluster", "start", "fixed", "starts", "max_iterations", "shortcuts"})


class Attempt(NamedTuple):
    """`finish` gives the fit, or None where the host's own search must look into it."""

    job: Job
    finish: Callable[[Found], Any]


@final
class Record(HostLikelihood):
    """What the host knows of a likelihood: its units, and later its values at the optimum."""

    parameters: Parameters = eqx.field(static=True)
    start: Theta
    scale: Theta
    weights: Float[Any, " terms"]
    integration: str = "exact"
    _shares_draws: bool = False
    found: Any = None

    @classmethod
    def of(cls, likelihood: Likelihood) -> Self:
        """The record of a likelihood that is at hand."""
        arrays = map(np.asarray, (likelihood.start, likelihood.scale, likelihood.weights))
        fields: tuple = *arrays, likelihood.integration, likelihood._shares_draws
        return cls(likelihood.parameters, *fields)

    def job(
        self, problem: Problem, seed: int, options: Mapping[str, Any], coarse_start: bool = False
    ) -> Job:
        """The job of maximising it under the `OPTIONS`."""
        starts, most = options.get("starts", 1), options.get("max_iterations", 500)
        check_count("starts", starts, most=limits.STARTS)
        check_count("max_iterations", most, least=0)
        start, fixed = options.get("start"), options.get("fixed")
        restriction, first = searched_from(self.parameters, self.start, start, fixed)
        firsts = random_starts(first, self.scale, starts, seed)
        vectors = runtime.in_precision((firsts, restriction.values, restriction.template))
        held, is_coarse = tuple(restriction.held.tolist()), coarse_start and start is None
        return Job(problem, *vectors, held, self.parameters, most, is_coarse)  # type: ignore[call-arg]

    def estimate(
        self,
        found: Found,
        options: Mapping[str, Any],
        clusters: Int[np.ndarray, " terms"] | None = None,
        advice: verdict.Advice = verdict.Advice(),  # noqa: B008
        is_quasi: bool = False,
    ) -> Estimate | None:
        """The estimate, if the program found a clear maximum."""
        restriction = searched_from(self.parameters, self.start, None, options.get("fixed"))[0]
        searched, order = np.asarray(found.searched, float), self.parameters.symmetry
        is_ordered = order is None or np.array_equal(order(searched, restriction.held), searched)
        if not found.converged or not is_ordered or restriction.held.all():
            return None
        objective = Objective(dataclasses.replace(self, found=found), restriction)
        point = objective.at(searched)
        curvature = Curvature.of(objective, point)
        is_near = curvature.scaled_gradient <= verdict.tolerance(objective.dtype)
        is_clear = ~curvature.weak | (curvature.eigenvalues > 30 * curvature.floor)
        is_identified = (curvature.identified & is_clear).all()
        if not is_near or not is_identified or long_way(objective, point, curvature) is not None:
            return None
        replica = next(replicas_at(objective, point), None)
        may_be_flat = replica and unreproduced(objective, point, replica.point, curvature)[0].size
        if may_be_flat or (options.get("start") is None and restriction.rivals(searched)):
            return None
        point.searched = searched + curvature.newton_step(point.gradient)
        optimum = Optimum(objective, point, int(found.iterations), True)
        reached = found.reached.tolist()
        if not are_enough(agreed := starts_agreeing(optimum, reached), len(reached)):
            return None
        result = reported(
            optimum, curvature, clusters, optimum.iterations + 1, None, advice, is_quasi
        )
        record_starts(result, reached, agreed)
        for message in result.diagnostics["warnings"]:
            warn(message)
        return result

    def terms_and_scores(self, theta: Theta) -> tuple[Any, Any]:
        return self.found.each

    def hessian(self, theta: Theta) -> Float[Any, "size size"]:
        return self.found.hessian

    def _replicas(self) -> Iterator[Self]:
        for each in zip(*self.found.replicas or (), strict=True):
            yield dataclasses.replace(self, found=self.found._replace(each=each))


@final
class Given(Problem):
    """A likelihood that the host has built, its replicas, and whether it reports its `parts`."""

    likelihood: Likelihood
    others: list[Likelihood]
    has_parts: bool = eqx.field(static=True)

    @classmethod
    def of(cls, likelihood: Likelihood) -> Self:
        """The problem of maximising it."""
        return cls(likelihood, list(likelihood._replicas()), hasattr(likelihood, "parts"))

    def built(self, batch: int | None) -> tuple[Likelihood, None]:
        return self.likelihood, None

    def replicas(self, likelihood: Likelihood) -> list[Likelihood]:
        return self.others

    def parts(self, likelihood: Any, theta: Theta) -> Any:
        return likelihood.parts(theta) if self.has_parts else None
