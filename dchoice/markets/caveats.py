"""Warnings of what is doubtful in an aggregate logit's fit."""

from dchoice.data.endogeneity import WEAK_F, FittedPrices, weak
from dchoice.errors import listing, warn
from dchoice.estimation.inference.outcome import Estimate
from dchoice.markets.first_stage import FirstStages
from dchoice.markets.regressors import Regressors


def of_prices(regressors: Regressors, priced: list[int]) -> None:
    """Judge the treatment of price, which is known before a long fit."""
    if isinstance(regressors.model.endogenous, FittedPrices):
        warn(
            "Fitted prices are inconsistent here: the price residual, times a coefficient that "
            "differs over time or consumers, stays in the error and inflates it. Use "
            "dc.ControlFunction for estimates, and this fit only for comparison."
        )
    stages = FirstStages(regressors, priced)
    for label, strength in stages.strengths().items():
        if strength < WEAK_F:
            warn(weak(label, strength, len(stages.terms)))


def of_unused(steps: int, initial_update: bool) -> None:
    """Warn of GMM's options in a fit by likelihood, whose user may take it for GMM."""
    if steps != 2 or initial_update:
        warn(
            "`steps` and `initial_update` are for GMM, and did nothing in this fit by likelihood. "
            "Drop them, or pass method='gmm'."
        )


def of_nests(estimate: Estimate) -> None:
    """Judge the nests' correlations."""
    pairs = zip(estimate.labels, estimate.values, strict=True)
    if odd := [k for k, rho in pairs if k.startswith("nest_rho") and not 0 <= rho < 1]:
        warn(
            f"{listing(odd)} is not between 0 and 1, where no random utility gives these shares. "
            "If it is clearly so, try other nests, or stronger instruments for the share within a "
            "nest."
        )
