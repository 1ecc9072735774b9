"""Where the tasks of a tiled run compute, and how many at once."""

import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import TypeVar

from gpuseg.backend import devices
from gpuseg.backend.base import Backend
from gpuseg.backend.recovery import Warn, run_with_recovery
from gpuseg.running.tiling.layout import Node, in_batches

T = TypeVar("T")
# A smaller join stays on the CPU. Its graph comes from the host and goes back, and its rounds would be all launches.
_FEWEST_EDGES = 200_000
USABLE_SHARE = 0.7  # of a device's free memory, for the tiles at work
_free_streams: dict[tuple[str, int], queue.LifoQueue[int]] = {}  # by device and number of streams
_making_streams = threading.Lock()


@contextmanager
def _stream_on(device: str, count: int) -> Iterator[int]:
    """Wait until one of a device's streams is free, and yield its number."""
    with _making_streams:
        if (device, count) not in _free_streams:
            _free_streams[device, count] = queue.LifoQueue()
            for number in reversed(range(count)):
                _free_streams[device, count].put(number)
    free = _free_streams[device, count]
    number = free.get()
    try:
        yield number
    finally:
        free.put(number)


@dataclass(frozen=True)
class Placement:
    """The devices of a tiled run. It travels with the tasks, and each finds its own device by it."""

    device: str  # as the user gave it
    workload: devices.Workload  # for the check of a GPU that a worker has not used yet
    threads: int  # for each task's kernels on the CPU
    tasks: int = 1  # at once in each process
    gpus: tuple[int, ...] | None = None  # one for each of the first workers; None leaves a cluster's to choose
    workers: int | None = None  # processes to start
    streams: int | None = None  # how many of a process's tasks may use its device at once, if not all
    batch: int = 1  # the most tiles of one task
    tile_bytes: int | None = None  # the need of one tile, if each worker is to judge how many share their launches
    resident_bytes: int = 0  # of the GPU, for tiles that stay there until they are measured
    pinned: Backend | None = None  # for the run that checks a device, which cannot wait for its own verdict

    def backend(self, warn: Warn) -> Backend:
        """Return the device of the task that calls it."""
        if self.pinned is not None:
            return self.pinned
        workload = self.workload
        device = self.device
        if self.gpus is not None:
            number = 0
            if self.workers:
                from distributed import get_worker

                number = int(get_worker().name)
            if number < len(self.gpus):
                workload = replace(workload, gpu=self.gpus[number])
            else:
                device = "cpu"
        return devices.choose(device, self.threads, workload, warn)

    def at_once(self, tiles: Sequence[Node], warn: Warn) -> list[Sequence[Node]]:
        """Cut a task's tiles into the batches that share their launches on its device."""
        if self.tile_bytes is None or len(tiles) < 2:
            return in_batches(tiles, max(len(tiles), 1))
        backend = self.backend(warn)
        fitting = 1
        if backend.name != "cpu":
            with suppress(Exception):  # a GPU that has failed is dealt with when it gets its work
                fitting = int(USABLE_SHARE * backend.free_bytes() / (self.tile_bytes * backend.memory_margin))
        return in_batches(tiles, max(fitting, 1))

    def for_join(self, level: int, edges: int) -> "Placement":
        """Return the same for a batch of joins, which runs in place of the tasks below it, and has their threads."""
        threads = self.threads if self.streams else self.threads * min(4**level, self.tasks)
        if edges < _FEWEST_EDGES and self.pinned is None:
            return Placement("cpu", self.workload, threads)
        return replace(self, threads=threads)

    def compute(self, work: Callable[[Backend], T], warn: Warn) -> T:
        """Run a task's kernels on its device, on a stream of their own, or on the CPU if that has to take over."""
        backend = self.backend(warn)
        if self.streams is None:
            return run_with_recovery(backend, work, warn)
        with _stream_on(backend.name, self.streams) as stream:
            return run_with_recovery(backend.on_stream(stream), work, warn)
