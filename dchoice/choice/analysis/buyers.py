"""`fit.demand` on a frame of products, cut where the past ends, so that a decision can go on."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree
from scipy import special

from dchoice import runtime
from dchoice.choice.analysis.people import People
from dchoice.choice.analysis.sample import Measure, Members
from dchoice.choice.analysis.simulator import HouseholdDraws, along_past
from dchoice.choice.composition import Composition
from dchoice.choice.demand import SHOCKS, ChoiceDemand
from dchoice.choice.offers import ByTerm
from dchoice.choice.part import ChoiceSets, Coefficients, Theta
from dchoice.choice.rules.applied import Applied
from dchoice.choice.rules.base import Offer
from dchoice.choice.terms.base import Term
from dchoice.data.formula.recoding import Recoding, recoded
from dchoice.data.formula.trees import Tree
from dchoice.decisions.buyers import Behaviour, Buyers, Sales, Shelf
from dchoice.runtime.passes import Pass

# The most numbers of nudged buyers that are held at once.
_HELD = 2**24


class _Traits(NamedTuple):
    """One class of one person, at the shelf. `leaves` are the products', as in a `Recoding`."""

    theta: Theta
    x: Float[Any, "alternatives columns"]
    leaves: Float[Any, "products leaves"]
    traits: Float[Any, " traits"]
    inputs: PyTree
    errors: PyTree


class _Arrived(NamedTuple):
    """A person's classes or draws, on arriving at the shelf.

    `money` is the marginal utility of money, or NaN if utility depends on a rival's price.
    """

    traits: _Traits
    coefficients: Coefficients
    money: Float[Any, " points"]
    state: tuple[ByTerm, PyTree]
    noise: Float[Any, "normals points"]
    log_weights: Float[Any, " points"]


@final
class Choosing(Behaviour):
    """A composition on one occasion. Tastes are the coefficients and the worth of a util.

    Attributes:
        places: Where the products, and then any outside option, stand among the alternatives.
        columns, trees, tables: The columns of x that the shelf moves; see `Recoding`.
        fixed: See `Products.lacking`.
        wait: For a calendar, the time from one occasion to the next.
    """

    model: Composition
    places: tuple[int, ...] = eqx.field(static=True)
    columns: tuple[int, ...] = eqx.field(static=True)
    trees: tuple[Tree, ...] = eqx.field(static=True)
    tables: list[PyTree]
    fixed: Bool[Any, "products columns"]
    available: Bool[Any, " alternatives"]
    inside: Bool[Any, " alternatives"]
    wait: Float[Any, " 1"] | None
    has_surplus: bool = eqx.field(static=True, default=True)

    @classmethod
    def of(
        cls, people: People, places: list[int], moved: Recoding, fixed: np.ndarray, lasts: bool
    ) -> Self:
        """That of people who meet the products last. Time passes only if the decision `lasts`."""
        design, clock = people.design, people.design.coding.learned.get("clock")
        wait = clock and np.array([clock["wait"] * lasts], float)
        recoding = moved.places, moved.trees, moved.tables, fixed[:, moved.places]
        offer = design.available[-1], design.inside, wait
        return cls(people.model.of_one_class(), tuple(places), *recoding, *offer)

    @property
    def counts_units(self) -> bool:
        return self.model.counts_units

    def without_surplus(self) -> Self:
        return dataclasses.replace(self, has_surplus=False)

    def choose(
        self, traits: _Traits, tastes: tuple, state: tuple, noise: Array, shelf: Shelf
    ) -> tuple[Sales, Array, PyTree]:
        model, theta, (weights, worth) = self.model, traits.theta, tastes
        (utility, rule), occasions = self.offer(traits, weights, state[0], noise, shelf)
        uniforms = jax.scipy.special.ndtr(noise[None, model.normals :])
        given, places = (theta, utility, self.available[None]), np.array(self.places)
        sold, best, carried = rule.timed(self.wait).outcomes(
            *given, state[1], traits.errors, uniforms
        )
        chances, units = sold, jnp.array(True)
        if isinstance(rule, Applied) and model.counts_units:
            chances, units = rule.branches(*given, uniforms)
        if isinstance(rule, Applied) and model.has_budget and self.has_surplus:
            best = rule.surplus(*given, uniforms)

        def after(place: Array) -> ByTerm:
            bought = ((np.arange(len(self.inside)) == place) & self.inside)[:, None] * units
            now = jax.tree.map(lambda leaf: leaf[0], occasions)
            triples = zip(model.terms, state[0], now, strict=True)
            return tuple(k.advance(theta, weights, before, x, bought) for k, before, x in triples)

        # A concatenation would keep XLA from vectorising all that it fuses with.
        is_last = np.arange(len(places) + 1)[:, None] == len(places)
        sales = jnp.where(
            is_last, best * worth if self.has_surplus else 0, sold[np.append(places, 0)]
        )
        states = jax.vmap(after)(jnp.asarray(places)), jax.tree.map(lambda k: k[places], carried)
        return sales, jnp.broadcast_to(chances[places], sales[:-1].shape), states

    def offer(
        self, traits: _Traits, weights: Coefficients, states: ByTerm, noise: Array, shelf: Shelf
    ) -> tuple[Offer, ByTerm]:
        """That of the alternatives, and what the terms see."""
        model, leaves = self.model, jnp.hstack([shelf.T, traits.leaves[:, len(shelf) :]])
        values = recoded(self.trees, self.tables, leaves, jax.lax.stop_gradient)
        cells = np.ix_(self.places[: len(leaves)], self.columns)
        values = jnp.where(self.fixed, traits.x[cells], values)
        x = traits.x.at[cells].set(values, unique_indices=True)[None]
        sets = ChoiceSets(x, self.available[None], traits.traits, traits.inputs, waits=self.wait)
        occasions = model.occasions(traits.theta, sets, weights, noise[None, : model.normals])
        states = jax.tree.map(lambda leaf: leaf[None], states)
        return model.offer(traits.theta, x, weights, states, occasions), occasions


class _Task(eqx.Module):
    """Money is valued on the `shelf`. If the decision `lasts`, the rule's errors are followed."""

    choosing: Choosing
    function: ChoiceDemand
    shelf: Shelf
    lasts: bool = eqx.field(static=True)

    def arrived(
        self, person: tuple, theta: Theta, weights: Coefficients, states: ByTerm, *rest: Any
    ) -> _Arrived:
        """Pack up one class; `rest` is the rule's errors, the noise and the log weights."""
        (past, _), last, traits, leaves = person[:4]
        (carried, errors), noise, log_weights = rest
        inputs = tuple(
            None
            if type(part.term)._news is Term._news
            else jax.tree.map(lambda leaf: leaf[last][None], given)
            for part, given in zip(self.choosing.model.terms, past.inputs, strict=True)
        )
        model = self.choosing.model
        if self.lasts and model.counts_units and not model.uniforms(1):
            noise = jnp.pad(noise, [(0, 1), (0, 0)])  # For the units that a purchase has.
        known = _Traits(theta, past.x[last], leaves, traits, inputs, errors)
        weights, state, noise = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, (*leaf.shape[:-1], len(log_weights))),
            (weights, (states, carried), noise),
        )
        places = np.array(self.choosing.places[: len(leaves)])

        def utility(prices: Array) -> Array:
            shelf = self.shelf.at[0].set(prices)
            return self.choosing.offer(known, weights, state[0], noise, shelf)[0].utility[0, places]

        slopes = jnp.moveaxis(jax.jacfwd(utility)(self.shelf[0]), -1, 0)
        offered, is_own = self.choosing.available[places], np.eye(len(places), dtype=bool)
        money = -jnp.diagonal(slopes).mean(axis=1, where=offered)
        is_crossed = (jnp.abs(slopes) > 1e-9 * jnp.abs(money)).any(where=~is_own[..., None])
        money = jnp.where(is_crossed, jnp.nan, money)
        money = jnp.ones_like(money) if model.has_budget else money
        return _Arrived(known, weights, money, state, noise, log_weights)


def _at_points(person: tuple, task: _Task, theta: Theta) -> _Arrived:
    """Each class, at the points that `ChoiceDemand` integrates over."""
    (past, draws), last, traits = person[:3]
    function, model, sets = task.function, task.function.model, past._replace(traits=traits)
    key = jax.random.fold_in(jax.random.key(function.seed), draws.who)

    def of_class(theta: Theta, at: Any, log_share: Array) -> _Arrived:
        z = at.z[last] if at.z.ndim > 2 else at.z
        log_weights = log_share + at.log_weights[jnp.minimum(last, len(at.log_weights) - 1)]

        def state(leaf: Array) -> Array:
            leaf = leaf[last]
            if at.z.ndim < 3 or at.ancestry is not None or leaf.shape[-1] == 1:
                return leaf
            return leaf[..., :1] + (leaf[..., 1:] - leaf[..., :1]) @ z  # It is at basis points.

        rule = model.rule.timed(task.choosing.wait)
        shape = len(log_weights), key if task.lasts else None
        *errors, uniforms = rule.carried(theta, at.errors, last, *shape)
        normals = at.normals[last] if model.normals else uniforms[:0]
        noise = jnp.vstack([normals, jax.scipy.special.ndtri(uniforms)])
        tastes = model.weights(theta, sets, z), jax.tree.map(state, at.states)
        return task.arrived(person, theta, *tastes, errors, noise, log_weights)

    standing = function._stand(theta, past, draws)
    return model.by_class(of_class, theta, standing, model.log_shares(theta, traits))


def _nudged(person: tuple, task: _Task, theta: Theta, nudges: Array) -> _Arrived:
    """`_at_points` after each nudge, to the first order, so that no resampling jumps."""
    numbers = functools.partial(eqx.partition, filter_spec=eqx.is_inexact_array)
    at, along, whole = jax.linearize(
        lambda theta: numbers(_at_points(person, task, theta)), theta, has_aux=True
    )
    return runtime.map_rows(
        lambda nudge: eqx.combine(jax.tree.map(jnp.add, at, along(nudge)), whole), nudges
    )


def _at_draws(person: tuple, task: _Task, thetas: Array) -> _Arrived:
    """Each of a sampler's draws of the person's tastes."""
    (past, draws), last, model = *person[:2], task.choosing.model

    def at(turn: Array, theta: Theta, tastes: Array, hidden: Array) -> _Arrived:
        weights, states, _ = along_past(model, theta, past, tastes)
        states, noise = jax.tree.map(lambda leaf: leaf[last], states), jnp.zeros((0, 1))
        if model.uniforms(1):
            noise = jax.scipy.special.ndtri(task.function.uniforms_of(draws, turn, theta.dtype)[0])
            hidden = jnp.full(SHOCKS, 1 / SHOCKS, hidden.dtype)
        return task.arrived(person, theta, weights, states, (None, None), noise, jnp.log(hidden))

    return jax.vmap(at)(jnp.arange(len(thetas)), thetas, *person[4:])


class Arrivals:
    """Some people's `Buyers` at any theta, or at any of a sampler's draws of their tastes.

    Args:
        people: They meet the products last, with these `traits` and `leaves`.
        lasts, shelf: See `_Task`.
        pools_money: Whether surplus is taken at the mean marginal utility of money in any case.
    """

    def __init__(
        self,
        people: People,
        choosing: Choosing,
        traits: Float[np.ndarray, "people traits"],
        leaves: Float[np.ndarray, "people products leaves"],
        drawn: HouseholdDraws | None,
        shelf: Shelf,
        lasts: bool,
        pools_money: bool,
    ) -> None:
        self._people, self._choosing, self._drawn = people, choosing, drawn
        self._task = functools.partial(_Task, choosing, shelf=shelf, lasts=lasts)
        self._pools_money = pools_money

        def group(members: Members) -> tuple:
            personal = (array[members] for array in (people.lengths - 1, traits, leaves))
            return people.unit(members), *personal, *(drawn.of(members) if drawn else ())

        work = people.work if drawn is None else drawn.work(people)
        self._pass = Pass(people.lengths, work, group, 4, people.width)

    def at(self, theta: Theta, turn: int, draws: int | None) -> Buyers:
        """At the points of a `turn`, or at so many `draws` of each person's by their weights."""
        arrived = self._gathered(Measure(_at_points, self._task(self._people.demand(turn)), theta))
        weights = special.softmax(arrived.log_weights, axis=(1, 2))
        if draws is not None:
            arrived, weights = _sampled(arrived, weights, draws, self._people.seed + turn)
        return self._buyers(arrived, weights)

    def nudged(
        self, theta: Theta, nudges: Float[np.ndarray, "nudges size"]
    ) -> Callable[[int], Buyers]:
        """The function from a nudge's number to the buyers after it. It takes several at once."""
        people = self._people
        size = len(people.lengths) * people.work * (2 + people.width // len(people.outcomes) ** 2)
        parts = -(-len(nudges) // max(1, _HELD // size))
        step, task = -(-len(nudges) // parts), self._task(people.demand(0))

        @functools.lru_cache(1)
        def some(part: int) -> _Arrived:
            padded = np.resize(nudges, (parts, step, len(theta)))
            return self._gathered(Measure(_nudged, task, theta, padded[part]))

        def buyers(number: int) -> Buyers:
            arrived = jax.tree.map(lambda leaf: leaf[:, number % step], some(number // step))
            return self._buyers(arrived, special.softmax(arrived.log_weights, axis=(1, 2)))

        return buyers

    def drawn(self, turn: int) -> Buyers:
        """At one of the sampler's draws."""
        arrived = jax.tree.map(lambda leaf: leaf[:, turn, None], self._at_draws)
        weights = np.exp(arrived.log_weights)
        if self._drawn is not None and self._drawn.hidden.shape[1] > 1:
            arrived, weights = _sampled(arrived, weights, 1, turn)
        return self._buyers(arrived, weights)

    @functools.cached_property
    def _at_draws(self) -> _Arrived:
        assert self._drawn is not None
        task = self._task(self._people.demand(0))
        return self._gathered(Measure(_at_draws, task, self._drawn.thetas))

    def _gathered(self, measure: Measure) -> _Arrived:
        members, parts = zip(*self._pass(Measure.__call__, measure), strict=True)
        order = np.argsort(np.concatenate(members))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[order], *parts)

    def _buyers(self, arrived: _Arrived, weights: Float[np.ndarray, "_ classes points"]) -> Buyers:
        """People who differ only in tastes and states are points of one kind, which is quicker."""
        count, _, points = weights.shape
        weights = weights * self._people.design.weights[:, None, None]
        weights, money = weights / weights.sum(), arrived.money
        if self._pools_money or (money <= 0).any():
            money = np.full_like(money, mean if (mean := (weights * money).sum()) > 0 else np.nan)
        who = np.arange(count * points).reshape(count, 1, points) + np.zeros(weights.shape, int)
        # JAX would spread a NaN to the derivatives, so a surplus that does not exist is zero.
        tastes = arrived.coefficients, np.nan_to_num(1 / money)
        pointwise = tastes, arrived.state, arrived.noise, weights, who
        if all((leaf == leaf[:1]).all() for leaf in jax.tree.leaves(arrived.traits)):
            traits = jax.tree.map(lambda leaf: leaf[0], arrived.traits)
            return Buyers(self._choosing, traits, *jax.tree.map(_as_points, pointwise))
        return Buyers(self._choosing, *jax.tree.map(_as_kinds, (arrived.traits, *pointwise)))


def _sampled(
    arrived: _Arrived, weights: Float[np.ndarray, "people classes points"], draws: int, seed: int
) -> tuple[_Arrived, Float[np.ndarray, "people classes draws"]]:
    """Draw each person's class and point by their weights."""
    count, classes, points = weights.shape
    totals = weights.reshape(count, 1, -1).cumsum(axis=-1)[..., :-1]
    uniforms = np.random.default_rng(seed).random((count, draws, 1))
    kind, point = np.divmod((uniforms > totals).sum(axis=-1), points)

    def picked(leaf: np.ndarray) -> np.ndarray:
        return np.take_along_axis(leaf, point.reshape(count, *[1] * (leaf.ndim - 2), draws), -1)

    is_drawn: Int[np.ndarray, "people classes draws"] = kind[:, None] == np.arange(classes)[:, None]
    return _Arrived(arrived.traits, *jax.tree.map(picked, arrived[1:])), is_drawn / draws


def _as_points(leaf: np.ndarray) -> np.ndarray:
    return np.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], len(leaf) * leaf.shape[-1])


def _as_kinds(leaf: np.ndarray) -> np.ndarray:
    return leaf.reshape(len(leaf) * leaf.shape[1], *leaf.shape[2:])
