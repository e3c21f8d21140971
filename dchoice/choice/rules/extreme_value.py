"""Rules with extreme-value shocks: the logit, and any other as a logit in linked values."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from dchoice.choice.part import Available, Description, Theta, Utilities
from dchoice.choice.rules.base import ByPoint, RulePart, Uniforms
from dchoice.kernels.linalg import reduced
from dchoice.kernels.logit import ABSENT

FEATURES: Mapping[str, Sequence[str]] = {"extreme-value shocks": []}
_PLAIN = Description(features=FEATURES)


class ExtremeValue(RulePart):
    """The probabilities are the softmax of `link`, and the expected best is its log-sum.

    Attributes:
        stream: Which of a person's random streams the shocks come from; None for their own key.
    """

    stream: int | None = eqx.field(static=True, kw_only=True, default=1)

    @abc.abstractmethod
    def link(
        self,
        theta: Theta,
        utility: Float[Array, "*shape"],
        available: Bool[Array, "*#shape"],
        alternatives: Int[Any, "*#shape"],
        axis: int,
    ) -> Float[Array, "*shape"]:
        """The values, for `alternatives` that lie in any order along an axis.

        A constant added to all the utilities must add the same to all the values.
        """

    def linked(self, theta: Theta, utility: Utilities, available: Available) -> Utilities:
        places = np.arange(utility.shape[1])[:, None]
        return self.link(theta, utility, available[..., None], places, 1)

    def log_probabilities(
        self, theta: Theta, utility: Utilities, available: Available
    ) -> Utilities:
        """The logs of `probabilities`."""
        values = self._offered(theta, utility, available)
        values -= reduced(jnp.maximum, jnp.max, jax.lax.stop_gradient(values), 1)[:, None]
        return values - jnp.log(reduced(jnp.add, jnp.sum, jnp.exp(values), 1))[:, None]

    def probabilities(
        self, theta: Theta, utility: Utilities, available: Available, errors: None
    ) -> Utilities:
        odds = self._odds(theta, utility, available)[0]
        return odds * (1 / reduced(jnp.add, jnp.sum, odds, 1))[:, None]

    def expected_best(
        self, theta: Theta, utility: Utilities, available: Available, errors: None
    ) -> ByPoint:
        odds, peak = self._odds(theta, utility, available)
        return peak + jnp.log(reduced(jnp.add, jnp.sum, odds, 1))

    def shocks(
        self, theta: Theta, key: PRNGKeyArray, shape: tuple[int, int, int]
    ) -> tuple[Utilities, None]:
        key = key if self.stream is None else jax.random.fold_in(key, self.stream)
        return jax.random.gumbel(key, shape, theta.dtype), None

    def retrace(
        self,
        theta: Theta,
        utility: Utilities,
        available: Available,
        chosen: Bool[Array, "occasions alternatives #points"],
        sources: None,
        uniforms: Uniforms | None,
    ) -> tuple[ByPoint, None]:
        taken = jnp.where(chosen, self.linked(theta, utility, available), 0)
        best = self.expected_best(theta, utility, available, None)
        log_probs = reduced(jnp.add, jnp.sum, taken, 1) - best
        return jnp.where(chosen.any(axis=1), log_probs, 0), None

    def _offered(self, theta: Theta, utility: Utilities, available: Available) -> Utilities:
        return jnp.where(available[..., None], self.linked(theta, utility, available), ABSENT)

    def _odds(self, theta: Theta, utility: Utilities, available: Available) -> tuple[Array, Array]:
        values = self._offered(theta, utility, available)
        peak = reduced(jnp.maximum, jnp.max, jax.lax.stop_gradient(values), 1)
        return jnp.exp(values - peak[:, None]), peak


@final
class Gumbel(ExtremeValue):
    """Independent shocks, which give the plain logit."""

    about: Description = eqx.field(static=True, kw_only=True, default=_PLAIN)

    def link(
        self, theta: Theta, utility: Array, available: Array, alternatives: Any, axis: int
    ) -> Array:
        return utility
