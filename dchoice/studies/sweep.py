"""`sweep`: replications of simulate-then-fit over a grid of designs."""

import dataclasses
import inspect
import itertools
import json
import math
from collections.abc import Callable, Mapping, Sequence, Sized
from typing import Any

import numpy as np

from dchoice import limits
from dchoice.choice.models.base import ChoiceModel, refuse_unsampled
from dchoice.errors import (
    DchoiceError,
    check_count,
    check_level,
    check_seed,
    listing,
    warn,
    warn_of_ignored,
)
from dchoice.results.storage import PathLike
from dchoice.runtime.progress import progress_bar
from dchoice.runtime.settings import dtype_name
from dchoice.studies import runners
from dchoice.studies.replications import COLUMNS, Sweep
from dchoice.studies.store import Store, is_lost
from dchoice.studies.study import Chunk, DesignPoint, Estimator, Simulates, Study

_OFFERED = ("seed", "params", "data")
# The most replications in a chunk: on a CPU, and where an accelerator fits them together.
_LONGEST_CHUNK, _WIDEST = 8, 128


def sweep(
    model: Simulates | Callable,
    params: Mapping[str, float] | Callable[..., Mapping[str, float]] | None = None,
    panel: Any = None,
    *,
    estimators: Any = None,
    designs: Mapping[str, Sequence[Any]] | Sequence[Mapping[str, Any]] | None = None,
    replications: int = 100,
    statistic: Callable | None = None,
    seed: int = 0,
    level: float = 0.95,
    store: PathLike | None = None,
    client: Any = None,
    chunk_size: int | None = None,
    batched: bool | None = None,
    progress: bool = True,
    dtype: str = "float64",
) -> Sweep:
    """Simulate and fit many times, for each design and estimator.

    Your functions are given whichever keywords they name: the design's entries, and `seed`. A
    function for `params` gets the design alone.

    Args:
        model: The model that makes the data, or a function that does, which may also name `params`
            and `replication`.
        params: The truth by label, or a function that gives it.
        panel: The choice sets that `model.simulate` fills, or a function that makes them.
        estimators: By name: a model, a pair of a model and the options of its `fit`, or a function
            of the data that returns a fit or numbers by label. By default, `model` itself.
        designs: Lists of values, which are crossed; or a list of designs. An entry named like a
            parameter replaces its value.
        replications: How many for each design.
        statistic: A function of a fit, which may also name `data` and `params`, that gives more
            numbers by label.
        seed: With its design and its index, this alone decides a replication.
        level: The coverage of the intervals.
        store: A folder for finished chunks. The same call resumes from it, and may ask for more
            replications.
        client: A Dask client, to run on its workers.
        chunk_size: The replications that are run and stored as one.
        batched: Whether one compiled program simulates, fits and takes the errors. By default it
            does on accelerators, and on a CPU for a large mixed logit.
        progress: Whether to show a progress bar.
        dtype: The precision of the built-in models' simulations and fits.

    Examples:
        >>> model, panel = dc.Logit("0 + price"), dc.datasets.catsup()
        >>> result = dc.sweep(model, {"price": -2}, panel, replications=5)
        >>> result.table()["mean"].round().tolist()
        [-2.0]
    """
    check_count("replications", replications, most=limits.REPLICATIONS)
    check_level(level)
    check_count("chunk_size", 1 if chunk_size is None else chunk_size)
    grid, named = _grid(designs), _estimators(estimators, model)
    total, fewer = replications * len(grid), "Lower `replications`, or split the `designs`."
    limits.check(total, limits.REPLICATIONS, "The sweep has {} replications in all", fewer)
    seed, dtype = check_seed(seed), dtype_name(dtype)
    study = Study(model, params, panel, grid, named, statistic, seed, level, dtype, batched)
    _check_study(study)
    about: dict[str, Any] = {"designs": grid, "estimators": list(named), "level": level}
    parts = {name: part for name, part in vars(study).items() if name not in ("batched", "width")}
    folder = None if store is None else Store.open(store, about, parts)
    stored = [] if folder is None else folder.records()
    records = [k for k in stored if k["replication"] < replications and not is_lost(k)]
    done = {(record["design"], record["replication"]) for record in records}
    runner = runners.Local() if client is None else runners.Cluster(client)
    size = chunk_size or int(np.clip(total // 50, 1, _LONGEST_CHUNK))
    if len(done) < total and study.may_batch and (lanes := runner.accelerator_lanes()):
        size = chunk_size or min(_WIDEST, replications, -(-total // lanes))
        study = dataclasses.replace(study, width=size)
    chunks = []
    for design in range(len(grid)):
        lacking = tuple(index for index in range(replications) if (design, index) not in done)
        chunks += [Chunk(design, lacking[k : k + size]) for k in range(0, len(lacking), size)]
    with progress_bar("Replications", total, progress, initial=len(done)) as bar:
        for turn, finished in enumerate(runner.run(study, chunks)):
            if folder is not None:
                folder.add(finished)
                if turn == 0:
                    folder.note_changes()
            records += finished
            bar.update(len(finished) // len(named))
    if folder is not None and len(chunks) > 1:
        folder.note_changes()
    if failed := [record["failure"] for record in records if record["failure"]]:
        warn(
            f"{len(failed):,} of {len(records):,} fits failed, and the summary omits them; see "
            f"`failures`. The first: {failed[0]}"
        )
    return Sweep(records, **about)


def _grid(designs: Any) -> list[DesignPoint]:
    if designs is None:
        return [{}]
    if isinstance(designs, Mapping):
        lists = [[v] if isinstance(v, str) or not np.iterable(v) else v for v in designs.values()]
        sized: list[Any] = [v if isinstance(v, Sized) else list(v) for v in lists]
        count, fewer = math.prod(map(len, sized)), "Cross fewer values, or list the designs."
        limits.check(count, limits.SWEEP_DESIGNS, "`designs` has {} combinations", fewer)
        designs = [dict(zip(designs, values, strict=True)) for values in itertools.product(*sized)]
    try:
        grid = json.loads(json.dumps(list(map(dict, designs)), default=lambda value: value.item()))
    except (TypeError, ValueError, AttributeError):
        grid = []
    if not grid or any(
        isinstance(value, list | dict) for point in grid for value in point.values()
    ):
        raise DchoiceError(
            "`designs` must hold numbers, text or flags, as in {'people': [500, 2000]}."
        )
    distinct = {frozenset(point.items()) for point in grid}
    if len(distinct) < len(grid) or any(set(point) != set(grid[0]) for point in grid):
        raise DchoiceError(
            "The designs must all have the same entries, and none may be listed twice."
        )
    if taken := set(grid[0]) & {*COLUMNS, *_OFFERED}:
        raise DchoiceError(
            f"A design's entry cannot be called {listing(sorted(taken))}. Rename it."
        )
    return grid


def _estimators(estimators: Any, model: Simulates | Callable) -> dict[str, Estimator]:
    if estimators is None and not hasattr(model, "fit"):
        raise DchoiceError("With a function for the data, pass `estimators` too.")
    if not isinstance(estimators, Mapping):
        estimators = {"fit": model if estimators is None else estimators}
    if not estimators:
        raise DchoiceError("`estimators` is empty.")
    named = {}
    for name, given in estimators.items():
        method, options = given if isinstance(given, tuple) and len(given) == 2 else (given, {})
        if not (hasattr(method, "fit") or callable(method)) or not isinstance(options, Mapping):
            raise DchoiceError(
                f"The estimator {name!r} must be a model, (model, options) or a function."
            )
        named[str(name)] = Estimator(method, options)
    return named


def _check_study(study: Study) -> None:
    """Refuse what would fail in every replication, or would silently change nothing."""
    if hasattr(study.model, "simulate"):
        if study.params is None or study.panel is None:
            raise DchoiceError(
                "A model simulates at `params` on the choice sets of `panel`. Pass both."
            )
    elif callable(study.model):
        warn_of_ignored("your function makes the data", panel=study.panel is not None)
    else:
        raise DchoiceError(
            f"`model` must be a model or a function, not {type(study.model).__name__}."
        )
    if isinstance(study.model, ChoiceModel):
        for estimator in study.estimators.values():
            refuse_unsampled(estimator.model)
    functions = [study.model, study.params, study.panel, study.statistic]
    functions += [estimator.model for estimator in study.estimators.values()]
    signatures = map(inspect.signature, filter(callable, functions))
    named = [parameter for signature in signatures for parameter in signature.parameters.values()]
    unused = set(study.designs[0]) - {p.name for p in named} - set(study.truth(study.designs[0]))
    if unused and not any(p.kind is p.VAR_KEYWORD for p in named):
        raise DchoiceError(
            f"Nothing uses the design's {listing(sorted(unused))}: it is no label in `params`, and "
            "no function has an argument of that name."
        )
