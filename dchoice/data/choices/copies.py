"""A panel whose whole weights are written out as people, each of whom can then choose alone."""

import dataclasses
from collections.abc import Collection

import numpy as np
import pandas as pd
from jaxtyping import Int

from dchoice import limits
from dchoice.data.choices.grid import Grid
from dchoice.data.weights import head_counts, written_out
from dchoice.errors import warn
from dchoice.io.spelling import find


def with_copies(grid: Grid, variables: Collection[str] = (), wanted: bool | None = True) -> Grid:
    """The grid with everyone counted once, and their further copies after them, under new ids.

    That changes the column of weights, so it is not done if one of a model's `variables` is that.
    If nobody said whether it is `wanted`, the grid stays as it is, with a warning.
    """
    if head_counts(grid.weights).max() < 2 or wanted is False:
        return grid
    if wanted is None:
        warn(
            "Whole weights count people, and all the copies of a person choose alike here, so a "
            "fit to these choices has errors that are too small. Pass copies=True to write them "
            "out, or copies=False to keep the rows."
        )
        return grid
    name, members = grid.roles.get("weight"), written_out(grid.weights)
    if members is None or find(name, variables):
        why = f"the model reads {name!r} too" if members is not None else "they count too many"
        warn(
            f"Whole weights count people, but {why}, so all the copies of a person choose alike "
            "here, and a fit to these choices has errors that are too small. Write the people out "
            f"as rows, count at most {limits.COPIES:,}, or divide survey weights by their mean."
        )
        return grid
    copies, weights = copied(grid, members), np.minimum(grid.weights, 1)[members]
    if name is not None:
        column = {find(name, grid.columns) or name: pd.Series(weights[copies.occasions.person])}
        columns = copies.columns | column
        copies = dataclasses.replace(copies.without_columns([name]), columns=columns)
    return copies if grid.resampled is None else copies.reweighted(weights)


def copied(grid: Grid, members: Int[np.ndarray, " copies"]) -> Grid:
    """The grid of these people, any of whom may come again."""
    occasions, lengths = grid.occasions, grid.occasions.lengths[members]
    person = np.repeat(np.arange(len(members)), lengths)
    shifts = occasions.firsts[members] - (lengths.cumsum() - lengths)
    rows, people = np.arange(len(person)) + shifts[person], _ids(occasions.people, members)
    labels = people if occasions.cross_section else occasions.labels[rows]
    occasions = dataclasses.replace(occasions, people=people, person=person, labels=labels)
    return grid.of_rows(rows, occasions, members)


def _ids(people: pd.Index, members: Int[np.ndarray, " copies"]) -> pd.Index:
    """A later copy gets the next unused number, or else an id such as "smith#2"."""
    ids, turn = people[members], pd.Series(members).groupby(members).cumcount().to_numpy()
    if pd.api.types.is_numeric_dtype(people):
        numbers = int(people.max()) + (turn > 0).cumsum()
        return pd.Index(np.where(turn > 0, numbers, ids), name=people.name)
    names = [f"{label}#{k + 1}" if k else label for label, k in zip(ids, turn, strict=True)]
    return pd.Index(names, name=people.name)
