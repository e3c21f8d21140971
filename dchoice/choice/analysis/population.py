"""The distribution of tastes over people: its classes and its moments."""

import functools
import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int
from scipy import special

from dchoice import runtime
from dchoice.choice.analysis.sample import Measure
from dchoice.choice.composition import Composition
from dchoice.choice.part import Theta
from dchoice.choice.tastes.continuous import index_sds
from dchoice.errors import DchoiceError
from dchoice.kernels.draws import uniforms
from dchoice.results.quantity import Quantity, Thetas, Totals, Values, with_derivatives
from dchoice.runtime.passes import Pass
from dchoice.runtime.progress import waiting


class Mix(eqx.Module):
    """A composition, and the distinct traits of its people with the share that has each."""

    model: Composition
    traits: Float[Any, "kinds traits"]
    shares: Float[Any, " kinds"]

    def class_shares(self, theta: Theta) -> Float[Array, "kinds classes"]:
        """The share of everyone who has these traits and is in this class."""
        return self.shares[:, None] * jnp.exp(self.model.log_shares(theta, self.traits))


class Population(NamedTuple):
    """The composition's theta is `places` in the fit's, where -1 stands for a zero."""

    mix: Mix
    labels: Sequence[str]
    class_names: Sequence[str]
    places: Int[np.ndarray, " size"]

    @classmethod
    def of(cls, model: Composition, traits: np.ndarray, weights: np.ndarray, *rest: Any) -> Self:
        """The population of people with these rows of traits and these weights."""
        distinct, kind = np.unique(traits, axis=0, return_inverse=True)
        return cls(Mix(model, distinct, np.bincount(kind.ravel(), weights) / weights.sum()), *rest)

    def measure(self, function: Callable, work: int, thetas: Thetas, slopes: bool) -> Totals:
        """`Quantity.measure` of the pytree `function(mix, theta)`; `work` is that of one theta."""
        pick, parts = np.eye(thetas.shape[1] + 1)[self.places, :-1], []
        task = Measure(_at_theta, function, self.mix, slopes=slopes)
        with runtime.precision(), waiting("Integrating over tastes", len(thetas)) as advance:
            draws = Pass(np.ones(len(thetas), int), work, lambda some: thetas[some] @ pick.T)
            for some, results in draws(Measure.__call__, task):
                parts.append(results)
                advance(len(some))
        totals = np.concatenate(parts)
        return np.concatenate([totals[..., :1], totals[..., 1:] @ pick], -1) if slopes else totals


def _at_theta(theta: Theta, function: Callable, mix: Mix, slopes: bool) -> Array:
    return with_derivatives(functools.partial(function, mix), theta, slopes)


def normal_grid(nodes: int) -> Float[np.ndarray, "2 nodes"]:
    """Points and weights for a standard normal. Even spacing suits both kinks and exponentials."""
    points = (2 * np.arange(nodes) - (nodes - 1)) * 12 / max(1, nodes - 1)
    weights = np.exp(-(points**2) / 2)
    return np.stack([points, weights / weights.sum()])


def mirrored(dimensions: int, count: int) -> Float[np.ndarray, "dimensions count"]:
    """Sobol points of a standard normal vector, and then their opposites."""
    half = special.ndtri(uniforms("sobol", 0, np.zeros(1, int), dimensions, count // 2)[0])
    return np.hstack([half, -half])


def quantile_levels(
    statistic: Any, argument: str = "statistic", words: Sequence[str] = ("median", "mean")
) -> list[float]:
    """The quantiles that `statistic` asks for; none for the mean."""
    if statistic is None or (isinstance(statistic, str) and statistic in words):
        return [] if statistic == "mean" else [0.5]
    levels = list(statistic) if isinstance(statistic, Sequence | np.ndarray) else [statistic]
    if not levels or not all(isinstance(k, numbers.Real) and 0 < float(k) < 1 for k in levels):
        raise DchoiceError(
            f"`{argument}` must be {', '.join(map(repr, words))}, a probability such as 0.9, or a "
            f"list of probabilities, not {statistic!r}."
        )
    return [float(level) for level in levels]


def _shares(mix: Mix, theta: Theta, count: int) -> Float[Array, " count"]:
    return mix.class_shares(theta).sum(axis=0).reshape(count, -1).sum(axis=1)


def class_shares(population: Population, names: Sequence[str]) -> Quantity:
    """The share of people in each of these classes, with any components that it has."""
    function, work = Measure(_shares, count=len(names)), len(population.mix.shares)
    measure = functools.partial(population.measure, function, work)
    return Quantity(pd.Index(names), measure, np.asarray, limits=(0, 1))


def _moments(mix: Mix, theta: Theta, grid: Array) -> Float[Array, "classes+1 2 columns"]:
    """Each coefficient's mean and variance on a `normal_grid`: in each class, and then over all."""
    tastes, (points, weights) = mix.model.tastes, grid

    def of_kind(theta: Theta, traits: Array) -> Float[Array, "2 columns"]:
        location, factor = tastes.means.location(theta, traits), tastes.factor(theta)
        values = tastes.values(location, factor, index_sds(factor)[:, None] * points)
        values = tastes.among_all(location, values)
        # Opposite points go in pairs, so that a mean of zero is not left as rounding error.
        ups, downs = values.T, values.T[::-1]
        return _pooled((ups + downs) / 2, ((ups - downs) / 2) ** 2, weights)

    def of_class(theta: Theta, shares: Array) -> Float[Array, "2 columns"]:
        means, variances = jax.vmap(of_kind, (None, 0), 1)(theta, mix.traits)
        return _pooled(means, variances, shares / shares.sum())

    shares = mix.class_shares(theta).T
    classes = mix.model.by_class(of_class, theta, shares)
    whole = _pooled(classes[:, 0], classes[:, 1], shares.sum(axis=1))
    return jnp.concatenate([classes, whole[None]])


def _pooled(means: Array, variances: Array, shares: Array) -> Float[Array, "2 columns"]:
    mean = shares @ means
    return jnp.stack([mean, shares @ (variances + (means - mean) ** 2)])


def varying(model: Composition) -> tuple[set[int], set[int]]:
    """The coefficients that differ within a class, and those that differ between classes."""
    means = model.tastes.means
    within = {*model.tastes.random, *(column for column, _ in means.shifts)}
    places = model.classes.places if model.classes else np.arange(means.size)[None]
    between = {*np.array(means.owners)[means.kept][(places != places[0]).any(axis=0)[: means.size]]}
    if not within | between:
        raise DchoiceError("This model has no random tastes, so everyone's are `fit.params`.")
    return within, between


def taste_moments(population: Population) -> Quantity:
    """The mean and sd of each coefficient that varies over people, and in each class."""
    model, names = population.mix.model, population.class_names
    within, between = varying(model)
    # The whole population comes first, and is the last of the totals.
    suffixes = {-1: ""} | {place: f"[{name}]" for place, name in enumerate(names)}
    rows = {
        (population.labels[k] + suffix, moment): (place, k, moment == "sd")
        for place, suffix in suffixes.items()
        for k in sorted(within | between)
        for moment in ("mean", "sd")[: 1 + (place < 0 or k in within)]
    }
    group, column, is_sd = np.array([*rows.values()]).T

    def measure(thetas: Thetas, slopes: bool) -> Totals:
        grid = normal_grid(1 if not model.tastes.random else 961 if len(thetas) == 1 else 97)
        work = grid.size * len(population.mix.shares) * model.tastes.means.columns
        return population.measure(Measure(_moments, grid), work, thetas, slopes)

    def finish(totals: Totals) -> Values:
        values = totals[:, group, is_sd, column]
        return np.where(is_sd, np.sqrt(values), values)

    index = pd.MultiIndex.from_tuples(list(rows), names=["taste", "moment"])
    limits = np.where(is_sd, 0, -np.inf), np.inf
    return Quantity(index, measure, finish, None, limits, len(population.mix.shares) > 50)
