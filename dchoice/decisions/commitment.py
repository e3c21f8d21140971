"""The search for prices that firms commit to, and how they move with the parameters.

One sample of buyers finds the neighbourhood and the conditions' slopes. Newton's method then
finishes on all the samples, and again for each draw of a posterior.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Self

import numpy as np

from dchoice.decisions.buyers import NOISE, Batch
from dchoice.decisions.followed import FOR_DRAW, Followed
from dchoice.decisions.motion import Motion
from dchoice.decisions.paths import Effects, Paths, Plans
from dchoice.decisions.replies import Reply, is_top, myopic_replies, swings
from dchoice.decisions.sellers import Prices
from dchoice.decisions.solution import Doubt, Solution
from dchoice.runtime.progress import waiting

# The samples for a fit's errors, the rounds of firms' replies, and the periods that show a cycle.
_FOR_ERRORS, _ROUNDS, _CYCLE = 8, 8, 36


@dataclasses.dataclass(frozen=True)
class Commitment:
    """A problem, with the costs of each case."""

    plans: Plans
    followed: Followed
    costs: Prices
    are_draws: bool

    def solution(self, start: Paths) -> Solution:
        """That which these prices lead to."""
        plans, is_path = self.plans, self.plans.settling is None
        with waiting("Prices", 3 + len(self.costs)) as advance:
            rough, doubts = self._rough(start)
            if doubts[Doubt.NOT_FOUND][0]:
                return self._unsettled(rough, doubts)
            advance(1)
            slopes = plans.slopes(plans.prepared([self.followed.centre[:1]], rough)[0][0], rough[0])
            advance(1)
            prices = rough
            for tolerance in (1e-2, 1e-4) if self.followed.moves is None else (1e-7,):
                (centre,) = plans.prepared([self.followed.centre], prices)
                at = plans.effects([centre])
                prices, (is_met,), effects = plans.root(at, prices, tolerance, slopes[0])
                if not is_met or (is_path and not is_top(plans, slopes[0], prices[0], effects)):
                    return self._unsettled(rough, doubts)
            advance(1)
            found = Solution(prices, effects.sales.mean(axis=1), doubts, self._concept)
            noise = self._noise(found, effects, slopes)
            error = np.sqrt((noise[0] ** 2).sum(axis=0).mean(axis=0).max())
            found = found._replace(error=float(error))
            if self.are_draws:
                return self._at_draws(found, slopes[0], advance)
            nudged = self._moves(found, self._at_nudges(found, centre, advance), slopes)
            prices, sales = (
                at + np.concatenate([moves - moves[0], NOISE * errors])
                for at, moves, errors in zip(found[:2], nudged, noise, strict=True)
            )
            return found._replace(prices=prices, sales=sales)

    @property
    def _is_alone(self) -> bool:
        return len(self.plans.asked.sellers.owners) == 1

    @property
    def _concept(self) -> str:
        return "one seller" if self._is_alone else "open-loop Nash"

    def _near(self, prices: Paths, samples: int | None = 1) -> Callable[[Paths], Effects]:
        """The effects on so many samples, whose cells suit these prices."""
        return self.plans.effects(self.plans.prepared([self.followed.centre[:samples]], prices))

    def _rough(self, start: Paths) -> tuple[Paths, dict[Doubt, np.ndarray]]:
        """The prices for the first sample, and what is wrong with them."""
        plans, is_path, doubts = self.plans, self.plans.settling is None, {}
        prices, (is_found,), _ = plans.root(self._near(start), start, 1e-3)
        prices = prices if is_found else start
        if not plans.discount and is_found:
            prices, is_found = self._myopic(prices)
        if plans.discount and is_path:
            prices, is_found = self._replied(prices, is_found)
        if plans.discount and is_found and not (is_path and self._is_alone):
            at = self._near(prices)
            (near, is_near, _), (far, is_far, _) = (
                plans.root(at, prices + shift * plans.units, 1e-3) for shift in (0, 3)
            )
            doubts[Doubt.SEVERAL] = (
                is_near & is_far & (np.abs(near - far) > 0.1 * plans.units).any()
            )
        if plans.discount and is_found and not is_path:
            doubts[Doubt.CYCLE] = np.array([self._has_cycle(prices)])
            doubts[Doubt.SEVERAL] |= self._is_on_kink(prices)
        return prices, doubts | {Doubt.NOT_FOUND: np.array([not is_found])}

    def _myopic(self, prices: Paths) -> tuple[Paths, bool]:
        """Move any period's prices from a lower peak of its profit, and say whether they stay."""
        plans, is_path = self.plans, self.plans.settling is None
        sample = Batch(self.followed.centre[:1])
        for _ in range(_ROUNDS):
            path = prices if is_path else prices.repeat(_CYCLE, axis=1)
            replies = sample(myopic_replies, [plans.asked], path, [np.bool_(is_path)])[
                :, -prices.shape[1] :
            ]
            if np.abs((replies - prices) / plans.units).max() < 0.5:
                return prices, True
            prices, (is_met,), _ = plans.root(self._near(replies), replies, 1e-3)
            if not is_met:
                break
        return prices, False

    def _replies(self, prices: Paths, is_met: bool) -> Paths:
        """After each firm in turn has taken any better path; NaN if one's profit has no top."""
        gain = 3e-3 if self.followed.moves is None else 1e-6
        for firm in range(len(self.plans.asked.sellers.owners)):
            reply = Reply(self.plans, self._near, prices, firm)
            near = reply.climbed(reply.start, 0 if is_met else None)
            far = reply.best(self._is_alone)
            if max(far[0], near[0]) == -np.inf:
                return np.nan * prices
            prices = reply.among_all((far if far[0] > near[0] + gain else near)[1])
        return prices

    def _climbed(self, prices: Paths) -> Paths:
        """After each firm in turn has gone to its nearest top, on all the samples."""
        near = functools.partial(self._near, samples=None)
        for firm in range(len(self.plans.asked.sellers.owners)):
            reply = Reply(self.plans, near, prices, firm)
            prices = reply.among_all(reply.climbed(reply.start)[1])
        return prices

    def _replied(self, prices: Paths, is_met: bool) -> tuple[Paths, bool]:
        """Take turns at best replies until none changes a path, and say whether that came."""
        for _ in range(_ROUNDS):
            after = self._replies(prices, is_met and not self._is_alone)
            if not np.isfinite(after).all():
                break
            if self._is_alone:
                reply = Reply(self.plans, self._near, after, 0)
                return reply.among_all(reply.refined(reply.start)), True
            if is_met and np.allclose(after, prices):
                return prices, True
            prices, (is_met,), _ = self.plans.root(self._near(after), after, 1e-3)
            prices = prices if is_met else after
        return prices, False

    def _is_on_kink(self, prices: Paths) -> bool:
        """Whether a passing rise and a cut have other slopes, as around a reference price.

        A whole range of prices is then steady.
        """
        ahead, paths = self._as_path, prices.repeat(_CYCLE, axis=1)
        at, step = ahead._near(paths), 1e-3 * np.eye(_CYCLE)[-4, :, None] * self.plans.units
        up, down = (ahead.plans.residuals(at(paths + k))[0, -4] for k in (step, -step))
        return bool(
            (np.abs(up - down) > 0.05 * self.plans.units)[self.plans.free(prices)[0, 0]].any()
        )

    @property
    def _as_path(self) -> Self:
        return dataclasses.replace(self, plans=dataclasses.replace(self.plans, settling=None))

    def _has_cycle(self, prices: Paths) -> bool:
        """Whether some firm's best reply to a steady state goes up and down again and again."""
        plans, ahead, turns = self.plans, self._as_path, np.arange(_CYCLE)
        counts = (turns > 2) & (turns < _CYCLE - 4) & (plans.discount**turns > 1e-3)
        paths = ahead._replies(prices.repeat(_CYCLE, axis=1), False)
        if not swings(paths[0, counts], plans.units):
            return False
        # One sample's noise might have looked so.
        return swings(ahead._climbed(paths)[0, counts], plans.units)

    def _unsettled(self, rough: Paths, doubts: dict[Doubt, np.ndarray]) -> Solution:
        """One seller's best path so far, without errors; or else nothing."""
        is_path = self.plans.settling is None
        is_kept = self._is_alone and is_path and self.plans.discount > 0
        is_kept &= not doubts[Doubt.NOT_FOUND][0]
        prices = self._climbed(rough) if is_kept else rough
        sales = self._near(prices, None)(prices).sales.mean(axis=1)
        doubts = doubts | {
            Doubt.NOT_SETTLED: np.array([is_kept]),
            Doubt.NOT_FOUND: np.array([not is_kept]),
        }
        has_centre = self.are_draws and is_path
        prices, sales = (k.repeat(len(self.costs) + has_centre, axis=0) for k in (prices, sales))
        found = Solution(prices, sales, doubts, self._concept, 0.0, has_centre)
        return found.without(np.arange(len(prices)) >= is_kept)

    def _moves(self, found: Solution, effects: Effects, slopes: tuple) -> tuple[Paths, np.ndarray]:
        """The implicit function theorem's steps to the roots of other effects, and the sales."""
        plans, sales = self.plans, effects.sales.mean(axis=1)
        moves = plans.newton(slopes[0], plans.free(found.prices), plans.residuals(effects))
        return moves, sales + (moves.reshape(len(moves), -1) @ slopes[1].T).reshape(sales.shape)

    def _noise(self, found: Solution, effects: Effects, slopes: tuple) -> list[np.ndarray]:
        """Each sample's part in the simulation error of the prices, and of the sales."""
        each, count = Effects(*(k.swapaxes(0, 1) for k in effects)), effects.sales.shape[1]
        parts = (k - k.mean(axis=0) for k in self._moves(found, each, slopes))
        return [k / np.sqrt(count * (count - 1)) if count > 1 else k[:0] for k in parts]

    def _at_nudges(self, found: Solution, centre: list[Motion], advance: Callable) -> Effects:
        parts = []
        for some, cases in self.followed.groups(self.plans, centre[:_FOR_ERRORS], found.prices):
            at = self.plans.effects(cases, self.costs[some])
            parts.append(at(found.prices.repeat(len(cases), axis=0)))
            advance(len(cases))
        return Effects(*map(np.concatenate, zip(*parts, strict=True)))

    def _at_draws(self, found: Solution, slopes: np.ndarray, advance: Callable) -> Solution:
        """Each draw's own root, nearest to that of them all together."""
        plans, parts = self.plans, []
        for some, cases in self.followed.groups(plans, [], found.prices):
            start = found.prices.repeat(len(cases), axis=0)
            *root, effects = plans.root(plans.effects(cases, self.costs[some]), start, 1e-3, slopes)
            parts.append((*root, effects.sales.mean(axis=1)))
            advance(len(cases))
        prices, is_met, sales = map(np.concatenate, zip(*parts, strict=True))
        doubts = found.doubts | {Doubt.NOT_FOUND: ~is_met}
        drawn = found._replace(prices=prices, sales=sales, doubts=doubts).without(~is_met)
        if plans.settling is not None:
            return drawn._replace(
                error=found.error * (len(self.followed.centre) / FOR_DRAW / len(prices)) ** 0.5
            )
        prices, sales = (np.concatenate(pair) for pair in zip(found[:2], drawn[:2], strict=True))
        return drawn._replace(prices=prices, sales=sales, has_centre=True)
