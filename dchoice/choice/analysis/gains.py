"""What changes in the columns add to utility, as a mean over rows, for any tastes."""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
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
from dchoice.runtime.compilation import outline

Columns = Float[Any, "*people occasions alternatives columns"]
Shares = Float[Any, "*people occasions alternatives"]
# The tastes at which a few occasions must stand for all; the most of those few, and of all.
_PROBES, _MOST_KEPT, _MOST_SEEN = 24, 64, 20_000
_PEOPLE_AT_ONCE = 16
# Without random tastes, all the occasions meet every kind of person, up to so many elements.
_MOST_EXACT = 2**24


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

    @property
    def moves(self) -> Columns:
        """The change in the columns, or its rate."""
        return self.end - self.start if self.slope is None else self.slope  # type: ignore[operator]

    def of_person(self, mixture: Float[Any, " archetypes"]) -> Self:
        """From one whose columns have a last axis of archetypes, that of a combination of them."""

        def combined(x: Any) -> Columns:
            if len(mixture) == 1:
                return x[..., 0]
            # A zero stays exact, since a text may take it as a condition.
            total, size = x @ mixture, abs(x).max(axis=-1) * abs(mixture).sum()
            return total * (abs(total) > 16 * jnp.finfo(total.dtype).eps * size)

        start, end, slope = (None if k is None else combined(k) for k in self[1:4])
        sets = self.sets and self.sets._replace(x=combined(self.sets.x))
        return self._replace(start=start, end=end, slope=slope, sets=sets)

    def by_unit(self, model: Composition, theta: Theta, weights: Coefficients) -> Array:
        """Its terms at each point, with a row an occasion or a person."""
        if self.sets is None:
            return self._gains(lambda x, bump: model.utility(x, weights), np.ones((1, 1), bool))

        def of_person(change: Change) -> Float[Array, " points"]:
            def utility(x: Columns, bump: Array) -> Utilities:
                assert change.sets is not None
                formula = model.utility(x, weights) + bump
                sets = change.sets._replace(x=x)
                return model.observed(theta, sets, weights, formula=formula).utility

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
    The changes' columns have a last axis of `Archetypes`, which `of_person` gives a `mixture` of.
    Until then the steps have one too.
    """

    levels: Float[Any, " rows"]
    steps: Float[Any, "rows columns *archetypes"]
    changes: tuple[Change | None, ...] = ()
    lift: Change | None = None
    mixture: Float[Any, " archetypes"] | None = None
    is_affine: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(
        cls,
        model: Composition,
        rows: Sequence[Iterable[Change | np.ndarray]],
        design: Design | None,
        shares: Shares,
        tables: Callable[[], Iterable[Columns]],
    ) -> Self:
        """From changes, or from steps in the coefficients' columns on cells with these `shares`.

        A row has one for each archetype, and `tables` gives their unchanged columns.
        """
        is_linear, width = type(model.utility) is Linear, model.tastes.means.columns
        unchanged = functools.cache(lambda: np.stack([*tables()], axis=-1))

        @functools.cache
        def everyone() -> tuple[np.ndarray, np.ndarray, ChoiceSets]:
            assert design is not None
            occasions, real = design.rows_of(people := np.arange(len(design.lengths)))
            sets = model.choice_sets(design, people)._replace(x=unchanged()[occasions])
            return occasions, real, sets

        def by_person(change: Change) -> Change:
            occasions, real, sets = everyone()
            change = jax.tree.map(lambda array: array[occasions], change)
            return change._replace(shares=change.shares * real[..., None], sets=sets)

        def step(row: Change | np.ndarray) -> Float[np.ndarray, " columns"]:
            if isinstance(row, Change):
                row = np.tensordot(row.shares, row.moves)[: model.utility.columns]
            return np.pad(row, (0, width - len(row)))

        steps, changes = [], []
        has_readers = design is not None and is_crossed(model, np.ones(design.x.shape[-1], bool))
        for row in rows:
            # The columns of many archetypes are kept only if they must be.
            versions: Any = [step(k) if is_linear and not has_readers else k for k in row]
            change = None
            if isinstance(versions[0], Change):
                fields = (k._replace(shares=None) for k in versions)
                change = jax.tree.map(lambda *x: np.stack(x, axis=-1), *fields)
                change = change._replace(shares=versions[0].shares)
                if is_crossed(model, change.moves.any(axis=(0, 1, 3))):
                    change = by_person(change)
                elif is_linear:
                    change = None
            changes.append(change)
            steps.append([np.zeros(width) if change else step(k) for k in versions])
        is_additive = all(part.about.is_additive for part in model.terms)
        lift = None if is_additive or design is None else by_person(Change(shares, unchanged()))
        return cls(np.zeros(len(rows)), np.swapaxes(steps, 1, 2), tuple(changes), lift)

    def of_person(self, mixture: Float[Any, " archetypes"]) -> Self:
        """Those of someone who is this combination of the archetypes."""
        return dataclasses.replace(self, steps=self.steps @ mixture, mixture=mixture)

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
        *means, lift = _of_each(
            lambda k: k.of_person(self.mixture).by_unit(model.flow(), theta, weights).sum(axis=0),
            (*self.changes, self.lift),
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

    def condensed(
        self, model: Composition, traits: np.ndarray, mixtures: np.ndarray, theta: Theta
    ) -> Self:
        """The same from a few occasions, so that each can be taken at thousands of tastes.

        Pivoting picks them, and their multipliers match the whole mean at tastes like theta's,
        for people with these rows of `traits` and of `mixtures` of the archetypes.
        """
        is_light = len(traits) == 1 or len(traits) * self.work < _MOST_EXACT
        if self.is_linear or (is_light and not model.tastes.random):
            return self
        changes = *self.changes, self.lift
        has_terms = any(change and change.sets for change in changes)
        rng, probes = np.random.default_rng(0), _PROBES * (1 + 2 * has_terms)
        z = rng.normal(0, 1.5, (model.tastes.normal.latent, probes))
        kinds = rng.integers(len(traits), size=probes)
        people, mixtures = traits[kinds], mixtures[kinds]
        first = self.of_person(mixtures[0])
        with runtime.precision():
            arguments = runtime.in_precision((model, theta, people[0], z[:, :8], first))
            if has_terms and len(mixtures.T) == 1 and _are_affine(*arguments):
                return dataclasses.replace(self, is_affine=True)
            # So that the parameters which are not random move too, as they do in a derivative.
            noise = rng.normal(1, 0.1, (model.tastes.means.columns, probes))
            thetas = theta + has_terms * rng.normal(0, 0.01, (probes, len(theta)))
            changes = jax.tree.map(lambda k: k[:: -(-len(k) // _MOST_SEEN)], changes)
            arguments = runtime.in_precision((model, thetas, people, mixtures, z, noise, changes))
            tables = jax.device_get(_probed(*arguments))
        *kept, lift = (k and _few(k, table) for k, table in zip(changes, tables, strict=True))
        return dataclasses.replace(self, changes=tuple(kept), lift=lift)


def _of_each(function: Callable[[Change], Array], changes: Sequence[Change | None]) -> list[Any]:
    """A function of each change that there is. Those of one shape share a loop, to compile once."""
    groups = defaultdict(list)
    results: dict[int, Array] = {}
    for place, change in enumerate(changes):
        if change:
            groups[outline(change)].append(place)
    for places in groups.values():
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *(changes[k] for k in places))
        results.update(zip(places, jax.lax.map(function, stacked), strict=True))
    return [results.get(place) for place in range(len(changes))]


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
    model: Composition,
    thetas: Array,
    traits: Array,
    mixtures: Array,
    z: Array,
    noise: Array,
    changes: tuple,
) -> list[Array | None]:
    def at(probe: tuple[Array, ...]) -> list[Array | None]:
        theta, traits, mixture, z, noise = probe

        def of_class(theta: Theta) -> list[Array | None]:
            weights = model.utility.weights(
                model.tastes(theta, traits, z[:, None]) * noise[:, None]
            )
            return _of_each(
                lambda k: k.of_person(mixture).by_unit(model.flow(), theta, weights)[:, 0], changes
            )

        return model.by_class(of_class, theta)

    return jax.lax.map(at, (thetas, traits, mixtures, z.T, noise.T))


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
    # Padding to a power of two leaves few shapes.
    padding = 0, 2 ** (len(kept) - 1).bit_length() - len(kept)
    kept, times = np.pad(kept, padding, "edge"), np.pad(times, padding)
    few = jax.tree.map(lambda array: array[kept], change)
    times = times.reshape(-1, *[1] * (few.shares.ndim - 1)) / change.shares.sum()
    return few._replace(shares=few.shares * times)
