"""A forward-looking logit bound to the coding of its estimation sample."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, PyTree

from dchoice import runtime
from dchoice.data.choice_panel import ChoicePanel
from dchoice.data.design import Coding, Design
from dchoice.errors import DchoiceError, warn
from dchoice.estimation.inference.covariance import sum_by
from dchoice.estimation.parameters import Each, Parameters
from dchoice.kernels.logit import ABSENT
from dchoice.models.bound import Theta
from dchoice.models.forward.first_stage import (
    Plans,
    check_size,
    count_choices,
    distinct,
    expectations_of,
    states_of,
)
from dchoice.models.forward.kernel import ForwardChooser, ForwardKernel
from dchoice.models.gaps import padded_rows
from dchoice.models.screening import Screen
from dchoice.models.sequences import BoundSequences
from dchoice.models.simulation import Chooser

_SETTLING_CHOICES = 400_000
_MOST_ROUNDS = 60
_SETTLED = 1e-3


class BoundForward(BoundSequences):
    """With a first stage, its counts are in `coding.learned`."""

    title = "Forward-looking logit"

    def __init__(self, model: Any, coding: Coding) -> None:
        super().__init__(model, coding)
        brands = self.brands
        plans = model.horizon > 1
        means = self.columns.means
        # With an outside option no brand is the base, and the first takes its place.
        anchor = brands.index(coding.base) if coding.base in brands else 0
        self._anchor = None if model.base_reward is None else (anchor, float(model.base_reward))
        by_update = [f"[{brand},{k + 1}]" for brand in brands for k in range(model.updates)]
        rewards = [f"reward[{b}]" for k, b in enumerate(brands) if k != anchor or not self._anchor]
        real = [f"update{each}" for each in by_update]
        real += (rewards + [f"reward_update{each}" for each in by_update]) * plans
        reductions = [f"reduction[{brand}]" for brand in brands if model.horizon > 2]
        self.parameters = Parameters(
            (*self.columns.parameter_labels, *real, *reductions),
            (*means.blocks, Each("real", len(real)), Each("unit", len(reductions))),
            means.ridge(),
        )
        if model.estimator != "simulation":
            check_size(100.0 * len(coding.alternatives) * self.work, "The plans")

    @property
    def work(self) -> int:
        model = self.model
        count = len(self.coding.alternatives)
        return count * model.horizon if model._has_first_stage else 1 + model._plans(count)

    def check(self, panel: ChoicePanel) -> None:
        super().check(panel)
        self._refuse_new_alternatives(panel, "updates")

    def sequence_kernel(self) -> ForwardKernel:
        model = self.model
        brands = len(self.brands)
        alternatives = len(self.coding.alternatives)
        plan = int(model.updates), int(model.horizon), float(model.discount)
        return ForwardKernel(None, self.columns.means, brands, alternatives, *plan, self._anchor)

    def data(self, design: Design, members: np.ndarray, counted: np.ndarray) -> Any:
        trips = super().data(design, members, counted)
        if not self.model._has_first_stage:
            return trips
        rows = padded_rows(design, members)[0]
        plans, case = self._plans(
            design, states_of(design, self.model.updates)[rows], design.available[rows]
        )
        return trips._replace(extra=self._expected(plans, case))

    def chooser(self, design: Design) -> tuple[Chooser, PyTree]:
        kernel = self.sequence_kernel()
        shelves = None
        expected = None
        if self.model._has_first_stage:
            shelves = distinct(design.available)[0].astype(bool)
            brands = len(self.brands)
            check_size(
                (kernel.updates + 1.0) ** brands * len(shelves) * len(design.inside) * self.work,
                "Simulating",
            )
            states = np.indices([kernel.updates + 1] * brands).reshape(brands, -1).T
            states = np.pad(states, ((0, 0), (0, kernel.alternatives - brands)))
            expected = self._expected(
                *self._plans(design, *np.broadcast_arrays(states, shelves[:, None]))
            )
        return ForwardChooser(kernel, shelves, expected, self.work), None

    def starting_point(self, screened: Screen) -> tuple[Theta, Theta]:
        rest = self.parameters.labels[self.columns.means.size :]
        reward = 1.0 if self._anchor is None else self._anchor[1]
        start, scale = self._after_means(
            screened, [reward * name.startswith("reward[") for name in rest]
        )
        # Looking ahead multiplies the formula's effect.
        start[: len(screened.rough)] /= (1 + self.model.discount) ** (self.model.horizon > 1)
        return start, scale

    def first_stage_scores(self, design: Design) -> Callable[[Theta], np.ndarray] | None:
        if not self.model._has_first_stage:
            return None

        @runtime.precision()
        def scores(theta: Theta) -> np.ndarray:
            states = states_of(design, self.model.updates)
            weights = design.weights[design.person]
            plans, case = self._plans(design, states, design.available)
            rows = design.x, design.traits[design.person], states, design.available, design.chosen
            counts = self.coding.learned["counts"]
            slopes = _score_slopes(
                self.sequence_kernel(), theta, counts, plans, case, rows, weights
            )
            each = np.asarray(slopes)[distinct(states)[1], design.chosen] * weights[:, None]
            totals = sum_by(design.person, each, len(design.lengths))
            return totals - np.outer(design.weights, totals.sum(axis=0)) / design.weights.sum()

        return scores

    def in_equilibrium(self, theta: Theta, design: Design, seed: int) -> "BoundForward":
        """The model with the choice probabilities that its own choices bear out."""
        paths = -(-_SETTLING_CHOICES // len(design.chosen))
        updates = self.model.updates
        bound, before = self, None
        for _ in range(_MOST_ROUNDS):
            choices = bound.simulate(theta, design, seed + 1, paths)[0]
            taken = choices[:, None] == np.arange(len(design.inside))[:, None]
            bought = taken & design.inside[:, None]
            states = states_of(design, updates, bought).swapaxes(1, 2).reshape(choices.size, -1)
            weights = design.weights[design.person].repeat(paths) / paths
            learned = count_choices(states, choices.ravel(), weights)
            bound = BoundForward(self.model, dataclasses.replace(self.coding, learned=learned))
            if before is not None and (choices != before).mean() < _SETTLED:
                return bound
            before = choices
        warn("Beliefs and simulated choices did not settle on each other. Use estimator='full'.")
        return bound

    def quality(self, theta: Theta, experience: int | None, risk_aversion: float) -> pd.DataFrame:
        """See `ChoiceFit.quality`."""
        updates, count = self.model.updates, len(self.brands)
        if self.model.horizon == 1:
            raise DchoiceError(
                "Only the reward for sampling tells of uncertainty. Raise `horizon`."
            )
        gains, rewards, reduction = self.sequence_kernel().perceptions(theta)
        state = updates if experience is None else min(experience, updates)
        with np.errstate(all="ignore"):
            offset = rewards[:count, state] / (1 - reduction[:count])
            mean = self.constants(theta) + gains[:count, state] + offset
            sd = np.sqrt(2 * offset / risk_aversion)
        table = pd.DataFrame(
            {"mean": mean, "sd": sd, "variation": sd / mean}, pd.Index(self.brands, name="brand")
        )
        if (offset < 0).any():
            warn(f"The reward of {table.index[offset.argmin()]!r} is negative, so it has no sd.")
        return table

    def describe(self) -> tuple[str, dict[str, str], list[str]]:
        title, facts, notes = super().describe()
        model = self.model
        if model.horizon > 1:
            facts["Plans"] = (
                f"{model.horizon} periods at discount {model.discount}, {model.estimator}"
            )
            if self._anchor:
                notes.append(
                    f"The first reward of {self.brands[self._anchor[0]]} is {self._anchor[1]:.4g}."
                )
        if model._has_first_stage:
            notes.append(
                "Standard errors allow for the first stage; the likelihood takes it as known."
            )
        return title, facts, notes

    def _plans(
        self, design: Design, states: np.ndarray, available: np.ndarray
    ) -> tuple[Plans, Any]:
        cases, where = distinct(np.concatenate([states, available], axis=-1))
        states, available = np.split(cases, 2, axis=1)
        plans = Plans.of(self.model, self.coding.learned, states, available > 0, design.inside)
        return plans, where

    def _expected(self, plans: Plans, case: np.ndarray) -> Any:
        dtype = runtime.working_dtype()
        with runtime.precision():
            found = expectations_of(plans, self.coding.learned["counts"], self.model.discount)
        return jax.tree.map(lambda table: np.asarray(table, dtype)[case], found)


@jax.jit
def _score_slopes(
    kernel: ForwardKernel,
    theta: Array,
    counts: Array,
    plans: Plans,
    case: Array,
    rows: tuple,
    weights: Array,
) -> Array:
    """The derivative of the whole sample's score in each count, with theta on the last axis."""
    x, traits, states, available, chosen = rows

    def loglik(counts: Array, theta: Array) -> Array:
        expected = jax.tree.map(
            lambda table: table[case], plans.expectations(counts, kernel.discount)
        )
        utility = (x * jax.vmap(kernel.means.location, (None, 0))(theta, traits)[:, None]).sum(-1)
        values = kernel.planned(theta, utility.T, states.T, available.T, expected).T
        log_probs = jax.nn.log_softmax(jnp.where(available, values, ABSENT))
        return log_probs[np.arange(len(x)), chosen] @ weights

    _, column = jax.linearize(lambda at: jax.grad(loglik)(counts, at), theta)
    return jnp.moveaxis(jax.lax.map(column, jnp.eye(len(theta))), 0, -1)
