"""The costs that prices imply, and the prices that costs lead to."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from dchoice.choice.analysis.sample import Measure
from dchoice.data.markets.table import MarketTable
from dchoice.decisions.sellers import judge_costs
from dchoice.errors import DchoiceError, warn
from dchoice.kernels import pricing
from dchoice.kernels.nash import Status
from dchoice.markets.supply.curves import PricedMarket, Side, measured

ByRow = Float[np.ndarray, " rows"]
STATUSES = np.array(["equilibrium", "at bound", "not a maximum", "not found"])


class Equilibrium(NamedTuple):
    """Prices and shares, NaN in a period that failed; and by period, its `Status`."""

    prices: ByRow
    shares: ByRow
    status: Int[np.ndarray, " periods"]
    # The share of consumers from whom profit grows without limit as some price rises.
    inelastic: Float[np.ndarray, " periods"]


def _markups(market: PricedMarket) -> Float[Array, " slots"]:
    return pricing.markups(market.curve.at(), market.owners)


def _prices(market: PricedMarket) -> Float[Array, "slots 4"]:
    """The fields of an `Equilibrium`. The inputs are the costs, the start and the bounds."""
    curve, owners, inputs = market
    prices, status = pricing.equilibrium(curve, owners, *inputs)
    far = 1e9 * jnp.abs(curve.prices).max() + 0 * prices
    is_inelastic = (curve.at(far).slope * far[:, None] >= -1) & curve.present[:, None]
    whole = status, is_inelastic.any(axis=0) @ curve.weights
    return jnp.stack(jnp.broadcast_arrays(prices, curve.at(prices).shares, *whole), axis=1)


def implied_costs(side: Side) -> ByRow:
    """The marginal costs at which the observed prices are an equilibrium."""
    design, prices = side.sample.design, side.prices
    costs = prices - measured(Measure(_markups), [side], (design.period, design.slot))[:, 0]
    judge_costs(costs, prices, design.markets.where)
    return costs


def equilibrium(side: Side, costs: ByRow, start: ByRow, low: ByRow, high: ByRow) -> Equilibrium:
    """The prices that the search from `start` reaches."""
    design = side.sample.design
    sides = [side._replace(inputs=(costs, start, low, high))]
    table = measured(Measure(_prices), sides, (design.period, design.slot))[..., 0]
    status, inelastic = table[design.slot == 0, 2:].T
    prices, shares = np.where(table[:, 2] <= Status.AT_BOUND, table[:, :2].T, np.nan)
    shares = np.maximum(shares, np.finfo(float).tiny)
    return Equilibrium(prices, shares, status.astype(int), inelastic)


def limits_of(bounds: Any, markets: MarketTable) -> tuple[ByRow, ByRow]:
    """Each row's lowest and highest price."""
    pair = (None, None) if bounds is None else bounds
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise DchoiceError("`bounds` is a pair of the lowest and highest prices, like (None, 2.5).")
    low, high = (markets.by_row(end, "bounds") for end in pair)
    if (crossed := low > high).any():
        raise DchoiceError(
            f"`bounds` leave no price for {markets.where(int(crossed.argmax()))}. Give the lower "
            "end first."
        )
    return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)


def known_costs(given: Any, markets: MarketTable, may_miss: bool = False) -> ByRow:
    """The costs that an argument gives. An entrant that has none takes its model's."""
    costs = markets.by_row(given, "costs", may_miss)
    if markets.kin.equals(markets.index) or not isinstance(given, pd.DataFrame):
        source = markets.index.get_indexer(markets.kin)
        return np.where(np.isnan(costs) & (source >= 0), costs[source], costs)
    borrowed = markets.upright(given).stack().reindex(markets.kin).to_numpy(float)
    return np.where(np.isnan(costs), borrowed, costs)


def require_costs(is_known: Bool[np.ndarray, " rows"], markets: MarketTable) -> None:
    """Refuse rows that have no cost."""
    if not is_known.all():
        raise DchoiceError(
            f"There is no cost for {markets.where(int(is_known.argmin()))}. Give it in `costs`, or "
            "add a new product by `markets.with_product`, which copies another's."
        )


def reported(status: Int[np.ndarray, " periods"], markets: MarketTable) -> pd.Series:
    """The periods' statuses in words, with a warning of any that failed."""
    reasons = {
        Status.NO_MAXIMUM: "the first-order conditions hold, but some firm is not at a maximum",
        Status.NOT_FOUND: "prices do not settle, as when some consumers are so inelastic that "
        "profit rises with price for ever",
    }
    for fault, reason in reasons.items():
        if (failed := status == fault).any():
            warn(
                f"There is no equilibrium in {failed.sum()} of {len(failed):,} periods, first in "
                f"{markets.when(int(failed.argmax()))}: {reason}. They have no prices, and count "
                "in no average; see `status`. A '-lognormal' price taste or `bounds=` may give "
                "them one."
            )
    return pd.Series(STATUSES[status], markets.periods, name="status")
