"""Run chunks of replications on this machine's devices, or on a Dask cluster."""

import dataclasses
import pickle
import queue
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from typing import Any, final

from dchoice import runtime
from dchoice.errors import require, warn
from dchoice.studies.cards import warn_of_shared_cards
from dchoice.studies.replications import Record
from dchoice.studies.store import LOST
from dchoice.studies.study import Chunk, Study, record

# The seconds between looks at a cluster, and those without any worker before a warning.
_POLL, _PATIENCE = 0.5, 30.0


@final
class Local:
    """A CPU runs a chunk a core. An accelerator has two: one is prepared while the other runs."""

    def accelerator_lanes(self) -> int:
        """How many chunks run at once on accelerators; none on a CPU."""
        return 2 * len(runtime.devices()) * _is_wide()

    def run(self, study: Study, chunks: Sequence[Chunk]) -> Iterator[list[Record]]:
        """Each chunk's records, as it is finished."""
        devices = runtime.devices()
        lanes = self.accelerator_lanes() or max(len(devices), runtime.core_count())
        if lanes == 1 or len(chunks) <= 1:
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

        pool, stop = ThreadPoolExecutor(lanes), threading.Event()
        try:
            futures = [runtime.in_thread(pool, work, chunk, stop=stop) for chunk in chunks]
            for future in as_completed(futures):
                yield future.result()
        finally:
            stop.set()
            pool.shutdown(wait=False, cancel_futures=True)


@final
class Cluster:
    """Like `Local`, but the driver touches no device of its own.

    Dask blames every task that a dead worker held. So the chunks that it gives up on are taken
    apart, and a replication is blamed only after it has had the cluster to itself.
    """

    def __init__(self, client: Any) -> None:
        self._client, self._dask = client, require("distributed", "cluster")
        self._shared: Any = None

    def accelerator_lanes(self) -> int:
        (future,) = self._finished([self._client.submit(_is_wide, pure=False)])
        return max(1, sum(self._client.nthreads().values())) * future.result()

    def run(self, study: Study, chunks: Sequence[Chunk]) -> Iterator[list[Record]]:
        is_warned = warn_of_shared_cards(self._client)
        self._payload = require("cloudpickle", "cluster").dumps(study)
        suspects: list[Chunk] = []
        yield from self._tried(chunks, suspects, False)
        alone = [chunk for chunk in suspects if len(chunk.replications) == 1]
        singles = [Chunk(design, (k,)) for design, indices in suspects for k in indices]
        yield from self._tried([chunk for chunk in singles if chunk not in alone], alone, False)
        for chunk in alone:
            # A batched fit also makes the first replication's data, which may be the culprit.
            for plain in (False, True)[: 1 + bool(study.may_batch)]:
                lost: list[Chunk] = []
                yield from self._tried([chunk], lost, plain)
                if not lost:
                    break
            else:
                place = chunk.design, chunk.replications[0]
                yield [record(*place, name, None, LOST) for name in study.estimators]
        if not is_warned:  # Workers may have joined since.
            warn_of_shared_cards(self._client)

    def _tried(
        self, chunks: Sequence[Chunk], lost: list[Chunk], plain: bool
    ) -> Iterator[list[Record]]:
        """Run chunks, and add to `lost` those that the cluster could not."""
        if chunks and (self._shared is None or self._shared.status in ("error", "cancelled")):
            # As a task, the study is sent once and survives the loss of any worker.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                self._shared = self._client.submit(pickle.loads, self._payload, pure=False)
        pending = {
            self._client.submit(_in_worker, self._shared, *chunk, plain, pure=False): chunk
            for chunk in chunks
        }
        try:
            for future in self._finished(list(pending)):
                chunk = pending.pop(future)
                try:
                    yield future.result()
                except (self._dask.KilledWorker, CancelledError):
                    lost.append(chunk)
        finally:
            self._client.cancel(list(pending))

    def _finished(self, futures: list[Any]) -> Iterator[Any]:
        """The futures as they end, with a warning if nothing is there to run them."""
        ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for future in futures:
            future.add_done_callback(ended.put)
        left, seen = len(futures), time.monotonic()
        while left:
            try:
                yield ended.get(timeout=_POLL)
                left, seen = left - 1, time.monotonic()
            except queue.Empty:
                if self._client.nthreads():
                    seen = time.monotonic()
                elif time.monotonic() - seen > _PATIENCE:
                    seen = float("inf")
                    warn(
                        "The cluster has no worker, so the sweep is waiting. Start some, or "
                        "interrupt it: with `store=`, the same call resumes where it stopped."
                    )


def _is_wide() -> bool:
    return runtime.plan().is_accelerator


def _in_worker(study: Study, design: int, indices: Sequence[int], plain: bool) -> list[Record]:
    study = dataclasses.replace(study, batched=False) if plain else study
    with runtime.confined(runtime.devices()[0]):
        return study.run(Chunk(design, tuple(indices)))
