"""Where the tasks of a tiled run compute, and how many at once."""

import threading
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from cpu_fallback import available_threads
from gpuseg.backend import devices
from gpuseg.backend.base import Backend
from gpuseg.backend.recovery import Warn, warn_user
from gpuseg.io.source import Source
from gpuseg.running.job import Job
from gpuseg.running.self_check import work_of
from gpuseg.running.tiling import Tiling
from gpuseg.running.tiling.layout import Layout
from gpuseg.running.tiling.work import tiles_at_once

_BESIDE_A_CARD = 2  # tasks that read or write while others merge
_ON_A_CARD = 2  # a second tile fills the first one's waits for the host


@cache
def _turns(device: str, count: int) -> threading.Semaphore:
    return threading.Semaphore(count)


@dataclass(frozen=True)
class Placement:
    device: str  # as the user gave it
    threads: int  # for each task's kernels on the CPU
    tasks: int = 1  # at once in each process
    cards: tuple[int, ...] | None = None  # one for each of the first workers; None leaves a cluster's to choose
    workers: int | None = None  # processes to start
    turns: int | None = None  # how many of a process's tasks may merge at once, if not all
    pinned: Backend | None = None  # for the run that checks a device, which cannot wait for its own verdict

    def backend(self, method: str, source: Source, warn: Warn) -> Backend:
        """For the task that calls it."""
        if self.pinned is not None:
            return self.pinned
        work, device = replace(work_of(method, source, in_tiles=True), need=0), self.device
        if self.cards is not None:
            number = 0
            if self.workers:
                from distributed import get_worker

                number = int(get_worker().name)
            if number < len(self.cards):
                work = replace(work, card=self.cards[number])
            else:
                device = "cpu"
        return devices.choose(device, self.threads, work, warn)

    def for_join(self, level: int) -> "Placement":
        """A join runs in place of the tasks below it, and has their threads."""
        return self if self.turns else replace(self, threads=self.threads * min(4**level, self.tasks))

    def turn(self, backend: Backend) -> AbstractContextManager[Any]:
        return nullcontext() if self.turns is None else _turns(backend.name, self.turns)


def _on_workers(job: Job, workers: int, device: str, cores: int) -> Placement:
    """Each card gets one worker. Under "auto", any further ones use the CPU."""
    cards = tuple(devices.cards_for(device, cores, work_of(job.name, job.source, in_tiles=True)))[:workers]
    if cards and device != "auto" and workers > len(cards):
        warn_user(f"each card takes one worker, so {len(cards)} of the {workers} start; --device auto adds the CPU")
        workers = len(cards)
    threads = max(1, cores // workers)
    if not cards:
        return Placement(device, threads, 1, cards, workers)
    return Placement(device, threads, 1 + _BESIDE_A_CARD, cards, workers, turns=1)


def place(job: Job, layout: Layout, tiling: Tiling, device: str, threads: int | None) -> Placement:
    if tiling.is_remote:
        return Placement(device, threads or 1)
    backend, cores = job.backend, threads or available_threads()
    fitting = tiles_at_once(layout, job.bytes_per_pixel * backend.memory_margin, backend.free_bytes(), backend.name)
    if tiling.workers:
        return _on_workers(job, tiling.workers, device, cores)
    if backend.name == "cpu":
        return Placement(device, cores // min(cores, fitting), min(cores, fitting), ())
    turns = min(fitting, _ON_A_CARD)
    return Placement(device, cores, turns + _BESIDE_A_CARD, (int(backend.name[5:]),), turns=turns)
