"""A plot for each analysis. They need the `plot` extra, and return a Matplotlib figure.

Each takes `ax` to draw on: an axis for each of its panels, or one, which is then divided.
"""

from dchoice.plots.conjoint import distributions, importance, part_worths, price_response, shares
from dchoice.plots.decisions import prices, targeting
from dchoice.plots.designs import design
from dchoice.plots.dynamics import (
    beliefs,
    elasticities,
    loyalty_path,
    market_map,
    promotion,
    quality,
    transitions,
    variance_shares,
)
from dchoice.plots.estimates import coefficients, densities, paths, sweep, traces

__all__ = [
    "beliefs",
    "coefficients",
    "densities",
    "design",
    "distributions",
    "elasticities",
    "importance",
    "loyalty_path",
    "market_map",
    "part_worths",
    "paths",
    "price_response",
    "prices",
    "promotion",
    "quality",
    "shares",
    "sweep",
    "targeting",
    "traces",
    "transitions",
    "variance_shares",
]
