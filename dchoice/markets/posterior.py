"""The posterior of an aggregate logit, on the likelihood that its fits maximise."""

import dataclasses
import functools
from typing import Any, Self, final

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special

from dchoice.errors import check_level, collected_warnings
from dchoice.estimation.inference.intervals import posterior_table, with_level
from dchoice.markets.coded import CodedAggregate, Theta
from dchoice.markets.history import History
from dchoice.markets.outcomes import MarketOutcomes
from dchoice.results.posterior import SampledResult, warned
from dchoice.results.quantity import Quantity, Thetas
from dchoice.results.result import in_own_precision

# The draws that a prediction averages, and those behind an interval that passes over the data.
_AVERAGED, _COSTLY = 50, 500


@dataclasses.dataclass(frozen=True, eq=False)
class MarketChains:
    """Draws as plain data."""

    labels: list[str]
    values: Float[np.ndarray, "chains draws size"]
    thetas: Float[np.ndarray, "chains draws size"]
    diverging: Float[np.ndarray, "chains draws"]

    @classmethod
    def of(cls, coded: CodedAggregate, thetas: np.ndarray, diverging: np.ndarray) -> Self:
        """With the values of these thetas, in which each spread has its standard sign."""
        parameters = coded.parameters
        values = np.apply_along_axis(lambda k: parameters.natural(_standard(coded, k)), 2, thetas)
        return cls(list(parameters.labels), values, thetas, diverging)


@final
class MarketPosterior(MarketOutcomes, SampledResult):
    """The result of `AggregateLogit.sample`. Its arguments are those of `MarketFit`.

    Predictions, paths and every table with intervals are over the draws, whatever `method` is. A
    table without intervals, such as `costs`, is at the parameters' posterior medians.
    """

    _sampled: MarketChains
    _arrays = "sampled", MarketChains

    def __init__(
        self, coded: CodedAggregate, sampled: MarketChains, sample: dict[str, Any], data: Any = None
    ) -> None:
        super().__init__(coded, sample, data)
        self._sampled = sampled

    @in_own_precision
    def paths(self, kind: str = "smoothed", level: float = 0.95) -> pd.DataFrame:
        """The varying coefficients' posterior, by coefficient and period; see `MarketFit.paths`."""
        check_level(level)
        periods, index = self._path_index(kind)
        histories = self._histories(self._theta_draws(_COSTLY, 0))
        paths = [history.paths(periods, kind == "smoothed") for history in histories]
        means = np.array([k.means.T.ravel() for k in paths])
        variances = np.array([np.diagonal(k.covariances, 0, 1, 2).T.ravel() for k in paths])
        sds = np.sqrt(np.maximum(variances, np.finfo(float).tiny))
        columns = {
            "estimate": means.mean(0),
            "std_error": np.sqrt(means.var(0) + variances.mean(0)),
        }
        columns["lower"], columns["upper"] = (
            _quantile(means, sds, (1 + k * level) / 2) for k in (-1, 1)
        )
        return with_level(pd.DataFrame(columns, index), level)

    @functools.cached_property
    def _centre(self) -> Theta:
        thetas = np.concatenate(self._sampled.thetas)
        return np.median([_standard(self._coded, theta) for theta in thetas], axis=0)

    @property
    def _thetas(self) -> Thetas:
        return self._theta_draws(_AVERAGED, 0)

    def _theta_draws(self, count: int, seed: int) -> Thetas:
        """Draws at even distances in the chains."""
        thetas = np.concatenate(self._sampled.thetas)
        return thetas[np.linspace(0, len(thetas) - 1, min(count, len(thetas))).astype(int)]

    def _history(self, with_slopes: bool = False) -> History:
        return super()._history()  # No interval is by the delta method.

    def _method(self, given: str) -> str:
        super()._method(given)
        return "simulation"

    def _uncertain(self, quantity: Quantity, level: float, method: str | None) -> pd.DataFrame:
        count = _COSTLY if quantity.is_costly else self._sampled.diverging.size
        return self._intervals(quantity, level, method, count, 0)

    def _intervals(
        self, quantity: Quantity, level: float | None, method: str | None, draws: int, seed: int
    ) -> pd.DataFrame:
        if level is None:
            return self._table(quantity, None)
        thetas = self._theta_draws(draws, seed)
        if quantity.drawn is None:
            return warned(
                posterior_table(pd.DataFrame(quantity.at(thetas), None, quantity.index), level)
            )
        drawn = pd.DataFrame(quantity.drawn(thetas, seed), columns=quantity.index)
        with collected_warnings():  # Lost draws have had theirs.
            table = posterior_table(drawn, level)
        return warned(table)

    def _body(self) -> dict[str, Any]:
        return super()._body() | {"sampled": vars(self._sampled)}

    @classmethod
    def _from_body(cls, coded: Any, body: dict[str, Any]) -> Self:
        return cls(coded, MarketChains(**body["sampled"]), body["sample"], cls._panel_in(body))


def _standard(coded: CodedAggregate, theta: Theta) -> Theta:
    return np.concatenate(
        [block.canonical(theta[span]) for block, span in coded.parameters.spans()]
    )


def _quantile(
    means: Float[np.ndarray, "draws rows"], sds: Float[np.ndarray, "draws rows"], chance: float
) -> Float[np.ndarray, " rows"]:
    """That of each row's even mixture of normal laws, by bisection."""
    own = means + special.ndtri(chance) * sds
    low, high = own.min(axis=0), own.max(axis=0)
    for _ in range(40):
        is_low = special.ndtr(((middle := (low + high) / 2) - means) / sds).mean(axis=0) < chance
        low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
    return (low + high) / 2
