"""What a decision needs of demand: buyers who choose from a shelf, and whose states move on."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int, PyTree

from dchoice import runtime
from dchoice.errors import DchoiceError, listing
from dchoice.io.spelling import find
from dchoice.io.values import Label

# The values of the variables that a decision moves. Price comes first.
Shelf = Float[Any, "variables products"]
# What is sold of each product and of any outside option, and then the buyers' surplus.
Sales = Float[Array, "*kinds outcomes+1 points"]
# After a fit's cases may come independent errors of a simulation, each scaled down by this.
NOISE = 1e-4


class Behaviour(eqx.Module):
    """How one kind of buyer acts. All arrays but its `traits` end in an axis of points."""

    @property
    def counts_units(self) -> bool:
        """Whether sales are units, and not probabilities."""
        return False

    def without_surplus(self) -> Self:
        """Itself for a search, if the buyers' surplus is dear to work out."""
        return self

    @abc.abstractmethod
    def choose(
        self, traits: PyTree, tastes: PyTree, state: PyTree, noise: Array, shelf: Shelf
    ) -> tuple[Sales, Float[Array, "outcomes points"], PyTree]:
        """Sales, the outcomes' probabilities, and along a leading axis the state after each."""


@final
class Buyers(eqx.Module):
    """Kinds of buyer along a leading axis, each at some points of its tastes.

    Attributes:
        weights: They sum to one.
        noise: The standard normal variables of one occasion.
        who: The number of the person, or of the draw of a person, that each point stands for.
    """

    behaviour: Behaviour
    traits: PyTree
    tastes: PyTree
    state: PyTree
    noise: Float[Any, "kinds normals points"]
    weights: Float[Any, "kinds points"]
    who: Int[Any, "kinds points"]

    def choose(self, shelf: Shelf) -> tuple[Sales, Array, PyTree]:
        """`Behaviour.choose` for every kind."""
        arrays = self.traits, self.tastes, self.state, self.noise
        return jax.vmap(self.behaviour.choose, (0, 0, 0, 0, None))(*arrays, shelf)

    def total(self, sales: Sales) -> Float[Array, " outcomes+1"]:
        """The mean over buyers. Simulated probabilities sum to one only on average."""
        totals = (sales * self.weights[:, None]).sum(axis=(0, 2))
        return totals / (self.weights.sum() if self.behaviour.counts_units else totals[:-1].sum())

    def taken(self, kinds: Int[np.ndarray, " n"], points: Int[np.ndarray, "n m"]) -> Self:
        """Some kinds, each at some of its points."""

        def of(leaf: np.ndarray) -> np.ndarray:
            return np.moveaxis(leaf[kinds[:, None], ..., points], 1, -1)

        pointwise = jax.tree.map(of, (self.tastes, self.state, self.noise, self.weights, self.who))
        traits = jax.tree.map(lambda leaf: leaf[kinds], self.traits)
        return type(self)(self.behaviour, traits, *pointwise)


class Demand(NamedTuple):
    """Buyers under each case of the parameters, and the products that they meet.

    Attributes:
        buyers: Gives those of a case. For a fit, the first is at the estimates, and each other has
            one parameter nudged. If the cases `are_draws`, all count alike.
        other: Gives buyers whose parameters all differ from the first case's.
        table: Turns numbers by case into a table with intervals, given labels and any limits.
        notes: The warnings about the scenario.
        source: What two demands must share if their cases are to be compared one by one.
        util: Gives a util's mean worth in money, or zero if there is no surplus.
        frame, labels: The user's table, and the labels of its products and any outside option.
        offered: Which products are on offer.
        variables: The names of the shelf's rows.
        seen: The lowest and the highest price in the data.
        is_kinked, stays_positive: See `kernels.pricing.Curve`.
    """

    buyers: Callable[[int], Buyers]
    other: Callable[[], Buyers]
    cases: int
    are_draws: bool
    table: Callable[..., pd.DataFrame]
    notes: list[str]
    source: tuple
    util: Callable[[], float]
    frame: pd.DataFrame
    labels: list[Label]
    offered: Bool[np.ndarray, " products"]
    variables: list[str]
    shelf: Shelf
    seen: tuple[float, float]
    is_kinked: bool
    stays_positive: bool

    @property
    def products(self) -> pd.Index:
        """Their labels."""
        return pd.Index(self.labels[: len(self.offered)], name="product")

    @property
    def is_possible(self) -> Bool[np.ndarray, " outcomes"]:
        """Which outcomes can be chosen."""
        return np.append(self.offered, True)[: len(self.labels)]

    def require_prices(self, needed: Bool[np.ndarray, " products"]) -> None:
        """Refuse a frame without prices, if these products need theirs."""
        if needed.any() and find(self.variables[0], self.frame.columns) is None:
            raise DchoiceError(
                f"The frame has no column {self.variables[0]!r}, and this takes the present price "
                f"of {listing(self.products[needed])}. Add it."
            )


def rows_of(tree: PyTree, like: Float[Any, "kinds points"]) -> Float[Any, "kinds numbers points"]:
    """All of a tree's numbers at each point."""
    leaves = [leaf.reshape(len(like), -1, like.shape[1]) for leaf in jax.tree.leaves(tree)]
    xp = np if all(isinstance(leaf, np.ndarray) for leaf in [like, *leaves]) else jax.numpy
    return xp.concatenate([xp.zeros((len(like), 0, like.shape[1])), *leaves], axis=1)


def from_rows(rows: Float[Any, "kinds numbers points"], like: PyTree) -> PyTree:
    """The inverse of `rows_of`, at any number of points."""
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([0, *(np.prod(leaf.shape[1:-1], dtype=int) for leaf in leaves)])
    return jax.tree.unflatten(
        structure,
        (
            rows[:, start:stop].reshape(len(rows), *leaf.shape[1:-1], -1).astype(leaf.dtype)
            for leaf, start, stop in zip(leaves, ends, ends[1:], strict=False)
        ),
    )


class Batch:
    """Items of one shape on the device, for functions of each one.

    An accelerator takes many in one program. A CPU takes them in threads, and several in a call if
    they are many and small. Batches that are `among` equally many items share their programs.
    """

    def __init__(self, items: Sequence[PyTree], among: int | None = None) -> None:
        size = sum(np.size(leaf) for leaf in jax.tree.leaves(items[0]))
        self._count, among, plan = len(items), among or len(items), runtime.plan()
        fit = (
            plan.budget // (4096 * size) if plan.is_accelerator else min(among // 32, 2**17 // size)
        )
        self._width = int(np.clip(fit, 1, among))
        self._groups = jax.device_put(self._grouped(items))

    def __call__(self, function: Any, *arguments: Any) -> PyTree:
        """`function(item, *its arguments)`, with the results along a leading axis."""
        program = runtime.compiled(_mapped, False, "function", "width", one_core=True)
        tasks = list(zip(self._groups, *map(self._grouped, arguments), strict=True))

        def run(task: tuple) -> PyTree:
            return jax.device_get(program(function, self._width, task))

        parts = runtime.map_in_threads(run, tasks)
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: self._count], *parts)

    def _grouped(self, items: Sequence[PyTree]) -> list[PyTree]:
        if (width := self._width) == 1:
            return list(items)
        padded = [*items, *[items[-1]] * (-self._count % width)]
        groups = (padded[k : k + width] for k in range(0, len(padded), width))
        return [jax.tree.map(lambda *leaves: np.array(leaves), *group) for group in groups]


def _mapped(function: Callable, width: int, arguments: tuple) -> PyTree:
    if width == 1:
        return jax.tree.map(lambda leaf: leaf[None], function(*arguments))
    return runtime.map_rows(lambda each: function(*each), arguments)
