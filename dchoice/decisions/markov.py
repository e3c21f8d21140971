"""Markov-perfect prices, where the state is how a few kinds of buyer are spread over few states.

Each firm's value is a polynomial in that state, fitted at points all over it. Of any equilibria,
this is the one that ever longer games with an end lead to.
"""

import itertools
from typing import Any, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.sparse import csgraph

from dchoice.decisions.bertrand import SAME, Asked, better_reply, own_effects
from dchoice.decisions.buyers import Batch
from dchoice.decisions.motion import Chain, Mass, Moves
from dchoice.decisions.sellers import Prices
from dchoice.decisions.solution import Doubt, Solution

# By the state's dimension, the degree of the polynomials.
DEGREES = {1: 12, 2: 8, 3: 6, 4: 5, 5: 4, 6: 4}
_TOLERANCE, _ROUNDING, _MOST_STEPS, _DAMPING = 1e-11, 2e-9, 30_000, 0.7
Values = Float[Array, "terms firms"]


def lasting(chain: Chain) -> Chain:
    """The chain without the states that buyers only leave, such as never having bought."""
    states, leads = chain.moves
    links = leads.any(axis=0)
    parts = csgraph.connected_components(links, connection="strong")[1]
    kept = ~np.isin(parts, parts[(links & (parts[:, None] != parts)).any(axis=1)])
    if len(set(parts[kept])) > 1:
        return chain
    today = chain.today[:, kept] + chain.today[:, ~kept].sum(axis=1, keepdims=True) / kept.sum()
    return Chain(chain.buyers, Moves(states[:, kept], leads[:, kept][:, :, kept]), today)


def dimension(chain: Chain) -> int:
    """That of the market's state."""
    return chain.today[:, 1:].size


class _Fit(NamedTuple):
    """Chebyshev polynomials by their one-hot powers, and the least squares of values at `nodes`."""

    powers: Float[Any, "dimensions terms degree+1"]
    nodes: Float[Any, "nodes kinds cells points"]
    projection: Float[Any, "terms nodes"]

    @classmethod
    def of(cls, chain: Chain, fewer: int = 0) -> Self:
        """It leaves out so many of the highest degrees."""
        (kinds, cells, points), degree = chain.today.shape, DEGREES[count := dimension(chain)]
        every = itertools.product(range(degree + 1), repeat=count)
        powers = np.array([k for k in every if sum(k) <= degree])
        shape = max(100, 3 * len(powers)), kinds, points
        # These lie thicker near the edges, as Chebyshev's nodes do.
        nodes = np.random.default_rng(0).dirichlet([0.5] * cells, shape).swapaxes(2, 3)
        fit = cls(np.eye(degree + 1)[powers.T], nodes, None)
        basis = np.array([fit.basis(node) for node in nodes])
        return fit._replace(
            projection=np.linalg.pinv(basis * (powers.sum(axis=1) <= degree - fewer))
        )

    def basis(self, mass: Mass) -> Float[Any, " terms"]:
        """Each polynomial's value. NumPy arrays work too."""
        shares = 2 * mass[:, 1:].ravel() - 1
        orders = [1 + 0 * shares, shares]
        while len(orders) < self.powers.shape[-1]:
            orders.append(2 * shares * orders[-1] - orders[-2])
        xp = mass.__array_namespace__()
        return xp.einsum("dtn,nd->dt", self.powers, xp.stack(orders)).prod(axis=0)

    def fitted(self, values: Float[Array, "nodes firms"]) -> Values:
        """The coefficients, less a constant, which moves no price and would grow for long."""
        return self.projection @ (values - values.mean(axis=0))


class _Game(NamedTuple):
    chain: Chain
    asked: Asked
    fit: _Fit
    discount: Array
    units: Prices

    def outcome(self, values: Values, mass: Mass, prices: Prices) -> tuple[Array, ...]:
        """Each firm's profit and discounted value, the next mass, sales, and sales by state."""
        sellers, shelf = self.asked
        by_state = self.chain.by_state(shelf.at[0].set(prices))
        mass, sales = self.chain.moved(mass, by_state)
        sales = self.chain.buyers.total(sales)
        profits = sellers.owners @ ((prices - sellers.costs) * sales[: len(prices)])
        return profits + self.discount * self.fit.basis(mass) @ values, mass, sales, by_state

    def step(self, values: Values, mass: Mass, prices: Prices) -> tuple[Prices, tuple]:
        """A step towards the equilibrium in one state, and the `outcome` before it."""
        sellers, kinds = self.asked.sellers, len(mass)
        slopes, outcome = jax.jacfwd(lambda k: (self.outcome(values, mass, k),) * 2, has_aux=True)(
            prices
        )
        flat = (k.reshape(kinds, k.shape[1], -1, *k.shape[4:]) for k in (outcome[3], slopes[3]))
        weights = (mass * self.chain.buyers.weights[:, None]).reshape(kinds, 1, -1)
        own = jnp.abs((own_effects(self.chain.buyers, *flat) * weights).sum(axis=(0, 2)))
        step = (slopes[0] * sellers.owners).sum(axis=0) / jnp.where(sellers.is_set, own, 1)
        step = jnp.clip(_DAMPING * step, -self.units / 2, self.units)
        return jnp.clip(prices + step, sellers.low, sellers.high), outcome

    def steps(self, values: Values, masses: Array, prices: Array) -> tuple[Prices, tuple]:
        """`step` in each of some states."""
        return jax.vmap(self.step, (None, 0, 0))(values, masses, prices)

    def is_beaten(self, values: Values, mass: Mass, prices: Prices) -> Array:
        """Whether a firm has a better reply in this state."""
        gap = self.outcome(0 * values, mass, prices)[0] - self.outcome(values, mass, prices)[0]
        profits = lambda tried: self.outcome(values, mass, tried)[0] + gap  # noqa: E731
        return better_reply(profits, self.asked.sellers, prices)[0]

    def settled(self, advance: Any, prices: Array, *others: Array) -> tuple[Any, tuple]:
        """Repeat `advance` on prices and some other arrays until they stay. Did they?"""

        def again(state: tuple) -> tuple:
            count, last, before, _ = state
            after = advance(*before)
            sizes = self.units, *(1 + jnp.abs(k).max() for k in after[1:])
            moves = (
                jnp.abs((a - b) / k).max() for a, b, k in zip(after, before, sizes, strict=True)
            )
            move = sum(moves)
            # Moves that are tiny and no longer shrink are those of rounding.
            return (
                count + 1,
                move,
                after,
                (move <= _TOLERANCE) | ((move >= last) & (move < _ROUNDING)),
            )

        def goes_on(state: tuple) -> Array:
            return ~state[3] & ~jnp.isnan(state[1]) & (state[0] < _MOST_STEPS)

        *_, last, is_settled = jax.lax.while_loop(
            goes_on, again, (0, jnp.inf, (prices, *others), False)
        )
        return is_settled, last

    def start(self, count: int) -> tuple[Array, Values]:
        """The shelf's prices in so many states, and the values of a game that has ended."""
        sellers, shelf = self.asked
        prices = jnp.tile(jnp.clip(shelf[0], sellers.low, sellers.high), (count, 1))
        return prices, jnp.zeros((len(self.fit.projection), len(sellers.owners)))


def _steady(chain: Chain, given: tuple) -> tuple[Array, ...]:
    """Prices, sales, whether they were found, and whether other first states end elsewhere."""
    game = _Game(chain, *given)

    def backwards(prices: Array, at_nodes: Array) -> tuple[Array, Array]:
        prices, outcome = game.steps(game.fit.fitted(at_nodes), game.fit.nodes, prices)
        return prices, outcome[0] - outcome[0].mean(axis=0)

    def forwards(prices: Array, masses: Array) -> tuple[Array, Array]:
        prices, outcome = game.steps(values, masses, prices)
        return prices, outcome[1]

    start = game.start(len(game.fit.nodes))[0]
    ended = jnp.zeros((len(start), len(game.asked.sellers.owners)))
    is_solved, (_, at_nodes) = game.settled(backwards, start, ended)
    values = game.fit.fitted(at_nodes)
    corners = np.eye(chain.today.shape[1])[:, None, :, None] + 0 * chain.today
    masses = jnp.concatenate([chain.today[None], corners])
    is_steady, (prices, masses) = game.settled(forwards, game.start(len(masses))[0], masses)
    there = values, masses[0], prices[0]
    is_found = is_solved & is_steady & ~game.is_beaten(*there)
    is_several = (jnp.abs(prices - prices[0]) > 10 * SAME * game.units).any()
    return prices[:1], game.outcome(*there)[2][None], is_found, is_several


def _finite(chain: Chain, given: tuple, periods: Array) -> tuple[Array, ...]:
    """The same for a game of so many periods, from today's states."""
    game = _Game(chain, *given)

    def solved(values: Values, masses: Array, prices: Array) -> tuple[Array, Array, tuple]:
        is_solved, (prices,) = game.settled(lambda k: game.steps(values, masses, k)[:1], prices)
        return is_solved, prices, jax.vmap(game.outcome, (None, 0, 0))(values, masses, prices)

    def backwards(later: tuple[Array, Values], _: Array) -> tuple:
        is_solved, prices, outcome = solved(later[1], game.fit.nodes, later[0])
        return (prices, game.fit.fitted(outcome[0])), (later[1], is_solved)

    def forwards(before: tuple[Array, Array], values: Values) -> tuple:
        is_solved, prices, outcome = solved(values, *before)
        is_solved &= ~game.is_beaten(values, before[0][0], prices[0])
        return (outcome[1], prices), (prices[0], outcome[2][0], is_solved)

    start, scan = game.start(len(game.fit.nodes)), cast(Any, jax.lax.scan)
    values, is_solved = scan(backwards, start, periods, reverse=True)[1]
    prices, sales, is_met = scan(forwards, (chain.today[None], start[0][:1]), values)[1]
    return prices, sales, is_solved.all() & is_met.all(), jnp.array(False)


def equilibrium(
    chains: list[Chain],
    asked: list[Asked],
    discount: float,
    units: Prices,
    horizon: int | None,
) -> Solution:
    """That of each case. The error is the first one's change under a degree fewer."""
    fits = [_Fit.of(chains[0])] * len(chains) + [_Fit.of(chains[0], 1)]
    given = [
        (*pair, np.float64(discount), units) for pair in zip([*asked, asked[0]], fits, strict=True)
    ]
    periods = [] if horizon is None else [[np.zeros(horizon)] * len(given)]
    function = _steady if horizon is None else _finite
    prices, sales, is_found, is_several = Batch([*chains, chains[0]])(function, given, *periods)
    doubts = {
        Doubt.NOT_FOUND: ~is_found[:1],
        Doubt.NOT_SETTLED: is_found[:1] & ~is_found[:-1].all(),
        Doubt.SEVERAL: is_several[:1],
    }
    error = float(np.abs(prices[-1] - prices[0]).max())
    return Solution(prices[:-1], sales[:-1], doubts, "Markov-perfect", error).without(
        ~is_found[:-1]
    )
