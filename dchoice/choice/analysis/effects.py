"""How demand responds to a variable: marginal effects and elasticities."""

import functools
from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from dchoice import runtime
from dchoice.choice.analysis.sample import Aggregator, Measure, Members, Rows, Sample, Unit
from dchoice.choice.demand import DemandAt
from dchoice.choice.part import ChoiceSets
from dchoice.data.formula.variables import Coded
from dchoice.results.quantity import Quantity, Thetas, Totals, Values


@final
class _Slopes(Measure):
    """The derivative of total demand as each of the `movers` follows the input, then the demand.

    If the change is `lasting`, the past moves too.
    """

    movers: Bool[Any, "movers alternatives"]
    lasting: bool = eqx.field(static=True, default=False)

    def __call__(self, given: Callable[[ChoiceSets], DemandAt], unit: Unit) -> Array:
        sets, slopes = unit.sets, unit.inputs
        held = None if self.lasting else given(sets)

        def total(steps: Float[Array, " movers"]) -> Float[Array, " alternatives"]:
            x = sets.x + (steps @ self.movers)[:, None] * slopes.x
            moved = sets._replace(x=x)
            if slopes.traits is not None:
                moved = moved._replace(traits=sets.traits + steps.sum() * slopes.traits)
            return unit.weights @ (held or given(moved))(moved).probabilities

        steps = np.eye(len(self.movers), dtype=sets.x.dtype)
        level, along = jax.linearize(total, 0 * steps[0])
        return jnp.vstack([runtime.map_rows(along, steps), level])


@final
class _Contrasts(Measure):
    """The change in total demand as each of the `movers` goes from one input to the other."""

    movers: Bool[Any, "movers alternatives"]

    def __call__(self, given: Callable[[ChoiceSets], DemandAt], unit: Unit) -> Array:
        sets, curve = unit.sets, given(unit.sets)
        ends = jax.tree.map(lambda *each: jnp.stack(each), *unit.inputs)

        def total(case: tuple[Array, Array]) -> Float[Array, " alternatives"]:
            moving, end = case
            moved = sets._replace(x=jnp.where(moving[:, None], ends.x[end], sets.x))
            if ends.traits is not None:
                moved = moved._replace(traits=ends.traits[end])
            return unit.weights @ curve(moved).probabilities

        cases = jnp.repeat(self.movers, 2, axis=0), np.tile([0, 1], len(self.movers))
        totals = runtime.map_rows(total, cases)
        return totals[1::2] - totals[::2]


def marginal_effects(sample: Sample, name: str) -> Quantity:
    """The mean effect of a variable on each probability; see docs/analysis.md."""
    variables = sample.variables
    levels = variables.levels(name)
    as_trait = sample.outcome != "share" and variables.is_trait(name) and len(sample.brands) > 1
    movers = sample.movers(as_trait)
    axes = {} if as_trait else {f"{name} of": sample.brands}
    cases: list[tuple[Measure, Callable]]
    if levels is None:
        cases = [(_Slopes(movers), _inputs(variables.slopes(name)))]
    else:
        ends = (variables.ends(name, levels[0], level) for level in levels[1:])
        cases = [(_Contrasts(movers), _inputs(*each)) for each in ends]
        axes |= {} if levels == [0, 1] else {name: pd.Index(levels[1:])}
    axes[f"{sample.outcome} of"] = sample.outcomes
    surveys = [Aggregator(sample, *case, f"Effects of {name}", 2 * len(movers)) for case in cases]

    def add_up(members: Members, found: np.ndarray) -> np.ndarray:
        return sample.add_up(members, found[:, : len(movers)])

    def measure(thetas: Thetas, slopes: bool) -> Totals:
        return np.stack([each.total(thetas, slopes, add_up) for each in surveys], axis=2)

    labels = list(axes.values())
    if sample.pairs is None:
        index = pd.MultiIndex.from_product(labels, names=list(axes))
    else:
        (first, second), within = sample.pairs.repeat(len(cases), axis=1), labels[1:-1]
        codes = [first, *(np.resize(range(len(k)), len(first)) for k in within), second]
        index = pd.MultiIndex(labels, codes, names=list(axes))
    return Quantity(
        index if len(axes) > 1 else index.get_level_values(0),
        measure,
        lambda totals: totals.reshape(len(totals), -1) / sample.weights.sum(),
    )


def elasticities(sample: Sample, name: str, lasting: bool, fresh_draws: bool = False) -> Quantity:
    """The elasticity of each outcome's total demand in each brand's variable, by outcome."""
    aggregator, brands = _proportional(sample, name, lasting)

    def finish(totals: Totals) -> Values:
        return (totals[:, :-1] / totals[:, -1:]).swapaxes(1, 2).reshape(len(totals), -1)

    index = pd.MultiIndex.from_product(
        [sample.outcomes, brands], names=["demand for", f"{name} of"]
    )
    return Quantity(index, functools.partial(aggregator.total, fresh_draws=fresh_draws), finish)


def _proportional(sample: Sample, name: str, lasting: bool) -> tuple[Aggregator, pd.Index]:
    """What sums the slopes in a variable's logarithm, and whose variable each is."""
    variables = sample.variables
    slopes = variables.slopes(name, proportional=True)
    personal = [k for k, source in enumerate(variables.sources) if source.is_personal]
    personal += variables.scales
    as_trait = bool(slopes.traits.any() or slopes.x[..., personal].any()) and len(sample.brands) > 1
    movers = sample.movers(as_trait)
    measure = _Slopes(movers, lasting)
    aggregator = Aggregator(sample, measure, _inputs(slopes), "Elasticities", 2 + len(movers))
    return aggregator, pd.Index(["all"]) if as_trait else sample.brands


def _inputs(*each: Coded) -> Callable[[Members, Rows], Any]:
    """Some units' rows of a slope or of two ends. Traits that do not move are left out."""
    moves = each[0].traits.any() if len(each) == 1 else (each[0].traits != each[1].traits).any()

    def inputs(members: Members, rows: Rows) -> Any:
        found = [Coded(own.x[rows], own.traits[members] if moves else None) for own in each]
        return found[0] if len(found) == 1 else found

    return inputs
