"""Draw whole sequences of choices from any model of random utility."""

import abc
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from dchoice import runtime
from dchoice.data.design import Design
from dchoice.estimation.likelihood import Theta
from dchoice.kernels.loyalty import advance_loyalty
from dchoice.models.coefficients import Means
from dchoice.models.gaps import over_people

Values = Float[Array, "alternatives paths"]
Bought = Bool[Array, "alternatives paths"]


class Shopper(NamedTuple):
    """One person on one version of the shelves. `extra` is whatever else the model needs."""

    x: Float[Array, "occasions alternatives columns"]
    available: Bool[Array, "occasions alternatives"]
    traits: Float[Array, " traits"]
    extra: PyTree


class Chooser(eqx.Module):
    """How one person chooses, on many paths at once, given a state that purchases move."""

    @abc.abstractmethod
    def prepare(
        self, theta: Theta, shopper: Shopper, key: PRNGKeyArray, paths: int
    ) -> tuple[PyTree, PyTree, PyTree]:
        """Draw the person's tastes, the first state, and the inputs of each occasion."""

    @abc.abstractmethod
    def scores(self, tastes: PyTree, state: PyTree, inputs: PyTree) -> Values:
        """Each alternative's value on an occasion, shocks included; the highest is chosen."""

    @abc.abstractmethod
    def advance(self, tastes: PyTree, state: PyTree, bought: Bought, inputs: PyTree) -> PyTree:
        """The state after the occasion."""

    @property
    def work(self) -> int:
        """The cost of an alternative on an occasion, in units of a logit's array element."""
        return 1


class Utilities(Protocol):
    """A hashable recipe for one person's random utilities."""

    @property
    def means(self) -> Means:
        """The leading part of theta."""

    def draw_utilities(
        self,
        theta: Float[Array, " size"],
        x: Float[Array, "occasions alternatives columns"],
        traits: Float[Array, " traits"],
        key: PRNGKeyArray,
        paths: int,
    ) -> tuple[Float[Array, "occasions alternatives paths"], Float[Array, "#paths"]]:
        """Utility apart from loyalty, shocks included, and the weight on the loyalty state."""


class LoyalChooser(Chooser):
    """Utility is linear in the loyalty state, which starts at zero."""

    utilities: Utilities = eqx.field(static=True)

    def prepare(
        self, theta: Theta, shopper: Shopper, key: PRNGKeyArray, paths: int
    ) -> tuple[PyTree, PyTree, PyTree]:
        utility, loyalty = self.utilities.draw_utilities(
            theta, shopper.x, shopper.traits, key, paths
        )
        return (loyalty, self.utilities.means.decay(theta)), jnp.zeros_like(utility[0]), utility

    def scores(self, tastes: PyTree, state: PyTree, inputs: PyTree) -> Values:
        return inputs + tastes[0] * state

    def advance(self, tastes: PyTree, state: PyTree, bought: Bought, inputs: PyTree) -> PyTree:
        return advance_loyalty(state, bought, tastes[1])


class _Task(eqx.Module):
    chooser: Chooser
    theta: Any
    inside: Any
    seed: Any
    paths: int = eqx.field(static=True)


def simulate_paths(
    chooser: Chooser,
    theta: Float[np.ndarray, " size"],
    shelves: list[Design],
    extra: PyTree,
    given: Bool[np.ndarray, " occasions"],
    seed: int,
    paths: int,
) -> Int[np.ndarray, "scenarios occasions paths"]:
    """Choices on each of `shelves`, and then on all but the first with the first's states.

    All scenarios share their random numbers. The `given` choices are kept. The arrays of `extra`
    have a row a person.
    """
    design = shelves[0]
    forced = np.where(given, design.chosen, -1)

    def person(who: Int[np.ndarray, " people"], rows: Int[np.ndarray, "people turns"]) -> tuple:
        x = np.stack([shelf.x[rows] for shelf in shelves], axis=1)
        own = jax.tree.map(lambda each: each[who], extra)
        return Shopper(x, design.available[rows], design.traits[who], own), forced[rows], who  # type: ignore[arg-type]

    choices = np.empty((2 * len(shelves) - 1, len(forced), paths), np.int16)
    with runtime.precision():
        task = _Task(chooser, theta, design.inside, np.uint32(seed), paths)
        work = len(design.alternatives) * paths * len(choices) * chooser.work
        for _, rows, real, each in over_people(_choose, task, person, design, work):
            choices[:, rows[real]] = each.swapaxes(0, 1)[:, real]
    return choices


def _choose(task: _Task, person: tuple) -> Int[Array, "scenarios occasions paths"]:
    (shopper, forced, who), chooser = person, task.chooser
    key = jax.random.fold_in(jax.random.key(task.seed), who)
    tastes, starts, inputs = jax.vmap(
        lambda x: chooser.prepare(task.theta, shopper._replace(x=x), key, task.paths),
        out_axes=(0, 0, 1),
    )(shopper.x)
    count = len(shopper.x)
    tastes = jax.tree.map(lambda each: each[0], tastes)
    # Which shelves and which states each scenario has.
    shelf = np.r_[:count, 1:count]
    held = np.r_[:count, [0] * (count - 1)].astype(int)

    def step(states: PyTree, occasion: tuple) -> tuple[PyTree, Array]:
        own, available, given = occasion
        values = jax.vmap(chooser.scores, (None, 0, 0))(
            tastes,
            jax.tree.map(lambda each: each[held], states),
            jax.tree.map(lambda each: each[shelf], own),
        )
        best = jnp.argmax(jnp.where(available[:, None], values, -jnp.inf), axis=1)
        choices = jnp.where(given >= 0, given, best)
        taken = np.arange(len(available))[:, None] == choices[:count, None]
        bought = taken & task.inside[:, None]
        return jax.vmap(chooser.advance, (None, 0, 0, 0))(tastes, states, bought, own), choices

    choices = jax.lax.scan(step, starts, (inputs, shopper.available, forced))[1]
    return choices.swapaxes(0, 1).astype(jnp.int16)
