"""What `ChoicePanel.assign` does to availability and choices: it takes effect or is refused."""

import dataclasses

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from dchoice.data.choices.answers import as_columns
from dchoice.data.choices.grid import Grid
from dchoice.data.choices.layouts import looks_like_availability, read_choices
from dchoice.errors import DchoiceError, warn
from dchoice.io import values
from dchoice.io.columns import labels_of
from dchoice.io.spelling import find, fold


def assigned(grid: Grid, computed: pd.DataFrame) -> Grid:
    """The grid with columns that were computed for its available cells."""
    cells = np.flatnonzero(grid.available)
    result = grid
    for name, column in computed.items():
        if (header := find(name, grid.sources)) is not None:
            # A wide header stands for its attribute on its own alternative's rows.
            result = result.with_columns({name: column}, cells)
            name, label = grid.sources[header]
            is_own = cells % len(grid.alternatives) == grid.alternatives.index(label)
            column = result.at(name, cells).mask(is_own, column.to_numpy())
        role = _role(grid, name)
        if grid.response != "choice" and (role == "choice" or fold(name) in as_columns(grid)):
            raise DchoiceError(
                f"`assign` cannot change {name!r}, since this panel's answers are {grid.response}. "
                "Change the frame of `to_long()`, and build a panel from that."
            )
        if role == "choice":
            answered = dataclasses.replace(grid, chosen=read_choices(grid, cells, column, name))
            result = dataclasses.replace(result, chosen=answered.choices())
            continue
        result = _in_words(result.with_columns({name: column}, cells), grid, name, cells)
        if role == "available":
            offered = _offered(grid, cells, column, name)
            result = dataclasses.replace(result.to_be_cut(), available=offered)
        elif role in ("person", "occasion"):
            warn(
                f"Only formulas see the new {name!r}; the panel keeps its people and their order "
                "of occasions. To change those, build a panel from the changed `to_long()`."
            )
        elif looks_like_availability(name) and (values.read_flags(column) == 0).any():
            warn(
                f"{name!r} is not this panel's column of availability, so it withdraws nothing. "
                "Use `panel.without(...)`, or name the column with `available=` when you build it."
            )
    is_scenario = result.columns.keys() == grid.columns.keys()
    return dataclasses.replace(result, before=(grid.before or grid) if is_scenario else None)


def _in_words(result: Grid, grid: Grid, name: str, cells: Int[np.ndarray, " cells"]) -> Grid:
    """New numbers keep the labels that the old ones had, for `C(name)`."""
    if (twin := find(labels_of(name), grid.hidden)) is None:
        return result
    labelled = grid.at(name, cells, True).set_axis(grid.at(name, cells))
    labelled = labelled[~labelled.index.duplicated()]
    places = labelled.index.get_indexer(result.at(name, cells))
    if (places < 0).any():
        return result
    words = labelled.take(places).set_axis(cells).reindex(range(grid.available.size))
    return dataclasses.replace(result, hidden={**result.hidden, twin: words})


def _role(grid: Grid, name: str) -> str | None:
    named = {fold(column): role for role, column in grid.roles.items() if column is not None}
    if fold(name) == "chosen" and (grid.chosen is not None or "chosen" not in grid.columns):
        return "choice"  # As `to_long` names it.
    return named.get(fold(name))


def _offered(
    grid: Grid, cells: Int[np.ndarray, " cells"], column: pd.Series, name: str
) -> Bool[np.ndarray, "occasions alternatives"]:
    # An outside option without a row has no values for a rule to go by.
    has_row = grid.inside.flat[cells] | grid.at(name, cells).notna().to_numpy()
    ruled = has_row & column.notna().to_numpy()
    offered = grid.available.copy()
    cells = cells[ruled]
    offered.flat[cells] = values.flags(column[ruled], name, lambda row: grid.where(cells[row]))
    listed = grid.at(name, np.flatnonzero(~grid.available)).notna().any()
    if listed and np.array_equal(offered, grid.available):
        raise DchoiceError(
            f"`assign` sees only the rows on offer, so through {name!r} it can withdraw an "
            "alternative but cannot bring one back. Change the table, and build a panel from that."
        )
    return offered
