"""What is doubtful in an aggregate logit's fit. Each function warns, and returns its warnings."""

import numpy as np

from dchoice.data.markets.table import MarketTable
from dchoice.errors import kept_warnings, listing, warn
from dchoice.estimation.inference.outcome import Estimate
from dchoice.markets.coded import CodedAggregate
from dchoice.markets.demand import variables_of
from dchoice.markets.endogeneity import FittedPrices
from dchoice.markets.first_stage import strengths
from dchoice.markets.moments.equations import Equations
from dchoice.markets.regressors import Regressors
from dchoice.markets.structure import Theta
from dchoice.markets.supply.equilibrium import judge_costs
from dchoice.markets.supply.price_terms import warn_of_copies

_WEAK_F = 10


def of_prices(coded: CodedAggregate, markets: MarketTable) -> list[str]:
    """The treatment of price, which is known before a long fit."""
    with kept_warnings() as found:
        if isinstance(coded.model.endogenous, FittedPrices):
            warn(
                "Fitted prices are inconsistent here: the price residual, times a coefficient that "
                "differs over time or consumers, stays in the error and inflates it. Use "
                "dc.ControlFunction for estimates, and this fit only for comparison."
            )
        regressions = coded.price_regressions(markets)
        given = ", given the other endogenous terms" * (len(regressions) > 1)
        for label, strength in strengths(regressions).items():
            if strength < _WEAK_F:
                warn(
                    f"The instruments for {label!r} are weak (robust F = {strength:.2g}{given}), "
                    "so estimates may be biased and their intervals too narrow. Find stronger "
                    "instruments."
                )
    return found


def of_unused(steps: int, initial_update: bool) -> list[str]:
    """The options of GMM in a fit by likelihood, whose user may take it for GMM."""
    with kept_warnings() as found:
        if steps != 2 or initial_update:
            warn(
                "`steps` and `initial_update` are for GMM, and did nothing in this fit by "
                "likelihood. Drop them, or pass method='gmm'."
            )
    return found


def of_costs(
    coded: CodedAggregate, equations: Equations, own: Regressors, theta: Theta
) -> list[str]:
    """The costs that the estimate implies."""
    supply, markets = own.model.supply, own.design.markets
    assert supply is not None
    costs, prices = equations.costs(equations.at(theta)), markets.numbers(own.model._price, "price")
    with kept_warnings() as found:
        if (supply.log or supply.floor is not None) and (
            low := costs < equations.least_costs
        ).any():
            fate = "are at the `floor`" if supply.floor is not None else "have no logarithm"
            warn(
                f"{low.sum()} of {len(low):,} implied costs {fate}, first for "
                f"{markets.where(int(low.argmax()))}, so the cost equation has other values in "
                "their place and the estimates depend on those. Check the price effect and the "
                "ownership, or use linear costs."
            )
            costs = np.maximum(costs, 0)
        judge_costs(markets, costs, prices)
        warn_of_copies(markets, variables_of(coded, own.design), own.model._price)
    return found


def of_nests(estimate: Estimate) -> list[str]:
    """The nests' correlations."""
    pairs = zip(estimate.labels, estimate.values, strict=True)
    with kept_warnings() as found:
        if odd := [k for k, rho in pairs if k.startswith("nest_rho") and not 0 <= rho < 1]:
            warn(
                f"{listing(odd)} is not between 0 and 1, where no random utility gives these "
                "shares. If it is clearly so, try other nests, or stronger instruments for the "
                "share within a nest."
            )
    return found
