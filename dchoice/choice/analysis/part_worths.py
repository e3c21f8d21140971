"""Part-worths, the importance of attributes, and the quantiles of tastes over people."""

from collections.abc import Mapping, Sequence
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from dchoice.choice.analysis.gains import Change, Gains, shares_of
from dchoice.choice.analysis.population import Mix, OfTastes, Population, mirrored, varying
from dchoice.choice.analysis.willingness import quantile_levels
from dchoice.choice.part import Coefficients, Theta
from dchoice.data.coding.design import Design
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
    each = 2 ** int(np.log2(max(2, count // kinds)))
    z = mirrored(latent, 2 ** int(np.ceil(np.log2(kinds * each))))
    half = z[:, : kinds * each // 2].reshape(latent, kinds, -1).swapaxes(0, 1)
    return np.concatenate([half, -half], axis=-1)


def _crowd(mix: Mix, theta: Theta, z: Points) -> tuple[Coefficients, Float[Array, " points"]]:
    """By class, the tastes of everyone's points; and all the points' shares."""

    def of_class(own: Theta) -> Coefficients:
        tastes = jax.vmap(lambda traits, at: mix.model.tastes(own, traits, at), 0, 1)(mix.traits, z)
        return tastes.reshape(len(tastes), -1)

    shares = mix.class_shares(theta).T.repeat(z.shape[-1], axis=1) / z.shape[-1]
    return mix.model.by_class(of_class, theta), shares.ravel()


@final
class _Worths(OfTastes):
    """The mean part-worths, or else each attribute's mean share in a person's ranges."""

    gains: Gains
    z: Points
    # How many levels each attribute has.
    sizes: tuple[int, ...] = eqx.field(static=True)
    ranges: bool = eqx.field(static=True)

    def __call__(self, mix: Mix, theta: Theta) -> Float[Array, " rows"]:
        (tastes, shares), model = _crowd(mix, theta, self.z), mix.model

        # A parameter that is not random is taken at the first point only, so each kind goes apart.
        def of_class(theta: Theta, kinds: Float[Array, "columns points"]) -> Array:
            def of_kind(tastes: Coefficients) -> Float[Array, "rows points"]:
                weights = model.utility.weights(tastes)
                return self.gains.expanded(model, theta, weights)(model, theta, weights)

            return jax.vmap(of_kind, 1, 1)(kinds.reshape(len(kinds), len(self.z), -1))

        each = model.by_class(of_class, theta, tastes)
        parts = jnp.split(
            each.swapaxes(0, 1).reshape(each.shape[1], -1), np.cumsum(self.sizes)[:-1]
        )
        if not self.ranges:
            return jnp.concatenate([(own - own.mean(axis=0)) @ shares for own in parts])
        ranges = jnp.stack([own.max(axis=0) - own.min(axis=0) for own in parts])
        total = ranges.sum(axis=0)
        return ranges / jnp.where(total == 0, 1, total) @ shares / ((total > 0) @ shares)


def part_worths(
    population: Population,
    variables: Variables,
    weights: Float[np.ndarray, " occasions"],
    design: Design | None,
    groups: Groups,
    ranges: bool,
) -> Quantity:
    """Each level's utility less its attribute's mean; or with `ranges`, their importance."""
    mix, rows = population.mix, _constants(variables, weights)
    shares, x = shares_of(variables.rows, weights), variables.unchanged.x
    for name, levels in _levels(variables, groups).items():
        ends = {level: variables.at(settings).x for level, settings in levels.items()}
        rows[name] = {level: Change(shares, x, end) for level, end in ends.items()}
    if not rows:
        raise DchoiceError("This model has no attributes and no constants, so no part-worths.")
    gains = Gains.of(
        mix.model, [row for own in rows.values() for row in own.values()], design, shares
    )
    sizes = tuple(map(len, rows.values()))

    def measure(thetas: Thetas, slopes: bool) -> Totals:
        few = gains.condensed(mix.model, mix.traits, thetas[0])
        z = _points(
            mix, 2**10 if len(thetas) > 1 else 2**15 if few.is_linear or few.is_affine else 2**13
        )
        work = len(z) * z.shape[-1] * (few.work + sum(sizes))
        return population.measure(_Worths(few, z, sizes, ranges), work, thetas, slopes)

    if ranges:
        index = pd.Index(list(rows), name="attribute")
        return Quantity(index, measure, lambda totals: totals, None, (0, 1), False)
    pairs = [(name, level) for name, own in rows.items() for level in own]
    index = pd.MultiIndex.from_tuples(pairs, names=["attribute", "level"])
    return Quantity(index, measure, lambda totals: totals, is_costly=False)


def _constants(variables: Variables, weights: np.ndarray) -> dict[str, Any]:
    """The alternatives as the levels of one attribute, if they have constants."""
    steps = constant_steps(variables, row_mean(variables, weights))
    own = {
        variables.alternatives[place]: step
        for k, step in steps.items()
        if (place := variables.sources[k].alternative) is not None
    }
    if own and variables.base is not None:
        own = {variables.alternatives[variables.base]: np.zeros(0), **own}
    return {"asc": own} if len(own) > 1 else {}


def _levels(variables: Variables, groups: Groups) -> dict[str, dict[Any, dict[str, Any]]]:
    """By attribute and level, the values of its variables."""
    if not isinstance(groups := groups or {}, Mapping):
        raise DchoiceError(
            "`groups` must map names to columns, as in {'brand': ['canon', 'sony']}."
        )
    names, found = attributes(variables), {}
    for group, listed in groups.items():
        for name in (k for k in as_names(listed) if find(k, names) is None):
            raise unknown("attribute in `groups`:", name, names, "Each may be in one group.")
        own = [find(name, names) for name in as_names(listed)]
        seen = pd.DataFrame({name: variables.values(name) for name in own}).drop_duplicates()
        if not own or not seen.isin((0, 1)).all(axis=None):
            raise DchoiceError(f"The group {group!r} must list columns of zeros and ones.")
        rows = seen.sort_values(own, ascending=False).to_dict("records")
        found[group] = {" + ".join(k for k in own if row[k]) or "none": row for row in rows}
        names = [name for name in names if name not in own]
    for name in names:
        if (levels := variables.levels(name)) is None:
            numbers = variables.values(name).to_numpy(float)
            is_few = len(np.unique(numbers)) <= _MOST_LEVELS
            levels = np.unique(
                numbers if is_few else np.quantile(numbers, np.arange(5) / 4)
            ).tolist()
        found[name] = {level: {name: level} for level in levels}
    return found


@final
class _Quantiles(OfTastes):
    z: Points
    levels: Float[Any, " levels"]
    columns: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, mix: Mix, theta: Theta) -> Float[Array, " rows"]:
        tastes, shares = _crowd(mix, theta, self.z)
        values = jnp.hstack(list(tastes[:, np.array(self.columns)]))
        return jax.vmap(quantiles, (0, None, None))(values, shares, self.levels).ravel()


def taste_quantiles(population: Population, wanted: Any) -> Quantity:
    """Quantiles over people of each coefficient that varies."""
    mix, levels = population.mix, quantile_levels(wanted, "quantiles", ("median",))
    columns = tuple(sorted(map(int, set.union(*varying(mix.model)))))

    def measure(thetas: Thetas, slopes: bool) -> Totals:
        z = _points(mix, 2**15 if len(thetas) == 1 else 2**10)
        work = len(z) * z.shape[-1] * len(columns) * len(levels) * 20
        return population.measure(_Quantiles(z, np.array(levels), columns), work, thetas, slopes)

    labels = [population.labels[k] for k in columns]
    index = pd.MultiIndex.from_product([labels, levels], names=["taste", "quantile"])
    return Quantity(index, measure, lambda totals: totals)
