"""An aggregate logit's demand function, with each period's shocks and coefficients held."""

import copy
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree
from scipy import sparse

from dchoice import runtime
from dchoice.choice.analysis.population import Population
from dchoice.choice.analysis.prediction import probabilities
from dchoice.choice.analysis.sample import Members, Rows
from dchoice.choice.composition import Composition
from dchoice.choice.demand import Demand, DemandAt, DemandFunction
from dchoice.choice.part import ChoiceSets, Theta
from dchoice.choice.rules.extreme_value import Logit
from dchoice.choice.tastes.continuous import Tastes
from dchoice.choice.tastes.means import Means
from dchoice.choice.utility.linear import Linear
from dchoice.data.markets.design import MarketDesign
from dchoice.data.markets.table import MarketTable
from dchoice.errors import DchoiceError
from dchoice.kernels.substitution import linked
from dchoice.markets.consumers import Agents
from dchoice.markets.sample import Linearised, MarketSample
from dchoice.markets.structure import Structure
from dchoice.markets.variables import MarketVariables, with_outside

# With more products, effects are only for the pairs that meet in some market.
_MOST_CROSSED = 200


class Held(NamedTuple):
    """What the observed shares imply at the estimate, followed by any derivatives in theta."""

    coefficients: Float[Any, "periods means terms"]
    # Demand shocks and absorbed effects.
    level: Float[Any, "rows terms"]


class History(NamedTuple):
    """How the observed shares bear on `Held`, beyond the estimate."""

    held: Callable[[Theta], Held]
    state_errors: Callable[[bool], Float[np.ndarray, "periods varying errors"]]
    # The columns of the varying coefficients, where and when each row's shock was found.
    anchors: Float[np.ndarray, "rows varying"]


@final
class _MarketDemand(DemandFunction):
    """A market's inputs are its `Held`, linear in theta about the `estimate`, and its nests."""

    estimate: Theta
    crowd: Agents
    spread: tuple[int, int] = eqx.field(static=True)

    def __call__(self, theta: Theta, past: ChoiceSets, draws: PyTree) -> DemandAt:
        spread, move = theta[slice(*self.spread)], jnp.append(1, theta - self.estimate)
        offsets, weights = self.crowd.tastes(spread, draws)

        def demand(sets: ChoiceSets) -> Demand:
            held, members = sets.inputs
            coefficients, level = (each @ move[: each.shape[-1]] for each in held)
            delta = sets.x @ coefficients + level
            utility = values = delta[..., None] + sets.x[..., : len(offsets)] @ offsets
            if nesting := self.crowd.nesting(spread, members):
                values = linked(utility[0], nesting)[0][None]
            given = theta, values, sets.available, None
            shares, best = Logit().probabilities(*given) @ weights, Logit().expected_best(*given)
            return Demand(shares, utility[None], best[None], weights[None, None])

        return demand


@final
class Markets(MarketSample):
    """Demand in some markets at `theta`. The columns of x are `Regressors.columns`."""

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
    def unlimited(self) -> Bool[np.ndarray, " tastes"]:  # type: ignore[override]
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

    def demand(self, turn: int) -> DemandFunction:
        model = self._model
        means, spread = model.space.sizes[:2]
        span = means, means + spread
        return _MarketDemand(self._theta, self.buyers, span)

    def unit(self, members: Members) -> tuple[ChoiceSets, PyTree]:
        design, level = self.design, self._held.level
        level, nests = (with_outside(design.grid(each))[members] for each in (level, self.nests))
        inputs = Held(self._by_column(self._held.coefficients[members]), level), nests
        x, available = self._x[members, None], with_outside(design.present, True)[members, None]
        return ChoiceSets(x, available, np.zeros((len(members), 0)), inputs), members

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
        if markets is not None:
            return Markets(self._model, self._theta, markets, self._held, self._seed).shares()
        return self.design.rows(probabilities(self, self._theta[None]))

    def linearised(self) -> Linearised:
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
        assert self._history is not None
        return self._history.state_errors(jointly)

    def at(self, theta: Theta, states: Float[np.ndarray, "periods varying"]) -> Self:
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


def along_periods(
    x: Float[np.ndarray, "rows means"],
    coefficients: Float[np.ndarray, "periods means terms"],
    period: np.ndarray,
) -> Float[np.ndarray, "rows terms"]:
    """Each row times its period's coefficients. Few of those differ between periods."""
    varies = (coefficients != coefficients[0]).any(axis=(0, 2))
    steady = x[:, ~varies] @ coefficients[0, ~varies]
    return steady + np.einsum("nk,nkt->nt", x[:, varies], coefficients[:, varies][period])


def variables_of(model: Structure, design: MarketDesign) -> MarketVariables:
    """The variables behind `Regressors.columns`."""
    return MarketVariables(design, lambda own: model.reading(own).columns)


def tastes_of(model: Structure, columns: int) -> Tastes:
    """Consumers' tastes as a part, whose theta is the means, the shifts and the spreads."""
    part = model.heterogeneity.part
    means, names = Means(columns, part.means.shifts), part.distributions
    names += ("",) * (columns - len(names))
    return dataclasses.replace(part, means=means, distributions=names, first=means.size)


def population_of(model: Structure, design: MarketDesign) -> Population:
    """The consumers of all these markets. A column that is not in mean utility has mean zero."""
    own = model.reading(design)
    columns = own.columns
    count = len(columns.labels)
    theta = model.space.pieces(np.arange(len(model.parameters.labels)))
    means = np.full(count, -1)
    means[columns.places(own.means)] = theta.means
    means[model.heterogeneity.shaped], spreads, moves, _ = model.heterogeneity.split(theta.spread)
    with runtime.precision():
        _, traits, weights = model.agents(design)
    return Population.of(
        Composition(Linear(count), tastes_of(model, count), (), Logit()),
        np.vstack(traits.swapaxes(1, 2)),
        weights.ravel(),
        columns.labels,
        [],
        np.concatenate([means, moves, spreads]),
    )
