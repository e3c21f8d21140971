"""How demand responds to a variable: marginal effects and elasticities."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from dchoice import runtime
from dchoice.choice.analysis.gains import is_crossed
from dchoice.choice.analysis.sample import Measure, Members, Rows, Sample, Unit
from dchoice.choice.analysis.sums import Aggregator
from dchoice.choice.rules.extreme_value import Gumbel
from dchoice.data.formula.recoding import slopes_in
from dchoice.data.formula.variables import Coded
from dchoice.results.quantity import Quantity, Thetas, Totals, Values
from dchoice.runtime.memory import bytes_of

Movers = Bool[Array, "movers alternatives"]


def _slopes(unit: Unit, slopes: Coded, movers: Movers, lasting: bool) -> Array:
    """The derivative of total demand as each mover follows the `slopes`, and then the demand.

    If the change is `lasting`, the past moves too.
    """
    sets, held = unit.sets, None if lasting else unit.after(unit.sets)

    def total(steps: Float[Array, " movers"]) -> Float[Array, " alternatives"]:
        moved = sets._replace(x=sets.x + (steps @ movers)[:, None] * slopes.x)
        if slopes.traits is not None:
            moved = moved._replace(traits=sets.traits + steps.sum() * slopes.traits)
        return unit.weights @ (held or unit.after(moved))(moved).probabilities

    steps = np.eye(len(movers), dtype=sets.x.dtype)
    level, along = jax.linearize(total, 0 * steps[0])
    if 2 * len(movers) * bytes_of(along) > runtime.plan().working:
        # A derivative in theta would store about twice that. It works each mover out again instead.
        along = jax.checkpoint(along, prevent_cse=False)
    return jnp.vstack([runtime.map_rows(along, steps), level])


def _logit_slopes(unit: Unit, slopes: Coded, movers: Movers) -> Array:
    """`_slopes` by one matrix product, for a logit in which each mover moves one utility alone."""
    sets, held = unit.sets, unit.after(unit.sets)
    at, moves = jax.jvp(
        lambda x: held(sets._replace(x=x)), (sets.x,), (slopes.x.astype(sets.x.dtype),)
    )
    chances = jax.vmap(lambda u: Gumbel().probabilities(unit.theta, u, sets.available, None))(
        at.utilities
    )
    weighted = chances * (at.weights * unit.weights[:, None])[:, :, None]
    crossed = jnp.einsum("ctkr,ctjr->kj", weighted * moves.utilities, chances)
    others = crossed * ~np.eye(len(crossed), dtype=bool)
    table = jnp.diag(others.sum(axis=1)) - others
    return jnp.vstack([movers @ table, unit.weights @ at.probabilities])


def _effect(
    sample: Sample, slopes: Coded, movers: np.ndarray, lasting: bool
) -> tuple[Measure, int]:
    """The measure of `_slopes`, and how often it evaluates demand."""
    model, moved = sample.model, slopes.x.any(axis=(0, 1))
    is_logit = type(model.rule) is Gumbel and sample.outcome == "probability"
    is_flow = len(model.flow().terms) == len(model.terms) and model.written_rule is None
    is_tied = is_crossed(model, moved) or model.foresees_prices or slopes.traits.any()
    is_tied |= lasting or any(part.follows_columns for part in model.terms)
    if is_logit and is_flow and not is_tied and len(movers) > 1:
        return Measure(_logit_slopes, movers), 2
    return Measure(_slopes, movers, lasting=lasting), 2 + len(movers)


def _contrasts(unit: Unit, low: Coded, high: Coded, movers: Movers) -> Array:
    """The change in total demand as each mover goes from `low` to `high`."""
    sets, demand = unit.sets, unit.after(unit.sets)
    ends = jax.tree.map(lambda *pair: jnp.stack(pair), low, high)

    def total(case: tuple[Array, Array]) -> Float[Array, " alternatives"]:
        moving, end = case
        moved = sets._replace(x=jnp.where(moving[:, None], ends.x[end], sets.x))
        if ends.traits is not None:
            moved = moved._replace(traits=ends.traits[end])
        return unit.weights @ demand(moved).probabilities

    totals = runtime.map_rows(total, (movers.repeat(2, axis=0), np.tile([0, 1], len(movers))))
    return totals[1::2] - totals[::2]


def marginal_effects(sample: Sample, name: str) -> Quantity:
    """The mean effect of a variable on each probability; see docs/analysis.md."""
    variables = sample.variables
    levels = variables.levels(name)
    as_trait = sample.outcome != "share" and variables.is_trait(name) and len(sample.brands) > 1
    movers = sample.movers(as_trait)
    axes = {} if as_trait else {f"{name} of": sample.brands}
    if levels is None:
        effect, times = _effect(sample, moves := slopes_in(variables, name), movers, False)
        cases = [_inputs(moves)]
    else:
        effect, times = Measure(_contrasts, movers), 2 * len(movers)
        cases = [_inputs(*variables.ends(name, levels[0], level)) for level in levels[1:]]
        axes |= {} if levels == [0, 1] else {name: pd.Index(levels[1:])}
    axes[f"{sample.outcome} of"] = sample.outcomes
    sums = [Aggregator(sample, f"Effects of {name}", effect, k, times) for k in cases]

    def add_up(members: Members, tables: np.ndarray) -> np.ndarray:
        return sample.add_up(members, tables[:, : len(movers)]) / sample.weights.sum()

    def measure(thetas: Thetas, slopes: bool) -> Totals:
        return np.stack([case.total(thetas, slopes, add_up) for case in sums], axis=2)

    labels = list(axes.values())
    if sample.pairs is None:
        index = pd.MultiIndex.from_product(labels, names=list(axes))
    else:
        (first, second), within = sample.pairs.repeat(len(cases), axis=1), labels[1:-1]
        codes = [first, *(np.resize(range(len(k)), len(first)) for k in within), second]
        index = pd.MultiIndex(labels, codes, names=list(axes))
    index = index if len(axes) > 1 else index.get_level_values(0)
    return Quantity(index, measure, lambda t: t.reshape(len(t), -1), is_simulated=sample.is_checked)


def elasticities(sample: Sample, name: str, lasting: bool, fresh_draws: bool = False) -> Quantity:
    """The elasticity of each outcome's total demand in each brand's variable, by outcome."""
    variables = sample.variables
    slopes = slopes_in(variables, name, proportional=True)
    personal = [k for k, source in enumerate(variables.sources) if source.is_personal]
    personal += variables.scales
    as_trait = bool(slopes.traits.any() or slopes.x[..., personal].any()) and len(sample.brands) > 1
    as_trait |= sample.model.written_rule is not None and variables.is_trait(name)
    movers, brands = sample.movers(as_trait), ["all"] if as_trait else sample.brands
    effect, times = _effect(sample, slopes, movers, lasting)
    sums = Aggregator(sample, "Elasticities", effect, _inputs(slopes), times, fresh_draws)

    def finish(totals: Totals) -> Values:
        return (totals[:, :-1] / totals[:, -1:]).swapaxes(1, 2).reshape(len(totals), -1)

    index = pd.MultiIndex.from_product([sample.outcomes, brands])
    index = index.rename(["demand for", f"{name} of"])
    return Quantity(index, sums.total, finish, is_simulated=sample.is_checked)


def _inputs(*changes: Coded) -> Callable[[Members, Rows], tuple[Coded, ...]]:
    """Some units' rows of a slope or of two ends. Traits that do not move are left out."""
    moves = (changes[0].traits != (changes[1].traits if changes[1:] else 0)).any()
    return lambda members, rows: tuple(
        Coded(x[rows], traits[members] if moves else None) for x, traits in changes
    )
