"""The logit that is linear in its parameters, in NumPy. It gives every model its start."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from dchoice import runtime
from dchoice.choice.coded import CodedModel
from dchoice.choice.rules.contract import StandIn
from dchoice.data.coding.design import Design
from dchoice.data.coding.indexed import EVERY_ALTERNATIVE, Indexed
from dchoice.estimation.likelihood import Theta

Shares = Float[np.ndarray, "alternatives rows"]
# The elements of a chunk, which then stays in the processor's cache.
_CHUNK = 2**18


class _Chunk(NamedTuple):
    """Some occasions, on the last axis. What all alternatives have is less the chosen one's."""

    rows: Int[np.ndarray, " rows"]
    values: Float[np.ndarray, "sources alternatives rows"]
    available: Bool[np.ndarray, "alternatives rows"]
    chosen: Int[np.ndarray, " rows"]


def linear_columns(coded: CodedModel, design: Design, slopes: np.ndarray | None = None) -> Indexed:
    """Those of a model's means and then of its shifts; `slopes` are a nonlinear utility's."""
    means, columns = coded.columns.means, design.columns.only(slice(len(coded.coding.labels)))
    if slopes is not None:
        columns = columns.beside(Indexed.of(slopes))
    if coded.composition.terms:
        columns = columns.beside(coded.composition.state_columns(design))
    if not means.shifts:
        return columns
    return columns.beside(columns.times(np.array(means.shifts), design.traits[design.person]))


def stand_in(coded: CodedModel, design: Design, columns: Indexed) -> StandIn:
    """The data of the logit that stands in for the model's rule."""
    rule = coded.composition.written_rule
    return StandIn(design, columns) if rule is None else rule._stand_in(design, columns)


class LinearLogit:
    """The logit of a design's first choices in these columns, on some occasions."""

    def __init__(self, columns: Indexed, design: Design, rows: Int[np.ndarray, " rows"]) -> None:
        self._sources, self._owners = columns.sources, columns.owners
        self._owned = self._owners != EVERY_ALTERNATIVE
        common = np.isin(np.arange(columns.values.shape[-1]), self._sources[~self._owned])
        # An occasion without a rival tells nothing.
        rows = rows[design.available[rows].sum(axis=1) > 1]
        self.rows, self._chunks = rows, []
        largest = np.zeros(len(common))
        step = max(64, _CHUNK // columns.values[0].size)
        for some in (rows[first : first + step] for first in range(0, len(rows), step)):
            values, chosen = columns.values[some].T.copy(), design.chosen[some]
            largest = np.maximum(largest, np.abs(values).max(axis=(1, 2)))
            values -= (values[:, chosen, np.arange(len(some))] * common[:, None])[:, None]
            self._chunks.append(_Chunk(some, values, design.available[some].T.copy(), chosen))
        self.largest: Theta = largest[self._sources]

    def terms_and_scores(self, beta: Theta) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield some occasions, their log probabilities, and their gradients as columns."""

        def of_chunk(chunk: _Chunk) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            shares, logs = self._shares(chunk, beta)
            surprises = -shares
            # As the rivals' sum, it keeps its digits when the choice is nearly certain.
            surprises[chunk.chosen, np.arange(len(logs))] = 0
            surprises[chunk.chosen, np.arange(len(logs))] = -surprises.sum(axis=0)
            return chunk.rows, logs, self._means(chunk, surprises)

        return self._each(of_chunk)

    def information(
        self, beta: Theta, weights: Float[np.ndarray, " occasions"] | None = None
    ) -> Float[np.ndarray, "size size"]:
        """Minus the Hessian: the columns' covariance under the choice probabilities, summed."""
        sources, owners, owned = self._sources, self._owners, self._owned

        def of_chunk(chunk: _Chunk) -> tuple[np.ndarray, np.ndarray]:
            shares = self._shares(chunk, beta)[0]
            weight = 1 if weights is None else weights[chunk.rows]
            means, values = self._means(chunk, shares), chunk.values.swapaxes(0, 1)
            return (values * (shares * weight)[:, None]) @ values.mT, (means * weight) @ means.T

        squares, centres = np.zeros((1, *[sources.max() + 1] * 2)), np.zeros((len(owned),) * 2)
        for square, centre in self._each(of_chunk):
            squares = squares + square[:, : squares.shape[1], : squares.shape[1]]
            centres += centre
        if not self._chunks:
            return centres
        # The last entry stands for every alternative, as the owner -1 does.
        squares = np.concatenate([squares, squares.sum(axis=0, keepdims=True)])
        meet = (owners[:, None] == owners) | ~owned[:, None] | ~owned
        owner = np.maximum(owners[:, None], owners)
        return squares[owner, sources[:, None], sources] * meet - centres

    def mean_square(self, beta: Theta) -> float:
        """Of the utilities less the chosen one's."""

        def of_chunk(chunk: _Chunk) -> np.ndarray:
            return np.array([(self._gaps(chunk, beta) ** 2).sum(), chunk.available.size])

        total, count = sum(self._each(of_chunk), np.array([0, 1e-300]))
        return float(total / count)

    def _each(self, function: Callable[[_Chunk], Any]) -> Iterator[Any]:
        def quietly(chunk: _Chunk) -> Any:
            with np.errstate(all="ignore"):
                return function(chunk)

        return runtime.map_on_cores(quietly, self._chunks)

    def _gaps(self, chunk: _Chunk, beta: Theta) -> Shares:
        owned, weights = self._owned, np.zeros(chunk.values.shape[:2])
        weights[self._sources[~owned]] = beta[~owned, None]
        weights[self._sources[owned], self._owners[owned]] = beta[owned]
        utility = np.einsum("sjn,sj->jn", chunk.values, weights)
        return utility - utility[chunk.chosen, np.arange(len(chunk.rows))]

    def _shares(self, chunk: _Chunk, beta: Theta) -> tuple[Shares, Float[np.ndarray, " rows"]]:
        """The choice probabilities, and the log of the chosen one's."""
        gaps = np.where(chunk.available, self._gaps(chunk, beta), -np.inf)
        peak = gaps.max(axis=0)
        odds = np.exp(gaps - peak)
        total = odds.sum(axis=0)
        return odds / total, -peak - np.log(total)

    def _means(self, chunk: _Chunk, shares: Shares) -> Float[np.ndarray, "size rows"]:
        """Each column's sum over the alternatives, with these weights."""
        owned, means = self._owned, np.empty((len(self._owned), len(chunk.rows)))
        owners = self._owners[owned]
        means[owned] = chunk.values[self._sources[owned], owners] * shares[owners]
        means[~owned] = np.einsum("sjn,jn->sn", chunk.values, shares)[self._sources[~owned]]
        return means
