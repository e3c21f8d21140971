"""Apply a function of one person to everyone, in batches sized for the device."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from dchoice import runtime
from dchoice.errors import check_count
from dchoice.runtime.compilation import outline
from dchoice.runtime.memory import bytes_of, largest_size, left_of, run_sized

# Called as function(shared, person), and vmapped over people.
PersonFunction = Callable[[PyTree, PyTree], PyTree]
Index = int | Int[Array, ""]

# A batch's largest array, in elements: on the CPU, one that stays in its cache.
_CPU_ELEMENTS = 2**16
# On an accelerator, a program is expected to hold so many arrays of that size.
ARRAYS_EACH = 12
# A slice returns at most this many people's results at once.
_SLICE_PEOPLE = 4096
# The most that a call takes on the CPU; the last holds unless there are `_MANY` people.
_SLAB_BATCHES, _SLAB_BYTES, _SLAB_PEOPLE = 96, 2**24, 96
_MOST_BATCH, _MANY = 256, 4096


class Guess(int):
    """A batch that is expected to fill an accelerator's budget, where no user has chosen one."""


def narrowed(batch: int, times: float) -> int:
    """The batch for work that takes so many times the memory. Only a `Guess` changes."""
    return Guess(max(1, batch // times)) if isinstance(batch, Guess) else batch


def batch_size(people: int, elements_each: int, override: int | None = None) -> int:
    """How many people to take at once; batches come out nearly equal, and as many a thread."""
    if override is not None:
        check_count("batch_size", override)
        return _even(people, override)
    if (plan := runtime.plan()).is_accelerator:
        bytes_each = ARRAYS_EACH * runtime.working_dtype().itemsize * max(1, elements_each)
        return Guess(max(1, plan.budget // bytes_each))
    batches = math.ceil(people / max(1, _CPU_ELEMENTS // max(1, elements_each)))
    return math.ceil(people / (batches + -batches % runtime.thread_count() * (batches > 1)))


def steady_batch(people: int, elements_each: int, override: int | None, fewest: int) -> int:
    """`batch_size`, but on the CPU the same for most numbers of people, to share a program.

    There, people go singly if fewer than `fewest` would fit in a batch.
    """
    if override is not None or runtime.plan().is_accelerator:
        return batch_size(people, elements_each, override)
    most = _CPU_ELEMENTS // max(1, int(elements_each))
    # The last batch is filled up, so with few people it must not be large.
    cap = _MOST_BATCH if people >= _MANY else max(16, min(_MOST_BATCH, most // 8))
    return 1 if most < fewest else int(min(most, cap))


def _even(people: int, most: int) -> int:
    return math.ceil(people / math.ceil(people / most))


def map_traced(function: PersonFunction, shared: PyTree, group: PyTree, batch: int) -> PyTree:
    """Everyone's result, as one JAX computation that can be transformed further."""
    people = _count(group)
    batch = _even(people, batch) if isinstance(batch, Guess) else min(batch, people)
    batches = math.ceil(people / batch)
    stacked = _in_batches(function, shared, group, 0, people, batch, batches, False)
    # The last batch steps back to stay whole, so it repeats some of the one before.
    last, repeated = (batches - 1) * batch, batches * batch - people
    return jax.tree.map(lambda row: jnp.concatenate([row[:last], row[last + repeated :]]), stacked)


def on_device(
    function: PersonFunction,
    shared: PyTree,
    group: PyTree,
    batch: int,
    finish: Callable[[PyTree, PyTree], PyTree] | None = None,
    extra: PyTree = None,
    summed: bool = False,
    compile_only: bool = False,
) -> PyTree:
    """The accelerator's plan: one program, with batches that fit, whose results stay there.

    They are everyone's, their sum, or `finish(everyone's, extra)`.
    """
    program = runtime.compiled(_whole, False, "function", "finish", "summed", "batch")
    people, fixed = _count(group), (function, finish, summed)
    if isinstance(batch, Guess):
        budget = runtime.plan().budget
        batch = narrowed(batch, budget / left_of(budget, bytes_of((shared, group, extra))))
    return (largest_size if compile_only else run_sized)(
        program,
        (fixed, outline((shared, group, extra))),
        min(people, int(batch)),
        lambda size: (*fixed, _even(people, size), shared, group, extra),
        asked=not isinstance(batch, Guess),
    )


def _whole(
    function: PersonFunction,
    finish: Callable | None,
    summed: bool,
    batch: int,
    shared: PyTree,
    group: PyTree,
    extra: PyTree,
) -> PyTree:
    if summed:
        people = _count(group)
        return _in_batches(function, shared, group, 0, people, batch, -(-people // batch), True)
    results = map_traced(function, shared, group, batch)
    with jax.default_matmul_precision("highest"):
        return results if finish is None else finish(results, extra)


def map_on_host(
    function: PersonFunction,
    shared: PyTree,
    groups: Sequence[PyTree],
    batches: Sequence[int],
    light: bool = False,
    *,
    compile_only: bool = False,
    pieces: int = 1,
    summed: bool = False,
) -> Iterator[tuple[int, slice, PyTree]]:
    """Yield (group, rows, NumPy results) for slices of people that run on all the cores.

    Each core takes its share of a group in about so many `pieces`. If `summed`, a slice's
    results are added up on the device.
    """

    def whole(which: int) -> tuple[int, slice, PyTree]:
        task = function, shared, groups[which], batches[which]
        results = on_device(*task, summed=summed, compile_only=compile_only)
        return which, slice(0, _count(groups[which])), jax.device_get(results)

    if runtime.plan().is_accelerator:
        yield from runtime.map_in_threads(whole, range(len(groups)))
        return
    static = "function", "batch", "capacity", "summed"
    run = runtime.compiled(_in_batches, light, *static, one_core=True)
    threads = runtime.thread_count()
    pairs = zip(groups, batches, strict=True)
    batches = [size if _takes_slabs(group) else min(size, _count(group)) for group, size in pairs]

    def work(which: int, rows: slice, capacity: int) -> tuple[int, slice, PyTree]:
        batch, group, first = batches[which], groups[which], rows.start
        count = int(rows.stop - first)
        if _takes_slabs(group):
            group, first = _slab(group, first, capacity * batch, batch)
        stacked = run(function, shared, group, int(first), count, int(batch), int(capacity), summed)
        if summed:
            return which, rows, jax.device_get(stacked)
        # A batch that would run over the end steps back.
        block, within = np.divmod(np.arange(count), batch)
        picks = block * batch + within + np.maximum(0, first + (block + 1) * batch - _count(group))
        return which, rows, jax.tree.map(lambda leaf: np.asarray(leaf)[picks], stacked)

    slices = []
    for which, (group, batch) in enumerate(zip(groups, batches, strict=True)):
        people = _count(group)
        total, most = math.ceil(people / batch), max(1, _SLICE_PEOPLE // batch)
        if _takes_slabs(group):
            size = batch * sum(leaf.nbytes for leaf in jax.tree.leaves(group)) // people
            most = min(most, _SLAB_PEOPLE // batch) if people < _MANY else most
            most = max(1, min(most, _SLAB_BATCHES, _SLAB_BYTES // max(1, size)))
        calls = max(threads * pieces, math.ceil(total / most))
        per_call = math.ceil(total / (calls + -calls % threads))
        capacity = most if _takes_slabs(group) else per_call
        for first in [0] if compile_only else range(0, people, per_call * batch):
            last = 0 if compile_only else min(people, first + per_call * batch)
            slices.append((which, slice(first, last), capacity))
    yield from runtime.map_in_threads(lambda piece: work(*piece), slices)


def _takes_slabs(group: PyTree) -> bool:
    """Whether to take slabs of its arrays from the host's memory.

    Not in a sweep, whose threads would queue for the interpreter between so many calls.
    """
    if runtime.is_confined():
        return False
    return not any(getattr(leaf, "committed", 0) for leaf in jax.tree.leaves(group))


def _slab(group: PyTree, first: int, room: int, batch: int) -> tuple[PyTree, int]:
    """Arrays for `room` people, whatever the group's size, and where person `first` is in them."""
    people = _count(group)
    if people >= room:
        start = min(first, people - room)
        window = jax.tree.map(lambda leaf: np.asarray(leaf)[start : start + room], group)
        return window, first - start

    def padded(leaf: Any) -> np.ndarray:
        whole = np.zeros((room, *leaf.shape[1:]), leaf.dtype)
        whole[: people - first] = np.asarray(leaf)[first:]
        whole[people - first : people - first + batch] = whole[people - first - 1]
        return whole

    return jax.tree.map(padded, group), 0


def gather_on_host(*task: Any) -> list[PyTree]:
    """Each group's results, with its slices joined; the arguments are those of `map_on_host`."""
    return [
        jax.tree.map(lambda *parts: np.concatenate(parts), *(results for *_, results in slices))
        for _, slices in itertools.groupby(map_on_host(*task), lambda piece: piece[0])
    ]


def sum_on_host(*task: Any) -> np.ndarray:
    """The sum of everyone's array, in float64."""
    return np.sum([total for *_, total in map_on_host(*task, summed=True)], axis=0, dtype=float)


def precompile(*task: Any, summed: bool = False) -> None:
    """Start compiling, in the background, what `map_on_host` would run."""
    runtime.in_background(list, map_on_host(*task, compile_only=True, summed=summed))


def _count(group: PyTree) -> int:
    return len(jax.tree.leaves(group)[0])


def _in_batches(
    function: PersonFunction,
    shared: PyTree,
    group: PyTree,
    first: Index,
    count: Index,
    batch: int,
    capacity: int,
    summed: bool,
) -> PyTree:
    """Run `count` people from person `first` on, into a sum or into room for `capacity` batches."""

    @jax.jit  # It is then traced once for all its uses.
    def from_person(begin: Index) -> PyTree:
        take = functools.partial(jax.lax.dynamic_slice_in_dim, allow_negative_indices=False)
        people = jax.tree.map(lambda leaf: take(leaf, begin, batch), group)
        # Otherwise float32 products are rounded to TF32 on GPUs and bfloat16 on TPUs.
        with jax.default_matmul_precision("highest"):
            if batch == 1:
                alone = function(shared, jax.tree.map(lambda leaf: leaf[0], people))
                return jax.tree.map(lambda leaf: leaf[None], alone)
            return jax.vmap(function, in_axes=(None, 0))(shared, people)

    def keep(position: Index, results: PyTree) -> PyTree:
        put = functools.partial(jax.lax.dynamic_update_slice_in_dim, allow_negative_indices=False)
        batched = from_person(first + position * batch)
        return jax.tree.map(lambda room, new: put(room, new, position * batch, 0), results, batched)

    def add(position: Index, total: Any) -> Array:
        begin = first + position * batch
        who = jnp.minimum(begin, _count(group) - batch) + np.arange(batch, dtype=np.int32)
        rows = from_person(begin)
        counts = ((who >= begin) & (who < first + count)).reshape(-1, *[1] * (rows.ndim - 1))
        return total + jnp.where(counts, rows, 0).sum(axis=0)

    if capacity == 1:
        return add(0, 0) if summed else from_person(first)
    lead, shapes = () if summed else (capacity * batch,), from_person.eval_shape(0)
    blank = jax.tree.map(lambda s: jnp.zeros((*lead, *s.shape[1:]), s.dtype), shapes)
    return jax.lax.fori_loop(0, (count + batch - 1) // batch, add if summed else keep, blank)
