"""The two ways through the panel GHK's recursions, which give the same numbers."""

from collections.abc import Callable
from typing import NamedTuple

from dchoice.kernels import ghk, ghk_blocks, ghk_paths, panel_ghk, tilting


class Recursions(NamedTuple):
    """The functions of these names in `panel_ghk`, `tilting` and `ghk`, or their equals."""

    filter_chain: Callable
    look_ahead: Callable
    fit_approximations: Callable
    draw_paths: Callable
    substitute: Callable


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
    ghk_blocks.fit_approximations,
    ghk_paths.draw_paths,
    ghk_paths.substitute,
)
