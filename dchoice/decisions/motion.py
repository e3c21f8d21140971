"""How buyers' states move on as they choose: exactly if the states are few, or else in cells.

Each buyer has a probability of being in each of some cells. In a `Chain`, the cells are all the
states that there are. In a `Cloud`, every cell branches into a child for each outcome, and children
with similar states are merged. One child of each cell, drawn by its weight, gives it its state, so
sales are an unbiased simulation. At other prices the cells keep their children, and a state moves
with their mean. Sales are then smooth in prices, with far less noise in their slopes than
reweighted paths would have.
"""

import abc
import dataclasses
import functools
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from dchoice import runtime
from dchoice.decisions.buyers import Buyers, Shelf, from_rows, rows_of

Mass = Float[Any, "kinds cells points"]
States = Float[Any, "kinds numbers cells points"]
Shelves = Float[Any, "periods variables products"]
ByBuyer = Float[Array, "periods kinds outcomes+1 points"]
MOST_STATES = 64
# A chain is followed for two to the power of this many periods in place of for ever.
_DOUBLINGS = 20


class Motion(eqx.Module):
    """Some buyers, and how their states move."""

    buyers: Buyers

    @abc.abstractmethod
    def sales(self, shelves: Shelves, discount: Array) -> ByBuyer:
        """From today's states. A derivative that crosses a period is multiplied by `discount`."""

    @abc.abstractmethod
    def settled(self, held: Shelf, shelves: Shelves, discount: Array) -> ByBuyer:
        """The same over a `window` of periods, once the states have settled under `held`."""

    @abc.abstractmethod
    def advanced(
        self, cells: tuple[Mass, States], shelf: Shelf, turn: Array
    ) -> tuple[Mass, States]:
        """The cells after a period."""

    @property
    @abc.abstractmethod
    def first_cells(self) -> tuple[Mass, States]:
        """Today's."""

    def sold(self, cells: tuple[Mass, States], shelf: Shelf) -> Float[Array, " outcomes+1"]:
        """The mean sales to buyers in these cells."""
        return self.buyers.total((self._chosen(cells[1], shelf)[0] * cells[0][:, None]).sum(axis=2))

    @property
    @abc.abstractmethod
    def window(self) -> tuple[int, int]:
        """The periods that `settled` takes, and how many of them see all of their future."""

    def _chosen(self, states: States, shelf: Shelf, noise: Array | None = None) -> tuple:
        """Sales in each cell, and each outcome's states and probabilities."""
        kinds, _, cells, points = states.shape
        tastes, usual = jax.tree.map(
            lambda leaf: jnp.tile(leaf, cells), (self.buyers.tastes, self.buyers.noise)
        )
        state = from_rows(states.reshape(kinds, -1, cells * points), self.buyers.state)
        fields = {"tastes": tastes, "state": state, "noise": usual if noise is None else noise}
        sales, chances, after = dataclasses.replace(self.buyers, **fields).choose(shelf)
        children = jax.vmap(rows_of, (1, None), 2)(after, sales[:, 0]) if states.size else None
        shape = kinds, states.shape[1], sales.shape[1] - 1, cells, points
        children = jnp.zeros(shape) if children is None else children.reshape(shape)
        by_cell = kinds, -1, cells, points
        return sales.reshape(by_cell), children, chances.reshape(by_cell)


def _discounted(tree: PyTree, discount: Array) -> PyTree:
    held = jax.lax.stop_gradient(tree)
    return jax.tree.map(lambda live, same: same + discount * (live - same), tree, held)


class Moves(NamedTuple):
    """All the states, and one-hot where each outcome leads from each."""

    states: Float[Any, "numbers cells"]
    leads: Float[Any, "outcomes cells cells"]

    def cells_of(self, buyers: Buyers) -> Int[np.ndarray, "kinds points"]:
        """Which of them each buyer is in today."""
        rows = rows_of(buyers.state, buyers.weights)
        return np.argmin([((rows - k[:, None]) ** 2).sum(axis=1) for k in self.states.T], axis=0)


@final
class Chain(Motion):
    """Buyers with few states, who are in each with probability `today`. Sales are choices."""

    moves: Moves
    today: Mass

    def by_state(self, shelf: Shelf) -> Float[Array, "kinds outcomes+1 cells points"]:
        """Sales in each state."""
        return self._chosen(self.first_cells[1], shelf)[0]

    @property
    def first_cells(self) -> tuple[Mass, States]:
        (kinds, _, points), states = self.today.shape, self.moves.states[..., None]
        return self.today, jnp.broadcast_to(states, (kinds, *states.shape[:2], points))

    def advanced(
        self, cells: tuple[Mass, States], shelf: Shelf, turn: Array
    ) -> tuple[Mass, States]:
        return self.moved(cells[0], self.by_state(shelf))[0], cells[1]

    def moved(self, mass: Mass, sales: Array) -> tuple[Mass, Array]:
        """The next period's mass, and this one's sales, given those `by_state`."""
        flows = sales * mass[:, None]
        return jnp.einsum("ocd,kocp->kdp", self.moves.leads, flows[:, :-1]), flows.sum(axis=2)

    def sales(self, shelves: Shelves, discount: Array) -> ByBuyer:
        def period(mass: Mass, shelf: Shelf) -> tuple[Mass, Array]:
            mass, sales = self.moved(mass, self.by_state(shelf))
            return _discounted(mass, discount), sales

        return jax.lax.scan(period, self.today, shelves)[1]

    def settled(self, held: Shelf, shelves: Shelves, discount: Array) -> ByBuyer:
        """The second period stands for all the later ones."""
        usual = self.by_state(held)

        def doubled(_: Array, sums: tuple) -> tuple:
            steps, later, weight = sums
            later += weight * (later[:, :, None] * steps[:, None]).sum(axis=3)
            steps = (steps[:, :, :, None] * steps[:, None]).sum(axis=2)
            return steps / steps.sum(axis=2, keepdims=True), later, weight**2

        steps = jnp.einsum("ocd,kocp->kcdp", self.moves.leads, usual[:, :-1])
        steps, later, _ = jax.lax.fori_loop(0, _DOUBLINGS, doubled, (steps, usual, discount))
        mass = (self.today[:, :, None] * steps).sum(axis=1)
        mass, sales = self.moved(mass, self.by_state(shelves[0]))
        return jnp.stack([sales, (later * _discounted(mass, discount)[:, None]).sum(axis=2)])

    @property
    def window(self) -> tuple[int, int]:
        return 2, 1


@final
class Cloud(Motion):
    """Buyers with any states. It must be `centred` on the shelves that it will meet.

    Attributes:
        parents: In each period, the cell of each child.
        offsets: Each cell's state, less the mean of its children's.
    """

    seed: Int[Any, ""]
    cells: int = eqx.field(static=True)
    parents: Int[Any, "periods kinds children points"] | None = None
    offsets: Float[Any, "periods kinds numbers cells points"] | None = None

    def centred(self, shelves: Shelves) -> tuple[Self, ByBuyer]:
        """Itself with cells that suit these shelves, and the sales on them."""
        periods = shelves, np.arange(len(shelves))
        plan: Any = jax.lax.scan(lambda *given: self._regrouped(*given), self.first_cells, periods)[
            1
        ]
        return dataclasses.replace(self, parents=plan[0], offsets=plan[1]), plan[2]

    def advanced(
        self, cells: tuple[Mass, States], shelf: Shelf, turn: Array
    ) -> tuple[Mass, States]:
        return self._regrouped(cells, (shelf, turn))[0]

    def _regrouped(self, cells: tuple[Mass, States], now: tuple[Shelf, Array]) -> tuple:
        """The next cells; and the period's parents, offsets and sales."""
        sales, weights, children = self._branched(*cells, *now)
        parents = _clustered(weights, children, self.cells)
        uniforms = jax.random.uniform(self._key(now[1], 1), weights.shape, jnp.float32)
        is_in = parents[:, None] == np.arange(self.cells)[:, None, None]
        waits = jnp.where(is_in, (-jnp.log1p(-uniforms) / weights)[:, None], jnp.inf)
        states = jnp.take_along_axis(children, waits.argmin(axis=2)[:, None], axis=2)
        mass, means = self._merged(weights, children, parents)
        return (mass, states), (parents, states - means, sales)

    def sales(self, shelves: Shelves, discount: Array) -> ByBuyer:
        return self._followed(self.first_cells, shelves, discount, 0)[1]

    def settled(self, held: Shelf, shelves: Shelves, discount: Array) -> ByBuyer:
        before = jnp.broadcast_to(held, shelves.shape)
        cells = self._followed(self.first_cells, before, discount, 0)[0]
        return self._followed(cells, shelves, discount, len(before))[1]

    @property
    def window(self) -> tuple[int, int]:
        assert self.parents is not None
        return len(self.parents) // 2, len(self.parents) // 8

    def _followed(self, cells: tuple, shelves: Shelves, discount: Array, first: int) -> tuple:
        def period(cells: tuple[Mass, States], now: tuple) -> tuple:
            shelf, turn, parents, offsets = now
            sales, weights, children = self._branched(*cells, shelf, turn)
            mass, means = self._merged(weights, children, parents)
            return _discounted((mass, means + offsets), discount), sales

        turns = first + np.arange(len(shelves))
        plan = jax.tree.map(lambda k: k[first : turns[-1] + 1], (self.parents, self.offsets))
        return jax.lax.scan(
            jax.checkpoint(period, prevent_cse=False), cells, (shelves, turns, *plan)
        )

    @property
    def first_cells(self) -> tuple[Mass, States]:
        rows = rows_of(self.buyers.state, self.buyers.weights)[:, :, None]
        mass = np.eye(self.cells, 1) * jnp.ones_like(self.buyers.weights)[:, None]
        return mass, jnp.repeat(rows, self.cells, axis=2)

    def _key(self, turn: Array, stream: int) -> Array:
        return jax.random.fold_in(jax.random.key(self.seed), 2 * turn + stream)

    def _branched(self, mass: Mass, states: States, shelf: Shelf, turn: Array) -> tuple:
        """Each buyer's sales, and the children's weights and states."""
        kinds, numbers, cells, points = states.shape
        shape = kinds, self.buyers.noise.shape[1], cells * points
        noise = jax.random.normal(self._key(turn, 0), shape, jnp.float32).astype(mass.dtype)
        sales, children, chances = self._chosen(states, shelf, noise)
        flows = chances * mass[:, None]
        # Simulated probabilities sum to one only on average.
        total = flows.sum(axis=(1, 2))[:, None]
        weights = flows.reshape(kinds, -1, points) / total + 1e-30
        return (
            (sales * mass[:, None]).sum(axis=2) / total,
            weights,
            children.reshape(kinds, numbers, *weights.shape[1:]),
        )

    def _merged(self, weights: Mass, children: States, parents: Array) -> tuple[Mass, States]:
        """Each cell's weight, and its children's mean of any numbers that are not whole."""
        leaves = jax.tree.leaves(self.buyers.state)
        is_real = [k.dtype.kind == "f" for k in leaves for _ in np.ndindex(k.shape[1:-1])]
        rows = jnp.concatenate([weights[:, None], weights[:, None] * children], axis=1)
        sums = _summed(rows, parents, self.cells)
        mass = sums[:, 0]
        return mass, np.reshape(is_real, (-1, 1, 1)) * sums[:, 1:] / jnp.where(mass > 0, mass, 1)[
            :, None
        ]


@functools.partial(jax.custom_vjp, nondiff_argnums=(2,))
def _summed(rows: States, parents: Int[Array, "kinds children points"], count: int) -> States:
    """The children's sums by cell, without a scatter. Their gradient is looked up."""
    cells = np.arange(count, dtype=parents.dtype)[:, None]

    def add(child: Array, sums: States) -> States:
        return sums + jnp.where(parents[:, None, None, child] == cells, rows[:, :, None, child], 0)

    blank = jnp.zeros((*rows.shape[:2], count, rows.shape[3]))
    return jax.lax.fori_loop(0, rows.shape[2], add, blank, unroll=runtime.plan().is_accelerator)


_summed.defvjp(
    lambda rows, parents, count: (_summed(rows, parents, count), parents),
    lambda _, parents, sums: (jnp.take_along_axis(sums, parents[:, None], 2, mode="clip"), None),
)


def _clustered(weights: Mass, children: States, count: int) -> Int[Array, "kinds children points"]:
    """Each child's nearest centre. Each centre is the child that the earlier ones serve worst."""
    mean = (children * weights[:, None]).sum(axis=2, keepdims=True)
    spread = ((children - mean) ** 2 * weights[:, None]).sum(axis=2, keepdims=True)
    scaled = (children - mean) * jax.lax.rsqrt(spread + 1e-12 * (1 + mean**2))

    def add(number: Array, nearest: tuple[Array, Array]) -> tuple[Array, Array]:
        worst = (weights * nearest[0]).argmax(axis=1)[:, None, None]
        distances = ((scaled - jnp.take_along_axis(scaled, worst, axis=2)) ** 2).sum(axis=1)
        is_nearer = distances < nearest[0]
        return jnp.minimum(distances, nearest[0]), jnp.where(
            is_nearer, number.astype(np.int16), nearest[1]
        )

    first = jnp.full_like(weights, 1e200), jnp.zeros(weights.shape, np.int16)
    return jax.lax.fori_loop(0, count, add, first)[1]


def _children(buyers: Buyers, states: Float[Array, "numbers cells"], shelf: Shelf) -> Array:
    kinds, points = buyers.weights.shape
    cells = jnp.broadcast_to(states[..., None], (kinds, *states.shape, points))
    return Cloud(buyers, 0, 0)._chosen(cells, shelf)[1]


def moves_of(
    buyers: Buyers, others: Buyers, shelf: Shelf, is_possible: Bool[np.ndarray, " outcomes"]
) -> Moves | None:
    """The `Moves`, if the states are few and only choices move them.

    That is tried on some of the buyers, on `others` with other parameters, and on another shelf.
    """
    today, theirs = (
        _distinct(rows_of(k.state, k.weights).swapaxes(0, 1)) for k in (buyers, others)
    )
    if buyers.noise.size or not np.array_equal(_distinct(np.hstack([today, theirs])), today):
        return None
    if not len(today):
        return Moves(today, np.ones((len(is_possible), 1, 1)))
    kinds, points = (np.linspace(0, k - 1, min(k, 8)).astype(int) for k in buyers.weights.shape)
    tried = [k.taken(kinds, np.tile(points, (len(kinds), 1))) for k in (buyers, others)]
    program, states = runtime.compiled(_children, True), today
    while states.shape[1] <= MOST_STATES:
        padded = np.pad(states, [(0, 0), (0, MOST_STATES - states.shape[1])], "edge")
        pairs = zip(tried, (shelf, 0.37 + 0.61 * shelf), strict=True)
        after = np.concatenate([program(some, padded, met) for some, met in pairs]).round(12)
        first = after[0, ..., : states.shape[1], 0]
        if not (after == after[:1, ..., :1])[:, :, is_possible].all():
            return None
        first = np.where(is_possible[:, None], first, states[:, None])
        every = _distinct(np.hstack([states, first.reshape(len(first), -1)]))
        if every.shape == states.shape:
            return Moves(states, (first[..., None] == states[:, None, None]).all(axis=0) * 1.0)
        states = every
    return None


def _distinct(states: Float[np.ndarray, "numbers *many"]) -> Float[np.ndarray, "numbers cells"]:
    flat = states.reshape(len(states), np.prod(states.shape[1:], dtype=int)).round(12) + 0.0
    return flat[:, np.unique(fingerprints(flat), return_index=True)[1]]


def fingerprints(columns: Float[np.ndarray, "numbers many"]) -> Float[np.ndarray, " many"]:
    """A number for each column, which only equal columns share."""
    return (columns * np.random.default_rng(0).normal(size=(len(columns), 1))).sum(axis=0)
