"""The measurement equations: the likelihood of a person's indicators, given the latent variables.

    response = intercept + loadings @ latent variables + spread * error

A normal indicator is its response, and an ordered one is the level in which that falls.
"""

import math
from typing import Any, ClassVar, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from dchoice import runtime
from dchoice.choice.terms.base import Beta, Occasion, Term, Values, declared
from dchoice.choice.terms.latent.specs import NORMAL
from dchoice.data.coding.design import Design
from dchoice.errors import DchoiceError, listing
from dchoice.kernels import ordered
from dchoice.kernels.linalg import reduced

Answers = Float[Array, "indicators #points"]
Rows = Int[np.ndarray, " rows"]


@final
class Measurement(Term):
    """It leaves utility alone: there the latent variables work through the coefficients.

    Attributes:
        kinds, counts: Each indicator's kind, and how many thresholds it has.
        sharing: Which indicators share theirs.
        added: How many coefficients the latent variables and their effects add to the model's.
        equations: For each indicator, its intercept, spread, loadings and thresholds, as
            combinations of a one and the parameters. A shorter scale repeats its last threshold.
        thresholds, positive: Sets of thresholds that are free, and that rise from zero.
    """

    latents: tuple[str, ...] = declared("static")
    kinds: tuple[str, ...] = declared("static")
    counts: tuple[int, ...] = declared("static")
    sharing: tuple[bool, ...] = declared("static")
    added: int = declared("static")
    equations: Float[Any, "indicators entries 1+size"] = declared("fixed")
    slopes: Float[Any, " loadings+intercepts"] = declared("real")
    spreads: Float[Any, " spreads"] = declared("positive")
    positive: tuple[Float[Any, " _"], ...] = declared("increasing from zero")
    thresholds: tuple[Float[Any, " _"], ...] = declared("increasing")
    _broadcasts: ClassVar[bool] = True
    _has_indicators: ClassVar[bool] = True

    def __call__(self, utility: Values, beta: Beta, state: None, x: Occasion) -> Values:
        return utility

    def _inputs(self, design: Design, members: Int[np.ndarray, " people"]) -> np.ndarray:
        assert design.indicators is not None
        return runtime.in_precision(design.indicators[members])

    def _log_indicators(self, beta: Beta, answers: Answers) -> Float[Array, " points"]:
        total: Any = 0
        for kind, rows in self._by_kind.items():
            means, spreads, thresholds = self._law(beta, rows)
            is_known = ~jnp.isnan(answers[rows])
            values = jnp.where(is_known, answers[rows], 0)
            if kind == NORMAL:
                squares = ((values - means) / spreads) ** 2
                logs = -(squares + math.log(2 * math.pi)) / 2 - jnp.log(spreads)
            else:
                last = thresholds.shape[-1]
                place = jnp.where(
                    values < np.array(self.counts, np.int32)[rows, None], values, last
                )
                level = place[..., None] == np.arange(last + 1, dtype=np.int32)
                logs = ordered.log_probability(kind, level, thresholds, means, spreads)
            total += reduced(jnp.add, jnp.sum, jnp.where(is_known, logs, 0), 0)
        return total

    def _draw_indicators(self, beta: Beta, key: PRNGKeyArray) -> Answers:
        dtype = self.slopes.dtype
        answers = uniforms = jax.random.uniform(
            key, (len(self.kinds), 1), dtype, jnp.finfo(dtype).tiny
        )
        for kind, rows in self._by_kind.items():
            means, spreads, thresholds = self._law(beta, rows)
            if kind == NORMAL:
                drawn = means + spreads * jax.scipy.special.ndtri(uniforms[rows])
            else:
                drawn = ordered.level_at(kind, uniforms[rows], thresholds, means, spreads)
                drawn = jnp.minimum(drawn, np.array(self.counts)[rows, None])
            answers = answers.at[rows].set(drawn.astype(dtype))
        return answers

    @property
    def _by_kind(self) -> dict[str, Rows]:
        return {k: np.flatnonzero(np.array(self.kinds) == k) for k in dict.fromkeys(self.kinds)}

    def _law(self, beta: Beta, rows: Rows) -> tuple[Array, Array, Array]:
        """The mean and the spread of some indicators' responses, and their thresholds."""
        values = jnp.hstack([1, self.slopes, self.spreads, *self.positive, *self.thresholds])
        table = self.equations[rows, None].astype(values.dtype) @ values
        moves = (table[..., 2 + k] * beta[name] for k, name in enumerate(self.latents))
        return sum(moves, table[..., 0]), table[..., 1], table[..., 2 + len(self.latents) :]

    def _slopes(self, design: Design, decay: float | None) -> np.ndarray:
        return np.zeros((*design.available.shape, self.added))

    def _check_identified(self, design: Design) -> None:
        assert design.indicators is not None
        columns, learned = design.indicators[design.weights > 0].T, design.coding.learned
        for name, column, shares in zip(learned["moments"], columns, self.sharing, strict=True):
            if len(seen := np.unique(column[~np.isnan(column)])) < 2:
                fault = "Everyone gave the same answer to" if len(seen) else "Nobody answered"
                raise DchoiceError(
                    f"{fault} the indicator {name!r}. Check that the panel has such a column, or "
                    "leave it out."
                )
            empty = [k for at, k in enumerate(learned["levels"].get(name, ())) if at not in seen]
            if empty and not shares:
                raise DchoiceError(
                    f"Nobody answered the level {listing(empty)} of the indicator {name!r}, so no "
                    "threshold can part it from its neighbours. Leave it out of `levels` or of the "
                    "column's categories, or use thresholds='symmetric'."
                )
