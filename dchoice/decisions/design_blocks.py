"""Deal a design's tasks into blocks that show each level about equally often."""

import numpy as np
from jaxtyping import Int

from dchoice.decisions.design_space import Space

Profiles = Int[np.ndarray, "blocks tasks alternatives"]


def balanced(profiles: Profiles, space: Space) -> Profiles:
    """Exchange tasks while that evens out the blocks' counts of levels, and repeats no task."""
    blocks, length, count = profiles.shape
    tasks, block = profiles.reshape(-1, count), np.arange(blocks).repeat(length)
    codes = zip(np.unravel_index(tasks, space.sizes), space.sizes, strict=True)
    shown = np.concatenate([code[..., None] == np.arange(size) for code, size in codes], axis=-1)
    levels = (shown.reshape(len(tasks), -1) if space.is_labelled else shown.sum(axis=1)) * 1.0
    keys = tasks if space.is_labelled else np.sort(tasks, axis=1)
    # The sum over blocks of their squared counts is that of `overlap` over their pairs of tasks.
    overlap = levels @ levels.T
    overlap += overlap.sum() * (keys[:, None] == keys).all(axis=-1)
    distances = overlap.diagonal() + overlap.diagonal()[:, None] - 2 * overlap
    while True:
        totals = overlap @ np.eye(blocks)[block]
        moves = totals[:, block] - totals[np.arange(len(tasks)), block][:, None]
        changes = moves + moves.T + distances
        if changes.min() >= 0:
            return tasks[np.argsort(block, kind="stable")].reshape(profiles.shape)
        pair = np.array(np.unravel_index(changes.argmin(), changes.shape))
        block[pair] = block[pair[::-1]]
