"""Every market's mean utilities, as a function of the parameters of heterogeneity."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from dchoice import runtime
from dchoice.kernels.shares import invert_shares, log_jacobian
from dchoice.models.aggregate.small_markets import inverted
from dchoice.parts.tastes.covariances import Normal
from dchoice.parts.tastes.integration import Integration
from dchoice.parts.tastes.recipes import check_stored_draws
from dchoice.runtime.batches import batch_size, gather_on_host, map_traced, on_device, precompile

Spread = Float[Any, " spread"]
# The elements of an inversion up to which it is not compiled.
_SMALL = 3e5


class Consumers(NamedTuple):
    """The points over which shares are integrated, for each market or for all at once."""

    z: Float[Any, "#periods latent draws"]
    traits: Float[Any, "#periods traits draws"]
    weights: Float[Any, "#periods draws"]

    def crossed(self, rule: Integration | None, seed: int) -> "Consumers":
        """These consumers, each split over normal variables that `rule` supplies."""
        if rule is None:
            return self
        markets, count = self.weights.shape
        points = rule.grid()
        if points is None:
            # A run of consecutive low-discrepancy points is itself well spread.
            whole = dataclasses.replace(rule, size=count * -(-rule.size // count))
            points = jax.tree.map(lambda each: each[0], whole.draw(np.zeros(1, int), seed))
        else:
            points = jax.tree.map(lambda each: np.tile(each, count), points)
        copies = points.z.shape[1] // count
        check_stored_draws(markets * points.z.size)
        weights = self.weights.repeat(copies, axis=-1)
        weights = weights * (1 if points.log_weights is None else np.exp(points.log_weights))
        return Consumers(
            np.broadcast_to(points.z.astype(weights.dtype), (markets, *points.z.shape)),
            self.traits.repeat(copies, axis=-1),
            weights * (self.weights.sum(axis=1) / weights.sum(axis=1))[:, None],
        )


@dataclasses.dataclass(frozen=True)
class Heterogeneity:
    """Tastes less their means: a normal part for the first of them, and demographics."""

    tastes: int
    normal: Normal
    # For each shift, the taste that it moves and the trait that moves it.
    shifts: tuple[tuple[int, int], ...]

    def offsets(
        self,
        spread: Spread,
        z: Float[Any, "*periods latent draws"],
        traits: Float[Any, "*periods traits draws"],
    ) -> Float[Array, "*periods tastes draws"]:
        """Each consumer's tastes. `spread` holds the covariance's parameters, then the shifts."""
        first = len(spread) - len(self.shifts)
        places = np.eye(self.tastes, dtype=spread.dtype)
        targets, sources = np.array(self.shifts, int).reshape(-1, 2).T
        total = (places[:, targets] * spread[first:]) @ traits[..., sources, :]
        if self.normal.rows:
            total = total + places[:, : self.normal.rows] @ self.normal.factor(spread[:first]) @ z
        return total


class Market(NamedTuple):
    """One market's data; in a panel, every array has a leading axis of periods."""

    shares: Float[Array, " slots"]
    tastes: Float[Array, "slots tastes"]
    present: Bool[Array, " slots"]
    position: Int[Array, ""]


class Solved(NamedTuple):
    """Mean utilities and log |d shares / d delta|. Both are NaN where the inversion failed."""

    delta: Float[Any, "periods slots *spread"]
    log_jacobian: Float[Any, "periods *spread"]


class _Population(eqx.Module):
    heterogeneity: Heterogeneity = eqx.field(static=True)
    consumers: Consumers
    with_jacobian: bool = eqx.field(static=True)

    def solve(self, spread: Spread, market: Market) -> Solved:
        own = market.position if len(self.consumers.weights) > 1 else 0
        z, traits, weights = (each[own] for each in self.consumers)
        mu = market.tastes @ self.heterogeneity.offsets(spread, z, traits)
        delta, info = invert_shares(market.shares, mu, weights, market.present)
        size = log_jacobian(delta, mu, weights, market.present) if self.with_jacobian else 0.0
        return Solved(*(each + jnp.where(info.converged, 0, jnp.nan) for each in (delta, size)))


@final
class Inverter(eqx.Module):
    """The inversion and its derivatives, batched over markets. It works under `jit` and outside."""

    population: _Population
    # Consecutive periods, one part for each device.
    parts: tuple[Market, ...]
    # The consumers before `rule` split them.
    agents: Consumers
    seed: Int[Array, ""]
    rule: Integration | None = eqx.field(static=True)
    batch: int = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        heterogeneity: Heterogeneity,
        markets: Market,
        agents: Consumers,
        rule: Integration | None,
        seed: int,
        with_jacobian: bool,
        batch: int | None,
        devices: int | None,
    ) -> Self:
        """Draw the consumers, and share the markets over devices."""
        consumers = agents.crossed(rule, seed)
        population = _Population(heterogeneity, consumers, with_jacobian)
        # Forward derivatives widen each market's arrays.
        elements = markets.shares.shape[1] * consumers.weights.shape[1]
        elements *= 1 + (heterogeneity.normal.rows + len(heterogeneity.shifts)) // 2
        usable = runtime.devices_for(elements * len(markets.shares), devices)[: len(markets.shares)]
        rows = np.array_split(markets.position, len(usable))
        parts = tuple(
            jax.device_put(jax.tree.map(lambda each, own=own: each[own], markets), device)
            for own, device in zip(rows, usable if len(usable) > 1 else [None], strict=True)
        )
        shared = jax.device_put((population, agents, np.uint32(seed)))
        return cls(shared[0], parts, *shared[1:], rule, batch_size(len(rows[-1]), elements, batch))  # type: ignore[call-arg]

    @property
    def integration(self) -> str:
        """See `Likelihood.integration`."""
        if self.rule is None:
            return "exact"
        return "quadrature" if self.rule.method == "quadrature" else "simulation"

    def solve(self, spread: Spread) -> Solved:
        """The solution."""
        return self._each(_solve, spread, self.parts) if len(spread) else self._plain(spread)

    def solve_with_slopes(self, spread: Spread, stays: bool = False) -> tuple[Solved, Solved]:
        """The solution and its derivatives, along a last axis. It `stays` on an accelerator."""
        is_alone = len(self.parts) == 1 and not runtime.is_traced((self, spread))
        if stays and len(spread) and is_alone and runtime.plan().is_wide:
            shared = self.population, np.asarray(spread)
            return on_device(_solve_with_slopes, shared, self.parts[0], self.batch)
        if len(spread) and self._is_small and (found := self._on_host(spread)):
            return found
        if len(spread):
            return self._each(_solve_with_slopes, spread, self.parts)
        solved = self._plain(spread)
        return solved, Solved(*(np.zeros((*each.shape, 0), each.dtype) for each in solved))

    def curvature(self, spread: Spread, pull: Float[Any, "periods slots"]) -> Array:
        """The Hessian of sum(pull * delta) - sum(log_jacobian)."""
        return self._each(_curvature, spread, self._pulled(pull)).sum(axis=0)

    def replicas(self) -> Iterator[Self]:
        """Copies with other draws, or with a finer grid."""
        if self.rule is None:
            return
        seeds = [int(self.seed) + (replica << 32) for replica in (1, 2, 3)]
        tries = [(self.rule.finer(), 0)] if self.integration == "quadrature" else None
        for rule, seed in tries or [(self.rule, seed) for seed in seeds]:
            consumers = jax.device_put(jax.device_get(self.agents).crossed(rule, seed))
            yield eqx.tree_at(lambda own: own.population.consumers, self, consumers)

    def precompile(self, spread: Spread, curvature: bool) -> None:
        """Start compiling in the background."""
        pull = np.concatenate([np.zeros(part.shares.shape, spread.dtype) for part in self.parts])
        tasks: list = [(_solve_with_slopes, self.parts), (_curvature, self._pulled(pull))]
        for function, data in tasks[: (1 + curvature) * bool(len(spread)) * (not self._is_small)]:
            precompile(*self._task(function, spread, data))

    @property
    def _is_small(self) -> bool:
        """Whether NumPy is quicker: for GMM, on a CPU, with few consumers."""
        shares, population = self.parts[0].shares, self.population
        if population.with_jacobian or len(self.parts) > 1 or runtime.plan().is_wide:
            return False
        work = shares.size * (population.consumers.weights.shape[1] + shares.shape[1])
        return shares.dtype == np.float64 and work <= _SMALL

    def _on_host(self, spread: Spread) -> tuple[Solved, Solved] | None:
        shares, tastes, present, _ = jax.device_get(self.parts[0])
        z, traits, weights = jax.device_get(self.population.consumers)
        offsets = self.population.heterogeneity.offsets
        moves = np.stack([offsets(unit, z, traits) for unit in np.eye(len(spread))], axis=1)
        found = inverted(shares, present, tastes, weights, moves, spread)
        return found and (Solved(found[0], 0 * shares[:, 0]), Solved(found[1], 0 * found[1][:, 0]))

    def _plain(self, spread: Spread) -> Solved:
        """The closed form without heterogeneity (Berry 1994)."""
        xp: Any = jnp if runtime.is_traced(self) else np
        shares, present = (
            xp.concatenate([xp.asarray(part[k]) for part in self.parts]) for k in (0, 2)
        )
        logs = xp.log(xp.where(present, shares, 1))
        outside = xp.log1p(-shares.sum(axis=1))
        return Solved((logs - outside[:, None]) * present, logs.sum(axis=1) + outside)

    def _pulled(self, pull: Float[Any, "periods slots"]) -> list[tuple[Market, Array]]:
        ends = itertools.pairwise(np.cumsum([0, *(len(part.shares) for part in self.parts)]))
        return [(part, pull[a:b]) for part, (a, b) in zip(self.parts, ends, strict=True)]

    def _task(self, function: Callable, spread: Spread, data: Sequence[PyTree]) -> tuple:
        light = self.parts[0].shares.size * self.population.consumers.weights.shape[1] < 2e4
        return function, (self.population, spread), data, [self.batch] * len(data), light

    def _each(self, function: Callable, spread: Spread, data: Sequence[PyTree]) -> Any:
        if runtime.is_traced((self, spread, data)):
            (whole,) = data
            return map_traced(function, (self.population, spread), whole, self.batch)
        found = gather_on_host(*self._task(function, np.asarray(spread), data))
        return jax.tree.map(lambda *parts: np.concatenate(parts), *found)


def _solve(shared: tuple[_Population, Spread], market: Market) -> Solved:
    return shared[0].solve(shared[1], market)


def _solve_with_slopes(shared: tuple[_Population, Spread], market: Market) -> tuple[Solved, Solved]:
    return jax.jacfwd(lambda at: (shared[0].solve(at, market),) * 2, has_aux=True)(shared[1])[::-1]


def _curvature(shared: tuple[_Population, Spread], data: tuple[Market, Array]) -> Array:
    (population, spread), (market, pull) = shared, data

    def total(at: Spread) -> Array:
        solved = population.solve(at, market)
        return solved.delta @ pull - solved.log_jacobian

    _, row = jax.linearize(jax.grad(total), spread)
    return runtime.map_rows(row, np.eye(len(spread), dtype=spread.dtype))
