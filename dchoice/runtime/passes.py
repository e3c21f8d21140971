"""Go over everyone once or a few times, as predictions and simulations do."""

from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
from jaxtyping import Int, PyTree

from dchoice.runtime.batches import PersonFunction, batch_size, gather_on_host, map_on_host
from dchoice.runtime.grouping import group_by_length
from dchoice.runtime.placement import PASSES
from dchoice.runtime.plans import plan
from dchoice.runtime.settings import is_confined

# The elements that a `Pass` goes through between reports of progress, and below which optimising
# its code takes longer than it saves.
_PIECE, _LIGHT = 10**8, 10**6
# The most elements of data that it holds.
_HELD = 2**26


class Pass:
    """People's arrays on the device, for functions that go over everyone once or a few times.

    `build(members)` gives a group's arrays. An occasion has `work` elements, which all the calls
    together go through so many `times`. If its data's `width` makes the arrays too large to hold,
    they are built for a few people at a time, in each call.
    """

    def __init__(
        self,
        lengths: Int[np.ndarray, " people"],
        work: int,
        build: Callable[[Int[np.ndarray, " members"]], PyTree],
        times: int = 1,
        width: int = 0,
    ) -> None:
        self._members = group_by_length(lengths, max(1, work * times // PASSES))
        self._lengths, self._build, self._width = lengths, build, width
        is_held = width * int(lengths.sum()) <= _HELD
        self._groups = [jax.device_put(build(who)) for who in self._members] if is_held else None
        elements = work // 4 if is_held else max(work // 4, width)
        self._batches = [
            batch_size(len(who), elements * int(lengths[who].max())) for who in self._members
        ]
        self._work = work * times * int(lengths.sum())

    def __call__(
        self, function: PersonFunction, shared: PyTree, among: Sequence[int] | None = None
    ) -> Iterator[tuple[Int[np.ndarray, " some"], PyTree]]:
        """Yield some people and their results, often enough to show progress by.

        Those `among` a few are enough. The rest are left out unless that takes another program.
        """
        is_whole = among is None or plan().is_accelerator or is_confined()
        wanted = [np.isin(who, who if is_whole else among or []) for who in self._members]
        if self._groups is not None:
            kept = [k for k, flags in enumerate(wanted) if flags.any()]
            groups = [self._groups[k] for k in kept]
            if not is_whole:
                groups = [_rows(self._groups[k], wanted[k]) for k in kept]
            pieces = int(np.clip(self._work // _PIECE, 1, 20))
            task = function, shared, groups, [self._batches[k] for k in kept], self._work < _LIGHT
            for which, rows, results in map_on_host(*task, pieces=pieces):
                yield self._members[kept[which]][wanted[kept[which]]][rows], _in_float64(results)
            return
        for who, flags, batch in zip(self._members, wanted, self._batches, strict=True):
            # The longest person joins every piece, so that all have one shape.
            longest, who = who[self._lengths[who].argmax()], who[flags]
            step = max(1, _HELD // 16 // (self._width * int(self._lengths[longest])))
            for some in (who[first : first + step] for first in range(0, len(who), step)):
                group = self._build(np.append(some, longest))
                (results,) = gather_on_host(function, shared, [group], [batch])
                yield some, _in_float64(jax.tree.map(lambda leaf: leaf[:-1], results))


def _rows(group: PyTree, flags: np.ndarray) -> PyTree:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[flags], group)


def _in_float64(results: PyTree) -> PyTree:
    return jax.tree.map(
        lambda leaf: leaf.astype(float, copy=False) if leaf.dtype.kind == "f" else leaf, results
    )
