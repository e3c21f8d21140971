"""The exact Hessian of the panel GHK simulator, from one pass forward over its tangents.

Each draw's log weight is a chain of products, of `Steps` with the draw's state, and of scalar
functions. Its second derivative is the sum over those operations of their own, in the tangents of
their inputs, each times the adjoint of its output. One reverse pass gives the adjoints, where
autodiff would take one for each parameter. The covariance of the draws' gradients completes it.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dchoice.kernels.ghk import log_mean_exp
from dchoice.kernels.normal import draw_and_slopes
from dchoice.kernels.panel_ghk import Paths, Perturbations, Recursions, Steps


def curvature(
    recursions: Recursions,
    steps_at: Callable[[Float[Array, " size"]], Steps],
    theta: Float[Array, " size"],
    present: Bool[Array, "occasions rivals"],
    ends: Bool[Array, " occasions"],
    weights: Float[Array, " occasions"],
    uniforms: Float[Array, "occasions rivals draws"],
    map_rows: Callable | None = None,
) -> Float[Array, "size size"]:
    """The Hessian of the weighted sum of the log-probabilities at the `ends`, for tilted steps.

    The steps' derivatives hold the most memory. Given `map_rows(function, directions)`, they are
    taken by that, and otherwise in all directions at once.
    """

    def total(steps: Steps, perturbations: Perturbations) -> tuple[Float[Array, ""], Paths]:
        paths = recursions.draw_paths(steps, present, ends, uniforms, perturbations)
        return (weights * ends) @ log_mean_exp(paths.log_weights), paths

    def slope(at: Array) -> tuple[tuple[Array, Steps], tuple[Steps, Perturbations, Paths]]:
        steps, back = jax.vjp(steps_at, at)
        shapes = steps.forms.shape[:-1], steps.persistence.shape, ends.shape
        zeros = Perturbations(*(jnp.zeros((*each, draws), at.dtype) for each in shapes))
        gradients = jax.grad(total, (0, 1), has_aux=True)
        (of_steps, adjoints), paths = gradients(jax.lax.stop_gradient(steps), zeros)
        return (back(of_steps)[0], steps), (steps, adjoints, paths)

    draws = uniforms.shape[-1]
    if map_rows is None:
        (of_steps, changes), (steps, adjoints, paths) = jax.jacfwd(slope, has_aux=True)(theta)
    else:
        _, along, (steps, adjoints, paths) = jax.linearize(slope, theta, has_aux=True)
        rows = map_rows(along, np.eye(len(theta), dtype=theta.dtype))
        of_steps, changes = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), rows)
    start = (
        jnp.zeros((steps.persistence.shape[1], len(theta), draws), theta.dtype),
        jnp.zeros((len(theta), draws), theta.dtype),
        of_steps,
    )
    inputs = steps, changes, adjoints, paths, present, ends, uniforms
    return jax.lax.scan(functools.partial(_occasion, recursions.substitute), start, inputs)[0][-1]


def _occasion(substitute: Callable, carry: tuple, inputs: tuple) -> tuple:
    """Tangents have an axis of parameters: last in `change`, and before the draws in the rest."""
    d_mean, d_log, hessian = carry
    step, change, adjoint, (mean, variables, _), present, end, uniforms = inputs
    earlier = np.tri(len(present), k=-1, dtype=bool)[:, None]
    effects, spreads = step.effects * earlier, step.spreads
    bounds = step.forms[:, 0] @ mean + effects[:, 0] @ variables
    _, standard, hazard, slope = draw_and_slopes(bounds, uniforms)

    d_maps = jnp.concatenate([change.forms, change.effects * earlier[..., None]], axis=2)
    moved = jnp.tensordot(step.forms, d_mean, 1) + d_maps.mT @ jnp.vstack([mean, variables])

    def follow(own: Array, gain: Array, d_spread: Array, draw: Array) -> tuple[Array, Array]:
        return gain * own[0] + own[1] + d_spread[:, None] * draw, own[0]

    factors = spreads[:, None] * slope, change.spreads, standard
    d_variables, d_bounds = substitute(follow, moved, effects, *factors)
    after = mean + step.gains.T @ variables
    d_after = d_mean + jnp.tensordot(step.gains.T, d_variables, 1)
    d_after += jnp.einsum("ksp,kr->spr", change.gains, variables)

    # The scalar functions: log Phi and the draw in the bound, and the two squares of the tilt.
    shares, of_variables = adjoint.log_weights * present[:, None], adjoint.values[:, 1]
    of_standard = spreads[:, None] * of_variables + shares * standard
    bends = shares * (slope**2 - hazard * (bounds + hazard))
    bends += of_standard * slope * (standard * slope - bounds)
    hessian += ((bends[:, None] * d_bounds) @ d_bounds.mT).sum(axis=0)
    hessian -= ((shares[:, None] * d_variables) @ d_variables.mT).sum(axis=0)

    # The products: the step's tangent against that of what it multiplies.
    with_maps = [jnp.inner(adjoint.values, each) for each in (d_mean, d_variables)]
    with_gains = jnp.inner(step.persistence[:, None] * adjoint.mean, d_variables)
    cross = jnp.einsum("kfsp,kfsq->pq", d_maps, jnp.concatenate(with_maps, axis=2))
    cross += jnp.einsum("ksp,skq->pq", change.gains, with_gains)
    cross += change.spreads.T @ jnp.einsum("kr,kqr->kq", of_variables * slope, d_bounds)
    cross += change.persistence.T @ jnp.einsum("sr,sqr->sq", adjoint.mean, d_after)

    rates = (hazard + standard * slope) * present[:, None], variables * present[:, None]
    d_log += sum(
        rates[0][k] * d_bounds[k] - rates[1][k] * d_variables[k] for k in range(len(present))
    )
    shares = adjoint.log_weights
    centred = d_log - (d_log @ shares / jnp.maximum(shares.sum(), 1e-30))[:, None]
    hessian += cross + cross.T + (centred * shares * end) @ centred.T

    d_after = (
        step.persistence[:, None, None] * d_after + change.persistence[..., None] * after[:, None]
    )
    return (d_after, d_log * ~end, hessian), None
