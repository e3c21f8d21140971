"""One market's shares under random tastes, and their inversion (Berry 1994; Guhl 2019, eq. 22).

    share[j] = sum_r weights[r] * exp(delta[j] + mu[j, r]) / (1 + sum_k exp(delta[k] + mu[k, r]))

A product that is not `present` has no share, and a mean utility of zero.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool, Float, Int

from dchoice.kernels.linalg import cholesky_and_inverse, reduced
from dchoice.kernels.logit import ABSENT

Products = Float[Array, " products"]
Deviations = Float[Array, "products draws"]
Weights = Float[Array, " draws"]
Present = Bool[Array, " products"]


class Inversion(NamedTuple):
    """How an inversion ended. `residual` is the largest error left in a log share."""

    converged: Bool[Array, ""]
    residual: Float[Array, ""]
    iterations: Int[Array, ""]


def probabilities(delta: Products, mu: Deviations, present: Present) -> Deviations:
    """Each draw's probability of each product."""
    utility = jnp.where(present, delta, ABSENT)[:, None] + mu
    peak = jax.lax.stop_gradient(jnp.maximum(reduced(jnp.maximum, jnp.max, utility), 0))
    odds = jnp.exp(utility - peak)
    return odds * (1 / (jnp.exp(-peak) + reduced(jnp.add, jnp.sum, odds)))


def log_jacobian(
    delta: Products, mu: Deviations, weights: Weights, present: Present
) -> Float[Array, ""]:
    """log |d shares / d delta| (eqs. 30 and 31)."""
    shares, slopes = _shares_and_slopes(probabilities(delta, mu, present), weights, present)
    return jnp.log(shares * jnp.diagonal(cholesky_and_inverse(slopes)[0]) ** 2).sum()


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
    dtype = jnp.result_type(shares, mu, weights, float)
    present = jnp.ones(len(shares), bool) if present is None else present
    shares = jnp.where(present, shares, 1).astype(dtype)
    inputs = shares, jnp.where(present[:, None], mu, 0).astype(dtype), weights.astype(dtype)
    with jax.default_matmul_precision("highest"):
        delta, info = _solve(*jax.lax.stop_gradient(inputs), present, max_iterations)
    return _root.bind(delta, *inputs, present), info


def _shares_and_slopes(
    each: Deviations, weights: Weights, present: Present
) -> tuple[Products, Float[Array, "products products"]]:
    """The shares s, and (d s / d delta) / sqrt(s s'), whose eigenvalues lie in (0, 1]."""
    shares = jnp.where(present, each @ weights, 1)
    root = jax.lax.rsqrt(shares)
    overlap = (each * weights) @ each.T * root * root[:, None]
    return shares, np.eye(len(shares), dtype=each.dtype) - overlap


def _newton(shares: Products, slopes: Array, residual: Products) -> Products:
    """The change in delta that changes the log shares by `residual`."""
    inverse = cholesky_and_inverse(slopes)[1]
    root = jnp.sqrt(shares)
    return (inverse @ (root * residual)) @ inverse / root


class _Iterate(NamedTuple):
    delta: Products
    shares: Products
    slopes: Float[Array, "products products"]
    # A convex function whose gradient is the fitted shares less the observed ones.
    merit: Float[Array, ""]
    residual: Float[Array, ""]


def _solve(
    shares: Products, mu: Deviations, weights: Weights, present: Present, max_iterations: int
) -> tuple[Products, Inversion]:
    eps, sold = jnp.finfo(mu.dtype).eps, shares * present
    identity = np.eye(len(shares), dtype=mu.dtype)

    def evaluate(delta: Products) -> _Iterate:
        utility = jnp.where(present, delta, ABSENT)[:, None] + mu
        peak = jnp.maximum(reduced(jnp.maximum, jnp.max, utility), 0)
        odds = jnp.exp(utility - peak)
        total = jnp.exp(-peak) + reduced(jnp.add, jnp.sum, odds)
        fitted, slopes = _shares_and_slopes(odds * (1 / total), weights, present)
        merit = (peak + jnp.log(total)) @ weights - sold @ delta
        return _Iterate(delta, fitted, slopes, merit, jnp.abs(jnp.log(shares / fitted)).max())

    def rounding(at: _Iterate) -> Array:
        # The cap keeps a huge delta, at which no share is computed well, from excusing itself.
        return jnp.minimum(2 * eps * (2 + jnp.abs(at.delta).max()), 0.01 * eps**0.5)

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
        move = _newton(best.shares, blend, jnp.log(shares / best.shares))
        done = stuck | (best.residual <= rounding(best))
        return count + 1, done, caution, best, best.delta + move

    # Exact for small shares, and no share can underflow there.
    outside = weights.sum() - sold.sum()
    start = jnp.log(shares / outside) - jax.nn.logsumexp(mu, axis=1, b=weights)
    start = jnp.where(present, start, 0)
    endless = jnp.full((), jnp.inf, mu.dtype)
    blank = _Iterate(start, shares, jnp.asarray(identity), endless, endless)
    count, _, _, best, _ = jax.lax.while_loop(
        lambda state: ~state[1] & (state[0] <= max_iterations),
        step,
        (jnp.zeros((), int), False, jnp.zeros((), mu.dtype), blank, start),
    )
    converged = (best.residual <= 30 * rounding(best)) & jnp.isfinite(best.delta).all()
    return best.delta, Inversion(converged, best.residual, count - 1)


def _jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    def change(delta: Products, *rest: Array) -> Products:
        shares, mu, weights, present, d_shares, d_mu, d_weights = rest
        fitted, slopes = _shares_and_slopes(probabilities(delta, mu, present), weights, present)
        drift = jax.jvp(
            lambda at, by: probabilities(delta, at, present) @ by, (mu, weights), (d_mu, d_weights)
        )[1]
        return _newton(fitted, slopes, d_shares / shares - drift / fitted)

    delta, function = _root.bind(*primals), change
    for _ in delta.shape[1:]:
        function = jax.vmap(function)
    with jax.default_matmul_precision("highest"):
        return delta, function(delta, *primals[1:], *map(ad.instantiate_zeros, tangents[1:4]))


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
