"""A quasi-Newton maximiser that scales itself, as pure functions that `jit` and `vmap` accept.

The direction is optax's L-BFGS, taken in coordinates whitened by the current outer product of
the scores. That matrix is near the Hessian and carries every parameter's units, so the first
step is a BHHH step and the path is the same whether price is in cents or in dollars. Each call
of `advance` digests one evaluation of the likelihood, whether it starts a step or shortens one,
so the likelihood is compiled once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int

from dchoice.estimation.likelihood import Likelihood, Theta
from dchoice.kernels.linalg import cholesky_and_inverse

_MEMORY = 12
_MOST_REFUSALS = 12
_LBFGS = optax.scale_by_lbfgs(_MEMORY)


class Search(NamedTuple):
    """The state of a search. `theta` is the best point so far and `trial` the next to evaluate."""

    theta: Theta
    loglik: Float[Array, ""]
    gradient: Theta
    # sqrt(g' H^-1 g): about how many standard errors theta is from the maximum.
    scaled_gradient: Float[Array, ""]
    trial: Theta
    converged: Bool[Array, ""]
    stalled: Bool[Array, ""]
    iterations: Int[Array, ""]
    refusals: Int[Array, ""]
    stride: Float[Array, ""]
    moves: Float[Array, "memory size"]
    turns: Float[Array, "memory size"]


class Maximum(NamedTuple):
    """Where `maximize` ended."""

    theta: Theta
    loglik: Float[Array, ""]
    gradient: Theta
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]


def begin(theta: Theta) -> Search:
    """A search that has yet to evaluate `theta`."""
    zero = np.zeros((), theta.dtype)
    count = np.zeros((), np.int32)
    memory = np.zeros((_MEMORY, len(theta)), theta.dtype)
    no = np.zeros((), bool)
    fields = (theta, zero - np.inf, memory[0], zero + np.inf, theta, no, no, count, count, zero + 1)
    return Search(*fields, memory, memory)  # type: ignore[arg-type]


def resume(search: Search) -> Search:
    """Go on from the best point after the objective changed slightly, keeping its curvature."""
    fresh = begin(search.theta)
    return fresh._replace(iterations=search.iterations, moves=search.moves, turns=search.turns)


def advance(
    search: Search,
    loglik: Float[Array, ""],
    gradient: Theta,
    information: Float[Array, "size size"],
    scale: Theta,
    tolerance: float,
) -> Search:
    """Take the evaluation at `search.trial`, accept or refuse it, and propose the next trial."""
    move = search.trial - search.theta
    gain = loglik - search.loglik
    slope = (search.gradient * move).sum()
    end_slope = (gradient * move).sum()
    # Near the top a gain is lost in rounding, and the slope at the trial decides instead.
    noise = 16 * jnp.finfo(gradient.dtype).eps * jnp.abs(loglik)
    enough = (gain >= 1e-4 * slope + noise) | ((gain >= -noise) & (end_slope >= -0.8 * slope))
    accept = enough & jnp.isfinite(loglik + information.sum())
    first = jnp.isneginf(search.loglik)

    concave = slope - end_slope > 1e-8 * slope
    remember = concave & ~first
    moves = jnp.where(remember, jnp.vstack([search.moves[1:], move]), search.moves)
    turn = search.gradient - gradient
    turns = jnp.where(remember, jnp.vstack([search.turns[1:], turn]), search.turns)
    with jax.default_matmul_precision("highest"):
        direction = _direction(gradient, information, scale, moves, turns)
    scaled_gradient = jnp.sqrt(jnp.abs((gradient * direction).sum()))
    stride = jnp.where(concave | first, 1, 2 * search.stride)
    reach = (jnp.abs(direction) / (2 * scale + jnp.abs(search.trial))).max()
    accepted = Search(
        theta=search.trial,
        loglik=loglik,
        gradient=gradient,
        scaled_gradient=scaled_gradient,
        trial=search.trial + direction / jnp.maximum(1 / stride, reach),
        converged=scaled_gradient <= tolerance,
        stalled=search.stalled,
        iterations=search.iterations + ~first,
        refusals=jnp.zeros_like(search.refusals),
        stride=stride,
        moves=moves,
        turns=turns,
    )
    shrink = jnp.clip(jnp.nan_to_num(0.5 * slope / (slope - gain)), 0.1, 0.5)
    refused = search._replace(
        trial=search.theta + shrink * move,
        stalled=first | (search.refusals >= _MOST_REFUSALS),
        refusals=search.refusals + 1,
        stride=jnp.ones_like(stride),
    )
    return jax.tree.map(lambda yes, no: jnp.where(accept, yes, no), accepted, refused)


def maximize(
    likelihood: Likelihood,
    start: Theta | None = None,
    max_iterations: int = 500,
    tolerance: float | None = None,
) -> Maximum:
    """Maximise a likelihood in one JAX computation, on its current integration points.

    It may be vmapped over starts, or over likelihoods of one shape. `model.fit` takes the same
    steps, and adds re-centring, standard errors and diagnostics. The result has `theta`,
    `loglik`, `gradient`, `converged` and `iterations`.
    """
    theta = jnp.asarray(likelihood.start if start is None else start, likelihood.start.dtype)
    limit = default_tolerance(likelihood) if tolerance is None else tolerance
    weights = likelihood.weights
    unit = weights.mean()

    def step(search: Search) -> Search:
        terms, scores = likelihood.terms_and_scores(search.trial)
        each = scores / jnp.where(weights > 0, weights, 1)[:, None]
        information = jnp.matmul(each.T, scores, precision="highest")
        totals = (terms.sum() / unit, scores.sum(axis=0) / unit, information / unit)
        return advance(search, *totals, likelihood.scale, limit)

    def unfinished(search: Search) -> Array:
        return ~search.converged & ~search.stalled & (search.iterations < max_iterations)

    found = jax.lax.while_loop(unfinished, step, begin(theta))
    loglik = found.loglik * unit
    gradient = found.gradient * unit
    return Maximum(found.theta, loglik, gradient, found.converged, found.iterations)


def default_tolerance(likelihood: Likelihood) -> float:
    """The scaled gradient at which a search stops."""
    if likelihood.start.dtype == np.float32:
        return 5e-3
    return 1e-4 if likelihood.integration == "simulation" else 1e-6


def _direction(
    gradient: Theta,
    information: Float[Array, "size size"],
    scale: Theta,
    moves: Float[Array, "memory size"],
    turns: Float[Array, "memory size"],
) -> Theta:
    # One observation's worth of information more keeps the matrix invertible.
    scaled = information * scale * scale[:, None]
    ridge = 1 + 100 * jnp.finfo(scale.dtype).eps * jnp.diagonal(scaled)
    root, inverse = cholesky_and_inverse(scaled + jnp.diag(ridge))
    whiten = (inverse * scale).T
    moves = (moves / scale) @ root
    turns = turns @ whiten
    gradient = gradient @ whiten
    # The pairs are restated in today's coordinates, so optax's state is rebuilt on each call;
    # it derives the newest pair itself, from the change in its two arguments.
    products = (moves * turns).sum(axis=1)
    state = optax.ScaleByLBFGSState(
        count=jnp.asarray(_MEMORY, jnp.int32),
        params=jnp.zeros_like(gradient),
        updates=gradient - turns[-1],
        diff_params_memory=moves,
        diff_updates_memory=turns,
        weights_memory=jnp.where(products > 0, 1 / products, 0),
    )
    direction, _ = _LBFGS.update(gradient, state, moves[-1])
    return whiten @ direction
