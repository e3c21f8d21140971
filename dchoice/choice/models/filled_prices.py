"""How much an estimate owes to prices that a log of purchases did not show."""

from typing import Any

import numpy as np

from dchoice.choice.coded import CodedModel
from dchoice.choice.likelihood.linear_logit import linear_columns
from dchoice.choice.models.plain import Plain
from dchoice.choice.utility.nonlinear import Nonlinear
from dchoice.data.choices.grid import Grid
from dchoice.data.coding.design import Design
from dchoice.data.purchases.shelf_prices import OTHER_WEEK, RULES
from dchoice.tables import number

# By row of the report, the sources of the prices that it leaves out.
_LEFT_OUT = {
    "all occasions": (),
    "without other weeks": RULES[OTHER_WEEK:],
    "without other stores or weeks": RULES[1:],
}
_FEWEST, _MOST = 100, 200_000
# A move warns if it is this share of the estimate, and so many of its own standard errors.
_LARGE, _CLEAR_Z = 0.1, 2.5

Report = dict[str, dict[str, Any]]


def filled_prices(coded: CodedModel, design: Design, grid: Grid) -> Report:
    """A plain logit's price coefficient with and without the occasions that have a filled price.

    Each row has the `share` of the occasions that it keeps, the `estimate` and its `std_error`. The
    report is empty if no price was filled.
    """
    uses = coded.formulas.variables_by_column(coded.coding)
    priced = [k for k, variables in enumerate(uses) if variables == {"price"}]
    is_linear = not isinstance(coded.composition.utility, Nonlinear)
    if (
        "price_source" not in grid.columns
        or not priced
        or not is_linear
        or grid.resampled is not None
    ):
        return {}
    sources = grid.at("price_source", np.arange(grid.available.size))
    is_filled = {
        name: (sources.isin(rules).to_numpy().reshape(grid.inside.shape) & grid.inside).any(axis=1)
        for name, rules in _LEFT_OUT.items()
    }
    if not any(map(np.any, is_filled.values())):
        return {}
    columns, report, before = linear_columns(coded, design), {}, np.inf
    weights = design.weights[design.person] * coded.composition.counted(design)
    weights *= np.arange(len(weights)) % -(-len(weights) // _MOST) == 0
    for name, left_out in is_filled.items():
        if (count := int(np.count_nonzero(kept := weights * ~left_out))) == before:
            continue
        row = {"share": kept.sum() / weights.sum(), "estimate": np.nan, "std_error": np.nan}
        if count >= _FEWEST:
            plain = Plain.of(columns, design, kept * count / kept.sum())
            row["estimate"] = plain.beta[priced[0]]
            row["std_error"] = np.sqrt(plain.covariance[priced[0], priced[0]])
        report[name], before = {k: float(v) for k, v in row.items()}, count
    return report


def in_words(report: Report) -> str:
    """For a summary's foot."""
    parts = (
        f"{name} ({row['share']:.0%} left), "
        + (
            "too few"
            if np.isnan(row["estimate"])
            else f"{number(row['estimate'])} ({number(row['std_error'])})"
        )
        for name, row in list(report.items())[1:]
    )
    whole = number(report["all occasions"]["estimate"])
    return (
        f"Some prices are filled. A plain logit's price coefficient is {whole}; {'; '.join(parts)}."
    )


def doubts_of_filling(report: Report) -> list[str]:
    """A warning if the filled prices clearly move the estimate (Hausman 1978)."""
    whole, *others = report.values() or [{}]
    for row in others:
        gap, variance = row["estimate"] - whole["estimate"], row["std_error"] ** 2
        noise = np.sqrt(max(variance - whole["std_error"] ** 2, variance / 100))
        if abs(gap) > max(_LARGE * abs(whole["estimate"]), _CLEAR_Z * noise) and row["std_error"]:
            return [
                f"Filled prices move a plain logit's price coefficient from {row['estimate']:.3g}, "
                f"on the occasions without them, to {whole['estimate']:.3g}. Give prices in "
                "`shelves`, keep fewer `products`, or lengthen `week`."
            ]
    return []
