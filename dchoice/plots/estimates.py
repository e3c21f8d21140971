"""The plots of estimates, draws and replications; `dc.plots` has them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dchoice.choice.hierarchical.posterior import Posterior
from dchoice.errors import check_level
from dchoice.plots.figures import as_text, figure_of, legend_below, on_scale, titled, wanted_of
from dchoice.results.comparison import columns_of
from dchoice.results.layout import Arranger
from dchoice.results.result import Result
from dchoice.studies.replications import Sweep


def coefficients(
    results: Result | Mapping[str, Result] | Sequence[Result],
    labels: Iterable[str] | None = None,
    level: float = 0.95,
    *,
    rename: Mapping[str, str] | None = None,
    ax: Any = None,
) -> Any:
    """Estimates and their intervals across fits; by default all but the constants.

    A lognormal's normal index, or an amount of money, has a row apart from any plain coefficient.

    Examples:
        >>> panel = dc.datasets.catsup()
        >>> fits = {text: dc.Logit(text).fit(panel) for text in ("price", "price + feat")}
        >>> dc.plots.coefficients(fits, level=0.9).savefig("coefficients.png")
    """
    check_level(level)
    columns = columns_of([results] if isinstance(results, Result) else results, level)
    names = Arranger((k for own in columns.values() for k in own.table.index), {"rename": rename})
    usual = [label for label in names.labels if not label.startswith("asc[")] or names.labels
    cells = [
        ((label, own.scale_of(label)), name)
        for label in wanted_of(labels, names.labels, usual)
        for name, own in columns.items()
        if label in own.table.index
    ]
    rows, points = list(dict.fromkeys(row for row, _ in cells)), []
    figure, (axis,) = figure_of(1, ax)
    if ax is None:
        figure.set_figheight(max(3.0, 1.8 + len(rows) * (0.2 + 0.08 * len(columns))))
    for turn, (name, own) in enumerate(columns.items()):
        mine = [row for row, owner in cells if owner == name]
        table, offset = own.table.loc[[label for label, _ in mine]], turn - (len(columns) - 1) / 2
        places = np.array([rows.index(row) for row in mine]) + 0.7 * offset / len(columns)
        axis.hlines(places, table["lower"], table["upper"], color=f"C{turn}")
        points += axis.plot(table["estimate"], places, "osD^v"[turn % 5], color=f"C{turn}", ms=5)
    axis.axvline(0, color="0.85", zorder=0)
    shown = (on_scale(names.name(label), scale) for label, scale in rows)
    axis.set_yticks(range(len(rows)), as_text(shown))
    axis.set(xlabel="estimate", ylabel="parameter", ylim=(len(rows) - 0.5, -0.5))
    axis.set_title(f"Estimates\nlines: {100 * level:g}% interval")
    verdicts = {k: own.facts.get("Converged", True) for k, own in columns.items()}
    if len(columns) > 1 or not all(verdicts.values()):
        legend_below(
            axis, points, (k + " (not converged)" * (not ok) for k, ok in verdicts.items())
        )
    return figure


def paths(tables: pd.DataFrame | Mapping[str, pd.DataFrame], *, ax: Any = None) -> Any:
    """Each coefficient's path and band, from `fit.paths()`; a mapping overlays several by name."""
    named = tables if isinstance(tables, Mapping) else {"": tables}
    labels = list(dict.fromkeys(k for table in named.values() for k in table.index.unique(0)))
    (figure, axes), lines = figure_of(len(labels), ax), {}
    levels = {name: table.attrs.get("level") for name, table in named.items()}
    is_mixed = len(set(levels.values())) > 1
    for axis, label in zip(axes, labels, strict=True):
        for place, (name, table) in enumerate(named.items()):
            if label in table.index.unique(0):
                own, colour = table.loc[label], f"C{place}"
                times = (
                    own.index.to_timestamp() if isinstance(own.index, pd.PeriodIndex) else own.index
                )
                axis.fill_between(times, own["lower"], own["upper"], color=colour, alpha=0.2, lw=0)
                (lines[name],) = axis.plot(times, own["estimate"], color=colour)
                title = as_text([label])[0] if is_mixed else titled(label, table)
                axis.set(title=title, xlabel=as_text([times.name])[0], ylabel="coefficient")
    if len(named) > 1:
        names = (f"{k}, {100 * levels[k]:g}% band" if is_mixed and levels[k] else k for k in lines)
        legend_below(axes[-1], lines.values(), names)
    return figure


def sweep(result: Sweep, labels: Iterable[str] | None = None, *, ax: Any = None) -> Any:
    """Box plots of each parameter's estimates by design and estimator, with the truth marked."""
    rows = result.replications[result.replications["failure"].isna()]
    wanted = wanted_of(labels, rows["parameter"].unique(), list(rows["parameter"].unique())[:12])
    keys = [name for name in result._keys if rows[name].nunique() > 1] or ["estimator"]
    figure, axes = figure_of(len(wanted), ax)
    for axis, label in zip(axes, wanted, strict=True):
        names, groups = zip(
            *rows[rows["parameter"] == label].groupby(keys, sort=False, dropna=False), strict=True
        )
        axis.boxplot([own["estimate"].dropna() for own in groups], positions=range(len(groups)))
        truths = [own["truth"].mean() for own in groups]
        axis.plot(truths, "D", color="C3", markersize=4, zorder=3)
        axis.set_xticks(range(len(groups)), as_text("\n".join(map(str, name)) for name in names))
        key = "boxes: quartiles" + "; diamond: truth" * bool(np.isfinite(truths).any())
        axis.set_title(f"{as_text([label])[0]}\n{key}")
        axis.set(xlabel=as_text([", ".join(keys)])[0], ylabel="estimate")
    return figure


def traces(posterior: Posterior, labels: Iterable[str] | None = None, *, ax: Any = None) -> Any:
    """Each chain's draws in order; by default of the means and sds."""
    draws = _draws(posterior, labels)
    figure, axes = figure_of(draws.shape[1], ax)
    for axis, (label, values) in zip(axes, draws.items(), strict=True):
        axis.plot(values.unstack("chain").to_numpy(), linewidth=0.6, alpha=0.8)
        axis.set(title=as_text([label])[0], xlabel="draw", ylabel="value")
    _name_chains(axes[-1], draws)
    return figure


def densities(posterior: Posterior, labels: Iterable[str] | None = None, *, ax: Any = None) -> Any:
    """Each chain's posterior density; by default of the means and sds."""
    from scipy.stats import gaussian_kde

    draws = _draws(posterior, labels)
    figure, axes = figure_of(draws.shape[1], ax)
    for axis, (label, values) in zip(axes, draws.items(), strict=True):
        grid = np.linspace(values.min(), values.max(), 200)
        for _, chain in values.groupby("chain"):
            axis.plot(grid, gaussian_kde(chain)(grid))
        axis.set(title=as_text([label])[0], xlabel="value", ylabel="posterior density")
        axis.set_ylim(bottom=0)
    _name_chains(axes[-1], draws)
    return figure


def _draws(posterior: Posterior, labels: Iterable[str] | None) -> pd.DataFrame:
    draws, column = posterior.draws, posterior._column(0.95, None)
    wanted = wanted_of(labels, draws.columns, [k for k in draws if not k.startswith("corr[")])
    return draws[wanted].rename(columns=lambda label: on_scale(label, column.scale_of(label)))


def _name_chains(axis: Any, draws: pd.DataFrame) -> None:
    chains = draws.index.unique("chain")
    legend_below(axis, axis.lines[-len(chains) :], (f"chain {each}" for each in chains))
