"""The charts of a conjoint study; `dc.plots` has them."""

from typing import Any

import numpy as np
import pandas as pd

from dchoice.choice.analysis.price_response import PriceResponse
from dchoice.errors import DchoiceError
from dchoice.plots.figures import as_text, band, bars, figure_of, legend_below, titled


def shares(table: pd.DataFrame, *, ax: Any = None) -> Any:
    """Bars of `fit.shares()`, with their intervals."""
    figure, (axis,) = figure_of(1, ax)
    bars(axis, table, "Market shares", ("share (%)", "product"))
    return figure


def importance(table: pd.DataFrame, *, ax: Any = None) -> Any:
    """Bars of `fit.importance()`, the largest first."""
    figure, (axis,) = figure_of(1, ax)
    table = table.sort_values("estimate", ascending=False)
    bars(axis, table, "Importance", ("share of the range of utility (%)", "attribute"))
    return figure


def part_worths(table: pd.DataFrame, *, ax: Any = None) -> Any:
    """`fit.part_worths()` on one scale, with a colour for each attribute."""
    figure, (axis,) = figure_of(1, ax, max(3.0, 1.3 + 0.25 * len(table)))
    names, places = table.index.get_level_values(0), np.arange(len(table))
    for colour, name in enumerate(names.unique()):
        levels, rows = table[names == name], places[names == name]
        axis.hlines(rows, levels["lower"], levels["upper"], color=f"C{colour}")
        axis.plot(levels["estimate"], rows, "o", color=f"C{colour}")
    ticks = (f"{k}: {level:{'g' * isinstance(level, float)}}" for k, level in table.index)
    axis.set_yticks(places, as_text(ticks))
    axis.axvline(0, color="0.85", zorder=0)
    axis.set(title=titled("Part-worths", table, "lines"), ylabel="level")
    axis.set_xlabel("utility, less the attribute's mean")
    axis.set_ylim(len(table) - 0.5, -0.5)
    return figure


def price_response(result: PriceResponse, *, ax: Any = None) -> Any:
    """The shares and the profit of `fit.price_response()`, with the best price marked."""
    figure, (left, right) = figure_of(2, ax)
    products, lines = result.shares.index.unique("product"), []
    for product in products:
        percent = 100 * result.shares.xs(product, level="product")
        lines.append(band(left, percent, lw=1 + (product == result.product)))
    band(right, result.profit, color="black")
    best, (label,) = result.best["estimate"], as_text([f"price of {result.product}"])
    right.plot(best["price"], best["profit"], "D", color="C3")
    left.set(title=titled("Shares", result.shares), xlabel=label, ylabel="share (%)")
    title = titled(f"Profit, highest at {best['price']:.3g}", result.profit)
    right.set(title=title, xlabel=label, ylabel="profit a consumer")
    legend_below(left, lines, products)
    return figure


def distributions(table: pd.DataFrame, *, ax: Any = None) -> Any:
    """The share of people below each value, from `fit.taste_quantiles()`.

    It also takes `fit.willingness_to_pay(statistic=[...])` at several quantiles.
    """
    if table.index.names[-1] != "quantile":
        raise DchoiceError("This plot takes quantiles, as from statistic=[0.1, 0.5, 0.9].")
    labels = table.index.unique(0)
    figure, axes = figure_of(len(labels), ax)
    for axis, label in zip(axes, labels, strict=True):
        rows = table.loc[label].sort_index()
        axis.fill_betweenx(rows.index, rows["lower"], rows["upper"], alpha=0.25, lw=0)
        axis.plot(rows["estimate"], rows.index, marker="o")
        axis.set(title=titled(label, table), ylabel="share of people below", ylim=(0, 1))
        axis.set_xlabel("value")
    return figure
