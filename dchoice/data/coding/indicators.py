"""A person's further answers, such as to questions on attitudes, which measure latent variables."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from dchoice.data.choices.grid import Grid
from dchoice.data.choices.layouts import positions
from dchoice.data.choices.levels import check_size, levels_of
from dchoice.errors import DchoiceError, listing, warn
from dchoice.io import values
from dchoice.io.columns import codes_of, labels_of
from dchoice.io.spelling import find
from dchoice.io.values import Label, as_label

# A number, or the place of an ordered answer among its levels; NaN is no answer.
Answers = Float[np.ndarray, "people indicators"]
# By name, those of each ordered indicator.
Levels = Mapping[str, Sequence[Label]]


class Indicator(NamedTuple):
    """A column with at most one value a person, any `levels` that were listed, and its blanks."""

    name: str
    is_ordered: bool
    levels: Sequence[Label] | None
    missing: Sequence[Label]


def read_indicators(
    grid: Grid, indicators: Sequence[Indicator], known: Levels | None
) -> tuple[Answers, Levels]:
    """Everyone's answers, among the `known` levels or their own. An absent column has none."""
    table, levels = (
        np.full((len(grid.occasions.people), len(indicators)), np.nan),
        dict(known or {}),
    )
    for column, indicator in zip(table.T, indicators, strict=True):
        name, views = indicator.name, _answered(grid, indicator)
        if indicator.is_ordered and known is None:
            levels[name] = _levels(indicator, views)
        if not len(who := views[0].index):
            continue
        if not indicator.is_ordered:
            numbers = next((view for view in views if view.dtype.kind in "biuf"), views[0])
            numbers = numbers.reset_index(drop=True)
            column[who] = values.numbers(numbers, name, lambda k, who=who: grid.who(who[k]))  # type: ignore[misc]
            if known is None:
                _warn_of_codes(column[who], name)
            continue
        column[who] = max((positions(k, levels[name]) for k in views), key=lambda k: (k >= 0).sum())
        if (is_odd := column[who] < 0).any():
            raise DchoiceError(
                f"Column {name!r} holds {str(as_label(views[0].iloc[is_odd.argmax()]))!r} for "
                f"{grid.who(who[is_odd.argmax()])}, which is none of its levels "
                f"({listing(levels[name], 12)}). If it means no answer, name it as `missing`."
            )
    return table, levels


def with_indicators(
    grid: Grid, indicators: Sequence[Indicator], levels: Levels, table: Answers
) -> Grid:
    """The grid with these answers in its columns."""
    columns = {}
    for column, (name, is_ordered, *_) in zip(
        table[grid.occasions.person].T, indicators, strict=True
    ):
        codes = np.nan_to_num(column, nan=-1).astype(int)
        answers = pd.Categorical.from_codes(codes, levels[name], True) if is_ordered else column
        columns[find(name, grid.columns) or name] = pd.Series(answers)
    bare = grid.without_columns(columns)
    return dataclasses.replace(bare, columns=bare.columns | columns)


def _answered(grid: Grid, indicator: Indicator) -> list[pd.Series]:
    """Each reading of the column, by the place of each person who answered."""
    if not grid.has(name := indicator.name):
        return [pd.Series([], dtype=float)]
    header, cells = find(name, grid.columns) or name, np.flatnonzero(grid.available)
    twins = (twin for twin in (codes_of(header), labels_of(header)) if twin in grid.hidden)
    views = [grid.at(k, cells) for k in (name, *twins)]
    is_blank = np.any([positions(view, indicator.missing) >= 0 for view in views], axis=0)
    kept = np.flatnonzero(views[0].notna() & ~is_blank)
    owners = grid.occasions.person[cells[kept] // len(grid.alternatives)]
    who, firsts, places = np.unique(owners, return_index=True, return_inverse=True)
    codes = pd.factorize(views[0].iloc[kept])[0]
    if (differs := codes != codes[firsts][places]).any():
        raise DchoiceError(
            f"Column {name!r} varies within {grid.who(owners[differs.argmax()])}, and an "
            "indicator is one answer a person. Correct it, or give each wave a column of its own."
        )
    return [view.iloc[kept[firsts]].set_axis(who) for view in views]


def _warn_of_codes(answers: Float[np.ndarray, " people"], name: str) -> None:
    """Warn of a few whole numbers that lie far from the rest, or below a scale that starts at 1."""
    if len(seen := np.unique(answers)) < 4:
        return
    cut = np.diff(seen).argmax() + 1
    odd, rest = sorted(np.split(seen, [cut]), key=len)
    is_far = seen[cut] - seen[cut - 1] >= max(3, np.ptp(rest))
    is_signed = odd[-1] < 0 and rest[0] == 1 and not (rest % 1).any()
    if (is_far or is_signed) and len(odd) < min(4, len(rest)) and not (odd % 1).any():
        warn(
            f"The indicator {name!r} runs from {rest[0]:g} to {rest[-1]:g}, but for "
            f"{listing(map(as_label, odd))}. Name any code for no answer as `missing`."
        )


def _levels(indicator: Indicator, views: list[pd.Series]) -> list[Label]:
    name, _, listed, missing = indicator
    levels = list(listed or levels_of(views, name, missing, "levels"))
    if len(levels) < 2:
        raise DchoiceError(
            f"The indicator {name!r} needs two levels or more, and this panel shows "
            f"{listing(levels) or 'no answer to it'}. Check its name; to simulate it, "
            "give `levels`."
        )
    return check_size(levels, name)
