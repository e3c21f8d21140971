"""The sampler's households under a linear utility whose only memory is a known loyalty."""

import dataclasses
from typing import Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from dchoice import runtime
from dchoice.choice.composition import Composition
from dchoice.choice.hierarchical.households import VECTOR, ChoiceHouseholds, Groups
from dchoice.choice.part import Coefficients
from dchoice.choice.rules.extreme_value import ExtremeValue, Gumbel
from dchoice.choice.rules.nests import Crossed, Nests
from dchoice.choice.shortcuts.gaps import HABITS
from dchoice.choice.shortcuts.linear_choices import Cells, LinearChoices, logit_loglik
from dchoice.choice.tastes.distributions import Transform, sign_of
from dchoice.choice.terms.loyalty.first_state import (
    FirstOccasions,
    FirstState,
    OwnColumns,
    early_lengths,
    homes,
    openings,
)
from dchoice.choice.terms.loyalty.state import LoyaltyState
from dchoice.data.coding.design import Design
from dchoice.estimation.sampling.hierarchy import HouseholdTastes
from dchoice.runtime.batches import batch_size

_ROUGH_MEMORY = 1e-3


@final
class LinearHouseholds(ChoiceHouseholds):
    """`choices` are `LinearChoices`. Any first state's law is a term apart; see `first_state`."""

    openings: Groups | None = None
    homes: OwnColumns | None = None
    law: FirstState | None = None

    @classmethod
    def of(cls, model: Composition, design: Design) -> Self | None:  # type: ignore[override]
        """The households of a design, if the model has only parts that this form knows."""
        law = (loyalty := model.term(LoyaltyState)) and loyalty.term.law
        rules = (Gumbel,) if law else (Gumbel, Nests, Crossed)
        is_known = model.is_linear_with(*HABITS) and type(model.rule) in rules
        if not is_known or any(part.size for part in model.terms):
            return None
        names, work = model.tastes.distributions, len(design.alternatives)
        has_tails = any(sign_of(name) or isinstance(name, Transform) for name in names)
        has_tails |= model.utility.money is not None
        build = LinearChoices.of(model.with_states(design), model.counted(design), has_tails)
        bare = dataclasses.replace(model, terms=model.terms * (not law))
        fields = cls._fields(bare, design, build)
        if not law:
            return cls(*fields)
        early = Groups.of(early_lengths(design), work, lambda who: _last(openings(design, who)))
        prices = design.coding.learned["prices"]
        # Where the law is cut short anyway, float32 halves its cost and adds nothing to its error.
        cut_short = prices.get("memory", 0) > _ROUGH_MEMORY
        with runtime.precision(np.float32 if cut_short else runtime.working_dtype()):
            law = runtime.in_precision(law)
            return cls(*fields, openings=early, homes=_last(homes(design, prices)), law=law)  # type: ignore[misc]

    def __call__(
        self, tastes: HouseholdTastes
    ) -> tuple[Float[Array, " people"], Float[Array, "states people"]]:
        tastes = self._weights(tastes)
        loglik = self.choices.map(self._loglik, tastes)
        if self.law is None or self.openings is None:
            return loglik, tastes[:0]
        log_law = self._log_law(self.law, tastes.astype(self.law.attributes.dtype))
        joint = log_law + self.openings.map(FirstOccasions.log_evidence, tastes)
        return loglik + jax.nn.logsumexp(joint, axis=0), jax.nn.softmax(joint, axis=0)

    def rough(self) -> Self:
        return ChoiceHouseholds.rough(dataclasses.replace(self, law=self.law and self.law.rough()))

    def _loglik(self, data: LinearChoices, weights: Coefficients) -> Float[Array, " people"]:
        is_logit = isinstance(self.model.rule, Gumbel)
        return logit_loglik(data, weights) if is_logit else data.loglik(self._link, weights)

    def _information(self, data: LinearChoices, weights: Coefficients) -> Array:
        return data.information(self._link, weights)

    def _link(self, utility: Cells, available: Array) -> Cells:
        rule, places = self.model.rule, np.arange(len(utility))[:, None, None]
        assert isinstance(rule, ExtremeValue)
        return rule.link(self._theta, utility, available, places, 0)

    def _log_law(self, law: FirstState, tastes: HouseholdTastes) -> Float[Array, "brands people"]:
        people = tastes.shape[1]
        batch = batch_size(people, law.log_available.size)
        if batch >= people:
            return law.logit_log_law(tastes, self.homes)  # type: ignore[arg-type]
        batch += -batch % VECTOR
        picks = np.resize(np.arange(people), (-(-people // batch), batch))
        batches = jax.tree.map(lambda a: jnp.moveaxis(a[..., picks], -2, 0), (tastes, self.homes))
        logs = jax.lax.map(lambda some: law.logit_log_law(*some), batches)
        return logs.swapaxes(0, 1).reshape(law.brands, -1)[:, :people]


def _last(arrays: PyTree) -> PyTree:
    """Move households from the first axis to the last, which had length one."""
    return jax.tree.map(lambda leaf: np.ascontiguousarray(np.moveaxis(leaf[..., 0], 0, -1)), arrays)
