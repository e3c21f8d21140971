"""`fit.demand`: from raw columns and parameters to probabilities, as a pytree."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from dchoice import runtime
from dchoice.choice.analysis.people import People
from dchoice.choice.analysis.sample import Sample
from dchoice.choice.demand import DemandFunction, Means
from dchoice.choice.part import ChoiceSets, Theta
from dchoice.data.coding.design import Design
from dchoice.data.coding.products import Products
from dchoice.data.computed.links import Links
from dchoice.data.formula.recoding import recoded, recoding
from dchoice.data.formula.trees import Tree
from dchoice.data.formula.variables import Variables
from dchoice.data.matching import Matcher
from dchoice.errors import DchoiceError, listing, unknown
from dchoice.estimation.parameters import Parameters
from dchoice.io.spelling import find, fold
from dchoice.io.values import Label, place_of
from dchoice.results.quantity import Thetas
from dchoice.runtime.grouping import group_by_length

Table = Float[Array, "occasions alternatives"]
# The elements of the units that are computed at once.
_AT_ONCE = 2**21
# A group of units is worth compiling if it saves so many times the work that a fit's must.
_PER_GROUP = 8


class Predicted(NamedTuple):
    """Demand at some columns and parameters.

    Attributes:
        probabilities: Of each alternative on each occasion; a frame of products has one occasion.
        shares: Their weighted mean over the occasions.
        expected_best: The expected utility of each occasion's best choice, in utils; NaN under a
            rule that has none.
    """

    probabilities: Table
    shares: Float[Array, " alternatives"]
    expected_best: Float[Array, " occasions"]


class PredictedUnits(NamedTuple):
    """Demand where the answers are quantities.

    Attributes:
        units: Those expected of each alternative on each occasion. An outside option has the
            chance that nothing is bought.
        mean_units: Their weighted mean over the occasions.
        shares: Each good's share of all the units.
        expected_best: As for `Predicted`.
    """

    units: Table
    mean_units: Float[Array, " alternatives"]
    shares: Float[Array, " alternatives"]
    expected_best: Float[Array, " occasions"]


class Layout(NamedTuple):
    """How the user's occasions and alternatives, the variables' rows and the sample's cells meet.

    Attributes:
        given: For each row, its place in the user's flattened table.
        rows: For each cell of x, the row that it takes; -1 if it keeps its value.
        people: For each unit, a row with its traits.
        results: For each of the cases that are averaged, its cells in the flattened sample; -1 for
            an alternative that it lacks.
        weights: Those of the cases.
        fixed: Cells of x, by column, that keep their value all the same.
    """

    given: Int[Any, " rows"]
    rows: Int[Any, "occasions slots"]
    people: Int[Any, " units"]
    results: Int[Any, "cases alternatives"]
    weights: Float[Any, " cases"]
    fixed: Bool[Any, "#slots columns"]

    @classmethod
    def of_panel(cls, sample: Sample, slots: Int[np.ndarray, "occasions alternatives"]) -> Self:
        """That of a sample's own table, in whose `slots` the alternatives stand; -1 for none."""
        variables = sample.variables
        rows = variables.on_grid(np.arange(len(variables.cells[0])), -1)
        given = np.zeros(len(variables.cells[0]), int)
        of_user = np.where(slots < 0, -1, np.take_along_axis(rows, slots, axis=1))
        given[of_user[of_user >= 0]] = np.flatnonzero(of_user >= 0)
        results = np.where(slots < 0, -1, np.arange(len(rows))[:, None] * rows.shape[1] + slots)
        people = np.maximum.reduceat(rows.max(axis=1), sample.lengths.cumsum() - sample.lengths)
        fixed = np.zeros((1, variables.unchanged.x.shape[-1]), bool)
        return cls(given, rows, people, results, sample.weights, fixed)

    @classmethod
    def of_products(cls, people: People, products: Products, coded: Design) -> Self:
        """That of people who meet the products last; `coded` has a row for each of those."""
        lasts, size = people.lengths.cumsum() - 1, len(products.frame)
        firsts, places = (
            np.arange(len(lasts)) % len(coded.lengths) * size,
            np.array(products.places),
        )
        rows = np.full((lasts[-1] + 1, len(people.outcomes)), -1)
        rows[lasts[:, None], places[:size]] = firsts[:, None] + np.arange(size)
        results = lasts[:, None] * rows.shape[-1] + places
        fixed = np.zeros((rows.shape[-1], coded.x.shape[-1]), bool)
        fixed[places[:size]] = products.lacking(coded)
        given = np.arange(len(coded.chosen)) % size
        return cls(given, rows, firsts, results, people.design.weights, fixed)


class _Group(eqx.Module):
    """Units of about one length, with their `Layout.rows` and `Layout.people`.

    `traits` are those that they meet their choice sets with.
    """

    past: ChoiceSets
    draws: PyTree
    rows: Int[Any, "units turns slots"]
    people: Int[Any, " units"]
    traits: Float[Any, "units traits"]
    batch: int = eqx.field(static=True)


def _grouped(sample: Sample, layout: Layout, traits: Any) -> tuple[list[_Group], Layout]:
    """With them comes the layout whose `results` are cells of the groups, laid end to end."""
    groups, places, done = [], np.zeros(len(layout.rows), int), 0
    for members in group_by_length(sample.lengths, max(1, sample.work // _PER_GROUP)):
        (past, draws), (occasions, real) = sample.unit(members), sample.rows_of(members)
        places[occasions[real]], done = done + np.flatnonzero(real), done + real.size
        rows = layout.rows[occasions], layout.people[members]
        batch = max(1, _AT_ONCE // (sample.work * real.shape[1]))
        groups.append(
            _Group(past, draws, *rows, past.traits if traits is None else traits[members], batch)
        )
    occasion, slot = np.divmod(layout.results, slots := layout.rows.shape[1])
    results = np.where(layout.results < 0, -1, places[occasion] * slots + slot)
    return groups, layout._replace(rows=None, people=None, results=results)


@dataclasses.dataclass(frozen=True)
class _OnHost:
    """What checks a call's arguments. It is not compared, and so compiles nothing."""

    links: Links = dataclasses.field(compare=False)
    occasions: Matcher = dataclasses.field(compare=False)


@final
class DifferentiableDemand(eqx.Module):
    """Demand as a function that JAX can jit, vmap and differentiate; see `fit.demand`.

    Attributes:
        alternatives: The labels along the last axis of what it takes and gives.
    """

    alternatives: tuple[Label, ...] = eqx.field(static=True)
    # A function for each of the thetas that are averaged.
    _functions: DemandFunction
    _thetas: Thetas
    _parameters: Parameters = eqx.field(static=True)
    _groups: list[_Group]
    _layout: Layout
    _shape: tuple[int, int] = eqx.field(static=True)
    _outside: int | None = eqx.field(static=True)
    # See `Recoding`; `_held` are the variables that it cannot move.
    _names: tuple[str, ...] = eqx.field(static=True)
    _places: tuple[int, ...] = eqx.field(static=True)
    _trees: tuple[Tree, ...] = eqx.field(static=True)
    _leaves: Float[Any, "rows leaves"]
    _tables: list[PyTree]
    _held: tuple[str, ...] = eqx.field(static=True)
    _host: _OnHost = eqx.field(static=True)
    _has_best: bool = eqx.field(static=True)
    _counts_units: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        sample: Sample,
        variables: Variables,
        layout: Layout,
        alternatives: Sequence[Label],
        outside: Label | None,
        parameters: Parameters,
        thetas: Thetas,
        traits: Float[np.ndarray, "units traits"] | None = None,
        functions: Sequence[DemandFunction] = (),
    ) -> Self:
        """That of a sample, whose columns come from these variables.

        For a frame of products, `traits` are those that the people meet it with.
        """
        numbers = [name for name in variables.names if variables.is_number(name)]
        names, places, trees, leaves, tables, steps = recoding(variables, numbers)
        held = [name for name in variables.names if name not in names or fold(name) in steps]
        functions = functions or [sample.demand(k).around(theta) for k, theta in enumerate(thetas)]
        return cls(
            tuple(alternatives),
            jax.tree.map(lambda *leaves: np.stack(leaves), *functions),
            thetas,
            parameters,
            *_grouped(sample, layout, traits),
            (len(layout.weights) if traits is None else 1, len(alternatives)),
            next((k for k, label in enumerate(alternatives) if label == outside), None),
            *(names, places, trees, leaves, tables, tuple(held)),  # type: ignore[arg-type]
            _OnHost(variables.links, variables.occasions()),
            sample.model.has_best,
            sample.model.counts_units,
        )

    @property
    def columns(self) -> dict[str, Table]:
        """The present values of the columns that may change; zero where there is no product."""
        blank = jnp.zeros(math.prod(self._shape))
        counts = jnp.maximum(blank.at[self._layout.given].add(1), 1)
        return {
            name: (blank.at[self._layout.given].add(values) / counts).reshape(self._shape)
            for name, values in zip(self._names, self._leaves.T, strict=False)
            if name not in self._held
        }

    def __call__(
        self,
        columns: Mapping[str, Any] | None = None,
        params: Mapping[str, ArrayLike] | None = None,
    ) -> Predicted | PredictedUnits:
        """Demand where some columns and some parameters take other values.

        Args:
            columns: By name, values that broadcast to (occasions, alternatives), with or without
                the outside option. A mapping, a series or a frame is read by the alternatives'
                labels, and any that it leaves out keep their values. A frame's rows are matched to
                the occasions by its index, which may be that of `predict` or of a wide table.
            params: Natural values by label. By default they are the estimates, and a posterior
                averages over its draws.
        """
        if not isinstance(columns := {} if columns is None else columns, Mapping):
            raise DchoiceError("`columns` must map names to values, as in {'price': prices}.")
        changes = dict(self._change(name, values) for name, values in columns.items())
        self._host.links.warn_of_moving(columns)
        theta = None if params is None else self._theta(params)
        # JAX remembers a NumPy array's first precision by its identity, so each call has a view.
        fresh = jax.tree.map(lambda k: k.view() if isinstance(k, np.ndarray) else k, self)
        table, means, best = result = _predicted(fresh, changes, theta)
        if not self._counts_units:
            return result
        goods = means * (np.arange(len(self.alternatives)) != self._outside)
        return PredictedUnits(table, means, goods / goods.sum(), best)

    def _theta(self, params: Mapping[str, Any]) -> Theta:
        """That of some values, and of the mean theta for the rest."""
        parameters, mean = self._parameters, self._thetas.mean(axis=0)
        if runtime.is_traced(mean) and hasattr(params, "items"):
            defaults = dict(zip(parameters.labels, parameters.natural(mean), strict=True))
            return parameters.unconstrained(defaults | dict(params), None)
        return parameters.unconstrained(params, mean)

    def _change(self, name: str, values: Any) -> tuple[int, tuple[Table, np.ndarray]]:
        """A variable's place, its new values, and for which alternatives they hold."""
        if find(name, self._held) is not None:
            raise DchoiceError(
                f"The model takes {name!r} as categories, so demand is no function of its number. "
                "Change it in the panel or the frame that `fit.demand` is given."
            )
        if (known := find(name, self._names)) is None:
            raise unknown("column of the model:", name, self._names)
        count = len(self.alternatives)
        if isinstance(values, Mapping | pd.Series | pd.DataFrame):
            values = {label: self._in_order(name, k) for label, k in values.items()}
            places = [place_of("alternative", k, self.alternatives) for k, _ in values.items()]
            numbers = jnp.broadcast_arrays(*(_numbers(name, k) for _, k in values.items()))
            values = jnp.stack(numbers, axis=-1)
        else:
            values = _numbers(name, values)
            lacks_outside = values.shape[-1:] == (count - 1,)
            places = [k for k in range(count) if not (lacks_outside and k == self._outside)]
        try:
            values = jnp.broadcast_to(values, (self._shape[0], len(places)))
        except (TypeError, ValueError):
            raise DchoiceError(
                f"{name!r} has shape {values.shape}, which does not broadcast to {self._shape}: "
                f"the occasions by {listing(self.alternatives)}."
            ) from None
        table = jnp.zeros(self._shape).at[:, np.array(places)].set(values)
        return self._names.index(known), (table, np.isin(np.arange(count), places))

    def _in_order(self, name: str, values: Any) -> Any:
        """One alternative's values, of which a series is matched to the occasions."""
        if not isinstance(values, pd.Series) or 1 in (len(values), self._shape[0]):
            return values
        if ((places := self._host.occasions.places(values, name, False)) < 0).any():
            raise DchoiceError(f"{name!r} lacks some occasions. Give it the index of `predict()`.")
        return values.take(places)

    def _moved(self, group: _Group, changes: Mapping[int, tuple[Table, Array]]) -> ChoiceSets:
        sets = group.past._replace(traits=group.traits)
        layout = self._layout._replace(rows=group.rows, people=group.people)
        if not changes:
            return sets
        leaves = self._leaves
        for place, (table, is_given) in changes.items():
            is_given = is_given[layout.given % len(is_given)]
            values = jnp.where(is_given, table.ravel()[layout.given], leaves[:, place])
            leaves = leaves.at[:, place].set(values)
        values = recoded(self._trees, self._tables, leaves, jax.lax.stop_gradient)
        places, width = np.array(self._places, int), sets.x.shape[-1]
        in_x, of_traits = places[places < width], places[places >= width] - width
        is_kept = (layout.rows < 0)[..., None] | layout.fixed[:, in_x]
        x = jnp.where(is_kept, sets.x[..., in_x], values[:, : len(in_x)][layout.rows])
        traits = values[:, len(in_x) :][layout.people]
        traits = jnp.where(layout.people[:, None] < 0, sets.traits[:, of_traits], traits)
        x, traits = sets.x.at[..., in_x].set(x), sets.traits.at[:, of_traits].set(traits)
        return sets._replace(x=x, traits=traits)

    def __repr__(self) -> str:
        names = listing(name for name in self._names if name not in self._held)
        return f"<Demand for {listing(self.alternatives)}, as a function of {names or 'params'}>"

    # `jax.jit(demand)` hashes its argument, and arrays have no hash.
    __hash__, __eq__ = object.__hash__, object.__eq__


def _numbers(name: str, values: Any) -> Array:
    try:
        values = values.to_numpy(float) if isinstance(values, pd.Series) else values
        return jnp.asarray(values, float)
    except (TypeError, ValueError):
        raise DchoiceError(f"The values of {name!r} must be numbers, not {values!r}.") from None


@jax.jit
@jax.default_matmul_precision("highest")
def _predicted(demand: DifferentiableDemand, changes: dict, theta: Theta | None) -> Predicted:
    moved = [demand._moved(group, changes) for group in demand._groups]
    layout, is_moved = demand._layout, theta is not None

    def at(case: tuple[DemandFunction, Theta]) -> Array:
        function, theta = case
        # Only markets have any, and they are one group.
        inputs = function.inputs_at(theta) if is_moved else None

        @jax.checkpoint
        def of_unit(unit: tuple[ChoiceSets, PyTree, ChoiceSets, PyTree]) -> Array:
            past, draws, sets, inputs = unit

            def run(function: DemandFunction) -> Means:
                result = function(theta, past, draws)(sets._replace(inputs=inputs or sets.inputs))
                best = (result.weights * result.expected_best).sum(axis=(0, 2))
                return result.with_evidence(jnp.column_stack([result.probabilities, best]))

            return function.in_pieces(run, past)[1]

        tables = [
            jax.lax.map(of_unit, (group.past, group.draws, sets, inputs), batch_size=group.batch)
            for group, sets in zip(demand._groups, moved, strict=True)
        ]
        return jnp.vstack([table.reshape(-1, table.shape[-1]) for table in tables])

    thetas = demand._thetas if theta is None else theta[None]
    functions = jax.tree.map(lambda leaf: leaf[: len(thetas)], demand._functions)
    table = jax.lax.map(at, (functions, thetas)).mean(axis=0)
    cells, best = table[:, :-1], table[:, -1]
    probabilities = jnp.where(layout.results < 0, 0, cells.ravel()[layout.results])
    best = best[layout.results.max(axis=1) // cells.shape[-1]]
    best = best if demand._has_best else jnp.full_like(best, jnp.nan)
    weights = layout.weights / layout.weights.sum()
    shares = weights @ probabilities
    if demand._shape[0] < len(weights):
        return Predicted(shares[None], shares, (weights @ best)[None])
    return Predicted(probabilities, shares, best)
