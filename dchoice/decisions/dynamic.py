"""Prices when demand has memory: Markov-perfect if the state is small, or else committed to."""

from typing import NamedTuple

import numpy as np

from dchoice.decisions import markov
from dchoice.decisions.bertrand import Asked, margins_for
from dchoice.decisions.buyers import Demand
from dchoice.decisions.commitment import Commitment
from dchoice.decisions.followed import Followed
from dchoice.decisions.motion import Chain
from dchoice.decisions.paths import Paths, Plans, fixed_point
from dchoice.decisions.sellers import Prices, Sellers
from dchoice.decisions.solution import Doubt, Solution
from dchoice.errors import DchoiceError

# The error in a price, in its `Survey.units`, that is worth a warning.
_IMPRECISE = 0.05


class Dynamics(NamedTuple):
    """A path over a `horizon`, or else a steady state. See `ChoiceFit.equilibrium`."""

    discount: float
    horizon: int | None
    strategies: str | None
    households: int | None


class Market:
    """Sellers, and buyers with memory."""

    def __init__(self, demand: Demand, sellers: Sellers, dynamics: Dynamics) -> None:
        self._demand, self._sellers, self._dynamics = demand, sellers, dynamics
        is_steady = dynamics.horizon is None
        self._followed = Followed(demand, self._asked(sellers), is_steady, dynamics.households)
        self._units, self._chains = self._followed.survey.units, []
        if len(sellers.owners) == 1 or dynamics.strategies == "open-loop":
            return
        if self._followed.is_whole:
            chains = [k for (k,) in self._followed.cases if isinstance(k, Chain)]
            chains = [markov.lasting(chain) for chain in chains] if is_steady else chains
            self._chains = chains * (markov.dimension(chains[0]) in markov.DEGREES)
        if dynamics.strategies == "markov" and not self._chains:
            raise DchoiceError(
                "Markov-perfect prices need a small state: a logit with loyalty to the last "
                "choice, no random tastes, and (brands - 1) x classes of at most "
                f"{max(markov.DEGREES)}. Pass strategies='open-loop'."
            )

    def solutions(self, sellers: Sellers) -> tuple[Solution, Solution]:
        """Those of firms that look ahead, and of firms that do not. Costs may differ by case."""
        discount, horizon = self._dynamics[:2]
        start = np.tile(self._asked(sellers, self._units).shelf[0], (1, horizon or 1, 1))
        myopic = self._solution(sellers, 0.0, start)
        start = np.where(np.isfinite(myopic.prices[:1]), myopic.prices[:1], start)
        solution = self._solution(sellers, discount, start) if discount else myopic
        doubts = {
            Doubt.UNBOUNDED: self._followed.survey.inelastic,
            Doubt.SLOW: self._followed.is_slow,
            Doubt.IMPRECISE: solution.error > _IMPRECISE * self._units[sellers.is_set].max(),
        }
        more = {doubt: np.array([amount]) for doubt, amount in doubts.items()}
        return solution._replace(doubts=solution.doubts | more), myopic

    def implied_costs(self) -> Prices:
        """In each case, the costs at which the shelf's prices are the steady state.

        The conditions of committed prices are linear in costs. Their root starts any other search.
        """
        present, sellers, discount = self._demand.shelf[:1], self._sellers, self._dynamics.discount
        plans, count, margins = self._plans(sellers, discount), present.size, []
        (centre,) = plans.prepared([self._followed.centre], present[None])
        for _, cases in self._followed.groups(plans, centre, present[None]):
            prices = np.tile(present, (len(cases), 1, 1))
            shares, *others = (
                plans.effects(cases, prices[:, 0] - margin)(prices).conditions.mean(axis=1).mT
                for margin in np.eye(count + 1, count, -1)
            )
            effects = np.concatenate(others, axis=-1) - shares + np.diag(~sellers.is_set)
            margins.append(margins_for(shares[..., 0], effects)[:, None])
        costs = (present - np.concatenate(margins)) * sellers.is_set
        if not self._chains:
            return costs[:, 0]

        def gaps(costs: Paths) -> Paths:
            return present - self._markov(sellers._replace(costs=costs[:, 0]), discount).prices

        costs, is_met = fixed_point(gaps, costs, -np.inf, np.inf, self._units, 1e-10)
        return np.where(is_met[:, None], costs[:, 0], np.nan)

    def _asked(self, sellers: Sellers, units: Prices | None = None) -> Asked:
        """That of the estimates, or of all the draws; with `units`, at prices to start from."""
        demand, costs = self._demand, self._costs(sellers)
        costs = costs.mean(axis=0) if demand.are_draws else costs[0]
        least = 1e-3 * np.abs(demand.shelf[0]) if demand.stays_positive else -np.inf
        shelf = demand.shelf.copy()
        if units is not None:
            shelf[0] = np.where(
                sellers.is_set, np.clip(shelf[0], costs, costs + 10 * units), shelf[0]
            )
        return Asked(sellers._replace(costs=costs, low=np.maximum(sellers.low, least)), shelf)

    def _costs(self, sellers: Sellers) -> Prices:
        return np.broadcast_to(sellers.costs, (self._demand.cases, len(sellers.low)))

    def _plans(self, sellers: Sellers, discount: float) -> Plans:
        return Plans(self._asked(sellers), discount, self._units, self._followed.settling)

    def _markov(self, sellers: Sellers, discount: float) -> Solution:
        usual, shelf = self._asked(sellers, self._units)
        each = [Asked(usual._replace(costs=costs), shelf) for costs in self._costs(sellers)]
        return markov.equilibrium(self._chains, each, discount, self._units, self._dynamics.horizon)

    def _solution(self, sellers: Sellers, discount: float, start: Paths) -> Solution:
        if self._chains:
            return self._markov(sellers, discount)
        plans, costs = self._plans(sellers, discount), self._costs(sellers)
        return Commitment(plans, self._followed, costs, self._demand.are_draws).solution(start)
