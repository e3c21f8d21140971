"""Answers in stages, each of which is a choice under the rule from what the earlier ones left."""

from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from dchoice import runtime
from dchoice.choice.part import Available, ChoiceSets, Description, Part, Theta, Utilities
from dchoice.choice.rules.extreme_value import ExtremeValue
from dchoice.choice.rules.ties import Ties, work_of
from dchoice.data.choices.answers import PAIRS
from dchoice.data.choices.ranks import rewritten, tied_sizes
from dchoice.data.choices.splits import SHARES, SPLITS, worth_of
from dchoice.data.coding.design import Coding, Design
from dchoice.errors import DchoiceError
from dchoice.estimation.parameters import Each
from dchoice.kernels.logit import ABSENT

# How often each stage chose each alternative.
Taken = Float[Any, "occasions stages alternatives"]
ByStage = Float[Array, "occasions stages alternatives #points"]


@final
class Answer(Part):
    """Ranks, counts, shares, or a best and a worst, which is a choice by -worst_scale * utility.

    Under "maxdiff" the pair is one choice among all pairs. Its stages are then the best's marginal
    law and the worst given the best. The `outside` option is never the worst. `ties` is the
    estimation sample's `Design.ties`, by which work is planned.
    """

    response: str = eqx.field(static=True)
    outside: int | None = eqx.field(static=True)
    ties: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, coding: Coding) -> Self:
        """That of a sample whose response is more than one choice."""
        labels = ["worst_scale"] * (coding.response in PAIRS)
        about = Description(
            labels,
            (Each("positive", len(labels)),),
            [0.0] * len(labels),
            facts={"Response": coding.response},
            features={f"{coding.response} answers": []},
        )
        outside = None if coding.outside is None else len(coding.alternatives) - 1
        return cls(coding.response, outside, tuple(coding.learned.get("ties", (0, 0))), about=about)

    def work(self, alternatives: int) -> int:
        """How many choices' work an answer is."""
        stages = {"counts": 1, SHARES: 1, "best-worst": 2}.get(self.response, alternatives)
        return stages + work_of(*self.ties)

    def taken(self, design: Design, answers: Int[np.ndarray, "*rows alternatives"]) -> Taken:
        """Some answers by stage; there are as many stages as any answer of the design has."""
        assert design.answers is not None
        if self.response in SPLITS:
            return 1.0 * answers[..., None, :]
        depth = 2 if self.response in PAIRS else max(design.answers.max(), answers.max(), 1)
        return 1.0 * (answers[..., None, :] == np.arange(1, depth + 1)[:, None])

    def entered(
        self, design: Design, sets: ChoiceSets, answers: Int[np.ndarray, "*rows alternatives"]
    ) -> ChoiceSets:
        """A group's arrays with these answers in them."""
        if self.response == "ranks":
            flat = (table.reshape(-1, table.shape[-1]) for table in (answers, sets.available))
            sizes = tied_sizes(*flat).reshape(answers.shape)
            if any(design.ties):
                sets = sets._replace(ties=Ties.of(design.ties, answers, sizes > 1, sets.available))
            answers = answers * (sizes > 0)
        return sets._replace(answers=runtime.in_precision(self.taken(design, answers)))

    def asked(self, design: Design) -> Int[np.ndarray, "occasions alternatives"]:
        """Answers with the depths or totals that a simulation is to have: the design's, or all.

        A tie stands at the last stage that it fills.
        """
        assert design.answers is not None
        if self.response == SHARES:
            return worth_of(design.answers) * np.eye(1, len(design.inside), dtype=int).repeat(
                len(design.chosen), axis=0
            )
        if (design.chosen >= 0).all():
            is_ranked = self.response == "ranks"
            return rewritten(design.answers, "max").astype(int) if is_ranked else design.answers
        if self.response == "counts":
            raise DchoiceError(
                "Simulated counts keep each occasion's total, so the panel must have counts."
            )
        return np.cumsum(design.available, axis=1) * design.available

    def log_probabilities(
        self,
        theta: Theta,
        rule: ExtremeValue,
        utility: Utilities,
        available: Available,
        taken: Taken,
    ) -> ByStage:
        """At each stage, given the earlier ones. A tie counts here as choices from one set."""
        values, left = self._stages(theta, utility, available, taken)
        flat = values.reshape(-1, *utility.shape[1:]), left.reshape(-1, left.shape[-1])
        return rule.log_probabilities(theta, *flat).reshape(values.shape)

    def draw(
        self,
        theta: Theta,
        rule: ExtremeValue,
        utility: Utilities,
        available: Available,
        asked: Taken,
        firsts: Int[Array, " occasions"],
        key: PRNGKeyArray,
    ) -> Int[Array, "occasions alternatives"]:
        """Answers on one path, as `Design.answers`. The first choices are drawn already."""
        if self.response in SPLITS:
            chances = rule.probabilities(theta, utility, available, None)[..., 0]
            counts = jax.random.multinomial(key, asked.sum((1, 2)), chances, dtype=chances.dtype)
            return counts.astype(np.int32)
        places, sizes = np.arange(asked.shape[-1]), asked.sum(axis=-1)
        is_asked = np.arange(asked.shape[1]) < sizes.sum(axis=1, keepdims=True)

        def step(stage: Array, taken: Array) -> Array:
            stages = self._stages(theta, utility, available, taken)
            values, left = (array[:, stage] for array in stages)
            logs = rule.log_probabilities(theta, values, left)[..., 0]
            pick = jax.random.categorical(jax.random.fold_in(key, stage), logs)
            pick = jnp.where((stage == 0) & (self.response != "maxdiff"), firsts, pick)
            picked = (pick[:, None] == places) & left & is_asked[:, stage, None]
            return taken.at[:, stage].set(picked)

        taken = jax.lax.fori_loop(0, asked.shape[1], step, asked > 0)
        ranks = 1 + sizes.cumsum(axis=1) - sizes
        return (taken * ranks[..., None]).sum(axis=1).astype(np.int32)

    def _stages(
        self, theta: Theta, utility: Utilities, available: Available, taken: Taken
    ) -> tuple[ByStage, Bool[Array, "occasions stages alternatives"]]:
        """Each stage's utilities, and what it chooses from."""
        if self.response not in PAIRS:
            left = available[:, None] & (jnp.cumsum(taken, axis=1) == taken)
            return jnp.broadcast_to(utility[:, None], (*left.shape, utility.shape[-1])), left
        places, best = np.arange(available.shape[1]), utility
        worst = -jnp.exp(self.own(theta)[0]) * utility
        eligible = available & (places != self.outside)
        if self.response == "maxdiff":
            partners = eligible[:, None] & (places[:, None] != places)
            pull = jax.nn.logsumexp(jnp.where(partners[..., None], worst[:, None], ABSENT), axis=2)
            best = utility + jnp.where(taken[:, 1].any(axis=1)[:, None, None], pull, 0)
        left = jnp.stack([available, eligible & (taken[:, 0] == 0)], axis=1)
        return jnp.stack([best, worst], axis=1), left
