"""What all the plots share."""

from collections.abc import Iterable
from typing import Any

from dchoice.errors import require


def figure_of(panels: int) -> tuple[Any, Any]:
    """A figure with two panels a row."""
    pyplot = require("matplotlib.pyplot", "plot")
    columns = min(panels, 2)
    rows = -(-panels // 2)
    size = (5.2 * columns, 4.4 if rows == 1 else 2.7 * rows)
    figure, axes = pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    for spare in axes.flat[panels:]:
        spare.remove()
    return figure, axes.flat[:panels]


def as_text(labels: Iterable[Any]) -> list[str]:
    """Labels that Matplotlib will not read as mathematics."""
    return [str(label).replace("$", r"\$") for label in labels]
