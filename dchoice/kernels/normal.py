"""The normal distribution's tail, in log space, and the truncated-normal draw that GHK repeats.

JAX's `log_ndtr` has poor derivatives far out, and it has no inverse that takes a log. These are
built on one polynomial for the Mills ratio that holds on the whole half-line, so they have no
branches and vectorise. The polynomials are fitted to SciPy's functions on first use.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev
from scipy import special

Values = Float[Array, "*shape"]

_ROOT_TWO_PI = math.sqrt(2 * math.pi)
# The half-line maps to (-1, 1] as t = (_BEND - x) / (_BEND + x).
_BEND = 4.5
# The largest value of (-2 log p)^(-1/4), which it takes at p = 1/2.
_TOP = (2 * math.log(2)) ** -0.25


def draw_and_slopes(bound: Values, uniform: Values) -> tuple[Values, Values, Values, Values]:
    """log Phi(bound), the draw z with Phi(z) = uniform * Phi(bound), and their slopes in the bound.

    `uniform` lies strictly inside (0, 1) and is a constant: it gets no derivative.
    """
    return tuple(_primitive.bind(*jnp.broadcast_arrays(bound, uniform)))


def _fenced(bound: Values, uniform: Values) -> tuple[Values, ...]:
    """On a CPU, XLA would otherwise repeat the polynomials inside each consumer of a result."""
    results = _evaluate(*map(lax.optimization_barrier, (bound, uniform)))
    return tuple(map(lax.optimization_barrier, results))


def _evaluate(bound: Values, uniform: Values) -> tuple[Values, ...]:
    below, half_square = bound < 0, 0.5 * bound * bound
    ratio = _tail_ratio(jnp.abs(bound))
    bell = jnp.exp(-half_square)
    tail = ratio * bell
    # Phi(bound) = mass * exp(-shift), which cannot underflow.
    mass = jnp.where(below, ratio, 1 - tail)
    shift = jnp.where(below, half_square, 0)
    hazard = jnp.where(below, 1, bell) / (_ROOT_TWO_PI * mass)
    # Invert whichever of p = uniform * Phi(bound) and 1 - p is the smaller.
    lower = uniform * mass
    upper = (1 - uniform) + uniform * tail
    flipped = ~below & (upper < lower)
    depth, depth_ratio = _tail_inverse(_log(jnp.where(flipped, upper, lower)) - shift)
    # dz/dbound = hazard(bound) / hazard(z), and 1 / hazard(z) = p / phi(z).
    slope = hazard * _ROOT_TWO_PI * depth_ratio * jnp.where(flipped, lower / upper, 1)
    return _log(mass) - shift, jnp.where(flipped, depth, -depth), hazard, slope


def _jvp(primals: tuple, tangents: tuple) -> tuple:
    bound = primals[0]
    change = ad.instantiate_zeros(tangents[0])
    _, draw, hazard, slope = results = _primitive.bind(*primals)
    slopes = (hazard, slope, -hazard * (bound + hazard), slope * (draw * slope - bound))
    return results, [each * change for each in slopes]


def _batch(values: tuple, axes: tuple) -> tuple:
    pairs = zip(values, axes, strict=True)
    leading = [each[None] if axis is None else jnp.moveaxis(each, axis, 0) for each, axis in pairs]
    return _primitive.bind(*jnp.broadcast_arrays(*leading)), (0,) * 4


# A primitive, because JAX drops a `custom_jvp` rule when it differentiates a scan, and a second
# derivative would then silently go through the bit operations below.
_primitive = Primitive("truncated_draw")
_primitive.multiple_results = True
_primitive.def_impl(jax.jit(_fenced))
_primitive.def_abstract_eval(lambda bound, _: [bound.update(weak_type=False)] * 4)
mlir.register_lowering(_primitive, mlir.lower_fun(_evaluate))
mlir.register_lowering(_primitive, mlir.lower_fun(_fenced), platform="cpu")
ad.primitive_jvps[_primitive] = _jvp
batching.primitive_batchers[_primitive] = _batch


def log_cdf(bound: Values) -> Values:
    """log Phi(bound)."""
    return draw_and_slopes(bound, jnp.full_like(bound, 0.5))[0]


def upper_truncated_moments(bound: Values) -> tuple[Values, Values]:
    """The mean and the variance of a standard normal variable given that it is below `bound`."""
    hazard = draw_and_slopes(bound, jnp.full_like(bound, 0.5))[2]
    variance = 1 - hazard * (bound + hazard)
    # Far out that difference is rounding error, and its limit takes over.
    return -hazard, jnp.where(bound < -30, 1 / (bound * bound + 6), jnp.clip(variance, 1e-3, 1))


def _tail_ratio(x: Values) -> Values:
    """Phi(-x) * exp(x^2 / 2) for x >= 0: the Mills ratio over sqrt(2 pi)."""
    inverse = 1 / (_BEND + x)
    return inverse * _polynomial(
        _ratio_coefficients(x.dtype == jnp.float64), 2 * _BEND * inverse - 1
    )


def _tail_inverse(log_p: Values) -> tuple[Values, Values]:
    """The x >= 0 with log Phi(-x) = log_p, and `_tail_ratio` there: a guess and a Halley step."""
    radius = jnp.sqrt(-2 * log_p)
    guess = radius * _polynomial(_guess_coefficients(), (2 / _TOP) / jnp.sqrt(radius) - 1)
    ratio = _tail_ratio(guess)
    mills = _ROOT_TWO_PI * ratio
    newton = (_log(ratio) - 0.5 * guess * guess - log_p) * mills
    growth = guess * mills - 1  # The derivative of the Mills ratio.
    step = newton * (1 + 0.5 * newton * growth / mills)
    bend = 0.5 * (mills + guess * growth)
    return guess + step, ratio + step * (growth + step * bend) / _ROOT_TWO_PI


def _log(x: Values) -> Values:
    """log(x) for positive normal numbers. XLA's float64 log is not vectorised on every CPU."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    # Split x into 2^exponent and a mantissa between sqrt(1/2) and sqrt(2).
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    s = (mantissa - 1) / (mantissa + 1)
    series = _polynomial(tuple(2 / (2 * k + 1) for k in range(10)), s * s)
    # The last term passes on a NaN, which the bit operations would turn into a number.
    return exponent.astype(x.dtype) * math.log(2) + s * series + 0 * x


def _polynomial(coefficients: tuple[float, ...], x: Values) -> Values:
    """Estrin's scheme, whose chains of dependent operations are much shorter than Horner's."""
    terms: list = [np.asarray(each, x.dtype) for each in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        odd_one = terms[len(terms) // 2 * 2 :]
        terms = [lax.add(low, lax.mul(high, x)) for low, high in pairs] + odd_one
        x = lax.mul(x, x)
    return terms[0]


@functools.cache
def _ratio_coefficients(wide: bool) -> tuple[float, ...]:
    def scaled(t: Any) -> Any:
        x = _BEND * (1 - t) / (1 + t)
        return (_BEND + x) * special.erfcx(x / math.sqrt(2)) / 2

    return tuple(chebyshev.cheb2poly(chebyshev.chebinterpolate(scaled, 22 if wide else 10)))


@functools.cache
def _guess_coefficients() -> tuple[float, ...]:
    def relative(t: Any) -> Any:
        radius = (_TOP * (t + 1) / 2) ** -2
        return -special.ndtri_exp(-0.5 * radius**2) / radius

    return tuple(chebyshev.cheb2poly(chebyshev.chebinterpolate(relative, 14)))
