"""An aggregate logit's demand in some markets, as the analysis sees it."""

import copy
import functools
from collections.abc import Callable
from typing import NamedTuple, Self, final

import numpy as np
from jaxtyping import Bool, Float, Int, PyTree
from scipy import sparse

from dchoice import runtime
from dchoice.choice.analysis.prediction import probabilities
from dchoice.choice.analysis.sample import Members, Rows, Sample
from dchoice.choice.part import ChoiceSets, Theta
from dchoice.data.markets.table import MarketTable
from dchoice.errors import DchoiceError
from dchoice.markets.consumers import Agents
from dchoice.markets.demand import Held, MarketDemand, along_periods, tastes_of, variables_of
from dchoice.markets.structure import Structure
from dchoice.markets.variables import MarketVariables, with_outside

# With more products, effects are only for the pairs that meet in some market.
_MOST_CROSSED = 200


class History(NamedTuple):
    """How the observed shares bear on `Held`, beyond the estimate."""

    held: Callable[[Theta], Held]
    state_errors: Callable[[bool], Float[np.ndarray, "periods varying errors"]]
    # The columns of the varying coefficients, where and when each row's shock was found.
    anchors: Float[np.ndarray, "rows varying"]


class Linearised(NamedTuple):
    """Demand with the observed shares held. A last axis has values, and then any derivatives.

    Those are in theta, and then in the varying coefficients of each period, which the data leave
    uncertain even given theta.
    """

    spread: Float[np.ndarray, "spread terms"]
    coefficients: Float[np.ndarray, "periods columns terms"]
    delta: Float[np.ndarray, "rows terms"]


@final
class MarketSample(Sample):
    """Demand in some markets: a unit is a period, and its alternatives are slots and nothing.

    The columns of x are `Regressors.columns`.

    Attributes:
        random: Each row's leading columns, whose coefficients differ between consumers.
        nests: Each row's nest, one-hot.
    """

    outcome = "share"

    def __init__(
        self,
        model: Structure,
        theta: Theta,
        markets: MarketTable,
        held: Held,
        seed: int,
        history: History | None = None,
    ) -> None:
        self._model, self._history, own = model, history, model.regressors(markets)
        self._seed = seed
        self._hold(theta, held)
        self.design, columns = own.design, own.columns
        self._mean_columns, self._places = own.means.matrix, columns.places(own.means)
        self._x = with_outside(self.design.grid(columns.matrix))
        with runtime.precision():
            self._consumers = model.agents(self.design).crossed(model.rule, seed)
        self.buyers = Agents(model.heterogeneity, self._consumers)
        self.random, self.nests = own.tastes.matrix, own.nests(model.names.nests)
        self.lengths, self.weights = np.ones(len(self._x), int), np.ones(len(self._x))
        self.outcomes = self.brands = markets.products.rename(None)
        self.class_names, self.tastes = [], tastes_of(model, len(columns.labels))
        self.draws = self._consumers.weights.shape[1]
        self.work = self._x.shape[1] * self.draws

    @property
    def unlimited(self) -> Bool[np.ndarray, " tastes"]:
        """Which of the random coefficients are normal, and so take every value."""
        heterogeneity = self._model.heterogeneity
        part, spread = heterogeneity.part, heterogeneity.split(self._spread).covariance
        is_normal = np.array(part.distributions) == "normal"
        varies = np.isin(range(len(is_normal)), np.array(part.rows, int)[spread != 0])
        return is_normal & varies & (self._model.rule is not None)

    @functools.cached_property
    def variables(self) -> MarketVariables:
        return variables_of(self._model, self.design)

    @functools.cached_property
    def pairs(self) -> Int[np.ndarray, "2 pairs"] | None:  # type: ignore[override]
        markets = self.design.markets
        if len(markets.products) <= _MOST_CROSSED:
            return None
        sold = sparse.csr_array((np.ones(len(markets.period)), (markets.product, markets.period)))
        return np.array((sold @ sold.T).sorted_indices().nonzero(), int)

    def demand(self, turn: int) -> MarketDemand:
        model = self._model
        means, spread = model.space.sizes[:2]
        span = means, means + spread
        return MarketDemand(self._theta, self.buyers, span)

    def unit(self, members: Members) -> tuple[ChoiceSets, PyTree]:
        design, level = self.design, self._held.level
        level, nests = (with_outside(design.grid(each))[members] for each in (level, self.nests))
        inputs = Held(self._by_column(self._held.coefficients[members]), level), nests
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
        # An empty slot has no demand and moves none, so it may count toward any product.
        products = self.design.grid(self.design.markets.product)[members]
        if self.pairs is not None:
            count, present = len(self.brands), self.design.present[members]
            meet = present[:, :, None] & present[:, None]
            keys = (products[:, :, None] * count + products[:, None])[meet]
            total = np.zeros((self.pairs.shape[1], 1, tables.shape[-1]))
            places = np.searchsorted([count, 1] @ self.pairs, keys)
            np.add.at(total[:, 0], places, tables[:, :, :-1][meet])
            return total
        total = np.zeros((len(self.brands), len(self.brands), tables.shape[-1]))
        np.add.at(total, (products[:, :, None], products[:, None]), tables[:, :, :-1])
        return total

    def shares(self, markets: MarketTable | None = None) -> Float[np.ndarray, " rows"]:
        """Each row's share, at its own columns or at those of a table with the same rows."""
        if markets is not None:
            return MarketSample(self._model, self._theta, markets, self._held, self._seed).shares()
        return self.design.rows(probabilities(self, self._theta[None]))

    def linearised(self) -> Linearised:
        """The same demand by rows. It has derivatives if the sample was asked for with slopes."""
        (coefficients, level), model, size = self._held, self._model, len(self._theta)
        delta = level + along_periods(self._mean_columns, coefficients, self.design.period)
        terms = np.column_stack([self._theta, np.eye(size, level.shape[1] - 1)])
        if level.shape[1] > 1 and self._history is not None:
            varying = model.names.varying
            moves = np.eye(coefficients.shape[1])[:, varying]
            coefficients = np.dstack([coefficients, np.tile(moves, (len(coefficients), 1, 1))])
            delta = np.hstack([delta, self._mean_columns[:, varying] - self._history.anchors])
            terms = np.pad(terms, ((0, 0), (0, len(varying))))
        return Linearised(model.space.pieces(terms).spread, self._by_column(coefficients), delta)

    def state_errors(self, jointly: bool) -> Float[np.ndarray, "periods varying errors"]:
        """A root of the varying coefficients' covariance: across periods, or only within each."""
        assert self._history is not None
        return self._history.state_errors(jointly)

    def at(self, theta: Theta, states: Float[np.ndarray, "periods varying"]) -> Self:
        """The same markets at another theta, and with the varying coefficients moved."""
        assert self._history is not None
        other, (coefficients, level) = copy.copy(self), self._history.held(theta)
        coefficients[:, self._model.names.varying, 0] += states
        level[:, 0] -= (self._history.anchors * states[self.design.period]).sum(axis=1)
        other._hold(theta, Held(coefficients, level))
        return other

    def _hold(self, theta: Theta, held: Held) -> None:
        self._theta, self._held, model = theta, held, self._model
        self._spread = model.space.pieces(theta).spread
        if (model.heterogeneity.split(self._spread).rhos >= 1).any():
            raise DchoiceError(
                "A `nest_rho` of 1 or more gives no valid demand. Fit with other nests or stronger "
                "instruments for the share within a nest, or hold it with `fixed=`."
            )

    def _by_column(self, means: Float[np.ndarray, "periods means terms"]) -> np.ndarray:
        result = np.zeros((len(means), self._x.shape[2], means.shape[2]))
        result[:, self._places] = means
        return result
