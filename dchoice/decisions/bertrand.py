"""Bertrand-Nash prices for one occasion, and the costs that prices imply."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dchoice.decisions.buyers import Batch, Buyers, Demand, Sales, Shelf
from dchoice.decisions.sellers import Prices, Sellers
from dchoice.decisions.solution import Doubt, Solution
from dchoice.kernels import nash
from dchoice.runtime.progress import waiting

# A reply is sought at these multiples of a margin, and counts if it gains this share of profit.
_MULTIPLES, GAIN = 2 ** (np.arange(-18, 31) / 6), 1e-6
# Prices that differ by less than this share of their size are one equilibrium.
SAME = 1e-4
# The elements of the cases that are held at once.
_AT_ONCE = 2**19
# How often the search goes on from a better reply.
_RESTARTS = 3
# The tolerances of a search before Newton's last step, and of one that only looks for other ends.
_FINE, _ROUGH = 1e-6, 1e-4


class Asked(NamedTuple):
    """A program's arguments for one case. The shelf has the prices."""

    sellers: Sellers
    shelf: Shelf


def sales_at(buyers: Buyers, shelf: Shelf, prices: Prices, is_final: bool = False) -> Sales:
    """Each buyer's, on a shelf with these prices. Only a final one is sure to have the surplus."""
    if not is_final:
        buyers = dataclasses.replace(buyers, behaviour=buyers.behaviour.without_surplus())
    return buyers.choose(shelf.at[0].set(prices))[0]


def responses(
    buyers: Buyers, shelf: Shelf, prices: Prices
) -> tuple[Sales, Float[Array, "outcomes+1 products"], Float[Array, "kinds products points"]]:
    """Each buyer's sales, the total's slopes in prices, and each buyer's `own_effects`."""

    def both(prices: Prices) -> tuple[tuple[Array, Sales], Sales]:
        sales = sales_at(buyers, shelf, prices)
        return (buyers.total(sales), sales), sales

    (slopes, each), sales = jax.jacfwd(both, has_aux=True)(prices)
    return sales, slopes, own_effects(buyers, sales, each)


def own_effects(
    buyers: Buyers, sales: Sales, slopes: Float[Array, "kinds outcomes+1 points products"]
) -> Array:
    """Each price's effect on its product's sales, if the alternatives did not give way to it."""
    count = slopes.shape[-1]
    own = jnp.stack([slopes[:, j, :, j] for j in range(count)], axis=1)
    return own if buyers.behaviour.counts_units else own / jnp.maximum(1 - sales[:, :count], 1e-12)


def inelastic(buyers: Buyers, asked: Asked) -> Float[Array, ""]:
    """The share of buyers from whom some firm earns no less as its prices rise without end."""
    sellers, shelf = asked
    far = 1e6 * (jnp.abs(shelf[0]) + jnp.abs(sellers.costs)).max()

    def is_inelastic(owned: Array) -> Bool[Array, "kinds points"]:
        rises = (owned > 0) & (sellers.high == jnp.inf)

        def earned(price: Array) -> Array:
            sales = sales_at(buyers, shelf, jnp.where(rises, price, shelf[0]))
            return price * (sales[:, : len(rises)] * rises[:, None]).sum(axis=1)

        near, further = jax.lax.map(earned, far * jnp.array([1, 2]))
        return (further >= near) & (further > 1e-30 * far)

    return (jax.lax.map(is_inelastic, sellers.owners).any(axis=0) * buyers.weights).sum()


def better_reply(
    profits: Callable[[Prices], Float[Array, " firms"]],
    sellers: Sellers,
    prices: Prices,
    gain: float = GAIN,
) -> tuple[Bool[Array, ""], Prices]:
    """Whether a firm's profit has a higher peak in one of its margins or in all, and the best."""
    owners, now = sellers.owners, profits(prices)
    margins = prices - sellers.costs
    margins = jnp.where(margins > 0, margins, jnp.abs(margins).max())

    def along(moves: Array, firm: Array) -> tuple[Array, Prices]:
        tried = prices + moves * margins * (_MULTIPLES[:, None] - 1)
        tried = jnp.clip(tried, sellers.low, sellers.high)
        is_capped = (tried[-1] == tried[-2]).all()
        place, height = nash.highest_peak(jax.lax.map(profits, tried) @ firm, is_capped)
        return (height - now @ firm) / jnp.abs(now @ firm) * moves.any(), tried[place]

    moves, firms = np.eye(len(prices)) * sellers.is_set, owners.T
    if len(owners) < len(prices):
        moves, firms = jnp.vstack([moves, owners]), jnp.vstack([firms, np.eye(len(owners))])
    gains, replies = jax.lax.map(lambda pair: along(*pair), (moves, firms))
    gains = jnp.nan_to_num(gains, nan=0)
    return gains.max() > gain, replies[gains.argmax()]


def _profits(buyers: Buyers, asked: Asked, prices: Prices) -> Float[Array, " firms"]:
    shares = buyers.total(sales_at(buyers, asked.shelf, prices))[: len(prices)]
    return asked.sellers.owners @ ((prices - asked.sellers.costs) * shares)


def _conditions(buyers: Buyers, asked: Asked, prices: Prices) -> tuple[Prices, Prices]:
    """See `nash.Game`."""
    (sellers, shelf), count = asked, len(prices)
    sales, slopes, own = responses(buyers, shelf, prices)
    through_sales = (sellers.same * slopes[:count].T) @ (prices - sellers.costs)
    own = (own * buyers.weights[:, None]).sum(axis=(0, 2))
    return buyers.total(sales)[:count] + through_sales, jnp.where(sellers.is_set, own, -1)


class _Searching(NamedTuple):
    """`nash.search` from the shelf's prices, as a function that keys its program."""

    by_replies: bool
    stays_positive: bool

    def __call__(self, buyers: Buyers, asked: Asked, tolerance: Array) -> tuple[nash.Found, Array]:
        sellers, start = asked.sellers, asked.shelf[0]

        def profit(j: Array, prices: Prices) -> Array:
            return _profits(buyers, asked, prices) @ sellers.owners[:, j]

        def conditions(prices: Prices) -> tuple[Prices, Prices]:
            return _conditions(buyers, asked, prices)

        def on_kink(prices: Prices, step: Prices) -> Array:
            """A top at which the slope is not zero."""
            nearby = prices + np.array([0, -1, 1])[:, None, None] * jnp.diag(1e3 * step)
            profits = jax.vmap(jax.vmap(profit), (None, 0))(jnp.arange(len(prices)), nearby)
            is_off = jnp.abs(jnp.divide(*conditions(prices))) > 1e5 * step
            return is_off & (profits[0] >= profits[1:].max(axis=0))

        slopes = jax.jacfwd(lambda prices: conditions(prices)[0])
        functions = conditions, slopes, profit, on_kink if self.by_replies else None
        limits = sellers.costs, sellers.low, sellers.high, start
        given: tuple = sellers.same, sellers.is_set, *limits, self.stays_positive
        found = nash.search(nash.Game(*functions, *given), start, tolerance)
        found = found._replace(prices=found.polished(conditions(found.prices)[0]))
        return found, buyers.total(sales_at(buyers, asked.shelf, found.prices, True))


def _checked(
    buyers: Buyers, asked: Asked, _: Array
) -> tuple[Bool[Array, ""], Prices, Float[Array, ""]]:
    profits = jax.tree_util.Partial(_profits, buyers, asked)
    return *better_reply(profits, asked.sellers, asked.shelf[0]), inelastic(buyers, asked)


def _polished(buyers: Buyers, asked: Asked, found: nash.Found) -> tuple[Prices, Array]:
    """The prices after a step of Newton's from those found, and the sales there."""
    prices = found.polished(_conditions(buyers, asked, found.prices)[0])
    return prices, buyers.total(sales_at(buyers, asked.shelf, prices, True))


def _slopes(buyers: Buyers, shelf: Shelf) -> tuple[Array, Array]:
    sales, slopes, _ = responses(buyers, shelf, shelf[0])
    return buyers.total(sales), slopes


def in_groups(demand: Demand, title: str) -> Iterator[dict[int, Buyers]]:
    """The cases' buyers, a few at a time."""
    group: dict[int, Buyers] = {}
    with waiting(title, demand.cases) as advance:
        for case in range(demand.cases):
            group[case] = buyers = demand.buyers(case)
            if len(group) * buyers.weights.size > _AT_ONCE or case == demand.cases - 1:
                yield group
                advance(len(group))
                group = {}


def slopes_of(demand: Demand) -> tuple[np.ndarray, Float[np.ndarray, "cases outcomes products"]]:
    """In each case, the shares at the shelf's prices and their slopes in them."""
    groups = in_groups(demand, "Slopes of demand")
    parts = [Batch([*k.values()], demand.cases)(_slopes, [demand.shelf] * len(k)) for k in groups]
    shares, slopes = (np.concatenate(part)[:, :-1] for part in zip(*parts, strict=True))
    return shares, slopes


def implied_costs(demand: Demand, sellers: Sellers) -> Prices:
    """In each case, the costs at which the shelf's prices meet the first-order conditions."""
    (shares, slopes), is_set = slopes_of(demand), sellers.is_set
    effects = sellers.same * slopes[:, : len(is_set)].mT + np.diag(~is_set)
    return (demand.shelf[0] - margins_for(shares[:, : len(is_set)] * is_set, effects)) * is_set


def margins_for(shares: Prices, effects: Float[np.ndarray, "cases products products"]) -> Prices:
    """The root of shares + effects @ margins; NaN if some prices can rise together at no loss."""
    sizes = np.abs(np.diagonal(effects, axis1=1, axis2=2))[..., None] + 1e-300
    scaled = np.nan_to_num(effects / sizes)
    margins = -(np.linalg.pinv(scaled) @ (shares[..., None] / sizes))[..., 0]
    return np.where(np.linalg.cond(scaled)[:, None] < 1e10, margins, np.nan)


def equilibrium(demand: Demand, sellers: Sellers) -> Solution:
    """Draws are each searched. A fit's nudged cases take a step from its own equilibrium."""
    costs = np.broadcast_to(sellers.costs, (demand.cases, len(demand.products)))
    parts: list[tuple] = []
    searches: list[dict[Doubt, np.ndarray]] = []
    for group in in_groups(demand, "Equilibrium"):
        buyers = list(group.values())
        asked = [Asked(sellers._replace(costs=costs[case]), demand.shelf) for case in group]
        if demand.are_draws or not searches:
            some = slice(None if demand.are_draws else 1)
            search = _Search(demand, buyers[some], asked[some])
            searches.append(search.doubts)
        if demand.are_draws:
            parts.append((search.best.prices, search.sales))
        else:
            found = [jax.tree.map(lambda leaf: leaf[0], search.best)] * len(group)
            parts.append(Batch(buyers, demand.cases)(_polished, asked, found))
    prices, sales = (np.concatenate(part)[:, None] for part in zip(*parts, strict=True))
    joined = {doubt: np.concatenate([k[doubt] for k in searches]) for doubt in searches[0]}
    return Solution(prices, sales, joined, "Bertrand-Nash").without(joined[Doubt.NOT_FOUND])


class _Search:
    """Some cases' equilibria so far. Of several the first is kept, or one seller's best."""

    def __init__(self, demand: Demand, buyers: list[Buyers], asked: list[Asked]) -> None:
        self._buyers, self._asked, self._among = buyers, asked, demand.cases * demand.are_draws
        self._batch = Batch(buyers, self._among)
        costs, present = np.array([k.sellers.costs for k in asked]), demand.shelf[0]
        self._size = size = np.maximum(np.abs(costs), np.abs(present)).max(axis=1, keepdims=True)
        everyone, self._is_several = np.ones(len(asked), bool), np.zeros(len(asked), bool)
        smooth, by_replies = (_Searching(k, demand.stays_positive) for k in (False, True))
        self._costs = costs
        self.best, self.sales = self._at(smooth, present + 0 * costs, everyone)
        is_found = self.best.status <= nash.Status.AT_BOUND
        ends = np.where(is_found[:, None], self.best.prices, present)
        is_beaten, self._replies, self._inelastic = self._at(_checked, ends, everyone)
        self._is_sound, self._is_rough = is_found & ~is_beaten, ~is_found | demand.is_kinked
        for start in costs + 1e-3 * size, costs + 3 * size:
            self._try(smooth, start, everyone, _ROUGH)
        for _ in range(_RESTARTS):
            self._try(smooth, self._replies, ~self._is_sound & is_found)
        start = np.where((is_found & is_beaten)[:, None], self._replies, present)
        self._among = 1  # This search is slow, so no case is repeated to fill a batch.
        self._try(by_replies, start, self._is_rough & (~self._is_sound | demand.is_kinked))

    @property
    def doubts(self) -> dict[Doubt, np.ndarray]:
        """See `Solution`."""
        doubts = Doubt.NOT_FOUND, Doubt.SEVERAL, Doubt.UNBOUNDED
        return dict(zip(doubts, (~self._is_sound, self._is_several, self._inelastic), strict=True))

    def _try(
        self, search: _Searching, start: Prices, some: np.ndarray, tolerance: float = _FINE
    ) -> None:
        """Search `some` cases from a start, and check any new end."""
        found, sales = self._at(search, start, some, (self.best, self.sales), tolerance)
        is_found, owners = found.status <= nash.Status.AT_BOUND, self._asked[0].sellers.owners
        is_alone = len(owners) == 1
        is_same = np.isclose(found.prices / self._size, self.best.prices / self._size, 0, SAME)
        is_new = some & is_found & ~(is_same.all(axis=1) & self._is_sound)
        checks = ~is_new, self._replies, self._inelastic
        is_beaten, self._replies, _ = self._at(_checked, found.prices, is_new, checks)
        is_new &= ~is_beaten
        profit, before = (
            ((k.prices - self._costs) * sold[:, : len(owners.T)]) @ owners[0]
            for k, sold in ((found, sales), (self.best, self.sales))
        )
        is_taken = is_new & (~self._is_sound | (is_alone & (profit > before)))
        self.best, self.sales = jax.tree.map(
            lambda new, old: np.where(is_taken, new.T, old.T).T,
            (found, sales),
            (self.best, self.sales),
        )
        self._is_several |= is_new & self._is_sound & (not is_alone)
        self._is_rough |= some & ~is_found
        self._is_sound |= is_new

    def _at(
        self,
        function: Any,
        prices: Prices,
        some: np.ndarray,
        others: Any = None,
        tolerance: float = _FINE,
    ) -> Any:
        """A function's results in `some` cases, and the `others` in the rest."""
        (sellers, shelf), cases = self._asked[0], np.flatnonzero(some)
        prices = np.clip(prices, sellers.low, sellers.high)
        given = [self._asked[k]._replace(shelf=np.vstack([prices[k], shelf[1:]])) for k in cases]
        tolerances = np.full(len(cases), tolerance)
        if some.all():
            return self._batch(function, given, tolerances)
        results = jax.tree.map(np.array, others)
        if some.any():
            new = Batch([self._buyers[k] for k in cases], self._among)(function, given, tolerances)
            jax.tree.map(lambda old, values: old.__setitem__(cases, values), results, new)
        return results
