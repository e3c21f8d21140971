"""Answers that say how much of each alternative was bought."""

import dataclasses

import numpy as np
from jaxtyping import Float

from dchoice.data.choices.grid import Grid
from dchoice.errors import DchoiceError

QUANTITIES = "quantities"
Units = Float[np.ndarray, "occasions alternatives"]


def checked_units(grid: Grid, table: Units, name: str) -> Units:
    """A column's quantities. An outside option has none: it stands for buying nothing."""
    is_good = np.array([label != grid.outside for label in grid.alternatives])
    faults = {
        "is negative": ((table < 0) & is_good, "Net returns off first"),
        "is missing": (np.isnan(table) & grid.inside, "Write 0 for what was not bought"),
    }
    for fault, (cells, remedy) in faults.items():
        if cells.any():
            raise DchoiceError(
                f"Column {name!r} {fault} for {grid.where(cells.argmax())}. {remedy}."
            )
    if not (units := np.nan_to_num(table) * is_good).any():
        raise DchoiceError(f"Every quantity in column {name!r} is zero.")
    return units


def with_units(grid: Grid, units: Units) -> Grid:
    """The grid with these quantities. Its choice is the largest, or else any outside option."""
    order = np.where(grid.available, units, -1.0)
    if grid.outside is not None:
        order[:, -1] += np.finfo(float).tiny
    return dataclasses.replace(
        grid, response=QUANTITIES, answers=units, chosen=order.argmax(axis=1)
    )


def in_units(grid: Grid) -> Grid:
    """The grid of a log of purchases, with its column `units` as the chosen product's quantity."""
    is_chosen = grid.choices()[:, None] == np.arange(len(grid.alternatives))
    units = grid.columns["units"].to_numpy(float)[:, None] * (is_chosen & grid.inside)
    return with_units(grid.without_columns(["units"]), units)


def check_response(grid: Grid, rule: str | None) -> Grid:
    """A grid for a model that has this rule for quantities, or none. Any other is refused."""
    if rule is not None and grid.chosen is None:
        return dataclasses.replace(grid, response=QUANTITIES)
    if rule is not None and grid.response != QUANTITIES:
        raise DchoiceError(
            f"{rule} explains how much is bought. Build the panel with response='quantities'."
        )
    if rule is None and grid.response == QUANTITIES:
        raise DchoiceError(
            "This panel holds quantities, which need a rule of their own: dc.rules.MDCEV, "
            "Volumetric or Units."
        )
    return grid
