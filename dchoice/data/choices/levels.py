"""Answers on an ordered scale, whose levels are a panel's alternatives."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from dchoice import limits
from dchoice.data.choices.grid import Grid
from dchoice.data.choices.layouts import alternative_column, positions, with_outside
from dchoice.errors import DchoiceError, listing, warn
from dchoice.io.values import Label, as_label, as_labels

ORDERED = "ordered"
# The one alternative of a panel without answers, until a fit gives it its levels.
_UNKNOWN = "any level"


def levels_of(views: Sequence[pd.Series], name: str, missing: Any, argument: str) -> list[Label]:
    """The levels of a column of answers, in order. `views` are it and any other reading of it."""
    column = views[0]
    # Value labels go by their codes, which may show that one of them is no answer.
    if len(views) == 1 and isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        levels = pd.Series(column.cat.categories)
        return list(map(as_label, levels[positions(levels, as_labels(missing)) < 0]))
    for view in views:
        view = view if is_numeric_dtype(view) else pd.to_numeric(view.astype(object), "coerce")
        if view.notna().all():
            _warn_of_gaps(np.unique(view.astype(float)), name)
            return list(map(as_label, column.iloc[view.argsort(kind="stable")].unique()))
    raise DchoiceError(
        f"Column {name!r} holds text ({listing(column.unique(), 6)}), whose order is not known. "
        f"List the levels from the lowest in `{argument}`, or make it an ordered categorical."
    )


def check_size(levels: list[Label], name: str) -> list[Label]:
    """The levels, unless they are too many for a threshold between each two."""
    if len(levels) > limits.ORDERED_LEVELS:
        raise DchoiceError(
            f"{name!r} has {len(levels):,} levels, above the limit of {limits.ORDERED_LEVELS}. "
            "Group them into bands; an indicator may also be 'normal'."
        )
    return levels


def _warn_of_gaps(numbers: np.ndarray, name: str) -> None:
    steps = np.diff(numbers)
    if (numbers % 1 == 0).all() and (steps == 1).sum() >= (steps > 1).sum() > 0:
        gaps = zip(numbers[:-1][steps > 1] + 1, numbers[1:][steps > 1] - 1, strict=True)
        empty = [f"{low:g}" if low == high else f"{low:g} to {high:g}" for low, high in gaps]
        warn(
            f"No answer in column {name!r} is {' or '.join(empty[:5])}, so that is no level, and "
            f"the levels are {listing(map(as_label, numbers), 12)}. If one of those means no "
            "answer, name it as `missing`."
        )


def panel_levels(views: Sequence[pd.Series], name: str | None, listed: Any, missing: Any) -> list:
    """A panel's alternatives: those that are `listed`, or else its column's levels."""
    if isinstance(listed, str):
        raise DchoiceError(f"`alternatives` must be a list or a mapping, not {listed!r}.")
    if listed is not None:
        levels = list(map(as_label, listed.values() if isinstance(listed, Mapping) else listed))
        return with_outside(check_size(levels, "alternatives"), None, "alternatives")[0]
    if name is None:
        return [_UNKNOWN]
    levels = check_size(levels_of(views, name, missing, "alternatives"), name)
    # One level is enough for a panel that is only predicted.
    return levels if len(levels) == 1 else with_outside(levels, None, name)[0]


def refuse_with_levels(**arguments: Any) -> None:
    """Refuse arguments of a panel that only a choice among products has."""
    for name in (name for name, value in arguments.items() if value is not None):
        raise DchoiceError(
            f"`{name}` does not go with response='ordered', under which every column describes "
            "the whole occasion and every level can be answered. Leave it out."
        )


def check_ordered(grid: Grid, rule: str | None) -> None:
    """Refuse a panel that a model with this ordered rule, or with none, cannot be coded on."""
    if rule is not None and not grid.is_ordered:
        raise DchoiceError(
            f"{rule} explains a level on a scale. Build the panel with "
            "dc.ChoicePanel.from_wide(..., response='ordered')."
        )
    if grid.is_ordered and len(grid.alternatives) < 2:
        raise DchoiceError(
            "A model needs two levels or more, and this panel's answers do not show them. List "
            "them from the lowest in `alternatives=`."
        )


def among_levels(grid: Grid, levels: Sequence[Label]) -> Grid:
    """A panel's occasions among a fit's levels, of which its own answers may show only some."""
    if not grid.available.all():
        raise DchoiceError(
            f"An ordered answer can be any level, and {grid.where((~grid.available).argmax())} is "
            "withdrawn. Change a column instead."
        )
    if list(grid.alternatives) == list(levels):
        return grid
    places = positions(pd.Series(grid.alternatives, dtype=object), levels)
    if grid.chosen is not None and (is_new := places[grid.chosen] < 0).any():
        raise DchoiceError(
            f"The answer of {grid.occasions.where(first := int(is_new.argmax()))} is "
            f"{grid.alternatives[grid.chosen[first]]!r}, and the fit's levels are "
            f"{listing(levels, 12)}. Recode it, or drop such rows with `missing=`."
        )
    rows, count = len(grid.occasions), len(grid.alternatives)

    def by_occasion(columns: Mapping[str, pd.Series]) -> dict[str, pd.Series]:
        pairs = columns.items()
        return {k: v if len(v) == rows else v[::count].reset_index(drop=True) for k, v in pairs}

    table = grid.table and grid.table._replace(
        places=np.broadcast_to(grid.table.places[:, :1], (rows, len(levels)))
    )
    return dataclasses.replace(
        grid,
        alternatives=tuple(levels),
        chosen=None if grid.chosen is None else places[grid.chosen],
        available=np.ones((rows, len(levels)), bool),
        columns=by_occasion(grid.columns) | {"alternative": alternative_column([*levels], rows)},
        hidden=by_occasion(grid.hidden),
        table=table,
        earlier={},
        before=grid.before and among_levels(grid.before, levels),
    )
