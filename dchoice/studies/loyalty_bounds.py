"""Bounds on mean loyalty from two cheap fits (Simonov et al. 2019, section 3.3)."""

import dataclasses
from typing import Any, final

import numpy as np
import pandas as pd

from dchoice.data.choice_panel import ChoicePanel
from dchoice.errors import DchoiceError, check_level
from dchoice.models.base import ChoiceModel
from dchoice.models.loyalty import LastChoice
from dchoice.results.fit import wald_table
from dchoice.results.tables import Report, Summary, number

_CAVEAT = (
    "The bounds are a finding of simulations with positive loyalty, not a theorem. They fail under "
    "variety seeking (negative loyalty), where starting at zero still shrinks the estimate."
)


@final
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class LoyaltyBounds(Report):
    """Mean loyalty with the first state at zero, and with it observed.

    Attributes:
        table: Rows `lower`, `upper` and `difference`, each with its error and interval.
        correction_needed: Whether both the lower bound and the difference are clearly not zero.
        verdict: What to do, in words.
        fits: The two results, under "zero" and "observed".
    """

    table: pd.DataFrame
    correction_needed: bool
    verdict: str
    fits: dict[str, Any]

    def summary(self) -> Summary:
        """The bounds, the verdict and its caveat."""
        return Summary.of(
            "Bounds on mean loyalty", {}, self.table.map(number), [self.verdict, _CAVEAT]
        )


def loyalty_bounds(
    model: Any, panel: ChoicePanel, level: float = 0.95, **options: Any
) -> LoyaltyBounds:
    """Fit `model` with both naive first states, to see whether they need correcting.

    As in the paper, the two estimates are taken as independent, which widens the interval of their
    difference. `options` go to `model.fit`.
    """
    check_level(level)
    is_static = isinstance(model, ChoiceModel) and not model._replaced(loyalty=None)._is_dynamic
    if not is_static or not isinstance(model.loyalty, LastChoice | None):
        raise DchoiceError("The bounds take a choice model, with dc.LastChoice() or no `loyalty`.")
    models = {name: model._replaced(loyalty=LastChoice(name)) for name in ("zero", "observed")}
    if "loyalty" not in models["zero"].labels(panel) and not hasattr(model, "prior"):
        raise DchoiceError("The bounds need one `loyalty` for all classes or components. Share it.")
    fits = {name: each.fit(panel, **options) for name, each in models.items()}
    rows = [fit.tidy(level).loc["loyalty"] for fit in fits.values()]
    gap = pd.Series([rows[1]["estimate"] - rows[0]["estimate"]])
    error = pd.Series([np.hypot(rows[0]["std_error"], rows[1]["std_error"])])
    rows.append(wald_table(gap, error, level).iloc[0])
    table = pd.DataFrame(rows, ["lower", "upper", "difference"])
    table = table[["estimate", "std_error", "lower", "upper"]]
    estimates = table["estimate"]
    low, high = table.loc["difference", ["lower", "upper"]]
    # Without state dependence the start at zero is right, and the other is still a little high.
    none = table.loc["lower", "lower"] <= 0 <= table.loc["lower", "upper"]
    needed = not (none or low <= 0 <= high)
    if not all(fit.converged for fit in fits.values()):
        verdict = "A fit did not converge, so there is no verdict. See the summaries in `fits`."
    elif needed:
        verdict = (
            "The correction is needed: the two estimates differ. Fit again with "
            "dc.LastChoice(initial='stationary') or 'markov'."
        )
    elif none:
        verdict = "The correction is not needed: the lower bound shows no state dependence."
    else:
        verdict = (
            "The correction is not needed: the two estimates agree, so it would move loyalty by at "
            f"most about {max(-low, high):.2g}."
        )
    if table.loc["lower", "upper"] < 0:
        verdict += f" Loyalty is negative here ({estimates['lower']:.2g}), so these are no bounds."
    return LoyaltyBounds(table, needed, verdict, fits)
