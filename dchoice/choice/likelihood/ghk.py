"""One person's multiperiod probit: the GHK likelihood, and the transition probabilities."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dchoice import runtime
from dchoice.choice.composition import Composition
from dchoice.choice.likelihood.person import ChoiceKernel, Choices, Cost, Members
from dchoice.choice.part import ChoiceSets
from dchoice.choice.rules.probit import NormalErrors
from dchoice.choice.shortcuts.gaps import Gaps, estimated_decay, gap_layout, gaps_on_device
from dchoice.choice.tastes.recipes import Recipe
from dchoice.data.coding.design import Design
from dchoice.estimation.likelihood import Theta
from dchoice.estimation.panel import Expansion, PanelLikelihood, Person
from dchoice.kernels import ghk_curvature, panel_ghk, tilting
from dchoice.kernels.ghk import interior, log_mean_exp
from dchoice.kernels.ghk_forms import BY_GAP, BY_OCCASION, Recursions
from dchoice.runtime.batches import ARRAYS_EACH, Guess, PersonFunction, gather_on_host, narrowed

_SLOPE_DRAWS = 48

Ends = Bool[Any, " occasions"]


@final
class ProbitKernel(ChoiceKernel):
    """log P(every rival's utility falls short of the chosen one's, on every occasion)."""

    model: Composition
    draws: int = eqx.field(static=True)
    sequence: str = eqx.field(static=True)
    tilted: bool = eqx.field(static=True)

    def term(self, theta: Theta, person: Person) -> Float[Array, ""]:
        no_ends = np.zeros(len(person.draws), bool)
        return self.log_probs(self.steps(theta, person), person, no_ends)[-1]

    def expansion(self, theta: Theta, person: Person) -> Expansion:
        if not runtime.plan().is_accelerator:
            return super().expansion(theta, person)
        is_last = np.arange(len(person.draws)) == len(person.draws) - 1
        steps_at = functools.partial(self.steps, person=person, tilted=True)
        hessian = self.curvature(steps_at, theta, person, is_last, is_last.astype(theta.dtype))
        return *jax.value_and_grad(self.term)(theta, person), hessian

    def steps(
        self, theta: Array, person: Person, ends: Any = None, tilted: bool = False
    ) -> panel_ghk.Steps:
        """Those of `chain`. If `tilted`, they have a tilt even where there is no proposal."""
        chain = self.chain(theta, person.data, ends)
        if person.proposal is not None:
            return panel_ghk.steps_of(chain, recursions().look_ahead(chain, person.proposal))
        level = panel_ghk.Tilt(jnp.zeros_like(chain.rows), jnp.ones_like(chain.sds))
        return panel_ghk.steps_of(chain, level if tilted else None)

    def log_probs(
        self, steps: panel_ghk.Steps, person: Person, ends: Ends
    ) -> Float[Array, " occasions"]:
        """The log-probability of the choices so far, counted afresh after each of the `ends`."""
        present, uniforms = _present(person.data), person.draws.astype(steps.gains.dtype)
        paths = recursions().draw_paths(steps, present, ends, uniforms, None)
        return log_mean_exp(paths.log_weights)

    def curvature(
        self, steps_at: Callable, theta: Theta, person: Person, ends: Ends, weights: Any
    ) -> Float[Array, "size size"]:
        """The Hessian of the weighted sum of `log_probs` at the `ends`, for tilted steps."""
        inputs = _present(person.data), ends, weights, person.draws.astype(theta.dtype)
        return ghk_curvature.curvature(recursions(), steps_at, theta, *inputs)

    @property
    def integration(self) -> str:
        return "simulation"

    @property
    def is_adaptive(self) -> bool:
        return self.tilted

    def proposal(self, theta: Theta, person: Person) -> tilting.Approximations:
        return recursions().fit_approximations(self.chain(theta, person.data), person.proposal)

    def blank_proposal(self, data: Gaps) -> tilting.Approximations | None:
        zeros = np.zeros(data.present.swapaxes(1, 2).shape, data.x.dtype)
        return tilting.Approximations(zeros, zeros) if self.tilted else None  # type: ignore[arg-type]

    def recipe(self, occasions: int) -> Recipe:
        return Recipe("uniform", self.sequence, (occasions, self._errors.rivals), self.draws)

    def arranged(self, sets: ChoiceSets, choices: Choices) -> Gaps:
        return gaps_on_device(self.model, sets, choices)

    def transitions(
        self,
        theta: Theta,
        data: Gaps,
        uniforms: Float[Array, "occasions rivals draws"],
        ancestry: panel_ghk.Ancestry | None = None,
    ) -> panel_ghk.Transitions:
        """Every alternative's probability on each occasion, in the alternatives' own order."""
        errors, count = self._errors, self._errors.alternatives
        # Append the chosen alternative, whose gap is zero, and undo the reordering.
        back = jnp.argsort(data.order, axis=0)
        x = jnp.pad(data.at_decay(estimated_decay(self.model, theta)), ((0, 1), (0, 0), (0, 0)))
        x = jnp.take_along_axis(x, back[..., None], axis=0).swapaxes(0, 1)
        available = jnp.pad(data.present, ((0, 1), (0, 0)), constant_values=True)
        available = jnp.take_along_axis(available, back, axis=0).T
        contrasts = jnp.broadcast_to(errors.basis(theta.dtype), (len(x), count, count - 1))
        return panel_ghk.transition_probabilities(
            *self._state_space(theta, data.traits, contrasts, x, data.waits),
            available,
            (count - 1 == back.T) & data.counted[:, None],
            interior(uniforms.astype(theta.dtype)),
            ancestry,
        )

    def layout(self, design: Design) -> Callable[[Members], Gaps]:
        return gap_layout(self.model, design)

    def cost(self, alternatives: int) -> Cost:
        rivals, draws = alternatives - 1, self.draws

        def footprint(length: int) -> int:
            if runtime.plan().is_accelerator:
                return self._stored(length, draws) // ARRAYS_EACH
            # The recursion's steps are small, so a batch is sized by one step unless memory binds.
            return max(16 * draws, rivals * draws * length // 5)

        def widening(size: int, length: int) -> float:
            joint = rivals + self._state
            tangents = 8 * length * joint**2 + 6 * joint * draws
            return 1 + size * tangents / self._stored(length, draws)

        return Cost(7 * rivals * draws, rivals * self._state**2, footprint, widening=widening)

    @property
    def _state(self) -> int:
        """The length of the state, with the entry that is always 1."""
        errors = self._errors
        return (
            errors.rivals * (1 + (errors.effects is not None)) + len(self.model.tastes.random) + 1
        )

    def _stored(self, occasions: int, draws: int) -> int:
        """About how many numbers a person's gradient holds on an accelerator."""
        rivals, state = self._errors.rivals, self._state
        return occasions * (
            draws * (16 * rivals + 4 * state) + 12 * (rivals + state) ** 2 + occasions
        )

    @property
    def _errors(self) -> NormalErrors:
        assert isinstance(self.model.rule, NormalErrors)
        return self.model.rule

    def _state_space(
        self, theta: Theta, traits: Array, contrasts: Array, x: Array, waits: Array | None
    ) -> tuple[panel_ghk.Dynamics, Array, Array]:
        """The state's law, and the loadings and means of some utilities."""
        errors, tastes = self._errors.timed(waits), self.model.tastes
        return (
            errors.dynamics(theta, tastes.own(theta)),
            errors.loadings(contrasts, x[..., np.array(tastes.random, int)]),
            x @ tastes.means.location(theta, traits),
        )

    def chain(
        self, theta: Float[Array, "*occasions size"], data: Gaps, ends: Any = None
    ) -> panel_ghk.Chain:
        """With `ends`, the data are several people's in turn, and each occasion has its traits."""
        axis = 0 if theta.ndim > 1 else None
        rows = jnp.asarray(self._errors.basis(data.x.dtype))[data.order.T]
        contrasts, present = rows[:, :-1] - rows[:, -1:], _present(data)
        decay_at = functools.partial(estimated_decay, self.model)
        decay = decay_at(theta) if axis is None else jax.vmap(decay_at)(theta)
        x = data.at_decay(decay, ends).swapaxes(0, 1)
        if ends is None:
            return recursions().filter_chain(
                *self._state_space(theta, data.traits, contrasts, x, data.waits), present
            )
        each = jax.vmap(self._state_space, (axis, 0, 0, 0, 0))
        (initial, persistence, innovation), loadings, means = each(
            theta, data.traits, contrasts, x, data.waits
        )
        # After an end the state forgets all, and takes the next person's first law.
        innovation = jnp.where(ends[:, None, None], jnp.roll(initial, -1, axis=0), innovation)
        dynamics = panel_ghk.Dynamics(initial[0], persistence * ~ends[:, None], innovation)
        return recursions().filter_chain(dynamics, loadings, means, present)


def _present(data: Gaps) -> Bool[Array, "occasions rivals"]:
    return (data.present & data.counted).T


def recursions() -> Recursions:
    """The form of GHK that suits the device."""
    return BY_OCCASION if runtime.plan().is_accelerator else BY_GAP


class TransitionMoments:
    """A probit likelihood's people, as `estimation.simulated_moments.Predictions`."""

    def __init__(self, likelihood: PanelLikelihood) -> None:
        self._likelihood = likelihood
        self._counted = [np.asarray(group.data.counted) for group in likelihood.groups]
        self._groups: dict[int, list[Person]] = {}
        chosen = self._flat([np.asarray(group.data.order)[:, -1] for group in likelihood.groups])
        self.observed = np.eye(likelihood.groups[0].data.order.shape[1], dtype=bool)[chosen]
        owners = zip(likelihood.members, self._counted, strict=True)
        self.person = self._flat([np.asarray(who)[:, None] + 0 * mask for who, mask in owners])

    def probabilities(self, theta: Theta, stream: int) -> tuple[np.ndarray, np.ndarray]:
        """See `Predictions`. A stream's first call settles how its draws are resampled."""
        if stream not in self._groups:
            self._groups[stream] = self._drawn(stream, None)
        results = self._run(_probabilities, theta, self._groups[stream])
        self._groups[stream] = [
            group._replace(proposal=jax.device_put(each[2]))
            for group, each in zip(self._groups[stream], results, strict=True)
        ]
        return self._first_two(results)

    def slopes(self, theta: Theta, stream: int) -> tuple[np.ndarray, np.ndarray]:
        """See `Predictions`. They are averaged over all occasions, and need fewer draws."""
        return self._first_two(self._run(_slopes, theta, self._drawn(stream, _SLOPE_DRAWS)))

    def _drawn(self, stream: int, most_draws: int | None) -> list[Person]:
        likelihood, groups = self._likelihood, []
        kernel = likelihood.kernel
        seed = int(likelihood.seed) + ((8 + stream) << 32)
        assert isinstance(kernel, ProbitKernel)
        kernel = dataclasses.replace(kernel, draws=min(kernel.draws, most_draws or kernel.draws))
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
        first, second = (self._flat([each[k] for each in results]).astype(float) for k in (0, 1))
        return first, second

    def _flat(self, groups: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(
            [each[mask] for each, mask in zip(groups, self._counted, strict=True)]
        )


def _probabilities(shared: tuple[ProbitKernel, Theta], person: Person) -> tuple:
    return shared[0].transitions(shared[1], person.data, person.draws, ancestry=person.proposal)[:3]


def _slopes(shared: tuple[ProbitKernel, Theta], person: Person) -> tuple[Array, Array]:
    kernel, theta = shared
    value, along = jax.linearize(
        lambda at: kernel.transitions(at, person.data, person.draws)[0], theta
    )
    return value, jnp.moveaxis(
        runtime.map_rows(along, np.eye(len(theta), dtype=theta.dtype)), 0, -1
    )
