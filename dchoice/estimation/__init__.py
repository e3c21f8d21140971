"""Estimators, written against `Likelihood` and knowing no model."""

from dchoice.estimation.likelihood import Likelihood
from dchoice.estimation.search.quasi_newton import maximize

__all__ = ["Likelihood", "maximize"]
