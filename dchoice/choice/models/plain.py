"""The plain logit in a model's columns. It stands in for the model where a check must be cheap."""

import dataclasses
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from dchoice.choice.likelihood.linear_logit import LinearLogit
from dchoice.data.coding.design import Design
from dchoice.data.coding.indexed import Indexed

_MOST_STEPS = 25


class Plain(NamedTuple):
    """Its estimates, and minus its Hessian there. A column that does not vary gets zero."""

    beta: Float[np.ndarray, " columns"]
    information: Float[np.ndarray, "columns columns"]

    @classmethod
    def of(cls, columns: Indexed, design: Design, weights: Float[np.ndarray, " occasions"]) -> Self:
        """The fit to each occasion's first choice or its counts, with these weights."""
        taken = choices_of(design) * weights[:, None]
        rows, chosen = np.nonzero(taken)
        if len(np.unique(rows)) < len(rows):
            columns = dataclasses.replace(columns, values=columns.values[rows])
            design = dataclasses.replace(design, available=design.available[rows], chosen=chosen)
            weights, rows = taken[rows, chosen], np.arange(len(rows))
        logit, beta = LinearLogit(columns, design, rows), np.zeros(len(columns.sources))
        for _ in range(_MOST_STEPS):
            parts = (scores @ weights[some] for some, _, scores in logit.terms_and_scores(beta))
            gradient, found = sum(parts, 0 * beta), cls(beta, logit.information(beta, weights))
            step = found.covariance @ gradient
            if step @ gradient < 1e-6:
                break
            beta = beta + step / max(1.0, logit.mean_square(step) ** 0.5 / 3)
        return found

    @property
    def covariance(self) -> Float[np.ndarray, "columns columns"]:
        """That of the estimates."""
        return inverted(self.information)


def inverted(matrix: Float[np.ndarray, "size size"]) -> Float[np.ndarray, "size size"]:
    """The pseudo-inverse of a matrix of squares, whatever the units."""
    sizes = np.sqrt(np.maximum(np.diag(matrix), 0))
    sizes = np.outer(*[np.where(sizes > 0, sizes, 1)] * 2)
    return np.linalg.pinv(matrix / sizes, rtol=1e-11, hermitian=True) / sizes


def choices_of(design: Design) -> Float[np.ndarray, "occasions alternatives"]:
    """How often each alternative came first. Shares and tied firsts split one choice."""
    answers, response = design.answers, design.coding.response
    if answers is not None and response == "counts":
        return 1.0 * answers
    if answers is not None and response in ("ranks", "shares"):
        parts = answers == 1 if response == "ranks" else answers
        return parts / parts.sum(axis=1, keepdims=True)
    return 1.0 * (design.chosen[:, None] == np.arange(len(design.alternatives)))
