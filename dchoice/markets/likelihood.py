"""The joint likelihood of shares and prices, with one term a period (Guhl 2019, eq. 32).

The inversion is costly and depends on few parameters; the filter is cheap and depends on all.
Each is differentiated in its own, and the chain rule joins them.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dchoice import runtime
from dchoice.estimation.likelihood import Likelihood, Theta
from dchoice.estimation.parameters import Parameters
from dchoice.markets.inverter import Inverter, Solved
from dchoice.markets.state_space import Series, StateSpace

# Rows of the Hessian are taken together until their stored filter states reach this many elements.
# On an accelerator each takes so many bytes, with the intermediate arrays of the scan.
_HESSIAN_ELEMENTS, _BYTES_EACH = 2**22, 2**10


class PriceSlopes(NamedTuple):
    """The derivative of the sample's score in each left side of the price equation.

    The scores and the Hessian of that equation's own terms follow.
    """

    of_score: Float[Any, "periods slots size"]
    scores: Float[Any, "periods size"]
    hessian: Float[Any, "size size"]


@final
class MarketLikelihood(Likelihood):
    """A period's term is its density given the earlier periods, so its scores are uncorrelated."""

    inverter: Inverter
    series: Series
    start: Theta
    scale: Theta
    weights: Float[Array, " terms"]
    space: StateSpace = eqx.field(static=True)
    parameters: Parameters = eqx.field(static=True)

    def __call__(self, theta: Theta) -> Float[Array, " terms"]:
        theta = self._checked(theta)
        solved = self.inverter.solve(self.space.pieces(theta).spread)
        return self._run(_terms, theta, solved)

    def terms_and_scores(
        self, theta: Theta
    ) -> tuple[Float[Array, " terms"], Float[Array, "terms size"]]:
        return self._run(_scores, *self._linearised(theta))[:2]

    def parts(self, theta: Theta) -> Float[Array, "3 terms"]:
        """The demand, Jacobian and price parts of each term."""
        return self._run(_scores, *self._linearised(theta))[2]

    def price_slopes(self, theta: Theta) -> PriceSlopes:
        """How the score depends on prices."""
        return self._run(_price_slopes, *self._linearised(theta))

    def hessian(self, theta: Theta) -> Float[Array, "size size"]:
        theta, solved, slopes = self._linearised(theta)
        total, pull = self._run(_hessian, theta, solved, slopes)
        if not self.space.sizes.spread:
            return total
        if not runtime.is_traced(total):
            total, pull = np.asarray(total), np.asarray(pull)
        place = self.space.pieces(np.eye(len(theta), dtype=theta.dtype)).spread
        bend = self.inverter.curvature(self.space.pieces(theta).spread, pull)
        return total + place.T @ bend @ place

    @property
    def integration(self) -> str:
        return self.inverter.integration

    @property
    def _shares_draws(self) -> bool:
        return self.integration == "simulation"

    def _replicas(self) -> Iterator[Self]:
        return (dataclasses.replace(self, inverter=each) for each in self.inverter.replicas())

    def _fault(self, theta: Theta) -> str:
        failed = np.isnan(self._linearised(theta)[1].log_jacobian)
        if not failed.any():
            return ""
        return f", because the shares of period number {failed.argmax() + 1} could not be inverted"

    def _precompile(self, hessian: bool) -> None:
        theta = np.asarray(self.start)
        spread = self.space.pieces(theta).spread
        shape = self.series.present.shape
        solved = Solved(np.zeros(shape, theta.dtype), np.zeros(shape[0], theta.dtype))
        slopes = Solved(*(each[..., None] * spread for each in solved))
        self.inverter.precompile(spread, hessian)
        for function in (_scores, _hessian)[: 1 + hessian]:
            runtime.in_background(self._run, function, theta, solved, slopes)

    def _linearised(self, theta: Theta) -> tuple[Theta, Solved, Solved]:
        theta = self._checked(theta)
        return theta, *self.inverter.solve_with_slopes(self.space.pieces(theta).spread, stays=True)

    def _run(self, function: Callable, *inputs: Any) -> Any:
        if not runtime.is_traced((self, inputs)):
            function = runtime.compiled(function, False, "space")
        with jax.default_matmul_precision("highest"):
            return function(self.space, self.series, *inputs)


def moved(space: StateSpace, solved: Solved, slopes: Solved, move: Theta) -> Solved:
    """The solution after a small move in theta, to first order."""
    change = space.pieces(move).spread
    return Solved(*(each + slope @ change for each, slope in zip(solved, slopes, strict=True)))


def _terms(space: StateSpace, series: Series, theta: Theta, solved: Solved) -> Array:
    return space.parts(theta, *solved, series).sum(axis=0)


def _scores(
    space: StateSpace, series: Series, theta: Theta, solved: Solved, slopes: Solved
) -> tuple:
    def terms(move: Theta) -> tuple[Array, Array]:
        parts = space.parts(theta + move, *moved(space, solved, slopes, move), series)
        return parts.sum(axis=0), parts

    scores, parts = jax.jacfwd(terms, has_aux=True)(jnp.zeros_like(theta))
    return parts.sum(axis=0), scores, parts


def _price_slopes(
    space: StateSpace, series: Series, theta: Theta, solved: Solved, slopes: Solved
) -> PriceSlopes:
    def total(price: Array, move: Theta) -> Array:
        shifted = moved(space, solved, slopes, move)
        return _terms(space, series._replace(price=price), theta + move, shifted).sum()

    _, along = jax.linearize(functools.partial(jax.grad(total), series.price), 0 * theta)
    of_score = jnp.moveaxis(runtime.map_rows(along, np.eye(len(theta), dtype=theta.dtype)), 0, -1)
    own = functools.partial(space.price_terms, series=series)
    return PriceSlopes(of_score, jax.jacfwd(own)(theta), jax.hessian(lambda k: own(k).sum())(theta))


def _hessian(
    space: StateSpace, series: Series, theta: Theta, solved: Solved, slopes: Solved
) -> tuple:
    """The Hessian as if the inversion were linear, and the gradient in the mean utilities."""

    @functools.partial(jax.grad, argnums=(0, 1))
    def gradients(move: Theta, delta: Array) -> Array:
        shifted = moved(space, solved._replace(delta=delta), slopes, move)
        return _terms(space, series, theta + move, shifted).sum()

    def row(direction: Theta) -> tuple[Array, Array]:
        origin = jnp.zeros_like(theta)
        value, change = jax.jvp(lambda move: gradients(move, solved.delta), (origin,), (direction,))
        return change[0], value[1]

    size = len(theta)
    room = runtime.plan().memory // _BYTES_EACH or _HESSIAN_ELEMENTS
    most = room // (series.present.size * (1 + len(space.varying)) ** 2)
    batches = -(-size // max(1, most))
    directions = np.eye(batches * -(-size // batches), size, dtype=theta.dtype)
    rows, pulls = jax.lax.map(
        jax.vmap(row, out_axes=(0, None)), directions.reshape(batches, -1, size)
    )
    return rows.reshape(-1, size)[:size], pulls[0]
