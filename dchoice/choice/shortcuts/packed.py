"""A probit whose people stand one after another in lanes of one length.

One program then serves every panel length, with little padding. Where a person ends, the state
starts afresh. Each occasion has its own copy of theta, so one gradient gives everyone's score.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from dchoice import limits, runtime
from dchoice.choice.coded import CodedModel
from dchoice.choice.likelihood.ghk import ProbitKernel
from dchoice.choice.likelihood.panel import LIGHT
from dchoice.choice.likelihood.person import ChoiceKernel
from dchoice.choice.likelihood.starts import Screen, starting_point
from dchoice.choice.rules import ghk
from dchoice.choice.shortcuts.gaps import Gaps, estimated_decay, gaps_of, has_only_habits, source_of
from dchoice.choice.tastes.covariances import Independent
from dchoice.choice.tastes.integration import Recipe
from dchoice.data.coding.design import Design
from dchoice.estimation.likelihood import Evaluation, Likelihood, Theta, with_fewer_draws
from dchoice.estimation.panel import (
    Person,
    evaluation_of,
    replica_seeds,
    terms_with_scores,
    weighted_sums,
)
from dchoice.estimation.parameters import Parameters
from dchoice.kernels import panel_ghk, tilting
from dchoice.kernels.draws import Codes
from dchoice.kernels.ghk_paths import running_sums
from dchoice.runtime.batches import (
    PersonFunction,
    gather_on_host,
    map_traced,
    narrowed,
    on_device,
    precompile,
    steady_batch,
    sum_on_host,
)
from dchoice.runtime.grouping import pack


@final
class PackedLikelihood(Likelihood):
    """A lane's `extra` is (ends, weights). JAX can transform it, as suits an accelerator."""

    kernel: ProbitKernel
    lanes: Person
    # Each occasion's position in the flattened lanes.
    places: Int[Any, " occasions"]
    lengths: Int[Any, " people"]
    seed: int
    start: Theta
    scale: Theta
    weights: Float[Any, " terms"]
    parameters: Parameters = eqx.field(static=True)

    @classmethod
    def of(
        cls, coded: CodedModel, kernel: ChoiceKernel, design: Design, screened: Screen, seed: int
    ) -> Self | None:
        """The likelihood before any tilting, if it is a linear probit's with independent slopes."""
        model = coded.composition
        is_independent = type(model.tastes.normal.covariance) is Independent
        is_plain = is_independent and model.utility.money is None and model.classes is None
        if type(kernel) is not ProbitKernel or not (is_plain and has_only_habits(model)):
            return None
        start, scale = starting_point(coded, screened)
        lane, offset, length = pack(design.lengths)
        places = (lane * length + offset)[design.person] + design.turn
        rows = np.full((lane.max() + 1, length), -1)
        rows.flat[places] = np.arange(len(places))
        real, owner = rows >= 0, design.person[rows]
        ends = ~real | (design.turn[rows] == design.lengths[owner] - 1)
        data = gaps_of(*source_of(model, design), rows, real, owner)
        data = data._replace(extra=(ends, runtime.in_precision(design.weights[owner] * real)))
        arrays = runtime.in_precision((start, scale, design.weights))
        lanes = Person(data, None, kernel.blank_proposal(data))
        lanes = jax.device_put(lanes) if runtime.plan().is_accelerator else lanes
        fields: tuple[Any, ...] = kernel, lanes, places, design.lengths, seed, *arrays
        return cls(*fields, parameters=coded.parameters)._redraw(seed)  # type: ignore[call-arg, misc]

    def __call__(self, theta: Theta) -> Float[Array, " terms"]:
        return terms_with_scores((self, self._checked(theta)))

    def terms_and_scores(self, theta: Theta) -> tuple[Any, Any]:
        if runtime.is_traced((self, theta)):
            return _by_person(self._lanes(_running_terms_and_scores, theta), self._people)[1]
        if runtime.plan().is_accelerator:
            return jax.device_put(self._evaluated(theta).each())
        by_lane = self._lanes(_terms_and_scores, theta)
        terms, scores = (array.reshape(-1, *array.shape[2:])[self.places] for array in by_lane)
        lasts = np.cumsum(self.lengths) - 1
        scores = np.add.reduceat(scores, lasts - self.lengths + 1)
        return terms[lasts] * self.weights, scores * self.weights[:, None]

    def _terms_alone(self, theta: Theta) -> Float[Any, " terms"]:
        if not runtime.is_traced((self, theta)):
            return super()._terms_alone(theta)
        lasts, weights = self._people
        return self._lanes(_running_terms, theta).ravel()[lasts] * weights

    def _evaluated(self, theta: Theta) -> Evaluation:
        if not runtime.plan().is_accelerator:
            return super()._evaluated(theta)
        function, shared, (lanes,), (batch,), _ = self._task(_running_terms_and_scores, theta)
        totals = on_device(function, shared, lanes, batch, _by_person, self._people)
        return evaluation_of([totals], slice(None))

    def hessian(self, theta: Theta) -> Float[Any, "size size"]:
        if runtime.is_traced((self, theta)):
            return self._lanes(_curvature, theta).sum(axis=0)
        return jax.device_put(sum_on_host(*self._task(_curvature, theta)).astype(self.start.dtype))

    @property
    def integration(self) -> str:
        return "simulation"

    @property
    def _is_adaptive(self) -> bool:
        return self.kernel.is_adaptive

    def adapt(self, theta: Theta) -> Self:
        if not self._is_adaptive:
            return self
        proposal = self._lanes(_proposal, theta)
        return dataclasses.replace(self, lanes=self.lanes._replace(proposal=proposal))

    def _with_weights(self, weights: Float[Any, " terms"]) -> Self:
        ends = self.lanes.data.extra[0]
        by_occasion = jnp.repeat(weights, self.lengths, total_repeat_length=len(self.places))
        by_place = jnp.zeros(ends.size, weights.dtype).at[self.places].set(by_occasion)
        data = self.lanes.data._replace(extra=(ends, by_place.reshape(ends.shape)))
        return dataclasses.replace(self, lanes=self.lanes._replace(data=data), weights=weights)

    def _with_fewer_draws(self) -> Self:
        draws = jax.device_put(with_fewer_draws(self.lanes.draws))
        return dataclasses.replace(self, lanes=self.lanes._replace(draws=draws))

    def _replicas(self) -> Iterator[Self]:
        return map(self._redraw, replica_seeds(self.seed))

    def _redraw(self, seed: int) -> Self:
        (lanes, rivals, length), kernel = self.lanes.data.present.shape, self.kernel
        firsts, whole = np.cumsum(self.lengths) - self.lengths, kernel.recipe(length)
        if runtime.plan().is_accelerator and whole.sequence == "sobol" and length * rivals < 2**14:
            # Each place in a lane has its own person's randomisation of its own turn's points.
            points, keys = whole.codes(np.arange(len(firsts)), seed)
            owners, turns = np.zeros((2, lanes * length), np.int32)
            owners[self.places] = np.arange(len(firsts)).repeat(self.lengths)
            turns[self.places] = np.arange(len(self.places)) - firsts[owners[self.places]]
            keys = keys.reshape(-1, length, rivals)[owners, turns].reshape(lanes, -1)
            draws = runtime.compiled(_in_lanes, False, "recipe")(whole, points, keys, turns)
            return dataclasses.replace(self, lanes=self.lanes._replace(draws=draws))
        limits.check_memory("The draws", "Lower `draws`.", lanes, length, rivals, whole.draws)
        draws = np.full((lanes * length, rivals, whole.draws), 0.5, np.float32)
        for count in np.unique(self.lengths):
            who = np.flatnonzero(self.lengths == count)
            places = self.places[firsts[who, None] + np.arange(count)]
            draws[places] = kernel.recipe(count).on_host(who, seed)
        shaped = jax.device_put(draws.reshape(lanes, length, rivals, -1))
        return dataclasses.replace(self, lanes=self.lanes._replace(draws=shaped))

    @property
    def _prefers_differences(self) -> bool:
        rivals, length = self.lanes.data.present.shape[1:]
        work = len(self.places) * self.kernel.cost(rivals + 1).evaluation
        rows_over = 0 if self.kernel.takes_one_pass(self.start, length) else length
        return self.kernel.prefers_differences(self.start, work, rows_over)

    def _precompile(self, hessian: bool) -> None:
        first = int(runtime.plan().is_accelerator)
        for function in (_terms_and_scores, _curvature)[first : 1 + hessian]:
            precompile(*self._task(function, self.start), summed=function is _curvature)

    @property
    def _people(self) -> tuple[Int[Any, " people"], Float[Any, " people"]]:
        """Each person's last position in the flattened lanes, and their weight."""
        return self.places[self.lengths.cumsum() - 1], self.weights

    def _lanes(self, function: PersonFunction, theta: Theta) -> PyTree:
        """Every lane's result, which stays on an accelerator."""
        _, shared, (lanes,), (batch,), _ = task = self._task(function, theta)
        if runtime.is_traced((self, theta)):
            return map_traced(function, shared, lanes, batch)
        if runtime.plan().is_accelerator:
            return on_device(function, shared, lanes, batch)
        return gather_on_host(*task)[0]

    def _task(self, function: PersonFunction, theta: Theta) -> tuple:
        """The arguments of `map_on_host`."""
        lanes, rivals, length = self.lanes.data.present.shape
        group, is_cpu = self.lanes, not runtime.plan().is_accelerator
        draws = group.draws.shape[-1]
        if function is _proposal:
            # It needs no draws, so one program serves any number of them.
            group, draws = group._replace(draws=None), 1 if is_cpu else self.kernel.method.size
        cost = self.kernel.with_draws(draws).cost(rivals + 1)
        size, widening = cost.footprint(length), cost.widening(len(theta), length)
        if function is _curvature and is_cpu:
            size = max(size * int(widening) // 8, 3 * rivals * len(theta) * draws)
        batch = steady_batch(lanes, size, None, cost.fewest)
        batch = narrowed(batch, widening) if function is _curvature else batch
        light = function is _proposal and lanes * length * cost.centring < LIGHT
        return function, (self.kernel, self._checked(theta)), [group], [batch], light


def _in_lanes(recipe: Recipe, points: Array, keys: Array, turns: Array) -> Array:
    by_place = points.reshape(*recipe.shape, -1)[turns].reshape(*keys.shape, -1)
    return recipe.on_device(Codes(by_place, keys))


def _by_person(by_lane: tuple[Array, Array], people: tuple[Array, Array]) -> tuple:
    lasts, weights = people
    terms, scores = (array.reshape(-1, *array.shape[2:])[lasts] for array in by_lane)
    return weighted_sums((terms, scores), weights)


def _running_terms(shared: tuple[ProbitKernel, Array], lane: Person) -> Float[Array, " occasions"]:
    chain = _chain(*shared, lane.data)
    steps = ghk.steps_of(chain, lane.proposal)
    return ghk.running_log_probs(steps, chain.present, lane.data.extra[0], lane.draws)


def _terms_and_scores(shared: tuple[ProbitKernel, Theta], lane: Person) -> tuple[Array, Array]:
    """The terms so far, and each occasion's part of its person's score."""
    (kernel, theta), ends = shared, lane.data.extra[0]

    def total(thetas: Float[Array, "occasions size"]) -> tuple[Array, Array]:
        terms = _running_terms((kernel, thetas), lane)
        return ends.astype(theta.dtype) @ terms, terms

    return jax.grad(total, has_aux=True)(jnp.broadcast_to(theta, (len(ends), len(theta))))[::-1]


def _running_terms_and_scores(
    shared: tuple[ProbitKernel, Theta], lane: Person
) -> tuple[Array, Array]:
    # A product sums each person's parts in a fixed order, which a GPU's scatter would not.
    terms, parts = _terms_and_scores(shared, lane)
    return terms, running_sums(parts, lane.data.extra[0])


def _curvature(shared: tuple[ProbitKernel, Theta], lane: Person) -> Float[Array, "size size"]:
    (kernel, theta), (ends, weights) = shared, lane.data.extra

    def steps_at(at: Theta) -> panel_ghk.Steps:
        return ghk.steps_of(_chain(kernel, at, lane.data), lane.proposal, tilted=True)

    inputs = _present(lane.data), ends, weights, lane.draws.astype(theta.dtype)
    return kernel.curvature(steps_at, theta, *inputs)


def _proposal(shared: tuple[ProbitKernel, Theta], lane: Person) -> tilting.Approximations:
    chain = _chain(*shared, lane.data)
    return ghk.recursions(shared[0].errors.rivals).fit_approximations(chain, lane.proposal)


def _present(data: Gaps) -> ghk.Present:
    return (data.present & data.counted).T


def _chain(
    kernel: ProbitKernel, theta: Float[Array, "*occasions size"], data: Gaps
) -> panel_ghk.Chain:
    """That of a lane, in which each occasion has its person's traits, and perhaps its own theta."""
    tastes, ends, axis = kernel.model.tastes, data.extra[0], 0 if theta.ndim > 1 else None

    def state_space(theta: Theta, traits: Array, contrasts: Array, x: Array, wait: Array) -> tuple:
        errors = kernel.errors.timed(wait)
        return (
            errors.dynamics(theta, tastes.own(theta)),
            errors.loadings(contrasts, x[..., np.array(tastes.random, int)]),
            x @ tastes.means.location(theta, traits),
        )

    rows = jnp.asarray(kernel.errors.basis(data.x.dtype))[data.order.T]
    decay_at = functools.partial(estimated_decay, kernel.model)
    x = data.at_decay(decay_at(theta) if axis is None else jax.vmap(decay_at)(theta), ends)
    occasions: Any = data.traits, rows[:, :-1] - rows[:, -1:], x.swapaxes(0, 1), data.waits
    laws, loadings, means = jax.vmap(state_space, (axis, 0, 0, 0, 0))(theta, *occasions)
    initial, persistence, innovation = laws
    # After an end the state forgets all, and takes the next person's first law.
    innovation = jnp.where(ends[:, None, None], jnp.roll(initial, -1, axis=0), innovation)
    dynamics = panel_ghk.Dynamics(initial[0], persistence * ~ends[:, None], innovation)
    filter_chain = ghk.recursions(kernel.errors.rivals).filter_chain
    return filter_chain(dynamics, loadings, means, _present(data))
