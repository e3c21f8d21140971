"""One market's shares under random tastes, and their inversion (Berry 1994; Guhl 2019, eq. 22).

    share[j] = sum_r weights[r] * exp(delta[j] + mu[j, r]) / (1 + sum_k exp(delta[k] + mu[k, r]))

or the same with nests. A product that is not `present` has no share, and a mean utility of zero.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Float, Int

from dchoice.kernels import linalg
from dchoice.kernels.substitution import (
    Choices,
    Deviations,
    Nesting,
    Present,
    Products,
    Square,
    Weights,
    choose,
    overlap,
)


class Inversion(NamedTuple):
    """How an inversion ended. `residual` is the largest error left in a log share."""

    converged: Bool[Array, ""]
    residual: Float[Array, ""]
    iterations: Int[Array, ""]


def log_jacobian(
    delta: Products,
    mu: Deviations,
    weights: Weights,
    present: Present,
    nesting: Nesting | None = None,
) -> Float[Array, ""]:
    """log |d shares / d delta| (eqs. 30 and 31)."""
    choices = choose(delta[:, None] + mu, present, nesting)
    shares, slopes = _shares_and_slopes(choices, weights, present)
    return jnp.log(shares * jnp.diagonal(linalg.cholesky_and_inverse(slopes)[0]) ** 2).sum()


@functools.partial(jax.jit, static_argnames="max_iterations")
def invert_shares(
    shares: Products,
    mu: Deviations,
    weights: Weights,
    present: Present | None = None,
    max_iterations: int = 1000,
) -> tuple[Products, Inversion]:
    """The mean utilities that give these shares, and whether they were found.

    Each step blends Newton's on the log shares with the contraction of Berry, Levinsohn and Pakes
    (1995), which always makes progress, and leans to the contraction only while Newton's fails.
    Derivatives of every order follow from the implicit function theorem. The second result has
    `converged`, `residual` and `iterations`.

    Args:
        shares: Positive, with a sum below that of the weights.
        mu: Each draw's utility less the mean utility.
        weights: The draws' weights, which normally sum to one.
        present: Which products are on sale; by default all.
        max_iterations: The most steps to try.
    """
    present = jnp.ones(len(shares), bool) if present is None else present
    return mean_utilities(shares, mu, weights, present, None, None, max_iterations)


@functools.partial(jax.jit, static_argnames="max_iterations")
def mean_utilities(
    shares: Products,
    mu: Deviations,
    weights: Weights,
    present: Present,
    nesting: Nesting | None,
    guess: Products | None = None,
    max_iterations: int = 1000,
) -> tuple[Products, Inversion]:
    """`invert_shares` with nests, from a `guess` unless that is NaN."""
    dtype = jnp.result_type(shares, mu, weights, float)
    shares = jnp.where(present, shares, 1).astype(dtype)
    inputs = shares, jnp.where(present[:, None], mu, 0).astype(dtype), weights.astype(dtype)
    with jax.default_matmul_precision("highest"):
        held = jax.lax.stop_gradient((*inputs, nesting))
        delta, info = _solve(*held, present, guess, max_iterations)
    return _root.bind(delta, present, *inputs, *(nesting or ())), info


def _shares_and_slopes(
    choices: Choices, weights: Weights, present: Present
) -> tuple[Products, Square]:
    """The shares s, and (d s / d delta) / sqrt(s s'), whose eigenvalues are at most the scale."""
    shares = jnp.where(present, choices.each @ weights, 1)
    root = jax.lax.rsqrt(shares)
    shared = overlap(choices, choices.each * weights) * root * root[:, None]
    return shares, np.eye(len(shares), dtype=bool) * choices.scale - shared


def _newton(shares: Products, slopes: Array, residual: Products, roughly: bool = False) -> Products:
    """The change in delta that changes the log shares by `residual`."""
    root = jnp.sqrt(shares)
    if len(shares) > 2 * linalg.BLOCK:
        if not roughly:
            return linalg.inverse(slopes) @ (root * residual) / root
        # Most eigenvalues are near one, so conjugate gradients take few steps. The last term makes
        # up for what they leave of the smallest shares' errors.
        wanted, tolerance = root * residual, float(jnp.finfo(root.dtype).eps) ** 0.5
        found = cg(lambda at: slopes @ at, wanted, tol=tolerance, maxiter=len(shares))[0]
        return (found + (wanted - slopes @ found) / jnp.maximum(jnp.diagonal(slopes), 1)) / root
    inverse = linalg.cholesky_and_inverse(slopes)[1]
    return (inverse @ (root * residual)) @ inverse / root


class _Iterate(NamedTuple):
    delta: Products
    shares: Products
    slopes: Square
    # A convex function whose gradient is the fitted shares less the observed ones.
    merit: Float[Array, ""]
    residual: Float[Array, ""]


def _solve(
    shares: Products,
    mu: Deviations,
    weights: Weights,
    nesting: Nesting | None,
    present: Present,
    guess: Products | None,
    max_iterations: int,
) -> tuple[Products, Inversion]:
    eps, sold = jnp.finfo(mu.dtype).eps, shares * present
    identity: Any = np.eye(len(shares), dtype=mu.dtype)
    steepest: Any = 1.0
    if nesting is not None:
        # With nests the contraction's steps must be shorter (Grigolon and Verboven 2014).
        steepest = jnp.maximum(nesting.scales.max(), 1)
        identity = identity * jnp.maximum(1 + nesting.excess, 1)

    def evaluate(delta: Products) -> _Iterate:
        choices = choose(delta[:, None] + mu, present, nesting)
        fitted, slopes = _shares_and_slopes(choices, weights, present)
        merit = choices.best @ weights - sold @ delta
        return _Iterate(delta, fitted, slopes, merit, jnp.abs(jnp.log(shares / fitted)).max())

    def rounding(at: _Iterate) -> Array:
        # The cap keeps a huge delta, at which no share is computed well, from excusing itself.
        return jnp.minimum(2 * eps * steepest * (2 + jnp.abs(at.delta).max()), 0.01 * eps**0.5)

    def step(state: tuple) -> tuple:
        count, _, caution, best, trial = state
        new = evaluate(trial)
        noise = 8 * eps * (1 + jnp.abs(new.merit) + sold @ jnp.abs(trial))
        level = (new.merit <= best.merit + noise) & (new.residual < best.residual)
        accept = ((new.merit < best.merit - noise) | level) & jnp.isfinite(new.residual)
        stuck = ~accept & ((caution >= 1) | (count == 0) | (best.residual <= 30 * rounding(best)))
        best = jax.tree.map(lambda yes, no: jnp.where(accept | (count == 0), yes, no), new, best)
        caution = jnp.where(accept, caution / 5, jnp.clip(10 * caution, 1e-4, 1))
        blend = (1 - caution) * best.slopes + caution * identity
        move = _newton(best.shares, blend, jnp.log(shares / best.shares), roughly=True)
        done = stuck | (best.residual <= rounding(best))
        return count + 1, done, caution, best, best.delta + move

    # Exact for small shares, and no share can underflow there.
    outside = weights.sum() - sold.sum()
    start = jnp.log(shares / outside) - jax.nn.logsumexp(mu, axis=1, b=weights)
    if nesting is not None:
        within = jnp.log(shares / (nesting.same @ sold + ~present))
        start -= nesting.excess / (1 + nesting.excess) * within
    start = start if guess is None else jnp.where(jnp.isnan(guess), start, guess)
    start = jnp.where(present, start, 0)
    endless = jnp.full((), jnp.inf, mu.dtype)
    blank = _Iterate(start, shares, jnp.asarray(identity), endless, endless)
    count, _, _, best, _ = jax.lax.while_loop(
        lambda state: ~state[1] & (state[0] <= max_iterations),
        step,
        (jnp.zeros((), int), False, jnp.zeros((), mu.dtype), blank, start),
    )
    converged = (best.residual <= 30 * rounding(best)) & jnp.isfinite(best.delta).all()
    converged &= True if nesting is None else (nesting.scales > 0).all()
    return best.delta, Inversion(converged, best.residual, count - 1)


def _jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    count = len(primals) - 2

    def change(delta: Products, present: Present, *rest: Array) -> Products:
        (shares, *inputs), (d_shares, *moves) = rest[:count], rest[count:]

        def sales(mu: Deviations, weights: Weights, *nests: Array) -> tuple[Products, Choices]:
            choices = choose(delta[:, None] + mu, present, Nesting(*nests) if nests else None)
            return choices.each @ weights, choices

        _, drift, choices = jax.jvp(sales, inputs, moves, has_aux=True)
        fitted, slopes = _shares_and_slopes(choices, inputs[1], present)
        return _newton(fitted, slopes, d_shares / shares - drift / fitted)

    delta, function = _root.bind(*primals), change
    for _ in delta.shape[1:]:
        function = jax.vmap(function)
    with jax.default_matmul_precision("highest"):
        return delta, function(delta, *primals[1:], *map(ad.instantiate_zeros, tangents[2:]))


def _batch(values: tuple, axes: tuple) -> tuple[Array, int]:
    pairs = list(zip(values, axes, strict=True))
    size = next(each.shape[axis] for each, axis in pairs if axis is not None)
    leading = [
        jnp.broadcast_to(each, (size, *each.shape)) if axis is None else jnp.moveaxis(each, axis, 0)
        for each, axis in pairs
    ]
    return _root.bind(*leading), 0


# The identity on a solution, which gives it the derivatives of the root. It is a primitive because
# JAX drops a `custom_jvp` rule when it differentiates a scan, and with it the second derivative.
_root = Primitive("share_root")
_root.def_impl(lambda delta, *_: delta)
_root.def_abstract_eval(lambda delta, *_: delta)
mlir.register_lowering(_root, lambda _, delta, *__: [delta])
ad.primitive_jvps[_root] = _jvp
batching.primitive_batchers[_root] = _batch
