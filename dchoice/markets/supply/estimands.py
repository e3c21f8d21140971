"""Numbers about markets that are sums of a measure's cells, with all that makes them uncertain."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import sparse

from dchoice.errors import DchoiceError, collected_warnings, warn
from dchoice.markets.supply.curves import OfMarkets, Side, measured
from dchoice.results.quantity import Thetas
from dchoice.runtime.progress import waiting

Cells = Float[np.ndarray, "cells *shape terms"]
Terms = Float[np.ndarray, "numbers terms"]
# From weights on cells, and one number for each cell, to the weighted sums.
Total = Callable[[sparse.csr_array, Float[np.ndarray, "cells terms"]], Terms]


class Summing(NamedTuple):
    """How cells become labelled numbers, and whether any of those spans periods."""

    index: pd.Index
    finish: Callable[[Cells, Total], Terms]
    spans_periods: bool


@dataclasses.dataclass(frozen=True, eq=False)
class Estimand:
    """A measure's cells at the estimate, ready to be summed."""

    measure: OfMarkets
    sides: Sequence[Side]
    cells: Sequence[Int[np.ndarray, " cells"]]
    found: Cells

    @classmethod
    def of(cls, measure: OfMarkets, sides: Sequence[Side], cells: Sequence) -> "Estimand":
        """Take the measure."""
        return cls(measure, sides, cells, measured(measure, sides, cells))

    def values(self, summing: Summing) -> Float[np.ndarray, " numbers"]:
        """The numbers."""
        return summing.finish(self.found[..., :1], _plain)[:, 0]

    def errors(self, summing: Summing, size: int) -> tuple[Terms, Float[np.ndarray, " numbers"]]:
        """Their derivatives in a theta of this size, and the variance that they have given it."""
        root = self.sides[0].sample.state_errors(summing.spans_periods)
        periods, count, errors = root.shape
        columns = (self.cells[0][:, None] * count + np.arange(count)).ravel()
        rows = np.arange(len(self.cells[0])).repeat(count)

        def total(weights: sparse.csr_array, cells: Float[np.ndarray, "cells terms"]) -> Terms:
            shape = len(cells), periods * count
            moves = sparse.csr_array((cells[:, 1 + size :].ravel(), (rows, columns)), shape)
            unsure = weights @ moves @ root.reshape(shape[1], errors)
            return np.hstack([weights @ cells[:, : 1 + size], unsure])

        terms = summing.finish(self.found, total)
        return terms[:, 1 : 1 + size], (terms[:, 1 + size :] ** 2).sum(axis=1)

    def drawn(
        self, summing: Summing, thetas: Thetas, seed: int
    ) -> Float[np.ndarray, "draws numbers"]:
        """The numbers at each theta, with the shares inverted anew and the states drawn."""
        rng, found = np.random.default_rng([seed, 1]), []
        root = self.sides[0].sample.state_errors(True)
        with waiting("Drawing outcomes", len(thetas)) as advance, collected_warnings():
            for theta in thetas:
                states = root @ rng.normal(size=root.shape[-1])
                try:
                    moved = {k: k.at(theta, states) for k in {side.sample for side in self.sides}}
                except DchoiceError:
                    found.append(np.full(len(summing.index), np.nan))
                else:
                    sides = [side._replace(sample=moved[side.sample]) for side in self.sides]
                    found.append(Estimand.of(self.measure, sides, self.cells).values(summing))
                advance(1)
        table = np.reshape(found, (len(thetas), len(summing.index)))
        if lost := int(np.isnan(table[:, ~np.isnan(self.values(summing))]).any(axis=1).sum()):
            warn(
                f"In {lost} of {len(thetas)} draws some market has no valid demand or no "
                "equilibrium. Those draws are left out of what depends on it, so the intervals may "
                "be too narrow: compare them with method='delta'."
            )
        return table


def _plain(weights: sparse.csr_array, cells: Float[np.ndarray, "cells terms"]) -> Terms:
    return weights @ cells
