"""A NumPyro kernel that alternates conjugate draws of the population with one move of everyone.

Given the population, households are independent, so each takes a short Hamiltonian trajectory at
once and is accepted on its own. Its coordinates are whitened by the population's precision plus
its own information, which with its step size is learned during warm-up and then held.
"""

from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from numpyro.infer.mcmc import MCMCKernel

from dchoice.estimation.hierarchy import Hierarchy, Households, Tastes, draw_population

People = Float[Array, " people"]
Matrices = Float[Array, "columns columns people"]
_LEAPS, _ACCEPTANCE, _LONGEST_STEP = 2, 0.8, 1.0
_INFORMATION_EVERY = 8
_DIVERGENT = 1000


class GibbsState(NamedTuple):
    """`z` holds the sites of `hierarchical_model`; `diverging` is the share of households."""

    i: Int[Array, ""]
    warmup: Int[Array, ""]
    z: dict[str, Any]
    members: Float[Array, "components people"]
    gradient: Tastes
    information: Matrices
    log_steps: People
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
        (households, hierarchy), tastes = model_args, init_params
        (size, people), count = tastes.shape, len(hierarchy.concentration)
        hidden = jax.eval_shape(lambda: households(tastes))[1].shape
        shapes = {
            "shares": (count,),
            "means": (count, size),
            "factors": (count, size, size),
            "shifts": (len(hierarchy.traits),),
            "hidden": hidden,
        }
        z = {name: np.zeros(shape, tastes.dtype) for name, shape in shapes.items()}
        # The first move is always accepted, which fills in the log-likelihood and its gradient.
        z |= {"tastes": tastes, "loglik": np.full(people, -np.inf, tastes.dtype)}
        members = np.eye(count, dtype=tastes.dtype)[:, np.arange(people) % count]
        blank = np.zeros(tastes.shape, np.float32)
        arrays = members, blank, blank * blank[:, None], blank[0] - 1, blank[0, 0]
        return jax.device_put(GibbsState(np.int32(0), np.int32(num_warmup), z, *arrays, rng_key))  # type: ignore[arg-type]

    def sample(self, state: GibbsState, model_args: Any, model_kwargs: Any) -> GibbsState:
        # Otherwise float32 products are rounded to TF32 on GPUs and bfloat16 on TPUs.
        with jax.default_matmul_precision("highest"):
            return sweep(state, *model_args)


def sweep(state: GibbsState, households: Households, hierarchy: Hierarchy) -> GibbsState:
    """Draw the population, and then move every household."""
    key, for_population, for_moves = jax.random.split(state.rng_key, 3)
    z, adapting = state.z, state.i < state.warmup
    population, roots, members = draw_population(
        for_population, hierarchy, z["tastes"], state.members, z["shifts"]
    )
    centre = population.means.T @ members + hierarchy.moved(population.shifts)
    precision = jnp.moveaxis(roots @ roots.mT, 0, -1) @ members

    # The trajectory is only a proposal, so it runs in float32; the exact energy then judges it.
    def narrow(array: Array) -> Array:
        return array.astype(np.float32)

    guide, rate = (
        households.rough(),
        narrow(jnp.maximum(1 / (1 + state.i // _INFORMATION_EVERY), 0.08)),
    )
    information = jax.lax.cond(
        (adapting | (state.i == 0)) & (state.i % _INFORMATION_EVERY == 0),
        lambda: (
            state.information + rate * (guide.information(narrow(z["tastes"])) - state.information)
        ),
        lambda: state.information,
    )
    whiten = _inverse_root(narrow(precision) + information)
    uniforms = (
        jax.random.uniform(for_moves, (len(centre) + 2, centre.shape[1]), np.float32) + 2**-24
    )
    momentum = np.float32(2**0.5) * jax.lax.erf_inv(2 * uniforms[2:] - 1)
    step = jnp.exp(state.log_steps) * (0.75 + 0.5 * uniforms[0])

    def force(tastes: Tastes, gradient: Tastes) -> Tastes:
        return _times(whiten, gradient - _times(narrow(precision), narrow(tastes - centre)))

    def energy(tastes: Tastes, momentum: Tastes, loglik: People) -> People:
        squares = (tastes - centre) * _times(precision, tastes - centre) + momentum**2
        return 0.5 * squares.sum(axis=0) - loglik

    def leap(_: int, point: tuple) -> tuple:
        tastes, momentum, _, pull = point
        momentum += 0.5 * step * pull
        tastes += step * _times(whiten.swapaxes(0, 1), momentum)
        gradient = jax.grad(lambda at: guide(at)[0].sum())(narrow(tastes))
        pull = force(tastes, gradient)
        return tastes, momentum + 0.5 * step * pull, gradient, pull

    start = z["tastes"], momentum, state.gradient, force(z["tastes"], state.gradient)
    tastes, ending, gradient, _ = jax.lax.fori_loop(0, _LEAPS, leap, start)
    loglik, hidden = households(tastes)
    error = narrow(energy(tastes, ending, loglik) - energy(z["tastes"], momentum, z["loglik"]))
    error = jnp.where(jnp.isnan(error + gradient.sum(axis=0)), jnp.inf, error)
    chance = jnp.exp(-jnp.maximum(error, 0))
    accept: Bool[Array, " people"] = uniforms[1] < chance
    moved = {"tastes": tastes, "loglik": loglik, "hidden": hidden}
    gain = adapting / jnp.sqrt(narrow(10 + state.i))
    return GibbsState(
        i=state.i + 1,
        warmup=state.warmup,
        z=population._asdict()
        | {name: jnp.where(accept, new, z[name]) for name, new in moved.items()},
        members=members,
        gradient=jnp.where(accept, gradient, state.gradient),
        information=information,
        log_steps=jnp.minimum(
            state.log_steps + gain * (chance - _ACCEPTANCE), float(np.log(_LONGEST_STEP))
        ),
        diverging=(error > _DIVERGENT).mean(dtype=np.float32),
        rng_key=key,
    )


def _times(matrices: Matrices, vectors: Tastes) -> Tastes:
    return sum(matrices[:, k] * vectors[k] for k in range(len(vectors)))  # type: ignore[return-value]


def _inverse_root(matrices: Matrices) -> Matrices:
    """For each household, the inverse of the Cholesky factor; see `kernels.linalg`."""
    size = len(matrices)
    rows = np.arange(size)[:, None, None]

    def eliminate(k: Array, both: Array) -> Array:
        row = both[k] * jax.lax.rsqrt(both[k, k])
        return jnp.where(rows == k, row, jnp.where(rows > k, both - row[:size, None] * row, both))

    identity = jnp.broadcast_to(np.eye(size, dtype=matrices.dtype)[..., None], matrices.shape)
    return jax.lax.fori_loop(0, size, eliminate, jnp.concatenate([matrices, identity], 1))[:, size:]
