"""A Hessian from differences of the gradient, and when the exact one is taken after all."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
import pytest

from dchoice.estimation.likelihood import HostLikelihood
from dchoice.estimation.parameters import Each, Parameters
from dchoice.estimation.search.objective import Objective
from dchoice.estimation.search.restriction import Restriction

SCALE = np.array([1e-3, 1.0, 50.0])
X = np.random.default_rng(0).normal(size=(40, 3)) / SCALE
AT = 0.3 * SCALE


class Curved(HostLikelihood):
    """Each term is -exp(x @ theta), less a `kink` in the second parameter at `AT`."""

    x: Any
    kink: float
    exact_calls: list
    start: Any
    scale: Any
    weights: Any
    parameters: Parameters = eqx.field(static=True)

    def terms_and_scores(self, theta):
        terms, past = -self.weights * np.exp(self.x @ theta), theta[1] >= AT[1]
        return terms, terms[:, None] * self.x - self.kink * past * np.eye(3)[1]

    def hessian(self, theta):
        self.exact_calls.append(theta)
        return self.terms_and_scores(theta)[0] * self.x.T @ self.x

    @property
    def _prefers_differences(self):
        return True


def hessians(fixed=None, tied=None, **changes):
    """The search's Hessian, the same from the exact one, and whether the first took that too."""
    parameters = Parameters(("a", "b", "c"), (Each("real", 3),))
    likelihood = Curved(X, 0.0, [], AT, SCALE, np.arange(1.0, 41), parameters)
    likelihood = dataclasses.replace(likelihood, **changes)
    restriction = Restriction.of(parameters, fixed or {}, AT, tied)
    objective = Objective(likelihood, restriction)
    point = objective.at(searched := restriction.searched(AT))
    found, took_exact = objective.hessian(point), bool(likelihood.exact_calls)
    jacobian = restriction.jacobian(searched) * ~restriction.held
    return found, jacobian.T @ likelihood.hessian(objective.theta(searched)) @ jacobian, took_exact


@pytest.mark.parametrize("options", [{}, {"fixed": {"b": 0.1}}, {"tied": [["b", "c"]]}])
def test_differences_give_the_exact_hessian_in_any_units(options):
    found, exact, took_exact = hessians(**options)
    assert not took_exact
    np.testing.assert_allclose(found, exact, rtol=1e-7)


@pytest.mark.parametrize(
    "changes",
    [
        {"kink": 0.01},
        {"scale": SCALE * [1, 1, 1e-6]},  # Rounding is a large part of that difference.
        {"x": X[:, [0, 1, 1]] * [1, 1, 1 / 50]},  # It is flat in a direction.
        {"x": X * [1, 1, np.nan]},
        {"start": AT.astype(np.float32)},
    ],
)
def test_doubtful_differences_give_way_to_the_exact_hessian(changes):
    assert hessians(**changes)[2]
