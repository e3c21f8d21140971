"""A plot for each analysis. They need the `plot` extra, and return a Matplotlib figure."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from dchoice.analysis.promotion import Promotion
from dchoice.analysis.transitions import Transitions
from dchoice.errors import DchoiceError, check_option
from dchoice.results.conjoint_plots import (
    distributions,
    importance,
    part_worths,
    price_response,
    shares,
)
from dchoice.results.figures import as_text, figure_of
from dchoice.results.posterior import Posterior
from dchoice.results.replications import Sweep
from dchoice.spec import as_names

__all__ = [
    "beliefs",
    "densities",
    "distributions",
    "elasticities",
    "importance",
    "loyalty_path",
    "market_map",
    "part_worths",
    "paths",
    "price_response",
    "promotion",
    "quality",
    "shares",
    "sweep",
    "traces",
    "transitions",
    "variance_shares",
]


def transitions(result: Transitions, pattern: str = "1") -> Any:
    """Observed and simulated transition rates side by side, from `fit.transitions()`."""
    check_option("`pattern`", pattern, result.observed)
    figure, axes = figure_of(2)
    for axis, name in zip(axes, ("observed", "simulated"), strict=True):
        counts = getattr(result, name)[pattern]
        _heat(axis, counts.div(counts.sum(axis=1), axis=0), "Blues", 0, 1)
        axis.set_title(f"{name.capitalize()} transition rates")
    figure.suptitle(f"Pattern {pattern}: chi-squared {result.chi_squared[pattern]:.1f}")
    return figure


def promotion(result: Promotion) -> Any:
    """The carry-over by occasion and the sources of the gain, from `fit.promotion()`."""
    figure, (left, right) = figure_of(2)
    _band(left, 100 * result.lift.iloc[1:])
    left.set(title="Carry-over", ylabel="gain in sales (%)")
    sources = 100 * result.sources
    places = np.arange(len(sources))
    right.bar(places, sources["estimate"])
    right.vlines(places, sources["lower"], sources["upper"], color="black")
    right.set_xticks(places, as_text(sources.index), rotation=30, ha="right")
    right.set(title="Where the immediate gain comes from", ylabel="share of the gain (%)")
    lift = result.effects.loc["immediate_lift", "estimate"]
    figure.suptitle(f"Promotion of {as_text([result.alternative])[0]}: immediate lift {lift:.0%}")
    return figure


def elasticities(table: pd.DataFrame) -> Any:
    """A heat map of `fit.elasticities()`."""
    figure, (axis,) = figure_of(1)
    reach = float(np.nanmax(table.abs()))
    _heat(axis, table, "RdBu", -reach, reach)
    axis.set_title("Elasticities")
    return figure


def loyalty_path(table: pd.DataFrame) -> Any:
    """How the worth of a purchase fades, from `fit.loyalty_path()`."""
    figure, (axis,) = figure_of(1)
    _band(axis, table)
    axis.set(title="What a past purchase is worth", ylabel="equivalent price cut")
    return figure


def variance_shares(table: pd.DataFrame) -> Any:
    """Stacked bars of `fit.variance_shares()`."""
    figure, (axis,) = figure_of(1)
    starts = table.cumsum(axis=1) - table
    for source in table.columns[table.any()]:
        axis.barh(
            as_text(table.index), table[source], left=starts[source], label=source.replace("_", " ")
        )
    axis.set(title="Sources of error variance", xlabel="share", xlim=(0, 1))
    axis.invert_yaxis()
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def market_map(table: pd.DataFrame) -> Any:
    """The alternatives on the first two columns of `fit.market_map()`, or on its only one."""
    figure, (axis,) = figure_of(1)
    flat = table.shape[1] == 1
    x = table.iloc[:, 0]
    y = x.rank(method="first") if flat else table.iloc[:, 1]
    axis.axvline(0, color="0.85", zorder=0)
    axis.scatter(x, y)
    for label, *place in zip(as_text(table.index), x, y, strict=True):
        axis.annotate(label, place, xytext=(5, 5), textcoords="offset points")
    axis.set(title="Market map", xlabel=f"{table.columns[0]} loading")
    if flat:
        axis.set_yticks([])
    else:
        axis.axhline(0, color="0.85", zorder=0)
        axis.set_ylabel(f"{table.columns[1]} loading")
    axis.margins(0.2)
    return figure


def paths(tables: pd.DataFrame | Mapping[str, pd.DataFrame]) -> Any:
    """Each coefficient's path and band, from `fit.paths()`; a mapping overlays several by name."""
    named = tables if isinstance(tables, Mapping) else {"": tables}
    labels = list(dict.fromkeys(k for table in named.values() for k in table.index.unique(0)))
    figure, axes = figure_of(len(labels))
    for axis, label in zip(axes, labels, strict=True):
        for place, (name, table) in enumerate(named.items()):
            if label in table.index.unique(0):
                own, colour = table.loc[label], f"C{place}"
                times = (
                    own.index.to_timestamp() if isinstance(own.index, pd.PeriodIndex) else own.index
                )
                axis.fill_between(times, own["lower"], own["upper"], color=colour, alpha=0.2, lw=0)
                axis.plot(times, own["estimate"], color=colour, label=as_text([name])[0])
                axis.set(title=as_text([label])[0], xlabel=as_text([times.name])[0])
    if len(named) > 1:
        axes[0].legend(frameon=False)
    return figure


def quality(table: pd.DataFrame, risk_aversion: float = 1.0) -> Any:
    """Perceptions from `fit.quality()`, and the preference scaling (Prakhya's Figure 1)."""
    figure, (axis,) = figure_of(1)
    table = table.dropna(subset="sd")
    if table.empty:
        raise DchoiceError("No brand has a positive reward, so there is no distribution to draw.")
    grid = np.linspace(
        (table["mean"] - 3 * table["sd"]).min(), (table["mean"] + 3 * table["sd"]).max(), 400
    )
    for label, mean, sd in zip(as_text(table.index), table["mean"], table["sd"], strict=True):
        axis.plot(
            grid, np.exp(-0.5 * ((grid - mean) / sd) ** 2) / (sd * np.sqrt(2 * np.pi)), label=label
        )
    scaling = axis.twinx()
    scaling.plot(grid, -np.exp(np.minimum(-risk_aversion * grid, 5)), "k--", linewidth=1)
    scaling.set(ylim=(-5, 0.3), ylabel="preference scaling (dashed)")
    axis.set(title="Perceived quality", xlabel="quality", ylabel="density")
    axis.legend(frameon=False, loc="upper left")
    return figure


def beliefs(table: pd.DataFrame) -> Any:
    """How beliefs and their uncertainty evolve with purchases, from `fit.beliefs()`."""
    figure, (left, right) = figure_of(2)
    for brand in table.index.unique(0):
        own = table.loc[brand]
        left.plot(own["mean"], label=as_text([brand])[0])
        left.fill_between(
            own.index, own["mean"] - own["spread"], own["mean"] + own["spread"], alpha=0.12
        )
    right.plot(own["uncertainty"], color="black")
    left.set(title="Perceived quality, with one sd over people", xlabel="purchases")
    right.set(title="Each person's uncertainty", xlabel="purchases", ylabel="sd", ylim=(0, None))
    for axis in (left, right):
        axis.xaxis.get_major_locator().set_params(integer=True)
    left.legend(frameon=False)
    return figure


def sweep(result: Sweep, labels: Iterable[str] | None = None) -> Any:
    """Box plots of each parameter's estimates by design and estimator, with the truth marked."""
    rows = result.replications[result.replications["failure"].isna()]
    wanted = _wanted(labels, rows["parameter"].unique(), list(rows["parameter"].unique())[:12])
    keys = [name for name in result._keys if rows[name].nunique() > 1] or ["estimator"]
    figure, axes = figure_of(len(wanted))
    for axis, label in zip(axes, wanted, strict=True):
        names, groups = zip(
            *rows[rows["parameter"] == label].groupby(keys, sort=False, dropna=False), strict=True
        )
        axis.boxplot([own["estimate"].dropna() for own in groups], positions=range(len(groups)))
        axis.plot([own["truth"].mean() for own in groups], "D", color="C3", markersize=4, zorder=3)
        axis.set_xticks(range(len(groups)), as_text("\n".join(map(str, name)) for name in names))
        axis.set(title=as_text([label])[0], xlabel=as_text([", ".join(keys)])[0])
    figure.suptitle("Estimates, with the truth as a diamond")
    return figure


def traces(posterior: Posterior, labels: Iterable[str] | None = None) -> Any:
    """Each chain's draws in order; by default of the means and sds."""
    draws = _draws(posterior, labels)
    figure, axes = figure_of(draws.shape[1])
    for axis, (label, values) in zip(axes, draws.items(), strict=True):
        axis.plot(values.unstack("chain").to_numpy(), linewidth=0.6, alpha=0.8)
        axis.set(title=as_text([label])[0], xlabel="draw")
    return figure


def densities(posterior: Posterior, labels: Iterable[str] | None = None) -> Any:
    """Each chain's posterior density; by default of the means and sds."""
    from scipy.stats import gaussian_kde

    draws = _draws(posterior, labels)
    figure, axes = figure_of(draws.shape[1])
    for axis, (label, values) in zip(axes, draws.items(), strict=True):
        grid = np.linspace(values.min(), values.max(), 200)
        for _, chain in values.groupby("chain"):
            axis.plot(grid, gaussian_kde(chain)(grid))
        axis.set(title=as_text([label])[0], yticks=[])
    return figure


def _draws(posterior: Posterior, labels: Iterable[str] | None) -> pd.DataFrame:
    draws = posterior.draws
    return draws[_wanted(labels, draws.columns, [k for k in draws if not k.startswith("corr[")])]


def _wanted(labels: Iterable[str] | None, known: Iterable[str], usual: list[str]) -> list[str]:
    wanted = usual if labels is None else list(as_names(labels))
    if not wanted:
        raise DchoiceError("There is no parameter to plot.")
    for label in wanted:
        check_option("parameter", label, known)
    return wanted


def _band(axis: Any, table: pd.DataFrame) -> None:
    axis.axhline(0, color="0.6", linewidth=0.8)
    axis.fill_between(table.index, table["lower"], table["upper"], alpha=0.25, linewidth=0)
    axis.plot(table.index, table["estimate"], marker="o")
    axis.set_xlabel(table.index.name)
    axis.xaxis.get_major_locator().set_params(integer=True)


def _heat(axis: Any, table: pd.DataFrame, colours: str, low: float, high: float) -> None:
    axis.imshow(table, cmap=colours, vmin=low, vmax=high, aspect="auto")
    axis.set_xticks(range(table.shape[1]), as_text(table.columns), rotation=30, ha="right")
    axis.set_yticks(range(len(table)), as_text(table.index))
    axis.set(xlabel=as_text([table.columns.name or ""])[0], ylabel=table.index.name)
    for (row, column), value in np.ndenumerate(table.to_numpy()):
        if np.isfinite(value) and table.size <= 150:
            ink = "white" if abs(value) > 0.6 * high else "black"
            axis.text(column, row, f"{value:.2f}", ha="center", va="center", color=ink)
