"""Random coefficients: from standard normal variables to one person's tastes."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from dchoice.choice.part import Coefficients, Description, Part, Theta
from dchoice.choice.tastes.covariances import Covariance, Independent, Normal
from dchoice.choice.tastes.distributions import FROM_ZERO, Transform, note_of, sign_of, taste_of
from dchoice.choice.tastes.means import CoefficientNames, Means
from dchoice.kernels.mixing import lognormal


@final
class Tastes(Part):
    """Coefficient k is a function of the normal index location[k] + (factor @ z)[k].

    Its own parameters are the covariance's. With no distributions, tastes differ by traits only.

    Attributes:
        distributions: One for each column; "" for a coefficient that is not random.
        rows: For each of its parameters, the column whose units it has.
        shapes: The same as `distributions`, with those of tastes that vary only within people.
    """

    means: Means = eqx.field(static=True)
    distributions: tuple[str, ...] = eqx.field(static=True)
    normal: Normal = eqx.field(static=True)
    rows: tuple[int, ...] = eqx.field(static=True)
    shapes: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        columns: CoefficientNames,
        random: Mapping[str, str] | None = None,
        covariance: Covariance = Independent(),  # noqa: B008
        spread: float = 0.5,
        within: Sequence[str] = (),
    ) -> Self:
        """The tastes that `random` names, which start out moving utility by about `spread`."""
        distributions = tuple(columns.assign(random or {}, "random"))
        places = [k for k, name in enumerate(distributions) if name not in ("", FROM_ZERO)]
        normal = Normal(covariance, len(places), distributions.count(FROM_ZERO))
        layout = normal.layout([columns.labels[k] for k in places])
        rows = tuple(places[row] for row in layout.rows)
        features: dict[str, list[str]] = {}
        for label, column in zip(layout.labels, rows, strict=True):
            name = "own" if isinstance(distributions[column], Transform) else distributions[column]
            features.setdefault(f"{name} tastes", []).append(label)
        features |= {f"{FROM_ZERO} tastes": []} if normal.apart else {}
        if pairs := [label for label in layout.labels if label.startswith(("corr[", "loading["))]:
            features["correlated tastes"] = pairs
        shapes = tuple(
            a or b for a, b in itertools.zip_longest(distributions, within, fillvalue="")
        )
        named = zip(columns.labels, shapes, strict=True)
        notes = [note_of(label, name) for label, name in named if name not in ("", "normal")]
        start, blocks = [spread * value for value in layout.start], tuple(layout.blocks)
        about = Description(layout.labels, blocks, start, notes=notes, features=features)
        return cls(columns.means, distributions, normal, rows, shapes, about=about)

    @property
    def random(self) -> list[int]:
        """The columns with a distribution."""
        return [k for k, name in enumerate(self.distributions) if name]

    def factor(self, theta: Theta) -> Float[Array, "random latent"]:
        """The factor of the indexes' covariance."""
        factor = self.normal.factor(self.own(theta))
        if not self.normal.apart:
            return factor
        is_apart = np.array(self.distributions)[self.random] == FROM_ZERO
        spreads = theta[np.array(self.random)[is_apart]] / math.sqrt(6)
        order = np.argsort(np.argsort(is_apart, kind="stable"))
        return block_diag(factor, jnp.diag(spreads))[order]

    def __call__(
        self,
        theta: Theta,
        traits: Float[Array, " traits"],
        z: Float[Array, "latent points"],
        rounded: bool = False,
    ) -> Coefficients:
        """Every coefficient of a person with these traits and these standard normal variables."""
        location = self.means.location(theta, traits)
        if not self.random:
            return self.usual(location)[:, None]
        factor = self.factor(theta)
        offsets = self.normal.times(factor, z)
        return self.among_all(location, self.values(location, factor, offsets, rounded))

    def values(
        self,
        location: Float[Array, " columns"],
        factor: Float[Array, "random latent"],
        offsets: Float[Array, "random points"],
        rounded: bool = False,
    ) -> Float[Array, "random points"]:
        """The random tastes, given offsets = factor @ z."""
        names = [self.distributions[k] for k in self.random]
        centre = location[np.array(self.random, int)][:, None]
        if set(names) <= {"normal"}:
            return centre + offsets
        rows = zip(names, centre, jnp.moveaxis(offsets, -2, 0), index_sds(factor), strict=True)
        return jnp.stack([taste_of(*row, rounded) for row in rows], axis=-2)

    def usual(self, location: Float[Array, " columns"]) -> Float[Array, " columns"]:
        """The coefficients that are not random. One that varies within people is at its median."""
        pairs = zip(self.shapes, self.distributions, strict=True)
        signs = np.array([0 if is_random else sign_of(name) for name, is_random in pairs])
        return jnp.where(signs, signs * lognormal(location), location) if signs.any() else location

    def among_all(
        self, location: Float[Array, " columns"], values: Float[Array, "random points"]
    ) -> Coefficients:
        """Every coefficient, given the random ones."""
        if len(self.random) == len(location):
            return values
        blocks, first, taken, location = [], 0, 0, self.usual(location)
        for is_random, run in itertools.groupby(map(bool, self.distributions)):
            count = len(list(run))
            shape = count, values.shape[-1]
            if is_random:
                blocks.append(values[..., taken : taken + count, :])
            else:
                blocks.append(jnp.broadcast_to(location[first : first + count, None], shape))
            first, taken = first + count, taken + count * is_random
        return jnp.concatenate(blocks, axis=-2)


def index_sds(factor: Float[Array, "random latent"]) -> Float[Array, " random"]:
    """The indexes' standard deviations, kept off zero so that they have derivatives."""
    return jnp.sqrt((factor**2).sum(axis=1) + jnp.finfo(factor.dtype).tiny ** 0.25)
