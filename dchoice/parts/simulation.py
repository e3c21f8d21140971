"""Draw whole sequences of choices from a composition."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray
from scipy import special

from dchoice import runtime
from dchoice.data.design import Design
from dchoice.kernels.draws import simulation_rng
from dchoice.parts.composition import Composition, Each
from dchoice.parts.memory.base import widened
from dchoice.parts.part import ChoiceSets, Coefficients, Theta, Utilities
from dchoice.runtime.batches import Pass
from dchoice.runtime.progress import waiting

Choices = Int[np.ndarray, "scenarios occasions paths"]


def choose(
    model: Composition,
    theta: Theta,
    sets: ChoiceSets,
    weights: Coefficients,
    starts: Each,
    news: Each,
    shocks: Utilities,
    inside: Bool[Array, " alternatives"],
) -> Int[Array, "occasions paths"]:
    """One person's choices in turn on many paths, each moving the states that the next meets."""

    def step(states: Each, occasion: tuple) -> tuple[Each, Array]:
        formula, available, given, new, shock = occasion
        one, before, now = jax.tree.map(lambda each: each[None], (available, states, new))
        utility = model.utilities(
            theta, sets._replace(available=one), weights, before, now, formula[None]
        )
        values = model.rule.linked(theta, utility, one)[0] + shock
        best = jnp.argmax(jnp.where(available[:, None], values, -jnp.inf), axis=0)
        choices = jnp.where(given >= 0, given, best)
        bought = (np.arange(len(available))[:, None] == choices) & inside[:, None]
        triples = zip(model.memory, states, new, strict=True)
        return tuple(
            each.advance(theta, state, bought, own) for each, state, own in triples
        ), choices

    occasions = model.utility(sets.x, weights), sets.available, sets.given, news, shocks
    return jax.lax.scan(step, widened(starts, shocks.shape[-1]), occasions)[1]


class Simulator:
    """Choices on designs that differ only in x, with the same random numbers for all of them.

    The choices that the model conditions on are kept. It will be called so many `times`.
    """

    def __init__(
        self, model: Composition, designs: Sequence[Design], paths: int, times: int = 1
    ) -> None:
        self._design = design = designs[0]
        self._shape = len(designs), len(design.chosen), paths

        def person(who: Int[np.ndarray, " people"]) -> tuple:
            rows = design.rows_of(who)[0]
            x = np.stack([each.columns.at(rows) for each in designs], axis=1)
            return self._model.choice_sets(design, who)._replace(x=x), who

        with runtime.precision():
            self._model = model.for_any_path(design)
            work = len(design.inside) * paths * (1 + len(designs))
            work *= 1 + sum(each.work for each in model.memory)
            self._pass = Pass(design.lengths, work, person, 4 * times, design.width * len(designs))

    def __call__(self, theta: Theta, seed: int) -> Choices:
        """The choices at these parameters."""
        classes, design = self._model.classes, self._design
        if classes is None:
            return self._of_class(theta, seed)
        shares = special.softmax(classes.log_odds(theta, design.traits), axis=1)
        uniform = simulation_rng(seed).random((len(shares), self._shape[-1]))
        drawn = (uniform[..., None] > shares.cumsum(axis=1)[:, None, :-1]).sum(axis=-1)
        total: Any = 0
        for place, own in enumerate(classes.thetas(theta)):
            total = total + self._of_class(own, seed) * (drawn[design.person] == place)
        return total

    def _of_class(self, theta: Theta, seed: int) -> Choices:
        design, choices = self._design, np.empty(self._shape, np.int16)
        task = _Task(self._model, theta, design.inside, np.uint32(seed), self._shape[-1])
        with runtime.precision(), waiting("Simulating", len(design.lengths)) as advance:
            for who, each in self._pass(_simulate, task):
                advance(len(who))
                rows, real = design.rows_of(who)
                choices[:, rows[real]] = each.swapaxes(0, 1)[:, :, : rows.shape[1]][:, real]
        return choices


class _Task(eqx.Module):
    model: Composition
    theta: Any
    inside: Any
    seed: Any
    paths: int = eqx.field(static=True)


def _simulate(task: _Task, person: tuple) -> Int[Array, "scenarios occasions paths"]:
    """A seed's streams are part of the interface: a sweep's store resumes on them."""
    (sets, who), model, theta, paths = person, task.model, task.theta, task.paths
    key = jax.random.fold_in(jax.random.key(task.seed), who)
    occasions, count = sets.available.shape

    def stream(number: int) -> PRNGKeyArray:
        return jax.random.fold_in(key, number)

    rule = model.rule
    z = rule.normals(theta, stream(rule.taste_stream), (model.tastes.normal.latent, paths))
    normals = [jnp.zeros((occasions, 0, paths), theta.dtype)] + [
        rule.normals(theta, stream(each.stream), (occasions, each.normals, paths))
        for each in model.memory
        if each.normals
    ]
    weights = model.weights(theta, sets, z)
    starts, log_law = model.starts(theta, weights, sets)
    if log_law is not None:
        first = jax.random.categorical(stream(2), log_law, axis=0, shape=(paths,))
        starts = jax.tree.map(lambda each: each[:, first] if each.shape[1] > 1 else each, starts)
    shocks = rule.shocks(theta, key, (occasions, count, paths))[0]

    def scenario(x: Array) -> Array:
        own = sets._replace(x=x)
        news = model.news(theta, own, jnp.concatenate(normals, axis=1))
        return choose(model, theta, own, weights, starts, news, shocks, task.inside)

    return jax.vmap(scenario)(sets.x).astype(jnp.int16)


def simulate_over(
    model: Composition, designs: Sequence[Design], thetas: Theta, paths: int, seed: int
) -> Choices:
    """So many paths in all, shared among the rows of `thetas`."""
    thetas = thetas[:paths]
    simulator = Simulator(model, designs, -(-paths // len(thetas)), len(thetas))
    found = []
    with waiting("Simulating", len(thetas)) as advance:
        for turn, theta in enumerate(thetas):
            found.append(simulator(theta, (seed + turn) % 2**32))
            advance(1)
    return np.stack(found, axis=-1).reshape(*found[0].shape[:2], -1)[..., :paths]
