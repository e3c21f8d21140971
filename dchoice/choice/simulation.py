"""Draw whole sequences of choices from a composition."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree, Shaped
from scipy import special

from dchoice import limits, runtime
from dchoice.choice.composition import Composition
from dchoice.choice.offers import ByTerm
from dchoice.choice.part import ChoiceSets, Coefficients, Theta, Utilities
from dchoice.choice.rules.applied import Applied
from dchoice.choice.rules.extreme_value import ExtremeValue
from dchoice.choice.tastes.classes import Classes
from dchoice.data.coding.design import Design
from dchoice.kernels.draws import simulation_rng
from dchoice.runtime.passes import Pass
from dchoice.runtime.progress import waiting

# The place of each choice; or if answers are quantities, a further axis has each one's units.
Choices = Shaped[np.ndarray, "scenarios occasions *alternatives paths"]
# Which of a person's random streams their indicators come from; terms count up from the first few.
_ASKED = 2**16


def shocks_of(
    model: Composition, theta: Theta, sets: ChoiceSets, key: PRNGKeyArray, shape: tuple
) -> tuple[Utilities, PyTree]:
    """`RulePart.shocks`, or for quantities the uniforms of `Rule.draw`."""
    if not model.counts_units:
        return model.rule.timed(sets.waits).shocks(theta, key, shape)
    shape, least = (shape[0], shape[1] + 1, shape[2]), jnp.finfo(theta.dtype).tiny
    return jax.random.uniform(jax.random.fold_in(key, 1), shape, theta.dtype, least), None


def taken_in(choices: Array, count: int) -> Shaped[Array, "occasions alternatives paths"]:
    """What `choose` gives, as flags or units."""
    return choices if choices.ndim > 2 else choices[:, None] == np.arange(count)[:, None]


def choose(
    model: Composition,
    theta: Theta,
    sets: ChoiceSets,
    weights: Coefficients,
    starts: ByTerm,
    occasions: ByTerm,
    shocks: Utilities,
    inside: Bool[Array, " alternatives"],
) -> Shaped[Array, "occasions *alternatives paths"]:
    """One person's choices in turn on many paths, each moving the states that the next meets."""

    def step(states: ByTerm, occasion: tuple) -> tuple[ByTerm, Array]:
        formula, x, available, given, observed, seen, shock = occasion
        one = jax.tree.map(lambda leaf: leaf[None], (x, states, seen, formula))
        utility, rule = model.offer(theta, one[0], weights, *one[1:])
        if isinstance(rule, Applied) and model.counts_units:
            units = rule.drawn(theta, utility, available[None], shock[None])[0]
            choices = bought = jnp.where(given >= 0, observed[:, None], units)
        else:
            values = rule.linked(theta, utility, available[None])[0] + shock
            best = jnp.argmax(jnp.where(available[:, None], values, -jnp.inf), axis=0)
            choices = jnp.where(given >= 0, given, best)
            bought = (np.arange(len(available))[:, None] == choices) & inside[:, None]
        triples = zip(model.terms, states, seen, strict=True)
        after = tuple(k.advance(theta, weights, state, x, bought) for k, state, x in triples)
        return after, choices

    paths, formula = shocks.shape[-1], model.utility(sets.x, weights)
    starts = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (*leaf.shape[:-1], paths)), starts)
    inputs = formula, sets.x, sets.available, sets.given, sets.bought, occasions, shocks
    return jax.lax.scan(step, starts, inputs)[1]


class Simulator:
    """Choices on designs that differ only in x, with the same random numbers for all of them.

    The choices that the model conditions on are kept. It will be called so many `times`. With
    `answers` there is one design and one path, and the first axis has each alternative's answer.
    """

    def __init__(
        self,
        model: Composition,
        designs: Sequence[Design],
        paths: int,
        times: int = 1,
        answers: bool = False,
    ) -> None:
        self._design = design = designs[0]
        self._answer = answer = model.answer if answers else None
        first = len(designs) if answer is None else len(design.alternatives)
        self._shape = first, len(design.chosen), *[len(design.inside)] * model.counts_units, paths
        what, fewer = f"{paths:,} simulated paths a person", "Lower `paths`."
        limits.check_memory(what, fewer, *self._shape, each=2)
        limits.check_memory(what, fewer, design.lengths.max(), len(design.inside), paths, each=4)
        asked = None if answer is None else answer.taken(design, answer.asked(design))

        def person(who: Int[np.ndarray, " people"]) -> tuple:
            rows = design.rows_of(who)[0]
            x = np.stack([scenario.columns.at(rows) for scenario in designs], axis=1)
            answers = None if asked is None else runtime.in_precision(asked[rows])
            return self._model.choice_sets(design, who)._replace(x=x, answers=answers), who

        with runtime.precision():
            self._model = model.for_any_path(design)
            work = len(design.inside) * paths * (1 + len(designs))
            work *= 1 + model.work
            self._pass = Pass(design.lengths, work, person, 4 * times, design.width * len(designs))

    def __call__(self, theta: Theta, seed: int) -> Choices:
        """The choices at these parameters."""
        classes, design = self._model.classes, self._design
        if classes is None:
            return self._of_class(theta, seed)
        drawn = _classes_drawn(classes, theta, design, seed, self._shape[-1])
        total: Any = 0
        for place, class_theta in enumerate(classes.thetas(theta)):
            is_member = (drawn[design.person] == place)[:, *[None] * self._model.counts_units]
            total = total + self._of_class(class_theta, seed) * is_member
        return total

    def _of_class(self, theta: Theta, seed: int) -> Choices:
        design = self._design
        kind: Any = np.int16 if self._answer is None else np.int32
        if self._model.counts_units:
            kind = float if self._shape[-1] == 1 else np.float32
        choices = np.empty(self._shape, kind)
        task = _Task(self._model, theta, design.inside, np.uint32(seed), self._shape[-1])
        with runtime.precision(), waiting("Simulating", len(design.lengths)) as advance:
            for who, drawn in self._pass(_simulate, task):
                advance(len(who))
                rows, real = design.rows_of(who)
                choices[:, rows[real]] = drawn.swapaxes(0, 1)[:, :, : rows.shape[1]][:, real]
        return choices


def _classes_drawn(
    classes: Classes, theta: Theta, design: Design, seed: int, paths: int
) -> Int[np.ndarray, "people paths"]:
    shares = special.softmax(classes.log_odds(theta, design.traits), axis=1)
    uniform = simulation_rng(seed).random((len(shares), paths))
    return (uniform[..., None] > shares.cumsum(axis=1)[:, None, :-1]).sum(axis=-1)


def _thetas_drawn(
    model: Composition, design: Design, theta: Theta, seed: int
) -> Float[np.ndarray, "people size"]:
    """The parameters of each person's class, on one path."""
    if (classes := model.classes) is None:
        return np.tile(theta, (len(design.lengths), 1))
    return classes.thetas(theta)[_classes_drawn(classes, theta, design, seed, 1)[:, 0]]


def indicators_drawn(
    model: Composition, design: Design, theta: Theta, seed: int
) -> Float[np.ndarray, "people indicators"]:
    """At the tastes that `Simulator` draws. Blanks stay, unless nobody has answered."""
    assert design.indicators is not None
    thetas, people = _thetas_drawn(model, design, theta, seed), np.arange(len(design.lengths))
    given = runtime.in_precision((model.of_one_class(), thetas, design.traits))
    drawn = np.asarray(_indicators(*given, people.astype(np.int32), np.uint32(seed)), float)
    is_blank = np.isnan(design.indicators)
    return np.where(is_blank & ~is_blank.all(axis=0), np.nan, drawn)


@jax.jit
def _indicators(
    model: Composition, thetas: Array, traits: Array, people: Array, seed: Array
) -> Float[Array, "people indicators"]:
    (part,) = (part for part in model.terms if part.term._has_indicators)

    def of_person(theta: Theta, traits: Array, who: Array) -> Array:
        key = jax.random.fold_in(jax.random.key(seed), who)
        weights = model.utility.weights(model.tastes(theta, traits, _tastes(model, theta, key, 1)))
        draw = functools.partial(
            part.at(theta)._draw_indicators, key=jax.random.fold_in(key, _ASKED)
        )
        return part.at_points(draw, weights)[:, 0]

    return jax.vmap(of_person)(thetas, traits, people)


def _tastes(model: Composition, theta: Theta, key: PRNGKeyArray, paths: int) -> Array:
    """A person's normal variables behind their tastes."""
    key = jax.random.fold_in(key, model.rule.taste_stream)
    return model.rule.normals(theta, key, (model.latent, paths))


@final
class PendingDraws(eqx.Module):
    """Some people's choices as `Simulator` draws them, left for another program to draw."""

    task: "_Task"
    thetas: Float[Any, "people size"]
    sets: ChoiceSets
    members: Int[Any, " people"]

    @classmethod
    def of(
        cls, model: Composition, design: Design, theta: Theta, seed: int, members: np.ndarray
    ) -> Self:
        """For these people, on one path."""
        thetas = _thetas_drawn(model, design, theta, seed)[members]
        model = model.for_any_path(design)
        task = _Task(model, None, design.inside, np.uint32(seed), 1)
        fields = task, thetas, model.choice_sets(design, members), members.astype(np.int32)
        return runtime.in_precision(cls(*fields))

    def choices(self) -> Int[Array, "people occasions"]:
        """Draw them."""

        def of_person(theta: Theta, sets: ChoiceSets, who: Array) -> Array:
            task = dataclasses.replace(self.task, theta=theta)
            return _simulate(task, (sets._replace(x=sets.x[None]), who))[0, :, 0]

        return jax.vmap(of_person)(self.thetas, self.sets, self.members).astype(np.int32)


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

    rule = model.rule.timed(sets.waits)
    z = _tastes(model, theta, key, paths)
    moved = {rule.taste_stream: 4} if len(z) else {}
    normals = [jnp.zeros((occasions, 0, paths), theta.dtype)]
    for place, part in enumerate(model.terms):
        number = part.term._stream + place * (part.pin is not None)
        if part.normals:
            shape = occasions, part.normals, paths
            normals.append(rule.normals(theta, stream(moved.get(number, number)), shape))
    weights = model.weights(theta, sets, z)
    shocks = shocks_of(model, theta, sets, key, (occasions, count, paths))[0]

    def opened(x: Array) -> tuple[ChoiceSets, ByTerm, ByTerm]:
        seen = model.occasions(theta, changed := sets._replace(x=x), weights, jnp.hstack(normals))
        return changed, seen, model.starts(theta, weights, seen)

    baseline, _, starts = opened(sets.x[0])
    if (unknown := model.first_states(theta, baseline, weights, starts)) is not None:
        first = jax.random.categorical(stream(2), unknown[2], axis=0, shape=(paths,))

    def scenario(x: Array) -> Array:
        changed, seen, starts = opened(x)
        if unknown is not None:
            drawn = jax.tree.map(lambda states: states[..., first], unknown[1])
            starts = *starts[: unknown[0]], drawn, *starts[unknown[0] + 1 :]
        choices = choose(model, theta, changed, weights, starts, seen, shocks, task.inside)
        if model.answer is None or sets.answers is None:
            return choices if model.counts_units else choices.astype(jnp.int16)
        bought = (choices[:, None] == np.arange(count)[:, None]) & task.inside[:, None]
        states = model.states(theta, weights, starts, seen, bought)
        utility = model.utilities(theta, x, weights, states, seen)
        assert isinstance(rule, ExtremeValue)
        given = utility, sets.available, sets.answers, choices[:, 0], stream(3)
        return model.answer.draw(theta, rule, *given).T[..., None]

    return jax.vmap(scenario)(sets.x) if sets.answers is None else scenario(sets.x[0])


def simulate_over(
    model: Composition, designs: Sequence[Design], thetas: Theta, paths: int, seed: int
) -> Choices:
    """So many paths in all, shared among the rows of `thetas`."""
    thetas, shape = thetas[:paths], (len(designs), len(designs[0].chosen), paths)
    limits.check_memory(f"{paths:,} simulated paths a person", "Lower `paths`.", *shape, each=4)
    simulator = Simulator(model, designs, -(-paths // len(thetas)), len(thetas))
    drawn = []
    with waiting("Simulating", len(thetas)) as advance:
        for turn, theta in enumerate(thetas):
            drawn.append(simulator(theta, (seed + turn) % 2**32))
            advance(1)
    return np.stack(drawn, axis=-1).reshape(*drawn[0].shape[:-1], -1)[..., :paths]
