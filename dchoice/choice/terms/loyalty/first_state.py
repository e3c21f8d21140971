"""The loyalty state at a household's first occasion, summed out (Simonov et al. 2019, eq. 4).

Only the occasions up to the first purchase depend on it. Their probability is kept as a ratio to
that without loyalty, so the correction is a term added to the likelihood of `initial="zero"`.
Arrays end in an axis of draws or of households; coefficients have loyalty last.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dchoice import runtime
from dchoice.choice.terms.loyalty.attribute import Attribute
from dchoice.choice.terms.price_process import own_attributes, price_states_of
from dchoice.data.coding.design import Design
from dchoice.kernels import markov
from dchoice.kernels.linalg import reduced
from dchoice.kernels.logit import ABSENT

Coefficients = Float[Array, "columns draws"]


class OwnColumns(NamedTuple):
    """A household's own columns, which hold in every price state, and its first price state."""

    x: Float[Any, "steady alternatives #draws"]
    state: Int[Any, " #draws"]


class FirstOccasions(NamedTuple):
    """A household's first occasions; the `early` ones come before its state is known."""

    x: Float[Any, "columns alternatives occasions #draws"]
    available: Bool[Any, "alternatives occasions #draws"]
    early: Bool[Any, "occasions #draws"]
    bought: Bool[Any, "brands #draws"]

    def log_evidence(self, beta: Coefficients, law: "FirstState") -> markov.Law:
        """log P(the early choices | each first state), less that without loyalty."""
        utility = jnp.where(self.available, weigh(self.x, beta[:-1]), ABSENT)
        odds = jnp.exp(utility - jax.lax.stop_gradient(reduced(jnp.maximum, jnp.max, utility)))
        shares = odds[: len(self.bought)] * (self.early / reduced(jnp.add, jnp.sum, odds))
        ratios = markov.loyal_ratios(law.by_level(shares, 0), beta[-1])
        return law.by_level(self.bought * beta[-1], 0) - markov.summed_log_ratios(ratios)


@final
class FirstState(eqx.Module):
    """The estimated process of prices, which gives the first state's law for any tastes."""

    attributes: Float[Any, "moving states alternatives"]
    log_available: Float[Any, "states alternatives"]
    # For a chain, a row for each first price state: where prices stood long before it.
    frequencies: Float[Any, "#states states"]
    backward: Float[Any, "states states"] | None
    moving: tuple[int, ...] = eqx.field(static=True)
    brands: int = eqx.field(static=True)
    rounds: int = eqx.field(static=True)
    attribute: Attribute | None = eqx.field(static=True)

    @classmethod
    def of(cls, process: dict[str, Any], brands: int, attribute: Attribute | None) -> Self:
        """From the plain data of `estimate_process`."""
        arrays = [np.moveaxis(process["shelves"], -1, 0)]
        arrays += [process[name] for name in ("log_available", "frequencies", "backward")]
        return cls(*arrays, tuple(process["moving"]), brands, process["rounds"], attribute)  # type: ignore[call-arg]

    @property
    def members(self) -> Float[np.ndarray, "alternatives states"]:
        """One where an alternative gains from a first state."""
        if self.attribute is None:
            return np.eye(self.log_available.shape[1], self.brands)
        return self.attribute.members

    def by_level(self, values: Array, axis: int, total: Callable = jnp.sum) -> Array:
        """The brands' total for each of an attribute's levels, and then any outside option's."""
        if self.attribute is None:
            return values
        groups = [np.flatnonzero(column) for column in self.members.T]
        groups += [np.array([k]) for k in range(self.brands, values.shape[axis])]
        parts = ([jax.lax.index_in_dim(values, int(k), axis) for k in group] for group in groups)
        return jnp.stack([total(jnp.concatenate(part, axis), axis) for part in parts], axis)

    @property
    def work(self) -> int:
        """The cost of one law, in units of a logit's array element."""
        return self.log_available.size * (1 + markov.ROUND * self.rounds)

    def log_law(
        self, probabilities: Callable, states: Float[Array, "alternatives brands"], home: OwnColumns
    ) -> markov.Law:
        """log P(each first state), from the choices' `probabilities(x, log_available, state)`."""
        steady = jnp.broadcast_to(home.x[:, None, :, 0], (len(home.x), *self.log_available.shape))
        order = np.argsort([*self.moving, *self._steady(len(self.moving) + len(steady))])
        x = jnp.moveaxis(jnp.concatenate([self.attributes, steady])[order], 0, -1)
        shares = jax.vmap(lambda state: probabilities(x, self.log_available, state), 1, 1)
        return markov.log_first_law_of(
            self.by_level(shares(states[..., None]), 2), self._prices(home)
        )

    def logit_log_law(self, beta: Coefficients, home: OwnColumns) -> markov.Law:
        """The same under a linear logit, for less work by a factor of the number of brands."""
        moving, steady = np.array(self.moving, int), self._steady(len(beta) - 1)
        utility = weigh(self.attributes[..., None], beta[moving]) + weigh(home.x, beta[steady])
        utility += self.log_available[..., None]
        levels = self.by_level(utility, 1, jax.nn.logsumexp)
        return markov.log_first_law(levels, beta[-1], self.members.shape[1], self._prices(home))

    def _steady(self, columns: int) -> Int[np.ndarray, " steady"]:
        return np.setdiff1d(np.arange(columns), self.moving)

    def _prices(self, home: OwnColumns) -> markov.Prices:
        if self.backward is None:
            return markov.Prices(self.frequencies.T)
        first = jax.nn.one_hot(home.state, len(self.backward), dtype=self.backward.dtype, axis=0)
        return markov.Prices(
            jnp.asarray(self.frequencies)[home.state].T, self.backward, first, self.rounds
        )

    def rough(self) -> Self:
        """A cheap approximation, with the mean prices for all."""
        offered = self.frequencies.mean(axis=0)[:, None] * jnp.exp(self.log_available)
        means = (offered * self.attributes).sum(axis=1, keepdims=True) / offered.sum(axis=0)
        return dataclasses.replace(
            self,
            attributes=means,
            log_available=jnp.log(offered.sum(axis=0, keepdims=True)),
            frequencies=jnp.ones((1, 1), means.dtype),
            backward=None,
            rounds=0,
        )


def weigh(x: Float[Array, "columns *shape #draws"], beta: Coefficients) -> Array:
    """Sum x * beta over the columns. Spelled out, it fuses with what follows."""
    blank = jnp.zeros((*x.shape[1:-1], beta.shape[-1]), beta.dtype)
    return functools.reduce(jnp.add, (x[k] * beta[k] for k in range(len(beta))), blank)


def early_lengths(design: Design) -> Int[np.ndarray, " people"]:
    """How many occasions each person has up to and including the first purchase."""
    turns = np.where(design.purchases.any(axis=1), design.turn + 1, design.lengths[design.person])
    return np.minimum.reduceat(turns, design.firsts)


def homes(design: Design, process: dict[str, Any]) -> OwnColumns:
    """Every household's `OwnColumns`, along a leading axis."""
    formula = design.columns.only(slice(process["pooled"].shape[1]))
    plain = dataclasses.replace(design, columns=formula)
    steady = np.delete(own_attributes(plain, process["pooled"]), process["moving"], axis=-1)
    state = price_states_of(plain.first(1), process).astype(np.int32)
    return OwnColumns(runtime.in_precision(steady.swapaxes(1, 2)[..., None]), state[:, None])


def openings(design: Design, members: Int[np.ndarray, " people"]) -> FirstOccasions:
    """Some households' `FirstOccasions`, along a leading axis."""
    lengths = early_lengths(design)[members, None]
    turns = np.arange(lengths.max())
    rows = design.firsts[members, None] + np.minimum(turns, lengths - 1)
    x = runtime.in_precision(design.x[rows][..., : len(design.coding.labels)].swapaxes(1, 3))
    bought = design.purchases[rows[:, -1]][:, design.inside]
    arrays = x, design.available[rows].swapaxes(1, 2), turns < lengths, bought
    return FirstOccasions(*(array[..., None] for array in arrays))
