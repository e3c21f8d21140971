"""People's occasions as padded arrays, with each rival measured from the chosen alternative."""

from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dchoice import runtime
from dchoice.choice.composition import Composition
from dchoice.choice.part import ChoiceSets, Theta
from dchoice.choice.terms.loyalty.attribute import marked
from dchoice.choice.terms.loyalty.first_choice import FirstChoice
from dchoice.choice.terms.loyalty.state import LoyaltyState, loyalty_states
from dchoice.data.coding.design import Design
from dchoice.data.coding.indexed import EVERY_ALTERNATIVE, FEWEST_INDEXED


def has_only_habits(model: Composition) -> bool:
    """Whether its terms' states are columns of the gaps. Only the last may follow a parameter."""
    is_linear = model.is_linear_with(FirstChoice, LoyaltyState)
    return is_linear and not any(part.size for part in model.terms[:-1])


class Gaps(NamedTuple):
    """One person's data; in a group, every array has a leading axis of people."""

    x: Float[Array, "rivals occasions columns"]
    present: Bool[Array, "rivals occasions"]
    counted: Bool[Array, " occasions"]
    # The rivals' positions among the alternatives, and then the chosen one's.
    order: Int[Array, "alternatives occasions"]
    # As the last loyalty has them `marked`.
    bought: Bool[Array, "occasions alternatives"]
    traits: Float[Array, " traits"]
    # Whatever else a model needs of the person.
    extra: Any = None
    # In the same order, the values behind any columns that `x` leaves out; see `Owned`.
    sources: Float[Array, "alternatives occasions sources"] | None = None
    # As in `ChoiceSets`.
    waits: Float[Array, " occasions"] | None = None

    def at_decay(
        self, decay: Float[Array, " *occasions"] | None, ends: Any = None
    ) -> Float[Array, "rivals occasions columns"]:
        """`x` with its last column, loyalty, recomputed for any other decay."""
        if decay is None:
            return self.x
        states = loyalty_states(self.bought, decay, ends).T
        states = jnp.take_along_axis(states, self.order, axis=0, mode="clip")
        return jnp.concatenate([self.x[..., :-1], (states[:-1] - states[-1])[..., None]], axis=-1)


@final
class Owned(eqx.Module):
    """Many constants or other columns of one alternative each, which are not written out.

    Attributes:
        table: The column that each alternative has for each source, or -1.
        kept: The other columns, which `Gaps.x` has.
    """

    table: Int[Any, "alternatives sources"]
    kept: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, model: Composition, design: Design) -> Self | None:
        """Those whose coefficients are not random, if there are enough to repay it."""
        columns, count = design.columns, model.tastes.means.columns
        of_one = np.flatnonzero(columns.owners != EVERY_ALTERNATIVE)
        owned = np.setdiff1d(of_one, model.tastes.random)
        if len(owned) < FEWEST_INDEXED or model.utility.money is not None:
            return None
        table = np.full((len(design.alternatives), columns.sources[owned].max() + 1), -1, np.int32)
        table[columns.owners[owned], columns.sources[owned]] = owned
        return cls(table, tuple(np.setdiff1d(np.arange(count), owned).tolist()))

    def gaps(
        self, data: Gaps, location: Float[Array, " columns"]
    ) -> Float[Array, "rivals occasions"]:
        """What they add to each rival's utility, less the chosen alternative's."""
        assert data.sources is not None
        weights = jnp.append(location, 0)[self.table] * (self.table >= 0)
        if not runtime.plan().is_accelerator:
            levels = (weights[data.order] * data.sources).sum(axis=-1)
            return levels[:-1] - levels[-1]
        # That indexing has a scatter for its gradient, which a GPU adds up in any order.
        is_chosen = data.order[-1] == np.arange(len(weights))[:, None]
        is_before = (data.order[-1] > np.arange(len(weights) - 1)[:, None])[..., None]
        rivals = jnp.where(is_before, weights[:-1, None], weights[1:, None]) * data.sources[:-1]
        chosen = (is_chosen.T.astype(weights.dtype) @ weights) * data.sources[-1]
        return (rivals - chosen).sum(axis=-1)


def gaps_on_device(model: Composition, sets: ChoiceSets, choices: Int[Array, " occasions"]) -> Gaps:
    """One person's gaps, as `gaps_of` has them. Padding has the choice -1."""
    x, bought, reference = sets.x, sets.bought, jnp.maximum(choices, 0)[None]
    for term in (part.term for part in model.terms):
        bought = marked(term.attribute, sets.bought)
        if isinstance(term, FirstChoice):
            columns = term.along(sets.bought, 0).astype(x.dtype)
        else:
            columns = loyalty_states(bought, jnp.asarray(term.first_decay, x.dtype))[..., None]
        x = jnp.concatenate([x, columns], axis=-1)
    places = np.arange(x.shape[1] - 1)[:, None]
    order, turns = jnp.concatenate([places + (places >= reference), reference]), np.arange(len(x))
    present, x = sets.available[turns, order[:-1]] & (choices >= 0), x[turns, order]
    gaps, counted = (x[:-1] - x[-1]) * present[..., None], sets.chosen.any(axis=1)
    rest = order.astype(np.int16), bought, sets.traits
    return Gaps(gaps, present, counted, *rest, waits=sets.waits)


def estimated_decay(model: Composition, theta: Theta) -> Float[Array, ""] | None:
    """The decay of loyalty, if it is a parameter."""
    return next((part.at(theta).decay for part in model.terms if part.size), None)


def source_of(model: Composition, design: Design) -> tuple[Design, np.ndarray, np.ndarray]:
    """The first arguments of `gaps_of`."""
    attribute = model.terms[-1].term.attribute if model.terms else None
    return model.with_states(design), model.counted(design), marked(attribute, design.purchases)


def gaps_of(
    design: Design,
    counted: Bool[np.ndarray, " all"],
    purchases: Bool[np.ndarray, "all alternatives"],
    rows: Int[np.ndarray, "people occasions"],
    real: Bool[np.ndarray, "people occasions"],
    members: Int[np.ndarray, "people *occasions"],
    owned: Owned | None = None,
) -> Gaps:
    """Those on some rows of a design `with_states`, with the traits of these `members`."""
    reference = design.chosen[rows][:, None]
    places = np.arange(len(design.alternatives) - 1)[:, None]
    rivals = places + (places >= reference)
    present = design.available[rows[:, None], rivals] & real[:, None]
    dtype = runtime.working_dtype()
    columns = design.columns if owned is None else design.columns.only(list(owned.kept))
    order = np.concatenate([rivals, reference], axis=1).astype(np.int16)
    x = np.empty((*rivals.shape, len(columns.sources)), dtype)

    def fill(some: slice) -> None:
        block = columns.at(rows[some])
        people, turns = np.indices(block.shape[:2])[:, :, None]
        block = block[people, turns, order[some]]
        x[some] = (block[:, :-1] - block[:, -1:]) * present[some, ..., None]

    runtime.fill_in_slices(fill, len(x), x[0].size)
    bought = purchases[rows] & real[..., None]
    traits = design.traits[members].astype(dtype)
    waits = None if design.waits is None else design.waits[rows].astype(dtype)
    sources = owned and columns.values[rows[:, None], order, : owned.table.shape[1]].astype(dtype)
    arrays: Any = x, present, counted[rows] & real, order, bought, traits, None, sources, waits
    return Gaps(*arrays)
