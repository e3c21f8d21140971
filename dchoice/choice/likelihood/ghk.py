"""The proposal of the multiperiod probit, and its transition probabilities."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from dchoice import runtime
from dchoice.choice.likelihood.person import ChoiceKernel, Cost, Placed
from dchoice.choice.part import ChoiceSets, Coefficients, Utilities
from dchoice.choice.rules import ghk
from dchoice.choice.rules.base import basis_points
from dchoice.choice.rules.probit import NormalErrors
from dchoice.choice.tastes.integration import Integration, Recipe
from dchoice.estimation.likelihood import Theta
from dchoice.estimation.panel import Expansion, PanelLikelihood, Person, expansion_of
from dchoice.kernels import ghk_curvature, panel_ghk, tilting
from dchoice.kernels.ghk import interior
from dchoice.runtime.batches import ARRAYS_EACH, Guess, PersonFunction, gather_on_host, narrowed

# Up to so much work times the parameters, differences take a third as long as compiling a Hessian.
_BRIEF = 1e8


@final
class ProbitKernel(ChoiceKernel):
    """GHK's draws, tilted toward the person's later choices if they are adaptive.

    Random tastes are part of the normal errors, so utility is needed only at their basis.
    """

    method: Integration = eqx.field(static=True)

    def placed(self, theta: Theta, person: Person) -> Placed:
        simulator = ghk.Simulator(person.draws, person.proposal)
        return Placed(self._weights(theta, person.data), 0.0, None, simulator)

    def expansion(self, theta: Theta, person: Person) -> Expansion:
        if not runtime.plan().is_accelerator:
            return super().expansion(theta, person)

        def steps_at(at: Theta) -> panel_ghk.Steps:
            return ghk.steps_of(self._chain(at, person.data), person.proposal, tilted=True)

        is_last = np.arange(len(person.draws)) == len(person.draws) - 1
        present = ghk.contrasts(person.data, theta.dtype)[1]
        uniforms = person.draws.astype(theta.dtype)
        inputs: tuple = present, is_last, is_last.astype(theta.dtype), uniforms
        hessian = self.curvature(steps_at, theta, *inputs)
        return *jax.value_and_grad(self.term)(theta, person), hessian

    def curvature(
        self,
        steps_at: Callable[[Theta], panel_ghk.Steps],
        theta: Theta,
        present: ghk.Present,
        ends: Bool[Array, " occasions"],
        weights: Float[Array, " occasions"],
        uniforms: Float[Array, "occasions rivals draws"],
    ) -> Float[Array, "size size"]:
        """`ghk_curvature.curvature`, with as many of its directions at once as memory holds."""

        def total(at: Theta) -> Float[Array, ""]:
            return (weights * ends) @ ghk.running_log_probs(steps_at(at), present, ends, uniforms)

        if not self.takes_one_pass(theta, len(ends)):
            return expansion_of(total, theta)[2]
        each = theta.dtype.itemsize * self._tangents(len(ends))
        map_rows = functools.partial(runtime.map_rows, bytes_each=each)
        inputs = ghk.recursions(self.errors.rivals), steps_at, theta, present, ends, weights
        is_held = each * len(theta) <= runtime.plan().working
        return ghk_curvature.curvature(*inputs, uniforms, None if is_held else map_rows)

    def prefers_differences(self, theta: Theta, work: int, rows_over: int) -> bool:
        """Whether a fit's Hessian is better taken from its gradient, which is so much `work`.

        It is if that takes less time than compiling. It also is if `expansion_of` would take too
        much memory, for its rows over so many occasions.
        """
        # A sweep repeats one model often enough to repay the Hessian's program.
        is_brief = work * len(theta) <= _BRIEF and not runtime.is_confined()
        stored = theta.dtype.itemsize * self._stored(rows_over, self.method.size)
        return is_brief or 2 * stored > runtime.plan().working

    def takes_one_pass(self, theta: Theta, occasions: int) -> bool:
        """Whether memory holds the tangents of all the steps, and of one occasion's draws."""
        rivals, joint = self.errors.rivals, self.errors.rivals + self._state
        tangents = 6 * joint * (occasions * rivals + self.method.size)
        return theta.dtype.itemsize * len(theta) * tangents <= runtime.plan().working

    def proposal(self, theta: Theta, person: Person) -> tilting.Approximations:
        chain = self._chain(theta, person.data)
        return ghk.recursions(self.errors.rivals).fit_approximations(chain, person.proposal)

    def blank_proposal(self, data: PyTree) -> tilting.Approximations | None:
        zeros: Any = np.zeros((*data.bought.shape[:2], self.errors.rivals), data.x.dtype)
        return tilting.Approximations(zeros, zeros) if self.is_adaptive else None

    def recipe(self, occasions: int) -> Recipe:
        shape = occasions, self.errors.rivals
        return Recipe("uniform", self.method.sequence, shape, self.method.size)

    def with_draws(self, count: int) -> Self:
        """The same kernel on so many draws."""
        return dataclasses.replace(self, method=dataclasses.replace(self.method, size=count))

    def transitions(
        self,
        theta: Theta,
        sets: ChoiceSets,
        uniforms: Float[Array, "occasions rivals draws"],
        ancestry: panel_ghk.Ancestry | None = None,
    ) -> panel_ghk.Transitions:
        """See `NormalErrors.transitions`."""
        uniforms = interior(uniforms.astype(theta.dtype))
        return self.errors.transitions(theta, self._levels(theta, sets), sets, uniforms, ancestry)

    def cost(self, alternatives: int) -> Cost:
        rivals, draws = alternatives - 1, self.method.size

        def footprint(length: int) -> int:
            if runtime.plan().is_accelerator:
                return self._stored(length, draws) // ARRAYS_EACH
            # What the gradient stores should stay in the cache, unless few draws make a step brief.
            return max(16 * draws, self._stored(length, draws) // (8 if draws >= 100 else 64))

        def widening(size: int, length: int) -> float:
            return 1 + size * self._tangents(length) / self._stored(length, draws)

        work = 7 * rivals * draws, rivals * self._state**2
        return Cost(*work, footprint, fewest=3, widening=widening)

    @property
    def _state(self) -> int:
        """The length of the state, with the entry that is always 1."""
        lasting = self.errors.rivals * (self.errors.effects is not None)
        return lasting + self.model.tastes.normal.latent + self.errors.rivals + 1

    def _stored(self, occasions: int, draws: int) -> int:
        """About how many numbers a person's gradient holds."""
        rivals, state = self.errors.rivals, self._state
        stored = draws * (16 * rivals + 4 * state) + 12 * (rivals + state) ** 2 + occasions
        return occasions * stored

    def _tangents(self, occasions: int) -> int:
        """About how many more the one-pass Hessian holds for each of its directions."""
        joint = self.errors.rivals + self._state
        return 8 * occasions * joint**2 + 6 * joint * self.method.size

    @property
    def errors(self) -> NormalErrors:
        """The model's rule."""
        assert isinstance(self.model.rule, NormalErrors)
        return self.model.rule

    def _weights(self, theta: Theta, sets: ChoiceSets) -> Coefficients:
        points = basis_points(self.model.tastes.normal.latent, theta.dtype)
        return self.model.weights(theta, sets, points)

    def _levels(self, theta: Theta, sets: ChoiceSets) -> Utilities:
        return self.model.observed(theta, sets, self._weights(theta, sets)).utility

    def _chain(self, theta: Theta, sets: ChoiceSets) -> panel_ghk.Chain:
        return self.errors.chain(theta, self._levels(theta, sets), sets)


class TransitionMoments:
    """A probit likelihood's people, as `estimation.simulated_moments.Predictions`."""

    def __init__(self, likelihood: PanelLikelihood) -> None:
        self._likelihood = likelihood
        chosen = [np.asarray(group.data.chosen) for group in likelihood.groups]
        self._counted = [choices.any(axis=-1) for choices in chosen]
        self._groups: dict[int, list[Person]] = {}
        self.observed = self._flat(chosen)
        owners = zip(likelihood.members, self._counted, strict=True)
        self.person = self._flat([np.asarray(who)[:, None] + 0 * mask for who, mask in owners])

    def probabilities(self, theta: Theta, stream: int) -> tuple[np.ndarray, np.ndarray]:
        """See `Predictions`. A stream's first call settles how its draws are resampled."""
        if stream not in self._groups:
            self._groups[stream] = self._drawn(stream)
        results = self._run(_probabilities, theta, self._groups[stream])
        self._groups[stream] = [
            group._replace(proposal=jax.device_put(result[2]))
            for group, result in zip(self._groups[stream], results, strict=True)
        ]
        return self._first_two(results)

    def slopes(self, theta: Theta, stream: int) -> tuple[np.ndarray, np.ndarray]:
        """See `Predictions`. They are noisier than the probabilities, so they take every draw."""
        return self._first_two(self._run(_slopes, theta, self._drawn(stream)))

    def _drawn(self, stream: int) -> list[Person]:
        likelihood, groups = self._likelihood, []
        kernel = likelihood.kernel
        seed = int(likelihood.seed) + ((8 + stream) << 32)
        for group, who in zip(likelihood.groups, likelihood.members, strict=True):
            draws = kernel.draw(group.data, np.asarray(who), seed)
            shape = *draws.shape[:2], draws.shape[-1]
            unsettled: Any = np.full(shape, -1, np.int32), np.zeros(shape, likelihood.start.dtype)
            groups.append(jax.device_put(Person(group.data, draws, panel_ghk.Ancestry(*unsettled))))
        return groups

    def _run(self, function: PersonFunction, theta: Theta, groups: list[Person]) -> list[tuple]:
        # Every alternative is simulated, so a person takes more room than in the likelihood.
        batches = [-(-2 * batch // self.observed.shape[1]) for batch in self._likelihood.batches]
        if isinstance(self._likelihood.batches[0], Guess):
            wider = self.observed.shape[1] * (len(theta) if function is _slopes else 1) / 2
            batches = [narrowed(batch, wider) for batch in self._likelihood.batches]
        return gather_on_host(function, (self._likelihood.kernel, theta), groups, batches)

    def _first_two(self, results: list[tuple]) -> tuple[np.ndarray, np.ndarray]:
        first, second = (self._flat([group[k] for group in results]).astype(float) for k in (0, 1))
        return first, second

    def _flat(self, groups: list[np.ndarray]) -> np.ndarray:
        return np.concatenate([rows[k] for rows, k in zip(groups, self._counted, strict=True)])


def _probabilities(shared: tuple[ProbitKernel, Theta], person: Person) -> tuple:
    return shared[0].transitions(shared[1], person.data, person.draws, ancestry=person.proposal)[:3]


def _slopes(shared: tuple[ProbitKernel, Theta], person: Person) -> tuple[Array, Array]:
    kernel, theta = shared
    data, draws = person.data, person.draws
    value, along = jax.linearize(lambda at: kernel.transitions(at, data, draws)[0], theta)
    slopes = runtime.map_rows(along, np.eye(len(theta), dtype=theta.dtype))
    return value, jnp.moveaxis(slopes, 0, -1)
