"""Bounds on mean loyalty from two cheap fits (Simonov et al. 2019, section 3.3)."""

import dataclasses
from typing import Any, final

import numpy as np
import pandas as pd

from dchoice.choice.models.base import learns, replaced
from dchoice.choice.models.fitting import LikelihoodModel
from dchoice.choice.models.hierarchical import HierarchicalLogit
from dchoice.choice.models.latent_class import LatentClass
from dchoice.choice.terms.loyalty.specs import LastChoice
from dchoice.data.choices.panel import ChoicePanel
from dchoice.errors import DchoiceError, check_level
from dchoice.estimation.inference.intervals import wald_table
from dchoice.tables import Report, Summary, number, summary_of

# Estimates agree if their difference is surely below this share of a util, or of their mean.
_CLOSE = 0.25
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
        correction_needed: True if the two estimates clearly differ, False if they are clearly
            close, and None if the data cannot tell or a fit did not converge.
        verdict: What to do, in words.
        fits: The two results, under "zero" and "observed".
    """

    table: pd.DataFrame
    correction_needed: bool | None
    verdict: str
    fits: dict[str, Any]

    def summary(self) -> Summary:
        """The bounds, the verdict and its caveat."""
        cells = self.table.map(number)
        return summary_of("Bounds on mean loyalty", {}, cells, [self.verdict, _CAVEAT])


def loyalty_bounds(
    model: LikelihoodModel | HierarchicalLogit,
    panel: ChoicePanel,
    level: float = 0.95,
    **options: Any,
) -> LoyaltyBounds:
    """Fit `model` with both naive first states, to see whether they need correcting.

    As in the paper, the two estimates are taken as independent, which widens the interval of their
    difference. `options` go to `model.fit`.
    """
    check_level(level)
    is_static = isinstance(model, LikelihoodModel | HierarchicalLogit) and not learns(model)
    if not is_static or not isinstance(getattr(model, "loyalty", None), LastChoice | None):
        raise DchoiceError("The bounds take a choice model, with dc.LastChoice() or no `loyalty`.")
    by = getattr(getattr(model, "loyalty", None), "by", None)
    models = {k: replaced(model, loyalty=LastChoice(k, by=by)) for k in ("zero", "observed")}
    if "loyalty" not in models["zero"].labels(panel) and isinstance(model, LikelihoodModel):
        raise DchoiceError("The bounds need one `loyalty` for all classes or components. Share it.")
    fits = {name: variant.fit(panel, **options) for name, variant in models.items()}
    rows = [fit.tidy(level).loc["loyalty"] for fit in fits.values()]
    gap = pd.Series([rows[1]["estimate"] - rows[0]["estimate"]])
    error = pd.Series([np.hypot(rows[0]["std_error"], rows[1]["std_error"])])
    rows.append(wald_table(gap, error, level).iloc[0])
    table = pd.DataFrame(rows, ["lower", "upper", "difference"])
    table = table[["estimate", "std_error", "lower", "upper"]]
    if not all(fit.converged for fit in fits.values()):
        verdict = "A fit did not converge, so there is no verdict. See the summaries in `fits`."
        return LoyaltyBounds(table, None, verdict, fits)
    return LoyaltyBounds(table, *_verdict(table, _util(fits["zero"])), fits)


def _util(fit: Any) -> float:
    """One unit of utility in loyalty's units, which in willingness-to-pay space are money."""
    model = fit.model.model if isinstance(fit.model, LatentClass) else fit.model
    if (money := getattr(model, "wtp", None)) is None:
        return 1.0
    varies = money not in fit.params or money in (getattr(model, "random", None) or ())
    means = fit.taste_moments().estimate if varies else fit.params
    return 1 / abs(np.ravel(means[money])[0])


def _verdict(table: pd.DataFrame, util: float = 1.0) -> tuple[bool | None, str]:
    low, high = table.loc["difference", ["lower", "upper"]]
    reach, caveat = max(-low, high), ""
    if (lowest := table.loc["lower"])["upper"] < 0:
        caveat = f" Loyalty is negative here ({lowest['estimate']:.2g}), so these are no bounds."
    if low > 0 or high < 0:
        return True, (
            "The correction is needed: the two estimates differ. Fit a logit with "
            f"dc.LastChoice(initial='stationary') or 'markov'.{caveat}"
        )
    if reach <= _CLOSE * max(util, abs(table.estimate[:2].mean())):
        return False, (
            "The correction is not needed: the two estimates agree, so it would move loyalty by at "
            f"most about {reach:.2g}.{caveat}"
        )
    return None, (
        "The test is inconclusive: the two estimates may be equal, but may also differ by "
        f"{reach:.2g}. The correction is the safe choice.{caveat}"
    )
