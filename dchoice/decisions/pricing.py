"""Pricing problems as a user poses them: an equilibrium, a merger, costs and diversion."""

from typing import Any

import numpy as np
import pandas as pd

from dchoice import limits
from dchoice.decisions import bertrand
from dchoice.decisions.buyers import Demand
from dchoice.decisions.dynamic import Dynamics, Market
from dchoice.decisions.equilibrium import Equilibrium, reported
from dchoice.decisions.sellers import Prices, Sellers, judge_costs
from dchoice.errors import DchoiceError, listing


def equilibrium(
    demand: Demand, firms: Any, costs: Any, bounds: Any, dynamics: Dynamics | None
) -> Equilibrium:
    """See `ChoiceFit.equilibrium` and `ChoiceFit.price_path`."""
    if dynamics and (dynamics.horizon or 1) * len(demand.products) > limits.PATH_PRICES:
        raise DchoiceError(
            f"A path may have at most {limits.PATH_PRICES:,} prices. Lower `horizon`."
        )
    return _solved(demand, *Sellers.of(demand, firms, costs, bounds), dynamics)


def merger(
    demand: Demand, firms: Any, new_firms: Any, costs: Any, bounds: Any, dynamics: Dynamics | None
) -> pd.DataFrame:
    """See `ChoiceFit.merger`."""
    given = demand.shelf[0] if costs is None else costs
    before = Sellers.of(demand, firms, given, bounds)
    sides = [before, Sellers.of(demand, new_firms, given, bounds, before)]
    if costs is None:
        if (lacking := sides[1][0].is_set & ~before[0].is_set).any():
            raise DchoiceError(
                f"No cost is implied for {listing(demand.products[lacking])}, which had no firm. "
                "Give it one in `firms`, or give `costs`."
            )
        implied = _implied(demand, before[0], dynamics)
        sides = [(sellers._replace(costs=implied), labels) for sellers, labels in sides]
    earlier, later = (_solved(demand, *side, dynamics) for side in sides)
    return later.change_from(earlier)


def implied_costs(demand: Demand, firms: Any, dynamics: Dynamics | None) -> pd.DataFrame:
    """See `ChoiceFit.costs`."""
    sellers, _ = Sellers.of(demand, firms, demand.shelf[0], None)
    return demand.table(_implied(demand, sellers, dynamics), demand.products)[sellers.is_set]


def diversion_ratios(demand: Demand) -> pd.DataFrame:
    """See `ChoiceFit.diversion_ratios`."""
    demand.require_prices(demand.offered)
    slopes = bertrand.slopes_of(demand)[1].mT
    is_pair = (np.eye(len(demand.products), len(demand.labels)) == 0) & demand.offered[:, None]
    with np.errstate(all="ignore"):
        ratios = -slopes / np.diagonal(slopes, axis1=1, axis2=2)[..., None]
    index = pd.MultiIndex.from_product([demand.products, demand.labels], names=["from", "to"])
    return demand.table(ratios[:, is_pair], index[is_pair.ravel()])


def _solved(
    demand: Demand, sellers: Sellers, firms: pd.Index, dynamics: Dynamics | None
) -> Equilibrium:
    if dynamics is None:
        return reported(demand, sellers, firms, bertrand.equilibrium(demand, sellers))
    solutions = Market(demand, sellers, dynamics).solutions(sellers)
    return reported(demand, sellers, firms, *solutions, *dynamics[:2])


def _implied(demand: Demand, sellers: Sellers, dynamics: Dynamics | None) -> Prices:
    """In each case, with a warning of costs that cannot be right."""
    demand.require_prices(demand.offered)
    if dynamics is None:
        costs = bertrand.implied_costs(demand, sellers)
    else:
        costs = Market(demand, sellers, dynamics).implied_costs()
    usual = np.median(costs, axis=0) if demand.are_draws else costs[0]
    judge_costs(usual, demand.shelf[0], lambda row: listing([demand.products[row]]))
    return costs
