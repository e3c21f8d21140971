"""Quantities that are sums of a measure's cells, with all that makes them uncertain."""

import contextlib
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import sparse

from dchoice import runtime
from dchoice.choice.analysis.sample import Measure
from dchoice.errors import DchoiceError, collected_warnings, warn
from dchoice.markets.sample import MarketSample
from dchoice.markets.supply.curves import Cells, Side, measured
from dchoice.results.quantity import Quantity, Thetas, Totals, Values
from dchoice.runtime.progress import waiting


def summed(
    task: tuple[Measure, Sequence[Side], Cells],
    values: Float[np.ndarray, "cells *shape terms"],
    weights: sparse.csr_array,
    index: pd.Index,
    finish: Callable[[Totals], Values] = np.asarray,
) -> Quantity:
    """The quantity whose totals at the estimate are `weights` times the flattened `values`.

    Those are what `measured` gave for the `task`. A draw inverts the shares and measures anew.
    """
    measure, sides, cells = task
    period = cells[0].repeat(values[0, ..., 0].size)
    totals = _totals(sides[0].sample, weights, values, period)[None]

    def drawn(thetas: Thetas, seed: int) -> Values:
        rng, sample = np.random.default_rng([seed, 1]), sides[0].sample
        root = sample.history.state_errors(sample.design.markets.periods, jointly=True)
        draws = np.full((len(thetas), totals.shape[1]), np.nan)
        with waiting("Drawing outcomes", len(thetas)) as advance, collected_warnings():
            for place, theta in enumerate(thetas):
                errors = root @ rng.normal(size=root.shape[-1:])
                with contextlib.suppress(DchoiceError):
                    moved = {k: k.at(theta, errors) for k in {side.sample for side in sides}}
                    there = [side._replace(sample=moved[side.sample]) for side in sides]
                    values = measured(measure, there, cells)
                    draws[place] = _totals(sample, weights, values, period)[:, 0]
                advance(1)
        table, has_value = finish(draws), ~np.isnan(finish(totals[..., 0])[0])
        if lost := int(np.isnan(table[:, has_value]).any(axis=1).sum()):
            warn(
                f"In {lost} of {len(thetas)} draws some market has no valid demand or no "
                "equilibrium. Those draws are left out of what depends on it, so the intervals may "
                "be too narrow: compare them with method='delta'."
            )
        return table

    return Quantity(index, lambda *_: totals, finish, drawn=drawn)


def _totals(
    sample: MarketSample,
    weights: sparse.csr_array,
    values: Float[np.ndarray, "cells *shape terms"],
    period: Int[np.ndarray, " numbers"],
) -> Float[np.ndarray, "sums terms"]:
    """The sums, with their slopes in the states turned into those in independent errors."""
    flat, periods = values.reshape(len(period), -1), sample.design.markets.periods
    in_theta, in_states = np.hsplit(flat, [1 + len(sample.history.theta)])
    sums = weights @ in_theta
    if count := in_states.shape[1]:
        number, state = np.indices(in_states.shape).reshape(2, -1)
        entries = in_states.ravel(), (number, period[number] * count + state)
        moves = weights @ sparse.csr_array(entries, (len(flat), len(periods) * count))
        total, column = moves.nonzero()
        spans = len(np.unique(total * len(periods) + column // count)) > len(np.unique(total))
        root = sample.history.state_errors(periods, jointly=spans)
        sums = np.hstack([sums, moves @ root.reshape(-1, root.shape[-1])])
    # Otherwise the rounding of what has not changed would be tested against zero.
    rounding = np.finfo(runtime.working_dtype()).eps ** 0.8 * (abs(weights) @ np.abs(flat))
    sums[np.abs(sums[:, 0]) < rounding[:, 0], 0] = 0
    sums[np.abs(sums).max(axis=1) < rounding.max(axis=1)] = 0
    return sums
