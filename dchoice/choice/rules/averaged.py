"""A rule's mean over the nodes of an integral that each occasion has to itself."""

from typing import Any, final

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from dchoice.choice.part import Available, Theta, Utilities
from dchoice.choice.rules.answers import ByStage, Taken
from dchoice.choice.rules.base import ByPoint, RulePart, Uniforms


@final
class Averaged(RulePart):
    """The utilities that it meets have all the points at one node, and then at the next."""

    inner: RulePart
    log_weights: Float[Any, " nodes"]

    def log_mean(self, logs: Float[Array, "*shape all"]) -> Float[Array, "*shape points"]:
        """The log of the mean of their exponentials."""
        return jax.nn.logsumexp(self._by_node(logs) + self.log_weights[:, None], axis=-2)

    def stages(self, taken: Taken, logs: ByStage) -> ByStage:
        """From those at the nodes. The earlier stages of an answer tell of its node."""
        answered = (taken[..., None] * logs).sum(axis=2, keepdims=True)
        earlier = answered.cumsum(axis=1) - answered
        return self.log_mean(earlier + logs) - self.log_mean(earlier)

    def probabilities(
        self, theta: Theta, utility: Utilities, available: Available, errors: PyTree
    ) -> Utilities:
        return self._mean(self.inner.probabilities(theta, utility, available, errors))

    def expected_best(
        self, theta: Theta, utility: Utilities, available: Available, errors: PyTree
    ) -> ByPoint:
        return self._mean(self.inner.expected_best(theta, utility, available, errors))

    def shocks(
        self, theta: Theta, key: PRNGKeyArray, shape: tuple[int, int, int]
    ) -> tuple[Utilities, PyTree]:
        raise NotImplementedError("a simulation draws the occasion's normals instead")

    def retrace(
        self,
        theta: Theta,
        utility: Utilities,
        available: Available,
        chosen: Array,
        sources: PyTree,
        uniforms: Uniforms | None,
    ) -> tuple[ByPoint, PyTree]:
        raise NotImplementedError("a simulation draws the occasion's normals instead")

    def _mean(self, values: Float[Array, "*shape all"]) -> Float[Array, "*shape points"]:
        return jnp.exp(self.log_weights) @ self._by_node(values)

    def _by_node(self, values: Float[Array, "*shape all"]) -> Float[Array, "*shape nodes points"]:
        count = len(self.log_weights)
        values = jnp.broadcast_to(values, (*values.shape[:-1], max(count, values.shape[-1])))
        return values.reshape(*values.shape[:-1], count, -1)
