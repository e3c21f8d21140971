"""A model's rule as a part: from utilities to probabilities, the expected best, and a choice."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree
from numpy.typing import DTypeLike

from dchoice.choice.part import Available, ChoiceSets, Part, Theta, Utilities

# A probit's filter gives each occasion points of its own.
Points = Float[Any, "*occasions latent points"]
Uniforms = Float[Array, "#occasions uniforms points"]
ByPoint = Float[Array, "occasions #points"]


class Conditioned(NamedTuple):
    """What earlier choices tell. `log_weights`, and `z` if it moves, have a row after the last."""

    z: Points
    log_weights: Float[Array, "occasions+1 #points"]
    errors: PyTree
    # Any lasting errors' means at each point after the last occasion, and their variances.
    effects: tuple[Float[Array, "effects points"], Float[Array, " effects"]] | None = None


class RulePart(Part):
    """`errors` is whatever the rule knows of the shocks on each occasion; None if they are new."""

    # Whether `condition` moves the points itself, so that they need not be placed for it.
    filters_tastes: ClassVar[bool] = False
    # Which of a person's random streams their tastes come from in `simulate`.
    taste_stream: ClassVar[int] = 0

    @property
    def uniforms(self) -> int:
        """How many uniform variables an occasion's probabilities are simulated with."""
        return 0

    @abc.abstractmethod
    def probabilities(
        self, theta: Theta, utility: Utilities, available: Available, errors: PyTree
    ) -> Utilities:
        """Each alternative's probability or its expected units, or an unbiased simulator."""

    def log_prob(
        self, theta: Theta, utility: Utilities, sets: ChoiceSets, simulator: PyTree
    ) -> Float[Array, " #points"]:
        """That of all the person's choices. `simulator` has any draws that it takes of its own."""
        return self.evidence(theta, utility, sets).sum(axis=0)

    def evidence(self, theta: Theta, utility: Utilities, sets: ChoiceSets) -> ByPoint:
        """Where shocks are new on each occasion: the log probability of each choice that counts."""
        return self.retrace(theta, utility, sets.available, sets.chosen[..., None], None, None)[0]

    @abc.abstractmethod
    def expected_best(
        self, theta: Theta, utility: Utilities, available: Available, errors: PyTree
    ) -> ByPoint:
        """The expected utility of the choice, shock included, up to a constant."""

    def timed(self, waits: Float[Array, " *occasions"] | None) -> Self:
        """Itself for a person with these waits until the next occasion."""
        return self

    def errors(self, theta: Theta, uniforms: Uniforms) -> PyTree:
        """The `errors` of a person whose choices are not known."""
        return uniforms if uniforms.shape[1] else None

    def condition(
        self, theta: Theta, utility: Utilities, z: Points, sets: ChoiceSets, uniforms: Uniforms
    ) -> Conditioned:
        """Weigh the points of the tastes' normal variables by the choices before each occasion.

        If the rule `filters_tastes`, `utility` is at the `basis_points`, and otherwise at `z`.
        """
        totals = running_totals(self.evidence(theta, utility, sets))
        return Conditioned(z, totals, self.errors(theta, uniforms))

    def carried(
        self, theta: Theta, errors: PyTree, turn: Array, points: int, key: PRNGKeyArray | None
    ) -> tuple[PyTree, PyTree, Float[Array, "uniforms points"]]:
        """One occasion's `errors`: the part by point, the part common to them, and the uniforms.

        With a `key`, all that lasts beyond the occasion is drawn, so that `outcomes` can go on.
        """
        if errors is None:
            return None, None, jnp.zeros((0, points), theta.dtype)
        return None, None, errors[jnp.minimum(turn, len(errors) - 1)]

    def outcomes(
        self,
        theta: Theta,
        utility: Utilities,
        available: Available,
        carried: PyTree,
        common: PyTree,
        uniforms: Uniforms,
    ) -> tuple[Float[Array, "alternatives points"], ByPoint, PyTree]:
        """One occasion's probabilities, its expected best, and what each choice leaves carried."""
        offer = theta, utility, available, self.errors(theta, uniforms)
        return self.probabilities(*offer)[0], self.expected_best(*offer), None

    @abc.abstractmethod
    def shocks(
        self, theta: Theta, key: PRNGKeyArray, shape: tuple[int, int, int]
    ) -> tuple[Utilities, PyTree]:
        """Draw what is added to `linked` before the highest is chosen, and its sources."""

    def normals(self, theta: Theta, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        """Draw standard normal variables for `simulate`."""
        return jax.random.normal(key, shape, theta.dtype)

    def linked(self, theta: Theta, utility: Utilities, available: Available) -> Utilities:
        """The values that the shocks are added to."""
        return utility

    @abc.abstractmethod
    def retrace(
        self,
        theta: Theta,
        utility: Utilities,
        available: Available,
        chosen: Bool[Array, "occasions alternatives points"],
        sources: PyTree,
        uniforms: Uniforms | None,
    ) -> tuple[ByPoint, PyTree]:
        """Along simulated paths: each outcome's log density given the earlier ones, and `errors`.

        The outcomes stay as they were drawn, so these carry the derivatives of the paths' law.
        """


class Offer(NamedTuple):
    """Utilities on some occasions, and the rule as it stands on those."""

    utility: Utilities
    rule: RulePart


def basis_points(latent: int, dtype: DTypeLike) -> Float[np.ndarray, "latent latent+1"]:
    """The origin and then each unit vector, at which a linear function is known everywhere."""
    return np.eye(latent, latent + 1, 1, dtype=dtype)


def running_totals(rows: Float[Array, "occasions *shape"]) -> Float[Array, "occasions+1 *shape"]:
    """The sum over the occasions before each one, and then over all."""
    # XLA's own cumulative sum takes time in the square of the length on the CPU.
    totals = jax.lax.scan(lambda total, row: (total + row,) * 2, 0 * rows[0], rows)[1]
    return jnp.pad(totals, [(1, 0)] + [(0, 0)] * (totals.ndim - 1))
