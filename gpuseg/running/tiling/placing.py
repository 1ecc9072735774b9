"""Choosing the placement of a tiled run."""

from dataclasses import replace

from cpu_fallback import available_threads
from gpuseg.backend import devices
from gpuseg.backend.recovery import warn_user
from gpuseg.running.job import Job
from gpuseg.running.self_check import work_of
from gpuseg.running.tiling import Tiling
from gpuseg.running.tiling.layout import Layout
from gpuseg.running.tiling.placement import Placement
from gpuseg.running.tiling.work import tiles_at_once

_BESIDE_A_CARD = 2  # tasks that read or write while others compute
# Most launches of one tile are too small to fill a large GPU, and the tile often waits for the host.
_STREAMS = 4


def _on_workers(work: devices.Work, workers: int, device: str, cores: int) -> Placement:
    """Give each GPU one worker. Under "auto", any further ones use the CPU."""
    cards = tuple(devices.cards_for(device, cores, work))[:workers]
    if cards and device != "auto" and workers > len(cards):
        warn_user(f"each card takes one worker, so {len(cards)} of the {workers} start; --device auto adds the CPU")
        workers = len(cards)
    threads = max(1, cores // workers)
    if not cards:
        return Placement(device, work, threads, 1, cards, workers)
    return Placement(device, work, threads, 1 + _BESIDE_A_CARD, cards, workers, streams=1)


def place(job: Job, layout: Layout, tiling: Tiling, device: str, threads: int | None) -> Placement:
    """Share out the cores and the GPUs of this machine, or leave that to the workers of a cluster."""
    work = replace(work_of(job.name, job.source, tiles=layout.count), need=0)
    if tiling.is_remote:
        return Placement(device, work, threads or 1)
    backend, cores = job.backend, threads or available_threads()
    fitting = tiles_at_once(layout, job.bytes_per_pixel * backend.memory_margin, backend.free_bytes(), backend.name)
    if tiling.workers:
        return _on_workers(work, tiling.workers, device, cores)
    if backend.name == "cpu":
        return Placement(device, work, cores // min(cores, fitting), min(cores, fitting), ())
    streams = min(fitting, _STREAMS)
    return Placement(device, work, cores, streams + _BESIDE_A_CARD, (int(backend.name[5:]),), streams=streams)
