"""Rules for the integral over a person's standard normal variables."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from dchoice import runtime
from dchoice.errors import DchoiceError
from dchoice.kernels import draws as sequences

METHODS = ("adaptive", "frequency", "quadrature")
_DEFAULT_DRAWS = 256
_DEFAULT_NODES = {1: 48, 2: 20, 3: 12, 4: 8, 5: 6}
MOST_GRID_POINTS = 300_000
MOST_STORED_DRAWS = 4e9


class Points(NamedTuple):
    """Points for a standard normal vector; without `log_weights` they weigh the same."""

    z: Float[Any, "*people latent draws"]
    log_weights: Float[Any, "*people draws"] | None


@dataclasses.dataclass(frozen=True)
class Integration:
    """A method and its size: draws a person, or for quadrature nodes a dimension."""

    method: str
    size: int
    sequence: str
    latent: int

    @classmethod
    def of(cls, method: str, draws: int | None, sequence: str, latent: int) -> Self:
        """The rule for a model's arguments, refused if its grid could not be held."""
        if method != "quadrature":
            return cls(method, int(draws or _DEFAULT_DRAWS), sequence, latent)
        nodes = int(draws or _DEFAULT_NODES.get(latent, 4))
        if nodes**latent > MOST_GRID_POINTS:
            raise DchoiceError(
                f"Quadrature with {nodes} nodes in each of {latent} dimensions needs "
                f"{nodes**latent:,} points a person, above the limit of {MOST_GRID_POINTS:,}. "
                "Lower `draws` (nodes a dimension), or use the default `integration`."
            )
        return cls(method, nodes, sequence, latent)

    @property
    def count(self) -> int:
        """The most points that a person has."""
        return self.size**self.latent if self.method == "quadrature" else self.size

    def describe(self) -> str:
        """The rule in words."""
        if self.method == "quadrature":
            return f"adaptive Gauss-Hermite quadrature, {self.size} nodes a dimension"
        return f"{self.method}, {self.size} {self.sequence.capitalize()} draws"

    def finer(self) -> Self:
        """A quadrature rule with a quarter more nodes."""
        return dataclasses.replace(self, size=self.size + max(1, self.size // 4))

    def grid(self) -> Points | None:
        """The points that everyone shares, if the rule is a quadrature."""
        if self.method != "quadrature":
            return None
        dtype = runtime.working_dtype()
        return Points(*(a.astype(dtype) for a in sequences.gauss_hermite(self.latent, self.size)))

    def normals(
        self, members: Int[np.ndarray, " people"], seed: int, dimensions: int
    ) -> Float[np.ndarray, "people dimensions draws"]:
        """These people's plain draws of so many variables, however many that is."""
        sequence = self.sequence if dimensions <= sequences.MOST_SOBOL_DIMENSIONS else "random"
        points = Integration("frequency", self.size, sequence, dimensions).draw(members, seed)
        assert points is not None
        return points.z

    def draw(self, members: Int[np.ndarray, " people"], seed: int) -> Points | None:
        """These people's own points, if the rule is a simulation.

        They are stored as float32, which halves a large fit's memory: any fixed points will do,
        so rounding them is no error in the arithmetic that follows.
        """
        if self.method == "quadrature":
            return None
        check_stored_draws(len(members) * self.latent * self.size)
        z = np.empty((len(members), self.latent, self.size), np.float32)
        weighted = self.method != "frequency"
        log_weights = (
            np.empty((len(members), self.size), runtime.working_dtype()) if weighted else None
        )

        def fill(rows: slice) -> None:
            uniform = sequences.uniforms(self.sequence, seed, members[rows], self.latent, self.size)
            normal = special.ndtri(uniform)
            if log_weights is None:
                z[rows] = normal
            else:
                z[rows], log_weights[rows] = _fatten(normal)

        runtime.fill_in_slices(fill, len(members), self.latent * self.size)
        return Points(z, log_weights)


def check_stored_draws(count: int) -> None:
    """Refuse more draws than memory could hold."""
    if count > MOST_STORED_DRAWS:
        raise DchoiceError(
            f"These settings need {count:,} stored draws, above the limit of "
            f"{MOST_STORED_DRAWS:,.0f}. Lower `draws`."
        )


def _fatten(
    normal: Float[np.ndarray, "people latent draws"],
) -> tuple[Float[np.ndarray, "people latent draws"], Float[np.ndarray, "people draws"]]:
    """Stretch normal draws into wider ones with heavy tails, and weight them back.

    The curvature at the mode understates the long side of a skewed posterior, such as that of a
    person who always buys one brand. Under z = a g + b g^3 the proposal's tails outlast the
    prior's, so the weights are bounded however skewed the posterior is. The stretch eases in
    many dimensions, where its cost compounds. The weights sum to one, which makes the rule
    exact for a Gaussian posterior, and so for a standard deviation of zero.
    """
    ease = min(1.0, math.sqrt(6 / normal.shape[1]))
    linear = 1 + 0.15 * ease
    cubic = 0.06 * ease
    squared = normal * normal
    z = normal * (linear + cubic * squared)
    log_weights = 0.5 * (squared - z * z).sum(axis=1)
    log_weights += np.log((linear + 3 * cubic * squared).prod(axis=1))
    return z, special.log_softmax(log_weights, axis=-1)
