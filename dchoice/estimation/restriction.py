"""Hold some parameters at values given on the natural scale."""

import dataclasses
from collections.abc import Mapping
from typing import Self

import jax
import numpy as np
from jaxtyping import Bool, Float

from dchoice.estimation.parameters import Cholesky, Parameters, Vector, complex_step

Theta = Float[np.ndarray, " size"]


@dataclasses.dataclass(frozen=True, eq=False)
class Restriction:
    """The map from the searched vector to the likelihood's theta.

    Both have the same length, so that fixing a parameter compiles nothing new; the map ignores
    the entries that are `held`.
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
                anchors = np.where(np.arange(block.size) < block.rows, start[span], 0)
                template[span] = anchors
        return cls(parameters, held, np.nan_to_num(values), template)

    @property
    def is_linear(self) -> bool:
        """Whether `expand` only copies entries."""
        return not any(self._tangled(block, span) for block, span in self.parameters.spans())

    def expand(self, searched: Vector) -> Vector:
        """The likelihood's theta."""
        xp = searched.__array_namespace__()
        theta = xp.where(self.held, self.template.astype(searched.dtype), searched)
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

    def bend(self, searched: Theta, gradient: Theta) -> Float[np.ndarray, "size size"]:
        """What the curvature of `expand` adds to the Hessian, given the gradient in theta."""
        if self.is_linear:
            return np.zeros((len(searched),) * 2)
        return np.asarray(jax.jit(jax.hessian(lambda at: self.expand(at) @ gradient))(searched))

    def canonical(self, searched: Theta) -> Theta:
        """Put the signs in their standard form, in each block where that moves nothing fixed."""
        result = np.where(self.held, self.template, searched)
        for block, span in self.parameters.spans():
            standard = block.canonical(result[span])
            if np.array_equal(standard[self.held[span]], result[span][self.held[span]]):
                result[span] = standard
        return result

    def _tangled(self, block: object, span: slice) -> bool:
        held = self.held[span]
        return isinstance(block, Cholesky) and bool(held.any()) and not held.all()
