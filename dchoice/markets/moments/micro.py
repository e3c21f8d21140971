"""Micro moments: statistics of surveyed consumers, which the model must match (Petrin 2002)."""

import functools
import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from dchoice import runtime
from dchoice.data.formula.terms import split_parts
from dchoice.data.markets.design import MarketDesign
from dchoice.errors import DchoiceError, check_part, listing, unknown
from dchoice.estimation.parameters import complex_step
from dchoice.io.values import as_labels, period_text
from dchoice.kernels.substitution import Choices, first_and_second
from dchoice.markets.moments.survey_terms import MicroValues, covaried, evaluated, factors_in
from dchoice.spec import Spec, own_copy

Matrix = Float[np.ndarray, "rows columns"]
Sides = list[tuple[list[str], str]]


def _values(given: Any) -> dict[str, float]:
    pairs = list(given.items()) if hasattr(given, "items") else []
    if not pairs or not all(isinstance(v, numbers.Real) and math.isfinite(v) for _, v in pairs):
        raise DchoiceError(
            "dc.MicroMoments maps each statistic to its value in the survey, as in "
            "{'income | bought': 52.1}."
        )
    return {str(text): float(value) for text, value in pairs}


def _in_words(periods: Any) -> tuple[str, ...] | None:
    return None if periods is None else tuple(map(period_text, as_labels(periods)))


def _nested_lists(matrix: Any) -> Any:
    """A frame that is labelled by text keeps its labels."""
    if isinstance(matrix, pd.DataFrame) and matrix.index.inferred_type == "string":
        matrix = matrix.to_dict()
    if isinstance(matrix, Mapping):
        return {row: {k: float(v) for k, v in cells.items()} for row, cells in matrix.items()}
    return None if matrix is None else np.asarray(matrix, float).tolist()


@final
class MicroMoments(Spec):
    """Means and covariances from one survey of consumers, for `micro=`.

    A statistic is "value" or "value | condition", as in "age | minivan". Each side multiplies
    factors that read consumers' columns, those of the product chosen, or both. `bought` is 1 for
    any product, and `second(...)` reads the one ranked second. A factor that reads a product's
    column is zero for those who choose none. A value may also be "cov(income, price)".

    Args:
        values: Each statistic, and its value in the survey.
        observations: The number of people in the whole survey, which sets its sampling error.
        among: Who was surveyed, or their chance of it, as in "bought". By default all consumers,
            with each period counting alike.
        periods: The periods that it covers; by default all.
        covariance: That of the values, if it is known, in place of the one that the model implies.
        scores_at: `fit.optimal_micro_moments` sets it to its estimates. Each statistic is then a
            parameter's label, and stands for the score in that parameter there.
    """

    values: Mapping[str, float] = eqx.field(converter=_values)
    observations: float
    among: str | None = eqx.field(default=None, kw_only=True)
    periods: tuple[str, ...] | None = eqx.field(default=None, kw_only=True, converter=_in_words)
    covariance: Any = eqx.field(default=None, kw_only=True, converter=_nested_lists)
    scores_at: Mapping[str, float] | None = eqx.field(
        default=None, kw_only=True, converter=own_copy
    )

    def __check_init__(self) -> None:
        if not isinstance(self.observations, numbers.Real) or not 0 < self.observations < np.inf:
            raise DchoiceError(f"`observations` must be a positive number: {self.observations!r}.")
        check_part("among", self.among, str, "'bought'")
        check_part("scores_at", self.scores_at, Mapping, "{'price:income': 0.3}")
        for text in (self.among or "1", *(self.values if self.scores_at is None else ())):
            if len(sides := split_parts(text)) > 1 + (text in self.values):
                raise DchoiceError(f"{text!r} has too many `|`. Join conditions with `*`.")
            for side in [*covaried(sides[0]), *sides[1:]] if text in self.values else sides:
                factors_in(side)
        if self.covariance is not None:
            matrix, count = self._covariance, len(self.values)
            is_sound = matrix.shape == (count, count) and np.isfinite(matrix).all()
            if not (
                is_sound and np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix)[0] > 0
            ):
                raise DchoiceError(
                    f"`covariance` must be a positive definite matrix of {count} rows, in the "
                    "order of the values or labelled by their statistics."
                )

    @property
    def _sides(self) -> Sides:
        """For each statistic: its value, or the two of a covariance; and its condition."""
        if self.scores_at is not None:
            return [([label], "1") for label in self.values]
        pairs = ((*split_parts(text), "1")[:2] for text in self.values)
        return [(covaried(value), condition) for value, condition in pairs]

    @property
    def _covariance(self) -> Float[np.ndarray, "values values"]:
        if not isinstance(self.covariance, Mapping):
            return np.array(self.covariance)
        frame, labels = pd.DataFrame(self.covariance), list(self.values)
        # Other labels, such as short names, say nothing of the order.
        is_labelled = frame.index.isin(labels).any()
        return (frame.reindex(index=labels, columns=labels) if is_labelled else frame).to_numpy()


class Survey(NamedTuple):
    """A survey's parts, of whose totals its statistics are functions.

    The first is who is in it. Each statistic then has its condition, and that times its value; a
    covariance has it times each of its two values, and times both.
    """

    traits: Float[Any, "#periods parts #first #agents"]
    tables: Float[Any, "#periods parts first #second"]

    @classmethod
    def of(
        cls,
        given: MicroMoments,
        design: MarketDesign,
        has_traits: bool,
        scores: Mapping[str, MicroValues],
    ) -> "Survey":
        """Its parts on a panel, where its values are text or the labels of `scores`."""
        known = _in_words(design.markets.periods) or ()
        for period in set(given.periods or ()) - set(known):
            raise unknown("period of micro moments:", period, known)
        covered = np.isin(known, known if given.periods is None else given.periods)[:, None, None]
        in_periods = MicroValues(np.ones((1, 1, 1)), 1.0 * covered)
        parts = [among := evaluated(design, given.among or "1").times(in_periods)]
        for text, (sides, condition) in zip(given.values, given._sides, strict=True):
            under = evaluated(design, condition)
            values = [scores[k] if scores else evaluated(design, k) for k in sides]
            values += [values[0].times(values[1])] if values[1:] else []
            parts += [under, *map(under.times, values)]
            asked = under.times(among)
            if any(
                np.isnan(each.table).any() for each in (among, asked, *map(asked.times, values))
            ):
                raise DchoiceError(
                    f"It is unclear whether the micro moment {text!r}, or `among`, counts a choice "
                    "of nothing, which has no product's columns. To leave it out, multiply by "
                    "`bought` or `second(bought)`. To count it, give the opposite statistic, as in "
                    "'second(big)' for '1 - second(big)'."
                )
            if not all(each.any() and (each >= 0).all() for each in asked):
                raise DchoiceError(
                    f"Nobody is surveyed for the micro moment {text!r}, or some count less than "
                    "nothing. Its condition and `among` must be true, or positive, for some."
                )
        if not has_traits and any(each.traits.size > 1 for each in parts):
            raise DchoiceError(
                f"The micro moments {listing(given.values)} read consumers' traits, but no taste "
                "depends on any. Add `shifts`."
            )
        slots = np.ones((len(known), design.slot.max() + 2, 1))
        traits = np.broadcast_arrays(*(each.traits for each in parts))
        tables = np.broadcast_arrays(slots, *(np.nan_to_num(each.table) for each in parts))[1:]
        return cls(*(np.stack(k, axis=1).astype(runtime.working_dtype()) for k in (traits, tables)))

    def totals(
        self,
        choices: Choices,
        weights: Float[Array, " draws"],
        position: Int[Array, ""],
        pairs: bool,
    ) -> Float[Array, "*#parts parts"]:
        """On the device, with one market's tables: the sum over the surveyed of each part.

        With `pairs`, of each product of two.
        """
        every, tables = jnp.vstack([choices.outside, choices.each]), self.tables
        traits = self.traits[position if len(self.traits) > 1 else 0][:, : len(every)]
        traits = traits.repeat(len(weights) // traits.shape[2], axis=2)
        ranked = first_and_second(choices) if tables.shape[2] > 1 else None

        def summed(factor: tuple[Array, Array]) -> Float[Array, " parts"]:
            # The survey's own part counts once, as the weight.
            by_trait = traits.at[0].set(1) * factor[0] * traits[0] * weights
            by_choice = tables.at[0].set(1) * factor[1] * tables[0]
            if ranked is None and traits.shape[1] == 1:
                return ((by_choice[..., 0] @ every) * by_trait[:, 0]).sum(axis=1)
            if ranked is None:
                return (by_choice * every * by_trait).sum(axis=(1, 2))
            return runtime.map_rows(lambda k: (ranked(k[0]) * k[1]).sum(), (by_trait, by_choice))

        if pairs:
            return runtime.map_rows(summed, (traits[1:], tables[1:]))[:, 1:]
        return summed((jnp.ones((), weights.dtype),) * 2)


def predicted(
    given: MicroMoments, totals: Float[np.ndarray, "parts terms"]
) -> Float[np.ndarray, "statistics terms"]:
    """A survey's statistics and their derivatives, from its parts'."""
    statistics = functools.partial(_statistics, given._sides)
    slopes = complex_step(statistics, totals[:, 0])
    return np.column_stack([statistics(totals[:, 0]), slopes @ totals[:, 1:]])


def sampling_covariance(
    given: MicroMoments, totals: Float[np.ndarray, " parts"], pairs: Matrix
) -> Matrix:
    """That of a survey's statistics, by the delta method, if it was drawn from the model."""
    if given.covariance is not None:
        return given._covariance
    slopes = complex_step(functools.partial(_statistics, given._sides), totals)[:, 1:]
    # No statistic changes with the scale of the totals, so the parts need not be centred.
    covariance = slopes @ pairs @ slopes.T
    # What is left of a statistic that cannot vary is rounding.
    sizes = (np.abs(slopes) @ np.abs(pairs) * np.abs(slopes)).sum(axis=1)
    varies = np.diag(covariance) > 250 * np.finfo(runtime.working_dtype()).eps * sizes
    return covariance * np.outer(varies, varies) * totals[0] / given.observations


@np.errstate(all="ignore")
def _statistics(sides: Sides, totals: np.ndarray) -> np.ndarray:
    ends = np.cumsum([2 * len(values) for values, _ in sides])
    means = (parts[1:] / parts[0] for parts in np.split(totals[1:], ends[:-1]))
    return np.array([k[2] - k[0] * k[1] if len(k) > 1 else k[0] for k in means])
