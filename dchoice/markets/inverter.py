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
from dchoice.markets.consumers import Agents, ConsumerDraws, MarketConsumers, Spread
from dchoice.markets.small_markets import inverted
from dchoice.runtime.batches import batch_size, gather_on_host, map_traced, on_device, precompile
from dchoice.runtime.grouping import group_by_width

# The elements of an inversion up to which it is not compiled.
_SMALL = 3e5


class Market(NamedTuple):
    """One market's data; in a panel, every array has a leading axis of periods."""

    shares: Float[Any, " slots"]
    tastes: Float[Any, "slots tastes"]
    present: Bool[Any, " slots"]
    nests: Float[Any, "slots nests"]
    position: Int[Any, ""]

    def block(self, design: MarketDesign, periods: Int[np.ndarray, " some"], width: int) -> Self:
        """From arrays by row, those of some periods with so many slots."""
        blocks = jax.tree.map(lambda by_row: design.block(periods, width, by_row), self)
        return blocks._replace(position=periods.astype(np.int32))


class Solved(NamedTuple):
    """Mean utilities, and for the likelihood log |d shares / d delta|; NaN where they failed."""

    delta: Float[Any, "periods slots *spread"]
    log_jacobian: Float[Any, "periods *spread"]


class Settled(NamedTuple):
    """One market's mean utilities, and what its shares come from besides."""

    delta: Float[Array, " slots"]
    buyers: MarketConsumers
    mu: Float[Array, "slots draws"]
    nesting: Nesting | None
    # Zero, or NaN if the inversion failed.
    fault: Float[Array, ""]


def settle(agents: Agents, spread: Spread, market: Market, guess: Array | None = None) -> Settled:
    """Invert one market's shares."""
    buyers = agents.buyers(spread, market.position, market.present)
    mu, nesting = buyers(market.tastes), agents.nesting(spread, market.nests)
    delta, info = mean_utilities(market.shares, mu, buyers.weights, market.present, nesting, guess)
    fault = jnp.where(info.converged, 0, jnp.nan).astype(delta.dtype)
    return Settled(delta, buyers, mu, nesting, fault)


class _Solver(eqx.Module):
    agents: Agents
    with_jacobian: bool = eqx.field(static=True)

    def __call__(self, spread: Spread, market: Market) -> Solved:
        delta, buyers, mu, nesting, fault = settle(self.agents, spread, market)
        given = delta, mu, buyers.weights, market.present, nesting
        return Solved(delta + fault, fault + (log_jacobian(*given) if self.with_jacobian else 0))


@final
class Inverter(eqx.Module):
    """The inversion and its derivatives, batched over markets. It works under `jit` and outside."""

    solver: _Solver
    # Consecutive periods, a part for each device; or for GMM on one, markets of like size.
    parts: tuple[Market, ...]
    # The consumers before `rule` split them.
    unsplit: ConsumerDraws
    seed: Int[Array, ""]
    rule: Integration | None = eqx.field(static=True)
    batches: tuple[int, ...] = eqx.field(static=True)
    # "general", or a shortcut that GMM may take on the host: "nested" or "small markets".
    form: str = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        design: MarketDesign,
        rows: Market,
        agents: Agents,
        rule: Integration | None,
        seed: int,
        with_jacobian: bool,
        batch: int | None = None,
        devices: int | None = 1,
        shortcuts: bool = True,
    ) -> Self:
        """Split the agents over the rule's draws, and share the markets out."""
        heterogeneity, unsplit = agents.heterogeneity, agents.consumers
        agents = Agents(heterogeneity, unsplit.crossed(rule, seed))
        widths, draws, tastes = np.bincount(design.period), agents.draws, heterogeneity.part
        # Forward derivatives widen each market's arrays.
        shifts = len(tastes.means.shifts) + len(heterogeneity.matches)
        depth = draws * (1 + (tastes.normal.rows + shifts) // 2)
        usable = runtime.devices_for(int(widths.max()) * depth * len(widths), devices)
        members = np.array_split(np.arange(len(widths)), min(len(usable), len(widths)))
        if (is_alone := len(members) == 1) and not with_jacobian:
            members = group_by_width(widths, draws)
        parts, batches = [], []
        for place, periods in enumerate(members):
            width = int(widths[periods if is_alone else slice(None)].max())
            part = rows.block(design, periods, width)
            parts.append(jax.device_put(part, None if is_alone else usable[place]))
            count = len(periods if is_alone else members[-1])
            batches.append(batch_size(count, width * max(depth, width), batch))
        form = _form(agents, parts) if shortcuts and not with_jacobian else "general"
        solver, *shared = jax.device_put((_Solver(agents, with_jacobian), unsplit, np.uint32(seed)))
        return cls(solver, tuple(parts), *shared, rule, tuple(batches), form)  # type: ignore[call-arg]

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

    def solve(self, spread: Spread) -> Solved:
        """The solution."""
        return self._each(_solve, spread, self.parts) if len(spread) else self._plain()

    def solve_with_slopes(self, spread: Spread, stays: bool = False) -> tuple[Solved, Solved]:
        """The solution and its derivatives, along a last axis. It `stays` on an accelerator."""
        is_alone = len(self.parts) == 1 and not runtime.is_traced((self, spread))
        if stays and len(spread) and is_alone and runtime.plan().is_accelerator:
            shared = self.solver, np.asarray(spread)
            return on_device(_solve_with_slopes, shared, self.parts[0], self.batches[0])
        return self.without_compiling(spread) or self._each(_solve_with_slopes, spread, self.parts)

    def without_compiling(self, spread: Spread) -> tuple[Solved, Solved] | None:
        """The same where it has a closed form, or NumPy is quicker and succeeds."""
        if not len(spread):
            solved = self._plain()
            return solved, Solved(*(np.zeros((*k.shape, 0), k.dtype) for k in solved))
        if self.form == "general":
            return None
        markets = self.joined(jax.device_get(self.parts))
        solution = (self._nested if self.form == "nested" else self._on_host)(spread, markets)
        return solution and (Solved(solution[0], None), Solved(solution[1], None))

    def joined(self, by_part: Sequence[PyTree]) -> PyTree:
        """The parts' arrays in the order of the periods, with as many slots as the widest has."""
        if len(by_part) == 1:
            return by_part[0]
        order = np.argsort(np.concatenate(jax.device_get([part.position for part in self.parts])))

        def join(*arrays: np.ndarray) -> np.ndarray:
            shapes = np.array([array.shape for array in arrays])
            gaps = ([(0, 0), *((0, k) for k in short[1:])] for short in shapes.max(axis=0) - shapes)
            return np.concatenate(list(map(np.pad, arrays, gaps)))[order]

        return jax.tree.map(join, *by_part)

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
            consumers = jax.device_put(jax.device_get(self.unsplit).crossed(rule, seed))
            yield eqx.tree_at(lambda copy: copy.solver.agents.consumers, self, consumers)

    def precompile(self, spread: Spread, curvature: bool) -> None:
        """Start compiling the likelihood's programs in the background."""
        pull = np.concatenate([np.zeros(part.shares.shape, spread.dtype) for part in self.parts])
        tasks: list = [(_solve_with_slopes, self.parts), (_curvature, self._pulled(pull))]
        for function, data in tasks[: 1 + curvature] if len(spread) else ():
            precompile(*self._task(function, spread, data))

    def _on_host(self, spread: Spread, markets: Market) -> tuple[np.ndarray, np.ndarray] | None:
        """Mean utilities and their derivatives by NumPy, for tastes that are linear in `spread`."""
        z, traits, weights = jax.device_get(self.solver.agents.consumers)
        offsets = self.solver.agents.heterogeneity.offsets
        moves = np.stack([offsets(unit, z, traits) for unit in np.eye(len(spread))], axis=1)
        return inverted(markets.shares, markets.present, markets.tastes, weights, moves, spread)

    def _nested(self, rhos: Spread, markets: Market) -> tuple[np.ndarray, np.ndarray]:
        """The same in closed form, for nests without random tastes."""
        shares, _, present, nests, _ = markets
        totals = np.einsum("tjh,th->tj", nests, np.einsum("tj,tjh->th", shares, nests))
        logs = np.log((shares + ~present) / (totals + ~present))[..., None]
        slopes = -logs * (nests if len(rhos) > 1 else 1)
        return self._plain().delta + slopes @ rhos, slopes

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
        light = self.parts[0].shares.size * self.solver.agents.draws < 2e4
        return function, (self.solver, spread), data, self.batches, light

    def _each(self, function: Callable, spread: Spread, data: Sequence[PyTree]) -> Any:
        if runtime.is_traced((self, spread, data)):
            (whole,) = data
            return map_traced(function, (self.solver, spread), whole, self.batches[0])
        return self.joined(gather_on_host(*self._task(function, np.asarray(spread), data)))


def _form(agents: Agents, parts: Sequence[Market]) -> str:
    """The shortcut that suits GMM. NumPy is quicker on a CPU, with few consumers."""
    heterogeneity, shares = agents.heterogeneity, parts[0].shares
    if not heterogeneity.part.means.columns:
        return "nested" if heterogeneity.rhos else "general"
    is_linear = not (heterogeneity.rhos or heterogeneity.shaped or heterogeneity.matches)
    is_small = len(parts) == 1 and shares.size * (agents.draws + shares.shape[1]) <= _SMALL
    suits_numpy = shares.dtype == np.float64 and not runtime.plan().is_accelerator
    return "small markets" if is_linear and is_small and suits_numpy else "general"


def _solve(shared: tuple[_Solver, Spread], market: Market) -> Solved:
    return shared[0](shared[1], market)


def _solve_with_slopes(shared: tuple[_Solver, Spread], market: Market) -> tuple[Solved, Solved]:
    return jax.jacfwd(lambda at: (shared[0](at, market),) * 2, has_aux=True)(shared[1])[::-1]


def _curvature(shared: tuple[_Solver, Spread], data: tuple[Market, Array]) -> Array:
    (solver, spread), (market, pull) = shared, data

    def total(at: Spread) -> Array:
        solved = solver(at, market)
        return solved.delta @ pull - solved.log_jacobian

    _, row = jax.linearize(jax.grad(total), spread)
    return runtime.map_rows(row, np.eye(len(spread), dtype=spread.dtype))
