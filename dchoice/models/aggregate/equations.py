"""An aggregate logit's equations for GMM: demand, any costs, and any micro moments."""

import copy
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.linalg import block_diag

from dchoice import runtime
from dchoice.analysis.ownership import Ownership
from dchoice.analysis.quantity import with_derivatives
from dchoice.data.price_terms import local_terms
from dchoice.estimation.conditions import Conditions, Equation, Matrix, Outcome
from dchoice.kernels.pricing import Point, markups
from dchoice.kernels.substitution import choose
from dchoice.models.aggregate.consumers import Agents
from dchoice.models.aggregate.demand import variables_of
from dchoice.models.aggregate.inverter import Inverter, Market, settle
from dchoice.models.aggregate.micro import Survey, predicted, sampling_covariance
from dchoice.models.aggregate.regressors import Regressors
from dchoice.models.aggregate.structure import Structure, Theta
from dchoice.runtime.batches import gather_on_host, precompile

# Below this share of its price, the logarithm of a cost is continued so that the search can go on.
_LEAST_COST = 1e-4


class _Firms(NamedTuple):
    """Each row's firm, and the slopes in price of its columns: mean utility's, and the tastes'."""

    firms: Int[Any, "rows 2"]
    means: Float[Any, "rows priced"]
    tastes: Float[Any, "rows tastes"]


class _Extras(NamedTuple):
    guess: Float[Any, " slots"]
    firms: _Firms | None
    tables: list[Float[Any, "parts first second"]]


class _Task(eqx.Module):
    """The `values` are the price coefficients in mean utility, and then the spreads."""

    crowd: Agents
    values: Float[Any, " moving"]
    conduct: Float[Any, "kinds kinds"] | None
    traits: list[Float[Any, "#periods parts #agents"]]


class MarketValues(NamedTuple):
    """Values, and their derivatives in the moving parameters."""

    delta: Float[np.ndarray, "rows terms"]
    markups: Float[np.ndarray, "#rows terms"]
    totals: list[Float[np.ndarray, "parts terms"]]


class Equations:
    """The equations on one panel. Each inversion starts from where the last one points."""

    def __init__(self, coded: Structure, own: Regressors, inverter: Inverter) -> None:
        self._coded, self._own, self._inverter = coded, own, inverter
        self._supply, design, dtype = coded.model.supply, own.design, runtime.working_dtype()
        self._places = places = coded.space.pieces(np.arange(len(coded.parameters.labels)))
        self.moving, self._conduct, firms = places.spread, None, None
        if self._supply is not None:
            terms = local_terms(variables_of(coded, design), coded.price_name())
            slopes, self._prices = terms.slopes[:, 0].astype(dtype), terms.prices
            of_means = slopes[:, own.columns.places(own.means)]
            priced, ownership = of_means.any(axis=0), Ownership.of(design, self._supply)
            self.moving = np.append(places.means[priced], places.spread)
            self._conduct = ownership.conduct.astype(dtype)
            firms = _Firms(
                ownership.firms, of_means[:, priced], slopes[:, : len(coded.names.tastes)]
            )
        has_traits = bool(coded.model.shifts or coded.model.nodes)
        self._surveys = [Survey.of(each, design, has_traits) for each in coded.model.micro]
        self._extras = [self._of_part(part, firms) for part in inverter.parts]
        self._last: tuple[Theta, Float[np.ndarray, "periods slots terms"]] | None = None
        self._is_plain = self._supply is None and not self._surveys

    def conditions(self, start: Theta, scale: Theta) -> Conditions:
        """The model as GMM takes it. Its programs start compiling."""
        coded, own, places = self._coded, self._own, self._places
        if not (self._is_plain and self._inverter.needs_no_program(places.spread)):
            precompile(*self._task(_moments, start, None))
        if self._surveys:
            precompile(*self._task(_pairs, start, None))
        z = own.instruments(coded.names.exogenous)
        sides = [(own.means, places.means, z)]
        sides += [(own.costs, places.cost, own.cost_instruments(z))] if self._supply else []
        equations = [
            Equation(own.absorbed(x.matrix, side)[0], at, own.absorbed(z.matrix, side)[0])
            for side, (x, at, z) in enumerate(sides)
        ]
        replicas = (self._with(each).outcome for each in self._inverter.replicas())
        rest = self.outcome, self.noise, replicas, self._inverter.integration
        return Conditions(coded.parameters, start, scale, equations, self.moving, *rest)

    def outcome(self, theta: Theta) -> Outcome:
        """See `estimation.conditions.Outcome`."""
        found = self.at(theta)
        levels = [self._own.absorbed(k, side)[0] for side, k in enumerate(self.levels(found))]
        gaps = np.vstack([found.delta[:0], *map(predicted, found.totals)])
        gaps[:, 0] -= [value for each in self._coded.model.micro for value in each.values.values()]
        return Outcome(levels, gaps)

    def levels(self, found: MarketValues) -> list[Matrix]:
        """Mean utility, and the left side of any cost equation."""
        if (supply := self._supply) is None:
            return [found.delta]
        costs, slopes = self.costs(found)[:, None], -found.markups[:, 1:]
        if supply.floor is not None:
            costs, slopes = np.maximum(costs, supply.floor), slopes * (costs > supply.floor)
        if supply.log:
            least = self.least_costs[:, None]
            mirrored = np.where(costs < least, 2 * least - costs, costs)
            costs = np.log(np.where(costs < least, least**2 / mirrored, costs))
            slopes = slopes / mirrored
        return [found.delta, np.hstack([costs, slopes])]

    def costs(self, found: MarketValues) -> Float[np.ndarray, " rows"]:
        """The marginal costs that prices imply."""
        return self._prices - found.markups[:, 0]

    @property
    def least_costs(self) -> Float[np.ndarray, " rows"]:
        """Those below which the cost equation has something else in their place."""
        assert self._supply is not None
        if self._supply.floor is not None:
            return np.full(len(self._prices), self._supply.floor)
        return _LEAST_COST * np.abs(self._prices) * self._supply.log

    def at(self, theta: Theta) -> MarketValues:
        """Solve every market."""
        design, values = self._own.design, theta[self.moving]
        quick = self._is_plain and self._inverter.without_compiling(
            values.astype(runtime.working_dtype())
        )
        if quick:
            delta = design.rows(np.concatenate([quick[0].delta[..., None], quick[1].delta], -1))
            return MarketValues(delta.astype(float), delta[:0], [])
        guess = None if self._last is None else self._last[1] @ np.append(1, values - self._last[0])
        delta, margins, totals = self._run(_moments, theta, guess)
        if guess is not None and np.isnan(delta).any():
            guess[np.isnan(delta).any(axis=(1, 2))] = np.nan
            delta, margins, totals = self._run(_moments, theta, guess)
        if np.isfinite(delta).all():
            self._last = values, delta
        by_row = design.rows(margins) if self._supply else delta[:0, 0]
        return MarketValues(design.rows(delta), by_row, [each.sum(axis=0) for each in totals])

    def noise(self, theta: Theta) -> Matrix:
        """The sampling covariance of the micro moments."""
        if not self._surveys:
            return np.zeros((0, 0))
        totals = self.at(theta).totals
        pairs = self._run(_pairs, theta, self._last and self._last[1][..., 0])  # type: ignore[arg-type]
        each = zip(self._coded.model.micro, totals, pairs, strict=True)
        return block_diag(*(sampling_covariance(k, t[:, 0], p.sum(axis=0)) for k, t, p in each))

    def statistics(self, theta: Theta) -> list[list[Any]]:
        """See `MarketFit.micro_moments`."""
        given = [pair for each in self._coded.model.micro for pair in each.values.items()]
        if not given:
            return []
        found = zip(given, self.outcome(theta).gaps[:, 0], np.diag(self.noise(theta)), strict=True)
        return [[text, value, float(value + gap), float(v**0.5)] for (text, value), gap, v in found]

    def _with(self, inverter: Inverter) -> "Equations":
        other = copy.copy(self)
        other._inverter = inverter
        return other

    def _of_part(self, part: Market, firms: _Firms | None) -> _Extras:
        who, width = np.asarray(part.position), part.shares.shape[1]
        own = jax.tree.map(lambda each: self._own.design.block(who, width, each), firms)
        tables = [each.tables[who, :, : 1 + width, : 1 + width] for each in self._surveys]
        return _Extras(np.full(part.shares.shape, np.nan, part.shares.dtype), own, tables)

    def _task(self, function: Any, theta: Theta, guess: np.ndarray | None) -> tuple:
        inverter, dtype = self._inverter, runtime.working_dtype()
        traits = [each.traits for each in self._surveys]
        task = _Task(
            inverter.population.crowd, theta[self.moving].astype(dtype), self._conduct, traits
        )
        groups = []
        for part, extras in zip(inverter.parts, self._extras, strict=True):
            if guess is not None:
                own = guess[np.asarray(part.position), : part.shares.shape[1]]
                extras = extras._replace(guess=own.astype(dtype))
            groups.append((part, extras))
        return function, task, groups, inverter.batches

    def _run(self, *task: Any) -> Any:
        found = self._inverter.joined(gather_on_host(*self._task(*task)))
        return jax.tree.map(lambda each: each.astype(float), found)


def _evaluated(task: _Task, data: tuple[Market, _Extras], values: Array, pairs: bool) -> tuple:
    market, (guess, firms, tables) = data
    coefficients, spread = jnp.split(values, [0 if firms is None else firms.means.shape[1]])
    delta, offsets, mu, weights, nesting, fault = settle(task.crowd, spread, market, guess)
    choices, margins = choose(delta[:, None] + mu, market.present, nesting), delta[:0]
    if firms is not None:
        slope = (firms.means @ coefficients)[:, None] + firms.tastes @ offsets
        point = Point(choices, slope, 0.0, weights, market.present)
        margins = markups(point, Ownership(firms.firms, task.conduct).owners())
    surveys = map(Survey, task.traits, tables)
    return (
        delta + fault,
        margins,
        [k.totals(choices, weights, market.position, pairs) for k in surveys],
    )


def _moments(task: _Task, data: tuple[Market, _Extras]) -> tuple:
    sizes: list[int] = []

    def flat(values: Array) -> Array:
        delta, margins, totals = _evaluated(task, data, values, False)
        sizes[:] = map(len, (delta, margins, *totals))
        return jnp.concatenate([delta, margins, *totals])

    found = with_derivatives(flat, task.values, len(task.values) > 0)
    delta, margins, *totals = jnp.split(found, np.cumsum(sizes)[:-1])
    return delta, margins, totals


def _pairs(task: _Task, data: tuple[Market, _Extras]) -> list[Array]:
    return _evaluated(task, data, task.values, True)[2]
