"""People's occasions as padded arrays, with each rival measured from the chosen alternative."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dchoice import runtime
from dchoice.data.design import Design
from dchoice.kernels.loyalty import loyalty_states
from dchoice.models.loyalty import purchases
from dchoice.runtime.batches import PersonFunction, batch_size, gather_on_host, group_by_length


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

    def at_decay(self, decay: Float[Array, ""]) -> Float[Array, "rivals occasions columns"]:
        """`x` with its last column, loyalty, recomputed for another decay."""
        states = jnp.take_along_axis(
            loyalty_states(self.bought, decay).T, self.order, axis=0, mode="clip"
        )
        return jnp.concatenate([self.x[..., :-1], (states[:-1] - states[-1])[..., None]], axis=-1)


def padded_rows(
    design: Design, members: Int[np.ndarray, " people"]
) -> tuple[Int[np.ndarray, "people occasions"], Bool[np.ndarray, "people occasions"]]:
    """Each member's rows of the design, padded by repeating the last, and which are real."""
    lengths = design.lengths[members, None]
    turns = np.arange(lengths.max())
    return design.firsts[members, None] + np.minimum(turns, lengths - 1), turns < lengths


def gaps_of(
    design: Design, members: Int[np.ndarray, " people"], counted: Bool[np.ndarray, " occasions"]
) -> Gaps:
    """A group's arrays. Where the choice is unknown, the first available one stands in for it."""
    rows, real = padded_rows(design, members)
    chosen = np.where(design.chosen >= 0, design.chosen, design.available.argmax(axis=1))
    reference = chosen[rows][:, None]
    places = np.arange(len(design.alternatives) - 1)[:, None]
    rivals = places + (places >= reference)
    present = design.available[rows[:, None], rivals] & real[:, None]
    dtype = runtime.working_dtype()
    x = np.empty((*rivals.shape, design.x.shape[-1]), dtype)

    def fill(some: slice) -> None:
        at = rows[some, None]
        gaps = design.x[at, rivals[some]] - design.x[at, reference[some]]
        x[some] = gaps * present[some, ..., None]

    runtime.fill_in_slices(fill, len(x), x[0].size)
    order = np.concatenate([rivals, reference], axis=1).astype(np.int16)
    bought = purchases(design)[rows] & real[..., None]
    traits = design.traits[members].astype(dtype)
    return Gaps(x, present, counted[rows] & real, order, bought, traits)  # type: ignore[arg-type]


class Batch(NamedTuple):
    """A group's members, their `padded_rows`, and what was computed for each."""

    members: Int[np.ndarray, " people"]
    rows: Int[np.ndarray, "people occasions"]
    real: Bool[np.ndarray, "people occasions"]
    results: Any


def over_people(
    function: PersonFunction, shared: Any, person: Callable, design: Design, work: int
) -> list[Batch]:
    """Run `function` once on each group's `person(members, rows)`; an occasion costs `work`."""
    # Run once, not through a whole fit, so a group more has to save more.
    members = group_by_length(design.lengths, max(1, work // 8))
    padding = [padded_rows(design, who) for who in members]
    groups = [
        jax.device_put(person(who, rows)) for who, (rows, _) in zip(members, padding, strict=True)
    ]
    batches = [batch_size(len(rows), work * rows.shape[1] // 4) for rows, _ in padding]
    results = gather_on_host(function, shared, groups, batches)
    return [
        Batch(who, *pad, each) for who, pad, each in zip(members, padding, results, strict=True)
    ]
