"""Willingness to pay, and loyalty as a price cut: ratios of utilities, over people's tastes."""

import numbers
from collections.abc import Sequence
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from scipy import special

from dchoice.analysis.money import Money
from dchoice.analysis.population import Mix, OfTastes, Population, normal_grid
from dchoice.analysis.quantity import Quantity, Thetas, Totals, Values, typical
from dchoice.data.increments import increments, prices_of, row_mean
from dchoice.data.variables import Variables
from dchoice.errors import DchoiceError, listing, warn
from dchoice.kernels.draws import uniforms
from dchoice.kernels.linalg import cholesky_and_inverse
from dchoice.kernels.quantiles import quantiles
from dchoice.parts.memory.loyalty import LoyaltyState
from dchoice.parts.part import Theta
from dchoice.parts.tastes.continuous import index_sds

# What `_Worth` gives for each class, before the quantiles.
_SHARE, _GAIN, _MONEY, _MEAN, _EXISTS, _BELOW, _ABOVE, _FIELDS = range(8)
# The share of people with a perverse taste for price that moves a quantile enough to warn.
_MANY = 0.05
# Beyond this, a ratio stands for one over a marginal utility of zero.
_ENDLESS = 1e20


@final
class _Worth(OfTastes):
    """Ratios of `steps @ weights` to the marginal disutility of price, `-slope @ weights`.

    Attributes:
        z: The points for quantiles.
        outer, inner: Rules for a mean: over the indexes of the `priced` random tastes, and over
            what those leave of any one other. A mean needs no more, being linear in the rest.
        levels: The quantiles to take, in each class and then in the whole population.
        fading: Whether row k is loyalty's for a purchase that lies k + 1 back.
    """

    steps: Float[Any, "rows columns"]
    slope: Float[Any, " columns"]
    z: Float[Any, "latent points"]
    outer: Float[Any, "priced+1 outer"]
    inner: Float[Any, "2 inner"]
    levels: Float[Any, " levels"]
    priced: tuple[int, ...] = eqx.field(static=True)
    fading: bool = eqx.field(static=True)

    def __call__(self, mix: Mix, theta: Theta) -> Float[Array, "classes fields rows"]:
        traits, shares = mix.shares @ mix.traits, mix.class_shares(theta).sum(axis=0)
        fields, ratios = mix.model.by_class(lambda own: self._of_class(mix, own, traits), theta)
        share = jnp.broadcast_to(shares[:, None, None], fields[:, :1].shape)
        if not len(self.levels):
            return jnp.concatenate([share, fields], axis=1)
        by_row = jax.vmap(quantiles, (0, None, None), 1)
        even = jnp.full(ratios.shape[-1], 1 / ratios.shape[-1])
        whole = each = jax.vmap(by_row, (0, None, None))(ratios, even, self.levels)
        if len(shares) > 1:
            every = jnp.hstack(list(ratios)), jnp.outer(shares, even).ravel()
            whole = jnp.broadcast_to(by_row(*every, self.levels), each.shape)
        return jnp.concatenate([share, fields, each, whole], axis=1)

    def _of_class(self, mix: Mix, theta: Theta, traits: Array) -> tuple[Array, Array]:
        model, tastes, steps = mix.model, mix.model.tastes, self.steps
        if self.fading and (loyalty := model.find(LoyaltyState)):
            decay = loyalty.decay(theta)
            steps = steps * jnp.stack([(1 - decay) * decay**k for k in range(len(steps))])[:, None]
        location, factor = tastes.means.location(theta, traits), tastes.factor(theta)

        def weights_at(offsets: Array, shares: Any) -> Float[Array, "columns points"]:
            values = tastes.among_all(location, tastes.values(location, factor, offsets))
            return model.utility.relative(values, shares)

        def ratio(weights: Array) -> tuple[Array, Array, Array]:
            gain, money = steps @ weights, -self.slope @ weights
            return gain, money, gain / jnp.where(money == 0, 1e-30, money)

        offsets, shares = self._mean_rule(factor)
        means = [each @ shares for each in ratio(weights_at(offsets, shares))]
        # Forty standard deviations reach the ends of any taste's range but a normal's.
        ends = weights_at(index_sds(factor)[:, None] * np.array([-40, 40]), np.full(2, 0.5))
        ends = jax.lax.stop_gradient(-self.slope[:, None] * ends)
        exists = (ends.min(axis=1).sum() > 0) | (ends.max(axis=1).sum() < 0)
        even = np.full(self.z.shape[1], 1 / self.z.shape[1])
        _, money, ratios = ratio(weights_at(factor @ self.z, even))
        counts = exists, (money <= 0).mean(), (money >= 0).mean()
        fields = jnp.broadcast_arrays(*means, *(each.astype(theta.dtype) for each in counts))
        return jnp.stack(fields), ratios

    def _mean_rule(self, factor: Array) -> tuple[Float[Array, "random points"], Array]:
        """Points at which each index has its right joint law with the priced ones."""
        own, variances = factor[np.array(self.priced, int)], index_sds(factor) ** 2
        loads, is_priced = factor[:, :0], np.isin(np.arange(len(factor)), self.priced)
        limits = jnp.finfo(factor.dtype)
        least = limits.tiny**0.25
        if self.priced:
            ridge = jnp.diag(max(1e-12, 8 * limits.eps) * variances[is_priced] + least)
            loads = factor @ own.T @ cholesky_and_inverse(own @ own.T + ridge)[1].T
        rest = jnp.where(is_priced, 0, variances - (loads**2).sum(axis=1))
        rest = jnp.sqrt(jnp.maximum(rest, least))
        offsets = (loads @ self.outer[:-1])[..., None] + rest[:, None, None] * self.inner[0]
        shares = jnp.outer(self.outer[-1], self.inner[1]).ravel()
        return offsets.reshape(len(factor), len(shares)), shares


class Valuation:
    """Money values in the units of `price`, on the mean priced row; see docs/analysis.md."""

    def __init__(
        self,
        population: Population,
        variables: Variables,
        weights: Float[np.ndarray, " occasions"],
        price: str,
        received: bool | None,
    ) -> None:
        self._population, self._variables = population, variables
        slopes, self._priced = prices_of(variables, price)
        self._mean = row_mean(variables, weights)
        self._slope = self._padded(self._mean(slopes[..., : len(variables.sources)], self._priced))
        self._money = Money(price, received, population.mix.model.tastes, self._slope != 0)

    def willingness_to_pay(self, statistic: Any) -> Quantity:
        """What a unit of each term is worth."""
        labels = self._population.labels
        found = increments(self._variables, self._money.name, self._priced, self._mean)
        steps = {k: self._padded(step) for k, step in found.items()}
        steps |= {
            k: np.eye(len(labels))[k] for k in range(len(self._variables.sources), len(labels))
        }
        if not steps:
            raise DchoiceError(
                f"Every term involves {self._money.name!r}, so none is left to value."
            )
        index = pd.Index([labels[k] for k in steps])
        return self._quantity(np.array([*steps.values()]), index, statistic, False, True)

    def loyalty(self, index: pd.Index, statistic: Any, by_class: bool) -> Quantity:
        """What a purchase is worth that lies 1, 2, ... back, a row each."""
        steps = np.eye(len(self._slope))[[-1] * len(index)]
        return self._quantity(steps, index, statistic, True, by_class)

    def _padded(self, vector: np.ndarray) -> np.ndarray:
        return np.pad(vector, (0, len(self._population.labels) - len(vector)))

    def _quantity(
        self, steps: np.ndarray, index: pd.Index, statistic: Any, fading: bool, by_class: bool
    ) -> Quantity:
        population, tastes = self._population, self._population.mix.model.tastes
        names = population.class_names
        levels = _levels(statistic) if tastes.random or statistic is not None else []
        # A payment turns each quantile into its opposite.
        both = np.array([*levels, *(1 - each for each in levels)])
        priced = tuple(k for k, column in enumerate(tastes.random) if self._slope[column])

        def measure(thetas: Thetas, slopes: bool) -> Totals:
            rules = _rules(tastes.normal.latent, len(priced), fine=len(thetas) == 1)
            worth = _Worth(steps, self._slope, *rules, both, priced, fading)
            work = rules[0].shape[1] * len(self._slope) * 20 * max(1, len(names))
            return population.measure(worth, work, thetas, slopes)

        def finish(totals: Totals) -> Values:
            whole, each = self._settled(totals, len(levels), statistic is None)
            rows = np.concatenate([whole[:, None], each[:, : len(names) * by_class]], axis=1)
            return rows.swapaxes(2, 3).reshape(len(totals), -1)

        if by_class:
            index = index.append([pd.Index([f"{k}[{name}]" for k in index]) for name in names])
        if isinstance(statistic, Sequence | np.ndarray) and not isinstance(statistic, str):
            index = pd.MultiIndex.from_product([index, levels], names=[index.name, "quantile"])
        self._statistic = _name(statistic, levels, names, tastes.random)
        return Quantity(index, measure, finish, lambda: self._statistic, is_costly=False)

    def _settled(
        self, totals: Totals, count: int, is_default: bool
    ) -> tuple[Float[np.ndarray, "draws levels rows"], Float[np.ndarray, "draws classes *each"]]:
        """The overall values and each class's, after warning of any that do not exist."""
        money, names = self._money, np.array(self._population.class_names or ["people"])
        usual = typical(totals)[..., 0]
        sign = money.settle(usual[:, _SHARE] @ usual[:, _MONEY])
        perverse = usual[:, _BELOW if sign > 0 else _ABOVE]
        wrong = sign * usual[:, _MONEY] <= 0
        share, gain, utility, each = (totals[:, :, [k]] for k in (_SHARE, _GAIN, _MONEY, _MEAN))
        if count:
            first = _FIELDS + count * (sign < 0)
            each = totals[:, :, first : first + count]
        elif (lacking := (usual[:, _EXISTS] < 1) & ~wrong).any():
            where = f" in {listing(names[lacking])}" * (len(names) > 1)
            warn(
                f"The mean does not exist, because the marginal utility of {money.name!r} comes "
                f"near zero for some people{where}. It is NaN: ask for the median. {money.remedy}"
            )
            each = np.where(lacking[:, None, None], np.nan, each)
        whole = (share * each).sum(axis=1)
        if count and not is_default:
            whole = totals[:, 0, first + 2 * count : first + 3 * count]
        if wrong.all():
            warn(f"On average people {money.perverse}, so no money value exists. {money.remedy}")
            whole = whole * np.nan
        elif wrong.any():
            rule = "In the overall quantile its ratios count as they are"
            if is_default or not count:
                rule = "The overall row is the mean utility over the mean marginal utility of money"
                self._statistic = "ratio of means"
                whole = (share * gain).sum(axis=1) / (share * utility).sum(axis=1)
            warn(
                f"People in {listing(names[wrong])} {money.perverse}, so they have no willingness "
                f"to pay. {rule}. Try fewer classes, or one coefficient of {money.name!r} for all."
            )
        elif count and (many := usual[:, _SHARE] @ perverse) > _MANY:
            warn(
                f"{many:.0%} of people {money.perverse}. Their ratios have the opposite sign, and "
                f"count as they are in the quantile. {money.remedy}"
            )
        each = np.where(wrong[:, None, None], np.nan, each)
        endless = [(np.abs(own) > _ENDLESS).any(axis=0) for own in (whole, each)]
        if any(own.any() for own in endless):
            warn(
                f"A quantile falls among people who ignore {money.name!r}, and would pay any sum. "
                f"It is NaN. {money.remedy}"
            )
            whole, each = np.where(endless[0], np.nan, whole), np.where(endless[1], np.nan, each)
        return sign * whole, sign * each


def _levels(statistic: Any) -> list[float]:
    """The quantiles that `statistic` asks for; none for the mean."""
    if statistic is None or (isinstance(statistic, str) and statistic in ("mean", "median")):
        return [] if statistic == "mean" else [0.5]
    levels = list(statistic) if isinstance(statistic, Sequence | np.ndarray) else [statistic]
    if not levels or not all(isinstance(k, numbers.Real) and 0 < float(k) < 1 for k in levels):
        raise DchoiceError(
            "`statistic` must be 'median', 'mean', a probability such as 0.9, or a list of "
            f"probabilities, not {statistic!r}."
        )
    return [float(each) for each in levels]


def _name(statistic: Any, levels: list[float], classes: Sequence[str], random: Any) -> str | None:
    if statistic is None and len(classes) > 1:
        return "mean of class medians" if random else "mean of classes"
    if not levels:
        return None if statistic is None else "mean"
    return (
        "median"
        if levels == [0.5]
        else f"{levels[0]:g} quantile"
        if len(levels) == 1
        else "quantiles"
    )


def _rules(latent: int, priced: int, fine: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `z`, `outer` and `inner` of `_Worth`. Among many thetas, each takes fewer points."""

    def mirrored(dimensions: int, count: int) -> np.ndarray:
        half = special.ndtri(uniforms("sobol", 0, np.zeros(1, int), dimensions, count // 2)[0])
        return np.hstack([half, -half])

    if not latent:
        return np.zeros((0, 1)), np.ones((1, 1)), normal_grid(1)
    z, nodes = mirrored(latent, 2**15 if fine else 2**10), 241 if fine else 41
    if priced > 1:
        points = mirrored(priced, 2**11 if fine else 2**7)
        return (
            z,
            np.vstack([points, np.full(points.shape[1], 1 / points.shape[1])]),
            normal_grid(49),
        )
    return z, normal_grid(nodes) if priced else np.ones((1, 1)), normal_grid(nodes)
