"""The plots of estimates, draws and replications; `dc.plots` has them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dchoice.choice.hierarchical.posterior import Posterior
from dchoice.errors import DchoiceError, check_level, check_option
from dchoice.plots.figures import as_text, band, figure_of, legend_below, titled
from dchoice.results.comparison import columns_of
from dchoice.results.layout import Arranger
from dchoice.results.result import Result
from dchoice.spec import as_names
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
    names = Arranger((k for fit in columns.values() for k in fit.table.index), {"rename": rename})
    usual = [label for label in names.labels if not label.startswith("asc[")] or names.labels
    cells = [
        ((label, fit.scale_of(label)), name)
        for label in _wanted_of(labels, names.labels, usual)
        for name, fit in columns.items()
        if label in fit.table.index
    ]
    rows, points = list(dict.fromkeys(row for row, _ in cells)), []
    figure, (axis,) = figure_of(1, ax, max(3.0, 1.8 + len(rows) * (0.2 + 0.08 * len(columns))))
    for turn, (name, fit) in enumerate(columns.items()):
        mine = [row for row, owner in cells if owner == name]
        table, offset = fit.table.loc[[label for label, _ in mine]], turn - (len(columns) - 1) / 2
        places = np.array([rows.index(row) for row in mine]) + 0.7 * offset / len(columns)
        axis.hlines(places, table["lower"], table["upper"], color=f"C{turn}")
        points += axis.plot(table["estimate"], places, "osD^v"[turn % 5], color=f"C{turn}", ms=5)
    axis.axvline(0, color="0.85", zorder=0)
    shown = (_on_scale(names.name(label), scale) for label, scale in rows)
    axis.set_yticks(range(len(rows)), as_text(shown))
    axis.set(xlabel="estimate", ylabel="parameter", ylim=(len(rows) - 0.5, -0.5))
    axis.set_title(f"Estimates\nlines: {100 * level:g}% interval")
    flags = [" (not converged)" * (not k.facts.get("Converged", True)) for k in columns.values()]
    if len(columns) > 1 or any(flags):
        legend_below(axis, points, (k + flag for k, flag in zip(columns, flags, strict=True)))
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
                path = table.loc[label]
                path = path.to_timestamp() if isinstance(path.index, pd.PeriodIndex) else path
                lines[name] = band(axis, path, color=f"C{place}")
                title = as_text([label])[0] if is_mixed else titled(label, table)
                axis.set(title=title, xlabel=as_text([path.index.name])[0], ylabel="coefficient")
    if len(named) > 1:
        names = (f"{k}, {100 * levels[k]:g}% band" if is_mixed and levels[k] else k for k in lines)
        legend_below(axes[-1], lines.values(), names)
    return figure


def sweep(result: Sweep, labels: Iterable[str] | None = None, *, ax: Any = None) -> Any:
    """Box plots of each parameter's estimates by design and estimator, with the truth marked."""
    rows = result.replications[result.replications["failure"].isna()]
    wanted = _wanted_of(labels, rows["parameter"].unique(), list(rows["parameter"].unique())[:12])
    keys = [name for name in result._keys if rows[name].nunique() > 1] or ["estimator"]
    figure, axes = figure_of(len(wanted), ax)
    for axis, label in zip(axes, wanted, strict=True):
        grouped = rows[rows["parameter"] == label].groupby(keys, sort=False, dropna=False)
        names, groups = zip(*grouped, strict=True)
        axis.boxplot([group["estimate"].dropna() for group in groups], positions=range(len(groups)))
        truths = [group["truth"].mean() for group in groups]
        axis.plot(truths, "D", color="C3", markersize=4, zorder=3)
        axis.set_xticks(range(len(groups)), as_text("\n".join(map(str, name)) for name in names))
        key = "boxes: quartiles" + "; diamond: truth" * bool(np.isfinite(truths).any())
        axis.set_title(f"{as_text([label])[0]}\n{key}")
        axis.set(xlabel=as_text([", ".join(keys)])[0], ylabel="estimate")
    return figure


def traces(posterior: Posterior, labels: Iterable[str] | None = None, *, ax: Any = None) -> Any:
    """Each chain's draws in order; by default of the means and sds."""

    def draw(axis: Any, values: pd.Series) -> None:
        axis.plot(values.unstack("chain").to_numpy(), linewidth=0.6, alpha=0.8)
        axis.set(xlabel="draw", ylabel="value")

    return _by_chain(posterior, labels, ax, draw)


def densities(posterior: Posterior, labels: Iterable[str] | None = None, *, ax: Any = None) -> Any:
    """Each chain's posterior density; by default of the means and sds."""
    from scipy.stats import gaussian_kde

    def draw(axis: Any, values: pd.Series) -> None:
        grid = np.linspace(values.min(), values.max(), 200)
        for _, chain in values.groupby("chain"):
            axis.plot(grid, gaussian_kde(chain)(grid))
        axis.set(xlabel="value", ylabel="posterior density", ylim=(0, None))

    return _by_chain(posterior, labels, ax, draw)


def _by_chain(posterior: Posterior, labels: Iterable[str] | None, ax: Any, draw: Callable) -> Any:
    """A panel for each parameter, on which `draw(axis, values)` puts a line for each chain."""
    draws, column = posterior.draws, posterior._column(0.95, None)
    wanted = _wanted_of(labels, draws.columns, [k for k in draws if not k.startswith("corr[")])
    (figure, axes), chains = figure_of(len(wanted), ax), draws.index.unique("chain")
    for axis, label in zip(axes, wanted, strict=True):
        draw(axis, draws[label])
        axis.set_title(as_text([_on_scale(label, column.scale_of(label))])[0])
    legend_below(axis, axis.lines[-len(chains) :], (f"chain {k}" for k in chains))
    return figure


def _on_scale(label: str, scale: str) -> str:
    """A parameter's name, with its scale if that is not the coefficient's own."""
    return f"{label} ({scale})" if scale else label


def _wanted_of(labels: Iterable[str] | None, known: Iterable[str], usual: list[str]) -> list[str]:
    """The parameters to plot."""
    wanted = usual if labels is None else list(as_names(labels))
    if not wanted:
        raise DchoiceError("There is no parameter to plot.")
    for label in wanted:
        check_option("parameter", label, known)
    return wanted
