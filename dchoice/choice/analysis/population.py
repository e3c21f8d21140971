"""The distribution of tastes over people: its classes and its moments."""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int
from scipy import special

from dchoice import runtime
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


class OfTastes(eqx.Module):
    """Some numbers about the distribution of tastes."""

    @abc.abstractmethod
    def __call__(self, mix: Mix, theta: Theta) -> Array:
        """The numbers."""


class Population(NamedTuple):
    """The composition's theta is `places` in the fit's, where -1 stands for a zero."""

    mix: Mix
    labels: Sequence[str]
    class_names: Sequence[str]
    places: Int[np.ndarray, " size"]

    @classmethod
    def of(
        cls,
        model: Composition,
        traits: Float[np.ndarray, "people traits"],
        weights: Float[np.ndarray, " people"],
        *rest: Any,
    ) -> "Population":
        """The population of these people."""
        distinct, kind = np.unique(traits, axis=0, return_inverse=True)
        return cls(Mix(model, distinct, np.bincount(kind.ravel(), weights) / weights.sum()), *rest)

    def measure(self, function: OfTastes, work: int, thetas: Thetas, slopes: bool) -> Totals:
        """See `Quantity.measure`; `work` is that of one theta."""
        pick = np.eye(thetas.shape[1] + 1)[self.places, :-1]
        with runtime.precision(), waiting("Integrating over tastes", len(thetas)) as advance:
            task = _Task(function, self.mix, slopes)
            each = Pass(np.ones(len(thetas), int), work, lambda some: thetas[some] @ pick.T)
            parts = []
            for some, found in each(_measured, task):
                parts.append(found)
                advance(len(some))
        totals = np.concatenate(parts)
        return np.concatenate([totals[..., :1], totals[..., 1:] @ pick], -1) if slopes else totals


class _Task(eqx.Module):
    function: OfTastes
    mix: Mix
    slopes: bool = eqx.field(static=True)


def _measured(task: _Task, theta: Theta) -> Array:
    return with_derivatives(lambda at: task.function(task.mix, at), theta, task.slopes)


def normal_grid(nodes: int) -> Float[np.ndarray, "2 nodes"]:
    """Points and weights for a standard normal. Even spacing suits both kinks and exponentials."""
    points = np.linspace(-12, 12, nodes) if nodes > 1 else np.zeros(1)
    weights = np.exp(-(points**2) / 2)
    return np.stack([points, weights / weights.sum()])


def mirrored(dimensions: int, count: int) -> Float[np.ndarray, "dimensions count"]:
    """Sobol points of a standard normal vector, and then their opposites."""
    half = special.ndtri(uniforms("sobol", 0, np.zeros(1, int), dimensions, count // 2)[0])
    return np.hstack([half, -half])


@final
class _Shares(OfTastes):
    def __call__(self, mix: Mix, theta: Theta) -> Float[Array, " classes"]:
        return mix.class_shares(theta).sum(axis=0)


def class_shares(population: Population, names: Sequence[str]) -> Quantity:
    """The share of people in each of these classes, with any components that it has."""

    def measure(thetas: Thetas, slopes: bool) -> Totals:
        return population.measure(_Shares(), len(population.mix.shares), thetas, slopes)

    def finish(totals: Totals) -> Values:
        return totals.reshape(len(totals), len(names), -1).sum(axis=-1)

    return Quantity(pd.Index(names), measure, finish, limits=(0, 1))


@final
class _Moments(OfTastes):
    """Each coefficient's mean and variance: in each class, and then over all."""

    grid: Float[Any, "2 nodes"]

    def __call__(self, mix: Mix, theta: Theta) -> Float[Array, "classes+1 2 columns"]:
        tastes, (points, weights) = mix.model.tastes, self.grid

        def of_kind(own: Theta, traits: Array) -> Float[Array, "2 columns"]:
            location, factor = tastes.means.location(own, traits), tastes.factor(own)
            values = tastes.values(location, factor, index_sds(factor)[:, None] * points)
            values = tastes.among_all(location, values)
            return _pooled(values.T, 0 * values.T, weights)

        def of_class(own: Theta, shares: Array) -> Float[Array, "2 columns"]:
            each = jax.vmap(of_kind, (None, 0))(own, mix.traits)
            return _pooled(each[:, 0], each[:, 1], shares / shares.sum())

        shares = mix.class_shares(theta).T
        each = mix.model.by_class(of_class, theta, shares)
        return jnp.concatenate([each, _pooled(each[:, 0], each[:, 1], shares.sum(axis=1))[None]])


def _pooled(means: Array, variances: Array, shares: Array) -> Float[Array, "2 columns"]:
    mean = shares @ means
    return jnp.stack([mean, shares @ (variances + (means - mean) ** 2)])


def varying(model: Composition) -> tuple[set[int], set[int]]:
    """The coefficients that differ within a class, and those that differ between classes."""
    means = model.tastes.means
    within = {*model.tastes.random, *(column for column, _ in means.shifts)}
    places = model.classes.places if model.classes else np.arange(means.size)[None]
    between = {*np.array(means.owners)[(places != places[0]).any(axis=0)[: means.size]]}
    if not within | between:
        raise DchoiceError("This model has no random tastes, so everyone's are `fit.params`.")
    return within, between


def taste_moments(population: Population) -> Quantity:
    """The mean and sd of each coefficient that varies over people, and in each class."""
    model, names = population.mix.model, population.class_names
    means = model.tastes.means
    within, between = varying(model)
    rows = [(-1, k, moment) for k in sorted(within | between) for moment in (0, 1)]
    rows += [
        (place, k, moment)
        for place in range(len(names))
        for k in sorted(within | between)
        for moment in range(1 + (k in within))
    ]
    labels = [
        (population.labels[k] + (f"[{names[place]}]" if place >= 0 else ""), ("mean", "sd")[moment])
        for place, k, moment in rows
    ]
    group, column, is_sd = np.array(rows).T

    def measure(thetas: Thetas, slopes: bool) -> Totals:
        grid = normal_grid(1 if not model.tastes.random else 961 if len(thetas) == 1 else 97)
        work = grid.size * len(population.mix.shares) * means.columns
        return population.measure(_Moments(grid), work, thetas, slopes)

    def finish(totals: Totals) -> Values:
        values = totals[:, group, is_sd, column]
        return np.where(is_sd, np.sqrt(values), values)

    index = pd.MultiIndex.from_tuples(labels, names=["taste", "moment"])
    limits = np.where(is_sd, 0, -np.inf), np.inf
    return Quantity(index, measure, finish, None, limits, len(population.mix.shares) > 50)
