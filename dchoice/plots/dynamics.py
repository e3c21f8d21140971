"""The plots of substitution, loyalty, learning and promotions."""

from typing import Any

import numpy as np
import pandas as pd

from dchoice.choice.analysis.promotion import Promotion
from dchoice.choice.analysis.transitions import Transitions
from dchoice.errors import DchoiceError, check_option
from dchoice.plots.figures import as_text, band, bars, figure_of, legend_below, titled


def transitions(result: Transitions, pattern: str = "1", *, ax: Any = None) -> Any:
    """Observed and simulated transition rates side by side, from `fit.transitions()`."""
    check_option("`pattern`", pattern, result.observed)
    figure, axes = figure_of(2, ax)
    earlier = zip(pattern[1:], ("two", "three"), strict=False)
    words = [f"{'also' if same == '1' else 'not'} {back} back" for same, back in earlier]
    statistic = f" (chi-squared {result.chi_squared[pattern]:.1f})"
    for axis, name in zip(axes, ("observed", "simulated"), strict=True):
        counts = getattr(result, name)[pattern]
        _heat(axis, counts.div(counts.sum(axis=1), axis=0), "Blues", 0, 1)
        axis.set_title(f"{name.capitalize()} transition rates{statistic * (name == 'simulated')}")
        axis.set(xlabel="chosen now", ylabel=", ".join(["chosen last time", *words]))
    return figure


def promotion(result: Promotion, *, ax: Any = None) -> Any:
    """The brand's later sales, and where its gain comes from, from `fit.promotion()`."""
    figure, (left, right) = figure_of(2, ax)
    lift = result.effects.loc["immediate_lift", "estimate"]
    _path(left, 100 * result.lift.iloc[1:])
    title = f"Sales of {result.alternative} after a first lift of {lift:.0%}"
    left.set(title=titled(title, result.lift), ylabel="change in sales (%)")
    split = result.split.rename(lambda name: name.replace("_", "\n"))
    bars(right, split, "Where the gain comes from", ("share of the gain (%)", "source"))
    return figure


def elasticities(table: pd.DataFrame, *, ax: Any = None) -> Any:
    """A heat map of `fit.elasticities()`; of markets, their mean over the periods."""
    figure, (axis,) = figure_of(1, ax)
    if table.index.nlevels == 3 or ("estimate" in table and table.index.nlevels == 2):
        table = table.iloc[:, 0].unstack(sort=False)
    title = "Elasticities"
    if table.index.nlevels == 2:
        periods = len(table.index.unique(0))
        title += f", mean of {periods} markets" * (periods > 1)
        table = table.groupby(level=1, sort=False, observed=True).mean()
        table = table.reindex(table.columns.union(table.index, sort=False)).dropna(how="all")
    reach = float(np.nanmax(table.abs()))
    _heat(axis, table, "RdBu", -reach, reach)
    (moved,) = as_text([table.columns.name or "price of"])
    axis.set(title=title, xlabel=moved, ylabel="demand for")
    return figure


def loyalty_path(table: pd.DataFrame, *, ax: Any = None) -> Any:
    """How the worth of a purchase fades, from `fit.loyalty_path()`."""
    figure, (axis,) = figure_of(1, ax)
    _path(axis, table)
    axis.set(title=titled("What a past purchase is worth", table), ylabel="equivalent price cut")
    return figure


def variance_shares(table: pd.DataFrame, *, ax: Any = None) -> Any:
    """Stacked bars of `fit.variance_shares()`."""
    figure, (axis,) = figure_of(1, ax)
    starts, sources = table.cumsum(axis=1) - table, table.columns[table.any()]
    stacks = [axis.barh(as_text(table.index), table[k], left=starts[k]) for k in sources]
    axis.set(title="Sources of error variance", xlabel="share of the variance", xlim=(0, 1))
    axis.set_ylabel("alternative, less the base")
    axis.invert_yaxis()
    legend_below(axis, stacks, sources.str.replace("_", " "))
    return figure


def market_map(table: pd.DataFrame, *, ax: Any = None) -> Any:
    """The alternatives on the first two columns of `fit.market_map()`, or along its only one."""
    _check_one_class(table)
    figure, (axis,) = figure_of(1, ax, 2.4 if table.shape[1] == 1 else None)
    x, names = table.iloc[:, 0], as_text(table.index)
    axis.axhline(0, color="0.85", zorder=0)
    axis.set(title="Market map", xlabel=_loading(table.columns[0]))
    if table.shape[1] > 1:
        axis.axvline(0, color="0.85", zorder=0)
        axis.scatter(x, table.iloc[:, 1])
        points = table.iloc[:, :2].to_numpy()
        gaps = np.abs(points[:, None] - points) / np.maximum(np.ptp(points, axis=0), 1e-12)
        # A name steps down past those of the near points above it, so that they do not collide.
        ranks = table.iloc[:, 1].rank(method="first").to_numpy()
        steps = ((gaps < [0.2, 0.07]).all(axis=-1) & (ranks > ranks[:, None])).sum(axis=1)
        for name, place, step in zip(names, points, steps, strict=True):
            axis.annotate(name, place, xytext=(5, 5 - 12 * step), textcoords="offset points")
        axis.set_ylabel(_loading(table.columns[1]))
    else:
        axis.scatter(x, 0 * x)
        # Neighbours' names stand at different heights, so that they do not collide.
        heights = np.array([14, -20, 32, -38])[x.rank(method="first").astype(int) % 4]
        style = {"ha": "center", "arrowprops": {"arrowstyle": "-", "color": "0.7"}}
        for name, place, height in zip(names, x, heights, strict=True):
            axis.annotate(name, (place, 0), (0, height), textcoords="offset points", **style)
        axis.yaxis.set_visible(False)
        axis.spines[["left", "right", "top"]].set_visible(False)
    axis.margins(0.2)
    return figure


def quality(table: pd.DataFrame, risk_aversion: float = 1.0, *, ax: Any = None) -> Any:
    """Perceptions from `fit.quality()`, and the preference scaling (Prakhya's Figure 1)."""
    _check_one_class(table)
    table = table.dropna(subset="sd")
    if table.empty:
        raise DchoiceError("No brand has a positive reward, so there is no distribution to draw.")
    figure, (axis,) = figure_of(1, ax)
    means, sds = table["mean"].to_numpy(), table["sd"].to_numpy()
    grid = np.linspace((means - 3 * sds).min(), (means + 3 * sds).max(), 400)
    heights = np.exp(-0.5 * ((grid[:, None] - means) / sds) ** 2) / (sds * np.sqrt(2 * np.pi))
    scaling = axis.twinx()
    legend_below(axis, axis.plot(grid, heights), table.index)
    scaling.plot(grid, -np.exp(np.minimum(-risk_aversion * grid, 5)), "k--", linewidth=1)
    scaling.set(ylim=(-5, 0.3), ylabel="utility of quality (dashed)")
    axis.set(title="Perceived quality", xlabel="quality", ylabel="density")
    return figure


def beliefs(table: pd.DataFrame, *, ax: Any = None) -> Any:
    """How beliefs and their uncertainty evolve with purchases, from `fit.beliefs()`."""
    _check_one_class(table)
    (figure, (left, right)), brands, lines = figure_of(2, ax), table.index.unique(0), []
    for rows in (table.loc[brand] for brand in brands):
        lines += left.plot(rows["mean"])
        ends = rows["mean"] - rows["spread"], rows["mean"] + rows["spread"]
        left.fill_between(rows.index, *ends, color=lines[-1].get_color(), alpha=0.12, lw=0)
    right.plot(rows["uncertainty"], color="black")
    left.set(title="Perceived quality\nband: one sd over people", ylabel="utility")
    right.set(title="Each person's uncertainty", ylabel="sd of the belief")
    right.set_ylim(0, 1.05 * table["uncertainty"].max())
    for axis in (left, right):
        axis.set_xlabel("purchases of the brand")
        axis.xaxis.get_major_locator().set_params(integer=True)
    legend_below(left, lines, brands)
    return figure


def _check_one_class(table: pd.DataFrame) -> None:
    if table.index.names[0] == "class":
        raise DchoiceError(f"Draw one class at a time, as in table.loc[{table.index[0][0]!r}].")


def _loading(column: Any) -> str:
    kind, _, count = str(column).partition(" ")
    errors = {"effect": "lasting tastes", "shock": "passing shocks"}.get(kind)
    return f"loading on factor {count} of {errors}" if errors else as_text([column])[0]


def _path(axis: Any, table: pd.DataFrame) -> None:
    axis.axhline(0, color="0.6", linewidth=0.8)
    band(axis, table, marker="o", markersize=4)
    axis.set_xlabel(table.index.name)
    axis.xaxis.get_major_locator().set_params(integer=True)


def _heat(axis: Any, table: pd.DataFrame, colours: str, low: float, high: float) -> None:
    image = axis.imshow(table, cmap=colours, vmin=low, vmax=high, aspect="auto")
    is_large = table.size > 150
    turned = {"rotation": 90} if is_large else {"rotation": 30, "ha": "right"}
    axis.set_xticks(range(table.shape[1]), as_text(table.columns), **turned)
    axis.set_yticks(range(len(table)), as_text(table.index))
    if is_large:
        axis.tick_params(labelsize="x-small")
        axis.figure.colorbar(image, ax=axis)
        return
    for (row, column), value in np.ndenumerate(table.to_numpy()):
        if np.isfinite(value):
            ink = "white" if abs(value) > 0.6 * high else "black"
            axis.text(column, row, f"{value:.2f}", ha="center", va="center", color=ink)
