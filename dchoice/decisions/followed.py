"""Which buyers a dynamic problem follows, in each case of the parameters, and for how long."""

import dataclasses
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dchoice.decisions.bertrand import Asked
from dchoice.decisions.buyers import Batch, Buyers, Demand
from dchoice.decisions.crowds import WHOLE, Crowd, Survey
from dchoice.decisions.motion import Cloud, Motion, moves_of
from dchoice.decisions.paths import Paths, Plans
from dchoice.runtime.progress import waiting

# The samples for the estimates and for each of a posterior's draws.
_SAMPLES, FOR_DRAW = 16, 4
# The buyers of a sample, in a chain and in a cloud.
_IN_CHAIN, _IN_CLOUD = 256, 64
# The cases that are solved at once, and the periods for which the echo of a price is followed.
_AT_ONCE, _ECHO = 8, 256


class Followed:
    """All of the buyers if they are few and have few states, and otherwise samples of them.

    Attributes:
        cases: Each case's samples.
        centre: Those of the estimates, or samples from draws all along a posterior's chains.
        settling: See `Plans`. It is zero for a chain, whose steady state is exact.
        is_slow: Whether the states take longer to settle than can be followed.
    """

    def __init__(
        self, demand: Demand, asked: Asked, is_steady: bool, households: int | None
    ) -> None:
        self._demand, self._asked, first = demand, asked, demand.buyers(0)
        self.survey = Survey.of(first, asked)
        self.moves = moves_of(first, demand.other(), demand.shelf, demand.is_possible)
        self._size, self.is_slow = _IN_CLOUD if self.moves is None else _IN_CHAIN, False
        self.settling = self._periods_to_settle(first) if is_steady else None
        # A long steady state averages its noise over the periods, and a chain's costs little.
        usual = (
            2 * _SAMPLES if self.settling == 0 else 2**10 // (self.settling or 2**10 // _SAMPLES)
        )
        count = (
            max(2, -(-households // self._size)) if households else np.clip(usual, 4, 2 * _SAMPLES)
        )
        whole = None if self.moves is None or demand.are_draws else Crowd.whole(first)
        self.is_whole = whole is not None
        self.cases: list[list[Motion]] = []
        self.centre: list[Motion] = []
        crowds = [whole] if whole else Crowd.samples(first, self.survey, self._size, count, 0)
        spaced = np.linspace(0, demand.cases - 1, count).astype(int)
        with waiting("Buyers", demand.cases) as advance:
            for case in range(demand.cases):
                if demand.are_draws:
                    self._add_draw(demand.buyers(case), case * 2 * count, (spaced == case).sum())
                else:
                    self.cases.append(self._motions(crowds, demand.buyers(case)))
                advance(1)
        self.centre = self.centre or self.cases[0]

    def groups(
        self, plans: Plans, centre: list[Motion], prices: Paths
    ) -> Iterator[tuple[slice, list[list[Motion]]]]:
        """The cases, a few at a time. A nudged case has the samples and cells of this `centre`."""
        for first in range(0, len(self.cases), _AT_ONCE):
            cases = self.cases[some := slice(first, first + _AT_ONCE)]
            if self._demand.are_draws:
                yield some, plans.prepared(cases, prices.repeat(len(cases), axis=0))
            else:
                yield some, [[*map(_in_cells_of, centre, case)] for case in cases]

    def _motions(self, crowds: list[Crowd], buyers: Buyers, seed: int = 0) -> list[Motion]:
        return [k.motion(buyers, self.moves, seed + turn) for turn, k in enumerate(crowds)]

    def _add_draw(self, buyers: Buyers, seed: int, for_centre: int) -> None:
        is_whole = self.moves is not None and buyers.weights.size <= WHOLE
        if is_whole:
            self.cases.append(self._motions([Crowd.everyone(buyers)], buyers))
        if count := FOR_DRAW * (not is_whole) + for_centre:
            crowds = Crowd.samples(buyers, Survey.of(buyers, self._asked), self._size, count, seed)
            motions = self._motions(crowds, buyers, seed)
            self.centre += motions[:for_centre]
            self.cases += [motions[for_centre:]] * (not is_whole)

    def _periods_to_settle(self, buyers: Buyers) -> int:
        """For a cloud, enough for 99% of the echo that a change in prices leaves in sales."""
        if self.moves is not None:
            return 0
        (cloud,) = self._motions(Crowd.samples(buyers, self.survey, _IN_CHAIN, 1, 0), buyers)
        shelves, units = np.tile(self._demand.shelf, (2, _ECHO, 1, 1)), self.survey.units
        shelves[1, 0, 0] += 1e-3 * units * np.linspace(1, -0.5, len(units))
        echo = np.abs(Batch([cloud])(_echo, [shelves])[0, 1:, :-1]).sum(axis=1)
        left = echo[::-1].cumsum()[::-1] / max(echo.sum(), 1e-12)
        self.is_slow = bool(left[3 * _ECHO // 4] > 0.05)
        return next((k for k in (16, 32, 64, 128, 256) if left[3 * k // 4] < 0.01), 2 * _ECHO)


def _echo(cloud: Cloud, shelves: Array) -> Array:
    """The change in sales from the first shelves to the second."""
    cloud, sales = cloud.centred(shelves[0])
    change = cloud.sales(shelves[1], jnp.zeros(())) - sales
    return (change * cloud.buyers.weights[:, None]).sum(axis=(1, 3))


def _in_cells_of(centre: Motion, motion: Motion) -> Motion:
    is_cloud = isinstance(motion, Cloud)
    return dataclasses.replace(centre, buyers=motion.buyers) if is_cloud else motion
