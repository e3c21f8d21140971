"""The market simulator: shares in a scenario, from the population's tastes or each person's own."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dchoice.choice.analysis.people import People, warn_of_unknown_past
from dchoice.choice.analysis.sample import Measure, Members, Rows, Unit
from dchoice.choice.analysis.sums import Aggregator
from dchoice.choice.coded import CodedModel
from dchoice.choice.composition import Composition
from dchoice.choice.demand import SHOCKS, ChoiceDemand, Turns, on_turns
from dchoice.choice.offers import ByTerm
from dchoice.choice.part import ChoiceSets, Coefficients, Theta, with_rows
from dchoice.data.coding.design import Design, aligned
from dchoice.errors import DchoiceError
from dchoice.results.quantity import Thetas, Totals

# Each occasion's weight in each case's shares.
Cases = Float[np.ndarray, "occasions cases"]
# Where each person of a past stands in the scenario; -1 for nowhere.
Owners = Int[np.ndarray, " people"]


class HouseholdDraws(NamedTuple):
    """A sampler's draws of some people's random tastes, each with the common parameters.

    `hidden` has the probability of each first state, if that is unknown.
    """

    thetas: Float[np.ndarray, "draws own"]
    tastes: Float[np.ndarray, "draws random people"]
    hidden: Float[np.ndarray, "draws states people"]

    def of(self, people: Int[np.ndarray, " some"]) -> tuple[np.ndarray, np.ndarray]:
        """Some people's tastes and first states, along a leading axis."""
        return np.moveaxis(self.tastes[..., people], -1, 0), np.moveaxis(
            self.hidden[..., people], -1, 0
        )

    def work(self, people: People) -> int:
        """The elements of one occasion's demand at all the draws."""
        shocks = SHOCKS if people.model.uniforms(1) else 1
        return self.hidden[..., 0].size * len(people.outcomes) * shocks


class Scenario:
    """Some people's choice sets in a few cases, after any `past` that tells of them.

    Attributes:
        traits: Those of the cases; the design has those that the people answered with.
        drawn: Their tastes, if a sampler has drawn them. Its thetas then stand in for the fit's.
        draws_tastes: Whether otherwise each theta takes one draw of each person's tastes, given
            their past, as a sampler would have.
    """

    drawn: HouseholdDraws | None = None
    draws_tastes = False

    def __init__(
        self, coded: CodedModel, design: Design, cases: Cases, past: tuple[Design, Owners] | None
    ) -> None:
        self.coded, self.design, self.traits = coded, design, design.traits
        self._cases, self._most = cases / cases.sum(axis=0), int(design.lengths.max())
        self.follows_past = past is not None or coded.composition.has_memory
        if past is None:
            warn_of_unknown_past(coded, design)
            return
        earlier, owners = past
        if len(np.unique(owners[owners >= 0])) < len(design.lengths):
            raise DchoiceError("Everyone in the scenario must have answers in the fit's panel.")
        earlier, design = aligned(earlier, design.unanswered())
        joined, is_case = design.after(earlier, owners)
        self._cases = np.where(is_case[:, None], self._cases[is_case.cumsum() - 1], 0)
        traits = earlier.traits[np.argsort(owners)[(owners < 0).sum() :]]
        self.design = dataclasses.replace(joined, traits=traits)

    def people(self, seed: int, passes: float, points: int | None = None) -> People:
        """Its people. A long past leaves few points near their tastes, so it starts with more."""
        whose, passes = ("person", passes / 4) if self.follows_past else ("population", passes)
        return People(self.coded, None, self.design, whose, seed, True, passes, points)

    def shares(
        self, seed: int, passes: int, points: int | None = None, is_checked: bool = True
    ) -> "Shares":
        """A table of cases by alternatives. Only if it `is_checked` has it simulation errors."""
        drawn, people = self.drawn, self.people(seed, passes, points)
        # Tastes that are drawn vary with the posterior's draws, which more points would not change.
        people.is_checked &= is_checked and drawn is None and not self.draws_tastes

        def inputs(members: Members, rows: Rows) -> tuple:
            personal = self.traits[members] if drawn is None else drawn.of(members)
            cases = self._cases[rows] * people.rows_of(members)[1][..., None]
            firsts, turns = last_turns(people.lengths[members], self._most)
            return np.take_along_axis(cases, turns[..., None], axis=1), firsts, personal

        if drawn is None:
            measure = Measure(_shares, at_one_point=self.draws_tastes)
            return Shares(Aggregator(people, "Shares", measure, inputs, 1, self.draws_tastes, True))
        people.work = drawn.work(people) * self._cases.shape[1]
        return Shares(Aggregator(people, "Shares", Measure(_at_draws, drawn.thetas), inputs), True)


@dataclasses.dataclass(frozen=True)
class Shares:
    """A `Quantity.measure`. If it `is_drawn`, the sums have a sampler's own thetas in them."""

    sums: Aggregator
    is_drawn: bool = False

    def __call__(self, thetas: Thetas, slopes: bool) -> Totals:
        if self.is_drawn:
            return self.sums.total(thetas[:1], False)[0]
        return self.sums.total(thetas, slopes)


def last_turns(
    lengths: Int[np.ndarray, " people"], most: int
) -> tuple[Int[np.ndarray, " people"], Int[np.ndarray, "people turns"]]:
    """The first of each person's last so many turns, and all of those, with any padding."""
    count = min(most, lengths.max())
    firsts = np.maximum(lengths - count, 0).astype(np.int32)
    return firsts, firsts[:, None] + np.arange(count)


def _shares(
    unit: Unit[ChoiceDemand], cases: Array, first: Array, traits: Array, at_one_point: bool
) -> Float[Array, "cases alternatives"]:
    unit = unit._replace(function=dataclasses.replace(unit.function, at_one_point=at_one_point))
    demand = unit.after(unit.sets)(unit.sets._replace(traits=traits), turns=(first, len(cases)))
    return cases.T @ demand.probabilities


def along_past(
    model: Composition, theta: Theta, sets: ChoiceSets, tastes: Array
) -> tuple[Coefficients, ByTerm, ByTerm]:
    """At one draw of a household's tastes: its weights, its states and what its terms see.

    There is a point for each first state, if that is unknown.
    """
    location = model.tastes.means.location(theta, sets.traits)
    tastes, personal = jnp.split(tastes[:, None], [len(model.tastes.random)])
    weights = with_rows(model.utility.weights(model.tastes.among_all(location, tastes)), personal)
    occasions = model.occasions(theta, sets, weights)
    starts = model.branches(theta, sets, weights, occasions, 1).starts
    return (
        weights,
        model.states(theta, weights, starts, occasions, sets.bought[..., None]),
        occasions,
    )


def at_draw(
    unit: Unit[ChoiceDemand], turns: Turns, number: Array, theta: Theta, tastes: Array
) -> tuple[Float[Array, "turns alternatives states"], Float[Array, "turns states"]]:
    """At a household's draw of this number: demand on some turns, and their answers' evidence."""
    model, sets = unit.function.model.of_one_class(), unit.sets
    weights, *by_turn = along_past(model, theta, sets, tastes)
    sets, states, seen = on_turns((sets._replace(traits=None, inputs=None), *by_turn), turns)
    utility, rule = offer = model.offer(theta, sets.x, weights, states, seen)
    errors = rule.errors(theta, unit.function.uniforms_of(unit.draws, number, theta.dtype))
    demand = rule.probabilities(theta, utility, sets.available, errors)
    demand = demand if errors is None else demand.mean(axis=-1, keepdims=True)
    return demand, model.evidence(theta, offer, sets)


def _at_draws(
    unit: Unit[ChoiceDemand], cases: Array, first: Array, drawn: tuple, thetas: Array
) -> Array:
    """`_shares` at each of a household's draws."""

    def at(number: Array, theta: Theta, tastes: Array, hidden: Array) -> Array:
        return cases.T @ (at_draw(unit, (first, len(cases)), number, theta, tastes)[0] @ hidden)

    return jax.vmap(at)(jnp.arange(len(thetas)), thetas, *drawn)
