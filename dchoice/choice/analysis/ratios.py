"""The distribution over people of gains in utility over the marginal utility of money."""

from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dchoice.choice.analysis.gains import Gains
from dchoice.choice.analysis.population import Mix, mirrored, normal_grid
from dchoice.choice.part import ChoiceSets, Theta
from dchoice.choice.tastes.continuous import index_sds
from dchoice.choice.terms.bound import Bound
from dchoice.kernels.linalg import cholesky_and_inverse
from dchoice.kernels.quantiles import quantiles

# Before the quantiles, `Ratios` gives for each class: its share; the means of the gain, of the
# marginal utility of money and of their ratio; whether that mean exists; and the shares of people
# whose marginal utility is at most zero and at least zero.
FIELDS = 7


@final
class Ratios(eqx.Module):
    """Ratios of the `gains` to minus their last row, which is the slope in price.

    Attributes:
        z: The points for quantiles.
        outer, inner: Rules for a mean: over the indexes of the `priced` random tastes, and over
            what those leave of any one other. A mean needs no more, being linear in the rest.
            Where utility is not, it is taken at `z`.
        levels: The quantiles to take, in each class and then in the whole population.
        fading: If row k is loyalty's for a purchase that lies k + 1 back: the places of its term
            and of its coefficient.
    """

    gains: Gains
    z: Float[Any, "latent points"]
    outer: Float[Any, "priced+1 outer"]
    inner: Float[Any, "2 inner"]
    levels: Float[Any, " levels"]
    priced: tuple[int, ...] = eqx.field(static=True)
    fading: tuple[int, int] | None = eqx.field(static=True)
    alternatives: int = eqx.field(static=True)

    def __call__(self, mix: Mix, theta: Theta) -> Float[Array, "classes fields rows"]:
        traits, shares = mix.shares @ mix.traits, mix.class_shares(theta).sum(axis=0)
        fields, ratios = mix.model.by_class(lambda one: self._of_class(mix, one, traits), theta)
        share = jnp.broadcast_to(shares[:, None, None], fields[:, :1].shape)
        if not len(self.levels):
            return jnp.concatenate([share, fields], axis=1)
        by_row = jax.vmap(quantiles, (0, None, None), 1)
        even = jnp.full(ratios.shape[-1], 1 / ratios.shape[-1])
        whole = classes = jax.vmap(by_row, (0, None, None))(ratios, even, self.levels)
        if len(shares) > 1:
            pooled = jnp.hstack(list(ratios)), jnp.outer(shares, even).ravel()
            whole = jnp.broadcast_to(by_row(*pooled, self.levels), classes.shape)
        return jnp.concatenate([share, fields, classes, whole], axis=1)

    def _of_class(self, mix: Mix, theta: Theta, traits: Array) -> tuple[Array, Array]:
        model, tastes, left = mix.model, mix.model.tastes, jnp.ones((1, 1), theta.dtype)
        location, factor = tastes.means.location(theta, traits), tastes.factor(theta)

        def weights_at(offsets: Array, shares: Any) -> Float[Array, "columns points"]:
            values = tastes.among_all(location, tastes.values(location, factor, offsets))
            return model.utility.relative(values, shares)

        def ratio(weights: Array) -> tuple[Array, Array, Array]:
            rows = gains(model, theta, weights)
            gain, money = left * rows[:-1], -rows[-1]
            return gain, money, gain / jnp.where(money == 0, 1e-30, money)

        even = np.full(self.z.shape[1], 1 / self.z.shape[1], theta.dtype)
        weights = weights_at(factor @ self.z, even)
        gains = self.gains.expanded(model, theta, weights)
        if self.fading is not None:
            left = self._left(model.terms[self.fading[0]], self.fading[1], theta, weights[:, :1])
        gain, money, ratios = ratio(weights)
        if gains.is_linear:
            offsets, shares = self._mean_rule(factor)
            means = [field @ shares for field in ratio(weights_at(offsets, shares))]
            # Forty standard deviations reach the ends of any taste's range but a normal's.
            ends = weights_at(index_sds(factor)[:, None] * np.array([-40, 40]), np.full(2, 0.5))
            ends = jax.lax.stop_gradient(-gains.steps[-1, :, None] * ends)
            low, high = (end(ends, axis=1).sum() - gains.levels[-1] for end in (jnp.min, jnp.max))
        else:
            means = [field @ even for field in (gain, money, ratios)]
            far = jax.lax.stop_gradient(weights_at(6 * factor @ self.z[:, :512], even))
            low, high = (end(ratio(far)[1]) for end in (jnp.nanmin, jnp.nanmax))
        counts = (low > 0) | (high < 0), (money <= 0).mean(), (money >= 0).mean()
        return jnp.stack(jnp.broadcast_arrays(*means, *counts), dtype=theta.dtype), ratios

    def _left(self, part: Bound, column: int, theta: Theta, weights: Array) -> Array:
        """The state that a purchase leaves after 0, 1, ... purchases of another brand."""
        shape = len(self.gains.steps), self.alternatives
        width = 1 + max((np.max(place) for _, place in part.columns), default=0)
        ones = jnp.ones((*shape, width), theta.dtype)
        sets = ChoiceSets(ones, ones[..., 0] > 0, None, None, waits=ones[:, 0, 0])
        normals = jnp.zeros((shape[0], part.normals, 1), theta.dtype)
        brand, *others = (k for k in range(shape[1]) if k != part.outside)
        if attribute := getattr(part.term, "attribute", None):
            others = [k for k in others if attribute.codes[k] != attribute.codes[brand]]

        def utility(weights: Array, is_bought: bool) -> Array:
            bought: Any = np.zeros((*shape, 1), bool)
            bought[:, others[:1]] = True
            bought[0, others[:1]], bought[0, brand] = not is_bought, is_bought
            x = part.occasions(theta, weights, sets, normals, None)
            states = part.states(theta, weights, part.start(theta, weights, x), x, bought)
            return part(theta, weights, 0 * ones[..., :1], states, x)[1:, brand]

        step = jnp.zeros_like(weights).at[column].set(1)
        return jax.jvp(lambda at: utility(at, True) - utility(at, False), (weights,), (step,))[1]

    def _mean_rule(self, factor: Array) -> tuple[Float[Array, "random points"], Array]:
        """Points at which each index has its right joint law with the priced ones."""
        priced, variances = factor[np.array(self.priced, int)], index_sds(factor) ** 2
        loads, is_priced = factor[:, :0], np.isin(np.arange(len(factor)), self.priced)
        limits = jnp.finfo(factor.dtype)
        least = limits.tiny**0.25
        if self.priced:
            ridge = jnp.diag(max(1e-12, 8 * limits.eps) * variances[is_priced] + least)
            loads = factor @ priced.T @ cholesky_and_inverse(priced @ priced.T + ridge)[1].T
        rest = jnp.where(is_priced, 0, variances - (loads**2).sum(axis=1))
        rest = jnp.sqrt(jnp.maximum(rest, least))
        offsets = (loads @ self.outer[:-1])[..., None] + rest[:, None, None] * self.inner[0]
        shares = jnp.outer(self.outer[-1], self.inner[1]).ravel()
        return offsets.reshape(len(factor), len(shares)), shares


def rules(latent: int, priced: int, fine: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `z`, `outer` and `inner` of `Ratios`. Among many thetas, each takes fewer points."""
    if not latent:
        return np.zeros((0, 1)), np.ones((1, 1)), normal_grid(1)
    z, nodes = mirrored(latent, 2**15 if fine else 2**10), 241 if fine else 41
    if priced > 1:
        count = 2**11 if fine else 2**7
        return z, np.vstack([mirrored(priced, count), np.full(count, 1 / count)]), normal_grid(49)
    return z, normal_grid(nodes) if priced else np.ones((1, 1)), normal_grid(nodes)
