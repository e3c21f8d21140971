"""Rules for the integral over a person's normal variables, and how their draws are made."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree
from scipy import special

from dchoice import limits, runtime
from dchoice.errors import DchoiceError
from dchoice.kernels import draws as sequences
from dchoice.runtime.batches import batch_size, on_device

Members = Int[np.ndarray, " people"]
NO_DRAWS = "quadrature has nodes, and no draws"
METHODS = ("adaptive", "frequency", "quadrature")
_DEFAULT_DRAWS = 256
_DEFAULT_NODES = {1: 48, 2: 20, 3: 12, 4: 8, 5: 6}
_FEWER = "Lower `draws`."


class Nodes(NamedTuple):
    """Points for a standard normal vector; without `log_weights` they weigh the same."""

    z: Float[Any, "*people latent draws"]
    log_weights: Float[Any, "*people draws"] | None


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Recipe:
    """So many draws a person of an array of variables.

    They are stored as float32, which halves a large fit's memory: any fixed points will do, so
    rounding them is no error in the arithmetic that follows.

    Attributes:
        kind: "uniform" or "normal" for an array; "plain" or "heavy-tailed" for `Nodes`.
    """

    kind: str
    sequence: str
    shape: tuple[int, ...]
    draws: int

    def drawn(self, members: Members, seed: int) -> PyTree:
        """These people's draws, made wherever the plan has it."""
        if not runtime.plan().is_accelerator:
            return self.on_host(members, seed)
        points, keys = self.codes(members, seed)
        # Pseudo-random draws have no points in common.
        common, people = (None, (points, keys)) if points.ndim == 3 else (points, (None, keys))
        batch = batch_size(len(members), self._dimensions * self.draws // 4)
        return on_device(_of_person, (self, common), people, batch)

    def codes(self, members: Members, seed: int) -> sequences.Codes:
        """The argument of `on_device`."""
        check_stored_draws(len(members) * self._dimensions * self.draws)
        return sequences.codes(self.sequence, seed, members, self._dimensions, self.draws)

    def on_device(self, codes: sequences.Codes) -> PyTree:
        """The draws of `on_host`, to rounding."""
        cells = sequences.cells(self.sequence, codes).reshape(-1, *self.shape, self.draws)
        if self.kind == "uniform":
            return sequences.interval(cells, np.float32)
        z, log_weights = sequences.normal_quantiles(cells), None
        if self.kind == "heavy-tailed":
            z, log_weights = widen_tails(z.astype(runtime.working_dtype()))
        return z if self.kind == "normal" else Nodes(z.astype(np.float32), log_weights)

    def on_host(self, members: Members, seed: int) -> PyTree:
        """These people's draws, in NumPy."""
        shape, is_heavy = (self._dimensions, self.draws), self.kind == "heavy-tailed"
        check_stored_draws(len(members) * math.prod(shape))
        each = 4 * self._dimensions + np.dtype(runtime.working_dtype()).itemsize * is_heavy
        limits.check_memory("The stored draws", _FEWER, len(members), self.draws, each=each)
        z = np.empty((len(members), *shape), np.float32)
        log_weights = np.empty((len(members), self.draws * is_heavy), runtime.working_dtype())

        def fill(rows: slice) -> None:
            uniform = sequences.uniforms(self.sequence, seed, members[rows], *shape)
            if self.kind == "uniform":
                z[rows] = np.minimum(uniform, 1 - np.finfo(np.float32).epsneg)
            elif is_heavy:
                z[rows], log_weights[rows] = widen_tails(special.ndtri(uniform))
            else:
                z[rows] = special.ndtri(uniform)

        runtime.fill_in_slices(fill, len(members), math.prod(shape))
        shaped = z.reshape(len(members), *self.shape, self.draws)
        if self.kind in ("uniform", "normal"):
            return shaped
        return Nodes(shaped, log_weights if is_heavy else None)

    @property
    def _dimensions(self) -> int:
        return math.prod(self.shape)


def _of_person(shared: tuple[Recipe, Any], person: tuple) -> PyTree:
    (recipe, common), (points, keys) = shared, person
    codes = sequences.Codes(points if common is None else common, keys[None])
    return jax.tree.map(lambda leaf: leaf[0], recipe.on_device(codes))


def check_stored_draws(count: int) -> None:
    """Refuse more draws than memory could hold."""
    limits.check(count, limits.STORED_DRAWS, "These settings need {} stored draws", _FEWER)


def widen_tails(
    normal: Float[Any, "people latent draws"],
) -> tuple[Float[Any, "people latent draws"], Float[Any, "people draws"]]:
    """Stretch normal draws into wider ones with heavy tails, and weight them back.

    The curvature at the mode understates the long side of a skewed posterior, such as that of a
    person who always buys one brand. Under z = a g + b g^3 the proposal's tails outlast the
    prior's, so the weights are bounded however skewed the posterior is. The stretch eases in
    many dimensions, where its cost compounds. The weights sum to one, which makes the rule
    exact for a Gaussian posterior, and so for a standard deviation of zero.
    """
    xp = normal.__array_namespace__()
    ease = min(1.0, math.sqrt(6 / normal.shape[1]))
    linear = 1 + 0.15 * ease
    cubic = 0.06 * ease
    squared = normal * normal
    z = normal * (linear + cubic * squared)
    log_weights = 0.5 * (squared - z * z).sum(axis=1)
    log_weights += xp.log((linear + 3 * cubic * squared).prod(axis=1))
    return z, (special if xp is np else jax.nn).log_softmax(log_weights, axis=-1)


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
        if nodes**latent > limits.GRID_POINTS:
            raise DchoiceError(
                f"Quadrature with {nodes} nodes in each of {latent} dimensions needs "
                f"{nodes**latent:,} points a person, above the limit of {limits.GRID_POINTS:,}. "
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

    @property
    def recipe(self) -> Recipe | None:
        """That of each person's own points, if the rule is a simulation."""
        kind = "plain" if self.method == "frequency" else "heavy-tailed"
        recipe = Recipe(kind, self.sequence, (self.latent,), self.size)
        return None if self.method == "quadrature" else recipe

    def draw(self, members: Members, seed: int) -> Nodes | None:
        """These people's own points, in NumPy."""
        return None if self.recipe is None else self.recipe.on_host(members, seed)
