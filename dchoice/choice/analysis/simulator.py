"""The market simulator: shares in a scenario, from the population's tastes or each person's own."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, final

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from dchoice import runtime
from dchoice.choice.analysis.people import People, warn_of_unknown_past
from dchoice.choice.analysis.sample import Aggregator, Measure, Unit
from dchoice.choice.coded import CodedModel
from dchoice.choice.composition import Composition
from dchoice.choice.demand import DemandAt
from dchoice.choice.part import ChoiceSets, Theta
from dchoice.data.coding.design import Design, aligned
from dchoice.errors import DchoiceError
from dchoice.results.quantity import Quantity, Thetas, Totals
from dchoice.runtime.passes import Pass

# Each occasion's weight in each case's shares.
Cases = Float[np.ndarray, "occasions cases"]


class HouseholdDraws(NamedTuple):
    """A sampler's draws of some people's random tastes, each with the common parameters."""

    thetas: Float[np.ndarray, "draws own"]
    tastes: Float[np.ndarray, "draws random people"]


@final
class _Shares(Measure):
    def __call__(self, given: Callable[[ChoiceSets], DemandAt], unit: Unit) -> Array:
        cases, traits = unit.inputs
        return cases.T @ given(unit.sets)(unit.sets._replace(traits=traits)).probabilities


@dataclasses.dataclass(frozen=True, eq=False)
class Scenario:
    """Some people's choice sets in a few cases, after any occasions that tell of them.

    Attributes:
        traits: Those of the cases; the design has those that the people answered with.
        follows_past: Whether those occasions weigh the tastes.
        drawn: Their tastes, if a sampler has drawn them. Its thetas then stand in for the fit's.
    """

    coded: CodedModel
    design: Design
    cases: Cases
    traits: Float[np.ndarray, "people traits"]
    follows_past: bool
    drawn: HouseholdDraws | None = None

    @classmethod
    def after(
        cls,
        coded: CodedModel,
        design: Design,
        cases: Cases,
        past: Design | None,
        owners: np.ndarray,
    ) -> "Scenario":
        """The people's `past`, if any, comes first; see `Design.after` for `owners`."""
        cases = cases / cases.sum(axis=0)
        if past is None:
            warn_of_unknown_past(coded, design)
            return cls(coded, design, cases, design.traits, coded.composition.has_memory)
        if len(np.unique(owners[owners >= 0])) < len(design.lengths):
            raise DchoiceError("Everyone in the scenario must have answers in the fit's panel.")
        past, design = aligned(past, design.unanswered())
        joined, ours = design.after(past, owners)
        every = np.zeros((len(ours), cases.shape[1]))
        every[ours] = cases
        traits = past.traits[np.argsort(owners)[(owners < 0).sum() :]]
        return cls(coded, dataclasses.replace(joined, traits=traits), every, design.traits, True)

    def people(self, seed: int, passes: int, points: int | None = None) -> People:
        """Its people. A long past leaves few points near their tastes, so it starts with more."""
        whose, passes = ("person", passes / 4) if self.follows_past else ("population", passes)  # type: ignore[assignment]
        return People(self.coded, None, self.design, whose, seed, True, passes, points)

    def shares(self, seed: int, passes: int) -> Callable[[Thetas, bool], Totals]:
        """The `measure` of a table of cases by alternatives."""
        if self.drawn is not None:
            return lambda *_: self._of_drawn()[..., None]

        def inputs(members: np.ndarray, rows: np.ndarray) -> tuple:
            return self._cases_of(members, rows), self.traits[members]

        return Aggregator(self.people(seed, passes), _Shares(), inputs, "Shares").total

    def quantity(self, labels: pd.Index, places: list[int], seed: int, passes: int) -> Quantity:
        """The first case's shares of these alternatives."""
        measure, is_costly = self.shares(seed, passes), len(self.design.chosen) > 64
        return Quantity(labels, measure, lambda t: t[:, 0, places], None, (0, 1), is_costly)

    def _cases_of(self, members: np.ndarray, rows: np.ndarray) -> Cases:
        return self.cases[rows] * self.design.rows_of(members)[1][..., None]

    def _of_drawn(self) -> Float[np.ndarray, "draws cases alternatives"]:
        assert self.drawn is not None
        model, design, (thetas, tastes) = (
            self.coded.composition.of_one_class(),
            self.design,
            self.drawn,
        )

        def person(who: np.ndarray) -> tuple:
            cases = self._cases_of(who, design.rows_of(who)[0])
            return model.choice_sets(design, who), np.moveaxis(tastes[..., who], -1, 0), cases

        with runtime.precision():
            work = len(thetas) * len(design.alternatives) * self.cases.shape[1]
            found = Pass(design.lengths, work, person, 1, design.width)(_at_draws, (model, thetas))
            return functools.reduce(np.add, (each.sum(axis=0) for _, each in found))


def _at_draws(shared: tuple[Composition, Thetas], person: tuple) -> Array:
    (model, thetas), (sets, tastes, cases) = shared, person

    def at(theta: Theta, values: Array) -> Array:
        location = model.tastes.means.location(theta, sets.traits)
        weights = model.utility.weights(model.tastes.among_all(location, values[:, None]))
        utility = model.observed(theta, sets, weights)
        return cases.T @ model.rule.probabilities(theta, utility, sets.available, None)[..., 0]

    return jax.vmap(at)(thetas, tastes)
