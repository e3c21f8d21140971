"""Choice probabilities by learning state, and what a consumer who holds them expects.

A state counts the purchases of each brand up to the number of updates. Only the states in the data
and those that their plans lead to are built.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dchoice import limits
from dchoice.data.coding.design import Design
from dchoice.errors import DchoiceError
from dchoice.kernels import planning
from dchoice.kernels.draws import uniforms

States = Int[np.ndarray, "states alternatives"]
Counts = Float[Any, "visited alternatives"]


class Planner(NamedTuple):
    """The arguments of `ForwardLookingLogit` that shape its plans."""

    updates: int
    horizon: int
    discount: float
    estimator: str
    probabilities: str
    bandwidth: float
    draws: int

    @property
    def has_first_stage(self) -> bool:
        """Whether plans follow estimated choice probabilities, in place of being solved."""
        return self.estimator != "full" and self.horizon > 1

    def plans(self, alternatives: int) -> int:
        """How many plans of 1 to horizon - 1 purchases there are."""
        return math.comb(alternatives + self.horizon - 1, alternatives) - 1


def states_of(
    design: Design, updates: int, bought: Any = None
) -> Int[np.ndarray, "occasions alternatives *paths"]:
    """The state on entering each occasion, after the design's own purchases or after `bought`."""
    bought = design.purchases if bought is None else bought
    earlier = bought.cumsum(axis=0) - bought
    return np.minimum(earlier - earlier[design.firsts][design.person], updates)


def count_choices(
    states: States, chosen: Int[np.ndarray, " states"], weights: np.ndarray
) -> dict[str, Any]:
    """The visited states and the choices made in each, as plain data."""
    visited, where = distinct(states)
    counts = np.zeros(visited.shape)
    np.add.at(counts, (where, chosen), weights * (chosen >= 0))
    return {"visited": visited, "counts": counts}


def distinct(rows: np.ndarray) -> tuple[np.ndarray, Int[np.ndarray, "*shape"]]:
    """The distinct rows along the last axis, and which of them each row is."""
    flat = np.ascontiguousarray(rows.reshape(-1, rows.shape[-1]), np.int16)
    keys = flat.view(f"V{2 * flat.shape[1]}")[:, 0]
    _, first, where = np.unique(keys, return_index=True, return_inverse=True)
    return flat[first].astype(int), where.reshape(rows.shape[:-1])


def check_size(elements: float, what: str) -> None:
    """Refuse a state space that memory could not hold."""
    if elements > limits.PLAN_NUMBERS:
        raise DchoiceError(
            f"{what} would take {elements:,.0f} numbers, above the limit of "
            f"{limits.PLAN_NUMBERS:,}. "
            "Lower `horizon` or `updates`, keep fewer brands, or try another `estimator`."
        )


class _Smoother(NamedTuple):
    """From counts in the visited states to probabilities in some wanted ones."""

    kernel: Float[Any, "wanted visited"]
    # Where each wanted state stands among the visited, and whether its own frequencies count.
    own: Int[Any, " wanted"]
    is_own: Bool[Any, " wanted"]

    def __call__(self, counts: Counts) -> Float[Any, "wanted alternatives"]:
        near = self.kernel @ counts + 1e-3
        mixed = counts[self.own] * self.is_own[:, None] + near / near.sum(axis=1, keepdims=True)
        return mixed / mixed.sum(axis=1, keepdims=True)


class Plans(NamedTuple):
    """For some cases, each a state and what is on offer: the states that their plans pass through.

    Simulated plans also have their counts, their choices, and the chance that each was drawn with.
    """

    smoother: _Smoother
    available: Bool[Any, "cases alternatives"]
    places: list[Int[Any, "cases *first plans"]]
    paths: list[tuple[Any, Any, Any]] | None

    @classmethod
    def of(
        cls,
        planner: Planner,
        learned: dict[str, Any],
        states: States,
        available: np.ndarray,
        inside: np.ndarray,
        seed: int = 0,
    ) -> "Plans":
        """Enumerate the plans, or for conditional choice simulation draw them."""
        count, horizon = len(inside), planner.horizon
        smoother = functools.partial(_smoother, planner, learned["visited"])

        def after(counts: np.ndarray) -> States:
            start = states.reshape(len(states), *[1] * max(1, counts.ndim - 2), count)
            return np.minimum(start + counts * inside, planner.updates)

        elements = float(len(states)) * count**2 * horizon
        if planner.estimator == "hotz-miller":
            check_size(elements * planner.plans(count), "The plans")
            reached = [after(level.counts) for level in planning.levels(count, horizon)]
            paths = None
        else:
            check_size(elements * planner.draws, "The simulated plans")
            shape = len(states), count, planner.draws, count
            counts = np.broadcast_to(np.eye(count, dtype=np.int16)[:, None], shape)
            reached, paths = [], []
            for uniform in uniforms("sobol", seed, np.zeros(1, int), horizon - 1, planner.draws)[0]:
                reached.append(after(counts))
                wanted, where = distinct(reached[-1])
                table = smoother(wanted)(learned["counts"])
                chances = _offered(table[where], available[:, None, None])
                totals = chances.cumsum(axis=-1)
                choice = (totals > uniform[:, None]).argmax(axis=-1)[..., None] == np.arange(count)
                paths.append((counts, choice, (chances * choice).sum(axis=-1)))
                counts = counts + choice
        wanted, where = distinct(np.concatenate([level.reshape(-1, count) for level in reached]))
        pieces = np.split(where, np.cumsum([level[..., 0].size for level in reached])[:-1])
        places = [piece.reshape(k.shape[:-1]) for piece, k in zip(pieces, reached, strict=True)]
        return cls(smoother(wanted), available, places, paths)

    def expectations(self, counts: Counts, discount: float) -> planning.Expectations:
        """What each case expects, as a differentiable function of the counts."""
        table = self.smoother(counts)
        _, count = self.available.shape
        horizon = len(self.places) + 1
        if self.paths is None:
            chances = (_offered(table[at], self.available[:, None]) for at in self.places)
            steps = planning.all_plans(chances, count, horizon)
            return planning.expectations(steps, jnp.eye(count)[None], discount, horizon)

        def step(at: Array, path: tuple) -> planning.Step:
            # A path keeps its choices as the counts change, and is reweighted.
            chances = _offered(table[at], self.available[:, None, None])
            counts, choice, chance = path
            return planning.Step(chances, counts, lambda flows: (flows * choice).sum(-1) / chance)

        even = jnp.full(self.places[0].shape, 1 / self.places[0].shape[-1])
        return planning.expectations(map(step, self.places, self.paths), even, discount, horizon)


expectations_of = jax.jit(Plans.expectations, static_argnums=2)


def _offered(chances: Any, available: Any) -> Any:
    offered = chances * available
    return offered / offered.sum(axis=-1, keepdims=True)


def _smoother(planner: Planner, visited: States, wanted: States) -> _Smoother:
    """The Gaussian kernel, relative to the nearest visited state so that it cannot underflow."""
    check_size(float(len(wanted)) * len(visited), "Smoothing over the states")
    squares = (wanted**2).sum(axis=1)[:, None] + (visited**2).sum(axis=1) - 2.0 * wanted @ visited.T
    nearest = squares.min(axis=1)
    kernel = np.exp((nearest[:, None] - squares) / (2 * planner.bandwidth**2))
    is_own = (nearest == 0) & (planner.probabilities == "frequency")
    return _Smoother(kernel, squares.argmin(axis=1), is_own)
