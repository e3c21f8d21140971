"""The tuned form of an extreme-value likelihood whose only memory is loyalty."""

import dataclasses
from collections.abc import Callable
from typing import Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dchoice import runtime
from dchoice.choice.likelihood.person import ChoiceKernel, Choices, Cost
from dchoice.choice.likelihood.tastes import TasteKernel
from dchoice.choice.part import ChoiceSets, Theta
from dchoice.choice.rules.extreme_value import ExtremeValue, Gumbel
from dchoice.choice.rules.nests import Crossed, Nests
from dchoice.choice.shortcuts.gaps import (
    Gaps,
    Owned,
    estimated_decay,
    gaps_of,
    gaps_on_device,
    has_only_habits,
    source_of,
)
from dchoice.choice.tastes.integration import Members
from dchoice.choice.terms.loyalty.first_state import FirstState, openings
from dchoice.choice.terms.loyalty.state import LoyaltyState
from dchoice.data.coding.design import Design
from dchoice.estimation.panel import Expansion, Person
from dchoice.kernels.logit import (
    ABSENT,
    MOST_PAIRED,
    Factored,
    expansion,
    fused_log_prob,
    gauss_newton,
    log_prob_and_rivals,
    log_sum,
    rivals_given,
)
from dchoice.runtime.batches import ARRAYS_EACH

# A draw's curvature has the square of so many entries.
_MOST_FUSED_COLUMNS = 128


@final
class GapKernel(TasteKernel):
    """For one choice by a linear utility, with each rival measured from the chosen alternative."""

    owned: Owned | None = None

    @classmethod
    def of(cls, kernel: ChoiceKernel) -> Self | None:
        """The same likelihood in this form, if the model has only parts that it knows."""
        model, method = kernel.model, kernel.method
        if type(model.rule) not in (Gumbel, Nests, Crossed) or not has_only_habits(model):
            return None
        tuned = cls(model, method, None if method is None else method.grid())
        return tuned if tuned.first_state is None or type(model.rule) is Gumbel else None

    def term(self, theta: Theta, person: Person) -> Float[Array, ""]:
        data, first = person.data, self.first_state
        x = data.at_decay(estimated_decay(self.model, theta))
        values, log_weights = self._tastes(theta, person)
        location = self.model.tastes.means.location(theta, data.traits)
        if self.is_fused:
            log_probs = fused_log_prob(self._factored(data, x, location, values))[0]
        else:
            log_probs = log_prob_and_rivals(self._gaps(theta, data, x, location, values))[0]
        log_probs += log_weights
        if first is not None:
            home, opening = data.extra
            beta = self._weights(location, values)
            log_joint = first.logit_log_law(beta, home) + opening.log_evidence(beta, first)
            log_probs += jax.nn.logsumexp(log_joint, axis=0)
        return log_probs[0] if self.method is None else log_sum(log_probs)

    def expansion(self, theta: Theta, person: Person) -> Expansion:
        """It goes by way of each draw's curvature in its utility weights.

        That curvature stands in for the occasions, so they are gone through once and not once
        for each parameter. An estimated decay enters by its Taylor series: loyalty's first two
        derivatives in it are further columns.
        """
        tastes, data = self.model.tastes, person.data
        if not self._expansion_pays(*data.present.shape):
            return super().expansion(theta, person)

        location = tastes.means.location(theta, data.traits)
        decay = estimated_decay(self.model, theta)

        def weights_at(at: Theta) -> tuple[Array, Array]:
            values, log_weights = self._tastes(at, person)
            weights = self._weights(tastes.means.location(at, data.traits), values)
            if decay is None or (moved := estimated_decay(self.model, at)) is None:
                return weights, log_weights
            change = moved - decay
            series = weights[-1] * change, weights[-1] * change**2 / 2
            return jnp.vstack([weights, *series]), log_weights

        x = data.at_decay(decay)
        gaps = self._factored(data, x, location, self._tastes(theta, person)[0])
        if self.is_fused:
            value, totals = fused_log_prob(gaps)
            rivals = rivals_given(gaps, totals)
        else:
            value, rivals = log_prob_and_rivals(gaps.multiplied())
        slopes, information = expansion(rivals, self._all_columns(data, x, decay), self.is_fused)

        log_probs = value + weights_at(theta)[1]
        shares = jax.nn.softmax(log_probs)

        def linear(at: Theta) -> tuple[Float[Array, ""], tuple[Array, Array]]:
            weights, log_weights = weights_at(at)
            logs = (slopes * weights).sum(axis=0) + log_weights
            return shares @ logs, (weights, logs)

        # Those of each draw's log probability, as if that were linear in the weights.
        row = jax.linearize(jax.grad(linear, has_aux=True), theta)[1]
        hessian, (moves, scores) = jax.vmap(row)(np.eye(len(theta), dtype=theta.dtype))
        gradient = scores @ shares
        bends = (information * moves[:, :, None]).sum(axis=1) * shares
        hessian -= jnp.inner(*(array.reshape(len(theta), -1) for array in (moves, bends)))
        centred = scores - gradient[:, None]
        hessian += jnp.inner(centred * shares, centred)
        return log_sum(log_probs), gradient, hessian

    def _expanded_at(self, theta: Theta, data: Gaps, coefficients: Callable) -> Callable:  # type: ignore[override]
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
        given = source_of(self.model, design)
        loyalty = self.model.term(LoyaltyState)

        def gaps(who: Members) -> Gaps:
            data = gaps_of(*given, *design.rows_of(who), who, self.owned)
            if loyalty is None or loyalty.term.law is None:
                return data
            return data._replace(extra=(loyalty.term._inputs(design, who), openings(design, who)))

        return gaps

    def cost(self, alternatives: int) -> Cost:
        method, first = self.method, self.first_state
        work = (alternatives - 1) * (method.count if method else len(self._kept))
        law = 0 if first is None else first.work * (method.count if method else 1)
        # XLA's batched matrix products are slower than its plain ones.
        fewest = 5 if first is None else 1

        def footprint(length: int) -> int:
            if method is None or not runtime.plan().is_accelerator:
                return work * length + law
            # Unless they are fused, the gaps are stored several times over.
            arrays = self._arrays(alternatives - 1, length) * (1.2 if self.is_fused else 10)
            return int(arrays * method.count) // ARRAYS_EACH + law

        def widening(size: int, length: int) -> float:
            if not self.is_fused:
                return size
            if not self._expansion_pays(alternatives - 1, length):
                return 5 * size
            columns = self._columns
            means = columns * (alternatives - 1 > MOST_PAIRED)
            arrays = (alternatives + means) * length + 1.5 * columns * (columns + 2 * size)
            return arrays / self._arrays(alternatives - 1, length)

        return Cost(work, alternatives, footprint, law, fewest, widening)

    @property
    def is_fused(self) -> bool:
        """Whether it takes the form that never stores the gaps, as suits an accelerator."""
        is_logit = isinstance(self.model.rule, Gumbel)
        return is_logit and self.method is not None and runtime.plan().is_accelerator

    @property
    def is_simple_logit(self) -> bool:
        """Whether it has neither nests nor a first state to sum out."""
        return isinstance(self.model.rule, Gumbel) and self.first_state is None

    @property
    def has_quick_hessian(self) -> bool:
        return self.is_simple_logit and self.is_fused

    @property
    def first_state(self) -> FirstState | None:
        """The law of loyalty's first state, if that is summed out."""
        loyalty = self.model.term(LoyaltyState)
        return None if loyalty is None else loyalty.term.law

    @property
    def estimates_decay(self) -> bool:
        """Whether loyalty's decay is a parameter."""
        return any(part.size for part in self.model.terms)

    @property
    def _kept(self) -> Int[np.ndarray, " kept"]:
        """The columns that `Gaps.x` has."""
        every = range(self.model.tastes.means.columns)
        return np.array(every if self.owned is None else self.owned.kept, int)

    @property
    def _columns(self) -> int:
        """The width of `_all_columns`."""
        return self.model.tastes.means.columns + 2 * self.estimates_decay

    def _arrays(self, rivals: int, occasions: int) -> int:
        """How many numbers for each draw the fused gradient stores."""
        return (rivals + 1) * occasions + 4 * (1 + len(self.model.tastes.random))

    def _expansion_pays(self, rivals: int, occasions: int) -> bool:
        """Whether `expansion` may go by the weights, and gains by it."""
        if self.method is None or self.first_state or not isinstance(self.model.rule, Gumbel):
            return False
        if self.is_fused:
            return self._columns <= _MOST_FUSED_COLUMNS
        # It takes longer to compile, holds every pair of rivals, and grows with columns squared.
        gaps = rivals * occasions * self.method.count
        fits = rivals <= 20 and rivals * gaps <= 2**23
        is_narrow = self._columns**2 <= min(144, 2 * rivals * occasions)
        return gaps >= 2**13 and fits and is_narrow and not (self.estimates_decay or self.owned)

    def _all_columns(
        self, data: Gaps, x: Array, decay: Float[Array, ""] | None
    ) -> Float[Array, "rivals occasions columns"]:
        """`x` with any owned columns written out, and then loyalty's slope and bend in a decay."""
        if (owned := self.owned) is not None:
            origin = jnp.zeros(self.model.tastes.means.columns, x.dtype)
            x = jax.jacfwd(lambda at, x=x: owned.gaps(data, at) + x @ at[self._kept])(origin)
        if decay is None:
            return x
        slope_at = jax.jacfwd(lambda at: data.at_decay(at)[..., -1:])
        return jnp.concatenate([x, *jax.jvp(slope_at, (decay,), (jnp.ones_like(decay),))], axis=-1)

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
        rule, gaps = self.model.rule, self._factored(data, x, location, values).multiplied()
        if isinstance(rule, Gumbel):
            return gaps
        assert isinstance(rule, ExtremeValue)
        present = data.present & data.counted
        offered = jnp.pad(present, ((0, 1), (0, 0)), constant_values=True)[..., None]
        every = jnp.pad(gaps, ((0, 1), (0, 0), (0, 0)))
        linked = rule.link(theta, every, offered, data.order[..., None], 0)
        return linked[:-1] - linked[-1]

    def _factored(
        self,
        data: Gaps,
        x: Float[Array, "rivals occasions columns"],
        location: Float[Array, " columns"],
        values: Float[Array, "random draws"],
    ) -> Factored:
        """The gaps in utility. Columns whose weight all draws share are multiplied only once."""
        utility, random = self.model.utility, self.model.tastes.random
        owned = 0 if self.owned is None else self.owned.gaps(data, location)
        common = jnp.where(data.present & data.counted, owned, ABSENT).astype(x.dtype)
        varying = np.arange(len(location)) if utility.money in random else np.array(random, int)
        if len(varying) == len(location):
            return Factored(common, x, self._weights(location, values))
        shared, place = np.setdiff1d(self._kept, varying), self._kept.searchsorted
        common += x[..., place(shared)] @ utility.weights(location[:, None])[shared, 0]
        weights = values * (1 if utility.money is None else -location[utility.money])
        return Factored(common, x[..., place(varying)], weights)
