"""The GHK simulator of a normal orthant probability, for any covariance."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dchoice.kernels.normal import draw_and_slopes

_BLOCK = 8


@jax.jit
def ghk_log_prob(
    upper: Float[Array, " d"], chol: Float[Array, "d d"], uniforms: Float[Array, "d draws"]
) -> Float[Array, ""]:
    """Simulate log P(chol @ z < upper) for a standard normal vector z.

    Each z[k] in turn is drawn below the bound b that the earlier ones leave it, as
    Phi^-1(uniforms[k] * Phi(b)); the probability is the mean over draws of the product of the
    Phi(b). All is in log space, and smooth in `upper` and `chol`.

    Args:
        upper: The bounds; any may be infinite.
        chol: A lower-triangular factor with a positive diagonal.
        uniforms: Fixed draws from [0, 1].
    """
    dtype = jnp.result_type(upper, chol, uniforms, float)
    upper, chol, uniforms = (jnp.asarray(each, dtype) for each in (upper, chol, uniforms))
    impossible = jnp.isneginf(upper).any()
    diagonal = jnp.diagonal(chol)
    size = min(_BLOCK, len(upper))
    spare = -len(upper) % size
    # Dimensions without a bound pad the problem to whole blocks.
    bounds = jnp.where(jnp.isinf(upper), 0, upper) / diagonal
    bounds = jnp.pad(jnp.where(jnp.isinf(upper), 1e6, bounds), (0, spare), constant_values=1e6)
    effects = jnp.pad(-jnp.tril(chol, -1) / diagonal[:, None], (0, spare))
    uniforms = jnp.pad(interior(uniforms), ((0, spare), (0, 0)), constant_values=0.5)

    def block(bounds: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        first, columns, own = inputs
        here, among = (jax.lax.dynamic_slice_in_dim(a, first, size) for a in (bounds, columns.T))
        draws, log_weights = draw_in_turn(here[:, None], among[:, None], own)
        return bounds + jnp.matmul(columns.T, draws, precision="highest"), log_weights.sum(axis=0)

    inputs: Any = (
        np.arange(0, len(bounds), size),
        effects.T.reshape(-1, size, len(bounds)),
        uniforms.reshape(-1, size, uniforms.shape[1]),
    )
    start = jnp.broadcast_to(bounds[:, None], uniforms.shape)
    log_weights = jax.lax.scan(block, start, inputs)[1].sum(axis=0)
    return jnp.where(impossible, -jnp.inf, log_mean_exp(log_weights))


def draw_in_turn(
    forms: Float[Array, "size forms draws"],
    effects: Float[Array, "size forms size"],
    uniforms: Float[Array, "size draws"],
    spreads: Float[Array, " size"] | None = None,
) -> tuple[Float[Array, "size draws"], Float[Array, "size draws"]]:
    """Draw a few truncated normal variables one after another; return them and their log weights.

    Variable k has the forms `forms[k] + effects[k] @ variables`, which involve earlier variables
    only. Its first form is the bound on a standard normal draw. If `spreads` is given, the
    variable is its second form plus `spreads[k]` times that draw, and the weight corrects for it.
    """
    variables, standard, log_weights = _in_turn(forms, effects, uniforms, spreads)
    if spreads is not None:
        log_weights += 0.5 * (standard - variables) * (standard + variables)
    return variables, log_weights


@jax.custom_jvp
def _in_turn(forms: Array, effects: Array, uniforms: Array, spreads: Array | None) -> tuple:
    """The variables, their standard normal draws, and the log of the mass below each bound."""
    return _in_turn_with_slopes(forms, effects, uniforms, spreads)[:3]


def _in_turn_with_slopes(
    forms: Array, effects: Array, uniforms: Array, spreads: Array | None
) -> tuple:
    """`_in_turn`, and then the slopes of the log mass and of the standard draw in the bound."""

    def step(own: Array, uniform: Array, spread: Array | None) -> tuple[Array, tuple]:
        log_mass, standard, hazard, slope = draw_and_slopes(own[0], uniform)
        variable = standard if spread is None else own[1] + spread * standard
        return variable, (standard, log_mass, hazard, slope)

    variables, rest = substitute(step, forms, effects, uniforms, spreads)
    return variables, *rest


@_in_turn.defjvp
def _in_turn_jvp(primals: tuple, tangents: tuple) -> tuple:
    """The tangents solve a triangular linear system.

    Plain autodiff would store all the variables at every step, and reduce over the draws at every
    step for the derivative in `effects`. Here that is one product outside the loop.
    """
    _, effects, _, spreads = primals
    d_forms, d_effects, _, d_spreads = tangents
    variables, standard, log_mass, hazard, slope = _in_turn_with_slopes(*primals)
    earlier = np.tri(len(variables), k=-1, dtype=bool)[:, None]
    moved = d_forms + jnp.matmul(jnp.where(earlier, d_effects, 0), variables, precision="highest")

    def step(own: Array, gain: Array, extra: Array | None) -> tuple[Array, Array]:
        return gain * own[0] if extra is None else gain * own[0] + own[1] + extra, own[0]

    gains = slope if spreads is None else spreads[:, None] * slope
    extras = None if spreads is None else d_spreads[:, None] * standard
    d_variables, d_bounds = substitute(step, moved, effects, gains, extras)
    return (variables, standard, log_mass), (d_variables, slope * d_bounds, hazard * d_bounds)


def substitute(step: Callable, forms: Array, effects: Array, *inputs: Any) -> tuple[Array, Any]:
    """Forward substitution: `step(forms of k, *inputs of k)` gives variable k, and any extras."""

    def body(variables: Array, own: tuple) -> tuple[Array, Any]:
        k, form, effect, *rest = own
        variable, extras = step(
            form + jnp.tensordot(effect, variables, 1, precision="highest"), *rest
        )
        put = jax.lax.dynamic_update_index_in_dim
        return put(variables, variable, k, 0, allow_negative_indices=False), extras

    blank = jnp.zeros((len(forms), *forms.shape[2:]), forms.dtype)
    return jax.lax.scan(body, blank, (np.arange(len(forms)), forms, effects, *inputs))


def interior(uniforms: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Uniform draws moved off 0 and 1, whose normal quantiles are infinite."""
    edge = jnp.finfo(uniforms.dtype).epsneg
    return jnp.clip(uniforms, edge, 1 - edge)


def log_mean_exp(log_weights: Float[Array, "*each draws"]) -> Float[Array, "*each"]:
    """The log of the mean weight."""
    peak = jax.lax.stop_gradient(log_weights.max(axis=-1))
    return peak + jnp.log(jnp.exp(log_weights - peak[..., None]).mean(axis=-1))
