"""Try a model's utility on the sample, where its form is not known beforehand."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dchoice import runtime
from dchoice.choice.coded import CodedModel
from dchoice.choice.composition import Composition
from dchoice.choice.part import ChoiceSets, Theta, Utilities
from dchoice.choice.rules.base import Offer, basis_points
from dchoice.data.choices.grid import Grid
from dchoice.data.coding.design import Design
from dchoice.errors import DchoiceError, listing
from dchoice.runtime.passes import Pass

# A term with more parameters is taken for a network, whose weights have no units of their own.
MOST_MEASURED = 16


class _Report(NamedTuple):
    """For one person: where each own term's state and utility are no numbers, and the slopes."""

    faults: Bool[Array, "terms 2 occasions alternatives"]
    has_gradient: Bool[Array, ""]
    # The sums of the squares of utility's slopes, about each occasion's mean.
    squares: Float[Array, " slopes"]


def measured_units(coded: CodedModel, design: Design, grid: Grid, start: Theta) -> dict[int, float]:
    """By position, the change in each of the own terms' parameters that moves utility by about one.

    A term that gives no number at the start is refused.
    """
    model = coded.composition.of_one_class()
    ruled = [part for part in model.terms if part.is_rule and part.pin]
    model = dataclasses.replace(model, terms=(*model.flow().terms, *ruled))
    if not (parts := [part for part in model.terms if part.pin is not None]):
        return {}
    names = [part.pin.name for part in parts if part.pin]
    columns = np.array([k for part in parts for k in part.about.guesses], int)
    spans = [part.own(np.arange(len(start))) for part in parts if part.size <= MOST_MEASURED]
    places = np.concatenate([columns[:0], *spans])
    places = places[~coded.own.bounded()[places]]
    people = _people(coded.composition, design, 2 + len(columns) + len(places))
    squares = np.zeros(len(columns) + len(places))
    for who, report in people(_report, runtime.in_precision((model, start, columns, places))):
        rows, real = design.rows_of(who)
        faults = report.faults[..., : rows.shape[1], :] & real[:, None, None, :, None]
        for person, term, kind, turn, alternative in np.argwhere(faults)[:1]:
            method = "__call__" if kind else "update" if turn else "init"
            if kind and parts[term].is_rule:
                is_own = parts[term].term._defines("log_likelihood")
                method = "log_likelihood" if is_own else "log_probabilities"
            raise DchoiceError(
                f"{names[term]}.{method} gives no finite number at the start, for "
                f"{grid.occasions.where(rows[person, turn - (method == 'update')])}"
                f"{f', alternative {design.alternatives[alternative]!r}' * bool(kind)}. "
                "Check for a division by zero, or the log of a value that is not positive. Columns "
                "are zero where `x.available & x.inside` is false."
            )
        if not report.has_gradient.all():
            raise DchoiceError(
                f"A method of {listing(names)} has no finite gradient at the "
                f"start, for {grid.who(who[report.has_gradient.argmin()])}. Check for a root or a "
                "power of zero. jnp.where must guard a function's argument, as well as its result."
            )
        squares += report.squares.sum(axis=0)
    spreads = np.sqrt(squares / len(design.chosen))
    pairs = zip([*columns, *places], spreads, strict=True)
    return {int(place): 1 / spread for place, spread in pairs if spread > 1e-12}


def check_linear_in_tastes(coded: CodedModel, design: Design, start: Theta, scale: Theta) -> None:
    """Refuse a probit whose utility bends with its random coefficients."""
    model, rng = coded.composition.of_one_class(), np.random.default_rng(0)
    theta = start + scale * rng.normal(0, 0.1, len(start))
    z = rng.normal(0, 2, (model.tastes.normal.latent, 4))
    bends = _people(model, design, 8)(_bend, runtime.in_precision((model, theta, z)))
    if not all((bend < np.finfo(runtime.working_dtype()).eps ** 0.5).all() for _, bend in bends):
        random = listing(coded.columns.labels[k] for k in model.tastes.random)
        raise DchoiceError(
            f"A probit takes its random coefficients ({random}) as part of its normal errors, so "
            "utility must be linear in them, and here it is not. Let only those be random that "
            "multiply something, or use a logit."
        )


def _people(model: Composition, design: Design, times: int) -> Pass:
    work = len(design.alternatives) * (1 + model.work) * times
    return Pass(design.lengths, work, lambda who: model.choice_sets(design, who), 1, design.width)


def _report(
    shared: tuple[Composition, Theta, Array, Int[Array, " _"]], sets: ChoiceSets
) -> _Report:
    model, theta, columns, places = shared
    weights = model.weights(theta, sets, jnp.zeros((model.tastes.normal.latent, 1), theta.dtype))
    occasions = model.occasions(theta, sets, weights)
    starts = model.starts(theta, weights, occasions)
    states = model.states(theta, weights, starts, occasions, sets.bought[..., None])
    faults = []
    for count, part in enumerate(model.terms, 1):
        if part.pin is not None:
            so_far = dataclasses.replace(model, terms=model.terms[:count])
            offer = so_far.offer(theta, sets.x, weights, states[:count], occasions[:count])
            utility = _values(so_far, theta, offer, sets)
            leaves = [leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(states[count - 1])]
            state = jnp.hstack([jnp.zeros((len(utility), 0)), *leaves]).sum(axis=1, keepdims=True)
            faults.append(~jnp.isfinite(jnp.stack(jnp.broadcast_arrays(state, utility[..., 0]))))

    def utilities(theta: Theta, weights: Array) -> Array:
        values = _values(model, theta, model.observed(theta, sets, weights), sets)
        return jnp.where(sets.available, values[..., 0], 0)

    def moved(moves: Array) -> Array:
        at = theta + moves[len(columns) :] @ jax.nn.one_hot(places, len(theta), dtype=theta.dtype)
        steps = jax.nn.one_hot(columns, len(weights), dtype=theta.dtype)
        return utilities(at, weights + (moves[: len(columns)] @ steps)[:, None])

    gradient = jax.grad(lambda *at: utilities(*at).sum(), (0, 1))(theta, weights)
    slopes = jax.jacfwd(moved)(jnp.zeros(len(columns) + len(places), theta.dtype))
    shares = (sets.available / sets.available.sum(axis=1, keepdims=True))[..., None]
    centred = slopes - (shares * slopes).sum(axis=1, keepdims=True)
    squares = (shares * centred**2 * sets.chosen.any(axis=1)[:, None, None]).sum(axis=(0, 1))
    return _Report(jnp.stack(faults), jnp.isfinite(sum(map(jnp.sum, gradient))), squares)


def _values(model: Composition, theta: Theta, offer: Offer, sets: ChoiceSets) -> Utilities:
    """Utilities, or a rule's values. Quantities' likelihood stands at their `chosen` good."""
    if model.written_rule is None:
        return offer.utility
    if model.counts_units:
        return sets.chosen[..., None] * model.evidence(theta, offer, sets)[:, None]
    return offer.rule.linked(theta, offer.utility, sets.available)


def _bend(shared: tuple[Composition, Theta, Array], sets: ChoiceSets) -> Float[Array, ""]:
    model, theta, z = shared
    points = jnp.hstack([basis_points(len(z), theta.dtype), z])
    utilities = model.observed(theta, sets, model.weights(theta, sets, points)).utility
    levels, utility = jnp.split(utilities, [len(z) + 1], -1)
    line = levels[..., :1] + (levels[..., 1:] - levels[..., :1]) @ z
    return jnp.where(sets.available[..., None], abs(utility - line) / (1 + abs(line)), 0).max()
