"""The sampler's steps for screening: each household's screens, and then their law.

Given the screens, the rest of the sampler sees an ordinary likelihood. A level that a household has
bought is not screened, and its threshold is above what it has paid, so only the rest is proposed.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from dchoice import runtime
from dchoice.choice.composition import Composition
from dchoice.choice.hierarchical.households import ChoiceHouseholds
from dchoice.choice.hierarchical.places import Places
from dchoice.choice.part import Coefficients
from dchoice.choice.terms.screens import Screens
from dchoice.data.coding.design import Design
from dchoice.data.coding.formulas import SCREENED
from dchoice.estimation.sampling.gibbs import GibbsState
from dchoice.estimation.sampling.hierarchy import Hierarchy, HouseholdTastes
from dchoice.estimation.sampling.interweaving import surrogate_gradient
from dchoice.kernels.logit import softplus

People = Float[Array, " people"]
Latent = Float[Any, "personal people"]
# In an iteration: the levels that each household reconsiders, and the steps of the thresholds' law.
_FLIPS, _WALK = 3, 12


@final
class Screeners(ChoiceHouseholds):
    """`given` takes the common parameters but those of screening, which stand at `own` among all.

    Attributes:
        unbought, spare: Each household's levels, with the `spare` ones that it never bought first.
        prices, paid: The logs of those that it was offered, and of the highest that it paid.
    """

    screens: Latent
    unbought: Int[Any, "levels people"]
    spare: Int[Any, " people"]
    prices: Float[Any, "offers people"] | None
    paid: Float[Any, " people"] | None
    own: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, model: Composition, design: Design) -> Self:
        """The households of a design. At first none screens anything."""
        part, plain = model.term(Screens), ChoiceHouseholds.of(model, design)
        assert part is not None
        columns = design.columns.only(slice(*dict(part.columns)[SCREENED])).dense  # type: ignore[misc]
        purchases = design.purchases & model.counted(design)[:, None]
        bought = (part.term.levels(columns) & purchases[..., None]).any(axis=1)
        bought = np.logical_or.reduceat(bought, design.firsts).T
        screens, prices, paid = 0.0 * bought, None, None
        if part.term.has_threshold:
            logs = np.log(np.maximum(columns[..., -1], 1e-30))
            highest = logs.max(axis=1, where=purchases, initial=-np.inf)
            paid = np.maximum.reduceat(highest, design.firsts)
            offered = np.where(design.available & design.inside, logs, -np.inf)
            each = [np.unique(k) for k in np.split(offered, design.firsts[1:])]
            prices = np.stack([np.resize(k, max(map(len, each))) for k in each], axis=1)
            screens = np.vstack([screens, np.full(len(each), 2 * columns[..., -1].max())])
        places = Places.of(model)
        own: Any = np.searchsorted(places.common, part.own(np.arange(places.size)))
        unbought, spare = np.argsort(bought, axis=0, kind="stable"), (~bought).sum(axis=0)
        arrays = screens, unbought.astype(np.int32), spare.astype(np.int32), prices, paid
        fields: Any = plain.choices, plain.model, plain.common, plain.traits
        fields += (*runtime.in_precision(arrays), tuple(map(int, own)))
        return cls(*fields, floors=plain.floors)  # type: ignore[misc]

    @property
    def latent(self) -> Latent:
        return self.screens

    def given(self, common: Float[Array, " others"]) -> Self:
        whole = jnp.zeros(len(self.common), common.dtype).at[self._others].set(common)
        return dataclasses.replace(self, common=whole)

    def information(self, tastes: HouseholdTastes) -> Float[Array, "columns columns people"]:
        return super().information(tastes)[: len(tastes), : len(tastes)]

    def swept(self, step: Callable, state: GibbsState, hierarchy: Hierarchy) -> GibbsState:
        common, others, own = state.z["common"], self._others, np.array(self.own)
        names = "common_sd", "common_mean", "common_start"
        rest = hierarchy._replace(**{name: getattr(hierarchy, name)[others] for name in names})
        households = dataclasses.replace(self, screens=state.z["latent"])
        state = step(state._replace(z=state.z | {"common": common[others]}), households, rest)
        key, for_households, for_shares, for_law = jax.random.split(state.rng_key, 4)
        households, levels = households.given(state.z["common"]), len(self.unbought)
        screens, loglik = households._redrawn(for_households, state, common[own])
        of_shares, of_law = (_Law(hierarchy, places) for places in np.split(own, [levels]))
        values = of_shares.odds(for_shares, common[own[:levels]], screens[:levels])
        if self.prices is not None:
            law, thresholds = of_law.walk(for_law, common[own[levels:]], screens[-1], self.prices)
            values, screens = jnp.append(values, law), screens.at[-1].set(thresholds)
        common = common.at[others].set(state.z["common"]).at[own].set(values)
        rough = dataclasses.replace(households, screens=screens).rough()
        z = state.z | {"common": common, "latent": screens, "loglik": loglik}
        return state._replace(z=z, gradient=surrogate_gradient(rough, z["tastes"]), rng_key=key)

    @property
    def _others(self) -> Int[np.ndarray, " others"]:
        return np.setdiff1d(np.arange(len(self.common)), self.own)

    def _weights(self, tastes: HouseholdTastes) -> Coefficients:
        return jnp.vstack([super()._weights(tastes), self.screens.astype(tastes.dtype)])

    def _redrawn(
        self, key: PRNGKeyArray, state: GibbsState, values: Array
    ) -> tuple[Latent, People]:
        """Draw a few of each household's flags given the rest, and propose a threshold."""
        levels, dtype = len(self.unbought), self.screens.dtype
        flips, rows = min(levels, _FLIPS), np.arange(len(self.screens))[:, None]
        uniforms = jax.random.uniform(key, (flips + 2, len(self.spare)), dtype, 1e-30)
        log_odds = jnp.pad(values[:levels], (0, len(rows) - levels))[:, None]
        thresholds = 0 * uniforms[0]
        if self.paid is not None:
            thresholds = _between(values[levels:], self.paid, jnp.inf + thresholds, uniforms[-1])

        def attempt(turn: Array, current: tuple) -> tuple:
            (screens, loglik), is_flip, uniform = current, turn < flips, uniforms[turn]
            place = (state.i * flips + turn) % jnp.maximum(self.spare, 1)
            level = jnp.where(rows[:levels] == place, self.unbought, 0).sum(axis=0)
            is_moved = jnp.where(is_flip, (rows == level) & (self.spare > 0), rows == levels)
            proposed = jnp.where(is_moved, jnp.where(is_flip, 1 - screens, thresholds), screens)
            reached = dataclasses.replace(self, screens=proposed)(state.z["tastes"])[0]
            gain = reached - loglik + (log_odds * (proposed - screens)).sum(axis=0)
            is_taken = jnp.log(uniform) - is_flip * jnp.log1p(-uniform) < gain
            return jnp.where(is_taken, proposed, screens), jnp.where(is_taken, reached, loglik)

        tries = flips + (self.paid is not None)
        return jax.lax.fori_loop(0, tries, attempt, (self.screens, state.z["loglik"]))


class _Law(NamedTuple):
    """Draws of the common parameters at some `places`, given the households' screens."""

    hierarchy: Hierarchy
    places: Int[np.ndarray, " some"]

    def log_prior(self, values: Array) -> Array:
        centres, sds = self.hierarchy.common_mean, self.hierarchy.common_sd
        return -(((values - centres[self.places]) / sds[self.places]) ** 2) / 2

    def odds(self, key: PRNGKeyArray, odds: Float[Array, " levels"], flags: Latent) -> Array:
        """The shares' log odds. A uniform prior's posterior proposes; the true prior accepts."""
        for_counts, for_uniforms = jax.random.split(key)
        counts = self.hierarchy.weighed(jnp.stack([flags, 1 - flags])).sum(axis=-1)
        yes, no = jax.random.loggamma(for_counts, 1 + counts, dtype=odds.dtype)
        both = jnp.stack([odds, yes - no])
        before, after = self.log_prior(both) + softplus(both) + softplus(-both)
        uniforms = jax.random.uniform(for_uniforms, odds.shape, odds.dtype)
        return jnp.where(jnp.log(uniforms) < after - before, both[1], odds)

    def walk(
        self,
        key: PRNGKeyArray,
        law: Float[Array, " 2"],
        thresholds: People,
        prices: Float[Array, "offers people"],
    ) -> tuple[Float[Array, " 2"], People]:
        """Move the logs of the thresholds' median and sd, and then draw the thresholds again.

        A threshold matters only by the two offered prices that it lies between. Given no more than
        those, the law moves much further than it could given the thresholds.
        """
        passes = prices <= jnp.log(thresholds)
        low = prices.max(axis=0, where=passes, initial=-jnp.inf)
        high = prices.min(axis=0, where=~passes, initial=jnp.inf)

        def log_density(at: Array) -> Array:
            below, above, _ = _chances(at, low, high)
            mass = jnp.maximum(abs(above - below), jnp.finfo(at.dtype).tiny)
            return self.hierarchy.weighed(jnp.log(mass)).sum() + self.log_prior(at).sum()

        def step(current: tuple, randoms: PyTree) -> tuple:
            (at, density), (normal, (size, uniform)) = current, randoms
            trial = at + jnp.exp(-4 * size) * normal * jnp.array([0.5, 1], at.dtype)
            is_taken = jnp.log(uniform) < (reached := log_density(trial)) - density
            return (jnp.where(is_taken, trial, at), jnp.where(is_taken, reached, density)), None

        keys = jax.random.split(key, 3)
        normals = jax.random.normal(keys[0], (_WALK, 2), law.dtype)
        randoms = normals, jax.random.uniform(keys[1], (_WALK, 2), law.dtype)
        (law, _), _ = jax.lax.scan(step, (law, log_density(law)), randoms)
        return law, _between(law, low, high, jax.random.uniform(keys[2], low.shape, law.dtype))


def _chances(law: Array, low: People, high: People) -> tuple[People, People, People]:
    """The chance of lying beyond each of two logs, counted from the tail on that `side`."""
    low, high = ((end - law[0]) * jnp.exp(-law[1]) for end in (low, high))
    side = jnp.where(low > 0, -1, 1)
    return ndtr(side * low), ndtr(side * high), side


def _between(law: Array, low: People, high: People, uniforms: People) -> People:
    """Thresholds from their law, given that their logs lie between these."""
    below, above, side = _chances(law, low, high)
    z = side * jnp.clip(ndtri(below + uniforms * (above - below)), -30, 30)
    # Rounding must not take one across a price, even in a draw that is kept in single precision.
    margin = jnp.minimum(1e-6, (high - low) / 2)
    return jnp.exp(jnp.clip(law[0] + jnp.exp(law[1]) * z, low + margin, high - margin))
