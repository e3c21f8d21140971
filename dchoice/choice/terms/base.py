"""The contract of memory: a state that choices move, and its piece of utility."""

import abc
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from dchoice.choice.part import ChoiceSets, Coefficients, Part, Theta, Utilities
from dchoice.data.choices.grid import Grid
from dchoice.data.coding.design import Design

Bought = Bool[Array, "alternatives #points"]
Normals = Float[Array, "occasions normals points"]


class Memory(Part):
    """A state's arrays end in an axis of points; `states` and `news` lead with occasions."""

    # Which of a person's random streams its normal variables come from in `simulate`.
    stream: ClassVar[int] = 2
    # Whether utility is a value under expected prices, which its slope in price does not move.
    foresees_prices: ClassVar[bool] = False

    @property
    def normals(self) -> int:
        """How many standard normal variables it takes on each occasion."""
        return 0

    @property
    def follows_choices(self) -> bool:
        """Whether a choice changes later ones."""
        return True

    def news(self, theta: Theta, sets: ChoiceSets, normals: Normals) -> PyTree:
        """What happens on each occasion whatever is chosen."""
        return None

    def start(
        self, theta: Theta, weights: Coefficients, sets: ChoiceSets, inputs: PyTree
    ) -> tuple[PyTree, Float[Array, "states #points"] | None]:
        """The first state; or several side by side, with the log probability of each."""
        return None, None

    def advance(self, theta: Theta, state: PyTree, bought: Bought, news: PyTree) -> PyTree:
        """The state after an occasion."""
        return state

    @abc.abstractmethod
    def utility(
        self,
        theta: Theta,
        utility: Utilities,
        weights: Coefficients,
        states: PyTree,
        news: PyTree,
        sets: ChoiceSets,
        inputs: PyTree,
    ) -> Utilities:
        """Utility with its own piece in it."""

    def states(
        self,
        theta: Theta,
        start: PyTree,
        bought: Bool[Array, "occasions alternatives #points"],
        news: PyTree,
    ) -> PyTree:
        """The state on entering each occasion. A kind that has a closed form overrides this."""
        if start is None:
            return None

        def step(state: PyTree, occasion: tuple) -> tuple[PyTree, PyTree]:
            return self.advance(theta, state, *occasion), state

        points = max(each.shape[-1] for each in jax.tree.leaves((start, bought, news)))
        return jax.lax.scan(step, widened(start, points), (bought, news))[1]

    def inputs(self, design: Design, members: Int[np.ndarray, " people"]) -> PyTree:
        """What it needs of some people besides their `ChoiceSets`, as NumPy arrays."""
        return None

    def columns(
        self, design: Design, decay: float | None
    ) -> Float[np.ndarray, "occasions alternatives columns"]:
        """What its coefficients multiply along the design's own purchases, or their first slopes.

        `decay` is loyalty's, if not that which a search starts at.
        """
        return np.zeros((*design.available.shape, 0))

    def foreseeing(self, design: Design, changed: Design, since: int) -> Self:
        """Itself among people who know that x has changed for good from turn `since` on."""
        return self

    def conditioned_on(self, earlier: Int[Any, " occasions"]) -> Bool[Any, " occasions"]:
        """The occasions whose choices only set the state, given how many purchases came before."""
        return np.zeros(len(earlier), bool)

    def for_any_path(self, design: Design) -> Self:
        """Itself, ready for choices other than the design's own."""
        return self

    def check(self, grid: Grid) -> None:
        grid.require_labels("Memory, such as loyalty or a lasting shock,")
        grid.require_time_order()

    @property
    def work(self) -> int:
        """What it adds to the cost of an alternative at a point, in a logit's array elements."""
        return 0


def widened(state: PyTree, points: int) -> PyTree:
    """A state with a column for each point."""
    return jax.tree.map(lambda each: jnp.broadcast_to(each, (*each.shape[:-1], points)), state)
