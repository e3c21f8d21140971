"""The charts of prices and offers; `dc.plots` has them."""

from typing import Any

import numpy as np
import pandas as pd

from dchoice.decisions.equilibrium import Equilibrium
from dchoice.decisions.targeting import Targeting
from dchoice.plots.figures import as_text, band, figure_of, legend_below, titled


def prices(result: Equilibrium | pd.DataFrame, *, ax: Any = None) -> Any:
    """The prices and profits of `fit.equilibrium()`, `fit.price_path()` or `fit.merger()`.

    Any myopic prices are dashed or crossed. A table of changes, as from `change_from`, has those.
    """
    figure, (left, right) = figure_of(2, ax)
    if isinstance(result, pd.DataFrame):
        own, profits = (result.loc[k] for k in ("price", "profit"))
        profits = profits.droplevel(0) if profits.index.nlevels > 1 else profits
        myopic, words = None, ("Change in price", "Change in profit")
    else:
        own, profits, myopic, words = (
            result.prices,
            result.profits,
            result.myopic,
            ("Prices", "Profits"),
        )
    if own.index.nlevels > 1:
        products = own.index.unique(1)
        lines = [band(left, own.xs(product, level=1), marker=".") for product in products]
        for product, line in zip(products, lines, strict=True) if myopic else ():
            naive = myopic.prices["estimate"].xs(product, level=1)  # type: ignore[union-attr]
            left.plot(naive, "--", color=line.get_color(), lw=1)
        title = titled(words[0] + ", with myopic ones dashed" * bool(myopic), own)
        left.set(title=title, xlabel="occasion", ylabel="price")
        left.locator_params(axis="x", integer=True)
        legend_below(left, lines, products)
    else:
        _dots(left, own, myopic and myopic.prices, words[0], ("price", "product"))
    _dots(right, profits, myopic and myopic.profits, words[1], ("profit a buyer", "firm"))
    return figure


def targeting(result: Targeting, *, ax: Any = None) -> Any:
    """From `fit.targeting()`: each offer's gain over the households, and the policies' profits."""
    figure, (left, right) = figure_of(2, ax)
    gains, lines = result.households["estimate"], []
    for offer in (offers := gains.index.unique("offer")):
        ordered = np.sort(gains[gains.index.get_level_values("offer").isin([offer])])[::-1]
        lines += left.plot(100 * (np.arange(len(ordered)) + 0.5) / len(ordered), ordered)
    left.axhline(0, color="0.85", zorder=0)
    left.set(title="Who is worth an offer?", ylabel="incremental profit")
    left.set_xlabel("households, the most profitable first (%)")
    legend_below(left, lines, offers)
    _dots(right, result.profit, None, "Policies", ("incremental profit in all", "policy"))
    right.axvline(0, color="0.85", zorder=0)
    return figure


def _dots(
    axis: Any, table: pd.DataFrame, myopic: pd.DataFrame | None, title: str, labels: tuple[str, str]
) -> None:
    places = np.arange(len(table))
    axis.hlines(places, table["lower"], table["upper"])
    axis.plot(table["estimate"], places, "o")
    if myopic is not None:
        axis.plot(myopic["estimate"], places, "x", color="C3")
        title += ", with myopic ones crossed"
    axis.set_yticks(places, as_text(table.index))
    axis.set(title=titled(title, table, "lines"), xlabel=labels[0], ylabel=labels[1])
    axis.set_ylim(len(table) - 0.5, -0.5)
