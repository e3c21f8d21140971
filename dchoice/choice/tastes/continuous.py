"""Random coefficients: from standard normal variables to one person's tastes."""

import itertools
import math
import re
from collections.abc import Mapping
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jax.scipy.special import erf, erfc
from jaxtyping import Array, Float

from dchoice.choice.part import Coefficients, Description, Part, Theta
from dchoice.choice.tastes.covariances import Covariance, Independent, Normal
from dchoice.choice.tastes.means import CoefficientNames, Means
from dchoice.errors import DchoiceError, check_option
from dchoice.kernels.mixing import lognormal
from dchoice.tables import INDEX, Note

DISTRIBUTIONS = (
    "normal",
    "lognormal",
    "-lognormal",
    "censored",
    "-censored",
    "triangular",
    "uniform",
    "zero-triangular",
    "bounded(low, high)",
)

# Half the width, in standard deviations, over which the likelihood rounds a censored taste's kink.
_ROUNDING = 0.1


_FROM_ZERO = "zero-triangular"
# What a taste is, where its parameters are those of a normal index; and where they are its own.
_OF_INDEX = {
    "lognormal": "lognormal, exp(index)",
    "-lognormal": "negative lognormal, -exp(index)",
    "censored": "censored normal, max(index, 0)",
    "-censored": "censored normal, min(index, 0)",
}
_MEANINGS = {
    "triangular": "triangular, within sqrt(6) sd of its mean",
    "uniform": "uniform, within sqrt(3) sd of its mean",
    "zero-triangular": "triangular, from zero to twice its mean",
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
        columns: CoefficientNames,
        random: Mapping[str, str] | None = None,
        covariance: Covariance = Independent(),  # noqa: B008
        spread: float = 0.5,
    ) -> Self:
        """The tastes that `random` names, which start out moving utility by about `spread`."""
        distributions = tuple(columns.assign(random or {}, "random"))
        places = [k for k, name in enumerate(distributions) if name not in ("", _FROM_ZERO)]
        normal = Normal(covariance, len(places), distributions.count(_FROM_ZERO))
        layout = normal.layout([columns.labels[k] for k in places])
        rows = tuple(places[row] for row in layout.rows)
        features: dict[str, list[str]] = {}
        for label, column in zip(layout.labels, rows, strict=True):
            features.setdefault(f"{distributions[column]} tastes", []).append(label)
        features |= {f"{_FROM_ZERO} tastes": []} if normal.apart else {}
        if pairs := [label for label in layout.labels if label.startswith(("corr[", "loading["))]:
            features["correlated tastes"] = pairs
        notes = [
            _note(label, name)
            for label, name in zip(columns.labels, distributions, strict=True)
            if name not in ("", "normal")
        ]
        start = [spread * each for each in layout.start]
        about = Description(
            layout.labels, tuple(layout.blocks), start, notes=notes, features=features
        )
        return cls(columns.means, distributions, normal, rows, about=about)

    @property
    def random(self) -> list[int]:
        """The columns with a distribution."""
        return [k for k, name in enumerate(self.distributions) if name]

    def factor(self, theta: Theta) -> Float[Array, "random latent"]:
        """The factor of the indexes' covariance."""
        factor = self.normal.factor(self.own(theta))
        if not self.normal.apart:
            return factor
        is_apart = np.array(self.distributions)[self.random] == _FROM_ZERO
        spreads = theta[np.array(self.random)[is_apart]] / math.sqrt(6)
        return block_diag(factor, jnp.diag(spreads))[
            np.argsort(np.argsort(is_apart, kind="stable"))
        ]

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
        blocks, first, taken = [], 0, 0
        for is_random, run in itertools.groupby(map(bool, self.distributions)):
            count = len(list(run))
            shape = *values.shape[:-2], count, values.shape[-1]
            if is_random:
                blocks.append(values[..., taken : taken + count, :])
            else:
                blocks.append(jnp.broadcast_to(location[first : first + count, None], shape))
            first, taken = first + count, taken + count * is_random
        return jnp.concatenate(blocks, axis=-2)


def index_sds(factor: Float[Array, "random latent"]) -> Float[Array, " random"]:
    """The indexes' standard deviations, kept off zero so that they have derivatives."""
    return jnp.sqrt((factor**2).sum(axis=1) + jnp.finfo(factor.dtype).tiny ** 0.25)


def sign_of(distribution: str) -> int:
    """The sign that a distribution imposes, or 0."""
    if not distribution.endswith(("lognormal", "censored")):
        return 0
    return -1 if distribution.startswith("-") else 1


def range_of(distribution: str) -> tuple[float, float] | None:
    """The ends of "bounded(low, high)"; None for another distribution."""
    if not distribution.startswith("bounded"):
        return None
    try:
        low, high = map(float, re.sub(r"^bounded\s*\((.*)\)$", r"\1", distribution).split(","))
    except ValueError:
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise DchoiceError(
            f"{distribution!r} needs two finite ends, the lower first, as in 'bounded(-5, 0)'."
        )
    return low, high


def as_distributions(random: Any) -> Any:
    """A private copy of `random`, in standard spellings."""
    if not isinstance(random, Mapping):
        return random
    return {key: re.sub(r"(?<=censored).normal$", "", str(name)) for key, name in random.items()}


def check_distribution(name: str) -> None:
    """Refuse a name that is no distribution's."""
    if not range_of(name):
        check_option("distribution", name, DISTRIBUTIONS)


def of_index(name: str, index: Array) -> Array:
    """A taste that is a function of its index alone: not a triangular or a uniform one."""
    if ends := range_of(name):
        # From the nearer end, so that a taste never rounds to it.
        side = jnp.where(index > 0, -1, 1)
        gap = (ends[1] - ends[0]) * jax.nn.sigmoid(side * index)
        return jnp.where(index > 0, ends[1] - gap, ends[0] + gap)
    if not (sign := sign_of(name)):
        return index
    return sign * (lognormal(index) if name.endswith("lognormal") else jnp.maximum(sign * index, 0))


def _taste(name: str, centre: Array, offset: Array, sd: Array, rounded: bool) -> Array:
    if rounded and name.endswith("censored"):
        return sign_of(name) * _rounded_ramp(sign_of(name) * (centre + offset), _ROUNDING * sd)
    if not name.endswith(("uniform", "triangular")):
        return of_index(name, centre + offset)
    # Bounded tastes are quantiles of the index's normal law, so correlation is a Gaussian copula.
    z = offset / (sd * math.sqrt(2))
    if name == "uniform":
        return centre + math.sqrt(3) * sd * erf(z)
    side = jnp.where(z < 0, -1, 1)
    reach = abs(centre) if name == _FROM_ZERO else math.sqrt(6) * sd
    return centre + reach * side * (1 - jnp.sqrt(erfc(jnp.minimum(side * z, 6))))


def _rounded_ramp(index: Array, width: Array) -> Array:
    """max(index, 0), convolved with a fourth-order kernel on (-width, width).

    Autodiff sees no curvature at a true kink, so the Hessian would miss the mass that crosses it
    and the standard errors would be wrong. The rounding moves an integral by O(width^4).
    """
    u = jnp.clip(index / width, -1, 1)
    curve = 5 / 64 + u / 2 + (15 / 32) * (3 * u**2 / 2 - 5 * u**4 / 6 + 7 * u**6 / 30)
    return jnp.where(index >= width, index, jnp.where(index <= -width, 0, width * curve))


def _note(label: str, name: str) -> Note:
    if name in _MEANINGS:
        return Note(f"{{}} is {_MEANINGS[name]}.", label)
    meaning = _OF_INDEX.get(name, f"{name}, a logistic curve of an index")
    return Note(f"{{}} is {meaning}; its rows describe the normal index.", label, INDEX, (label,))
