"""Warnings of what is doubtful in an aggregate logit's fit."""

from dchoice.errors import listing, warn
from dchoice.estimation.inference.outcome import Estimate
from dchoice.markets.endogeneity import FittedPrices
from dchoice.markets.first_stage import FirstStages
from dchoice.markets.regressors import Regressors

_WEAK_F = 10


def of_prices(regressors: Regressors, priced: list[int]) -> None:
    """Judge the treatment of price, which is known before a long fit."""
    if isinstance(regressors.model.endogenous, FittedPrices):
        warn(
            "Fitted prices are inconsistent here: the price residual, times a coefficient that "
            "differs over time or consumers, stays in the error and inflates it. Use "
            "dc.ControlFunction for estimates, and this fit only for comparison."
        )
    stages = FirstStages(regressors, priced)
    given = ", given the other endogenous terms" * (len(stages.terms) > 1)
    for label, strength in stages.strengths().items():
        if strength < _WEAK_F:
            warn(
                f"The instruments for {label!r} are weak (robust F = {strength:.2g}{given}), so "
                "estimates may be biased and their intervals too narrow. Find stronger instruments."
            )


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
