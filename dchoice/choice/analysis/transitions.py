"""Transition tables, observed against simulated (Keane 1997, Tables 6 and 7)."""

import dataclasses
from typing import final

import numpy as np
import pandas as pd
from jaxtyping import Int

from dchoice import limits
from dchoice.choice.coded import CodedModel
from dchoice.choice.simulation import simulate_over
from dchoice.data.choices.grid import Grid
from dchoice.data.choices.ranks import require_firsts
from dchoice.data.coding.design import Design
from dchoice.data.weights import unit_weight
from dchoice.errors import DchoiceError, check_count, check_seed
from dchoice.results.quantity import Thetas
from dchoice.tables import Report, Summary, summary_of

PATTERNS = ("1", "11", "10", "111", "110", "101", "100")


@final
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Transitions(Report):
    """Counts of the choice on an occasion (columns) by the choice on the one before (rows).

    A pattern says, going back from the previous occasion, whether the row's alternative was
    chosen: "1" is the one-period table, and "110" has it chosen twice running but not before that.

    Attributes:
        observed: The table of each pattern in the data.
        simulated: The expected table under the model.
        chi_squared: By pattern, the sum of (observed - simulated)^2 / simulated. It ranks models;
            a person's occasions are dependent, so it has no chi-squared distribution.
    """

    observed: dict[str, pd.DataFrame]
    simulated: dict[str, pd.DataFrame]
    chi_squared: pd.Series

    def summary(self) -> Summary:
        """Each pattern's size, repeat rate and fit."""
        cells = {}
        for name, tables in (("observed", self.observed), ("simulated", self.simulated)):
            totals = pd.Series({pattern: table.sum().sum() for pattern, table in tables.items()})
            repeats = pd.Series({pattern: np.trace(table) for pattern, table in tables.items()})
            cells[f"{name} cases"] = totals.map("{:,.0f}".format)
            cells[f"{name} repeat"] = (repeats / totals).map("{:.1%}".format).replace("nan%", "-")
        cells["chi-squared"] = self.chi_squared.map("{:,.1f}".format)
        note = "A row says whether the brand was chosen one, two and three occasions back."
        return summary_of("Transitions", {}, pd.DataFrame(cells), [note])


def count_transitions(
    coded: CodedModel, thetas: Thetas, grid: Grid, paths: int, seed: int
) -> Transitions:
    """Tabulate the panel's choices and `paths` simulated versions of them."""
    check_count("paths", paths, most=limits.DRAWS)
    check_seed(seed)
    design = coded.design(grid)
    limits.check_memory(f"{paths:,} paths", "Lower `paths`.", 2, len(design.chosen), paths)
    grid.choices(possible=False)
    grid.require_time_order()
    if grid.response in ("counts", "shares", "maxdiff", "quantities"):
        raise DchoiceError(
            f"Transitions are between single choices, and these are {grid.response}."
        )
    require_firsts(grid, "a transition", "Select the people who have no such tie")
    if design.lengths.max() < 2:
        raise DchoiceError("Transitions need people with two occasions or more. Check `person=`.")
    coded.formulas.links(grid).warn_of_choices()
    observed = _tables(design, design.chosen[:, None])
    simulated = _tables(design, simulate_over(coded.composition, [design], thetas, paths, seed)[0])
    # A cell that no path reached counts as half a path, so that one odd choice is not infinite.
    floor = 0.5 * unit_weight(design.weights) / paths
    misses = {k: (observed[k] - mean) ** 2 / mean.clip(floor) for k, mean in simulated.items()}
    statistic = pd.Series({k: table.sum().sum() for k, table in misses.items()}, name="chi_squared")
    return Transitions(observed, simulated, statistic)


def _tables(design: Design, choices: Int[np.ndarray, "occasions paths"]) -> dict[str, pd.DataFrame]:
    """Each pattern's table, as a mean over the paths."""
    count, tables = len(design.alternatives), {}
    axes = [pd.Index(design.alternatives, name=name) for name in ("from", "to")]
    for pattern in PATTERNS:
        rows = np.flatnonzero(design.turn >= len(pattern))
        last = choices[rows - 1]
        weights = np.broadcast_to(design.weights[design.person[rows], None], last.shape)
        for back, same in enumerate(pattern[1:], start=2):
            weights = weights * ((choices[rows - back] == last) == (same == "1"))
        cells = last.astype(int) * count + choices[rows]
        totals = np.bincount(cells.ravel(), weights.ravel(), count**2) / choices.shape[1]
        tables[pattern] = pd.DataFrame(totals.reshape(count, count), *axes)
    return tables
