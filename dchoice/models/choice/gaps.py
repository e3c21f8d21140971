"""People's occasions as padded arrays, with each rival measured from the chosen alternative."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dchoice import runtime
from dchoice.data.design import Design
from dchoice.kernels.loyalty import loyalty_states
from dchoice.parts.composition import Composition
from dchoice.parts.memory.loyalty import LoyaltyState
from dchoice.parts.part import Theta


class Gaps(NamedTuple):
    """One person's data; in a group, every array has a leading axis of people."""

    x: Float[Array, "rivals occasions columns"]
    present: Bool[Array, "rivals occasions"]
    counted: Bool[Array, " occasions"]
    # The rivals' positions among the alternatives, and then the chosen one's.
    order: Int[Array, "alternatives occasions"]
    bought: Bool[Array, "occasions alternatives"]
    traits: Float[Array, " traits"]
    # Whatever else a model needs of the person.
    extra: Any = None

    def at_decay(
        self, decay: Float[Array, " *occasions"] | None, ends: Any = None
    ) -> Float[Array, "rivals occasions columns"]:
        """`x` with its last column, loyalty, recomputed for any other decay."""
        if decay is None:
            return self.x
        states = jnp.take_along_axis(
            loyalty_states(self.bought, decay, ends).T, self.order, axis=0, mode="clip"
        )
        return jnp.concatenate([self.x[..., :-1], (states[:-1] - states[-1])[..., None]], axis=-1)


def gap_layout(model: Composition, design: Design) -> Callable[[Int[np.ndarray, " people"]], Gaps]:
    """A function from some people to their gaps, whose last column is any loyalty state."""
    gaps = gaps_by_row(model, design)
    return lambda members: gaps(*design.rows_of(members), members)


def gaps_by_row(model: Composition, design: Design) -> Callable[..., Gaps]:
    """The same from some rows, which of them are real, and whose traits go with them."""
    counted = model.counted(design)
    if loyalty := model.find(LoyaltyState):
        design = loyalty.as_column(design)
    return functools.partial(_gaps_of, design, counted)


def estimated_decay(model: Composition, theta: Theta) -> Float[Array, ""] | None:
    """The decay of loyalty, if it is a parameter."""
    loyalty = model.find(LoyaltyState)
    return None if loyalty is None or loyalty.known is not None else loyalty.decay(theta)


def _gaps_of(
    design: Design,
    counted: Bool[np.ndarray, " all"],
    rows: Int[np.ndarray, "people occasions"],
    real: Bool[np.ndarray, "people occasions"],
    members: Int[np.ndarray, "people *occasions"],
) -> Gaps:
    reference = design.chosen[rows][:, None]
    places = np.arange(len(design.alternatives) - 1)[:, None]
    rivals = places + (places >= reference)
    present = design.available[rows[:, None], rivals] & real[:, None]
    dtype = runtime.working_dtype()
    x = np.empty((*rivals.shape, design.x.shape[-1]), dtype)

    columns = design.x

    def fill(some: slice) -> None:
        at = rows[some, None]
        gaps = columns[at, rivals[some]] - columns[at, reference[some]]
        x[some] = gaps * present[some, ..., None]

    runtime.fill_in_slices(fill, len(x), x[0].size)
    order = np.concatenate([rivals, reference], axis=1).astype(np.int16)
    bought = design.purchases[rows] & real[..., None]
    traits = design.traits[members].astype(dtype)
    return Gaps(x, present, counted[rows] & real, order, bought, traits)  # type: ignore[arg-type]
