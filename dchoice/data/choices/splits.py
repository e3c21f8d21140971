"""Answers that split a total among the alternatives: counts of choices, and shares.

Shares are held as parts of the whole number of choices that an answer is taken to be worth.
"""

import dataclasses

import numpy as np
from jaxtyping import Float

from dchoice.data.choices.grid import Grid
from dchoice.errors import DchoiceError

SHARES = "shares"
SPLITS = "counts", SHARES
Parts = Float[np.ndarray, "occasions alternatives"]
# How far rounding may leave a constant sum from its total.
_ROUNDING = 0.051
# Whole counts look like points if this share of so many occasions or more has one such total.
_NEARLY_ALL, _SEVERAL, _FEWEST_POINTS = 0.9, 10, 5


def as_shares(grid: Grid, parts: Parts, name: str) -> tuple[Grid, Parts]:
    """Shares, each worth one choice; or counts that are not whole, which keep their one total."""
    totals = parts.sum(axis=1, keepdims=True)
    usual = 1.0 if grid.response == SHARES else np.median(totals)
    if grid.response != SHARES and (abs(totals - usual) > _ROUNDING * usual).any():
        cell = int((parts % 1 > 0).argmax())
        raise DchoiceError(
            f"Column {name!r} is no count for {grid.where(cell)}. Counts are whole numbers, or "
            "else have the same total on every occasion. For shares, pass response='shares'."
        )
    if not totals.all():
        raise DchoiceError(
            f"Column {name!r} is zero throughout for {grid.occasions.where(int(totals.argmin()))}, "
            "which leaves no shares. Drop the occasion, or give the outside option its row."
        )
    return dataclasses.replace(grid, response=SHARES), parts / totals * max(1, round(usual))


def worth_of(parts: Parts) -> int:
    """The choices that each of these answers stands for."""
    return max(1, round(float(parts.sum(axis=1).max())))


def doubts_of_counts(grid: Grid) -> list[str]:
    """A warning if counts look like a constant sum."""
    if grid.response != "counts" or grid.answers is None:
        return []
    totals = grid.answers.sum(axis=1)
    totals = totals[totals > 0]
    if len(totals) < _SEVERAL or (usual := np.median(totals)) < _FEWEST_POINTS:
        return []
    return [
        f"The counts add up to {usual:g} throughout, like points that are split among the "
        f"alternatives, and each answer is taken for {usual:g} independent choices. If they are "
        "points, the errors are wrong: pass response='shares'. If they are choices, all is well."
    ] * bool((abs(totals - usual) <= 0.02 * usual).mean() >= _NEARLY_ALL)
