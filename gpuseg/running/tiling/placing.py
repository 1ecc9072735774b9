"""Choosing the placement of a tiled run."""

from dataclasses import replace

from cpu_fallback import available_threads
from gpuseg.backend import devices, memory
from gpuseg.backend.recovery import warn_user
from gpuseg.running.request import Request
from gpuseg.running.self_check import work_of
from gpuseg.running.tiling import Tiling
from gpuseg.running.tiling.layout import Layout
from gpuseg.running.tiling.placement import Placement
from gpuseg.running.tiling.work import tiles_at_once

_BESIDE_A_CARD = 2  # tasks that read or write while others compute
_STREAMS = 2, 4  # the fewest that batches leave memory for, so that one works while the other waits; and the most
_BATCH_PIXELS = 24 << 20  # enough that a merge round's launches are still large when most regions have gone
_LARGEST_BATCH = 64  # tiles, which a killed run has to do again
_RESIDENT_SHARE = 0.25  # of a GPU's free memory; `tiles_at_once` leaves more than that


def _on_one_gpu(request: Request, layout: Layout, work: devices.Work, cores: int, fitting: int) -> Placement:
    """Share a GPU's memory, which has room for `fitting` tiles, among batches and streams."""
    backend, source = request.backend, request.source
    pixels = min(layout.size, layout.grid.rows) * min(layout.size, layout.grid.cols)
    # Each task reads its whole batch before it takes a stream.
    read_bytes = pixels * (len(source.bands) * source.dtype.itemsize + 1) * (_STREAMS[1] + _BESIDE_A_CARD)
    limits = -(-fitting // _STREAMS[0]), _BATCH_PIXELS // pixels, memory.free_host_bytes() // (2 * read_bytes)
    batch = max(1, min(*limits, _LARGEST_BATCH))
    streams = min(max(fitting // batch, min(fitting, _STREAMS[0])), _STREAMS[1])
    return Placement(
        request.execution.device,
        work,
        cores,
        tasks=streams + _BESIDE_A_CARD,
        cards=(int(backend.name.removeprefix("cuda:")),),
        streams=streams,
        batch=batch,
        resident_bytes=int(_RESIDENT_SHARE * backend.free_bytes()),
    )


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


def place(request: Request, layout: Layout) -> Placement:
    """Share out the cores and the GPUs of this machine, or leave that to the workers of a cluster."""
    execution, backend = request.execution, request.backend
    device, tiling = execution.device, execution.tiling or Tiling()
    work = work_of(request.name, request.source, tiles=layout.count, is_described=execution.is_described)
    work = replace(work, need=0)
    if tiling.is_remote:
        return Placement(device, work, execution.threads or 1)
    cores = execution.threads or available_threads()
    fitting = tiles_at_once(layout, request.bytes_per_pixel * backend.memory_margin, backend.free_bytes(), backend.name)
    if tiling.workers:
        return _on_workers(work, tiling.workers, device, cores)
    if backend.name != "cpu":
        return _on_one_gpu(request, layout, work, cores, fitting)
    tasks = min(cores, fitting)
    return Placement(device, work, cores // tasks, tasks, cards=())
