"""From the arguments of `segment` and `hierarchy` to a job."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from gpuseg import methods
from gpuseg.backend.devices import is_device_name
from gpuseg.errors import OptionError
from gpuseg.io.grid import Grid
from gpuseg.io.reading import Reading
from gpuseg.io.source import Source
from gpuseg.objects.columns import smallest_ground_area
from gpuseg.options import Spec, Stop, take
from gpuseg.running.job import Finished, Job
from gpuseg.running.self_check import backend_for
from gpuseg.running.tiling import Tiling
from gpuseg.running.tiling.layout import Layout
from gpuseg.running.tiling.work import is_tiled, layout_of


class Asked(NamedTuple):
    job: Job
    tiling: Tiling | None  # None for one piece
    device: str
    threads: int | None


def least_pixels(min_size: int | None, min_area: float | None, grid: Grid) -> int | None:
    """Convert `min_area` to pixels, by the smallest pixel's area on the ground."""
    if min_area is None:
        return min_size
    if min_size is not None:
        raise OptionError("min_size and min_area both give the smallest object; give one of them")
    if not grid.is_placed:
        raise OptionError(
            "min_area needs an image that is georeferenced; give min_size in pixels, or transform and crs"
        )
    return math.ceil(round(Spec("").check("min_area", min_area) / smallest_ground_area(grid), 6))


def is_large(method: str, source: Source) -> bool:
    """Whether `segment` would use tiles unasked."""
    own = methods.get(method)
    return own.works_in_tiles and is_tiled(
        source.grid, own.bytes_a_pixel_of(len(source.bands), source.dtype.itemsize), Tiling()
    )


def _layout(method: str, source: Source, tiling: Tiling) -> Layout:
    own = methods.get(method)
    return layout_of(
        source.grid, own.bytes_a_pixel_of(len(source.bands), source.dtype.itemsize), tiling, own.tile_bytes
    )


def default_side(method: str, source: Source) -> int:
    return _layout(method, source, Tiling()).size


def request_for(image: object, method: str, keywords: Mapping[str, Any], tiles_unasked: bool = True) -> Asked:
    """Check the arguments of `segment`, open the image and choose the device.

    Without `tiles_unasked`, even a large scene is one piece unless the keywords ask for tiles.
    """
    options = dict(keywords)
    device, threads = options.pop("device", "auto"), options.pop("threads", None)
    normalize, min_area = options.pop("normalize", "robust"), options.pop("min_area", None)
    examples, boundaries = options.pop("examples", None), options.pop("boundaries", None)
    stop = Stop.taken_from(options)
    tiling = Tiling.taken_from(options)
    reading = take(Reading, options)
    configured = methods.configure(method, options)
    source = Source(image, **reading)
    stop = replace(stop, min_size=least_pixels(stop.min_size, min_area, source.grid))
    in_tiles = tiling.is_asked_for or (tiles_unasked and is_large(method, source))
    tiles = _layout(method, source, tiling).count if in_tiles and methods.get(method).works_in_tiles else None
    # With a cluster, `device` is the workers' affair: this machine may have no GPU, and a GPU may take one process.
    own_device = "cpu" if tiling.has_cluster and is_device_name(device) else device
    backend = backend_for(own_device, threads, method, source, tiles=tiles)
    job = Job(source, method, configured, stop, normalize, backend, examples, boundaries)
    return Asked(job, tiling if in_tiles else None, device, threads)


def finish(request: Asked) -> Finished:
    """Run a request, in one piece or in tiles."""
    if request.tiling is None:
        return request.job.run()
    from gpuseg.running.tiling.run import run_tiled

    return run_tiled(request.job, request.tiling, request.device, request.threads)[0]
