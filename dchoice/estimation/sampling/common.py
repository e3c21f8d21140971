"""A move of the parameters that all households share, given their tastes.

It is a Langevin step whose metric is the outer product of the households' scores, so it needs no
tuning (Girolami and Calderhead 2011, the simplified form).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from dchoice.estimation.sampling.hierarchy import Hierarchy, Households
from dchoice.estimation.sampling.interweaving import Position, surrogate_gradient
from dchoice.kernels.linalg import cholesky_and_inverse

Common = Float[Array, " common"]


def move_common(
    key: PRNGKeyArray,
    households: Households,
    hierarchy: Hierarchy,
    common: Common,
    at: Position,
    is_early: Bool[Array, ""],
) -> tuple[Common, Position]:
    """One Metropolis step. Early in warm-up any gain is taken, since from afar no step returns."""
    for_normal, for_uniforms = jax.random.split(key)
    normal = jax.random.normal(for_normal, common.shape, common.dtype)
    size, uniform = jax.random.uniform(for_uniforms, (2,), common.dtype)
    step, precision = 0.5 + 1.2 * size, hierarchy.common_sd**-2

    def penalty(at: Common) -> Float[Array, ""]:
        return households.given(at).penalty()

    def proposal(start: Common) -> tuple[Common, Array, Array]:
        """Its mean, and the root of its precision with that root's inverse."""
        tastes = at.tastes.astype(np.float32)
        scores = jax.jacfwd(lambda trial: households.given(trial).rough()(tastes)[0])(start)
        scores = scores.astype(start.dtype)
        weighed = hierarchy.weighed(scores.T)
        # Any penalty adds its curvature where that is positive, which keeps this a metric.
        bends = jnp.maximum(jnp.diagonal(jax.hessian(penalty)(start)), 0)
        lower, inverse = cholesky_and_inverse(weighed @ scores + jnp.diag(precision + bends))
        pull = weighed.sum(axis=1) - precision * hierarchy.centred(start) - jax.grad(penalty)(start)
        drift = (inverse @ pull) @ inverse
        return start + step**2 / 2 * drift, lower / step, inverse * step

    centre, root, spread = proposal(common)
    new = centre + normal @ spread
    moved = households.given(new)
    there = Position(at.tastes, *moved(at.tastes), surrogate_gradient(moved.rough(), at.tastes))
    back, back_root, _ = proposal(new)
    rise = hierarchy.weighed(there.loglik - at.loglik).sum() - penalty(new) + penalty(common)
    rise -= precision @ (hierarchy.centred(new) ** 2 - hierarchy.centred(common) ** 2) / 2
    gain = rise + (normal @ normal - (((common - back) @ back_root) ** 2).sum()) / 2
    gain += jnp.log(jnp.diagonal(back_root) / jnp.diagonal(root)).sum()
    accept = (jnp.log(uniform) < gain) | (is_early & (rise > 0))
    return jax.tree.map(lambda yes, no: jnp.where(accept, yes, no), (new, there), (common, at))
