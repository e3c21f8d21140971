"""An aggregate logit's demand function, with each period's shocks and coefficients held."""

import functools
from typing import Any, NamedTuple, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

from dchoice import runtime
from dchoice.analysis.market_utilities import MarketSample, MarketUtilities, UtilitiesAt
from dchoice.analysis.population import Population
from dchoice.analysis.sample import Members, Rows
from dchoice.data.market_design import MarketDesign
from dchoice.data.market_table import MarketTable
from dchoice.data.market_variables import MarketVariables, with_outside
from dchoice.models.aggregate.inverter import Consumers, Heterogeneity
from dchoice.models.aggregate.structure import Structure
from dchoice.parts.composition import Composition
from dchoice.parts.demand import Curve, Demand, DemandFunction
from dchoice.parts.part import About, ChoiceSets, Theta
from dchoice.parts.rules.extreme_value import Logit
from dchoice.parts.tastes.continuous import Tastes
from dchoice.parts.tastes.means import Means
from dchoice.parts.utility.linear import Linear


class Held(NamedTuple):
    """What the observed shares imply at the estimate, followed by any derivatives in theta."""

    coefficients: Float[Any, "periods means terms"]
    # Demand shocks and absorbed effects.
    level: Float[Any, "rows terms"]


@final
class _MarketDemand(DemandFunction):
    """A market's input is its `Held`, which is linear in theta about the `estimate`."""

    estimate: Theta
    consumers: Consumers
    heterogeneity: Heterogeneity = eqx.field(static=True)
    spread: tuple[int, int] = eqx.field(static=True)

    def __call__(self, theta: Theta, past: ChoiceSets, draws: PyTree) -> Curve:
        own = draws if len(self.consumers.weights) > 1 else 0
        z, traits, weights = (jnp.asarray(each)[own] for each in self.consumers)
        offsets = self.heterogeneity.offsets(theta[slice(*self.spread)], z, traits)
        move = jnp.append(1, theta - self.estimate)

        def demand(sets: ChoiceSets) -> Demand:
            coefficients, level = (each @ move[: each.shape[-1]] for each in sets.inputs)
            delta = sets.x @ coefficients + level
            utility = delta[..., None] + sets.x[..., : len(offsets)] @ offsets
            given = theta, utility, sets.available, None
            shares, best = Logit().probabilities(*given) @ weights, Logit().expected_best(*given)
            return Demand(shares, utility[None], best[None], weights[None, None])

        return demand


@final
class Markets(MarketSample):
    """Demand in some markets at `theta`. The columns of x are `Regressors.columns`."""

    def __init__(
        self, model: Structure, theta: Theta, markets: MarketTable, held: Held, seed: int
    ) -> None:
        self._model, self._theta, self._held = model, theta, held
        own = model.regressors(markets)
        self.design, columns = own.design, own.columns
        self._x = with_outside(self.design.grid(columns.matrix))
        self._means = np.eye(len(columns.labels))[columns.places(own.means)]
        with runtime.precision():
            self._consumers = model.agents(self.design).crossed(model.rule, seed)
        self.lengths, self.weights = np.ones(len(self._x), int), np.ones(len(self._x))
        self.outcomes = self.brands = markets.products.rename(None)
        self.class_names, self.tastes = [], tastes_of(model, len(columns.labels))
        self.work = self._x.shape[1] * self._consumers.weights.shape[1]

    @functools.cached_property
    def variables(self) -> MarketVariables:
        return variables_of(self._model, self.design)

    def demand(self, turn: int) -> DemandFunction:
        model = self._model
        means, spread = model.space.sizes[:2]
        span = means, means + spread
        return _MarketDemand(self._theta, self._consumers, model.heterogeneity, span)

    def unit(self, members: Members) -> tuple[ChoiceSets, PyTree]:
        design, (coefficients, level) = self.design, self._held
        held = Held(
            self._means.T @ coefficients[members], with_outside(design.grid(level))[members]
        )
        x, available = self._x[members, None], with_outside(design.present, True)[members, None]
        return ChoiceSets(x, available, np.zeros((len(members), 0)), held), members

    def rows_of(self, members: Members) -> tuple[Rows, Bool[np.ndarray, "members occasions"]]:
        return members[:, None], np.ones((len(members), 1), bool)

    def movers(self, as_trait: bool) -> Bool[np.ndarray, "movers alternatives"]:
        return np.eye(self._x.shape[1], dtype=bool)[:-1]

    def add_up(
        self, members: Members, tables: Float[np.ndarray, "members movers alternatives terms"]
    ) -> Float[np.ndarray, "brands outcomes terms"]:
        # An empty slot has no demand and moves none, so it may count toward any product.
        products = self.design.grid(self.design.markets.product)[members]
        total = np.zeros((len(self.brands), len(self.brands), tables.shape[-1]))
        np.add.at(total, (products[:, :, None], products[:, None]), tables[:, :, :-1])
        return total

    def utilities(self) -> UtilitiesAt:
        model, (z, traits, weights) = self._model, self._consumers
        spread = model.space.pieces(self._theta).spread
        with runtime.precision():
            each = [
                model.heterogeneity.offsets(spread, *own) for own in zip(z, traits, strict=True)
            ]
        offsets = np.broadcast_to(each, (len(self._x), *each[0].shape))
        weights = np.broadcast_to(weights, (len(self._x), weights.shape[1]))
        is_normal = np.arange(len(offsets[0])) < model.names.random * (model.rule is not None)
        is_normal &= offsets[0].any(axis=1)
        coefficients, level = (own[..., 0] for own in self._held)

        def at(markets: MarketTable) -> MarketUtilities:
            own = model.regressors(markets)
            design = own.design
            delta = (own.means.matrix * coefficients[design.period]).sum(axis=1) + level
            tables = design.grid(delta), design.grid(own.tastes.matrix)
            return MarketUtilities(design, *tables, offsets, weights, is_normal)

        return at


def variables_of(model: Structure, design: MarketDesign) -> MarketVariables:
    """The variables behind `Regressors.columns`."""
    return MarketVariables(design, lambda own: model.reading(own).columns)


def tastes_of(model: Structure, columns: int) -> Tastes:
    """Consumers' tastes as a part, whose theta is the means, the shifts and the spreads."""
    own = model.heterogeneity
    means, layout = Means(columns, own.shifts), own.normal.layout([""] * own.normal.rows)
    names = ("normal",) * own.normal.rows + ("",) * (columns - own.normal.rows)
    about = About(blocks=tuple(layout.blocks))
    return Tastes(means, names, own.normal, tuple(layout.rows), about=about, first=means.size)


def population_of(model: Structure, design: MarketDesign) -> Population:
    """The consumers of all these markets. A column that is not in mean utility has mean zero."""
    own = model.reading(design)
    columns, shifts = own.columns, len(model.names.shifts)
    count = len(columns.labels)
    theta = model.space.pieces(np.arange(len(model.parameters.labels)))
    means = np.full(count, -1)
    means[columns.places(own.means)] = theta.means
    spreads, moves = np.split(theta.spread, [len(theta.spread) - shifts])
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
