"""Warnings of what is doubtful in an aggregate logit's fit."""

from dchoice.data.endogeneity import WEAK_F, FittedPrices, weak
from dchoice.errors import listing, warn
from dchoice.estimation.inference.outcome import Estimate
from dchoice.markets.coded import CodedAggregate, Theta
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


def of_ar1(coded: CodedAggregate, regressors: Regressors, estimate: Estimate) -> None:
    """Judge the bias that products' constants give an AR(1) on short series (Nickell 1981)."""
    if not coded.model.ar1 or estimate.fixed[place := estimate.labels.index("shock_ar1")]:
        return
    markets, constants = regressors.design.markets, coded.names.families.count("asc")
    bias = (1 + estimate.values[place]) * constants / len(coded.lags(markets, markets).following)
    if bias**2 > estimate.variances(estimate.jacobian[[place]])[0]:
        warn(
            f"Each product has few periods and a constant of its own, so 'shock_ar1' is too low by "
            f"about {bias:.2g}, which is more than its standard error. Use longer series, or "
            "replace the constants by attributes, as in '0 + constant + sugar'."
        )


def of_nests(labels: list[str], values: Theta) -> None:
    """Judge the nests' correlations."""
    pairs = zip(labels, values, strict=True)
    if odd := [k for k, rho in pairs if k.startswith("nest_rho") and not 0 <= rho < 1]:
        warn(
            f"{listing(odd)} is not between 0 and 1, where no random utility gives these shares. "
            "If it is clearly so, try other nests, or stronger instruments for the share within a "
            "nest."
        )
