"""Moments of the shocks' innovations (Sweeting 2013) and covariance (MacKay and Miller 2025)."""

import numpy as np
from jaxtyping import Float

from dchoice.estimation.conditions import Matrix, Transform, orthonormal
from dchoice.markets.coded import CodedAggregate, Theta
from dchoice.markets.regressors import Regressors

Errors = Float[np.ndarray, "equations rows 1+size"]


def transform_of(
    coded: CodedAggregate, regressors: Regressors, instruments: list[Matrix]
) -> Transform | None:
    """That of a model with `ar1` or a known covariance, given its equations' instruments.

    An innovation is news, so all that was known a step before is an instrument too. Without the
    earlier sales, nothing would tell how long a shock lasts.
    """
    model, markets = coded.model, regressors.design.markets
    covariance = model.supply and model.supply.shock_covariance
    if not model.ar1 and covariance is None:
        return None
    rows = before = np.arange(len(markets.period))
    places = coded.space.pieces(np.arange(len(coded.parameters.labels))).ar1
    if model.ar1:
        lags = coded.lags(markets, markets)
        rows, before = lags.following, lags.source[lags.following]
        endogenous = regressors.endogenous(coded.names.priced).matrix
        known = np.column_stack([endogenous, regressors.logit_utilities])[before]
        instruments = [orthonormal(np.hstack([z[rows], z[before], known])) for z in instruments]
    if covariance is not None:
        instruments = [*instruments, orthonormal(np.ones((len(rows), 1)))]

    def transformed(theta: Theta, shocks: Errors) -> Errors:
        errors = shocks[:, rows]
        for side, place in enumerate(places):
            ar1, earlier = np.tanh(theta[place]), shocks[side, before]
            errors[side] -= ar1 * earlier
            errors[side, :, 1 + place] -= (1 - ar1**2) * earlier[:, 0]
        if covariance is None:
            return errors
        demand, cost = errors
        product = demand[:, :1] * cost + cost[:, :1] * demand
        product[:, 0] = demand[:, 0] * cost[:, 0] - covariance
        return np.stack([demand, cost, product])

    return Transform(rows, instruments, transformed)
