"""Simulated annealing for the design with the lowest D-error, under any measure of information."""

import abc
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dchoice.decisions.design_space import Space
from dchoice.runtime.batches import batch_size, gather_on_host
from dchoice.runtime.progress import waiting

Matrices = Float[Array, "draws size size"]
# The temperatures at the start and at the end, in units of a log D-error over the number of tasks.
_HOT, _COLD = 0.1, 0.005
# A chain goes through the temperatures in so many calls, and ends with one that takes only gains.
_STRETCHES = 16
# The `Criterion.work` of a whole search, and that of a step besides its criterion's.
_BUDGET, _OVERHEAD = 4e9, 2e3
# The fewest and the most times that a chain tries each change of one level, and of chains.
_VISITS, _CHAINS = (4, 200), (2, 64)
# What a repeated task or card adds to the log D-error.
_REPEAT = 10.0


class Criterion(eqx.Module):
    """The information of a design, at each draw from a prior.

    Attributes:
        log_units: What is added to each draw's log D-error, to put it on the reported scale.
    """

    log_units: Float[Any, " draws"]

    @abc.abstractmethod
    def of_task(self, profiles: Int[Array, " alternatives"]) -> Matrices:
        """What adds up over a block's tasks."""

    @abc.abstractmethod
    def of_block(self, total: Matrices) -> Float[Array, "draws parameters parameters"]:
        """The information of one respondent, from that sum. It is never quite singular."""

    @property
    @abc.abstractmethod
    def work(self) -> float:
        """About how many operations the two take together."""

    def log_error(self, information: Float[Array, "draws parameters parameters"]) -> Array:
        """The log of the mean D-error over the draws."""
        logs = _log_determinants(jnp.moveaxis(information, 0, -1))
        return jnp.log(jnp.exp(self.log_units - logs / information.shape[-1]).mean())


class Found(NamedTuple):
    """The best design, and by how much the next chain missed its log D-error."""

    profiles: Int[np.ndarray, "blocks tasks alternatives"]
    gap: float


def anneal(
    criterion: Criterion, space: Space, blocks: int, tasks: int, effort: float, seed: int
) -> Found:
    """Search for so many `blocks` of so many `tasks`, by several chains from random starts."""
    moves, rng = _Moves.of(space), np.random.default_rng(seed)
    count, work = len(space.alternatives), criterion.work + _OVERHEAD
    changes = blocks * tasks * count * max(1, sum(space.sizes) - len(space.sizes))
    affordable = _BUDGET / work / changes
    chains = int(np.clip(affordable // (2 * _VISITS[1]) * 2, *_CHAINS))
    turns = effort * changes * np.clip(affordable / chains, *_VISITS) / _STRETCHES
    steps = math.ceil(turns / (blocks * tasks)) * blocks * tasks
    picks = rng.integers(moves.counts, size=(chains, blocks, tasks, count))
    profiles = moves.listed[np.arange(count), picks]
    state = _Chain(profiles, profiles, np.full(chains, np.inf), np.zeros(chains, np.uint32))
    with waiting("Designing", _STRETCHES + 1) as advance:
        for temperature in [*np.geomspace(_HOT, _COLD, _STRETCHES) / (blocks * tasks), 0.0]:
            starts = state.profiles if temperature else state.best
            seeds = rng.integers(2**32, size=chains, dtype=np.uint32)
            shared = criterion, moves, np.asarray(temperature), np.asarray(steps)
            state = state._replace(profiles=starts, seed=seeds)
            (state,) = gather_on_host(_stretch, shared, [state], [batch_size(chains, int(work))])
            advance(1)
    best, second = np.argsort(state.cost)[:2]
    return Found(state.best[best], float(state.cost[second] - state.cost[best]))


class _Chain(NamedTuple):
    """Where it stands, and the best design that it has met. A cost includes that of repeats."""

    profiles: Int[Any, "blocks tasks alternatives"]
    best: Int[Any, "blocks tasks alternatives"]
    cost: Float[Any, ""]
    seed: Int[Any, ""]


class _Moves(eqx.Module):
    """Random changes of a task. Each row of `listed` begins with `counts` allowed profiles."""

    allowed: Any
    listed: Int[Any, "alternatives profiles"]
    counts: Int[Any, " alternatives"]
    sizes: Int[Any, " attributes"]
    strides: Int[Any, " attributes"]
    is_labelled: bool = eqx.field(static=True)

    @classmethod
    def of(cls, space: Space) -> "_Moves":
        sizes, allowed = np.array(space.sizes), space.allowed
        listed, strides = np.argsort(~allowed, kind="stable"), sizes.prod() // sizes.cumprod()
        return cls(allowed, listed, allowed.sum(axis=1), sizes, strides, space.is_labelled)

    def changed(self, task: Int[Array, " alternatives"], uniform: Float[Array, " 5"]) -> Array:
        """One card with another level, or two with a level exchanged, or one that is all new."""

        def pick(place: int, count: Any) -> Array:
            return (uniform[place] * count).astype(task.dtype)

        places, attribute = np.arange(len(task)), pick(0, len(self.sizes))
        card, size, stride = pick(1, len(task)), self.sizes[attribute], self.strides[attribute]
        other, levels = (card + 1 + pick(2, len(task) - 1)) % len(task), task // stride % size
        moved = jnp.where(places == card, (levels + 1 + pick(2, size - 1)) % size, levels)
        exchanged = jnp.where(places == other, levels[card], levels)
        exchanged = jnp.where(places == card, levels[other], exchanged)
        is_exchange = (uniform[3] < 0.3) & (levels[card] != levels[other])
        near = task + stride * (jnp.where(is_exchange, exchanged, moved) - levels)
        new = jnp.where(places == card, self.listed[card, pick(4, self.counts[card])], task)
        return jnp.where((uniform[3] < 0.9) & self.allowed[places, near].all(), near, new)

    def repeats(self, task: Int[Any, " alternatives"], others: Int[Any, "tasks _"]) -> Any:
        """How many of the others are this task; a card that it shows twice outweighs them all."""
        if self.is_labelled:
            return (others == task).all(axis=1).sum()
        is_equal = others[:, :, None] == task
        is_same = is_equal.any(axis=1).all(axis=1) & is_equal.any(axis=2).all(axis=1)
        return is_same.sum() + len(others) * ((task[:, None] == task).sum() - len(task))

    def in_block(self, block: Int[Array, "tasks alternatives"]) -> Array:
        """The sum of each task's `repeats` among the earlier ones."""
        earlier = jnp.where(np.tri(len(block), k=-1, dtype=bool)[..., None], block, -1)
        return jax.vmap(self.repeats)(block, earlier).sum()


def _stretch(shared: tuple, chain: _Chain) -> _Chain:
    """Metropolis steps at one temperature, on each task in turn."""
    criterion, moves, temperature, steps = shared
    blocks, tasks, _ = chain.profiles.shape

    def step(turn: Array, state: tuple) -> tuple:
        chain, by_task, by_block, information, repeats, cost = state
        block, place = jnp.divmod(turn % (blocks * tasks), tasks)
        uniform = jax.random.uniform(jax.random.fold_in(jax.random.key(chain.seed), turn), (6,))
        old = chain.profiles[block, place]
        new = moves.changed(old, uniform)
        part = criterion.of_task(new)
        total = by_block[block] - by_task[block, place] + part
        whole = criterion.of_block(total)
        if blocks > 1:
            whole = information + (whole - criterion.of_block(by_block[block])) / blocks
        others = jnp.where(np.arange(tasks)[:, None] == place, -1, chain.profiles[block])
        count = repeats + moves.repeats(new, others) - moves.repeats(old, others)
        tried = criterion.log_error(whole) + _REPEAT * count
        is_taken = (tried - cost < -temperature * jnp.log(uniform[5])) | jnp.isnan(cost)

        def put(array: Array, value: Array, *at: Array) -> Array:
            kept = jnp.where(is_taken, value, array[at])[(None,) * len(at)]
            return jax.lax.dynamic_update_slice(array, kept, [*at, *[0 * block] * value.ndim])

        chain = chain._replace(profiles=put(chain.profiles, new, block, place))
        sums = put(by_task, part, block, place), put(by_block, total, block)
        rest = put(information, whole), put(repeats, count), put(cost, tried)
        return noted(chain, rest[-1]), *sums, *rest

    def noted(chain: _Chain, cost: Array) -> _Chain:
        best = jnp.where(cost < chain.cost, chain.profiles, chain.best)
        return chain._replace(best=best, cost=jnp.fmin(cost, chain.cost))

    by_task = jax.vmap(jax.vmap(criterion.of_task))(chain.profiles)
    by_block = by_task.sum(axis=1)
    information = jax.vmap(criterion.of_block)(by_block).mean(axis=0)
    repeats = jax.vmap(moves.in_block)(chain.profiles).sum()
    cost = criterion.log_error(information) + _REPEAT * repeats
    state = noted(chain, cost), by_task, by_block, information, repeats, cost
    return jax.lax.fori_loop(0, steps, step, state)[0]


def _log_determinants(matrices: Float[Array, "size size draws"]) -> Float[Array, " draws"]:
    """By elimination, with the draws last, where the hardware vectorises."""

    def eliminate(rest: Array, k: Any) -> tuple[Array, Array]:
        row = rest[k]
        return rest - row[:, None] * (row / row[k]), row[k]

    pivots = jax.lax.scan(eliminate, matrices, np.arange(len(matrices)))[1]
    return jnp.log(pivots).sum(axis=0)
