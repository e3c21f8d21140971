"""Utility that changes with each purchase of a brand, and plans that foresee it (Prakhya 2005)."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from dchoice import runtime
from dchoice.choice.part import Description
from dchoice.choice.terms.base import PLANS, Beta, Bought, Occasion, Term, declared
from dchoice.choice.terms.bound import Bound, Mechanism, Setting
from dchoice.choice.terms.plans.first_stage import (
    Planner,
    Plans,
    check_size,
    count_choices,
    distinct,
    expectations_of,
    states_of,
)
from dchoice.data.choices.grid import Grid
from dchoice.data.coding.design import Design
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


@dataclasses.dataclass(frozen=True)
class Planning(Mechanism):
    """The arguments of `ForwardLookingLogit` that are its own."""

    planner: Planner
    base_reward: float | None

    @property
    def _kinds(self) -> dict[str, str]:
        planner = self.planner
        present = {
            "values": True,
            "updates": planner.updates > 0,
            "plans": planner.horizon > 1,
            "first stage": planner.has_first_stage,
        }
        return {kind: "plans" for kind, holds in present.items() if holds}

    def _learn(self, design: Design, grid: Grid) -> dict[str, Any]:
        if not self.planner.has_first_stage:
            return {}
        states = states_of(design, self.planner.updates)
        return count_choices(states, design.chosen, design.weights[design.person])

    def _bind(self, setting: Setting) -> list[Bound]:
        coding, planner = setting.coding, self.planner
        brands, count, horizon = coding.brands, len(coding.alternatives), planner.horizon
        # With an outside option no brand is the base, and the first takes its place.
        place = brands.index(coding.base) if coding.base in brands else 0
        anchor = None if self.base_reward is None else (place, float(self.base_reward))
        by_update = [f"[{brand},{k + 1}]" for brand in brands for k in range(planner.updates)]
        updates = [f"update{index}" for index in by_update]
        rewards = [f"reward[{b}]" for k, b in enumerate(brands) if k != place or not anchor]
        later = [f"reward_update{index}" for index in by_update]
        real = updates + (rewards + later) * (horizon > 1)
        reductions = [f"reduction[{brand}]" for brand in brands if horizon > 2]
        facts, notes = {}, []
        features = {"utility that changes with use": updates} if updates else {}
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
        about = Description(
            real + reductions,
            facts=facts,
            notes=notes,
            features=features,
            lacks="updates",
            remedy=(("reward", "reward_update", "reduction"), _SOLVED if is_solved else _FOLLOWED),
            # Looking ahead multiplies the formula's effect.
            damping=1 / (1 + planner.discount) ** (horizon > 1),
        )
        work = count * horizon if planner.has_first_stage else 1 + planner.plans(count)
        if planner.estimator != "simulation":
            check_size(100.0 * count * work, "The plans")
        gains, looks_ahead = np.zeros((len(brands), planner.updates)), horizon > 1
        experience = Experience(
            gains,
            np.full(len(rewards) * looks_ahead, 1.0 if anchor is None else anchor[1]),
            gains[: len(brands) * looks_ahead],
            np.full(len(reductions), 0.5),
            *(planner, len(brands), count, anchor, work),
        )
        moves = planner.updates > 0
        return [setting.bind(experience, about, has_state=moves, follows_choices=moves, work=work)]


@final
class Experience(Term):
    """The state counts each brand's purchases. Utility becomes the value of today's choice.

    With a first stage, what a person expects is an input on each observed occasion; along any other
    path it is looked up in `expected`, which has a case for each of the `offers` and each state.
    """

    updates: Float[Any, "brands updates"] = declared("real")
    rewards: Float[Any, " rewards"] = declared("real")
    reward_updates: Float[Any, "brands updates"] = declared("real")
    reductions: Float[Any, " brands"] = declared("unit")
    planner: Planner = declared("static")
    brands: int = declared("static")
    alternatives: int = declared("static")
    # The brand whose first reward is no parameter, and that reward.
    anchor: tuple[int, float] | None = declared("static")
    work: int = declared("static")
    offers: Bool[Any, "offers alternatives"] | None = None
    expected: planning.Expectations | None = None
    _broadcasts: ClassVar[bool] = True
    _stage: ClassVar[int] = PLANS

    def perceptions(self) -> Perceptions:
        """Its parameters as tables. NumPy arrays work too."""
        xp, dtype = self.updates.__array_namespace__(), self.updates.dtype
        count = self.planner.updates
        pad = np.eye(self.alternatives, self.brands, dtype=dtype)
        so_far = np.tri(count + 1, count, -1, dtype=dtype).T
        gains = pad @ self.updates @ so_far
        if self.planner.horizon == 1:
            return Perceptions(gains, 0 * gains, 0 * gains[:, 0])
        first = self.rewards if self.anchor is None else xp.insert(self.rewards, *self.anchor)
        rewards = pad @ (first[:, None] - self.reward_updates @ so_far)
        reduction = pad @ self.reductions if len(self.reductions) else 0 * gains[:, 0]
        return Perceptions(gains, rewards, reduction)

    def init(self, beta: Beta, x: Occasion) -> Int[Array, "alternatives *points"]:
        return jnp.zeros(x.available.shape, np.int32)

    def update(self, beta: Beta, state: Array, x: Occasion, bought: Bought) -> Array:
        return jnp.minimum(state + bought, self.planner.updates)

    def _news(self, beta: Beta, occasions: Occasion, inputs: PyTree) -> PyTree:
        return inputs

    def _on_occasions(self, utility: Array, beta: Beta, states: PyTree, x: Occasion) -> Array:
        """Occasions and points lie along one axis of cases, which a CPU vectorises."""
        states = np.zeros((), np.int32) if states is None else states
        occasions, count, points = shape = jnp.broadcast_shapes(utility.shape, states.shape)
        utility, state, available = (
            jnp.broadcast_to(array, shape).swapaxes(0, 1).reshape(count, -1)
            for array in (utility, states, x.available)
        )
        expected = jax.tree.map(lambda table: table.repeat(points, axis=0), x.news)
        if self.offers is not None:
            offer = jnp.argmax((self.offers == x.available[:, None, :, 0]).all(axis=-1), axis=1)
            places = (self.planner.updates + 1) ** np.arange(self.brands)[::-1]
            case = offer.repeat(points), places @ state[: self.brands]
            expected = jax.tree.map(lambda table: table[case], self.expected)
        values = self.planned(utility, state, available, expected)
        return values.reshape(count, occasions, points).swapaxes(0, 1)

    def planned(
        self,
        utility: planning.Table,
        state: Int[Array, "alternatives cases"],
        available: Bool[Array, "alternatives #cases"],
        expected: planning.Expectations | None,
    ) -> planning.Table:
        """Each choice's value, from the formula's utility. Without `expected`, plans are solved."""
        planner = self.planner
        gains, rewards, reduction = self.perceptions()
        here = state[:, None] == np.arange(planner.updates + 1)[:, None]
        gain, reward = ((table[..., None] * here).sum(axis=1) for table in (gains, rewards))
        if planner.horizon == 1:
            return utility + gain
        if expected is not None:
            return expected.values(utility + gain, reward, reduction)
        return planning.solved_values(
            utility + gain, reward, reduction, available, planner.discount, planner.horizon
        )

    def _inputs(self, design: Design, members: Int[np.ndarray, " people"]) -> PyTree:
        if not self.planner.has_first_stage or self.offers is not None:
            return None
        rows = design.rows_of(members)[0]
        states = states_of(design, self.planner.updates)[rows]
        return self._expected(design, states, design.available[rows])

    def _for_any_path(self, design: Design) -> Self:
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
        self, design: Design, states: np.ndarray, available: np.ndarray, seed: int = 0
    ) -> tuple[Plans, Int[np.ndarray, "*cases"]]:
        """The plans of the distinct cases among these, and which of them each case is."""
        cases, where = distinct(np.concatenate([states, available], axis=-1))
        states, available = np.split(cases, 2, axis=1)
        learned = design.coding.learned
        return Plans.of(self.planner, learned, states, available > 0, design.inside, seed), where

    def _expected(self, design: Design, states: np.ndarray, available: np.ndarray) -> PyTree:
        plans, case = self.plans(design, states, available)
        dtype, counts = runtime.working_dtype(), design.coding.learned["counts"]
        with runtime.precision():
            expected = expectations_of(plans, counts, self.planner.discount)
        return jax.tree.map(lambda table: np.asarray(table, dtype)[case], expected)
