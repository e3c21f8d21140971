"""The law of the coefficients that vary, measured from their own labels' values.

    state[t] = persistence * state[t - 1] + step[t],    step[t] ~ N(0, Q)

A random walk has a persistence of 1, and is zero one step before the first period. The others start
from their stationary law.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from dchoice.choice.tastes.covariances import Independent, Normal

Squares = Float[np.ndarray, "*periods states states"]
_MOST_ERRORS = 2048


class Motion(NamedTuple):
    """For each period, the part of the last one's state that is kept, and what is added."""

    kept: Float[Any, "periods states"]
    drift: Float[Any, "periods states states"]

    def drawn(
        self, normal: Float[np.ndarray, "periods states"]
    ) -> Float[np.ndarray, "periods states"]:
        """The path that these standard normal variables give."""
        variances, directions = np.linalg.eigh(self.drift)
        roots = directions * np.sqrt(np.maximum(variances, 0))[:, None] @ directions.mT
        path = (roots @ normal[..., None])[..., 0]
        for t in range(1, len(path)):
            path[t] += self.kept[t] * path[t - 1]
        return path

    def smoothed_errors(self, filtered: Squares) -> Float[np.ndarray, "periods states errors"]:
        """A root of the smoothed states' covariance over all periods, built from the last one back.

        For a long series it is made of random draws, whose variances are within about 3%.
        """
        periods, size, _ = filtered.shape
        count = min(periods * size, _MOST_ERRORS)
        noise = np.eye(count)
        if count < periods * size:
            noise = np.random.default_rng(0).normal(size=(periods * size, count)) / count**0.5
        result = noise.reshape(periods, size, count)
        result[-1] = root_of(filtered[-1]) @ result[-1]
        for t in range(periods - 2, -1, -1):
            shared = filtered[t] * self.kept[t + 1]
            ahead = self.kept[t + 1, :, None] * shared + self.drift[t + 1]
            sds = np.sqrt(np.diag(ahead)) + (np.diag(ahead) == 0)
            gain = shared / sds @ np.linalg.pinv(ahead / np.outer(sds, sds), hermitian=True) / sds
            result[t] = gain @ result[t + 1] + root_of(filtered[t] - gain @ shared.T) @ result[t]
        return result


@dataclasses.dataclass(frozen=True)
class Walk:
    """The structure of that law.

    Attributes:
        steps: It gives Q. States that share one of its `rows` have its variance, independently.
        reverts: The place of each state's persistence, or -1 for a random walk.
    """

    steps: Normal
    rows: tuple[int, ...]
    reverts: tuple[int, ...]

    @property
    def is_correlated(self) -> bool:
        """Whether Q may be other than diagonal."""
        return len(self.rows) > 1 and not isinstance(self.steps.covariance, Independent)

    def motion(
        self,
        theta: Float[Any, " size"],
        log_odds: Float[Any, " persistences"],
        steps: Float[Any, " periods"],
    ) -> Motion:
        """That over gaps of so many `steps`, in NumPy or in JAX; `theta` is Q's own."""
        xp, rows, reverts = (
            theta.__array_namespace__(),
            *(np.array(k, int) for k in (self.rows, self.reverts)),
        )
        picks = rows[:, None] == np.arange(self.steps.rows)
        factor = (picks[..., None] * self.steps.factor(theta)).sum(axis=1)
        is_own = (rows[:, None] != rows) | np.eye(len(rows), dtype=bool)
        step, gaps = (factor[:, None] * factor).sum(axis=-1) * is_own, steps[:, None, None]
        if not len(log_odds):
            return Motion(xp.ones((len(steps), len(rows)), theta.dtype), gaps * step)
        # Minus the logarithms of the persistences, and of their products.
        rates = ((reverts[:, None] == np.arange(len(log_odds))) * xp.logaddexp(0, -log_odds)).sum(1)
        walks, stays = (np.logical_and.outer(k, k) for k in (reverts < 0, reverts >= 0))
        both = xp.where(walks, 1, rates[:, None] + rates)
        is_endless = stays & (np.arange(len(steps)) == 0)[:, None, None]
        sums = xp.where(is_endless, -1, xp.expm1(-both * gaps)) / xp.expm1(-both)
        return Motion(xp.exp(-rates * steps[:, None]), xp.where(walks, gaps, sums) * step)


def root_of(covariances: Squares) -> Squares:
    """Matrices whose products with their transposes are these, which may be singular."""
    variances, directions = np.linalg.eigh(covariances)
    return directions * np.sqrt(np.maximum(variances, 0))[..., None, :]
