"""The coordinates of a search: some parameters held fixed, and a curved ridge made straight."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Float

from dchoice.estimation.parameters import Cholesky, Each, Parameters, Vector, complex_step

Theta = Float[np.ndarray, " size"]


@dataclasses.dataclass(frozen=True, eq=False)
class Restriction:
    """The map from the searched vector to the likelihood's theta.

    Both have the same length, so that fixing a parameter compiles nothing new; the map ignores
    the entries that are `held`. Along a `Ridge` the search moves the products, which stay put as
    the decay changes; in theta itself it would creep along a hyperbola.
    """

    parameters: Parameters
    held: Bool[np.ndarray, " size"]
    values: Theta
    template: Theta

    @classmethod
    def of(cls, parameters: Parameters, fixed: Mapping[str, float], start: Theta) -> Self:
        """The restriction that `fixed` asks for."""
        values = parameters.read(fixed, "fixed")
        held = ~np.isnan(values)
        template = parameters.unconstrained(fixed, start, "fixed")
        for block, span in parameters.spans():
            if isinstance(block, Cholesky) and not held[span].all():
                # These entries only anchor the free ones, and must not limit their range.
                template[span] = start[span] * parameters.spreads()[span]
        return cls(parameters, held, np.nan_to_num(values), template)

    @property
    def is_linear(self) -> bool:
        """Whether `expand` only copies entries."""
        tangled = any(self._tangled(block, span) for block, span in self.parameters.spans())
        return not tangled and not self.on_ridge.any()

    @property
    def on_ridge(self) -> Bool[np.ndarray, " size"]:
        """The free entries that are searched as products."""
        ridge = self.parameters.ridge
        if ridge is None or self.held[ridge.decay]:
            return np.zeros_like(self.held)
        return np.isin(np.arange(len(self.held)), ridge.scaled + ridge.logged) & ~self.held

    def searched(self, theta: Theta) -> Theta:
        """The searched vector for a theta."""
        return self._stretch(theta, -1)

    def expand(self, searched: Vector) -> Vector:
        """The likelihood's theta."""
        xp = searched.__array_namespace__()
        theta = xp.where(
            self.held, self.template.astype(searched.dtype), self._stretch(searched, 1)
        )
        pieces = []
        for block, span in self.parameters.spans():
            piece = theta[span]
            if self._tangled(block, span):
                values = self.values[span].astype(theta.dtype)
                piece = block.unconstrained(xp.where(self.held[span], values, block.natural(piece)))
            pieces.append(piece)
        return xp.concat(pieces)

    def natural(self, searched: Vector) -> Vector:
        """The reported values, with the fixed ones exactly as given."""
        return np.where(self.held, self.values, self.parameters.natural(self.expand(searched)))

    def jacobian(self, searched: Theta) -> Float[np.ndarray, "size size"]:
        """The derivative of `expand`."""
        return np.diag(1.0 * ~self.held) if self.is_linear else complex_step(self.expand, searched)

    def pull_back(self, searched: Vector) -> Callable[[Vector], Vector]:
        """What takes derivatives in theta, along a last axis, to those in the searched vector."""
        xp = searched.__array_namespace__()
        if self.is_linear:
            return lambda slopes: xp.where(self.held, 0, slopes)
        jacobian = self.jacobian(searched) if xp is np else jax.jacfwd(self.expand)(searched)
        return lambda slopes: slopes @ jacobian

    def bend(
        self, searched: Theta, gradient: Theta, scale: Theta
    ) -> Float[np.ndarray, "size size"]:
        """What the curvature of `expand` adds to the Hessian, given the gradient in theta."""
        if self.is_linear:
            return np.zeros((len(searched),) * 2)
        # At a maximum the gradient is zero but for the pull of fixed entries, and the map is tame.
        steps = 1e-5 * np.diag(scale)
        rows = [
            gradient @ (self.jacobian(searched + h) - self.jacobian(searched - h)) for h in steps
        ]
        bend = np.array(rows) / (2 * np.diag(steps)[:, None])
        return (bend + bend.T) / 2

    def canonical(self, searched: Vector) -> Vector:
        """Put the signs in their standard form, in each block where that moves nothing fixed."""
        xp = searched.__array_namespace__()
        result, pieces = xp.where(self.held, self.template, searched), []
        for block, span in self.parameters.spans():
            standard = block.canonical(result[span])
            moves_held = ((standard != result[span]) & self.held[span]).any()
            pieces.append(xp.where(moves_held, result[span], standard))
        result = xp.concat(pieces)
        symmetry = self.parameters.symmetry
        return result if symmetry is None else symmetry(result, self.held)

    def _stretch(self, vector: Vector, power: int) -> Vector:
        ridge = self.parameters.ridge
        xp = vector.__array_namespace__()
        if ridge is None or not self.on_ridge.any():
            return vector
        # 1 / (1 - decay), relative to its value at the default start. It must round as the
        # likelihood's own 1 - decay does, or their product turns noisy as the decay nears 1.
        decay = Each("unit").natural
        at_start = (1 - decay(self.template[ridge.decay])).astype(vector.real.dtype)
        stretch = (at_start / (1 - decay(vector[ridge.decay]))) ** power
        logged = np.isin(np.arange(len(vector)), ridge.logged)
        return xp.where(
            self.on_ridge, xp.where(logged, vector + xp.log(stretch), vector * stretch), vector
        )

    def _tangled(self, block: object, span: slice) -> bool:
        held = self.held[span]
        return isinstance(block, Cholesky) and bool(held.any()) and not held.all()


class Space(NamedTuple):
    """What judging an estimate takes besides its criterion; see `Likelihood` for the units."""

    restriction: Restriction
    scale: Theta
    mean_weight: float
    dtype: np.dtype

    def holding(self, pinned: Bool[np.ndarray, " size"]) -> "Space":
        """The space without these directions."""
        held = self.restriction.held | pinned
        return self._replace(restriction=dataclasses.replace(self.restriction, held=held))
