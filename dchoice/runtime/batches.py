"""Apply a function of one person to everyone, in batches sized for the device."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from dchoice import runtime
from dchoice.errors import check_count

# Called as function(shared, person), and vmapped over people.
PersonFunction = Callable[[PyTree, PyTree], PyTree]

# A batch's largest array, in elements: on the CPU, one that stays in its cache. On an accelerator
# each element takes about so many bytes, with the intermediate arrays of a Hessian.
_CPU_ELEMENTS, _BYTES_EACH = 2**16, 512
# A slice returns at most this many people's results at once, which bounds a Hessian's memory.
_SLICE_PEOPLE = 4096
# The elements that a `Pass` goes through between reports of progress, and below which optimising
# its code takes longer than it saves.
_PIECE, _LIGHT = 10**8, 10**6


def batch_size(
    people: int, elements_each: int, override: int | None = None, fewest: int = 1
) -> int:
    """How many people to take at once; batches come out nearly equal, and as many a thread.

    On the CPU, people go singly if fewer than `fewest` would fit in a batch.
    """
    if override is not None:
        check_count("batch_size", override)
    memory = runtime.device_memory()
    budget = _CPU_ELEMENTS if memory is None else memory // _BYTES_EACH
    most = override or max(1, budget // max(1, elements_each))
    if memory is None and override is None and most < fewest:
        return 1
    batches = math.ceil(people / most)
    threads = runtime.thread_count()
    if batches > 1 and override is None:
        batches += -batches % threads
    return math.ceil(people / batches)


def group_by_length(
    lengths: Int[np.ndarray, " people"], elements_each: int
) -> list[Int[np.ndarray, " members"]]:
    """Split people into a few groups, each to be padded to its longest member.

    A group more saves padding but must be compiled, which costs about as much as carrying twenty
    million elements through a fit. `elements_each` is the work of one occasion. The split that
    minimises the total is found by dynamic programming.
    """
    distinct, counts = np.unique(lengths, return_counts=True)
    below = np.concatenate([[0], np.cumsum(counts)])
    cost = np.zeros(len(distinct) + 1)
    begins = np.zeros(len(distinct) + 1, int)
    for end in range(1, len(distinct) + 1):
        padded = (below[end] - below[:end]) * float(distinct[end - 1]) * elements_each
        begins[end] = np.argmin(cost[:end] + padded)
        cost[end] = (cost[:end] + padded).min() + 2e7
    groups, end = [], len(distinct)
    while end:
        groups.append(np.flatnonzero(np.isin(lengths, distinct[begins[end] : end])))
        end = begins[end]
    return groups


def map_traced(function: PersonFunction, shared: PyTree, group: PyTree, batch: int) -> PyTree:
    """Everyone's result, as one JAX computation that can be transformed further."""
    people = _count(group)
    batches = math.ceil(people / batch)
    stacked = _map_batches(function, shared, group, 0, batches, batch, batches)
    # The last batch steps back to stay whole, so it repeats some of the one before.
    last = (batches - 1) * batch
    repeated = batches * batch - people
    return jax.tree.map(
        lambda leaf: jnp.concatenate([leaf[:last], leaf[last + repeated :]]), stacked
    )


def map_on_host(
    function: PersonFunction,
    shared: PyTree,
    groups: Sequence[PyTree],
    batches: Sequence[int],
    light: bool = False,
    compile_only: bool = False,
    pieces: int = 1,
) -> Iterator[tuple[int, slice, PyTree]]:
    """Yield (group, rows, NumPy results) for slices of people that run on all the cores.

    Each core takes its share of a group in about so many `pieces`.
    """
    run = runtime.compiled(_map_batches, light, "function", "batch", "capacity")
    threads = runtime.thread_count()

    def work(which: int, first: int, count: int, capacity: int) -> tuple[int, slice, PyTree]:
        people, batch = _count(groups[which]), batches[which]
        stacked = run(function, shared, groups[which], first, count, batch, capacity)
        rows = np.arange(first * batch, min(people, (first + count) * batch))
        picks = np.where(rows >= people - people % batch, rows + -people % batch, rows)
        results = jax.tree.map(lambda leaf: np.asarray(leaf)[picks - first * batch], stacked)
        return which, slice(first * batch, first * batch + len(rows)), results

    slices = []
    for which, (group, batch) in enumerate(zip(groups, batches, strict=True)):
        total = math.ceil(_count(group) / batch)
        capacity = min(math.ceil(total / (threads * pieces)), max(1, _SLICE_PEOPLE // batch))
        for first in [0] if compile_only else range(0, total, capacity):
            count = 0 if compile_only else min(capacity, total - first)
            slices.append((which, first, count, capacity))
    yield from runtime.map_in_threads(lambda each: work(*each), slices)


def gather_on_host(
    function: PersonFunction,
    shared: PyTree,
    groups: Sequence[PyTree],
    batches: Sequence[int],
    light: bool = False,
) -> list[PyTree]:
    """`map_on_host`, with each group's slices joined."""
    slices: list[list[PyTree]] = [[] for _ in groups]
    for which, _, results in map_on_host(function, shared, groups, batches, light):
        slices[which].append(results)
    return [jax.tree.map(lambda *parts: np.concatenate(parts), *each) for each in slices]


class Pass:
    """People's arrays on the device, for functions that go over everyone once or a few times.

    `build(members)` gives a group's arrays. An occasion has `work` elements, which all the calls
    together go through so many `times`.
    """

    def __init__(
        self,
        lengths: Int[np.ndarray, " people"],
        work: int,
        build: Callable[[Int[np.ndarray, " members"]], PyTree],
        times: int = 1,
    ) -> None:
        # A fit goes through its elements some thirty times.
        self._members = group_by_length(lengths, max(1, work * times // 30))
        self._groups = [jax.device_put(build(who)) for who in self._members]
        self._batches = [
            batch_size(len(who), work * int(lengths[who].max()) // 4) for who in self._members
        ]
        self._work = work * times * int(lengths.sum())

    def __call__(
        self, function: PersonFunction, shared: PyTree
    ) -> Iterator[tuple[Int[np.ndarray, " some"], PyTree]]:
        """Yield some people and their results, often enough to show progress by."""
        pieces = int(np.clip(self._work // _PIECE, 1, 20))
        task = function, shared, self._groups, self._batches, self._work < _LIGHT
        for which, rows, results in map_on_host(*task, pieces=pieces):
            yield self._members[which][rows], results


def _count(group: PyTree) -> int:
    return len(jax.tree.leaves(group)[0])


def _map_batches(
    function: PersonFunction,
    shared: PyTree,
    group: PyTree,
    first: Any,
    count: Any,
    batch: int,
    capacity: int,
) -> PyTree:
    """Run `count` batches from batch `first` on, into room for `capacity` of them."""

    # Jitted so that it is traced once for its shapes and for the loop alike.
    @jax.jit
    def one_batch(position: Array) -> PyTree:
        take = functools.partial(
            jax.lax.dynamic_slice_in_dim, slice_size=batch, allow_negative_indices=False
        )
        people = jax.tree.map(lambda leaf: take(leaf, (first + position) * batch), group)
        # Otherwise float32 products are rounded to TF32 on GPUs and bfloat16 on TPUs.
        with jax.default_matmul_precision("highest"):
            if batch == 1:
                alone = function(shared, jax.tree.map(lambda leaf: leaf[0], people))
                return jax.tree.map(lambda leaf: leaf[None], alone)
            return jax.vmap(function, in_axes=(None, 0))(shared, people)

    def body(position: Array, results: PyTree) -> PyTree:
        put = functools.partial(
            jax.lax.dynamic_update_slice_in_dim, axis=0, allow_negative_indices=False
        )
        return jax.tree.map(
            lambda room, new: put(room, new, position * batch), results, one_batch(position)
        )

    shapes = one_batch.eval_shape(0)
    room = jax.tree.map(lambda s: jnp.zeros((capacity * batch, *s.shape[1:]), s.dtype), shapes)
    return jax.lax.fori_loop(0, count, body, room)
