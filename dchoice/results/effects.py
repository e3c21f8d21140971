"""Marginal effects and consumer surplus, as functions of theta for the delta method."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from dchoice.data.choice_panel import ChoicePanel
from dchoice.data.market_panel import MarketPanel
from dchoice.data.reading.values import numbers
from dchoice.errors import DchoiceError, warn
from dchoice.results.demand import Curve, price_slopes
from dchoice.results.protocols import BoundChoiceModel, Theta

Surplus = Float[np.ndarray, " 3"]


def choice_effects(
    bound: BoundChoiceModel, panel: ChoicePanel, variable: str, seed: int
) -> Callable[[Theta], pd.Series]:
    """See `ChoiceAnalysis.marginal_effects`."""
    design = bound.design(panel)
    cells = np.flatnonzero(panel._inside())
    values = numbers(
        panel._at(variable, cells), variable, lambda row: panel._grid.where(cells[row])
    )
    is_trait = pd.Series(values).groupby(cells // len(panel.alternatives)).nunique().max() == 1
    brands = [label for label in panel.alternatives if label != panel.outside]
    ends, span = _ends(values)
    pairs = {
        label: [panel._changed({variable: end}, label) for end in ends]
        for label in ([None] if is_trait and len(brands) > 1 else brands)
    }
    designs = (map(bound.design, pair) for pair in pairs.values())
    if all(np.array_equal(a.x, b.x) and np.array_equal(a.traits, b.traits) for a, b in designs):
        raise DchoiceError(f"The model does not use {variable!r}. Name one of its columns.")
    weights = bound.demand_weights(design)

    def shares(theta: Theta, shelf: ChoicePanel) -> pd.Series:
        return weights @ bound.probabilities(theta, shelf, False, None, seed) / weights.sum()

    def effects(theta: Theta) -> pd.Series:
        found = {
            k: (shares(theta, up) - shares(theta, down)) / span for k, (down, up) in pairs.items()
        }
        if None in found:
            return found[None].rename_axis("probability of")
        return pd.concat(found, names=[f"{variable} of", "probability of"])

    return effects


def market_effects(
    curve_at: Callable[[Theta], Curve], markets: MarketPanel, variable: str
) -> Callable[[Theta], pd.Series]:
    """See `MarketFit.marginal_effects`."""
    values = markets._numbers(variable, "variable")
    ends, span = _ends(values)
    pairs = {
        label: [
            markets.assign(**{variable: np.where(markets._product == k, end(values), values)})
            for end in ends
        ]
        for k, label in enumerate(markets.products)
    }

    def effects(theta: Theta) -> pd.Series:
        curve, found = curve_at(theta), {}
        for label, pair in pairs.items():
            down, up = (own.design.rows(own.shares()) for own in map(curve, pair))
            found[label] = markets._wide((up - down) / span).fillna(0).mean()
        return pd.concat(found, names=[f"{variable} of", "share of"])

    return effects


def market_surplus(
    curve_at: Callable[[Theta, MarketPanel], Curve],
    markets: MarketPanel,
    changed: MarketPanel | None,
    price: str,
) -> Callable[[Theta], Surplus]:
    """A consumer's mean surplus in a period; see `surplus_function` for the three numbers."""
    if changed is not None and not changed.periods.equals(markets.periods):
        raise DchoiceError("`changed` must have the same periods as the panel.")
    prices = markets._numbers(price, "price")

    def surplus(theta: Theta) -> Surplus:
        curve, found = curve_at(theta, markets), []
        before = curve(markets)
        slopes = price_slopes(curve, markets, price)
        after = None if changed is None else curve_at(theta, changed)(changed)
        for period, weights in enumerate(before.weights):
            money = -(slopes.utility(period) / prices[markets._period == period, None]).mean(axis=0)
            gain = before.log_sums(period)
            gain = gain if after is None else after.log_sums(period) - gain
            found.append(
                [gain / money @ weights, gain @ weights / (money @ weights), (money <= 0) @ weights]
            )
        return np.mean(found, axis=0)

    return surplus


def surplus_function(value: Callable[[Theta], Surplus], theta: Theta) -> Callable[[Theta], Any]:
    """Choose which of a surplus's numbers to report.

    They are its mean over tastes; its value at the mean marginal utility of money; and the share of
    tastes for which that utility is not positive, which leaves the first without a meaning.
    """
    share = value(theta)[2]
    if share:
        warn(
            f"{share:.2g} of consumers like higher prices, so the mean surplus does not exist. It "
            "is valued at the mean marginal utility of money. A '-lognormal' taste avoids this."
        )
    return lambda at: {"consumer_surplus": value(at)[int(share > 0)]}


def _ends(values: Float[np.ndarray, " rows"]) -> tuple[list[Callable], float]:
    """How to move a variable down and up, and the distance between the two."""
    if np.isin(values, (0, 1)).all():
        return [np.zeros_like, np.ones_like], 1.0
    step = 1e-4 * float(np.median(np.abs(values[values != 0])))
    return [lambda own: own - step, lambda own: own + step], 2 * step
