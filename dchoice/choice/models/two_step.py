"""What a first stage of choice probabilities adds: to standard errors, and to simulation."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dchoice import runtime
from dchoice.choice.composition import Composition
from dchoice.choice.part import Theta
from dchoice.choice.simulation import Simulator
from dchoice.choice.terms.bound import Bound
from dchoice.choice.terms.plans.experience import Experience
from dchoice.choice.terms.plans.first_stage import Plans, count_choices, distinct, states_of
from dchoice.data.coding.design import Design
from dchoice.errors import warn
from dchoice.estimation.inference.covariance import FirstStage, sum_by
from dchoice.kernels.logit import ABSENT

_SETTLING_CHOICES = 400_000
_MOST_ROUNDS = 60
_SETTLED = 1e-3
# The sets of simulated plans whose spread measures their error.
_SETS = 8


@runtime.precision()
def first_stage_errors(model: Composition, design: Design, theta: Theta) -> FirstStage:
    """What each person adds to the score through the first stage's counts, and any plans' draws."""
    experience = _experience(model).term
    states = states_of(design, experience.planner.updates)
    weights = design.weights[design.person]
    plans, case = experience.plans(design, states, design.available)
    rows = design.x, design.traits[design.person], states, design.available, design.chosen
    counts = design.coding.learned["counts"]
    # Many rows add to each count, which a GPU would do in another order every time.
    with runtime.on_host():
        slopes = _score_slopes(theta, counts, model, plans, case, rows, weights)
    by_row = np.asarray(slopes)[distinct(states)[1], design.chosen] * weights[:, None]
    totals = sum_by(design.person, by_row, len(design.lengths))
    scores = totals - np.outer(design.weights, totals.sum(axis=0)) / design.weights.sum()
    if experience.planner.estimator != "simulation":
        return FirstStage(scores)
    drawn = (experience.plans(design, states, design.available, seed) for seed in range(_SETS))
    with runtime.on_host():
        ends = [_with_score(theta, counts, model, *pair, rows, weights) for pair in drawn]
    return FirstStage(scores, (np.array([k[0] for k in ends]), np.array([k[1] for k in ends])))


def in_equilibrium(model: Composition, theta: Theta, design: Design, seed: int) -> Design:
    """The design with the choice probabilities that the model's own choices bear out."""
    paths = -(-_SETTLING_CHOICES // len(design.chosen))
    updates, count = _experience(model).term.planner.updates, len(design.inside)

    def having_seen(*choices: np.ndarray) -> Design:
        coding = dataclasses.replace(design.coding, learned=count_choices(*choices))
        return dataclasses.replace(design, coding=coding)

    # The search starts without choices, so that those in the design do not matter.
    current, before = having_seen(np.zeros((1, count)), np.array([-1]), np.zeros(1)), None
    for _ in range(_MOST_ROUNDS):
        choices = Simulator(model, [current], paths)(theta, (seed + 1) % 2**32)[0]
        bought = (choices[:, None] == np.arange(count)[:, None]) & design.inside[:, None]
        states = states_of(design, updates, bought).swapaxes(1, 2).reshape(choices.size, -1)
        weights = design.weights[design.person].repeat(paths) / paths
        current = having_seen(states, choices.ravel(), weights)
        if before is not None and (choices != before).mean() < _SETTLED:
            return current
        before = choices
    warn("Beliefs and simulated choices did not settle on each other. Use estimator='full'.")
    return current


def _experience(model: Composition) -> Bound[Experience]:
    part = model.term(Experience)
    assert part is not None
    return part


def _loglik(
    theta: Array,
    counts: Array,
    model: Composition,
    plans: Plans,
    case: Array,
    rows: tuple,
    weights: Array,
) -> Array:
    """The whole sample's log-likelihood, given the first stage's counts."""
    experience, means = _experience(model).at(theta), model.tastes.means
    x, traits, states, available, chosen = rows
    tables = plans.expectations(counts, experience.planner.discount)
    expected = jax.tree.map(lambda table: table[case], tables)
    utility = (x * jax.vmap(means.location, (None, 0))(theta, traits)[:, None]).sum(-1)
    values = experience.planned(utility.T, states.T, available.T, expected).T
    log_probs = jax.nn.log_softmax(jnp.where(available, values, ABSENT))
    return log_probs[np.arange(len(x)), chosen] @ weights


_with_score = jax.jit(jax.value_and_grad(_loglik))


@jax.jit
def _score_slopes(theta: Array, *others: Any) -> Array:
    """The derivative of `_loglik`'s score in each count, with theta on the last axis."""
    _, column = jax.linearize(lambda at: jax.grad(_loglik, 1)(at, *others), theta)
    return jnp.moveaxis(runtime.map_rows(column, jnp.eye(len(theta))), 0, -1)
