"""Rules for the integral over a person's standard normal variables."""

import dataclasses
from typing import Self

import numpy as np
from jaxtyping import Float, Int

from dchoice import runtime
from dchoice.choice.tastes.recipes import Nodes, Recipe
from dchoice.errors import DchoiceError
from dchoice.kernels import draws as sequences

METHODS = ("adaptive", "frequency", "quadrature")
_DEFAULT_DRAWS = 256
_DEFAULT_NODES = {1: 48, 2: 20, 3: 12, 4: 8, 5: 6}
MOST_GRID_POINTS = 300_000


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

    @property
    def is_adaptive(self) -> bool:
        """Whether its points follow each person's choices."""
        return self.method not in ("frequency", "GHK")

    def describe(self) -> str:
        """The rule in words."""
        if self.method == "quadrature":
            return f"adaptive Gauss-Hermite quadrature, {self.size} nodes a dimension"
        return f"{self.method}, {self.size} {self.sequence.capitalize()} draws"

    def finer(self) -> Self:
        """A quadrature rule with a quarter more nodes."""
        return dataclasses.replace(self, size=self.size + max(1, self.size // 4))

    def grid(self) -> Nodes | None:
        """The points that everyone shares, if the rule is a quadrature."""
        if self.method != "quadrature":
            return None
        dtype = runtime.working_dtype()
        return Nodes(*(a.astype(dtype) for a in sequences.gauss_hermite(self.latent, self.size)))

    def normals(
        self, members: Int[np.ndarray, " people"], seed: int, dimensions: int
    ) -> Float[np.ndarray, "people dimensions draws"]:
        """These people's plain draws of so many variables, however many that is."""
        return Recipe("normal", self.sequence, (dimensions,), self.size).on_host(members, seed)

    @property
    def recipe(self) -> Recipe | None:
        """That of each person's own points, if the rule is a simulation."""
        kind = "plain" if self.method == "frequency" else "heavy-tailed"
        recipe = Recipe(kind, self.sequence, (self.latent,), self.size)
        return None if self.method == "quadrature" else recipe

    def draw(self, members: Int[np.ndarray, " people"], seed: int) -> Nodes | None:
        """These people's own points, in NumPy."""
        return None if self.recipe is None else self.recipe.on_host(members, seed)
