"""Models that are given by each occasion's choice probabilities, perhaps at each of some draws.

With draws, the likelihood is the smooth frequency simulator (Keane 2013, eq. 21). Adaptive draws
are shifted to the person's posterior mode and weighted back.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy import special

from dchoice import runtime
from dchoice.data.design import Design
from dchoice.estimation.likelihood import Theta
from dchoice.estimation.panel import Kernel, Person
from dchoice.kernels.draws import MOST_SOBOL_DIMENSIONS
from dchoice.kernels.importance import climb_to_mode
from dchoice.kernels.logit import ABSENT
from dchoice.kernels.loyalty import loyalty_states
from dchoice.models.bound import START_DECAY, Bound, Cost, Forecast
from dchoice.models.coefficients import Means
from dchoice.models.gaps import over_people, padded_rows
from dchoice.models.integration import Rule
from dchoice.models.loyalty import modelled, purchases
from dchoice.models.screening import Screen
from dchoice.runtime.batches import PersonFunction

Values = Float[Array, "occasions alternatives draws"]
_FORECAST_DRAWS = 1024


class Trips(NamedTuple):
    """One person's occasions; in a group, every array has a leading axis of people."""

    x: Float[Any, "occasions alternatives columns"]
    available: Bool[Any, "occasions alternatives"]
    # One-hot on the occasions that enter the likelihood.
    chosen: Bool[Any, "occasions alternatives"]
    bought: Bool[Any, "occasions alternatives"]
    traits: Float[Any, " traits"]
    extra: Any = None

    def columns(self, means: Means, theta: Theta) -> Float[Array, "occasions alternatives columns"]:
        """The columns that have coefficients, with loyalty at the decay in `theta`."""
        if not means.estimates_decay:
            return self.x[..., : means.columns]
        return self.x.at[..., -1].set(loyalty_states(self.bought, means.decay(theta)))

    def utility(self, means: Means, theta: Theta) -> Float[Array, "occasions alternatives"]:
        """Utility at the person's mean coefficients."""
        return self.columns(means, theta) @ means.location(theta, self.traits)


def trips_of(design: Design, members: Int[np.ndarray, " people"], counted: Any = False) -> Trips:
    """A group's arrays; the `counted` occasions enter the likelihood."""
    rows, real = padded_rows(design, members)
    dtype = runtime.working_dtype()
    taken = design.chosen[:, None] == np.arange(len(design.alternatives))
    chosen = taken & np.reshape(counted, (-1, 1))
    flags = (each[rows] & real[..., None] for each in (chosen, purchases(design)))
    x = design.x[rows].astype(dtype)
    traits = design.traits[members].astype(dtype)
    return Trips(x, design.available[rows], *flags, traits)  # type: ignore[call-arg]


class Normals(NamedTuple):
    """A person's standard normal variables: so many once, and so many on each occasion."""

    once: int
    each: int
    draws: int
    sequence: str
    adaptive: bool


class SequenceKernel(Kernel):
    """log of the mean over draws of the product of a person's choice probabilities."""

    normals: Normals | None = eqx.field(static=True)

    @abc.abstractmethod
    def values(
        self,
        theta: Theta,
        trips: Trips,
        once: Float[Array, "once draws"],
        each: Float[Array, "occasions each draws"],
    ) -> tuple[Values, Float[Array, "random draws"]]:
        """Values whose softmax over what is on offer gives the probabilities, and any tastes."""

    def term(self, theta: Theta, person: Person) -> Float[Array, ""]:
        if self.normals is None:
            return self._log_prob(theta, person.data, jnp.zeros((0, 1), theta.dtype))[0]
        z, log_weights = person.draws.astype(theta.dtype), 0.0
        if (mode := person.site) is not None:
            z, log_weights = z + mode[:, None], -mode @ z - mode @ mode / 2
        total = jax.nn.logsumexp(self._log_prob(theta, person.data, z) + log_weights)
        return total - float(np.log(z.shape[1]))

    @property
    def integration(self) -> str:
        return "exact" if self.normals is None else "simulation"

    @property
    def is_adaptive(self) -> bool:
        return self.normals is not None and self.normals.adaptive

    def site(self, theta: Theta, person: Person) -> Float[Array, " latent"]:
        return climb_to_mode(
            lambda z: self._log_prob(theta, person.data, z[:, None])[0], 0 * person.site
        )

    def blank_site(self, data: Trips) -> Float[np.ndarray, "people latent"] | None:
        return (
            np.zeros((len(data.x), self._latent(data)), data.x.dtype) if self.is_adaptive else None
        )

    def draw(self, data: Trips, members: Int[np.ndarray, " people"], seed: int) -> Any:
        if self.normals is None:
            return None
        latent = self._latent(data)
        sequence = self.normals.sequence if latent <= MOST_SOBOL_DIMENSIONS else "random"
        return Rule("frequency", self.normals.draws, sequence, latent).draw(members, seed).z  # type: ignore[union-attr]

    def forecast(self, theta: Theta, person: Person, conditional: bool) -> tuple[Array, Array]:
        """Each occasion's probabilities, and the mean and sd of the person's tastes."""
        z = jnp.zeros((0, 1), theta.dtype) if self.normals is None else person.draws
        log_probs, tastes = self._log_probs(theta, person.data, z.astype(theta.dtype))
        evidence = jnp.where(person.data.chosen[..., None] & conditional, log_probs, 0).sum(axis=1)
        weights = jax.nn.softmax(jnp.pad(evidence, ((1, 0), (0, 0))).cumsum(axis=0), axis=-1)
        mean = tastes @ weights[-1]
        sd = jnp.sqrt((tastes - mean[:, None]) ** 2 @ weights[-1])
        return (jnp.exp(log_probs) * weights[:-1, None]).sum(axis=-1), jnp.stack([mean, sd])

    def _latent(self, data: Trips) -> int:
        assert self.normals is not None
        return self.normals.once + data.x.shape[1] * self.normals.each

    def values_at(
        self, theta: Theta, trips: Trips, z: Float[Array, "latent draws"]
    ) -> tuple[Values, Array]:
        """`values`, for all of a person's normal variables in one array."""
        once, each = self.normals[:2] if self.normals else (0, 0)
        return self.values(theta, trips, z[:once], z[once:].reshape(len(trips.x), each, z.shape[1]))

    def _log_probs(self, theta: Theta, trips: Trips, z: Array) -> tuple[Values, Array]:
        values, tastes = self.values_at(theta, trips, z)
        offered = jnp.where(trips.available[..., None], values, ABSENT)
        return jax.nn.log_softmax(offered, axis=1), tastes

    def _log_prob(self, theta: Theta, trips: Trips, z: Array) -> Float[Array, " draws"]:
        log_probs = self._log_probs(theta, trips, z)[0]
        return jnp.where(trips.chosen[..., None], log_probs, 0).sum((0, 1))


class BoundSequences(Bound):
    """A bound model whose kernel is a `SequenceKernel`."""

    title: str

    @abc.abstractmethod
    def sequence_kernel(self) -> SequenceKernel:
        """The kernel."""

    @property
    def work(self) -> int:
        """The cost of an alternative on an occasion, for each draw."""
        return 2

    def kernel(self) -> tuple[SequenceKernel, Cost]:
        kernel = self.sequence_kernel()
        count = len(self.coding.alternatives)
        size = len(self.columns.labels) if kernel.normals is None else kernel.normals.draws
        work = count * (size + self.work if kernel.normals is None else size * self.work)
        return kernel, Cost(work, 30 * count, lambda length: work * length)

    def data(self, design: Design, members: np.ndarray, counted: np.ndarray) -> Any:
        return trips_of(design, members, counted)

    def valuation(self) -> tuple[SequenceKernel, Callable]:
        return self.sequence_kernel(), lambda design, who: self.data(
            design, who, design.chosen >= 0
        )

    @runtime.precision()
    def forecast(self, theta: np.ndarray, design: Design, conditional: bool, seed: int) -> Forecast:
        design = self._with_state(design, self.columns.means.decay(theta))
        kernel, cost = self.kernel()
        counted = modelled(design, self.model.loyalty)
        # With the fit's own plain draws, the conditional predictions multiply to its likelihood.
        if (normals := kernel.normals) and (normals.adaptive or not conditional):
            more = normals._replace(draws=max(normals.draws, _FORECAST_DRAWS))
            kernel = dataclasses.replace(kernel, normals=more)

        def person(who: np.ndarray, _: np.ndarray) -> Person:
            data = self.data(design, who, counted)
            return Person(data, kernel.draw(data, who, seed))

        probabilities = np.zeros(design.available.shape)
        moments = np.zeros((len(design.lengths), 2, len(self.random_labels)))
        for who, rows, real, found in over_people(
            forecaster(conditional), (kernel, theta), person, design, 4 * cost.evaluation
        ):
            probabilities[rows[real]] = found[0][real]
            moments[who] = found[1]
        return Forecast(probabilities, moments)

    def describe(self) -> tuple[str, dict[str, str], list[str]]:
        facts = {"Base": str(self.coding.base)}
        if normals := self.sequence_kernel().normals:
            method = "adaptive" if normals.adaptive else "frequency"
            facts["Integration"] = Rule(method, normals.draws, normals.sequence, 0).describe()
        return self.title, facts, []

    def _after_means(self, screened: Screen, start: Any) -> tuple[np.ndarray, np.ndarray]:
        """The start and scale of theta, given the start of what follows `means`, in utils."""
        rest = np.append([special.logit(START_DECAY)] * self.columns.means.estimates_decay, start)
        return np.append(screened.rough, rest), np.append(screened.scale, np.ones(len(rest)))


@functools.cache
def forecaster(conditional: bool) -> PersonFunction:
    """A kernel's `forecast` as a function of one person; always the same one, to compile once."""

    def forecast(shared: tuple[Any, Theta], person: Person) -> tuple:
        kernel, theta = shared
        return kernel.forecast(theta, person, conditional)

    return forecast
