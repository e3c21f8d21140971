"""The demand function: from parameters, data and tastes to utilities, probabilities and surplus.

Tastes and hidden states are integrated over weighted points. The weights and the states come from
a person's past, and then stay while the function is asked about other choice sets.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32

from dchoice.choice.composition import Composition
from dchoice.choice.filtering import filtered, on_offers
from dchoice.choice.offers import ByTerm, Purchases
from dchoice.choice.part import ChoiceSets, Theta, with_rows
from dchoice.choice.rules.applied import Applied
from dchoice.choice.rules.base import (
    Conditioned,
    Offer,
    Points,
    Uniforms,
    basis_points,
    running_totals,
)
from dchoice.choice.simulation import choose, shocks_of, taken_in
from dchoice.choice.terms.bound import Normals
from dchoice.kernels import importance
from dchoice.kernels.draws import shifted
from dchoice.kernels.draws import uniforms as sequence

# Each block of a person's points suits their first answers, as many as all of them to this power.
_PREFIXES = 0, 0.25, 0.45, 0.62, 0.77, 0.9, 1, 1
BLOCKS = len(_PREFIXES)
# The points of a rule's shocks that go with each of a sampler's draws of a household.
SHOCKS = 64
# The utilities of one person that are held at once, and the fewest points that are taken together.
_AT_ONCE, _LEAST_PIECE = 2**20, 32
# For each row, the log probability of some answers, and means over the points given those.
Means = tuple[Float[Array, " rows"], Float[Array, "rows columns"]]


class Demand(NamedTuple):
    """On each occasion, the weights of all the classes' points sum to one.

    If the answers are quantities, the `probabilities` are expected units.
    """

    probabilities: Float[Array, "occasions alternatives"]
    utilities: Float[Array, "classes occasions alternatives #points"]
    expected_best: Float[Array, "classes occasions #points"]
    weights: Float[Array, "classes #occasions points"]
    # The log probability of the answers that the weights follow.
    log_evidence: Float[Array, " #occasions"] | None = None
    # At any `levels` of the expected best that were given, the spending that reaches them.
    expenditure: Float[Array, "classes occasions #points"] | None = None

    def with_evidence(self, means: Float[Array, "occasions columns"]) -> Means:
        """Some means under its weights, with the evidence that those follow."""
        evidence = jnp.zeros(1, means.dtype) if self.log_evidence is None else self.log_evidence
        return jnp.broadcast_to(evidence, len(means)), means


# It takes choice sets, and perhaps `levels`, and the only `turns` that are wanted.
DemandAt = Callable[..., Demand]
# The first of some occasions, and their number.
Turns = tuple[Int[Array, ""], int] | None


def on_turns(tree: PyTree, turns: Turns) -> PyTree:
    """Some occasions of arrays that have a row for each, or one row for all."""
    if turns is None:
        return tree
    cut = functools.partial(jax.lax.dynamic_slice_in_dim, start_index=turns[0], slice_size=turns[1])
    return jax.tree.map(lambda rows: rows if len(rows) == 1 else cut(rows), tree)


class DemandFunction(eqx.Module):
    """The demand of one person, or in one market."""

    @abc.abstractmethod
    def __call__(self, theta: Theta, past: ChoiceSets, draws: PyTree) -> DemandAt:
        """Demand at any choice sets, on the occasions of `past` and in its states."""

    def around(self, theta: Theta) -> Self:
        """Itself with points that suit this theta and stay, so that it is smooth in any other."""
        return self

    def inputs_at(self, theta: Theta) -> PyTree:
        """All the units' inputs at another theta, if they depend on it."""
        return None

    def in_pieces(self, run: Callable[[Self], Means], past: ChoiceSets) -> Means:
        """`run` of itself, which over a long past takes some of the points at a time."""
        return run(self)


class Draws(NamedTuple):
    """A person's number, and their shift of the shared points."""

    who: Int[Any, ""]
    shift: UInt32[Any, " dimensions"]


class _Standing(NamedTuple):
    """One class's points. `log_weights` has a single row, or one more than there are occasions."""

    z: Points
    normals: Normals
    bought: Purchases
    states: ByTerm
    log_weights: Float[Array, "rows points"]
    errors: PyTree
    effects: tuple[Array, Array] | None = None
    ancestry: importance.Ancestry | None = None


@final
class ChoiceDemand(DemandFunction):
    """A composition's demand.

    Attributes:
        points: Low-discrepancy points, with a row for each variable that a person may have.
        whose: "population" takes everyone's tastes at the observed states. "person" weighs them
            by the person's indicators and earlier choices, if the past has `chosen`.
            "paths" follows choices that it simulates.
        centre: The theta at which points are placed near a person's tastes, if not each one.
        at_one_point: Whether one point, drawn by its weight after the whole past, has all of it.
        of_considering: Whether its probabilities are those of being considered, and not chosen.
    """

    model: Composition
    points: UInt32[Any, "dimensions points"]
    inside: Bool[Any, " alternatives"]
    seed: UInt32[Any, ""]
    whose: str = eqx.field(static=True)
    centre: Theta | None = None
    at_one_point: bool = eqx.field(static=True, default=False)
    of_considering: bool = eqx.field(static=True, default=False)

    def around(self, theta: Theta) -> Self:
        return dataclasses.replace(self, centre=theta)

    def __call__(self, theta: Theta, past: ChoiceSets, draws: Draws) -> DemandAt:
        model, standing = self.model, self._stand(theta, past, draws)

        def demand(sets: ChoiceSets, levels: Array | None = None, turns: Turns = None) -> Demand:
            # What a rule takes from the answers, such as their total, stays as it was observed.
            inputs = zip(model.terms, past.inputs, sets.inputs, strict=False)
            sets = sets._replace(inputs=tuple(old if k.is_rule else new for k, old, new in inputs))
            at = functools.partial(self._at, past, sets, turns)
            utility, probabilities, best, spent = model.by_class(at, theta, standing, levels)
            log_weights = standing.log_weights[:, : len(past.available)]
            log_weights = jax.vmap(lambda table: on_turns(table, turns))(log_weights)
            weights = self._weights(theta, sets, log_weights)
            if self.at_one_point:
                key = jax.random.fold_in(jax.random.key(self.seed), draws.who)
                last = self._weights(theta, sets, standing.log_weights[:, -1:])
                drawn = jax.random.categorical(key, jnp.log(last).ravel())
                weights = jax.nn.one_hot(drawn, last.size, dtype=last.dtype).reshape(last.shape)
            total = (probabilities * weights[:, :, None]).sum(axis=(0, 3))
            if not (model.counts_units or self.of_considering):
                # Simulated probabilities sum to one only on average.
                total /= total.sum(axis=1, keepdims=True)
            evidence = self._evidence(theta, past, log_weights)
            return Demand(total, utility, best, weights, evidence, spent)

        return demand

    def in_pieces(self, run: Callable[[Self], Means], past: ChoiceSets) -> Means:
        dimensions, points = self.points.shape
        wanted = past.available.size * points // _AT_ONCE
        count = min(2 ** wanted.bit_length() // 2, points // _LEAST_PIECE)
        is_resampled = self.model.lasting_normals or self.model.rule.uniforms
        if count < 2 or points % (BLOCKS * count) or (self.whose == "person" and is_resampled):
            return run(self)

        @jax.checkpoint
        def of_piece(piece: Array) -> Means:
            return run(dataclasses.replace(self, points=piece.reshape(dimensions, -1)))

        pieces = self.points.reshape(dimensions, BLOCKS, count, -1).transpose(2, 0, 1, 3)
        logs, means = jax.lax.map(of_piece, pieces)
        means = (jax.nn.softmax(logs, axis=0)[..., None] * means).sum(axis=0)
        return jax.nn.logsumexp(logs, axis=0) - float(np.log(count)), means

    def uniforms_of(self, draws: Draws, turn: Array, dtype: Any) -> Uniforms:
        """The rule's uniforms for one of a sampler's draws of a household."""
        count, key = self.model.uniforms(len(self.inside)), jax.random.key(self.seed)
        points = sequence("sobol", 0, np.zeros(1, int), count or 1, SHOCKS)[0, :count]
        key = jax.random.fold_in(jax.random.fold_in(key, draws.who), turn)
        moved = (points.astype(dtype) + jax.random.uniform(key, (count, 1), dtype)) % 1
        return jnp.maximum(moved, jnp.finfo(dtype).epsneg)[None]

    def posterior(self, theta: Theta, past: ChoiceSets, draws: Draws) -> tuple[Array, ...]:
        """After a person's choices: their log probability, each class's, means and variances.

        The moments are those of any lasting errors, and then of the random tastes.
        """
        model, standing = self.model, self._stand(theta, past, draws)
        weights = self._weights(theta, past, standing.log_weights[:, -1:])[:, 0]

        def of_class(theta: Theta, at: _Standing) -> tuple[Array, Array]:
            z = at.z[-1] if at.z.ndim > 2 else at.z
            z, rest = jnp.split(z, [model.tastes.normal.latent])
            tastes = model.tastes(theta, past.traits, z)[np.array(model.tastes.random, int)]
            tastes = with_rows(tastes, model.personal(theta, rest))
            tastes = jnp.broadcast_to(tastes, (len(tastes), weights.shape[1]))
            means, variances = at.effects or (tastes[:0], tastes[:0, 0])
            return jnp.concatenate([means, tastes]), jnp.pad(variances, (0, len(tastes)))

        values, within = model.by_class(of_class, theta, standing)
        mean = jnp.einsum("ckr,cr->k", values, weights)
        squares = (values - mean[:, None]) ** 2 + within[..., None]
        evidence = self._evidence(theta, past, standing.log_weights[:, -1:])
        variances = jnp.einsum("ckr,cr->k", squares, weights)
        return evidence, weights.sum(axis=1), mean, variances

    def log_evidence(self, theta: Theta, past: ChoiceSets, draws: Draws) -> Float[Array, " rows"]:
        """The log probability of a person's answers before each occasion, and then of all."""
        return self._evidence(theta, past, self._stand(theta, past, draws).log_weights)

    def _evidence(self, theta: Theta, past: ChoiceSets, log_weights: Array) -> Array:
        shares = self.model.log_shares(theta, past.traits)
        return jax.nn.logsumexp(shares[:, None, None] + log_weights, axis=(0, 2))

    def _at(
        self,
        past: ChoiceSets,
        sets: ChoiceSets,
        turns: Turns,
        theta: Theta,
        at: _Standing,
        levels: Array | None,
    ) -> tuple:
        """One class's utilities, probabilities, expected best and expenditure, at each point."""
        model, is_resampled = self.model, at.ancestry is not None
        is_linear = at.z.ndim > 2 and not is_resampled
        points = at.z[0] if is_resampled else at.z
        points = basis_points(at.z.shape[1], theta.dtype) if is_linear else points
        weights = model.weights(theta, sets, points)
        seen, states = model.occasions(theta, sets, weights, at.normals), list(at.states)
        # What a scenario withdraws was still on the shelf in the past.
        shelf = jnp.where(sets.available[..., None], sets.x, past.x)
        earlier = sets._replace(x=shelf, available=sets.available | past.available)
        for k, part in enumerate(model.terms):
            if part.follows_columns and is_resampled:
                again = earlier._replace(
                    chosen=past.chosen, bought=past.bought, answers=past.answers, ties=past.ties
                )
                given = points, at.normals, at.log_weights[0], at.ancestry
                states[k] = filtered(model, theta, again, *given).states[k]
            elif part.follows_columns:
                x = model.occasions(theta, earlier, weights, at.normals)[k]
                states[k] = part.states(theta, weights, part.start(theta, weights, x), x, at.bought)

        def results(offer: Offer, available: Array, errors: PyTree, levels: Array | None) -> tuple:
            rule, given = offer.rule, (theta, offer.utility, available, errors)
            is_asked = isinstance(rule, Applied) and levels is not None
            spent = rule.expenditure(*given, levels) if is_asked else None  # type: ignore[attr-defined]
            chances = rule.probabilities(*given)
            if isinstance(rule, Applied) and self.of_considering:
                chances = rule.considered(*given[:3])
            return offer.utility, chances, rule.expected_best(*given), spent

        z = at.z[:-1] if at.z.ndim > 2 else None
        by_turn = sets.x, z, tuple(states), seen, sets.available, at.errors
        x, z, now, seen, *rows = on_turns(by_turn, turns)
        if is_resampled:
            return on_offers(results, model, theta, sets._replace(x=x), z, now, seen, *rows, levels)
        utility, rule = model.offer(theta, x, weights, now, seen)
        if is_linear:
            utility = utility[..., :1] + (utility[..., 1:] - utility[..., :1]) @ z
        return results(Offer(utility, rule), rows[0], rows[1], levels)

    def _weights(self, theta: Theta, sets: ChoiceSets, log_weights: Array) -> Array:
        shares = self.model.log_shares(theta, sets.traits)
        return jax.nn.softmax(shares[:, None, None] + log_weights, axis=(0, 2))

    def _stand(self, theta: Theta, past: ChoiceSets, draws: Draws) -> _Standing:
        model = self.model
        if self.whose == "paths":
            return model.by_class(lambda one: self._simulated(one, past, draws), theta)
        centres = model.by_class(lambda one: one, theta if self.centre is None else self.centre)
        return model.by_class(lambda one, at: self._observed(one, at, past, draws), theta, centres)

    def _variables(self, theta: Theta, past: ChoiceSets, draws: Draws) -> tuple[Array, ...]:
        """The tastes' normal variables, the terms' on each occasion, and the rule's uniforms."""
        model, occasions, dtype = self.model, len(past.available), theta.dtype
        latent = model.latent
        # Normals that leave nothing behind may be the same on every occasion.
        turns = occasions if model.lasting_normals or self.whose == "paths" else 1
        count = latent + turns * model.normals
        # Without a past to follow, equal choice sets share their draws and predict equally.
        rows = 1 if self.whose == "population" else occasions
        used = slice(count + rows * (each := model.uniforms(len(self.inside))))
        points = shifted(self.points[used], draws.shift[used], dtype)
        normals = 2**0.5 * jax.lax.erf_inv(2 * points[:count] - 1)
        uniforms = points[count:].reshape(rows, each, points.shape[-1])
        shape = occasions, model.normals, normals.shape[-1]
        later = jnp.broadcast_to(normals[latent:].reshape(turns, *shape[1:]), shape)
        return normals[:latent], later, uniforms

    def _observed(self, theta: Theta, centre: Theta, past: ChoiceSets, draws: Draws) -> _Standing:
        """The points in the states that the person's own purchases lead to."""
        model, rule = self.model, self.model.rule
        z, normals, uniforms = self._variables(theta, past, draws)
        conditioned = self.whose == "person" and past.chosen is not None
        log_weights = jnp.full(1, -np.log(z.shape[-1]), theta.dtype)
        if conditioned and (once := model.tastes.normal.latent) and not rule.filters_tastes:
            near, log_weights = self._near_posterior(
                *jax.lax.stop_gradient((centre, past)), z[:once]
            )
            z = with_rows(near, z[once:])
        if conditioned and model.has_indicators:
            log_weights += model.log_indicators(theta, past, model.weights(theta, past, z))
        if conditioned and model.lasting_normals:
            start = past, z, normals, log_weights
            kept = None if self.centre is None else filtered(model, centre, *start).ancestry
            z, states, log_weights, kept = filtered(model, theta, *start, kept)
            errors, bought = rule.errors(theta, uniforms), past.bought[..., None]
            return _Standing(z, normals, bought, states, log_weights, errors, None, kept)
        is_filtered = conditioned and rule.filters_tastes
        weights = model.weights(theta, past, basis_points(len(z), z.dtype) if is_filtered else z)
        seen, bought = model.occasions(theta, past, weights, normals), past.bought[..., None]
        branches = model.branches(theta, past, weights, seen, z.shape[-1])
        log_law = jnp.broadcast_to(branches.log_law, (len(branches.log_law), z.shape[-1]))
        z, weights = map(branches.tiled, (z, weights))
        log_weights = (log_law + log_weights).reshape(1, -1)
        states = model.states(theta, weights, branches.starts, seen, bought)
        if not conditioned and (len(log_law) == 1 or past.chosen is None):
            return _Standing(z, normals, bought, states, log_weights, rule.errors(theta, uniforms))
        if model.answer is None and model.nodes is None:
            offer = model.offer(theta, past.x, weights, states, seen)
            after = offer.rule.condition(theta, offer.utility, z, past, uniforms)
        else:
            totals = running_totals(model.evidence_in(theta, past, weights, states, seen))
            after = Conditioned(z, totals, rule.errors(theta, uniforms))
        log_weights = log_weights + after.log_weights
        if not conditioned:
            # The choices tell of the first state at any tastes, but do not weigh the tastes.
            by_state = log_weights.reshape(len(log_weights), *log_law.shape)
            log_weights = jax.nn.log_softmax(by_state, axis=1).reshape(log_weights.shape)
        return _Standing(after.z, normals, bought, states, log_weights, after.errors, after.effects)

    def _near_posterior(self, theta: Theta, past: ChoiceSets, z: Points) -> tuple[Points, Array]:
        """Spread the points over the posteriors after more and more answers, up to all of them."""
        model = self.model

        def weights_at(point: Array) -> tuple[Theta, Array]:
            return theta, model.weights(theta, past, point[:, None], rounded=True)

        origin, identity = jnp.zeros(len(z), theta.dtype), jnp.eye(len(z), dtype=theta.dtype)
        _, mode = importance.proposal_at_mode(
            lambda at: model.expanded(weights_at, past, at, len(z)), origin, identity
        )
        answered = past.chosen.any(axis=1).astype(theta.dtype)

        def after(power: Array) -> importance.Proposal:
            counts = jnp.clip((1 + answered.sum()) ** power - answered.cumsum(), 0, 1)
            _, slope, curvature = model.expanded(weights_at, past, mode, len(z), counts)
            return importance.Proposal(slope + curvature @ mode, curvature)

        return importance.mixture_rule(jax.vmap(after)(jnp.array(_PREFIXES, theta.dtype)), z)

    def _simulated(self, theta: Theta, past: ChoiceSets, draws: Draws) -> _Standing:
        """Each point draws its own choices. Their weights are equal, but have the law's slopes."""
        model = self.model
        z, normals, uniforms = self._variables(theta, past, draws)
        weights = model.weights(theta, past, z)
        seen = model.occasions(theta, past, weights, normals)
        starts, log_law = branches = model.branches(theta, past, weights, seen, z.shape[-1])
        log_law = jnp.broadcast_to(log_law, (len(log_law), z.shape[-1]))
        z, weights = map(branches.tiled, (z, weights))
        key = jax.random.fold_in(jax.random.key(self.seed), draws.who)
        shape = len(past.available), len(self.inside), z.shape[-1]
        shocks, sources = shocks_of(model, jax.lax.stop_gradient(theta), past, key, shape)
        fixed = jax.lax.stop_gradient((model, theta, past, weights, starts, seen))
        taken = taken_in(choose(*fixed, shocks, self.inside), shape[1])
        states = model.states(theta, weights, starts, seen, bought := taken * self.inside[:, None])
        utility, rule = model.offer(theta, past.x, weights, states, seen)
        is_drawn = (past.given < 0)[:, None]
        given = theta, utility, past.available, taken * is_drawn[..., None], sources, uniforms
        density, errors = rule.timed(past.waits).retrace(*given)
        density = jnp.where(is_drawn, density, 0) if model.counts_units else density
        log_weights = log_law.ravel() + running_totals(density - jax.lax.stop_gradient(density))
        return _Standing(z, normals, bought, states, log_weights, errors)
