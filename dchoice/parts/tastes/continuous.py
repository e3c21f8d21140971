"""Random coefficients: from standard normal variables to one person's tastes."""

import math
from collections.abc import Mapping
from typing import Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf, erfc
from jaxtyping import Array, Float

from dchoice.kernels.mixing import lognormal
from dchoice.parts.part import About, Coefficients, Part, Theta
from dchoice.parts.tastes.covariances import Covariance, Independent, Normal
from dchoice.parts.tastes.means import Columns, Means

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


_MEANINGS = {
    "lognormal": "exp(index); its rows describe the normal index",
    "-lognormal": "-exp(index); its rows describe the normal index",
    "censored": "max(index, 0); its rows describe the normal index",
    "-censored": "min(index, 0); its rows describe the normal index",
    "triangular": "triangular, within sqrt(6) sd of its mean",
    "uniform": "uniform, within sqrt(3) sd of its mean",
}


@final
class Tastes(Part):
    """Coefficient k is a function of the normal index location[k] + (factor @ z)[k].

    Its own parameters are the covariance's. With no distributions, tastes differ by traits only.

    Attributes:
        distributions: One for each column; "" for a coefficient that is not random.
        rows: For each of its parameters, the column whose units it has.
    """

    means: Means = eqx.field(static=True)
    distributions: tuple[str, ...] = eqx.field(static=True)
    normal: Normal = eqx.field(static=True)
    rows: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        columns: Columns,
        random: Mapping[str, str] | None = None,
        covariance: Covariance = Independent(),  # noqa: B008
        spread: float = 0.5,
    ) -> Self:
        """The tastes that `random` names, which start out moving utility by about `spread`."""
        distributions = tuple(columns.assign(random or {}, "random"))
        places = [k for k, name in enumerate(distributions) if name]
        normal = Normal(covariance, len(places))
        layout = normal.layout([columns.labels[k] for k in places])
        rows = tuple(places[row] for row in layout.rows)
        features: dict[str, list[str]] = {}
        for label, column in zip(layout.labels, rows, strict=True):
            features.setdefault(f"{distributions[column]} tastes", []).append(label)
        if pairs := [label for label in layout.labels if label.startswith(("corr[", "loading["))]:
            features["correlated tastes"] = pairs
        notes = [
            f"{label} is {_MEANINGS[name]}."
            for label, name in zip(columns.labels, distributions, strict=True)
            if name in _MEANINGS
        ]
        start = [spread * each for each in layout.start]
        about = About(layout.labels, tuple(layout.blocks), start, notes=notes, features=features)
        return cls(columns.means, distributions, normal, rows, about=about)

    @property
    def random(self) -> list[int]:
        """The columns with a distribution."""
        return [k for k, name in enumerate(self.distributions) if name]

    def factor(self, theta: Theta) -> Float[Array, "random latent"]:
        """The factor of the indexes' covariance."""
        return self.normal.factor(self.own(theta))

    def __call__(
        self,
        theta: Theta,
        traits: Float[Array, " traits"],
        z: Float[Array, "*occasions latent points"],
        rounded: bool = False,
    ) -> Coefficients:
        """Every coefficient of a person with these traits and these standard normal variables."""
        location = self.means.location(theta, traits)
        if not self.random:
            return location[:, None]
        factor = self.factor(theta)
        return self.among_all(
            location, self.values(location, factor, self.normal.times(factor, z), rounded)
        )

    def values(
        self,
        location: Float[Array, " columns"],
        factor: Float[Array, "random latent"],
        offsets: Float[Array, "*occasions random points"],
        rounded: bool = False,
    ) -> Float[Array, "*occasions random points"]:
        """The random tastes, given offsets = factor @ z."""
        names = [self.distributions[k] for k in self.random]
        centre = location[np.array(self.random, int)][:, None]
        if set(names) <= {"normal"}:
            return centre + offsets
        rows = zip(names, centre, jnp.moveaxis(offsets, -2, 0), index_sds(factor), strict=True)
        return jnp.stack([_taste(*row, rounded) for row in rows], axis=-2)

    def among_all(
        self, location: Float[Array, " columns"], values: Float[Array, "*occasions random points"]
    ) -> Coefficients:
        """Every coefficient, given the random ones."""
        if len(self.random) == len(location):
            return values
        shape = (*values.shape[:-2], len(location), values.shape[-1])
        source = np.arange(len(location))
        source[self.random] = len(location) + np.arange(len(self.random))
        both = jnp.concatenate([jnp.broadcast_to(location[:, None], shape), values], axis=-2)
        return both[..., source, :]


def index_sds(factor: Float[Array, "random latent"]) -> Float[Array, " random"]:
    """The indexes' standard deviations, kept off zero so that they have derivatives."""
    return jnp.sqrt((factor**2).sum(axis=1) + jnp.finfo(factor.dtype).tiny ** 0.25)


def sign_of(distribution: str) -> int:
    """The sign that a distribution imposes, or 0."""
    if not distribution.endswith(("lognormal", "censored")):
        return 0
    return -1 if distribution.startswith("-") else 1


def _taste(name: str, centre: Array, offset: Array, sd: Array, rounded: bool) -> Array:
    sign = -1 if name.startswith("-") else 1
    if name == "normal":
        return centre + offset
    if name.endswith("lognormal"):
        return sign * lognormal(centre + offset)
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
