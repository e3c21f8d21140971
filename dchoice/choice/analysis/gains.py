"""What changes in the columns add to utility, as a mean over rows, for any tastes."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import linalg

from dchoice import runtime
from dchoice.choice.composition import Composition
from dchoice.choice.part import Coefficients, Theta
from dchoice.choice.utility.base import BaseUtility
from dchoice.choice.utility.linear import Linear

Columns = Float[Any, "occasions alternatives columns"]
# The tastes at which a few occasions must stand for all; the most of those few, and of all.
_PROBES, _MOST_KEPT, _MOST_SEEN = 24, 64, 20_000


class Change(NamedTuple):
    """From `start` to `end`, or at the rate `slope`; each cell has its share in the mean."""

    shares: Float[Any, "occasions alternatives"]
    start: Columns
    end: Columns | None = None
    slope: Columns | None = None

    def by_occasion(
        self, utility: BaseUtility, weights: Coefficients
    ) -> Float[Array, "occasions points"]:
        """Its terms."""
        if self.end is not None:
            gain = utility(self.end, weights) - utility(self.start, weights)
        else:
            gain = jax.jvp(lambda x: utility(x, weights), (self.start,), (self.slope,))[1]
        # A cell without a share may have no value.
        shares = self.shares[..., None]
        return jnp.where(shares != 0, shares * gain, 0).sum(axis=1)


def shares_of(
    cells: Bool[np.ndarray, "occasions alternatives"], weights: Float[np.ndarray, " occasions"]
) -> Float[np.ndarray, "occasions alternatives"]:
    """Those of a weighted mean over some cells."""
    return cells * weights[:, None] / max(weights @ cells.sum(axis=1), 1e-300)


@final
class Gains(eqx.Module):
    """Row k is `steps[k] @ weights`, plus the mean of `changes[k]` if utility is not linear."""

    steps: Float[Any, "rows columns"]
    changes: tuple[Change | None, ...]

    @classmethod
    def of(cls, model: Composition, rows: Sequence[Change | np.ndarray]) -> Self:
        """From changes, or from steps in the first coefficients' columns."""
        steps, changes = np.zeros((len(rows), model.tastes.means.columns)), []
        for step, row in zip(steps, rows, strict=True):
            if isinstance(row, Change) and isinstance(model.utility, Linear):
                moves = row.end - row.start if row.slope is None else row.slope  # type: ignore[operator]
                row = np.tensordot(row.shares, moves)[: model.utility.columns]
            changes.append(row if isinstance(row, Change) else None)
            if not isinstance(row, Change):
                step[: len(row)] = row
        return cls(steps, tuple(changes))

    @property
    def is_linear(self) -> bool:
        """Whether `steps` are all."""
        return all(each is None for each in self.changes)

    @property
    def work(self) -> int:
        """The elements of one point."""
        return self.steps.shape[1] + sum(k.shares.size for k in self.changes if k is not None)

    def __call__(self, utility: BaseUtility, weights: Coefficients) -> Float[Array, "rows points"]:
        """The gains at each point."""
        rows = self.steps @ weights
        if self.is_linear:
            return rows
        pairs = zip(rows, self.changes, strict=True)
        return jnp.stack(
            [row if k is None else k.by_occasion(utility, weights).sum(0) + row for row, k in pairs]
        )

    def condensed(self, model: Composition, traits: np.ndarray, theta: Theta) -> Self:
        """The same from a few occasions, so that each can be taken at thousands of tastes.

        Pivoting picks them, and their multipliers match the whole mean at tastes like theta's.
        """
        if self.is_linear or not model.tastes.random:
            return self
        rng, size = np.random.default_rng(0), model.tastes.means.columns
        z = rng.normal(0, 1.5, (model.tastes.normal.latent, _PROBES))
        people = traits[rng.integers(len(traits), size=_PROBES)]
        # So that the parameters which are not random move too, as they do in a derivative.
        noise = rng.normal(1, 0.1, (size, _PROBES))
        changes = jax.tree.map(lambda k: k[:: -(-len(k) // _MOST_SEEN)], self.changes)
        with runtime.precision():
            arguments = runtime.in_precision((model, theta, people, z, noise, changes))
            tables = jax.device_get(_probed(*arguments))
        kept = [k and _few(k, table) for k, table in zip(changes, tables, strict=True)]
        return dataclasses.replace(self, changes=tuple(kept))


@jax.jit
def _probed(
    model: Composition, theta: Theta, traits: Array, z: Array, noise: Array, changes: tuple
) -> list[Array | None]:
    def at(probe: tuple[Array, Array, Array]) -> list[Array | None]:
        def of_class(own: Theta) -> list[Array | None]:
            weights = model.tastes(own, probe[0], probe[1][:, None]) * probe[2][:, None]
            return [k and k.by_occasion(model.utility, weights)[:, 0] for k in changes]

        return model.by_class(of_class, theta)

    return jax.lax.map(at, (traits, z.T, noise.T))


def _few(change: Change, table: Float[np.ndarray, "probes classes occasions"]) -> Change:
    table = table.reshape(-1, table.shape[-1]).astype(float)
    table = table[np.isfinite(table).all(axis=1)]
    table /= np.maximum(np.abs(table).sum(axis=1, keepdims=True), 1e-300)
    upper, order = linalg.qr(table, mode="r", pivoting=True)
    sizes, eps = np.abs(np.diagonal(upper)), np.finfo(runtime.working_dtype()).eps
    kept = order[: np.clip((sizes > eps**0.6 * sizes.max(initial=0)).sum(), 1, _MOST_KEPT)]
    times = np.linalg.lstsq(table[:, kept], table.sum(axis=1))[0] / change.shares.sum()
    few = jax.tree.map(lambda each: each[kept], change)
    return few._replace(shares=few.shares * times[:, None])
