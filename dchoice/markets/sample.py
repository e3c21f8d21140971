"""An aggregate logit's demand in some markets, as the analysis sees it."""

import copy
import dataclasses
import functools
import math
from typing import Self, final

import numpy as np
from jaxtyping import Bool, Float, Int, PyTree
from scipy import sparse

from dchoice import runtime
from dchoice.choice.analysis.prediction import probabilities
from dchoice.choice.analysis.sample import Members, Rows, Sample
from dchoice.choice.part import ChoiceSets, Theta
from dchoice.data.markets.table import MarketTable
from dchoice.errors import DchoiceError
from dchoice.estimation.inference.covariance import sum_by
from dchoice.markets.demand import Held, MarketDemand
from dchoice.markets.history import History
from dchoice.markets.regressors import Regressors
from dchoice.markets.variables import MarketVariables, with_outside

# With more products, effects are only for the pairs that meet in some market.
_MOST_CROSSED = 200


@final
class MarketSample(Sample):
    """Demand in some markets: a unit is a period, and its alternatives are slots and nothing.

    The columns of x are `Regressors.columns`.

    Attributes:
        history: The theta at which it stands, and unless it is simulated, the source of `held`.
        x, nests: Each row's columns, and its nest, one-hot.
        held: Its coefficients are those of the columns of x.
    """

    outcome = "share"

    def __init__(self, history: History, regressors: Regressors, held: Held) -> None:
        coded, columns = history.coded, regressors.columns
        self.regressors, self.design = regressors, regressors.design
        self.x, self.nests = columns.matrix, regressors.nests(coded.names.nests)
        self.mean_places = columns.places(regressors.means)
        self._hold(history, held)
        self._x = with_outside(self.design.grid(self.x))
        with runtime.precision():
            self.agents = coded.agents(self.design, history.seed)
        self.lengths, self.weights = np.ones(len(self._x), int), np.ones(len(self._x))
        self.outcomes = self.brands = self.design.markets.products.rename(None)
        self.class_names, self.model = [], coded.composition(len(columns.labels))
        self.work = self._x.shape[1] * self.agents.draws

    @classmethod
    def of(cls, history: History, markets: MarketTable, shocks: bool) -> Self:
        """A fit's demand in these markets; see `History.held`."""
        regressors = history.coded.regressors(markets)
        return cls(history, regressors, history.held(regressors, shocks))

    @property
    def unlimited(self) -> Bool[np.ndarray, " tastes"]:
        """Which of the random coefficients are normal, and so take every value."""
        coded, part = self.history.coded, self.agents.heterogeneity.part
        is_normal = np.array(part.distributions) == "normal"
        varies = np.array(part.rows, int)[self._spreads.covariance != 0]
        return is_normal & np.isin(range(len(is_normal)), varies) & (coded.rule is not None)

    @functools.cached_property
    def variables(self) -> MarketVariables:
        return MarketVariables(self.regressors)

    @functools.cached_property
    def pairs(self) -> Int[np.ndarray, "2 pairs"] | None:  # type: ignore[override]
        markets = self.design.markets
        if len(markets.products) <= _MOST_CROSSED:
            return None
        sold = sparse.csr_array((np.ones(len(markets.period)), (markets.product, markets.period)))
        return np.array((sold @ sold.T).sorted_indices().nonzero(), int)

    def demand(self, turn: int) -> MarketDemand:
        theta = self.history.theta
        terms = np.column_stack([theta, np.eye(len(theta))])
        return MarketDemand(theta, self.history.coded.space.pieces(terms).spread, self.agents)

    def unit(self, members: Members) -> tuple[ChoiceSets, PyTree]:
        design, size = self.design, 1 + len(self.history.theta)
        coefficients, level = (table[..., :size] for table in self.held)
        level, nests = (with_outside(design.grid(table))[members] for table in (level, self.nests))
        inputs = Held(coefficients[members], level), nests
        x, available = self._x[members, None], with_outside(design.present, True)[members, None]
        return ChoiceSets(x, available, np.zeros((len(members), 0)), inputs), members

    def sets(self, members: Members) -> ChoiceSets:
        """Some markets' choice sets."""
        return self.unit(members)[0]

    def rows_of(self, members: Members) -> tuple[Rows, Bool[np.ndarray, "members occasions"]]:
        return members[:, None], np.ones((len(members), 1), bool)

    def movers(self, as_trait: bool) -> Bool[np.ndarray, "movers alternatives"]:
        return np.eye(self._x.shape[1], dtype=bool)[:-1]

    def add_up(
        self, members: Members, tables: Float[np.ndarray, "members movers alternatives terms"]
    ) -> Float[np.ndarray, "brands outcomes terms"]:
        count, present = len(self.brands), self.design.present[members]
        products = self.design.grid(self.design.markets.product)[members]
        meet = present[:, :, None] & present[:, None]
        keys, shape = (products[:, :, None] * count + products[:, None])[meet], (count, count)
        if self.pairs is not None:
            keys, shape = np.searchsorted([count, 1] @ self.pairs, keys), (self.pairs.shape[1], 1)
        return sum_by(keys, tables[:, :, :-1][meet], math.prod(shape)).reshape(*shape, -1)

    def shares(self) -> Float[np.ndarray, " rows"]:
        """Each row's predicted share."""
        return self.design.rows(probabilities(self, self.history.theta[None]))

    def at(self, theta: Theta, errors: Float[np.ndarray, "periods states"]) -> Self:
        """The same markets and observed shares at another theta, with errors in the states."""
        other, history = copy.copy(self), dataclasses.replace(self.history, theta=theta)
        other._hold(history, history.held(self.regressors, True, errors))
        return other

    def _hold(self, history: History, held: Held) -> None:
        coded, (periods, _, terms) = history.coded, held.coefficients.shape
        self.history, self.held = (
            history,
            Held(np.zeros((periods, self.x.shape[1], terms)), held[1]),
        )
        self.held.coefficients[:, self.mean_places] = held.coefficients
        self._spreads = coded.heterogeneity.split(coded.space.pieces(history.theta).spread)
        if (self._spreads.rhos >= 1).any():
            raise DchoiceError(
                "A `nest_rho` of 1 or more gives no valid demand. Fit with other nests or stronger "
                "instruments for the share within a nest, or hold it with `fixed=`."
            )
