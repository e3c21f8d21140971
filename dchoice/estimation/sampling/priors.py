"""Independent normal priors on the parameters' own scales, each cut to its range."""

import numbers
from collections.abc import Mapping
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dchoice.errors import DchoiceError, check_part, listing
from dchoice.estimation.likelihood import Theta
from dchoice.estimation.parameters import Each, Parameters

# A default prior matters if it moves an estimate, or narrows it, by so many of its sds.
_FELT = 0.1


@final
class NormalPriors(eqx.Module):
    """An infinite sd is a flat prior. In a covariance they are those of its factor's entries."""

    parameters: Parameters = eqx.field(static=True)
    means: Theta
    sds: Theta

    def replaced(self, given: Mapping[str, Any] | None) -> Self:
        """With a user's pairs of a mean and an sd, by label."""
        check_part("prior", given, Mapping, "{'price': (-2, 0.5)}, a mean and an sd by label")
        pairs = dict(given or {})
        for label, pair in pairs.items():
            is_pair = isinstance(pair, tuple | list) and len(pair) == 2
            if not (is_pair and isinstance(pair[1], numbers.Real) and float(pair[1]) > 0):
                raise DchoiceError(
                    f"The prior of {label!r} must be a mean and a positive sd, not {pair!r}."
                )
        means, sds = (
            self.parameters.read({k: v[end] for k, v in pairs.items()}, "prior") for end in (0, 1)
        )
        if (joint := ~np.isnan(means) & self._in_factor).any():
            raise DchoiceError(
                f"{listing(self.parameters.named(joint))} belongs to a covariance, whose entries "
                "have no priors of their own. Leave it out, or use dc.Independent()."
            )
        kept = np.isnan(means)
        return type(self)(
            self.parameters, np.where(kept, self.means, means), np.where(kept, self.sds, sds)
        )

    def log_density(self, theta: Theta) -> Float[Array, ""]:
        """That of theta, but for a constant."""
        apart = jnp.where(self._in_factor, 1, theta)
        natural, slopes = jax.jvp(self.parameters.natural, (apart,), (jnp.ones_like(apart),))
        gaps = (jnp.where(self._in_factor, theta, natural) - self.means) / self.sds
        return jnp.log(jnp.abs(jnp.where(self._in_factor, 1, slopes))).sum() - gaps @ gaps / 2

    def felt(self, thetas: Float[np.ndarray, "draws size"]) -> list[str]:
        """The labels whose posterior, which has these draws, depends on the prior."""
        natural = np.array([self.parameters.natural(theta) for theta in thetas])
        values = np.where(self._in_factor, thetas, natural)
        distances = np.sqrt(((values - self.means) ** 2).mean(axis=0))
        return self.parameters.named(distances * values.std(axis=0) > _FELT * self.sds**2)

    @property
    def _in_factor(self) -> Bool[np.ndarray, " size"]:
        blocks = self.parameters.blocks
        return np.repeat([not isinstance(k, Each) for k in blocks], [k.size for k in blocks])
