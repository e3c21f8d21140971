"""What all the plots share."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from dchoice.errors import DchoiceError, require


def figure_of(panels: int, ax: Any, height: float | None = None) -> tuple[Any, Any]:
    """A figure and its axes: new ones, two a row; those given; or parts of the one given."""
    columns, rows = min(panels, 2), -(-panels // 2)
    if ax is None:
        pyplot, size = require("matplotlib.pyplot", "plot"), 4.4 if rows == 1 else 2.9 * rows
        figure = pyplot.figure(figsize=(5.4 * columns, height or size), layout="constrained")
        return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(panels)]
    axes = list(np.ravel(ax))
    if not axes or not all(isinstance(k, require("matplotlib.axes", "plot").Axes) for k in axes):
        raise DchoiceError(f"`ax` must be Matplotlib axes, as from plt.subplots(), not {ax!r}.")
    figure, place = axes[0].figure, axes[0].get_subplotspec()
    if len(axes) == 1 < panels and place is not None:
        is_wide = axes[0].bbox.width > axes[0].bbox.height
        rows, columns = (rows, columns) if is_wide or panels > 2 else (panels, 1)
        # Without a layout engine, nothing else makes room for the titles and labels between them.
        gaps = {} if _is_laid_out(axes[0]) else {"wspace": 0.6, "hspace": 0.8}
        grid = place.subgridspec(rows, columns, **gaps)
        axes[0].set_subplotspec(grid[0])
        axes += [figure.add_subplot(grid[k]) for k in range(1, panels)]
    if len(axes) != panels:
        raise DchoiceError(f"This plot has {panels} panel(s), and `ax` has {len(axes)}.")
    return figure, axes


def as_text(labels: Iterable[Any]) -> list[str]:
    """Labels that Matplotlib will not read as mathematics."""
    return [str(label).replace("$", r"\$") for label in labels]


def titled(title: Any, table: pd.DataFrame, shape: str = "band") -> str:
    """A title that says what a table's intervals cover, if it has any."""
    (text,), level = as_text([title]), table.attrs.get("level")
    if table["lower"].isna().all():
        return text
    return f"{text}\n{shape}: {f'{100 * level:g}% ' if level else ''}interval"


def legend_below(axis: Any, handles: Any, labels: Iterable[Any]) -> None:
    """Under the axis and its label, where it covers nothing. Any label shows, even "_x"."""
    names = [f" {name}" if name.startswith("_") else name for name in as_text(labels)]
    columns = max(1, min(4, 44 // (4 + max(map(len, names)))))
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 3.6}
    legend = axis.legend(list(handles), names, ncols=columns, frameon=False, **place)
    if not _is_laid_out(axis):
        # It would fall off the figure, or onto the plot below, so the axis gives up the room.
        box, height = axis.get_position(), legend.get_window_extent().height
        room = min(height / axis.figure.bbox.height, box.height / 2)
        axis.set_position([box.x0, box.y0 + room, box.width, box.height - room])
        axis.set_in_layout(True)


def _is_laid_out(axis: Any) -> bool:
    engine = axis.figure.figure.get_layout_engine()
    return engine is not None and "PlaceHolder" not in type(engine).__name__


def band(axis: Any, table: pd.DataFrame, **style: Any) -> Any:
    """Draw the estimates along the index, within their intervals, and return the line."""
    (line,) = axis.plot(table.index, table["estimate"], **style)
    ends = table["lower"], table["upper"]
    axis.fill_between(table.index, *ends, color=line.get_color(), alpha=0.2, lw=0)
    return line


def bars(axis: Any, table: pd.DataFrame, title: str, labels: tuple[str, str]) -> None:
    """Shares in percent, with their intervals; `labels` are those of the two axes."""
    shares, places = 100 * table[["estimate", "lower", "upper"]], np.arange(len(table))
    axis.barh(places, shares["estimate"])
    axis.hlines(places, shares["lower"], shares["upper"], color="black")
    axis.axvline(0, color="0.6", linewidth=0.8)
    axis.set_yticks(places, as_text(table.index))
    axis.set(title=titled(title, table, "lines"), xlabel=labels[0], ylabel=labels[1])
    axis.invert_yaxis()
