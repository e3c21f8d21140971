"""Part-worths, the importance of attributes, and the quantiles of tastes over people."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from dchoice.choice.analysis.brands import brand_levels
from dchoice.choice.analysis.gains import Change, Gains, shares_of
from dchoice.choice.analysis.population import Mix, Population, mirrored, quantile_levels, varying
from dchoice.choice.analysis.sample import Measure
from dchoice.choice.analysis.willingness import Consumers
from dchoice.choice.part import Coefficients, Theta
from dchoice.data.formula.archetypes import Archetypes
from dchoice.data.formula.increments import attributes, holders
from dchoice.errors import DchoiceError, unknown
from dchoice.io.spelling import find
from dchoice.kernels.quantiles import quantiles
from dchoice.results.quantity import Quantity, Thetas, Totals
from dchoice.spec import as_names

Groups = Mapping[str, Sequence[str]] | None
Points = Float[Any, "kinds latent points"]
# A number with more values than this is shown at its ends and quartiles.
_MOST_LEVELS = 10


def _points(mix: Mix, count: int) -> Points:
    """About so many in all, with others for each kind of person."""
    kinds, latent = len(mix.shares), mix.model.tastes.normal.latent
    if not latent:
        return np.zeros((kinds, 0, 1))
    size = 2 ** int(np.log2(max(2, count // kinds)))
    z = mirrored(latent, 2 ** int(np.ceil(np.log2(kinds * size))))
    half = z[:, : kinds * size // 2].reshape(latent, kinds, -1).swapaxes(0, 1)
    return np.concatenate([half, -half], axis=-1)


def _tastes(mix: Mix, theta: Theta, z: Points) -> tuple[Array, Float[Array, " all"]]:
    """Tastes by class, column, kind of person and point; and the points' shares, in that order."""

    def of_class(theta: Theta) -> Float[Array, "columns kinds points"]:
        return jax.vmap(lambda *kind: mix.model.tastes(theta, *kind), 0, 1)(mix.traits, z)

    shares = mix.class_shares(theta).T.repeat(z.shape[-1], axis=1) / z.shape[-1]
    return mix.model.by_class(of_class, theta), shares.ravel()


def _worths(
    mix: Mix,
    theta: Theta,
    gains: Gains,
    mixtures: Float[Array, "kinds archetypes"],
    z: Points,
    sizes: tuple[int, ...],
    ranges: bool,
) -> Float[Array, " rows"]:
    """The mean part-worths of attributes with so many levels, or their shares in the `ranges`."""
    (tastes, shares), model = _tastes(mix, theta, z), mix.model

    # A parameter that is not random is taken at the first point only, so each kind goes apart.
    def of_kind(theta: Theta, tastes: Coefficients, mixture: Array) -> Float[Array, "rows points"]:
        weights = model.utility.weights(tastes)
        return gains.of_person(mixture).expanded(model, theta, weights)(model, theta, weights)

    by_kind: Callable = jax.vmap(of_kind, (None, 1, 0), 1)
    utilities = model.by_class(lambda *pair: by_kind(*pair, mixtures), theta, tastes)
    parts = jnp.split(utilities.swapaxes(0, 1).reshape(sum(sizes), -1), np.cumsum(sizes)[:-1])
    if not ranges:
        return jnp.concatenate([(levels - levels.mean(axis=0)) @ shares for levels in parts])
    spans = jnp.stack([jnp.ptp(levels, axis=0) for levels in parts])
    total = spans.sum(axis=0)
    return spans / jnp.where(total == 0, 1, total) @ shares / ((total > 0) @ shares)


def part_worths(consumers: Consumers, groups: Groups, ranges: bool) -> Quantity:
    """Each level's utility less its attribute's mean; or with `ranges`, their importance."""
    population, variables, weights, design, _ = consumers
    assert design is not None
    model, archetypes = population.mix.model, consumers.archetypes()
    # People are of one kind if they share both the traits that shift tastes and the formula's.
    both = np.hstack([design.traits, archetypes.mixtures])
    mix = Population.of(model, both, design.weights, *population[1:]).mix
    traits, mixtures = np.split(mix.traits, [design.traits.shape[1]], axis=1)
    population = population._replace(mix=(mix := Mix(model, traits, mix.shares)))
    shares = shares_of(variables.rows, weights)
    table: dict[str, Any] = {"asc": k} if (k := brand_levels(model, archetypes, shares)) else {}
    counts = (design.weights[design.person] * design.repeats)[variables.cells[0]]
    for name, levels in _levels(archetypes, groups, counts).items():
        table[name] = _changes(archetypes, levels, weights)
    if not table:
        raise DchoiceError("This model has no attributes and no constants, so no part-worths.")
    rows = {(name, level): row for name in table for level, row in table[name].items()}
    gains = Gains.of(model, [*rows.values()], design, shares, lambda: archetypes.columns({}))
    sizes = tuple(map(len, table.values()))

    def measure(thetas: Thetas, slopes: bool) -> Totals:
        few = gains.condensed(model, traits, mixtures, thetas[0])
        count = 2**10 if len(thetas) > 1 else 2**15 if few.is_linear or few.is_affine else 2**13
        z = _points(mix, count)
        function = Measure(_worths, few, mixtures, z, sizes=sizes, ranges=ranges)
        work = len(z) * z.shape[-1] * (few.work + len(rows))
        return population.measure(function, work, thetas, slopes)

    if ranges:
        index = pd.Index(list(table), name="attribute")
        return Quantity(index, measure, np.asarray, limits=(0, 1), is_costly=False)
    index = pd.MultiIndex.from_tuples(list(rows), names=["attribute", "level"])
    return Quantity(index, measure, np.asarray, is_costly=False)


def _changes(
    archetypes: Archetypes, levels: dict[Any, dict[str, Any]], weights: np.ndarray
) -> dict[Any, Iterator[Change]]:
    """By level, each archetype's change from the first level, on the rows that have it."""
    variables, (first, *others) = archetypes.variables, levels.values()
    held = np.any([holders(variables, name) for name in first], axis=0)
    start, moved = variables.at(first).x, ~held
    for setting in others:
        if not moved.all():
            moved |= (variables.at(setting).x != start).any(axis=-1)
    shares = shares_of(moved & held if (weights @ (moved & held)).any() else held, weights)

    def versions(setting: dict[str, Any]) -> Iterator[Change]:
        pairs = zip(archetypes.columns(first), archetypes.columns(setting), strict=True)
        return (Change(shares, *pair) for pair in pairs)

    return {level: versions(setting) for level, setting in levels.items()}


def _quartiles(numbers: np.ndarray, counts: np.ndarray) -> list[float]:
    """The ends and quartiles of numbers that each come so many times."""
    order = np.argsort(numbers)
    ends = np.cumsum(counts[order] / (1 if (counts % 1 == 0).all() else counts.mean()))
    places = (ends[-1] - 1) * np.arange(1, 4) / 4
    low, high = (numbers[order][np.searchsorted(ends, places // 1 + k, "right")] for k in (0, 1))
    return np.unique([numbers.min(), *(low + places % 1 * (high - low)), numbers.max()]).tolist()


def _levels(
    archetypes: Archetypes, groups: Groups, counts: Float[np.ndarray, " rows"]
) -> dict[str, dict[Any, dict[str, Any]]]:
    """By attribute and level, the values of its variables, on rows that count so many times."""
    variables = archetypes.variables
    if not isinstance(groups := groups or {}, Mapping):
        raise DchoiceError(
            "`groups` must map names to columns, as in {'brand': ['canon', 'sony']}."
        )
    names = attributes(variables)
    table: dict[str, Any] = {}
    for group, listed in groups.items():
        for name in (k for k in as_names(listed) if find(k, names) is None):
            raise unknown("attribute in `groups`:", name, names, "Each may be in one group.")
        dummies = [find(name, names) for name in as_names(listed)]
        seen = pd.DataFrame({name: variables.values(name) for name in dummies}).drop_duplicates()
        if not dummies or not seen.isin((0, 1)).all(axis=None):
            raise DchoiceError(f"The group {group!r} must list columns of zeros and ones.")
        rows = seen.sort_values(dummies, ascending=False).to_dict("records")
        table[group] = {" + ".join(k for k in dummies if row[k]) or "none": row for row in rows}
        names = [name for name in names if name not in dummies]
    for name in (k for k in names if k not in archetypes.traits):
        if (levels := variables.levels(name)) is None:
            kept = holders(variables, name)[variables.cells] & (counts > 0)
            kept |= not kept.any()
            numbers = variables.values(name).to_numpy(float)[kept]
            if len(levels := np.unique(numbers).tolist()) > _MOST_LEVELS:
                levels = _quartiles(numbers, counts[kept])
        table[name] = {level: {name: level} for level in levels}
    return table


def _quantiles(mix: Mix, theta: Theta, z: Points, levels: Array, columns: tuple[int, ...]) -> Array:
    tastes, shares = _tastes(mix, theta, z)
    values = tastes.swapaxes(0, 1)[np.array(columns)].reshape(len(columns), -1)
    return jax.vmap(quantiles, (0, None, None))(values, shares, levels).ravel()


def taste_quantiles(population: Population, wanted: Sequence[float]) -> Quantity:
    """Quantiles over people of each coefficient that varies."""
    mix, levels = population.mix, quantile_levels(wanted, "quantiles", ("median",))
    columns = tuple(sorted(map(int, set.union(*varying(mix.model)))))

    def measure(thetas: Thetas, slopes: bool) -> Totals:
        z = _points(mix, 2**15 if len(thetas) == 1 else 2**10)
        function = Measure(_quantiles, z, np.array(levels), columns=columns)
        work = len(z) * z.shape[-1] * len(columns) * len(levels) * 20
        return population.measure(function, work, thetas, slopes)

    labels = [population.labels[k] for k in columns]
    index = pd.MultiIndex.from_product([labels, levels], names=["taste", "quantile"])
    return Quantity(index, measure, np.asarray)
