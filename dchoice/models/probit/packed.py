"""A probit whose people stand one after another in lanes of one length.

One program then serves every panel length, with little padding. Where a person ends, the state
starts afresh. Each occasion has its own copy of theta, so one gradient gives everyone's score.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dchoice import runtime
from dchoice.data.design import Design
from dchoice.estimation.likelihood import Evaluation, HostLikelihood, Theta, with_fewer_draws
from dchoice.estimation.panel import Person, evaluation_of, replica_seeds, weighted_sums
from dchoice.estimation.parameters import Parameters
from dchoice.kernels import panel_ghk, tilting
from dchoice.kernels.draws import Codes
from dchoice.kernels.ghk_curvature import curvature
from dchoice.models.choice.gaps import gaps_by_row
from dchoice.models.probit.kernel import ProbitKernel
from dchoice.parts.tastes.recipes import Recipe
from dchoice.runtime.batches import (
    PersonFunction,
    gather_on_host,
    on_device,
    precompile,
    steady_batch,
    sum_on_host,
)
from dchoice.runtime.grouping import pack


@final
class PackedLikelihood(HostLikelihood):
    """A lane's `extra` is (ends, weights)."""

    kernel: ProbitKernel
    lanes: Person
    # Each occasion's position in the flattened lanes.
    places: Int[np.ndarray, " occasions"]
    lengths: Int[np.ndarray, " people"]
    seed: int
    start: Theta
    scale: Theta
    weights: Float[Any, " terms"]
    parameters: Parameters = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        kernel: ProbitKernel,
        design: Design,
        seed: int,
        start: Theta,
        scale: Theta,
        parameters: Parameters,
    ) -> Self:
        """The likelihood before any tilting."""
        lane, offset, length = pack(design.lengths)
        places = (lane * length + offset)[design.person] + design.turn
        rows = np.full((lane.max() + 1, length), -1)
        rows.flat[places] = np.arange(len(places))
        real, owner = rows >= 0, design.person[rows]
        ends = ~real | (design.turn[rows] == design.lengths[owner] - 1)
        data = gaps_by_row(kernel.model, design)(rows, real, owner)
        data = data._replace(extra=(ends, runtime.in_precision(design.weights[owner] * real)))
        own = runtime.in_precision((start, scale, design.weights))
        lanes = Person(data, None, kernel.blank_proposal(data))
        lanes = jax.device_put(lanes) if runtime.plan().is_accelerator else lanes
        return cls(kernel, lanes, places, design.lengths, seed, *own, parameters)._redraw(seed)  # type: ignore[call-arg, arg-type]

    def terms_and_scores(self, theta: Theta) -> tuple[Any, Any]:
        (found,) = gather_on_host(*self._task(_terms_and_scores, theta))
        terms, scores = (each.reshape(-1, *each.shape[2:])[self.places] for each in found)
        lasts = np.cumsum(self.lengths) - 1
        scores = np.add.reduceat(scores, lasts - self.lengths + 1)
        return terms[lasts] * self.weights, scores * self.weights[:, None]

    def _evaluated(self, theta: Theta) -> Evaluation:
        if not runtime.plan().is_accelerator:
            return super()._evaluated(theta)
        function, shared, (lanes,), (batch,), _ = self._task(_terms_and_scores, theta)
        owners = np.arange(len(self.lengths)).repeat(self.lengths)
        extra = self.places, owners, np.cumsum(self.lengths) - 1, self.weights
        found = on_device(function, shared, lanes, batch, _by_person, extra)
        return evaluation_of([found], slice(None))

    def hessian(self, theta: Theta) -> Float[Any, "size size"]:
        return sum_on_host(*self._task(_curvature, theta))

    @property
    def integration(self) -> str:
        return "simulation"

    @property
    def _is_adaptive(self) -> bool:
        return self.kernel.tilted

    def adapt(self, theta: Theta) -> Self:
        if not self._is_adaptive:
            return self
        function, shared, groups, batches, _ = task = self._task(_proposal, theta)
        if runtime.plan().is_accelerator:
            proposal = on_device(function, shared, groups[0], batches[0])
        else:
            (proposal,) = gather_on_host(*task)
        return dataclasses.replace(self, lanes=self.lanes._replace(proposal=proposal))

    def _with_fewer_draws(self) -> Self:
        draws = jax.device_put(with_fewer_draws(self.lanes.draws))
        return dataclasses.replace(self, lanes=self.lanes._replace(draws=draws))

    def _replicas(self) -> Iterator[Self]:
        return map(self._redraw, replica_seeds(self.seed))

    def _redraw(self, seed: int) -> Self:
        (lanes, rivals, length), kernel = self.lanes.data.present.shape, self.kernel
        firsts, whole = np.cumsum(self.lengths) - self.lengths, kernel.recipe(length)
        if runtime.plan().is_accelerator and kernel.sequence == "sobol" and length * rivals < 2**14:
            # Each place in a lane has its own person's randomisation of its own turn's points.
            points, keys = whole.codes(np.arange(len(firsts)), seed)
            owners, turns = np.zeros((2, lanes * length), np.int32)
            owners[self.places] = np.arange(len(firsts)).repeat(self.lengths)
            turns[self.places] = np.arange(len(self.places)) - firsts[owners[self.places]]
            keys = keys.reshape(-1, length, rivals)[owners, turns].reshape(lanes, -1)
            draws = runtime.compiled(_in_lanes, False, "recipe")(whole, points, keys, turns)
            return dataclasses.replace(self, lanes=self.lanes._replace(draws=draws))
        draws = np.full((lanes * length, rivals, kernel.draws), 0.5, np.float32)
        for own in np.unique(self.lengths):
            who = np.flatnonzero(self.lengths == own)
            places = self.places[firsts[who, None] + np.arange(own)]
            draws[places] = kernel.recipe(own).on_host(who, seed)
        shaped = jax.device_put(draws.reshape(lanes, length, rivals, -1))
        return dataclasses.replace(self, lanes=self.lanes._replace(draws=shaped))

    def _precompile(self, hessian: bool) -> None:
        for function in (_terms_and_scores, _curvature)[
            runtime.plan().is_accelerator : 1 + hessian
        ]:
            precompile(*self._task(function, self.start), summed=function is _curvature)

    def _task(self, function: PersonFunction, theta: Theta) -> tuple:
        """The arguments of `map_on_host`."""
        lanes, rivals, length = self.lanes.data.present.shape
        kernel = dataclasses.replace(self.kernel, draws=self.lanes.draws.shape[-1])
        each = kernel.cost(rivals + 1).footprint(length)
        if function is _curvature:
            each = max(each, 3 * rivals * len(theta) * self.kernel.draws)
        group = self.lanes
        if function is _proposal:
            # It needs no draws, so one program serves any number of them.
            group, each = group._replace(draws=None), self.kernel.cost(rivals + 1).footprint(length)
        shared, batch = (self.kernel, self._checked(theta)), steady_batch(lanes, each, None, 1)
        return function, shared, [group], [batch], False


def _in_lanes(recipe: Recipe, points: Array, keys: Array, turns: Array) -> Array:
    own = points.reshape(*recipe.shape, -1)[turns].reshape(*keys.shape, -1)
    return recipe.on_device(Codes(own, keys))


def _by_person(found: tuple[Array, Array], extra: tuple) -> tuple:
    places, owners, lasts, weights = extra
    terms, scores = (each.reshape(-1, *each.shape[2:])[places] for each in found)
    scores = jax.ops.segment_sum(scores, owners, len(lasts), indices_are_sorted=True)
    return weighted_sums((terms[lasts], scores), weights)


def _steps(
    kernel: ProbitKernel, theta: Array, lane: Person, tilted: bool = False
) -> panel_ghk.Steps:
    chain = kernel.chain(theta, lane.data, lane.data.extra[0])
    if lane.proposal is not None:
        return panel_ghk.steps_of(chain, tilting.look_ahead(chain, lane.proposal))
    level = panel_ghk.Tilt(jnp.zeros_like(chain.rows), jnp.ones_like(chain.sds))
    return panel_ghk.steps_of(chain, level if tilted else None)


def _terms_and_scores(shared: tuple[ProbitKernel, Theta], lane: Person) -> tuple[Array, Array]:
    (kernel, theta), data, ends = shared, lane.data, lane.data.extra[0]

    def total(thetas: Float[Array, "occasions size"]) -> tuple[Array, Array]:
        own = (data.present & data.counted).T, ends, lane.draws.astype(theta.dtype)
        each = panel_ghk.running_log_probs(_steps(kernel, thetas, lane), *own)
        return ends.astype(theta.dtype) @ each, each

    return jax.grad(total, has_aux=True)(jnp.broadcast_to(theta, (len(ends), len(theta))))[::-1]


def _curvature(shared: tuple[ProbitKernel, Theta], lane: Person) -> Float[Array, "size size"]:
    (kernel, theta), data = shared, lane.data
    own = (data.present & data.counted).T, *data.extra, lane.draws.astype(theta.dtype)
    return curvature(lambda at: _steps(kernel, at, lane, tilted=True), theta, *own)


def _proposal(shared: tuple[ProbitKernel, Theta], lane: Person) -> tilting.Approximations:
    chain = shared[0].chain(shared[1], lane.data, lane.data.extra[0])
    return tilting.fit_approximations(chain, lane.proposal)
