"""The equilibrium law of the brand bought last (Simonov, Dubé, Hitsch and Rossi 2019, section 2.2).

Loyal to k and in price state n, a household buys j with probability proportional to
exp(utility[n, j] + loyalty * (j == k)); buying nothing leaves it loyal to k. One that seldom buys
or seldom switches has a nearly reducible chain, whose law rests on the ratios of tiny rates, so
those rates are never taken as differences. The last axis holds draws of tastes, or households.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dchoice.kernels.linalg import reduced

Draws = Float[Array, " draws"]
Law = Float[Array, "brands draws"]
# Steps of the joint chain between corrections of the brands' totals.
ROUND = 4


class Prices(NamedTuple):
    """How often each price state occurs. The other fields are for a Markov chain of them."""

    frequencies: Float[Array, "prices #draws"]
    # P(the price state before | this price state), by rows.
    backward: Float[Array, "prices prices"] | None = None
    # The price state of the first occasion, as a one-hot column.
    first: Float[Array, "prices #draws"] | None = None
    # How many rounds of `ROUND` steps to take.
    rounds: int = 0


def stationary(rates: Float[Array, "states states draws"]) -> Float[Array, "states draws"]:
    """The stationary law for the rates from row to column; the diagonal is ignored.

    This is the elimination of Grassmann, Taksar and Heyman (1985), which never subtracts. It runs
    on the chain of jumps, where the smallness of all of a state's exits has divided out.
    """
    count, tiny = len(rates), jnp.finfo(rates.dtype).tiny
    places = np.arange(count)[:, None]
    others = ~np.eye(count, dtype=bool)[..., None]
    exits = (rates * others).sum(axis=1) + 1e3 * tiny**0.5
    log_exits = jnp.log(exits)

    def eliminate(jumps: Array, last: Array) -> tuple[Array, Array]:
        leaving = jumps[last] * (places < last)
        ratio = jumps[:, last] * (places < last) / leaving.sum(axis=0)
        return jumps + ratio[:, None] * leaving, ratio

    def restore(law: Array, state: tuple[Array, Array]) -> tuple[Array, None]:
        weight = (law * state[1]).sum(axis=0)
        return jnp.where(places == state[0], weight, law) / (1 + weight), None

    later = jnp.arange(1, count)
    jumps = rates * jnp.exp(-log_exits)[:, None] + tiny**0.25
    ratios = jax.lax.scan(eliminate, jumps, later, reverse=True)[1]
    visits = jax.lax.scan(restore, jnp.where(places == 0, 1, 0 * exits), (later, ratios))[0]
    return jax.nn.softmax(jnp.log(visits + 1e3 * tiny**0.5) - log_exits, axis=0)


def log_first_law(
    utility: Float[Array, "prices alternatives draws"], loyalty: Draws, brands: int, prices: Prices
) -> Law:
    """log P(loyal to each brand), for price states that are independent or are a Markov chain.

    For a chain, the law given each price state is stepped forward from the independent one. After
    each round the brands' totals are solved for exactly, so the error falls as fast as prices
    forget their past, however slowly the household does.

    Args:
        utility: Without loyalty. Any alternative after the first `brands` is buying nothing.
        loyalty: The utility of the brand bought last.
        brands: How many alternatives are purchases.
    """
    utility = utility.swapaxes(0, 1)
    every = jnp.exp(utility - jax.lax.stop_gradient(reduced(jnp.maximum, jnp.max, utility)))
    odds = every[:brands]
    lift = jnp.expm1(_moderate(loyalty, 0.25))
    # One over the sum of the odds, for each brand that the household may be loyal to.
    inverse = 1 / (_over_brands(every) + odds * lift)

    staying = every[brands:].sum(axis=0) + odds * lift

    def rates(prices_given_brand: Array) -> Array:
        return _over_prices((prices_given_brand * inverse)[:, None] * odds)

    def moved(law: Array) -> Array:
        return odds * _over_brands(scaled := law * inverse) + scaled * staying

    return _settled(rates, moved, prices)


def log_first_law_of(
    shares: Float[Array, "prices brands alternatives draws"], prices: Prices
) -> Law:
    """`log_first_law` for any choice probabilities of those who are loyal to each brand."""
    brands, shares = shares.shape[1], jnp.moveaxis(shares, 0, 2)
    buying, staying = shares[:, :brands], shares[:, brands:].sum(axis=1)

    def rates(prices_given_brand: Array) -> Array:
        return _over_prices(prices_given_brand[..., None, :, :] * buying)

    def moved(law: Array) -> Array:
        return (law[:, None] * buying).sum(axis=0) + law * staying

    return _settled(rates, moved, prices)


def _settled(
    rates: Callable[[Array], Array], moved: Callable[[Array], Array], prices: Prices
) -> Law:
    """`rates` are between brands, given each one's law of prices; `moved` takes one occasion.

    Their arrays have axes of brands, price states and draws.
    """
    frequencies, backward, first, rounds = prices
    law = stationary(rates(frequencies))
    tiny = jnp.finfo(law.dtype).tiny
    if backward is None or first is None:
        return jnp.log(law + 1e3 * tiny**0.5)

    def one_round(_: int, law: Array) -> Array:
        law = jax.lax.fori_loop(0, ROUND, lambda _, at: _mixed(backward, moved(at)), law)
        law += tiny**0.25  # A second derivative divides by the cube of this.
        relative = law / _over_prices(law * frequencies)[:, None]
        law = relative * stationary(rates(relative * frequencies))[:, None]
        return law / _over_brands(law)

    law = jax.lax.fori_loop(0, rounds, one_round, law[:, None].repeat(len(first), axis=1))
    return jnp.log(_over_prices(law * first) + 1e3 * tiny**0.5)


def loyal_ratios(
    shares: Float[Array, "brands occasions draws"], loyalty: Draws
) -> Float[Array, "brands occasions draws"]:
    """The factor by which loyalty to each brand divides the odds of everything else.

    `shares` are the brands' probabilities without loyalty.
    """
    return 1 + shares * jnp.expm1(_moderate(loyalty, 0.2))


def summed_log_ratios(ratios: Float[Array, "brands occasions draws"]) -> Law:
    """Sum the logs of `loyal_ratios` over occasions, taking one log for every four."""
    if ratios.shape[1] == 1:
        return jnp.log(ratios[:, 0])
    padded = jnp.pad(ratios, ((0, 0), (0, -ratios.shape[1] % 4), (0, 0)), constant_values=1)
    return jnp.log(math.prod(jnp.split(padded, 4, axis=1))).sum(axis=1)


def _moderate(loyalty: Draws, reach: float) -> Draws:
    """Loyalty within the range where its odds neither overflow nor cancel."""
    limits = jnp.finfo(loyalty.dtype)
    return jnp.clip(loyalty, 0.6 * np.log(limits.eps), reach * np.log(limits.max))


def _over_brands(values: Array) -> Array:
    return reduced(jnp.add, jnp.sum, values)


def _over_prices(values: Float[Array, "*each prices draws"]) -> Float[Array, "*each draws"]:
    return _mixed(np.ones((1, values.shape[-2]), values.dtype), values)[..., 0, :]


def _mixed(weights: Float[Any, "rows prices"], values: Float[Array, "*each prices draws"]) -> Array:
    """A product for each matrix. To join them in one would keep a CPU from vectorising them."""
    return jnp.broadcast_to(weights, (*values.shape[:-2], *weights.shape)) @ values
