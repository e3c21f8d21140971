"""A start for a nonlinear utility: damped Gauss-Newton steps of its plain logit, in NumPy."""

import numpy as np
from jaxtyping import Bool

from dchoice.choice.coded import CodedModel
from dchoice.choice.likelihood.linear_logit import LinearLogit, linear_columns
from dchoice.choice.part import Theta
from dchoice.choice.utility.nonlinear import Nonlinear
from dchoice.data.coding.design import Design
from dchoice.data.coding.indexed import Indexed

_OCCASIONS, _TRIALS = 4000, 16


def curved_start(
    coded: CodedModel, utility: Nonlinear, design: Design, free: Bool[np.ndarray, " means"]
) -> tuple[Theta, Theta, LinearLogit]:
    """The means and shifts, their scales, and the logit in utility's slopes there."""
    people = np.flatnonzero(design.weights > 0)
    design = design.of_people(people[:: -(-len(design.chosen) // _OCCASIONS)])
    rows = np.flatnonzero(coded.composition.counted(design))
    moving = free & (np.arange(len(free)) < coded.columns.means.columns)

    def expanded(beta: Theta) -> tuple[float, Theta, LinearLogit]:
        """The last column is what the slopes leave of utility, and its coefficient is one."""
        values, steps = beta[utility.span], 1e-6 * (np.abs(beta[utility.span]) + 1e-3)
        with np.errstate(all="ignore"):
            level = utility.curved(design.x, values)
            moved = np.dstack([utility.curved(design.x, values + h) for h in np.diag(steps)])
            slopes = np.nan_to_num((moved - level) / steps, posinf=0, neginf=0)
            rest = Indexed.of(level - slopes @ values[:, None])
            logit = LinearLogit(linear_columns(coded, design, slopes).beside(rest), design, rows)
        sums = [(k[1].sum(), k[2].sum(axis=1)) for k in logit.terms_and_scores(np.append(beta, 1))]
        return sum(k[0] for k in sums), sum((k[1] for k in sums), np.zeros(len(beta) + 1)), logit

    def scale_of(logit: LinearLogit) -> Theta:
        squares = np.diag(logit.information(np.zeros(len(free) + 1)))[:-1] / max(len(rows), 1)
        spread = np.sqrt(np.maximum(squares, 0))
        return 1 / np.where(spread > 1e-7 * logit.largest[:-1], spread, 1)

    beta, length = np.zeros(len(free)), 1.0
    beta[utility.span] = [value for _, value in utility.guesses]
    loglik, gradient, logit = expanded(beta)
    for _ in range(_TRIALS):
        scale = scale_of(logit) * moving
        information = logit.information(np.append(beta, 1))[:-1, :-1] * np.outer(scale, scale)
        step = scale * np.linalg.solve(information + np.eye(len(scale)), gradient[:-1] * scale)
        if not step @ gradient[:-1] > 0.5:
            break
        step *= length / max(1.0, logit.mean_square(np.append(step, 0)) ** 0.5 / 3)
        if (trial := expanded(beta + step))[0] > loglik:
            beta, (loglik, gradient, logit), length = beta + step, trial, min(1.0, 2 * length)
        else:
            length /= 4
    return beta, scale_of(logit), logit
