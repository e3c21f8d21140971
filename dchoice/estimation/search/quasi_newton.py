"""A quasi-Newton maximiser that scales itself, as pure functions that `jit` and `vmap` accept.

The direction is that of L-BFGS, taken in coordinates whitened by the current outer product of
the scores. That matrix is near the Hessian and carries every parameter's units, so the first
step is a BHHH step and the path is the same whether price is in cents or in dollars. Each call
of `advance` digests one evaluation of the likelihood, whether it starts a step or shortens one,
so the likelihood is compiled once. Given NumPy arrays it stays in NumPy, and compiles nothing.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dchoice.estimation.likelihood import Likelihood, Theta, sums
from dchoice.kernels.linalg import cholesky_and_inverse

_MEMORY = 12
_MOST_BACKTRACKS = 12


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
    backtracks: Int[Array, ""]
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
    search: Search, totals: Iterable[Any], scale: Theta, tolerance: float, is_exact: bool = False
) -> Search:
    """Take the `sums` at `search.trial`, accept or refuse it, and propose the next trial.

    If the information `is_exact`, the steps are Newton's, and no curvature is learned from them.
    """
    loglik, gradient, information = totals
    xp = gradient.__array_namespace__()
    move = search.trial - search.theta
    gain = loglik - search.loglik
    slope = (search.gradient * move).sum()
    end_slope = (gradient * move).sum()
    # Near the top a gain is lost in rounding, and the slope at the trial decides instead.
    noise = 16 * xp.finfo(gradient.dtype).eps * xp.abs(loglik)
    enough = (gain >= 1e-4 * slope + noise) | ((gain >= -noise) & (end_slope >= -0.8 * slope))
    accept = enough & xp.isfinite(loglik + information.sum())
    first = xp.isneginf(search.loglik)

    concave = slope - end_slope > 1e-8 * slope
    remember = concave & ~first & (not is_exact)
    moves = xp.where(remember, xp.vstack([search.moves[1:], move]), search.moves)
    turn = search.gradient - gradient
    turns = xp.where(remember, xp.vstack([search.turns[1:], turn]), search.turns)
    with jax.default_matmul_precision("highest"):
        direction = _direction(gradient, information, scale, moves, turns)
    scaled_gradient = xp.sqrt(xp.abs((gradient * direction).sum()))
    stride = xp.where(concave | first, 1, 2 * search.stride)
    reach = (xp.abs(direction) / (2 * scale + xp.abs(search.trial))).max()
    accepted = Search(
        theta=search.trial,
        loglik=loglik,
        gradient=gradient,
        scaled_gradient=scaled_gradient,
        trial=search.trial + direction / xp.maximum(1 / stride, reach),
        converged=scaled_gradient <= tolerance,
        stalled=search.stalled,
        iterations=search.iterations + ~first,
        backtracks=xp.zeros_like(search.backtracks),
        stride=stride,
        moves=moves,
        turns=turns,
    )
    shrink = xp.clip(xp.nan_to_num(0.5 * slope / (slope - gain)), 0.1, 0.5)
    refused = search._replace(
        trial=search.theta + shrink * move,
        stalled=first | (search.backtracks >= _MOST_BACKTRACKS),
        backtracks=search.backtracks + 1,
        stride=xp.ones_like(stride),
    )
    return jax.tree.map(lambda yes, no: xp.where(accept, yes, no), accepted, refused)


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
    unit = likelihood.weights.mean()

    def step(search: Search) -> Search:
        totals = sums(*likelihood.terms_and_scores(search.trial), likelihood.weights)
        return advance(search, (total / unit for total in totals), likelihood.scale, limit)

    def unfinished(search: Search) -> Array:
        return ~search.converged & ~search.stalled & (search.iterations < max_iterations)

    end = jax.lax.while_loop(unfinished, step, begin(theta))
    return Maximum(end.theta, end.loglik * unit, end.gradient * unit, end.converged, end.iterations)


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
    xp = gradient.__array_namespace__()
    # One observation's worth of information more keeps the matrix invertible.
    scaled = information * scale * scale[:, None]
    ridge = 1 + 100 * xp.finfo(scale.dtype).eps * xp.diagonal(scaled)
    root, inverse = (_on_host if xp is np else cholesky_and_inverse)(scaled + xp.diag(ridge))
    whiten = (inverse * scale).T
    # The two-loop recursion (Nocedal 1980), on the pairs restated in today's coordinates.
    moves, turns, direction = (moves / scale) @ root, turns @ whiten, gradient @ whiten
    products, last = (moves * turns).sum(axis=1), turns[-1] @ turns[-1]
    duals = moves * xp.where(products > 0, 1 / products, 0)[:, None]
    shares = {}
    for k in reversed(range(_MEMORY)):
        shares[k] = duals[k] @ direction
        direction = direction - shares[k] * turns[k]
    direction = direction * xp.where(last > 0, products[-1] / last, 1)
    for k in range(_MEMORY):
        direction = direction + shares[k] * moves[k] - duals[k] * (turns[k] @ direction)
    return whiten @ direction


def _on_host(matrix: Float[np.ndarray, "size size"]) -> tuple[np.ndarray, np.ndarray]:
    try:
        root = np.linalg.cholesky(matrix)
        return root, np.linalg.inv(root)
    except np.linalg.LinAlgError:
        return matrix * np.nan, matrix * np.nan
