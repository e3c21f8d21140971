"""GHK for a person's sequence of choices under normal errors."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import DTypeLike

from dchoice import runtime
from dchoice.choice.part import ChoiceSets
from dchoice.kernels import ghk, ghk_blocks, ghk_paths, panel_ghk, tilting
from dchoice.kernels.panel_ghk import Recursions

Present = Bool[Array, "occasions rivals"]


class Simulator(NamedTuple):
    """A person's draws, and what tilts them toward their later choices."""

    uniforms: Float[Array, "occasions rivals draws"]
    approximations: tilting.Approximations | None


# The least arithmetic, for a CPU.
BY_GAP = Recursions(
    panel_ghk.filter_chain,
    tilting.look_ahead,
    tilting.fit_approximations,
    panel_ghk.draw_paths,
    ghk.substitute,
)
# The fewest operations in turn, for an accelerator.
BY_OCCASION = Recursions(
    ghk_blocks.filter_chain,
    ghk_blocks.look_ahead,
    functools.partial(tilting.fit_approximations, marginals=ghk_blocks.marginals),
    ghk_paths.draw_paths,
    ghk_paths.substitute,
)
# With more rivals than this, a covariance for each gap is too much for a CPU's gradient to store.
_FEW_RIVALS = 12
# What a derivative stores for each draw of a gap.
_BYTES_EACH = 64


def recursions(rivals: int) -> Recursions:
    """The form of GHK that suits the device, and so many rivals."""
    if runtime.plan().is_accelerator:
        return BY_OCCASION
    if rivals <= _FEW_RIVALS:
        return BY_GAP
    return BY_GAP._replace(filter_chain=ghk_blocks.filter_chain, look_ahead=ghk_blocks.look_ahead)


def mapping(occasions: int, alternatives: int, draws: int) -> Callable:
    """`jax.vmap`, if memory holds every alternative's gaps on so many occasions.

    Otherwise it is a loop, whose derivative works out each turn again and so stores none.
    """
    if _BYTES_EACH * occasions * alternatives**2 * (draws + alternatives) <= runtime.plan().working:
        return jax.vmap

    def looped(function: Callable) -> Callable:
        # Each order of derivative uses one up, and the errors of marginal effects take two.
        checkpoint = functools.partial(jax.checkpoint, prevent_cse=False)
        turn = checkpoint(checkpoint(lambda row: function(*row)))
        return lambda *rows: jax.lax.map(turn, rows)

    return looped


def contrasts(
    sets: ChoiceSets, dtype: DTypeLike
) -> tuple[Float[Array, "occasions rivals alternatives"], Present]:
    """Each rival less the chosen alternative, and whether the likelihood compares the two."""
    chosen, places = sets.chosen.argmax(axis=1)[:, None], np.arange(sets.chosen.shape[1])
    rivals = (places[:-1] + (places[:-1] >= chosen))[..., None] == places
    present = (rivals & sets.available[:, None]).any(axis=2) & sets.chosen.any(axis=1)[:, None]
    return rivals.astype(dtype) - (chosen == places)[:, None], present


def steps_of(
    chain: panel_ghk.Chain, approximations: tilting.Approximations | None, tilted: bool = False
) -> panel_ghk.Steps:
    """Those of a chain. If `tilted`, they have a tilt even where nothing calls for one."""
    if approximations is not None:
        look_ahead = recursions(chain.sds.shape[1]).look_ahead
        return panel_ghk.steps_of(chain, look_ahead(chain, approximations))
    level = panel_ghk.Tilt(jnp.zeros_like(chain.rows), jnp.ones_like(chain.sds))
    return panel_ghk.steps_of(chain, level if tilted else None)


def running_log_probs(
    steps: panel_ghk.Steps, present: Present, ends: Bool[Array, " occasions"], uniforms: Array
) -> Float[Array, " occasions"]:
    """The log probability of the choices so far, counted afresh after each of the `ends`."""
    draw_paths = recursions(present.shape[1]).draw_paths
    paths = draw_paths(steps, present, ends, uniforms.astype(steps.gains.dtype), None)
    return ghk.log_mean_exp(paths.log_weights)
