"""Every market's mean utilities, as a function of the parameters of heterogeneity."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from dchoice import runtime
from dchoice.choice.tastes.integration import Integration
from dchoice.data.markets.design import MarketDesign
from dchoice.estimation.panel import replica_seeds
from dchoice.kernels.shares import log_jacobian, mean_utilities
from dchoice.kernels.substitution import Nesting
from dchoice.markets.consumers import Agents, ConsumerDraws, Heterogeneity, Spread
from dchoice.markets.small_markets import inverted
from dchoice.runtime.batches import batch_size, gather_on_host, map_traced, on_device, precompile
from dchoice.runtime.grouping import group_by_width

# The elements of an inversion up to which it is not compiled.
_SMALL = 3e5


class Market(NamedTuple):
    """One market's data; in a panel, every array has a leading axis of periods."""

    shares: Float[Array, " slots"]
    tastes: Float[Array, "slots tastes"]
    present: Bool[Array, " slots"]
    nests: Float[Array, "slots nests"]
    position: Int[Array, ""]


class Solved(NamedTuple):
    """Mean utilities and log |d shares / d delta|. Both are NaN where the inversion failed."""

    delta: Float[Any, "periods slots *spread"]
    log_jacobian: Float[Any, "periods *spread"]


class Settled(NamedTuple):
    """One market's mean utilities, and what its shares come from besides."""

    delta: Float[Array, " slots"]
    offsets: Float[Array, "tastes draws"]
    mu: Float[Array, "slots draws"]
    weights: Float[Array, " draws"]
    nesting: Nesting | None
    # Zero, or NaN if the inversion failed.
    fault: Float[Array, ""]


def settle(crowd: Agents, spread: Spread, market: Market, guess: Array | None = None) -> Settled:
    """Invert one market's shares."""
    offsets, weights = crowd.tastes(spread, market.position)
    mu, nesting = market.tastes @ offsets, crowd.nesting(spread, market.nests)
    delta, info = mean_utilities(market.shares, mu, weights, market.present, nesting, guess)
    fault = jnp.where(info.converged, 0, jnp.nan).astype(delta.dtype)
    return Settled(delta, offsets, mu, weights, nesting, fault)


class _Population(eqx.Module):
    crowd: Agents
    with_jacobian: bool = eqx.field(static=True)

    @property
    def consumers(self) -> ConsumerDraws:
        return self.crowd.consumers

    def solve(self, spread: Spread, market: Market) -> Solved:
        delta, _, mu, weights, nesting, fault = settle(self.crowd, spread, market)
        size = (
            log_jacobian(delta, mu, weights, market.present, nesting) if self.with_jacobian else 0
        )
        return Solved(delta + fault, size + fault)


@final
class Inverter(eqx.Module):
    """The inversion and its derivatives, batched over markets. It works under `jit` and outside."""

    population: _Population
    # Consecutive periods, a part for each device; or for GMM on one, markets of like size.
    parts: tuple[Market, ...]
    # The consumers before `rule` split them.
    agents: ConsumerDraws
    seed: Int[Array, ""]
    rule: Integration | None = eqx.field(static=True)
    batches: tuple[int, ...] = eqx.field(static=True)
    shortcuts: bool = eqx.field(default=True, static=True)

    @classmethod
    def of(
        cls,
        heterogeneity: Heterogeneity,
        design: MarketDesign,
        rows: Sequence[np.ndarray],
        agents: ConsumerDraws,
        rule: Integration | None,
        seed: int,
        with_jacobian: bool,
        batch: int | None,
        devices: int | None,
    ) -> Self:
        """Draw the consumers, and share the markets out. `rows` are the arrays of a `Market`."""
        consumers = agents.crossed(rule, seed)
        population = _Population(Agents(heterogeneity, consumers), with_jacobian)
        widths, draws, part = (
            np.bincount(design.period),
            consumers.weights.shape[1],
            heterogeneity.part,
        )
        # Forward derivatives widen each market's arrays.
        depth = draws * (1 + (part.normal.rows + len(part.means.shifts)) // 2)
        usable = runtime.devices_for(int(widths.max()) * depth * len(widths), devices)[
            : len(widths)
        ]
        members = np.array_split(np.arange(len(widths)), len(usable))
        if len(usable) == 1 and not with_jacobian:
            members = group_by_width(widths, draws)
        parts, batches = [], []
        for place, who in enumerate(members):
            width = int(widths[who if len(usable) == 1 else slice(None)].max())
            own = Market(*(design.block(who, width, k) for k in rows), who.astype(np.int32))  # type: ignore[call-arg]
            parts.append(jax.device_put(own, usable[place] if len(usable) > 1 else None))
            count = len(who if len(usable) == 1 else members[-1])
            batches.append(batch_size(count, width * max(depth, width), batch))
        shared = jax.device_put((population, agents, np.uint32(seed)))
        return cls(shared[0], tuple(parts), *shared[1:], rule, tuple(batches))  # type: ignore[call-arg]

    @property
    def devices(self) -> int:
        """How many share the markets."""
        return len({part.shares.device for part in self.parts})

    @property
    def integration(self) -> str:
        """See `Likelihood.integration`."""
        if self.rule is None:
            return "exact"
        return "quadrature" if self.rule.method == "quadrature" else "simulation"

    @property
    def form(self) -> str:
        """A fit's `diagnostics["form"]`."""
        if self.population.crowd.heterogeneity.part.means.columns:
            return "small markets" if self._is_small else "general"
        has_nests = self.population.crowd.heterogeneity.rhos
        return "nested" if has_nests and self._has_only_nests else "general"

    def solve(self, spread: Spread) -> Solved:
        """The solution."""
        return self._each(_solve, spread, self.parts) if len(spread) else self._plain()

    def solve_with_slopes(self, spread: Spread, stays: bool = False) -> tuple[Solved, Solved]:
        """The solution and its derivatives, along a last axis. It `stays` on an accelerator."""
        is_alone = len(self.parts) == 1 and not runtime.is_traced((self, spread))
        if stays and len(spread) and is_alone and runtime.plan().is_accelerator:
            shared = self.population, np.asarray(spread)
            return on_device(_solve_with_slopes, shared, self.parts[0], self.batches[0])
        if found := self.without_compiling(spread):
            return found
        return self._each(_solve_with_slopes, spread, self.parts)

    def without_compiling(self, spread: Spread) -> tuple[Solved, Solved] | None:
        """The same where it has a closed form, or NumPy is quicker and succeeds."""
        if len(spread) and not self._has_only_nests:
            return self._on_host(spread) if self._is_small else None
        solved = self._plain()
        if not len(spread):
            return solved, Solved(*(np.zeros((*each.shape, 0), each.dtype) for each in solved))
        shares, _, present, nests, _ = self.joined(jax.device_get(self.parts))
        totals = np.einsum("tjh,th->tj", nests, np.einsum("tj,tjh->th", shares, nests))
        logs = np.log((shares + ~present) / (totals + ~present))[..., None]
        slopes = -logs * (nests if len(spread) > 1 else 1)
        return solved._replace(delta=solved.delta + slopes @ spread), Solved(
            slopes, 0 * slopes[:, 0]
        )

    def joined(self, found: Sequence[PyTree]) -> PyTree:
        """The parts' arrays in the order of the periods, with as many slots as the widest has."""
        if len(found) == 1:
            return found[0]
        order = np.argsort(np.concatenate(jax.device_get([part.position for part in self.parts])))

        def join(*each: np.ndarray) -> np.ndarray:
            shapes = np.array([own.shape for own in each])
            short: list[list[int]] = (shapes.max(axis=0) - shapes).tolist()
            gaps = ([(0, 0), *((0, k) for k in own[1:])] for own in short)
            return np.concatenate(list(map(np.pad, each, gaps)))[order]

        return jax.tree.map(join, *found)

    def curvature(self, spread: Spread, pull: Float[Any, "periods slots"]) -> Array:
        """The Hessian of sum(pull * delta) - sum(log_jacobian)."""
        return self._each(_curvature, spread, self._pulled(pull)).sum(axis=0)

    def replicas(self) -> Iterator[Self]:
        """Copies with other draws, or with a finer grid."""
        if self.rule is None:
            return
        seeds = replica_seeds(int(self.seed))[:3]
        tries = [(self.rule.finer(), 0)] if self.integration == "quadrature" else None
        for rule, seed in tries or [(self.rule, seed) for seed in seeds]:
            consumers = jax.device_put(jax.device_get(self.agents).crossed(rule, seed))
            yield eqx.tree_at(lambda own: own.population.crowd.consumers, self, consumers)

    def precompile(self, spread: Spread, curvature: bool) -> None:
        """Start compiling in the background."""
        pull = np.concatenate([np.zeros(part.shares.shape, spread.dtype) for part in self.parts])
        tasks: list = [(_solve_with_slopes, self.parts), (_curvature, self._pulled(pull))]
        for function, data in tasks[: (1 + curvature) * (not self.needs_no_program(spread))]:
            precompile(*self._task(function, spread, data))

    def needs_no_program(self, spread: Spread) -> bool:
        """Whether `without_compiling` is to be expected to succeed."""
        return not len(spread) or self._has_only_nests or self._is_small

    @property
    def _has_only_nests(self) -> bool:
        population = self.population
        has_tastes = population.crowd.heterogeneity.part.means.columns
        return self.shortcuts and not population.with_jacobian and not has_tastes

    @property
    def _is_small(self) -> bool:
        """Whether NumPy is quicker: for GMM, on a CPU, with few consumers."""
        shares, population = self.parts[0].shares, self.population
        is_linear = not (own := population.crowd.heterogeneity).rhos and not own.shaped
        if population.with_jacobian or len(self.parts) > 1 or runtime.plan().is_accelerator:
            return False
        work = shares.size * (population.consumers.weights.shape[1] + shares.shape[1])
        return self.shortcuts and is_linear and shares.dtype == np.float64 and work <= _SMALL

    def _on_host(self, spread: Spread) -> tuple[Solved, Solved] | None:
        shares, tastes, present, *_ = jax.device_get(self.parts[0])
        z, traits, weights = jax.device_get(self.population.consumers)
        offsets = self.population.crowd.heterogeneity.offsets
        moves = np.stack([offsets(unit, z, traits) for unit in np.eye(len(spread))], axis=1)
        found = inverted(shares, present, tastes, weights, moves, spread)
        return found and (Solved(found[0], 0 * shares[:, 0]), Solved(found[1], 0 * found[1][:, 0]))

    def _plain(self) -> Solved:
        """The closed form without heterogeneity (Berry 1994)."""
        xp: Any = jnp if runtime.is_traced(self) else np
        whole = self.parts[0] if xp is jnp else self.joined(jax.device_get(self.parts))
        shares, present = whole.shares, whole.present
        logs = xp.log(xp.where(present, shares, 1))
        outside = xp.log1p(-shares.sum(axis=1))
        return Solved((logs - outside[:, None]) * present, logs.sum(axis=1) + outside)

    def _pulled(self, pull: Float[Any, "periods slots"]) -> list[tuple[Market, Array]]:
        ends = itertools.pairwise(np.cumsum([0, *(len(part.shares) for part in self.parts)]))
        return [(part, pull[a:b]) for part, (a, b) in zip(self.parts, ends, strict=True)]

    def _task(self, function: Callable, spread: Spread, data: Sequence[PyTree]) -> tuple:
        light = self.parts[0].shares.size * self.population.consumers.weights.shape[1] < 2e4
        return function, (self.population, spread), data, self.batches, light

    def _each(self, function: Callable, spread: Spread, data: Sequence[PyTree]) -> Any:
        if runtime.is_traced((self, spread, data)):
            (whole,) = data
            return map_traced(function, (self.population, spread), whole, self.batches[0])
        return self.joined(gather_on_host(*self._task(function, np.asarray(spread), data)))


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
