"""An aggregate logit's equations for GMM: demand, any costs, and any micro moments."""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree
from scipy.linalg import block_diag

from dchoice import runtime
from dchoice.data.formula.recoding import slopes_in
from dchoice.decisions.sellers import judge_costs
from dchoice.errors import warn
from dchoice.estimation.conditions import Conditions, Equation, Matrix, Outcome, orthonormal
from dchoice.markets.coded import CodedAggregate, Theta
from dchoice.markets.inverter import Inverter, Market
from dchoice.markets.moments.in_market import Extras, Firms, Task, solution, survey_pairs, with_sums
from dchoice.markets.moments.micro import Survey, predicted, sampling_covariance
from dchoice.markets.moments.projection import Costs, Projection, Terms
from dchoice.markets.moments.scores import score_values
from dchoice.markets.moments.shocks import transform_of
from dchoice.markets.regressors import Regressors
from dchoice.markets.supply.ownership import Ownership
from dchoice.markets.variables import MarketVariables
from dchoice.runtime.batches import gather_on_host, on_device, precompile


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

    def __init__(self, coded: CodedAggregate, regressors: Regressors, inverter: Inverter) -> None:
        self._coded, self._regressors, self._inverter = coded, regressors, inverter
        model, design, supply = coded.model, regressors.design, coded.model.supply
        self._places = places = coded.space.pieces(np.arange(len(coded.parameters.labels)))
        self.moving, self._conduct, self._costs, firms = places.spread, None, None, None
        if supply is not None:
            self._variables = variables = MarketVariables(regressors)
            slopes = runtime.in_precision(slopes_in(variables, model._price).x[variables.cells])
            of_means = slopes[:, regressors.columns.places(regressors.means)]
            priced, ownership = of_means.any(axis=0), Ownership.of(design, supply)
            self.moving = np.append(places.means[priced], places.spread)
            self._conduct = runtime.in_precision(ownership.conduct)
            self._costs = Costs.of(supply, variables.values(model._price).to_numpy(float))
            of_tastes = slopes[:, : len(coded.names.tastes)]
            firms = Firms(ownership.firms, of_means[:, priced], of_tastes)
        has_traits = bool(model.shifts or model.nodes)
        self._surveys = [
            Survey.of(k, design, has_traits, score_values(coded, regressors, k))
            for k in model.micro
        ]
        self._observed = [pair for survey in model.micro for pair in survey.values.items()]
        self._extras = [self._of_part(part, firms) for part in inverter.parts]
        self._last_values, self._has_guess = np.zeros(len(self.moving)), False
        has_shortcut = inverter.form != "general" or not len(places.spread)
        self._skips_compiling = has_shortcut and supply is None and not self._surveys

    def conditions(self) -> Conditions:
        """The model as GMM takes it. Its programs start compiling."""
        start, scale = self._coded.starting_point(self._regressors)
        if not self._skips_compiling and not runtime.plan().is_accelerator:
            precompile(*self._task(solution, start))
        if self._surveys:
            precompile(*self._task(survey_pairs, start))
        replicas = (self._with(inverter).outcome for inverter in self._inverter.replicas())
        transform = transform_of(self._coded, self._regressors, [k.z for k in self._linear])
        rest = self.outcome, self.noise, replicas, self._inverter.integration, transform
        return Conditions(self._coded.parameters, start, scale, self._linear, self.moving, *rest)

    def outcome(self, theta: Theta) -> Outcome:
        """See `estimation.conditions.Outcome`."""
        projected, totals, values = self._solved(theta)
        statistics = map(predicted, self._coded.model.micro, totals)
        gaps = np.vstack([np.zeros((0, 1 + len(self.moving))), *statistics])
        gaps[:, 0] -= [value for _, value in self._observed]

        def levels(terms: int) -> Float[np.ndarray, "equations rows terms"]:
            sides = enumerate(self._projection.levels(*values()[:2]))
            return np.array([self._regressors.absorbed(y[:, :terms], k)[0] for k, y in sides])

        return Outcome(projected, gaps, levels)

    def levels(self, theta: Theta) -> list[Terms]:
        """Mean utility, and the left side of any cost equation."""
        return self._projection.levels(*self._solved(theta).values()[:2])

    def judge_costs(self, theta: Theta) -> None:
        """Warn of any implied costs that the cost equation replaces, or that cannot be right."""
        if (side := self._costs) is None:
            return
        markets = self._regressors.design.markets
        costs = side.prices - self._solved(theta).values().markups[:, 0]
        if (side.log or side.has_floor) and (low := costs < side.least).any():
            fate = "are at the `floor`" if side.has_floor else "have no logarithm"
            warn(
                f"{low.sum()} of {len(low):,} implied costs {fate}, first for "
                f"{markets.where(int(low.argmax()))}, so the cost equation has other values in "
                "their place and the estimates depend on those. Check the price effect and the "
                "ownership, or use linear costs."
            )
            costs = np.maximum(costs, 0)
        judge_costs(costs, side.prices, markets.where)
        self._variables.links.warn_of_logarithm(self._coded.model._price)

    def noise(self, theta: Theta) -> Matrix:
        """The sampling covariance of the micro moments."""
        if not self._surveys:
            return np.zeros((0, 0))
        totals = self._solved(theta).totals
        pairs = self._joined(gather_on_host(*self._task(survey_pairs, theta)))
        surveys = zip(self._coded.model.micro, totals, pairs, strict=True)
        return block_diag(*(sampling_covariance(k, t[:, 0], p.sum(axis=0)) for k, t, p in surveys))

    def statistics(self, theta: Theta) -> list[list[Any]]:
        """See `MarketFit.micro_moments`."""
        gaps, variances = self.outcome(theta).gaps[:, 0], np.diag(self.noise(theta))
        rows = zip(self._observed, gaps, variances, strict=True)
        return [[text, value, float(value + gap), float(v**0.5)] for (text, value), gap, v in rows]

    def _with(self, inverter: Inverter) -> "Equations":
        other = copy.copy(self)
        other._inverter = inverter
        return other

    def _of_part(self, part: Market, firms: Firms | None) -> Extras:
        periods, size = np.asarray(part.position), 1 + part.shares.shape[1]
        tables = [survey.tables[periods, :, :size, :size] for survey in self._surveys]
        last = np.full((*part.shares.shape, 1 + len(self.moving)), np.nan, part.shares.dtype)
        return _beside(Extras(last, self._block(firms, part), tables), part)

    def _block(self, by_row: PyTree, part: Market) -> PyTree:
        """Arrays by row, on the grid of a part's markets."""
        periods, width = np.asarray(part.position), part.shares.shape[1]
        return jax.tree.map(lambda k: self._regressors.design.block(periods, width, k), by_row)

    @functools.cached_property
    def _linear(self) -> list[Equation]:
        """Instruments are swept again at the end, so that outcomes need not be to be projected."""
        given, places, equations = self._regressors, self._places, []
        sides = [(given.means, places.means, given.instruments)]
        sides += [(given.costs, places.cost, given.cost_instruments)] if self._costs else []
        for side, (x, coefficients, z) in enumerate(sides):
            basis = orthonormal(given.absorbed(z.matrix, side)[0])
            swept, basis = (given.absorbed(matrix, side)[0] for matrix in (x.matrix, basis))
            equations.append(Equation(swept, coefficients, basis))
        return equations

    @functools.cached_property
    def _projection(self) -> Projection:
        return Projection([equation.z for equation in self._linear], self._costs)

    @functools.cached_property
    def _projections(self) -> list[Projection]:
        """Each part's, on its accelerator, with a row for each slot."""
        projections = []
        for part in self._inverter.parts:
            grid = self._block(self._projection, part)
            if grid.costs is not None:
                # An empty slot has no instruments, and needs only a finite logarithm.
                grid.costs.prices[~np.asarray(part.present)] = 1
            grid = jax.tree.map(lambda table: table.reshape(-1, *table.shape[2:]), grid)
            projections.append(_beside(runtime.in_precision(grid), part))
        return projections

    def _solved(self, theta: Theta) -> _Sums:
        spread = theta[self.moving].astype(runtime.working_dtype())
        if self._skips_compiling and (quick := self._inverter.without_compiling(spread)):
            delta = np.concatenate([quick[0].delta[..., None], quick[1].delta], -1)
            delta = self._regressors.design.rows(delta).astype(float)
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
            values = self._fetched(solutions)
            return solutions, self._summed(values), bool(np.isfinite(values.delta).all())

        projections = self._projections

        def solve(k: int) -> tuple:
            return on_device(function, shared, groups[k], batches[k], with_sums, projections[k])

        solutions, parts = zip(*runtime.map_in_threads(solve, range(len(groups))), strict=True)
        projected, totals, failures = jax.tree.map(
            lambda *tables: np.sum(tables, axis=0, dtype=float), *jax.device_get(parts)
        )
        return solutions, _Sums(projected, totals, lambda: self._fetched(solutions)), not failures

    def _summed(self, values: MarketValues) -> _Sums:
        return _Sums(self._projection(values.delta, values.markups), values.totals, lambda: values)

    def _fetched(self, solutions: Sequence[tuple]) -> MarketValues:
        (delta, margins, totals), design = self._joined(solutions), self._regressors.design
        by_row = design.rows(margins) if self._costs else delta[:0, 0]
        return MarketValues(design.rows(delta), by_row, [table.sum(axis=0) for table in totals])

    def _joined(self, parts: Sequence[PyTree]) -> PyTree:
        whole = self._inverter.joined(jax.device_get(parts))
        return jax.tree.map(lambda table: table.astype(float), whole)

    def _task(self, function: Callable, theta: Theta) -> tuple:
        inverter, values = self._inverter, theta[self.moving]
        move = np.append(1, values - self._last_values)
        traits = [survey.traits for survey in self._surveys]
        values, move = runtime.in_precision((values, move))
        task = Task(inverter.solver.agents, values, move, self._conduct, traits)  # type: ignore[arg-type]
        groups = list(zip(inverter.parts, self._extras, strict=True))
        return function, task, groups, inverter.batches


def _beside(arrays: PyTree, part: Market) -> PyTree:
    """On an accelerator they are sent once, and not with every call."""
    return runtime.beside(arrays, part) if runtime.plan().is_accelerator else arrays
