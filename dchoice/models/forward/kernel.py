"""One person's forward-looking logit: the value of each choice, along observed or drawn choices."""

import itertools
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from dchoice.estimation.likelihood import Theta
from dchoice.estimation.parameters import Each
from dchoice.kernels import planning
from dchoice.kernels.loyalty import advance_loyalty
from dchoice.models.coefficients import Means
from dchoice.models.sequences import SequenceKernel, Trips, Values
from dchoice.models.simulation import Bought, Chooser, Shopper


class Perceptions(NamedTuple):
    """By alternative and state: the utility gained (gamma) and the reward (c); then the g's."""

    gains: Float[Any, "alternatives states"]
    rewards: Float[Any, "alternatives states"]
    reduction: Float[Any, " alternatives"]


@final
class ForwardKernel(SequenceKernel):
    """After `means`, theta has the updates, the rewards, their updates and the reductions.

    A person's `extra` is their `Expectations` on each occasion, or None to solve the plans.
    """

    means: Means = eqx.field(static=True)
    brands: int = eqx.field(static=True)
    alternatives: int = eqx.field(static=True)
    updates: int = eqx.field(static=True)
    horizon: int = eqx.field(static=True)
    discount: float = eqx.field(static=True)
    # The brand whose first reward is no parameter, and that reward.
    anchor: tuple[int, float] | None = eqx.field(static=True)

    def perceptions(self, theta: Theta) -> Perceptions:
        """This works on NumPy arrays too."""
        xp, brands = theta.__array_namespace__(), self.brands
        sizes = [brands * self.updates, brands - (self.anchor is not None), brands * self.updates]
        ends = [*(self.means.size + np.cumsum([0, *sizes])), None]
        gains, first, changes, reduction = (theta[a:b] for a, b in itertools.pairwise(ends))
        pad = np.eye(self.alternatives, brands, dtype=theta.dtype)
        so_far = np.tri(self.updates + 1, self.updates, -1, dtype=theta.dtype).T
        gains = pad @ gains.reshape(brands, self.updates) @ so_far
        if self.horizon == 1:
            return Perceptions(gains, 0 * gains, 0 * gains[:, 0])
        if self.anchor is not None:
            first = xp.insert(first, *self.anchor)
        rewards = pad @ (first[:, None] - changes.reshape(brands, self.updates) @ so_far)
        reduction = pad @ Each("unit").natural(reduction) if self.horizon > 2 else 0 * gains[:, 0]
        return Perceptions(gains, rewards, reduction)

    def values(self, theta: Theta, trips: Trips, once: Array, each: Array) -> tuple[Values, Array]:
        state = jnp.minimum(trips.bought.cumsum(axis=0) - trips.bought, self.updates).T
        utility = trips.utility(self.means, theta).T
        planned = self.planned(theta, utility, state, trips.available.T, trips.extra)
        return planned.T[..., None], once

    def planned(
        self,
        theta: Theta,
        utility: planning.Table,
        state: Int[Array, "alternatives cases"],
        available: Bool[Array, "alternatives #cases"],
        expected: planning.Expectations | None,
    ) -> planning.Table:
        """Each choice's value, from the formula's utility."""
        gains, rewards, reduction = self.perceptions(theta)
        here = state[:, None] == np.arange(self.updates + 1)[:, None]
        gain, reward = ((table[..., None] * here).sum(axis=1) for table in (gains, rewards))
        if self.horizon == 1:
            return utility + gain
        if expected is not None:
            return expected.values(utility + gain, reward, reduction)
        return planning.solved_values(
            utility + gain, reward, reduction, available, self.discount, self.horizon
        )


@final
class ForwardChooser(Chooser):
    """With a first stage, `expected` has a case for each of the `shelves` and each state."""

    kernel: ForwardKernel
    shelves: Bool[Any, "shelves alternatives"] | None
    expected: planning.Expectations | None
    plans: int = eqx.field(static=True)

    def prepare(self, theta: Theta, shopper: Shopper, key: PRNGKeyArray, paths: int) -> tuple:
        means = self.kernel.means
        weights = means.location(theta, shopper.traits)
        shocks = jax.random.gumbel(key, (*shopper.available.shape, paths), theta.dtype)
        inputs = shopper.x @ weights[: shopper.x.shape[-1]], shopper.available, shocks
        start = jnp.zeros(shocks.shape[1:], np.int32), 0 * shocks[0]
        return (theta, weights[-1] * means.has_loyalty), start, inputs

    def scores(self, tastes: PyTree, state: PyTree, inputs: PyTree) -> Array:
        theta, loyalty = tastes
        utility, available, shocks = inputs
        kernel = self.kernel
        expected = None
        if self.shelves is not None:
            shelf = jnp.argmax((self.shelves == available).all(axis=1))
            places = (kernel.updates + 1) ** np.arange(kernel.brands)[::-1]
            code = places @ state[0][: kernel.brands]
            expected = jax.tree.map(lambda table: table[shelf, code], self.expected)
        utility = utility[:, None] + loyalty * state[1]
        return kernel.planned(theta, utility, state[0], available[:, None], expected) + shocks

    def advance(self, tastes: PyTree, state: PyTree, bought: Bought, inputs: PyTree) -> PyTree:
        counts = jnp.minimum(state[0] + bought, self.kernel.updates)
        return counts, advance_loyalty(state[1], bought, self.kernel.means.decay(tastes[0]))

    @property
    def work(self) -> int:
        return self.plans
