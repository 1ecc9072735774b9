"""Choose the placement of a tiled run."""

from dataclasses import replace

from cpu_fallback import available_threads
from gpuseg.backend import devices, memory
from gpuseg.backend.recovery import warn_user
from gpuseg.running.request import Request
from gpuseg.running.self_check import workload_of
from gpuseg.running.tiling import Tiling
from gpuseg.running.tiling.layout import Layout
from gpuseg.running.tiling.passes import tile_bytes, tiles_at_once
from gpuseg.running.tiling.placement import Placement

_EXTRA_IO_TASKS = 2  # tasks that read or write while others compute
_FEWEST_STREAMS = 2  # that batches leave memory for, so that one works while the other waits for the host
_MAX_STREAMS = 4
_BATCH_PIXELS = 24 << 20  # enough that a merge round's launches are still large when most regions have gone
_LARGEST_BATCH = 64  # tiles, which a killed run has to do again
_TASKS_PER_WORKER = 4  # the fewest, so that workers end at about the same time
_CLUSTER_WORKERS = 8  # as assumed of a cluster that is not ours
_RESIDENT_SHARE = 0.25  # of a GPU's free memory; `tiles_at_once` leaves more than that


def _batch_size(request: Request, layout: Layout, tasks: int, most: int) -> int:
    """Return the tiles of a GPU's batch. Each of so many tasks reads its whole batch before it takes a stream."""
    source = request.source
    pixels = min(layout.size, layout.grid.rows) * min(layout.size, layout.grid.cols)
    read_bytes = tasks * pixels * (len(source.bands) * source.dtype.itemsize + 1)
    return max(1, min(most, _LARGEST_BATCH, _BATCH_PIXELS // pixels, memory.free_host_bytes() // 2 // read_bytes))


def _on_one_gpu(request: Request, layout: Layout, workload: devices.Workload, cores: int, fitting: int) -> Placement:
    """Share a GPU's memory, which has room for `fitting` tiles, among batches and streams."""
    backend = request.backend
    batch = _batch_size(request, layout, _MAX_STREAMS + _EXTRA_IO_TASKS, fitting // _FEWEST_STREAMS)
    streams = min(fitting // batch, _MAX_STREAMS)
    return Placement(
        request.execution.device,
        workload,
        cores,
        tasks=streams + _EXTRA_IO_TASKS,
        gpus=(int(backend.name.removeprefix("cuda:")),),
        streams=streams,
        batch=batch,
        resident_bytes=int(_RESIDENT_SHARE * backend.free_bytes()),
    )


def _on_workers(workload: devices.Workload, workers: int, device: str, cores: int) -> Placement:
    """Give each GPU one worker. Under "auto", any further ones use the CPU."""
    gpus = tuple(devices.gpus_for(device, cores, workload))[:workers]
    if gpus and device != "auto" and workers > len(gpus):
        warn_user(f"each GPU takes one worker, so {len(gpus)} of the {workers} start; --device auto adds the CPU")
        workers = len(gpus)
    threads = max(1, cores // workers)
    if not gpus:
        return Placement(device, workload, threads, 1, gpus, workers)
    return Placement(device, workload, threads, 1 + _EXTRA_IO_TASKS, gpus, workers, streams=1)


def _batched_by_workers(placement: Placement, request: Request, layout: Layout, workers: int) -> Placement:
    """Give the tasks of a cluster with GPUs several tiles each. Only the worker knows how many fit its GPU at once."""
    batch = _batch_size(request, layout, workers * placement.tasks, layout.count // (_TASKS_PER_WORKER * workers))
    return replace(placement, batch=batch, tile_bytes=tile_bytes(layout, request.bytes_per_pixel))


def place(request: Request, layout: Layout) -> Placement:
    """Share out the cores and the GPUs of this machine, or leave that to the workers of a cluster."""
    execution = request.execution
    backend = request.backend
    device = execution.device
    tiling = execution.tiling or Tiling()
    workload = workload_of(request.name, request.source, tiles=layout.count, is_described=execution.is_described)
    workload = replace(workload, need=0)
    if tiling.is_remote:
        placement = Placement(device, workload, execution.threads or 1)
        return _batched_by_workers(placement, request, layout, _CLUSTER_WORKERS) if "cuda" in device else placement
    cores = execution.threads or available_threads()
    fitting = tiles_at_once(layout, request.bytes_per_pixel * backend.memory_margin, backend.free_bytes(), backend.name)
    if tiling.workers:
        placement = _on_workers(workload, tiling.workers, device, cores)
        return _batched_by_workers(placement, request, layout, placement.workers or 1) if placement.gpus else placement
    if backend.name != "cpu":
        return _on_one_gpu(request, layout, workload, cores, fitting)
    tasks = min(cores, fitting)
    return Placement(device, workload, cores // tasks, tasks, gpus=())
