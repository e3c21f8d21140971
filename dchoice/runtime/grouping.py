"""Bring people with different numbers of occasions into a few shapes."""

import numpy as np
from jaxtyping import Int

from dchoice.runtime.plans import plan


def group_by_length(
    lengths: Int[np.ndarray, " people"], elements_each: int
) -> list[Int[np.ndarray, " members"]]:
    """Split people into a few groups, each to be padded to its longest member.

    A group more saves padding but must be compiled, which costs about as much as carrying twenty
    million elements through a fit; on an accelerator, where it also adds steps, far more.
    `elements_each` is the work of one occasion. The split that minimises the total is found by
    dynamic programming.
    """
    each_group = 2e10 if plan().is_accelerator else 2e7
    distinct, counts = np.unique(lengths, return_counts=True)
    below = np.concatenate([[0], np.cumsum(counts)])
    cost = np.zeros(len(distinct) + 1)
    begins = np.zeros(len(distinct) + 1, int)
    for end in range(1, len(distinct) + 1):
        padded = (below[end] - below[:end]) * float(distinct[end - 1]) * elements_each
        begins[end] = np.argmin(cost[:end] + padded)
        cost[end] = (cost[:end] + padded).min() + each_group
    groups, end = [], len(distinct)
    while end:
        groups.append(np.flatnonzero(np.isin(lengths, distinct[begins[end] : end])))
        end = begins[end]
    return groups


def group_by_width(
    widths: Int[np.ndarray, " markets"], draws: int
) -> list[Int[np.ndarray, " members"]]:
    """The same for markets, whose work grows up to the cube of their number of products."""
    return group_by_length(widths * (draws + widths * (draws + widths) // 32), 1)


def rounded_up(lengths: Int[np.ndarray, " people"]) -> Int[np.ndarray, " people"]:
    """Unless all are equal, the next of 4, 6, 8, 12, ..., which a subsample mostly keeps."""
    if np.ptp(lengths) == 0:
        return lengths
    power = 2 ** np.ceil(np.log2(np.maximum(lengths, 4))).astype(int)
    return np.where((4 * lengths <= 3 * power) & (power > 4), power * 3 // 4, power)


def pack(lengths: Int[np.ndarray, " people"]) -> tuple[np.ndarray, np.ndarray, int]:
    """Lay people end to end in lanes of one length: each one's lane and offset, and that length.

    The longest go first, each into the fullest lane that has room.
    """
    length, count = int(rounded_up(lengths).max()), 0
    lanes, offsets = np.zeros((2, len(lengths)), int)
    by_room: dict[int, list[int]] = {}
    for person in np.argsort(-lengths, kind="stable"):
        size = int(lengths[person])
        room = min((k for k, free in by_room.items() if k >= size and free), default=length)
        lanes[person] = count if room == length else by_room[room].pop()
        offsets[person], count = length - room, count + (room == length)
        by_room.setdefault(room - size, []).append(lanes[person])
    return lanes, offsets, length
