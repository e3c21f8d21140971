"""Random coefficients: from standard normal variables to one person's tastes."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf, erfc
from jaxtyping import Array, Float, PRNGKeyArray

from dchoice.models.coefficients import Means
from dchoice.models.covariances import Covariance

DISTRIBUTIONS = (
    "normal",
    "lognormal",
    "-lognormal",
    "censored",
    "-censored",
    "triangular",
    "uniform",
)

# Half the width, in standard deviations, over which the likelihood rounds a censored taste's kink.
_ROUNDING = 0.1


@dataclasses.dataclass(frozen=True)
class Tastes:
    """Coefficient k is a function of the normal index location[k] + (factor @ z)[k].

    Attributes:
        distributions: One for each column; "" for a coefficient that is not random.
        money: In willingness-to-pay space, the price column. Every other coefficient is then a
            money value, and is multiplied by minus the price coefficient.
    """

    means: Means
    distributions: tuple[str, ...]
    covariance: Covariance
    money: int | None

    @property
    def random(self) -> list[int]:
        """The columns with a distribution."""
        return [k for k, name in enumerate(self.distributions) if name]

    @property
    def varying(self) -> list[int]:
        """The columns whose utility weight differs between draws."""
        return list(range(self.means.columns)) if self.money in self.random else self.random

    @property
    def latent(self) -> int:
        """The dimension of the integral."""
        return self.covariance._latent(len(self.random))

    def factor(self, theta: Float[Array, " size"]) -> Float[Array, "random latent"]:
        """The factor of the indexes' covariance."""
        return self.covariance._factor(theta[self.means.size :], len(self.random))

    def values(
        self,
        location: Float[Array, " columns"],
        factor: Float[Array, "random latent"],
        offsets: Float[Array, "random draws"],
        rounded: bool = False,
    ) -> Float[Array, "random draws"]:
        """The random tastes, given offsets = factor @ z."""
        names = [self.distributions[k] for k in self.random]
        centre = location[np.array(self.random)][:, None]
        if set(names) == {"normal"}:
            return centre + offsets
        sd = jnp.sqrt((factor**2).sum(axis=1) + jnp.finfo(factor.dtype).tiny ** 0.25)
        rows = zip(names, centre, offsets, sd, strict=True)
        return jnp.stack([_taste(*row, rounded) for row in rows])

    def weights(
        self, location: Float[Array, " columns"], values: Float[Array, "random draws"]
    ) -> Float[Array, "columns draws"]:
        """The utility weight of every column, given the random tastes."""
        if len(self.random) == len(location):
            return self._in_utility(values)
        common = jnp.broadcast_to(location[:, None], (len(location), values.shape[1]))
        source = np.arange(len(location))
        source[self.random] = len(location) + np.arange(len(self.random))
        return self._in_utility(jnp.concatenate([common, values])[source])

    def utility(
        self,
        x: Float[Array, "rivals occasions columns"],
        offset: Float[Array, "rivals occasions"],
        location: Float[Array, " columns"],
        values: Float[Array, "random draws"],
    ) -> Float[Array, "rivals occasions draws"]:
        """offset + x @ weights. Columns whose weight all draws share are multiplied only once."""
        varying = np.array(self.varying, int)
        shared = np.setdiff1d(np.arange(len(location)), varying)
        common = offset + x[..., shared] @ self._in_utility(location[:, None])[shared, 0]
        if not len(varying):
            return common[..., None]
        if len(shared) == 0:
            own, weights = x, self.weights(location, values)
        else:
            own = x[..., varying]
            weights = values * (1 if self.money is None else -location[self.money])
        # The common part goes in as one more column. Added afterwards, XLA would work it out
        # again inside every loop over the draws.
        own = jnp.concatenate([own, common[..., None]], axis=-1)
        weights = jnp.concatenate([weights, jnp.ones_like(weights[:1])])
        return (own.reshape(-1, len(weights)) @ weights).reshape(*common.shape, -1)

    def draw_utilities(
        self,
        theta: Float[Array, " size"],
        x: Float[Array, "occasions alternatives columns"],
        traits: Float[Array, " traits"],
        key: PRNGKeyArray,
        paths: int,
    ) -> tuple[Float[Array, "occasions alternatives paths"], Float[Array, " paths"]]:
        """See `simulation.Utilities`; the shocks are extreme value."""
        weights = self.draw_weights(theta, traits, key, paths)
        shocks = jax.random.gumbel(jax.random.split(key)[1], (*x.shape[:2], paths), theta.dtype)
        return x @ weights[: x.shape[-1]] + shocks, weights[-1] * self.means.has_loyalty

    def draw_weights(
        self,
        theta: Float[Array, " size"],
        traits: Float[Array, " traits"],
        key: PRNGKeyArray,
        paths: int,
    ) -> Float[Array, "columns paths"]:
        """The utility weights behind `draw_utilities`."""
        z = jax.random.normal(jax.random.split(key)[0], (self.latent, paths), theta.dtype)
        return self.weights_at(theta, traits, z)

    def weights_at(
        self,
        theta: Float[Array, " size"],
        traits: Float[Array, " traits"],
        z: Float[Array, "latent draws"],
    ) -> Float[Array, "columns draws"]:
        """The utility weights of a person with these traits and these normal variables."""
        location = self.means.location(theta, traits)
        factor = self.factor(theta)
        return self.weights(
            location, self.values(location, factor, factor @ z) if self.random else z
        )

    def _in_utility(self, tastes: Any) -> Any:
        if self.money is None:
            return tastes
        is_money = np.arange(len(tastes))[:, None] == self.money
        return jnp.where(is_money, tastes, -tastes[self.money] * tastes)


def _taste(name: str, centre: Array, offset: Array, sd: Array, rounded: bool) -> Array:
    sign = -1 if name.startswith("-") else 1
    if name == "normal":
        return centre + offset
    if name.endswith("lognormal"):
        # The cap keeps an absurd draw finite; its probability is zero either way.
        cap = 0.25 * math.log(jnp.finfo(offset.dtype).max)
        return sign * jnp.exp(jnp.minimum(centre + offset, cap))
    if name.endswith("censored"):
        index = sign * (centre + offset)
        return sign * (_rounded_ramp(index, _ROUNDING * sd) if rounded else jnp.maximum(index, 0))
    # Bounded tastes are quantiles of the index's normal law, so correlation is a Gaussian copula.
    z = offset / (sd * math.sqrt(2))
    if name == "uniform":
        return centre + math.sqrt(3) * sd * erf(z)
    side = jnp.where(z < 0, -1, 1)
    return centre + math.sqrt(6) * sd * side * (1 - jnp.sqrt(erfc(jnp.minimum(side * z, 6))))


def _rounded_ramp(index: Array, width: Array) -> Array:
    """max(index, 0), convolved with a fourth-order kernel on (-width, width).

    Autodiff sees no curvature at a true kink, so the Hessian would miss the mass that crosses it
    and the standard errors would be wrong. The rounding moves an integral by O(width^4).
    """
    u = jnp.clip(index / width, -1, 1)
    curve = 5 / 64 + u / 2 + (15 / 32) * (3 * u**2 / 2 - 5 * u**4 / 6 + 7 * u**6 / 30)
    return jnp.where(index >= width, index, jnp.where(index <= -width, 0, width * curve))
