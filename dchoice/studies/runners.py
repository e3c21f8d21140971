"""Run chunks of replications on this machine's devices, or on a Dask cluster."""

import pickle
import queue
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

from dchoice import runtime
from dchoice.errors import require
from dchoice.results.replications import Record
from dchoice.studies.study import Chunk, Study, record


def on_devices(study: Study, chunks: Sequence[Chunk]) -> Iterator[list[Record]]:
    """Each device takes a chunk at a time; the cores of a lone CPU count as devices."""
    devices = runtime.devices()
    lanes = max(len(devices), runtime.thread_count())
    if min(lanes, len(chunks)) <= 1:
        yield from map(study.run, chunks)
        return
    free: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for lane in range(lanes):
        free.put(devices[lane % len(devices)])

    def work(chunk: Chunk) -> list[Record]:
        device = free.get()
        try:
            with runtime.confined(device):
                return study.run(chunk)
        finally:
            free.put(device)

    pool = ThreadPoolExecutor(lanes)
    try:
        for future in as_completed([runtime.in_thread(pool, work, chunk) for chunk in chunks]):
            yield future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def on_cluster(study: Study, chunks: Sequence[Chunk], client: Any) -> Iterator[list[Record]]:
    """Dask reruns the chunks of a worker that dies. One that keeps killing them is taken apart."""
    distributed = require("distributed", "cluster")
    cloudpickle = require("cloudpickle", "cluster")
    # As a task and not as scattered data, the study survives the loss of any worker.
    shared = client.submit(pickle.loads, cloudpickle.dumps(study), pure=False)
    pending, finished = {}, distributed.as_completed()

    def submit(chunk: Chunk) -> None:
        future = client.submit(_in_worker, shared, *chunk, pure=False)
        pending[future] = chunk
        finished.add(future)

    try:
        for chunk in chunks:
            submit(chunk)
        for future in finished:
            design, indices = pending.pop(future)
            try:
                yield future.result()
            except distributed.KilledWorker:
                if len(indices) == 1:
                    reason = "The worker died on every try, perhaps for lack of memory."
                    yield [
                        record(design, indices[0], name, None, reason) for name in study.estimators
                    ]
                for index in indices if len(indices) > 1 else ():
                    submit(Chunk(design, (index,)))
    finally:
        client.cancel(list(pending))


def _in_worker(study: Study, design: int, indices: tuple[int, ...]) -> list[Record]:
    with runtime.confined(runtime.devices()[0]):
        return study.run(Chunk(design, tuple(indices)))
