"""Part-worths, the importance of attributes, and the quantiles of tastes over people."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from dchoice.choice.analysis.gains import Change, Gains, shares_of
from dchoice.choice.analysis.population import Mix, Population, mirrored, quantile_levels, varying
from dchoice.choice.analysis.sample import Measure
from dchoice.choice.analysis.willingness import Consumers
from dchoice.choice.part import Coefficients, Theta
from dchoice.data.formula.increments import attributes, constant_steps, row_mean
from dchoice.data.formula.variables import Variables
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
    mix: Mix, theta: Theta, gains: Gains, z: Points, sizes: tuple[int, ...], ranges: bool
) -> Float[Array, " rows"]:
    """The mean part-worths of attributes with so many levels, or their shares in the `ranges`."""
    (tastes, shares), model = _tastes(mix, theta, z), mix.model

    # A parameter that is not random is taken at the first point only, so each kind goes apart.
    def of_kind(theta: Theta, tastes: Coefficients) -> Float[Array, "rows points"]:
        weights = model.utility.weights(tastes)
        return gains.expanded(model, theta, weights)(model, theta, weights)

    utilities = model.by_class(jax.vmap(of_kind, (None, 1), 1), theta, tastes)
    parts = jnp.split(utilities.swapaxes(0, 1).reshape(sum(sizes), -1), np.cumsum(sizes)[:-1])
    if not ranges:
        return jnp.concatenate([(levels - levels.mean(axis=0)) @ shares for levels in parts])
    spans = jnp.stack([jnp.ptp(levels, axis=0) for levels in parts])
    total = spans.sum(axis=0)
    return spans / jnp.where(total == 0, 1, total) @ shares / ((total > 0) @ shares)


def part_worths(consumers: Consumers, groups: Groups, ranges: bool) -> Quantity:
    """Each level's utility less its attribute's mean; or with `ranges`, their importance."""
    population, variables, weights, design = consumers
    mix, table = population.mix, _constants(variables, weights)
    shares, x = shares_of(variables.rows, weights), variables.unchanged.x
    for name, levels in _levels(variables, groups).items():
        table[name] = {k: Change(shares, x, variables.at(at).x) for k, at in levels.items()}
    if not table:
        raise DchoiceError("This model has no attributes and no constants, so no part-worths.")
    rows = {(name, level): row for name in table for level, row in table[name].items()}
    gains = Gains.of(mix.model, [*rows.values()], design, shares)
    sizes = tuple(map(len, table.values()))

    def measure(thetas: Thetas, slopes: bool) -> Totals:
        few = gains.condensed(mix.model, mix.traits, thetas[0])
        count = 2**10 if len(thetas) > 1 else 2**15 if few.is_linear or few.is_affine else 2**13
        z = _points(mix, count)
        function = Measure(_worths, few, z, sizes=sizes, ranges=ranges)
        work = len(z) * z.shape[-1] * (few.work + len(rows))
        return population.measure(function, work, thetas, slopes)

    if ranges:
        index = pd.Index(list(table), name="attribute")
        return Quantity(index, measure, np.asarray, limits=(0, 1), is_costly=False)
    index = pd.MultiIndex.from_tuples(list(rows), names=["attribute", "level"])
    return Quantity(index, measure, np.asarray, is_costly=False)


def _constants(variables: Variables, weights: np.ndarray) -> dict[str, Any]:
    """The alternatives as the levels of one attribute, if they have constants."""
    steps = constant_steps(variables, row_mean(variables, weights))
    places = {variables.sources[k].alternative: step for k, step in steps.items()}
    levels = {variables.alternatives[k]: step for k, step in places.items() if k is not None}
    if levels and variables.base is not None:
        levels = {variables.alternatives[variables.base]: np.zeros(0), **levels}
    return {"asc": levels} if len(levels) > 1 else {}


def _levels(variables: Variables, groups: Groups) -> dict[str, dict[Any, dict[str, Any]]]:
    """By attribute and level, the values of its variables."""
    if not isinstance(groups := groups or {}, Mapping):
        raise DchoiceError(
            "`groups` must map names to columns, as in {'brand': ['canon', 'sony']}."
        )
    names, table = attributes(variables), {}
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
    for name in names:
        if (levels := variables.levels(name)) is None:
            numbers = variables.values(name).to_numpy(float)
            if len(levels := np.unique(numbers).tolist()) > _MOST_LEVELS:
                levels = np.unique(np.quantile(numbers, np.arange(5) / 4)).tolist()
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
