"""A likelihood that is a sum over people, built from the function of one person."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from dchoice import runtime
from dchoice.estimation.likelihood import Evaluation, Likelihood, Theta, sums, with_fewer_draws
from dchoice.estimation.parameters import Parameters
from dchoice.runtime.batches import (
    PersonFunction,
    gather_on_host,
    map_traced,
    narrowed,
    on_device,
    precompile,
    sum_on_host,
)
from dchoice.runtime.compilation import outline

Expansion = tuple[Float[Array, ""], Float[Array, " size"], Float[Array, "size size"]]


class Person(NamedTuple):
    """What a kernel knows of one person. In a group, every array has a leading axis of people."""

    data: PyTree
    draws: PyTree = None
    proposal: PyTree = None


class Kernel(eqx.Module):
    """One person's log-likelihood. It holds no labels, so equal shapes share their compilation."""

    @abc.abstractmethod
    def term(self, theta: Theta, person: Person) -> Float[Array, ""]:
        """The log-probability of the person's choices."""

    def expansion(self, theta: Theta, person: Person) -> Expansion:
        """`term`, its gradient and its Hessian."""
        return expansion_of(functools.partial(self.term, person=person), theta)

    @property
    def integration(self) -> str:
        """See `Likelihood.integration`."""
        return "exact"

    @property
    def is_adaptive(self) -> bool:
        """Whether `proposal` gives anything."""
        return False

    def proposal(self, theta: Theta, person: Person) -> PyTree:
        """What centres the person's integration points on their posterior at `theta`."""
        return None

    def blank_proposal(self, data: PyTree) -> PyTree:
        """A group's proposals before any centring, as NumPy arrays."""
        return None

    def draw(self, data: PyTree, members: Int[np.ndarray, " people"], seed: int) -> PyTree:
        """A group's draws."""
        return None

    @property
    def has_inner_grid(self) -> bool:
        """Whether it has a quadrature within any other integral."""
        return False

    def refined(self) -> Self:
        """The kernel with a finer quadrature grid."""
        return self

    def for_weights(self, weights: Float[Any, " terms"]) -> Self:
        """The kernel for people so weighted."""
        return self


@final
class PanelLikelihood(Likelihood):
    """The terms of people who are held in a few groups of equal shape.

    The gradient of each term is formed in the same pass as its value, one batch of people at a
    time, so memory does not grow with the panel and the outer product of scores comes free.
    """

    kernel: Kernel
    groups: tuple[Person, ...]
    members: tuple[Int[Array, " _"], ...]
    seed: Int[Array, ""]
    start: Theta
    scale: Theta
    weights: Float[Array, " terms"]
    batches: tuple[int, ...] = eqx.field(static=True)
    # How many times as much of an accelerator's memory a group's Hessian takes as its gradient.
    widenings: tuple[float, ...] = eqx.field(static=True)
    # Whether centring the draws, and evaluating, are too little work to optimise the code for.
    light: tuple[bool, bool] = eqx.field(static=True)
    parameters: Parameters = eqx.field(static=True)
    # Whether an accelerator takes the Hessian with every gradient, and so compiles one for both.
    one_program: bool = eqx.field(static=True, default=False)
    by_differences: bool = eqx.field(static=True, default=False)

    def __call__(self, theta: Theta) -> Float[Array, " terms"]:
        return terms_with_scores((self, self._checked(theta)))

    def terms_and_scores(
        self, theta: Theta
    ) -> tuple[Float[Array, " terms"], Float[Array, "terms size"]]:
        return self._weighted(_term_and_score, self._checked(theta))

    def hessian(self, theta: Theta) -> Float[Array, "size size"]:
        theta = self._checked(theta)
        if runtime.is_traced((self, theta)):
            return self._weighted(_curvature, theta).sum(axis=0)
        if self.one_program and runtime.plan().is_accelerator:
            groups = self._on_devices(_expansion, theta, _with_hessian)
            total = np.sum(jax.device_get([group[2] for group in groups]), axis=0)
        else:
            total = sum_on_host(*self._task(_weighted_curvature, theta))
        return jax.device_put(total.astype(theta.dtype))

    @property
    def integration(self) -> str:
        return self.kernel.integration

    @property
    def _is_adaptive(self) -> bool:
        return self.kernel.is_adaptive

    def adapt(self, theta: Theta) -> Self:
        if not self._is_adaptive:
            return self
        theta = self._checked(theta)
        if runtime.is_traced((self, theta)):
            return self._centred(self._each(_proposal, theta))
        if runtime.plan().is_accelerator:
            return self._centred(self._on_devices(_proposal, theta))
        return self._centred(list(map(runtime.beside, self._each(_proposal, theta), self.groups)))

    def _with_weights(self, weights: Float[Any, " terms"]) -> Self:
        return dataclasses.replace(self, kernel=self.kernel.for_weights(weights), weights=weights)

    def _expanded(self, theta: Theta) -> tuple[tuple[Array, Array], Array]:
        terms, scores, hessians = self._weighted(_expansion, theta)
        return (terms, scores), hessians.sum(axis=0)

    def _centres(self) -> list[PyTree]:
        return [group.proposal for group in self.groups]

    def _centred(self, centres: list[PyTree]) -> Self:
        return dataclasses.replace(self, groups=self._groups_with("proposal", centres))

    def _evaluated(self, theta: Theta) -> Evaluation:
        if not runtime.plan().is_accelerator:
            return super()._evaluated(theta)
        both = self.one_program
        function, finish = (_expansion, _with_hessian) if both else (_term_and_score, weighted_sums)
        totals = [group[:2] for group in self._on_devices(function, self._checked(theta), finish)]
        return evaluation_of(totals, np.argsort(np.concatenate(self.members)))

    def _terms_alone(self, theta: Theta) -> Float[Array, " terms"]:
        return self._weighted(_term, self._checked(theta))

    def _with_fewer_draws(self) -> Self:
        draws: Any = [with_fewer_draws(group.draws) for group in self.groups]
        if not runtime.is_traced((draws, self.groups)):
            draws = map(runtime.beside, draws, self.groups)
        groups = self._groups_with("draws", draws)
        one_program = self.one_program and outline(groups) == outline(self.groups)
        return dataclasses.replace(self, groups=groups, one_program=one_program)

    def _replicas(self) -> Iterator[Self]:
        if self.integration == "quadrature":
            yield dataclasses.replace(self, kernel=jax.device_put(self.kernel.refined()))
        elif self.integration == "simulation":
            yield from map(self._redraw, replica_seeds(int(self.seed)))

    def _finer(self) -> Self | None:
        if self.integration != "simulation" or not self.kernel.has_inner_grid:
            return None
        return dataclasses.replace(self, kernel=jax.device_put(self.kernel.refined()))

    def _redraw(self, seed: int) -> Self:
        """The same likelihood on the draws of another seed."""
        pairs = zip(self.groups, self.members, strict=True)
        draws = (self.kernel.draw(group.data, np.asarray(who), seed) for group, who in pairs)
        placed = map(runtime.beside, draws, self.groups)
        return dataclasses.replace(self, groups=self._groups_with("draws", placed))

    def _groups_with(self, field: str, values: Iterable[PyTree]) -> tuple[Person, ...]:
        pairs = zip(self.groups, values, strict=True)
        return tuple(group._replace(**{field: value}) for group, value in pairs)

    def _shuffled(self, key: PRNGKeyArray, steps: int) -> tuple[Int[Array, "steps _"], ...]:
        """The people dealt at random into minibatches, each with its share of every group."""
        sizes = [len(who) for who in self.members]
        keys = jax.random.split(key, len(sizes))
        return tuple(
            jnp.resize(jax.random.permutation(subkey, size), (steps, -(-size // steps)))
            for subkey, size in zip(keys, sizes, strict=True)
        )

    def _sample(self, theta: Theta, picks: tuple[Int[Array, " _"], ...]) -> Float[Array, ""]:
        """An unbiased estimate of the log-likelihood from one minibatch of `_shuffled`."""
        total = jnp.zeros((), theta.dtype)
        for which, (group, who) in enumerate(zip(self.groups, self.members, strict=True)):
            rows, count = picks[which], len(picks[which])
            part = dataclasses.replace(
                self,
                groups=(jax.tree.map(lambda leaf, rows=rows: leaf[rows], group),),
                members=(jnp.arange(count),),
                weights=self.weights[who[rows]] * (len(who) / count),
                batches=(min(count, self.batches[which]),),
                widenings=(1,),
            )
            total += part(theta).sum()
        return total

    @property
    def _prefers_differences(self) -> bool:
        return self.by_differences

    def _precompile(self, hessian: bool) -> None:
        start = np.asarray(self.start)
        if not runtime.plan().is_accelerator:
            precompile(*self._task(_term_and_score, start))
        if hessian and not self.one_program:
            precompile(*self._task(_weighted_curvature, start), summed=True)

    def _task(self, function: PersonFunction, theta: Theta) -> tuple:
        """The arguments of `map_on_host`."""
        light = self.light[function is not _proposal]
        groups: tuple = self.groups
        if function is _proposal:
            # It needs no draws, so one program serves any number of them.
            groups = tuple(group._replace(draws=None) for group in groups)
        elif function is _weighted_curvature:
            weights = (np.asarray(self.weights)[np.asarray(who)] for who in self.members)
            groups = tuple(zip(groups, weights, strict=True))
        return function, (self.kernel, theta), groups, self._batches(function), light

    def _batches(self, function: PersonFunction) -> tuple[int, ...]:
        if function not in (_curvature, _weighted_curvature, _expansion):
            return self.batches
        return tuple(map(narrowed, self.batches, self.widenings))

    def _on_devices(
        self, function: PersonFunction, theta: Theta, finish: Callable | None = None
    ) -> list[PyTree]:
        """Each group's results, left on its device; `finish` is also given its weights."""
        _, shared, groups, batches, _ = self._task(function, theta)

        def of_group(k: int) -> PyTree:
            weights = finish and np.asarray(self.weights)[np.asarray(self.members[k])]
            return on_device(function, shared, groups[k], batches[k], finish, weights)

        return list(runtime.map_in_threads(of_group, range(len(groups))))

    def _each(self, function: PersonFunction, theta: Theta) -> list[PyTree]:
        if not runtime.is_traced((self, theta)):
            return gather_on_host(*self._task(function, theta))
        shared = (self.kernel, theta)
        pairs = zip(self.groups, self._batches(function), strict=True)
        return [_map_traced(function, shared, group, batch) for group, batch in pairs]

    def _weighted(self, function: PersonFunction, theta: Theta) -> PyTree:
        """Everyone's result times their weight, in the panel's order."""
        groups = self._each(function, theta)
        traced = runtime.is_traced((groups, self.weights))
        xp: Any = jnp if traced else np
        order = xp.argsort(xp.concatenate([xp.asarray(who) for who in self.members]))
        weights = xp.asarray(self.weights)
        joined = jax.tree.map(lambda *parts: (xp.concatenate(parts)[order].T * weights).T, *groups)
        return joined if traced else jax.device_put(joined)


def expansion_of(function: Callable[[Theta], Float[Array, ""]], theta: Theta) -> Expansion:
    """Its value, its gradient, and its Hessian a few rows at a time."""
    value_and_gradient, row = jax.linearize(jax.value_and_grad(function), theta)
    # A row's tangents take about as much room as what the gradient keeps.
    kept = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(row))
    _, hessian = runtime.map_rows(row, np.eye(len(theta), dtype=theta.dtype), kept)
    return *value_and_gradient, hessian


def weighted_sums(people: tuple[Array, Array], weights: Array) -> tuple[tuple, tuple[Array, Array]]:
    """From people's terms and scores to their `sums`, and to themselves times their weights."""
    terms, scores = people[0] * weights, people[1] * weights[:, None]
    return sums(terms, scores, weights), (terms, scores)


def _with_hessian(people: Expansion, weights: Array) -> tuple:
    return *weighted_sums(people[:2], weights), jnp.tensordot(weights, people[2], 1)


def evaluation_of(groups: list[tuple], order: Int[np.ndarray, " terms"] | slice) -> Evaluation:
    """Join some groups' `weighted_sums`, of which only the sums leave the device for now."""
    totals, people = zip(*groups, strict=True)

    def each() -> tuple[np.ndarray, np.ndarray]:
        return jax.tree.map(lambda *parts: np.concatenate(parts)[order], *jax.device_get(people))

    joined = jax.tree.map(lambda *parts: np.sum(parts, 0, float), *jax.device_get(totals))
    return Evaluation(joined[0], joined[1], joined[2], each)


def replica_seeds(seed: int) -> list[int]:
    """Seeds for other draws, of which `integration_error` takes as many as it needs."""
    return [seed + (replica << 32) for replica in range(1, 5)]


_map_traced = jax.jit(map_traced, static_argnames=("function", "batch"))


@eqx.filter_custom_jvp
def terms_with_scores(inputs: tuple[Likelihood, Theta]) -> Float[Array, " terms"]:
    """A likelihood's terms at theta, whose derivative is its scores from the same pass."""
    likelihood, theta = inputs
    return likelihood._terms_alone(theta)


@terms_with_scores.def_jvp
def _terms_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    ((likelihood, theta),) = primals
    ((data_tangent, theta_tangent),) = tangents
    if theta_tangent is None or jax.tree.leaves(data_tangent):
        # A derivative in the data, which the scores do not hold.
        return eqx.filter_jvp(lambda both: both[0]._terms_alone(both[1]), primals, tangents)
    terms, scores = likelihood.terms_and_scores(theta)
    return terms, jnp.matmul(scores, theta_tangent, precision="highest")


def _term(shared: tuple[Kernel, Theta], person: Person) -> Array:
    return shared[0].term(shared[1], person)


def _term_and_score(shared: tuple[Kernel, Theta], person: Person) -> tuple[Array, Array]:
    return jax.value_and_grad(shared[0].term)(shared[1], person)


def _curvature(shared: tuple[Kernel, Theta], person: Person) -> Array:
    return shared[0].expansion(shared[1], person)[2]


def _expansion(shared: tuple[Kernel, Theta], person: Person) -> Expansion:
    return shared[0].expansion(shared[1], person)


def _weighted_curvature(shared: tuple[Kernel, Theta], pair: tuple[Person, Array]) -> Array:
    return pair[1] * _curvature(shared, pair[0])


def _proposal(shared: tuple[Kernel, Theta], person: Person) -> PyTree:
    return shared[0].proposal(shared[1], person)
