"""A panel's tasks as tables: the cards that people see, and how often each level is on them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dchoice.data.choices.grid import CONSTANT, Grid
from dchoice.decisions.design_space import ALTERNATIVE, BLOCK

# An attribute with more values is a measurement, and has no levels to balance.
_MOST_LEVELS = 30


def cards_of(grid: Grid) -> pd.DataFrame:
    """A row a card, in the table's own words. Each block stands for its people, if they agree."""
    cells = np.flatnonzero(grid.inside)
    keys = grid.occasions.index[cells // len(grid.alternatives)].to_frame(index=False)
    label = grid.roles.get("alternative") or ALTERNATIVE
    names = [k for k in dict.fromkeys([label, *grid.columns]) if k not in keys]
    rows = keys.assign(**{name: _shown(grid, name, cells) for name in names})
    if BLOCK in names and not grid.occasions.cross_section:
        shared = rows.drop(columns=keys.columns[0]).drop_duplicates(ignore_index=True)
        shared.insert(0, BLOCK, shared.pop(BLOCK))
        if not shared.duplicated([BLOCK, keys.columns[1], label]).any():
            return shared
    return rows


def balance_of(grid: Grid, variables: Sequence[str]) -> pd.DataFrame:
    """See `DesignScore.balance`."""
    cells = np.flatnonzero(grid.inside)
    task, weights = cells // len(grid.alternatives), grid.weights[grid.occasions.person]
    rows = {}
    for name in (name for name in variables if name != CONSTANT):
        codes, levels = pd.factorize(_shown(grid, name, cells), sort=True)
        for code, level in enumerate(levels if len(levels) <= _MOST_LEVELS else []):
            counts = np.bincount(task, codes == code, len(weights))
            overlap = weights @ (counts == grid.inside.sum(axis=1).clip(2)) / weights.sum()
            # An index would take True for another attribute's 1.
            key = name, str(level) if levels.dtype == bool else level
            rows[key] = weights @ counts / weights[task].sum(), overlap
    index = pd.MultiIndex.from_tuples(list(rows), names=["attribute", "level"])
    return pd.DataFrame(list(rows.values()), index, ["share", "overlap"])


def _shown(grid: Grid, name: str, cells: np.ndarray) -> pd.Series:
    """A column's values. Whole numbers are so again, which an opt-out's blanks made floats."""
    values = grid.at(name, cells, as_labels=True).astype(object).infer_objects()
    is_whole = values.dtype.kind == "f" and (values % 1 == 0).all() and values.abs().max() < 2**53
    return values.astype(int) if is_whole else values
