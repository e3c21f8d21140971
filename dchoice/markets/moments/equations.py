"""An aggregate logit's equations for GMM: demand, any costs, and any micro moments."""

import copy
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree
from scipy.linalg import block_diag

from dchoice import runtime
from dchoice.estimation.conditions import Conditions, Equation, Matrix, Outcome, orthonormal
from dchoice.markets.demand import variables_of
from dchoice.markets.inverter import Inverter, Market
from dchoice.markets.moments.in_market import (
    Extras,
    Firms,
    Task,
    solution,
    survey_pairs,
    with_sums,
)
from dchoice.markets.moments.micro import Survey, predicted, sampling_covariance
from dchoice.markets.moments.projection import Projection
from dchoice.markets.regressors import Regressors
from dchoice.markets.structure import Structure, Theta
from dchoice.markets.supply.ownership import Ownership
from dchoice.markets.supply.price_terms import local_terms
from dchoice.runtime.batches import gather_on_host, on_device, precompile

# Below this share of its price, the logarithm of a cost is continued so that the search can go on.
_LEAST_COST = 1e-4


class MarketValues(NamedTuple):
    """Values, and their derivatives in the moving parameters."""

    delta: Float[np.ndarray, "rows terms"]
    markups: Float[np.ndarray, "#rows terms"]
    totals: list[Float[np.ndarray, "parts terms"]]


class _Sums(NamedTuple):
    """What a search needs of all the markets. `values()` fetches each one's."""

    projected: list[Matrix]
    totals: list[Float[np.ndarray, "parts terms"]]
    values: Callable[[], MarketValues]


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
            firms = Firms(
                ownership.firms, of_means[:, priced], slopes[:, : len(coded.names.tastes)]
            )
        has_traits = bool(coded.model.shifts or coded.model.nodes)
        self._surveys = [Survey.of(each, design, has_traits) for each in coded.model.micro]
        self._extras = [self._of_part(part, firms) for part in inverter.parts]
        self._last_values, self._has_guess = np.zeros(len(self.moving)), False
        self._is_plain = self._supply is None and not self._surveys
        self._project_on([])

    def conditions(self, start: Theta, scale: Theta) -> Conditions:
        """The model as GMM takes it. Its programs start compiling."""
        coded, own, places = self._coded, self._own, self._places
        if self._is_compiled and not runtime.plan().is_accelerator:
            precompile(*self._task(solution, start))
        if self._surveys:
            precompile(*self._task(survey_pairs, start))
        z = own.instruments(coded.names.exogenous)
        sides = [(own.means, places.means, z)]
        sides += [(own.costs, places.cost, own.cost_instruments(z))] if self._supply else []
        equations = [
            Equation(own.absorbed(x.matrix, side)[0], at, self._basis(z.matrix, side))
            for side, (x, at, z) in enumerate(sides)
        ]
        self._project_on([equation.z for equation in equations])
        replicas = (self._with(each).outcome for each in self._inverter.replicas())
        rest = self.outcome, self.noise, replicas, self._inverter.integration
        return Conditions(coded.parameters, start, scale, equations, self.moving, *rest)

    def outcome(self, theta: Theta) -> Outcome:
        """See `estimation.conditions.Outcome`."""
        projected, totals, values = self._solved(theta)
        gaps = np.vstack([np.zeros((0, 1 + len(self.moving))), *map(predicted, totals)])
        gaps[:, 0] -= [value for each in self._coded.model.micro for value in each.values.values()]

        def levels() -> Float[np.ndarray, "equations rows"]:
            sides = enumerate(self.levels(values()))
            return np.array([self._own.absorbed(level[:, :1], k)[0][:, 0] for k, level in sides])

        return Outcome(projected, gaps, levels)

    def levels(self, found: MarketValues) -> list[Matrix]:
        """Mean utility, and the left side of any cost equation."""
        return self._projection.levels(found.delta, found.markups)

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
        return self._solved(theta).values()

    def noise(self, theta: Theta) -> Matrix:
        """The sampling covariance of the micro moments."""
        if not self._surveys:
            return np.zeros((0, 0))
        totals = self._solved(theta).totals
        pairs = self._joined(gather_on_host(*self._task(survey_pairs, theta)))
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

    def _of_part(self, part: Market, firms: Firms | None) -> Extras:
        who, width = np.asarray(part.position), part.shares.shape[1]
        own = jax.tree.map(lambda each: self._own.design.block(who, width, each), firms)
        tables = [each.tables[who, :, : 1 + width, : 1 + width] for each in self._surveys]
        last = np.full((*part.shares.shape, 1 + len(self.moving)), np.nan, part.shares.dtype)
        return _beside(Extras(last, own, tables), part)

    @property
    def _is_compiled(self) -> bool:
        return not (self._is_plain and self._inverter.needs_no_program(self._places.spread))

    def _basis(self, instruments: Matrix, side: int) -> Matrix:
        """It is swept again at the end, so that outcomes need not be swept to be projected."""
        basis = orthonormal(self._own.absorbed(instruments, side)[0])
        return self._own.absorbed(basis, side)[0]

    def _project_on(self, bases: list[Matrix]) -> None:
        self._projection = Projection(bases)
        if (supply := self._supply) is not None:
            costs = self._prices, self.least_costs, supply.floor is not None, supply.log
            self._projection = Projection(bases, *costs)
        on_card = self._is_compiled and runtime.plan().is_accelerator
        self._projections = [self._on_grid(part) for part in self._inverter.parts if on_card]

    def _on_grid(self, part: Market) -> Projection:
        """The projection of a part's markets, with a row for each slot."""
        who, width = np.asarray(part.position), part.shares.shape[1]

        def gridded(by_row: np.ndarray) -> np.ndarray:
            return self._own.design.block(who, width, by_row).reshape(-1, *by_row.shape[1:])

        grid = jax.tree.map(gridded, self._projection)
        if grid.prices is not None:
            # An empty slot has no instruments, and needs only a finite logarithm.
            grid = dataclasses.replace(grid, prices=grid.prices + ~np.ravel(part.present))
        return _beside(runtime.in_precision(grid), part)

    def _solved(self, theta: Theta) -> _Sums:
        spread = theta[self.moving].astype(runtime.working_dtype())
        if self._is_plain and (quick := self._inverter.without_compiling(spread)):
            delta = np.concatenate([quick[0].delta[..., None], quick[1].delta], -1)
            delta = self._own.design.rows(delta).astype(float)
            return self._summed(MarketValues(delta, delta[:0], []))
        solutions, sums, is_sound = self._run(theta)
        if not is_sound and self._has_guess:
            # The markets that failed try again without a guess.
            guessed, deltas = self._extras, jax.device_get([delta for delta, *_ in solutions])
            failed = (np.isnan(delta).any(axis=(1, 2), keepdims=True) for delta in deltas)
            self._start_from(
                [np.where(no, np.nan, k.last) for no, k in zip(failed, guessed, strict=True)]
            )
            solutions, sums, is_sound = self._run(theta)
            self._extras = guessed
        if is_sound:
            self._last_values, self._has_guess = theta[self.moving], True
            self._start_from([delta for delta, *_ in solutions])
        return sums

    def _start_from(self, deltas: list[Float[Any, "periods slots terms"]]) -> None:
        self._extras = [k._replace(last=new) for k, new in zip(self._extras, deltas, strict=True)]

    def _run(self, theta: Theta) -> tuple[Sequence[tuple], _Sums, bool]:
        """Each part's solution, the sums, and whether every inversion succeeded."""
        solutions: Sequence[tuple]
        function, shared, groups, batches = task = self._task(solution, theta)
        if not runtime.plan().is_accelerator:
            solutions = gather_on_host(*task)
            found = self._fetched(solutions)
            return solutions, self._summed(found), bool(np.isfinite(found.delta).all())

        def solve(k: int) -> tuple:
            projection = self._projections[k]
            return on_device(function, shared, groups[k], batches[k], with_sums, projection)

        solutions, parts = zip(*runtime.map_in_threads(solve, range(len(groups))), strict=True)
        projected, totals, failures = jax.tree.map(
            lambda *each: np.sum(each, axis=0, dtype=float), *jax.device_get(parts)
        )
        return solutions, _Sums(projected, totals, lambda: self._fetched(solutions)), not failures

    def _summed(self, found: MarketValues) -> _Sums:
        return _Sums(self._projection(found.delta, found.markups), found.totals, lambda: found)

    def _fetched(self, solutions: Sequence[tuple]) -> MarketValues:
        (delta, margins, totals), design = self._joined(solutions), self._own.design
        by_row = design.rows(margins) if self._supply else delta[:0, 0]
        return MarketValues(design.rows(delta), by_row, [each.sum(axis=0) for each in totals])

    def _joined(self, parts: Sequence[PyTree]) -> PyTree:
        whole = self._inverter.joined(jax.device_get(parts))
        return jax.tree.map(lambda each: each.astype(float), whole)

    def _task(self, function: Callable, theta: Theta) -> tuple:
        inverter, values = self._inverter, theta[self.moving]
        move = np.append(1, values - self._last_values)
        traits = [each.traits for each in self._surveys]
        values, move = runtime.in_precision((values, move))
        task = Task(inverter.population.crowd, values, move, self._conduct, traits)  # type: ignore[arg-type]
        groups = list(zip(inverter.parts, self._extras, strict=True))
        return function, task, groups, inverter.batches


def _beside(arrays: PyTree, part: Market) -> PyTree:
    """On an accelerator they are sent once, and not with every call."""
    return runtime.beside(arrays, part) if runtime.plan().is_accelerator else arrays
