"""The few buyers who are followed through time in place of all."""

import dataclasses
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import spatial

from dchoice.decisions.bertrand import Asked, inelastic, responses
from dchoice.decisions.buyers import Batch, Buyers, rows_of
from dchoice.decisions.motion import Chain, Cloud, Motion, Moves, fingerprints

# The most buyers that a chain follows whole, and the most that it takes each as a kind.
WHOLE, _MERGED = 1024, 256
# So many kinds are each sampled apart.
_FEW_KINDS = 16
_CELLS = 8


class Survey(NamedTuple):
    """Buyers at the shelf's prices.

    Attributes:
        features: Each one's probabilities and responses to prices.
        units: For each product, a change in price that changes its sales by about their size.
        inelastic: See `bertrand.inelastic`.
    """

    features: Float[np.ndarray, "kinds features points"]
    units: Float[np.ndarray, " products"]
    inelastic: float

    @classmethod
    def of(cls, buyers: Buyers, asked: Asked) -> Self:
        """Take it."""
        sales, own, share = (k[0] for k in Batch([buyers])(_surveyed, [asked]))
        sold, lost = (
            np.einsum("kjp,kp->j", k[:, : own.shape[1]], buyers.weights) for k in (sales, own)
        )
        with np.errstate(all="ignore"):
            units = np.abs(sold / lost)
        units[~((units > 0) & (units < np.inf))] = np.abs(asked.shelf[0]).max() or 1
        features = np.hstack([sales[:, :-1], own * units[:, None]])
        return cls(np.nan_to_num(features), units, float(share))


def _surveyed(buyers: Buyers, asked: Asked) -> tuple[Array, Array, Array]:
    sales, _, own = responses(buyers, asked.shelf, asked.shelf[0])
    return sales, own, inelastic(buyers, asked)


class Crowd(NamedTuple):
    """Some of the buyers, whose weights are multiplied by `factors`.

    With `members`, each of them has the weight of all the buyers that it stands for.
    """

    kinds: Int[np.ndarray, " n"]
    points: Int[np.ndarray, "n m"]
    factors: Float[np.ndarray, "n m"] | float = 1.0
    members: Int[np.ndarray, "kinds points"] | None = None

    @classmethod
    def everyone(cls, buyers: Buyers) -> Self:
        """All of them, as they are."""
        kinds, points = np.indices(buyers.weights.shape)
        return cls(kinds[:, 0], points)

    @classmethod
    def whole(cls, buyers: Buyers) -> Self | None:
        """All of them for a chain, if they are few, or if few differ in more than their states."""
        traits = [
            leaf[..., None] + 0 * buyers.weights[0] for leaf in jax.tree.leaves(buyers.traits)
        ]
        rows = rows_of((buyers.tastes, traits), buyers.weights).swapaxes(0, 1)
        marks = fingerprints(rows.reshape(len(rows), -1))
        _, first, members = np.unique(marks, return_index=True, return_inverse=True)
        if len(first) > _MERGED:
            return cls.everyone(buyers) if buyers.weights.size <= WHOLE else None
        kinds, points = np.unravel_index(first, buyers.weights.shape)
        return cls(kinds, points[:, None], 1.0, members.reshape(buyers.weights.shape))

    @classmethod
    def samples(
        cls, buyers: Buyers, survey: Survey, size: int, count: int, seed: int
    ) -> list[Self]:
        """Independent samples, each spread evenly along a tree of the buyers' features."""
        (kinds, points), weights = buyers.weights.shape, buyers.weights.ravel()
        features = survey.features.swapaxes(1, 2).reshape(len(weights), -1)
        strata = np.arange(len(weights)).reshape(kinds if kinds <= _FEW_KINDS else 1, -1)
        orders = [rows[spatial.KDTree(features[rows]).indices] for rows in strata]
        size, rng, crowds = size // len(strata), np.random.default_rng(seed), []
        totals = weights[orders].cumsum(axis=1)
        for _ in range(count):
            marks = totals[:, -1:] * (np.arange(size) + rng.random((len(strata), size))) / size
            drawn = np.array(
                [k[np.searchsorted(t, m)] for k, t, m in zip(orders, totals, marks, strict=True)]
            )
            factors = totals[:, -1:] / size / np.maximum(weights[drawn], 1e-300)
            shape = drawn.shape if kinds <= _FEW_KINDS else (size, 1)
            kind, point = np.divmod(drawn.reshape(shape), points)
            crowds.append(cls(kind[:, 0], point, factors.reshape(shape)))
        return crowds

    def motion(self, buyers: Buyers, moves: Moves | None, seed: int) -> Motion:
        """That of these among some buyers: a chain if there are `moves`, and otherwise a cloud."""
        some = buyers.taken(self.kinds, self.points)
        some = dataclasses.replace(some, weights=some.weights * self.factors)
        if moves is None:
            return Cloud(some, np.uint32(seed), _CELLS)
        count = moves.states.shape[1]
        if self.members is None:
            return Chain(some, moves, np.eye(count)[moves.cells_of(some)].swapaxes(1, 2))
        places = self.members * count + moves.cells_of(buyers)
        sums = np.bincount(places.ravel(), buyers.weights.ravel(), len(self.kinds) * count)
        mass = sums.reshape(-1, count, 1) + 1e-300
        some = dataclasses.replace(some, weights=mass.sum(axis=1))
        return Chain(some, moves, mass / some.weights[:, None])
