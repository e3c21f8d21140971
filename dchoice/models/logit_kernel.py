"""One person's logit or mixed logit: the likelihood, and what follows from it."""

import dataclasses
from typing import Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from dchoice.estimation.likelihood import Theta
from dchoice.estimation.panel import Kernel, Person
from dchoice.kernels import importance
from dchoice.kernels.logit import ABSENT, expansion, log_prob_and_rivals, sequence_log_prob
from dchoice.models.first_state import FirstState
from dchoice.models.gaps import Gaps
from dchoice.models.integration import Points, Rule
from dchoice.models.simulation import LoyalChooser, Shopper
from dchoice.models.tastes import Tastes


@final
class LogitKernel(Kernel):
    """log of the integral over tastes of the product of logit probabilities (Keane 2013, eq. 17).

    `points`, if given, are shared by everyone; otherwise each person brings their own.
    """

    tastes: Tastes = eqx.field(static=True)
    rule: Rule | None = eqx.field(static=True)
    points: Points | None
    first: FirstState | None = None

    def term(self, theta: Theta, person: Person) -> Float[Array, ""]:
        means, data = self.tastes.means, person.data
        x = data.at_decay(means.decay(theta)) if means.estimates_decay else data.x
        values, log_weights = self._tastes(theta, person)
        location = means.location(theta, data.traits)
        gaps = self._gaps(x, data.present & data.counted, location, values)
        log_probs = sequence_log_prob(gaps) + log_weights
        if self.first is not None:
            home, opening = data.extra
            beta = self.tastes.weights(location, values)
            log_joint = self.first.log_law(beta, home) + opening.log_evidence(beta)
            log_probs += jax.nn.logsumexp(log_joint, axis=0)
        if self.rule is None:
            return log_probs[0]
        return _log_sum(log_probs)

    def curvature(self, theta: Theta, person: Person) -> Float[Array, "size size"]:
        """The Hessian of `term`, by way of each draw's curvature in its utility weights.

        That curvature stands in for the occasions, so they are gone through once and not once
        for each parameter.
        """
        tastes, data = self.tastes, person.data
        if not self._expansion_pays(*data.x.shape):
            return super().curvature(theta, person)

        def weights_at(at: Theta) -> tuple[Array, Array]:
            values, log_weights = self._tastes(at, person)
            return tastes.weights(tastes.means.location(at, data.traits), values), log_weights

        location = tastes.means.location(theta, data.traits)
        values, _ = self._tastes(theta, person)
        centre = tastes.weights(location, values)
        gaps = self._gaps(data.x, data.present & data.counted, location, values)
        value, slopes, information = expansion(gaps, data.x)

        def quadratic(at: Theta) -> Float[Array, ""]:
            weights, log_weights = weights_at(at)
            moves = weights - centre
            bends = (information * moves[:, None]).sum(axis=0)
            return _log_sum(value + (moves * (slopes - bends / 2)).sum(axis=0) + log_weights)

        return jax.hessian(quadratic)(theta)

    @property
    def integration(self) -> str:
        if self.rule is None:
            return "exact"
        return "quadrature" if self.rule.method == "quadrature" else "simulation"

    @property
    def is_adaptive(self) -> bool:
        return self.rule is not None and self.rule.method != "frequency"

    def site(self, theta: Theta, person: Person) -> importance.Site:
        tastes, data = self.tastes, person.data
        count = len(tastes.random)
        factor = tastes.factor(theta)
        centre = self._index(theta, data)
        to_columns = np.argsort(self._random_first)

        def gaps_at(index: Array) -> tuple[Array, Array]:
            moved = index[:count] - centre[:count]
            location = jnp.concatenate([centre[:count], index[count:]])[to_columns]
            values = tastes.values(location, factor, moved[:, None], rounded=True)
            x = data.at_decay(index[-1]) if tastes.means.estimates_decay else data.x
            gaps = self._gaps(x, data.present & data.counted, location, values)
            return gaps[..., 0], gaps

        def expand(index: Array) -> tuple[Array, Array, Array]:
            # The Gauss-Newton curvature, which stays positive for lognormal and bounded tastes.
            slopes, gaps = jax.jacfwd(gaps_at, has_aux=True)(index)
            value, rivals = log_prob_and_rivals(gaps)
            weighted = rivals * slopes
            mean = weighted.sum(axis=0)
            flat = slopes.reshape(-1, len(index))
            second = weighted.reshape(flat.shape)[:, :count].T @ flat
            return value[0], -mean.sum(axis=0)[:count], second - mean[:, :count].T @ mean

        site, mode = importance.site_at_mode(expand, centre, factor)
        # Beyond its kink a censored taste's likelihood is flat, which no quadratic can follow.
        for entry, column in enumerate(tastes.random):
            if tastes.distributions[column].endswith("censored"):
                site = importance.ignoring(site, mode, entry, factor[entry] @ factor[entry])
        return site

    def blank_site(self, data: Gaps) -> importance.Site | None:
        if not self.is_adaptive:
            return None
        shape = (len(data.x), len(self.tastes.random))
        means = self.tastes.means
        shapes = (shape, (*shape, means.columns + means.estimates_decay))
        return importance.Site(*(np.zeros(each, data.x.dtype) for each in shapes))  # type: ignore[arg-type]

    def draw(self, data: Gaps, members: Int[np.ndarray, " people"], seed: int) -> Points | None:
        return None if self.rule is None else self.rule.draw(members, seed)

    def refined(self) -> Self:
        assert self.rule is not None
        return dataclasses.replace(self, points=self.rule.finer().grid())

    def forecast(
        self, theta: Theta, person: Person, conditional: bool
    ) -> tuple[Float[Array, "alternatives occasions"], Float[Array, "2 random"]]:
        """Choice probabilities in `Gaps.order`, and the mean and sd of the person's tastes.

        If `conditional`, an occasion's tastes are updated on the choices before it, and the
        moments on all of them.
        """
        data, tastes = person.data, self.tastes
        location = tastes.means.location(theta, data.traits)
        if conditional and self.is_adaptive:
            assert self.points is not None
            factor = tastes.factor(theta)
            centre = self._index(theta, data)
            site = self.site(theta, person)
            z, log_weights = importance.tempered_rule(site, centre, factor, self.points.z)
            values = tastes.values(location, factor, factor @ z)
        else:
            values, log_weights = self._tastes(theta, person, rounded=False)
        gaps = self._gaps(data.x, data.present, location, values)
        log_probs = jax.nn.log_softmax(jnp.concatenate([gaps, jnp.zeros_like(gaps[:1])]), axis=0)
        if self.first is not None:
            home, opening = data.extra
            beta = tastes.weights(location, values)
            early = len(opening.early)
            shifts = opening.log_shifts(beta, self.first.log_law(beta, home), data.counted[:early])
            shifts = jnp.take_along_axis(shifts, data.order[:, :early, None], axis=0)
            log_probs = log_probs.at[:, :early].add(shifts)
        evidence = jnp.where(data.counted[:, None] & conditional, log_probs[-1], 0)
        seen = jnp.cumsum(jnp.pad(evidence, ((1, 0), (0, 0))), axis=0)
        weights = jax.nn.softmax(seen + log_weights, axis=-1)
        mean = values @ weights[-1]
        sd = jnp.sqrt((values - mean[:, None]) ** 2 @ weights[-1])
        return (jnp.exp(log_probs) * weights[:-1]).sum(axis=-1), jnp.stack([mean, sd])

    @property
    def _random_first(self) -> Int[np.ndarray, " columns"]:
        return np.argsort([not name for name in self.tastes.distributions], kind="stable")

    def _expansion_pays(self, rivals: int, occasions: int, columns: int) -> bool:
        """Whether `curvature` may go by the weights, and gains by it."""
        if self.rule is None or self.first is not None or self.tastes.means.estimates_decay:
            return False
        # It takes longer to compile, holds every pair of rivals, and grows with columns squared.
        gaps = rivals * occasions * self.rule.count
        fits = rivals <= 20 and rivals * gaps <= 2**23
        return gaps >= 2**13 and fits and columns**2 <= min(144, 2 * rivals * occasions)

    def _index(self, theta: Theta, data: Gaps) -> Float[Array, " index"]:
        """All that the person's likelihood depends on, at z = 0: the random columns come first."""
        means = self.tastes.means
        location = means.location(theta, data.traits)[self._random_first]
        return jnp.append(location, means.decay(theta)) if means.estimates_decay else location

    def _tastes(
        self, theta: Theta, person: Person, rounded: bool = True
    ) -> tuple[Float[Array, "random draws"], Float[Array, "#draws"]]:
        """The random tastes at each integration point, and the points' log weights."""
        if self.rule is None:
            return jnp.zeros((0, 1), theta.dtype), jnp.zeros(1, theta.dtype)
        z, log_weights = person.draws if self.points is None else self.points
        z = z.astype(theta.dtype)
        factor = self.tastes.factor(theta)
        if log_weights is None:
            log_weights = jnp.full(1, -np.log(z.shape[1]), theta.dtype)
        if person.site is not None:
            centre = self._index(theta, person.data)
            z, log_weights = importance.recentre(person.site, centre, factor, z, log_weights)
        location = self.tastes.means.location(theta, person.data.traits)
        offsets = self.tastes.covariance._times(factor, z)
        return self.tastes.values(location, factor, offsets, rounded), log_weights

    def _gaps(self, x: Array, present: Array, location: Array, values: Array) -> Array:
        offset = jnp.where(present, 0, ABSENT).astype(x.dtype)
        return self.tastes.utility(x, offset, location, values)


def _log_sum(log_probs: Float[Array, " draws"]) -> Float[Array, ""]:
    peak = jax.lax.stop_gradient(log_probs.max())
    return peak + jnp.log(jnp.exp(log_probs - peak).sum())


@final
class EquilibriumChooser(LoyalChooser):
    """Each path starts loyal to a brand that is drawn from the first state's law."""

    utilities: Tastes = eqx.field(static=True)
    first: FirstState

    def prepare(
        self, theta: Theta, shopper: Shopper, key: PRNGKeyArray, paths: int
    ) -> tuple[PyTree, PyTree, PyTree]:
        tastes, blank, inputs = super().prepare(theta, shopper, key, paths)
        beta = self.utilities.draw_weights(theta, shopper.traits, key, paths)
        log_law = self.first.log_law(beta, shopper.extra)
        state = jax.random.categorical(jax.random.fold_in(key, 2), log_law, axis=0, shape=(paths,))
        return tastes, jax.nn.one_hot(state, len(blank), dtype=blank.dtype, axis=0), inputs

    @property
    def work(self) -> int:
        return 1 + self.first.work // 50
