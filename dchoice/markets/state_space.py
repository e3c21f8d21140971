"""Mean utilities and prices as a state-space model (Guhl 2019, eqs. 12-21 and 23-29)."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dchoice import runtime
from dchoice.estimation.likelihood import Theta
from dchoice.kernels.kalman import States, kalman_filter, kalman_smoother
from dchoice.kernels.kalman_scan import scanned_states
from dchoice.kernels.linalg import looked_up
from dchoice.markets.walk import Motion, Walk

Table = Float[Any, "periods slots"]


class Series(NamedTuple):
    """The regressors, on a grid of periods by slots."""

    x: Float[Any, "periods slots means"]
    # Whose shock parameters a slot has.
    group: Int[Any, "periods slots"]
    shifters: Float[Any, "periods slots shifters"]
    price: Table
    instruments: Float[Any, "periods slots instruments"]
    present: Bool[Any, "periods slots"]
    # The steps of the walk since the period before.
    steps: Float[Any, " periods"]


class Pieces(NamedTuple):
    """Theta, or anything in its order, by role."""

    means: Any
    spread: Any
    walk: Any
    shock: Any
    tau: Any
    rho: Any
    gamma: Any
    price_sd: Any
    cost: Any
    ar1: Any
    persistence: Any


class Shocks(NamedTuple):
    """The demand shock's sd, its correlation with the price shock, and the price equation."""

    sd: Table
    rho: Table
    fitted_price: Table
    price_sd: Table

    def given(self, price: Table) -> tuple[Table, Table]:
        """The demand shock's mean, which is the control function, and its variance (eq. 17)."""
        surprise = (price - self.fitted_price) / self.price_sd
        return self.rho * self.sd * surprise, (1 - self.rho**2) * self.sd**2


@dataclasses.dataclass(frozen=True)
class StateSpace:
    """The model's structure, without labels. All but the filter takes NumPy arrays too."""

    sizes: Pieces
    # The coefficients that vary, and their law.
    varying: tuple[int, ...]
    walk: Walk

    def pieces(self, theta: Theta) -> Pieces:
        """Cut theta up."""
        ends = itertools.pairwise(np.cumsum([0, *self.sizes]))
        return Pieces(*(theta[first:last] for first, last in ends))

    def shocks(self, theta: Theta, series: Series) -> Shocks:
        """The law of the two shocks."""
        xp, at, group = theta.__array_namespace__(), self.pieces(theta), series.group
        pick: Any = np.take if xp is np else looked_up
        sd = xp.exp(pick(at.shock, group) + series.shifters @ at.tau / 2)
        rho = pick(xp.tanh(at.rho), group) if len(at.rho) else 0 * sd
        price_sd = pick(xp.exp(at.price_sd), group) if len(at.price_sd) else 1 + 0 * sd
        return Shocks(sd, rho, series.instruments @ at.gamma, price_sd)

    def motion(self, theta: Theta, steps: Float[Any, " periods"]) -> Motion:
        """How the varying coefficients come to each period."""
        pieces = self.pieces(theta)
        return self.walk.motion(pieces.walk, pieces.persistence, steps)

    def states(self, theta: Theta, delta: Table, series: Series, smoothed: bool = False) -> States:
        """Run the filter, or the smoother. The states are the coefficients that vary."""
        pieces, varying = self.pieces(theta), np.array(self.varying, int)
        control, noise = self.shocks(theta, series).given(series.price)
        # The walk is taken from zero, so that float32 loses nothing to large coefficients.
        y = delta - series.x @ pieces.means - control
        if not len(varying):
            nothing = jnp.zeros((len(y), 0), theta.dtype)
            return States(_normal(y, noise, series.present), nothing, nothing[..., None])
        kept, drift = self.motion(theta, series.steps)
        given = y, series.x[..., varying], noise, drift
        if runtime.plan().is_accelerator:
            walk = scanned_states(*given, series.present, smoothed, kept)
        else:
            run = kalman_smoother if smoothed else kalman_filter
            walk = run(*given, jnp.zeros(len(varying), theta.dtype), series.present, kept)
        return walk._replace(means=walk.means + pieces.means[varying])

    def parts(
        self, theta: Theta, delta: Table, log_jacobian: Float[Array, " periods"], series: Series
    ) -> Float[Array, "3 periods"]:
        """Each period's demand, Jacobian and price terms, which add up to eq. 32."""
        demand = self.states(theta, delta, series).loglik
        return jnp.stack([demand, -log_jacobian, self.price_terms(theta, series)])

    def price_terms(self, theta: Theta, series: Series) -> Float[Array, " periods"]:
        """Those of the price equation."""
        shocks, priced = self.shocks(theta, series), series.present & bool(self.sizes.gamma)
        return _normal(series.price - shocks.fitted_price, shocks.price_sd**2, priced)


def _normal(
    errors: Table, variances: Table, present: Bool[Array, "periods slots"]
) -> Float[Array, " periods"]:
    densities = -0.5 * (jnp.log(2 * np.pi * variances) + errors**2 / variances)
    return jnp.where(present, densities, 0).sum(axis=1)
