"""What changes in the columns add to utility, as a mean over rows, for any tastes."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import linalg

from dchoice import runtime
from dchoice.choice.composition import Composition
from dchoice.choice.part import ChoiceSets, Coefficients, Theta, Utilities
from dchoice.choice.rules.base import basis_points
from dchoice.choice.utility.linear import Linear
from dchoice.data.coding.design import Design
from dchoice.data.formula.increments import Cells
from dchoice.errors import warn

Columns = Float[Any, "*people occasions alternatives columns"]
Shares = Float[Any, "*people occasions alternatives"]
# The tastes at which a few occasions must stand for all; the most of those few, and of all.
_PROBES, _MOST_KEPT, _MOST_SEEN = 24, 64, 20_000
_PEOPLE_AT_ONCE = 16


class Change(NamedTuple):
    """From `start` to `end`, or at the rate `slope`; each cell has its share in the mean.

    With neither, it is a unit of the formula's utility. A change that users' terms see has the
    `sets` of whole people, and moves one alternative at a time.
    """

    shares: Shares
    start: Columns
    end: Columns | None = None
    slope: Columns | None = None
    sets: ChoiceSets | None = None

    def by_unit(self, model: Composition, theta: Theta, weights: Coefficients) -> Array:
        """Its terms at each point, with a row an occasion or a person."""
        if self.sets is None:
            return self._gains(lambda x, bump: model.utility(x, weights), np.ones((1, 1), bool))

        def of_person(change: Change) -> Float[Array, " points"]:
            def utility(x: Columns, bump: Array) -> Utilities:
                assert change.sets is not None
                formula = model.utility(x, weights) + bump
                return model.observed(theta, change.sets._replace(x=x), weights, formula=formula)

            movers = np.eye(change.shares.shape[1], dtype=bool)[..., None]
            return jax.vmap(lambda moves: change._gains(utility, moves))(movers).sum(axis=(0, 1))

        return jax.lax.map(of_person, self, batch_size=_PEOPLE_AT_ONCE)

    def _gains(self, utility: Callable, moves: Bool[Any, "#alternatives 1"]) -> Array:
        bump = jnp.zeros(moves.shape, self.start.dtype)
        if self.end is not None:
            rest = self.start if self.sets is None else self.sets.x
            gain = utility(jnp.where(moves, self.end, rest), bump)
            gain -= utility(jnp.where(moves, self.start, rest), bump)
        elif self.slope is not None:
            gain = jax.jvp(lambda x: utility(x, bump), (self.start,), (moves * self.slope,))[1]
        else:
            gain = jax.jvp(lambda step: utility(self.start, step), (bump,), (bump + moves,))[1]
        # A cell without a share may have no value.
        shares = self.shares[..., None] * moves
        return jnp.where(shares != 0, shares * gain, 0).sum(axis=1)


def is_crossed(model: Composition, columns: Bool[np.ndarray, " columns"]) -> bool:
    """Whether users' terms may carry a change in these columns to other alternatives' utility."""
    return bool(model.readers(columns)) or not all(part.about.is_additive for part in model.terms)


def shares_of(cells: Cells, weights: Float[np.ndarray, " occasions"]) -> Shares:
    """Each cell's share in a weighted mean over some of them."""
    return cells * weights[:, None] / max(weights @ cells.sum(axis=1), 1e-300)


@final
class Gains(eqx.Module):
    """Row k is `levels[k] + steps[k] @ weights`, plus the mean of any `changes[k]`.

    If a user's term does more than add to utility, the steps are multiplied by the mean `lift`.
    """

    levels: Float[Any, " rows"]
    steps: Float[Any, "rows columns"]
    changes: tuple[Change | None, ...] = ()
    lift: Change | None = None
    is_affine: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(
        cls,
        model: Composition,
        rows: Sequence[Change | np.ndarray],
        design: Design | None,
        shares: Shares,
    ) -> Self:
        """From changes, or from steps in the coefficients' columns on cells with these `shares`."""
        is_additive = all(part.about.is_additive for part in model.terms)
        sets = None

        def by_person(change: Change) -> Change:
            nonlocal sets
            assert design is not None
            everyone = np.arange(len(design.lengths))
            sets = sets or model.choice_sets(design, everyone)
            occasions, real = design.rows_of(everyone)
            change = jax.tree.map(lambda array: array[occasions], change)
            return change._replace(shares=change.shares * real[..., None], sets=sets)

        steps = np.zeros((len(rows), model.tastes.means.columns))
        changes: list[Change | None] = [None] * len(rows)
        for place, row in enumerate(rows):
            if isinstance(row, Change):
                moves = row.end - row.start if row.slope is None else row.slope  # type: ignore[operator]
                if is_crossed(model, moves.any(axis=(0, 1))):
                    changes[place] = by_person(row)
                elif type(model.utility) is Linear:
                    row = np.tensordot(row.shares, moves)[: model.utility.columns]
                else:
                    changes[place] = row
            if not isinstance(row, Change):
                steps[place, : len(row)] = row
        lift = None if is_additive or design is None else by_person(Change(shares, design.x))
        return cls(np.zeros(len(rows)), steps, tuple(changes), lift)

    @property
    def is_linear(self) -> bool:
        """Whether `levels` and `steps` are all."""
        return not any((*self.changes, self.lift))

    @property
    def work(self) -> int:
        """The elements of one point."""
        changes = () if self.is_affine else filter(None, (*self.changes, self.lift))
        return self.steps.shape[1] + sum(change.shares.size for change in changes)

    def __call__(self, model: Composition, theta: Theta, weights: Coefficients) -> Array:
        """The gains, with a column for each point."""
        rows = self.levels[:, None] + self.steps @ weights
        if self.is_linear:
            return rows
        *means, lift = (
            change and change.by_unit(model.flow(), theta, weights).sum(axis=0)
            for change in (*self.changes, self.lift)
        )
        pairs = zip(rows if lift is None else lift * rows, means, strict=True)
        return jnp.stack([row if mean is None else row + mean for row, mean in pairs])

    def expanded(self, model: Composition, theta: Theta, weights: Coefficients) -> Self:
        """If they are affine in the tastes, the linear gains of people like these."""
        if not self.is_affine:
            return self
        origin = weights[:, :1]
        values = self(model, theta, origin + basis_points(len(origin), origin.dtype))
        steps = values[:, 1:] - values[:, :1]
        return type(self)(values[:, 0] - steps @ origin[:, 0], steps)

    def condensed(self, model: Composition, traits: np.ndarray, theta: Theta) -> Self:
        """The same from a few occasions, so that each can be taken at thousands of tastes.

        Pivoting picks them, and their multipliers match the whole mean at tastes like theta's.
        """
        if self.is_linear or not model.tastes.random:
            return self
        changes = *self.changes, self.lift
        has_terms = any(change and change.sets for change in changes)
        rng, probes = np.random.default_rng(0), _PROBES * (1 + 2 * has_terms)
        z = rng.normal(0, 1.5, (model.tastes.normal.latent, probes))
        people = traits[rng.integers(len(traits), size=probes)]
        with runtime.precision():
            arguments = runtime.in_precision((model, theta, people[0], z[:, :8], self))
            if has_terms and _are_affine(*arguments):
                return dataclasses.replace(self, is_affine=True)
            # So that the parameters which are not random move too, as they do in a derivative.
            noise = rng.normal(1, 0.1, (model.tastes.means.columns, probes))
            thetas = theta + has_terms * rng.normal(0, 0.01, (probes, len(theta)))
            changes = jax.tree.map(lambda k: k[:: -(-len(k) // _MOST_SEEN)], changes)
            arguments = runtime.in_precision((model, thetas, people, z, noise, changes))
            tables = jax.device_get(_probed(*arguments))
        *kept, lift = (k and _few(k, table) for k, table in zip(changes, tables, strict=True))
        return dataclasses.replace(self, changes=tuple(kept), lift=lift)


@jax.jit
def _are_affine(model: Composition, theta: Theta, traits: Array, z: Array, gains: Gains) -> Array:
    def of_class(theta: Theta) -> Array:
        weights = model.utility.weights(model.tastes(theta, traits, z))
        values = gains(model, theta, jnp.hstack([weights, weights.mean(axis=1, keepdims=True)]))
        slack = jnp.finfo(values.dtype).eps ** 0.7 * jnp.abs(values).max(axis=1)
        return jnp.abs(values[:, :-1].mean(axis=1) - values[:, -1]) <= slack

    return model.by_class(of_class, theta).all()


@jax.jit
def _probed(
    model: Composition, thetas: Array, traits: Array, z: Array, noise: Array, changes: tuple
) -> list[Array | None]:
    def at(probe: tuple[Array, Array, Array, Array]) -> list[Array | None]:
        def of_class(theta: Theta) -> list[Array | None]:
            tastes = model.tastes(theta, probe[1], probe[2][:, None]) * probe[3][:, None]
            weights = model.utility.weights(tastes)
            return [k and k.by_unit(model.flow(), theta, weights)[:, 0] for k in changes]

        return model.by_class(of_class, probe[0])

    return jax.lax.map(at, (thetas, traits, z.T, noise.T))


def _few(change: Change, table: Float[np.ndarray, "probes classes units"]) -> Change:
    table = table.reshape(-1, table.shape[-1]).astype(float)
    table = table[np.isfinite(table).all(axis=1)]
    table /= np.maximum(np.abs(table).sum(axis=1, keepdims=True), 1e-300)
    table, spare = (table, table[:0]) if change.sets is None else (table[8:], table[:8])
    upper, order = linalg.qr(table, mode="r", pivoting=True)
    sizes, eps = np.abs(np.diagonal(upper)), np.finfo(runtime.working_dtype()).eps
    kept = order[: np.clip((sizes > eps**0.6 * sizes.max(initial=0)).sum(), 1, _MOST_KEPT)]
    times = np.linalg.lstsq(table[:, kept], table.sum(axis=1))[0]
    if (error := np.abs(spare[:, kept] @ times - spare.sum(axis=1)).max(initial=0)) > 0.005:
        warn(
            f"A mean utility is taken from {len(kept)} people who stand for all, and with your "
            f"term it is off by up to {error:.1%}. Pass a `panel` of fewer people, or use "
            "`fit.demand`."
        )
    few = jax.tree.map(lambda array: array[kept], change)
    times = times.reshape(-1, *[1] * (few.shares.ndim - 1)) / change.shares.sum()
    return few._replace(shares=few.shares * times)
