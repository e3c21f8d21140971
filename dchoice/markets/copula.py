"""A copula in the likelihood: a control function whose price is the normal score of the true one.

The scores come from each product's ranks, which are estimates too, and the errors allow for that.
"""

import numpy as np

from dchoice.data.copula import check_shapes, through_ranks
from dchoice.estimation.inference.covariance import FirstStage
from dchoice.estimation.likelihood import Theta
from dchoice.markets.likelihood import MarketLikelihood
from dchoice.markets.regressors import Regressors


def check_scores(regressors: Regressors, priced: list[int]) -> None:
    """Refuse scores that utility's own functions of price nearly span, however those are named."""
    product, scores = regressors.design.product, regressors.explained.matrix[:, 0]
    terms, shapes = regressors.priced(priced), []
    for mine in (product == k for k in np.unique(product)):
        if (distinct := len(np.unique(scores[mine]))) > 1:
            x, y = (k[mine] - k[mine].mean(axis=0) for k in (terms.matrix, scores))
            left = y - x @ np.linalg.lstsq(x, y)[0]
            shapes.append([left @ left / (y @ y), len(y), distinct])
    check_shapes(" + ".join(terms.labels), shapes)


def of_ranks(likelihood: MarketLikelihood, regressors: Regressors, theta: Theta) -> FirstStage:
    """What each period adds to the sample's score, through the ranks of its prices.

    Given all prices, the score of demand has its information for a covariance. Only the rest takes
    a sandwich, which would judge where a walk starts by a few periods.
    """
    design, scores = regressors.design, regressors.explained.matrix[:, 0]
    slopes, own, hessian = (np.asarray(k, float) for k in likelihood.price_slopes(theta))
    amounts = design.rows(slopes)
    added = np.zeros((len(design.present), len(theta)))
    for mine in (design.product == k for k in np.unique(design.product)):
        added[design.period[mine]] += through_ranks(
            scores[mine], np.ones(mine.sum()), amounts[mine]
        )
    return FirstStage(added, excess=(own + added).T @ (own + added) + hessian)
