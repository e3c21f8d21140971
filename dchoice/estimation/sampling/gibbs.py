"""A NumPyro kernel that alternates conjugate draws of the population with one move of everyone.

Given the population, households are independent, so each takes a short Hamiltonian trajectory at
once and is accepted on its own. Its coordinates are whitened by the population's precision plus
its own information, which with its step size is learned during warm-up and then held. Now and then
the population and the households move together; see `transport` and `interweaving`.
"""

from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray
from numpyro.infer.mcmc import MCMCKernel

from dchoice.estimation.sampling.common import move_common
from dchoice.estimation.sampling.hierarchy import (
    Hierarchy,
    Households,
    HouseholdTastes,
    PopulationDraw,
    draw_population,
)
from dchoice.estimation.sampling.interweaving import (
    Position,
    interweave,
    surrogate_gradient,
    weak_direction,
)
from dchoice.estimation.sampling.metric import ByHousehold, inverse_root, times
from dchoice.estimation.sampling.sparse import draw_concentration, eased, jump, split_or_merge
from dchoice.estimation.sampling.transport import Guide, transport

People = Float[Array, " people"]
_ACCEPTANCE, _LONGEST_STEP = 0.8, 1.0
_ADAPT_EVERY, _INTERWEAVE_EVERY, _SPLIT_EVERY = 8, 3, 4
# Interweaving pays where a household's information is below this share of the prior precision.
_WEAK = 0.25
# With more tastes, a transport's factorisations cost more than it gains.
_MOST_TRANSPORTED = 8
_DIVERGENT = 1000
# Any force gives a valid move. One beyond this many of its usual size would fling a household away.
_STRONGEST = 4


class Tuning(NamedTuple):
    """What warm-up learns. `roots` are those of the precisions that it ended on."""

    information: ByHousehold
    roots: Float[Array, "components columns columns"]
    log_steps: People
    # None where the population is interwoven along one direction, and not transported.
    guide: Guide | None = None


class GibbsState(NamedTuple):
    """`z` holds the sites of `hierarchical_model`; `diverging` is the share of households."""

    i: Int[Array, ""]
    warmup: Int[Array, ""]
    z: dict[str, Any]
    members: Float[Array, "components people"]
    gradient: HouseholdTastes
    tuning: Tuning
    diverging: Float[Array, ""]
    rng_key: PRNGKeyArray


@final
class HouseholdGibbs(MCMCKernel):
    """`MCMC.run` takes the arguments of `hierarchical_model`, and first tastes as `init_params`."""

    @property
    def sample_field(self) -> str:
        return "z"

    @property
    def default_fields(self) -> tuple[str, ...]:
        return "z", "diverging"

    def init(
        self, rng_key: Any, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> GibbsState:
        households, hierarchy = model_args
        tastes = init_params
        size, people = tastes.shape
        count = len(hierarchy.concentration)
        shapes = {
            "shares": (count,),
            "means": (count, size),
            "factors": (count, size, size),
            "shifts": (len(hierarchy.traits),),
            "common": (len(hierarchy.common_sd),),
            "hidden": jax.eval_shape(lambda: households(tastes))[1].shape,
        } | ({} if hierarchy.sparse is None else {"sizes": (count,)})
        z = {name: np.zeros(shape, tastes.dtype) for name, shape in shapes.items()}
        if hierarchy.common_start is not None:
            z["common"] = hierarchy.common_start
        if households.latent is not None:
            z["latent"] = households.latent
        # The first move is always accepted, which fills in the log-likelihood and its gradient.
        z |= {"tastes": tastes, "loglik": np.full(people, -np.inf, tastes.dtype)}
        members = np.eye(count, dtype=tastes.dtype)[:, np.arange(people) % count]
        blank: Any = np.zeros(tastes.shape, np.float32)
        roots: Any = z["factors"] + np.eye(size, dtype=tastes.dtype)
        is_plain = count == 1 and hierarchy.sparse is None and hierarchy.weights is None
        is_guided = is_plain and size <= _MOST_TRANSPORTED and households.floors.lowest is None
        guide = Guide.first(hierarchy, tastes) if is_guided else None
        tuning = Tuning(blank * blank[:, None], roots, blank[0] - 1, guide)
        fields: tuple = np.int32(0), np.int32(num_warmup), z, members, blank, tuning, blank[0, 0]
        return jax.device_put(GibbsState(*fields, rng_key))  # type: ignore[call-arg]

    def sample(self, state: GibbsState, model_args: Any, model_kwargs: Any) -> GibbsState:
        # Otherwise float32 products are rounded to TF32 on GPUs and bfloat16 on TPUs.
        with jax.default_matmul_precision("highest"):
            return model_args[0].swept(gibbs_step, state, model_args[1])


def gibbs_step(state: GibbsState, households: Households, hierarchy: Hierarchy) -> GibbsState:
    """Draw the population, perhaps move it with its households, and then move each household."""
    key, for_population, for_moves = jax.random.split(state.rng_key, 3)
    z = state.z
    common, households = z["common"], households.given(z["common"])
    turn, adapting = state.i, state.i < state.warmup
    position = Position(z["tastes"], z["loglik"], z["hidden"], state.gradient)
    size, people = z["tastes"].shape
    members = state.members
    if hierarchy.sparse is not None:
        for_population, for_concentration, for_split = jax.random.split(for_population, 3)
        unshifted = position.tastes - hierarchy.moved(z["shifts"])
        hierarchy = draw_concentration(for_concentration, hierarchy, members)
        hierarchy = eased(hierarchy, unshifted, (turn + 1) / state.warmup)
        members = jax.lax.cond(
            turn % _SPLIT_EVERY == 0,
            lambda: split_or_merge(for_split, hierarchy, unshifted, state.members),
            lambda: state.members,
        )
    last = PopulationDraw(*(z[name] for name in PopulationDraw._fields))
    # A split leaves no last draw, and with weights the conditional laws fit no one joint law.
    can_relax = hierarchy.sparse is None and hierarchy.weights is None
    is_relaxed = can_relax and 3 * turn > state.warmup
    population, roots, members = draw_population(
        for_population, hierarchy, position.tastes, members, last, is_relaxed
    )
    uniforms = jax.random.uniform(for_moves, (size + 2, people + 3), np.float32) + 2**-24
    normals = np.float32(2**0.5) * jax.lax.erf_inv(2 * uniforms - 1)

    def adapted(tuning: Tuning) -> Tuning:
        rate = _narrow(jnp.maximum(1 / (1 + turn // _ADAPT_EVERY), 0.08))
        slopes = _narrow(households.floors.slopes(position.tastes))
        guide = tuning.guide
        points = jnp.stack([position.tastes] + ([] if guide is None else [guide.tastes]))
        here, *usual = jax.lax.map(households.rough().information, _narrow(points))
        change = here * slopes * slopes[:, None] - tuning.information
        information = tuning.information + rate * change
        if guide is not None:
            # The mean overstates what holds a household that its choices bound on one side only.
            softer = 0.5 * usual[0] + 0.3 * information
            guide = guide.learned(softer, rate, hierarchy, (population, roots, position))
        return Tuning(information, roots, tuning.log_steps, guide)

    due = (adapting | (turn == 0)) & (turn % _ADAPT_EVERY == 0)
    tuning = jax.lax.cond(due, adapted, lambda same: same, state.tuning)

    def interwoven(current: tuple) -> tuple:
        component = turn // _INTERWEAVE_EVERY % len(roots)
        if hierarchy.sparse is not None:  # Most are empty, so a household's is taken.
            component = members[:, turn // _INTERWEAVE_EVERY % people].argmax()
        spare = normals[:, people:].astype(roots.dtype)
        direction = weak_direction(spare[:size, 0], tuning.information, tuning.roots[component])
        randoms = spare[1:, 1], uniforms[0, -1]
        given = randoms, households, hierarchy, direction, component, members
        return jax.lax.cond(
            direction[1].mean() < _WEAK, lambda: interweave(*given, current), lambda: current
        )

    current, is_due = (population, roots, position), turn % _INTERWEAVE_EVERY == 1
    rate = adapting / jnp.sqrt(_narrow(10 + turn))
    if tuning.guide is not None:
        guide = tuning.guide.followed(position, turn, adapting)
        shared = jax.random.fold_in(for_moves, 3), households, hierarchy, guide, rate, current
        (population, roots, position), guide = jax.lax.cond(
            is_due & (turn > 2 * _ADAPT_EVERY), lambda: transport(*shared), lambda: (current, guide)
        )
        tuning = tuning._replace(guide=guide)
    elif hierarchy.weights is None and hierarchy.independent is None:
        population, roots, position = jax.lax.cond(is_due, interwoven, lambda same: same, current)
    if hierarchy.sparse is not None:
        given = jax.random.fold_in(for_moves, 2), households, hierarchy, population
        members, position = jump(*given, members, position)
    centre = population.means.T @ members + hierarchy.moved(population.shifts)
    precision = jnp.moveaxis(roots @ roots.mT, 0, -1) @ members
    step = jnp.exp(tuning.log_steps) * (0.75 + 0.5 * uniforms[0, :people])
    proposed, error = _trajectory(
        households, position, centre, precision, tuning.information, step, normals[2:, :people]
    )
    chance = jnp.exp(-jnp.maximum(error, 0))
    accept = uniforms[1, :people] < chance
    position = jax.tree.map(lambda new, old: jnp.where(accept, new, old), proposed, position)
    if len(common):
        subkey, is_early = jax.random.fold_in(for_moves, 1), 3 * turn < state.warmup
        common, position = move_common(subkey, households, hierarchy, common, position, is_early)
    moved = position._asdict() | {"common": common}
    if hierarchy.sparse is not None:
        moved["sizes"] = hierarchy.weighed(members).sum(axis=1)
    log_steps = tuning.log_steps + rate * (chance - _ACCEPTANCE)
    return GibbsState(
        i=turn + 1,
        warmup=state.warmup,
        gradient=moved.pop("gradient"),
        z=population._asdict() | moved,
        members=members,
        tuning=tuning._replace(log_steps=jnp.minimum(log_steps, float(np.log(_LONGEST_STEP)))),
        diverging=(error > _DIVERGENT).mean(dtype=np.float32),
        rng_key=key,
    )


def _trajectory(
    households: Households,
    start: Position,
    centre: HouseholdTastes,
    precision: ByHousehold,
    information: ByHousehold,
    step: People,
    momentum: HouseholdTastes,
) -> tuple[Position, People]:
    """Each household's proposal, found in float32, and the exact error in its energy."""
    surrogate, floors = households.rough(), households.floors
    whiten = inverse_root(_narrow(precision) + information)

    def force(tastes: HouseholdTastes, gradient: HouseholdTastes) -> HouseholdTastes:
        gradient -= times(_narrow(precision), _narrow(tastes - centre))
        pull = times(whiten, floors.gradient(tastes, gradient))
        return pull * jnp.minimum(1, _STRONGEST * jax.lax.rsqrt((pull**2).mean(axis=0)))

    def energy(at: Position, momentum: HouseholdTastes) -> People:
        squares = (at.tastes - centre) * times(precision, at.tastes - centre) + momentum**2
        return (0.5 * squares - jnp.log(floors.slopes(at.tastes))).sum(axis=0) - at.loglik

    def leap(_: int, point: tuple) -> tuple:
        tastes, momentum, _, pull = point
        momentum += 0.5 * step * pull
        move = step * times(whiten.swapaxes(0, 1), momentum)
        tastes = floors.tastes(floors.freed(tastes) + move)
        gradient = surrogate_gradient(surrogate, tastes)
        pull = force(tastes, gradient)
        return tastes, momentum + 0.5 * step * pull, gradient, pull

    first = start.tastes, momentum, start.gradient, force(start.tastes, start.gradient)
    tastes, ending, gradient, _ = jax.lax.fori_loop(0, households.leaps, leap, first)
    end = Position(tastes, *households(tastes), gradient)
    error = _narrow(energy(end, ending) - energy(start, momentum))
    return end, jnp.where(jnp.isnan(error + gradient.sum(axis=0)), jnp.inf, error)


def _narrow(array: Array) -> Array:
    return array.astype(np.float32)
