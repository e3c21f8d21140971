"""The tuned form of an extreme-value likelihood whose only memory is loyalty."""

import dataclasses
from collections.abc import Callable
from typing import Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dchoice import runtime
from dchoice.data.design import Design
from dchoice.estimation.panel import Expansion, Person
from dchoice.kernels.logit import ABSENT, expansion, gauss_newton, log_sum, sequence_log_prob
from dchoice.models.choice.gaps import Gaps, Owned, estimated_decay, gap_layout, gaps_on_device
from dchoice.models.choice.kernels import Choices, Cost, Members
from dchoice.models.choice.taste_kernel import TasteKernel
from dchoice.parts.composition import Composition
from dchoice.parts.memory.first_state import FirstState, openings
from dchoice.parts.memory.loyalty import LoyaltyState
from dchoice.parts.part import ChoiceSets, Theta
from dchoice.parts.rules.extreme_value import ExtremeValue, Logit
from dchoice.parts.tastes.integration import Integration
from dchoice.parts.tastes.recipes import Points


@final
class GapKernel(TasteKernel):
    """For one choice by a linear utility, with each rival measured from the chosen alternative."""

    model: Composition
    method: Integration | None = eqx.field(static=True)
    points: Points | None
    owned: Owned | None = None

    def term(self, theta: Theta, person: Person) -> Float[Array, ""]:
        data, first = person.data, self.first_state
        x = data.at_decay(estimated_decay(self.model, theta))
        values, log_weights = self._tastes(theta, person)
        location = self.model.tastes.means.location(theta, data.traits)
        log_probs = sequence_log_prob(self._gaps(theta, data, x, location, values)) + log_weights
        if first is not None:
            home, opening = data.extra
            beta = self._weights(location, values)
            log_joint = first.log_law(beta, home) + opening.log_evidence(beta)
            log_probs += jax.nn.logsumexp(log_joint, axis=0)
        return log_probs[0] if self.method is None else log_sum(log_probs)

    def expansion(self, theta: Theta, person: Person) -> Expansion:
        """It goes by way of each draw's curvature in its utility weights.

        That curvature stands in for the occasions, so they are gone through once and not once
        for each parameter.
        """
        tastes, data = self.model.tastes, person.data
        if not self._expansion_pays(*data.x.shape):
            return super().expansion(theta, person)

        def weights_at(at: Theta) -> tuple[Array, Array]:
            values, log_weights = self._tastes(at, person)
            return self._weights(tastes.means.location(at, data.traits), values), log_weights

        location = tastes.means.location(theta, data.traits)
        values, _ = self._tastes(theta, person)
        centre = self._weights(location, values)
        gaps = self._gaps(theta, data, data.x, location, values)
        value, slopes, information = expansion(gaps, data.x)

        def quadratic(at: Theta) -> Float[Array, ""]:
            weights, log_weights = weights_at(at)
            moves = weights - centre
            bends = (information * moves[:, None]).sum(axis=0)
            return log_sum(value + (moves * (slopes - bends / 2)).sum(axis=0) + log_weights)

        def gradient(at: Theta) -> tuple[Array, tuple[Array, Array]]:
            found = jax.value_and_grad(quadratic)(at)
            return found[1], found

        hessian, found = jax.jacfwd(gradient, has_aux=True)(theta)
        return *found, hessian

    def _expanded_at(self, theta: Theta, data: Gaps, coefficients: Callable) -> Callable:
        def gaps_at(index: Array) -> Array:
            x = data.at_decay(index[-1] if self.estimates_decay else None)
            return self._gaps(theta, data, x, *coefficients(index))

        return lambda index: gauss_newton(gaps_at, index, len(self.model.tastes.random))

    def arranged(self, sets: ChoiceSets, choices: Choices) -> Gaps:
        return gaps_on_device(self.model, sets, choices)

    @property
    def can_arrange(self) -> bool:
        return self.first_state is None and self.owned is None

    def suited_to(self, design: Design) -> Self:
        owned = Owned.of(self.model, design) if self.first_state is None else None
        return dataclasses.replace(self, owned=owned)

    def layout(self, design: Design) -> Callable[[Members], Gaps]:
        gaps, loyalty = gap_layout(self.model, design, self.owned), self.model.find(LoyaltyState)
        if loyalty is None or loyalty.law is None:
            return gaps
        return lambda who: gaps(who)._replace(
            extra=(loyalty.inputs(design, who), openings(design, who))
        )

    def cost(self, alternatives: int) -> Cost:
        method, first = self.method, self.first_state
        work = (alternatives - 1) * (method.count if method else len(self._kept))
        law = 0 if first is None else first.work * (method.count if method else 1)
        # XLA's batched matrix products are slower than its plain ones.
        fewest = 5 if first is None else 1
        # With few occasions, the tastes at the points take most of an accelerator's memory.
        points = method.count * method.latent if method and runtime.plan().is_accelerator else 0
        return Cost(work, alternatives, lambda length: work * length + law + points, law, fewest)

    @property
    def first_state(self) -> FirstState | None:
        """The law of loyalty's first state, if that is summed out."""
        loyalty = self.model.find(LoyaltyState)
        return None if loyalty is None else loyalty.law

    @property
    def estimates_decay(self) -> bool:
        """Whether loyalty's decay is a parameter."""
        return any(each.size for each in self.model.memory)

    @property
    def _kept(self) -> Int[np.ndarray, " kept"]:
        """The columns that `Gaps.x` has."""
        every = range(self.model.tastes.means.columns)
        return np.array(every if self.owned is None else self.owned.kept, int)

    def _expansion_pays(self, rivals: int, occasions: int, columns: int) -> bool:
        """Whether `expansion` may go by the weights, and gains by it."""
        is_linear = isinstance(self.model.rule, Logit) and not self.estimates_decay
        if self.method is None or not is_linear or (self.first_state, self.owned) != (None, None):
            return False
        # It takes longer to compile, holds every pair of rivals, and grows with columns squared.
        gaps = rivals * occasions * self.method.count
        fits = rivals <= 20 and rivals * gaps <= 2**23
        return gaps >= 2**13 and fits and columns**2 <= min(144, 2 * rivals * occasions)

    @property
    def _others(self) -> int:
        return int(self.estimates_decay)

    def _rest_of_index(self, theta: Theta) -> Float[Array, " others"]:
        decay = estimated_decay(self.model, theta)
        return theta[:0] if decay is None else decay[None]

    def _gaps(
        self, theta: Theta, data: Gaps, x: Array, location: Array, values: Array
    ) -> Float[Array, "rivals occasions draws"]:
        """Each rival's linked value less the chosen alternative's."""
        rule, present = self.model.rule, data.present & data.counted
        own = 0 if self.owned is None else self.owned.gaps(data, location)
        gaps = self._utilities(x, jnp.where(present, own, ABSENT).astype(x.dtype), location, values)
        if isinstance(rule, Logit):
            return gaps
        assert isinstance(rule, ExtremeValue)
        offered = jnp.pad(present, ((0, 1), (0, 0)), constant_values=True)[..., None]
        every = jnp.pad(gaps, ((0, 1), (0, 0), (0, 0)))
        linked = rule.link(theta, every, offered, data.order[..., None], 0)
        return linked[:-1] - linked[-1]

    def _utilities(
        self,
        x: Float[Array, "rivals occasions columns"],
        offset: Float[Array, "rivals occasions"],
        location: Float[Array, " columns"],
        values: Float[Array, "random draws"],
    ) -> Float[Array, "rivals occasions draws"]:
        """offset + x @ weights. Columns whose weight all draws share are multiplied only once."""
        utility, random = self.model.utility, self.model.tastes.random
        varying = np.arange(len(location)) if utility.money in random else np.array(random, int)
        shared, place = np.setdiff1d(self._kept, varying), self._kept.searchsorted
        common = offset + x[..., place(shared)] @ utility.weights(location[:, None])[shared, 0]
        if not len(varying):
            return common[..., None]
        if len(varying) == len(location):
            own, weights = x, self._weights(location, values)
        else:
            own = x[..., place(varying)]
            weights = values * (1 if utility.money is None else -location[utility.money])
        # The common part goes in as one more column. Added afterwards, XLA would work it out
        # again inside every loop over the draws.
        own = jnp.concatenate([own, common[..., None]], axis=-1)
        weights = jnp.concatenate([weights, jnp.ones_like(weights[:1])])
        return (own.reshape(-1, len(weights)) @ weights).reshape(*common.shape, -1)
