"""The chart of a choice experiment's design; `dc.plots` has it."""

from typing import Any

import numpy as np

from dchoice.choice.designs.score import DesignScore
from dchoice.plots.figures import as_text, figure_of, titled


def design(score: DesignScore, respondents: int = 100, *, ax: Any = None) -> Any:
    """From `dc.score_design`: each level's share, and the intervals that so many people give."""
    balance, table = score.balance, score.tidy(respondents)
    figure, (left, right) = figure_of(2, ax, max(3.0, 1.3 + 0.25 * max(len(balance), len(table))))
    colours = [f"C{code}" for code in balance.index.get_level_values(0).factorize()[0]]
    left.barh(np.arange(len(balance)), 100 * balance["share"], color=colours)
    left.set_yticks(range(len(balance)), as_text(f"{k}: {level}" for k, level in balance.index))
    left.set(title="Balance", xlabel="share of the cards (%)", ylabel="level")
    right.hlines(np.arange(len(table)), table["lower"], table["upper"])
    right.plot(table["estimate"], np.arange(len(table)), "o")
    right.axvline(0, color="0.85", zorder=0)
    right.set_yticks(range(len(table)), as_text(table.index))
    title = titled(f"Expected from {respondents:,} respondents", table, "lines")
    right.set(title=title, xlabel="prior value", ylabel="parameter")
    left.invert_yaxis()
    right.invert_yaxis()
    return figure
