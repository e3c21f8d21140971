"""Utility that changes with each purchase of a brand, and plans that foresee it (Prakhya 2005)."""

import dataclasses
import itertools
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from dchoice import runtime
from dchoice.choice.part import ChoiceSets, Coefficients, Description, Theta, Utilities
from dchoice.choice.terms.base import Bought, Memory
from dchoice.choice.terms.plans.first_stage import (
    Planner,
    Plans,
    check_size,
    distinct,
    expectations_of,
    states_of,
)
from dchoice.data.choices.grid import Grid
from dchoice.data.coding.design import Coding, Design
from dchoice.estimation.parameters import Each
from dchoice.kernels import planning

_SOLVED = (
    "In a solved plan a reward's effect levels off, so real panels seldom bound it. Prakhya's own "
    "estimator is linear in the rewards: pass estimator='hotz-miller'. Or give them `bounds`."
)
_FOLLOWED = "Few choices follow the later updates. Lower `updates` or `horizon`."


class Perceptions(NamedTuple):
    """By alternative and state: the utility gained (gamma) and the reward (c); then the g's."""

    gains: Float[Any, "alternatives states"]
    rewards: Float[Any, "alternatives states"]
    reduction: Float[Any, " alternatives"]


@final
class Experience(Memory):
    """The state counts each brand's purchases. Utility becomes the value of today's choice.

    Its parameters are the updates, the rewards, their updates and the reductions. With a first
    stage, what a person expects is an input on each observed occasion; along any other path it is
    looked up in `expected`, which has a case for each of the `offers` and each state.
    """

    planner: Planner = eqx.field(static=True)
    brands: int = eqx.field(static=True)
    alternatives: int = eqx.field(static=True)
    # The brand whose first reward is no parameter, and that reward.
    anchor: tuple[int, float] | None = eqx.field(static=True)
    offers: Bool[Any, "offers alternatives"] | None = None
    expected: planning.Expectations | None = None

    @classmethod
    def of(cls, coding: Coding, planner: Planner, base_reward: float | None) -> Self:
        """Experience of a sample's brands."""
        brands, horizon = coding.brands, planner.horizon
        # With an outside option no brand is the base, and the first takes its place.
        place = brands.index(coding.base) if coding.base in brands else 0
        anchor = None if base_reward is None else (place, float(base_reward))
        by_update = [f"[{brand},{k + 1}]" for brand in brands for k in range(planner.updates)]
        updates = [f"update{each}" for each in by_update]
        rewards = [f"reward[{b}]" for k, b in enumerate(brands) if k != place or not anchor]
        real = updates + (rewards + [f"reward_update{each}" for each in by_update]) * (horizon > 1)
        reductions = [f"reduction[{brand}]" for brand in brands if horizon > 2]
        facts, notes = {}, []
        features: dict[str, list[str]] = (
            {"utility that changes with use": updates} if updates else {}
        )
        if horizon > 1:
            plans = f"{horizon} periods at discount {planner.discount}"
            facts["Plans"] = f"{plans}, {planner.estimator}"
            features[f"plans of {plans}"] = []
            notes += [f"The first reward of {brands[place]} is {anchor[1]:.4g}."] if anchor else []
        if planner.has_first_stage:
            notes.append(
                "Standard errors allow for the first stage; the likelihood takes it as known."
            )
        is_solved = planner.estimator == "full"
        reward = 1.0 if anchor is None else anchor[1]
        about = Description(
            real + reductions,
            (Each("real", len(real)), Each("unit", len(reductions))),
            [reward * (label in rewards) for label in real + reductions],
            facts,
            notes,
            features,
            lacks="updates",
            remedy=(("reward", "reward_update", "reduction"), _SOLVED if is_solved else _FOLLOWED),
            # Looking ahead multiplies the formula's effect.
            damping=1 / (1 + planner.discount) ** (horizon > 1),
        )
        part = cls(planner, len(brands), len(coding.alternatives), anchor, about=about)
        if planner.estimator != "simulation":
            check_size(100.0 * part.alternatives * part.work, "The plans")
        return part

    @property
    def follows_choices(self) -> bool:
        return self.planner.updates > 0

    @property
    def work(self) -> int:
        planner, count = self.planner, self.alternatives
        return count * planner.horizon if planner.has_first_stage else 1 + planner.plans(count)

    def perceptions(self, theta: Theta) -> Perceptions:
        """Its parameters by role. NumPy arrays work too."""
        xp, own = theta.__array_namespace__(), self.own(theta)
        brands, updates, horizon = self.brands, self.planner.updates, self.planner.horizon
        sizes = [brands * updates, brands - (self.anchor is not None), brands * updates]
        ends = [*np.cumsum([0, *sizes]), None]
        gains, first, changes, reduction = (own[a:b] for a, b in itertools.pairwise(ends))
        pad = np.eye(self.alternatives, brands, dtype=theta.dtype)
        so_far = np.tri(updates + 1, updates, -1, dtype=theta.dtype).T
        gains = pad @ gains.reshape(brands, updates) @ so_far
        if horizon == 1:
            return Perceptions(gains, 0 * gains, 0 * gains[:, 0])
        if self.anchor is not None:
            first = xp.insert(first, *self.anchor)
        rewards = pad @ (first[:, None] - changes.reshape(brands, updates) @ so_far)
        reduction = pad @ Each("unit").natural(reduction) if horizon > 2 else 0 * gains[:, 0]
        return Perceptions(gains, rewards, reduction)

    def start(
        self, theta: Theta, weights: Coefficients, sets: ChoiceSets, inputs: PyTree
    ) -> tuple[Array, None]:
        return jnp.zeros((self.alternatives, 1), np.int32), None

    def advance(self, theta: Theta, state: Array, bought: Bought, news: None) -> Array:
        return jnp.minimum(state + bought, self.planner.updates)

    def states(self, theta: Theta, start: Array, bought: Array, news: None) -> Array:
        return jnp.minimum(bought.cumsum(axis=0) - bought, self.planner.updates)

    def utility(
        self,
        theta: Theta,
        utility: Utilities,
        weights: Coefficients,
        states: Int[Array, "occasions alternatives #points"],
        news: None,
        sets: ChoiceSets,
        inputs: planning.Expectations | None,
    ) -> Utilities:
        occasions, count, points = shape = jnp.broadcast_shapes(utility.shape, states.shape)
        utility, state, available = (
            jnp.broadcast_to(each, shape).swapaxes(0, 1).reshape(count, -1)
            for each in (utility, states, sets.available[..., None])
        )
        expected = jax.tree.map(lambda each: each.repeat(points, axis=0), inputs)
        if self.offers is not None:
            offer = jnp.argmax((self.offers == sets.available[:, None]).all(axis=-1), axis=1)
            places = (self.planner.updates + 1) ** np.arange(self.brands)[::-1]
            case = offer.repeat(points), places @ state[: self.brands]
            expected = jax.tree.map(lambda table: table[case], self.expected)
        values = self.planned(theta, utility, state, available, expected)
        return values.reshape(count, occasions, points).swapaxes(0, 1)

    def planned(
        self,
        theta: Theta,
        utility: planning.Table,
        state: Int[Array, "alternatives cases"],
        available: Bool[Array, "alternatives #cases"],
        expected: planning.Expectations | None,
    ) -> planning.Table:
        """Each choice's value, from the formula's utility. Without `expected`, plans are solved."""
        planner = self.planner
        gains, rewards, reduction = self.perceptions(theta)
        here = state[:, None] == np.arange(planner.updates + 1)[:, None]
        gain, reward = ((table[..., None] * here).sum(axis=1) for table in (gains, rewards))
        if planner.horizon == 1:
            return utility + gain
        if expected is not None:
            return expected.values(utility + gain, reward, reduction)
        return planning.solved_values(
            utility + gain, reward, reduction, available, planner.discount, planner.horizon
        )

    def inputs(self, design: Design, members: Int[np.ndarray, " people"]) -> PyTree:
        if not self.planner.has_first_stage or self.offers is not None:
            return None
        rows = design.rows_of(members)[0]
        states = states_of(design, self.planner.updates)[rows]
        return self._expected(design, states, design.available[rows])

    def for_any_path(self, design: Design) -> Self:
        if not self.planner.has_first_stage:
            return self
        levels = self.planner.updates + 1
        offers = distinct(design.available)[0].astype(bool)
        cases = float(levels) ** self.brands * len(offers)
        check_size(cases * self.alternatives * self.work, "Simulating")
        states = np.indices([levels] * self.brands).reshape(self.brands, -1).T
        states = np.pad(states, ((0, 0), (0, self.alternatives - self.brands)))
        expected = self._expected(design, *np.broadcast_arrays(states, offers[:, None]))
        return dataclasses.replace(self, offers=offers, expected=expected)

    def plans(
        self, design: Design, states: np.ndarray, available: np.ndarray
    ) -> tuple[Plans, Int[np.ndarray, "*cases"]]:
        """The plans of the distinct cases among these, and which of them each case is."""
        cases, where = distinct(np.concatenate([states, available], axis=-1))
        states, available = np.split(cases, 2, axis=1)
        learned = design.coding.learned
        return Plans.of(self.planner, learned, states, available > 0, design.inside), where

    def check(self, grid: Grid) -> None:
        if self.follows_choices:
            super().check(grid)

    def _expected(self, design: Design, states: np.ndarray, available: np.ndarray) -> PyTree:
        plans, case = self.plans(design, states, available)
        dtype = runtime.working_dtype()
        with runtime.precision():
            found = expectations_of(plans, design.coding.learned["counts"], self.planner.discount)
        return jax.tree.map(lambda table: np.asarray(table, dtype)[case], found)
