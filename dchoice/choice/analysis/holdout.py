"""A few held-out occasions, predicted from a sampler's own draws of each household's tastes.

The draws are weighed by the answers that come after the sample's. With many tastes, this is far
more precise than weighing draws from the population by all the answers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dchoice.choice.analysis.people import People
from dchoice.choice.analysis.sample import Measure, Members, Rows, Unit
from dchoice.choice.analysis.simulator import HouseholdDraws, at_draw, last_turns
from dchoice.choice.analysis.sums import Aggregator
from dchoice.choice.demand import ChoiceDemand
from dchoice.choice.rules.base import running_totals

# The draws are dealt into so many runs. They must be this many at least, and they can follow so
# many new answers of a person.
RUNS, FEWEST_DRAWS, MOST_ANSWERS = 8, 200, 4


class Holdout(NamedTuple):
    """By run of the draws.

    Attributes:
        before: The log probability of the person's new answers before each new occasion.
        whole: That of all their new answers.
    """

    before: Float[np.ndarray, "runs occasions"]
    demand: Float[np.ndarray, "runs occasions alternatives"]
    whole: Float[np.ndarray, "runs people"]


def held_out(people: People, drawn: HouseholdDraws, counts: Int[np.ndarray, " people"]) -> Holdout:
    """That of so many of each person's last occasions."""
    most, kept = int(counts.max()), len(drawn.thetas) // RUNS * RUNS
    drawn = HouseholdDraws(*(draws[:kept] for draws in drawn))

    def inputs(members: Members, _: Rows) -> tuple:
        firsts, turns = last_turns(people.lengths[members], most)
        return firsts, turns >= (people.lengths - counts)[members, None], drawn.of(members)

    people.work = drawn.work(people)
    sums = Aggregator(people, "Predicting", Measure(_by_run, drawn.thetas, most=most), inputs)
    table = sums.by_unit(drawn.thetas[:1])[0].swapaxes(0, 1)
    person = np.arange(len(counts)).repeat(counts)
    place = np.arange(len(person)) - counts.cumsum()[person] + people.lengths.clip(0, most)[person]
    return Holdout(table[:, person, place, 0], table[:, person, place, 1:], table[:, :, -1, 0])


def _by_run(
    unit: Unit[ChoiceDemand], first: Array, is_new: Array, drawn: tuple, thetas: Array, most: int
) -> Float[Array, "runs most+1 alternatives+1"]:
    def at(number: Array, theta: Array, tastes: Array, hidden: Array) -> tuple[Array, Array]:
        demand, evidence = at_draw(unit, (first, len(is_new)), number, theta, tastes)
        return demand, jnp.log(hidden) + running_totals(jnp.where(is_new[:, None], evidence, 0))

    results = jax.vmap(at)(jnp.arange(len(thetas)), thetas, *drawn)
    demand, logs = (k.reshape(RUNS, -1, *k.shape[1:]) for k in results)
    weights = jax.nn.softmax(logs, axis=(1, 3))[:, :, :-1, None]
    means = jnp.pad((weights * demand).sum(axis=(1, 4)), [(0, 0), (0, 1), (0, 0)])
    evidence = jax.nn.logsumexp(logs, axis=(1, 3)) - float(np.log(logs.shape[1]))
    table = jnp.concatenate([evidence[..., None], means], axis=-1)
    return jnp.pad(table, [(0, 0), (0, most - len(is_new)), (0, 0)], "edge")
