"""Draw whole sequences of choices from any model of random utility."""

from typing import Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from dchoice.data.design import Design
from dchoice.estimation import runtime
from dchoice.kernels.loyalty import choose_in_turn
from dchoice.models.coefficients import Means
from dchoice.models.gaps import over_people
from dchoice.models.loyalty import Loyalty, given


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


class _Chooser(eqx.Module):
    utilities: Utilities = eqx.field(static=True)
    paths: int = eqx.field(static=True)


def simulate_paths(
    utilities: Utilities,
    loyalty: Loyalty | None,
    theta: Float[np.ndarray, " size"],
    design: Design,
    seed: int,
    paths: int,
    changed: Design | None,
) -> Int[np.ndarray, "scenarios occasions paths"]:
    """Choices on `design`; with `changed`, also on that, first freely and then with loyalty held.

    All scenarios share their random numbers. Choices that the model conditions on are kept.
    """
    forced = np.where(given(design, loyalty), design.chosen, -1)
    shelves = [design] if changed is None else [design, changed]

    def person(who: Int[np.ndarray, " people"], rows: Int[np.ndarray, "people turns"]) -> tuple:
        x = np.stack([shelf.x[rows] for shelf in shelves], axis=1)
        return x, design.available[rows], forced[rows], design.traits[who], who

    choices = np.empty((2 * len(shelves) - 1, len(forced), paths), np.int16)
    with runtime.precision():
        shared = (_Chooser(utilities, paths), theta, design.inside, np.uint32(seed))
        work = len(design.alternatives) * paths * len(choices)
        for _, rows, real, each in over_people(_choose, shared, person, design, work):
            choices[:, rows[real]] = each.swapaxes(0, 1)[:, real]
    return choices


def _choose(shared: tuple, person: tuple) -> Int[Array, "scenarios occasions paths"]:
    (chooser, theta, inside, seed), (shelves, available, forced, traits, who) = shared, person
    key = jax.random.fold_in(jax.random.key(seed), who)
    utility, loyalty = jax.vmap(
        lambda x: chooser.utilities.draw_utilities(theta, x, traits, key, chooser.paths)
    )(shelves)
    utility = jnp.where(available[..., None], utility, -jnp.inf)
    decay = chooser.utilities.means.decay(theta)
    return choose_in_turn(utility, loyalty[0], decay, inside, forced).astype(jnp.int16)
