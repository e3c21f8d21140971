"""A likelihood as the host sees it: NumPy in and out, with some parameters held fixed."""

import dataclasses
import functools
from typing import Self

import numpy as np
from jaxtyping import Float, PyTree

from dchoice import runtime
from dchoice.estimation.likelihood import Evaluation, Likelihood
from dchoice.estimation.search.restriction import Restriction, Space, Theta

# The step of a difference, in units of a parameter's scale.
_STEP = 4e-6
# Differences stand if their error is below this share of the least curvature.
_SHARE = 1e-6


class Point:
    """The likelihood at one value of the searched vector, and its derivatives in that vector.

    Attributes:
        full_gradient: The gradient in the likelihood's own theta, held entries included.
    """

    @np.errstate(all="ignore")
    def __init__(self, searched: Theta, totals: Evaluation, restriction: Restriction) -> None:
        self.searched, self.loglik = searched, float(totals.loglik)
        self._fetch, self.full_gradient = totals.each, totals.gradient
        self._chain = restriction.pull_back(searched)
        self.gradient: Theta = self._chain(totals.gradient)
        self.is_exact = totals.is_exact
        self.information = self._chain(self._chain(totals.information).T)

    @functools.cached_property
    @np.errstate(all="ignore")
    def each(self) -> tuple[Float[np.ndarray, " terms"], Float[np.ndarray, "terms size"]]:
        """The terms and the scores, which on an accelerator cross to the host only if asked for."""
        terms, scores = (np.asarray(array, float) for array in self._fetch())
        return terms, self._chain(scores)


@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    """A likelihood and its restriction."""

    likelihood: Likelihood
    restriction: Restriction

    @property
    def scale(self) -> Theta:
        """See `Likelihood.scale`."""
        return np.asarray(self.likelihood.scale, float)

    @property
    def weights(self) -> Float[np.ndarray, " terms"]:
        """See `Likelihood.weights`."""
        return np.asarray(self.likelihood.weights, float)

    @property
    def dtype(self) -> np.dtype:
        """The precision in which the likelihood is computed."""
        return self.likelihood.start.dtype

    @property
    def space(self) -> Space:
        """The coordinates and units of the search."""
        return Space(self.restriction, self.scale, float(self.weights.mean()), self.dtype)

    @np.errstate(all="ignore")
    def theta(self, searched: Theta) -> Theta:
        """The likelihood's own argument. JAX can trace it."""
        searched = searched if runtime.is_traced(searched) else np.asarray(searched, float)
        return self.restriction.expand(searched).astype(self.dtype)

    def at(self, searched: Theta) -> Point:
        """Evaluate the terms and scores."""
        searched, theta = np.asarray(searched, float), self.theta(searched)
        if not self.restriction.held.all():
            return Point(searched, self.likelihood._evaluated(theta), self.restriction)
        terms = np.asarray(self.likelihood._terms_alone(theta), float)
        scores = np.zeros((len(terms), len(theta)))
        flat = Evaluation(terms.sum(), scores[0], np.diag(scores[0]), lambda: (terms, scores))
        return Point(searched, flat, self.restriction)

    def rounding(self, point: Point) -> float:
        """The change in the log-likelihood at `point` that could be rounding alone."""
        return 16 * np.finfo(self.dtype).eps * abs(point.loglik)

    @property
    def takes_differences(self) -> bool:
        """Whether `hessian` first tries differences of the gradient."""
        is_precise = self.dtype == np.float64 and not runtime.plan().is_accelerator
        return is_precise and self.likelihood._prefers_differences

    def hessian(self, point: Point) -> Float[np.ndarray, "size size"]:
        """The Hessian in the searched vector."""
        held = self.restriction.held
        if held.all():
            return np.zeros((len(held),) * 2)
        if self.takes_differences and (differenced := self._differenced(point)) is not None:
            return differenced
        full = np.array(self.likelihood.hessian(self.theta(point.searched)), np.float64)
        full = (full + full.T) / 2
        if self.restriction.is_linear:
            return np.where(held | held[:, None], 0, full)
        jacobian = self.restriction.jacobian(point.searched)
        bend = self.restriction.bend(point.searched, point.full_gradient, self.scale)
        return jacobian.T @ full @ jacobian + bend

    @np.errstate(all="ignore")
    def _differenced(self, point: Point) -> Float[np.ndarray, "size size"] | None:
        """Central differences of the exact gradient, unless their own error could matter.

        Their asymmetry shows that error, and a kink makes the two sides disagree.
        """
        free, scale = ~self.restriction.held, self.scale
        moves = _STEP * np.diag(scale)[free]
        ends = [[self.at(point.searched + k * move).gradient for move in moves] for k in (1, -1)]
        up, down = ((np.array(ends) - point.gradient) * scale / _STEP)[..., free]
        slopes = (up - down) / 2
        if not (np.abs(up + down).max(axis=1) < 1e-3 * np.abs(slopes).max(axis=1)).all():
            return None
        scaled, error = (slopes + slopes.T) / 2, np.linalg.norm(slopes - slopes.T, 2) / 2
        if error >= _SHARE * np.abs(np.linalg.eigvalsh(scaled)).min():
            return None
        axes = np.diag(1 / scale)[free]
        return axes.T @ scaled @ axes

    def adapt(self, searched: Theta) -> Self:
        """The objective with its integration points re-centred."""
        return dataclasses.replace(self, likelihood=self.likelihood.adapt(self.theta(searched)))

    def centred(self, centres: PyTree) -> Self:
        """The objective with the `Likelihood._centres` of an earlier `adapt`."""
        return dataclasses.replace(self, likelihood=self.likelihood._centred(centres))
