"""`NestedLogit`: alternatives in a nest share part of their shock."""

from collections.abc import Mapping, Sequence
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from dchoice.data.choice_panel import ChoicePanel
from dchoice.data.design import Coding, Design
from dchoice.data.reading.spelling import find
from dchoice.data.reading.values import as_label
from dchoice.errors import DchoiceError, listing, unknown
from dchoice.estimation.likelihood import Theta
from dchoice.estimation.parameters import Each, Parameters
from dchoice.kernels.logit import ABSENT
from dchoice.kernels.loyalty import advance_loyalty
from dchoice.models.base import LikelihoodModel, as_shifts
from dchoice.models.bound import Bound
from dchoice.models.coefficients import Means
from dchoice.models.loyalty import Loyalty
from dchoice.models.screening import Screen
from dchoice.models.sequences import BoundSequences, SequenceKernel, Trips, Values
from dchoice.models.simulation import Bought, Chooser, Shopper


def _nests(value: Any) -> dict[str, list[Any]]:
    lists = list(value.values()) if isinstance(value, Mapping) else []
    if not lists or not all(isinstance(each, list | tuple | set) for each in lists):
        raise DchoiceError(
            "`nests` must map names to lists of alternatives, as in {'bus': ['red', 'blue']}."
        )
    return {str(name): [as_label(label) for label in each] for name, each in value.items()}


@final
class NestedLogit(LikelihoodModel):
    """The two-level nested logit.

    Args:
        formula, base, loyalty, shifts: As for `Logit`.
        nests: Each nest's alternatives; any other is alone. A nest of two or more has a
            `nest_scale`, which multiplies utilities within it: 1 is the logit, and its inverse is
            the log-sum coefficient.
    """

    formula: str
    base: Any = None
    nests: Mapping[str, Sequence[Any]] = eqx.field(default=None, converter=_nests)
    loyalty: Loyalty | None = None
    shifts: Mapping[str, str] | None = eqx.field(default=None, kw_only=True, converter=as_shifts)

    def __check_init__(self) -> None:
        self._refuse_summed_first_state()
        members = [str(label) for each in self.nests.values() for label in each]
        if twice := {label for label in members if members.count(label) > 1}:
            raise DchoiceError(f"{listing(sorted(twice))} is listed twice in `nests`. Keep one.")

    def _bind(self, coding: Coding) -> Bound:
        return _BoundNested(self, coding)


@final
class _NestedKernel(SequenceKernel, Chooser):
    """`nests` gives each alternative's nest, or -1; their log scales end theta."""

    means: Means = eqx.field(static=True)
    nests: tuple[int, ...] = eqx.field(static=True)

    def values(self, theta: Theta, trips: Trips, once: Array, each: Array) -> tuple[Values, Array]:
        utility = trips.utility(self.means, theta).T
        return self._linked(theta, utility, trips.available.T).T[..., None], once

    def prepare(self, theta: Theta, shopper: Shopper, key: PRNGKeyArray, paths: int) -> tuple:
        weights = self.means.location(theta, shopper.traits)
        shocks = jax.random.gumbel(key, (*shopper.available.shape, paths), theta.dtype)
        inputs = shopper.x @ weights[: shopper.x.shape[-1]], shopper.available, shocks
        return (theta, weights[-1] * self.means.has_loyalty), 0 * shocks[0], inputs

    def scores(self, tastes: PyTree, state: PyTree, inputs: PyTree) -> Array:
        theta, loyalty = tastes
        utility, available, shocks = inputs
        return self._linked(theta, utility[:, None] + loyalty * state, available[:, None]) + shocks

    def advance(self, tastes: PyTree, state: PyTree, bought: Bought, inputs: PyTree) -> PyTree:
        return advance_loyalty(state, bought, self.means.decay(tastes[0]))

    def _linked(
        self,
        theta: Theta,
        utility: Float[Array, "alternatives cases"],
        available: Bool[Array, "alternatives #cases"],
    ) -> Float[Array, "alternatives cases"]:
        """Values whose softmax is the nested logit; an empty nest has only absent members."""
        result = utility
        for nest, log_scale in enumerate(theta[self.means.size :]):
            members = (np.array(self.nests) == nest)[:, None]
            scale = jnp.exp(log_scale)
            inside = members & available
            total = jax.nn.logsumexp(jnp.where(inside, scale * utility, ABSENT), axis=0)
            total = jnp.where(inside.any(axis=0), total, 0)
            result = jnp.where(members, scale * utility + (1 / scale - 1) * total, result)
        return result


class _BoundNested(BoundSequences):
    title = "Nested logit"

    def __init__(self, model: NestedLogit, coding: Coding) -> None:
        super().__init__(model, coding)
        known = [str(a) for a in coding.alternatives]
        self._nests = [-1] * len(coding.alternatives)
        for label in (label for each in model.nests.values() for label in each):
            if find(label, known) is None:
                raise unknown("alternative in `nests`:", label, known)
        names = [name for name, members in model.nests.items() if len(members) > 1]
        for place, name in enumerate(names):
            if len(model.nests[name]) == len(known):
                raise DchoiceError(
                    f"The nest {name!r} holds every alternative, so it has no scale."
                )
            for label in model.nests[name]:
                self._nests[known.index(find(label, known))] = place
        self._scales = [f"nest_scale[{name}]" for name in names]
        means = self.columns.means
        labels = (*self.columns.parameter_labels, *self._scales)
        self.parameters = Parameters(
            labels, (*means.blocks, Each("positive", len(names))), means.ridge()
        )

    def check(self, panel: ChoicePanel) -> None:
        super().check(panel)
        self._refuse_new_alternatives(panel, "nest")

    def sequence_kernel(self) -> _NestedKernel:
        return _NestedKernel(None, self.columns.means, tuple(self._nests))

    def chooser(self, design: Design) -> tuple[Chooser, PyTree]:
        return self.sequence_kernel(), None

    def starting_point(self, screened: Screen) -> tuple[np.ndarray, np.ndarray]:
        return self._after_means(screened, np.zeros(len(self._scales)))

    def caveats(self, estimates: Mapping[str, float]) -> list[str]:
        below = [label for label in self._scales if estimates[label] < 1]
        if not below:
            return []
        return [
            f"{listing(below)} is below 1, where no random utility gives these probabilities. If "
            "it is clearly so, the nest's members are not close substitutes: try other nests."
        ]
