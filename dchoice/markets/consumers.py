"""The consumers of markets: where they are, and how their tastes and shocks differ."""

import dataclasses
import itertools
from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, Int

from dchoice import limits
from dchoice.choice.tastes.continuous import Tastes
from dchoice.choice.tastes.integration import Integration, check_stored_draws
from dchoice.data.formula.trees import Tree, evaluate
from dchoice.kernels.substitution import Deviations, Nesting

Spread = Float[Any, " spread"]


class ConsumerDraws(NamedTuple):
    """The points over which shares are integrated, for each market or for all at once."""

    z: Float[Any, "#periods latent draws"]
    traits: Float[Any, "#periods traits draws"]
    weights: Float[Any, "#periods draws"]

    def crossed(self, rule: Integration | None, seed: int) -> "ConsumerDraws":
        """These consumers, each split over normal variables that `rule` supplies."""
        if rule is None:
            return self
        markets, count = self.weights.shape
        points = rule.grid()
        if points is None:
            # A run of consecutive low-discrepancy points is itself well spread.
            whole = dataclasses.replace(rule, size=count * -(-rule.size // count))
            points = jax.tree.map(lambda each: each[0], whole.draw(np.zeros(1, int), seed))
        else:
            points = jax.tree.map(lambda each: np.tile(each, count), points)
        copies = points.z.shape[1] // count
        check_stored_draws(markets * points.z.size)
        limits.check_memory("The stored draws", "Lower `draws`.", markets, points.z.size, each=4)
        weights = self.weights.repeat(copies, axis=-1)
        weights = weights * (1 if points.log_weights is None else np.exp(points.log_weights))
        return ConsumerDraws(
            np.broadcast_to(points.z.astype(weights.dtype), (markets, *points.z.shape)),
            self.traits.repeat(copies, axis=-1),
            weights * (self.weights.sum(axis=1) / weights.sum(axis=1))[:, None],
        )


class Spreads(NamedTuple):
    """The parameters that mean utility is not linear in, or anything in their order, by role."""

    # The means of the indexes of tastes that are not normal.
    locations: Any
    covariance: Any
    shifts: Any
    matches: Any
    rhos: Any


class MatchTerm(NamedTuple):
    """A `Match` on arrays: the tastes' column that it multiplies, and the places of its leaves."""

    tree: Tree
    target: int
    columns: tuple[int, ...]
    traits: tuple[int, ...]

    def __call__(
        self,
        x: Float[Any, "slots tastes"],
        traits: Float[Any, "traits draws"],
        is_real: Bool[Any, "#slots #draws"],
    ) -> Float[Any, "slots draws"]:
        """Its values, in NumPy or in JAX. An empty slot or a consumer of no weight has zero."""
        xp = x.__array_namespace__()
        leaves = [traits[k] for k in self.traits], xp.stack([x[:, k] for k in self.columns], axis=1)
        with np.errstate(all="ignore"):
            values = evaluate(self.tree, *leaves, is_real, None if xp is np else stop_gradient)
        return x[:, self.target, None] * xp.where(is_real, values, 0)


@dataclasses.dataclass(frozen=True)
class Heterogeneity:
    """Tastes, less the means of the normal ones, which are part of mean utility; and nests."""

    part: Tastes
    rhos: int
    matches: tuple[MatchTerm, ...] = ()

    @property
    def shaped(self) -> list[int]:
        """The tastes that are random and not normal."""
        return [k for k, name in enumerate(self.part.distributions) if name not in ("", "normal")]

    def split(self, spread: Spread) -> Spreads:
        """Cut the parameters up."""
        sizes = len(self.shaped), self.part.size, len(self.part.means.shifts), len(self.matches)
        ends = np.cumsum([0, *sizes, self.rhos])
        return Spreads(*(spread[first:last] for first, last in itertools.pairwise(ends)))

    def offsets(
        self,
        spread: Spread,
        z: Float[Any, "*periods latent draws"],
        traits: Float[Any, "*periods traits draws"],
    ) -> Float[Array, "*periods tastes draws"]:
        """Each consumer's tastes. Normal ones take NumPy arrays too, and several periods."""
        (locations, covariance, shifts, *_), part = self.split(spread), self.part
        places = np.eye(part.means.columns, dtype=spread.dtype)
        if self.shaped:
            theta = jnp.concatenate([locations @ places[self.shaped], shifts, covariance])
            tastes = jax.vmap(lambda d, n: part(theta, d, n, rounded=True)[:, 0], 1, 1)
            return tastes(traits, z[..., None])
        targets, sources = np.array(part.means.shifts, int).reshape(-1, 2).T
        total = (places[:, targets] * shifts) @ traits[..., sources, :]
        if part.normal.rows:
            total = total + places[:, : part.normal.rows] @ part.normal.factor(covariance) @ z
        return total


@final
class MarketConsumers(eqx.Module):
    """One market's consumers at some parameters."""

    # What they add to the leading coefficients.
    offsets: Float[Array, "tastes draws"]
    weights: Float[Array, " draws"]
    traits: Float[Array, "traits draws"]
    present: Bool[Array, " slots"]
    # Those of the `matches`.
    coefficients: Float[Array, " matches"]
    matches: tuple[MatchTerm, ...] = eqx.field(static=True)

    def __call__(self, x: Float[Array, "slots columns"]) -> Deviations:
        """What each adds to the mean utility of products whose leading columns are the tastes'."""
        return x[:, : len(self.offsets)] @ self.offsets + self.matched(x)

    def matched(self, x: Float[Array, "slots columns"]) -> Deviations | int:
        """The part of that which comes from terms of consumer and product."""
        is_real = self.present[:, None] & (self.weights != 0)
        terms = enumerate(self.matches)
        return sum(self.coefficients[k] * term(x, self.traits, is_real) for k, term in terms)


@final
class Agents(eqx.Module):
    """Markets' consumers, as a function of the parameters that mean utility is not linear in."""

    heterogeneity: Heterogeneity = eqx.field(static=True)
    consumers: ConsumerDraws

    @property
    def draws(self) -> int:
        """How many consumers a market has."""
        return self.consumers.weights.shape[1]

    def buyers(
        self, spread: Spread, position: Int[Array, ""], present: Bool[Array, " slots"]
    ) -> MarketConsumers:
        """Those of one market, in which some slots have a product."""
        market, heterogeneity = (
            position if len(self.consumers.weights) > 1 else 0,
            self.heterogeneity,
        )
        z, traits, weights = (jnp.asarray(table)[market] for table in self.consumers)
        offsets, matches = (
            heterogeneity.offsets(spread, z, traits),
            heterogeneity.split(spread).matches,
        )
        return MarketConsumers(offsets, weights, traits, present, matches, heterogeneity.matches)

    def nesting(self, spread: Spread, members: Float[Array, "products nests"]) -> Nesting | None:
        """The nests of these products."""
        if not self.heterogeneity.rhos:
            return None
        rhos = self.heterogeneity.split(spread).rhos
        return Nesting(members, np.ones(members.shape[1], spread.dtype) / (1 - rhos))
